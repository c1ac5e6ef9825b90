"""Dense algebra on many small systems at once, with lanes on the last axis.

On a CPU, LAPACK is called once a lane, while elementwise code vectorises across lanes; so small
systems are solved by elimination and large ones by LAPACK. Other platforms have batched kernels.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

# Measured crossovers on x86.
_LARGEST_ELIMINATED = 18
_LARGEST_UNROLLED_GRAM = 16
_LONGEST_UNROLLED = 40
_LONGEST_INLINED = 6


def take(array: jax.Array, index: Any) -> jax.Array:
    """Return rows by a constant index; a slice where that will do, since it costs no kernel."""
    start = int(index[0]) if len(index) else 0
    if np.array_equal(index, np.arange(start, start + len(index))):
        return array[start : start + len(index)]
    return array[np.asarray(index)]


def identity(size: int) -> np.ndarray:
    """Return a mask of the diagonal that broadcasts over lanes."""
    return np.eye(size, dtype=bool)[:, :, None]


def diagonal(matrix: jax.Array) -> jax.Array:
    """Return the diagonals [n, lanes] of [n, n or more, lanes]."""
    rows, columns, lanes = matrix.shape
    return lax.slice_in_dim(matrix.reshape(rows * columns, lanes), 0, None, columns + 1)


def dot(left: jax.Array, right: jax.Array, axis: int = 0) -> jax.Array:
    """Return the sum of products.

    Written out, a short one is several times faster than a reduction.
    """
    length = left.shape[axis]
    if not 0 < length <= _LONGEST_UNROLLED:
        if left.ndim == right.ndim == 3 and left.shape[2] == right.shape[2] == 1 and axis in (0, 1):
            # XLA vectorises along the last axis, so a single lane there is six times slower.
            return (left[..., 0] * right[..., 0]).sum(axis=axis)[..., None]
        return (left * right).sum(axis=axis)
    terms = map(lax.mul, *(lax.split(side, [1] * length, axis) for side in (left, right)))
    return functools.reduce(lax.add, terms).squeeze(axis)


def peak(table: jax.Array, axis: int = 0) -> jax.Array:
    """Return the largest entry, or zero for none. Written out, a short one fuses with its input."""
    length = table.shape[axis]
    if not 0 < length <= _LONGEST_UNROLLED:
        return table.max(axis=axis, initial=0)
    return functools.reduce(lax.max, lax.split(table, [1] * length, axis)).squeeze(axis)


def every(flags: jax.Array) -> jax.Array:
    """Return `all` along axis 0. Written out, a short one vectorises across lanes."""
    if not 0 < len(flags) <= _LONGEST_UNROLLED:
        return flags.all(axis=0)
    return functools.reduce(lax.bitwise_and, lax.split(flags, [1] * len(flags)))[0]


def product(matrix: jax.Array, vectors: jax.Array) -> jax.Array:
    """Return one matrix, or each lane's, times every lane's vector.

    A library call costs more than a short product.
    """
    if matrix.ndim == 3:  # each lane has its own
        return dot(matrix, vectors[None], axis=1)
    if len(vectors) > _LONGEST_INLINED:
        return matrix @ vectors
    return dot(matrix[..., None], vectors[None], axis=1)


def gram(left: jax.Array, right: jax.Array) -> jax.Array:
    """Return leftᵀ right, for two arrays of shape [rows, columns, lanes]."""
    if left.shape[1] <= _LARGEST_UNROLLED_GRAM and len(left) <= _LONGEST_UNROLLED:
        return dot(left[:, :, None], right[:, None])
    return jnp.einsum("ril,rjl->ijl", left, right)


def solve_augmented(table: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Solve symmetric systems [matrix, rhs] of shape [n, n + 1, lanes]; also return the pivots.

    A lane's solution is good only if all its pivots are positive, which is also the test for a
    positive definite matrix.
    """
    on_cpu = _eliminate if len(table) <= _LARGEST_ELIMINATED else _lane_by_lane
    return lax.platform_dependent(table, cpu=on_cpu, default=_all_at_once)


def _eliminate(table: jax.Array) -> tuple[jax.Array, jax.Array]:
    size = len(table)

    # A rolled Gauss-Jordan loop: one small kernel to compile, whatever the size.
    def clear_column(k: jax.Array, table: jax.Array) -> jax.Array:
        row = lax.dynamic_index_in_dim(table, k, 0, allow_negative_indices=False)
        column = lax.dynamic_index_in_dim(table, k, 1, allow_negative_indices=False)
        pivot = lax.dynamic_index_in_dim(row, k, 1, allow_negative_indices=False)
        cleared = table - column * (row / pivot)
        # Cleared columns are set to zero exactly, so that rounding cannot reach earlier pivots.
        rows = jnp.arange(size)[:, None, None]
        columns = jnp.arange(size + 1)[None, :, None]
        return jnp.where(rows == k, table, jnp.where(columns == k, 0, cleared))

    table = lax.fori_loop(0, size, clear_column, table)
    pivots = diagonal(table)
    return table[:, size] / pivots, pivots


def _cholesky(table: jax.Array) -> jax.Array:
    """Return one lane's solution and pivots, stacked."""
    factor = lax.linalg.cholesky(table[:, :-1], symmetrize_input=False)
    solution = jax.scipy.linalg.cho_solve((factor, True), table[:, -1])
    return jnp.stack([solution, jnp.diagonal(factor) ** 2])


def _all_at_once(table: jax.Array) -> tuple[jax.Array, jax.Array]:
    solution, pivots = jax.vmap(_cholesky, in_axes=-1, out_axes=-1)(table)
    return solution, pivots


def _lane_by_lane(table: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Solve each lane in turn. A batched call would keep to one core, and can deadlock."""
    solution, pivots = jnp.moveaxis(lax.map(_cholesky, jnp.moveaxis(table, 2, 0)), 0, -1)
    return solution, pivots
