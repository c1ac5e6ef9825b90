"""The linear engine on the host: from numbers to a point, its multipliers and a bound."""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from jaxbilevel._analysis.polynomial import is_positive_semidefinite
from jaxbilevel._exact import highs
from jaxbilevel._exact.choices import MOST_BOUNDED_CHOICES
from jaxbilevel._exact.conflict import TEST_SECONDS, conflict, linear_follower_test, no_conflict
from jaxbilevel._exact.derivatives.sparse import SparseConditions
from jaxbilevel._exact.engine import DEFAULT_SECONDS, Job, Outcome, aimed_gap, read_matrices
from jaxbilevel._exact.linear.caution import stepped_back
from jaxbilevel._exact.linear.choices import Shares, choices_of, is_linear_at_fixed_x
from jaxbilevel._exact.linear.faces import Unbounded, feasible_point
from jaxbilevel._exact.linear.multipliers import leader_multipliers
from jaxbilevel._exact.linear.program import (
    LPCC,
    SLACK,
    Equilibration,
    Omissions,
    Y,
    program_of,
    with_linear_rows,
)
from jaxbilevel._exact.linear.search import PartSearch
from jaxbilevel._exact.linear.worst import least_worst_value
from jaxbilevel._exact.matrices import LinearConditions, linear_conditions
from jaxbilevel._model.model import Structure
from jaxbilevel._model.status import Status, Termination
from jaxbilevel._runtime.monitor import current_monitor
from jaxbilevel._single_level.kkt_reformulation import constraint_counts

_DEFAULT_WORK = DEFAULT_SECONDS * highs.WORK_PER_SECOND
_MOST_PARTS = 32  # independent problems that are searched apart
_DATA_ROUNDING = 8  # times eps: by so much rounded data can fail to balance


Memory = dict[bytes, Shares]  # for each independent part of a program, by its columns


class _Effort(NamedTuple):
    start: np.ndarray
    seed: np.ndarray
    unit: float  # which makes values the user's, to show
    gap: float
    work: float
    memory: Memory | None  # for a caller who searches many times, and needs no ties


class _Found(NamedTuple):
    status: Status
    u: np.ndarray | None = None  # in the program's units
    bound: float = -np.inf
    proved: bool = False
    tie: np.ndarray | None = None
    is_spent: bool = False


def search(
    structure: Structure, gap: float, seconds: float, job: Job, is_pessimist: bool = False
) -> Outcome:
    """Search from the job's start, until the relative gap has closed or the effort is spent.

    A pessimist then steps back from the answer's ties, and keeps its bound.
    """
    stated = linear_conditions(structure, job.problem)
    start = np.r_[job.start.z, job.start.w]
    ending = _Ending(_Found(Status.MISREAD), unmoved(structure, start))
    curvature = stated.follower_objective.hessian[structure.n :, structure.n :]
    if not stated.is_finite or np.isnan([stated.lower, stated.upper]).any():
        ending = ending._replace(found=_Found(Status.NON_FINITE))
    elif not is_positive_semidefinite(curvature, start.dtype):
        ending = ending._replace(found=_Found(Status.NOT_CONVEX))
    elif (conditions := with_linear_rows(stated)) is not None:
        ending = _solved(stated, conditions, ending.conditions, gap, seconds, job, is_pessimist)
    found = ending.found
    box = (
        np.pad(side, (0, len(start) - len(side)), constant_values=far)
        for side, far in ((stated.lower, -np.inf), (stated.upper, np.inf))
    )
    least = stated.objective.least_over(*box) if found.status == Status.SOLVED else -np.inf
    point = np.asarray(ending.conditions.point, start.dtype)
    termination = Termination.WORK_LIMIT if found.is_spent else Termination.FINISHED
    if ending.cautious is not None:
        has_moved = not np.allclose(ending.cautious[: structure.n], point[: structure.n], 1e-9, 0)
        termination = Termination.NEAR_INFIMUM if has_moved and not found.is_spent else termination
        point = ending.cautious.astype(start.dtype)
    return Outcome(
        point=point,
        status=found.status,
        termination=termination,
        bound=max(found.bound, least),
        proves_failure=found.proved,
        conflict=no_conflict(structure) if ending.conflict is None else ending.conflict,
        readings=read_matrices(stated.values_at, point),
        details=ending.conditions,
    )


def bound_worst(structure: Structure, seconds: float, job: Job) -> Outcome | None:
    """Return no point, but a bound on F at the worst of the best replies, if one can be had."""
    stated = linear_conditions(structure, job.problem)
    start = np.r_[job.start.z, job.start.w]
    bound = -np.inf
    if stated.is_finite and not (stated.hessians or np.isnan([stated.lower, stated.upper]).any()):
        program, scaling, omissions = program_of(stated, highs.TOLERANCE)
        choices = choices_of(program, MOST_BOUNDED_CHOICES)
        is_sound = not (omissions.is_ill_scaled or omissions.drops_limits)
        if choices is not None and is_sound and is_linear_at_fixed_x(program):
            most_work = seconds * highs.WORK_PER_SECOND
            bound = scaling.objective * least_worst_value(program, choices, most_work)
    if not np.isfinite(bound):
        return None
    return Outcome(
        point=start,
        status=Status.NO_POINT,
        termination=Termination.FINISHED,
        bound=bound,
        proves_failure=False,
        conflict=no_conflict(structure),
        readings=read_matrices(stated.values_at, start),
        details=unmoved(structure, start),
    )


def unmoved(structure: Structure, start: np.ndarray) -> SparseConditions:
    rows = sum(constraint_counts(structure))
    unmarked = np.zeros(rows, bool)
    return SparseConditions._make((start, np.zeros(rows), unmarked, unmarked, start))


class _Ending(NamedTuple):
    found: _Found  # with its bound in the user's units
    conditions: SparseConditions
    conflict: np.ndarray | None = None
    cautious: np.ndarray | None = None  # a pessimist's point, near that of the `conditions`


def _solved(
    stated: LinearConditions,
    conditions: LinearConditions,
    at_start: SparseConditions,
    gap: float,
    seconds: float,
    job: Job,
    is_pessimist: bool,
) -> _Ending:
    """Solve the `conditions`, which are the `stated` ones with linear rows."""
    structure = stated.structure
    point = np.array(at_start.point, float)
    found, program, scaling, effort = _searched(conditions, point, aimed_gap(gap), seconds, job)

    multipliers: Any = at_start.duals, at_start.active, at_start.needs_sign
    if found.u is not None:
        point = (found.u * scaling.columns)[: len(point)]
    if found.u is not None and found.status == Status.SOLVED:
        point[list(structure.integer)] = np.round(point[list(structure.integer)]) + 0.0
        multipliers = _multipliers(stated, program, scaling, found.u)
    tie = point if found.tie is None else (found.tie * scaling.columns)[: len(point)]
    cautious = None
    if is_pessimist and found.status in (Status.SOLVED, Status.LEADER_UNBOUNDED):
        u = None if found.u is None else stepped_back(program, found.u, aimed_gap(gap))
        cautious = None if u is None else (u * scaling.columns)[: len(point)]
        found = found._replace(status=Status.NO_POINT, proved=False) if u is None else found
    return _Ending(
        cautious=cautious,
        found=found._replace(bound=found.bound * scaling.objective),
        conditions=SparseConditions._make((point, *multipliers, tie)),
        conflict=_conflict(found.status, conditions, program, effort) if found.proved else None,
    )


class Minimum(NamedTuple):
    status: Status
    point: np.ndarray | None  # (x, y, w)
    bound: float


def minimise(
    conditions: LinearConditions,
    start: np.ndarray,
    gap: float,
    seconds: float,
    job: Job,
    memory: Memory,
) -> Minimum:
    """Search a model with linear rows, one of many that differ only in the bounds on x."""
    found, _, scaling, _ = _searched(conditions, start, gap, seconds, job, memory)
    point = None if found.u is None else (found.u * scaling.columns)[: len(start)]
    if point is not None:
        integer = list(conditions.structure.integer)
        point[integer] = np.round(point[integer]) + 0.0
    return Minimum(found.status, point, found.bound * scaling.objective)


def _searched(
    conditions: LinearConditions,
    start: np.ndarray,
    gap: float,
    seconds: float,
    job: Job,
    memory: Memory | None = None,
) -> tuple[_Found, LPCC, Equilibration, _Effort]:
    finest = max(highs.TOLERANCE, _DATA_ROUNDING * float(np.finfo(job.start.z.dtype).eps))
    program, scaling, omissions = program_of(conditions, finest)
    is_timed = current_monitor().time_limit is not None
    effort = _Effort(
        start=np.clip(_with_slacks(conditions, start) / scaling.columns, *program.polyhedron.box),
        seed=job.seed[:2],
        unit=scaling.objective * conditions.structure.leader.sign,
        gap=gap,
        work=min(seconds * highs.WORK_PER_SECOND, np.inf if is_timed else _DEFAULT_WORK),
        memory=memory,
    )
    found = _solve(program, effort)
    if found.bound == np.inf:  # no point that the check would pass may be ruled out
        loose = max(finest, float(job.tolerance.feasibility))
        program = program._replace(polyhedron=program.polyhedron._replace(tolerance=loose))
        found = _solve(program, effort)
    return _as_far_as_proved(found, conditions, program, omissions), program, scaling, effort


def _with_slacks(conditions: LinearConditions, point: np.ndarray) -> np.ndarray:
    rows = conditions.blocks.follower[: conditions.structure.follower.num_general]
    return np.r_[point, -(conditions.matrix[rows] @ point + conditions.constant[rows])]


def _multipliers(
    stated: LinearConditions, program: LPCC, scaling: Equilibration, u: np.ndarray
) -> tuple[Any, ...]:
    """Return the leader's multipliers on the stated rows, not on those that duality made linear."""
    if stated.hessians:
        u = u * scaling.columns
        stated = stated.tangent_at(u[: stated.matrix.shape[1]])
        program, scaling, _ = program_of(stated, program.polyhedron.tolerance)
        u = u / scaling.columns
    return leader_multipliers(stated, program, scaling, u)


def _conflict(
    status: Status, conditions: LinearConditions, program: LPCC, effort: _Effort
) -> np.ndarray:
    structure = conditions.structure
    general = np.flatnonzero(~structure.leader.is_bound)
    polyhedron = program.polyhedron
    bare = program._replace(
        cost=0 * program.cost, offset=0.0, hessian=sp.csr_array(program.hessian.shape)
    )
    brief = effort._replace(work=TEST_SECONDS * highs.WORK_PER_SECOND)

    def leader_fails(kept: list[int]) -> bool:
        places = np.searchsorted(general, kept)  # the program's first rows
        is_free = program.is_leaders & ~np.isin(np.arange(len(program.is_leaders)), places)
        lower, upper = (
            np.where(is_free, end, side)
            for end, side in zip((-np.inf, np.inf), polyhedron.sides, strict=True)
        )
        fewer = bare._replace(polyhedron=polyhedron._replace(row_lower=lower, row_upper=upper))
        return _solve(fewer, brief).bound == np.inf

    rows = conditions.blocks.follower
    matrix = conditions.matrix[rows][:, : structure.n + structure.m]
    box = conditions.lower, conditions.upper
    follower_fails = linear_follower_test(structure, matrix, conditions.constant[rows], box)
    return conflict(structure, status, follower_fails, leader_fails)


def _solve(program: LPCC, effort: _Effort) -> _Found:
    if status := _plain_fault(program):
        is_proved = status != Status.NO_POINT
        return _Found(status, bound=np.inf if is_proved else -np.inf, proved=is_proved)
    try:
        found = _search(program, effort)
    except Unbounded:
        return _Found(Status.LEADER_UNBOUNDED, proved=True)
    if found.u is not None:
        return found
    # With no constraint of the leader's, a follower that has a reply anywhere gives a point.
    if found.bound < np.inf or not (program.is_leaders.any() or program.is_integer.any()):
        return found._replace(bound=found.bound if found.bound < np.inf else -np.inf)
    u = feasible_point(program.polyhedron, ~program.is_leaders)
    return _Found(Status.LEADER_INFEASIBLE, u if isinstance(u, np.ndarray) else None, np.inf, True)


def _as_far_as_proved(
    found: _Found, conditions: LinearConditions, program: LPCC, omissions: Omissions
) -> _Found:
    """Withdraw the claims that the program's `omissions` could have made false."""
    if found.status == Status.LEADER_UNBOUNDED:
        is_sound = not (omissions.is_ill_scaled or omissions.drops_limits)
    else:
        is_sound = not (
            omissions.is_ill_scaled or _may_reach(conditions, program, omissions.far_normals)
        )
    if is_sound:
        return found
    status = Status.SOLVED if found.status == Status.SOLVED else Status.NO_POINT
    return found._replace(status=status, bound=-np.inf, proved=False)


def _may_reach(conditions: LinearConditions, program: LPCC, normals: sp.sparray) -> bool:
    """Say whether a best reply could run along a ray, up to a limit that was left out."""
    if not normals.nnz:
        return False
    moves = np.isin(program.kind, (Y, SLACK))
    rows = ~program.is_leaders & (np.diff(program.polyhedron.matrix[:, moves].indptr) > 0)
    cone = program.polyhedron.restricted(rows, moves).rays()  # stationarity's rows keep H d = 0
    if not conditions.follower_objective.hessian[
        conditions.structure.n :, : conditions.structure.n
    ].nnz:
        cost = (program.gap_cost * (program.kind == Y))[moves]
        matrix = sp.vstack([cone.matrix, sp.csr_array(cost[None] / (np.abs(cost).max() or 1))])
        cone = highs.Polyhedron(
            matrix,
            np.r_[cone.row_lower, -np.inf],
            np.r_[cone.row_upper, 0],
            *cone.box,
            cone.tolerance,
        )
    probe = (np.random.default_rng(0).uniform(0.5, 1.5, normals.shape[0]) @ normals)[moves]
    ends = (highs.Program(cone, scaled=True).minimise(sign * probe) for sign in (1, -1))
    return any(
        end.ending != highs.Ending.OPTIMAL or abs(probe @ end.point) > 1e-6 * np.abs(probe).max()
        for end in ends
    )


def _plain_fault(program: LPCC) -> Status | None:
    """Return the status of rows that cannot hold, whatever the pairs do, or None."""
    polyhedron = program.polyhedron
    followers = ~program.is_leaders
    if (polyhedron.lower > polyhedron.upper)[program.block < 0].any():
        return Status.LEADER_INFEASIBLE
    if (polyhedron.lower > polyhedron.upper).any():
        return Status.FOLLOWER_INFEASIBLE
    if highs.Program(polyhedron, scaled=True).is_refused:
        return Status.NO_POINT
    if feasible_point(polyhedron, followers | True) is not highs.Ending.INFEASIBLE:
        return None
    if feasible_point(polyhedron, followers & ~program.is_stationarity) is highs.Ending.INFEASIBLE:
        return Status.FOLLOWER_INFEASIBLE
    if feasible_point(polyhedron, followers) is highs.Ending.INFEASIBLE:
        return Status.FOLLOWER_UNBOUNDED
    return Status.LEADER_INFEASIBLE


def _search(program: LPCC, effort: _Effort) -> _Found:
    """Return the best point, if any, and a bound."""
    start = effort.start
    rng = np.random.default_rng(effort.seed)
    unit = effort.unit
    labels = program.components()
    monitor = current_monitor()
    parts = [
        np.flatnonzero(labels % _MOST_PARTS == k) for k in range(min(_MOST_PARTS, labels.max() + 1))
    ]
    programs = [program.part(part) for part in parts]
    # The gap that counts is relative to the whole value, so the largest part bears the offset.
    largest = max(range(len(parts)), key=lambda k: len(parts[k]))
    programs[largest] = programs[largest]._replace(offset=program.offset)
    memory = {} if effort.memory is None else effort.memory
    searches = [
        PartSearch(each, start[part], rng, effort.gap, memory.setdefault(part.tobytes(), {}))
        for each, part in zip(programs, parts, strict=True)
    ]
    unbounded = set[PartSearch]()
    is_spent = False
    while waiting := [s for s in searches if not s.is_closed and s not in unbounded]:
        value = sum(search.value for search in searches)
        bound = sum(search.bound for search in searches)
        monitor.report("alternating and branching", best=unit * value, bound=unit * bound)
        if unbounded:  # the others need only be feasible
            waiting = [search for search in waiting if search.best is None]
        if not waiting or any(search.bound == np.inf for search in searches):
            break
        is_spent = sum(search.work for search in searches) > effort.work
        untried = [search for search in waiting if not search.work]
        if monitor.cancelled.is_set() or ((is_spent or monitor.should_stop()) and not untried):
            break
        search = min(waiting, key=lambda search: search.work)
        try:
            search.step()
        except Unbounded:
            unbounded.add(search)
    if any(search.bound == np.inf for search in searches):
        return _Found(Status.NO_POINT, bound=np.inf)
    for search in searches:
        if search.is_closed and search.value - search.bound > effort.gap * abs(search.value):
            search.tighten()
    bound = sum(min(search.bound, search.value) for search in searches)
    if any(search.best is None and search not in unbounded for search in searches):
        return _Found(Status.NO_POINT, bound=-np.inf if unbounded else bound, is_spent=is_spent)
    if unbounded:
        raise Unbounded
    u = start.copy()
    for part, search in zip(parts, searches, strict=True):
        if search.is_closed and effort.memory is None:
            search.look_for_ties()
        u[part] = search.best
    tie = u.copy()
    for part, search in zip(parts, searches, strict=True):
        tie[part] = search.tie
    is_spent &= bool(waiting)
    return _Found(Status.SOLVED, u, bound, tie=tie if (tie != u).any() else None, is_spent=is_spent)
