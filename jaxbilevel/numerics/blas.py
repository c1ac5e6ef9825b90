"""Keep LAPACK on one thread while a solver runs.

Its threads wait for each other by spinning. When other lanes or programs use the cores, a
factorisation then takes ten times as long, and its rounding depends on the number of threads.
"""

import contextlib
import functools
import math
import re
import threading
from collections.abc import Iterator
from typing import Any

import jax

_RESULT_OF_LAPACK = re.compile(r' = \(?\w+\[([\d,]+)\].* custom_call_target="lapack_')

_lock = threading.Lock()
_restore = contextlib.ExitStack()
_users = 0


@functools.cache
def _libraries() -> Any:
    import scipy.linalg  # noqa: F401  (JAX calls SciPy's LAPACK, which must be loaded to be found)
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")


@contextlib.contextmanager
def one_blas_thread() -> Iterator[None]:
    """The setting is the process's, so the last call to leave restores it."""
    global _users
    with _lock:
        if not _users:
            _restore.enter_context(_libraries().limit(limits=1))
        _users += 1
    try:
        yield
    finally:
        with _lock:
            _users -= 1
            if not _users:
                _restore.close()


def may_deadlock_side_by_side(executable: Any) -> bool:
    """Before JAX 0.12, LAPACK shares a batch of matrices among XLA's threads, and one of them waits
    for the rest. With a copy of the program on every core, all can wait for ever.
    """
    if jax.__version_info__ >= (0, 12):
        return False
    shapes = _RESULT_OF_LAPACK.findall(executable.as_text())
    return any(math.prod(map(int, shape.split(",")[:-2])) > 1 for shape in shapes)
