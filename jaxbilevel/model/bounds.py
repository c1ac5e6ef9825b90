"""Bounds in every spelling, as the finite entries of a flat vector."""

from typing import Any, NamedTuple

import jax
import numpy as np

from jaxbilevel.model.packing import Packing, array_module, as_floats, is_traced
from jaxbilevel.model.problem import PyTree


class Bounds(NamedTuple):
    lower_index: tuple[int, ...]
    upper_index: tuple[int, ...]
    values: Any  # the lower bounds, then the upper ones
    traced: bool


def flatten_bounds(bounds: tuple[PyTree, PyTree] | None, point: PyTree, level: str) -> Bounds:
    """Keep the entries that may bind: the finite ones, and all whose value is traced."""
    name, packing = f"{level} bounds", Packing.of(point)
    indices, values, known = [], [], []
    for side, open_end in zip(bounds or (None, None), (-np.inf, np.inf), strict=True):
        leaves = _spread(side, point, open_end, name)
        concrete = [np.full(leaf.shape, np.nan) if is_traced(leaf) else leaf for leaf in leaves]
        known.append(packing.pack(concrete))
        indices.append(np.flatnonzero(known[-1] != open_end))
        values.append(packing.pack(leaves)[indices[-1]])
    lower, upper = known
    crossed = np.flatnonzero((lower > upper) | (lower == np.inf) | (upper == -np.inf))
    if crossed.size:
        first = crossed[0]
        raise ValueError(
            f"{name} are crossed at {'x' if level == 'leader' else 'y'}{packing.label(first)}: "
            f"lower {lower[first]:g}, upper {upper[first]:g}. Give them as (lower, upper)."
        )
    return Bounds(
        tuple(indices[0].tolist()),
        tuple(indices[1].tolist()),
        array_module(values).concatenate(values),
        is_traced(values),
    )


def _spread(bound: PyTree, point: PyTree, open_end: float, name: str) -> list[Any]:
    """One array for each leaf of `point`; a bound higher up the tree covers all below it."""
    if hasattr(point, "shape"):
        filled = jax.tree.map(
            lambda entry: open_end if entry is None else entry, bound, is_leaf=lambda e: e is None
        )
        array = as_floats(filled, name)
        if not is_traced(array) and np.isnan(array).any():
            raise ValueError(f"{name} contain NaN. Use None or an infinity for an open side.")
        try:
            return [array_module(array).broadcast_to(array, point.shape)]
        except ValueError:
            raise ValueError(
                f"{name} have shape {array.shape}, but the variable has shape {point.shape}. "
                "Give a scalar or an array of the variable's shape."
            ) from None
    children, structure = _children(point)
    if bound is None or np.isscalar(bound) or hasattr(bound, "shape"):
        parts = [bound] * len(children)
    else:
        parts, bound_structure = _children(bound)
        sequences = isinstance(bound, list | tuple) and isinstance(point, list | tuple)
        if bound_structure != structure and not (sequences and len(parts) == len(children)):
            raise ValueError(
                f"{name} have the structure {bound_structure}, but the variables have "
                f"{structure}. Match it, with None where a variable is free."
            )
    pairs = zip(parts, children, strict=True)
    return [leaf for part, child in pairs for leaf in _spread(part, child, open_end, name)]


def _children(node: PyTree) -> tuple[list[PyTree], Any]:
    return jax.tree.flatten(node, is_leaf=lambda child: child is not node)
