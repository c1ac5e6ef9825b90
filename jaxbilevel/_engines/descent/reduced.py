"""The leader's merit as a function of x alone, through the follower's barrier problem."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxbilevel._derivatives.reply import Replies
from jaxbilevel._follower import barrier
from jaxbilevel._follower.barrier import Goal, Iterate
from jaxbilevel._follower.newton import Linearisation
from jaxbilevel._model.model import Model
from jaxbilevel._model.status import Status
from jaxbilevel._numerics.safe import excess, finite_or, select
from jaxbilevel._numerics.solvers import Solver


class Penalty(NamedTuple):
    """An augmented Lagrangian of the leader's constraints, other than its bounds."""

    multipliers: jax.Array
    weights: jax.Array


class Evaluation(NamedTuple):
    """Where the follower is infeasible, the merit is its squared violation instead."""

    x: jax.Array
    reply: Iterate
    on_path: Iterate  # to start the next solve from
    status: jax.Array
    values: jax.Array  # F and the leader's constraints
    merit: jax.Array
    gradient: jax.Array
    multipliers: jax.Array  # the next estimate of the leader's
    adjoint: tuple[jax.Array, jax.Array]  # for y and for w


def evaluate(
    model: Model,
    x: jax.Array,
    start: Iterate,
    guess: Any,
    goal: Goal,
    penalty: Penalty,
    solver: Solver | Replies,
) -> Evaluation:
    """Return the leader's merit and its hypergradient at x. `guess` is the last adjoint."""
    if isinstance(solver, Replies):
        return _through(solver, model, x, start, goal, penalty)
    return _at_best_reply(model, x, start, guess, goal, penalty, solver)


def _merit(
    model: Model, penalty: Penalty, x: jax.Array, y: jax.Array, w: jax.Array
) -> tuple[jax.Array, tuple[jax.Array, jax.Array]]:
    """Return the merit, and then the leader's values and the next estimate of its multipliers."""
    leader = model.structure.leader
    values = model.leader(jnp.concatenate([x, y]), w)
    shifted = penalty.multipliers + penalty.weights * values[1:]
    estimate = jnp.where(leader.is_bound | (leader.is_inequality & (shifted < 0)), 0, shifted)
    added = (estimate**2 - penalty.multipliers**2) / (2 * penalty.weights)
    return values[0] + added.sum(), (values, estimate)


def _through(
    replies: Replies, model: Model, x: jax.Array, start: Iterate, goal: Goal, penalty: Penalty
) -> Evaluation:
    """Evaluate by differentiating the `replies`. Any copies of y in x play no part."""
    unit = finite_or(start.unit, 1)
    z = jnp.append(x, start.y)
    w = jnp.where(start.is_exact, start.w, 0)  # those of a cold start are only a barrier's
    found = replies.at(model, z, w, jnp.maximum(goal.mu, goal.relative_mu * unit))

    def merit(x: jax.Array, shift: jax.Array) -> tuple[jax.Array, Any]:
        y, w = found.active_set.reply(model, x, shift)
        value, rest = _merit(model, penalty, model.with_copies(x, y), y, w)
        return value, (start._replace(y=y, w=w, unit=unit, is_exact=jnp.asarray(True)), *rest)

    (value, (reply, values, multipliers)), (gradient, u) = jax.value_and_grad(
        merit, (0, 1), has_aux=True
    )(x, jnp.zeros_like(start.w))
    is_lost = (found.status == Status.SOLVED.value) & ~jnp.isfinite(value)
    evaluation = Evaluation(
        x=x,
        reply=reply,
        on_path=reply,
        status=jnp.where(is_lost, Status.NON_FINITE.value, found.status),
        values=values,
        merit=value,
        gradient=finite_or(gradient, 0),
        multipliers=multipliers,
        adjoint=(0 * reply.y, finite_or(u, 0)),
    )
    return _unless_infeasible(model, evaluation)


def _unless_infeasible(model: Model, at: Evaluation) -> Evaluation:
    """Return the evaluation, with the follower's squared violation as the merit if it has none."""
    follower = model.structure.follower
    if not (follower.ineq or follower.eq):
        return at

    def violation(x: jax.Array) -> jax.Array:
        broken = excess(
            model.follower(jnp.concatenate([x, at.reply.y]))[1:], follower.is_inequality
        )
        return broken @ broken

    merit, gradient = jax.value_and_grad(violation)(at.x)
    instead = at._replace(merit=merit, gradient=finite_or(gradient, 0))
    return select(at.status == Status.FOLLOWER_INFEASIBLE.value, instead, at)


def _at_best_reply(
    model: Model,
    x: jax.Array,
    start: Iterate,
    guess: Any,
    goal: Goal,
    penalty: Penalty,
    solver: Solver,
) -> Evaluation:
    reply, on_path, status = barrier.minimise(model, x, start, goal, solver)
    merit = functools.partial(_merit, model, penalty)
    (value, (values, multipliers)), (by_x, by_y, by_w) = jax.value_and_grad(
        merit, (0, 1, 2), has_aux=True
    )(x, reply.y, reply.w)

    # The reply's equations are symmetric, so one solve with Newton's own matrix gives dF/dx.
    local = Linearisation.at(model, x, reply.y, reply.w)
    scales = local.scales(reply.curvature)
    on_active_set = jnp.where(barrier.active_constraints(local, scales, reply.w), 0, jnp.inf)
    regularisation = jnp.where(
        reply.is_exact, on_active_set, barrier.path_regularisation(local, reply)
    )
    solve = local.factor(solver, scales, regularisation)
    d, dw, _ = local.solve_exactly(
        solve, scales, regularisation, by_y, by_w, 10 * goal.accuracy, guess
    )

    def pushed(x: jax.Array) -> jax.Array:
        constraints, change = jax.jvp(
            lambda y: model.follower(jnp.concatenate([x, y])), (reply.y,), (d,)
        )
        return change[0] + reply.w @ change[1:] + dw @ constraints[1:]

    gradient = by_x + jax.grad(pushed)(x)
    is_finite = jnp.isfinite(value) & ~jnp.isnan(gradient).any()
    status = jnp.where(is_finite | (status != Status.SOLVED.value), status, Status.NON_FINITE.value)
    adjoint = finite_or(d, 0), finite_or(dw, 0)
    evaluation = Evaluation(
        x, reply, on_path, status, values, value, finite_or(gradient, 0), multipliers, adjoint
    )
    return _unless_infeasible(model, evaluation)
