"""The range of a scalar expression over a box, by interval arithmetic (Moore, 1966)."""

import collections
import functools
import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from jaxbilevel._analysis.expressions import Atom, Expression, atom_value

_UNDERFLOW = 1e-300  # keeps a positive function apart from one that reaches zero
_LARGEST_QUADRATIC = 50  # variables, of a quadratic whose vertex is found
_NEGLIGIBLE = 1e-14  # beside its largest curvature or slope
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
        if math.isnan(found.low) or math.isnan(found.high):
            return _ANY
        if expression.degree != 2 or len(expression.variables) > _LARGEST_QUADRATIC:
            return found
        low, high = _of_quadratic(expression)
        return Range(min(max(found.low, low), found.high), max(min(found.high, high), found.low))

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


@functools.lru_cache(256)
def _of_quadratic(quadratic: Expression) -> Range:
    """Return its range over all points, since intervals forget that an expanded square is one."""
    places = {index: place for place, index in enumerate(sorted(quadratic.variables))}
    hessian = np.zeros((len(places),) * 2)
    gradient = np.zeros(len(places))
    for atoms, weight in quadratic.terms.items():
        if atoms:
            target = hessian if len(atoms) == 2 else gradient
            target[tuple(places[int(atom.number)] for atom in atoms)] += weight
    if not np.isfinite(hessian.sum() + gradient.sum()):
        return _ANY
    curvatures, axes = np.linalg.eigh(hessian + hessian.T)
    slopes = gradient @ axes
    is_curved = np.abs(curvatures) > _NEGLIGIBLE * np.abs(curvatures).max()
    if (np.abs(slopes[~is_curved]) > _NEGLIGIBLE * np.abs(slopes).max()).any():
        return _ANY
    curvatures = curvatures[is_curved]
    fall = (slopes[is_curved] ** 2 / curvatures).sum() / 2
    vertex = float(quadratic.constant - fall * (1 + _NEGLIGIBLE))
    low = vertex if (curvatures > 0).all() else -math.inf
    return Range(low, vertex if (curvatures < 0).all() else math.inf)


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
