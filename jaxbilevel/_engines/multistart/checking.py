"""Run the follower's search for the final check on the lanes of the search itself.

`_follower.search` chooses the starts and judges their ends. Here they only take turns on the lanes,
so that the compiled program needs no second copy of the step.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxbilevel._engines.multistart.lanes import Lanes, Phase, shape_of
from jaxbilevel._follower import local_solve, search
from jaxbilevel._follower.scaling import ScaledProblem
from jaxbilevel._numerics.lanes import joined
from jaxbilevel._numerics.safe import select
from jaxbilevel._runtime.control import when


class Checking(NamedTuple):
    """The search of the follower at the scaled point z.

    Attributes:
        starts: Of the round that is under way.
        replies: Its table, as far as the lanes have come.
        turn: Of the lanes within that round; -1 before the first.
    """

    z: jax.Array
    progress: search.Progress
    starts: search.Starts
    replies: jax.Array
    turn: jax.Array
    is_due: jax.Array  # more rounds are

    @classmethod
    def at(cls, scaled: ScaledProblem, z: jax.Array, lanes: int, is_due: Any) -> "Checking":
        count = search.round_size(scaled.model.structure, lanes)
        progress = search.begin(scaled, z, count)
        blank = jnp.zeros(count, z.dtype)
        starts = search.Starts(progress.chain + blank, blank, blank)
        return cls(
            z=z,
            progress=progress,
            starts=starts,
            replies=progress.last,
            turn=jnp.int32(-1),
            is_due=jnp.asarray(is_due),
        )


def advance(
    scaled: ScaledProblem, seed: jax.Array, tol: ArrayLike, state: Checking, lanes: Lanes
) -> tuple[Checking, Lanes]:
    """Take the replies from lanes that are done, and give them their next starts, if any."""
    shape = shape_of(scaled.model.structure)
    width = len(lanes.tally.phase)
    count = len(state.starts.mu)
    turns = -(-count // width)
    is_of_turn = np.arange(count) // width == state.turn
    replies = jnp.where(is_of_turn, jnp.tile(lanes.reply, turns)[:, :count], state.replies)

    def next_round(state: Checking) -> Checking:
        recorded = search.record(scaled, state.progress, state.starts, state.replies, tol)
        progress = select(state.turn >= 0, recorded, state.progress)
        return state._replace(
            progress=progress,
            starts=search.next_starts(scaled, seed, state.z, progress, np.True_),
            turn=jnp.int32(-1),
            is_due=search.is_unfinished(scaled, progress, np.True_),
        )

    is_between = True if turns == 1 else (state.turn < 0) | (state.turn == turns - 1)
    state = when(is_between, next_round, state._replace(replies=replies))
    turn = state.turn + 1

    def of_turn(table: jax.Array) -> jax.Array:
        table = table[..., np.minimum(np.arange(turns * width), count - 1)]
        return local_solve.pick(table.reshape(*table.shape[:-1], turns, width), turn[None])

    y, mu, widening = map(of_turn, state.starts)
    x = jnp.broadcast_to(state.z[: shape.n, None], (shape.n, width))
    point = joined(x, y, jnp.zeros((shape.multipliers, width), y.dtype))
    has_start = state.is_due & (turn * width + np.arange(width) < count)
    lanes = lanes.begun(shape, has_start, Phase.ANSWER.value, point, mu)
    return state._replace(turn=turn), lanes._replace(reply=lanes.reply.at[-3].set(widening))
