"""Read (1 - x) y in the objectives as interdiction: x forbids y.

Let a binary x cancel all that y is worth to both levels, and let less of y be always feasible. Then
y can be dropped from any reply at no loss to anyone, so the products can give way to the rows
y <= u (1 - x), for which there are cuts.
"""

from typing import Any

import numpy as np
import scipy.sparse as sp

from jaxbilevel._analysis.operators import from_entries
from jaxbilevel._analysis.polynomial import Polynomial
from jaxbilevel._model.model import Structure

_CANCELLED = 1e-12  # of a coefficient


def forbidding_rows(
    structure: Structure,
    objectives: tuple[Polynomial, Polynomial],
    constraints: tuple[Polynomial, Polynomial],
    box: tuple[np.ndarray, np.ndarray],
) -> tuple[Any, np.ndarray] | None:
    """Return A and b of the rows A z <= b that stand for the products; None if none can."""
    lower, upper = box
    products = sp.coo_array(sp.triu(abs(objectives[0].hessian) + abs(objectives[1].hessian)))
    products.eliminate_zeros()
    switches, items = products.coords
    is_binary = structure.is_integer & (lower > -1) & (upper < 2)
    is_switch = (switches < structure.n) & is_binary[switches]
    is_item = (items >= structure.n) & (lower[items] == 0) & np.isfinite(upper[items])
    if not (is_switch.all() and is_item.all() and len(set(items)) == len(items)):
        return None
    for objective in objectives if len(items) else ():
        worth = objective.linear.toarray()[0, items]
        left = worth + sp.csr_array(objective.hessian)[switches, items]
        if (np.abs(left) > _CANCELLED * np.abs(worth)).any():
            return None
    leader = constraints[0].linear[~structure.leader.is_bound][:, items]
    follower = constraints[1].linear[:, items]
    level = structure.follower
    is_tied = leader.count_nonzero() or follower[~level.is_inequality].count_nonzero()
    if is_tied or (follower[~level.is_bound].data < 0).any():
        return None
    rows = np.tile(np.arange(len(items)), 2)
    entries = np.r_[np.ones(len(items)), upper[items]]
    return from_entries(entries, rows, np.r_[items, switches], (len(items), len(upper))), upper[
        items
    ]
