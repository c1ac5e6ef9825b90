"""Pytrees to flat vectors and back."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxbilevel._model.problem import PyTree
from jaxbilevel._runtime.arrays import array_module, working_dtype


def as_floats(value: Any, name: str) -> Any:
    try:
        array = array_module(value).asarray(value)
        if array.dtype.kind in "biuf" or jnp.issubdtype(array.dtype, jnp.floating):
            return array.astype(working_dtype())
    except (TypeError, ValueError):
        pass
    raise TypeError(f"{name} must hold real numbers in a regular shape, but is {value!r}.")


def joined(arrays: Sequence[Any]) -> Any:
    """Return the arrays' entries as one vector."""
    return Packing.of(arrays).pack(arrays)


@dataclass(frozen=True)
class Packing:
    """The structure of a pytree of arrays, as a recipe between it and one vector."""

    treedef: Any
    shapes: tuple[tuple[int, ...], ...]

    @classmethod
    def of(cls, tree: PyTree) -> Self:
        leaves, treedef = jax.tree.flatten(tree)
        return cls(treedef, tuple(tuple(leaf.shape) for leaf in leaves))

    @property
    def size(self) -> int:
        return sum(math.prod(shape) for shape in self.shapes)

    def pack(self, tree: PyTree, batch: tuple[int, ...] = ()) -> Any:
        """Return one vector, after the leading `batch` axes."""
        xp = array_module(tree)
        pieces = [
            xp.reshape(xp.asarray(leaf, working_dtype()), (*batch, math.prod(shape)))
            for leaf, shape in zip(jax.tree.leaves(tree), self.shapes, strict=True)
        ]
        return xp.concatenate(pieces, axis=-1) if pieces else np.zeros((*batch, 0), working_dtype())

    def unpack(self, vector: Any) -> PyTree:
        """Return the pytree; leading axes of `vector` lead in every leaf."""
        leaves = []
        start = 0
        for shape in self.shapes:
            stop = start + math.prod(shape)
            leaves.append(vector[..., start:stop].reshape(vector.shape[:-1] + shape))
            start = stop
        return self.treedef.unflatten(leaves)

    def abstract(self) -> PyTree:
        leaves = [jax.ShapeDtypeStruct(shape, working_dtype()) for shape in self.shapes]
        return self.treedef.unflatten(leaves)

    def label(self, index: int) -> str:
        """Return how a user would index entry `index` of the vector, such as ``['flow'][2]``."""
        numbered = self.treedef.unflatten(range(len(self.shapes)))
        for (path, _), shape in zip(jax.tree.leaves_with_path(numbered), self.shapes, strict=True):
            if index < math.prod(shape):
                position = ", ".join(str(i) for i in np.unravel_index(index, shape))
                return jax.tree_util.keystr(path) + (f"[{position}]" if shape else "")
            index -= math.prod(shape)
        raise IndexError(index)


def batch_length(trees: dict[str, PyTree]) -> int:
    """Return the length of the leading axis that all leaves of the named pytrees must share."""
    lengths = {
        name: sorted({np.shape(leaf)[0] if np.ndim(leaf) else 0 for leaf in jax.tree.leaves(tree)})
        for name, tree in trees.items()
    }
    distinct = {length for found in lengths.values() for length in found}
    if len(distinct) != 1 or 0 in distinct:
        found = " and ".join(f"{name} has {found}" for name, found in lengths.items())
        raise ValueError(
            f"Every array in {' and '.join(trees)} needs a leading batch axis of the same "
            f"positive length, but {found}. Stack the batch along axis 0."
        )
    return distinct.pop()


def first_of_batch(tree: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf: leaf[0], tree)
