"""Write a mixed-integer linear bilevel program as a free MPS file and an AUX file."""

import contextlib
import gzip
import re
import uuid
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from jaxbilevel.io.single_level import SingleLevel

OBJECTIVE = "objective"
# Readers split at blanks, and take some first characters for a comment or a marker.
_UNREADABLE = re.compile(r"[\s\x00-\x1f]|^[*#$']")


class FollowerPart(NamedTuple):
    """What an AUX file says: the places of the follower's columns and rows, and its objective."""

    columns: np.ndarray
    rows: np.ndarray
    cost: np.ndarray
    maximize: bool


def readable_names(names: Iterable[str], taken: Iterable[str] = ()) -> list[str]:
    """Return the names with `_` for what a reader would stumble on, and a number on any repeat."""
    used = set(taken)
    counts: dict[str, int] = {}
    found = []
    for stated in names:
        name = stem = _UNREADABLE.sub("_", stated) or "_"
        while name in used:
            counts[stem] = counts.get(stem, 1) + 1
            name = f"{stem}_{counts[stem]}"
        used.add(name)
        found.append(name)
    return found


def mps_lines(program: SingleLevel) -> Iterator[str]:
    """Yield the lines of a program whose rows are equalities or have only an upper side."""
    yield "NAME bilevel"
    if program.maximize:
        yield from ("OBJSENSE", "    MAX")
    yield from ("ROWS", f" N {OBJECTIVE}")
    for name, is_equality in zip(program.rows, program.row_lower > -np.inf, strict=True):
        yield f" {'E' if is_equality else 'L'} {name}"
    yield "COLUMNS"
    matrix = sp.csc_array(program.matrix)
    matrix.sum_duplicates()
    for column, name in enumerate(program.columns):
        if program.is_integer[column]:
            yield "    marker 'MARKER' 'INTORG'"
        yield f"    {name} {OBJECTIVE} {_number(program.cost[column])}"
        entries = slice(*matrix.indptr[column : column + 2])
        for row, value in zip(matrix.indices[entries], matrix.data[entries], strict=True):
            yield f"    {name} {program.rows[row]} {_number(value)}"
        if program.is_integer[column]:
            yield "    marker 'MARKER' 'INTEND'"
    yield "RHS"
    sides = zip([OBJECTIVE, *program.rows], [-program.offset, *program.row_upper], strict=True)
    yield from (f"    sides {name} {_number(side)}" for name, side in sides if side)
    yield "BOUNDS"
    # Both are always given, as readers differ on the defaults.
    for name, lower, upper in zip(program.columns, program.lower, program.upper, strict=True):
        yield f" LO box {name} {_number(lower)}" if lower > -np.inf else f" MI box {name}"
        yield f" UP box {name} {_number(upper)}" if upper < np.inf else f" PL box {name}"
    yield "ENDATA"


def aux_lines(follower: FollowerPart) -> Iterator[str]:
    """Yield the lines of the dialect of pairs, which every version of MibS reads."""
    yield from (f"N {len(follower.columns)}", f"M {len(follower.rows)}")
    yield from (f"LC {column}" for column in follower.columns)
    yield from (f"LR {row}" for row in follower.rows)
    yield from (f"LO {_number(cost)}" for cost in follower.cost)
    yield f"OS {-1 if follower.maximize else 1}"


def _number(value: float) -> str:
    return repr(float(value) + 0.0).removesuffix(".0")


def write_together(files: dict[Path, Iterable[str]]) -> None:
    """Write all the files in full beside their places, and only then move them there."""
    drafts = {path: path.with_name(f".{uuid.uuid4().hex}.part") for path in files}
    try:
        for path, lines in files.items():
            if path.is_dir():
                raise IsADirectoryError(f"{path} is a folder.")
            if not path.parent.is_dir():
                raise FileNotFoundError(f"There is no folder {path.parent}.")
            data = "".join(f"{line}\n" for line in lines).encode()
            drafts[path].write_bytes(gzip.compress(data) if path.suffix.lower() == ".gz" else data)
        for path, draft in drafts.items():
            draft.replace(path)
    finally:
        for draft in drafts.values():
            with contextlib.suppress(OSError):
                draft.unlink()
