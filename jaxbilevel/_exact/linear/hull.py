"""An exact integer program for a follower whose blocks each pick one of a few actions.

Security games are of this kind. For each action j, a binary sⱼ says that it is picked, and
zⱼ = sⱼ x is a copy of x that meets the leader's constraints and makes j a best action. That is the
convex hull of each block (Balas, 1979), and F's products of x and y are linear in it. See Casorrán,
Fortz, Labbé and Ordóñez (2019).
"""

from typing import Any, NamedTuple, Self

import numpy as np
import scipy.sparse as sp

from jaxbilevel._analysis.operators import from_entries
from jaxbilevel._exact.highs import Polyhedron
from jaxbilevel._exact.linear.program import LPCC, W, X, Y
from jaxbilevel._exact.linear.relaxation import LARGEST_COEFFICIENT

_LARGEST = 10_000  # copies of entries of x, or pairs of actions; more make the root too slow


class Hull(NamedTuple):
    """A program over (x, s, z), and the value of each y when it is picked."""

    program: LPCC
    vertices: np.ndarray

    @classmethod
    def of(cls, program: LPCC) -> Self | None:
        """Return it if F has products of x and y alone, and each block is a simplex."""
        is_x = program.kind == X
        is_y = program.kind == Y
        polyhedron = program.polyhedron
        products = program.hessian[is_y][:, is_x]
        is_bilinear = 0 < 2 * products.nnz == program.hessian.nnz and program.follower_is_linear
        reads_replies = polyhedron.matrix[program.is_leaders][:, ~is_x].nnz
        if not is_bilinear or reads_replies or program.cost[program.kind == W].any():
            return None
        xs = polyhedron.restricted(program.is_leaders, is_x)
        simplices = _simplices(program)
        if simplices is None or np.abs(xs.box).max() > LARGEST_COEFFICIENT:
            return None
        members, vertices = simplices
        if max(len(vertices) * is_x.sum(), (members.sum(axis=1) ** 2).sum()) > _LARGEST:
            return None

        at_vertices = sp.diags_array(vertices)
        costs = at_vertices @ sp.hstack(
            [program.gap_cost[is_y, None], program.gap_matrix[is_y][:, is_x]], "csr"
        )
        copies = (at_vertices @ products).toarray().ravel()
        cost = np.r_[program.cost[is_x], vertices * program.cost[is_y], copies]
        whole = program.without_pairs()._replace(
            polyhedron=_polyhedron(xs, members, costs),
            cost=cost,
            hessian=sp.csr_array((len(cost), len(cost))),
            is_integer=np.r_[program.is_integer[is_x], vertices > 0, np.zeros(len(copies), bool)],
        )
        return cls(whole, vertices)

    def stated(self, point: np.ndarray, program: LPCC) -> np.ndarray:
        """Return its point in the `program`'s columns, with a mark on each multiplier in use."""
        is_x = program.kind == X
        x, picked, _ = np.split(point, np.cumsum([is_x.sum(), len(self.vertices)]))
        u = np.zeros(len(is_x))
        u[is_x] = x
        u[program.kind == Y] = self.vertices * picked.round()
        u[program.pairs.multiplier] = program.pairs.slacks(u) <= 0
        return u


def _simplices(program: LPCC) -> tuple[sp.csr_array, np.ndarray] | None:
    """Return each block's members and their vertices, if y >= 0 and each y is in one equality."""
    is_y = program.kind == Y
    rows = program.polyhedron.restricted(~program.is_leaders & ~program.is_stationarity)
    matrix = sp.csc_array(rows.matrix[:, is_y])
    matrix.eliminate_zeros()
    is_plain = not abs(rows.matrix[:, ~is_y]).sum() and (rows.row_lower == rows.row_upper).all()
    if not is_plain or (np.diff(matrix.indptr) != 1).any() or rows.lower[is_y].any():
        return None
    vertices = rows.row_upper[matrix.indices] / matrix.data
    if (vertices <= 0).any() or (rows.upper[is_y] < vertices).any():
        return None
    members = sp.csr_array(matrix != 0, dtype=float)
    return (members, vertices) if members.sum(axis=1).all() else None


def _polyhedron(xs: Polyhedron, members: sp.csr_array, costs: Any) -> Polyhedron:
    """Return the rows over (x, s, z). `costs` has each action's constant, then its slopes in x."""
    blocks, actions = members.shape
    n = len(xs.lower)
    same = sp.eye_array(n)
    each = sp.eye_array(actions)
    limits = np.r_[xs.row_upper, -xs.row_lower, xs.upper, -xs.lower]
    is_finite = np.isfinite(limits)
    normals = sp.vstack([xs.matrix, -xs.matrix, same, -same], "csr")[is_finite]

    own, rival = (members.T @ members - each).nonzero()
    excess = costs[own] - costs[rival]
    sizes = abs(excess).max(axis=1).toarray() if len(own) else np.zeros(0)
    excess = sp.coo_array(sp.diags_array(1 / np.where(sizes > 0, sizes, 1)) @ excess)
    pair, column = excess.coords
    places = np.where(column == 0, own[pair], actions + n * own[pair] + column - 1)
    is_best = from_entries(excess.data, pair, places, (len(own), actions * (1 + n)))

    matrix = sp.block_array(
        [
            [None, members, None],
            [-sp.kron(np.ones((blocks, 1)), same), None, sp.kron(members, same)],
            [None, -sp.kron(each, limits[is_finite, None]), sp.kron(each, normals)],
            [None, is_best[:, :actions], is_best[:, actions:]],
        ],
        format="csr",
    )
    matrix.eliminate_zeros()
    counts = blocks, blocks * n, matrix.shape[0] - blocks * (1 + n)
    return Polyhedron(
        matrix=matrix,
        row_lower=np.repeat([1.0, 0, -np.inf], counts),
        row_upper=np.repeat([1.0, 0, 0], counts),
        lower=np.r_[xs.lower, np.zeros(actions), np.tile(np.minimum(xs.lower, 0), actions)],
        upper=np.r_[xs.upper, np.ones(actions), np.tile(np.maximum(xs.upper, 0), actions)],
        tolerance=xs.tolerance,
    )
