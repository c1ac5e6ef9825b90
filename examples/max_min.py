"""A max-min design: the portfolio whose worst return is highest.

Nature is the follower. It minimises the very function that the leader maximises, by choosing the
returns from an ellipsoid around their means.
"""

import jax
import numpy as np

import jaxbilevel as jb

jax.config.update("jax_enable_x64", True)

MEAN, SPREAD = np.array([0.04, 0.07, 0.10]), np.array([0.02, 0.06, 0.12])


def payoff(shares, returns):
    return shares @ returns


problem = jb.Problem(
    leader=jb.Level(payoff, eq=lambda shares, _: shares.sum() - 1, bounds=(0, 1), maximize=True),
    follower=jb.Level(payoff, ineq=lambda _, returns: (((returns - MEAN) / SPREAD) ** 2).sum() - 1),
)
x0, y0 = np.full(3, 1 / 3), MEAN

if __name__ == "__main__":
    print(jb.solve(problem, x0, y0))
