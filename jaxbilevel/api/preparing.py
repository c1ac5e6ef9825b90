"""Check the options of `solve`, and state them as settings and a task."""

import contextlib
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxbilevel.api import inputs
from jaxbilevel.api.choice import choose
from jaxbilevel.api.finding import Layout
from jaxbilevel.api.results import Solution
from jaxbilevel.engines.descent.engine import default_starts
from jaxbilevel.engines.multistart.effort import Exploration, Plan, effort_for, usual_exploration
from jaxbilevel.engines.multistart.state import Knobs
from jaxbilevel.engines.task import Settings, Task
from jaxbilevel.follower.starts import random_shift
from jaxbilevel.model.flat import Form
from jaxbilevel.model.flatten import Reading, check_positive
from jaxbilevel.model.lifting import own_rows
from jaxbilevel.model.packing import Packing, array_module, first_of_batch, working_dtype
from jaxbilevel.model.problem import PyTree
from jaxbilevel.numerics.staging import is_float_array, is_traced
from jaxbilevel.stationarity.methods import Method, check_method

Starts = int | tuple[PyTree, PyTree] | Solution | None


class Options(NamedTuple):
    starts: Starts = None
    key: Any = None
    method: Method | None = None
    penalties: Sequence[float] = inputs.PENALTIES
    tol: float | None = None
    engine: str | None = None
    time_limit: float | None = None


class Prepared(NamedTuple):
    settings: Settings
    task: Task
    layout: Layout


def prepare(reading: Reading, z0: Any, options: Options, stays_in_jax: bool) -> Prepared:
    starts, key, method, penalties, tol, engine, time_limit = options
    _check(options)
    has_options = starts is not None or method is not None or penalties is not inputs.PENALTIES
    name, (flat, notes), approach = choose(reading, engine, has_options, stays_in_jax)
    stated, form = reading.flat.form, flat.form
    given = given_starts(stated, form, starts)
    if given is not None:
        count = len(given[0])
    elif starts is not None:
        count = int(starts)  # type: ignore[arg-type]
    else:
        count = effort_for(form).lanes if name == "multistart" else default_starts(form)
    tolerance, z0 = inputs.solver_tolerance(tol), inputs.lifted_point(form, z0)
    if name == "linear":
        settings = Settings(name, approach, time_limit=time_limit)
        z0, given = z0 if given is None else given[0][0], None
    else:
        is_usual = method is None and given is None
        exploration = usual_exploration(form) if is_usual else Exploration(method)
        explores = name == "multistart" and count > 1
        settings = Settings(name, approach, count, exploration if explores else Exploration())
    plan = np.array(Plan(restart=given is None), np.int32)
    shift = random_shift(key, max(2, form.n + form.m))[: max(len(z0), 2 * (name == "linear"))]
    knobs = Knobs(shift, inputs.as_penalties(penalties), tolerance.gap, plan)
    return Prepared(
        settings, Task(flat, z0, given, knobs, tolerance), Layout(stated, form, name, notes)
    )


def _check(options: Options) -> None:
    if options.method is not None:
        check_method(options.method)
    if not isinstance(options.starts, tuple | list | Solution | None):
        check_positive("starts", options.starts, integer=True)
    if is_traced(options.time_limit) or np.asarray(options.time_limit).ndim:
        raise TypeError("time_limit must be one plain number of seconds.")
    if options.time_limit not in (None, np.inf):
        check_positive("time_limit", options.time_limit)


def given_starts(stated: Form, lifted: Form, starts: Starts, batched: bool = False) -> Any:
    """Points and the follower's multipliers there, along axis 0; None for drawn starts."""
    multipliers = None
    if isinstance(starts, Solution):
        if np.ndim(starts.status) != batched:
            raise ValueError("starts is a batch of solutions. Pass one, or use solve_batch.")
        parts = starts.x, starts.y, starts.multipliers.follower
        if not batched:
            parts = jax.tree.map(lambda a: _on_host(a)[None] if is_float_array(a) else a, parts)
        starts, multipliers = parts[:2], parts[2]
        # An instance that failed may hold NaN, and is then as good as no start.
        starts = jax.tree.map(_without_nan, starts)
    if not isinstance(starts, tuple | list):
        return None
    if len(starts) != 2:
        raise ValueError(
            "starts must be a count, a pair (xs, ys) of stacked points, or a Solution."
        )
    xs, ys, count = inputs.stacked_points(*starts, ("starts[0]", "starts[1]"))
    shapes = [Packing.of(first_of_batch(part)).shapes for part in (xs, ys)]
    if shapes != [stated.leader.variables.shapes, stated.follower.variables.shapes]:
        raise ValueError("starts must hold points shaped like x0 and y0, stacked along axis 0.")
    points = inputs.lifted_point(lifted, inputs.join(stated, xs, ys, (count,)))
    w = np.zeros((count, stated.follower.rows), working_dtype())
    if multipliers is not None:
        with contextlib.suppress(TypeError, ValueError):  # it solved a model with other rows
            w = _without_nan(stated.follower.pack_multipliers(multipliers, (count,)))
    return points, inputs.with_room(
        w, own_rows(lifted.follower, stated.follower), lifted.follower.rows
    )


def _on_host(leaf: Any) -> Any:
    return leaf if is_traced(leaf) else np.asarray(leaf)


def _without_nan(leaf: Any) -> Any:
    if not is_float_array(leaf):
        return leaf
    xp = array_module(leaf)
    return xp.where(xp.isfinite(_on_host(leaf)), _on_host(leaf), 0)
