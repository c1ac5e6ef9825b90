"""Sparse matrices of a fixed pattern, and LDLᵀ factors of a band, all in JAX.

In a control problem each time step touches only its neighbours, and independent scenarios touch
none. In the order of Cuthill and McKee (1969) such a matrix is a narrow band, whose factors take
time and memory in proportion to its length. Every operation is a gather with fixed indices, a sum
or a scan, so a batch is vectorised across its instances.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jax import lax
from jax.typing import DTypeLike
from scipy.sparse.csgraph import reverse_cuthill_mckee

from jaxbilevel._numerics.dense import dot
from jaxbilevel._numerics.lanes import once, with_instances_last
from jaxbilevel._numerics.sparse import column_colours

_LEAST_GAIN = 3  # in work, for which the normal equations' lower accuracy is accepted


def _grouped(keys: np.ndarray, count: int) -> np.ndarray:
    """Return [count, most]: the places of each key, padded with the place after the last."""
    order = np.argsort(keys, kind="stable")
    sizes = np.bincount(keys, minlength=count)
    table = np.full((count, sizes.max(initial=1)), len(keys))
    table[keys[order], np.arange(len(keys)) - np.repeat(np.cumsum(sizes) - sizes, sizes)] = order
    return table


def _gathered(values: jax.Array, places: np.ndarray) -> jax.Array:
    """Return the values at some places, with zero for the place after the last."""
    return jnp.append(values, 0).at[places].get(mode="promise_in_bounds")


@dataclass(frozen=True, eq=False)
class Pattern:
    """The rows and columns of a sparse matrix's entries."""

    rows: np.ndarray
    columns: np.ndarray
    shape: tuple[int, int]

    @classmethod
    def of(cls, matrix: sp.sparray) -> Self:
        return cls(*(side.astype(int) for side in sp.coo_array(matrix).coords), matrix.shape)  # type: ignore[call-arg]

    @functools.cached_property
    def identity(self) -> tuple[Any, ...]:
        return self.rows.tobytes(), self.columns.tobytes(), self.shape

    def __hash__(self) -> int:
        return hash(self.identity)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Pattern) and self.identity == other.identity

    @functools.cached_property
    def transposed(self) -> "Pattern":
        return Pattern(self.columns, self.rows, self.shape[::-1])

    @functools.cached_property
    def by_row(self) -> np.ndarray:
        return _grouped(self.rows, self.shape[0])

    @functools.cached_property
    def ones(self) -> Any:
        return sp.csr_array((np.ones(len(self.rows)), (self.rows, self.columns)), self.shape)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class SparseMatrix:
    """It has those methods of a dense matrix that `kkt` needs."""

    values: jax.Array
    pattern: Pattern = field(metadata={"static": True})

    @classmethod
    def of(
        cls, product: Callable[[jax.Array], jax.Array], pattern: Pattern, dtype: DTypeLike
    ) -> Self:
        """Return the matrix of a linear map, by one product for each set of disjoint columns."""
        if not len(pattern.rows):
            return cls(jnp.zeros(0, dtype), pattern)
        colours = column_colours(pattern.ones)
        table = jax.vmap(product)((colours == np.unique(colours)[:, None]).astype(dtype))
        return cls(table[colours[pattern.columns], pattern.rows], pattern)

    @property
    def shape(self) -> tuple[int, int]:
        return self.pattern.shape

    @property
    def dtype(self) -> Any:
        return self.values.dtype

    @property
    def T(self) -> "SparseMatrix":
        return SparseMatrix(self.values, self.pattern.transposed)

    def __len__(self) -> int:
        return self.shape[0]

    def __abs__(self) -> "SparseMatrix":
        return SparseMatrix(jnp.abs(self.values), self.pattern)

    def __pow__(self, power: int) -> "SparseMatrix":
        return SparseMatrix(self.values**power, self.pattern)

    def __matmul__(self, vector: jax.Array) -> jax.Array:
        places = self.pattern.by_row.T
        columns = np.append(self.pattern.columns, 0)[places]
        factors = vector.at[columns].get(mode="promise_in_bounds")
        return dot(_gathered(self.values, places), factors)

    def diagonal(self) -> jax.Array:
        own = np.flatnonzero(self.pattern.rows == self.pattern.columns)
        places = np.full(len(self), len(self.values))
        places[self.pattern.rows[own]] = own
        return _gathered(self.values, places)


@jax.custom_batching.custom_vmap
def _product(matrix: SparseMatrix, vector: jax.Array) -> jax.Array:
    """Multiply by a tall matrix. With a batch last, each entry that is gathered is a whole row."""
    return matrix @ vector


@_product.def_vmap
def _product_of_a_batch(_: int, are_batched: Any, *operands: Any) -> tuple[jax.Array, bool]:
    marks = jax.tree.leaves(are_batched)
    moved = (
        jax.tree.map(lambda leaf: once(leaf.T), each) if is_batched else each
        for each, is_batched in zip(operands, marks, strict=True)
    )
    axes = [1 if is_batched else None for is_batched in marks]
    return once(jax.vmap(SparseMatrix.__matmul__, axes, 1)(*moved)).T, True


def _shifted(array: jax.Array, axis: int, before: int, after: int) -> jax.Array:
    widths = [(before, after, 0) if own == axis else (0, 0, 0) for own in range(array.ndim)]
    return lax.pad(array, jnp.zeros((), array.dtype), widths)


@with_instances_last
def _factor(rows: jax.Array) -> jax.Array:
    width = rows.shape[1] - 1
    eye = np.eye(width + 1, dtype=rows.dtype).reshape(width + 1, -1, *[1] * (rows.ndim - 2))

    def eliminate(window: jax.Array, row: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Take in a row, and eliminate the first of the window, which is a lower triangle."""
        window = jnp.concatenate([window, row[None]])
        column = window[1:, 0]
        multipliers = column / window[0, 0]
        rest = window[1:, 1:] - multipliers[:, None] * column
        return _shifted(rest, 1, 0, 1), jnp.concatenate([multipliers, window[:1, 0]])

    padding = jnp.broadcast_to(eye[-1], (width, *rows.shape[1:]))
    first = jnp.broadcast_to(eye[:-1], padding.shape)
    return lax.scan(eliminate, first, jnp.concatenate([rows, padding]))[1][width:]


@with_instances_last
def _solve(columns: jax.Array, rhs: jax.Array) -> jax.Array:
    def forward(pending: jax.Array, own: Any) -> tuple[jax.Array, jax.Array]:
        column, entry = own
        solved = entry - pending[0]
        return _shifted(pending, 0, -1, 1) + solved * column[:-1], solved / column[-1]

    def backward(later: jax.Array, own: Any) -> tuple[jax.Array, jax.Array]:
        column, entry = own
        solved = entry - sum(column[:-1] * later)
        return jnp.concatenate([solved[None], later[:-1]]), solved

    nothing = jnp.zeros_like(columns[0, :-1])
    half = lax.scan(forward, nothing, (columns, rhs))[1]
    return lax.scan(backward, nothing, (columns, half), reverse=True)[1]


class Factors(NamedTuple):
    """L and D of a band."""

    columns: jax.Array  # [size, width + 1]: the entries under L's diagonal, and then the pivot

    @classmethod
    def of(cls, rows: jax.Array) -> Self:
        """Factor without pivoting, given the part of each row that ends on the diagonal."""
        return cls(_factor(rows))

    def solve(self, rhs: jax.Array) -> jax.Array:
        return _solve(self.columns, rhs)


@dataclass(frozen=True)
class Band:
    """The order in which [[H + Jᵀ W J, Aᵀ], [A, 0]] is a band, where A are J's equalities.

    Each equality comes after all its variables. So the matrix can be factored without pivoting,
    and each of its last pivots is the Schur complement that the dense factors have too.
    """

    hessian: Pattern
    ineq: Pattern
    eq: Pattern

    @functools.cached_property
    def _rows(self) -> Pattern:
        return Pattern(
            np.r_[self.ineq.rows, self.ineq.shape[0] + self.eq.rows],
            np.r_[self.ineq.columns, self.eq.columns],
            (self.ineq.shape[0] + self.eq.shape[0], self.eq.shape[1]),
        )

    @functools.cached_property
    def order(self) -> np.ndarray:
        """The variables, and after them the equalities, in the order of their elimination."""
        size = self.hessian.shape[0]
        links = self.hessian.ones + self._rows.ones.T @ self._rows.ones + sp.eye_array(size)
        places = np.argsort(reverse_cuthill_mckee(sp.csr_matrix(links), symmetric_mode=True))
        lasts = np.zeros(self.eq.shape[0])
        np.maximum.at(lasts, self.eq.rows, places[self.eq.columns])
        return np.argsort(np.r_[places, lasts + 0.5], kind="stable")

    @functools.cached_property
    def _pairs(self) -> tuple[np.ndarray, np.ndarray]:
        """Each pair of entries in one row of J, once."""
        table = self._rows.by_row
        first, second = (table[:, side].ravel() for side in np.tril_indices(table.shape[1]))
        exists = first < len(self._rows.rows)
        return first[exists], second[exists]

    def _places(self, i: np.ndarray, j: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the rows in the band of some entries, and their distances from the diagonal."""
        places = np.argsort(self.order)
        return np.maximum(places[i], places[j]), np.abs(places[i] - places[j])

    @functools.cached_property
    def _terms(self) -> tuple[tuple[np.ndarray, np.ndarray], ...]:
        """The `_places` of the diagonal, H and A, and then those of the terms of Jᵀ W J."""
        is_lower = self.hessian.rows >= self.hessian.columns
        everything = np.arange(len(self.order))
        i = np.r_[everything, self.hessian.rows[is_lower], self.hessian.shape[0] + self.eq.rows]
        j = np.r_[everything, self.hessian.columns[is_lower], self.eq.columns]
        return self._places(i, j), self._places(*(self._rows.columns[s] for s in self._pairs))

    @property
    def width(self) -> int:
        return int(max(distances.max(initial=1) for _, distances in self._terms))

    @property
    def work(self) -> int:
        return len(self.order) * (self.width + 1) ** 2

    @functools.cached_property
    def normal(self) -> "Band | None":
        """The band of J D⁻¹ Jᵀ, if H is a diagonal D, and that is much less work to factor."""
        count, size = self._rows.shape
        if (self.hessian.rows != self.hessian.columns).any() or not count:
            return None
        if np.bincount(self._rows.columns).max(initial=0) > self.width:
            return None
        none = np.zeros(0, int)
        others = Pattern(none, none, (count, count)), Pattern(none, none, (0, count))
        band = Band(others[0], self._rows.transposed, others[1])
        return band if _LEAST_GAIN * band.work <= self.work else None

    def assembled(
        self, hessian: jax.Array, rows: jax.Array, weights: jax.Array, diagonal: jax.Array
    ) -> jax.Array:
        """Return the rows of the band, given the entries of H and J, and a `diagonal` to add."""
        length = len(self.order) * (self.width + 1)
        plain, weighted = (row * (self.width + 1) + self.width - far for row, far in self._terms)
        lower = hessian[np.flatnonzero(self.hessian.rows >= self.hessian.columns)]
        terms = jnp.concatenate([weights, diagonal, lower, rows[len(self.ineq.rows) :]])
        first, second = self._pairs
        columns = np.r_[self._rows.rows[first], len(weights) : len(terms)]
        pattern = Pattern(np.r_[weighted, plain], columns, (length, len(terms)))
        factors = jnp.append(rows[first] * rows[second], jnp.ones(len(plain), rows.dtype))
        return _product(SparseMatrix(factors, pattern), terms).reshape(-1, self.width + 1)
