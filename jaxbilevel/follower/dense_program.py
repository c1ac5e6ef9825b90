"""A convex follower at one x, as dense or banded matrices, and the certificate of its reply.

The certificate is a backward error. Each entry of ∇f + Jᵀw, and each constraint, is compared with
the sum of the sizes of its own terms, so no variable's units can hide another's error. It takes a
few products, with gradients and values from the user's functions.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxbilevel.follower.certificate import Tolerance, dips_below_tangent
from jaxbilevel.follower.newton import variable_scales
from jaxbilevel.follower.scaling import reflect
from jaxbilevel.model.model import Model
from jaxbilevel.numerics.banded import Band, SparseMatrix
from jaxbilevel.numerics.dense import take
from jaxbilevel.numerics.kkt import Jacobian
from jaxbilevel.numerics.safe import excess, finite_or
from jaxbilevel.numerics.solvers import generic_probes

_CURVATURE_SHARE = 0.01  # of f's scale, since a whole length is a long way
# Points at which a curved gradient is measured, and how far off.
_PROBES = 2
_NEARBY = 0.01
_LARGEST_MULTIPLIER = 1e3  # of curved constraints, over f's size; more shows that they have none
_ROUNDING = 100  # times eps
_PULL_ROUNDING = 10  # times eps, in the multipliers' terms of one entry of ∇f + Jᵀw
_MOST_PULL = 1e3  # times a variable's own terms, up to which those count in full
_MOST_ROOM = 1e3  # lengths; a wider box is taken for a big M, and not for the variable's unit


class Point(NamedTuple):
    """y and its multipliers, with the follower's values there."""

    y: jax.Array
    w: jax.Array
    objective: jax.Array
    constraints: jax.Array
    gradient: jax.Array


class Matrices(NamedTuple):
    hessian: Any  # of the Lagrangian, as an array or a `SparseMatrix`
    jacobian: Jacobian


class Sizes(NamedTuple):
    """The sums of the sizes of the terms, beside which errors are measured."""

    length: jax.Array  # of each variable
    gradient: jax.Array  # of each entry of ∇f, with its change over the lengths
    constraints: jax.Array
    scale: jax.Array  # a positive estimate of the Hessian's diagonal
    allowed_gap: jax.Array


class DenseProgram(NamedTuple):
    model: Model
    x: jax.Array
    constant: Matrices | None  # of a quadratic program
    lower: jax.Array
    upper: jax.Array
    band: Band | None = None  # if the matrices are sparse

    @classmethod
    def at(cls, model: Model, x: jax.Array, band: Band | None = None) -> Self:
        structure = model.structure
        lower, upper = (side[len(x) :] for side in model.box())
        program = cls(model, x, None, lower, upper, band)
        if not (structure.follower_is_polyhedral and structure.follower.objective.degree_in_y <= 2):
            return program
        # At a constant point, so that a batch shares what does not depend on its instance.
        y, w = (jnp.zeros(n, x.dtype) for n in (structure.m, structure.follower.num_constraints))
        return program._replace(constant=program.matrices(y, w))

    @property
    def is_inequality(self) -> np.ndarray:
        return self.model.structure.follower.is_inequality

    def values(self, y: jax.Array, *blocks: str) -> jax.Array:
        return self.model.follower(jnp.concatenate([self.x, y]), blocks)

    def point(self, y: jax.Array, w: jax.Array) -> Point:
        objective, gradient = jax.value_and_grad(lambda y: self.values(y, "objective")[0])(y)
        constraints = self.values(y, "ineq", "bounds", "eq") if len(w) else w
        return Point(y, w, objective, constraints, gradient)

    def _lagrangian(self, y: jax.Array, w: jax.Array) -> jax.Array:
        if self.model.structure.follower_is_polyhedral:
            return self.values(y, "objective")[0]
        return self.values(y) @ jnp.append(1, w)

    def matrices(self, y: jax.Array, w: jax.Array) -> Matrices:
        if self.constant is not None:
            return self.constant
        level = self.model.structure.follower
        size = len(y)

        def sparse(function: Callable[[jax.Array], jax.Array], name: str) -> SparseMatrix:
            def product(direction: jax.Array) -> jax.Array:
                return jax.jvp(function, (y,), (direction,))[1]

            return SparseMatrix.of(product, getattr(self.band, name), y.dtype)

        def rows(block: str) -> jax.Array | SparseMatrix:
            if self.band:
                return sparse(lambda y: self.values(y, block), block)
            if (function := getattr(level, block)) is None:
                return jnp.zeros((0, size), y.dtype)
            mode = jax.jacrev if function.output.size < size else jax.jacfwd
            return mode(lambda y: self.values(y, block))(y)

        lower, upper = (
            jnp.where(jnp.isinf(take(side, index)), 0, sign).astype(y.dtype)
            for side, index, sign in (
                (self.lower, level.lower_index, -1),
                (self.upper, level.upper_index, 1),
            )
        )
        jacobian = Jacobian(
            rows("ineq"), rows("eq"), lower, upper, level.lower_index, level.upper_index, self.band
        )
        if self.band:
            return Matrices(sparse(lambda y: jax.grad(self._lagrangian)(y, w), "hessian"), jacobian)
        if self.model.structure.follower_is_linear:
            return Matrices(jnp.zeros((size, size), y.dtype), jacobian)
        return Matrices(jax.hessian(self._lagrangian)(y, w), jacobian)

    def sizes(self, point: Point, matrices: Matrices, tolerance: Tolerance) -> Sizes:
        y = point.y
        hessian = abs(matrices.hessian)
        curvature = hessian.diagonal()
        eps = float(jnp.finfo(y.dtype).eps)
        # A variable in small units has a narrow box, and a longer length would excuse any error.
        width = self.upper - self.lower
        length = jnp.minimum(variable_scales(y), jnp.where(width > 0, jnp.abs(y) + width, jnp.inf))
        change = hessian @ length if self.constant else self._measured_change(point, length)
        # The cost of a variable that it presses against a bound says nothing of the others' scale.
        shares = jnp.abs(point.gradient) * length
        is_pressed = jnp.where(point.gradient > 0, y <= self.lower, y >= self.upper)
        linear_part = jnp.where(is_pressed, 0, shares).sum()
        least_share = finite_or(jnp.where(shares > 0, shares, jnp.inf).min(), 0)
        linear_part = jnp.where(linear_part + change @ length > 0, linear_part, least_share)
        unit = (linear_part + _CURVATURE_SHARE * change @ length) / len(y)
        unit = jnp.where(unit > 0, unit, 1)
        floor = jnp.where(curvature > 0, linear_part / len(y) + eps * unit, unit)
        floor += jnp.where(is_pressed, shares, 0)
        error = jnp.maximum(tolerance.gap, _ROUNDING * eps)
        return Sizes(
            length=length,
            gradient=jnp.abs(point.gradient) + change,
            constraints=abs(matrices.jacobian).jvp(length),
            scale=curvature + floor / length**2,
            allowed_gap=error * (jnp.abs(point.objective) + linear_part + error * change @ length),
        )

    def _measured_change(self, point: Point, length: jax.Array) -> jax.Array:
        """Return the gradient's change over the lengths, which a Hessian near a kink overstates."""
        probes = np.pad(generic_probes(_PROBES, len(length), length.dtype), ((1, 0), (0, 0)))
        ys = jnp.clip(
            reflect(point.y + _NEARBY * length * probes, self.lower, self.upper),
            self.lower,
            self.upper,
        )
        table = jax.vmap(jax.grad(self._lagrangian), (0, None))(ys, point.w)
        return finite_or(jnp.abs(table[1:] - table[0]), 0).max(axis=0) / _NEARBY

    def binding(self, point: Point, sizes: Sizes, tolerance: Tolerance) -> jax.Array:
        """Return the multipliers, with zero for a wrong sign and for a constraint that is slack."""
        is_met = point.constraints >= -tolerance.feasibility * sizes.constraints
        return jnp.where(~self.is_inequality | (is_met & (point.w > 0)), point.w, 0)

    def allowed_violation(self, sizes: Sizes, tolerance: Tolerance) -> jax.Array:
        return jnp.maximum(tolerance.gap, 10 * jnp.finfo(self.x.dtype).eps) * sizes.constraints

    def is_optimal(
        self, point: Point, jacobian: Jacobian, sizes: Sizes, tolerance: Tolerance
    ) -> jax.Array:
        """Say whether the point meets the optimality conditions, to a small backward error."""
        w = self.binding(point, sizes, tolerance)
        violations = excess(point.constraints, self.is_inequality)
        is_feasible = (violations <= self.allowed_violation(sizes, tolerance)).all()
        return is_feasible & self.is_stationary(point, w, jacobian, sizes, tolerance)

    def is_stationary(
        self, point: Point, w: jax.Array, jacobian: Jacobian, sizes: Sizes, tolerance: Tolerance
    ) -> jax.Array:
        """Say whether these multipliers balance each entry of the gradient."""
        pull = abs(jacobian).vjp(jnp.abs(w))
        # A variable with no cost and no curvature has only the rounding of other multipliers.
        room = finite_or(self.upper - self.lower, 0)
        room = jnp.clip(room, sizes.length, _MOST_ROOM * sizes.length)
        own = jnp.where(sizes.gradient > 0, sizes.gradient, sizes.scale * sizes.length**2 / room)
        # Dependent constraints can have huge multipliers that cancel. They excuse only rounding.
        allowed = tolerance.feasibility * (own + jnp.minimum(pull, _MOST_PULL * own))
        allowed += _PULL_ROUNDING * jnp.finfo(w.dtype).eps * pull
        is_stationary = jnp.abs(point.gradient + jacobian.vjp(w)) <= allowed
        is_finite = jnp.isfinite(point.objective + allowed.sum())
        return is_stationary.all() & is_finite

    def certify(self, point: Point, tolerance: Tolerance) -> tuple[jax.Array, jax.Array, jax.Array]:
        """Return the multipliers, whether the point is optimal, and whether convexity is belied."""
        matrices = self.matrices(point.y, point.w)
        sizes = self.sizes(point, matrices, tolerance)
        w = self.binding(point, sizes, tolerance)
        is_optimal = self.is_optimal(point, matrices.jacobian, sizes, tolerance)
        size = sizes.gradient @ sizes.length
        if not self.model.structure.follower_is_polyhedral:
            is_optimal &= jnp.abs(w) @ sizes.constraints <= _LARGEST_MULTIPLIER * size
        return w, is_optimal, self.dips(point, w, tolerance)

    def dips(self, point: Point, w: jax.Array, tolerance: Tolerance) -> jax.Array:
        """Say whether the Lagrangian falls below its tangent nearby, as no convex one does."""
        matrices = self.matrices(point.y, point.w)
        sizes = self.sizes(point, matrices, tolerance)
        z = jnp.append(self.x, point.y)
        values = jnp.append(point.objective, point.constraints)
        residual = point.gradient + matrices.jacobian.vjp(w)
        size = sizes.gradient @ sizes.length
        return dips_below_tangent(self.model, z, w, values, residual, size, sizes.allowed_gap)
