"""Several followers as one.

The leader holds a copy c of the entries that others read, one follower minimises Σ fᵢ(x, yᵢ, c₋ᵢ),
and the leader's constraints require y = c. Followers that do not interact are simply added. Each
fᵢ is divided by its typical change, so that no follower's gap hides behind another's scale.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxbilevel.model.flatten import Facts
from jaxbilevel.model.multipliers import LevelMultipliers
from jaxbilevel.model.packing import Packing
from jaxbilevel.model.params import as_point
from jaxbilevel.model.problem import Coupled, Level, Problem, PyTree
from jaxbilevel.reductions.restating import ADDED, OWN, joint_bounds

Entries = dict[int, PyTree]  # y, by each follower's place


class Game:
    """The followers of a problem, by their places."""

    def __init__(self, leader: Level, followers: Any) -> None:
        self.leader = leader
        self.keys = list(followers) if isinstance(followers, dict) else None
        self.levels: list[Level] = list(followers.values() if self.keys else followers)
        self.places = range(len(self.levels))
        # Each follower as if it chose the whole y, for its values and for what it reads.
        self.alone = [
            Problem(Level(lambda *_: 0.0), self._on_entries(level)) for level in self.levels
        ]

    def _on_entries(self, level: Level) -> Level:
        def adapted(function: Any) -> Any:
            return function and (lambda x, y, *params: function(x, self.arranged(y), *params))

        return Level(
            adapted(level.objective),
            ineq=adapted(level.ineq),
            eq=adapted(level.eq),
            maximize=level.maximize,
        )

    def arranged(self, entries: Any) -> Any:
        """Return something for each follower as a list or a dict, as the followers were given."""
        parts = [entries[place] for place in self.places]
        return dict(zip(self.keys, parts, strict=True)) if self.keys else parts

    def split(self, y: Any, name: str) -> Entries:
        """Return the entries of a list or a dict, as they are."""
        if self.keys:
            fits = isinstance(y, dict) and set(y) == set(self.keys)
        else:
            fits = (isinstance(y, list | tuple) or np.ndim(y) > 0) and len(y) == len(self.levels)
        if not fits:
            wanted = (
                f"a dict with the keys {self.keys}"
                if self.keys
                else f"a list of {len(self.levels)}"
            )
            raise ValueError(f"{name} needs one entry for each follower: {wanted}.")
        return {place: y[self.keys[place] if self.keys else place] for place in self.places}

    def entries(self, y: Any, name: str) -> Entries:
        return {place: as_point(entry, name) for place, entry in self.split(y, name).items()}

    def owners(self, y: Entries) -> np.ndarray:
        """Return the follower of each number of y."""
        return np.repeat(self.places, [Packing.of(y[place]).size for place in self.places])

    def copied(self, facts: list[Facts], y: Entries) -> tuple[int, ...]:
        """Return the followers whose entries another follower reads."""
        owners = np.repeat(self.places, [len(jax.tree.leaves(y[place])) for place in self.places])
        found = set[int]()
        for place, each in enumerate(facts):
            for function in filter(None, each.model.structure.follower.functions):
                read = {value for node in function.graph.nodes for value in node.inputs}.union(
                    function.graph.outputs
                )
                found |= {
                    int(o)
                    for o, leaf in zip(owners, function.y, strict=True)
                    if leaf in read and o != place
                }
        if found and any(level.has_integers for level in self.levels):
            raise ValueError("follower integer: followers who interact must be continuous.")
        return tuple(sorted(found))

    def as_one(self, x: PyTree, y: Entries, copied: tuple[int, ...], scales: Any) -> Coupled:
        """Return the problem of one follower. `scales` are log₂ of each one's typical change."""
        leader, levels, (x, y) = self.leader, self.levels, jax.tree.map(_shape_of, (x, y))

        def view(place: int, x: Any, y: Entries) -> Any:
            return x[OWN], self.arranged(y | x[ADDED] | {place: y[place]})

        def objective(x: Any, y: Entries, *params: Any) -> Any:
            return sum(
                (-1 if level.maximize else 1)
                * jnp.exp2(-scales[place])
                * jnp.sum(level.objective(*view(place, x, y), *params))
                for place, level in enumerate(levels)
            )

        def rows(block: str) -> Any:
            present = {
                place: getattr(level, block)
                for place, level in enumerate(levels)
                if getattr(level, block)
            }
            return (
                (
                    lambda x, y, *p: {
                        place: f(*view(place, x, y), *p) for place, f in present.items()
                    }
                )
                if present
                else None
            )

        def of_leader(function: Callable[..., Any]) -> Callable[..., Any]:
            def adapted(x: Any, y: Entries, *rest: Any) -> Any:
                if leader.reads_multipliers:
                    rest = self.multipliers(rest[0], scales), *rest[1:]
                return function(x[OWN], self.arranged(y), *rest)

            return adapted

        def equalities(x: Any, y: Entries, *rest: Any) -> Any:
            own = of_leader(leader.eq)(x, y, *rest) if leader.eq else ()
            return {
                OWN: own,
                ADDED: jax.tree.map(jnp.subtract, x[ADDED], {place: y[place] for place in copied}),
            }

        parts: dict[Any, Any] = {place: (level, y[place]) for place, level in enumerate(levels)}
        x_parts = {OWN: (leader, x)} | {place: parts[place] for place in copied}
        entries = np.flatnonzero(np.isin(self.owners(y), copied)).tolist()
        return Coupled(
            replace(
                leader,
                objective=of_leader(leader.objective),
                ineq=leader.ineq and of_leader(leader.ineq),
                eq=equalities if leader.eq or copied else None,
                bounds=joint_bounds(x_parts, lambda sides: {OWN: sides.pop(OWN), ADDED: sides}),
                integer={OWN: leader.integer, ADDED: False},
            ),
            Level(
                objective,
                ineq=rows("ineq"),
                eq=rows("eq"),
                bounds=joint_bounds(parts, dict),
                integer={place: level.integer for place, level in enumerate(levels)},
            ),
            copies=tuple(enumerate(entries, Packing.of(x).size)),
        )

    def multipliers(self, joint: LevelMultipliers, scales: Any = None) -> Any:
        """Return each follower's part of the joint follower's multipliers, in its own scale."""

        def own(place: int) -> LevelMultipliers:
            parts = LevelMultipliers._make((block or {}).get(place) for block in joint)
            if scales is None:
                return parts
            return _scaled(parts, scales[..., place])

        return self.arranged([own(place) for place in self.places])

    def joint_multipliers(self, each: Any, scales: Any) -> LevelMultipliers:
        """Undo `multipliers`."""
        parts = {
            place: _scaled(own, -scales[..., place])
            for place, own in self.split(each, "multipliers").items()
        }
        return LevelMultipliers._make(
            {place: own[block] for place, own in parts.items()} for block in range(4)
        )


def _scaled(tree: PyTree, exponent: Any) -> PyTree:
    """Multiply by a power of two. In a batch each instance has its own, along the first axis."""
    return jax.tree.map(lambda leaf: (jnp.asarray(leaf).T * jnp.exp2(exponent)).T, tree)


def _shape_of(leaf: Any) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(leaf.shape, leaf.dtype)
