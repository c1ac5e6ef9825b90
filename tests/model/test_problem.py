"""Models as people write them."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxbilevel as jb
from jaxbilevel.bolib.applications import NetworkDesignP1
from tests.models import FIRST, close, output_of, python


@pytest.mark.slow
def test_pytree_variables_constraints_and_bounds():
    target = np.array([[1.0, -2.0], [3.0, 0.5]])
    problem = jb.Problem(
        jb.Level(
            lambda x, y: jnp.reshape((x["a"] - 2) ** 2 + x["fixed"] @ x["fixed"] + y[1], (1,)),
            bounds=({"a": None, "fixed": [1, 2]}, {"a": np.inf, "fixed": np.array([1, 2])}),
        ),
        jb.Level(
            lambda x, y: -((y[0] - target) ** 2).sum() - (y[1] - x["a"]) ** 2,
            ineq=lambda x, y: {"matrix": y[0] - 2, "list": [y[1] - 9, -y[1]]},
            bounds=((0, None), None),
            maximize=True,
        ),
    )
    solution = jb.solve(problem, {"a": 7, "fixed": [0, 0]}, (np.zeros((2, 2), int), np.float32(1)))
    assert solution.success
    close([solution.x["a"], *solution.x["fixed"], solution.y[1]], [1.5, 1, 2, 1.5])
    close(solution.y[0], [[1, 0], [2, 0.5]])
    close(solution.follower_value, -5)
    prices = solution.multipliers.follower
    close(prices.ineq["matrix"], [[0, 0], [2, 0]])
    close(prices.ineq["list"], [0, 0])
    close(prices.lower[0], [[0, 4], [0, 0]])


@pytest.mark.slow
def test_an_empty_x_lets_the_leader_choose_among_ties():
    problem = jb.Problem(
        jb.Level(lambda x, y: (y[0] - 2) ** 2 + y[1] ** 2),
        jb.Level(lambda x, y: (y.sum() - 1) ** 2),
    )
    solution = jb.solve(problem, np.zeros(0), [0, 0])
    assert solution.success and solution.x.shape == (0,)
    close(solution.y, [1.5, -0.5])
    assert jb.sweep(problem, np.zeros((3, 0)), np.ones((3, 2))).x.shape == (5, 3, 0)


LOGIT = jb.Problem(
    jb.Level(lambda x, y: x * y[0], bounds=(0, 6), maximize=True),
    jb.Level(
        lambda x, y: (x - 2) * y[0] + y @ jnp.log(y), eq=lambda x, y: y.sum() - 1, bounds=(0, None)
    ),
)


@pytest.mark.slow
@pytest.mark.parametrize("x0, y0", [(1, [0.3, 0.7]), (-4, [0, 0]), (50, [-1, 9])])
def test_functions_with_a_domain_from_any_start(x0, y0):
    solution = jb.solve(LOGIT, x0, y0)
    assert solution.success
    close([solution.x, *solution.y], [2, 0.5, 0.5])


@pytest.mark.slow
def test_a_maximising_followers_multiplier_is_its_marginal_gain():
    # The follower would pay 10 - 2x for another unit, and the leader sells x at that price.
    problem = jb.Problem(
        jb.Level(lambda x, y, m: m.ineq * x, bounds=(0, 8), maximize=True, reads_multipliers=True),
        jb.Level(lambda x, y: 10 * y - y**2, ineq=lambda x, y: y - x, maximize=True),
    )
    solution = jb.solve(problem, 7, 0)
    close([solution.x, solution.multipliers.follower.ineq, solution.leader_value], [2.5, 5, 12.5])


def test_a_model_written_index_by_index_equals_its_vectorised_twin():
    rng = np.random.default_rng(0)
    A, b = rng.normal(size=(6, 8)), rng.normal(size=6)

    def by_index(x, y):
        z = [x[i] for i in range(4)] + [y[i] for i in range(4)]
        rows = [sum(A[r, i] * z[i] for i in range(8)) - b[r] for r in range(6)]
        return jnp.array([row + jnp.sin(z[r]) * z[r + 1] ** 2 / 3 for r, row in enumerate(rows)])

    def vectorised(x, y):
        z = jnp.concatenate([x, y])
        return A @ z - b + jnp.sin(z[:6]) * z[1:7] ** 2 / 3

    point = rng.normal(size=4), rng.normal(size=4), rng.normal(size=12)
    twins = [
        jb.Problem(jb.Level(lambda x, y: x @ y), jb.Level(lambda x, y: y @ y, ineq=rows))
        for rows in (by_index, vectorised)
    ]
    for function in (jb.residual, jb.residual_jacobian):
        close(*(function(problem, *point) for problem in twins), 1e-12)


def test_float32_inputs_are_computed_in_the_working_precision():
    data = jnp.float32(3)
    problem = jb.Problem(
        jb.Level(lambda x, y, p: (x - data.astype(x.dtype)) ** 2 + (y - p) ** 2),
        jb.Level(lambda x, y, p: (y - x) ** 2),
    )
    run = jb.find_stationary(problem, jnp.float32(0), np.float16(1), jnp.float32(3))
    assert run.x.dtype == np.float64 and run.converged


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:jaxbilevel is computing in float32")
def test_float32_solves_and_stays_honest():
    with jax.enable_x64(False):
        solution = jb.solve(FIRST, np.float64(6), 4)
        assert solution.success and solution.x.dtype == np.float32
        close([solution.x, solution.y], [1, 3], 1e-4)
        assert not jb.verify(FIRST, 1, 2.99).success


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:jaxbilevel is computing in float32")
def test_a_cusp_too_sharp_for_float32_is_no_success():
    problem = jb.Problem(
        jb.Level(lambda x, y: (x - 0.7) ** 2, bounds=(0, 1)),
        jb.Level(lambda x, y: 1 - jnp.exp(-((((1.5 * y - x) / 0.05) ** 2 + 1e-30) ** 0.15))),
    )
    with jax.enable_x64(False):
        solution = jb.solve(problem, 0.5, 0.5)
        assert solution.status == jb.Status.STEP_LIMIT
        assert not solution.candidates.agrees.any()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:jaxbilevel is computing in float32")
@pytest.mark.heavy
def test_a_pole_on_a_bound_is_no_success():
    # Just past a capacity of -1, and so within the tolerance, both objectives are hugely negative.
    with jax.enable_x64(False):
        solution = jb.solve(NetworkDesignP1(), np.zeros(5), np.zeros(5))
    assert solution.success and 0 < solution.leader_value < np.inf


def test_importing_changes_nothing_and_float32_warns_once():
    script = """
import sys, warnings, jax
before = dict(jax.config.values)
import jaxbilevel as jb, jaxbilevel.bolib
assert all(jax.config.values[name] == value for name, value in before.items())
assert not jax.live_arrays() and not {"matplotlib", "scipy.optimize"} & set(sys.modules)
problem = jb.Problem(jb.Level(lambda x, y: x * y), jb.Level(lambda x, y: y * y))
with warnings.catch_warnings(record=True) as caught:
    warnings.simplefilter("always")
    for _ in range(2):
        jb.residual(problem, 1, 1, [])
print(sum("float64" in str(warning.message) for warning in caught))
"""
    assert output_of(python("-c", script)).strip() == "1"
