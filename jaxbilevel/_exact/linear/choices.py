"""Two exact methods for an integer leader over a linear follower: enumeration, and dualisation."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from jaxbilevel._exact import highs
from jaxbilevel._exact.choices import MOST_CHOICES, whole_points
from jaxbilevel._exact.highs import Ending
from jaxbilevel._exact.linear.branch import Tree
from jaxbilevel._exact.linear.program import LPCC, ZERO, W, X, Y
from jaxbilevel._numerics.sparse import scaled

# What the reply adds to F, by the entries of x that the follower reads. Searches of programs that
# differ only in the bounds on x can share it.
Shares = dict[bytes, float]


@dataclass(frozen=True)
class _Settings:
    """The thresholds of both methods.

    Attributes:
        most_dense_entries: Of the rows on x alone.
        cancelled: A cost of y with a smaller share left has cancelled.
        most_screened: Choices, where most take only one small LP.
        screened_at_once: Of those, between two looks at the clock.
        clearly: A choice that is worse by a smaller share may be a tie, and is solved in full.
        face_gap: Of the tree that minimises a curved F among tied replies.
        face_nodes: Of that tree.
        face_floor: How far down it may go, in units of F's terms.
    """

    most_dense_entries: int = 1_000_000
    cancelled: float = 1e-9
    most_screened: int = 25_000
    screened_at_once: int = 50
    clearly: float = 1e-7
    face_gap: float = 1e-6
    face_nodes: int = 500
    face_floor: float = 1e7


_SETTINGS = _Settings()


def is_linear_at_fixed_x(program: LPCC) -> bool:
    others = program.kind != X
    return program.follower_is_linear and not program.hessian[others][:, others].nnz


def choices_of(program: LPCC, most: int = MOST_CHOICES) -> np.ndarray | None:
    """Return the choices of x as rows, if x is whole and has at most so many."""
    is_x = program.kind == X
    matrix, row_lower, row_upper, lower, upper, _ = program.polyhedron
    if not (is_x.any() and program.is_integer[is_x].all() and program.follower_is_linear):
        return None
    own = np.diff(matrix[:, ~is_x].indptr) == 0
    if own.sum() * is_x.sum() > _SETTINGS.most_dense_entries:
        return None
    rows = matrix[own][:, is_x].toarray()
    limits = np.r_[row_upper[own], -row_lower[own]]
    kept = np.isfinite(limits)
    return whole_points(lower[is_x], upper[is_x], np.r_[rows, -rows][kept], limits[kept], most)


class Replies:
    """Two LPs at a fixed x: the follower's, and the leader's among the best replies."""

    def __init__(self, program: LPCC) -> None:
        self.program = program
        followers = program.polyhedron.restricted(~program.is_leaders)
        self._follower = highs.Program(followers, scaled=True)
        self._leader = highs.Program(program.polyhedron, scaled=True)
        self._tree_work = 0.0
        is_free = program.kind != X
        self._is_curved = is_free & (abs(program.hessian) @ is_free > 0)

    @property
    def work(self) -> float:
        return self._follower.work + self._leader.work + self._tree_work

    def best_at(self, x: np.ndarray, sign: int = 1) -> tuple[Ending, np.ndarray]:
        """Minimise F among the best replies. A `sign` of -1 maximises an F that is linear there."""
        program = self.program
        pairs = program.pairs
        is_x = program.kind == X
        at = np.zeros(len(is_x))
        at[is_x] = x
        self._follower.set_bounds(*(np.where(is_x, at, side) for side in program.polyhedron.box))
        found = self._follower.minimise(program.gap_cost + program.gap_matrix @ at)
        if found.ending != Ending.OPTIMAL:
            is_empty = found.ending == Ending.INFEASIBLE
            return Ending.INFEASIBLE if is_empty else Ending.FAILED, at
        # Every best reply is complementary to every optimal multiplier, so this face has all.
        slack = pairs.slacks(found.point)
        multiplier = found.point[pairs.multiplier]
        face = program.face(slack <= multiplier, np.maximum(slack, multiplier) > ZERO)
        lower, upper = (np.where(is_x, at, side) for side in face)
        self._leader.set_bounds(lower, upper)
        if self._is_curved.any() and not self._fixes_products(found.point):
            return self._by_branching(program.polyhedron._replace(lower=lower, upper=upper))
        found = self._leader.minimise(sign * program.gradient(found.point))
        is_doubtful = found.ending == Ending.INFEASIBLE and not program.is_leaders.any()
        return Ending.FAILED if is_doubtful else found.ending, found.point

    def _fixes_products(self, u: np.ndarray) -> bool:
        """Say whether F's gradient is the same all over the face, so that F is linear there."""
        weights = np.random.default_rng(0).uniform(0.5, 1.5, len(u)) * self._is_curved
        probe = self._is_curved * (self.program.hessian @ weights)
        ends = [self._leader.minimise(side * probe) for side in (1, -1)]
        noise = ZERO * (1 + np.abs(probe) @ np.abs(u))
        return all(e.ending == Ending.OPTIMAL and abs(probe @ (e.point - u)) <= noise for e in ends)

    def _by_branching(self, face: highs.Polyhedron) -> tuple[Ending, np.ndarray]:
        tree = Tree(self.program.without_pairs(), face, _SETTINGS.face_gap, -_SETTINGS.face_floor)
        tree.grow(_SETTINGS.face_nodes, np.inf)
        self._tree_work += tree.work
        if tree.bound == np.inf:
            return Ending.INFEASIBLE, face.lower
        points = tree.points(1)
        is_closed = points and tree.is_finished and np.isfinite(tree.bound)
        return (Ending.OPTIMAL, points[0]) if is_closed else (Ending.FAILED, face.lower)


class ChoiceByChoice:
    """Finds the best point at each choice of x in turn.

    If all best replies are alike to the leader, the follower's primal LP alone rules out most.
    """

    def __init__(self, program: LPCC, choices: np.ndarray, shares: Shares | None) -> None:
        self.waiting = list(choices)
        self._count = len(choices)
        self.least = np.inf
        self._replies = Replies(program)
        self._shares = shares
        self._is_primal = program.kind != W
        rows = ~program.is_leaders & ~program.is_stationarity
        self._polyhedron = program.polyhedron.restricted(rows, self._is_primal)
        self._primal = highs.Program(self._polyhedron, scaled=True)
        is_read = (
            abs(program.polyhedron.matrix[rows]).sum(axis=0) + abs(program.gap_matrix).sum(axis=0)
        ) > 0
        self._is_read = is_read[program.kind == X]

    @classmethod
    def of(cls, program: LPCC, is_opposed: bool, shares: Shares) -> "ChoiceByChoice | None":
        """Return it if x has few choices. F `is_opposed` if it cancels the follower's costs."""
        is_x = program.kind == X
        reads_replies = program.polyhedron.matrix[program.is_leaders][:, ~is_x].nnz
        is_plain = not (program.hessian.nnz or program.cost[program.kind == W].any())
        are_alike = is_opposed and is_plain and not reads_replies
        choices = choices_of(program, _SETTINGS.most_screened if are_alike else MOST_CHOICES)
        return None if choices is None else cls(program, choices, shares if are_alike else None)

    @property
    def work(self) -> float:
        return self._replies.work + self._primal.work

    def will_end_within(self, work: float) -> bool:
        """Say whether choices are waiting, and at the pace so far need no more than this work."""
        done = self._count - len(self.waiting)
        is_screened = self._shares is not None
        # Of screened choices only the first few are solved in full.
        spent = self._primal.work if is_screened else self.work
        is_known = is_screened or done >= _SETTINGS.screened_at_once
        return bool(self.waiting) and is_known and spent * len(self.waiting) <= work * done

    def next_point(self) -> np.ndarray | None:
        """Return the best point of the next choice, if it may be the best of all so far."""
        for _ in range(min(_SETTINGS.screened_at_once, len(self.waiting))):
            if not self._is_ruled_out(x := self.waiting.pop()):
                break
        else:
            return None
        ending, point = self._replies.best_at(x)
        if ending == Ending.OPTIMAL:
            self.least = min(self.least, self._replies.program.value(point))
            return point
        self.least = self.least if ending == Ending.INFEASIBLE else -np.inf
        return None

    def _is_ruled_out(self, x: np.ndarray) -> bool:
        if self._shares is None:
            return False
        program = self._replies.program
        key = (x[self._is_read] + 0.0).tobytes()
        if key not in self._shares:
            self._shares[key] = self._share_at(x)
        value = program.offset + program.cost[program.kind == X] @ x + self._shares[key]
        return value > self.least + _SETTINGS.clearly * (1 + abs(value))

    def _share_at(self, x: np.ndarray) -> float:
        program = self._replies.program
        is_x = program.kind == X
        at = np.zeros(len(is_x))
        at[is_x] = x
        own = self._is_primal
        self._primal.set_bounds(*(np.where(is_x[own], at[own], s) for s in self._polyhedron.box))
        cost = (program.kind == Y) * (program.gap_cost + program.gap_matrix @ at)
        found = self._primal.minimise(cost[own])
        share = (program.cost * ~is_x)[own] @ found.point
        return share if found.ending == Ending.OPTIMAL else -np.inf


def dualised(program: LPCC) -> LPCC | None:
    """Return a relaxation with no pairs, which is exact if the levels have opposite objectives.

    The follower's duality gap is zero at every feasible point, so it can be added to F. If that
    cancels y, F has become the dual objective, which the leader and the follower both maximise.
    """
    if not (program.is_integer.any() and is_linear_at_fixed_x(program)):
        return None
    is_y = program.kind == Y
    blocks = program.block.max() + 1
    cost = program.cost[is_y]
    own = program.gap_cost[is_y]
    sums = (np.bincount(program.block[is_y], part, blocks) for part in (-cost * own, own * own))
    weights = np.append(next(sums) / np.maximum(next(sums), 1e-300), 0)[program.block]
    half = scaled(weights, program.gap_matrix, 1)
    cost = program.cost + weights * program.gap_cost
    hessian = sp.csr_array(program.hessian + half + half.T)
    hessian.eliminate_zeros()
    is_left = np.abs(cost[is_y]).max(initial=0) > _SETTINGS.cancelled * np.abs(program.cost).max()
    if is_left or hessian[is_y].nnz or (weights < 0).any():
        return None
    return program.without_pairs()._replace(cost=cost, hessian=hessian)
