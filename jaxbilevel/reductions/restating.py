"""What the reductions of a whole `Problem` share: bounds of several parts, and typical changes."""

import functools
import itertools
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from jaxbilevel.analysis.primitives import apply
from jaxbilevel.model.bounds import as_pair, bounds_at, is_function_of_params
from jaxbilevel.model.flatten import Facts
from jaxbilevel.model.model import Model, without_derivatives
from jaxbilevel.model.packing import Packing, joined
from jaxbilevel.model.params import restored
from jaxbilevel.model.problem import Level, Problem, PyTree
from jaxbilevel.numerics.solvers import generic_probes
from jaxbilevel.runtime.arrays import array_module, concrete
from jaxbilevel.runtime.staging import stage

OWN, ADDED = "own", "replica"  # keys of the stated part and of the new one, which sorts last
_PROBES, _REACH = 3, 0.1  # and how far off, in lengths


def joint_bounds(
    parts: dict[Any, tuple[Level, PyTree]], arrange: Callable[[dict[Any, Any]], Any]
) -> Any:
    """Return the bounds of several levels' variables, each side put together by `arrange`."""

    def bounds(params: PyTree = None) -> tuple[Any, Any]:
        pairs = {
            key: as_pair(bounds_at(level.bounds, params), Packing.of(point), "level")
            for key, (level, point) in parts.items()
        }
        return arrange({k: pair[0] for k, pair in pairs.items()}), arrange(
            {k: pair[1] for k, pair in pairs.items()}
        )

    return (
        bounds
        if any(is_function_of_params(level.bounds) for level, _ in parts.values())
        else bounds()
    )


def with_numbers_in_params(make: Callable[[Any], Problem], example: Any, treedef: Any) -> Problem:
    """Return ``make(numbers)`` as one problem, whose params are the pair (leaves, numbers).

    The leaves are those of the user's params, which have this `treedef`.
    """
    problem = make(example)

    def own_params(leaves: Any) -> tuple[Any, ...]:
        params = restored(jax.tree.unflatten(treedef, leaves))
        return () if params is None else (params,)

    def adapted(name: str) -> Level:
        level = getattr(problem, name)

        def function(block: str, *arguments: Any) -> Any:
            *variables, (leaves, numbers) = arguments
            return getattr(getattr(make(numbers), name), block)(*variables, *own_params(leaves))

        def bounds(params: Any) -> Any:
            return bounds_at(level.bounds, *own_params(params[0]))

        blocks = (block for block in ("objective", "ineq", "eq") if getattr(level, block))
        functions = {block: functools.partial(function, block) for block in blocks}
        moves = is_function_of_params(level.bounds)
        return replace(level, bounds=bounds if moves else level.bounds, **functions)

    return replace(problem, leader=adapted("leader"), follower=adapted("follower"))


def shared_params(facts: Facts) -> tuple[Any, ...]:
    """Return the leaves of params, with None for those that differ over a batch."""
    pairs = itertools.zip_longest(facts.model.params, facts.stacked)
    return tuple(leaf if own is None else None for leaf, own in pairs)


def with_own(shared: tuple[Any, ...], own: tuple[Any, ...]) -> tuple[Any, ...]:
    """Undo `shared_params`, with one instance's leaves or with those of the whole batch."""
    return tuple(a if b is None else b for a, b in itertools.zip_longest(shared, own))


def typical_changes(facts: Facts, z: Any, moved: np.ndarray, of_leader: bool) -> Any:
    """Return how much a level's objective, ineq and eq change over a length of the `moved` entries.

    That is near z. A batch gets a row for each instance. It has no derivative.
    """
    if not facts.stacked:
        return _changes(facts.model, z, moved, of_leader)
    model = replace(facts.model, params=shared_params(facts))
    model, stacked, z = without_derivatives((model, facts.stacked, z))
    return _changes_in_batch(model, stacked, z, moved, of_leader=of_leader)


@stage()
def _changes_in_batch(model: Model, stacked: Any, z: Any, moved: Any, of_leader: bool) -> Any:
    def of_instance(own: Any) -> Any:
        return _changes(replace(model, params=with_own(model.params, own)), z, moved, of_leader)

    return jax.vmap(of_instance)(stacked)


def _changes(model: Model, z: Any, moved: Any, of_leader: bool) -> Any:
    structure, params = model.structure, model.params
    data = model.leader_data, model.follower_data
    z, params, data = jax.tree.map(_known, without_derivatives((z, params, data)))
    levels = structure.leader, structure.follower
    with jax.ensure_compile_time_eval():
        sides = zip(
            *(
                level.box(level.limits(params, own))
                for level, own in zip(levels, data, strict=True)
            ),
            strict=True,
        )
        xp, functions = (
            array_module((z, params, data)),
            zip(levels[not of_leader].functions, data[not of_leader].captured, strict=True),
        )
        lower, upper = (xp.concatenate([_known(part) for part in side]) for side in sides)
        blocks = [(function, captured) for function, captured in functions if function]

        def values(z: Any) -> Any:
            z = xp.clip(z, lower, upper)
            return joined(
                [f.graph.interpret([*f.split(z), *params, *own], apply) for f, own in blocks]
            )

        def change(step: Any) -> Any:
            """Add the changes on both sides, which would cancel at the centre of a square."""
            ahead, middle, behind = (
                values(z + xp.where(moved, k * step, step)) for k in (1, 0, -1)
            )
            return xp.abs(ahead - middle) + xp.abs(behind - middle)

        steps = _REACH * (1 + xp.abs(z)) * generic_probes(_PROBES, len(z), z.dtype)
        with np.errstate(all="ignore"):
            changes = xp.stack([change(step) for step in steps])
    found = xp.where(xp.isfinite(changes), changes, 0).max(axis=0) / (2 * _REACH)
    return xp.where(found > 0, found, 1)


def _known(leaf: Any) -> Any:
    return leaf if (numbers := concrete(leaf)) is None else numbers


def rounded_log2(value: Any) -> Any:
    """Return log₂ of a positive number, rounded, so that nearby params give the same problem."""
    xp = array_module(value)
    return xp.round(xp.log2(value))


def key_of(numbers: Any) -> bytes | None:
    """Return what a cache may be keyed on, or None if the numbers are traced."""
    return None if (known := concrete(numbers)) is None else known.tobytes()
