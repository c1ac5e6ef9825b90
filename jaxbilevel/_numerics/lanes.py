"""Run many independent iterations side by side: in a tile, and from a queue."""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxbilevel._numerics.safe import select
from jaxbilevel._runtime.arrays import is_traced
from jaxbilevel._runtime.compat import fuses_across_barriers
from jaxbilevel._runtime.platform import is_cpu

State = TypeVar("State")

_MOST_PACKED = 7  # XLA fuses no longer concatenation with what computes its parts
_BUSY = 0.875  # the share of a tile's lanes that must be running to put off a refill
_CPU_TILE = 136  # a tile's matrices stay in the cache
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
    width = min(width, 8 * -(-total // (8 * count)) | 8)  # an odd multiple, as in `tile_width`
    places = jnp.minimum(jnp.arange(count * width), total - 1).reshape(count, width)

    def one_tile(rows: jax.Array) -> Any:
        return jax.vmap(function)(jax.tree.map(lambda leaf: jnp.asarray(leaf)[rows], batch))

    tiles = lax.map(one_tile, places)
    return jax.tree.map(lambda leaf: leaf.reshape(places.size, *leaf.shape[2:])[:total], tiles)


def over_lanes(function: Callable[..., Any]) -> Callable[..., Any]:
    """Return `vmap` over the last axis of every argument and result."""
    return jax.vmap(function, in_axes=-1, out_axes=-1)


def with_instances_last(function: Callable[..., Any]) -> Callable[..., Any]:
    """Let `vmap` add its axis at the end of all arrays, along which a short row is vectorised."""
    mapped = jax.custom_batching.custom_vmap(function)

    @mapped.def_vmap
    def rule(size: int, are_batched: Any, *arrays: jax.Array) -> Any:
        moved = (
            jnp.moveaxis(a, 0, -1)
            if is_batched
            else jnp.broadcast_to(a[..., None], (*a.shape, size))
            for a, is_batched in zip(arrays, are_batched, strict=True)
        )
        return jnp.moveaxis(mapped(*moved), -1, 0), True

    return mapped


def once(tree: State) -> State:
    """Have XLA compute the arrays once, and not anew in every kernel that reads them.

    Without that a step on a CPU is nine times slower.
    """
    if not (is_cpu() and fuses_across_barriers()):
        return lax.optimization_barrier(tree)

    def divided(leaf: Any) -> Any:  # XLA repeats no division, and cannot see that this is by one
        if not is_traced(leaf) or jnp.issubdtype(leaf.dtype, jnp.integer):
            return leaf
        floats = leaf.astype(jnp.float32) if leaf.dtype == bool else leaf
        return (floats / lax.optimization_barrier(jnp.ones_like(floats))).astype(leaf.dtype)

    return jax.tree.map(divided, tree)


def joined(*tables: jax.Array, axis: int = 0) -> jax.Array:
    """Concatenate, without the empty tables, in a slice of which XLA can crash."""
    return jnp.concatenate([table for table in tables if table.shape[axis]] or tables[:1], axis)


def split_rows(table: jax.Array, *sizes: int) -> list[jax.Array]:
    """Return blocks of so many rows, and then the rest."""
    edges = np.cumsum([0, *sizes, len(table) - sum(sizes)]).tolist()
    return [lax.slice_in_dim(table, first, last) for first, last in itertools.pairwise(edges)]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class ByLane(Generic[State]):
    """A pytree of which some leaves differ between lanes. Those have the lanes as a last axis."""

    leaves: list[Any]
    differs: tuple[bool, ...] = field(metadata={"static": True})
    structure: Any = field(metadata={"static": True})

    @classmethod
    def shared(cls, tree: State) -> "ByLane[State]":
        leaves, structure = jax.tree.flatten(tree)
        return cls(leaves, (False,) * len(leaves), structure)

    @property
    def own(self) -> list[Any]:
        """The leaves that differ."""
        return list(itertools.compress(self.leaves, self.differs))

    def of_lane(self, own: list[Any]) -> State:
        """Return the tree of the lane that has these `own` leaves."""
        given = iter(own)
        pairs = zip(self.leaves, self.differs, strict=True)
        return self.structure.unflatten(next(given) if is_own else leaf for leaf, is_own in pairs)

    def at(self, lanes: jax.Array) -> "ByLane[State]":
        pairs = zip(self.leaves, self.differs, strict=True)
        return replace(self, leaves=[_columns(a, lanes) if is_own else a for a, is_own in pairs])

    def tables(self) -> State:
        """Return the tree with a last axis on every leaf, of length one where it is shared."""
        pairs = zip(self.leaves, self.differs, strict=True)
        return self.structure.unflatten(a if is_own else a[..., None] for a, is_own in pairs)


def _columns(table: jax.Array, lanes: jax.Array) -> jax.Array:
    return table.at[..., lanes].get(mode="promise_in_bounds")


def busy_lanes_first(
    run: Callable[..., State],
    is_busy: Callable[[State], jax.Array],
    state: State,
    numbers: list[ByLane],
    width: int,
    count: int,
) -> State:
    """Run all instances to their ends, `count` at a time, so that a slow one holds up few others.

    Each has `width` lanes, and `is_busy` says for each whether it goes on. ``run(state, *numbers,
    few)`` must advance its lanes until no more than so `few` instances are busy.
    """

    def one_tile(state: State) -> State:
        busy = is_busy(state)
        lanes = (width * jnp.argsort(~busy)[:count, None] + np.arange(width)).ravel()
        own = jax.tree.map(lambda leaf: _columns(leaf, lanes), state)
        few = jnp.where(busy.sum() > count, count // 2, 0)
        found = run(own, *(each.at(lanes) for each in numbers), few)

        def put_back(leaf: jax.Array, columns: jax.Array) -> jax.Array:
            return leaf.at[..., lanes].set(columns, mode="promise_in_bounds", unique_indices=True)

        return jax.tree.map(put_back, state, found)

    return lax.while_loop(lambda state: is_busy(state).any(), one_tile, state)


def instances_as_lanes(function: Callable[..., State]) -> Callable[..., State]:
    """Make `vmap` of ``function(lanes, *numbers)`` add lanes, and no axis.

    Each leaf of `lanes` and of the result has the lanes last, and each of `numbers` is `ByLane`.
    An instance's lanes stay next to each other. A loop under plain `vmap` would have its instances
    on the first axis, where a CPU cannot vectorise over them.
    """
    merged = jax.custom_batching.custom_vmap(function)

    @merged.def_vmap
    def rule(count: int, are_mapped: Any, lanes: State, *numbers: ByLane) -> tuple[State, Any]:
        width = jax.tree.leaves(lanes)[0].shape[-1]

        def widened(leaf: Any, is_mapped: bool, has_lanes: bool = True) -> Any:
            if not (is_mapped or has_lanes):
                return leaf
            leaf = leaf if has_lanes else leaf[..., None]
            leaf = jnp.moveaxis(leaf if is_mapped else leaf[None], 0, -2)
            rows = leaf.shape[:-2]
            return jnp.broadcast_to(leaf, (*rows, count, width)).reshape(*rows, count * width)

        def by_lane(own: ByLane, mapped: ByLane) -> ByLane:
            leaves = list(map(widened, own.leaves, mapped.leaves, own.differs))
            return ByLane(leaves, tuple(map(max, own.differs, mapped.leaves)), own.structure)

        lanes = jax.tree.map(widened, lanes, are_mapped[0])
        found = jax.tree.map(
            lambda leaf: jnp.moveaxis(leaf.reshape(*leaf.shape[:-1], count, width), -2, 0),
            merged(lanes, *map(by_lane, numbers, are_mapped[1:])),
        )
        return found, jax.tree.map(lambda _: True, found)

    return merged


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
