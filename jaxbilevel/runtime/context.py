"""The context of a call: the JAX settings for the library's own code, and the caller's line."""

import contextvars
import gc
import os
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import jax

_is_silent = contextvars.ContextVar("silent", default=False)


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
def full_precision() -> Iterator[None]:
    """Keep GPUs from rounding products, unless the user has chosen a precision for them."""
    with jax.default_matmul_precision(jax.default_matmul_precision.value or "highest"):
        yield


def as_in_this_thread() -> Callable[..., Any]:
    """Return a function with which another thread calls a function under this one's settings."""
    context = contextvars.copy_context()
    is_float64 = jax.enable_x64.value
    device = jax.default_device.value

    def call(function: Callable[..., Any], *arguments: Any) -> Any:
        with jax.enable_x64(is_float64), jax.default_device(device):
            return context.copy().run(function, *arguments)

    return call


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


@contextmanager
def without_warnings() -> Iterator[None]:
    """Silence `warn` in this thread alone, which the filters of `warnings` cannot do."""
    token = _is_silent.set(True)
    try:
        yield
    finally:
        _is_silent.reset(token)


def warn(message: str) -> None:
    """Issue a warning from the line at which the user's code called the library."""
    if _is_silent.get():
        return
    frame = sys._getframe()
    level = 1
    package = os.path.dirname(os.path.dirname(__file__))
    while frame.f_back and frame.f_code.co_filename.startswith(package):
        frame = frame.f_back
        level = level + 1
    warnings.warn(message, stacklevel=level)
