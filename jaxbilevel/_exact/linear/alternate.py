"""Find good points by moving the follower's duality gap into F, with a penalty.

The gap is bilinear. Where no row joins y's side of the polyhedron with w's, each side is an LP
while the other is fixed: the penalty alternating direction method of Kleinert and Schmidt (2021).
Otherwise each pair's smaller member is penalised, in one LP over all columns.
"""

import numpy as np
import scipy.sparse as sp

from jaxbilevel._analysis.sparsity import blocks_of
from jaxbilevel._exact import highs
from jaxbilevel._exact.highs import Ending
from jaxbilevel._exact.linear.program import LPCC, SLACK, ZERO, W, X, Y
from jaxbilevel._runtime.monitor import current_monitor

_GROWTH = 1.6  # of a block's penalty while its gap is open; slower explores more
_MOST_STEPS = 60
_FRESH_SHARE = 0.1  # of the restarts
_MOVED_SHARES = (0.05, 0.4)  # of x, in the others
_REACH = 1e4  # of an LP that a low penalty leaves unbounded


class _Side:
    def __init__(self, program: LPCC, columns: np.ndarray) -> None:
        rows = np.diff(program.polyhedron.matrix[:, columns].indptr) > 0
        polyhedron = program.polyhedron.restricted(rows, columns)
        self.columns = columns
        self.box = (polyhedron.lower, polyhedron.upper)
        self.lp = highs.Program(
            polyhedron, integer=np.flatnonzero(program.is_integer[columns]), scaled=True
        )

    def minimise(self, u: np.ndarray, cost: np.ndarray) -> bool:
        found = self.lp.minimise(cost[self.columns])
        if found.ending in (Ending.UNBOUNDED, Ending.FAILED):
            self.lp.set_bounds(
                np.minimum(np.maximum(self.box[0], -_REACH), self.box[1]),
                np.maximum(np.minimum(self.box[1], _REACH), self.box[0]),
            )
            found = self.lp.minimise(cost[self.columns])
        u[self.columns] = found.point
        return found.ending == Ending.OPTIMAL


class Alternation:
    def __init__(self, program: LPCC, rng: np.random.Generator) -> None:
        self.program = program
        self.rng = rng
        kind = program.kind
        labels = blocks_of(abs(program.polyhedron.matrix))
        primal = np.isin(labels, labels[(kind == Y) | (kind == SLACK)])
        self.x = np.flatnonzero(kind == X)
        products = program.gap_matrix.tocoo()
        self.is_split = (
            primal.any() and not primal[kind == W].any() and not primal.all()
            and (primal[products.row] != primal[products.col]).all()
        )  # fmt: skip
        groups = [primal, ~primal] if self.is_split else [primal | True]
        # The side without x goes first, since it answers the x that a restart draws.
        groups.sort(key=lambda group: group[self.x].sum())
        self.sides = [_Side(program, np.flatnonzero(group)) for group in groups]
        self.blocks = program.block.max() + 1
        self._replies: highs.Program | None = None
        self._end: np.ndarray | None = None  # of the last descent, if its steps or its time ran out

    @property
    def work(self) -> float:
        return sum(side.lp.work for side in self.sides) + (
            self._replies.work if self._replies else 0
        )

    def draw(self, best: np.ndarray) -> np.ndarray:
        """Return a start: `best` with some of x moved, or with all of it drawn afresh."""
        rng = self.rng
        u = best.copy()
        x = self.x
        lower = self.program.polyhedron.lower[x]
        upper = self.program.polyhedron.upper[x]
        sizes = np.abs(best[x])
        reach = 2 * np.maximum(sizes, np.median(sizes[sizes > ZERO]) if (sizes > ZERO).any() else 1)
        is_fresh = rng.random() < _FRESH_SHARE
        reach *= 10 if is_fresh and rng.random() < 0.5 else 1
        drawn = rng.uniform(np.maximum(lower, best[x] - reach), np.minimum(upper, best[x] + reach))
        moved = rng.random(len(x)) < (1 if is_fresh else rng.uniform(*_MOVED_SHARES))
        moved[rng.integers(len(x), size=min(1, len(x)))] = True
        u[x] = np.where(moved, drawn, best[x])
        return u

    def descend(self, start: np.ndarray) -> np.ndarray | None:
        """Return a point at which every pair is closed, if one is reached."""
        program = self.program
        u = start.copy()
        pairs = self.program.pairs
        if not self.is_split:
            u = self.with_reply(u)
        penalty = self._first_penalties(u)
        last = np.inf
        complementary = None
        self._end = None
        for _ in range(_MOST_STEPS):
            for side in self.sides:
                penalty_gradient = (
                    self._gap_gradient(u, penalty)
                    if self.is_split
                    else self._pair_gradient(u, penalty)
                )
                if not side.minimise(u, program.gradient(u) + penalty_gradient):
                    return complementary
            is_open = (
                np.bincount(program.block[pairs.multiplier], pairs.violated(u), self.blocks) > 0
            )
            penalty[is_open] *= _GROWTH if self.is_split else _GROWTH**2
            if not is_open.any():
                if complementary is not None and program.value(u) >= last - ZERO * (1 + abs(last)):
                    break
                last = program.value(u)
                complementary = u.copy()
            if complementary is not None and current_monitor().should_stop():
                break
            if current_monitor().overtime_left() <= 0:
                self._end = u
                break
        else:
            self._end = u
        return complementary

    def unfinished_with_reply(self) -> np.ndarray | None:
        """Return the last descent's unfinished end, with the reply that closes its pairs."""
        return None if self._end is None else self.with_reply(self._end)

    def _first_penalties(self, u: np.ndarray) -> np.ndarray:
        """Return a first penalty for each block, near its weight in F."""
        program = self.program
        own = self.program.block >= 0

        def sums(values: np.ndarray) -> np.ndarray:
            return np.bincount(program.block[own], np.abs(values[own]), self.blocks)

        gap_gradient = program.gap_cost + program.gap_matrix @ u
        felt = np.abs(program.gradient(u)) + abs(program.hessian) @ np.ones(len(u))
        if not self.is_split:
            level = felt[felt > 0].mean() if felt.any() else 1
            return level * 10 ** self.rng.uniform(-1.5, 1) * np.ones(self.blocks)
        is_read = felt > 0
        ratio = sums(felt) / np.maximum(
            sums(gap_gradient * is_read), ZERO * sums(gap_gradient) + 1e-300
        )
        overall = felt.sum() / max(np.abs(gap_gradient).sum(), 1e-300) or 1
        ratio = np.where((ratio > 0) & (sums(gap_gradient * is_read) > 0), ratio, overall)
        weight = np.zeros(self.blocks)
        np.maximum.at(weight, program.block[own], program.weight[own])
        spread = np.exp(self.rng.normal(0, 0.5, self.blocks) + self.rng.uniform(-1.2, 1.2))
        return np.where(weight > 0, weight, ratio) * spread

    def _gap_gradient(self, u: np.ndarray, penalty: np.ndarray) -> np.ndarray:
        program = self.program
        rates = np.append(penalty, 0)[self.program.block]
        return (
            rates * (program.gap_cost + program.gap_matrix @ u) + (rates * u) @ program.gap_matrix
        )

    def _pair_gradient(self, u: np.ndarray, penalty: np.ndarray) -> np.ndarray:
        pairs = self.program.pairs
        noise = ZERO * self.rng.normal(
            size=len(pairs.column)
        )  # where both are zero, either may open
        slack = pairs.slacks(u) * np.exp(self.rng.normal(0, 0.3, len(noise)))
        on_bound = slack + noise < u[pairs.multiplier]
        # Penalties towards both bounds of a variable would cancel, so only the nearer one counts.
        nearest = np.full(len(u), np.inf)
        np.minimum.at(nearest, pairs.column[on_bound], slack[on_bound])
        on_bound &= slack <= nearest[pairs.column]
        columns = np.where(on_bound, pairs.column, pairs.multiplier)
        rates = penalty[self.program.block[pairs.multiplier]] * np.where(on_bound, pairs.inward, 1)
        return np.bincount(columns, rates, len(u))

    def with_reply(self, u: np.ndarray) -> np.ndarray:
        """Return the follower's reply to u's x, with a mark on the multipliers that it needs."""
        program = self.program
        lower, upper = self.program.polyhedron.box
        primal = program.kind != W
        is_y = program.kind == Y
        if not is_y.any():
            return u
        rows = ~program.is_leaders & ~program.is_stationarity
        curvature = sp.csr_array(program.gap_matrix * is_y)[primal][:, primal]
        unit = max(abs(program.gap_matrix[is_y]).max(), np.abs(program.gap_cost[is_y]).max()) or 1
        if self._replies is None:
            polyhedron = program.polyhedron.restricted(rows, primal)
            self._replies = highs.Program(polyhedron, curvature / unit, scaled=True)
        is_x = program.kind == X
        self._replies.set_bounds(np.where(is_x, u, lower)[primal], np.where(is_x, u, upper)[primal])
        cost = is_y * (program.gap_cost + program.gap_matrix @ (u * is_x))
        found = self._replies.minimise(cost[primal] / unit)
        if found.ending == Ending.OPTIMAL:
            u = u.copy()
            u[primal] = found.point
            u[program.pairs.multiplier] = program.pairs.slacks(u) < 100 * ZERO
        return u
