"""Descend on x with y as the followers' equilibrium, for a large smooth game.

It takes projected quasi-Newton steps on an augmented Lagrangian of the leader's constraints.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxbilevel.engines.base import Candidate, Engine, Proposal, Task
from jaxbilevel.follower import equilibrium
from jaxbilevel.follower.equilibrium import Equilibrium
from jaxbilevel.follower.newton import variable_scales
from jaxbilevel.model.model import Model, Structure
from jaxbilevel.model.multipliers import FlatMultipliers
from jaxbilevel.model.status import Status, Termination
from jaxbilevel.numerics import quasi_newton
from jaxbilevel.numerics.safe import excess, finite_or, largest, select
from jaxbilevel.runtime.staging import loop, show_best, stage
from jaxbilevel.sensitivity.game import GameConditions, leader_values, own_entries, own_rows

MOST_UNKNOWNS = 5000  # y and its multipliers; each step factors a dense matrix of that size
_MOST_EVALUATIONS, _MOST_REFUSALS = 300, 8
_FIRST_STEP, _LONGEST_STEP, _ARMIJO = 0.1, 3, 1e-4
_SMALL_GAIN = 0.75  # as a power of eps, beside the merit
_WEIGHT_GROWTH, _LEAST_PROGRESS = 10, 0.25  # of the augmented Lagrangian


class _Evaluation(NamedTuple):
    x: jax.Array
    at: Equilibrium
    values: jax.Array  # F and the leader's constraints
    merit: jax.Array  # infinite where there is no equilibrium
    gradient: jax.Array
    multipliers: FlatMultipliers


class _Progress(NamedTuple):
    best: _Evaluation
    trial: jax.Array
    memory: quasi_newton.Memory
    estimates: jax.Array  # of the leader's multipliers
    weight: jax.Array
    violation: jax.Array  # when they were last updated
    is_fresh: jax.Array  # the merit has changed, so the trial is `best` again
    evaluations: jax.Array
    refusals: jax.Array
    unfinished: jax.Array


def rejection(structure: Structure) -> str | None:
    size = structure.m + structure.follower.num_constraints
    if size <= MOST_UNKNOWNS:
        return None
    return (
        f"This game is too large: its followers have {size:,} variables and constraints, and the "
        f"limit is {MOST_UNKNOWNS:,}. Merge followers or periods."
    )


@dataclass(frozen=True)
class GameDescent(Engine[Candidate]):
    """The descent engine's form for followers who interact. `Descent` sets it up."""

    name = "descent"

    def propose(self, task: Task, state: Candidate) -> tuple[Candidate, Proposal]:
        model = task.model

        def step(progress: _Progress) -> _Progress:
            progress = _step(model, task.tolerance.gap, progress)
            show_best(lambda: model.structure.leader.sign * np.asarray(progress.best.values)[0])
            return progress

        first = _begin(model, task.z0, task.given and task.given[0])
        candidate = _conclude(model, loop(lambda p: p.unfinished, step, first, stoppable=True))
        return candidate, candidate.proposal


@stage()
def _begin(model: Model, z0: jax.Array, given: Any) -> _Progress:
    structure, z = model.structure, model.projected(z0 if given is None else given[0])
    (x, y), zero = jnp.split(z, [structure.n]), jnp.zeros((), z.dtype)
    w, v = (
        jnp.zeros(level.num_constraints, z.dtype)
        for level in (structure.follower, structure.leader)
    )
    best = _Evaluation(
        x,
        Equilibrium(y, w, w),
        jnp.append(zero, v),
        zero + jnp.inf,
        0 * x,
        FlatMultipliers(w, v, w),
    )
    yes, none = jnp.asarray(True), jnp.int32(0)
    return _Progress(
        best, x, quasi_newton.Memory.empty(x), v, zero + 1, zero + jnp.inf, yes, none, none, yes
    )


def _penalised_rows(structure: Structure) -> np.ndarray:
    level = structure.leader
    return np.isin(np.arange(level.num_constraints), own_rows(structure)) & ~level.is_bound


def _evaluate(model: Model, state: _Progress) -> _Evaluation:
    level, is_penalised = model.structure.leader, _penalised_rows(model.structure)
    at, is_solved = equilibrium.solve(model, state.trial, state.best.at.y)

    def merit(x: jax.Array, shift: jax.Array) -> tuple[jax.Array, Any]:
        values, _ = leader_values(model, x, at, shift)
        shifted = state.estimates + state.weight * values[1:]
        v = jnp.where(is_penalised & ~(level.is_inequality & (shifted < 0)), shifted, 0)
        return values[0] + (v @ v - state.estimates @ state.estimates) / (2 * state.weight), (
            values,
            v,
        )

    (value, (values, v)), (gradient, u) = jax.value_and_grad(merit, (0, 1), has_aux=True)(
        state.trial, 0 * at.w
    )
    value = jnp.where(is_solved & jnp.isfinite(value), value, jnp.inf)
    return _Evaluation(
        state.trial, at, values, value, finite_or(gradient, 0), FlatMultipliers(at.w, v, u)
    )


@stage("descending", loops=True)
def _step(model: Model, tol: jax.Array, state: _Progress) -> _Progress:
    structure, last, found = model.structure, state.best, _evaluate(model, state)
    moved, eps = found.x - last.x, float(jnp.finfo(tol.dtype).eps)
    accepted = state.is_fresh | (found.merit <= last.merit + _ARMIJO * last.gradient @ moved)
    learns = accepted & ~state.is_fresh
    memory = select(learns, state.memory.added(moved, found.gradient - last.gradient), state.memory)
    best, (lower, upper) = (
        select(accepted, found, last),
        (side[: structure.n] for side in model.box()),
    )
    free = quasi_newton.free_entries(best.x, best.gradient, lower, upper)
    free &= np.isin(np.arange(structure.n), own_entries(structure))
    length = variable_scales(best.x)
    first_step = jnp.maximum(_FIRST_STEP, 3 * largest(memory.steps[-1] / length))
    direction = quasi_newton.direction(memory, best.gradient, free, length, first_step)
    direction *= _LONGEST_STEP / jnp.maximum(_LONGEST_STEP, largest(direction / length))
    trial = jnp.clip(best.x + jnp.where(accepted, direction, moved / 4), lower, upper)

    refusals = jnp.where(accepted, 0, state.refusals + 1)
    is_small = -best.gradient @ (trial - best.x) <= eps**_SMALL_GAIN * jnp.abs(best.merit)
    rests = is_small | (refusals >= _MOST_REFUSALS) | jnp.isinf(best.merit)
    change = jnp.abs(best.multipliers.v - state.estimates) / state.weight
    broken = jnp.maximum(excess(best.values[1:], structure.leader.is_inequality), change)
    violation = largest(jnp.where(_penalised_rows(structure), broken, 0))
    updates = rests & (violation > tol) & jnp.isfinite(best.merit)
    grows = updates & (violation > _LEAST_PROGRESS * state.violation)
    return _Progress(
        best=best,
        trial=jnp.where(updates, best.x, trial),
        memory=select(grows, quasi_newton.Memory.empty(trial), memory),
        estimates=jnp.where(updates, best.multipliers.v, state.estimates),
        weight=state.weight * jnp.where(grows, _WEIGHT_GROWTH, 1),
        violation=jnp.where(updates, violation, state.violation),
        is_fresh=updates,
        evaluations=state.evaluations + 1,
        refusals=jnp.where(updates, 0, refusals),
        unfinished=(updates | ~rests) & (state.evaluations < _MOST_EVALUATIONS),
    )


@stage()
def _conclude(model: Model, state: _Progress) -> Candidate:
    structure, level, (x, at, values, merit, gradient, multipliers) = (
        model.structure,
        model.structure.leader,
        state.best,
    )
    z = model.projected(jnp.append(equilibrium.with_copies(model, x, at.y), at.y))
    on_bound = (values[1:][level.is_bound] >= 0) & np.isin(level.bounded, own_entries(structure))
    pressing = jnp.where(on_bound, jnp.maximum(-level.outward * gradient[level.bounded], 0), 0)
    multipliers = multipliers._replace(
        v=multipliers.v.at[np.flatnonzero(level.is_bound)].set(pressing)
    )
    active = (multipliers.v != 0) | (_penalised_rows(structure) & ~level.is_inequality)
    status = jnp.where(jnp.isfinite(merit), Status.SOLVED.value, Status.NO_EQUILIBRIUM.value)
    cases = [
        state.unfinished | (state.evaluations > _MOST_EVALUATIONS),
        state.refusals >= _MOST_REFUSALS,
    ]
    ending = jnp.select(
        cases,
        [Termination.WORK_LIMIT.value, Termination.STALLED.value],
        Termination.CONVERGED.value,
    )
    return Candidate.at(model, z, status.astype(jnp.int32), at.w)._replace(
        multipliers=multipliers,
        termination=ending.astype(jnp.int32),
        conditions=GameConditions(x, at, multipliers, active),
    )
