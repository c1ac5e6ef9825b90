"""An upper bound on the polynomial degree of each value of an expanded graph."""

import math
from collections.abc import Sequence

from jaxbilevel._analysis.graph import Graph, Node
from jaxbilevel._analysis.primitives import describe


def degrees(graph: Graph, variables: Sequence[int]) -> dict[int, float]:
    """Return each value's degree in the inputs `variables`; infinite unless it is a polynomial."""

    def rule(node: Node, *operands: float) -> list[float]:
        return [_result_degree(graph, node, operands)] * len(node.outputs)

    return graph.interpret_all([int(v in variables) for v in graph.inputs], rule, lambda _: 0)


def degree(graph: Graph, variables: Sequence[int]) -> float:
    known = degrees(graph, variables)
    return max((known[value] for value in graph.outputs), default=0)


def _result_degree(graph: Graph, node: Node, operands: Sequence[float]) -> float:
    name = node.name
    highest = max(operands, default=0)
    # Indices and conditions can only vary through an operation of infinite degree.
    if highest == 0 or describe(node).data or name in ("neg", "sub"):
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
