"""Rarer primitives, restated in the common ones that the analyses know.

Each function takes a node and its operands, and returns the node's results. It
raises `NotImplementedError` for a form of the primitive that is better left as it is.
"""

import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import jaxpr_as_fun

from jaxbilevel._analysis.graph import Node
from jaxbilevel._runtime.platform import platform

_LARGEST_INVERTED = 1000  # entries of a right-hand side; the inverse has the square of that
_MOST_WINDOW_ENTRIES = 30_000_000  # of all windows of a convolution, which are copied


def log2(_: Node, operand: jax.Array) -> Any:
    return [lax.log(operand) * (1 / math.log(2))]


def hypot(_: Node, first: jax.Array, second: jax.Array) -> Any:
    return [jnp.sqrt(first**2 + second**2)]


def polynomial(_: Node, operand: jax.Array, constant: jax.Array, *coefficients: jax.Array) -> Any:
    """Write a sum of powers, whose curvature can be read, unlike that of Horner's products."""
    terms = (factor * operand**power for power, factor in enumerate(coefficients, 1))
    return [sum(terms, constant)]


def scatter_sub(node: Node, operand: jax.Array, indices: jax.Array, updates: jax.Array) -> Any:
    numbers = node.params["dimension_numbers"]
    mode = node.params["mode"]
    return [lax.scatter_add(operand, indices, -updates, numbers, mode=mode)]


def scatter_mul(node: Node, operand: jax.Array, indices: jax.Array, updates: jax.Array) -> Any:
    return [operand * node.bind(jnp.ones_like(operand), indices, updates)[0]]


def gather(node: Node, operand: jax.Array, indices: jax.Array) -> Any:
    """Split a fill value off as a constant, since a linear map can only fill with zeros."""
    if node.params["mode"].name != "FILL_OR_DROP" or node.params["fill_value"] == 0:
        raise NotImplementedError
    zero_filled = node._replace(params=node.params | {"fill_value": 0})
    return [zero_filled.bind(operand, indices)[0] + node.bind(jnp.zeros_like(operand), indices)[0]]


def _windows(
    array: jax.Array,
    sizes: Sequence[int],
    strides: Sequence[int],
    padding: Sequence[tuple[int, int]],
    array_dilation: Sequence[int],
    window_dilation: Sequence[int],
) -> jax.Array:
    """Return [..., *positions, taps]: the sliding windows over the last axes of `array`."""
    leading = array.ndim - len(sizes)
    widths = [(*ends, d - 1) for ends, d in zip(padding, array_dilation, strict=True)]
    array = lax.pad(array, array.dtype.type(0), [(0, 0, 0)] * leading + widths)
    shape = array.shape[leading:]
    spans = [(size - 1) * d + 1 for size, d in zip(sizes, window_dilation, strict=True)]
    is_large = array.size * math.prod(sizes) > _MOST_WINDOW_ENTRIES * math.prod(strides)
    if is_large or not sizes or np.greater(spans, shape).any():
        raise NotImplementedError
    places = np.arange(math.prod(shape), dtype=np.int32).reshape(shape)
    places = np.lib.stride_tricks.sliding_window_view(places, tuple(spans))
    places = places[tuple(slice(None, None, step) for step in (*strides, *window_dilation))]
    return array.reshape(*array.shape[:leading], -1)[
        ..., places.reshape(*places.shape[: len(sizes)], -1)
    ]


def convolution(node: Node, image: jax.Array, kernel: jax.Array) -> Any:
    params = node.params
    groups = node.params["feature_group_count"]
    if params["batch_group_count"] != 1:
        raise NotImplementedError
    image_axes, kernel_axes, result_axes = params["dimension_numbers"]
    image = image.transpose(image_axes)
    kernel = kernel.transpose(kernel_axes)
    names = "window_strides", "padding", "lhs_dilation", "rhs_dilation"
    windows = _windows(image, kernel.shape[2:], *(params[name] for name in names))
    result = jnp.einsum(
        "bgi...t,goit->bgo...",
        windows.reshape(len(image), groups, -1, *windows.shape[2:]),
        kernel.reshape(groups, -1, kernel.shape[1], windows.shape[-1]),
        precision="highest",
    )
    result = result.reshape(len(image), len(kernel), *windows.shape[2:-1])
    return [result.transpose(np.argsort(result_axes))]


def window_sum(node: Node, array: jax.Array) -> Any:
    names = "window_dimensions", "window_strides", "padding", "base_dilation", "window_dilation"
    return [_windows(array, *(node.params[name] for name in names)).sum(axis=-1)]


def linear_solve(node: Node, *operands: jax.Array) -> Any:
    """Multiply the right-hand side, which comes last, by the inverse."""
    *matrices, side = operands
    if len(node.outputs) > 1 or not 0 < side.size <= _LARGEST_INVERTED:
        raise NotImplementedError
    basis = jnp.eye(side.size, dtype=side.dtype).reshape(-1, *side.shape)
    inverse = jax.vmap(lambda column: node.bind(*matrices, column)[0])(basis)
    return [jnp.tensordot(side.ravel(), inverse, 1, precision="highest")]


def cond(node: Node, index: jax.Array, *operands: jax.Array) -> Any:
    branches = [jaxpr_as_fun(branch) for branch in node.params["branches"]]
    if platforms := node.params.get("branches_platforms"):
        own = {"cuda", "rocm", "oneapi"} if platform() == "gpu" else {platform()}
        fits = [names is None or not own.isdisjoint(names) for names in platforms]
        return branches[fits.index(True)](*operands)
    cases = zip(*(branch(*operands) for branch in branches), strict=True)
    return [lax.select_n(index, *results) for results in cases]
