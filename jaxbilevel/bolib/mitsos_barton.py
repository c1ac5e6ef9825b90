"""BOLIB's problems from Mitsos and Barton (2006). Most have a nonconvex follower."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp

from jaxbilevel._model.problem import Level, Problem
from jaxbilevel.bolib.parts import (
    SYMMETRIC,
    UNIT,
    Function,
    rows,
    square,
    within,
)


def _two_wells(y: Any) -> jax.Array:
    return 16 * y[0] ** 4 + 2 * y[0] ** 3 - 8 * y[0] ** 2 - 1.5 * y[0] + 0.5


def _on_square(F: Function, f: Function) -> Problem:
    return Problem(leader=Level(F, bounds=SYMMETRIC), follower=Level(f, bounds=SYMMETRIC))


def MitsosBarton2006Ex31() -> Problem:
    return Problem(
        leader=Level(lambda x, y: y[0], ineq=lambda x, y: within(y, -1, 1)),
        follower=Level(lambda x, y: -y[0], bounds=SYMMETRIC),
    )


def MitsosBarton2006Ex32() -> Problem:
    return Problem(
        leader=Level(lambda x, y: y[0], ineq=lambda x, y: rows(within(y, -1, 1), y)),
        follower=Level(lambda x, y: -y[0], bounds=SYMMETRIC),
    )


def MitsosBarton2006Ex33() -> Problem:
    return Problem(
        leader=Level(lambda x, y: y[0], ineq=lambda x, y: within(y, -10, 10)),
        follower=Level(lambda x, y: y[0] ** 2, ineq=lambda x, y: 1 - y**2, bounds=(-10, 10)),
    )


def MitsosBarton2006Ex34() -> Problem:
    return Problem(
        leader=Level(lambda x, y: y[0], ineq=lambda x, y: within(y, -0.5, 1)),
        follower=Level(lambda x, y: -(y[0] ** 2), bounds=(-0.5, 1)),
    )


def MitsosBarton2006Ex35() -> Problem:
    return Problem(
        leader=Level(lambda x, y: y[0], ineq=lambda x, y: within(y, -1, 1)),
        follower=Level(lambda x, y: _two_wells(y), bounds=SYMMETRIC),
    )


def MitsosBarton2006Ex36() -> Problem:
    return Problem(
        leader=Level(lambda x, y: y[0], ineq=lambda x, y: within(y, -1, 1)),
        follower=Level(lambda x, y: y[0] ** 3, bounds=SYMMETRIC),
    )


def MitsosBarton2006Ex38() -> Problem:
    return Problem(
        leader=Level(
            lambda x, y: y[0] ** 2, ineq=lambda x, y: within(y, -0.1, 0.1), bounds=SYMMETRIC
        ),
        follower=Level(lambda x, y: (x[0] + jnp.exp(x[0])) * y[0], bounds=SYMMETRIC),
    )


def MitsosBarton2006Ex39() -> Problem:
    return Problem(
        leader=Level(lambda x, y: x[0], ineq=lambda x, y: y - x, bounds=(-10, 10)),
        follower=Level(lambda x, y: y[0] ** 3, bounds=SYMMETRIC),
    )


def MitsosBarton2006Ex310() -> Problem:
    return Problem(
        leader=Level(lambda x, y: y[0], bounds=(0.1, 1)),
        follower=Level(lambda x, y: x[0] * _two_wells(y), bounds=SYMMETRIC),
    )


def MitsosBarton2006Ex311() -> Problem:
    return Problem(
        leader=Level(lambda x, y: y[0], bounds=SYMMETRIC),
        follower=Level(lambda x, y: x[0] * _two_wells(y), bounds=(-0.8, 1)),
    )


def MitsosBarton2006Ex312() -> Problem:
    return _on_square(
        lambda x, y: x[0] * y[0] - x[0] + 10 * y[0] ** 2,
        lambda x, y: y[0] ** 4 / 2 - x[0] * y[0] ** 2,
    )


def MitsosBarton2006Ex313() -> Problem:
    return _on_square(lambda x, y: x[0] - y[0], lambda x, y: x[0] * y[0] * (y[0] / 2 - x[0] ** 2))


def MitsosBarton2006Ex314() -> Problem:
    return _on_square(
        lambda x, y: (x[0] - 0.25) ** 2 + y[0] ** 2, lambda x, y: y[0] ** 3 / 3 - x[0] * y[0]
    )


def MitsosBarton2006Ex315() -> Problem:
    return _on_square(lambda x, y: x[0] + y[0], lambda x, y: x[0] * y[0] ** 2 / 2 - y[0] ** 3 / 3)


def MitsosBarton2006Ex316() -> Problem:
    return _on_square(
        lambda x, y: 2 * x[0] + y[0], lambda x, y: -x[0] * y[0] ** 2 / 2 - y[0] ** 4 / 4
    )


def MitsosBarton2006Ex317() -> Problem:
    return _on_square(
        lambda x, y: (x[0] + 0.5) ** 2 + y[0] ** 2 / 2,
        lambda x, y: x[0] * y[0] ** 2 / 2 + y[0] ** 4 / 4,
    )


def MitsosBarton2006Ex318() -> Problem:
    return _on_square(
        lambda x, y: y[0] ** 2 - x[0] ** 2, lambda x, y: x[0] * y[0] ** 2 - y[0] ** 4 / 2
    )


def MitsosBarton2006Ex319() -> Problem:
    return _on_square(
        lambda x, y: y[0] * (x[0] + y[0] / 2 - 1), lambda x, y: y[0] ** 4 / 2 - x[0] * y[0] ** 2
    )


def MitsosBarton2006Ex320() -> Problem:
    return _on_square(
        lambda x, y: (x[0] - 0.25) ** 2 + y[0] ** 2, lambda x, y: y[0] ** 3 / 3 - x[0] ** 2 * y[0]
    )


def MitsosBarton2006Ex321() -> Problem:
    return _on_square(
        lambda x, y: (x[0] + 0.6) ** 2 + y[0] ** 2,
        lambda x, y: (
            y[0] ** 4
            + 2 * (1 - x[0]) / 15 * y[0] ** 3
            + (0.16 * x[0] - 0.02 * x[0] ** 2 - 0.4) * y[0] ** 2
            + (0.004 * x[0] ** 3 - 0.036 * x[0] ** 2 + 0.08 * x[0]) * y[0]
        ),
    )


def MitsosBarton2006Ex322() -> Problem:
    base = MitsosBarton2006Ex321()
    return replace(base, follower=replace(base.follower, ineq=lambda x, y: (1 + x**2) / 100 - y**2))


def MitsosBarton2006Ex323() -> Problem:
    return Problem(
        leader=Level(
            lambda x, y: x[0] ** 2, ineq=lambda x, y: 1 + x - 9 * x**2 - y, bounds=SYMMETRIC
        ),
        follower=Level(lambda x, y: y[0], ineq=lambda x, y: y**2 * (x - 0.5), bounds=SYMMETRIC),
    )


def MitsosBarton2006Ex324() -> Problem:
    return Problem(
        leader=Level(lambda x, y: x[0] ** 2 - y[0], bounds=UNIT),
        follower=Level(
            lambda x, y: ((y[0] - 1 - x[0] / 10) ** 2 - (1 + x[0]) / 2) ** 2, bounds=(0, 3)
        ),
    )


def MitsosBarton2006Ex325() -> Problem:
    return Problem(
        leader=Level(
            lambda x, y: x[0] * y[0] + x[1] * y[0] ** 2 - x[0] * x[1] * y[2],
            ineq=lambda x, y: rows(y[0] * y[1] / 10 - x[0] ** 2, x[1] * y[0] ** 2),
            bounds=SYMMETRIC,
        ),
        follower=Level(
            lambda x, y: x[0] * y[0] ** 2 + x[1] * y[1] * y[2],
            ineq=lambda x, y: rows(
                y[0] ** 2 - y[1] * y[2], y[1] ** 2 * y[2] - x[0] * y[0], 0.1 - y[2] ** 2
            ),
            bounds=SYMMETRIC,
        ),
    )


def MitsosBarton2006Ex326() -> Problem:
    return Problem(
        leader=Level(
            lambda x, y: x[0] * y[0] + x[1] * y[1] ** 2 + x[0] * x[1] * y[2] ** 3,
            ineq=lambda x, y: rows(0.1 - x[0] ** 2, 1.5 - square(y), square(y) - 2.5),
            bounds=SYMMETRIC,
        ),
        follower=Level(lambda x, y: rows(x, x[0] - x[1]) @ y**2, bounds=SYMMETRIC),
    )


def _five_by_five(sign: int) -> Problem:
    return Problem(
        leader=Level(
            lambda x, y: sign * (square(x) + square(y)),
            ineq=lambda x, y: rows(
                y[0] * y[1] - x[0], x[0] + y[2] - jnp.exp(x[1]), x[1] * y[0] ** 2
            ),
            bounds=SYMMETRIC,
        ),
        follower=Level(
            lambda x, y: (
                y[0] ** 3
                + (x[0] + x[1]) * y[1] ** 2
                + y[2] / 10
                + x[2] * x[3] * x[4] * square(y[3:])
            ),
            ineq=lambda x, y: rows(
                y[0] * y[1] - 0.3, x[0] - y[2] ** 2 - 0.2, y[3] * y[4] - jnp.exp(y[2]) - 0.1
            ),
            bounds=SYMMETRIC,
        ),
    )


def MitsosBarton2006Ex327() -> Problem:
    return _five_by_five(1)


def MitsosBarton2006Ex328() -> Problem:
    return _five_by_five(-1)
