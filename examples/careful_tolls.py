"""What optimism is worth to an operator who must charge a whole-numbered toll.

At the best toll a group of drivers is indifferent between the road and its detour. An optimist
counts on them to pay. A pessimist does not, and must undercut the detour by a whole unit.
"""

from dataclasses import replace

import jax
import numpy as np

import jaxbilevel as jb

jax.config.update("jax_enable_x64", True)

DETOUR, DRIVERS = np.array([4.0, 6.0, 9.0]), np.array([20.0, 50.0, 30.0])

optimist = jb.Problem(
    leader=jb.Level(
        lambda toll, share: toll * (DRIVERS @ share), bounds=(0, 10), maximize=True, integer=True
    ),
    follower=jb.Level(lambda toll, share: (toll - DETOUR) @ share, bounds=(0, 1)),
)
pessimist = replace(optimist, pessimistic=True)


def revenues():
    return [jb.solve(each, 1.0, np.zeros(3)).leader_value for each in (optimist, pessimist)]


if __name__ == "__main__":
    print("optimist {:.0f}, pessimist {:.0f}".format(*revenues()))  # 480 and 400
