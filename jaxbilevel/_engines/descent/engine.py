"""Descend from several starts while they are cheap, and propose the best end."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxbilevel._check import Report
from jaxbilevel._derivatives.nested import NestedConditions
from jaxbilevel._derivatives.reply import Replies
from jaxbilevel._engines.base import (
    SAME_VALUE,
    Answer,
    Candidate,
    Engine,
    Proposal,
    Request,
    Task,
    Tried,
    rejects_integers,
)
from jaxbilevel._engines.descent import steps
from jaxbilevel._engines.descent.reduced import Evaluation
from jaxbilevel._engines.descent.steps import Progress
from jaxbilevel._follower.certificate import Tolerance
from jaxbilevel._follower.convex import Convex
from jaxbilevel._follower.newton import variable_scales
from jaxbilevel._follower.scaling import DISTINCT, reflect
from jaxbilevel._follower.selection import (
    LARGEST_SMALL,
    blockwise_for,
    conic_solver_for,
    game_rejection,
    linear_solver_for,
)
from jaxbilevel._follower.solvers import FollowerSolver, Newton, clock_for
from jaxbilevel._follower.starts import Sampler, check_memory
from jaxbilevel._model.cones import ConicForm
from jaxbilevel._model.limits import MAX_UNKNOWNS
from jaxbilevel._model.model import Convexity, Model, Structure
from jaxbilevel._model.multipliers import FlatMultipliers
from jaxbilevel._model.status import Status, Termination
from jaxbilevel._numerics.safe import excess, finite_or, largest, select
from jaxbilevel._numerics.solvers import Solver
from jaxbilevel._rewrites.offsets import stated_leader_value
from jaxbilevel._runtime.callbacks import Clock
from jaxbilevel._runtime.control import loop, show_best, time_ran_out, when
from jaxbilevel._runtime.staging import stage


@dataclass(frozen=True)
class _Settings:
    """The engine's effort.

    Attributes:
        evaluations: The most of one descent, on much data and on little.
        data_read: Evaluations times the numbers in the model, which take about half a minute.
        largest_searched_game: In variables of y.
        agreeing: So many first descents that end equally well make more needless.
        spread: In lengths around the guess, where there are no bounds to draw from.
        most_retreats: From a start that fails. Each at least halves its distance from the guess.
        most_lessons: Better replies to go on from. After the last, x stays where it is.
        copies: Of each start's point, that a call holds at once.
    """

    evaluations: tuple[int, int] = (100, 600)
    data_read: float = 1e9
    largest_searched_game: int = 30
    agreeing: int = 3
    spread: int = 3
    most_retreats: int = 5
    most_lessons: int = 4
    copies: int = 8


_SETTINGS = _Settings()


class _Starts(NamedTuple):
    number: Any
    ends: Any  # each start's (x, y, F, f, status, violation)
    best: tuple[Evaluation, jax.Array | np.int32] | None  # with its `Termination`
    unfinished: ArrayLike


class _Restart(NamedTuple):
    """Where to go on after the last point's reply has failed its check.

    Attributes:
        retreats: So many times that was a point nearer to the start.
        lessons: And so many times the same x with a better reply.
    """

    z: Any
    retreats: Any
    lessons: Any

    @property
    def is_first(self) -> Any:
        return self.retreats + self.lessons == 0

    @property
    def holds_x(self) -> Any:
        return (self.retreats > 0) | (self.lessons >= _SETTINGS.most_lessons)


class _State(NamedTuple):
    restart: _Restart
    latest: Candidate | None = None
    best: Answer | None = None


@dataclass(frozen=True)
class Descent(Engine[_State]):
    """Quasi-Newton steps on x, with y as the follower's reply throughout.

    This is the implicit programming approach (Outrata, Kočvara and Zowe, 1998). Each trial solves
    the follower at x, and one adjoint solve gives the gradient of F(x, y(x)), whatever the size of
    x. A barrier in the follower makes y(x) smooth, and falls from stage to stage. The leader's
    constraints enter by an augmented Lagrangian, and the steps are those of L-BFGS, projected onto
    the bounds (Nocedal and Wright, 2006, sections 17.4 and 7.2). It finds a local optimum, and
    gives no bound.
    """

    is_timed: bool = False  # a time limit takes the place of the default budget

    name = "descent"
    options = frozenset({"starts"})

    @classmethod
    def rejects(cls, request: Request) -> str | None:
        return rejects_integers(cls.name, request) or game_rejection(request.model.structure)

    @classmethod
    def suits(cls, request: Request) -> str | None:
        structure = request.model.structure
        if structure.integer:
            return None
        if request.facts.model.structure.unknowns > MAX_UNKNOWNS:
            return "the model is too large for the multistart engine"
        if conic_solver_for(request.facts, request.model) and not structure.copies:
            return "the follower has cones"
        if structure.copies and structure.m > _SETTINGS.largest_searched_game:
            return "the game is large"
        is_curved = structure.convexity >= Convexity.POSSIBLE and not structure.follower_is_linear
        is_large = structure.n + structure.m > LARGEST_SMALL
        return (
            "the model is large, and its follower is curved and convex"
            if is_curved and is_large
            else None
        )

    @classmethod
    def configure(cls, request: Request) -> Self:
        structure = request.model.structure
        starts = request.starts or _default_starts(request.model.structure)
        check_memory(starts, _SETTINGS.copies * (structure.n + structure.m + 4))
        solver = linear_solver_for(request.facts, request.model, not request.stays_in_jax)
        may_be_multimodal = (
            structure.unknowns <= MAX_UNKNOWNS and structure.convexity < Convexity.WITHIN_BOUNDS
        )
        follower: FollowerSolver = Newton(solver)
        if may_be_multimodal and not request.options.is_named:
            follower = replace(request.search, linear_solver=solver)
        checker = conic_solver_for(request.facts, request.model) or blockwise_for(request.model)
        return cls(checker or follower, starts, request.options.time_limit is not None)

    def _replies(self, structure: Structure) -> Solver | Replies:
        """Return what finds the reply at each trial: by default the barrier method's algebra.

        Between nearby trials that method keeps its scales and its adjoint. It then takes half the
        time of the convex solver, which measures all anew.
        """
        if isinstance(self.follower, Convex):
            return Replies(self.follower.form)
        if structure.copies:
            return Replies(ConicForm.plain(structure))
        assert self.follower.linear_solver
        return self.follower.linear_solver

    def init(self, task: Task) -> _State:
        return _State(_Restart(task.z0, np.int32(0), np.int32(0)))

    def propose(self, task: Task, state: _State) -> tuple[_State, Proposal]:
        model = task.model
        solver = self._replies(model.structure)
        clock = clock_for(task.model.structure)
        # The last digits of F take most of the steps, which much data makes dear.
        numbers = 1 if self.is_timed else sum(np.size(leaf) for leaf in jax.tree.leaves(model))
        budget = int(np.clip(_SETTINGS.data_read / max(1, numbers), *_SETTINGS.evaluations))

        def run(progress: Progress, most: int) -> Progress:
            def step(progress: Progress) -> Progress:
                progress = _step(
                    model,
                    task.tolerance.gap,
                    np.int32(most),
                    state.restart,
                    progress,
                    clock,
                    solver=solver,
                )
                show_best(lambda: _leading_value(model, progress.best))
                return progress

            return loop(lambda progress: progress.unfinished, step, progress, stoppable=most > 0)

        def descend(starts: _Starts) -> _Starts:
            progress = _begin(
                model,
                task.z0,
                task.given and task.given[0],
                task.box,
                task.seed,
                starts.number,
                state.restart,
            )
            progress = run(progress, budget)
            if time_ran_out():  # finish the reply at the x that was reached
                progress = run(progress, 0)
            best = starts.best or (progress.best, np.int32(0))
            return _record(
                model, task.tolerance, starts._replace(best=best), progress, state.restart
            )

        ends = np.full((self.starts, len(task.z0) + 4), np.nan, task.z0.dtype)
        starts = loop(
            lambda starts: starts.unfinished,
            descend,
            _Starts(np.int32(0), ends, None, np.True_),
            stoppable=True,
        )
        candidate = _conclude(model, starts, solver=solver)
        return state._replace(latest=candidate), candidate.proposal

    def learn(self, task: Task, state: _State, report: Report) -> tuple[_State, Any]:
        """Go on from a better reply, or retreat if x ran too far for the reply to be checked."""
        assert state.latest
        answer = Answer(state.latest, report)

        def again(_: Any) -> tuple[_Restart, Any]:
            return _restarted(task.model, task.z0, answer, state.restart)

        restart, goes_on = when(report.reply_failed, again, (state.restart, np.False_))
        best = answer if state.best is None else _kept(state.best, answer, state.restart)
        return _State(restart, state.latest, best), goes_on

    def answer(self, state: _State, report: Report) -> Answer:
        assert state.best
        return state.best


@stage()
def _leading_value(model: Model, best: Evaluation) -> jax.Array:
    return stated_leader_value(model, steps.point_of(model, best), best.reply.w)


@stage()
def _restarted(
    model: Model, z0: jax.Array, answer: Answer, last: _Restart
) -> tuple[_Restart, jax.Array]:
    """Return the next start, and whether to try it. A retreat pulls in x's furthest entries."""
    n = model.structure.n
    z = answer.candidate.z
    z0 = model.projected(z0)
    length = variable_scales(z0[:n])
    distance = largest((z - z0)[:n] / length)
    reach = length * jnp.minimum(distance / 2, distance**0.5)
    x = z0[:n] + jnp.clip((z - z0)[:n], -reach, reach)
    retreat = last._replace(z=jnp.append(x, z0[n:]), retreats=last.retreats + 1)
    lesson = last._replace(z=jnp.append(z[:n], answer.report.best_y), lessons=last.lessons + 1)
    is_refuted = answer.report.refuted
    may_retreat = (distance > 1) & (last.retreats < _SETTINGS.most_retreats)
    goes_on = jnp.where(is_refuted, last.lessons < _SETTINGS.most_lessons, may_retreat)
    goes_on &= answer.candidate.status != Status.LEADER_UNBOUNDED.value
    return select(is_refuted, lesson, retreat), goes_on


@stage()
def _kept(first: Answer, latest: Answer, restart: _Restart) -> Answer:
    passes = ~latest.report.failed & (latest.candidate.status == Status.SOLVED.value)
    ending = jnp.where(restart.holds_x, Termination.STALLED.value, latest.candidate.termination)
    ending = jnp.where(restart.retreats > 0, Termination.RAN_OFF.value, ending)
    latest = latest._replace(candidate=latest.candidate._replace(termination=ending))
    return select(passes | restart.is_first, latest, first)


def _default_starts(structure: Structure) -> int:
    """Return fewer starts for many leader variables, or for a large and so slow follower."""
    if not 0 < structure.n - len(structure.copies) <= 100:
        return 1
    return 16 if structure.m <= 100 else 4 if structure.m <= 500 else 1


@stage()
def _begin(
    model: Model,
    z0: jax.Array,
    given: jax.Array | None,
    box: jax.Array | None,
    seed: Any,
    number: jax.Array,
    restart: _Restart,
) -> Progress:
    box = jnp.stack(model.box())[:, : model.structure.n] if box is None else box
    # A high barrier leads every start to the same place, so later ones begin lower.
    z, first_stage = (
        (_drawn(box, z0, seed, number), number % 2) if given is None else (given[number], 2)
    )
    return steps.begin(
        model,
        jnp.where(restart.is_first, z, restart.z),
        box,
        jnp.where(restart.lessons > 0, 2, first_stage),
    )


def _drawn(box: jax.Array, z0: jax.Array, seed: Any, number: jax.Array) -> jax.Array:
    lower, upper = box
    n = len(lower)
    x0, y0 = jnp.split(z0, [n])
    unit = Sampler(
        seed=seed[:n],
        lower=lower,
        upper=upper,
        user_radius=lower,
        remote_radius=lower,
        least=lower,
        most=upper,
    ).uniform(number)
    near = reflect(x0 + _SETTINGS.spread * variable_scales(x0) * unit, lower, upper)
    fills_box = (upper - lower <= 100 * variable_scales(x0)) & (number % 3 != 0)
    x = jnp.where(fills_box, lower + (upper - lower) * (1 + unit) / 2, near)
    return jnp.concatenate([jnp.where(number == 0, x0, x), y0])


@stage("descending", loops=True)
def _step(
    model: Model,
    tol: ArrayLike,
    most: Any,
    restart: _Restart,
    state: Progress,
    clock: Clock | None,
    solver: Solver | Replies,
) -> Progress:
    most = jnp.where(restart.holds_x, 0, most)  # only the reply is wanted
    timed = replace(solver, clock=clock) if isinstance(solver, Solver) else solver
    return steps.step(model, tol, most, timed, state)


def _ranking(ends: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Return the best start, and those that agree with it."""
    F, _, status, violation = ends[:, -4:].T
    rank = jnp.where(status == Status.LEADER_UNBOUNDED.value, -1, finite_or(status, jnp.inf))
    value = finite_or(
        jnp.where(status == Status.SOLVED.value, F, violation), jnp.finfo(F.dtype).max
    )
    best = jnp.where(rank == rank.min(), value, jnp.inf).argmin()
    return best, (status == Status.SOLVED.value) & (
        F[best] + SAME_VALUE * (1 + jnp.abs(F[best])) >= F
    )


@stage()
def _record(
    model: Model, tolerance: Tolerance, state: _Starts, descent: Progress, restart: _Restart
) -> _Starts:
    end = descent.best
    level = model.structure.leader
    z = model.projected(steps.point_of(model, end))
    broken = (descent.last_violation > tolerance.feasibility) & (
        descent.status == Status.SOLVED.value
    )
    leader = model.leader(z, end.reply.w)  # as reported, a kink's own constraints hold
    violation = largest(excess(leader[1:], level.is_inequality))
    status = jnp.where(
        broken & (violation > tolerance.feasibility), Status.LEADER_INFEASIBLE.value, descent.status
    )
    values = leader[:1], model.follower(z, ("objective",))
    row = jnp.concatenate([z, *values, jnp.stack([status, violation], dtype=z.dtype)])
    ends = jnp.asarray(state.ends).at[state.number].set(row)
    number = state.number + 1
    best, agrees = _ranking(ends)
    agreed = (agrees.sum() == number) & (number >= _SETTINGS.agreeing)
    unfinished = (
        (number < len(ends))
        & ~agreed
        & restart.is_first
        & (status != Status.LEADER_UNBOUNDED.value)
    )
    kept = select(best == state.number, (end, steps.termination(descent)), state.best)
    return _Starts(number, ends, kept, unfinished)


@stage()
def _conclude(model: Model, state: _Starts, solver: Solver | Replies) -> Candidate:
    assert state.best is not None
    structure = model.structure
    end, termination = state.best
    best, agrees = _ranking(state.ends)
    # Starts that were not needed show the guess's end again.
    was_run = jnp.arange(len(state.ends)) < state.number
    ends = jnp.where(was_run[:, None], state.ends, state.ends[0].at[-2].set(Status.NOT_RUN.value))
    z = ends[:, :-4]
    F, f, status, _ = ends[:, -4:].T
    level = structure.leader
    x = end.x
    gradient = end.gradient
    on_bound = model.leader(z[best], end.reply.w)[1:][level.is_bound] >= 0
    bound_multipliers = jnp.where(
        on_bound, jnp.maximum(-level.outward * gradient[level.bounded], 0), 0
    )
    own = np.flatnonzero(structure.is_original[: structure.n] & ~structure.is_copy)
    apart = largest(((z[:, : structure.n] - x) / variable_scales(x))[:, own], axis=1) > DISTINCT
    equal = agrees & (F[best] + SAME_VALUE / 100 * jnp.abs(F[best]) >= F)
    w = jnp.where(structure.follower.is_inequality, jnp.maximum(end.reply.w, 0), end.reply.w)
    v = end.multipliers.at[np.flatnonzero(level.is_bound)].set(bound_multipliers)
    unpolished = jnp.concatenate([z[best, : structure.n], end.reply.y])
    return Candidate(
        z=z[best],
        multipliers=FlatMultipliers(w, v, end.adjoint[1]),
        status=status[best].astype(jnp.int32),
        termination=jnp.asarray(termination),
        tried=Tried(
            z=z, leader_value=F, follower_value=f, status=status.astype(jnp.int32), agrees=agrees
        ),
        bound=jnp.full((), -jnp.inf, z.dtype),
        proves_failure=jnp.asarray(False),
        out_of_time=jnp.asarray(False),
        conditions=NestedConditions(unpolished, w, v, ~(equal & apart).any(), solver),
    )
