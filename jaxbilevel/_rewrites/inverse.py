"""The way between a model and its reduced form, for points, multipliers and conflicts."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxbilevel._model.model import LevelStructure, Structure
from jaxbilevel._model.multipliers import FlatMultipliers
from jaxbilevel._model.players import Block, Tree, blocks_of, multipliers_of, walk
from jaxbilevel._numerics.dense import take
from jaxbilevel._runtime.arrays import array_module

_NEW = -1  # the origin of an entry that stands for no stated one


@dataclass(frozen=True, eq=False)
class Places:
    """How a stated vector lies in a reduced one. Its methods map the last axis of an array.

    Attributes:
        of_stated: For each stated entry, its place in the reduced vector.
        origins: For each reduced entry, the stated one that it is or copies, or -1.
    """

    of_stated: np.ndarray
    origins: np.ndarray

    @functools.cached_property
    def identity(self) -> tuple[bytes, bytes]:
        return self.of_stated.tobytes(), self.origins.tobytes()

    def __hash__(self) -> int:
        return hash(self.identity)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Places) and self.identity == other.identity

    @classmethod
    def among(cls, of_stated: np.ndarray, size: int) -> Self:
        """Return the places in a vector of this size whose other entries are new."""
        origins = np.full(size, _NEW)
        origins[of_stated] = np.arange(len(of_stated))
        return cls(of_stated, origins)

    @classmethod
    def of_blocks(cls, stated: Sequence[Block], reduced: Sequence[Block]) -> Self:
        """Find each stated block among the reduced ones, or else its nearest copy."""
        edges = np.cumsum([0, *(block.size for block in stated)])
        known = {block: np.arange(*edges[i : i + 2]) for i, block in enumerate(stated)}

        def traced_back(block: Block) -> tuple[np.ndarray, int]:
            if block in known or block.origin is None:
                return known.get(block, np.full(block.size, _NEW)), 0
            entries, copies = traced_back(block.origin)
            return entries if block.entries is None else entries[list(block.entries)], copies + 1

        found = list(map(traced_back, reduced))
        origins = np.concatenate([np.zeros(0, int), *(entries for entries, _ in found)])
        distances = np.repeat([copies for _, copies in found], [block.size for block in reduced])
        order = np.lexsort((distances, origins))
        # An entry that has no place there, and so cannot be mapped back, gets any.
        places = np.append(order, 0)[np.searchsorted(origins[order], np.arange(edges[-1]))]
        return cls(places, origins)

    def back(self, reduced: jax.Array) -> jax.Array:
        return jnp.moveaxis(take(jnp.moveaxis(reduced, -1, 0), self.of_stated), 0, -1)

    def forth(self, stated: jax.Array) -> jax.Array:
        """Return the reduced vector, with zeros for its new entries."""
        if np.array_equal(self.origins, np.arange(len(self.of_stated))):
            return stated
        padded = array_module(stated).pad(stated, [(0, 0)] * (stated.ndim - 1) + [(0, 1)])
        return padded[..., self.origins]

    def any_back(self, marks: jax.Array) -> jax.Array:
        """Mark each stated entry that is marked itself or in a copy."""
        marked = jnp.zeros((*marks.shape[:-1], len(self.of_stated) + 1), bool)
        return marked.at[..., self.origins].max(marks)[..., :-1]


@dataclass(frozen=True)
class Inverse:
    """Maps vectors between a stated model and a reduced one.

    Attributes:
        variables: The places of z = (x, y).
        leader_rows: Those of the leader's constraints.
        follower_rows: Those of the followers' constraints.
        rows: Those of both together, as a reduction may give one level a copy of the other's.
        keeps_multipliers: Every stated follower has multipliers, which can be mapped back.
        multipliers_in_z: Those of the followers' multipliers, if they have become variables.
    """

    variables: Places
    leader_rows: Places
    follower_rows: Places
    rows: Places
    keeps_multipliers: bool = True
    multipliers_in_z: Places | None = None

    @classmethod
    def of_trees(cls, stated: Tree, reduced: Tree) -> Self:
        def variables(tree: Tree) -> list[Block]:
            return blocks_of(walk(tree.root))

        leaders = (stated.leaders or stated.root).players
        of_leader = multipliers_of(leaders), reduced.root.multipliers
        of_followers = multipliers_of(walk(stated.below)), multipliers_of(walk(reduced.below))
        are_variables = not (stated.middle or set(variables(reduced)).isdisjoint(of_followers[0]))
        return cls(
            variables=Places.of_blocks(variables(stated), variables(reduced)),
            leader_rows=Places.of_blocks(*of_leader),
            follower_rows=Places.of_blocks(*of_followers),
            rows=Places.of_blocks(of_leader[0] + of_followers[0], of_leader[1] + of_followers[1]),
            keeps_multipliers=stated.middle is None,
            multipliers_in_z=(
                Places.of_blocks(of_followers[0], variables(reduced)) if are_variables else None
            ),
        )

    @classmethod
    def of_structures(cls, stated: Structure, reduced: Structure) -> Self:
        """Return the inverse of rewrites that append variables, and constraints to each block."""
        of_leader = _stated_rows(stated.leader, reduced.leader)
        of_follower = _stated_rows(stated.follower, reduced.follower)
        first = reduced.leader.num_constraints
        count = reduced.follower.num_constraints
        return cls(
            variables=Places.among(np.flatnonzero(reduced.is_original), reduced.n + reduced.m),
            leader_rows=Places.among(of_leader, first),
            follower_rows=Places.among(of_follower, count),
            rows=Places.among(np.concatenate([of_leader, first + of_follower]), first + count),
        )

    def multipliers(self, reduced: FlatMultipliers) -> FlatMultipliers:
        return FlatMultipliers(
            w=self.follower_rows.back(reduced.w),
            v=self.leader_rows.back(reduced.v),
            u=self.follower_rows.back(reduced.u),
        )

    def conflict(self, marks: jax.Array) -> jax.Array:
        """Return the stated constraints of both levels that the marked ones stand for."""
        return self.rows.any_back(marks)


def _stated_rows(stated: LevelStructure, reduced: LevelStructure) -> np.ndarray:
    def counts(level: LevelStructure) -> np.ndarray:
        equalities = level.num_constraints - level.num_inequalities
        return np.array(
            [level.num_general, len(level.lower_index), len(level.upper_index), equalities]
        )

    firsts = np.cumsum(counts(reduced)) - counts(reduced)
    return np.concatenate(
        [first + np.arange(count) for first, count in zip(firsts, counts(stated), strict=True)]
    )
