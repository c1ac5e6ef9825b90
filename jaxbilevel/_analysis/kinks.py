"""Find a function's kinks, and on which side of each an optimiser would want to be."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from jax import lax

from jaxbilevel._analysis import curvature, intervals
from jaxbilevel._analysis.degree import degrees
from jaxbilevel._analysis.graph import Graph, Node
from jaxbilevel._analysis.intervals import Interval
from jaxbilevel._analysis.monotonicity import monotonicity
from jaxbilevel._analysis.primitives import describe

_COMPARISONS = {"gt": 1, "ge": 1, "lt": -1, "le": -1}
_SUMS = "add", "broadcast_in_dim", "reduce_sum", "reshape", "squeeze"
_JUMPS = {"ceil", "convert_element_type", "floor", "round", "select_n", "sign"}


class Kink(NamedTuple):
    """`node` is the kink as a maximum, minimum or absolute value, where it is one."""

    node: Node
    has_epigraph: bool
    # The outputs gain, or stay, when a maximum falls or a minimum rises: a bound on it is tight.
    is_monotone: bool = False
    is_avoided: bool = False  # they lose: no optimum lies on the kink
    squares: tuple[Node, ...] = ()  # of a 2-norm, whose `node` is the square root of their sum


def may_hold_kinks(graph: Graph, variables: Sequence[int]) -> bool:
    varying = graph.dependents(variables)
    return any(describe(node).kink and _can_break(graph, node, varying) for node in graph.nodes)


def may_hold_jumps(graph: Graph, variables: Sequence[int]) -> bool:
    varying = graph.dependents(variables)
    return any(node.name in _JUMPS and _can_break(graph, node, varying) for node in graph.nodes)


def find_norms(
    graph: Graph, variables: Sequence[int], with_constants: bool = False
) -> dict[int, tuple[Node, ...]]:
    """Return each square root of a plain sum of squares of affine values, with those squares.

    Unless it is `with_constants`, each of them must vary. Such a norm has a kink at zero.
    """
    roots = [node for node in graph.nodes if node.name == "sqrt"]
    known = degrees(graph, variables) if roots else {}
    found = {node.outputs[0]: squares_in(graph, node.inputs[0], known) for node in roots}
    has_enough = any if with_constants else all
    return {
        root: squares
        for root, squares in found.items()
        if squares and has_enough(known[square.inputs[0]] for square in squares)
    }


def squares_in(graph: Graph, value: int, known: Mapping[int, float]) -> tuple[Node, ...]:
    """Return the squares of affine values whose sum a value is; none if it is no such sum."""
    node = graph.makers.get(value)
    if node is None or known[value] > 2:
        return ()
    exponent = node.params["y"] if node.name == "integer_pow" else None
    is_inner = node.name == "dot_general" and not graph.shape(value)
    is_inner = is_inner and len(graph.shape(node.inputs[0])) == 1
    if exponent == 2 or ((node.name == "mul" or is_inner) and node.inputs[0] == node.inputs[1]):
        return (node,)
    if exponent != 1 and node.name not in _SUMS:
        return ()
    parts = [squares_in(graph, operand, known) for operand in node.inputs]
    return sum(parts, ()) if all(parts) else ()


def _can_break(graph: Graph, node: Node, varying: set[int]) -> bool:
    if node.name == "convert_element_type" and all(map(graph.is_float, node.inputs + node.outputs)):
        return False
    return bool(
        varying.intersection(node.inputs[: 1 if node.name in ("select_n", "cond") else None])
    )


def find_kinks(
    graph: Graph,
    variables: Sequence[int],
    known: list[Interval],
    presumed: list[Interval],
    sign: int,
    with_norms: bool = False,
) -> tuple[list[Kink], dict[int, Interval]]:
    """Return the kinks, and the range that was presumed of each constant on which they rest.

    Outputs are better when `sign` times them is lower; a sign of zero marks equalities. What is
    `known` of the inputs says where the kinks are, and what is `presumed` their sides. `with_norms`
    adds the 2-norms that the outputs would rather have smaller.
    """
    values = curvature.value_intervals(graph, known)
    varying = graph.dependents(variables)
    # What only feeds the shift of a logsumexp changes nothing.
    plain = Graph(graph.types, nodes=[n for n in graph.nodes if not curvature.is_shift(graph, n)])
    nodes = [_as_extreme(node, graph.makers, values) for node in graph.nodes]
    graph = Graph(graph.types, graph.inputs, graph.fixed, nodes, graph.outputs)
    felt = {node.outputs for node in plain.needed_for(graph.outputs)}
    not_only_squared = set(graph.outputs).union(
        *(n.inputs for n in nodes if not (n.name == "integer_pow" and n.params["y"] > 1))
    )
    found = [
        node
        for node in graph.needed_for(graph.outputs)
        if describe(node).kink and node.outputs in felt and _can_break(graph, node, varying)
        if not _is_smooth(node, values, node.outputs[0] not in not_only_squared)
    ]
    norms = find_norms(graph, variables) if with_norms else {}
    # Before a cusp or a jump, an extra variable would only stand where Newton's steps fail.
    rough = [node for node in graph.nodes if node.name in ("pow", "sqrt")]
    rough += [node for node in found if node.name == "select_n"]
    before = {node.outputs for node in graph.needed_for([v for r in rough for v in r.inputs])}
    has_epigraph = {
        n.outputs: n for n in found if describe(n).has_epigraph and n.outputs not in before
    }
    if not (has_epigraph or norms):
        return [Kink(node, False) for node in found], {}

    lone_norms = [graph.makers[value] for value in norms if (value,) not in before]
    loose = [*has_epigraph.values(), *lone_norms]
    certain, likely = (curvature.value_intervals(graph, each, loose) for each in (known, presumed))
    adjoints, weights = monotonicity(graph, likely, [node.outputs[0] for node in loose])

    def moves(node: Node) -> list[bool]:
        return [bool(side.any()) for side in adjoints[node.outputs[0]].reshape(2, -1)]

    def judged(node: Node) -> Kink:
        if node.outputs not in has_epigraph or not sign:
            return Kink(node, node.outputs in has_epigraph)
        costs, gains = moves(node)[:: -sign if "min" in node.name else sign]
        return Kink(node, True, not gains, gains and not costs)

    def is_minimised(node: Node) -> bool:
        return not moves(node)[::sign][1]

    doubtful = [v for v in weights if not _is_within(certain[v], intervals.signs(likely[v]))]
    presumptions = {
        value: likely[value]
        for node in graph.needed_for(doubtful)
        if node.outputs[0] in varying
        for value in node.inputs
        if value not in varying and not _is_within(certain[value], likely[value])
    }
    signs = {value: intervals.signs(likely[value]) for value in doubtful if value not in varying}
    smaller = [
        Kink(n, True, True, squares=norms[n.outputs[0]]) for n in lone_norms if is_minimised(n)
    ]
    return [*map(judged, found), *smaller], signs | presumptions


def holds(graph: Graph, inputs: list[Interval], presumptions: dict[int, Interval]) -> bool:
    """Say whether inputs in these ranges keep the constants within their presumed ones."""
    needed = replace(graph, nodes=graph.needed_for(list(presumptions)))
    values = curvature.value_intervals(needed, inputs)
    return all(_is_within(values[value], presumed) for value, presumed in presumptions.items())


def _is_within(inner: Interval, outer: Interval) -> bool:
    return inner is outer or not np.any((inner.low < outer.low) | (inner.high > outer.high))


def _as_extreme(node: Node, makers: dict[int, Node], values: dict[int, Interval]) -> Node:
    """Restate `where(a > b, a, b)` as a maximum, and `where(a > 0, a, -a)` as `abs`."""
    test = makers.get(node.inputs[0]) if node.name == "select_n" else None
    if test is None or test.name not in _COMPARISONS:
        return node

    def same(a: int, b: Any) -> bool:
        one = values[a]
        other = values[b] if isinstance(b, int) else Interval(b, b)
        return (isinstance(b, int) and a == b) or _equal_constants(one, other)

    larger, smaller = test.inputs[:: _COMPARISONS[test.name]]
    otherwise, chosen = node.inputs[1:]
    if same(chosen, larger) and same(otherwise, smaller):
        return Node(
            name="max",
            primitive=lax.max_p,
            params={},
            inputs=(chosen, otherwise),
            outputs=node.outputs,
        )
    if same(chosen, smaller) and same(otherwise, larger):
        return Node(
            name="min",
            primitive=lax.min_p,
            params={},
            inputs=(chosen, otherwise),
            outputs=node.outputs,
        )
    for inner, negated, zero in ((larger, otherwise, smaller), (smaller, chosen, larger)):
        maker = makers.get(negated)
        is_negation = maker is not None and (maker.name, maker.inputs) == ("neg", (inner,))
        if is_negation and inner in (chosen, otherwise) and same(zero, 0.0):
            return Node(
                name="abs", primitive=lax.abs_p, params={}, inputs=(inner,), outputs=node.outputs
            )
    return node


def _equal_constants(one: Interval, other: Interval) -> bool:
    return one.is_exact and other.is_exact and bool(np.all(one.low == other.low))


def _is_smooth(node: Node, values: dict[int, Interval], is_only_squared: bool) -> bool:
    """Say whether the bounds keep it on one side, or it is only squared, as a squared hinge is."""
    if node.name not in ("abs", "max", "min"):
        return False
    zero = intervals.exactly(0.0)
    one, other = (*(values[value] for value in node.inputs), zero)[:2]
    if np.all((one.low >= other.high) | (one.high <= other.low)):
        return True
    return is_only_squared and (_equal_constants(one, zero) or _equal_constants(other, zero))
