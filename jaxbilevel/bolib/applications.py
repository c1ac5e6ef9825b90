"""BOLIB's applications: design centring, network design, portfolios and tolls."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxbilevel._model.problem import Level, Problem
from jaxbilevel.bolib.parts import NONNEGATIVE, Function, affine, both_ways, rows, square


def _region(y: Any) -> jax.Array:
    """Return three sides of a region, each at its own one of the three points in y."""
    return rows(-y[0] - y[1] ** 2, y[2] / 4 + y[3] - 0.75, -y[5] - 1)


def _design_centring(area: Function, in_body: Function, bounds: Any = None) -> Problem:
    """Return the largest body in the region. The follower finds its worst point for each side."""
    return Problem(
        leader=Level(lambda x, y: -area(x, y), ineq=lambda x, y: _region(y), bounds=bounds),
        follower=Level(
            lambda x, y: y[0] + y[1] ** 2 - y[2] / 4 - y[3] + y[5],
            ineq=lambda x, y: jax.vmap(in_body, (None, 0))(x, y.reshape(3, 2)).ravel(),
        ),
    )


def DesignCentringP1() -> Problem:
    return _design_centring(
        lambda x, y: np.pi * x[2] ** 3, lambda x, point: square(point - x[:2]) - x[2] ** 2
    )


def DesignCentringP2() -> Problem:
    return _design_centring(
        lambda x, y: np.pi * x[2] * x[3],
        lambda x, point: square((point - x[:2]) / x[2:]),
        (None, [None, None, 1, 1]),
    )


def DesignCentringP3() -> Problem:
    def determinant(x: Any) -> jax.Array:
        return x[2] * x[5] - x[3] * x[4]

    def in_ellipse(x: Any, point: Any) -> jax.Array:
        a, b = point - x[:2]
        return square(rows(x[5] * a - x[3] * b, x[2] * b - x[4] * a) / determinant(x)) - 1

    return _design_centring(lambda x, y: np.pi * jnp.abs(determinant(x)), in_ellipse)


def DesignCentringP4() -> Problem:
    return _design_centring(
        lambda x, y: (x[0] - x[2]) * (x[1] - x[3]),
        lambda x, point: rows(point - x[:2], x[2:] - point),
    )


def _network_design(price: float) -> Problem:
    """Return a problem whose leader buys capacity x, and whose flows y are a user equilibrium."""
    free_time, congestion = np.array([50.0, 0, 10, 0, 50]), np.array([1.0, 10, 1, 10, 1])
    balance = affine(None, [[1, 0, 1, 0, 1], [0, 1, -1, 0, -1], [-1, 0, -1, 1, 0]], [-6, 0, 0])
    return Problem(
        leader=Level(
            lambda x, y: price * x.sum() + y @ (free_time + congestion * y / (1 + x)),
            bounds=(-1, None),
        ),
        follower=Level(
            lambda x, y: y @ (free_time + congestion * y / (2 + 2 * x)),
            ineq=lambda x, y: both_ways(balance(x, y)),
            bounds=NONNEGATIVE,
        ),
    )


def NetworkDesignP1() -> Problem:
    return _network_design(100)


def NetworkDesignP2() -> Problem:
    return _network_design(1)


def robust_portfolio(assets: int, radius: Any = lambda shares: 1.5) -> Problem:
    """Return a problem in which x is the shares and the guarantee, and y the worst returns."""
    number = np.arange(1, assets + 1)
    mean = 1.15 + 0.05 * number / assets
    spread = 0.05 / (3 * assets) * np.sqrt(2 * assets * (assets + 1) * number)
    return Problem(
        leader=Level(
            lambda x, y: -x[-1],
            ineq=lambda x, y: rows(x[-1] - x[:-1] @ y, both_ways(x[:-1].sum() - 1)),
            bounds=([0] * assets + [None], None),
        ),
        follower=Level(
            lambda x, y: x[:-1] @ y - x[-1],
            ineq=lambda x, y: square((y - mean) / spread) - radius(x[:-1]) ** 2,
            bounds=NONNEGATIVE,
        ),
    )


def RobustPortfolioP1() -> Problem:
    return robust_portfolio(10)


def RobustPortfolioP2() -> Problem:
    return robust_portfolio(10, lambda shares: 1.5 * (1 + square(shares - 0.1)))


def _tolls(tolled: Any, cost: Any, balance: Function, bounds: Any, weight: float = 1) -> Problem:
    """Return a toll problem. `tolled` [tolls, arcs] says how much of each flow pays each toll."""
    tolled, cost = np.array(tolled, float), np.array(cost, float)
    return Problem(
        leader=Level(lambda x, y: -x @ tolled @ y, bounds=bounds),
        follower=Level(
            lambda x, y: (cost + weight * x @ tolled) @ y,
            ineq=lambda x, y: both_ways(balance(x, y)),
            bounds=NONNEGATIVE,
        ),
    )


def TollSettingP1() -> Problem:
    incidence = [
        [1, 1, 1, 0, 0, 0, 0, 0],
        [-1, 0, 0, 1, 1, 0, 0, 0],
        [0, -1, 0, -1, 0, 1, 1, 0],
        [0, 0, 0, 0, -1, -1, 0, 1],
        [0, 0, 1, 0, 0, 0, 1, 1],
    ]
    return _tolls(
        np.eye(8)[[2, 3, 7]],
        [2, 6, 5, 0, 4, 2, 6, 0],
        affine(None, incidence, [-1, 0, 0, 0, -1]),
        NONNEGATIVE,
    )


def _two_commodities(volume: float) -> Problem:
    """Return a problem with two commodities on three tolled arcs, and twelve more flows."""
    volumes = np.diag([1, volume])
    sources = np.hstack([np.zeros((4, 6)), np.kron(np.eye(4), np.ones(3))])
    by_node = np.eye(6)[[0, 3, 1, 4, 2, 5]]
    nodes = np.hstack([np.kron([[1, 0, 1], [-1, 1, 0], [0, -1, -1]], volumes), -by_node, by_node])
    return _tolls(
        np.hstack([np.kron(np.eye(3), [1, volume]), np.zeros((3, 12))]),
        [0] * 6 + [5, 7, 14, 7, 2, 4, 29, 20, 12, 8, 5, 2],
        affine(None, np.vstack([sources, nodes]), [-1] * 4 + [0] * 6),
        NONNEGATIVE,
        weight=2,
    )


def TollSettingP2() -> Problem:
    return _two_commodities(1)


def TollSettingP3() -> Problem:
    return _two_commodities(10)


def _two_trips(tolled: Any, cost: Any) -> Problem:
    return _tolls(tolled, cost, affine(None, [[1, 1, 0, 0], [0, 0, 1, 1]], -1), None, weight=2)


def TollSettingP4() -> Problem:
    return _two_trips([[0, 1, 1, 0], [0, 0, 1, 0]], [8, 3, 3, 6])


def TollSettingP5() -> Problem:
    return _two_trips([[0, 1, 1, 0]], [8, 3, 4, 6])
