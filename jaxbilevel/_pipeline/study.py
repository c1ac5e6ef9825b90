"""A batch whose instances are solved by the workers of an executor."""

from concurrent.futures import Executor
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np

from jaxbilevel._engines.options import Options
from jaxbilevel._model.packing import batch_length
from jaxbilevel._model.problem import Problem, PyTree
from jaxbilevel._model.reading import Reading, read_instances
from jaxbilevel._model.status import Status
from jaxbilevel._pipeline.batch import Batch
from jaxbilevel._pipeline.found import Found
from jaxbilevel._pipeline.plan import Plan
from jaxbilevel._pipeline.run import plan_for, run
from jaxbilevel._runtime.compat import is_transformed
from jaxbilevel._runtime.context import warn, without_warnings
from jaxbilevel._runtime.executors import results_from
from jaxbilevel._runtime.monitor import current_monitor, monitoring


@dataclass
class Study:
    """The arguments of `solve_batch`. Each worker plans for the whole batch, so all plan alike."""

    problem: Problem
    x0: PyTree
    y0: PyTree
    params: PyTree
    in_axes: PyTree
    options: Options
    batch: Batch
    _read: tuple[Reading, jax.Array] | None = None
    _plans: dict[bool, Any] = field(default_factory=dict)

    def read(self) -> tuple[Reading, jax.Array]:
        return read_instances(self.problem, self.x0, self.y0, self.params, self.in_axes)

    def __call__(self, instances: range) -> Found:
        """Solve some of the instances. The caller has already been given any warnings."""
        with monitoring(None, progress=False), without_warnings():
            self._read = self._read or self.read()
            some = self.batch._replace(instances=instances)
            found, _ = run(*self._read, self.options, some, self._plans)
        return jax.tree.map(np.asarray, found)


def solve(study: Study, executor: Executor) -> tuple[Found, Plan]:
    """Return what `run` would. An instance that no worker could finish is `LOST`."""
    if is_transformed():
        raise ValueError(
            "executor cannot be used under jit, vmap or grad. For a gradient, solve the batch with "
            "the executor first, and pass the result as starts to a call without one."
        )
    reading, z0 = study.read()
    plan, _ = plan_for(reading, z0, study.options)
    warm = study.batch.warm
    count = batch_length({"params": reading.stacked} | ({"starts": warm[1]} if warm else {}))
    whole = None
    errors = []
    done = 0
    current_monitor().report("solving", instances=f"0 of {count}")
    for instances, result in results_from(executor, study, count):
        done += len(instances)
        current_monitor().report(instances=f"{done} of {count}")
        if isinstance(result, BaseException):
            errors += [result] * len(instances)
            continue
        whole = whole or _all_lost(result, count)
        for table, rows in zip(jax.tree.leaves(whole), jax.tree.leaves(result), strict=True):
            table[instances.start : instances.stop] = rows
    if whole is None:
        raise RuntimeError(f"No worker finished any instance: {errors[-1]!r}") from errors[-1]
    if errors:
        warn(f"{len(errors)} of {count} instances have the status LOST: {errors[-1]!r}")
    return whole, plan


def _all_lost(like: Found, count: int) -> Found:
    def blank(rows: np.ndarray) -> np.ndarray:
        return np.full(
            (count, *rows.shape[1:]), np.nan if rows.dtype.kind == "f" else 0, rows.dtype
        )

    found = jax.tree.map(blank, like)
    found.verdict.status[:] = Status.LOST
    found.verdict.violated_row[:] = -1
    found.tried.status[:] = Status.NOT_RUN
    found.bound[:] = -np.inf
    return found
