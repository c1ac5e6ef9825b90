"""Points all over a box, at which a proof is tested and an optimum is sought without SCIP."""

from collections.abc import Sequence

import numpy as np

from jaxbilevel._analysis.expressions import Atom, Expression
from jaxbilevel._runtime import work

# The shares of the entries that lie on a face, near one, and at zero. The rest are uniform.
_ON_FACE = 0.15
_NEAR_FACE = 0.15
_AT_ZERO = 0.05
_NEAREST = -9  # as a power of ten, the least distance from a face as a share of the width
_OPEN_REACH = -2, 3  # as powers of ten, the distances on a side without a bound
_WIDEST = 1e12  # a wider box counts as open
_TERM_SECONDS = 5e-6  # to evaluate one term at all samples


def draw(
    box: tuple[np.ndarray, np.ndarray], is_integer: np.ndarray, near: np.ndarray, count: int
) -> np.ndarray:
    """Return points as rows, always the same ones. On an open side they scatter around `near`."""
    rng = np.random.default_rng(0)
    lower = np.where(is_integer, np.ceil(box[0]), box[0])
    upper = np.where(is_integer, np.floor(box[1]), box[1])
    shape = count, len(lower)
    # A Latin hypercube, which leaves no long gap in any one variable.
    shares = (rng.random(shape).argsort(axis=0) + rng.random(shape)) / count
    kinds = np.digitize(rng.random(shape), np.cumsum([_ON_FACE, _NEAR_FACE, _AT_ZERO]))
    from_face = np.where(kinds == 0, 0, 10 ** rng.uniform(_NEAREST, -1, shape))
    shares = np.where(kinds < 2, np.abs((shares > 0.5) - from_face), shares)
    scattered = near + rng.choice([-1, 1], shape) * 10 ** rng.uniform(*_OPEN_REACH, shape)
    with np.errstate(invalid="ignore"):
        points = np.where(upper - lower < _WIDEST, lower + shares * (upper - lower), scattered)
    points = np.where(kinds == 2, 0, points)
    return np.clip(np.where(is_integer, points.round(), points), lower, upper)


def table(functions: Sequence[Expression], points: np.ndarray) -> np.ndarray:
    """Return the values at points that lie along the last axis, with the functions along it."""
    known: dict[Atom, np.ndarray] = {}
    found = np.zeros((*points.shape[:-1], len(functions)))
    for place, function in enumerate(functions):
        found[..., place] = function.values(points, known)
        work.charge(_TERM_SECONDS * len(function.terms))
    return found


def violations(
    rows: Sequence[Expression], is_inequality: np.ndarray, points: np.ndarray
) -> np.ndarray:
    """Return the largest violation at each point, beside its row's scale; infinity for NaN."""
    found = table(rows, points) / [row.scale for row in rows]
    found = np.where(is_inequality, found, np.abs(found)).max(axis=-1, initial=0)
    return np.where(np.isnan(found), np.inf, found)


def ranking(objective: np.ndarray, violation: np.ndarray) -> np.ndarray:
    """Return the order of points along the last axis, by their violation and then their value."""
    is_defined = np.isfinite(objective)
    return np.lexsort((objective, np.where(is_defined, violation, np.inf)))
