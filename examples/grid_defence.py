"""Which two lines of a power grid should be hardened, if an attacker then cuts two others?

There are three levels: the defender, the attacker, and the operator, who sheds as little load as
the DC power flow allows. The model is linear min-max-min, so the answer is proved.
"""

import jax
import numpy as np

import jaxbilevel as jb

jax.config.update("jax_enable_x64", True)

# (from, to, capacity); every line has the same susceptance.
LINES = [
    (0, 1, 90),
    (0, 2, 70),
    (1, 2, 40),
    (1, 3, 60),
    (2, 4, 60),
    (3, 4, 30),
    (3, 5, 80),
    (4, 5, 50),
]
SUSCEPTANCE = 200.0
CAPACITY_AT = np.array([150.0, 0, 0, 0, 0, 70])
LOAD_AT = np.array([0.0, 40, 50, 45, 55, 0])
tail, head, limit = np.array(LINES).T
incidence = np.eye(6)[:, tail] - np.eye(6)[:, head]


def shed(hardened, y):
    return y[1]["shed"].sum()


def physics(hardened, y):
    cut, grid = y
    return {
        "flow": grid["flow"] - (1 - cut) * SUSCEPTANCE * (grid["angle"] @ incidence),
        "balance": grid["output"] + grid["shed"] - LOAD_AT - incidence @ grid["flow"],
    }


defender = jb.Level(shed, ineq=lambda hardened, y: hardened.sum() - 2, bounds=(0, 1), integer=True)
attacker = jb.Level(
    shed,
    ineq=lambda hardened, y: [y[0].sum() - 2, y[0] + hardened - 1],
    bounds=(0, 1),
    integer=True,
    maximize=True,
)
operator = jb.Level(
    shed,
    eq=physics,
    bounds=(
        {"angle": -1, "flow": -limit, "output": 0, "shed": 0},
        {"angle": 1, "flow": limit, "output": CAPACITY_AT, "shed": LOAD_AT},
    ),
)
problem = jb.Problem(defender, jb.Problem(attacker, operator))
x0 = np.zeros(len(LINES))
y0 = [x0, {"flow": x0} | {name: np.zeros(6) for name in ("angle", "output", "shed")}]

if __name__ == "__main__":
    solution = jb.solve(problem, x0, y0)
    print(solution, "\nhardened:", [LINES[i][:2] for i in np.flatnonzero(solution.x)])
