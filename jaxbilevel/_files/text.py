"""Read a text file as people save it, within a limit on its size."""

import gzip
import re
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

MOST_BYTES = 200_000_000  # of a file, unpacked
_CHUNK = 1 << 22
NOT_UTF_8 = "this is not UTF-8 text. Save the file as UTF-8."
_NUL = re.compile("\0")
UNDECODED = re.compile("[\udc80-\udcff]")
_GZIP = b"\x1f\x8b"
LONGEST_LINE = 1_000_000  # characters; enough for a whole objective of an LP file
# Each pattern is anchored or possessive, so that it takes linear time.
_LONG_LINE = re.compile(rf"^[^\n]{{{LONGEST_LINE + 1}}}", re.MULTILINE)
_LINE = re.compile(r"^[^\S\n]*+\S.*", re.MULTILINE)
_NUMBER = re.compile(r"[+-]?((\d++(\.\d*+)?|\.\d++)([ed][+-]?\d++)?|inf|infinity)", re.I | re.A)


class Fault(ValueError):
    """What is wrong with a file, and on which line."""

    def __init__(self, line: int, cause: str) -> None:
        super().__init__(f"line {line}: {cause}.")
        self.line = line


class Line(NamedTuple):
    number: int
    text: str
    start: int  # its place in the whole text


def lines_of(text: str, start: int = 0, end: int | None = None, first: int = 1) -> Iterator[Line]:
    """Yield the lines of a part of the text that are not blank. It begins on the line `first`."""
    for found in _LINE.finditer(text, start, len(text) if end is None else end):
        first += text.count("\n", start, found.start())
        start = found.start()
        yield Line(first, found[0], start)


def is_number(word: str) -> bool:
    """Say whether a word is a number, perhaps infinite or with Fortran's D for its exponent."""
    return _NUMBER.fullmatch(word) is not None


def number(word: str) -> float:
    """Return the value of a word that `is_number`, and refuse any other."""
    if not is_number(word):
        raise ValueError(f"expected a number, but found {word[:40]!r}")
    return float(word.lower().replace("d", "e"))


def read_text(path: Path, most_bytes: int = MOST_BYTES) -> str:
    """Return the text, unpacked, with "\\n" for every line end.

    Bytes that are not UTF-8 do no harm in a comment, and so are kept as `UNDECODED` characters.
    """
    too_large = ValueError(
        f"{path}: the file is too large; the limit is {most_bytes:,} bytes, unpacked."
    )
    if not path.is_file():
        raise FileNotFoundError(f"There is no file {path}.")
    if path.stat().st_size > most_bytes:
        raise too_large
    with path.open("rb") as file:
        is_packed = file.read(2) == _GZIP
    try:
        if is_packed:  # count first, so that a small file cannot unpack into much memory
            with gzip.open(path) as packed:
                while packed.read(_CHUNK):
                    if packed.tell() > most_bytes:
                        raise too_large
        opened: Any = gzip.open if is_packed else open
        with opened(path, "rt", encoding="utf-8-sig", errors="surrogateescape") as file:
            text = file.read().replace("\xa0", " ").removesuffix("\x1a")
    except (EOFError, gzip.BadGzipFile, zlib.error) as error:
        raise ValueError(f"{path}: the packed file is damaged: {error}") from None
    if found := _NUL.search(text):
        raise ValueError(f"{path}, line {_line_of(found)}: {NOT_UTF_8}")
    if found := _LONG_LINE.search(text):
        line = _line_of(found)
        raise ValueError(f"{path}, line {line}: it is longer than {LONGEST_LINE:,} characters.")
    return text


def _line_of(found: re.Match[str]) -> int:
    return found.string.count("\n", 0, found.start()) + 1
