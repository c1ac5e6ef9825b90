"""The linear engine on the host: from numbers to a point, its multipliers and a bound."""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from jaxbilevel.analysis.polynomial import is_positive_semidefinite
from jaxbilevel.engines.linear.faces import Unbounded, feasible_point
from jaxbilevel.engines.linear.multipliers import leader_multipliers
from jaxbilevel.engines.linear.program import LPCC, SLACK, Omissions, Y, program_of
from jaxbilevel.engines.linear.search import PartSearch
from jaxbilevel.follower.certificate import Tolerance
from jaxbilevel.model.model import Structure
from jaxbilevel.model.status import Status, Termination
from jaxbilevel.numerics import highs
from jaxbilevel.runtime.monitor import current_monitor
from jaxbilevel.stationarity.kkt_reformulation import constraint_counts
from jaxbilevel.stationarity.linear import HostProblem, LinearConditions, linear_conditions

_DEFAULT_WORK = 30 * highs.WORK_PER_SECOND
_MOST_PARTS = 32  # independent problems that are searched apart
_DATA_ROUNDING = 8  # times eps: by so much rounded data can fail to balance


class HostResult(NamedTuple):
    point: Any  # (x, y, w)
    duals: Any
    active: Any
    needs_sign: Any
    tie: Any  # another point that is as good, or else the same
    status: Any
    termination: Any
    bound: Any
    proves_failure: Any
    out_of_time: Any
    # At the point and then at the probes: both levels' values, and the sizes of their terms.
    values: Any
    sizes: Any


class _Found(NamedTuple):
    status: Status
    u: np.ndarray | None = None  # in the program's units
    bound: float = -np.inf
    proved: bool = False
    tie: np.ndarray | None = None
    is_spent: bool = False


def solve_on_host(
    structure: Structure,
    data: HostProblem,
    probes: np.ndarray,
    starts: np.ndarray,
    seed: np.ndarray,
    tolerance: Tolerance,
) -> HostResult:
    """Search from the first start. Also evaluate the matrices at `probes`, for a comparison."""
    current_monitor().report("reading the model")
    z0, seed = np.atleast_2d(starts)[0], seed[:2]
    conditions, rows = linear_conditions(structure, data), sum(constraint_counts(structure))
    point = np.pad(np.nan_to_num(z0.astype(float)), (0, structure.follower.num_constraints))
    multipliers, unit = (np.zeros(rows), *np.zeros((2, rows), bool)), 1.0
    curvature = conditions.follower_objective.hessian[structure.n :, structure.n :]
    if not conditions.is_finite or np.isnan([conditions.lower, conditions.upper]).any():
        found = _Found(Status.NON_FINITE)
    elif not is_positive_semidefinite(curvature, z0.dtype):
        found = _Found(Status.NOT_CONVEX)
    else:
        finest = max(highs.TOLERANCE, _DATA_ROUNDING * float(np.finfo(z0.dtype).eps))
        program, scaling, omissions = program_of(conditions, finest)
        start = np.pad(point, (0, structure.follower.num_general)) / scaling.columns
        start, unit = np.clip(start, *program.polyhedron[3:5]), scaling.objective
        found = _solve(program, start, seed, unit * structure.leader.sign)
        if found.bound == np.inf:  # no point that the check would pass may be ruled out
            program = program._replace(
                polyhedron=program.polyhedron._replace(
                    tolerance=max(finest, float(tolerance.feasibility))
                )
            )
            found = _solve(program, start, seed, unit * structure.leader.sign)
        found = _as_far_as_proved(found, conditions, program, omissions)
        if found.u is not None:
            point = (found.u * scaling.columns)[: len(point)]
        if found.u is not None and found.status == Status.SOLVED:
            point[list(structure.integer)] = np.round(point[list(structure.integer)]) + 0.0
            multipliers = leader_multipliers(conditions, program, scaling, found.u)
    duals, active, needs_sign = multipliers
    return HostResult(
        point,
        duals,
        active,
        needs_sign,
        point if found.tie is None else (found.tie * scaling.columns)[: len(point)],
        found.status.value,
        Termination.WORK_LIMIT.value if found.is_spent else Termination.FINISHED.value,
        found.bound * unit,
        found.proved,
        current_monitor().ran_out,
        *conditions.values_at(np.vstack([point.astype(z0.dtype), probes]).astype(float)),
    )


def _solve(program: LPCC, start: np.ndarray, seed: np.ndarray, unit: float) -> _Found:
    if status := _plain_fault(program):
        is_proved = status != Status.NO_POINT
        return _Found(status, bound=np.inf if is_proved else -np.inf, proved=is_proved)
    try:
        found = _search(program, start, np.random.default_rng(seed), unit)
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


def _may_reach(conditions: LinearConditions, program: LPCC, normals: Any) -> bool:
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
            matrix, np.r_[cone.row_lower, -np.inf], np.r_[cone.row_upper, 0], *cone[3:]
        )
    probe = (np.random.default_rng(0).uniform(0.5, 1.5, normals.shape[0]) @ normals)[moves]
    ends = (highs.Program(cone, scaled=True).minimise(sign * probe) for sign in (1, -1))
    return any(
        end.ending != highs.Ending.OPTIMAL or abs(probe @ end.point) > 1e-6 * np.abs(probe).max()
        for end in ends
    )


def _plain_fault(program: LPCC) -> Status | None:
    """Return the status of rows that cannot hold, whatever the pairs do, or None."""
    polyhedron, followers = program.polyhedron, ~program.is_leaders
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


def _search(program: LPCC, start: np.ndarray, rng: np.random.Generator, unit: float) -> _Found:
    """Return the best point, if any, and a bound. `unit` makes values the user's, to show."""
    labels, monitor = program.components(), current_monitor()
    parts = [
        np.flatnonzero(labels % _MOST_PARTS == k) for k in range(min(_MOST_PARTS, labels.max() + 1))
    ]
    programs = [program.part(part) for part in parts]
    # The gap that counts is relative to the whole value, so the largest part bears the offset.
    largest = max(range(len(parts)), key=lambda k: len(parts[k]))
    programs[largest] = programs[largest]._replace(offset=program.offset)
    searches = [
        PartSearch(each, start[part], rng) for each, part in zip(programs, parts, strict=True)
    ]
    unbounded, is_spent = set[PartSearch](), False
    while waiting := [s for s in searches if not s.is_closed and s not in unbounded]:
        value = sum(search.value for search in searches)
        bound = sum(search.bound for search in searches)
        monitor.report("alternating and branching", best=unit * value, bound=unit * bound)
        if unbounded:  # the others need only be feasible
            waiting = [search for search in waiting if search.best is None]
        if not waiting or any(search.bound == np.inf for search in searches):
            break
        is_spent = (
            monitor.time_limit is None and sum(search.work for search in searches) > _DEFAULT_WORK
        )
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
    bound = sum(min(search.bound, search.value) for search in searches)
    if any(search.best is None and search not in unbounded for search in searches):
        return _Found(Status.NO_POINT, bound=-np.inf if unbounded else bound, is_spent=is_spent)
    if unbounded:
        raise Unbounded
    u = start.copy()
    for part, search in zip(parts, searches, strict=True):
        if search.is_closed:
            search.look_for_ties()
        u[part] = search.best
    tie = u.copy()
    for part, search in zip(parts, searches, strict=True):
        tie[part] = search.tie
    is_spent &= bool(waiting)
    return _Found(Status.SOLVED, u, bound, tie=tie if (tie != u).any() else None, is_spent=is_spent)
