"""Derivatives of the follower's best reply."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxbilevel.model.flat import FlatProblem
from jaxbilevel.model.oracle import Oracle
from jaxbilevel.search.respond import follower_program
from jaxbilevel.sensitivity.implicit import attach
from jaxbilevel.sensitivity.regularity import drift_of, examine, is_smooth


def lagrangian(point: jax.Array, inputs: Any, active: jax.Array) -> jax.Array:
    """The follower's Lagrangian at `point` = (y, w), over its `active` rows."""
    flat, x = inputs
    y, w = jnp.split(point, [flat.form.m])
    values = flat.follower(jnp.concatenate([x, y]))
    return values[0] + jnp.where(active, w * values[1:], 0).sum()


def attach_to_reply(
    flat: FlatProblem, oracle: Oracle, x: jax.Array, y: jax.Array, w: jax.Array, ok: jax.Array
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """y and w as functions of x and the parameters, and whether they are regular there."""
    form = flat.form
    fixed_flat, fixed_x = lax.stop_gradient((flat, x))
    expansion = follower_program(oracle, fixed_x[:, None]).expand(y[:, None], w[:, None])
    drift = drift_of(
        lambda flat, x: flat.follower(jnp.concatenate([x, y]))[1:], fixed_flat, fixed_x
    )
    inequality = form.follower.is_inequality
    found = examine(
        jax.tree.map(lambda a: a[..., 0], expansion), w, inequality, inequality, form.m, drift
    )
    scale = jnp.concatenate([jnp.full(form.m, found.point_scale), found.dual_scale])
    point = attach(lagrangian, jnp.concatenate([y, w]), (flat, x), found.active, scale, ok)
    regular = found.regular & is_smooth(flat, jnp.concatenate([x, y]))
    return point[: form.m], point[form.m :], regular
