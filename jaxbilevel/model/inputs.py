"""Read a problem at the points and params of one call."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from jaxbilevel.model.flatten import Facts, flatten
from jaxbilevel.model.model import Structure
from jaxbilevel.model.packing import batch_length, first_of_batch
from jaxbilevel.model.params import as_point, batch_readings, readings, warn_of_misaligned_labels
from jaxbilevel.model.problem import Problem, PyTree
from jaxbilevel.runtime.arrays import array_module


def read(
    problem: Problem, x: PyTree, y: PyTree, params: PyTree, names: tuple[str, str] = ("x0", "y0")
) -> tuple[Facts, Any]:
    """Return the stated model, and (x, y) as one vector."""
    _check_labels(problem, {names[0]: x, names[1]: y, "params": params})
    x, y = as_point(x, names[0]), as_point(y, names[1])
    facts = flatten(problem, x, y, readings(params))
    return facts, join(facts.model.structure, x, y)


def read_instances(
    problem: Problem, x0: PyTree, y0: PyTree, params: PyTree, in_axes: PyTree
) -> tuple[Facts, Any]:
    """Return the model that a batch of params shares, and (x0, y0) as one vector."""
    _check_labels(problem, {"x0": x0, "y0": y0, "params": params})
    x0, y0, tried = as_point(x0, "x0"), as_point(y0, "y0"), []

    def instances() -> Iterator[PyTree]:
        for instance, stacked in batch_readings(params, in_axes):
            tried.append(stacked)
            yield instance

    facts = flatten(problem, x0, y0, instances())
    return replace(facts, stacked=tried[-1]), join(facts.model.structure, x0, y0)


def _check_labels(problem: Problem, named: dict[str, PyTree]) -> None:
    if isinstance(problem, Problem) and not problem.is_game:
        bounds = {
            "leader bounds": problem.leader.bounds,
            "follower bounds": problem.follower.bounds,
        }
        warn_of_misaligned_labels(named | bounds)


def read_points(
    problem: Problem, xs: PyTree, ys: PyTree, params: PyTree, names: tuple[str, str]
) -> tuple[Facts, Any]:
    """Return the stated model, and a batch of points as the rows of a matrix."""
    xs, ys, count = stacked_points(xs, ys, names)
    facts = flatten(problem, first_of_batch(xs), first_of_batch(ys), readings(params))
    return facts, join(facts.model.structure, xs, ys, (count,))


def stacked_points(xs: PyTree, ys: PyTree, names: tuple[str, str]) -> tuple[PyTree, PyTree, int]:
    xs, ys = as_point(xs, names[0]), as_point(ys, names[1])
    if jax.tree.leaves(xs) and all(leaf.shape == (0,) for leaf in jax.tree.leaves(xs)):
        count = batch_length({names[1]: ys})
        xs = jax.tree.map(lambda leaf: np.zeros((count, 0), leaf.dtype), xs)
    return xs, ys, batch_length(dict(zip(names, (xs, ys), strict=True)))


def join(structure: Structure, x: PyTree, y: PyTree, batch: tuple[int, ...] = ()) -> Any:
    parts = [structure.leader.variables.pack(x, batch), structure.follower.variables.pack(y, batch)]
    return array_module(parts).concatenate(parts, axis=-1)
