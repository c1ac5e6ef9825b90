"""One SCIP tree over the constraints of both levels, with a handler for the follower's optimality.

For a known reply, either the follower's value v is at most the reply's, or x makes the reply break
a row: some activity t is at least the reply's limit plus a step. Branching on that needs no big M.
"""

import contextlib
import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pyscipopt
import scipy.sparse as sp
from pyscipopt import SCIP_RESULT as Result

from jaxbilevel._exact import highs, scip
from jaxbilevel._exact.integer.cuts import Directions, Interdiction, intersection_cut
from jaxbilevel._exact.integer.replies import TOLERANCE, Pool, Undecided
from jaxbilevel._runtime import work
from jaxbilevel._runtime.monitor import current_monitor

STEP = 1e-4  # by which a row whose activity is continuous counts as broken
_LAST = -9_999_999  # a priority, so that the handler sees only points that pass all else


@dataclass(frozen=True)
class _Thresholds:
    """The tree's thresholds.

    Attributes:
        rounds: Of intersection cuts, at the root and at another node.
        deepest_separated: The depth down to which an interdiction cut is sought for a fractional x.
        least_violation: Of such a cut, relatively.
        floor_depth: Times F's coefficients, how far down an unbounded relaxation may go.
        beyond_sides: Times the largest side, which that floor lets the search pass.
        callback_seconds: The work of one call of the handler, without its solves.
    """

    rounds: tuple[int, int] = 20, 3
    deepest_separated: int = 12
    least_violation: float = 2e-3
    floor_depth: float = 1e7
    beyond_sides: float = 1e3
    callback_seconds: float = 2e-4


_THRESHOLDS = _Thresholds()


class Settings(NamedTuple):
    gap: float
    seconds: float
    to_beat: float = np.inf
    # Continuous activities are stepped over to find points, and only reached to find a bound.
    is_relaxed: bool = False
    leader_rows: list[int] | None = None  # only these, and no objective


def _guarded(otherwise: Any) -> Callable[[Any], Any]:
    """Keep a callback's exception, which SCIP would turn into an unspecified error, and stop."""

    def decorate(callback: Any) -> Any:
        @functools.wraps(callback)
        def guarded(self: "_Handler", *arguments: Any) -> dict[str, Any]:
            work.charge(_THRESHOLDS.callback_seconds)
            if work.clock() > self.deadline:  # one node can take long
                self.model.interruptSolve()
            try:
                return {"result": callback(self, *arguments)}
            except Exception as error:
                if self.error is None:
                    self.last_bound = self.model.getDualbound()
                    self.error = error
                self.model.interruptSolve()
                return {"result": otherwise}

        return guarded

    return decorate


class _Handler(pyscipopt.Conshdlr):
    def __init__(self, pool: Pool, variables: list[Any], is_relaxed: bool, deadline: float) -> None:
        self.deadline = deadline
        self.pool = pool
        self.program = pool.program
        self.linking = pool.linking
        self.stated = variables
        self.size = len(pool.cost)
        self.is_integer = pool.program.structure.is_integer
        self.step = np.where(self.linking.is_whole, 1, 0 if is_relaxed else STEP)
        self.lead = np.where(self.linking.is_whole | (not is_relaxed), 0, STEP)
        self.links = np.unique(self.linking.by_x.indices)
        self.interdiction = Interdiction.of(self.program, self.linking)
        self.directions = None if self.interdiction else Directions.of(self.program)
        self.error: Exception | None = None
        self.last_bound = -np.inf
        self._cut_replies = set[int]()
        self._rounds = (0, 0)

    def consinit(self, _: Any) -> None:
        self.variables = [self.model.getTransformedVar(variable) for variable in self.stated]
        self.z, self.t, self.v = (
            self.variables[: self.size],
            self.variables[self.size : -1],
            self.variables[-1],
        )
        for column in self.links:
            self.model.chgVarBranchPriority(self.z[column], 1)

    def conslock(self, _: Any, __: Any, positive: int, negative: int) -> None:
        both = positive + negative  # any change of any variable can break optimality
        with contextlib.suppress(ReferenceError):  # PySCIPOpt 5 calls this while it frees the model
            for variable in self.stated:
                self.model.addVarLocks(self.model.getTransformedVar(variable), both, both)

    def _point(self, solution: Any = None) -> np.ndarray:
        return np.array([self.model.getSolVal(solution, each) for each in self.stated[: self.size]])

    def _better(self, z: np.ndarray) -> int | None:
        t = self.linking.by_x @ z + self.lead
        return self.pool.better(t, self.pool.cost @ z, must_be_best=bool(self.interdiction))

    def _rounded(self, z: np.ndarray) -> np.ndarray:
        return np.where(self.is_integer, z.round(), z)

    def _show_progress(self) -> None:
        if (monitor := current_monitor()).shown:
            ends = np.array([self.model.getPrimalbound(), self.model.getDualbound()])
            ends[np.abs(ends) >= highs.INFINITE] *= np.inf
            best, bound = self.program.structure.leader.sign * ends
            monitor.report(best=best, bound=bound)

    def _highest_activities(self) -> np.ndarray:
        return np.array([each.getUbLocal() for each in self.t])

    @_guarded(Result.INFEASIBLE)
    def conscheck(self, _: Any, solution: Any, *__: Any) -> Any:
        is_reply = self._better(self._rounded(self._point(solution))) is None
        return Result.FEASIBLE if is_reply else Result.INFEASIBLE

    def consenfops(self, *_: Any) -> dict[str, Any]:
        return {"result": Result.SOLVELP}

    @_guarded(Result.DIDNOTRUN)
    def consprop(self, *_: Any) -> Any:
        """Bound v by each reply that is feasible throughout the node."""
        self._show_progress()
        pool = self.pool
        fixed = np.zeros(self.size)
        for column in self.links:
            fixed[column] = self.z[column].getLbLocal()
            if fixed[column] != self.z[column].getUbLocal():
                break
        else:
            if not pool.solve(self.linking.by_x @ fixed):
                return Result.CUTOFF
        values = pool.values[
            (self._highest_activities() < pool.limits + self.step - TOLERANCE).all(axis=1)
        ]
        if not len(values):
            return Result.DIDNOTFIND
        is_empty, has_changed = self.model.tightenVarUb(self.v, values.min())
        return (
            Result.CUTOFF if is_empty else Result.REDUCEDDOM if has_changed else Result.DIDNOTFIND
        )

    @_guarded(Result.CUTOFF)
    def consenfolp(self, *_: Any) -> Any:
        z = self._rounded(self._point())
        if (reply := self._better(z)) is None:
            return Result.FEASIBLE
        y = self.pool.replies[reply]
        with_reply = np.where(self.program.is_y, y, z)
        self._suggest(with_reply)
        if self.interdiction and reply not in self._cut_replies:
            self._cut_replies.add(reply)
            return self._add_interdiction_cut(y, is_lasting=True)
        if self.directions:
            self.directions.add(with_reply - z)
            if (result := self._intersect()) != Result.DIDNOTFIND:
                return result
        return self._branch(z, reply)

    def _suggest(self, z: np.ndarray) -> None:
        model = self.model
        if self.program.value(z) < model.getPrimalbound() - TOLERANCE:
            solution = model.createSol()
            values = [*z, *self.linking.by_x @ z, self.pool.cost @ z]
            for variable, value in zip(self.variables, values, strict=True):
                if (
                    not variable.getLbGlobal() - TOLERANCE
                    <= value
                    <= variable.getUbGlobal() + TOLERANCE
                ):
                    return model.freeSol(solution)
                model.setSolVal(solution, variable, value)
            model.trySol(solution, printreason=False)

    def _branch(self, z: np.ndarray, reply: int) -> Any:
        """Make a child for each row that could be the first to break, and one for none."""
        model = self.model
        limits = self.pool.limits[reply]
        value = self.pool.values[reply]
        rows = np.flatnonzero(self._highest_activities() >= limits + self.step - TOLERANCE)
        if not len(rows) and self.v.getUbLocal() <= value + TOLERANCE:
            return Result.FEASIBLE  # within SCIP's tolerance; the answer is made exact afterwards
        rows = rows[np.argsort((limits - self.linking.by_x @ z)[rows] / self.linking.norms[rows])]
        can_be_as_good = self.v.getLbLocal() <= value + TOLERANCE
        for count in range(len(rows) + can_be_as_good):
            child = model.createChild(count, model.getLocalEstimate())
            for row in rows[:count]:
                model.chgVarUbNode(child, self.t[row], max(limits[row], self.t[row].getLbLocal()))
            if count == len(rows):
                model.chgVarUbNode(child, self.v, max(value, self.v.getLbLocal()))
            else:
                t = self.t[rows[count]]
                model.chgVarLbNode(child, t, min((limits + self.step)[rows[count]], t.getUbLocal()))
        return Result.BRANCHED if len(rows) or can_be_as_good else Result.CUTOFF

    @_guarded(Result.DIDNOTRUN)
    def conssepalp(self, *_: Any) -> Any:
        if self.directions:
            return self._intersect()
        if (
            not (self.interdiction and self.interdiction.is_itemwise)
            or self.model.getDepth() > _THRESHOLDS.deepest_separated
        ):
            return Result.DIDNOTRUN
        z = self._point()
        cost = self.pool.cost
        y = self.interdiction.deepest_reply(z)
        excess = cost @ z - self.interdiction.losses(y) @ z - cost @ y
        is_violated = excess > _THRESHOLDS.least_violation * abs(cost @ y) + TOLERANCE
        return self._add_interdiction_cut(y, is_lasting=False) if is_violated else Result.DIDNOTFIND

    def _add_interdiction_cut(self, y: np.ndarray, is_lasting: bool) -> Any:
        assert self.interdiction
        cut = self.v - scip.dot(self.interdiction.losses(y), self.z) <= self.pool.cost @ y
        self.model.addCons(cut, removable=not is_lasting, dynamic=not is_lasting)
        return Result.CONSADDED

    def _intersect(self) -> Any:
        assert self.directions
        model = self.model
        node = self.model.getCurrentNode().getNumber()
        self._rounds = node, (self._rounds[1] + 1) * (self._rounds[0] == node)
        if self._rounds[1] >= _THRESHOLDS.rounds[node > 1] or not model.isLPSolBasic():
            return Result.DIDNOTFIND
        box = np.clip([(each.getLbLocal(), each.getUbLocal()) for each in self.z], -1e12, 1e12).T
        if (found := self.directions.surrounding(self._point(), box)) is None:
            return Result.DIDNOTFIND
        if not len(found[0]):
            return Result.CUTOFF
        if (cut := intersection_cut(model, self.z, *found)) is None:
            return Result.DIDNOTFIND
        row = model.createEmptyRowUnspec(lhs=cut[2], rhs=None, local=True, removable=True)
        for variable, weight in zip(*cut[:2], strict=True):
            model.addVarToRow(row, variable, weight)
        is_empty = model.addCut(row, forcecut=True)
        model.releaseRow(row)
        return Result.CUTOFF if is_empty else Result.SEPARATED


def grow(pool: Pool, settings: Settings) -> scip.End:
    """Search for points below `to_beat`.

    The bound holds if every activity is whole, or it `is_relaxed`.
    """
    program = pool.program
    linking = pool.linking
    polyhedron = program.polyhedron(settings.leader_rows)
    deadline = work.clock() + settings.seconds
    tree = scip.Program.over(polyhedron, program.structure.is_integer)
    model = tree.model
    columns = tree.columns
    sums = [model.addVar(lb=None) for _ in range(len(linking.limits) + 1)]
    matrix = scip.beside_identity(sp.vstack([linking.by_x, sp.csr_array(pool.cost[None])]), -1)
    tree.add_rows(matrix, np.zeros(len(sums)), np.zeros(len(sums)), sums)
    cost = program.cost * (settings.leader_rows is None)
    floor = -np.inf
    ending = highs.Program(polyhedron).minimise(cost).ending
    if ending not in (highs.Ending.OPTIMAL, highs.Ending.INFEASIBLE):
        depth = max(_THRESHOLDS.floor_depth, _THRESHOLDS.beyond_sides * polyhedron.largest_side)
        floor = -depth * (np.abs(cost).max() + abs(program.F.constant[0]))
    tree.set_objective(scip.dot(cost, columns) + float(program.F.constant[0]), floor)
    if np.isfinite(settings.to_beat):
        model.setObjlimit(settings.to_beat)

    handler = _Handler(pool, columns + sums, settings.is_relaxed, deadline)
    model.includeConshdlr(
        handler, "follower", "", enfopriority=_LAST, chckpriority=_LAST, propfreq=1, sepafreq=1
    )
    model.addPyCons(model.createCons(handler, "optimality"))
    # Presolving would reason without the handler's constraint.
    tree.switch_off("Presolve", "Heuristics")
    if handler.interdiction:
        tree.switch_off("Separating")
    model.setParams({"constraints/follower/sepafreq": 1, "limits/gap": settings.gap})

    # In one go: a search that is paused gives up its round of cuts, and with it the root's bound.
    current_monitor().report("branching")
    end = scip.End([], -np.inf, False)
    if not current_monitor().should_stop() and (left := deadline - work.clock()) > 0:
        if not scip.search(model, left):
            return end
        end = tree.end()
    if handler.error is not None:
        if not isinstance(handler.error, Undecided):
            raise handler.error
        end = scip.End(end.points, tree.trusted(handler.last_bound), False)
    bound = min(end.bound, settings.to_beat)
    return end._replace(bound=bound if bound == np.inf else tree.trusted(bound))
