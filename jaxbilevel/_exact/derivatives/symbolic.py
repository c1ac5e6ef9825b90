"""Derivatives of an answer of branch and bound. Whole numbers are held still."""

import functools
from dataclasses import dataclass, field
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxbilevel._check import Report
from jaxbilevel._derivatives import follower
from jaxbilevel._derivatives.dense import DenseConditions
from jaxbilevel._derivatives.probing import moving_leaves
from jaxbilevel._derivatives.system import Examined
from jaxbilevel._exact.matrices import HostProblem
from jaxbilevel._exact.symbolic.problem import SymbolicProblem
from jaxbilevel._follower.scaling import ScaledArrays, estimate_scaling
from jaxbilevel._model.limits import MAX_UNKNOWNS
from jaxbilevel._model.model import Model, Structure
from jaxbilevel._model.multipliers import FlatMultipliers
from jaxbilevel._numerics.solvers import Solver
from jaxbilevel._runtime.callbacks import on_host
from jaxbilevel._runtime.staging import stage
from jaxbilevel._single_level.kkt_reformulation import (
    ConstraintBlocks,
    ValueFunctionCuts,
    constraint_counts,
)


class Still(NamedTuple):
    """A point that stays where it is, so that only the objectives' own derivatives count."""

    z: jax.Array

    def solution(self, model: Model) -> tuple[jax.Array, FlatMultipliers]:
        counts = constraint_counts(model.structure)
        w, v = (jnp.zeros(count, self.z.dtype) for count in (counts.follower, counts.leader))
        return self.z, FlatMultipliers(w, v, w)


class TooLarge(NamedTuple):
    """A point that would move, in a model for which no derivative is built."""

    def solution(self, model: Model) -> tuple[jax.Array, FlatMultipliers]:
        raise NotImplementedError(
            f"An answer of branch and bound in continuous variables has derivatives only up to "
            f"{MAX_UNKNOWNS:,} unknowns, and this model has {model.structure.unknowns:,}. Fix its "
            "integers at the answer's values, and differentiate the model that is left."
        )


class ExactConditions(NamedTuple):
    """A point that is examined only if there is something to differentiate."""

    z: jax.Array
    w: jax.Array | None
    ties: jax.Array  # [cuts, y and w]: other replies that hold x in place, or NaN
    is_settled: jax.Array  # with other params nearby, the answer was nearby too

    @property
    def is_brief(self) -> bool:
        return False

    def examine(self, model: Model, report: Report) -> Examined:
        structure = model.structure
        no = np.False_
        # The engine nudges only params, so it has not tested what the functions close over.
        is_settled: Any = no if any(model.moving) or not moving_leaves(model) else self.is_settled
        if structure.is_integer.all():
            return Examined(Still(self.z), is_settled, is_settled, no)  # type: ignore[arg-type]
        if not moving_leaves(model):
            return Examined(Still(self.z), no, no, no)  # type: ignore[arg-type]
        if structure.unknowns > MAX_UNKNOWNS:
            return Examined(TooLarge(), no, no, no)  # type: ignore[arg-type]
        counts = constraint_counts(structure)
        dtype = self.z.dtype
        shapes = [jax.ShapeDtypeStruct((size,), dtype) for size in (counts.follower, sum(counts))]
        function = functools.partial(_multipliers, structure)
        found = on_host(
            function, (*shapes, jax.ShapeDtypeStruct((), bool)), HostProblem.of(model), self
        )
        arrays = estimate_scaling(model.frozen(), self.z, np.zeros(self.z.shape, dtype))  # type: ignore[arg-type]
        return _scaled(arrays, self._replace(is_settled=is_settled), *found).examine(model, report)


def _multipliers(
    structure: Structure, data: HostProblem, point: ExactConditions
) -> tuple[Any, ...]:
    z = np.asarray(point.z, float)
    problem = SymbolicProblem.of(structure, data, z)
    x = z[: structure.n]
    units = problem.units
    if point.w is None:
        u = units.to_solver(z)
        u = np.r_[u, problem.follower_multipliers(u)]
    else:
        u = units.to_solver(np.r_[z, point.w])
    rivals = [units.to_solver(np.r_[x, tie]) for tie in point.ties if not np.isnan(tie).any()]
    ties = [(rival[structure.n : len(z)], rival[len(z) :]) for rival in rivals]
    eps = float(np.finfo(point.z.dtype).eps)
    return units.to_user(u)[len(z) :], *problem.leader_multipliers(u, ties, eps)


@stage()
def _scaled(
    arrays: ScaledArrays,
    point: ExactConditions,
    w: jax.Array,
    duals: jax.Array,
    is_stationary: jax.Array,
) -> DenseConditions:
    structure = arrays.model.structure
    scaling = arrays.scaling
    n = structure.n
    pairs = structure.follower.num_inequalities
    f = scaling.follower[0]
    units = ConstraintBlocks(
        leader=scaling.leader[1:],
        follower=scaling.follower[1:],
        signs=scaling.multiplier_scale[:pairs],
        complementarity=jnp.ones(pairs, w.dtype),
        stationarity=f / scaling.variable_scale[n:],
        cuts=jnp.full(len(point.ties), f),
    )
    origin = jnp.pad(scaling.origin, (0, len(w)))
    scale = jnp.append(scaling.variable_scale, scaling.multiplier_scale)
    u = (jnp.append(point.z, w) - origin) / scale
    ties = (point.ties - origin[n:]) / scale[n:]
    duals = duals * jnp.concatenate(units) / scaling.leader[0]
    enabled = ~jnp.isnan(ties).any(axis=1)
    ys, ws = jnp.split(jnp.where(enabled[:, None], ties, u[n:]).T, [structure.m])
    return DenseConditions(
        scaling=scaling,
        coefficients=arrays.coefficients,
        point=u,
        duals=duals,
        cuts=ValueFunctionCuts(ys, ws, enabled),
        is_settled=point.is_settled & is_stationary,
        ties=(u[None], duals[None], jnp.zeros(1, bool)),
    )


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class FixedLeader:
    """x is one of a few choices, and y is the reply to it."""

    z: jax.Array
    w: jax.Array
    is_settled: jax.Array  # no other choice ties with it
    solver: Solver = field(metadata={"static": True})

    is_brief: ClassVar[bool] = False

    def examine(self, model: Model, report: Report) -> Examined:
        return _examined(model, self)


class _FixedActiveSet(NamedTuple):
    x: jax.Array
    reply: follower.ReplyActiveSet

    def solution(self, model: Model) -> tuple[jax.Array, FlatMultipliers]:
        y, w = self.reply.reply(model, self.x)
        v = jnp.zeros(model.structure.leader.num_constraints, w.dtype)
        return jnp.append(self.x, y), FlatMultipliers(w, v, jnp.zeros_like(w))


@stage("testing the derivatives", loops=True)
def _examined(model: Model, point: FixedLeader) -> Examined:
    x, y = jnp.split(point.z, [model.structure.n])
    reply, is_weak, is_qualified = follower.active_set_of(model, x, y, point.w, point.solver)
    regular = (
        point.is_settled
        & is_qualified
        & ~is_weak.any()
        & follower.is_regular(model, x, reply, moves_x=False)
    )
    level = model.structure.leader
    if any(function.reads_params for function in level.functions[1:] if function):
        regular &= (model.leader(point.z, point.w)[1:][~level.is_bound] < 0).all()
    return Examined(_FixedActiveSet(x, reply), regular, regular, jnp.asarray(False))
