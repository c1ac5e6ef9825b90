"""Split a network into the parameters that are optimised, and all that is held as it is."""

from collections.abc import Mapping
from typing import Any, NamedTuple, Self

import jax

from jaxbilevel._model.params import Module, as_point, restored
from jaxbilevel._model.problem import PyTree
from jaxbilevel._runtime.arrays import is_float_array

# Flax Linen's collections beside "params".
_COLLECTIONS = {"batch_stats", "cache", "constants", "intermediates", "perturbations", "stats"}


def _lineage(node: Any) -> set[tuple[str, str]]:
    """Name its classes, so that neither library has to be imported."""
    return {(kind.__module__.partition(".")[0], kind.__name__) for kind in type(node).__mro__}


def _is_state(node: Any) -> bool:
    lineage = _lineage(node)
    if ("flax", "Variable") in lineage:
        return ("flax", "Param") not in lineage
    return not lineage.isdisjoint({("equinox", "State"), ("equinox", "StateIndex")})


def _is_collections(node: Any) -> bool:
    return isinstance(node, Mapping) and "params" in node and not _COLLECTIONS.isdisjoint(node)


def _marks(tree: PyTree) -> list[bool]:
    """Say of each leaf whether it is a parameter."""
    marks: list[bool] = []
    for node in jax.tree.leaves(tree, lambda node: _is_state(node) or _is_collections(node)):
        if _is_collections(node):
            for path, leaf in jax.tree.leaves_with_path(node):
                name = getattr(path[0], "key", None)
                marks.append(name not in _COLLECTIONS and is_float_array(leaf))
        else:
            marks += [is_float_array(leaf) and leaf is node for leaf in jax.tree.leaves(node)]
    return marks


def as_variables(tree: PyTree, name: str) -> PyTree:
    """Return the pytree with its plain numbers as arrays, but for those that a module holds."""
    if not any(map(is_float_array, jax.tree.leaves(tree))):
        return restored(as_point(tree, name))
    return jax.tree.map(
        lambda node: as_point(node, name) if isinstance(node, float) else node,
        tree,
        is_leaf=lambda node: not isinstance(node, dict | list | tuple),
    )


def _is_array(leaf: Any) -> bool:
    return hasattr(leaf, "shape") and hasattr(leaf, "dtype") and not isinstance(leaf, type)


def as_arrays(tree: PyTree) -> PyTree:
    """Return the pytree in a form that `jit` takes, which `restored` undoes."""
    return tree if all(map(_is_array, jax.tree.leaves(tree))) else Module.of(tree, _is_array)


class Split(NamedTuple):
    """A pytree's parameters, with None for its other leaves, and how to put new ones in."""

    parameters: PyTree
    whole: PyTree
    marks: list[bool]

    @classmethod
    def of(cls, tree: PyTree) -> Self:
        leaves, treedef = jax.tree.flatten(tree)
        marks = _marks(tree)
        kept = (
            jax.numpy.asarray(a) if mark else None for a, mark in zip(leaves, marks, strict=True)
        )
        return cls(jax.tree.unflatten(treedef, kept), tree, marks)

    @property
    def state(self) -> list[Any]:
        """Its arrays that are no parameters."""
        pairs = zip(jax.tree.leaves(self.whole), self.marks, strict=True)
        return [leaf for leaf, mark in pairs if not mark and _is_array(leaf)]

    def joined(self, parameters: PyTree, state: list[Any] | None = None) -> PyTree:
        """Return a new pytree with these parameters, and perhaps with this state."""
        leaves, treedef = jax.tree.flatten(self.whole)
        new = iter(jax.tree.leaves(parameters))
        others = iter(self.state if state is None else state)
        return jax.tree.unflatten(
            treedef,
            (
                next(new) if mark else next(others) if _is_array(leaf) else leaf
                for leaf, mark in zip(leaves, self.marks, strict=True)
            ),
        )

    def state_of(self, called: PyTree, name: str) -> list[Any]:
        """Return the state of a `joined` pytree, which a call may have changed in place."""
        if len({jax.tree.structure(tree) for tree in (called, self.whole)}) > 1:
            before, after = (
                {jax.tree_util.keystr(path) for path, _ in jax.tree.leaves_with_path(tree)}
                for tree in (self.whole, called)
            )
            what = ", ".join(name + path for path in sorted(before ^ after))
            raise ValueError(
                f"A call of the network changes {what or f'a plain attribute of {name}'}, which "
                "cannot be carried from step to step. Keep such state in an nnx.Variable of a "
                "fixed shape, which exists before the first call."
            )
        state = self._replace(whole=called).state
        leaves = zip(jax.tree.leaves_with_path(self.whole), self.marks, strict=True)
        paths = [path for (path, leaf), mark in leaves if not mark and _is_array(leaf)]
        for path, old, new in zip(paths, self.state, state, strict=True):
            if old.shape != new.shape:
                where = name + jax.tree_util.keystr(path)
                raise ValueError(
                    f"A call of the network changes the shape of {where}, which cannot be carried "
                    "from step to step."
                )
        return [
            new if new.dtype == old.dtype else new.astype(old.dtype)
            for old, new in zip(self.state, state, strict=True)
        ]
