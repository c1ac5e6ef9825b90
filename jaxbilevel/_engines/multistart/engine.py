"""The multistart engine: a search and its check, in new units if the best point lies far out."""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxbilevel._check import Report
from jaxbilevel._engines.base import (
    MOST_PREFERRED,
    Answer,
    Candidate,
    Engine,
    Proposal,
    Request,
    Task,
    has_jumping_follower,
    rejects_integers,
)
from jaxbilevel._engines.multistart import checking, search
from jaxbilevel._engines.multistart.checking import Checking
from jaxbilevel._engines.multistart.effort import SETTINGS, Effort, effort_for, usual_lanes
from jaxbilevel._engines.multistart.lanes import (
    RUNAWAY,
    Lanes,
    Orders,
    Phase,
    Record,
    lane,
    shape_of,
)
from jaxbilevel._engines.multistart.results import as_attempt, in_user_units
from jaxbilevel._engines.multistart.starts import first_lanes
from jaxbilevel._follower import local_solve, solvers
from jaxbilevel._follower import search as follower_search
from jaxbilevel._follower.rescaling import Rescaling
from jaxbilevel._follower.scaling import ScaledArrays, estimate_scaling
from jaxbilevel._follower.selection import conic_solver_for
from jaxbilevel._follower.starts import Sampler, check_memory
from jaxbilevel._model.cones import conic_form
from jaxbilevel._model.limits import MAX_UNKNOWNS, too_large_for_dense
from jaxbilevel._model.model import Convexity, Structure
from jaxbilevel._model.status import Status
from jaxbilevel._numerics.cones import Semidefinite
from jaxbilevel._numerics.lanes import joined
from jaxbilevel._numerics.safe import finite_or, select
from jaxbilevel._paper.methods import GaussNewton, Method
from jaxbilevel._rewrites import Epigraph, Folding, Offsets, Reduction
from jaxbilevel._rewrites.offsets import stated_leader_value
from jaxbilevel._runtime.control import (
    in_time,
    loop,
    show_best,
    time_ran_out,
    until_next_look,
    when,
)
from jaxbilevel._runtime.staging import stage

_LARGEST_BRIEF = 32  # unknowns; up to there even unoptimised code searches within 0.1 s
_LANE_NUMBERS = 100  # for each unknown, that a lane holds at the least
_USUAL_METHOD = GaussNewton(max_steps=8)  # if only its penalties are given
_TRIPS = 300  # of the loop, between two looks at the clock
_MOST_CHECKS = 6  # of points that fail, before the search gives up
_MOST_LESSONS = 3  # of those, how many may send the reply that beat them to every lane


class _Search(NamedTuple):
    """One search, in one set of units.

    Attributes:
        checking: None if the check needs no search of the follower.
        failures: Of the check.
        doubts: The certificate has failed, and a search of the follower is to decide.
    """

    lanes: Lanes
    orders: Orders
    checking: Checking | None
    failures: jax.Array
    doubts: jax.Array
    unfinished: jax.Array


class _State(NamedTuple):
    rescaling: Rescaling
    is_between: Any  # the next proposal needs new units and new starts
    arrays: ScaledArrays | None = None  # without the model, which a loop would copy
    search: _Search | None = None


@dataclass(frozen=True)
class Multistart(Engine[_State]):
    """Local solves from many starts, with cuts from the follower's other minima.

    The follower is replaced by its KKT conditions, whose products wᵢgᵢ are relaxed to a μ that
    falls to zero (Scholtes, 2001). An interior-point method solves that from each start, and
    Newton's method finishes on the active set. KKT points include the follower's poorer local
    minima, so a nonconvex follower is then probed from other y. A better reply r gives the cut f(x,
    y) ≤ f(x, r(x)), as in Mitsos, Lemonidis and Barton (2008), but only locally, and the point is
    refined again.

    `search` has the loop. `starts` is the number of lanes, each of which takes starts in turn.

    Attributes:
        method: One of the paper's, with which half the lanes explore first.
        restarts: Starts are drawn beyond those that the task gives or asks for.
        is_usual: The caller left the lanes to the engine, so a batch may use fewer.
        is_brief: A proof will follow and take far longer, so the loop is not worth optimising.
    """

    method: Method | None = None
    restarts: bool = True
    is_usual: bool = False
    is_brief: bool = field(default=False, compare=False)

    name = "multistart"
    runs_side_by_side = True
    options = frozenset({"starts", "fresh_starts", "method", "penalties"})

    @classmethod
    def rejects(cls, request: Request) -> str | None:
        too_large = too_large_for_dense(request.facts.model.structure, "the multistart engine")
        return rejects_integers(cls.name, request) or too_large

    @classmethod
    def suits(cls, request: Request) -> str | None:
        # No search of these lanes can end at the tip of a cone.
        solver = conic_solver_for(request.facts, request.model)
        is_conic = solver is not None and not request.model.structure.copies
        if given := sorted(
            request.options.given & cls.options - ({"starts"} if is_conic else set())
        ):
            return f"the call gave {' and '.join(given)}"
        form = conic_form(request.facts, request.model)
        if is_conic or (form and any(isinstance(cone, Semidefinite) for cone in form.cones.cones)):
            return None  # its steps need Hessians, which repeated eigenvalues do not have
        if has_jumping_follower(request) and not request.stays_in_jax:
            return None
        return "the model is small" if request.model.structure.unknowns <= MOST_PREFERRED else None

    @classmethod
    def reductions(cls, structure: Structure) -> tuple[Reduction, ...]:
        epigraph = Epigraph(adds_variables=structure.unknowns <= MAX_UNKNOWNS)
        return Folding(), epigraph, Offsets(), Offsets("leader")

    @classmethod
    def configure(cls, request: Request) -> Self:
        structure = request.model.structure
        options = request.options
        lanes = request.starts or usual_lanes(structure)
        lanes += options.fresh_starts if options.has_points else 0
        check_memory(lanes, _LANE_NUMBERS * structure.unknowns)
        method = options.method or (_USUAL_METHOD if "penalties" in options.given else None)
        return cls(
            follower=conic_solver_for(request.facts, request.model) or request.search,
            starts=lanes,
            method=method if lanes > 1 else None,
            restarts=not options.has_points or options.started_by is not None,
            is_usual=method is None and (not request.starts or options.started_by is not None),
            is_brief=options.proves and structure.unknowns <= _LARGEST_BRIEF,
        )

    @property
    def allows_dry_run(self) -> bool:
        return isinstance(self.follower, solvers.Search)

    def for_one_start(self) -> Self:
        return replace(self, starts=1, method=None)

    def for_tiles(self) -> Self | None:
        if not isinstance(self.follower, solvers.Search):
            return None
        return replace(self, starts=1) if self.is_usual else self

    def init(self, task: Task) -> _State:
        return _State(Rescaling.at(task.z0), np.True_)

    def propose(self, task: Task, state: _State) -> tuple[_State, Proposal]:
        structure = task.model.structure
        effort = effort_for(structure, self.starts)
        if not self.restarts:
            effort = effort._replace(most_starts=self.starts)

        def begin(state: _State) -> _State:
            schedule = state.rescaling.schedule
            arrays = estimate_scaling(task.model, task.z0, schedule.displacement)
            resumed = schedule.resuming, schedule.displacement
            first = _begun(arrays, task, resumed, schedule.unfinished, engine=self)
            return _State(state.rescaling, np.False_, arrays._replace(model=cast(Any, None)), first)

        state = when(state.is_between, begin, state)
        arrays, first = _opened(task, state)

        def go_on(last: _Search) -> _Search:
            trips = until_next_look(_TRIPS)
            advanced = _unoptimised if self.is_brief else _optimised
            new = advanced(arrays, last, trips, np.bool_(not in_time(True)), effort=effort)
            show_best(lambda: _leading_value(arrays, new))
            return new

        last = loop(lambda last: last.unfinished, go_on, first)
        return state._replace(search=last), _proposal(arrays, last, task.tolerance)

    def learn(self, task: Task, state: _State, report: Report) -> tuple[_State, Any]:
        (arrays, last), out_of_time = _opened(task, state), np.bool_(time_ran_out())

        def reopen(_: Any) -> tuple[_Search, Any]:
            return _reopened(arrays, last, report, out_of_time)

        following, is_over = when(report.failed, reopen, (last, np.True_))

        def end(_: Any) -> tuple[Rescaling, Any]:
            displacement = state.rescaling.schedule.displacement
            attempt = as_attempt(arrays, last.lanes, last.orders.offset, report, displacement)
            rescaling = state.rescaling.record(arrays, attempt)
            return rescaling, in_time(rescaling.schedule.unfinished)

        rescaling, unfinished = when(is_over, end, (state.rescaling, np.True_))
        return state._replace(rescaling=rescaling, is_between=is_over, search=following), unfinished

    def answer(self, state: _State, report: Report) -> Answer:
        candidate, report = state.rescaling.best
        return Answer(when(state.rescaling.schedule.unbounded, _as_unbounded, candidate), report)


def _opened(task: Task, state: _State) -> tuple[ScaledArrays, _Search]:
    assert state.arrays and state.search
    return state.arrays._replace(model=task.model), state.search


def _incumbent(arrays: ScaledArrays, lanes: Lanes) -> Record:
    """Return the best lane's best record, with an axis for that one lane."""
    shape = shape_of(arrays.model.structure)
    return Record.of(lane(lanes.best, Record.of(lanes.best, shape).best_lane()), shape)


@stage("starting", loops=True)
def _begun(
    arrays: ScaledArrays,
    task: Task,
    resumed: tuple[Any, jax.Array],
    is_due: Any,
    engine: Multistart,
) -> _Search:
    """Return a new search. Under `vmap` it is begun for instances that have ended too."""
    task = task._replace(is_padding=task.is_padding | ~is_due)
    scaled = arrays.open()
    structure = arrays.model.structure
    answers = isinstance(engine.follower, solvers.Search) and not structure.follower_kkt_is_exact
    lanes = first_lanes(scaled, task, resumed, engine.starts, engine.method, answers)
    origin = jnp.zeros_like(task.z0)
    orders = Orders(
        sampler=Sampler.over(scaled, task.seed),
        tol=task.tolerance.gap,
        is_convex=arrays.convex,
        offset=finite_or(scaled.derivatives.leader.constant[0], 0),
        given=jnp.asarray(1 if task.given is None else len(task.given.z), origin.dtype),
        barred=jnp.array([[jnp.inf, -jnp.inf]] * 2, origin.dtype),
    )
    idle = Checking.at(scaled, origin, engine.starts, is_due=False) if answers else None
    return _Search(
        lanes=lanes,
        orders=orders,
        checking=idle,
        failures=jnp.int32(0),
        doubts=jnp.asarray(False),
        unfinished=jnp.asarray(True),
    )


def _advanced(
    arrays: ScaledArrays, last: _Search, trips: ArrayLike, halts: ArrayLike, effort: Effort
) -> _Search:
    """Run the lanes for a while. Once the search has ended, they serve its check."""
    lanes = search.run(arrays, last.orders, last.lanes, trips, halts, effort)
    if last.checking is None:
        return last._replace(lanes=lanes, unfinished=~lanes.are_done)

    structure = arrays.model.structure
    scaled = arrays.open()
    best = _incumbent(arrays, lanes)
    is_wanted = last.doubts | (structure.convexity == Convexity.UNKNOWN)
    is_wanted &= best.status[0] <= Status.LEADER_INFEASIBLE.value
    z = best.point[: structure.n + structure.m, 0]
    fresh = Checking.at(scaled, z, len(lanes.tally.phase), is_wanted)
    state = select(last.checking.is_due, last.checking, fresh)

    def advance(_: Any) -> tuple[Checking, Lanes]:
        return checking.advance(scaled, last.orders.sampler.seed, last.orders.tol, state, lanes)

    is_ready = last.unfinished & lanes.are_done & state.is_due
    idle = select(lanes.are_done & last.unfinished, state, last.checking)
    state, lanes = when(is_ready, advance, (idle, lanes))
    return last._replace(lanes=lanes, checking=state, unfinished=~lanes.are_done)


_optimised = stage("searching", loops=True, tiled=True)(_advanced)
_unoptimised = stage("searching", is_brief=True)(_advanced)


@stage()
def _leading_value(arrays: ScaledArrays, last: _Search) -> jax.Array:
    best = _incumbent(arrays, last.lanes)
    value = stated_leader_value(arrays.model, *in_user_units(arrays, best.point[:, 0]))
    return jnp.where(best.is_solved[0], value, jnp.nan)


@stage("checking the follower")
def _proposal(arrays: ScaledArrays, last: _Search, tolerance: Any) -> Proposal:
    z, w = in_user_units(arrays, _incumbent(arrays, last.lanes).point[:, 0])
    claim = np.int32(Status.SOLVED)
    if last.checking is None:
        return Proposal(z, w, claim)
    progress = last.checking.progress
    found = follower_search.conclude(
        arrays.open(), last.checking.z, progress, last.orders.tol, np.True_
    )
    reply = solvers.audited_reply(arrays.model, arrays.scaling, z, found, tolerance)
    unknown = reply._replace(y=jnp.nan * reply.y, status=jnp.int32(Status.NOT_RUN.value))
    return Proposal(z, w, claim, select(progress.rounds > 0, reply, unknown))


@stage()
def _reopened(
    arrays: ScaledArrays, last: _Search, report: Report, out_of_time: ArrayLike
) -> tuple[_Search, jax.Array]:
    """Go on after the best point has failed its check, and say whether the search is over instead.

    A failed certificate gets a second opinion from a search of the follower. A better reply goes
    to every lane, which probes its best point from there. After any other failure the point's x
    is tried with the follower's own reply, and new starts look for a value that is not barred.
    """
    structure = arrays.model.structure
    scaling = arrays.scaling
    shape = shape_of(structure)
    lanes, orders = last.lanes, last.orders
    n, size = shape.n, shape.n + shape.m
    best, own = _incumbent(arrays, lanes), Record.of(lanes.best, shape)
    y = (report.best_y - scaling.origin[n:]) / scaling.variable_scale[n:]
    reply = finite_or(joined(y, report.best_w / scaling.multiplier_scale)[:, None], best.point[n:])
    failures = last.failures + 1
    is_last = (failures + 1 >= _MOST_CHECKS) | out_of_time

    learns = report.refuted | (report.status == Status.FOLLOWER_UNBOUNDED.value)
    learns &= local_solve.are_distinct(reply[: shape.m], best.point[n:size])[0]
    learns &= (failures <= _MOST_LESSONS) & ~arrays.convex & bool(shape.counts.cuts)
    margin = SETTINGS.same * (1 + jnp.abs(best.value[0]))
    most = best.value[0] + margin
    barred = jnp.minimum(orders.barred[:, :1], most - 2 * margin)
    barred = joined(barred, jnp.full_like(barred, most), axis=1)
    is_barred = ~learns & jnp.stack([failures > 1, best.is_polished[0]])
    is_doubted = (own.value <= most) & (best.is_polished | ~own.is_polished)
    is_doubted = own.is_solved & (learns | is_doubted)
    status = jnp.maximum(report.status, Status.LEADER_INFEASIBLE.value).astype(y.dtype)
    status = jnp.where(status > Status.NON_FINITE.value, Status.STEP_LIMIT.value, status)
    demoted = own._replace(
        status=jnp.where(is_doubted, status, own.status),
        is_polished=own.is_polished & ~is_doubted,
    )

    is_best = own.value == best.value
    replied = jnp.where(learns | is_best, reply[: shape.m], own.point[n:size])
    z = orders.sampler.inside(joined(own.point[:n], replied), shape.entries_of("y")[:size])
    phase = jnp.where(learns, Phase.PROBE.value, Phase.RESPOND.value)
    lanes = lanes.begun(
        shape, is_doubted, phase, joined(z, 0 * own.point[size:]), local_solve.STAYING
    )
    zero = jnp.zeros_like(own.value)
    tally = lanes.tally
    tally = tally._replace(
        quota=zero + jnp.where(is_last, 0, jnp.inf),
        turn=jnp.where(is_doubted, tally.turn - 1, tally.turn),
        lead=jnp.where(is_doubted, 0, tally.lead),
        probes=zero,
        cuts=zero,
    )
    lanes = lanes._replace(best=demoted.table(), tally=tally)
    if shape.counts.cuts:
        lanes = lanes._replace(candidate=own.table(), rival=jnp.where(learns, reply, lanes.rival))
    orders = orders._replace(barred=jnp.where(is_barred[:, None], barred, orders.barred))
    following = _Search(
        lanes, orders, last.checking, failures, jnp.asarray(False), jnp.asarray(True)
    )

    # Far out, the last digits of x can refute a runaway, so it stands unless there is a lesson.
    is_over = ~best.is_solved[0] | (best.status[0] == RUNAWAY) & ~learns
    is_over |= (failures >= _MOST_CHECKS) | out_of_time & (failures > 1) | report.misread
    if last.checking is not None and structure.convexity > Convexity.UNKNOWN:
        asks = report.reply_failed & ~last.doubts & best.is_solved[0] & ~report.misread
        asking = last._replace(doubts=jnp.asarray(True), unfinished=jnp.asarray(True))
        following, is_over = select(asks, asking, following), is_over & ~asks
    return select(is_over, last, following), is_over


@stage()
def _as_unbounded(candidate: Candidate) -> Candidate:
    return candidate._replace(status=jnp.int32(Status.LEADER_UNBOUNDED.value))
