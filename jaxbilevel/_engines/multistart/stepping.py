"""The inner loop of the search: every lane steps on in its local solve."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxbilevel._engines.multistart.effort import SETTINGS, Effort
from jaxbilevel._engines.multistart.lanes import (
    Lanes,
    Orders,
    Phase,
    Record,
    as_cuts,
    distance,
)
from jaxbilevel._follower import local_solve
from jaxbilevel._follower.scaling import DISTINCT
from jaxbilevel._model.derivatives import DenseDerivatives
from jaxbilevel._numerics.dense import peak
from jaxbilevel._numerics.lanes import once
from jaxbilevel._numerics.safe import select
from jaxbilevel._single_level.linearisation import Linearisation, Shape, linearise
from jaxbilevel._single_level.step import Iterate, Job, Outcome, last_mu_of_reply, step


class Seen(NamedTuple):
    """What the last step learned of each lane's point.

    Attributes:
        agrees: A refinement is about to end at the lane's best point.
        bend: The largest entry of the Hessian.
    """

    has_ended: jax.Array
    agrees: jax.Array
    leader_value: jax.Array
    leader_violation: jax.Array
    follower_value: jax.Array
    bend: jax.Array
    outcome: Outcome


def stepped(
    derivatives: DenseDerivatives,
    shape: Shape,
    orders: Orders,
    effort: Effort,
    lanes: Lanes,
    number: jax.Array,
    width: int,
) -> tuple[jax.Array, Iterate, Seen]:
    """Step until enough local solves have ended. Those stand still, and wait for their next.

    Deciding costs more than a step, so a lane that is a whole instance waits for others. Lanes of
    one instance do not, or its result would depend on its neighbours in a batch.
    """
    tally = lanes.tally
    cuts = as_cuts(shape, lanes.rival, tally.cuts > 0)
    job = once(_job(shape, orders, lanes, number)._replace(has_cuts=cuts.enabled))
    is_busy = ~tally.is_in(Phase.DONE)
    enough = SETTINGS.waiting * is_busy.sum() if width == 1 else 0

    def advance(carry: tuple[jax.Array, Iterate, Any]) -> tuple[jax.Array, Iterate, Seen]:
        trip, now, _ = carry
        at = linearise(derivatives, shape, now.point, now.duals, cuts, job.leads)
        following, outcome = step(shape, at, job, now, orders.tol)
        has_ended, agrees = _has_ended(
            shape, orders, effort, lanes._replace(iterate=now), at, outcome
        )
        has_ended = once(has_ended & is_busy)
        values = at.leader_value, at.leader_violation, at.follower_value
        seen = Seen(has_ended, agrees, *values, peak(peak(jnp.abs(at.hessian))), outcome)
        return trip + 1, select(has_ended | ~is_busy, now, following), seen

    now = lanes.iterate
    no, zero = jnp.zeros_like(is_busy), jnp.zeros_like(now.mu)
    first = (
        jnp.int32(0),
        now,
        Seen(
            has_ended=no,
            agrees=no,
            leader_value=zero,
            leader_violation=zero,
            follower_value=zero,
            bend=zero,
            outcome=Outcome.blank(now),
        ),
    )
    return lax.while_loop(lambda carry: carry[2].has_ended.sum() <= enough, advance, first)


def _job(shape: Shape, orders: Orders, lanes: Lanes, number: jax.Array) -> Job:
    """Return the masks and the numbers of each lane's phase."""
    now, tally = lanes.iterate, lanes.tally
    dtype = now.mu.dtype
    eps = float(jnp.finfo(dtype).eps)
    refines = tally.is_in(Phase.REFINE)
    strays = once(refines & orders.is_bold(number))
    noise = orders.sampler.noise(max(len(now.duals), len(now.point) + 1), number)
    share = noise[: len(now.duals)]
    unevenness = jnp.where(number >= orders.given, 30 * ((share + 0.05) / (1.05 - share)) ** 2, 0)

    # A tilt that fades with μ sends a start to a side that the central path would not visit.
    strength = once(jnp.where(strays & (tally.cuts == 0), 1e3 * jnp.exp(-9.2 * noise[-1]), 0))
    give = max(SETTINGS.give, eps)
    last_mu = jnp.where(
        tally.is_in(Phase.PREPARE), SETTINGS.rough_mu, last_mu_of_reply(orders.tol, dtype)
    )
    widening = jnp.where(strays, give, 0)
    if len(lanes.reply):  # until a lane has answered, its reply's value is its widening
        widening = jnp.where(tally.is_in(Phase.ANSWER), lanes.reply[-3], widening)
    return Job(
        last_mu=jnp.where(refines, max(SETTINGS.last_mu, eps), last_mu),
        leads=tally.phase <= Phase.REFINE.value,
        is_exact=tally.phase <= Phase.FINISH.value,
        unevenness=unevenness,
        tilt=strength * (2 * noise[: shape.n + shape.m] - 1),
        price=jnp.where(strays, give, 0).astype(dtype),
        widening=widening,
    )


def _has_ended(
    shape: Shape, orders: Orders, effort: Effort, lanes: Lanes, at: Linearisation, outcome: Outcome
) -> tuple[jax.Array, jax.Array]:
    """Say whether a solve has shown all that is wanted of it, and whether it `agrees`."""
    now, tally = lanes.iterate, lanes.tally
    best = Record.of(lanes.best, shape)
    size = shape.n + shape.m
    refines = tally.is_in(Phase.REFINE)
    z = now.point[:size]
    value = at.leader_value - orders.offset
    margin = orders.margin(value)
    excess = value - best.cost

    is_telling = refines & outcome.is_centred & (now.mu <= SETTINGS.telling_mu)
    is_near = best.is_polished & (distance(z, best.point[:size]) <= SETTINGS.near)
    blur = SETTINGS.blur * now.mu * outcome.unit
    agrees = is_telling & is_near & (excess <= margin + blur)
    agrees = once(agrees & (excess >= -0.1 * margin - blur))
    is_behind = is_telling & (excess > SETTINGS.far_behind / SETTINGS.same * margin + blur)
    most_steps: Any = local_solve.MOST_STEPS
    for phases, most in (
        ([Phase.FOLLOW, Phase.FINISH], SETTINGS.exact_steps),
        ([Phase.REFINE], effort.most_steps),
        ([Phase.PREPARE], SETTINGS.rough_steps),
        ([Phase.PROBE], SETTINGS.probe_steps),
        ([Phase.DRAW], 0),
    ):
        most_steps = jnp.where(tally.is_in(*phases), most, most_steps)
    may_be_rough = tally.is_in(Phase.PREPARE)
    if shape.counts.cuts:
        candidate = Record.of(lanes.candidate, shape)
        barrier = 100 * (1 + shape.counts.signs) * now.mu * outcome.unit
        is_lost = at.follower_value - barrier > candidate.follower_value
        is_lost |= distance(z, candidate.point[:size]) <= DISTINCT
        may_be_rough |= tally.is_in(Phase.PROBE) & is_lost
    is_rough_enough = may_be_rough & outcome.is_centred & (now.mu <= SETTINGS.rough_mu)
    return outcome.has_ended | agrees | is_behind | is_rough_enough | (
        now.age >= most_steps
    ), agrees
