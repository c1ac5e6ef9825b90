"""The clock and the progress line of an eager call."""

import atexit
import functools
import itertools
import math
import os
import sys
import threading
import time
import weakref
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, wait
from contextlib import contextmanager
from contextvars import Context, ContextVar
from queue import SimpleQueue
from typing import Any, NamedTuple, TypeVar

from jaxbilevel._runtime.packages import optional

Result = TypeVar("Result")

_SILENT_SECONDS = 2.0  # a call that ends sooner shows nothing
_TICK_SECONDS = 0.1  # between two looks for Ctrl-C
# Past the time limit, work that is under way may take this share of it, and these seconds, to end.
_OVERTIME_SHARE = 0.2
_OVERTIME_SECONDS = 0.25
# Threads that may ever run a solver on the host. SCIP crashes once it has seen 64.
MOST_HOST_WORKERS = 24
_EXIT_SECONDS = 3.0  # for which an interrupted process waits for native code to stop


class Progress(NamedTuple):
    """What a callable `progress` gets whenever a figure changes. The last has the solution's.

    Attributes:
        seconds: Since the call began.
        value: The leader's best so far, which may yet fail its check; NaN if there is none.
        bound: Likewise, the latest bound on it.
        stage: What the call is doing, and in a batch how many instances are done.
    """

    seconds: float
    value: float
    bound: float
    stage: str


Listener = Callable[[Progress], object]


class Monitor:
    """What the running work reports to, and asks whether it should stop."""

    def __init__(self, time_limit: float | None = None, shown: bool | Listener = False) -> None:
        self.time_limit = time_limit
        self.shown = bool(shown)
        self._listener = shown if callable(shown) else None
        self._records: deque[Progress] = deque()  # which wait for the caller's thread
        self._caller = threading.current_thread()
        self._is_muted = False
        self.began = time.monotonic()
        self.ran_out = False
        self.was_cut_off = False  # one solve was stopped by the clock, which guards against a hang
        self.was_interrupted = False
        self.number = next(_numbers) % 2**31  # by which compiled code finds it
        self.is_of_an_instance = False  # of a batch, beside which others may be running
        self._excused = 0.0  # seconds of reading the model, which shorten no overtime
        self._paused = 0.0
        self._cutoff = math.inf  # like the limit, but work is still counted and not timed
        self.cancelled = threading.Event()  # the caller has left, so workers should too
        self._stage = ""
        self._figures = dict[str, float | str]()
        self._bar: Any = None

    @property
    def seconds_left(self) -> float:
        limit = math.inf if self.time_limit is None else self.time_limit
        return min(limit, self._cutoff) - self._elapsed

    @property
    def _elapsed(self) -> float:
        return time.monotonic() - self.began - self._paused

    @property
    def was_stopped_by_time(self) -> bool:
        """The result may be another on a faster machine."""
        return self.ran_out or self.was_cut_off

    def should_stop(self) -> bool:
        """Ask only when there is work left, since a yes is reported as time running out."""
        self.ran_out |= self.seconds_left <= 0
        return self.ran_out or self.cancelled.is_set()

    def overtime_left(self, grace: float = _OVERTIME_SECONDS) -> float:
        """Return the seconds until even work that is under way must be dropped."""
        if self.cancelled.is_set():
            return 0.0
        return self.seconds_left + self._excused + _OVERTIME_SHARE * (self.time_limit or 0) + grace

    def start_clock(self, time_limit: float | None) -> None:
        """Set the limit, once the model has been read."""
        self._excused = time.monotonic() - self.began - self._paused
        self.time_limit = time_limit

    def renew_overtime(self) -> None:
        """Give the work that finishes an answer an overtime of its own."""
        self._excused = max(self._excused, -self.seconds_left)

    @contextmanager
    def for_an_instance(self) -> Iterator[None]:
        """Give the thread a silent monitor with a fresh clock. It is cancelled with this one."""
        own = Monitor(self.time_limit)
        own.is_of_an_instance = True
        own.cancelled = self.cancelled
        _by_number[own.number] = own
        token = _current.set(own)
        try:
            yield
        finally:
            _current.reset(token)

    @contextmanager
    def compiling(self) -> Iterator[None]:
        """Show that the call is compiling, and meanwhile stop its clock."""
        self.report("compiling")
        began = time.monotonic()
        yield
        self._paused += time.monotonic() - began

    @contextmanager
    def first_share(self, share: float) -> Iterator[None]:
        """Mark work that must end within this share of the limit, so that the rest is left."""
        limit = self.time_limit
        self.time_limit = limit and share * limit
        try:
            yield
        finally:
            self.time_limit = limit
            self.ran_out = False
            self.renew_overtime()

    @contextmanager
    def cut_off_after(self, seconds: float) -> Iterator[None]:
        """Mark work that should end by itself, and that is stopped if it takes so much longer."""
        self._cutoff = self._elapsed + seconds
        if seconds < math.inf and self.time_limit is None:
            self._excused = 0.0  # earlier compiling is no ground for a longer overtime
        try:
            yield
        finally:
            self._cutoff = math.inf
            self.ran_out = False

    @contextmanager
    def muted(self) -> Iterator[None]:
        """Mark the solve of another problem than the caller's, whose figures would mislead."""
        was_muted, self._is_muted = self._is_muted, True
        try:
            yield
        finally:
            self._is_muted = was_muted

    def report(self, stage: str | None = None, **figures: Any) -> None:
        self._stage = stage or self._stage
        if not self.shown or self._is_muted:
            return
        before = dict(self._figures)
        for name, value in figures.items():
            if isinstance(value, str) or math.isfinite(value):
                self._figures[name] = value if isinstance(value, str) else float(value)
        if self._listener and self._figures != before:
            best, bound = (float(self._figures.get(name, math.nan)) for name in ("best", "bound"))
            stage = f"{self._stage} {self._figures.get('instances', '')}".strip()
            self._records.append(Progress(time.monotonic() - self.began, best, bound, stage))

    def conclude(self, value: float, bound: float) -> None:
        """Give a listener the figures of the answer."""
        if self._listener:
            self._records.append(Progress(time.monotonic() - self.began, value, bound, "done"))

    def draw(self) -> None:
        if self._listener:
            while self._records and threading.current_thread() is self._caller:
                self._listener(self._records.popleft())
            return
        if not self.shown or time.monotonic() - self.began < _SILENT_SECONDS:
            return
        if self._bar is None:
            tqdm = optional("tqdm")
            if tqdm is None:
                self.shown = False
                return
            self._bar = tqdm.tqdm(
                bar_format="{desc}",
                file=sys.stderr,
                leave=False,
                miniters=0,
                mininterval=_TICK_SECONDS,
            )
        figures = "".join(
            f", {name} {value if isinstance(value, str) else format(value, '.8g')}"
            for name, value in dict(self._figures).items()
        )
        seconds = time.monotonic() - self.began
        self._bar.set_description_str(f"jaxbilevel {seconds:.0f} s: {self._stage}{figures}", False)
        self._bar.update(0)

    def close(self) -> None:
        self.cancelled.set()
        if self._bar is not None:
            self.draw()  # a log that keeps the line should end on the last figures
            self._bar.close()


_current: ContextVar[Monitor | None] = ContextVar("monitor", default=None)
_is_on_one_core: ContextVar[bool] = ContextVar("one_core", default=False)
_lost_interrupt = threading.Event()
_numbers = itertools.count()
_by_number: weakref.WeakValueDictionary[int, Monitor] = weakref.WeakValueDictionary()
_jobs: dict[Future[Any], "Monitor"] = {}  # that are running in the background


class _Threads:
    """Daemon threads that are reused, and of which at `most` so many are ever started."""

    def __init__(self, most: int = sys.maxsize) -> None:
        self.most = most
        self.reset()

    def reset(self) -> None:
        self.inbox: SimpleQueue[Any] = SimpleQueue()
        self.idle = threading.Semaphore(0)
        self.unstarted = threading.Semaphore(self.most)

    def start(self, function: Any, *arguments: Any) -> Future[Any]:
        """Run native code, which hears no signal, where the caller can walk away from it."""
        future: Future[Any] = Future()
        _jobs[future] = current_monitor()
        self.inbox.put((future, functools.partial(function, *arguments)))
        if not self.idle.acquire(blocking=False) and self.unstarted.acquire(blocking=False):
            threading.Thread(target=self._work, name="jaxbilevel", daemon=True).start()
        return future

    def _work(self) -> None:
        while True:
            self._run(*self.inbox.get())

    def _run(self, future: Future[Any], job: Any) -> None:
        try:
            end = functools.partial(future.set_result, Context().run(job))
        except BaseException as error:
            end = functools.partial(future.set_exception, error)
        self.idle.release()
        del _jobs[future]
        end()


_background = _Threads()
_hosts = _Threads(MOST_HOST_WORKERS)
in_background = _background.start
on_host_thread = _hosts.start


def is_overdue(number: int) -> bool:
    """Say whether the call with this number has been left, or is past its overtime."""
    monitor = _by_number.get(number)
    return monitor is None or monitor.overtime_left() <= 0


def current_monitor() -> Monitor:
    return _current.get() or Monitor()


@contextmanager
def monitoring(time_limit: float | None, progress: bool | Listener | None) -> Iterator[Monitor]:
    monitor = Monitor(time_limit, _has_audience() if progress is None else progress)
    token = _current.set(monitor)
    _by_number[monitor.number] = monitor
    try:
        with _hearing_every_interrupt():
            yield monitor
            monitor.draw()
    except (KeyboardInterrupt, SystemExit):
        monitor.was_interrupted = True
        raise
    finally:
        _current.reset(token)
        monitor.close()


@contextmanager
def _hearing_every_interrupt() -> Iterator[None]:
    """Note a Ctrl-C that Python would drop, as in JAX's callback of the garbage collector."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    usual = sys.unraisablehook

    def note(unraisable: Any) -> None:
        if unraisable.exc_type is KeyboardInterrupt:
            _lost_interrupt.set()
        else:
            usual(unraisable)

    sys.unraisablehook = note
    try:
        yield
        if _lost_interrupt.is_set():
            raise KeyboardInterrupt
    finally:
        sys.unraisablehook = usual
        _lost_interrupt.clear()


def _has_audience() -> bool:
    in_notebook = type(sys.stderr).__module__.startswith("ipykernel")
    return in_notebook or bool(sys.stderr and sys.stderr.isatty())


def result_of(future: Future[Result]) -> Result:
    """Wait, while Ctrl-C and the progress line stay alive."""
    while not future.done():
        current_monitor().draw()
        if _lost_interrupt.is_set() and threading.current_thread() is threading.main_thread():
            raise KeyboardInterrupt
        wait([future], _TICK_SECONDS)
    return future.result()


@contextmanager
def on_one_core() -> Iterator[None]:
    """Keep calls from spreading over the cores, which an executor's other workers are using."""
    token = _is_on_one_core.set(True)
    try:
        yield
    finally:
        _is_on_one_core.reset(token)


def cores() -> int:
    if _is_on_one_core.get():
        return 1
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def side_by_side(
    function: Callable[[Any], Result], jobs: Sequence[Any], most: int | None = None
) -> list[Result]:
    """Return the function of each job, from a thread for each core but at `most` so many."""
    results: list[Any] = [None] * len(jobs)
    waiting = iter(range(len(jobs)))
    abandoned = threading.Event()

    def work() -> None:
        for job in waiting:
            if abandoned.is_set():
                return
            results[job] = function(jobs[job])

    try:
        for worker in [
            in_background(work) for _ in range(min(cores(), most or len(jobs), len(jobs)))
        ]:
            result_of(worker)
    finally:
        abandoned.set()
    return results


@atexit.register
def _wait_for_jobs() -> None:
    """Keep Python from shutting down under native code, but only briefly after Ctrl-C."""
    deadline = time.monotonic() + _EXIT_SECONDS
    for future, monitor in list(_jobs.items()):
        has_left = monitor.was_interrupted or monitor.is_of_an_instance
        wait([future], max(0, deadline - time.monotonic()) if has_left else None)


if hasattr(os, "register_at_fork"):  # a child has none of its parent's threads
    os.register_at_fork(after_in_child=_jobs.clear)
    os.register_at_fork(after_in_child=_background.reset)
    os.register_at_fork(after_in_child=_hosts.reset)
