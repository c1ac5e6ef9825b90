"""Between the user's own structures and flat vectors, for one follower or for several."""

import functools
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxbilevel.model.model import LevelStructure
from jaxbilevel.model.multipliers import FlatMultipliers, Multipliers
from jaxbilevel.model.params import restored
from jaxbilevel.model.problem import Problem, PyTree
from jaxbilevel.runtime.arrays import array_module


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class PerFollower:
    """Something for each follower of a game. Unlike a dict, it keeps their order under `jit`."""

    parts: tuple[PyTree, ...]


@dataclass(frozen=True)
class Arrangement:
    """How the followers of a game were given: in a list, or in a dict with these keys."""

    count: int
    keys: tuple[Hashable, ...] | None
    is_stacked: bool  # y was given as one array, with an entry for each follower

    @classmethod
    def of(cls, problem: Problem, y: PyTree) -> Self | None:
        """Return None for a lone follower."""
        if not problem.is_game:
            return None
        keys = tuple(problem.follower) if isinstance(problem.follower, dict) else None
        return cls(len(problem.follower), keys, _is_array(y))

    def arranged(self, parts: Sequence[PyTree]) -> PyTree:
        return dict(zip(self.keys, parts, strict=True)) if self.keys else list(parts)

    def split(self, y: Any, name: str, axis: int = 0) -> list[PyTree]:
        """Return each follower's entry. One array has them along `axis`, or else its first."""
        if _is_array(y) and y.ndim > axis and y.shape[axis] == self.count:
            y = array_module(y).moveaxis(y, axis, 0)
        if self.keys:
            if isinstance(y, dict) and set(y) == set(self.keys):
                return [y[key] for key in self.keys]
            wanted = f"a dict with the keys {list(self.keys)}"
        else:
            if (isinstance(y, list | tuple) or np.ndim(y) > 0) and len(y) == self.count:
                return [y[place] for place in range(self.count)]
            wanted = f"a list of {self.count}"
        raise ValueError(f"{name} needs one entry for each follower: {wanted}.")


def _is_array(y: PyTree) -> bool:
    return isinstance(y, jax.Array | np.ndarray)


@dataclass(frozen=True)
class Layout:
    """The stated players without their numbers. Flat vectors hold one follower after another."""

    leader: LevelStructure
    followers: tuple[LevelStructure, ...]
    game: Arrangement | None

    @functools.cached_property
    def _hash(self) -> int:
        return hash((self.leader, self.followers, self.game))

    def __hash__(self) -> int:
        return self._hash

    @property
    def n(self) -> int:
        return self.leader.variables.size

    @property
    def follower_rows(self) -> int:
        return sum(level.num_constraints for level in self.followers)

    def entries(self, each: PyTree, name: str, axis: int = 0) -> list[PyTree]:
        """Return the user's y, or its multipliers, as a list with an entry for each follower."""
        return self.game.split(each, name, axis) if self.game else [each]

    def pack(self, x: PyTree, ys: Sequence[PyTree], batch: tuple[int, ...] = ()) -> Any:
        """Return x and each follower's entry as one vector, after the leading `batch` axes."""
        levels = (self.leader, *self.followers)
        pairs = zip(levels, (x, *ys), strict=True)
        parts = [level.variables.pack(own, batch) for level, own in pairs]
        return array_module(parts).concatenate(parts, axis=-1)

    def pack_rows(self, multipliers: PyTree, batch: tuple[int, ...] = ()) -> Any:
        """Return multipliers of the followers' constraints as one vector."""
        pairs = zip(self.followers, self.entries(multipliers, "multipliers"), strict=True)
        parts = [level.pack_multipliers(own, batch) for level, own in pairs]
        return array_module(parts).concatenate(parts, axis=-1)

    def unpack(self, z: jax.Array) -> tuple[PyTree, PyTree]:
        """Return x and y, from the last axis of z."""
        return self.leader.variables.unpack(z[..., : self.n]), self.unpack_y(z[..., self.n :])

    def unpack_y(self, y: jax.Array) -> PyTree:
        parts = [
            level.variables.unpack(y[..., level.offset - self.n :]) for level in self.followers
        ]
        if self.game and self.game.is_stacked:
            return jnp.stack(parts, y.ndim - 1)
        return self._grouped(parts)

    def unpack_rows(self, rows: jax.Array, fill: float = 0.0) -> PyTree:
        """Return a number for each constraint of each follower; `fill` for an open side."""
        edges = np.cumsum([level.num_constraints for level in self.followers])[:-1]
        pairs = zip(self.followers, jnp.split(rows, edges, axis=-1), strict=True)
        return self._grouped([level.unpack_multipliers(own, fill) for level, own in pairs])

    def unpack_multipliers(self, flat: FlatMultipliers) -> Multipliers:
        leader: Any = None if flat.v is None else self.leader.unpack_multipliers(flat.v)
        shared: Any = None if flat.u is None else self.unpack_rows(flat.u)
        return Multipliers(leader=leader, follower=self.unpack_rows(flat.w), shared=shared)

    def unpack_values(self, values: jax.Array, is_signed: bool = False) -> PyTree:
        """Return each follower's number, from a last axis that a lone follower does without.

        Costs that are to be minimised get the user's signs if the result `is_signed`.
        """
        columns = list(jnp.moveaxis(values, -1, 0)) if self.game else [values]
        pairs = zip(self.followers, columns, strict=True)
        return self._grouped([level.sign * own if is_signed else own for level, own in pairs])

    def _grouped(self, parts: list[PyTree]) -> PyTree:
        return PerFollower(tuple(parts)) if self.game else parts[0]

    def as_given(self, result: PyTree) -> PyTree:
        """Return a result with its followers, and any module, in the form that the user gave."""

        def is_group(node: Any) -> bool:
            return isinstance(node, PerFollower)

        if game := self.game:
            result = jax.tree.map(
                lambda node: game.arranged(node.parts) if is_group(node) else node,
                result,
                is_leaf=is_group,
            )
        return restored(result)
