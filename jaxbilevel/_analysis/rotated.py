"""Restate rotated cones as plain ones.

Where a and b are not negative, ‖u‖² <= a b says that ‖(u, (a - b)/2)‖ <= (a + b)/2. So does
‖u‖ <= √(a b), and with a constant for ‖u‖² it bounds a product from below.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np

from jaxbilevel._analysis.degree import degrees
from jaxbilevel._analysis.graph import Graph, Node
from jaxbilevel._analysis.intervals import Interval
from jaxbilevel._analysis.kinks import squares_in
from jaxbilevel._analysis.primitives import describe


def as_norms(
    graph: Graph, y: Sequence[int], ranges: Mapping[int, Interval]
) -> tuple[Graph, dict[int, float]]:
    """Return the graph with a norm for each such row, which keeps its sign but not its value.

    Also returns the value of each new square root, with the power to which a b stood in its row.
    """
    known = degrees(graph, y)
    result = Graph(list(graph.types), list(graph.inputs), dict(graph.fixed))
    powers = {}
    renamed: dict[int, int] = {}
    for node in graph.nodes:
        found = _parts(graph, node, known, ranges)
        if found is None:
            result.append(node._replace(inputs=tuple(renamed.get(v, v) for v in node.inputs)))
            continue
        operands, power = found
        shapes = [jax.ShapeDtypeStruct(*graph.types[value]) for value in operands]
        function = _norm_minus_mean if known[operands[0]] else _for_a_constant
        root, row = result.splice(jax.make_jaxpr(function)(*shapes), operands)
        powers[root] = power
        renamed[node.outputs[0]] = row
    result.outputs = [renamed.get(value, value) for value in graph.outputs]
    return replace(result, nodes=result.needed_for(result.outputs)), powers


def _norm_minus_mean(square: jax.Array, a: jax.Array, b: jax.Array) -> tuple[jax.Array, jax.Array]:
    root = jnp.sqrt(square + ((a - b) / 2) ** 2)
    return root, root - (a + b) / 2


def _for_a_constant(square: jax.Array, a: jax.Array, b: jax.Array) -> tuple[jax.Array, jax.Array]:
    return _norm_minus_mean(jnp.sqrt(square) ** 2, a, b)


def _parts(
    graph: Graph, node: Node, known: Mapping[int, float], ranges: Mapping[int, Interval]
) -> tuple[tuple[int, ...], float] | None:
    """Return ‖u‖², a and b, and the power of a b, if the node is a whole row of that form."""
    if node.name != "sub" or not _is_a_result(graph, node.outputs[0]):
        return None
    sides = node.inputs
    power = 1.0
    roots = [graph.makers.get(value) for value in sides]
    if all(root and root.name == "sqrt" for root in roots):
        sides, power = tuple(root.inputs[0] for root in roots if root), 0.5
    product = graph.makers.get(sides[1])
    if (
        not product
        or product.name != "mul"
        or graph.shape(sides[1]) != graph.shape(node.outputs[0])
    ):
        return None

    def is_nonnegative(value: int) -> bool:
        return bool(np.all(ranges[value].low >= 0))

    has_factors = all(known[value] == 1 and is_nonnegative(value) for value in product.inputs)
    is_square = squares_in(graph, sides[0], known) if known[sides[0]] else is_nonnegative(sides[0])
    return ((sides[0], *product.inputs), power) if has_factors and is_square else None


def _is_a_result(graph: Graph, value: int) -> bool:
    """Say whether the value is only moved on its way to the outputs."""
    return all(
        describe(node).data
        and not (describe(node).sums or describe(node).kink)
        and all(_is_a_result(graph, output) for output in node.outputs)
        for node in graph.nodes
        if value in node.inputs
    )
