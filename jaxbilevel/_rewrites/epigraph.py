"""Replace kinks by auxiliary variables and smooth constraints: the epigraph reformulation.

Where a level gains from a lower t = max(a, b), t becomes its variable, with a <= t and b <= t.
Any other kink that the leader controls also gets (t - a)(t - b) <= 0. A kink that the follower
would rather enlarge cannot be stated so, and stays as it is.

The sum of the k largest entries of v becomes k t + Σu, with u >= v - t and u >= 0 (Rockafellar and
Uryasev, 2000).

The follower's norms have the epigraphs of `norms`.

Which way a level gains depends on the signs of weights. Those not known are presumed not to be
negative, and `presumptions_hold` tests that when they are.
"""

import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxbilevel._analysis import intervals, kinks, matrix_norms, tails
from jaxbilevel._analysis.graph import Graph, Node, hashable
from jaxbilevel._analysis.intervals import ANY, NONNEGATIVE, Interval
from jaxbilevel._analysis.primitives import describe
from jaxbilevel._model.cones import conic_form
from jaxbilevel._model.convexity import input_intervals, known_box
from jaxbilevel._model.facts import Facts
from jaxbilevel._model.model import Convexity, Model
from jaxbilevel._model.traced import Arrays, Traced
from jaxbilevel._rewrites import norms
from jaxbilevel._rewrites.base import Reduced
from jaxbilevel._rewrites.substitution import (
    FOLLOWER,
    LEADER,
    Function,
    Place,
    Substitution,
    functions_of,
    substitute,
)
from jaxbilevel._runtime.arrays import concrete

_MOST_PRODUCTS = 40  # each is degenerate, and many of them slow a search more than kinks do
_LARGEST_CONIC = 200  # variables; beyond them the dense rows of cones cost more than they gain
_MATRIX_NORMS = matrix_norms.SPECTRAL, matrix_norms.NUCLEAR


class _Plan(NamedTuple):
    substitutions: list[Substitution]
    left: list[tuple[Place, Node]]
    presumptions: dict[Place, dict[int, Interval]]

    @property
    def is_best_possible(self) -> bool:
        """Say whether knowing more numbers could not treat any kink better."""
        return not self.left and all(each.rule is not _equate for each in self.substitutions)


@dataclass(frozen=True)
class Epigraph:
    """Given a fixed `x`, it treats only the follower. Unless it `adds_variables`, it only notes."""

    x: Any = field(default=None, compare=False)
    adds_variables: bool = True

    def applies(self, model: Model) -> bool:
        functions = model.structure.leader.functions + model.structure.follower.functions
        has_kinks = any(function.has_kinks for function in functions if function)
        return has_kinks or bool(_with_norms(model))

    def apply(self, model: Model, facts: Facts) -> Reduced:
        key = Epigraph, self.x is None, model.structure
        functions, normed = facts.cache.kept((key, "functions"), lambda: self._kinked(model, facts))
        plan = facts.cache.kept((key, "plan"), lambda: self._plan(model, functions, normed, None))
        reads_numbers = self.x is not None or any(f.traced.reads_params for f in functions.values())
        if reads_numbers and not (
            plan.is_best_possible and self._holds(plan, model, functions, facts)
        ):
            plan = self._plan(model, functions, normed, facts)

        substitutions, left, presumptions = plan
        if not self.adds_variables:
            left = left + [each[:2] for each in substitutions]
            substitutions = []
        names = dict.fromkeys(
            (functions[p].traced.name, describe(node).kink or "a 2-norm") for p, node in left
        )
        notes = tuple(
            f"The {name} has a kink or jump, from {kind}, that was not treated exactly: an optimum "
            "on it can be missed."
            for name, kind in names
        )
        if not substitutions:
            return Reduced(model, notes)
        made = tuple((e.place, e.node.name, e.node.outputs, e.owner, e.rule) for e in substitutions)
        rewritten = facts.cache.kept(
            (key, made, hashable(presumptions)),
            lambda: substitute(model, functions, substitutions, presumptions),
        )
        return Reduced(rewritten, notes)

    def _kinked(self, model: Model, facts: Facts) -> tuple[dict[Place, Function], set[Place]]:
        """Return the functions to rewrite, and the places of those that hold 2-norms."""
        normed = _with_norms(model)
        if conic_form(facts, model):  # each row is one cone as it stands
            normed.pop((FOLLOWER, "ineq"), None)
        functions = functions_of(model, lambda f: f.has_kinks or f in normed.values())
        if self.x is not None:
            functions = {place: f for place, f in functions.items() if place[0] == FOLLOWER}
        return functions, set(normed)

    def _inputs(
        self, model: Model, function: Function, facts: Facts | None, presuming: bool
    ) -> list[Interval]:
        """Return the ranges of a function's inputs; without `facts`, for any params and x."""
        traced = function.traced
        box = known_box(model)
        n = model.structure.n
        if self.x is not None:
            x = concrete(self.x) if facts else None
            is_x = np.arange(len(box.low)) < n
            if x is not None:
                box = Interval(*(np.concatenate([x, side[n:]]) for side in box))
            elif presuming:
                box = intervals.where(is_x & np.isinf(box.low), NONNEGATIVE, box)
            else:  # a given x need not keep to the leader's bounds
                box = intervals.where(is_x, ANY, box)
        more = 0, traced.size - len(box.low)  # the multipliers
        box = Interval(*(np.pad(s, more, constant_values=e) for s, e in zip(box, ANY, strict=True)))
        params = facts.param_intervals() if facts else [None] * traced.param_leaves
        numbers = [*params, *map(concrete, function.captured)]
        return input_intervals(traced, box, numbers, NONNEGATIVE if presuming else ANY)

    def _holds(
        self, plan: _Plan, model: Model, functions: dict[Place, Function], facts: Facts
    ) -> bool:
        return all(
            kinks.holds(
                functions[place].graph,
                self._inputs(model, functions[place], facts, True),
                presumed,
            )
            for place, presumed in plan.presumptions.items()
        )

    def _plan(
        self,
        model: Model,
        functions: dict[Place, Function],
        normed: set[Place],
        facts: Facts | None,
    ) -> _Plan:
        # The engines that search need a smooth objective.
        takes_cones = self.x is not None and model.structure.m <= _LARGEST_CONIC
        plan = _Plan([], [], {})
        products = 0
        for place, function in functions.items():
            level, block = place
            traced, _, graph = function
            sign = (model.structure.leader, model.structure.follower)[level].sign
            found, presumed = kinks.find_kinks(
                graph,
                traced.variables if self.x is None else traced.y,
                self._inputs(model, function, facts, presuming=False),
                self._inputs(model, function, facts, presuming=True),
                sign={"objective": sign, "ineq": 1, "eq": 0}[block],
                with_norms=place in normed,
            )
            plan.presumptions.update({place: presumed} if presumed else {})
            reads_y = graph.dependents(traced.y)
            reads_multipliers = graph.dependents(traced.multipliers)
            for kink in found:
                node = kink.node
                shape = graph.shape(kink.node.outputs[0])
                owner = level if node.outputs[0] in reads_y else LEADER
                is_priced = node.outputs[0] in reads_multipliers
                is_lowered = kink.is_monotone and owner == FOLLOWER and not traced.can_hang
                if kink.squares and not is_lowered:
                    continue
                if kink.squares and block == "objective" and not takes_cones:
                    plan.substitutions.extend(norms.as_perspective(place, kink, graph))
                elif is_lowered and (kink.squares or node.name in _MATRIX_NORMS):
                    plan.substitutions.append(norms.as_cone(place, node, graph))
                elif not kink.has_epigraph or traced.can_hang or node.name in _MATRIX_NORMS:
                    plan.left.append((place, node))
                elif kink.is_monotone and owner == level:
                    bounded = _bounded(place, node, owner, graph)
                    plan.substitutions.append(bounded._replace(reads_multipliers=is_priced))
                elif kink.is_avoided and level == LEADER:
                    continue
                elif (
                    owner == FOLLOWER
                    or is_priced
                    or "axes" in node.params
                    or products + math.prod(shape) > _MOST_PRODUCTS
                ):
                    plan.left.append((place, node))
                else:
                    plan.substitutions.append(
                        Substitution(
                            place=place,
                            node=node,
                            owner=owner,
                            shapes=(shape,),
                            block="ineq",
                            rule=_equate,
                        )
                    )
                    products += math.prod(shape)
        return plan


def _with_norms(model: Model) -> dict[Place, Traced]:
    """Return those of a convex follower's functions in which a 2-norm stands."""
    level = model.structure.follower
    if model.structure.convexity == Convexity.UNKNOWN:
        return {}
    functions = {(FOLLOWER, "objective"): level.objective, (FOLLOWER, "ineq"): level.ineq}
    return {place: f for place, f in functions.items() if f and f.has_norms}


def _bounded(place: Place, node: Node, owner: int, graph: Graph) -> Substitution:
    shape = graph.shape(node.outputs[0])
    if node.name not in (tails.LARGEST, tails.SMALLEST):
        return Substitution(
            place=place, node=node, owner=owner, shapes=(shape,), block="ineq", rule=_bound
        )
    shapes = shape, graph.shape(node.inputs[0])
    return Substitution(
        place=place,
        node=node,
        owner=owner,
        shapes=shapes,
        block="ineq",
        rule=_bound_tail,
        exact=_threshold_and_excess,
    )


def _bound_tail(
    node: Node, variables: list[jax.Array], operands: Arrays
) -> tuple[list[Any], list[Any]]:
    threshold, excess = variables
    axes = node.params["axes"]
    count = node.params["count"]
    sign = math.copysign(1, count)
    beyond = sign * (operands[0] - jnp.expand_dims(threshold, axes))
    return [abs(count) * threshold + sign * excess.sum(axes)], [beyond - excess, -excess]


def _threshold_and_excess(node: Node, values: jax.Array) -> list[jax.Array]:
    axes = node.params["axes"]
    sign = math.copysign(1, node.params["count"])
    threshold = sign * (sign * tails.tail(values, **node.params)).min(axes)
    return [threshold, jnp.maximum(sign * (values - jnp.expand_dims(threshold, axes)), 0)]


def _bound(node: Node, variables: list[jax.Array], operands: Arrays) -> tuple[list[Any], list[Any]]:
    """Keep t above each piece of a maximum, or below each piece of a minimum."""
    (t,) = variables
    if "axes" in node.params:
        gaps = [operands[0] - jnp.expand_dims(t, node.params["axes"])]
    else:
        gaps = [piece - t for piece in (operands if operands[1:] else (operands[0], -operands[0]))]
    return [t], [-gap if "min" in node.name else gap for gap in gaps]


def _equate(
    node: Node, variables: list[jax.Array], operands: Arrays
) -> tuple[list[Any], list[Any]]:
    """Keep t above each piece, and also on one of the two."""
    results, gaps = _bound(node, variables, operands)
    return results, [*gaps, gaps[0] * gaps[1]]
