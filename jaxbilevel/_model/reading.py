"""From what the user states to a tree of players, with every check that needs no compiling.

A plain call traces the functions again unless what they close over is plainly as it was. While they
compute the same, it reuses all that was derived from them.
"""

import functools
import weakref
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import jax
import numpy as np

from jaxbilevel._model.bounds import Bounds, fingerprint, is_function_of_params
from jaxbilevel._model.cache import Cache
from jaxbilevel._model.closures import contents
from jaxbilevel._model.layout import Arrangements, Layout, entries
from jaxbilevel._model.packing import Packing, batch_length, first_of_batch
from jaxbilevel._model.params import (
    as_point,
    batch_readings,
    check_labels,
    readings,
    restored,
)
from jaxbilevel._model.players import Tree
from jaxbilevel._model.problem import Problem, PyTree, check_problem
from jaxbilevel._model.stated import as_players, fixed_bounds, trace_levels
from jaxbilevel._model.traced import Arrays
from jaxbilevel._model.tracing import Memory
from jaxbilevel._runtime.arrays import working_dtype
from jaxbilevel._runtime.compat import is_transformed
from jaxbilevel._runtime.context import warn

_SHAPES_KEPT = 8  # for each problem


@dataclass(frozen=True)
class Reading:
    """A problem as it was read, with the params of one call.

    Attributes:
        tree: Its players.
        layout: The structures in which the user sees their variables and constraints.
        cache: Whatever is derived from the tree, kept from call to call.
        params: The leaves of params. In a batch, one that differs is only a shape.
        stacked: In a batch, each leaf's instances along axis 0, or None if they share it.
        params_structure: The tree structure of params, as the functions take them.
        is_trusted: What is inferred of the functions may be used to rewrite them.
    """

    tree: Tree
    layout: Layout
    cache: Cache = field(default_factory=Cache)
    params: Arrays = ()
    stacked: Arrays = ()
    params_structure: Any = None
    is_trusted: bool = True

    @property
    def shaped_params(self) -> PyTree:
        """The params as the user's functions take them."""
        return restored(jax.tree.unflatten(self.params_structure, self.params))


@dataclass
class _Known:
    """What was read of a problem at one set of shapes."""

    bounds: dict[str, Bounds]
    functions: Memory = field(default_factory=Memory)
    contents: list[Any] | None = None  # of their closures
    reading: Reading | None = None
    error: Exception | None = None


_readings: weakref.WeakKeyDictionary[Problem, dict[Any, _Known]]
_readings = weakref.WeakKeyDictionary()


def read(
    problem: Problem, x: PyTree, y: PyTree, params: PyTree, names: tuple[str, str] = ("x0", "y0")
) -> tuple[Reading, jax.Array]:
    """Return the problem as it is at these params, and (x, y) as one vector."""
    arrangements, points = _as_points(problem, x, y, names)
    reading = _read(problem, arrangements, points, readings(params))
    _check_labels(problem, dict(zip(names, (x, y), strict=True)), params, reading)
    return reading, reading.layout.pack(points)


def read_instances(
    problem: Problem, x0: PyTree, y0: PyTree, params: PyTree, in_axes: PyTree
) -> tuple[Reading, jax.Array]:
    """Return the problem that a batch of params shares, and (x0, y0) as one vector."""
    arrangements, points = _as_points(problem, x0, y0, ("x0", "y0"))
    tried = []

    def instances() -> Iterator[PyTree]:
        for instance, stacked in batch_readings(params, in_axes):
            tried.append(stacked)
            yield instance

    reading = _read(problem, arrangements, points, instances())
    _check_labels(problem, {"x0": x0, "y0": y0}, params, reading)
    return replace(reading, stacked=tried[-1]), reading.layout.pack(points)


def read_points(
    problem: Problem, xs: PyTree, ys: PyTree, params: PyTree, names: tuple[str, str]
) -> tuple[Reading, jax.Array]:
    """Return the problem, and a batch of points as the rows of a matrix."""
    check_problem(problem)
    arrangements = Arrangements.of(problem, xs, ys)
    points, count = stacked_points(arrangements, xs, ys, names)
    reading = _read(problem, arrangements, first_of_batch(points), readings(params))
    _check_labels(problem, dict(zip(names, (xs, ys), strict=True)), params, reading)
    return reading, reading.layout.pack(points, (count,))


def stacked_points(
    arrangements: Arrangements, xs: PyTree, ys: PyTree, names: tuple[str, str]
) -> tuple[list[PyTree], int]:
    """Return points along axis 0 as arrays, with an entry for each player, and their count."""
    xs = [as_point(x, names[0]) for x in entries(arrangements.leaders, xs, names[0], 1)]
    ys = [as_point(y, names[1]) for y in entries(arrangements.followers, ys, names[1], 1)]
    if jax.tree.leaves(xs) and all(leaf.shape == (0,) for leaf in jax.tree.leaves(xs)):
        count = batch_length({names[1]: ys})
        xs = jax.tree.map(lambda leaf: np.zeros((count, 0), leaf.dtype), xs)
    return [*xs, *ys], batch_length({names[0]: xs, names[1]: ys})


def _check_labels(
    problem: Problem, points: dict[str, PyTree], params: PyTree, reading: Reading
) -> None:
    bounds = {f"{name} bounds": level.bounds for name, level in problem.levels.items()}
    check_labels(points | bounds, params, reading.shaped_params)


def _as_points(
    problem: Problem, x: PyTree, y: PyTree, names: tuple[str, str]
) -> tuple[Arrangements, list[PyTree]]:
    check_problem(problem)
    arrangements = Arrangements.of(problem, x, y)
    sides = zip(arrangements, (x, y), names, strict=True)
    points = [
        as_point(own, name) for how, whole, name in sides for own in entries(how, whole, name)
    ]
    return arrangements, points


def _read(
    problem: Problem, arrangements: Arrangements, points: list[PyTree], choices: Iterable[PyTree]
) -> Reading:
    """Trace the problem for points like these, and for the first of the `choices` that fits."""
    if Packing.of(points[len(problem.leaders) :]).size == 0:
        raise ValueError("y0 is empty. The follower needs at least one variable.")
    if working_dtype() == np.float32:
        _warn_of_float32()
    known = {} if is_transformed() else _readings.setdefault(problem, {})
    # A change of these, in place, makes all of the problem new.
    limits = fingerprint([(level.bounds, level.integer) for level in problem.levels.values()])
    failures = []
    for params in choices:
        leaves, structure = jax.tree.flatten(params)
        types = tuple((leaf.shape, leaf.dtype) for leaf in leaves)
        key = Packing.of(points), arrangements, structure, types, limits, working_dtype()
        own = known[key] = known.get(key) or _Known(fixed_bounds(problem, points))
        if own.error is None:
            shapes = jax.tree.unflatten(structure, [jax.ShapeDtypeStruct(*each) for each in types])
            try:
                reading = _read_again(problem, arrangements, points, shapes, own)
            except (TypeError, ValueError) as error:
                own.error = error
            else:
                for stale in list(known)[:-_SHAPES_KEPT]:
                    del known[stale]
                return replace(reading, params=tuple(leaves), params_structure=structure)
        failures.append(own.error)
    known.clear()
    # A complaint about a list, which a later choice got past, would mislead.
    raise next((error for error in failures if "list" not in str(error)), failures[-1])


def _read_again(
    problem: Problem, arrangements: Arrangements, points: list[PyTree], shapes: PyTree, own: _Known
) -> Reading:
    """Return the last reading, unless a function now computes something else."""
    stated = problem.levels.values()
    functions = [f for each in stated for f in (each.objective, each.ineq, each.eq)]
    functions += [problem.operator]
    functions += [each.bounds for each in stated if is_function_of_params(each.bounds)]
    now = None if is_transformed() else contents(functions)
    if own.reading and now is not None and now == own.contents:
        return own.reading
    levels = trace_levels(problem, arrangements, points, shapes, own.bounds, own.functions)
    if own.reading is None or own.functions.has_changed:
        own.reading = Reading(*as_players(problem, arrangements, points, levels))
        own.functions.has_changed = False
    own.contents = now
    return own.reading


@functools.cache
def _warn_of_float32() -> None:
    warn(
        "jaxbilevel is computing in float32, JAX's default, with tolerances to match. float64 is "
        "the accurate choice: call jax.config.update('jax_enable_x64', True) at start-up."
    )
