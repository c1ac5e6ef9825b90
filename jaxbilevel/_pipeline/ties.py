"""A leader who reckons with the worst of the followers' best replies.

The model is reduced to an optimistic one in one of two ways. The answer is then checked against
the stated followers, and for a reply that is as good for them and worse for the leader. Its bound
comes from a relaxation, unless the reduction is exact.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxbilevel._engines.base import Engine
from jaxbilevel._engines.options import Options
from jaxbilevel._follower.certificate import Tolerance, allowance
from jaxbilevel._follower.solvers import BestReply, FollowerSolver
from jaxbilevel._model.convexity import has_one_reply
from jaxbilevel._model.model import Convexity, LevelStructure, Model, Structure
from jaxbilevel._model.players import Set, Ties
from jaxbilevel._model.reading import Reading
from jaxbilevel._model.status import Status, Termination
from jaxbilevel._model.traced import Arrays
from jaxbilevel._numerics.safe import excess
from jaxbilevel._pipeline import engines
from jaxbilevel._pipeline import plan as planning
from jaxbilevel._pipeline.follower import FollowerProblem, Lowest, UpperCheck, Verified
from jaxbilevel._pipeline.found import Found
from jaxbilevel._pipeline.instance import search_once, weighted
from jaxbilevel._pipeline.plan import Instance, Plan
from jaxbilevel._pipeline.solvers import follower_solver_for, responder_for
from jaxbilevel._rewrites import TO_TWO_PLAYERS
from jaxbilevel._rewrites.base import TreeReduction, restate
from jaxbilevel._rewrites.pessimistic import Adversaries, AsGood, Target, Tilt
from jaxbilevel._runtime.arrays import in_float64
from jaxbilevel._runtime.compat import is_transformed
from jaxbilevel._runtime.control import in_time, loop, pick
from jaxbilevel._runtime.monitor import current_monitor
from jaxbilevel._runtime.staging import driver, stage

Chain = tuple[TreeReduction, ...]

_MOST_TARGETS = 100  # each takes a copy of the followers
_SEARCH_SHARE = 0.5  # of a time limit, where a relaxation needs the rest


@dataclass(frozen=True)
class TieTolerance:
    """The thresholds of pessimism. Each is relative to the typical changes of f and F.

    Attributes:
        tilt: The ε of a search. A larger one would keep x further from a tie.
        allowed: By how much the worst reply may exceed the leader's value.
        accuracy: With which a tilted follower is solved, far below the effect of the tilt.
        check_tilt: log₂ of the check's ε over the search's, so that its reply is a best one.
        jump_tilt: Likewise for an ε that crosses a tie of which x has only just kept clear.
        jump: A change of F at that ε, in multiples of `allowed`, that is a jump.
        strong_tilt: The ε that finds ties which matter far less to F than a penalty beside them.
        retry_tilt: log₂ of the growth of ε after a search that missed such a tie, and of its fall
            after one in which a curved follower gave way too far.
        retries: How often it may change so.
        fair_tilts: The range of log₂ of a search's ε over that which suits its answer. Outside
            it the search is repeated.
        tie: A gap in f or a violation, in multiples of `accuracy`, that is none.
    """

    tilt: float
    allowed: float
    accuracy: float
    check_tilt: int = -3
    jump_tilt: int = 2
    jump: float = 11
    strong_tilt: float = 0.25
    retry_tilt: int = 7
    retries: int = 2
    fair_tilts: tuple[int, int] = (-1, 3)
    tie: float = 100

    @classmethod
    def of_precision(cls) -> "TieTolerance":
        if in_float64():
            return cls(tilt=2.0**-16, allowed=2e-4, accuracy=1e-12)
        return cls(tilt=2.0**-8, allowed=1e-2, accuracy=1e-6)

    def margins(self, values: jax.Array, changes: jax.Array) -> jax.Array:
        """Return by how much an exact tie may raise these values, however large their changes."""
        rounding = self.tie * self.accuracy * changes
        return self.allowed * (jnp.abs(values) + jnp.minimum(changes, 1)) + rounding


class Followers(NamedTuple):
    """The followers as they were stated, and as they reply at their worst; without params."""

    stated: FollowerProblem
    worst: FollowerProblem

    def given(self, params: Arrays) -> "Followers":
        """Return them at the user's params, with unit weights until a point chooses others."""
        return Followers(*(each.given(params) for each in self))


class Worst(NamedTuple):
    """What the search for a worse reply found."""

    is_worst: jax.Array
    jumps: jax.Array  # a reply that is all but tied is much worse
    leader_value: jax.Array  # at the worst multipliers, if F reads them


@dataclass(frozen=True)
class Adversary(ABC):
    """A reduction of the adversary who picks the worst reply, and its test of a given reply.

    Attributes:
        chain: Reduces the model to an optimistic one.
        relaxation: Reduces it to one whose bound holds; None if the `chain` is exact.
    """

    chain: Chain
    relaxation: Chain | None

    @abstractmethod
    def solver(self, reading: Reading, worst: FollowerProblem) -> FollowerSolver:
        """Return the solver that finds a worst reply."""

    @abstractmethod
    def compare(
        self, followers: Followers, z: jax.Array, most: jax.Array | None, solver: FollowerSolver
    ) -> Worst:
        """Look for a worse reply than the y of z. `most` are the exponents of any search."""

    def engine(self, name: str | None) -> str | None:
        """Return the engine for the reduced model, given the one that the user named."""
        return name

    def status(self, status: jax.Array, is_game: bool) -> jax.Array:
        """Return what a status of the reduced model means for the stated one."""
        return status


@dataclass(frozen=True)
class Tilted(Adversary):
    """One follower minimises f - ε F."""

    def solver(self, reading: Reading, worst: FollowerProblem) -> FollowerSolver:
        facts = restate(reading, self.chain)
        is_compiled = is_transformed() or bool(reading.stacked)
        return responder_for(facts, worst.model, is_compiled, None, False, worst.has_kinks)

    def compare(
        self, followers: Followers, z: jax.Array, most: jax.Array | None, solver: FollowerSolver
    ) -> Worst:
        worst, start = followers.worst.at(z)
        tilts = _tilts(worst.model.params[-1], most)
        replies = [_reply(worst.model.with_exponents(e), start, worst.seed, solver) for e in tilts]
        return _compare_tilted(followers._replace(worst=worst), z, replies)


@dataclass(frozen=True)
class ByConditions(Adversary):
    """An adversary chooses among the points that meet the followers' optimality conditions."""

    def solver(self, reading: Reading, worst: FollowerProblem) -> FollowerSolver:
        return follower_solver_for(restate(reading, self.chain), worst.model, False)

    def compare(
        self, followers: Followers, z: jax.Array, most: jax.Array | None, solver: FollowerSolver
    ) -> Worst:
        worst, start = followers.worst.at(z)
        tolerance = Tolerance.of_solver()
        reply = solver.solve(worst.model, start, tolerance, worst.seed, np.False_)
        return _compare_exact(worst, z, reply)

    def engine(self, name: str | None) -> str | None:
        if name not in (None, "global"):
            raise ValueError(
                "pessimistic=True with several followers, or with a leader who reads multipliers, "
                f"needs the global engine, not {name!r}: the worst reply is found by branching."
            )
        return "global"

    def status(self, status: jax.Array, is_game: bool) -> jax.Array:
        has_no_worst = status == Status.FOLLOWER_UNBOUNDED.value
        has_none = (status == Status.FOLLOWER_INFEASIBLE.value) & is_game
        meanings = [Status.WORSE_REPLY.value, Status.NO_EQUILIBRIUM.value]
        return jnp.select([has_no_worst, has_none], meanings, status)


def applies(reading: Reading) -> bool:
    return _adversary_for(reading) is not None


def limits_replies(reading: Reading) -> bool:
    """Say whether some constraint of the leader's reads the reply, and must hold for each one."""
    return bool(_targets(reading.layout.leader))


def _adversary_for(reading: Reading) -> Adversary | None:
    """Return None if the leader is an optimist, or if no choice among replies can matter to it."""
    if reading.tree.root.ties is Ties.BEST:
        return None
    leader = reading.layout.leader
    targets = _targets(leader)
    flat = restate(reading, TO_TWO_PLAYERS).model
    structure = flat.structure
    is_indifferent = not targets and not leader.objective.pattern()[:, reading.layout.n :].nnz
    is_alone = not (structure.copies or structure.reads_multipliers)
    if is_indifferent or (is_alone and has_one_reply(flat)):
        return None
    adversaries = Adversaries(targets)
    if reading.layout.followers.arrangement or structure.reads_multipliers:
        _check_conditions(structure)
        is_exact = structure.convexity >= Convexity.WITHIN_BOUNDS
        return ByConditions((adversaries, *TO_TWO_PLAYERS), None if is_exact else TO_TWO_PLAYERS)
    is_affine = all(function.degree_in_y <= 1 for function in leader.functions if function)
    is_linear = max(structure.follower.objective.degree, leader.objective.degree) <= 1
    tilt = Tilt(TieTolerance.of_precision().tilt, keeps_convexity=is_affine)
    return Tilted((adversaries, tilt), (adversaries, AsGood()) if is_linear else TO_TWO_PLAYERS)


def _targets(leader: LevelStructure) -> tuple[Target, ...]:
    """Return each of the leader's constraints that reads the reply; an equality twice."""
    kinds = (leader.ineq, Set.NONPOSITIVE, (1,)), (leader.eq, Set.ZERO, (1, -1))
    targets = tuple(
        Target(within, int(row), sign)
        for function, within, signs in kinds
        if function
        for row in np.unique(function.pattern()[:, leader.variables.size :].nonzero()[0])
        for sign in signs
    )
    if len(targets) > _MOST_TARGETS:
        raise ValueError(
            f"pessimistic=True takes up to {_MOST_TARGETS} leader constraints that read y, "
            f"but there are {len(targets)}. Move those that the follower obeys to the follower."
        )
    return targets


def _check_conditions(structure: Structure) -> None:
    is_smooth = structure.follower.objective.is_smooth and not structure.integer_y
    if not (is_smooth and structure.follower_is_polyhedral):
        raise ValueError(
            "pessimistic=True with several followers, or with a leader who reads multipliers, "
            "needs followers whose best replies all meet the KKT conditions: continuous variables, "
            "a smooth objective, and constraints that are affine in the follower's own variables."
        )


@stage()
def _tilts(own: jax.Array, most: jax.Array | None) -> list[jax.Array]:
    """Return the exponents of three growing tilts, given those that suit the point."""
    tolerance = TieTolerance.of_precision()
    searched = own if most is None else most
    return [
        jnp.minimum(own, searched) + tolerance.check_tilt,
        searched + tolerance.jump_tilt,
        own + round(math.log2(tolerance.strong_tilt / tolerance.tilt)),
    ]


def _reply(model: Model, z: jax.Array, seed: jax.Array, solver: FollowerSolver) -> BestReply:
    accuracy = z.dtype.type(TieTolerance.of_precision().accuracy)
    return solver.respond(model, z, Tolerance.for_gap(accuracy), seed, None)


@stage()
def _compare_tilted(followers: Followers, z: jax.Array, replies: list[BestReply]) -> Worst:
    """Judge y by the replies to the `_tilts`, which have a copy of y for each target.

    The first counts as a best reply, if it is much worse for the leader. Any counts if the user's
    functions show it to tie with y, however little worse it is.
    """
    tolerance = TieTolerance.of_precision()
    stated = followers.stated.flat.with_params(followers.stated.model.params)
    tilted = followers.worst.flat.with_params(followers.worst.model.params)
    assert followers.worst.tree and followers.worst.tree.weights
    weights = followers.worst.tree.weights
    x, y = jnp.split(z, [stated.structure.n])
    copies = [reply.y[: tilted.structure.m].reshape(-1, len(y)) for reply in replies]

    def targets(ys: jax.Array) -> jax.Array:
        return weights.gauges(jnp.append(x, ys), tilted.params)[1:]

    same = jnp.broadcast_to(y, copies[0].shape)
    changes = weights.changes(tilted, jnp.append(x, same))[1:]
    limits = targets(same).at[1:].set(0)
    is_worst = (replies[0].status == Status.SOLVED.value) & ~replies[0].misread
    is_worst &= (targets(copies[0]) - limits <= tolerance.allowed * changes).all()
    jumps = (targets(copies[1]) - limits > tolerance.jump * tolerance.allowed * changes).any()

    follower_at = jax.vmap(lambda y: stated.follower(jnp.append(x, y)))
    tie = jnp.asarray(tolerance.tie * tolerance.accuracy, z.dtype)
    own, sizes = allowance(stated, z, Tolerance(tie, tie))
    least = jnp.fmin(own[0], follower_at(copies[0])[:, 0].min())
    is_inequality = stated.structure.follower.is_inequality
    room = excess(own[1:], is_inequality) + tie * sizes.constraint_sizes
    for ys in copies:
        # A curved follower gives way a little to any tilt, which a large penalty would magnify.
        ys = jnp.where(jnp.abs(ys - y) > tolerance.allowed * (1 + jnp.abs(y)), ys, y)
        values = follower_at(ys)
        is_tied = (values[:, 0] - least <= tie * sizes.size) & (ys != y).any(axis=1)
        is_tied &= (room >= excess(values[:, 1:].T, is_inequality).T).all(axis=1)
        is_worst &= ~(is_tied & (targets(ys) - limits > tolerance.margins(limits, changes))).any()
    return Worst(is_worst, jumps, limits[0])


@stage()
def _compare_exact(worst: FollowerProblem, z: jax.Array, reply: BestReply) -> Worst:
    """Judge y by the adversaries' own reply, whose multipliers it borrows."""
    assert worst.tree and worst.tree.weights
    weights = worst.tree.weights
    places = worst.tree.places.variables
    flat = worst.flat.with_params(worst.model.params)
    found = jnp.append(z[: flat.structure.n], reply.y[: flat.structure.m])
    given = jnp.where(places.origins >= 0, places.forth(z), found)
    limits = -weights.gauges(given, flat.params).at[1:].set(0)
    rises = -weights.gauges(found, flat.params) - limits
    margins = TieTolerance.of_precision().margins(limits, weights.changes(flat, found))
    is_worst = (reply.status == Status.SOLVED.value) & (rises <= margins).all()
    return Worst(is_worst, jnp.asarray(False), limits[0])


def _worst(
    reading: Reading, adversary: Adversary, z: jax.Array | None, key: Any
) -> tuple[FollowerProblem, FollowerSolver]:
    """Return the problem whose answer is the worst reply, and its solver."""
    facts = restate(reading, adversary.chain)
    worst = FollowerProblem.for_any_params(reading, facts, z, key)
    planned = replace(worst, model=worst.model.with_params(facts.model.params))
    return worst, adversary.solver(reading, planned)


def adversary_of(
    reading: Reading, z: jax.Array | None, key: Any
) -> tuple[Adversary, Followers, FollowerSolver]:
    """Return what `Adversary.compare` needs, at the x of z or at any x."""
    adversary = _adversary_for(reading)
    assert adversary
    stated = FollowerProblem.for_any_params(reading, restate(reading, TO_TWO_PLAYERS), z, key)
    worst, solver = _worst(reading, adversary, z, key)
    return adversary, Followers(stated, worst), solver


def upper_check(reading: Reading, z: jax.Array, options: Options) -> UpperCheck:
    """Return the check that no other best reply is worse for the leader."""
    adversary, followers, solver = adversary_of(reading, z, options.key)

    def check(
        followers: Followers, params: Arrays, z: jax.Array, verified: Verified, *_: Any, **__: Any
    ) -> Verified:
        return _verify(followers.given(params), z, verified, adversary=adversary, solver=solver)

    return UpperCheck(check, followers)


@driver
def _verify(
    followers: Followers,
    z: jax.Array,
    verified: Verified,
    adversary: Adversary,
    solver: FollowerSolver,
) -> Verified:
    return _unless_worse(verified, adversary.compare(followers, z, None, solver))


@stage()
def _unless_worse(verified: Verified, worst: Worst) -> Verified:
    verdict = verified.verdict._replace(leader_value=worst.leader_value)
    is_worse = (verdict.status == Status.SOLVED.value) & ~worst.is_worst
    status = jnp.where(is_worse, Status.WORSE_REPLY.value, verdict.status)
    return verified._replace(verdict=verdict.with_status(status))


class _Numbers(NamedTuple):
    lowest: Lowest
    worst: FollowerProblem
    relaxation: Instance | None  # of whose params only any exponents are kept


class _Searches(NamedTuple):
    best: Found | None
    exponents: jax.Array  # of the next search
    count: Any  # of those that were made
    retries: Any  # with another tilt
    unfinished: Any


def make_plan(reading: Reading, z0: jax.Array, options: Options) -> tuple[Plan, Instance]:
    """Return the plan for the reduced model, with the check and the bound as its strategy."""
    adversary = _adversary_for(reading)
    assert adversary
    if options.engine is None:
        options = options._replace(named_as="the worst reply is found by branching")
    options = options._replace(engine=adversary.engine(options.engine))
    if adversary.relaxation is not None and options.time_limit is not None:
        options = options._replace(time_limit=_SEARCH_SHARE * options.time_limit)
    plan, instance = planning.make_plan(reading, adversary.chain, z0, options)
    lowest = Lowest.of(reading, TO_TWO_PLAYERS, options.key)
    worst, solver = _worst(reading, adversary, None, options.key)
    relaxed_plan = None
    relaxed = None
    if adversary.relaxation is not None and not plan.engine.is_local:
        options = options._replace(engine=plan.engine.name, starts=None, given=frozenset())
        options = options._replace(to_beat=None if options.to_beat is None else -math.inf)
        relaxed_plan, relaxed = _relaxed(reading, adversary.relaxation, z0, options, plan.engine)
        model = relaxed.task.model
        relaxed = relaxed.with_model(model.with_params(model.params[len(reading.params) :]))
    strategy = Pessimism(adversary, solver, relaxed_plan)
    numbers = _Numbers(lowest, worst, relaxed and relaxed.frozen())
    return plan.with_strategy(strategy), instance._replace(extra=numbers)


def _relaxed(
    reading: Reading, chain: Chain, z0: jax.Array, options: Options, engine: Engine[Any]
) -> tuple[Plan, Instance]:
    """Return the plan for the bound: by each of a leader's few choices, or else by the `chain`."""
    stated = restate(reading, TO_TWO_PLAYERS).model
    if _targets(reading.layout.leader) or not engines.can_bound_worst_replies(engine, stated):
        return planning.make_plan(reading, chain, z0, options)
    plan, instance = planning.make_plan(reading, TO_TWO_PLAYERS, z0, options)
    return replace(plan, engine=engines.for_worst_replies(plan.engine)), instance


@dataclass(frozen=True)
class Pessimism:
    """Searches until the answer passes the pessimist's check, and then bounds it."""

    adversary: Adversary
    solver: FollowerSolver  # of the worst reply
    relaxation: Plan | None

    def find(self, instance: Instance, moving: tuple[bool, ...], plan: Plan) -> Found:
        numbers = instance.extra
        params = instance.task.model.params[:-1]
        with current_monitor().first_share(_SEARCH_SHARE if self.relaxation else 1):
            found = self._search(weighted(instance, plan), moving, plan)
        if self.relaxation is None:
            return found
        model = numbers.relaxation.task.model
        relaxed = numbers.relaxation.with_model(model.with_params((*params, *model.params)))
        with current_monitor().muted():
            outer = search_once(weighted(relaxed, self.relaxation), (), self.relaxation)
        return _bounded(found, outer)

    def _search(self, instance: Instance, moving: tuple[bool, ...], plan: Plan) -> Found:
        model = instance.task.model
        params = model.params[:-1]
        numbers: _Numbers = instance.extra
        followers = Followers(numbers.lowest.problem, numbers.worst).given(params)

        def search(state: _Searches) -> _Searches:
            tilted = instance.with_model(model.with_exponents(state.exponents))
            found = search_once(tilted, moving, plan)
            z = found.values.z
            verified = numbers.lowest.check(params, z)
            worst = self.adversary.compare(followers, z, state.exponents, self.solver)
            own = followers.worst.at(z)[0].model.params[-1]
            found, takes, after = _judged(
                found, verified, worst, own, state._replace(best=None), adversary=self.adversary
            )
            best = found if state.best is None else pick(takes, found, state.best)
            return after._replace(best=best, unfinished=in_time(after.unfinished))

        first = _Searches(
            best=None,
            exponents=model.params[-1],
            count=np.int32(0),
            retries=np.int32(0),
            unfinished=np.True_,
        )
        best = loop(lambda state: state.unfinished, search, first).best
        assert best is not None
        return best


@stage()
def _judged(
    found: Found,
    verified: Verified,
    worst: Worst,
    own: jax.Array,
    state: _Searches,
    adversary: Adversary,
) -> tuple[Found, jax.Array, _Searches]:
    """Return a search's checked answer, whether to keep it, and the next search.

    `own` are the exponents that suit the answer.
    """
    was_solved = found.is_solved
    is_reply = verified.verdict.status == Status.SOLVED.value
    status = jnp.select(
        [~was_solved, ~is_reply, ~worst.is_worst],
        [
            adversary.status(found.verdict.status, is_game=verified.gap.ndim > 0),
            Status.REFUTED.value,
            Status.WORSE_REPLY.value,
        ],
        Status.SOLVED.value,
    )
    proved = found.verdict.proved & (adversary.relaxation is None)
    proved &= ~was_solved | (status == Status.SOLVED.value)
    found = found.with_status(status)
    is_near_jump = found.is_solved & worst.jumps
    found = found._replace(
        verdict=found.verdict._replace(proved=proved),
        bound=found.bound if adversary.relaxation is None else jnp.full_like(found.bound, -jnp.inf),
        follower_gap=verified.gap,
        termination=jnp.where(is_near_jump, Termination.NEAR_INFIMUM.value, found.termination),
    )

    tolerance = TieTolerance.of_precision()
    low, high = tolerance.fair_tilts
    is_first = state.count == 0
    is_unfair = ((state.exponents - own < low) | (state.exponents - own > high)).any()
    repeats = is_first & was_solved & is_unfair
    is_too_weak = status == Status.WORSE_REPLY.value
    is_too_strong = was_solved & ~is_reply
    change = jnp.where(is_too_strong, -tolerance.retry_tilt, tolerance.retry_tilt)
    retries = ~repeats & (is_too_weak | is_too_strong) & (state.retries < tolerance.retries)
    after = _Searches(
        best=None,
        exponents=jnp.where(repeats, own, state.exponents + change.astype(own.dtype)),
        count=state.count + 1,
        retries=state.retries + retries,
        unfinished=(repeats | retries) & isinstance(adversary, Tilted),
    )
    return found, is_first | found.is_solved, after


@stage()
def _bounded(found: Found, outer: Found) -> Found:
    """Return the answer with the bound of a relaxation, and with its proof of infeasibility."""
    is_empty = outer.verdict.proved & (outer.bound == jnp.inf) & ~found.is_solved
    found = found.with_status(jnp.where(is_empty, outer.verdict.status, found.verdict.status))
    found = found.with_bound(outer.bound, outer.resolution)
    verdict = found.verdict._replace(
        proved=found.verdict.proved | is_empty,
        violated_row=jnp.where(is_empty, outer.verdict.violated_row, found.verdict.violated_row),
    )
    return found._replace(
        verdict=verdict,
        bound=jnp.where(found.is_solved, found.bound, outer.bound),
        out_of_time=found.out_of_time | outer.out_of_time,
        conflict=jax.tree.map(lambda marks: marks & is_empty, outer.conflict),
    )
