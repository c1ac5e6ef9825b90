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


@pytest.mark.slow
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
    with pytest.raises(ValueError, match="with integer variables"):
        jb.solve(problem, np.zeros(4), np.zeros(30), 1.0, engine="enumeration")


@pytest.mark.slow
def test_too_many_choices_are_searched_by_swaps_with_no_bound():
    pushes = RNG.normal(size=(30, 20))
    chosen = np.isin(np.arange(20), [2, 7, 11, 19])
    leader = jb.Level(
        lambda x, y: ((y - np.arcsinh(pushes @ chosen)) ** 2).sum(),
        ineq=lambda x, y: x.sum() - 4,
        bounds=(0, 1),
        integer=True,
    )
    follower = jb.Level(lambda x, y: jnp.cosh(y).sum() - y @ pushes @ x)
    solution = jb.solve(jb.Problem(leader, follower), np.zeros(20), np.zeros(30))
    assert solution.success and solution.engine == "enumeration" and solution.bound == -np.inf
    close(solution.x, chosen)


@pytest.mark.slow
def test_integers_choose_which_levers_a_descent_may_pull():
    """The follower's reply is asinh(PUSHES @ levers), and the leader wants that of two levers."""

    def solve(size):
        aim = jnp.arcsinh(PUSHES @ jnp.array([0, size, 0, 0.5]))
        leader = jb.Level(
            lambda x, y: ((y - aim) ** 2).sum(),
            ineq=lambda x, y: [x["lever"] - 3 * x["on"], x["on"].sum() - 2],
            bounds=(0, {"lever": None, "on": 1}),
            integer={"lever": False, "on": True},
        )
        follower = jb.Level(lambda x, y: jnp.cosh(y).sum() - y @ PUSHES @ x["lever"])
        x0 = {"lever": np.zeros(4), "on": np.zeros(4)}
        solution = jb.solve(jb.Problem(leader, follower), x0, np.zeros(30))
        return solution.x, solution

    x, slope, solution = jax.jvp(solve, [2.0], [1.0], has_aux=True)
    assert solution.success and solution.engine == "enumeration"
    close([x["on"], x["lever"]], [[0, 1, 0, 1], [0, 2, 0, 0.5]], 1e-5)
    close([slope["on"], slope["lever"]], [[0, 0, 0, 0], [0, 1, 0, 0]], 1e-4)
