"""The MPS format, free or fixed.

HiGHS's reader is not used, since it passes over lines in silence and cannot say where a fault is.
"""

import math
import re
from collections.abc import Callable, Iterator
from typing import NamedTuple

from jaxbilevel._files.single_level import INFINITE, Builder, SingleLevel
from jaxbilevel._files.text import Fault, Line, is_number, lines_of, number

_DATA_SECTIONS = "ROWS", "COLUMNS", "RHS", "RANGES", "BOUNDS"
_SETTINGS = "NAME", "OBJNAME", "OBJSENSE", "OBJSENCE"
_NONLINEAR_SECTIONS = "CSECTION", "INDICATORS", "QCMATRIX", "QMATRIX", "QSECTION", "QUADOBJ", "SOS"
_SECTIONS = {*_DATA_SECTIONS, *_SETTINGS, *_NONLINEAR_SECTIONS, "ENDATA"}
_SENSE_IN_A_COMMENT = re.compile(r"\*\s*SENSE\s*:\s*(\w+)", re.IGNORECASE)  # as PuLP writes it
# For a leader who maximises. MibS ignores OBJSENSE, so such a file must state a minimisation.
NEGATED = "* NEGATED: the leader maximises the opposite of this objective."
_NEGATED_WORDS = NEGATED.split()
# The six fields of the fixed format, between which a line is blank.
_FIXED_FIELDS = re.compile(r" (.{2}) (.{8})  (.{8})  (.{12})   (.{8})  (.{12}) *")
_FIXED_WIDTH = 61
_BOUNDS_WITH_VALUE = {"UP", "LO", "FX", "UI", "LI"}
_BOUNDS_WITHOUT_VALUE = {
    "FR": (-math.inf, math.inf),
    "MI": (-math.inf, None),
    "PL": (None, math.inf),
    "BV": (0.0, 1.0),
}


class _Outline(NamedTuple):
    """Where each section begins and ends, and the settings that stand outside them."""

    spans: list[tuple[str, Line, int]]  # a section, its header, and the place of its end
    maximize: bool
    is_negated: bool
    objective: str | None


def parse(text: str) -> SingleLevel:
    """Return the program, or raise a `Fault`. Fixed columns are tried if the free format fails."""
    outline = _outline(text)
    try:
        return _Reader(outline, str.split).read(text)
    except Fault as fault:
        free_fault = fault
    try:
        return _Reader(outline, _fixed_fields).read(text)
    except Fault as fault:
        raise fault if fault.line > free_fault.line else free_fault from None


def _fixed_fields(line: str) -> list[str]:
    fields = _FIXED_FIELDS.fullmatch(line.partition("  $")[0].ljust(_FIXED_WIDTH))
    if fields is None:
        return line.split()
    return [field.strip() for field in fields.groups() if not field.isspace()]


def _header(words: list[str], section: str) -> str | None:
    """Return the section that a line opens. A column may be called NAME too, but has numbers."""
    key = words[0].upper()
    if key not in _SECTIONS:
        return None
    has_entries = section in ("COLUMNS", "RHS", "RANGES") and len(words) > 1
    if has_entries and (any(map(is_number, words[1:])) or words[1].upper() == "'MARKER'"):
        return None
    return key


def _outline(text: str) -> _Outline:
    headers: list[tuple[str, Line]] = []
    senses: set[bool] = set()
    is_negated = False
    objective = None
    section = ""
    line = Line(1, "", 0)
    for line in lines_of(text):
        words = line.text.split()
        key = _header(words, section)
        if section == "ENDATA":  # priorities and the like may follow, but no part of the model
            if key and key != section:
                raise Fault(line.number, f"{key} stands after ENDATA")
            continue
        if key in _NONLINEAR_SECTIONS:
            raise Fault(line.number, f"{key} is not supported, since the program must be linear")
        if key:
            section = key
            headers.append((key, line))
            words = words[1:] if key != "NAME" else []
        is_negated |= words == _NEGATED_WORDS
        if comment := _SENSE_IN_A_COMMENT.match(line.text):
            senses.add(_is_maximum(comment[1], line))
        elif not words or words[0][0] in "*#" or section in (*_DATA_SECTIONS, "ENDATA"):
            continue
        elif section == "OBJNAME":
            objective = words[0]
        elif section.startswith("OBJSEN"):
            senses.add(_is_maximum(words[0], line))
        else:
            raise Fault(line.number, f"{words[0][:40]!r} is no section of an MPS file")
        if len(senses) > 1:
            raise Fault(line.number, "this sense of the objective contradicts an earlier one")
    if section != "ENDATA":
        raise Fault(line.number, "the file ends without ENDATA")
    pairs = zip(headers, headers[1:], strict=False)
    spans = [(key, header, following.start) for (key, header), (_, following) in pairs]
    return _Outline(spans, True in senses, is_negated, objective)


def _is_maximum(word: str, line: Line) -> bool:
    if word[:3].upper() not in ("MIN", "MAX"):
        raise Fault(line.number, f"the sense must be MIN or MAX, but is {word[:40]!r}")
    return word[:3].upper() == "MAX"


class _Reader:
    """Reads the sections in the order in which they depend on each other."""

    def __init__(self, outline: _Outline, split: Callable[[str], list[str]]) -> None:
        self.outline = outline
        self.split = split
        self.builder = Builder()
        self.objective = outline.objective
        self.kinds: dict[str, str] = {}  # of all rows, the free ones too
        self.is_marked = False  # the columns are between INTORG and INTEND
        self.column = ""
        self.given: set[str] = set()  # the rows that have a number in this column or section

    def read(self, text: str) -> SingleLevel:
        readers = self._row, self._entries, self._sides, self._ranges, self._bound
        for section, read_line in zip(_DATA_SECTIONS, readers, strict=True):
            self.given = set()
            for line in self._lines(text, section):
                try:
                    if not self._is_comment(line.text):
                        read_line(self.split(line.text))
                except ValueError as error:
                    raise Fault(line.number, str(error)) from None
        if self.objective is not None and self.kinds.get(self.objective) != "N":
            raise Fault(1, f"OBJNAME is {self.objective[:40]!r}, which is no row of kind N")
        program = self._with_default_bounds().program()
        return program.negated() if self.outline.is_negated else program

    def _lines(self, text: str, section: str) -> Iterator[Line]:
        for key, header, end in self.outline.spans:
            if key == section:
                lines = lines_of(text, header.start, end, header.number)
                next(lines)
                yield from lines

    def _is_comment(self, line: str) -> bool:
        """Say whether a line is a comment. An indented name may begin with * or # too."""
        if line.lstrip()[0] not in "*#":
            return False
        words = self.split(line)
        if line[0] == "*" or len(words) < 3 or words[1] not in self.kinds:
            return True
        if is_number(words[2]) and (line[0] == "#" or len(words[0]) == 1):
            raise ValueError(
                "this could be a comment or an entry. Begin a comment with * in the first column, "
                "and an entry with a space"
            )
        return not is_number(words[2])

    def _row(self, words: list[str]) -> None:
        kind = words[0].upper()
        has_remark = len(words) > 2 and words[2].startswith("$")
        if kind not in ("N", "L", "G", "E") or not (len(words) == 2 or has_remark):
            raise ValueError("a row is N, L, G or E, and then a name")
        name = words[1]
        if name in self.kinds:
            raise ValueError(f"row {name[:40]} is listed twice")
        self.kinds[name] = kind
        if kind != "N":
            lower = -math.inf if kind == "L" else 0.0
            self.builder.add_row(name, lower, math.inf if kind == "G" else 0.0)
        elif self.objective is None:
            self.objective = name

    def _entries(self, words: list[str]) -> None:
        if len(words) == 3 and words[1].upper() == "'MARKER'":
            if words[2].upper() not in ("'INTORG'", "'INTEND'"):
                raise ValueError(f"{words[2][:40]} is no marker of integers")
            self.is_marked = words[2].upper() == "'INTORG'"
            return
        if words[0] != self.column:
            if words[0] in self.builder.columns:
                raise ValueError(f"the entries of column {words[0][:40]} do not stand together")
            self.column = words[0]
            self.given = set()
        column = self.builder.column(self.column)
        if self.is_marked:
            self.builder.integer.add(column)
        pairs = self._without_remark(words)[1:]
        for name, value in self._pairs(pairs) if pairs or len(words) == 1 else ():
            if name == self.objective or name in self.builder.rows:
                self.builder.add_entry(self.builder.rows.get(name), column, value)

    def _sides(self, words: list[str]) -> None:
        for name, value in self._pairs_of_a_set(words):
            if name == self.objective:
                if abs(value) >= INFINITE:
                    raise ValueError("the objective's constant must be finite")
                self.builder.offset = -value
            elif name in self.builder.rows:
                lower = -math.inf if self.kinds[name] == "L" else value
                upper = math.inf if self.kinds[name] == "G" else value
                if lower >= INFINITE or upper <= -INFINITE:
                    raise ValueError(f"no number meets the side {value:g} of row {name[:40]}")
                self.builder.sides[self.builder.rows[name]] = lower, upper

    def _ranges(self, words: list[str]) -> None:
        for name, width in self._pairs_of_a_set(words):
            if name not in self.builder.rows:
                raise ValueError(f"row {name[:40]} is of kind N, and can have no range")
            lower, upper = self.builder.sides[self.builder.rows[name]]
            if self.kinds[name] == "L" or (self.kinds[name] == "E" and width < 0):
                lower = upper - abs(width)
            else:
                upper = lower + abs(width)
            if not (lower < INFINITE and upper > -INFINITE):
                raise ValueError(f"row {name[:40]} has a range, but no finite side")
            self.builder.sides[self.builder.rows[name]] = lower, upper

    def _without_remark(self, words: list[str]) -> list[str]:
        """Return the words before one that begins with $ and is no name."""
        for place, word in enumerate(words[1:], 1):
            if word[0] == "$" and word not in self.kinds and word not in self.builder.columns:
                return words[:place]
        return words

    def _pairs_of_a_set(self, words: list[str]) -> list[tuple[str, float]]:
        words = self._without_remark(words)
        return self._pairs(words[len(words) % 2 :])  # the set's name may be left out

    def _pairs(self, words: list[str]) -> list[tuple[str, float]]:
        if len(words) not in (2, 4):
            raise ValueError("expected a section, or one or two pairs of a row and a number")
        for name in words[::2]:
            if name not in self.kinds:
                raise ValueError(f"there is no row named {name[:40]!r}")
            if name in self.given:
                raise ValueError(f"row {name[:40]} is given a second number")
            self.given.add(name)
        return list(zip(words[::2], map(number, words[1::2]), strict=True))

    def _bound(self, words: list[str]) -> None:
        kind, *rest = self._without_remark(words)
        kind = kind.upper()
        columns = self.builder.columns
        if kind in _BOUNDS_WITH_VALUE and rest:
            value = number(rest.pop())
            lower = value if kind in ("LO", "LI", "FX") else None
            upper = value if kind in ("UP", "UI", "FX") else None
        elif kind in _BOUNDS_WITHOUT_VALUE:
            lower, upper = _BOUNDS_WITHOUT_VALUE[kind]
            if len(rest) == 3 or (len(rest) == 2 and rest[0] in columns and rest[1] not in columns):
                number(rest.pop())  # some writers give one, which means nothing
        else:
            raise ValueError(f"{kind[:40]!r} is no section, and no supported kind of bound")
        if not 1 <= len(rest) <= 2 or rest[-1] not in columns:
            raise ValueError(f"there is no column named {' '.join(rest[-1:])[:40]!r}")
        self.builder.bound(columns[rest[-1]], lower, upper)
        if kind in ("BV", "LI", "UI"):
            self.builder.integer.add(columns[rest[-1]])

    def _with_default_bounds(self) -> Builder:
        """Make a marked column with no bounds binary, and free one whose only bound is below 0."""
        builder = self.builder
        builder.maximize = self.outline.maximize
        for column in builder.integer - builder.lower.keys():
            builder.upper.setdefault(column, 1.0)
        for column, upper in builder.upper.items():
            if upper < 0:
                builder.lower.setdefault(column, -math.inf)
        return builder
