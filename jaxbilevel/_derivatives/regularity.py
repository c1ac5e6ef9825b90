"""Is a constrained minimum a smooth function of the parameters?

It is if the active constraints have independent gradients, their multipliers are not zero, and the
Hessian of the Lagrangian is positive definite along them (Fiacco, 1976).
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import DTypeLike

from jaxbilevel._derivatives.probing import generic
from jaxbilevel._numerics.elimination import solve_definite
from jaxbilevel._numerics.safe import largest

_STIFFEST = 100  # a variable's curvature, in the problem's units, beyond which it gets its own
_FREE = 0.02  # of the move along a flat direction, from which a direction counts as free
_ROUNDS = 3  # of the method of multipliers, each of which divides a penalty's error by its weight


class Regularity(NamedTuple):
    active: jax.Array
    regular: jax.Array
    value_regular: jax.Array
    point_scale: jax.Array  # natural sizes, for the derivative's linear system
    dual_scale: jax.Array


def near_zero(dtype: DTypeLike) -> float:
    """Return the size, in the problem's units, below which a slack or a multiplier is zero."""
    return float(jnp.finfo(dtype).eps ** 0.42)


def examine(
    expansion: tuple[jax.Array, jax.Array, jax.Array],
    duals: jax.Array,
    is_inequality: Any,
    needs_sign: Any,
    pairs: tuple[np.ndarray, np.ndarray],
    unique: np.ndarray,
    drift: tuple[jax.Array, jax.Array] | None,
) -> Regularity:
    """Find the active constraints of one lane, and test whether they stay so.

    `pairs` are the places of complementary constraints, and `drift` is a generic change of the
    Lagrangian's gradient and of the constraints. The value is regular if the equations can be
    solved for it. The point is if, besides, it is strict in the `unique` variables, and each active
    constraint that `needs_sign` has a positive multiplier or is idle, so that nothing moves it.
    """
    values, jacobian, hessian = expansion
    # One very stiff variable, such as a tiny share under an entropy, must not hide the others.
    shrink = jnp.minimum(1, jnp.sqrt(_STIFFEST / jnp.abs(jnp.diagonal(hessian))))
    jacobian = jacobian * shrink
    hessian = shrink[:, None] * hessian * shrink
    eps = float(jnp.finfo(values.dtype).eps)
    zero = near_zero(values.dtype)
    norm = jnp.maximum(largest(jacobian[1:], axis=1), zero)
    unit = jnp.maximum(jnp.maximum(largest(jacobian[0]), largest(hessian, axis=(0, 1))), zero)
    active = ~is_inequality | (values[1:] > -zero * norm)
    scaled_duals = duals * norm / unit
    # An active constraint with no gradient, or an enormous multiplier, fails constraint
    # qualification.
    qualified = (largest(scaled_duals) < 0.01 / zero) & ~(active & (norm <= zero)).any()

    normals = jnp.where(active[:, None], jacobian[1:] / norm[:, None], 0)
    penalty = eps**-0.4
    floor = eps**0.53
    small = eps**0.35
    push, shift = (0 * shrink, 0 * norm) if drift is None else drift
    shift = jnp.where(active, shift / norm, 0)
    push = push * shrink / unit
    size = largest(push) + largest(shift)

    def penalised(kept: jax.Array) -> tuple[jax.Array, jax.Array]:
        rows = jnp.where(kept[:, None], normals, 0)
        matrix = hessian / unit + penalty * rows.T @ rows + floor * jnp.eye(len(hessian))
        return rows, matrix

    def with_penalty_on(kept: jax.Array, force: jax.Array) -> tuple[jax.Array, ...]:
        """Solve with a stiff penalty on the `kept`: a free direction shows as an enormous move."""
        rows, matrix = penalised(kept)
        sides = jnp.stack([generic(shrink) * unique, -push, force @ normals], axis=1)
        shifts = jnp.stack([0 * shift, shift, 0 * shift], axis=1) * kept[:, None].astype(
            shift.dtype
        )

        def tighten(_: int, carry: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
            offsets = carry[1] + shifts
            moves = solve_definite(matrix, sides - penalty * rows.T @ offsets)
            return moves, offsets + rows @ moves

        probed, moved, forced = lax.fori_loop(0, _ROUNDS, tighten, (0 * sides, 0 * shifts))[0].T
        missed = jnp.abs(shift + normals @ moved)
        is_still = missed <= small * size + eps**0.75
        # Large multipliers make a large push, which must not hide constraints that contradict.
        is_met = is_still & (missed <= small * largest(shift) + zero)
        is_strict = largest(probed * unique) < _FREE / floor
        # Along a free direction even a slight push sends the point away, and bends the value.
        share = jnp.where(is_strict, _FREE, small)
        is_solved = (is_met | ~kept).all() & (largest(moved) <= share / floor * size + small)
        is_pinned = largest(jnp.where(force != 0, normals @ forced, 0)) <= small
        return is_strict, is_solved, is_still.all() & is_pinned

    # Of a pair with a weak member, one or the other may come free. It is idle if neither can.
    is_weak = active & needs_sign & (scaled_duals <= zero)
    is_weak_pair = is_weak[pairs[0]] | is_weak[pairs[1]]
    freed = jnp.stack([jnp.zeros_like(active).at[side].set(is_weak_pair) for side in pairs])
    is_lone = is_weak & ~freed.any(axis=0)
    # A follower's multiplier that is not unique may as well be zero, which frees its constraint.
    of_multipliers = jacobian[1:][pairs[1]] / norm[pairs[1], None]
    probe = generic(norm[pairs[1]]) @ of_multipliers
    moves = solve_definite(penalised(active)[1], probe[:, None])[:, 0]
    is_loose = (
        jnp.zeros_like(active).at[pairs[0]].set(jnp.abs(of_multipliers @ moves) > _FREE / floor)
    )
    may_come_free = is_loose & (jnp.abs(scaled_duals) <= zero)
    kept = jnp.vstack([active, active & ~is_lone & ~freed, active & ~may_come_free])
    forces = jnp.vstack([0 * duals, generic(duals) * freed, 0 * duals])
    strict, is_solved, is_idle = jax.vmap(with_penalty_on)(kept, forces)
    has_signs = ~(is_weak & (scaled_duals < -zero))
    regular = (
        qualified & (strict & is_solved)[:-1].all() & is_idle.all() & (has_signs | ~is_lone).all()
    )
    value_regular = regular | (qualified & is_solved.all() & has_signs.all())
    return Regularity(active, regular, value_regular, shrink * unit**-0.5, unit**0.5 / norm)
