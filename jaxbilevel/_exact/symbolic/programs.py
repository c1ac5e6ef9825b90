"""Single-level programs in expressions: solved globally by SCIP, or polished by SLSQP."""

import collections
import functools
import math
import operator
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from jax.typing import ArrayLike

from jaxbilevel._analysis.expressions import Atom, Expression, constant
from jaxbilevel._analysis.ranges import Ranges
from jaxbilevel._exact import scip
from jaxbilevel._exact.symbolic.problem import jacobian, sizes, values
from jaxbilevel._exact.symbolic.soundness import Soundness
from jaxbilevel._runtime import work
from jaxbilevel._runtime.monitor import current_monitor
from jaxbilevel._runtime.packages import required


@dataclass(frozen=True)
class _Settings:
    """The limits of both solvers, and the work that they are charged.

    Attributes:
        infinite: A limit this far off is taken for none, which only relaxes the program.
        largest_polished: In variables. SLSQP is dense.
        polishing_steps: Of SLSQP.
        projections: Newton steps onto the constraints.
        nearly_active: A value nearer than this to a bound or a whole number counts as on it.
        first_nodes: They take a tenth of a second, in a small program.
        unsaturated: Up to this size, the argument of a logistic or softplus is not split.
        flattest: Of an objective's unit. A smaller range is lost in the tolerance of its atoms.
        nonlinear_work: Times a linear model's, for cuts and bound tightening that no count shows.
        term_seconds: The work of stating a term for SCIP.
        evaluation_seconds: And of evaluating one, with its derivatives.
        long: Terms from which it pays to put in the values of fixed variables.
    """

    infinite: float = 1e15
    largest_polished: int = 400
    polishing_steps: int = 60
    projections: int = 30
    nearly_active: float = 1e-9
    first_nodes: int = 1000
    unsaturated: float = 10.0
    flattest: float = 1e-4
    nonlinear_work: float = 2.5
    term_seconds: float = 6e-5
    evaluation_seconds: float = 5e-6
    long: int = 100


_SETTINGS = _Settings()


class GlobalProgram(scip.Program):
    """A SCIP model to which expressions are added.

    A jump may take either value where it jumps, unless a `margin` keeps the point away from there.
    """

    def __init__(self, lower: Any, upper: Any, is_integer: Any, margin: float = 0.0) -> None:
        self.margin = margin
        self.is_integer = is_integer
        lower = np.where(np.abs(lower) < _SETTINGS.infinite, lower, -np.inf)
        upper = np.where(np.abs(upper) < _SETTINGS.infinite, upper, np.inf)
        self.ranges = Ranges(lower, upper)
        self._soundness = Soundness(lower, upper)
        super().__init__(lower, upper, is_integer)
        self.is_empty = False  # a constraint without variables fails
        self.is_sound = True  # SCIP sees every point of the program, so its bound holds
        self._atoms: dict[Atom, Any] = {}

    def is_whole(self, expression: Expression) -> bool:
        """Say whether all its terms but the constant are whole numbers."""
        return all(
            weight % 1 == 0
            and all(a.kind == "variable" and self.is_integer[int(a.number)] for a in atoms)
            for atoms, weight in expression.terms.items()
            if atoms
        )

    def term(self, expression: Expression, scale: float = 1.0, is_inequality: bool = False) -> Any:
        """Return the expression over `scale`, as SCIP's. It may be kept at most zero."""
        pyscipopt = required("pyscipopt")

        def product(atoms: tuple[Atom, ...], weight: float) -> Any:
            powers = collections.Counter(atoms).items()
            factors = (
                self._atom(a) if count == 1 else self._atom(a) ** count for a, count in powers
            )
            return functools.reduce(operator.mul, factors, weight / scale)

        self.is_sound &= self._soundness.holds(expression, scale, is_inequality)
        work.charge(_SETTINGS.term_seconds * len(expression.terms))
        parts = [product(*pair) for pair in expression.terms.items()]
        others = [part for part in parts if isinstance(part, pyscipopt.scip.GenExpr)]
        plain = (part for part in parts if not isinstance(part, pyscipopt.scip.GenExpr))
        return functools.reduce(operator.add, others, pyscipopt.quicksum(plain))

    def named(self, expression: Expression, scale: float = 1.0, least: float | None = None) -> Any:
        """Return a new variable that equals the expression over `scale`."""
        column = self.model.addVar(lb=least)
        self.model.addCons(self.term(expression, scale) - column == 0)
        return column

    def _atom(self, atom: Atom) -> Any:
        if atom not in self._atoms:
            self._atoms[atom] = self._new_atom(atom)
        return self._atoms[atom]

    def _new_atom(self, atom: Atom) -> Any:
        pyscipopt = required("pyscipopt")
        model = self.model
        u = atom.argument
        if atom.kind == "variable":
            return self.columns[int(atom.number)]
        if atom.kind == "floor":
            whole = model.addVar(vtype="I", lb=None)
            rest = model.addVar(lb=self.margin, ub=1 - self.margin)
            model.addCons(self.term(u) - whole - rest == 0)
            return whole
        if atom.kind == "step":
            flag = model.addVar(vtype="B")
            self.implies(flag, self.positive(u))
            self.implies(flag, u + (0 if self.is_whole(u) else self.margin * u.scale), is_set=False)
            return flag
        if atom.kind == "slope":
            slope = model.addVar(lb=-1, ub=1)
            rises = model.addVar()
            falls = model.addVar()
            below = model.addVar(ub=2)
            above = model.addVar(ub=2)
            for row in (
                self.term(u, u.scale) - rises + falls,
                slope + below - 1,
                slope - above + 1,
            ):
                model.addCons(row == 0)
            model.addConsSOS1([rises, below])
            model.addConsSOS1([falls, above])
            return slope
        if atom.kind in ("logistic", "softplus"):
            return self._saturating(atom)
        inner = pyscipopt.scip.buildGenExprObj(self.term(u))
        if atom.kind in ("group", "pow"):
            return inner**atom.number if atom.kind == "pow" else inner
        return abs(inner) if atom.kind == "abs" else getattr(pyscipopt, atom.kind)(inner)

    def _saturating(self, atom: Atom) -> Any:
        """Return a logistic or a softplus. A wide argument is split so that no exp can overflow."""
        pyscipopt = required("pyscipopt")
        model = self.model
        exp = pyscipopt.exp
        reach = self.ranges.of(atom.argument)
        if reach.size <= _SETTINGS.unsaturated:
            u = pyscipopt.scip.buildGenExprObj(self.term(atom.argument))
            return (1 + exp(-u)) ** -1 if atom.kind == "logistic" else pyscipopt.log(1 + exp(u))
        above = model.addVar(ub=scip.finite(max(reach.high, 0)))
        below = model.addVar(ub=scip.finite(max(-reach.low, 0)))
        model.addCons(self.term(atom.argument) - above + below == 0)
        model.addConsSOS1([above, below])
        # One of the two parts is zero, so the function is a sum of one term in each.
        if atom.kind == "logistic":
            return (1 + exp(-above)) ** -1 - (1 + exp(-below)) ** -1 + 0.5
        tails = pyscipopt.log(1 + exp(-above)) + pyscipopt.log(1 + exp(-below))
        return tails + above - math.log(2)

    def positive(self, u: Expression) -> Expression:
        """Return what is at most zero where u > 0: exactly if u is whole, else by the margin."""
        if self.is_whole(u):
            return math.floor(-u.constant + _SETTINGS.nearly_active) + 1 + u.constant - u
        return self.margin * u.scale - u

    def implies(self, flag: ArrayLike, row: Expression, is_set: bool = True) -> None:
        """Require row <= 0 if the binary `flag` is set, or else if it is not."""
        self.model.addConsIndicator(self.named(row, row.scale) <= 0, flag, activeone=is_set)

    def require(self, row: Expression, is_inequality: bool = True, precision: float = 1.0) -> None:
        """Require row <= 0 or row == 0, to SCIP's tolerance over `precision`."""
        if not row.variables:
            self.is_empty |= (
                row.constant if is_inequality else abs(row.constant)
            ) > _SETTINGS.nearly_active
        elif not (is_inequality and row.constant < -_SETTINGS.infinite * row.scale):
            scale = row.unit / precision if row.degree > 1 else row.scale
            total = self.term(row, scale, is_inequality)
            self.model.addCons(total <= 0 if is_inequality else total == 0)

    def require_one(self, rows: Sequence[Expression]) -> None:
        """Require that at least one of the rows is at most zero."""
        pyscipopt = required("pyscipopt")
        if any(not row.variables and row.constant <= 0 for row in rows):
            return
        rows = [row for row in rows if row.variables]
        if len(rows) <= 1:
            self.is_empty |= not rows
            return self.require(rows[0]) if rows else None
        flags = [self.model.addVar(vtype="B") for _ in rows]
        for flag, row in zip(flags, rows, strict=True):
            self.implies(flag, row)
        self.model.addCons(pyscipopt.quicksum(flags) >= 1)

    def minimise(
        self,
        objective: Expression,
        within: tuple[float, float],
        gaps: tuple[float, float],
        seconds: float,
        in_overtime: bool = False,
        first_gap: float | None = None,
    ) -> scip.End:
        """Minimise over the values `within` a floor and a ceiling, to a relative or absolute gap.

        The floor keeps every relaxation bounded, without which SCIP's verdicts can be false. The
        first nodes aim at the absolute `first_gap`, which may be too fine for SCIP to close.
        """
        floor, ceiling = within
        unit = unit_of(objective, self.ranges)
        total = self.term(objective, unit, is_inequality=True)
        self.set_objective(total, floor / unit, ceiling / unit)
        if self.is_empty:
            return scip.End([], np.inf, True)
        deadline = work.clock() + seconds
        first = [] if first_gap is None else [(0, first_gap, _SETTINGS.first_nodes)]
        for relative, absolute, nodes in (*first, (*gaps, -1)):
            self.model.setParams(
                {"limits/gap": relative, "limits/absgap": absolute / unit, "limits/nodes": nodes}
            )
            if not scip.search(
                self.model, deadline - work.clock(), in_overtime, _SETTINGS.nonlinear_work
            ):
                return scip.End([], -np.inf, True)
            if self.model.getStatus() != "nodelimit":
                break
        end = self.end()
        return end._replace(bound=end.bound * unit if self.is_sound else -np.inf)


def unit_of(objective: Expression, ranges: Ranges) -> float:
    """Return an objective's unit, or its range over the box if that is smaller."""
    low, high = ranges.of(objective)
    return float(np.fmax(np.fmin(objective.unit, high - low), _SETTINGS.flattest * objective.unit))


def polish(
    objective: Expression,
    ineq: Sequence[Expression],
    eq: Sequence[Expression],
    start: np.ndarray,
    box: tuple[np.ndarray, np.ndarray],
) -> np.ndarray:
    """Return a local minimiser near `start`, moved exactly onto its active constraints.

    Variables are fixed by equal sides of the `box`. If SLSQP fails, the point may be infeasible.
    """
    from scipy.linalg import qr
    from scipy.optimize import minimize

    start = np.clip(start, *box)
    free = box[0] < box[1]
    moving = set(np.flatnonzero(free).tolist())
    ineq, eq = ([row for row in rows if row.variables & moving] for rows in (ineq, eq))
    if not 0 < free.sum() <= _SETTINGS.largest_polished or current_monitor().overtime_left() <= 0:
        return start
    fixed = {int(j): constant(start[j]) for j in np.flatnonzero(~free)}

    def shortened(row: Expression) -> Expression:
        is_long = row.degree == 2 and len(row.terms) > _SETTINGS.long
        return row.substituted(fixed) if is_long else row

    objective = shortened(objective)
    ineq = list(map(shortened, ineq))

    def placed(part: np.ndarray) -> np.ndarray:
        point = start.copy()
        point[free] = part
        return point

    def scaled(rows: Sequence[Expression], sign: int) -> dict[str, Any]:
        units = sign * np.array([row.scale for row in rows])
        return {
            "fun": lambda part: values(rows, placed(part)) / units,
            "jac": lambda part: _finite(jacobian(rows, placed(part))[:, free]) / units[:, None],
        }

    independent = list(eq)
    if eq:  # SLSQP refuses equalities that repeat each other
        triangle, order = qr(scaled(eq, 1)["jac"](start[free]).T, mode="r", pivoting=True)
        pivots = np.abs(np.diagonal(triangle))
        independent = [eq[row] for row in order[: (pivots > 1e-7 * pivots[0]).sum()]]
    kinds = ("ineq", ineq, -1), ("eq", independent, 1)
    target = scaled([objective], 1)
    with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
        found = minimize(
            lambda part: np.nan_to_num(target["fun"](part)[0], nan=1e300),
            start[free],
            jac=lambda part: target["jac"](part)[0],
            method="SLSQP",
            bounds=np.c_[box][free],
            constraints=[scaled(rows, sign) | {"type": kind} for kind, rows, sign in kinds if rows],
            options={"ftol": 1e-16, "maxiter": _SETTINGS.polishing_steps},
        )
        terms = sum(len(row.terms) for row in (objective, *ineq, *independent))
        work.charge(_SETTINGS.evaluation_seconds * (found.nfev + 3 * found.njev) * (terms + 20))
        return project(ineq, eq, placed(found.x) if np.isfinite(found.x).all() else start, box)


def _finite(array: np.ndarray) -> np.ndarray:
    return np.nan_to_num(array, nan=0, posinf=1e12, neginf=-1e12)


def project(
    ineq: Sequence[Expression],
    eq: Sequence[Expression],
    point: np.ndarray,
    box: tuple[np.ndarray, np.ndarray],
) -> np.ndarray:
    """Move a point onto the equalities and what it breaks, by Gauss-Newton steps."""
    rows = [*ineq, *eq]
    is_held = np.arange(len(ineq) + len(eq)) >= len(ineq)
    point = np.clip(point, *box)
    units = np.array([row.scale for row in rows])
    for side in box:
        point = np.where(np.abs(point - side) <= _SETTINGS.nearly_active**1.3, side, point)
    for _ in range(_SETTINGS.projections):
        found = values(rows, point)
        is_held |= found > 0
        rounding = np.finfo(float).eps * np.array([row.size(point) for row in rows])
        if not np.isfinite(found).all() or (np.abs(found) <= 2 * rounding)[is_held].all():
            break
        held = [row for row, flag in zip(rows, is_held, strict=True) if flag]
        free = (point > box[0]) & (point < box[1])
        matrix = _finite(jacobian(held, point)[:, free]) / units[is_held, None]
        step = np.linalg.lstsq(matrix, (found / units)[is_held], rcond=1e-13)[0]
        if not np.abs(step).max(initial=0) > np.finfo(float).eps * np.abs(point[free]).min(
            initial=0
        ):
            break
        point = point.copy()
        point[free] -= step
        point = np.clip(point, *box)
    return point


def holds(
    rows: Sequence[Expression], is_inequality: Any, point: np.ndarray, tolerance: float
) -> bool:
    found = values(rows, point)
    broken = np.where(is_inequality, found, np.abs(found))
    return bool(((broken <= tolerance * sizes(rows, point)) & (broken < np.inf)).all())
