"""The problem of some players alone, with the variables of those above or beside them given."""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp

from jaxbilevel._model.cache import Cache
from jaxbilevel._model.players import Block, Function, Player, Tree, blocks_of, walk
from jaxbilevel._model.reading import Reading


def given_blocks(tree: Tree, root: Player) -> list[Block]:
    """Return the tree's blocks that neither `root` nor anyone below it chooses."""
    chosen = blocks_of(walk(root))
    return [block for block in blocks_of(walk(tree.root)) if block not in chosen]


def with_root(reading: Reading, root: Player, name: Hashable, given: Sequence[Any]) -> Reading:
    """Return the reading in which `root` leads, and the arrays of the `given_blocks` follow params.

    `name` tells this root from the others that are put on the same tree.
    """
    tree = reading.tree
    blocks = (*tree.given, *given_blocks(tree, root))
    return replace(
        reading,
        tree=replace(tree.with_root(root), given=blocks, leaders=None),
        cache=reading.cache.kept((with_root, name), Cache),
        params=(*reading.params, *given),
    )


def with_fixed_leader(reading: Reading, x: jax.Array) -> Reading:
    """Return the reading in which x is given. Of three levels, the middle one then leads."""
    tree = reading.tree
    idle = Player((), Function(lambda _: jnp.zeros(1), 1), below=tree.below)
    arrays = Block(tuple(shape for block in tree.root.blocks for shape in block.shapes)).packing
    return with_root(reading, tree.middle or idle, with_fixed_leader, arrays.unpack(x))
