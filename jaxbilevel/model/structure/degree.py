"""An upper bound on the polynomial degree of each value of an expanded graph."""

import math
from collections import defaultdict
from collections.abc import Sequence

from jaxbilevel.model.graph import Graph, Node
from jaxbilevel.model.structure.host import MOVES, SUMS


def degrees(graph: Graph, variables: Sequence[int]) -> dict[int, float]:
    """In the inputs `variables`; infinite unless the value is plainly a polynomial."""
    known: dict[int, float] = defaultdict(int, dict.fromkeys(variables, 1))
    for node in graph.nodes:
        result = _result_degree(graph, node, [known[value] for value in node.inputs])
        known.update(dict.fromkeys(node.outputs, result))
    return known


def degree(graph: Graph, variables: Sequence[int]) -> float:
    known = degrees(graph, variables)
    return max((known[value] for value in graph.outputs), default=0)


def _result_degree(graph: Graph, node: Node, operands: list[float]) -> float:
    name, highest = node.name, max(operands, default=0)
    # Indices and conditions can only vary through an operation of infinite degree.
    if highest == 0 or name in MOVES or name in SUMS or name in ("neg", "sub"):
        return highest
    if name in ("mul", "dot_general"):
        return sum(operands)
    if name == "integer_pow" and node.params["y"] > 0:
        return node.params["y"] * highest
    if name == "div" and operands[1] == 0:
        return highest
    if name == "convert_element_type" and graph.is_float(node.outputs[0]):
        return highest
    return math.inf
