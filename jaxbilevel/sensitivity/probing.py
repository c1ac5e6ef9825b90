"""Move all that the caller could differentiate with respect to, along one generic direction."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxbilevel.model.flat import FlatProblem
from jaxbilevel.numerics.safe import finite_or

_OFFSETS = np.array([-1, 0.2, 1])  # off centre, so that a symmetric jump shows too
_WIDER = 10


def generic(like: jax.Array, seed: int = 0) -> jax.Array:
    """Numbers between a half and one and a half, with no pattern. Computed, since data is large."""
    words = (lax.iota(np.uint32, like.size) + np.uint32(7919 * seed + 1)) * np.uint32(2654435761)
    words = (words ^ (words >> 15)) * np.uint32(2246822519)
    return (0.5 + (words ^ (words >> 13)).astype(like.dtype) * 2.0**-32).reshape(like.shape)


def moving_leaves(flat: FlatProblem) -> dict[int, jax.Array]:
    """By their places among the problem's leaves."""
    flags = [True] * len(flat.params) + list(flat.moving)
    return {
        place: leaf
        for place, (leaf, moves) in enumerate(zip(jax.tree.leaves(flat), flags, strict=False))
        if moves and leaf.size and jax.dtypes.issubdtype(leaf.dtype, jnp.floating)
    }


def _with(flat: FlatProblem, chosen: dict[int, jax.Array]) -> FlatProblem:
    leaves, structure = jax.tree.flatten(flat)
    return jax.tree.unflatten(
        structure, [chosen.get(place, leaf) for place, leaf in enumerate(leaves)]
    )


def _direction(leaves: dict[int, jax.Array]) -> dict[int, jax.Array]:
    """In proportion to each number, or to one for a zero."""
    return {
        place: generic(leaf, place) * jnp.where(leaf == 0, 1, finite_or(jnp.abs(leaf), 0))
        for place, leaf in leaves.items()
    }


def drift_of(function: Callable[[FlatProblem], jax.Array], flat: FlatProblem) -> jax.Array | None:
    """The derivative of `function` along the direction; None if nothing can move."""
    leaves = moving_leaves(flat)
    if not leaves:
        return None
    return jax.jvp(lambda chosen: function(_with(flat, chosen)), (leaves,), (_direction(leaves),))[
        1
    ]


def is_smooth(flat: FlatProblem, z: jax.Array, w: jax.Array | None = None) -> jax.Array:
    """No objective or active row, nor its gradient, has a kink, a jump or an infinite slope at z,
    whether z or the parameters move. Without w, only the follower is tested.
    """
    form, smooth = flat.form, jnp.asarray(True)
    flat, z, w = lax.stop_gradient((flat, z, w))
    if form.follower.may_have_kinks:
        smooth &= _is_smooth(FlatProblem.follower, flat, z, form.follower.is_inequality)
    if w is not None and form.leader.may_have_kinks:

        def leader(flat: FlatProblem, point: jax.Array) -> jax.Array:
            return flat.leader(point[: len(z)], point[len(z) :])

        smooth &= _is_smooth(leader, flat, jnp.concatenate([z, w]), form.leader.is_inequality)
    return smooth


def _is_smooth(
    function: Any, flat: FlatProblem, z: jax.Array, is_inequality: np.ndarray
) -> jax.Array:
    """Over a tenth of the step, a second difference falls a hundredfold only if all is smooth."""
    eps, leaves = float(jnp.finfo(z.dtype).eps), moving_leaves(flat)
    step, direction = eps**0.36, _direction(leaves)
    along = generic(z) * (1 + jnp.abs(z))
    here, change = jax.jvp(lambda z: function(flat, z), (z,), (along,))
    matters = np.append(True, ~is_inequality) | ~(
        here < -_WIDER * step * jnp.abs(change) - eps**0.5
    )
    weights = jnp.where(matters, generic(here), 0)

    def measured(leaves: dict[int, jax.Array], z: jax.Array) -> jax.Array:
        values, pull_back = jax.vjp(lambda z: function(_with(flat, leaves), z), z)
        return jnp.concatenate([jnp.where(matters, values, 0), pull_back(weights)[0]])

    def at(offset: jax.Array) -> jax.Array:
        moved = {place: leaf + offset * direction[place] for place, leaf in leaves.items()}
        return measured(moved, z + offset * along)

    offsets = step * np.concatenate([_OFFSETS, _WIDER * _OFFSETS]).astype(z.dtype)
    table = lax.map(at, offsets).reshape(2, 3, -1)
    share = float(_OFFSETS[1] + 1) / 2
    near, far = jnp.abs(table[:, 1] - (1 - share) * table[:, 0] - share * table[:, 2])
    rounding = eps**0.3 * jnp.abs(table[0, 2] - table[0, 0]) + 30 * eps * jnp.abs(table[0, 1])
    smooth = (near <= 4 * far / _WIDER**2 + rounding).all()
    # A `where` can hide an infinite slope from the values, but not from reverse mode.
    slopes = jax.grad(lambda leaves: function(_with(flat, leaves), z) @ weights)(leaves)
    for slope in slopes.values():
        smooth &= jnp.isfinite(slope).all()
    return smooth
