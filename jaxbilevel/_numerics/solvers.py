"""Three ways to solve the regularised Newton equations of a constrained minimisation:

    (H + diag(diagonal)) d + Jᵀ v = -r,    J d - v / constraint_weight = -t

H and J are known only through their products. Each solver is static: it holds no numbers.
"""

import functools
import hashlib
import threading
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike

from jaxbilevel._numerics.elimination import MOST_UNROLLED, solve_definite
from jaxbilevel._numerics.sparse import column_colours
from jaxbilevel._runtime.callbacks import Clock, has_to_stop, on_host
from jaxbilevel._runtime.packages import required

Product = Callable[[jax.Array], jax.Array]
# From r, t and a relative accuracy, d and v.
Solve = Callable[[jax.Array, jax.Array, Any], tuple[jax.Array, jax.Array]]

_MOST_FILL = 2_000_000  # entries that are worth adding to steer the ordering
_PROBES_AT_ONCE = 256  # each takes the memory of one evaluation of the function


class System(NamedTuple):
    hessian: Product
    jvp: Product  # J
    vjp: Product  # Jᵀ
    diagonal: jax.Array
    constraint_weight: jax.Array
    scale: jax.Array  # an estimate of H's diagonal, never zero
    curvature: jax.Array  # and one that is zero for a variable with none

    def reduced(self, direction: jax.Array) -> jax.Array:
        """Return the product with H + diag + Jᵀ diag(constraint_weight) J."""
        constraint_term = self.vjp(self.constraint_weight * self.jvp(direction))
        return self.hessian(direction) + self.diagonal * direction + constraint_term

    def with_diagonal_hessian(self) -> "System":
        return self._replace(hessian=lambda direction: self.curvature * direction)


@dataclass(frozen=True)
class Solver:
    """The regularisation that it needs is eps to these powers, relative to each entry's scale."""

    primal_power: ClassVar[float]
    dual_power: ClassVar[float]
    clock: Clock | None = field(default=None, compare=False, kw_only=True)  # inside a stage

    def goes_on(self, step: jax.Array) -> jax.Array | bool:
        """Say whether a loop may take another step, as far as the call's clock is concerned."""
        return self.clock is None or ~has_to_stop(self.clock, step)

    def factor(self, system: System) -> Any:
        """Return the arrays that all solves share."""

    def solve(
        self, system: System, factors: Any, r: jax.Array, t: jax.Array, accuracy: ArrayLike
    ) -> tuple[jax.Array, jax.Array]:
        """Return d and v. They are NaN where H is found to be indefinite."""
        d = self._inverse(system, factors, -r - system.vjp(system.constraint_weight * t), accuracy)
        return d, system.constraint_weight * (system.jvp(d) + t)

    def _inverse(
        self, system: System, factors: Any, rhs: jax.Array, accuracy: ArrayLike
    ) -> jax.Array:
        """Solve the `reduced` system."""
        raise NotImplementedError


def _products(product: Product, probes: Any) -> jax.Array:
    if len(probes) <= _PROBES_AT_ONCE:
        return jax.vmap(product)(probes)
    return lax.map(product, probes, batch_size=_PROBES_AT_ONCE)


def _by_colour(product: Product, colours: np.ndarray, dtype: Any) -> jax.Array:
    """Return the product with the indicator of each colour."""
    return _products(lambda c: product((colours == c).astype(dtype)), jnp.arange(colours.max() + 1))


@dataclass(frozen=True)
class Diagonal(Solver):
    """Only for a system with neither H nor J."""

    primal_power = 1
    dual_power = 1

    def _inverse(
        self, system: System, factors: Any, rhs: jax.Array, accuracy: ArrayLike
    ) -> jax.Array:
        return rhs / system.diagonal


@dataclass(frozen=True)
class Dense(Solver):
    """Cholesky factors of the independent blocks. One product probes a column of each."""

    labels: tuple[int, ...] = ()  # each variable's block; none stands for one block

    primal_power = 0.9
    dual_power = 0.5

    def _layout(self, size: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return each variable's block and place in it, and each block's variables, padded."""
        labels = np.array(self.labels or (0,) * size)
        counts = np.bincount(labels)
        order = np.argsort(labels, kind="stable")
        places = np.empty(size, int)
        places[order] = np.arange(size) - np.repeat(np.cumsum(counts) - counts, counts)
        members = np.full((len(counts), counts.max()), size)
        members[labels, places] = np.arange(size)
        return labels, places, members

    def factor(self, system: System) -> jax.Array:
        size = len(system.diagonal)
        dtype = system.diagonal.dtype
        _, places, members = self._layout(size)
        blocks = jnp.moveaxis(_spread(_by_colour(system.reduced, places, dtype), members), 0, 2)
        on_diagonal = np.eye(members.shape[1], dtype=bool)
        blocks = jnp.where(on_diagonal, blocks * (1 + 10 * jnp.finfo(dtype).eps), blocks)
        blocks = jnp.where(on_diagonal & (members == size)[..., None], 1, blocks)
        if members.shape[1] <= MOST_UNROLLED:  # a call of a library would cost more than its work
            return blocks
        return lax.linalg.cholesky(blocks, symmetrize_input=False)

    def _inverse(
        self, system: System, factors: Any, rhs: jax.Array, accuracy: ArrayLike
    ) -> jax.Array:
        labels, places, members = self._layout(len(rhs))
        sides = _spread(rhs, members)[..., None]
        if members.shape[1] <= MOST_UNROLLED:
            solved = jax.vmap(solve_definite)(factors, sides)[..., 0]
        else:
            solved = jax.scipy.linalg.cho_solve((factors, True), sides)[..., 0]
        return solved[0] if len(members) == 1 else solved[labels, places]


def _spread(vector: jax.Array, members: np.ndarray) -> jax.Array:
    if len(members) == 1:
        return vector[..., None, :]
    return jnp.take(vector, members, axis=-1, mode="fill", fill_value=0)


class _Iterate(NamedTuple):
    solution: jax.Array
    residual: jax.Array
    direction: jax.Array
    residual_norm: jax.Array  # of the residual, in the preconditioner's norm
    steps: jax.Array


@dataclass(frozen=True)
class ConjugateGradients(Solver):
    """At negative curvature it returns a way downhill.

    The preconditioner has H's diagonal. With a solver for the `constraints`, it has those exactly.
    """

    most_steps: int = 2000
    constraints: Solver | None = None

    primal_power = 0.8

    @property
    def dual_power(self) -> float:  # type: ignore[override]
        return self.constraints.dual_power if self.constraints else 0.25  # more takes more steps

    def factor(self, system: System) -> Any:
        if self.constraints:
            return self.constraints.factor(system.with_diagonal_hessian())
        probes = generic_probes(4, len(system.constraint_weight), system.scale.dtype)
        constraint_term = jax.vmap(system.vjp)(probes * jnp.sqrt(system.constraint_weight))
        return system.scale + system.diagonal + (constraint_term**2).mean(axis=0)

    def _inverse(
        self, system: System, factors: Any, rhs: jax.Array, accuracy: ArrayLike
    ) -> jax.Array:
        def preconditioned(residual: jax.Array) -> jax.Array:
            if not self.constraints:
                return residual / factors
            sides = -residual, 0 * system.constraint_weight
            return self.constraints.solve(system.with_diagonal_hessian(), factors, *sides, 0)[0]

        def advance(state: _Iterate) -> _Iterate:
            image = system.reduced(state.direction)
            curvature = state.direction @ image
            is_positive = curvature > 0
            length = jnp.where(is_positive, state.residual_norm / curvature, state.steps == 0)
            residual = state.residual - length * image
            scaled = preconditioned(residual)
            residual_norm = jnp.where(is_positive, residual @ scaled, 0)
            direction = scaled + residual_norm / state.residual_norm * state.direction
            solution = state.solution + length * state.direction
            return _Iterate(solution, residual, direction, residual_norm, state.steps + 1)

        scaled = preconditioned(rhs)
        first = rhs @ scaled
        start = _Iterate(
            solution=0 * rhs,
            residual=rhs,
            direction=scaled,
            residual_norm=first,
            steps=jnp.int32(0),
        )
        return lax.while_loop(
            lambda s: (
                (s.residual_norm > accuracy**2 * first)
                & (s.steps < self.most_steps)
                & self.goes_on(s.steps)
            ),
            advance,
            start,
        ).solution


def generic_probes(count: int, size: int, dtype: Any, seed: int = 0) -> np.ndarray:
    """Return random signs, with sizes near one that differ, so that no two entries cancel."""
    rng = np.random.default_rng(seed)
    return (rng.choice([-1, 1], (count, size)) * rng.uniform(0.7, 1.3, (count, size))).astype(dtype)


def _operations_to_factor(layout: Any) -> float:
    qdldl = required("qdldl")
    matrix = layout.copy()
    matrix.data = np.full(matrix.nnz, 1 / matrix.nnz)
    matrix.setdiag(1)
    return float((np.diff(qdldl.Solver(matrix, upper=True).factors()[0].indptr) ** 2.0).sum())


_last_factors = threading.local()


@dataclass(frozen=True)
class Sparse(Solver):
    """QDLDL's LDLᵀ of the whole quasi-definite matrix, on the host. It is ordered only once."""

    digest: bytes
    hessian: Any = field(compare=False)  # patterns, as SciPy matrices
    rows: Any = field(compare=False)

    # It does not pivot, so their product must exceed eps.
    primal_power = 0.55
    dual_power = 0.45

    @classmethod
    def of(cls, hessian: Any, rows: Any) -> "Sparse":
        import scipy.sparse as sp

        hessian = (hessian + sp.eye_array(hessian.shape[0])).tocoo()
        parts = *hessian.coords, *rows.tocoo().coords, np.array(rows.shape)
        digest = hashlib.sha256(b"".join(part.tobytes() for part in parts)).digest()
        return cls(digest, hessian, rows.tocoo())

    @functools.cached_property
    def _layout(self) -> Any:
        """The upper triangle, whose entries number those that `factor` gathers, from one.

        QDLDL orders by least degree. Zeros where the variables' elimination would fill in make it
        take the variables first, which for flows by origin is ten times cheaper.
        """
        import scipy.sparse as sp
        from scipy.sparse.csgraph import connected_components

        i, j = self.hessian.coords
        k, column = self.rows.coords
        size = self.hessian.shape[0]
        duals = size + np.arange(self.rows.shape[0])
        rows = np.r_[i[i <= j], column, duals]
        columns = np.r_[j[i <= j], size + k, duals]
        layouts = [sp.csc_matrix((np.arange(1.0, len(rows) + 1), (rows, columns)))]
        labels = connected_components(self.hessian, directed=False)[1]
        reach = sp.csr_array((np.ones(len(k)), (k, labels[column])), (len(duals), size))
        if labels.max() + 1 < size and 0 < (np.bincount(reach.indices) ** 2.0).sum() <= _MOST_FILL:
            fill = sp.triu(reach @ reach.T, 1).tocoo()
            entries = np.r_[np.arange(1.0, len(rows) + 1), np.zeros(fill.nnz)]
            places = np.r_[rows, size + fill.row], np.r_[columns, size + fill.col]
            layouts.append(sp.csc_matrix((entries, places)))
        return min(layouts, key=_operations_to_factor) if layouts[1:] else layouts[0]

    def factor(self, system: System) -> jax.Array:
        """Return the matrix's entries. The host keeps the factors of the last ones."""
        dtype = system.scale.dtype
        i, j = (side[self.hessian.row <= self.hessian.col] for side in self.hessian.coords)
        colours = column_colours(self.hessian)
        hessian = _by_colour(system.hessian, colours, dtype)[colours[j], i]
        parts = [hessian + jnp.where(i == j, system.diagonal[i], 0)]
        if self.rows.nnz:
            k, column = self.rows.coords
            colours = column_colours(self.rows)
            if colours.max() <= (by_rows := column_colours(self.rows.T)).max():
                entries = _by_colour(system.jvp, colours, dtype)[colours[column], k]
            else:
                entries = _by_colour(system.vjp, by_rows, dtype)[by_rows[k], column]
            parts.append(jnp.where(system.constraint_weight[k] > 0, entries, 0))
        is_active = system.constraint_weight > 0
        return jnp.concatenate([*parts, jnp.where(is_active, -1 / system.constraint_weight, -1)])

    def solve(
        self, system: System, factors: Any, r: jax.Array, t: jax.Array, accuracy: ArrayLike
    ) -> tuple[jax.Array, jax.Array]:
        rhs = -jnp.concatenate([r, jnp.where(system.constraint_weight > 0, t, 0)])
        found = on_host(self._on_host, jax.ShapeDtypeStruct(rhs.shape, rhs.dtype), factors, rhs)
        return found[: len(r)], found[len(r) :]

    def _on_host(self, values: Any, rhs: Any) -> np.ndarray:
        qdldl = required("qdldl")
        values = np.asarray(values, float)
        rhs = np.asarray(rhs)
        if not np.isfinite(values).all():
            return np.full_like(rhs, np.nan)
        last: Any = getattr(_last_factors, "entry", (None, None, None))
        digest, known, factors = last
        if digest != self.digest or not np.array_equal(known, values):
            matrix = self._layout.copy()
            matrix.data = np.append(0, values)[matrix.data.astype(int)]
            _last_factors.entry = None, None, None
            try:
                if digest == self.digest:
                    factors.update(matrix, upper=True)
                else:
                    factors = qdldl.Solver(matrix, upper=True)
            except (RuntimeError, ValueError):  # a zero pivot
                return np.full_like(rhs, np.nan)
            if not factors.factors()[1].all():  # `update` stops at one in silence
                return np.full_like(rhs, np.nan)
            _last_factors.entry = self.digest, values.copy(), factors
        return factors.solve(rhs.astype(float)).astype(rhs.dtype)
