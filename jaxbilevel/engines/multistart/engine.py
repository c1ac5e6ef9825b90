"""The whole search: rounds until they stop paying, and a last stage that certifies the best."""

from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np

from jaxbilevel.engines.answer import Answer, DenseConditions, Tried
from jaxbilevel.engines.multistart import rounds
from jaxbilevel.engines.multistart.effort import Exploration
from jaxbilevel.engines.multistart.lanes import NOTHING, RUNAWAY, SAME_VALUE, Lanes, Standing
from jaxbilevel.engines.multistart.state import Knobs, Round, Search
from jaxbilevel.follower.certificate import Tolerance
from jaxbilevel.follower.check import Check, check
from jaxbilevel.follower.outwards import Attempt, is_final, search_outwards
from jaxbilevel.follower.reply import Approach
from jaxbilevel.follower.respond import are_distinct
from jaxbilevel.follower.units import Survey, Terrain
from jaxbilevel.model.flat import FlatProblem
from jaxbilevel.model.status import FollowerCheck, Status
from jaxbilevel.numerics import interior
from jaxbilevel.numerics.lanes import Packed
from jaxbilevel.numerics.safe import excess, largest, select
from jaxbilevel.numerics.staging import blank_like, driver, is_live, loop, stage, when
from jaxbilevel.numerics.watch import current_watch
from jaxbilevel.stationarity.conditions import split_rows

_CLEAR_GAIN = 1e-4  # of the leader's unit, for a search in longer units to count
_CLOSE = 1e-6  # of the follower's unit: a gap that the rounds took for a tie
_BINDING = 1e-6  # a cut's multiplier


class _Trial(NamedTuple):
    """The rounds so far, and the check of their finalist."""

    round: Round
    check: Check | None
    unfinished: Any


@driver
def solve(
    flat: FlatProblem,
    z0: jax.Array,
    given: Any,
    knobs: Knobs,
    tolerance: Tolerance,
    lanes: int,
    exploration: Exploration,
) -> Answer:
    """`given` is None, or the lanes' starts and multipliers along axis 0."""

    def attempt(survey: Survey, lead: jax.Array, resuming: jax.Array) -> Attempt:
        first, placed = rounds.first_starts(
            survey, knobs, given, lead, resuming, lanes=lanes, waits=exploration.waits
        )

        def one_round(state: Round) -> Round:
            state = rounds.one_round(survey, placed, state, exploration)
            if current_watch().is_drawn and is_live():
                current_watch().report(best=float(_leading_value(survey, state.search)))
            return state

        def certify(trial: _Trial) -> _Trial:
            state = loop(lambda state: state.unfinished, one_round, trial.round, stoppable=True)
            found = check(flat, *state.finalist, tolerance, approach=Approach())
            out_of_time = np.bool_(current_watch().ran_out)
            trial = _Trial(state, found, np.False_)
            return when(found.failed, lambda t: _reopen(survey, placed, t, out_of_time), trial)

        trial = blank_like(certify, _Trial(first, None, np.True_))
        trial = loop(lambda trial: trial.unfinished, certify, trial)
        assert trial.check is not None
        return _conclude(survey, trial.round, trial.check)

    answer, unbounded = search_outwards(flat, z0, attempt)
    return when(unbounded, _as_unbounded, answer)


@stage()
def _leading_value(survey: Survey, search: Packed[Search]) -> jax.Array:
    best, sign = search.open().leading, survey.flat.form.leader.sign
    return jnp.where(best.is_solved, sign * survey.open().units.leader[0] * best.value, jnp.nan)[0]


@stage()
def _reopen(survey: Survey, knobs: Knobs, trial: _Trial, out_of_time: Any) -> _Trial:
    """After a finalist has failed its check: learn from the better reply, or try the next best."""
    assert trial.check is not None
    terrain, form, found, plan = survey.open(), survey.flat.form, trial.check, knobs.plan
    search = trial.round.search.open()
    finalist, replied = search.finalist(), _with_reply(terrain, search.finalist(), found, knobs.tol)
    fallback = _demoted(
        search.fallback, ~are_distinct(search.fallback.point, finalist.point), NOTHING
    )
    fallback = select(found.refuted & replied.standing.beats(fallback.standing), replied, fallback)
    is_same = ~finalist.standing.beats(search.records.standing, SAME_VALUE)
    search = search._replace(
        records=_demoted(search.records, is_same, found.status),
        fallback=fallback,
        certifications=search.certifications + 1,
    )

    learns = found.refuted | found.undercut | (found.status == Status.FOLLOWER_UNBOUNDED.value)
    learns &= not form.follower_is_plainly_convex
    has_others = search.finalist().standing.status[0] <= Status.SOLVED.value
    witness, was_close = (
        replied.point[form.n : form.n + form.m],
        found.gap < _CLOSE * terrain.units.follower[0],
    )
    search = select(learns, rounds.reopened(search, witness, was_close, plan), search)
    is_last = (search.certifications >= plan.certifications) | out_of_time
    has_fallback = (fallback.standing.status[0] < NOTHING) & (
        search.certifications <= plan.certifications
    )
    # Far out, the last digits of x can refute a runaway. One that keeps coming back stands.
    stands = (finalist.standing.status[0] == RUNAWAY) & (is_last | ~learns)
    goes_on = jnp.where(is_last, has_fallback, learns | has_others) & ~stands
    state = select(goes_on, Round.of(terrain, search, learns & ~is_last), trial.round)
    return _Trial(state, found, goes_on)


def _demoted(lanes: Lanes, which: jax.Array, status: Any) -> Lanes:
    worse = jnp.where(which, jnp.maximum(lanes.standing.status, status), lanes.standing.status)
    return lanes._replace(standing=lanes.standing._replace(status=worse))


def _with_reply(terrain: Terrain, finalist: Lanes, found: Check, tol: Any) -> Lanes:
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


def _conclude(survey: Survey, state: Round, found: Check) -> Attempt:
    """What is known already is added here, since a stage would copy it."""
    attempt = _summed_up(survey, state, found)
    conditions = attempt.found.conditions._replace(
        units=survey.units, coefficients=survey.coefficients
    )
    z, w = state.finalist
    return attempt._replace(
        found=attempt.found._replace(z=z, w=w, check=found, conditions=conditions)
    )


@stage()
def _summed_up(survey: Survey, state: Round, found: Check) -> Attempt:
    flat, terrain, finalist = survey.flat, survey.open(), state.finalist
    search, left_out = state.search.open(), cast(Any, None)
    form, units, size = flat.form, terrain.units, len(finalist.z)
    best, records = search.finalist(), search.records
    claim, polished = best.standing.status[0], best.ending[0] == interior.CONVERGED
    running_off = claim == RUNAWAY
    status = jnp.where(running_off, Status.LEADER_UNBOUNDED.value, jnp.minimum(claim, max(Status)))
    status = jnp.where((claim == Status.SOLVED.value) & found.failed, found.status, status)

    duals = jnp.where(polished, best.duals, 0)[:, 0]
    dual = split_rows(form, duals)
    cuts = jax.tree.map(lambda leaf: leaf[..., 0], best.cuts)
    cuts = cuts._replace(enabled=cuts.enabled & (dual.cuts > _BINDING))
    # A tie that no cut accounts for, or another lane's equal point, could win after any change.
    ties_are_held = (found.kind == FollowerCheck.CERTIFIED.value) | (
        found.rivals == cuts.enabled.sum()
    )
    equal = ~best.standing.beats(records.standing, SAME_VALUE / 100) & records.standing.is_solved
    own = np.flatnonzero(form.is_own)
    unique = ~(equal & are_distinct(records.point[own], best.point[own])).any()
    answer = Answer(
        z=left_out,
        w=left_out,
        v=dual.leader * units.leader[0] / units.leader[1:],
        u=dual.follower * units.leader[0] / units.follower[1:],
        status=status.astype(jnp.int32),
        check=left_out,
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
        found=answer,
        z=best.point[:size, 0],
        value=jnp.where(running_off, F, units.leader[0] * best.standing.value[0]),
        clear_gain=_CLEAR_GAIN * units.leader[0],
        feasible=feasible,
        converged=(status == Status.SOLVED.value) & polished,
        running_off=running_off,
        hopeful=(claim <= Status.SOLVED.value) | (status == Status.FOLLOWER_UNBOUNDED.value),
        doubtful=status != Status.SOLVED.value,
        is_final=is_final(terrain, best.point[:size, 0], status != Status.SOLVED.value),
    )


def _tried(terrain: Terrain, best: Lanes, records: Lanes) -> Tried:
    form, units, standing = terrain.oracle.form, terrain.units, records.standing
    status = jnp.where(standing.status == RUNAWAY, Status.LEADER_UNBOUNDED.value, standing.status)
    # A lane that looks better than the answer was never certified.
    unproved = standing.beats(best.standing, SAME_VALUE) | (standing.status == NOTHING)
    status = jnp.where(unproved, Status.STEP_LIMIT.value, status)
    F = terrain.oracle.leader.values(records.point[: form.leader_inputs])[0]
    return Tried(
        z=units.origin + units.length * records.point[: form.n + form.m].T,
        leader_value=units.leader[0] * F,
        follower_value=units.follower[0] * records.best_value,
        status=status,
        agrees=(status == Status.SOLVED.value) & ~best.standing.beats(standing, SAME_VALUE),
    )


@stage()
def _as_unbounded(answer: Answer) -> Answer:
    return answer._replace(status=jnp.int32(Status.LEADER_UNBOUNDED.value))
