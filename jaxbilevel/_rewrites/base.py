"""What a reduction is, and the one chain from the stated tree to the model that an engine takes.

The chain has two parts. `restate` applies reductions that change who the players are, until one
leader and one follower are left, and flattens the tree. `reduce` then rewrites the operations of
that flat model. Each part has an `Inverse`.
"""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np

from jaxbilevel._follower.certificate import changes, neighbours, typical_changes
from jaxbilevel._model.facts import Facts
from jaxbilevel._model.flatten import Flattening
from jaxbilevel._model.model import Convexity, Model
from jaxbilevel._model.multipliers import FlatMultipliers
from jaxbilevel._model.players import Function, Tree
from jaxbilevel._model.reading import Reading
from jaxbilevel._model.traced import Arrays, Closure
from jaxbilevel._numerics.dense import take
from jaxbilevel._numerics.safe import largest
from jaxbilevel._rewrites.inverse import Inverse

_BESIDE_IDLE = 16  # times the others' change: the most that idle variables add to a gauge's
_LEAST_SHARE = 0.4  # of its whole change, as a power of eps; a solver would not see a smaller one


class TreeReduction(Protocol):
    """A rewrite of who chooses what. It is hashable, and holds no instance's numbers."""

    def applies(self, tree: Tree) -> bool: ...

    def apply(self, tree: Tree) -> Tree: ...


class Reduced(NamedTuple):
    model: Model
    notes: tuple[str, ...] = ()  # for the user, on what could not be rewritten


class Reduction(Protocol):
    """A rewrite of a flat model's operations that keeps its solutions.

    It may append variables to x and y, and constraints to each block of a level.
    """

    def applies(self, model: Model) -> bool:
        """Say, cheaply, whether the model may hold something to rewrite."""

    def apply(self, model: Model, facts: Facts) -> Reduced:
        """Return the rewritten model. `facts` has the facts about params, and a cache."""


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class FlatWeights:
    """A tree's `Weights`, for its flat model.

    Attributes:
        of_rows: For each of the flat follower's constraints, the weight of its multiplier, if any.
    """

    gauges: Closure
    rule: Callable[[jax.Array], jax.Array] = field(metadata={"static": True})
    of_rows: tuple[int, ...] = field(metadata={"static": True})
    skips_idle: bool = field(metadata={"static": True})

    def changes(self, model: Model, z: jax.Array) -> jax.Array:
        """Return each gauge's typical change in y, near z."""
        gauges = functools.partial(self.gauges, params=model.params)
        found = typical_changes(gauges, model, z)
        if not self.skips_idle:
            return found
        eps = jnp.finfo(z.dtype).eps
        is_idle = jnp.minimum(jnp.abs(z), z - model.box()[0]) <= eps**0.5 * largest(z)
        is_idle &= np.arange(len(z)) >= model.structure.n
        of_others = _BESIDE_IDLE * typical_changes(gauges, model, z, is_idle)[0]
        return found.at[0].set(jnp.clip(of_others, eps**_LEAST_SHARE * found[0], found[0]))

    def exponents(self, model: Model, z: jax.Array) -> jax.Array:
        """Return log₂ of the weights that suit this instance near z, as whole numbers."""
        return jnp.round(self.rule(jnp.log2(self.changes(model, z)))).astype(jnp.int32)

    def in_stated_scale(self, w: jax.Array, exponents: jax.Array) -> jax.Array:
        """Return the flat follower's multipliers as those of the stated objectives."""
        if not self.of_rows:
            return w
        return w * jnp.exp2(exponents[np.array(self.of_rows)].astype(w.dtype))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class TreeInverse:
    """The way back from a flat model to the stated players.

    Attributes:
        places: Where the stated variables and constraints lie in the flat model.
        values: The stated followers' costs, as a function of the flat model's z.
        weights: Those whose exponents are the last leaf of the flat model's params.
        is_game: The followers were given as a list or a dict, so that each has its own value.
    """

    places: Inverse = field(metadata={"static": True})
    values: Closure
    weights: FlatWeights | None
    is_game: bool = field(metadata={"static": True})

    def costs(self, z: jax.Array, params: Arrays) -> jax.Array:
        costs = self.values(z, params)
        return costs if self.is_game else costs[0]

    def follower_multipliers(self, w: jax.Array, params: Arrays) -> jax.Array | None:
        """Return the flat follower's multipliers as the stated followers', if those have any."""
        if not self.places.keeps_multipliers:
            return None
        w = self.weights.in_stated_scale(w, params[-1]) if self.weights else w
        return self.places.follower_rows.back(w)

    def multipliers(self, flat: FlatMultipliers | None, z: jax.Array, params: Arrays) -> Any:
        """Return the stated multipliers, or None if there are none."""
        if self.places.multipliers_in_z is not None:
            unknown: Any = None
            return FlatMultipliers(self.places.multipliers_in_z.back(z), unknown, unknown)
        if flat is None or not self.places.keeps_multipliers:
            return None
        if self.weights:
            flat = flat._replace(w=self.weights.in_stated_scale(flat.w, params[-1]))
        return self.places.multipliers(flat)


@dataclass
class Restated(Facts):
    """The facts about a tree's flat model, with the way back.

    Attributes:
        inverse: None if the user stated this very model.
        exponents: What planning may take those of any weights to be.
    """

    inverse: TreeInverse | None = None
    exponents: np.ndarray | jax.ShapeDtypeStruct | None = None

    def with_unit_weights(self, model: Model) -> Model:
        """Return a rewrite of the flat model with zeros, which are numbers, for its exponents."""
        if self.exponents is None:
            return model
        return model.with_exponents(np.zeros(self.exponents.shape, self.exponents.dtype))

    def point(self, z: jax.Array) -> jax.Array:
        """Return a stated point as one of the flat model."""
        return self.inverse.places.variables.forth(z) if self.inverse else z


def restate(reading: Reading, chain: Sequence[TreeReduction]) -> Restated:
    """Apply the reductions in turn, and flatten the tree that is left."""
    bare = reading.cache.kept((Restated, *chain), lambda: _without_params(reading, chain))
    more = () if bare.exponents is None else (bare.exponents,)
    model = bare.model.with_params(reading.params + more)
    if not reading.is_trusted:
        model = replace(model, structure=replace(model.structure, convexity=Convexity.UNKNOWN))
    stacked = reading.stacked and reading.stacked + (None,) * len(more)
    return replace(bare, model=model, stacked=stacked, is_trusted=reading.is_trusted)


def _without_params(reading: Reading, chain: Sequence[TreeReduction]) -> Restated:
    tree = reading.tree
    for reduction in chain:
        tree = reduction.apply(tree) if reduction.applies(tree) else tree
    if tree.flat:
        return Restated(tree.flat)
    flattening = Flattening(tree, reading.params)
    inverse = TreeInverse(
        places=Inverse.of_trees(reading.tree, tree),
        values=flattening.closure(Function.stack(tree.values), "followers' values"),
        weights=None,
        is_game=reading.layout.followers.arrangement is not None,
    )
    if (weights := tree.weights) is None:
        return Restated(flattening.model(), inverse=inverse)
    blocks = flattening.follower.multipliers if weights.of_multipliers else []
    of_rows = tuple(weights.of_multipliers[block] for block in blocks for _ in range(block.size))
    gauges = flattening.closure(weights.gauges, "gauges")
    unknown = flattening.shapes[-1]
    return Restated(
        model=flattening.model(),
        inverse=replace(
            inverse, weights=FlatWeights(gauges, weights.rule, of_rows, weights.skips_idle)
        ),
        exponents=np.zeros(unknown.shape, unknown.dtype) if weights.keep_convexity else unknown,
    )


def reduce(facts: Facts, chain: Sequence[Reduction]) -> Reduced:
    """Apply the rewrites in turn."""
    model = facts.model
    notes: tuple[str, ...] = ()
    for reduction in chain:
        # Such variables could not be carried through another rewrite.
        is_last = model.structure.auxiliary and model.structure.auxiliary.reads_multipliers
        if facts.is_trusted and not is_last and reduction.applies(model):
            reduced = reduction.apply(model, facts)
            model = reduced.model.with_params(facts.model.params)
            notes += reduced.notes
    return Reduced(model, notes)


def inverse_of(facts: Facts, reduced: Model) -> Inverse:
    """Return the way back from a model that `reduce` made."""
    structures = facts.model.structure, reduced.structure
    return facts.cache.kept(
        (Inverse, reduced.structure), lambda: Inverse.of_structures(*structures)
    )


def presumptions_hold(reduced: Model, z: jax.Array) -> jax.Array:
    """Test the signs of traced data on which the rewrites of a model rest."""
    if (auxiliary := reduced.structure.auxiliary) is None:
        return jnp.asarray(True)
    excess = auxiliary.presumptions.evaluate(z, reduced.params, reduced.auxiliary_data[1])
    return ~(excess > 0).any()


def models_agree(
    stated: Model,
    reduced: Model,
    inverse: Inverse,
    z: jax.Array,
    w: jax.Array | None,
    tol: jax.Array,
) -> jax.Array:
    """Compare the two models' values at z and at points nearby; without w, only the follower's."""
    if stated.structure == reduced.structure:
        return jnp.asarray(True)

    def values(point: jax.Array) -> tuple[jax.Array, jax.Array]:
        lifted = reduced.completed(inverse.variables.forth(point), w)
        ours = [stated.follower(point)]
        theirs = [take(reduced.follower(lifted), np.r_[0, 1 + inverse.follower_rows.of_stated])]
        if w is not None:
            ours.append(stated.leader(point, inverse.follower_rows.back(w)))
            rows = np.r_[0, 1 + inverse.leader_rows.of_stated]
            theirs.append(take(reduced.leader(lifted, w), rows))
        return jnp.concatenate(ours), jnp.concatenate(theirs)

    ours, theirs = jax.vmap(values)(neighbours(stated, inverse.variables.back(z)))
    errors = ours - theirs
    objectives = [0] if w is None else [0, 1 + stated.structure.follower.num_constraints]
    # An objective may differ by a constant.
    errors -= jnp.where(np.isin(np.arange(errors.shape[1]), objectives), errors[0], 0)
    return ~(jnp.abs(errors) > tol * (jnp.abs(ours) + changes(ours).sum(axis=0))).any()
