"""Find a function's kinks, and on which side of each an optimiser would want to be."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jax import lax

from jaxbilevel.model.graph import Graph, Node
from jaxbilevel.model.structure import curvature, ranges
from jaxbilevel.model.structure.curvature import Fact
from jaxbilevel.model.structure.ranges import Range

_LIFTABLE = frozenset({"abs", "max", "min", "reduce_max", "reduce_min"})
_COMPARISONS = {"gt": 1, "ge": 1, "lt": -1, "le": -1}
# The others, by the names under which users know them.
_UNTREATED = (
    {"select_n": "where", "clamp": "clamp", "cond": "cond", "rem": "remainder"}
    | {name: name for name in ("argmax", "argmin", "ceil", "floor", "round", "sign", "sort")}
    | {"top_k": "top_k", "cummax": "cummax", "cummin": "cummin", "scatter-max": "segment_max"}
    | {"convert_element_type": "a comparison", "scatter-min": "segment_min"}
)
NAMES = _UNTREATED | {"abs": "abs", "max": "maximum", "min": "minimum"}
NAMES |= {"reduce_max": "max", "reduce_min": "min"}


class Kink(NamedTuple):
    """`node` is the kink as a maximum, minimum or absolute value, where it is one."""

    node: Node
    liftable: bool
    # The outputs gain, or stay, when a maximum falls or a minimum rises: a bound on it is tight.
    is_pressed: bool = False
    is_avoided: bool = False  # they lose: no optimum lies on the kink


def may_hold_kinks(graph: Graph, variables: Sequence[int]) -> bool:
    varying = graph.dependents(variables)
    return any(node.name in NAMES and _can_break(graph, node, varying) for node in graph.nodes)


def _can_break(graph: Graph, node: Node, varying: set[int]) -> bool:
    if node.name == "convert_element_type" and all(map(graph.is_float, node.inputs + node.outputs)):
        return False
    return bool(
        varying.intersection(node.inputs[: 1 if node.name in ("select_n", "cond") else None])
    )


def find_kinks(
    graph: Graph, variables: Sequence[int], known: list[Fact], presumed: list[Fact], sign: int
) -> list[Kink]:
    """Outputs are better when `sign` times them is lower; a sign of zero marks equalities.

    What is `known` of the inputs says where the kinks are, and what is `presumed` their sides.
    """
    facts, varying = curvature.responses(graph, known), graph.dependents(variables)
    makers = {value: node for node in graph.nodes for value in node.outputs}
    # What only feeds the shift of a logsumexp changes nothing.
    plain = Graph(graph.types, nodes=[n for n in graph.nodes if not curvature.is_shift(graph, n)])
    nodes = [_as_extreme(node, makers, facts) for node in graph.nodes]
    graph = Graph(graph.types, graph.inputs, graph.fixed, nodes, graph.outputs)
    felt = {node.outputs for node in plain.needed_for(graph.outputs)}
    found = [
        node
        for node in graph.needed_for(graph.outputs)
        if node.name in NAMES and node.outputs in felt and _can_break(graph, node, varying)
        if not _is_smooth(graph, node, facts)
    ]
    # Before a cusp or a jump, an extra variable would only stand where Newton's steps fail.
    rough = [node for node in graph.nodes if node.name in ("pow", "sqrt")]
    rough += [node for node in found if node.name == "select_n"]
    before = {node.outputs for node in graph.needed_for([v for r in rough for v in r.inputs])}
    liftable = [node for node in found if node.name in _LIFTABLE and node.outputs not in before]

    def judged(node: Node) -> Kink:
        if not any(node is other for other in liftable):
            return Kink(node, False)
        changes = curvature.responses(graph, presumed, node, liftable)
        felt = [changes[value].bend or ranges.ZERO for value in graph.outputs]
        direction = ranges.exactly(-sign if "min" in node.name else sign)
        with np.errstate(invalid="ignore"):
            costs = [ranges.times(change, direction) for change in felt]
        rises = all(np.all(cost.low >= 0) for cost in costs)
        falls = all(np.all(cost.high <= 0) for cost in costs)
        return Kink(node, True, bool(sign) and rises, bool(sign) and falls and not rises)

    return list(map(judged, found))


def _as_extreme(node: Node, makers: dict[int, Node], facts: dict[int, Fact]) -> Node:
    """`where(a > b, a, b)` as a maximum, and `where(a > 0, a, -a)` as an absolute value."""
    test = makers.get(node.inputs[0]) if node.name == "select_n" else None
    if test is None or test.name not in _COMPARISONS:
        return node

    def same(a: int, b: Any) -> bool:
        one, other = facts[a].value, facts[b].value if isinstance(b, int) else Range(b, b)
        return (isinstance(b, int) and a == b) or _equal_constants(one, other)

    (larger, smaller), (otherwise, chosen) = (
        test.inputs[:: _COMPARISONS[test.name]],
        node.inputs[1:],
    )
    if same(chosen, larger) and same(otherwise, smaller):
        return Node("max", lax.max_p, {}, (chosen, otherwise), node.outputs)
    if same(chosen, smaller) and same(otherwise, larger):
        return Node("min", lax.min_p, {}, (chosen, otherwise), node.outputs)
    for inner, negated, zero in ((larger, otherwise, smaller), (smaller, chosen, larger)):
        maker = makers.get(negated)
        is_negation = maker is not None and (maker.name, maker.inputs) == ("neg", (inner,))
        if is_negation and inner in (chosen, otherwise) and same(zero, 0.0):
            return Node("abs", lax.abs_p, {}, (inner,), node.outputs)
    return node


def _equal_constants(one: Range, other: Range) -> bool:
    return one.is_exact and other.is_exact and bool(np.all(one.low == other.low))


def _is_smooth(graph: Graph, node: Node, facts: dict[int, Fact]) -> bool:
    """The bounds keep it on one side, or it is only squared, as in a squared hinge."""
    if node.name not in ("abs", "max", "min"):
        return False
    zero = ranges.exactly(0.0)
    one, other = (*(facts[value].value for value in node.inputs), zero)[:2]
    if np.all((one.low >= other.high) | (one.high <= other.low)):
        return True
    readers = [later for later in graph.nodes if node.outputs[0] in later.inputs]
    is_squared = all(later.name == "integer_pow" and later.params["y"] > 1 for later in readers)
    at_zero = _equal_constants(one, zero) or _equal_constants(other, zero)
    return at_zero and is_squared and node.outputs[0] not in graph.outputs
