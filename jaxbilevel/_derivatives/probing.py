"""Move all that the caller could differentiate with respect to, along one generic direction."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxbilevel._model.model import Model
from jaxbilevel._numerics.safe import finite_or

Result = TypeVar("Result")

_OFFSETS = np.array([-1, 0.2, 1])  # off centre, so that a symmetric jump shows too
_WIDER = 10


def generic(like: jax.Array, seed: int = 0) -> jax.Array:
    """Return numbers between a half and one and a half, with no pattern.

    Computed, since data is large.
    """
    words = (lax.iota(np.uint32, like.size) + np.uint32(7919 * seed + 1)) * np.uint32(2654435761)
    words = (words ^ (words >> 15)) * np.uint32(2246822519)
    return (0.5 + (words ^ (words >> 13)).astype(like.dtype) * 2.0**-32).reshape(like.shape)


def moving_leaves(model: Model) -> dict[int, jax.Array]:
    """Return the leaves that may be differentiated, by their places among the model's."""
    levels = model.structure.leader, model.structure.follower
    functions = (each for level in levels for each in (*level.functions, level.bounds) if each)
    held = set[int]().union(*(each.params_without_derivative for each in functions))
    flags = [place not in held for place in range(len(model.params))] + list(model.moving)
    return {
        place: leaf
        for place, (leaf, moves) in enumerate(zip(jax.tree.leaves(model), flags, strict=False))
        if moves and leaf.size and jax.dtypes.issubdtype(leaf.dtype, jnp.floating)
    }


def _with(model: Model, chosen: dict[int, jax.Array]) -> Model:
    leaves, treedef = jax.tree.flatten(model)
    return jax.tree.unflatten(
        treedef, [chosen.get(place, leaf) for place, leaf in enumerate(leaves)]
    )


def _direction(leaves: dict[int, jax.Array]) -> dict[int, jax.Array]:
    """Return a generic direction, in proportion to each number, or to one for a zero."""
    return {
        place: generic(leaf, place) * jnp.where(leaf == 0, 1, finite_or(jnp.abs(leaf), 0))
        for place, leaf in leaves.items()
    }


def nudged(model: Model, share: float) -> Model:
    """Return the model with its numbers moved by this share of a generic direction."""
    leaves = moving_leaves(model)
    return _with(model, {k: leaves[k] + share * step for k, step in _direction(leaves).items()})


def generic_derivative(function: Callable[[Model], Result], model: Model) -> Result | None:
    """Return the derivative of `function` along the direction; None if nothing can move."""
    leaves = moving_leaves(model)
    if not leaves:
        return None
    _, change = jax.jvp(lambda c: function(_with(model, c)), (leaves,), (_direction(leaves),))
    return change


def drifts(
    function: Callable[[Model, jax.Array], jax.Array], model: Model, x: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """Return the function's derivatives along a generic change of x, and along one of params."""
    by_x = jax.jvp(lambda x: function(model, x), (x,), (generic(x) * (1 + jnp.abs(x)),))[1]
    by_params = generic_derivative(lambda model: function(model, x), model)
    return by_x, jnp.zeros_like(by_x) if by_params is None else by_params


def is_smooth(
    model: Model, z: jax.Array, w: jax.Array | None = None, with_follower: bool = True
) -> jax.Array:
    """Say whether the objectives and active constraints are twice differentiable at z.

    That is whether z or the parameters move. Without w, only the follower is tested.
    """
    structure = model.structure
    smooth = jnp.asarray(True)
    model, z, w = lax.stop_gradient((model, z, w))
    if with_follower and structure.follower.may_have_kinks:
        smooth &= _is_smooth(Model.follower, model, z, structure.follower.is_inequality)
    if w is not None and structure.leader.may_have_kinks:

        def leader(model: Model, point: jax.Array) -> jax.Array:
            return model.leader(point[: len(z)], point[len(z) :])

        smooth &= _is_smooth(leader, model, jnp.concatenate([z, w]), structure.leader.is_inequality)
    return smooth


def _is_smooth(function: Any, model: Model, z: jax.Array, is_inequality: np.ndarray) -> jax.Array:
    """Test that over a tenth of the step, a second difference falls a hundredfold."""
    eps = float(jnp.finfo(z.dtype).eps)
    leaves = moving_leaves(model)
    step = eps**0.36
    direction = _direction(leaves)
    along = generic(z) * (1 + jnp.abs(z))
    here, change = jax.jvp(lambda z: function(model, z), (z,), (along,))
    matters = np.append(True, ~is_inequality) | ~(
        here < -_WIDER * step * jnp.abs(change) - eps**0.5
    )
    weights = jnp.where(matters, generic(here), 0)

    def measured(leaves: dict[int, jax.Array], z: jax.Array) -> jax.Array:
        values, vjp = jax.vjp(lambda z: function(_with(model, leaves), z), z)
        return jnp.concatenate([jnp.where(matters, values, 0), vjp(weights)[0]])

    def at(offset: jax.Array) -> jax.Array:
        moved = {place: leaf + offset * direction[place] for place, leaf in leaves.items()}
        return measured(moved, z + offset * along)

    offsets = step * np.concatenate([_OFFSETS, _WIDER * _OFFSETS]).astype(z.dtype)
    table = lax.map(at, offsets).reshape(2, 3, -1)
    share = float(_OFFSETS[1] + 1) / 2
    near, far = jnp.abs(table[:, 1] - (1 - share) * table[:, 0] - share * table[:, 2])
    rounding = eps**0.3 * jnp.abs(table[0, 2] - table[0, 0]) + 30 * eps * jnp.abs(table[0, 1])
    smooth = (near <= 4 * far / _WIDER**2 + rounding).all()
    # A `where` can hide an infinite gradient from the values, but not from reverse mode.
    slopes = jax.grad(lambda leaves: function(_with(model, leaves), z) @ weights)(leaves)
    for slope in slopes.values():
        smooth &= jnp.isfinite(slope).all()
    return smooth
