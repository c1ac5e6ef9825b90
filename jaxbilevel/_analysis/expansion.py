"""A graph rewritten for analysis: loops unrolled, repeats merged, and common spellings unified."""

import functools
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxbilevel._analysis import matrix_norms, piecewise, tails
from jaxbilevel._analysis.graph import Graph, Node, hashable, names_in
from jaxbilevel._analysis.primitives import PRIMITIVES, describe
from jaxbilevel._runtime.compat import TRANSPARENT_FUNCTIONS, library_function
from jaxbilevel._runtime.context import solver_settings

MOST_UNROLLED = 60_000  # operations; analysing more takes longer than most solves


def _unified(graph: Graph, variables: Sequence[int], most_unrolled: int) -> Graph:
    result = Graph(list(graph.types), list(graph.inputs), dict(graph.fixed))
    seen: dict[Any, Sequence[int]] = {}
    varying = set(variables)

    def add(node: Node, effects: Any = None, decomposes: bool = True) -> Sequence[int]:
        if node.name == "scan" and len(result.nodes) + _unrolled_size(node) <= most_unrolled:
            return _unroll(result, node, add)
        if node.name == "custom_jvp_call" and (name := library_function(node.params)):
            if name in TRANSPARENT_FUNCTIONS:
                return result.splice(node.params["call_jaxpr"], node.inputs, add=add)
            if name in PRIMITIVES and PRIMITIVES[name].is_function:
                node = node._replace(name=name)
        node = _named_by_meaning(result, _with_integer_power(result, node))
        if node.name in ("convert_element_type", "copy", "copy_p") and (
            result.types[node.inputs[0]] == result.types[node.outputs[0]]
        ):
            return node.inputs
        if varying.intersection(node.inputs) or (node.name == "hypot" and not variables):
            if decomposes and (jaxpr := _decomposed(result, node, varying)):

                def add_part(part: Node, _: Any) -> Sequence[int]:
                    return add(part, decomposes=node.name == "cond")

                return result.splice(jaxpr, node.inputs, add=add_part)
            varying.update(node.outputs)
        if any("jaxpr" in name or name == "branches" for name in node.params):
            return result.append(node)
        operands = [hashable(result.fixed[v]) if v in result.fixed else v for v in node.inputs]
        key = node.name, tuple(operands), hashable(node.params)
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


def expand(
    graph: Graph, variables: Sequence[int] = (), most_unrolled: int = MOST_UNROLLED
) -> Graph:
    """Return an equivalent graph with the same inputs.

    Rare primitives that depend on the inputs `variables` are restated in common ones.
    """
    result = _unified(graph, variables, most_unrolled)
    nodes, _ = piecewise.recognise(result, result.fixed)
    result = replace(result, nodes=nodes)
    result = replace(result, nodes=tails.recognise(result))
    result = replace(result, nodes=matrix_norms.recognise(result))
    result.prune()
    return result


def structural_numbers(graph: Graph, numbers: dict[int, Any]) -> set[int]:
    """Return those of the `numbers` that decide the function's kind, as Huber's threshold does."""
    if not any(describe(name).kink for node in graph.nodes for name in names_in(node)):
        return set()
    unified = _unified(graph, (), 0)
    return piecewise.recognise(unified, unified.fixed | numbers)[1].intersection(numbers)


def _named_by_meaning(graph: Graph, node: Node) -> Node:
    """Rename a node that only looks like its primitive, so that no rule takes it for that."""
    if node.name == "scatter" and node.params["update_jaxpr"] is not None:
        return node._replace(name="at[].apply")
    if node.name in ("convert_element_type", "conv_general_dilated", "dot_general", "mul"):
        values = filter(graph.is_float, node.inputs)
        widest = max((jnp.finfo(graph.types[value][1]).bits for value in values), default=0)
        result = node.outputs[0]
        if graph.is_float(result) and jnp.finfo(graph.types[result][1]).bits < widest:
            return node._replace(name="astype to a narrower float")
    return node


def _decomposed(graph: Graph, node: Node, varying: set[int]) -> Any:
    """Return the jaxpr of the node's decomposition, or None if it has none."""
    decomposition = describe(node).decomposition
    if decomposition is None or not all(map(graph.is_float, node.outputs)):
        return None
    if varying.intersection(node.inputs[decomposition.fixed]):
        return None
    shapes = [jax.ShapeDtypeStruct(*graph.types[value]) for value in node.inputs]
    try:
        with solver_settings():
            jaxpr = jax.make_jaxpr(functools.partial(decomposition.function, node))(*shapes)
    except NotImplementedError:
        return None
    types = [(aval.shape, aval.dtype) for aval in jaxpr.out_avals]
    return jaxpr if types == [graph.types[value] for value in node.outputs] else None


def _with_integer_power(graph: Graph, node: Node) -> Node:
    exponent = graph.fixed.get(node.inputs[-1]) if node.name == "pow" else None
    if node.name == "square":
        exponent = 2
    if exponent is None or np.ndim(exponent) or not float(exponent).is_integer():
        return node
    params = {"y": int(exponent)}
    return Node(
        name="integer_pow",
        primitive=lax.integer_pow_p,
        params=params,
        inputs=node.inputs[:1],
        outputs=node.outputs,
    )


def _unrolled_size(node: Node) -> float:
    size = node.params["length"] * (len(node.params["jaxpr"].eqns) + 2 * len(node.inputs))
    return size or np.inf


def scan_layout(graph: Graph, node: Node) -> tuple[int, int]:
    """Return how many of a scan's operands are constants of its body, and how many are carried."""
    # What is scanned over has one more axis outside the body than inside.
    body = node.params["jaxpr"]
    unscanned, carries = (
        sum(len(graph.shape(v)) == a.ndim for v, a in zip(values, avals, strict=True))
        for values, avals in ((node.inputs, body.in_avals), (node.outputs, body.out_avals))
    )
    return unscanned - carries, carries


def _unroll(graph: Graph, node: Node, add: Any) -> Sequence[int]:
    body = node.params["jaxpr"]
    length = node.params["length"]
    constants, carries = scan_layout(graph, node)
    unscanned = constants + carries
    shared = node.inputs[:constants]
    carry = node.inputs[constants:unscanned]

    def emit(name: str, function: Any, params: Any, inputs: Any, shape: Any) -> int:
        output = graph.new(shape, graph.types[inputs[0]][1])
        return add(
            Node(
                name=name,
                primitive=function,
                params=params,
                inputs=tuple(inputs),
                outputs=(output,),
            )
        )[0]

    rows = {}
    for i in reversed(range(length)) if node.params["reverse"] else range(length):
        at = {"index": i, "keepdims": False}
        row = [
            emit("row", lax.index_in_dim, at, [value], graph.shape(value)[1:])
            for value in node.inputs[unscanned:]
        ]
        results = graph.splice(body, [*shared, *carry, *row], add=add)
        carry = tuple(results[:carries])
        rows[i] = results[carries:]
    columns = zip(node.outputs[carries:], *(rows[i] for i in range(length)), strict=True)
    return [
        *carry,
        *(emit("stack", _stack, {"axis": 0}, c[1:], graph.shape(c[0])) for c in columns),
    ]


def _stack(*rows: Any, axis: int) -> jax.Array:
    return jax.numpy.stack(rows, axis)
