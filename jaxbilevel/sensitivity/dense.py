"""Derivatives of a bilevel solution, from its optimality conditions on the active set.

The unknowns are (x, y, w), the multipliers of `stationarity.conditions`, and each rival reply
with its own multipliers. A binding cut reads f(x, y) = L(x, rival), so stationarity in the rival
makes it follow the follower's other minimiser: that is what holds an optimum at a jump.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxbilevel.check import Report
from jaxbilevel.model.flat import FlatProblem, Units
from jaxbilevel.model.multipliers import FlatMultipliers
from jaxbilevel.model.oracle import Oracle
from jaxbilevel.runtime.staging import stage
from jaxbilevel.sensitivity import follower
from jaxbilevel.sensitivity.implicit import Linear, attach, pseudo_inverse
from jaxbilevel.sensitivity.probing import drift_of, is_smooth
from jaxbilevel.sensitivity.regularity import examine, near_zero
from jaxbilevel.sensitivity.system import Examined
from jaxbilevel.stationarity.conditions import (
    Cuts,
    Rows,
    expand_conditions,
    inequality_rows,
    split_rows,
)


class Active(NamedTuple):
    rows: jax.Array
    rival_rows: jax.Array  # [cuts, follower rows]
    data: Any  # for the inverse


class DenseConditions(NamedTuple):
    """The multipliers of `stationarity.conditions` at the answer, in the given units."""

    units: Units
    coefficients: Any  # of the `Oracle` in them
    point: jax.Array  # (x, y, w)
    duals: jax.Array
    cuts: Cuts
    is_settled: jax.Array  # the point was polished, and no other one ties with it
    is_rough: jax.Array  # it is feasible, but no refinement has converged there

    is_brief = True  # type: ignore[misc]

    def examine(self, flat: FlatProblem, report: Report) -> Examined:
        return _examined(flat, self)


class DenseActiveSet(NamedTuple):
    units: Units
    unknowns: jax.Array
    active: Active

    def solution(self, flat: FlatProblem) -> tuple[jax.Array, FlatMultipliers]:
        units, unknowns, active = self
        unknowns = attach(lagrangian, _inverse, unknowns, flat.in_units(units), active)
        z, (w, v, u) = parts(flat, unknowns, len(active.rows))
        F = units.leader[0]
        multipliers = w * units.price, v * F / units.leader[1:], u * F / units.follower[1:]
        return units.origin + units.length * z, FlatMultipliers(*multipliers)


def _objective_and_rows(
    flat: FlatProblem, point: jax.Array, rivals: jax.Array, rival_rows: jax.Array
) -> tuple[jax.Array, jax.Array]:
    form, pairs = flat.form, flat.form.follower.inequalities
    z, w = jnp.split(point, [form.n + form.m])
    leader = flat.leader(z, w)
    values, pull_back = jax.vjp(flat.follower, z)
    gradient = pull_back(jnp.concatenate([jnp.ones(1, z.dtype), w]))[0]
    rival_values = jnp.zeros(0, z.dtype)
    if len(rivals):
        rival_values = jax.vmap(follower.lagrangian, (0, None, 0))(
            rivals, (flat, z[: form.n]), rival_rows
        )
    rows = Rows(
        leader=leader[1:],
        follower=values[1:],
        signs=-w[:pairs],
        complementarity=jnp.zeros(pairs, z.dtype),
        stationarity=gradient[form.n :],
        cuts=values[0] - rival_values,
    )
    return leader[0], jnp.concatenate(rows)


def lagrangian(unknowns: jax.Array, flat: FlatProblem, active: Active) -> jax.Array:
    form = flat.form
    size = form.m + form.follower.rows
    point, duals, rivals = jnp.split(unknowns, np.cumsum([form.n + size, len(active.rows)]))
    F, rows = _objective_and_rows(
        flat, point, rivals.reshape(len(active.rival_rows), size), active.rival_rows
    )
    return F + jnp.where(active.rows, duals * rows, 0).sum()


@stage()
def _examined(flat: FlatProblem, conditions: DenseConditions) -> Examined:
    units, coefficients, point, duals, cuts, is_settled, _ = conditions
    form, pairs, zero = flat.form, flat.form.follower.inequalities, near_zero(point.dtype)
    oracle, flat = Oracle.of(flat, units, *coefficients), flat.in_units(units)
    one_lane = jax.tree.map(lambda a: a[..., None], (cuts, point, duals))
    expansion = jax.tree.map(
        lambda a: a[..., 0], expand_conditions(oracle, one_lane[0], False, *one_lane[1:])
    )

    # A rival that does not bind stands at y, where the functions are sure to be finite.
    rivals = jnp.where(cuts.enabled[:, None], jnp.concatenate([cuts.y, cuts.w]).T, point[form.n :])
    rival_rows = (rivals[:, form.m :] > zero) | ~form.follower.is_inequality

    # Where only one of wᵢ and gᵢ is zero it must stay so, and its multiplier can have any sign.
    rows, is_inequality = split_rows(form, expansion[0][1:]), inequality_rows(form)
    biactive = (rows.follower[:pairs] > -zero) & (rows.signs > -zero)
    needs_sign = split_rows(form, is_inequality)._replace(
        follower=jnp.pad(biactive, (0, form.follower.rows - pairs)), signs=biactive
    )
    drift = drift_of(lambda flat: _objective_and_rows(flat, point, rivals, rival_rows)[1], flat)
    unique = np.pad(form.is_own, (0, form.follower.rows))
    found = examine(expansion, duals, is_inequality, jnp.concatenate(needs_sign), unique, drift)
    z, w = jnp.split(point, [form.n + form.m])
    smooth = is_smooth(flat, z, w)
    for rival in rivals:
        smooth &= is_smooth(flat, jnp.concatenate([z[: form.n], rival[: form.m]]))

    scale = jnp.concatenate(
        [found.point_scale, found.dual_scale, jnp.full(rivals.size, found.point_scale.max())]
    )
    unknowns = jnp.concatenate([point, duals, rivals.ravel()])
    active_set = DenseActiveSet(units, unknowns, Active(found.active, rival_rows, scale))
    return Examined(active_set, found.regular & is_settled & smooth, jnp.asarray(False))


def _inverse(product: Linear, unknowns: jax.Array, _: Any, active: Active) -> Linear:
    return pseudo_inverse(product, unknowns, active.data)


def parts(flat: FlatProblem, unknowns: jax.Array, rows: int) -> tuple[jax.Array, FlatMultipliers]:
    form = flat.form
    z, w, duals, _ = jnp.split(unknowns, np.cumsum([form.n + form.m, form.follower.rows, rows]))
    return z, FlatMultipliers(w, *split_rows(form, duals)[:2])
