"""Newton's equations of one program, with bounds on the diagonal:

    H d + Bᵀ v = -r,    J d - regularisation v = -t

The constraints are general inequalities, lower bounds, upper bounds and equalities, in that order.
In a minimisation B is J and H is symmetric. Inequalities are then eliminated into H, which takes
one Cholesky factorisation, and equalities go through their Schur complement (Nocedal and Wright,
2006, section 16.2). Where the matrices are sparse and form a band, the same elimination runs along
it; with a diagonal H the variables may be eliminated instead, which leaves a narrower band.
Larger matrices are known only by their products, and go to one of the `solvers`.

In a game B has each player's gradients in its own variables alone. All constraints are then
eliminated, and the matrix takes an LU factorisation.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxbilevel._numerics import banded, cholesky
from jaxbilevel._numerics.dense import take
from jaxbilevel._numerics.solvers import Solver, System

# The matrices are `SparseMatrix` for a band, `Operator` for a solver, and otherwise arrays.
Layout = banded.Band | Solver | None


@dataclass(frozen=True)
class _Settings:
    """What keeps the factors finite, and how refinement undoes it.

    Attributes:
        primal_regularisation: As a power of eps, beside a variable's scale.
        inequality_regularisation: Likewise, beside an inequality's.
        equality_regularisation: And an equality's.
        least_curvature: As a power of eps, of a variable in the normal equations.
        penalty: As a power of eps, the give of a game's equalities.
        rounding: In multiples of eps, in the constraints' part of the diagonal.
        finest_accuracy: As a power of eps, at which a solver's refinement stops.
        slowest_refinement: It also stops once a step leaves a larger share of the error.
        most_refinements: Or after so many.
    """

    primal_regularisation: float = 0.9
    inequality_regularisation: float = 0.6
    equality_regularisation: float = 0.85
    least_curvature: float = 0.5
    penalty: float = 0.5
    rounding: int = 10
    finest_accuracy: float = 0.75
    slowest_refinement: float = 0.9
    most_refinements: int = 40


_SETTINGS = _Settings()


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Jacobian:
    """The gradients of all constraints, with one number for each bound."""

    ineq: Any  # [inequalities, variables]
    eq: Any  # [equalities, variables]
    lower: jax.Array  # -1 for each lower bound, or 0 if it is infinite
    upper: jax.Array
    lower_index: tuple[int, ...] = field(metadata={"static": True})
    upper_index: tuple[int, ...] = field(metadata={"static": True})
    layout: Layout = field(default=None, metadata={"static": True})

    @property
    def band(self) -> banded.Band | None:
        return self.layout if isinstance(self.layout, banded.Band) else None

    @property
    def solver(self) -> Solver | None:
        return self.layout if isinstance(self.layout, Solver) else None

    def _map(self, function: Callable[[Any], Any]) -> "Jacobian":
        parts = "ineq", "eq", "lower", "upper"
        return replace(self, **{part: function(getattr(self, part)) for part in parts})

    def __abs__(self) -> "Jacobian":
        return self._map(abs)

    def squared(self) -> "Jacobian":
        return self._map(lambda part: part**2)

    def split(self, rows: jax.Array) -> list[jax.Array]:
        """Return the parts of the general inequalities, each side's bounds, and the equalities."""
        counts = len(self.ineq), len(self.lower_index), len(self.upper_index)
        # An empty slice of joined arrays can stop the pass of XLA that declares library calls.
        parts = jnp.split(rows, np.cumsum(counts))
        return [part if len(part) else jnp.zeros(0, rows.dtype) for part in parts]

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
    is_thin = min(matrix.shape) == 1 and isinstance(matrix, jax.Array)
    return (matrix * vector).sum(axis=1) if is_thin else matrix @ vector


class Matrices(NamedTuple):
    """H, J, and in a game B."""

    hessian: Any
    jacobian: Jacobian
    own: Jacobian | None = None

    @property
    def T(self) -> "Matrices":
        return self if self.own is None else Matrices(self.hessian.T, self.own, self.jacobian)

    def __abs__(self) -> "Matrices":
        return Matrices(abs(self.hessian), abs(self.jacobian), self.own and abs(self.own))

    def pull(self, v: jax.Array) -> jax.Array:
        """Return Bᵀ v."""
        return (self.own or self.jacobian).vjp(v)


class _Cholesky(NamedTuple):
    upper: jax.Array
    solved_eq: jax.Array  # L⁻¹ Aᵀ, of the equalities' gradients A
    schur: jax.Array  # the Cholesky factor of their Schur complement

    def solve(self, rhs: jax.Array, of_eq: jax.Array) -> tuple[jax.Array, jax.Array]:
        half = cholesky.solve(self.upper, rhs)
        if len(of_eq):
            of_eq = cholesky.solve(self.schur, _times(self.solved_eq.T, half) + of_eq)
            of_eq = cholesky.solve(self.schur, of_eq, transposed=True)
            half -= _times(self.solved_eq, of_eq)
        return cholesky.solve(self.upper, half, transposed=True), of_eq


class _Normal(NamedTuple):
    """The factors of J D⁻¹ Jᵀ + regularisation, for the general rows of J and a diagonal D."""

    factors: banded.Factors
    diagonal: jax.Array
    is_kept: jax.Array

    @classmethod
    def of(
        cls, jacobian: Jacobian, diagonal: jax.Array, regularisation: jax.Array, damping: Any
    ) -> "_Normal":
        assert jacobian.band and (band := jacobian.band.normal)
        own = _general(jacobian, jacobian.squared().jvp(1 / diagonal))
        is_kept = jnp.isfinite(regularisation) & (own > 0)
        share = jnp.finfo(own.dtype).eps ** _SETTINGS.equality_regularisation + damping
        # A row that is dropped gives way so far that it has no effect on the others.
        added = jnp.where(is_kept, regularisation + share * own, (own + 1) / share**2)
        rows = jnp.concatenate([jacobian.ineq.values, jacobian.eq.values])
        factors = banded.Factors.of(band.assembled(rows[:0], rows, 1 / diagonal, added))
        return cls(factors, diagonal, is_kept)

    def solve(
        self, jacobian: Jacobian, rhs: jax.Array, t: jax.Array
    ) -> tuple[jax.Array, jax.Array]:
        assert jacobian.band and (band := jacobian.band.normal)
        side = jnp.where(self.is_kept, _general(jacobian, jacobian.jvp(rhs / self.diagonal) + t), 0)
        v = take(self.factors.solve(take(side, band.order)), np.argsort(band.order))
        v = _with_bounds(jacobian, jnp.where(self.is_kept, v, 0))
        return (rhs - jacobian.vjp(v)) / self.diagonal, v


class _ByProducts(NamedTuple):
    """What a solver has made of the matrices."""

    diagonal: jax.Array
    weights: jax.Array  # of the general constraints
    scale: jax.Array
    curvature: jax.Array
    factors: Any = None

    def system(self, matrices: Matrices) -> System:
        hessian, jacobian, _ = matrices
        ineq, eq = (rows.product() for rows in (jacobian.ineq, jacobian.eq))
        by_ineq, by_eq = (rows.T.product() for rows in (jacobian.ineq, jacobian.eq))
        count = len(jacobian.ineq)
        return System(
            hessian=hessian.product(),
            jvp=lambda d: jnp.append(ineq(d), eq(d)),
            vjp=lambda v: by_ineq(v[:count]) + by_eq(v[count:]),
            diagonal=self.diagonal,
            constraint_weight=self.weights,
            scale=self.scale,
            curvature=self.curvature,
        )


def _with_bounds(jacobian: Jacobian, general: jax.Array) -> jax.Array:
    ineq, eq = jnp.split(general, [len(jacobian.ineq)])
    return jnp.concatenate([ineq, 0 * jacobian.lower, 0 * jacobian.upper, eq])


def _general(jacobian: Jacobian, rows: jax.Array) -> jax.Array:
    ineq, _, _, eq = jacobian.split(rows)
    return jnp.append(ineq, eq)


class Factors(NamedTuple):
    """Without the matrices, which a loop would copy for each instance of a batch."""

    weights: jax.Array  # of each constraint in the matrix
    triangles: Any

    def solve(
        self, matrices: Matrices, r: jax.Array, t: jax.Array, transposed: bool, accuracy: Any
    ) -> tuple[jax.Array, jax.Array]:
        """Return d and v. They are NaN if a symmetric matrix was not positive definite."""
        jacobian = matrices.jacobian
        count = len(jacobian.eq)
        rhs = -r - matrices.pull(self.weights * t)
        of_eq = t[len(t) - count :]
        if isinstance(self.triangles, _Normal):
            d, v = self.triangles.solve(jacobian, rhs, t)
            return d, v + self.weights * (jacobian.jvp(d) + t)
        if jacobian.solver:
            system, factors = self.triangles.system(matrices), self.triangles.factors
            d, v = jacobian.solver.solve(system, factors, -rhs, _general(jacobian, t), accuracy)
            return d, _with_bounds(jacobian, v) + self.weights * (jacobian.jvp(d) + t)
        if matrices.own:
            d, of_eq = jax.scipy.linalg.lu_solve(self.triangles, rhs, int(transposed)), 0 * of_eq
        elif jacobian.band:
            order = jacobian.band.order
            solved = self.triangles.solve(take(jnp.append(rhs, -of_eq), order))
            d, of_eq = jnp.split(take(solved, np.argsort(order)), [len(r)])
        else:
            d, of_eq = self.triangles.solve(rhs, of_eq)
        v = self.weights * (jacobian.jvp(d) + t)
        return d, v + jnp.pad(of_eq, (len(t) - count, 0))


def factor(
    matrices: Matrices,
    regularisation: jax.Array,
    scale: jax.Array,
    curvature: jax.Array,
    damping: Any,
) -> Factors:
    """Factor the equations. A constraint with an infinite `regularisation` is dropped.

    `curvature` is H's diagonal. `scale` is a positive estimate, of which `damping` adds a share.
    """
    eps = float(jnp.finfo(scale.dtype).eps)
    hessian, jacobian, own = matrices
    ineq, lower, upper, eq = jacobian.split(regularisation)
    lower, upper = (
        1 / (side + eps / take(scale, index))
        for side, index in ((lower, jacobian.lower_index), (upper, jacobian.upper_index))
    )
    diagonal = jacobian.on_variables(lower * jacobian.lower**2, upper * jacobian.upper**2)
    of_bounds = jnp.concatenate([jnp.zeros_like(ineq), lower, upper, jnp.zeros_like(eq)])
    if jacobian.band and jacobian.band.normal:
        diagonal += jnp.maximum(curvature, eps**_SETTINGS.least_curvature * scale) + damping * scale
        return Factors(of_bounds, _Normal.of(jacobian, diagonal, jnp.append(ineq, eq), damping))
    if solver := jacobian.solver:
        schur = _general(jacobian, jacobian.squared().jvp(1 / scale))
        general = jnp.where(
            schur > 0, 1 / (jnp.append(ineq, eq) + eps**solver.dual_power * schur), 0
        )
        diagonal += (eps**solver.primal_power + damping) * scale
        made = _ByProducts(diagonal, general, scale, curvature)
        return Factors(of_bounds, made._replace(factors=solver.factor(made.system(matrices))))
    schur_ineq, _, _, schur_eq = jacobian.split(jacobian.squared().jvp(1 / (scale + diagonal)))
    ineq += eps**_SETTINGS.inequality_regularisation * schur_ineq
    ineq = jnp.where(ineq > 0, 1 / ineq, 0)
    # The equalities' own term makes the matrix definite wherever they determine y.
    eq = jnp.where(schur_eq > 0, 1 / schur_eq, 0)
    eq *= eps**-_SETTINGS.penalty if own else 1
    weights = jnp.concatenate([ineq, lower, upper, eq])
    general = jnp.concatenate([ineq, eq])
    diagonal += (eps**_SETTINGS.primal_regularisation + damping) * scale
    if own:
        rows, own_rows = (jnp.concatenate([each.ineq, each.eq]) for each in (jacobian, own))
        matrix = hessian + own_rows.T @ (general[:, None] * rows) + jnp.diag(diagonal)
        return Factors(weights, jax.scipy.linalg.lu_factor(matrix))
    rounding = _times(jacobian.squared().ineq.T, ineq) + _times(jacobian.squared().eq.T, eq)
    diagonal += _SETTINGS.rounding * eps * rounding
    share = eps**_SETTINGS.equality_regularisation + damping
    if jacobian.band is None:
        return Factors(weights, _dense(hessian, jacobian, general, diagonal, share))
    # With the equality's own term in H, its Schur complement is at most its `schur_eq`.
    diagonal = jnp.append(diagonal, -jnp.where(schur_eq > 0, share * schur_eq, 1))
    rows = jnp.concatenate([jacobian.ineq.values, jacobian.eq.values])
    factors = banded.Factors.of(jacobian.band.assembled(hessian.values, rows, general, diagonal))
    is_definite = ((factors.columns[:, -1] > 0) | (jacobian.band.order >= len(scale))).all()
    return Factors(jnp.where(is_definite, weights, jnp.nan), factors)


def _dense(
    hessian: jax.Array, jacobian: Jacobian, weights: jax.Array, diagonal: jax.Array, share: Any
) -> _Cholesky:
    """Factor H + Jᵀ diag(weights) J + diagonal, and add a `share` to the Schur complement's."""
    rows = jnp.concatenate([jacobian.ineq, jacobian.eq])
    if len(rows):
        weighted = weights[:, None] * rows
        hessian = hessian + (weighted.T * rows if len(rows) == 1 else weighted.T @ rows)
    upper = cholesky.factor(hessian + jnp.where(np.eye(len(diagonal), dtype=bool), diagonal, 0))
    count = len(jacobian.eq)
    solved_eq = cholesky.solve(upper, jacobian.eq.T) if count else jacobian.eq.T
    own = (solved_eq**2).sum(axis=0)
    schur = (solved_eq**2).sum(keepdims=True) if count == 1 else solved_eq.T @ solved_eq
    schur = cholesky.factor(schur + jnp.diag(jnp.where(own > 0, share * own, 1)))
    return _Cholesky(upper, solved_eq, schur)


class Refined(NamedTuple):
    """A solution of the equations, what it leaves of r and t, and the last change of d."""

    d: jax.Array
    v: jax.Array
    left_r: jax.Array
    left_t: jax.Array
    last: jax.Array


def refined(
    matrices: Matrices,
    factors: Factors,
    regularisation: jax.Array,
    r: jax.Array,
    t: jax.Array,
    solves: int,
    accuracy: Any,
    transposed: bool = False,
) -> Refined:
    """Solve the equations, and then for what is left, which undoes the factors' own errors.

    Accurate factors take a fixed number of `solves`. A solver goes on to the relative `accuracy`.
    """
    matrices = matrices.T if transposed else matrices
    hessian, jacobian, _ = matrices
    is_kept = jnp.isfinite(regularisation)
    t = jnp.where(is_kept, t, 0)
    regularisation = jnp.where(is_kept, regularisation, 0)

    def refine(last: Refined, accuracy: Any = None) -> Refined:
        more_d, more_v = factors.solve(matrices, last.left_r, last.left_t, transposed, accuracy)
        d = last.d + more_d
        v = last.v + more_v
        missed = jnp.where(is_kept, t + jacobian.jvp(d) - regularisation * v, 0)
        return Refined(
            d=d, v=v, left_r=r + hessian @ d + matrices.pull(v), left_t=missed, last=more_d
        )

    first = Refined(d=jnp.zeros_like(r), v=jnp.zeros_like(t), left_r=r, left_t=t, last=r)
    if not jacobian.solver:
        return (
            refine(first)
            if solves == 1
            else lax.fori_loop(0, solves, lambda _, last: refine(last), first)
        )
    scale = factors.triangles.scale
    schur = jacobian.squared().jvp(1 / scale)
    weights = jnp.where(schur > 0, 1 / (schur + regularisation), 0)

    def error(found: Refined) -> jax.Array:
        return jnp.sqrt(found.left_r**2 @ (1 / scale) + found.left_t**2 @ weights)

    allowed = jnp.maximum(accuracy, jnp.finfo(r.dtype).eps ** _SETTINGS.finest_accuracy) * error(
        first
    )

    def go_on(carry: tuple[Refined, Any, Any]) -> tuple[Refined, Any, Any]:
        last, count, _ = carry
        found = refine(last, allowed / error(last) / 2)
        falls = (count < 1) | (error(found) < _SETTINGS.slowest_refinement * error(last))
        return (
            found,
            count + 1,
            (error(found) > allowed) & falls & (count < _SETTINGS.most_refinements),
        )

    return lax.while_loop(lambda carry: carry[-1], go_on, (first, 0, allowed > 0))[0]
