"""Points and params as they come, as pytrees of arrays."""

import enum
import sys
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any, Self

import jax
import numpy as np

from jaxbilevel._analysis.graph import hashable
from jaxbilevel._model.packing import as_floats, batch_length
from jaxbilevel._model.problem import PyTree
from jaxbilevel._model.sparse import SparseMatrix
from jaxbilevel._runtime.arrays import array_module, is_float_array, is_traced, working_dtype


class _Static:
    """A leaf that is held as it is, and compared by its contents."""

    def __init__(self, leaf: Any) -> None:
        self.leaf = leaf
        self._key = (type(leaf), hashable(leaf))

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Static) and self._key == other._key


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Module:
    """A pytree with leaves that are not numbers, such as a network's activations, held static."""

    arrays: tuple[Any, ...]
    treedef: Any = field(metadata={"static": True})
    others: tuple[_Static | None, ...] = field(metadata={"static": True})

    @classmethod
    def of(cls, tree: PyTree, is_array: Callable[[Any], bool]) -> Self:
        leaves, treedef = jax.tree.flatten(tree)
        others = tuple(None if is_array(leaf) else _Static(leaf) for leaf in leaves)
        return cls(tuple(filter(is_array, leaves)), treedef, others)

    def whole(self) -> PyTree:
        arrays = iter(self.arrays)
        return self.treedef.unflatten(next(arrays) if o is None else o.leaf for o in self.others)

    def matching(self, tree: PyTree) -> Any:
        """Return the parts for the arrays of a tree shaped like the whole.

        A scalar stands for all.
        """
        if tree is None or np.isscalar(tree) or hasattr(tree, "shape"):
            return tree
        parts = zip(self.treedef.flatten_up_to(tree), self.others, strict=True)  # type: ignore[attr-defined]
        return tuple(part for part, other in parts if other is None)


def restored(tree: PyTree) -> PyTree:
    """Return the tree with every `Module` as the user gave it."""

    def is_module(node: Any) -> bool:
        return isinstance(node, Module)

    if not any(map(is_module, jax.tree.leaves(tree, is_module))):
        return tree
    return jax.tree.map(lambda n: n.whole() if is_module(n) else n, tree, is_leaf=is_module)


def is_number_list(node: Any) -> bool:
    return isinstance(node, list) and all(
        is_number_list(item) or _is_number(item) or getattr(item, "ndim", None) == 0
        for item in node
    )


def _is_number(leaf: Any) -> bool:
    return isinstance(leaf, int | float | np.number | np.bool_)


def is_key(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array) and not isinstance(leaf.dtype, np.dtype)


def _is_setting(leaf: Any) -> bool:
    return not _is_number(leaf) and (callable(leaf) or isinstance(leaf, str | enum.Enum | np.dtype))


def as_point(tree: PyTree, name: str) -> PyTree:
    """Make float arrays of a point's leaves. A list of numbers is one array.

    In a module, which has other leaves too, only the float arrays are variables.
    """
    leaves = jax.tree.leaves(tree)
    if any(_is_setting(leaf) or is_key(leaf) for leaf in leaves) and any(
        map(is_float_array, leaves)
    ):
        tree = Module.of(tree, is_float_array)
    point = jax.tree.map(lambda leaf: as_floats(leaf, name), tree, is_leaf=is_number_list)
    for leaf in jax.tree.leaves(point):
        if not is_traced(leaf) and not np.isfinite(leaf).all():
            raise ValueError(f"{name} contains NaN or infinity. Give finite numbers.")
    return point


def readings(params: PyTree) -> Iterator[PyTree]:
    """Yield ways to pass params to the functions, of which the first that they accept is taken.

    First as the pytree that it is. Then with lists of numbers as arrays, then with pandas objects
    as dicts by label, and last with Python's integers and bools as constants, such as sizes.
    """
    if _is_setting(params) and not jax.tree.leaves(params)[1:]:
        _refuse(params)
    yield _as_arrays(params)
    arrays = jax.tree.map(_list_as_array, params, is_leaf=is_number_list)
    yield _as_arrays(arrays)
    labelled = jax.tree.map(_by_label, arrays)
    yield _as_arrays(labelled)
    yield _as_arrays(labelled, constants=(int,))


def batch_readings(params: PyTree, in_axes: PyTree) -> Iterator[tuple[PyTree, tuple[Any, ...]]]:
    """Yield the `readings` of one instance, with its leaves along axis 0, or None if shared."""
    if isinstance(params, list) and in_axes == 0 and is_number_list(params):
        params = _list_as_array(params)
    for tree in readings(params):
        axes = _axes_of(tree, in_axes)
        leaves, treedef = jax.tree.flatten(tree)
        stacked = tuple(
            None
            if axis is None or not leaf.ndim
            else array_module(leaf).moveaxis(leaf, axis, 0)
            if axis
            else leaf
            for leaf, axis in zip(leaves, axes, strict=True)
        )
        if not any(leaf is not None for leaf in stacked) and any(
            map(is_number_list, jax.tree.leaves(tree, is_number_list))
        ):
            continue  # its lists are the batch
        batch_length({"params": stacked})
        pairs = zip(leaves, stacked, strict=True)
        yield (
            jax.tree.unflatten(
                treedef, [leaf if own is None else _one_of(own) for leaf, own in pairs]
            ),
            stacked,
        )


def _one_of(stacked: Any) -> jax.ShapeDtypeStruct:
    """Return only an instance's shape, so that no analysis takes one instance for all."""
    return jax.ShapeDtypeStruct(stacked.shape[1:], stacked.dtype)


def _axes_of(tree: PyTree, in_axes: PyTree) -> list[int | None]:
    """Return each array's batch axis. A sparse matrix is one matrix, and so is shared."""

    def is_whole(node: Any) -> bool:
        return isinstance(node, SparseMatrix)

    def spread(axis: int | None, part: PyTree) -> list[int | None]:
        if axis is not None and not isinstance(axis, int | np.integer):
            raise TypeError(f"an axis is {axis!r}")
        nodes = (node for node in jax.tree.leaves(part, is_whole))
        return [
            None if is_whole(node) else axis
            for node in nodes
            for leaf in jax.tree.leaves(node)
            if hasattr(leaf, "shape") and not isinstance(leaf, type)
        ]

    try:
        axes, treedef = jax.tree.flatten(in_axes, lambda axis: axis is None)
        parts = treedef.flatten_up_to(restored(tree))  # type: ignore[attr-defined]
        return [axis for pair in zip(axes, parts, strict=True) for axis in spread(*pair)]
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"in_axes must be an integer, None, or a pytree of them that matches params: {error}"
        ) from None


def _list_as_array(node: Any) -> Any:
    try:
        is_list = isinstance(node, list) and node
        return (jax.numpy if is_traced(node) else np).asarray(node) if is_list else node
    except (TypeError, ValueError):  # it is ragged
        return node


def _by_label(leaf: Any) -> Any:
    is_frame = hasattr(leaf, "columns")
    if not hasattr(leaf, "to_numpy") or not (is_frame or isinstance(leaf.index[0], str)):
        return leaf
    columns = {label: np.asarray(column) for label, column in leaf.items()}
    return _Labelled({k: column for k, column in columns.items() if column.dtype.kind in "biuf"})


@jax.tree_util.register_pytree_node_class
class _Labelled(dict[Any, Any]):
    """The numeric columns of a table, by key or as attributes."""

    def __getattr__(self, label: str) -> Any:
        if label not in self:
            raise AttributeError(f"params has no numeric column or entry {label!r}")
        return self[label]

    def tree_flatten(self) -> tuple[Any, Any]:
        return tuple(self.values()), tuple(self)

    @classmethod
    def tree_unflatten(cls, labels: Any, columns: Any) -> Self:
        return cls(zip(labels, columns, strict=True))


def _sparse_as_tree(leaf: Any) -> Any:
    return SparseMatrix.of(leaf) if hasattr(leaf, "tocoo") else leaf


def _as_arrays(tree: PyTree, constants: tuple[type, ...] = ()) -> PyTree:
    def is_array(leaf: Any) -> bool:
        return not (_is_setting(leaf) or isinstance(leaf, constants))

    tree = jax.tree.map(_sparse_as_tree, tree)
    if not all(map(is_array, jax.tree.leaves(tree))):
        tree = Module.of(tree, is_array)
    if any(hasattr(leaf, "columns") and not _is_numeric(leaf) for leaf in jax.tree.leaves(tree)):
        tree = jax.tree.map(_by_label, tree)
    return jax.tree.map(_as_parameter, tree)


def _is_numeric(leaf: Any) -> bool:
    return np.asarray(leaf).dtype.kind in "biuf"


def _as_parameter(leaf: Any) -> Any:
    array = leaf if isinstance(leaf, jax.Array) else np.asarray(leaf)
    if jax.dtypes.issubdtype(array.dtype, np.floating):
        return array if array.dtype == working_dtype() else array.astype(working_dtype())
    if isinstance(array, jax.Array):
        return array
    if array.dtype.kind not in "biu" and not isinstance(leaf, int):
        _refuse(leaf)
    # An integer too large for JAX's would wrap. It can be no index, so it is a quantity.
    if array.dtype.kind != "O":
        narrow = array.astype(jax.dtypes.canonicalize_dtype(array.dtype))
        if np.array_equal(narrow, array):
            return narrow
    return array.astype(working_dtype())


def _refuse(leaf: Any) -> None:
    raise TypeError(
        f"params must be a pytree of real numbers and arrays, but holds {leaf!r}. "
        "Put its arrays in a dict, or let the functions close over it."
    )


def check_labels(named: dict[str, PyTree], params: PyTree, as_read: PyTree) -> None:
    """Refuse pandas objects that hold the same labels in different orders.

    Their entries would be paired by position. Those that the functions get by label, in params
    `as_read`, may be in any order.
    """
    if "pandas" not in sys.modules:
        return
    given, structure = jax.tree.flatten(params, is_number_list)
    if not any(map(has_labels, given + jax.tree.leaves(named))):
        return
    pairs = zip(given, structure.flatten_up_to(as_read), strict=True)  # type: ignore[attr-defined]
    by_label = {id(leaf) for leaf, read in pairs if isinstance(read, _Labelled)}
    seen: dict[frozenset[Any], tuple[str, Any]] = {}
    for path, leaf in jax.tree.leaves_with_path(named | {"params": params}):
        name = path[0].key + jax.tree_util.keystr(path[1:])
        axes = leaf.axes if has_labels(leaf) else []
        for labels in axes[:-1] if path[0].key == "params" and id(leaf) in by_label else axes:
            other_name, other = seen.setdefault(frozenset(labels), (name, labels))
            if len(other) == len(labels) and not other.equals(labels):
                raise ValueError(
                    f"{name} and {other_name} have the same labels in different orders, and their "
                    "entries would be paired by position. Give both one index, with `reindex`, or "
                    "drop the labels with `to_numpy`."
                )


def has_labels(leaf: Any) -> bool:
    return hasattr(leaf, "to_numpy") and hasattr(leaf, "axes")
