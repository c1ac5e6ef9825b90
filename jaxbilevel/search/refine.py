"""Move to a local bilevel optimum, with the follower replaced by its optimality conditions.

Over (x, y, w), minimise F subject to both levels' rows, w ≥ 0, ∇_y(f + wᵀg) = 0, and -wᵢgᵢ ≤ t
with t falling along with the barrier (Scholtes's relaxation). That finds out which of wᵢ and gᵢ
is zero; a second solve then fixes it at zero, which is exact and converges fast even at a corner.
These conditions also hold at the follower's poorer local solutions; cuts rule those out.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxbilevel.model.flat import Form
from jaxbilevel.model.oracle import Oracle
from jaxbilevel.numerics import interior
from jaxbilevel.numerics.lanes import packed_loop

_RELAXATION = 10  # t / μ
_MAX_STEPS = 70
_PATIENCE = (25, 10)  # steps of the relaxed and of the exact solve, for a lane that trails
_ROUGH_MU = 3e-7  # where the relaxed solve hands over


class Cuts(NamedTuple):
    """Rival replies that y must be as good as, [..., cuts, lanes]."""

    y: jax.Array
    w: jax.Array
    enabled: jax.Array


def cut_count(form: Form) -> int:
    return 0 if form.follower_is_linear else 2


class Rows(NamedTuple):
    """The blocks of rows of the refined program, in order."""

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


def expand_refined(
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
    pair_dual = _pad(jnp.where(relaxed, dual.complementarity, 0), rows)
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
    rival_slopes = _pad(gradients[:n, 1:], size).swapaxes(0, 1)
    slopes = Rows(
        leader=_pad(leader.slopes, len(point), axis=1),
        follower=_pad(normals, len(point), axis=1),
        signs=jnp.broadcast_to(np.pad(-own, ((0, 0), (size, 0), (0, 0))), (pairs, *point.shape)),
        complementarity=-jnp.concatenate([(w[:, None] * normals)[:pairs], own * g], axis=1)
        * relaxed,
        stationarity=jnp.concatenate(
            [follower.hessians[0][n:], normals[:, n:].swapaxes(0, 1)], axis=1
        ),
        cuts=_pad(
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
        in_z -= _pad(
            _pad(jnp.where(cuts.enabled[k - 1], cut_dual[k - 1] * curvature, 0), size), size, axis=1
        )
    hessian = jnp.concatenate(
        [jnp.concatenate([in_z, across.swapaxes(0, 1)], axis=1), _pad(across, len(point), axis=1)]
    )
    hessian += _pad(_pad(leader.hessians[0], len(point)), len(point), axis=1)
    return jnp.concatenate(values), jnp.concatenate(slopes), hessian


def _pad(array: jax.Array, length: int, axis: int = 0) -> jax.Array:
    widths = [(0, length - array.shape[axis] if a == axis else 0, 0) for a in range(array.ndim)]
    return jax.lax.pad(array, array.dtype.type(0), widths)


def _by_block(form: Form, *entries: Any) -> np.ndarray:
    pairs = zip(entries, row_counts(form), strict=True)
    return np.concatenate([np.broadcast_to(entry, count) for entry, count in pairs])


def inequality_rows(form: Form) -> np.ndarray:
    return _by_block(
        form, form.leader.is_inequality, form.follower.is_inequality, True, True, False, True
    )


def refine(
    oracle: Oracle,
    start: jax.Array,
    cuts: Cuts,
    mu: jax.Array,
    leeway: jax.Array,
    tol: Any,
    to_beat: jax.Array,
    wanted: jax.Array,
) -> interior.Outcome:
    """Refine each lane's (x, y, w), if `wanted`, with each product's t times its `leeway`."""
    form, pairs = oracle.form, oracle.form.follower.inequalities
    eps = float(jnp.finfo(start.dtype).eps)
    is_bound = _by_block(
        form, form.leader.is_bound, form.follower.is_bound, True, False, False, False
    )
    blocks = split_rows(form, jnp.zeros((sum(row_counts(form)), len(mu)), mu.dtype))
    relaxation = _RELAXATION * jnp.concatenate(
        blocks._replace(complementarity=leeway, cuts=blocks.cuts + 1)
    )
    is_inequality = inequality_rows(form)[:, None]
    more_steps = min(30, (form.n + form.m) // 4)
    rough_mu = max(_ROUGH_MU, 100 * eps)

    def stage(carry: tuple[jax.Array, interior.Outcome]) -> tuple[jax.Array, interior.Outcome]:
        number, last = carry
        relaxed = number == 0
        z, w = jnp.split(last.point, [form.n + form.m])
        slack, w = -oracle.follower.values(z)[1 : 1 + pairs], w[:pairs]
        holds = slack < w
        dual = split_rows(form, last.multipliers)
        none = split_rows(form, jnp.zeros(last.multipliers.shape, bool))
        fixed = none._replace(follower=_pad(holds, form.follower.rows), signs=~holds)
        # The product's multiplier passes to the factor that is fixed.
        handed_over = dual._replace(
            follower=dual.follower
            - _pad(jnp.where(holds, dual.complementarity * w, 0), form.follower.rows),
            signs=dual.signs - jnp.where(holds, 0, dual.complementarity * slack),
            complementarity=jnp.zeros_like(w),
        )
        program = interior.Program(
            lambda point, duals: expand_refined(oracle, cuts, relaxed, point, duals),
            is_inequality & (relaxed | ~jnp.concatenate(fixed)),
            is_bound,
            relaxation if pairs or cut_count(form) else None,
        )
        limits = interior.Limits(
            tol=tol,
            max_steps=_MAX_STEPS + 2 * more_steps,
            radius=eps**-0.45,
            patience=jnp.where(relaxed, *_PATIENCE) + more_steps,
            to_beat=to_beat,
            rough_mu=jnp.where(relaxed, rough_mu, 0),
        )
        known = jnp.where(last.status == interior.CONVERGED, jnp.concatenate(handed_over), 0)
        first_mu = jnp.where(
            relaxed, mu, jnp.where(last.status == interior.CONVERGED, rough_mu, 1e-4)
        )
        return number + 1, interior.minimise(program, last.point, first_mu, limits, known)

    blank = jnp.zeros_like(mu)
    duals = jnp.zeros((len(relaxation), len(mu)), mu.dtype)
    outcome = interior.Outcome(start, duals, blank, blank, blank, blank.astype(jnp.int32))
    return packed_loop(lambda carry: wanted & (carry[0] < 2), stage, (jnp.int32(0), outcome))[1]
