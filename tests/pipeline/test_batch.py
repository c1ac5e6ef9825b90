"""Warm batches: Newton steps on the last active set, and the full search where they fail."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxbilevel as jb
from jaxbilevel.pipeline import batch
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


@pytest.mark.parametrize("move, most_searched", [(0.01, 0), (0.3, 4), (3.0, 40)])
def test_a_warm_batch_ends_at_local_optima(move, most_searched, monkeypatch):
    rng, searched, needs_search = np.random.default_rng(0), [], batch._needs_search
    params = rng.uniform([-4, -2], [4, 3], (64, 2))
    last = jb.solve_batch(CLIPPED, 0.5, 0.5, params)
    monkeypatch.setattr(
        batch, "_needs_search", lambda *a: searched.append(needs_search(*a)) or searched[-1]
    )
    moved = params + move * rng.normal(size=params.shape)
    warm = jb.solve_batch(CLIPPED, 0.5, 0.5, moved, starts=last)
    assert warm.success.all() and searched[0].sum() <= most_searched
    close(warm.y, np.clip(warm.x, 0, 1))
    for x, p in zip(np.asarray(warm.x), moved, strict=True):
        assert np.abs(local_optima(p) - x).min() < 1e-3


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
