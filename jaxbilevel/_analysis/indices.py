"""Constant indices that lie outside their array, which JAX would clamp in silence."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxbilevel._analysis.graph import Graph, Node
from jaxbilevel._analysis.primitives import apply, is_on_host

_INDEXING = frozenset({"dynamic_slice", "gather", "scatter", "scatter-add"})


def check_indices(graph: Graph, inputs: Sequence[Any], name: str) -> None:
    """Refuse a known index that is out of range. `inputs` holds each input's numbers, or None."""
    if _INDEXING.isdisjoint(node.name for node in graph.nodes):
        return

    def follow(node: Node, *operands: Any) -> Sequence[Any]:
        if node.name in _INDEXING:
            for index, length in _indices(graph, node, operands):
                outside = index[(index < 0) | (index >= length)]
                if outside.size and not _is_masked(graph, node, index):
                    written = outside[0] - length if outside[0] < 0 else outside[0]
                    raise ValueError(
                        f"{name} uses the index {written} on an axis of length {length}. Indices "
                        f"start at 0, so the last is {length - 1}. Check it, and the sizes of x0, "
                        "y0 and the data."
                    )
        is_known = all(isinstance(operand, np.ndarray) for operand in operands)
        if is_known and is_on_host(node) and node.name != "dot_general":
            return apply(node, *operands)
        return [None] * len(node.outputs)

    graph.interpret(inputs, follow)


def _indices(graph: Graph, node: Node, operands: Sequence[Any]) -> list[tuple[np.ndarray, int]]:
    """Return the indices of plain indexing. A window, or a mode such as "fill", may overhang."""
    shape = graph.shape(node.inputs[0])
    if node.name == "dynamic_slice":
        axes = zip(operands[1:], shape, node.params["slice_sizes"], strict=True)
        return [(i.ravel(), n) for i, n, size in axes if size == 1 and isinstance(i, np.ndarray)]
    indices = operands[1]
    _, collapsed, indexed, *_ = node.params["dimension_numbers"]
    if not isinstance(indices, np.ndarray):
        return []
    is_default = node.params["mode"].name == "PROMISE_IN_BOUNDS"
    is_one_update = node.name != "gather" and indices.ndim == 1
    if not (is_default or (is_one_update and node.params["mode"].name == "FILL_OR_DROP")):
        return []
    return [(indices[..., i].ravel(), shape[a]) for i, a in enumerate(indexed) if a in collapsed]


def _is_masked(graph: Graph, node: Node, index: np.ndarray) -> bool:
    """Say whether a `where` or a mask discards the overhang of shifted or padded indices."""
    reached = graph.dependents(node.outputs)
    readers = [later for later in graph.nodes if reached.intersection(later.inputs)]
    if any(later.name == "select_n" for later in readers):
        return True
    flags = graph.dependents([v for v, (_, dtype) in enumerate(graph.types) if dtype == np.bool_])
    return index.size > 1 and any(
        later.name == "mul" and (flags - reached).intersection(later.inputs) for later in readers
    )
