"""The paper's optimality system Υ and its Jacobian, on the flat vector (x, y, u, v, w).

An equality has a free multiplier, and a plain row in place of the Fischer-Burmeister row.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxbilevel.model.flat import FlatProblem, Form
from jaxbilevel.model.oracle import Oracle
from jaxbilevel.numerics.bordered import Bordered
from jaxbilevel.numerics.dense import dot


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
    """Υ^λ_μ at one point, straight from its definition."""
    z, u, v, w = split(flat.form, vector)

    def upper_lagrangian(z: jax.Array) -> jax.Array:
        leader = flat.leader(z, w)
        return leader[0] + v @ leader[1:] + (u - penalty * w) @ flat.follower(z)[1:]

    def lower_lagrangian(z: jax.Array) -> jax.Array:
        follower = flat.follower(z)
        return follower[0] + w @ follower[1:]

    g = flat.follower(z)[1:]
    rows = jnp.concatenate([g, flat.leader(z, w)[1:], g])
    pairs = fischer_burmeister(vector[len(z) :], rows, smoothing)
    return jnp.concatenate(
        [
            jax.grad(upper_lagrangian)(z),
            jax.grad(lower_lagrangian)(z)[flat.form.n :],
            jnp.where(is_pair(flat.form), pairs, rows),
        ]
    )


class Linearisation(NamedTuple):
    """Υ = [gradients, pairs] and ∇Υ_μ = [[hessians, columns], [side, diag(corner)]], lanes last."""

    gradients: jax.Array
    pairs: jax.Array
    hessians: jax.Array
    columns: jax.Array
    side: jax.Array  # over z; over all unknowns if the leader reads multipliers
    corner: jax.Array
    closest_pair: jax.Array  # the distance of the most nearly biactive pair from (0, 0)
    pattern: np.ndarray  # the entries of `columns` that can be nonzero

    def bordered(self) -> Bordered:
        above = self.hessians, self.columns, self.gradients
        return Bordered(*above, self.side, self.corner, self.pairs, self.pattern)

    def residual(self) -> jax.Array:
        return jnp.concatenate([self.gradients, self.pairs])

    def after(self, step: jax.Array) -> "Linearisation":
        """With the residual that is left after `step`."""
        z, multipliers = jnp.split(step, [self.hessians.shape[1]])
        upper = dot(self.hessians, z[None], axis=1) + dot(self.columns, multipliers[None], axis=1)
        lower = dot(self.side, step[None, : self.side.shape[1]], axis=1) + self.corner * multipliers
        return self._replace(gradients=self.gradients + upper, pairs=self.pairs + lower)

    def longest_column(self) -> jax.Array:
        """Roughly its squared length, and never zero."""
        blocks = self.hessians, self.columns, self.side, self.corner[None]
        longest = jnp.concatenate([dot(block, block) for block in blocks]).max(axis=0)
        return jnp.where(longest > 0, longest, 1)

    def dense(self) -> jax.Array:
        top = jnp.concatenate([self.hessians, self.columns], axis=1)
        count, unknowns = len(self.corner), top.shape[1]
        side = jnp.pad(self.side, ((0, 0), (0, unknowns - self.side.shape[1]), (0, 0)))
        in_corner = np.eye(count, unknowns, unknowns - count, dtype=bool)[..., None]
        return jnp.concatenate([top, side + jnp.where(in_corner, self.corner[:, None], 0)])


def linearise(
    oracle: Oracle, vector: jax.Array, penalty: jax.Array, smoothing: Any
) -> Linearisation:
    """The unsmoothed residual with the smoothed Jacobian, as the paper's step takes them."""
    form = oracle.form
    n, size, own = form.n, form.n + form.m, form.follower.rows + form.leader.rows
    z, u, v, w = split(form, vector)
    one = jnp.ones_like(z[:1])
    leader = oracle.leader.expand(oracle.leader_point(z, w), [jnp.concatenate([one, v])])
    weights = [jnp.concatenate([one, w]), jnp.concatenate([jnp.zeros_like(one), u - penalty * w])]
    follower = oracle.follower.expand(z, weights)

    rows = jnp.concatenate([follower.values[1:], leader.values[1:], follower.values[1:]])
    slopes = jnp.concatenate([follower.slopes[1:], leader.slopes[1:, :size], follower.slopes[1:]])
    is_w = np.arange(len(rows))[:, None] >= own
    normals = slopes.swapaxes(0, 1)
    columns = jnp.concatenate(
        [jnp.where(is_w, -penalty, 1) * normals, jnp.where(is_w, normals[n:], 0)]
    )
    gradients = jnp.concatenate([leader.slopes[0, :size], follower.slopes[0, n:]])
    gradients += dot(columns, vector[None, size:], axis=1)
    upper = leader.hessians[0][:size, :size] + follower.hessians[1]
    if form.reads_multipliers:
        columns = columns.at[:size, own:].add(leader.hessians[0][:size, size:])
        slopes = jnp.pad(slopes, ((0, 0), (0, len(rows)), (0, 0)))
        slopes = slopes.at[form.follower.rows : own, size + own :].set(leader.slopes[1:, size:])

    multipliers, paired = vector[size:], is_pair(form)[:, None]
    tau, gamma = fischer_burmeister_slopes(multipliers, rows, smoothing)
    pairs = jnp.where(paired, fischer_burmeister(multipliers, rows, 0.0), rows)
    sizes = jnp.where(paired, jnp.abs(multipliers) + jnp.abs(rows), jnp.inf)
    return Linearisation(
        gradients=gradients,
        pairs=pairs,
        hessians=jnp.concatenate([upper, follower.hessians[0][n:]]),
        columns=columns,
        side=jnp.where(paired, tau, 1)[:, None] * slopes,
        corner=jnp.where(paired, gamma, 0),
        closest_pair=sizes.min(axis=0, initial=jnp.inf),
        pattern=_pattern(form),
    )


def _pattern(form: Form) -> np.ndarray:
    """A bound reads one variable, and only w enters the follower's stationarity."""
    g, G = (level.reads(form.n + form.m).T for level in (form.follower, form.leader))
    own = np.hstack([g, G])
    return np.block([[own, g], [np.zeros_like(own[form.n :]), g[form.n :]]])


def jacobian(flat: FlatProblem, vector: jax.Array, penalty: jax.Array, smoothing: Any) -> jax.Array:
    """∇Υ^λ_μ at one point, as the methods assemble it."""
    oracle = Oracle.at(flat, jnp.zeros(flat.form.n + flat.form.m, vector.dtype))
    return linearise(oracle, vector[:, None], penalty, smoothing).dense()[..., 0]


def starting_vectors(oracle: Oracle, z: jax.Array) -> jax.Array:
    """z with the paper's first multipliers: max(0.01, -g) for u and w, max(0.01, -G) for v."""
    form = oracle.form
    g = oracle.follower.values(z)[1:]
    w = jnp.where(form.follower.is_inequality[:, None], jnp.maximum(0.01, -g), 0)
    G = oracle.leader.values(oracle.leader_point(z, w))[1:]
    v = jnp.where(form.leader.is_inequality[:, None], jnp.maximum(0.01, -G), 0)
    return jnp.concatenate([z, w, v, w])
