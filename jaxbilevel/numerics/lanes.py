"""Run many independent iterations side by side: in a tile, and from a queue."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxbilevel.numerics.safe import select
from jaxbilevel.runtime.platform import is_cpu

State = TypeVar("State")

_MOST_PACKED = 7  # XLA fuses no longer concatenation with what computes its parts
_BUSY = 0.875  # the share of a tile's lanes that must be running to put off a refill
_CPU_TILE = 136  # a tile's matrices stay in the cache
_CACHED_ENTRIES = 2**18  # of a tile's largest matrix; beyond them a step waits for memory
_ACCELERATOR_ENTRIES = 2**25  # matrix entries that one wide tile may hold


def tile_width(entries_per_lane: int) -> int:
    """Return how many lanes to iterate at once on this platform."""
    if is_cpu():
        # An odd multiple of 8: with a power of two, rows would compete for the same cache lines.
        fitting = min(_CPU_TILE, 2**17 // entries_per_lane)
        return max(4, (fitting - 8) // 16 * 16 + 8)
    return max(1, _ACCELERATOR_ENTRIES // entries_per_lane)


def padded_length(length: int, most: int) -> int:
    """Return the next power of two, or `most`, so that nearby lengths share a compilation."""
    return min(most, 1 << (length - 1).bit_length())


def map_in_tiles(function: Callable[[Any], Any], batch: Any, width: int) -> Any:
    """Return `vmap` of the function, tile by tile. Padding spares a program for the remainder."""
    total = len(jax.tree.leaves(batch)[0])
    if total <= width:
        return jax.vmap(function)(batch)
    count = -(-total // width)
    width = -(-total // count)
    places = jnp.minimum(jnp.arange(count * width), total - 1).reshape(count, width)

    def one_tile(rows: jax.Array) -> Any:
        return jax.vmap(function)(jax.tree.map(lambda leaf: jnp.asarray(leaf)[rows], batch))

    tiles = lax.map(one_tile, places)
    return jax.tree.map(lambda leaf: leaf.reshape(places.size, *leaf.shape[2:])[:total], tiles)


def tile_by_tile(
    function: Callable[[State, Any], tuple[State, Any]],
    carry: State,
    lanes: Any,
    entries_per_lane: int,
) -> Any:
    """Apply `function` to a carry and each tile of `lanes`, in tiles that fit a CPU's cache."""
    total = jax.tree.leaves(lanes)[0].shape[-1]
    count = -(-total // max(1, _CACHED_ENTRIES // entries_per_lane))
    if count == 1 or not is_cpu():
        return function(carry, lanes)[1]
    width = -(-total // count)
    places = np.minimum(np.arange(count * width), total - 1).reshape(count, width)
    tiles = jax.tree.map(lambda leaf: jnp.moveaxis(leaf[..., places], -2, 0), lanes)

    def joined(leaf: jax.Array) -> jax.Array:
        return jnp.moveaxis(leaf, 0, -2).reshape(*leaf.shape[1:-1], count * width)[..., :total]

    return jax.tree.map(joined, lax.scan(function, carry, tiles)[1])


def over_lanes(function: Callable[..., Any]) -> Callable[..., Any]:
    """Return `vmap` over the last axis of every argument and result."""
    return jax.vmap(function, in_axes=-1, out_axes=-1)


def in_one_kernel(*arrays: jax.Array) -> list[jax.Array]:
    """Compute arrays of one shape together, and once.

    Left alone, XLA copies a chain of cheap operations into every kernel that reads its result.
    """
    table = lax.optimization_barrier(jnp.stack(jnp.broadcast_arrays(*arrays)))
    return [row.astype(array.dtype) for row, array in zip(table, arrays, strict=True)]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Packed(Generic[State]):
    """A pytree as a few float tables. Its integers must be small enough for a float to hold.

    XLA compiles a kernel for every array that a loop carries or a program returns, and kernels
    are what compiling costs.
    """

    tables: list[jax.Array]
    structure: Any = field(metadata={"static": True})
    types: tuple[Any, ...] = field(metadata={"static": True})

    @classmethod
    def of(cls, state: State, like: "Packed[State] | None" = None) -> "Packed[State]":
        leaves, structure = jax.tree.flatten(state)
        types = like.types if like else tuple((jnp.shape(a), _kind(a)) for a in leaves)
        dtype = jnp.result_type(*(own for _, own in types))
        tables = [
            lax.concatenate(
                [jnp.asarray(leaves[i], dtype).reshape(rows, width) for i, rows in group], 0
            )
            for width, group in _groups(types)
        ]
        return cls(tables, structure, types)

    def open(self) -> State:
        leaves: dict[int, jax.Array] = {}
        for table, (_, group) in zip(self.tables, _groups(self.types), strict=True):
            pieces = lax.split(table, [rows for _, rows in group])
            for (i, _), piece in zip(group, pieces, strict=True):
                leaves[i] = piece.reshape(self.types[i][0]).astype(self.types[i][1])
        return self.structure.unflatten(leaves[i] for i in range(len(leaves)))


def _kind(array: Any) -> Any:
    dtype = jnp.result_type(array)
    return jnp.dtype(jnp.int32) if jnp.issubdtype(dtype, jnp.integer) else dtype


def _groups(types: tuple[Any, ...]) -> list[tuple[int, list[tuple[int, int]]]]:
    """Return each table's width, and the index and the number of rows of each leaf in it."""
    by_width: dict[int, list[tuple[int, int]]] = {}
    for index, (shape, _) in sorted(enumerate(types), key=lambda entry: math.prod(entry[1][0])):
        width = max(1, shape[-1]) if shape else 1
        by_width.setdefault(width, []).append((index, math.prod(shape) // width))
    return [
        (width, members[start : start + _MOST_PACKED])
        for width, members in by_width.items()
        for start in range(0, len(members), _MOST_PACKED)
    ]


def packed_loop(
    unfinished: Callable[[State], jax.Array], step: Callable[[State], State], state: State
) -> State:
    """Run `lax.while_loop` on a `Packed` state."""
    return lax.while_loop(
        lambda packed: unfinished(packed.open()),
        lambda packed: Packed.of(step(packed.open()), packed),
        Packed.of(state),
    ).open()


class _Queue(NamedTuple):
    lanes: Any
    jobs: jax.Array  # the job that each lane works on
    logged: jax.Array  # the number of finished jobs
    log: tuple[jax.Array, jax.Array]  # their numbers and results, in the order of finishing


def run_queue(
    start: Callable[[jax.Array], State],
    step: Callable[[State], State],
    running: Callable[[State], jax.Array],
    result: Callable[[State], jax.Array],
    total: int,
    width: int,
) -> jax.Array:
    """Iterate jobs 0 to `total` - 1 on `width` lanes, giving each finished lane the next job.

    States have lanes last. `start` maps job numbers to a state, `step` must leave finished lanes
    as they are, and `result` gives [k, lanes]. Returns [total, k].
    """
    if total <= width:
        lanes = start(jnp.arange(total, dtype=jnp.int32))
        return result(packed_loop(lambda s: running(s).any(), step, lanes)).T

    def advance(queue: _Queue) -> _Queue:
        # Handing out jobs costs as much as a step, so wait until several lanes are free.
        busy = jnp.where(width + queue.logged < total, int(_BUSY * width), 0)
        lanes = lax.while_loop(lambda s: running(s).sum(dtype=jnp.int32) > busy, step, queue.lanes)
        wanted = ~running(lanes) & (queue.jobs < total)
        taken = jnp.cumsum(wanted, dtype=jnp.int32)

        # A scatter into the whole table would wake XLA's threads, and move the loop between cores.
        def append(log: jax.Array, rows: jax.Array) -> jax.Array:
            slots = jnp.where(wanted, taken - 1, width)
            block = jnp.zeros_like(rows).at[slots].set(rows, mode="drop")
            return lax.dynamic_update_slice_in_dim(log, block, queue.logged, 0)

        log = jax.tree.map(append, queue.log, (queue.jobs, result(lanes).T))
        jobs = jnp.where(wanted, width + queue.logged + taken - 1, queue.jobs)
        lanes = select(wanted & (jobs < total), start(jnp.minimum(jobs, total - 1)), lanes)
        return _Queue(lanes, jobs, queue.logged + taken[-1], log)

    jobs = jnp.arange(width, dtype=jnp.int32)
    lanes = start(jobs)
    shape = jax.eval_shape(result, lanes)
    room = total + width
    log = jnp.zeros(room, jnp.int32), jnp.zeros((room, shape.shape[0]), shape.dtype)
    queue = lax.while_loop(
        lambda queue: queue.logged < total, advance, _Queue(lanes, jobs, jnp.int32(0), log)
    )
    numbers, results = (part[:total] for part in queue.log)
    return jnp.zeros_like(results).at[numbers].set(results)
