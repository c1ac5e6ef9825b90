"""Set tolls on a road network. Drivers take the cheapest routes; roads have capacities.

The follower is a linear program, and at the best tolls it is indifferent between routes. The
optimistic reading then sends the drivers the way that the leader likes.
"""

import jax
import numpy as np

import jaxbilevel as jb

jax.config.update("jax_enable_x64", True)

# (from, to, cost, capacity); the first two roads can be tolled.
ROADS = [(0, 1, 1, 6), (2, 3, 2, 6), (1, 3, 2, 10), (0, 2, 3, 10), (0, 3, 10, 10)]
tail, head, cost, capacity = np.array(ROADS).T
nodes = np.arange(4)[:, None]
incidence = (nodes == tail) * 1.0 - (nodes == head)
supply = np.array([10, 0, 0, -10])

problem = jb.Problem(
    leader=jb.Level(lambda toll, flow: toll @ flow[:2], bounds=(0, 20), maximize=True),
    follower=jb.Level(
        lambda toll, flow: cost @ flow + toll @ flow[:2],
        eq=lambda toll, flow: incidence @ flow - supply,
        bounds=(0, capacity),
    ),
)
x0, y0 = np.zeros(2), np.zeros(len(ROADS))

if __name__ == "__main__":
    print(jb.solve(problem, x0, y0))  # tolls 7 and 5, revenue 62
