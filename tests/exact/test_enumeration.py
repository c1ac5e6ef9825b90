"""The enumeration engine against a loop over the leader's choices."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxbilevel as jb
from tests.models import close

pytestmark = pytest.mark.usefixtures("default_promotion")

RNG = np.random.default_rng(0)
PUSHES = RNG.normal(size=(30, 4))
AIM = RNG.normal(size=30)
# The follower's reply is asinh(PUSHES @ x).
PROBLEM = jb.Problem(
    jb.Level(
        lambda x, y, p: p * ((y - AIM) ** 2).sum(),
        ineq=lambda x, y, p: x.sum() - 2,
        bounds=(0, 1),
        integer=True,
    ),
    jb.Level(lambda x, y, p: jnp.cosh(y).sum() - y @ PUSHES @ x),
)


def test_few_choices_over_a_curved_follower_are_all_tried():
    choices = [x for x in itertools.product((0, 1), repeat=4) if sum(x) <= 2]
    best = min(((np.arcsinh(PUSHES @ x) - AIM) ** 2).sum() for x in choices)

    def solve(p):
        solution = jb.solve(PROBLEM, np.zeros(4), np.zeros(30), p)
        return solution.leader_value, solution

    slope, solution = jax.grad(solve, has_aux=True)(2.0)
    assert solution.engine == "enumeration" and solution.proved and solution.differentiable
    close([solution.leader_value / 2, slope], best, 1e-6)


def test_a_continuous_leader_is_refused():
    problem = jb.Problem(jb.Level(PROBLEM.leader.objective), PROBLEM.follower)
    with pytest.raises(ValueError, match="all integers"):
        jb.solve(problem, np.zeros(4), np.zeros(30), 1.0, engine="enumeration")
