"""From a task to a `Solution`: run the engine, judge its answer, and attach the derivatives."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxbilevel.api.results import Candidates, Solution
from jaxbilevel.engines.answer import Answer, DenseConditions, Tried, Verdict, verdict_on
from jaxbilevel.engines.dispatch import run_engine
from jaxbilevel.engines.task import Settings, Task
from jaxbilevel.follower.certificate import Tolerance
from jaxbilevel.model.flat import FlatProblem, Form, without_derivatives
from jaxbilevel.model.lifting import own_rows
from jaxbilevel.model.status import Status
from jaxbilevel.numerics.dense import take
from jaxbilevel.numerics.solvers import Solver
from jaxbilevel.numerics.staging import driver, is_plain, is_traced, stage
from jaxbilevel.numerics.watch import current_watch
from jaxbilevel.sensitivity.answer import Values, differentiable, support_of


class Found(NamedTuple):
    """All about one instance, without derivatives."""

    values: Values
    verdict: Verdict
    follower_gap: jax.Array
    tried: Tried
    bound: jax.Array
    proves_failure: jax.Array
    out_of_time: Any
    support: Any
    regular: jax.Array

    @property
    def to_attach(self) -> tuple[Values, Any, jax.Array]:
        return self.values, self.support, self.verdict.status


class Layout(NamedTuple):
    """What turns flat vectors into the user's result."""

    stated: Form
    lifted: Form
    engine: str
    notes: tuple[str, ...]


def frozen(task: Task) -> Task:
    return without_derivatives(task._replace(flat=task.flat.frozen()))


def find(task: Task, moving: tuple[bool, ...], settings: Settings) -> Found:
    """Of a `frozen` task. `moving` says which of its numbers the caller may differentiate."""
    return _driven(_find, task, settings)(task, moving=moving, settings=settings)


def solution_of(task: Task, settings: Settings, layout: Layout) -> Solution:
    fixed, moving = frozen(task), task.flat.moving
    if not is_traced(task.flat):
        return _driven(_solve, fixed, settings)(
            fixed, moving=moving, settings=settings, layout=layout
        )
    found = find(fixed, moving, settings)
    values = _attached(task.flat, found.to_attach, solver=settings.approach.solver)
    return shaped(found._replace(values=values, support=None), layout=layout)


def _driven(function: Any, task: Task, settings: Settings) -> Any:
    """The linear engine reads its numbers outside compiled code, so it has no dry run."""
    return function.function if settings.engine == "linear" and is_plain(task) else function


@driver
def _find(task: Task, moving: tuple[bool, ...], settings: Settings) -> Found:
    answer = _answer(task, settings)
    return _judged(task.flat.with_moving(moving), answer, task.tolerance, settings.approach.solver)


@driver
def _solve(task: Task, moving: tuple[bool, ...], settings: Settings, layout: Layout) -> Solution:
    """Without derivatives. A small solve is mostly dispatch, so its last steps are one stage."""
    flat, answer = task.flat.with_moving(moving), _answer(task, settings)
    report = _reported_at_once if isinstance(answer.conditions, DenseConditions) else _reported
    return report(flat, answer, task.tolerance, solver=settings.approach.solver, layout=layout)


def _answer(task: Task, settings: Settings) -> Answer:
    answer = run_engine(settings, task)
    ran_out = current_watch().ran_out and is_plain(task)
    return answer._replace(out_of_time=np.True_) if ran_out else answer


def _reported(
    flat: FlatProblem, answer: Answer, tolerance: Tolerance, solver: Solver | None, layout: Layout
) -> Solution:
    return shaped(_judged(flat, answer, tolerance, solver)._replace(support=None), layout=layout)


_reported_at_once = stage()(_reported)


def _judged(
    flat: FlatProblem, answer: Answer, tolerance: Tolerance, solver: Solver | None
) -> Found:
    verdict = verdict_on(
        flat, answer.z, answer.w, answer.status, answer.check, answer.bound, tolerance
    )
    support, regular = support_of(flat, answer, solver)
    return Found(
        values=Values(*answer[:4], verdict.leader_value, verdict.follower_value),
        verdict=verdict,
        follower_gap=answer.check.gap,
        tried=answer.tried,
        bound=answer.bound,
        proves_failure=answer.proves_failure,
        out_of_time=answer.out_of_time,
        support=support,
        regular=regular,
    )


def attach(flat: FlatProblem, answer: tuple[Values, Any, Any], solver: Solver | None) -> Values:
    values, support, status = answer
    return differentiable(flat, values, support, status == Status.SOLVED.value, solver)


_attached = stage()(attach)


@stage()
def shaped(found: Found, layout: Layout) -> Solution:
    """Leading axes of a batch are kept."""
    stated, lifted, engine, notes = layout
    values, verdict, tried = found.values, found.verdict, found.tried
    own, leaders, followers = (
        np.flatnonzero(lifted.is_own),
        own_rows(lifted.leader, stated.leader),
        own_rows(lifted.follower, stated.follower),
    )

    def only(array: jax.Array, places: np.ndarray) -> jax.Array:
        return jnp.moveaxis(take(jnp.moveaxis(array, -1, 0), places), 0, -1)

    success = verdict.status == Status.SOLVED.value
    status = jnp.where(tried.agrees, verdict.status[..., None], tried.status)
    row_numbers = np.full(lifted.leader.rows + 1, -1, np.int32)
    row_numbers[leaders] = np.arange(len(leaders))
    return Solution(
        *stated.unpack(only(values.z, own)),
        leader_value=stated.leader.sign * values.leader_value,
        follower_value=stated.follower.sign * values.follower_value,
        violation=verdict.violation,
        follower_gap=found.follower_gap,
        success=success,
        status=verdict.status,
        multipliers=stated.unpack_multipliers(
            u=only(values.u, followers), v=only(values.v, leaders), w=only(values.w, followers)
        ),
        candidates=Candidates(
            *stated.unpack(only(tried.z, own)),
            leader_value=stated.leader.sign * tried.leader_value,
            follower_value=stated.follower.sign * tried.follower_value,
            status=status,
            success=status == Status.SOLVED.value,
            agrees=tried.agrees & success[..., None],
        ),
        differentiable=success & found.regular,
        violated_row=jnp.asarray(row_numbers)[verdict.violated_row],
        leader_rows=tuple(map(stated.leader.row_label, range(stated.leader.rows))),
        engine=engine,
        follower_check=verdict.kind,
        bound=stated.leader.sign
        * jnp.where(success, jnp.minimum(found.bound, verdict.leader_value), found.bound),
        proved=verdict.proved | found.proves_failure,
        out_of_time=found.out_of_time,
        notes=notes,
    )
