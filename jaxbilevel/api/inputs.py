"""Checks and conversions that the public functions share."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

from jaxbilevel.model.flat import FlatProblem
from jaxbilevel.model.flatten import check_positive, flatten
from jaxbilevel.model.packing import (
    array_module,
    as_point,
    batch_length,
    first_of_batch,
    working_dtype,
)
from jaxbilevel.model.problem import Problem, PyTree

PENALTIES = (100.0, 10.0, 1.0, 0.1, 0.01)


def flat_start(
    problem: Problem, x: PyTree, y: PyTree, params: PyTree, names: tuple[str, str] = ("x0", "y0")
) -> tuple[FlatProblem, Any]:
    """The flat problem, and (x, y) as one vector."""
    x, y = as_point(x, names[0]), as_point(y, names[1])
    flat = flatten(problem, x, y, params)
    return flat, _join(flat, x, y, ())


def flat_starts(
    problem: Problem, xs: PyTree, ys: PyTree, params: PyTree, names: tuple[str, str]
) -> tuple[FlatProblem, Any]:
    """The flat problem, and a batch of points as the rows of a matrix."""
    xs, ys = as_point(xs, names[0]), as_point(ys, names[1])
    if jax.tree.leaves(xs) and all(leaf.shape == (0,) for leaf in jax.tree.leaves(xs)):
        count = batch_length({names[1]: ys})
        xs = jax.tree.map(lambda leaf: np.zeros((count, 0), leaf.dtype), xs)
    count = batch_length(dict(zip(names, (xs, ys), strict=True)))
    flat = flatten(problem, first_of_batch(xs), first_of_batch(ys), params)
    return flat, _join(flat, xs, ys, (count,))


def _join(flat: FlatProblem, x: PyTree, y: PyTree, batch: tuple[int, ...]) -> Any:
    parts = [flat.form.leader.variables.pack(x, batch), flat.form.follower.variables.pack(y, batch)]
    return array_module(parts).concatenate(parts, axis=-1)


def as_penalties(penalties: Any) -> Any:
    check_positive("penalties (each penalty)", penalties)
    return array_module(penalties).asarray(penalties, working_dtype()).reshape(-1)


def as_tolerance(tol: Any, single: float = 1e-6, double: float = 1e-9) -> Any:
    """The tolerance, or its default for the working precision."""
    dtype = working_dtype()
    if tol is None:
        return dtype.type(double if dtype == np.float64 else single)
    check_positive("tol", tol)
    xp = array_module(tol)
    return xp.maximum(xp.asarray(tol, dtype), min(single / 2, 1e3 * np.finfo(dtype).eps))


def random_shift(key: Any, size: int) -> Any:
    """The random bits that place the drawn starts."""
    if key is None or isinstance(key, int | np.integer):
        return np.random.default_rng(abs(int(key or 0))).integers(0, 2**32, size, np.uint32)
    try:
        return jax.random.bits(key, (size,), jnp.uint32)
    except (TypeError, ValueError) as error:
        raise TypeError(
            f"key must be one JAX random key or an integer seed, not {key!r}."
        ) from error


def check_mesh(mesh: Mesh | None) -> None:
    if mesh is not None and not isinstance(mesh, Mesh):
        raise TypeError(f"mesh must be a jax.sharding.Mesh, not {type(mesh).__name__}.")
