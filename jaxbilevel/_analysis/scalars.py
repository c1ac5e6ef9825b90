"""Restate a function of small arrays as straight-line code on their entries.

Under `vmap` every operation is then elementwise over the lanes, and XLA fuses the whole function
into a few kernels of an accelerator. Slices and concatenations cost nothing, and a term that is
zero by structure is left out.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxbilevel._analysis import operators
from jaxbilevel._analysis.expansion import scan_layout
from jaxbilevel._analysis.graph import Graph, Node, hashable
from jaxbilevel._analysis.primitives import apply, describe
from jaxbilevel._runtime.arrays import is_traced
from jaxbilevel._runtime.compat import CUSTOM_RULES

State = TypeVar("State")

# The entries of a graph's arithmetic. Beyond them, compiling takes minutes.
_MOST_ENTRIES = 60_000
_REDUCTIONS = {
    "reduce_and": lax.bitwise_and,
    "reduce_max": lax.max,
    "reduce_min": lax.min,
    "reduce_or": lax.bitwise_or,
    "reduce_sum": lax.add,
}


def _entries_of(array: Any) -> np.ndarray:
    """Return an array as a NumPy array of objects, each a number or a traced scalar."""
    if isinstance(array, np.ndarray) and array.dtype == object:
        return array
    if is_traced(array):
        return _as_objects(jnp.unstack(array.ravel()) if array.size else [], array.shape)
    return _as_objects(list(np.ravel(array)), np.shape(array))


def _as_objects(entries: Sequence[Any], shape: Sequence[int]) -> np.ndarray:
    return np.fromiter(entries, object, len(entries)).reshape(shape)


def straight_line(function: Callable[[State], State], state: State) -> Callable[[State], State]:
    """Return a step from one pytree like `state` to the next, written out entry by entry.

    Every leaf has lanes on its last axis, and no lane may affect another. A function that is too
    long to be written out is returned as it is.
    """
    leaves, structure = jax.tree.flatten(state)
    one_lane = [jax.ShapeDtypeStruct((*leaf.shape[:-1], 1), leaf.dtype) for leaf in leaves]
    graph = Graph.of(jax.make_jaxpr(function)(jax.tree.unflatten(structure, one_lane)))
    graph.prune()
    if _arithmetic(graph) > _MOST_ENTRIES:
        return function

    def on_scalars(scalars: list[list[jax.Array]]) -> list[list[jax.Array]]:
        arguments = map(_as_objects, scalars, map(graph.shape, graph.inputs))
        results = _Interpreter().run(graph, list(arguments))
        return [list(map(jnp.asarray, _entries_of(result).flat)) for result in results]

    def step(state: State) -> State:
        leaves = jax.tree.leaves(state)
        rows = jax.vmap(on_scalars)([list(leaf.reshape(-1, leaf.shape[-1])) for leaf in leaves])
        pairs = zip(rows, leaves, strict=True)
        stacked = [jnp.stack(own).reshape(leaf.shape) for own, leaf in pairs]
        return jax.tree.unflatten(structure, stacked)

    return step


def _inner_graph(node: Node) -> Graph:
    return Graph.of(node.params.get("jaxpr") or node.params["call_jaxpr"])


def _arithmetic(graph: Graph) -> int:
    """Return about how many scalar operations a graph has, with its zeros."""
    total = 0
    for node in graph.nodes:
        if node.name == "cond":
            total += sum(_arithmetic(Graph.of(branch)) for branch in node.params["branches"])
        elif node.name == "scan" or node.name in CUSTOM_RULES:
            total += node.params.get("length", 1) * _arithmetic(_inner_graph(node))
        elif describe(node).sums or not describe(node).data:
            total += max(math.prod(graph.shape(value)) for value in node.inputs + node.outputs)
    return total


def _is_number(entry: Any, number: int | None = None) -> bool:
    return isinstance(entry, np.generic) and (number is None or entry == number)


class _Interpreter:
    """Evaluates graphs on arrays of objects, and computes each distinct scalar once."""

    def __init__(self) -> None:
        self._known: dict[Any, tuple[Any, Any]] = {}

    def run(self, graph: Graph, arguments: Sequence[Any]) -> list[Any]:
        return graph.interpret(arguments, functools.partial(self._rule, graph))

    def _rule(self, graph: Graph, node: Node, *operands: Any) -> Sequence[Any]:
        types = [graph.types[value][1] for value in node.inputs + node.outputs]
        if not all(isinstance(dtype, np.dtype) for dtype in types):  # a random key
            return self._whole(graph, node, operands)
        if node.name == "optimization_barrier":
            return operands
        if node.name in CUSTOM_RULES:
            return self.run(_inner_graph(node), operands)
        if node.name == "cond" and not node.params.get("branches_platforms"):
            return self._both_branches(node, operands)
        if node.name == "scan" and scan_layout(graph, node)[1] == len(node.outputs):
            return self._unrolled(graph, node, operands)
        shape = graph.shape(node.outputs[0])
        if describe(node).is_elementwise and len(node.outputs) == 1:
            columns = [np.broadcast_to(_entries_of(operand), shape).flat for operand in operands]
            scalar = functools.partial(self._scalar, node, hashable(node.params))
            return [_as_objects(list(map(scalar, *columns)), shape)]
        if node.name in _REDUCTIONS and operands[0].size:
            axes = node.params["axes"]
            lines = np.moveaxis(_entries_of(operands[0]), axes, range(-len(axes), 0))
            fold = _sum if node.name == "reduce_sum" else _fold(_REDUCTIONS[node.name])
            folded = [fold(list(line)) for line in lines.reshape(math.prod(shape), -1)]
            return [_as_objects(folded, shape)]
        if node.name == "dot_general" and operands[0].size and len(set(types)) == 1:
            return [self._dot(graph, node, operands)]
        return self._linear(graph, node, operands) or self._whole(graph, node, operands)

    def _scalar(self, node: Node, params: Any, *operands: Any) -> Any:
        if all(map(_is_number, operands)):
            with jax.ensure_compile_time_eval():
                return np.asarray(apply(node, *operands)[0])[()]
        simpler = _simplified(node.name, operands)
        if simpler is not None:
            return simpler
        key = node.name, params, *(_identity(operand) for operand in operands)
        if key not in self._known:  # the operands are kept, so that their ids stay theirs
            self._known[key] = node.bind(*operands)[0], operands
        return self._known[key][0]

    def _dot(self, graph: Graph, node: Node, operands: Sequence[Any]) -> np.ndarray:
        left, right, _ = operators.factor_pairs(graph, node, operators.MOST_ENTRIES)
        factors = _entries_of(operands[0]).ravel()[left], _entries_of(operands[1]).ravel()[right]
        products = [_product(a, b) for a, b in zip(*factors, strict=True)]
        shape = graph.shape(node.outputs[0])
        return _as_objects(list(map(_sum, _as_objects(products, (math.prod(shape), -1)))), shape)

    def _linear(self, graph: Graph, node: Node, operands: Sequence[Any]) -> list[Any] | None:
        """Return the results of a move or a sum whose indices are known, and else None."""
        data = range(len(operands))[describe(node).data or slice(0)]
        known = [None if place in data else _numbers(part) for place, part in enumerate(operands)]
        if not data or sum(part is None for part in known) > len(data):
            return None
        found = operators.linear_map(graph, node, known, operators.MOST_ENTRIES)
        if found is None:
            return None
        entries = np.concatenate([_entries_of(operands[place]).ravel() for place in found.places])
        results = []
        for matrix, value in zip(found.matrices, node.outputs, strict=True):
            if not np.all(matrix.data == 1):  # an index lies outside its array
                return None
            rows = np.split(entries[matrix.indices], matrix.indptr[1:-1])[: matrix.shape[0]]
            zero = graph.types[value][1].type(0)
            sums = [_sum(list(row)) if len(row) else zero for row in rows]
            results.append(_as_objects(sums, graph.shape(value)))
        return results

    def _both_branches(self, node: Node, operands: Sequence[Any]) -> list[np.ndarray]:
        index = _entries_of(operands[0]).item()
        branches = [self.run(Graph.of(branch), operands[1:]) for branch in node.params["branches"]]
        results = []
        for cases in zip(*branches, strict=True):
            columns = zip(*(_entries_of(case).flat for case in cases), strict=True)
            chosen = [lax.select_n(index, *column) for column in columns]
            results.append(_as_objects(chosen, np.shape(cases[0])))
        return results

    def _unrolled(self, graph: Graph, node: Node, operands: Sequence[Any]) -> Sequence[Any]:
        """Return the last carry of a scan that stacks no results."""
        first, carries = scan_layout(graph, node)
        last = first + carries
        body = _inner_graph(node)
        carry = operands[first:last]
        for step in range(node.params["length"])[:: -1 if node.params["reverse"] else 1]:
            rows = [_entries_of(operand)[step, ...] for operand in operands[last:]]
            carry = self.run(body, [*operands[:first], *carry, *rows])
        return carry

    def _whole(self, graph: Graph, node: Node, operands: Sequence[Any]) -> Sequence[Any]:
        """Return the results of an operation that has no scalar form, from whole arrays."""

        def joined(operand: Any, value: int) -> Any:
            if not (isinstance(operand, np.ndarray) and operand.dtype == object):
                return operand
            if all(map(_is_number, operand.flat)):
                return operand.astype(graph.types[value][1])
            return jnp.stack(list(operand.flat)).reshape(operand.shape)

        return apply(node, *map(joined, operands, node.inputs))


def _numbers(array: Any) -> np.ndarray | None:
    entries = _entries_of(array)
    if not all(map(_is_number, entries.flat)):
        return None
    return np.array(list(entries.flat), None if entries.size else int).reshape(entries.shape)


def _identity(entry: Any) -> Any:
    return (entry.dtype, entry.tobytes()) if _is_number(entry) else id(entry)


def _simplified(name: str, operands: Sequence[Any]) -> Any:
    """Return the result where a zero, a one or a known flag decides it, and else None."""
    first = operands[0]
    last = operands[-1]
    if name == "select_n":
        if _is_number(first):
            return operands[1 + int(first)]
        return last if len({_identity(case) for case in operands[1:]}) == 1 else None
    if name == "mul" and first.dtype == last.dtype:
        for one, other in ((first, last), (last, first)):
            if _is_number(one, 0) or _is_number(one, 1):
                return other if one else one
    if name == "div" and (_is_number(first, 0) or _is_number(last, 1)):
        return first
    if name in ("add", "add_any", "sub") and _is_number(last, 0):
        return first
    if name in ("add", "add_any") and _is_number(first, 0):
        return last
    return None


def _product(left: Any, right: Any) -> Any:
    simpler = _simplified("mul", (left, right))
    return left * right if simpler is None else simpler


def _sum(terms: Sequence[Any]) -> Any:
    nonzero = [term for term in terms if not _is_number(term, 0)]
    return sum(nonzero[1:], nonzero[0]) if nonzero else terms[0]


def _fold(function: Callable[[Any, Any], Any]) -> Callable[[Sequence[Any]], Any]:
    return functools.partial(functools.reduce, function)
