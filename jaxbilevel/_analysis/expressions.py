"""Scalar expressions that a global solver can read: polynomials in variables and in atoms.

An atom is a function of one expression. Equal atoms are one object, so they are shared.
"""

import functools
import itertools
import math
import weakref
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

import numpy as np

_MOST_EXPANDED = 1000  # terms of a product of two sums; a longer one keeps its brackets
_LARGEST_SCALE = 2.0**20  # with larger coefficients, rounding nears a solver's absolute tolerance


class Atom:
    """A variable, whose `number` is its index, or a function of `argument`.

    A "group" is a pair of brackets, "step" is one if its argument is positive and else zero, and
    "slope" is a subgradient of the absolute value. The `number` of a "pow" is its exponent.
    "logistic" and "softplus" are atoms of their own, since their formulas in "exp" overflow.
    """

    _known: "weakref.WeakValueDictionary[Any, Atom]" = weakref.WeakValueDictionary()
    _count = itertools.count()

    def __init__(self, kind: str, argument: "Expression", number: float) -> None:
        self.kind = kind
        self.argument = argument
        self.number = number
        self.variables = frozenset([int(number)]) if kind == "variable" else argument.variables
        self.order = next(self._count)

    @classmethod
    def of(cls, kind: str, argument: "Expression", number: float = 0) -> "Expression":
        if kind != "variable" and not argument.variables:
            return constant(atom_value(kind, argument.constant, number))
        key = kind, frozenset(argument.terms.items()), number
        return Expression({(cls._known.setdefault(key, cls(kind, argument, number)),): 1.0})

    @property
    def has_domain(self) -> bool:
        """It is undefined for some arguments."""
        is_power = self.kind == "pow"
        return self.kind == "log" or (is_power and (self.number < 0 or self.number % 1 != 0))

    @property
    def has_pole(self) -> bool:
        """It is infinite where its argument is zero."""
        return self.kind == "log" or (self.kind == "pow" and self.number < 0)


_FUNCTIONS: dict[str, Callable[[Any], Any]] = {
    "abs": np.abs,
    "cos": np.cos,
    "exp": np.exp,
    "floor": np.floor,
    "group": np.positive,
    "log": np.log,
    "logistic": lambda u: np.exp(-np.logaddexp(0, -u)),
    "sin": np.sin,
    "slope": np.sign,
    "softplus": lambda u: np.logaddexp(0, u),
    "step": lambda u: np.heaviside(u, 0),
}
# These are ten times as fast on one number, but raise where NumPy's give infinity or NaN.
_SCALAR_FUNCTIONS: dict[str, Callable[[float], float]] = {
    **{kind: getattr(math, kind) for kind in ("cos", "exp", "floor", "log", "sin")},
    "abs": abs,
    "group": float,
    "logistic": lambda u: 1 / (1 + math.exp(-u)),
    "slope": lambda u: (u > 0) - (u < 0),
    "softplus": lambda u: math.log1p(math.exp(u)),
    "step": lambda u: u > 0,
}


def _atom_values(kind: str, argument: Any, number: float) -> Any:
    with np.errstate(all="ignore"):
        return np.power(argument, number) if kind == "pow" else _FUNCTIONS[kind](argument)


def atom_value(kind: str, argument: float, number: float = 0) -> float:
    """Return the value of an atom of this kind, with infinities and NaN as JAX gives them."""
    try:
        if kind == "pow":
            return math.pow(argument, number)
        return float(_SCALAR_FUNCTIONS[kind](argument))
    except (OverflowError, ValueError):
        return float(_atom_values(kind, float(argument), number))


class Expression:
    """A sum of `terms`, each a product of atoms with its coefficient."""

    def __init__(self, terms: Mapping[tuple[Atom, ...], float]) -> None:
        self.terms = {atoms: weight for atoms, weight in terms.items() if weight != 0}

    @functools.cached_property
    def variables(self) -> frozenset[int]:
        return frozenset().union(*(atom.variables for atoms in self.terms for atom in atoms))

    @property
    def constant(self) -> float:
        return self.terms.get((), 0.0)

    @functools.cached_property
    def degree(self) -> float:
        is_polynomial = all(atom.kind == "variable" for atoms in self.terms for atom in atoms)
        return max(map(len, self.terms), default=0) if is_polynomial else math.inf

    @functools.cached_property
    def scale(self) -> float:
        """The largest coefficient of a term that varies, or else one."""
        return max((abs(weight) for atoms, weight in self.terms.items() if atoms), default=1.0)

    @property
    def unit(self) -> float:
        """What it is divided by for a solver: one, unless its scale is below one or very large."""
        return self.scale / min(max(self.scale, 1.0), _LARGEST_SCALE)

    @property
    def linear(self) -> dict[int, float]:
        """The coefficients of the variables that stand alone."""
        pairs = ((atoms[0], weight) for atoms, weight in self.terms.items() if len(atoms) == 1)
        return {int(atom.number): weight for atom, weight in pairs if atom.kind == "variable"}

    def atoms(self, seen: set[Atom] | None = None) -> Iterator[Atom]:
        """Yield each atom once, those inside others too."""
        seen = set() if seen is None else seen
        for atom in itertools.chain.from_iterable(self.terms):
            if atom not in seen:
                seen.add(atom)
                yield atom
                yield from atom.argument.atoms(seen)

    def __add__(self, other: "Expression | float") -> "Expression":
        return weighted_sum([(1, self), (1, _lifted(other))])

    def __sub__(self, other: "Expression | float") -> "Expression":
        return weighted_sum([(1, self), (-1, _lifted(other))])

    def __rsub__(self, other: float) -> "Expression":
        return -self + other

    def __neg__(self) -> "Expression":
        return weighted_sum([(-1, self)])

    def __mul__(self, other: "Expression | float") -> "Expression":
        left = self
        right = _lifted(other)
        sizes = len(left.terms), len(right.terms)
        degree = sum(max(map(len, side.terms), default=0) for side in (left, right))
        if min(sizes) > 1 and (degree > 2 or math.prod(sizes) > _MOST_EXPANDED):
            left = Atom.of("group", left)
            right = Atom.of("group", right)
        terms: dict[tuple[Atom, ...], float] = {}
        for (a, first), (b, second) in itertools.product(left.terms.items(), right.terms.items()):
            atoms = tuple(sorted(a + b, key=lambda atom: atom.order))
            terms[atoms] = terms.get(atoms, 0.0) + first * second
        return Expression(terms)

    __radd__ = __add__
    __rmul__ = __mul__

    def __pow__(self, exponent: float) -> "Expression":
        if exponent in (0, 1, 2) or (len(self.terms) == 1 and exponent in range(3, 9)):
            return functools.reduce(Expression.__mul__, [self] * int(exponent), constant(1))
        return Atom.of("pow", self, float(exponent))

    def value(self, point: Any, known: dict[Atom, float] | None = None) -> float:
        """Return the value at a point. `known` keeps the atoms' values between calls."""
        known = {} if known is None else known
        total = 0.0
        for atoms, product in self.terms.items():
            for atom in atoms:
                if atom not in known:
                    known[atom] = (
                        float(point[int(atom.number)])
                        if atom.kind == "variable"
                        else atom_value(atom.kind, atom.argument.value(point, known), atom.number)
                    )
                product *= known[atom]
            total += product
        return total

    def values(self, points: np.ndarray, known: dict[Atom, np.ndarray]) -> np.ndarray:
        """Return the `value` at many points, whose entries lie along the last axis."""
        total = np.zeros(points.shape[:-1])
        for atoms, weight in self.terms.items():
            for atom in atoms:
                if atom.kind == "variable":
                    known[atom] = points[..., int(atom.number)]
                elif atom not in known:
                    argument = atom.argument.values(points, known)
                    known[atom] = _atom_values(atom.kind, argument, atom.number)
            with np.errstate(all="ignore"):
                total += weight * math.prod(known[atom] for atom in atoms)
        return total

    def size(self, point: Any) -> float:
        """Return the sum of the sizes of the terms, to which rounding errors are relative."""
        known: dict[Atom, float] = {}
        return sum(abs(Expression({a: w}).value(point, known)) for a, w in self.terms.items())

    @functools.cached_property
    def gradient(self) -> dict[int, "Expression"]:
        """The derivative in each variable. A jump has none."""
        parts: dict[int, list[tuple[float, Expression]]] = {}
        for atoms, weight in self.terms.items():
            for place, atom in enumerate(atoms):
                rest = Expression({atoms[:place] + atoms[place + 1 :]: 1.0})
                if atom.kind == "variable":
                    parts.setdefault(int(atom.number), []).append((weight, rest))
                elif (outer := _derivative(atom)) is not None:
                    for index, inner in atom.argument.gradient.items():
                        parts.setdefault(index, []).append((weight, rest * outer * inner))
        return {index: found for index, p in parts.items() if (found := weighted_sum(p)).terms}

    def mapped(self, rule: Callable[[Atom, "Expression"], "Expression | None"]) -> "Expression":
        """Return it with each atom replaced by ``rule(atom, its new argument)``, unless None."""

        @functools.cache
        def image(atom: Atom) -> Expression:
            argument = rebuilt(atom.argument)
            return rule(atom, argument) or Atom.of(atom.kind, argument, atom.number)

        def rebuilt(part: Expression) -> Expression:
            return weighted_sum(
                (weight, functools.reduce(Expression.__mul__, map(image, atoms), constant(1)))
                for atoms, weight in part.terms.items()
            )

        return rebuilt(self)

    def substituted(self, values: Mapping[int, "Expression"]) -> "Expression":
        if self.variables.isdisjoint(values):
            return self
        return self.mapped(lambda a, _: values.get(int(a.number)) if a.kind == "variable" else None)


def _derivative(atom: Atom) -> Expression | None:
    u = atom.argument
    rules: dict[str, Callable[[], Expression]] = {
        "abs": lambda: Atom.of("slope", u),
        "cos": lambda: -Atom.of("sin", u),
        "exp": lambda: Atom.of("exp", u),
        "group": lambda: constant(1),
        "log": lambda: u**-1,
        "logistic": lambda: Atom.of("logistic", u) * (1 - Atom.of("logistic", u)),
        "pow": lambda: u ** (atom.number - 1) * atom.number,
        "sin": lambda: Atom.of("cos", u),
        "softplus": lambda: Atom.of("logistic", u),
    }
    return rules[atom.kind]() if atom.kind in rules else None


def constant(number: float) -> Expression:
    return Expression({(): float(number)})


def variable(index: int) -> Expression:
    return Atom.of("variable", constant(0), int(index))


def _lifted(value: Expression | float) -> Expression:
    return value if isinstance(value, Expression) else constant(value)


def weighted_sum(parts: Iterable[tuple[float, Expression]]) -> Expression:
    terms: dict[tuple[Atom, ...], float] = {}
    for factor, part in parts:
        for atoms, weight in part.terms.items():
            terms[atoms] = terms.get(atoms, 0.0) + float(factor) * weight
    return Expression(terms)
