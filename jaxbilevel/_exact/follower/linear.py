"""The best reply of a large or integer linear follower, by HiGHS on the host."""

import functools
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
import scipy.sparse as sp

from jaxbilevel._exact import highs
from jaxbilevel._follower.certificate import Tolerance
from jaxbilevel._follower.solvers import (
    BestReply,
    FollowerSolver,
    HostReply,
    concluded,
    reply_from_host,
)
from jaxbilevel._model.coefficients import HostLevel, host_level, level_polynomials
from jaxbilevel._model.model import Model, Structure
from jaxbilevel._model.status import FollowerCheck, Status
from jaxbilevel._runtime.callbacks import on_host
from jaxbilevel._runtime.monitor import current_monitor

_DATA_ERROR = 2  # times eps
_LOOSEST_SHARED = 1e-4  # tolerance; it also says how far a whole number may be off
_STATUSES = {
    highs.Ending.OPTIMAL: Status.SOLVED,
    highs.Ending.INFEASIBLE: Status.FOLLOWER_INFEASIBLE,
    highs.Ending.UNBOUNDED: Status.FOLLOWER_UNBOUNDED,
    highs.Ending.FAILED: Status.STEP_LIMIT,
}


def _solve_linear(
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
    integer = list(structure.integer_y)
    objective, rows, lower, upper = level_polynomials(level, data, structure.m, x_is_fixed=True)
    general = np.flatnonzero(~level.is_bound)
    cost = objective.linear.toarray()[0]
    matrix = sp.csr_array(rows.linear[general])
    limits = -rows.constant[general]
    y = np.zeros(structure.m)
    w = np.zeros(level.num_constraints)
    if not np.isfinite(np.r_[cost, matrix.data, limits]).all() or np.isnan([lower, upper]).any():
        return y, w, Status.NON_FINITE.value
    least = np.where(level.is_inequality[general], -np.inf, limits)
    polyhedron = highs.Polyhedron(matrix, least, limits, lower, upper)
    if integer:
        # x may be exactly where a reply becomes feasible, but for the rounding of its data.
        rounding = _DATA_ERROR * np.finfo(tol.dtype).eps * (1 + np.abs(limits))
        # Each row has its own rounding, since one large side must not loosen the others.
        common = max(highs.TOLERANCE, min(rounding.max(initial=0), _LOOSEST_SHARED))
        slack = np.where(rounding > common, rounding, 0)
        polyhedron = highs.Polyhedron(matrix, least - slack, limits + slack, lower, upper, common)
    found = highs.minimise_exactly(polyhedron, cost, integer)
    if found.ending == highs.Ending.INFEASIBLE:  # perhaps only by the rounding of its data
        loose = polyhedron._replace(tolerance=max(polyhedron.tolerance, float(tol)))
        found = highs.minimise_exactly(loose, cost, integer)
    if found.ending == highs.Ending.OPTIMAL:
        y = np.clip(found.point, lower, upper)
        w[general] = found.row_multipliers
        w[level.is_bound] = np.maximum(level.outward * found.column_multipliers[level.bounded], 0)
    w[level.is_bound] *= ~np.isin(level.bounded, integer)
    return y, w, _STATUSES[found.ending].value


@dataclass(frozen=True)
class Simplex(FollowerSolver):
    """HiGHS on the host, for a large linear follower."""

    linear_solver: None = None

    def solve(self, model: Model, z: jax.Array, tolerance: Tolerance, *_: Any) -> BestReply:
        return concluded(model, z, *_solve_linear(model, z, tolerance.gap), tolerance, solver=self)


@dataclass(frozen=True)
class MixedInteger(FollowerSolver):
    """Branch and bound in HiGHS, to a gap of zero."""

    linear_solver: None = None

    is_global = True

    def solve(self, model: Model, z: jax.Array, tolerance: Tolerance, *_: Any) -> BestReply:
        data = host_level(model, follower=True, fixed_x=z)
        return reply_from_host(
            functools.partial(_proved, model.structure), model, z, data, tolerance.gap
        )


def _proved(structure: Structure, _: np.ndarray, data: HostLevel, tol: np.ndarray) -> HostReply:
    current_monitor().renew_overtime()
    y, w, status = _reply(structure, data, tol)
    return HostReply(y, w, Status(status), FollowerCheck.GLOBAL)
