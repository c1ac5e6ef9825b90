"""What a search in its own units can overlook, tested with the user's functions and units."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxbilevel.model.flat import FlatProblem, Units
from jaxbilevel.numerics.safe import excess, finite_or

_COARSEST_GAP = 1e-3  # in the follower's unit
_STEPS = np.outer([1, -1], [1e-3, 1e-2, 1e-1, 1]).ravel()  # of 1 + |y|
_MOST_AT_ONCE = 32  # variables; with more, the steps take turns to save memory


def survives_rounding(flat: FlatProblem, units: Units, z: jax.Array) -> jax.Array:
    """Rounding y cannot hide a gap.

    At a pole or a cusp of f, the last digits of a point decide its value.
    """
    form, eps = flat.form, float(jnp.finfo(z.dtype).eps)
    if form.follower.objective.degree <= 2:
        return jnp.asarray(True)
    direction = np.pad(np.random.default_rng(0).uniform(4, 12, form.m), (form.n, 0))
    step = eps * direction.astype(z.dtype) * (jnp.abs(z) + units.length)
    points = z + np.array([0, 1, -1], z.dtype)[:, None] * step
    f, ahead, behind = jax.vmap(lambda z: flat.follower(z, ("objective",))[0])(points)
    # A step out of the domain shows nothing.
    doubt = finite_or(ahead + behind - 2 * f, 0)
    return jnp.isfinite(f) & (doubt <= _COARSEST_GAP * units.follower[0] + 100 * eps * jnp.abs(f))


def gains_by_one_variable(
    flat: FlatProblem, units: Units, z: jax.Array, tol: jax.Array
) -> jax.Array:
    """Does a feasible change of one entry of y clearly lower f?

    The solvers judge f by one unit, under which a variable with a tiny share of f goes unseen.
    """
    form, eps = flat.form, float(jnp.finfo(z.dtype).eps)
    least_gain = jnp.maximum(10 * tol, max(1e-6, 1e3 * eps))
    # A gain that changes as much when the point moves by its own error is a tie.
    error = max(1e-8, 100 * eps) * units.length + 30 * eps * jnp.abs(z)
    nudge = error * np.random.default_rng(0).uniform(0.5, 1.5, len(z)).astype(z.dtype)
    # Move 0 stays where it is.
    moves = np.eye(form.m + 1, len(z), form.n - 1, z.dtype) * (np.arange(len(z)) >= form.n)

    def gains(step: jax.Array) -> jax.Array:
        points = z + step[:, None] * moves
        values = jax.vmap(flat.follower)(jnp.concatenate([points, points + nudge]))
        here, nudged = jnp.split(values.T, 2, axis=1)
        broken = excess(here[1:], form.follower.is_inequality)
        gain, nudged_gain = here[0, 0] - here[0], nudged[0, 0] - nudged[0]
        doubt = 10 * finite_or(jnp.abs(nudged_gain - gain), 0)
        clear = gain > doubt + least_gain * (1 + jnp.abs(here[0, 0]))
        return (clear & (broken <= broken[:, :1]).all(axis=0)).any()

    nearby = _STEPS.astype(z.dtype)[:, None] * (moves @ (1 + jnp.abs(z)))
    steps = jnp.concatenate([nearby, _steps_to_rows(flat, z, moves)])
    return (jax.vmap(gains)(steps) if form.m <= _MOST_AT_ONCE else lax.map(gains, steps)).any()


def _steps_to_rows(flat: FlatProblem, z: jax.Array, moves: np.ndarray) -> jax.Array:
    """[2, moves]: how far each can go, either way, if the rows are linear. It may be very far."""
    values, slopes = jax.vmap(lambda move: jax.jvp(flat.follower, (z,), (move,)))(moves)
    signs = np.array([1, -1], z.dtype)[:, None]
    slopes = signs[..., None] * slopes[:, 1:]
    room = jnp.where(slopes > 0, -values[:, 1:] / slopes, jnp.inf).min(axis=2, initial=jnp.inf)
    return 0.999 * signs * finite_or(room, 0)
