"""Reduce a model, choose its engine, and state the options in the reduced model's terms."""

import contextlib
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np

from jaxbilevel import reductions
from jaxbilevel.engines import table
from jaxbilevel.engines.base import Engine, Request, Task
from jaxbilevel.follower.certificate import Tolerance
from jaxbilevel.follower.starts import random_seed
from jaxbilevel.model import inputs
from jaxbilevel.model.flatten import MAX_UNKNOWNS, Facts
from jaxbilevel.model.model import Convexity, Model, Structure, without_derivatives
from jaxbilevel.model.multipliers import Multipliers
from jaxbilevel.model.packing import Packing, first_of_batch
from jaxbilevel.model.problem import PyTree
from jaxbilevel.model.status import Status
from jaxbilevel.reductions import Inverse, reduce
from jaxbilevel.runtime.arrays import concrete, working_dtype
from jaxbilevel.stationarity.methods import Method

Result = TypeVar("Result")


class Starts(NamedTuple):
    """Given points, stacked along axis 0, and perhaps the multipliers there."""

    xs: PyTree
    ys: PyTree
    multipliers: Multipliers | None = None


class Options(NamedTuple):
    """The options of `solve`, checked."""

    given: frozenset[str]  # those of "starts", "method", "penalties" and "gap" that were given
    starts: int | Starts | None
    key: Any
    method: Method | None
    penalties: jax.Array
    tolerance: Tolerance
    engine: str | None
    time_limit: float | None
    progress: bool | None
    gap: float
    started_by: str | None  # the engine whose solution is the start


@dataclass(frozen=True)
class Plan:
    """All that compiled code depends on, and what the report says of it."""

    engine: Engine[Any]
    inverse: Inverse
    reason: str = field(default="", compare=False)  # for which the engine was chosen
    notes: tuple[str, ...] = field(default=(), compare=False)


class Instance(NamedTuple):
    """The numbers of one instance."""

    stated: Model  # without its params, which are the task's
    task: Task

    def frozen(self) -> "Instance":
        """Return it without derivatives, and so the same whatever is differentiated."""
        task = self.task._replace(model=self.task.model.with_moving(()))
        return without_derivatives(Instance(self.stated.with_moving(()), task))


def make_plan(
    facts: Facts, z0: jax.Array, options: Options, is_compiled: bool
) -> tuple[Plan, Instance]:
    """Return the plan and its numbers. If the call `is_compiled`, a small model stays in JAX."""
    stated, (model, notes) = facts.model, reduce(facts, reductions.ALL)
    given = (
        flat_starts(stated.structure, options.starts)
        if isinstance(options.starts, Starts)
        else None
    )
    is_named, is_small = options.engine is not None, stated.structure.unknowns <= MAX_UNKNOWNS
    request = Request(
        facts=facts,
        model=model,
        options=options.given,
        starts=options.starts if given is None else len(given[0]),  # type: ignore[arg-type]
        has_points=given is not None,
        method=options.method,
        time_limit=options.time_limit,
        gap=options.gap,
        started_by=options.started_by,
        is_named=is_named,
        stays_in_jax=is_compiled
        and is_small
        and not (is_named or stated.structure.is_integer.any()),
    )
    kind, reason = table.choose(request, options.engine)
    table.warn_of_ignored_options(kind, request)
    if any(
        each not in kind.reductions(model.structure) and each.applies(stated)
        for each in reductions.ALL
    ):
        model, notes = reduce(facts, kind.reductions(model.structure))
    engine, inverse = (
        kind.configure(request._replace(model=model)),
        Inverse(stated.structure, model.structure),
    )
    task = Task(
        model=model,
        z0=inverse.start(z0),
        given=given and inverse.starts(*given),
        seed=random_seed(options.key, model.structure.n + model.structure.m),
        penalties=options.penalties,
        tolerance=options.tolerance,
    )
    return Plan(engine, inverse, reason, notes), Instance(replace(stated, params=()), task)


def flat_starts(structure: Structure, starts: Starts) -> tuple[jax.Array, jax.Array]:
    """Return the points and the follower's multipliers, or zeros, as the rows of two matrices."""
    xs, ys, count = inputs.stacked_points(starts.xs, starts.ys, ("starts[0]", "starts[1]"))
    shapes = [Packing.of(first_of_batch(part)).shapes for part in (xs, ys)]
    if shapes != [structure.leader.variables.shapes, structure.follower.variables.shapes]:
        raise ValueError("starts must hold points shaped like x0 and y0, stacked along axis 0.")
    w: Any = np.zeros((count, structure.follower.num_constraints), working_dtype())
    if starts.multipliers is not None:
        with contextlib.suppress(TypeError, ValueError):  # it solved a model with other rows
            w = structure.follower.pack_multipliers(starts.multipliers.follower, (count,))
    return inputs.join(structure, xs, ys, (count,)), w


def leader_multipliers(inverse: Inverse, starts: Starts, count: int) -> tuple[Any, Any] | None:
    """Return v and u along axis 0, if the starts have them for every constraint of the model."""
    structure, given = inverse.reduced, starts.multipliers
    if given is None or given.leader is None or inverse.stated.unknowns != structure.unknowns:
        return None
    try:
        return (
            structure.leader.pack_multipliers(given.leader, (count,)),
            structure.follower.pack_multipliers(given.shared, (count,)),
        )
    except (TypeError, ValueError):  # it solved a model with other rows
        return None


def or_distrusting(attempt: Callable[[Facts], tuple[jax.Array, Result]], facts: Facts) -> Result:
    """Return the result of an attempt, which also gives its status.

    If that shows the model to have been misread, it is made again with no rewrite and no
    convexity, so that a slip in a rule costs time and not truth. Compiled code cannot do that.
    """
    status, result = attempt(facts)
    if not np.any(concrete(status) == Status.MISREAD.value):
        return result
    structure = replace(facts.model.structure, convexity=Convexity.UNKNOWN)
    try:
        return attempt(
            replace(facts, model=replace(facts.model, structure=structure), is_trusted=False)
        )[1]
    except ValueError:  # the engine takes the model only as it was read
        return result
