"""Generated problems with known optima, in disguise: the answer may not depend on units."""

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxbilevel as jb
from tests.models import close


def disguised(F, G, f, g):
    def of(function, size):
        def scaled(x, y, p):
            z = (jnp.concatenate([x, y]) - p["origin"]) / p["length"]
            return p[size] * function(*jnp.split(z, 2), p["data"])

        return scaled

    return jb.Problem(jb.Level(of(F, "F"), ineq=of(G, "G")), jb.Level(of(f, "f"), ineq=of(g, "g")))


def solve_in_disguise(problem, data, rng):
    """The undisguised x and y."""
    length = rng.choice([-1, 1], 4) * 10 ** rng.uniform(-3, 3, 4)
    origin = length * rng.uniform(-100, 100, 4)
    shapes = {"F": (), "G": 4, "f": (), "g": 4}
    params = {name: 10 ** rng.uniform(-6, 6, shape) for name, shape in shapes.items()}
    params |= {"origin": origin, "length": length, "data": data}
    solution = jb.solve(problem, *np.split(origin + length * rng.uniform(0, 2, 4), 2), params)
    assert solution.success
    return np.split((np.concatenate([solution.x, solution.y]) - origin) / length, 2)


def within(v, lower, upper):
    return jnp.concatenate([lower - v, v - upper])


# The follower clips x to [0, 1].
CLIPPING = disguised(
    lambda x, y, d: ((x - d[0]) ** 2 + (y - d[1]) ** 2).sum(),
    lambda x, y, d: within(x, -3, 4),
    lambda x, y, d: ((y - x) ** 2).sum(),
    lambda x, y, d: within(y, 0, 1),
)
# The follower buys its capacity of each good whose price is at most its worth.
PRICING = disguised(
    lambda x, y, d: -x @ y,
    lambda x, y, d: within(x, 0, 5),
    lambda x, y, d: (x - d[0]) @ y,
    lambda x, y, d: within(y, 0, d[1]),
)


@pytest.mark.slow
@given(st.integers(0, 2**32 - 1))
@pytest.mark.heavy
def test_quadratic_problems(seed):
    rng = np.random.default_rng(seed)
    a, b = data = rng.uniform(-1, 2, (2, 2))
    x, y = solve_in_disguise(CLIPPING, data, rng)
    pieces = np.array([np.minimum(a, 0), np.clip((a + b) / 2, 0, 1), np.maximum(a, 1)])
    best = ((pieces - a) ** 2 + (np.clip(pieces, 0, 1) - b) ** 2).argmin(axis=0)
    close(x, pieces[best, [0, 1]], 1e-6)
    close(y, np.clip(x, 0, 1), 1e-6)


@pytest.mark.slow
@given(st.integers(0, 2**32 - 1))
def test_linear_followers_tied_at_the_optimum(seed):
    rng = np.random.default_rng(seed)
    data = rng.uniform(0.5, 4, (2, 2))
    close(solve_in_disguise(PRICING, data, rng), data, 1e-6)
