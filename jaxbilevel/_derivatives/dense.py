"""Derivatives of a bilevel solution, from its optimality conditions on the active set.

The unknowns are (x, y, w), the multipliers of `_single_level.kkt_reformulation`, and each competing
reply with its own multipliers. A binding cut reads f(x, y) = L(x, competitor), so stationarity in
the competitor makes it follow the follower's other minimiser: that is what holds an optimum at a
jump.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxbilevel._check import Report
from jaxbilevel._derivatives import follower
from jaxbilevel._derivatives.implicit import Linear, with_implicit_jvp
from jaxbilevel._derivatives.probing import generic_derivative, is_smooth
from jaxbilevel._derivatives.regularity import examine, near_zero
from jaxbilevel._derivatives.system import Examined
from jaxbilevel._model.derivatives import DenseDerivatives
from jaxbilevel._model.model import Model, Scaling, Structure
from jaxbilevel._model.multipliers import FlatMultipliers
from jaxbilevel._numerics.dense import dot, identity
from jaxbilevel._numerics.elimination import solve_pivoted
from jaxbilevel._numerics.lanes import joined, split_rows
from jaxbilevel._numerics.safe import finite_or
from jaxbilevel._runtime.staging import stage
from jaxbilevel._single_level.kkt_reformulation import (
    ConstraintBlocks,
    ValueFunctionCuts,
    padded,
    split_constraints,
)
from jaxbilevel._single_level.linearisation import (
    NewtonSystem,
    Shape,
    changes,
    curvatures,
    forces,
    linearise,
    written_out,
)

# The regularisation of the derivative's equations, as powers of eps. Pivoting lets the rows of
# stationarity have far less, as a badly conditioned follower needs.
_REGULARISATION = 0.45
_OF_STATIONARITY = 0.75
_REFINEMENTS = 6  # at the least
_MOST_REFINEMENTS = 40  # for constraints that are nearly parallel, where each gains little
_SETTLED = 1e-3  # relative change of the solution at which they end


class Active(NamedTuple):
    constraints: jax.Array
    competitor_active: jax.Array  # [cuts, follower constraints]
    scale: Any  # the natural size of each unknown; zero for one that is held


class DenseConditions(NamedTuple):
    """The multipliers of `_single_level.kkt_reformulation` at the answer, in the given units."""

    scaling: Scaling
    coefficients: Any  # of the `DenseDerivatives` in them
    point: jax.Array  # (x, y, w)
    duals: jax.Array
    cuts: ValueFunctionCuts
    is_settled: jax.Array  # the point was polished, and every reply that ties has its cut
    ties: tuple[jax.Array, jax.Array, jax.Array]  # each lane's point and duals, and whether it ties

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
    """Return the active set, and whether the derivatives of the point and of F can be trusted.

    The point's derivative is sound if it is a regular minimum of the KKT reformulation, the
    functions are smooth there, and no other point ties with it. That of F survives a tie, if the
    tied values change alike along a generic direction of params.
    """
    scaling, coefficients, point, duals, cuts, is_settled, (others, other_duals, ties) = conditions
    structure = model.structure
    pairs = model.structure.follower.num_inequalities
    zero = near_zero(point.dtype)
    derivatives = DenseDerivatives.of(model, scaling, *coefficients)
    model = model.with_scaling(scaling)
    shape = Shape.of(structure, len(cuts.enabled))
    one_lane = jax.tree.map(lambda a: a[..., None], (point, duals, cuts))
    rows, jacobian, hessian = written_out(shape, linearise(derivatives, shape, *one_lane))
    is_product = np.append(False, shape.rows_of("complementarity"))
    expansion = (
        jnp.where(is_product, -1, rows),
        jnp.where(is_product[:, None], 0, jacobian),
        hessian,
    )

    # A competitor that does not bind stands at y, where the functions are sure to be finite.
    competitors = jnp.where(
        cuts.enabled[:, None], jnp.concatenate([cuts.y, cuts.w]).T, point[structure.n :]
    )
    competitor_active = (competitors[:, structure.m :] > zero) | ~structure.follower.is_inequality

    # Where only one of wᵢ and gᵢ is zero it must stay so, and its multiplier can have any sign.
    constraints, is_inequality = (
        split_constraints(structure, expansion[0][1:]),
        shape.is_inequality[:, 0],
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
        expansion, is_inequality = _with_integers_held(structure, shape, expansion, is_free)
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
    structure: Structure, shape: Shape, expansion: Any, is_free: np.ndarray
) -> tuple[Any, Any]:
    """Return the expansion without the integers, and which constraints are inequalities.

    An integer entry of y has no stationarity, and a constraint on integers alone counts as slack.
    """
    values, jacobian, hessian = expansion
    counts = shape.counts
    first = 1 + sum(counts) - counts.cuts - counts.stationarity
    jacobian = (jacobian * is_free).at[first + np.array(structure.integer_y, int)].set(0)
    moves = (jacobian != 0).any(axis=1).at[0].set(True)
    hessian = jnp.where(is_free & is_free[:, None], hessian, 0)
    is_inequality = shape.is_inequality[:, 0] | ~moves[1:]
    return (jnp.where(moves, values, -1), jacobian, hessian), is_inequality


def _inverse(_: Linear, unknowns: jax.Array, model: Model, active: Active) -> Linear:
    """Return the solver of the linearised conditions, by the search's own `NewtonSystem`.

    Iterative refinement removes its regularisation. Along a direction that the conditions leave
    open, every refinement adds the same amount; that is taken off again, so the point stays still.
    """
    structure = model.structure
    shape = Shape.of(structure, len(active.competitor_active))
    eps = float(jnp.finfo(unknowns.dtype).eps)
    sizes = shape.n + shape.m + shape.multipliers, sum(shape.counts)
    point, duals, competitors = split_rows(unknowns[:, None], *sizes)
    is_active = active.constraints[:, None]
    replies = competitors.reshape(shape.counts.cuts, shape.m + shape.multipliers, 1).swapaxes(0, 1)
    cuts = ValueFunctionCuts(replies[: shape.m], replies[shape.m :], shape.split(is_active).cuts)
    assert model.scaling
    derivatives = DenseDerivatives.at(replace(model, scaling=None), model.scaling.origin)
    duals = jnp.where(is_active, duals, 0)
    at = linearise(derivatives.rescaled(model.scaling), shape, point, duals, cuts)
    at = jax.tree.map(lambda table: finite_or(table, 0), at)

    is_free = (active.scale > 0)[:, None] & ~padded(
        padded(~is_active, sum(sizes), before=True), len(unknowns)
    )
    power = np.where(shape.rows_of("stationarity"), _OF_STATIONARITY, _REGULARISATION)
    power = np.pad(power, ((sizes[0], len(competitors)), (0, 0)), constant_values=_REGULARISATION)
    shifts = jnp.where(
        is_free, (eps**power).astype(point.dtype) / active.scale[:, None] ** 2, eps**-3.5
    )
    damping, give, of_competitors = split_rows(shifts, *sizes)
    system = NewtonSystem.of(shape, at, 1 / give, damping)
    coupling, own = _competitors_blocks(shape, at.rivals, duals, active.competitor_active)
    prices = shape.counts.stationarity
    border = padded(padded(coupling, prices + shape.n, 1, before=True), len(system.matrix), 1)
    corner = own + jnp.where(identity(len(own)), of_competitors, 0)

    def correction(residual: jax.Array) -> jax.Array:
        r, t, right = split_rows(residual, *sizes)
        moved = []

        def bordered(matrix: jax.Array, first: jax.Array) -> jax.Array:
            whole = joined(
                joined(matrix, border.swapaxes(0, 1), axis=1), joined(border, corner, axis=1)
            )
            found = solve_pivoted(whole, joined(first, right))
            moved.append(found[len(first) :])
            return found[: len(first)]

        return jnp.where(is_free, joined(*system.solve(-r, -t, bordered)[:2], *moved), 0)

    def product(change: jax.Array) -> jax.Array:
        d, v, moved = split_rows(change, *sizes)
        pulled = padded(dot(coupling, moved[:, None]), len(d))
        pushed = dot(coupling, d[None, : shape.n], axis=1) + dot(own, moved[None], axis=1)
        return joined(
            curvatures(shape, at, d) + forces(shape, at, v) + pulled, changes(shape, at, d), pushed
        )

    def solve(right: jax.Array) -> jax.Array:
        def refine(carry: tuple[Any, ...]) -> tuple[Any, ...]:
            count, total, last, _ = carry
            more = correction(jnp.where(is_free, right[:, None] - product(total), 0))
            found = total - count * more
            moves = jnp.abs(found - last).max() > _SETTLED * jnp.abs(found).max()
            count += 1
            return (
                count,
                total + more,
                found,
                count < jnp.where(moves, _MOST_REFINEMENTS, _REFINEMENTS),
            )

        zeros = jnp.zeros_like(right[:, None])
        start = jnp.zeros((), right.dtype), zeros, zeros, np.True_
        return lax.while_loop(lambda carry: carry[-1], refine, start)[2][:, 0]

    return solve


def _competitors_blocks(
    shape: Shape, rivals: Any, duals: jax.Array, competitor_active: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """Return the Hessian's blocks in the competitors and x, and in the competitors alone."""
    n = shape.n
    size = shape.m + shape.multipliers
    total = shape.counts.cuts * size
    rows = [jnp.zeros((0, n + total, 1), duals.dtype)]
    for k, (jacobian, hessian) in enumerate(rivals):
        normals = jnp.where(competitor_active[k][:, None, None], jacobian, 0)
        by_z = joined(hessian[n:], normals)
        own = joined(by_z[:, n:], padded(normals[:, n:].swapaxes(0, 1), size), axis=1)
        own = padded(padded(own, (k + 1) * size, 1, before=True), total, 1)
        rows.append(-shape.split(duals).cuts[k] * joined(by_z[:, :n], own, axis=1))
    return joined(*rows)[:, :n], joined(*rows)[:, n:]


def parts(model: Model, unknowns: jax.Array, constraints: int) -> tuple[jax.Array, FlatMultipliers]:
    structure = model.structure
    z, w, duals, _ = jnp.split(
        unknowns,
        np.cumsum([structure.n + structure.m, structure.follower.num_constraints, constraints]),
    )
    return z, FlatMultipliers(w, *split_constraints(structure, duals)[:2])
