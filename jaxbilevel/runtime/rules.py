"""For each of JAX's common primitives, a NumPy function that is specialised to its shapes.

A rule takes a primitive's params and the types of its operands, and returns a function of the
operands alone, or None if it does not cover the case. Equal cases get the same function, and each
can be pickled.
"""

import functools
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy import special
from scipy.linalg import blas, lapack

from jaxbilevel.runtime import kernels

Function = Callable[..., Any]
Shape = tuple[int, ...]
Rule = Callable[[dict[str, Any], Sequence[Any]], Function | None]


@functools.lru_cache(4096, typed=True)
def bound(function: Function, *settings: Any) -> Function:
    """Return the function with its first arguments given."""
    return functools.partial(function, *settings)


@functools.lru_cache(4096)
def method(name: str, *arguments: Any) -> Function:
    return operator.methodcaller(name, *arguments)


@functools.lru_cache(4096)
def _slicing(*bounds: tuple[int, int, int]) -> Function:
    return operator.itemgetter(tuple(slice(*each) for each in bounds))


def filled(shape: Shape, dtype: np.dtype, values: Any) -> np.ndarray:
    result = np.empty(shape, dtype)
    result[...] = values
    return result


def _select(which: Any, if_false: Any, if_true: Any) -> np.ndarray:
    return np.where(which, if_true, if_false)


def _select_among(which: Any, *cases: Any) -> np.ndarray:
    return np.choose(which, cases, mode="clip")


def _whole_quotient(a: Any, b: Any) -> Any:
    return (a - np.fmod(a, b)) // b


def _power(exponent: Any, a: Any) -> Any:
    return np.power(a, exponent)


def _mixed_power(a: Any, exponent: Any) -> Any:
    return np.power(a, exponent.astype(a.dtype))


def _reciprocal_root(a: Any) -> Any:
    return 1 / np.sqrt(a)


def _clamp(low: Any, value: Any, high: Any) -> Any:
    return np.minimum(np.maximum(value, low), high)


def _truncated(dtype: np.dtype, a: Any) -> Any:
    """Convert floats to integers as XLA does, with NaN as zero and the largest at their limits."""
    limits = np.iinfo(dtype)
    whole = np.where(a != a, 0, a).astype(dtype)
    return np.where(a >= limits.max, limits.max, np.where(a <= limits.min, limits.min, whole))


def _conversion(params: dict[str, Any], types: Sequence[Any]) -> Function:
    dtype = np.dtype(params["new_dtype"])
    truncates = types[0].dtype.kind == "f" and dtype.kind in "iu"
    return bound(_truncated, dtype) if truncates else method("astype", dtype)


def _always(function: Function) -> Rule:
    return lambda *_: function


_SAME_NAME = (
    "abs ceil cos cosh exp exp2 expm1 floor log log1p log2 sign sin sinh sqrt square tan tanh"
)
_UFUNCS: dict[str, Function] = {name: getattr(np, name) for name in _SAME_NAME.split()} | {
    "add": np.add,
    "add_any": np.add,
    "and": np.bitwise_and,
    "atan": np.arctan,
    "clamp": _clamp,
    "eq": np.equal,
    "erf": special.erf,
    "erfc": special.erfc,
    "ge": np.greater_equal,
    "gt": np.greater,
    "is_finite": np.isfinite,
    "le": np.less_equal,
    "logistic": special.expit,
    "lt": np.less,
    "max": np.maximum,
    "min": np.minimum,
    "ne": np.not_equal,
    "neg": np.negative,
    "not": np.invert,
    "or": np.bitwise_or,
    "rem": np.fmod,
    "rsqrt": _reciprocal_root,
    "shift_left": np.left_shift,
    "sub": np.subtract,
    "xor": np.bitwise_xor,
}

# These broadcast their operands, so that none has to be filled out.
ENTRYWISE: dict[str, Rule] = {name: _always(function) for name, function in _UFUNCS.items()} | {
    "convert_element_type": _conversion,
    "div": lambda _, t: np.divide if t[0].dtype.kind == "f" else _whole_quotient,
    "integer_pow": lambda p, _: np.square if p["y"] == 2 else bound(_power, p["y"]),
    "mul": lambda p, _: None if p.get("out_dtype") else np.multiply,
    "pow": lambda _, t: np.power if t[0].dtype == t[1].dtype else _mixed_power,
    "round": lambda p, _: np.rint if p["rounding_method"].name == "TO_NEAREST_EVEN" else None,
    "select_n": lambda _, t: _select if t[0].dtype == bool and len(t) == 3 else _select_among,
    "shift_right_logical": lambda _, t: np.right_shift if t[0].dtype.kind == "u" else None,
}


def _reduce(ufunc: np.ufunc, axes: Shape, dtype: np.dtype, initial: Any, a: Any) -> Any:
    return ufunc.reduce(a, axes, dtype, initial=initial)


def _reduction(ufunc: np.ufunc, identity: Callable[[np.dtype], Any]) -> Rule:
    def rule(params: dict[str, Any], types: Sequence[Any]) -> Function:
        dtype = types[0].dtype
        return bound(_reduce, ufunc, tuple(params["axes"]), dtype, identity(dtype))

    return rule


def _position(name: str, axis: int, dtype: np.dtype, a: np.ndarray) -> Any:
    return getattr(a, name)(axis).astype(dtype)


def _accumulate(ufunc: np.ufunc, axis: int, is_reversed: bool, a: np.ndarray) -> np.ndarray:
    flipped = (axis,) if is_reversed else ()
    return np.flip(ufunc.accumulate(np.flip(a, flipped), axis, a.dtype), flipped)


def _accumulation(ufunc: np.ufunc) -> Rule:
    return lambda p, _: bound(_accumulate, ufunc, p["axis"], p["reverse"])


def _concatenate(axis: int, *parts: Any) -> np.ndarray:
    return np.concatenate(parts, axis)


def _stack(axis: int, *parts: Any) -> np.ndarray:
    return np.array(parts) if axis == 0 else np.stack(parts, axis)


def _unstack(axis: int, a: np.ndarray) -> list[Any]:
    return list(np.moveaxis(a, axis, 0) if axis else a)


def _split(axis: int, edges: Shape, a: np.ndarray) -> list[np.ndarray]:
    before = (slice(None),) * axis
    return [a[(*before, slice(*pair))] for pair in zip(edges, edges[1:], strict=False)]


def _window(sizes: Shape, lasts: Shape, a: np.ndarray, *starts: Any) -> np.ndarray:
    firsts = (min(max(int(start), 0), last) for start, last in zip(starts, lasts, strict=True))
    return a[tuple(slice(at, at + size) for at, size in zip(firsts, sizes, strict=True))]


def _dynamic_slice(params: dict[str, Any], types: Sequence[Any]) -> Function:
    sizes = tuple(params["slice_sizes"])
    return bound(_window, sizes, tuple(map(operator.sub, types[0].shape, sizes)))


def _padded(shape: Shape, places: tuple[slice, ...], a: Any, fill: Any) -> np.ndarray:
    result = filled(shape, a.dtype, fill)
    result[places] = a
    return result


def _pad(params: dict[str, Any], types: Sequence[Any]) -> Function:
    config = params["padding_config"]
    if min(np.ravel(config), default=0) < 0 or not types[0].size:
        return _general(kernels.pad, "padding_config")(params, types)  # type: ignore[return-value]
    sides = list(zip(config, types[0].shape, strict=True))
    ends = [before + size + between * (size - 1) for (before, _, between), size in sides]
    places = tuple(slice(c[0], end, c[2] + 1) for c, end in zip(config, ends, strict=True))
    shape = tuple(end + after for (_, after, _), end in zip(config, ends, strict=True))
    return functools.partial(_padded, shape, places)


def _product(orders: Any, shapes: Any, result: Shape, left: Any, right: Any) -> np.ndarray:
    matrices = left.transpose(orders[0]).reshape(shapes[0])
    return (matrices @ right.transpose(orders[1]).reshape(shapes[1])).reshape(result)


def _dot(params: dict[str, Any], types: Sequence[Any]) -> Function | None:
    if (
        len({types[0].dtype, types[1].dtype, params["preferred_element_type"] or types[0].dtype})
        > 1
    ):
        return None
    orders = []
    shapes = []
    result = [types[0].shape[axis] for axis in params["dimension_numbers"][1][0]]
    for side, (own, summed, batch) in enumerate(
        zip(types, *params["dimension_numbers"], strict=True)
    ):
        free = [axis for axis in range(own.ndim) if axis not in (*summed, *batch)]
        groups = (batch, summed, free) if side else (batch, free, summed)
        orders.append(tuple(axis for group in groups for axis in group))
        shapes.append(tuple(math.prod(own.shape[axis] for axis in group) for group in groups))
        result += [own.shape[axis] for axis in free]
    return bound(_product, tuple(orders), tuple(shapes), tuple(result))


def _sort(axis: int, keys: int, *arrays: np.ndarray) -> list[np.ndarray]:
    order = np.lexsort(arrays[:keys][::-1], axis)
    return [np.take_along_axis(array, order, axis) for array in arrays]


def _iota(shape: Shape, dtype: np.dtype, axis: int) -> np.ndarray:
    return filled(shape, dtype, np.indices(shape, sparse=True)[axis])


def _for_each_matrix(function: Function, *arrays: np.ndarray) -> list[np.ndarray]:
    batch = arrays[0].shape[:-2]
    matrices = (array.reshape(-1, *array.shape[-2:]) for array in arrays)
    results = zip(*map(function, *matrices), strict=True)
    return [np.array(parts).reshape(batch + np.shape(parts[0])) for parts in results]


def _only(function: Function, *arrays: np.ndarray) -> np.ndarray:
    return _for_each_matrix(function, *arrays)[0]


@functools.cache
def _routine(name: str, dtype: np.dtype) -> Function:
    module = blas if name == "trsm" else lapack
    return getattr(module, "sd"[dtype == np.float64] + name)


def _cholesky(matrix: np.ndarray) -> list[np.ndarray]:
    factor, failure = _routine("potrf", matrix.dtype)(matrix, lower=True)
    return [np.full_like(factor, np.nan) if failure else factor]


def _triangular(settings: tuple[bool, ...], matrix: np.ndarray, side: np.ndarray) -> Any:
    is_left, *others = settings
    return [_routine("trsm", matrix.dtype)(1.0, matrix, side, not is_left, *others)]


def _lu(matrix: np.ndarray) -> list[np.ndarray]:
    factors, pivots, _ = _routine("getrf", matrix.dtype)(matrix)
    order = list(range(len(matrix)))
    for row, pivot in enumerate(pivots):
        order[row], order[pivot] = order[pivot], order[row]
    return [factors, pivots.astype(np.int32), np.array(order, np.int32)]


def _eigh(is_lower: bool, matrix: np.ndarray) -> list[np.ndarray]:
    if np.isfinite(matrix).all():
        values, vectors, failure = _routine("syevd", matrix.dtype)(matrix, lower=is_lower)
        if not failure:
            return [vectors, values]
    return [np.full_like(matrix, np.nan), np.full_like(matrix[0], np.nan)]


def _in_lapack(rule: Rule) -> Rule:
    """Return the rule, but only for matrices that LAPACK takes."""

    def guarded(params: dict[str, Any], types: Sequence[Any]) -> Function | None:
        is_plain = all(own.size and own.dtype in (np.float32, np.float64) for own in types)
        return rule(params, types) if is_plain and not params.get("subset_by_index") else None

    return guarded


def _triangular_solve(params: dict[str, Any], types: Sequence[Any]) -> Function | None:
    settings = tuple(
        params[name] for name in ("left_side", "lower", "transpose_a", "unit_diagonal")
    )
    return bound(_only, bound(_triangular, settings)) if types[0].ndim == types[1].ndim else None


def _general(kernel: Function, *names: str, **more: Any) -> Rule:
    """Return the rule that calls one of the `kernels`, with the params that it reads."""

    def rule(params: dict[str, Any], types: Sequence[Any]) -> Function:
        return functools.partial(kernel, {name: params[name] for name in names}, **more)

    return rule


def _gather(params: dict[str, Any], dtype: np.dtype, operand: Any, indices: Any) -> np.ndarray:
    return np.asarray(kernels.gather(params, np.asarray(operand), indices), dtype)


def _gathering(params: dict[str, Any], types: Sequence[Any]) -> Function | None:
    names = "dimension_numbers", "slice_sizes", "mode", "fill_value"
    own = {name: params[name] for name in names}
    return functools.partial(_gather, own, types[0].dtype) if types[0].size else None


def _setting(params: dict[str, Any], types: Sequence[Any]) -> Function | None:
    rule = _general(kernels.scatter, "dimension_numbers", "mode", combine=None)
    return rule(params, types) if params["update_jaxpr"] is None else None  # else `at[].apply`


def _slice(params: dict[str, Any], types: Sequence[Any]) -> Function:
    strides = params["strides"] or [1] * types[0].ndim
    return _slicing(*zip(params["start_indices"], params["limit_indices"], strides, strict=True))


def _flip(axes: Shape, a: np.ndarray) -> np.ndarray:
    return np.flip(a, axes)


def _tile(repeats: Shape, a: np.ndarray) -> np.ndarray:
    return np.tile(a, repeats)


# These need operands of their full shapes.
OTHERS: dict[str, Rule] = {
    "argmax": lambda p, _: bound(_position, "argmax", p["axes"][0], p["index_dtype"]),
    "argmin": lambda p, _: bound(_position, "argmin", p["axes"][0], p["index_dtype"]),
    "cholesky": _in_lapack(lambda *_: bound(_only, _cholesky)),
    "concatenate": lambda p, _: bound(_concatenate, p["dimension"]),
    "cummax": _accumulation(np.maximum),
    "cummin": _accumulation(np.minimum),
    "cumprod": _accumulation(np.multiply),
    "cumsum": _accumulation(np.add),
    "dot_general": _dot,
    "dynamic_slice": _dynamic_slice,
    "dynamic_update_slice": _general(kernels.update),
    "eigh": _in_lapack(lambda p, _: bound(_for_each_matrix, bound(_eigh, p["lower"]))),
    "gather": _gathering,
    "iota": lambda p, _: bound(_iota, tuple(p["shape"]), p["dtype"], p["dimension"]),
    "lu": _in_lapack(lambda *_: bound(_for_each_matrix, _lu)),
    "pad": _pad,
    "reduce_and": _reduction(np.bitwise_and, lambda dtype: ~dtype.type(0)),
    "reduce_max": _reduction(np.maximum, lambda dtype: kernels.extremes(dtype)[0]),
    "reduce_min": _reduction(np.minimum, lambda dtype: kernels.extremes(dtype)[1]),
    "reduce_or": _reduction(np.bitwise_or, lambda _: 0),
    "reduce_prod": _reduction(np.multiply, lambda _: 1),
    "reduce_sum": _reduction(np.add, lambda _: 0),
    "rev": lambda p, _: bound(_flip, tuple(p["dimensions"])),
    "scatter": _setting,
    "scatter-add": _general(kernels.scatter, "dimension_numbers", "mode", combine=np.add),
    "scatter-max": _general(kernels.scatter, "dimension_numbers", "mode", combine=np.maximum),
    "scatter-min": _general(kernels.scatter, "dimension_numbers", "mode", combine=np.minimum),
    "slice": _slice,
    "sort": lambda p, _: bound(_sort, p["dimension"], p["num_keys"]),
    "split": lambda p, _: bound(_split, p["axis"], (0, *np.cumsum(p["sizes"]).tolist())),
    "stack": lambda p, _: bound(_stack, p["axis"]),
    "tile": lambda p, _: bound(_tile, tuple(p["reps"])),
    "transpose": lambda p, _: method("transpose", tuple(p["permutation"])),
    "triangular_solve": _in_lapack(_triangular_solve),
    "unstack": lambda p, _: bound(_unstack, p["axis"]),
}
