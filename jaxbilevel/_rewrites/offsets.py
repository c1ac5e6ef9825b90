"""Take the constant terms out of an objective.

They change no choice, but rounding them would hide the differences between choices, and every
tolerance that is relative to the objective would grow with them.
"""

import collections
from dataclasses import dataclass, replace
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxbilevel._analysis import primitives
from jaxbilevel._analysis.graph import Node
from jaxbilevel._model.facts import Facts
from jaxbilevel._model.model import LevelStructure, Model, Structure
from jaxbilevel._model.traced import Arrays, Traced
from jaxbilevel._rewrites.base import Reduced
from jaxbilevel._runtime.arrays import is_traced

_SUMS = "add", "add_any", "sub"
_LINEAR = (
    *("broadcast_in_dim", "concatenate", "convert_element_type", "neg", "reduce_sum"),
    *("reshape", "slice", "squeeze"),
)
_NAME = "without_value"


@dataclass(frozen=True)
class Offsets:
    """Each such term becomes zero, but keeps its derivatives, which the objective's still need.

    Attributes:
        role: Whose objective it is. An engine that proves needs the leader's as it was stated,
            since its gap is relative to that.
    """

    role: Literal["leader", "follower"] = "follower"

    def applies(self, model: Model) -> bool:
        return bool(_constant_terms(getattr(model.structure, self.role).objective))

    def apply(self, model: Model, facts: Facts) -> Reduced:
        structure = facts.cache.kept((self, model.structure), lambda: self._rewritten(model))
        return Reduced(replace(model, structure=structure))

    def _rewritten(self, model: Model) -> Structure:
        level = getattr(model.structure, self.role)
        captured = getattr(model, f"{self.role}_data").captured[0]
        level = replace(level, objective=_without_constants(level.objective, captured))
        changes: dict[str, Any] = {self.role: level}
        return replace(model.structure, **changes)


def has_offset(level: LevelStructure) -> bool:
    """Say whether the level's objective differs from the stated one by a constant."""
    return _NAME in level.objective.graph.operations


def stated_leader_value(model: Model, z: jax.Array, w: jax.Array) -> jax.Array:
    """Return F with the user's sign, and with any constant that was taken out."""
    level = model.structure.leader
    graph = level.objective.graph
    nodes = [n._replace(primitive=jnp.asarray) if n.name == _NAME else n for n in graph.nodes]
    level = replace(level, objective=replace(level.objective, graph=replace(graph, nodes=nodes)))
    model = replace(model, structure=replace(model.structure, leader=level))
    return level.sign * model.leader(z, w, ("objective",))[0]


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
                edited.nodes.append(
                    Node(
                        name=_NAME,
                        primitive=_without_value,
                        params={},
                        inputs=(value,),
                        outputs=(inputs[place],),
                    )
                )
        edited.nodes.append(node._replace(inputs=tuple(inputs)))
    return replace(function, graph=edited) if terms else function


def _without_value(number: Any) -> Any:
    return number - (lax.stop_gradient(number) if is_traced(number) else number)
