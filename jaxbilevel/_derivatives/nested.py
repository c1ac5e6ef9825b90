"""Derivatives of a large smooth model's answer: x is stationary, with y as the reply to it."""

from dataclasses import dataclass, field, replace
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike

from jaxbilevel._check import Report
from jaxbilevel._derivatives import follower
from jaxbilevel._derivatives.implicit import Linear, pseudo_inverse, with_implicit_jvp
from jaxbilevel._derivatives.probing import generic, generic_derivative, is_smooth, moving_leaves
from jaxbilevel._derivatives.regularity import near_zero
from jaxbilevel._derivatives.reply import ActiveSet, Replies
from jaxbilevel._derivatives.system import Examined
from jaxbilevel._follower.newton import variable_scales
from jaxbilevel._model.model import Model
from jaxbilevel._model.multipliers import FlatMultipliers
from jaxbilevel._model.status import Status
from jaxbilevel._numerics.safe import largest
from jaxbilevel._numerics.solvers import Solver
from jaxbilevel._runtime.staging import stage

MovingReply = ActiveSet | follower.ReplyActiveSet

_LARGEST_DENSE = 500  # entries of x and leader constraints; beyond it the Hessian is never formed
_LARGEST_IDLY_TESTED = 20  # entries of x, where there is nothing to differentiate with respect to
_KRYLOV_VECTORS = 100
_MOST_RESTARTS = 5


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class NestedConditions:
    """x is stationary for the leader, with y as the follower's reply to it."""

    z: jax.Array  # before any auxiliary variable of y is made exact
    w: jax.Array
    v: jax.Array
    is_settled: jax.Array  # no other start ties with it
    solver: Solver | Replies = field(metadata={"static": True})

    is_brief: ClassVar[bool] = False

    def examine(self, model: Model, report: Report) -> Examined:
        return _examined(model, self, report.failed, report.competitors)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class NestedActiveSet:
    # x over its lengths, and then the multipliers of the leader's other constraints.
    point: jax.Array
    length: jax.Array
    on_lower: jax.Array
    on_upper: jax.Array
    active: jax.Array  # of those other constraints
    row_scale: jax.Array
    reply: MovingReply

    def solution(self, model: Model) -> tuple[jax.Array, FlatMultipliers]:
        level = model.structure.leader
        point = self.point
        if len(point):
            point = with_implicit_jvp(_potential, _inverse, point, model, self)
        x, v = _opened(model, point, self)
        shift = jnp.zeros(model.structure.follower.num_constraints, x.dtype)
        (stationarity, u), (y, w) = jax.grad(_lagrangian, (1, 3), has_aux=True)(
            model, x, v, shift, self
        )
        sides = (self.on_lower, level.lower_index), (self.on_upper, level.upper_index)
        on_bound = jnp.concatenate([on[np.array(index, int)] for on, index in sides])
        bound_multipliers = jnp.where(on_bound, -level.outward * stationarity[level.bounded], 0)
        v = jnp.concatenate([v[: level.num_general], bound_multipliers, v[level.num_general :]])
        return jnp.concatenate([model.with_copies(x, y), y]), FlatMultipliers(w, v, u)


def _general(model: Model) -> np.ndarray:
    return np.flatnonzero(~model.structure.leader.is_bound)


def _lagrangian(model: Model, x: Any, v: Any, shift: ArrayLike, active_set: NestedActiveSet) -> Any:
    y, w = active_set.reply.reply(model, x, shift)
    values = model.leader(jnp.concatenate([model.with_copies(x, y), y]), w)
    return values[0] + jnp.where(active_set.active, v * values[1:][_general(model)], 0).sum(), (
        y,
        w,
    )


def _opened(
    model: Model, point: jax.Array, active_set: NestedActiveSet
) -> tuple[jax.Array, jax.Array]:
    x, v = jnp.split(point, [model.structure.n])
    lower, upper = (side[: model.structure.n] for side in model.box())
    x = jnp.where(
        active_set.on_lower, lower, jnp.where(active_set.on_upper, upper, active_set.length * x)
    )
    if model.structure.integer:
        whole = lax.stop_gradient(jnp.round(x))
        x = jnp.where(model.structure.is_integer[: len(x)], whole, x)
    return x, v * active_set.row_scale


def _potential(point: jax.Array, model: Model, active_set: NestedActiveSet) -> jax.Array:
    return _lagrangian(model, *_opened(model, point, active_set), 0.0, active_set)[0]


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
    model: Model, conditions: NestedConditions, failed: jax.Array, competitors: jax.Array
) -> Examined:
    """Test the regularity, unless the point has failed and so gets no derivatives anyway."""
    examined = jax.jit(lambda: _examined_answer(model, conditions, competitors))
    blank = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), examined.eval_shape())
    return lax.cond(failed, lambda: blank, examined)


def _examined_answer(model: Model, answer: NestedConditions, competitors: jax.Array) -> Examined:
    structure = model.structure
    general = _general(model)
    zero = near_zero(answer.z.dtype)
    x, y = jnp.split(answer.z, [structure.n])
    v = answer.v[general]
    reply, stable = _examined_reply(model, x, y, answer)
    is_own = ~structure.is_copy
    length = variable_scales(x)
    no = jnp.asarray(False)
    lower, upper = (side[: structure.n] for side in model.box())
    z = answer.z
    steps = generic(answer.z) * variable_scales(answer.z)
    values, sizes = jax.jvp(lambda z: model.leader(z, answer.w), (z,), (steps,))
    constraints = values[1:][general]
    sizes = jnp.abs(sizes[1:][general])
    is_inequality = structure.leader.is_inequality[general]
    is_stated = ~structure.ties_a_copy[general]
    active = (~is_inequality | (v > 0)) & is_stated
    row_scale = jnp.where(v == 0, 1, jnp.abs(v))
    point = jnp.concatenate([x / length, v / row_scale])
    on_lower = (x <= lower) & is_own
    on_upper = (x >= upper) & (x > lower) & is_own
    active_set = NestedActiveSet(point, length, on_lower, on_upper, active, row_scale, reply)
    if is_own.sum() > _LARGEST_IDLY_TESTED and not moving_leaves(model):
        return Examined(active_set, no, no, no)

    near_bound = (jnp.minimum(x - lower, upper - x) < zero * length) & (x > lower) & (x < upper)
    stable &= ~(near_bound & is_own).any() & answer.is_settled
    stable &= (active | ~is_stated | (constraints < -zero * sizes)).all()
    stable &= competitors == 0  # a reply that ties could win after any change
    # A reply through cones is smooth where the stated norms are not, and has had its own test.
    stable &= is_smooth(model, z, answer.w, with_follower=not isinstance(answer.solver, Replies))
    regular = stable
    value_regular = stable
    if len(point):
        regular, value_regular = lax.cond(
            stable, lambda: _is_strict(model, answer.v, active_set), lambda: (no, no)
        )
    return Examined(active_set, regular, value_regular, regular & (len(point) <= _LARGEST_DENSE))


def _examined_reply(
    model: Model, x: jax.Array, y: jax.Array, answer: NestedConditions
) -> tuple[MovingReply, jax.Array]:
    """Return what gives the reply as a function of x, and whether that function is smooth."""
    if isinstance(answer.solver, Replies):
        found = answer.solver.at(model, answer.z, answer.w, jnp.zeros((), y.dtype))
        return found.active_set, found.regular & (found.status == Status.SOLVED.value)
    reply, is_weak, is_qualified = follower.active_set_of(model, x, y, answer.w, answer.solver)
    freed = replace(reply, active=reply.active & ~is_weak)
    is_regular = follower.is_regular(model, x, freed) & follower.are_idle(model, x, freed, is_weak)
    return reply, is_qualified & is_regular


def _is_strict(
    model: Model, v: jax.Array, active_set: NestedActiveSet
) -> tuple[jax.Array, jax.Array]:
    """Say whether x is a regular minimum, and whether at least its value is regular."""
    structure = model.structure
    point = active_set.point
    zero = near_zero(v.dtype)
    level = structure.leader
    gradient = jax.grad(_potential)
    is_minimum = jnp.asarray(True)
    stationarity, product = jax.linearize(lambda point: gradient(point, model, active_set), point)
    if len(point) <= _LARGEST_DENSE:
        matrix = jax.vmap(product)(jnp.eye(len(point), dtype=point.dtype))
        product = matrix.__matmul__
        is_minimum = _curves_up(matrix, structure.n, zero)
    is_stated = structure.is_original[: structure.n] & ~structure.is_copy
    is_whole = structure.is_integer[: structure.n]
    is_inside = ~(active_set.on_lower | active_set.on_upper | is_whole)
    free = jnp.concatenate([is_inside & is_stated, active_set.active])
    is_x = np.arange(len(point)) < structure.n
    perturbation = jnp.where(free & is_x, generic(point) - 1, 0)
    solve = _inverse(product, point)
    drift = generic_derivative(lambda model: gradient(point, model, active_set), model)
    sides = jnp.stack([stationarity, perturbation, 0 * perturbation if drift is None else drift])
    moves = jax.vmap(solve)(sides)
    left = largest(jax.vmap(product)(moves[1:]) - sides[1:], axis=1)
    is_solved = left <= 100 * zero * largest(sides[1:], axis=1)
    regular = is_solved.all() & (perturbation @ moves[1] >= -zero * largest(moves[1]))
    stationary = largest(jnp.where(is_x, moves[0], 0)) <= 100 * zero

    # Multipliers are measured against the curvature, as the distance that they would move x.
    curvature = largest(product(perturbation)) + largest(
        v[level.is_bound] * active_set.length[level.bounded]
    )
    lower, upper = (side[: structure.n] for side in model.box())
    bound_multipliers = (
        jnp.zeros_like(lower).at[level.bounded].add(v[level.is_bound]) * active_set.length
    )
    on_bound = (active_set.on_lower | active_set.on_upper) & (lower < upper) & ~is_whole
    presses = (~on_bound | (bound_multipliers > zero * curvature)).all()
    pushes = largest(product(jnp.where(free & ~is_x, jnp.ones_like(point), 0)))
    regular &= presses & (~active_set.active.any() | (pushes > zero * curvature))
    return regular & stationary & is_minimum, is_solved[1] & stationary & is_minimum


def _curves_up(matrix: jax.Array, n: int, zero: float) -> jax.Array:
    """Test a KKT matrix [[H, Jᵀ], [J, 0]] for negative curvature in the null space of J."""
    hessian = matrix[:n, :n]
    jacobian = matrix[n:, :n]
    if len(jacobian):
        projection = jnp.eye(n, dtype=matrix.dtype) - jnp.linalg.pinv(jacobian) @ jacobian
        hessian = projection @ hessian @ projection
    return jnp.linalg.eigvalsh(hessian).min(initial=0) >= -zero * largest(matrix.ravel())
