"""An equilibrium as a function of x and params, and whether that function is smooth."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxbilevel.follower import equilibrium
from jaxbilevel.follower.equilibrium import Equilibrium
from jaxbilevel.follower.newton import variable_scales
from jaxbilevel.model.model import Model
from jaxbilevel.numerics.dense import take
from jaxbilevel.numerics.safe import finite_or, largest
from jaxbilevel.numerics.solvers import Product
from jaxbilevel.sensitivity.probing import generic, generic_derivative, is_smooth
from jaxbilevel.sensitivity.regularity import near_zero

_REGULARISATION = 0.6  # as a power of eps; refinement undoes it, unless the equations are singular
_SOLVES = 3  # the first, and two that refine it


class GameActiveSet(NamedTuple):
    """The followers' optimality conditions on an active set, in y and the rows' multipliers.

    Attributes:
        pressing: Marks on the bounds that hold their variables.
        active: Marks on the other constraints that hold with equality.
        matrix: The Jacobian of the `equations`.
        factors: Its LU factors, with a small regularisation that keeps the multipliers' shares.
    """

    at: Equilibrium
    pressing: jax.Array
    active: jax.Array
    matrix: Any = None
    factors: Any = None

    def point(self, model: Model) -> jax.Array:
        return jnp.append(self.at.y, take(self.at.w, _general(model)))

    def _conditions(self, model: Model, x: jax.Array, point: jax.Array) -> Sequence[jax.Array]:
        y, w = jnp.split(point, [model.structure.m])
        whole = jnp.zeros_like(self.at.w).at[_general(model)].set(w)
        return equilibrium.conditions(model, x, y, whole)

    def equations(self, model: Model, x: jax.Array, shift: Any, point: jax.Array) -> jax.Array:
        level = model.structure.follower
        stationarity, constraints = self._conditions(model, x, point)
        constraints += shift
        of_bounds = jnp.where(self.pressing, constraints[level.is_bound], 0)
        held = jnp.zeros_like(stationarity).at[level.bounded].add(level.outward * of_bounds)
        is_held = jnp.zeros(len(held), bool).at[level.bounded].max(self.pressing)
        rows = jnp.where(self.active, take(constraints, _general(model)), point[len(held) :])
        return jnp.append(jnp.where(is_held, held, stationarity), rows)

    def solve(self, rhs: jax.Array, is_transposed: bool = False) -> jax.Array:
        matrix = self.matrix.T if is_transposed else self.matrix

        def refine(_: int, found: jax.Array) -> jax.Array:
            left = rhs - (matrix * found).sum(axis=1)
            return found + jax.scipy.linalg.lu_solve(self.factors, left, int(is_transposed))

        return finite_or(lax.fori_loop(0, _SOLVES, refine, jnp.zeros_like(rhs)), 0)

    def reply(self, model: Model, x: jax.Array, shift: Any = 0.0) -> Sequence[jax.Array]:
        """Return y and w as functions of x, the params and a `shift` of the constraints."""
        level = model.structure.follower

        def solve_tangent(product: Product, rhs: jax.Array) -> jax.Array:
            return lax.custom_linear_solve(
                product, rhs, lambda _, b: self.solve(b), lambda _, b: self.solve(b, True)
            )

        point = lax.custom_root(
            lambda point: self.equations(model, x, shift, point),
            self.point(model),
            lambda _, point: point,
            solve_tangent,
        )
        y, w = jnp.split(point, [model.structure.m])
        pressure = -level.outward * self._conditions(model, x, point)[0][level.bounded]
        of_bounds = jnp.where(self.pressing, pressure, 0)
        return y, jnp.concatenate([w[: level.num_general], of_bounds, w[level.num_general :]])


def _general(model: Model) -> np.ndarray:
    return np.flatnonzero(~model.structure.follower.is_bound)


def examine_equilibrium(
    model: Model, x: jax.Array, at: Equilibrium
) -> tuple[GameActiveSet, jax.Array]:
    """Return the active set of an equilibrium, and whether its derivatives are sound.

    They are if it is strictly complementary, and its equations can be solved for a generic change
    of the objectives, and for one of x and params.
    """
    level = model.structure.follower
    size = model.structure.m
    general = _general(model)
    zero = near_zero(x.dtype)
    is_pressed = (at.w > 0) | ~level.is_inequality
    found = GameActiveSet(at, is_pressed[level.is_bound], is_pressed[general])
    point = found.point(model)
    matrix = jax.jacfwd(found.equations, 3)(model, x, 0.0, point)
    rows = matrix[size:, :size]
    scale = jnp.abs(matrix[:size, :size]).max(axis=1)
    scale = jnp.where(scale > 0, scale, 1)
    stiffness = rows**2 @ (1 / scale) / take(at.shares, general)
    border = jnp.where(found.active, jnp.where(stiffness > 0, -stiffness, 1), 0)
    regularisation = jnp.finfo(x.dtype).eps ** _REGULARISATION * jnp.append(scale, border)
    factors = jax.scipy.linalg.lu_factor(matrix + jnp.diag(regularisation))
    found = found._replace(matrix=matrix, factors=factors)

    def equations(model: Model, x: jax.Array) -> jax.Array:
        return found.equations(model, x, 0.0, point)

    drift = jax.jvp(lambda x: equations(model, x), (x,), (generic(x) * (1 + jnp.abs(x)),))[1]
    if (more := generic_derivative(lambda model: equations(model, x), model)) is not None:
        drift += more
    length = variable_scales(at.y)
    tilt = jnp.pad((generic(at.y) - 1) * scale * length, (0, len(general)))
    weights = 1 / jnp.sqrt(jnp.append(scale, jnp.where(stiffness > 0, stiffness, 1)))

    def is_solved(rhs: jax.Array) -> jax.Array:
        return largest(weights * (matrix @ found.solve(rhs) - rhs)) <= zero * largest(weights * rhs)

    (hessian, normals), (_, values) = jax.jacfwd(
        lambda y: (equilibrium.conditions(model, x, y, at.w),) * 2, has_aux=True
    )(at.y)
    reach = jnp.abs(normals) @ length
    force = (
        jnp.abs(normals) @ (jnp.abs(hessian) @ length * length**2) / jnp.where(reach > 0, reach, 1)
    )
    is_strict = (values < -zero * reach) | (at.w * reach > zero * force) | ~level.is_inequality
    z = jnp.append(equilibrium.with_copies(model, x, at.y), at.y)
    regular = is_strict.all() & jax.vmap(is_solved)(jnp.stack([tilt, drift])).all()
    return found, regular & is_smooth(model, z)
