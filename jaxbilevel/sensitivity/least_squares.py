"""Derivatives of the end of a run of the paper's methods."""

from typing import Any

import jax

from jaxbilevel.model.flat import FlatProblem
from jaxbilevel.sensitivity.implicit import attach
from jaxbilevel.stationarity.system import residual


def _half_square(vector: jax.Array, inputs: Any, _: None) -> jax.Array:
    flat, penalty = inputs
    return (residual(flat, vector, penalty, 0.0) ** 2).sum() / 2


def attach_to_run(
    flat: FlatProblem, vector: jax.Array, penalty: jax.Array, ok: jax.Array
) -> jax.Array:
    """The residual is often not zero, so this takes the full Hessian of ½‖Υ‖², not JᵀJ."""
    return attach(_half_square, vector, (flat, penalty), None, None, ok)
