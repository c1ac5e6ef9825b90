"""A plain call searches, and then other engines take turns to prove or beat its answer."""

import itertools
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxbilevel as jb
from jaxbilevel._api import report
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


@pytest.mark.slow
def test_the_global_engine_finishes_what_the_integer_one_cannot():
    solution = jb.solve(MIXED, np.zeros(2), np.zeros(2))
    assert solution.engine == "integer" and str(solution.helper) == "global"
    assert solution.handed_over and "global engine" in solution.message
    close([solution.leader_value, solution.bound], [-243.5, -243.5], 2e-4)


@pytest.mark.slow
def test_only_a_plain_call_with_the_usual_search_proves_and_it_repeats():
    solution, again = (jb.solve(FIRST, 6, 4) for _ in range(2))
    assert solution.proved and solution.engine == "multistart" and not solution.handed_over
    assert 5 - 5e-4 <= solution.bound <= 5 and solution.conflict is None
    jax.tree.map(np.testing.assert_array_equal, solution, again)
    for options in ({"engine": "multistart"}, {"starts": 32}):
        searched = jb.solve(FIRST, 6, 4, **options)
        assert abs(searched.x - solution.x) < 1e-8 and searched.bound == -np.inf


CUBIC = jb.Problem(
    jb.Level(
        lambda x, y, p: p["a"] * x**2 - 2 * x - p["b"] * y**3, ineq=lambda x, y, p: p["c"] - y
    ),
    jb.Level(lambda x, y, p: (y - x) ** 2, ineq=lambda x, y, p: y - p["most"]),
)


def cubic(a=1.0, b=0.0, c=0.0, most=np.inf, **options):
    return jb.solve(CUBIC, 1.0, 1.0, {"a": a, "b": b, "c": c, "most": most}, **options)


@pytest.mark.slow
def test_a_leader_is_called_unbounded_if_and_only_if_it_is():
    assert cubic(b=1e-4, engine="multistart").success
    assert cubic(b=1e-4).status == jb.Status.LEADER_UNBOUNDED
    assert cubic(a=1e-9, engine="multistart").status == jb.Status.LEADER_UNBOUNDED
    far = cubic(a=1e-9)
    assert far.proved and far.success and str(far.helper) == "global"
    close(far.x / 1e9, 1, 1e-3)


@pytest.mark.parametrize(("power", "is_unbounded"), [(0, True), (0.5, True), (-1, False)])
@pytest.mark.slow
def test_a_slow_fall_beyond_a_deep_well_is_followed(power, is_unbounded):
    def leader(x, y):
        slow = (1 + y) ** power / power if power else jnp.log(1 + y)
        return -2 / (1 + (x - 1) ** 2) - 1e-4 * slow

    copy = jb.Level(lambda x, y: (y - x) ** 2, bounds=(0, None))
    solution = jb.solve(jb.Problem(jb.Level(leader, bounds=(0, None)), copy), 1, 1, engine="global")
    assert (solution.status == jb.Status.LEADER_UNBOUNDED) == is_unbounded
    assert solution.proved != is_unbounded


def test_a_limit_that_overflows_far_out_still_holds():
    leader = jb.Level(lambda x, y: -y, ineq=lambda x, y: jnp.exp(x) - 10)
    problem = jb.Problem(leader, jb.Level(lambda x, y: (y - x) ** 2))
    solution = jb.solve(problem, 1.0, 1.0, engine="global")
    assert solution.success
    close(solution.x, np.log(10))


def test_a_failure_is_proved_or_its_cause_is_named():
    empty = cubic(c=2.0, most=1.0)
    assert empty.status == jb.Status.LEADER_INFEASIBLE and empty.proved
    missing = cubic(b=np.nan)
    assert missing.status == jb.Status.NON_FINITE and "params['b'] is NaN." in missing.message
    table = {"load": pd.DataFrame({"noon": [1.0, np.nan]}, index=["north", "south"])}
    assert report.first_nan(table) == "params['load'] is NaN at 'south', 'noon'."


def test_the_clock_and_the_scales_are_blamed_only_when_at_fault():
    stopped = replace(cubic(), out_of_time=True, proved=False, status=np.int32(jb.Status.NO_POINT))
    assert "did not end" in stopped.message and "Time ran out" not in stopped.message
    assert "longer time_limit" in stopped.message and "best point" not in stopped.message
    assert "More time would not help" in replace(stopped, out_of_time=False).message


WELL = jb.Problem(
    jb.Level(lambda x, y: (x - 2) ** 2 + y, bounds=(0, 5)),
    jb.Level(
        lambda x, y: 1e-4 * (y - x) ** 2 - 2 * jnp.exp(-(((y - 73) / 0.02) ** 2)), bounds=(0, 100)
    ),
)


@pytest.mark.slow
def test_a_narrow_distant_minimum_is_found_by_branching():
    reply = jb.best_response(WELL, 2.0, 1.0)
    assert reply.success and abs(reply.y - 73) < 1e-3
    assert not jb.verify(WELL, 2.0, 2.0).success and jb.verify(WELL, 2.0, reply.y).success


@pytest.mark.slow
def test_the_leader_reckons_with_a_narrow_distant_minimum():
    solution = jb.solve(WELL, 1.0, 1.0)
    assert solution.success and solution.follower_check == jb.FollowerCheck.GLOBAL
    close([solution.x, solution.y], [2, 73], 1e-4)


@pytest.mark.slow
def test_a_min_max_model_is_proved_by_its_known_replies():
    def loss(c, at):
        return (c[0] + c[1] * at - jnp.exp(at)) ** 2

    fit = jb.Problem(jb.Level(loss, bounds=(-3, 3)), jb.Level(loss, bounds=(0, 1), maximize=True))
    solution = jb.solve(fit, np.zeros(2), 0.5, engine="global")
    slope = np.e - 1  # Chebyshev's line is parallel to the chord
    error = (1 - slope + slope * np.log(slope)) / 2
    assert solution.proved and solution.bound <= error**2 + 1e-9
    close(solution.leader_value, error**2, 2e-5)


def test_a_named_engine_has_no_stand_in():
    with pytest.raises(ValueError, match="engine='integer' takes"):
        jb.solve(MIXED, np.zeros(2), np.zeros(2), engine="linear")


@pytest.mark.slow
@pytest.mark.heavy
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


@pytest.mark.slow
def test_a_follower_that_jumps_at_a_bound_is_branched_on():
    follower = jb.Level(lambda x, y: 3 * jnp.ceil(y) + (y - x) ** 2, bounds=(0, 2))
    problem = jb.Problem(jb.Level(lambda x, y: (x - 0.5) ** 2 - y, bounds=(0, 1)), follower)
    solution = jb.solve(problem, 0.5, 0.5)
    assert solution.engine == "global" and solution.success
    close([solution.x, solution.y], [0.5, 0], 1e-5)
    assert not jb.verify(problem, 0.5, 0.5).success


@pytest.mark.slow
@pytest.mark.heavy
def test_a_rugged_leader_is_searched_again_down_to_its_cusp():
    """Ackley's function has a local minimum near every whole x, and the least at a cusp."""
    aim = np.array([0.7, -1.9, 1.2])

    def F(x, y):
        funnel = 20 - 20 * jnp.exp(-0.2 * jnp.sqrt(jnp.mean((x - aim) ** 2)))
        return funnel + np.e - jnp.exp(jnp.mean(jnp.cos(2 * np.pi * (x - aim)))) + (y - 1) ** 2

    follower = jb.Level(lambda x, y: (y - x[0] - 0.3) ** 2)
    solution = jb.solve(jb.Problem(jb.Level(F, bounds=(-5, 10)), follower), np.full(3, 8.0), 0.0)
    assert solution.success and abs(solution.leader_value) < 1e-4
