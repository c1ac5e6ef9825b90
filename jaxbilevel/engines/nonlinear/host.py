"""The global engine on the host: from numbers to a point, its multipliers and a bound."""

from typing import Any, NamedTuple

import numpy as np

from jaxbilevel.analysis.expressions import constant
from jaxbilevel.engines import exact
from jaxbilevel.engines.nonlinear.relaxation import Relaxation
from jaxbilevel.engines.nonlinear.search import Search
from jaxbilevel.model.model import Structure
from jaxbilevel.model.status import Status, Termination
from jaxbilevel.numerics.conflict import conflict
from jaxbilevel.numerics.solvers import generic_probes
from jaxbilevel.runtime import work
from jaxbilevel.runtime.monitor import current_monitor
from jaxbilevel.stationarity import programs, samples
from jaxbilevel.stationarity.kkt_reformulation import constraint_counts, cut_count
from jaxbilevel.stationarity.linear import HostProblem
from jaxbilevel.stationarity.symbolic import SymbolicProblem, jacobian, sizes, values

PROBE_SIZES = np.array([[0.01], [0.1], [1]])  # of the steps to where the expressions are tested
WIDE_PROBES = 32  # points all over the box, at which the expressions must be finite if the model is
_MOST_ENUMERATED = 200  # choices; each takes a few solves in SCIP
_TEST_SECONDS = 1.0  # of one test of feasibility, in the search for a conflict


class HostResult(NamedTuple):
    point: Any  # (x, y, w)
    duals: Any
    ties: Any  # [cuts, y and w]: replies as good as y that hold x in place, or NaN
    conflict: Any  # over both levels' constraints
    status: Any
    termination: Any
    bound: Any
    resolution: Any
    proves_failure: Any
    out_of_time: Any
    is_settled: Any  # the answer moves only a little with params
    # Points near the answer, both levels' values there, and the sizes of their terms.
    probes: Any
    values: Any
    sizes: Any
    undefined: Any  # [WIDE_PROBES, x, y and w]: points where an expression is not finite, or NaN


def solve_on_host(
    structure: Structure,
    gap: float,
    seconds: float,
    data: HostProblem,
    starts: np.ndarray,
    nudged: list[HostProblem],
) -> HostResult:
    """Search from the first start, for at most so many seconds."""
    monitor, began = current_monitor(), work.clock()
    monitor.report("reading the model")
    start = np.nan_to_num(np.atleast_2d(starts)[0].astype(float))
    problem = SymbolicProblem.of(structure, data, start)
    units = problem.units
    start = units.to_solver(start)
    rows = len(problem.G), len(problem.g)
    u, duals = np.pad(start, (0, rows[1])), np.zeros(sum(constraint_counts(structure)))
    ties = np.full((cut_count(structure), structure.m + rows[1]), np.nan)
    status, bound, resolution = Status.NON_FINITE, -np.inf, 0.0
    culprits, is_spent, is_settled = np.zeros(sum(rows), bool), False, False
    if problem.is_finite:
        search, bound = _search(problem, gap, began + seconds, start)
        resolution, is_spent = search.resolution, bound < search.cutoff and search.seconds_left <= 0
        if search.best is not None:
            u, status = (
                search.best.u,
                Status.LEADER_UNBOUNDED if search.is_unbounded else Status.SOLVED,
            )
            replies = search.best.ties[: len(ties)]
            duals = problem.leader_multipliers(u, replies)[0] if not structure.integer_y else duals
            for tie, (y, w) in zip(ties, replies, strict=False):
                tie[:] = units.to_user(np.r_[u[: structure.n], y, w])[structure.n :]
            is_settled = work.clock() - began < exact.QUICK_SECONDS and all(
                _stays(structure, each, gap, units.to_user(u[: problem.size])) for each in nudged
            )
        elif bound == np.inf:
            status = _cause(search.relaxation, culprits)
        else:
            status = Status.NO_POINT if is_spent else search.polisher.failure
    probes = u + PROBE_SIZES * (1 + np.abs(u)) * generic_probes(len(PROBE_SIZES), len(u), float)
    probes[:, : problem.size] = np.clip(probes[:, : problem.size], problem.lower, problem.upper)
    probes = units.to_user(probes).astype(starts.dtype)
    own_probes = units.to_solver(probes)
    of_values = np.r_[np.ones(1 + rows[0]), problem.follower_units]
    return HostResult(
        point=units.to_user(u),
        duals=duals,
        ties=ties,
        conflict=culprits,
        status=status.value,
        termination=(Termination.WORK_LIMIT if is_spent else Termination.FINISHED).value,
        bound=-np.inf if status == Status.LEADER_UNBOUNDED else bound,
        resolution=resolution,
        proves_failure=bound == np.inf,
        out_of_time=monitor.was_stopped_by_time,
        is_settled=is_settled,
        probes=probes,
        values=of_values * [values(problem.functions, probe) for probe in own_probes],
        sizes=of_values * [sizes(problem.functions, probe) for probe in own_probes],
        undefined=_undefined_points(problem, u),
    )


def _undefined_points(problem: SymbolicProblem, u: np.ndarray) -> np.ndarray:
    points = np.tile(u, (WIDE_PROBES, 1))
    near, is_integer = u[: problem.size], problem.structure.is_integer
    points[:, : problem.size] = samples.draw(problem.implied_box, is_integer, near, WIDE_PROBES)
    is_defined = np.isfinite(samples.table(problem.functions, points)).all(axis=1)
    return np.where(is_defined[:, None], np.nan, problem.units.to_user(points))


def _search(
    problem: SymbolicProblem, gap: float, deadline: float, start: np.ndarray
) -> tuple[Search, float]:
    search = Search(problem, gap, deadline)
    lower, upper = search.relaxation.box
    if (lower > upper).any():
        return search, np.inf if (lower > upper + 1e-9 * (1 + np.abs(upper))).any() else -np.inf
    search.offer(start)
    bounds, n = [], problem.structure.n
    for x in _few_choices(problem, lower[:n], upper[:n]):
        bounds.append(search.close((np.r_[x[0], lower[n:]], np.r_[x[1], upper[n:]])))
    return search, search.tested(min([*bounds, search.value]), start)


def _few_choices(problem: SymbolicProblem, lower: np.ndarray, upper: np.ndarray) -> list[Any]:
    """Return the boxes of x to search: each choice if they are few, and else the whole."""
    structure, n = problem.structure, problem.structure.n
    if not n or len(structure.integer) < n:
        return [(lower, upper)]
    signs = [(1,) if is_inequality else (1, -1) for is_inequality in structure.leader.is_inequality]
    own = [row * sign for row, both in zip(problem.G, signs, strict=True) for sign in both]
    own = [row for row in own if row.degree == 1 and max(row.variables) < n]
    found = exact.choices(lower, upper, jacobian(own, np.zeros(n)), -values(own, np.zeros(n)))
    is_few = found is not None and len(found) <= _MOST_ENUMERATED
    return [(x, x) for x in found] if found is not None and is_few else [(lower, upper)]


def _stays(structure: Structure, data: HostProblem, gap: float, z: np.ndarray) -> bool:
    problem = SymbolicProblem.of(structure, data, z)
    start = problem.units.to_solver(z)
    search, bound = _search(problem, gap / 100, work.clock() + exact.QUICK_SECONDS, start)
    is_near = search.best and exact.has_not_jumped(start, search.best.u, structure.is_integer)
    return bool(is_near) and search.value - bound <= gap * abs(search.value) + search.resolution


def _cause(relaxation: Relaxation, culprits: np.ndarray) -> Status:
    """Return why the relaxation is empty, and mark the constraints that conflict."""
    problem, box = relaxation.problem, (relaxation.problem.lower, relaxation.problem.upper)
    structure, count = problem.structure, len(problem.G)

    def is_empty(program: programs.GlobalProgram) -> bool:
        return (
            program.minimise(constant(0), (-1, np.inf), (0, 0), _TEST_SECONDS, True).bound == np.inf
        )

    def follower_fails(rows: list[int]) -> bool:
        free = np.arange(problem.size) >= structure.n
        sides = np.where(free, -np.inf, box[0]), np.where(free, np.inf, box[1])
        program = programs.GlobalProgram(*sides, structure.is_integer)
        for row in rows:
            program.require(problem.g[row], structure.follower.is_inequality[row])
        return is_empty(program)

    def leader_fails(rows: list[int]) -> bool:
        return is_empty(relaxation.program(box, leader_rows=rows))

    if (box[0] > box[1])[: structure.n].any():
        return Status.LEADER_INFEASIBLE
    if follower_fails(rows := list(range(len(problem.g)))):
        culprits[[count + row for row in conflict(rows, follower_fails)]] = True
        return Status.FOLLOWER_INFEASIBLE
    general = np.flatnonzero(~structure.leader.is_bound).tolist()
    if not general or leader_fails([]):
        return Status.FOLLOWER_UNBOUNDED
    culprits[conflict(general, leader_fails)] = True
    return Status.LEADER_INFEASIBLE
