"""Derivatives of the follower's best reply, from Newton's own equations on its active set."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from jaxbilevel._derivatives.implicit import Linear, with_implicit_jvp
from jaxbilevel._derivatives.probing import drifts, generic, is_smooth
from jaxbilevel._derivatives.regularity import near_zero
from jaxbilevel._follower.barrier import active_constraints
from jaxbilevel._follower.newton import Linearisation
from jaxbilevel._follower.solvers import BestReply
from jaxbilevel._model.model import Model
from jaxbilevel._model.status import FollowerCheck
from jaxbilevel._numerics.safe import largest, select
from jaxbilevel._numerics.solvers import Solver
from jaxbilevel._runtime.control import when

_CURVATURE_ROUNDS = 4
UNSOLVED = 0.35  # as a power of eps: a larger share of the right-hand side shows a singular matrix
# As a power of eps. Two solves divide rounding by its square, and what is left must be small.
TIE_DAMPING = 0.33
_LARGEST_ZERO = 2e-5  # in lengths: even in float32, a reply on its active set is more exact
# Of a constraint over f's size; more shows that constraint qualification fails.
_LARGEST_MULTIPLIER = 1e4


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class ReplyActiveSet:
    point: jax.Array  # (y, w)
    active: jax.Array
    curvature: jax.Array
    solver: Solver = field(metadata={"static": True})
    smoothing: jax.Array | None = None  # if positive, the point solves that barrier problem
    is_tied: jax.Array | None = None  # the equations leave a direction free, if that was tested

    def reply(self, model: Model, x: jax.Array, shift: ArrayLike = 0.0) -> Sequence[jax.Array]:
        """Return y and w as functions of x, the parameters, and a `shift` of the constraints."""
        point = with_implicit_jvp(_potential, _inverse, self.point, (model, x, shift), self)
        return jnp.split(point, [model.structure.m])

    def follow(self, model: Model, x: jax.Array, exact: jax.Array) -> Sequence[jax.Array]:
        return followed(model, x, self.reply(model, x), exact)


def followed(
    model: Model, x: jax.Array, moving: Sequence[jax.Array], exact: jax.Array
) -> Sequence[jax.Array]:
    """Return the `exact` y and w, with the derivatives of the `moving` ones, and then f."""
    point = jnp.concatenate(moving)
    point = exact + (point - jax.lax.stop_gradient(point))
    y, w = jnp.split(point, [model.structure.m])
    # The Lagrangian is stationary, so its derivative is f's even if y's is smoothed or unsound.
    return y, w, lagrangian(point, (model, x), exact[len(y) :] != 0)


def lagrangian(
    point: jax.Array, inputs: Any, active: jax.Array, shift: ArrayLike = 0.0
) -> jax.Array:
    """Return the follower's Lagrangian at `point` = (y, w), over its `active` constraints."""
    model, x = inputs
    y, w = jnp.split(point, [model.structure.m])
    values = model.follower(jnp.concatenate([x, y]))
    return values[0] + jnp.where(active, w * (values[1:] + shift), 0).sum()


def barrier_term(model: Model, point: jax.Array, smoothing: jax.Array | None) -> jax.Array | float:
    """Return smoothing Σ log w, with which the Lagrangian is stationary where -w g = smoothing."""
    if smoothing is None:
        return 0.0
    w = point[model.structure.m :][: model.structure.follower.num_inequalities]
    return smoothing * jnp.log(jnp.where((smoothing > 0) & (w > 0), w, 1)).sum()


def linearised_at(
    model: Model, reply: BestReply, smoothing: jax.Array | None
) -> tuple[jax.Array, jax.Array, jax.Array | None, jax.Array]:
    """Return the y, w and smoothing of the derivative, and whether those are the ones asked for."""
    if smoothing is None or reply.centre is None:
        return reply.y, reply.w, None, jnp.asarray(True)
    is_usable = jnp.isfinite(reply.centre[0]).all() & (smoothing > 0)
    y, w = select(is_usable, reply.centre, (reply.y, reply.w))
    return y, w, jnp.where(is_usable, smoothing, 0), is_usable | (smoothing == 0)


def _potential(point: jax.Array, inputs: Any, active_set: ReplyActiveSet) -> jax.Array:
    barrier = barrier_term(inputs[0], point, active_set.smoothing)
    return lagrangian(point, inputs[:2], active_set.active, inputs[2]) + barrier


def _solver_at(model: Model, x: jax.Array, active_set: ReplyActiveSet) -> Any:
    y, w = jnp.split(active_set.point, [model.structure.m])
    local = Linearisation.at(model, x, y, w)
    eps = float(jnp.finfo(y.dtype).eps)
    scales = local.scales(active_set.curvature)
    regularisation = 0 * w
    if active_set.smoothing is not None:
        is_smoothed = local.level.is_inequality & (active_set.smoothing > 0)
        regularisation = jnp.where(is_smoothed, active_set.smoothing / w**2, 0)
    regularisation = jnp.where(active_set.active, regularisation, jnp.inf)
    damping: Any = eps**0.8
    if active_set.is_tied is not None:
        damping = jnp.where(active_set.is_tied, eps**TIE_DAMPING, damping).astype(y.dtype)
    solve = local.factor(active_set.solver, scales, regularisation, damping)
    return lambda r, t: local.solve_exactly(solve, scales, regularisation, r, t, eps**0.75)


def _inverse(product: Linear, point: jax.Array, inputs: Any, active_set: ReplyActiveSet) -> Linear:
    solve = _solver_at(inputs[0], inputs[1], active_set)

    def inverse(rhs: jax.Array) -> jax.Array:
        return jnp.concatenate(solve(*jnp.split(-rhs, [len(active_set.curvature)]))[:2])

    if active_set.is_tied is None:
        return inverse
    rounds = jnp.where(active_set.is_tied, 2, 1)

    def without_free_directions(rhs: jax.Array) -> jax.Array:
        """Among ties, solve again for what the first solution reaches, which has no free part."""

        def step(_: int, carry: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
            found = inverse(carry[1])
            return found, product(found)

        return jax.lax.fori_loop(0, rounds, step, (0 * rhs, rhs))[0]

    return without_free_directions


def active_set_of(
    model: Model, x: jax.Array, y: jax.Array, w: jax.Array, solver: Solver
) -> tuple[ReplyActiveSet, jax.Array, jax.Array]:
    """Return the active set, its weakly active constraints, and whether they are qualified."""
    local = Linearisation.at(model, x, y, w)
    zero = min(near_zero(y.dtype), _LARGEST_ZERO)
    curvature = local.curvature(rounds=_CURVATURE_ROUNDS)
    scales = local.scales(curvature)
    active = active_constraints(local, scales, w) & (scales.schur_diagonal > 0)
    # A stiff variable, such as a tiny share under an entropy, is known the more exactly.
    curved_parts = scales.hessian_diagonal * scales.variable_scale**2
    linear_part = jnp.abs(local.gradient) @ scales.variable_scale
    doubt = (
        zero
        * scales.variable_scale
        * jnp.minimum(1, (linear_part + curved_parts.min()) / curved_parts)
    )
    threshold = jnp.abs(
        jax.vmap(local.jvp)(jnp.stack([generic(y, 1) - 1, generic(y, 2) - 1]) * doubt)
    ).max(axis=0)
    multiplier_size = w * scales.schur_diagonal
    slack = -local.values
    is_clear = jnp.abs(multiplier_size - slack) > 4 * threshold + 10 * jnp.minimum(
        multiplier_size, jnp.abs(slack)
    )
    size = linear_part + curved_parts.sum()
    forces = jnp.where(active, jnp.abs(w) * jnp.maximum(scales.constraint_scale, zero), 0)
    is_weak = ~is_clear & local.level.is_inequality
    point = jnp.concatenate([y, jnp.where(active, w, 0)])
    is_qualified = (forces <= _LARGEST_MULTIPLIER * size).all()
    return ReplyActiveSet(point, active, curvature, solver), is_weak, is_qualified


def is_unique(
    model: Model, x: jax.Array, active_set: ReplyActiveSet, is_weak: jax.Array
) -> jax.Array:
    """Say whether the reply of a convex follower is its only one, by a generic change of f."""
    y, w = jnp.split(active_set.point, [model.structure.m])
    root = jnp.sqrt(Linearisation.at(model, x, y, w).scales(active_set.curvature).hessian_diagonal)
    tilt = (generic(y) - 1) * root * model.structure.is_original[model.structure.n :]
    freed = replace(active_set, active=active_set.active & ~is_weak)
    return _solver_at(model, x, freed)(tilt, 0 * w)[2] <= jnp.finfo(y.dtype).eps ** UNSOLVED


def is_regular(
    model: Model, x: jax.Array, active_set: ReplyActiveSet, moves_x: bool = True
) -> jax.Array:
    """Say whether the equations can be solved for a generic change of f and the constraints.

    The first shows that the reply is unique, and the second that redundant constraints stay
    consistent.
    """
    structure = model.structure
    y, w = jnp.split(active_set.point, [model.structure.m])
    z = jnp.concatenate([x, y])
    eps = float(jnp.finfo(y.dtype).eps)
    by_x, by_params = drifts(lambda model, x: model.follower(jnp.append(x, y))[1:], model, x)
    drift = by_x + by_params if moves_x else by_params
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
    return (left <= eps**UNSOLVED) & is_smooth(model, z)


def are_idle(
    model: Model, x: jax.Array, active_set: ReplyActiveSet, is_weak: jax.Array
) -> jax.Array:
    """Say whether a generic change of x and params leaves the weakly active constraints so.

    An unused slack variable with a quadratic cost is one such, and does the derivative no harm.
    `active_set` must leave them out.
    """
    y, w = jnp.split(active_set.point, [model.structure.m])

    def conditions(model: Model, x: jax.Array) -> jax.Array:
        return jax.grad(lagrangian)(active_set.point, (model, x), jnp.ones_like(is_weak))

    def test(_: jax.Array) -> jax.Array:
        r, t = jnp.split(jnp.add(*drifts(conditions, model, x)), [len(y)])
        local = Linearisation.at(model, x, y, w)
        d, v, _ = _solver_at(model, x, active_set)(r, t)
        scales = local.scales(active_set.curvature)
        root = jnp.sqrt(scales.schur_diagonal)
        change = jnp.abs(v) * root + jnp.abs(local.jvp(d) + t) / root
        size = largest(r / jnp.sqrt(scales.hessian_diagonal)) + largest(
            jnp.where(root > 0, v * root, 0)
        )
        return (~is_weak | (change <= near_zero(y.dtype) * size)).all()

    if not model.structure.follower.num_inequalities:
        return jnp.asarray(True)
    return when(is_weak.any(), test, jnp.asarray(True))


def examine_reply(
    model: Model, x: jax.Array, reply: BestReply, smoothing: jax.Array | None, solver: Solver
) -> tuple[ReplyActiveSet, jax.Array]:
    """Return the active set of the reply at x, and whether its derivatives are sound."""
    y, w, smoothing, is_centred = linearised_at(model, reply, smoothing)
    active_set, is_weak, is_qualified = active_set_of(model, x, y, w, solver)
    if smoothing is not None:
        point, active = select(
            smoothing > 0,
            (jnp.append(y, w), jnp.ones_like(is_weak)),
            (active_set.point, active_set.active),
        )
        active_set = replace(active_set, point=point, active=active, smoothing=smoothing)
        is_weak &= smoothing == 0
    freed = replace(active_set, active=active_set.active & ~is_weak)
    is_alone = (reply.competitors == 0) | (reply.kind == FollowerCheck.CERTIFIED.value)
    regular = is_regular(model, x, freed) & are_idle(model, x, freed, is_weak)

    def has_free_direction(_: jax.Array) -> jax.Array:
        return ~is_unique(model, x, active_set, jnp.zeros_like(is_weak))

    is_tied = when(~regular, has_free_direction, jnp.asarray(False))
    return replace(active_set, is_tied=is_tied), regular & is_qualified & is_alone & is_centred
