"""Local solves of a small follower's problem, one in each lane."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxbilevel.follower.scaling import DISTINCT
from jaxbilevel.follower.starts import Sampler
from jaxbilevel.model.derivatives import DenseDerivatives
from jaxbilevel.numerics import interior
from jaxbilevel.numerics.safe import excess, largest

_SCREENED = 8  # samples of which the best becomes a start
_MAX_STEPS = 120
_LARGEST_DERIVATIVE = 10  # times a point's extent
_OFF_BOUND = 1e-6
_PENALTY = 10  # on broken constraints, when starts are compared
# A large first barrier crosses ridges; a small one stays in the basin of its start.
ROAMING = 1e-2
STAYING = 1e-4


class Replies(NamedTuple):
    """The follower's local solutions, with lanes last."""

    y: jax.Array
    w: jax.Array
    value: jax.Array  # infinite unless the reply is feasible
    derivative_scale: jax.Array
    ending: jax.Array  # of the interior-point method

    @property
    def has_settled(self) -> jax.Array:
        ended = (self.ending == interior.CONVERGED) | (self.ending == interior.STALLED)
        return ended & jnp.isfinite(self.value)

    def table(self) -> jax.Array:
        scalars = jnp.stack([self.value, self.derivative_scale, self.ending], dtype=self.y.dtype)
        return jnp.concatenate([self.y, self.w, scalars])

    @classmethod
    def of(cls, table: jax.Array, m: int) -> "Replies":
        return cls(table[:m], table[m:-3], *table[-3:])


def no_replies(derivatives: DenseDerivatives, *shape: int) -> jax.Array:
    """Return a table of replies that were never tried."""
    blank = np.zeros(
        derivatives.structure.m + derivatives.structure.follower.num_constraints + 3,
        derivatives.follower.linear.dtype,
    )
    blank[-3:] = np.inf, 0, interior.NOT_FINITE
    return jnp.broadcast_to(blank.reshape(-1, *[1] * len(shape)), (len(blank), *shape))


def descend(
    derivatives: DenseDerivatives,
    x: jax.Array,
    start: jax.Array,
    mu: Any,
    tol: Any,
    loose: Any,
    spare: Any = None,
) -> Replies:
    """Solve at each lane's x. The last few `spare` lanes are not waited for.

    A `loose` solve widens the inequalities a little. Its value, plus a charge, refutes points that
    are optimal only thanks to a constraint that is all but met by a far better y. It is never a
    reply.
    """
    n = derivatives.structure.n
    level = derivatives.structure.follower
    eps = float(jnp.finfo(x.dtype).eps)
    widening = max(1e-6, 100 * eps)
    widened = np.concatenate([[False], level.is_inequality])[:, None] & loose

    def expand(y: jax.Array, w: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
        weights = jnp.concatenate([jnp.ones_like(y[:1]), w])
        found = derivatives.follower.expand(jnp.concatenate([x, y]), [weights], fixed=n)
        return found.values - jnp.where(widened, widening, 0), found.jacobian, found.hessians[0]

    program = interior.NonlinearProgram(expand, level.is_inequality[:, None], level.is_bound)
    limits = interior.Limits(tol, _MAX_STEPS, radius=eps**-0.65, spare=spare)
    end = interior.minimise(program, start, mu, limits)
    feasible = end.infeasibility <= tol
    # That scale sets the leeway for ties, which a cusp's infinite gradient must not widen.
    derivative_scale = jnp.minimum(
        end.derivative_scale, _LARGEST_DERIVATIVE * (1 + largest(x) + largest(end.point))
    )
    # Without multipliers, widening by δ can gain √δ honestly.
    charge = jnp.where(loose, 3 * widening**0.5 * derivative_scale, 0)
    failed = (end.status == interior.DIVERGED) | (end.status == interior.NOT_FINITE)
    return Replies(
        y=end.point,
        w=jnp.where(feasible, end.multipliers, 0),
        value=jnp.where(feasible, end.objective + charge, jnp.inf),
        derivative_scale=derivative_scale,
        ending=jnp.where(loose & ~failed, interior.RUNNING, end.status).astype(x.dtype),
    )


def scores(derivatives: DenseDerivatives, x: jax.Array, points: jax.Array) -> jax.Array:
    """Return f with a penalty on the constraints, at points [m, tries, lanes] for x [n, lanes]."""
    z = jnp.concatenate([jnp.broadcast_to(x[:, None], (len(x), *points.shape[1:])), points])
    values = derivatives.follower.values(z.reshape(len(z), -1)).reshape(-1, *points.shape[1:])
    return values[0] + _PENALTY * excess(
        values[1:], derivatives.structure.follower.is_inequality
    ).sum(axis=0)


def choose_start(
    derivatives: DenseDerivatives,
    sampler: Sampler,
    x: jax.Array,
    given: jax.Array,
    centre: Any,
    slots: jax.Array,
) -> jax.Array:
    """Return the given start if the follower's functions are finite there, or else a drawn one."""
    numbers = slots * _SCREENED + jnp.arange(_SCREENED)[:, None]
    drawn = sampler.draw(numbers, slots, jnp.where(slots % 4 < 2, centre, 0)[:, None])
    # A bound is often the edge of a domain, where derivatives are infinite.
    for bound, inward in ((sampler.lower, _OFF_BOUND), (sampler.upper, -_OFF_BOUND)):
        is_on = jnp.abs(given - bound[:, None]) < _OFF_BOUND
        given = jnp.where(is_on, bound[:, None] + inward, given)
    points = jnp.concatenate([given[:, None], drawn], axis=1)
    score = scores(derivatives, x, points)
    order = jnp.arange(_SCREENED + 1)[:, None]
    # Half the slots take the first sample, not the best, lest all fall into one wide basin.
    ranking = jnp.where(order == 0, -jnp.inf, jnp.where(slots % 2 == 0, score, order))
    usable = jnp.isfinite(score) & ((order > 0) | jnp.isfinite(given).all(axis=0))
    return pick(points, jnp.where(usable, ranking, jnp.inf).argmin(axis=0))


def pick(options: jax.Array, choice: jax.Array) -> jax.Array:
    """Return each lane's chosen option, from [..., options, lanes]."""
    is_chosen = jnp.arange(options.shape[-2])[:, None] == choice
    return jnp.where(is_chosen, options, 0).sum(axis=-2)


def drift_of(derivatives: DenseDerivatives, z: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Return the follower's values at z [n + m, lanes], and f's change along a direction of x."""
    structure = derivatives.structure
    step = float(jnp.finfo(z.dtype).eps ** 0.3)
    nudge = np.pad(step * np.random.default_rng(0).uniform(0.5, 1.5, structure.n), (0, structure.m))
    both = jnp.concatenate([z, z + nudge[:, None].astype(z.dtype)], axis=1)
    values, nudged = jnp.split(derivatives.follower.values(both), 2, axis=1)
    return values, jnp.nan_to_num((nudged[0] - values[0]) / step, posinf=0, neginf=0)


def tie_leeway(
    x: jax.Array,
    y: jax.Array,
    phi: jax.Array,
    derivative_scale: jax.Array,
    drift: jax.Array,
    tol: Any,
) -> jax.Array:
    """Return the difference in f that moving x and y by the tolerance could explain.

    `drift` is the difference between the two replies' gradients in x.
    """
    rounding = 30 * float(jnp.finfo(x.dtype).eps)
    error = 10 * tol + rounding * (1 + largest(x) + largest(y))
    slope = derivative_scale + jnp.minimum(jnp.abs(drift), _LARGEST_DERIVATIVE * (1 + largest(x)))
    return error * slope + rounding * jnp.abs(phi)


def are_distinct(y: jax.Array, others: jax.Array) -> jax.Array:
    return largest(y - others) > DISTINCT
