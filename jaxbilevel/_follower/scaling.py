"""Find the problem's own units, so that the search does not depend on the user's.

Everything is read at the start point. Tolerances are in these units, so a length that is too long
passes wrong points. A distant constraint may be a loose bound or a big M, and therefore sets no
length until an answer has come that far.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxbilevel._model.convexity import has_no_negative_curvature
from jaxbilevel._model.derivatives import DenseDerivatives, LevelDerivatives
from jaxbilevel._model.model import Convexity, Model, Scaling
from jaxbilevel._numerics.lanes import ByLane
from jaxbilevel._numerics.safe import finite_or, largest
from jaxbilevel._runtime.staging import stage

DISTINCT = 1e-3  # points further apart than this, in these units, are different solutions


@dataclass(frozen=True)
class _Settings:
    """The thresholds by which units are chosen.

    Attributes:
        probes: Points around the start at which slopes are measured.
        weak: A squared correlation in a Hessian, below which two variables count as apart.
        near: Times a variable's magnitude, the distance up to which a constraint sets its length.
        infinite: Likewise, from which a bound stands for none, as 1e20 does.
        far: In lengths, where an answer needs new units. Starts are drawn up to half as far.
        far_if_in_doubt: Likewise, when distant constraints or an unfinished solve suggest short
            lengths.
        earned: The share of a new, longer length at which a point must lie to be judged in it.
    """

    probes: int = 16
    weak: float = 0.1
    near: int = 100
    infinite: float = 1e15
    far: int = 200
    far_if_in_doubt: int = 10
    earned: float = 0.01


_SETTINGS = _Settings()


class ScaledProblem(NamedTuple):
    """What is known of a problem before the search. The box is in the new units."""

    model: Model
    scaling: Scaling
    derivatives: DenseDerivatives  # in those units
    lower: jax.Array  # a guess, for drawing starts: stated bounds and constraints of one variable
    upper: jax.Array
    convex: jax.Array  # the follower is convex and has multipliers, so one local solve is enough
    remote: jax.Array  # [2, variables]: the nearest and farthest distance that set no length, or 0

    def is_far(self, z: jax.Array, converged: Any) -> jax.Array:
        """Say whether longer units would suit z better."""
        return largest(z) > jnp.where(
            self.remote.any() | ~converged, _SETTINGS.far_if_in_doubt, _SETTINGS.far
        )

    def is_earned(self, z: jax.Array, earlier: Scaling) -> jax.Array:
        """Say whether z lies far enough out for the looser tolerances of longer units."""
        return (
            largest(jnp.where(self.scaling.variable_scale > 3 * earlier.variable_scale, z, 0))
            > _SETTINGS.earned
        )


class ScaledArrays(NamedTuple):
    """A scaled problem as stages pass it on, with coefficients in place of functions."""

    model: Model
    scaling: Scaling
    coefficients: Any
    lower: jax.Array
    upper: jax.Array
    convex: jax.Array
    remote: jax.Array

    def open(self) -> ScaledProblem:
        derivatives = DenseDerivatives.of(self.model, self.scaling, *self.coefficients)
        return ScaledProblem(self.model, self.scaling, derivatives, *self[3:])


def derivatives_by_lane(arrays: ByLane[ScaledArrays]) -> DenseDerivatives:
    """Return the derivatives for lanes that may be of different instances."""

    def of_level(name: str, coefficients: Any) -> LevelDerivatives:
        def curved(step: jax.Array, own: list[Any]) -> jax.Array:
            return getattr(arrays.of_lane(own).open().derivatives, name).curved(step, None)

        constant, linear, curvature = coefficients
        level = getattr(structure, name)
        return LevelDerivatives(level, curved, constant, linear, curvature, arrays.own)

    whole = arrays.of_lane(arrays.own)
    structure = whole.model.structure
    leader, follower = whole.coefficients
    return DenseDerivatives(structure, of_level("leader", leader), of_level("follower", follower))


def estimate_scaling(model: Model, z0: jax.Array, reached: jax.Array) -> ScaledArrays:
    """Return the problem in its own units. Each variable is known to go `reached` from z0."""
    return _estimate_scaling(model, z0, reached)._replace(model=model)


@stage("finding the units")
def _estimate_scaling(model: Model, z0: jax.Array, reached: jax.Array) -> ScaledArrays:
    structure = model.structure
    n = structure.n
    leader_rows = structure.leader.num_constraints
    origin = model.projected(z0)
    derivatives = DenseDerivatives.at(model, origin)
    levels = (derivatives.leader, derivatives.follower)
    size = len(origin)
    values = jnp.concatenate([level.constant for level in levels])
    jacobian = jnp.concatenate([level.linear[:, :size] for level in levels])
    hessians = jnp.stack([level.curvature[:size, :size] for level in levels])
    is_objective = np.isin(np.arange(len(values)), [0, leader_rows + 1])

    # The follower does not obey the leader's constraints, so only x is boxed by them.
    is_inequality = np.concatenate(
        [[False], structure.leader.is_inequality, [False], structure.follower.is_inequality]
    )
    binds = is_inequality[:, None] & (
        (np.arange(len(values)) > leader_rows)[:, None] | (np.arange(len(z0)) < n)
    )
    alone = binds & ((jacobian != 0).sum(axis=1, keepdims=True) == 1)
    crossing = -values[:, None] / jacobian
    lower = jnp.where(alone & (jacobian < 0), finite_or(crossing, -jnp.inf), -jnp.inf).max(axis=0)
    upper = jnp.where(alone & (jacobian > 0), finite_or(crossing, jnp.inf), jnp.inf).min(axis=0)

    # A gradient's entries are functions that the players want to bring to zero, like constraints.
    # A weak coupling says nothing of a variable's length, and a dense Hessian has many of them.
    own = jnp.abs(jnp.diagonal(hessians, axis1=1, axis2=2))
    strong = jnp.where(hessians**2 < _SETTINGS.weak * own[:, None] * own[:, :, None], 0, hessians)
    length, remote = _lengths(
        jnp.concatenate(
            [jnp.where(is_objective, jnp.nan, values), jacobian[0], jacobian[leader_rows + 1]]
        ),
        jnp.concatenate([jnp.where(is_objective[:, None], 0, jacobian), *strong]),
        origin,
        (upper - lower) / 2,
        jnp.abs(reached),
    )
    length = jnp.minimum(length, _longest(n, length, jacobian[leader_rows + 1], own[1], origin))
    lower = lower / length
    upper = upper / length
    scaling = Scaling(origin, length, *_sizes(derivatives, length, lower, upper))

    convex = jnp.asarray(
        structure.convexity >= Convexity.WITHIN_BOUNDS and structure.follower_is_polyhedral
    )
    is_quadratic = structure.follower_is_polyhedral and structure.follower.objective.degree <= 2
    if is_quadratic and structure.convexity == Convexity.POSSIBLE:
        convex = has_no_negative_curvature(hessians[1, n:, n:])
    coefficients = derivatives.rescaled(scaling).coefficients
    return ScaledArrays(None, scaling, coefficients, lower, upper, convex, remote / length)  # type: ignore[arg-type]


def _lengths(
    values: jax.Array,
    jacobian: jax.Array,
    origin: jax.Array,
    half_width: jax.Array,
    reached: jax.Array,
) -> tuple[jax.Array, jax.Array]:
    """Return for each variable a typical distance over which it changes some constraint's sign.

    Also the range of the distances that were set aside.
    """
    eps = float(jnp.finfo(origin.dtype).eps)
    values, jacobian = jnp.abs(values), jnp.abs(finite_or(jacobian, 0))
    rounding = 1e3 * eps * (jacobian @ jnp.abs(origin))
    values = jnp.where(values > rounding, values, 0)

    user_unit = jnp.maximum(1, jnp.abs(origin))
    reached = jnp.where(reached > 10 * user_unit, reached, 0)
    # A variable that has gone far takes along those that share its constraints.
    push = (jacobian * reached).max(axis=1, keepdims=True)
    carried = finite_or(jnp.where(push > 0, push / jacobian, jnp.inf).min(axis=0), 0)
    ceiling = _SETTINGS.near * jnp.maximum(user_unit, jnp.maximum(reached, carried))
    boxed = (half_width <= ceiling) & (half_width > 1e3 * eps * jnp.abs(origin))
    # The variables of a long constraint move together, so each has only a part of the way to go.
    sharers = jnp.maximum(1, (jacobian > 0).sum(axis=1, keepdims=True) / 8)

    def improve(_: int, known: jax.Array) -> jax.Array:
        # What the other variables can do to a constraint counts too: it carries lengths to
        # variables whose constraints all vanish at the start.
        reach = jacobian * known
        others = reach.max(axis=1, keepdims=True)
        size = jnp.maximum(values[:, None], jnp.where(reach < others, 0.3 * others, 0))
        distances = size / jacobian / sharers
        # Absurdly short distances come from rounding, in a value that should be zero.
        usable = (distances > eps**0.65 * user_unit) & (distances <= ceiling)
        # Constraints that are nearly met at the start give tiny distances, so lean to the larger
        # ones.
        rank = (0.6 * usable.sum(axis=0, keepdims=True)).astype(int)
        ordered = jnp.sort(jnp.where(usable, distances, jnp.inf), axis=0, stable=False)
        found = jnp.where(np.arange(len(ordered))[:, None] == rank, ordered, 0).sum(axis=0)
        within = jnp.clip(finite_or(10 * found, jnp.inf), 1e-4 * half_width, half_width)
        return finite_or(jnp.where(boxed, within, found), 0)

    length = lax.fori_loop(0, 3, improve, jnp.zeros_like(origin))
    length = jnp.where(length > 0, jnp.maximum(length, 1e-4 * jnp.abs(origin)), user_unit)
    distances = values[:, None] / jacobian
    remote = (distances > ceiling) & (distances < _SETTINGS.infinite * user_unit)
    ends = jnp.where(remote, jnp.stack([distances, -distances]), jnp.inf).min(axis=1)
    return jnp.maximum(length, reached / 3), finite_or(jnp.abs(ends), 0)


def _longest(
    n: int, length: jax.Array, gradient: jax.Array, curvature: jax.Array, origin: jax.Array
) -> jax.Array:
    """Return a limit on long lengths of y, lest one variable's share of f drown another's."""
    is_y = np.arange(len(length)) >= n
    share = jnp.abs(gradient) * length + curvature * length**2
    most = (
        jnp.where(is_y & (share > 0), share, jnp.inf).min() * jnp.finfo(length.dtype).eps ** -0.35
    )
    limit = jnp.minimum(most / jnp.abs(gradient), jnp.sqrt(most / curvature))
    near = _SETTINGS.near * jnp.maximum(1, jnp.abs(origin))
    return jnp.where(is_y & (limit > 0), jnp.maximum(limit, near), jnp.inf)


def _sizes(
    derivatives: DenseDerivatives, length: jax.Array, lower: jax.Array, upper: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """Return how much each level's functions change over one length."""
    structure = derivatives.structure
    probes = np.random.default_rng(0).uniform(-0.3, 0.3, (len(length), 3, _SETTINGS.probes))
    # The follower cares only for changes that y makes.
    probes[: structure.n, 2] = probes[: structure.n, 0]
    z = length[:, None] * reflect(
        probes.reshape(len(length), -1).astype(length.dtype), lower[:, None], upper[:, None]
    )

    base, moved, replied = jnp.split(derivatives.follower.values(z), 3, axis=1)
    follower = _typical(jnp.where(np.arange(len(base))[:, None] == 0, replied, moved) - base)
    w = jnp.broadcast_to(
        (follower[0] / follower[1:])[:, None], (structure.follower.num_constraints, z.shape[1])
    )
    base, moved, _ = jnp.split(derivatives.leader.values(derivatives.leader_point(z, w)), 3, axis=1)
    return _typical(moved - base), follower


def _typical(changes: jax.Array) -> jax.Array:
    """Return a geometric mean, which one wild probe cannot spoil."""
    logs = jnp.log(10 * jnp.abs(changes))
    usable = jnp.isfinite(logs)
    return finite_or(jnp.exp(jnp.where(usable, logs, 0).sum(axis=1) / usable.sum(axis=1)), 1)


def has_no_bound(move: jax.Array, lower: jax.Array, upper: jax.Array, unit: Any = 1) -> jax.Array:
    """Say for each variable whether the box is open on the side to which it moves."""
    return jnp.abs(jnp.where(move > 0, upper, lower)) > _SETTINGS.infinite * unit


def reflect(points: Any, lower: jax.Array, upper: jax.Array) -> jax.Array:
    """Mirror points that lie outside a box in the side that they cross."""
    points = jnp.where(points < lower, 2 * lower - points, points)
    return jnp.where(points > upper, 2 * upper - points, points)
