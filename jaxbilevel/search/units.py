"""Find the problem's own units, so that the search does not depend on the user's.

Everything is read at the start point, and moves with it under a shift, flip or rescaling.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxbilevel.model.flat import FlatProblem, Units
from jaxbilevel.numerics.derivatives import expand
from jaxbilevel.numerics.safe import finite_or

_PROBES = 16


class Terrain(NamedTuple):
    """What is known of a problem before the search. The box is in the new units."""

    units: Units
    lower: jax.Array  # a guess, for drawing starts: stated bounds and rows of one variable
    upper: jax.Array
    convex: jax.Array  # the follower is known to be convex


def survey(flat: FlatProblem, z0: jax.Array) -> Terrain:
    form = flat.form
    n, leader_rows = form.n, form.leader.rows
    stated = zip(
        form.leader.box(flat.leader_data), form.follower.box(flat.follower_data), strict=True
    )
    origin = jnp.clip(z0, *map(jnp.concatenate, stated))
    w = jnp.ones(form.follower.rows, z0.dtype)

    def everything(z: jax.Array) -> jax.Array:
        return jnp.concatenate([flat.leader(z, w), flat.follower(z)])

    is_objective = np.zeros(leader_rows + form.follower.rows + 2, bool)
    is_objective[[0, leader_rows + 1]] = True
    objectives = np.diag(is_objective)[is_objective].astype(z0.dtype)
    values, slopes, hessians = jax.vmap(
        lambda weights: tuple(expand(everything, origin, weights)), out_axes=(None, None, 0)
    )(objectives)

    # The follower does not obey the leader's rows, so only x is boxed by them.
    is_inequality = np.concatenate(
        [[False], form.leader.is_inequality, [False], form.follower.is_inequality]
    )
    binds = is_inequality[:, None] & (
        (np.arange(len(values)) > leader_rows)[:, None] | (np.arange(len(z0)) < n)
    )
    alone = binds & ((slopes != 0).sum(axis=1, keepdims=True) == 1)
    crossing = -values[:, None] / slopes
    lower = jnp.where(alone & (slopes < 0), finite_or(crossing, -jnp.inf), -jnp.inf).max(axis=0)
    upper = jnp.where(alone & (slopes > 0), finite_or(crossing, jnp.inf), jnp.inf).min(axis=0)

    # A gradient's entries are functions that the players want to bring to zero, like rows.
    length = _lengths(
        jnp.concatenate([jnp.where(is_objective, jnp.nan, values), *slopes[is_objective]]),
        jnp.concatenate([jnp.where(is_objective[:, None], 0, slopes), *hessians]),
        origin,
        (upper - lower) / 2,
    )
    lower, upper = lower / length, upper / length
    sizes = _sizes(everything, origin, length, lower, upper, n, leader_rows + 1)
    units = Units(origin, length, sizes[: leader_rows + 1], sizes[leader_rows + 1 :])

    convex = jnp.asarray(form.follower_is_linear)
    if form.follower_is_polyhedral and form.follower.objective.degree <= 2:
        curvatures = jnp.linalg.eigvalsh(finite_or(hessians[1, n:, n:], 0) * _outer(length[n:]))
        convex = curvatures[0] >= -100 * jnp.finfo(z0.dtype).eps * curvatures[-1]
    return Terrain(units, lower, upper, convex)


def _outer(vector: jax.Array) -> jax.Array:
    return vector[:, None] * vector[None]


def _lengths(
    values: jax.Array, slopes: jax.Array, origin: jax.Array, half_width: jax.Array
) -> jax.Array:
    """For each variable, a typical distance over which it changes some row's sign."""
    eps = float(jnp.finfo(origin.dtype).eps)
    values, slopes = jnp.abs(values), jnp.abs(finite_or(slopes, 0))
    rounding = 1e3 * eps * (slopes @ jnp.abs(origin))
    values = jnp.where(values > rounding, values, 0)
    boxed = jnp.isfinite(half_width) & (half_width > 1e3 * eps * jnp.abs(origin))

    def improve(_: int, known: jax.Array) -> jax.Array:
        # What the other variables can do to a row counts too: it carries lengths to variables
        # whose rows all vanish at the start.
        reach = slopes * known
        others = reach.max(axis=1, keepdims=True)
        size = jnp.maximum(values[:, None], jnp.where(reach < others, 0.3 * others, 0))
        logs = jnp.log(size / slopes)
        usable = jnp.isfinite(logs)
        # Rows that are nearly met at the start give tiny distances, so lean to the larger ones.
        mean = jnp.where(usable, logs, 0).sum(axis=0) / usable.sum(axis=0)
        usable &= logs >= mean - 2
        found = jnp.exp(jnp.where(usable, logs, 0).sum(axis=0) / usable.sum(axis=0))
        within = jnp.clip(finite_or(10 * found, jnp.inf), 1e-4 * half_width, half_width)
        return finite_or(jnp.where(boxed, within, found), 0)

    length = lax.fori_loop(0, 3, improve, jnp.zeros_like(origin))
    meaningful = length > jnp.maximum(eps**0.5 * jnp.abs(origin), eps**0.75)
    return jnp.where(
        meaningful, jnp.maximum(length, 1e-5 * jnp.abs(origin)), jnp.maximum(1, jnp.abs(origin))
    )


def _sizes(
    everything: Callable[[jax.Array], jax.Array],
    origin: jax.Array,
    length: jax.Array,
    lower: jax.Array,
    upper: jax.Array,
    n: int,
    follower_objective: int,
) -> jax.Array:
    """How much each function changes over one length: a geometric mean over probe pairs."""
    probes = np.random.default_rng(0).uniform(-0.3, 0.3, (3, _PROBES, len(origin)))
    probes[2, :, :n] = probes[0, :, :n]  # the follower cares only for changes that y makes
    probes = probes.astype(origin.dtype)
    inside = jnp.where(probes < lower, 2 * lower - probes, probes)
    inside = jnp.where(inside > upper, 2 * upper - inside, inside)
    base, moved, replied = jax.vmap(jax.vmap(everything))(origin + length * inside)
    other = jnp.where(np.arange(base.shape[1]) == follower_objective, replied, moved)
    logs = jnp.log(10 * jnp.abs(other - base))
    usable = jnp.isfinite(logs)
    return finite_or(jnp.exp(jnp.where(usable, logs, 0).sum(axis=0) / usable.sum(axis=0)), 1)
