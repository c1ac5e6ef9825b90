"""Whether an equilibrium is a smooth function of x and params."""

import jax
import jax.numpy as jnp

from jaxbilevel.follower import equilibrium
from jaxbilevel.follower.equilibrium import Equilibrium
from jaxbilevel.follower.newton import variable_scales
from jaxbilevel.model.model import Model
from jaxbilevel.sensitivity.regularity import near_zero

_CLEARLY = 10  # times what is near zero: how much a slack or its multiplier must outweigh the other


def examine_equilibrium(
    model: Model, x: jax.Array, y: jax.Array, w: jax.Array
) -> tuple[Equilibrium, jax.Array]:
    """Return the equilibrium with its slacks, and whether its derivatives are sound."""
    level = model.structure.follower
    zero = near_zero(y.dtype)
    rows, values = jax.jacfwd(
        lambda y: (equilibrium.conditions(model, x, y, w)[1],) * 2, has_aux=True
    )(y)
    w = jnp.where(level.is_inequality, jnp.maximum(w, jnp.finfo(w.dtype).eps ** 2), w)
    slack = jnp.where(level.is_inequality, jnp.maximum(-values, 0), 0)
    ratios = jnp.where(level.is_inequality, slack / w / variable_scales(y).mean() ** 2, 0)
    is_strict = ((ratios < _CLEARLY * zero) | (ratios * _CLEARLY * zero > 1)).all()

    # A constraint that is active for two followers gives a family of equilibria.
    norms = jnp.linalg.norm(rows, axis=1, keepdims=True)
    rows = jnp.where((ratios < 1)[:, None] & (norms > 0), rows / norms, 0)
    gram = rows @ rows.T + jnp.diag(jnp.where(rows.any(axis=1), 0, 1.0))
    is_isolated = (jnp.diagonal(jnp.linalg.cholesky(gram)) > zero**0.5).all()
    return Equilibrium(y, w, slack), is_strict & is_isolated
