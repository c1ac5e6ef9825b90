"""SCIP: quiet models, and a solve that the call's clock can stop."""

import contextlib
import ctypes
import functools
import itertools
import threading
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from jaxbilevel._exact.highs import GRACE_SECONDS, LONGEST_SEARCH_SECONDS, Polyhedron
from jaxbilevel._runtime import work
from jaxbilevel._runtime.monitor import current_monitor
from jaxbilevel._runtime.packages import required

# In trouble SCIP asks for a thousandth of it, and below 1e-10 its LP solver prints a complaint.
FINEST_TOLERANCE = 1e-7
WIDEST_ROW = 1e8  # the ratio of its coefficients, beyond which SCIP's verdicts mean nothing


@dataclass(frozen=True)
class _Settings:
    """How a solve is watched, and its work counted.

    Attributes:
        watch_seconds: Between two looks at the call's clock.
        brief_seconds: For which one of many small solves runs unwatched.
        start_seconds: The work of starting, in a small program.
        node_seconds: Likewise, of a node.
        step_seconds: And of a simplex step.
        small: The variables and rows that double those three.
        few_entries: And the entries that do.
        first_nodes: Before the work is first counted.
        hang: Times its work, the time after which a search is cut off, as one node may never end.
    """

    watch_seconds: float = 0.05
    brief_seconds: float = 0.5
    start_seconds: float = 1e-3
    node_seconds: float = 1e-4
    step_seconds: float = 1e-5
    small: int = 200
    few_entries: int = 3000
    first_nodes: int = 20
    hang: int = 10


_SETTINGS = _Settings()


def finite(bound: Any) -> float | None:
    return float(bound) if np.isfinite(bound) else None


class End(NamedTuple):
    """How a search ended. Its points hold only to SCIP's tolerance, and the best is first."""

    points: list[np.ndarray]
    bound: float  # infinite if there is no point, and -inf if nothing is known
    is_finished: bool


class Program:
    """A quiet SCIP model over a box. Every model that the library gives SCIP is built on one."""

    def __init__(
        self, lower: Any, upper: Any, is_integer: Any, tolerance: float = FINEST_TOLERANCE
    ) -> None:
        tolerance = max(FINEST_TOLERANCE, tolerance)
        self.model = required("pyscipopt").Model()
        self.model.hideOutput()
        self.model.data = 0  # the entries of its linear rows, by which its work is weighted
        self.model.setParams(
            {
                "misc/catchctrlc": False,
                "misc/usesymmetry": 0,  # its detection crashes on some nonlinear models
                "numerics/feastol": tolerance,
                "numerics/dualfeastol": tolerance,
                "constraints/nonlinear/tightenlpfeastol": False,
                "propagating/obbt/dualfeastol": FINEST_TOLERANCE,
            }
        )
        self.columns = [
            self.model.addVar(vtype="I" if whole else "C", lb=finite(low), ub=finite(high))
            for low, high, whole in zip(lower, upper, is_integer, strict=True)
        ]
        self.floor = -np.inf

    @classmethod
    def over(cls, polyhedron: Polyhedron, is_integer: Any, tolerance: float = 0.0) -> "Program":
        program = Program(*polyhedron.box, is_integer, tolerance)
        program.add_rows(polyhedron.matrix, polyhedron.row_lower, polyhedron.row_upper)
        return program

    def add_rows(
        self, matrix: sp.sparray, lower: Any, upper: Any, more: Sequence[Any] = ()
    ) -> None:
        """Add the rows that have entries and a finite side, over the columns and some `more`."""
        pyscipopt = required("pyscipopt")
        columns = [*self.columns, *more]
        self.model.data += matrix.nnz
        for row, (start, stop) in enumerate(itertools.pairwise(matrix.indptr)):
            weights = matrix.data[start:stop].tolist()
            terms = zip(weights, matrix.indices[start:stop].tolist(), strict=True)
            if stop > start and np.isfinite([lower[row], upper[row]]).any():
                total = pyscipopt.quicksum(weight * columns[column] for weight, column in terms)
                sides = finite(lower[row]), finite(upper[row])
                self.model.addCons(pyscipopt.ExprCons(total, *sides))

    def set_objective(
        self, objective: Any, floor: float = -np.inf, ceiling: float = np.inf
    ) -> None:
        """Minimise max(objective, floor), for a negative floor, where that is below the ceiling.

        SCIP's verdicts can be false where a relaxation is unbounded, which a floor prevents.
        """
        self.floor = floor
        if np.isfinite([floor, ceiling]).any():
            above = self.model.addVar(lb=finite(floor), ub=finite(ceiling))
            self.model.addCons(objective - above <= 0)
            objective = above
        self.model.setObjective(objective)

    def switch_off(self, *parts: str) -> None:
        """Switch off any of "Presolve", "Heuristics" and "Separating"."""
        for part in parts:
            getattr(self.model, f"set{part}")(required("pyscipopt").SCIP_PARAMSETTING.OFF)

    def trusted(self, bound: float) -> float:
        """Return a bound of SCIP's as one on the objective: none, unless it clears the floor."""
        return (
            bound if bound > self.floor / 2 and not self.model.isInfinity(abs(bound)) else -np.inf
        )

    def points(self, most: int) -> list[np.ndarray]:
        """Return the best points that were found, even if an objective limit rules them out."""
        return [
            np.array([self.model.getSolVal(point, column) for column in self.columns])
            for point in self.model.getSols()[:most]
        ]

    def end(self, most_points: int = 3) -> End:
        """Return how the search has ended so far."""
        model = self.model
        status = model.getStatus()
        if status == "infeasible":
            return End([], np.inf, True)
        points = self.points(most_points)
        has_bound = status not in ("unbounded", "inforunbd", "unknown")
        bound = self.trusted(model.getDualbound()) if has_bound else -np.inf
        return End(points, bound, status in ("optimal", "gaplimit", "unbounded", "inforunbd"))


def dot(weights: np.ndarray, columns: Any) -> Any:
    pyscipopt = required("pyscipopt")
    return pyscipopt.quicksum(float(weights[j]) * columns[j] for j in np.flatnonzero(weights))


def beside_identity(matrix: sp.sparray, sign: int) -> Any:
    return sp.hstack([matrix, sign * sp.eye_array(matrix.shape[0])], "csr")


@functools.cache
def _library() -> Any:
    return ctypes.CDLL(required("pyscipopt").scip.__file__)


_solving: list[None] = []  # an entry for each solve under way
_printing = threading.Lock()


@contextlib.contextmanager
def _without_error_messages() -> Iterator[None]:
    """Keep SCIP from printing errors that it recovers from, which `hideOutput` lets through."""
    try:
        silence = _library().SCIPmessageSetErrorPrinting
        restore = _library().SCIPmessageSetErrorPrintingDefault
    except (AttributeError, OSError):  # this build does not export them
        yield
        return
    with _printing:
        _solving.append(None)
        silence(None, None)
    try:
        yield
    finally:
        with _printing:
            _solving.pop()
            if not _solving:
                restore()


def _work_of(model: Any) -> float:
    """Return the seconds that a typical core would have taken for the solve so far."""
    weight = 1 + (model.getNVars(False) + model.getNConss(False)) / _SETTINGS.small
    weight += model.data / _SETTINGS.few_entries
    nodes = model.getNTotalNodes()
    steps = model.getNLPIterations() if nodes else 0
    return weight * (
        _SETTINGS.start_seconds + _SETTINGS.node_seconds * nodes + _SETTINGS.step_seconds * steps
    )


def optimise_briefly(model: Any) -> bool:
    """Run one of many small solves, which is watched only if it turns out to be long."""
    seconds = min(current_monitor().overtime_left(GRACE_SECONDS), _SETTINGS.brief_seconds)
    model.setParam("limits/time", max(seconds, 0))
    try:
        with _without_error_messages():
            model.optimizeNogil()
    except Exception:  # see `optimise`
        return False
    if model.getStatus() == "timelimit" and not optimise_or_cut_off(model, in_overtime=True):
        return False
    work.charge(_work_of(model))
    return True


def search(model: Any, seconds: float, in_overtime: bool = False, weight: float = 1.0) -> bool:
    """Search for so many seconds of `work.clock`. Say whether SCIP survived.

    Work is counted between runs of nodes, each at most twice as long as all before it. It
    counts `weight` times that of a linear model.
    """
    if not work.is_counted():
        return optimise(model, seconds, in_overtime)
    began = work.clock()
    longest = max(_SETTINGS.hang * seconds, LONGEST_SEARCH_SECONDS) + model.getSolvingTime()
    is_resumed = model.getStatus() != "unknown"
    counted = _work_of(model) if is_resumed else 0.0
    first = model.getNTotalNodes() if is_resumed else 0
    nodes = _SETTINGS.first_nodes
    while True:
        model.setParam("limits/totalnodes", first + nodes)
        if not optimise_or_cut_off(model, longest - model.getSolvingTime(), in_overtime):
            work.charge(_SETTINGS.start_seconds)
            return False
        earlier = counted
        counted = _work_of(model)
        work.charge(weight * (counted - earlier))
        spent = work.clock() - began
        if model.getStatus() != "totalnodelimit" or spent >= seconds:
            return True
        nodes = int(nodes * min(3, seconds / spent)) + 1


def optimise_or_cut_off(
    model: Any, seconds: float = LONGEST_SEARCH_SECONDS, in_overtime: bool = False
) -> bool:
    """Run a solve that should end by itself, and record it if the clock has to stop it."""
    has_survived = optimise(model, seconds, in_overtime)
    if has_survived and model.getStatus() == "timelimit":
        current_monitor().was_cut_off = True
        work.charge(seconds)
    return has_survived


def optimise(model: Any, seconds: float, in_overtime: bool = False) -> bool:
    """Search for so many more seconds, or until the call must stop. Say whether SCIP survived.

    A search `in_overtime` finishes an answer, and so may go on a little past the time limit.
    """
    monitor = current_monitor()
    stopped = threading.Event()
    model.setParam("limits/time", min(model.getSolvingTime() + max(seconds, 0), 1e9))

    def interrupt_when_told() -> None:
        while not stopped.wait(_SETTINGS.watch_seconds):
            if monitor.overtime_left(GRACE_SECONDS) <= 0 if in_overtime else monitor.should_stop():
                model.interruptSolve()

    guard = threading.Thread(target=interrupt_when_told, daemon=True)
    guard.start()
    try:
        with _without_error_messages():
            model.optimizeNogil()
    except Exception:  # its LP solver gave up; PySCIPOpt raises nothing narrower
        return False
    finally:
        stopped.set()
        guard.join()
    return True
