"""Run many independent iterations side by side: in a tile, from a queue, and across devices."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.sharding import Mesh, PartitionSpec

from jaxbilevel.numerics.safe import select

State = TypeVar("State")

_MOST_PACKED = 7  # XLA fuses no longer concatenation with what computes its parts
_BUSY = 0.875  # the share of a tile's lanes that must be running to put off a refill
_CPU_TILE = 136  # a tile's matrices stay in the cache
_ACCELERATOR_ENTRIES = 2**25  # matrix entries that one wide tile may hold


def is_cpu() -> bool:
    return jax.default_backend() == "cpu"


def tile_width(entries_per_lane: int) -> int:
    """How many lanes to iterate at once on this platform."""
    if is_cpu():
        # An odd multiple of 8: with a power of two, rows would compete for the same cache lines.
        fitting = min(_CPU_TILE, 2**17 // entries_per_lane)
        return max(4, (fitting - 8) // 16 * 16 + 8)
    return max(1, _ACCELERATOR_ENTRIES // entries_per_lane)


def over_lanes(function: Callable[..., Any]) -> Callable[..., Any]:
    """`vmap` over the last axis of every argument and result."""
    return jax.vmap(function, in_axes=-1, out_axes=-1)


def in_one_kernel(*arrays: jax.Array) -> list[jax.Array]:
    """Compute arrays of one shape together, and once.

    Left alone, XLA copies a chain of cheap operations into every kernel that reads its result.
    """
    table = lax.optimization_barrier(jnp.stack(arrays))
    return [row.astype(array.dtype) for row, array in zip(table, arrays, strict=True)]


def packed_loop(
    unfinished: Callable[[State], jax.Array], step: Callable[[State], State], state: State
) -> State:
    """`lax.while_loop`, carrying a few float tables in place of many arrays.

    XLA compiles a kernel for every array of a loop's state, and kernels are what compiling costs.
    Integers in the state must be small enough for a float to hold.
    """
    leaves, structure = jax.tree.flatten(state)
    dtype = jnp.result_type(*leaves)
    by_width: dict[int, list[int]] = {}
    for index, leaf in sorted(enumerate(leaves), key=lambda entry: entry[1].size):
        by_width.setdefault(leaf.shape[-1] if leaf.ndim else 1, []).append(index)
    groups = [
        (width, indices[start : start + _MOST_PACKED])
        for width, indices in by_width.items()
        for start in range(0, len(indices), _MOST_PACKED)
    ]

    def pack(state: State) -> list[jax.Array]:
        values = jax.tree.leaves(state)
        return [
            lax.concatenate(
                [values[i].astype(dtype).reshape(leaves[i].size // width, width) for i in group], 0
            )
            for width, group in groups
        ]

    def unpack(tables: list[jax.Array]) -> State:
        values: dict[int, jax.Array] = {}
        for table, (width, group) in zip(tables, groups, strict=True):
            pieces = lax.split(table, [leaves[i].size // width for i in group])
            for i, piece in zip(group, pieces, strict=True):
                values[i] = piece.reshape(leaves[i].shape).astype(leaves[i].dtype)
        return jax.tree.unflatten(structure, [values[i] for i in range(len(leaves))])

    return unpack(
        lax.while_loop(
            lambda t: unfinished(unpack(t)), lambda t: pack(step(unpack(t))), pack(state)
        )
    )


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
        lanes = lax.while_loop(lambda s: running(s).sum() > _BUSY * width, step, queue.lanes)
        finished = ~running(lanes)
        wanted = finished & (queue.jobs < total)
        taken = jnp.cumsum(wanted, dtype=jnp.int32)

        # A scatter into the whole table would wake XLA's threads, and move the loop between cores.
        def append(log: jax.Array, rows: jax.Array) -> jax.Array:
            slots = jnp.where(wanted, taken - 1, width)
            block = jnp.zeros_like(rows).at[slots].set(rows, mode="drop")
            return lax.dynamic_update_slice_in_dim(log, block, queue.logged, 0)

        log = jax.tree.map(append, queue.log, (queue.jobs, result(lanes).T))
        jobs = jnp.where(wanted, width + queue.logged + taken - 1, queue.jobs)
        lanes = select(finished, start(jnp.minimum(jobs, total - 1)), lanes)
        return _Queue(lanes, jobs, queue.logged + taken[-1], log)

    jobs = jnp.arange(width, dtype=jnp.int32)
    lanes = start(jobs)
    shape, room = jax.eval_shape(result, lanes), total + width
    log = jnp.zeros(room, jnp.int32), jnp.zeros((room, shape.shape[0]), shape.dtype)
    queue = lax.while_loop(
        lambda queue: queue.logged < total, advance, _Queue(lanes, jobs, jnp.int32(0), log)
    )
    numbers, results = (part[:total] for part in queue.log)
    return jnp.zeros_like(results).at[numbers].set(results)


def over_devices(
    function: Callable[[Any, Any], Any], shared: Any, batch: Any, mesh: Mesh | None
) -> Any:
    """``function(shared, batch)``, with axis 0 of `batch` and of the result split over `mesh`."""
    if mesh is None:
        return function(shared, batch)
    mesh = Mesh(mesh.devices, mesh.axis_names)  # automatic axes, so that any length can be cut
    total = len(jax.tree.leaves(batch)[0])
    padded = jnp.minimum(jnp.arange(total + -total % mesh.size), total - 1)
    split = PartitionSpec(mesh.axis_names)
    sharded = jax.shard_map(
        function, mesh=mesh, in_specs=(PartitionSpec(), split), out_specs=split, check_vma=False
    )
    results = sharded(shared, jax.tree.map(lambda leaf: leaf[padded], batch))
    return jax.tree.map(lambda leaf: leaf[:total], results)
