"""SCIP: quiet models, and a solve that the call's clock can stop."""

import itertools
import threading
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from jaxbilevel.numerics.highs import GRACE_SECONDS, LONGEST_SEARCH_SECONDS
from jaxbilevel.runtime.monitor import current_monitor
from jaxbilevel.runtime.packages import required

# In trouble SCIP asks for a thousandth of it, and below 1e-10 its LP solver prints a complaint.
FINEST_TOLERANCE = 1e-7
_WATCH_SECONDS, _BRIEF_SECONDS = 0.05, 0.5


def new_model(tolerance: float = FINEST_TOLERANCE) -> Any:
    pyscipopt = required("pyscipopt")
    model, tolerance = pyscipopt.Model(), max(FINEST_TOLERANCE, tolerance)
    model.hideOutput()
    model.setParams(
        {
            "misc/catchctrlc": False,
            "misc/usesymmetry": 0,  # its detection crashes on some nonlinear models
            "numerics/feastol": tolerance,
            "numerics/dualfeastol": tolerance,
            "constraints/nonlinear/tightenlpfeastol": False,
            "propagating/obbt/dualfeastol": FINEST_TOLERANCE,
        }
    )
    return model


def finite(bound: Any) -> float | None:
    return float(bound) if np.isfinite(bound) else None


def add_variables(model: Any, lower: Any, upper: Any, is_integer: Any) -> list[Any]:
    return [
        model.addVar(vtype="I" if whole else "C", lb=finite(low), ub=finite(high))
        for low, high, whole in zip(lower, upper, is_integer, strict=True)
    ]


def dot(weights: np.ndarray, columns: Any) -> Any:
    pyscipopt = required("pyscipopt")
    return pyscipopt.quicksum(float(weights[j]) * columns[j] for j in np.flatnonzero(weights))


def add_rows(model: Any, columns: Any, matrix: Any, lower: Any, upper: Any) -> None:
    """Add the rows of a sparse matrix that have entries and a finite side."""
    pyscipopt = required("pyscipopt")
    for row, (start, stop) in enumerate(itertools.pairwise(matrix.indptr)):
        terms = zip(
            matrix.data[start:stop].tolist(), matrix.indices[start:stop].tolist(), strict=True
        )
        if stop > start and np.isfinite([lower[row], upper[row]]).any():
            total = pyscipopt.quicksum(value * columns[column] for value, column in terms)
            model.addCons(pyscipopt.ExprCons(total, finite(lower[row]), finite(upper[row])))


def beside_identity(matrix: Any, sign: int) -> Any:
    return sp.hstack([matrix, sign * sp.eye_array(matrix.shape[0])], "csr")


def optimise_briefly(model: Any) -> bool:
    """Run one of many small solves, which is watched only if it turns out to be long."""
    seconds = min(current_monitor().overtime_left(GRACE_SECONDS), _BRIEF_SECONDS)
    model.setParam("limits/time", max(seconds, 0))
    try:
        model.optimizeNogil()
    except Exception:  # see `optimise`
        return False
    return model.getStatus() != "timelimit" or optimise(model, LONGEST_SEARCH_SECONDS, True)


def optimise(model: Any, seconds: float, in_overtime: bool = False) -> bool:
    """Search for so many more seconds, or until the call must stop. Say whether SCIP survived.

    A search `in_overtime` finishes an answer, and so may go on a little past the time limit.
    """
    monitor, stopped = current_monitor(), threading.Event()
    model.setParam("limits/time", min(model.getSolvingTime() + max(seconds, 0), 1e9))

    def interrupt_when_told() -> None:
        while not stopped.wait(_WATCH_SECONDS):
            if monitor.overtime_left(GRACE_SECONDS) <= 0 if in_overtime else monitor.should_stop():
                model.interruptSolve()

    guard = threading.Thread(target=interrupt_when_told, daemon=True)
    guard.start()
    try:
        model.optimizeNogil()
    except Exception:  # its LP solver gave up; PySCIPOpt raises nothing narrower
        return False
    finally:
        stopped.set()
        guard.join()
    return True


class End(NamedTuple):
    """How a search ended. Its points hold only to SCIP's tolerance, and the best is first."""

    points: list[np.ndarray]
    bound: float  # infinite if there is no point, and -inf if nothing is known
    is_finished: bool


def end_of(model: Any, columns: Any, most_points: int = 3) -> End:
    status, bound = model.getStatus(), model.getDualbound()
    if status == "infeasible":
        return End([], np.inf, True)
    points = [
        np.array([model.getSolVal(s, c) for c in columns]) for s in model.getSols()[:most_points]
    ]
    if status in ("unbounded", "inforunbd", "unknown") or model.isInfinity(abs(bound)):
        bound = -np.inf
    return End(points, bound, status in ("optimal", "gaplimit", "unbounded", "inforunbd"))
