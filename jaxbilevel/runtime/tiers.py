"""Whether a plain call interprets its stages or compiles them.

A first call interprets, as compiling would take longer than all its work. A stage that runs long is
compiled within the call, and a call that is repeated compiles all of them. Every choice rests on
counts of work and of calls, never on the clock. The two tiers agree up to rounding.
"""

import hashlib
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from jaxbilevel.runtime.monitor import current_monitor

_INTERPRETED_CALLS = 2  # a model that is called more often is likely to be called many times
# The work that interpreting must have taken by then: of the time to compile, and in seconds.
_LEAST_SHARE = 0.005
_LEAST_SECONDS = 0.004
_PROGRAM_SECONDS = 0.05  # that XLA takes to compile an empty program
_EQUATION_SECONDS = 1e-3  # and for each equation in one


def seconds_to_compile(equations: int) -> float:
    return _PROGRAM_SECONDS + _EQUATION_SECONDS * equations


@dataclass
class Call:
    """One call in the interpreted tier.

    Attributes:
        number: Which call of its program it is, counted from one.
        spent: For each program, the seconds of work in it; infinite once it has been compiled.
        compiling: The seconds that compiling those programs would take.
    """

    number: int = 0
    spent: dict[Any, float] = field(default_factory=dict)
    compiling: float = 0.0


_current: ContextVar[Call | bool] = ContextVar("tier", default=False)  # True while compiling


def current_call() -> Call | None:
    """Return the call that is being interpreted, if one is."""
    call = _current.get()
    return call if isinstance(call, Call) else None


def is_chosen() -> bool:
    return _current.get() is not False


class History:
    """The calls of one outermost program, from which the tier of the next one follows."""

    def __init__(self) -> None:
        self.is_compiled = False
        self._spent = 0.0
        self._last = Call()
        self._last_number: int | None = None  # of its monitor, which a batch's instances share
        self._last_arguments: bytes | None = None

    def _begin(self, leaves: list[Any]) -> None:
        arguments = hashlib.sha256(b"".join(map(_as_bytes, leaves))).digest()
        # A call that is made twice, to see that its answer repeats, gets the same rounding.
        is_repeat = arguments == self._last_arguments
        self._spent += sum(self._last.spent.values())
        has_paid = self._spent >= max(_LEAST_SHARE * self._last.compiling, _LEAST_SECONDS)
        self.is_compiled = self._last.number >= _INTERPRETED_CALLS and has_paid and not is_repeat
        self._last = Call(self._last.number + 1)
        self._last_arguments = None if is_repeat else arguments

    @contextmanager
    def next_call(self, leaves: list[Any]) -> Iterator[None]:
        """Choose the tier for a call with these arguments, and for all that it runs."""
        if not self.is_compiled and (number := current_monitor().call) != self._last_number:
            self._last_number = number
            self._begin(leaves)
        token = _current.set(self.is_compiled or self._last)
        try:
            yield
        finally:
            _current.reset(token)


def _as_bytes(leaf: Any) -> bytes:
    return np.asarray(leaf).tobytes()
