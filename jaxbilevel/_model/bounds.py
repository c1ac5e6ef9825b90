"""Bounds in every spelling, as the finite entries of a flat vector."""

from typing import Any, NamedTuple

import jax
import numpy as np

from jaxbilevel._model.packing import Packing, as_floats
from jaxbilevel._model.params import Module
from jaxbilevel._model.problem import PyTree, check_pair, is_list_of_pairs, respelt
from jaxbilevel._runtime.arrays import array_module, is_float_array, is_traced


class Bounds(NamedTuple):
    lower_index: tuple[int, ...]
    upper_index: tuple[int, ...]
    values: Any  # the lower bounds, then the upper ones
    function: Any = None  # traced, if they are one of params


def flatten_bounds(bounds: Any, point: PyTree, level: str) -> Bounds:
    """Keep the entries that may bind: the finite ones, and all whose value is traced."""
    name = f"{level} bounds"
    packing = Packing.of(point)
    indices = []
    values = []
    known = []
    for side, open_end in zip(as_pair(bounds, packing, level), (-np.inf, np.inf), strict=True):
        leaves = _spread(side, point, open_end, name)
        concrete = [np.full(leaf.shape, np.nan) if is_traced(leaf) else leaf for leaf in leaves]
        known.append(packing.pack(concrete))
        indices.append(np.flatnonzero(known[-1] != open_end))
        values.append(packing.pack(leaves)[indices[-1]])
    lower, upper = known
    crossed = np.flatnonzero((lower > upper) | (lower == np.inf) | (upper == -np.inf))
    if crossed.size:
        first = crossed[0]
        remedy = "Give them as (lower, upper)."
        if is_list_of_pairs(bounds):
            remedy += f" If you meant SciPy's pair for each variable, write {respelt(bounds)}."
        raise ValueError(
            f"{name} are crossed at {'x' if level == 'leader' else 'y'}{packing.label(first)}: "
            f"lower {lower[first]:g}, upper {upper[first]:g}. {remedy}"
        )
    _refuse_scipys_pairs(bounds, level)
    return Bounds(
        tuple(indices[0].tolist()),
        tuple(indices[1].tolist()),
        array_module(values).concatenate(values),
    )


def bounds_of_leaves(bounds: Any, point: PyTree, level: str) -> list[list[Any]]:
    """Return the lower and the upper bound of each float array of `point`."""
    module = Module.of(point, is_float_array)
    point = point if len(module.arrays) == len(module.others) else module
    pairs = zip(as_pair(bounds, Packing.of(point), level), (-np.inf, np.inf), strict=True)
    sides = [_spread(side, point, open_end, f"{level} bounds") for side, open_end in pairs]
    if not is_traced(sides) and any((low > high).any() for low, high in zip(*sides, strict=True)):
        raise ValueError(f"{level} bounds are crossed. Give them as (lower, upper).")
    _refuse_scipys_pairs(bounds, level)
    return sides


def fingerprint(bounds: Any) -> tuple[Any, ...]:
    """Return a key that differs once a number in `bounds` has been changed in place."""

    def mark(leaf: Any) -> Any:
        if hasattr(leaf, "lb"):
            return fingerprint((leaf.lb, leaf.ub))
        if is_traced(leaf) or not (hasattr(leaf, "__array__") or isinstance(leaf, int | float)):
            return id(leaf)
        return np.asarray(leaf).tobytes()

    leaves, treedef = jax.tree.flatten(bounds)
    return treedef, *map(mark, leaves)


def is_function_of_params(bounds: Any) -> bool:
    return callable(bounds) or (isinstance(bounds, tuple | list) and any(map(_is_function, bounds)))


def _is_function(side: Any) -> bool:
    return callable(side) and jax.tree_util.all_leaves([side])  # a network is callable too


def bounds_at(bounds: Any, params: PyTree) -> Any:
    if not is_function_of_params(bounds):
        return bounds
    if callable(bounds):
        return bounds(params)
    return tuple(side(params) if _is_function(side) else side for side in bounds)


def flatten_mask(mask: PyTree, point: PyTree, name: str) -> tuple[int, ...]:
    """Return the entries of `point` for which a bool, or a pytree of them, is set."""
    flags = Packing.of(point).pack(_spread(mask, point, 0, name))
    if is_traced(flags) or not np.isin(flags, (0, 1)).all():
        raise ValueError(f"{name} must be a bool, or fixed bools shaped like the variables.")
    return tuple(np.flatnonzero(flags).tolist())


def as_pair(bounds: Any, packing: Packing, level: str) -> Any:
    if bounds is None:
        return None, None
    if hasattr(bounds, "lb"):  # SciPy's are flat, and hold a scalar as one entry
        sides = [np.squeeze(side) for side in (bounds.lb, bounds.ub)]
        return [packing.unpack(s) if s.shape == (packing.size,) else s for s in sides]
    check_pair(level, bounds)
    return bounds


def _refuse_scipys_pairs(bounds: Any, level: str) -> None:
    """Refuse what is spelt as SciPy's pairs are, and would make other sense as those."""
    if not is_list_of_pairs(bounds) or bounds[0][1] == bounds[1][0] is not None:
        return
    in_our_spelling = isinstance(bounds, tuple) and not isinstance(bounds[0], tuple)
    if not in_our_spelling and all(None in pair or pair[0] < pair[1] for pair in bounds):
        raise ValueError(
            f"{level} bounds {bounds} could be SciPy's pair for each variable, or (lower, upper). "
            f"For the first, write {respelt(bounds)}, and for the second "
            f"bounds=({list(bounds[0])}, {list(bounds[1])})."
        )


def _spread(bound: PyTree, point: PyTree, open_end: float, name: str) -> list[Any]:
    """Return one array for each leaf of `point`; a bound higher up the tree covers all below it."""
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
    if isinstance(point, Module):
        bound = point.matching(bound)
        point = point.arrays
    children, treedef = _children(point)
    if bound is None or np.isscalar(bound) or hasattr(bound, "shape"):
        parts = [bound] * len(children)
    else:
        parts, bound_structure = _children(bound)
        sequences = isinstance(bound, list | tuple) and isinstance(point, list | tuple)
        if bound_structure != treedef and not (sequences and len(parts) == len(children)):
            raise ValueError(
                f"{name} have the structure {bound_structure}, but the variables have "
                f"{treedef}. Match it, with None where a variable is free."
            )
    pairs = zip(parts, children, strict=True)
    return [leaf for part, child in pairs for leaf in _spread(part, child, open_end, name)]


def _children(node: PyTree) -> tuple[list[PyTree], Any]:
    return jax.tree.flatten(node, is_leaf=lambda child: child is not node)
