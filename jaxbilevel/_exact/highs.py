"""Linear and convex quadratic programs in HiGHS, kept so that a new cost restarts warm."""

import enum
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from jaxbilevel._runtime import work
from jaxbilevel._runtime.monitor import current_monitor
from jaxbilevel._runtime.packages import required

TOLERANCE = 1e-9  # the follower check is far stricter than HiGHS's own default
INFINITE = 1e15  # a limit this far off is taken for none, and HiGHS refuses such a coefficient
WORK_PER_SECOND = 1e5  # simplex steps on a small LP that one core takes
# A search whose work cannot be counted, or never reaches a node's end, is cut off after this.
LONGEST_SEARCH_SECONDS = 10.0
GRACE_SECONDS = 2.0  # past the time limit, so that a short one still leaves a first point
_PRIMAL_SIMPLEX = 4
_DUAL_SIMPLEX = 1


@dataclass(frozen=True)
class _Settings:
    """How HiGHS is set up.

    Attributes:
        finest_integrality: With less, HiGHS prunes good nodes.
        longest_proof_seconds: By the clock, for a mixed-integer program that is solved to the end.
        longest_lp_seconds: Its steps are limited too, so this stops only an LP that hangs.
        loosest_tolerance: With much more, HiGHS can loop without looking at its clock.
        most_nodes: Of a mixed-integer program that only has to find a good point.
        smallest_watched: In entries. A smaller LP ends before Ctrl-C is worth a callback.
        outlier: Times the smallest side: an infinite one, which says nothing about units.
        most_reweightings: In the fit of the units.
        loose_weight: Two of those will do, unless a side has so little weight.
    """

    finest_integrality: float = 1e-8
    longest_proof_seconds: float = 60.0
    longest_lp_seconds: float = 600.0
    loosest_tolerance: float = 1e-3
    most_nodes: int = 200
    smallest_watched: int = 10_000
    outlier: float = 1e12
    most_reweightings: int = 5
    loose_weight: float = 0.25


_SETTINGS = _Settings()


class Ending(enum.Enum):
    OPTIMAL = enum.auto()
    INFEASIBLE = enum.auto()
    UNBOUNDED = enum.auto()
    FAILED = enum.auto()


class Polyhedron(NamedTuple):
    matrix: sp.sparray
    row_lower: np.ndarray
    row_upper: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    tolerance: float = TOLERANCE  # by which a row may fail

    def restricted(self, rows: Any, columns: Any = slice(None)) -> "Polyhedron":
        matrix = sp.csr_array(self.matrix[rows][:, columns])
        sides = self.row_lower[rows], self.row_upper[rows], self.lower[columns], self.upper[columns]
        return Polyhedron(matrix, *sides, self.tolerance)

    def with_rows(self, matrix: sp.sparray, lower: Any, upper: Any) -> "Polyhedron":
        """Return it with more rows, whose sides may be single numbers."""
        count = matrix.shape[0]
        return self._replace(
            matrix=sp.vstack([self.matrix, sp.csr_array(matrix)], "csr"),
            row_lower=np.r_[self.row_lower, np.broadcast_to(lower, count)],
            row_upper=np.r_[self.row_upper, np.broadcast_to(upper, count)],
        )

    def with_free_columns(self, count: int) -> "Polyhedron":
        return self._replace(
            matrix=sp.hstack([self.matrix, sp.csr_array((self.matrix.shape[0], count))], "csr"),
            lower=np.pad(self.lower, (0, count), constant_values=-np.inf),
            upper=np.pad(self.upper, (0, count), constant_values=np.inf),
        )

    @property
    def box(self) -> tuple[np.ndarray, np.ndarray]:
        return self.lower, self.upper

    @property
    def sides(self) -> tuple[np.ndarray, np.ndarray]:
        return self.row_lower, self.row_upper

    @property
    def largest_side(self) -> float:
        """The size of its largest finite side or bound, and at least one."""
        sizes = np.abs(np.concatenate([*self.sides, *self.box]))
        return float(sizes[sizes < INFINITE].max(initial=1))

    def rays(self) -> "Polyhedron":
        """Return the recession cone, cut off by the unit box."""
        sides = [np.where(np.isfinite(side), 0, side) for side in self.sides]
        sides += [np.where(np.isfinite(side), 0, np.sign(side)) for side in self.box]
        return Polyhedron(self.matrix, *sides)  # type: ignore[arg-type]


class Optimum(NamedTuple):
    """A multiplier is the rate at which the cost falls as its row or variable may rise."""

    ending: Ending
    point: np.ndarray
    row_multipliers: np.ndarray
    column_multipliers: np.ndarray


def equilibrate(matrix: sp.sparray, sides: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return powers of two for rows and columns that bring entries and `sides` near one.

    This is the least-squares scaling of Curtis and Reid (1972), so a change of units is undone.
    """
    sides = np.abs(np.nan_to_num(sides, posinf=0, neginf=0))
    sides[sides >= max(INFINITE, _SETTINGS.outlier * sides[sides > 0].min(initial=np.inf))] = 0
    entries = sp.hstack([matrix, sp.csr_array(sides[:, None])])
    entries = entries.tocoo()
    entries.eliminate_zeros()
    rows, columns = entries.coords
    count = entries.nnz
    height = matrix.shape[0]
    ends = np.tile(np.arange(count), 2), np.r_[rows, height + columns]
    links = sp.csc_array((np.ones(2 * count), ends), (count, sum(entries.shape)))[:, :-1]
    norms = np.sqrt(np.maximum(links.sum(axis=0), 1))
    logs = np.log2(np.abs(entries.data))
    weights = np.ones(count)
    exponents = np.zeros(links.shape[1])
    for number in range(_SETTINGS.most_reweightings if count else 0):
        if (
            number >= 2
            and weights[columns == matrix.shape[1]].min(initial=1) > _SETTINGS.loose_weight
        ):
            break
        weighted = sp.diags_array(weights) @ links @ sp.diags_array(1 / norms)
        exponents = _least_squares(weighted, -weights * logs) / norms
        # Rounding noise and loose bounds say nothing about units.
        weights = 1 / np.maximum(1, np.abs(links @ exponents + logs) / 4) ** 2
    scales = np.exp2(np.round(exponents))
    return scales[:height], scales[height:]


def _least_squares(matrix: sp.sparray, target: np.ndarray) -> np.ndarray:
    """Solve by LSQR, which a zero product ends with its latest iterate when the call must stop."""
    from scipy.sparse.linalg import LinearOperator, lsqr

    monitor = current_monitor()
    transposed = matrix.T

    def product(vector: np.ndarray) -> np.ndarray:
        return transposed @ vector * (monitor.overtime_left(GRACE_SECONDS) > 0)

    operator = LinearOperator(matrix.shape, matrix.__matmul__, product, dtype=float)
    if monitor.overtime_left(GRACE_SECONDS) <= 0:
        return np.zeros(matrix.shape[1])
    return lsqr(operator, target, atol=1e-6, btol=1e-6, iter_lim=300)[0]


class Program:
    """It counts its `work`, in simplex steps weighted by size, which no clock affects.

    If HiGHS refuses any of its data, or the call's time is up, every solve ends as FAILED. With
    integers any point counts as OPTIMAL, unless it `is_exact`.
    """

    def __init__(
        self,
        polyhedron: Polyhedron,
        hessian: Any = None,
        integer: Any = (),
        scaled: bool = False,
        is_exact: bool = False,
    ) -> None:
        highspy = required("highspy")
        matrix, row_lower, row_upper, lower, upper, tolerance = polyhedron
        tolerance = min(tolerance, _SETTINGS.loosest_tolerance)
        self.rows = np.ones(len(row_lower))
        self.columns = np.ones(len(lower))
        if not scaled:
            self.rows, self.columns = equilibrate(matrix, row_upper)
        matrix = sp.csc_array(sp.diags_array(self.rows) @ matrix @ sp.diags_array(self.columns))
        self.size = len(lower)
        self.work = 0.0
        self.is_refused = False
        self._weight = 1 + (matrix.nnz + self.size) / 2000
        self._indices = np.arange(self.size, dtype=np.int32)
        self._is_linear = hessian is None or not hessian.nnz
        self._has_integers = bool(len(integer))
        self._bounds_moved = True
        self._bounds_hold = True
        # Presolve does not keep to a looser tolerance.
        self._needs_proof = is_exact
        self._presolves = tolerance <= TOLERANCE
        self._highs = highs = highspy.Highs()
        self._set(
            output_flag=False,
            primal_feasibility_tolerance=float(tolerance),
            dual_feasibility_tolerance=float(tolerance),
            small_matrix_value=1e-12,
            mip_max_nodes=_SETTINGS.most_nodes,
            qp_iteration_limit=1000 + 10 * self.size,
            qp_regularization_value=1e-12,
            simplex_iteration_limit=10_000 + 20 * sum(matrix.shape),
        )
        if is_exact:
            self._set(mip_max_nodes=2**31 - 1, mip_rel_gap=0.0, mip_abs_gap=0.0)
            self._set(mip_feasibility_tolerance=float(max(tolerance, _SETTINGS.finest_integrality)))
        program = highspy.HighsLp()
        program.num_row_, program.num_col_ = matrix.shape
        program.col_cost_ = np.zeros(self.size)
        program.col_lower_ = lower / self.columns
        program.col_upper_ = upper / self.columns
        program.row_lower_ = row_lower * self.rows
        program.row_upper_ = row_upper * self.rows
        entries = program.a_matrix_
        entries.start_ = matrix.indptr
        entries.index_ = matrix.indices
        entries.value_ = matrix.data
        self.is_refused = not _is_ok(highs.passModel(program))
        if not (self.is_refused or self._is_linear):
            half = sp.csc_array(sp.tril(hessian))
            status = highs.passHessian(self.size, half.nnz, 1, half.indptr, half.indices, half.data)
            self.is_refused = not _is_ok(status)
        if not self.is_refused and len(integer):
            kinds = np.asarray(integer, np.int32), np.ones(len(integer), np.uint8)
            self.is_refused = not _is_ok(highs.changeColsIntegrality(len(integer), *kinds))
        if self._has_integers or matrix.nnz >= _SETTINGS.smallest_watched:
            cancelled = current_monitor().cancelled
            for callback in (highs.cbSimplexInterrupt, highs.cbMipInterrupt):
                callback.subscribe(lambda event: event.interrupt(cancelled.is_set()))

    def _set(self, **options: Any) -> None:
        for name, value in options.items():
            if not _is_ok(self._highs.setOptionValue(name, value)):
                raise RuntimeError(f"HiGHS refuses {name}={value}. Upgrade highspy.")

    def set_bounds(self, lower: np.ndarray, upper: np.ndarray) -> None:
        sides = lower / self.columns, upper / self.columns
        self._bounds_hold = _is_ok(self._highs.changeColsBounds(self.size, self._indices, *sides))
        self._bounds_moved = True

    def minimise(self, cost: np.ndarray, presolve: bool = True) -> Optimum:
        highs = self._highs
        cost = cost * self.columns
        sizes = np.abs(cost[cost != 0])
        unit = np.exp2(np.round(np.log2(np.median(sizes)))) if sizes.size and self._is_linear else 1
        unit = max(unit, 1e-6 * sizes.max(initial=0)) if self._is_linear else 1
        is_usable = self._bounds_hold and not self.is_refused and np.isfinite(cost).all()
        if not (is_usable and _is_ok(highs.changeColsCost(self.size, self._indices, cost / unit))):
            self.work += WORK_PER_SECOND / 100
            return Optimum(Ending.FAILED, 0 * self.columns, 0 * self.rows, 0 * self.columns)
        # The last basis stays feasible under a new cost, and optimal under new bounds.
        self._set(simplex_strategy=_DUAL_SIMPLEX if self._bounds_moved else _PRIMAL_SIMPLEX)
        ending = self._run(presolve and self._presolves)
        if (
            ending == Ending.FAILED
            and self._is_linear
            and not self._has_integers
            and _is_ok(highs.clearSolver())
        ):
            ending = self._run(presolve=False)
        self._bounds_moved = ending == Ending.INFEASIBLE
        found = highs.getSolution()
        if ending == Ending.OPTIMAL and self.size and not found.value_valid:
            ending = Ending.FAILED
        return Optimum(
            ending,
            np.array(found.col_value) * self.columns if found.value_valid else np.zeros(self.size),
            -unit * np.array(found.row_dual) * self.rows if found.dual_valid else 0 * self.rows,
            -unit * np.array(found.col_dual) / self.columns
            if found.dual_valid
            else 0 * self.columns,
        )

    def _run(self, presolve: bool) -> Ending:
        highs = self._highs
        seconds = current_monitor().overtime_left(GRACE_SECONDS)
        if seconds <= 0:
            return Ending.FAILED
        is_brief = self._has_integers and not self._needs_proof
        longest = LONGEST_SEARCH_SECONDS if is_brief else _SETTINGS.longest_proof_seconds
        longest = longest if self._has_integers else _SETTINGS.longest_lp_seconds
        is_capped = longest < seconds
        seconds = min(seconds, longest)
        # The clock of an integer program starts afresh, where an LP's goes on.
        limit = seconds if self._has_integers else highs.getRunTime() + seconds
        self._set(presolve="choose" if presolve else "off", time_limit=float(limit))
        has_run = _is_ok(highs.run())
        info = highs.getInfo()
        status = highs.getModelStatus().name
        steps = max(info.simplex_iteration_count, 0) + 10 * max(info.qp_iteration_count, 0)
        spent = self._weight * (20 + steps) + 2000 * self._has_integers
        if status == "kTimeLimit":
            spent += WORK_PER_SECOND * seconds
            current_monitor().was_cut_off |= is_capped
        self.work += spent
        work.charge(spent / WORK_PER_SECOND)
        if (
            has_run
            and self._has_integers
            and not self._needs_proof
            and status not in _ENDINGS
            and info.primal_solution_status == 2
        ):
            return Ending.OPTIMAL  # a feasible point is all that is asked of it
        return _ENDINGS.get(status, Ending.FAILED) if has_run else Ending.FAILED


def minimise_exactly(polyhedron: Polyhedron, cost: np.ndarray, integer: list[int]) -> Optimum:
    """Solve an LP, or a mixed-integer one to a gap of zero and with exactly whole numbers."""
    if not integer:
        return Program(polyhedron).minimise(cost)
    # Whole numbers fix the columns' units, so only the rows are scaled.
    sizes = (
        abs(polyhedron.matrix).max(axis=1).toarray() if polyhedron.matrix.shape[0] else np.zeros(0)
    )
    rows = np.exp2(-np.floor(np.log2(np.where((sizes > 0) & (sizes < 1), sizes, 1))))
    matrix, row_lower, row_upper, lower, upper, tolerance = polyhedron
    lower = lower.copy()
    upper = upper.copy()
    lower[integer], upper[integer] = (
        np.ceil(lower[integer] - tolerance),
        np.floor(upper[integer] + tolerance),
    )
    polyhedron = Polyhedron(
        matrix=sp.diags_array(rows) @ matrix,
        row_lower=rows * row_lower,
        row_upper=rows * row_upper,
        lower=lower,
        upper=upper,
        tolerance=tolerance,
    )
    program = Program(polyhedron, integer=integer, scaled=True, is_exact=True)
    found = program.minimise(cost)
    if found.ending == Ending.FAILED:  # HiGHS may not say whether it is infeasible or unbounded
        relaxed = Program(polyhedron, scaled=True).minimise(cost)
        feasible = program.minimise(0 * cost)
        is_unbounded = relaxed.ending == Ending.UNBOUNDED and feasible.ending == Ending.OPTIMAL
        ending = feasible.ending if feasible.ending == Ending.INFEASIBLE else Ending.FAILED
        return found._replace(ending=Ending.UNBOUNDED if is_unbounded else ending)
    if found.ending != Ending.OPTIMAL:
        return found
    lower[integer] = upper[integer] = found.point[integer] = found.point[integer].round() + 0.0
    rest = Program(polyhedron._replace(lower=lower, upper=upper), scaled=True).minimise(cost)
    found = rest if rest.ending == Ending.OPTIMAL else found
    return found._replace(row_multipliers=rows * found.row_multipliers)


_ENDINGS = {
    "kOptimal": Ending.OPTIMAL,
    "kModelEmpty": Ending.OPTIMAL,
    "kInfeasible": Ending.INFEASIBLE,
    "kUnbounded": Ending.UNBOUNDED,
}


def _is_ok(status: Any) -> bool:
    return status.name != "kError"
