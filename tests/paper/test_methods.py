"""`find_stationary` and `sweep`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxbilevel as jb
from tests.models import FIRST, FREE, close, counting

METHODS = [
    jb.GaussNewton(),
    jb.GaussNewton(smoothing=0),
    jb.GaussNewton(smoothing=0.1, decreasing=True),
    jb.PseudoNewton(),
    jb.PseudoNewton(smoothing=0),
    jb.LevenbergMarquardt(),
]


@pytest.mark.parametrize("method", METHODS, ids=repr)
def test_every_method_finds_a_regular_zero(method):
    multipliers = np.array([2, 0, 0, 0, 0, 4, 0, 0]) + 0.1
    run = jb.find_stationary(FIRST, 1.2, 2.9, method=method, multipliers=multipliers)
    assert run.status == jb.RunStatus.CONVERGED.value and run.residual_norm < 1e-5
    close([run.x, run.y, run.leader_value], [1, 3, 5], 1e-4)


def test_a_system_without_a_zero_stalls_at_its_least_squares_point():
    run = jb.find_stationary(FREE, 0.0, 0.0, 1.0)
    assert run.status == jb.RunStatus.STALLED.value
    close([run.x, run.y, run.residual_norm], [2 / 3, 1 / 3, 2 / 3**0.5])
    assert "stalled" in repr(run)


def test_rank_deficiency_stops_gauss_newton_and_gives_pseudo_newton_the_shortest_step():
    problem = jb.Problem(
        jb.Level(lambda x, y: (x.sum() - 2) ** 2 + y**2), jb.Level(lambda x, y: y**2)
    )
    assert jb.find_stationary(problem, [3, 5], 1).status == jb.RunStatus.SINGULAR.value
    run = jb.find_stationary(problem, [3, 5], 1, method=jb.PseudoNewton())
    assert run.converged and run.steps == 1
    close(run.x, [0, 2])


def test_step_limit_and_feasible_start():
    method = jb.GaussNewton(max_steps=1)
    run = jb.find_stationary(FIRST, -1, 3, method=method, feasible_start=True, history=True)
    assert run.status == jb.RunStatus.STEP_LIMIT.value and run.steps == 1
    close([run.history.x[0], run.history.y[0]], [0.6, 2.2], 1e-5)


def test_a_trial_outside_the_domain_shortens_the_step():
    problem = jb.Problem(
        jb.Level(lambda x, y: x * jnp.log(x) + (y - 1) ** 2), jb.Level(lambda x, y: (y - 1) ** 2)
    )
    run = jb.find_stationary(problem, 10.0, 0.0)
    assert run.converged
    close(run.x, np.exp(-1), 1e-5)


@pytest.mark.slow
def test_sweep_agrees_with_single_runs_and_isolates_failures():
    xs, ys = np.random.default_rng(0).uniform(0, 5, (2, 303))
    sweep = jax.jit(lambda xs: jb.sweep(FIRST, xs, ys))
    runs, spoilt = sweep(xs), sweep(np.where(np.arange(303) == 7, np.nan, xs))
    assert runs.x.shape == runs.status.shape == (5, 303)
    assert runs.multipliers.follower.ineq.shape == (5, 303, 3)
    assert (spoilt.status[:, 7] == jb.RunStatus.NON_FINITE.value).all()
    close(np.delete(spoilt.x, 7, axis=1), np.delete(runs.x, 7, axis=1), 1e-6)

    quick = np.argwhere(runs.converged & (runs.steps < 15))
    assert len(quick) > 100
    for i, j in quick[::20]:
        alone = jb.find_stationary(FIRST, xs[j], ys[j], penalty=float(runs.penalty[i, j]))
        close([alone.x, alone.y, alone.steps], [runs.x[i, j], runs.y[i, j], runs.steps[i, j]], 1e-5)


def test_new_numbers_are_not_traced_again():
    def leader(x, y, p):
        return (x - p) ** 2 + (y - p) ** 2

    problem = jb.Problem(jb.Level(leader), jb.Level(lambda x, y, p: (y - x) ** 2))
    with counting("jaxpr_trace") as first:
        jb.sweep(problem, [0, 1], [0, 1], 1.0, penalties=[1, 2])
    with counting("jaxpr_trace") as second:
        runs = jb.sweep(problem, [2.5, 3], [1, 0.5], 4.0, penalties=[0.5, 7])
    assert first and not second
    close(runs.x, 4)


EVERY_ROW = jb.Problem(
    jb.Level(lambda x, y: x @ x + (y - 1) @ y, ineq=lambda x, y: x @ y - 3, bounds=(None, 2)),
    jb.Level(lambda x, y: (y - x) @ y, eq=lambda x, y: y.sum() - 1, bounds=(0, None)),
)


@pytest.mark.slow
def test_a_full_tile_takes_the_steps_of_single_runs():
    xs, ys = np.random.default_rng(0).uniform(0.2, 1, (2, 150, 2))
    method = jb.GaussNewton(max_steps=2)
    runs = jb.sweep(EVERY_ROW, xs, ys, penalties=[1], method=method)
    for i in range(0, 150, 15):
        alone = jb.find_stationary(EVERY_ROW, xs[i], ys[i], method=method)
        close(np.hstack([alone.x, alone.y]), np.hstack([runs.x[0, i], runs.y[0, i]]), 1e-6)
        close(alone.residual_norm, runs.residual_norm[0, i], 1e-6)


@pytest.mark.parametrize("size", [2, 8], ids=["bordered", "dense"])
def test_a_step_is_the_least_squares_step(size):
    problem, start = EVERY_ROW, np.random.default_rng(0).uniform(0.2, 1, 5 * size + 3)
    point = np.split(start, [size, 2 * size])
    run = jb.find_stationary(
        problem, *point[:2], multipliers=point[2], method=jb.GaussNewton(max_steps=1)
    )
    step = np.linalg.lstsq(jb.residual_jacobian(problem, *point), -jb.residual(problem, *point))[0]
    close(np.concatenate([run.x, run.y]), (start + step)[: 2 * size], 1e-6)


def test_find_stationary_under_vmap():
    runs = jax.vmap(lambda p: jb.find_stationary(FREE, 0.0, 0.0, p))(jnp.array([1.0, jnp.nan, 0.0]))
    statuses = jb.RunStatus.STALLED, jb.RunStatus.NON_FINITE, jb.RunStatus.CONVERGED
    assert runs.status.tolist() == list(statuses)
    assert "non finite" in repr(runs)


def test_a_history_has_the_multipliers_and_a_sweep_goes_on_from_them():
    starts, method = np.linspace(0, 6, 8), jb.GaussNewton(max_steps=40)
    runs = jb.sweep(FIRST, starts, starts, penalties=[10.0], method=method, history=True)
    at = jax.tree.map(lambda leaf: leaf[1], runs[0, 3].history)
    residual = jb.residual(FIRST, at.x, at.y, at.multipliers, penalty=10.0)
    close(np.linalg.norm(residual), at.residual_norm)
    ends = runs[0]
    again = jb.sweep(
        FIRST, ends.x, ends.y, penalties=[10.0], method=method, multipliers=ends.multipliers
    )
    assert ends.converged.any() and (again[0][ends.converged].steps == 0).all()


def test_smoothing_can_be_mapped():
    def run(smoothing):
        return jb.find_stationary(FIRST, 2.0, 2.0, method=jb.GaussNewton(smoothing, max_steps=3))

    mapped = jax.vmap(run)(np.array([1e-11, 0.5]))
    close(mapped.x, [run(1e-11).x, run(0.5).x])
    assert mapped.x[0] != mapped.x[1]
