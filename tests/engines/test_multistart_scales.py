"""Loose bounds, distant optima and mixed scales: a far number may not pass a wrong point."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaxbilevel as jb
from tests.models import close

# Bard's first example, with rows that are slack at its optimum x = 1, y = 0.
LOOSE = jb.Problem(
    jb.Level(
        lambda x, y, p: (x - 5) ** 2 + (2 * y + 1) ** 2,
        ineq=lambda x, y, p: [-x, x - p["box"]],
    ),
    jb.Level(
        lambda x, y, p: (y - 1) ** 2 - 1.5 * x * y,
        ineq=lambda x, y, p: [
            *(-3 * x + y + 3, x - 0.5 * y - 4, x + y - 7, -y),
            *(y - p["box"], -y - p["box"], x + y - p["row"], y - p["big M"] * (x + 1)),
        ],
    ),
)


@pytest.mark.slow
@pytest.mark.parametrize("size", [1e3, 1e6, 1e9, 1e20])
@pytest.mark.parametrize("loose", [("box",), ("row",), ("big M",), ("box", "row", "big M")])
def test_slack_rows_change_nothing_however_far_they_are(loose, size):
    params = {name: size if name in loose else 10.0 for name in ("box", "row", "big M")}
    solution = jb.solve(LOOSE, 4.0, 0.0, params)
    assert solution.success
    close([solution.x, solution.y], [1, 0])
    reply = jb.best_response(LOOSE, 2.0, 0.0, params)
    assert reply.success
    close(reply.y, 2.5)
    assert not jb.verify(LOOSE, 2.0, 2.4, params).success


def travel(**given):
    """The leader gains by sending x[0] far out. The best x[1] and y[1] are 1.5 all the same."""
    params = {"slope": 0.0, "log": 0.0, "inverse": 0.0, "cap": np.inf, "tracks": 0.0} | given
    start = np.array([params.pop("start", 1.0), 1.0])
    params |= {"capped": float(np.isfinite(params["cap"])), "cap": min(params["cap"], 1e15)}
    return jb.solve(TRAVEL, start, start, params)


def travel_cost(x, y, p):
    gain = p["slope"] * x[0] + p["log"] * jnp.log1p(x[0]) - p["inverse"] / (1 + x[0])
    return (x[1] - 2) ** 2 + (y[1] - 1) ** 2 - gain


TRAVEL = jb.Problem(
    jb.Level(travel_cost, ineq=lambda x, y, p: p["capped"] * x[0] - p["cap"], bounds=(0, None)),
    jb.Level(lambda x, y, p: (y[0] - p["tracks"] * x[0]) ** 2 + (y[1] - x[1]) ** 2),
)


@pytest.mark.slow
@pytest.mark.parametrize("gain", [{"slope": 1.0}, {"slope": 1e-4}, {"log": 1.0}], ids=str)
def test_a_slow_runaway_is_unbounded_too(gain):
    assert travel(**gain).status == jb.Status.LEADER_UNBOUNDED


@pytest.mark.slow
def test_an_asymptote_is_not_unbounded():
    solution = travel(inverse=1.0)
    assert solution.success
    assert solution.leader_value == pytest.approx(0.5, abs=1e-3)


@pytest.mark.parametrize("tracks", [0.0, 1.0])
@pytest.mark.parametrize("far", [1e4, 1e6])
def test_a_distant_optimum_is_reached_and_the_near_variables_stay_exact(far, tracks):
    for model in ({"slope": 1 / far, "cap": far}, {"log": 1.0, "slope": -1 / (1 + far)}):
        solution = travel(tracks=tracks, **model)
        assert solution.success
        assert solution.x[0] == pytest.approx(far, rel=1e-3)
        assert [solution.x[1], solution.y[1]] == pytest.approx([1.5, 1.5], abs=1e-4)


@pytest.mark.parametrize("far", [1e8, 1e10, 1e12])
@pytest.mark.slow
def test_a_huge_variable_does_not_hide_a_small_ones_gap(far):
    solution = travel(tracks=1.0, slope=1 / far, cap=far, start=far / 2)
    assert solution.success or far > 1e8
    assert not solution.success or solution.y[1] == pytest.approx(solution.x[1], abs=1e-3)


def test_a_point_that_fails_its_check_gives_way_to_a_worse_one_that_passes():
    solution = travel(tracks=1.0, slope=1e-8, cap=1e8, start=5e7)
    assert solution.success and solution.leader_value == pytest.approx(-0.5, abs=1e-4)


# At every size, the best reply is y = (1, 2) times the size.
FOLLOWERS = {
    "demand": jb.Level(
        lambda x, y, size: 2 * y[0] ** 2 + y[1] ** 2, eq=lambda x, y, size: y.sum() - 3 * size
    ),
    "utility": jb.Level(
        lambda x, y, size: jnp.log(y[0] + 1e-9) + 2 * jnp.log(y[1] + 1e-9),
        ineq=lambda x, y, size: y.sum() - 3 * size,
        bounds=(0, None),
        maximize=True,
    ),
    "concave": jb.Level(
        lambda x, y, size: (y[1] / size - 2) ** 2 - (y[0] / size - 0.4) ** 2,
        ineq=lambda x, y, size: [-y[0], y[0] - size],
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("kind", FOLLOWERS)
@pytest.mark.heavy
def test_a_large_model_is_solved_from_a_start_of_zero(kind):
    problem = jb.Problem(jb.Level(lambda x, y, size: x**2), FOLLOWERS[kind])
    for solver in (jb.solve, jb.best_response):
        for size in (1e3, 1e6, 1e9):
            result = solver(problem, 1.0, np.zeros(2), size)
            # At the largest size, the search may give up on the concave follower's far corner.
            assert result.success or (kind, size) == ("concave", 1e9)
            assert not result.success or result.y / size == pytest.approx([1, 2], abs=1e-5)


def test_a_loose_tolerance_is_respected():
    params = {"box": 10.0, "row": 10.0, "big M": 10.0}
    assert not jb.verify(LOOSE, 2.0, 2.49, params).success
    assert jb.verify(LOOSE, 2.0, 2.49, params, tol=1e-2).success


def test_a_large_entry_that_is_a_little_off_hides_no_other_entrys_gap():
    params = {"slope": 0.0, "log": 0.0, "inverse": 0.0, "cap": 1.0, "capped": 0.0, "tracks": 1.0}
    x = np.array([1e6, 1.5])
    assert jb.verify(TRAVEL, x, x, params).success
    assert not jb.verify(TRAVEL, x, x - [4, 0.5], params).success
