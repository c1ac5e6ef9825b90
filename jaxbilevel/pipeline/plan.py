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
from jaxbilevel.follower.starts import random_shift
from jaxbilevel.model import inputs
from jaxbilevel.model.flat import Convexity, FlatProblem, Form, without_derivatives
from jaxbilevel.model.flatten import MAX_UNKNOWNS, Reading
from jaxbilevel.model.multipliers import LevelMultipliers
from jaxbilevel.model.packing import Packing, first_of_batch
from jaxbilevel.model.problem import PyTree
from jaxbilevel.model.status import Status
from jaxbilevel.reductions import Inverse, reduce
from jaxbilevel.runtime.arrays import concrete, working_dtype
from jaxbilevel.stationarity.methods import Method

Result = TypeVar("Result")


class Starts(NamedTuple):
    """Given points, stacked along axis 0, and perhaps the follower's multipliers there."""

    xs: PyTree
    ys: PyTree
    multipliers: LevelMultipliers | None = None


class Options(NamedTuple):
    """The options of `solve`, checked."""

    given: frozenset[str]  # those of "starts", "method" and "penalties" that the caller gave
    starts: int | Starts | None
    key: Any
    method: Method | None
    penalties: jax.Array
    tolerance: Tolerance
    engine: str | None
    time_limit: float | None
    progress: bool | None


@dataclass(frozen=True)
class Plan:
    """All that compiled code depends on, and what the report says of it."""

    engine: Engine[Any]
    inverse: Inverse
    reason: str = field(default="", compare=False)  # for which the engine was chosen
    notes: tuple[str, ...] = field(default=(), compare=False)


class Instance(NamedTuple):
    """The numbers of one instance."""

    stated: FlatProblem  # without its params, which are the task's
    task: Task

    def frozen(self) -> "Instance":
        """Return it without derivatives, and so the same whatever is differentiated."""
        task = self.task._replace(flat=self.task.flat.with_moving(()))
        return without_derivatives(Instance(self.stated.with_moving(()), task))


def make_plan(
    reading: Reading, z0: jax.Array, options: Options, is_compiled: bool
) -> tuple[Plan, Instance]:
    """Return the plan and its numbers. If the call `is_compiled`, a small model stays in JAX."""
    stated, (flat, notes) = reading.flat, reduce(reading, reductions.ALL)
    given = flat_starts(stated.form, options.starts) if isinstance(options.starts, Starts) else None
    is_named, is_small = options.engine is not None, stated.form.unknowns <= MAX_UNKNOWNS
    request = Request(
        reading=reading,
        flat=flat,
        options=options.given,
        starts=options.starts if given is None else len(given[0]),  # type: ignore[arg-type]
        has_points=given is not None,
        method=options.method,
        time_limit=options.time_limit,
        is_named=is_named,
        stays_in_jax=is_compiled and is_small and not (is_named or stated.form.integer),
    )
    kind, reason = table.choose(request, options.engine)
    table.warn_of_ignored_options(kind, request)
    if any(
        each not in kind.reductions(flat.form) and each.applies(stated) for each in reductions.ALL
    ):
        flat, notes = reduce(reading, kind.reductions(flat.form))
    engine, inverse = kind.configure(request._replace(flat=flat)), Inverse(stated.form, flat.form)
    task = Task(
        flat=flat,
        z0=inverse.start(z0),
        given=given and inverse.starts(*given),
        shift=random_shift(options.key, flat.form.n + flat.form.m),
        penalties=options.penalties,
        tolerance=options.tolerance,
    )
    return Plan(engine, inverse, reason, notes), Instance(replace(stated, params=()), task)


def flat_starts(form: Form, starts: Starts) -> tuple[jax.Array, jax.Array]:
    """Return the points and the follower's multipliers, or zeros, as the rows of two matrices."""
    xs, ys, count = inputs.stacked_points(starts.xs, starts.ys, ("starts[0]", "starts[1]"))
    shapes = [Packing.of(first_of_batch(part)).shapes for part in (xs, ys)]
    if shapes != [form.leader.variables.shapes, form.follower.variables.shapes]:
        raise ValueError("starts must hold points shaped like x0 and y0, stacked along axis 0.")
    w: Any = np.zeros((count, form.follower.rows), working_dtype())
    if starts.multipliers is not None:
        with contextlib.suppress(TypeError, ValueError):  # it solved a model with other rows
            w = form.follower.pack_multipliers(starts.multipliers, (count,))
    return inputs.join(form, xs, ys, (count,)), w


def or_distrusting(
    attempt: Callable[[Reading], tuple[jax.Array, Result]], reading: Reading
) -> Result:
    """Return the result of an attempt, which also gives its status.

    If that shows the model to have been misread, it is made again with no rewrite and no
    convexity, so that a slip in a rule costs time and not truth. Compiled code cannot do that.
    """
    status, result = attempt(reading)
    if not np.any(concrete(status) == Status.MISREAD.value):
        return result
    form = replace(reading.flat.form, convexity=Convexity.UNKNOWN)
    try:
        return attempt(replace(reading, flat=replace(reading.flat, form=form), is_trusted=False))[1]
    except ValueError:  # the engine takes the model only as it was read
        return result
