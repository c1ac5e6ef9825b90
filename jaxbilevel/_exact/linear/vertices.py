"""Find the follower's variables that may be taken for whole numbers, as flows along paths may.

Let a block's rows be those of a network, with whole sides that x does not move. Then its vertices
are whole (Hoffman and Kruskal, 1956). At a fixed x its best replies are a face, and an F that is
linear in them is least at a vertex of it, unless a constraint of the leader's cuts the face.
"""

import numpy as np
import scipy.sparse as sp

from jaxbilevel._analysis.operators import from_entries
from jaxbilevel._analysis.sparsity import blocks_of
from jaxbilevel._exact.matrices import LinearConditions


def whole_at_vertices(conditions: LinearConditions) -> np.ndarray:
    """Return the places in (x, y) of those that are binary, and whose costs x moves."""
    structure = conditions.structure
    n = structure.n
    own = slice(n, n + structure.m)
    rows = conditions.blocks.follower[~structure.follower.is_bound]
    matrix = sp.csr_array(conditions.matrix[rows])
    network = matrix[:, own]
    box = np.array([conditions.lower[own], conditions.upper[own]])

    is_odd_row = (conditions.constant[rows] % 1 != 0) | (abs(matrix[:, :n]).sum(axis=1) > 0)
    is_odd = is_odd_row @ abs(network) > 0
    is_odd |= ~np.isfinite(box[0]) | (np.floor(box) != box).any(axis=0)
    is_odd |= ((network != 0) != (abs(network) == 1)).sum(axis=0) > 0
    is_odd |= ((network > 0).sum(axis=0) > 1) | ((network < 0).sum(axis=0) > 1)
    readers = [
        conditions.matrix[conditions.blocks.leader],
        conditions.objective.hessian[n:],
        conditions.follower_objective.hessian[n:],
        *conditions.hessians.values(),
    ]
    for reader in readers:
        is_odd |= abs(reader[:, own]).sum(axis=0) > 0
    pricing = conditions.follower_objective.hessian[:n, own]
    labels = blocks_of(abs(network))
    is_binary = (box[1] - box[0] <= 1) | _is_a_path(conditions, rows, labels)
    is_wanted = is_binary & (abs(pricing).sum(axis=0) > 0)
    return n + np.flatnonzero(is_wanted & ~np.isin(labels, labels[is_odd]))


def _is_a_path(conditions: LinearConditions, rows: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """Mark the blocks that send at most one unit over arcs of positive cost, so with no cycle."""
    n = conditions.structure.n
    own = slice(n, n + len(labels))
    objective = conditions.follower_objective
    pricing = sp.coo_array(objective.hessian[:n, own])
    ends = np.where(pricing.data > 0, conditions.lower[pricing.row], conditions.upper[pricing.row])
    least = objective.linear.toarray()[0, own]
    least = least + np.bincount(pricing.col, np.nan_to_num(pricing.data * ends), len(labels))
    is_plain = (least > 0) & (conditions.lower[own] == 0) & (conditions.upper[own] == np.inf)
    members = from_entries(1, labels, np.arange(len(labels)), (labels.max() + 1, len(labels)))
    nodes = members @ abs(conditions.matrix[rows][:, own]).T > 0
    sides = conditions.constant[rows]
    sent = np.maximum(nodes @ np.maximum(sides, 0), nodes @ np.maximum(-sides, 0))
    return (sent[labels] <= 1) & ~np.isin(labels, labels[~is_plain])
