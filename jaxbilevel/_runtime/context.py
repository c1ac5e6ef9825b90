"""The context of a call: the JAX settings for the library's own code, and the caller's line."""

import contextvars
import gc
import os
import re
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import jax

_is_silent = contextvars.ContextVar("silent", default=False)
_LOCAL = re.compile("platform|backend|device|gpu|pjrt|collectives|cross_host|cache|dump|log|guard")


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


def jax_settings() -> dict[str, Any]:
    """Return the settings of this thread, but for those that describe its machine."""
    return {name: value for name, value in jax.config.values.items() if not _LOCAL.search(name)}


@contextmanager
def under(settings: dict[str, Any]) -> Iterator[None]:
    """Work under another thread's or process's `jax_settings`.

    The few that JAX keeps only for a whole process stay set, since other threads may need them too.
    """
    with ExitStack() as stack:
        for name, value in jax_settings().items():
            if (wanted := settings.get(name, value)) == value:
                continue
            if callable(for_this_thread := getattr(jax, name.removeprefix("jax_"), None)):
                stack.enter_context(for_this_thread(wanted))
            else:
                jax.config.update(name, wanted)
        yield


def as_in_this_thread() -> Callable[..., Any]:
    """Return a function with which another thread calls a function under this one's settings."""
    context = contextvars.copy_context()
    settings = jax_settings()
    device = jax.default_device.value

    def call(function: Callable[..., Any], *arguments: Any) -> Any:
        with under(settings), jax.default_device(device):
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
