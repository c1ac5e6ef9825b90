"""Integer followers against enumeration."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import linprog

import jaxbilevel as jb
from tests.models import COUNT, close

pytestmark = pytest.mark.usefixtures("default_promotion")


def linear(is_whole):
    return jb.Problem(
        jb.Level(
            lambda x, y, p: p["c"] @ jnp.append(x, y),
            ineq=lambda x, y, p: p["G"] @ jnp.append(x, y) - p["h"],
            bounds=(0, 2),
            integer=True,
        ),
        jb.Level(
            lambda x, y, p: p["d"] @ y,
            ineq=lambda x, y, p: p["A"] @ jnp.append(x, y) - p["b"],
            bounds=(0, 3),
            integer=np.array([True, is_whole]),
        ),
    )


def by_enumeration(p, is_whole):
    """The least F, by an LP in y[1] for each choice of the rest; infinite if there is no point."""

    def least(cost, x, rows, limits):
        values = [np.inf]
        for first, second in itertools.product(range(4), range(4) if is_whole else [None]):
            z = np.array([*x, first, second or 0])
            if is_whole:
                values += [cost @ z] * bool((rows @ z <= limits).all())
            elif (lp := linprog(cost[3:], rows[:, 3:], limits - rows @ z, bounds=(0, 3))).success:
                values.append(cost @ z + lp.fun)
        return min(values)

    f, values = np.r_[0, 0, p["d"]], [np.inf]
    for x in itertools.product(range(3), repeat=2):
        if np.isfinite(phi := least(f, x, p["A"], p["b"])):
            rows, limits = np.vstack([p["A"], p["G"], f]), np.r_[p["b"], p["h"], phi + 1e-9]
            values.append(least(p["c"], x, rows, limits))
    return min(values)


@pytest.mark.parametrize("is_whole", [True, False])
def test_tiny_models_against_enumeration(is_whole):
    problem, rng, outcomes = linear(is_whole), np.random.default_rng(0), set()
    shapes = {"c": 4, "d": 2, "G": (1, 4), "h": 1, "A": (2, 4), "b": 2}
    for _ in range(COUNT // 10):
        p = {name: rng.integers(-4, 5, shape) * 1.0 for name, shape in shapes.items()}
        solution, best = jb.solve(problem, np.zeros(2), np.zeros(2), p), by_enumeration(p, is_whole)
        assert solution.proved and solution.success == np.isfinite(best), p
        if solution.success:
            assert solution.follower_check == jb.FollowerCheck.GLOBAL
            assert solution.multipliers is None
            close(solution.leader_value, best, 1e-5)
        outcomes.add(bool(solution.success))
    assert outcomes == {True, False}


# The follower buys whole units while they fit its budget x.
UNITS = jb.Problem(
    jb.Level(lambda x, y, p: 2 * y - p * x, bounds=(0, 1.5)),
    jb.Level(lambda x, y, p: -y, ineq=lambda x, y, p: y - x, bounds=(0, 5), integer=True),
)


@pytest.mark.slow
def test_an_optimum_that_is_not_attained_is_approached_and_named():
    solution = jb.solve(UNITS, 0.0, 0.0, 1.0)
    assert solution.success and solution.termination == jb.Termination.NEAR_INFIMUM
    assert solution.bound <= -1 + 1e-6 < solution.leader_value < -0.999 and solution.y == 0


def test_the_follower_alone():
    assert jb.best_response(UNITS, 1.4, 0.0, 1.0).y == 1
    assert jb.verify(UNITS, 1.4, 1.0, 1.0).success
    assert not jb.verify(UNITS, 1.4, 0.0, 1.0).success
    assert not jb.verify(UNITS, 1.4, 1.4, 1.0).success


@pytest.mark.slow
@pytest.mark.heavy
def test_derivatives_hold_the_integers_still_in_a_batch():
    def total(ps):
        solutions = jb.solve_batch(UNITS, 0.0, 0.0, ps)
        return solutions.leader_value.sum(), solutions

    gradient, solutions = jax.jit(jax.grad(total, has_aux=True))(np.array([5.0, -1.0]))
    assert solutions.proved.all() and solutions.value_differentiable.all()
    close(gradient, [-1.5, 0])


BIG_M = {
    "c": [-3, 1, 4, 0, 4],
    "d": [-2, 1, -2],
    "A": [[-1e7, 0, 1, 1, 0], [0, -3, 0, -3, 1], [0, 0, 3, 1, 0]],
    "b": [0, 7, 7],
    "box": [[0, -1, -1, -1, 0], [1, 1, 1, 0, 3]],
}
LARGE_WHOLE_NUMBERS = {
    "c": [29999999, 20000001, -20000000, 0, 29999997],
    "d": [20000001, -29999998, -39999999],
    "A": [
        [-20000000, 0, -39999999, 9999997, 20000002],
        [39999997, 19999998, 19999997, 30000001, 29999998],
        [-10000002, 10000002, -30000003, -40000001, 0],
    ],
    "b": [19999999, -9999998, 39999999],
    "box": [[-1, -1, -1, 0, -1], [2, 1, 1, 3, 2]],
}


@pytest.mark.parametrize("data, least", [(BIG_M, 11), (LARGE_WHOLE_NUMBERS, -59999996)])
def test_a_y_that_breaks_a_large_row_by_one_is_no_reply(data, least):
    leader = jb.Level(
        lambda x, y, p: p["c"] @ jnp.append(x, y),
        ineq=lambda x, y, p: y[1] - 1,
        bounds=lambda p: tuple(p["box"][:, :2]),
        integer=True,
    )
    follower = jb.Level(
        lambda x, y, p: p["d"] @ y,
        ineq=lambda x, y, p: p["A"] @ jnp.append(x, y) - p["b"],
        bounds=lambda p: tuple(p["box"][:, 2:]),
        integer=True,
    )
    params = {name: np.array(value, float) for name, value in data.items()}
    solution = jb.solve(jb.Problem(leader, follower), np.zeros(2), np.zeros(3), params)
    assert solution.proved and solution.leader_value == least
