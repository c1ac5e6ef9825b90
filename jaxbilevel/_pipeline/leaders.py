"""Several leaders over common followers: a point at which none gains by moving alone.

Each round solves the followers at x, and then each leader's own bilevel problem. That gives the
gains, and the best responses B(x). The next x is Newton's step for x = B(x) while those pay, and
else the move of the leader who gains most, at first in full and then damped. A search that stalls
starts again elsewhere. At a regular equilibrium the same equation gives the derivatives.
"""

import functools
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxbilevel._derivatives.implicit import as_fixed_point, only_if
from jaxbilevel._engines.base import Tried
from jaxbilevel._engines.options import Options, Starts
from jaxbilevel._follower.certificate import Tolerance
from jaxbilevel._model.model import Model
from jaxbilevel._model.multipliers import FlatMultipliers
from jaxbilevel._model.reading import Reading
from jaxbilevel._model.status import Status, Termination
from jaxbilevel._model.traced import Arrays
from jaxbilevel._numerics.safe import concatenated, finite_or
from jaxbilevel._pipeline import plan as planning
from jaxbilevel._pipeline.follower import UpperCheck, Verified
from jaxbilevel._pipeline.found import Found, Sensitivity, Values
from jaxbilevel._pipeline.plan import Inputs, Instance, Plan
from jaxbilevel._pipeline.schedule import first_turn
from jaxbilevel._pipeline.subproblem import Gain, Subproblem
from jaxbilevel._rewrites import TO_TWO_PLAYERS
from jaxbilevel._runtime.control import loop, pick, time_ran_out, when
from jaxbilevel._runtime.staging import driver, stage


@dataclass(frozen=True)
class _Settings:
    """The thresholds of the rounds.

    Attributes:
        starts: By default.
        rounds_per_start: On average, at most.
        progress: The share of its least gain below which a start has made progress.
        damping: The share of its best response that a damped leader moves.
        patience: Rounds without progress, beyond one for each leader, before damping. After twice
            as many it starts anew.
        settled: As a power of eps, a relative step that is no step.
        worst_condition: As a power of eps, of the equation whose solution is the derivative.
        reach: Of a new start along a side without a bound, in lengths of x.
    """

    starts: int = 4
    rounds_per_start: int = 25
    progress: float = 0.7
    damping: float = 0.5
    patience: int = 3
    settled: float = 0.5
    worst_condition: float = -0.4
    reach: float = 3.0


_SETTINGS = _Settings()


class _Players(NamedTuple):
    """The subproblems of a round.

    Attributes:
        followers: Their reply at x. Among several it picks the best for the leaders together, and
            so one that suits each, if there is one.
        leaders: Each one's best response.
    """

    followers: Subproblem
    leaders: tuple[Subproblem, ...]


class _Round(NamedTuple):
    """What is known at one x. It serves as the active set of an equilibrium."""

    z: jax.Array
    reply: Found
    responses: tuple[Found, ...]
    gains: Gain  # along an axis of leaders
    excess: jax.Array  # the largest; infinite if the followers or a leader's search failed


class _Search(NamedTuple):
    z: jax.Array
    best: _Round | None
    least: Any  # excess of this start
    stalls: Any  # rounds since it last fell
    rounds: Any
    starts: Any
    unfinished: Any


def applies(reading: Reading) -> bool:
    return reading.tree.leaders is not None


def _leaders(reading: Reading, options: Options) -> tuple[Subproblem, ...]:
    assert reading.tree.leaders
    players = enumerate(reading.tree.leaders.players)
    return tuple(Subproblem.of(reading, each, place, options) for place, each in players)


def make_plan(reading: Reading, z0: jax.Array, options: Options) -> tuple[Plan, Instance]:
    """Return the rounds as a strategy. Its instance has all leaders as one, and is not searched."""
    brief = options._replace(budget=first_turn(options.time_limit))
    together = replace(reading.tree.root, blocks=(), bounds=())
    players = _Players(
        Subproblem.of(reading, together, "followers", brief), _leaders(reading, brief)
    )
    own = players.leaders[0].plan
    plan, instance = planning.make_plan(
        reading, TO_TWO_PLAYERS, z0, options._replace(given=frozenset()), type(own.engine)
    )
    starts = 1 if isinstance(options.starts, Starts) else options.starts or _SETTINGS.starts
    plan = replace(
        plan,
        engine=own.engine,
        strategy=Rounds(starts, len(reading.params)),
        derivatives=_AtEquilibrium(len(reading.params)),
        reason="it finds each leader's best response",
    )
    return plan, instance._replace(extra=players)


@dataclass(frozen=True)
class Rounds:
    """Searches for an equilibrium from so many starts. `own_params` counts the user's leaves."""

    starts: int
    own_params: int

    def find(self, instance: Instance, moving: tuple[bool, ...], plan: Plan) -> Found:
        players: _Players = instance.extra
        params = instance.task.model.params[: self.own_params]
        z0, box = _start(instance, plan=plan)
        tolerance = Tolerance.of_check()
        is_integer = tuple(instance.flat.structure.is_integer[: plan.layout.n].tolist())

        def play(state: _Search) -> _Search:
            reply = players.followers.solve(params, state.z)
            z = _with_reply(state.z, reply)
            responses = tuple(leader.solve(params, z) for leader in players.leaders)
            now, is_best, has_slopes = _assessed(
                players.leaders, params, z, reply, responses, tolerance, state.best
            )
            slopes = when(has_slopes, lambda _: _slopes(players.leaders, params, now), None)
            static: Any = {"starts": self.starts, "is_integer": is_integer}
            after = _next(state._replace(best=None), now, slopes, box, instance.task.seed, **static)
            return after._replace(
                best=now if state.best is None else pick(is_best, now, state.best)
            )

        zero = np.int32(0)
        first = _Search(
            z=z0,
            best=None,
            least=z0.dtype.type(np.inf),
            stalls=zero,
            rounds=zero,
            starts=zero,
            unfinished=np.True_,
        )
        end = loop(lambda state: state.unfinished, play, first, stoppable=True)
        best = end.best
        assert best is not None
        slopes = when(_is_regular(best), lambda _: _slopes(players.leaders, params, best), None)
        return _concluded(players.leaders, params, best, slopes, np.bool_(time_ran_out()))


@stage()
def _start(instance: Instance, plan: Plan) -> tuple[jax.Array, jax.Array]:
    """Return the first stated point, within the leaders' bounds, and those bounds."""
    task = instance.task
    assert instance.tree
    flat: Model = instance.flat.with_params(task.model.params)
    z = plan.inverse.variables.back(task.z0 if task.given is None else task.given.z[0])
    box = jnp.stack(flat.box())
    whole = jnp.stack([jnp.ceil(box[0]), jnp.floor(box[1])])
    box = jnp.where(flat.structure.is_integer, whole, box)
    z = jnp.clip(jnp.where(flat.structure.is_integer, jnp.round(z), z), *box)
    return instance.tree.places.variables.back(z), box[:, : plan.layout.n]


@stage()
def _with_reply(z: jax.Array, reply: Found) -> jax.Array:
    n = len(z) - len(reply.values.z)
    return jnp.append(z[:n], jnp.where(reply.is_solved, reply.values.z, z[n:]))


def _multipliers(values: Values) -> jax.Array | None:
    return None if values.multipliers is None else values.multipliers.w


def _gains(
    leaders: tuple[Subproblem, ...],
    params: Arrays,
    z: jax.Array,
    w: jax.Array | None,
    responses: tuple[Found, ...],
    tolerance: Tolerance,
) -> Gain:
    pairs = zip(leaders, responses, strict=True)
    gains = [leader.gain(params, z, w, best, tolerance) for leader, best in pairs]
    return jax.tree.map(lambda *own: jnp.stack(own), *gains)


@stage()
def _assessed(
    leaders: tuple[Subproblem, ...],
    params: Arrays,
    z: jax.Array,
    reply: Found,
    responses: tuple[Found, ...],
    tolerance: Tolerance,
    best: _Round | None,
) -> tuple[_Round, jax.Array, jax.Array]:
    """Return the round, whether it is the best so far, and whether any response has a slope."""
    gains = _gains(leaders, params, z, _multipliers(reply.values), responses, tolerance)
    worst = jnp.where(jnp.isnan(gains.excess), jnp.inf, gains.excess).max()
    # The largest number stands for an endless gain, which still shows more than a failure does.
    excess = jnp.where(reply.is_solved, jnp.minimum(worst, jnp.finfo(z.dtype).max), jnp.inf)
    is_best = (excess <= 1) | (excess < (jnp.inf if best is None else best.excess))
    has_slopes = jnp.stack([each.is_solved & each.regular for each in responses]).any()
    return _Round(z, reply, responses, gains, excess), is_best, has_slopes


@stage()
def _is_regular(at: _Round) -> jax.Array:
    """Say whether it is an equilibrium at which every subproblem has derivatives."""
    return (at.excess <= 1) & jnp.stack([each.regular for each in (at.reply, *at.responses)]).all()


def _sizes(at: _Round) -> list[int]:
    return [len(each.values.z) - len(at.reply.values.z) for each in at.responses]


def _responses(
    leaders: tuple[Subproblem, ...], params: Arrays, at: _Round, x: jax.Array
) -> jax.Array:
    """Return B(x) for the round's own x, with the derivatives of those that are regular."""
    z = jnp.append(x, at.z[len(x) :])
    parts = []
    for leader, found, size in zip(leaders, at.responses, _sizes(at), strict=True):
        is_regular = found.is_solved & found.regular
        moved = leader.follow(only_if(is_regular, params), only_if(is_regular, z), found).z[:size]
        parts.append(only_if(is_regular, moved))
    return jnp.concatenate(parts)


def _mapping(x: jax.Array, inputs: tuple[tuple[Subproblem, ...], Arrays], at: _Round) -> jax.Array:
    return _responses(*inputs, at, x)


@stage(loops=True)
def _slopes(leaders: tuple[Subproblem, ...], params: Arrays, at: _Round) -> jax.Array:
    x = at.z[: sum(_sizes(at))]
    return finite_or(jax.jacfwd(functools.partial(_responses, leaders, params, at))(x), 0)


@stage()
def _next(
    state: _Search,
    now: _Round,
    slopes: jax.Array | None,
    box: jax.Array,
    seed: jax.Array,
    starts: int,
    is_integer: tuple[bool, ...],
) -> _Search:
    """Return the state for the next round."""
    sizes = _sizes(now)
    count = len(sizes)
    owners = np.repeat(np.arange(count), sizes)
    x, y = jnp.split(now.z, [sum(sizes)])
    is_whole = np.array(is_integer, bool)
    is_solved = jnp.stack([each.is_solved for each in now.responses])
    is_regular = jnp.stack([each.regular for each in now.responses])
    is_content = (now.gains.excess <= 1) & now.reply.is_solved
    # A leader with many best responses has no cause to leave the one that it has.
    stays = (~is_solved | (is_content & ~is_regular))[owners]
    targets = [each.values.z[:size] for each, size in zip(now.responses, sizes, strict=True)]
    moves = jnp.where(stays, 0, jnp.concatenate(targets) - x)

    has_gained = now.excess < _SETTINGS.progress * state.least
    stalls = jnp.where(has_gained, 0, state.stalls + 1)
    amounts = jnp.where(is_solved & ~is_content, jnp.nan_to_num(now.gains.amount), -1)
    mover = jnp.where(now.reply.is_solved, amounts.argmax(), state.rounds % count)
    is_damped = (stalls > count + _SETTINGS.patience) & ~is_whole
    step = jnp.where(owners == mover, jnp.where(is_damped, _SETTINGS.damping * moves, moves), 0)
    if slopes is not None and not is_whole.any():
        newton = jnp.linalg.pinv(jnp.eye(len(x), dtype=x.dtype) - slopes) @ moves
        step = jnp.where(has_gained & slopes.any(), newton, step)

    is_settled = (
        jnp.abs(moves) <= jnp.finfo(x.dtype).eps ** _SETTINGS.settled * (1 + jnp.abs(x))
    ).all()
    has_passed = state.least <= 1
    is_done = has_passed | ((now.excess <= 1) & (is_settled | ~step.any()))
    restarts = (stalls > 2 * (count + _SETTINGS.patience)) | ~step.any()
    key = jax.random.fold_in(jax.random.key(seed[0].astype(jnp.uint32)), state.starts)
    reach = _SETTINGS.reach * (1 + jnp.abs(x))
    ends = jnp.where(jnp.isfinite(box), box, jnp.stack([x - reach, x + reach]))
    drawn = jax.random.uniform(
        key, x.shape, x.dtype, ends[0] - is_whole / 2, ends[1] + is_whole / 2
    )
    x = jnp.where(restarts, drawn, x + step)
    x = jnp.clip(jnp.where(is_whole, jnp.round(x), x), *box)
    begun = state.starts + restarts
    rounds = state.rounds + 1
    return _Search(
        z=jnp.append(x, y),
        best=None,
        least=jnp.where(
            restarts, jnp.inf, jnp.where(has_gained | (now.excess <= 1), now.excess, state.least)
        ),
        stalls=jnp.where(restarts, 0, stalls),
        rounds=rounds,
        starts=begun,
        unfinished=~is_done & (begun < starts) & (rounds < _SETTINGS.rounds_per_start * starts),
    )


def _values(leaders: tuple[Subproblem, ...], params: Arrays, x: jax.Array, reply: Values) -> Values:
    z = jnp.append(x, reply.z)
    w = _multipliers(reply)
    unknown: Any = None
    tables = [leader.values(params, z, w) for leader in leaders]
    return Values(
        z=z,
        multipliers=None if w is None else FlatMultipliers(w, unknown, unknown),
        leader_value=jnp.stack([table[0] for table in tables]),
        follower_value=reply.follower_value,
        constraints=reply.constraints._replace(leader=concatenated([t[1:] for t in tables])),
    )


@stage()
def _concluded(
    leaders: tuple[Subproblem, ...],
    params: Arrays,
    at: _Round,
    slopes: jax.Array | None,
    out_of_time: np.bool_,
) -> Found:
    reply = at.reply
    x = at.z[: sum(_sizes(at))]
    values = _values(leaders, params, x, reply.values)
    is_solved = at.excess <= 1
    status = jnp.where(is_solved, Status.SOLVED.value, Status.NO_EQUILIBRIUM.value)
    status = jnp.where(reply.is_solved, status, reply.verdict.status).astype(jnp.int32)
    regular = _is_regular(at)
    if slopes is not None and len(x):
        condition = jnp.linalg.cond(jnp.eye(len(x), dtype=x.dtype) - slopes)
        regular &= condition < jnp.finfo(x.dtype).eps ** _SETTINGS.worst_condition
    verdict = reply.verdict._replace(
        status=status,
        leader_value=values.leader_value,
        violated_row=jnp.int32(-1),
        proved=is_solved & at.gains.is_proved.all(),
    )
    lane = values.z, values.leader_value, values.follower_value, status, is_solved
    return reply._replace(
        values=values,
        verdict=verdict,
        leader_gap=jnp.where(reply.is_solved, at.gains.amount, jnp.nan),
        tried=Tried(*(column[None] for column in lane)),
        bound=jnp.full_like(reply.bound, jnp.nan),
        termination=jnp.int32(Termination.FINISHED.value),
        regular=regular,
        value_regular=regular,
        out_of_time=out_of_time & ~is_solved,
        conflict=None,
        sensitivity=Sensitivity(values.z, at, is_solved),  # type: ignore[arg-type]
    )


@dataclass(frozen=True)
class _AtEquilibrium:
    """Differentiates the values by the implicit function theorem on x = B(x)."""

    own_params: int

    def __call__(self, inputs: Inputs, sensitivity: Sensitivity) -> Values:
        inputs = only_if(sensitivity.is_solved, inputs)
        players: _Players = inputs.extra
        params = inputs.model.params[: self.own_params]
        at: Any = sensitivity.active_set
        start, y = jnp.split(at.z, [sum(_sizes(at))])

        x = as_fixed_point(_mapping, start, (players.leaders, params), at)
        reply = players.followers.follow(params, jnp.append(x, y), at.reply)
        return only_if(sensitivity.is_solved, _values(players.leaders, params, x, reply))


def upper_check(reading: Reading, _: jax.Array, options: Options) -> UpperCheck:
    """Return the check that no leader gains by moving alone."""
    return UpperCheck(_verify, _leaders(reading, options))


@driver
def _verify(
    leaders: tuple[Subproblem, ...],
    params: Arrays,
    z: jax.Array,
    verified: Verified,
    tolerance: Tolerance,
    needs_proof: bool,
) -> Verified:
    responses = tuple(leader.solve(params, z) for leader in leaders)
    return _compared(leaders, params, z, responses, verified, tolerance, needs_proof=needs_proof)


@stage()
def _compared(
    leaders: tuple[Subproblem, ...],
    params: Arrays,
    z: jax.Array,
    responses: tuple[Found, ...],
    verified: Verified,
    tolerance: Tolerance,
    needs_proof: bool,
) -> Verified:
    gains = _gains(leaders, params, z, verified.best_w, responses, tolerance)
    passes = ((gains.excess <= 1) & (gains.is_proved | (not needs_proof))).all()
    verdict = verified.verdict._replace(leader_value=gains.cost)
    fails = (verdict.status == Status.SOLVED.value) & ~passes
    status = jnp.where(fails, Status.NO_EQUILIBRIUM.value, verdict.status)
    return verified._replace(verdict=verdict.with_status(status))
