"""The evidence that a program is unbounded: feasible points along which it falls without end."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from jaxbilevel._analysis.expressions import Expression
from jaxbilevel._analysis.ranges import Ranges
from jaxbilevel._exact.symbolic.programs import holds, project


@dataclass(frozen=True)
class _Settings:
    """How far a fall is followed, and what counts as one.

    Attributes:
        stride: The factor by which the running entries grow in each stride.
        strides: So many follow the ray to a billion times the point's distance.
        least_fall: The factor by which the value must grow in each stride.
        far: An entry of this size is taken to run along the ray.
        on_the_ray: A violation, beside the terms of its constraint.
        at_pole: The size of an argument that is taken to be at its pole.
        horizons: Beyond SCIP's infinity, and beyond any number that a model states.
        at_a_horizon: A violation there, beside the terms of its constraint.
        steady: The share of the last fall that the next must reach. That of a logarithm stays the
            same.
        clear: A fall, beside the terms of the objective, that no rounding explains.
    """

    stride: float = 1e3
    strides: int = 3
    least_fall: int = 10
    far: int = 100
    on_the_ray: float = 1e-9
    at_pole: float = 1e-6
    horizons: tuple[float, float, float] = 1e24, 1e36, 1e48
    at_a_horizon: float = 1e-13
    steady: float = 0.9
    clear: float = 1e-3


_SETTINGS = _Settings()


def falls_without_end(
    objective: Expression,
    ineq: Sequence[Expression],
    eq: Sequence[Expression],
    point: np.ndarray,
    box: tuple[np.ndarray, np.ndarray],
    is_integer: np.ndarray,
) -> bool:
    """Say whether a point with a very low value lies on a ray of lower ones, or next to a pole."""
    ranges = Ranges(*box)
    if ranges.of(objective).low > -np.inf:
        return False
    poles = (a for a in objective.atoms() if a.has_pole and ranges.reaches_pole(a))
    if any(abs(pole.argument.value(point)) < _SETTINGS.at_pole for pole in poles):
        return True
    is_inequality = np.arange(len(ineq) + len(eq)) < len(ineq)
    is_open = np.where(point > 0, box[1] == np.inf, box[0] == -np.inf)
    sizes = np.abs(point) * is_open
    runs = is_open & (sizes >= min(_SETTINGS.far, sizes.max(initial=0) / 10))
    value = objective.value(point)
    for _ in range(_SETTINGS.strides):
        point = np.where(runs, _SETTINGS.stride * point, point)
        if objective.value(point) == -np.inf:  # an exponential overflows within one stride
            return holds([*ineq, *eq], is_inequality, point, _SETTINGS.on_the_ray)
        # The ray may be a curve, and need not start from zero.
        held = np.where(is_integer, point, box[0]), np.where(is_integer, point, box[1])
        point = project(ineq, eq, point, held)
        earlier = value
        value = objective.value(point)
        is_feasible = holds([*ineq, *eq], is_inequality, point, _SETTINGS.on_the_ray)
        if not (is_feasible and value < _SETTINGS.least_fall * earlier):
            return False
    return True


def falls_far_out(
    objective: Expression,
    ineq: Sequence[Expression],
    eq: Sequence[Expression],
    point: np.ndarray,
    box: tuple[np.ndarray, np.ndarray],
    is_integer: np.ndarray,
) -> bool:
    """Say whether the objective still falls steadily at feasible points that SCIP cannot reach.

    The directions are that of a feasible point, and all up or all down, where the box is open.
    """
    if Ranges(*box).of(objective).low > -np.inf:
        return False
    is_inequality = np.arange(len(ineq) + len(eq)) < len(ineq)

    def falls_along(direction: np.ndarray) -> bool:
        is_open = np.where(direction > 0, box[1] == np.inf, box[0] == -np.inf) & ~is_integer
        held = np.where(is_integer, point, box[0]), np.where(is_integer, point, box[1])
        values = []
        for length in _SETTINGS.horizons:
            far = project(ineq, eq, point + length * direction * is_open, held)
            if not holds([*ineq, *eq], is_inequality, far, _SETTINGS.at_a_horizon):
                return False
            values.append(objective.value(far))
            if len(values) > 1 and not values[-2] - values[-1] > _SETTINGS.clear * objective.size(
                far
            ):
                return False
        return values[1] - values[2] > _SETTINGS.steady * (values[0] - values[1])

    ones = np.ones(len(point))
    return any(map(falls_along, (point / (1 + np.abs(point).max()), ones, -ones)))
