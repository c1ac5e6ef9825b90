"""The follower's problem around one point, as products, and the Newton equations that they give."""

from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike

from jaxbilevel._model.model import LevelStructure, Model
from jaxbilevel._numerics.safe import finite_or, largest, select
from jaxbilevel._numerics.solvers import Product, Solve, Solver, System, generic_probes

_PROBES = 8
_SHORTEST_LENGTH = 1e-3  # in the user's units
# Of an entry. The usual tolerance on so short a length is the last two bits of the entry.
_LEAST_SHARE = {"float32": 0.02, "float64": 1e-6}
_CURVATURE_SHARE = 0.01  # of the barrier's unit, since a whole length is a long way
_MOST_REFINEMENTS = 40
_SLOWEST_REFINEMENT = 0.9


def variable_scales(point: jax.Array) -> jax.Array:
    """Return a typical change of each entry: its own size, plus the least length."""
    return jnp.abs(point) + least_scale(point)


def scales_within(point: jax.Array, width: jax.Array) -> jax.Array:
    """Return `variable_scales` for ranges of that `width`.

    A narrow range shows a small unit, and one far from zero shows an origin that is no size.
    """
    width = jnp.where(width > 0, width, jnp.inf)
    size = jnp.clip(width, _LEAST_SHARE[point.dtype.name] * jnp.abs(point), jnp.abs(point))
    return size + jnp.minimum(least_scale(point), width)


def least_scale(point: jax.Array) -> jax.Array:
    """Return one of the user's units, or less where all entries are clearly smaller."""
    size = largest(point)
    is_zero = size < jnp.finfo(point.dtype).eps ** 0.45
    return jnp.where(is_zero, 1, jnp.clip(size, _SHORTEST_LENGTH, 1))


class Scales(NamedTuple):
    """The sizes that regularisation and tolerances are relative to."""

    variable_scale: jax.Array  # of each variable
    hessian_diagonal: jax.Array  # its curvature, or what its gradient amounts to
    objective_scale: jax.Array  # of f, for each variable
    schur_diagonal: jax.Array  # of each constraint: how far it moves under a unit multiplier
    constraint_scale: jax.Array  # its change over the lengths
    curvature: jax.Array  # of each variable, as it was estimated


class Linearisation(NamedTuple):
    """Constraints are all of the level's. `general` marks those that are no bounds."""

    level: LevelStructure
    y: jax.Array
    objective: jax.Array
    values: jax.Array  # of the constraints
    gradient: jax.Array
    hessian: Product  # of the Lagrangian
    general_jvp: Product
    general_vjp: Product
    bound_gradients: jax.Array

    @classmethod
    def at(cls, model: Model, x: jax.Array, y: jax.Array, w: jax.Array) -> Self:
        level = model.structure.follower

        def block(*names: str) -> Callable[[jax.Array], jax.Array]:
            return lambda y: model.follower(jnp.concatenate([x, y]), names)

        def general(y: jax.Array) -> jax.Array:
            return block("ineq", "eq")(y) if level.ineq or level.eq else y[:0]

        def gradients(y: jax.Array) -> tuple[jax.Array, Any]:
            objective, gradient = jax.value_and_grad(lambda y: block("objective")(y)[0])(y)
            if model.structure.follower_is_polyhedral:
                return gradient, (objective, gradient)
            constraint_term = jax.vjp(general, y)[1](w[~level.is_bound])[0]
            return gradient + constraint_term, (objective, gradient)

        _, hessian, (objective, gradient) = jax.linearize(gradients, y, has_aux=True)
        values, rows = jax.linearize(general, y)
        vjp = jax.linear_transpose(rows, y)
        limits = level.limits(model.params, model.follower_data)
        bound_gradients = jnp.where(jnp.isinf(limits), 0, level.outward).astype(y.dtype)
        bounds = block("bounds")(y) if level.is_bound.any() else y[:0]
        values = _joined(level, values, bounds)
        return cls(
            level,
            y,
            objective,
            values,
            gradient,
            hessian,
            rows,
            lambda u: vjp(u)[0],
            bound_gradients,
        )

    def jvp(self, direction: jax.Array) -> jax.Array:
        bounds = self.bound_gradients * direction[self.level.bounded]
        return _joined(self.level, self.general_jvp(direction), bounds)

    def vjp(self, weights: jax.Array) -> jax.Array:
        general, bounds = self._parted(weights)
        return self.general_vjp(general) + self._on_variables(self.bound_gradients * bounds)

    def _parted(self, rows: jax.Array) -> tuple[jax.Array, jax.Array]:
        ineq, bounds, eq = jnp.split(rows, [self.level.num_general, self.level.num_inequalities])
        return jnp.concatenate([ineq, eq]), bounds

    def _on_variables(self, bounds: jax.Array) -> jax.Array:
        sides = jnp.split(bounds, [len(self.level.lower_index)])
        return sum(
            side
            if len(index) == len(self.y)
            else jnp.zeros_like(self.y).at[np.array(index, int)].set(side)
            for side, index in zip(
                sides, (self.level.lower_index, self.level.upper_index), strict=True
            )
        )  # type: ignore[return-value]

    def curvature(self, last: jax.Array | None = None, rounds: int = 1) -> jax.Array:
        """Estimate the Hessian's diagonal, by Bradley and Murray's matrix-free equilibration."""
        probes = generic_probes(_PROBES, len(self.y), self.y.dtype)

        def improve(_: int, known: jax.Array) -> jax.Array:
            root = jnp.sqrt(self._hessian_diagonal(known)[0])
            images = jax.vmap(self.hessian)(probes / root)
            return finite_or(root * jnp.sqrt((images**2).mean(axis=0)), 0)

        first = jnp.zeros_like(self.y) if last is None else last
        return improve(0, first) if rounds == 1 else lax.fori_loop(0, rounds, improve, first)

    def _hessian_diagonal(self, curvature: jax.Array) -> tuple[jax.Array, jax.Array]:
        length = variable_scales(self.y)
        eps = jnp.finfo(self.y.dtype).eps
        linear_part = (jnp.abs(self.gradient) * length).mean()
        curved_part = (curvature * length**2).mean()
        unit = linear_part + _CURVATURE_SHARE * curved_part
        unit = jnp.where(unit > 0, unit, 1)
        # A variable with no curvature of its own is as stiff as the barrier makes it.
        floor = jnp.where(curvature > 0, linear_part + eps * unit, unit) / length**2
        return curvature + floor, unit

    def scales(self, curvature: jax.Array) -> Scales:
        length = variable_scales(self.y)
        hessian_diagonal, unit = self._hessian_diagonal(curvature)
        probes = generic_probes(_PROBES // 2, len(self.y), self.y.dtype)
        steps = jnp.concatenate([probes * lax.rsqrt(hessian_diagonal), probes * length])
        schur_diagonal, square = (
            part.mean(axis=0) for part in jnp.split(jax.vmap(self.jvp)(steps) ** 2, 2)
        )
        return Scales(
            variable_scale=length,
            hessian_diagonal=hessian_diagonal,
            objective_scale=unit,
            schur_diagonal=schur_diagonal,
            constraint_scale=jnp.sqrt(square),
            curvature=curvature,
        )

    def factor(
        self, solver: Solver, scales: Scales, regularisation: jax.Array, damping: ArrayLike = 0.0
    ) -> Solve:
        """Factor Newton's equations, and return their solver.

        Each constraint yields by `regularisation` times its multiplier's change; an infinite one is
        dropped.
        """
        eps = float(jnp.finfo(self.y.dtype).eps)
        # A bound is on the diagonal, where it can be as stiff as it likes.
        floor = np.where(self.level.is_bound, eps, eps**solver.dual_power).astype(self.y.dtype)
        regularisation = regularisation + floor * scales.schur_diagonal
        general, bounds = self._parted(jnp.where(regularisation > 0, 1 / regularisation, 0))
        shift = (eps**solver.primal_power + damping) * scales.hessian_diagonal
        diagonal = shift + self._on_variables(self.bound_gradients**2 * bounds)
        products = self.hessian, self.general_jvp, self.general_vjp
        system = System(*products, diagonal, general, scales.hessian_diagonal, scales.curvature)
        factors = solver.factor(system)

        def solve(r: jax.Array, t: jax.Array, accuracy: ArrayLike) -> tuple[jax.Array, jax.Array]:
            general_target, bound_target = self._parted(t)
            pushed = self._on_variables(self.bound_gradients * bounds * bound_target)
            d, change = solver.solve(system, factors, r + pushed, general_target, accuracy)
            moved = self.bound_gradients * d[self.level.bounded]
            return d, _joined(self.level, change, bounds * (moved + bound_target))

        return solve

    def solve_exactly(
        self,
        solve: Solve,
        scales: Scales,
        regularisation: jax.Array,
        r: jax.Array,
        t: jax.Array,
        tol: ArrayLike,
        guess: Any = None,
    ) -> tuple[jax.Array, jax.Array, jax.Array]:
        """Refine away the regularisation. Also returns what is left of the residual, relatively."""
        held = jnp.isfinite(regularisation) & (scales.schur_diagonal > 0)
        regularisation, t = jnp.where(held, regularisation, 0), jnp.where(held, t, 0)
        weights = jnp.where(held, 1 / (scales.schur_diagonal + regularisation), 0)

        def norm(r: jax.Array, t: jax.Array) -> jax.Array:
            return jnp.sqrt(r @ (r / scales.hessian_diagonal) + t @ (t * weights))

        def left_over(d: jax.Array, v: jax.Array) -> tuple[jax.Array, jax.Array]:
            return r + self.hessian(d) + self.vjp(v), jnp.where(
                held, t + self.jvp(d) - regularisation * v, 0
            )

        def refine(state: Any) -> Any:
            d, v, left_r, left_t, _, steps = state
            left = norm(left_r, left_t)
            more_d, more_v = solve(left_r, left_t, tol * norm(r, t) / left / 2)
            d = d + more_d
            v = v + jnp.where(held, more_v, 0)
            return d, v, *left_over(d, v), left, steps + 1

        def unfinished(state: Any) -> jax.Array:
            left = norm(*state[2:4])
            before, steps = state[4:]
            is_falling = (steps < 2) | (left < _SLOWEST_REFINEMENT * before)
            return (left > tol * norm(r, t)) & is_falling & (steps < _MOST_REFINEMENTS)

        first = jnp.zeros_like(r), jnp.zeros_like(t), r, t
        if guess is not None:
            guess = guess[0], jnp.where(held, guess[1], 0)
            left = left_over(*guess)
            first = select(norm(*left) < norm(r, t), (*guess, *left), first)
        start = *first, jnp.zeros((), r.dtype), jnp.int32(0)
        d, v, left_r, left_t, *_ = lax.while_loop(unfinished, refine, start)
        return d, v, norm(left_r, left_t) / jnp.maximum(norm(r, t), jnp.finfo(r.dtype).tiny)


def _joined(level: LevelStructure, general: jax.Array, bounds: jax.Array) -> jax.Array:
    return jnp.concatenate([general[: level.num_general], bounds, general[level.num_general :]])
