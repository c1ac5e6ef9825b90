"""Questions about arrays that may be traced."""

from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxbilevel._runtime.compat import Tracer, is_transformed


def is_traced(tree: Any) -> bool:
    if isinstance(tree, np.ndarray):
        return False
    return any(isinstance(leaf, Tracer) for leaf in jax.tree.leaves(tree))


def is_eager(tree: Any = None) -> bool:
    """Say whether work on `tree` can run now. It can under `grad`, once derivatives are stopped."""
    return not is_transformed() or not (is_traced(tree) or is_traced(jax.device_put(np.int32(0))))


def is_float_array(leaf: Any) -> bool:
    return hasattr(leaf, "shape") and jax.dtypes.issubdtype(leaf.dtype, np.floating)


def array_module(tree: Any) -> ModuleType:
    """Return NumPy where it will do, since it compiles nothing, and else `jax.numpy`."""
    return jnp if is_traced(tree) else np


def working_dtype() -> np.dtype:
    """Return JAX's default float, in which every solver computes."""
    return jax.dtypes.canonicalize_dtype(np.float64)


def in_float64() -> bool:
    return working_dtype() == np.float64


def concrete(value: Any) -> np.ndarray | None:
    """Return an array's numbers if they can be known now, as under `grad` but not under `jit`."""
    if isinstance(value, jax.ShapeDtypeStruct):  # it differs over a batch
        return None
    if is_traced(value):
        value = jax.lax.stop_gradient(value)
    if is_traced(value) or not getattr(value, "is_fully_addressable", True):
        return None
    is_key = not isinstance(getattr(value, "dtype", working_dtype()), np.dtype)
    return None if is_key else np.asarray(value)
