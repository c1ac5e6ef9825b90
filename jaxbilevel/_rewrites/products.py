"""Make a constraint's product of a binary and a bounded value linear, by McCormick's rows.

With s in {0, 1} and lower <= b <= upper, p = s b is the only solution (McCormick, 1976) of
lower s <= p <= upper s and lower (1 - s) <= b - p <= upper (1 - s).

Which products are of that kind follows from sparsity. The numbers of the rows are functions of
params, so they serve every instance.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jax import lax

from jaxbilevel._analysis.degree import degrees
from jaxbilevel._analysis.graph import Node
from jaxbilevel._analysis.intervals import Interval
from jaxbilevel._analysis.operators import numbered
from jaxbilevel._model.facts import Facts
from jaxbilevel._model.model import LevelData, LevelStructure, Model
from jaxbilevel._model.packing import joined
from jaxbilevel._model.traced import Arrays, Traced
from jaxbilevel._numerics.sparse import column_colours
from jaxbilevel._rewrites.base import Reduced
from jaxbilevel._rewrites.substitution import (
    LEADER,
    Function,
    Substitution,
    functions_of,
    substitute,
)
from jaxbilevel._runtime.arrays import concrete, is_traced, working_dtype

_LARGEST_BOUND = 1e9  # a looser one would be a big M that ruins the solvers' tolerances
_ROOM = 0.1  # of b's range, by which its bounds are widened, so that they take no multiplier


class _Numbers(NamedTuple):
    """One factor is offset + slope s, and the other lies within lower and upper."""

    offset: jax.Array
    slope: jax.Array
    lower: jax.Array
    upper: jax.Array


class _Factor(NamedTuple):
    """An affine operand of a product."""

    traced: Traced
    captured: Arrays
    shape: tuple[int, ...]  # of the product
    reads: sp.csr_array  # [entries of the product, variables]

    def at(self, z: jax.Array | np.ndarray, params: Arrays) -> jax.Array:
        (value,) = self.traced.graph.interpret([*self.traced.split(z), *params, *self.captured])
        return jnp.broadcast_to(value, self.shape)


@dataclass(frozen=True)
class _Product:
    model: Model  # for its bounds
    place: int  # of the operand that switches
    switch: _Factor
    other: _Factor

    def numbers(self, params: Arrays) -> _Numbers:
        """Return the numbers, which are plain constants unless they depend on params."""
        size = self.switch.traced.size
        is_read = np.isin(np.arange(size), self.other.reads.indices)
        with jax.ensure_compile_time_eval():
            offset = self.switch.at(np.zeros(size, working_dtype()), params)
            slope = self.switch.at(np.ones(size, working_dtype()), params) - offset
            box = self.model.with_params(params).box()
            lower, upper = (jnp.where(is_read, jnp.pad(s, (0, size - len(s))), 0) for s in box)
            centre = (lower + upper) / 2
            middle = self.other.at(centre, params)
            # No entry reads two variables of one colour, so no two changes cancel.
            colours = column_colours(self.other.reads)
            steps = jnp.where(colours == np.unique(colours)[:, None], upper - centre, 0)
            moved = jax.vmap(self.other.at, (0, None))(centre + steps, params)
            radius = jnp.abs(moved - middle).sum(axis=0)
            radius += _ROOM * jnp.where(radius > 0, 2 * radius, 1)
            return _Numbers(offset, slope, *lax.stop_gradient((middle - radius, middle + radius)))

    def _factors(self, operands: Arrays) -> tuple[jax.Array, jax.Array]:
        numbers = operands[-1]
        divisor = jnp.where(numbers.slope == 0, 1, numbers.slope)
        return (operands[self.place] - numbers.offset) / divisor, operands[1 - self.place]

    def exact(self, node: Node, *operands: Any) -> list[jax.Array]:
        return [jnp.multiply(*self._factors(operands))]

    def rule(
        self, node: Node, variables: list[jax.Array], operands: Arrays
    ) -> tuple[list[jax.Array], list[jax.Array]]:
        (p,) = variables
        s, b = self._factors(operands)
        offset, slope, lower, upper = operands[-1]
        rows = [lower * s - p, p - upper * s, lower * (1 - s) - b + p, b - p - upper * (1 - s)]
        return [offset * b + slope * p], rows


@dataclass(frozen=True)
class Products:
    """Rewrites the products of that kind in both levels' constraints."""

    def applies(self, model: Model) -> bool:
        functions = model.structure.leader.functions[1:] + model.structure.follower.functions[1:]
        return bool(model.structure.integer) and any(f.degree == 2 for f in functions if f)

    def apply(self, model: Model, facts: Facts) -> Reduced:
        found = functions_of(model, lambda function: function.degree == 2)
        functions = {place: f for place, f in found.items() if place[1] != "objective"}
        box = _widest_box(model, facts)
        substitutions = []
        patterns = []
        for place, function in functions.items():
            reads_y = function.graph.dependents(function.traced.y)
            for node in _bilinear(function):
                if product := _as_product(model, box, function, node):
                    substitution = Substitution(
                        place=place,
                        node=node,
                        owner=place[0] if node.outputs[0] in reads_y else LEADER,
                        shapes=(function.graph.shape(node.outputs[0]),),
                        block="ineq",
                        rule=product.rule,
                        exact=product.exact,
                        numbers=product.numbers,
                    )
                    substitutions.append(substitution)
                    entries = np.concatenate(product.other.reads.nonzero()).tobytes()
                    patterns.append((place, node.outputs, product.place, entries))
        if not substitutions:
            return Reduced(model)
        key = Products, model.structure, tuple(patterns)
        return Reduced(
            facts.cache.kept(key, lambda: substitute(model, functions, substitutions, {}))
        )


@dataclass(frozen=True)
class Conjunctions:
    """Gives a binary to each product of two of the leader's, in a constraint of a higher degree.

    Then `(1 - cut * (1 - hardened)) * angle` is a product that `Products` takes.
    """

    def applies(self, model: Model) -> bool:
        functions = model.structure.leader.functions[1:] + model.structure.follower.functions[1:]
        return bool(model.structure.integer) and any(f.degree == 3 for f in functions if f)

    def apply(self, model: Model, facts: Facts) -> Reduced:
        found = functions_of(model, lambda function: function.degree == 3)
        functions = {place: f for place, f in found.items() if place[1] != "objective"}
        box = _widest_box(model, facts)
        substitutions = [
            Substitution(
                place=place,
                node=node,
                owner=LEADER,
                shapes=(function.graph.shape(node.outputs[0]),),
                block="ineq",
                rule=_both,
                is_binary=True,
            )
            for place, function in functions.items()
            for node in _bilinear(function)
            if all(_is_zero_or_one(model, box, function, node, value) for value in node.inputs)
        ]
        if not substitutions:
            return Reduced(model)
        key = Conjunctions, model.structure, *((e.place, e.node.outputs) for e in substitutions)
        return Reduced(
            facts.cache.kept(key, lambda: substitute(model, functions, substitutions, {}))
        )


def _both(
    node: Node, variables: list[jax.Array], operands: Arrays
) -> tuple[list[jax.Array], list[jax.Array]]:
    (p,), (a, b) = variables, operands
    return [p], [p - a, p - b, a + b - p - 1]


def _is_zero_or_one(
    model: Model, box: Interval, function: Function, node: Node, value: int
) -> bool:
    """Say whether each entry of an operand is s or 1 - s for a binary s, whatever the params."""
    graph, traced = function.graph, function.traced
    factor = _as_factor(model, function, value, graph.shape(node.outputs[0]))
    params = graph.inputs[len(traced.variables) :][: len(model.params)]
    is_unknown = value in graph.dependents(params) or is_traced(function.captured)
    if is_unknown or not _is_switch(model, box, factor):
        return False
    with jax.ensure_compile_time_eval():
        blank = tuple(np.zeros(leaf.shape, leaf.dtype) for leaf in model.params)
        ends = [factor.at(np.full(traced.size, end, working_dtype()), blank) for end in (0, 1)]
    return bool(np.isin(ends, (0, 1)).all())


def _bilinear(function: Function) -> list[Node]:
    known = degrees(function.graph, function.traced.variables)
    products = (node for node in function.graph.nodes if node.name == "mul")
    return [node for node in products if all(known[value] == 1 for value in node.inputs)]


def _is_switch(model: Model, box: Interval, factor: _Factor) -> bool:
    """Say whether each entry reads at most one variable, which is a binary of the leader's."""
    binary = [j for j in model.structure.integer if box.low[j] > -1 and box.high[j] < 2]
    reads_one = np.diff(factor.reads.indptr).max(initial=0) <= 1
    return bool(reads_one and np.isin(factor.reads.indices, binary).all())


def _widest_box(model: Model, facts: Facts) -> Interval:
    """Return bounds on z that hold in every instance. One that is traced counts as just finite."""
    levels = (
        (model.structure.leader, model.leader_data),
        (model.structure.follower, model.follower_data),
    )
    sides = []
    for level, data in levels:
        instances = facts.instances(model) if level.bounds else [model]
        reaches = [_reach(level, each.params, data) for each in instances]
        sides.append(level.box(level.outward * np.max(reaches, axis=0)))
    return Interval(*(np.concatenate(side) for side in zip(*sides, strict=True)))


def _reach(level: LevelStructure, params: Arrays, data: LevelData) -> np.ndarray:
    """Return each bound times its outward sign."""
    if level.bounds is None:
        limits = concrete(data.bounds)
    else:
        graph = level.bounds.graph
        with jax.ensure_compile_time_eval():
            inputs = level.bounds.known_inputs(data.bounds, params)
            unknown = [v for v, known in zip(graph.inputs, inputs, strict=True) if known is None]
            is_known = graph.dependents(unknown).isdisjoint(graph.outputs)
            limits = (
                concrete(joined(graph.interpret(inputs, wanted=graph.outputs)))
                if is_known
                else None
            )
    return np.full(len(level.outward), _LARGEST_BOUND) if limits is None else level.outward * limits


def _as_product(model: Model, box: Interval, function: Function, node: Node) -> _Product | None:
    more = 0, function.traced.size - len(box.low)  # the multipliers
    lower = np.pad(box.low, more, constant_values=-np.inf)
    upper = np.pad(box.high, more, constant_values=np.inf)
    is_bounded = np.maximum(np.abs(lower), np.abs(upper)) <= _LARGEST_BOUND
    shape = function.graph.shape(node.outputs[0])
    factors = [_as_factor(model, function, value, shape) for value in node.inputs]
    for place in (0, 1):
        switch = factors[place]
        other = factors[1 - place]
        if _is_switch(model, box, switch) and is_bounded[other.reads.indices].all():
            return _Product(model, place, switch, other)
    return None


def _as_factor(model: Model, function: Function, value: int, shape: tuple[int, ...]) -> _Factor:
    graph = replace(function.graph, outputs=[value], nodes=function.graph.needed_for([value]))
    traced = replace(function.traced, graph=graph)
    reads = traced.pattern(traced.known_inputs(function.captured, model.params))
    entries = np.broadcast_to(numbered(graph.shape(value)), shape).ravel()
    return _Factor(traced, function.captured, shape, reads[entries])
