"""The best reply of a large linear follower, by HiGHS on the host."""

import functools
from typing import Any

import jax
import numpy as np
import scipy.sparse as sp

from jaxbilevel.model.coefficients import HostLevel, host_level, level_polynomials
from jaxbilevel.model.model import Model, Structure
from jaxbilevel.model.status import Status
from jaxbilevel.numerics import highs
from jaxbilevel.runtime.callbacks import on_host

_STATUSES = {
    highs.Ending.OPTIMAL: Status.SOLVED,
    highs.Ending.INFEASIBLE: Status.FOLLOWER_INFEASIBLE,
    highs.Ending.UNBOUNDED: Status.FOLLOWER_UNBOUNDED,
    highs.Ending.FAILED: Status.STEP_LIMIT,
}


def solve_linear(
    model: Model, z: jax.Array, tol: jax.Array
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Return y, w and a status, at the x of z."""
    structure = model.structure
    shapes = [
        jax.ShapeDtypeStruct((size,), z.dtype)
        for size in (structure.m, structure.follower.num_constraints)
    ]
    results = *shapes, jax.ShapeDtypeStruct((), np.int32)
    data = host_level(model, follower=True, fixed_x=z)
    return on_host(functools.partial(_reply, structure), results, data, tol)


def _reply(structure: Structure, data: HostLevel, tol: np.ndarray) -> tuple[Any, Any, Any]:
    level = structure.follower
    objective, rows, lower, upper = level_polynomials(level, data, structure.m, x_is_fixed=True)
    general, cost = np.flatnonzero(~level.is_bound), objective.linear.toarray()[0]
    matrix, limits = sp.csr_array(rows.linear[general]), -rows.constant[general]
    y, w = np.zeros(structure.m), np.zeros(level.num_constraints)
    if not np.isfinite(np.r_[cost, matrix.data, limits]).all() or np.isnan([lower, upper]).any():
        return y, w, Status.NON_FINITE.value
    least = np.where(level.is_inequality[general], -np.inf, limits)
    polyhedron = highs.Polyhedron(matrix, least, limits, lower, upper)
    found = highs.Program(polyhedron).minimise(cost)
    if found.ending == highs.Ending.INFEASIBLE:  # perhaps only by the rounding of its data
        found = highs.Program(
            polyhedron._replace(tolerance=max(highs.TOLERANCE, float(tol)))
        ).minimise(cost)
    if found.ending == highs.Ending.OPTIMAL:
        y, w[general] = np.clip(found.point, lower, upper), found.row_multipliers
        w[level.is_bound] = np.maximum(level.outward * found.column_multipliers[level.bounded], 0)
    return y, w, _STATUSES[found.ending].value
