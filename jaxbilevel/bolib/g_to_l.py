"""Nonlinear problems of BOLIB whose sources run from Gümüş to Lucchetti."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxbilevel._model.problem import Level, Problem
from jaxbilevel.bolib.a_to_f import CalveteGale1999P1
from jaxbilevel.bolib.mitsos_barton import MitsosBarton2006Ex328
from jaxbilevel.bolib.parts import (
    NONNEGATIVE,
    SYMMETRIC,
    UNIT,
    Function,
    affine,
    rows,
    square,
    within,
)


def GumusFloudas2001Ex1() -> Problem:
    return Problem(
        leader=Level(
            lambda x, y: 16 * x[0] ** 2 + 9 * y[0] ** 2,
            ineq=lambda x, y: y - 4 * x,
            bounds=(0, 12.5),
        ),
        follower=Level(
            lambda x, y: (x[0] + y[0] - 20) ** 4, ineq=lambda x, y: 4 * x + y - 50, bounds=(0, 50)
        ),
    )


def GumusFloudas2001Ex3() -> Problem:
    base = CalveteGale1999P1()
    return Problem(replace(base.leader, bounds=(0, 2)), replace(base.follower, bounds=(0, 2)))


def GumusFloudas2001Ex4() -> Problem:
    return Problem(
        leader=Level(
            lambda x, y: (x[0] - 3) ** 2 + (y[0] - 2) ** 2,
            ineq=affine([[-2], [1], [1]], [[1], [-2], [2]], [-1, 2, -14]),
            bounds=(0, 8),
        ),
        follower=Level(lambda x, y: (y[0] - 5) ** 2, bounds=(0, 10)),
    )


def GumusFloudas2001Ex5() -> Problem:
    return Problem(
        leader=Level(lambda x, y: x[0], bounds=(0.1, 10)),
        follower=Level(
            lambda x, y: 0.5864 * y[0] ** 0.67 - y[0],
            ineq=lambda x, y: rows(
                0.0332333 / y[1] + 0.1 * y[0] - 1,
                (4 * x[0] + 2 * x[0] ** -0.71) / y[1] + 0.0332333 * x[0] ** -1.3 - 1,
            ),
            bounds=(0.1, 10),
        ),
    )


def HatzEtal2013() -> Problem:
    return Problem(
        leader=Level(affine([-1], [2, 1])),
        follower=Level(lambda x, y: (x[0] - y[0]) ** 2 + y[1] ** 2, bounds=NONNEGATIVE),
    )


def HendersonQuandt1958() -> Problem:
    return Problem(
        leader=Level(lambda x, y: x[0] * ((x[0] + y[0]) / 2 - 95), bounds=(0, 200)),
        follower=Level(lambda x, y: y[0] * (x[0] / 2 + y[0] - 100), bounds=NONNEGATIVE),
    )


def HenrionSurowiec2011() -> Problem:
    return Problem(
        leader=Level(lambda x, y: x[0] ** 2), follower=Level(lambda x, y: y[0] * (y[0] / 2 - x[0]))
    )


def IshizukaAiyoshi1992a() -> Problem:
    return Problem(
        leader=Level(lambda x, y: x[0] * y[1] ** 2, bounds=(-1.5, None)),
        follower=Level(
            lambda x, y: y[0],
            ineq=lambda x, y: rows(-x[0], -x[0] - y[0], y[0] - x[0], -y.sum() - 1.5, y.sum() - 1.5),
        ),
    )


def KleniatiAdjiman2014Ex3() -> Problem:
    return Problem(
        leader=Level(lambda x, y: x[0] - y[0], bounds=SYMMETRIC),
        follower=Level(lambda x, y: x[0] * y[0] ** 2 / 2 - x[0] * y[0] ** 3, bounds=SYMMETRIC),
    )


def KleniatiAdjiman2014Ex4() -> Problem:
    """Return Mitsos and Barton's example 3.28, with one of its three follower rows."""
    source = MitsosBarton2006Ex328()
    follower = replace(source.follower, ineq=lambda x, y: x[0] - y[2] ** 2 - 0.2)
    return replace(source, follower=follower)


def LamparielloSagratella2017Ex23() -> Problem:
    return Problem(
        leader=Level(lambda x, y: x[0], bounds=SYMMETRIC),
        follower=Level(
            lambda x, y: (x[0] - y[0]) ** 2 + (y[1] + 1) ** 2,
            ineq=lambda x, y: y[0] ** 3 - y[1],
            bounds=([None, 0], None),
        ),
    )


def LamparielloSagratella2017Ex31() -> Problem:
    return Problem(
        leader=Level(lambda x, y: square(x) + square(y), bounds=(1, None)),
        follower=Level(lambda x, y: y[0], ineq=lambda x, y: 1 - x - y),
    )


def LamparielloSagratella2017Ex32() -> Problem:
    return Problem(
        leader=Level(lambda x, y: square(x) + square(y)),
        follower=Level(lambda x, y: square(x + y - 1)),
    )


def LamparielloSagratella2017Ex33() -> Problem:
    return Problem(
        leader=Level(lambda x, y: x[0] ** 2 + y.sum() ** 2, bounds=(0.5, None)),
        follower=Level(lambda x, y: y[0], ineq=lambda x, y: 1 - x[0] - y.sum(), bounds=NONNEGATIVE),
    )


def LamparielloSagratella2017Ex35() -> Problem:
    return Problem(
        leader=Level(lambda x, y: square(x) + square(y), bounds=SYMMETRIC),
        follower=Level(lambda x, y: -y[0], ineq=lambda x, y: 2 * x + y - 2, bounds=UNIT),
    )


def LucchettiEtal1987() -> Problem:
    return Problem(
        leader=Level(lambda x, y: (1 - x[0]) / 2 + x[0] * y[0], bounds=UNIT),
        follower=Level(lambda x, y: (x[0] - 1) * y[0], bounds=UNIT),
    )


def _cusp(t: Any) -> jax.Array:
    """Return the real part of exp(-t^0.4), which BOLIB takes also where t is negative."""
    power, angle = jnp.abs(t) ** 0.4, 0.4 * np.pi
    return jnp.where(
        t >= 0, jnp.exp(-power), jnp.exp(-np.cos(angle) * power) * jnp.cos(np.sin(angle) * power)
    )


def _cusped_leader(x: Any, y: Any) -> jax.Array:
    return (
        2
        - _cusp((0.2 * y[0] - x[0] + 0.6) / 0.055)
        - 0.8 * jnp.exp(-(((0.15 * y[0] + x[0] - 0.4) / 0.3) ** 2))
    )


def _cusped_follower(x: Any, y: Any) -> jax.Array:
    return (
        2
        - _cusp((1.5 * y[0] - x[0]) / 0.055)
        - 0.8 * jnp.exp(-(((2 * y[0] + x[0] - 3) / 0.5) ** 2))
    )


def _bowl(x: Any, y: Any) -> jax.Array:
    return square(x - 0.5) + square(y - 1)


def _lu_deb_sinha(F: Function, f: Function) -> Problem:
    return Problem(
        leader=Level(F, ineq=lambda x, y: within(y, 0, 2), bounds=UNIT), follower=Level(f)
    )


def LuDebSinha2016a() -> Problem:
    return _lu_deb_sinha(_cusped_leader, _cusped_follower)


def LuDebSinha2016b() -> Problem:
    return _lu_deb_sinha(_bowl, _cusped_follower)


def LuDebSinha2016c() -> Problem:
    return _lu_deb_sinha(_cusped_leader, _bowl)


def _three_curves(shape: Any, point: Any) -> jax.Array:
    """Return a region of the plane that a parameter reshapes."""
    a, b = point
    return rows(
        b - shape * (a - 2) ** 2,
        12.5 * shape * (a - 5) - b,
        b - 5 * (a + 4 - shape) * (a + 8 - shape),
    )


def LuDebSinha2016d() -> Problem:
    return Problem(
        leader=Level(
            lambda x, y: -x[1],
            ineq=lambda x, y: rows(
                within(y, [-4, -100], [10, 200]), _three_curves((y[0] + 32) / 14, x)
            ),
            bounds=([-4, -100], [10, 200]),
        ),
        follower=Level(lambda x, y: -y[1], ineq=lambda x, y: _three_curves((x[0] + 32) / 14, y)),
    )


def LuDebSinha2016e() -> Problem:
    return Problem(
        leader=Level(
            lambda x, y: 25 * (x[0] - 2.5) ** 2 + ((y[1] - 50) / 30) ** 2,
            ineq=lambda x, y: within(y, [-4, -100], [10, 200]),
            bounds=(2, 3),
        ),
        follower=Level(lambda x, y: -y[1], ineq=lambda x, y: _three_curves(x[0], y)),
    )


def LuDebSinha2016f() -> Problem:
    return Problem(
        leader=Level(
            lambda x, y: -x[1],
            ineq=lambda x, y: rows(within(y, 2, 4), _three_curves(y[0], (x[0] / 20, x[1]))),
            bounds=([-80, -100], 200),
        ),
        follower=Level(lambda x, y: ((x[0] - 50) / 28) ** 2 + 25 * (y[0] - 2.5) ** 2),
    )
