"""A pessimistic problem as optimistic ones.

`Adversaries` puts a level between the leader and the followers, whose players pick the best replies
that are worst for the leader. `Tilt` and `AsGood` take that level out again over one follower, and
`kkt.KKT` does so over any.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxbilevel._model.players import (
    Block,
    Constraint,
    Function,
    Nash,
    Node,
    Player,
    Set,
    Ties,
    Tree,
    Weights,
    blocks_of,
    merged,
    multipliers_of,
    weight,
)


class Target(NamedTuple):
    """One of the leader's constraints that a choice among best replies can break."""

    set: Set
    row: int
    sign: int  # an equality can break either way


@dataclass(frozen=True)
class Adversaries:
    """One adversary raises F, and one more raises each of the `targets`.

    Each has a copy of the followers to itself. The leader's last inequalities are the targets, each
    at its own adversary's reply.
    """

    targets: tuple[Target, ...]

    def applies(self, tree: Tree) -> bool:
        return tree.root.ties is Ties.WORST

    def apply(self, tree: Tree) -> Tree:
        leader = tree.root
        chosen = blocks_of(tree.below.players) + multipliers_of(tree.below.players)
        adversaries = [Player((), leader.cost, sign=-1, below=tree.below)]
        rows = []
        for target in self.targets:
            copies = {block: block.copy() for block in chosen}
            (stated,) = leader.constraints_in(target.set)
            value = stated.function.take([target.row]).times(target.sign).renamed(copies)
            adversaries.append(Player((), value, sign=-1, below=tree.below.renamed(copies)))
            multiplier = Block(((1,),), origin=stated.multiplier, entries=(target.row,))
            rows.append(Constraint(value, Set.NONPOSITIVE, multiplier))
        leader = replace(leader, constraints=(*leader.constraints, *rows), ties=Ties.BEST)
        return tree.with_root(replace(leader, below=Nash(tuple(adversaries))))


def _follower_of(adversary: Player) -> Player:
    assert isinstance(adversary.below, Player)
    return adversary.below


def _has_adversaries(node: Node) -> bool:
    return all(not each.blocks and isinstance(each.below, Player) for each in node.players)


@dataclass(frozen=True)
class Tilt:
    """Lets the follower minimise f - ε F, where F is what its adversary raises.

    Its reply y' has f(y') - ε F(y') <= φ - ε F(y) for each best reply y, so F(y') >= F(y): the
    leader's value is never understated. For a small ε, y' is a best reply of a linear follower, or
    within O(ε) of one, and x keeps clear of a tie by O(ε).

    Attributes:
        share: ε, as a multiple of f's typical change over F's. An option that the follower does not
            take adds little to the former, however dear it is.
        keeps_convexity: Every such F is affine in y.
    """

    share: float
    keeps_convexity: bool

    def applies(self, tree: Tree) -> bool:
        return _has_adversaries(tree.below)

    def apply(self, tree: Tree) -> Tree:
        adversaries = tree.below.players
        followers = list(map(_follower_of, adversaries))
        costs = [
            Function.combining(_tilted, 1, follower.cost, adversary.objective, weight(place))
            for place, (follower, adversary) in enumerate(zip(followers, adversaries, strict=True))
        ]
        gauges = Function.stack([followers[0].cost, *(each.objective for each in adversaries)])
        rule = _TiltRule(self.share)
        return replace(
            tree.with_root(replace(tree.root, below=merged(followers, costs))),
            weights=Weights(gauges, rule, len(costs), self.keeps_convexity, skips_idle=True),
        )


def _tilted(cost: jax.Array, target: jax.Array, tilt: jax.Array) -> jax.Array:
    return cost - tilt * target


@dataclass(frozen=True)
class _TiltRule:
    share: float

    def __call__(self, changes: jax.Array) -> jax.Array:
        return math.log2(self.share) + changes[0] - changes[1:]


@dataclass(frozen=True)
class AsGood:
    """Lets the leader also pick a feasible y, and each adversary any that is at least as good.

    That is Zeng's (2020) exact reformulation. It is linear if the model is, and so gives a bound.
    """

    def applies(self, tree: Tree) -> bool:
        return _has_adversaries(tree.below)

    def apply(self, tree: Tree) -> Tree:
        adversaries = tree.below.players
        stated = _follower_of(adversaries[0])
        picked = stated.renamed({b: b.copy() for b in (*stated.blocks, *stated.multipliers)})
        followers = []
        for follower in map(_follower_of, adversaries):
            excess = Function.combining(jnp.subtract, 1, follower.cost, picked.cost)
            rows = (*follower.constraints, Constraint.new(excess, Set.NONPOSITIVE))
            followers.append(replace(follower, constraints=rows))
        leader = replace(
            tree.root,
            blocks=tree.root.blocks + picked.blocks,
            constraints=tree.root.constraints + picked.constraints,
            bounds=tree.root.bounds + picked.bounds,
            below=merged(followers, [each.cost for each in adversaries]),
        )
        return tree.with_root(leader)
