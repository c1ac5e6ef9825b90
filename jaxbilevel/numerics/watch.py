"""The clock and the progress line of a plain call."""

import math
import sys
import threading
import time
from collections.abc import Iterator
from concurrent.futures import Future, wait
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TypeVar

Result = TypeVar("Result")

_SILENT_SECONDS = 2.0  # a call that ends sooner shows nothing
_TICK_SECONDS = 0.1  # between two looks for Ctrl-C


class Watch:
    """What the running work reports to, and asks whether it should stop."""

    def __init__(self, time_limit: float | None = None, shown: bool = False) -> None:
        self.time_limit, self.shown = time_limit, shown
        self.began = time.monotonic()
        self.ran_out = False
        self.cancelled = threading.Event()  # the caller has left, so workers should too
        self._stage, self._figures = "", dict[str, str]()
        self._bar: Any = None

    @property
    def seconds_left(self) -> float:
        limit = math.inf if self.time_limit is None else self.time_limit
        return limit - (time.monotonic() - self.began)

    @property
    def is_drawn(self) -> bool:
        return self._bar is not None

    def should_stop(self) -> bool:
        """Ask only when there is work left, since a yes is reported as time running out."""
        self.ran_out |= self.seconds_left <= 0
        return self.ran_out or self.cancelled.is_set()

    def report(self, stage: str | None = None, **figures: Any) -> None:
        self._stage = stage or self._stage
        if self.shown:
            for name, value in figures.items():
                if isinstance(value, str):
                    self._figures[name] = value
                elif math.isfinite(value):
                    self._figures[name] = f"{float(value):.8g}"

    def draw(self) -> None:
        if not self.shown or time.monotonic() - self.began < _SILENT_SECONDS:
            return
        if self._bar is None:
            from tqdm import tqdm

            self._bar = tqdm(
                bar_format="{desc}",
                file=sys.stderr,
                leave=False,
                miniters=0,
                mininterval=_TICK_SECONDS,
            )
        figures = "".join(f", {name} {value}" for name, value in self._figures.items())
        seconds = time.monotonic() - self.began
        self._bar.set_description_str(f"jaxbilevel {seconds:.0f} s: {self._stage}{figures}", False)
        self._bar.update(0)

    def close(self) -> None:
        self.cancelled.set()
        if self._bar is not None:
            self.draw()  # a log that keeps the line should end on the last figures
            self._bar.close()


_current: ContextVar[Watch | None] = ContextVar("watch", default=None)


def current_watch() -> Watch:
    return _current.get() or Watch()


@contextmanager
def watching(time_limit: float | None, progress: bool | None) -> Iterator[Watch]:
    watch = Watch(time_limit, _has_audience() if progress is None else progress)
    token = _current.set(watch)
    try:
        yield watch
    finally:
        _current.reset(token)
        watch.close()


def _has_audience() -> bool:
    in_notebook = type(sys.stderr).__module__.startswith("ipykernel")
    return in_notebook or bool(sys.stderr and sys.stderr.isatty())


def result_of(future: Future[Result]) -> Result:
    """Wait, while Ctrl-C and the progress line stay alive."""
    while not future.done():
        current_watch().draw()
        wait([future], _TICK_SECONDS)
    return future.result()


def in_background(function: Any, *arguments: Any) -> Future[Any]:
    """Native code hears no signal, so it runs on a thread that the caller can walk away from."""
    future: Future[Any] = Future()

    def work() -> None:
        try:
            future.set_result(function(*arguments))
        except BaseException as error:
            future.set_exception(error)

    threading.Thread(target=work, name="jaxbilevel").start()
    return future
