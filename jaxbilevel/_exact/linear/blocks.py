"""Cuts from the follower's independent blocks, such as trips, homes or scenarios.

A block with x to itself is a small program, and whatever holds there holds in the whole. That gives
what an expert's big Ms and valid inequalities say.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from jaxbilevel._analysis.operators import from_entries
from jaxbilevel._exact import highs
from jaxbilevel._exact.highs import Ending, Polyhedron
from jaxbilevel._exact.linear import relaxation
from jaxbilevel._exact.linear.branch import Tree
from jaxbilevel._exact.linear.program import LPCC, X

_NODES = 2000  # of one block's tree; its bound holds wherever it stops
_GAP = 1e-3  # at which such a tree stops
_FLOOR_DEPTH = 1e3  # times the size of F, so that no bound worth having lies lower
_SAFETY = 1e-6  # by which a cut is loosened, relatively, so that rounding cuts off no point


class Block(NamedTuple):
    program: LPCC
    columns: np.ndarray  # its own and those of x that it reads, in the whole program


def blocks_of(program: LPCC) -> Iterator[Block]:
    """Yield each block that has pairs, without the rows that join it to others."""
    matrix = abs(program.polyhedron.matrix)
    is_x = program.kind == X
    for number in np.unique(program.block[program.pairs.multiplier]):
        own = program.block == number
        read = (matrix @ own > 0) @ matrix + own @ abs(program.gap_matrix)
        columns = np.flatnonzero(own | (is_x & (read > 0)))
        yield Block(program.part(columns), columns)


class BlockCuts:
    """Tightens a relaxation of a program, one block at each `step`.

    Where vertices are whole, it bounds each product of x with a binary y by the range of x over
    which y can be one. Otherwise it bounds the block's share of F, as if each scenario could choose
    its own x: the wait-and-see bound of stochastic programming (Madansky, 1960).

    Attributes:
        polyhedron: The relaxation, with all cuts so far.
        points: For each block whose share of F was bounded, the x that is best for it.
    """

    def __init__(self, program: LPCC, polyhedron: Polyhedron) -> None:
        self.program = program
        self.polyhedron = polyhedron
        self.work = 0.0
        self.points: list[tuple[np.ndarray, np.ndarray]] = []
        self.waiting = list(blocks_of(program))
        self._is_exact = relaxation.is_exact(program)
        self._readers = np.zeros(len(program.cost))
        for block in self.waiting:
            self._readers[block.columns] += 1

    @staticmethod
    def suit(program: LPCC) -> bool:
        """Say whether the program has several blocks, and an F that is the sum of their shares."""
        count = len(np.unique(program.block[program.pairs.multiplier]))
        return count > 1 and not program.hessian.nnz

    def step(self, size: float) -> None:
        """Add the cuts of the next block, given the size of F."""
        block = self.waiting.pop()
        if self._is_exact:
            self._bound_products(block)
        else:
            self._bound_share(block, size)

    def _bound_share(self, block: Block, size: float) -> None:
        """Cut with the least that the block adds to F, with an equal share of the cost of x."""
        cost = block.program.cost / self._readers[block.columns]
        if not cost[block.program.kind != X].any():
            return
        program = block.program._replace(cost=cost)
        tree = Tree(program, relaxation.relaxation_of(program), _GAP, -_FLOOR_DEPTH * (1 + size))
        tree.grow(_NODES, np.inf)
        self.work += tree.work
        is_x = program.kind == X
        self.points += [(block.columns[is_x], point[is_x]) for point in tree.points(1)]
        if np.isfinite(bound := tree.bound):
            unit = np.abs(cost).max()
            row = from_entries(cost / unit, 0, block.columns, (1, len(self.polyhedron.lower)))
            least = (bound - _SAFETY * (abs(bound) + unit)) / unit
            self.polyhedron = self.polyhedron.with_rows(row, least, np.inf)

    def _bound_products(self, block: Block) -> None:
        program = block.program
        own = relaxation.relaxation_of(program)
        lower, upper = own.box
        solver = highs.Program(own, scaled=True)
        whole = relaxation.products_of(self.program)
        width = len(self.polyhedron.lower)
        ours = np.flatnonzero(np.isin(whole.row, block.columns))
        rows = []
        for product in ours:
            y, x = np.searchsorted(block.columns, [whole.row[product], whole.col[product]])
            if not (program.is_whole_at_vertices[y] and (lower[y], upper[y]) == (0, 1)):
                continue
            solver.set_bounds(np.where(np.arange(len(lower)) == y, 1, lower), upper)
            found = solver.minimise(-1.0 * (np.arange(len(lower)) == x))
            if found.ending == Ending.INFEASIBLE:
                rows.append(from_entries(1, 0, block.columns[y], (1, width)))
            elif found.ending == Ending.OPTIMAL:
                most = found.point[x] + _SAFETY * (1 + abs(found.point[x]))
                columns = [len(self.program.cost) + product, block.columns[y]]
                rows.append(from_entries(np.array([1, -most]), 0, np.array(columns), (1, width)))
        self.work += solver.work
        if rows:
            self.polyhedron = self.polyhedron.with_rows(sp.vstack(rows), -np.inf, 0)
