"""The leader's problem with the follower replaced by its optimality conditions.

Over (x, y, w), minimise F subject to both levels' rows, w ≥ 0, -wᵢgᵢ ≤ 0 and ∇_y(f + wᵀg) = 0.
These also hold at the follower's poorer local solutions; cuts rule those out.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxbilevel.model.flat import Convexity, Form
from jaxbilevel.model.oracle import Oracle


class Cuts(NamedTuple):
    """Rival replies that y must be as good as, [..., cuts, lanes]."""

    y: jax.Array
    w: jax.Array
    enabled: jax.Array


def cut_count(form: Form) -> int:
    has_one_basin = form.convexity >= Convexity.WITHIN_BOUNDS and form.follower_is_polyhedral
    return 0 if has_one_basin else 2


class Rows(NamedTuple):
    """The blocks of rows of the program, in order."""

    leader: Any
    follower: Any
    signs: Any  # -w <= 0
    complementarity: Any
    stationarity: Any
    cuts: Any


def row_counts(form: Form) -> Rows:
    pairs = form.follower.inequalities
    return Rows(form.leader.rows, form.follower.rows, pairs, pairs, form.m, cut_count(form))


def split_rows(form: Form, rows: Any) -> Rows:
    return Rows(*jnp.split(rows, np.cumsum(row_counts(form))[:-1]))


def expand_conditions(
    oracle: Oracle, cuts: Cuts, relaxed: Any, point: jax.Array, duals: jax.Array
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Values, slopes and the Lagrangian's Hessian over (x, y, w), assembled from blocks.

    A cut compares f with the follower's Lagrangian at the rival, which is the rival's value to
    first order as x moves. Plain f there would be wrong where its constraints move with x.
    """
    form, lanes = oracle.form, point.shape[1]
    n, size, rows, pairs = form.n, form.n + form.m, form.follower.rows, form.follower.inequalities
    z, w = jnp.split(point, [size])
    dual, one = split_rows(form, duals), jnp.ones_like(z[:1])
    cut_dual = jnp.where(cuts.enabled, dual.cuts, 0)
    pair_dual = padded(jnp.where(relaxed, dual.complementarity, 0), rows)
    leader = oracle.leader.expand(oracle.leader_point(z, w), [jnp.concatenate([one, dual.leader])])

    # The rivals ride along as extra lanes, so that the follower is differentiated in one place.
    points, weights = [z], [jnp.concatenate([one, w])]
    for k, enabled in enumerate(cuts.enabled):
        points.append(jnp.concatenate([z[:n], jnp.where(enabled, cuts.y[:, k], z[n:])]))
        weights.append(jnp.concatenate([one, cuts.w[:, k]]))
    copies = len(points)
    priced = jnp.concatenate([cut_dual.sum(axis=0, keepdims=True), dual.follower - pair_dual * w])
    direction = jnp.concatenate([jnp.zeros_like(z[:n]), dual.stationarity])
    weight = jnp.concatenate(weights, axis=1)
    together = oracle.follower.expand(
        jnp.concatenate(points, axis=1),
        [weight, jnp.tile(priced, copies)],
        jnp.tile(direction, copies),
    )
    follower = jax.tree.map(lambda leaf: leaf[..., :lanes], together)
    lagrangians = (weight * together.values).sum(axis=0).reshape(copies, lanes)
    gradients = (weight[:, None] * together.slopes).sum(axis=0).reshape(size, copies, lanes)
    g, normals = follower.values[1:], follower.slopes[1:]

    # Without a margin, a cut by the lane's own branch would be the degenerate row 0 <= 0.
    margin = float(jnp.finfo(point.dtype).eps ** 0.8)
    values = Rows(
        leader=leader.values,
        follower=g,
        signs=-w[:pairs],
        complementarity=jnp.where(relaxed, -(w * g)[:pairs], -1),
        stationarity=gradients[n:, 0],
        cuts=jnp.where(cuts.enabled, follower.values[0] - lagrangians[1:] - margin, -1),
    )
    own = np.eye(pairs, rows, dtype=point.dtype)[..., None]
    rival_slopes = padded(gradients[:n, 1:], size).swapaxes(0, 1)
    slopes = Rows(
        leader=padded(leader.slopes, len(point), axis=1),
        follower=padded(normals, len(point), axis=1),
        signs=jnp.broadcast_to(np.pad(-own, ((0, 0), (size, 0), (0, 0))), (pairs, *point.shape)),
        complementarity=-jnp.concatenate([(w[:, None] * normals)[:pairs], own * g], axis=1)
        * relaxed,
        stationarity=jnp.concatenate(
            [follower.hessians[0][n:], normals[:, n:].swapaxes(0, 1)], axis=1
        ),
        cuts=padded(
            jnp.where(cuts.enabled[:, None], follower.slopes[0] - rival_slopes, 0),
            len(point),
            axis=1,
        ),
    )

    in_z, across = follower.hessians[1], -pair_dual[:, None] * normals
    if follower.bends:
        in_z, across = in_z + follower.bends[1], across + follower.bends[0][1:]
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
    return jnp.concatenate(values), jnp.concatenate(slopes), hessian


def padded(array: jax.Array, length: int, axis: int = 0) -> jax.Array:
    widths = [(0, length - array.shape[axis] if a == axis else 0, 0) for a in range(array.ndim)]
    return jax.lax.pad(array, array.dtype.type(0), widths)


def by_block(form: Form, *entries: Any) -> np.ndarray:
    pairs = zip(entries, row_counts(form), strict=True)
    return np.concatenate([np.broadcast_to(entry, count) for entry, count in pairs])


def inequality_rows(form: Form) -> np.ndarray:
    return by_block(
        form, form.leader.is_inequality, form.follower.is_inequality, True, True, False, True
    )
