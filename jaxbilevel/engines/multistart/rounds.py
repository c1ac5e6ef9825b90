"""The first five stages: explore once, and then rounds of respond, refine, cut and restart."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxbilevel.engines.multistart import cuts, refine
from jaxbilevel.engines.multistart.effort import Plan, effort_for
from jaxbilevel.engines.multistart.judge import Ruling, judge, meets_conditions
from jaxbilevel.engines.multistart.lanes import (
    NOTHING,
    RUNAWAY,
    SAME_VALUE,
    Lanes,
    Standing,
    blank_lanes,
    lane,
)
from jaxbilevel.follower import respond
from jaxbilevel.follower.respond import Replies
from jaxbilevel.follower.starts import Sampler
from jaxbilevel.follower.units import Survey, Terrain
from jaxbilevel.model.flat import Form
from jaxbilevel.model.status import Status
from jaxbilevel.numerics import interior
from jaxbilevel.numerics.lanes import Packed
from jaxbilevel.numerics.safe import finite_or, largest, select
from jaxbilevel.numerics.staging import around, stage
from jaxbilevel.stationarity.conditions import cut_count
from jaxbilevel.stationarity.iterate import iterate
from jaxbilevel.stationarity.methods import Method
from jaxbilevel.stationarity.system import starting_vectors

_FIRST_BARRIERS = np.array([1e-3, 1e-1, 1e-2, 1e-4, 1e-2])  # lanes differ, to end up differently
_WHEN_LOST, _ROUNDS_IF_LOST = 1e-5, 5  # a factor on the barriers, and more patience
_UNEVENNESS = 2.5  # decades by which the relaxations of two products may differ from the mean
_TIGHTENING = 0.1
_ROUNDS_FOR_CUTS = 2  # idle ones beyond the usual, since every restart can bring new cuts
_FAR = 1e3  # lengths, and units of F


class Knobs(NamedTuple):
    """What the stages read at run time."""

    shift: Any
    penalties: Any
    tol: Any
    switches: Any  # a `Plan` as one vector

    @property
    def plan(self) -> Plan:
        pairs = zip(self.switches, Plan(), strict=True)
        return Plan(*(value > 0 if isinstance(usual, bool) else value for value, usual in pairs))


class Search(NamedTuple):
    current: Lanes
    records: Lanes  # each lane's best point so far
    held: jax.Array  # lanes that go on from their own point, under their cuts
    refuted: jax.Array
    answered: jax.Array  # (x, y, w) with the best reply to each lane's x
    refined: jax.Array  # the current points are the ends of a refinement
    rugged: jax.Array  # the follower has shown more than one local solution
    was_lost: jax.Array  # a round has ended with no point that meets the leader's rows
    witness: jax.Array  # the reply that beat the last finalist
    leniency: jax.Array  # of ties, as a share of the usual; they must also pass the check
    serial: jax.Array  # makes draws differ
    rounds: jax.Array
    idle_rounds: jax.Array  # since the best record last improved
    leading: Standing
    fallback: Lanes  # one lane: the best point that a failed check has turned up
    certifications: jax.Array

    def finalist(self) -> Lanes:
        best = self.records.best()
        return select(self.fallback.standing.beats(best.standing, SAME_VALUE), self.fallback, best)


class Finalist(NamedTuple):
    """The best point so far, as it would be reported."""

    z: jax.Array
    w: jax.Array


class Round(NamedTuple):
    search: Packed[Search]
    finalist: Finalist
    unfinished: Any

    @classmethod
    def of(cls, terrain: Terrain, search: Search, unfinished: Any) -> "Round":
        units = terrain.units
        z, w = jnp.split(search.finalist().point[:, 0], [len(units.origin)])
        finalist = Finalist(
            terrain.flat.as_reported(units.origin + units.length * z), w * units.price
        )
        return cls(Packed.of(search), finalist, jnp.asarray(unfinished))


@stage("exploring", loops=True)
def explore(
    survey: Survey,
    knobs: Knobs,
    given: Any,
    lead: Any,
    resuming: Any,
    lanes: int,
    method: Method | None,
) -> Round:
    """The lanes' first points: the user's, drawn ones, and where the paper's method takes some.

    `given` are the user's own starts and multipliers, along axis 0. A search that is `resuming`
    has one lane start at the `lead`.
    """
    terrain = survey.open()
    form, units, numbers = terrain.oracle.form, terrain.units, jnp.arange(lanes)
    w = jnp.zeros((form.follower.rows, lanes), lead.dtype)
    if given is None:  # the user's guess is the origin
        drawn = Sampler.over(terrain, knobs.shift).draw(numbers, numbers, jnp.zeros(()))
        z = jnp.where(numbers > 0, drawn, 0)
    else:
        z, w = ((given[0] - units.origin) / units.length).T, (given[1] / units.price).T
    kept = (lanes + 1) // 2  # as they are, for variety
    if method is not None and kept < lanes:
        vectors = starting_vectors(terrain.oracle, z[:, kept:]).T
        ends = iterate(
            terrain.oracle, method, vectors, jnp.resize(knobs.penalties, (len(vectors),))
        )
        moved = ends.vector[:, : len(z)].T
        z = z.at[:, kept:].set(
            jnp.where(knobs.plan.explore & (largest(moved) < _FAR), moved, z[:, kept:])
        )
    z = jnp.where(resuming & (numbers == lanes - 1), (lead / units.length)[:, None], z)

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
    return Round.of(terrain, search, True)


def one_round(survey: Survey, knobs: Knobs, state: Round) -> Round:
    """Respond and refine, respond again to cut off what is refuted, and restart the others."""
    search = around(
        lambda search: respond_and_cut(survey, knobs, search),
        lambda search: refine_lanes(survey, knobs, search),
        state.search,
    )
    return restart(survey, knobs, search)


@stage("responding", loops=True)
def respond_and_cut(survey: Survey, knobs: Knobs, packed: Packed[Search]) -> Packed[Search]:
    """Solve the follower at each lane's x, record the lane's best point, and update its cuts."""
    search, terrain = packed.open(), survey.open()
    oracle, form, lanes = terrain.oracle, terrain.oracle.form, search.current
    claimed = lanes.claimed & meets_conditions(oracle, lanes.point, knobs.tol)
    replies, rivals = _replies(terrain, knobs, search, claimed)
    ruling = judge(oracle, lanes._replace(claimed=claimed), replies, knobs.tol, search.leniency)
    held = search.held & ~search.refined
    if cut_count(form):
        new_cuts, going_on = cuts.cut(form, lanes, ruling, replies, rivals)
        lanes = lanes._replace(cuts=select(lanes.claimed, new_cuts, lanes.cuts))
        held |= going_on & knobs.plan.cut

    # The first sign of a rugged follower puts every narrow check so far in doubt.
    alarmed = ~search.rugged & ruling.refuted.any() & (knobs.plan.rounds > 1)
    found = _as_ruled(
        terrain,
        lanes._replace(cuts=select(ruling.refuted, search.current.cuts, lanes.cuts)),
        ruling,
    )
    records = select(alarmed | found.standing.beats(search.records.standing), found, search.records)
    status = jnp.where(alarmed & ~ruling.refuted, NOTHING, records.standing.status)
    records = records._replace(standing=records.standing._replace(status=status))
    held |= alarmed & cuts.first_of_each(lanes.point[: form.n + form.m], claimed)
    witness = lane(ruling.point, ruling.refuted.argmax())[form.n : form.n + form.m]
    return Packed.of(
        search._replace(
            current=lanes,
            records=records,
            held=held,
            refuted=ruling.refuted,
            answered=ruling.point,
            rugged=search.rugged | alarmed,
            witness=jnp.where(alarmed, witness, search.witness),
            serial=search.serial + 1,
        )
    )


def _replies(
    terrain: Terrain, knobs: Knobs, search: Search, claimed: jax.Array
) -> tuple[Replies, Replies]:
    """Passes from the lane's own y, a drawn point, its rivals, the witness and another drawn point.

    A tame follower gets two, and a convex one only the first. Returns all, and the rivals' apart.
    """
    oracle, form, lanes = terrain.oracle, terrain.oracle.form, search.current
    x, y, _ = jnp.split(lanes.point, [form.n, form.n + form.m])
    count, drawn = y.shape[1], jnp.full_like(y, jnp.nan)[:, None]
    given = [y[:, None]] + [drawn] * (not form.follower_is_plainly_convex)
    if cut_count(form):
        given += [jnp.where(lanes.cuts.enabled, lanes.cuts.y, jnp.nan)]
        given += [jnp.broadcast_to(search.witness[:, None], drawn.shape), drawn]
    copies = -(-effort_for(form).fewest_replies // count)
    starts = jnp.pad(
        jnp.concatenate(given, axis=1),
        ((0, 0), (0, 0), (0, (copies - 1) * count)),
        constant_values=jnp.nan,
    )
    most, width = starts.shape[1:]
    passes = jnp.where(search.rugged, most, jnp.where(terrain.convex, 1, min(2, most)))
    if form.follower_is_plainly_convex:
        # A refined point needs no reply, and one that failed needs it only if it might lead.
        F = oracle.leader.values(lanes.point[: form.leader_inputs])[0]
        passes = ~search.refined | (~claimed & ~(jnp.where(claimed, F, jnp.inf).min() <= F)).any()
    xs, centre = jnp.tile(x, (1, copies)), finite_or(jnp.tile(y, (1, copies)), 0)
    sampler = Sampler.over(terrain, knobs.shift).after(form.n)

    def one_pass(number: jax.Array, table: jax.Array) -> jax.Array:
        slots = (search.serial * most + number) * width + jnp.arange(width)
        start = respond.choose_start(oracle, sampler, xs, starts[:, number], centre, slots)
        roams = form.follower_is_linear | ((slots % 3 == 0) & (number > 0))
        mu = jnp.where(roams, respond.ROAMING, respond.STAYING).astype(y.dtype)
        loose, spare = search.rugged & (number == 1), jnp.isnan(starts[0, number])
        found = respond.descend(oracle, xs, start, mu, knobs.tol, loose, spare)
        # Widened rows would show a reply where there is none.
        value = jnp.where(loose & jnp.isinf(table[-3, 0]), jnp.inf, found.value)
        return table.at[:, number].set(found._replace(value=value).table())

    table = lax.fori_loop(0, passes.astype(int), one_pass, respond.no_replies(oracle, most, width))
    rivals = table[:, 2 : 2 + cut_count(form), :count]
    return Replies.of(table.reshape(len(table), -1, count), form.m), Replies.of(rivals, form.m)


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
    leeway = jnp.where(knobs.plan.restart & ~held, _leeway(form, search.rounds, len(held)), 1)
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
        wanted=knobs.plan.refine,
    )
    claimed = (end.infeasibility <= knobs.tol) & knobs.plan.refine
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
    effort, shape = effort_for(form), (Plan().rounds, form.follower.inequalities, lanes)
    exponents = np.random.default_rng(0).uniform(-_UNEVENNESS, _UNEVENNESS, shape)
    exponents[..., :: effort.even_lanes] = 0
    exponents[0] *= not effort.first_round_is_even
    return jnp.asarray(10**exponents)[rounds % len(exponents)]


@stage()
def restart(survey: Survey, knobs: Knobs, packed: Packed[Search]) -> Round:
    """New starts for the lanes that are not held, and whether they are worth another round."""
    search, terrain, form, plan = packed.open(), survey.open(), survey.flat.form, knobs.plan
    best, effort = search.records.best(), effort_for(form)
    idle_rounds = jnp.where(
        best.standing.beats(search.leading, SAME_VALUE)[0], 0, search.idle_rounds + 1
    )
    agreeing = (~best.standing.beats(search.records.standing, SAME_VALUE)).mean()
    agreed = (search.rounds == 0) & (agreeing >= effort.agreement) & best.standing.is_solved[0]
    was_lost = search.was_lost | (best.standing.status[0] == Status.LEADER_INFEASIBLE.value)
    patience = effort.patience + _ROUNDS_IF_LOST * was_lost
    undecided = (idle_rounds < patience) & ~agreed & plan.restart
    is_cutting = search.held.any() & (idle_rounds < effort.patience + _ROUNDS_FOR_CUTS)
    unfinished = (search.rounds + 1 < plan.rounds) & (is_cutting | undecided)

    current = search.current._replace(claimed=jnp.zeros_like(search.held))
    search = search._replace(
        current=select(search.held, current, _new_starts(terrain, knobs, search, best, current)),
        refined=jnp.asarray(False),
        rounds=search.rounds + 1,
        idle_rounds=idle_rounds,
        leading=best.standing,
        was_lost=was_lost,
    )
    return Round.of(terrain, search, unfinished & (best.standing.status[0] != RUNAWAY))


def _new_starts(terrain: Terrain, knobs: Knobs, search: Search, best: Lanes, lanes: Lanes) -> Lanes:
    """Afresh, around the best point, or between it and a refuted point.

    The last kind closes in on a jump or fork of the follower's reply, and needs no multipliers.
    """
    form, plan, has_best = terrain.oracle.form, knobs.plan, best.standing.is_solved
    size, count = form.n + form.m, len(search.held)
    numbers = search.serial * count + jnp.arange(count)
    centre = jnp.where((numbers % 2 == 0) & has_best, best.point[:size], 0)
    drawn = Sampler.over(terrain, knobs.shift).draw(numbers, numbers, centre)
    z, w = jnp.where(plan.restart, drawn, search.answered[:size]), search.answered[size:]
    if not cut_count(form):
        return lanes._replace(point=jnp.concatenate([z, w]))

    distance = jnp.where(search.refuted, largest((lanes.point - best.point)[:size]), jnp.inf)
    refuted = lane(lanes, distance.argmin())
    between = (numbers % 3 == 0) & has_best & search.refuted.any() & plan.restart & plan.cut
    share = (numbers * (3 - 5**0.5) / 2 % 1).astype(z.dtype) ** 2
    z = jnp.where(between, best.point[:size] + share * (refuted.point - best.point)[:size], z)
    uncut = lanes.cuts._replace(enabled=jnp.zeros_like(lanes.cuts.enabled))
    new_cuts = jax.tree.map(lambda a, b: jnp.where(between, a, b), refuted.cuts, uncut)
    return lanes._replace(point=jnp.concatenate([z, w]), cuts=new_cuts)


def reopened(search: Search, witness: jax.Array, was_close: jax.Array, plan: Plan) -> Search:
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
        rounds=jnp.minimum(search.rounds, plan.rounds // 2),
        leading=lane(forgotten, 0),
    )
