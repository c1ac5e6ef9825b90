"""The first five stages: rounds of explore, respond, refine, cut and restart."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxbilevel.engines.base import SAME_VALUE
from jaxbilevel.engines.multistart import cuts, refine
from jaxbilevel.engines.multistart.effort import MOST_ROUNDS, Exploration, effort_for
from jaxbilevel.engines.multistart.judge import Ruling, judge, meets_conditions
from jaxbilevel.engines.multistart.lanes import (
    NOTHING,
    RUNAWAY,
    Lanes,
    Standing,
    blank_lanes,
    lane,
)
from jaxbilevel.engines.multistart.replies import many_replies, one_reply
from jaxbilevel.engines.multistart.state import Knobs, Round, Search
from jaxbilevel.follower.starts import Sampler
from jaxbilevel.follower.units import Survey, Terrain
from jaxbilevel.model.flat import Form
from jaxbilevel.model.status import Status
from jaxbilevel.numerics import interior
from jaxbilevel.numerics.lanes import Packed
from jaxbilevel.numerics.safe import finite_or, largest, select
from jaxbilevel.runtime.staging import around, stage, when
from jaxbilevel.stationarity.conditions import cut_count
from jaxbilevel.stationarity.iterate import iterate
from jaxbilevel.stationarity.methods import Method
from jaxbilevel.stationarity.system import starting_vectors

_FIRST_BARRIERS = np.array([1e-3, 1e-1, 1e-2, 1e-4, 1e-2])  # lanes differ, to end up differently
_WHEN_LOST, _ROUNDS_IF_LOST = 1e-5, 5  # a factor on the barriers, and more patience
_UNEVENNESS = 2.5  # decades by which the relaxations of two products may differ from the mean
_TIGHTENING = 0.1
_ROUNDS_FOR_CUTS = 2  # idle ones beyond the usual, since every restart can bring new cuts
_FEW = 0.125  # of the lanes: a best value that is so rare may well hide a better one
_FAR = 1e3  # lengths, and units of F


@stage()
def first_starts(
    survey: Survey, knobs: Knobs, given: Any, lead: Any, resuming: Any, lanes: int, waits: bool
) -> tuple[Round, Knobs]:
    """The user's guess and drawn points, or the `given` starts and multipliers along axis 0.

    A search that is `resuming` has its first lane start at the `lead`. The first round explores,
    unless that `waits`. The knobs come back on the device, which spares each stage a transfer.
    """
    terrain = survey.open()
    form, units, numbers = terrain.oracle.form, terrain.units, jnp.arange(lanes)
    w = jnp.zeros((form.follower.rows, lanes), lead.dtype)
    if given is None:  # the user's guess is the origin
        drawn = Sampler.over(terrain, knobs.shift).draw(numbers, numbers, jnp.zeros(()))
        z = jnp.where(numbers > 0, drawn, 0)
    else:
        z, w = ((given[0] - units.origin) / units.length).T, (given[1] / units.price).T
    z = jnp.where(resuming & (numbers == 0), (lead / units.length)[:, None], z)

    blank, nobody, zero = blank_lanes(form, jnp.concatenate([z, w])), numbers < 0, jnp.int32(0)
    search = Search(
        current=blank,
        records=blank,
        held=nobody,
        refuted=nobody,
        answered=blank.point,
        refined=jnp.asarray(False),
        rugged=jnp.asarray(False),
        was_lost=jnp.asarray(False),
        witness=jnp.full((form.m, 1), jnp.nan, z.dtype),
        leniency=jnp.full((), _TIGHTENING, z.dtype),
        serial=zero,
        rounds=zero,
        idle_rounds=zero,
        leading=lane(blank.standing, 0),
        fallback=lane(blank, 0),
        certifications=zero,
    )
    return Round.of(terrain, search, True, explores=not waits), knobs


def one_round(survey: Survey, knobs: Knobs, state: Round, exploration: Exploration) -> Round:
    """Explore if that is due, respond, refine, respond again to cut, and restart."""
    search, (method, waits) = state.search, exploration
    if method is not None:
        explored = functools.partial(explore, survey, knobs, method=method)
        search = when(state.explores, explored, search, likely=not waits)
    search = around(
        lambda search: respond_and_cut(survey, knobs, search),
        lambda search: refine_lanes(survey, knobs, search),
        search,
    )
    return restart(survey, knobs, search, waits=waits)


@stage("exploring", loops=True)
def explore(survey: Survey, knobs: Knobs, packed: Packed[Search], method: Method) -> Packed[Search]:
    """Move half of the starts with the paper's method. The others stay, for variety."""
    search, oracle = packed.open(), survey.open().oracle
    size, kept = oracle.form.n + oracle.form.m, (len(search.held) + 1) // 2
    z = search.current.point[:size, kept:]
    penalties = jnp.resize(knobs.penalties, z.shape[1:])
    moved = iterate(oracle, method, starting_vectors(oracle, z).T, penalties).vector[:, :size].T
    z = jnp.where(~search.held[kept:] & (largest(moved) < _FAR), moved, z)
    lanes = search.current._replace(point=search.current.point.at[:size, kept:].set(z))
    return Packed.of(search._replace(current=lanes))


@stage("responding", loops=True)
def respond_and_cut(survey: Survey, knobs: Knobs, packed: Packed[Search]) -> Packed[Search]:
    """Solve the follower at each lane's x, record the lane's best point, and update its cuts."""
    search, terrain = packed.open(), survey.open()
    oracle, form, lanes = terrain.oracle, terrain.oracle.form, search.current
    claimed = lanes.claimed & meets_conditions(oracle, lanes.point, knobs.tol)
    if form.follower_is_plainly_convex:
        replies, rivals = one_reply(terrain, knobs, search, claimed), None
    else:
        replies, rivals = many_replies(terrain, knobs, search)
    ruling = judge(oracle, lanes._replace(claimed=claimed), replies, knobs.tol, search.leniency)
    held = search.held & ~search.refined
    if rivals is not None and cut_count(form):
        new_cuts, going_on = cuts.cut(form, lanes, ruling, replies, rivals)
        lanes = lanes._replace(cuts=select(lanes.claimed, new_cuts, lanes.cuts))
        held |= going_on

    own_cuts = select(ruling.refuted, search.current.cuts, lanes.cuts)
    found = _as_ruled(terrain, lanes._replace(cuts=own_cuts), ruling)
    search = search._replace(
        current=lanes,
        records=select(found.standing.beats(search.records.standing), found, search.records),
        held=held,
        refuted=ruling.refuted,
        answered=ruling.point,
        serial=search.serial + 1,
    )
    if not form.follower_is_plainly_convex:
        search = _if_alarmed(form, search, found, claimed)
    return Packed.of(search)


def _if_alarmed(form: Form, search: Search, found: Lanes, claimed: jax.Array) -> Search:
    """The first sign of a rugged follower puts every narrow check so far in doubt."""
    size, refuted = form.n + form.m, search.refuted
    alarmed = ~search.rugged & refuted.any()
    status = jnp.where(refuted, found.standing.status, NOTHING)
    doubted = found._replace(standing=found.standing._replace(status=status))
    return search._replace(
        records=select(alarmed, doubted, search.records),
        held=search.held | (alarmed & cuts.first_of_each(search.current.point[:size], claimed)),
        rugged=search.rugged | alarmed,
        witness=jnp.where(
            alarmed, lane(found.point, refuted.argmax())[form.n : size], search.witness
        ),
    )


def _as_ruled(terrain: Terrain, lanes: Lanes, ruling: Ruling) -> Lanes:
    oracle, (status, value) = terrain.oracle, ruling.standing
    is_far = largest(ruling.point[: oracle.form.leader_inputs]) > _FAR
    has_gained = finite_or(oracle.leader.constant[0], 0) - value > _FAR
    runaway = ruling.standing.is_solved & (lanes.ending == interior.DIVERGED) & is_far & has_gained
    return lanes._replace(
        point=ruling.point,
        claimed=status <= Status.LEADER_INFEASIBLE.value,
        ending=jnp.where(ruling.is_own | runaway, lanes.ending, interior.RUNNING),
        best_value=ruling.best_value,
        standing=Standing(jnp.where(runaway, RUNAWAY, status), jnp.where(runaway, 0, value)),
    )


@stage("refining", loops=True)
def refine_lanes(survey: Survey, knobs: Knobs, packed: Packed[Search]) -> Packed[Search]:
    search, terrain, form = packed.open(), survey.open(), survey.flat.form
    lanes, held, effort = search.current, search.held, effort_for(form)
    barriers = jnp.asarray(_FIRST_BARRIERS, lanes.point.dtype)
    mu = barriers[(jnp.arange(len(held)) + search.rounds) % len(barriers)]
    leeway = jnp.where(knobs.restarts & ~held, _leeway(form, search.rounds, len(held)), 1)
    leading = search.records.best().standing
    # A relaxation can be wider than the leader's feasible set, and then leads all lanes past it.
    mu *= jnp.where(search.was_lost & (jnp.arange(len(held)) % 4 > 0), _WHEN_LOST, 1)
    to_beat = leading.value - SAME_VALUE * (1 + jnp.abs(leading.value))
    end = refine.refine(
        terrain,
        jnp.where(held, lanes.point, search.answered),
        lanes.cuts,
        jnp.where(held, barriers.min(), mu),
        leeway.astype(mu.dtype),
        knobs.tol,
        jnp.where(leading.is_solved, to_beat, jnp.inf)[0],
        effort,
    )
    claimed = end.infeasibility <= knobs.tol
    lanes = lanes._replace(
        point=end.point,
        duals=end.multipliers,
        claimed=claimed,
        ending=end.status,
        unearned=end.unearned,
    )
    return Packed.of(search._replace(current=lanes, refined=jnp.asarray(True)))


def _leeway(form: Form, rounds: jax.Array, lanes: int) -> jax.Array:
    """Uneven relaxations [pairs, lanes]. An even one leads most starts to the same active set."""
    effort, shape = effort_for(form), (MOST_ROUNDS, form.follower.inequalities, lanes)
    exponents = np.random.default_rng(0).uniform(-_UNEVENNESS, _UNEVENNESS, shape)
    exponents[..., :: effort.even_lanes] = 0
    exponents[0] *= not effort.first_round_is_even
    return jnp.asarray(10**exponents)[rounds % len(exponents)]


@stage()
def restart(survey: Survey, knobs: Knobs, packed: Packed[Search], waits: bool) -> Round:
    """New starts for the lanes that are not held, and whether they are worth another round.

    An exploration that `waits` is due if few lanes, or none, have reached the first round's best.
    """
    search, terrain, form = packed.open(), survey.open(), survey.flat.form
    best, effort = search.records.best(), effort_for(form)
    idle_rounds = jnp.where(
        best.standing.beats(search.leading, SAME_VALUE)[0], 0, search.idle_rounds + 1
    )
    agreeing = (~best.standing.beats(search.records.standing, SAME_VALUE)).mean()
    agreed = (search.rounds == 0) & (agreeing >= effort.agreement) & best.standing.is_solved[0]
    is_unsure = (search.rounds == 0) & ((agreeing < _FEW) | ~best.standing.is_solved[0])
    was_lost = search.was_lost | (best.standing.status[0] == Status.LEADER_INFEASIBLE.value)
    patience = effort.patience + _ROUNDS_IF_LOST * was_lost
    undecided = (idle_rounds < patience) & ~agreed & knobs.restarts
    is_cutting = search.held.any() & (idle_rounds < effort.patience + _ROUNDS_FOR_CUTS)
    unfinished = (search.rounds + 1 < MOST_ROUNDS) & (is_cutting | undecided)

    current = search.current._replace(claimed=jnp.zeros_like(search.held))
    search = search._replace(
        current=select(search.held, current, _new_starts(terrain, knobs, search, best, current)),
        refined=jnp.asarray(False),
        rounds=search.rounds + 1,
        idle_rounds=idle_rounds,
        leading=best.standing,
        was_lost=was_lost,
    )
    unfinished &= best.standing.status[0] != RUNAWAY
    return Round.of(terrain, search, unfinished, explores=is_unsure & waits)


def _new_starts(terrain: Terrain, knobs: Knobs, search: Search, best: Lanes, lanes: Lanes) -> Lanes:
    """Afresh, around the best point, or between it and a refuted point.

    The last kind closes in on a jump or fork of the follower's reply, and needs no multipliers.
    """
    form, has_best = terrain.oracle.form, best.standing.is_solved
    size, count = form.n + form.m, len(search.held)
    numbers = search.serial * count + jnp.arange(count)
    centre = jnp.where((numbers % 2 == 0) & has_best, best.point[:size], 0)
    drawn = Sampler.over(terrain, knobs.shift).draw(numbers, numbers, centre)
    z, w = jnp.where(knobs.restarts, drawn, search.answered[:size]), search.answered[size:]
    if not cut_count(form):
        return lanes._replace(point=jnp.concatenate([z, w]))

    distance = jnp.where(search.refuted, largest((lanes.point - best.point)[:size]), jnp.inf)
    refuted = lane(lanes, distance.argmin())
    between = (numbers % 3 == 0) & has_best & search.refuted.any() & knobs.restarts
    share = (numbers * (3 - 5**0.5) / 2 % 1).astype(z.dtype) ** 2
    z = jnp.where(between, best.point[:size] + share * (refuted.point - best.point)[:size], z)
    uncut = lanes.cuts._replace(enabled=jnp.zeros_like(lanes.cuts.enabled))
    new_cuts = jax.tree.map(lambda a, b: jnp.where(between, a, b), refuted.cuts, uncut)
    return lanes._replace(point=jnp.concatenate([z, w]), cuts=new_cuts)


def reopened(search: Search, witness: jax.Array, was_close: jax.Array) -> Search:
    """Every record is in doubt, so judge them again, with the reply that beat the finalist."""
    records = search.records
    forgotten = records.standing._replace(status=jnp.full_like(records.standing.status, NOTHING))
    return search._replace(
        current=records,
        records=records._replace(standing=forgotten),
        held=jnp.zeros_like(search.held),
        rugged=jnp.asarray(True),
        witness=witness,
        leniency=jnp.where(was_close, _TIGHTENING, 1) * search.leniency,
        rounds=jnp.minimum(search.rounds, MOST_ROUNDS // 2),
        leading=lane(forgotten, 0),
    )
