"""A generator chooses how much to offer, and is paid the clearing price on what it sells.

The price is the multiplier of the market's balance row. Holding back capacity pays here.
"""

import jax
import numpy as np

import jaxbilevel as jb

jax.config.update("jax_enable_x64", True)

COST = np.array([0.0, 20.0, 50.0, 200.0])  # our plant, two rivals, and shortage


def revenue(offer, output, multipliers, demand):
    return multipliers.eq * output[0]


problem = jb.Problem(
    leader=jb.Level(revenue, bounds=(0, 80), maximize=True, reads_multipliers=True),
    follower=jb.Level(
        lambda offer, output, demand: COST @ output,
        ineq=lambda offer, output, demand: output[0] - offer,
        # Moving this row from 0 to t lowers demand by t, and so saves the price times t.
        eq=lambda offer, output, demand: demand - output.sum(),
        bounds=(0, [None, 30, 40, None]),
    ),
)
x0, y0, params = 10.0, np.zeros(4), 90.0

if __name__ == "__main__":
    solution = jb.solve(problem, x0, y0, params)
    print(solution)  # offer 20, revenue 4,000
    print("price", solution.multipliers.follower.eq)
