"""A single-level relaxation, after Mitsos, Lemonidis and Barton (2008).

It minimises F under the constraints of both levels, the follower's stationarity, and a cut for each
known reply r: where r is feasible, f(x, y) <= f(x, r). Stationarity is that of KKT if the
follower's constraints are affine in y, and else that of Fritz John, which needs no qualification.

Against a nonconvex opponent with a fixed feasible set, it is that of Blankenship and Falk (1976):
minimise the largest F over the known replies. It has no y to branch on, and is often convex.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from jaxbilevel._analysis.expressions import Expression, constant, variable, weighted_sum
from jaxbilevel._analysis.sparsity import blocks_of
from jaxbilevel._exact.symbolic.problem import SymbolicProblem, jacobian
from jaxbilevel._exact.symbolic.programs import GlobalProgram
from jaxbilevel._model.model import Convexity

_CANCELLED = 1e-13  # beside the terms of an expression


class Cut(NamedTuple):
    """Either y is as good as a reply, or x makes that reply break a constraint."""

    value: Expression  # of f at the reply
    rows: list[Expression]  # the reply's constraints, of which one would be positive


class Relaxation:
    """Its variables are x, y, w, and last the weight of f in the Fritz John conditions.

    Attributes:
        is_min_max: F is a function of x less a multiple of f, and no constraint links the levels.
            The last variable is then the largest F.
    """

    def __init__(self, problem: SymbolicProblem) -> None:
        self.problem = problem
        self.cuts = list[Cut]()
        self.box = problem.implied_box
        level = problem.structure.follower
        reads = problem.structure.reads_multipliers
        self._opposition = _opposition(problem)
        self.is_min_max = self._opposition > 0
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

    def min_max_program(self, box: tuple[np.ndarray, np.ndarray]) -> GlobalProgram:
        """Return the relaxation of a min-max model."""
        problem = self.problem
        spare = len(problem.g) + 1
        lower, upper = np.pad(box, ((0, 0), (0, spare)))
        lower[-1], upper[-1] = -np.inf, np.inf
        program = GlobalProgram(lower, upper, np.pad(problem.structure.is_integer, (0, spare)), 0.0)
        for row, is_inequality in zip(
            problem.G, problem.structure.leader.is_inequality, strict=True
        ):
            program.require(row, is_inequality)
        in_x = Expression(
            {
                a: w
                for a, w in (problem.F + problem.f * self._opposition).terms.items()
                if not _reads_y(problem, a)
            }
        )
        for cut in self.cuts:
            program.require(in_x - cut.value * self._opposition - self.largest)
        return program

    @property
    def largest(self) -> Expression:
        return variable(self.problem.size + len(self.problem.g)) * self.problem.F.unit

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
            slopes[np.abs(slopes) < _CANCELLED * np.abs(slopes).max(initial=0)] = 0
            for j, slope in zip(free, slopes, strict=True):
                reply[j] = weighted_sum((a, variable(k) - z[k]) for k, a in enumerate(slope)) + z[j]

        def at_reply(function: Expression) -> Expression:
            """Substitute, and drop the terms that rounding alone has kept from cancelling."""
            found = function.substituted(reply)
            noise = _CANCELLED * function.scale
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


def _reads_y(problem: SymbolicProblem, atoms: Any) -> bool:
    return any(max(atom.variables, default=-1) >= problem.structure.n for atom in atoms)


def _opposition(problem: SymbolicProblem) -> float:
    """Return the c for which F + c f does not read y, if the model is min-max, and else zero."""
    structure = problem.structure
    n = structure.n
    is_linked = any(max(row.variables, default=-1) >= n for row in problem.G)
    is_linked |= any(min(row.variables, default=n) < n for row in problem.g)
    if is_linked or structure.reads_multipliers or structure.convexity != Convexity.UNKNOWN:
        return 0.0
    ours, theirs = (
        {atoms: weight for atoms, weight in each.terms.items() if _reads_y(problem, atoms)}
        for each in (problem.F, problem.f)
    )
    if not ours or ours.keys() != theirs.keys():
        return 0.0
    ratios = np.array([-weight / theirs[atoms] for atoms, weight in ours.items()])
    return float(ratios[0]) if np.ptp(ratios) <= _CANCELLED * ratios[0] else 0.0


def _allowed(row: Expression, is_inequality: bool, z: np.ndarray) -> float:
    return 0.0 if is_inequality and row.degree > 1 else _CANCELLED * (row.scale + row.size(z))
