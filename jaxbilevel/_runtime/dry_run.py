"""Compile the stages of a first call side by side, by a dry run of its driver.

Most of a first call is XLA's, which compiles one stage on one core. In a dry run a stage only
starts to compile, in the background, and returns zeros. Every flag is then false, so each loop
takes one trip and no rare branch is taken. The real run finds its stages ready, or under way.
"""

import contextvars
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

Result = TypeVar("Result")

_is_dry: contextvars.ContextVar[bool | None] = contextvars.ContextVar("is_dry", default=False)


def compiling_ahead(function: Callable[[], Result]) -> Result:
    """Return `function()`, after a dry run if its first stage is new. It may only call stages."""
    with dry_run(None):
        result = function()
        was_dry = is_dry_run()
    return function() if was_dry else result


@contextmanager
def dry_run(is_dry: bool | None) -> Iterator[None]:
    """Set whether the run is dry, or with None leave that to its first stage."""
    token = _is_dry.set(is_dry)
    try:
        yield
    finally:
        _is_dry.reset(token)


def is_dry_run() -> bool:
    """Say whether the stages are returning zeros."""
    return bool(_is_dry.get())


def skips_stage(is_new: bool) -> bool:
    """Say whether a stage should return `zeros_like` its results."""
    if _is_dry.get() is None:
        _is_dry.set(is_new)
    return is_dry_run()


def zeros_like(shapes: Any) -> Any:
    """Return zeros that the next stage traces as it would the real results."""

    def zeros(like: jax.ShapeDtypeStruct) -> Any:
        if like.weak_type:
            return jnp.full(like.shape, like.dtype.type(0).item())
        return np.zeros(like.shape, like.dtype)

    return jax.tree.map(zeros, shapes)
