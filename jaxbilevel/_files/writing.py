"""Write a mixed-integer linear bilevel program as a free MPS file and an AUX file."""

import contextlib
import gzip
import os
import re
import shutil
import uuid
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from jaxbilevel._files.mps_format import NEGATED
from jaxbilevel._files.single_level import SingleLevel

OBJECTIVE = "objective"
# Readers split at blanks, and take some first characters for a comment or a marker.
_UNREADABLE = re.compile(r"[\s\x00-\x1f]|^[*#$']")
_LONGEST_NAME = 150  # bytes, before any number; MibS crashes on a name of 160


class FollowerPart(NamedTuple):
    """What an AUX file says: the places of the follower's columns and rows, and its objective."""

    columns: np.ndarray
    rows: np.ndarray
    cost: np.ndarray
    maximize: bool


def readable_names(names: Iterable[str], taken: Iterable[str] = ()) -> list[str]:
    """Return short names, with `_` for what a reader would stumble on and a number on repeats."""
    used = set(taken)
    counts: dict[str, int] = {}
    found = []
    for stated in names:
        whole = _UNREADABLE.sub("_", stated) or "_"
        name = stem = whole.encode()[:_LONGEST_NAME].decode(errors="ignore")
        while name in used:
            counts[stem] = counts.get(stem, 1) + 1
            name = f"{stem}_{counts[stem]}"
        used.add(name)
        found.append(name)
    return found


def mps_lines(program: SingleLevel) -> Iterator[str]:
    """Yield the lines of a program whose rows are equalities or have only an upper side."""
    yield "NAME bilevel FREE"  # or MibS takes some short names for fields of the fixed format
    if program.maximize:
        yield NEGATED
        program = program.negated()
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


def as_bytes(path: Path, lines: Iterable[str]) -> bytes:
    """Return what the file is to hold, or raise the `OSError` that opening it would."""
    if path.is_dir():
        raise IsADirectoryError(f"{path} is a folder.")
    if not path.parent.is_dir():
        raise FileNotFoundError(f"There is no folder {path.parent}.")
    if path.exists() and not os.access(path, os.W_OK):
        raise PermissionError(f"{path} is read-only.")
    data = "".join(f"{line}\n" for line in lines).encode()
    return gzip.compress(data) if path.suffix.lower() == ".gz" else data


def write_together(files: dict[Path, bytes]) -> None:
    """Write all the files in full beside their places, and only then put them there.

    A file that exists keeps its mode, its owner and its links.
    """
    files = {path.resolve(): data for path, data in files.items()}
    drafts = {path: path.with_name(f".{uuid.uuid4().hex}.part") for path in files}
    try:
        for path, draft in drafts.items():
            draft.touch()
            if path.exists():
                shutil.copymode(path, draft)
            draft.write_bytes(files[path])
        for path, draft in drafts.items():
            if path.exists() and _ties(path) != _ties(draft):
                shutil.copyfile(draft, path)
            else:
                draft.replace(path)
    finally:
        for draft in drafts.values():
            with contextlib.suppress(OSError):
                draft.unlink()


def _ties(path: Path) -> tuple[int, ...]:
    """Return what a file would lose by being replaced."""
    status = path.stat()
    return status.st_nlink, status.st_uid, status.st_gid
