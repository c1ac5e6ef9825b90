"""A model as a tree of players, each of whom chooses some variables ahead of those below.

Variables come in blocks, and a multiplier is a block like any other. A constraint asks that a
function lie in a set, as in MathOptInterface (Legat, Dowson, Garcia and Lubin, 2022). Blocks are
told apart by identity, so a reduction can move one to another player and it is still found there.
"""

import enum
import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxbilevel._model.model import Model
from jaxbilevel._model.packing import Packing, joined

Leaves = Sequence[jax.Array]


@dataclass(frozen=True, eq=False)
class Block:
    """Some arrays of variables.

    Attributes:
        shapes: The shape of each array.
        integer: The entries, counted through all the arrays, that must be whole numbers.
        origin: The block of which a reduction made this copy.
        entries: The entries of the origin that were copied, if not all.
    """

    shapes: tuple[tuple[int, ...], ...]
    integer: tuple[int, ...] = ()
    origin: "Block | None" = None
    entries: tuple[int, ...] | None = None

    @classmethod
    def vector(cls, size: int) -> Self:
        return cls(((size,),))

    @property
    def size(self) -> int:
        return sum(map(math.prod, self.shapes))

    @property
    def packing(self) -> Packing:
        return Packing(jax.tree.structure([0] * len(self.shapes)), self.shapes)

    def copy(self) -> "Block":
        return Block(self.shapes, self.integer, origin=self)


PARAMS = Block(())  # stands for the leaves of the user's params
EXPONENTS = Block(())  # stands for those of a tree's `Weights`

Point = Mapping[Block, Leaves]
Renaming = Mapping[Block, Block]


@dataclass(frozen=True, eq=False)
class Function:
    """A vector of `size` numbers, which depends on no variables but those that it `reads`."""

    evaluate: Callable[[Point], jax.Array]
    size: int
    reads: frozenset[Block] = frozenset()

    def __call__(self, point: Point) -> jax.Array:
        return self.evaluate(point)

    @classmethod
    def of_block(cls, block: Block) -> Self:
        return cls(lambda point: jnp.asarray(joined(point[block])), block.size, frozenset({block}))

    @classmethod
    def combining(cls, rule: Callable[..., jax.Array], size: int, *parts: "Function") -> Self:
        """Return the function that applies `rule` to the values of the `parts`."""
        reads = frozenset[Block]().union(*(part.reads for part in parts))
        return cls(lambda point: rule(*(part(point) for part in parts)), size, reads)

    @classmethod
    def stack(cls, parts: Sequence["Function"]) -> Self:
        size = sum(part.size for part in parts)
        return cls.combining(lambda *values: jnp.concatenate(values), size, *parts)

    def times(self, factor: float) -> "Function":
        if factor == 1:
            return self
        return Function.combining(lambda value: factor * value, self.size, self)

    def take(self, entries: Sequence[int]) -> "Function":
        index = np.array(entries, int)
        return Function.combining(lambda value: value[index], len(index), self)

    def renamed(self, names: Renaming) -> "Function":
        """Return the function that reads ``names[block]`` wherever this one reads a block."""

        def evaluate(point: Point) -> jax.Array:
            return self(
                {**point, **{old: point[new] for old, new in names.items() if new in point}}
            )

        reads = frozenset(names.get(block, block) for block in self.reads)
        return Function(evaluate, self.size, reads)


class Set(enum.Enum):
    """Where the value of a constraint's function must lie."""

    ZERO = enum.auto()
    NONPOSITIVE = enum.auto()
    COMPLEMENTS = enum.auto()  # of two halves a and b that are not negative: a = 0 or b = 0


@dataclass(frozen=True, eq=False)
class Constraint:
    """A function in a set. Its block of multipliers also identifies it through all reductions."""

    function: Function
    set: Set
    multiplier: Block

    @classmethod
    def new(cls, function: Function, within: Set) -> Self:
        return cls(function, within, Block.vector(function.size))

    def renamed(self, names: Renaming) -> Self:
        multiplier = names.get(self.multiplier, self.multiplier)
        return replace(self, function=self.function.renamed(names), multiplier=multiplier)


@dataclass(frozen=True, eq=False)
class Bound:
    """Lower or upper limits on some entries of a block. They depend on params alone."""

    block: Block
    outward: int  # -1 for lower limits, and 1 for upper ones
    entries: tuple[int, ...]
    limits: Function
    multiplier: Block

    @classmethod
    def constant(cls, block: Block, outward: int, limit: float) -> Self:
        """Return the same limit on all the entries of a block."""
        limits = Function(lambda _: np.full(block.size, limit), block.size)  # type: ignore[arg-type,return-value]
        return cls(block, outward, tuple(range(block.size)), limits, Block.vector(block.size))

    def renamed(self, names: Renaming) -> Self:
        block = names.get(self.block, self.block)
        return replace(self, block=block, multiplier=names.get(self.multiplier, self.multiplier))

    def as_constraint(self) -> Constraint:
        """Return the bound as an inequality. An infinite limit gives a slack constant."""

        def excess(value: jax.Array, limit: jax.Array) -> jax.Array:
            is_open = self.outward * limit == jnp.inf
            return jnp.where(is_open, -1, self.outward * (value - jnp.where(is_open, 0, limit)))

        own = Function.of_block(self.block).take(self.entries)
        function = Function.combining(excess, own.size, own, self.limits)
        return Constraint(function, Set.NONPOSITIVE, self.multiplier)


class Ties(enum.Enum):
    """Which of several outcomes below it a player reckons with."""

    BEST = enum.auto()
    WORST = enum.auto()


@dataclass(frozen=True)
class Player:
    """One who chooses its `blocks`, knowing how those `below` will answer.

    With an `operator` it has no objective, and solves that variational inequality instead.
    """

    blocks: tuple[Block, ...]
    objective: Function
    sign: int = 1  # -1 if the objective is maximised
    constraints: tuple[Constraint, ...] = ()
    bounds: tuple[Bound, ...] = ()
    below: "Node | None" = None
    ties: Ties = Ties.BEST
    operator: Function | None = None

    @property
    def cost(self) -> Function:
        """The objective, signed so that it is minimised."""
        return self.objective.times(self.sign)

    @property
    def reads(self) -> frozenset[Block]:
        own = self.operator or self.objective
        return own.reads.union(*(each.function.reads for each in self.constraints))

    def constraints_in(self, within: Set) -> list[Constraint]:
        return [each for each in self.constraints if each.set is within]

    def bounds_on(self, outward: int) -> list[Bound]:
        """Return the bounds of one side, in the order of their blocks."""
        by_block = {each.block: each for each in self.bounds if each.outward == outward}
        return [by_block[block] for block in self.blocks if block in by_block]

    @property
    def multipliers(self) -> list[Block]:
        """Those of the inequalities, lower bounds, upper bounds and equalities, in that order."""
        rows: list[Constraint | Bound] = [
            *self.constraints_in(Set.NONPOSITIVE),
            *self.bounds_on(-1),
            *self.bounds_on(1),
            *self.constraints_in(Set.ZERO),
        ]
        return [row.multiplier for row in rows]

    def renamed(self, names: Renaming) -> "Player":
        return replace(
            self,
            blocks=tuple(names.get(block, block) for block in self.blocks),
            objective=self.objective.renamed(names),
            constraints=tuple(each.renamed(names) for each in self.constraints),
            bounds=tuple(each.renamed(names) for each in self.bounds),
            below=self.below and self.below.renamed(names),
            operator=self.operator and self.operator.renamed(names),
        )

    @property
    def players(self) -> tuple["Player", ...]:
        return (self,)


@dataclass(frozen=True)
class Nash:
    """Players who choose at the same time, so that none gains by moving alone."""

    players: tuple[Player, ...]

    def renamed(self, names: Renaming) -> "Nash":
        return Nash(tuple(player.renamed(names) for player in self.players))


Node = Player | Nash


def walk(node: Node | None) -> Iterator[Player]:
    """Yield every player of a node and of those below it."""
    for player in node.players if node else ():
        yield player
        yield from walk(player.below)


def blocks_of(players: Iterable[Player]) -> list[Block]:
    return [block for player in players for block in player.blocks]


def multipliers_of(players: Iterable[Player]) -> list[Block]:
    return [block for player in players for block in player.multipliers]


def merged(players: Sequence[Player], costs: Sequence[Function]) -> Player:
    """Return one player with the variables and constraints of all, and the sum of the `costs`."""
    return Player(
        blocks=tuple(blocks_of(players)),
        objective=Function.combining(lambda first, *others: sum(others, first), 1, *costs),
        constraints=tuple(each for player in players for each in player.constraints),
        bounds=tuple(each for player in players for each in player.bounds),
    )


@dataclass(frozen=True)
class Weights:
    """Powers of two that a reduction chooses for each instance, from the sizes of some functions.

    Attributes:
        gauges: The functions, whose typical changes over the lowest level's variables are measured.
        rule: Gives log₂ of each weight from log₂ of each change. It must be hashable.
        count: How many weights there are.
        keep_convexity: The follower is convex with any weights if it is with some.
        of_multipliers: For a block of multipliers, the weight by which a solver's are too small.
        skips_idle: The first gauge counts little of the variables that rest at their least.
    """

    gauges: Function
    rule: Callable[[jax.Array], jax.Array]
    count: int
    keep_convexity: bool
    of_multipliers: Mapping[Block, int] = field(default_factory=dict)
    skips_idle: bool = False


def weight(place: int, power: int = 1) -> Function:
    """Return one of a tree's weights, or with a `power` of -1 its reciprocal."""

    def evaluate(point: Point) -> jax.Array:
        return jnp.exp2(power * point[EXPONENTS][0][place : place + 1].astype(float))

    return Function(evaluate, 1)


@dataclass(frozen=True)
class Tree:
    """A whole model.

    Attributes:
        root: The leader, with all others below it. Several leaders stand here as one.
        values: The objective of each follower that the user stated.
        given: Blocks that no one chooses, whose numbers follow the params.
        weights: Those that a reduction has put into the functions.
        copies: Blocks of the leader's that its last equalities tie to their origins.
        leaders: Those several, each with the followers below it.
        flat: The flat form, if the user's own functions already are one.
    """

    root: Player
    values: tuple[Function, ...]
    given: tuple[Block, ...] = ()
    weights: Weights | None = None
    copies: tuple[Block, ...] = ()
    leaders: Nash | None = None
    flat: Model | None = None

    @property
    def below(self) -> Node:
        assert self.root.below is not None
        return self.root.below

    @property
    def middle(self) -> Player | None:
        """The player between the leader and the lowest, if there are three levels."""
        return self.below if isinstance(self.below, Player) and self.below.below else None

    def with_root(self, root: Player) -> "Tree":
        return replace(self, root=root, flat=None)
