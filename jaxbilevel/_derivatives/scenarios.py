"""Derivatives of a plan that is held in place by several scenarios at once.

The plan x is a vertex of the linear program that minimises the worst F over the scenarios, each of
which has a move and a reply of its own. Its constraints with a multiplier go on holding exactly,
and those that are active without one as nearly as they then can. Whole numbers stay still.
"""

from dataclasses import dataclass, field
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import lax

from jaxbilevel._check import Report
from jaxbilevel._derivatives.system import Examined
from jaxbilevel._model.model import Model
from jaxbilevel._model.multipliers import FlatMultipliers

SLACK, ACTIVE, BINDING = range(3)
MOST_UNKNOWNS = 4000  # over all scenarios; their matrices are dense
_RANK = 0.6  # as a power of eps: a smaller singular value counts as zero
_EQUILIBRATIONS = 8  # rounds of Ruiz's scaling, so that the rank does not depend on units
_ORDERS = 2  # of derivatives that are exact


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class ScenarioConditions:
    """The scenarios that bind, along axis 0. The first is the answer's own.

    Attributes:
        points: (x, u, y) in each.
        rows: For F and each constraint of both levels: `SLACK`, `ACTIVE` or `BINDING`.
        first: The size of x.
    """

    points: Any
    rows: Any
    first: int = field(metadata={"static": True})

    is_brief: ClassVar[bool] = True

    def examine(self, model: Model, report: Report) -> Examined:
        no = jnp.asarray(False)  # another plan, or a scenario that was never met, may tie
        return Examined(self, no, no, no)

    def solution(self, model: Model) -> tuple[jax.Array, FlatMultipliers]:
        structure = model.structure
        first = self.first
        count, size = self.points.shape
        if (unknowns := first + 1 + count * (size - first)) > MOST_UNKNOWNS:
            raise ValueError(
                f"The derivative of this model of three levels would have {unknowns:,} unknowns, "
                f"and the limit is {MOST_UNKNOWNS:,}. Apply jax.lax.stop_gradient to its params."
            )
        w = jnp.zeros(structure.follower.num_constraints, self.points.dtype)

        def placed(move: jax.Array) -> jax.Array:
            shared = jnp.broadcast_to(move[1 : 1 + first], (count, first))
            moves = jnp.hstack([shared, move[1 + first :].reshape(count, -1)])
            return self.points + jnp.where(structure.is_integer, 0, moves)

        def residuals(move: jax.Array, model: Model) -> jax.Array:
            def of_scenario(z: jax.Array) -> jax.Array:
                return jnp.append(model.leader(z, w).at[0].add(-move[0]), model.follower(z)[1:])

            return jax.vmap(of_scenario)(placed(move)).ravel()

        move = jnp.zeros(unknowns, w.dtype)
        jacobian = jax.jacfwd(residuals)(move, lax.stop_gradient(model))
        inverse = _by_priority(jacobian, self.rows.ravel())
        for _ in range(_ORDERS):
            left = jnp.where(self.rows.ravel() == SLACK, 0, residuals(move, model))
            move -= inverse @ (left - lax.stop_gradient(left))
        v = jnp.zeros(structure.leader.num_constraints, w.dtype)
        return placed(move)[0], FlatMultipliers(w, v, w)


def _by_priority(jacobian: jax.Array, rows: jax.Array) -> jax.Array:
    """Return the matrix that solves the binding rows, and then the active ones by least squares."""
    cutoff = jnp.finfo(jacobian.dtype).eps ** _RANK
    scaled = jnp.where(rows[:, None] == SLACK, 0, jacobian)
    by_row, by_column = jnp.ones_like(scaled[:, :1]), jnp.ones_like(scaled[:1])
    for _ in range(_EQUILIBRATIONS):
        sizes = (jnp.abs(scaled).max(axis, keepdims=True) for axis in (1, 0))
        of_rows, of_columns = (jnp.where(size > 0, lax.rsqrt(size), 1) for size in sizes)
        scaled *= of_rows * of_columns
        by_row, by_column = by_row * of_rows, by_column * of_columns

    def inverse(matrix: jax.Array) -> jax.Array:
        left, values, right = jnp.linalg.svd(matrix, full_matrices=False)
        return right.T * jnp.where(values > cutoff, 1 / values, 0) @ left.T

    binding, active = (jnp.where(rows[:, None] == kind, scaled, 0) for kind in (BINDING, ACTIVE))
    first = inverse(binding)
    second = inverse(active - active @ first @ binding)
    return by_column.T * (first + second - second @ active @ first) * by_row.T
