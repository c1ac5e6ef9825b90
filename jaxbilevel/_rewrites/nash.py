"""Several followers as one.

The leader holds a copy c of the entries that others read, one follower minimises Σ fᵢ(x, yᵢ, c₋ᵢ),
and the leader's constraints require y = c. Followers that do not interact are simply added. Each
fᵢ is divided by its typical change, so that no follower's gap hides behind another's scale.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp

from jaxbilevel._model.players import (
    Block,
    Constraint,
    Function,
    Nash,
    Player,
    Set,
    Tree,
    Weights,
    blocks_of,
    merged,
    weight,
)


@dataclass(frozen=True)
class JointFollower:
    """Replaces a `Nash` node below the leader by one player."""

    def applies(self, tree: Tree) -> bool:
        return isinstance(tree.below, Nash)

    def apply(self, tree: Tree) -> Tree:
        players = tree.below.players
        copies = {
            block: Block(block.shapes, origin=block)
            for owner in players
            for block in owner.blocks
            if any(block in other.reads for other in players if other is not owner)
        }
        if copies and any(block.integer for block in blocks_of(players)):
            raise ValueError("follower integer: followers who interact must be continuous.")
        views = [
            {block: copy for block, copy in copies.items() if block not in player.blocks}
            for player in players
        ]
        apart = [player.renamed(view) for player, view in zip(players, views, strict=True)]
        costs = [
            Function.combining(jnp.multiply, 1, player.cost, weight(place, power=-1))
            for place, player in enumerate(apart)
        ]
        weights = Weights(
            gauges=Function.stack([player.cost for player in apart]),
            rule=_the_changes,
            count=len(apart),
            keep_convexity=True,
            of_multipliers={
                block: place for place, player in enumerate(apart) for block in player.multipliers
            },
        )
        leader = with_copies(tree.root, players, copies)
        # Without copies the players may be a reduction's, and not those whose values are wanted.
        values = tuple(player.cost for player in apart) if copies else tree.values
        return replace(
            tree.with_root(replace(leader, below=merged(apart, costs))),
            values=values,
            weights=weights,
            copies=tuple(copies.values()),
        )


def _the_changes(changes: jax.Array) -> jax.Array:
    return changes


def with_copies(leader: Player, players: Sequence[Player], copies: dict[Block, Block]) -> Player:
    """Return the leader with copies of the players' blocks, tied to them and bounded alike."""
    bounds = [
        replace(bound, block=copies[bound.block], multiplier=Block(bound.multiplier.shapes))
        for player in players
        for bound in player.bounds
        if bound.block in copies
    ]
    differences = [
        Function.combining(jnp.subtract, block.size, *map(Function.of_block, (copy, block)))
        for block, copy in copies.items()
    ]
    return replace(
        leader,
        blocks=(*leader.blocks, *copies.values()),
        constraints=(*leader.constraints, *(Constraint.new(row, Set.ZERO) for row in differences)),
        bounds=(*leader.bounds, *bounds),
    )
