"""Is a constrained minimum a smooth function of the parameters?"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxbilevel.model.flat import FlatProblem
from jaxbilevel.numerics.safe import largest


class ActiveSet(NamedTuple):
    active: jax.Array
    regular: jax.Array
    point_scale: jax.Array  # natural sizes, for the derivative's linear system
    dual_scale: jax.Array


def near_zero(dtype: Any) -> float:
    """Slacks and multipliers below this, in the problem's units, count as zero."""
    return float(jnp.finfo(dtype).eps ** 0.42)


def examine(
    expansion: tuple[jax.Array, jax.Array, jax.Array],
    duals: jax.Array,
    is_inequality: Any,
    needs_sign: Any,
    unique: int,
    drift: jax.Array | None,
) -> ActiveSet:
    """Find the active rows of one lane, and test three things.

    Every active row that `needs_sign` has a positive multiplier, so the active set is stable.
    The minimum is strict in its first `unique` variables; the others may be undetermined. And
    redundant active rows stay consistent as the parameters move them by `drift`.
    """
    values, slopes, hessian = expansion
    eps, zero = float(jnp.finfo(values.dtype).eps), near_zero(values.dtype)
    norm = jnp.maximum(largest(slopes[1:], axis=1), zero)
    unit = jnp.maximum(jnp.maximum(largest(slopes[0]), largest(hessian, axis=(0, 1))), zero)
    active = ~is_inequality | (values[1:] > -zero * norm)
    force = duals * norm / unit
    stable = jnp.where(active & needs_sign, force > zero, True).all()
    # An active row with no gradient, or an enormous multiplier, fails constraint qualification.
    qualified = (largest(force) < 0.01 / zero) & ~(active & (norm <= zero)).any()

    # Stiff springs on the active rows: a free direction shows as an enormous displacement.
    normals = jnp.where(active[:, None], slopes[1:] / norm[:, None], 0)
    stiffness, floor = eps**-0.4, eps**0.53
    matrix = (
        hessian / unit
        + stiffness * normals.T @ normals
        + floor * np.eye(len(hessian), dtype=values.dtype)
    )
    factor = jax.scipy.linalg.cho_factor(matrix)
    probe = _generic(len(hessian), values.dtype) * (np.arange(len(hessian)) < unique)
    strict = largest(jax.scipy.linalg.cho_solve(factor, probe)[:unique]) < 0.02 / floor

    regular = stable & qualified & strict
    if drift is not None:
        shift = jnp.where(active, drift / norm, 0)
        move = jax.scipy.linalg.cho_solve(factor, stiffness * normals.T @ shift)
        regular &= largest(shift - normals @ move) <= eps**0.2 * largest(shift) + eps**0.75
    return ActiveSet(active, regular, unit**-0.5, unit**0.5 / norm)


def is_smooth(flat: FlatProblem, z: jax.Array, w: jax.Array | None = None) -> jax.Array:
    """No objective or active row has a kink at z. Without w, only the follower is tested.

    Over a tenth of the step, a second difference falls tenfold at a kink, else a hundredfold.
    """
    flat, z, w = lax.stop_gradient((flat, z, w))
    functions: list[Callable[[jax.Array], jax.Array]] = []
    if flat.form.follower.curved_blocks:
        functions.append(flat.follower)
    if w is not None and flat.form.leader.curved_blocks:
        functions.append(lambda z: flat.leader(z, w))
    eps, smooth = float(jnp.finfo(z.dtype).eps), jnp.asarray(True)
    step = eps**0.36 * _generic(len(z), z.dtype) * (1 + jnp.abs(z))
    points = z + np.array([0, 1, -1, 10, -10], z.dtype)[:, None] * step
    for function in functions:
        here, ahead, behind, far_ahead, far_behind = jax.vmap(function)(points)
        near, far = jnp.abs(ahead + behind - 2 * here), jnp.abs(far_ahead + far_behind - 2 * here)
        rounding = eps**0.2 * jnp.abs(ahead - behind) + 30 * eps * jnp.abs(here)
        matters = (np.arange(len(here)) == 0) | (jnp.maximum(far_ahead, far_behind) >= 0)
        smooth &= ~(matters & (near > 0.04 * far + rounding)).any()
    return smooth


def _generic(shape: Any, dtype: Any, seed: int = 0) -> np.ndarray:
    return np.asarray(np.random.default_rng(seed).uniform(0.5, 1.5, shape), dtype)


def drift_of(
    rows: Callable[..., jax.Array], flat: FlatProblem, *moving: jax.Array
) -> jax.Array | None:
    """How ``rows(flat, *moving)`` changes along a generic direction of all that can vary."""
    form = flat.form
    leaves, structure = jax.tree.flatten((flat, moving))
    flags = [True] * len(flat.params) + [*form.leader.moving, *form.follower.moving]
    flags += [False] * (len(leaves) - len(flags) - len(moving)) + [True] * len(moving)
    varied = [
        i
        for i, leaf in enumerate(leaves)
        if flags[i] and leaf.size and jax.dtypes.issubdtype(leaf.dtype, jnp.floating)
    ]
    if not varied:
        return None

    def along(chosen: dict[int, jax.Array]) -> jax.Array:
        flat, moving = jax.tree.unflatten(
            structure, [chosen.get(i, leaf) for i, leaf in enumerate(leaves)]
        )
        return rows(flat, *moving)

    direction = {i: _generic(leaves[i].shape, leaves[i].dtype, seed=i) for i in varied}
    return jax.jvp(along, ({i: leaves[i] for i in varied},), (direction,))[1]
