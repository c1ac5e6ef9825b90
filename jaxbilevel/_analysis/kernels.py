"""JAX's common primitives in NumPy, for analysis that compiles nothing and runs in a callback."""

from typing import Any

import numpy as np


def window_places(params: Any, shape: Any, indices: np.ndarray, windows: Any) -> tuple[Any, Any]:
    """Return the flat place in the operand of each entry of a gather's or scatter's `windows`.

    Also returns whether its window lay within the operand, which has this `shape`.
    """
    window_axes, collapsed, indexed, own_batch, index_batch = params["dimension_numbers"]
    grid = np.indices(windows, sparse=True)
    batch = [along for axis, along in enumerate(grid) if axis not in window_axes]
    kept = [axis for axis in range(len(shape)) if axis not in (*collapsed, *own_batch)]
    offsets = {axis: grid[along] for axis, along in zip(kept, window_axes, strict=True)}
    offsets |= {axis: batch[along] for axis, along in zip(own_batch, index_batch, strict=True)}
    places = np.zeros(windows, np.int64)
    inside = np.ones(windows, bool)
    for axis, length in enumerate(shape):
        offset = offsets.get(axis, 0)
        start = 0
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


def gather(params: Any, operand: np.ndarray, indices: np.ndarray) -> np.ndarray:
    places, inside = window_places(params, operand.shape, indices, gathered_shape(params, indices))
    if params["mode"].name != "FILL_OR_DROP" or inside.all():
        return operand.ravel()[places]
    return np.where(inside, operand.ravel()[places], params["fill_value"])


def scatter(
    params: Any, operand: Any, indices: Any, updates: Any, combine: np.ufunc | None
) -> np.ndarray:
    places, inside = window_places(params, operand.shape, indices, updates.shape)
    result = operand.flatten()
    if combine:
        combine.at(result, places[inside], updates[inside])
    else:
        result[places[inside]] = updates[inside]
    return result.reshape(operand.shape)


def window(shape: Any, starts: Any, sizes: Any) -> tuple[slice, ...]:
    firsts = np.clip(np.array(starts, np.int64), 0, np.subtract(shape, sizes))
    return tuple(slice(first, first + size) for first, size in zip(firsts, sizes, strict=True))


def update(_: Any, operand: np.ndarray, update: np.ndarray, *starts: Any) -> np.ndarray:
    result = operand.copy()
    result[window(operand.shape, starts, update.shape)] = update
    return result


def pad(params: Any, operand: np.ndarray, fill: np.ndarray) -> np.ndarray:
    for axis, (before, after, between) in enumerate(params["padding_config"]):
        rows = np.moveaxis(operand, axis, 0)
        places = before + (between + 1) * np.arange(len(rows))
        length = before + after + len(rows) + between * max(len(rows) - 1, 0)
        padded = np.full((length, *rows.shape[1:]), fill, rows.dtype)
        inside = (places >= 0) & (places < length)
        padded[places[inside]] = rows[inside]
        operand = np.moveaxis(padded, 0, axis)
    return operand


def broadcast(params: Any, operand: np.ndarray) -> np.ndarray:
    axes = params["broadcast_dimensions"]
    kept = dict(zip(axes, operand.shape, strict=True))
    operand = operand.transpose(np.argsort(axes))
    shape = [kept.get(axis, 1) for axis in range(len(params["shape"]))]
    return np.broadcast_to(operand.reshape(shape), params["shape"])


def sliced(params: Any, operand: np.ndarray) -> np.ndarray:
    strides = params["strides"] or [1] * operand.ndim
    return operand[tuple(map(slice, params["start_indices"], params["limit_indices"], strides))]


def as_matrices(params: Any, left: np.ndarray, right: np.ndarray) -> tuple[Any, Any, Any]:
    """Return a `dot_general`'s operands as [batch, free, summed], and its result's shape."""
    parts = []
    shape = [left.shape[axis] for axis in params["dimension_numbers"][1][0]]
    for operand, summed, batch in zip((left, right), *params["dimension_numbers"], strict=True):
        free = [axis for axis in range(operand.ndim) if axis not in (*summed, *batch)]
        sizes = [int(np.prod([operand.shape[a] for a in axes])) for axes in (batch, free, summed)]
        parts.append(operand.transpose(*batch, *free, *summed).reshape(sizes))
        shape += [operand.shape[axis] for axis in free]
    return parts[0], parts[1], shape


def dot(params: Any, left: np.ndarray, right: np.ndarray) -> np.ndarray:
    dtype = params["preferred_element_type"] or np.result_type(left, right)
    left, right, shape = as_matrices(
        params, left.astype(dtype, copy=False), right.astype(dtype, copy=False)
    )
    return (left @ right.swapaxes(1, 2)).reshape(shape)


def cumsum(params: Any, operand: np.ndarray) -> np.ndarray:
    flipped = (params["axis"],) if params["reverse"] else ()
    return np.flip(np.cumsum(np.flip(operand, flipped), params["axis"], operand.dtype), flipped)


def extremes(dtype: np.dtype) -> tuple[Any, Any]:
    if dtype.kind in "iu":
        return np.iinfo(dtype).min, np.iinfo(dtype).max
    return (False, True) if dtype.kind == "b" else (-np.inf, np.inf)


def select(_: Any, which: np.ndarray, *cases: np.ndarray) -> np.ndarray:
    return np.select([which == number for number in range(len(cases))], cases, cases[-1])
