"""Is a constrained minimum a smooth function of the parameters?"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxbilevel.numerics.safe import largest
from jaxbilevel.sensitivity.probing import generic

_STIFFEST = 100  # a variable's curvature, in the problem's units, beyond which it gets its own


class Regularity(NamedTuple):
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
    unique: np.ndarray,
    drift: jax.Array | None,
) -> Regularity:
    """Find the active rows of one lane, and test three things.

    Every active row that `needs_sign` has a positive multiplier, so the active set is stable.
    The minimum is strict in the `unique` variables; the others may be undetermined. And
    redundant active rows stay consistent as the parameters move them by `drift`.
    """
    values, slopes, hessian = expansion
    # One very stiff variable, such as a tiny share under an entropy, must not hide the others.
    shrink = jnp.minimum(1, jnp.sqrt(_STIFFEST / jnp.abs(jnp.diagonal(hessian))))
    slopes, hessian = slopes * shrink, shrink[:, None] * hessian * shrink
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
    probe = generic(shrink) * unique
    strict = largest(jax.scipy.linalg.cho_solve(factor, probe) * unique) < 0.02 / floor

    regular = stable & qualified & strict
    if drift is not None:
        shift = jnp.where(active, drift / norm, 0)
        move = jax.scipy.linalg.cho_solve(factor, stiffness * normals.T @ shift)
        regular &= largest(shift - normals @ move) <= eps**0.2 * largest(shift) + eps**0.75
    return Regularity(active, regular, shrink * unit**-0.5, unit**0.5 / norm)
