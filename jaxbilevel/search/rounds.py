"""The search: rounds of respond, refine and check, then certification of the finalist.

One loop runs all three phases, so that each solver is compiled once:

    START    respond at each lane's x, then refine
    CHECK    respond at the refined points; cut off those that are refuted; draw new starts
    CERTIFY  every lane searches the follower's problem at the finalist's x

A finalist that fails sends all lanes back to CHECK, with the reply that beat it as a start.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxbilevel.model.flat import Form
from jaxbilevel.model.oracle import Oracle
from jaxbilevel.numerics import interior
from jaxbilevel.numerics.lanes import packed_loop
from jaxbilevel.numerics.safe import finite_or, largest, select
from jaxbilevel.search.judge import DISTINCT, RUNAWAY_SCORE, Verdict, judge, status_of, value_of
from jaxbilevel.search.refine import Cuts, cut_count, refine, row_counts, split_rows
from jaxbilevel.search.respond import WIDE_PASSES, Replies, pick, respond
from jaxbilevel.search.starts import Sampler
from jaxbilevel.search.status import Status

_START, _CHECK, _CERTIFY, _DONE = range(4)
_MOST_CERTIFICATIONS = 6
_FIRST_BARRIERS = np.array([1e-3, 1e-1, 1e-2, 1e-4, 1e-2])
_FAR = 1e3
SAME_SCORE = 1e-6


class Plan(NamedTuple):
    """What the search does. The switches let a benchmark show what each stage adds."""

    rounds: int = 10
    explore: bool = True
    restart: bool = True
    refine: bool = True
    cut: bool = True
    certify: bool = True


class Lanes(NamedTuple):
    """A point for each lane, with what is known about it. Lanes are last."""

    point: jax.Array  # (x, y, w)
    duals: jax.Array  # of the refined program's rows
    cuts: Cuts
    claimed: jax.Array  # it meets the follower's optimality conditions
    ending: jax.Array  # how its refinement ended
    best_value: jax.Array
    tied_rivals: jax.Array
    score: jax.Array


class _State(NamedTuple):
    phase: jax.Array
    serial: jax.Array
    rounds: jax.Array
    idle_rounds: jax.Array  # since the best record last improved
    leading_score: jax.Array
    certifications: jax.Array
    rugged: jax.Array  # the follower has shown more than one local solution
    witness: jax.Array  # the reply that beat the last finalist
    held: jax.Array  # lanes that go on from their own point, under their cuts
    current: Lanes
    records: Lanes
    answer: Lanes  # one lane: the best that was certified


def lane(lanes: Any, index: jax.Array) -> Any:
    """One lane, keeping the lane axis."""
    return jax.tree.map(
        lambda leaf: lax.dynamic_index_in_dim(
            leaf, index, leaf.ndim - 1, allow_negative_indices=False
        ),
        lanes,
    )


def blank_lanes(form: Form, starts: jax.Array) -> Lanes:
    """Lanes at `starts` [n + m, lanes], of which nothing is known yet."""
    lanes, dtype = starts.shape[1], starts.dtype
    count, rows = cut_count(form), form.follower.rows
    return Lanes(
        point=jnp.concatenate([starts, jnp.zeros((rows, lanes), dtype)]),
        duals=jnp.zeros((sum(row_counts(form)), lanes), dtype),
        cuts=Cuts(
            jnp.zeros((form.m, count, lanes), dtype),
            jnp.zeros((rows, count, lanes), dtype),
            jnp.zeros((count, lanes), bool),
        ),
        claimed=jnp.zeros(lanes, bool),
        ending=jnp.full(lanes, interior.RUNNING, jnp.int32),
        best_value=jnp.full(lanes, jnp.nan, dtype),
        tied_rivals=jnp.zeros(lanes, jnp.int32),
        score=jnp.full(lanes, jnp.inf, dtype),
    )


def search(
    oracle: Oracle, sampler: Sampler, convex: jax.Array, starts: jax.Array, tol: Any, plan: Plan
) -> tuple[Lanes, Lanes]:
    """From `starts` [n + m, lanes], the certified answer and each lane's best point."""
    form, lanes, dtype = oracle.form, starts.shape[1], starts.dtype
    blank, zero = blank_lanes(form, starts), jnp.int32(0)
    state = _State(
        phase=jnp.int32(_START),
        serial=zero,
        rounds=zero,
        idle_rounds=zero,
        leading_score=jnp.asarray(jnp.inf, dtype),
        certifications=zero,
        rugged=jnp.asarray(False),
        witness=jnp.full((form.m, 1), jnp.nan, dtype),
        held=jnp.zeros(lanes, bool),
        current=blank,
        records=blank,
        answer=lane(blank, zero),
    )
    state = packed_loop(
        lambda state: state.phase != _DONE,
        lambda state: _advance(oracle, sampler, convex, tol, plan, state),
        state,
    )
    return state.answer, state.records


def _advance(
    oracle: Oracle, sampler: Sampler, convex: jax.Array, tol: Any, plan: Plan, state: _State
) -> _State:
    form, lanes = oracle.form, len(state.held)
    starting, checking, certifying = (state.phase == p for p in (_START, _CHECK, _CERTIFY))
    finalist = lane(state.records, state.records.score.argmin())
    judged = jax.tree.map(lambda a, b: jnp.where(certifying, a, b), finalist, state.current)

    replies = _respond(oracle, sampler, convex, tol, plan, state, judged)
    verdict = judge(oracle, judged.point, judged.claimed, replies, certifying, tol)
    cuts, held = _update_cuts(form, plan, judged, verdict, replies)
    followed = select(checking & ~verdict.refuted, cuts, judged.cuts)
    found = _found(oracle, judged._replace(cuts=followed), verdict, certifying)
    records = select(~certifying & (found.score < state.records.score), found, state.records)

    best = lane(found, found.score.argmin())
    answer = select(certifying & (best.score < state.answer.score), best, state.answer)
    upheld = answer.score[0] <= finalist.score[0] + SAME_SCORE
    finished = upheld | (state.certifications + 1 >= _MOST_CERTIFICATIONS)
    # Far out, the last digits of x can refute a runaway. One that keeps coming back stands.
    stands = certifying & finished & ~upheld & (status_of(finalist.score) < 0)
    answer = select(stands, finalist, answer)
    # The first sign of a rugged follower puts every narrow check so far in doubt.
    alarmed = checking & ~state.rugged & verdict.refuted.any()
    reopened = (certifying & ~finished) | alarmed

    held = _first_of_each(judged.point[: form.n + form.m], held)
    leading_score = records.score.min()
    idle_rounds = jnp.where(
        leading_score < state.leading_score - SAME_SCORE, 0, state.idle_rounds + 1
    )
    go_on = _worth_another_round(form, plan, records, held, idle_rounds, state.rounds)

    held = jnp.where(checking, held, state.held)
    start = jnp.where(held, judged.point, verdict.point)
    barriers = jnp.asarray(_FIRST_BARRIERS, start.dtype)
    mu = barriers[(jnp.arange(lanes) + state.rounds) % len(barriers)]
    mu = jnp.where(held, barriers.min(), mu)
    to_beat = value_of(leading_score - SAME_SCORE)
    leeway = jnp.where(plan.restart & ~held, _leeway(form, state.rounds, lanes), 1).astype(mu.dtype)
    end = refine(oracle, start, judged.cuts, mu, leeway, tol, to_beat, starting & plan.refine)
    refined = judged._replace(
        point=end.point, duals=end.multipliers, claimed=end.infeasibility <= tol, ending=end.status
    )

    going_on = judged._replace(cuts=cuts, claimed=jnp.zeros_like(held))
    redrawn = select(
        held, going_on, _restarts(form, sampler, plan, state, records, going_on, verdict)
    )
    current = select(starting, refined, select(checking, redrawn, state.records))
    current = select(alarmed, judged, current)

    after_check = jnp.where(alarmed, _CHECK, jnp.where(go_on, _START, _CERTIFY))
    after_certify = jnp.where(finished, _DONE, _CHECK)
    return _State(
        phase=jnp.where(starting, _CHECK, jnp.where(checking, after_check, after_certify)).astype(
            jnp.int32
        ),
        serial=state.serial + 1,
        rounds=jnp.where(
            certifying,
            jnp.minimum(state.rounds, plan.rounds // 2),
            state.rounds + (checking & ~alarmed),
        ),
        idle_rounds=jnp.where(checking, idle_rounds, state.idle_rounds),
        leading_score=jnp.where(
            reopened, jnp.inf, jnp.where(checking, leading_score, state.leading_score)
        ),
        certifications=state.certifications + certifying,
        rugged=state.rugged | reopened,
        witness=jnp.where(certifying, best.point[form.n : form.n + form.m], state.witness),
        held=held,
        current=current,
        records=records._replace(score=jnp.where(reopened, jnp.inf, records.score)),
        answer=answer,
    )


def _leeway(form: Form, rounds: jax.Array, lanes: int) -> jax.Array:
    """Uneven relaxations [pairs, lanes]. An even one leads most starts to the same active set."""
    size = form.n + form.m
    shape = Plan().rounds, form.follower.inequalities, lanes
    exponents = np.random.default_rng(0).uniform(-2.5, 2.5, shape)
    exponents[..., :: 4 if size <= 50 else 1] = 0
    exponents[0] *= size >= 5  # so that the lanes of a tiny problem can agree at once
    return jnp.asarray(10**exponents)[rounds % len(exponents)]


def _respond(
    oracle: Oracle,
    sampler: Sampler,
    convex: jax.Array,
    tol: Any,
    plan: Plan,
    state: _State,
    judged: Lanes,
) -> Replies:
    """Start from the lane's own y, a drawn point, the lane's rivals, and the last witness."""
    form, lanes = oracle.form, len(state.held)
    x, y, _ = jnp.split(judged.point, [form.n, form.n + form.m])
    certifying = state.phase == _CERTIFY
    drawn = jnp.full_like(y, jnp.nan)[:, None]
    strict = state.rugged | (certifying & plan.certify)
    if form.follower_is_linear:
        given, passes, width = [y[:, None], drawn], 1 + strict, 4
    else:
        rivals = jnp.where(judged.cuts.enabled, judged.cuts.y, jnp.nan)
        given = [y[:, None], drawn, rivals, jnp.broadcast_to(state.witness[:, None], drawn.shape)]
        given += [drawn] * (WIDE_PASSES - 3 - cut_count(form))
        passes = jnp.where(strict, jnp.where(certifying, WIDE_PASSES, 4 + cut_count(form)), 2)
        passes, width = jnp.where(convex, 1 + strict, passes), min(16, 512 // form.m + 1)
    # When all lanes share one x, one of them is enough for the given starts.
    starts = jnp.where(
        certifying & (jnp.arange(lanes) > 0), jnp.nan, jnp.concatenate(given, axis=1)
    )
    copies = -(-width // lanes)
    return respond(
        oracle, sampler, x, starts, passes, strict, state.serial, tol, copies, hasty=~certifying
    )


def _found(oracle: Oracle, judged: Lanes, verdict: Verdict, certifying: jax.Array) -> Lanes:
    """The lanes as the verdict leaves them."""
    solved = status_of(verdict.score) == Status.SOLVED.value
    # A feasible point that was still improving at the edge of the range outranks all others.
    gain = finite_or(oracle.leader.constant[0], 0) - value_of(verdict.score)
    is_far = largest(verdict.point[: oracle.form.leader_inputs]) > _FAR
    runaway = solved & (judged.ending == interior.DIVERGED) & is_far & (gain > _FAR)
    score = jnp.where(runaway, RUNAWAY_SCORE, verdict.score)
    return judged._replace(
        point=verdict.point,
        claimed=status_of(verdict.score) <= Status.LEADER_INFEASIBLE.value,
        ending=jnp.where(verdict.is_own | runaway, judged.ending, interior.RUNNING),
        best_value=verdict.best_value,
        tied_rivals=jnp.where(certifying, verdict.tied_rivals.max(), verdict.tied_rivals),
        score=score,
    )


def _update_cuts(
    form: Form, plan: Plan, judged: Lanes, verdict: Verdict, replies: Replies
) -> tuple[Cuts, jax.Array]:
    """Let cuts follow their local solutions, add the refuting reply, and say who goes on."""
    cuts, count = judged.cuts, cut_count(form)
    if count == 0:
        return cuts, jnp.zeros_like(judged.claimed)
    copies = len(replies.value) // WIDE_PASSES
    tries = slice(2 * copies, (2 + count) * copies, copies)
    own = judged.point[form.n : form.n + form.m, None]
    alive = jnp.isfinite(replies.value[tries]) & (largest(replies.y[:, tries] - own) > DISTINCT)
    followed = Cuts(replies.y[:, tries], replies.w[:, tries], cuts.enabled & alive)
    binding = cuts.enabled & (split_rows(form, judged.duals).cuts > 1e-6)
    movement = jnp.maximum(largest(followed.y - cuts.y), largest(followed.w - cuts.w))
    unsettled = (binding & (movement > 1e-7)).any(axis=0) & judged.claimed

    y, w = pick(replies.y, verdict.best_reply), pick(replies.w, verdict.best_reply)
    known = (followed.enabled & (largest(followed.y - y[:, None]) <= DISTINCT)).any(axis=0)
    newest = Cuts(y[:, None], w[:, None], jnp.ones_like(known)[None])
    pushed = jax.tree.map(
        lambda new, old: jnp.concatenate([new, old[..., :-1, :]], axis=-2), newest, followed
    )
    return select(verdict.refuted & ~known, pushed, followed), (
        verdict.refuted | unsettled
    ) & plan.cut


def _worth_another_round(
    form: Form,
    plan: Plan,
    records: Lanes,
    held: jax.Array,
    idle_rounds: jax.Array,
    rounds: jax.Array,
) -> jax.Array:
    leading = records.score.min()
    agreeing = (records.score <= leading + SAME_SCORE).mean()
    size = form.n + form.m
    # Larger problems hide better solutions in smaller basins; the largest cannot afford to look.
    patience = min(4, 1 + size // 5) if size <= 50 else 2 if size <= 150 else 1
    agreed = (rounds == 0) & (agreeing >= (0.5 if size < 5 else 0.9)) & (status_of(leading) == 0)
    undecided = (idle_rounds < patience) & ~agreed
    return (
        (rounds + 1 < plan.rounds)
        & (status_of(leading) >= 0)
        & (held.any() | (undecided & plan.restart))
    )


def _first_of_each(points: jax.Array, wanted: jax.Array) -> jax.Array:
    """Of the wanted lanes that are at one point, the first."""
    weights = np.random.default_rng(0).uniform(0.5, 1.5, (len(points), 1)).astype(points.dtype)
    mark = (weights * points).sum(axis=0)
    twins = (jnp.abs(mark[:, None] - mark) < 1e-6) & wanted & np.tri(len(mark), k=-1, dtype=bool)
    return wanted & ~twins.any(axis=1)


def _restarts(
    form: Form,
    sampler: Sampler,
    plan: Plan,
    state: _State,
    records: Lanes,
    checked: Lanes,
    verdict: Verdict,
) -> Lanes:
    """New starts: afresh, around the best point, or between it and a refuted point.

    The last kind closes in on a jump or fork of the follower's reply, and needs no multipliers.
    """
    uncut = checked.cuts._replace(enabled=jnp.zeros_like(checked.cuts.enabled))
    size, lanes = form.n + form.m, len(state.held)
    numbers = (state.serial + 1) * lanes + jnp.arange(lanes)
    best = lane(records, records.score.argmin())
    has_best = status_of(best.score) == Status.SOLVED.value
    centre = jnp.where((numbers % 2 == 0) & has_best, best.point[:size], 0)
    z = jnp.where(plan.restart, sampler.draw(numbers, numbers, centre), verdict.point[:size])
    if not cut_count(form):
        return checked._replace(point=jnp.concatenate([z, verdict.point[size:]]))

    distance = jnp.where(
        verdict.refuted, largest(checked.point[:size] - best.point[:size]), jnp.inf
    )
    refuted = lane(checked, distance.argmin())
    between = (numbers % 3 == 0) & has_best & verdict.refuted.any() & plan.restart & plan.cut
    share = (numbers * 0.381966 % 1).astype(z.dtype) ** 2
    z = jnp.where(between, best.point[:size] + share * (refuted.point - best.point)[:size], z)
    cuts = jax.tree.map(lambda a, b: jnp.where(between, a, b), refuted.cuts, uncut)
    return checked._replace(point=jnp.concatenate([z, verdict.point[size:]]), cuts=cuts)
