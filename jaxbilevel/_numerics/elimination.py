"""Gauss-Jordan elimination of many small systems at once, with lanes on the last axis.

It is elementwise over the lanes, so it vectorises on a CPU and calls no library on an accelerator.
Large systems go to the library's factorisations.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxbilevel._numerics.lanes import once, over_lanes

# Unknowns, as measured on x86: beyond the first a rolled loop compiles much faster and runs as
# fast, and beyond the second a library is faster.
MOST_UNROLLED = 8
MOST_ELIMINATED = 48
_SHIFT_GROWTH = 10
_FIRST_SHIFT = 0.3  # as a power of eps


def solve_quasidefinite(
    matrix: jax.Array, right: jax.Array, negative: int, unit: jax.Array
) -> jax.Array:
    """Solve symmetric systems [k, k, lanes] as if their first `negative` pivots, alone, were < 0.

    That is the inertia of Newton's equations at a minimum. Where the matrix has another, a pivot's
    sign is turned, which turns the step downhill with no second factorisation (Nocedal and Wright,
    section 3.4). A library cannot do that, so there multiples of `unit` are added to the diagonal.
    """
    if len(matrix) > MOST_ELIMINATED:
        lanes = jnp.moveaxis(matrix, -1, 0), right.T, unit
        return lax.map(lambda lane: _by_cholesky(negative, *lane), lanes).T
    tiny = jnp.finfo(matrix.dtype).tiny ** 0.5

    def forced(k: int | jax.Array, pivot: jax.Array) -> jax.Array:
        return (jnp.abs(pivot) + tiny) * (1 - 2 * (k < negative))

    return _eliminate(jnp.concatenate([matrix, right[:, None]], axis=1), forced)[:, 0]


def solve_definite(matrix: jax.Array, right: jax.Array) -> jax.Array:
    """Solve one symmetric system for the columns of `right`; NaN unless it is positive definite."""
    if len(matrix) > MOST_ELIMINATED:
        return jax.scipy.linalg.cho_solve(jax.scipy.linalg.cho_factor(matrix), right)
    table = jnp.concatenate([matrix, right], axis=1)
    return _eliminate(table, lambda _, pivot: jnp.where(pivot > 0, pivot, jnp.nan))


def _eliminate(table: jax.Array, as_pivot: Callable[[Any, jax.Array], jax.Array]) -> jax.Array:
    """Reduce [matrix, right sides] to the solutions, dividing by ``as_pivot(k, entry)``."""
    size = len(table)
    rows = np.arange(size).reshape(-1, *[1] * (table.ndim - 1))

    def clear_column(k: jax.Array, table: jax.Array) -> jax.Array:
        row = _at(table, k, 0)
        row /= as_pivot(k, _at(row, k, 1))
        return jnp.where(rows == k, row, table - _at(table, k, 1) * row)

    if size > MOST_UNROLLED:
        return lax.fori_loop(0, size, clear_column, table)[:, size:]
    for k in range(size):
        table = once(table)
        row = table[k, 1:] / as_pivot(k, table[k, :1])
        table = jnp.where(rows == k, row, table[:, 1:] - table[:, :1] * row)
    return once(table)


def _at(table: jax.Array, k: jax.Array, axis: int) -> jax.Array:
    return lax.dynamic_index_in_dim(table, k, axis, allow_negative_indices=False)


def _by_cholesky(negative: int, matrix: jax.Array, right: jax.Array, unit: jax.Array) -> jax.Array:
    """Solve one lane's system through the Schur complement of its negative definite block."""
    eps = float(jnp.finfo(matrix.dtype).eps)
    coupling = matrix[:negative, negative:]
    both = solve_definite(
        -matrix[:negative, :negative], jnp.column_stack([coupling, right[:negative]])
    )
    schur = matrix[negative:, negative:] + coupling.T @ both[:, :-1]

    def attempt(carry: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        shifted = schur + carry[0] * unit * jnp.eye(len(schur), dtype=schur.dtype)
        factor = lax.linalg.cholesky(shifted, symmetrize_input=False)
        return jnp.maximum(_SHIFT_GROWTH * carry[0], eps**_FIRST_SHIFT), factor

    is_finite = jnp.isfinite(schur).all()
    _, factor = lax.while_loop(
        lambda carry: jnp.isnan(carry[1][-1, -1]) & is_finite & (carry[0] < 1 / eps),
        attempt,
        (jnp.zeros_like(unit), jnp.full_like(schur, jnp.nan)),
    )
    rest = jax.scipy.linalg.cho_solve((factor, True), right[negative:] + coupling.T @ both[:, -1])
    return jnp.concatenate([both[:, :-1] @ rest - both[:, -1], rest])


def solve_pivoted(matrix: jax.Array, right: jax.Array) -> jax.Array:
    """Solve systems [k, k, lanes] of any inertia, with partial pivoting."""
    size = len(matrix)
    if size > MOST_ELIMINATED:
        return over_lanes(jnp.linalg.solve)(matrix, right)
    rows = np.arange(size)[:, None, None]

    def clear_column(k: jax.Array, table: jax.Array) -> jax.Array:
        best = jnp.where(rows >= k, jnp.abs(_at(table, k, 1)), -1).argmax(axis=0, keepdims=True)
        row = jnp.where(rows == best, table, 0).sum(axis=0, keepdims=True)
        table = jnp.where(rows == best, _at(table, k, 0), table)
        row /= _at(row, k, 1)
        return jnp.where(rows == k, row, table - _at(table, k, 1) * row)

    table = jnp.concatenate([matrix, right[:, None]], axis=1)
    return lax.fori_loop(0, size, clear_column, table)[:, size]
