"""Functions of one number: the ranges of their value and of two derivatives, over a range."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxbilevel._analysis import intervals
from jaxbilevel._analysis.intervals import ANY, NONNEGATIVE, NONPOSITIVE, Interval
from jaxbilevel._analysis.piecewise import Pieces
from jaxbilevel._runtime.arrays import array_module


class Image(NamedTuple):
    value: Interval
    derivative: Interval  # only the signs of these two count
    curvature: Interval


class Atom(NamedTuple):
    name: str
    exponent: Any = None

    @property
    def is_square(self) -> bool:
        return self.name == "integer_pow" and self.exponent == 2

    def __call__(self, inner: Interval) -> Image:
        value, derivative, curvature = ATOMS[self.name](inner, self.exponent)
        return Image(value, intervals.signs(derivative), intervals.signs(curvature))


def _rising(
    name: str, curvature: Any, least: float | None = None
) -> Callable[[Interval, Any], Image]:
    """Return an increasing atom above `least`, whose `curvature` is a range or gives one."""

    def image(inner: Interval, _: Any) -> Image:
        xp = array_module(inner)
        ends = inner if least is None else [xp.maximum(end, least) for end in inner]
        value = Interval(*map(getattr(xp, name), ends))
        return Image(
            value, NONNEGATIVE, curvature if isinstance(curvature, Interval) else curvature(inner)
        )

    return image


def _integer_power(inner: Interval, exponent: int) -> Image:
    if exponent < 0:
        derivative, curvature = (
            (NONPOSITIVE, inner) if exponent % 2 else (intervals.negative(inner), NONNEGATIVE)
        )
        value = intervals.reciprocal(_integer_power(inner, -exponent).value)
        return Image(
            value,
            *(intervals.where(_one_sign(inner), part, ANY) for part in (derivative, curvature)),
        )
    if exponent % 2 == 0:
        return Image(
            Interval(*(end**exponent for end in intervals.magnitude(inner))), inner, NONNEGATIVE
        )
    return Image(Interval(*(end**exponent for end in inner)), NONNEGATIVE, inner)


def _one_sign(inner: Interval) -> Any:
    return (inner.low >= 0) | (inner.high <= 0)


def _power(inner: Interval, exponent: Interval) -> Image:
    xp = array_module((inner, exponent))
    # A fraction makes it undefined below zero; with a whole exponent that side is unknown.
    is_fraction = (exponent.low == exponent.high) & (exponent.low != xp.round(exponent.low))
    known = is_fraction | (inner.low >= 0)
    curvature = intervals.times(exponent, intervals.plus(exponent, intervals.exactly(-1.0)))
    return Image(
        *(intervals.where(known, part, ANY) for part in (NONNEGATIVE, exponent, curvature))
    )


def _absolute(inner: Interval, _: Any) -> Image:
    return Image(
        intervals.magnitude(inner),
        inner,
        intervals.where(_one_sign(inner), intervals.ZERO, NONNEGATIVE),
    )


def _piecewise(inner: Interval, pieces: Pieces) -> Image:
    squares = [c[2] for c in pieces.coefficients]
    curvature = intervals.signs(Interval(min(squares), max(squares)))
    if min(squares) < 0 < max(squares):
        return Image(ANY, ANY, ANY)
    xp = array_module(inner)
    ends = (pieces(xp.asarray(end, float), order=1) for end in inner)
    derivative = intervals.hull(*map(intervals.exactly, ends))
    # A convex one is least at a joint, at a vertex, or far out.
    vertices = [-c1 / (2 * c2) for _, c1, c2 in pieces.coefficients if c2]
    values = pieces(np.array([-np.inf, *pieces.joints, *vertices, np.inf]))
    return Image(Interval(values.min(), values.max()), derivative, curvature)


ATOMS: dict[str, Callable[[Interval, Any], Image]] = {
    "abs": _absolute,
    "cosh": lambda inner, _: Image(NONNEGATIVE, inner, NONNEGATIVE),
    "exp": _rising("exp", NONNEGATIVE),
    "exp2": _rising("exp2", NONNEGATIVE),
    "expm1": _rising("expm1", NONNEGATIVE),
    "integer_pow": _integer_power,
    "log": _rising("log", NONPOSITIVE, 0.0),
    "log1p": _rising("log1p", NONPOSITIVE, -1.0),
    "logistic": lambda inner, _: Image(Interval(0.0, 1.0), NONNEGATIVE, intervals.negative(inner)),
    "piecewise_quadratic": _piecewise,
    "pow": _power,
    "rsqrt": lambda inner, _: Image(NONNEGATIVE, NONPOSITIVE, NONNEGATIVE),
    "sqrt": _rising("sqrt", NONPOSITIVE, 0.0),
    "tanh": _rising("tanh", intervals.negative),
}
