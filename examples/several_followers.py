"""A Stackelberg leader with two followers, who all choose quantities.

Followers who do not affect each other can be added up. Followers who compete cannot: the sum of
their profits is the objective of a cartel. They need a potential, one function whose slope in
each follower's variable is the slope of that follower's own profit.
"""

import jax
import numpy as np

import jaxbilevel as jb

jax.config.update("jax_enable_x64", True)


def price(x, y):
    return 18 - x - y.sum()


def separate_markets(x, y):
    """Each follower meets the leader in a market of its own."""
    return (18 - x - y) @ y


def cartel(x, y):
    return price(x, y) * y.sum()


def competition(x, y):
    """The potential: its slope in y[i] is price - y[i], that of the profit price * y[i]."""
    return (18 - x) * y.sum() - y @ y - y[0] * y[1]


def game(leader_profit, followers):
    return jb.Problem(
        leader=jb.Level(leader_profit, bounds=(0, None), maximize=True),
        follower=jb.Level(followers, bounds=(0, None), maximize=True),
    )


GAMES = {
    "independent": game(lambda x, y: x * (18 - x - y).sum(), separate_markets),  # 4.5 each
    "competing": game(lambda x, y: x * price(x, y), competition),  # 3 each
    "cartel": game(lambda x, y: x * price(x, y), cartel),  # 4.5 in all
}

if __name__ == "__main__":
    for name, problem in GAMES.items():
        solution = jb.solve(problem, 1.0, np.ones(2))
        print(f"{name}: leader {solution.x:.3f}, followers {solution.y}")
