"""Can the outputs rise, or fall, when a value rises? One backward pass answers for all values.

It is reverse-mode differentiation on signs. A value's adjoint is a pair of boolean arrays: whether
some path from each entry to an output has a positive derivative, and whether one has a negative.
"""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from jaxbilevel._analysis import intervals, operators
from jaxbilevel._analysis.atoms import ATOMS, Atom
from jaxbilevel._analysis.curvature import is_shift
from jaxbilevel._analysis.graph import Graph, Node
from jaxbilevel._analysis.intervals import ANY, NONNEGATIVE, NONPOSITIVE, Interval
from jaxbilevel._analysis.kernels import as_matrices
from jaxbilevel._analysis.primitives import data_of, describe


class Monotonicity(NamedTuple):
    adjoints: dict[int, np.ndarray]  # [2, *shape]: the outputs may rise, and they may fall
    weights: set[int]  # the values whose signs this rests on


def monotonicity(graph: Graph, values: Mapping[int, Interval], of: Sequence[int]) -> Monotonicity:
    """Return the adjoints of the values `of`, given the range of every value."""
    reached = graph.dependents(of)
    adjoints = {value: np.zeros((2, *graph.shape(value)), bool) for value in reached}
    for value in reached.intersection(graph.outputs):
        adjoints[value][0] = True
    weights: set[int] = set()
    for node in reversed(graph.nodes):
        results = [adjoints.get(value, np.zeros(0, bool)) for value in node.outputs]
        if not any(result.any() for result in results) or is_shift(graph, node):
            continue
        places = [place for place, value in enumerate(node.inputs) if value in reached]
        with np.errstate(all="ignore"):
            if describe(node).data and not describe(node).is_increasing:
                parts = _through_linear_map(graph, node, values, results, places)
            elif node.name == "dot_general":
                parts = [_through_dot(graph, node, values, results[0], place) for place in places]
                weights.update(node.inputs[1 - place] for place in places)
            else:
                parts = [_through_entries(graph, node, values, results, p, weights) for p in places]
        for place, part in zip(places, parts, strict=True):
            adjoints[node.inputs[place]] |= part
    return Monotonicity(adjoints, weights)


def _everywhere(adjoint: np.ndarray, rank: int) -> np.ndarray:
    return adjoint.reshape(2, -1).any(axis=1).reshape(2, *[1] * rank)


def _through_entries(
    graph: Graph,
    node: Node,
    values: Mapping[int, Interval],
    results: list[np.ndarray],
    place: int,
    weights: set[int],
) -> np.ndarray:
    """Return an operand's adjoint under an elementwise operation, a maximum or an unknown one."""
    shape = graph.shape(node.inputs[place])
    adjoint, *_ = results
    if node.name in ("reduce_max", "reduce_min", "sum_max", "sum_min"):
        return np.expand_dims(adjoint, tuple(axis + 1 for axis in node.params["axes"]))
    found = _derivative(node, [values[value] for value in node.inputs], place)
    if found is None or not graph.is_float(node.outputs[0]):
        return np.True_  # type: ignore[return-value]
    derivative, read = found
    weights.update(node.inputs[other] for other in read)
    low, high = intervals.filled(derivative, adjoint.shape[1:])
    adjoint = adjoint & ~(high <= 0) | adjoint[::-1] & ~(low >= 0)
    if not shape:
        return _everywhere(adjoint, 0)
    return adjoint.any(axis=tuple(a + 1 for a, n in enumerate(shape) if n == 1), keepdims=True)


def _derivative(
    node: Node, operands: list[Interval], place: int
) -> tuple[Interval, list[int]] | None:
    """Return the sign of an elementwise derivative, and the operands whose signs decide it."""
    name = node.name
    if describe(node).is_increasing or (name, place) == ("sub", 0):
        return NONNEGATIVE, []
    if name in ("neg", "sub"):
        return NONPOSITIVE, []
    if name == "mul" or (name, place) == ("div", 0):
        return operands[1 - place], [1 - place]
    if name == "div":
        inverse = Atom("integer_pow", -1)(operands[1])
        return intervals.times(operands[0], inverse.derivative), [0, 1]
    if (name, place) == ("pow", 1):
        return Atom("log")(operands[0]).value, [0]
    if name not in ATOMS:
        return None
    atom = Atom(name, operands[1] if name == "pow" else node.params.get("y"))
    holds_everywhere = name != "pow" and atom(ANY).derivative is NONNEGATIVE
    return atom(operands[0]).derivative, [] if holds_everywhere else list(range(len(operands)))


def _through_dot(
    graph: Graph, node: Node, values: Mapping[int, Interval], adjoint: np.ndarray, place: int
) -> np.ndarray:
    shapes = [graph.shape(value) for value in node.inputs]
    low, high = intervals.filled(values[node.inputs[1 - place]], shapes[1 - place])
    found = np.zeros((2, math.prod(shapes[place])), bool)
    for may_be, signs in ((~(high <= 0), adjoint), (~(low >= 0), adjoint[::-1])):
        operands = [operators.numbered(shapes[place]), may_be][:: -1 if place else 1]
        *sides, _ = as_matrices(node.params, *operands)
        table = signs.reshape(2, len(sides[0]), sides[0].shape[1], sides[1].shape[1])
        table = table.swapaxes(2, 3) if place else table
        found[:, sides[place]] |= table.astype(np.float32) @ sides[1 - place].astype(np.float32) > 0
    return found.reshape(2, *shapes[place])


def _through_linear_map(
    graph: Graph,
    node: Node,
    values: Mapping[int, Interval],
    results: list[np.ndarray],
    places: list[int],
) -> list[np.ndarray]:
    """Return the adjoints of the operands at `places`, under a move or a sum."""
    data = range(len(node.inputs))[data_of(node)]
    operands = [None if place in data else values[v] for place, v in enumerate(node.inputs)]
    shapes = [graph.shape(value) for value in node.inputs]
    if node.name == "cumsum" or not all(index is None or index.is_exact for index in operands):
        return [_everywhere(results[0], len(shapes[p])) | (p not in data) for p in places]
    known = [index and index.low for index in operands]
    found = operators.linear_map(graph, node, known, operators.MOST_ENTRIES)
    assert found is not None
    pairs = zip(results, found.matrices, strict=True)
    joined = np.sum([result.reshape(2, -1) @ matrix for result, matrix in pairs], axis=0) > 0
    parts = np.split(joined, np.cumsum([math.prod(shapes[place]) for place in data])[:-1], axis=1)
    return [parts[data.index(place)].reshape(2, *shapes[place]) for place in places]
