"""Engines take turns: where the first shows signs of losing, others go on from its point.

They share one incumbent and one bound. Each turn is a whole search with its own check, so a turn
can only add a better checked point, or a bound. Only a plain call on one instance has turns.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from jaxbilevel.check import PROOF_GAP
from jaxbilevel.model.status import Status, Termination
from jaxbilevel.pipeline.found import Found
from jaxbilevel.pipeline.plan import Options, Plan, turn_seconds
from jaxbilevel.runtime.arrays import in_float64
from jaxbilevel.runtime.monitor import current_monitor

_LONGEST_TURN = 20.0  # seconds by the clock, which only a solver that hangs should reach
_FEW_LANES = 2  # a value that no more searches have reached may well not be the best
_SAME_POINT = 1e-3  # relative
_LEAST_GAIN = 1e-6  # near zero, where a relative gain means nothing
# No other search would end differently.
_SETTLED = Status.LEADER_UNBOUNDED, Status.FOLLOWER_UNBOUNDED, Status.NON_FINITE, Status.MISREAD

# From a stated point, if one is known. None if the named engine does not take the model.
Turn = Callable[[Options, jax.Array | None], Found | None]


def take_turns(found: Found, plan: Plan, options: Options, turn: Turn) -> tuple[Found, Plan]:
    """Give each of the plan's rivals a turn, for as long as the answer is in doubt."""
    turns: list[tuple[str, float | None]]
    turns = [(name, turn_seconds(options.time_limit)) for name in plan.rivals]
    if turns and plan.seconds:  # the first engine has had only a turn, and now gets its full effort
        turns.append((plan.engine.name, None))
    elif turns and _value(found) == np.inf:  # a rival that alone finds a point gets that instead
        turns.append((plan.rivals[-1], None))
    for name, seconds in turns:
        if (
            seconds is None
            and name != plan.engine.name
            and (name != plan.helper or _is_closed(found, options.gap))
        ):
            break
        if not _is_in_doubt(found, plan, options.gap) or current_monitor().should_stop():
            break
        incumbent = found.values.z if _value(found) < np.inf else None
        with current_monitor().cut_off_after(_LONGEST_TURN if seconds else np.inf):
            other = turn(options._replace(engine=name, seconds=seconds), incumbent)
        if other is None:
            continue
        is_own = name == plan.engine.name
        is_news = not plan.engine.is_local or _is_elsewhere(other, found)
        if (is_news and _is_better(other, found)) or (is_own and _value(other) <= _value(found)):
            found = _with_bound_of(_in_place_of(other, found, is_own), found)
            plan = replace(plan, helper="" if is_own else name)
        else:
            found = _with_bound_of(found, other)
    return found, plan


def _is_in_doubt(found: Found, plan: Plan, gap: float) -> bool:
    verdict = found.verdict
    if verdict.proved or int(verdict.status) in _SETTLED:
        return False
    if int(verdict.status) == Status.STEP_LIMIT and plan.engine.is_local:
        # At a cusp too sharp for float32, a host's reply would pass only by the luck of rounding.
        levels = plan.layout.followers.levels
        return in_float64() or all(math.isfinite(each.objective.degree) for each in levels)
    if int(verdict.status) != Status.SOLVED:
        return True
    if plan.engine.is_local:
        is_regular = int(found.termination) == Termination.LOCAL_OPTIMUM
        return not is_regular and np.asarray(found.tried.agrees).sum() <= _FEW_LANES
    return not _is_closed(found, gap)


def _is_closed(found: Found, gap: float) -> bool:
    value = float(found.verdict.leader_value)
    return not value - float(found.bound) > gap * abs(value)


def _value(found: Found) -> float:
    is_solved = int(found.verdict.status) == Status.SOLVED
    return float(found.verdict.leader_value) if is_solved else np.inf


def _is_better(found: Found, than: Found) -> bool:
    """Say whether it gains more than a proof would allow, or proves that there is no point."""
    value = _value(found)
    if value == np.inf:
        return bool(found.verdict.proved) and _value(than) == np.inf
    return value + PROOF_GAP * abs(value - float(than.offset)) + _LEAST_GAIN < _value(than)


def _is_elsewhere(found: Found, local: Found) -> bool:
    """Say whether it is a success at another point than a local search's.

    That search has refined its own point, and keeps clearer of a jump than SCIP does. If both
    fail, its nearest point and most violated row are what the user is told.
    """
    if _value(found) == np.inf or _value(local) == np.inf:
        return _value(found) < np.inf
    z = np.asarray(local.values.z)
    return bool(np.any(np.abs(np.asarray(found.values.z) - z) > _SAME_POINT * (1 + np.abs(z))))


def _in_place_of(found: Found, first: Found, is_own: bool) -> Found:
    """Return the answer with the lanes of the first engine, of which it takes the first."""

    def joined(lanes: Any, best: Any) -> np.ndarray:
        return np.concatenate([np.asarray(best)[:1], np.asarray(lanes)[1:]])

    beaten = first.tried._replace(agrees=np.zeros(first.tried.agrees.shape, bool))  # type: ignore[arg-type]
    has_conflict = first.conflict is not None or _value(found) == np.inf
    return found._replace(
        tried=jax.tree.map(joined, beaten, found.tried),
        conflict=found.conflict if has_conflict else None,
        handed_over=found.handed_over | (not is_own),
    )


def _with_bound_of(found: Found, other: Found) -> Found:
    """Return the answer with the higher of the two bounds, unless its point belies the other."""
    value = _value(found)
    bound = float(other.bound)
    found = found._replace(out_of_time=found.out_of_time | other.out_of_time)
    # The other's proof may have rested on a resolution that its engine knows.
    resolved = _value(other) - bound if other.verdict.proved else 0.0
    allowed = max(PROOF_GAP * abs(value), resolved)
    if value == np.inf or not float(found.bound) < bound <= value + allowed:
        return found
    is_proved = np.bool_(value - bound <= allowed)
    return found._replace(
        bound=other.bound,
        verdict=found.verdict._replace(proved=is_proved | np.asarray(found.verdict.proved)),
        out_of_time=found.out_of_time & ~is_proved,
    )
