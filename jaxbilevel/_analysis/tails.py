"""Recognise the sum of the k largest or smallest entries, spelt with `sort` or `top_k`.

It is k times a conditional value at risk, and convex or concave where a sort is neither.
"""

from typing import Any

import numpy as np
from jax import lax

from jaxbilevel._analysis.graph import Graph, Node
from jaxbilevel._runtime.arrays import array_module

LARGEST = "sum_max"
SMALLEST = "sum_min"


def tail(values: Any, axes: tuple[int], count: int) -> Any:
    """Return the last `count` of the sorted values along an axis; if it is negative, the first."""
    xp = array_module(values)
    places = np.arange(-count, 0) if count > 0 else np.arange(-count)
    return xp.take(xp.sort(values, axes[0]), places, axes[0])


def tail_sum(values: Any, axes: tuple[int], count: int) -> Any:
    return tail(values, axes, count).sum(axes)


def recognise(graph: Graph) -> list[Node]:
    """Return the nodes with each such sum as one operation. The graph gains the values it needs."""
    if graph.operations.isdisjoint({"sort", "top_k"}):
        return graph.nodes
    return [part for node in graph.nodes for part in _restated(graph, node) or [node]]


def _restated(graph: Graph, total: Node) -> list[Node] | None:
    if total.name != "reduce_sum" or not graph.is_float(total.outputs[0]):
        return None
    steps = []
    value = total.inputs[0]
    while (node := graph.makers.get(value)) and node.name in ("neg", "rev", "slice"):
        steps.append(node)
        value = node.inputs[0]
    if not (node and node.name in ("sort", "top_k") and len(node.inputs) == 1):
        return None
    shape, dtype = graph.types[node.inputs[0]]
    axis = node.params.get("dimension", node.params.get("axis", -1)) % len(shape)
    count = _count(graph, node, steps[::-1], axis)
    if not count or value != node.outputs[0] or axis not in total.params["axes"]:
        return None

    sums = graph.new(shape[:axis] + shape[axis + 1 :], dtype)
    params = {"axes": (axis,), "count": count}
    nodes = [
        Node(
            name=LARGEST if count > 0 else SMALLEST,
            primitive=tail_sum,
            params=params,
            inputs=node.inputs,
            outputs=(sums,),
        )
    ]
    if sum(step.name == "neg" for step in steps) % 2:
        nodes.append(
            Node(
                name="neg",
                primitive=lax.neg_p,
                params={},
                inputs=(sums,),
                outputs=(graph.new(*graph.types[sums]),),
            )
        )
    rest = tuple(other - (other > axis) for other in total.params["axes"] if other != axis)
    return [*nodes, total._replace(params=total.params | {"axes": rest}, inputs=nodes[-1].outputs)]


def _count(graph: Graph, ordering: Node, steps: list[Node], axis: int) -> int:
    """Return the `count` of the `tail` that the steps pick from the ordered values, or zero."""
    shape = graph.shape(ordering.inputs[0])
    ranks = np.arange(shape[axis])
    if ordering.name == "top_k":
        ranks = ranks[::-1][: ordering.params["k"]]
    for step in steps:
        kept = graph.shape(step.outputs[0])
        if kept[:axis] + kept[axis + 1 :] != shape[:axis] + shape[axis + 1 :]:
            return 0
        if step.name == "slice":
            stride = (step.params["strides"] or [1] * len(shape))[axis]
            first = step.params["start_indices"][axis]
            ranks = ranks[first : step.params["limit_indices"][axis] : stride]
        elif step.name == "rev":
            if tuple(step.params["dimensions"]) != (axis,):
                return 0
            ranks = ranks[::-1]
    if (ranks >= shape[axis] - len(ranks)).all():
        return len(ranks)
    return -len(ranks) if (ranks < len(ranks)).all() else 0
