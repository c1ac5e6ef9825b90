"""A level of degree two at most as sparse matrices. JAX gathers its numbers and NumPy the rest."""

from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.sparse as sp

from jaxbilevel._analysis.operators import MOST_ENTRIES, TooDense, picking
from jaxbilevel._analysis.polynomial import Polynomial
from jaxbilevel._analysis.primitives import Unsupported
from jaxbilevel._model.model import LevelStructure, Model
from jaxbilevel._model.traced import Traced
from jaxbilevel._runtime.arrays import concrete


class HostLevel(NamedTuple):
    functions: list[Any]  # what `Traced.coefficients` needs, or None
    limits: Any  # of the bounds


def host_level(
    model: Model, follower: bool, fixed_x: Any = None, with_objective: bool = True
) -> HostLevel:
    """Return what NumPy needs to read a level. With `fixed_x`, only y is to vary."""
    level, data = (
        (model.structure.follower, model.follower_data)
        if follower
        else (model.structure.leader, model.leader_data)
    )
    fixed = []
    if fixed_x is not None:
        fixed = level.objective.split(fixed_x)[: level.objective.variable_leaves[0]]
    wanted = level.functions if with_objective else (None, level.ineq, level.eq)
    functions = [
        function and function.host_data(model.params, captured, fixed)
        for function, captured in zip(wanted, data.captured, strict=True)
    ]
    return HostLevel(functions, level.limits(model.params, data))


def level_polynomials(
    level: LevelStructure, data: HostLevel, size: int, x_is_fixed: bool = False
) -> tuple[Polynomial, Polynomial, np.ndarray, np.ndarray]:
    """Return the objective to minimise, all rows in their order, and the lower and upper bounds."""
    fixed = level.objective.variable_leaves[0] if x_is_fixed else 0
    nothing = Polynomial(np.zeros(0), sp.csr_array((0, size)), {})
    objective, ineq, eq = (
        _coefficients(function, numbers, size, fixed) if function and numbers else nothing
        for function, numbers in zip(level.functions, data.functions, strict=True)
    )
    limits = np.asarray(data.limits, float)
    bounds = picking(level.bounded + (0 if x_is_fixed else level.offset), size, level.outward)
    constant = np.r_[ineq.constant, -level.outward * limits, eq.constant]
    linear = sp.vstack([ineq.linear, bounds, eq.linear], "csr")
    is_open = level.is_inequality & (constant == -np.inf)
    linear.data[np.repeat(is_open, np.diff(linear.indptr))] = 0
    linear.eliminate_zeros()
    hessians = {
        first + row: hessian
        for first, block in ((0, ineq), (level.num_inequalities, eq))
        for row, hessian in (
            block.hessian if isinstance(block.hessian, dict) else {0: block.hessian}
        ).items()
        if hessian.nnz and not is_open[first + row]
    }
    rows = Polynomial(np.where(is_open, -1, constant), linear, hessians)
    if level.sign < 0 and objective is not nothing:
        objective = Polynomial(*(-part for part in objective))
    return objective, rows, *level.box(limits)


def objective_polynomial(model: Model, follower: bool) -> Polynomial | None:
    """Return an objective to minimise, over z; None unless it is quadratic, with known numbers."""
    structure = model.structure
    level, data = (
        (structure.follower, model.follower_data)
        if follower
        else (structure.leader, model.leader_data)
    )
    params, captured = (tuple(map(concrete, each)) for each in (model.params, data.captured[0]))
    function = level.objective
    is_unknown = any(leaf is None for leaf in (*params, *captured))
    if is_unknown or function.degree > 2 or function.size > structure.n + structure.m:
        return None
    with jax.ensure_compile_time_eval():
        numbers = function.host_data(params, captured)
    objective = _coefficients(function, numbers, function.size, 0)
    return Polynomial(*(level.sign * part for part in objective))


def follower_rows(model: Model, z: np.ndarray) -> tuple[Any, np.ndarray, np.ndarray] | None:
    """Return the Jacobian in y of the follower's constraints, if affine, and its bounds."""
    structure = model.structure
    if not structure.follower_is_polyhedral:
        return None
    data = host_level(model, follower=True, fixed_x=z, with_objective=False)
    try:
        _, rows, *box = level_polynomials(structure.follower, data, structure.m, x_is_fixed=True)
    except ValueError:  # too dense, or of operations that have no matrix
        return None
    return rows.linear, box[0], box[1]


def _coefficients(function: Traced, numbers: Any, size: int, fixed: int) -> Polynomial:
    try:
        return function.coefficients(numbers[0], numbers[1], size, fixed)
    except TooDense:
        raise ValueError(
            f"The {function.name} is too dense to be solved as a linear or quadratic program: as "
            f"a matrix it has more than {MOST_ENTRIES:,} entries. Give a sum that many terms "
            "share a variable and an equality of its own, or split the model."
        ) from None
    except Unsupported as error:
        raise ValueError(
            f"The {function.name} cannot be written as a matrix, because of its use of {error}. "
            "Write that part another way, or name another engine."
        ) from None
