"""A convex follower at one x, as matrices, and the certificate of its reply.

The certificate is a backward error. Each entry of ∇f + Jᵀw, and each constraint, is compared with
the sum of the sizes of its own terms, so no variable's units can hide another's error. It takes a
few products, with gradients and values from the user's functions.

In a game the model's follower reads the others' entries from a copy in x. With that copy tied to y,
the players' stacked optimality conditions are a variational inequality, whose matrices are not
symmetric (Facchinei and Kanzow, 2010).
"""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxbilevel._follower.certificate import Tolerance, dips_below_tangent
from jaxbilevel._follower.newton import scales_within
from jaxbilevel._follower.scaling import reflect
from jaxbilevel._model.cones import ConicForm
from jaxbilevel._model.model import Model
from jaxbilevel._numerics.banded import SparseMatrix
from jaxbilevel._numerics.cones import Product
from jaxbilevel._numerics.dense import take
from jaxbilevel._numerics.kkt import Jacobian, Layout, Matrices
from jaxbilevel._numerics.operators import Operator
from jaxbilevel._numerics.safe import excess, finite_or, largest
from jaxbilevel._numerics.solvers import Solver, generic_probes


@dataclass(frozen=True)
class _Settings:
    """The thresholds of the certificate.

    Attributes:
        curvature_share: What curvature counts for in f's scale, since a whole length is a long way.
        probes: Points at which a curved gradient is measured.
        nearby: In lengths, how far off those lie.
        rounding: In multiples of eps, the error of a sum beside its terms.
        cancelled: Times the tolerance, the share of a certificate's slopes that may be left.
        pull_rounding: In multiples of eps, in the multipliers' terms of one entry of ∇f + Jᵀw.
        most_pull: Times a variable's own terms, up to which those count in full.
        most_room: In lengths. A wider box is taken for a big M, and not for the variable's unit.
        nearest_to_pole: As a power of the least float. JAX divides by the square of y for the
            curvature of y log y.
    """

    curvature_share: float = 0.01
    probes: int = 2
    nearby: float = 0.01
    rounding: int = 100
    cancelled: int = 10
    pull_rounding: int = 10
    most_pull: float = 1e3
    most_room: float = 1e3
    nearest_to_pole: float = 0.45


_SETTINGS = _Settings()


class Point(NamedTuple):
    """y and the multipliers of the cones, with the follower's values there."""

    y: jax.Array
    w: jax.Array
    objective: jax.Array
    constraints: jax.Array
    gradient: jax.Array


class Sizes(NamedTuple):
    """The sums of the sizes of the terms, beside which errors are measured."""

    length: jax.Array  # of each variable
    gradient: jax.Array  # of each entry of ∇f, with its change over the lengths
    pull: jax.Array  # of each entry of Jᵀw
    constraints: jax.Array  # one for all the rows of a cone
    curvature: jax.Array  # the Hessian's diagonal
    scale: jax.Array  # a positive estimate of that
    unit: jax.Array  # of f, for each variable
    allowed_gap: jax.Array

    @property
    def objective(self) -> jax.Array:
        """The change of f over the lengths."""
        return self.gradient @ self.length + self.unit


class Program(NamedTuple):
    """The follower's problem, with a cone's vector in place of each row that states one.

    Attributes:
        lower: The bounds on y, but a hair inside those at which the gradient has a pole.
        poles: Marks on the constraints that are such bounds, if there can be any.
        layout: How the matrices are stored and factored.
        shares: In a game, the factor on each multiplier. Equal rows get equal multipliers, so
            these say how the players share the price of a constraint that they have in common.
        constant: The matrices of a quadratic program.
    """

    model: Model
    x: jax.Array
    cones: Product
    lower: jax.Array
    upper: jax.Array
    poles: jax.Array | None
    layout: Layout
    shares: jax.Array | None
    constant: Matrices | None = None

    @classmethod
    def at(
        cls,
        form: ConicForm,
        model: Model,
        z: jax.Array,
        layout: Layout = None,
        shares: jax.Array | None = None,
    ) -> Self:
        """Return the program at the x of z, whose y is any point near the reply."""
        model = form.model(model)
        structure = model.structure
        level = structure.follower
        x, y = jnp.split(z, [structure.n])
        lower, upper = (side[len(x) :] for side in model.box())
        program = cls(model, x, form.cones, lower, upper, None, layout, shares)
        degrees = [
            0 if f is None else f.degree_in_y if shares is None else f.degree
            for f in level.functions
        ]
        if level.is_bound.any() and math.inf in degrees:
            return program._with_poles(y)
        if any(degree > most for degree, most in zip(degrees, (2, 1, 1), strict=True)):
            return program
        # At a constant point, so that a batch shares what does not depend on its instance.
        y, w = (jnp.zeros(n, x.dtype) for n in (structure.m, level.num_constraints))
        return program._replace(constant=program.matrices(y, w))

    @classmethod
    def of_functions(cls, model: Model, x: jax.Array, shares: jax.Array | None = None) -> Self:
        """Return a program that serves only for values and derivatives."""
        unread: Any = None
        return cls(
            model=model,
            x=x,
            cones=unread,
            lower=unread,
            upper=unread,
            poles=None,
            layout=None,
            shares=shares,
        )

    def _with_poles(self, y: jax.Array) -> Self:
        level = self.model.structure.follower
        sides = jnp.stack([self.lower, self.upper])
        is_closed = jnp.isfinite(sides)
        corners = jnp.where(is_closed, sides, jnp.clip(y, *sides))
        ones = jnp.ones(level.num_constraints, y.dtype)
        slopes = jax.vmap(self.stationarity, (0, None))(corners, ones)
        is_pole = is_closed & ~jnp.isfinite(slopes) & (self.lower < self.upper)
        gap = jnp.maximum(self.poles_gap, jnp.finfo(y.dtype).eps * jnp.abs(sides))
        gap = jnp.where(is_pole, gap, 0)
        marks = take(is_pole[0], level.lower_index), take(is_pole[1], level.upper_index)
        others = level.num_general, level.num_constraints - level.num_inequalities
        poles = jnp.pad(jnp.concatenate(marks), others)
        return self._replace(lower=self.lower + gap[0], upper=self.upper - gap[1], poles=poles)

    @property
    def poles_gap(self) -> float:
        """The least distance from a pole."""
        return float(jnp.finfo(self.x.dtype).tiny) ** _SETTINGS.nearest_to_pole

    @property
    def is_inequality(self) -> np.ndarray:
        return self.model.structure.follower.is_inequality

    def values(self, y: jax.Array, *blocks: str, others: jax.Array | None = None) -> jax.Array:
        """Return f and the constraints. In a game each player sees the `others` where they are."""
        x = self.x
        if self.shares is not None:
            x = self.model.with_copies(x, y if others is None else others)
        return self.model.follower(jnp.concatenate([x, y]), blocks)

    def with_x(self, y: jax.Array) -> jax.Array:
        """Return the model's whole point."""
        return jnp.append(self.x if self.shares is None else self.model.with_copies(self.x, y), y)

    def point(self, y: jax.Array, w: jax.Array) -> Point:
        f = jax.value_and_grad(lambda own: self.values(own, "objective", others=y)[0])
        constraints = self.values(y, "ineq", "bounds", "eq") if len(w) else w
        objective, gradient = f(y)
        return Point(y, w, objective, constraints, gradient)

    def prices(self, w: jax.Array) -> jax.Array:
        """Return the multipliers of the model's own objective."""
        return w if self.shares is None else self.shares * w

    def conditions(self, y: jax.Array, w: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Return the gradient of the Lagrangian, and the constraints."""
        values, vjp = jax.vjp(lambda own: self.values(own, others=y), y)
        return vjp(jnp.append(1, self.prices(w)))[0], values[1:]

    def stationarity(self, y: jax.Array, w: jax.Array) -> jax.Array:
        """Return the gradient of the Lagrangian, but for any part that is plainly constant."""
        if self.model.structure.follower_is_polyhedral and self.shares is None:
            return jax.grad(lambda y: self.values(y, "objective")[0])(y)
        return self.conditions(y, w)[0]

    def matrices(self, y: jax.Array, w: jax.Array) -> Matrices:
        if self.constant is not None:
            return self.constant
        jacobian = self._jacobian(y, None)
        if isinstance(self.layout, Solver):
            data = self.model, self.x, w
            return Matrices(Operator(data, y, _stationarity, (len(y),) * 2), jacobian)
        if self.layout:
            hessian = _sparse(lambda y: self.stationarity(y, w), y, self.layout.hessian)
            return Matrices(hessian, jacobian)
        if self.model.structure.follower_is_linear and self.shares is None:
            return Matrices(jnp.zeros((len(y),) * 2, y.dtype), jacobian)
        hessian = jax.jacfwd(self.stationarity)(y, w)
        if self.shares is None:
            return Matrices(hessian, jacobian)
        own = self._jacobian(y, y)
        of_ineq, _, _, of_eq = own.split(self.shares)
        own = replace(own, ineq=of_ineq[:, None] * own.ineq, eq=of_eq[:, None] * own.eq)
        return Matrices(hessian, jacobian, own)

    def _jacobian(self, y: jax.Array, others: jax.Array | None) -> Jacobian:
        level = self.model.structure.follower

        def rows(block: str) -> jax.Array | SparseMatrix | Operator:
            function = getattr(level, block)
            if isinstance(self.layout, Solver):
                shape = function.output.size if function else 0, len(y)
                data = function and (self.model, self.x)
                return Operator(data, y, _ROWS[block], shape)
            if self.layout:
                return _sparse(lambda y: self.values(y, block), y, getattr(self.layout, block))
            if function is None:
                return jnp.zeros((0, len(y)), y.dtype)
            mode = jax.jacrev if function.output.size < len(y) else jax.jacfwd
            return mode(lambda y: self.values(y, block, others=others))(y)

        lower, upper = (
            jnp.where(jnp.isinf(take(side, index)), 0, sign).astype(y.dtype)
            for side, index, sign in (
                (self.lower, level.lower_index, -1),
                (self.upper, level.upper_index, 1),
            )
        )
        return Jacobian(
            rows("ineq"),
            rows("eq"),
            lower,
            upper,
            level.lower_index,
            level.upper_index,
            self.layout,
        )

    def rotated(self, matrices: Matrices, frames: Any) -> Matrices:
        """Return the matrices with each cone's rows in its frame."""

        def turned(rows: Jacobian) -> Jacobian:
            return replace(rows, ineq=self.cones.rotated(frames, rows.ineq))

        hessian, jacobian, own = matrices
        return Matrices(hessian, turned(jacobian), own and turned(own))

    def sizes(self, point: Point, matrices: Matrices, tolerance: Tolerance) -> Sizes:
        y = point.y
        hessian = abs(matrices.hessian)
        curvature = hessian.diagonal()
        eps = float(jnp.finfo(y.dtype).eps)
        length = scales_within(y, self.upper - self.lower)
        change = hessian @ length if self.constant else self._measured_change(point, length)
        # The cost of a variable that it presses against a bound says nothing of the others' scale.
        shares = jnp.abs(point.gradient) * length
        is_pressed = self._is_pressed(y, point.gradient)
        linear_part = jnp.where(is_pressed, 0, shares).sum()
        least_share = finite_or(jnp.where(shares > 0, shares, jnp.inf).min(), 0)
        linear_part = jnp.where(linear_part + change @ length > 0, linear_part, least_share)
        unit = (linear_part + _SETTINGS.curvature_share * change @ length) / len(y)
        unit = jnp.where(unit > 0, unit, 1)
        floor = jnp.where(curvature > 0, linear_part / len(y) + eps * unit, unit)
        floor += jnp.where(is_pressed, shares, 0)
        error = jnp.maximum(tolerance.gap, _SETTINGS.rounding * eps)
        constraints = abs(matrices.jacobian).jvp(length)
        constraints += jnp.where(self.cones.is_scalar, 0, jnp.abs(point.constraints))
        return Sizes(
            length=length,
            gradient=jnp.abs(point.gradient) + change,
            pull=abs(matrices.own or matrices.jacobian).vjp(jnp.abs(point.w)),
            constraints=self.cones.pooled(constraints),
            curvature=curvature,
            scale=curvature + floor / length**2,
            unit=unit,
            allowed_gap=error * (jnp.abs(point.objective) + linear_part + error * change @ length),
        )

    def _is_pressed(self, y: jax.Array, slope: jax.Array) -> jax.Array:
        return jnp.where(slope > 0, y <= self.lower, y >= self.upper)

    def _measured_change(self, point: Point, length: jax.Array) -> jax.Array:
        """Return the gradient's change over the lengths, which a Hessian near a kink overstates."""
        if self.poles is not None:
            level = self.model.structure.follower
            distances = jnp.where(self.poles, -point.constraints, jnp.inf)[level.is_bound]
            length = jnp.minimum(length, jnp.minimum(*map(jnp.abs, level.box(distances))))
        probes = np.pad(
            generic_probes(_SETTINGS.probes, len(length), length.dtype), ((1, 0), (0, 0))
        )
        ys = reflect(point.y + _SETTINGS.nearby * length * probes, self.lower, self.upper)
        table = jax.vmap(self.stationarity, (0, None))(self.within_bounds(ys), point.w)
        return finite_or(jnp.abs(table[1:] - table[0]), 0).max(axis=0) / _SETTINGS.nearby

    def stated_bounds(self) -> tuple[jax.Array, jax.Array]:
        lower, upper = self.model.box()
        return lower[len(self.x) :], upper[len(self.x) :]

    def distances(self, y: jax.Array) -> jax.Array:
        """Return how far each variable lies inside the nearer of its stated bounds."""
        lower, upper = self.stated_bounds()
        return jnp.minimum(y - lower, upper - y)

    def within_bounds(self, y: jax.Array) -> jax.Array:
        return jnp.clip(y, self.lower, self.upper)

    def compliance(self, matrices: Matrices, scale: jax.Array) -> jax.Array:
        """Return how far each cone's rows move under a unit multiplier, at this curvature."""
        return self.cones.pooled(matrices.jacobian.squared().jvp(1 / scale), jnp.mean)

    def allowed_violation(self, sizes: Sizes, tolerance: Tolerance) -> jax.Array:
        """Return that of each row. One that does not read y may be off by the rounding of x."""
        eps = jnp.finfo(self.x.dtype).eps
        own = jnp.maximum(tolerance.gap, 10 * eps) * sizes.constraints
        return jnp.where(own > 0, own, _SETTINGS.rounding * eps * largest(self.x))

    def is_feasible(
        self, point: Point, missing: jax.Array, room: jax.Array, sizes: Sizes, tolerance: Tolerance
    ) -> jax.Array:
        """Say whether the constraints give the slacks that are complementary to w.

        `missing` is g + s, in the frames of the cones, where `room` marks the coordinates that
        have some slack. An error in those breaks the cone only by its square. That is excused
        where the multiplier is so large that its rounding explains it, as in a cone with no
        interior.
        """
        allowed = self.allowed_violation(sizes, tolerance)
        if not self.cones.is_scalar.all():
            force = self.cones.pooled(jnp.abs(point.w)) * sizes.constraints / sizes.objective
            rounding = _SETTINGS.rounding * jnp.finfo(force.dtype).eps * force
            allowed += room * jnp.fmin(rounding, tolerance.gap**0.5) * sizes.constraints
        is_idle = self.cones.is_scalar & self.is_inequality & (point.w == 0)
        return (jnp.where(is_idle, point.constraints, jnp.abs(missing)) <= allowed).all()

    def is_stationary(
        self, point: Point, residual: jax.Array, sizes: Sizes, tolerance: Tolerance
    ) -> jax.Array:
        """Say whether each entry of the `residual` ∇f + Jᵀw is small beside its terms."""
        eps = jnp.finfo(residual.dtype).eps
        # A variable with no cost and no curvature has only the rounding of other multipliers.
        room = finite_or(self.upper - self.lower, 0)
        room = jnp.clip(room, sizes.length, _SETTINGS.most_room * sizes.length)
        own = jnp.where(sizes.gradient > 0, sizes.gradient, sizes.scale * sizes.length**2 / room)
        # Dependent constraints can have huge multipliers that cancel. They excuse only rounding.
        allowed = tolerance.feasibility * (own + jnp.minimum(sizes.pull, _SETTINGS.most_pull * own))
        allowed += _SETTINGS.pull_rounding * eps * sizes.pull
        is_balanced = jnp.abs(residual) <= allowed
        if self.poles is not None:  # beside one, the nearest float to the reply must do
            allowed += eps * jnp.abs(point.y) * sizes.curvature
            is_nearest = self._is_pressed(point.y, residual) & (
                jnp.abs(residual) * eps <= self.distances(point.y) * sizes.curvature
            )
            is_balanced = (jnp.abs(residual) <= allowed) | is_nearest
        is_finite = jnp.isfinite(point.objective + allowed.sum())
        return is_balanced.all() & is_finite

    def is_infeasible(
        self, point: Point, matrices: Matrices, sizes: Sizes, tolerance: Tolerance
    ) -> jax.Array:
        """Say whether the multipliers are a certificate of Farkas that no y is feasible.

        For w in the cones, wᵀg is convex, and not positive at a feasible y. So there is none if
        its tangent stays positive throughout the bounds. Towards an open side the rows' slopes
        must cancel, to the tolerance. Only the rows that are broken are taken.
        """
        is_pressed = self.cones.pooled(point.w * point.constraints, jnp.sum) > 0
        is_pressed &= ~self.model.structure.follower.is_bound
        w = jnp.where(is_pressed | self.cones.is_equality, point.w, 0)
        slope = matrices.jacobian.vjp(w)
        room = jnp.where(slope > 0, point.y - self.lower, self.upper - point.y)
        terms = abs(matrices.jacobian).vjp(self.cones.pooled(jnp.abs(w)))
        cancels = jnp.abs(slope) <= _SETTINGS.cancelled * tolerance.feasibility * terms
        fall = jnp.abs(slope) @ jnp.minimum(
            room, jnp.where(cancels, _SETTINGS.most_room * sizes.length, room)
        )
        allowed = self.allowed_violation(sizes, tolerance._replace(gap=tolerance.feasibility))
        is_alone = self.cones.is_scalar & (sizes.constraints == 0)  # a row at its least
        is_broken = excess(point.constraints, self.is_inequality) > allowed
        is_empty = w @ point.constraints - fall > jnp.abs(w) @ allowed
        return is_empty | (is_alone & is_broken).any() | (self.lower > self.upper).any()

    def dips(self, point: Point, residual: jax.Array, sizes: Sizes) -> jax.Array:
        """Say whether the Lagrangian falls below its tangent nearby, as no convex one does."""
        values = jnp.append(point.objective, point.constraints)
        size = sizes.objective
        z, w = self.with_x(point.y), self.prices(point.w)
        return dips_below_tangent(self.model, z, w, values, residual, size, sizes.allowed_gap)


def _stationarity(data: tuple[Model, jax.Array, jax.Array], y: jax.Array) -> jax.Array:
    model, x, w = data
    return Program.of_functions(model, x).stationarity(y, w)


def _rows(block: str, data: tuple[Model, jax.Array] | None, y: jax.Array) -> jax.Array:
    return y[:0] if data is None else Program.of_functions(*data).values(y, block)


_ROWS = {block: functools.partial(_rows, block) for block in ("ineq", "eq")}


def _sparse(function: Callable[[jax.Array], jax.Array], y: jax.Array, pattern: Any) -> SparseMatrix:
    return SparseMatrix.of(lambda d: jax.jvp(function, (y,), (d,))[1], pattern, y.dtype)
