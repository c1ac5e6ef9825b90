"""Close every pair on one side, and solve what is left. Each such point is exactly feasible."""

import numpy as np

from jaxbilevel._analysis.polynomial import is_positive_semidefinite
from jaxbilevel._exact import highs
from jaxbilevel._exact.highs import Ending
from jaxbilevel._exact.linear.program import LPCC, ZERO
from jaxbilevel._numerics import sparse

_MOST_LINEARISATIONS = 20
_MOST_NEWTON_STEPS = 10
_REACH = 1e3  # of a linearised step, where the face has no end


class Unbounded(Exception):
    """F falls without end on a face."""


class Faces:
    def __init__(self, program: LPCC) -> None:
        self.program = program
        self.integers = np.flatnonzero(program.is_integer)
        self.is_convex = is_positive_semidefinite(program.hessian)
        self._linear = highs.Program(program.polyhedron, scaled=True)
        self._others = 0.0

    @property
    def work(self) -> float:
        return self._linear.work + self._others

    def polish(self, u: np.ndarray) -> np.ndarray | None:
        """Return the best point on the face nearest to u, with its whole numbers; None if empty."""
        program = self.program
        pairs = self.program.pairs
        lower, upper = program.face(
            pairs.slacks(u) <= np.maximum(u[pairs.multiplier], ZERO * (u[pairs.multiplier] > 0))
        )
        lower[self.integers] = upper[self.integers] = np.round(u[self.integers])
        if (lower > upper).any():
            return None
        self._linear.set_bounds(lower, upper)
        if not program.hessian.nnz:
            found = self._linear.minimise(program.cost)
            if found.ending == Ending.UNBOUNDED:
                self._check_rays(program.cost, lower, upper)
            return found.point if found.ending == Ending.OPTIMAL else None
        return self._polish_curved(u, lower, upper)

    def _polish_curved(
        self, u: np.ndarray, lower: np.ndarray, upper: np.ndarray
    ) -> np.ndarray | None:
        """Polish by Frank and Wolfe's steps, which find the active set, and then by Newton's."""
        program = self.program
        point = None
        tolerance = self.program.polyhedron.tolerance
        if self.is_convex:
            face = program.polyhedron._replace(lower=lower, upper=upper)
            quadratic = highs.Program(face, program.hessian, scaled=True)
            found = quadratic.minimise(program.cost)
            self._others += quadratic.work
            u = found.point if found.ending == Ending.OPTIMAL else u
        if self._holds(u, lower, upper, 1e4 * tolerance):
            point = self._newton(np.clip(u, lower, upper), lower, upper)
            point = point if self._holds(point, lower, upper, tolerance) else None
        for _ in range(_MOST_LINEARISATIONS):
            here = u if point is None else point
            vertex = self._vertex(here, lower, upper)
            if vertex is None:
                return point
            if point is not None:
                step = vertex - point
                gradient = program.gradient(point)
                if gradient @ step >= -1e-10 * (1 + np.abs(gradient) @ np.abs(point)):
                    break
                curvature = step @ (program.hessian @ step)
                vertex = point + step * (
                    min(1, -gradient @ step / curvature) if curvature > 0 else 1
                )
            point = self._newton(vertex, lower, upper)
        return point

    def _vertex(self, u: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> np.ndarray | None:
        program = self.program
        found = self._linear.minimise(program.gradient(u))
        if found.ending == Ending.UNBOUNDED:
            start = self._check_rays(program.gradient(u), lower, upper)
            reach = _REACH * (1 + np.abs(u).max())
            self._linear.set_bounds(
                np.maximum(lower, start - reach), np.minimum(upper, start + reach)
            )
            found = self._linear.minimise(program.gradient(u))
            self._linear.set_bounds(lower, upper)
        return found.point if found.ending == Ending.OPTIMAL else None

    def _check_rays(self, gradient: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
        """Return a point of the face, or raise if F falls without end along its steepest ray."""
        program = self.program
        start = self._linear.minimise(0 * gradient)
        cone = program.polyhedron._replace(lower=lower, upper=upper).rays()
        ray = highs.Program(cone, scaled=True).minimise(gradient).point
        ray[np.abs(ray) < ZERO**1.5] = 0
        rows = cone.matrix @ ray
        rounding = ZERO * (abs(cone.matrix) @ np.abs(ray))
        is_ray = ((rows <= cone.row_upper + rounding) & (rows >= cone.row_lower - rounding)).all()
        is_feasible = start.ending == Ending.OPTIMAL and self._holds(
            start.point, lower, upper, 10 * program.polyhedron.tolerance
        )
        at_start = program.gradient(start.point)
        absolute_product = abs(program.hessian) @ np.abs(ray)
        curvature = ray @ (program.hessian @ ray)
        rounding = np.abs(ray) @ absolute_product
        clearly = max(100 * ZERO, 10 * program.polyhedron.tolerance)
        falls = at_start @ ray < -clearly * (np.abs(at_start) @ np.abs(ray))
        is_endless = curvature < -clearly * rounding or (falls and curvature <= 1e-14 * rounding)
        if is_feasible and is_ray and is_endless:
            raise Unbounded
        return start.point

    def _holds(self, u: np.ndarray, lower: np.ndarray, upper: np.ndarray, tol: float) -> bool:
        matrix, row_lower, row_upper, *_ = self.program.polyhedron
        rows = matrix @ u
        beyond = np.r_[row_lower - rows, rows - row_upper, lower - u, u - upper]
        return bool(beyond.max() <= tol * (1 + np.abs(u).max()))

    def _newton(self, u: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
        """Return the stationary point on u's active set, which grows when a step is blocked."""
        program = self.program
        matrix, row_lower, row_upper, *_ = self.program.polyhedron
        for _ in range(_MOST_NEWTON_STEPS):
            u = np.where(u - lower <= ZERO, lower, np.where(upper - u <= ZERO, upper, u))
            free = (u > lower) & (u < upper)
            room = row_upper - matrix @ u
            held = (room <= ZERO) | (row_lower == row_upper)
            hessian = program.hessian[free][:, free]
            rows = matrix[held][:, free]
            solve = sparse.pseudo_inverse(sparse.saddle(hessian, rows))
            self._others += 100 + matrix.nnz / 2
            step, repair = np.zeros((2, len(u)))
            repair[free] = solve(np.r_[np.zeros(free.sum()), room[held]])[: free.sum()]
            u = u + repair
            step[free] = solve(np.r_[-program.gradient(u)[free], np.zeros(held.sum())])[
                : free.sum()
            ]
            if (
                program.gradient(u) @ step >= 0
                or np.abs(rows @ step[free]).max(initial=0) > ZERO / 10
            ):
                break
            rises = np.r_[step, -step, np.where(held, 0, matrix @ step)]
            rooms = np.r_[upper - u, u - lower, row_upper - matrix @ u]
            length = (rooms[rises > 0] / rises[rises > 0]).min(initial=1).clip(0)
            u = u + length * step
            if length == 1:
                break
        return u


def feasible_point(polyhedron: highs.Polyhedron, rows: np.ndarray) -> np.ndarray | Ending:
    """Return a point that meets the chosen rows and all bounds, or else why none was found."""
    chosen = polyhedron.restricted(rows)
    cost = np.zeros(len(polyhedron.lower))
    found = highs.Program(chosen, scaled=True).minimise(cost)
    if found.ending == Ending.INFEASIBLE:  # a proof will rest on it, and presolve can err
        found = highs.Program(chosen, scaled=True).minimise(cost, presolve=False)
    return found.point if found.ending == Ending.OPTIMAL else found.ending
