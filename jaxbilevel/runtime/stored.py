"""Keep traced programs in the folder of JAX's persistent cache, for a later process.

An entry is found by all that its program depends on, including the versions of the libraries and
of this one's files. So a stale entry is never found, and a checksum shows a damaged one.
"""

import contextlib
import dataclasses
import enum
import functools
import hashlib
import io
import os
import pickle
import tempfile
from pathlib import Path
from typing import Any

import jax
import numpy as np
import scipy
from jax.extend.core import Primitive

_PLAIN = type(None), bool, int, float, str, bytes, enum.Enum, np.dtype, jax.sharding.AbstractMesh
_CHECKSUM_BYTES = 32


class _Unstorable(Exception):
    """It holds something that has no name beyond this process."""


def _describe(value: Any) -> Any:
    """Return nested tuples of text and bytes that are equal only for values that mean the same."""
    if isinstance(value, _PLAIN):
        return type(value).__name__, repr(value)
    if isinstance(value, tuple | list):
        return tuple(map(_describe, value))
    if isinstance(value, np.ndarray | np.generic):
        return value.dtype.str, value.shape, value.tobytes()
    if isinstance(value, type):
        return value.__module__, value.__qualname__
    if isinstance(value, Primitive):
        return value.name
    if isinstance(value, jax.tree_util.PyTreeDef):
        return _describe((value.node_data(), value.children()))
    if hasattr(value, "identity"):
        return _describe_identity(value)
    if dataclasses.is_dataclass(value) and type(value).__eq__ is not object.__eq__:
        compared = (field.name for field in dataclasses.fields(value) if field.compare)
        return _describe((type(value), *(getattr(value, name) for name in compared)))
    module = getattr(value, "__module__", None) or ""
    name = getattr(value, "__qualname__", "<locals>")
    if callable(value) and module.startswith("jax") and "<" not in name:
        return module, name
    raise _Unstorable


@functools.lru_cache(64)
def _describe_identity(value: Any) -> bytes:
    return _digest(_describe((type(value), value.identity)))


def _digest(description: Any) -> bytes:
    return hashlib.sha256(repr(description).encode()).digest()


@functools.cache
def _software() -> bytes:
    files = sorted(Path(__file__).parents[1].rglob("*.py"))
    sources = hashlib.sha256(b"".join(path.read_bytes() for path in files)).digest()
    return _digest((sources, jax.__version__, np.__version__, scipy.__version__))


def path_for(key: Any) -> Path | None:
    """Return the file of an entry; None if the cache is off or remote, or the key has no name."""
    folder = jax.config.values["jax_compilation_cache_dir"]
    if not (folder and jax.config.values["jax_enable_compilation_cache"]) or "://" in str(folder):
        return None
    try:
        name = _digest((_software(), _describe(key))).hex()
    except _Unstorable:
        return None
    return Path(folder) / "jaxbilevel" / name


def load(path: Path) -> Any:
    """Return what was saved, or None if that is missing or damaged."""
    with contextlib.suppress(Exception):  # unpickling can raise anything
        data = path.read_bytes()
        checksum, content = data[:_CHECKSUM_BYTES], data[_CHECKSUM_BYTES:]
        if checksum == hashlib.sha256(path.name.encode() + content).digest():
            return pickle.loads(content)
    return None


class _Pickler(pickle.Pickler):
    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, Primitive):  # a copy would have no rules
            raise _Unstorable
        return NotImplemented


def save(path: Path, value: Any) -> None:
    """Write an entry whole or not at all. One that cannot be written is only traced again."""
    with contextlib.suppress(_Unstorable, OSError, pickle.PicklingError, AttributeError, TypeError):
        buffer = io.BytesIO()
        _Pickler(buffer).dump(value)
        content = buffer.getvalue()
        path.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.NamedTemporaryFile(dir=path.parent, delete=False) as file:
            file.write(hashlib.sha256(path.name.encode() + content).digest() + content)
        os.replace(file.name, path)
