"""Short reports of results, for people."""

import textwrap
from enum import IntEnum
from typing import Any

import jax
import numpy as np

from jaxbilevel._model.params import is_key
from jaxbilevel._runtime.arrays import is_float_array, is_traced


def name(status: IntEnum) -> str:
    return status.name.lower().replace("_", " ")


def _text(value: Any) -> str:
    if isinstance(value, str) or is_traced(value):
        return str(value)

    def numbers(leaf: Any) -> str:
        if callable(leaf) or isinstance(leaf, str) or is_key(leaf):  # a module's other leaves
            return "..."
        array = np.asarray(leaf, float)
        # Next to larger entries, rounding noise only distracts.
        noise = 1e-12 * np.abs(array[np.isfinite(array)]).max(initial=1 if array.ndim else 0)
        array = np.where(np.abs(array) < noise, 0, array)
        text = np.array2string(array, threshold=12, formatter={"float_kind": "{:.8g}".format})
        return " ".join(text.split())

    return " ".join(str(jax.tree.map(numbers, value)).replace("'", "").split())


def first_nan(params: Any) -> str:
    """Return a sentence that names a NaN in params by its key and its place or label, if any is."""
    for path, leaf in jax.tree.leaves_with_path(params):
        is_table = hasattr(leaf, "isna")
        if is_traced(leaf) or not (is_table or isinstance(leaf, float) or is_float_array(leaf)):
            continue
        for place in np.argwhere(np.asarray(leaf.isna()) if is_table else np.isnan(leaf))[
            :1
        ].tolist():
            if is_table:
                place = [axis.tolist()[i] for axis, i in zip(leaf.axes, place, strict=True)]
            at = f" at {', '.join(map(repr, place))}" if place else ""
            return f"params{jax.tree_util.keystr(path)} is NaN{at}."
    return ""


def gap(value: float, bound: float, proved: bool) -> str:
    """Return the relative gap, or the absolute one where the value is too near zero for that."""
    difference = abs(value - bound)
    is_relative = difference < abs(value) * (1e-3 if proved else 100)
    return f"{difference / abs(value):.3%}" if is_relative else f"{difference:.1e} (absolute)"


def single(title: str, rows: dict[str, Any], message: str) -> str:
    lines = [f"  {label:<16}{_text(value)}" for label, value in rows.items()]
    return "\n".join([title, *lines, textwrap.fill(message, 88)])


def batch(kind: str, statuses: type[IntEnum], status: Any, good: Any, leader_value: Any) -> str:
    found, counts = np.unique(status, return_counts=True)
    lines = [f"{kind} batch of shape {np.shape(status)}"]
    lines += [f"  {name(statuses(s)):<21}{count}" for s, count in zip(found, counts, strict=True)]
    if np.any(good) and hasattr(leader_value, "shape") and not is_traced(leader_value):
        values = np.asarray(leader_value)[np.asarray(good)]
        label = f"leader value if {name(statuses(0))}"
        lines.append(f"  {label}: {values.min():.8g} to {values.max():.8g}")
    return "\n".join(lines)
