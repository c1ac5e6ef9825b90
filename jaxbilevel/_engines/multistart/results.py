"""What a search has found, from its lanes' records, in the user's units."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxbilevel._check import Report
from jaxbilevel._derivatives.dense import DenseConditions
from jaxbilevel._engines.base import SAME_VALUE, Candidate, Tried
from jaxbilevel._engines.multistart.lanes import (
    NOTHING,
    RUNAWAY,
    Lanes,
    Record,
    as_cuts,
    lane,
    shape_of,
)
from jaxbilevel._follower import audit
from jaxbilevel._follower.local_solve import are_distinct
from jaxbilevel._follower.rescaling import Attempt, needs_review
from jaxbilevel._follower.scaling import ScaledArrays
from jaxbilevel._follower.solvers import benefits_from_newton
from jaxbilevel._model.multipliers import FlatMultipliers
from jaxbilevel._model.status import FollowerCheck, Status, Termination
from jaxbilevel._numerics.lanes import joined, split_rows
from jaxbilevel._runtime.staging import stage

_POLISHED_ERROR = 0.55  # as a power of eps: that of a polished value, within which two may tie
_CLEAR_GAIN = 1e-4  # of the leader's unit, for a search in longer units to count
_BINDING = 1e-6  # a cut's multiplier


def in_user_units(arrays: ScaledArrays, point: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Return z, exactly within its bounds, and w."""
    model, scaling = arrays.model, arrays.scaling
    z, w = split_rows(point, len(scaling.origin))
    w = jnp.where(model.structure.follower.is_inequality, jnp.maximum(w, 0), w)
    z = audit.onto_bounds(model, model.projected(scaling.origin + scaling.variable_scale * z))
    return z, w * scaling.multiplier_scale


def as_attempt(
    arrays: ScaledArrays, lanes: Lanes, offset: jax.Array, report: Report, displacement: jax.Array
) -> Attempt:
    """Return the attempt. What is known already is added here, since a stage would copy it."""
    attempt = _summed_up(arrays, lanes.best, lanes.tie, offset, report, displacement)
    known = {"scaling": arrays.scaling, "coefficients": arrays.coefficients}
    candidate = attempt.found._replace(conditions=attempt.found.conditions._replace(**known))
    return attempt._replace(found=(candidate, report))


@stage()
def _summed_up(
    arrays: ScaledArrays,
    bests: jax.Array,
    ties: jax.Array,
    offset: jax.Array,
    report: Report,
    displacement: jax.Array,
) -> Attempt:
    structure = arrays.model.structure
    scaling = arrays.scaling
    shape = shape_of(structure)
    size = shape.n + shape.m
    own = Record.of(bests, shape)
    best = Record.of(lane(bests, own.best_lane()), shape)
    claim = best.status[0].astype(jnp.int32)
    is_polished = best.is_polished[0]
    running_off = claim == RUNAWAY
    status = jnp.where(
        running_off, Status.LEADER_UNBOUNDED.value, jnp.minimum(claim, Status.NON_FINITE.value)
    )
    status = jnp.where((claim == Status.SOLVED.value) & report.failed, report.status, status)
    is_solved = status == Status.SOLVED.value
    tried = _tried(arrays, offset, best, own)
    status = jnp.where(jnp.isnan(tried.leader_value).all(), Status.NON_FINITE.value, status)

    duals = jnp.where(is_polished, best.duals, 0)
    cuts = as_cuts(shape, best.rival, duals[-1] > _BINDING)
    # A tie that no cut accounts for, or another start's equal point, could win after any change.
    ties_are_held = (report.kind == FollowerCheck.CERTIFIED.value) | (
        report.competitors == cuts.enabled.sum()
    )
    others = Record.of(joined(bests, ties, axis=1), shape)
    # An unpolished point may be near in value only because it has not arrived.
    rounding = float(jnp.finfo(duals.dtype).eps) ** _POLISHED_ERROR
    margin = jnp.where(others.is_polished, rounding, 0) + SAME_VALUE / 100
    is_equal = others.cost <= best.value + margin * (1 + jnp.abs(best.value + offset))
    original = np.flatnonzero(structure.is_original)
    is_tie = is_equal & are_distinct(others.point[original], best.point[original])

    is_convex = arrays.convex | (report.kind == FollowerCheck.CERTIFIED.value)
    may_be_rough = is_convex & (benefits_from_newton(structure) and not structure.copies)
    left_out: Any = None
    z, w = in_user_units(arrays, best.point[:, 0])
    dual = shape.split(scaling.leader[0] * duals[:, 0])
    candidate = Candidate(
        z=z,
        multipliers=FlatMultipliers(
            w, dual.leader / scaling.leader[1:], dual.follower / scaling.follower[1:]
        ),
        status=audit.status_within_bounds(arrays.model, status).astype(jnp.int32),
        termination=jnp.int32(Termination.FINISHED.value),
        tried=tried,
        bound=jnp.full((), -jnp.inf, duals.dtype),
        proves_failure=jnp.asarray(False),
        out_of_time=jnp.asarray(False),
        conditions=DenseConditions(
            scaling=left_out,
            coefficients=left_out,
            point=best.point[:, 0],
            duals=duals[:, 0],
            cuts=jax.tree.map(lambda leaf: leaf[..., 0], cuts),
            is_settled=is_polished & ties_are_held,
            ties=(others.point.T, others.duals.T, is_tie),
        ),
        is_rough=may_be_rough & (status != Status.NON_FINITE.value) & ~(is_solved & is_polished),
    )
    return Attempt(
        found=candidate,
        z=best.point[:size, 0],
        value=scaling.leader[0] * (best.value[0] + offset),
        clear_gain=_CLEAR_GAIN * scaling.leader[0],
        feasible=running_off | is_solved,
        converged=is_solved & is_polished,
        running_off=running_off,
        hopeful=(claim <= Status.SOLVED.value) | (status == Status.FOLLOWER_UNBOUNDED.value),
        doubtful=~is_solved,
        needs_review=needs_review(
            arrays.open(), best.point[:size, 0], is_solved & is_polished, ~is_solved, displacement
        ),
    )


def _tried(arrays: ScaledArrays, offset: jax.Array, best: Record, own: Record) -> Tried:
    scaling = arrays.scaling
    structure = arrays.model.structure
    status = jnp.where(own.status == RUNAWAY, Status.LEADER_UNBOUNDED.value, own.status)
    status = jnp.where(own.status == NOTHING, Status.UNCHECKED.value, status).astype(jnp.int32)
    F = arrays.open().derivatives.leader.values(own.point[: structure.leader_inputs])[0]
    is_level = own.value <= best.value + SAME_VALUE * (1 + jnp.abs(best.value + offset))
    return Tried(
        z=scaling.origin + scaling.variable_scale * own.point[: len(scaling.origin)].T,
        leader_value=scaling.leader[0] * F,
        follower_value=scaling.follower[0] * own.follower_value,
        status=status,
        agrees=(status == Status.SOLVED.value) & is_level,
    )
