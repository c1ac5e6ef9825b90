"""SciPy's sparse matrices as pytrees, for use in params."""

from dataclasses import dataclass, field, replace
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class SparseMatrix:
    """It has `@` and `dot` with dense arrays, `T`, scaling by a number, `sum` and `toarray`."""

    data: Any
    row: Any
    col: Any
    shape: tuple[int, int] = field(metadata={"static": True})

    __array_ufunc__ = None  # so that NumPy leaves `array @ matrix` to this class
    ndim = 2

    @classmethod
    def of(cls, matrix: Any) -> Self:
        entries = matrix.tocoo()
        return cls(entries.data.astype(np.float64), entries.row, entries.col, entries.shape)

    @property
    def T(self) -> Self:
        return replace(self, row=self.col, col=self.row, shape=self.shape[::-1])

    def __matmul__(self, dense: Any) -> jax.Array:
        dense = jnp.asarray(dense)
        if dense.ndim not in (1, 2) or len(dense) != self.shape[1]:
            raise ValueError(f"a sparse matrix of shape {self.shape} cannot multiply {dense.shape}")
        terms = self.data.reshape(-1, *[1] * (dense.ndim - 1)) * dense[self.col]
        return jax.ops.segment_sum(terms, self.row, self.shape[0])

    dot = __matmul__

    def __rmatmul__(self, dense: Any) -> jax.Array:
        return (self.T @ jnp.asarray(dense).T).T

    def __mul__(self, number: Any) -> Self:
        if np.ndim(number):
            raise TypeError("`*` scales a sparse matrix by one number. Use `@` for a product")
        return replace(self, data=self.data * number)

    __rmul__ = __mul__

    def __truediv__(self, number: Any) -> Self:
        return self * (1 / number)

    def __neg__(self) -> Self:
        return self * -1

    def sum(self, axis: int | None = None) -> jax.Array:
        if axis is None:
            return self.data.sum()
        kept = 1 - axis % 2
        return jax.ops.segment_sum(self.data, (self.row, self.col)[kept], self.shape[kept])

    def toarray(self) -> jax.Array:
        return jnp.zeros(self.shape, self.data.dtype).at[self.row, self.col].add(self.data)
