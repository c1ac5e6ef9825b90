"""Find the problem's own units, so that the search does not depend on the user's.

Everything is read at the start point, and moves with it under a shift, flip or rescaling.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxbilevel.model.flat import FlatProblem, Units
from jaxbilevel.model.oracle import Oracle
from jaxbilevel.numerics.safe import finite_or

_PROBES = 16
_WEAK = 0.1  # a squared correlation


class Terrain(NamedTuple):
    """What is known of a problem before the search. The box is in the new units."""

    units: Units
    oracle: Oracle  # in those units
    lower: jax.Array  # a guess, for drawing starts: stated bounds and rows of one variable
    upper: jax.Array
    convex: jax.Array  # the follower is known to be convex


def survey(flat: FlatProblem, z0: jax.Array) -> Terrain:
    form = flat.form
    n, leader_rows = form.n, form.leader.rows
    origin = jnp.clip(z0, *flat.box())
    oracle = Oracle.at(flat, origin)
    levels, size = (oracle.leader, oracle.follower), len(origin)
    values = jnp.concatenate([level.constant for level in levels])
    slopes = jnp.concatenate([level.slope[:, :size] for level in levels])
    hessians = jnp.stack([level.curvature[:size, :size] for level in levels])
    is_objective = np.isin(np.arange(len(values)), [0, leader_rows + 1])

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
    # A weak coupling says nothing of a variable's length, and a dense Hessian has many of them.
    own = jnp.abs(jnp.diagonal(hessians, axis1=1, axis2=2))
    strong = jnp.where(hessians**2 < _WEAK * own[:, None] * own[:, :, None], 0, hessians)
    length = _lengths(
        jnp.concatenate(
            [jnp.where(is_objective, jnp.nan, values), slopes[0], slopes[leader_rows + 1]]
        ),
        jnp.concatenate([jnp.where(is_objective[:, None], 0, slopes), *strong]),
        origin,
        (upper - lower) / 2,
    )
    lower, upper = lower / length, upper / length
    units = Units(origin, length, *_sizes(oracle, length, lower, upper))

    convex = jnp.asarray(form.follower_is_linear)
    if form.follower_is_polyhedral and form.follower.objective.degree <= 2:
        curvatures = jnp.linalg.eigvalsh(finite_or(hessians[1, n:, n:], 0) * _outer(length[n:]))
        convex = curvatures[0] >= -100 * jnp.finfo(z0.dtype).eps * curvatures[-1]
    return Terrain(units, oracle.rescaled(units), lower, upper, convex)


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

    user_unit = jnp.maximum(1, jnp.abs(origin))
    # The variables of a long row move together, so each has only a part of the way to go.
    sharers = jnp.maximum(1, (slopes > 0).sum(axis=1, keepdims=True) / 8)

    def improve(_: int, known: jax.Array) -> jax.Array:
        # What the other variables can do to a row counts too: it carries lengths to variables
        # whose rows all vanish at the start.
        reach = slopes * known
        others = reach.max(axis=1, keepdims=True)
        size = jnp.maximum(values[:, None], jnp.where(reach < others, 0.3 * others, 0))
        distances = size / slopes / sharers
        # Absurd distances come from rounding, in a value or a slope that should be zero.
        usable = (distances > eps**0.65 * user_unit) & (distances < user_unit / eps**0.65)
        # Rows that are nearly met at the start give tiny distances, so lean to the larger ones.
        rank = (0.6 * usable.sum(axis=0, keepdims=True)).astype(int)
        ordered = jnp.sort(jnp.where(usable, distances, jnp.inf), axis=0, stable=False)
        found = jnp.where(np.arange(len(ordered))[:, None] == rank, ordered, 0).sum(axis=0)
        within = jnp.clip(finite_or(10 * found, jnp.inf), 1e-4 * half_width, half_width)
        return finite_or(jnp.where(boxed, within, found), 0)

    length = lax.fori_loop(0, 3, improve, jnp.zeros_like(origin))
    return jnp.where(length > 0, jnp.maximum(length, 1e-4 * jnp.abs(origin)), user_unit)


def _sizes(
    oracle: Oracle, length: jax.Array, lower: jax.Array, upper: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """How much each level's functions change over one length."""
    form = oracle.form
    probes = np.random.default_rng(0).uniform(-0.3, 0.3, (len(length), 3, _PROBES))
    probes[: form.n, 2] = probes[: form.n, 0]  # the follower cares only for changes that y makes
    z = length[:, None] * reflect(
        probes.reshape(len(length), -1).astype(length.dtype), lower[:, None], upper[:, None]
    )

    base, moved, replied = jnp.split(oracle.follower.values(z), 3, axis=1)
    follower = _typical(jnp.where(np.arange(len(base))[:, None] == 0, replied, moved) - base)
    w = jnp.broadcast_to((follower[0] / follower[1:])[:, None], (form.follower.rows, z.shape[1]))
    base, moved, _ = jnp.split(oracle.leader.values(oracle.leader_point(z, w)), 3, axis=1)
    return _typical(moved - base), follower


def _typical(changes: jax.Array) -> jax.Array:
    """A geometric mean, which one wild probe cannot spoil."""
    logs = jnp.log(10 * jnp.abs(changes))
    usable = jnp.isfinite(logs)
    return finite_or(jnp.exp(jnp.where(usable, logs, 0).sum(axis=1) / usable.sum(axis=1)), 1)


def reflect(points: Any, lower: jax.Array, upper: jax.Array) -> jax.Array:
    """Mirror points that lie outside a box in the side that they cross."""
    points = jnp.where(points < lower, 2 * lower - points, points)
    return jnp.where(points > upper, 2 * upper - points, points)
