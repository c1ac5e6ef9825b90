"""Values and derivatives of one level for many lanes at once, with lanes last.

Most models have affine constraints and many have quadratic objectives. Their coefficients are
computed once, so the solvers' loops differentiate only what is left; that shortens compiling and
running.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxbilevel._model.model import LevelStructure, Model, Scaling, Structure
from jaxbilevel._numerics.dense import dot, product, take
from jaxbilevel._numerics.lanes import over_lanes

Vector = Callable[[jax.Array], jax.Array]
_MOST_FORWARD = 4  # up to this many variables, forward mode throughout fuses into fewer kernels


class Expansion(NamedTuple):
    """Of the objective and then the constraints."""

    values: jax.Array  # [values, lanes]
    jacobian: jax.Array  # [values, variables, lanes]
    hessians: list[jax.Array]  # [variables, variables, lanes], of each weighted sum
    # The derivatives of `jacobian` and of the first Hessian along a direction; None if zero.
    third_order: tuple[jax.Array, jax.Array] | None


@dataclass(frozen=True)
class LevelDerivatives:
    """One level as a function of the displacement from an origin."""

    level: LevelStructure
    # The values that are neither affine nor a quadratic objective, given a lane's `own` numbers.
    curved: Callable[[jax.Array, Any], jax.Array]
    constant: jax.Array  # all values at the origin
    linear: jax.Array
    curvature: jax.Array  # the objective's Hessian there
    own: Any = None  # if lanes are of several instances; the coefficients may then have lanes too

    @classmethod
    def at(
        cls, level: LevelStructure, function: Callable[..., jax.Array], origin: jax.Array
    ) -> Self:
        objective = _gradient(lambda p: function(p, ("objective",))[0], len(origin))
        linear, constant = jax.jacfwd(lambda p: (function(p),) * 2, has_aux=True)(origin)
        return cls.of(level, function, origin, (constant, linear, jax.jacfwd(objective)(origin)))

    @classmethod
    def of(
        cls,
        level: LevelStructure,
        function: Callable[..., jax.Array],
        origin: jax.Array,
        coefficients: Any,
    ) -> Self:
        return cls(
            level, lambda step, _: function(origin + step, level.curved_blocks), *coefficients
        )

    def rescaled(self, length: jax.Array, size: jax.Array) -> Self:
        curved_size = take(size, np.flatnonzero(self.level.is_curved))
        return replace(
            self,
            curved=lambda step, own: self.curved(length * step, own) / curved_size,
            constant=self.constant / size,
            linear=self.linear * length / size[:, None],
            curvature=self.curvature * length[:, None] * length / size[0],
        )

    def values(self, points: jax.Array) -> jax.Array:
        values, _ = self._polynomial(points)
        if not self.level.curved_blocks:
            return values
        return self._merge(over_lanes(self.curved)(points, self.own), values)

    def expand(
        self,
        points: jax.Array,
        weights: list[jax.Array],
        direction: jax.Array | None = None,
        fixed: int = 0,
    ) -> Expansion:
        """Return the values and their derivatives in all but the first `fixed` variables."""
        values, jacobian = self._polynomial(points)
        jacobian = jacobian[:, fixed:]
        curvature = jnp.atleast_3d(self.curvature[fixed:, fixed:])
        if self._is_quadratic:
            hessians = [weight[0] * curvature for weight in weights]
        else:
            hessians = [jnp.zeros((len(curvature), *jacobian.shape[1:]), points.dtype)] * len(
                weights
            )
        if not self.level.curved_blocks:
            return Expansion(values, jacobian, hessians, None)

        def one_lane(
            point: jax.Array, weights: list[jax.Array], direction: Any, own: Any
        ) -> Expansion:
            def varied(rest: jax.Array) -> jax.Array:
                return self.curved(jnp.concatenate([point[:fixed], rest]), own)

            return _expand(varied, point[fixed:], weights, direction)

        weights = [take(weight, np.flatnonzero(self.level.is_curved)) for weight in weights]
        curved = over_lanes(one_lane)(points, weights, direction, self.own)
        third_order = curved.third_order
        return Expansion(
            self._merge(curved.values, values),
            self._merge(curved.jacobian, jacobian),
            [a + b for a, b in zip(curved.hessians, hessians, strict=True)],
            third_order and (self._merge(third_order[0], jnp.zeros_like(jacobian)), third_order[1]),
        )

    @property
    def _is_quadratic(self) -> bool:
        return self.level.objective.degree == 2

    def _polynomial(self, points: jax.Array) -> tuple[jax.Array, jax.Array]:
        values = self.constant.reshape(len(self.constant), -1) + product(self.linear, points)
        jacobian = jnp.broadcast_to(jnp.atleast_3d(self.linear), (len(values), *points.shape))
        if not self._is_quadratic:
            return values, jacobian
        change = product(self.curvature, points)
        is_objective = np.arange(len(values))[:, None] == 0
        return (
            values + jnp.where(is_objective, dot(change, points) / 2, 0),
            jacobian + jnp.where(is_objective[..., None], change, 0),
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
            jacobian, values = jax.jacfwd(lambda p: (function(p),) * 2, has_aux=True)(point)
            return (
                values,
                [dot(jacobian, weight[:, None]) for weight in weights],
            ), values
        values, vjp = jax.vjp(function, point)
        return (values, [vjp(weight)[0] for weight in weights]), values

    second_order = jax.jacfwd(first_order, has_aux=True)
    if direction is None:
        (jacobian, hessians), values = second_order(point)
        return Expansion(values, jacobian, hessians, None)
    (jacobian, hessians), third_order, values = jax.jvp(
        second_order, (point,), (direction,), has_aux=True
    )
    return Expansion(values, jacobian, hessians, (third_order[0], third_order[1][0]))


@dataclass(frozen=True)
class DenseDerivatives:
    """Both levels. The leader's variables are z, and then w if it reads the multipliers."""

    structure: Structure
    leader: LevelDerivatives
    follower: LevelDerivatives

    @classmethod
    def at(cls, model: Model, origin: jax.Array) -> Self:
        return cls(
            model.structure, *(LevelDerivatives.at(*level) for level in _levels(model, origin))
        )

    @classmethod
    def of(cls, model: Model, scaling: Scaling, *coefficients: Any) -> Self:
        """Return the derivatives in those units, from the `coefficients` that they had before."""
        pairs = zip(_levels(model, scaling.origin), coefficients, strict=True)
        raw = cls(model.structure, *(LevelDerivatives.of(*level, known) for level, known in pairs))
        scaled = raw.rescaled(scaling)
        leader = replace(raw.leader, curved=scaled.leader.curved)
        return cls(model.structure, leader, replace(raw.follower, curved=scaled.follower.curved))

    @property
    def coefficients(self) -> list[tuple[jax.Array, ...]]:
        return [(own.constant, own.linear, own.curvature) for own in (self.leader, self.follower)]

    def rescaled(self, scaling: Scaling) -> Self:
        lengths = jnp.concatenate([scaling.variable_scale, scaling.multiplier_scale])[
            : self.structure.leader_inputs
        ]
        return replace(
            self,
            leader=self.leader.rescaled(lengths, scaling.leader),
            follower=self.follower.rescaled(scaling.variable_scale, scaling.follower),
        )

    def leader_point(self, z: jax.Array, w: jax.Array) -> jax.Array:
        return jnp.concatenate([z, w]) if self.structure.reads_multipliers else z


def _levels(model: Model, origin: jax.Array) -> list[tuple[LevelStructure, Any, jax.Array]]:
    """Return each level with its function and its origin."""
    structure = model.structure
    size = len(origin)

    def leader(point: jax.Array, blocks: tuple[str, ...] | None = None) -> jax.Array:
        return model.leader(point[:size], point[size:], blocks)

    with_multipliers = jnp.pad(origin, (0, structure.leader_inputs - size))
    return [
        (structure.leader, leader, with_multipliers),
        (structure.follower, model.follower, origin),
    ]
