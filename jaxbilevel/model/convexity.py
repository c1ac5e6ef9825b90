"""Is the follower's problem convex? Asked once of its form, and again of its numbers."""

import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxbilevel.analysis import curvature, ranges
from jaxbilevel.analysis.curvature import Fact
from jaxbilevel.analysis.degree import degrees
from jaxbilevel.analysis.graph import Node
from jaxbilevel.analysis.polynomial import is_positive_semidefinite
from jaxbilevel.analysis.primitives import Unsupported, describe
from jaxbilevel.analysis.ranges import ANY, Range
from jaxbilevel.model.flat import Convexity, FlatProblem
from jaxbilevel.model.packing import joined
from jaxbilevel.model.traced import Arrays, Traced
from jaxbilevel.runtime.arrays import concrete, working_dtype

_LARGEST_TESTED = 3000  # variables of a dense Hessian
_TYPICAL = 0.5  # stands for a weight that is not known yet


def known_box(flat: FlatProblem) -> Range:
    """The bounds on z, as far as they are known without params."""
    sides = []
    for level, data in (
        (flat.form.leader, flat.leader_data),
        (flat.form.follower, flat.follower_data),
    ):
        limits = None if level.bounds else concrete(data.bounds)
        sides.append(level.box(level.outward * np.inf if limits is None else limits))
    return Range(*(np.concatenate(side) for side in zip(*sides, strict=True)))


def input_ranges(
    function: Traced, box: Range, numbers: Sequence[Any], unknown: Range = ANY
) -> list[Range]:
    """Return each input's range. `box` holds the variables; a number may be a range, or None."""
    graph = function.graph
    found = [Range(*ends) for ends in zip(*map(function.split, box), strict=True)]
    for value, number in zip(graph.inputs[len(found) :], numbers, strict=True):
        if number is None:
            number = ranges.filled(unknown if graph.is_float(value) else ANY, graph.shape(value))
        found.append(number if isinstance(number, Range) else ranges.exactly(number))
    return found


def input_facts(
    function: Traced, box: Range, numbers: Sequence[Any], unknown: Range = ANY
) -> list[Fact]:
    """Return the `input_ranges` as facts, in which y varies."""
    pairs = zip(function.graph.inputs, input_ranges(function, box, numbers, unknown), strict=True)
    return [curvature.variable(v, ends) if v in function.y else Fact(ends) for v, ends in pairs]


def _blocks(flat: FlatProblem) -> list[tuple[Traced, Arrays, int]]:
    """The functions that are curved in y, with their numbers and their places in the level."""
    parts = zip(flat.form.follower.functions, flat.follower_data.captured, strict=True)
    return [(f, data, i) for i, (f, data) in enumerate(parts) if f and f.degree_in_y > 1]


def convexity_of(flat: FlatProblem) -> Convexity:
    """What holds for all params."""
    form, box = flat.form, known_box(flat)
    is_x = np.arange(form.n + form.m) < form.n
    typical_x = np.clip(_TYPICAL, *box)
    anywhere = ranges.where(is_x, ANY, box)
    typical = ranges.where(is_x, Range(typical_x, typical_x), box)
    found = Convexity.ALWAYS
    for function, captured, place in _blocks(flat):
        numbers = function.known_inputs(captured)[len(function.variables) :]
        sign = (form.follower.sign, 1, 0)[place]  # an equality's multiplier can have either

        def passes(box: Range, unknown: Range, spare: bool, f: Any = function) -> bool:
            facts = input_facts(f, box, numbers, unknown)  # noqa: B023
            return bool(_bends_up(f, facts, sign or np.nan, spare))  # noqa: B023

        if passes(anywhere, ANY, False) or (sign and _is_convex_quadratic(function, numbers, sign)):
            continue
        if passes(box, ANY, False):
            found = min(found, Convexity.WITHIN_BOUNDS)
        elif any(passes(typical, Range(_TYPICAL, _TYPICAL), spare) for spare in (False, True)):
            found = min(found, Convexity.POSSIBLE)
        else:
            return Convexity.UNKNOWN
    return found


def _bends_up(function: Traced, facts: list[Fact], weights: Any, spare_quadratics: bool) -> Any:
    parts = curvature.bends(function.expanded, facts, spare_quadratics)
    bend = Range(*(joined(side) for side in zip(*parts, strict=True)))
    with np.errstate(invalid="ignore"):
        return (ranges.times(bend, ranges.exactly(weights)).low >= 0).all()


def _is_convex_quadratic(function: Traced, numbers: list[Any], sign: int) -> bool:
    """With NaN for x and all else that is unknown, a finite Hessian holds for any of them."""
    graph, fixed = function.expanded, function.variable_leaves[0]
    if function.degree_in_y > 2 or function.output.size > 1:
        return False
    inputs = dict(zip(graph.inputs, [*[None] * len(function.variables), *numbers], strict=True))
    unknown = [value for value, number in inputs.items() if number is None]
    reached = graph.dependents(unknown)
    if not all(
        graph.is_float(v) for n in graph.nodes for v in n.inputs + n.outputs if v in reached
    ):
        return False  # a comparison would turn NaN into an answer
    inputs |= {value: np.full(graph.shape(value), np.nan, working_dtype()) for value in unknown}
    values = list(inputs.values())
    size = sum(math.prod(graph.shape(value)) for value in function.y)
    try:
        captured = tuple(values[len(function.variables) :])
        data = function.host_data((), captured, values[:fixed], unknown=reached)
        hessian = function.coefficients(*data, size, fixed).hessian
    except Unsupported:
        return False
    return is_positive_semidefinite(sign * hessian, working_dtype())


def is_convex_quadratic_now(flat: FlatProblem) -> bool | None:
    """Of a quadratic objective, with the present params; None if they are traced."""
    level = flat.form.follower
    if flat.form.convexity >= Convexity.WITHIN_BOUNDS:
        return True
    numbers = level.objective.known_inputs(flat.follower_data.captured[0], flat.params)
    numbers = numbers[len(level.objective.variables) :]
    if _is_convex_quadratic(level.objective, numbers, level.sign):
        return True
    is_known = all(number is not None and np.isfinite(number).all() for number in numbers)
    return False if is_known else None


def is_convex_at(flat: FlatProblem, z: jax.Array, w: jax.Array) -> jax.Array:
    """Is the follower's Lagrangian with the multipliers w convex in y, at this x?

    That is all that makes a point which meets the optimality conditions a global minimum.
    """
    form, level = flat.form, flat.form.follower
    if form.convexity in (Convexity.UNKNOWN, Convexity.ALWAYS):
        return jnp.asarray(form.convexity == Convexity.ALWAYS)
    lower, upper = flat.box()
    box = ranges.where(np.arange(len(z)) < form.n, Range(z, z), Range(lower, upper))
    weights = level.sign, w[: level.general], w[level.inequalities :]

    def bends_up(function: Traced, captured: Arrays, place: int, spare: bool) -> Any:
        facts = input_facts(function, box, [*flat.params, *captured])
        for i, leaf in enumerate(function.split(z)[: function.variable_leaves[0]]):
            facts[i] = Fact(ranges.exactly(leaf))
        return _bends_up(function, facts, weights[place], spare)

    def all_bend_up(spare: bool) -> jax.Array:
        return jnp.stack([bends_up(*block, spare) for block in _blocks(flat)]).all()

    convex = all_bend_up(False)
    if form.convexity == Convexity.WITHIN_BOUNDS or form.m > _LARGEST_TESTED:
        return convex

    def quadratic_part(y: jax.Array) -> Any:
        point = jnp.concatenate([z[: form.n], y])
        return sum(
            (weights[place] * _quadratic_part(function, point, (*flat.params, *captured))).sum()
            for function, captured, place in _blocks(flat)
        )

    def by_hessian() -> jax.Array:
        return has_no_negative_curvature(jax.hessian(quadratic_part)(z[form.n :]))

    return convex | lax.cond(~convex & all_bend_up(True), by_hessian, lambda: jnp.asarray(False))


def _quadratic_part(function: Traced, point: jax.Array, numbers: Arrays) -> jax.Array:
    """The function, with no derivative through what is more than quadratic."""
    known = degrees(function.expanded, function.y)

    def apply(node: Node, *operands: Any) -> list[Any]:
        is_scaling = node.name in ("mul", "dot_general") or (
            node.name == "div" and not known[node.inputs[1]]
        )
        is_linear = (
            describe(node).data
            or node.name in ("neg", "sub", "convert_element_type")
            or (is_scaling and not all(known[value] for value in node.inputs))
        )
        kept = is_linear or 0 < known[node.outputs[0]] <= 2
        return node.bind(*(operands if kept else lax.stop_gradient(operands)))

    return joined(function.expanded.interpret([*function.split(point), *numbers], apply))


def has_no_negative_curvature(hessian: jax.Array) -> jax.Array:
    diagonal = jnp.diagonal(hessian)
    scale = jnp.where(diagonal > 0, lax.rsqrt(diagonal), 0)
    shift = 100 * len(hessian) ** 0.5 * jnp.finfo(hessian.dtype).eps * jnp.eye(len(hessian))
    factor = jnp.linalg.cholesky(scale[:, None] * hessian * scale + shift)
    return jnp.isfinite(factor).all() & ((diagonal > 0) | (hessian == 0)).all()
