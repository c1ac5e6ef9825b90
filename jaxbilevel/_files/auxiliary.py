"""The AUX file, which says which columns and rows of an MPS file are the follower's."""

import math
from collections.abc import Container, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

from jaxbilevel._files.text import is_number, lines_of, number

_SPELLINGS = {
    "@NUMVARS": "N",
    "@NUMCONSTRS": "M",
    "@NUMCONSTR": "M",
    "@OBJSENSE": "OS",
    "@OBJESENSE": "OS",
}
_PAIRS = {key: key for key in ("N", "M", "LC", "LR", "LO", "OS", "IC", "IB")} | _SPELLINGS
_SECTIONS = {"@VARSBEGIN": "LC"} | dict.fromkeys(
    ("@CONSTRSBEGIN", "@CONSTRBEGIN", "@CONSTSBEGIN"), "LR"
)
_ENDS = {"@VARSEND", "@CONSTRSEND", "@CONSTREND", "@CONSTSEND"}
_REMARKS = {"@NAME", "@MPS", "@LP"}  # real files get these wrong, and nothing depends on them
_SENSES = {"MIN": 1, "MINIMIZE": 1, "MINIMISE": 1, "MAX": -1, "MAXIMIZE": -1, "MAXIMISE": -1}


class Word(NamedTuple):
    text: str
    line: int


@dataclass
class Auxiliary:
    """The values of each key of the first dialect, whichever dialect the file is in."""

    name: str  # of the file
    words: dict[str, list[Word]] = field(
        default_factory=lambda: {key: [] for key in _PAIRS.values()}
    )
    has_sections: bool = False  # which list names, even if those are digits

    def error(self, line: int, message: str) -> ValueError:
        return ValueError(f"{self.name}, line {line}: {message}")

    def number(self, word: Word) -> float:
        if is_number(word.text) and math.isfinite(value := number(word.text)):
            return value
        raise self.error(word.line, f"expected a number, but found {word.text[:40]!r}.")

    def numbers(self, key: str) -> list[float]:
        return list(map(self.number, self.words[key]))

    def single(self, key: str) -> Word | None:
        if len(words := self.words[key]) > 1:
            raise self.error(words[1].line, f"{key} is given twice.")
        return words[0] if words else None

    @property
    def sense(self) -> int:
        """1 if the follower minimises, and -1 if it maximises."""
        if (word := self.single("OS")) is None:
            return 1
        if word.text.upper() in _SENSES:
            return _SENSES[word.text.upper()]
        if is_number(word.text) and abs(self.number(word)) == 1:
            return int(self.number(word))
        raise self.error(
            word.line, f"the sense must be 1, -1, MIN or MAX, but is {word.text[:40]!r}."
        )

    def check_counts(self, last_line: int) -> None:
        for key, what, lists in (("N", "columns", ("LC", "LO")), ("M", "rows", ("LR",))):
            if (word := self.single(key)) is None:
                raise self.error(
                    last_line, f"the number of the follower's {what}, {key}, is missing."
                )
            for listed in lists:
                if self.number(word) != (count := len(self.words[listed])):
                    kind = "costs" if listed == "LO" else what
                    raise self.error(
                        word.line, f"{key} is {word.text}, but {count} {kind} are listed."
                    )
        if self.words["IC"] and self.single("IB") is None:
            raise self.error(self.words["IC"][0].line, "IC needs a budget, IB.")

    def places(self, key: str, names: list[str], what: str) -> list[int]:
        """Return the places among `names` of the columns or rows that are listed under `key`."""
        listed = self.words["LC"] + self.words["LR"]
        are_indices = not self.has_sections and all(is_number(word.text) for word in listed)
        known = {name: place for place, name in enumerate(names)}
        found = dict[int, None]()
        for word in self.words[key]:
            if are_indices:
                index = self.number(word)
                if not (index.is_integer() and 0 <= index < len(names)):
                    raise self.error(
                        word.line,
                        f"{what} {word.text} is out of range, which is 0 to {len(names) - 1}.",
                    )
            elif (index := known.get(word.text, -1)) < 0:
                raise self.error(word.line, f"the MPS file has no {what} named {word.text[:40]!r}.")
            if int(index) in found:
                raise self.error(word.line, f"{what} {word.text} is listed twice.")
            found[int(index)] = None
        return list(found)


def _words(text: str, names: Container[str]) -> Iterator[Word]:
    """Yield the words outside comments. One of the model's `names` begins no comment."""
    for line in lines_of(text):
        for place, word in enumerate(line.text.split()):
            if word.startswith("#" if place else ("#", "*", "//")) and word not in names:
                break
            yield Word(word, line.number)


def parse(text: str, name: str, names: Container[str]) -> Auxiliary:
    """Return the file's lists, or raise a `ValueError` that gives the line of its first fault."""
    found = Auxiliary(name)
    words = _words(text, names)
    section = ""
    remark_line = 0

    def value_of(key: Word) -> Word:
        value = next(words, None)
        if value is None or value.text.startswith("@"):
            raise found.error(key.line, f"{key.text[:40]} has no value.")
        return value

    for word in words:
        key = word.text.upper()
        if (
            section == "remark"
            and not key.startswith("@")
            and (remark_line := remark_line or word.line) == word.line
        ):
            continue
        if section in ("LC", "LR") and not key.startswith("@"):
            found.words[section].append(word)
            found.words["LO"] += [value_of(word)] if section == "LC" else []
        elif key in _PAIRS:
            found.words[_PAIRS[key]].append(value_of(word))
            section = ""
        elif key in _SECTIONS or key in _ENDS or key in _REMARKS:
            section = _SECTIONS.get(key, "remark" * (key in _REMARKS))
            remark_line = 0
            found.has_sections |= key in _SECTIONS
        else:
            raise found.error(word.line, f"{word.text[:40]!r} is no key of an AUX file.")
    for key in ("LO", "IC", "IB"):
        found.numbers(key)
    found.check_counts(text.rstrip().count("\n") + 1)
    return found
