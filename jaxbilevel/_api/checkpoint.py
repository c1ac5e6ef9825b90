"""Keep each finished instance of a batch in a file, so that a later call solves only the rest.

After a header, each line is one instance's solution as JSON, under a key. The key is a hash of all
that the answer depends on: the traced functions with their numbers, the guess, the options, and the
instance's own params. Lines are only ever appended, so a killed process spoils at most its last.
"""

import contextlib
import dataclasses
import hashlib
import inspect
import json
import os
import re
import threading
import types
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor
from numbers import Number
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr

from jaxbilevel._analysis.graph import Graph
from jaxbilevel._api import json_form
from jaxbilevel._api.results import Solution
from jaxbilevel._model.params import is_key
from jaxbilevel._pipeline import study
from jaxbilevel._pipeline.found import Found
from jaxbilevel._pipeline.plan import Plan
from jaxbilevel._runtime.compat import is_transformed

_HEADER = b'{"jaxbilevel": "checkpoint"}\n'
_ADDRESS = re.compile(r"0x[0-9a-f]+")


def solve(
    whole: study.Study,
    executor: Executor | None,
    path: str | os.PathLike[str],
    as_solution: Callable[[Found, Plan], Solution],
) -> Solution:
    """Return the whole batch, of which the instances that the file lacks are solved and added."""
    if is_transformed():
        raise ValueError("checkpoint cannot be used under jit, vmap or grad.")
    keys = _keys(whole)
    kept = _entries(Path(path), set(keys))
    missing = [number for number, key in enumerate(keys) if key not in kept]
    if not json_form.keeps_structure((whole.x0, whole.y0)):
        missing = missing or [0]  # for its structure
    lock = threading.Lock()
    with open(path, "ab") as file:

        def keep(numbers: Sequence[int], found: Found, plan: Plan) -> None:
            some = jax.device_get(as_solution(found, plan))
            entries = (
                {"key": keys[number], "solution": json_form.as_dict(some[place])}
                for place, number in enumerate(numbers)
            )
            text = "".join(json.dumps(entry, default=str) + "\n" for entry in entries)
            with lock:
                file.write(text.encode())
                file.flush()

        fresh = as_solution(*study.solve(whole, executor, missing, keep)) if missing else None
    return _joined(fresh, missing, [kept.get(key) for key in keys])


def _entries(path: Path, wanted: set[str]) -> dict[str, Solution]:
    """Return the wanted solutions that the file holds, and leave it ready for more."""
    text = path.read_bytes() if path.exists() else b""
    if not (text.startswith(_HEADER) or _HEADER.startswith(text)):
        raise ValueError(f"{path} is not a checkpoint, so it is left as it is. Name another file.")
    with open(path, "ab") as file:
        file.write(_HEADER[len(text) :] or b"\n" * (not text.endswith(b"\n")))
    found = {}
    for line in text.splitlines()[1:]:
        with contextlib.suppress(AttributeError, KeyError, TypeError, ValueError):  # it is damaged
            entry = json.loads(line)
            if entry["key"] in wanted:
                found[entry["key"]] = json_form.from_dict(entry["solution"])
    return found


def _joined(fresh: Solution | None, numbers: list[int], kept: list[Solution | None]) -> Solution:
    """Return one batch of the `kept` instances, and of the fresh ones at their `numbers`."""
    like = fresh or kept[0]
    leaves, structure = jax.tree.flatten(like)
    places = [place for place, leaf in enumerate(leaves) if _is_numeric(leaf)]
    olds = {k: jax.tree.leaves(each) for k, each in enumerate(kept) if each is not None}
    for column, place in enumerate(places):
        leaf = np.asarray(leaves[place])
        table = np.zeros((len(kept), *leaf.shape[fresh is not None :]), leaf.dtype)
        for number, old in olds.items():
            table[number] = old[column]
        table[numbers] = leaf
        leaves[place] = table
    return jax.tree.unflatten(structure, leaves)


def _is_numeric(leaf: Any) -> bool:
    return hasattr(leaf, "dtype") and not is_key(leaf)


def _keys(whole: study.Study) -> list[str]:
    reading, _ = whole.read()
    plan, instance = whole.planned()
    options = whole.options._replace(key=None, starts=None)  # the instance has their numbers
    engine = plan.engine.name, plan.engine.starts
    model = reading.layout, reading.tree.root.ties, instance.flat.structure
    shared = hashlib.sha256()
    for part in _parts((model, jax.tree.leaves(instance), options, engine)):
        shared.update(part)
    own = [np.asarray(leaf) for leaf in jax.tree.leaves((reading.stacked, whole.batch.warm))]
    keys = []
    for number in range(whole.count):
        digest = shared.copy()
        for leaf in own:
            digest.update(leaf[number].tobytes())
        keys.append(digest.hexdigest())
    return keys


def _parts(value: Any) -> Iterator[bytes]:
    """Yield a description that is the same in every process, as Python's hashes are not."""
    if isinstance(value, Jaxpr | ClosedJaxpr):
        value = Graph.of(value)
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        value = [getattr(value, field.name) for field in dataclasses.fields(value)]
    elif isinstance(value, types.FunctionType):  # of a callback
        code = value.__code__
        read = inspect.getclosurevars(value)
        data = [*read.nonlocals.values(), *read.globals.values(), *(value.__defaults__ or ())]
        values = [each for each in data if isinstance(each, jax.Array | np.ndarray | Number)]
        value = code.co_code, code.co_consts, code.co_names, values
    elif isinstance(value, set | frozenset):
        value = sorted(map(repr, value))
    if isinstance(value, dict | list | tuple):
        yield b"%d(" % len(value)
        for item in value.items() if isinstance(value, dict) else value:
            yield from _parts(item)
    elif isinstance(value, jax.Array | np.ndarray):
        array = np.asarray(jax.random.key_data(value) if is_key(value) else value)
        yield repr((array.shape, array.dtype)).encode() + array.tobytes()
    else:
        yield _ADDRESS.sub("", repr(value)).encode() + b","
