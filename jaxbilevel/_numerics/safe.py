"""Primitives that keep NaN where it belongs."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp


def largest(values: jax.Array, axis: int | tuple[int, ...] = 0) -> jax.Array:
    """Return the largest magnitude: zero for no entries, infinite if one is NaN."""
    return jnp.where(jnp.isnan(values), jnp.inf, jnp.abs(values)).max(axis=axis, initial=0)


def finite_or(values: jax.Array, fallback: Any) -> jax.Array:
    return jnp.where(jnp.isfinite(values), values, fallback)


def excess(rows: jax.Array, is_inequality: Any) -> jax.Array:
    """Return how far each row (axis 0) is from holding: zero if it holds, NaN if it is NaN."""
    mask = is_inequality.reshape((-1,) + (1,) * (rows.ndim - 1))
    return jnp.where(mask & (rows < 0), 0, jnp.abs(rows))


def select(condition: jax.Array, chosen: Any, other: Any) -> Any:
    """Apply `where` to two pytrees; `condition` matches the trailing axes of every leaf."""
    return jax.tree.map(
        lambda a, b: jnp.where(jnp.broadcast_to(condition, jnp.shape(a)), a, b), chosen, other
    )


def concatenated(vectors: Sequence[jax.Array]) -> jax.Array:
    """Join vectors without the empty ones. XLA can crash on a slice that falls in such a one."""
    return jnp.concatenate([vector for vector in vectors if vector.size] or vectors[:1])
