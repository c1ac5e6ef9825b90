"""Derivatives of the follower's best reply, from Newton's own equations on its active set."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxbilevel.follower.barrier import active_rows
from jaxbilevel.follower.newton import Local
from jaxbilevel.follower.reply import BestReply
from jaxbilevel.model.flat import FlatProblem
from jaxbilevel.model.status import FollowerCheck
from jaxbilevel.numerics.solvers import Solver
from jaxbilevel.numerics.staging import stage
from jaxbilevel.sensitivity.implicit import Linear, attach, only_if, with_derivatives
from jaxbilevel.sensitivity.probing import drift_of, generic, is_smooth
from jaxbilevel.sensitivity.regularity import near_zero

_CURVATURE_ROUNDS = 4
_LARGEST_FORCE = 1e4  # of a row over f's size; more shows that constraint qualification fails


class Support(NamedTuple):
    point: jax.Array  # (y, w)
    active: jax.Array
    curvature: jax.Array


def lagrangian(point: jax.Array, inputs: Any, active: jax.Array, shift: Any = 0.0) -> jax.Array:
    """The follower's Lagrangian at `point` = (y, w), over its `active` rows."""
    flat, x = inputs
    y, w = jnp.split(point, [flat.form.m])
    values = flat.follower(jnp.concatenate([x, y]))
    return values[0] + jnp.where(active, w * (values[1:] + shift), 0).sum()


def _potential(point: jax.Array, inputs: Any, support: Support) -> jax.Array:
    return lagrangian(point, inputs[:2], support.active, inputs[2])


def _solver_at(flat: FlatProblem, x: jax.Array, support: Support, solver: Solver) -> Any:
    y, w = jnp.split(support.point, [flat.form.m])
    local, eps = Local.at(flat, x, y, w), float(jnp.finfo(y.dtype).eps)
    scales, play = local.scales(support.curvature), jnp.where(support.active, 0, jnp.inf)
    solve = local.factor(solver, scales, play, eps**0.8)
    return lambda r, t: local.solve_exactly(solve, scales, play, r, t, eps**0.75)


@functools.lru_cache(64)
def _inverse_by(solver: Solver) -> Any:
    def inverse(_: Linear, point: jax.Array, inputs: Any, support: Support) -> Linear:
        solve = _solver_at(inputs[0], inputs[1], support, solver)
        return lambda rhs: jnp.concatenate(solve(*jnp.split(-rhs, [len(support.curvature)]))[:2])

    return inverse


def follow(
    flat: FlatProblem, x: jax.Array, support: Support, solver: Solver, shift: Any = 0.0
) -> Any:
    """y and w as functions of x, the parameters, and a `shift` of the rows."""
    point = attach(_potential, _inverse_by(solver), support.point, (flat, x, shift), support)
    return jnp.split(point, [flat.form.m])


def support_of(
    flat: FlatProblem, x: jax.Array, y: jax.Array, w: jax.Array
) -> tuple[Support, jax.Array]:
    """Also, whether the active set is stable: no row has a zero slack and a zero multiplier."""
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
    return Support(jnp.concatenate([y, jnp.where(active, w, 0)]), active, curvature), stable


def is_regular(flat: FlatProblem, x: jax.Array, support: Support, solver: Solver) -> jax.Array:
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
    left = _solver_at(flat, x, support, solver)(force, drift)[2]
    return (left <= np.sqrt(eps) ** 0.7) & is_smooth(flat, z)


@stage("testing the derivatives")
def examine_reply(
    flat: FlatProblem, z: jax.Array, reply: BestReply, solver: Solver
) -> tuple[Any, ...]:
    """The support, f, and whether the derivatives of the reply at the x of z can be trusted."""
    x = z[: flat.form.n]
    support, stable = support_of(flat, x, reply.y, reply.w)
    is_alone = (reply.rivals == 0) | (reply.kind == FollowerCheck.CERTIFIED.value)
    regular = stable & is_alone & is_regular(flat, x, support, solver)
    return (
        support,
        flat.follower(flat.tightened(jnp.concatenate([x, reply.y])), ("objective",))[0],
        regular,
    )


@functools.lru_cache(64)
def _values_by(solver: Solver) -> Any:
    def values(inputs: Any, fixed: Any) -> tuple[jax.Array, ...]:
        support, ok = fixed
        flat, x = only_if(ok, inputs)
        y, w = follow(flat, x, support, solver)
        f = flat.follower(flat.tightened(jnp.concatenate([x, y])), ("objective",))[0]
        return only_if(ok, (y, w, f))

    return values


def differentiable(
    flat: FlatProblem, x: jax.Array, values: Any, support: Support, ok: Any, solver: Solver
) -> Any:
    """(y, w, f) as functions of x and the parameters; constant unless `ok`."""
    return with_derivatives(_values_by(solver), values, (flat, x), (support, ok))
