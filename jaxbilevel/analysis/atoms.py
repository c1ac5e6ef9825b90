"""Functions of one number: the ranges of their value and of two derivatives, over a range."""

from collections.abc import Callable
from typing import Any, NamedTuple

from jaxbilevel.analysis import ranges
from jaxbilevel.analysis.ranges import ANY, FALLING, RISING, Range
from jaxbilevel.runtime.arrays import array_module


class Image(NamedTuple):
    value: Range
    slope: Range  # only the signs of these two count
    bend: Range


class Atom(NamedTuple):
    name: str
    exponent: Any = None

    @property
    def is_square(self) -> bool:
        return self.name == "integer_pow" and self.exponent == 2

    def __call__(self, inner: Range) -> Image:
        value, slope, bend = ATOMS[self.name](inner, self.exponent)
        return Image(value, ranges.signs(slope), ranges.signs(bend))


def _rising(name: str, bend: Any, least: float | None = None) -> Callable[[Range, Any], Image]:
    """`bend` is a range, or gives one. Below `least` the function is undefined."""

    def image(inner: Range, _: Any) -> Image:
        xp = array_module(inner)
        ends = inner if least is None else [xp.maximum(end, least) for end in inner]
        value = Range(*map(getattr(xp, name), ends))
        return Image(value, RISING, bend if isinstance(bend, Range) else bend(inner))

    return image


def _integer_power(inner: Range, exponent: int) -> Image:
    if exponent < 0:
        slope, bend = (FALLING, inner) if exponent % 2 else (ranges.negative(inner), RISING)
        value = ranges.reciprocal(_integer_power(inner, -exponent).value)
        return Image(value, *(ranges.where(_one_sign(inner), part, ANY) for part in (slope, bend)))
    if exponent % 2 == 0:
        return Image(Range(*(end**exponent for end in ranges.magnitude(inner))), inner, RISING)
    return Image(Range(*(end**exponent for end in inner)), RISING, inner)


def _one_sign(inner: Range) -> Any:
    return (inner.low >= 0) | (inner.high <= 0)


def _power(inner: Range, exponent: Range) -> Image:
    xp = array_module((inner, exponent))
    # A fraction makes it undefined below zero; with a whole exponent that side is unknown.
    is_fraction = (exponent.low == exponent.high) & (exponent.low != xp.round(exponent.low))
    known = is_fraction | (inner.low >= 0)
    bend = ranges.times(exponent, ranges.plus(exponent, ranges.exactly(-1.0)))
    return Image(*(ranges.where(known, part, ANY) for part in (RISING, exponent, bend)))


def _absolute(inner: Range, _: Any) -> Image:
    return Image(
        ranges.magnitude(inner), inner, ranges.where(_one_sign(inner), ranges.ZERO, RISING)
    )


ATOMS: dict[str, Callable[[Range, Any], Image]] = {
    "abs": _absolute,
    "cosh": lambda inner, _: Image(RISING, inner, RISING),
    "exp": _rising("exp", RISING),
    "exp2": _rising("exp2", RISING),
    "expm1": _rising("expm1", RISING),
    "integer_pow": _integer_power,
    "log": _rising("log", FALLING, 0.0),
    "log1p": _rising("log1p", FALLING, -1.0),
    "logistic": lambda inner, _: Image(Range(0.0, 1.0), RISING, ranges.negative(inner)),
    "pow": _power,
    "rsqrt": lambda inner, _: Image(RISING, FALLING, RISING),
    "sqrt": _rising("sqrt", FALLING, 0.0),
    "tanh": _rising("tanh", ranges.negative),
}
