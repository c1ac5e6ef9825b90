"""The sizes and settings that the solvers refuse."""

from typing import Any

import numpy as np

from jaxbilevel._model.model import Structure
from jaxbilevel._runtime.arrays import is_traced

MAX_UNKNOWNS = 2500  # of the dense methods, whose time grows with the cube


def too_large_for_dense(structure: Structure, what: str) -> str | None:
    """Return why a dense method cannot take the model, or None if it can."""
    if structure.unknowns <= MAX_UNKNOWNS:
        return None
    return (
        f"This model is too large for {what}: it has {structure.unknowns} unknowns (variables, "
        "plus leader constraints, plus twice the follower constraints), and the limit is "
        f"{MAX_UNKNOWNS}. Call solve without engine, method, penalties and starts, and it "
        "picks an engine for large models."
    )


def check_positive(name: str, value: Any, *, integer: bool = False) -> None:
    """Refuse a concrete setting that is not positive; traced ones end in a status."""
    if is_traced(value):
        return
    array = np.asarray(value)
    if array.dtype.kind not in ("iu" if integer else "iuf") or (integer and array.ndim):
        kind = "integer" if integer else "number"
        raise TypeError(f"{name} must be a positive {kind}, but is {value!r}.")
    if array.size == 0 or not (np.isfinite(array) & (array > 0)).all():
        raise ValueError(f"{name} must be positive and finite, but is {value!r}.")
