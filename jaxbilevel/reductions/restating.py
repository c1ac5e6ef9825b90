"""What the reductions of a whole `Problem` share: bounds of several parts, and typical changes."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxbilevel.analysis.primitives import apply
from jaxbilevel.model.bounds import as_pair, bounds_at, is_function_of_params
from jaxbilevel.model.flatten import Facts
from jaxbilevel.model.model import without_derivatives
from jaxbilevel.model.packing import Packing, joined
from jaxbilevel.model.problem import Level, PyTree
from jaxbilevel.numerics.solvers import generic_probes
from jaxbilevel.runtime.arrays import array_module, concrete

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


def typical_changes(facts: Facts, z: Any, moved: np.ndarray, of_leader: bool) -> Any:
    """Return how much a level's objective, ineq and eq change over a length of the `moved` entries.

    That is near z, and for the first instance of a batch. It has no derivative.
    """
    model, structure = facts.model, facts.model.structure
    pairs = zip(model.params, facts.stacked or [None] * len(model.params), strict=True)
    params = tuple(shared if own is None else own[0] for shared, own in pairs)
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

        steps = _REACH * (1 + xp.abs(z)) * generic_probes(_PROBES, len(z), z.dtype)
        with np.errstate(all="ignore"):
            changes = xp.stack(
                [values(z + step) - values(z + xp.where(moved, -step, step)) for step in steps]
            )
    found = xp.where(xp.isfinite(changes), xp.abs(changes), 0).max(axis=0) / (2 * _REACH)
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
