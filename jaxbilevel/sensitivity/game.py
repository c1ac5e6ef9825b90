"""Derivatives of a large game's answer: x is stationary, with y as the equilibrium at it."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxbilevel.check import Report
from jaxbilevel.follower import equilibrium
from jaxbilevel.follower.equilibrium import Equilibrium
from jaxbilevel.follower.newton import variable_scales
from jaxbilevel.model.model import Model, Structure
from jaxbilevel.model.multipliers import FlatMultipliers
from jaxbilevel.numerics.safe import largest
from jaxbilevel.runtime.staging import stage
from jaxbilevel.sensitivity.implicit import Linear, pseudo_inverse, with_implicit_jvp
from jaxbilevel.sensitivity.probing import generic, is_smooth, moving_leaves
from jaxbilevel.sensitivity.regularity import near_zero
from jaxbilevel.sensitivity.system import Examined


def own_entries(structure: Structure) -> np.ndarray:
    """Return the entries of x that are no copies."""
    return np.setdiff1d(np.arange(structure.n), [place for place, _ in structure.copies])


def leader_values(
    model: Model, x: jax.Array, at: Equilibrium, shift: Any = 0.0
) -> tuple[jax.Array, Any]:
    """Return F and the leader's constraints at the equilibrium of x, and z and w there."""
    y, w = equilibrium.implicit_reply(model, x, at, shift)
    z = jnp.append(equilibrium.with_copies(model, x, y), y)
    return model.leader(z, w), (z, w)


class GameConditions(NamedTuple):
    """It is also its own active set."""

    x: jax.Array
    at: Equilibrium
    multipliers: FlatMultipliers
    active: jax.Array  # the leader's constraints that hold x in place

    @property
    def is_brief(self) -> bool:
        return False

    def examine(self, model: Model, report: Report) -> Examined:
        no: Any = np.False_
        regular = _is_regular(model, self) if moving_leaves(model) else no
        return Examined(self, regular, regular, no)

    def solution(self, model: Model) -> tuple[jax.Array, FlatMultipliers]:
        point = self.point(model)
        if len(point):
            point = with_implicit_jvp(_potential, _inverse, point, model, self)
        x, v = self.opened(model, point)
        shift = jnp.zeros_like(self.at.w)
        u, (z, w) = jax.grad(_lagrangian, 3, has_aux=True)(model, x, v, shift, self)
        return z, FlatMultipliers(w, v, u)

    def point(self, model: Model) -> jax.Array:
        own, rows = own_entries(model.structure), own_rows(model.structure)
        return jnp.append((self.x / variable_scales(self.x))[own], self.multipliers.v[rows])

    def opened(self, model: Model, point: jax.Array) -> tuple[jax.Array, jax.Array]:
        own, rows = own_entries(model.structure), own_rows(model.structure)
        x = self.x.at[own].set(variable_scales(self.x)[own] * point[: len(own)])
        return x, jnp.where(self.active, self.multipliers.v.at[rows].set(point[len(own) :]), 0)


def own_rows(structure: Structure) -> np.ndarray:
    """Return the leader's constraints but for those of the copies, which hold by themselves."""
    level, is_own = structure.leader, np.ones(structure.leader.num_constraints, bool)
    is_own[level.is_bound] = np.isin(level.bounded, own_entries(structure))
    is_own[len(is_own) - len(structure.copies) :] = False
    return np.flatnonzero(is_own)


def _lagrangian(model: Model, x: Any, v: Any, shift: Any, answer: GameConditions) -> Any:
    values, point = leader_values(model, x, answer.at, shift)
    return values[0] + v @ values[1:], point


def _potential(point: jax.Array, model: Model, answer: GameConditions) -> jax.Array:
    return _lagrangian(model, *answer.opened(model, point), 0.0, answer)[0]


def _inverse(product: Linear, point: jax.Array, *_: Any) -> Linear:
    return pseudo_inverse(product, point, jnp.ones_like(point))


@stage("testing the derivatives", loops=True)
def _is_regular(model: Model, answer: GameConditions) -> jax.Array:
    """Test for strict complementarity, for one equilibrium, and for a strict stationary x."""
    structure, (y, w, slack), zero = model.structure, answer.at, near_zero(answer.x.dtype)
    ratios = (slack / w / variable_scales(y).mean() ** 2)[: structure.follower.num_inequalities]
    regular = ((ratios < 10 * zero) | (ratios > 0.1 / zero)).all()
    z = jnp.append(equilibrium.with_copies(model, answer.x, y), y)
    regular &= is_smooth(model, z, w) & _is_isolated(model, answer)
    point, size = answer.point(model), len(own_entries(structure))
    if not len(point):
        return regular
    matrix, gradient = jax.jacfwd(
        lambda p: (jax.grad(_potential)(p, model, answer),) * 2, has_aux=True
    )(point)
    counts = np.arange(len(point)) < size
    counts |= jnp.pad(answer.active[own_rows(structure)], (size, 0))
    inverse, probe = _inverse(matrix.__matmul__, point), jnp.where(counts, generic(point), 0)
    is_solved = largest(matrix @ inverse(probe) - probe) < zero
    return regular & is_solved & (largest(inverse(gradient)[:size]) <= 100 * zero)


def _is_isolated(model: Model, answer: GameConditions) -> jax.Array:
    """Say whether no constraint is active for two followers, which gives a family of equilibria."""
    (y, w, slack), level = answer.at, model.structure.follower
    rows = jax.jacfwd(lambda y: equilibrium.conditions(model, answer.x, y, w)[1])(y)
    is_active = ~level.is_inequality | (slack < w * variable_scales(y).mean() ** 2)
    norms = jnp.linalg.norm(rows, axis=1, keepdims=True)
    rows = jnp.where(is_active[:, None] & (norms > 0), rows / norms, 0)
    gram = rows @ rows.T + jnp.diag(jnp.where(rows.any(axis=1), 0, 1.0))
    return (jnp.diagonal(jnp.linalg.cholesky(gram)) > near_zero(y.dtype) ** 0.5).all()
