"""Three generators bid into a network of three buses, and each is paid the price at its own.

Each bids the intercept of its supply curve, knowing how the operator will clear the market. The
line from north to south is congested, so the prices differ. Load gives way as its price rises,
without which the generators would undercut each other for ever, and there would be no equilibrium.
"""

import jax
import jax.numpy as jnp
import numpy as np

import jaxbilevel as jb

jax.config.update("jax_enable_x64", True)

COSTS = {"north": 10.0, "east": 14.0, "south": 30.0}  # of the first unit; each next costs more
SLOPE = 0.4
LOAD = np.array([60.0, 90, 200])  # at a price of zero; it falls by 2 for each unit of price
LINES = np.array([(0, 1), (1, 2), (0, 2)])
LIMITS = np.array([100.0, 100, 15])
incidence = np.eye(3)[:, LINES[:, 0]] - np.eye(3)[:, LINES[:, 1]]


def generator(bus, name):
    def profit(bids, y, prices):
        output = y["output"][bus]
        return (prices.eq["balance"][bus] - COSTS[name]) * output - SLOPE * output**2 / 2

    return jb.Level(profit, bounds=(0, 100), maximize=True, reads_multipliers=True)


def payments(bids, y):
    intercepts = jnp.stack([bids[name] for name in COSTS])
    supply = intercepts @ y["output"] + SLOPE * y["output"] @ y["output"] / 2
    return supply + y["forgone"] @ y["forgone"] / 4


def physics(bids, y):
    return {
        "balance": LOAD - y["forgone"] - y["output"] + incidence @ y["flow"],
        "loop": y["flow"] @ np.array([1.0, 1, -1]),
    }


lower = {"output": 0, "forgone": None, "flow": -LIMITS}
upper = {"output": None, "forgone": None, "flow": LIMITS}
problem = jb.Problem(
    {name: generator(bus, name) for bus, name in enumerate(COSTS)},
    jb.Level(payments, eq=physics, bounds=(lower, upper)),
)
x0 = COSTS
y0 = {name: np.zeros(3) for name in lower}

if __name__ == "__main__":
    solution = jb.solve(problem, x0, y0)
    print(solution, "\nprices:", solution.multipliers.follower.eq["balance"])
