"""Quadratic forms that are convex for any matrices, and near misses."""

import numpy as np
import pytest

import jaxbilevel as jb
from jaxbilevel._model.model import Convexity
from tests.models import flat_facts

pytestmark = pytest.mark.usefixtures("default_promotion")

EYE = np.eye(3)
CONVEX = [
    lambda x, y, Q: y @ Q @ Q.T @ y / 2 - x @ y,
    lambda x, y, Q: 0.5 * y @ (Q @ Q.T + 0.1 * EYE) @ y,
    lambda x, y, Q: (y - x) @ (Q.T @ (2 * EYE) @ Q) @ (y - x),
    lambda x, y, Q: y @ (Q.T @ (Q @ y)),
]
INDEFINITE = [
    lambda x, y, Q: y @ Q @ Q @ y,
    lambda x, y, Q: y @ (Q @ Q.T - EYE) @ y,
    lambda x, y, Q: (Q @ y) @ (Q.T @ y),
    lambda x, y, Q: y @ Q @ Q @ Q.T @ y,
    lambda x, y, Q: y @ Q @ np.diag([1.0, -1, 1]) @ Q.T @ y,
    lambda x, y, Q: x[0] * y @ Q @ Q.T @ y,
    lambda x, y, Q: y @ Q @ Q.T @ y[::-1],
    lambda x, y, Q: y @ (Q * Q.T) @ y,
]


@pytest.mark.parametrize("objective", CONVEX + INDEFINITE)
def test_only_a_gram_matrix_is_convex_by_its_form(objective):
    problem = jb.Problem(jb.Level(lambda *_: 0.0), jb.Level(objective))
    facts, _ = flat_facts(problem, np.ones(3), np.ones(3), EYE)
    assert (facts.model.structure.convexity == Convexity.ALWAYS) == (objective in CONVEX)
