"""Derivatives of the linear engine's answer, from its active set, by sparse algebra on the host."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp

from jaxbilevel._check import Report
from jaxbilevel._derivatives import dense
from jaxbilevel._derivatives.implicit import Linear, with_implicit_jvp
from jaxbilevel._derivatives.probing import generic_derivative, is_smooth, moving_leaves
from jaxbilevel._derivatives.system import Examined
from jaxbilevel._exact import highs
from jaxbilevel._exact.matrices import HostProblem, linear_conditions
from jaxbilevel._model.limits import MAX_UNKNOWNS
from jaxbilevel._model.model import Model, Structure
from jaxbilevel._model.multipliers import FlatMultipliers
from jaxbilevel._numerics import sparse
from jaxbilevel._runtime.callbacks import on_host
from jaxbilevel._runtime.staging import stage
from jaxbilevel._single_level.kkt_reformulation import cut_count

_ZERO = 1e-7  # in equilibrated units


class SparseConditions(NamedTuple):
    """The multipliers of `_single_level.kkt_reformulation` at the answer, in the user's units."""

    point: jax.Array  # (x, y, w), before any auxiliary variable is made exact
    duals: jax.Array
    active: jax.Array  # the rows that hold with equality
    needs_sign: jax.Array  # the rows that the answer could move off
    tie: jax.Array  # another point that was seen to be as good, or else the same

    @property
    def is_brief(self) -> bool:
        return False

    def examine(self, model: Model, report: Report) -> Examined:
        moves = bool(moving_leaves(model))
        no = np.False_
        if not moves and model.structure.unknowns > MAX_UNKNOWNS:  # a long test, for no derivative
            return Examined(self, no, no, no)  # type: ignore[arg-type]
        push, smooth = _push(model, self) if moves else (None, np.True_)
        test = functools.partial(_regularity, model.structure)
        flags = (jax.ShapeDtypeStruct((), bool),) * 2
        regular, value_regular = on_host(test, flags, HostProblem.of(model), self, push, smooth)
        return Examined(self, regular, value_regular, no)  # type: ignore[arg-type]

    def solution(self, model: Model) -> tuple[jax.Array, FlatMultipliers]:
        unknowns, active = _unknowns(model, self)
        unknowns = with_implicit_jvp(dense.lagrangian, _inverse, unknowns, model, active)
        return dense.parts(model, unknowns, len(active.constraints))


def _unknowns(model: Model, conditions: SparseConditions) -> tuple[jax.Array, dense.Active]:
    structure = model.structure
    competitors = cut_count(model.structure)
    active = dense.Active(
        conditions.active, jnp.zeros((competitors, structure.follower.num_constraints), bool), None
    )
    competitors_at_y = jnp.tile(conditions.point[structure.n :], competitors)
    return jnp.concatenate([conditions.point, conditions.duals, competitors_at_y]), active


class _System:
    """The active set's equations, equilibrated."""

    def __init__(
        self, structure: Structure, data: HostProblem, point: np.ndarray, duals: np.ndarray
    ) -> None:
        stated = linear_conditions(structure, data)
        conditions = stated.tangent_at(point)
        hessian = sum(
            (duals[row] * each for row, each in stated.hessians.items()), stated.objective.hessian
        )
        rows, columns = conditions.scales()
        self.is_finite = conditions.is_finite and np.isfinite(point).all()
        self.is_free = ~np.isin(np.arange(len(point)), structure.integer)
        columns = columns * self.is_free  # whole numbers stay as they are
        self.rows = sparse.scaled(rows, conditions.matrix, columns)
        self.hessian = sparse.scaled(columns, hessian, columns)
        self.gradient = columns * conditions.gradient(point)
        unit = max(np.abs(self.gradient).max(), abs(self.hessian).max()) or 1.0
        self.hessian = self.hessian / unit
        self.gradient = self.gradient / unit
        self.scale = np.r_[columns / unit**0.5, rows * unit**0.5]
        self.dual_unit = rows * unit
        self.columns = columns

    def matrix(self, active: np.ndarray) -> Any:
        return sparse.saddle(self.hessian, sparse.scaled(active, self.rows, 1))


def _solve(
    structure: Structure,
    data: HostProblem,
    point: np.ndarray,
    duals: np.ndarray,
    active: np.ndarray,
    rhs: np.ndarray,
) -> Any:
    """Solve the active set's equations. Leading axes of `rhs` are further right-hand sides."""
    solutions = np.zeros(rhs.shape).reshape(-1, rhs.shape[-1])
    if active.any() and (system := _System(structure, data, point, duals)).is_finite:
        solve = sparse.pseudo_inverse(system.matrix(active))
        size = len(system.scale)
        for solution, side in zip(solutions, rhs.reshape(solutions.shape), strict=True):
            solution[:size] = system.scale * solve(system.scale * side[:size])
    return solutions.reshape(rhs.shape)


def _inverse(_: Linear, unknowns: jax.Array, model: Model, active: dense.Active) -> Linear:
    structure = model.structure
    size = structure.n + structure.m + structure.follower.num_constraints
    duals = unknowns[size:][: len(active.constraints)]
    fixed = HostProblem.of(model), unknowns[:size], duals, active.constraints

    @jax.custom_batching.custom_vmap
    def solve(fixed: Any, rhs: jax.Array) -> jax.Array:
        shape = jax.ShapeDtypeStruct(rhs.shape, rhs.dtype)
        return on_host(functools.partial(_solve, structure), shape, *fixed, rhs)

    @solve.def_vmap
    def solve_many(_: int, batched: Any, fixed: Any, rhs: jax.Array) -> tuple[jax.Array, bool]:
        """Solve for the columns of a Jacobian, which share one factorisation."""
        if not any(jax.tree.leaves(batched[0])):
            return solve(fixed, rhs), True
        return jax.vmap(solve.fun, tuple(jax.tree.map(lambda b: 0 if b else None, batched)))(
            fixed, rhs
        ), True

    return lambda rhs: solve(fixed, rhs)


@stage("testing the derivatives")
def _push(model: Model, conditions: SparseConditions) -> tuple[Any, jax.Array]:
    """Return a generic change of the conditions, and of the Lagrangian at the point and its tie."""
    unknowns, active = _unknowns(model, conditions)
    at_tie = unknowns.at[: len(conditions.tie)].set(conditions.tie)

    def at_both(model: Model) -> tuple[jax.Array, jax.Array]:
        value, gradient = jax.value_and_grad(dense.lagrangian)(unknowns, model, active)
        return gradient, jnp.stack([value, dense.lagrangian(at_tie, model, active)])

    z, w = jnp.split(conditions.point, [model.structure.n + model.structure.m])
    return generic_derivative(at_both, model), is_smooth(model, z, w)


def _regularity(
    structure: Structure, data: HostProblem, conditions: SparseConditions, drift: Any, smooth: Any
) -> tuple[bool, bool]:
    """Say whether the point is regular, and whether its value is.

    The value is if the active set stays consistent under a generic change, and any tie goes on.
    The point is if the active set also pins x and y.
    """
    point, duals, active, needs_sign, tie = map(np.asarray, conditions)
    push, rates = drift or (None, np.zeros(2))
    if not (np.isfinite(duals).all() and smooth and active.any()):
        return False, False
    if push is not None and not np.isfinite(push).all():
        return False, False
    system = _System(structure, data, point, duals)
    size = len(point)
    zero = max(_ZERO, 100 * np.finfo(point.dtype).eps)
    own = np.pad(structure.is_original, (0, size - len(structure.is_original)))
    scaled_duals = duals / system.dual_unit
    probe = own * np.random.default_rng(0).uniform(0.5, 1.5, size)

    def solved(rows: np.ndarray, rhs: np.ndarray) -> np.ndarray | None:
        matrix = system.matrix(rows)
        rhs = rhs * np.r_[system.is_free, rows]
        solution = sparse.pseudo_inverse(matrix)(rhs)
        is_solved = np.abs(matrix @ solution - rhs).max() <= zero * np.abs(rhs).max()
        return solution[:size][own] if is_solved else None

    rhs = np.zeros(len(system.scale)) if push is None else system.scale * push[: len(system.scale)]
    change = solved(active, rhs)
    if change is None or (active & needs_sign & (scaled_duals < -zero)).any():
        return False, False
    pressing = active & (~needs_sign | (scaled_duals > zero))
    same = solved(pressing, rhs)
    if (tie != point).any():
        # The multipliers hold at the tie too if it lies on the same face.
        step = (tie - point) / np.where(system.is_free, system.columns, np.inf)
        moved = np.r_[system.hessian @ step, (system.rows @ step)[np.abs(scaled_duals) > zero]]
        on_face = (
            np.abs(moved).max() <= zero * np.abs(step).max()
            and (system.is_free | (tie == point)).all()
        )
        return False, bool(
            same is not None and on_face and np.isclose(rates[0], rates[1], rtol=10 * zero, atol=0)
        )
    may_come_free = _have_loose_multipliers(structure, system, pressing, zero)
    may_come_free &= pressing & (np.abs(scaled_duals) <= zero)
    held = pressing & ~may_come_free
    if solved(held, np.pad(probe, (0, len(active)))) is not None:
        freed = solved(held, rhs) if may_come_free.any() else same
        regular = freed is not None and np.allclose(freed, change, 1e-5, zero * np.abs(rhs).max())
    else:
        regular = _is_sharp(system, held, active & ~held, probe)
    return regular, regular or same is not None


def _have_loose_multipliers(
    structure: Structure, system: _System, rows: np.ndarray, zero: float
) -> np.ndarray:
    """Mark the follower's inequalities whose own multipliers the `rows` leave open.

    Such a multiplier may as well be zero, and then the answer can move off its constraint.
    """
    pairs = np.arange(structure.follower.num_inequalities)
    multipliers = structure.n + structure.m + pairs
    matrix = system.matrix(rows)
    probe = np.zeros(matrix.shape[0])
    probe[multipliers] = np.random.default_rng(0).uniform(0.5, 1.5, len(pairs))
    left = probe - matrix @ sparse.pseudo_inverse(matrix)(probe)
    is_loose = np.abs(left[multipliers]) > zero
    return np.isin(np.arange(len(rows)), structure.leader.num_constraints + pairs[is_loose])


def _is_sharp(system: _System, pressing: np.ndarray, weak: np.ndarray, probe: np.ndarray) -> bool:
    """Say whether every direction that the rows allow raises F, whatever the multipliers."""
    rows = sp.vstack([system.rows[pressing], system.rows[weak]])
    least = np.repeat([0, -np.inf], [pressing.sum(), weak.sum()])
    reach = 1.0 * system.is_free
    program = highs.Program(
        highs.Polyhedron(rows, least, np.zeros(len(least)), -reach, reach), scaled=True
    )
    ends = [program.minimise(sign * probe) for sign in (1, -1)]
    return all(end.ending == highs.Ending.OPTIMAL and abs(probe @ end.point) < 1e-6 for end in ends)
