"""The MPS file. HiGHS reads it, after a test for the faults that HiGHS would pass over."""

import io
import tempfile
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from jaxbilevel.io.auxiliary import NUMBER
from jaxbilevel.io.text import read_text
from jaxbilevel.runtime.packages import required

_SECTIONS = {"NAME", "OBJSENSE", "ROWS", "COLUMNS", "RHS", "RANGES", "BOUNDS", "ENDATA"}
_WITH_VALUE, _WITHOUT_VALUE = {"UP", "LO", "FX", "UI", "LI"}, {"FR", "MI", "PL", "BV"}
_INFINITIES = {sign + word for sign in ("", "+", "-") for word in ("INF", "INFINITY")}


class SingleLevel(NamedTuple):
    """The objective cost z + offset, and row_lower <= matrix z <= row_upper."""

    columns: list[str]
    rows: list[str]
    cost: np.ndarray
    offset: float
    maximize: bool
    matrix: Any
    row_lower: np.ndarray
    row_upper: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    is_integer: np.ndarray


class _Cleaner:
    """Checks each line's names and numbers, and spells it as HiGHS expects."""

    def __init__(self) -> None:
        self.section, self.rows, self.columns = "", set[str](), set[str]()
        self._column, self._entries = "", set[tuple[str, ...]]()

    def line(self, line: str) -> str:
        words = line.split()
        if not words or words[0][0] in "*#":
            return ""
        if self.section == "ENDATA":
            raise ValueError("there is more text after ENDATA")
        key = words[0].upper()
        if key in _SECTIONS and (len(words) == 1 or (key[:3] in ("NAM", "OBJ") and not self.rows)):
            self.section = key
            if key == "NAME":
                return "NAME model"
            return "\n".join([key, *map(self.line, words[1:])])
        if self.section == "OBJSENSE" and key[:3] in ("MIN", "MAX") and len(words) == 1:
            return " " + key[:3]
        readers = {"ROWS": self._row, "COLUMNS": self._entry, "BOUNDS": self._bound}
        reader = (readers | {"RHS": self._side, "RANGES": self._side}).get(self.section)
        if reader is None or len(words) == 1:
            raise ValueError(f"{words[0][:40]!r} is no section or entry of a linear MPS file")
        return " " + " ".join(reader(words))

    def _row(self, words: list[str]) -> list[str]:
        if len(words) != 2 or words[0].upper() not in ("N", "L", "G", "E"):
            raise ValueError("a row is N, L, G or E, and then a name with no space")
        if words[1] in self.rows:
            raise ValueError(f"row {words[1]} is listed twice")
        self.rows.add(words[1])
        return [words[0].upper(), words[1]]

    def _entry(self, words: list[str]) -> list[str]:
        if len(words) == 3 and words[1].upper() == "'MARKER'":
            if words[2].upper() not in ("'INTORG'", "'INTEND'"):
                raise ValueError(f"{words[2][:40]} is no marker of integers")
            return [word.upper() for word in words]
        if words[0] != self._column:
            if words[0] in self.columns:
                raise ValueError(f"the entries of column {words[0]} do not stand together")
            self._column, self._entries = words[0], set()
            self.columns.add(words[0])
        return [words[0], *self._pairs(words[1:])]

    def _side(self, words: list[str]) -> list[str]:
        return ["SET", *self._pairs(words[len(words) % 2 :])]

    def _pairs(self, words: list[str]) -> list[str]:
        if len(words) not in (2, 4):
            raise ValueError("expected one or two pairs of a row and a number")
        for row in words[::2]:
            if row not in self.rows:
                raise ValueError(f"there is no row named {row[:40]!r}")
            if (self.section, row) in self._entries:
                raise ValueError(f"row {row} is given a second number")
            self._entries.add((self.section, row))
        return [_number(word) if place % 2 else word for place, word in enumerate(words)]

    def _bound(self, words: list[str]) -> list[str]:
        kind, *rest = words[0].upper(), *words[1:]
        if kind not in _WITH_VALUE | _WITHOUT_VALUE:
            raise ValueError(f"a bound of kind {kind[:40]} is not supported")
        has_value = (
            kind in _WITH_VALUE
            or len(rest) == 3
            or (len(rest) == 2 and rest[1] not in self.columns)
        )
        value = [_number(rest.pop())] if has_value else []
        if not 1 <= len(rest) <= 2 or rest[-1] not in self.columns:
            raise ValueError(f"there is no column named {' '.join(rest[-1:])[:40]!r}")
        return [kind, "SET", rest[-1], *value]


def _number(word: str) -> str:
    if word.upper() in _INFINITIES:
        return "-1e30" if word[0] == "-" else "1e30"
    if not NUMBER.fullmatch(word):
        raise ValueError(f"expected a number, but found {word[:40]!r}")
    return word.lower().replace("d", "e")


def read(path: Path) -> SingleLevel:
    highspy = required("highspy")
    cleaner, highs, number = _Cleaner(), highspy.Highs(), 0
    highs.setOptionValue("output_flag", False)
    highs.setOptionValue("small_matrix_value", 1e-12)
    with tempfile.TemporaryDirectory() as folder:
        with (copy := Path(folder) / "model.mps").open("w", encoding="utf-8") as file:
            for number, line in enumerate(io.StringIO(read_text(path)), 1):
                try:
                    file.write(text + "\n" if (text := cleaner.line(line)) else "")
                except ValueError as error:
                    raise ValueError(f"{path}, line {number}: {error}.") from None
        if cleaner.section != "ENDATA":
            raise ValueError(f"{path}, line {number}: the file ends without ENDATA.")
        if highs.readModel(str(copy)) == highspy.HighsStatus.kError:
            raise ValueError(f"{path}: HiGHS cannot read it as an MPS file.")
    lp = highs.getLp()
    entries, shape = lp.a_matrix_, (lp.num_row_, lp.num_col_)
    kinds = np.array([int(kind) for kind in lp.integrality_] or [0] * lp.num_col_)
    return SingleLevel(
        columns=list(lp.col_names_),
        rows=list(lp.row_names_),
        cost=np.array(lp.col_cost_),
        offset=lp.offset_,
        maximize=lp.sense_ == highspy.ObjSense.kMaximize,
        matrix=sp.csc_array((entries.value_, entries.index_, entries.start_), shape).tocsr(),
        row_lower=np.array(lp.row_lower_),
        row_upper=np.array(lp.row_upper_),
        lower=np.array(lp.col_lower_),
        upper=np.array(lp.col_upper_),
        is_integer=kinds == 1,
    )
