"""What a search in its own units can overlook, tested with the user's functions and units."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxbilevel._model.model import Convexity, Model, Scaling
from jaxbilevel._model.status import Status
from jaxbilevel._numerics.safe import excess, finite_or

_COARSEST_GAP = 1e-3  # in the follower's unit
_STEPS = np.outer([1, -1], [1e-3, 1e-2, 1e-1, 1]).ravel()  # lengths
_MOST_AT_ONCE = 32  # variables; with more, the steps take turns to save memory
_OVERSHOOT = 1e-4  # of a range, so that rounding keeps no step short of its bound
_SCANNED = 1024  # points on the lines through y, along which a follower with kinks is scanned
_SCANNED_IF_SMOOTH = 64
_LEAST_ROUND = 100  # round numbers in a range, that are scanned if f jumps


def onto_bounds(model: Model, z: jax.Array) -> jax.Array:
    """Return z with the entries of y that all but touch a bound on it, if that clearly lowers f.

    An interior-point method ends a hair from its bounds, which is no small error under a root, or
    at a cost as high as that of a shortage.
    """
    structure = model.structure
    level = structure.follower
    if not (level.lower_index or level.upper_index):
        return z
    precision = float(jnp.finfo(z.dtype).eps) ** 0.5
    lower, upper = model.box()
    is_y = np.arange(len(z)) >= structure.n
    hair = jnp.where(is_y, precision * model.lengths(z), -1)
    moved = jnp.select([z - lower <= hair, upper - z <= hair], [lower, upper], z)
    values = jax.vmap(model.follower)(jnp.stack([z, moved]))
    before, after = values[:, 0]
    broken = excess(values[:, 1:].T, level.is_inequality)
    gains = before - after > precision * (1 + jnp.abs(before))
    return jnp.where(gains & (broken[:, 1] <= broken[:, 0] + precision).all(), moved, z)


def status_within_bounds(model: Model, status: jax.Array) -> jax.Array:
    """Return a search's status, but a step limit where a y with finite bounds has run off.

    Such a y is only far in the search's units, which were too small.
    """
    is_boxed = jnp.isfinite(jnp.stack(model.box())[:, model.structure.n :]).all()
    has_run_off = status == Status.FOLLOWER_UNBOUNDED.value
    return jnp.where(has_run_off & is_boxed, Status.STEP_LIMIT.value, status)


def survives_rounding(model: Model, scaling: Scaling, z: jax.Array) -> jax.Array:
    """Say whether rounding y is too fine to hide a gap.

    At a pole or a cusp of f, the last digits of a point decide its value.
    """
    structure = model.structure
    eps = float(jnp.finfo(z.dtype).eps)
    if structure.follower.objective.degree <= 2:
        return jnp.asarray(True)
    direction = np.pad(np.random.default_rng(0).uniform(4, 12, structure.m), (structure.n, 0))
    step = eps * direction.astype(z.dtype) * (jnp.abs(z) + scaling.variable_scale)
    points = z + np.array([0, 1, -1], z.dtype)[:, None] * step
    f, ahead, behind = jax.vmap(lambda z: model.follower(z, ("objective",))[0])(points)
    # A step out of the domain shows nothing.
    doubt = finite_or(ahead + behind - 2 * f, 0)
    return jnp.isfinite(f) & (doubt <= _COARSEST_GAP * scaling.follower[0] + 100 * eps * jnp.abs(f))


def gains_by_one_variable(
    model: Model, scaling: Scaling, z: jax.Array, tol: jax.Array
) -> jax.Array:
    """Say whether a feasible change of one entry of y clearly lowers f.

    The solvers judge f by one unit, under which a variable with a tiny share of f goes unseen.
    """
    structure = model.structure
    eps = float(jnp.finfo(z.dtype).eps)
    least_gain = jnp.maximum(10 * tol, max(1e-6, 1e3 * eps))
    # A gain that changes as much when the point moves by its own error is a tie.
    error = max(1e-8, 100 * eps) * scaling.variable_scale + 30 * eps * jnp.abs(z)
    nudge = error * np.random.default_rng(0).uniform(0.5, 1.5, len(z)).astype(z.dtype)
    lower, upper = model.box()
    # Move 0 stays where it is.
    moves = np.eye(structure.m + 1, len(z), structure.n - 1, z.dtype) * (
        np.arange(len(z)) >= structure.n
    )

    def gains(step: jax.Array, is_round: bool = False) -> jax.Array:
        points = z + step[:, None] * moves
        if is_round:
            points = jnp.where(moves > 0, _rounded(model, points), points)
        # A jump or a narrow dip may lie on a bound, and a move to there has no error.
        points = jnp.where(moves > 0, jnp.clip(points, lower, upper), points)
        is_exact = (moves > 0) & ((points == lower) | (points == upper))
        both = jnp.concatenate([points, jnp.where(is_exact, points, points + nudge)])
        values = jax.vmap(model.follower)(both)
        here, nudged = jnp.split(values.T, 2, axis=1)
        broken = excess(here[1:], structure.follower.is_inequality)
        gain = here[0, 0] - here[0]
        nudged_gain = nudged[0, 0] - nudged[0]
        doubt = 10 * finite_or(jnp.abs(nudged_gain - gain), 0)
        if structure.follower.objective.has_jumps:  # the nudge may cross one
            doubt = jnp.minimum(doubt, _COARSEST_GAP * scaling.follower[0])
        clear = gain > doubt + least_gain * (1 + jnp.abs(here[0, 0]))
        return (clear & (broken <= broken[:, :1]).all(axis=0)).any()

    nearby = _STEPS.astype(z.dtype)[:, None] * (moves @ model.lengths(z))
    scan = _scan(model, z, moves)
    steps = jnp.concatenate([nearby, _steps_to_rows(model, z, moves), scan])
    found = jax.vmap(gains)(steps) if structure.m <= _MOST_AT_ONCE else lax.map(gains, steps)
    if structure.follower.objective.has_jumps:
        return found.any() | jax.vmap(lambda step: gains(step, is_round=True))(scan).any()
    return found.any()


def _rounded(model: Model, points: jax.Array) -> jax.Array:
    """Return the nearest points with few decimals, where `floor` and most thresholds jump.

    Where two jumps meet, f can be least at that one point, which no other scan would hit.
    """
    lower, upper = model.box()
    per_unit = 10 ** jnp.ceil(jnp.log10(_LEAST_ROUND / (upper - lower)))
    return finite_or(jnp.round(points * per_unit) / per_unit, points)


def _scan(model: Model, z: jax.Array, moves: np.ndarray) -> jax.Array:
    """Return [points, moves]: steps all over each variable's range, unless f may be convex.

    No derivative shows what lies beyond a jump, and a range may dwarf the search's lengths.
    """
    structure = model.structure
    is_due = structure.convexity == Convexity.UNKNOWN and structure.m <= _MOST_AT_ONCE
    most = _SCANNED if structure.follower.objective.has_kinks else _SCANNED_IF_SMOOTH
    count = most // structure.m if is_due else 0
    lower, upper = (moves @ finite_or(side - z, 0) for side in model.box())
    shares = np.linspace(-_OVERSHOOT, 1 + _OVERSHOOT, count, dtype=z.dtype)[:, None]
    return (1 - shares) * lower + shares * upper


def _steps_to_rows(model: Model, z: jax.Array, moves: np.ndarray) -> jax.Array:
    """Return [2, moves]: how far each can go, either way, if the constraints are linear."""
    values, jacobian = jax.vmap(lambda move: jax.jvp(model.follower, (z,), (move,)))(moves)
    signs = np.array([1, -1], z.dtype)[:, None]
    jacobian = signs[..., None] * jacobian[:, 1:]
    room = jnp.where(jacobian > 0, -values[:, 1:] / jacobian, jnp.inf).min(axis=2, initial=jnp.inf)
    return 0.999 * signs * finite_or(room, 0)
