"""Trace each of the user's functions once, and make a player of each level."""

import functools
import itertools
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxbilevel._model.bounds import (
    Bounds,
    bounds_at,
    flatten_bounds,
    flatten_mask,
    is_function_of_params,
)
from jaxbilevel._model.flatten import analysed, multiplier_packing
from jaxbilevel._model.layout import Arrangement, Arrangements, Layout, Side
from jaxbilevel._model.model import LevelData, LevelStructure, Model, Structure
from jaxbilevel._model.packing import Packing
from jaxbilevel._model.players import (
    PARAMS,
    Block,
    Bound,
    Constraint,
    Function,
    Nash,
    Node,
    Player,
    Point,
    Set,
    Ties,
    Tree,
    merged,
)
from jaxbilevel._model.problem import Level, Problem, PyTree
from jaxbilevel._model.traced import Arrays, Traced
from jaxbilevel._model.tracing import Memory, trace


class _TracedLevel(NamedTuple):
    structure: LevelStructure
    data: LevelData
    operator: tuple[Traced, Arrays] | None = None


def fixed_bounds(problem: Problem, points: Sequence[PyTree]) -> dict[str, Bounds]:
    """Return each level's bounds under its name, unless they are a function of params."""
    return {
        name: flatten_bounds(level.bounds, own, name)
        for (name, level), own in zip(problem.levels.items(), points, strict=True)
        if not is_function_of_params(level.bounds)
    }


def trace_levels(
    problem: Problem,
    arrangements: Arrangements,
    points: Sequence[PyTree],
    params: PyTree,
    bounds: dict[str, Bounds],
    memory: Memory,
) -> list[_TracedLevel]:
    """Trace each level for params of these shapes, and each player's variables like `points`."""
    owns = dict(zip(problem.levels, points, strict=True))
    sizes = (Packing.of(own).size for own in points)
    offsets = dict(zip(owns, itertools.accumulate(sizes, initial=0), strict=False))
    game = arrangements.followers

    def together(parts: list[PyTree], arrangement: Arrangement | None) -> Packing:
        return Packing.of(parts if arrangement else parts[0])

    def traced(name: str, variables: dict[str, Packing]) -> _TracedLevel:
        level = _with_arranged_arguments(problem.levels[name], arrangements)
        own = owns[name]
        tracer = functools.partial(trace, variables=variables, params=params, memory=memory)
        limits = bounds.get(name) or _trace_bounds(level.bounds, name, own, params, memory)
        return _trace_level(level, name, own, offsets[name], tracer, limits)

    variables = {
        "x": together([owns[name] for name in problem.leaders], arrangements.leaders),
        "y": together([owns[name] for name in problem.followers], game),
    }
    followers = [traced(name, variables) for name in problem.followers]
    if problem.operator:
        level = _with_arranged_arguments(Level(problem.operator), arrangements)
        operator = trace(level.objective, "follower operator", variables, params, memory)
        _check_operator(operator[0].output, variables["y"])
        followers = [followers[0]._replace(operator=operator)]
    priced = variables
    if problem.reads_multipliers:
        shapes = [multiplier_packing(each.structure).abstract() for each in followers]
        priced = variables | {"multipliers": together(shapes, game)}
    leaders = [
        traced(name, priced if level.reads_multipliers else variables)
        for name, level in problem.leaders.items()
    ]
    return leaders + followers


def _check_operator(output: Packing, y: Packing) -> None:
    if output != y:
        shapes = (jax.tree.map(jnp.shape, each.abstract()) for each in (output, y))
        raise ValueError(
            "follower operator returned the shape {}, but must return that of y: {}.".format(
                *shapes
            )
        )


def as_players(
    problem: Problem,
    arrangements: Arrangements,
    points: Sequence[PyTree],
    levels: list[_TracedLevel],
) -> tuple[Tree, Layout]:
    """Return the players of the traced levels, and the structures in which the user sees them."""
    leaders = levels[: len(problem.leaders)]
    followers = levels[len(leaders) :]
    blocks = [
        Block(Packing.of(own).shapes, flatten_mask(level.integer, own, f"{name} integer"))
        for (name, level), own in zip(problem.levels.items(), points, strict=True)
    ]
    tree = _as_tree(problem, leaders, followers, blocks)
    if not (any(arrangements) or problem.operator):
        structure = Structure(
            leader=leaders[0].structure,
            follower=followers[0].structure,
            reads_multipliers=problem.reads_multipliers,
            integer=blocks[0].integer,
            integer_y=blocks[1].integer,
        )
        flat = Model(structure, (), leaders[0].data, followers[0].data)
        tree = replace(tree, flat=analysed(flat))
    return tree, Layout(
        leaders=Side(tuple(each.structure for each in leaders), arrangements.leaders),
        followers=Side(tuple(each.structure for each in followers), arrangements.followers),
    )


def _with_arranged_arguments(level: Level, arrangements: Arrangements) -> Level:
    """Return the level with functions that take lists, where the user's may take dicts."""
    if not any(arrangements):
        return level

    def arranged(parts: PyTree, arrangement: Arrangement | None) -> PyTree:
        return arrangement.arranged(parts) if arrangement else parts

    def adapted(function: Any) -> Any:
        @functools.wraps(function, assigned=(), updated=())  # for its signature
        def on_lists(x: PyTree, y: PyTree, *rest: PyTree) -> PyTree:
            if level.reads_multipliers:
                rest = arranged(rest[0], arrangements.followers), *rest[1:]
            return function(*map(arranged, (x, y), arrangements), *rest)

        return function and on_lists

    return replace(
        level, objective=adapted(level.objective), ineq=adapted(level.ineq), eq=adapted(level.eq)
    )


def _trace_level(
    level: Level,
    name: str,
    own: PyTree,
    offset: int,
    tracer: Callable[[Any, str], tuple[Traced, Arrays]],
    bounds: Bounds,
) -> _TracedLevel:
    def optional(function: Callable[..., PyTree] | None, kind: str) -> tuple[Traced | None, Arrays]:
        return tracer(function, f"{name} {kind}") if function else (None, ())

    objective, in_objective = tracer(level.objective, f"{name} objective")
    ineq, in_ineq = optional(level.ineq, "ineq")
    eq, in_eq = optional(level.eq, "eq")
    structure = LevelStructure(
        variables=Packing.of(own),
        offset=offset,
        objective=objective,
        ineq=ineq,
        eq=eq,
        lower_index=bounds.lower_index,
        upper_index=bounds.upper_index,
        sign=-1 if level.maximize else 1,
        bounds=bounds.function,
    )
    return _TracedLevel(structure, LevelData((in_objective, in_ineq, in_eq), bounds.values))


def _trace_bounds(stated: Any, name: str, own: PyTree, params: PyTree, memory: Memory) -> Bounds:
    """Trace bounds that are a function of params. Their `values` are what that closes over."""
    if params is None:
        raise TypeError(f"{name} bounds are a function of params, but no params was given.")
    found = []

    def values(params: PyTree) -> Any:
        found.append(flatten_bounds(bounds_at(stated, params), own, name))
        return found[-1].values

    function, captured = trace(values, f"{name} bounds", {}, params, memory)
    return found[-1]._replace(values=captured, function=function)


def _as_tree(
    problem: Problem,
    leaders: list[_TracedLevel],
    followers: list[_TracedLevel],
    blocks: list[Block],
) -> Tree:
    def variables(point: Point) -> list[jax.Array]:
        return [leaf for block in blocks for leaf in point[block]]

    owners = [frozenset({block}) for block in blocks for _ in block.shapes]
    pairs = zip(followers, blocks[len(leaders) :], strict=True)
    players = [_as_player(level, block, variables, owners) for level, block in pairs]

    def with_multipliers(point: Point) -> list[jax.Array]:
        leaves = variables(point)
        for level, player in zip(followers, players, strict=True):
            rows = [point[block][0] for block in player.multipliers]
            w = jnp.concatenate([jnp.zeros(0), *rows])
            leaves += jax.tree.leaves(level.structure.unpack_multipliers(w))
        return leaves

    with_prices = list(owners)
    for level, player in zip(followers, players, strict=True) if problem.reads_multipliers else ():
        count = len(multiplier_packing(level.structure).shapes)
        with_prices += [frozenset(player.multipliers)] * count
    below: Node = Nash(tuple(players)) if problem.is_game else players[0]
    if problem.has_three_levels:
        below = replace(players[0], below=players[1])
    ties = Ties.WORST if problem.pessimistic else Ties.BEST
    tops = []
    for stated, level, block in zip(problem.leaders.values(), leaders, blocks, strict=False):
        reads = (with_multipliers, with_prices) if stated.reads_multipliers else (variables, owners)
        tops.append(replace(_as_player(level, block, *reads), below=below, ties=ties))
    values = tuple(player.cost for player in players)
    if not problem.has_several_leaders:
        return Tree(tops[0], values)
    together = replace(merged(tops, [each.cost for each in tops]), below=below)
    return Tree(together, values, leaders=Nash(tuple(tops)))


def _as_player(
    level: _TracedLevel,
    block: Block,
    arguments: Callable[[Point], list[jax.Array]],
    owners: list[frozenset[Block]],
) -> Player:
    """Return a player who replays the level's graphs.

    Their variables are the leaves that `arguments` gives, and each is made from its `owners`.
    """
    structure, data, operator = level

    def replayed(traced: Traced, captured: Arrays) -> Function:
        def evaluate(point: Point) -> jax.Array:
            return traced.of_leaves(arguments(point), tuple(point[PARAMS]), captured)

        pairs = zip(traced.variables, owners, strict=True)
        used = traced.graph.read_values
        read = (blocks for value, blocks in pairs if value in used)
        return Function(evaluate, traced.output.size, frozenset[Block]().union(*read))

    kinds = zip(
        structure.functions[1:], data.captured[1:], (Set.NONPOSITIVE, Set.ZERO), strict=True
    )
    constraints = [
        Constraint.new(replayed(traced, captured), within)
        for traced, captured, within in kinds
        if traced and traced.output.size
    ]

    def side(outward: int, entries: tuple[int, ...], first: int) -> Bound:
        def limits(point: Point) -> jax.Array:
            if structure.bounds is None:
                return data.bounds[first : first + len(entries)]
            values = structure.bounds.of_leaves([], tuple(point[PARAMS]), data.bounds)
            return values[first : first + len(entries)]

        function = Function(limits, len(entries), frozenset({PARAMS} if structure.bounds else ()))
        return Bound(block, outward, entries, function, Block.vector(len(entries)))

    lower = side(-1, structure.lower_index, 0)
    upper = side(1, structure.upper_index, len(structure.lower_index))
    return Player(
        blocks=(block,),
        objective=replayed(structure.objective, data.captured[0]),
        sign=structure.sign,
        constraints=tuple(constraints),
        bounds=tuple(bound for bound in (lower, upper) if bound.entries),
        operator=operator and replayed(*operator),
    )
