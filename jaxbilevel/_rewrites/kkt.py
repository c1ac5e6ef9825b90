"""Replace the lowest of three levels by its optimality conditions.

The player above then also chooses that level's y and multipliers w, subject to

    ∇_y (f + wᵀg) = 0,    0 <= w ⊥ -g >= 0 for inequalities,    g = 0 for equalities,

for each of its players (Dempe, 2002, section 5.2). Every best reply meets these if f is smooth and
g is affine in the player's own variables, and only best replies do if f is also convex in them.
"""

from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp

from jaxbilevel._model.packing import joined
from jaxbilevel._model.players import (
    Block,
    Bound,
    Constraint,
    Function,
    Leaves,
    Nash,
    Player,
    Point,
    Set,
    Tree,
    walk,
)

_SMOOTHING = 1.25  # 2μ as a power of eps; where a and b both vanish, each is off by its root


@dataclass(frozen=True)
class KKT:
    """Gives each follower the variables and the conditions of the players below it."""

    def applies(self, tree: Tree) -> bool:
        return any(player.below for player in tree.below.players)

    def apply(self, tree: Tree) -> Tree:
        followers = Nash(tuple(map(_with_conditions, tree.below.players)))
        return tree.with_root(replace(tree.root, below=followers))


def _with_conditions(upper: Player) -> Player:
    blocks = list(upper.blocks)
    constraints = list(upper.constraints)
    bounds = list(upper.bounds)
    for player in walk(upper.below):
        rows = [*player.constraints, *(bound.as_constraint() for bound in player.bounds)]
        blocks += [*player.blocks, *player.multipliers]
        # The stated multipliers are variables now, so the same rows need new ones.
        new = {block: block.copy() for block in player.multipliers}
        constraints += [replace(row, multiplier=new[row.multiplier]) for row in player.constraints]
        bounds += [replace(bound, multiplier=new[bound.multiplier]) for bound in player.bounds]
        constraints.append(Constraint.new(_stationarity(player, rows), Set.ZERO))
        for row in rows:
            if row.set is Set.NONPOSITIVE:
                pair = Function.stack([Function.of_block(row.multiplier), row.function.times(-1)])
                constraints.append(Constraint.new(pair, Set.COMPLEMENTS))
                bounds.append(Bound.constant(row.multiplier, -1, 0.0))
    return replace(
        upper,
        blocks=tuple(blocks),
        constraints=tuple(constraints),
        bounds=tuple(bounds),
        below=None,
    )


def _stationarity(player: Player, rows: list[Constraint]) -> Function:
    """Return the gradient of the player's Lagrangian in its own variables."""

    def gradient(point: Point) -> jax.Array:
        def lagrangian(own: list[Leaves]) -> jax.Array:
            moved = {**point, **dict(zip(player.blocks, own, strict=True))}
            terms = [point[row.multiplier][0] @ row.function(moved) for row in rows]
            return sum(terms, player.cost(moved)[0])

        return joined(jax.tree.leaves(jax.grad(lagrangian)([point[b] for b in player.blocks])))

    size = sum(block.size for block in player.blocks)
    return Function(gradient, size, player.reads.union(player.blocks, player.multipliers))


@dataclass(frozen=True)
class Disjunctions:
    """States a follower's complementarity by a binary s, as a s <= 0 and b (1 - s) <= 0.

    That needs no big M, and once s is fixed both rows are affine.
    """

    def applies(self, tree: Tree) -> bool:
        return any(player.constraints_in(Set.COMPLEMENTS) for player in tree.below.players)

    def apply(self, tree: Tree) -> Tree:
        followers = Nash(tuple(map(_with_binaries, tree.below.players)))
        return tree.with_root(replace(tree.root, below=followers))


def _with_binaries(player: Player) -> Player:
    pairs = [each.function for each in player.constraints_in(Set.COMPLEMENTS)]
    switches = [Block(((pair.size // 2,),), integer=tuple(range(pair.size // 2))) for pair in pairs]

    def products(pair: jax.Array, switch: jax.Array) -> jax.Array:
        return pair * jnp.concatenate([switch, 1 - switch])

    rows = [
        Function.combining(products, pair.size, pair, Function.of_block(switch))
        for pair, switch in zip(pairs, switches, strict=True)
    ]
    kept = [each for each in player.constraints if each.set is not Set.COMPLEMENTS]
    bounds = [
        Bound.constant(switch, *side) for switch in switches for side in ((-1, 0.0), (1, 1.0))
    ]
    return replace(
        player,
        blocks=(*player.blocks, *switches),
        constraints=(*kept, *(Constraint.new(row, Set.NONPOSITIVE) for row in rows)),
        bounds=(*player.bounds, *bounds),
    )


@dataclass(frozen=True)
class FischerBurmeister:
    """States a follower's complementarity as the equation a + b - √(a² + b² + 2μ) = 0.

    It holds where a > 0, b > 0 and a b = μ (Kanzow, 1996), and μ is at the level of rounding. The
    rows that it implies are dropped, since they would be dependent on it wherever they are active.
    """

    def applies(self, tree: Tree) -> bool:
        return Disjunctions().applies(tree)

    def apply(self, tree: Tree) -> Tree:
        followers = Nash(tuple(map(_with_equations, tree.below.players)))
        return tree.with_root(replace(tree.root, below=followers))


def _with_equations(player: Player) -> Player:
    def equation(pair: jax.Array) -> jax.Array:
        a, b = jnp.split(pair, 2)
        return a + b - jnp.sqrt(a * a + b * b + jnp.finfo(pair.dtype).eps ** _SMOOTHING)

    pairs = [each.function for each in player.constraints_in(Set.COMPLEMENTS)]
    rows = [Function.combining(equation, pair.size // 2, pair) for pair in pairs]
    # A row of the player below is implied if its stated multiplier is a variable here.
    kept = [
        each
        for each in player.constraints
        if each.set is Set.ZERO
        or (each.set is Set.NONPOSITIVE and each.multiplier.origin not in player.blocks)
    ]
    signs = {each.multiplier.origin for each in player.constraints}
    signs |= {each.multiplier.origin for each in player.bounds}
    bounds = [
        each
        for each in player.bounds
        if each.multiplier.origin not in player.blocks and each.block not in signs
    ]
    constraints = (*kept, *(Constraint.new(row, Set.ZERO) for row in rows))
    return replace(player, constraints=constraints, bounds=tuple(bounds))
