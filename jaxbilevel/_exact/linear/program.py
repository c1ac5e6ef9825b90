"""The bilevel program as a polyhedron with complementary pairs, in equilibrated units.

Its columns are x, y, w and a slack for each of the follower's general inequalities. In each pair,
one column is on its bound or the other, a multiplier, is zero.
"""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from jaxbilevel._analysis.operators import from_entries, picking
from jaxbilevel._analysis.sparsity import blocks_of
from jaxbilevel._exact.highs import INFINITE, Polyhedron
from jaxbilevel._exact.linear.revenue import Identities, linearised
from jaxbilevel._exact.linear.vertices import whole_at_vertices
from jaxbilevel._exact.matrices import LinearConditions
from jaxbilevel._numerics.sparse import scaled
from jaxbilevel._single_level.kkt_reformulation import inequality_mask

X, Y, W, SLACK = range(4)
ZERO = 1e-8  # what HiGHS's tolerances can leave of one
# The solvers' tolerances mean nothing for a larger entry, or a row that spans more than a double.
_LARGEST_ENTRY = 1e9
_WIDEST_ROW = 1e13


class Complementarity(NamedTuple):
    column: np.ndarray
    bound: np.ndarray
    inward: np.ndarray  # 1 for a lower bound, -1 for an upper one
    multiplier: np.ndarray  # a column too

    def slacks(self, u: np.ndarray) -> np.ndarray:
        return self.inward * (u[self.column] - self.bound)

    def violated(self, u: np.ndarray) -> np.ndarray:
        return np.minimum(self.slacks(u), u[self.multiplier]) > ZERO


class LPCC(NamedTuple):
    """Minimise offset + cost u + ½ uᵀ hessian u."""

    polyhedron: Polyhedron
    offset: float
    cost: np.ndarray
    hessian: sp.sparray
    pairs: Complementarity
    kind: np.ndarray  # of each column
    is_integer: np.ndarray
    is_whole_at_vertices: np.ndarray  # it may be taken for a binary, at no loss in F
    block: np.ndarray  # each column's independent follower; -1 for x
    is_leaders: np.ndarray  # of each row
    is_stationarity: np.ndarray
    # Where the rows hold, a block's duality gap is Σ uⱼ (gap_cost + gap_matrix u)ⱼ over its j.
    gap_cost: np.ndarray
    gap_matrix: sp.sparray
    weight: np.ndarray  # for each column, what a unit of its block's gap is worth in F; or zero

    @property
    def follower_is_linear(self) -> bool:
        return not self.gap_matrix[:, self.kind != X].nnz

    def value(self, u: np.ndarray) -> float:
        return float(self.offset + u @ (self.cost + self.hessian @ u / 2))

    def gradient(self, u: np.ndarray) -> np.ndarray:
        return self.cost + self.hessian @ u

    def face(self, on_bound: np.ndarray, fixed: Any = True) -> tuple[np.ndarray, np.ndarray]:
        """Return the bounds that close each `fixed` pair, on its primal side if `on_bound`."""
        lower = self.polyhedron.lower.copy()
        upper = self.polyhedron.upper.copy()
        pairs = self.pairs
        primal = on_bound & fixed
        upper[pairs.multiplier[~on_bound & fixed]] = 0
        for side, inward in ((upper, 1), (lower, -1)):
            chosen = primal & (pairs.inward == inward)
            side[pairs.column[chosen]] = pairs.bound[chosen]
        return lower, upper

    def without_pairs(self) -> "LPCC":
        return self._replace(pairs=Complementarity(*(field[:0] for field in self.pairs)))

    def part(self, columns: np.ndarray) -> "LPCC":
        """Return the program on x's and whole blocks' columns, without rows that read others."""
        is_other = ~np.isin(np.arange(len(self.cost)), columns)
        matrix = abs(self.polyhedron.matrix)
        rows = (matrix @ ~is_other > 0) & (matrix @ is_other == 0)
        place = np.full(len(self.cost), -1)
        place[columns] = np.arange(len(columns))
        pairs = Complementarity(*(field[place[self.pairs.multiplier] >= 0] for field in self.pairs))
        block = self.block[columns]
        return LPCC(
            polyhedron=self.polyhedron.restricted(rows, columns),
            offset=0.0,
            cost=self.cost[columns],
            hessian=self.hessian[columns][:, columns],
            pairs=pairs._replace(column=place[pairs.column], multiplier=place[pairs.multiplier]),
            kind=self.kind[columns],
            is_integer=self.is_integer[columns],
            is_whole_at_vertices=self.is_whole_at_vertices[columns],
            block=np.unique(np.append(block, -1), return_inverse=True)[1][:-1] - 1,
            is_leaders=self.is_leaders[rows],
            is_stationarity=self.is_stationarity[rows],
            gap_cost=self.gap_cost[columns],
            gap_matrix=self.gap_matrix[columns][:, columns],
            weight=self.weight[columns],
        )

    def components(self) -> np.ndarray:
        """Label each column by the independent problem to which it belongs."""
        size = len(self.cost)
        own = np.flatnonzero(self.block >= 0)
        together = from_entries(1, self.block[own], own, (self.block.max() + 1, size))
        products = abs(self.hessian) + abs(self.gap_matrix) + sp.eye_array(size)
        return blocks_of(sp.vstack([abs(self.polyhedron.matrix), together, products], "csr"))


class Equilibration(NamedTuple):
    """From a program back to the conditions."""

    columns: np.ndarray
    rows: np.ndarray
    objective: float
    row_index: np.ndarray  # of the polyhedron's rows among the conditions'


class Omissions(NamedTuple):
    """How a program differs from its conditions, which limits what it can prove."""

    is_ill_scaled: bool
    drops_limits: bool  # some were too far off to keep
    far_normals: (
        sp.sparray
    )  # [limits, columns]: the follower's, whose multipliers were taken for zero


def program_of(
    conditions: LinearConditions, tolerance: float
) -> tuple[LPCC, Equilibration, Omissions]:
    """Return the KKT reformulation as a program with pairs, its units, and what was left out.

    Rows and columns are equilibrated, and each general inequality of the follower gets a slack.
    Limits too large for HiGHS are dropped, and the `Omissions` say so, since a proof may then fail.
    Last, `linearised` cancels what products it can in F.
    """
    structure = conditions.structure
    level = conditions.structure.follower
    blocks = conditions.blocks
    rows, columns = conditions.scales()
    n = structure.n
    size = structure.n + structure.m
    whole = whole_at_vertices(conditions)
    columns[whole] = 1
    slacks = level.num_general
    columns = np.r_[columns, 1 / rows[blocks.follower[:slacks]]]
    kind = np.repeat([X, Y, W, SLACK], [n, structure.m, level.num_constraints, slacks])
    slack_rows = blocks.follower[:slacks]
    with_slacks = sp.hstack([conditions.matrix, picking(slack_rows, len(rows)).T], "csr")
    matrix = scaled(rows, with_slacks, columns)
    constant = rows * conditions.constant

    leaders = blocks.leader[~structure.leader.is_bound]
    index = np.r_[leaders, blocks.follower[~level.is_bound], blocks.stationarity]
    is_open = np.isin(index, blocks.leader[: structure.leader.num_general])
    lower = (
        np.r_[conditions.lower, np.where(level.is_inequality, 0, -np.inf), np.zeros(slacks)]
        / columns
    )
    upper = np.r_[conditions.upper, np.full(level.num_constraints + slacks, np.inf)] / columns
    far_lower, far_upper = ((side >= INFINITE) & (side < np.inf) for side in (-lower, upper))
    lower = np.where(far_lower, -np.inf, lower)
    upper = np.where(far_upper, np.inf, upper)
    is_far = (constant <= -INFINITE) & inequality_mask(structure)
    is_far[blocks.follower[level.is_bound]] = np.where(
        level.outward < 0, far_lower[n + level.bounded], far_upper[n + level.bounded]
    )
    # Its slack takes up the whole row.
    lower[size + level.num_constraints :][is_far[slack_rows]] = -np.inf
    constant = np.where(is_far, 0, constant)

    column = np.r_[np.flatnonzero(kind == SLACK), n + level.bounded]
    inward = np.r_[np.ones(slacks, int), -level.outward]
    pairs = Complementarity(
        column,
        np.where(inward > 0, lower[column], upper[column]),
        inward,
        size + np.arange(len(column)),
    )
    can_bind = np.isfinite(pairs.bound)
    can_bind[:slacks] &= (
        np.diff(matrix[slack_rows][:, n:size].indptr) > 0
    ) | structure.reads_multipliers
    upper[pairs.multiplier[~can_bind]] = 0
    pairs = Complementarity(*(field[can_bind] for field in pairs))
    row_upper = np.where(is_open & is_far[index], np.inf, -constant[index])
    polyhedron = Polyhedron(
        matrix[index], np.where(is_open, -np.inf, row_upper), row_upper, lower, upper, tolerance
    )
    omissions = Omissions(
        abs(polyhedron.matrix).data.max(initial=0) > _LARGEST_ENTRY
        or _has_wide_row(conditions.matrix),
        bool(is_far.any() or far_lower.any() or far_upper.any()),
        scaled(1, matrix[blocks.follower[is_far[blocks.follower]]], kind == Y),
    )

    identities, block = _identities(conditions, columns, kind, upper)
    hessian = sp.block_diag([conditions.objective.hessian, sp.csr_array((slacks, slacks))], "csr")
    cost = np.pad(conditions.objective.linear.toarray()[0], (0, slacks)) * columns
    cost, hessian, weights = linearised(
        cost, scaled(columns, hessian, columns), identities, kind == Y
    )
    sizes = np.abs(np.r_[cost, hessian.data])
    unit = (
        float(np.exp2(np.round(np.log2(np.median(sizes[sizes > 1e-9 * sizes.max()])))))
        if sizes.any()
        else 1.0
    )

    gap_cost, crossed = identities.weighted(np.ones(len(weights)))
    gap_matrix = scaled(
        np.where(kind == X, 0, 1), crossed, np.select([kind == X, kind == Y], [1, 0.5], 0)
    )
    gap_matrix = sp.csr_array(
        scaled(kind == Y, gap_matrix, 1) + scaled(kind == W, gap_matrix, kind == X)
    )
    gap_matrix.eliminate_zeros()
    weight = np.zeros(len(kind))
    weight[identities.factor] = np.abs(weights) / unit
    program = LPCC(
        polyhedron=polyhedron,
        offset=float(conditions.objective.constant[0]) / unit,
        cost=cost / unit,
        hessian=hessian / unit,
        pairs=pairs,
        kind=kind,
        is_integer=np.isin(np.arange(len(kind)), structure.integer),
        is_whole_at_vertices=np.isin(np.arange(len(kind)), whole),
        block=block,
        is_leaders=np.arange(len(index)) < len(leaders),
        is_stationarity=np.isin(index, blocks.stationarity),
        gap_cost=gap_cost,
        gap_matrix=gap_matrix,
        weight=weight,
    )
    return program, Equilibration(columns, rows, unit, index), omissions


def with_linear_rows(conditions: LinearConditions) -> LinearConditions | None:
    """Make the leader's quadratic rows linear by duality, or return None if one stays curved."""
    if not conditions.hessians:
        return conditions
    program, scaling, _ = program_of(conditions, 0.0)
    columns = scaling.columns
    size = conditions.matrix.shape[1]
    terms = {}
    identities, block = _identities(conditions, columns, program.kind, program.polyhedron.upper)
    for row, hessian in conditions.hessians.items():
        # Each row has its own few blocks, so that a row for each scenario takes linear time.
        entries = hessian.tocoo()
        own, local = identities.of_blocks(block[entries.row], entries.row)
        rows, others = np.searchsorted(own, entries.coords)
        curved = from_entries(entries.data, rows, others, (len(own), len(own)))
        units = columns[own]
        term, left, _ = linearised(
            0 * units, scaled(units, curved, units), local, program.kind[own] == Y
        )
        if left.nnz:
            return None
        kept = (own < size) & (term != 0)
        terms[row] = from_entries((term / units)[kept], 0, own[kept], (1, size))
    return conditions.with_terms(terms)


def _has_wide_row(matrix: sp.sparray) -> bool:
    """Say whether a big M is so large that rounding may have lost the rest of its row."""
    rows = abs(sp.csr_array(matrix))
    rows.eliminate_zeros()
    large = rows[rows.max(axis=1).toarray() >= _WIDEST_ROW]
    return any(
        row.max() >= _WIDEST_ROW * row.min()
        for row in np.split(large.data, large.indptr[1:-1])
        if row.size
    )


def _identities(
    conditions: LinearConditions, columns: np.ndarray, kind: np.ndarray, upper: np.ndarray
) -> tuple[Identities, np.ndarray]:
    """Return the duality identities, whose sum is the gap in f, and each column's block."""
    structure = conditions.structure
    blocks = conditions.blocks
    index = np.r_[blocks.stationarity, blocks.follower]
    factor = np.flatnonzero((kind == Y) | (kind == W))
    signs = np.where(kind[factor] == Y, 1, -1) * columns[factor]
    matrix = sp.hstack(
        [conditions.matrix[index], sp.csr_array((len(index), structure.follower.num_general))]
    )
    matrix = scaled(signs, matrix, columns)
    block = np.full(len(kind), -1)
    block[factor] = blocks_of(abs(matrix[:, factor]) + sp.eye_array(len(factor)))
    block[kind == SLACK] = block[kind == W][: structure.follower.num_general]
    is_zero = (kind[factor] == W) & (upper[factor] == 0)
    constant = np.where(is_zero, 0, signs * conditions.constant[index])
    return Identities(factor, matrix, constant, block[factor]), block
