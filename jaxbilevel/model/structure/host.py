"""JAX's common primitives in NumPy, for analysis that compiles nothing and runs in a callback."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxbilevel.model.graph import Node
from jaxbilevel.numerics.staging import is_traced

# Each entry of the result is an entry of an operand. The slice picks those operands from indices.
MOVES = dict.fromkeys(
    ["broadcast_in_dim", "concatenate", "copy", "pad", "reshape", "rev", "row", "slice", "split"]
    + ["squeeze", "stack", "tile", "transpose", "unstack"],
    slice(None),
) | {
    "dynamic_slice": slice(1),
    "dynamic_update_slice": slice(2),
    "gather": slice(1),
    "scatter": slice(0, 3, 2),
    "select_n": slice(1, None),
}
# Each entry of the result is a sum of entries of the operands.
SUMS = dict.fromkeys(["add", "add_any", "cumsum", "reduce_sum"], slice(None)) | {
    "scatter-add": slice(0, 3, 2)
}
UFUNCS: dict[str, Callable[..., Any]] = {
    name: getattr(np, name)
    for name in ["abs", "add", "ceil", "cos", "cosh", "exp", "exp2", "expm1", "floor", "log"]
    + ["log1p", "logaddexp", "sign", "sin", "sinh", "sqrt", "square", "tan", "tanh"]
} | {
    "add_any": np.add,
    "and": np.bitwise_and,
    "clamp": lambda low, value, high: np.clip(value, low, high),
    "copy": np.asarray,
    "div": lambda a, b: (a - np.fmod(a, b)) // b if a.dtype.kind in "iu" else a / b,
    "eq": np.equal,
    "ge": np.greater_equal,
    "gt": np.greater,
    "is_finite": np.isfinite,
    "le": np.less_equal,
    "lt": np.less,
    "max": np.maximum,
    "min": np.minimum,
    "mul": np.multiply,
    "ne": np.not_equal,
    "neg": np.negative,
    "not": np.invert,
    "or": np.bitwise_or,
    "pow": np.power,
    "rem": np.fmod,
    "stop_gradient": np.asarray,
    "sub": np.subtract,
}


class Unsupported(Exception):
    """The analysis cannot follow an operation."""


def is_on_host(node: Node) -> bool:
    return (node.name in UFUNCS or node.name in _OTHERS) and node.params.get("out_dtype") is None


def apply(node: Node, *operands: Any) -> list[Any]:
    """Like `Node.bind`, but in NumPy where that can be done."""
    if not is_on_host(node) or is_traced(operands) or not all(map(_is_numeric, operands)):
        return node.bind(*operands)
    arrays = map(np.asarray, operands)
    with np.errstate(all="ignore"):
        if node.name in UFUNCS:
            return [np.asarray(UFUNCS[node.name](*arrays))]
        result = _OTHERS[node.name](node.params, *arrays)
    return [np.asarray(part) for part in (result if isinstance(result, list) else [result])]


def _is_numeric(array: Any) -> bool:
    return isinstance(getattr(array, "dtype", np.dtype(float)), np.dtype)


def window_places(params: Any, shape: Any, indices: np.ndarray, windows: Any) -> tuple[Any, Any]:
    """For a gather or scatter: the flat place in an operand of `shape` that each entry of an
    array of shape `windows` stands for, and whether its window lay within the operand.
    """
    window_axes, collapsed, indexed, own_batch, index_batch = params["dimension_numbers"]
    grid = np.indices(windows, sparse=True)
    batch = [along for axis, along in enumerate(grid) if axis not in window_axes]
    kept = [axis for axis in range(len(shape)) if axis not in (*collapsed, *own_batch)]
    offsets = {axis: grid[along] for axis, along in zip(kept, window_axes, strict=True)}
    offsets |= {axis: batch[along] for axis, along in zip(own_batch, index_batch, strict=True)}
    places, inside = np.zeros(windows, np.int64), np.ones(windows, bool)
    for axis, length in enumerate(shape):
        offset, start = offsets.get(axis, 0), 0
        if axis in indexed:
            asked = indices[(*batch, indexed.index(axis))].astype(np.int64)
            start = np.clip(asked, 0, length - np.size(offset))
            inside &= start == asked
        places = places * length + start + offset
    return places, inside | (params["mode"].name == "CLIP")


def gathered_shape(params: Any, indices: np.ndarray) -> list[int]:
    window_axes, collapsed, _, own_batch, _ = params["dimension_numbers"]
    sizes = [s for a, s in enumerate(params["slice_sizes"]) if a not in (*collapsed, *own_batch)]
    shape = list(indices.shape[:-1])
    for axis, size in zip(window_axes, sizes, strict=True):
        shape.insert(axis, size)
    return shape


def _gather(params: Any, operand: np.ndarray, indices: np.ndarray) -> np.ndarray:
    places, inside = window_places(params, operand.shape, indices, gathered_shape(params, indices))
    if params["mode"].name != "FILL_OR_DROP" or inside.all():
        return operand.ravel()[places]
    return np.where(inside, operand.ravel()[places], params["fill_value"])


def _scatter(params: Any, operand: Any, indices: Any, updates: Any, adds: bool) -> np.ndarray:
    places, inside = window_places(params, operand.shape, indices, updates.shape)
    result = operand.flatten()
    if adds:
        np.add.at(result, places[inside], updates[inside])
    else:
        result[places[inside]] = updates[inside]
    return result.reshape(operand.shape)


def _window(shape: Any, starts: Any, sizes: Any) -> tuple[slice, ...]:
    firsts = np.clip(np.array(starts, np.int64), 0, np.subtract(shape, sizes))
    return tuple(slice(first, first + size) for first, size in zip(firsts, sizes, strict=True))


def _update(_: Any, operand: np.ndarray, update: np.ndarray, *starts: Any) -> np.ndarray:
    result = operand.copy()
    result[_window(operand.shape, starts, update.shape)] = update
    return result


def _pad(params: Any, operand: np.ndarray, fill: np.ndarray) -> np.ndarray:
    for axis, (before, after, between) in enumerate(params["padding_config"]):
        rows = np.moveaxis(operand, axis, 0)
        places = before + (between + 1) * np.arange(len(rows))
        length = before + after + len(rows) + between * max(len(rows) - 1, 0)
        padded = np.full((length, *rows.shape[1:]), fill, rows.dtype)
        inside = (places >= 0) & (places < length)
        padded[places[inside]] = rows[inside]
        operand = np.moveaxis(padded, 0, axis)
    return operand


def _broadcast(params: Any, operand: np.ndarray) -> np.ndarray:
    axes = params["broadcast_dimensions"]
    kept, operand = dict(zip(axes, operand.shape, strict=True)), operand.transpose(np.argsort(axes))
    shape = [kept.get(axis, 1) for axis in range(len(params["shape"]))]
    return np.broadcast_to(operand.reshape(shape), params["shape"])


def _slice(params: Any, operand: np.ndarray) -> np.ndarray:
    strides = params["strides"] or [1] * operand.ndim
    return operand[tuple(map(slice, params["start_indices"], params["limit_indices"], strides))]


def as_matrices(params: Any, left: np.ndarray, right: np.ndarray) -> tuple[Any, Any, Any]:
    """The operands of a `dot_general` as [batch, free, summed], and the shape of its result."""
    parts, shape = [], [left.shape[axis] for axis in params["dimension_numbers"][1][0]]
    for operand, summed, batch in zip((left, right), *params["dimension_numbers"], strict=True):
        free = [axis for axis in range(operand.ndim) if axis not in (*summed, *batch)]
        sizes = [int(np.prod([operand.shape[a] for a in axes])) for axes in (batch, free, summed)]
        parts.append(operand.transpose(*batch, *free, *summed).reshape(sizes))
        shape += [operand.shape[axis] for axis in free]
    return parts[0], parts[1], shape


def _dot(params: Any, left: np.ndarray, right: np.ndarray) -> np.ndarray:
    dtype = params["preferred_element_type"] or np.result_type(left, right)
    left, right, shape = as_matrices(
        params, left.astype(dtype, copy=False), right.astype(dtype, copy=False)
    )
    return (left @ right.swapaxes(1, 2)).reshape(shape)


def _cumsum(params: Any, operand: np.ndarray) -> np.ndarray:
    flipped = (params["axis"],) if params["reverse"] else ()
    return np.flip(np.cumsum(np.flip(operand, flipped), params["axis"], operand.dtype), flipped)


def _extremes(dtype: np.dtype) -> tuple[Any, Any]:
    if dtype.kind in "iu":
        return np.iinfo(dtype).min, np.iinfo(dtype).max
    return (False, True) if dtype.kind == "b" else (-np.inf, np.inf)


def _select(_: Any, which: np.ndarray, *cases: np.ndarray) -> np.ndarray:
    return np.select([which == number for number in range(len(cases))], cases, cases[-1])


_OTHERS: dict[str, Callable[..., Any]] = {
    "broadcast_in_dim": _broadcast,
    "concatenate": lambda p, *parts: np.concatenate(parts, p["dimension"]),
    "convert_element_type": lambda p, a: a.astype(p["new_dtype"]),
    "cumsum": _cumsum,
    "dot_general": _dot,
    "dynamic_slice": lambda p, a, *starts: a[_window(a.shape, starts, p["slice_sizes"])],
    "dynamic_update_slice": _update,
    "gather": _gather,
    "integer_pow": lambda p, a: a ** p["y"],
    "iota": lambda p: np.indices(p["shape"], p["dtype"])[p["dimension"]],
    "pad": _pad,
    "reduce_and": lambda p, a: np.bitwise_and.reduce(a, tuple(p["axes"])),
    "reduce_max": lambda p, a: a.max(tuple(p["axes"]), initial=_extremes(a.dtype)[0]),
    "reduce_min": lambda p, a: a.min(tuple(p["axes"]), initial=_extremes(a.dtype)[1]),
    "reduce_sum": lambda p, a: a.sum(tuple(p["axes"]), a.dtype),
    "reshape": lambda p, a: a.transpose(p["dimensions"] or range(a.ndim)).reshape(p["new_sizes"]),
    "rev": lambda p, a: np.flip(a, p["dimensions"]),
    "row": lambda p, a: a[p["index"]],
    "scatter": functools.partial(_scatter, adds=False),
    "scatter-add": functools.partial(_scatter, adds=True),
    "select_n": _select,
    "slice": _slice,
    "split": lambda p, a: np.split(a, np.cumsum(p["sizes"])[:-1], p["axis"]),
    "squeeze": lambda p, a: a.squeeze(tuple(p["dimensions"])),
    "stack": lambda p, *parts: np.stack(parts, p["axis"]),
    "tile": lambda p, a: np.tile(a, p["reps"]),
    "transpose": lambda p, a: a.transpose(p["permutation"]),
    "unstack": lambda p, a: list(np.moveaxis(a, p["axis"], 0)),
}
