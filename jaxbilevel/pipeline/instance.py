"""One instance: search the reduced model, map back, check the stated model, differentiate."""

import functools
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxbilevel.check import Verdict, verdict_on
from jaxbilevel.engines.base import Answer, Tried
from jaxbilevel.engines.driver import search
from jaxbilevel.engines.table import ENGINES
from jaxbilevel.follower.certificate import Tolerance
from jaxbilevel.model.model import Model
from jaxbilevel.model.multipliers import FlatMultipliers
from jaxbilevel.model.status import Status, Termination
from jaxbilevel.pipeline.plan import Instance, Plan
from jaxbilevel.reductions import Inverse
from jaxbilevel.runtime.arrays import is_traced
from jaxbilevel.runtime.devices import on_each_device
from jaxbilevel.runtime.monitor import current_monitor
from jaxbilevel.runtime.staging import driver, is_eager, stage, time_ran_out
from jaxbilevel.sensitivity.implicit import only_if, with_derivatives
from jaxbilevel.sensitivity.system import ActiveSet, Examined


class Values(NamedTuple):
    """All of an answer that has a derivative. Both objectives are to be minimised."""

    z: jax.Array
    multipliers: FlatMultipliers | None
    leader_value: jax.Array
    follower_value: jax.Array


class Sensitivity(NamedTuple):
    """What the derivatives need, in the reduced model's terms."""

    z: jax.Array
    active_set: ActiveSet
    is_solved: jax.Array


class Found(NamedTuple):
    """All about one instance, in the stated model's terms."""

    values: Values
    verdict: Verdict
    follower_gap: jax.Array
    tried: Tried
    bound: jax.Array
    termination: jax.Array
    regular: jax.Array
    value_regular: jax.Array
    out_of_time: jax.Array
    handed_over: jax.Array
    handover_due: jax.Array
    constraints: tuple[jax.Array, jax.Array]  # the values of the leader's and the follower's
    conflict: tuple[jax.Array, jax.Array] | None
    sensitivity: Sensitivity | None


def solve(instance: Instance, plan: Plan) -> Found:
    """Return what `find` finds, with derivatives if any are being taken."""

    def solved(instance: Instance) -> Found:
        model, fixed = instance.task.model, instance.frozen()
        check_time_limit(plan, fixed)
        found = find(fixed, moving=model.moving, plan=plan)
        if is_traced(model) and found.sensitivity is not None:
            values = _differentiated(model, found.values, found.sensitivity, inverse=plan.inverse)
            found = found._replace(values=values)
        return found._replace(sensitivity=None)

    return on_each_device(solved, instance)


def check_time_limit(plan: Plan, numbers: object) -> None:
    if current_monitor().time_limit is not None and not (plan.engine.on_host or is_eager(numbers)):
        raise ValueError(
            f"time_limit cannot be kept under jit, vmap or scan by the {plan.engine.name} engine, "
            "whose compiled code sees no clock. Leave it out, or make a plain call."
        )


@driver
def find(instance: Instance, moving: tuple[bool, ...], plan: Plan) -> Found:
    """Solve a `frozen` instance. `moving` says which numbers the caller may differentiate."""
    (stated, task), engine = instance, plan.engine
    entry = ENGINES[engine.name]
    answer = entry.hand_over(task, engine, search(task, engine=entry.first_turn(task, engine)))
    model, conditions = task.model.with_moving(moving), answer.candidate.conditions
    examined = (
        None
        if conditions is None or conditions.is_brief
        else conditions.examine(model, answer.report)
    )
    out_of_time = np.bool_(time_ran_out())
    return _checked(
        stated, model, answer, examined, task.tolerance, out_of_time, inverse=plan.inverse
    )


@stage("checking the answer")
def _checked(
    stated: Model,
    model: Model,
    answer: Answer,
    examined: Examined | None,
    tolerance: Tolerance,
    out_of_time: np.bool_,
    inverse: Inverse,
) -> Found:
    """Map the answer back, and judge it by the functions as the user stated them."""
    (candidate, report), stated = answer[:2], replace(stated, params=model.params)
    if examined is None and candidate.conditions is not None:  # a small solve is mostly dispatch
        examined = candidate.conditions.examine(model, report)
    w = candidate.multipliers.w if candidate.multipliers else report.best_w
    z, agrees = (
        inverse.point(candidate.z),
        inverse.agrees(stated, model, candidate.z, w, tolerance.feasibility),
    )
    is_exact = agrees & inverse.presumptions_hold(model, candidate.z)
    bound = jnp.where(is_exact & ~report.misread, candidate.bound, -jnp.inf)
    verdict = verdict_on(
        stated,
        z,
        inverse.follower_multipliers(w),
        candidate.status,
        report,
        bound,
        tolerance,
        candidate.resolution,
    )
    verdict = verdict.unless_misread(agrees, is_exact)
    proves_failure = candidate.proves_failure & (verdict.status == candidate.status)
    is_solved, no = verdict.status == Status.SOLVED.value, jnp.asarray(False)
    active_set, regular, value_regular, is_local_optimum = examined or (None, no, no, no)
    multipliers = candidate.multipliers and inverse.multipliers(candidate.multipliers)
    conflict = None
    if candidate.conflict is not None:
        rows = jnp.split(
            candidate.conflict & proves_failure, [model.structure.leader.num_constraints]
        )
        conflict = rows[0][inverse.leader_rows], rows[1][inverse.follower_rows]
        first = jnp.append(conflict[0], True).argmax().astype(jnp.int32)
        row = jnp.where(first < len(conflict[0]), first, -1)
        verdict = verdict._replace(
            violated_row=jnp.where(proves_failure, row, verdict.violated_row)
        )
    is_cut_short = (candidate.out_of_time | out_of_time) & ~(verdict.proved | proves_failure)
    termination = jnp.where(is_cut_short, Termination.WORK_LIMIT.value, candidate.termination)
    return Found(
        values=Values(z, multipliers, verdict.leader_value, verdict.follower_value),
        verdict=verdict._replace(proved=verdict.proved | proves_failure),
        follower_gap=report.gap,
        tried=candidate.tried._replace(z=inverse.point(candidate.tried.z)),
        bound=bound,
        termination=jnp.where(
            is_local_optimum & is_exact & ~is_cut_short,
            Termination.LOCAL_OPTIMUM.value,
            termination,
        ),
        regular=regular & is_exact,
        value_regular=(regular | value_regular) & is_exact,
        out_of_time=candidate.out_of_time | out_of_time,
        handed_over=jnp.asarray(answer.handed_over),
        handover_due=jnp.asarray(answer.handover_due),
        constraints=(stated.leader(z, inverse.follower_multipliers(w))[1:], stated.follower(z)[1:]),
        conflict=conflict,
        sensitivity=None if active_set is None else Sensitivity(candidate.z, active_set, is_solved),
    )


def differentiate(
    model: Model, values: Values, sensitivity: Sensitivity, inverse: Inverse
) -> Values:
    """Return the same values as functions of the model's numbers; constant unless it was solved."""
    return with_derivatives(
        functools.partial(_implicit_values, inverse, values.multipliers is not None),
        values,
        model,
        sensitivity,
    )


_differentiated = stage()(differentiate)


def _implicit_values(
    inverse: Inverse, has_multipliers: bool, model: Model, sensitivity: Sensitivity
) -> Values:
    reported, active_set, is_solved = sensitivity
    model = only_if(is_solved, model)
    z, multipliers = active_set.solution(model)
    z = model.completed(reported + (z - lax.stop_gradient(z)), multipliers.w)
    F, f = model.leader(z, multipliers.w, ("objective",))[0], model.follower(z, ("objective",))[0]
    return only_if(
        is_solved,
        Values(
            inverse.point(z), inverse.multipliers(multipliers) if has_multipliers else None, F, f
        ),
    )
