"""Values and derivatives of one level for many lanes at once, with lanes last.

Most models have affine rows and many have quadratic objectives. Their coefficients are computed
once, so the solvers' loops differentiate only what is left; that shortens compiling and running.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxbilevel.model.flat import FlatProblem, Form, LevelForm, Units
from jaxbilevel.numerics.dense import product, take
from jaxbilevel.numerics.lanes import over_lanes

Vector = Callable[[jax.Array], jax.Array]
_MOST_FORWARD = 4  # up to this many variables, forward mode throughout fuses into fewer kernels


class Expansion(NamedTuple):
    """Of the objective and then the rows."""

    values: jax.Array  # [values, lanes]
    slopes: jax.Array  # [values, variables, lanes]
    hessians: list[jax.Array]  # [variables, variables, lanes], of each weighted sum
    # The derivatives of `slopes` and of the first Hessian along a direction; None if zero.
    bends: tuple[jax.Array, jax.Array] | None


@dataclass(frozen=True)
class LevelOracle:
    """One level as a function of the displacement from an origin."""

    level: LevelForm
    curved: Vector  # the values that are neither affine nor a quadratic objective
    constant: jax.Array  # all values at the origin
    slope: jax.Array
    curvature: jax.Array  # the objective's Hessian there

    @classmethod
    def at(cls, level: LevelForm, function: Callable[..., jax.Array], origin: jax.Array) -> Self:
        objective = _gradient(lambda p: function(p, ("objective",))[0], len(origin))
        slope, constant = jax.jacfwd(lambda p: (function(p),) * 2, has_aux=True)(origin)
        return cls.of(level, function, origin, (constant, slope, jax.jacfwd(objective)(origin)))

    @classmethod
    def of(
        cls,
        level: LevelForm,
        function: Callable[..., jax.Array],
        origin: jax.Array,
        coefficients: Any,
    ) -> Self:
        return cls(level, lambda step: function(origin + step, level.curved_blocks), *coefficients)

    def rescaled(self, length: jax.Array, size: jax.Array) -> Self:
        curved_size = take(size, np.flatnonzero(self.level.is_curved))
        return replace(
            self,
            curved=lambda step: self.curved(length * step) / curved_size,
            constant=self.constant / size,
            slope=self.slope * length / size[:, None],
            curvature=self.curvature * length[:, None] * length / size[0],
        )

    def values(self, points: jax.Array) -> jax.Array:
        values, _ = self._polynomial(points)
        if not self.level.curved_blocks:
            return values
        return self._merge(over_lanes(self.curved)(points), values)

    def expand(
        self,
        points: jax.Array,
        weights: list[jax.Array],
        direction: jax.Array | None = None,
        fixed: int = 0,
    ) -> Expansion:
        """Derivatives are taken with respect to all but the first `fixed` variables."""
        values, slopes = self._polynomial(points)
        slopes, curvature = slopes[:, fixed:], self.curvature[fixed:, fixed:, None]
        if self._is_quadratic:
            hessians = [weight[0] * curvature for weight in weights]
        else:
            hessians = [jnp.zeros((len(curvature), *slopes.shape[1:]), points.dtype)] * len(weights)
        if not self.level.curved_blocks:
            return Expansion(values, slopes, hessians, None)

        def one_lane(point: jax.Array, weights: list[jax.Array], direction: Any) -> Expansion:
            def varied(rest: jax.Array) -> jax.Array:
                return self.curved(jnp.concatenate([point[:fixed], rest]))

            return _expand(varied, point[fixed:], weights, direction)

        own = [take(weight, np.flatnonzero(self.level.is_curved)) for weight in weights]
        curved = over_lanes(one_lane)(points, own, direction)
        bends = curved.bends
        return Expansion(
            self._merge(curved.values, values),
            self._merge(curved.slopes, slopes),
            [a + b for a, b in zip(curved.hessians, hessians, strict=True)],
            bends and (self._merge(bends[0], jnp.zeros_like(slopes)), bends[1]),
        )

    @property
    def _is_quadratic(self) -> bool:
        return self.level.objective.degree == 2

    def _polynomial(self, points: jax.Array) -> tuple[jax.Array, jax.Array]:
        values = self.constant[:, None] + product(self.slope, points)
        slopes = jnp.broadcast_to(self.slope[..., None], (*self.slope.shape, points.shape[1]))
        if not self._is_quadratic:
            return values, slopes
        change = product(self.curvature, points)
        is_objective = np.arange(len(values))[:, None] == 0
        return (
            values + jnp.where(is_objective, (change * points).sum(axis=0) / 2, 0),
            slopes + jnp.where(is_objective[..., None], change, 0),
        )

    def _merge(self, curved: jax.Array, plain: jax.Array) -> jax.Array:
        is_curved = self.level.is_curved
        edges = [0, *(np.flatnonzero(np.diff(is_curved)) + 1), len(is_curved)]
        before = np.concatenate([[0], np.cumsum(is_curved)])
        return jnp.concatenate(
            [
                curved[before[start] : before[stop]] if is_curved[start] else plain[start:stop]
                for start, stop in zip(edges, edges[1:], strict=False)
            ],
            dtype=curved.dtype,
        )


def _gradient(function: Vector, variables: int) -> Vector:
    return (jax.jacfwd if variables <= _MOST_FORWARD else jax.grad)(function)


def _expand(
    function: Vector, point: jax.Array, weights: list[jax.Array], direction: jax.Array | None
) -> Expansion:
    def first_order(point: jax.Array) -> tuple[tuple[jax.Array, list[jax.Array]], jax.Array]:
        if len(point) <= _MOST_FORWARD:
            slopes, values = jax.jacfwd(lambda p: (function(p),) * 2, has_aux=True)(point)
            return (values, [(weight[:, None] * slopes).sum(axis=0) for weight in weights]), values
        values, pull_back = jax.vjp(function, point)
        return (values, [pull_back(weight)[0] for weight in weights]), values

    second_order = jax.jacfwd(first_order, has_aux=True)
    if direction is None:
        (slopes, hessians), values = second_order(point)
        return Expansion(values, slopes, hessians, None)
    (slopes, hessians), bends, values = jax.jvp(second_order, (point,), (direction,), has_aux=True)
    return Expansion(values, slopes, hessians, (bends[0], bends[1][0]))


@dataclass(frozen=True)
class Oracle:
    """Both levels. The leader's variables are z, and then w if it reads the multipliers."""

    form: Form
    leader: LevelOracle
    follower: LevelOracle

    @classmethod
    def at(cls, flat: FlatProblem, origin: jax.Array) -> Self:
        return cls(flat.form, *(LevelOracle.at(*level) for level in _levels(flat, origin)))

    @classmethod
    def of(cls, flat: FlatProblem, units: Units, *coefficients: Any) -> Self:
        """In those units, from the `coefficients` that it had before."""
        pairs = zip(_levels(flat, units.origin), coefficients, strict=True)
        raw = cls(flat.form, *(LevelOracle.of(*level, known) for level, known in pairs))
        scaled = raw.rescaled(units)
        leader = replace(raw.leader, curved=scaled.leader.curved)
        return cls(flat.form, leader, replace(raw.follower, curved=scaled.follower.curved))

    @property
    def coefficients(self) -> list[tuple[jax.Array, ...]]:
        return [(own.constant, own.slope, own.curvature) for own in (self.leader, self.follower)]

    def rescaled(self, units: Units) -> Self:
        lengths = jnp.concatenate([units.length, units.price])[: self.form.leader_inputs]
        return replace(
            self,
            leader=self.leader.rescaled(lengths, units.leader),
            follower=self.follower.rescaled(units.length, units.follower),
        )

    def leader_point(self, z: jax.Array, w: jax.Array) -> jax.Array:
        return jnp.concatenate([z, w]) if self.form.reads_multipliers else z


def _levels(flat: FlatProblem, origin: jax.Array) -> list[tuple[LevelForm, Any, jax.Array]]:
    """Each level with its function and its origin."""
    form, size = flat.form, len(origin)

    def leader(point: jax.Array, blocks: tuple[str, ...] | None = None) -> jax.Array:
        return flat.leader(point[:size], point[size:], blocks)

    with_prices = jnp.pad(origin, (0, form.leader_inputs - size))
    return [(form.leader, leader, with_prices), (form.follower, flat.follower, origin)]
