"""Newton's equations of one program, with bounds on the diagonal:

    H d + Jᵀ v = -r,    J d - regularisation v = -t

The constraints are general inequalities, lower bounds, upper bounds and equalities, in that order.
Inequalities are eliminated into H, which then takes one Cholesky factorisation. Equalities go
through their Schur complement (Nocedal and Wright, 2006, section 16.2). Where the matrices are
sparse and form a band, the same elimination runs along it.
"""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxbilevel.numerics import banded
from jaxbilevel.numerics.dense import take

# Powers of eps, beside each entry's scale, that keep the factors finite. Refinement undoes them.
_PRIMAL_REGULARISATION = 0.9
_INEQUALITY_REGULARISATION = 0.6
_EQUALITY_REGULARISATION = 0.85
_ROUNDING = 10  # times eps, in the constraints' part of the diagonal


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Jacobian:
    """The gradients of all constraints, with one number for each bound."""

    ineq: Any  # [inequalities, variables], as an array or a `SparseMatrix`
    eq: Any  # [equalities, variables]
    lower: jax.Array  # -1 for each lower bound, or 0 if it is infinite
    upper: jax.Array
    lower_index: tuple[int, ...] = field(metadata={"static": True})
    upper_index: tuple[int, ...] = field(metadata={"static": True})
    band: banded.Band | None = field(default=None, metadata={"static": True})  # if it is sparse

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


def _times(matrix: Any, vector: jax.Array) -> jax.Array:
    """Multiply. With one row or column, a library call would cost more than the arithmetic."""
    if not min(matrix.shape):
        return jnp.zeros(len(matrix), vector.dtype)
    is_thin = min(matrix.shape) == 1 and not isinstance(matrix, banded.SparseMatrix)
    return (matrix * vector).sum(axis=1) if is_thin else matrix @ vector


class _DenseFactors(NamedTuple):
    cholesky: jax.Array
    solved_eq: jax.Array  # L⁻¹ Aᵀ, of the equalities' gradients A
    schur: jax.Array  # the Cholesky factor of their Schur complement

    def solve(self, rhs: jax.Array, of_eq: jax.Array) -> tuple[jax.Array, jax.Array]:
        half = _triangular(self.cholesky, rhs)
        if len(of_eq):
            of_eq = _triangular(self.schur, _times(self.solved_eq.T, half) + of_eq)
            of_eq = _triangular(self.schur, of_eq, transposed=True)
            half -= _times(self.solved_eq, of_eq)
        return _triangular(self.cholesky, half, transposed=True), of_eq


class Factors(NamedTuple):
    jacobian: Jacobian
    weights: jax.Array  # of each constraint in the matrix
    triangles: _DenseFactors | banded.Factors

    def solve(self, r: jax.Array, t: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Return d and v. They are NaN if the matrix was not positive definite."""
        jacobian = self.jacobian
        count = len(jacobian.eq)
        rhs = -r - jacobian.vjp(self.weights * t)
        of_eq = t[len(t) - count :]
        if isinstance(self.triangles, _DenseFactors):
            d, of_eq = self.triangles.solve(rhs, of_eq)
        else:
            assert jacobian.band
            order = jacobian.band.order
            solved = self.triangles.solve(take(jnp.append(rhs, -of_eq), order))
            d, of_eq = jnp.split(take(solved, np.argsort(order)), [len(r)])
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
    hessian: Any,
    jacobian: Jacobian,
    regularisation: jax.Array,
    scale: jax.Array,
    damping: jax.Array | float = 0.0,
) -> Factors:
    """Factor the equations. A constraint with an infinite `regularisation` is dropped.

    `scale` is a positive estimate of H's diagonal, and `damping` adds a share of it.
    """
    eps = float(jnp.finfo(scale.dtype).eps)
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
    weights = jnp.concatenate([ineq, lower, upper, eq])
    general = jnp.concatenate([ineq, eq])
    diagonal += (eps**_PRIMAL_REGULARISATION + damping) * scale
    rounding = _times(jacobian.squared().ineq.T, ineq) + _times(jacobian.squared().eq.T, eq)
    diagonal += _ROUNDING * eps * rounding
    share = eps**_EQUALITY_REGULARISATION + damping
    if jacobian.band is None:
        return Factors(jacobian, weights, _dense(hessian, jacobian, general, diagonal, share))
    # With the equality's own term in H, its Schur complement is at most its `schur_eq`.
    diagonal = jnp.append(diagonal, -jnp.where(schur_eq > 0, share * schur_eq, 1))
    rows = jnp.concatenate([jacobian.ineq.values, jacobian.eq.values])
    factors = banded.Factors.of(jacobian.band.assembled(hessian, rows, general, diagonal))
    is_definite = ((factors.columns[:, -1] > 0) | (jacobian.band.order >= len(scale))).all()
    return Factors(jacobian, jnp.where(is_definite, weights, jnp.nan), factors)


def _dense(
    hessian: jax.Array, jacobian: Jacobian, weights: jax.Array, diagonal: jax.Array, share: Any
) -> _DenseFactors:
    """Factor H + Jᵀ diag(weights) J + diagonal, and add a `share` to the Schur complement's."""
    rows = jnp.concatenate([jacobian.ineq, jacobian.eq])
    if len(rows):
        weighted = weights[:, None] * rows
        hessian = hessian + (weighted.T * rows if len(rows) == 1 else weighted.T @ rows)
    cholesky = _cholesky(hessian + jnp.where(np.eye(len(diagonal), dtype=bool), diagonal, 0))
    count = len(jacobian.eq)
    solved_eq = _triangular(cholesky, jacobian.eq.T) if count else jacobian.eq.T
    own = (solved_eq**2).sum(axis=0)
    schur = (solved_eq**2).sum(keepdims=True) if count == 1 else solved_eq.T @ solved_eq
    schur = _cholesky(schur + jnp.diag(jnp.where(own > 0, share * own, 1)))
    return _DenseFactors(cholesky, solved_eq, schur)


class Refined(NamedTuple):
    """A solution of the equations, and what it leaves of r and t."""

    d: jax.Array
    v: jax.Array
    left_r: jax.Array
    left_t: jax.Array


def refined(
    factors: Factors,
    hessian: Any,
    regularisation: jax.Array,
    r: jax.Array,
    t: jax.Array,
    solves: int,
) -> Refined:
    """Solve the equations, and then for what is left, which undoes the factors' own errors."""
    jacobian = factors.jacobian
    is_kept = jnp.isfinite(regularisation)
    t = jnp.where(is_kept, t, 0)
    regularisation = jnp.where(is_kept, regularisation, 0)

    def refine(_: int, last: Refined) -> Refined:
        more_d, more_v = factors.solve(last.left_r, last.left_t)
        d = last.d + more_d
        v = last.v + more_v
        missed = jnp.where(is_kept, t + jacobian.jvp(d) - regularisation * v, 0)
        return Refined(d, v, r + hessian @ d + jacobian.vjp(v), missed)

    first = Refined(jnp.zeros_like(r), jnp.zeros_like(t), r, t)
    return refine(0, first) if solves == 1 else lax.fori_loop(0, solves, refine, first)
