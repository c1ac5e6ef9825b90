"""Nonlinear problems of BOLIB whose sources run from Aiyoshi to Franke."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxbilevel._model.problem import Level, Problem
from jaxbilevel.bolib.parts import (
    NONNEGATIVE,
    SYMMETRIC,
    UNIT,
    affine,
    both_ways,
    quadratic,
    rows,
    square,
    within,
)


def AiyoshiShimizu1984Ex2() -> Problem:
    return Problem(
        leader=Level(
            affine([2, 2], [-3, -3], -60), ineq=affine([1, 1], [1, -2], -40), bounds=(0, 50)
        ),
        follower=Level(
            lambda x, y: square(y - x + 20), ineq=lambda x, y: 2 * y - x + 10, bounds=(-10, 20)
        ),
    )


def AllendeStill2013() -> Problem:
    return Problem(
        leader=Level(
            lambda x, y: square(x - 1) + square(y), ineq=lambda x, y: -y, bounds=(0, [2, None])
        ),
        follower=Level(lambda x, y: square(y) - 2 * x @ y, ineq=lambda x, y: (y - 1) ** 2 - 0.25),
    )


def AnEtal2009() -> Problem:
    H = [[-3.8, 4.4, 1.2, -2.2], [4.4, -2.2, 0.6, 1.8], [1.2, 0.6, 0, 0.4], [-2.2, 1.8, 0.4, 0]]
    cost = affine([935.74474, 87.53654], [121.96196, 299.24825])
    coupling = affine(
        [[0, 3.88889], [-2, 8.77778]], [[4.88889, 7.44444], [-5.11111, 0.88889]], [-61.57778, -0.8]
    )
    Q = [[21.10204, 11.81633], [11.81633, -14.44898]]
    prices = affine([[-17.85, 6.575], [30.325, 30.325]], None, [-18.21053, 13.05263])
    return Problem(
        leader=Level(
            lambda x, y: quadratic(H, rows(x, y)) + cost(x, y),
            ineq=lambda x, y: rows(-y, coupling(x, y)),
            bounds=NONNEGATIVE,
        ),
        follower=Level(
            lambda x, y: quadratic(Q, y) + y @ prices(x, y),
            ineq=affine(
                [[5, 7.44444], [-8.33333, 3], [-8.66667, -8.55556], [6.44444, -5.11111]],
                [[3.88889, 1.77778], [6.88889, 6.11111], [-5.33333, -7], [1.44444, 4.44444]],
                [-39.62222, -60, 72.37778, -17.28889],
            ),
        ),
    )


def Bard1988Ex1() -> Problem:
    return Problem(
        leader=Level(lambda x, y: (x[0] - 5) ** 2 + (2 * y[0] + 1) ** 2, bounds=NONNEGATIVE),
        follower=Level(
            lambda x, y: (y[0] - 1) ** 2 - 1.5 * x[0] * y[0],
            ineq=affine([[-3], [1], [1]], [[1], [-0.5], [1]], [3, -4, -7]),
            bounds=NONNEGATIVE,
        ),
    )


def Bard1988Ex2() -> Problem:
    return Problem(
        leader=Level(
            lambda x, y: (y[:2] + y[2:]) @ (y[:2] + y[2:] - np.array([200.0, 160])),
            ineq=lambda x, y: x.sum() - 40,
            bounds=(0, [10, 5, 15, 20]),
        ),
        follower=Level(
            lambda x, y: square(y - np.array([4.0, 13, 35, 2])),
            ineq=lambda x, y: np.kron(np.eye(2), [[0.4, 0.7], [0.6, 0.3]]) @ y - x,
            bounds=(0, [20, 20, 40, 40]),
        ),
    )


def Bard1988Ex3() -> Problem:
    return Problem(
        leader=Level(
            lambda x, y: -(x[0] ** 2) - 3 * x[1] - 4 * y[0] + y[1] ** 2,
            ineq=lambda x, y: x[0] ** 2 + 2 * x[1] - 4,
            bounds=NONNEGATIVE,
        ),
        follower=Level(
            lambda x, y: 2 * x[0] ** 2 + y[0] ** 2 - 5 * y[1],
            ineq=lambda x, y: rows(
                2 * x[0] - square(x) + 2 * y[0] - y[1] - 3, 4 - x[1] - 3 * y[0] + 4 * y[1]
            ),
            bounds=NONNEGATIVE,
        ),
    )


def Bard1991Ex1() -> Problem:
    return Problem(
        leader=Level(lambda x, y: x[0] + y[1], bounds=(2, 4)),
        follower=Level(
            lambda x, y: 2 * y[0] + x[0] * y[1],
            ineq=lambda x, y: x[0] - y.sum() + 4,
            bounds=NONNEGATIVE,
        ),
    )


def BardBook1998() -> Problem:
    return Problem(
        leader=Level(lambda x, y: square(y - x + 20), bounds=(0, 50)),
        follower=Level(
            affine([2, 2], [-3, -3], -60),
            ineq=lambda x, y: rows(x.sum() + y[0] - 2 * y[1] - 40, 2 * y - x + 10),
            bounds=(-10, 20),
        ),
    )


def CalamaiVicente1994a() -> Problem:
    return Problem(
        leader=Level(lambda x, y: (square(x - 1) + square(y)) / 2),
        follower=Level(
            lambda x, y: y[0] / 2 - x[0] * y[0],
            ineq=affine([[1], [-1], [1]], [[-1], [-1], [1]], [-1, 1, -1]),
        ),
    )


def _calamai_vicente_rows(x: Any, y: Any) -> jax.Array:
    return rows(x - y - 1, x + y - np.array([1.5, 3]), 1 - x - y)


def CalamaiVicente1994b() -> Problem:
    return Problem(
        leader=Level(lambda x, y: (square(x - 1) + square(y)) / 2),
        follower=Level(
            lambda x, y: square(y) / 2 - x[:2] @ y,
            ineq=lambda x, y: _calamai_vicente_rows(x[:2], y),
        ),
    )


def CalamaiVicente1994c() -> Problem:
    H = [
        [197.2, 32.4, -129.6, -43.2],
        [32.4, 110.8, -43.2, -14.4],
        [-129.6, -43.2, 302.8, -32.4],
        [-43.2, -14.4, -32.4, 389.2],
    ]
    cost = affine([-8.56, -9.52, -9.92, -16.64], None, 2)
    mix = np.array([[13.24, 1.08, -4.32, -1.44], [1.08, 10.36, -1.44, -0.48]])
    return Problem(
        leader=Level(lambda x, y: quadratic(H, x) + cost(x, y) + 50 * square(y)),
        follower=Level(
            lambda x, y: 50 * square(y) - 10 * y @ (mix @ x),
            ineq=lambda x, y: _calamai_vicente_rows(mix @ x, 10 * y),
        ),
    )


def CalveteGale1999P1() -> Problem:
    return Problem(
        leader=Level(affine([-8, -4], [4, -40, -4]), bounds=NONNEGATIVE),
        follower=Level(
            lambda x, y: (
                (1 + x[0] + x[1] + 2 * y[0] - y[1] + y[2]) / (6 + 2 * x[0] + y[0] + y[1] - 3 * y[2])
            ),
            ineq=affine([[0, 0], [2, 0], [0, 2]], [[-1, 1, 1], [-1, 2, -0.5], [2, -1, -0.5]], -1),
            bounds=NONNEGATIVE,
        ),
    )


def ClarkWesterberg1990a() -> Problem:
    return Problem(
        leader=Level(lambda x, y: (x[0] - 3) ** 2 + (y[0] - 2) ** 2, bounds=(0, 8)),
        follower=Level(
            lambda x, y: (y[0] - 5) ** 2,
            ineq=affine([[-2], [1], [1]], [[1], [-2], [2]], [-1, 2, -14]),
        ),
    )


def Colson2002BIPA1() -> Problem:
    return Problem(
        leader=Level(
            lambda x, y: (10 - x[0]) ** 3 + (10 - y[0]) ** 3, ineq=lambda x, y: y - x, bounds=(0, 5)
        ),
        follower=Level(
            lambda x, y: (x[0] + 2 * y[0] - 15) ** 4, ineq=lambda x, y: x + y - 20, bounds=(0, 20)
        ),
    )


def Colson2002BIPA2() -> Problem:
    base = Bard1988Ex1()
    return replace(
        base,
        follower=replace(
            base.follower, objective=lambda x, y: base.follower.objective(x, y) + x[0] ** 3
        ),
    )


def Colson2002BIPA3() -> Problem:
    return Problem(
        leader=Level(
            lambda x, y: (x[0] - 5) ** 4 + (2 * y[0] + 1) ** 4,
            ineq=lambda x, y: x + y - 4,
            bounds=NONNEGATIVE,
        ),
        follower=Level(
            lambda x, y: jnp.exp(y[0] - x[0]) + (x[0] + y[0]) ** 2 + 2 * x[0] + 6 * y[0],
            ineq=lambda x, y: y - x - 2,
            bounds=NONNEGATIVE,
        ),
    )


def Colson2002BIPA4() -> Problem:
    return Problem(
        leader=Level(
            lambda x, y: x[0] ** 2 + (y[0] - 10) ** 2,
            ineq=lambda x, y: x + 2 * y - 6,
            bounds=NONNEGATIVE,
        ),
        follower=Level(
            lambda x, y: x[0] ** 3 - x[0] ** 2 + x[0] + 2 * y[0] ** 3 - 2 * y[0],
            ineq=lambda x, y: 2 * y - x - 3,
            bounds=NONNEGATIVE,
        ),
    )


def Colson2002BIPA5() -> Problem:
    return Problem(
        leader=Level(
            lambda x, y: (x[0] - y[1]) ** 4 + (y[0] - 1) ** 2 + (y[0] - y[1]) ** 2,
            bounds=NONNEGATIVE,
        ),
        follower=Level(
            lambda x, y: 2 * x[0] + jnp.exp(y[0]) + y[0] ** 2 + 4 * y[0] + 2 * y[1] ** 2 - 6 * y[1],
            ineq=lambda x, y: rows(
                6 * x[0] + y[0] ** 2 + jnp.exp(y[1]) - 15, 5 * x[0] + y[0] ** 4 - y[1] - 25
            ),
            bounds=(0, [4, 2]),
        ),
    )


def Dempe1992a() -> Problem:
    return Problem(
        leader=Level(lambda x, y: y[1], ineq=lambda x, y: x[0] ** 2 + (x[1] + 1) ** 2 - 1),
        follower=Level(
            lambda x, y: ((y[0] - 1) ** 2 + y[1] ** 2) / 2,
            ineq=lambda x, y: y[0] + x[0] * y[1] + x[1],
            bounds=(None, [0, None]),
        ),
    )


def Dempe1992b() -> Problem:
    return Problem(
        leader=Level(lambda x, y: (x[0] - 3.5) ** 2 + (y[0] + 4) ** 2),
        follower=Level(lambda x, y: (y[0] - 3) ** 2, ineq=lambda x, y: y**2 - x),
    )


def DempeDutta2012Ex24() -> Problem:
    return Problem(
        leader=Level(lambda x, y: (x[0] - 1) ** 2 + y[0] ** 2),
        follower=Level(lambda x, y: x[0] ** 2 * y[0], ineq=lambda x, y: y**2),
    )


def DempeDutta2012Ex31() -> Problem:
    return Problem(
        leader=Level(
            lambda x, y: -y[1], ineq=lambda x, y: both_ways(y[0] * y[1]), bounds=NONNEGATIVE
        ),
        follower=Level(
            lambda x, y: y[0] ** 2 + (y[1] + 1) ** 2,
            ineq=lambda x, y: (x + rows(-y[0], y[0])) ** 2 + (x - y[1] + 1) ** 2 - 1,
        ),
    )


def DempeEtal2012() -> Problem:
    return Problem(
        leader=Level(lambda x, y: x[0], bounds=SYMMETRIC),
        follower=Level(lambda x, y: x @ y, bounds=UNIT),
    )


def DempeFranke2011Ex41() -> Problem:
    return Problem(
        leader=Level(lambda x, y: x[0] + square(y), bounds=(-1, [1, -1])),
        follower=Level(
            lambda x, y: x @ y, ineq=lambda x, y: y[1] - 2 * y[0], bounds=([None, 0], 2)
        ),
    )


def DempeFranke2011Ex42() -> Problem:
    return Problem(
        leader=Level(lambda x, y: x[0] + (y[0] - 1) ** 2 + y[1] ** 2, bounds=(-1, [1, -1])),
        follower=Level(
            lambda x, y: x @ y,
            ineq=affine(None, [[-1, 1], [1, 1]], [-1, -3.5]),
            bounds=(None, [None, 2]),
        ),
    )


def DempeFranke2014Ex38() -> Problem:
    return Problem(
        leader=Level(affine([2, 1], [2, -1]), bounds=(-1, [1, -0.75])),
        follower=Level(
            lambda x, y: x @ y, ineq=lambda x, y: y[1] - 2 * y[0], bounds=([None, 0], 2)
        ),
    )


def DempeLohse2011Ex31a() -> Problem:
    return Problem(
        leader=Level(lambda x, y: square(x - 0.5) - 3 * y.sum()),
        follower=Level(
            lambda x, y: x @ y, ineq=lambda x, y: rows(y.sum() - 2, y[1] - y[0]), bounds=NONNEGATIVE
        ),
    )


def DempeLohse2011Ex31b() -> Problem:
    return Problem(
        leader=Level(lambda x, y: square(x[:2] - 0.5) + x[2] ** 2 - 3 * (y[0] + y[1]) - 6 * y[2]),
        follower=Level(
            lambda x, y: x @ y, ineq=lambda x, y: rows(y.sum() - 2, y[1] - y[0]), bounds=NONNEGATIVE
        ),
    )


def DeSilva1978() -> Problem:
    return Problem(
        leader=Level(lambda x, y: square(x - 1) + square(y) - 2),
        follower=Level(lambda x, y: square(y - x), bounds=(0.5, 1.5)),
    )


def FalkLiu1995() -> Problem:
    return Problem(
        leader=Level(lambda x, y: square(x - 1.5) + square(y) - 4.5),
        follower=Level(lambda x, y: square(y - x), bounds=(0.5, 1.5)),
    )


def FloudasEtal2013() -> Problem:
    return Problem(
        leader=Level(affine([2, 2], [-3, -3], -60), bounds=(0, 50)),
        follower=Level(
            lambda x, y: square(y - x + 20),
            ineq=lambda x, y: rows(2 * y - x + 10, x.sum() + y[0] - 2 * y[1] - 40),
            bounds=(-10, 20),
        ),
    )


def FloudasZlobec1998() -> Problem:
    return Problem(
        leader=Level(lambda x, y: x[0] ** 3 * y[0] + y[1], bounds=UNIT),
        follower=Level(
            lambda x, y: -y[1],
            ineq=lambda x, y: rows(x[0] * y[0] - 10, y[0] ** 2 + x[0] * y[1] - 1),
            bounds=([-1, 0], [1, 100]),
        ),
    )


def FrankeEtal2018Ex53() -> Problem:
    return Problem(
        leader=Level(lambda x, y: square(y), ineq=lambda x, y: within(y, 0, 1)),
        follower=Level(lambda x, y: (y[0] - 2) ** 2, bounds=UNIT),
    )


def FrankeEtal2018Ex511() -> Problem:
    return Problem(
        leader=Level(lambda x, y: square(y - np.array([2.0, 0, 2])) / 2),
        follower=Level(
            lambda x, y: y.sum(),
            ineq=lambda x, y: rows(-y[0] - y[1], y[1] - y[0]),
            bounds=([0, None, 0], None),
        ),
    )


def FrankeEtal2018Ex513() -> Problem:
    return Problem(
        leader=Level(lambda x, y: -y[1]),
        follower=Level(
            lambda x, y: y[2],
            ineq=lambda x, y: rows(y[0] ** 2 - y[2], square(y[:2]) - 1),
            bounds=([None, None, 0], None),
        ),
    )


def FrankeEtal2018Ex521() -> Problem:
    return Problem(
        leader=Level(lambda x, y: -y[1]),
        follower=Level(
            lambda x, y: y[0],
            ineq=lambda x, y: rows((y[0] - 1) ** 2 - (y[1] - 0.5) ** 2 - 1.25, y.sum() - 1),
            bounds=([0, None], None),
        ),
    )
