"""Derivatives of the linear engine's answer, from its active set, by sparse algebra on the host."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp

from jaxbilevel.check import Report
from jaxbilevel.model.flat import FlatProblem, Form
from jaxbilevel.model.flatten import MAX_UNKNOWNS
from jaxbilevel.model.multipliers import FlatMultipliers
from jaxbilevel.numerics import highs, sparse
from jaxbilevel.runtime.callbacks import on_host
from jaxbilevel.runtime.staging import stage
from jaxbilevel.sensitivity import dense
from jaxbilevel.sensitivity.implicit import Linear, attach
from jaxbilevel.sensitivity.probing import drift_of, is_smooth, moving_leaves
from jaxbilevel.sensitivity.system import Examined
from jaxbilevel.stationarity.conditions import cut_count
from jaxbilevel.stationarity.linear import HostProblem, linear_conditions

_ZERO = 1e-7  # in equilibrated units


class SparseConditions(NamedTuple):
    """The multipliers of `stationarity.conditions` at the answer, in the user's units."""

    point: jax.Array  # (x, y, w), before any auxiliary variable is made exact
    duals: jax.Array
    held: jax.Array  # the rows that hold with equality
    needs_sign: jax.Array  # the rows that the answer could move off
    is_tied: jax.Array  # another point was seen to be as good

    is_brief = False  # type: ignore[misc]

    def examine(self, flat: FlatProblem, report: Report) -> Examined:
        moves, no = bool(moving_leaves(flat)), np.False_
        if not moves and flat.form.unknowns > MAX_UNKNOWNS:  # a long test, for no derivative
            return Examined(self, no, no)  # type: ignore[arg-type]
        push, smooth = _push(flat, self) if moves else (None, np.True_)
        test, flag = functools.partial(_is_regular, flat.form), jax.ShapeDtypeStruct((), bool)
        return Examined(self, on_host(test, flag, HostProblem.of(flat), self, push, smooth), no)  # type: ignore[arg-type]

    def solution(self, flat: FlatProblem) -> tuple[jax.Array, FlatMultipliers]:
        unknowns, active = _unknowns(flat, self)
        unknowns = attach(dense.lagrangian, _inverse, unknowns, flat, active)
        return dense.parts(flat, unknowns, len(active.rows))


def _unknowns(flat: FlatProblem, conditions: SparseConditions) -> tuple[jax.Array, dense.Active]:
    form, rivals = flat.form, cut_count(flat.form)
    active = dense.Active(conditions.held, jnp.zeros((rivals, form.follower.rows), bool), None)
    rivals_at_y = jnp.tile(conditions.point[form.n :], rivals)
    return jnp.concatenate([conditions.point, conditions.duals, rivals_at_y]), active


class _System:
    """The active set's equations, equilibrated."""

    def __init__(self, form: Form, data: HostProblem, point: np.ndarray) -> None:
        conditions = linear_conditions(form, data)
        rows, columns = conditions.scales()
        self.is_finite = conditions.is_finite and np.isfinite(point).all()
        self.is_free = ~np.isin(np.arange(len(point)), form.integer)
        columns = columns * self.is_free  # whole numbers stay as they are
        self.rows = sparse.scaled(rows, conditions.matrix, columns)
        self.hessian = sparse.scaled(columns, conditions.objective.hessian, columns)
        self.slope = columns * conditions.slope(point)
        unit = max(np.abs(self.slope).max(), abs(self.hessian).max()) or 1.0
        self.hessian, self.slope = self.hessian / unit, self.slope / unit
        self.scale = np.r_[columns / unit**0.5, rows * unit**0.5]
        self.dual_unit = rows * unit

    def matrix(self, held: np.ndarray) -> Any:
        return sparse.saddle(self.hessian, sparse.scaled(held, self.rows, 1))


def _solve(
    form: Form, data: HostProblem, point: np.ndarray, held: np.ndarray, rhs: np.ndarray
) -> Any:
    """Leading axes of `rhs` are further right-hand sides."""
    solutions = np.zeros(rhs.shape).reshape(-1, rhs.shape[-1])
    if held.any() and (system := _System(form, data, point)).is_finite:
        solve, size = sparse.pseudo_inverse(system.matrix(held)), len(system.scale)
        for solution, side in zip(solutions, rhs.reshape(solutions.shape), strict=True):
            solution[:size] = system.scale * solve(system.scale * side[:size])
    return solutions.reshape(rhs.shape)


def _inverse(_: Linear, unknowns: jax.Array, flat: FlatProblem, active: dense.Active) -> Linear:
    form = flat.form
    fixed = HostProblem.of(flat), unknowns[: form.n + form.m + form.follower.rows], active.rows

    @jax.custom_batching.custom_vmap
    def solve(fixed: Any, rhs: jax.Array) -> jax.Array:
        shape = jax.ShapeDtypeStruct(rhs.shape, rhs.dtype)
        return on_host(functools.partial(_solve, form), shape, *fixed, rhs)

    @solve.def_vmap
    def solve_many(_: int, batched: Any, fixed: Any, rhs: jax.Array) -> tuple[jax.Array, bool]:
        """The columns of a Jacobian share one factorisation."""
        if not any(jax.tree.leaves(batched[0])):
            return solve(fixed, rhs), True
        return jax.vmap(solve.fun, tuple(jax.tree.map(lambda b: 0 if b else None, batched)))(
            fixed, rhs
        ), True

    return lambda rhs: solve(fixed, rhs)


@stage("testing the derivatives")
def _push(flat: FlatProblem, conditions: SparseConditions) -> tuple[jax.Array, jax.Array]:
    unknowns, active = _unknowns(flat, conditions)
    push = drift_of(lambda flat: jax.grad(dense.lagrangian)(unknowns, flat, active), flat)
    return push, is_smooth(flat, *jnp.split(conditions.point, [flat.form.n + flat.form.m]))  # type: ignore[return-value]


def _is_regular(
    form: Form, data: HostProblem, conditions: SparseConditions, push: Any, smooth: Any
) -> bool:
    """The active set stays consistent under a generic change, and pins x and y."""
    point, duals, held, needs_sign, is_tied = map(np.asarray, conditions)
    if is_tied or not np.isfinite(duals).all():
        return False
    if not (smooth and held.any()) or (push is not None and not np.isfinite(push).all()):
        return False
    system, size = _System(form, data, point), len(point)
    zero = max(_ZERO, 100 * np.finfo(point.dtype).eps)
    own, force = np.pad(form.is_own, (0, size - len(form.is_own))), duals / system.dual_unit
    probe = own * np.random.default_rng(0).uniform(0.5, 1.5, size)

    def solved(rows: np.ndarray, rhs: np.ndarray) -> np.ndarray | None:
        matrix, rhs = system.matrix(rows), rhs * np.r_[system.is_free, rows]
        solution = sparse.pseudo_inverse(matrix)(rhs)
        is_solved = np.abs(matrix @ solution - rhs).max() <= zero * np.abs(rhs).max()
        return solution[:size][own] if is_solved else None

    rhs = np.zeros(len(system.scale)) if push is None else system.scale * push[: len(system.scale)]
    change = solved(held, rhs)
    if change is None or (held & needs_sign & (force < -zero)).any():
        return False
    pressing = held & (~needs_sign | (force > zero))
    if solved(pressing, np.pad(probe, (0, len(held)))) is not None:
        same = solved(pressing, rhs)
        return same is not None and np.allclose(same, change, 1e-5, zero * np.abs(rhs).max())
    return _is_sharp(system, pressing, held & ~pressing, probe)


def _is_sharp(system: _System, pressing: np.ndarray, weak: np.ndarray, probe: np.ndarray) -> bool:
    """Where multipliers are not unique: does every direction that the rows allow raise F?"""
    rows = sp.vstack([system.rows[pressing], system.rows[weak]])
    least = np.repeat([0, -np.inf], [pressing.sum(), weak.sum()])
    reach = 1.0 * system.is_free
    program = highs.Program(
        highs.Polyhedron(rows, least, np.zeros(len(least)), -reach, reach), scaled=True
    )
    ends = [program.minimise(sign * probe) for sign in (1, -1)]
    return all(end.ending == highs.Ending.OPTIMAL and abs(probe @ end.point) < 1e-6 for end in ends)
