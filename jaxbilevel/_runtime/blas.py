"""Keep LAPACK on one thread while a solver runs.

Its threads wait for each other by spinning. When other lanes or programs use the cores, a
factorisation then takes ten times as long, and its rounding depends on the number of threads.
"""

import contextlib
import functools
import threading
from collections.abc import Iterator
from typing import Any

from jaxbilevel._runtime.packages import optional

_owner = threading.Lock()


@functools.cache
def _libraries() -> Any:
    import scipy.linalg  # noqa: F401  (JAX calls SciPy's LAPACK, which must be loaded to be found)

    threadpoolctl = optional("threadpoolctl")
    return threadpoolctl and threadpoolctl.ThreadpoolController().select(user_api="blas")


@contextlib.contextmanager
def one_blas_thread() -> Iterator[None]:
    """Keep BLAS to one thread. The setting is the process's, so only the first caller changes it.

    That caller also restores it, since threadpoolctl ignores any other thread.
    """
    with contextlib.ExitStack() as stack:
        if _libraries() is not None and _owner.acquire(blocking=False):
            stack.callback(_owner.release)
            stack.enter_context(_libraries().limit(limits=1))
        yield
