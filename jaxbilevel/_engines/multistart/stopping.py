"""When an instance has had enough starts."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxbilevel._engines.multistart.effort import SETTINGS, Effort
from jaxbilevel._engines.multistart.judging import End, Move
from jaxbilevel._engines.multistart.lanes import (
    NOTHING,
    RUNAWAY,
    Lanes,
    Phase,
    Record,
    Tally,
)
from jaxbilevel._single_level.linearisation import Shape


def counted(
    shape: Shape,
    effort: Effort,
    lanes: Lanes,
    end: End,
    move: Move,
    places: np.ndarray,
    width: int,
    halts: jax.Array,
) -> Tally:
    """Count the starts that have ended. The phase is DONE where the instance needs no more.

    A start that reaches the best value is a vote to stop, and a mild one that misses it is a vote
    to go on. The search ends on a clear lead, after many starts with nothing new, or when its
    budget is spent.
    """
    tally = lanes.tally
    best = Record.of(lanes.best, shape)

    def over_instance(reduce: Any, values: jax.Array) -> jax.Array:
        return values if width == 1 else jnp.repeat(reduce(values.reshape(-1, width), 1), width)

    # A bold start is meant to stray, so its miss is no evidence.
    number = tally.turn * width + places
    is_miss = move.restarts & ~move.is_hit & (number >= 0) & (number < SETTINGS.mild_starts)
    # A rough point is weak evidence, and so is one that took long to reach.
    is_slow = (lanes.iterate.age > 10 + 3 * (shape.n + shape.m)) & tally.is_in(Phase.REFINE)
    worth = jnp.where(
        move.is_hit | move.is_new,
        jnp.where(best.is_polished, jnp.where(is_slow, SETTINGS.slow_hit, 1), SETTINGS.rough_hit),
        0,
    )
    turn = tally.turn + move.restarts
    is_warm_failure = move.restarts & (number == 0) & ~best.is_solved
    tally = tally._replace(
        turn=turn,
        quota=jnp.where(is_warm_failure, jnp.inf, tally.quota),
        steps=tally.steps
        + jnp.where(
            end.seen.has_ended & (tally.phase < Phase.ANSWER.value), lanes.iterate.age + 1, 0
        ),
        lead=jnp.where(move.is_new, worth, tally.lead + worth - is_miss),
        hits=jnp.where(move.is_new, 1, tally.hits + move.is_hit),
        since=jnp.where(move.is_new, turn, tally.since),
    )

    lowest = over_instance(jnp.min, best.cost)
    is_level = best.cost <= lowest + SETTINGS.same * (1 + jnp.abs(lowest))
    lead, hits = (over_instance(jnp.sum, jnp.where(is_level, count, 0)) for count in tally[4:6])
    since = over_instance(jnp.min, jnp.where(is_level, tally.since, jnp.inf))
    # Rough points agree by chance, and where there are two basins there may be a third. A single
    # solve can afford to look further.
    is_sure = over_instance(jnp.any, is_level & best.is_polished) | (width == 1)
    patience = jnp.where(is_sure, 1, SETTINGS.rough_patience) * effort.patience
    is_stale = ((turn - since) * width >= patience) & (hits >= effort.agreement)
    is_sure &= ~over_instance(jnp.any, ~is_level & (turn > 1))
    is_decided = jnp.isfinite(lowest) & (is_sure & (lead >= effort.agreement) | is_stale)
    is_decided &= jnp.isinf(tally.quota)
    is_decided |= over_instance(jnp.any, best.status == RUNAWAY)
    is_decided |= halts & over_instance(jnp.any, best.status < NOTHING)
    most_turns = -(-effort.most_starts // width)
    is_spent = turn * width + places >= jnp.minimum(tally.quota, effort.most_starts)
    is_spent |= tally.steps >= SETTINGS.steps_per_start * (
        most_turns + 4 + SETTINGS.cuts * shape.counts.cuts
    )
    # A lane that began another start while it waited for the others need not finish that.
    is_needless = is_decided & (turn > 0) & tally.is_in(Phase.REFINE, Phase.PREPARE) & (width > 1)
    stops = move.restarts & (is_decided | is_spent) | is_needless & (tally.cuts == 0)
    return tally._replace(phase=jnp.where(stops, Phase.DONE.value, tally.phase))
