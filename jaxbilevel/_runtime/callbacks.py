"""Run NumPy code on arrays that may be traced."""

from collections.abc import Callable
from contextvars import copy_context
from typing import Any

import jax
import numpy as np
from jax import lax

from jaxbilevel._runtime import work
from jaxbilevel._runtime.arrays import in_float64, is_eager
from jaxbilevel._runtime.monitor import (
    MOST_HOST_WORKERS,
    current_monitor,
    is_overdue,
    monitoring,
    on_host_thread,
    result_of,
    side_by_side,
)


def on_host(
    function: Callable[..., Any], shapes: Any, *arguments: Any, time_limit: float | None = None
) -> Any:
    """Return ``function(*arguments)``, cast to `shapes`. The function must not run JAX code.

    Compiled code outlives the call's clock, so there each run has its own, with this `time_limit`.
    """

    @jax.enable_x64(in_float64())  # the setting is the thread's own
    def cast(*arguments: Any) -> Any:
        work.reset()
        with np.errstate(all="ignore"):  # as in JAX, a value that is not finite gives a status
            results = function(*jax.tree.map(np.asarray, arguments))
            return jax.tree.map(lambda like, found: np.asarray(found, like.dtype), shapes, results)

    def timed(*arguments: Any) -> Any:
        with monitoring(time_limit, progress=False):
            return result_of(on_host_thread(copy_context().run, cast, *arguments))

    if not is_eager(arguments):
        return _call_back(timed, shapes, arguments)
    return result_of(on_host_thread(copy_context().run, cast, *arguments))


def _pure_callback(*arguments: Any, **options: Any) -> Any:
    try:
        jax.local_devices(backend="cpu")
    except RuntimeError:
        raise RuntimeError(
            "This call needs the host from compiled code, for HiGHS, SCIP, a sparse factor or the "
            "clock, and JAX has no CPU device to reach it by. Add one, as in "
            "JAX_PLATFORMS=cuda,cpu, or leave JAX_PLATFORMS unset."
        ) from None
    return jax.pure_callback(*arguments, **options)


def _call_back(function: Callable[..., Any], shapes: Any, arguments: Any) -> Any:
    """Pass 64-bit numbers as pairs of words, which JAX would round on a thread without x64."""
    arguments = jax.tree.map(jax.numpy.asarray, arguments)
    dtypes = [leaf.dtype for leaf in jax.tree.leaves(arguments)]

    def on_words(*words: Any) -> Any:
        """Take a batch, along whose leading axes a shared argument has the length one."""
        axes = [part.shape[: part.ndim - rank] for part, rank in zip(words, ranks, strict=True)]
        batch = np.broadcast_shapes(*axes)
        parts = [
            np.broadcast_to(a, batch + a.shape[len(own) :])
            for a, own in zip(words, axes, strict=True)
        ]
        if not batch:
            return on_instance(*parts)
        places = list(np.ndindex(batch))
        found = side_by_side(
            lambda at: on_instance(*(a[at] for a in parts)), places, MOST_HOST_WORKERS
        )
        return jax.tree.map(lambda *own: np.reshape(own, batch + own[0].shape), *found)

    def on_instance(*words: Any) -> Any:
        leaves = [
            np.ascontiguousarray(part).view(dtype)[..., 0]
            if dtype.itemsize == 8
            else np.asarray(part)
            for part, dtype in zip(words, dtypes, strict=True)
        ]
        return jax.tree.map(
            lambda a: np.ascontiguousarray(a[..., None]).view(np.uint32) if a.itemsize == 8 else a,
            function(*jax.tree.unflatten(structure, leaves)),
        )

    def as_words(leaf: Any) -> Any:
        return lax.bitcast_convert_type(leaf, np.uint32) if leaf.dtype.itemsize == 8 else leaf

    words, structure = jax.tree.flatten(jax.tree.map(as_words, arguments))
    ranks = [part.ndim for part in words]
    types = jax.eval_shape(lambda results: jax.tree.map(as_words, results), shapes)
    results = _pure_callback(on_words, types, *words, vmap_method="expand_dims")
    return jax.tree.map(
        lambda a, like: a if a.dtype == like.dtype else lax.bitcast_convert_type(a, like.dtype),
        results,
        shapes,
    )


Clock = jax.Array | np.int32  # the number of a call


def clock_of_call() -> np.int32 | None:
    """Return what `has_to_stop` needs, or None in code that outlives the call."""
    return np.int32(current_monitor().number) if is_eager() else None


def has_to_stop(clock: Clock, step: jax.Array) -> jax.Array:
    """Ask from a compiled loop, at this `step`, whether its call was left or is past overtime."""
    flag = jax.ShapeDtypeStruct((), bool)
    return _pure_callback(lambda number, _: np.bool_(is_overdue(int(number))), flag, clock, step)
