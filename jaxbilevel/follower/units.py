"""Find the problem's own units, so that the search does not depend on the user's.

Everything is read at the start point. Tolerances are in these units, so a length that is too long
passes wrong points. A distant row may be a loose bound or a big M, and therefore sets no length
until an answer has come that far.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxbilevel.model.convexity import has_no_negative_curvature
from jaxbilevel.model.flat import Convexity, FlatProblem, Units
from jaxbilevel.model.oracle import Oracle
from jaxbilevel.numerics.safe import finite_or, largest
from jaxbilevel.runtime.staging import stage

_PROBES = 16
_WEAK = 0.1  # a squared correlation
_NEAR = 100  # times a variable's magnitude
_INFINITE = 1e15  # likewise: a bound of 1e20 stands for none
_FAR = 200  # lengths; starts are drawn up to half as far
DISTINCT = 1e-3  # points further apart than this, in these units, are different solutions
_EARNED = 0.01  # of a new, longer length: how far out a point must lie to be judged in it
_FAR_IF_IN_DOUBT = 10  # when distant rows suggest that the lengths are too short


class Terrain(NamedTuple):
    """What is known of a problem before the search. The box is in the new units."""

    flat: FlatProblem
    units: Units
    oracle: Oracle  # in those units
    lower: jax.Array  # a guess, for drawing starts: stated bounds and rows of one variable
    upper: jax.Array
    convex: jax.Array  # the follower is convex and has multipliers, so one local solve is enough
    remote: jax.Array  # [2, variables]: the nearest and farthest distance that set no length, or 0

    def is_far(self, z: jax.Array) -> jax.Array:
        """Say whether longer units would suit z better."""
        return largest(z) > jnp.where(self.remote.any(), _FAR_IF_IN_DOUBT, _FAR)

    def is_earned(self, z: jax.Array, earlier: Units) -> jax.Array:
        """Longer units bring looser tolerances, which only a point that stays far out may have."""
        return largest(jnp.where(self.units.length > 3 * earlier.length, z, 0)) > _EARNED


class Survey(NamedTuple):
    """A terrain as stages pass it on, with the oracle's coefficients in place of its functions."""

    flat: FlatProblem
    units: Units
    coefficients: Any
    lower: jax.Array
    upper: jax.Array
    convex: jax.Array
    remote: jax.Array

    def open(self) -> Terrain:
        oracle = Oracle.of(self.flat, self.units, *self.coefficients)
        return Terrain(self.flat, self.units, oracle, *self[3:])


def survey(flat: FlatProblem, z0: jax.Array, reached: jax.Array) -> Survey:
    """`reached` is how far from z0 each variable is known to go."""
    return _survey(flat, z0, reached)._replace(flat=flat)


@stage("finding the units")
def _survey(flat: FlatProblem, z0: jax.Array, reached: jax.Array) -> Survey:
    form = flat.form
    n, leader_rows = form.n, form.leader.rows
    origin = flat.as_reported(z0)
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
    length, remote = _lengths(
        jnp.concatenate(
            [jnp.where(is_objective, jnp.nan, values), slopes[0], slopes[leader_rows + 1]]
        ),
        jnp.concatenate([jnp.where(is_objective[:, None], 0, slopes), *strong]),
        origin,
        (upper - lower) / 2,
        jnp.abs(reached),
    )
    length = jnp.minimum(length, _longest(n, length, slopes[leader_rows + 1], own[1], origin))
    lower, upper = lower / length, upper / length
    units = Units(origin, length, *_sizes(oracle, length, lower, upper))

    convex = jnp.asarray(form.convexity >= Convexity.WITHIN_BOUNDS and form.follower_is_polyhedral)
    is_quadratic = form.follower_is_polyhedral and form.follower.objective.degree <= 2
    if is_quadratic and form.convexity == Convexity.POSSIBLE:
        convex = has_no_negative_curvature(hessians[1, n:, n:])
    coefficients = oracle.rescaled(units).coefficients
    return Survey(None, units, coefficients, lower, upper, convex, remote / length)  # type: ignore[arg-type]


def _lengths(
    values: jax.Array,
    slopes: jax.Array,
    origin: jax.Array,
    half_width: jax.Array,
    reached: jax.Array,
) -> tuple[jax.Array, jax.Array]:
    """For each variable, a typical distance over which it changes some row's sign.

    Also the range of the distances that were set aside.
    """
    eps = float(jnp.finfo(origin.dtype).eps)
    values, slopes = jnp.abs(values), jnp.abs(finite_or(slopes, 0))
    rounding = 1e3 * eps * (slopes @ jnp.abs(origin))
    values = jnp.where(values > rounding, values, 0)

    user_unit = jnp.maximum(1, jnp.abs(origin))
    reached = jnp.where(reached > 10 * user_unit, reached, 0)
    # A variable that has gone far takes along those that share its rows.
    push = (slopes * reached).max(axis=1, keepdims=True)
    carried = finite_or(jnp.where(push > 0, push / slopes, jnp.inf).min(axis=0), 0)
    ceiling = _NEAR * jnp.maximum(user_unit, jnp.maximum(reached, carried))
    boxed = (half_width <= ceiling) & (half_width > 1e3 * eps * jnp.abs(origin))
    # The variables of a long row move together, so each has only a part of the way to go.
    sharers = jnp.maximum(1, (slopes > 0).sum(axis=1, keepdims=True) / 8)

    def improve(_: int, known: jax.Array) -> jax.Array:
        # What the other variables can do to a row counts too: it carries lengths to variables
        # whose rows all vanish at the start.
        reach = slopes * known
        others = reach.max(axis=1, keepdims=True)
        size = jnp.maximum(values[:, None], jnp.where(reach < others, 0.3 * others, 0))
        distances = size / slopes / sharers
        # Absurdly short distances come from rounding, in a value that should be zero.
        usable = (distances > eps**0.65 * user_unit) & (distances <= ceiling)
        # Rows that are nearly met at the start give tiny distances, so lean to the larger ones.
        rank = (0.6 * usable.sum(axis=0, keepdims=True)).astype(int)
        ordered = jnp.sort(jnp.where(usable, distances, jnp.inf), axis=0, stable=False)
        found = jnp.where(np.arange(len(ordered))[:, None] == rank, ordered, 0).sum(axis=0)
        within = jnp.clip(finite_or(10 * found, jnp.inf), 1e-4 * half_width, half_width)
        return finite_or(jnp.where(boxed, within, found), 0)

    length = lax.fori_loop(0, 3, improve, jnp.zeros_like(origin))
    length = jnp.where(length > 0, jnp.maximum(length, 1e-4 * jnp.abs(origin)), user_unit)
    distances = values[:, None] / slopes
    remote = (distances > ceiling) & (distances < _INFINITE * user_unit)
    ends = jnp.where(remote, jnp.stack([distances, -distances]), jnp.inf).min(axis=1)
    return jnp.maximum(length, reached / 3), finite_or(jnp.abs(ends), 0)


def _longest(
    n: int, length: jax.Array, slope: jax.Array, curvature: jax.Array, origin: jax.Array
) -> jax.Array:
    """A limit on long lengths of y, lest one variable's share of f drown another's."""
    is_y = np.arange(len(length)) >= n
    share = jnp.abs(slope) * length + curvature * length**2
    most = (
        jnp.where(is_y & (share > 0), share, jnp.inf).min() * jnp.finfo(length.dtype).eps ** -0.35
    )
    limit = jnp.minimum(most / jnp.abs(slope), jnp.sqrt(most / curvature))
    near = _NEAR * jnp.maximum(1, jnp.abs(origin))
    return jnp.where(is_y & (limit > 0), jnp.maximum(limit, near), jnp.inf)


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
