"""Nonlinear problems of BOLIB whose sources run from Sahin to Zlobec."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxbilevel._model.problem import Level, Problem
from jaxbilevel.bolib.a_to_f import AiyoshiShimizu1984Ex2, Bard1988Ex3, ClarkWesterberg1990a
from jaxbilevel.bolib.parts import (
    NONNEGATIVE,
    UNIT,
    affine,
    both_ways,
    rows,
    square,
)


def SahinCiric1998Ex2() -> Problem:
    return ClarkWesterberg1990a()


def ShimizuAiyoshi1981Ex1() -> Problem:
    return Problem(
        leader=Level(
            lambda x, y: x[0] ** 2 + (y[0] - 10) ** 2, ineq=lambda x, y: y - x, bounds=(0, 15)
        ),
        follower=Level(
            lambda x, y: (x[0] + 2 * y[0] - 30) ** 2, ineq=lambda x, y: x + y - 20, bounds=(0, 20)
        ),
    )


def ShimizuAiyoshi1981Ex2() -> Problem:
    return Problem(
        leader=Level(
            lambda x, y: square(x - np.array([30.0, 20])) + 20 * (y[1] - y[0]),
            ineq=affine([[-1, -2], [1, 1]], None, [30, -25]),
            bounds=(None, [None, 15]),
        ),
        follower=Level(lambda x, y: square(x - y), bounds=(0, 10)),
    )


def ShimizuEtal1997a() -> Problem:
    return Problem(
        leader=Level(lambda x, y: (x[0] - 5) ** 2 + (2 * y[0] + 1) ** 2),
        follower=Level(
            lambda x, y: (y[0] - 1) ** 2 - 1.5 * x[0] * y[0],
            ineq=affine([[-3], [1], [1]], [[1], [-0.5], [1]], [3, -4, -7]),
        ),
    )


def ShimizuEtal1997b() -> Problem:
    return Problem(
        leader=Level(
            lambda x, y: 16 * x[0] ** 2 + 9 * y[0] ** 2,
            ineq=lambda x, y: y - 4 * x,
            bounds=NONNEGATIVE,
        ),
        follower=Level(
            lambda x, y: (x[0] + y[0] - 20) ** 4,
            ineq=lambda x, y: 4 * x + y - 50,
            bounds=NONNEGATIVE,
        ),
    )


def SinhaMaloDeb2014TP3() -> Problem:
    base = Bard1988Ex3()
    return replace(
        base,
        leader=replace(
            base.leader, objective=lambda x, y: -(x[0] ** 2) - 3 * x[1] ** 2 - 4 * y[0] + y[1] ** 2
        ),
    )


def SinhaMaloDeb2014TP6() -> Problem:
    return Problem(
        leader=Level(lambda x, y: (x[0] - 1) ** 2 - 2 * x[0] + 2 * y[0], bounds=NONNEGATIVE),
        follower=Level(
            lambda x, y: (2 * y[0] - 4) ** 2 + (2 * y[1] - 1) ** 2 + x[0] * y[0],
            ineq=affine(
                [[4], [-4], [4], [-4]], [[5, 4], [-5, 4], [-4, 5], [4, 5]], [-12, 4, -4, -4]
            ),
            bounds=NONNEGATIVE,
        ),
    )


def _ratio(x: Any, y: Any) -> jax.Array:
    return (x[0] + y[0]) * (x[1] + y[1]) / (1 + x @ y)


def SinhaMaloDeb2014TP7() -> Problem:
    return Problem(
        leader=Level(
            lambda x, y: -_ratio(x, y),
            ineq=lambda x, y: rows(x[0] - x[1], square(x) - 100),
            bounds=NONNEGATIVE,
        ),
        follower=Level(_ratio, ineq=lambda x, y: y - x, bounds=NONNEGATIVE),
    )


def SinhaMaloDeb2014TP8() -> Problem:
    base = AiyoshiShimizu1984Ex2()
    return replace(
        base, leader=replace(base.leader, objective=lambda x, y: base.leader.objective(x, y) ** 2)
    )


def _griewank(v: Any) -> jax.Array:
    return 1 + square(v) / 4000 - jnp.prod(jnp.cos(v / np.sqrt(np.arange(1, 11))))


def SinhaMaloDeb2014TP9() -> Problem:
    return Problem(
        leader=Level(lambda x, y: square(x - 1) + square(y)),
        follower=Level(lambda x, y: jnp.exp(square(x) * _griewank(y)), bounds=(-np.pi, np.pi)),
    )


def SinhaMaloDeb2014TP10() -> Problem:
    return Problem(
        leader=Level(lambda x, y: square(x - 1) + square(y)),
        follower=Level(lambda x, y: jnp.exp(_griewank(x * y)), bounds=(-np.pi, np.pi)),
    )


def TuyEtal2007() -> Problem:
    return Problem(
        leader=Level(lambda x, y: square(x) + square(y), ineq=lambda x, y: -y, bounds=NONNEGATIVE),
        follower=Level(
            lambda x, y: -y[0], ineq=affine([[3], [1], [1]], [[1], [1], [3]], [-15, -7, -15])
        ),
    )


def Vogel2012() -> Problem:
    return Problem(
        leader=Level(lambda x, y: (y[0] + 1) ** 2, bounds=(-3, 2)),
        follower=Level(lambda x, y: y[0] ** 3 - 3 * y[0], ineq=lambda x, y: x - y),
    )


def WanWangLv2011() -> Problem:
    return Problem(
        leader=Level(
            lambda x, y: (1 + x[0] - x[1] + 2 * y[1]) * (8 - x[0] - 2 * y[0] + y[1] + 5 * y[2])
        ),
        follower=Level(
            affine(None, [2, -1, 1]),
            ineq=affine(
                [[0, 0], [2, 0], [0, 2], [-1, 0], [0, -1]],
                [[-1, 1, 1], [-1, 2, -0.5], [2, -1, -0.5], [0, 0, 0], [0, 0, 0]],
                [-1, -1, -1, 0, 0],
            ),
            bounds=NONNEGATIVE,
        ),
    )


def YeZhu2010Ex42() -> Problem:
    return Problem(
        leader=Level(lambda x, y: (x[0] - 1) ** 2 + y[0] ** 2, bounds=(-3, 2)),
        follower=Level(lambda x, y: y[0] ** 3 - 3 * y[0], ineq=lambda x, y: x - y),
    )


def YeZhu2010Ex43() -> Problem:
    return Problem(
        leader=Level(lambda x, y: (x[0] - 0.5) ** 2 + (y[0] - 2) ** 2, bounds=(0, 4)),
        follower=Level(lambda x, y: y[0] ** 3 - 3 * y[0], ineq=lambda x, y: x - y - 3),
    )


def Yezza1996Ex31() -> Problem:
    return Problem(
        leader=Level(lambda x, y: 2 * x[0] + 1 - (4 * x[0] - 3) * y[0], bounds=UNIT),
        follower=Level(lambda x, y: (4 * x[0] - 1) * y[0] - 2 * x[0] - 2, bounds=UNIT),
    )


def Yezza1996Ex41() -> Problem:
    return Problem(
        leader=Level(lambda x, y: (square(y - 2) + square(y - x + 2)) / 2),
        follower=Level(
            lambda x, y: y[0] ** 2 / 2 + x[0] - y[0], ineq=lambda x, y: y - x, bounds=NONNEGATIVE
        ),
    )


def Zlobec2001a() -> Problem:
    return Problem(
        leader=Level(lambda x, y: -y[0] / x[0]),
        follower=Level(
            lambda x, y: -y.sum(), ineq=lambda x, y: y[0] + x[0] * y[1] - 1, bounds=NONNEGATIVE
        ),
    )


def Zlobec2001b() -> Problem:
    return Problem(
        leader=Level(lambda x, y: x[0] + y[0], bounds=UNIT),
        follower=Level(lambda x, y: -y[0], ineq=lambda x, y: both_ways(x * y), bounds=UNIT),
    )
