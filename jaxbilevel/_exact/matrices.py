"""`conditions` as sparse matrices, for a follower that is a linear or quadratic program."""

from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.sparse as sp

from jaxbilevel._analysis.operators import picking
from jaxbilevel._analysis.polynomial import Polynomial
from jaxbilevel._exact.highs import equilibrate
from jaxbilevel._model.coefficients import HostLevel, host_level, level_polynomials
from jaxbilevel._model.model import Model, Structure
from jaxbilevel._numerics.sparse import scaled
from jaxbilevel._runtime.arrays import concrete
from jaxbilevel._single_level.kkt_reformulation import ConstraintBlocks, constraint_counts


class HostProblem(NamedTuple):
    leader: HostLevel
    follower: HostLevel

    @classmethod
    def of(cls, model: Model) -> "HostProblem":
        return cls(host_level(model, follower=False), host_level(model, follower=True))

    @classmethod
    def if_known(cls, model: Model) -> "HostProblem | None":
        """Return it while a call is being planned, unless some of its numbers are traced."""
        leaves, structure = jax.tree.flatten(model)
        numbers = list(map(concrete, leaves))
        if any(each is None for each in numbers):
            return None
        with jax.ensure_compile_time_eval():
            return cls.of(jax.tree.unflatten(structure, numbers))


class LinearConditions(NamedTuple):
    """Over u = (x, y, w). The rows are matrix u + constant, in the order of `ConstraintBlocks`."""

    structure: Structure
    objective: Polynomial
    follower_objective: Polynomial  # over (x, y)
    matrix: sp.sparray
    constant: np.ndarray
    lower: np.ndarray  # of x and y
    upper: np.ndarray
    hessians: dict[int, sp.sparray]  # of the rows that are quadratic; the follower's only in x

    @property
    def blocks(self) -> ConstraintBlocks:
        """The indices of each block of rows."""
        return ConstraintBlocks(
            *np.split(
                np.arange(len(self.constant)), np.cumsum(constraint_counts(self.structure))[:-1]
            )
        )

    @property
    def is_finite(self) -> bool:
        parts = [self.matrix.data, self.constant, *(each.data for each in self.hessians.values())]
        for constant, linear, hessian in (self.objective, self.follower_objective):
            parts += [constant, linear.data, hessian.data]
        return all(np.isfinite(part).all() for part in parts)

    def value(self, u: np.ndarray) -> float:
        constant, linear, hessian = self.objective
        return float((constant + linear @ u)[0] + u @ (hessian @ u) / 2)

    def gradient(self, u: np.ndarray) -> np.ndarray:
        return self.objective.linear.toarray()[0] + self.objective.hessian @ u

    def values_at(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return [points, values] of F, G, f and g, and the sum of the sizes of their terms."""
        blocks = self.blocks
        size = self.structure.n + self.structure.m

        def evaluate(each: Any) -> np.ndarray:
            u = each(points.T)
            rows = each(self.matrix) @ u + each(self.constant[:, None])
            for row, hessian in self.hessians.items():
                rows[row] += (u * (each(hessian) @ u)).sum(0) / 2
            F, f = (
                each(constant) + each(linear) @ own + (own * (each(hessian) @ own)).sum(0) / 2
                for (constant, linear, hessian), own in (
                    (self.objective, u),
                    (self.follower_objective, u[:size]),
                )
            )
            return np.vstack([F, rows[blocks.leader], f, rows[blocks.follower]]).T

        with np.errstate(all="ignore"):
            return evaluate(lambda part: part), evaluate(abs)

    def with_terms(self, terms: dict[int, sp.sparray], constants: Any = 0.0) -> "LinearConditions":
        """Return the conditions with these linear terms and constants for the quadratic ones."""
        if not terms:
            return self
        place = picking(np.array(list(terms)), len(self.constant)).T
        added = place @ sp.vstack(list(terms.values()))
        constant = self.constant + place @ np.broadcast_to(constants, len(terms))
        return self._replace(
            matrix=sp.csr_array(self.matrix + added), constant=constant, hessians={}
        )

    def tangent_at(self, u: np.ndarray) -> "LinearConditions":
        terms = {row: sp.csr_array((hessian @ u)[None]) for row, hessian in self.hessians.items()}
        return self.with_terms(terms, [-(term @ u)[0] / 2 for term in terms.values()])

    def with_known(self, columns: np.ndarray, values: np.ndarray) -> "LinearConditions":
        """Return them with these values in the products of F and the rows, which become affine.

        Each product in a row must have just one known factor, and each in F at most one.
        """
        u = np.zeros(self.matrix.shape[1])
        u[columns] = values
        constant, linear, hessian = self.objective
        is_left = ~np.isin(np.arange(len(u)), columns)
        left = scaled(is_left, hessian, is_left)
        left.eliminate_zeros()
        objective = Polynomial(constant, linear + sp.csr_array((hessian @ u)[None]), left)
        return self.tangent_at(u)._replace(objective=objective)

    def without_fixed_columns(self) -> "LinearConditions":
        """Return them with each variable whose bounds meet moved into the rows' constants."""
        more = 0, self.matrix.shape[1] - len(self.lower)
        is_fixed = np.pad(self.lower == self.upper, more)
        constant = self.constant + self.matrix @ np.where(is_fixed, np.pad(self.lower, more), 0)
        matrix = scaled(1, self.matrix, ~is_fixed)
        matrix.eliminate_zeros()
        return self._replace(matrix=matrix, constant=constant)

    def scales(self) -> tuple[np.ndarray, np.ndarray]:
        """Return factors for the rows and the columns that undo the user's units."""
        rows, columns = equilibrate(self.matrix, self.constant)
        columns[list(self.structure.integer)] = 1
        return rows, columns


def linear_conditions(structure: Structure, data: HostProblem) -> LinearConditions:
    size = structure.n + structure.m
    rows = structure.follower.num_constraints
    pairs = structure.follower.num_inequalities
    f, g, y_lower, y_upper = level_polynomials(structure.follower, data.follower, size)
    spread = leader_inputs(structure)
    F, G, x_lower, x_upper = level_polynomials(structure.leader, data.leader, spread.shape[0])
    counts = constraint_counts(structure)
    matrix = sp.vstack(
        ConstraintBlocks(
            leader=G.linear @ spread,
            follower=sp.hstack([g.linear, sp.csr_array((rows, rows))]),
            signs=picking(size + np.arange(pairs), size + rows, -1),
            complementarity=sp.csr_array((pairs, size + rows)),
            stationarity=sp.hstack([f.hessian[structure.n :], g.linear[:, structure.n :].T]),
            cuts=sp.csr_array((counts.cuts, size + rows)),
        ),
        "csr",
    )
    cost = f.linear.toarray()[0, structure.n :]
    constant = np.r_[G.constant, g.constant, np.zeros(2 * pairs), cost, np.zeros(counts.cuts)]
    F = Polynomial(F.constant, F.linear @ spread, sp.csr_array(spread.T @ F.hessian @ spread))
    box = np.r_[x_lower, y_lower].astype(float), np.r_[x_upper, y_upper].astype(float)
    hessians = {row: sp.csr_array(spread.T @ each @ spread) for row, each in G.hessian.items()}
    for row, each in g.hessian.items():
        hessians[len(G.constant) + row] = sp.block_diag([each, sp.csr_array((rows, rows))], "csr")
    return LinearConditions(structure, F, f, matrix, constant, *box, hessians)


def leader_inputs(structure: Structure) -> Any:
    """Return the map from (x, y, w) to the leader's inputs, with multipliers shaped like y."""
    level = structure.follower
    size = structure.n + structure.m
    sources = [np.arange(size)]
    if structure.reads_multipliers:
        w = size + np.arange(level.num_constraints)
        lower, upper = level.box(w[level.is_bound].astype(float))
        sources += [w[: level.num_general], w[level.num_inequalities :], lower, upper]
    source = np.concatenate(sources)
    is_read = np.isfinite(source)
    matrix = picking(
        np.where(is_read, source, 0).astype(int), size + level.num_constraints, is_read
    )
    matrix.eliminate_zeros()
    return matrix
