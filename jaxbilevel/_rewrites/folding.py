"""Fold an affine function that is written entry by entry into one matrix, which compiles faster."""

from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxbilevel._analysis.graph import with_numbers_apart
from jaxbilevel._analysis.primitives import Unsupported
from jaxbilevel._model.facts import Facts
from jaxbilevel._model.flatten import analysed
from jaxbilevel._model.model import LevelData, LevelStructure, Model
from jaxbilevel._model.traced import Arrays, Traced
from jaxbilevel._rewrites.base import Reduced
from jaxbilevel._runtime.arrays import is_traced, working_dtype
from jaxbilevel._runtime.context import solver_settings

_FEWEST_OPERATIONS = 16  # beyond those that only unpack the inputs; fewer compile as fast
_MOST_ENTRIES = 10_000  # of the matrix; a larger function may well be sparse


@dataclass(frozen=True)
class Folding:
    def applies(self, model: Model) -> bool:
        functions = model.structure.leader.functions + model.structure.follower.functions
        return any(_pays(function) for function in functions if function)

    def apply(self, model: Model, facts: Facts) -> Reduced:
        return Reduced(facts.cache.kept((self, model.structure), lambda: _folded_model(model)))


def _folded_model(model: Model) -> Model:
    leader, leader_data = _folded_level(model.structure.leader, model.leader_data)
    follower, follower_data = _folded_level(model.structure.follower, model.follower_data)
    structure = replace(model.structure, leader=leader, follower=follower)
    return analysed(Model(structure, (), leader_data, follower_data, model.auxiliary_data))


def _pays(function: Traced) -> bool:
    graph = function.graph
    return (
        len(graph.nodes) > _FEWEST_OPERATIONS + 2 * len(graph.inputs)
        and 0 < function.size * function.output.size <= _MOST_ENTRIES
        and function.degree == 1
        and not (function.reads_params or function.can_hang)
    )


def _folded_level(level: LevelStructure, data: LevelData) -> tuple[LevelStructure, LevelData]:
    parts = [
        _folded(function, captured) if function and _pays(function) else (function, captured)
        for function, captured in zip(level.functions, data.captured, strict=True)
    ]
    (objective, ineq, eq), captured = zip(*parts, strict=True)
    return replace(level, objective=objective, ineq=ineq, eq=eq), data._replace(captured=captured)


def _folded(function: Traced, captured: Arrays) -> tuple[Traced, Arrays]:
    """Return the function as constant + matrix z, or as it is if its numbers are not known."""
    if is_traced(captured):
        return function, captured
    try:
        constant, linear, _ = function.coefficients(
            *function.host_data(None, captured), function.size
        )
    except Unsupported:
        return function, captured
    if not np.isfinite(linear.data).all():
        return function, captured
    graph = function.graph
    dtype = working_dtype()
    groups = np.split(np.arange(len(function.variables)), np.cumsum(function.variable_leaves)[:-1])
    sizes = [sum(np.prod(graph.shape(graph.inputs[i]), dtype=int) for i in g) for g in groups]
    matrices = np.split(linear.toarray().astype(dtype), np.cumsum(sizes)[:-1], axis=1)

    def affine(*inputs: Any) -> jax.Array:
        # A block of zeros is left out, so that what does not read y still does not.
        terms = (
            matrix @ jnp.concatenate([inputs[i].ravel() for i in group])
            for matrix, group in zip(matrices, groups, strict=True)
            if matrix.any()
        )
        return sum(terms, jnp.asarray(constant.astype(dtype)))

    types = (graph.types[value] for value in function.variables + function.params)
    with solver_settings():
        jaxpr = jax.make_jaxpr(affine)(*(jax.ShapeDtypeStruct(*entry) for entry in types))
    graph, numbers = with_numbers_apart(jaxpr, dtype)
    return replace(function, graph=graph), numbers
