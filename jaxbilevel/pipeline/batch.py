"""Many instances of one problem: over the cores in an eager call, else in one compiled loop."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh

from jaxbilevel.model.flatten import Facts
from jaxbilevel.model.model import Model, without_derivatives
from jaxbilevel.model.packing import batch_length
from jaxbilevel.model.problem import PyTree
from jaxbilevel.model.status import Status
from jaxbilevel.numerics.lanes import is_cpu, tile_width
from jaxbilevel.pipeline.instance import (
    Found,
    Sensitivity,
    Values,
    check_time_limit,
    differentiate,
    find,
)
from jaxbilevel.pipeline.plan import Instance, Plan, Starts, flat_starts
from jaxbilevel.reductions import Inverse
from jaxbilevel.runtime.arrays import is_traced
from jaxbilevel.runtime.devices import on_each_device, over_devices
from jaxbilevel.runtime.monitor import current_monitor
from jaxbilevel.runtime.staging import cores, is_eager, on_all_cores, stage, when
from jaxbilevel.sensitivity.system import of_one_kind

# Instances that a core takes at a time. More cost less to hand out, and share out less evenly.
_LARGEST_SHARE, _SHARES_PER_CORE = 32, 4


class Batch(NamedTuple):
    """The options of `solve_batch` beyond those of `solve`."""

    in_axes: PyTree
    mesh: Mesh | None
    warm: Starts | None  # one for each instance


class _Own(NamedTuple):
    """What differs between instances, along axis 0."""

    params: tuple[Any, ...]  # each leaf, or None if it is shared
    warm: tuple[jax.Array, jax.Array] | None


def solve(shared: Instance, plan: Plan, facts: Facts, batch: Batch) -> Found:
    """Return `instance.solve` of every instance, along axis 0."""
    warm = batch.warm and plan.inverse.starts(*flat_starts(plan.inverse.stated, batch.warm))
    batch_length({"params": facts.stacked} | ({"starts": warm} if warm else {}))
    pairs = zip(shared.task.model.params, facts.stacked, strict=True)
    model = replace(shared.task.model, params=tuple(a if own is None else None for a, own in pairs))

    def solved(shared: Instance, own: _Own) -> Found:
        model, fixed = shared.task.model, (shared.frozen(), without_derivatives(own))
        check_time_limit(plan, fixed)
        found = _find_all(*fixed, model.moving, plan, batch.mesh)
        if is_traced((model, own.params)) and found.sensitivity is not None:
            parts = own.params, found.values, found.sensitivity
            values = _differentiate_all(model, parts, inverse=plan.inverse, mesh=batch.mesh)
            found = found._replace(values=values)
        return found._replace(sensitivity=None)

    shared = shared._replace(task=shared.task._replace(model=model))
    return on_each_device(solved, shared, _Own(facts.stacked, warm))


def _find_all(
    shared: Instance, own: _Own, moving: tuple[bool, ...], plan: Plan, mesh: Mesh | None
) -> Found:
    monitor, count = current_monitor(), len(jax.tree.leaves(own)[0])
    if not is_eager((shared, own)) or (monitor.time_limit is None and (mesh or not is_cpu())):
        return _find_in_a_loop(shared, own, moving=moving, plan=plan, mesh=mesh)
    own = jax.tree.map(np.asarray, own)
    if plan.engine.runs_side_by_side and monitor.time_limit is None:
        return _find_on_all_cores(shared, own, moving, plan)
    parts = []
    for number in range(count):
        monitor.restart_clock()
        monitor.report(instance=f"{number + 1} of {count}")
        parts.append(_find_one(shared, _rows(own, number), moving, plan))
    if parts[0].sensitivity is not None:
        active_sets = of_one_kind([part.sensitivity.active_set for part in parts])  # type: ignore[union-attr]
        parts = [
            part._replace(sensitivity=part.sensitivity._replace(active_set=active_set))  # type: ignore[union-attr]
            for part, active_set in zip(parts, active_sets, strict=True)
        ]
    return jax.tree.map(lambda *leaves: np.stack(leaves), *parts)


def _with_params(model: Model, own: tuple[Any, ...]) -> Model:
    pairs = zip(own, model.params, strict=True)
    return replace(model, params=tuple(shared if leaf is None else leaf for leaf, shared in pairs))


def _find_on_all_cores(shared: Instance, own: _Own, moving: tuple[bool, ...], plan: Plan) -> Found:
    """Try warm starts first, so that the full search is compiled and run only if one fails."""
    count = len(jax.tree.leaves(own)[0])
    size = min(_LARGEST_SHARE, -(-count // (_SHARES_PER_CORE * cores())))
    jobs, sizes = [], [min(size, count - first) for first in range(0, count, size)]
    for number, length in enumerate(sizes):
        share = number * size + np.minimum(np.arange(_LARGEST_SHARE), length - 1)
        jobs.append((shared, _rows(own, share), np.int32(length)))
    parts = on_all_cores(_find_share, jobs, "solving", moving=moving, plan=plan)
    found = jax.tree.map(
        lambda *leaves: np.concatenate([a[:n] for a, n in zip(leaves, sizes, strict=True)]), *parts
    )
    failed = np.flatnonzero(found.verdict.status != Status.SOLVED.value)
    if own.warm is not None and len(failed):
        cold = _find_on_all_cores(shared, _rows(own._replace(warm=None), failed), moving, plan)
        cold = cold._replace(
            tried=_rows(cold.tried, (np.arange(len(failed))[:, None], _best_lane(cold)))
        )
        for old, new in zip(jax.tree.leaves(found), jax.tree.leaves(cold), strict=True):
            old[failed] = new
    return found


def _rows(tree: Any, index: Any) -> Any:
    return jax.tree.map(lambda leaf: leaf[index], tree)


def _best_lane(found: Found) -> Any:
    return found.tried.agrees.argmax(axis=-1, keepdims=True)


@stage("solving", loops=True)
def _find_share(
    shared: Instance, own: _Own, count: jax.Array, moving: tuple[bool, ...], plan: Plan
) -> Found:
    """Solve the first `count` instances. One program then serves batches of every length."""

    def find_at(number: jax.Array) -> Found:
        return _first_try(shared, _rows(own, number), moving, plan)

    def fill(number: Any, found: Found) -> Found:
        return jax.tree.map(
            lambda table, row: lax.dynamic_update_index_in_dim(table, row, number, 0),
            found,
            find_at(number),
        )

    blank = jax.tree.map(
        lambda leaf: jnp.zeros((_LARGEST_SHARE, *leaf.shape), leaf.dtype),
        jax.eval_shape(find_at, count),
    )
    return lax.fori_loop(0, count, fill, blank)


def _first_try(shared: Instance, own: _Own, moving: tuple[bool, ...], plan: Plan) -> Found:
    """Search from the instance's warm start alone, or in full if it has none."""
    task = shared.task._replace(model=_with_params(shared.task.model, own.params))
    if own.warm is not None:
        task = task._replace(given=_rows(own.warm, None))
        plan = replace(plan, engine=plan.engine.for_one_start())
    return find(shared._replace(task=task), moving=moving, plan=plan)


def _find_one(shared: Instance, own: _Own, moving: tuple[bool, ...], plan: Plan) -> Found:
    found = _first_try(shared, own, moving, plan)
    if own.warm is None or not plan.engine.is_local:
        return found

    def afresh(_: Found) -> Found:
        cold = _first_try(shared, own._replace(warm=None), moving, plan)
        return cold._replace(tried=_rows(cold.tried, _best_lane(cold)))

    return when(found.verdict.status != Status.SOLVED.value, afresh, found)


def _tile(model: Model, lanes: int) -> int | None:
    # One instance's lanes already fill a CPU's vector units.
    return None if is_cpu() else tile_width(4 * lanes * model.structure.unknowns**2)


@stage("solving", loops=True)
def _find_in_a_loop(
    shared: Instance, own: _Own, moving: tuple[bool, ...], plan: Plan, mesh: Mesh | None
) -> Found:
    def find_all(shared: Instance, own: _Own) -> Found:
        tile = _tile(shared.task.model, plan.engine.starts)
        return lax.map(lambda one: _find_one(shared, one, moving, plan), own, batch_size=tile)

    return over_devices(find_all, shared, own, mesh)


@stage()
def _differentiate_all(
    model: Model,
    instances: tuple[tuple[Any, ...], Values, Sensitivity],
    inverse: Inverse,
    mesh: Mesh | None,
) -> Values:
    def differentiate_all(model: Model, instances: Any) -> Values:
        # Reverse mode would otherwise keep every instance's matrices.
        @jax.checkpoint
        def differentiate_one(one: Any) -> Values:
            params, values, sensitivity = one
            return differentiate(_with_params(model, params), values, sensitivity, inverse)

        return lax.map(differentiate_one, instances, batch_size=_tile(model, 1))

    return over_devices(differentiate_all, model, instances, mesh)
