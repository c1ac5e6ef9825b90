"""A `Solution` as JSON, in the form that the command line prints, and back.

Each field is plain lists, objects and numbers, with statuses as words. JSON has no NaN or infinity,
so those are null, and it cannot tell an array from a list. The entry "structure" says which is
which. Text of format 4 and earlier lacks it, and there a list of numbers is an array.
"""

import dataclasses
import json
from enum import IntEnum
from typing import Any

import jax
import numpy as np

from jaxbilevel._api import report
from jaxbilevel._api.results import Candidates, Constraints, Remark, Solution
from jaxbilevel._api.table import Labels
from jaxbilevel._model.multipliers import LevelMultipliers, Multipliers
from jaxbilevel._model.params import is_key
from jaxbilevel._model.status import FollowerCheck, Status, Termination

FORMAT = 5
_RECORDS: dict[tuple[str, ...], Any] = {
    kind._fields: kind for kind in (Candidates, Constraints, LevelMultipliers, Multipliers)
}
_WORDS = {"status": Status, "follower_check": FollowerCheck, "termination": Termination}
_STATIC = [field.name for field in dataclasses.fields(Solution) if field.metadata.get("static")]
_NUMERIC = [field.name for field in dataclasses.fields(Solution) if field.name not in _STATIC]
_SCALARS = "bound", "leader_value", "follower_value", "follower_gap", "violation"
_NAMED = {"x": "leader", "y": "follower"}  # a file's variables are an object, by their names


def as_dict(solution: Solution) -> dict[str, Any]:
    pairs = {name: _written(getattr(solution, name)) for name in _NUMERIC}
    fields = {name: value for name, (value, _) in pairs.items()}
    fields |= {name: _as_words(fields[name], kind) for name, kind in _WORDS.items()}
    fields["candidates"]["status"] = _as_words(fields["candidates"]["status"], Status)
    labels = solution.labels
    for name, level in _NAMED.items():
        if level in labels.of_files and not np.ndim(solution.status):
            fields[name] = dict(zip(labels.axes[level][0], fields[name], strict=True))
    for name in _STATIC:
        value = getattr(solution, name)
        fields[name] = list(value) if isinstance(value, tuple) else str(value)
    return fields | {
        "labels": {key: [list(map(str, a)) for a in axes] for key, axes in labels.axes.items()},
        "message": solution.message,
        "format": FORMAT,
        "structure": {name: form for name, (_, form) in pairs.items()} | {"labels": labels.plain()},
    }


def from_text(text: str | bytes) -> Solution:
    try:
        fields = json.loads(text)
        if fields.get("format", FORMAT) > FORMAT:
            raise ValueError(f"it has format {fields['format']}, which needs a later jaxbilevel")
        return from_dict(fields)
    except (AttributeError, KeyError, TypeError, ValueError) as error:
        cause = f"it has no {error}" if isinstance(error, KeyError) else error
        raise ValueError(f"This is not the JSON of a Solution: {cause}.") from error


def from_dict(given: dict[str, Any]) -> Solution:
    fields = given | {k: _as_numbers(given[k], kind) for k, kind in _WORDS.items() if k in given}
    lanes = fields["candidates"]
    fields["candidates"] = lanes | {"status": _as_numbers(lanes["status"], Status)}
    forms = given.get("structure", {})
    labels = Labels.of_plain(forms["labels"]) if forms else Labels(given.get("labels", {}))
    for name, level in _NAMED.items():
        if isinstance(fields[name], dict) and [list(fields[name])] == labels.axes.get(level):
            fields[name] = list(fields[name].values())
    found: dict[str, Any] = {"labels": labels}
    for field in dataclasses.fields(Solution):
        if field.name in found or field.name not in fields:
            continue
        value = fields[field.name]
        if field.name in _NUMERIC:
            found[field.name] = _read(value, forms[field.name]) if forms else _guessed(value)
            if found[field.name] is None and field.name in _SCALARS:
                found[field.name] = np.array(np.nan)
        elif isinstance(field.default, Remark):
            found[field.name] = Remark(value)
        else:
            found[field.name] = tuple(value) if isinstance(value, list) else value
    return Solution(**found)


def _as_words(numbers: Any, kind: type[IntEnum]) -> Any:
    if isinstance(numbers, list):
        return [_as_words(each, kind) for each in numbers]
    return report.name(kind(numbers))


def _as_numbers(words: Any, kind: type[IntEnum]) -> Any:
    if isinstance(words, list):
        return [_as_numbers(each, kind) for each in words]
    return kind[words.upper().replace(" ", "_")].value


def keeps_structure(tree: Any) -> bool:
    """Say whether a tree comes back as it is. A network, say, becomes a list of its arrays."""
    if type(tree) in (dict, list, tuple):
        return all(map(keeps_structure, tree.values() if isinstance(tree, dict) else tree))
    return tree is None or isinstance(tree, int | float) or hasattr(tree, "__array__")


def _written(value: Any) -> tuple[Any, Any]:
    """Return a pytree as JSON's values, and its form."""
    if value is None:
        return None, None
    if isinstance(value, jax.Array | np.ndarray | np.generic | int | float):
        array = np.asarray(value)
        is_null = ~np.isfinite(array)
        nulls = list(map(str, array[is_null].tolist()))
        form = {"dtype": array.dtype.name, "shape": array.shape}
        form |= {"nulls": nulls[:1] if len(set(nulls)) == 1 else nulls} if nulls else {}
        return np.where(is_null, None, array).tolist(), form  # type: ignore[call-overload]
    if isinstance(value, dict) or type(value) in _RECORDS.values():
        items = value if isinstance(value, dict) else value._asdict()
        parts = {key: _written(item) for key, item in items.items()}
        forms = [[key, form] for key, (_, form) in parts.items()]
        plain = {str(key): item for key, (item, _) in parts.items()}
        return plain, {"dict" if isinstance(value, dict) else "record": forms}
    if hasattr(value, "_asdict"):
        return _written(value._asdict())
    if not isinstance(value, list | tuple):
        value = [a for a in jax.tree.leaves(value) if hasattr(a, "dtype") and not is_key(a)]
    listed = list(map(_written, value))
    return [item for item, _ in listed], {type(value).__name__: [form for _, form in listed]}


def _read(value: Any, form: Any) -> Any:
    if form is None:
        return None
    if "dtype" in form:
        array = np.array(value, float).reshape(form["shape"])
        array[np.isnan(array)] = list(map(float, form.get("nulls", [])))
        return array.astype(form["dtype"])
    ((kind, parts),) = form.items()
    if kind in ("list", "tuple"):
        items = [_read(*pair) for pair in zip(value, parts, strict=True)]
        return tuple(items) if kind == "tuple" else items
    keys: list[Any] = [tuple(key) if isinstance(key, list) else key for key, _ in parts]
    found = [_read(item, own) for item, (_, own) in zip(value.values(), parts, strict=True)]
    return (
        _RECORDS[tuple(keys)](*found) if kind == "record" else dict(zip(keys, found, strict=True))
    )


def _guessed(value: Any) -> Any:
    """Read a pytree that has no form."""
    if value is None:
        return None
    if isinstance(value, dict):
        items = {key: _guessed(item) for key, item in value.items()}
        return _RECORDS[tuple(items)](**items) if tuple(items) in _RECORDS else items
    try:
        array = np.array(value)
        return array.astype(float) if array.dtype.kind == "O" else array
    except (TypeError, ValueError):  # a list of objects, or of arrays of several shapes
        return list(map(_guessed, value))
