"""Newton's method on the stacked optimality conditions of several followers.

The model's follower reads the others' entries from a copy in x. With that copy tied to y, the
conditions are a complementarity problem whose Jacobian is not symmetric. Newton's method on their
active set solves most at once (De Luca, Facchinei and Kanzow, 1996). Where it does not, it starts
again from the end of a primal-dual interior-point method (Dreves, Facchinei, Kanzow and Sagratella,
2011). Equal multipliers on a shared constraint give the variational equilibrium.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxbilevel.follower.newton import variable_scales
from jaxbilevel.model.model import Model, Structure
from jaxbilevel.numerics.dense import take
from jaxbilevel.numerics.safe import largest, select
from jaxbilevel.runtime.staging import when

MOST_UNKNOWNS = 5000  # y and its multipliers; each step factors a dense matrix of that size
_MOST_STEPS = 100  # along the path
_MOST_NEWTON_STEPS = 12  # on active sets
_MOST_HALVINGS = 20
_TO_BOUNDARY = 0.995
_MARGIN = 0.1  # lengths, by which the path begins inside the constraints
_CENTRING = 0.03, 0.5  # the least and the most that μ keeps of itself
# As powers of eps; followers are scaled to about one.
_ACCURACY = 0.65  # a step after which no more are needed
_SETTLED = 0.5  # and one that counts as converged if they run out
_REGULARISATION = 0.7
_DUAL_REGULARISATION = 0.5


class Equilibrium(NamedTuple):
    y: jax.Array
    w: jax.Array
    shares: jax.Array  # of each constraint's multiplier, among those of the same constraint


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
    blocks = "ineq", "bounds", "eq"
    return jax.jacfwd(lambda y: model.follower(jnp.concatenate([x, y]), blocks))(y)


def solve(
    model: Model, x: jax.Array, y: jax.Array, shares: jax.Array | None = None
) -> tuple[Equilibrium, jax.Array]:
    """Return the equilibrium that is reached from y, and whether it was.

    Followers who have a constraint in common get multipliers in proportion to their rows' `shares`.
    """
    level = model.structure.follower
    shares = jnp.ones(level.num_constraints, y.dtype) if shares is None else shares
    lower, upper = (side[len(x) :] for side in model.box())
    start = Equilibrium(jnp.clip(y, lower, upper), 0 * shares, shares)

    def attempt(state: tuple[jax.Array, Equilibrium, jax.Array]) -> Any:
        tries, at, _ = state
        at = when(tries > 0, lambda _: _follow_path(model, x, start.y, shares), at)
        return tries + 1, *_on_active_set(model, x, at)

    first = jnp.int32(0), start, jnp.asarray(False)
    _, end, is_solved = lax.while_loop(lambda state: ~state[2] & (state[0] < 2), attempt, first)
    return end, is_solved


def _on_active_set(model: Model, x: jax.Array, at: Equilibrium) -> tuple[Equilibrium, jax.Array]:
    """Take Newton's steps on min(w, -g) = 0, each with the active set that its start suggests."""
    level = model.structure.follower
    eps = float(jnp.finfo(x.dtype).eps)
    lower, upper = (side[len(x) :] for side in model.box())
    general = np.flatnonzero(~level.is_bound)
    is_inequality = level.is_inequality[general]
    size = len(at.y)

    def equations(y: jax.Array, w: jax.Array) -> tuple[jax.Array, jax.Array]:
        whole = jnp.zeros(level.num_constraints, y.dtype).at[general].set(w)
        stationarity, constraints = conditions(model, x, y, whole)
        return stationarity, take(constraints, general)

    def step(state: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        y, w, _, steps = state
        (slope, values), product = jax.linearize(equations, y, w)
        hessian, rows = jax.vmap(product, (0, None), 1)(jnp.eye(size, dtype=y.dtype), 0 * w)
        own = jax.vmap(product, (None, 0), 1)(0 * y, jnp.eye(len(w), dtype=y.dtype))[0]
        length = variable_scales(y)
        scale = jnp.abs(jnp.diagonal(hessian))
        scale = jnp.where(scale > 0, scale, (jnp.abs(slope) + eps) / length)
        target = jnp.clip(y - slope / scale, lower, upper)
        is_held = (target == lower) | (target == upper)
        # One size for all of a shared constraint's rows, so that only their shares tell them apart.
        stiffness = rows**2 @ (1 / scale) / take(at.shares, general)
        is_active = ~is_inequality | (w * stiffness + values > 0)
        is_active &= stiffness > 0
        corner = jnp.where(is_held[:, None], jnp.diag(scale), hessian + jnp.diag(eps * scale))
        border = jnp.where(is_active, -(eps**_DUAL_REGULARISATION) * stiffness, 1)
        matrix = jnp.block(
            [
                [corner, jnp.where(is_held[:, None], 0, own)],
                [jnp.where(is_active[:, None], rows, 0), jnp.diag(border)],
            ]
        )
        sides = jnp.where(is_held, scale * (y - target), slope), jnp.where(is_active, values, w)
        dy, dw = jnp.split(-jnp.linalg.solve(matrix, jnp.concatenate(sides)), [size])
        errors = jnp.abs(dy) / length, jnp.abs(own) @ jnp.abs(dw) / (scale * length)
        y = jnp.where(is_held, target, y + dy)
        return y, w + dw, largest(jnp.concatenate(errors)), steps + 1

    def goes_on(state: tuple[jax.Array, ...]) -> jax.Array:
        return (state[2] > eps**_ACCURACY) & (state[3] < _MOST_NEWTON_STEPS)

    first: Any = at.y, take(at.w, general), jnp.full((), jnp.inf, x.dtype), jnp.int32(0)
    y, w, error, _ = lax.while_loop(goes_on, step, first)
    y = jnp.clip(y, lower, upper)
    w = jnp.where(is_inequality, jnp.maximum(w, 0), w)
    pressure = -level.outward * equations(y, w)[0][level.bounded]
    on_bound = jnp.where(
        level.outward < 0, (y <= lower)[level.bounded], (y >= upper)[level.bounded]
    )
    of_bounds = jnp.where(on_bound, jnp.maximum(pressure, 0), 0)
    w = jnp.concatenate([w[: level.num_general], of_bounds, w[level.num_general :]])
    is_solved = error <= eps**_SETTLED
    return select(is_solved, at._replace(y=y, w=w), at), is_solved


class _Iterate(NamedTuple):
    y: jax.Array
    w: jax.Array
    slack: jax.Array


class _Path(NamedTuple):
    now: _Iterate
    error: jax.Array
    length: jax.Array  # of the last step
    steps: jax.Array


def _follow_path(model: Model, x: jax.Array, y: jax.Array, shares: jax.Array) -> Equilibrium:
    """Return the end of the path on which each slack times its multiplier is its share of μ."""
    level = model.structure.follower
    eps = float(jnp.finfo(y.dtype).eps)
    inequality = level.is_inequality
    count = level.num_inequalities
    lower, upper = (side[len(x) :] for side in model.box())
    margin = jnp.minimum(_MARGIN * variable_scales(y), (upper - lower) / 4)
    y = jnp.clip(y, lower + margin, upper - margin)
    length = variable_scales(y)
    gradient, constraints = conditions(model, x, y, 0 * shares)
    normals = _constraint_gradients(model, x, y) if len(shares) else jnp.zeros((0, len(y)), y.dtype)
    sizes = jnp.abs(normals) @ length + jnp.abs(constraints)
    sizes = jnp.where(sizes > 0, sizes, 1)
    unit = jnp.maximum((jnp.abs(gradient) * length).mean(), 1 / len(y))
    is_inside = level.is_bound & (constraints < 0)
    slack = jnp.where(is_inside, -constraints, jnp.maximum(-constraints, _MARGIN * sizes))
    start = _Iterate(
        y, jnp.where(inequality, shares * unit / slack, 0), jnp.where(inequality, slack, 0)
    )

    def error_of(at: _Iterate, mu: jax.Array) -> jax.Array:
        stationarity, constraints = conditions(model, x, at.y, at.w)
        products = (at.slack * at.w / shares - mu)[:count]
        parts = stationarity * length / unit, (constraints + at.slack) / sizes, products / unit
        return jnp.linalg.norm(jnp.concatenate(parts))

    def direction(at: _Iterate, mu: jax.Array) -> _Iterate:
        y, w, slack = at
        (hessian, total), (stationarity, constraints) = jax.jacfwd(
            lambda y: (conditions(model, x, y, w),) * 2, has_aux=True
        )(y)
        own = _constraint_gradients(model, x, y) if len(w) else total
        # Inequalities are eliminated, and equalities border the matrix.
        weights = (w / slack)[:count]
        target = (constraints + mu * shares / w)[:count]
        corner = hessian + own[:count].T @ (weights[:, None] * total[:count])
        corner += jnp.diag(eps**_REGULARISATION * unit / length**2)
        border = jnp.diag(-(eps**_REGULARISATION) * (sizes**2 / shares)[count:] / unit)
        matrix = jnp.block([[corner, own[count:].T], [total[count:], border]])
        sides = stationarity + (weights * target) @ own[:count], constraints[count:]
        dy, of_eq = jnp.split(-jnp.linalg.solve(matrix, jnp.concatenate(sides)), [len(y)])
        dw = jnp.concatenate([weights * (total[:count] @ dy + target), of_eq])
        return _Iterate(dy, dw, jnp.where(inequality, -constraints - slack - total @ dy, 0))

    def step(path: _Path) -> _Path:
        now = path.now
        kept = jnp.clip((1 - path.length) ** 2, *_CENTRING)
        mu = kept * (now.slack * now.w / shares).sum() / max(1, count)
        move = direction(now, mu)
        rates = jnp.maximum(-move.slack / now.slack, -move.w / now.w)
        longest = _TO_BOUNDARY / rates[:count].max(initial=_TO_BOUNDARY)
        before = error_of(now, mu)

        def moved(length: jax.Array) -> _Iterate:
            return jax.tree.map(lambda a, d: a + length * d, now, move)

        def try_half(last: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
            return last[0] / 2, error_of(moved(last[0] / 2), mu)

        length, after = lax.while_loop(
            lambda last: ~(last[1] < before) & (last[0] > 2.0**-_MOST_HALVINGS),
            try_half,
            (2 * longest, before),
        )
        has_moved = after < before
        return _Path(
            now=select(has_moved, moved(length), now),
            error=jnp.minimum(before, after) / len(y) ** 0.5 + mu / unit,
            length=length,
            steps=jnp.where(has_moved, path.steps + 1, _MOST_STEPS),
        )

    end = lax.while_loop(
        lambda path: (path.error > eps**_SETTLED) & (path.steps < _MOST_STEPS),
        step,
        _Path(start, unit + jnp.inf, 0 * unit, jnp.int32(0)),
    ).now
    return Equilibrium(jnp.clip(end.y, lower, upper), end.w, shares)
