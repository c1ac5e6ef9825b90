"""Tell a minimum of a nonconvex follower from a saddle, where Newton's method also comes to rest.

Saddles are common: a network of zero weights is one, and so is any symmetric point past a fork.
Conjugate gradients on a random right-hand side cannot converge without meeting the negative
curvature that there is (Royer, O'Neill and Wright, 2020). The function's values then confirm it.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxbilevel.follower.newton import Local, Scales
from jaxbilevel.model.flat import FlatProblem
from jaxbilevel.numerics.safe import finite_or, largest
from jaxbilevel.numerics.solvers import Diagonal, Solver, generic_probes

MOST_PRODUCTS = 500  # with the Hessian; a weaker bend in a worse-conditioned follower goes unseen
_LEAST_SHARE = 1e-6  # of the average: what a random vector can be trusted to hold of any direction
_SHARPER = 4  # after one bend is found, look for one that is so many times stronger
_STEPS = np.outer([1, -1], 4.0 ** -np.arange(1, 9)).ravel()  # lengths
_GIVE = 1e-3  # of a held row's compliance, since a straight step leaves a curved row
_KEPT_SLACK = 0.1  # of a row that is not held


class WayDown(NamedTuple):
    gain: jax.Array  # beyond what the slope explains, so a convex function shows none
    y: jax.Array
    rows: jax.Array  # at that y
    is_held: jax.Array


def way_down(
    flat: FlatProblem,
    x: jax.Array,
    w: jax.Array,
    local: Local,
    scales: Scales,
    play: jax.Array,
    solver: Solver,
    most_products: Any = MOST_PRODUCTS,
) -> WayDown:
    """A short move that lowers the Lagrangian, while each row yields by its `play`."""
    level, is_held = local.level, play < scales.compliance
    direction = _most_bent(local, scales, play, solver, most_products)
    # A function need not be defined beyond a bound.
    holds = jnp.zeros(len(direction), bool).at[level.bounded].max(is_held[level.is_bound])
    direction = jnp.where(holds, 0, direction)
    direction = finite_or(direction / largest(direction / scales.length), 0)
    slope = (local.gradient + local.pull(w)) @ direction
    springs = finite_or(1 / (play + _GIVE * scales.compliance), 0)

    def after(step: jax.Array) -> tuple[jax.Array, jax.Array]:
        y = jnp.clip(local.y + step * direction, *(side[len(x) :] for side in flat.box()))
        return y, flat.follower(jnp.concatenate([x, y]))

    def gain_of(step: jax.Array) -> jax.Array:
        _, values = after(step)
        moved = values[1:] - local.values
        rise = values[0] - local.objective + (w + springs * moved / 2) @ moved
        stays_inside = (is_held | (moved <= (1 - _KEPT_SLACK) * jnp.abs(local.values))).all()
        return jnp.where(stays_inside, finite_or(jnp.minimum(0, step * slope) - rise, 0), 0)

    steps = jnp.asarray(_STEPS, x.dtype)
    gains = lax.map(gain_of, steps)
    y, values = after(steps[gains.argmax()])
    return WayDown(gains.max(), y, values[1:], is_held)


class _Probe(NamedTuple):
    shift: jax.Array  # of the Hessian, in stiffnesses
    found: jax.Array
    has_bent: jax.Array
    residual: jax.Array
    direction: jax.Array
    image: jax.Array  # of the direction, under the preconditioning matrix
    energy: jax.Array
    enough: jax.Array  # the energy at which no bend can be left
    products: jax.Array


def _most_bent(
    local: Local, scales: Scales, play: jax.Array, solver: Solver, most_products: Any
) -> jax.Array:
    """A direction along the held rows that bends down most, roughly; or else a flat one."""
    stiffness, size, dtype = scales.stiffness, len(local.y), local.y.dtype
    # Newton's matrix with the stiffness for a Hessian is definite, and keeps to the rows.
    solve = local._replace(hessian=jnp.zeros_like).factor(
        Diagonal() if local.level.is_bound.all() else solver, scales, play, damping=1.0
    )
    accuracy = float(jnp.finfo(dtype).eps) ** 0.5

    def precondition(residual: jax.Array) -> jax.Array:
        return solve(-residual, jnp.zeros_like(local.values), accuracy)[0]

    def advance(state: _Probe) -> _Probe:
        d = state.direction
        image = state.image + local.hessian(d) + (state.shift - 1) * stiffness * d
        bend, square = d @ image, d @ (stiffness * d)
        bends_up, length = bend > 0, state.energy / bend
        # At a bend, start again from it, under a shift that only a sharper one can overcome.
        residual = jnp.where(
            bends_up, state.residual - length * image, stiffness * d / jnp.sqrt(square)
        )
        downhill = precondition(residual)
        energy = residual @ downhill
        memory = jnp.where(bends_up, energy / state.energy, 0)
        return _Probe(
            shift=jnp.where(bends_up, state.shift, _SHARPER * (state.shift - bend / square)),
            found=jnp.where(bends_up, state.found + jnp.where(state.has_bent, 0, length) * d, d),
            has_bent=state.has_bent | ~bends_up,
            residual=residual,
            direction=downhill + memory * d,
            image=residual + memory * state.image,
            energy=energy,
            enough=jnp.where(bends_up, state.enough, _LEAST_SHARE / size * energy),
            products=state.products + 1,
        )

    rhs = generic_probes(1, size, dtype, seed=1)[0] * jnp.sqrt(stiffness)
    first = precondition(rhs)
    start = _Probe(
        shift=jnp.asarray(accuracy, dtype),
        found=jnp.zeros_like(rhs),
        has_bent=jnp.asarray(False),
        residual=rhs,
        direction=first,
        image=rhs,
        energy=rhs @ first,
        enough=_LEAST_SHARE / size * (rhs @ first),
        products=jnp.int32(0),
    )
    return lax.while_loop(
        lambda state: (
            (state.energy > state.enough)
            & (state.products < most_products)
            & solver.goes_on(state.products)
        ),
        advance,
        start,
    ).found
