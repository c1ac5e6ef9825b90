"""A mixed-integer linear bilevel program as matrices, and the tests of what its methods assume."""

import math
from fractions import Fraction
from typing import Any, NamedTuple, Self

import numpy as np
import scipy.sparse as sp

from jaxbilevel._analysis.polynomial import Polynomial
from jaxbilevel._exact.highs import INFINITE, Polyhedron
from jaxbilevel._exact.integer.forbidden import forbidding_rows
from jaxbilevel._exact.matrices import HostProblem, LinearConditions, linear_conditions
from jaxbilevel._exact.scip import FINEST_TOLERANCE, WIDEST_ROW
from jaxbilevel._model.model import Structure
from jaxbilevel._numerics.sparse import scaled

_LARGEST_DENOMINATOR = 10_000  # of a coefficient that is taken for a fraction
_LARGEST_WHOLE = 1e6  # coefficient, after scaling: SCIP's tolerance must not reach a step of one


class MixedProgram(NamedTuple):
    """Over z = (x, y). Each level is an objective to minimise, and its constraints in order."""

    structure: Structure
    F: Polynomial
    G: Polynomial
    f: Polynomial
    g: Polynomial
    lower: np.ndarray
    upper: np.ndarray
    # A and b of further rows of the follower's, which stand for the objectives' products. None if
    # no rows can.
    forbidding: tuple[Any, np.ndarray] | None

    @classmethod
    def of(cls, structure: Structure, data: HostProblem) -> Self:
        return cls.of_conditions(linear_conditions(structure, data))

    @classmethod
    def of_conditions(cls, stated: LinearConditions) -> Self:
        size = len(stated.lower)
        constant, linear, hessian = stated.objective
        F = Polynomial(constant, linear[:, :size], hessian[:size, :size])
        f = stated.follower_objective
        G, g = (
            Polynomial(stated.constant[rows], stated.matrix[rows][:, :size], {})
            for rows in (stated.blocks.leader, stated.blocks.follower)
        )
        box = stated.lower, stated.upper
        forbidding = forbidding_rows(stated.structure, (F, f), (G, g), box)
        return cls(stated.structure, F, G, f, g, *box, forbidding)

    @property
    def is_y(self) -> np.ndarray:
        return np.arange(len(self.lower)) >= self.structure.n

    @property
    def cost(self) -> np.ndarray:
        return self.F.linear.toarray()[0]

    @property
    def follower_cost(self) -> np.ndarray:
        """Over z, and scaled so that its least entry is at least one."""
        cost = self.f.linear.toarray()[0] * self.is_y
        least = np.abs(cost[cost != 0]).min(initial=np.inf)
        return cost / min(1, max(least, np.abs(cost).max() / _LARGEST_WHOLE) or 1)

    @property
    def is_finite(self) -> bool:
        parts = (
            np.r_[part.constant, part.linear.data] for part in (self.F, self.G, self.f, self.g)
        )
        return (
            all(np.isfinite(part).all() for part in parts)
            and not np.isnan([self.lower, self.upper]).any()
        )

    @property
    def is_well_scaled(self) -> bool:
        rows = abs(
            sp.vstack([self.G.linear, self.g.linear, sp.csr_array(self.follower_cost[None])], "csr")
        )
        rows.eliminate_zeros()
        inverse = rows.copy()
        inverse.data = 1 / inverse.data
        return bool((rows.max(axis=1).toarray() * inverse.max(axis=1).toarray() < WIDEST_ROW).all())

    def value(self, z: np.ndarray) -> float:
        return float(self.F.constant[0] + self.cost @ z)

    def values_at(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return [points, values] of F, G, f and g, and the sum of the sizes of their terms."""
        parts = self.F, self.G, self.f, self.g
        matrix = sp.vstack([part.linear for part in parts])
        constant = np.concatenate([part.constant for part in parts])
        z = points[:, : matrix.shape[1]]
        values = z @ matrix.T + constant
        sizes = np.abs(z) @ abs(matrix).T + np.abs(constant)
        for place, objective in ((0, self.F), (1 + len(self.G.constant), self.f)):
            values[:, place] += (z @ objective.hessian * z).sum(axis=1) / 2
            sizes[:, place] += (np.abs(z) @ abs(objective.hessian) * np.abs(z)).sum(axis=1)
        return values, sizes

    def polyhedron(self, leader_rows: Any = None) -> Polyhedron:
        """Return the follower's constraints, with all of the leader's or those listed."""
        leader = self.structure.leader
        follower = self.structure.follower
        own = (
            np.flatnonzero(~leader.is_bound) if leader_rows is None else np.array(leader_rows, int)
        )
        matrix = sp.vstack([self.G.linear[own], self.g.linear[~follower.is_bound]], "csr")
        limits = -np.r_[self.G.constant[own], self.g.constant[~follower.is_bound]]
        is_open = np.r_[leader.is_inequality[own], follower.is_inequality[~follower.is_bound]]
        sizes = abs(matrix).max(axis=1).toarray() if len(limits) else limits
        units = np.where(
            (sizes > 0) & (sizes < 1), sizes, 1
        )  # SCIP's tolerance is absolute below one
        limits = np.where(is_open & (limits >= INFINITE), np.inf, limits / units)
        lower, upper = (
            np.where(np.abs(side) < INFINITE, side, np.copysign(np.inf, side))
            for side in (self.lower, self.upper)
        )
        is_integer = self.structure.is_integer
        lower = np.where(is_integer, np.ceil(lower - 1e-9), lower)
        upper = np.where(is_integer, np.floor(upper + 1e-9), upper)
        least = np.where(is_open, -np.inf, limits)
        polyhedron = Polyhedron(
            matrix=scaled(1 / units, matrix, 1),
            row_lower=least,
            row_upper=limits,
            lower=lower,
            upper=upper,
        )
        assert self.forbidding
        return polyhedron.with_rows(self.forbidding[0], -np.inf, self.forbidding[1])

    def follower_rows(self) -> tuple[Any, np.ndarray]:
        """Return A and b of the follower's constraints as A z <= b, without its bounds."""
        matrix, row_lower, row_upper, *_ = self.polyhedron([])
        limits = np.r_[row_upper, -row_lower]
        return sp.vstack([matrix, -matrix], "csr")[np.isfinite(limits)], limits[np.isfinite(limits)]


def whole_scale(coefficients: np.ndarray) -> float | None:
    """Return the least factor that makes the coefficients whole, if a moderate one does."""
    largest = np.abs(coefficients).max()
    for unit in (1.0, np.abs(coefficients).min()):
        fractions = [
            Fraction(c / unit).limit_denominator(_LARGEST_DENOMINATOR)
            for c in np.unique(np.abs(coefficients))
        ]
        factor = (
            math.lcm(*(f.denominator for f in fractions))
            / (math.gcd(*(f.numerator for f in fractions)) or 1)
            / unit
        )
        if factor * largest <= _LARGEST_WHOLE:
            whole = factor * coefficients
            if (np.abs(whole - whole.round()) <= 1e-12 * np.abs(whole)).all():
                return factor
    return None


class Linking(NamedTuple):
    """The follower's rows that read x, as t + matrix z <= limits with the activity t = by_x z."""

    by_x: sp.sparray
    matrix: sp.sparray
    limits: np.ndarray
    is_whole: np.ndarray  # t takes only whole values, so a broken row is broken by one
    norms: np.ndarray  # of the rows of `by_x`
    units: np.ndarray  # of the part in y, which a big M on x makes far less than one
    # By how much y may break a row. A whole t beside whole data and a whole y has no error at all.
    tolerances: np.ndarray
    is_exact: np.ndarray

    @classmethod
    def of(cls, program: MixedProgram) -> Self:
        rows, limits = program.follower_rows()
        is_y = program.is_y
        by_x, by_y = (scaled(1, rows, mask) for mask in (~is_y, is_y))
        by_x.eliminate_zeros()
        by_y.eliminate_zeros()
        links = (np.diff(by_x.indptr) > 0) & (np.diff(by_y.indptr) > 0)
        by_x = by_x[links]
        by_y = by_y[links]
        is_integer = program.structure.is_integer
        factors = np.ones(links.sum())
        is_whole = np.zeros(links.sum(), bool)
        for row, (start, stop) in enumerate(zip(by_x.indptr, by_x.indptr[1:], strict=False)):
            data = by_x.data[start:stop]
            found = whole_scale(data) if is_integer[by_x.indices[start:stop]].all() else None
            factors[row] = found or 1 / np.abs(data).max()
            is_whole[row] = bool(found)
        by_x = scaled(factors, by_x, 1)
        by_x.data = np.where(
            np.repeat(is_whole, np.diff(by_x.indptr)), by_x.data.round(), by_x.data
        )
        units = np.minimum(1, factors * abs(by_y).max(axis=1).toarray())
        fractions = sp.csr_array(by_y, copy=True)
        fractions.data = fractions.data % 1 + ~is_integer[fractions.indices]
        is_exact = is_whole & (fractions.sum(axis=1) == 0) & (limits[links] % 1 == 0)
        return cls(
            by_x=by_x,
            matrix=scaled(factors, by_y, 1),
            limits=factors * limits[links],
            is_whole=is_whole,
            norms=np.sqrt((by_x**2).sum(axis=1)),
            units=units,
            tolerances=np.minimum(FINEST_TOLERANCE * units, np.where(is_exact, factors / 2, 1)),
            is_exact=is_exact,
        )
