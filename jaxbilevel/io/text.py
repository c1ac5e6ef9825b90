"""Read a text file as people save it, within a limit on its size."""

import codecs
import gzip
import re
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

MOST_BYTES = 200_000_000  # of a file, unpacked
_CHUNK = 1 << 22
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
    """Return the text, unpacked and decoded, with "\\n" for every line end."""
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
        data = gzip.decompress(path.read_bytes()) if is_packed else path.read_bytes()
    except (EOFError, gzip.BadGzipFile, zlib.error) as error:
        raise ValueError(f"{path}: the packed file is damaged: {error}") from None
    is_wide = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        text = data.decode("utf-16" if is_wide else "utf-8-sig")
    except UnicodeDecodeError:
        text = data.decode("latin-1")
    text = text.replace("\r\n", "\n").replace("\r", "\n").replace("\xa0", " ").removesuffix("\x1a")
    if found := _LONG_LINE.search(text):
        line = text.count("\n", 0, found.start()) + 1
        raise ValueError(f"{path}, line {line}: it is longer than {LONGEST_LINE:,} characters.")
    return text
