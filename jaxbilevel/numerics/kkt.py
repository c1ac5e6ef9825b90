"""Newton's equations of one dense program, with bounds on the diagonal:

    H d + Jᵀ v = -r,    J d - regularisation v = -t

The constraints are general inequalities, lower bounds, upper bounds and equalities, in that order.
Inequalities are eliminated into H, which then takes one Cholesky factorisation. Equalities go
through their Schur complement (Nocedal and Wright, 2006, section 16.2).
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxbilevel.numerics.dense import take

# Powers of eps, beside each entry's scale, that keep the factors finite. Refinement undoes them.
_PRIMAL_REGULARISATION = 0.9
_INEQUALITY_REGULARISATION = 0.6
_EQUALITY_REGULARISATION = 0.85


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Jacobian:
    """The gradients of all constraints, with one number for each bound."""

    ineq: jax.Array  # [inequalities, variables]
    eq: jax.Array  # [equalities, variables]
    lower: jax.Array  # -1 for each lower bound, or 0 if it is infinite
    upper: jax.Array
    lower_index: tuple[int, ...] = field(metadata={"static": True})
    upper_index: tuple[int, ...] = field(metadata={"static": True})

    def __abs__(self) -> "Jacobian":
        return jax.tree.map(jnp.abs, self)

    def squared(self) -> "Jacobian":
        return jax.tree.map(jnp.square, self)

    def split(self, rows: jax.Array) -> list[jax.Array]:
        """Return the parts of the general inequalities, each side's bounds, and the equalities."""
        counts = len(self.ineq), len(self.lower_index), len(self.upper_index)
        return jnp.split(rows, np.cumsum(counts))

    def jvp(self, d: jax.Array) -> jax.Array:
        bounds = self.lower * take(d, self.lower_index), self.upper * take(d, self.upper_index)
        return jnp.concatenate([_times(self.ineq, d), *bounds, _times(self.eq, d)])

    def vjp(self, v: jax.Array) -> jax.Array:
        ineq, lower, upper, eq = self.split(v)
        general = _times(self.ineq.T, ineq) + _times(self.eq.T, eq)
        return general + self.on_variables(self.lower * lower, self.upper * upper)

    def on_variables(self, lower: jax.Array, upper: jax.Array) -> jax.Array:
        """Return the sum, for each variable, of the numbers of its bounds."""
        total = jnp.zeros(self.eq.shape[1], self.eq.dtype)
        for side, index in ((lower, self.lower_index), (upper, self.upper_index)):
            if index:
                total = total + side if len(index) == len(total) else total.at[index,].add(side)
        return total


def _times(matrix: jax.Array, vector: jax.Array) -> jax.Array:
    """Multiply. With one row or column, a library call would cost more than the arithmetic."""
    return (matrix * vector).sum(axis=1) if min(matrix.shape) <= 1 else matrix @ vector


class Factors(NamedTuple):
    jacobian: Jacobian
    weights: jax.Array  # of each constraint in the matrix
    cholesky: jax.Array
    solved_eq: jax.Array  # L⁻¹ Aᵀ, of the equalities' gradients A
    schur: jax.Array  # the Cholesky factor of their Schur complement

    def solve(self, r: jax.Array, t: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Return d and v. They are NaN if the matrix was not positive definite."""
        jacobian = self.jacobian
        count = len(self.schur)
        half = _triangular(self.cholesky, -r - jacobian.vjp(self.weights * t))
        of_eq = t[len(t) - count :]
        if count:
            of_eq = _triangular(self.schur, _times(self.solved_eq.T, half) + of_eq)
            of_eq = _triangular(self.schur, of_eq, transposed=True)
            half -= _times(self.solved_eq, of_eq)
        d = _triangular(self.cholesky, half, transposed=True)
        v = self.weights * (jacobian.jvp(d) + t)
        return d, v + jnp.pad(of_eq, (len(t) - count, 0))


def _triangular(factor: jax.Array, rhs: jax.Array, transposed: bool = False) -> jax.Array:
    if len(factor) == 1:
        return rhs / factor[0, 0]
    options = {"left_side": True, "lower": True, "transpose_a": transposed}
    return lax.linalg.triangular_solve(factor, rhs, **options)


def _cholesky(matrix: jax.Array) -> jax.Array:
    if len(matrix) <= 1:
        return jnp.sqrt(matrix)
    return lax.linalg.cholesky(matrix, symmetrize_input=False)


def factor(
    hessian: jax.Array,
    jacobian: Jacobian,
    regularisation: jax.Array,
    scale: jax.Array,
    damping: jax.Array | float = 0.0,
) -> Factors:
    """Factor the equations. A constraint with an infinite `regularisation` is dropped.

    `scale` is a positive estimate of H's diagonal, and `damping` adds a share of it.
    """
    eps = float(jnp.finfo(scale.dtype).eps)
    size = len(scale)
    ineq, lower, upper, eq = jacobian.split(regularisation)
    lower, upper = (
        1 / (side + eps / take(scale, index))
        for side, index in ((lower, jacobian.lower_index), (upper, jacobian.upper_index))
    )
    diagonal = jacobian.on_variables(lower * jacobian.lower**2, upper * jacobian.upper**2)
    schur_ineq, _, _, schur_eq = jacobian.split(jacobian.squared().jvp(1 / (scale + diagonal)))
    ineq = jnp.where(schur_ineq > 0, 1 / (ineq + eps**_INEQUALITY_REGULARISATION * schur_ineq), 0)
    # The equalities' own term makes the matrix definite wherever they determine y.
    eq = jnp.where(schur_eq > 0, 1 / schur_eq, 0)
    rows = jnp.concatenate([jacobian.ineq, jacobian.eq])
    weights = jnp.concatenate([ineq, eq])
    if len(rows):
        weighted = weights[:, None] * rows
        hessian = hessian + (weighted.T * rows if len(rows) == 1 else weighted.T @ rows)
        diagonal += 10 * eps * (weighted * rows).sum(axis=0)
    diagonal += (eps**_PRIMAL_REGULARISATION + damping) * scale
    cholesky = _cholesky(hessian + jnp.where(np.eye(size, dtype=bool), diagonal, 0))

    solved_eq = _triangular(cholesky, jacobian.eq.T) if len(eq) else jacobian.eq.T
    own = (solved_eq**2).sum(axis=0)
    own = jnp.where(own > 0, (eps**_EQUALITY_REGULARISATION + damping) * own, 1)
    schur = (solved_eq**2).sum(keepdims=True) if len(eq) == 1 else solved_eq.T @ solved_eq
    schur = _cholesky(schur + jnp.diag(own))
    return Factors(jacobian, jnp.concatenate([ineq, lower, upper, eq]), cholesky, solved_eq, schur)
