"""The whole search: rounds until they stop paying, in new units if the best lies far out."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self, cast

import jax
import jax.numpy as jnp
import numpy as np

from jaxbilevel import reductions
from jaxbilevel.check import Report
from jaxbilevel.engines.base import (
    SAME_VALUE,
    Answer,
    Candidate,
    Engine,
    Proposal,
    Request,
    Task,
    Tried,
    has_jumping_follower,
    rejects_integers,
)
from jaxbilevel.engines.multistart import rounds
from jaxbilevel.engines.multistart.cuts import BINDING
from jaxbilevel.engines.multistart.effort import (
    MOST_CHECKS,
    MOST_LESSONS,
    Exploration,
    effort_for,
    usual_exploration,
)
from jaxbilevel.engines.multistart.lanes import NOTHING, RUNAWAY, Lanes, Rank
from jaxbilevel.engines.multistart.state import Round, SearchState, Settings
from jaxbilevel.engines.multistart.warm import ActiveSetNewton
from jaxbilevel.follower import solvers
from jaxbilevel.follower.local_solve import are_distinct
from jaxbilevel.follower.rescaling import Attempt, Rescaling, needs_review
from jaxbilevel.follower.scaling import ScaledArrays, ScaledProblem, estimate_scaling
from jaxbilevel.follower.selection import conic_solver_for
from jaxbilevel.follower.starts import check_memory
from jaxbilevel.model.cones import conic_form
from jaxbilevel.model.limits import MAX_UNKNOWNS, too_large_for_dense
from jaxbilevel.model.model import Convexity, Structure
from jaxbilevel.model.multipliers import FlatMultipliers
from jaxbilevel.model.status import FollowerCheck, Status, Termination
from jaxbilevel.numerics import interior
from jaxbilevel.numerics.cones import Semidefinite
from jaxbilevel.numerics.lanes import Packed
from jaxbilevel.numerics.safe import excess, largest, select
from jaxbilevel.runtime.staging import in_time, loop, show_best, stage, time_ran_out, when
from jaxbilevel.sensitivity.dense import DenseConditions
from jaxbilevel.single_level.kkt_reformulation import cut_count, split_constraints

_POLISHED_ERROR = 0.55  # as a power of eps: that of a polished value, within which two may tie
_MOST_PREFERRED = 64  # unknowns; beyond them another engine, if one suits, tends to be the better
_CLEAR_GAIN = 1e-4  # of the leader's unit, for a search in longer units to count
_CLOSE = 1e-6  # of the follower's unit: a gap that the rounds took for a tie
_BACKING_OFF = 10  # the growth of the range of values that a failed check rules out
_LANE_NUMBERS = 100  # for each unknown, that a lane holds at the least


class _State(NamedTuple):
    rescaling: Rescaling
    is_between: Any  # the next proposal needs new units and new starts
    # Of the attempt that is under way. The scaled problem is without its model, which a loop would
    # copy.
    arrays: ScaledArrays | None = None
    settings: Settings | None = None
    round: Round | None = None


@dataclass(frozen=True)
class Multistart(Engine[_State]):
    """Many local solves side by side, with cuts from the follower's other minima."""

    exploration: Exploration = Exploration()
    restarts: bool = True

    name = "multistart"
    runs_side_by_side = True
    options = frozenset({"starts", "method", "penalties"})

    @classmethod
    def rejects(cls, request: Request) -> str | None:
        too_large = too_large_for_dense(request.facts.model.structure, "the multistart engine")
        return rejects_integers(cls.name, request) or too_large

    @classmethod
    def suits(cls, request: Request) -> str | None:
        if given := sorted(request.options & cls.options):
            return f"the call gave {' and '.join(given)}"
        form = conic_form(request.facts, request.model)
        if form and any(isinstance(cone, Semidefinite) for cone in form.cones.cones):
            return None  # its steps need Hessians, which repeated eigenvalues do not have
        if has_jumping_follower(request) and not request.stays_in_jax:
            return None
        return "the model is small" if request.model.structure.unknowns <= _MOST_PREFERRED else None

    @classmethod
    def reductions(cls, structure: Structure) -> tuple[reductions.Reduction, ...]:
        return reductions.Folding(), reductions.Epigraph(
            adds_variables=structure.unknowns <= MAX_UNKNOWNS
        )

    @classmethod
    def configure(cls, request: Request) -> Self:
        structure = request.model.structure
        lanes = request.starts or effort_for(structure).lanes
        # Lanes with cuts are compared pair by pair.
        check_memory(lanes, _LANE_NUMBERS * structure.unknowns + lanes * bool(cut_count(structure)))
        is_usual = request.method is None and not request.has_points
        exploration = usual_exploration(structure) if is_usual else Exploration(request.method)
        return cls(
            conic_solver_for(request.facts, request.model) or solvers.Search(),
            lanes,
            exploration if lanes > 1 else Exploration(),
            not request.has_points,
        )

    def for_one_start(self, structure: Structure, has_multipliers: bool) -> Engine[Any]:
        # An answer that cuts may hold in place needs them again, and they are not kept.
        if has_multipliers and structure.convexity >= Convexity.POSSIBLE:
            is_convex = structure.convexity >= Convexity.WITHIN_BOUNDS
            return ActiveSetNewton(solvers.Search(backs_certificate=not is_convex))
        return replace(self, starts=1, exploration=Exploration(), restarts=False)

    def init(self, task: Task) -> _State:
        return _State(Rescaling.at(task.z0), np.True_)

    def propose(self, task: Task, state: _State) -> tuple[_State, Proposal]:
        def begin(state: _State) -> _State:
            schedule = state.rescaling.schedule
            arrays = estimate_scaling(task.model, task.z0, schedule.displacement)
            settings = Settings(
                task.seed, task.penalties, task.tolerance.gap, np.bool_(self.restarts)
            )
            first, settings = rounds.first_starts(
                arrays,
                settings,
                task.given,
                schedule.displacement,
                schedule.resuming,
                lanes=self.starts,
                waits=self.exploration.waits,
            )
            bare = arrays._replace(model=cast(Any, None))
            return _State(state.rescaling, np.False_, bare, settings, first)

        state = when(state.is_between, begin, state, likely=True)
        arrays, settings, first = _opened(task, state)

        def one_round(last: Round) -> Round:
            new = rounds.one_round(arrays, settings, last, self.exploration, self.starts)
            show_best(lambda: _leading_value(arrays, new.search))
            return new

        last = loop(lambda last: last.unfinished, one_round, first, stoppable=True)
        return state._replace(round=last), Proposal(*last.incumbent, np.int32(Status.SOLVED))

    def learn(self, task: Task, state: _State, report: Report) -> tuple[_State, Any]:
        (arrays, settings, last), out_of_time = _opened(task, state), np.bool_(time_ran_out())

        def reopen(_: Any) -> tuple[Round, Any]:
            return _reopen(arrays, settings, last, report, out_of_time)

        last, is_over = when(report.failed, reopen, (last, np.True_))

        def end(_: Any) -> tuple[Rescaling, Any]:
            attempt = _conclude(arrays, last, report, state.rescaling.schedule.displacement)
            rescaling = state.rescaling.record(arrays, attempt)
            return rescaling, in_time(rescaling.schedule.unfinished)

        rescaling, unfinished = when(is_over, end, (state.rescaling, np.True_), likely=True)
        return state._replace(rescaling=rescaling, is_between=is_over, round=last), unfinished

    def answer(self, state: _State, report: Report) -> Answer:
        candidate, report = state.rescaling.best
        return Answer(when(state.rescaling.schedule.unbounded, _as_unbounded, candidate), report)


def _opened(task: Task, state: _State) -> tuple[ScaledArrays, Settings, Round]:
    assert state.arrays and state.settings and state.round
    return state.arrays._replace(model=task.model), state.settings, state.round


@stage()
def _leading_value(arrays: ScaledArrays, search: Packed[SearchState]) -> jax.Array:
    best = search.open().leading
    sign = arrays.model.structure.leader.sign
    return jnp.where(best.is_solved, sign * arrays.open().scaling.leader[0] * best.value, jnp.nan)[
        0
    ]


@stage()
def _reopen(
    arrays: ScaledArrays, settings: Settings, last: Round, found: Report, out_of_time: Any
) -> tuple[Round, jax.Array]:
    """Learn from the reply that beat the incumbent, or turn to the next best.

    Returns the new round, and whether the search is over instead.
    """
    scaled = arrays.open()
    structure = arrays.model.structure
    search = last.search.open()
    incumbent = search.incumbent()
    replied = _with_reply(scaled, search.incumbent(), found, settings.tol)
    fallback = _demoted(
        search.fallback, ~are_distinct(search.fallback.point, incumbent.point), NOTHING
    )
    fallback = select(found.refuted & replied.rank.beats(fallback.rank), replied, fallback)
    # Where points keep failing, as beside a degenerate one, back off further each time.
    setbacks = jnp.maximum(search.certifications - MOST_LESSONS + 1, 0).astype(found.gap.dtype)
    is_same = ~incumbent.rank.beats(search.best_per_start.rank, SAME_VALUE * _BACKING_OFF**setbacks)
    is_last = (search.certifications + 1 >= MOST_CHECKS) | out_of_time
    # The last check goes to a known reply, and not to one more point that may be refuted.
    is_dropped = is_same | (is_last & found.refuted & fallback.rank.is_solved)
    search = search._replace(
        best_per_start=_demoted(search.best_per_start, is_dropped, found.status),
        fallback=fallback,
        certifications=search.certifications + 1,
    )

    # At a cusp the reply only mends the last digits of y, and the rounds can learn nothing from it.
    moves = largest((replied.point - incumbent.point)[: structure.n + structure.m])[0]
    learns = found.refuted & ((moves > settings.tol) | ~replied.rank.is_solved[0])
    learns |= found.undercut | (found.status == Status.FOLLOWER_UNBOUNDED.value)
    learns &= (search.certifications <= MOST_LESSONS) & (not structure.follower_kkt_is_exact)
    is_lost = found.status == Status.LEADER_INFEASIBLE.value  # so search on, with more patience
    search = search._replace(was_lost=search.was_lost | is_lost)
    has_others = search.incumbent().rank.status[0] <= Status.SOLVED.value
    counterexample = replied.point[structure.n : structure.n + structure.m]
    was_close = found.gap < _CLOSE * scaled.scaling.follower[0]
    search = select(learns, rounds.reopened(search, counterexample, was_close), search)
    has_fallback = (fallback.rank.status[0] < NOTHING) & (search.certifications <= MOST_CHECKS)
    # Far out, the last digits of x can refute a runaway. One that keeps coming back stands.
    stands = (incumbent.rank.status[0] == RUNAWAY) & (is_last | ~learns)
    goes_on = jnp.where(is_last, has_fallback, learns | is_lost | has_others) & ~stands
    return select(goes_on, Round.of(scaled, search, (learns | is_lost) & ~is_last), last), ~goes_on


def _demoted(lanes: Lanes, which: jax.Array, status: Any) -> Lanes:
    worse = jnp.where(which, jnp.maximum(lanes.rank.status, status), lanes.rank.status)
    return lanes._replace(rank=lanes.rank._replace(status=worse))


def _with_reply(scaled: ScaledProblem, incumbent: Lanes, found: Report, tol: Any) -> Lanes:
    """Return the incumbent's x with the best reply that its check found."""
    structure = scaled.derivatives.structure
    scaling = scaled.scaling
    y = (found.best_y - scaling.origin[structure.n :]) / scaling.variable_scale[structure.n :]
    point = jnp.concatenate(
        [incumbent.point[: structure.n, 0], y, found.best_w / scaling.multiplier_scale]
    )[:, None]
    leader = scaled.derivatives.leader.values(point[: structure.leader_inputs])
    broken = largest(excess(leader[1:], structure.leader.is_inequality))
    status = jnp.where(broken <= tol, Status.SOLVED.value, Status.LEADER_INFEASIBLE.value)
    status = jnp.where(jnp.isfinite(leader[0] + broken), status, NOTHING).astype(jnp.int32)
    rank = Rank(status, jnp.where(broken <= tol, leader[0], broken))
    return incumbent._replace(
        point=point, ending=jnp.full_like(status, interior.RUNNING), rank=rank
    )


def _conclude(
    arrays: ScaledArrays, state: Round, found: Report, displacement: jax.Array
) -> Attempt:
    """Return the attempt. What is known already is added here, since a stage would copy it."""
    attempt = _summed_up(arrays, state, found, displacement)
    z, w = state.incumbent
    known = {"scaling": arrays.scaling, "coefficients": arrays.coefficients}
    conditions = attempt.found.conditions
    multipliers = attempt.found.multipliers
    candidate = attempt.found._replace(
        z=z, multipliers=multipliers._replace(w=w), conditions=conditions._replace(**known)
    )
    return attempt._replace(found=(candidate, found))


@stage()
def _summed_up(
    arrays: ScaledArrays, state: Round, found: Report, displacement: jax.Array
) -> Attempt:
    model = arrays.model
    scaled = arrays.open()
    incumbent = state.incumbent
    search = state.search.open()
    left_out = cast(Any, None)
    structure = model.structure
    scaling = scaled.scaling
    size = len(incumbent.z)
    best = search.incumbent()
    best_per_start = search.best_per_start
    claim = best.rank.status[0]
    polished = best.ending[0] == interior.CONVERGED
    running_off = claim == RUNAWAY
    status = jnp.where(
        running_off, Status.LEADER_UNBOUNDED.value, jnp.minimum(claim, Status.NON_FINITE.value)
    )
    status = jnp.where((claim == Status.SOLVED.value) & found.failed, found.status, status)

    duals = jnp.where(polished, best.duals, 0)[:, 0]
    dual = split_constraints(structure, duals)
    cuts = jax.tree.map(lambda leaf: leaf[..., 0], best.cuts)
    cuts = cuts._replace(enabled=cuts.enabled & (dual.cuts > BINDING))
    # A tie that no cut accounts for, or another lane's equal point, could win after any change.
    ties_are_held = (found.kind == FollowerCheck.CERTIFIED.value) | (
        found.competitors == cuts.enabled.sum()
    )
    # An unpolished lane may be near in value only because it has not arrived.
    rounding = float(jnp.finfo(duals.dtype).eps) ** _POLISHED_ERROR
    margin = jnp.where(best_per_start.ending == interior.CONVERGED, rounding, 0) + SAME_VALUE / 100
    equal = ~best.rank.beats(best_per_start.rank, margin) & best_per_start.rank.is_solved
    own = np.flatnonzero(structure.is_original)
    ties = equal & are_distinct(best_per_start.point[own], best.point[own])
    v = dual.leader / scaling.leader[1:]
    u = dual.follower / scaling.follower[1:]
    candidate = Candidate(
        z=left_out,
        multipliers=FlatMultipliers(left_out, scaling.leader[0] * v, scaling.leader[0] * u),
        status=status.astype(jnp.int32),
        termination=jnp.int32(Termination.FINISHED.value),
        tried=_tried(scaled, best, best_per_start),
        bound=jnp.full((), -jnp.inf, duals.dtype),
        proves_failure=jnp.asarray(False),
        out_of_time=jnp.asarray(False),
        conditions=DenseConditions(
            left_out,
            left_out,
            best.point[:, 0],
            duals,
            cuts,
            polished & ties_are_held,
            (best_per_start.point.T, best_per_start.duals.T, ties),
            (status == Status.SOLVED.value) & ~polished,
        ),
    )
    F = model.leader(incumbent.z, incumbent.w, ("objective",))[0]
    feasible = running_off | (status == Status.SOLVED.value)
    return Attempt(
        found=candidate,
        z=best.point[:size, 0],
        value=jnp.where(running_off, F, scaling.leader[0] * best.rank.value[0]),
        clear_gain=_CLEAR_GAIN * scaling.leader[0],
        feasible=feasible,
        converged=(status == Status.SOLVED.value) & polished,
        running_off=running_off,
        hopeful=(claim <= Status.SOLVED.value) | (status == Status.FOLLOWER_UNBOUNDED.value),
        doubtful=status != Status.SOLVED.value,
        needs_review=needs_review(
            scaled, best.point[:size, 0], status != Status.SOLVED.value, displacement
        ),
    )


def _tried(scaled: ScaledProblem, best: Lanes, best_per_start: Lanes) -> Tried:
    structure = scaled.derivatives.structure
    scaling = scaled.scaling
    rank = best_per_start.rank
    status = jnp.where(rank.status == RUNAWAY, Status.LEADER_UNBOUNDED.value, rank.status)
    # A lane that looks better than the answer was never certified.
    unproved = rank.beats(best.rank, SAME_VALUE) | (rank.status == NOTHING)
    status = jnp.where(unproved, Status.UNCHECKED.value, status)
    F = scaled.derivatives.leader.values(best_per_start.point[: structure.leader_inputs])[0]
    return Tried(
        z=scaling.origin
        + scaling.variable_scale * best_per_start.point[: structure.n + structure.m].T,
        leader_value=scaling.leader[0] * F,
        follower_value=scaling.follower[0] * best_per_start.best_value,
        status=status,
        agrees=(status == Status.SOLVED.value) & ~best.rank.beats(rank, SAME_VALUE),
    )


@stage()
def _as_unbounded(candidate: Candidate) -> Candidate:
    return candidate._replace(status=jnp.int32(Status.LEADER_UNBOUNDED.value))
