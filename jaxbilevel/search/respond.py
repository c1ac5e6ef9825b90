"""Solve the follower's problem at each lane's x, from several starts."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxbilevel.model.oracle import Oracle
from jaxbilevel.numerics import interior
from jaxbilevel.numerics.safe import excess, finite_or, largest
from jaxbilevel.search.starts import Sampler

WIDE_PASSES = 8  # of a search that is to certify a point
_SCREENED = 8  # samples of which the best becomes a start
_MAX_STEPS = 120
_STEEPEST = 10


class Replies(NamedTuple):
    """The follower's local solutions, [..., tries, lanes]."""

    y: jax.Array
    w: jax.Array
    value: jax.Array  # infinite unless the reply is feasible
    steepness: jax.Array
    status: jax.Array  # of the interior-point method


def follower_program(oracle: Oracle, x: jax.Array, loosening: Any = 0.0) -> interior.Program:
    n, follower = oracle.form.n, oracle.form.follower

    def expand(y: jax.Array, w: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
        weights = jnp.concatenate([jnp.ones_like(y[:1]), w])
        values, slopes, hessians, _ = oracle.follower.expand(
            jnp.concatenate([x, y]), [weights], fixed=n
        )
        loosened = np.concatenate([[False], follower.is_inequality])[:, None]
        return values - jnp.where(loosened, loosening, 0), slopes, hessians[0]

    return interior.Program(expand, follower.is_inequality[:, None], follower.is_bound)


def respond(
    oracle: Oracle,
    sampler: Sampler,
    x: jax.Array,
    given: jax.Array,
    passes: Any,
    strict: Any,
    serial: Any,
    tol: Any,
    copies: int = 1,
    hasty: Any = False,
) -> Replies:
    """Make `passes` passes over the lanes, each with `copies` solves a lane.

    `given` [m, most passes, lanes] holds a start for each pass, or NaN for a drawn one; further
    copies always draw. `serial` makes the draws differ between calls.

    Under `strict`, pass 1 loosens the inequalities a little. Its value, plus a charge, then
    refutes points that are optimal only thanks to a row that is all but met by a far better y.
    Under `hasty`, a pass does not wait for the last few of its drawn starts. They end unsettled,
    and can still refute a point.
    """
    form = oracle.form
    _, most, lanes = given.shape
    width = copies * lanes
    x = jnp.tile(x, (1, copies))
    given = jnp.pad(given, ((0, 0), (0, 0), (0, width - lanes)), constant_values=jnp.nan)
    centre = finite_or(jnp.tile(given[:, 0, :lanes], (1, copies)), 0)
    sampler = sampler.after(form.n)
    loosening = max(1e-6, 100 * float(jnp.finfo(x.dtype).eps))

    def one_pass(number: jax.Array, table: jax.Array) -> jax.Array:
        slots = (serial * most + number) * width + jnp.arange(width)
        start = _start(oracle, sampler, x, given[:, number], centre, slots)
        # A large barrier crosses ridges; a small one stays in the basin of its start.
        mu = jnp.where((slots % 3 == 0) & (number > 0), 1e-2, 1e-4)
        mu = jnp.full_like(mu, 1e-2) if form.follower_is_linear else mu
        loose = strict & (number == 1)
        spare = hasty & jnp.isnan(given[0, number])
        limits = interior.Limits(tol, _MAX_STEPS, radius=_radius(x.dtype), spare=spare)
        end = interior.minimise(
            follower_program(oracle, x, jnp.where(loose, loosening, 0)), start, mu, limits
        )
        feasible = end.infeasibility <= tol
        value = jnp.where(feasible, end.objective, jnp.inf)
        # Steepness sets the leeway for ties, which a cusp's infinite slope must not widen.
        steepness = jnp.minimum(end.steepness, _STEEPEST * (1 + largest(x) + largest(end.point)))
        # Without multipliers, loosening by δ can gain √δ honestly.
        charged = jnp.where(table[-3, 0] < jnp.inf, value + 3 * loosening**0.5 * steepness, jnp.inf)
        failed = (end.status == interior.DIVERGED) | (end.status == interior.NOT_FINITE)
        status = jnp.where(loose & ~failed, interior.RUNNING, end.status)
        scalars = jnp.stack([jnp.where(loose, charged, value), steepness, status], dtype=x.dtype)
        w = jnp.where(feasible, end.multipliers, 0)
        return table.at[:, number].set(jnp.concatenate([end.point, w, scalars]))

    blank = np.zeros(form.m + form.follower.rows + 3, x.dtype)
    blank[-3:] = np.inf, 0, interior.NOT_FINITE
    table = jnp.broadcast_to(blank[:, None, None], (len(blank), most, width))
    table = lax.fori_loop(0, passes, one_pass, table).reshape(len(blank), most * copies, lanes)
    return Replies(table[: form.m], table[form.m : -3], *table[-3:])


def _radius(dtype: Any) -> float:
    return float(jnp.finfo(dtype).eps ** -0.65)


def _start(
    oracle: Oracle,
    sampler: Sampler,
    x: jax.Array,
    given: jax.Array,
    centre: jax.Array,
    slots: jax.Array,
) -> jax.Array:
    """The given start if the follower's functions are finite there, or else a drawn one."""
    numbers = slots * _SCREENED + jnp.arange(_SCREENED)[:, None]
    drawn = sampler.draw(numbers, slots, jnp.where(slots % 4 < 2, centre, 0)[:, None])
    # A bound is often the edge of a domain, where derivatives are infinite.
    for bound, inward in ((sampler.lower, 1e-6), (sampler.upper, -1e-6)):
        given = jnp.where(jnp.abs(given - bound[:, None]) < 1e-6, bound[:, None] + inward, given)
    points = jnp.concatenate([given[:, None], drawn], axis=1)

    z = jnp.concatenate([jnp.broadcast_to(x[:, None], (len(x), *points.shape[1:])), points])
    values = oracle.follower.values(z.reshape(len(z), -1)).reshape(-1, *points.shape[1:])
    score = values[0] + 10 * excess(values[1:], oracle.form.follower.is_inequality).sum(axis=0)
    order = jnp.arange(_SCREENED + 1)[:, None]
    # Half the slots take the first sample, not the best, lest all fall into one wide basin.
    ranking = jnp.where(order == 0, -jnp.inf, jnp.where(slots % 2 == 0, score, order))
    usable = jnp.isfinite(score) & ((order > 0) | jnp.isfinite(given).all(axis=0))
    return pick(points, jnp.where(usable, ranking, jnp.inf).argmin(axis=0))


def pick(options: jax.Array, choice: jax.Array) -> jax.Array:
    """From [..., options, lanes], each lane's chosen option."""
    is_chosen = jnp.arange(options.shape[-2])[:, None] == choice
    return jnp.where(is_chosen, options, 0).sum(axis=-2)
