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
    """Return the size, in the problem's units, below which a slack or a multiplier is zero."""
    return float(jnp.finfo(dtype).eps ** 0.42)


def examine(
    expansion: tuple[jax.Array, jax.Array, jax.Array],
    duals: jax.Array,
    is_inequality: Any,
    needs_sign: Any,
    unique: np.ndarray,
    drift: jax.Array | None,
) -> Regularity:
    """Find the active constraints of one lane, and test three things.

    Every active constraint that `needs_sign` has a positive multiplier, so the active set is
    stable. The minimum is strict in the `unique` variables; the others may be undetermined. And
    redundant active constraints stay consistent as the parameters move them by `drift`.
    """
    values, jacobian, hessian = expansion
    # One very stiff variable, such as a tiny share under an entropy, must not hide the others.
    shrink = jnp.minimum(1, jnp.sqrt(_STIFFEST / jnp.abs(jnp.diagonal(hessian))))
    jacobian, hessian = jacobian * shrink, shrink[:, None] * hessian * shrink
    eps, zero = float(jnp.finfo(values.dtype).eps), near_zero(values.dtype)
    norm = jnp.maximum(largest(jacobian[1:], axis=1), zero)
    unit = jnp.maximum(jnp.maximum(largest(jacobian[0]), largest(hessian, axis=(0, 1))), zero)
    active = ~is_inequality | (values[1:] > -zero * norm)
    scaled_duals = duals * norm / unit
    stable = jnp.where(active & needs_sign, scaled_duals > zero, True).all()
    # An active constraint with no gradient, or an enormous multiplier, fails constraint
    # qualification.
    qualified = (largest(scaled_duals) < 0.01 / zero) & ~(active & (norm <= zero)).any()

    # Stiff springs on the active constraints: a free direction shows as an enormous displacement.
    normals = jnp.where(active[:, None], jacobian[1:] / norm[:, None], 0)
    penalty, floor = eps**-0.4, eps**0.53
    matrix = (
        hessian / unit
        + penalty * normals.T @ normals
        + floor * np.eye(len(hessian), dtype=values.dtype)
    )
    factor = jax.scipy.linalg.cho_factor(matrix)
    probe = generic(shrink) * unique
    strict = largest(jax.scipy.linalg.cho_solve(factor, probe) * unique) < 0.02 / floor

    regular = stable & qualified & strict
    if drift is not None:
        shift = jnp.where(active, drift / norm, 0)
        move = jax.scipy.linalg.cho_solve(factor, penalty * normals.T @ shift)
        regular &= largest(shift - normals @ move) <= eps**0.2 * largest(shift) + eps**0.75
    return Regularity(active, regular, shrink * unit**-0.5, unit**0.5 / norm)
