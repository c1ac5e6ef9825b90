"""The origins and units in which SCIP is given the variables, since its tolerances are absolute.

Units are powers of two, so that a change of units rounds nothing. An ordinary model keeps its own.
"""

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from jaxbilevel._analysis.expressions import Expression

_NARROW = 2.0**-4  # a box that is narrower is stretched
_FAR = 8  # widths; a box that is further from zero is moved there
_LARGE = 2.0**10  # from this size on, a width or a start may be a matter of units
_ORDINARY = 2.0**7  # a function whose unit is within this factor of one is left alone
_PROPAGATIONS = 4  # rounds; each carries a bound through one more row
_RIDGE = 0.05  # on the logarithms of the lengths, so that those which nothing fixes stay at one


class Units(NamedTuple):
    """A user's number is `origin` plus `length` times the solver's."""

    origin: np.ndarray
    length: np.ndarray

    def to_user(self, point: np.ndarray) -> np.ndarray:
        """Return points along the last axis, or their first entries, in the user's units."""
        size = point.shape[-1]
        return self.origin[:size] + self.length[:size] * point

    def to_solver(self, point: np.ndarray) -> np.ndarray:
        """Undo `to_user`."""
        size = point.shape[-1]
        return (point - self.origin[:size]) / self.length[:size]

    def equals(self, other: "Units") -> bool:
        return all(map(np.array_equal, self, other))


def _power_of_two(size: np.ndarray) -> np.ndarray:
    return np.exp2(np.round(np.log2(size)))


def tightened(
    box: tuple[np.ndarray, np.ndarray], rows: Iterable[Expression]
) -> tuple[np.ndarray, np.ndarray]:
    """Return the box as far as the affine ones among these rows, all at most zero, narrow it."""
    lower, upper = (side.copy() for side in box)
    affine = [row for row in rows if row.degree == 1 and max(row.variables) < len(lower)]
    for row in affine * _PROPAGATIONS:
        index, slopes = np.array(list(row.linear)), np.array(list(row.linear.values()))
        least = np.where(slopes > 0, lower[index], upper[index]) * slopes
        is_open = np.isinf(least)
        least[is_open] = 0
        others = np.where(is_open.sum() > is_open, -np.inf, least.sum() - least)
        limits = -(row.constant + others) / slopes
        lower[index] = np.where(slopes < 0, np.fmax(lower[index], limits), lower[index])
        upper[index] = np.where(slopes > 0, np.fmin(upper[index], limits), upper[index])
    return lower, upper


def by_coefficients(units: Units, functions: Sequence[Expression], is_integer: np.ndarray) -> Units:
    """Return units that also stretch each variable which its large coefficients show to be tiny.

    The `functions` are in those `units`. As in the scaling of Curtis and Reid (1972), the lengths
    bring the logarithms of each function's coefficients together, by least squares.
    """
    from scipy.sparse.linalg import lsmr

    size = len(is_integer)
    arguments = {atom.argument for each in functions for atom in each.atoms()}
    groups = [each for each in functions if len(each.variables) > 1 or each.degree > 1]
    entries: list[tuple[int, int]] = []
    logs: list[float] = []
    for place, function in enumerate([*groups, *arguments]):
        for atoms, weight in function.terms.items():
            own = (int(atom.number) for atom in atoms if atom.kind == "variable")
            columns = [j for j in own if j < size and not is_integer[j]]
            columns += [size + place] * (place < len(groups))  # an argument cannot be rescaled
            entries += [(len(logs), j) for j in columns]
            logs.append(math.log2(abs(weight)))
    if not (entries and np.isfinite(logs).all()):
        return units
    shape = len(logs), size + len(groups)
    matrix = sp.csr_array((np.ones(len(entries)), tuple(zip(*entries, strict=True))), shape)
    lengths = np.exp2(np.round(lsmr(matrix, -np.array(logs), _RIDGE)[0][:size]))
    return units._replace(length=units.length * np.where(lengths < 1 / _LARGE, lengths, 1))


def needed(lower: np.ndarray, upper: np.ndarray, is_integer: np.ndarray) -> Units:
    """Return units that stretch each narrow box, and move each distant one to zero."""
    with np.errstate(invalid="ignore"):
        width = upper - lower
    nearest = np.clip(0, lower, upper)
    is_far = (width >= 0) & (np.abs(nearest) > _FAR * width)
    is_narrow = (width > 0) & (width < _NARROW) & ~is_integer
    origin = np.where(is_far, np.where(is_integer, nearest.round(), nearest), 0)
    return Units(origin, _power_of_two(np.where(is_narrow, width, 1)))


def alternatives(
    units: Units, box: tuple[np.ndarray, np.ndarray], is_integer: np.ndarray, near: np.ndarray
) -> list[Units]:
    """Return units that also shrink wide boxes, or that measure from a distant start.

    Either may do harm, since a wide box may be a loose one, and a start a poor one.
    """
    with np.errstate(invalid="ignore"):
        width = box[1] - box[0]
    is_wide = (width > _LARGE) & np.isfinite(width) & ~is_integer
    is_distant = (np.abs(near) > _LARGE) & (units.origin == 0)
    shrunk = units._replace(length=_power_of_two(np.where(is_wide, width, units.length)))
    moved = units._replace(origin=np.where(is_distant, near.round(), units.origin))
    return [each for each in (shrunk, moved) if not each.equals(units)]


def spread(functions: Iterable[Expression]) -> float:
    """Return the most powers of ten that the coefficients of one function or argument span."""
    functions = list(functions)
    # An argument cannot be rescaled, so its distance from one counts too.
    groups = [_sizes(function) for function in functions]
    groups += [[1.0, *_sizes(atom.argument)] for each in functions for atom in each.atoms()]
    return max((math.log10(max(sizes) / min(sizes)) for sizes in groups if sizes), default=0.0)


def _sizes(expression: Expression) -> list[float]:
    sizes = (abs(weight) for atoms, weight in expression.terms.items() if atoms)
    return list(filter(math.isfinite, sizes))


def of_function(function: Expression) -> float:
    """Return what to divide one of the follower's functions by, to keep multipliers moderate."""
    unit = function.unit
    is_unusual = math.isfinite(unit) and not 1 / _ORDINARY <= unit <= _ORDINARY
    return 2.0 ** round(math.log2(unit)) if is_unusual else 1.0
