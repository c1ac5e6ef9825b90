"""Checks and conversions that the public functions share."""

from typing import Any

import jax
import numpy as np
from jax.sharding import AbstractMesh, Mesh

from jaxbilevel.follower.certificate import Tolerance
from jaxbilevel.model.flat import Form
from jaxbilevel.model.flatten import Reading, check_positive, flatten
from jaxbilevel.model.packing import array_module, batch_length, first_of_batch, working_dtype
from jaxbilevel.model.problem import Problem, PyTree
from jaxbilevel.model.reading import as_point, readings

PENALTIES = (100.0, 10.0, 1.0, 0.1, 0.01)
# In float32 and in float64.
_SOLVER_TOL, _VERIFY_TOL = (1e-6, 1e-9), (1e-5, 1e-7)


def read(
    problem: Problem, x: PyTree, y: PyTree, params: PyTree, names: tuple[str, str] = ("x0", "y0")
) -> tuple[Reading, Any]:
    """The flat problem, and (x, y) as one vector."""
    x, y = as_point(x, names[0]), as_point(y, names[1])
    reading = flatten(problem, x, y, readings(params))
    return reading, join(reading.flat.form, x, y)


def read_batch(
    problem: Problem, xs: PyTree, ys: PyTree, params: PyTree, names: tuple[str, str]
) -> tuple[Reading, Any]:
    """The flat problem, and a batch of points as the rows of a matrix."""
    xs, ys, count = stacked_points(xs, ys, names)
    reading = flatten(problem, first_of_batch(xs), first_of_batch(ys), readings(params))
    return reading, join(reading.flat.form, xs, ys, (count,))


def stacked_points(xs: PyTree, ys: PyTree, names: tuple[str, str]) -> tuple[PyTree, PyTree, int]:
    xs, ys = as_point(xs, names[0]), as_point(ys, names[1])
    if jax.tree.leaves(xs) and all(leaf.shape == (0,) for leaf in jax.tree.leaves(xs)):
        count = batch_length({names[1]: ys})
        xs = jax.tree.map(lambda leaf: np.zeros((count, 0), leaf.dtype), xs)
    return xs, ys, batch_length(dict(zip(names, (xs, ys), strict=True)))


def join(form: Form, x: PyTree, y: PyTree, batch: tuple[int, ...] = ()) -> Any:
    parts = [form.leader.variables.pack(x, batch), form.follower.variables.pack(y, batch)]
    return array_module(parts).concatenate(parts, axis=-1)


def with_room(values: Any, places: np.ndarray, size: int) -> Any:
    """With the last axis at `places` among `size` entries, and zeros for those of kinks."""
    if len(places) == size:
        return values
    source = np.full(size, len(places))
    source[places] = np.arange(len(places))
    return array_module(values).pad(values, [(0, 0)] * (values.ndim - 1) + [(0, 1)])[..., source]


def lifted_point(form: Form, z: Any) -> Any:
    return with_room(z, np.flatnonzero(form.is_own), form.n + form.m) if form.kinks else z


def as_penalties(penalties: Any) -> Any:
    check_positive("penalties (each penalty)", penalties)
    return array_module(penalties).asarray(penalties, working_dtype()).reshape(-1)


def _as_tol(tol: Any, defaults: tuple[float, float]) -> Any:
    dtype = working_dtype()
    if tol is None:
        return dtype.type(defaults[dtype == np.float64])
    check_positive("tol", tol)
    xp = array_module(tol)
    return xp.maximum(xp.asarray(tol, dtype), min(defaults[0] / 2, 1e3 * np.finfo(dtype).eps))


def solver_tolerance(tol: Any) -> Tolerance:
    """Rows are met to `tol` in an engine's units, so in the check's they get `verify`'s leeway."""
    tol = _as_tol(tol, _SOLVER_TOL)
    return Tolerance(rows=array_module(tol).maximum(tol, _as_tol(None, _VERIFY_TOL)), gap=tol)


def verify_tolerance(tol: Any) -> Tolerance:
    tol = _as_tol(tol, _VERIFY_TOL)
    return Tolerance(rows=tol, gap=tol / 10)


def check_mesh(mesh: Mesh | None) -> None:
    if mesh is not None and not isinstance(mesh, Mesh | AbstractMesh):
        raise TypeError(f"mesh must be a jax.sharding.Mesh, not {type(mesh).__name__}.")
