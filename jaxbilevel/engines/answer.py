"""What every engine returns, and the verdict on it, which no engine has a say in."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxbilevel.follower.certificate import Tolerance, changes, neighbours, row_changes
from jaxbilevel.follower.check import Check
from jaxbilevel.model.flat import FlatProblem, Units
from jaxbilevel.model.status import FollowerCheck, Status
from jaxbilevel.numerics.safe import excess, largest
from jaxbilevel.numerics.staging import stage
from jaxbilevel.stationarity.conditions import Cuts

_PROOF_GAP = 1e-4  # relative, between the value and the bound


class Tried(NamedTuple):
    """The best point of each start, along axis 0."""

    z: jax.Array
    leader_value: jax.Array  # both to be minimised
    follower_value: jax.Array
    status: jax.Array
    agrees: jax.Array  # it reached the answer's value


class DenseConditions(NamedTuple):
    """The multipliers of `stationarity.conditions` at the answer, in the given units."""

    units: Units
    coefficients: Any  # of the `Oracle` in them
    point: jax.Array  # (x, y, w)
    duals: jax.Array
    cuts: Cuts
    is_settled: jax.Array  # the point was polished, and no other one ties with it
    is_rough: jax.Array  # it is feasible, but no refinement has converged there


class NestedConditions(NamedTuple):
    """x is stationary for the leader, with y as the follower's reply to it."""

    y: jax.Array  # before any slack at a kink is taken out
    is_settled: jax.Array  # no other start ties with it


class EitherConditions(NamedTuple):
    is_nested: jax.Array
    dense: DenseConditions
    nested: NestedConditions


class SparseConditions(NamedTuple):
    """The multipliers of `stationarity.conditions` at the answer, in the user's units."""

    point: jax.Array  # (x, y, w), before any slack at a kink is taken out
    duals: jax.Array
    held: jax.Array  # the rows that hold with equality
    needs_sign: jax.Array  # the rows that the answer could move off


class Answer(NamedTuple):
    """In the user's units. A `status` of SOLVED is only the engine's claim."""

    z: jax.Array
    w: jax.Array  # the follower's multipliers
    v: jax.Array  # the leader's
    u: jax.Array  # the leader's, on the follower's rows
    status: jax.Array
    check: Check  # of this very point, by `follower.check`
    tried: Tried
    bound: jax.Array  # below F at every feasible point
    proves_failure: jax.Array  # the model is infeasible or unbounded, as the status says
    out_of_time: Any
    conditions: Any  # what holds the answer in place, for its derivatives


class Verdict(NamedTuple):
    status: jax.Array
    kind: jax.Array
    leader_value: jax.Array
    follower_value: jax.Array
    violation: jax.Array
    violated_row: jax.Array
    proved: jax.Array


@stage()
def verdict_on(
    flat: FlatProblem,
    z: jax.Array,
    w: jax.Array,
    claim: jax.Array,
    check: Check,
    bound: jax.Array,
    tolerance: Tolerance,
) -> Verdict:
    """Success needs the claim, the follower check, the leader's rows and finite values."""
    form, points = flat.form, neighbours(flat, z)
    table = jax.vmap(flat.leader, (0, None))(points, w)
    leader, follower = table[0], flat.follower(z)
    sizes = row_changes(flat, z, table).sum(axis=0)[1:]
    if form.reads_multipliers:
        sizes += jnp.abs(flat.leader(z, 2 * w) - leader)[1:]
    broken = excess(leader[1:], form.leader.is_inequality)
    worst = jnp.append(jnp.where(broken > 0, broken / sizes, 0), 0)
    x = z[jnp.array(form.integer, int)]
    feasible = (worst.max() <= tolerance.rows) & (jnp.abs(x - jnp.round(x)) <= tolerance.rows).all()
    status = jnp.select(
        [
            claim != Status.SOLVED.value,
            ~(jnp.isfinite(leader).all() & jnp.isfinite(follower).all()),
            check.status != Status.SOLVED.value,
            ~feasible,
        ],
        [claim, Status.NON_FINITE.value, check.status, Status.LEADER_INFEASIBLE.value],
        Status.SOLVED.value,
    ).astype(jnp.int32)
    success, F = status == Status.SOLVED.value, leader[0]
    rounding = tolerance.gap * changes(table[:, :1]).sum()
    is_infeasible = (status == Status.LEADER_INFEASIBLE.value) & (worst.max() > 0)
    return Verdict(
        status=status,
        kind=jnp.where(success, check.kind, FollowerCheck.NONE.value),
        leader_value=F,
        follower_value=follower[0],
        violation=largest(jnp.append(broken, excess(follower[1:], form.follower.is_inequality))),
        violated_row=jnp.where(is_infeasible, worst.argmax(), -1).astype(jnp.int32),
        proved=success & (F - bound <= _PROOF_GAP * jnp.abs(F) + rounding),
    )
