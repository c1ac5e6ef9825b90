"""Tell, without tracing it, that a function still closes over what it did."""

import functools
import types
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

_IMMUTABLE = int, float, complex, str, bytes, range, np.generic, np.dtype, types.NoneType
# Their modules and functions hold none of the user's data.
_LIBRARIES = {"builtins", "functools", "itertools", "jax", "jaxlib", "math", "numpy", "operator"}
_MOST_VALUES = 2000  # beyond them, tracing is as quick


class _Same:
    """Equal to the mark of the very same object, which it keeps alive so that no other is that."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Same) and other.value is self.value


def contents(functions: Any) -> list[Any] | None:
    """Return marks of all the data that these functions can reach by name.

    That is None if they reach an object of another kind, such as a table or a network.
    """
    marks: list[Any] = []
    waiting = [functions]
    seen = set()
    while waiting:
        value = waiting.pop()
        if isinstance(value, _IMMUTABLE):
            marks.append((type(value), repr(value)))
        elif type(value) is np.ndarray and not value.dtype.hasobject:
            marks.append((value.shape, value.dtype, hash(value.tobytes())))
        elif isinstance(value, jax.Array | np.ufunc) or _is_of_a_library(value):
            marks.append(_Same(value))
        elif isinstance(value, types.FunctionType):
            marks.append(value.__code__)
            waiting += [] if value in seen else _reached_by(value)
            seen.add(value)
        elif isinstance(value, functools.partial):
            waiting += [value.func, value.args, value.keywords]
        elif type(value) in (tuple, list, dict) and len(marks) + len(value) < _MOST_VALUES:
            marks.append((type(value), len(value)))
            waiting += [*value, *value.values()] if isinstance(value, dict) else value
        else:
            return None
    return marks


def _is_of_a_library(value: Any) -> bool:
    if isinstance(value, types.ModuleType):
        return value.__name__.partition(".")[0] in _LIBRARIES
    # A function that a library made around the user's own, as `jax.vmap` does, is looked into.
    name = getattr(value, "__qualname__", "<locals>")
    is_plain = (
        callable(value) and "<locals>" not in name and not isinstance(value, types.MethodType)
    )
    return is_plain and str(getattr(value, "__module__", "")).partition(".")[0] in _LIBRARIES


def _reached_by(function: types.FunctionType) -> list[Any]:
    known = function.__globals__
    named = [known[name] for name in _names_in(function.__code__) if name in known]
    cells = [_content_of(cell) for cell in function.__closure__ or ()]
    return [*named, *cells, function.__defaults__, function.__kwdefaults__, vars(function)]


def _content_of(cell: types.CellType) -> Any:
    try:
        return cell.cell_contents
    except ValueError:  # the variable is not assigned yet
        return None


def _names_in(code: types.CodeType) -> Iterator[str]:
    yield from code.co_names
    for inner in code.co_consts:
        if isinstance(inner, types.CodeType):
            yield from _names_in(inner)
