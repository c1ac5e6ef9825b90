"""One instance: search the reduced model, map back, check the stated model, differentiate."""

import functools
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxbilevel._check import Verdict, verdict_on
from jaxbilevel._derivatives.implicit import only_if, with_derivatives
from jaxbilevel._derivatives.system import Examined
from jaxbilevel._engines.base import Answer
from jaxbilevel._engines.driver import search
from jaxbilevel._follower.certificate import Tolerance
from jaxbilevel._model.model import Model
from jaxbilevel._model.status import Status, Termination
from jaxbilevel._numerics.safe import finite_or
from jaxbilevel._pipeline.found import ByLevel, Found, Sensitivity, Values, of_players
from jaxbilevel._pipeline.plan import Derivatives, Inputs, Instance, Plan
from jaxbilevel._rewrites.base import TreeInverse, models_agree, presumptions_hold
from jaxbilevel._rewrites.inverse import Inverse
from jaxbilevel._rewrites.offsets import has_offset
from jaxbilevel._runtime.arrays import is_eager, is_traced
from jaxbilevel._runtime.control import loop, time_ran_out
from jaxbilevel._runtime.devices import on_each_device
from jaxbilevel._runtime.dry_run import compiling_ahead
from jaxbilevel._runtime.monitor import current_monitor
from jaxbilevel._runtime.staging import driver, stage

_UNFAIR = -0.25  # as a power of eps, the share of a player's digits that weights may cost


def solve(instance: Instance, plan: Plan) -> Found:
    """Return what `find` finds, with derivatives if any are being taken."""

    def solved(instance: Instance) -> Found:
        inputs = instance.inputs(plan)
        fixed = instance.frozen()
        check_time_limit(plan, fixed)
        found = find(fixed, moving=inputs.model.moving, plan=plan)
        if is_traced(inputs) and found.sensitivity is not None:
            rule = derivatives_of(plan)
            values = _differentiated(inputs, found.values, found.sensitivity, rule=rule)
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
    if plan.strategy:
        return plan.strategy.find(instance, moving, plan)
    return search_weighted(instance, moving, plan)


class _Weighing(NamedTuple):
    z0: jax.Array
    is_first: Any = np.True_
    unfinished: Any = np.True_
    found: Found | None = None


def search_weighted(instance: Instance, moving: tuple[bool, ...], plan: Plan) -> Found:
    """Search with weights that suit the guess, and again from an answer that they do not suit.

    A player's cost may be far larger there, and would drown the gaps of the other players.
    """
    task, tree = instance.task, instance.tree
    if not (tree and tree.weights and tree.is_game) or plan.engine.on_host:
        return search_once(weighted(instance, plan), moving, plan)

    def searched(last: _Weighing) -> _Weighing:
        due = task._replace(z0=last.z0, is_padding=task.is_padding | ~last.unfinished)
        again = weighted(instance._replace(task=due), plan)
        found = search_once(again, moving, plan)
        flat = instance.flat.with_params(again.task.model.params)
        z, is_unfair = _weighed(tree, flat, found.values.z, found.verdict, inverse=plan.inverse)
        return _Weighing(z, np.False_, last.is_first & is_unfair, found)

    found = loop(lambda last: last.unfinished, searched, _Weighing(task.z0), stoppable=True).found
    assert found
    return found


@stage()
def _weighed(
    tree: TreeInverse, flat: Model, z: jax.Array, verdict: Verdict, inverse: Inverse
) -> tuple[jax.Array, jax.Array]:
    """Return a stated answer as a reduced point, and whether the weights hid a player there."""
    assert tree.weights
    z = tree.places.variables.forth(z)
    growth = tree.weights.exponents(flat, z) - flat.params[-1]
    is_unfair = growth.max(initial=0) - growth.min() > _UNFAIR * np.log2(jnp.finfo(z.dtype).eps)
    return inverse.variables.forth(z), is_unfair & (verdict.status == Status.SOLVED.value)


def weighted(instance: Instance, plan: Plan) -> Instance:
    """Return the instance with any weights chosen for its own params, at its guess."""
    if instance.tree is None or instance.tree.weights is None:
        return instance
    task = instance.task
    flat = instance.flat.with_params(task.model.params)
    w = task.given and task.given.w
    exponents, w = _weights(instance.tree, flat, task.z0, w, inverse=plan.inverse)
    given = task.given and task.given._replace(w=w)
    return instance._replace(
        task=task._replace(model=task.model.with_exponents(exponents), given=given)
    )


@stage()
def _weights(
    tree: TreeInverse, flat: Model, z: jax.Array, w: jax.Array | None, inverse: Inverse
) -> tuple[jax.Array, jax.Array | None]:
    """Return the exponents that suit a reduced point, and stated multipliers in their scale."""
    assert tree.weights
    exponents = tree.weights.exponents(flat, inverse.variables.back(z))
    if w is not None:
        rows = inverse.follower_rows
        w = rows.forth(tree.weights.in_stated_scale(rows.back(w), -exponents))
    return exponents, w


def search_once(instance: Instance, moving: tuple[bool, ...], plan: Plan) -> Found:
    """Search, check the answer, and return it in the stated players' terms."""
    run = functools.partial(_search_once, instance, moving, plan)
    return compiling_ahead(run) if plan.engine.allows_dry_run and is_eager(instance) else run()


def _search_once(instance: Instance, moving: tuple[bool, ...], plan: Plan) -> Found:
    task = instance.task
    answer = search(task, engine=plan.engine)
    model = task.model.with_moving(moving)
    conditions = answer.candidate.conditions
    is_due = conditions is not None and not conditions.is_brief
    examined = conditions.examine(model, answer.report) if conditions and is_due else None
    out_of_time = np.bool_(time_ran_out())
    found = _checked(
        instance.flat, model, answer, examined, task.tolerance, out_of_time, inverse=plan.inverse
    )
    if instance.tree is None:
        return found
    return of_players(found, instance.tree, instance.flat.with_params(model.params))


@stage("checking the answer")
def _checked(
    flat: Model,
    model: Model,
    answer: Answer,
    examined: Examined | None,
    tolerance: Tolerance,
    out_of_time: np.bool_,
    inverse: Inverse,
) -> Found:
    """Undo the rewrites, and judge the answer by the functions as they were before."""
    candidate = answer.candidate
    report = answer.report
    flat = flat.with_params(model.params)
    if examined is None and candidate.conditions is not None:  # a small solve is mostly dispatch
        examined = candidate.conditions.examine(model, report)
    reduced_w = candidate.multipliers.w if candidate.multipliers else report.best_w
    w = inverse.follower_rows.back(reduced_w)
    z = inverse.variables.back(candidate.z)

    agrees = models_agree(flat, model, inverse, candidate.z, reduced_w, tolerance.feasibility)
    is_exact = agrees & presumptions_hold(model, candidate.z)
    bound = jnp.where(is_exact & ~report.misread, candidate.bound, -jnp.inf)
    resolution = jnp.zeros_like(bound) if candidate.resolution is None else candidate.resolution
    verdict = verdict_on(flat, z, w, candidate.status, report, tolerance)
    verdict = verdict.with_bound(bound, resolution)
    verdict = verdict.unless_misread(agrees, is_exact)
    proves_failure = candidate.proves_failure & (verdict.status == candidate.status)
    conflict = None
    if candidate.conflict is not None:
        marks = inverse.conflict(candidate.conflict & proves_failure)
        conflict = ByLevel(*jnp.split(marks, [flat.structure.leader.num_constraints]))
        first = jnp.append(conflict.leader, True).argmax().astype(jnp.int32)
        row = jnp.where(first < len(conflict.leader), first, -1)
        row = jnp.where(proves_failure, row, verdict.violated_row)
        verdict = verdict._replace(violated_row=row)

    no = jnp.asarray(False)
    active_set, regular, value_regular, is_local_optimum = examined or (None, no, no, no)
    ran_out = candidate.out_of_time | out_of_time
    is_cut_short = ran_out & ~(verdict.proved | proves_failure)
    termination = jnp.select(
        [is_cut_short, is_local_optimum & is_exact],
        [Termination.WORK_LIMIT.value, Termination.LOCAL_OPTIMUM.value],
        candidate.termination,
    )
    multipliers = candidate.multipliers and inverse.multipliers(candidate.multipliers)
    tried = candidate.tried._replace(z=inverse.variables.back(candidate.tried.z))
    if has_offset(model.structure.follower):
        costs = jax.vmap(lambda z: flat.follower(z, ("objective",))[0])(tried.z)
        tried = tried._replace(follower_value=costs)
    offset = jnp.zeros_like(bound)
    if has_offset(model.structure.leader):
        searched = model.leader(candidate.z, reduced_w, ("objective",))[0]
        offset = finite_or(verdict.leader_value - searched, 0)
        tried = tried._replace(leader_value=tried.leader_value + offset)
    constraints = ByLevel(flat.leader(z, w)[1:], flat.follower(z)[1:])
    is_solved = verdict.status == Status.SOLVED.value
    return Found(
        values=Values(z, multipliers, verdict.leader_value, verdict.follower_value, constraints),
        verdict=verdict._replace(proved=verdict.proved | proves_failure),
        follower_gap=report.gap,
        tried=tried,
        bound=bound,
        resolution=resolution,
        offset=offset,
        termination=termination.astype(jnp.int32),
        regular=regular & is_exact,
        value_regular=(regular | value_regular) & is_exact,
        out_of_time=ran_out,
        handed_over=no,
        handover_due=jnp.asarray(candidate.is_rough),
        conflict=conflict,
        sensitivity=None if active_set is None else Sensitivity(candidate.z, active_set, is_solved),
    )


def derivatives_of(plan: Plan) -> Derivatives:
    return plan.derivatives or Implicit(plan.inverse)


def differentiate(
    inputs: Inputs, values: Values, sensitivity: Sensitivity, rule: Derivatives
) -> Values:
    """Return the same values as functions of the model's numbers; constant unless it was solved."""

    def implicit_values(inputs: Inputs, sensitivity: Sensitivity) -> Values:
        found = rule(inputs, sensitivity)
        return found._replace(multipliers=values.multipliers and found.multipliers)

    return with_derivatives(implicit_values, values, inputs, sensitivity)


_differentiated = stage()(differentiate)


@dataclass(frozen=True)
class Implicit:
    """The derivatives that keep an engine's active set, mapped back through the rewrites."""

    inverse: Inverse

    def __call__(self, inputs: Inputs, sensitivity: Sensitivity) -> Values:
        model, tree, _ = only_if(sensitivity.is_solved, inputs)
        if sensitivity.exponents is not None:
            model = model.with_exponents(sensitivity.exponents)
        z, multipliers = sensitivity.active_set.solution(model)
        z = model.completed(sensitivity.z + (z - lax.stop_gradient(z)), multipliers.w)
        has_multipliers = not model.structure.integer_y
        # Apart from the objectives, whose gradients a row with an infinite one would spoil.
        rows = ByLevel(model.leader(z, multipliers.w)[1:], model.follower(z)[1:])
        values = Values(
            z=self.inverse.variables.back(z),
            multipliers=self.inverse.multipliers(multipliers) if has_multipliers else None,
            leader_value=model.leader(z, multipliers.w, ("objective",))[0],
            follower_value=model.follower(z, ("objective",))[0],
            constraints=rows.back(self.inverse),
        )
        if tree:
            values = values.of_players(tree, model.params)
        return only_if(sensitivity.is_solved, values)
