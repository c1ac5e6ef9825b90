"""Replace operations of a model's functions by auxiliary variables and the constraints on them."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxbilevel._analysis.expansion import expand
from jaxbilevel._analysis.graph import Graph, Node
from jaxbilevel._analysis.intervals import Interval
from jaxbilevel._model.flatten import analysed, multiplier_packing
from jaxbilevel._model.model import Auxiliary, LevelData, LevelStructure, Model
from jaxbilevel._model.multipliers import LevelMultipliers
from jaxbilevel._model.packing import Packing, joined
from jaxbilevel._model.traced import Arrays, Traced
from jaxbilevel._model.tracing import trace
from jaxbilevel._runtime.arrays import working_dtype
from jaxbilevel._runtime.context import solver_settings

LEADER = 0
FOLLOWER = 1
BLOCKS = ("objective", "ineq", "eq")
_MOST_UNROLLED = 3000  # operations of a scan, which must then be compiled one by one

Place = tuple[int, str]  # a level, and one of its `BLOCKS`


class Function(NamedTuple):
    traced: Traced
    captured: Arrays
    graph: Graph  # the one whose nodes are substituted


class Substitution(NamedTuple):
    """One node's replacement by variables of the level `owner`."""

    place: Place
    node: Node
    owner: int
    shapes: tuple[tuple[int, ...], ...]  # of the variables
    block: str  # which takes the new constraints; "bounds" keeps the variables from below zero
    # Of the node, the variables and its operands: its results, and the new constraints.
    rule: Callable[[Node, list[jax.Array], Arrays], tuple[list[jax.Array], list[jax.Array]]]
    # Of the node and its operands: the values of the variables.
    exact: Callable[..., list[jax.Array]] = Node.bind
    reads_multipliers: bool = False
    # Of params: numbers that `rule` and `exact` get as a last operand.
    numbers: Callable[[Arrays], Any] | None = None
    is_binary: bool = False  # the variables are the leader's, and zero or one


def functions_of(model: Model, is_wanted: Callable[[Traced], bool]) -> dict[Place, Function]:
    """Return the wanted functions, each with its short loops unrolled."""
    return {
        place: Function(traced, captured, expand(traced.graph, most_unrolled=_MOST_UNROLLED))
        for place, (traced, captured) in _stated(model).items()
        if is_wanted(traced)
    }


def _stated(model: Model) -> dict[Place, tuple[Traced, Arrays]]:
    levels = (
        (model.structure.leader, model.leader_data),
        (model.structure.follower, model.follower_data),
    )
    return {
        (owner, block): (traced, captured)
        for owner, (level, data) in enumerate(levels)
        for block, traced, captured in zip(BLOCKS, level.functions, data.captured, strict=True)
        if traced
    }


def substitute(
    model: Model,
    functions: dict[Place, Function],
    substitutions: Sequence[Substitution],
    presumptions: dict[Place, dict[int, Interval]],
) -> Model:
    """Return the model on flat x and y with the new variables, traced as the user's own was.

    `presumptions` are the ranges of values of the graphs on which the substitutions rest.
    """
    with solver_settings():
        return _Builder(model, functions, substitutions).build(presumptions)


class _Builder:
    def __init__(
        self, model: Model, functions: dict[Place, Function], chosen: Sequence[Substitution]
    ) -> None:
        self.model = model
        self.functions = functions
        self.chosen = chosen
        self.sizes = [model.structure.n, model.structure.m]
        self.firsts = []
        for each in chosen:
            self.firsts.append(self.sizes[each.owner])
            self.sizes[each.owner] += sum(map(math.prod, each.shapes))

    def _run(self, place: Place, leaves: list[Any], params: Arrays, variables: Any) -> Any:
        """Return a function's values, and by number each substitution's constraints.

        Without `variables`, the exact values of the new ones stand in place of the constraints.
        """
        traced, captured = _stated(self.model)[place]
        leaves = leaves[: len(traced.variables)]
        numbers = {e.node.outputs: i for i, e in enumerate(self.chosen) if e.place == place}
        if not numbers:
            return traced.of_leaves(leaves, params, captured), {}
        graph = self.functions[place].graph
        found = {}
        nodes = [
            self.chosen[numbers[n.outputs]].node if n.outputs in numbers else n for n in graph.nodes
        ]

        def apply(node: Node, *operands: Any) -> list[Any]:
            if node.outputs not in numbers:
                return node.bind(*operands)
            number = numbers[node.outputs]
            each = self.chosen[number]
            given = (*operands, each.numbers(params)) if each.numbers else operands
            if variables is None:
                found[number] = each.exact(node, *given)
                return node.bind(*operands)
            packing = Packing(jax.tree.structure([0] * len(each.shapes)), each.shapes)
            own = packing.unpack(variables[each.owner][self.firsts[number] :][: packing.size])
            results, found[number] = each.rule(node, own, given)
            return results

        arguments = [*leaves, *params, *captured]
        return joined(replace(graph, nodes=nodes).interpret(arguments, apply, graph.outputs)), found

    def _leaves(self, x: Any, y: Any, multipliers: LevelMultipliers | None = None) -> list[Any]:
        """Return the model's own leaves. Joined into one vector, all would seem to depend on y."""
        structure = self.model.structure
        level = self.model.structure.follower
        leaves = jax.tree.leaves((structure.leader.variables.unpack(x), level.variables.unpack(y)))
        if not structure.reads_multipliers:
            return leaves
        packing = multiplier_packing(level)
        if multipliers is None:
            parts = [jnp.zeros(packing.size, x.dtype)]
        else:
            parts = [multipliers.ineq[: level.num_general]] if level.ineq else []
            parts += [multipliers.eq[: level.eq.output.size]] if level.eq else []
            parts += [multipliers.lower[: structure.m], multipliers.upper[: structure.m]]
        return leaves + jax.tree.leaves(packing.unpack(jnp.concatenate(parts)))

    def _gathered(self, numbers: list[int], leaves: Any, params: Arrays, variables: Any) -> Any:
        found: dict[int, list[jax.Array]] = {}
        for place in dict.fromkeys(self.chosen[number].place for number in numbers):
            found |= self._run(place, leaves, params, variables)[1]
        return [part for number in numbers for part in found[number]]

    def _trace(self, function: Any, name: str, variables: Any) -> tuple[Traced, Arrays]:
        shapes = tuple(jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) for leaf in self.model.params)
        return trace(function, name, variables, shapes)

    def _level(self, owner: int, variables: dict[str, Packing]) -> tuple[LevelStructure, LevelData]:
        model = self.model
        name = ("leader", "follower")[owner]
        level = (model.structure.leader, model.structure.follower)[owner]
        data = (model.leader_data, model.follower_data)[owner]

        def traced(block: str) -> tuple[Traced | None, Arrays]:
            added = [i for i, e in enumerate(self.chosen) if (e.owner, e.block) == (owner, block)]
            is_stated = (owner, block) in _stated(model)
            if not (is_stated or added):
                return None, ()

            def function(x: Any, y: Any, *rest: Any) -> jax.Array:
                leaves = self._leaves(x, y, *rest[:-1])
                params = rest[-1]
                own = [self._run((owner, block), leaves, params, (x, y))[0]] if is_stated else []
                return joined(own + self._gathered(added, leaves, params, (x, y)))

            return self._trace(function, f"{name} {block}", variables)

        (objective, ineq, eq), captured = zip(*map(traced, BLOCKS), strict=True)
        own = variables["xy"[owner]]
        offset = owner * self.sizes[LEADER]
        level = replace(level, variables=own, offset=offset, objective=objective, ineq=ineq, eq=eq)
        level, bounds = self._with_bounds(owner, level, data)
        return level, LevelData(captured, bounds)

    def _with_bounds(
        self, owner: int, level: LevelStructure, data: LevelData
    ) -> tuple[LevelStructure, Any]:
        """Return the level with the new variables' bounds, and the numbers of all bounds."""
        binary = self._entries(lambda each: each.owner == owner and each.is_binary)
        added = binary + self._entries(lambda each: (each.owner, each.block) == (owner, "bounds"))
        if not added:
            return level, data.bounds

        def limits(params: Arrays) -> Any:
            own = level.limits(params, data)
            count = len(level.lower_index)
            return joined([own[:count], np.zeros(len(added)), own[count:], np.ones(len(binary))])

        function, numbers = (
            self._trace(limits, "bounds", {}) if level.bounds else (None, limits(()))
        )
        lower, upper = level.lower_index + added, level.upper_index + binary
        return replace(level, lower_index=lower, upper_index=upper, bounds=function), numbers

    def _entries(self, is_wanted: Callable[[Substitution], bool]) -> tuple[int, ...]:
        """Return the places of some of the new variables, within their owner's."""
        return tuple(
            first + entry
            for each, first in zip(self.chosen, self.firsts, strict=True)
            if is_wanted(each)
            for entry in range(sum(map(math.prod, each.shapes)))
        )

    def build(self, presumptions: dict[Place, dict[int, Interval]]) -> Model:
        model = self.model
        structure = self.model.structure
        variables = {
            k: Packing.of(np.empty(size)) for k, size in zip("xy", self.sizes, strict=True)
        }
        own = structure.original_sizes

        def exact(x: jax.Array, y: jax.Array, *rest: Any) -> jax.Array:
            params = rest[-1]
            z = replace(model, params=params).completed(
                jnp.concatenate([x[: structure.n], y[: structure.m]])
            )
            halves = jnp.split(z, [structure.n])
            leaves = self._leaves(halves[0], halves[1], *rest[:-1])
            parts = []
            for owner, half in enumerate(halves):
                numbers = [i for i, each in enumerate(self.chosen) if each.owner == owner]
                parts += [half[own[owner] :], *self._gathered(numbers, leaves, params, None)]
            return joined(parts)

        def excess(x: jax.Array, y: jax.Array, params: Arrays) -> jax.Array:
            leaves = self._leaves(x, y)
            parts = [jnp.zeros(1, working_dtype())]
            if structure.auxiliary:
                z = jnp.concatenate([x[: structure.n], y[: structure.m]])
                parts.append(
                    structure.auxiliary.presumptions.evaluate(z, params, model.auxiliary_data[1])
                )
            for place, wanted in presumptions.items():
                traced, captured, graph = self.functions[place]
                inputs = [*leaves[: len(traced.variables)], *params, *captured]
                values = graph.interpret(inputs, wanted=list(wanted))
                for value, (low, high) in zip(values, wanted.values(), strict=True):
                    parts.append(jnp.maximum(low - value, value - high))
            return joined(parts)

        presumed, in_presumed = self._trace(excess, "presumptions", variables)
        follower, follower_data = self._level(FOLLOWER, variables)
        of_leader = variables | (
            {"multipliers": multiplier_packing(follower)} if structure.reads_multipliers else {}
        )
        leader, leader_data = self._level(LEADER, of_leader)
        readers = self._entries(lambda each: each.reads_multipliers)
        values, in_values = self._trace(
            exact, "auxiliary variables", of_leader if readers else variables
        )
        auxiliary = Auxiliary(
            values=values,
            presumptions=presumed,
            original_x=own[0],
            original_y=own[1],
            reads_multipliers=readers,
        )
        data = (in_values, in_presumed)
        integer = structure.integer + self._entries(lambda each: each.is_binary)
        structure = replace(
            structure, leader=leader, follower=follower, auxiliary=auxiliary, integer=integer
        )
        return analysed(Model(structure, (), leader_data, follower_data, data))
