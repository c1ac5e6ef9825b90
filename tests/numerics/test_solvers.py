"""The least-squares solvers, the queue, and which lanes the interior-point method waits for."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxbilevel.follower.starts import _strides
from jaxbilevel.numerics import interior
from jaxbilevel.numerics.bordered import Bordered, solve_bordered
from jaxbilevel.numerics.lanes import run_queue
from jaxbilevel.numerics.newton import damped_solve
from jaxbilevel.numerics.unrolled import solve_unrolled
from jaxbilevel.runtime.compat import may_deadlock_side_by_side
from jaxbilevel.runtime.staging import on_all_cores, stage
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


def descend(powers, heights, **limits):
    """In each lane, minimise y^power subject to y² <= height. Also counts the steps."""
    calls = []

    def expand(y, dual):
        jax.debug.callback(lambda _: calls.append(1), y)
        values = jnp.concatenate([y**powers, y**2 - heights])
        hessian = powers * (powers - 1) * y ** (powers - 2) + 2 * dual
        return values, jnp.stack([powers * y ** (powers - 1), 2 * y]), hessian[None]

    program = interior.NonlinearProgram(expand, np.array([[True]]), np.array([False]))
    start, limits = jnp.ones((1, len(powers))), interior.Limits(1e-9, 100, 1e9, **limits)
    status = np.asarray(interior.minimise(program, start, 1e-3, limits).status)
    jax.effects_barrier()
    return status, len(calls)


@pytest.mark.parametrize("count", [0, 1, 7, 200_000])
def test_every_variable_gets_its_own_stride(count):
    assert len(set(_strides(count).tolist())) == count


def test_only_a_spare_straggler_is_left_behind():
    powers, heights = np.array([2, 2, 2, 4]), np.full(4, 4.0)  # a flat minimum is slow
    waited, all_steps = descend(powers, heights, spare=np.array([True, True, True, False]))
    left, steps = descend(powers, heights, spare=np.full(4, True))
    assert (waited == interior.CONVERGED).all()
    assert left.tolist() == [interior.CONVERGED] * 3 + [interior.RUNNING]
    assert steps < all_steps


def test_a_lane_that_is_jammed_outside_the_feasible_set_holds_nobody_up():
    status, steps = descend(np.array([2, 2]), np.array([4, -1e-6]), patience=100)
    assert status[0] == interior.CONVERGED != status[1]
    assert steps < 50


@pytest.mark.parametrize("size", [3, 40], ids=["eliminated", "by LAPACK"])
def test_lanes_are_damped_apart_and_can_run_beside_other_instances(size):
    rng, lanes = np.random.default_rng(0), np.arange(6)
    roots, rhs = rng.normal(size=(6, size, size)), rng.normal(size=(6, size))
    matrices = roots @ roots.mT + np.where(lanes % 2, -size, 1)[:, None, None] * np.eye(size)
    arguments = np.moveaxis(matrices, 0, -1), rhs.T, np.ones(6), np.zeros(6), np.zeros(6), lanes < 4
    compiled = jax.jit(damped_solve).lower(*arguments).compile()
    moves, damping = map(np.asarray, compiled(*arguments))
    assert (damping > 0).tolist() == [False, True, False, True, False, False]
    damped = matrices + damping[:, None, None] * np.eye(size)
    expected = np.linalg.solve(damped, rhs[..., None])[..., 0]
    np.testing.assert_allclose(moves.T[:4], expected[:4], rtol=1e-6)
    assert not may_deadlock_side_by_side(compiled)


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
