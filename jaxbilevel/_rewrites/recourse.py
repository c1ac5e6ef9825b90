"""The problem that finds a move of the middle player to which the lowest one has no reply."""

from dataclasses import replace

import jax.numpy as jnp

from jaxbilevel._model.players import Block, Bound, Constraint, Function, Set, Tree


def may_lack_recourse(tree: Tree) -> bool:
    """Say whether the middle player's moves limit the lowest one, and are not limited by it."""
    middle = tree.middle
    assert middle and middle.below
    (lowest,) = middle.below.players
    is_free = all(each.function.reads.isdisjoint(lowest.blocks) for each in middle.constraints)
    return is_free and any(each.function.reads & set(middle.blocks) for each in lowest.constraints)


def elastic(tree: Tree) -> Tree:
    """Return the tree in which the lower two players contend for the lowest one's violation.

    That is one more variable, the last, by which each of its constraints may be broken. The lowest
    player has a reply to every move if the middle one cannot raise it above zero.
    """
    middle = tree.middle
    assert middle and middle.below
    (lowest,) = middle.below.players
    block = Block.vector(1)
    violation = Function.of_block(block)
    sides = [
        each.function.times(sign)
        for each in lowest.constraints
        for sign in ((1, -1) if each.set is Set.ZERO else (1,))
    ]
    rows = (Function.combining(jnp.subtract, side.size, side, violation) for side in sides)
    lowest = replace(
        lowest,
        blocks=(*lowest.blocks, block),
        objective=violation,
        sign=1,
        constraints=tuple(Constraint.new(row, Set.NONPOSITIVE) for row in rows),
        bounds=(*lowest.bounds, Bound.constant(block, -1, 0.0)),
    )
    middle = replace(middle, objective=violation, sign=-1, below=lowest)
    return tree.with_root(replace(tree.root, below=middle))
