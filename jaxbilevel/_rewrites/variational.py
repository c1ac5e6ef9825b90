"""A variational inequality as a follower who minimises.

y solves it exactly if y = Π(y - D⁻¹ T(x, y)), where Π projects on the feasible set in the norm of a
positive diagonal D (Fukushima, 1992). So the leader holds a copy c of y, the follower minimises

    T(x, c)·(y - c) + (y - c)·D (y - c) / 2,

and the leader's constraints require y = c. The follower's reply to c is that projection, so the
usual check measures the natural residual. D has the size of T's change, entry by entry.
"""

from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp

from jaxbilevel._model.players import EXPONENTS, Block, Function, Player, Tree, Weights
from jaxbilevel._rewrites.nash import with_copies


@dataclass(frozen=True)
class NaturalMap:
    """Replaces a follower with an `operator` by one with an objective."""

    def applies(self, tree: Tree) -> bool:
        return isinstance(tree.below, Player) and tree.below.operator is not None

    def apply(self, tree: Tree) -> Tree:
        (player,) = tree.below.players
        (block,) = player.blocks
        assert player.operator
        copies = {block: Block(block.shapes, origin=block)}
        y, copy = map(Function.of_block, (block, copies[block]))
        diagonal = Function(lambda point: jnp.exp2(point[EXPONENTS][0].astype(float)), block.size)
        cost = Function.combining(_cost, 1, player.operator.renamed(copies), y, copy, diagonal)
        gauges = Function.combining(_gauges, 2 * block.size, player.operator, y)
        leader = with_copies(tree.root, [player], copies)
        follower = replace(player, objective=cost, operator=None)
        return replace(
            tree.with_root(replace(leader, below=follower)),
            values=(cost,),
            weights=Weights(gauges, _ratios, block.size, keep_convexity=True),
            copies=tuple(copies.values()),
        )


def _cost(operator: jax.Array, y: jax.Array, copy: jax.Array, diagonal: jax.Array) -> jax.Array:
    step = y - copy
    return (operator * step + diagonal * step**2 / 2).sum(keepdims=True)


def _gauges(operator: jax.Array, y: jax.Array) -> jax.Array:
    return jnp.concatenate([operator * y, y * y])


def _ratios(logarithms: jax.Array) -> jax.Array:
    return jnp.subtract(*jnp.split(logarithms, 2))
