"""Branch on the pairs, as SOS1 sets in SCIP. That needs no big M, so its bound is a true one."""

import threading
from typing import Any

import numpy as np
import scipy.sparse as sp

from jaxbilevel.engines.linear.program import Program, X
from jaxbilevel.model.structure.operators import from_entries
from jaxbilevel.numerics.highs import Polyhedron
from jaxbilevel.numerics.watch import current_watch

GAP = 2e-5  # at which branching stops; a proof needs 1e-4, after the point is made exact
_LARGEST_COEFFICIENT = 1e6  # of a duality row, which a loose bound would ruin


def tightened(program: Program) -> Polyhedron:
    """With a row for each block that says its gap is not positive, and the columns that it needs.

    A product with x is a new column above McCormick's planes, which the bounds give.
    """
    matrix, row_lower, row_upper, lower, upper = program.polyhedron
    products = (program.gap_matrix * (program.kind == X)).tocoo()
    products.eliminate_zeros()
    (j, k), size, count = products.coords, len(lower), products.nnz
    rises, each = np.sign(products.data), np.arange(products.nnz)
    planes, limits, has_plane = [], [], np.zeros(count, bool)
    for own, other in ((lower, upper), (upper, lower)):
        a, b = own[j], np.where(rises > 0, own[k], other[k])
        usable = np.maximum(np.abs(a), np.abs(b)) < _LARGEST_COEFFICIENT
        a, b, has_plane = np.where(usable, a, 0), np.where(usable, b, 0), has_plane | usable
        entries = (
            np.r_[rises * b, rises * a, -np.ones(count)],
            np.tile(each, 3),
            np.r_[j, k, size + each],
        )
        planes.append(from_entries(*entries, (count, size + count))[usable])
        limits.append((rises * a * b)[usable])

    own = np.flatnonzero(program.block >= 0)
    gaps = from_entries(
        np.r_[program.gap_cost[own], np.abs(products.data)],
        program.block[np.r_[own, j]],
        np.r_[own, size + each],
        (program.block.max() + 1, size + count),
    )
    gaps.eliminate_zeros()
    gaps = gaps[
        (np.diff(gaps.indptr) > 0)
        & ~np.isin(np.arange(gaps.shape[0]), program.block[j[~has_plane]])
    ]
    typical = np.array(
        [np.median(np.abs(row)) for row in np.split(gaps.data, gaps.indptr[1:-1]) if row.size]
    )
    gaps = sp.csr_array(sp.diags_array(1 / typical) @ gaps) if typical.size else gaps
    gaps = gaps[abs(gaps).max(axis=1).toarray() < _LARGEST_COEFFICIENT] if typical.size else gaps
    rows = sp.vstack(
        [sp.hstack([matrix, sp.csr_array((matrix.shape[0], count))]), *planes, gaps], "csr"
    )
    added = np.r_[*limits, np.zeros(gaps.shape[0])]
    free = np.full(count, np.inf)
    return Polyhedron(
        rows,
        np.r_[row_lower, added - np.inf],
        np.r_[row_upper, added],
        np.r_[lower, -free],
        np.r_[upper, free],
    )


class Tree:
    """One search, which can be carried on. Its `work` is counted as that of the LPs in HiGHS."""

    def __init__(self, program: Program, polyhedron: Polyhedron) -> None:
        import pyscipopt

        self.program, self.work, self._nodes = program, 0.0, 0
        model = pyscipopt.Model()
        self._model: Any = model
        model.hideOutput()
        model.setParams(
            {
                "limits/gap": GAP,
                "limits/absgap": 1e-9,
                "misc/catchctrlc": False,
                "numerics/feastol": 1e-7,
            }
        )
        model.setSeparating(pyscipopt.SCIP_PARAMSETTING.OFF)
        model.setHeuristics(pyscipopt.SCIP_PARAMSETTING.FAST)
        matrix, row_lower, row_upper, lower, upper = polyhedron
        self._weight = 1 + (matrix.nnz + len(lower)) / 2000
        # A quadratic F adds rounds of cuts and bound tightening that no LP count shows.
        self._weight *= 1 + program.hessian.nnz / 30
        costs = np.pad(program.cost, (0, len(lower) - len(program.cost)))
        kinds = np.where(np.pad(program.is_integer, (0, len(lower) - len(program.cost))), "I", "C")
        self._columns = columns = [
            model.addVar(vtype=str(kind), lb=_finite(a), ub=_finite(b), obj=cost)
            for kind, a, b, cost in zip(kinds, lower, upper, costs, strict=True)
        ]
        model.addObjoffset(program.offset)
        for row, (start, stop) in enumerate(zip(matrix.indptr, matrix.indptr[1:], strict=False)):
            terms = zip(matrix.data[start:stop].tolist(), matrix.indices[start:stop], strict=True)
            if stop > start:
                total = pyscipopt.quicksum(value * columns[column] for value, column in terms)
                model.addCons(
                    pyscipopt.ExprCons(total, _finite(row_lower[row]), _finite(row_upper[row]))
                )
        for column, bound, inward, multiplier in zip(*program.pairs, strict=True):
            slack = columns[column]
            if bound != 0:
                slack = model.addVar(ub=_finite(upper[column] - lower[column]))
                model.addCons(float(inward) * (columns[column] - float(bound)) == slack)
            model.addConsSOS1([slack, columns[multiplier]])
        if program.hessian.nnz:
            half = sp.triu(program.hessian, 1) + sp.diags_array(program.hessian.diagonal() / 2)
            half = half.tocoo()
            terms = zip(half.data.tolist(), *half.coords, strict=True)  # type: ignore[assignment]
            total = pyscipopt.quicksum(value * columns[i] * columns[j] for value, i, j in terms)  # type: ignore[misc]
            model.addCons(total <= model.addVar(lb=None, obj=1))
            model.setParam("constraints/nonlinear/sepafreq", 1)
            model.setParam("nlp/disable", True)
        self.work += 20 * len(lower)
        self._counted = 0.0

    def grow(self, nodes: int, to_beat: float) -> None:
        """By so many nodes, looking only for points below `to_beat`."""
        model, watch, stopped = self._model, current_watch(), threading.Event()
        if np.isfinite(to_beat) and to_beat < model.getObjlimit():
            model.setObjlimit(to_beat)
        self._nodes += nodes
        model.setParam("limits/totalnodes", self._nodes)

        def interrupt_when_told() -> None:
            while not stopped.wait(0.05):
                if watch.should_stop():
                    model.interruptSolve()

        guard = threading.Thread(target=interrupt_when_told)
        guard.start()
        try:
            model.optimizeNogil()
            counted = self._weight * (model.getNLPIterations() + 10 * model.getNTotalNodes() + 300)
        except Exception:  # SCIP's LP solver gave up; PySCIPOpt raises nothing narrower
            self._model, counted = None, self._counted + 1e4
        finally:
            stopped.set()
            guard.join()
        self.work, self._counted = self.work + counted - self._counted, counted

    @property
    def is_finished(self) -> bool:
        return self._model is None or self._model.getStatus() not in ("totalnodelimit", "unknown")

    @property
    def bound(self) -> float:
        """Below every point that beats the best `to_beat`; infinite if there is none."""
        model = self._model
        if model is None or model.getStatus() in ("unbounded", "inforunbd", "unknown"):
            return -np.inf
        if model.getStatus() == "infeasible":
            return np.inf if model.isInfinity(model.getObjlimit()) else model.getObjlimit()
        bound = model.getDualbound()
        return -np.inf if model.isInfinity(abs(bound)) else bound

    def points(self, most: int = 3) -> list[np.ndarray]:
        """The best first. They hold only to SCIP's tolerance."""
        columns = self._columns[: len(self.program.cost)]
        found = self._model.getSols()[:most] if self._model else []
        return [np.array([self._model.getSolVal(point, c) for c in columns]) for point in found]


def _finite(bound: Any) -> float | None:
    return float(bound) if np.isfinite(bound) else None
