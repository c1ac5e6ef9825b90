"""Other engines take a turn where the first one is losing, and only there."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxbilevel as jb
from tests.models import COUNT, FIRST, close

pytestmark = pytest.mark.usefixtures("default_promotion")

# The integer engine steps over a continuous x that a reply's limits read, and so stalls here.
MIXED = jb.Problem(
    jb.Level(
        lambda x, y: 20 * x[0] - 38 * x[1] + y[0] + 42 * y[1],
        ineq=lambda x, y: [
            7 * x[0] + 5 * x[1] + 7 * y[1] - 62,
            6 * x[0] + 9 * x[1] + 10 * y[0] + 2 * y[1] - 117,
        ],
        bounds=(0, None),
        integer=np.array([False, True]),
    ),
    jb.Level(
        lambda x, y: 39 * y[0] + 27 * y[1],
        ineq=lambda x, y: [8 * x[0] + 2 * y[0] + 8 * y[1] - 53, 9 * x[0] + 2 * y[0] + y[1] - 28],
        bounds=(0, None),
        integer=np.array([False, True]),
        maximize=True,
    ),
)


def test_the_global_engine_finishes_what_the_integer_one_cannot():
    solution = jb.solve(MIXED, np.zeros(2), np.zeros(2))
    assert solution.engine == "integer" and str(solution.helper) == "global"
    assert solution.handed_over and "global engine" in solution.message
    close([solution.leader_value, solution.bound], [-243.5, -243.5], 2e-4)


def test_an_easy_model_gets_no_turn():
    solution = jb.solve(FIRST, 1.0, 1.0)
    assert solution.success and not solution.handed_over and solution.bound == -np.inf


@pytest.mark.slow
def test_a_minimax_fit_converges():
    def error(x, at):
        return x[0] + x[1] * at + x[2] * at**2 - jnp.exp(at)

    fitter = jb.Level(
        lambda x, y: x[3],
        ineq=lambda x, y: [error(x, y[0]) - x[3], -error(x, y[1]) - x[3]],
        bounds=(-5, 5),
    )
    above = jb.Level(lambda x, y: error(x, y[0]), bounds=(0, 1), maximize=True)
    below = jb.Level(lambda x, y: -error(x, y[1]), bounds=(0, 1), maximize=True)
    solution = jb.solve(jb.Problem(fitter, [above, below]), np.zeros(4), [0.5, 0.5])
    assert solution.success and abs(solution.leader_value - 0.008756) < 1e-4


def knapsack(rows):
    def left(x, y, p):
        return p["profit"] @ ((1 - x) * y)

    binary = {"bounds": (0, 1), "integer": True}
    return jb.Problem(
        jb.Level(left, ineq=lambda x, y, p: p["price"] @ x - p["budget"], **binary),
        jb.Level(left, ineq=rows, maximize=True, **binary),
    )


@pytest.mark.parametrize(("sign", "engine"), [(1, "integer"), (-1, "global")])
def test_a_product_in_the_objectives_is_interdiction_only_if_less_is_feasible(sign, engine):
    problem = knapsack(lambda x, y, p: p["weight"] @ y - p["room"])
    sets = np.array(list(itertools.product((0, 1), repeat=4)))
    for seed in range(COUNT // (15 if sign > 0 else 75)):
        rng = np.random.default_rng(seed)
        profit, weight, price = rng.integers(1, 6, (3, 4)) * 1.0
        weight[0] *= sign
        p = {"profit": profit - 2, "weight": weight, "price": price, "budget": 4.0, "room": 6.0}
        packs = sets[sets @ weight <= 6]
        best = ((1 - sets[sets @ price <= 4]) * p["profit"] @ packs.T).max(axis=1).min()
        solution = jb.solve(problem, np.zeros(4), np.zeros(4), p)
        assert solution.engine == engine and solution.proved
        close(solution.leader_value, best)


TAILS = {
    "sort": lambda v: jnp.sort(v)[-2:].mean(),
    "top_k": lambda v: jax.lax.top_k(v, 2)[0].sum() / 2,
    "descending": lambda v: jnp.sort(v, descending=True)[:2].mean(),
    "negated": lambda v: (-jnp.sort(-v))[:2].mean(),
    "rows": lambda v: jnp.sort(jnp.stack([v, v]), axis=1)[:, 2:].mean(),
}


@pytest.mark.parametrize("spelling", TAILS)
def test_the_mean_of_the_worst_values_is_read_as_cvar(spelling):
    slopes = np.array([1.0, -1, 2, -3])
    leader = jb.Level(lambda x, y: TAILS[spelling](slopes * y + np.arange(4)), bounds=(0, 4))
    follower = jb.Level(lambda x, y: (y - x) ** 2, bounds=(0, 3))
    solution = jb.solve(jb.Problem(leader, follower), 2.0, 2.0, engine="linear")
    grid = np.linspace(0, 3, 6001)[:, None]
    assert solution.proved and not solution.notes
    close(solution.leader_value, np.sort(slopes * grid + np.arange(4))[:, 2:].mean(1).min(), 1e-6)


def test_the_middle_of_a_sort_is_no_cvar():
    leader = jb.Level(lambda x, y: jnp.sort(y * np.arange(4.0))[1:3].sum(), bounds=(0, 4))
    with pytest.raises(ValueError, match="leader objective"):
        jb.solve(jb.Problem(leader, jb.Level(lambda x, y: (y - x) ** 2)), 2.0, 2.0, engine="linear")


def test_a_follower_that_jumps_at_a_bound_is_branched_on():
    follower = jb.Level(lambda x, y: 3 * jnp.ceil(y) + (y - x) ** 2, bounds=(0, 2))
    problem = jb.Problem(jb.Level(lambda x, y: (x - 0.5) ** 2 - y, bounds=(0, 1)), follower)
    solution = jb.solve(problem, 0.5, 0.5)
    assert solution.engine == "global" and solution.success
    close([solution.x, solution.y], [0.5, 0], 1e-5)
    assert not jb.verify(problem, 0.5, 0.5).success
