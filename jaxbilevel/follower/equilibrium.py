"""Newton's method on the stacked optimality conditions of several followers.

The model's follower reads the others' entries from a copy in x. With that copy tied to y, the
conditions are a complementarity problem whose Jacobian is not symmetric. A primal-dual interior
point method solves it (Dreves, Facchinei, Kanzow and Sagratella, 2011).
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxbilevel.follower.newton import variable_scales
from jaxbilevel.model.model import Model, Structure
from jaxbilevel.numerics.safe import select
from jaxbilevel.numerics.solvers import Product

MOST_UNKNOWNS = 5000  # y and its multipliers; each step factors a dense matrix of that size
_MOST_STEPS = 100
_MOST_HALVINGS = 20
# The least and the most that μ keeps of itself.
_TO_BOUNDARY = 0.995
_CENTRING = (0.03, 0.5)
# As powers of eps; followers are scaled to about one.
_ACCURACY = 0.75
_REGULARISATION = 0.7


class Equilibrium(NamedTuple):
    y: jax.Array
    w: jax.Array
    slack: jax.Array

    def reply(
        self, model: Model, x: jax.Array, shift: jax.Array | float = 0.0
    ) -> Sequence[jax.Array]:
        return _implicit_reply(model, x, self, shift)


_State = tuple[Equilibrium, jax.Array, jax.Array, jax.Array]  # error, last step length, steps
_Trial = tuple[jax.Array, Equilibrium, jax.Array, jax.Array]  # halvings, point, two residuals


def rejection(structure: Structure) -> str | None:
    size = structure.m + structure.follower.num_constraints
    if size <= MOST_UNKNOWNS or not structure.copies:
        return None
    return (
        f"This game is too large: its followers have {size:,} variables and constraints, and the "
        f"limit is {MOST_UNKNOWNS:,}. Merge followers or periods."
    )


def with_copies(model: Model, x: jax.Array, y: jax.Array) -> jax.Array:
    """Return x with any entries that are copies taken from y."""
    if not model.structure.copies:
        return x
    places, entries = np.array(model.structure.copies).T
    return x.at[places].set(y[entries])


def conditions(
    model: Model, x: jax.Array, y: jax.Array, w: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """Return each follower's stationarity in its own entries, and all the constraints."""
    x = with_copies(model, x, y)
    values, vjp = jax.vjp(lambda y: model.follower(jnp.concatenate([x, y])), y)
    return vjp(jnp.append(1, w))[0], values[1:]


def _constraint_gradients(model: Model, x: jax.Array, y: jax.Array) -> jax.Array:
    x = with_copies(model, x, y)
    return jax.jacfwd(lambda y: model.follower(jnp.concatenate([x, y]), ("ineq", "bounds", "eq")))(
        y
    )


def solve(model: Model, x: jax.Array, y: jax.Array) -> tuple[Equilibrium, jax.Array]:
    """Return the equilibrium that is reached from y, and whether it was."""
    level = model.structure.follower
    eps = float(jnp.finfo(y.dtype).eps)
    inequality = level.is_inequality
    count = level.num_inequalities
    lower, upper = (side[len(x) :] for side in model.box())
    margin = jnp.minimum(0.1 * variable_scales(y), (upper - lower) / 4)
    y = jnp.clip(y, lower + margin, upper - margin)
    length = variable_scales(y)
    w = jnp.zeros(level.num_constraints, y.dtype)
    gradient, constraints = conditions(model, x, y, w)
    normals = _constraint_gradients(model, x, y) if len(w) else jnp.zeros((0, len(y)), y.dtype)
    sizes = jnp.abs(normals) @ length + jnp.abs(constraints)
    sizes, unit = (
        jnp.where(sizes > 0, sizes, 1),
        jnp.maximum((jnp.abs(gradient) * length).mean(), 1 / len(y)),
    )
    slack = jnp.where(
        level.is_bound & (constraints < 0), -constraints, jnp.maximum(-constraints, 0.1 * sizes)
    )
    start = Equilibrium(y, jnp.where(inequality, unit / slack, 0), jnp.where(inequality, slack, 0))

    def residual(at: Equilibrium, mu: jax.Array | float) -> jax.Array:
        stationarity, constraints = conditions(model, x, at.y, at.w)
        products = (at.slack * at.w - mu)[:count]
        return jnp.concatenate(
            [stationarity * length / unit, (constraints + at.slack) / sizes, products / unit]
        )

    def step(state: _State) -> _State:
        now, _, last_length, steps = state
        y, w, slack = now
        mu = jnp.clip((1 - last_length) ** 2, *_CENTRING) * (slack * w).sum() / max(1, count)
        (hessian, total), (stationarity, constraints) = jax.jacfwd(
            lambda y: (conditions(model, x, y, w),) * 2, has_aux=True
        )(y)
        own = _constraint_gradients(model, x, y) if len(w) else total
        # Inequalities are eliminated, and equalities border the matrix.
        weights = (w / slack)[:count]
        target = constraints[:count] + mu / w[:count]
        corner = hessian + own[:count].T @ (weights[:, None] * total[:count])
        corner += jnp.diag(eps**_REGULARISATION * unit / length**2)
        border = jnp.diag(-(eps**_REGULARISATION) * sizes[count:] ** 2 / unit)
        matrix = jnp.block([[corner, own[count:].T], [total[count:], border]])
        sides = jnp.concatenate(
            [stationarity + (weights * target) @ own[:count], constraints[count:]]
        )
        dy, of_eq = jnp.split(-jnp.linalg.solve(matrix, sides), [len(y)])
        dw = jnp.concatenate([weights * (total[:count] @ dy + target), of_eq])
        move = Equilibrium(dy, dw, jnp.where(inequality, -constraints - slack - total @ dy, 0))
        fastest = jnp.maximum(-move.slack / slack, -dw / w)[:count].max(initial=_TO_BOUNDARY)

        def try_half(carry: _Trial) -> _Trial:
            # The first pass measures the point itself.
            share = jnp.where(carry[0] < 0, 0, _TO_BOUNDARY / fastest / 2.0 ** carry[0]).astype(
                y.dtype
            )
            trial = jax.tree.map(lambda a, d: a + share * d, now, move)
            norm = jnp.linalg.norm(residual(trial, mu))
            return (
                carry[0] + 1,
                trial,
                jnp.where(carry[0] < 0, norm, carry[2]),
                jnp.where(carry[0] < 0, jnp.inf, norm),
            )

        halvings, trial, before, after = lax.while_loop(
            lambda c: ~(c[3] < c[2]) & (c[0] < _MOST_HALVINGS),
            try_half,
            (jnp.int32(-1), now, mu, mu + jnp.inf),
        )
        has_moved = after < before
        share = (_TO_BOUNDARY / fastest / 2.0 ** (halvings - 1)).astype(y.dtype)
        error = jnp.where(has_moved, after, before) / len(y) ** 0.5 + mu / unit
        return (
            select(has_moved, trial, now),
            error,
            share,
            jnp.where(has_moved, steps + 1, _MOST_STEPS),
        )

    end, error, *_ = lax.while_loop(
        lambda state: (state[1] > eps**_ACCURACY) & (state[3] < _MOST_STEPS),
        step,
        (start, unit + jnp.inf, 0 * unit, jnp.int32(0)),
    )
    return end._replace(y=jnp.clip(end.y, lower, upper)), error < eps**0.5


def _implicit_reply(
    model: Model, x: jax.Array, at: Equilibrium, shift: jax.Array | float = 0.0
) -> list[jax.Array]:
    """Return y and w as functions of x, the params and a `shift` of the constraints.

    They keep each product of a slack and its multiplier as it is, which is all but zero.
    """
    inequality = model.structure.follower.is_inequality
    size = len(at.y)
    eps = float(jnp.finfo(x.dtype).eps)
    point = jnp.append(at.y, at.w)
    ratio = jnp.where(inequality, at.slack / at.w, 0) + eps**_REGULARISATION

    def equations(u: jax.Array) -> jax.Array:
        stationarity, constraints = conditions(model, x, u[:size], u[size:])
        rows = (constraints + shift + at.slack - ratio * (u[size:] - at.w)) / (1 + ratio)
        return jnp.append(stationarity, rows)

    def solve_tangent(product: Product, rhs: jax.Array) -> jax.Array:
        return jnp.linalg.solve(jax.jacfwd(product)(point), rhs)

    return jnp.split(lax.custom_root(equations, point, lambda _, u: u, solve_tangent), [size])
