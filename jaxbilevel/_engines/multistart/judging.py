"""What a local solve has found when it ends, and what its lane is to do next."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxbilevel._engines.multistart.effort import SETTINGS
from jaxbilevel._engines.multistart.lanes import (
    RUNAWAY,
    Lanes,
    Orders,
    Phase,
    Record,
    distance,
    handicap,
)
from jaxbilevel._engines.multistart.stepping import Seen
from jaxbilevel._follower import local_solve
from jaxbilevel._follower.scaling import DISTINCT, has_no_bound
from jaxbilevel._model.status import Status
from jaxbilevel._numerics.dense import peak
from jaxbilevel._numerics.lanes import joined, once, split_rows
from jaxbilevel._single_level.kkt_reformulation import padded
from jaxbilevel._single_level.linearisation import Shape

_ROUGH_VIOLATION = 1e-6  # that a refinement may end with, since its rows were loosened
_ADJUSTED = 0.45  # as a power of eps: a rival that has moved by less leaves its cut as it was


class End(NamedTuple):
    """How each lane's local solve stands.

    Attributes:
        record: Its point, with the status that it would have as an answer.
        is_promising: Its F is not clearly worse than the best.
        holds: Its constraints hold, roughly if it is a refinement.
        gain: Of a probe's f over the candidate's, beyond what errors explain.
    """

    seen: Seen
    record: Record
    is_promising: jax.Array
    holds: jax.Array
    gain: jax.Array
    replies: local_solve.Replies


def ended(shape: Shape, orders: Orders, lanes: Lanes, seen: Seen) -> End:
    now, tally, outcome = lanes.iterate, lanes.tally, seen.outcome
    eps = float(jnp.finfo(now.mu.dtype).eps)
    leads = tally.phase <= Phase.REFINE.value
    is_exact = tally.phase <= Phase.FINISH.value
    z, w = split_rows(now.point, shape.n + shape.m)
    is_unpriced = padded(shape.split(now.slacks).signs == 0, len(w))
    w = jnp.where(is_exact & is_unpriced, 0, w)
    w_of_reply = shape.split(outcome.duals).follower
    f = seen.follower_value
    replies = local_solve.as_replies(
        z[shape.n :], w_of_reply, f, seen.bend, outcome, peak(jnp.abs(z))
    )
    value = seen.leader_value - orders.offset

    gain = jnp.zeros_like(value)
    if shape.counts.cuts:
        candidate = Record.of(lanes.candidate, shape)
        # A reply pays for what it gains by breaking its constraints.
        broken = 3 * outcome.unearned
        doubt = outcome.accuracy * (1 + replies.derivative_scale) + 30 * eps * jnp.abs(f) + broken
        gain = once(candidate.follower_value - replies.value - doubt)

    roughly = jnp.where(tally.is_in(Phase.REFINE), max(_ROUGH_VIOLATION, 1e3 * eps), 0)
    holds = outcome.is_finite & (outcome.is_feasible | (outcome.violation <= roughly))
    status = _status(orders, seen, replies, leads, holds, value)
    is_open = has_no_bound(z, orders.sampler.least, orders.sampler.most)
    has_run_away = peak(jnp.abs(joined(jnp.where(is_open, z, 0), w))) > SETTINGS.far
    has_run_away &= -value > SETTINGS.far
    is_polished = is_exact & outcome.is_stationary
    is_solved = status == Status.SOLVED.value
    record = Record(
        status=jnp.where(is_solved & has_run_away & ~is_polished, RUNAWAY, status),
        value=jnp.where(is_solved, value, jnp.maximum(seen.leader_violation, outcome.violation)),
        follower_value=f,
        is_polished=is_polished,
        point=joined(z, jnp.where(leads, w, w_of_reply)),
        duals=outcome.duals,
        rival=lanes.rival,
    )
    return End(
        seen=seen,
        record=once(record),
        is_promising=~(value - Record.of(lanes.best, shape).cost > orders.margin(value)),
        holds=once(holds),
        gain=gain,
        replies=replies,
    )


def _status(
    orders: Orders,
    seen: Seen,
    replies: local_solve.Replies,
    leads: jax.Array,
    holds: jax.Array,
    value: jax.Array,
) -> jax.Array:
    """Return what a finished point, or the reply to an x, shows."""
    outcome = seen.outcome
    least, most = jnp.where(leads & outcome.is_stationary, orders.barred[1], orders.barred[0])
    is_barred = (least <= value) & (value <= most)
    is_reply = jnp.where(leads, outcome.unearned <= handicap(value) / 4, replies.has_settled)
    failures = {
        Status.NON_FINITE: ~outcome.is_finite,
        Status.FOLLOWER_INFEASIBLE: ~holds,
        Status.FOLLOWER_UNBOUNDED: outcome.has_run_off & ~leads,
        Status.STEP_LIMIT: ~is_reply | is_barred,
        Status.LEADER_INFEASIBLE: ~leads & (seen.leader_violation > 10 * outcome.accuracy),
    }
    status = jnp.where(
        jnp.isfinite(value + seen.leader_violation), Status.SOLVED.value, Status.NON_FINITE.value
    )
    for failure, applies in reversed(failures.items()):
        status = jnp.where(applies, failure.value, status)
    return status


class Move(NamedTuple):
    """What follows each lane's local solve, and what its start has brought."""

    finishes: jax.Array
    refines: jax.Array  # a start that was followed or prepared
    responds: jax.Array
    probes: jax.Array
    cuts: jax.Array
    retries: jax.Array  # a cut under which refining failed
    adjusts: jax.Array  # finishes again, since the rival of a binding cut has moved
    restarts: jax.Array
    is_hit: jax.Array
    is_new: jax.Array


def judged(shape: Shape, orders: Orders, lanes: Lanes, end: End) -> tuple[Lanes, Move]:
    """Keep what the lanes that have ended found, and decide what they do next.

    A refinement that ends near the best value is finished on its active set. If it or that finish
    fails, the follower is solved at its x. Where the follower may have several minima, a point that
    would be the best is first held as the `candidate`, and is kept only if it survives its probes.
    A probe that beats it becomes the `rival`, whose cut the next refinement obeys.
    """
    tally, record = lanes.tally, end.record
    best = Record.of(lanes.best, shape)
    size = shape.n + shape.m

    def has_ended(*phases: Phase) -> jax.Array:
        return end.seen.has_ended & tally.is_in(*phases)

    was_refined = has_ended(Phase.REFINE) & ~end.seen.agrees
    is_lost = has_ended(Phase.FOLLOW) & ~(record.is_solved & record.is_polished)
    has_point = has_ended(Phase.FOLLOW, Phase.FINISH, Phase.RESPOND) & record.is_solved & ~is_lost
    finishes = was_refined & end.holds & end.is_promising
    responds = was_refined & ~end.holds | has_ended(Phase.FINISH) & ~record.is_solved
    responds &= end.is_promising & ((lanes.iterate.age > 0) | ~best.is_solved)
    no = jnp.zeros_like(finishes)
    found, passes, probes, cuts, retries, adjusts = once(record.table()), has_point, no, no, no, no

    if shape.counts.cuts:
        is_first = has_point & _beats(record, best) & ~orders.is_convex
        candidate = Record.of(lanes.candidate, shape)
        was_probed = has_ended(Phase.PROBE)
        reply = record.point[shape.n :]
        is_other = distance(reply[: shape.m], candidate.point[shape.n : size]) > DISTINCT
        is_beaten = was_probed & is_other & (end.gain > 0)
        # A reply that is only a little better makes a weak cut, so look for another first.
        is_last = tally.probes >= SETTINGS.probes
        is_refuted = is_beaten & ((end.gain > SETTINGS.far_behind) | (tally.cuts > 0) | is_last)
        is_refuted |= was_probed & is_last & ~candidate.is_solved
        may_cut = tally.cuts < SETTINGS.cuts
        has_moved = distance(reply, candidate.rival) > jnp.finfo(reply.dtype).eps ** _ADJUSTED
        binds = candidate.is_polished & (candidate.duals[-1] > 0)
        adjusts = was_probed & (tally.probes == 0) & binds & has_moved & is_other & may_cut
        adjusts &= end.replies.has_settled & (jnp.abs(end.gain) < SETTINGS.far_behind)
        cuts = is_refuted & may_cut & ~adjusts
        may_retry = (tally.cuts > 0) & (tally.cuts + SETTINGS.retry_cost <= SETTINGS.cuts)
        retries = was_refined & ~end.holds & may_retry
        responds = responds & ~retries | is_refuted & ~may_cut & (tally.cuts < 2 * SETTINGS.cuts)
        survives = was_probed & ~is_refuted & ~adjusts
        probes = is_first | survives & (tally.probes < SETTINGS.probes)
        passes = has_point & ~is_first | survives & ~probes
        found = jnp.where(was_probed, lanes.candidate, found)
        is_status = np.arange(len(found))[:, None] == 0
        lanes = lanes._replace(
            candidate=jnp.where(
                is_first,
                found,
                jnp.where(is_beaten & is_status, Status.REFUTED.value, lanes.candidate),
            ),
            rival=jnp.where(is_beaten | adjusts, reply, lanes.rival),
        )

    new = Record.of(found, shape)
    has_failed = has_ended(Phase.RESPOND) & ~record.is_solved
    replaces = once((passes | has_failed) & _beats(new, best))
    margin = orders.margin(new.value)
    is_level = passes & (jnp.abs(new.value - best.cost) <= margin)
    is_tie = is_level & (distance(new.point[:size], best.point[:size]) > DISTINCT)
    refines = has_ended(Phase.PREPARE) | is_lost
    goes_on = finishes | refines | responds | probes | cuts | retries | adjusts
    move = Move(
        finishes=finishes,
        refines=refines,
        responds=responds,
        probes=probes,
        cuts=cuts,
        retries=retries,
        adjusts=adjusts,
        restarts=end.seen.has_ended & ~goes_on & ~tally.is_in(Phase.ANSWER),
        is_hit=is_level | end.seen.agrees,
        is_new=passes & (new.value < best.cost - margin),
    )
    if len(lanes.reply):
        reply = end.replies.table()
        lanes = lanes._replace(reply=jnp.where(has_ended(Phase.ANSWER), reply, lanes.reply))
    lanes = lanes._replace(
        best=jnp.where(replaces, found, lanes.best),
        tie=jnp.where(is_tie, jnp.where(replaces, lanes.best, found), lanes.tie),
    )
    return lanes, once(move)


def _beats(record: Record, other: Record) -> jax.Array:
    """Say whether it has a better status, or a value that is better beyond doubt."""
    doubt = handicap(record.value)
    needed = jnp.where(record.is_polished & ~other.is_polished, -doubt, doubt)
    is_lower = (record.status == other.status) & (record.value < other.value - needed)
    return (record.status < other.status) | is_lower
