"""The master program of a min-max-min model: x against known moves u, each with its own reply.

A scenario binds x only if the middle player could play it there. So one that x can forbid is played
as far as x allows. With u known, its products with x and y are affine.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple, Self

import numpy as np
import scipy.sparse as sp

from jaxbilevel._analysis.operators import from_entries
from jaxbilevel._derivatives.scenarios import (
    ACTIVE,
    BINDING,
    SLACK,
)
from jaxbilevel._exact import highs
from jaxbilevel._exact.highs import Ending, Polyhedron
from jaxbilevel._exact.matrices import LinearConditions
from jaxbilevel._exact.scip import WIDEST_ROW
from jaxbilevel._model.model import Structure

_ACTIVE = 1e-7  # a slack, beside the sizes of its row's terms


class Scenarios(NamedTuple):
    """The constraints of all three players over (x, u, y), with what a scenario needs of them.

    Attributes:
        box: The bounds on those variables.
        first: The size of x.
        played: The columns of u. Any others before y are products of x and u.
        guards: For each of those, the entry of x that forbids it, or -1.
    """

    stated: LinearConditions
    box: tuple[np.ndarray, np.ndarray]
    first: int
    played: np.ndarray
    guards: np.ndarray

    @classmethod
    def of(cls, stated: LinearConditions, first: int) -> Self | None:
        """Return None if x limits u in another way, or if some product would stay nonlinear."""
        structure = stated.structure
        played = first + np.flatnonzero(structure.is_original[first : structure.n])
        guards = _guards(_uppers(stated), structure, first, played)
        if guards is None or not _has_only_products_with(stated, first, played[guards < 0]):
            return None
        return cls(stated, (stated.lower, stated.upper), first, played, guards)

    @property
    def has_products(self) -> bool:
        return bool(self.stated.hessians or self.stated.objective.hessian.nnz)

    @property
    def is_well_scaled(self) -> bool:
        stated = self.stated
        curved = stated.objective.hessian, *stated.hessians.values()
        parts = _polyhedron(stated).matrix, stated.objective.linear, *curved
        entries = np.abs(np.concatenate([part.data[part.data != 0] for part in parts]))
        return bool(entries.max() < WIDEST_ROW * entries.min())

    def any_move(self) -> highs.Optimum:
        """Find an (x, u) that meets the constraints of the leader and the middle player."""
        structure = self.stated.structure
        uppers = _uppers(self.stated).restricted(slice(None), slice(structure.n))
        return highs.minimise_exactly(uppers, np.zeros(structure.n), list(structure.integer))

    def free(self) -> Polyhedron:
        """Return the constraints with any u, for a model with no products. The last row is F."""
        return self._with_cost(self.stated)

    def _with_cost(self, conditions: LinearConditions) -> Polyhedron:
        lower, upper = self.box
        constant, cost, _ = conditions.objective
        boxed = _polyhedron(conditions)._replace(lower=lower.copy(), upper=upper.copy())
        return boxed.with_rows(cost[:, : len(lower)], -np.inf, -constant)

    def playing(self, point: np.ndarray) -> Polyhedron:
        """Return the constraints with u as it is at a point, but for the entries that x forbids.

        The last row is F.
        """
        u = point[self.played]
        whole = self._with_cost(self.stated.with_known(self.played, u))
        whole.lower[self.played] = np.where(self.guards < 0, u, 0)
        whole.upper[self.played] = u
        guarded = np.flatnonzero((self.guards >= 0) & (u != 0))
        rows = from_entries(
            np.r_[np.ones(len(guarded)), u[guarded]],
            np.tile(np.arange(len(guarded)), 2),
            np.r_[self.played[guarded], self.guards[guarded]],
            (len(guarded), len(whole.lower)),
        )
        count = len(whole.row_upper)
        order = np.r_[: count - 1, count : count + len(guarded), count - 1]
        return whole.with_rows(rows, u[guarded], u[guarded]).restricted(order)

    def binding(
        self, point: np.ndarray, known: Sequence[np.ndarray], moves: bool
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield each scenario's point and `rows`, as `ScenarioConditions` has them.

        The answer `point` comes first, and then, if x `moves`, the `known` ones that hold it.
        """
        first = self.first
        size = len(self.box[0])
        is_whole = self.stated.structure.is_integer & (np.arange(size) < first)
        for number, others in enumerate(([point], known)[: 1 + moves]):
            own = self.fixed(point, is_whole if number else np.arange(size) < first)
            scenarios = [own.playing(each) for each in others]
            found = own.minimise(scenarios)
            if found.ending != Ending.OPTIMAL:
                return
            edges = np.cumsum([len(each.row_upper) for each in scenarios])[:-1]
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
                    yield z, self._marks(z, of_rows, of_bounds, holds_x=bool(number))

    def fixed(self, point: np.ndarray, which: np.ndarray) -> Self:
        """Return the constraints with some entries fixed as they are at a point."""
        lower, upper = (np.where(which, point[: len(which)], side) for side in self.box)
        return self._replace(box=(lower, upper))

    def _marks(
        self,
        z: np.ndarray,
        of_rows: np.ndarray,
        of_bounds: np.ndarray,
        holds_x: bool,
    ) -> np.ndarray:
        """Mark F and the model's constraints in one scenario, from the master's multipliers."""
        stated = self.stated.tangent_at(np.pad(z, (0, self.stated.matrix.shape[1] - len(z))))
        levels = stated.structure.leader, stated.structure.follower
        rows = np.r_[stated.blocks.leader, stated.blocks.follower]
        is_bound = np.concatenate([level.is_bound for level in levels])
        is_equality = ~np.concatenate([level.is_inequality for level in levels])
        matrix = stated.matrix[rows][:, : len(z)]
        sizes = abs(matrix) @ (1 + np.abs(z)) + np.abs(stated.constant[rows])
        is_active = matrix @ z + stated.constant[rows] >= -_ACTIVE * sizes
        priced = np.zeros(len(rows))
        priced[~is_bound] = of_rows[: (~is_bound).sum()]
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
        for each in scenarios:
            height = len(each.row_upper)
            worst = from_entries(-1, height - 1, 0, (height, 1))
            shared.append(sp.hstack([each.matrix[:, :first], worst]))
        own = sp.block_diag([each.matrix[:, first:] for each in scenarios])
        lower, upper = self.box
        master = Polyhedron(
            matrix=sp.hstack([sp.vstack(shared), own], "csr"),
            row_lower=np.concatenate([each.row_lower for each in scenarios]),
            row_upper=np.concatenate([each.row_upper for each in scenarios]),
            lower=np.r_[lower[:first], -np.inf, *(each.lower[first:] for each in scenarios)],
            upper=np.r_[upper[:first], np.inf, *(each.upper[first:] for each in scenarios)],
        )
        structure = self.stated.structure
        is_whole = structure.is_integer.copy()
        is_whole[first : structure.n] &= is_free
        is_whole = np.r_[is_whole[:first], False, np.tile(is_whole[first:], len(scenarios))]
        integer = np.flatnonzero(is_whole).tolist()
        cost = 1.0 * (np.arange(len(master.lower)) == first)
        found = highs.minimise_exactly(master, cost, integer)
        if found.ending == Ending.UNBOUNDED:  # any x will do to find another scenario
            return highs.minimise_exactly(master, 0 * cost, integer)._replace(ending=found.ending)
        return found


def _polyhedron(stated: LinearConditions) -> Polyhedron:
    """Return the affine parts of the rows of both levels, without their bounds' rows."""
    levels = stated.structure.leader, stated.structure.follower
    is_bound = np.concatenate([level.is_bound for level in levels])
    is_open = np.concatenate([level.is_inequality for level in levels])[~is_bound]
    rows = np.r_[stated.blocks.leader, stated.blocks.follower][~is_bound]
    sides = -stated.constant[rows]
    matrix = sp.csr_array(stated.matrix[rows][:, : len(stated.lower)])
    matrix.eliminate_zeros()
    return Polyhedron(matrix, np.where(is_open, -np.inf, sides), sides, stated.lower, stated.upper)


def _uppers(stated: LinearConditions) -> Polyhedron:
    """Return the constraints of the leader and the middle player."""
    return _polyhedron(stated).restricted(slice((~stated.structure.leader.is_bound).sum()))


def _has_only_products_with(stated: LinearConditions, first: int, known: np.ndarray) -> bool:
    """Say whether each product is of one `known` entry of u with x, or in F with x or y.

    A known x then leaves the middle player a model that an exact engine takes.
    """
    places = np.arange(stated.matrix.shape[1])
    is_x = places < first
    may_be_costed = is_x | (places >= stated.structure.n) & (not stated.structure.integer_y)

    def fits(hessian: sp.sparray, is_partner: np.ndarray) -> bool:
        left, right = hessian.nonzero()
        is_paired = np.isin(left, known) & is_partner[right]
        return bool((is_paired | np.isin(right, known) & is_partner[left]).all())

    rows = stated.hessians.items()
    rows_fit = all(row >= len(stated.blocks.leader) and fits(each, is_x) for row, each in rows)
    return rows_fit and fits(stated.objective.hessian, may_be_costed)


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
