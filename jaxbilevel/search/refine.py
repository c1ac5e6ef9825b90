"""Move to a local bilevel optimum, with the follower replaced by its optimality conditions.

Over (x, y, w), minimise F subject to both levels' rows, w ≥ 0, ∇_y(f + wᵀg) = 0, and -wᵢgᵢ ≤ t
with t falling to zero along with the barrier (Scholtes's relaxation). These conditions also hold
at the follower's poorer local solutions; cuts rule those out.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxbilevel.model.flat import FlatProblem, Form
from jaxbilevel.numerics import interior

_RELAXATION = 10  # t / μ
_MAX_STEPS = 100
_PATIENCE = 30


class Cuts(NamedTuple):
    """Rival replies that y must be as good as, [..., cuts, lanes]."""

    y: jax.Array
    w: jax.Array
    enabled: jax.Array


def cut_count(form: Form) -> int:
    return 0 if form.follower_is_linear else 2


class Rows(NamedTuple):
    """The blocks of rows of the refined program, in order."""

    leader: Any
    follower: Any
    signs: Any  # -w <= 0
    complementarity: Any
    stationarity: Any
    cuts: Any


def row_counts(form: Form) -> Rows:
    pairs = form.follower.inequalities
    return Rows(form.leader.rows, form.follower.rows, pairs, pairs, form.m, cut_count(form))


def split_rows(form: Form, rows: jax.Array) -> Rows:
    return Rows(*jnp.split(rows, np.cumsum(row_counts(form))[:-1]))


def objective_and_rows(
    flat: FlatProblem, point: jax.Array, rival_values: jax.Array, enabled: jax.Array
) -> tuple[jax.Array, Rows]:
    """F and the rows at one point (x, y, w), given the follower's values at its rivals."""
    form = flat.form
    z, w = jnp.split(point, [form.n + form.m])
    leader = flat.leader(z, w)
    follower, pull_back = jax.vjp(flat.follower, z)
    gradient = pull_back(jnp.concatenate([jnp.ones(1, z.dtype), w]))[0]
    pairs = form.follower.inequalities
    return leader[0], Rows(
        leader=leader[1:],
        follower=follower[1:],
        signs=-w[:pairs],
        complementarity=-w[:pairs] * follower[1 : 1 + pairs],
        stationarity=gradient[form.n :],
        cuts=jnp.where(enabled, follower[0] - rival_values, -1),
    )


def rival_values(flat: FlatProblem, point: jax.Array, cuts: Cuts) -> jax.Array:
    """The follower's Lagrangian at each rival: its value there to first order as x moves.

    Plain f(x, rival) would be wrong where the rival's constraints move with x.
    """
    n, m = flat.form.n, flat.form.m
    if not len(cuts.enabled):
        return jnp.zeros(0, point.dtype)

    def value(y: jax.Array, w: jax.Array, enabled: jax.Array) -> jax.Array:
        values = flat.follower(jnp.concatenate([point[:n], jnp.where(enabled, y, point[n : n + m])]))
        return values[0] + (w * values[1:]).sum()

    return jax.vmap(value, in_axes=-1)(*cuts)


def refined_program(flat: FlatProblem) -> interior.Program:
    form, counts = flat.form, row_counts(flat.form)

    def values(point: jax.Array, cuts: Cuts) -> jax.Array:
        rivals = rival_values(flat, point, cuts)
        objective, rows = objective_and_rows(flat, point, rivals, cuts.enabled)
        return jnp.concatenate([objective[None], *rows])

    def by_block(*entries: Any) -> np.ndarray:
        pairs = zip(entries, counts, strict=True)
        return np.concatenate([np.broadcast_to(entry, count) for entry, count in pairs])

    leader, follower = form.leader, form.follower
    return interior.Program(
        values=values,
        is_inequality=by_block(leader.is_inequality, follower.is_inequality, True, True, False, True),
        is_bound=by_block(leader.is_bound, follower.is_bound, True, False, False, False),
        relaxation=by_block(0, 0, 0, _RELAXATION, 0, _RELAXATION),
    )


def refine(
    flat: FlatProblem,
    start: jax.Array,
    cuts: Cuts,
    mu: jax.Array,
    tol: Any,
    to_beat: jax.Array,
    wanted: jax.Array,
) -> interior.Outcome:
    """Refine each lane's (x, y, w); unless `wanted`, take no step."""
    radius = float(jnp.finfo(start.dtype).eps ** -0.45)
    steps = jnp.where(wanted, _MAX_STEPS, 0)
    limits = interior.Limits(tol, steps, radius, _PATIENCE, to_beat)
    return interior.minimise(refined_program(flat), start, cuts, mu, limits)
