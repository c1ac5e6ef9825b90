"""The least-squares solvers, the queue, and elimination."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxbilevel._follower.starts import _strides
from jaxbilevel._numerics import elimination
from jaxbilevel._numerics.bordered import Bordered, solve_bordered
from jaxbilevel._numerics.lanes import run_queue
from jaxbilevel._numerics.unrolled import solve_unrolled
from jaxbilevel._runtime.compat import may_deadlock_side_by_side
from jaxbilevel._runtime.staging import on_all_cores, stage
from tests.models import close

pytestmark = pytest.mark.usefixtures("default_promotion")


@pytest.mark.parametrize("solver", [solve_bordered, solve_unrolled])
@pytest.mark.parametrize(("count", "damping"), [(0, None), (1, None), (6, None), (6, 0.5)])
def test_least_squares_with_a_diagonal_block(solver, count, damping):
    rng, height, size, lanes = np.random.default_rng(count), 4, 2, 3
    pattern = rng.random((height, count)) < 0.4
    shapes = (height, size), (height, count), (height,), (count, size), (count,), (count,)
    A, B, a, S, d, s = blocks = [rng.normal(size=(*shape, lanes)) for shape in shapes]
    B *= pattern[..., None]
    d[np.flatnonzero(pattern.any(axis=0))[:1]] = 0  # an active constraint
    solution, share = jax.jit(lambda *b: solver(Bordered(*b, pattern), damping))(*blocks)

    for i in range(lanes):
        J = np.block([[A[..., i], B[..., i]], [S[..., i], np.diag(d[:, i])]])
        normal = J.T @ J + (damping or 0) * np.eye(size + count)
        close(solution[:, i], -np.linalg.solve(normal, J.T @ np.hstack([a[:, i], s[:, i]])))
    assert (share > 1e-6).all()


@pytest.mark.parametrize("solver", [solve_bordered, solve_unrolled])
def test_dependent_columns_have_no_share(solver):
    ones = np.ones((2, 2, 1))
    system = Bordered(
        ones[:, :1], ones, ones[0], ones[:, :1], 0 * ones[0], ones[0], ones[..., 0] > 0
    )
    assert not jax.jit(lambda: solver(system))()[1] > 1e-15


@pytest.mark.parametrize("total", [5, 8, 9, 100])
def test_the_queue_runs_every_job_once_and_keeps_their_order(total):
    lengths = np.random.default_rng(0).integers(0, 20, total).astype(float)
    results = run_queue(
        start=lambda jobs: (jnp.asarray(lengths)[jobs], jnp.zeros(jobs.shape)),
        step=lambda state: (state[0], state[1] + (state[1] < state[0])),
        running=lambda state: state[1] < state[0],
        result=lambda state: state[1][None],
        total=total,
        width=8,
    )
    close(results[:, 0], lengths)


@pytest.mark.parametrize("count", [0, 1, 7, 200_000])
def test_every_variable_gets_its_own_stride(count):
    assert len(set(_strides(count).tolist())) == count


SIZES = pytest.mark.parametrize("size", [4, 20, 60], ids=["unrolled", "rolled", "by LAPACK"])


def solutions(matrices, right):
    return np.linalg.solve(matrices, right[..., None])[..., 0]


@SIZES
def test_a_step_is_newtons_at_the_right_inertia_and_else_goes_downhill(size):
    rng, negative = np.random.default_rng(0), size // 4
    roots, right = rng.normal(size=(6, size, size)), rng.normal(size=(6, size))
    matrices = roots @ roots.mT + np.eye(size)
    matrices[:, :negative, :negative] *= -1
    matrices[3:, negative:, negative:] -= 100 * size * np.eye(size - negative)
    right[3:, :negative] = 0
    solve = jax.jit(lambda *a: elimination.solve_quasidefinite(*a, negative, jnp.ones(6)))
    compiled = solve.lower(np.moveaxis(matrices, 0, -1), right.T).compile()
    moves = np.asarray(compiled(np.moveaxis(matrices, 0, -1), right.T)).T
    close(moves[:3], solutions(matrices, right)[:3])
    assert ((moves * right).sum(axis=1)[3:] > 0).all()
    assert not may_deadlock_side_by_side(compiled)


@SIZES
def test_pivoting_solves_systems_with_a_zero_diagonal(size):
    rng = np.random.default_rng(0)
    matrices, right = (
        rng.normal(size=(3, size, size)) * (1 - np.eye(size)),
        rng.normal(size=(3, size)),
    )
    found = jax.jit(elimination.solve_pivoted)(np.moveaxis(matrices, 0, -1), right.T)
    close(found.T, solutions(matrices, right))


@SIZES
def test_only_a_definite_matrix_gives_numbers(size):
    root, right = np.random.default_rng(0).normal(size=(2, size, size))
    matrix, solve = root @ root.T + np.eye(size), jax.jit(elimination.solve_definite)
    close(solve(matrix, right), np.linalg.solve(matrix, right))
    assert np.isnan(
        solve(matrix - 1.001 * np.linalg.eigvalsh(matrix)[0] * np.eye(size), right)
    ).all()


def test_batched_factorisations_in_a_model_do_not_hang_the_cores():
    @stage(loops=True)
    def repeated_roots(matrices):
        def step(_, matrices):
            factors = jnp.linalg.cholesky(matrices)
            return factors @ factors.mT

        return jax.lax.fori_loop(0, 20, step, matrices)

    matrices = np.tile(4 * np.eye(60), (64, 1, 1))
    for result in on_all_cores(repeated_roots, [(matrices,)] * 16, "testing"):
        np.testing.assert_allclose(result, matrices)
