"""Column-and-constraint generation (Zeng and Zhao, 2013).

The flat leader's variables are x and then the middle player's u. A master program chooses x against
the scenarios u that are known, each with a reply of its own, and so gives a bound. The linear
engine's search then finds the worst u at that x, which gives a point and the next scenario. If the
reply has whole numbers, the master keeps them and the integer engine finds the worst u, so that the
method is nested, as that of Zhao and Zeng (2012) is.

The lowest player must have a reply to each move, since one that leaves it none is the middle
player's best. The check finds such moves, and they come back as the task's `scenarios`.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxbilevel._analysis.polynomial import Polynomial
from jaxbilevel._exact import highs
from jaxbilevel._exact.engine import Job
from jaxbilevel._exact.highs import Ending
from jaxbilevel._exact.integer import host as integer
from jaxbilevel._exact.integer.program import MixedProgram
from jaxbilevel._exact.linear import host as linear
from jaxbilevel._exact.matrices import LinearConditions
from jaxbilevel._exact.robust.scenarios import Scenarios
from jaxbilevel._model.status import Status
from jaxbilevel._runtime import work
from jaxbilevel._runtime.monitor import current_monitor

_EFFORTS = 4  # times that of one bilevel search, of which it makes many
_INNER_GAP = 1e-7  # the middle player's choice must pass a check, and not just be near its best
_CLOSED = 1e-9  # a gap that is none, where the value is zero


class End(NamedTuple):
    status: Status
    point: np.ndarray  # (x, u, y, w)
    bound: float = -np.inf
    is_spent: bool = False
    known: Sequence[np.ndarray] = ()  # a point in each scenario


def generate(model: Scenarios, gap: float, seconds: float, job: Job) -> End:
    """Add scenarios until the gap has closed, the middle player repeats one, or work runs out."""
    monitor = current_monitor()
    first = model.first
    stated = model.stated
    sign = stated.structure.leader.sign
    deadline = work.clock() + _EFFORTS * seconds
    given = () if job.scenarios is None else np.asarray(job.scenarios, float)
    known = [each for each in given if np.isfinite(each).all()]
    end = End(Status.NO_POINT, np.r_[job.start.z, job.start.w].astype(float), known=known)
    master = _first_master(model, known)
    scenarios = list(map(model.playing, known))
    is_sound = model.is_well_scaled
    memory: linear.Memory = {}
    value = np.inf
    last = end.point
    while master.ending in (Ending.OPTIMAL, Ending.UNBOUNDED):
        least = master.point[first] if master.ending == Ending.OPTIMAL else -np.inf
        end = end._replace(bound=max(end.bound, least)) if is_sound else end
        monitor.report("generating scenarios", best=sign * value, bound=sign * end.bound)
        if value < np.inf and value - least <= gap * abs(value) + _CLOSED:
            break
        if work.clock() > deadline or monitor.should_stop():
            return end._replace(is_spent=True)
        x = np.clip(master.point[:first], *(side[:first] for side in model.box))
        with monitor.muted():
            worst = _worst_move(stated, np.r_[x, last[first:]], first, seconds, job, memory)
        if worst.point is None or worst.status != Status.SOLVED:
            break
        last = worst.point
        # Unless its search was closed, the middle player may do worse than at this point.
        feared = max(stated.value(last), -worst.bound)
        if feared < value or end.status != Status.SOLVED:
            value = feared
            end = end._replace(status=Status.SOLVED, point=last)
        move = last[model.played]
        if any(np.allclose(move, each[model.played], rtol=1e-9, atol=0) for each in known):
            break
        known.append(last)
        scenarios.append(model.playing(last))
        master = model.minimise(scenarios)
    if master.ending == Ending.INFEASIBLE and is_sound:
        return End(Status.FOLLOWER_INFEASIBLE, end.point, np.inf)
    return end


def _first_master(model: Scenarios, known: list[np.ndarray]) -> highs.Optimum:
    """Solve against the `known` scenarios. With none u is free, or else any one is added."""
    if not (known or model.has_products):
        return model.minimise([model.free()], is_free=True)
    if not known:
        if (found := model.any_move()).ending != Ending.OPTIMAL:
            return found
        known.append(found.point)
    return model.minimise(list(map(model.playing, known)))


def _worst_move(
    stated: LinearConditions,
    start: np.ndarray,
    first: int,
    seconds: float,
    job: Job,
    memory: linear.Memory,
) -> linear.Minimum:
    """Minimise -F over the middle player's moves, at the x of `start`."""
    x = start[:first]
    at_x = stated.with_known(np.arange(first), x)
    at_x = at_x._replace(
        objective=Polynomial(*(-part for part in at_x.objective)),
        lower=np.r_[x, stated.lower[first:]],
        upper=np.r_[x, stated.upper[first:]],
    )
    if not stated.structure.integer_y:
        return linear.minimise(at_x, start, _INNER_GAP, seconds, job, memory)
    size = len(stated.lower)
    program = MixedProgram.of_conditions(at_x.without_fixed_columns())
    seconds = min(seconds, current_monitor().seconds_left)
    found = integer.minimise(program, _INNER_GAP, seconds, start[:size])
    point = None if found.z is None else np.pad(found.z, (0, len(start) - size))
    return linear.Minimum(found.status, point, found.bound)
