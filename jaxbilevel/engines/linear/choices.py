"""Two exact methods for an integer leader over a linear follower: enumeration, and dualisation."""

import numpy as np
import scipy.sparse as sp

from jaxbilevel.engines import exact
from jaxbilevel.engines.linear.program import LPCC, ZERO, Complementarity, X, Y
from jaxbilevel.numerics import highs
from jaxbilevel.numerics.highs import Ending
from jaxbilevel.numerics.sparse import scaled

_MOST_DENSE_ENTRIES = 1_000_000  # of the rows on x alone
_CANCELLED = 1e-9


def _is_linear_at_fixed_x(program: LPCC) -> bool:
    others = program.kind != X
    return not (program.gap_matrix[:, others].nnz or program.hessian[others][:, others].nnz)


class ChoiceByChoice:
    """Each choice of x takes two LPs: the follower's, and the leader's among the best replies."""

    def __init__(self, program: LPCC, choices: np.ndarray) -> None:
        self.program = program
        self.waiting = list(choices)
        self.least = np.inf
        self._follower = highs.Program(
            program.polyhedron.restricted(~program.is_leaders), scaled=True
        )
        self._leader = highs.Program(program.polyhedron, scaled=True)

    @classmethod
    def of(cls, program: LPCC) -> "ChoiceByChoice | None":
        """Return it, if x is whole and has few choices."""
        is_x = program.kind == X
        matrix, least, most, lower, upper, _ = program.polyhedron
        if not (is_x.any() and program.is_integer[is_x].all() and _is_linear_at_fixed_x(program)):
            return None
        own = np.diff(matrix[:, ~is_x].indptr) == 0
        if own.sum() * is_x.sum() > _MOST_DENSE_ENTRIES:
            return None
        rows = matrix[own][:, is_x].toarray()
        limits = np.r_[most[own], -least[own]]
        kept = np.isfinite(limits)
        found = exact.choices(lower[is_x], upper[is_x], np.r_[rows, -rows][kept], limits[kept])
        return None if found is None else cls(program, found)

    @property
    def work(self) -> float:
        return self._follower.work + self._leader.work

    def next_point(self) -> np.ndarray | None:
        """Return the best point of the next choice, if it has one. `least` is then below it."""
        program = self.program
        pairs = self.program.pairs
        is_x = self.program.kind == X
        at = np.zeros(len(is_x))
        at[is_x] = self.waiting.pop()
        self._follower.set_bounds(*(np.where(is_x, at, side) for side in program.polyhedron.box))
        found = self._follower.minimise(program.gap_cost + program.gap_matrix @ at)
        if found.ending == Ending.OPTIMAL:
            # Every best reply is complementary to every optimal multiplier, so this face has all.
            slack = pairs.slacks(found.point)
            multiplier = found.point[pairs.multiplier]
            face = program.face(slack <= multiplier, np.maximum(slack, multiplier) > ZERO)
            self._leader.set_bounds(*(np.where(is_x, at, side) for side in face))
            found = self._leader.minimise(program.gradient(at))
        if found.ending == Ending.OPTIMAL:
            self.least = min(self.least, program.value(found.point))
            return found.point
        self.least = self.least if found.ending == Ending.INFEASIBLE else -np.inf
        return None


def dualised(program: LPCC) -> LPCC | None:
    """Return a relaxation with no pairs, which is exact if the levels have opposite objectives.

    The follower's duality gap is zero at every feasible point, so it can be added to F. If that
    cancels y, F has become the dual objective, which the leader and the follower both maximise.
    """
    if not (program.is_integer.any() and _is_linear_at_fixed_x(program)):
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
    is_left = np.abs(cost[is_y]).max(initial=0) > _CANCELLED * np.abs(program.cost).max()
    if is_left or hessian[is_y].nnz or (weights < 0).any():
        return None
    pairs = Complementarity(*(field[:0] for field in program.pairs))
    return program._replace(cost=cost, hessian=hessian, pairs=pairs)
