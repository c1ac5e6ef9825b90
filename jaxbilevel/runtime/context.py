"""The context of a call: the JAX settings for the library's own code, and the caller's line."""

import gc
import os
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

import jax


@contextmanager
def solver_settings() -> Iterator[None]:
    """Let values broadcast freely, and keep GPUs from rounding products, within a call."""
    with (
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
        jax.default_matmul_precision("highest"),
    ):
        yield


@contextmanager
def collector_paused() -> Iterator[None]:
    """Put off the collection of cycles, since few of a trace's many objects are garbage."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


def warn(message: str) -> None:
    """Issue a warning from the line at which the user's code called the library."""
    frame = sys._getframe()
    level = 1
    package = os.path.dirname(os.path.dirname(__file__))
    while frame.f_back and frame.f_code.co_filename.startswith(package):
        frame = frame.f_back
        level = level + 1
    warnings.warn(message, stacklevel=level)
