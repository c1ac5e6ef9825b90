"""Turn a point of the relaxation into one at which y is exactly a best reply."""

from typing import NamedTuple

import numpy as np

from jaxbilevel._analysis.expressions import Expression, constant
from jaxbilevel._exact.follower.spatial import FEASIBLE, FollowerProgram, Solved
from jaxbilevel._exact.symbolic import programs
from jaxbilevel._exact.symbolic.problem import Reply, SymbolicProblem, sizes, values
from jaxbilevel._exact.symbolic.rays import falls_far_out, falls_without_end
from jaxbilevel._model.model import Convexity
from jaxbilevel._model.status import Status
from jaxbilevel._runtime import work
from jaxbilevel._runtime.monitor import current_monitor

_ROUGHLY_ACTIVE = 1e-6  # in a point of SCIP's
_TIE = 2e-11  # a gap in f that is rounding, beside its terms
_OVERTIME_SECONDS = 3.0  # of work, past the search's deadline
_MOST_LOCAL_CUTS = 6  # each squares the error of an optimum at a jump
_RELAXATIONS = 1e-2, 1e-8  # of each product of a multiplier and its slack, in turn
_DEAR = 5e3  # a multiplier, beside the sizes of f and of its row
_DISTINCT = 1e-4  # replies that are nearer, relatively, are one


class Point(NamedTuple):
    """A feasible point of the bilevel program."""

    u: np.ndarray  # (x, y, w)
    value: float
    ties: list[Reply]  # other replies that keep x from a better value


class _Piece(NamedTuple):
    """A smooth part of the set of points u at which y is stationary."""

    ineq: list[Expression]
    eq: list[Expression]
    box: tuple[np.ndarray, np.ndarray]
    is_integer: np.ndarray


class Polisher:
    def __init__(
        self,
        problem: SymbolicProblem,
        box: tuple[np.ndarray, np.ndarray],
        deadline: float,
        reply_seconds: float,
    ) -> None:
        self.reply_seconds = reply_seconds
        self.problem = problem
        self.deadline = deadline
        self.box = box
        self.structure = problem.structure
        self.failure = Status.NO_POINT  # what kept the last point from being feasible

    @property
    def is_late(self) -> bool:
        """Even work that would finish a point must be dropped."""
        is_spent = work.clock() > self.deadline + _OVERTIME_SECONDS
        return is_spent or current_monitor().overtime_left() <= 0

    def rounded(self, u: np.ndarray) -> np.ndarray:
        """Return the x and y of a point of SCIP's, with whole numbers and on their near bounds."""
        z = u[: self.problem.size]
        z = np.clip(np.where(self.structure.is_integer, z.round(), z), *self.box) + 0.0
        for side in self.box:
            z = np.where(np.abs(z - side) <= _ROUGHLY_ACTIVE * 0.1, side, z)
        return z

    def _on_active_set(self, u: np.ndarray) -> _Piece:
        """Return the constraints of both levels, with the follower's active set as it is at u."""
        problem = self.problem
        level = self.structure.follower
        leader = self.structure.leader
        z = u[: problem.size]
        w = u[problem.size :]
        slack = -values(problem.g, z) / sizes(problem.g, z)
        is_active = ~level.is_inequality | ((slack <= _ROUGHLY_ACTIVE) & (w > 0))
        lower = np.r_[self.box[0], np.where(level.is_inequality, 0, -np.inf)]
        upper = np.r_[self.box[1], np.where(is_active, np.inf, 0)]
        ineq = problem.G[: leader.num_general]
        eq = [*problem.G[leader.num_inequalities :], *problem.kkt.values()]
        for row, is_held in zip(problem.g, is_active, strict=True):
            (eq if is_held else ineq).append(row)
        return _Piece(ineq, eq, (lower, upper), np.pad(self.structure.is_integer, (0, len(w))))

    def refine(self, u: np.ndarray, replies: list[Reply]) -> np.ndarray:
        """Return a local optimum on the active set of u, at which y is as good as the `replies`."""
        ineq, eq, box, is_integer = self._on_active_set(u)
        held = np.where(is_integer, u, box[0]), np.where(is_integer, u, box[1])
        cuts = map(self.problem.local_cut, replies)
        return programs.polish(self.problem.F, [*ineq, *cuts], eq, u, held)

    def descend(self, z: np.ndarray) -> np.ndarray:
        """Return a local optimum on any active set, by the relaxation of Scholtes (2001)."""
        problem = self.problem
        u = self.with_multipliers(z)
        ineq, eq, (lower, _), is_integer = self._on_active_set(np.r_[z, 0 * u[len(z) :]])
        upper = np.r_[self.box[1], np.full(len(problem.g), np.inf)]
        box = np.where(is_integer, u, lower), np.where(is_integer, u, upper)
        pairs = list(
            zip(problem.w, problem.g[: self.structure.follower.num_inequalities], strict=False)
        )
        for share in _RELAXATIONS[: None if pairs else 1]:
            products = [-w * g - share * problem.f.unit for w, g in pairs]
            u = programs.polish(problem.F, [*ineq, *products], eq, u, box)
        return u

    def is_on_a_ray(self, u: np.ndarray) -> bool:
        """Say whether F falls without end from u, while y stays stationary."""
        ineq, eq, box, is_integer = self._on_active_set(u)
        return falls_without_end(self.problem.F, ineq, eq, u, box, is_integer)

    def falls_far_out(self, u: np.ndarray) -> bool:
        """Say whether F falls without end on u's active set, if its points are all best replies."""
        structure = self.structure
        if structure.convexity < Convexity.WITHIN_BOUNDS or structure.integer_y:
            return False
        ineq, eq, box, is_integer = self._on_active_set(u)
        return falls_far_out(self.problem.F, ineq, eq, u, box, is_integer)

    def with_multipliers(self, z: np.ndarray, tolerance: float = _ROUGHLY_ACTIVE) -> np.ndarray:
        return np.r_[z, self.problem.follower_multipliers(z, tolerance)]

    def judged(self, u: np.ndarray, best: Solved, ties: list[Reply]) -> Point | None:
        """Return the point if it is feasible, given the `best` reply at its x."""
        problem = self.problem
        z = u[: self.problem.size]
        is_undercut = best.is_undercut or self._leans_on_a_vanishing_row(u)
        if best.status != Status.SOLVED or is_undercut:
            self.failure = Status.STEP_LIMIT if is_undercut else best.status
            return None
        gap = problem.f.value(z) - problem.f.value(best.z)
        value = problem.F.value(u)
        is_reply = gap <= _TIE * (
            problem.f.size(z) + problem.f.size(best.z) + 1e-3 * problem.f.scale
        )
        is_reply &= programs.holds(problem.g, self.structure.follower.is_inequality, z, FEASIBLE)
        if self.structure.reads_multipliers:
            is_reply &= programs.holds([*problem.kkt.values()], False, u, 100 * FEASIBLE)
        if not (is_reply and np.isfinite(value)):
            return None
        if not programs.holds(problem.G, self.structure.leader.is_inequality, u, 100 * FEASIBLE):
            self.failure = Status.LEADER_INFEASIBLE
            return None
        return Point(u, value, ties)

    def _leans_on_a_vanishing_row(self, u: np.ndarray) -> bool:
        """Say whether y is held by a row that x all but switches off, as in x y <= 0 near x = 0.

        A far better reply then breaks that row by less than any solver's tolerance.
        """
        problem = self.problem
        at_x = dict(enumerate(map(constant, u[: self.structure.n])))
        least = _DEAR * (problem.f.scale + problem.f.size(u))
        return any(
            row.substituted(at_x).scale < row.scale / _DEAR
            for row, w in zip(problem.g, u[problem.size :], strict=True)
            if abs(w) * row.scale > least
        )

    def at(self, u: np.ndarray) -> tuple[list[Point], Solved]:
        """Return the feasible points among u's own local reply and the best one, and that one."""
        follower = FollowerProgram(self.problem, u, self.reply_seconds)
        best = follower.solve()
        own = follower.polished(u)
        points = [self.with_multipliers(z, FEASIBLE) for z in (own, best.z) if z is not None]
        return [point for each in points if (point := self.judged(each, best, []))], best

    def near(self, start: np.ndarray, to_beat: float) -> list[Point]:
        """Return the feasible points that refining gives, with cuts from better replies."""
        problem = self.problem
        n = self.structure.n
        found = list[Point]()
        replies = list[Reply]()
        for _ in range(_MOST_LOCAL_CUTS):
            if self.is_late:
                break
            u = self.refine(start, replies)
            if not problem.F.value(u) < to_beat:
                break
            follower = FollowerProgram(problem, u, self.reply_seconds)
            best = follower.solve()
            own = follower.polished(u)
            is_stationary = programs.holds([*problem.kkt.values()], False, u, FEASIBLE)
            if not is_stationary and own is not None:
                u = self.with_multipliers(own, FEASIBLE)
            if point := self.judged(u, best, replies):
                return [*found, point]
            if point := self.judged(self.with_multipliers(best.z, FEASIBLE), best, []):
                found.append(point)
            if best.status != Status.SOLVED or _is_same(best.z, u[: problem.size]):
                break
            others = [
                reply
                for reply in replies
                if np.abs(reply[0] - best.z[n:]).max()
                > np.abs(u[n : problem.size] - best.z[n:]).max() / 4
            ]
            replies = [*others[-1:], (best.z[n:], problem.follower_multipliers(best.z))]
        return found


def _is_same(one: np.ndarray, other: np.ndarray) -> bool:
    return bool((np.abs(one - other) <= _DISTINCT * (1 + np.abs(one))).all())
