"""Derivatives of the follower's best reply, from Newton's own equations on its active set."""

from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxbilevel.follower.barrier import active_constraints
from jaxbilevel.follower.newton import Linearisation
from jaxbilevel.follower.solvers import BestReply
from jaxbilevel.model.model import Model
from jaxbilevel.model.status import FollowerCheck
from jaxbilevel.numerics.solvers import Solver
from jaxbilevel.sensitivity.implicit import Linear, with_implicit_jvp
from jaxbilevel.sensitivity.probing import generic, generic_derivative, is_smooth
from jaxbilevel.sensitivity.regularity import near_zero

_CURVATURE_ROUNDS = 4
# Of a constraint over f's size; more shows that constraint qualification fails.
_LARGEST_MULTIPLIER = 1e4


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class ReplyActiveSet:
    point: jax.Array  # (y, w)
    active: jax.Array
    curvature: jax.Array
    solver: Solver = field(metadata={"static": True})


def lagrangian(point: jax.Array, inputs: Any, active: jax.Array, shift: Any = 0.0) -> jax.Array:
    """Return the follower's Lagrangian at `point` = (y, w), over its `active` constraints."""
    model, x = inputs
    y, w = jnp.split(point, [model.structure.m])
    values = model.follower(jnp.concatenate([x, y]))
    return values[0] + jnp.where(active, w * (values[1:] + shift), 0).sum()


def _potential(point: jax.Array, inputs: Any, active_set: ReplyActiveSet) -> jax.Array:
    return lagrangian(point, inputs[:2], active_set.active, inputs[2])


def _solver_at(model: Model, x: jax.Array, active_set: ReplyActiveSet) -> Any:
    y, w = jnp.split(active_set.point, [model.structure.m])
    local, eps = Linearisation.at(model, x, y, w), float(jnp.finfo(y.dtype).eps)
    scales, regularisation = (
        local.scales(active_set.curvature),
        jnp.where(active_set.active, 0, jnp.inf),
    )
    solve = local.factor(active_set.solver, scales, regularisation, eps**0.8)
    return lambda r, t: local.solve_exactly(solve, scales, regularisation, r, t, eps**0.75)


def _inverse(_: Linear, point: jax.Array, inputs: Any, active_set: ReplyActiveSet) -> Linear:
    solve = _solver_at(inputs[0], inputs[1], active_set)
    return lambda rhs: jnp.concatenate(solve(*jnp.split(-rhs, [len(active_set.curvature)]))[:2])


def implicit_reply(model: Model, x: jax.Array, active_set: ReplyActiveSet, shift: Any = 0.0) -> Any:
    """Return y and w as functions of x, the parameters, and a `shift` of the constraints."""
    point = with_implicit_jvp(_potential, _inverse, active_set.point, (model, x, shift), active_set)
    return jnp.split(point, [model.structure.m])


def active_set_of(
    model: Model, x: jax.Array, y: jax.Array, w: jax.Array, solver: Solver
) -> tuple[ReplyActiveSet, jax.Array]:
    """Return the active set, and whether it is stable, by strict complementarity."""
    local, zero = Linearisation.at(model, x, y, w), near_zero(y.dtype)
    curvature = local.curvature(rounds=_CURVATURE_ROUNDS)
    scales = local.scales(curvature)
    active = active_constraints(local, scales, w) & (scales.schur_diagonal > 0)
    # A stiff variable, such as a tiny share under an entropy, is known the more exactly.
    curved_parts, linear_part = (
        scales.hessian_diagonal * scales.variable_scale**2,
        jnp.abs(local.gradient) @ scales.variable_scale,
    )
    doubt = (
        zero
        * scales.variable_scale
        * jnp.minimum(1, (linear_part + curved_parts.min()) / curved_parts)
    )
    threshold = jnp.abs(
        jax.vmap(local.jvp)(jnp.stack([generic(y, 1) - 1, generic(y, 2) - 1]) * doubt)
    ).max(axis=0)
    multiplier_size, slack = w * scales.schur_diagonal, -local.values
    is_clear = jnp.abs(multiplier_size - slack) > 4 * threshold + 10 * jnp.minimum(
        multiplier_size, jnp.abs(slack)
    )
    stable = (is_clear | ~local.level.is_inequality).all()
    size = linear_part + curved_parts.sum()
    stable &= (
        jnp.where(active, jnp.abs(w) * jnp.maximum(scales.constraint_scale, zero), 0)
        <= _LARGEST_MULTIPLIER * size
    ).all()
    return ReplyActiveSet(
        jnp.concatenate([y, jnp.where(active, w, 0)]), active, curvature, solver
    ), stable


def is_regular(model: Model, x: jax.Array, active_set: ReplyActiveSet) -> jax.Array:
    """Say whether the equations can be solved for a generic change of f and the constraints.

    The first shows that the reply is unique, and the second that redundant constraints stay
    consistent.
    """
    structure, (y, w) = model.structure, jnp.split(active_set.point, [model.structure.m])
    z, eps = jnp.concatenate([x, y]), float(jnp.finfo(y.dtype).eps)
    along = generic(x) * (1 + jnp.abs(x))
    drift = jax.jvp(lambda x: model.follower(jnp.concatenate([x, y]))[1:], (x,), (along,))[1]
    if (more := generic_derivative(lambda model: model.follower(z)[1:], model)) is not None:
        drift += more
    scales = Linearisation.at(model, x, y, w).scales(active_set.curvature)
    perturbation = (
        (generic(y) - 1) * jnp.sqrt(scales.hessian_diagonal) * structure.is_original[structure.n :]
    )
    is_moved = active_set.active & (drift != 0)
    size = jnp.sqrt(
        jnp.where(is_moved, drift**2 / scales.schur_diagonal, 0).sum()
        / (perturbation @ (perturbation / scales.hessian_diagonal))
    )
    drift = jnp.where(is_moved, drift / size, 0)
    left = _solver_at(model, x, active_set)(perturbation, drift)[2]
    return (left <= np.sqrt(eps) ** 0.7) & is_smooth(model, z)


def examine_reply(
    model: Model, x: jax.Array, reply: BestReply, solver: Solver
) -> tuple[ReplyActiveSet, jax.Array]:
    """Return the active set of the reply at x, and whether its derivatives are sound."""
    active_set, stable = active_set_of(model, x, reply.y, reply.w, solver)
    is_alone = (reply.competitors == 0) | (reply.kind == FollowerCheck.CERTIFIED.value)
    regular = stable & is_alone & is_regular(model, x, active_set)
    return active_set, regular
