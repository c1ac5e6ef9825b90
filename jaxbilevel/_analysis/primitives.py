"""The one table of what the analyses know of each primitive. One that is not listed is opaque."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxbilevel._analysis import decompositions, kernels, matrix_norms, tails
from jaxbilevel._analysis.graph import Node
from jaxbilevel._runtime.arrays import is_traced
from jaxbilevel._runtime.compat import SOFTMAX

_ALL = slice(None)
_NONE = slice(0)


class Unsupported(Exception):
    """The analysis cannot follow an operation."""


class Decomposition(NamedTuple):
    function: Callable[..., Any]
    fixed: slice = _NONE  # the operands that must not vary, or nothing affine is left


class Primitive(NamedTuple):
    numpy: Callable[..., Any] | None = None  # of its params and operands: its results, in NumPy
    # Each entry of the result is an entry, or with `sums` a sum of entries, of the operands in
    # this slice. The others are indices.
    data: slice | None = None
    sums: bool = False
    is_elementwise: bool = False
    is_increasing: bool = False  # in every operand
    is_smooth: bool = True  # wherever it is finite
    kink: str | None = None  # the name by which users know it, if it has kinks or jumps
    has_epigraph: bool = False  # it is a maximum or a minimum
    is_function: bool = False  # JAX has no such primitive, but a function with a custom rule
    decomposition: Decomposition | None = None


def _entrywise(function: Callable[..., Any] | None = None, **traits: Any) -> Primitive:
    numpy = function and (lambda _, *operands: function(*operands))
    return Primitive(numpy, is_elementwise=True, **traits)


def _move(numpy: Callable[..., Any], data: slice = _ALL, **traits: Any) -> Primitive:
    return Primitive(numpy, data, **traits)


def _kink(name: str) -> dict[str, Any]:
    return {"kink": name, "is_smooth": False}


def _decomposed(function: Callable[..., Any], fixed: slice = _NONE, **traits: Any) -> Primitive:
    return Primitive(decomposition=Decomposition(function, fixed), **traits)


_SMOOTH = "cos cosh exp exp2 expm1 log log1p sin sinh square tan tanh"
_SMOOTH_IN_JAX = "asin asinh atan atanh erf erfc lgamma logistic rsqrt"
_COMPARISONS = {
    "eq": np.equal,
    "ge": np.greater_equal,
    "gt": np.greater,
    "le": np.less_equal,
    "lt": np.less,
    "ne": np.not_equal,
}
_JUMPS = {"scatter-max": "segment_max", "scatter-min": "segment_min"} | {
    name: name for name in ("argmax", "argmin", "cummax", "cummin", "round", "sort", "top_k")
}
_ROUGH = "custom_vjp_call eigh pure_callback reduce_window_max svd while"
_ADD = _entrywise(np.add, data=_ALL, sums=True, is_increasing=True)
_INDEXED = slice(0, 3, 2)  # the operand and the updates of a scatter

PRIMITIVES: dict[str, Primitive] = {
    # Moves.
    "broadcast_in_dim": _move(kernels.broadcast),
    "concatenate": _move(lambda p, *parts: np.concatenate(parts, p["dimension"])),
    "copy": _move(lambda _, a: a),
    "dynamic_slice": _move(
        lambda p, a, *at: a[kernels.window(a.shape, at, p["slice_sizes"])], slice(1)
    ),
    "dynamic_update_slice": _move(kernels.update, slice(2)),
    "gather": _move(kernels.gather, slice(1), decomposition=Decomposition(decompositions.gather)),
    "pad": _move(kernels.pad),
    "reshape": _move(
        lambda p, a: a.transpose(p["dimensions"] or range(a.ndim)).reshape(p["new_sizes"])
    ),
    "rev": _move(lambda p, a: np.flip(a, p["dimensions"])),
    "row": _move(lambda p, a: a[p["index"]]),  # of an unrolled scan
    "scatter": _move(functools.partial(kernels.scatter, combine=None), _INDEXED),
    "select_n": _move(kernels.select, slice(1, None), is_elementwise=True, kink="where"),
    "slice": _move(kernels.sliced),
    "split": _move(lambda p, a: np.split(a, np.cumsum(p["sizes"])[:-1], p["axis"])),
    "squeeze": _move(lambda p, a: a.squeeze(tuple(p["dimensions"]))),
    "stack": _move(lambda p, *parts: np.stack(parts, p["axis"])),
    "tile": _move(lambda p, a: np.tile(a, p["reps"])),
    "transpose": _move(lambda p, a: a.transpose(p["permutation"])),
    "unstack": _move(lambda p, a: list(np.moveaxis(a, p["axis"], 0))),
    # Sums and products.
    "add": _ADD,
    "add_any": _ADD,
    "cumsum": _move(kernels.cumsum, sums=True),
    "reduce_sum": _move(lambda p, a: a.sum(tuple(p["axes"]), a.dtype), sums=True),
    "scatter-add": _move(functools.partial(kernels.scatter, combine=np.add), _INDEXED, sums=True),
    "neg": _entrywise(np.negative),
    "sub": _entrywise(np.subtract),
    "mul": _entrywise(np.multiply),
    "div": _entrywise(lambda a, b: (a - np.fmod(a, b)) // b if a.dtype.kind in "iu" else a / b),
    "dot_general": Primitive(kernels.dot),
    "integer_pow": Primitive(lambda p, a: a ** p["y"], is_elementwise=True),
    "convert_element_type": Primitive(
        lambda p, a: a.astype(p["new_dtype"]),
        is_elementwise=True,
        is_increasing=True,
        kink="a comparison",
    ),
    # Affine maps that are restated in those.
    "cond": _decomposed(decompositions.cond, slice(1), **_kink("cond")),
    "conv_general_dilated": _decomposed(decompositions.convolution),
    "custom_linear_solve": _decomposed(decompositions.linear_solve, slice(-1)),
    "reduce_window_sum": _decomposed(decompositions.window_sum),
    "scatter-mul": _decomposed(decompositions.scatter_mul),
    "scatter-sub": _decomposed(decompositions.scatter_sub),
    "triangular_solve": _decomposed(decompositions.linear_solve, slice(-1)),
    # Curved functions. Those whose curvature is known are in `atoms.py`.
    **{name: _entrywise(getattr(np, name)) for name in _SMOOTH.split()},
    **{name: _entrywise() for name in _SMOOTH_IN_JAX.split()},
    **{name: _entrywise(is_function=True) for name in ("logaddexp2", "xlog1py", "xlogy")},
    "log2": _entrywise(np.log2, decomposition=Decomposition(decompositions.log2)),
    "hypot": _entrywise(
        np.hypot, is_smooth=False, decomposition=Decomposition(decompositions.hypot)
    ),
    "polynomial": _entrywise(decomposition=Decomposition(decompositions.polynomial)),
    SOFTMAX: Primitive(is_function=True),
    "logaddexp": _entrywise(np.logaddexp, is_increasing=True, is_function=True),
    "piecewise_quadratic": Primitive(lambda p, a: p["y"](a), is_elementwise=True, is_smooth=False),
    "pow": _entrywise(np.power, is_smooth=False),
    "sqrt": _entrywise(np.sqrt, is_smooth=False),
    **{name: _entrywise(is_smooth=False) for name in ("atan2", "cbrt")},
    # Kinks and jumps.
    "abs": _entrywise(np.abs, has_epigraph=True, **_kink("abs")),
    "max": _entrywise(np.maximum, is_increasing=True, has_epigraph=True, **_kink("maximum")),
    "min": _entrywise(np.minimum, is_increasing=True, has_epigraph=True, **_kink("minimum")),
    "reduce_max": Primitive(
        lambda p, a: a.max(tuple(p["axes"]), initial=kernels.extremes(a.dtype)[0]),
        has_epigraph=True,
        **_kink("max"),
    ),
    "reduce_min": Primitive(
        lambda p, a: a.min(tuple(p["axes"]), initial=kernels.extremes(a.dtype)[1]),
        has_epigraph=True,
        **_kink("min"),
    ),
    **{
        name: Primitive(lambda p, a: tails.tail_sum(a, **p), has_epigraph=True, **_kink("sort"))
        for name in (tails.LARGEST, tails.SMALLEST)
    },
    **{
        name: Primitive(has_epigraph=True, **_kink("a matrix norm"))
        for name in (matrix_norms.SPECTRAL, matrix_norms.NUCLEAR)
    },
    "clamp": _entrywise(lambda low, value, high: np.clip(value, low, high), **_kink("clamp")),
    "rem": _entrywise(np.fmod, **_kink("remainder")),
    **{name: _entrywise(getattr(np, name), **_kink(name)) for name in ("ceil", "floor", "sign")},
    **{name: Primitive(**_kink(known_as)) for name, known_as in _JUMPS.items()},
    **{name: Primitive(is_smooth=False) for name in _ROUGH.split()},
    # Flags and indices.
    **{name: _entrywise(function, is_smooth=False) for name, function in _COMPARISONS.items()},
    "and": _entrywise(np.bitwise_and),
    "or": _entrywise(np.bitwise_or),
    "not": _entrywise(np.invert),
    "is_finite": _entrywise(np.isfinite),
    "reduce_and": Primitive(lambda p, a: np.bitwise_and.reduce(a, tuple(p["axes"]))),
    "iota": Primitive(lambda p: np.indices(p["shape"], p["dtype"])[p["dimension"]]),
    "stop_gradient": _entrywise(np.asarray),
}
_OPAQUE = Primitive()


def describe(node: Node | str) -> Primitive:
    if not isinstance(node, str) and node.name == "scatter" and node.params["update_jaxpr"]:
        return _OPAQUE  # `at[].apply`, whose updates are only placeholders
    return PRIMITIVES.get(node if isinstance(node, str) else node.name, _OPAQUE)


def data_of(node: Node) -> slice:
    """Return which operands of a move or a sum are its data, and not indices."""
    return describe(node).data or _NONE


def is_on_host(node: Node) -> bool:
    """Say whether NumPy can compute a node, so that it compiles nothing and runs in a callback."""
    return describe(node).numpy is not None and node.params.get("out_dtype") is None


def apply(node: Node, *operands: Any) -> list[Any]:
    """Return what `Node.bind` would, but computed in NumPy where that can be done."""
    is_key = (not isinstance(getattr(a, "dtype", np.dtype(float)), np.dtype) for a in operands)
    numpy = describe(node).numpy
    if numpy is None or not is_on_host(node) or is_traced(operands) or any(is_key):
        return node.bind(*operands)
    with np.errstate(all="ignore"):
        result = numpy(node.params, *map(np.asarray, operands))
    return [np.asarray(part) for part in (result if isinstance(result, list) else [result])]
