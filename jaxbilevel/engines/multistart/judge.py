"""Judge each lane's point against the follower's replies: is y optimal, and if not, what is?"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxbilevel.engines.multistart.lanes import NOTHING, Lanes, Rank
from jaxbilevel.follower.local_solve import Replies, drift_of, pick, tie_leeway
from jaxbilevel.model.derivatives import DenseDerivatives
from jaxbilevel.model.status import Status
from jaxbilevel.numerics import interior
from jaxbilevel.numerics.dense import dot
from jaxbilevel.numerics.lanes import in_one_kernel
from jaxbilevel.numerics.safe import excess, largest

_MULTIPLIER_ERROR = 1e3  # times tol: how far off, relatively, a reply's multipliers can be
_HANDICAP = 100  # times tol: by so much a rougher point must beat a polished one


class Selection(NamedTuple):
    """Each lane's best point at its x, with lanes last."""

    point: jax.Array  # (x, y, w)
    best_value: jax.Array  # φ(x), as far as it was found
    rank: Rank
    is_own: jax.Array  # the point is the one that was judged, not a reply
    refuted: jax.Array  # the judged point met the optimality conditions, but a reply is better
    best_reply: jax.Array  # the index of the try that attains φ


def _accuracy(point: jax.Array, tol: Any) -> jax.Array:
    return tol + 30 * float(jnp.finfo(point.dtype).eps) * (1 + largest(point))


def meets_conditions(derivatives: DenseDerivatives, point: jax.Array, tol: Any) -> jax.Array:
    """Say whether y is stationary at fixed x. The MPCC would count a change of x as a cure."""
    structure = derivatives.structure
    z, w = jnp.split(point, [structure.n + structure.m])
    weights = jnp.concatenate([jnp.ones_like(z[:1]), w])
    values, jacobian, (hessian,), _ = derivatives.follower.expand(z, [weights], fixed=structure.n)
    derivative_scale = jnp.maximum(
        1, jnp.maximum(largest(jacobian[0]), largest(hessian, axis=(0, 1)))
    )
    error = jnp.maximum(largest(dot(jacobian, weights[:, None])), largest(w * values[1:]))
    # A small product is not enough: the leader could gain from both of its factors.
    slacks = jnp.abs(values[1:]) / jnp.maximum(1, largest(jacobian[1:], axis=1))
    open_pairs = largest(jnp.minimum(jnp.abs(w) / derivative_scale, slacks))
    return (error <= 10 * _accuracy(z, tol) * derivative_scale) & (open_pairs <= _accuracy(z, tol))


def judge(
    derivatives: DenseDerivatives, lanes: Lanes, replies: Replies, tol: Any, leniency: Any
) -> Selection:
    """Choose the leader's favourite among each lane's point and the `replies` that are optimal.

    Only a point that meets the follower's optimality conditions counts, so that the leader cannot
    gain from a y that is merely close to optimal.
    """
    structure = derivatives.structure
    point = lanes.point
    claimed = lanes.claimed
    x, own = jnp.split(point, [structure.n])
    options = jnp.concatenate([own[:, None], jnp.concatenate([replies.y, replies.w])], axis=1)
    F, doubt, f, drift, leader_excess, follower_excess = _measure(derivatives, x, options, tol)
    y = options[: structure.m]
    accuracy = _accuracy(largest(x)[None, None] + largest(y)[None], tol)

    best_reply = replies.value.argmin(axis=0)
    facts = jnp.stack([replies.value, replies.derivative_scale, replies.ending, drift[1:]])
    phi, derivative_scale, best_ending, best_drift = pick(facts, best_reply)
    if structure.follower_kkt_is_exact:  # the conditions are enough
        phi = jnp.where(claimed & jnp.isinf(phi), f[0], phi)
        ties = jnp.ones(f.shape, bool)
    else:
        ties = f - phi <= tie_leeway(
            x, y, phi, derivative_scale, drift - best_drift, leniency * tol
        )
    has_minimum = jnp.isfinite(phi) & (best_ending != interior.DIVERGED)
    settled = jnp.concatenate([claimed[None], replies.has_settled]) & (follower_excess <= accuracy)
    optimal, ties = in_one_kernel(settled & ties & has_minimum, ties)

    failure = jnp.where(
        best_ending == interior.DIVERGED, Status.FOLLOWER_UNBOUNDED.value, Status.STEP_LIMIT.value
    )
    failure = jnp.where(jnp.isfinite(phi), failure, Status.FOLLOWER_INFEASIBLE.value)
    tried = jnp.concatenate([claimed[None], replies.ending != interior.NOT_FINITE])
    usable = optimal & jnp.isfinite(F + leader_excess)
    feasible = leader_excess <= accuracy
    status = jnp.where(feasible, Status.SOLVED.value, Status.LEADER_INFEASIBLE.value)
    status = jnp.where(
        usable, status, jnp.where(tried & ~optimal, failure, Status.NON_FINITE.value)
    )
    # A leader that is undefined at the follower's reply is not a follower that failed.
    status = jnp.where(optimal.any(axis=0) & ~optimal, NOTHING, status)
    roughness = jnp.where(
        np.arange(len(f))[:, None] > 0, 1, (lanes.ending != interior.CONVERGED) / 2
    )
    handicap = _HANDICAP * tol * roughness * (1 + jnp.abs(F))
    handicap += jnp.where(np.arange(len(f))[:, None] > 0, doubt, 2 * lanes.unearned)
    # Of failed options, show the reply that attains φ, or else the least infeasible one.
    shortfall = jnp.abs(jnp.where(jnp.isfinite(phi), f - phi, follower_excess))
    value = jnp.where(usable, jnp.where(feasible, F + handicap, leader_excess), shortfall)

    rank = Rank(*in_one_kernel(status.astype(jnp.int32), value))
    choice = rank.best()
    return Selection(
        point=jnp.concatenate([x, pick(options, choice)]),
        best_value=phi,
        rank=Rank(rank.status.min(axis=0), pick(rank.value, choice)),
        is_own=choice == 0,
        refuted=claimed & ~ties[0] & has_minimum,
        best_reply=best_reply,
    )


def _measure(
    derivatives: DenseDerivatives, x: jax.Array, options: jax.Array, tol: Any
) -> list[jax.Array]:
    """Return F, its doubt, f, its drift in x, and each level's worst constraint."""
    structure = derivatives.structure
    shape = options.shape[1:]
    points = jnp.concatenate([jnp.broadcast_to(x[:, None], (structure.n, *shape)), options])
    points = points.reshape(len(points), -1)
    z = points[: structure.n + structure.m]
    if structure.follower_kkt_is_exact:  # it has no local minima to drift apart
        follower = derivatives.follower.values(z)
        drift = jnp.zeros_like(z[0])
    else:
        follower, drift = drift_of(derivatives, z)
    leader = derivatives.leader.values(points[: structure.leader_inputs])
    doubt = jnp.zeros_like(drift)
    if structure.reads_multipliers:
        is_w = np.arange(len(points))[:, None] >= structure.n + structure.m
        doubt = jnp.abs(
            derivatives.leader.values(points * (1 + is_w * _MULTIPLIER_ERROR * tol))[0] - leader[0]
        )
    measures = (
        leader[0],
        doubt,
        follower[0],
        drift,
        largest(excess(leader[1:], structure.leader.is_inequality)),
        largest(excess(follower[1:], structure.follower.is_inequality)),
    )
    return in_one_kernel(*(measure.reshape(shape) for measure in measures))
