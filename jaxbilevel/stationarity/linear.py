"""`conditions` as sparse matrices, for a follower that is a linear or quadratic program."""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from jaxbilevel.analysis.operators import picking
from jaxbilevel.analysis.polynomial import Polynomial
from jaxbilevel.model.coefficients import HostLevel, host_level, level_polynomials
from jaxbilevel.model.flat import FlatProblem, Form
from jaxbilevel.numerics.highs import equilibrate
from jaxbilevel.stationarity.conditions import Rows, row_counts


class HostProblem(NamedTuple):
    leader: HostLevel
    follower: HostLevel

    @classmethod
    def of(cls, flat: FlatProblem) -> "HostProblem":
        return cls(host_level(flat, follower=False), host_level(flat, follower=True))


class LinearConditions(NamedTuple):
    """Over u = (x, y, w). The rows are matrix u + constant, in the order of `Rows`."""

    form: Form
    objective: Polynomial
    follower_objective: Polynomial  # over (x, y)
    matrix: Any
    constant: np.ndarray
    lower: np.ndarray  # of x and y
    upper: np.ndarray

    @property
    def blocks(self) -> Rows:
        """The indices of each block of rows."""
        return Rows(*np.split(np.arange(len(self.constant)), np.cumsum(row_counts(self.form))[:-1]))

    @property
    def is_finite(self) -> bool:
        parts = [self.matrix.data, self.constant]
        for constant, linear, hessian in (self.objective, self.follower_objective):
            parts += [constant, linear.data, hessian.data]
        return all(np.isfinite(part).all() for part in parts)

    def slope(self, u: np.ndarray) -> np.ndarray:
        return self.objective.linear.toarray()[0] + self.objective.hessian @ u

    def values_at(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return [points, values] of F, G, f and g, and the sum of the sizes of their terms."""
        blocks, size = self.blocks, self.form.n + self.form.m

        def evaluate(each: Any) -> np.ndarray:
            u, parts = each(points.T), []
            for (constant, linear, hessian), rows, own in (
                (self.objective, blocks.leader, u),
                (self.follower_objective, blocks.follower, u[:size]),
            ):
                parts += [
                    each(constant) + each(linear) @ own + (own * (each(hessian) @ own)).sum(0) / 2
                ]
                parts += [each(self.matrix[rows]) @ u + each(self.constant[rows, None])]
            return np.vstack(parts).T

        with np.errstate(all="ignore"):
            return evaluate(lambda part: part), evaluate(abs)

    def scales(self) -> tuple[np.ndarray, np.ndarray]:
        """Factors for the rows and the columns that undo the user's units."""
        rows, columns = equilibrate(self.matrix, self.constant)
        columns[list(self.form.integer)] = 1
        return rows, columns


def linear_conditions(form: Form, data: HostProblem) -> LinearConditions:
    size, rows, pairs = form.n + form.m, form.follower.rows, form.follower.inequalities
    f, g, y_lower, y_upper = level_polynomials(form.follower, data.follower, size)
    spread = _leader_inputs(form)
    F, G, x_lower, x_upper = level_polynomials(form.leader, data.leader, spread.shape[0])
    counts = row_counts(form)
    matrix = sp.vstack(
        Rows(
            leader=G.linear @ spread,
            follower=sp.hstack([g.linear, sp.csr_array((rows, rows))]),
            signs=picking(size + np.arange(pairs), size + rows, -1),
            complementarity=sp.csr_array((pairs, size + rows)),
            stationarity=sp.hstack([f.hessian[form.n :], g.linear[:, form.n :].T]),
            cuts=sp.csr_array((counts.cuts, size + rows)),
        ),
        "csr",
    )
    cost = f.linear.toarray()[0, form.n :]
    constant = np.r_[G.constant, g.constant, np.zeros(2 * pairs), cost, np.zeros(counts.cuts)]
    F = Polynomial(F.constant, F.linear @ spread, sp.csr_array(spread.T @ F.hessian @ spread))
    box = np.r_[x_lower, y_lower].astype(float), np.r_[x_upper, y_upper].astype(float)
    return LinearConditions(form, F, f, matrix, constant, *box)


def _leader_inputs(form: Form) -> Any:
    """From (x, y, w) to what the leader's functions take: multipliers come shaped like y."""
    level, size = form.follower, form.n + form.m
    sources = [np.arange(size)]
    if form.reads_multipliers:
        w = size + np.arange(level.rows)
        lower, upper = level.box(w[level.is_bound].astype(float))
        sources += [w[: level.general], w[level.inequalities :], lower, upper]
    source = np.concatenate(sources)
    is_read = np.isfinite(source)
    matrix = picking(np.where(is_read, source, 0).astype(int), size + level.rows, is_read)
    matrix.eliminate_zeros()
    return matrix
