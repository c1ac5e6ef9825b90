"""The KKT reformulation around a point of each lane, and Newton's equations there.

The equations are kept as blocks. The rows and the follower's multipliers w are eliminated, which
leaves n + 2m unknowns: the point's move, and that of the multipliers of stationarity. A plain
nonlinear program is the case with only a follower's rows. Lanes are the last axis.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxbilevel._model.derivatives import DenseDerivatives
from jaxbilevel._model.model import Structure
from jaxbilevel._numerics.dense import dot, gram, identity, peak
from jaxbilevel._numerics.lanes import joined, once, split_rows
from jaxbilevel._numerics.safe import excess
from jaxbilevel._single_level.kkt_reformulation import (
    ConstraintBlocks,
    ValueFunctionCuts,
    constraint_counts,
    padded,
)


class Shape(NamedTuple):
    """The sizes of a program in (x, y, w), and the kind of each row."""

    n: int
    m: int
    multipliers: int
    counts: ConstraintBlocks
    is_inequality: np.ndarray  # [rows, 1]
    is_strict: np.ndarray  # a bound beyond which the functions may have no value

    @classmethod
    def of(cls, structure: Structure, cuts: int) -> Self:
        leader, follower = structure.leader, structure.follower
        counts = constraint_counts(structure)._replace(cuts=cuts)
        may_end = leader.may_have_kinks or follower.may_have_kinks
        return cls(
            n=structure.n,
            m=structure.m,
            multipliers=follower.num_constraints,
            counts=counts,
            is_inequality=_column(
                counts, leader.is_inequality, follower.is_inequality, True, True, False, True
            ),
            is_strict=_column(counts, leader.is_bound, follower.is_bound, *[False] * 4) & may_end,
        )

    @classmethod
    def plain(cls, size: int, is_inequality: np.ndarray, is_strict: np.ndarray) -> Self:
        """Return that of a program in y alone."""
        counts = ConstraintBlocks(
            leader=0,
            follower=len(is_inequality),
            signs=0,
            complementarity=0,
            stationarity=0,
            cuts=0,
        )
        return cls(
            n=0,
            m=size,
            multipliers=0,
            counts=counts,
            is_inequality=is_inequality[:, None],
            is_strict=is_strict[:, None],
        )

    def rows_of(self, *blocks: str) -> np.ndarray:
        """Return a mask [rows, 1] of the named blocks."""
        return _column(self.counts, *(name in blocks for name in ConstraintBlocks._fields))

    def entries_of(self, variables: str) -> np.ndarray:
        """Return a mask [entries, 1] of those among "x", "y" and "w" that are named."""
        named = [name in variables for name in "xyw"]
        return np.repeat(named, [self.n, self.m, self.multipliers])[:, None]

    def split(self, rows: jax.Array) -> ConstraintBlocks:
        return ConstraintBlocks(*split_rows(rows, *self.counts[:-1]))


def _column(counts: ConstraintBlocks, *entries: Any) -> np.ndarray:
    pairs = zip(entries, counts, strict=True)
    return np.concatenate([np.broadcast_to(entry, count) for entry, count in pairs])[:, None]


class Linearisation(NamedTuple):
    """Values and derivatives at z = (x, y) and w.

    Attributes:
        leader_value: F.
        leader_violation: The largest of the leader's, even in a lane where only y moves.
        follower_value: f.
        rows: Every block's values.
        norms: The size of each row's gradient.
        gradient: Of the lane's objective in z, and in w too if the leader reads w.
        hessian: Of the Lagrangian, in the same variables.
        jacobian: Of the leader's rows, the follower's and the cuts, in the same variables.
        mixed: The rest of the Hessian, in w and z.
        curvature: The Jacobian of stationarity in z.
        rivals: For each cut, the follower's Jacobian and Hessian at its reply.
    """

    w: jax.Array
    leader_value: jax.Array
    leader_violation: jax.Array
    follower_value: jax.Array
    rows: jax.Array
    norms: jax.Array
    gradient: jax.Array
    hessian: jax.Array
    jacobian: jax.Array
    mixed: jax.Array
    curvature: jax.Array
    rivals: tuple[tuple[jax.Array, jax.Array], ...] = ()

    @classmethod
    def plain(cls, values: jax.Array, jacobian: jax.Array, hessian: jax.Array) -> Self:
        """Return that of a plain program, from its objective and then its constraints."""
        values, jacobian, hessian = once((values, jacobian, hessian))
        zero = jnp.zeros_like(values[0])
        return cls(
            w=values[:0],
            leader_value=zero,
            leader_violation=zero,
            follower_value=values[0],
            rows=values[1:],
            norms=once(peak(jnp.abs(jacobian[1:]), axis=1)),
            gradient=jacobian[0],
            hessian=hessian,
            jacobian=jacobian[1:],
            mixed=hessian[:0],
            curvature=hessian[:0],
        )


def linearise(
    derivatives: DenseDerivatives,
    shape: Shape,
    point: jax.Array,
    duals: jax.Array,
    cuts: ValueFunctionCuts,
    leads: Any = True,
) -> Linearisation:
    """Return the reformulation at `point`, with the Hessian for its multipliers `duals`.

    A lane that does not lead has the follower's own problem, with x held still. A cut compares f
    with the follower's Lagrangian at a rival reply, which is that reply's value to first order as x
    moves. Plain f there would be wrong where the follower's constraints move with x.
    """
    n = shape.n
    size = shape.n + shape.m
    pairs = shape.counts.signs
    z, w = split_rows(point, size)
    dual = shape.split(duals)
    one = jnp.ones_like(z[:1])
    on_products = padded(dual.complementarity, len(w))
    leader = derivatives.leader.expand(derivatives.leader_point(z, w), [joined(one, dual.leader)])
    on_objective = jnp.where(leads, dot(dual.cuts, jnp.ones_like(dual.cuts)), one)
    follower = derivatives.follower.expand(
        z,
        [joined(one, w), joined(on_objective, dual.follower - on_products * w)],
        padded(dual.stationarity, size, before=True),
    )
    # Where a variable is held, its derivatives may be infinite.
    is_free = shape.entries_of("y")[:size] | leads
    values = once(follower.values)
    slopes = once(jnp.where(is_free, follower.jacobian, 0))
    g, normals = values[1:], slopes[1:]
    stationarity = slopes[0, n:] + dot(normals[:, n:], w[:, None])
    curvature = once(jnp.where(leads, follower.hessians[0][n:], 0))
    hessian = follower.hessians[1]
    mixed = -on_products[:, None] * normals
    if follower.third_order:
        hessian += jnp.where(leads, follower.third_order[1], 0)
        mixed += jnp.where(leads, follower.third_order[0][1:], 0)

    cut_values, cut_slopes, rivals = [], [], []
    for k, enabled in enumerate(cuts.enabled):
        weights = joined(one, cuts.w[:, k])
        rival = derivatives.follower.expand(joined(z[:n], cuts.y[:, k]), [weights])
        in_x = padded(dot(rival.jacobian[:, :n], weights[:, None]), size)
        cut_values.append(jnp.where(enabled, values[:1] - dot(rival.values, weights), -1))
        cut_slopes.append(jnp.where(enabled, slopes[0] - in_x, 0)[None])
        bend = jnp.where(enabled, dual.cuts[k] * rival.hessians[0][:n, :n], 0)
        hessian -= _square(bend, size)
        rivals.append((rival.jacobian[1:], rival.hessians[0]))

    width = leader.jacobian.shape[1]
    hessian = _square(jnp.where(is_free & is_free[:, None], hessian, 0), width)
    leader_values = once(leader.values)
    leader_slopes = once(jnp.where(leads, leader.jacobian, 0))
    jacobian = once(
        joined(leader_slopes[1:], *(padded(part, width, 1) for part in (normals, *cut_slopes)))
    )
    of_leader, of_follower, of_cuts = split_rows(peak(jnp.abs(jacobian), axis=1), *shape.counts[:2])
    norm = ConstraintBlocks(
        leader=of_leader,
        follower=of_follower,
        signs=jnp.ones_like(w[:pairs]),
        complementarity=(jnp.abs(w) * of_follower + jnp.abs(g))[:pairs],
        stationarity=jnp.maximum(peak(jnp.abs(curvature), axis=1), peak(jnp.abs(normals[:, n:]))),
        cuts=of_cuts,
    )
    rows = ConstraintBlocks(
        leader=jnp.where(leads, leader_values[1:], -1),
        follower=g,
        signs=-w[:pairs],
        complementarity=-(w * g)[:pairs],
        stationarity=stationarity,
        cuts=joined(g[:0], *cut_values),
    )
    is_inequality = derivatives.structure.leader.is_inequality
    return Linearisation(
        w=w,
        leader_value=leader_values[0],
        leader_violation=peak(excess(leader_values[1:], is_inequality)),
        follower_value=values[0],
        rows=once(joined(*rows)),
        norms=once(joined(*norm)),
        gradient=jnp.where(leads, leader_slopes[0], padded(slopes[0], width)),
        hessian=once(hessian + jnp.where(leads, leader.hessians[0], 0)),
        jacobian=jacobian,
        mixed=once(mixed),
        curvature=curvature,
        rivals=tuple(rivals),
    )


def _square(matrix: jax.Array, size: int) -> jax.Array:
    return padded(padded(matrix, size), size, axis=1)


def _follower_rows(shape: Shape, at: Linearisation) -> tuple[jax.Array, jax.Array]:
    """Return g and its Jacobian in z, for the rows that have a multiplier among the unknowns."""
    own = slice(shape.counts.leader, shape.counts.leader + shape.multipliers)
    return at.rows[own], at.jacobian[own, : shape.n + shape.m]


def changes(shape: Shape, at: Linearisation, move: jax.Array) -> jax.Array:
    """Return the rows' Jacobian times a move of (x, y, w)."""
    dz, dw = split_rows(move, shape.n + shape.m)
    g, normals = _follower_rows(shape, at)
    plain = once(dot(at.jacobian, move[None, : at.jacobian.shape[1]], axis=1))
    if not shape.counts.stationarity:
        return plain
    leader, follower, cuts = split_rows(plain, *shape.counts[:2])
    pairs = shape.counts.signs
    stationarity = dot(at.curvature, dz[None], axis=1) + dot(normals[:, shape.n :], dw[:, None])
    products = -(at.w * follower + g * dw)[:pairs]
    return joined(leader, follower, -dw[:pairs], products, stationarity, cuts)


def forces(shape: Shape, at: Linearisation, duals: jax.Array) -> jax.Array:
    """Return the transposed Jacobian times a number for each row."""
    if not shape.counts.stationarity:
        return dot(at.jacobian, duals[:, None])
    dual = shape.split(duals)
    g, normals = _follower_rows(shape, at)
    signs, products = (padded(part, len(g)) for part in (dual.signs, dual.complementarity))
    plain = joined(dual.leader, dual.follower - products * at.w, dual.cuts)
    by_z = dot(at.curvature, dual.stationarity[:, None])
    by_w = dot(normals[:, shape.n :], dual.stationarity[None], axis=1) - signs - products * g
    total = joined(by_z, by_w)
    return total + padded(dot(at.jacobian, plain[:, None]), len(total))


def curvatures(shape: Shape, at: Linearisation, move: jax.Array) -> jax.Array:
    """Return the Lagrangian's Hessian times a move of (x, y, w)."""
    dz, dw = split_rows(move, shape.n + shape.m)
    across = joined(dot(at.mixed, dw[:, None]), dot(at.mixed, dz[None], axis=1))
    return across + padded(dot(at.hessian, move[: len(at.hessian), None]), len(move))


def written_out(shape: Shape, at: Linearisation) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Return F and the rows, their Jacobian in (x, y, w) and the Hessian, of a single lane."""
    size = shape.n + shape.m + shape.multipliers
    basis = jnp.eye(size, dtype=at.rows.dtype)
    jacobian = joined(padded(at.gradient, size).T, changes(shape, at, basis))
    return jnp.append(at.leader_value, at.rows), jacobian, curvatures(shape, at, basis)


class NewtonSystem(NamedTuple):
    """Newton's equations for the moves d of the point and v of the multipliers:

        (H + diag(damping)) d + Jᵀ v = -r,    J d - v / stiffness = -t

    Attributes:
        matrix: What is left of them, for the v of stationarity and then the d of z. If the leader
            reads w, its d cannot be eliminated and follows those.
        coupling: Of w with those unknowns.
        diagonal: Of w with itself.
    """

    shape: Shape
    at: Linearisation
    stiffness: jax.Array
    matrix: jax.Array
    coupling: jax.Array
    diagonal: jax.Array

    @classmethod
    def of(cls, shape: Shape, at: Linearisation, stiffness: jax.Array, damping: jax.Array) -> Self:
        size = shape.n + shape.m
        width = len(at.hessian)
        prices = shape.counts.stationarity
        k = shape.split(stiffness)
        g, normals = _follower_rows(shape, at)
        signs, products = (padded(part, len(g)) for part in (k.signs, k.complementarity))
        on_follower = k.follower + padded(products * at.w**2, len(k.follower))
        weights = joined(k.leader, on_follower, k.cuts)
        inner = once(at.hessian + gram(at.jacobian * weights[:, None], at.jacobian))
        diagonal = damping[size:] + signs + products * g**2
        across = at.mixed + (products * at.w * g)[:, None] * normals
        coupling = once(_beside(normals[:, shape.n : shape.n + prices], across))

        curvature = padded(at.curvature, width, axis=1)
        matrix = joined(
            padded(curvature, prices + width, axis=1, before=True),
            _beside(curvature.swapaxes(0, 1), inner),
        )
        added = joined(-1 / k.stationarity, damping[:size])
        if width > size:
            border = padded(padded(coupling, len(matrix), axis=1), len(matrix), before=True)
            matrix += border + border.swapaxes(0, 1)
            added = joined(added, diagonal)
        elif len(g):
            matrix -= gram(coupling / diagonal[:, None], coupling)
        # A pivot that is only the rounding of stiff rows then has the right sign.
        raised = matrix * (1 + 5 * jnp.finfo(matrix.dtype).eps) + added
        matrix = once(jnp.where(identity(len(matrix)), raised, matrix))
        return cls(shape, at, stiffness, matrix, coupling, diagonal)

    def solve(
        self, r: jax.Array, t: jax.Array, solver: Callable[[jax.Array, jax.Array], jax.Array]
    ) -> tuple[jax.Array, jax.Array, jax.Array]:
        """Return d, v and J d. `solver` takes the matrix and its right side."""
        shape, at, stiffness, matrix, coupling, diagonal = self
        prices = shape.counts.stationarity
        is_priced = shape.rows_of("stationarity")
        pushed = once(-r - forces(shape, at, jnp.where(is_priced, 0, stiffness * t)))
        right, by_w = split_rows(joined(-shape.split(t).stationarity, pushed), len(matrix))
        if len(by_w):
            right -= dot(coupling, (by_w / diagonal)[:, None])
        found = solver(matrix, once(right))
        move = found[prices:]
        if len(by_w):
            move = once(joined(move, (by_w - dot(coupling, found[None], axis=1)) / diagonal))
        change = once(changes(shape, at, move))
        v = shape.split(stiffness * (change + t))._replace(stationarity=found[:prices])
        return move, joined(*v), change


def _beside(*tables: jax.Array) -> jax.Array:
    return joined(*tables, axis=1)
