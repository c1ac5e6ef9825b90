"""Three levels: a leader, a middle player, and the lowest one.

The model is reduced to two levels by one of three routes. Whichever found the answer, the lowest
player is then checked as any follower is, and the middle one by a bilevel solve of its own.

Ties favour the middle player among the lowest one's best replies, and then the leader. An x at
which `recourse` finds a move with no reply is ruled out.
"""

import contextlib
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxbilevel._derivatives.implicit import only_if
from jaxbilevel._engines.options import Options
from jaxbilevel._follower.certificate import Tolerance
from jaxbilevel._model.model import without_derivatives
from jaxbilevel._model.reading import Reading
from jaxbilevel._model.status import FollowerCheck, Status
from jaxbilevel._model.traced import Arrays
from jaxbilevel._pipeline import engines, recourse
from jaxbilevel._pipeline import plan as planning
from jaxbilevel._pipeline.follower import FollowerProblem, Lowest, UpperCheck, Verified
from jaxbilevel._pipeline.found import ByLevel, Found
from jaxbilevel._pipeline.instance import search_once, weighted
from jaxbilevel._pipeline.plan import Instance, Plan
from jaxbilevel._pipeline.subproblem import Subproblem
from jaxbilevel._rewrites import KKT, TO_TWO_PLAYERS, JointFollower
from jaxbilevel._rewrites.base import restate
from jaxbilevel._rewrites.inverse import Inverse
from jaxbilevel._rewrites.kkt import FischerBurmeister
from jaxbilevel._rewrites.upper_levels import JointLeader
from jaxbilevel._runtime.control import in_time, loop
from jaxbilevel._runtime.devices import on_each_device
from jaxbilevel._runtime.monitor import current_monitor
from jaxbilevel._runtime.staging import driver, stage

OVER_THE_LOWEST = (JointLeader(),)
_SMOOTHED = (KKT(), FischerBurmeister(), JointFollower())
_SEARCH_SHARE = 0.7  # of a time limit; the middle player's check needs the rest
_MOST_SCENARIOS = 40  # moves with no reply, each of which costs a new search


class _LowerPlayers(NamedTuple):
    lowest: Lowest
    middle: Subproblem
    recourse: Subproblem | None


class _Searches(NamedTuple):
    found: Found | None
    scenarios: jax.Array  # as in `Task`
    unfinished: ArrayLike


def applies(reading: Reading) -> bool:
    return reading.tree.middle is not None


def make_plan(reading: Reading, z0: jax.Array, options: Options) -> tuple[Plan, Instance]:
    """Return the plan of the first route that suits, with the two checks as its strategy."""
    structure = restate(reading, OVER_THE_LOWEST).model.structure
    # Such optima lie where the lowest level's active set changes, which smoothing resolves poorly.
    needs_branching = bool(structure.integer) or structure.follower_is_linear
    if planned := _by_generation(reading, z0, options):
        plan, instance = planned
    elif structure.integer_y:
        raise ValueError(
            "follower[1] integer: the lowest of three levels may have integers only in a linear "
            "min-max-min model, where the middle player raises the very cost that the others lower."
        )
    elif options.engine == "global" or (options.engine is None and needs_branching):
        branching = options._replace(engine="global")
        if options.engine is None:
            branching = branching._replace(named_as="three such levels need branching")
        plan, instance = planning.make_plan(reading, TO_TWO_PLAYERS, z0, branching)
    elif options.engine in (None, "multistart"):
        plan, instance = planning.make_plan(reading, _SMOOTHED, z0, options)
    else:
        raise ValueError(
            f"engine={options.engine!r} cannot take this model of three levels. The linear engine "
            "takes a linear min-max-min model, and the multistart and global engines the others."
        )
    strategy = ThreeLevels(
        keeps_bound=bool(planned) or (plan.engine.on_host and structure.follower_kkt_is_exact),
        own_params=len(reading.params),
        takes_scenarios=bool(planned),
    )
    usual = options._replace(engine=None, budget=None)
    lower = _lower_players(reading, usual, plan.engine.on_host)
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
    kind = engines.FOR_MIN_MAX_MIN
    if reads_below or options.engine not in (None, kind.name):
        return None
    first = sum(block.size for block in tree.root.blocks)
    facts = restate(reading, OVER_THE_LOWEST)
    of_middle = restate(reading, (JointLeader(has_middle_objective=True),))
    models = zip(facts.instances(facts.model), of_middle.instances(of_middle.model), strict=True)
    if not all(kind.are_opposed(*pair, first) for pair in models):
        return None
    with contextlib.suppress(ValueError):
        plan, instance = planning.make_plan(reading, OVER_THE_LOWEST, z0, options, kind)
        engine = replace(kind(**vars(plan.engine)), first=first)
        if all(map(engine.takes, facts.instances(instance.task.model))):
            return replace(plan, engine=engine, reason="the model is linear min-max-min"), instance
    return None


def _lower_players(reading: Reading, options: Options, is_on_host: bool = False) -> _LowerPlayers:
    assert reading.tree.middle
    return _LowerPlayers(
        lowest=Lowest.of(reading, OVER_THE_LOWEST, options.key, is_on_host),
        middle=Subproblem.of(reading, reading.tree.middle, "middle", options, is_on_host),
        recourse=recourse.subproblem(reading, options, is_on_host),
    )


@dataclass(frozen=True)
class ThreeLevels:
    """Searches the reduced model, and then checks both lower players as they were stated.

    Attributes:
        keeps_bound: The reduction is exact, so that its bound and proofs hold.
        own_params: How many leaves of the model's params are the user's.
        takes_scenarios: The engine can search again, among the x that have a reply to some moves.
    """

    keeps_bound: bool
    own_params: int
    takes_scenarios: bool

    def find(self, instance: Instance, moving: tuple[bool, ...], plan: Plan) -> Found:
        instance = weighted(instance, plan)
        params = instance.task.model.params[: self.own_params]
        lower: _LowerPlayers = instance.extra
        lowest = lower.lowest.problem.given(params)
        tolerance = Tolerance.of_check()

        def search(state: _Searches) -> _Searches:
            task = instance.task._replace(scenarios=state.scenarios)
            with current_monitor().first_share(_SEARCH_SHARE):
                found = search_once(instance._replace(task=task), moving, plan)
            z = found.values.z
            verified = lower.lowest.check(params, z)
            verified, attack = _with_middle(lower, params, z, verified, tolerance)
            found = _judged(found, verified, lowest, keeps_bound=self.keeps_bound)
            scenarios, is_new = _with_scenario(state.scenarios, attack, inverse=plan.inverse)
            return _Searches(found, scenarios, in_time(is_new))

        z0 = instance.task.z0
        blank = np.full((_MOST_SCENARIOS * self.takes_scenarios, len(z0)), np.nan, z0.dtype)
        first = _Searches(None, blank, np.True_)  # type: ignore[arg-type]
        end = loop(lambda s: s.unfinished, search, first) if self.takes_scenarios else search(first)
        assert end.found is not None
        return end.found


@stage()
def _with_scenario(
    scenarios: jax.Array, attack: jax.Array, inverse: Inverse
) -> tuple[jax.Array, jax.Array]:
    """Add a stated point whose move has no reply, and say whether it is new and has found room."""
    if not len(scenarios):
        return scenarios, jnp.asarray(False)
    point = inverse.variables.forth(attack)
    is_new = jnp.isfinite(attack).all() & ~(scenarios == point).all(axis=1).any()
    return jnp.vstack([point, scenarios[:-1]]), is_new & jnp.isnan(scenarios[-1]).any()


def unless_unanswered(reading: Reading, z: jax.Array, options: Options, found: Found) -> Found:
    """Return the lower players' answer at the x of z; a failure if the best move has no reply."""
    lowest = FollowerProblem.of(restate(reading, OVER_THE_LOWEST), None, options.key).frozen()
    numbers = recourse.subproblem(reading, options, False), lowest, z, Tolerance.of_check()
    attack = on_each_device(recourse.unanswered, *without_derivatives(numbers))
    status = jnp.where(attack.is_known, found.verdict.status, Status.STEP_LIMIT.value)
    status = jnp.where(attack.exists, Status.FOLLOWER_INFEASIBLE.value, status)
    values = only_if(status == Status.SOLVED.value, found.values)
    return found._replace(values=values).with_status(status)


def upper_check(reading: Reading, _: jax.Array, options: Options) -> UpperCheck:
    """Return the check of the middle player."""

    return UpperCheck(_verify, _lower_players(reading, options))


def _verify(*numbers: Any, **keywords: Any) -> Verified:
    return _with_middle(*numbers, **keywords)[0]


@driver
def _with_middle(
    lower: _LowerPlayers,
    params: Arrays,
    z: jax.Array,
    verified: Verified,
    tolerance: Tolerance,
    needs_proof: bool = False,
) -> tuple[Verified, jax.Array]:
    """Return the check of the lowest player with that of the middle one.

    Also returns a point whose move leaves the lowest player no reply, or NaN.
    """
    best = lower.middle.solve(params, z)
    attack = recourse.unanswered(lower.recourse, lower.lowest.problem.given(params), z, tolerance)
    numbers = lower.middle, params, z, best, attack, verified, tolerance
    return _compared(*numbers, needs_proof=needs_proof), attack.z


@stage()
def _compared(
    middle: Subproblem,
    params: Arrays,
    z: jax.Array,
    best: Found,
    attack: recourse.Unanswered,
    verified: Verified,
    tolerance: Tolerance,
    needs_proof: bool,
) -> Verified:
    gain = middle.gain(params, z, None, best, tolerance)
    more = jnp.where(attack.exists, jnp.inf, jnp.where(attack.is_known, 0, jnp.nan))
    gain = gain._replace(
        amount=jnp.where(attack.exists, more, gain.amount + more),
        excess=jnp.where(attack.exists, more, gain.excess + more),
        is_proved=gain.is_proved & attack.is_proved,
    )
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
    first = len(z) - len(best.values.z)
    as_it_is = z.at[len(z) - len(verified.best_y) :].set(verified.best_y)[first:]
    better = jnp.where(attack.exists, attack.z[first:], best.values.z)
    return Verified(
        verdict=verdict.with_status(status),
        gap=verified.gap.at[0].set(gain.amount),
        best_y=jnp.where(gain.excess > 1, better, as_it_is),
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
    rows = ByLevel(flat.leader(z, w)[1:], flat.follower(z)[1:]).back(lowest.tree.places)
    return found._replace(
        values=found.values._replace(multipliers=None, constraints=rows),
        verdict=found.verdict._replace(
            kind=jnp.where(is_solved, checked.kind, FollowerCheck.NONE.value),
            violation=checked.violation,
            proved=is_proved,
        ),
        follower_gap=verified.gap,
        bound=found.bound if keeps_bound else jnp.full_like(found.bound, -jnp.inf),
    )
