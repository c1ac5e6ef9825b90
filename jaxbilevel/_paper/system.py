"""The paper's optimality system Υ and its Jacobian, on the flat vector (x, y, u, v, w).

An equality has a free multiplier, and a plain row in place of the Fischer-Burmeister row.

The follower's optimality is stated as f(x, y) ≤ φ(x), and that constraint is moved into F with the
penalty λ, which is exact under partial calmness (Ye and Zhu, 1995). Υ = 0 are the stationarity
conditions of that problem. They have m more equations than unknowns, and so Fliege, Tin and Zemkoho
(2021) solve them by least squares.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxbilevel._model.derivatives import DenseDerivatives
from jaxbilevel._model.model import Model, Structure
from jaxbilevel._numerics.bordered import Bordered
from jaxbilevel._numerics.dense import dot


class Unknowns(NamedTuple):
    z: jax.Array  # (x, y)
    u: jax.Array
    v: jax.Array
    w: jax.Array


def split(structure: Structure, vector: jax.Array, axis: int = 0) -> Unknowns:
    edges = np.cumsum(
        [
            structure.n + structure.m,
            structure.follower.num_constraints,
            structure.leader.num_constraints,
        ]
    )
    return Unknowns(*jnp.split(vector, edges, axis=axis))


def is_pair(structure: Structure) -> np.ndarray:
    """Return which of (u, v, w) belong to inequalities."""
    levels = (structure.follower, structure.leader, structure.follower)
    return np.concatenate([level.is_inequality for level in levels])


def _radius(
    multiplier: jax.Array, row: jax.Array, smoothing: ArrayLike
) -> tuple[jax.Array, jax.Array]:
    """Return √(a² + b² + 2μ) and its reciprocal, both flat and zero at a biactive pair."""
    square = multiplier**2 + row**2 + 2 * smoothing
    root = jnp.sqrt(jnp.where(square == 0, 1, square))
    return jnp.where(square == 0, 0, root), jnp.where(square == 0, 0, 1 / root)


def fischer_burmeister(multiplier: jax.Array, row: jax.Array, smoothing: ArrayLike) -> jax.Array:
    return _radius(multiplier, row, smoothing)[0] - multiplier + row


def fischer_burmeister_slopes(
    multiplier: jax.Array, row: jax.Array, smoothing: ArrayLike
) -> tuple[jax.Array, jax.Array]:
    """Return the paper's (τ, γ), which at a biactive pair are (1, -1), their limit in μ."""
    _, reciprocal = _radius(multiplier, row, smoothing)
    return row * reciprocal + 1, multiplier * reciprocal - 1


def residual(
    model: Model, vector: jax.Array, penalty: jax.Array, smoothing: ArrayLike
) -> jax.Array:
    """Return Υ^λ_μ at one point, straight from its definition."""
    z, u, v, w = split(model.structure, vector)

    def upper_lagrangian(z: jax.Array) -> jax.Array:
        leader = model.leader(z, w)
        return leader[0] + v @ leader[1:] + (u - penalty * w) @ model.follower(z)[1:]

    def lower_lagrangian(z: jax.Array) -> jax.Array:
        follower = model.follower(z)
        return follower[0] + w @ follower[1:]

    g = model.follower(z)[1:]
    rows = jnp.concatenate([g, model.leader(z, w)[1:], g])
    pairs = fischer_burmeister(vector[len(z) :], rows, smoothing)
    return jnp.concatenate(
        [
            jax.grad(upper_lagrangian)(z),
            jax.grad(lower_lagrangian)(z)[model.structure.n :],
            jnp.where(is_pair(model.structure), pairs, rows),
        ]
    )


class LinearisedSystem(NamedTuple):
    """Υ = [gradients, pairs] and ∇Υ_μ = [[hessians, columns], [side, diag(corner)]], lanes last."""

    gradients: jax.Array
    pairs: jax.Array
    hessians: jax.Array
    columns: jax.Array
    side: jax.Array  # over z; over all unknowns if the leader reads multipliers
    corner: jax.Array
    pair_sizes: jax.Array  # the distance of each pair from (0, 0), where it is biactive
    pattern: np.ndarray  # the entries of `columns` that can be nonzero

    @property
    def is_bordered(self) -> bool:
        """Whether each pair reads only z and its own multiplier."""
        return self.side.shape[1] == self.hessians.shape[1]

    def bordered(self) -> Bordered:
        """Return the least-squares problem, whose diagonal block is empty unless `is_bordered`."""
        if not self.is_bordered:
            matrix = self.dense()
            blocks = matrix, matrix[:, :0], self.residual(), matrix[:0]
            return Bordered(
                *blocks, self.corner[:0], self.pairs[:0], np.zeros((len(matrix), 0), bool)
            )
        above = self.hessians, self.columns, self.gradients
        return Bordered(*above, self.side, self.corner, self.pairs, self.pattern)

    def residual(self) -> jax.Array:
        return jnp.concatenate([self.gradients, self.pairs])

    def after(self, step: jax.Array) -> "LinearisedSystem":
        """Return it with the residual that is left after `step`."""
        z, multipliers = jnp.split(step, [self.hessians.shape[1]])
        upper = dot(self.hessians, z[None], axis=1) + dot(self.columns, multipliers[None], axis=1)
        lower = dot(self.side, step[None, : self.side.shape[1]], axis=1) + self.corner * multipliers
        return self._replace(gradients=self.gradients + upper, pairs=self.pairs + lower)

    def longest_column(self) -> jax.Array:
        """Return roughly the longest column's squared length, and never zero."""
        blocks = self.hessians, self.columns, self.side, self.corner[None]
        longest = jnp.concatenate([dot(block, block) for block in blocks]).max(axis=0)
        return jnp.where(longest > 0, longest, 1)

    def dense(self) -> jax.Array:
        top = jnp.concatenate([self.hessians, self.columns], axis=1)
        count = len(self.corner)
        unknowns = top.shape[1]
        side = jnp.pad(self.side, ((0, 0), (0, unknowns - self.side.shape[1]), (0, 0)))
        in_corner = np.eye(count, unknowns, unknowns - count, dtype=bool)[..., None]
        return jnp.concatenate([top, side + jnp.where(in_corner, self.corner[:, None], 0)])


def linearise(
    derivatives: DenseDerivatives, vector: jax.Array, penalty: jax.Array, smoothing: ArrayLike
) -> LinearisedSystem:
    """Return the unsmoothed residual with the smoothed Jacobian, as the paper's step takes them."""
    structure = derivatives.structure
    n = structure.n
    size = structure.n + structure.m
    own = structure.follower.num_constraints + structure.leader.num_constraints
    z, u, v, w = split(structure, vector)
    one = jnp.ones_like(z[:1])
    leader = derivatives.leader.expand(derivatives.leader_point(z, w), [jnp.concatenate([one, v])])
    weights = [jnp.concatenate([one, w]), jnp.concatenate([jnp.zeros_like(one), u - penalty * w])]
    follower = derivatives.follower.expand(z, weights)

    rows = jnp.concatenate([follower.values[1:], leader.values[1:], follower.values[1:]])
    jacobian = jnp.concatenate(
        [follower.jacobian[1:], leader.jacobian[1:, :size], follower.jacobian[1:]]
    )
    pattern = _pattern(structure)
    jacobian = jnp.where(pattern[:size].T[..., None], jacobian, 0)
    is_w = np.arange(len(rows))[:, None] >= own
    normals = jacobian.swapaxes(0, 1)
    columns = jnp.concatenate(
        [jnp.where(is_w, -penalty, 1) * normals, jnp.where(is_w, normals[n:], 0)]
    )
    gradients = jnp.concatenate([leader.jacobian[0, :size], follower.jacobian[0, n:]])
    gradients += dot(columns, vector[None, size:], axis=1)
    upper = leader.hessians[0][:size, :size] + follower.hessians[1]
    if structure.reads_multipliers:
        columns = columns.at[:size, own:].add(leader.hessians[0][:size, size:])
        jacobian = jnp.pad(jacobian, ((0, 0), (0, len(rows)), (0, 0)))
        jacobian = jacobian.at[structure.follower.num_constraints : own, size + own :].set(
            leader.jacobian[1:, size:]
        )

    multipliers = vector[size:]
    paired = is_pair(structure)[:, None]
    tau, gamma = fischer_burmeister_slopes(multipliers, rows, smoothing)
    pairs = jnp.where(paired, fischer_burmeister(multipliers, rows, 0.0), rows)
    sizes = jnp.where(paired, jnp.abs(multipliers) + jnp.abs(rows), jnp.inf)
    return LinearisedSystem(
        gradients=gradients,
        pairs=pairs,
        hessians=jnp.concatenate([upper, follower.hessians[0][n:]]),
        columns=columns,
        side=jnp.where(paired, tau, 1)[:, None] * jacobian,
        corner=jnp.where(paired, gamma, 0),
        pair_sizes=sizes,
        pattern=pattern,
    )


def _pattern(structure: Structure) -> np.ndarray:
    """Return which multipliers can enter each entry of the two Lagrangians' gradients."""
    g, G = (
        level.reads(structure.n + structure.m).T for level in (structure.follower, structure.leader)
    )
    own = np.hstack([g, G])
    return np.block([[own, g], [np.zeros_like(own[structure.n :]), g[structure.n :]]])


def jacobian(
    model: Model, vector: jax.Array, penalty: jax.Array, smoothing: ArrayLike
) -> jax.Array:
    """Return ∇Υ^λ_μ at one point, as the methods assemble it."""
    derivatives = DenseDerivatives.at(
        model, jnp.zeros(model.structure.n + model.structure.m, vector.dtype)
    )
    return linearise(derivatives, vector[:, None], penalty, smoothing).dense()[..., 0]


def starting_vectors(derivatives: DenseDerivatives, z: jax.Array) -> jax.Array:
    """Return z with the paper's first multipliers, max(0.01, -g) and max(0.01, -G)."""
    structure = derivatives.structure
    g = derivatives.follower.values(z)[1:]
    w = jnp.where(structure.follower.is_inequality[:, None], jnp.maximum(0.01, -g), 0)
    G = derivatives.leader.values(derivatives.leader_point(z, w))[1:]
    v = jnp.where(structure.leader.is_inequality[:, None], jnp.maximum(0.01, -G), 0)
    return jnp.concatenate([z, w, v, w])
