"""Branch on the pairs, as SOS1 sets in SCIP. That needs no big M.

SCIP's verdict on such sets is false for some models whose relaxation is unbounded. Those minimise
max(F, floor) instead: every relaxation is then bounded, and a bound above the floor is one on F.
"""

from typing import Any

import numpy as np
import scipy.sparse as sp

from jaxbilevel._exact import scip
from jaxbilevel._exact.highs import LONGEST_SEARCH_SECONDS, WORK_PER_SECOND, Polyhedron
from jaxbilevel._exact.linear.program import LPCC
from jaxbilevel._runtime import work
from jaxbilevel._runtime.packages import required


class Tree:
    """One search, which can be carried on. Its `work` is counted as that of the LPs in HiGHS."""

    def __init__(
        self, program: LPCC, polyhedron: Polyhedron, gap: float, floor: float = -np.inf
    ) -> None:
        self.program = program
        self.floor = floor
        self.work = 0.0
        self._nodes = 0
        self._has_failed = False
        lower, upper = polyhedron.box
        is_integer = np.pad(program.is_integer, (0, len(lower) - len(program.cost)))
        self._scip = scip.Program.over(polyhedron, is_integer, float(polyhedron.tolerance))
        model = self._scip.model
        columns = self._scip.columns
        model.setParams({"limits/gap": gap, "limits/absgap": 1e-9})
        if len(program.pairs.column):  # cuts and heuristics pay only in a plain integer program
            self._scip.switch_off("Separating")
            model.setHeuristics(required("pyscipopt").SCIP_PARAMSETTING.FAST)
        self._weight = 1 + (polyhedron.matrix.nnz + len(lower)) / 2000
        # A quadratic F adds rounds of cuts and bound tightening that no LP count shows.
        self._weight *= 1 + program.hessian.nnz / 30
        for column, bound, inward, multiplier in zip(*program.pairs, strict=True):
            slack = columns[column]
            if bound != 0:
                slack = model.addVar(ub=scip.finite(upper[column] - lower[column]))
                model.addCons(float(inward) * (columns[column] - float(bound)) == slack)
            model.addConsSOS1([slack, columns[multiplier]])
        self._scip.set_objective(self._objective(program), floor)
        self.work += 20 * len(lower)
        self._counted = 0.0

    def limit(self, other: LPCC, level: float) -> None:
        """Allow only the points at which another program's objective is at most `level`."""
        self._scip.model.addCons(self._objective(other) <= level)

    def _objective(self, program: LPCC) -> Any:
        pyscipopt = required("pyscipopt")
        model = self._scip.model
        columns = self._scip.columns
        objective = scip.dot(program.cost, columns) + program.offset
        if program.hessian.nnz:
            half = sp.triu(program.hessian, 1) + sp.diags_array(program.hessian.diagonal() / 2)
            entries = zip(half.tocoo().data.tolist(), *half.tocoo().coords, strict=True)
            above = model.addVar(lb=None)
            model.addCons(
                pyscipopt.quicksum(v * columns[i] * columns[j] for v, i, j in entries) <= above
            )
            model.setParams({"constraints/nonlinear/sepafreq": 1, "nlp/disable": True})
            objective += above
        return objective

    def grow(self, nodes: int, to_beat: float) -> None:
        """Search so many more nodes, looking only for points below `to_beat`."""
        model = self._scip.model
        if np.isfinite(to_beat) and to_beat < model.getObjlimit():
            model.setObjlimit(to_beat)
        self._nodes += nodes
        model.setParam("limits/totalnodes", self._nodes)
        if scip.optimise_or_cut_off(model):
            is_cut_off = model.getStatus() == "timelimit"
            self.work += WORK_PER_SECOND * LONGEST_SEARCH_SECONDS * is_cut_off
            counted = self._weight * (model.getNLPIterations() + 10 * model.getNTotalNodes() + 300)
        else:
            self._has_failed = True
            counted = self._counted + 1e4
        self.work += counted - self._counted
        work.charge((counted - self._counted) / WORK_PER_SECOND)
        self._counted = counted

    @property
    def is_finished(self) -> bool:
        unfinished = "totalnodelimit", "timelimit", "unknown"
        return self._has_failed or self._scip.model.getStatus() not in unfinished

    @property
    def bound(self) -> float:
        """Below every point that beats the best `to_beat`; infinite if there is none."""
        if self._has_failed:
            return -np.inf
        model = self._scip.model
        bound = self._scip.end(most_points=0).bound
        has_limit = bound == np.inf and not model.isInfinity(model.getObjlimit())
        return model.getObjlimit() if has_limit else bound

    def points(self, most: int = 3) -> list[np.ndarray]:
        """Return the points found, the best first. They hold only to SCIP's tolerance."""
        found = [] if self._has_failed else self._scip.points(most)
        return [point[: len(self.program.cost)] for point in found]
