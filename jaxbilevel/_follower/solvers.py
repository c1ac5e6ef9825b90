"""The follower's best reply at one x, with no regard to the leader."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike, DTypeLike

from jaxbilevel._follower import audit, barrier
from jaxbilevel._follower.certificate import Tolerance, allowance, certify, has_run_off
from jaxbilevel._follower.rescaling import Attempt, Rescaling, needs_review
from jaxbilevel._follower.restoration import restore
from jaxbilevel._follower.scaling import ScaledArrays, estimate_scaling
from jaxbilevel._follower.search import Searched, search
from jaxbilevel._model.model import Convexity, Model, Scaling, Structure
from jaxbilevel._model.status import FollowerCheck, Status
from jaxbilevel._numerics.safe import finite_or, select
from jaxbilevel._numerics.solvers import Dense, Solver
from jaxbilevel._runtime.callbacks import Clock, clock_of_call, on_host
from jaxbilevel._runtime.control import loop, when
from jaxbilevel._runtime.monitor import current_monitor
from jaxbilevel._runtime.platform import is_cpu
from jaxbilevel._runtime.staging import stage

_FINAL_ACCURACY = 0.45  # as a power of eps; one more Newton step follows
_ATTEMPTS = 2  # of the barrier method; the second starts from a feasible point
_SMALLEST_WATCHED = 2500  # variables; a smaller solve ends before Ctrl-C is worth a callback


class BestReply(NamedTuple):
    """In the user's units."""

    y: jax.Array
    w: jax.Array
    status: jax.Array
    kind: jax.Array  # a `FollowerCheck`
    gap: jax.Array  # by which a still better reply may exist, if this one is certified
    competitors: jax.Array
    undercut: jax.Array
    needs_newton: jax.Array
    misread: jax.Array
    centre: tuple[jax.Array, jax.Array] | None = None  # y and w of a barrier problem, or NaN
    detail: Any = None  # what only its own solver's derivatives read


class HostReply(NamedTuple):
    """What a global solver on the host found."""

    y: np.ndarray
    w: np.ndarray
    status: Status
    kind: FollowerCheck
    is_undercut: bool = False


def reply_from_host(
    function: Callable[..., HostReply], model: Model, z: jax.Array, *data: Any
) -> BestReply:
    """Return ``function(z, *data)``, which runs on the host, as a best reply."""
    vectors = (model.structure.m,), (model.structure.follower.num_constraints,)
    types: list[Any] = [*((shape, z.dtype) for shape in vectors), *[((), np.int32)] * 2, ((), bool)]
    shapes = HostReply._make(jax.ShapeDtypeStruct(*entry) for entry in types)
    y, w, status, kind, undercut = on_host(function, shapes, z, *data)
    nothing: Any = z.dtype.type(0), np.int32(0), np.False_
    return BestReply(
        y=y,
        w=w,
        status=status,
        kind=kind,
        gap=nothing[0],
        competitors=nothing[1],
        undercut=undercut,
        needs_newton=nothing[2],
        misread=nothing[2],
    )


def benefits_from_newton(structure: Structure) -> bool:
    """Say whether the follower may be convex and ill-conditioned, which defeats a search."""
    return (
        structure.m > 1
        and not structure.follower_is_linear
        and structure.convexity >= Convexity.POSSIBLE
    )


def final_goal(dtype: DTypeLike) -> barrier.Goal:
    return barrier.Goal(mu=0.0, accuracy=float(jnp.finfo(dtype).eps ** _FINAL_ACCURACY), exact=True)


def clock_for(structure: Structure) -> np.int32 | None:
    """Return the call's clock, if the follower's loops are to ask it whether they must stop."""
    is_long = structure.m >= _SMALLEST_WATCHED and is_cpu()
    return clock_of_call() if is_long or current_monitor().time_limit is not None else None


@dataclass(frozen=True)
class FollowerSolver(ABC):
    """A way to find the follower's best reply. It holds no numbers."""

    linear_solver: Solver | None = Dense()  # for Newton steps; a linear follower needs none
    is_global: ClassVar[bool] = False  # it looks beyond the basin of its start

    @abstractmethod
    def solve(
        self,
        model: Model,
        z: jax.Array,
        tolerance: Tolerance,
        seed: jax.Array,
        strict: np.bool_,
    ) -> BestReply:
        """Return the best reply at the x of z, starting from its y.

        `seed` seeds any draws. A `strict` search also looks behind constraints that all but hold.
        """

    def confirmed(
        self, model: Model, z: jax.Array, reply: BestReply, tolerance: Tolerance
    ) -> BestReply:
        """Return the best reply at the x of z, given the one that a search has found there."""
        return reply

    def respond(
        self,
        model: Model,
        z: jax.Array,
        tolerance: Tolerance,
        seed: jax.Array,
        smoothing: jax.Array | None,
    ) -> BestReply:
        """Return the best reply, with the minimiser of the barrier problem at any `smoothing`."""
        reply = self.solve(model, z, tolerance, seed, np.False_)
        if smoothing is None:
            return reply
        centre = _centre(model, _joined(z, reply.y), smoothing, solver=self.linear_solver)
        return reply._replace(centre=centre)


@dataclass(frozen=True)
class Newton(FollowerSolver):
    """One barrier solve, for a follower that is convex or too large to search."""

    most_steps: int = barrier.MOST_STEPS

    def solve(self, model: Model, z: jax.Array, tolerance: Tolerance, *_: Any) -> BestReply:
        clock = clock_for(model.structure)
        most = np.int32(self.most_steps)
        ends = _by_newton(model, z, clock, most, solver=self.linear_solver)
        return concluded(model, z, *ends, tolerance, solver=self)


@dataclass(frozen=True)
class Search(FollowerSolver):
    """Local solves from many starts, for a small follower of any kind."""

    is_global = True

    def solve(
        self,
        model: Model,
        z: jax.Array,
        tolerance: Tolerance,
        seed: jax.Array,
        strict: np.bool_,
    ) -> BestReply:
        def attempt(state: Rescaling) -> Rescaling:
            displacement = state.schedule.displacement
            resuming = state.schedule.resuming
            arrays = estimate_scaling(model, z, displacement)
            found = _searched(arrays, z, displacement, resuming, seed, tolerance.gap, strict)
            return state.record(arrays, found, first_free=model.structure.n)

        def polish(reply: BestReply) -> BestReply:
            most = np.int32(barrier.MOST_STEPS)
            ends = _by_newton(model, _joined(z, reply.y), None, most, solver=self.linear_solver)
            return _better_certified(reply, concluded(model, z, *ends, tolerance, solver=self))

        state = loop(
            lambda state: state.schedule.unfinished, attempt, Rescaling.at(z), stoppable=True
        )
        scaling, found = state.best
        reply = _certified(model, scaling, z, found, state.schedule.unbounded, tolerance)
        return (
            when(reply.needs_newton, polish, reply)
            if benefits_from_newton(model.structure)
            else reply
        )


@stage("searching the follower", loops=True)
def _searched(
    arrays: ScaledArrays,
    z: jax.Array,
    displacement: jax.Array,
    resuming: Any,
    seed: Any,
    tol: ArrayLike,
    strict: ArrayLike,
) -> Attempt:
    model = arrays.model
    scaled = arrays.open()
    n = model.structure.n
    scaling = scaled.scaling
    start = (
        jnp.where((np.arange(len(z)) >= n) & resuming, displacement, z - scaling.origin)
        / scaling.variable_scale
    )
    found = search(scaled, start, seed, tol, strict)
    moved = jnp.pad(finite_or(found.y, 0), (n, 0))
    point = _with_reply(model, scaling, z, found)
    solved = found.status == Status.SOLVED.value
    return Attempt(
        found=(scaling, found),
        z=moved,
        value=model.follower(point, ("objective",))[0],
        clear_gain=jnp.finfo(z.dtype).eps ** 0.5 * scaling.follower[0],
        feasible=solved,
        converged=solved,
        running_off=jnp.asarray(False),
        hopeful=jnp.asarray(True),
        doubtful=~solved | ~scaled.convex,
        needs_review=needs_review(scaled, moved, solved, ~solved | ~scaled.convex, displacement),
    )


def _with_reply(model: Model, scaling: Scaling, z: jax.Array, found: Searched) -> jax.Array:
    """Return the x of z with a search's reply, in the user's units."""
    n = model.structure.n
    y = scaling.origin[n:] + scaling.variable_scale[n:] * finite_or(found.y, 0)
    y = jnp.clip(y, *(side[n:] for side in model.box()))
    return audit.onto_bounds(model, jnp.concatenate([z[:n], y]))


def audited_reply(
    model: Model, scaling: Scaling, start: jax.Array, found: Searched, tolerance: Tolerance
) -> BestReply:
    """Return the reply of a search from `start`, once the user's own functions bear it out."""
    z = _with_reply(model, scaling, start, found)
    doubtful = audit.gains_by_one_variable(model, scaling, z, tolerance.gap)
    doubtful |= ~audit.survives_rounding(model, scaling, z)
    is_solved = found.status == Status.SOLVED.value
    status = jnp.where(doubtful & is_solved, Status.STEP_LIMIT.value, found.status)
    status = _unless_run_off(model, start, z, status, tolerance).astype(jnp.int32)
    no = jnp.asarray(False)
    return BestReply(
        y=z[model.structure.n :],
        w=found.w * scaling.multiplier_scale,
        status=status,
        kind=kind_of(status, no, FollowerCheck.SEARCHED),
        gap=jnp.zeros((), z.dtype),
        competitors=found.competitors,
        undercut=found.undercut,
        needs_newton=no,
        misread=no,
    )


@stage("checking the follower")
def _certified(
    model: Model,
    scaling: Scaling,
    start: jax.Array,
    found: Searched,
    unbounded: Any,
    tolerance: Tolerance,
) -> BestReply:
    """Return a search's reply, with its certificate if the follower may be convex."""
    status = jnp.where(unbounded, Status.FOLLOWER_UNBOUNDED.value, found.status)
    reply = audited_reply(model, scaling, start, found._replace(status=status), tolerance)
    reply = reply._replace(status=audit.status_within_bounds(model, reply.status))
    if model.structure.convexity == Convexity.UNKNOWN:
        return reply
    certificate = certify(model, _joined(start, reply.y), reply.w, tolerance, Dense())
    is_open = (reply.status == Status.SOLVED.value) | (reply.status == Status.STEP_LIMIT.value)
    status = jnp.where(is_open & certificate.improvable, Status.STEP_LIMIT.value, reply.status)
    status = jnp.where(is_open & certificate.holds, Status.SOLVED.value, status).astype(jnp.int32)
    return reply._replace(
        status=status,
        kind=kind_of(status, certificate.holds, FollowerCheck.SEARCHED),
        gap=jnp.where(certificate.holds, certificate.gap, 0),
        needs_newton=certificate.convex
        & ~(certificate.holds & (certificate.step <= tolerance.feasibility)),
        misread=certificate.misread,
    )


def _unless_run_off(
    model: Model, start: jax.Array, z: jax.Array, status: jax.Array, tolerance: Tolerance
) -> jax.Array:
    """Return the status, or FOLLOWER_UNBOUNDED if a certificate would pass only by rounding."""
    structure = model.structure
    if structure.convexity == Convexity.UNKNOWN or structure.follower_is_linear:
        return status
    values, allowed = allowance(model, z, tolerance)
    fall = model.follower(model.completed(start), ("objective",))[0] - values[0]
    is_lost = has_run_off(start[structure.n :], z[structure.n :], fall, allowed.size)
    return jnp.where(is_lost, Status.FOLLOWER_UNBOUNDED.value, status)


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
    model: Model, z: jax.Array, clock: Clock | None, most_steps: np.int32, solver: Any
) -> tuple[jax.Array, jax.Array, jax.Array]:
    x, y = jnp.split(model.completed(z), [model.structure.n])
    goal = final_goal(z.dtype)._replace(most_steps=most_steps)
    solver = replace(solver, clock=clock)
    level = model.structure.follower

    def attempt(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        start = barrier.cold_start(model, x, carry[0])
        end, _, status = barrier.minimise(model, x, start, goal, solver)
        is_lost = status == Status.FOLLOWER_INFEASIBLE.value
        y, found = end.y, jnp.int32(Status.STEP_LIMIT.value)
        if level.ineq or level.eq:
            y, found = restore(model, x, y, solver, is_lost)
        is_restored = found == Status.SOLVED.value
        status = jnp.where(is_restored, Status.STEP_LIMIT.value, jnp.where(is_lost, found, status))
        return y, end.w, status, jnp.where(is_restored, carry[-1] - 1, 0)

    first = y, jnp.zeros(level.num_constraints, y.dtype), jnp.int32(0), jnp.int32(_ATTEMPTS)
    return lax.while_loop(lambda carry: carry[-1] > 0, attempt, first)[:-1]


@stage("smoothing the follower", loops=True)
def _centre(
    model: Model, z: jax.Array, smoothing: jax.Array, solver: Any
) -> tuple[jax.Array, jax.Array]:
    x, y = jnp.split(z, [model.structure.n])
    start = barrier.cold_start(model, x, y)
    goal = final_goal(z.dtype)
    end, _, status = barrier.minimise(
        model, x, start, goal._replace(mu=smoothing, exact=False), solver
    )
    return select(status == Status.SOLVED.value, (end.y, end.w), (jnp.nan * y, jnp.nan * end.w))


@stage("checking the follower")
def concluded(
    model: Model,
    z: jax.Array,
    y: jax.Array,
    w: jax.Array,
    ending: jax.Array,
    tolerance: Tolerance,
    solver: FollowerSolver,
) -> BestReply:
    point = jnp.concatenate([z[: model.structure.n], y])
    found = certify(
        model, point, w, tolerance, solver.linear_solver, is_only_check=not solver.is_global
    )
    status = jnp.where(ending == Status.SOLVED.value, Status.STEP_LIMIT.value, ending)
    status = jnp.where(found.is_empty, Status.FOLLOWER_INFEASIBLE.value, status)
    # A function that flattens out far away looks stationary there.
    passes = found.feasible & found.stationary & (ending == Status.SOLVED.value)
    status = jnp.where(passes, Status.SOLVED.value, status)
    status = _unless_run_off(model, z, point, status, tolerance).astype(jnp.int32)
    kind = kind_of(status, found.convex, FollowerCheck.LOCAL)
    no = jnp.asarray(False)
    w = jnp.where(model.structure.follower.is_inequality, jnp.maximum(w, 0), w)
    return BestReply(
        y=y,
        w=w,
        status=status,
        kind=kind,
        gap=found.gap,
        competitors=jnp.int32(0),
        undercut=no,
        needs_newton=no,
        misread=found.misread,
    )


@stage()
def _better_certified(searched: BestReply, polished: BestReply) -> BestReply:
    return select(polished.kind == FollowerCheck.CERTIFIED.value, polished, searched)
