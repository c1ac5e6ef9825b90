"""Make a constraint's product of a binary and a bounded value linear, by McCormick's rows.

With s in {0, 1} and lower <= b <= upper, p = s b is the only solution of
lower s <= p <= upper s and lower (1 - s) <= b - p <= upper (1 - s).
"""

import functools
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxbilevel.analysis.degree import degrees
from jaxbilevel.analysis.graph import Node
from jaxbilevel.analysis.operators import numbered
from jaxbilevel.analysis.primitives import Unsupported
from jaxbilevel.model.flatten import Facts
from jaxbilevel.model.model import Model
from jaxbilevel.model.traced import Arrays, Traced
from jaxbilevel.reductions.base import Reduced
from jaxbilevel.reductions.substitution import (
    LEADER,
    Function,
    Substitution,
    functions_of,
    substitute,
)
from jaxbilevel.runtime.arrays import is_traced, working_dtype

_LARGEST_BOUND = 1e9  # a looser one would be a big M that ruins the solvers' tolerances
_ROOM = 0.1  # of b's range, by which its bounds are widened, so that they take no multiplier


class _Product(NamedTuple):
    """The operand at `place` is offset + slope s, and the other lies within lower and upper."""

    place: int
    offset: np.ndarray
    slope: np.ndarray
    lower: np.ndarray
    upper: np.ndarray

    def factors(self, operands: Arrays) -> tuple[Any, Any]:
        divisor = np.where(self.slope == 0, 1, self.slope)
        return (operands[self.place] - self.offset) / divisor, operands[1 - self.place]

    def exact(self, node: Node, *operands: Any) -> list[jax.Array]:
        return [jnp.multiply(*self.factors(operands))]

    def rule(
        self, node: Node, variables: list[Any], operands: Arrays
    ) -> tuple[list[Any], list[Any]]:
        (p,), (s, b), lower, upper = variables, self.factors(operands), self.lower, self.upper
        rows = [lower * s - p, p - upper * s, lower * (1 - s) - b + p, b - p - upper * (1 - s)]
        return [self.offset * b + self.slope * p], rows


@dataclass(frozen=True)
class Products:
    """Its rows hold the numbers of one instance, so it leaves traced data and batches alone."""

    def applies(self, model: Model) -> bool:
        functions = model.structure.leader.functions[1:] + model.structure.follower.functions[1:]
        return bool(model.structure.integer) and any(f.degree == 2 for f in functions if f)

    def apply(self, model: Model, facts: Facts) -> Reduced:
        if is_traced(model) or any(own is not None for own in facts.stacked):
            return Reduced(model)
        found = functions_of(model, lambda function: function.degree == 2)
        functions = {place: f for place, f in found.items() if place[1] != "objective"}
        substitutions = []
        for place, function in functions.items():
            known, reads_y = (
                degrees(function.graph, function.traced.variables),
                function.graph.dependents(function.traced.y),
            )
            for node in function.graph.nodes:
                is_bilinear = node.name == "mul" and all(known[v] == 1 for v in node.inputs)
                if is_bilinear and (product := _as_product(model, function, node)):
                    owner = place[0] if node.outputs[0] in reads_y else LEADER
                    shapes = (function.graph.shape(node.outputs[0]),)
                    substitutions.append(
                        Substitution(
                            place, node, owner, shapes, "ineq", product.rule, product.exact
                        )
                    )
        return Reduced(substitute(model, functions, substitutions, {}) if substitutions else model)


def _as_product(model: Model, function: Function, node: Node) -> _Product | None:
    structure, shape, size = (
        model.structure,
        function.graph.shape(node.outputs[0]),
        function.traced.size,
    )
    levels = (structure.leader, model.leader_data), (structure.follower, model.follower_data)
    with jax.ensure_compile_time_eval():
        boxes = [level.box(np.asarray(level.limits(model.params, data))) for level, data in levels]
    more = 0, size - structure.n - structure.m
    lower, upper = (
        np.pad(np.concatenate(side), more, constant_values=end)
        for side, end in zip(zip(*boxes, strict=True), (-np.inf, np.inf), strict=True)
    )
    is_binary = np.isin(np.arange(size), structure.integer) & (lower > -1) & (upper < 2)

    @functools.cache
    def affine(value: int) -> tuple[np.ndarray, Any]:
        graph = replace(function.graph, outputs=[value], nodes=function.graph.needed_for([value]))
        part: Traced = replace(function.traced, graph=graph)
        constant, linear, _ = part.coefficients(
            *part.host_data(model.params, function.captured), size
        )
        entries = np.broadcast_to(numbered(graph.shape(value)), shape).ravel()
        linear.eliminate_zeros()
        return constant[entries], linear[entries]

    for place in (0, 1):
        try:
            (offset, switch), (constant, other) = (
                affine(node.inputs[i]) for i in (place, 1 - place)
            )
        except Unsupported:
            return None
        if np.diff(switch.indptr).max(initial=0) > 1 or not is_binary[switch.indices].all():
            continue
        rising, falling = other.maximum(0), other.minimum(0)
        low, high = (
            constant + rising @ lower + falling @ upper,
            constant + rising @ upper + falling @ lower,
        )
        if (np.abs([low, high]) <= _LARGEST_BOUND).all():
            room = _ROOM * (high - low + (high == low))
            parts = offset, switch.sum(axis=1), low - room, high + room
            return _Product(place, *(part.reshape(shape).astype(working_dtype()) for part in parts))
    return None
