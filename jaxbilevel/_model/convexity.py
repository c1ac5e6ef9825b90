"""Is the follower's problem convex? Asked once of its structure, and again of its numbers."""

import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jax import lax

from jaxbilevel._analysis import curvature, intervals
from jaxbilevel._analysis.curvature import DCPAttributes
from jaxbilevel._analysis.degree import degrees
from jaxbilevel._analysis.graph import Node
from jaxbilevel._analysis.intervals import ANY, Interval
from jaxbilevel._analysis.polynomial import is_positive_semidefinite
from jaxbilevel._analysis.primitives import Unsupported, describe
from jaxbilevel._model.model import Convexity, Model
from jaxbilevel._model.packing import joined
from jaxbilevel._model.traced import Arrays, Traced
from jaxbilevel._numerics.elimination import solve_definite
from jaxbilevel._runtime.arrays import concrete, working_dtype

_LARGEST_TESTED = 3000  # variables of a dense Hessian
_TYPICAL = 0.5  # stands for a weight that is not known yet


def known_box(model: Model) -> Interval:
    """Return the bounds on z, as far as they are known without params."""
    sides = []
    for level, data in (
        (model.structure.leader, model.leader_data),
        (model.structure.follower, model.follower_data),
    ):
        limits = None if level.bounds else concrete(data.bounds)
        sides.append(level.box(level.outward * np.inf if limits is None else limits))
    return Interval(*(np.concatenate(side) for side in zip(*sides, strict=True)))


def input_intervals(
    function: Traced, box: Interval, numbers: Sequence[Any], unknown: Interval = ANY
) -> list[Interval]:
    """Return each input's range. `box` holds the variables; a number may be a range, or None."""
    graph = function.graph
    found = [Interval(*ends) for ends in zip(*map(function.split, box), strict=True)]
    for value, number in zip(graph.inputs[len(found) :], numbers, strict=True):
        if number is None:
            number = intervals.filled(unknown if graph.is_float(value) else ANY, graph.shape(value))
        found.append(number if isinstance(number, Interval) else intervals.exactly(number))
    return found


def input_attributes(
    function: Traced, box: Interval, numbers: Sequence[Any], unknown: Interval = ANY
) -> list[DCPAttributes]:
    """Return the `input_intervals` as attributes, in which y varies."""
    pairs = zip(
        function.graph.inputs, input_intervals(function, box, numbers, unknown), strict=True
    )
    return [
        curvature.variable(v, ends) if v in function.y else DCPAttributes(ends) for v, ends in pairs
    ]


def _blocks(model: Model) -> list[tuple[Traced, Arrays, int]]:
    """Return the functions that are curved in y, with their numbers and their places."""
    parts = zip(model.structure.follower.functions, model.follower_data.captured, strict=True)
    return [(f, data, i) for i, (f, data) in enumerate(parts) if f and f.degree_in_y > 1]


def convexity_of(model: Model) -> Convexity:
    """Return what is known of the follower's convexity for all params."""
    structure = model.structure
    box = known_box(model)
    if structure.integer_y:
        return Convexity.UNKNOWN
    is_x = np.arange(structure.n + structure.m) < structure.n
    typical_x = np.clip(_TYPICAL, *box)
    anywhere = intervals.where(is_x, ANY, box)
    typical = intervals.where(is_x, Interval(typical_x, typical_x), box)
    found = Convexity.ALWAYS
    for function, captured, place in _blocks(model):
        numbers = function.known_inputs(captured)[len(function.variables) :]
        if structure.has_neutral_weights:
            exponents = function.graph.types[function.params[-1]]
            numbers[function.param_leaves - 1] = np.zeros(*exponents)
        sign = (structure.follower.sign, 1, 0)[place]  # an equality's multiplier can have either

        def passes(box: Interval, unknown: Interval, spare: bool, f: Any = function) -> bool:
            attributes = input_attributes(f, box, numbers, unknown)  # noqa: B023
            return bool(_is_convex(f, attributes, sign or np.nan, spare))  # noqa: B023

        if passes(anywhere, ANY, False) or (sign and _is_convex_quadratic(function, numbers, sign)):
            continue
        if passes(box, ANY, False):
            found = min(found, Convexity.WITHIN_BOUNDS)
        elif any(passes(typical, Interval(_TYPICAL, _TYPICAL), spare) for spare in (False, True)):
            found = min(found, Convexity.POSSIBLE)
        else:
            return Convexity.UNKNOWN
    return found


def _is_convex(
    function: Traced, attributes: list[DCPAttributes], weights: Any, spare_quadratics: bool
) -> Any:
    parts = curvature.curvatures(function.expanded, attributes, spare_quadratics)
    signs = Interval(*(joined(side) for side in zip(*parts, strict=True)))
    with np.errstate(invalid="ignore"):
        return (intervals.times(signs, intervals.exactly(weights)).low >= 0).all()


def _is_convex_quadratic(
    function: Traced, numbers: list[Any], sign: int, margin: float = 0.0
) -> bool:
    """Test a quadratic with NaN for all that is unknown, so a finite Hessian holds for any x."""
    graph = function.expanded
    fixed = function.variable_leaves[0]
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
    diagonal = sign * hessian.diagonal()
    if margin and not (diagonal > 0).all():
        return False
    return is_positive_semidefinite(
        sign * hessian - sp.diags_array(margin * diagonal), working_dtype()
    )


def has_one_reply(model: Model) -> bool:
    """Say whether the follower is known to be a strictly convex quadratic program, at any x."""
    structure = model.structure
    level = model.structure.follower
    if structure.integer_y or not structure.follower_is_polyhedral:
        return False
    numbers = level.objective.known_inputs(model.follower_data.captured[0], model.params)
    margin = float(np.finfo(working_dtype()).eps) ** 0.5
    return _is_convex_quadratic(
        level.objective, numbers[len(level.objective.variables) :], level.sign, margin
    )


def is_convex_quadratic_now(model: Model) -> bool | None:
    """Say whether a quadratic objective is convex at these params; None if they are traced."""
    level = model.structure.follower
    if model.structure.convexity >= Convexity.WITHIN_BOUNDS:
        return True
    numbers = level.objective.known_inputs(model.follower_data.captured[0], model.params)
    numbers = numbers[len(level.objective.variables) :]
    if _is_convex_quadratic(level.objective, numbers, level.sign):
        return True
    is_known = all(number is not None and np.isfinite(number).all() for number in numbers)
    return False if is_known else None


def is_convex_at(model: Model, z: jax.Array, w: jax.Array) -> jax.Array:
    """Say whether the follower's Lagrangian with the multipliers w is convex in y, at this x.

    That is all that makes a point which meets the optimality conditions a global minimum.
    """
    structure = model.structure
    level = model.structure.follower
    if structure.convexity in (Convexity.UNKNOWN, Convexity.ALWAYS):
        return jnp.asarray(structure.convexity == Convexity.ALWAYS)
    lower, upper = model.box()
    box = intervals.where(np.arange(len(z)) < structure.n, Interval(z, z), Interval(lower, upper))
    weights = level.sign, w[: level.num_general], w[level.num_inequalities :]

    def is_convex(function: Traced, captured: Arrays, place: int, spare: bool) -> Any:
        attributes = input_attributes(function, box, [*model.params, *captured])
        for i, leaf in enumerate(function.split(z)[: function.variable_leaves[0]]):
            attributes[i] = DCPAttributes(intervals.exactly(leaf))
        return _is_convex(function, attributes, weights[place], spare)

    def all_convex(spare: bool) -> jax.Array:
        return jnp.stack([is_convex(*block, spare) for block in _blocks(model)]).all()

    convex = all_convex(False)
    if structure.convexity == Convexity.WITHIN_BOUNDS:
        return convex | ((lower <= z) & (z <= upper))[: structure.n].all()
    if structure.m > _LARGEST_TESTED:
        return convex

    def quadratic_part(y: jax.Array) -> Any:
        point = jnp.concatenate([z[: structure.n], y])
        return sum(
            (weights[place] * _quadratic_part(function, point, (*model.params, *captured))).sum()
            for function, captured, place in _blocks(model)
        )

    def by_hessian() -> jax.Array:
        return has_no_negative_curvature(jax.hessian(quadratic_part)(z[structure.n :]))

    return convex | lax.cond(~convex & all_convex(True), by_hessian, lambda: jnp.asarray(False))


def _quadratic_part(function: Traced, point: jax.Array, numbers: Arrays) -> jax.Array:
    """Return the function, with no derivative through what is more than quadratic."""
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
    solved = solve_definite(scale[:, None] * hessian * scale + shift, jnp.ones_like(hessian[:, :1]))
    return jnp.isfinite(solved).all() & ((diagonal > 0) | (hessian == 0)).all()
