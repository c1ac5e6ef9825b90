"""Nonlinear problems of BOLIB whose sources run from Macal to Paulavičius."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxbilevel._model.problem import Level, Problem
from jaxbilevel.bolib.parts import (
    NONNEGATIVE,
    SYMMETRIC,
    Function,
    affine,
    quadratic,
    rows,
    square,
    within,
)


def MacalHurter1997() -> Problem:
    return Problem(
        leader=Level(lambda x, y: square(x - 1) + square(y - 1)),
        follower=Level(lambda x, y: y[0] ** 2 / 2 + 500 * y[0] - 50 * x[0] * y[0]),
    )


def Mirrlees1999() -> Problem:
    return Problem(
        leader=Level(lambda x, y: (x[0] - 2) ** 2 + (y[0] - 1) ** 2),
        follower=Level(
            lambda x, y: -x[0] * jnp.exp(-((y[0] + 1) ** 2)) - jnp.exp(-((y[0] - 1) ** 2)),
            bounds=(-2, 2),
        ),
    )


def MorganPatrone2006a() -> Problem:
    return Problem(
        leader=Level(lambda x, y: -x[0] - y[0], bounds=(-0.5, 0.5)),
        follower=Level(lambda x, y: x @ y, bounds=SYMMETRIC),
    )


def _dead_zone(width: float, limit: float) -> Problem:
    return Problem(
        leader=Level(lambda x, y: -x[0] - y[0]),
        follower=Level(
            lambda x, y: (jnp.maximum(x - width, 0) + jnp.minimum(x + width, 0)) @ y,
            ineq=lambda x, y: within(x, -limit, limit),
            bounds=SYMMETRIC,
        ),
    )


def MorganPatrone2006b() -> Problem:
    return _dead_zone(0.25, 0.5)


def MorganPatrone2006c() -> Problem:
    return _dead_zone(1.75, 2)


def MuuQuy2003Ex1() -> Problem:
    return Problem(
        leader=Level(lambda x, y: x[0] ** 2 - 4 * x[0] + square(y), bounds=(0, 2)),
        follower=Level(
            lambda x, y: quadratic([[2, 1], [1, 1]], y) + (1 - 3 * x[0]) * y[0] + (1 + x[0]) * y[1],
            ineq=affine([-2], [2, 1], -1),
            bounds=NONNEGATIVE,
        ),
    )


def MuuQuy2003Ex2() -> Problem:
    return Problem(
        leader=Level(
            lambda x, y: 4 * x[1] - 7 * x[0] + y[0] ** 2 - y[0] * y[2] + y[2] ** 2 - 4 * y[1],
            ineq=lambda x, y: x.sum() - 1,
            bounds=NONNEGATIVE,
        ),
        follower=Level(
            lambda x, y: (
                quadratic([[2, 1, 0], [1, 1, 0], [0, 0, 1]], y)
                + (1 - 3 * x[0]) * y[0]
                + (1 + x[1]) * y[1]
            ),
            ineq=affine([1, -2], [2, 1, -1], 2),
            bounds=NONNEGATIVE,
        ),
    )


def NieWangYe2017Ex34() -> Problem:
    return Problem(
        leader=Level(lambda x, y: x[0] + y.sum(), bounds=(2, 3)),
        follower=Level(
            lambda x, y: x[0] * y.sum(),
            ineq=lambda x, y: square(y) ** 2 - y[0] ** 2 + y[1] ** 2,
            bounds=([0, None], None),
        ),
    )


def NieWangYe2017Ex52() -> Problem:
    return Problem(
        leader=Level(
            lambda x, y: x @ y[:2] + x[0] * x[1] * y[0] * y[1] * y[2],
            ineq=lambda x, y: y[0] * y[1] - x[0] ** 2,
            bounds=SYMMETRIC,
        ),
        follower=Level(
            lambda x, y: x[0] * y[0] ** 2 + x[1] ** 2 * y[1] * y[2] - y[0] * y[2] ** 2,
            ineq=lambda x, y: rows(1 - square(y), square(y) - 2),
        ),
    )


def NieWangYe2017Ex54() -> Problem:
    return Problem(
        leader=Level(
            lambda x, y: x[0] ** 2 * y[0] + x[1] * y[1] + x[2:] @ y[2:] ** 2,
            ineq=lambda x, y: rows(square(x) - 1, y[0] * y[1] - x[0], y[2] * y[3] - x[2] ** 2),
        ),
        follower=Level(
            lambda x, y: y[0] ** 2 - y[1] * (x[0] + x[1]) - (x[2] + x[3]) * (y[2] + y[3]),
            ineq=lambda x, y: rows(square(y) - 1, square(y[1:]) - y[0]),
        ),
    )


def NieWangYe2017Ex57() -> Problem:
    return Problem(
        leader=Level(
            lambda x, y: x[0] ** 2 * y[0] / 2 + x[1] * y[1] ** 2 - (x[0] + x[1] ** 2) * y[2],
            ineq=lambda x, y: x[0] ** 2 - x.sum() + square(y[:2]),
            bounds=SYMMETRIC,
        ),
        follower=Level(
            lambda x, y: x[1] * (y[0] * y[1] * y[2] + y[1] ** 2 - y[2] ** 3),
            ineq=lambda x, y: rows(square(y) - x[0], 2 * y[1] * y[2] - 1),
        ),
    )


def NieWangYe2017Ex58() -> Problem:
    return Problem(
        leader=Level(
            lambda x, y: x.sum() * y.sum(),
            ineq=lambda x, y: rows(square(x) - 1, y[2] ** 2 - x[3], y[1] * y[3] - x[0]),
        ),
        follower=Level(
            lambda x, y: x[:2] @ y[:2] + y[2] / 10 + y[3] / 2 - y[2] * y[3],
            ineq=lambda x, y: rows(
                np.arange(1.0, 5) @ y**2 - x[0] ** 2 - x[1] - x[2] ** 2 - x[3],
                y[1] * y[2] - y[0] * y[3],
            ),
        ),
    )


def NieWangYe2017Ex61() -> Problem:
    return Problem(
        leader=Level(
            lambda x, y: (
                y[0] ** 3 * (x[0] ** 2 - 3 * x[0] * x[1]) - y[0] ** 2 * y[1] + x[1] ** 3 * y[1]
            ),
            ineq=lambda x, y: y[0] * (x[0] ** 2 - 1) - y[1],
            bounds=SYMMETRIC,
        ),
        follower=Level(
            lambda x, y: y[0] * y[1] ** 2 - y[1] ** 3 - y[0] ** 2 * (x[1] - x[0] ** 2),
            ineq=lambda x, y: square(y) - 1,
        ),
    )


def _distance_to_target(x: Any, y: Any) -> jax.Array:
    return square(y - np.array([3.0, 4])) / 2


def _fixed_wedge(x: Any, y: Any) -> jax.Array:
    return y[::-1] - 0.333 * y - 2


def _moving_wedge(x: Any, y: Any) -> jax.Array:
    return rows((x[0] / 10 - 0.333) * y[0] + y[1] - x[0], y[0] - (x[0] / 10 + 0.333) * y[1] - 2)


def _outrata_first(weight: float, hessian: Any, prices: Any = ((1, 0), (0, 1))) -> Problem:
    return Problem(
        leader=Level(lambda x, y: weight * square(x) + _distance_to_target(x, y) - 12.5),
        follower=Level(
            lambda x, y: quadratic(hessian, y) - y @ np.array(prices, float) @ x,
            ineq=_fixed_wedge,
            bounds=NONNEGATIVE,
        ),
    )


def Outrata1990Ex1a() -> Problem:
    return _outrata_first(0.1, [[1, -2], [-2, 5]])


def Outrata1990Ex1b() -> Problem:
    return _outrata_first(1, [[1, -2], [-2, 5]])


def Outrata1990Ex1c() -> Problem:
    return _outrata_first(0, [[1, 3], [3, 10]])


def Outrata1990Ex1d() -> Problem:
    return _outrata_first(0.1, [[1, 3], [3, 10]])


def Outrata1990Ex1e() -> Problem:
    return _outrata_first(0.1, [[1, 3], [3, 10]], [[-1, 2], [3, -3]])


def _outrata_second(
    curvature: Any, growth: Any, ineq: Function, upper: float | None = None
) -> Problem:
    """Return Outrata's problem whose follower has the Hessian diag(curvature + growth x)."""
    diagonal = affine(np.array(growth)[:, None], None, curvature)
    return Problem(
        leader=Level(_distance_to_target, bounds=(0, upper)),
        follower=Level(
            lambda x, y: diagonal(x, y) @ y**2 / 2 - (3 + 1.333 * x[0]) * y[0] - x[0] * y[1],
            ineq=ineq,
            bounds=NONNEGATIVE,
        ),
    )


def Outrata1990Ex2a() -> Problem:
    return _outrata_second([1, 1], [0, 0], _fixed_wedge)


def Outrata1990Ex2b() -> Problem:
    return _outrata_second([1, 0], [1, 0], _fixed_wedge)


def Outrata1990Ex2c() -> Problem:
    return _outrata_second([1, 1], [1, 0.1], _fixed_wedge)


def Outrata1990Ex2d() -> Problem:
    return _outrata_second([1, 1], [0, 0], _moving_wedge)


def Outrata1990Ex2e() -> Problem:
    return _outrata_second([1, 1], [1, 0], _moving_wedge)


def Outrata1993Ex31() -> Problem:
    return _outrata_second(
        [1, 1], [0.2, 0.1], lambda x, y: _fixed_wedge(x, y) + x[0] / 10 * rows(1 + y[0], 1 - y[1])
    )


def _line_and_disc(x: Any, y: Any) -> jax.Array:
    return rows(x[0] / 10 - 0.333 * y[0] + y[1] - 1, square(y) - x[0] / 10 - 9)


def Outrata1993Ex32() -> Problem:
    return _outrata_second([1, 1], [0.2, 0.1], _line_and_disc)


def Outrata1994Ex31() -> Problem:
    return _outrata_second([1, 1], [0.2, 0.1], _line_and_disc, upper=10)


def OutrataCervinka2009() -> Problem:
    return Problem(
        leader=Level(affine([-2, -0.5], [0, -1]), bounds=(None, [0, None])),
        follower=Level(
            lambda x, y: square(y) / 2 + x @ y + y[0] - y[1],
            ineq=lambda x, y: rows(y[1] - y[0], y[1] + y[0]),
            bounds=(None, [None, 0]),
        ),
    )


def PaulaviciusAdjiman2017a() -> Problem:
    return Problem(
        leader=Level(
            lambda x, y: square(x) + square(y), ineq=lambda x, y: within(y, -1, 1), bounds=SYMMETRIC
        ),
        follower=Level(lambda x, y: x[0] * y[0] ** 2 - y[0] ** 4 / 2, bounds=SYMMETRIC),
    )


def PaulaviciusAdjiman2017b() -> Problem:
    return Problem(
        leader=Level(
            lambda x, y: x[0] + y[0], ineq=lambda x, y: within(y, -1, 1), bounds=SYMMETRIC
        ),
        follower=Level(lambda x, y: x[0] * y[0] ** 2 / 2 - x[0] ** 3 * y[0], bounds=SYMMETRIC),
    )
