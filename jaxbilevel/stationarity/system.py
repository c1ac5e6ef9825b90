"""The paper's optimality system Υ and its Jacobian, on the flat vector (x, y, u, v, w).

An equality has a free multiplier, and a plain row in place of the Fischer-Burmeister row.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxbilevel.model.flat import FlatProblem, Form


class Unknowns(NamedTuple):
    z: jax.Array  # (x, y)
    u: jax.Array
    v: jax.Array
    w: jax.Array


def split(form: Form, vector: jax.Array, axis: int = 0) -> Unknowns:
    edges = np.cumsum([form.n + form.m, form.follower.rows, form.leader.rows])
    return Unknowns(*jnp.split(vector, edges, axis=axis))


def is_pair(form: Form) -> np.ndarray:
    """Which of (u, v, w) belong to inequalities."""
    levels = (form.follower, form.leader, form.follower)
    return np.concatenate([level.is_inequality for level in levels])


def stationarity_and_rows(
    flat: FlatProblem, vector: jax.Array, penalty: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """(∇L^λ, ∇_y ℒ), and the constraints (g, G, g) that pair with (u, v, w)."""
    z, u, v, w = split(flat.form, vector)
    one = jnp.ones(1, z.dtype)
    leader, leader_pull = jax.vjp(lambda z: flat.leader(z, w), z)
    follower, follower_pull = jax.vjp(flat.follower, z)
    upper = leader_pull(jnp.concatenate([one, v]))[0]
    if flat.form.follower.rows:
        upper += follower_pull(jnp.concatenate([0 * one, u - penalty * w]))[0]
    lower = follower_pull(jnp.concatenate([one, w]))[0][flat.form.n :]
    rows = jnp.concatenate([follower[1:], leader[1:], follower[1:]])
    return jnp.concatenate([upper, lower]), rows


def _radius(multiplier: jax.Array, row: jax.Array, smoothing: Any) -> tuple[jax.Array, jax.Array]:
    """√(a² + b² + 2μ) and its reciprocal; both are zero, with zero slope, at a biactive pair."""
    square = multiplier**2 + row**2 + 2 * smoothing
    root = jnp.sqrt(jnp.where(square == 0, 1, square))
    return jnp.where(square == 0, 0, root), jnp.where(square == 0, 0, 1 / root)


def fischer_burmeister(multiplier: jax.Array, row: jax.Array, smoothing: Any) -> jax.Array:
    return _radius(multiplier, row, smoothing)[0] - multiplier + row


def fischer_burmeister_slopes(
    multiplier: jax.Array, row: jax.Array, smoothing: Any
) -> tuple[jax.Array, jax.Array]:
    """The paper's (τ, γ). At a biactive pair they are (1, -1), the limit as μ falls to zero."""
    _, reciprocal = _radius(multiplier, row, smoothing)
    return row * reciprocal + 1, multiplier * reciprocal - 1


def residual(flat: FlatProblem, vector: jax.Array, penalty: jax.Array, smoothing: Any) -> jax.Array:
    """Υ^λ_μ."""
    gradients, rows = stationarity_and_rows(flat, vector, penalty)
    pairs = fischer_burmeister(vector[flat.form.n + flat.form.m :], rows, smoothing)
    return jnp.concatenate([gradients, jnp.where(is_pair(flat.form), pairs, rows)])


class Linearisation(NamedTuple):
    """Υ, and the blocks of ∇Υ_μ = [[top], [side, diag(corner)]], with lanes last."""

    residual: jax.Array
    top: jax.Array
    side: jax.Array
    corner: jax.Array
    closest_pair: jax.Array  # the distance of the most nearly biactive pair from (0, 0)

    def dense(self) -> jax.Array:
        count = len(self.corner)
        corner = jnp.where(np.eye(count, dtype=bool)[:, :, None], self.corner[None], 0)
        bottom = jnp.concatenate([self.side[:, : self.top.shape[1] - count], corner], axis=1)
        if self.side.shape[1] == self.top.shape[1]:
            bottom = self.side + bottom.at[:, : self.top.shape[1] - count].set(0)
        return jnp.concatenate([self.top, bottom])


def linearise(
    flat: FlatProblem, vector: jax.Array, penalty: jax.Array, smoothing: Any
) -> Linearisation:
    """The unsmoothed residual with the smoothed Jacobian, as the paper's step takes them."""
    form = flat.form
    size = form.n + form.m
    # The multipliers' columns are constraint gradients, so only z needs differentiating, unless
    # the leader's functions read w.
    varied = len(vector) if form.reads_multipliers else size

    def expand(vector: jax.Array, penalty: jax.Array) -> Any:
        def both(head: jax.Array) -> Any:
            values = stationarity_and_rows(flat, jnp.concatenate([head, vector[varied:]]), penalty)
            return values, values

        return jax.jacfwd(both, has_aux=True)(vector[:varied])

    (top, slopes), (gradients, rows) = jax.vmap(expand, in_axes=-1, out_axes=-1)(vector, penalty)
    if not form.reads_multipliers:
        own = form.follower.rows + form.leader.rows
        normals = slopes.swapaxes(0, 1)
        in_upper = jnp.concatenate([normals[:, :own], -penalty * normals[:, own:]], axis=1)
        in_lower = jnp.where(np.arange(len(rows))[:, None] < own, 0, normals[form.n :])
        top = jnp.concatenate([top, jnp.concatenate([in_upper, in_lower])], axis=1)

    multipliers, paired = vector[size:], is_pair(form)[:, None]
    tau, gamma = fischer_burmeister_slopes(multipliers, rows, smoothing)
    pairs = jnp.where(paired, fischer_burmeister(multipliers, rows, 0.0), rows)
    sizes = jnp.where(paired, jnp.abs(multipliers) + jnp.abs(rows), jnp.inf)
    return Linearisation(
        residual=jnp.concatenate([gradients, pairs]),
        top=top,
        side=jnp.where(paired, tau, 1)[:, None] * slopes,
        corner=jnp.where(paired, gamma, 0),
        closest_pair=sizes.min(axis=0, initial=jnp.inf),
    )


def starting_vector(flat: FlatProblem, z: jax.Array) -> jax.Array:
    """z with the paper's first multipliers: max(0.01, -g) for u and w, max(0.01, -G) for v."""
    form = flat.form
    w = jnp.where(form.follower.is_inequality, jnp.maximum(0.01, -flat.follower(z)[1:]), 0)
    v = jnp.where(form.leader.is_inequality, jnp.maximum(0.01, -flat.leader(z, w)[1:]), 0)
    return jnp.concatenate([z, w, v, w])
