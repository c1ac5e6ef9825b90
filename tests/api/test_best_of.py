"""From a sweep's runs to one checked answer."""

import dataclasses

import jax
import numpy as np
import pytest

import jaxbilevel as jb
from jaxbilevel import bolib
from tests.models import FIRST, FREE, SECOND, close

STARTS = np.linspace(0, 6, 7)


def test_the_best_run_is_refined_and_checked():
    runs = jb.sweep(FIRST, STARTS, STARTS[::-1])
    best = jb.best_of(FIRST, runs)
    assert best.success and best.follower_check == jb.FollowerCheck.CERTIFIED
    close([best.x, best.y], [1, 3])


@pytest.mark.slow
def test_a_stationary_point_that_is_no_reply_does_not_win():
    example = bolib.get("Mirrlees1999")
    starts = np.random.default_rng(0).uniform(-2, 2, (2, 16, 1))
    runs = jb.sweep(example.problem, *starts)
    best = jb.best_of(example.problem, runs)
    assert np.nanmin(runs.leader_value) < 0.9 * best.leader_value
    assert best.success
    close(best.leader_value, example.reference.leader_value, 1e-4)


@pytest.mark.slow
@pytest.mark.heavy
def test_each_instance_of_a_transformed_call_gets_its_status_and_gradient():
    def x_of(p):
        best = jb.best_of(FREE, jb.sweep(FREE, STARTS, STARTS, p), p)
        return best.x, best.status

    function, ps = jax.jit(jax.vmap(jax.grad(x_of, has_aux=True))), np.array([0.5, np.nan, 2])
    slopes, statuses = function(ps)
    assert statuses.tolist() == [jb.Status.SOLVED, jb.Status.RUNS_FAILED, jb.Status.SOLVED]
    close(slopes, np.nan_to_num(-2 * ps / (1 + ps**2) ** 2))
    assert "callback" not in function.lower(ps).as_text()


def test_runs_that_all_failed_say_so():
    runs = jb.sweep(FIRST, STARTS, STARTS[::-1])
    best = jb.best_of(FIRST, dataclasses.replace(runs, x=np.nan * runs.x))
    assert best.status == jb.Status.RUNS_FAILED and not best.success and not best.differentiable
    assert "Every run" in best.message


@pytest.mark.slow
def test_one_good_run_is_found_among_a_million():
    one = jb.find_stationary(FIRST, 1.0, 3.0, penalty=0.01)
    runs = jax.tree.map(lambda leaf: np.full((10**6, *leaf.shape), leaf), one)
    runs.x[:], runs.y[:], runs.multipliers.follower.ineq[:] = 1, 3, [4, 0, 0]
    others = np.arange(10**6) != 654_321
    runs.x[others], runs.y[others] = np.random.default_rng(0).uniform(3.5, 6, (2, 10**6 - 1))
    close(jb.best_of(FIRST, runs).x, 1)


def test_runs_of_another_problem_are_refused():
    runs = jb.sweep(FIRST, STARTS, STARTS[::-1])
    fewer_rows = jb.Problem(FIRST.leader, jb.Level(FIRST.follower.objective))
    with pytest.raises(ValueError, match="another problem"):
        jb.best_of(fewer_rows, runs)
    with pytest.raises(ValueError, match="another problem"):
        jb.best_of(SECOND, runs)
    with pytest.raises(TypeError, match="result of sweep"):
        jb.best_of(FIRST, runs.x)
