"""Column-and-constraint generation for a linear min-max-min model (Zeng and Zhao, 2013).

The flat leader's variables are x and then the middle player's u. A master program chooses x against
the scenarios u that are known, each with a reply of its own, and so gives a bound. The linear
engine's search then finds the worst u at that x, which gives a point and the next scenario.

A scenario binds x only if the middle player could play it there. So one that x can forbid is played
as far as x allows. The lowest player must have a reply to each, since a move that leaves it none is
the middle player's best. The check finds such moves, and they come back as the task's `scenarios`.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np
import scipy.sparse as sp

from jaxbilevel._analysis.operators import from_entries
from jaxbilevel._analysis.polynomial import Polynomial
from jaxbilevel._derivatives.scenarios import (
    ACTIVE,
    BINDING,
    MOST_UNKNOWNS,
    SLACK,
    ScenarioConditions,
)
from jaxbilevel._engines.base import Candidate
from jaxbilevel._exact import highs
from jaxbilevel._exact.conflict import no_conflict
from jaxbilevel._exact.engine import Job, Outcome, aimed_gap, read_matrices, shaped
from jaxbilevel._exact.highs import Ending, Polyhedron
from jaxbilevel._exact.linear import fit, host
from jaxbilevel._exact.linear.engine import Linear
from jaxbilevel._exact.matrices import HostProblem, LinearConditions, linear_conditions
from jaxbilevel._exact.scip import WIDEST_ROW
from jaxbilevel._model.coefficients import level_polynomials
from jaxbilevel._model.model import Model, Structure
from jaxbilevel._model.status import Status, Termination
from jaxbilevel._rewrites import Folding, Products, Reduction
from jaxbilevel._runtime import work
from jaxbilevel._runtime.arrays import working_dtype
from jaxbilevel._runtime.monitor import current_monitor

_RATIO_ERROR = 16  # times eps, in the ratio of two objectives' coefficients
_EFFORTS = 4  # times that of one bilevel search, of which it makes many
_INNER_GAP = 1e-7  # the middle player's choice must pass a check, and not just be near its best
_CLOSED = 1e-9  # a gap that is none, where the value is zero
_ACTIVE = 1e-7  # a slack, beside the sizes of its row's terms


@dataclass(frozen=True)
class Generation(Linear):
    """The linear engine, for a leader whose `first` variables are chosen before its others."""

    first: int = 0

    @classmethod
    def reductions(cls, structure: Structure) -> tuple[Reduction, ...]:
        return Folding(), Products()

    def takes(self, model: Model) -> bool:
        """Say whether the reduced model is linear, and x at most forbids entries of u."""
        if fit.misfit(model.structure) or not (problem := HostProblem.if_known(model)):
            return False
        return _Scenarios.of(linear_conditions(model.structure, problem), self.first) is not None

    def search(self, structure: Structure, job: Job) -> Outcome:
        stated = linear_conditions(structure, job.problem)
        scenarios = _Scenarios.of(stated, self.first) if stated.is_finite else None
        start = np.r_[job.start.z, job.start.w]
        end = _End(Status.MISREAD if stated.is_finite else Status.NON_FINITE, start)
        if scenarios:
            end = _generate(stated, scenarios, aimed_gap(self.gap), self.seconds, job)
        point = np.asarray(end.point, start.dtype)
        return Outcome(
            point=point,
            status=end.status,
            termination=Termination.WORK_LIMIT if end.is_spent else Termination.FINISHED,
            bound=end.bound,
            proves_failure=end.bound == np.inf,
            conflict=no_conflict(structure),
            readings=read_matrices(stated.values_at, point),
            details=self._conditions(stated, scenarios, end),
        )

    def detail_shapes(self, structure: Structure, dtype: np.dtype) -> Any:
        size = structure.n + structure.m
        rows = 1 + structure.leader.num_constraints + structure.follower.num_constraints
        # A vertex takes a scenario for each free entry of x, and one for F.
        count = 2 + int((~structure.is_integer[: self.first]).sum())
        count = min(count if count > 2 else 1, MOST_UNKNOWNS // max(1, size - self.first) + 1)
        shapes = shaped(dtype, count, size), shaped(np.int8, count, rows)
        return ScenarioConditions(*shapes, first=self.first)

    def _conditions(
        self, stated: LinearConditions, scenarios: "_Scenarios | None", end: "_End"
    ) -> ScenarioConditions:
        shapes = self.detail_shapes(stated.structure, end.point.dtype)
        points = np.broadcast_to(end.point[: shapes.points.shape[1]], shapes.points.shape).copy()
        rows = np.full(shapes.rows.shape, SLACK)
        if scenarios and end.status == Status.SOLVED:
            found = scenarios.binding(stated, end.point, end.known, len(points) > 1)
            for place, pair in zip(range(len(points)), found, strict=False):
                points[place], rows[place] = pair
        return ScenarioConditions(points, rows, self.first)

    @classmethod
    def completed(cls, model: Model, candidate: Candidate, outcome: Outcome) -> Candidate:
        return candidate._replace(conditions=outcome.details)

    @staticmethod
    def are_opposed(model: Model, of_middle: Model, first: int) -> bool:
        """Say whether the middle player raises what the leader and the lowest player both lower.

        The two models differ only in whose objective their joint leader has.
        """
        structure = model.structure
        functions = *structure.leader.functions, structure.follower.objective
        if any(f.degree > 1 for f in (*functions, of_middle.structure.leader.objective) if f):
            return False
        ours = HostProblem.if_known(model)
        theirs = HostProblem.if_known(of_middle)
        if not (ours and theirs) or any(f.degree > 2 for f in structure.follower.functions if f):
            return False
        levels = (
            (structure.leader, ours.leader),
            (of_middle.structure.leader, theirs.leader),
            (structure.follower, ours.follower),
        )
        size = structure.n + structure.m
        top, middle, lowest = (
            level_polynomials(*each, size)[0].linear.toarray()[0] for each in levels
        )
        is_opposed = _are_parallel(top[first:], -middle[first:])
        return is_opposed and _are_parallel(top[structure.n :], lowest[structure.n :])


def _are_parallel(one: np.ndarray, other: np.ndarray) -> bool:
    if not (one.any() and other.any()):
        return False
    one = one / np.abs(one).max()
    other = other / np.abs(other).max()
    return bool(
        (np.abs(one - other) <= _RATIO_ERROR * np.finfo(working_dtype()).eps * np.abs(one)).all()
    )


class _Scenarios(NamedTuple):
    """The constraints of all three players over (x, u, y), with what a scenario needs of them.

    Attributes:
        first: The size of x.
        is_upper: Marks the rows of the leader and the middle player.
        played: The columns of u. Any others before y are products of x and u.
        guards: For each of those, the entry of x that forbids it, or -1.
    """

    polyhedron: Polyhedron
    cost: np.ndarray
    offset: float
    structure: Structure
    first: int
    is_upper: np.ndarray
    played: np.ndarray
    guards: np.ndarray

    @classmethod
    def of(cls, stated: LinearConditions, first: int) -> Self | None:
        structure = stated.structure
        leader = structure.leader
        size = structure.n + structure.m
        uppers = stated.blocks.leader[~leader.is_bound]
        rows = np.r_[uppers, stated.blocks.follower[~structure.follower.is_bound]]
        is_open = np.concatenate(
            [e.is_inequality[~e.is_bound] for e in (leader, structure.follower)]
        )
        sides = -stated.constant[rows]
        matrix = sp.csr_array(stated.matrix[rows][:, :size])
        matrix.eliminate_zeros()
        polyhedron = Polyhedron(
            matrix, np.where(is_open, -np.inf, sides), sides, stated.lower, stated.upper
        )
        is_upper = np.arange(len(rows)) < len(uppers)
        played = first + np.flatnonzero(structure.is_original[first : structure.n])
        guards = _guards(polyhedron.restricted(is_upper), structure, first, played)
        if guards is None or stated.hessians:
            return None
        cost = stated.objective.linear.toarray()[0, :size]
        offset = float(stated.objective.constant[0])
        return cls(polyhedron, cost, offset, structure, first, is_upper, played, guards)

    def playing(self, point: np.ndarray) -> Polyhedron:
        """Return the constraints with u as it is at a point, but for the entries that x forbids."""
        u = point[self.played]
        lower, upper = (side.copy() for side in self.polyhedron.box)
        lower[self.played] = np.where(self.guards < 0, u, 0)
        upper[self.played] = u
        guarded = np.flatnonzero((self.guards >= 0) & (u != 0))
        rows = from_entries(
            np.r_[np.ones(len(guarded)), u[guarded]],
            np.tile(np.arange(len(guarded)), 2),
            np.r_[self.played[guarded], self.guards[guarded]],
            (len(guarded), len(lower)),
        )
        boxed = self.polyhedron._replace(lower=lower, upper=upper)
        return boxed.with_rows(rows, u[guarded], u[guarded])

    def binding(
        self, stated: LinearConditions, point: np.ndarray, known: Sequence[np.ndarray], moves: bool
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield each scenario's point and `rows`, as `ScenarioConditions` has them.

        The answer `point` comes first, and then, if x `moves`, the `known` ones that hold it.
        """
        first = self.first
        size = len(self.cost)
        is_whole = self.structure.is_integer & (np.arange(size) < first)
        for number, others in enumerate(([point], known)[: 1 + moves]):
            own = self.fixed(point, is_whole if number else np.arange(size) < first)
            scenarios = [own.playing(each) for each in others]
            found = own.minimise(scenarios)
            if found.ending != Ending.OPTIMAL:
                return
            edges = np.cumsum([len(each.row_upper) + 1 for each in scenarios])[:-1]
            by_rows = np.split(found.row_multipliers, edges)
            points, by_bounds = (
                np.c_[
                    np.tile(a[:first], (len(by_rows), 1)), a[first + 1 :].reshape(-1, size - first)
                ]
                for a in (found.point, found.column_multipliers)
            )
            for z, of_rows, of_bounds in zip(points, by_rows, by_bounds, strict=True):
                if not number:
                    z, of_bounds[:first], of_rows[-1] = point[:size], 0, 0
                if not number or of_rows.any():
                    yield z, self._marks(stated, z, of_rows, of_bounds, holds_x=bool(number))

    def fixed(self, point: np.ndarray, which: np.ndarray) -> Self:
        """Return the constraints with some entries fixed as they are at a point."""
        lower, upper = (np.where(which, point[: len(which)], side) for side in self.polyhedron.box)
        return self._replace(polyhedron=self.polyhedron._replace(lower=lower, upper=upper))

    def _marks(
        self,
        stated: LinearConditions,
        z: np.ndarray,
        of_rows: np.ndarray,
        of_bounds: np.ndarray,
        holds_x: bool,
    ) -> np.ndarray:
        """Mark F and the model's constraints in one scenario, from the master's multipliers."""
        levels = self.structure.leader, self.structure.follower
        rows = np.r_[stated.blocks.leader, stated.blocks.follower]
        is_bound = np.concatenate([level.is_bound for level in levels])
        is_equality = ~np.concatenate([level.is_inequality for level in levels])
        matrix = stated.matrix[rows][:, : len(z)]
        sizes = abs(matrix) @ (1 + np.abs(z)) + np.abs(stated.constant[rows])
        is_active = matrix @ z + stated.constant[rows] >= -_ACTIVE * sizes
        priced = np.zeros(len(rows))
        priced[~is_bound] = of_rows[: len(self.is_upper)]
        priced[is_bound] = of_bounds[np.concatenate([e.offset + e.bounded for e in levels])]
        # The move is a vertex of the middle player's own constraints, and follows them.
        is_upper = np.arange(len(rows)) < len(stated.blocks.leader)
        holds_move = is_upper & (abs(matrix[:, self.played]).sum(axis=1) > 0)
        marks = np.where((priced != 0) | is_equality | holds_move, BINDING, ACTIVE)
        if not holds_x:
            marks = np.where(abs(matrix[:, self.first :]).sum(axis=1) > 0, marks, ACTIVE)
        return np.r_[BINDING if of_rows[-1] else SLACK, np.where(is_active, marks, SLACK)]

    def minimise(self, scenarios: list[Polyhedron], is_free: bool = False) -> highs.Optimum:
        """Minimise the worst F over x. The point is x, that F, and then each scenario's columns.

        If u `is_free`, it keeps its whole numbers.
        """
        first = self.first
        shared = []
        own = []
        for each in scenarios:
            rows = each.with_rows(self.cost[None], -np.inf, -self.offset).matrix
            worst = from_entries(-1, rows.shape[0] - 1, 0, (rows.shape[0], 1))
            shared.append(sp.hstack([rows[:, :first], worst]))
            own.append(rows[:, first:])
        master = Polyhedron(
            matrix=sp.hstack([sp.vstack(shared), sp.block_diag(own)], "csr"),
            row_lower=np.concatenate([np.append(each.row_lower, -np.inf) for each in scenarios]),
            row_upper=np.concatenate(
                [np.append(each.row_upper, -self.offset) for each in scenarios]
            ),
            lower=np.r_[
                self.polyhedron.lower[:first], -np.inf, *(s.lower[first:] for s in scenarios)
            ],
            upper=np.r_[
                self.polyhedron.upper[:first], np.inf, *(s.upper[first:] for s in scenarios)
            ],
        )
        integer = [j + (j >= first) for j in self.structure.integer if is_free or j < first]
        cost = 1.0 * (np.arange(len(master.lower)) == first)
        found = highs.minimise_exactly(master, cost, integer)
        if found.ending == Ending.UNBOUNDED:  # any x will do to find another scenario
            return highs.minimise_exactly(master, 0 * cost, integer)._replace(ending=found.ending)
        return found


def _guards(
    uppers: Polyhedron, structure: Structure, first: int, played: np.ndarray
) -> np.ndarray | None:
    """Return for each entry of u the binary that forbids it, or -1; None if x limits u otherwise.

    Less of a forbidden entry must also be always feasible.
    """
    matrix = uppers.matrix
    is_product = ~structure.is_original & (np.arange(matrix.shape[1]) < structure.n)
    is_stated = abs(matrix) @ is_product == 0
    links = is_stated & (abs(matrix[:, :first]).sum(1) > 0) & (abs(matrix[:, played]).sum(1) > 0)
    is_binary = structure.is_integer & (uppers.lower > -1) & (uppers.upper < 2)
    guards = np.full(matrix.shape[1], -1)
    for row in np.flatnonzero(links):
        entries = matrix[[row]].sorted_indices()
        if entries.nnz != 2 or uppers.row_lower[row] > -np.inf:
            return None
        x, u = entries.indices
        side = uppers.row_upper[row]
        is_guard = is_binary[x] and entries.data[0] == side > 0 and entries.data[1] > 0
        if not is_guard or uppers.lower[u] != 0 or guards[u] >= 0:
            return None
        guards[u] = x
    others = uppers.restricted(is_stated & ~links, guards >= 0)
    is_tied = (others.matrix.data < 0).any() or others.matrix[others.row_lower > -np.inf].nnz
    return None if is_tied else guards[played]


class _End(NamedTuple):
    status: Status
    point: np.ndarray  # (x, u, y, w)
    bound: float = -np.inf
    is_spent: bool = False
    known: Sequence[np.ndarray] = ()  # a point in each scenario


def _generate(
    stated: LinearConditions, model: _Scenarios, gap: float, seconds: float, job: Job
) -> _End:
    monitor = current_monitor()
    first = model.first
    sign = stated.structure.leader.sign
    opposed = stated._replace(objective=Polynomial(*(-part for part in stated.objective)))
    deadline = work.clock() + _EFFORTS * seconds
    end = _End(Status.NO_POINT, np.r_[job.start.z, job.start.w].astype(float))
    value = np.inf
    entries = np.abs(np.r_[model.polyhedron.matrix.data, model.cost[model.cost != 0]])
    is_sound = entries.max() < WIDEST_ROW * entries.min()
    given = () if job.scenarios is None else np.asarray(job.scenarios, float)
    known = [each for each in given if np.isfinite(each).all()]
    scenarios = list(map(model.playing, known))
    end = end._replace(known=known)
    memory: host.Memory = {}
    master = model.minimise(scenarios or [model.polyhedron], is_free=not scenarios)
    last = end.point
    while master.ending in (Ending.OPTIMAL, Ending.UNBOUNDED):
        if master.ending == Ending.OPTIMAL and is_sound:
            end = end._replace(bound=max(end.bound, master.point[first]))
        monitor.report("generating scenarios", best=sign * value, bound=sign * end.bound)
        least = master.point[first] if master.ending == Ending.OPTIMAL else -np.inf
        if value < np.inf and value - least <= gap * abs(value) + _CLOSED:
            break
        if work.clock() > deadline or monitor.should_stop():
            return end._replace(is_spent=True)
        x = np.clip(master.point[:first], *(side[:first] for side in model.polyhedron.box))
        lower, upper = (np.r_[x, side[first:]] for side in model.polyhedron.box)
        at_x = opposed._replace(lower=lower, upper=upper)
        worst = host.minimise(at_x, np.r_[x, last[first:]], _INNER_GAP, seconds, job, memory)
        if worst.point is None or worst.status != Status.SOLVED:
            break
        last = worst.point
        own = model.offset + model.cost @ last[: len(model.cost)]
        # Unless its search was closed, the middle player may do worse than at this point.
        if (feared := max(own, -worst.bound)) < value or end.status != Status.SOLVED:
            value = feared
            end = end._replace(status=Status.SOLVED, point=last)
        move = last[model.played]
        if any(np.allclose(move, each[model.played], rtol=1e-9, atol=0) for each in known):
            break
        known.append(last)
        scenarios.append(model.playing(last))
        master = model.minimise(scenarios)
    if master.ending == Ending.INFEASIBLE and is_sound:
        return _End(Status.FOLLOWER_INFEASIBLE, end.point, np.inf)
    return end
