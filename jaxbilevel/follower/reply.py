"""The follower's best reply at one x, with no regard to the leader."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxbilevel.follower import audit, barrier
from jaxbilevel.follower.certificate import Certificate, Tolerance, certify
from jaxbilevel.follower.outwards import Attempt, is_final, search_outwards
from jaxbilevel.follower.search import Searched, search
from jaxbilevel.follower.units import Survey
from jaxbilevel.model.flat import Convexity, FlatProblem, Form
from jaxbilevel.model.status import FollowerCheck, Status
from jaxbilevel.numerics.safe import finite_or, select
from jaxbilevel.numerics.solvers import Dense, Solver
from jaxbilevel.numerics.staging import driver, stage, when

_FINAL_ACCURACY = 0.45  # as a power of eps; one more Newton step follows


@dataclass(frozen=True)
class Approach:
    """How a follower is solved: searched if it is small, else by Newton's method or as an LP."""

    searches: bool = True
    solver: Solver | None = Dense()  # None for a large linear follower


class BestReply(NamedTuple):
    """In the user's units."""

    y: jax.Array
    w: jax.Array
    status: jax.Array
    kind: jax.Array  # a `FollowerCheck`
    gap: jax.Array  # by which a still better reply may exist, if this one is certified
    rivals: jax.Array
    undercut: jax.Array
    needs_newton: jax.Array


def benefits_from_newton(form: Form) -> bool:
    """A search measures all variables in one way, which an ill-conditioned follower defeats."""
    return form.m > 1 and not form.follower_is_linear and form.convexity >= Convexity.POSSIBLE


def final_goal(dtype: Any) -> barrier.Goal:
    return barrier.Goal(mu=0.0, accuracy=float(jnp.finfo(dtype).eps ** _FINAL_ACCURACY), exact=True)


@driver
def best_reply(
    flat: FlatProblem,
    z: jax.Array,
    tolerance: Tolerance,
    shift: Any,
    strict: Any,
    approach: Approach,
) -> BestReply:
    """At the x of z, from its y."""
    solver = approach.solver

    def conclude(ends: Any) -> BestReply:
        y, w, ending = ends
        return _concluded(flat, z, y, w, ending, tolerance, approach=approach)

    if solver is None:
        from jaxbilevel.follower.linear import solve_linear

        return conclude(solve_linear(flat, z))
    if not approach.searches:
        return conclude(_by_newton(flat, z, solver=solver))

    def attempt(survey: Survey, lead: jax.Array, resuming: jax.Array) -> Attempt:
        return _searched(survey, z, lead, resuming, shift, tolerance.gap, strict)

    (units, point, found), unbounded = search_outwards(flat, z, attempt, first_free=flat.form.n)
    reply = _audited(flat, units, point, found, unbounded, tolerance)

    def polish(reply: BestReply) -> BestReply:
        ends = _by_newton(flat, _joined(z, reply.y), solver=solver)
        return _better_certified(reply, conclude(ends))

    return when(reply.needs_newton, polish, reply) if benefits_from_newton(flat.form) else reply


@stage("searching the follower", loops=True)
def _searched(
    survey: Survey, z: jax.Array, lead: jax.Array, resuming: Any, shift: Any, tol: Any, strict: Any
) -> Attempt:
    flat, terrain = survey.flat, survey.open()
    n, units = flat.form.n, terrain.units
    start = jnp.where((np.arange(len(z)) >= n) & resuming, lead, z - units.origin) / units.length
    found = search(terrain, start, shift, tol, strict)
    moved = jnp.pad(finite_or(found.y, 0), (n, 0))
    y = jnp.clip(units.origin + units.length * moved, *flat.box())[n:]
    point, solved = jnp.concatenate([z[:n], y]), found.status == Status.SOLVED.value
    return Attempt(
        found=(units, point, found),
        z=moved,
        value=flat.follower(point, ("objective",))[0],
        clear_gain=jnp.finfo(z.dtype).eps ** 0.5 * units.follower[0],
        feasible=solved,
        converged=solved,
        running_off=jnp.asarray(False),
        hopeful=jnp.asarray(True),
        doubtful=~solved | ~terrain.convex,
        is_final=is_final(terrain, moved, ~solved | ~terrain.convex),
    )


@stage("checking the follower")
def _audited(
    flat: FlatProblem,
    units: Any,
    z: jax.Array,
    found: Searched,
    unbounded: Any,
    tolerance: Tolerance,
) -> BestReply:
    form, w = flat.form, found.w * units.price
    no = jnp.asarray(False)
    if form.convexity == Convexity.UNKNOWN:
        certificate = Certificate(no, no, no, 0 * z[-1], no, 0 * z[-1])
    else:
        certificate = certify(flat, z, w, tolerance, Dense())
    doubtful = certificate.improvable | audit.gains_by_one_variable(flat, units, z, tolerance.gap)
    doubtful |= ~audit.survives_rounding(flat, units, z)
    status = jnp.where(unbounded, Status.FOLLOWER_UNBOUNDED.value, found.status)
    status = jnp.where(doubtful & (status == Status.SOLVED.value), Status.STEP_LIMIT.value, status)
    status = jnp.where(
        certificate.holds & (status == Status.STEP_LIMIT.value), Status.SOLVED.value, status
    )
    return BestReply(
        y=z[form.n :],
        w=w,
        status=status.astype(jnp.int32),
        kind=kind_of(status, certificate.holds, FollowerCheck.SEARCHED),
        gap=jnp.where(certificate.holds, certificate.gap, 0),
        rivals=found.rivals,
        undercut=found.undercut,
        needs_newton=certificate.convex
        & ~(certificate.holds & (certificate.step <= tolerance.rows)),
    )


def kind_of(status: jax.Array, certified: jax.Array, otherwise: FollowerCheck) -> jax.Array:
    kind = jnp.where(certified, FollowerCheck.CERTIFIED.value, otherwise.value)
    return jnp.where(status == Status.SOLVED.value, kind, FollowerCheck.NONE.value).astype(
        jnp.int32
    )


@stage()
def _joined(z: jax.Array, y: jax.Array) -> jax.Array:
    return jnp.concatenate([z[: -len(y)], y])


@stage("solving the follower", loops=True)
def _by_newton(flat: FlatProblem, z: jax.Array, solver: Solver) -> tuple[jax.Array, ...]:
    x, y = jnp.split(flat.tightened(z), [flat.form.n])
    start = barrier.cold_start(flat, x, y)
    end, _, status = barrier.minimise(flat, x, start, final_goal(z.dtype), solver)
    return end.y, end.w, status


@stage("checking the follower")
def _concluded(
    flat: FlatProblem,
    z: jax.Array,
    y: jax.Array,
    w: jax.Array,
    ending: jax.Array,
    tolerance: Tolerance,
    approach: Approach,
) -> BestReply:
    point = jnp.concatenate([z[: flat.form.n], y])
    found = certify(flat, point, w, tolerance, approach.solver, is_only_check=not approach.searches)
    failure = jnp.where(found.feasible, Status.STEP_LIMIT.value, Status.FOLLOWER_INFEASIBLE.value)
    status = jnp.where(ending == Status.SOLVED.value, failure, ending)
    # A function that flattens out far away looks stationary there.
    passes = found.feasible & found.stationary & (ending == Status.SOLVED.value)
    status = jnp.where(passes, Status.SOLVED.value, status).astype(jnp.int32)
    kind, no = kind_of(status, found.convex, FollowerCheck.LOCAL), jnp.asarray(False)
    w = jnp.where(flat.form.follower.is_inequality, jnp.maximum(w, 0), w)
    return BestReply(y, w, status, kind, found.gap, jnp.int32(0), no, no)


@stage()
def _better_certified(searched: BestReply, polished: BestReply) -> BestReply:
    return select(polished.kind == FollowerCheck.CERTIFIED.value, polished, searched)
