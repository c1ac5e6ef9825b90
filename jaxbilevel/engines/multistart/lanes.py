"""A point for each lane, what is known about it, and how two such points compare."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxbilevel.model.model import Structure
from jaxbilevel.model.status import Status
from jaxbilevel.numerics import interior
from jaxbilevel.numerics.safe import finite_or
from jaxbilevel.single_level.kkt_reformulation import (
    ValueFunctionCuts,
    constraint_counts,
    cut_count,
)

RUNAWAY = -1  # a feasible point that was still improving; it outranks every solved one
NOTHING = Status.NON_FINITE + 1  # below every status that a lane can have


class Rank(NamedTuple):
    """Lower is better: first by status, and then by F or by how far the point fails."""

    status: jax.Array
    value: jax.Array

    @property
    def is_solved(self) -> jax.Array:
        return self.status == Status.SOLVED.value

    def beats(self, other: "Rank", margin: float | jax.Array = 0.0) -> jax.Array:
        lower = self.value < other.value - margin * (1 + jnp.abs(other.value))
        return (self.status < other.status) | ((self.status == other.status) & lower)

    def best(self) -> jax.Array:
        """Return the best one's index along axis 0."""
        value = finite_or(self.value, jnp.finfo(self.value.dtype).max)
        return jnp.where(self.status == self.status.min(axis=0), value, jnp.inf).argmin(axis=0)


class Lanes(NamedTuple):
    """Lanes are last."""

    point: jax.Array  # (x, y, w)
    duals: jax.Array  # of the refined program's constraints
    cuts: ValueFunctionCuts
    claimed: jax.Array  # it meets the follower's optimality conditions
    ending: jax.Array  # how its refinement ended
    unearned: jax.Array  # what F gains from the conditions not quite holding
    best_value: jax.Array  # φ(x), as far as it was found
    rank: Rank

    def best(self) -> "Lanes":
        return lane(self, self.rank.best())


def lane(lanes: Any, index: Any) -> Any:
    """Return one lane, keeping the lane axis."""
    return jax.tree.map(
        lambda leaf: lax.dynamic_index_in_dim(
            leaf, index, -1 % leaf.ndim, allow_negative_indices=False
        ),
        lanes,
    )


def blank_lanes(structure: Structure, points: jax.Array) -> Lanes:
    """Return lanes at (x, y, w), of which nothing is known yet."""
    lanes = points.shape[1]
    dtype = points.dtype
    count = cut_count(structure)
    return Lanes(
        point=points,
        duals=jnp.zeros((sum(constraint_counts(structure)), lanes), dtype),
        cuts=ValueFunctionCuts(
            jnp.zeros((structure.m, count, lanes), dtype),
            jnp.zeros((structure.follower.num_constraints, count, lanes), dtype),
            jnp.zeros((count, lanes), bool),
        ),
        claimed=jnp.zeros(lanes, bool),
        ending=jnp.full(lanes, interior.RUNNING, jnp.int32),
        unearned=jnp.zeros(lanes, dtype),
        best_value=jnp.full(lanes, jnp.nan, dtype),
        rank=Rank(jnp.full(lanes, NOTHING, jnp.int32), jnp.zeros(lanes, dtype)),
    )
