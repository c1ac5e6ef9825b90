"""The range of a scalar expression over a box, by interval arithmetic (Moore, 1966)."""

import collections
import math
from collections.abc import Iterable
from typing import NamedTuple

from jaxbilevel.analysis.expressions import Atom, Expression, atom_value

_UNDERFLOW = 1e-300  # keeps a positive function apart from one that reaches zero
_POSITIVE = "exp", "logistic", "softplus"


class Range(NamedTuple):
    low: float
    high: float

    @property
    def size(self) -> float:
        return max(-self.low, self.high)

    @property
    def least_size(self) -> float:
        return max(self.low, -self.high, 0.0)


_ANY = Range(-math.inf, math.inf)


class Ranges:
    """Encloses expressions in the variables of one box, wherever they are defined."""

    def __init__(self, lower: Iterable[float], upper: Iterable[float]) -> None:
        self._box = [Range(float(low), float(high)) for low, high in zip(lower, upper, strict=True)]
        self._atoms: dict[Atom, Range] = {}

    def of(self, expression: Expression) -> Range:
        terms = [self.of_term(*term) for term in expression.terms.items()]
        found = Range(sum(term.low for term in terms), sum(term.high for term in terms))
        return _ANY if math.isnan(found.low) or math.isnan(found.high) else found

    def of_term(self, atoms: tuple[Atom, ...], weight: float) -> Range:
        product = Range(weight, weight)
        for atom, count in collections.Counter(atoms).items():
            factor = self.of_atom(atom)
            product = _times(product, factor if count == 1 else _power(factor, count))
        return product

    def of_atom(self, atom: Atom) -> Range:
        if atom.kind == "variable":
            return self._box[int(atom.number)]
        if atom not in self._atoms:
            self._atoms[atom] = _image(atom, self.of(atom.argument))
        return self._atoms[atom]

    def reaches_pole(self, atom: Atom) -> bool:
        """Say whether the atom, or one inside it, may be infinite at a point of the box."""
        atoms = atom, *atom.argument.atoms()
        return any(each.has_pole and self.of(each.argument).least_size == 0 for each in atoms)


def _times(left: Range, right: Range) -> Range:
    ends = [a * b if a and b else 0.0 for a in left for b in right]  # infinity is never attained
    return Range(min(ends), max(ends))


def _power(base: Range, exponent: float) -> Range:
    if exponent % 1:
        base = Range(max(base.low, 0.0), max(base.high, 0.0))
    elif exponent % 2 == 0:
        base = Range(base.least_size, base.size)
    elif exponent < 0 and base.low < 0 <= base.high:
        return _ANY
    ends = [atom_value("pow", end, exponent) for end in base]
    return Range(min(ends), max(ends))


def _image(atom: Atom, argument: Range) -> Range:
    if atom.kind == "pow":
        return _power(argument, atom.number)
    if atom.kind == "abs":
        return Range(argument.least_size, argument.size)
    if atom.kind in ("cos", "sin", "slope"):
        return Range(-1.0, 1.0)
    # The others never fall as their argument rises.
    least = 0.0 if atom.kind == "log" else -math.inf
    ends = [atom_value(atom.kind, max(end, least)) for end in argument]
    return Range(*(max(end, _UNDERFLOW) if atom.kind in _POSITIVE else end for end in ends))
