"""Take the constant terms out of the follower's objective.

They change no reply, but rounding them would hide the differences between replies, and every
tolerance that is relative to f would grow with them.
"""

import collections
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from jax import lax

from jaxbilevel.analysis import primitives
from jaxbilevel.analysis.graph import Node
from jaxbilevel.model.facts import Facts
from jaxbilevel.model.model import Model
from jaxbilevel.model.traced import Arrays, Traced
from jaxbilevel.reductions.base import Reduced
from jaxbilevel.runtime.arrays import is_traced

_SUMS = "add", "add_any", "sub"
_LINEAR = (
    *("broadcast_in_dim", "concatenate", "convert_element_type", "neg", "reduce_sum"),
    *("reshape", "slice", "squeeze"),
)
_NAME = "without_value"


@dataclass(frozen=True)
class Offsets:
    """Each such term becomes zero, but keeps its derivatives, which those of f still need."""

    def applies(self, model: Model) -> bool:
        return bool(_constant_terms(model.structure.follower.objective))

    def apply(self, model: Model, facts: Facts) -> Reduced:
        key = self, model.structure
        if key not in facts.cache:
            level = model.structure.follower
            objective = _without_constants(level.objective, model.follower_data.captured[0])
            facts.cache[key] = replace(
                model.structure, follower=replace(level, objective=objective)
            )
        return Reduced(replace(model, structure=facts.cache[key]))


def has_offset(model: Model) -> bool:
    """Say whether the model's f differs from the stated one by a constant."""
    return _NAME in model.structure.follower.objective.graph.operations


def _constant_terms(function: Traced) -> set[tuple[tuple[int, ...], int]]:
    """Return each sum that only adds a constant to the result, by its outputs, with that term."""
    graph = function.graph
    varying = graph.dependents(function.variables)
    readers = collections.Counter(value for node in graph.nodes for value in node.inputs)
    found = set()
    waiting = list(graph.outputs)
    while waiting:
        value = waiting.pop()
        if (node := graph.makers.get(value)) is None or readers[value] > 1:
            continue
        own = [each for each in node.inputs if each in varying]
        is_scaled = node.name in ("mul", "div") and own in ([node.inputs[0]], [node.inputs[-1]])
        is_scaled &= node.name == "mul" or own == [node.inputs[0]]
        if own and graph.is_float(value) and (node.name in (*_SUMS, *_LINEAR) or is_scaled):
            waiting += own
            terms = set(node.inputs) - varying if node.name in _SUMS else ()
            found |= {(node.outputs, term) for term in terms}
    return found


def _without_constants(function: Traced, captured: Arrays) -> Traced:
    graph = function.graph
    terms = _constant_terms(function)
    if not is_traced(captured):  # Python's `sum` begins with a zero, which is best left alone
        known = sorted({term for _, term in terms} - graph.dependents(function.params))
        given = [*[None] * (len(graph.inputs) - len(captured)), *map(np.asarray, captured)]
        numbers = zip(known, graph.interpret(given, primitives.apply, known), strict=True)
        zeros = {term for term, number in numbers if not (is_traced(number) or np.any(number))}
        terms = {pair for pair in terms if pair[1] not in zeros}
    edited = replace(graph, types=list(graph.types), nodes=[])
    for node in graph.nodes:
        inputs = list(node.inputs)
        for place, value in enumerate(node.inputs):
            if (node.outputs, value) in terms:
                inputs[place] = edited.new(*graph.types[value])
                edited.nodes.append(Node(_NAME, _without_value, {}, (value,), (inputs[place],)))
        edited.nodes.append(node._replace(inputs=tuple(inputs)))
    return replace(function, graph=edited) if terms else function


def _without_value(number: Any) -> Any:
    return number - (lax.stop_gradient(number) if is_traced(number) else number)
