"""Give each step of a long running total a variable and an equality, in a linear model.

As a function of its terms, a total over n steps has n² / 2 coefficients. As s[k] = s[k - 1] + a[k]
it has 3 n. The same goes for the carry of a long `lax.scan`.
"""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import jaxpr_as_fun

from jaxbilevel._analysis.expansion import scan_layout
from jaxbilevel._analysis.graph import Graph, Node
from jaxbilevel._model.facts import Facts
from jaxbilevel._model.limits import MAX_UNKNOWNS
from jaxbilevel._model.model import Model
from jaxbilevel._model.traced import Arrays, Traced
from jaxbilevel._rewrites.base import Reduced
from jaxbilevel._rewrites.substitution import LEADER, Place, Substitution, functions_of, substitute
from jaxbilevel._runtime.arrays import is_float_array

_SHORTEST = 256  # steps; the triangle of a shorter total is no larger than most other data


@dataclass(frozen=True)
class RunningTotals:
    """With `x_is_fixed`, it treats only the follower."""

    x_is_fixed: bool = False

    def applies(self, model: Model) -> bool:
        functions = model.structure.leader.functions + model.structure.follower.functions
        # Or else the whole model may as well be dense.
        is_large = model.structure.unknowns > MAX_UNKNOWNS
        return is_large and any(_has_total(function) for function in functions if function)

    def apply(self, model: Model, facts: Facts) -> Reduced:
        rewritten = facts.cache.kept((self, model.structure), lambda: self._rewritten(model))
        return Reduced(rewritten or model)

    def _rewritten(self, model: Model) -> Model | None:
        functions = functions_of(model, _has_total)
        substitutions = []
        for place, (traced, _, graph) in functions.items():
            varying = graph.dependents(traced.variables)
            reads_y = graph.dependents(traced.y)
            reads_multipliers = graph.dependents(traced.multipliers)
            for node in graph.nodes:
                result = node.outputs[0]
                owner = place[0] if result in reads_y else LEADER
                if (
                    not _is_total(graph, node)
                    or result not in varying
                    or result in reads_multipliers
                ):
                    continue
                if not (self.x_is_fixed and owner == LEADER):
                    substitutions.append(_substitution(graph, node, place, owner))
        if not substitutions:
            return None
        rewritten = substitute(model, functions, substitutions, {})
        levels = (rewritten.structure.leader, rewritten.structure.follower)[self.x_is_fixed :]
        degrees = [
            (function.degree_in_y if self.x_is_fixed else function.degree, most)
            for level in levels
            for function, most in zip(level.functions, (2, 1, 1), strict=True)
            if function
        ]
        return rewritten if all(degree <= most for degree, most in degrees) else None


def _has_total(function: Traced) -> bool:
    graph = function.graph
    return not graph.operations.isdisjoint({"cumsum", "scan"}) and any(
        _is_total(graph, node) for node in graph.nodes
    )


def _is_total(graph: Graph, node: Node) -> bool:
    if node.name == "scan":
        return node.params["length"] >= _SHORTEST and _has_only_fixed_integers(node)
    return (
        node.name == "cumsum"
        and graph.is_float(node.outputs[0])
        and graph.shape(node.outputs[0])[node.params["axis"]] >= _SHORTEST
    )


def _has_only_fixed_integers(node: Node) -> bool:
    """Say whether a scan's integers, such as its counter, are independent of all its floats."""
    body = Graph.of(node.params["jaxpr"])
    return all(map(body.is_float, body.dependents(list(filter(body.is_float, body.inputs)))))


def _substitution(graph: Graph, node: Node, place: Place, owner: int) -> Substitution:
    if node.name == "cumsum":
        return Substitution(
            place=place,
            node=node,
            owner=owner,
            shapes=(graph.shape(node.outputs[0]),),
            block="eq",
            rule=_differences,
        )
    scan = _Scan(node, *scan_layout(graph, node))
    carries = node.outputs[: scan.carries]
    shapes = [(node.params["length"], *graph.shape(v)) for v in carries if graph.is_float(v)]
    return Substitution(
        place=place,
        node=node,
        owner=owner,
        shapes=tuple(shapes),
        block="eq",
        rule=scan.all_steps_at_once,
        exact=scan.states,
    )


def _differences(
    node: Node, totals: list[jax.Array], operands: Arrays
) -> tuple[list[Any], list[Any]]:
    axis = node.params["axis"]
    is_reversed = node.params["reverse"]
    widths = [(0, 0, 0)] * totals[0].ndim
    widths[axis] = (-1, 1, 0) if is_reversed else (1, -1, 0)
    before = lax.pad(totals[0], totals[0].dtype.type(0), widths)
    return totals, [totals[0] - before - operands[0]]


@dataclass(frozen=True, eq=False)
class _Scan:
    node: Node
    shared: int  # how many operands are constants of the body,
    carries: int  # and how many are carried; the rest are scanned over

    def _step(self, operands: Arrays, carry: Any, row: Any) -> tuple[list[Any], list[Any]]:
        results = jaxpr_as_fun(self.node.params["jaxpr"])(*operands[: self.shared], *carry, *row)
        return results[: self.carries], results[self.carries :]

    def _carried(self, operands: Arrays) -> list[jax.Array]:
        """Return the carry after each step."""

        def step(carry: Any, row: Any) -> Any:
            return (self._step(operands, carry, row)[0],) * 2

        edge = self.shared + self.carries
        params = self.node.params
        first = [jnp.asarray(part) for part in operands[self.shared : edge]]
        return lax.scan(step, first, operands[edge:], params["length"], params["reverse"])[1]

    def states(self, _: Node, *operands: Any) -> list[jax.Array]:
        return list(filter(is_float_array, self._carried(operands)))

    def all_steps_at_once(
        self, node: Node, states: list[jax.Array], operands: Arrays
    ) -> tuple[list[Any], list[Any]]:
        edge = self.shared + self.carries
        is_reversed = node.params["reverse"]
        # A counter gets no variable. With zeros for all floats, it is seen to be constant.
        zeroed = [jnp.zeros_like(a) if is_float_array(a) else a for a in operands]
        free = iter(states)
        after = [next(free) if is_float_array(a) else a for a in self._carried(tuple(zeroed))]
        before = [
            jnp.concatenate([state[1:], first[None]] if is_reversed else [first[None], state[:-1]])
            for state, first in zip(
                after, map(jnp.asarray, operands[self.shared : edge]), strict=True
            )
        ]
        carried, stacked = jax.vmap(lambda *step: self._step(operands, *step))(
            before, operands[edge:]
        )
        pairs = zip(after, carried, strict=True)
        last = [state[0 if is_reversed else -1] for state in after]
        return last + stacked, [state - step for state, step in pairs if is_float_array(state)]
