"""One of the user's functions as the solvers hold it: a graph, without its numbers."""

import functools
import math
from collections.abc import Callable, Container, Sequence
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jax import lax

from jaxbilevel._analysis import kinks, polynomial, primitives, sparsity, symbolic
from jaxbilevel._analysis.degree import degree
from jaxbilevel._analysis.expansion import expand
from jaxbilevel._analysis.expressions import Expression
from jaxbilevel._analysis.graph import Graph, Node, names_in
from jaxbilevel._model import modes
from jaxbilevel._model.packing import Packing, joined
from jaxbilevel._runtime.arrays import concrete, working_dtype

Arrays = tuple[Any, ...]

_LOOPS_AND_CALLS = ("while", "callback", "ffi_call")


def _may_break(graph: Graph, inputs: list[int]) -> bool:
    def is_smooth(node: Node) -> bool:
        names = [node.name] if primitives.describe(node).is_function else names_in(node)
        are_smooth = (primitives.describe(name).is_smooth for name in names)
        return all(are_smooth) and all(map(graph.is_float, node.outputs))

    varying = graph.dependents(inputs)
    return not all(is_smooth(node) for node in graph.nodes if varying.intersection(node.inputs))


@dataclass(frozen=True, eq=False)
class Traced:
    """A function of (point, params, captured) that returns one vector.

    The point is x, y and perhaps the multipliers, flattened and joined. `captured` are the numbers
    that the user's function closes over. Two are equal if they compute the same from all those.
    """

    name: str
    graph: Graph
    output: Packing
    variable_leaves: tuple[int, ...]  # how many inputs are x's, y's and the multipliers'
    param_leaves: int

    @functools.cached_property
    def identity(self) -> tuple[Any, ...]:
        return self.graph.key(), self.output, self.variable_leaves, self.param_leaves

    @functools.cached_property
    def _hash(self) -> int:
        return hash(self.identity)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        is_alike = isinstance(other, Traced) and self._hash == other._hash
        return self is other or (is_alike and self.identity == other.identity)  # type: ignore[attr-defined]

    @functools.cached_property
    def expanded(self) -> Graph:
        return expand(self.graph, self.variables)

    @property
    def variables(self) -> list[int]:
        return self.graph.inputs[: sum(self.variable_leaves)]

    @property
    def y(self) -> list[int]:
        return self.graph.inputs[self.variable_leaves[0] : sum(self.variable_leaves[:2])]

    @property
    def multipliers(self) -> list[int]:
        return self.variables[sum(self.variable_leaves[:2]) :]

    @property
    def params(self) -> list[int]:
        return self.graph.inputs[len(self.variables) :][: self.param_leaves]

    @functools.cached_property
    def degree(self) -> float:
        return degree(self.expanded, self.variables)

    @functools.cached_property
    def degree_in_y(self) -> float:
        return degree(self.expanded, self.y)

    @functools.cached_property
    def operations(self) -> int:
        """About how many operations on single numbers depend on the variables."""
        graph = self.expanded
        varying = graph.dependents(self.variables)
        return sum(
            max(math.prod(graph.shape(value)) for value in node.inputs + node.outputs)
            for node in graph.nodes
            if not varying.isdisjoint(node.inputs)
        )

    @functools.cached_property
    def reads(self) -> np.ndarray:
        """For each value, the variables on which it can depend, whatever the numbers are."""
        return self.pattern().toarray() != 0

    def pattern(self, known: Sequence[Any] | None = None) -> sp.csr_array:
        """Return the sparsity pattern of the Jacobian. Zeros in the `known` inputs count."""
        inputs: list[Any] = list(known or [None] * len(self.graph.inputs))
        first = 0
        for place, value in enumerate(self.variables):
            inputs[place] = polynomial.Unknown(first)
            first += math.prod(self.graph.shape(value))
        try:
            return sparsity.pattern_of(self.expanded, inputs, self.size).reads
        except primitives.Unsupported:
            rows = sum(math.prod(self.graph.shape(value)) for value in self.graph.outputs)
            return sp.csr_array(np.ones((rows, self.size)))

    @functools.cached_property
    def reads_params(self) -> bool:
        return not self.graph.dependents(self.params).isdisjoint(self.graph.outputs)

    @functools.cached_property
    def may_have_kinks(self) -> bool:
        """Whether the function may have a kink or an infinite gradient in any of its inputs."""
        return _may_break(self.expanded, [v for v in self.graph.inputs if self.graph.is_float(v)])

    @functools.cached_property
    def params_without_derivative(self) -> frozenset[int]:
        """The leaves of params in which JAX cannot differentiate it, as in a callback."""
        is_usual = self.graph.operations <= primitives.PRIMITIVES.keys()
        if not self.reads_params or (is_usual and not modes.is_restricted(self.graph)):
            return frozenset()
        point = jax.ShapeDtypeStruct((self.size,), working_dtype())
        inputs = self.graph.inputs[len(self.variables) :]
        numbers = [jax.ShapeDtypeStruct(*self.graph.types[value]) for value in inputs]

        def total(point: jax.Array, *numbers: Any) -> jax.Array:
            return self._in_any_mode(point, None, *numbers).sum()

        def fails(places: list[int]) -> bool:
            try:
                jax.eval_shape(jax.grad(total, [1 + place for place in places]), point, *numbers)
            except (NotImplementedError, TypeError, ValueError):
                return True
            return False

        floats = [place for place, value in enumerate(self.params) if self.graph.is_float(value)]
        return frozenset(k for k in floats if fails([k])) if fails(floats) else frozenset()

    @functools.cached_property
    def has_jumps(self) -> bool:
        """Whether the function may jump as y moves."""
        return kinks.may_hold_jumps(self.expanded, self.y)

    @functools.cached_property
    def has_kinks(self) -> bool:
        """Whether the function may have a kink or a jump in x or y."""
        return kinks.may_hold_kinks(self.expanded, self.variables)

    @functools.cached_property
    def has_norms(self) -> bool:
        """Whether it takes the 2-norm of an affine function of y, which has a kink at zero."""
        return bool(kinks.find_norms(self.expanded, self.y))

    @functools.cached_property
    def is_smooth(self) -> bool:
        """Whether the function is smooth in y, as far as its operations show."""
        return not _may_break(self.expanded, self.y)

    @functools.cached_property
    def can_hang(self) -> bool:
        return any(name.endswith(_LOOPS_AND_CALLS) for name in self.graph.operations)

    def split(self, point: Any) -> list[Any]:
        """Return the variables' leaves."""
        shapes = [self.graph.shape(value) for value in self.variables]
        return Packing(jax.tree.structure([0] * len(shapes)), tuple(shapes)).unpack(point)

    def evaluate(
        self, point: Any, params: Arrays, captured: Arrays, box: Callable[[], Any] | None = None
    ) -> jax.Array:
        """Return the values.

        A function that could hang is called only within `box()`, never at NaN.
        """
        point = point[: self.size]
        if box is None or not self.can_hang:
            return self._in_any_mode(point, None, *params, *captured)
        bounds = lax.stop_gradient(jnp.stack(box())[:, : len(point)])
        finite = jnp.isfinite(point)
        point = jnp.where(finite, point, 0)
        values = self._in_any_mode(point, bounds, *params, *captured)

        # Beyond the bounds it goes on along its tangent.
        point, *numbers = lax.stop_gradient((point, *params, *captured))
        beyond = point - jnp.clip(point, *bounds)
        rise = jax.jvp(lambda p: self._in_any_mode(p, bounds, *numbers), (point,), (beyond,))[1]
        return jnp.where(finite.all(), values + jnp.where(beyond.any(), rise, 0), jnp.nan)

    def of_leaves(self, leaves: list[Any], params: Arrays, captured: Arrays) -> jax.Array:
        """Evaluate on leaves, so that a new trace shows which operations read x and which y."""
        if modes.is_restricted(self.graph):
            return self.evaluate(joined(leaves), params, captured)
        return jnp.asarray(joined(self.graph.interpret([*leaves, *params, *captured])))

    def _plainly(self, point: Any, bounds: Any, *numbers: Any) -> jax.Array:
        if bounds is not None:
            fixed = lax.stop_gradient(point)
            point = jnp.clip(fixed, *bounds) + (point - fixed)
        apply = modes.mixed_bind if modes.is_mixed(self.graph) else Node.bind
        outputs = self.graph.interpret([*self.split(point), *numbers], apply)
        return jnp.asarray(joined(outputs))

    @functools.cached_property
    def _in_any_mode(self) -> Callable[..., jax.Array]:
        is_restricted = modes.is_restricted(self.graph)
        return modes.in_any_mode(self._plainly, self.name) if is_restricted else self._plainly

    def check_derivatives(self) -> None:
        if modes.is_restricted(self.graph) and self.variables:
            point = jax.ShapeDtypeStruct((self.size,), working_dtype())
            types = self.graph.inputs[len(self.variables) :]
            numbers = [jax.ShapeDtypeStruct(*self.graph.types[value]) for value in types]
            jax.eval_shape(jax.jacfwd(self._in_any_mode), point, None, *numbers)

    @property
    def size(self) -> int:
        return sum(math.prod(self.graph.shape(value)) for value in self.variables)

    def known_inputs(self, captured: Arrays, params: Arrays | None = None) -> list[Any]:
        """Return each input's numbers, or None where they are not known now."""
        known = [None] * self.param_leaves if params is None else list(map(concrete, params))
        return [*[None] * len(self.variables), *known, *map(concrete, captured)]

    def host_data(
        self,
        params: Arrays | None,
        captured: Arrays,
        fixed: Sequence[Any] = (),
        unknown: Container[int] = (),
    ) -> tuple[list[Any], list[Any]]:
        """Return all that `coefficients` needs from JAX. `fixed` are leaves of x that do not vary.

        The `unknown` values are given as NaN and not computed, since a loop could swallow a NaN.
        """
        graph = self.expanded
        variables = self.variables[len(fixed) :]
        numbers = [*([None] * self.param_leaves if params is None else params), *captured]
        inputs = [*fixed, *[None] * len(variables), *numbers]
        wanted = polynomial.beyond_host(graph, variables)
        with jax.ensure_compile_time_eval():
            found = iter(
                graph.interpret(inputs, primitives.apply, [v for v in wanted if v not in unknown])
            )
        given = [np.full(graph.shape(v), np.nan) if v in unknown else next(found) for v in wanted]
        read = graph.read_values
        usable = (v in read and isinstance(graph.types[v][1], np.dtype) for v in graph.inputs)
        return [part if keep else None for part, keep in zip(inputs, usable, strict=True)], given

    def coefficients(
        self, inputs: Sequence[Any], given: Sequence[Any], size: int, fixed: int = 0
    ) -> polynomial.Polynomial:
        """Return the polynomial in all variables but the first `fixed` leaves, by NumPy alone."""
        graph = self.expanded
        variables = self.variables[fixed:]
        first = 0
        inputs = [None if part is None else np.asarray(part) for part in inputs]
        for place, value in enumerate(variables, fixed):
            inputs[place] = polynomial.Unknown(first)
            first += math.prod(graph.shape(value))
        known = zip(polynomial.beyond_host(graph, variables), map(np.asarray, given), strict=True)
        return polynomial.coefficients(graph, inputs, dict(known), size)

    def expressions(
        self, inputs: Sequence[Any], given: Sequence[Any], variables: Sequence[Expression]
    ) -> list[Expression]:
        """Return each value as an expression in these `variables`, by NumPy alone."""
        leaves = self.split(np.fromiter(variables, object, self.size))
        numbers = [part if part is None else np.asarray(part) for part in inputs[len(leaves) :]]
        wanted = polynomial.beyond_host(self.expanded, self.variables)
        known = dict(zip(wanted, map(np.asarray, given), strict=True))
        return symbolic.expressions(self.expanded, [*leaves, *numbers], known)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Closure:
    """A traced function with the numbers that it closes over. It is a pytree."""

    traced: Traced = field(metadata={"static": True})
    captured: Arrays

    def __call__(self, z: jax.Array, params: Arrays) -> jax.Array:
        return self.traced.evaluate(z, params, self.captured)
