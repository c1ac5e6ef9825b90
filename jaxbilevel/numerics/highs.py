"""Linear and convex quadratic programs in HiGHS, kept so that a new cost restarts warm."""

import enum
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from jaxbilevel.numerics.watch import current_watch

_TOLERANCE = 1e-9  # the follower check is far stricter than HiGHS's own default
_PRIMAL_SIMPLEX, _DUAL_SIMPLEX = 4, 1
_MOST_NODES = 200  # of a mixed-integer program; here it only has to find a good point


class Ending(enum.Enum):
    OPTIMAL = enum.auto()
    INFEASIBLE = enum.auto()
    UNBOUNDED = enum.auto()
    FAILED = enum.auto()


class Polyhedron(NamedTuple):
    matrix: Any
    row_lower: np.ndarray
    row_upper: np.ndarray
    lower: np.ndarray
    upper: np.ndarray


class Optimum(NamedTuple):
    """Prices are the rates at which the cost falls as a row or a variable is allowed to rise."""

    ending: Ending
    point: np.ndarray
    row_prices: np.ndarray
    column_prices: np.ndarray


def equilibrate(matrix: Any, sides: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Powers of two for rows and columns that bring entries near one, and with them the `sides`.

    This is the least-squares scaling of Curtis and Reid (1972), so a change of units is undone.
    """
    from scipy.sparse.linalg import lsqr

    entries = sp.hstack([matrix, sp.csr_array(np.nan_to_num(sides, posinf=0, neginf=0)[:, None])])
    entries = entries.tocoo()
    entries.eliminate_zeros()
    (rows, columns), count, height = entries.coords, entries.nnz, matrix.shape[0]
    ends = np.tile(np.arange(count), 2), np.r_[rows, height + columns]
    links = sp.csc_array((np.ones(2 * count), ends), (count, sum(entries.shape)))[:, :-1]
    norms = np.sqrt(np.maximum(links.sum(axis=0), 1))
    logs, weights = np.log2(np.abs(entries.data)), np.ones(count)
    exponents = np.zeros(links.shape[1])
    for _ in range(2 if count else 0):
        weighted = sp.diags_array(weights) @ links @ sp.diags_array(1 / norms)
        exponents = lsqr(weighted, -weights * logs, atol=1e-6, btol=1e-6, iter_lim=300)[0] / norms
        # Rounding noise and loose bounds say nothing about units.
        weights = 1 / np.maximum(1, np.abs(links @ exponents + logs) / 4) ** 2
    scales = np.exp2(np.round(exponents))
    return scales[:height], scales[height:]


class Program:
    """It counts its `work`, in simplex steps weighted by size, which no clock affects."""

    def __init__(
        self, polyhedron: Polyhedron, hessian: Any = None, integer: Any = (), scaled: bool = False
    ) -> None:
        import highspy

        matrix, row_lower, row_upper, lower, upper = polyhedron
        self.rows, self.columns = np.ones(len(row_lower)), np.ones(len(lower))
        if not scaled:
            self.rows, self.columns = equilibrate(matrix, row_upper)
        matrix = sp.csc_array(sp.diags_array(self.rows) @ matrix @ sp.diags_array(self.columns))
        self.size, self.work = len(lower), 0.0
        self._weight = 1 + (matrix.nnz + self.size) / 2000
        self._indices = np.arange(self.size, dtype=np.int32)
        self._is_linear = hessian is None or not hessian.nnz
        self._highs = highs = highspy.Highs()
        for name, value in {
            "output_flag": False,
            "primal_feasibility_tolerance": _TOLERANCE,
            "dual_feasibility_tolerance": _TOLERANCE,
            "small_matrix_value": 1e-12,
            "mip_max_nodes": _MOST_NODES,
            "qp_iteration_limit": 1000 + 10 * self.size,
            "qp_regularization_value": 1e-12,
            "simplex_iteration_limit": 10_000 + 20 * sum(matrix.shape),
        }.items():
            highs.setOptionValue(name, value)
        program = highspy.HighsLp()
        program.num_row_, program.num_col_ = matrix.shape
        program.col_cost_ = np.zeros(self.size)
        program.col_lower_, program.col_upper_ = lower / self.columns, upper / self.columns
        program.row_lower_, program.row_upper_ = row_lower * self.rows, row_upper * self.rows
        entries = program.a_matrix_
        entries.start_, entries.index_, entries.value_ = matrix.indptr, matrix.indices, matrix.data
        highs.passModel(program)
        if not self._is_linear:
            half = sp.csc_array(sp.tril(hessian))
            highs.passHessian(self.size, half.nnz, 1, half.indptr, half.indices, half.data)
        if len(integer):
            highs.changeColsIntegrality(
                len(integer), np.asarray(integer, np.int32), np.ones(len(integer), np.uint8)
            )
        self._statuses = {
            highspy.HighsModelStatus.kOptimal: Ending.OPTIMAL,
            highspy.HighsModelStatus.kModelEmpty: Ending.OPTIMAL,
            highspy.HighsModelStatus.kInfeasible: Ending.INFEASIBLE,
            highspy.HighsModelStatus.kUnbounded: Ending.UNBOUNDED,
        }
        self._has_integers, self._bounds_moved = bool(len(integer)), True

    def set_bounds(self, lower: np.ndarray, upper: np.ndarray) -> None:
        self._highs.changeColsBounds(
            self.size, self._indices, lower / self.columns, upper / self.columns
        )
        self._bounds_moved = True

    def minimise(self, cost: np.ndarray) -> Optimum:
        highs, cost = self._highs, cost * self.columns
        sizes = np.abs(cost[cost != 0])
        unit = np.exp2(np.round(np.log2(np.median(sizes)))) if sizes.size and self._is_linear else 1
        unit = max(unit, 1e-6 * sizes.max(initial=0)) if self._is_linear else 1
        highs.changeColsCost(self.size, self._indices, cost / unit)
        # The last basis stays feasible under a new cost, and optimal under new bounds.
        highs.setOptionValue(
            "simplex_strategy", _DUAL_SIMPLEX if self._bounds_moved else _PRIMAL_SIMPLEX
        )
        ending = self._run()
        if ending == Ending.FAILED and self._is_linear and not current_watch().cancelled.is_set():
            highs.clearSolver()
            highs.setOptionValue("presolve", "off")
            ending = self._run()
            highs.setOptionValue("presolve", "choose")
        self._bounds_moved = ending == Ending.INFEASIBLE
        found = highs.getSolution()
        return Optimum(
            ending,
            np.array(found.col_value) * self.columns if found.value_valid else np.zeros(self.size),
            -unit * np.array(found.row_dual) * self.rows if found.dual_valid else 0 * self.rows,
            -unit * np.array(found.col_dual) / self.columns
            if found.dual_valid
            else 0 * self.columns,
        )

    def _run(self) -> Ending:
        self._highs.run()
        info = self._highs.getInfo()
        steps = max(info.simplex_iteration_count, 0) + 10 * max(info.qp_iteration_count, 0)
        self.work += self._weight * (20 + steps) + 2000 * self._has_integers
        ending = self._statuses.get(self._highs.getModelStatus(), Ending.FAILED)
        is_feasible = info.primal_solution_status == 2
        return (
            Ending.OPTIMAL
            if self._has_integers and ending == Ending.FAILED and is_feasible
            else ending
        )
