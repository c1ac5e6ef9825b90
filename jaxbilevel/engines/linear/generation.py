"""Column-and-constraint generation for a linear min-max-min model (Zeng and Zhao, 2013).

The flat leader's variables are x and then the middle player's u. A master program chooses x against
the scenarios u that are known, each with a reply of its own, and so gives a bound. The linear
engine's search then finds the worst u at that x, which gives a point and the next scenario.

A scenario binds x only if the middle player could play it there. So one that x can forbid is played
as far as x allows, and a bound is kept only while the lowest player can answer each at every x.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np
import scipy.sparse as sp

from jaxbilevel import reductions
from jaxbilevel.analysis.operators import from_entries
from jaxbilevel.analysis.polynomial import Polynomial
from jaxbilevel.engines import exact
from jaxbilevel.engines.base import Candidate
from jaxbilevel.engines.linear import fit, host
from jaxbilevel.engines.linear.engine import Linear
from jaxbilevel.model.coefficients import level_polynomials
from jaxbilevel.model.model import Model, Structure
from jaxbilevel.model.status import Status, Termination
from jaxbilevel.numerics import highs
from jaxbilevel.numerics.highs import Ending, Polyhedron
from jaxbilevel.numerics.scip import WIDEST_ROW
from jaxbilevel.runtime import work
from jaxbilevel.runtime.arrays import working_dtype
from jaxbilevel.runtime.monitor import current_monitor
from jaxbilevel.single_level.linear import HostProblem, LinearConditions, linear_conditions

_ROUNDING = 16  # times eps, in the ratio of two objectives' coefficients
_EFFORTS = 4  # times that of one bilevel search, of which it makes many
_INNER_GAP = 1e-7  # the middle player's choice must pass a check, and not just be near its best
_CLOSED = 1e-9  # a gap that is none, where the value is zero


@dataclass(frozen=True)
class Generation(Linear):
    """The linear engine, for a leader whose `first` variables are chosen before its others."""

    first: int = 0

    @classmethod
    def reductions(cls, structure: Structure) -> tuple[reductions.Reduction, ...]:
        return reductions.Folding(), reductions.Products()

    def takes(self, model: Model) -> bool:
        """Say whether the reduced model is linear, and x at most forbids entries of u."""
        if fit.misfit(model.structure) or not (problem := HostProblem.if_known(model)):
            return False
        return _Scenarios.of(linear_conditions(model.structure, problem), self.first) is not None

    def search(self, structure: Structure, job: exact.Job) -> exact.Outcome:
        stated = linear_conditions(structure, job.problem)
        scenarios = _Scenarios.of(stated, self.first) if stated.is_finite else None
        start = np.r_[job.start.z, job.start.w]
        end = _End(Status.MISREAD if stated.is_finite else Status.NON_FINITE, start)
        if scenarios:
            end = _generate(stated, scenarios, exact.aimed_gap(self.gap), self.seconds, job)
        point = np.asarray(end.point, start.dtype)
        return exact.Outcome(
            point=point,
            status=end.status,
            termination=Termination.WORK_LIMIT if end.is_spent else Termination.FINISHED,
            bound=end.bound,
            proves_failure=False,
            conflict=exact.marks(structure, []),
            readings=exact.read_matrices(stated.values_at, point),
            details=host.unmoved(structure, point),
        )

    @classmethod
    def completed(cls, model: Model, candidate: Candidate, outcome: exact.Outcome) -> Candidate:
        return candidate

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
        (np.abs(one - other) <= _ROUNDING * np.finfo(working_dtype()).eps * np.abs(one)).all()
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

    def is_always_answered(self, scenario: Polyhedron) -> bool:
        """Say whether one y meets the lowest player's constraints in a scenario at every x."""
        n = self.structure.n
        is_upper = np.pad(
            self.is_upper, (0, len(scenario.row_upper) - len(self.is_upper)), constant_values=True
        )
        lowest = scenario.restricted(~is_upper)
        uppers = highs.Program(scenario.restricted(is_upper, slice(n)))
        by_uppers = lowest.matrix[:, :n]
        reach = np.zeros((2, by_uppers.shape[0]))
        is_fixed = (scenario.lower == scenario.upper)[:n]
        reach += by_uppers @ np.where(is_fixed, scenario.lower[:n], 0)
        for row in np.flatnonzero(abs(by_uppers) @ ~is_fixed):
            cost = by_uppers[[row]].toarray()[0]
            for side, sign in enumerate((1, -1)):
                found = uppers.minimise(sign * cost)
                is_known = found.ending == Ending.OPTIMAL
                reach[side, row] = cost @ found.point if is_known else -sign * np.inf
        own = lowest.restricted(slice(None), slice(n, None))
        least = np.where(own.row_lower > -np.inf, own.row_lower - reach[0], -np.inf)
        most = own.row_upper - reach[1]
        if (least > most + highs.TOLERANCE).any() or np.isinf(most).any():
            return False
        own = own._replace(row_lower=np.minimum(least, most), row_upper=most)
        return highs.Program(own).minimise(np.zeros(len(own.lower))).ending == Ending.OPTIMAL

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
            sp.hstack([sp.vstack(shared), sp.block_diag(own)], "csr"),
            np.concatenate([np.append(each.row_lower, -np.inf) for each in scenarios]),
            np.concatenate([np.append(each.row_upper, -self.offset) for each in scenarios]),
            np.r_[self.polyhedron.lower[:first], -np.inf, *(s.lower[first:] for s in scenarios)],
            np.r_[self.polyhedron.upper[:first], np.inf, *(s.upper[first:] for s in scenarios)],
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


def _generate(
    stated: LinearConditions, model: _Scenarios, gap: float, seconds: float, job: exact.Job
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
    scenarios: list[Polyhedron] = []
    known: list[Any] = []
    memory: host.Memory = {}
    master = model.minimise([model.polyhedron], is_free=True)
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
        if any(np.allclose(last[model.played], each, rtol=1e-9, atol=0) for each in known):
            break
        known.append(last[model.played])
        scenarios.append(model.playing(last))
        is_sound = is_sound and model.is_always_answered(scenarios[-1])
        master = model.minimise(scenarios)
    return end
