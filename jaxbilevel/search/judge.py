"""Judge points against the follower's replies: is y optimal, and if not, what is?"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxbilevel.model.oracle import Oracle
from jaxbilevel.numerics import interior
from jaxbilevel.numerics.lanes import in_one_kernel
from jaxbilevel.numerics.safe import excess, finite_or, largest
from jaxbilevel.search.respond import Replies, pick
from jaxbilevel.search.status import Status

DISTINCT = 1e-3  # points further apart than this, in the problem's units, are different solutions
_STATUS_STEP = 1000.0  # a score is its status times this, plus less than half of it
RUNAWAY_SCORE = -Status.LEADER_UNBOUNDED.value * _STATUS_STEP  # it outranks every solved point


class Verdict(NamedTuple):
    """Each lane's best point at its x, with lanes last."""

    point: jax.Array  # (x, y, w)
    best_value: jax.Array  # φ(x), as far as it was found
    score: jax.Array  # lower is better: first by status, then by F or by the violation
    is_own: jax.Array  # the point is the one that was judged, not a reply
    refuted: jax.Array  # the judged point met the optimality conditions, but a reply is better
    tied_rivals: jax.Array  # how many other replies are as good, counted up to three
    best_reply: jax.Array  # the index of the try that attains φ


def status_of(score: jax.Array) -> jax.Array:
    return jnp.floor(jnp.minimum(score * (1 / _STATUS_STEP), Status.NON_FINITE.value) + 0.5).astype(
        jnp.int32
    )


def score_of(status: Status, value: Any = 0.0) -> jax.Array:
    value = jnp.clip(finite_or(value, 1e30), -1e30, 1e30)
    return status.value * _STATUS_STEP + jnp.sign(value) * jnp.log(1 + jnp.abs(value))


def value_of(score: jax.Array) -> jax.Array:
    """F at a solved point's score, and infinity at any other."""
    value = jnp.sign(score) * (jnp.exp(jnp.abs(score)) - 1)
    return jnp.where(status_of(score) == Status.SOLVED.value, value, jnp.inf)


def judge(
    oracle: Oracle, point: jax.Array, claimed: jax.Array, replies: Replies, pooled: Any, tol: Any
) -> Verdict:
    """Choose the leader's favourite among `point` and the `replies` that are optimal.

    `claimed` marks the lanes whose point meets the follower's optimality conditions; no other
    point counts, so that the leader cannot gain from a y that is merely close to optimal.
    `pooled` says that all lanes share one x, and so one φ.
    """
    form = oracle.form
    eps = float(jnp.finfo(point.dtype).eps)
    x, own = jnp.split(point, [form.n])
    options = jnp.concatenate([own[:, None], jnp.concatenate([replies.y, replies.w])], axis=1)
    F, f, drift, leader_excess, follower_excess = _measure(oracle, x, options)
    y = options[: form.m]
    rounding = 30 * eps * (1 + largest(x) + largest(y))

    best_reply = replies.value.argmin(axis=0)
    facts = jnp.stack([replies.value, replies.steepness, replies.status, drift[1:]])
    best = pick(facts, best_reply)
    phi, steepness, best_status, best_drift = jnp.where(
        pooled, best[:, best[0].argmin(), None], best
    )

    # A tie is a difference that moving x and y by the tolerance could explain.
    leeway = (10 * tol + rounding) * (
        steepness + jnp.minimum(jnp.abs(drift - best_drift), 10 * (1 + largest(x)))
    ) + 30 * eps * jnp.abs(phi)
    ties = f - phi <= leeway
    has_settled = (replies.status == interior.CONVERGED) | (replies.status == interior.STALLED)
    settled = jnp.concatenate([claimed[None], has_settled & jnp.isfinite(replies.value)])
    settled &= follower_excess <= tol + rounding
    optimal = settled & ties & jnp.isfinite(phi) & (best_status != interior.DIVERGED)

    optimal, ties = in_one_kernel(optimal, ties)

    # The judged point is the polished one, so a reply must be clearly better to replace it.
    handicap = jnp.where(np.arange(len(f))[:, None] > 0, 100 * tol, 0)
    scores = jnp.where(
        leader_excess <= tol + rounding,
        score_of(Status.SOLVED, F) + handicap,
        score_of(Status.LEADER_INFEASIBLE, leader_excess),
    )
    finite = jnp.isfinite(F) & jnp.isfinite(leader_excess)
    tried = replies.status != interior.NOT_FINITE
    failure = jnp.where(
        best_status == interior.DIVERGED, Status.FOLLOWER_UNBOUNDED.value, Status.STEP_LIMIT.value
    )
    failure = jnp.where(jnp.isfinite(phi), failure, Status.FOLLOWER_INFEASIBLE.value)
    failure = jnp.where(
        jnp.concatenate([claimed[None], tried]) & ~optimal, failure, Status.NON_FINITE.value
    )
    # Of failed options, show the reply that attains φ, or else the least infeasible one.
    shortfall = jnp.where(jnp.isfinite(phi), f - phi, follower_excess)
    failed = failure * _STATUS_STEP + score_of(Status.SOLVED, jnp.abs(shortfall))
    scores = jnp.where(optimal & finite, scores, failed)
    # A leader that is undefined at the follower's reply is not a follower that failed.
    scores = jnp.where(optimal.any(axis=0) & ~optimal, jnp.inf, scores)

    (scores,) = in_one_kernel(scores)
    choice = scores.argmin(axis=0)
    chosen = pick(options, choice)
    elsewhere = largest(y - chosen[: form.m, None]) > DISTINCT
    return Verdict(
        point=jnp.concatenate([x, chosen]),
        best_value=phi,
        score=scores.min(axis=0),
        is_own=choice == 0,
        refuted=claimed & ~ties[0] & jnp.isfinite(phi) & (best_status != interior.DIVERGED),
        tied_rivals=_count_distinct(y, optimal & elsewhere),
        best_reply=best_reply,
    )


def _count_distinct(y: jax.Array, counted: jax.Array) -> jax.Array:
    """Seen along a generic direction: a lowest, a highest, and any between them."""
    weights = np.random.default_rng(0).uniform(0.5, 1.5, (len(y), 1, 1)).astype(y.dtype)
    mark = (weights * y).sum(axis=0)
    low, high = jnp.where(counted, jnp.stack([mark, -mark]), jnp.inf).min(axis=1) + DISTINCT
    between = (counted & (mark > low) & (mark < -high)).any(axis=0)
    return jnp.where(between, 3, jnp.where(low + high < DISTINCT, 2, low < jnp.inf)).astype(
        jnp.int32
    )


def _measure(oracle: Oracle, x: jax.Array, options: jax.Array) -> list[jax.Array]:
    """F, f, the slope of f along one generic direction of x, and each level's worst row."""
    form, shape = oracle.form, options.shape[1:]
    points = jnp.concatenate([jnp.broadcast_to(x[:, None], (form.n, *shape)), options])
    points = points.reshape(len(points), -1)
    z = points[: form.n + form.m]
    step = float(jnp.finfo(x.dtype).eps ** 0.3)
    nudge = np.pad(step * np.random.default_rng(0).uniform(0.5, 1.5, form.n), (0, form.m))
    both = jnp.concatenate([z, z + nudge[:, None].astype(x.dtype)], axis=1)
    follower, nudged = jnp.split(oracle.follower.values(both), 2, axis=1)
    leader = oracle.leader.values(points[: form.leader_inputs])
    measures = (
        leader[0],
        follower[0],
        finite_or((nudged[0] - follower[0]) / step, 0),
        largest(excess(leader[1:], form.leader.is_inequality)),
        largest(excess(follower[1:], form.follower.is_inequality)),
    )
    return in_one_kernel(*(measure.reshape(shape) for measure in measures))
