"""A graph rewritten for analysis: loops unrolled, repeats merged, and common spellings unified."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax import lax

from jaxbilevel.model.graph import Graph, Node, frozen, library_function

MOST_UNROLLED = 60_000  # operations; analysing more takes longer than most solves
_INLINED = frozenset({"relu", "relu6", "_logsumexp_impl"})


def expand(graph: Graph, most_unrolled: int = MOST_UNROLLED) -> Graph:
    """An equivalent graph with the same inputs."""
    result = Graph(list(graph.types), list(graph.inputs), dict(graph.fixed))
    seen: dict[Any, Sequence[int]] = {}

    def add(node: Node, effects: Any = None) -> Sequence[int]:
        if node.name == "scan" and len(result.nodes) + _unrolled_size(node) <= most_unrolled:
            return _unroll(result, node, add)
        if node.name == "custom_jvp_call" and (name := library_function(node)):
            if name in _INLINED:
                return result.splice(node.params["call_jaxpr"], node.inputs, add=add)
            node = node._replace(name=name)
        node = _with_integer_power(result, node)
        if node.name in ("convert_element_type", "copy", "copy_p") and (
            result.types[node.inputs[0]] == result.types[node.outputs[0]]
        ):
            return node.inputs
        if any("jaxpr" in name or name == "branches" for name in node.params):
            return result.append(node)
        operands = [frozen(result.fixed[v]) if v in result.fixed else v for v in node.inputs]
        key = node.name, tuple(operands), frozen(node.params)
        if key not in seen:
            seen[key] = result.append(node)
        return seen[key]

    renamed: dict[int, int] = {}
    for node in graph.nodes:
        inputs = tuple(renamed.get(value, value) for value in node.inputs)
        renamed.update(zip(node.outputs, add(node._replace(inputs=inputs)), strict=True))
    result.outputs = [renamed.get(value, value) for value in graph.outputs]
    result.prune()
    return result


def _with_integer_power(graph: Graph, node: Node) -> Node:
    exponent = graph.fixed.get(node.inputs[-1]) if node.name == "pow" else None
    if node.name == "square":
        exponent = 2
    if exponent is None or np.ndim(exponent) or not float(exponent).is_integer():
        return node
    params = {"y": int(exponent)}
    return Node("integer_pow", lax.integer_pow_p, params, node.inputs[:1], node.outputs)


def _unrolled_size(node: Node) -> float:
    size = node.params["length"] * (len(node.params["jaxpr"].eqns) + 2 * len(node.inputs))
    return size or np.inf


def _unroll(graph: Graph, node: Node, add: Any) -> Sequence[int]:
    body, length = node.params["jaxpr"], node.params["length"]
    # What is scanned over has one more axis outside the body than inside.
    scanned = [
        len(graph.shape(v)) > a.ndim for v, a in zip(node.inputs, body.in_avals, strict=True)
    ]
    stacked = [
        len(graph.shape(v)) > a.ndim for v, a in zip(node.outputs, body.out_avals, strict=True)
    ]
    carries, unscanned = stacked.count(False), scanned.count(False)
    shared, carry = node.inputs[: unscanned - carries], node.inputs[unscanned - carries : unscanned]

    def emit(name: str, function: Any, params: Any, inputs: Any, shape: Any) -> int:
        output = graph.new(shape, graph.types[inputs[0]][1])
        return add(Node(name, function, params, tuple(inputs), (output,)))[0]

    rows = {}
    for i in reversed(range(length)) if node.params["reverse"] else range(length):
        at = {"index": i, "keepdims": False}
        row = [
            emit("row", lax.index_in_dim, at, [value], graph.shape(value)[1:])
            for value in node.inputs[unscanned:]
        ]
        results = graph.splice(body, [*shared, *carry, *row], add=add)
        carry, rows[i] = tuple(results[:carries]), results[carries:]
    columns = zip(node.outputs[carries:], *(rows[i] for i in range(length)), strict=True)
    return [
        *carry,
        *(emit("stack", _stack, {"axis": 0}, c[1:], graph.shape(c[0])) for c in columns),
    ]


def _stack(*rows: Any, axis: int) -> jax.Array:
    return jax.numpy.stack(rows, axis)
