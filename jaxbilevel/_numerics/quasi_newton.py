"""Limited-memory BFGS directions within a box (Nocedal, 1980; Bertsekas's projection, 1982).

Optax's L-BFGS knows no bounds, and its line search cannot carry a warm start between trials.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

_MEMORY = 20


class Memory(NamedTuple):
    """The latest steps and the changes of the gradient over them, oldest first."""

    steps: jax.Array
    changes: jax.Array

    @classmethod
    def empty(cls, x: jax.Array) -> "Memory":
        return cls(*jnp.zeros((2, _MEMORY, len(x)), x.dtype))

    def added(self, step: jax.Array, change: jax.Array) -> "Memory":
        pairs = zip(self, (step, change), strict=True)
        return Memory(*(jnp.concatenate([old[1:], new[None]]) for old, new in pairs))


def free_entries(x: jax.Array, gradient: jax.Array, lower: Any, upper: Any) -> jax.Array:
    return ~(((x <= lower) & (gradient >= 0)) | ((x >= upper) & (gradient <= 0)))


def direction(
    memory: Memory, gradient: jax.Array, free: jax.Array, length: jax.Array, first_step: Any
) -> jax.Array:
    """Return the L-BFGS direction on the free entries. With no memory it is `first_step` long.

    The two loops of the recursion are two triangular solves (Byrd, Nocedal and Schnabel, 1994).
    """
    S = jnp.where(free, memory.steps / length, 0)
    Y = jnp.where(free, memory.changes * length, 0)
    gradient = jnp.where(free, gradient * length, 0)
    eps = jnp.finfo(S.dtype).eps
    curvature = (S * Y).sum(axis=1)
    squares = (Y * Y).sum(axis=1)
    usable = curvature > eps**0.5 * jnp.sqrt(squares * (S * S).sum(axis=1))
    S = jnp.where(usable[:, None], S, 0)
    Y = jnp.where(usable[:, None], Y, 0)
    latest = jnp.where(usable, np.arange(_MEMORY), -1).argmax()
    steepest = first_step / jnp.abs(gradient).max(initial=jnp.finfo(S.dtype).tiny)
    scale = jnp.where(usable.any(), curvature[latest] / squares[latest], steepest)

    products = jnp.triu(S @ Y.T, 1) + jnp.diag(jnp.where(usable, curvature, 1))
    first = jax.scipy.linalg.solve_triangular(products, S @ gradient)
    middle = scale * (gradient - first @ Y)
    second = jax.scipy.linalg.solve_triangular(
        products, jnp.diagonal(products) * first - Y @ middle, trans="T"
    )
    return -length * (middle + second @ S)
