"""Solve the relaxation, polish its points and cut off the false ones, until the gap has closed."""

import math
from dataclasses import dataclass

import numpy as np

from jaxbilevel._analysis.ranges import Ranges
from jaxbilevel._engines.options import Budget
from jaxbilevel._exact import scip
from jaxbilevel._exact.engine import aimed_gap
from jaxbilevel._exact.follower.spatial import REPLY_SECONDS, SAMPLES, FollowerProgram, Solved
from jaxbilevel._exact.spatial.points import Point, Polisher
from jaxbilevel._exact.spatial.relaxation import Cut, Relaxation
from jaxbilevel._exact.symbolic import programs, samples
from jaxbilevel._exact.symbolic.problem import SymbolicProblem, jacobian, values
from jaxbilevel._model.status import Status
from jaxbilevel._runtime import work
from jaxbilevel._runtime.monitor import current_monitor

RESOLUTION = 1e-5  # times F's unit: SCIP cannot tell nearer values apart


@dataclass(frozen=True)
class _Settings:
    """The search's thresholds. Seconds are those of work.

    Attributes:
        first_seconds: Of a solve of the relaxation. One that brings no cut gets three times more.
        quick_seconds: A proof that took less is repeated without presolving, as a check.
        floor_depth: Times the size of F, how far down the relaxation may go.
        ray_depth: Likewise, below which a ray is sought.
        margins: By which a strict inequality holds, where the optimum is not attained.
        inside: The share of the follower's gap that a reply gives up, to lie inside its rows.
        most_cuts: More would slow each relaxation, and seldom close the gap.
        narrowing: The share to which a gap must fall, to count as closing.
        patience_without_point: Times the usual.
        leader_samples: Of x, at which a bound is tested.
        most_tried: Of those, with an exact reply.
        downhill: Relative steps of x from the incumbent, at which it is tested too.
        descents: Local searches from samples.
        largest_descended: In variables and multipliers. SLSQP is slow on more.
        rounding: The error of F beside its terms.
    """

    first_seconds: float = 1.0
    quick_seconds: float = 0.5
    floor_depth: float = 1e3
    ray_depth: float = 1e9
    margins: tuple[float, float] = 2e-6, 1e-4
    inside: float = 0.3
    most_cuts: int = 150
    narrowing: float = 0.5
    patience_without_point: int = 5
    leader_samples: int = 64
    most_tried: int = 3
    downhill: tuple[float, ...] = 0.01, 1
    descents: int = 3
    largest_descended: int = 100
    rounding: float = 10 * math.ulp(1.0)


_SETTINGS = _Settings()


class CuttingSearch:
    """The incumbent and the cuts, which serve every box that is searched.

    If it `must_find_point`, because no other engine has one, a rising bound counts as progress.
    """

    def __init__(
        self, problem: SymbolicProblem, gap: float, budget: Budget, must_find_point: bool
    ) -> None:
        self.must_find_point = must_find_point
        self.problem = problem
        self.gap = gap
        self.patience = budget.patience
        self.last_deadline = work.clock() + budget.seconds
        self.relaxation = Relaxation(problem)
        lower = np.pad(self.relaxation.box[0], (0, len(problem.g)), constant_values=-np.inf)
        upper = np.pad(self.relaxation.box[1], (0, len(problem.g)), constant_values=np.inf)
        ranges = Ranges(lower, upper)
        self.resolution = RESOLUTION * programs.unit_of(problem.F, ranges)
        self._least = ranges.of(problem.F).low  # a bound that holds even where SCIP's does not
        self.is_unbounded = False
        reply_seconds = min(REPLY_SECONDS, budget.patience / 2)  # or one reply would use it up
        self.polisher = Polisher(problem, self.relaxation.box, self.last_deadline, reply_seconds)
        self.best: Point | None = None
        self._known_cuts: set[bytes] = set()
        self._is_affine = np.array([row.degree == 1 for row in problem.g], bool)
        self._renew_patience()

    @property
    def value(self) -> float:
        return np.inf if self.best is None else self.best.value

    @property
    def cutoff(self) -> float:
        """No point above it is worth looking for."""
        if self.best is None:
            return np.inf
        return self.value - aimed_gap(self.gap) * abs(self.value) - self.resolution / 2

    @property
    def seconds_left(self) -> float:
        return 0.0 if current_monitor().should_stop() else self.polisher.deadline - work.clock()

    def _renew_patience(self) -> None:
        patience = self.patience * (1 if self.best else _SETTINGS.patience_without_point)
        self.polisher.deadline = min(self.last_deadline, work.clock() + patience)

    def _keep(self, points: list[Point]) -> None:
        F = self.problem.F
        for point in points:
            # Between equals, the later one has been refined.
            if point.value <= self.value + 1e-12 * abs(point.value):
                is_news = point.value < self.cutoff
                self.best = point
                if is_news:
                    self._renew_patience()
                is_deep = point.value < -_SETTINGS.ray_depth * (F.scale + abs(F.constant))
                self.is_unbounded |= is_deep and self.polisher.is_on_a_ray(point.u)
        current_monitor().report(best=self.problem.structure.leader.sign * self.value)

    def offer(self, u: np.ndarray) -> bool:
        """Keep the feasible points near u. Say whether it was refuted, and is now cut off."""
        problem = self.problem
        z = self.polisher.rounded(u)
        points, reply = self.polisher.at(z)
        self._keep(points)
        if self.relaxation.is_min_max and reply.status == Status.SOLVED:
            count = len(self.relaxation.cuts)
            self.add_cut(reply.z)
            return len(self.relaxation.cuts) > count
        if self.polisher.is_late:
            return False
        has_multipliers = problem.structure.reads_multipliers and len(u) > problem.size
        own = (
            np.r_[z, u[problem.size : -1]] if has_multipliers else self.polisher.with_multipliers(z)
        )
        best = min(points, key=lambda point: point.value, default=None)
        for start in (own, *([best.u] if best and best is self.best else [])):
            self._keep(self.polisher.near(start, self.value + self.resolution))
        gap = problem.f.value(z) - problem.f.value(reply.z)
        is_refuted = reply.status == Status.SOLVED and gap > scip.FINEST_TOLERANCE * problem.f.unit
        return (is_refuted or reply.status == Status.FOLLOWER_UNBOUNDED) and self._cut(z, reply)

    def _cut(self, z: np.ndarray, reply: Solved) -> bool:
        """Add cuts from the reply that beat z, and from one well inside the rows that x moves."""
        problem = self.problem
        level = self.problem.structure.follower
        count = len(self.relaxation.cuts)
        xs = set(range(problem.structure.n))
        ys = set(range(problem.structure.n, problem.size))
        ineq = problem.g[: level.num_general]
        moving = [row for row in ineq if row.variables & xs and row.variables & ys]
        equalities = np.flatnonzero(self._is_affine & ~level.is_inequality).tolist()

        cut = self.add_cut(reply.z)
        if moving and not (cut and (values(cut.rows, z) < -_SETTINGS.margins[1]).all()):
            self.add_cut(reply.z, equalities)
            best = problem.f.value(reply.z)
            ceiling = best + _SETTINGS.inside * (problem.f.value(z) - best)
            if (inner := FollowerProgram(problem, z).interior(moving, ceiling)) is not None:
                self.add_cut(self._inside(self.polisher.rounded(inner)), equalities)
        return len(self.relaxation.cuts) > count

    def add_cut(self, z: np.ndarray, held: list[int] | None = None) -> Cut | None:
        """Add the cut of the reply in z, unless it is known. By default its active rows hold."""
        if held is None:
            held = np.flatnonzero(self._is_affine & self.problem.is_active(z)).tolist()
        cut = self.relaxation.cut_from(z, held) or self.relaxation.cut_from(self._inside(z), held)
        if cut:
            key = values([cut.value, *cut.rows], np.linspace(0.3, 0.7, len(z))).round(10).tobytes()
            if key not in self._known_cuts:
                self._known_cuts.add(key)
                self.relaxation.cuts.append(cut)
        return cut

    def _inside(self, z: np.ndarray) -> np.ndarray:
        """Return a reply exactly on its equalities, and strictly inside its curved constraints."""
        follower = FollowerProgram(self.problem, z)
        level = self.problem.structure.follower
        ineq = [
            row + 1e-11 * row.scale * (row.degree > 1) for row in follower.g[: level.num_general]
        ]
        is_integer = self.problem.structure.is_integer
        box = np.where(is_integer, z, follower.lower), np.where(is_integer, z, follower.upper)
        return programs.project(ineq, follower.g[level.num_inequalities :], z, box)

    def _relax(
        self,
        box: tuple[np.ndarray, np.ndarray],
        seconds: float,
        margin: float = 0.0,
        presolve: bool = True,
    ) -> scip.End:
        F = self.problem.F
        relaxation = self.relaxation
        if relaxation.is_min_max and relaxation.cuts:
            program, objective = relaxation.min_max_program(box), relaxation.largest
        else:
            program, objective = relaxation.program(box, margin), F
        if not presolve:
            program.model.setParam("presolving/maxrounds", 0)
        size = F.scale + abs(F.constant) + (abs(self.value) if self.best else 0)
        within = (-_SETTINGS.floor_depth * size, self.cutoff)
        gaps = (aimed_gap(self.gap) / 2, self.resolution / 4)
        end = program.minimise(objective, within, gaps, min(seconds, self.seconds_left))
        return end._replace(bound=min(end.bound, self.cutoff))

    def close(self, box: tuple[np.ndarray, np.ndarray]) -> float:
        """Search a box until its gap has closed or no way is left to narrow it.

        Return its bound.
        """
        bound = self._least
        seconds = _SETTINGS.first_seconds
        marked = np.inf  # the gap when patience was last renewed
        sign = self.problem.structure.leader.sign
        while self.seconds_left > 0 and not self.is_unbounded:
            began = work.clock()
            before, last_bound = self.cutoff, bound
            end = self._relax(box, seconds)
            is_cut = [self.offer(point) for point in end.points[: 1 if end.is_finished else None]]
            if end.bound >= self.cutoff and work.clock() - began < _SETTINGS.quick_seconds:
                again = self._relax(box, _SETTINGS.quick_seconds, presolve=False)
                is_cut += [self.offer(point) for point in again.points[:1]]
            # A bound above a feasible point shows that rounding has misled SCIP.
            bound = max(
                (b for b in (bound, end.bound) if b <= self.value + self.resolution),
                default=-np.inf,
            )
            current_monitor().report("branching and cutting", bound=sign * bound)
            if self.value - bound < _SETTINGS.narrowing * marked:
                marked = self.value - bound
                self._renew_patience()
            elif (
                self.must_find_point and self.best is None and bound > last_bound + self.resolution
            ):
                self._renew_patience()
            if bound >= self.cutoff:
                break
            if self.best and not end.is_finished:
                # The incumbent's own reply often closes a max-min model at once.
                self.add_cut(self.best.u[: self.problem.size])
            has_gained = self.value < before
            is_stuck = end.is_finished and not (has_gained or any(is_cut))
            if is_stuck or (any(is_cut) and len(self.relaxation.cuts) % 10 == 0):
                for margin in _SETTINGS.margins:
                    is_cut += [self.offer(u) for u in self._relax(box, seconds, margin).points[:1]]
                if (is_stuck and not any(is_cut) and self.value >= before) or len(
                    self.relaxation.cuts
                ) > _SETTINGS.most_cuts:
                    break
            seconds *= 1 if end.is_finished else 1.5 if any(is_cut) else 3
        return bound

    def tested(self, bound: float, near: np.ndarray) -> float:
        """Return the bound, or -inf if rounding, a sample of the box or a local search belies it.

        They may also improve the incumbent, which matters where there is no bound.
        """
        if self.best and not self.is_unbounded:
            self.is_unbounded = self.polisher.falls_far_out(self.best.u)
        if self.is_unbounded or (bound == -np.inf and self.polisher.is_late):
            return -np.inf
        if self.relaxation.is_min_max and self.best:  # its cuts alone give x only roughly
            self._keep(self.polisher.near(self.best.u, self.value + self.resolution))
        to_beat = self.value if bound == -np.inf else bound
        for z in (*self._promising_samples(near, to_beat), *self._downhill(to_beat)):
            if current_monitor().overtime_left() > 0:
                self.offer(z)
        self._search_locally(near, bound)
        if self.best is None:
            return bound
        allowed = aimed_gap(self.gap) * abs(self.value) + self.resolution
        is_blurred = _SETTINGS.rounding * self.problem.F.size(self.best.u) > allowed
        return -np.inf if is_blurred or bound > self.value + allowed else min(bound, self.value)

    def _search_locally(self, near: np.ndarray, bound: float) -> None:
        """Descend from the start, samples and the incumbent, and offer any end below the bound."""
        size = self.problem.size
        if bound == -np.inf or size + len(self.problem.g) > _SETTINGS.largest_descended:
            return
        drawn = samples.draw(
            self.relaxation.box, self.problem.structure.is_integer, near, _SETTINGS.descents
        )
        for start in [near, *drawn, *([self.best.u] if self.best else [])]:
            if not self.polisher.is_late:
                u = self.polisher.descend(self.polisher.rounded(start))
                if self.problem.F.value(u) < min(bound, self.cutoff):
                    self.offer(u[:size])

    def _downhill(self, to_beat: float) -> list[np.ndarray]:
        """Return the incumbent with x moved down F's gradient, wherever F then seems to be lower.

        With exact replies they test a proof where no sample of y is feasible, and no local search
        can move because the follower has no multipliers.
        """
        if self.best is None:
            return []
        problem, u = self.problem, self.best.u
        z = u[: problem.size]
        moves = (np.arange(len(z)) < problem.structure.n) & ~problem.structure.is_integer
        lengths = 1 + np.abs(z)
        slopes = np.nan_to_num(jacobian([problem.F], u)[0, : len(z)]) * lengths * moves
        direction = -lengths * slopes / (np.abs(slopes).max() or 1)
        points = [
            np.clip(z + step * direction, *self.relaxation.box) for step in _SETTINGS.downhill
        ]
        return [point for point in points if problem.F.value(np.r_[point, u[len(z) :]]) < to_beat]

    def _promising_samples(self, near: np.ndarray, to_beat: float) -> np.ndarray:
        """Return a few sampled x, each with its best sampled y, at which F seems to be lower."""
        problem = self.problem
        n = self.problem.structure.n
        structure = self.problem.structure
        points = samples.draw(self.relaxation.box, structure.is_integer, near, SAMPLES)
        xs = np.unique(points[: _SETTINGS.leader_samples, :n], axis=0)
        pairs = np.zeros((len(xs), SAMPLES, problem.size))
        pairs[..., :n] = xs[:, None]
        pairs[..., n:] = points[:, n:]
        broken = samples.violations(problem.g, structure.follower.is_inequality, pairs)
        replies = samples.ranking(samples.table([problem.f], pairs)[..., 0], broken)[:, 0]
        zs = pairs[np.arange(len(xs)), replies]
        us = np.pad(zs, ((0, 0), (0, len(problem.g))))
        costs = samples.table([problem.F], us)[:, 0]
        order = samples.ranking(
            costs, samples.violations(problem.G, structure.leader.is_inequality, us)
        )
        return zs[order[costs[order] < to_beat][: _SETTINGS.most_tried]]
