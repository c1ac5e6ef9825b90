"""A warm start by Newton's method on the last answer's active set.

After a small change of params the active set nearly always holds, so the new answer solves
∇L = 0 and c = 0, for the active constraints c of `single_level.kkt_reformulation`. With their
Jacobian A, the Lagrangian's Hessian H and a large ρ, each step is

    (H + ρ AᵀA) d = -∇L - ρ Aᵀc,    λ ← λ + ρ (c + A d).

That matrix is positive definite only at a minimum (Nocedal and Wright, theorem 17.5). Between
steps the active set changes by the primal-dual rule of Hintermüller, Ito and Kunisch (2002), with
at least one member of each complementary pair kept in it.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxbilevel.engines.base import Candidate, Engine, Proposal, Task
from jaxbilevel.engines.multistart.lanes import blank_lanes
from jaxbilevel.follower.scaling import ScaledArrays, estimate_scaling
from jaxbilevel.model.model import Structure
from jaxbilevel.model.multipliers import FlatMultipliers
from jaxbilevel.model.status import Status
from jaxbilevel.numerics.dense import dot, gram, identity, solve_augmented
from jaxbilevel.numerics.lanes import packed_loop
from jaxbilevel.numerics.safe import largest
from jaxbilevel.runtime.staging import stage
from jaxbilevel.sensitivity.dense import DenseConditions
from jaxbilevel.sensitivity.regularity import near_zero
from jaxbilevel.single_level.kkt_reformulation import (
    by_block,
    expand_conditions,
    inequality_mask,
    padded,
    split_constraints,
)

_MOST_STEPS = 10  # three do for a small move; beyond ten the full search is the better bet
# As powers of eps: ρ, and the damping that keeps the point still where it is not determined.
_PENALTY = -0.4
_DAMPING = 0.5


class _Iterate(NamedTuple):
    """Of one lane, whose axis is last."""

    point: jax.Array  # (x, y, w)
    duals: jax.Array
    active: jax.Array
    steps: jax.Array
    has_converged: jax.Array


@dataclass(frozen=True)
class ActiveSetNewton(Engine[Candidate]):
    """The multistart engine's form for a start that comes with all its multipliers."""

    name = "active-set Newton"
    runs_side_by_side = True
    is_brief = True

    def propose(self, task: Task, state: Candidate) -> tuple[Candidate, Proposal]:
        unmoved: Any = np.zeros(task.z0.shape, task.z0.dtype)
        arrays = estimate_scaling(task.model, task.z0, unmoved)
        candidate = _follow(arrays, task.given, task.leader_multipliers, task.tolerance.gap)
        return candidate, candidate.proposal


@stage("following the last answer", loops=True)
def _follow(arrays: ScaledArrays, given: Any, leader_multipliers: Any, tol: Any) -> Candidate:
    scaled = arrays.open()
    model = arrays.model
    scaling = arrays.scaling
    structure = model.structure
    z, w = given
    v, u = leader_multipliers
    point = jnp.concatenate(
        [(z[0] - scaling.origin) / scaling.variable_scale, w[0] / scaling.multiplier_scale]
    )
    blank = blank_lanes(structure, point[:, None])
    v, u = (
        (own * sizes[1:] / scaling.leader[0])[:, None]
        for own, sizes in ((v, scaling.leader), (u, scaling.follower))
    )
    duals = jnp.concatenate(
        split_constraints(structure, blank.duals)._replace(leader=v, follower=u)
    )

    def step(last: _Iterate) -> _Iterate:
        expansion = expand_conditions(scaled.derivatives, blank.cuts, False, *last[:2])
        return _step(structure, last, *expansion, tol)

    active = _first_active_set(structure, blank.point, duals)
    first = _Iterate(blank.point, duals, active, jnp.zeros(1, jnp.int32), jnp.zeros(1, bool))
    end = packed_loop(lambda it: (~it.has_converged & (it.steps < _MOST_STEPS))[0], step, first)

    point = end.point[:, 0]
    duals = end.duals[:, 0]
    has_converged = end.has_converged[0]
    z, w = jnp.split(point, [structure.n + structure.m])
    w = jnp.where(structure.follower.is_inequality, jnp.maximum(w, 0), w) * scaling.multiplier_scale
    status = jnp.where(has_converged, Status.SOLVED.value, Status.STEP_LIMIT.value)
    z = model.projected(scaling.origin + scaling.variable_scale * z)
    dual = split_constraints(structure, scaling.leader[0] * duals)
    return Candidate.at(model, z, status.astype(jnp.int32), w)._replace(
        multipliers=FlatMultipliers(
            w, dual.leader / scaling.leader[1:], dual.follower / scaling.follower[1:]
        ),
        conditions=DenseConditions(
            scaling,
            arrays.coefficients,
            point,
            duals,
            jax.tree.map(lambda leaf: leaf[..., 0], blank.cuts),
            has_converged,
            (point[None], duals[None], jnp.zeros(1, bool)),
            jnp.asarray(False),
        ),
    )


def _first_active_set(structure: Structure, point: jax.Array, duals: jax.Array) -> jax.Array:
    """Read it from the multipliers, since the constraints' values have moved with params."""
    zero = near_zero(point.dtype)
    pairs = structure.follower.num_inequalities
    is_priced = point[structure.n + structure.m :][:pairs] > zero
    active = split_constraints(structure, duals > zero)
    follower = active.follower | padded(is_priced, structure.follower.num_constraints)
    active = active._replace(follower=follower, signs=~is_priced)
    return jnp.concatenate(active) | ~inequality_mask(structure)[:, None]


def _step(
    structure: Structure,
    last: _Iterate,
    values: jax.Array,
    jacobian: jax.Array,
    hessian: jax.Array,
    tol: Any,
) -> _Iterate:
    eps = float(jnp.finfo(values.dtype).eps)
    norm = jnp.maximum(largest(jacobian[1:], axis=1), near_zero(values.dtype))
    unit = jnp.maximum(1, jnp.maximum(largest(jacobian[0]), largest(hessian, axis=(0, 1))))
    accuracy = tol / 10 + 30 * eps * (1 + largest(last.point))
    values = values[1:] / norm
    duals = last.duals * norm / unit
    active = _next_active_set(structure, last.active, values > accuracy, duals + accuracy)
    active = jnp.where(last.steps > 0, active, last.active)

    normals = jnp.where(active[:, None], jacobian[1:] / norm[:, None], 0)
    values = jnp.where(active, values, 0)
    duals = jnp.where(active, duals, 0)
    penalty = eps**_PENALTY
    gradient = jacobian[0] / unit + dot(normals, duals[:, None])
    table = penalty * gram(normals, jnp.concatenate([normals, values[:, None]], axis=1))
    curvature = hessian / unit + jnp.where(identity(len(hessian)), eps**_DAMPING, 0)
    step, pivots = solve_augmented(table + jnp.concatenate([curvature, gradient[:, None]], axis=1))
    error = jnp.maximum(largest(gradient), largest(values))
    has_converged = (error <= accuracy) & (active == last.active).all(axis=0) & (last.steps > 0)
    has_converged &= (pivots > 0).all(axis=0)

    # No step is longer than the problem's unit, lest it leave the basin.
    share = jnp.where(has_converged, 0, 1 / jnp.maximum(1, largest(step)))
    duals += share * penalty * (values - dot(normals, step[None], axis=1))
    return _Iterate(
        last.point - share * step, duals * unit / norm, active, last.steps + 1, has_converged
    )


def _next_active_set(
    structure: Structure, active: jax.Array, is_violated: jax.Array, duals: jax.Array
) -> jax.Array:
    """Add what is violated, and drop what has a negative multiplier and need not stay."""
    pairs = structure.follower.num_inequalities
    rows = structure.follower.num_constraints
    held = split_constraints(structure, active)
    dual = split_constraints(structure, duals)
    is_biactive = held.follower[:pairs] & held.signs
    is_lower = dual.follower[:pairs] < dual.signs
    may_leave = held._replace(
        follower=padded(is_biactive & is_lower, rows), signs=is_biactive & ~is_lower
    )
    can_change = by_block(
        structure, structure.leader.is_inequality, True, True, False, False, False
    )[:, None]
    leaves = jnp.concatenate(may_leave) & (duals < 0)
    return jnp.where(can_change, jnp.where(active, ~leaves, is_violated), active)
