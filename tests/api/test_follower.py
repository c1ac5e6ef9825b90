"""`best_response` and `verify`."""

import jax
import numpy as np
import pytest

import jaxbilevel as jb
from tests.models import FIRST, close

# Two wells near ±1; the one opposite to x is deeper.
WELLS = jb.Problem(jb.Level(lambda x, y: y), jb.Level(lambda x, y: (y**2 - 1) ** 2 + x * y))


def wells(x):
    lower, _, upper = np.sort(np.roots([4, 0, -4, x]).real)
    return lower, upper


def test_best_response_gives_the_reply_its_value_and_multipliers():
    reply = jb.best_response(FIRST, 1, 0)
    assert reply.success
    close([reply.y, reply.value, *reply.multipliers.ineq], [3, 4, 4, 0, 0])
    assert jb.best_response(FIRST, -5, 0).status == jb.Status.FOLLOWER_INFEASIBLE.value


@pytest.mark.slow
def test_best_response_leaves_the_basin_of_its_start():
    reply = jb.best_response(WELLS, 0.1, 1.0)
    assert reply.differentiable
    close(reply.y, wells(0.1)[0])
    assert not jb.best_response(WELLS, 0.0, 1.0).differentiable


def test_a_small_ball_far_from_the_start_in_many_dimensions():
    prices = np.linspace(1, 2, 40)
    ball = jb.Level(
        lambda x, y: prices @ y, ineq=lambda x, y: (y - 5) @ (y - 5) - 0.01, bounds=(0, None)
    )
    reply = jb.best_response(jb.Problem(jb.Level(lambda x, y: x), ball), 0, np.full(40, 300.0))
    assert reply.success
    close(reply.y, 5 - 0.1 * prices / np.linalg.norm(prices))


@pytest.mark.slow
def test_derivatives_with_respect_to_x():
    def outputs(x):
        reply = jb.best_response(FIRST, x, 0.0)
        return reply.y, reply.value, reply.multipliers.ineq[0]

    # y = 2x + 1, φ = (2x - 4)², w = 8 - 4x
    close(jax.jacrev(outputs)(1.0), [2, -8, -4])
    close(jax.hessian(outputs)(1.0), [0, 8, 0], 1e-6)


@pytest.mark.parametrize(
    "x, y, success, violation, gap",
    [(1, 3, True, 0, 0), (3, 5, True, 0, 0), (1, 2, False, 0, 5), (1, 4, False, 1, 0)],
)
def test_verify(x, y, success, violation, gap):
    check = jb.verify(FIRST, x, y)
    assert bool(check.success) == success
    close([check.violation, check.follower_gap], [violation, gap])


def test_verify_refutes_a_local_minimum():
    deep, shallow = wells(0.01)
    assert jb.verify(WELLS, 0.01, deep).success
    check = jb.verify(WELLS, 0.01, shallow)
    assert not check.success
    close([check.best_y, check.follower_gap], [deep, 0.02], 1e-5)
