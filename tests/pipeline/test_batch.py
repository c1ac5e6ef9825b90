"""Warm batches: Newton steps on the last active set, and the full search where they fail."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxbilevel as jb
from tests.models import FREE, close, counting

# y = clip(x, 0, 1), so F is convex on each of three pieces; p moves the optimum across them.
CLIPPED = jb.Problem(
    jb.Level(lambda x, y, p: (x - p[0]) ** 2 + (y - p[1]) ** 2, bounds=(-3, 3)),
    jb.Level(lambda x, y, p: (y - x) ** 2, bounds=(0, 1)),
)


def local_optima(p):
    """The least point of each piece, unless the next piece goes on falling from there."""
    grid = np.linspace(-3, 3, 6001)
    F = np.pad((grid - p[0]) ** 2 + (np.clip(grid, 0, 1) - p[1]) ** 2, 1, constant_values=np.inf)
    return grid[(F[1:-1] <= F[:-2]) & (F[1:-1] <= F[2:])]


@pytest.mark.parametrize("move", [0.01, 0.3, 3.0])
@pytest.mark.slow
@pytest.mark.heavy
def test_a_warm_batch_ends_at_local_optima(move):
    rng = np.random.default_rng(0)
    params = rng.uniform([-4, -2], [4, 3], (64, 2))
    last = jb.solve_batch(CLIPPED, 0.5, 0.5, params)
    moved = params + move * rng.normal(size=params.shape)
    warm = jb.solve_batch(CLIPPED, 0.5, 0.5, moved, starts=last)
    assert warm.success.all()
    close(warm.y, np.clip(warm.x, 0, 1))
    for x, p in zip(np.asarray(warm.x), moved, strict=True):
        assert np.abs(local_optima(p) - x).min() < 1e-3


@pytest.mark.slow
def test_a_warm_start_keeps_its_basin_unless_there_are_fresh_starts():
    # The optima are x = p₀ with F = p₁², and x = (p₀ + p₁) / 2 with F = (p₀ - p₁)² / 2.
    before, after = np.tile([[[-1.0, 1.5]], [[-0.5, 2.0]]], (1, 64, 1))
    last = jb.solve_batch(CLIPPED, 0.5, 0.5, before)
    close(last.x, -1)
    close(jb.solve_batch(CLIPPED, 0.5, 0.5, after, starts=last).x, -0.5)
    close(jb.solve_batch(CLIPPED, 0.5, 0.5, after, starts=last, fresh_starts=8).x, 0.75)
    close(jb.solve(CLIPPED, 0.5, 0.5, after[0], starts=last[0]).x, -0.5)
    close(jb.solve(CLIPPED, 0.5, 0.5, after[0], starts=last[0], fresh_starts=8).x, 0.75)


@pytest.mark.parametrize(
    ("options", "message"),
    [({"fresh_starts": 2}, "beside given ones"), ({"fresh_starts": -1}, "fresh_starts")],
)
def test_fresh_starts_are_a_count_beside_given_starts(options, message):
    with pytest.raises(ValueError, match=message):
        jb.solve(CLIPPED, 0.5, 0.5, np.zeros(2), **options)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The linear engine would")
def test_a_cold_solution_of_another_engine_is_the_carry_of_a_scan():
    problem = jb.Problem(
        jb.Level(lambda x, y, p: y - 2 * x, bounds=(0, 4), ineq=lambda x, y, p: y - p),
        jb.Level(lambda x, y, p: y, ineq=lambda x, y, p: x - y),
    )

    def step(last, p):
        solution = jb.solve(problem, 0.0, 0.0, p, starts=last)
        return solution, solution.x

    first, limits = jb.solve(problem, 0.0, 0.0, 1.0, engine="linear"), np.linspace(1, 5, 5)
    last, xs = jax.lax.scan(step, first, limits)
    close(xs, np.minimum(limits, 4))
    assert last.success and last.handed_over and not last.proved


@pytest.mark.slow
def test_a_carry_keeps_the_number_of_candidates():
    first = jb.solve(CLIPPED, 0.5, 0.5, np.array([-1.0, 1.5]))

    def moved(p):
        solution = jb.solve(CLIPPED, 0.5, 0.5, p, starts=first)
        return solution.x, solution

    gradient, warm = jax.grad(moved, has_aux=True)(np.array([-0.5, 2.0]))
    close(gradient, [1, 0])
    assert jax.tree.map(np.shape, warm) == jax.tree.map(np.shape, first)
    assert warm.candidates.status.tolist() == [jb.Status.SOLVED] + [jb.Status.NOT_RUN] * 31


@pytest.mark.slow
def test_one_jitted_step_serves_the_first_step_and_the_rest():
    def loss(ps, last):
        solutions = jb.solve_batch(FREE, 0.0, 0.0, ps, starts=last)
        return jnp.where(solutions.success, solutions.x, 0).sum(), solutions

    step, ps = jax.jit(jax.grad(loss, has_aux=True)), np.append(np.linspace(0, 2, 39), np.nan)
    gradient, last = step(ps, jb.empty_starts(FREE, 0.0, 0.0, ps))
    assert last.success.tolist() == [True] * 39 + [False] and gradient[-1] == 0
    ps = np.nan_to_num(ps) + 0.01
    with counting("backend_compile") as compiled:
        gradient, last = step(ps, last)
    assert not compiled and last.differentiable.all()
    close(gradient, -2 * ps / (1 + ps**2) ** 2)
