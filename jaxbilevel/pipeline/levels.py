"""Three levels: a leader, a middle player, and the lowest one.

The model is reduced to two levels by one of three routes. Whichever found the answer, the lowest
player is then checked as any follower is, and the middle one by a bilevel solve of its own.

Ties favour the middle player among the lowest one's best replies, and then the leader.
"""

import contextlib
import functools
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxbilevel.engines import table
from jaxbilevel.follower.certificate import Tolerance
from jaxbilevel.follower.selection import follower_solver_for
from jaxbilevel.follower.solvers import FollowerSolver
from jaxbilevel.model.model import without_derivatives
from jaxbilevel.model.reading import Reading
from jaxbilevel.model.status import FollowerCheck, Status
from jaxbilevel.model.traced import Arrays
from jaxbilevel.numerics.safe import concatenated
from jaxbilevel.pipeline import follower
from jaxbilevel.pipeline import plan as planning
from jaxbilevel.pipeline.follower import FollowerProblem, Verified, check_point
from jaxbilevel.pipeline.found import ByLevel, Found
from jaxbilevel.pipeline.instance import search_once, weighted
from jaxbilevel.pipeline.plan import Instance, Options, Plan
from jaxbilevel.pipeline.subproblem import Subproblem
from jaxbilevel.reductions import KKT, TO_TWO_PLAYERS, JointFollower
from jaxbilevel.reductions.base import restate
from jaxbilevel.reductions.kkt import FischerBurmeister
from jaxbilevel.reductions.upper_levels import JointLeader
from jaxbilevel.runtime.compat import is_transformed
from jaxbilevel.runtime.devices import on_each_device
from jaxbilevel.runtime.monitor import current_monitor
from jaxbilevel.runtime.staging import driver, stage

_OVER_THE_LOWEST = (JointLeader(),)
_SMOOTHED = (KKT(), FischerBurmeister(), JointFollower())
_SEARCH_SHARE = 0.7  # of a time limit; the middle player's check needs the rest


class _LowerPlayers(NamedTuple):
    lowest: FollowerProblem  # without params
    middle: Subproblem


def applies(reading: Reading) -> bool:
    return reading.tree.middle is not None


def make_plan(reading: Reading, z0: jax.Array, options: Options) -> tuple[Plan, Instance]:
    """Return the plan of the first route that suits, with the two checks as its strategy."""
    restated = restate(reading, _OVER_THE_LOWEST)
    facts = restated.facts(reading)
    structure = facts.model.structure
    if structure.integer_y:
        raise ValueError(
            "follower[1] integer: the lowest of three levels must be continuous, since it is "
            "replaced by its optimality conditions or its dual."
        )
    # Such optima lie where the lowest level's active set changes, which smoothing resolves poorly.
    needs_branching = bool(structure.integer) or structure.follower_is_linear
    if planned := _by_generation(reading, z0, options):
        plan, instance = planned
    elif options.engine == "global" or (options.engine is None and needs_branching):
        branching = options._replace(engine="global")
        plan, instance = planning.make_plan(reading, TO_TWO_PLAYERS, z0, branching)
    elif options.engine in (None, "multistart"):
        plan, instance = planning.make_plan(reading, _SMOOTHED, z0, options)
    else:
        raise ValueError(
            f"engine={options.engine!r} cannot take this model of three levels. The linear engine "
            "takes a linear min-max-min model, and the multistart and global engines the others."
        )
    lowest = FollowerProblem.of(restated, facts, None, options.key)
    is_compiled = is_transformed() or bool(reading.stacked)
    strategy = ThreeLevels(
        checker=follower_solver_for(facts, lowest.model, is_compiled),
        keeps_bound=bool(planned) or (plan.engine.on_host and structure.follower_kkt_is_exact),
        own_params=len(reading.params),
    )
    middle = _middle(reading, options._replace(engine=None, seconds=None), plan.engine.on_host)
    lower = _LowerPlayers(lowest.with_params(()).frozen(), middle)
    return plan.with_strategy(strategy), instance._replace(extra=lower)


def _by_generation(
    reading: Reading, z0: jax.Array, options: Options
) -> tuple[Plan, Instance] | None:
    """Return the plan for a linear min-max-min model, and None for any other."""
    tree = reading.tree
    assert tree.middle and tree.middle.below
    (lowest,) = tree.middle.below.players
    pairs = (tree.root, tree.middle.blocks + lowest.blocks), (tree.middle, lowest.blocks)
    reads_below = any(
        not row.function.reads.isdisjoint(below)
        for each, below in pairs
        for row in each.constraints
    )
    kind = table.FOR_MIN_MAX_MIN
    if reads_below or options.engine not in (None, kind.name):
        return None
    first = sum(block.size for block in tree.root.blocks)
    facts = restate(reading, _OVER_THE_LOWEST).facts(reading)
    of_middle = restate(reading, (JointLeader(has_middle_objective=True),)).facts(reading)
    models = zip(facts.instances(facts.model), of_middle.instances(of_middle.model), strict=True)
    if not all(kind.are_opposed(*pair, first) for pair in models):
        return None
    with contextlib.suppress(ValueError):
        plan, instance = planning.make_plan(reading, _OVER_THE_LOWEST, z0, options, kind)
        engine = replace(kind(**vars(plan.engine)), first=first)
        if all(map(engine.takes, facts.instances(instance.task.model))):
            return replace(plan, engine=engine, reason="the model is linear min-max-min"), instance
    return None


def _middle(reading: Reading, options: Options, is_on_host: bool = False) -> Subproblem:
    assert reading.tree.middle
    return Subproblem.of(reading, reading.tree.middle, "middle", options, is_on_host)


@dataclass(frozen=True)
class ThreeLevels:
    """Searches the reduced model, and then checks both lower players as they were stated.

    Attributes:
        checker: Solves the lowest player.
        keeps_bound: The reduction is exact, so that its bound and proofs hold.
        own_params: How many leaves of the model's params are the user's.
    """

    checker: FollowerSolver
    keeps_bound: bool
    own_params: int

    def find(self, instance: Instance, moving: tuple[bool, ...], plan: Plan) -> Found:
        with current_monitor().first_share(_SEARCH_SHARE):
            found = search_once(weighted(instance, plan), moving, plan)
        params = instance.task.model.params[: self.own_params]
        lowest, middle = instance.extra
        lowest = lowest.with_params(params)
        z = found.values.z
        tolerance = Tolerance.of_check()
        verified = check_point(lowest, z, tolerance, solver=self.checker)
        verified = _with_middle(middle, params, z, verified, tolerance)
        return _judged(found, verified, lowest, keeps_bound=self.keeps_bound)


def verify(
    reading: Reading, z: jax.Array, options: Options, tolerance: Tolerance
) -> tuple[Verified, bool]:
    """Check a point for both lower players. Also say whether a check may have been only local."""
    needs_proof = options.engine is not None
    verified, is_local = follower.verify(
        reading, z, options.key, tolerance, needs_proof, _OVER_THE_LOWEST
    )
    numbers = _middle(reading, options), reading.params, z, verified, tolerance
    check = functools.partial(_with_middle, needs_proof=needs_proof)
    return on_each_device(check, *without_derivatives(numbers)), is_local


@driver
def _with_middle(
    middle: Subproblem,
    params: Arrays,
    z: jax.Array,
    verified: Verified,
    tolerance: Tolerance,
    needs_proof: bool = False,
) -> Verified:
    """Return the check of the lowest player with that of the middle one."""
    best = middle.solve(params, z)
    return _compared(middle, params, z, best, verified, tolerance, needs_proof=needs_proof)


@stage()
def _compared(
    middle: Subproblem,
    params: Arrays,
    z: jax.Array,
    best: Found,
    verified: Verified,
    tolerance: Tolerance,
    needs_proof: bool,
) -> Verified:
    gain = middle.gain(params, z, None, best, tolerance)
    verdict = verified.verdict
    passes = (gain.excess <= 1) & (gain.is_proved | (not needs_proof))
    status = jnp.select(
        [verdict.status != Status.SOLVED.value, gain.excess > 1, ~passes],
        [verdict.status, Status.REFUTED.value, Status.STEP_LIMIT.value],
        Status.SOLVED.value,
    )
    is_certain = jnp.isin(verdict.kind, np.array([FollowerCheck.CERTIFIED, FollowerCheck.GLOBAL]))
    searched = FollowerCheck.LOCAL if middle.plan.engine.starts == 1 else FollowerCheck.SEARCHED
    searched = FollowerCheck.SEARCHED if middle.plan.engine.on_host else searched
    kind = jnp.where(gain.is_proved, FollowerCheck.GLOBAL.value, searched.value)
    kind = jnp.where(is_certain | (verdict.kind == 0), kind, verdict.kind).astype(jnp.int32)
    verdict = verdict._replace(kind=jnp.where(status == Status.SOLVED.value, kind, 0))
    own = z[len(z) - len(best.values.z) : len(z) - len(verified.best_y)]
    return Verified(
        verdict=verdict.with_status(status),
        gap=verified.gap.at[0].set(gain.amount),
        best_y=jnp.where(gain.excess > 1, best.values.z, jnp.append(own, verified.best_y)),
        best_w=None,
    )


@stage()
def _judged(found: Found, verified: Verified, lowest: FollowerProblem, keeps_bound: bool) -> Found:
    """Return a search's answer with the verdict of both checks."""
    assert lowest.tree
    checked = verified.verdict
    status = jnp.where(found.is_solved, checked.status, found.verdict.status)
    is_solved = status == Status.SOLVED.value
    is_proved = found.verdict.proved & keeps_bound
    is_proved &= ~found.is_solved | (is_solved & (checked.kind == FollowerCheck.GLOBAL.value))
    found = found.with_status(status)

    flat = lowest.flat.with_params(lowest.model.params)
    z = found.values.z
    w: Any = jnp.zeros(flat.structure.follower.num_constraints, z.dtype)
    rows = concatenated([flat.leader(z, w)[1:], flat.follower(z)[1:]])
    return found._replace(
        values=found.values._replace(multipliers=None),
        verdict=found.verdict._replace(
            kind=jnp.where(is_solved, checked.kind, FollowerCheck.NONE.value),
            violation=checked.violation,
            proved=is_proved,
        ),
        follower_gap=verified.gap,
        bound=found.bound if keeps_bound else jnp.full_like(found.bound, -jnp.inf),
        constraints=ByLevel.of(lowest.tree.places.rows.back(rows), lowest.tree.places),
    )
