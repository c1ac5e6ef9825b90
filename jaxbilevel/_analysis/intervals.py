"""Interval arithmetic, entry by entry, in NumPy or on traced values."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxbilevel._analysis.graph import Node
from jaxbilevel._analysis.primitives import apply, data_of
from jaxbilevel._runtime.arrays import array_module, working_dtype


class Interval(NamedTuple):
    low: Any
    high: Any

    @property
    def is_exact(self) -> bool:
        return self.low is self.high


ZERO = Interval(0.0, 0.0)
NONNEGATIVE = Interval(0.0, np.inf)
NONPOSITIVE = Interval(-np.inf, 0.0)
ANY = Interval(-np.inf, np.inf)


def exactly(value: Any) -> Interval:
    return Interval(value, value)


def where(condition: Any, chosen: Interval, other: Interval) -> Interval:
    xp = array_module((condition, chosen, other))
    return Interval(*(xp.where(condition, a, b) for a, b in zip(chosen, other, strict=True)))


def plus(*terms: Interval) -> Interval:
    return Interval(sum(term.low for term in terms), sum(term.high for term in terms))


def negative(value: Interval) -> Interval:
    return exactly(-value.low) if value.is_exact else Interval(-value.high, -value.low)


def hull(*parts: Interval) -> Interval:
    xp = array_module(parts)
    lows, highs = zip(*parts, strict=True)
    return Interval(functools.reduce(xp.minimum, lows), functools.reduce(xp.maximum, highs))


def times(left: Interval, right: Interval) -> Interval:
    if left is ZERO or right is ZERO:
        return ZERO
    xp = array_module((left, right))
    ends = [
        exactly(xp.where((a == 0) | (b == 0), 0.0, a * b))  # an infinite end is never attained
        for a in left[: 2 - left.is_exact]
        for b in right[: 2 - right.is_exact]
    ]
    return hull(*ends)


def signs(value: Interval) -> Interval:
    """Return the smallest cone that holds the range, since signs must never be added as sizes."""
    if any(value is cone for cone in (ZERO, NONNEGATIVE, NONPOSITIVE, ANY)):
        return value
    xp = array_module(value)
    return Interval(xp.where(value.low >= 0, 0.0, -np.inf), xp.where(value.high <= 0, 0.0, np.inf))


def magnitude(value: Interval) -> Interval:
    xp = array_module(value)
    nearest = xp.maximum(xp.maximum(value.low, -value.high), 0.0)
    return Interval(nearest, xp.maximum(-value.low, value.high))


def reciprocal(value: Interval) -> Interval:
    xp = array_module(value)
    if value.is_exact:
        return exactly(xp.divide(1.0, value.low))
    inverse = Interval(*(xp.divide(1.0, xp.abs(end)) for end in magnitude(value)[::-1]))
    return where(value.low >= 0, inverse, where(value.high <= 0, negative(inverse), ANY))


def filled(value: Interval, shape: Sequence[int]) -> Interval:
    xp = array_module(value)
    return Interval(*(xp.broadcast_to(xp.asarray(end, working_dtype()), shape) for end in value))


def through(node: Node, operands: Sequence[Any], data: Sequence[Interval]) -> list[Interval]:
    """Return the image under a move or a sum of `data`, which stand in for all but its index
    operands.
    """
    ends = []
    for side in (0, 1):
        arguments = list(operands)
        arguments[data_of(node)] = [part[side] for part in data]
        ends.append(apply(node, *arguments))
    return [Interval(*pair) for pair in zip(*ends, strict=True)]


def dot(node: Node, left: Interval, right: Interval) -> Interval:
    """Return the range of a `dot_general`, of which only the sign is kept."""
    if left is ZERO or right is ZERO:
        return ZERO
    xp = array_module((left, right))
    dtype = working_dtype()

    def meet(a: Any, b: Any) -> Any:
        # Data that can never meet a sign is often large, so do not touch it.
        if not isinstance(b, np.ndarray) or b.any():
            return apply(node, xp.asarray(a, dtype), xp.asarray(b, dtype))[0] > 0
        return False

    (left_up, left_down), (right_up, right_down) = (
        (~(side.high <= 0), ~(side.low >= 0)) for side in (left, right)
    )
    may_rise = meet(left_up, right_up) | meet(left_down, right_down)
    may_fall = meet(left_up, right_down) | meet(left_down, right_up)
    return Interval(xp.where(may_fall, -np.inf, 0.0), xp.where(may_rise, np.inf, 0.0))
