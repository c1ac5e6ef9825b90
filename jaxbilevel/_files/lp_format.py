"""The linear part of CPLEX's LP format, which Gurobi, HiGHS, PuLP and Pyomo write too."""

import math
from collections.abc import Callable, Iterator

from jaxbilevel._files.lp_tokens import Token, tokens
from jaxbilevel._files.single_level import INFINITE, Builder, SingleLevel
from jaxbilevel._files.text import Fault, number

_NOT_A_NAME = "a term is infinite. No variable can be named inf or infinity"


def parse(text: str) -> SingleLevel:
    """Return the program, or raise a `Fault`."""
    reader = _Reader(tokens(text))
    try:
        return reader.read()
    except Fault:
        raise
    except ValueError as error:
        raise Fault(reader.last.line, str(error)) from None


class _Reader:
    """Reads by recursive descent, with one token of lookahead."""

    def __init__(self, tokens: Iterator[Token]) -> None:
        self.tokens = tokens
        self.next = self.last = next(tokens)
        self.builder = Builder()
        self.binaries: set[int] = set()

    def read(self) -> SingleLevel:
        builder = self.builder
        builder.maximize = self._expect("section", "Minimize or Maximize") == "max"
        self._take("label")
        terms, builder.offset = self._expression()
        if not math.isfinite(builder.offset):
            raise ValueError(_NOT_A_NAME)
        for column, value in terms:
            builder.add_entry(None, column, value)
        readers: dict[str, Callable[[], object]] = {"rows": self._row, "bounds": self._bound}
        readers |= {"integers": self._integer, "binaries": self._binary}
        while (section := self._expect("section", "a sign, a section or End")) != "end":
            while self.next.kind != "section":
                if section == "unsupported":
                    raise ValueError("this section is not supported; the program must be linear")
                readers[section]()
        if self.next.line > self.last.line:
            self.last = self.next
            if next(self.tokens, None):
                raise ValueError("there is more text after End")
        for column in self.binaries:
            builder.lower[column] = max(builder.lower.get(column, 0.0), 0.0)
            builder.upper[column] = min(builder.upper.get(column, 1.0), 1.0)
        return builder.program()

    def _take(self, kind: str) -> str | None:
        if self.next.kind != kind:
            return None
        self.last = self.next
        self.next = next(self.tokens)
        return self.last.text

    def _expect(self, kind: str, description: str) -> str:
        text = self._take(kind)
        if text is None:
            self.last = self.next
            if self.next.text in "[^*":
                raise ValueError("products are not supported; write a linear term as 2 x")
            found = "a section" if self.next.kind == "section" else repr(self.next.text[:40])
            raise ValueError(f"expected {description}, but found {found}")
        return text

    def _sign(self) -> float:
        sign = 1.0
        while text := self._take("sign"):
            sign *= -1 if text == "-" else 1
        return sign

    def _number(self) -> float:
        return self._sign() * number(self._expect("number", "a number"))

    def _expression(self) -> tuple[list[tuple[int, float]], float]:
        """Return the columns with their coefficients, and the constant."""
        terms: list[tuple[int, float]] = []
        constant = 0.0
        has_term = self.next.kind in ("sign", "number", "name")
        while has_term:
            value = self._sign()
            factor = self._take("number")
            value *= number(factor or "1")
            if factor and self.next.kind != "name":
                constant += value
            else:
                terms.append((self.builder.column(self._expect("name", "a variable")), value))
            has_term = self.next.kind == "sign"
        if terms and not math.isfinite(constant):
            raise ValueError(_NOT_A_NAME)
        return terms, constant

    def _relation(self) -> tuple[list[tuple[int, float]], float | None, float | None]:
        """Return the terms and the sides of ``[number sense] terms [sense number]``."""
        sides: dict[str, float] = {}
        is_empty = self.next.kind == "sense"
        terms, constant = self._expression()
        if not (terms or is_empty):
            first = constant
            sense = self._expect("sense", "<=, >= or =")
            terms, constant = self._expression()
            sides = dict.fromkeys(_sides_of(sense, is_reversed=True), first - constant)
        if self.next.kind == "name" and self.next.text.lower() == "free" and not sides:
            self._take("name")
            return terms, -math.inf, math.inf
        if self.next.kind == "sense" or not sides:
            names = _sides_of(self._expect("sense", "a sign, <=, >= or ="), is_reversed=False)
            if sides.keys() & names:
                raise ValueError("the two senses of a range must point the same way")
            sides |= dict.fromkeys(names, self._number() - constant)
            if self.next.line == self.last.line and self.next.kind in ("name", "sign"):
                raise ValueError("the right side must be one number")
        if not (terms or is_empty) or any(map(math.isnan, sides.values())):
            raise ValueError("expected a variable between finite constants")
        return terms, sides.get("lower"), sides.get("upper")

    def _row(self) -> None:
        name = self._take("label") or f"R{len(self.builder.rows) + 1}"
        terms, lower, upper = self._relation()
        lower = -math.inf if lower is None else lower
        upper = math.inf if upper is None else upper
        if lower >= INFINITE or upper <= -INFINITE:
            raise ValueError(f"no number meets the sides of row {name[:40]}")
        row = self.builder.add_row(name, lower, upper)
        for column, value in terms:
            self.builder.add_entry(row, column, value)

    def _bound(self) -> None:
        """Read a bound. Its line ends it, since the next may begin with a sign."""
        line = self.next.line
        words = []
        while self.next.line == line and self.next.kind not in ("section", "other"):
            words.append(self.next)
            self._take(self.next.kind)
        if not words:
            self._expect("name", "a bound")
        single = _Reader(iter([*words, Token("other", "the end of the line", line)]))
        single.builder = self.builder
        terms, lower, upper = single._relation()
        if len(terms) != 1 or terms[0][1] != 1 or single.next.kind != "other":
            raise ValueError("a bound is one variable, with no factor, on a line of its own")
        self.builder.bound(terms[0][0], lower, upper)

    def _integer(self) -> int:
        column = self.builder.column(self._expect("name", "a variable"))
        self.builder.integer.add(column)
        return column

    def _binary(self) -> None:
        self.binaries.add(self._integer())


def _sides_of(sense: str, is_reversed: bool) -> set[str]:
    """Return which sides of the terms a number after the sense gives, or one before it."""
    if "<" not in sense and ">" not in sense:
        return {"lower", "upper"}
    return {"upper" if ("<" in sense) != is_reversed else "lower"}
