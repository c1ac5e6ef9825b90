"""Many instances of one problem: over the cores in an eager call, else in one compiled loop."""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh

from jaxbilevel._derivatives.dense import DenseActiveSet
from jaxbilevel._engines.base import Engine, Given, fitting_lanes
from jaxbilevel._engines.options import Starts
from jaxbilevel._model.model import Model, Structure, without_derivatives
from jaxbilevel._model.packing import batch_length
from jaxbilevel._model.status import Status
from jaxbilevel._model.traced import Arrays
from jaxbilevel._numerics.lanes import map_in_tiles, padded_length
from jaxbilevel._pipeline.found import Found, Sensitivity, Values
from jaxbilevel._pipeline.instance import check_time_limit, derivatives_of, differentiate, find
from jaxbilevel._pipeline.plan import (
    Derivatives,
    Inputs,
    Instance,
    Plan,
    leader_multipliers,
    reduced_starts,
    stated_starts,
)
from jaxbilevel._runtime.arrays import is_eager, is_traced
from jaxbilevel._runtime.blas import one_blas_thread
from jaxbilevel._runtime.context import as_in_this_thread
from jaxbilevel._runtime.control import when
from jaxbilevel._runtime.devices import on_each_device, over_devices
from jaxbilevel._runtime.monitor import MOST_HOST_WORKERS, cores, current_monitor, side_by_side
from jaxbilevel._runtime.platform import is_cpu
from jaxbilevel._runtime.staging import on_all_cores, stage

# Instances that a core takes at a time. More cost less to hand out, and share out less evenly.
_LARGEST_SHARE = 32
_SHARES_PER_CORE = 4
_QUEUED_TILES = 3  # on a CPU: instances wait for a lane, so that slow ones come to share a tile


class Batch(NamedTuple):
    """The options of `solve_batch` beyond those of `solve`."""

    mesh: Mesh | None
    warm: tuple[Starts, jax.Array] | None  # one for each instance, and whether it was a success
    instances: Sequence[int] | None = None  # those to solve, if not all


class _Warm(NamedTuple):
    given: Given
    leader_multipliers: tuple[jax.Array, jax.Array] | None
    was_solved: jax.Array


class _Own(NamedTuple):
    """What differs between instances, along axis 0."""

    params: tuple[Any, ...]  # each leaf, or None if it is shared
    warm: _Warm | None


def solve(shared: Instance, plan: Plan, stacked: Arrays, batch: Batch) -> Found:
    """Return `instance.solve` of every instance, along axis 0.

    `stacked` has the instances of each leaf of params, or None for one that they share.
    """
    warm = batch.warm and _flat(shared, plan, *batch.warm)
    batch_length({"params": stacked} | ({"starts": warm} if warm else {}))
    model = shared.task.model
    stacked += (None,) * (len(model.params) - len(stacked))  # any exponents
    pairs = zip(model.params, stacked, strict=True)
    model = model.with_params(tuple(leaf if own is None else None for leaf, own in pairs))

    def solved(shared: Instance, own: _Own) -> Found:
        inputs = shared.inputs(plan)
        fixed = shared.frozen(), without_derivatives(own)
        check_time_limit(plan, fixed)
        found = _find_all(*fixed, inputs.model.moving, plan, batch.mesh)
        if is_traced((inputs, own.params)) and found.sensitivity is not None:
            parts = own.params, found.values, found.sensitivity
            values = _differentiate_all(inputs, parts, rule=derivatives_of(plan), mesh=batch.mesh)
            found = found._replace(values=values)
        return found._replace(sensitivity=None)

    own = _Own(stacked, warm)
    if batch.instances is not None:
        own = _rows(jax.tree.map(np.asarray, own), np.array(batch.instances))
    return on_each_device(solved, shared.with_model(model), own)


def _flat(shared: Instance, plan: Plan, starts: Starts, was_solved: jax.Array) -> _Warm:
    given = reduced_starts(stated_starts(plan.layout, starts), shared.tree, plan.inverse)
    return _Warm(given, leader_multipliers(shared, starts, len(was_solved)), was_solved)


def _find_all(
    shared: Instance, own: _Own, moving: tuple[bool, ...], plan: Plan, mesh: Mesh | None
) -> Found:
    monitor = current_monitor()
    if not is_eager((shared, own)) or (monitor.time_limit is None and mesh):
        return _find_in_a_loop(shared, own, moving=moving, plan=plan, mesh=mesh)
    own = jax.tree.map(np.asarray, own)
    gains_from_shares = plan.engine.runs_side_by_side if is_cpu() else not plan.engine.on_host
    if gains_from_shares and monitor.time_limit is None:
        return _find_in_shares(shared, own, moving, plan)
    return _find_side_by_side(shared, own, moving, plan)


def _find_side_by_side(shared: Instance, own: _Own, moving: tuple[bool, ...], plan: Plan) -> Found:
    """Solve each instance as a plain call would, under a clock of its own, on a thread a core."""
    monitor = current_monitor()
    count = len(jax.tree.leaves(own)[0])
    done = itertools.count(1)
    in_callers_context = as_in_this_thread()

    def find_at(number: int) -> Found:
        with monitor.for_an_instance():
            found = _find_one(shared, _rows(own, number), moving, plan)
        monitor.report(instances=f"{next(done)} of {count}")
        return jax.tree.map(np.asarray, found)

    monitor.report("solving", instances=f"0 of {count}")
    most = MOST_HOST_WORKERS if is_cpu() or plan.engine.on_host else 1
    with one_blas_thread():
        parts = side_by_side(lambda number: in_callers_context(find_at, number), range(count), most)
    return jax.tree.map(lambda *leaves: np.stack(leaves), *parts)


def _with_params(model: Model, own: tuple[Any, ...]) -> Model:
    pairs = zip(own, model.params, strict=True)
    return replace(model, params=tuple(shared if leaf is None else leaf for leaf, shared in pairs))


def _find_in_shares(shared: Instance, own: _Own, moving: tuple[bool, ...], plan: Plan) -> Found:
    """Try warm starts first, so that the full search is compiled and run only if one fails."""
    count = len(jax.tree.leaves(own)[0])
    if not is_cpu():
        size = width = padded_length(count, _tile(shared, own, plan))
    elif _tiled(plan):
        size = width = _tile(shared, own, plan)
    else:
        size = min(_LARGEST_SHARE, -(-count // (_SHARES_PER_CORE * cores())))
        width = _LARGEST_SHARE
    jobs = []
    sizes = [min(size, count - first) for first in range(0, count, size)]
    for number, length in enumerate(sizes):
        share = number * size + np.minimum(np.arange(width), length - 1)
        jobs.append((shared, _rows(own, share), np.int32(length)))
    parts = on_all_cores(_find_share, jobs, "solving", moving=moving, plan=plan)
    found = jax.tree.map(
        lambda *leaves: np.concatenate([a[:n] for a, n in zip(leaves, sizes, strict=True)]), *parts
    )
    if (
        own.warm
        and not _tiled(plan)
        and len(failed := np.flatnonzero(_needs_search(own.warm, found)))
    ):
        cold = _find_in_shares(shared, _rows(own._replace(warm=None), failed), moving, plan)
        cold = cold._replace(
            tried=_rows(cold.tried, (np.arange(len(failed))[:, None], _best_lane(cold)))
        )
        for old, new in zip(jax.tree.leaves(found), jax.tree.leaves(cold), strict=True):
            old[failed] = new
    return found


def _rows(tree: Any, index: Any) -> Any:
    return jax.tree.map(lambda leaf: leaf[index], tree)


def _needs_search(warm: _Warm, found: Found) -> Any:
    return (found.verdict.status != Status.SOLVED.value) | ~warm.was_solved


def _best_lane(found: Found) -> Any:
    return found.tried.agrees.argmax(axis=-1, keepdims=True)


@stage("solving", loops=True, tiled=True)
def _find_share(
    shared: Instance, own: _Own, count: jax.Array, moving: tuple[bool, ...], plan: Plan
) -> Found:
    """Solve the first `count` instances. One program then serves batches of every length."""

    first = replace(plan, engine=_first_engine(own, plan))

    def find_at(number: jax.Array) -> Found:
        return _find(shared, _rows(own, number), moving, first)

    def unless_padding(one: _Own, is_padding: Any) -> Found:
        task = shared.task._replace(is_padding=is_padding)
        return _find(shared._replace(task=task), one, moving, first)

    if _tiled(plan) or not is_cpu():
        return jax.vmap(unless_padding)(own, np.arange(len(jax.tree.leaves(own)[0])) >= count)
    blank = jax.tree.map(
        lambda leaf: jnp.zeros((_LARGEST_SHARE, *leaf.shape), leaf.dtype),
        jax.eval_shape(find_at, count),
    )
    return lax.fori_loop(0, count, lambda i, found: _with_row(found, find_at(i), i), blank)


def _with_row(found: Found, row: Found, number: jax.Array) -> Found:
    return jax.tree.map(lambda a, b: lax.dynamic_update_index_in_dim(a, b, number, 0), found, row)


def _tiled(plan: Plan) -> Engine[Any] | None:
    """Return the engine that takes a whole tile of instances at once, if the plan has one."""
    return None if plan.strategy else plan.engine.for_tiles()


def _first_engine(own: _Own, plan: Plan) -> Engine[Any]:
    return _tiled(plan) or (plan.engine.for_one_start() if own.warm else plan.engine)


def _find(shared: Instance, own: _Own, moving: tuple[bool, ...], plan: Plan) -> Found:
    task = shared.task._replace(model=_with_params(shared.task.model, own.params))
    if own.warm is not None:
        given, multipliers, was_solved = own.warm
        task = task._replace(
            given=_rows(given, None), leader_multipliers=multipliers, trusts_given=was_solved
        )
    return find(shared._replace(task=task), moving=moving, plan=plan)


def _find_one(shared: Instance, own: _Own, moving: tuple[bool, ...], plan: Plan) -> Found:
    """Search from the instance's warm start, and in full if it has none or that fails."""
    if own.warm is None:
        return _find(shared, own, moving, plan)
    found = _find(shared, own, moving, replace(plan, engine=plan.engine.for_one_start()))

    def afresh(_: Found) -> Found:
        cold = _find(shared, own._replace(warm=None), moving, plan)
        return cold._replace(tried=_rows(cold.tried, _best_lane(cold)))

    return when(_needs_search(own.warm, found), afresh, found) if plan.engine.is_local else found


def _tile(shared: Instance, own: _Own, plan: Plan) -> int:
    """Return how many instances are searched at once."""
    return _tile_of(shared.task.model.structure, _first_engine(own, plan).starts)


def _tile_of(structure: Structure, lanes: int) -> int:
    return max(1, fitting_lanes(structure) * (_QUEUED_TILES if is_cpu() else 1) // lanes)


@stage("solving", loops=True)
def _find_in_a_loop(
    shared: Instance, own: _Own, moving: tuple[bool, ...], plan: Plan, mesh: Mesh | None
) -> Found:
    def find_all(shared: Instance, own: _Own) -> Found:
        tile = _tile(shared, own._replace(warm=None), plan)
        if engine := _tiled(plan):
            tiled = replace(plan, engine=engine)
            return map_in_tiles(lambda one: _find(shared, one, moving, tiled), own, tile)
        return _map(lambda one: _find_one(shared, one, moving, plan), own, tile)

    return over_devices(find_all, shared, own, mesh)


def _map(function: Callable[[Any], Any], batch: Any, width: int) -> Any:
    """Map over instances: in tiles, but on a CPU, where each would wait for the slowest."""
    return lax.map(function, batch) if is_cpu() else map_in_tiles(function, batch, width)


@stage()
def _differentiate_all(
    inputs: Inputs,
    instances: tuple[Arrays, Values, Sensitivity],
    rule: Derivatives,
    mesh: Mesh | None,
) -> Values:
    def differentiate_all(inputs: Inputs, instances: Any) -> Values:
        # Reverse mode would otherwise keep every instance's matrices.
        @jax.checkpoint
        def differentiate_one(one: tuple[Arrays, Values, Sensitivity]) -> Values:
            params, values, sensitivity = one
            own = inputs._replace(model=_with_params(inputs.model, params))
            return differentiate(own, values, sensitivity, rule)

        tile = _tile_of(inputs.model.structure, lanes=1)
        is_dense = isinstance(instances[2].active_set, DenseActiveSet)
        return (map_in_tiles if is_dense else _map)(differentiate_one, instances, tile)

    return over_devices(differentiate_all, inputs, instances, mesh)
