"""Interval arithmetic, entry by entry, in NumPy or on traced values."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxbilevel.analysis.graph import Node
from jaxbilevel.analysis.primitives import apply, describe
from jaxbilevel.runtime.arrays import array_module, working_dtype


class Range(NamedTuple):
    low: Any
    high: Any

    @property
    def is_exact(self) -> bool:
        return self.low is self.high


ZERO, RISING, FALLING = Range(0.0, 0.0), Range(0.0, np.inf), Range(-np.inf, 0.0)
ANY = Range(-np.inf, np.inf)


def exactly(value: Any) -> Range:
    return Range(value, value)


def where(condition: Any, chosen: Range, other: Range) -> Range:
    xp = array_module((condition, chosen, other))
    return Range(*(xp.where(condition, a, b) for a, b in zip(chosen, other, strict=True)))


def plus(*terms: Range) -> Range:
    return Range(sum(term.low for term in terms), sum(term.high for term in terms))


def negative(value: Range) -> Range:
    return exactly(-value.low) if value.is_exact else Range(-value.high, -value.low)


def hull(*parts: Range) -> Range:
    xp = array_module(parts)
    lows, highs = zip(*parts, strict=True)
    return Range(functools.reduce(xp.minimum, lows), functools.reduce(xp.maximum, highs))


def times(left: Range, right: Range) -> Range:
    if left is ZERO or right is ZERO:
        return ZERO
    xp = array_module((left, right))
    ends = [
        exactly(xp.where((a == 0) | (b == 0), 0.0, a * b))  # an infinite end is never attained
        for a in left[: 2 - left.is_exact]
        for b in right[: 2 - right.is_exact]
    ]
    return hull(*ends)


def signs(value: Range) -> Range:
    """Return the smallest cone that holds the range, since signs must never be added as sizes."""
    if any(value is cone for cone in (ZERO, RISING, FALLING, ANY)):
        return value
    xp = array_module(value)
    return Range(xp.where(value.low >= 0, 0.0, -np.inf), xp.where(value.high <= 0, 0.0, np.inf))


def magnitude(value: Range) -> Range:
    xp = array_module(value)
    nearest = xp.maximum(xp.maximum(value.low, -value.high), 0.0)
    return Range(nearest, xp.maximum(-value.low, value.high))


def reciprocal(value: Range) -> Range:
    xp = array_module(value)
    if value.is_exact:
        return exactly(xp.divide(1.0, value.low))
    inverse = Range(*(xp.divide(1.0, xp.abs(end)) for end in magnitude(value)[::-1]))
    return where(value.low >= 0, inverse, where(value.high <= 0, negative(inverse), ANY))


def filled(value: Range, shape: Sequence[int]) -> Range:
    xp = array_module(value)
    return Range(*(xp.broadcast_to(xp.asarray(end, working_dtype()), shape) for end in value))


def through(node: Node, operands: Sequence[Any], data: Sequence[Range]) -> list[Range]:
    """The image under a move or a sum of `data`, which stand in for all but its index operands."""
    ends = []
    for side in (0, 1):
        arguments = list(operands)
        arguments[describe(node).data] = [part[side] for part in data]
        ends.append(apply(node, *arguments))
    return [Range(*pair) for pair in zip(*ends, strict=True)]


def dot(node: Node, left: Range, right: Range) -> Range:
    """Only the sign of the result, unless it is exact."""
    if left is ZERO or right is ZERO:
        return ZERO
    xp, dtype = array_module((left, right)), working_dtype()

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
    return Range(xp.where(may_fall, -np.inf, 0.0), xp.where(may_rise, np.inf, 0.0))
