"""Run NumPy code on arrays that may be traced."""

from collections.abc import Callable
from contextvars import copy_context
from typing import Any

import jax
import numpy as np

from jaxbilevel.numerics.staging import is_live, is_plain
from jaxbilevel.numerics.watch import in_background, result_of


def on_host(function: Callable[..., Any], shapes: Any, *arguments: Any) -> Any:
    """``function(*arguments)``, with results cast to `shapes`. It must not call JAX."""

    def cast(*arguments: Any) -> Any:
        results = function(*jax.tree.map(np.asarray, arguments))
        return jax.tree.map(lambda shape, result: np.asarray(result, shape.dtype), shapes, results)

    if not is_plain(arguments):
        return jax.pure_callback(cast, shapes, *arguments, vmap_method="sequential")
    if not is_live():
        return shapes
    return result_of(in_background(copy_context().run, cast, *arguments))
