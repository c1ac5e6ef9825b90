"""All that may search again after the first engine: a plain call searches, and then tries to prove.

Engines take turns in the order of `SCHEDULE`, for as long as the answer is not proved. Each turn is
a whole search from the best point so far, with its own check. So it can only add a better checked
point, a bound, or a proof that the model is infeasible or unbounded. Budgets are counted in work,
and answers repeat.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np

from jaxbilevel._check import PROOF_GAP
from jaxbilevel._engines.base import LARGEST_BRANCHED, MOST_PREFERRED
from jaxbilevel._engines.options import Budget, Options
from jaxbilevel._exact.follower.spatial import is_brief_to_state
from jaxbilevel._follower.starts import next_key
from jaxbilevel._model.model import Structure
from jaxbilevel._model.reading import Reading
from jaxbilevel._model.status import Status, Termination
from jaxbilevel._pipeline.found import Found
from jaxbilevel._runtime.arrays import concrete, in_float64
from jaxbilevel._runtime.monitor import current_monitor

Result = TypeVar("Result")

_FIRST_TURN = Budget(5.0)  # an exact engine that suits a small model closes it sooner
_LOCAL = "multistart", "descent"
_SHARE = 0.25  # of a time limit, that one turn may take
_LONGEST_TURN = 30.0  # seconds by the clock, which only a solver that hangs should reach
_USUAL_AGREEMENT = 0.5  # the share of lanes that reach the best point where F has few basins
_SAME_POINT = 1e-3  # relative
_LEAST_GAIN = 1e-6  # near zero, where a relative gain means nothing


class Standing(NamedTuple):
    """Where a call stands before a turn."""

    found: Found
    first: str  # the engine that ran first
    was_paused: bool  # it may have stopped only to let the others have their turns
    structure: Structure  # of the model that it searched
    options: Options
    was_beaten: bool = False  # a turn has found a better point

    @property
    def is_small(self) -> bool:
        return self.structure.n + self.structure.m <= LARGEST_BRANCHED


class Turn(NamedTuple):
    """An engine, its budget, and when it is due. With no name it is the first engine again."""

    engine: str | None
    budget: Budget | None  # None for its usual effort
    is_due: Callable[[Standing], bool]
    starts: int | None = None  # if not its usual number


def _may_be_linear(now: Standing) -> bool:
    is_small = now.is_small or now.structure.unknowns <= MOST_PREFERRED
    return now.options.proves and now.first in _LOCAL and is_small


def _may_be_branched(now: Standing) -> bool:
    levels = now.structure.leader, now.structure.follower
    fits = now.is_small and is_brief_to_state(*levels)
    if int(now.found.verdict.status) == Status.STEP_LIMIT and not in_float64():
        # At a cusp too sharp for float32, a host's reply would pass only by the luck of rounding.
        fits &= math.isfinite(now.structure.follower.objective.degree)
    return now.options.proves and fits


def _has_searched(now: Standing) -> bool:
    return now.first in _LOCAL and _may_be_branched(now)


def _has_branched_on_pairs(now: Standing) -> bool:
    return now.first in ("linear", "integer") and _may_be_branched(now)


def _is_rough(now: Standing) -> bool:
    return now.options.engine is None and bool(now.found.handover_due)


def _is_rugged(now: Standing) -> bool:
    """Say whether so few starts reached the best point that a better one may well lie near it."""
    is_rare = 0 < np.mean(np.asarray(concrete(now.found.tried.agrees))) < _USUAL_AGREEMENT
    return now.options.proves and now.first == "multistart" and bool(is_rare)


def _may_have_cusps(now: Standing) -> bool:
    """Say whether a rugged F has kept falling. Only a line search ends at a cusp of it."""
    return _is_rugged(now) and now.was_beaten


def _lacks_many_starts(now: Standing) -> bool:
    return now.options.proves and now.first in ("descent", "global") and now.is_small


def _has_stalled(now: Standing) -> bool:
    """Say whether the first engine's tree fell short of a proof, as it does beside a huge big M."""
    if now.first == "global":
        return now.options.proves
    return _has_branched_on_pairs(now) and not now.was_paused


def _was_paused(now: Standing) -> bool:
    return now.was_paused


SCHEDULE = (
    Turn("linear", Budget(1.0), _may_be_linear),
    Turn("global", Budget(15.0, patience=1.0), _has_searched),
    Turn("global", _FIRST_TURN, _has_branched_on_pairs),
    Turn("descent", None, _is_rough),
    Turn("multistart", None, _is_rugged),
    Turn("descent", None, _may_have_cusps, starts=64),
    Turn("multistart", None, _lacks_many_starts),
    Turn("enumeration", None, _has_stalled),
    Turn(None, None, _was_paused),
)


def first_turn(time_limit: float | None) -> Budget:
    """Return the budget of an exact engine that comes first, if others wait for their turns."""
    return _within(_FIRST_TURN, time_limit)


def _within(budget: Budget, time_limit: float | None) -> Budget:
    return budget._replace(seconds=min(budget.seconds, _SHARE * (time_limit or math.inf)))


def take_turns(
    now: Standing, search: Callable[[Options, jax.Array | None], Found | None]
) -> tuple[Found, str]:
    """Return the best answer, and the name of the engine that found it if that is not the first.

    `search` starts from a stated point, if one is known. It gives None if the engine of its options
    does not take the model.
    """
    helper = ""
    monitor = current_monitor()
    for engine, budget, is_due, starts in SCHEDULE:
        found, options = now.found, now.options
        if _is_settled(found, options.gap) or not is_due(now):
            continue
        if monitor.should_stop():
            now = now._replace(found=found._replace(out_of_time=np.True_))  # type: ignore[arg-type]
            break
        options = options._replace(
            engine=engine or options.engine,
            budget=budget and _within(budget, options.time_limit),
            to_beat=_to_beat(found),
            starts=starts or options.starts,
            key=next_key(options.key) if engine == now.first else options.key,
        )
        with monitor.cut_off_after(_LONGEST_TURN if budget else math.inf):
            other = search(options, found.values.z if _value(found) < np.inf else None)
        if other is None:
            continue
        takes = _is_better(other, found, is_refined=now.first in _LOCAL)
        if takes:
            helper = "" if engine in (None, now.first) else str(engine)
        now = now._replace(found=merged(found, other, takes), was_beaten=now.was_beaten or takes)
        if engine == "descent":
            now = now._replace(found=now.found._replace(handover_due=np.False_))  # type: ignore[arg-type]
    is_rough = now.found.handover_due and not now.found.verdict.proved
    flags: Any = {"handed_over": np.bool_(helper), "handover_due": np.bool_(is_rough)}
    return now.found._replace(**flags), helper


def _is_settled(found: Found, gap: float) -> bool:
    """Say whether no turn could add what was asked for. Several leaders have no common bound."""
    if found.verdict.proved or found.leader_gap is not None:
        return True
    if int(found.verdict.status) == Status.MISREAD:
        return True
    value = _value(found)
    return value < np.inf and value - float(found.bound) <= gap * abs(value)


def _value(found: Found) -> float:
    is_solved = int(found.verdict.status) == Status.SOLVED
    return float(found.verdict.leader_value) if is_solved else np.inf


def _to_beat(found: Found) -> float:
    """Return the F below which a point is better. A bound near one above it proves the answer."""
    value = _value(found)
    if value == np.inf:
        return value
    return value - PROOF_GAP / 2 * abs(value - float(found.offset)) - _LEAST_GAIN


def _is_better(other: Found, found: Found, is_refined: bool) -> bool:
    """Say whether a turn's answer should replace the best so far.

    A leader that has run off, or along a ray, is unbounded unless a bound belies that. If the best
    point `is_refined` by a local search, it stands against one beside it, since that search keeps
    clearer of a jump than SCIP does.
    """
    status = int(other.verdict.status)
    if int(found.verdict.status) == Status.LEADER_UNBOUNDED:
        ran_to = float(found.verdict.leader_value)
        is_bounded = -np.inf < float(other.bound) <= ran_to + PROOF_GAP * abs(ran_to)
        is_ray = status == Status.LEADER_UNBOUNDED and bool(other.verdict.proved)
        return is_bounded if status == Status.SOLVED else is_ray
    if status != Status.SOLVED:
        is_proved_empty = bool(other.verdict.proved) and _value(found) == np.inf
        is_unbounded = status == Status.LEADER_UNBOUNDED and float(found.bound) == -np.inf
        return is_proved_empty or is_unbounded
    if _value(found) == np.inf:
        return True
    return _value(other) < _to_beat(found) and not (is_refined and _is_beside(other, found))


def _is_beside(other: Found, found: Found) -> bool:
    z, moved = (np.asarray(concrete(each.values.z)) for each in (found, other))
    return bool(np.all(np.abs(moved - z) <= _SAME_POINT * (1 + np.abs(z))))


def merged(found: Found, other: Found, takes: bool) -> Found:
    """Return `other` if it `takes` the place of `found`, or else that, with the better bound."""
    best, rest = (_with_lanes_of(found, other), found) if takes else (found, other)
    if _value(best) < np.inf:
        best = best.with_bound(rest.bound, rest.resolution)
    is_open = not best.verdict.proved
    termination = int(best.termination)
    if termination == Termination.WORK_LIMIT and not is_open:
        termination = Termination.FINISHED
    if int(found.termination) == Termination.NEAR_INFIMUM and _is_beside(other, found):
        termination = Termination.NEAR_INFIMUM
    flags: Any = {
        "out_of_time": np.bool_(is_open and (found.out_of_time or other.out_of_time)),
        "termination": np.int32(termination),
    }
    return best._replace(**flags)


def _with_lanes_of(first: Found, found: Found) -> Found:
    """Return the answer in the shapes of the first engine's, whose first lane it takes."""
    best = np.asarray(found.tried.agrees).argmax()

    def joined(lanes: Any, own: Any) -> np.ndarray:
        return np.concatenate([np.asarray(own)[best, None], np.asarray(lanes)[1:]])

    beaten = first.tried._replace(agrees=np.zeros(first.tried.agrees.shape, bool))  # type: ignore[arg-type]
    has_conflict = first.conflict is not None or _value(found) == np.inf
    return found._replace(
        tried=jax.tree.map(joined, beaten, found.tried),
        conflict=found.conflict if has_conflict else None,
    )


def as_stated_if_misread(
    attempt: Callable[[Reading], tuple[jax.Array, Result]], reading: Reading
) -> Result:
    """Return the result of an attempt, which also gives its status.

    If that shows the model to have been misread, it is made again with no rewrite and no
    convexity, so that a slip in a rule costs time and not truth. Compiled code cannot do that.
    """
    status, result = attempt(reading)
    if not np.any(concrete(status) == Status.MISREAD.value):
        return result
    try:
        return attempt(replace(reading, is_trusted=False))[1]
    except ValueError:  # the engine takes the model only as it was read
        return result
