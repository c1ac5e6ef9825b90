"""The leader's problem with the follower replaced by its optimality conditions.

Over (x, y, w), minimise F subject to both levels' constraints, w ≥ 0, -wᵢgᵢ ≤ 0 and ∇_y(f + wᵀg) =
0. These also hold at the follower's poorer local solutions; cuts rule those out.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxbilevel.model.derivatives import DenseDerivatives
from jaxbilevel.model.model import Convexity, Structure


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
        structure.leader.num_constraints,
        structure.follower.num_constraints,
        pairs,
        pairs,
        structure.m,
        cut_count(structure),
    )


def split_constraints(structure: Structure, rows: Any) -> ConstraintBlocks:
    return ConstraintBlocks(*jnp.split(rows, np.cumsum(constraint_counts(structure))[:-1]))


def expand_conditions(
    derivatives: DenseDerivatives,
    cuts: ValueFunctionCuts,
    relaxed: Any,
    point: jax.Array,
    duals: jax.Array,
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Return values, gradients and the Lagrangian's Hessian over (x, y, w), assembled from blocks.

    A cut compares f with the follower's Lagrangian at the competitor, which is the competitor's
    value to first order as x moves. Plain f there would be wrong where its constraints move with x.
    """
    structure = derivatives.structure
    lanes = point.shape[1]
    n = structure.n
    size = structure.n + structure.m
    rows = structure.follower.num_constraints
    pairs = structure.follower.num_inequalities
    z, w = jnp.split(point, [size])
    dual = split_constraints(structure, duals)
    one = jnp.ones_like(z[:1])
    cut_dual = jnp.where(cuts.enabled, dual.cuts, 0)
    pair_dual = padded(jnp.where(relaxed, dual.complementarity, 0), rows)
    leader = derivatives.leader.expand(
        derivatives.leader_point(z, w), [jnp.concatenate([one, dual.leader])]
    )

    # The competing minimisers ride along as extra lanes, so that the follower is differentiated in
    # one place.
    points = [z]
    weights = [jnp.concatenate([one, w])]
    for k, enabled in enumerate(cuts.enabled):
        points.append(jnp.concatenate([z[:n], jnp.where(enabled, cuts.y[:, k], z[n:])]))
        weights.append(jnp.concatenate([one, cuts.w[:, k]]))
    copies = len(points)
    weighted_constraints = jnp.concatenate(
        [cut_dual.sum(axis=0, keepdims=True), dual.follower - pair_dual * w]
    )
    direction = jnp.concatenate([jnp.zeros_like(z[:n]), dual.stationarity])
    weight = jnp.concatenate(weights, axis=1)
    together = derivatives.follower.expand(
        jnp.concatenate(points, axis=1),
        [weight, jnp.tile(weighted_constraints, copies)],
        jnp.tile(direction, copies),
    )
    follower = jax.tree.map(lambda leaf: leaf[..., :lanes], together)
    lagrangians = (weight * together.values).sum(axis=0).reshape(copies, lanes)
    gradients = (weight[:, None] * together.jacobian).sum(axis=0).reshape(size, copies, lanes)
    g = follower.values[1:]
    normals = follower.jacobian[1:]

    # Without a margin, a cut by the lane's own branch would be the degenerate constraint 0 <= 0.
    margin = float(jnp.finfo(point.dtype).eps ** 0.8)
    values = ConstraintBlocks(
        leader=leader.values,
        follower=g,
        signs=-w[:pairs],
        complementarity=jnp.where(relaxed, -(w * g)[:pairs], -1),
        stationarity=gradients[n:, 0],
        cuts=jnp.where(cuts.enabled, follower.values[0] - lagrangians[1:] - margin, -1),
    )
    own = np.eye(pairs, rows, dtype=point.dtype)[..., None]
    competitor_gradients = padded(gradients[:n, 1:], size).swapaxes(0, 1)
    jacobian = ConstraintBlocks(
        leader=padded(leader.jacobian, len(point), axis=1),
        follower=padded(normals, len(point), axis=1),
        signs=jnp.broadcast_to(np.pad(-own, ((0, 0), (size, 0), (0, 0))), (pairs, *point.shape)),
        complementarity=-jnp.concatenate([(w[:, None] * normals)[:pairs], own * g], axis=1)
        * relaxed,
        stationarity=jnp.concatenate(
            [follower.hessians[0][n:], normals[:, n:].swapaxes(0, 1)], axis=1
        ),
        cuts=padded(
            jnp.where(cuts.enabled[:, None], follower.jacobian[0] - competitor_gradients, 0),
            len(point),
            axis=1,
        ),
    )

    in_z = follower.hessians[1]
    across = -pair_dual[:, None] * normals
    if follower.third_order:
        in_z = in_z + follower.third_order[1]
        across = across + follower.third_order[0][1:]
    for k in range(1, copies):
        curvature = together.hessians[0][:n, :n, k * lanes : (k + 1) * lanes]
        in_z -= padded(
            padded(jnp.where(cuts.enabled[k - 1], cut_dual[k - 1] * curvature, 0), size),
            size,
            axis=1,
        )
    hessian = jnp.concatenate(
        [jnp.concatenate([in_z, across.swapaxes(0, 1)], axis=1), padded(across, len(point), axis=1)]
    )
    hessian += padded(padded(leader.hessians[0], len(point)), len(point), axis=1)
    return jnp.concatenate(values), jnp.concatenate(jacobian), hessian


def padded(array: jax.Array, length: int, axis: int = 0) -> jax.Array:
    widths = [(0, length - array.shape[axis] if a == axis else 0, 0) for a in range(array.ndim)]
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
