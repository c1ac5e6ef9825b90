"""One oracle for values, Jacobian and Hessian, so that each solver differentiates once."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax


class Expansion(NamedTuple):
    values: jax.Array
    jacobian: jax.Array
    hessian: jax.Array  # of the weighted sum of the values


def expand(
    function: Callable[[jax.Array], jax.Array], point: jax.Array, weights: jax.Array
) -> Expansion:
    def first_order(point: jax.Array) -> tuple[tuple[jax.Array, jax.Array], jax.Array]:
        values, pull_back = jax.vjp(function, point)
        return (values, pull_back(weights)[0]), values

    (jacobian, hessian), values = jax.jacfwd(first_order, has_aux=True)(point)
    return Expansion(values, jacobian, hessian)


def over_lanes(function: Callable[..., Any]) -> Callable[..., Any]:
    """`vmap` over the last axis of every argument and result."""
    return jax.vmap(function, in_axes=-1, out_axes=-1)
