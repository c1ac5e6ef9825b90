"""Local solves of a small follower's problem, one in each lane."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike, DTypeLike

from jaxbilevel._follower.scaling import DISTINCT
from jaxbilevel._follower.starts import Sampler
from jaxbilevel._model.derivatives import DenseDerivatives
from jaxbilevel._numerics.dense import dot, every, peak
from jaxbilevel._numerics.lanes import joined, once
from jaxbilevel._numerics.safe import excess, finite_or, largest
from jaxbilevel._single_level.linearisation import Linearisation, Shape
from jaxbilevel._single_level.step import Iterate, Job, Outcome, last_mu_of_reply, minimise

MOST_STEPS = 100
RUNNING, CONVERGED, STALLED, DIVERGED, NOT_FINITE = range(5)  # how a local solve ended
_SHARING = 4  # starts that are chosen from one set of samples
_ON_THE_WAY = np.array([0.03, 0.4])[:, None, None]  # shares of the way to a lower sample
_FAR_ABOVE = 1e30  # any score
_LARGEST_DERIVATIVE = 10  # times a point's extent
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
    ending: jax.Array

    @property
    def has_settled(self) -> jax.Array:
        ended = (self.ending == CONVERGED) | (self.ending == STALLED)
        return ended & jnp.isfinite(self.value)

    def table(self) -> jax.Array:
        scalars = jnp.stack([self.value, self.derivative_scale, self.ending], dtype=self.y.dtype)
        return joined(self.y, self.w, scalars)

    @classmethod
    def of(cls, table: jax.Array, m: int) -> "Replies":
        return cls(table[:m], table[m:-3], *table[-3:])


def no_replies(m: int, multipliers: int, lanes: int, dtype: DTypeLike) -> jax.Array:
    """Return a table of replies that were never tried."""
    blank = np.zeros((m + multipliers + 3, 1), dtype)
    blank[-3:, 0] = np.inf, 0, NOT_FINITE
    return jnp.broadcast_to(blank, (len(blank), lanes))


def as_replies(
    y: jax.Array, w: jax.Array, f: jax.Array, bend: jax.Array, outcome: Outcome, extent: jax.Array
) -> Replies:
    """Return what the lanes have reached, if their solves end here. f has the curvature `bend`."""
    is_feasible = outcome.is_finite & outcome.is_feasible
    ending = jnp.where(outcome.is_at_rest | outcome.is_stationary, STALLED, RUNNING)
    ending = jnp.where(outcome.has_converged, CONVERGED, ending)
    ending = jnp.where(outcome.has_run_off, DIVERGED, ending)
    # That scale sets the leeway for ties, which a cusp's infinite gradient must not widen.
    derivative_scale = jnp.fmin(jnp.maximum(outcome.unit, bend), _LARGEST_DERIVATIVE * (1 + extent))
    return Replies(
        y=y,
        w=jnp.where(is_feasible, w, 0),
        value=jnp.where(is_feasible, f, jnp.inf),
        derivative_scale=derivative_scale,
        ending=jnp.where(outcome.is_finite, ending, NOT_FINITE).astype(y.dtype),
    )


def descend(
    derivatives: DenseDerivatives,
    x: jax.Array,
    start: jax.Array,
    mu: ArrayLike,
    widening: Any,
    tol: ArrayLike,
) -> jax.Array:
    """Return the table of replies at each lane's x, with inequalities eased by its `widening`."""
    structure = derivatives.structure
    level = structure.follower
    shape = Shape.plain(structure.m, level.is_inequality, level.is_bound & level.may_have_kinks)

    def expand(y: jax.Array, w: jax.Array) -> Linearisation:
        weights = joined(jnp.ones_like(y[:1]), w)
        found = derivatives.follower.expand(joined(x, y), [weights], fixed=structure.n)
        return Linearisation.plain(found.values, found.jacobian, found.hessians[0])

    def report(now: Iterate, at: Linearisation, outcome: Outcome) -> jax.Array:
        extent = peak(jnp.abs(joined(x, now.point)))
        bend = peak(peak(jnp.abs(at.hessian)))
        return as_replies(
            now.point, outcome.duals, at.follower_value, bend, outcome, extent
        ).table()

    job = Job(last_mu=last_mu_of_reply(tol, x.dtype), widening=widening)
    return minimise(shape, expand, report, job, Iterate.at(shape, start, mu), tol, MOST_STEPS)


def scores(derivatives: DenseDerivatives, x: jax.Array, points: jax.Array) -> jax.Array:
    """Return f with a penalty on the constraints, at points [m, tries, lanes] for x [n, lanes]."""
    z = jnp.concatenate([jnp.broadcast_to(x[:, None], (len(x), *points.shape[1:])), points])
    values = derivatives.follower.values(z.reshape(len(z), -1)).reshape(-1, *points.shape[1:])
    broken = excess(values[1:], derivatives.structure.follower.is_inequality)
    return values[0] + dot(broken, jnp.full_like(broken, _PENALTY))


def choose_starts(
    derivatives: DenseDerivatives,
    sampler: Sampler,
    x: jax.Array,
    given: jax.Array,
    centre: jax.Array,
    first_slot: jax.Array,
) -> jax.Array:
    """Return the `given` starts [m, lanes] where f is finite, and drawn ones for the others.

    Four lanes share a set of samples. One takes a sample blindly, and one the lowest. Each of the
    others takes the lowest from which f rises on the way to all that were taken before, and which
    therefore lies in another basin: the hill-valley test of Ursem (1999).
    """
    m, lanes = given.shape
    sets = -(-lanes // _SHARING)
    count = int(np.clip(128 // m, 16, None))
    order = np.arange(count)
    numbers = (first_slot + np.arange(sets))[:, None] * count + order
    within = sampler
    if derivatives.structure.follower.is_curved[1:].any():
        # A curved constraint only suggests a box, and may let y in again beyond it.
        sides = (sampler.least, sampler.lower), (sampler.most, sampler.upper)
        lower, upper = (
            jnp.where(order % 3 > 0, a[:, None, None], b[:, None, None]) for a, b in sides
        )
        within = sampler._replace(lower=lower, upper=upper)
    samples = within.draw(numbers, numbers, jnp.where(order % 4 < 2, centre[..., None], 0))
    given = sampler.inside(given, True)
    points = once(joined(samples.reshape(m, -1), given, axis=1))
    score, of_given = jnp.split(scores(derivatives, x, points[:, None])[0], [sets * count])
    samples = points[:, : sets * count].reshape(m, sets, count)
    score = once(finite_or(score, jnp.inf).reshape(sets, count))

    def sample_at(index: jax.Array) -> jax.Array:
        return jnp.take_along_axis(samples, index[None, :, None], axis=2, mode="clip")

    def next_basin(rank: jax.Array, _: None) -> tuple[jax.Array, jax.Array]:
        lowest = sample_at(rank.argmin(axis=1))
        between = samples[:, None] + _ON_THE_WAY.astype(x.dtype) * (lowest - samples)[:, None]
        on_the_way = scores(derivatives, x, between.reshape(m, len(_ON_THE_WAY), -1))
        is_apart = ~every(on_the_way <= score.ravel()).reshape(sets, count)
        # Where no other basin shows, any sample will do.
        any_sample = jnp.where(jnp.isfinite(score), _FAR_ABOVE * (1 + order), jnp.inf)
        is_taken = every(samples == lowest)
        return jnp.where(is_taken, jnp.inf, jnp.where(is_apart, rank, any_sample)), lowest[..., 0]

    chosen = lax.scan(next_basin, score, length=_SHARING - 1)[1]
    blind = sample_at(count - 1 - jnp.isfinite(score)[:, ::-1].argmax(axis=1))
    drawn = joined(blind, jnp.moveaxis(chosen, 0, 2), axis=2)
    is_usable = jnp.isfinite(of_given) & jnp.isfinite(given).all(axis=0)
    return jnp.where(is_usable, given, drawn.reshape(m, -1)[:, :lanes])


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
    tol: ArrayLike,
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
