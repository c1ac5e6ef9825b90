"""What a reduction is, a chain of them, and the map between the stated and the reduced model."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np

from jaxbilevel.follower.certificate import changes, neighbours
from jaxbilevel.model.flatten import Facts
from jaxbilevel.model.model import LevelStructure, Model, Structure
from jaxbilevel.model.multipliers import FlatMultipliers
from jaxbilevel.numerics.dense import take
from jaxbilevel.runtime.arrays import array_module


class Reduced(NamedTuple):
    model: Model
    notes: tuple[str, ...] = ()  # for the user, on what could not be rewritten


class Reduction(Protocol):
    """A rewrite that keeps the model's solutions.

    It may append variables to x and y, and constraints to each block of a level. `Inverse` then
    maps points both ways, and tests the rewrite against the stated functions.
    """

    def applies(self, model: Model) -> bool:
        """Say, cheaply, whether the model may hold something to rewrite."""

    def apply(self, model: Model, facts: Facts) -> Reduced:
        """Return the rewritten model. `facts` has the facts about params, and a cache."""


def reduce(facts: Facts, chain: Sequence[Reduction]) -> Reduced:
    """Apply the reductions in turn."""
    model, notes = facts.model, tuple[str, ...]()
    for reduction in chain:
        # Such variables could not be carried through another rewrite.
        is_last = model.structure.auxiliary and model.structure.auxiliary.reads_multipliers
        if facts.is_trusted and not is_last and reduction.applies(model):
            model, more = reduction.apply(model, facts)
            model, notes = replace(model, params=facts.model.params), notes + more
    return Reduced(model, notes)


@dataclass(frozen=True)
class Inverse:
    """Maps the last axis of points and multipliers between a reduced model and the stated one."""

    stated: Structure
    reduced: Structure

    @property
    def variables(self) -> np.ndarray:
        """Where the stated variables stand among the reduced ones."""
        return np.flatnonzero(self.reduced.is_original)

    @property
    def leader_rows(self) -> np.ndarray:
        return _stated_rows(self.stated.leader, self.reduced.leader)

    @property
    def follower_rows(self) -> np.ndarray:
        return _stated_rows(self.stated.follower, self.reduced.follower)

    def start(self, z: jax.Array) -> jax.Array:
        """Return a stated point as a reduced one, with zeros for the auxiliary variables."""
        return _spread(z, self.variables, self.reduced.n + self.reduced.m)

    def starts(self, z: jax.Array, w: jax.Array) -> tuple[jax.Array, jax.Array]:
        return self.start(z), _spread(w, self.follower_rows, self.reduced.follower.num_constraints)

    def point(self, z: jax.Array) -> jax.Array:
        return _only(z, self.variables)

    def follower_multipliers(self, w: jax.Array) -> jax.Array:
        return _only(w, self.follower_rows)

    def multipliers(self, found: FlatMultipliers) -> FlatMultipliers:
        w, u = map(self.follower_multipliers, (found.w, found.u))
        return FlatMultipliers(w, _only(found.v, self.leader_rows), u)

    def presumptions_hold(self, reduced: Model, z: jax.Array) -> jax.Array:
        """Test the signs of traced data on which the rewrite rests."""
        if (auxiliary := self.reduced.auxiliary) is None:
            return jnp.asarray(True)
        excess = auxiliary.presumptions.evaluate(z, reduced.params, reduced.auxiliary_data[1])
        return ~(excess > 0).any()

    def agrees(
        self,
        stated: Model,
        reduced: Model,
        z: jax.Array,
        w: jax.Array | None,
        tol: jax.Array,
    ) -> jax.Array:
        """Compare the two models' values at z and at points nearby; without w, the follower's."""
        if self.stated == self.reduced:
            return jnp.asarray(True)

        def values(point: jax.Array) -> tuple[jax.Array, jax.Array]:
            lifted = reduced.completed(self.start(point), w)
            ours = [stated.follower(point)]
            theirs = [take(reduced.follower(lifted), np.r_[0, 1 + self.follower_rows])]
            if w is not None:
                ours.append(stated.leader(point, self.follower_multipliers(w)))
                theirs.append(take(reduced.leader(lifted, w), np.r_[0, 1 + self.leader_rows]))
            return jnp.concatenate(ours), jnp.concatenate(theirs)

        ours, theirs = jax.vmap(values)(neighbours(stated, self.point(z)))
        return ~(jnp.abs(ours - theirs) > tol * (jnp.abs(ours) + changes(ours).sum(axis=0))).any()


def _stated_rows(stated: LevelStructure, reduced: LevelStructure) -> np.ndarray:
    def counts(level: LevelStructure) -> np.ndarray:
        bounds = len(level.lower_index), len(level.upper_index)
        return np.array(
            [level.num_general, *bounds, level.num_constraints - level.num_inequalities]
        )

    firsts = np.cumsum(counts(reduced)) - counts(reduced)
    return np.concatenate(
        [first + np.arange(n) for first, n in zip(firsts, counts(stated), strict=True)]
    )


def _only(array: jax.Array, places: np.ndarray) -> jax.Array:
    return jnp.moveaxis(take(jnp.moveaxis(array, -1, 0), places), 0, -1)


def _spread(array: jax.Array, places: np.ndarray, size: int) -> jax.Array:
    if len(places) == size:
        return array
    source = np.full(size, len(places))
    source[places] = np.arange(len(places))
    return array_module(array).pad(array, [(0, 0)] * (array.ndim - 1) + [(0, 1)])[..., source]
