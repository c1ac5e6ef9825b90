"""Derivatives of the follower's best reply, from Newton's own equations on its active set."""

from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxbilevel.follower.barrier import active_rows
from jaxbilevel.follower.newton import Local
from jaxbilevel.follower.reply import BestReply
from jaxbilevel.model.flat import FlatProblem
from jaxbilevel.model.status import FollowerCheck
from jaxbilevel.numerics.solvers import Solver
from jaxbilevel.sensitivity.implicit import Linear, attach
from jaxbilevel.sensitivity.probing import drift_of, generic, is_smooth
from jaxbilevel.sensitivity.regularity import near_zero

_CURVATURE_ROUNDS = 4
_LARGEST_FORCE = 1e4  # of a row over f's size; more shows that constraint qualification fails


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class ReplyActiveSet:
    point: jax.Array  # (y, w)
    active: jax.Array
    curvature: jax.Array
    solver: Solver = field(metadata={"static": True})


def lagrangian(point: jax.Array, inputs: Any, active: jax.Array, shift: Any = 0.0) -> jax.Array:
    """The follower's Lagrangian at `point` = (y, w), over its `active` rows."""
    flat, x = inputs
    y, w = jnp.split(point, [flat.form.m])
    values = flat.follower(jnp.concatenate([x, y]))
    return values[0] + jnp.where(active, w * (values[1:] + shift), 0).sum()


def _potential(point: jax.Array, inputs: Any, support: ReplyActiveSet) -> jax.Array:
    return lagrangian(point, inputs[:2], support.active, inputs[2])


def _solver_at(flat: FlatProblem, x: jax.Array, support: ReplyActiveSet) -> Any:
    y, w = jnp.split(support.point, [flat.form.m])
    local, eps = Local.at(flat, x, y, w), float(jnp.finfo(y.dtype).eps)
    scales, play = local.scales(support.curvature), jnp.where(support.active, 0, jnp.inf)
    solve = local.factor(support.solver, scales, play, eps**0.8)
    return lambda r, t: local.solve_exactly(solve, scales, play, r, t, eps**0.75)


def _inverse(_: Linear, point: jax.Array, inputs: Any, support: ReplyActiveSet) -> Linear:
    solve = _solver_at(inputs[0], inputs[1], support)
    return lambda rhs: jnp.concatenate(solve(*jnp.split(-rhs, [len(support.curvature)]))[:2])


def follow(flat: FlatProblem, x: jax.Array, support: ReplyActiveSet, shift: Any = 0.0) -> Any:
    """y and w as functions of x, the parameters, and a `shift` of the rows."""
    point = attach(_potential, _inverse, support.point, (flat, x, shift), support)
    return jnp.split(point, [flat.form.m])


def support_of(
    flat: FlatProblem, x: jax.Array, y: jax.Array, w: jax.Array, solver: Solver
) -> tuple[ReplyActiveSet, jax.Array]:
    """Return the active set, and whether it is stable, by strict complementarity."""
    local, zero = Local.at(flat, x, y, w), near_zero(y.dtype)
    curvature = local.curvature(rounds=_CURVATURE_ROUNDS)
    scales = local.scales(curvature)
    active = active_rows(local, scales, w) & (scales.compliance > 0)
    # A stiff variable, such as a tiny share under an entropy, is known the more exactly.
    energies, slope = scales.stiffness * scales.length**2, jnp.abs(local.gradient) @ scales.length
    doubt = zero * scales.length * jnp.minimum(1, (slope + energies.min()) / energies)
    threshold = jnp.abs(
        jax.vmap(local.rows)(jnp.stack([generic(y, 1) - 1, generic(y, 2) - 1]) * doubt)
    ).max(axis=0)
    held, slack = w * scales.compliance, -local.values
    is_clear = jnp.abs(held - slack) > 4 * threshold + 10 * jnp.minimum(held, jnp.abs(slack))
    stable = (is_clear | ~local.level.is_inequality).all()
    size = slope + energies.sum()
    stable &= (
        jnp.where(active, jnp.abs(w) * jnp.maximum(scales.row, zero), 0) <= _LARGEST_FORCE * size
    ).all()
    return ReplyActiveSet(
        jnp.concatenate([y, jnp.where(active, w, 0)]), active, curvature, solver
    ), stable


def is_regular(flat: FlatProblem, x: jax.Array, support: ReplyActiveSet) -> jax.Array:
    """The equations have a solution for a generic force and a generic change of the rows.

    The first shows that the reply is unique, and the second that redundant rows stay consistent.
    """
    form, (y, w) = flat.form, jnp.split(support.point, [flat.form.m])
    z, eps = jnp.concatenate([x, y]), float(jnp.finfo(y.dtype).eps)
    along = generic(x) * (1 + jnp.abs(x))
    drift = jax.jvp(lambda x: flat.follower(jnp.concatenate([x, y]))[1:], (x,), (along,))[1]
    if (more := drift_of(lambda flat: flat.follower(z)[1:], flat)) is not None:
        drift += more
    scales = Local.at(flat, x, y, w).scales(support.curvature)
    force = (generic(y) - 1) * jnp.sqrt(scales.stiffness) * form.is_own[form.n :]
    is_held = support.active & (drift != 0)
    size = jnp.sqrt(
        jnp.where(is_held, drift**2 / scales.compliance, 0).sum()
        / (force @ (force / scales.stiffness))
    )
    drift = jnp.where(is_held, drift / size, 0)
    left = _solver_at(flat, x, support)(force, drift)[2]
    return (left <= np.sqrt(eps) ** 0.7) & is_smooth(flat, z)


def examine_reply(
    flat: FlatProblem, x: jax.Array, reply: BestReply, solver: Solver
) -> tuple[ReplyActiveSet, jax.Array]:
    """Return the active set of the reply at x, and whether its derivatives are sound."""
    support, stable = support_of(flat, x, reply.y, reply.w, solver)
    is_alone = (reply.rivals == 0) | (reply.kind == FollowerCheck.CERTIFIED.value)
    regular = stable & is_alone & is_regular(flat, x, support)
    return support, regular
