"""A traced function as a flat list of operations, with its numbers kept apart from its structure.

Two graphs are equal when they compute the same thing from their inputs, so that compiled code can
be shared by functions that differ only in their numbers.
"""

import functools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, jaxprs_in_params
from jax.typing import DTypeLike

from jaxbilevel._runtime.arrays import is_traced
from jaxbilevel._runtime.compat import CALLS, CUSTOM_RULES, MARKS, library_function

_KEYED_ORDERS = 3  # the derivative of a solution reads the follower's third derivatives


class Node(NamedTuple):
    """One operation. Values are numbered, and `name` is its primitive's unless it says more."""

    name: str
    primitive: Any
    params: dict[str, Any]
    inputs: tuple[int, ...]
    outputs: tuple[int, ...]

    def bind(self, *operands: Any) -> list[Any]:
        if not hasattr(self.primitive, "bind"):  # a plain function
            return [self.primitive(*operands, **self.params)]
        results = self.primitive.bind(*operands, **self.primitive.get_bind_params(self.params))
        return list(results) if self.primitive.multiple_results else [results]


@dataclass(eq=False)
class Graph:
    types: list[Any] = field(default_factory=list)  # each value's shape and dtype
    inputs: list[int] = field(default_factory=list)
    fixed: dict[int, Any] = field(default_factory=dict)  # constants that are part of the structure
    nodes: list[Node] = field(default_factory=list)
    outputs: list[int] = field(default_factory=list)
    effects: set[int] = field(default_factory=set)  # places of nodes that run even if unread

    @classmethod
    def of(cls, jaxpr: Any) -> "Graph":
        graph = cls()
        graph.inputs = [graph.new(_aval(v).shape, _aval(v).dtype) for v in jaxpr.invars]
        graph.outputs = graph.splice(jaxpr, graph.inputs)
        return graph

    def new(self, shape: Sequence[int], dtype: DTypeLike) -> int:
        self.types.append((tuple(shape), dtype))
        return len(self.types) - 1

    def shape(self, value: int) -> tuple[int, ...]:
        return self.types[value][0]

    def is_float(self, value: int) -> bool:
        return jax.dtypes.issubdtype(self.types[value][1], np.floating)

    def constant(self, number: Any, dtype: DTypeLike) -> int:
        value = self.new(np.shape(number), dtype)
        self.fixed[value] = as_stored(number, dtype)
        return value

    def splice(
        self,
        jaxpr: Any,
        operands: Sequence[int],
        constant: Callable[[Any, Any], int] | None = None,
        add: Callable[[Node, Any], Sequence[int]] | None = None,
    ) -> list[int]:
        """Append a jaxpr, with its calls inlined. `add` may replace an equation by others."""
        constant = constant or self.constant
        add = add or self.append
        numbers = getattr(jaxpr, "consts", ())
        jaxpr = getattr(jaxpr, "jaxpr", jaxpr)
        known = dict(zip(jaxpr.invars, operands, strict=True))
        for variable, number in zip(jaxpr.constvars, numbers, strict=True):
            known[variable] = constant(number, variable.aval.dtype)

        def read(atom: Any) -> int:
            return (
                constant(atom.val, _aval(atom).dtype) if isinstance(atom, Literal) else known[atom]
            )

        for equation in jaxpr.eqns:
            name = equation.primitive.name
            inputs = tuple(map(read, equation.invars))
            results: Sequence[int]
            if name in MARKS:
                results = inputs
            elif name == "jit" and _is_hypot(equation):  # its body is all kinks, for safety's sake
                outputs = tuple(self.new(v.aval.shape, v.aval.dtype) for v in equation.outvars)
                results = add(
                    Node(
                        name="hypot", primitive=jnp.hypot, params={}, inputs=inputs, outputs=outputs
                    ),
                    None,
                )
            elif name in CALLS:
                inner = equation.params.get("jaxpr") or equation.params["call_jaxpr"]
                results = self.splice(inner, inputs, constant, add)
            else:
                outputs = tuple(self.new(v.aval.shape, v.aval.dtype) for v in equation.outvars)
                node = Node(name, equation.primitive, dict(equation.params), inputs, outputs)
                results = add(node, equation.effects)
            known.update(zip(equation.outvars, results, strict=True))
        return [read(atom) for atom in jaxpr.outvars]

    def append(self, node: Node, effects: Any = None) -> Sequence[int]:
        if effects:
            self.effects.add(len(self.nodes))
        self.nodes.append(node)
        return node.outputs

    def needed_for(self, values: Sequence[int], places: Any = ()) -> list[Node]:
        """Return the nodes that `values`, and the nodes at `places`, depend on."""
        wanted = set(values)
        kept = []
        for place, node in reversed(list(enumerate(self.nodes))):
            if place in places or wanted.intersection(node.outputs):
                wanted.update(node.inputs)
                kept.append(node)
        return kept[::-1]

    @property
    def read_values(self) -> set[int]:
        """The values that an operation reads, or that are results."""
        return {value for node in self.nodes for value in node.inputs}.union(self.outputs)

    def prune(self) -> None:
        self.nodes = self.needed_for(self.outputs, self.effects)
        self.effects = set()

    def dependents(self, values: Sequence[int]) -> set[int]:
        reached = set(values)
        for node in self.nodes:
            if reached.intersection(node.inputs):
                reached.update(node.outputs)
        return reached

    def interpret(
        self,
        arguments: Sequence[Any],
        rule: Callable[..., Sequence[Any]] = Node.bind,
        wanted: Sequence[int] | None = None,
        constant: Callable[[Any], Any] = lambda number: number,
    ) -> list[Any]:
        """Evaluate the graph in some domain, and return the outputs or the `wanted` values.

        This is the one interpreter. A domain, such as degrees or intervals, is the `arguments`,
        the image of a `constant`, and a ``rule(node, *operands)`` that returns a node's results.
        """
        nodes = self.nodes if wanted is None else self.needed_for(wanted)
        wanted = self.outputs if wanted is None else wanted
        known = {value: constant(number) for value, number in self.fixed.items()}
        known.update(zip(self.inputs, arguments, strict=True))
        last_readers: dict[int, Node | None] = {
            value: node for node in nodes for value in node.inputs
        }
        last_readers.update(dict.fromkeys(wanted))
        for node in nodes:
            results = rule(node, *(known[value] for value in node.inputs))
            known.update(zip(node.outputs, results, strict=True))
            for value in node.inputs:  # sparse matrices can be large
                if last_readers[value] is node:
                    known.pop(value, None)
        return [known[value] for value in wanted]

    def interpret_all(self, arguments: Sequence[Any], rule: Any, constant: Any) -> dict[int, Any]:
        """Return what `interpret` finds for every value."""
        values = [*self.inputs, *self.fixed, *self.makers]
        return dict(zip(values, self.interpret(arguments, rule, values, constant), strict=True))

    @functools.cached_property
    def makers(self) -> dict[int, Node]:
        """The node that computes each value."""
        return {value: node for node in self.nodes for value in node.outputs}

    @functools.cached_property
    def operations(self) -> frozenset[str]:
        """The names of all primitives, those inside loops and custom rules too."""
        return frozenset(name for node in self.nodes for name in names_in(node))

    def key(self, order: int = _KEYED_ORDERS) -> tuple[Any, ...]:
        """Return what identifies the graph, and its custom derivatives up to that `order`."""
        nodes = tuple(
            (node.primitive, node.inputs, node.outputs, self._params_key(node, order))
            for node in self.nodes
        )
        fixed = tuple((value, hashable(number)) for value, number in self.fixed.items())
        return tuple(self.types), tuple(self.inputs), fixed, nodes, tuple(self.outputs)

    def _params_key(self, node: Node, order: int) -> Any:
        if node.name not in CUSTOM_RULES:
            return hashable(node.params, order)
        primal = hashable(node.params["call_jaxpr"], 0)
        return primal, library_function(node.params), order and self._rule_key(node, order)

    def _rule_key(self, node: Node, order: int) -> Any:
        """Return what a custom rule computes, since each trace makes the closure anew."""
        fixed_count = node.params["num_consts"]
        varied = [i for i, v in enumerate(node.inputs) if self.is_float(v) and i >= fixed_count]

        def cotangents(*operands: Any) -> Any:
            def floats(chosen: dict[int, Any]) -> list[Any]:
                results = node.bind(*(chosen.get(i, operand) for i, operand in enumerate(operands)))
                return [r for r, v in zip(results, node.outputs, strict=True) if self.is_float(v)]

            results, vjp = jax.vjp(floats, {i: operands[i] for i in varied})
            return vjp(results)

        shapes = [jax.ShapeDtypeStruct(*self.types[value]) for value in node.inputs]
        try:
            return hashable(jax.make_jaxpr(cotangents)(*shapes), order - 1)
        except Exception:  # the user's rule can raise anything; it is then shared with no other
            return object()


def _is_hypot(equation: Any) -> bool:
    dtypes = {_aval(v).dtype for v in (*equation.invars, *equation.outvars)}
    is_named = equation.params["name"] == "hypot" and library_function(equation.params)
    return bool(is_named) and len(equation.invars) == 2 and len(dtypes) == 1


def names_in(node: Node) -> set[str]:
    return {node.name, *_names_within(node.params)}


def _names_within(params: dict[str, Any]) -> Iterator[str]:
    for jaxpr in jaxprs_in_params(params):
        for equation in jaxpr.eqns:
            yield equation.primitive.name
            yield from _names_within(equation.params)


def hashable(value: Any, order: int = _KEYED_ORDERS) -> Any:
    """Return a hashable stand-in that is equal only for parameters that mean the same."""
    if isinstance(value, Jaxpr | ClosedJaxpr):
        return Graph.of(value).key(order)
    if isinstance(value, dict):
        return tuple((name, hashable(item, order)) for name, item in value.items())
    if isinstance(value, tuple | list):
        return tuple(hashable(item, order) for item in value)
    if isinstance(value, np.ndarray | np.generic | jax.Array) and not is_traced(value):
        if jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
            return value.dtype, hashable(jax.random.key_data(value))  # type: ignore[arg-type]
        return value.shape, value.dtype, np.asarray(value).tobytes()
    try:
        hash(value)
    except TypeError:
        return object()
    return value


def digest(value: Any) -> int:
    """Return a hash of a jaxpr's operations and numbers, which is equal for two like traces.

    Unlike `hashable`, it passes over objects that each trace makes anew, such as callbacks.
    """
    if isinstance(value, Jaxpr | ClosedJaxpr):
        graph = Graph.of(value)
        nodes = ((node.name, node.inputs, digest(node.params)) for node in graph.nodes)
        return hash((*nodes, *map(hashable, graph.fixed.values()), *graph.outputs))
    if isinstance(value, dict | tuple | list):
        return hash(tuple(map(digest, value.values() if isinstance(value, dict) else value)))
    return hash(repr(value)) if isinstance(value, int | float | str) else 0


def as_stored(number: Any, dtype: DTypeLike) -> Any:
    """Return a copy that later changes to the user's array cannot reach."""
    return number if isinstance(number, jax.Array) else np.array(number, dtype)


def with_numbers_apart(
    jaxpr: Any,
    dtype: DTypeLike,
    structural: Callable[[Graph, dict[int, Any]], set[int]] = lambda *_: set(),
) -> tuple[Graph, tuple[Any, ...]]:
    """Return the graph, whose inputs are the jaxpr's and then the numbers that it closed over.

    Those are a vector of all plain floats, and each array or traced value. The numbers that
    `structural` picks stay part of the graph.
    """
    graph = Graph()
    graph.inputs = [graph.new(v.aval.shape, v.aval.dtype) for v in jaxpr.jaxpr.invars]
    found: dict[int, Any] = {}

    def constant(number: Any, own_dtype: Any) -> int:
        if not isinstance(number, jax.Array) and not np.ndim(number) and own_dtype != dtype:
            return graph.constant(number, own_dtype)  # an index or a flag
        value = graph.new(np.shape(number), own_dtype)
        found[value] = as_stored(number, own_dtype)
        return value

    def add(node: Node, effects: Any) -> Sequence[int]:
        exponent = found.get(node.inputs[-1]) if node.name == "pow" else None
        if isinstance(exponent, np.ndarray) and not exponent.ndim:  # it decides the degree
            node = node._replace(inputs=(node.inputs[0], graph.constant(exponent, exponent.dtype)))
        return graph.append(node, effects)

    graph.outputs = graph.splice(jaxpr, graph.inputs, constant, add)
    graph.prune()
    read = graph.read_values
    arrays = {value: number for value, number in found.items() if value in read}
    graph.fixed |= {value: arrays.pop(value) for value in sorted(structural(graph, arrays))}
    scalars = tuple(v for v, a in arrays.items() if isinstance(a, np.ndarray) and not a.ndim)
    if scalars:
        vector = graph.new((len(scalars),), dtype)
        arrays[vector] = np.array([arrays.pop(value) for value in scalars], dtype)
        graph.nodes.insert(
            0,
            Node(
                name="unstack",
                primitive=_Unstack,
                params={"axis": 0},
                inputs=(vector,),
                outputs=scalars,
            ),
        )
    graph.inputs += arrays
    return graph, tuple(arrays.values())


class _Unstack:
    """`jnp.unstack` in the shape of a primitive."""

    multiple_results = True
    get_bind_params: Any = staticmethod(dict)

    @staticmethod
    def bind(vector: Any, axis: int) -> Sequence[Any]:
        return jnp.unstack(jnp.asarray(vector), axis=axis)


def _aval(atom: Any) -> Any:
    """Return the atom's type, with the shape and dtype that JAX's annotations leave out."""
    return atom.aval
