"""The follower's best reply at one x, with no regard to the leader."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxbilevel.follower import audit, barrier
from jaxbilevel.follower.certificate import Certificate, Tolerance, certify
from jaxbilevel.follower.outwards import Attempt, Rescaling, needs_review
from jaxbilevel.follower.search import Searched, search
from jaxbilevel.follower.units import Survey, survey
from jaxbilevel.model.flat import Convexity, FlatProblem, Form
from jaxbilevel.model.status import FollowerCheck, Status
from jaxbilevel.numerics.lanes import is_cpu
from jaxbilevel.numerics.safe import finite_or, select
from jaxbilevel.numerics.solvers import Dense, Solver
from jaxbilevel.runtime.callbacks import clock_of_call
from jaxbilevel.runtime.staging import loop, stage, when
from jaxbilevel.runtime.watch import current_watch

_FINAL_ACCURACY = 0.45  # as a power of eps; one more Newton step follows
_SMALLEST_WATCHED = 2500  # variables; a smaller solve ends before Ctrl-C is worth a callback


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
    misread: jax.Array


def benefits_from_newton(form: Form) -> bool:
    """A search measures all variables in one way, which an ill-conditioned follower defeats."""
    return form.m > 1 and not form.follower_is_linear and form.convexity >= Convexity.POSSIBLE


def final_goal(dtype: Any) -> barrier.Goal:
    return barrier.Goal(mu=0.0, accuracy=float(jnp.finfo(dtype).eps ** _FINAL_ACCURACY), exact=True)


def clock_for(form: Form) -> np.int32 | None:
    """Return the call's clock, if the follower's loops are to ask it whether they must stop."""
    is_long = form.m >= _SMALLEST_WATCHED and is_cpu()
    return clock_of_call() if is_long or current_watch().time_limit is not None else None


@dataclass(frozen=True)
class FollowerSolver(ABC):
    """A way to find the follower's best reply. It holds no numbers."""

    linear_solver: Solver | None = Dense()  # for Newton steps; a linear follower needs none
    is_global: ClassVar[bool] = False  # it looks beyond the basin of its start

    @abstractmethod
    def solve(
        self,
        flat: FlatProblem,
        z: jax.Array,
        tolerance: Tolerance,
        shift: jax.Array,
        strict: np.bool_,
    ) -> BestReply:
        """Return the best reply at the x of z, starting from its y.

        `shift` seeds any draws. A `strict` search also looks behind constraints that all but hold.
        """


@dataclass(frozen=True)
class Simplex(FollowerSolver):
    """HiGHS on the host, for a large linear follower."""

    linear_solver: None = None

    def solve(self, flat: FlatProblem, z: jax.Array, tolerance: Tolerance, *_: Any) -> BestReply:
        from jaxbilevel.follower.linear import solve_linear

        return _concluded(flat, z, *solve_linear(flat, z, tolerance.gap), tolerance, solver=self)


@dataclass(frozen=True)
class Newton(FollowerSolver):
    """One barrier solve, for a follower that is convex or too large to search."""

    def solve(self, flat: FlatProblem, z: jax.Array, tolerance: Tolerance, *_: Any) -> BestReply:
        ends = _by_newton(flat, z, clock_for(flat.form), solver=self.linear_solver)
        return _concluded(flat, z, *ends, tolerance, solver=self)


@dataclass(frozen=True)
class Search(FollowerSolver):
    """Local solves from many starts, for a small follower of any kind."""

    is_global = True

    def solve(
        self,
        flat: FlatProblem,
        z: jax.Array,
        tolerance: Tolerance,
        shift: jax.Array,
        strict: np.bool_,
    ) -> BestReply:
        def attempt(state: Rescaling) -> Rescaling:
            lead, resuming = state.course.lead, state.course.resuming
            surveyed = survey(flat, z, lead)
            found = _searched(surveyed, z, lead, resuming, shift, tolerance.gap, strict)
            return state.record(surveyed, found, first_free=flat.form.n)

        def polish(reply: BestReply) -> BestReply:
            ends = _by_newton(flat, _joined(z, reply.y), None, solver=self.linear_solver)
            return _better_certified(reply, _concluded(flat, z, *ends, tolerance, solver=self))

        state = loop(
            lambda state: state.course.unfinished, attempt, Rescaling.at(z), stoppable=True
        )
        reply = _audited(flat, *state.best, state.course.unbounded, tolerance)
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
        needs_review=needs_review(terrain, moved, ~solved | ~terrain.convex, lead),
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
        certificate = Certificate(no, no, no, no, 0 * z[-1], no, 0 * z[-1])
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
        misread=certificate.misread,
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
def _by_newton(
    flat: FlatProblem, z: jax.Array, clock: jax.Array | None, solver: Any
) -> tuple[jax.Array, jax.Array, jax.Array]:
    x, y = jnp.split(flat.tightened(z), [flat.form.n])
    start = barrier.cold_start(flat, x, y)
    end, _, status = barrier.minimise(
        flat, x, start, final_goal(z.dtype), replace(solver, clock=clock)
    )
    return end.y, end.w, status


@stage("checking the follower")
def _concluded(
    flat: FlatProblem,
    z: jax.Array,
    y: jax.Array,
    w: jax.Array,
    ending: jax.Array,
    tolerance: Tolerance,
    solver: FollowerSolver,
) -> BestReply:
    point = jnp.concatenate([z[: flat.form.n], y])
    found = certify(
        flat, point, w, tolerance, solver.linear_solver, is_only_check=not solver.is_global
    )
    failure = jnp.where(found.feasible, Status.STEP_LIMIT.value, Status.FOLLOWER_INFEASIBLE.value)
    status = jnp.where(ending == Status.SOLVED.value, failure, ending)
    # A function that flattens out far away looks stationary there.
    passes = found.feasible & found.stationary & (ending == Status.SOLVED.value)
    status = jnp.where(passes, Status.SOLVED.value, status).astype(jnp.int32)
    kind, no = kind_of(status, found.convex, FollowerCheck.LOCAL), jnp.asarray(False)
    w = jnp.where(flat.form.follower.is_inequality, jnp.maximum(w, 0), w)
    return BestReply(y, w, status, kind, found.gap, jnp.int32(0), no, no, found.misread)


@stage()
def _better_certified(searched: BestReply, polished: BestReply) -> BestReply:
    return select(polished.kind == FollowerCheck.CERTIFIED.value, polished, searched)
