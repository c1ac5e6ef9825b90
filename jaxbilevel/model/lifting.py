"""Replace kinks by extra variables and smooth rows, which is exact.

Where a level gains from a lower t = max(a, b), t becomes its variable, with a <= t and b <= t.
Any other kink that the leader controls also gets the row (t - a)(t - b) <= 0. A kink that the
follower would rather enlarge cannot be stated so, and stays as it is.
"""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxbilevel.model.flat import FlatProblem, Kinks, LevelData, LevelForm
from jaxbilevel.model.flatten import Reading, analysed, multiplier_packing
from jaxbilevel.model.graph import Graph, Node
from jaxbilevel.model.packing import Packing, concrete, working_dtype
from jaxbilevel.model.structure import kinks, ranges
from jaxbilevel.model.structure.convexity import input_facts, known_box
from jaxbilevel.model.structure.expansion import expand
from jaxbilevel.model.structure.ranges import ANY, RISING, Range
from jaxbilevel.model.traced import Arrays, Traced
from jaxbilevel.model.tracing import trace
from jaxbilevel.numerics.context import solver_settings

_MOST_UNROLLED = 3000  # operations of a scan, which must then be compiled one by one
_MOST_PRODUCT_ROWS = 40  # each is degenerate, and many of them slow a search more than kinks do


class Lifted(NamedTuple):
    flat: FlatProblem
    notes: tuple[str, ...]  # on what was left as it is


class _Lift(NamedTuple):
    function: int  # the leader's objective, ineq and eq, and then the follower's
    node: Node
    owner: int  # 0 for the leader, 1 for the follower
    has_product_row: bool


class _Function(NamedTuple):
    traced: Traced
    graph: Graph
    captured: Arrays


def lift(reading: Reading, x: Any = None, extra_variables: bool = True) -> Lifted:
    """Given an x, only the follower's own kinks are lifted."""
    flat, derived = reading.flat, reading.derived
    if "kinked" not in derived:
        derived["kinked"] = _kinked_functions(flat)
    functions: dict[int, _Function] = derived["kinked"]
    if not functions:
        return Lifted(flat, ())
    varies = x is not None or any(f.traced.reads_params for f in functions.values())
    if varies or "plan" not in derived:
        lifts, left = _plan(flat, functions, x)
        if not varies:
            derived["plan"] = lifts, left
    else:
        lifts, left = derived["plan"]
    if not extra_variables:
        lifts, left = [], left + [(each.function, each.node) for each in lifts]
    names = dict.fromkeys((functions[i].traced.name, kinks.NAMES[node.name]) for i, node in left)
    notes = tuple(
        f"The {name} has a kink or jump, from {kind}, that was not treated exactly: an optimum "
        "on it can be missed."
        for name, kind in names
    )
    if not lifts:
        return Lifted(flat, notes)
    key = tuple((each.function, each.node.name, each.node.outputs, *each[2:]) for each in lifts)
    if key not in derived:
        with solver_settings():
            derived[key] = _Builder(flat, functions, lifts).build()
    return Lifted(replace(derived[key], params=flat.params), notes)


def _stated(flat: FlatProblem) -> list[tuple[Traced | None, Arrays]]:
    functions = flat.form.leader.functions + flat.form.follower.functions
    return list(
        zip(functions, flat.leader_data.captured + flat.follower_data.captured, strict=True)
    )


def _kinked_functions(flat: FlatProblem) -> dict[int, _Function]:
    return {
        number: _Function(traced, expand(traced.graph, _MOST_UNROLLED), captured)
        for number, (traced, captured) in enumerate(_stated(flat))
        if traced and kinks.may_hold_kinks(traced.expanded, traced.variables)
    }


def _plan(flat: FlatProblem, functions: dict[int, _Function], x: Any) -> tuple[list[_Lift], Any]:
    form, box = flat.form, known_box(flat)
    if x is not None and (known := concrete(x)) is not None:
        box = Range(*(np.concatenate([known, side[form.n :]]) for side in box))
    elif x is not None:
        box = ranges.where((np.arange(len(box.low)) < form.n) & np.isinf(box.low), RISING, box)
    lifts, left, products = [], [], 0
    for number, (traced, graph, captured) in functions.items():
        is_followers = number >= 3
        if x is not None and not is_followers:
            continue
        more = 0, traced.size - len(box.low)
        whole = Range(
            *(np.pad(s, more, constant_values=end) for s, end in zip(box, ANY, strict=True))
        )
        numbers = traced.known_inputs(captured, flat.params)[len(traced.variables) :]
        # A weight that is traced is taken to be positive. If it is not, the final check fails.
        facts = input_facts(traced, whole, numbers, RISING, varying=())
        sign = ((form.follower if is_followers else form.leader).sign, 1, 0)[number % 3]
        reads_y = graph.dependents(traced.y)
        reads_prices = graph.dependents(traced.variables[sum(traced.variable_leaves[:2]) :])
        signless = input_facts(traced, whole, numbers, varying=())
        for kink in kinks.find_kinks(graph, traced.variables, signless, facts, sign):
            node, size = kink.node, math.prod(graph.shape(kink.node.outputs[0]))
            owner = int(is_followers and node.outputs[0] in reads_y)
            if x is not None and not owner:
                continue
            if node.outputs[0] in reads_prices or not kink.liftable or traced.can_hang:
                left.append((number, node))
            elif kink.is_pressed and owner == is_followers:
                lifts.append(_Lift(number, node, owner, False))
            elif kink.is_avoided and not is_followers:
                continue
            elif owner or "axes" in node.params or products + size > _MOST_PRODUCT_ROWS:
                left.append((number, node))
            else:
                lifts.append(_Lift(number, node, 0, True))
                products += size
    return lifts, left


class _Builder:
    """States the lifted problem on flat x and y, and traces it as the user's own was."""

    def __init__(self, flat: FlatProblem, functions: dict[int, _Function], lifts: list[_Lift]):
        self.flat, self.functions, self.lifts = flat, functions, lifts
        self.sizes, self.places = [flat.form.n, flat.form.m], []
        for each in lifts:
            size = math.prod(functions[each.function].graph.shape(each.node.outputs[0]))
            self.places.append(slice(self.sizes[each.owner], self.sizes[each.owner] + size))
            self.sizes[each.owner] += size

    def _run(self, number: int, point: Any, params: Arrays, variables: Any = None) -> Any:
        """A function's values, and for each of its kinks the rows, or else the exact values."""
        traced, captured = _stated(self.flat)[number]
        if traced is None:
            return jnp.zeros(0, working_dtype()), {}
        own = {e.node.outputs: i for i, e in enumerate(self.lifts) if e.function == number}
        leaves = point[: len(traced.variables)]
        if not own:
            return traced.of_leaves(leaves, params, captured), {}
        graph, found = self.functions[number].graph, {}
        lifted = {self.lifts[i].node.outputs: self.lifts[i].node for i in own.values()}
        nodes = [lifted.get(node.outputs, node) for node in graph.nodes]

        def apply(node: Node, *operands: Any) -> list[Any]:
            if node.outputs not in own:
                return node.bind(*operands)
            index = own[node.outputs]
            if variables is None:
                (found[index],) = node.bind(*operands)
                return [found[index]]
            t = variables[self.lifts[index].owner][self.places[index]]
            t = t.reshape(graph.shape(node.outputs[0]))
            found[index] = _rows(self.lifts[index], t, operands)
            return [t]

        arguments = [*leaves, *params, *captured]
        outputs = replace(graph, nodes=nodes).run(arguments, apply, graph.outputs)
        return traced.output.pack(outputs), found

    def _point(self, x: Any, y: Any, prices: Any = None) -> list[Any]:
        """The user's own leaves. Joined into one vector, they would all seem to depend on y."""
        form = self.flat.form
        leaves = jax.tree.leaves(
            (form.leader.variables.unpack(x), form.follower.variables.unpack(y))
        )
        if not form.reads_multipliers:
            return leaves
        packing = multiplier_packing(form.follower)
        if prices is None:
            parts = [jnp.zeros(packing.size, x.dtype)]
        else:
            parts = [prices.ineq[: form.follower.general]] if form.follower.ineq else []
            parts += [prices.eq] if form.follower.eq else []
            parts += [prices.lower[: form.m], prices.upper[: form.m]]
        return leaves + jax.tree.leaves(packing.unpack(jnp.concatenate(parts)))

    def _gathered(self, owner: int, point: Any, params: Arrays, variables: Any) -> list[Any]:
        found: dict[int, Any] = {}
        for number in {each.function for each in self.lifts if each.owner == owner}:
            found |= self._run(number, point, params, variables)[1]
        return [found[i].ravel() for i, each in enumerate(self.lifts) if each.owner == owner]

    def _trace(self, function: Any, name: str, variables: Any) -> tuple[Traced, Arrays]:
        shapes = tuple(jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) for leaf in self.flat.params)
        return trace(function, name, variables, shapes)

    def _level(self, owner: int, variables: dict[str, Packing]) -> tuple[LevelForm, LevelData]:
        flat, name = self.flat, ("leader", "follower")[owner]
        level = (flat.form.leader, flat.form.follower)[owner]
        data = (flat.leader_data, flat.follower_data)[owner]

        def traced(place: int, label: str) -> tuple[Traced | None, Arrays]:
            has_rows = label == "ineq" and any(each.owner == owner for each in self.lifts)
            if level.functions[place] is None and not has_rows:
                return None, ()

            def function(x: Any, y: Any, *rest: Any) -> jax.Array:
                point, params = self._point(x, y, *rest[:-1]), rest[-1]
                rows = self._gathered(owner, point, params, (x, y)) if has_rows else []
                return jnp.concatenate(
                    [self._run(3 * owner + place, point, params, (x, y))[0], *rows]
                )

            return self._trace(function, f"{name} {label}", variables)

        parts = [traced(*entry) for entry in enumerate(("objective", "ineq", "eq"))]
        (objective, ineq, eq), captured = zip(*parts, strict=True)
        own, offset = variables["xy"[owner]], owner * self.sizes[0]
        level = replace(level, variables=own, offset=offset, objective=objective, ineq=ineq, eq=eq)
        return level, LevelData(captured, data.bounds)

    def build(self) -> FlatProblem:
        form = self.flat.form
        variables = {
            k: Packing.of(np.empty(size)) for k, size in zip("xy", self.sizes, strict=True)
        }

        def exact(x: Any, y: Any, params: Arrays) -> jax.Array:
            point = self._point(x, y)
            return jnp.concatenate(
                [v for o in (0, 1) for v in self._gathered(o, point, params, None)]
            )

        values, kink_data = self._trace(exact, "kinks", variables)
        follower, follower_data = self._level(1, variables)
        if form.reads_multipliers:
            variables["multipliers"] = multiplier_packing(follower)
        leader, leader_data = self._level(0, variables)
        form = replace(form, leader=leader, follower=follower, kinks=Kinks(values, form.n, form.m))
        return analysed(FlatProblem(form, (), leader_data, follower_data, kink_data))


def _rows(lift: _Lift, t: jax.Array, operands: Any) -> jax.Array:
    node = lift.node
    if "axes" in node.params:
        gaps = [operands[0] - jnp.expand_dims(t, node.params["axes"])]
    else:
        gaps = [piece - t for piece in (operands if operands[1:] else (operands[0], -operands[0]))]
    rows = [-gap if "min" in node.name else gap for gap in gaps]
    rows += [gaps[0] * gaps[1]] if lift.has_product_row else []
    return jnp.concatenate([row.ravel() for row in rows])


def own_rows(lifted: LevelForm, stated: LevelForm) -> np.ndarray:
    """Where the user's rows stand among a lifted level's."""
    return np.delete(np.arange(lifted.rows), np.s_[stated.general : lifted.general])
