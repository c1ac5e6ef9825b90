"""The global engine on the host: from numbers to a point, its multipliers and a bound."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxbilevel._analysis.expressions import Expression, constant
from jaxbilevel._engines.options import Budget
from jaxbilevel._exact.choices import whole_points
from jaxbilevel._exact.conflict import TEST_SECONDS, conflict, no_conflict
from jaxbilevel._exact.engine import PROBES, QUICK_SECONDS, Job, Outcome, Readings, has_not_jumped
from jaxbilevel._exact.matrices import HostProblem
from jaxbilevel._exact.spatial.points import Point
from jaxbilevel._exact.spatial.relaxation import Relaxation
from jaxbilevel._exact.spatial.search import CuttingSearch
from jaxbilevel._exact.symbolic import programs, samples
from jaxbilevel._exact.symbolic.problem import SymbolicProblem, jacobian, sizes, values
from jaxbilevel._model.model import LevelStructure, Structure
from jaxbilevel._model.status import Status, Termination
from jaxbilevel._numerics.solvers import generic_probes
from jaxbilevel._runtime import work
from jaxbilevel._runtime.monitor import current_monitor
from jaxbilevel._single_level.kkt_reformulation import constraint_counts, cut_count

_PROBE_SIZES = np.array([[0.01], [0.03], [0.1], [1]])  # of the steps to the `PROBES`
WIDE_PROBES = 32  # points all over the box, at which the expressions must be finite if the model is
_MOST_ENUMERATED = 200  # choices; each takes a few solves in SCIP


class Details(NamedTuple):
    """What the global engine knows beyond its point and its bound.

    Attributes:
        duals: The multipliers of the KKT reformulation.
        ties: [cuts, y and w]: replies as good as y that hold x in place, or NaN.
        resolution: The least gap in F that the bound can show.
        is_settled: The answer moves only a little with params.
        undefined: [WIDE_PROBES, x, y and w]: points where an expression is not finite, or NaN.
    """

    duals: Any
    ties: Any
    resolution: Any = 0.0
    is_settled: Any = False
    undefined: Any = None


def search(structure: Structure, gap: float, budget: Budget, job: Job) -> Outcome:
    """Search from the job's start, until the gap has closed or the budget is spent."""
    began = work.clock()
    start = np.array(job.start.z, float)
    problem = SymbolicProblem.of(structure, job.problem, start)
    units = problem.units
    start = units.to_solver(start)
    u = np.pad(start, (0, len(problem.g)))
    details = Details(
        duals=np.zeros(sum(constraint_counts(structure))),
        ties=np.full((cut_count(structure), structure.m + len(problem.g)), np.nan),
    )
    status = Status.NON_FINITE
    bound = -np.inf
    marks = no_conflict(structure)
    is_spent = False
    if problem.is_finite:
        cutting, bound = _search(problem, gap, budget, start, job.to_beat == np.inf)
        is_spent = bound < cutting.cutoff and cutting.seconds_left <= 0
        details = details._replace(resolution=cutting.resolution)
        if cutting.best is not None:
            u = cutting.best.u
            status = Status.LEADER_UNBOUNDED if cutting.is_unbounded else Status.SOLVED
            z = units.to_user(u[: problem.size])
            is_quick = work.clock() - began < QUICK_SECONDS and cutting.value < job.to_beat
            is_settled = is_quick and all(_stays(structure, each, gap, z) for each in job.nudged)
            details = _at_best(problem, cutting.best, details)._replace(is_settled=is_settled)
        elif bound == np.inf:
            status, marks = _cause(cutting.relaxation)
        else:
            status = Status.NO_POINT if is_spent else cutting.polisher.failure
    return Outcome(
        point=units.to_user(u),
        status=status,
        termination=Termination.WORK_LIMIT if is_spent else Termination.FINISHED,
        bound=-np.inf if status == Status.LEADER_UNBOUNDED else bound,
        proves_failure=bound == np.inf,
        conflict=marks,
        readings=_readings(problem, u, job.start.z.dtype),
        details=details._replace(undefined=_undefined_points(problem, u)),
    )


def _at_best(problem: SymbolicProblem, best: Point, details: Details) -> Details:
    """Return the details with the multipliers and the tied replies of the best point."""
    n = problem.structure.n
    ties = details.ties.copy()
    replies = best.ties[: len(ties)]
    for tie, (y, w) in zip(ties, replies, strict=False):
        tie[:] = problem.units.to_user(np.r_[best.u[:n], y, w])[n:]
    if problem.structure.integer_y:
        return details._replace(ties=ties)
    return details._replace(ties=ties, duals=problem.leader_multipliers(best.u, replies)[0])


def _readings(problem: SymbolicProblem, u: np.ndarray, dtype: np.dtype) -> Readings:
    """Return the expressions' values near u, in the user's units."""
    probes = u + _PROBE_SIZES * (1 + np.abs(u)) * generic_probes(PROBES, len(u), float)
    probes[:, : problem.size] = np.clip(probes[:, : problem.size], problem.lower, problem.upper)
    probes = problem.units.to_user(probes).astype(dtype)
    own = problem.units.to_solver(probes)
    scale = np.r_[np.ones(1 + len(problem.G)), problem.follower_units]
    return Readings(
        points=probes,
        values=scale * [values(problem.functions, probe) for probe in own],
        sizes=scale * [sizes(problem.functions, probe) for probe in own],
    )


def _undefined_points(problem: SymbolicProblem, u: np.ndarray) -> np.ndarray:
    points = np.tile(u, (WIDE_PROBES, 1))
    near = u[: problem.size]
    is_integer = problem.structure.is_integer
    points[:, : problem.size] = samples.draw(problem.implied_box, is_integer, near, WIDE_PROBES)
    is_defined = np.isfinite(samples.table(problem.functions, points)).all(axis=1)
    return np.where(is_defined[:, None], np.nan, problem.units.to_user(points))


def _search(
    problem: SymbolicProblem,
    gap: float,
    budget: Budget,
    start: np.ndarray,
    must_find_point: bool = False,
) -> tuple[CuttingSearch, float]:
    search = CuttingSearch(problem, gap, budget, must_find_point)
    lower, upper = search.relaxation.box
    if (lower > upper).any():
        return search, np.inf if (lower > upper + 1e-9 * (1 + np.abs(upper))).any() else -np.inf
    search.offer(start)
    bounds = [search.close(box) for box in _boxes(search)]
    return search, search.tested(min([*bounds, search.value]), start)


def _boxes(search: CuttingSearch) -> list[tuple[np.ndarray, np.ndarray]]:
    """Return the boxes to search: one for each choice of a level that has few, or the whole."""
    problem = search.problem
    structure = problem.structure
    box = search.relaxation.box
    is_x = np.arange(problem.size) < structure.n
    choices = _few_choices(problem, box, is_x, problem.G, structure.leader)
    if choices is None and not any(
        min(row.variables, default=np.inf) < structure.n for row in problem.g
    ):
        choices = _few_choices(problem, box, ~is_x, problem.g, structure.follower)
        for lower, _ in choices or ():  # each is a reply at every x, so their cuts leave no gap
            search.add_cut(np.where(is_x, np.clip(0, *box), lower))
    return [box] if choices is None else choices


def _few_choices(
    problem: SymbolicProblem,
    box: tuple[np.ndarray, np.ndarray],
    is_own: np.ndarray,
    rows: Sequence[Expression],
    level: LevelStructure,
) -> list[tuple[np.ndarray, np.ndarray]] | None:
    """Return a box for each value of a level's variables, if they are whole and have few."""
    if not (is_own.any() and problem.structure.is_integer[is_own].all()):
        return None
    signs = [(1,) if is_inequality else (1, -1) for is_inequality in level.is_inequality]
    own = [row * sign for row, both in zip(rows, signs, strict=True) for sign in both]
    own = [row for row in own if row.degree == 1 and set(np.flatnonzero(is_own)) >= row.variables]
    origin = np.zeros(problem.size)
    matrix = jacobian(own, origin)[:, is_own]
    found = whole_points(box[0][is_own], box[1][is_own], matrix, -values(own, origin))
    if found is None or len(found) > _MOST_ENUMERATED:
        return None
    boxes = np.tile(box, (len(found), 1, 1))
    boxes[:, :, is_own] = found[:, None]
    return [(lower, upper) for lower, upper in boxes]


def _stays(structure: Structure, data: HostProblem, gap: float, z: np.ndarray) -> bool:
    problem = SymbolicProblem.of(structure, data, z)
    start = problem.units.to_solver(z)
    with current_monitor().muted():
        search, bound = _search(problem, gap / 100, Budget(QUICK_SECONDS), start)
    is_near = search.best and has_not_jumped(start, search.best.u, structure.is_integer)
    return bool(is_near) and search.value - bound <= gap * abs(search.value) + search.resolution


def _cause(relaxation: Relaxation) -> tuple[Status, np.ndarray]:
    """Return why the relaxation is empty, and the constraints of both levels that conflict."""
    problem = relaxation.problem
    box = (relaxation.problem.lower, relaxation.problem.upper)
    structure = problem.structure

    def is_empty(program: programs.GlobalProgram) -> bool:
        return (
            program.minimise(constant(0), (-1, np.inf), (0, 0), TEST_SECONDS, True).bound == np.inf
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
        return Status.LEADER_INFEASIBLE, no_conflict(structure)
    if follower_fails(list(range(len(problem.g)))):
        status = Status.FOLLOWER_INFEASIBLE
    elif structure.leader.is_bound.all() or leader_fails([]):
        status = Status.FOLLOWER_UNBOUNDED
    else:
        status = Status.LEADER_INFEASIBLE
    return status, conflict(structure, status, follower_fails, leader_fails)
