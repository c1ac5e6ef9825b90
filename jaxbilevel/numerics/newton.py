"""The matrix of an interior-point step, and its solve, for many lanes at once."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxbilevel.numerics.dense import dot, gram, identity, solve_augmented
from jaxbilevel.numerics.lanes import packed_loop

_FEWEST_BOUNDS_SPLIT = 24  # below this, treating bound rows apart costs more than it saves
# After a failed attempt, and from one step to the next.
_DAMPING_GROWTH = 10
_DAMPING_DECAY = 5


def weighted_gram(jacobian: jax.Array, weights: jax.Array, is_bound: np.ndarray) -> jax.Array:
    """Return Jᵀ diag(weights) J, to which bound rows add only a diagonal."""
    weighted = jacobian * weights[:, None]
    if is_bound.sum() < _FEWEST_BOUNDS_SPLIT:
        return gram(weighted, jacobian)
    general = np.flatnonzero(~is_bound)
    bounds = np.flatnonzero(is_bound)
    diagonal = dot(weighted[bounds], jacobian[bounds])
    dense = gram(weighted[general], jacobian[general])
    return dense + jnp.where(identity(len(diagonal)), diagonal[None], 0)


def damped_solve(
    matrix: jax.Array,
    rhs: jax.Array,
    unit: jax.Array,
    mu: jax.Array,
    previous: jax.Array,
    live: jax.Array,
) -> tuple[jax.Array, jax.Array]:
    """Add to the diagonal until the matrix is positive definite, so that the step descends.

    Lanes that are not `live`, or that no damping mends, get NaN.
    """
    eps = float(jnp.finfo(rhs.dtype).eps)
    size = len(rhs)
    matrix *= np.where(identity(size), 1 + 10 * eps, 1).astype(matrix.dtype)

    def attempt(carry: Any) -> Any:
        found, least, extra, wanted = carry
        damped = jnp.where(identity(size), matrix + (least + extra) * unit, matrix)
        move, pivots = solve_augmented(jnp.concatenate([damped, rhs[:, None]], axis=1), wanted)
        positive = (pivots > 0).all(axis=0)
        again = ~positive & wanted & (extra < 1 / eps)
        extra = jnp.where(again, jnp.maximum(_DAMPING_GROWTH * extra, eps**0.3), extra)
        return jnp.where(positive & wanted, move, found), least, extra, again

    # Without the share of μ, the barrier would push a variable that nothing bounds to infinity.
    least = jnp.maximum(mu, eps**0.8)
    start = (
        jnp.full_like(rhs, jnp.nan),
        least,
        jnp.where(previous > eps**0.3, previous / _DAMPING_DECAY, 0),
        live,
    )
    move, _, extra, _ = packed_loop(lambda carry: carry[-1].any(), attempt, start)
    return move, extra
