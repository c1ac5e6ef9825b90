"""`solve`, `verify` and `best_response` for several followers."""

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxbilevel.api.restated import Call, Family, kept, own_part, with_own_rows
from jaxbilevel.api.results import Constraints, Reply, Solution, Verification
from jaxbilevel.api.table import Labels
from jaxbilevel.model.bounds import bounds_at, is_function_of_params
from jaxbilevel.model.flatten import Facts
from jaxbilevel.model.model import Model
from jaxbilevel.model.multipliers import LevelMultipliers, Multipliers
from jaxbilevel.model.packing import Packing
from jaxbilevel.model.params import as_point
from jaxbilevel.model.problem import Level, Problem, PyTree
from jaxbilevel.model.status import Status
from jaxbilevel.reductions.nash import Entries, Game
from jaxbilevel.reductions.restating import (
    ADDED,
    OWN,
    rounded_log2,
    shared_params,
    typical_changes,
    with_own,
)
from jaxbilevel.runtime.arrays import array_module
from jaxbilevel.runtime.staging import stage


class _Restated(NamedTuple):
    game: Game
    facts: list[Facts]  # of each follower alone
    copied: tuple[int, ...]
    scales: Any  # along the last axis
    family: Family

    def leader_variables(self, x: PyTree, y: Entries) -> Any:
        return {OWN: x, ADDED: {place: y[place] for place in self.copied}}

    def solve(self, call: Call, x: PyTree, y: Entries, **changes: Any) -> Any:
        x = self.leader_variables(x, y)
        return self.family.solve(call, self.facts[0], self.scales, x, y, **changes)

    def values(self, x: PyTree, ys: list[Entries], batch: tuple[int, ...] = ()) -> Any:
        """Return each follower's value, at its own one of `ys`. The first axis may be a batch's."""
        models = [replace(facts.model, params=()) for facts in self.facts]
        points = [
            Packing.of(jax.tree.map(lambda a: a[(0,) * len(batch)], (x, y))).pack((x, y), batch)
            for y in ys
        ]
        shared = [shared_params(facts) for facts in self.facts]
        return self.game.arranged(
            _values(models, shared, [facts.stacked for facts in self.facts], points)
        )


@stage()
def _values(
    models: list[Model], shared: Any, stacked: Any, points: list[jax.Array]
) -> list[jax.Array]:
    def value(model: Model, shared: Any, own: Any, z: jax.Array) -> jax.Array:
        params = with_own(shared, own)
        evaluate = functools.partial(replace(model, params=params).follower, blocks=("objective",))
        return (
            model.structure.follower.sign * jnp.vectorize(evaluate, signature="(n)->(k)")(z)[..., 0]
        )

    return [
        (jax.vmap(value, (None, None, 0, 0)) if each[2] else value)(*each)
        for each in zip(models, shared, stacked, points, strict=True)
    ]


def _restate(problem: Problem, x: PyTree, y: Entries, call: Call) -> _Restated:
    game = _game(problem)
    facts, (z, *_) = zip(*(call.read(alone, x, y) for alone in game.alone), strict=True)
    copied, owners = (
        game.copied(list(facts), y),
        np.r_[np.full(Packing.of(x).size, -1), game.owners(y)],
    )
    changes = [
        typical_changes(each, z, owners == place, False)[..., 0] for place, each in enumerate(facts)
    ]
    scales = rounded_log2(array_module(changes).stack(changes, -1))
    family = Family(
        problem, (Packing.of((x, y)), copied), functools.partial(game.as_one, x, y, copied)
    )
    return _Restated(game, list(facts), copied, scales, family)


def _game(problem: Problem) -> Game:
    return kept(problem, (Game,), lambda: Game(problem.leader, problem.follower))


def solve(problem: Problem, x0: PyTree, y0: PyTree, call: Call) -> Solution:
    game = _game(problem)
    x, y = as_point(x0, "x0"), game.entries(y0, "y0")
    one, starts = _restate(problem, x, y, call), call.options["starts"]
    if isinstance(starts, Solution):
        batch = np.ndim(starts.status)
        ys = game.split(
            jnp.moveaxis(starts.y, batch, 0) if _is_array(starts.y) else starts.y, "starts"
        )
        multipliers = None  # one start for a whole batch fits no instance's scales
        if starts.multipliers and batch == call.is_batch:
            multipliers = game.joint_multipliers(starts.multipliers.follower, one.scales)
        unknown: Any = None  # the leader's multipliers, which lack those of the copies
        starts = replace(
            starts,
            x=one.leader_variables(starts.x, ys),
            y=ys,
            multipliers=multipliers and Multipliers(unknown, multipliers, unknown),
        )
    elif isinstance(starts, tuple | list) and len(starts) == 2:
        ys = game.entries(starts[1], "starts[1]")
        starts = one.leader_variables(as_point(starts[0], "starts[0]"), ys), ys
    found = one.solve(call, x, y, starts=starts)
    found = replace(_as_game(one, found), labels=Labels.of(problem, x0, y0))
    if not _is_array(y0):
        return found
    batch, lanes = np.ndim(found.status), found.candidates
    lanes = lanes._replace(y=jnp.stack(lanes.y, batch + 1))
    return replace(found, y=jnp.stack(found.y, batch), candidates=lanes)


def _is_array(y: PyTree) -> bool:
    return isinstance(y, jax.Array | np.ndarray)


def _as_game(one: _Restated, joint: Solution) -> Solution:
    game, lanes, found = one.game, joint.candidates, with_own_rows(joint)

    def of_leader(rows: LevelMultipliers) -> LevelMultipliers:
        return LevelMultipliers(rows.ineq, own_part(rows.eq), rows.lower[OWN], rows.upper[OWN])

    def by_level(rows: Constraints | None) -> Constraints | None:
        return rows and Constraints(of_leader(rows.leader), game.multipliers(rows.follower))

    def values(x: Any, y: Entries, status: jax.Array) -> Any:
        return one.values(x[OWN], [y] * len(game.levels), np.shape(status))

    def status(status: jax.Array, is_own_row: Any = False) -> jax.Array:
        is_apart = (
            (status == Status.LEADER_INFEASIBLE.value) & ~jnp.asarray(is_own_row) & bool(one.copied)
        )
        return jnp.where(is_apart, Status.NO_EQUILIBRIUM.value, status)

    has_rows = bool(game.leader.ineq or game.leader.eq)
    multipliers = joint.multipliers and Multipliers(
        of_leader(joint.multipliers.leader),
        game.multipliers(joint.multipliers.follower, one.scales),
        game.multipliers(joint.multipliers.shared),
    )
    return replace(
        found,
        x=joint.x[OWN],
        y=game.arranged(joint.y),
        follower_value=values(joint.x, joint.y, joint.status),
        follower_gap=game.arranged(
            [joint.follower_gap * jnp.exp2(scale) for scale in one.scales.T]
        ),
        status=status(joint.status, has_rows & ((found.violated_row >= 0) | joint.proved)),
        multipliers=multipliers,
        candidates=lanes._replace(
            x=lanes.x[OWN],
            y=game.arranged(lanes.y),
            follower_value=jax.lax.stop_gradient(values(lanes.x, lanes.y, lanes.status)),
            status=status(lanes.status, has_rows),
        ),
        slacks=by_level(joint.slacks),
        conflict=by_level(joint.conflict),
    )


def verify(problem: Problem, x: PyTree, y: PyTree, call: Call) -> Verification:
    x, y = as_point(x, "x"), _game(problem).entries(y, "y")
    one = _restate(problem, x, y, call)
    joint: Any = one.solve(call, x, y)
    values = one.values(x, [y] * len(y))
    best = one.values(x, [y | {place: joint.best_y[place]} for place in y])
    signs = one.game.arranged([-1 if level.maximize else 1 for level in one.game.levels])
    gaps = jax.tree.map(
        lambda sign, f, least: jnp.maximum(sign * (f - least), 0 * joint.follower_gap),
        signs,
        values,
        best,
    )
    values, gaps = jax.lax.stop_gradient((values, gaps))
    return joint._replace(
        follower_gap=gaps, follower_value=values, best_y=one.game.arranged(joint.best_y)
    )


def best_response(
    problem: Problem, x: PyTree, y0: PyTree, params: PyTree, solver: Callable[..., Solution]
) -> Reply:
    """Return an equilibrium at x, as the solution of a game with x among its params."""

    def pinned(level: Level) -> Level:
        def adapted(function: Any) -> Any:
            return function and (lambda _, y, data: function(data[0], y, *data[1:]))

        def bounds(data: Any) -> Any:
            return bounds_at(level.bounds, data[-1])

        moves = is_function_of_params(level.bounds)
        return replace(
            level,
            objective=adapted(level.objective),
            ineq=adapted(level.ineq),
            eq=adapted(level.eq),
            bounds=bounds if moves else level.bounds,
        )

    game = _game(problem)
    at_x = kept(
        problem,
        (best_response,),
        lambda: Problem(Level(lambda *_: 0.0), game.arranged(list(map(pinned, game.levels)))),
    )
    found = solver(at_x, (), y0, (as_point(x, "x"),) + (() if params is None else (params,)))
    multipliers = found.multipliers and found.multipliers.follower
    return Reply(
        found.y,
        found.follower_value,
        multipliers,
        found.success,
        found.status,
        found.differentiable,
    )
