"""Derivatives of a bilevel solution, from its optimality conditions on the active set.

The unknowns are (x, y, w), the multipliers of the refined program's rows, and each rival reply
with its own multipliers. A binding cut reads f(x, y) = L(x, rival), so stationarity in the rival
makes it follow the follower's other minimiser: that is what holds an optimum at a jump.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxbilevel.model.flat import FlatProblem
from jaxbilevel.model.oracle import Oracle
from jaxbilevel.numerics import interior
from jaxbilevel.search.refine import Rows, cut_count, expand_refined, inequality_rows, split_rows
from jaxbilevel.search.rounds import Lanes
from jaxbilevel.sensitivity import follower
from jaxbilevel.sensitivity.implicit import attach
from jaxbilevel.sensitivity.regularity import drift_of, examine, is_smooth, near_zero


class _Active(NamedTuple):
    rows: jax.Array
    rival_rows: jax.Array  # [cuts, follower rows]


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


def _lagrangian(unknowns: jax.Array, flat: FlatProblem, active: _Active) -> jax.Array:
    form = flat.form
    size = form.m + form.follower.rows
    point, duals, rivals = jnp.split(unknowns, np.cumsum([form.n + size, len(active.rows)]))
    F, rows = _objective_and_rows(
        flat, point, rivals.reshape(cut_count(form), size), active.rival_rows
    )
    return F + jnp.where(active.rows, duals * rows, 0).sum()


def attach_to_solution(
    flat: FlatProblem, oracle: Oracle, convex: jax.Array, answer: Lanes, ok: jax.Array
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """(x, y, w) and the rows' multipliers as functions of the parameters, and their regularity."""
    form, pairs, zero = flat.form, flat.form.follower.inequalities, near_zero(answer.point.dtype)
    polished = answer.ending[0] == interior.CONVERGED
    duals = jnp.where(polished, answer.duals, 0)
    cuts = answer.cuts._replace(enabled=answer.cuts.enabled & (split_rows(form, duals).cuts > zero))
    expansion = jax.tree.map(
        lambda a: a[..., 0], expand_refined(oracle, cuts, False, answer.point, duals)
    )
    point, duals, binding = answer.point[:, 0], duals[:, 0], cuts.enabled[:, 0]

    # A rival that does not bind stands at y, where the functions are sure to be finite.
    rivals = jnp.concatenate([cuts.y, cuts.w])[..., 0].T
    rivals = jnp.where(binding[:, None], rivals, point[form.n :])
    rival_rows = (rivals[:, form.m :] > zero) | ~form.follower.is_inequality

    # Where only one of wᵢ and gᵢ is zero it must stay so, and its multiplier can have any sign.
    rows, is_inequality = split_rows(form, expansion[0][1:]), inequality_rows(form)
    biactive = (rows.follower[:pairs] > -zero) & (rows.signs > -zero)
    needs_sign = split_rows(form, is_inequality)._replace(
        follower=jnp.pad(biactive, (0, form.follower.rows - pairs)), signs=biactive
    )
    drift = drift_of(
        lambda flat: _objective_and_rows(flat, point, rivals, rival_rows)[1],
        lax.stop_gradient(flat),
    )
    found = examine(
        expansion, duals, is_inequality, jnp.concatenate(needs_sign), form.n + form.m, drift
    )
    # A tie that no cut accounts for would be broken by the slightest change.
    ties_are_held = convex | (answer.tied_rivals[0] == binding.sum())
    smooth = is_smooth(flat, *jnp.split(point, [form.n + form.m]))

    unknowns = jnp.concatenate([point, duals, rivals.ravel()])
    scale = jnp.concatenate(
        [
            jnp.full(point.shape, found.point_scale),
            found.dual_scale,
            jnp.full(rivals.size, found.point_scale),
        ]
    )
    unknowns = attach(_lagrangian, unknowns, flat, _Active(found.active, rival_rows), scale, ok)
    point, duals, _ = jnp.split(unknowns, np.cumsum([len(point), len(duals)]))
    return point, duals, found.regular & polished & ties_are_held & smooth
