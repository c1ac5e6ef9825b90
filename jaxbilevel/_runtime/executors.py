"""Run one function on many ranges of numbers, in any `concurrent.futures.Executor`.

An executor cannot address its workers. So a task names the function by a token, and only a worker
that does not know the token is sent the function. Each such answer also reveals a worker, and there
is one task under way for each of those, and one more that waits.
"""

import collections
import itertools
import os
import pickle
import sys
import threading
import uuid
from collections.abc import Callable, Iterator
from concurrent.futures import (
    FIRST_COMPLETED,
    BrokenExecutor,
    Executor,
    Future,
    ProcessPoolExecutor,
    wait,
)
from typing import Any, NamedTuple

from jaxbilevel._runtime.context import jax_settings, under
from jaxbilevel._runtime.monitor import current_monitor, on_one_core
from jaxbilevel._runtime.packages import required

_TASKS = 128  # into which a large batch is cut, so that it shares out evenly
_LARGEST_TASK = 32  # numbers; all of them are done again if their worker dies
_TRIES = 3  # the last is made alone, so that no other task can be the cause of its failure
_KEPT = 4  # functions that a worker remembers
_TICK_SECONDS = 0.1  # between two looks for Ctrl-C
# Or loky takes the 300 MB that compiling needs for a leak, and restarts the worker again and again.
_LEAST_LEAK = 4_000_000_000  # bytes


class _Parcel(NamedTuple):
    token: str
    caller: int  # its process
    settings: dict[str, Any]
    pickled: bytes | None  # of the function
    serial: int = 0  # Dask would answer a repeated call with the first one's failure


class _Task(NamedTuple):
    numbers: range
    tries: int = 0

    @property
    def runs_alone(self) -> bool:
        return self.tries == _TRIES - 1


class _Raised(NamedTuple):
    """The function's own exception, which another try would only repeat."""

    error: Exception


class _Known(threading.local):
    def __init__(self) -> None:
        self.functions: dict[str, Callable[[range], Any]] = {}


_known = _Known()


def _prepare_process() -> None:
    """Set a worker up to share its machine, before JAX starts there."""
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    loky: Any = sys.modules.get("loky.process_executor")
    if loky and "LOKY_MAX_MEMORY_LEAK_SIZE" not in os.environ:  # which loky reads only on import
        loky._MAX_MEMORY_LEAK_SIZE = _LEAST_LEAK


def _run_in_worker(parcel: _Parcel, numbers: range) -> Any:
    """Return the function's result, or None if the worker must be sent the function."""
    if os.getpid() != parcel.caller:
        _prepare_process()
    functions = _known.functions
    if parcel.token not in functions and parcel.pickled is None:
        return None
    try:
        with under(parcel.settings), on_one_core():
            if parcel.token not in functions and parcel.pickled:
                functions[parcel.token] = pickle.loads(parcel.pickled)
            for stale in list(functions)[:-_KEPT]:
                del functions[stale]
            return functions[parcel.token](numbers)
    except Exception as error:
        return _Raised(error)


def results_from(
    executor: Executor, function: Callable[[range], Any], count: int
) -> Iterator[tuple[range, Any]]:
    """Yield ranges that cover `count` numbers, each with its result or its last exception."""
    _refuse_forks(executor)
    size = min(max(1, count // _TASKS), _LARGEST_TASK)
    tasks = [_Task(range(first, min(first + size, count))) for first in range(0, count, size)]
    try:
        pickled = required("cloudpickle").dumps(function)
    except (TypeError, pickle.PicklingError) as error:
        raise TypeError(f"The model cannot be sent to the executor's workers: {error}") from error
    parcel = _Parcel(uuid.uuid4().hex, os.getpid(), jax_settings(), pickled)
    dispatch = _Dispatch(executor, parcel, tasks)
    try:
        while dispatch.waiting or dispatch.running:
            dispatch.submit()
            current_monitor().draw()
            yield from dispatch.collect()
    finally:
        dispatch.close()


def _process_context(pool: Any) -> Any:
    """Return how a pool of loky's or the standard library's starts workers; neither will say."""
    return getattr(pool, "_mp_context", None) or getattr(pool, "_context", None)


def _refuse_forks(pool: Executor) -> None:
    context = _process_context(pool)
    if hasattr(context, "get_start_method") and context.get_start_method() == "fork":
        raise ValueError(
            f"executor is a {type(pool).__name__} that starts its workers by fork, in which JAX "
            "can hang. Give it the context multiprocessing.get_context('spawn'), or use loky's."
        )


def _pool_like(pool: Any) -> Executor | None:
    """Return a new pool of processes that are set up as this one's were, if its kind is known."""
    if not hasattr(pool, "_initializer") or _process_context(pool) is None:
        return None
    setup = {"initializer": pool._initializer, "initargs": pool._initargs}
    if isinstance(pool, ProcessPoolExecutor):
        return ProcessPoolExecutor(pool._max_workers, _process_context(pool), **setup)  # type: ignore[attr-defined]
    return required("loky").ProcessPoolExecutor(
        pool._max_workers, context=_process_context(pool), env=pool._env, **setup
    )


class _Dispatch:
    def __init__(self, executor: Executor, parcel: _Parcel, tasks: list[_Task]) -> None:
        self.waiting = collections.deque(tasks)
        self.running: dict[Future[Any], _Task] = {}
        self._executor = executor
        self._own: Executor | None = None  # which stands in for a pool that a death has broken
        self._parcel = parcel
        self._workers = 0
        self._serials = itertools.count()

    def submit(self) -> None:
        while self.waiting and len(self.running) <= self._workers:
            if self.running and any(
                t.runs_alone for t in (self.waiting[0], *self.running.values())
            ):
                return
            task = self.waiting.popleft()
            self._start(task, self._parcel if task.tries else self._parcel._replace(pickled=None))

    def _start(self, task: _Task, parcel: _Parcel) -> None:
        future: Future[Any]
        parcel = parcel._replace(serial=next(self._serials))
        try:
            future = (self._own or self._executor).submit(_run_in_worker, parcel, task.numbers)
        except BrokenExecutor as error:
            if self._replace_pool():
                return self._start(task, parcel)
            future = Future()
            future.set_exception(error)
        self.running[future] = task

    def _replace_pool(self) -> bool:
        if self._own:
            self._own.shutdown(wait=False)
        self._own = _pool_like(self._executor)
        self._workers = 0
        return self._own is not None

    def collect(self) -> Iterator[tuple[range, Any]]:
        """Wait briefly, and yield the tasks that are over for good."""
        for future in wait(self.running, _TICK_SECONDS, FIRST_COMPLETED).done:
            task = self.running.pop(future)
            error = RuntimeError("It was cancelled.") if future.cancelled() else future.exception()
            if error and task.runs_alone:
                yield task.numbers, error
            elif error:
                self.waiting += [_Task(range(k, k + 1), task.tries + 1) for k in task.numbers]
            elif (result := future.result()) is None:
                self._workers += 1
                self._start(task, self._parcel)
            else:
                yield task.numbers, result.error if isinstance(result, _Raised) else result

    def close(self) -> None:
        for future in self.running:
            future.cancel()
        if self._own:
            self._own.shutdown(wait=False)
