"""Cholesky factors of one matrix, or under `vmap` of many small ones with the batch last.

A library is called once for each matrix of a batch, which for a small one costs more than its
arithmetic. Loops over columns are elementwise across the batch, and four times as fast on x86.
An accelerator would launch a kernel for each trip, so there its batched library is used.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxbilevel._numerics.lanes import with_instances_last
from jaxbilevel._runtime.platform import is_cpu

# Measured crossovers.
_LARGEST_ORDER = 32
_SMALLEST_BATCH = 16


def factor(matrix: jax.Array) -> jax.Array:
    """Return Lᵀ, where L Lᵀ = matrix; NaN unless that is positive definite."""
    return jnp.sqrt(matrix) if len(matrix) <= 1 else _factor(matrix)


def solve(upper: jax.Array, rhs: jax.Array, transposed: bool = False) -> jax.Array:
    """Return L⁻¹ or L⁻ᵀ times a vector or a matrix, given Lᵀ."""
    if len(upper) == 1:
        return rhs / upper[0, 0]
    return _SOLVES[transposed](upper, rhs.reshape(len(rhs), -1)).reshape(rhs.shape)


def _either(library: Callable[..., jax.Array], loops: Callable[..., jax.Array]) -> Any:
    """Return the `library`'s function, which for a batch of small matrices takes the `loops`."""
    chosen = jax.custom_batching.custom_vmap(library)

    @chosen.def_vmap
    def rule(size: int, are_batched: Any, *arrays: jax.Array) -> tuple[jax.Array, bool]:
        suits = are_batched[0] and size >= _SMALLEST_BATCH and arrays[0].shape[1] <= _LARGEST_ORDER
        suits &= is_cpu()
        axes = [0 if is_batched else None for is_batched in are_batched]
        return jax.vmap(with_instances_last(loops) if suits else library, axes)(*arrays), True

    return chosen


def _at(array: jax.Array, place: jax.Array, axis: int = 0) -> jax.Array:
    return lax.dynamic_index_in_dim(array, place, axis, False, allow_negative_indices=False)


def _places(like: jax.Array) -> np.ndarray:
    return np.arange(len(like), dtype=np.int32).reshape(-1, *[1] * (like.ndim - 1))


def _by_columns(matrix: jax.Array) -> jax.Array:
    def next_column(k: jax.Array, columns: jax.Array) -> jax.Array:
        def subtract(j: jax.Array, column: jax.Array) -> jax.Array:
            return column - _at(columns, j) * _at(_at(columns, j), k)

        column = lax.fori_loop(np.int32(0), k, subtract, _at(columns, k))
        column = jnp.where(_places(column) >= k, column / jnp.sqrt(_at(column, k)), 0)
        return lax.dynamic_update_index_in_dim(columns, column, k, 0)

    return lax.fori_loop(np.int32(0), np.int32(len(matrix)), next_column, matrix)


def _substitute(upper: jax.Array, rhs: jax.Array, transposed: bool) -> jax.Array:
    def eliminate(step: jax.Array, rhs: jax.Array) -> jax.Array:
        k = len(rhs) - 1 - step if transposed else step
        column = _at(upper, k, 1 if transposed else 0)[:, None]
        solved = _at(rhs, k) / _at(column, k)
        return jnp.where(_places(rhs) == k, solved, rhs - column * solved)

    return lax.fori_loop(np.int32(0), np.int32(len(rhs)), eliminate, rhs)


def _solver(transposed: bool) -> Any:
    options = {"left_side": True, "lower": True, "transpose_a": transposed}
    return _either(
        lambda upper, rhs: lax.linalg.triangular_solve(upper.T, rhs, **options),
        lambda upper, rhs: _substitute(upper, rhs, transposed),
    )


_factor = _either(lambda matrix: lax.linalg.cholesky(matrix, symmetrize_input=False).T, _by_columns)
_SOLVES = _solver(False), _solver(True)
