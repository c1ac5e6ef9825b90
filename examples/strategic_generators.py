"""Three generators bid into a network of three buses, and each is paid the price at its own.

Each bids the intercept of its supply curve, knowing how the operator will clear the market. The
line from north to south is congested, so the prices differ.
"""

import jax
import jax.numpy as jnp
import numpy as np

import jaxbilevel as jb

jax.config.update("jax_enable_x64", True)

COSTS = {"north": 10.0, "east": 14.0, "south": 22.0}  # of the first unit; each next costs more
SLOPE = 0.4
LOAD = np.array([20.0, 40, 120])
LINES = np.array([(0, 1), (1, 2), (0, 2)])
LIMITS = np.array([100.0, 100, 35])
incidence = np.eye(3)[:, LINES[:, 0]] - np.eye(3)[:, LINES[:, 1]]


def generator(bus, name):
    def profit(bids, y, prices):
        output = y["output"][bus]
        return (prices.eq["balance"][bus] - COSTS[name]) * output - SLOPE * output**2 / 2

    return jb.Level(profit, bounds=(0, 100), maximize=True, reads_multipliers=True)


def payments(bids, y):
    intercepts = jnp.stack([bids[name] for name in COSTS])
    return intercepts @ y["output"] + SLOPE * y["output"] @ y["output"] / 2


def physics(bids, y):
    return {
        "balance": LOAD - y["output"] + incidence @ y["flow"],
        "loop": y["flow"] @ np.array([1.0, 1, -1]),
    }


bounds = {"output": 0, "flow": -LIMITS}, {"output": None, "flow": LIMITS}
problem = jb.Problem(
    {name: generator(bus, name) for bus, name in enumerate(COSTS)},
    jb.Level(payments, eq=physics, bounds=bounds),
)
x0 = COSTS
y0 = {"output": np.zeros(3), "flow": np.zeros(3)}

if __name__ == "__main__":
    solution = jb.solve(problem, x0, y0)
    print(solution, "\nprices:", solution.multipliers.follower.eq["balance"])
