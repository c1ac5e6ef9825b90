"""What f does between two replies, and beyond one, as its gradient shows.

Subtracting two values of f loses whatever is small beside f, such as one scenario among thousands.
The integral of the gradient along the way has the precision of the terms that change.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxbilevel._model.model import Model
from jaxbilevel._model.status import Status
from jaxbilevel._numerics.safe import excess

_NODES = 8  # of Gauss's rule, which is then exact up to the degree 16
_UNSETTLED = 1e-3  # Newton's step for one variable, over that variable
_BEYOND = 10  # times y: how far on a ray must still be feasible, and f no higher


def gradient(model: Model, z: jax.Array) -> jax.Array:
    """Return that of f in y."""
    return jax.grad(lambda z: model.follower(z, ("objective",))[0])(z)[model.structure.n :]


def rises(model: Model, z: jax.Array, move: jax.Array, panels: int = 1) -> jax.Array:
    """Return each variable's part of f(x, y + move) - f(x, y), for a smooth f.

    The parts of an independent block add up to that block's own difference.
    """
    degree = min(model.structure.follower.objective.degree_in_y, 2 * _NODES)
    nodes, weights = np.polynomial.legendre.leggauss(max(1, math.ceil(degree / 2)))
    shares = ((np.arange(panels)[:, None] + (1 + nodes) / 2) / panels).astype(z.dtype)
    whole = jnp.pad(move, (model.structure.n, 0))

    def over_panel(shares: jax.Array) -> jax.Array:
        slopes = jax.vmap(gradient, (None, 0))(model, z + shares[:, None] * whole)
        return (weights / 2).astype(z.dtype) @ slopes

    mean = over_panel(shares[0]) if panels == 1 else lax.map(over_panel, shares).mean(axis=0)
    return jnp.where(move == 0, 0, move * mean)


def status_beyond(model: Model, z: jax.Array, w: jax.Array) -> jax.Array:
    """Return SOLVED, unless y has stopped where f merely flattens out on a ray, and falls on.

    A loss on separable data does that, and so does 1/y. The gradient there passes every test, but
    it is not small beside the curvature. The variables of which that is so are sent further out.
    The follower is unbounded only if no constraint draws nearer there, however far off it is.
    """
    structure = model.structure
    level = structure.follower
    is_boxed = len(level.lower_index) == len(level.upper_index) == structure.m
    if math.isfinite(level.objective.degree_in_y) or (is_boxed and level.bounds is None):
        return jnp.asarray(Status.SOLVED.value)
    is_free = (np.arange(len(z)) >= structure.n) & ~structure.is_integer
    lagrangian = jax.grad(lambda z: model.follower(z) @ jnp.append(1, w))
    residual, bend = jax.jvp(lagrangian, (z,), (jnp.where(is_free, z, 0),))
    ray = jnp.where(is_free & (bend != 0) & (jnp.abs(residual) > _UNSETTLED * jnp.abs(bend)), z, 0)
    points = z + np.array([[0], [1], [_BEYOND]], z.dtype) * ray
    values, slopes = jax.vmap(lambda z: jax.jvp(model.follower, (z,), (ray,)))(points)
    broken = excess(values[:, 1:].T, level.is_inequality)
    stays_feasible = (broken[:, 2] <= broken[:, 0]).all()
    is_open = (excess(slopes[2, 1:], level.is_inequality) <= 0).all()
    slopes = slopes @ jnp.append(1, w)  # the rows' change along a short ray is lost in rounding
    here, further = slopes[0], slopes[1:]
    flattens = (here < 0) & (further <= 0).all() & (further[1] > here / 2)
    falls_on = stays_feasible & flattens & (values[2, 0] <= values[0, 0])
    failure = jnp.where(is_open, Status.FOLLOWER_UNBOUNDED.value, Status.STEP_LIMIT.value)
    return jnp.where(falls_on, failure, Status.SOLVED.value)
