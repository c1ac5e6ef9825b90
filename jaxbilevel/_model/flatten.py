"""From a tree of one leader over one follower to the flat form that the solvers work on."""

import itertools
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from jaxbilevel._model.convexity import convexity_of
from jaxbilevel._model.model import Convexity, LevelData, LevelStructure, Model, Structure
from jaxbilevel._model.multipliers import LevelMultipliers
from jaxbilevel._model.packing import Packing, joined
from jaxbilevel._model.patterns import follower_pattern
from jaxbilevel._model.players import (
    EXPONENTS,
    PARAMS,
    Block,
    Function,
    Leaves,
    Player,
    Point,
    Set,
    Tree,
    weight,
)
from jaxbilevel._model.traced import Arrays, Closure, Traced
from jaxbilevel._model.tracing import trace
from jaxbilevel._runtime.arrays import is_traced, working_dtype
from jaxbilevel._runtime.compat import is_transformed
from jaxbilevel._runtime.context import solver_settings

_MOST_SEARCHED_BLOCKWISE = 200  # variables of y


def analysed(model: Model) -> Model:
    """Return the model with its convexity and sparsity, and with its numbers on the device."""
    structure = replace(model.structure, convexity=convexity_of(model))
    is_analysed = 1 < structure.m <= _MOST_SEARCHED_BLOCKWISE and not structure.follower_is_linear
    if is_analysed and (pattern := follower_pattern(model, with_params=False)):
        blocks = tuple(pattern.blocks.tolist()) if structure.convexity < Convexity.ALWAYS else ()
        structure = replace(structure, blocks=blocks, is_coupled=pattern.is_coupled)
    moving = tuple(map(is_traced, jax.tree.leaves((model.leader_data, model.follower_data))))
    model = replace(model, structure=structure, moving=moving if any(moving) else ())
    return model if is_transformed() else jax.device_put(model)


def multiplier_packing(follower: LevelStructure) -> Packing:
    w = jax.ShapeDtypeStruct((follower.num_constraints,), working_dtype())
    return Packing.of(jax.eval_shape(follower.unpack_multipliers, w))


class Flattening:
    """Traces the functions of a tree on its flat x and y.

    The flat params are the user's leaves, then the tree's given blocks, and last the exponents of
    any weights, as one vector of integers. Every array of a block stays a leaf of its own, so that
    a graph shows which of them an operation reads.
    """

    def __init__(self, tree: Tree, params: Arrays) -> None:
        assert isinstance(tree.below, Player) and tree.below.below is None
        self.tree = tree
        self.leader = tree.root
        self.follower = tree.below
        self.variables = {"x": _packing(self.leader.blocks), "y": _packing(self.follower.blocks)}
        self.shapes = [jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) for leaf in params]
        if tree.weights:
            self.shapes.append(jax.ShapeDtypeStruct((tree.weights.count,), np.int32))

    def model(self) -> Model:
        """Return the flat model, without its params."""
        follower, follower_data = self._level(self.follower, "follower", self.variables)
        variables = self.variables
        reads_multipliers = not self.leader.reads.isdisjoint(self.follower.multipliers)
        if reads_multipliers:
            variables = variables | {"multipliers": multiplier_packing(follower)}
        leader, leader_data = self._level(self.leader, "leader", variables)
        in_x = _firsts(self.leader.blocks)
        in_y = _firsts(self.follower.blocks)
        structure = Structure(
            leader=leader,
            follower=replace(follower, offset=leader.variables.size),
            reads_multipliers=reads_multipliers,
            integer=tuple(in_x[block] + i for block in in_x for i in block.integer),
            integer_y=tuple(in_y[block] + i for block in in_y for i in block.integer),
            copies=tuple(
                (in_x[copy] + i, in_y[copy.origin] + i)
                for copy in self.tree.copies
                for i in range(copy.size)
                if copy.origin
            ),
            has_neutral_weights=bool(self.tree.weights and self.tree.weights.keep_convexity),
        )
        return analysed(Model(structure, (), leader_data, follower_data))

    def closure(self, function: Function, name: str) -> Closure:
        """Return a function of the tree as one of z and the flat params."""
        return Closure(*self._trace(function, name, self.variables))

    def _trace(
        self, function: Function, name: str, variables: dict[str, Packing]
    ) -> tuple[Traced, Arrays]:
        with solver_settings():
            return trace(
                lambda *arguments: function(self._point(*arguments)),
                name,
                variables,
                tuple(self.shapes),
            )

    def _point(self, *arguments: Any) -> Point:
        *variables, params = arguments
        point: dict[Block, Leaves] = {}
        if self.tree.weights:
            point[EXPONENTS] = params[-1:]
            params = params[:-1]
        own = len(params) - sum(len(block.shapes) for block in self.tree.given)
        point[PARAMS] = params[:own]
        point |= _by_block(self.tree.given, params[own:])
        for player, leaves in zip((self.leader, self.follower), variables, strict=False):
            point |= _by_block(player.blocks, leaves)
        for multipliers in variables[2:]:
            point |= self._multipliers(multipliers, point)
        return point

    def _multipliers(self, flat: LevelMultipliers, point: Point) -> dict[Block, Leaves]:
        """Return the follower's multipliers by block, each in the scale that the user stated."""
        found: dict[Block, jax.Array] = {}
        for within, rows in ((Set.NONPOSITIVE, flat.ineq), (Set.ZERO, flat.eq)):
            blocks = [each.multiplier for each in self.follower.constraints_in(within)]
            found |= {block: rows[first:][: block.size] for block, first in _firsts(blocks).items()}
        for outward, side in ((-1, flat.lower), (1, flat.upper)):
            by_block = _by_block(self.follower.blocks, side)
            for bound in self.follower.bounds_on(outward):
                found[bound.multiplier] = joined(by_block[bound.block])[np.array(bound.entries)]
        for block, place in self.tree.weights.of_multipliers.items() if self.tree.weights else ():
            found[block] *= weight(place)(point)
        return {block: [values] for block, values in found.items()}

    def _level(
        self, player: Player, name: str, variables: dict[str, Packing]
    ) -> tuple[LevelStructure, LevelData]:
        def rows(within: Set, kind: str) -> tuple[Traced | None, Arrays]:
            parts = [each.function for each in player.constraints_in(within)]
            if not parts:
                return None, ()
            return self._trace(Function.stack(parts), f"{name} {kind}", variables)

        assert all(each.set in (Set.NONPOSITIVE, Set.ZERO) for each in player.constraints)
        objective, in_objective = self._trace(player.objective, f"{name} objective", variables)
        ineq, in_ineq = rows(Set.NONPOSITIVE, "ineq")
        eq, in_eq = rows(Set.ZERO, "eq")
        firsts = _firsts(player.blocks)
        lower = player.bounds_on(-1)
        upper = player.bounds_on(1)
        limits = [bound.limits for bound in lower + upper]
        if any(each.reads for each in limits):
            bounds, in_bounds = self._trace(Function.stack(limits), f"{name} bounds", {})
        else:
            bounds = None
            in_bounds = joined([each({}) for each in limits])
        structure = LevelStructure(
            variables=_packing(player.blocks),
            offset=0,
            objective=objective,
            ineq=ineq,
            eq=eq,
            lower_index=tuple(firsts[each.block] + i for each in lower for i in each.entries),
            upper_index=tuple(firsts[each.block] + i for each in upper for i in each.entries),
            sign=player.sign,
            bounds=bounds,
        )
        return structure, LevelData((in_objective, in_ineq, in_eq), in_bounds)


def _packing(blocks: Sequence[Block]) -> Packing:
    return Block(tuple(shape for block in blocks for shape in block.shapes)).packing


def _firsts(blocks: Sequence[Block]) -> dict[Block, int]:
    """Return where each block begins in a vector of them all."""
    starts = itertools.accumulate((block.size for block in blocks), initial=0)
    return dict(zip(blocks, starts, strict=False))


def _by_block(blocks: Sequence[Block], leaves: Leaves) -> dict[Block, Leaves]:
    remaining = iter(leaves)
    return {block: [next(remaining) for _ in block.shapes] for block in blocks}
