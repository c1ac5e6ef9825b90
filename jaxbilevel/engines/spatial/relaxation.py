"""A single-level relaxation, after Mitsos, Lemonidis and Barton (2008).

It minimises F under the constraints of both levels, the follower's stationarity, and a cut for each
known reply r: where r is feasible, f(x, y) <= f(x, r). Stationarity is that of KKT if the
follower's constraints are affine in y, and else that of Fritz John, which needs no qualification.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from jaxbilevel.analysis.expressions import Expression, constant, variable, weighted_sum
from jaxbilevel.analysis.sparsity import blocks_of
from jaxbilevel.single_level.programs import GlobalProgram
from jaxbilevel.single_level.symbolic import SymbolicProblem, jacobian

_ROUNDING = 1e-13  # beside the terms of an expression


class Cut(NamedTuple):
    """Either y is as good as a reply, or x makes that reply break a constraint."""

    value: Expression  # of f at the reply
    rows: list[Expression]  # the reply's constraints, of which one would be positive


class Relaxation:
    """Its variables are x, y, w, and last the weight of f in the Fritz John conditions."""

    def __init__(self, problem: SymbolicProblem) -> None:
        self.problem = problem
        self.cuts = list[Cut]()
        self.box = problem.implied_box
        level = problem.structure.follower
        reads = problem.structure.reads_multipliers
        self.smooth = set(problem.continuous_y) - self._rough_variables()
        self.has_multiplier = np.array(
            [reads or bool(row.variables & self.smooth) for row in problem.g], bool
        )
        self.is_curved = np.array([not reads and self._is_curved(row) for row in problem.g], bool)
        weight = variable(problem.size + len(problem.g)) if self.is_curved.any() else 1.0
        self.stationarity = {
            j: row for j, row in problem.stationarity(weight).items() if j in self.smooth
        }
        self.equalities = [*self.stationarity.values()]
        if self.is_curved.any():
            # The multipliers of affine constraints need no scale: polyhedra are always qualified.
            terms = (
                w if is_signed else w * w
                for w, is_signed in zip(problem.w, level.is_inequality, strict=True)
            )
            self.equalities.append(
                weighted_sum(zip(self.is_curved, terms, strict=True)) + weight - 1
            )
        elif problem.f.degree <= 2 and len(self.smooth) == problem.structure.m:
            self.equalities += self._duality_gaps()

    def _is_curved(self, row: Expression) -> bool:
        derivatives = (row.gradient[j] for j in row.gradient.keys() & self.smooth)
        return any(derivative.variables & self.smooth for derivative in derivatives)

    def _rough_variables(self) -> set[int]:
        """Return the variables in which a minimum may not be stationary, as at a cusp or a jump."""
        rough = set[int]()
        lower, upper = self.box
        for function in (self.problem.f, *self.problem.g):
            for atom in function.atoms():
                u = atom.argument
                has_edge = atom.kind == "pow" and atom.number > 0 and atom.has_domain
                if has_edge and u.degree == 1:
                    least = u.constant + sum(
                        a * (lower if a > 0 else upper)[j] for j, a in u.linear.items()
                    )
                    has_edge = not (least > 0 or (least == 0 and atom.number > 1))
                if has_edge or atom.kind in ("floor", "step"):
                    rough |= atom.variables
        return rough

    def _duality_gaps(self) -> list[Expression]:
        """Return yᵀ∇L - wᵀg of each independent block. It is zero, and ties products together."""
        problem = self.problem
        n = self.problem.structure.n
        rows = [*(variable(j) * row for j, row in self.stationarity.items())]
        rows += [
            -w * g for w, g in zip(problem.w, problem.g, strict=True) if g.variables & self.smooth
        ]
        links = sp.lil_array((len(rows), problem.size + len(problem.g)))
        for place, row in enumerate(rows):
            links[place, [j for j in row.variables if j >= n]] = 1
        labels = blocks_of(sp.csr_array(links).T)
        gaps = (weighted_sum(zip(labels == label, rows, strict=True)) for label in set(labels))
        return [gap for gap in gaps if gap.degree <= 2]

    def program(
        self,
        box: tuple[np.ndarray, np.ndarray],
        margin: float = 0.0,
        leader_rows: Sequence[int] | None = None,
    ) -> GlobalProgram:
        """Return the relaxation, with all of the leader's constraints or only some.

        A `margin` makes strict inequalities hold by that much, so that it is no relaxation.
        """
        problem = self.problem
        leader = self.problem.structure.leader
        level = self.problem.structure.follower
        most = np.where(self.has_multiplier, np.where(self.is_curved, 1, np.inf), 0)
        lower = np.r_[box[0], np.where(level.is_inequality, 0, -most), 0]
        upper = np.r_[box[1], most, 1]
        is_integer = np.pad(problem.structure.is_integer, (0, len(most) + 1))
        program = GlobalProgram(lower, upper, is_integer, margin)
        for row in range(len(problem.G)) if leader_rows is None else leader_rows:
            program.require(problem.G[row], leader.is_inequality[row])
        for row, (g, is_inequality) in enumerate(zip(problem.g, level.is_inequality, strict=True)):
            if is_inequality and self.has_multiplier[row]:
                slack = program.named(-g, g.unit, least=0)
                program.model.addConsSOS1([slack, program.columns[problem.size + row]])
            program.require(g, is_inequality)
        for equality in self.equalities:
            program.require(equality, is_inequality=False)
        n = problem.structure.n
        is_fixed = problem.f.degree <= 2 and (box[0] == box[1])[n:].all()
        fixed = {j: constant(box[0][j]) for j in range(n, problem.size) if is_fixed}
        f = problem.f.substituted(fixed)  # or each cut would repeat all of its terms
        for value, rows in self.cuts:
            program.require_one([f - value, *map(program.positive, rows)])
        return program

    def cut_from(self, z: np.ndarray, held: Sequence[int]) -> Cut | None:
        """Return the cut of the reply in z, moved with x so as to keep the affine `held` rows.

        None if the reply is not strictly feasible in the rows that stay still.
        """
        problem = self.problem
        n = self.problem.structure.n
        level = self.problem.structure.follower
        reply = {j: constant(z[j]) for j in range(n, problem.size)}
        table = jacobian([problem.g[row] for row in held], z)
        free = problem.continuous_y
        if table[:, :n].any():
            slopes = -np.linalg.pinv(table[:, free]) @ table[:, :n]
            slopes[np.abs(slopes) < _ROUNDING * np.abs(slopes).max(initial=0)] = 0
            for j, slope in zip(free, slopes, strict=True):
                reply[j] = weighted_sum((a, variable(k) - z[k]) for k, a in enumerate(slope)) + z[j]

        def at_reply(function: Expression) -> Expression:
            """Substitute, and drop the terms that rounding alone has kept from cancelling."""
            found = function.substituted(reply)
            noise = _ROUNDING * function.scale
            return Expression({a: w for a, w in found.terms.items() if not a or abs(w) > noise})

        rows = []
        for g, is_inequality in zip(problem.g, level.is_inequality, strict=True):
            if not (g.variables & reply.keys()):
                continue
            row = at_reply(g)
            if row.variables:
                rows += [row] if is_inequality else [row, -row]
            # At a cusp, the least violation could make the reply far better than any feasible one.
            elif not (row.constant if is_inequality else abs(row.constant)) <= _allowed(
                g, is_inequality, z
            ):
                return None
        value = at_reply(problem.f)
        own = {atom for function in (problem.f, *problem.g) for atom in function.atoms()}
        if any(a.has_domain and a not in own for part in (value, *rows) for a in part.atoms()):
            return None  # SCIP would keep x to where the reply's functions are defined
        return Cut(value, rows) if np.isfinite(value.constant) else None


def _allowed(row: Expression, is_inequality: bool, z: np.ndarray) -> float:
    return 0.0 if is_inequality and row.degree > 1 else _ROUNDING * (row.scale + row.size(z))
