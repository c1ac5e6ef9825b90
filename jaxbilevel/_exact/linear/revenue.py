"""Make products such as toll × flow or price × output linear.

Wherever the follower's conditions hold, yⱼ × stationarityⱼ and wᵢ × rowᵢ are zero. So any multiple
of them can be added to F, and one sparse linear system finds those that cancel its products.
"""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from jaxbilevel._analysis.operators import from_entries
from jaxbilevel._numerics.sparse import scaled

_CANCELLED = 1e-9  # of a product's size; data such as a shift matrix is only so exact
_RIDGE = 1e-10
_REFINEMENTS = 6


class Identities(NamedTuple):
    """Identity k is u[factor[k]] × (matrix[k] u + constant[k]) = 0. A block's sum is its gap."""

    factor: np.ndarray
    matrix: sp.sparray
    constant: np.ndarray
    block: np.ndarray

    def weighted(self, weights: np.ndarray) -> tuple[np.ndarray, Any]:
        """Return the linear term and the Hessian of their weighted sum."""
        size = self.matrix.shape[1]
        place = from_entries(weights, self.factor, np.arange(len(weights)), (size, len(weights)))
        half = place @ self.matrix
        return place @ self.constant, sp.csr_array(half + half.T)

    def of_blocks(self, blocks: np.ndarray, more: np.ndarray) -> tuple[np.ndarray, "Identities"]:
        """Return the columns that some blocks read, with `more`, and their identities on those."""
        is_own = np.isin(self.block, blocks)
        matrix = self.matrix[np.flatnonzero(is_own)]
        columns = np.unique(np.r_[more, self.factor[is_own], matrix.indices])
        factor = np.searchsorted(columns, self.factor[is_own])
        own = Identities(factor, matrix[:, columns], self.constant[is_own], self.block[is_own])
        return columns, own


def linearised(
    cost: np.ndarray, hessian: sp.sparray, identities: Identities, is_y: np.ndarray
) -> tuple[Any, ...]:
    """Return the new cost and Hessian, and the weights of the identities that gave them."""
    size = len(cost)
    count = len(identities.factor)
    terms = identities.matrix.tocoo()
    wanted = sp.triu(hessian, 1).tocoo()
    ends = np.r_[identities.factor[terms.row], wanted.row], np.r_[terms.col, wanted.col]
    # Products of y with y may stay: what is left of them is usually convex.
    counts = ~(is_y[ends[0]] & is_y[ends[1]])
    keys = np.minimum(*ends).astype(np.int64) * size + np.maximum(*ends)
    keys, product = np.unique(keys, return_inverse=True)
    values = np.r_[terms.data, wanted.data] * counts
    system = from_entries(values[: terms.nnz], product[: terms.nnz], terms.row, (len(keys), count))
    target = -np.bincount(product[terms.nnz :], values[terms.nnz :], len(keys))
    reach = abs(system).max(axis=1).toarray() if len(keys) else np.zeros(0)
    if not target[reach > 0].any():
        return cost, hessian, np.zeros(count)

    norm = np.where(reach > _CANCELLED * reach.max(), 1 / np.maximum(reach, 1e-300), 0)
    system = scaled(norm, system, 1)
    target = norm * target
    normal = system.T @ system
    ridge = _RIDGE * normal.diagonal() + (normal.diagonal() == 0)
    factors = splu(sp.csc_array(normal + sp.diags_array(ridge)))
    weights = np.zeros(count)
    for _ in range(_REFINEMENTS):
        weights += factors.solve(system.T @ (target - system @ weights))
    # A block that only cancels in part is better left as the user wrote it.
    is_left = np.abs(target - system @ weights) > _CANCELLED * np.abs(target).max()
    failed = identities.block[system[is_left].indices]
    weights[
        np.isin(identities.block, failed)
        | (np.abs(weights) < _CANCELLED**1.3 * np.abs(weights).max())
    ] = 0

    linear, added = identities.weighted(weights)
    total = sp.csr_array(hessian + added)
    is_touched = added[total.tocoo().coords] != 0 if total.nnz else False
    total.data[is_touched & (np.abs(total.data) <= _CANCELLED * abs(added).max())] = 0
    total.eliminate_zeros()
    return cost + linear, total, weights
