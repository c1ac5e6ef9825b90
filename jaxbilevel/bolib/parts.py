"""Pieces that many of the problems share."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

Function = Callable[[Any, Any], jax.Array]

NONNEGATIVE = (0, None)
UNIT = (0, 1)
SYMMETRIC = (-1, 1)


def affine(on_x: Any, on_y: Any, constant: Any = 0) -> Function:
    """Return the function A x + B y + c. Vectors A and B give a scalar, and None is zero."""

    def function(x: Any, y: Any) -> jax.Array:
        terms = [jnp.asarray(m, float) @ v for m, v in ((on_x, x), (on_y, y)) if m is not None]
        return jnp.asarray(sum(terms) + np.asarray(constant, float))

    return function


def square(vector: Any) -> jax.Array:
    """Return the squared Euclidean norm."""
    return jnp.sum(vector**2)


def quadratic(matrix: Any, vector: Any) -> jax.Array:
    """Return ½ vᵀMv."""
    return vector @ jnp.asarray(matrix, float) @ vector / 2


def within(vector: Any, lower: Any, upper: Any) -> jax.Array:
    """Return limits as rows, for variables that belong to the other level."""
    return jnp.concatenate([np.asarray(lower, float) - vector, vector - np.asarray(upper, float)])


def rows(*parts: Any) -> jax.Array:
    """Return scalars and vectors as one vector."""
    return jnp.concatenate([jnp.atleast_1d(part) for part in parts])


def both_ways(values: Any) -> jax.Array:
    """Return equalities as BOLIB states them: two inequalities each."""
    return rows(values, -values)
