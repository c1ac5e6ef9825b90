"""Which two lines of a power grid would, if they failed together, shed the most load?

The follower is the operator, who dispatches by the DC power flow. A line that is out carries
nothing, whatever the angles at its ends: a product of a binary and a variable, with no big M.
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
CAPACITY_AT, LOAD_AT = np.array([150.0, 0, 0, 0, 0, 70]), np.array([0.0, 40, 50, 45, 55, 0])
tail, head, limit = np.array(LINES).T
incidence = (np.arange(6)[:, None] == tail) * 1.0 - (np.arange(6)[:, None] == head)


def physics(out, y):
    return {
        "flow": y["flow"] - (1 - out) * SUSCEPTANCE * (y["angle"] @ incidence),
        "balance": y["output"] + y["shed"] - LOAD_AT - incidence @ y["flow"],
    }


def shed(out, y):
    return y["shed"].sum()


problem = jb.Problem(
    leader=jb.Level(
        shed, ineq=lambda out, y: out.sum() - 2, bounds=(0, 1), maximize=True, integer=True
    ),
    follower=jb.Level(
        shed,
        eq=physics,
        bounds=(
            {"angle": -1, "flow": -limit, "output": 0, "shed": 0},
            {"angle": 1, "flow": limit, "output": CAPACITY_AT, "shed": LOAD_AT},
        ),
    ),
)
x0 = np.zeros(len(LINES))
y0 = {"flow": x0} | {name: np.zeros(6) for name in ("angle", "output", "shed")}

if __name__ == "__main__":
    solution = jb.solve(problem, x0, y0)
    print(solution, "\nlines out:", [LINES[i][:2] for i in np.flatnonzero(solution.x)])
