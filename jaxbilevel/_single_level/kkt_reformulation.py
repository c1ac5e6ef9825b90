"""The leader's problem with the follower replaced by its optimality conditions.

Over (x, y, w), minimise F subject to both levels' constraints, w ≥ 0, -wᵢgᵢ ≤ 0 and ∇_y(f + wᵀg) =
0. These also hold at the follower's poorer local solutions; cuts rule those out.

For a convex follower under a constraint qualification, the global optima are the same (Dempe and
Dutta, 2012).
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxbilevel._model.model import Convexity, Structure


class ValueFunctionCuts(NamedTuple):
    """Competing replies that y must be as good as, [..., cuts, lanes]."""

    y: jax.Array
    w: jax.Array
    enabled: jax.Array


def cut_count(structure: Structure) -> int:
    has_one_basin = (
        structure.convexity >= Convexity.WITHIN_BOUNDS and structure.follower_is_polyhedral
    )
    return 0 if has_one_basin else 2


class ConstraintBlocks(NamedTuple):
    """The blocks of constraints of the program, in order."""

    leader: Any
    follower: Any
    signs: Any  # -w <= 0
    complementarity: Any
    stationarity: Any
    cuts: Any


def constraint_counts(structure: Structure) -> ConstraintBlocks:
    pairs = structure.follower.num_inequalities
    return ConstraintBlocks(
        leader=structure.leader.num_constraints,
        follower=structure.follower.num_constraints,
        signs=pairs,
        complementarity=pairs,
        stationarity=structure.m,
        cuts=cut_count(structure),
    )


def split_constraints(structure: Structure, rows: Any) -> ConstraintBlocks:
    return ConstraintBlocks(*jnp.split(rows, np.cumsum(constraint_counts(structure))[:-1]))


def padded(array: jax.Array, length: int, axis: int = 0, before: bool = False) -> jax.Array:
    """Return it at this length along an axis, with zeros after it or `before` it."""
    missing = length - array.shape[axis]
    if not missing:
        return array
    if not array.size:
        return jnp.zeros((*array.shape[:axis], length, *array.shape[axis + 1 :]), array.dtype)
    ends = (missing, 0, 0) if before else (0, missing, 0)
    widths = [ends if own == axis else (0, 0, 0) for own in range(array.ndim)]
    return jax.lax.pad(array, array.dtype.type(0), widths)


def by_block(structure: Structure, *entries: Any) -> np.ndarray:
    pairs = zip(entries, constraint_counts(structure), strict=True)
    return np.concatenate([np.broadcast_to(entry, count) for entry, count in pairs])


def inequality_mask(structure: Structure) -> np.ndarray:
    return by_block(
        structure,
        structure.leader.is_inequality,
        structure.follower.is_inequality,
        True,
        True,
        False,
        True,
    )
