"""Derivatives of the end of a run of the paper's methods."""

from typing import Any

import jax
import jax.numpy as jnp

from jaxbilevel._derivatives.implicit import (
    Linear,
    only_if,
    pseudo_inverse,
    with_derivatives,
    with_implicit_jvp,
)
from jaxbilevel._derivatives.probing import is_smooth
from jaxbilevel._model.model import Model
from jaxbilevel._paper.iterate import Ends, RunStatus
from jaxbilevel._paper.system import residual, split


def _half_square(vector: jax.Array, inputs: Any, _: None) -> jax.Array:
    model, penalty = inputs
    return (residual(model, vector, penalty, 0.0) ** 2).sum() / 2


def _norm(inputs: tuple[jax.Array, Any], _: None) -> jax.Array:
    square = 2 * _half_square(*inputs, None)
    return jnp.sqrt(jnp.where(square > 0, square, 1))


def _inverse(product: Linear, vector: jax.Array, *_: Any) -> Linear:
    return pseudo_inverse(product, vector)


def follow_runs(model: Model, ends: Ends, penalties: jax.Array) -> tuple[jax.Array, ...]:
    """Return each run's vector, F, f and ‖Υ‖ as functions of params, and whether they are smooth.

    The residual is often not zero, so this takes the full Hessian of ½‖Υ‖², not JᵀJ.
    """

    def follow(vector: jax.Array, norm: jax.Array, penalty: jax.Array, ok: jax.Array) -> Any:
        inputs = only_if(ok, (model, penalty))
        vector = with_implicit_jvp(_half_square, _inverse, vector, inputs, None)
        z, _, _, w = split(model.structure, vector)
        values = inputs[0].leader(z, w)[0], inputs[0].follower(z)[0]
        norm = with_derivatives(_norm, norm, (vector, inputs), None)
        return *only_if(ok, (vector, *values, norm)), is_smooth(model, z, w)

    has_ended = ends.status <= RunStatus.STALLED.value
    return jax.vmap(follow)(ends.vector, ends.residual_norm, penalties, has_ended)
