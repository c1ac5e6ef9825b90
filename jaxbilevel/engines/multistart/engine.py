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
from jaxbilevel.engines.multistart.lanes import NOTHING, RUNAWAY, Lanes, Standing
from jaxbilevel.engines.multistart.state import Knobs, Round, Search
from jaxbilevel.follower import reply
from jaxbilevel.follower.outwards import Attempt, Rescaling, needs_review
from jaxbilevel.follower.respond import are_distinct
from jaxbilevel.follower.starts import check_memory
from jaxbilevel.follower.units import Survey, Terrain, survey
from jaxbilevel.model.flat import Form
from jaxbilevel.model.flatten import MAX_UNKNOWNS, too_large_for_dense
from jaxbilevel.model.multipliers import FlatMultipliers
from jaxbilevel.model.status import FollowerCheck, Status, Termination
from jaxbilevel.numerics import interior
from jaxbilevel.numerics.lanes import Packed
from jaxbilevel.numerics.safe import excess, largest, select
from jaxbilevel.runtime.staging import in_time, loop, show_best, stage, time_ran_out, when
from jaxbilevel.sensitivity.dense import DenseConditions
from jaxbilevel.stationarity.conditions import cut_count, split_rows

_MOST_PREFERRED = 64  # unknowns; beyond them another engine, if one suits, tends to be the better
_CLEAR_GAIN = 1e-4  # of the leader's unit, for a search in longer units to count
_CLOSE = 1e-6  # of the follower's unit: a gap that the rounds took for a tie
_BACKING_OFF = 10  # the growth of the range of values that a failed check rules out
_LANE_NUMBERS = 100  # for each unknown, that a lane holds at the least


class _State(NamedTuple):
    rescaling: Rescaling
    is_between: Any  # the next proposal needs new units and new starts
    # Of the attempt that is under way. The survey is without its model, which a loop would copy.
    survey: Survey | None = None
    knobs: Knobs | None = None
    round: Round | None = None


@dataclass(frozen=True)
class Multistart(Engine[_State]):
    """Many local solves side by side, with cuts from the follower's other minima."""

    exploration: Exploration = Exploration()
    restarts: bool = True

    name, runs_side_by_side = "multistart", True
    options = frozenset({"starts", "method", "penalties"})

    @classmethod
    def rejects(cls, request: Request) -> str | None:
        too_large = too_large_for_dense(request.reading.flat.form, "the multistart engine")
        return rejects_integers(cls.name, request) or too_large

    @classmethod
    def suits(cls, request: Request) -> str | None:
        if request.options:
            return f"the call gave {' and '.join(sorted(request.options))}"
        return "the model is small" if request.flat.form.unknowns <= _MOST_PREFERRED else None

    @classmethod
    def reductions(cls, form: Form) -> tuple[reductions.Reduction, ...]:
        return reductions.Folding(), reductions.Epigraph(
            adds_variables=form.unknowns <= MAX_UNKNOWNS
        )

    @classmethod
    def configure(cls, request: Request) -> Self:
        form = request.flat.form
        lanes = request.starts or effort_for(form).lanes
        # Lanes with cuts are compared pair by pair.
        check_memory(lanes, _LANE_NUMBERS * form.unknowns + lanes * bool(cut_count(form)))
        is_usual = request.method is None and not request.has_points
        exploration = usual_exploration(form) if is_usual else Exploration(request.method)
        return cls(
            reply.Search(),
            lanes,
            exploration if lanes > 1 else Exploration(),
            not request.has_points,
        )

    def for_one_start(self) -> Self:
        return replace(self, starts=1, exploration=Exploration(), restarts=False)

    def init(self, task: Task) -> _State:
        return _State(Rescaling.at(task.z0), np.True_)

    def propose(self, task: Task, state: _State) -> tuple[_State, Proposal]:
        def begin(state: _State) -> _State:
            course, options = (
                state.rescaling.course,
                {"lanes": self.starts, "waits": self.exploration.waits},
            )
            surveyed = survey(task.flat, task.z0, course.lead)
            knobs = Knobs(task.shift, task.penalties, task.tolerance.gap, np.bool_(self.restarts))
            first, knobs = rounds.first_starts(
                surveyed, knobs, task.given, course.lead, course.resuming, **options
            )
            return _State(state.rescaling, np.False_, surveyed._replace(flat=None), knobs, first)

        state = when(state.is_between, begin, state, likely=True)
        surveyed, knobs, first = _opened(task, state)

        def one_round(last: Round) -> Round:
            new = rounds.one_round(surveyed, knobs, last, self.exploration)
            show_best(lambda: _leading_value(surveyed, new.search))
            return new

        last = loop(lambda last: last.unfinished, one_round, first, stoppable=True)
        return state._replace(round=last), Proposal(*last.finalist, np.int32(Status.SOLVED))

    def learn(self, task: Task, state: _State, report: Report) -> tuple[_State, Any]:
        (surveyed, knobs, last), out_of_time = _opened(task, state), np.bool_(time_ran_out())

        def reopen(_: Any) -> tuple[Round, Any]:
            return _reopen(surveyed, knobs, last, report, out_of_time)

        last, is_over = when(report.failed, reopen, (last, np.True_))

        def end(_: Any) -> tuple[Rescaling, Any]:
            attempt = _conclude(surveyed, last, report, state.rescaling.course.lead)
            rescaling = state.rescaling.record(surveyed, attempt)
            return rescaling, in_time(rescaling.course.unfinished)

        rescaling, unfinished = when(is_over, end, (state.rescaling, np.True_), likely=True)
        return state._replace(rescaling=rescaling, is_between=is_over, round=last), unfinished

    def answer(self, state: _State, report: Report) -> Answer:
        candidate, report = state.rescaling.best
        return Answer(when(state.rescaling.course.unbounded, _as_unbounded, candidate), report)


def _opened(task: Task, state: _State) -> tuple[Survey, Knobs, Round]:
    assert state.survey and state.knobs and state.round
    return state.survey._replace(flat=task.flat), state.knobs, state.round


@stage()
def _leading_value(survey: Survey, search: Packed[Search]) -> jax.Array:
    best, sign = search.open().leading, survey.flat.form.leader.sign
    return jnp.where(best.is_solved, sign * survey.open().units.leader[0] * best.value, jnp.nan)[0]


@stage()
def _reopen(
    survey: Survey, knobs: Knobs, last: Round, found: Report, out_of_time: Any
) -> tuple[Round, jax.Array]:
    """Learn from the reply that beat the finalist, or turn to the next best.

    Returns the new round, and whether the search is over instead.
    """
    terrain, form, search = survey.open(), survey.flat.form, last.search.open()
    finalist, replied = search.finalist(), _with_reply(terrain, search.finalist(), found, knobs.tol)
    fallback = _demoted(
        search.fallback, ~are_distinct(search.fallback.point, finalist.point), NOTHING
    )
    fallback = select(found.refuted & replied.standing.beats(fallback.standing), replied, fallback)
    # Where points keep failing, as beside a degenerate one, back off further each time.
    setbacks = jnp.maximum(search.certifications - MOST_LESSONS + 1, 0).astype(found.gap.dtype)
    is_same = ~finalist.standing.beats(search.records.standing, SAME_VALUE * _BACKING_OFF**setbacks)
    search = search._replace(
        records=_demoted(search.records, is_same, found.status),
        fallback=fallback,
        certifications=search.certifications + 1,
    )

    learns = found.refuted | found.undercut | (found.status == Status.FOLLOWER_UNBOUNDED.value)
    learns &= (search.certifications <= MOST_LESSONS) & (not form.follower_is_plainly_convex)
    is_lost = found.status == Status.LEADER_INFEASIBLE.value  # so search on, with more patience
    search = search._replace(was_lost=search.was_lost | is_lost)
    has_others = search.finalist().standing.status[0] <= Status.SOLVED.value
    witness, was_close = (
        replied.point[form.n : form.n + form.m],
        found.gap < _CLOSE * terrain.units.follower[0],
    )
    search = select(learns, rounds.reopened(search, witness, was_close), search)
    is_last = (search.certifications >= MOST_CHECKS) | out_of_time
    has_fallback = (fallback.standing.status[0] < NOTHING) & (search.certifications <= MOST_CHECKS)
    # Far out, the last digits of x can refute a runaway. One that keeps coming back stands.
    stands = (finalist.standing.status[0] == RUNAWAY) & (is_last | ~learns)
    goes_on = jnp.where(is_last, has_fallback, learns | is_lost | has_others) & ~stands
    return select(goes_on, Round.of(terrain, search, (learns | is_lost) & ~is_last), last), ~goes_on


def _demoted(lanes: Lanes, which: jax.Array, status: Any) -> Lanes:
    worse = jnp.where(which, jnp.maximum(lanes.standing.status, status), lanes.standing.status)
    return lanes._replace(standing=lanes.standing._replace(status=worse))


def _with_reply(terrain: Terrain, finalist: Lanes, found: Report, tol: Any) -> Lanes:
    """The finalist's x with the best reply that its check found."""
    form, units = terrain.oracle.form, terrain.units
    y = (found.best_y - units.origin[form.n :]) / units.length[form.n :]
    point = jnp.concatenate([finalist.point[: form.n, 0], y, found.best_w / units.price])[:, None]
    leader = terrain.oracle.leader.values(point[: form.leader_inputs])
    broken = largest(excess(leader[1:], form.leader.is_inequality))
    status = jnp.where(broken <= tol, Status.SOLVED.value, Status.LEADER_INFEASIBLE.value)
    status = jnp.where(jnp.isfinite(leader[0] + broken), status, NOTHING).astype(jnp.int32)
    standing = Standing(status, jnp.where(broken <= tol, leader[0], broken))
    return finalist._replace(
        point=point, ending=jnp.full_like(status, interior.RUNNING), standing=standing
    )


def _conclude(survey: Survey, state: Round, found: Report, lead: jax.Array) -> Attempt:
    """Return the attempt. What is known already is added here, since a stage would copy it."""
    attempt, (z, w) = _summed_up(survey, state, found, lead), state.finalist
    known = {"units": survey.units, "coefficients": survey.coefficients}
    conditions, multipliers = attempt.found.conditions, attempt.found.multipliers
    candidate = attempt.found._replace(
        z=z, multipliers=multipliers._replace(w=w), conditions=conditions._replace(**known)
    )
    return attempt._replace(found=(candidate, found))


@stage()
def _summed_up(survey: Survey, state: Round, found: Report, lead: jax.Array) -> Attempt:
    flat, terrain, finalist = survey.flat, survey.open(), state.finalist
    search, left_out = state.search.open(), cast(Any, None)
    form, units, size = flat.form, terrain.units, len(finalist.z)
    best, records = search.finalist(), search.records
    claim, polished = best.standing.status[0], best.ending[0] == interior.CONVERGED
    running_off = claim == RUNAWAY
    status = jnp.where(
        running_off, Status.LEADER_UNBOUNDED.value, jnp.minimum(claim, Status.NON_FINITE.value)
    )
    status = jnp.where((claim == Status.SOLVED.value) & found.failed, found.status, status)

    duals = jnp.where(polished, best.duals, 0)[:, 0]
    dual = split_rows(form, duals)
    cuts = jax.tree.map(lambda leaf: leaf[..., 0], best.cuts)
    cuts = cuts._replace(enabled=cuts.enabled & (dual.cuts > BINDING))
    # A tie that no cut accounts for, or another lane's equal point, could win after any change.
    ties_are_held = (found.kind == FollowerCheck.CERTIFIED.value) | (
        found.rivals == cuts.enabled.sum()
    )
    equal = ~best.standing.beats(records.standing, SAME_VALUE / 100) & records.standing.is_solved
    own = np.flatnonzero(form.is_own)
    unique = ~(equal & are_distinct(records.point[own], best.point[own])).any()
    v, u = dual.leader / units.leader[1:], dual.follower / units.follower[1:]
    candidate = Candidate(
        z=left_out,
        multipliers=FlatMultipliers(left_out, units.leader[0] * v, units.leader[0] * u),
        status=status.astype(jnp.int32),
        termination=jnp.int32(Termination.FINISHED.value),
        tried=_tried(terrain, best, records),
        bound=jnp.full((), -jnp.inf, duals.dtype),
        proves_failure=jnp.asarray(False),
        out_of_time=jnp.asarray(False),
        conditions=DenseConditions(
            left_out,
            left_out,
            best.point[:, 0],
            duals,
            cuts,
            polished & ties_are_held & unique,
            (status == Status.SOLVED.value) & ~polished,
        ),
    )
    F = flat.leader(finalist.z, finalist.w, ("objective",))[0]
    feasible = running_off | (status == Status.SOLVED.value)
    return Attempt(
        found=candidate,
        z=best.point[:size, 0],
        value=jnp.where(running_off, F, units.leader[0] * best.standing.value[0]),
        clear_gain=_CLEAR_GAIN * units.leader[0],
        feasible=feasible,
        converged=(status == Status.SOLVED.value) & polished,
        running_off=running_off,
        hopeful=(claim <= Status.SOLVED.value) | (status == Status.FOLLOWER_UNBOUNDED.value),
        doubtful=status != Status.SOLVED.value,
        needs_review=needs_review(
            terrain, best.point[:size, 0], status != Status.SOLVED.value, lead
        ),
    )


def _tried(terrain: Terrain, best: Lanes, records: Lanes) -> Tried:
    form, units, standing = terrain.oracle.form, terrain.units, records.standing
    status = jnp.where(standing.status == RUNAWAY, Status.LEADER_UNBOUNDED.value, standing.status)
    # A lane that looks better than the answer was never certified.
    unproved = standing.beats(best.standing, SAME_VALUE) | (standing.status == NOTHING)
    status = jnp.where(unproved, Status.UNCHECKED.value, status)
    F = terrain.oracle.leader.values(records.point[: form.leader_inputs])[0]
    return Tried(
        z=units.origin + units.length * records.point[: form.n + form.m].T,
        leader_value=units.leader[0] * F,
        follower_value=units.follower[0] * records.best_value,
        status=status,
        agrees=(status == Status.SOLVED.value) & ~best.standing.beats(standing, SAME_VALUE),
    )


@stage()
def _as_unbounded(candidate: Candidate) -> Candidate:
    return candidate._replace(status=jnp.int32(Status.LEADER_UNBOUNDED.value))
