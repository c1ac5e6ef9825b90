"""Derivatives of a bilevel solution, from its optimality conditions on the active set.

The unknowns are (x, y, w), the multipliers of `single_level.kkt_reformulation`, and each competing
reply with its own multipliers. A binding cut reads f(x, y) = L(x, competitor), so stationarity in
the competitor makes it follow the follower's other minimiser: that is what holds an optimum at a
jump.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxbilevel.check import Report
from jaxbilevel.model.derivatives import DenseDerivatives
from jaxbilevel.model.model import Model, Scaling, Structure
from jaxbilevel.model.multipliers import FlatMultipliers
from jaxbilevel.runtime.staging import stage
from jaxbilevel.sensitivity import follower
from jaxbilevel.sensitivity.implicit import Linear, pseudo_inverse, with_implicit_jvp
from jaxbilevel.sensitivity.probing import generic_derivative, is_smooth
from jaxbilevel.sensitivity.regularity import examine, near_zero
from jaxbilevel.sensitivity.system import Examined
from jaxbilevel.single_level.kkt_reformulation import (
    ConstraintBlocks,
    ValueFunctionCuts,
    constraint_counts,
    expand_conditions,
    inequality_mask,
    split_constraints,
)


class Active(NamedTuple):
    constraints: jax.Array
    competitor_active: jax.Array  # [cuts, follower constraints]
    data: Any  # for the inverse


class DenseConditions(NamedTuple):
    """The multipliers of `single_level.kkt_reformulation` at the answer, in the given units."""

    scaling: Scaling
    coefficients: Any  # of the `DenseDerivatives` in them
    point: jax.Array  # (x, y, w)
    duals: jax.Array
    cuts: ValueFunctionCuts
    is_settled: jax.Array  # the point was polished, and every reply that ties has its cut
    ties: tuple[jax.Array, jax.Array, jax.Array]  # each lane's point and duals, and whether it ties
    is_rough: jax.Array  # it is feasible, but no refinement has converged there

    @property
    def is_brief(self) -> bool:
        return True

    def examine(self, model: Model, report: Report) -> Examined:
        return _examined(model, self)


class DenseActiveSet(NamedTuple):
    scaling: Scaling
    unknowns: jax.Array
    active: Active

    def solution(self, model: Model) -> tuple[jax.Array, FlatMultipliers]:
        scaling, unknowns, active = self
        unknowns = with_implicit_jvp(
            lagrangian, _inverse, unknowns, model.with_scaling(scaling), active
        )
        z, (w, v, u) = parts(model, unknowns, len(active.constraints))
        F = scaling.leader[0]
        multipliers = (
            w * scaling.multiplier_scale,
            v * F / scaling.leader[1:],
            u * F / scaling.follower[1:],
        )
        return scaling.origin + scaling.variable_scale * z, FlatMultipliers(*multipliers)


def _objective_and_rows(
    model: Model, point: jax.Array, competitors: jax.Array, competitor_active: jax.Array
) -> tuple[jax.Array, jax.Array]:
    structure = model.structure
    pairs = model.structure.follower.num_inequalities
    z, w = jnp.split(point, [structure.n + structure.m])
    leader = model.leader(z, w)
    values, vjp = jax.vjp(model.follower, z)
    gradient = vjp(jnp.concatenate([jnp.ones(1, z.dtype), w]))[0]
    competitor_values = jnp.zeros(0, z.dtype)
    if len(competitors):
        competitor_values = jax.vmap(follower.lagrangian, (0, None, 0))(
            competitors, (model, z[: structure.n]), competitor_active
        )
    constraints = ConstraintBlocks(
        leader=leader[1:],
        follower=values[1:],
        signs=-w[:pairs],
        complementarity=jnp.zeros(pairs, z.dtype),
        stationarity=gradient[structure.n :],
        cuts=values[0] - competitor_values,
    )
    return leader[0], jnp.concatenate(constraints)


def lagrangian(unknowns: jax.Array, model: Model, active: Active) -> jax.Array:
    structure = model.structure
    size = structure.m + structure.follower.num_constraints
    point, duals, competitors = jnp.split(
        unknowns, np.cumsum([structure.n + size, len(active.constraints)])
    )
    F, constraints = _objective_and_rows(
        model,
        point,
        competitors.reshape(len(active.competitor_active), size),
        active.competitor_active,
    )
    return F + jnp.where(active.constraints, duals * constraints, 0).sum()


@stage()
def _examined(model: Model, conditions: DenseConditions) -> Examined:
    scaling, coefficients, point, duals, cuts, is_settled, (others, other_duals, ties), _ = (
        conditions
    )
    structure = model.structure
    pairs = model.structure.follower.num_inequalities
    zero = near_zero(point.dtype)
    derivatives = DenseDerivatives.of(model, scaling, *coefficients)
    model = model.with_scaling(scaling)
    one_lane = jax.tree.map(lambda a: a[..., None], (cuts, point, duals))
    expansion = jax.tree.map(
        lambda a: a[..., 0], expand_conditions(derivatives, one_lane[0], False, *one_lane[1:])
    )

    # A competitor that does not bind stands at y, where the functions are sure to be finite.
    competitors = jnp.where(
        cuts.enabled[:, None], jnp.concatenate([cuts.y, cuts.w]).T, point[structure.n :]
    )
    competitor_active = (competitors[:, structure.m :] > zero) | ~structure.follower.is_inequality

    # Where only one of wᵢ and gᵢ is zero it must stay so, and its multiplier can have any sign.
    constraints, is_inequality = (
        split_constraints(structure, expansion[0][1:]),
        inequality_mask(structure),
    )
    biactive = (constraints.follower[:pairs] > -zero) & (constraints.signs > -zero)
    needs_sign = split_constraints(structure, is_inequality)._replace(
        follower=jnp.pad(biactive, (0, structure.follower.num_constraints - pairs)), signs=biactive
    )

    def values(model: Model, point: jax.Array, duals: jax.Array) -> tuple[jax.Array, jax.Array]:
        F, constraints = _objective_and_rows(model, point, competitors, competitor_active)
        return F + duals @ constraints, constraints

    def conditions_of(model: Model) -> tuple[jax.Array, jax.Array]:
        return jax.grad(values, 1, has_aux=True)(model, point, duals)

    drift = generic_derivative(conditions_of, model)
    unique = np.pad(structure.is_original, (0, structure.follower.num_constraints))
    first = structure.leader.num_constraints + np.arange(pairs)
    places = first, first + structure.follower.num_constraints
    is_free = ~np.pad(structure.is_integer, (0, structure.follower.num_constraints))
    if not is_free.all():
        expansion, is_inequality = _with_integers_held(structure, expansion, is_free)
        drift = drift and (drift[0] * is_free, drift[1])
        unique = unique & is_free
    found = examine(
        expansion, duals, is_inequality, jnp.concatenate(needs_sign), places, unique, drift
    )

    # Points that tie go on doing so if their Lagrangians change alike.
    lanes = jnp.vstack([point, others]), jnp.vstack([duals, other_duals])
    rates = generic_derivative(
        lambda model: jax.vmap(values, (None, 0, 0))(model, *lanes)[0], model
    )
    ties_hold = jnp.asarray(True)
    if rates is not None:
        ties_hold = (
            ~ties | (jnp.abs(rates[1:] - rates[0]) <= 10 * zero * jnp.abs(rates[0]) + zero)
        ).all()
    z, w = jnp.split(point, [structure.n + structure.m])
    smooth = is_smooth(model, z, w)
    for competitor in competitors:
        smooth &= is_smooth(model, jnp.concatenate([z[: structure.n], competitor[: structure.m]]))

    scale = jnp.concatenate(
        [
            found.point_scale * is_free,
            found.dual_scale,
            found.point_scale.max() * np.tile(is_free[structure.n :], len(competitors)),
        ]
    )
    unknowns = jnp.concatenate([point, duals, competitors.ravel()])
    active_set = DenseActiveSet(scaling, unknowns, Active(found.active, competitor_active, scale))
    regular = found.regular & ~ties.any()
    value_regular = found.value_regular & ties_hold
    is_sound = is_settled & smooth
    return Examined(active_set, regular & is_sound, value_regular & is_sound, jnp.asarray(False))


def _with_integers_held(
    structure: Structure, expansion: Any, is_free: np.ndarray
) -> tuple[Any, Any]:
    """Return the expansion without the integers, and which constraints are inequalities.

    An integer entry of y has no stationarity, and a constraint on integers alone counts as slack.
    """
    values, jacobian, hessian = expansion
    counts = constraint_counts(structure)
    first = 1 + sum(counts) - counts.cuts - counts.stationarity
    jacobian = (jacobian * is_free).at[first + np.array(structure.integer_y, int)].set(0)
    moves = (jacobian != 0).any(axis=1).at[0].set(True)
    hessian = jnp.where(is_free & is_free[:, None], hessian, 0)
    return (jnp.where(moves, values, -1), jacobian, hessian), inequality_mask(structure) | ~moves[
        1:
    ]


def _inverse(product: Linear, unknowns: jax.Array, _: Any, active: Active) -> Linear:
    return pseudo_inverse(product, unknowns, active.data)


def parts(model: Model, unknowns: jax.Array, constraints: int) -> tuple[jax.Array, FlatMultipliers]:
    structure = model.structure
    z, w, duals, _ = jnp.split(
        unknowns,
        np.cumsum([structure.n + structure.m, structure.follower.num_constraints, constraints]),
    )
    return z, FlatMultipliers(w, *split_constraints(structure, duals)[:2])
