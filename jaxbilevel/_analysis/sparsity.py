"""Which entries of y each row reads, and which ones meet in a Hessian."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from jaxbilevel._analysis import operators
from jaxbilevel._analysis.graph import Graph, Node
from jaxbilevel._analysis.polynomial import Unknown
from jaxbilevel._analysis.primitives import Unsupported, apply, describe, is_on_host

# Entries of one pattern. A function with more gains nothing from being treated as sparse.
_MOST_ENTRIES = 4_000_000


class Pattern(NamedTuple):
    """The Hessian of any weighted sum of the outputs lies within leftᵀ right and its transpose."""

    reads: Any  # [outputs, variables]
    left: sp.sparray
    right: sp.sparray


def pattern_of(graph: Graph, inputs: Sequence[Any], size: int) -> Pattern:
    """Return the sparsity pattern of the graph's first and second derivatives in y.

    Each input is an `Unknown` part of y, an array whose zeros count, or None for any other.
    """
    nothing = sp.csr_array((0, size))
    lefts = [nothing]
    rights = [nothing]

    def joined(values: Sequence[int], parts: Sequence[Any]) -> Any:
        blocks = [
            part if sp.issparse(part) else sp.csr_array((math.prod(graph.shape(value)), size))
            for value, part in zip(values, parts, strict=True)
        ]
        return sp.vstack([nothing, *blocks], "csr")

    def through(matrix: sp.sparray, pattern: Any) -> Any:
        result = operators.checked_product(abs(matrix), pattern, _MOST_ENTRIES)
        result.eliminate_zeros()
        result.data[:] = 1
        return result

    def follow(node: Node, *operands: Any) -> Sequence[Any]:
        if not any(map(sp.issparse, operands)):
            is_known = is_on_host(node) and all(isinstance(o, np.ndarray) for o in operands)
            return apply(node, *operands) if is_known else [None] * len(node.outputs)
        if node.name == "stop_gradient":
            return [None]
        known = [None if sp.issparse(operand) else operand for operand in operands]
        if node.name in ("mul", "div", "dot_general"):
            for place, operand in enumerate(operands):
                if operand is None:
                    known[place] = np.broadcast_to(1.0, graph.shape(node.inputs[place]))
        is_conversion = node.name == "convert_element_type" and not graph.is_float(node.outputs[0])
        found = None if is_conversion else operators.linear_map(graph, node, known, _MOST_ENTRIES)
        if found is not None:
            values = [node.inputs[place] for place in found.places]
            pattern = joined(values, [operands[place] for place in found.places])
            return [through(matrix, pattern) for matrix in found.matrices]
        if node.name in ("mul", "dot_general"):
            left, right, summing = operators.factor_pairs(graph, node, _MOST_ENTRIES)
            lefts.append(through(operators.picking(left, operands[0].shape[0]), operands[0]))
            rights.append(through(operators.picking(right, operands[1].shape[0]), operands[1]))
            return [through(summing, lefts[-1] + rights[-1])]
        result = sum(
            through(_reach(graph, node, value), operand)
            for value, operand in zip(node.inputs, operands, strict=True)
            if sp.issparse(operand)
        )
        if not describe(node).data or describe(node).sums:
            lefts.append(result)
            rights.append(result)
        return [result]

    arguments = [
        operators.picking(operators.numbered(graph.shape(value), content.first), size)
        if isinstance(content, Unknown)
        else content
        for value, content in zip(graph.inputs, inputs, strict=True)
    ]
    reads = joined(graph.outputs, graph.interpret(arguments, follow))
    return Pattern(reads, sp.vstack(lefts, "csr"), sp.vstack(rights, "csr"))


def _reach(graph: Graph, node: Node, operand: int) -> Any:
    """Return which entries of an operand each entry of a nonlinear result reads."""
    entries = operators.numbered(graph.shape(operand))
    result = graph.shape(node.outputs[0])
    if describe(node).is_elementwise:
        return operators.picking(np.broadcast_to(entries, result), entries.size)
    if not node.name.startswith("reduce_") or "axes" not in node.params:
        raise Unsupported(node.name)
    rows = np.expand_dims(operators.numbered(result), tuple(node.params["axes"]))
    return operators.from_entries(1, rows, entries, (math.prod(result), entries.size))


def blocks_of(groups: Any) -> np.ndarray:
    """Return a label for each column, equal for columns that are linked through shared rows."""
    links = sp.block_array([[None, groups.T], [groups, None]], format="csr")
    labels = connected_components(links, directed=False)[1][: groups.shape[1]]
    return np.unique(labels, return_inverse=True)[1]


def linked_groups(pattern: Pattern) -> Any:
    """Return rows of variables that meet in the Hessian."""
    meets = (np.diff(pattern.left.indptr) > 0) & (np.diff(pattern.right.indptr) > 0)
    return (pattern.left + pattern.right)[meets]
