"""Between the user's own structures and flat vectors, for one player on each side or several."""

import functools
import itertools
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxbilevel._model.model import LevelStructure
from jaxbilevel._model.multipliers import FlatMultipliers, Multipliers
from jaxbilevel._model.params import restored
from jaxbilevel._model.problem import Equilibrium, Level, Problem, PyTree
from jaxbilevel._runtime.arrays import array_module


@dataclass(frozen=True)
class Arrangement:
    """How several leaders, or several followers, were given: in a list, or in a dict."""

    role: str  # "leader" or "follower"
    count: int
    keys: tuple[Hashable, ...] | None
    is_stacked: bool  # their variables were given as one array, with an entry for each

    @classmethod
    def of(cls, role: str, players: Any, variables: PyTree) -> Self | None:
        """Return None for a lone player. The two lower levels of three are a list."""
        if isinstance(players, Level | Equilibrium):
            return None
        count = 2 if isinstance(players, Problem) else len(players)
        keys = tuple(players) if isinstance(players, dict) else None
        return cls(role, count, keys, _is_array(variables))

    def arranged(self, parts: Sequence[PyTree]) -> PyTree:
        return dict(zip(self.keys, parts, strict=True)) if self.keys else list(parts)

    def split(self, whole: Any, name: str, axis: int = 0) -> list[PyTree]:
        """Return each player's entry. One array has them along `axis`, or else its first."""
        if _is_array(whole) and whole.ndim > axis and whole.shape[axis] == self.count:
            whole = array_module(whole).moveaxis(whole, axis, 0)
        if self.keys:
            if isinstance(whole, dict) and set(whole) == set(self.keys):
                return [whole[key] for key in self.keys]
            wanted = f"a dict with the keys {list(self.keys)}"
        else:
            if (isinstance(whole, list | tuple) or np.ndim(whole) > 0) and len(whole) == self.count:
                return [whole[place] for place in range(self.count)]
            wanted = f"a list of {self.count}"
        raise ValueError(f"{name} needs one entry for each {self.role}: {wanted}.")


def _is_array(variables: PyTree) -> bool:
    return isinstance(variables, jax.Array | np.ndarray)


class Arrangements(NamedTuple):
    leaders: Arrangement | None
    followers: Arrangement | None

    @classmethod
    def of(cls, problem: Problem, x: PyTree, y: PyTree) -> Self:
        leaders = Arrangement.of("leader", problem.leader, x)
        return cls(leaders, Arrangement.of("follower", problem.follower, y))


def entries(arrangement: Arrangement | None, whole: PyTree, name: str, axis: int = 0) -> list[Any]:
    """Return the user's x or y, or its multipliers, as a list with an entry for each player."""
    return arrangement.split(whole, name, axis) if arrangement else [whole]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class PerPlayer:
    """Something for each of several players. Unlike a dict, it keeps their order under `jit`."""

    parts: tuple[PyTree, ...]
    arrangement: Arrangement = field(metadata={"static": True})


@dataclass(frozen=True)
class Side:
    """The leaders, or all those below them. Flat vectors hold one player after another."""

    levels: tuple[LevelStructure, ...]
    arrangement: Arrangement | None

    @property
    def size(self) -> int:
        return sum(level.variables.size for level in self.levels)

    @property
    def rows(self) -> int:
        return sum(level.num_constraints for level in self.levels)

    def constraint_labels(self) -> tuple[str, ...]:
        keys = self.arrangement and (self.arrangement.keys or range(len(self.levels)))
        owners = [f"[{key!r}] " for key in keys] if keys else [""]
        return tuple(
            owner + level.constraint_label(row)
            for owner, level in zip(owners, self.levels, strict=True)
            for row in range(level.num_constraints)
        )

    def pack_rows(self, multipliers: PyTree, batch: tuple[int, ...] = ()) -> Any:
        """Return multipliers of the players' constraints as one vector."""
        pairs = zip(self.levels, entries(self.arrangement, multipliers, "multipliers"), strict=True)
        parts = [level.pack_multipliers(own, batch) for level, own in pairs]
        return array_module(parts).concatenate(parts, axis=-1)

    def unpack(self, flat: jax.Array) -> PyTree:
        """Return the players' variables, from the start of the last axis."""
        firsts = itertools.accumulate((level.variables.size for level in self.levels), initial=0)
        pairs = zip(self.levels, firsts, strict=False)
        parts = [level.variables.unpack(flat[..., first:]) for level, first in pairs]
        if self.arrangement and self.arrangement.is_stacked:
            return jnp.stack(parts, flat.ndim - 1)
        return self._grouped(parts)

    def unpack_rows(self, rows: jax.Array, fill: float = 0.0) -> PyTree:
        """Return a number for each constraint of each player; `fill` for an open side."""
        edges = np.cumsum([0, *(level.num_constraints for level in self.levels)])
        parts = (rows[..., first:last] for first, last in itertools.pairwise(edges))
        pairs = zip(self.levels, parts, strict=True)
        return self._grouped([level.unpack_multipliers(own, fill) for level, own in pairs])

    def unpack_values(self, values: jax.Array, is_signed: bool = False) -> PyTree:
        """Return each player's number, from a last axis that a lone player does without.

        Costs that are to be minimised get the user's signs if the result `is_signed`.
        """
        columns = list(jnp.moveaxis(values, -1, 0)) if self.arrangement else [values]
        pairs = zip(self.levels, columns, strict=True)
        return self._grouped([level.sign * own if is_signed else own for level, own in pairs])

    def _grouped(self, parts: list[PyTree]) -> PyTree:
        return PerPlayer(tuple(parts), self.arrangement) if self.arrangement else parts[0]


@dataclass(frozen=True)
class Layout:
    """The stated players without their numbers."""

    leaders: Side
    followers: Side

    @functools.cached_property
    def _hash(self) -> int:
        return hash((self.leaders, self.followers))

    def __hash__(self) -> int:
        return self._hash

    @property
    def leader(self) -> LevelStructure:
        """The leader of a problem that has one."""
        (leader,) = self.leaders.levels
        return leader

    @property
    def arrangements(self) -> Arrangements:
        return Arrangements(self.leaders.arrangement, self.followers.arrangement)

    @property
    def n(self) -> int:
        return self.leaders.size

    def pack(self, points: Sequence[PyTree], batch: tuple[int, ...] = ()) -> Any:
        """Return each leader's and follower's entry as one vector, after the `batch` axes."""
        pairs = zip(self.leaders.levels + self.followers.levels, points, strict=True)
        parts = [level.variables.pack(own, batch) for level, own in pairs]
        return array_module(parts).concatenate(parts, axis=-1)

    def unpack(self, z: jax.Array) -> tuple[PyTree, PyTree]:
        """Return x and y, from the last axis of z."""
        return self.leaders.unpack(z[..., : self.n]), self.followers.unpack(z[..., self.n :])

    def unpack_multipliers(self, flat: FlatMultipliers) -> Multipliers:
        leader: Any = None if flat.v is None else self.leaders.unpack_rows(flat.v)
        shared: Any = None if flat.u is None else self.followers.unpack_rows(flat.u)
        return Multipliers(leader, follower=self.followers.unpack_rows(flat.w), shared=shared)

    def as_given(self, result: PyTree) -> PyTree:
        """Return a result with its players, and any module, in the form that the user gave."""

        def is_group(node: Any) -> bool:
            return isinstance(node, PerPlayer)

        if any(self.arrangements):
            result = jax.tree.map(
                lambda node: node.arrangement.arranged(node.parts) if is_group(node) else node,
                result,
                is_leaf=is_group,
            )
        return restored(result)
