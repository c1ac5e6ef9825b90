"""List the whole points of a small polytope, for engines that try them one by one."""

import numpy as np

MOST_CHOICES = 5000  # of an integer leader, that are tried one by one
MOST_BOUNDED_CHOICES = 100_000  # likewise, where one reply bounds F at many of them
_LEEWAY = 1e-9  # relative: a point that misses a limit by less still counts
_MOST_NUMBERS = 5_000_000  # in the table of partial choices and their rooms


def whole_points(
    lower: np.ndarray,
    upper: np.ndarray,
    matrix: np.ndarray,
    limits: np.ndarray,
    most: int = MOST_CHOICES,
) -> np.ndarray | None:
    """Return as rows the whole x within the bounds with matrix x <= limits; None if too many.

    Entries are fixed one by one, and a partial choice is dropped once the best values of the others
    could not make it feasible.
    """
    lower = np.ceil(lower - _LEEWAY)
    upper = np.floor(upper + _LEEWAY)
    if not np.isfinite([lower, upper]).all() or (upper - lower).max(initial=0) > most:
        return None
    least = np.minimum(matrix * lower, matrix * upper)
    room = limits + _LEEWAY * (1 + np.abs(limits)) - least.sum(axis=1)
    found = np.zeros((1, 0))
    rooms = room[None]
    for j, (low, high) in enumerate(zip(lower, upper, strict=True)):
        if len(found) * (high - low + 1) * (1 + len(limits)) > _MOST_NUMBERS:
            return None
        options = np.arange(low, high + 1)
        rooms = rooms[:, None] - (options[:, None] * matrix[:, j] - least[:, j])
        parents, picks = np.nonzero((rooms >= 0).all(axis=2))
        found = np.c_[found[parents], options[picks]]
        rooms = rooms[parents, picks]
        if len(found) > most:
            return None
    return found
