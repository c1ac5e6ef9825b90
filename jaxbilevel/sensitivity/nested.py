"""Derivatives of a large smooth model's answer: x is stationary, with y as the reply to it."""

from dataclasses import dataclass, field
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxbilevel.check import Report
from jaxbilevel.follower.newton import lengths_of
from jaxbilevel.model.flat import FlatProblem
from jaxbilevel.model.multipliers import FlatMultipliers
from jaxbilevel.numerics.safe import largest
from jaxbilevel.numerics.solvers import Solver
from jaxbilevel.runtime.staging import stage
from jaxbilevel.sensitivity import follower
from jaxbilevel.sensitivity.implicit import Linear, attach, pseudo_inverse
from jaxbilevel.sensitivity.probing import drift_of, generic, is_smooth, moving_leaves
from jaxbilevel.sensitivity.regularity import near_zero
from jaxbilevel.sensitivity.system import Examined

_LARGEST_DENSE = 500  # entries of x and leader rows; beyond it the Hessian is never formed
_LARGEST_IDLY_TESTED = 20  # entries of x, where there is nothing to differentiate with respect to
_KRYLOV_VECTORS, _MOST_RESTARTS = 100, 5


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class NestedConditions:
    """x is stationary for the leader, with y as the follower's reply to it."""

    z: jax.Array  # before any auxiliary variable of y is made exact
    w: jax.Array
    v: jax.Array
    is_settled: jax.Array  # no other start ties with it
    solver: Solver = field(metadata={"static": True})

    is_brief: ClassVar[bool] = False

    def examine(self, flat: FlatProblem, report: Report) -> Examined:
        return _examined(flat, self, report.failed, report.rivals)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class NestedActiveSet:
    point: jax.Array  # x over its lengths, and then the multipliers of the leader's other rows
    length: jax.Array
    on_lower: jax.Array
    on_upper: jax.Array
    active: jax.Array  # of those other rows
    row_scale: jax.Array
    reply: follower.ReplyActiveSet

    def solution(self, flat: FlatProblem) -> tuple[jax.Array, FlatMultipliers]:
        level, point = flat.form.leader, self.point
        if len(point):
            point = attach(_potential, _inverse, point, flat, self)
        x, v = _opened(flat, point, self)
        shift = jnp.zeros(flat.form.follower.rows, x.dtype)
        (slope, u), (y, w) = jax.grad(_lagrangian, (1, 3), has_aux=True)(flat, x, v, shift, self)
        sides = (self.on_lower, level.lower_index), (self.on_upper, level.upper_index)
        on_bound = jnp.concatenate([on[np.array(index, int)] for on, index in sides])
        pressure = jnp.where(on_bound, -level.outward * slope[level.bounded], 0)
        v = jnp.concatenate([v[: level.general], pressure, v[level.general :]])
        return jnp.concatenate([x, y]), FlatMultipliers(w, v, u)


def _general(flat: FlatProblem) -> np.ndarray:
    return np.flatnonzero(~flat.form.leader.is_bound)


def _lagrangian(flat: FlatProblem, x: Any, v: Any, shift: Any, support: NestedActiveSet) -> Any:
    y, w = follower.follow(flat, x, support.reply, shift)
    values = flat.leader(jnp.concatenate([x, y]), w)
    return values[0] + jnp.where(support.active, v * values[1:][_general(flat)], 0).sum(), (y, w)


def _opened(
    flat: FlatProblem, point: jax.Array, support: NestedActiveSet
) -> tuple[jax.Array, jax.Array]:
    x, v = jnp.split(point, [flat.form.n])
    lower, upper = (side[: flat.form.n] for side in flat.box())
    x = jnp.where(support.on_lower, lower, jnp.where(support.on_upper, upper, support.length * x))
    return x, v * support.row_scale


def _potential(point: jax.Array, flat: FlatProblem, support: NestedActiveSet) -> jax.Array:
    return _lagrangian(flat, *_opened(flat, point, support), 0.0, support)[0]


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


@stage("testing the derivatives", loops=True)
def _examined(
    flat: FlatProblem, conditions: NestedConditions, failed: jax.Array, rivals: jax.Array
) -> Examined:
    """Skip the work for a point that has failed, which gets no derivatives anyway."""
    examined = jax.jit(lambda: _examined_answer(flat, conditions, rivals))
    blank = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), examined.eval_shape())
    return lax.cond(failed, lambda: blank, examined)


def _examined_answer(flat: FlatProblem, answer: NestedConditions, rivals: jax.Array) -> Examined:
    form, general, zero = flat.form, _general(flat), near_zero(answer.z.dtype)
    (x, y), v = jnp.split(answer.z, [form.n]), answer.v[general]
    reply, stable = follower.support_of(flat, x, y, answer.w, answer.solver)
    length, no = lengths_of(x), jnp.asarray(False)
    lower, upper = (side[: form.n] for side in flat.box())
    z, steps = answer.z, generic(answer.z) * lengths_of(answer.z)
    values, sizes = jax.jvp(lambda z: flat.leader(z, answer.w), (z,), (steps,))
    rows, sizes = values[1:][general], jnp.abs(sizes[1:][general])
    is_inequality = form.leader.is_inequality[general]
    active = ~is_inequality | (v > 0)
    row_scale = jnp.where(v == 0, 1, jnp.abs(v))
    point = jnp.concatenate([x / length, v / row_scale])
    support = NestedActiveSet(
        point, length, x <= lower, (x >= upper) & (x > lower), active, row_scale, reply
    )
    if form.n > _LARGEST_IDLY_TESTED and not moving_leaves(flat):
        return Examined(support, no, no)

    near_bound = (jnp.minimum(x - lower, upper - x) < zero * length) & (x > lower) & (x < upper)
    stable &= ~near_bound.any() & (active | (rows < -zero * sizes)).all() & answer.is_settled
    stable &= rivals == 0  # a reply that ties could win after any change
    stable &= follower.is_regular(flat, x, reply) & is_smooth(flat, z, answer.w)
    if len(point):
        stable = lax.cond(stable, lambda: _is_strict(flat, answer.v, support), lambda: no)
    return Examined(support, stable, stable & (len(point) <= _LARGEST_DENSE))


def _is_strict(flat: FlatProblem, v: jax.Array, support: NestedActiveSet) -> jax.Array:
    """Test that x is a stationary minimum, its equations are regular, and its rows all press."""
    form, point, zero = flat.form, support.point, near_zero(v.dtype)
    level, gradient, is_minimum = form.leader, jax.grad(_potential), jnp.asarray(True)
    slope, product = jax.linearize(lambda point: gradient(point, flat, support), point)
    if len(point) <= _LARGEST_DENSE:
        matrix = jax.vmap(product)(jnp.eye(len(point), dtype=point.dtype))
        product, is_minimum = matrix.__matmul__, _curves_up(matrix, form.n, zero)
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
    return (
        regular
        & stationary
        & is_minimum
        & presses
        & (~support.active.any() | (pushes > zero * stiffness))
    )


def _curves_up(matrix: jax.Array, n: int, zero: float) -> jax.Array:
    """Test a KKT matrix [[H, Jᵀ], [J, 0]] for negative curvature in the null space of J."""
    hessian, jacobian = matrix[:n, :n], matrix[n:, :n]
    if len(jacobian):
        projection = jnp.eye(n, dtype=matrix.dtype) - jnp.linalg.pinv(jacobian) @ jacobian
        hessian = projection @ hessian @ projection
    return jnp.linalg.eigvalsh(hessian).min(initial=0) >= -zero * largest(matrix.ravel())
