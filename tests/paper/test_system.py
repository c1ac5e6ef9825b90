"""Properties of the residual and its Jacobian."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxbilevel as jb
from jaxbilevel._paper.system import fischer_burmeister, fischer_burmeister_slopes
from tests.models import FIRST, close

seeds = st.integers(0, 2**32 - 1)
smoothings = st.floats(-10, 0).map(lambda exponent: 10.0**exponent)

CURVED = jb.Problem(
    jb.Level(
        lambda x, y, m: jnp.sin(x @ y[:2]) + m.ineq[0] * y[2] ** 2,
        ineq=lambda x, y, m: x**2 - y[0] * m.eq,
        eq=lambda x, y, m: x.prod() - y[1],
        reads_multipliers=True,
    ),
    jb.Level(
        lambda x, y: jnp.exp(y[0] * x[1] / 4) + y @ y,
        ineq=lambda x, y: jnp.array([y @ y - x[0], y[1] - x[1] ** 3]),
        eq=lambda x, y: y.sum() - x[0] * y[2],
        bounds=([0, None, None], None),
    ),
)


@pytest.mark.parametrize(
    "problem, shapes, size",
    [(FIRST, ((), ()), 8), (CURVED, ((2,), (3,)), 11)],
    ids=["qp", "curved"],
)
def test_the_assembled_jacobian_is_that_of_the_residual(problem, shapes, size):
    @jax.jit
    def both(point, settings):
        blocks = jax.jacfwd(lambda point: jb.residual(problem, *point, **settings))(point)
        columns = jnp.hstack([block.reshape(len(block), -1) for block in blocks])
        return jb.residual_jacobian(problem, *point, **settings), columns

    @given(seeds, smoothings)
    def check(seed, smoothing):
        rng = np.random.default_rng(seed)
        point = [rng.normal(size=shape) for shape in (*shapes, size)]
        close(*both(point, {"penalty": rng.uniform(0.01, 10), "smoothing": smoothing}), 1e-9)

    check()


@given(st.floats(-2, 2), st.floats(-4, 0))
def test_sign_lemma(log_multiplier, log_smoothing):
    multiplier, smoothing = 10.0**log_multiplier, 10.0**log_smoothing
    row = -smoothing / multiplier
    close(fischer_burmeister(multiplier, row, smoothing), 0, 1e-12)
    tau, gamma = fischer_burmeister_slopes(multiplier, row, smoothing)
    assert tau > 0 > gamma


@given(seeds, smoothings)
def test_smoothing_moves_the_residual_by_a_bounded_amount(seed, smoothing):
    rng = np.random.default_rng(seed)
    point = (1, 3) if seed % 2 else rng.normal(size=2)  # at (1, 3) a row is active
    multipliers = rng.normal(size=8) * (rng.random(8) < 0.5)
    smoothed, exact = (jb.residual(FIRST, *point, multipliers, smoothing=s) for s in (smoothing, 0))
    p, q = 3, 2
    assert (
        0
        < np.linalg.norm(smoothed - exact)
        <= (2 * (2 * p) ** 0.5 + (2 * q) ** 0.5) * smoothing**0.5
    )


@given(seeds)
def test_jacobian_consistency(seed):
    """As μ falls, the Jacobian tends to the unsmoothed one, also at a biactive pair."""
    rng = np.random.default_rng(seed)
    multipliers = rng.uniform(0.1, 2, 8) * (rng.random(8) < 0.5)
    limit, *smoothed = (
        jb.residual_jacobian(FIRST, 1, 3, multipliers, smoothing=s)
        for s in (0.0, 1e-2, 1e-6, 1e-12)
    )
    distances = [np.abs(J - limit).max() for J in smoothed]
    assert distances[0] > distances[1] > distances[2] and distances[2] < 1e-9
