"""Tell a minimum of a nonconvex follower from a saddle, where Newton's method also comes to rest.

Saddles are common: a network of zero weights is one, and so is any symmetric point past a fork.
Conjugate gradients on a random right-hand side cannot converge without meeting the negative
curvature that there is (Royer, O'Neill and Wright, 2020). The function's values then confirm it.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxbilevel._follower.newton import Linearisation, Scales
from jaxbilevel._model.model import Model
from jaxbilevel._numerics.safe import finite_or, largest
from jaxbilevel._numerics.solvers import Diagonal, Solve, Solver, generic_probes

MOST_PRODUCTS = 500  # with the Hessian; a weaker bend in a worse-conditioned follower goes unseen
_STEPS = np.outer([1, -1], 4.0 ** -np.arange(1, 9)).ravel()  # lengths


@dataclass(frozen=True)
class _Settings:
    """The thresholds of the search for negative curvature.

    Attributes:
        least_share: Of the average, what a random vector can be trusted to hold of any direction.
        sharper: After one bend is found, look for one that is so many times stronger.
        least_regularisation: Of a held constraint's Schur diagonal, since a straight step leaves a
            curved constraint.
        kept_slack: The share of its slack that a constraint keeps if it is not held.
        corrections: Steps back onto curved constraints.
        accuracy: The relative accuracy of those.
    """

    least_share: float = 1e-6
    sharper: int = 4
    least_regularisation: float = 1e-3
    kept_slack: float = 0.1
    corrections: int = 3
    accuracy: float = 1e-3


_SETTINGS = _Settings()


class Escape(NamedTuple):
    gain: jax.Array  # beyond what the gradient explains, so a convex function shows none
    y: jax.Array
    constraints: jax.Array  # at that y
    is_active: jax.Array


def escape_saddle(
    model: Model,
    x: jax.Array,
    w: jax.Array,
    local: Linearisation,
    scales: Scales,
    regularisation: jax.Array,
    solver: Solver,
    most_products: Any = MOST_PRODUCTS,
) -> Escape:
    """Return a short move that lowers the Lagrangian, under regularised constraints."""
    level = local.level
    is_active = regularisation < scales.schur_diagonal
    # Newton's matrix with the stiffness for a Hessian is definite, and keeps to the constraints.
    solve = local._replace(hessian=jnp.zeros_like).factor(
        Diagonal() if level.is_bound.all() else solver, scales, regularisation, damping=1.0
    )
    direction = _most_negative_curvature(local, scales, solve, solver, most_products)
    # A function need not be defined beyond a bound.
    holds = jnp.zeros(len(direction), bool).at[level.bounded].max(is_active[level.is_bound])
    direction = jnp.where(holds, 0, direction)
    direction = finite_or(direction / largest(direction / scales.variable_scale), 0)
    directional = (local.gradient + local.vjp(w)) @ direction
    springs = finite_or(
        1 / (regularisation + _SETTINGS.least_regularisation * scales.schur_diagonal), 0
    )

    def at(y: jax.Array) -> tuple[jax.Array, jax.Array]:
        y = jnp.clip(y, *(side[len(x) :] for side in model.box()))
        return y, model.follower(jnp.concatenate([x, y]))

    def after(step: jax.Array) -> tuple[jax.Array, jax.Array]:
        def correct(_: int, carry: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
            y, values = carry
            left = jnp.where(is_active, values[1:] - local.values, 0)
            return at(
                y + jnp.where(holds, 0, finite_or(solve(0 * y, left, _SETTINGS.accuracy)[0], 0))
            )

        straight = at(local.y + step * direction)
        if model.structure.follower_is_polyhedral:
            return straight
        # Off its curved constraints the point would be worse than the saddle, and lead back to it.
        return lax.fori_loop(0, _SETTINGS.corrections, correct, straight)

    def gain_of(step: jax.Array) -> jax.Array:
        _, values = after(step)
        moved = values[1:] - local.values
        rise = values[0] - local.objective + (w + springs * moved / 2) @ moved
        stays_inside = (
            is_active | (moved <= (1 - _SETTINGS.kept_slack) * jnp.abs(local.values))
        ).all()
        return jnp.where(stays_inside, finite_or(jnp.minimum(0, step * directional) - rise, 0), 0)

    steps = jnp.asarray(_STEPS, x.dtype)
    gains = lax.map(gain_of, steps)
    y, values = after(steps[gains.argmax()])
    return Escape(gains.max(), y, values[1:], is_active)


class _Probe(NamedTuple):
    shift: jax.Array  # of the Hessian, in units of its diagonal
    found: jax.Array
    has_found: jax.Array
    residual: jax.Array
    direction: jax.Array
    image: jax.Array  # of the direction, under the preconditioning matrix
    residual_norm: jax.Array
    enough: jax.Array  # the energy at which no bend can be left
    products: jax.Array


def _most_negative_curvature(
    local: Linearisation, scales: Scales, solve: Solve, solver: Solver, most_products: Any
) -> jax.Array:
    """Return roughly the direction of most negative curvature along the active constraints."""
    hessian_diagonal = scales.hessian_diagonal
    size = len(local.y)
    dtype = local.y.dtype
    accuracy = float(jnp.finfo(dtype).eps) ** 0.5

    def precondition(residual: jax.Array) -> jax.Array:
        return solve(-residual, jnp.zeros_like(local.values), accuracy)[0]

    def advance(state: _Probe) -> _Probe:
        d = state.direction
        image = state.image + local.hessian(d) + (state.shift - 1) * hessian_diagonal * d
        curvature = d @ image
        square = d @ (hessian_diagonal * d)
        is_positive = curvature > 0
        length = state.residual_norm / curvature
        # At a bend, start again from it, under a shift that only a sharper one can overcome.
        residual = jnp.where(
            is_positive, state.residual - length * image, hessian_diagonal * d / jnp.sqrt(square)
        )
        downhill = precondition(residual)
        residual_norm = residual @ downhill
        memory = jnp.where(is_positive, residual_norm / state.residual_norm, 0)
        return _Probe(
            shift=jnp.where(
                is_positive, state.shift, _SETTINGS.sharper * (state.shift - curvature / square)
            ),
            found=jnp.where(
                is_positive, state.found + jnp.where(state.has_found, 0, length) * d, d
            ),
            has_found=state.has_found | ~is_positive,
            residual=residual,
            direction=downhill + memory * d,
            image=residual + memory * state.image,
            residual_norm=residual_norm,
            enough=jnp.where(
                is_positive, state.enough, _SETTINGS.least_share / size * residual_norm
            ),
            products=state.products + 1,
        )

    rhs = generic_probes(1, size, dtype, seed=1)[0] * jnp.sqrt(hessian_diagonal)
    first = precondition(rhs)
    start = _Probe(
        shift=jnp.asarray(accuracy, dtype),
        found=jnp.zeros_like(rhs),
        has_found=jnp.asarray(False),
        residual=rhs,
        direction=first,
        image=rhs,
        residual_norm=rhs @ first,
        enough=_SETTINGS.least_share / size * (rhs @ first),
        products=jnp.int32(0),
    )
    return lax.while_loop(
        lambda state: (
            (state.residual_norm > state.enough)
            & (state.products < most_products)
            & solver.goes_on(state.products)
        ),
        advance,
        start,
    ).found
