"""The compiled search: one loop, in which every lane takes one step of some local solve.

A lane takes its starts in turn. It *refines* each on the follower's relaxed optimality conditions,
and *finishes* a promising end on its active set. Where that fails it *responds*: it solves the
follower at the x that it has reached. If the follower may have several minima, it then *probes*
the point from other values of y. A better reply becomes a cut, under which the point is refined
again; that is how an optimum is reached at which the reply jumps.

All of those are `_single_level.step` under different masks, and so are the local solves of the
final check. The lanes of an instance share only the decision to stop.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike

from jaxbilevel._engines.multistart.effort import Effort, tile_of
from jaxbilevel._engines.multistart.judging import ended, judged
from jaxbilevel._engines.multistart.lanes import (
    Lanes,
    Orders,
    Phase,
    shape_of,
)
from jaxbilevel._engines.multistart.starts import next_solve
from jaxbilevel._engines.multistart.stepping import stepped
from jaxbilevel._engines.multistart.stopping import counted
from jaxbilevel._follower.scaling import ScaledArrays, derivatives_by_lane
from jaxbilevel._numerics.lanes import ByLane, busy_lanes_first, instances_as_lanes
from jaxbilevel._numerics.safe import select
from jaxbilevel._runtime.platform import is_cpu
from jaxbilevel._runtime.staging import stage


def run(
    arrays: ScaledArrays,
    orders: Orders,
    lanes: Lanes,
    trips: ArrayLike,
    halts: ArrayLike,
    effort: Effort,
) -> Lanes:
    """Step until all lanes are done, or for so many `trips`. If it `halts`, none starts anew."""
    width = len(lanes.tally.phase)
    loop = instances_as_lanes(functools.partial(_in_tiles, effort=effort, width=width))
    return loop(lanes, *map(ByLane.shared, (arrays, orders, (trips, halts))))


@stage()
def _in_tiles(
    lanes: Lanes,
    arrays: ByLane[ScaledArrays],
    orders: ByLane[Orders],
    limits: ByLane[tuple[Any, Any]],
    effort: Effort,
    width: int,
) -> Lanes:
    """Run the lanes of one instance or of many, which on a CPU take turns in a narrow tile."""
    loop = functools.partial(_loop, effort=effort, width=width)
    count = max(1, tile_of(arrays.of_lane(arrays.own).model.structure) // width)
    if len(lanes.tally.phase) <= count * width or not is_cpu():
        return loop(lanes, arrays, orders, limits, 0)
    is_busy = functools.partial(_is_busy, width=width)
    return busy_lanes_first(loop, is_busy, lanes, [arrays, orders, limits], width, count)


def _is_busy(lanes: Lanes, width: int) -> jax.Array:
    return ~lanes.tally.is_in(Phase.DONE).reshape(-1, width).all(axis=1)


def _loop(
    lanes: Lanes,
    arrays: ByLane[ScaledArrays],
    by_lane: ByLane[Orders],
    limits: ByLane[tuple[Any, Any]],
    few: Any,
    effort: Effort,
    width: int,
) -> Lanes:
    derivatives = derivatives_by_lane(arrays)
    shape = shape_of(derivatives.structure)
    orders = by_lane.tables()
    trips, halts = limits.tables()
    places = np.arange(len(lanes.tally.phase), dtype=lanes.best.dtype) % width

    def advance(carry: tuple[jax.Array, Lanes]) -> tuple[jax.Array, Lanes]:
        trip, lanes = carry
        number = lanes.tally.turn * width + places
        taken, now, seen = stepped(derivatives, shape, orders, effort, lanes, number, width)
        lanes = lanes._replace(iterate=now)
        end = ended(shape, orders, lanes, seen)
        lanes, move = judged(shape, orders, lanes, end)
        tally = counted(shape, effort, lanes, end, move, places, width, halts)
        begun, tally = next_solve(
            shape, orders, lanes, end, move, tally, tally.turn * width + places
        )
        return trip + taken, lanes._replace(
            iterate=select(end.seen.has_ended, begun, now), tally=tally
        )

    def unfinished(carry: tuple[jax.Array, Lanes]) -> jax.Array:
        return (_is_busy(carry[1], width).sum() > few) & (carry[0] < trips.max())

    return lax.while_loop(unfinished, advance, (jnp.int32(0), lanes))[1]
