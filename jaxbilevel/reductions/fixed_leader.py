"""The followers alone, as a bilevel program whose leader has nothing to choose."""

from dataclasses import replace

import jax
import jax.numpy as jnp

from jaxbilevel.model.players import Function, Player
from jaxbilevel.model.reading import Reading


def with_fixed_leader(reading: Reading, x: jax.Array) -> Reading:
    """Return the reading in which x is given, so that its arrays follow those of params."""
    tree = reading.tree
    idle = Player((), Function(lambda _: jnp.zeros(1), 1), below=tree.below)
    (block,) = tree.root.blocks
    return replace(
        reading,
        tree=replace(tree.with_root(idle), given=(block,)),
        cache=reading.cache.setdefault(with_fixed_leader, {}),
        params=(*reading.params, *block.packing.unpack(x)),
    )
