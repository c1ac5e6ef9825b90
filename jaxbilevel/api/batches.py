"""Many instances of one problem: over the cores in a plain call, else in one compiled loop."""

import time
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh

from jaxbilevel.api import inputs
from jaxbilevel.api.finding import Found, Layout, attach, find, frozen, shaped
from jaxbilevel.api.preparing import Options, given_starts, prepare
from jaxbilevel.api.results import Solution
from jaxbilevel.engines.multistart.effort import Exploration, Plan
from jaxbilevel.engines.task import Settings, Task
from jaxbilevel.model.flat import without_derivatives
from jaxbilevel.model.flatten import flatten
from jaxbilevel.model.packing import batch_length
from jaxbilevel.model.problem import Problem, PyTree
from jaxbilevel.model.reading import as_point, batch_readings
from jaxbilevel.model.status import Status
from jaxbilevel.numerics.devices import on_each_device, over_devices
from jaxbilevel.numerics.lanes import is_cpu, tile_width
from jaxbilevel.numerics.solvers import Solver
from jaxbilevel.numerics.staging import cores, is_plain, is_traced, on_all_cores, stage, when
from jaxbilevel.numerics.watch import current_watch
from jaxbilevel.sensitivity.answer import of_one_kind

# Instances that a core takes at a time. More cost less to hand out, and share out less evenly.
_LARGEST_SHARE, _SHARES_PER_CORE = 32, 4


class Batch(NamedTuple):
    settings: Settings
    task: Task  # of the first instance
    layout: Layout
    instances: Any  # the leaves of params that differ, or None, and each instance's warm start


def prepare_batch(
    problem: Problem, x0: PyTree, y0: PyTree, params: PyTree, in_axes: PyTree, options: Options
) -> Batch:
    x0, y0, tried = as_point(x0, "x0"), as_point(y0, "y0"), []

    def firsts() -> Any:
        for first, stacked in batch_readings(params, in_axes):
            tried.append((first, stacked))
            yield first

    reading = flatten(problem, x0, y0, firsts())
    stacked, starts = tried[-1][1], options.starts
    is_warm = isinstance(starts, Solution) and np.ndim(starts.status) > 0
    if is_warm:
        options = options._replace(starts=None)
    z0 = inputs.join(reading.flat.form, x0, y0)
    settings, task, layout = prepare(reading, z0, options, stays_in_jax=True)
    warm = given_starts(layout.stated, layout.lifted, starts, batched=True) if is_warm else None
    batch_length({"params": stacked} | ({"starts": warm} if is_warm else {}))
    return Batch(settings, task, layout, (stacked, warm))


def check_time_limit(settings: Settings, task: Any) -> None:
    if (
        current_watch().time_limit is not None
        and settings.engine != "linear"
        and not is_plain(task)
    ):
        raise ValueError(
            f"time_limit cannot be kept under jit, vmap or scan by the {settings.engine} engine, "
            "whose compiled code sees no clock. Leave it out, or make a plain call."
        )


def run(batch: Batch, mesh: Mesh | None) -> Solution:
    settings, task, layout, instances = batch

    def solutions(task: Task, instances: Any) -> Solution:
        fixed = frozen(task), without_derivatives(instances)
        check_time_limit(settings, fixed)
        found = _find_all(*fixed, task.flat.moving, settings, mesh)
        if is_traced((task.flat, instances[0])):
            values = _attach_all(
                task.flat, instances[0], found.to_attach, solver=settings.approach.solver, mesh=mesh
            )
            found = found._replace(values=values)
        return shaped(found._replace(support=None), layout=layout)

    return on_each_device(solutions, task, instances)


def _find_all(
    task: Task, instances: Any, moving: Any, settings: Settings, mesh: Mesh | None
) -> Found:
    static: Any = {"moving": moving, "settings": settings, "mesh": mesh}
    watch, count = current_watch(), len(jax.tree.leaves(instances)[0])
    if not is_plain((task, instances)) or (watch.time_limit is None and (mesh or not is_cpu())):
        return _find_in_a_loop(task, instances, **static)
    instances = jax.tree.map(np.asarray, instances)
    if settings.engine == "multistart" and watch.time_limit is None:
        return _find_on_all_cores(task, instances, moving, settings)
    parts = []
    for number in range(count):
        watch.began, watch.ran_out = time.monotonic(), False
        watch.report(instance=f"{number + 1} of {count}")
        parts.append(_find_one(task, _rows(instances, number), moving, settings))
    supports = of_one_kind([part.support for part in parts])
    parts = [part._replace(support=own) for part, own in zip(parts, supports, strict=True)]
    return jax.tree.map(lambda *leaves: np.stack(leaves), *parts)


def _with_params(flat: Any, own: Any) -> Any:
    pairs = zip(own, flat.params, strict=True)
    return replace(flat, params=tuple(shared if leaf is None else leaf for leaf, shared in pairs))


def _find_on_all_cores(task: Task, instances: Any, moving: Any, settings: Settings) -> Found:
    """Warm starts first, so that the full search is compiled and run only if one fails."""
    count = len(jax.tree.leaves(instances)[0])
    size = min(_LARGEST_SHARE, -(-count // (_SHARES_PER_CORE * cores())))
    jobs, sizes = [], [min(size, count - first) for first in range(0, count, size)]
    for number, own in enumerate(sizes):
        share = number * size + np.minimum(np.arange(_LARGEST_SHARE), own - 1)
        jobs.append((task, _rows(instances, share), np.int32(own)))
    parts = on_all_cores(_find_share, jobs, "solving", moving=moving, settings=settings)
    found = jax.tree.map(
        lambda *leaves: np.concatenate([a[:own] for a, own in zip(leaves, sizes, strict=True)]),
        *parts,
    )
    params, warm = instances
    failed = np.flatnonzero(found.verdict.status != Status.SOLVED.value)
    if warm is not None and len(failed):
        cold = _find_on_all_cores(task, _rows((params, None), failed), moving, settings)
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
def _find_share(task: Task, instances: Any, count: Any, moving: Any, settings: Settings) -> Found:
    """Of the first `count` instances. One program then serves batches of every length."""

    def find_at(number: Any) -> Found:
        return _first_try(task, _rows(instances, number), moving, settings)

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


def _first_try(task: Task, instance: Any, moving: Any, settings: Settings) -> Found:
    """One lane from the instance's warm start, or the full search if it has none."""
    params, warm = instance
    task = task._replace(flat=_with_params(task.flat, params))
    if warm is None or settings.engine == "linear":
        return find(task if warm is None else task._replace(z0=warm[0]), moving, settings)
    knobs = task.knobs._replace(switches=np.array(Plan(restart=False), np.int32))
    task = task._replace(given=_rows(warm, None), knobs=knobs)
    return find(task, moving, replace(settings, starts=1, exploration=Exploration()))


def _find_one(task: Task, instance: Any, moving: Any, settings: Settings) -> Found:
    params, warm = instance
    found = _first_try(task, instance, moving, settings)
    if warm is None or settings.engine == "linear":
        return found

    def afresh(_: Found) -> Found:
        cold = _first_try(task, (params, None), moving, settings)
        return cold._replace(tried=_rows(cold.tried, _best_lane(cold)))

    return when(found.verdict.status != Status.SOLVED.value, afresh, found)


def _tile(flat: Any, lanes: int) -> int | None:
    # One instance's lanes already fill a CPU's vector units.
    return None if is_cpu() else tile_width(4 * lanes * flat.form.unknowns**2)


@stage("solving", loops=True)
def _find_in_a_loop(
    task: Task, instances: Any, moving: Any, settings: Settings, mesh: Mesh | None
) -> Found:
    def find_all(task: Task, instances: Any) -> Found:
        tile = _tile(task.flat, settings.starts)
        return lax.map(
            lambda one: _find_one(task, one, moving, settings), instances, batch_size=tile
        )

    return over_devices(find_all, task, instances, mesh)


@stage()
def _attach_all(
    flat: Any, params: Any, answers: Any, solver: Solver | None, mesh: Mesh | None
) -> Any:
    def attach_all(flat: Any, instances: Any) -> Any:
        # Reverse mode would otherwise keep every instance's matrices.
        @jax.checkpoint
        def attach_one(instance: Any) -> Any:
            return attach(_with_params(flat, instance[0]), instance[1], solver)

        return lax.map(attach_one, instances, batch_size=_tile(flat, 1))

    return over_devices(attach_all, flat, (params, answers), mesh)
