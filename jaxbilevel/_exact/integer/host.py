"""The integer engine on the host: from numbers to an exact point and a bound."""

import functools
from typing import NamedTuple

import numpy as np

from jaxbilevel._exact import highs
from jaxbilevel._exact.conflict import TEST_SECONDS, conflict, linear_follower_test, no_conflict
from jaxbilevel._exact.engine import (
    QUICK_SECONDS,
    Job,
    Outcome,
    aimed_gap,
    has_not_jumped,
    read_matrices,
)
from jaxbilevel._exact.highs import Ending
from jaxbilevel._exact.integer.program import Linking, MixedProgram
from jaxbilevel._exact.integer.replies import Pool
from jaxbilevel._exact.matrices import HostProblem
from jaxbilevel._model.model import Structure
from jaxbilevel._model.status import Status, Termination
from jaxbilevel._runtime import work
from jaxbilevel._runtime.monitor import current_monitor
from jaxbilevel._runtime.packages import required

_POINT_SHARE = 0.6  # of the time, where points and bound take a tree each
_RAY_DEPTH = 1e6  # times F's coefficients; below it, and with no bound, a ray is sought
_FAR = 100  # times the model's largest side, from which an entry is taken to run along a ray


class Found(NamedTuple):
    status: Status
    z: np.ndarray | None = None
    bound: float = -np.inf
    termination: Termination = Termination.FINISHED


def search(structure: Structure, gap: float, seconds: float, job: Job) -> Outcome:
    """Search with the job's start as an incumbent, for at most so many seconds."""
    monitor = current_monitor()
    began = work.clock()
    program = MixedProgram.of(structure, job.problem)
    start = np.array(job.start.z, float)
    found = minimise(program, aimed_gap(gap), min(seconds, monitor.seconds_left), start)

    def stays(other: HostProblem) -> bool:
        assert found.z is not None
        with monitor.muted():
            moved = minimise(MixedProgram.of(structure, other), 0, QUICK_SECONDS, found.z)
        is_near = has_not_jumped(found.z, moved.z, structure.is_integer)
        return is_near and moved.termination == Termination.FINISHED

    is_quick = found.status == Status.SOLVED and work.clock() - began < QUICK_SECONDS
    is_empty = found.bound == np.inf
    point = np.pad(start if found.z is None else found.z, (0, structure.follower.num_constraints))
    return Outcome(
        point=point,
        status=found.status,
        termination=found.termination,
        bound=found.bound,
        proves_failure=is_empty,
        conflict=_conflict(program, found.status) if is_empty else no_conflict(structure),
        readings=read_matrices(program.values_at, point.astype(job.start.z.dtype)),
        details=is_quick and all(map(stays, job.nudged)),
        out_of_time=found.termination == Termination.WORK_LIMIT and seconds == np.inf,
    )


def minimise(program: MixedProgram, gap: float, seconds: float, start: np.ndarray) -> Found:
    """Grow one tree for points, and unless the linking rows are whole, another for the bound."""
    required("pyscipopt")
    from jaxbilevel._exact.integer import tree  # it imports SCIP, which takes a while

    if not program.is_finite:
        return Found(Status.NON_FINITE)
    if program.forbidding is None:
        return Found(Status.MISREAD)
    if status := _plain_fault(program):
        return Found(status, bound=np.inf if program.is_well_scaled else -np.inf)
    deadline = work.clock() + seconds
    linking = Linking.of(program)
    pool, best, is_whole = (
        Pool(program, linking),
        _with_exact_reply(program, start),
        linking.is_whole.all(),
    )

    def cutoff() -> float:
        return (
            np.inf if best is None else program.value(best) - 1e-9 * (1 + abs(program.value(best)))
        )

    left = max(deadline - work.clock(), 0)
    end = tree.grow(pool, tree.Settings(gap, left * (1 if is_whole else _POINT_SHARE), cutoff()))
    for point in end.points:
        if best is None or program.value(point) < program.value(best):
            found = [z for z in (best, _with_exact_reply(program, point)) if z is not None]
            best = min(found, key=program.value, default=None)
    is_finished = end.is_finished
    if not is_whole:
        end = tree.grow(
            pool, tree.Settings(gap, deadline - work.clock(), cutoff(), is_relaxed=True)
        )
    bound = end.bound if program.is_well_scaled else -np.inf
    ending = Termination.FINISHED if is_finished and end.is_finished else Termination.WORK_LIMIT
    if best is None:
        is_empty = bound == np.inf
        return Found(Status.LEADER_INFEASIBLE if is_empty else Status.NO_POINT, None, bound, ending)
    value = program.value(best)
    size = np.abs(program.cost).max() + abs(program.F.constant[0])
    if bound == -np.inf and value < -_RAY_DEPTH * size and _is_on_a_ray(program, best):
        return Found(Status.LEADER_UNBOUNDED, best)
    bound = value if bound >= cutoff() else bound
    bound = max(bound, program.F.least_over(program.lower, program.upper))
    if not is_whole and ending == Termination.FINISHED and bound < value:
        ending = Termination.NEAR_INFIMUM
    return Found(Status.SOLVED, best, bound, ending)


def _is_on_a_ray(program: MixedProgram, z: np.ndarray) -> bool:
    """Say whether z lies beyond every side of the model, in entries along which F has no floor."""
    polyhedron = program.polyhedron()
    is_far = np.abs(z) > _FAR * polyhedron.largest_side
    cone = polyhedron.rays()
    cone = cone._replace(lower=cone.lower * is_far * (z < 0), upper=cone.upper * is_far * (z > 0))
    ray = highs.Program(cone, scaled=True).minimise(program.cost)
    fall = -program.cost @ ray.point
    return ray.ending == Ending.OPTIMAL and fall > highs.TOLERANCE * np.abs(program.cost).max()


def _plain_fault(program: MixedProgram) -> Status | None:
    """Return the status of a follower that has no best reply at any x, or None."""
    polyhedron = program.polyhedron([])
    is_y = program.is_y
    if (polyhedron.lower > polyhedron.upper)[~is_y].any():
        return Status.LEADER_INFEASIBLE
    has_no_entries = np.diff(polyhedron.matrix.indptr) == 0
    fails = (polyhedron.row_lower > highs.TOLERANCE) | (polyhedron.row_upper < -highs.TOLERANCE)
    if (polyhedron.lower > polyhedron.upper).any() or (has_no_entries & fails).any():
        return Status.FOLLOWER_INFEASIBLE
    integer = np.flatnonzero(program.structure.is_integer)
    nothing = np.zeros(len(is_y))
    if (
        highs.Program(polyhedron, integer=integer, scaled=True).minimise(nothing).ending
        == Ending.INFEASIBLE
    ):
        return Status.FOLLOWER_INFEASIBLE
    cost = program.follower_cost[is_y]
    ray = highs.Program(polyhedron.restricted(slice(None), is_y).rays(), scaled=True).minimise(cost)
    if ray.ending == Ending.OPTIMAL and cost @ ray.point < -1e-7:
        return Status.FOLLOWER_UNBOUNDED
    whole = highs.Program(program.polyhedron()).minimise(nothing)
    return Status.LEADER_INFEASIBLE if whole.ending == Ending.INFEASIBLE else None


def _with_exact_reply(program: MixedProgram, z: np.ndarray) -> np.ndarray | None:
    """Return the point's x with an exact best reply that suits the leader, if there is one."""
    structure = program.structure
    is_y = program.is_y
    cost = program.follower_cost
    own = program.polyhedron([])
    whole = program.polyhedron()
    z = np.clip(np.where(structure.is_integer, z.round() + 0.0, z), own.lower, own.upper)

    def fixing(polyhedron: highs.Polyhedron, at: np.ndarray, fixed: np.ndarray) -> highs.Polyhedron:
        return polyhedron._replace(
            lower=np.where(fixed, at, own.lower), upper=np.where(fixed, at, own.upper)
        )

    current_monitor().renew_overtime()
    best = highs.minimise_exactly(
        fixing(own, z, ~is_y), cost, np.flatnonzero(structure.is_integer & is_y).tolist()
    )
    if best.ending != Ending.OPTIMAL:
        return None
    value = cost @ best.point
    most = value + 1e-14 * np.abs(cost) @ np.abs(best.point)
    as_good = whole.with_rows(cost[None], -np.inf, most)
    for at in (z, best.point):
        found = highs.Program(
            fixing(as_good, at, ~is_y | structure.is_integer), scaled=True
        ).minimise(program.cost)
        if found.ending == Ending.OPTIMAL:
            return found.point
    return None


def _conflict(program: MixedProgram, status: Status) -> np.ndarray:
    from jaxbilevel._exact.integer import tree

    structure = program.structure
    box = program.lower, program.upper
    if status == Status.LEADER_INFEASIBLE and (program.lower > program.upper).any():
        return no_conflict(structure)
    pool = functools.cache(lambda: Pool(program, Linking.of(program)))

    def leader_fails(rows: list[int]) -> bool:
        return tree.grow(pool(), tree.Settings(0, TEST_SECONDS, np.inf, True, rows)).bound == np.inf

    follower_fails = linear_follower_test(structure, program.g.linear, program.g.constant, box)
    return conflict(structure, status, follower_fails, leader_fails)
