"""The words of an LP file, on which its writers differ.

CPLEX ignores spaces, so that `a-b` is a difference. Gurobi parts all terms by spaces, and writes a
name such as `a-b` as it is. A word that could be either is judged by the rest of the file, and is
refused if that leaves a doubt.
"""

import functools
import re
from collections.abc import Iterator
from typing import NamedTuple

from jaxbilevel._files.text import Fault, lines_of

_GUROBIS_HEADER = re.compile(r"^\\ LP format - for model browsing", re.MULTILINE)
_OBJECTIVE = re.compile(
    r"\s*+(?:(?P<min>min)|(?P<max>max))(?:imi[sz]e|imum)?(?![\w:])", re.IGNORECASE
)
# A keyword that a colon, an operator or "free" follows is a name.
_SECTION = re.compile(
    r"\s*+(?:(?P<rows>subject\s++to\s*+:?|such\s++that|s\.t\.|st\.?)|(?P<bounds>bounds?)"
    r"|(?P<integers>generals?|gen|integers?)|(?P<binaries>binary|binaries|bin)|(?P<end>end)"
    r"|(?P<unsupported>semi-continuous|semis?|sos|lazy\s++constraints|user\s++cuts))"
    r"(?!\S)(?!\s*+(?:[-+:<>=]|free\b))",
    re.IGNORECASE,
)
_INDEX = r"\[[^\s\[\]]*+\]|\([^\s()]*+\)"  # in which a name may hold any character
_TOKEN = re.compile(
    rf"(?<!\S)(?P<label>[^-+\s*^<>=:\[](?:{_INDEX}|[^\s<>=:])*+)\s*+:"
    r"|(?P<number>(?:\d++(?:\.\d*+)?|\.\d++)(?:[eE][+-]?\d++)?|inf(?:inity)?(?![^-+\s<>=]))"
    r"|(?P<sense>[<>]=?|=[<>=]?)|(?P<sign>[-+])"
    rf"|(?P<name>[^-+\s*^<>=:\[](?:{_INDEX}|[^-+\s*^<>=:])*+)|(?P<other>\S)",
    re.IGNORECASE | re.ASCII,
)
_OF_TERMS = {"name", "number", "sign"}


class Token(NamedTuple):
    kind: str  # "section", or a group of `_TOKEN`
    text: str
    line: int


def is_lp(text: str) -> bool:
    """Say whether a text begins with an objective, as an LP file does and no MPS file can."""
    lines = (line.text for line in lines_of(text) if not line.text.lstrip().startswith("\\"))
    return bool(_OBJECTIVE.match(next(lines, "")))


def tokens(text: str) -> Iterator[Token]:
    """Yield the file's tokens, and last one for its end. An ambiguous word raises a `Fault`."""
    spelling = _Spelling(text)
    margin = None  # the indent of the first keyword
    indents_entries = True
    last = 1
    for line in lines_of(text):
        last = line.number
        rest = line.text.partition("\\")[0]
        indent = len(rest) - len(rest.lstrip())
        is_indented = margin is not None and indent > margin
        keyword = (_OBJECTIVE if margin is None else _SECTION).match(rest)
        could_be_name = keyword and margin is not None and (is_indented or not indents_entries)
        if keyword and could_be_name and (word := keyword[0].strip()) in spelling.usage.names:
            if not is_indented:
                raise Fault(last, f"{word!r} is both a variable and a keyword. Rename the variable")
            keyword = None
        if keyword:
            margin = indent if margin is None else margin
            rest = rest[keyword.end() :]
            yield Token("section", str(keyword.lastgroup), last)
        indents_entries &= bool(is_indented or keyword or not rest.strip())
        for parts in _words(rest, last):
            yield from spelling.read(parts) if _may_be_one_name(parts) else parts
    yield Token("other", "the end of the file", last)


def _words(text: str, line: int) -> Iterator[list[Token]]:
    """Yield the tokens of a line, with those together that no space or label parts."""
    parts: list[Token] = []
    end = 0
    for found in _TOKEN.finditer(text):
        if parts and (found.start() > end or parts[-1].kind == "label"):
            yield parts
            parts = []
        kind = str(found.lastgroup)
        parts.append(Token(kind, found[kind], line))
        end = found.end()
    if parts:
        yield parts


def _may_be_one_name(parts: list[Token]) -> bool:
    is_compound = len(parts) > 1 and parts[0].kind != "sign"
    return is_compound and all(part.kind in _OF_TERMS for part in parts)


class _Usage(NamedTuple):
    """How a file is written.

    Attributes:
        names: Those that stand by themselves somewhere.
        omits_spaces: It has a word such as `2x`, `x+y` or `x<=1`, so its writer follows CPLEX.
    """

    names: set[str]
    omits_spaces: bool


class _Spelling:
    """Settles what an ambiguous word means. Only then is the file looked through."""

    def __init__(self, text: str) -> None:
        self.text = text
        self.is_gurobis = _GUROBIS_HEADER.search(text) is not None

    @functools.cached_property
    def usage(self) -> _Usage:
        names = set()
        omits_spaces = False
        for line in lines_of(self.text):
            rest = line.text.partition("\\")[0]
            keyword = _SECTION.match(rest) or _OBJECTIVE.match(rest)
            for parts in _words(rest[keyword.end() if keyword else 0 :], line.number):
                parts = parts[parts[0].kind == "sign" :]
                if len(parts) == 1 and parts[0].kind == "name":
                    names.add(parts[0].text)
                elif len(parts) > 1:
                    omits_spaces |= parts[0].kind != "name" or parts[1].text != "-"
        return _Usage(names, omits_spaces)

    def read(self, parts: list[Token]) -> list[Token]:
        """Return a word such as `a-b` as one name, or as its parts."""
        word = "".join(part.text for part in parts)
        line = parts[0].line
        names = {part.text for part in parts if part.kind == "name"}
        are_known = bool(names) and names <= self.usage.names
        if self.is_gurobis and not are_known:
            return [Token("name", word, line)]
        if not self.is_gurobis and (are_known or self.usage.omits_spaces):
            return parts
        raise Fault(
            line,
            f"{word[:40]!r} could be one name or several terms. Put spaces between the terms, or "
            "if it is a name, save the model as an MPS file",
        )
