"""Derivatives of a large smooth model's answer: x is stationary, with y as the reply to it."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxbilevel.engines.answer import Answer
from jaxbilevel.follower.newton import lengths_of
from jaxbilevel.model.flat import FlatProblem
from jaxbilevel.numerics.safe import largest
from jaxbilevel.numerics.solvers import Solver
from jaxbilevel.numerics.staging import stage
from jaxbilevel.sensitivity import follower
from jaxbilevel.sensitivity.implicit import Linear, attach, pseudo_inverse
from jaxbilevel.sensitivity.probing import drift_of, generic, is_smooth, moving_leaves
from jaxbilevel.sensitivity.regularity import near_zero

_LARGEST_DENSE = 500  # entries of x and leader rows; beyond it the Hessian is never formed
_LARGEST_IDLY_TESTED = 20  # entries of x, where there is nothing to differentiate with respect to
_KRYLOV_VECTORS, _MOST_RESTARTS = 100, 5


class Support(NamedTuple):
    point: jax.Array  # x over its lengths, and then the multipliers of the leader's other rows
    length: jax.Array
    on_lower: jax.Array
    on_upper: jax.Array
    active: jax.Array  # of those other rows
    row_scale: jax.Array
    reply: follower.Support


def _general(flat: FlatProblem) -> np.ndarray:
    return np.flatnonzero(~flat.form.leader.is_bound)


def _lagrangian(
    flat: FlatProblem, x: Any, v: Any, shift: Any, support: Support, solver: Solver
) -> Any:
    y, w = follower.follow(flat, x, support.reply, solver, shift)
    values = flat.leader(jnp.concatenate([x, y]), w)
    return values[0] + jnp.where(support.active, v * values[1:][_general(flat)], 0).sum(), (y, w)


def _opened(flat: FlatProblem, point: jax.Array, support: Support) -> tuple[jax.Array, jax.Array]:
    x, v = jnp.split(point, [flat.form.n])
    lower, upper = (side[: flat.form.n] for side in flat.box())
    x = jnp.where(support.on_lower, lower, jnp.where(support.on_upper, upper, support.length * x))
    return x, v * support.row_scale


@functools.lru_cache(64)
def _potential_by(solver: Solver) -> Any:
    def potential(point: jax.Array, flat: FlatProblem, support: Support) -> jax.Array:
        return _lagrangian(flat, *_opened(flat, point, support), 0.0, support, solver)[0]

    return potential


def _inverse(product: Linear, point: jax.Array, *_: Any) -> Linear:
    if len(point) <= _LARGEST_DENSE:
        return pseudo_inverse(product, point, jnp.ones_like(point))
    tol = float(jnp.finfo(point.dtype).eps ** 0.55)
    return lambda rhs: jax.scipy.sparse.linalg.gmres(
        product,
        rhs,
        tol=tol,
        restart=_KRYLOV_VECTORS,
        maxiter=_MOST_RESTARTS,
        solve_method="incremental",
    )[0]


def follow(flat: FlatProblem, support: Support, solver: Solver) -> tuple[jax.Array, ...]:
    """z, w, v and u as functions of the parameters."""
    level = flat.form.leader
    point = support.point
    if len(point):
        point = attach(_potential_by(solver), _inverse, point, flat, support)
    x, v = _opened(flat, point, support)
    shift = jnp.zeros(flat.form.follower.rows, x.dtype)
    (slope, u), (y, w) = jax.grad(_lagrangian, (1, 3), has_aux=True)(
        flat, x, v, shift, support, solver
    )
    on_bound = jnp.concatenate(
        [
            support.on_lower[np.array(level.lower_index, int)],
            support.on_upper[np.array(level.upper_index, int)],
        ]
    )
    pressure = jnp.where(on_bound, -level.outward * slope[level.bounded], 0)
    v = jnp.concatenate([v[: level.general], pressure, v[level.general :]])
    return jnp.concatenate([x, y]), w, v, u


@stage("testing the derivatives", loops=True)
def support_of(flat: FlatProblem, answer: Answer, solver: Solver) -> tuple[Support, jax.Array]:
    """Also, whether the answer is a smooth function of the parameters."""
    form, general, zero = flat.form, _general(flat), near_zero(answer.z.dtype)
    x, v, length = answer.z[: form.n], answer.v[general], lengths_of(answer.z[: form.n])
    reply, stable = follower.support_of(flat, x, answer.conditions.y, answer.w)
    lower, upper = (side[: form.n] for side in flat.box())
    z, steps = jnp.concatenate([x, answer.conditions.y]), generic(answer.z) * lengths_of(answer.z)
    values, sizes = jax.jvp(lambda z: flat.leader(z, answer.w), (z,), (steps,))
    rows, sizes = values[1:][general], jnp.abs(sizes[1:][general])
    is_inequality = form.leader.is_inequality[general]
    active = ~is_inequality | (v > 0)
    row_scale = jnp.where(v == 0, 1, jnp.abs(v))
    point = jnp.concatenate([x / length, v / row_scale])
    support = Support(
        point, length, x <= lower, (x >= upper) & (x > lower), active, row_scale, reply
    )
    if form.n > _LARGEST_IDLY_TESTED and not moving_leaves(flat):
        return support, jnp.asarray(False)

    near_bound = (jnp.minimum(x - lower, upper - x) < zero * length) & (x > lower) & (x < upper)
    stable &= (
        ~near_bound.any() & (active | (rows < -zero * sizes)).all() & answer.conditions.is_settled
    )
    stable &= answer.check.rivals == 0  # a reply that ties could win after any change
    stable &= follower.is_regular(flat, x, reply, solver) & is_smooth(flat, z, answer.w)
    if not len(point):
        return support, stable
    return support, lax.cond(
        stable, lambda: _is_strict(flat, answer.v, support, solver), lambda: stable
    )


def _is_strict(flat: FlatProblem, v: jax.Array, support: Support, solver: Solver) -> jax.Array:
    """x is stationary, its equations are regular, and every row that holds it presses."""
    form, point, zero = flat.form, support.point, near_zero(v.dtype)
    level, gradient = form.leader, jax.grad(_potential_by(solver))
    slope, product = jax.linearize(lambda point: gradient(point, flat, support), point)
    free = jnp.concatenate(
        [~(support.on_lower | support.on_upper) & form.is_own[: form.n], support.active]
    )
    is_x = np.arange(len(point)) < form.n
    force, solve = jnp.where(free & is_x, generic(point) - 1, 0), _inverse(product, point)
    drift = drift_of(lambda flat: gradient(point, flat, support), flat)
    sides = jnp.stack([slope, force, 0 * force if drift is None else drift])
    moves = jax.vmap(solve)(sides)
    left = largest(jax.vmap(product)(moves[1:]) - sides[1:], axis=1)
    regular = (left <= 100 * zero * largest(sides[1:], axis=1)).all() & (
        force @ moves[1] >= -zero * largest(moves[1])
    )
    stationary = largest(jnp.where(is_x, moves[0], 0)) <= 100 * zero

    # Pressures are measured against the curvature, as the distance that they would move x.
    stiffness = largest(product(force)) + largest(v[level.is_bound] * support.length[level.bounded])
    lower, upper = (side[: form.n] for side in flat.box())
    pressure = jnp.zeros_like(lower).at[level.bounded].add(v[level.is_bound]) * support.length
    on_bound = (support.on_lower | support.on_upper) & (lower < upper)
    presses = (~on_bound | (pressure > zero * stiffness)).all()
    pushes = largest(product(jnp.where(free & ~is_x, jnp.ones_like(point), 0)))
    return regular & stationary & presses & (~support.active.any() | (pushes > zero * stiffness))
