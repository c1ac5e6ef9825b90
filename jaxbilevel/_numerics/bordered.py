"""Least squares with a diagonal block, for many lanes at once:

    minimise  ‖A p + B q + a‖² + ‖S p + diag(d) q + s‖²

The normal matrix of q is diag(d²) + BᵀB. Its Cholesky factor is as low in rank as B, so q can be
eliminated in time linear in its length. Unlike Woodbury's formula this never divides by d, which
is all but zero for an active constraint.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxbilevel._numerics.dense import diagonal, dot, gram, identity, solve_augmented


class Bordered(NamedTuple):
    """The blocks, with lanes last."""

    A: jax.Array
    B: jax.Array
    a: jax.Array
    S: jax.Array
    d: jax.Array
    s: jax.Array
    pattern: np.ndarray  # the entries of B that can be nonzero


def solve_dense(
    matrix: jax.Array, constant: jax.Array, damping: Any = None
) -> tuple[jax.Array, jax.Array]:
    """Return what `solve_bordered` does, for ‖matrix p + constant‖² with no structure."""
    table = jnp.concatenate([matrix, constant[:, None]], axis=1)
    normal = gram(table, table)
    p, shares = _solve_reduced(normal, normal, damping)
    return p, shares.min(axis=0)


def solve_bordered(system: Bordered, damping: Any = None) -> tuple[jax.Array, jax.Array]:
    """Return (p, q), and the least pivot as a share of its column's squared length.

    `damping` is added to the normal matrix's diagonal.
    """
    A, B, a, S, d, s, _ = system
    if not len(d):
        return solve_dense(A, a, damping)
    height, size = A.shape[:2]
    upper, lower = (jnp.concatenate([M, m[:, None]], axis=1) for M, m in ((A, a), (S, s)))
    normal = gram(upper, upper) + gram(lower, lower)
    lengths = dot(B, B) + d**2
    squares = d**2 + added_damping(lengths, damping)

    # table = [P W]. A column b of B has the pivot d² + bᵀPb, and meets p and the constant in bᵀW.
    # Columns and rows are carried over from the step before: otherwise XLA computes a row anew for
    # each entry of the table, and does not vectorise what reads a slice.
    def eliminate(carry: Any, ahead: Any) -> Any:
        table, row, b, next_b, coupling = carry
        square, *following = ahead
        pivot = square + dot(b, row[:height])
        table -= (row[:height] / pivot)[:, None] * row
        return (table, dot(next_b[:, None], table) + coupling, next_b, *following), (row, pivot)

    columns = B.swapaxes(0, 1)
    couplings = jnp.pad(d[:, None] * lower, ((0, 0), (height, 0), (0, 0)))
    unit = np.eye(height, height + size + 1, dtype=d.dtype)[..., None]
    table = unit + jnp.pad(upper, ((0, 0), (height, 0), (0, 0)))
    row, second = dot(columns[0, :, None], table) + couplings[0], 1 % len(d)
    start = table, row, columns[0], columns[second], couplings[second]
    ahead = squares, jnp.roll(columns, -2, axis=0), jnp.roll(couplings, -2, axis=0)
    rows, own_pivots = lax.scan(eliminate, start, ahead)[1]

    reach = rows[:, :height]
    crossing = rows[:, height:]
    reduced = normal - gram(crossing / own_pivots[:, None], crossing)
    p, shares = _solve_reduced(reduced, normal, damping)

    def substitute(later: jax.Array, column: Any) -> tuple[jax.Array, jax.Array]:
        b, reach, known, pivot = column
        q = -(known + dot(reach, later)) / pivot
        return later + b * q, q

    known = dot(crossing[:, :-1], p[None], axis=1) + crossing[:, -1]
    later = jnp.zeros_like(upper[:, 0])
    q = lax.scan(substitute, later, (columns, reach, known, own_pivots), reverse=True)[1]
    return jnp.concatenate([p, q]), jnp.concatenate([shares, own_pivots / lengths]).min(axis=0)


def _solve_reduced(
    reduced: jax.Array, normal: jax.Array, damping: Any
) -> tuple[jax.Array, jax.Array]:
    lengths = diagonal(normal)[:-1]
    size = len(normal) - 1
    added = jnp.where(identity(size + 1)[:-1], added_damping(lengths[:, None], damping), 0)
    descent, pivots = solve_augmented(reduced[:-1] + added)
    return -descent, pivots / lengths


def added_damping(lengths: jax.Array, damping: Any) -> Any:
    """Return damping that rounding cannot undo."""
    return (
        0 if damping is None else jnp.maximum(damping, 100 * jnp.finfo(lengths.dtype).eps * lengths)
    )
