"""A clock that counts work, so that a search without a time limit ends alike on every machine.

Work is measured in the seconds that a typical core takes for it. Each thread has its own count.
"""

import threading
import time

from jaxbilevel._runtime.monitor import current_monitor


class _Count(threading.local):
    seconds = 0.0


_count = _Count()


def reset() -> None:
    """Count from zero, so that no earlier work affects how sums are rounded."""
    _count.seconds = 0.0


def charge(seconds: float) -> None:
    """Record work that a typical core does in so many seconds."""
    _count.seconds += seconds


def is_counted() -> bool:
    """Say whether budgets are spent in work, and not in time."""
    return current_monitor().time_limit is None


def clock() -> float:
    """Return the time if the call has a time limit, and else the work done so far."""
    return _count.seconds if is_counted() else time.monotonic()
