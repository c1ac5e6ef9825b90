"""A Stackelberg leader with two followers, who all choose quantities.

Each follower is a `Level` of its own. Its functions see the whole y, and it chooses its own entry.
One follower who maximises the sum of their profits is a cartel, which is another game.
"""

import jax
import numpy as np

import jaxbilevel as jb

jax.config.update("jax_enable_x64", True)


def firm(profit):
    return jb.Level(profit, bounds=(0, None), maximize=True)


def price(x, y):
    return 18 - x - y[0] - y[1]


def in_own_market(i):
    return firm(lambda x, y: (18 - x - y[i]) * y[i])


def competitor(i):
    return firm(lambda x, y: price(x, y) * y[i])


leader = firm(lambda x, y: x * price(x, y))
in_both_markets = firm(lambda x, y: x * (36 - 2 * x - y[0] - y[1]))
GAMES = {
    "independent": jb.Problem(in_both_markets, [in_own_market(0), in_own_market(1)]),  # 4.5 each
    "competing": jb.Problem(leader, [competitor(0), competitor(1)]),  # 3 each
    "cartel": jb.Problem(leader, firm(lambda x, y: price(x, y) * y.sum())),  # 4.5 in all
}

if __name__ == "__main__":
    for name, problem in GAMES.items():
        solution = jb.solve(problem, 1.0, np.ones(2))
        print(f"{name}: leader {solution.x:.3f}, followers {solution.y}")
