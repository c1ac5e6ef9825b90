"""A batch that is solved in parts: by the workers of an executor, or so that each can be kept."""

import functools
import itertools
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, field, replace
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
from jaxbilevel._pipeline.plan import Instance, Plan
from jaxbilevel._pipeline.run import plan_for, run
from jaxbilevel._runtime.compat import is_transformed
from jaxbilevel._runtime.context import as_in_this_thread, warn, without_warnings
from jaxbilevel._runtime.executors import results_from
from jaxbilevel._runtime.monitor import MOST_HOST_WORKERS, current_monitor, monitoring, side_by_side

_LARGEST_PART = 256  # instances of a compiled search, which take a fraction of a second

# Hears of instances, by their numbers, as soon as they are finished. Any thread may call it.
Keeper = Callable[[Sequence[int], Found, Plan], None]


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
        arguments = self.problem, self.x0, self.y0, self.params, self.in_axes
        self._read = self._read or read_instances(*arguments)
        return self._read

    def planned(self) -> tuple[Plan, Instance]:
        if True not in self._plans:
            self._plans[True] = plan_for(*self.read(), self.options)
        return self._plans[True]

    @property
    def count(self) -> int:
        warm = {"starts": self.batch.warm[1]} if self.batch.warm else {}
        return batch_length({"params": self.read()[0].stacked} | warm)

    def part(self, numbers: Sequence[int]) -> tuple[Found, bool]:
        """Solve some instances, and say whether any has other prices. Warnings have been given."""
        with without_warnings():
            some = self.batch._replace(instances=numbers)
            found, plan = run(*self.read(), self.options, some, self._plans)
        return jax.tree.map(np.asarray, found), plan.has_other_prices


def _in_worker(study: Study, numbers: Sequence[int], places: range) -> tuple[Found, bool]:
    with monitoring(None, progress=False):
        return study.part(numbers[places.start : places.stop])


def solve(
    study: Study, executor: Executor | None, numbers: Sequence[int], keep: Keeper | None = None
) -> tuple[Found, Plan]:
    """Return what `run` would for these instances. One that no worker could finish is `LOST`."""
    if is_transformed():
        raise ValueError(
            "executor cannot be used under jit, vmap or grad. For a gradient, solve the batch with "
            "the executor first, and pass the result as starts to a call without one."
        )
    plan, _ = study.planned()
    count = len(numbers)
    monitor = current_monitor()
    finished = itertools.count(1)

    def note(places: range, result: Any) -> tuple[range, Any]:
        # After Ctrl-C a search ends early, so its answer must not be kept.
        if keep and not (isinstance(result, BaseException) or monitor.cancelled.is_set()):
            found, has_others = result
            own = numbers[places.start : places.stop]
            keep(own, found, replace(plan, has_other_prices=has_others))
        monitor.report(instances=f"{max(next(finished) for _ in places)} of {count}")
        return places, result

    monitor.report("solving", instances=f"0 of {count}")
    if executor is None:
        return _joined(_here(study, numbers, note), count, plan)
    unread = replace(study, _read=None, _plans={})
    results = results_from(executor, functools.partial(_in_worker, unread, numbers), count)
    return _joined(itertools.starmap(note, results), count, plan)


def _here(
    study: Study, numbers: Sequence[int], note: Callable[[range, Any], tuple[range, Any]]
) -> Iterator[tuple[range, Any]]:
    """Solve in this process: a compiled search part by part, and any other on a thread a core."""
    monitor = current_monitor()
    in_callers_context = as_in_this_thread()
    is_compiled = study.planned()[0].engine.runs_side_by_side and study.options.time_limit is None
    size = _LARGEST_PART if is_compiled else 1
    places = range(len(numbers))
    parts = [places[first : first + size] for first in places[::size]]

    def solved(places: range) -> tuple[range, Any]:
        with monitor.for_an_instance():
            result = study.part(numbers[places.start : places.stop])
        return note(places, result)

    if is_compiled:
        return map(solved, parts)
    return iter(
        side_by_side(functools.partial(in_callers_context, solved), parts, MOST_HOST_WORKERS)
    )


def _joined(parts: Iterator[tuple[range, Any]], count: int, plan: Plan) -> tuple[Found, Plan]:
    whole = None
    errors = []
    for places, result in parts:
        if isinstance(result, BaseException):
            errors += [result] * len(places)
            continue
        found, has_others = result
        plan = replace(plan, has_other_prices=plan.has_other_prices or has_others)
        whole = whole or _all_lost(found, count)
        for table, rows in zip(jax.tree.leaves(whole), jax.tree.leaves(found), strict=True):
            table[places.start : places.stop] = rows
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
