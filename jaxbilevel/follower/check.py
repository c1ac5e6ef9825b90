"""Is y the follower's best reply at x? Every success rests on this answer.

A convex follower's gap is bounded at the point itself. Any other small one is searched, with the
same draws in `solve` and in `verify`, so that the two agree.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxbilevel.follower.certificate import Tolerance, allowance, certify, rows_hold
from jaxbilevel.follower.reply import Approach, BestReply, best_reply, kind_of
from jaxbilevel.follower.starts import random_shift
from jaxbilevel.model.flat import Convexity, FlatProblem
from jaxbilevel.model.status import FollowerCheck, Status
from jaxbilevel.numerics.solvers import Solver
from jaxbilevel.numerics.staging import driver, stage, when


class Check(NamedTuple):
    status: jax.Array
    kind: jax.Array  # a `FollowerCheck`
    gap: jax.Array  # in the units of f; NaN if no reply was found
    best_y: jax.Array
    best_w: jax.Array
    refuted: jax.Array  # best_y is a reply, and y is not
    rivals: jax.Array  # how many other replies tie
    undercut: jax.Array  # a row that is all but met hides a better reply
    failed: jax.Array


@driver
def check(
    flat: FlatProblem, z: jax.Array, w: jax.Array, tolerance: Tolerance, approach: Approach
) -> Check:
    """Of an engine's point and multipliers."""
    form = flat.form

    def by_search(_: Check | None) -> Check:
        shift = random_shift(None, form.n + form.m)
        reply = best_reply(flat, z, tolerance, shift, np.True_, approach=approach)
        return compare(flat, z, reply, tolerance)

    if approach.searches and form.convexity == Convexity.UNKNOWN:
        return by_search(None)
    found = _by_certificate(
        flat, z, w, tolerance, solver=approach.solver, local=not approach.searches
    )
    if not approach.searches or form.follower_is_plainly_convex:
        return found
    return when(found.failed, by_search, found)


@stage("checking the follower")
def _by_certificate(
    flat: FlatProblem,
    z: jax.Array,
    w: jax.Array,
    tolerance: Tolerance,
    solver: Solver | None,
    local: bool,
) -> Check:
    found = certify(flat, z, w, tolerance, solver, is_only_check=local)
    passes = found.feasible & found.stationary & (found.convex | local)
    status = jnp.where(passes, Status.SOLVED.value, Status.STEP_LIMIT.value).astype(jnp.int32)
    return Check(
        status=status,
        kind=kind_of(status, found.convex, FollowerCheck.LOCAL),
        gap=found.gap,
        best_y=z[flat.form.n :],
        best_w=w,
        refuted=jnp.asarray(False),
        rivals=jnp.int32(0),
        undercut=jnp.asarray(False),
        failed=~passes,
    )


@stage()
def compare(flat: FlatProblem, z: jax.Array, reply: BestReply, tolerance: Tolerance) -> Check:
    """Judge the y of z against the best reply at its x."""
    values, allowed = allowance(flat, z, tolerance)
    x, y = jnp.split(z, [flat.form.n])
    differs = jnp.abs(y - reply.y) > allowed.steps
    points = jnp.stack([jnp.append(x, reply.y), jnp.append(x, jnp.where(differs, y, reply.y))])
    phi, f_without_errors = jax.vmap(lambda z: flat.follower(z, ("objective",))[0])(points)
    # Replies in different wells drift apart as x moves, so an error in x explains a gap too.
    gap, drift = values[0] - phi, _drift_apart(flat, z, reply.y, tolerance)
    is_good = rows_hold(flat.form.follower, values[1:], allowed.rows) & (gap <= allowed.gap + drift)
    is_good &= allowed.excuses(jnp.fmin(gap, f_without_errors - phi) - drift, differs)
    found = reply.status == Status.SOLVED.value
    passes = is_good & ~reply.undercut
    status = jnp.where(found & ~passes, Status.STEP_LIMIT.value, reply.status).astype(jnp.int32)
    has_value = (reply.status != Status.FOLLOWER_INFEASIBLE.value) & jnp.isfinite(gap)
    return Check(
        status=status,
        kind=jnp.where(found & passes, reply.kind, FollowerCheck.NONE.value).astype(jnp.int32),
        gap=jnp.where(has_value, jnp.maximum(gap + reply.gap, 0), jnp.nan),
        best_y=reply.y,
        best_w=reply.w,
        refuted=found & ~is_good,
        rivals=reply.rivals,
        undercut=reply.undercut,
        failed=~(found & passes),
    )


def _drift_apart(flat: FlatProblem, z: jax.Array, other: jax.Array, tolerance: Tolerance) -> Any:
    x, y = jnp.split(z, [flat.form.n])

    def f(x: jax.Array, y: jax.Array) -> jax.Array:
        return flat.follower(jnp.concatenate([x, y]), ("objective",))[0]

    slopes = jax.grad(lambda x: f(x, y) - f(x, other))(x)
    apart = tolerance.gap * jnp.nan_to_num(jnp.abs(slopes), posinf=0) @ (1 + jnp.abs(x))
    return jnp.minimum(10 * apart, 100 * tolerance.gap * (1 + jnp.abs(f(x, y))))
