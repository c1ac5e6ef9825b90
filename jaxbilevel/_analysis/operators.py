"""Linear operations as sparse matrices on flattened arrays."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from jaxbilevel._analysis.graph import Graph, Node
from jaxbilevel._analysis.kernels import as_matrices, window_places
from jaxbilevel._analysis.primitives import Unsupported, apply, describe

MOST_ENTRIES = 30_000_000  # of one sparse matrix, which then takes some 0.4 GB


class TooDense(Unsupported):
    pass


class LinearMap(NamedTuple):
    """Each result is its matrix times the operands at `places`, flattened and joined."""

    places: Sequence[int]
    matrices: list[Any]


def numbered(shape: Sequence[int], first: int = 0) -> np.ndarray:
    return np.arange(first, first + math.prod(shape)).reshape(shape)


def from_entries(values: Any, rows: Any, columns: Any, shape: tuple[int, int]) -> Any:
    values, rows, columns = (part.ravel() for part in np.broadcast_arrays(values, rows, columns))
    return sp.csr_array((values.astype(float), (rows, columns)), shape)


def picking(columns: np.ndarray, width: int, weights: Any = 1.0) -> Any:
    values = np.broadcast_to(weights, columns.shape).astype(float).flatten()
    return sp.csr_array(
        (values, columns.flatten(), np.arange(values.size + 1)), (values.size, width)
    )


def checked_product(left: sp.sparray, right: sp.sparray, most: int = MOST_ENTRIES) -> Any:
    if np.diff(right.indptr)[left.indices].sum() > most:
        raise TooDense
    return left @ right


def linear_map(graph: Graph, node: Node, known: Sequence[Any], most: int) -> LinearMap | None:
    """Return the node as a linear map of the operands that are None in `known`, if it is one."""
    name = node.name
    shapes = [graph.shape(value) for value in node.inputs]
    result = graph.shape(node.outputs[0])
    unknown = [place for place, operand in enumerate(known) if operand is None]
    if name in ("neg", "convert_element_type") and graph.is_float(node.outputs[0]):
        return LinearMap([0], [_spread(shapes[0], result, -1 if name == "neg" else 1)])
    if name in ("add", "add_any", "sub"):
        parts = _spread(shapes[0], result), _spread(shapes[1], result, -1 if name == "sub" else 1)
        return LinearMap([0, 1], [sp.hstack(parts, "csr")])
    if len(unknown) == 1 and (name == "mul" or (name == "div" and unknown == [0])):
        other = np.asarray(known[1 - unknown[0]], float)
        with np.errstate(divide="ignore"):
            weights = other if name == "mul" else 1 / other
        return LinearMap(unknown, [_spread(shapes[unknown[0]], result, weights)])
    if len(unknown) == 1 and name == "dot_general":
        return LinearMap(unknown, [_dot(node, known, shapes, unknown[0], most)])
    places = range(len(known))[describe(node).data or slice(0)]
    if not set(unknown) <= set(places):
        return None
    firsts = np.cumsum([0, *(math.prod(shapes[place]) for place in places)])
    numbers = list(known)
    for place, first in zip(places, firsts, strict=False):
        numbers[place] = numbered(shapes[place], first)
    if describe(node).sums:
        return LinearMap(places, [_summing(node, numbers, result, firsts[-1], most)])
    if name == "gather" and node.params["mode"].name == "FILL_OR_DROP":
        (moved,) = apply(node._replace(params=node.params | {"fill_value": -1}), *numbers)
        return LinearMap(places, [picking(moved.clip(0), firsts[-1], moved >= 0)])
    return LinearMap(places, [picking(moved, firsts[-1]) for moved in apply(node, *numbers)])


def _spread(shape: Sequence[int], result: Sequence[int], weights: Any = 1.0) -> Any:
    return picking(np.broadcast_to(numbered(shape), result), math.prod(shape), weights)


def _summing(node: Node, numbers: list[Any], result: Any, width: int, most: int) -> Any:
    operand = numbers[0]
    shape = (math.prod(result), width)
    if node.name == "reduce_sum":
        rows = np.expand_dims(numbered(result), tuple(node.params["axes"]))
        return from_entries(1, rows, operand, shape)
    if node.name == "scatter-add":
        rows, inside = window_places(node.params, result, numbers[1], numbers[2].shape)
        return picking(operand, width) + from_entries(inside, rows, numbers[2], shape)
    lines = np.moveaxis(operand, node.params["axis"], -1)
    if operand.size * lines.shape[-1] > 2 * most:
        raise TooDense
    later, earlier = np.tril_indices(lines.shape[-1])[:: -1 if node.params["reverse"] else 1]
    return from_entries(1, lines[..., later], lines[..., earlier], shape)


def _dot(node: Node, known: Sequence[Any], shapes: Any, unknown: int, most: int) -> Any:
    operands = [numbered(shapes[i]) if i == unknown else np.asarray(known[i]) for i in (0, 1)]
    *sides, _ = as_matrices(node.params, *operands)
    rows = numbered((len(sides[0]), sides[0].shape[1], sides[1].shape[1]))
    rows = rows if unknown else rows.swapaxes(1, 2)
    columns = sides[unknown]
    data = sides[1 - unknown]
    if np.count_nonzero(data) * columns.shape[1] > most:
        raise TooDense
    batch, free, summed = np.nonzero(data)
    values = data[batch, free, summed][:, None]
    matrix_shape = rows.size, columns.size
    return from_entries(values, rows[batch, free], columns[batch, :, summed], matrix_shape)


def factor_pairs(graph: Graph, node: Node, most: int) -> tuple[np.ndarray, np.ndarray, Any]:
    """Return which entries of a product's operands multiply, and the matrix that sums them."""
    shapes = [graph.shape(value) for value in node.inputs]
    result = graph.shape(node.outputs[0])
    size = math.prod(result)
    if node.name != "dot_general":
        left, right = (np.broadcast_to(numbered(shapes[i]), result).ravel() for i in (0, -1))
        return left, right, sp.eye_array(size, format="csr")
    left, right, _ = as_matrices(node.params, *map(numbered, shapes))
    if size * left.shape[2] > most:
        raise TooDense
    left, right = np.broadcast_arrays(left[:, :, None], right[:, None])
    rows = numbered(left.shape[:3])[..., None]
    return (
        left.ravel(),
        right.ravel(),
        from_entries(1, rows, numbered(left.shape), (size, left.size)),
    )
