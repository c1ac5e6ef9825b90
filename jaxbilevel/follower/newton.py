"""The follower's problem around one point, as products, and the Newton equations that they give."""

from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxbilevel.model.flat import FlatProblem, LevelForm
from jaxbilevel.numerics.safe import finite_or, largest, select
from jaxbilevel.numerics.solvers import Product, Solve, Solver, System, generic_probes

_PROBES = 8
_SHORTEST_LENGTH = 1e-3  # in the user's units
_CURVATURE_SHARE = 0.01  # of the barrier's unit, since a whole length is a long way
_MOST_REFINEMENTS, _SLOWEST_REFINEMENT = 40, 0.9


def lengths_of(point: jax.Array) -> jax.Array:
    """A typical change of each entry: its own size, plus the least length."""
    return jnp.abs(point) + least_length(point)


def least_length(point: jax.Array) -> jax.Array:
    """One of the user's units. Less where all entries are small, but for more than rounding."""
    size = largest(point)
    is_zero = size < jnp.finfo(point.dtype).eps ** 0.45
    return jnp.where(is_zero, 1, jnp.clip(size, _SHORTEST_LENGTH, 1))


class Scales(NamedTuple):
    """The sizes that regularisation and tolerances are relative to."""

    length: jax.Array  # of each variable
    stiffness: jax.Array  # its curvature, or what its slope amounts to
    unit: jax.Array  # of f, for each variable
    compliance: jax.Array  # of each row: how far it moves under a unit multiplier
    row: jax.Array  # its change over the lengths


class Local(NamedTuple):
    """Rows are all of the level's. `general` marks those that are no bounds."""

    level: LevelForm
    y: jax.Array
    objective: jax.Array
    values: jax.Array  # of the rows
    gradient: jax.Array
    hessian: Product  # of the Lagrangian
    general_rows: Product
    general_pull: Product
    bound_slopes: jax.Array

    @classmethod
    def at(cls, flat: FlatProblem, x: jax.Array, y: jax.Array, w: jax.Array) -> Self:
        level = flat.form.follower

        def block(*names: str) -> Callable[[jax.Array], jax.Array]:
            return lambda y: flat.follower(jnp.concatenate([x, y]), names)

        def general(y: jax.Array) -> jax.Array:
            return block("ineq", "eq")(y) if level.ineq or level.eq else y[:0]

        def slopes(y: jax.Array) -> tuple[jax.Array, Any]:
            objective, gradient = jax.value_and_grad(lambda y: block("objective")(y)[0])(y)
            if flat.form.follower_is_polyhedral:
                return gradient, (objective, gradient)
            pulled = jax.vjp(general, y)[1](w[~level.is_bound])[0]
            return gradient + pulled, (objective, gradient)

        _, hessian, (objective, gradient) = jax.linearize(slopes, y, has_aux=True)
        values, rows = jax.linearize(general, y)
        pull = jax.linear_transpose(rows, y)
        limits = level.limits(flat.params, flat.follower_data)
        bound_slopes = jnp.where(jnp.isinf(limits), 0, level.outward).astype(y.dtype)
        bounds = block("bounds")(y) if level.is_bound.any() else y[:0]
        values = _joined(level, values, bounds)
        return cls(
            level, y, objective, values, gradient, hessian, rows, lambda u: pull(u)[0], bound_slopes
        )

    def rows(self, direction: jax.Array) -> jax.Array:
        bounds = self.bound_slopes * direction[self.level.bounded]
        return _joined(self.level, self.general_rows(direction), bounds)

    def pull(self, weights: jax.Array) -> jax.Array:
        general, bounds = self._parted(weights)
        return self.general_pull(general) + self._on_variables(self.bound_slopes * bounds)

    def _parted(self, rows: jax.Array) -> tuple[jax.Array, jax.Array]:
        ineq, bounds, eq = jnp.split(rows, [self.level.general, self.level.inequalities])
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
        """The Hessian's diagonal, roughly, by Bradley and Murray's matrix-free equilibration."""
        probes = generic_probes(_PROBES, len(self.y), self.y.dtype)

        def improve(_: int, known: jax.Array) -> jax.Array:
            root = jnp.sqrt(self._stiffness(known)[0])
            images = jax.vmap(self.hessian)(probes / root)
            return finite_or(root * jnp.sqrt((images**2).mean(axis=0)), 0)

        first = jnp.zeros_like(self.y) if last is None else last
        return improve(0, first) if rounds == 1 else lax.fori_loop(0, rounds, improve, first)

    def _stiffness(self, curvature: jax.Array) -> tuple[jax.Array, jax.Array]:
        length, eps = lengths_of(self.y), jnp.finfo(self.y.dtype).eps
        slope, bend = (jnp.abs(self.gradient) * length).mean(), (curvature * length**2).mean()
        unit = slope + _CURVATURE_SHARE * bend
        unit = jnp.where(unit > 0, unit, 1)
        # A variable with no curvature of its own is as stiff as the barrier makes it.
        flat = jnp.where(curvature > 0, slope + eps * unit, unit) / length**2
        return curvature + flat, unit

    def scales(self, curvature: jax.Array) -> Scales:
        length, (stiffness, unit) = lengths_of(self.y), self._stiffness(curvature)
        probes = generic_probes(_PROBES // 2, len(self.y), self.y.dtype)
        steps = jnp.concatenate([probes * lax.rsqrt(stiffness), probes * length])
        compliance, square = (
            part.mean(axis=0) for part in jnp.split(jax.vmap(self.rows)(steps) ** 2, 2)
        )
        return Scales(length, stiffness, unit, compliance, jnp.sqrt(square))

    def factor(self, solver: Solver, scales: Scales, play: jax.Array, damping: Any = 0.0) -> Solve:
        """Each row yields by `play` times its multiplier's change; an infinite one is dropped."""
        eps = float(jnp.finfo(self.y.dtype).eps)
        # A bound is on the diagonal, where it can be as stiff as it likes.
        floor = np.where(self.level.is_bound, eps, eps**solver.dual_power).astype(self.y.dtype)
        play = play + floor * scales.compliance
        general, bounds = self._parted(jnp.where(play > 0, 1 / play, 0))
        shift = (eps**solver.primal_power + damping) * scales.stiffness
        diagonal = shift + self._on_variables(self.bound_slopes**2 * bounds)
        inner = solver.factor(
            System(
                self.hessian,
                self.general_rows,
                self.general_pull,
                diagonal,
                general,
                scales.stiffness,
            )
        )

        def solve(r: jax.Array, t: jax.Array, accuracy: Any) -> tuple[jax.Array, jax.Array]:
            general_target, bound_target = self._parted(t)
            pushed = self._on_variables(self.bound_slopes * bounds * bound_target)
            d, change = inner(r + pushed, general_target, accuracy)
            moved = self.bound_slopes * d[self.level.bounded]
            return d, _joined(self.level, change, bounds * (moved + bound_target))

        return solve

    def solve_exactly(
        self,
        solve: Solve,
        scales: Scales,
        play: jax.Array,
        r: jax.Array,
        t: jax.Array,
        tol: Any,
        guess: Any = None,
    ) -> tuple[jax.Array, jax.Array, jax.Array]:
        """Refine away the regularisation. Also returns what is left of the residual, relatively."""
        held = jnp.isfinite(play) & (scales.compliance > 0)
        play, t = jnp.where(held, play, 0), jnp.where(held, t, 0)
        weights = jnp.where(held, 1 / (scales.compliance + play), 0)

        def norm(r: jax.Array, t: jax.Array) -> jax.Array:
            return jnp.sqrt(r @ (r / scales.stiffness) + t @ (t * weights))

        def left_over(d: jax.Array, v: jax.Array) -> tuple[jax.Array, jax.Array]:
            return r + self.hessian(d) + self.pull(v), jnp.where(
                held, t + self.rows(d) - play * v, 0
            )

        def refine(state: Any) -> Any:
            d, v, left_r, left_t, _, steps = state
            left = norm(left_r, left_t)
            more_d, more_v = solve(left_r, left_t, tol * norm(r, t) / left / 2)
            d, v = d + more_d, v + jnp.where(held, more_v, 0)
            return d, v, *left_over(d, v), left, steps + 1

        def unfinished(state: Any) -> jax.Array:
            left, (before, steps) = norm(*state[2:4]), state[4:]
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


def _joined(level: LevelForm, general: jax.Array, bounds: jax.Array) -> jax.Array:
    return jnp.concatenate([general[: level.general], bounds, general[level.general :]])
