"""From a task to a `Solution`: run the engine, judge its answer, and attach the derivatives."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxbilevel.api.results import Candidates, Solution
from jaxbilevel.engines.answer import Tried, Verdict, verdict_on
from jaxbilevel.engines.dispatch import run_engine
from jaxbilevel.engines.task import Settings, Task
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
    # The linear engine reads its numbers outside compiled code, so it has no dry run.
    is_direct = settings.engine == "linear" and is_plain(task)
    return (_find if is_direct else _drive)(task, moving=moving, settings=settings)


def _find(task: Task, moving: tuple[bool, ...], settings: Settings) -> Found:
    flat, answer = task.flat, run_engine(settings, task)
    verdict = verdict_on(
        flat, answer.z, answer.w, answer.status, answer.check, answer.bound, task.tolerance
    )
    support, regular = support_of(flat.with_moving(moving), answer, settings.approach.solver)
    return Found(
        values=Values(*answer[:4], verdict.leader_value, verdict.follower_value),
        verdict=verdict,
        follower_gap=answer.check.gap,
        tried=answer.tried,
        bound=answer.bound,
        proves_failure=answer.proves_failure,
        out_of_time=np.True_ if current_watch().ran_out and is_plain(task) else answer.out_of_time,
        support=support,
        regular=regular,
    )


_drive = driver(_find)


def solution_of(flat: FlatProblem, found: Found, layout: Layout, solver: Solver | None) -> Solution:
    if is_traced(flat):
        found = found._replace(values=_attached(flat, found.to_attach, solver=solver))
    return shaped(found._replace(support=None), layout=layout)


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
