"""The JAX settings under which the library's own code is traced."""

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
