"""The descent engine and its three linear solvers."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp

import jaxbilevel as jb
from benchmarks.models import limits, smooth
from jaxbilevel._check import check
from jaxbilevel._follower.certificate import Tolerance
from jaxbilevel._follower.selection import choose_solver
from jaxbilevel._follower.solvers import Newton
from jaxbilevel._model.patterns import follower_pattern
from jaxbilevel._numerics import solvers
from tests.models import close, flat_facts

pytestmark = pytest.mark.usefixtures("default_promotion")


@pytest.mark.slow
@pytest.mark.parametrize(
    "model, solver, value",
    [
        ((smooth.weight_decay, 200, 500), solvers.ConjugateGradients, 0.304528),
        ((smooth.elastic_net, 40, 3), solvers.Dense, 7.354246),
        ((smooth.inverse_control, 40), solvers.Sparse, 0),
    ],
    ids=["conjugate gradients", "dense blocks", "sparse"],
)
def test_each_solver_is_chosen_for_its_kind_and_reaches_the_optimum(model, solver, value):
    model = model[0](*model[1:], 0)
    assert isinstance(
        choose_solver(flat_facts(model.problem, model.x0, model.y0, None)[0].model), solver
    )
    solution = jb.solve(model.problem, model.x0, model.y0)
    assert solution.engine == "descent" and solution.follower_check == jb.FollowerCheck.CERTIFIED
    assert "local optimum" in solution.message and solution.bound == -np.inf
    close(model.judge(solution), [value, 0, 0], 2e-5)


# The follower projects (x, x) on y[0] + y[1] <= cap, stated twice, and the leader reads its price.
SHARED = jb.Problem(
    jb.Level(
        lambda x, y, m, p: (x[0] - 4) ** 2 + x[1] ** 2 + m.ineq.sum(),
        eq=lambda x, y, m, p: y[0] - y[1] - p["apart"],
        bounds=(-9, 9),
        reads_multipliers=True,
    ),
    jb.Level(
        lambda x, y, p: ((y - x) ** 2).sum() / 2,
        ineq=lambda x, y, p: jnp.full(2, y.sum() - p["cap"]),
    ),
)


@pytest.mark.slow
@pytest.mark.heavy
def test_rows_on_both_levels_and_derivatives_in_both_modes():
    def outputs(p):
        solution = jb.solve(SHARED, np.zeros(2), np.zeros(2), p, engine="descent")
        return jnp.r_[solution.x, solution.y[0]], solution

    def exact(p):
        low = (4 - p["apart"]) / 2 - 0.25
        return jnp.array([low + p["apart"], low, (p["cap"] + p["apart"]) / 2])

    p = {"apart": 1.0, "cap": 2.0}
    for mode in (jax.jacfwd, jax.jacrev):
        slopes, solution = mode(outputs, has_aux=True)(p)
        jax.tree.map(lambda a, b: close(a, b, 1e-6), slopes, mode(exact)(p))
    close(outputs(p)[0], exact(p), 1e-6)
    assert solution.candidates.agrees.sum() >= 3


BOXED = jb.Problem(
    jb.Level(lambda x, y, p: p["cost"] * x + p["bowl"] * ((y - 1) ** 2).sum()),
    jb.Level(
        lambda x, y, p: p["bend"] * ((y - x) ** 2).sum() - y[0],
        ineq=lambda x, y, p: p["floor"] - y[1],
        bounds=(None, [None, 5]),
    ),
)
HEALTHY = {"cost": 0.0, "bowl": 1.0, "bend": 1.0, "floor": 0.0}


@pytest.mark.parametrize(
    "change, status",
    [
        ({}, jb.Status.SOLVED),
        ({"bend": 0.0}, jb.Status.FOLLOWER_UNBOUNDED),
        ({"floor": 6.0}, jb.Status.FOLLOWER_INFEASIBLE),
        ({"cost": -1.0, "bowl": 0.0}, jb.Status.LEADER_UNBOUNDED),
        ({"bend": np.nan}, jb.Status.NON_FINITE),
    ],
    ids=str,
)
@pytest.mark.slow
def test_each_failure_has_its_status(change, status):
    solution = jb.solve(BOXED, 0.0, np.zeros(2), HEALTHY | change, engine="descent")
    assert jb.Status(int(solution.status)) == status


@pytest.mark.slow
def test_a_network_passes_only_a_local_check():
    inputs = np.linspace(-1, 1, 20)

    def misfit(y, shift):
        return (
            (jnp.tanh(jnp.outer(inputs + shift, y[0])) @ y[1] - jnp.sin(inputs + shift)) ** 2
        ).mean()

    problem = jb.Problem(
        jb.Level(lambda x, y: misfit(y, 0.3), bounds=(-6, 0)),
        jb.Level(lambda x, y: misfit(y, 0) + jnp.exp(x) * (y**2).sum()),
    )
    solution = jb.solve(problem, -3.0, np.array([[0.5, -1], [1, 0.3]]), engine="descent", starts=1)
    assert solution.success and solution.follower_check == jb.FollowerCheck.LOCAL
    assert "local search" in repr(solution)


def wells(m, coupling=0.0, **rows):
    """Only y[0] has two wells. Zero lies between them, and would give the leader F = 0."""

    def f(x, y):
        return (y[0] ** 2 - x) ** 2 + (y[1:] ** 2).sum() + coupling * y[1:].sum() ** 2

    leader = jb.Level(lambda x, y: (x - 1) ** 2 + y[0] ** 2, bounds=(0.1, 2))
    return jb.Problem(leader, jb.Level(f, **rows)), 1.0, np.zeros(m)


@pytest.mark.parametrize(
    "solver", [solvers.Dense(), solvers.ConjugateGradients(), None], ids=["dense", "cg", "sparse"]
)
def test_a_saddle_fails_the_local_check(solver):
    problem, x, y = wells(100, eq=lambda x, y: y[1:-1] - y[2:])
    flat = flat_facts(problem, x, y, None)[0].model
    solver = solver or solvers.Sparse.of(sp.eye_array(100), follower_pattern(flat, True).rows)

    def passes(first):
        z, w = np.r_[x, first, y[1:]], np.zeros(98)
        return not check(flat, z, w, Tolerance.of_solver(), Newton(solver)).failed

    assert passes(1.0) and passes(-1.0) and not passes(0.0)


@pytest.mark.slow
def test_a_follower_that_starts_on_a_saddle_leaves_it():
    problem, x, y = wells(3500, coupling=1e-3)
    solution = jb.solve(problem, x, y)
    assert solution.success and solution.follower_check == jb.FollowerCheck.LOCAL
    close(solution.x, 0.5, 1e-4)
    close(solution.leader_value, 0.75, 1e-6)


@pytest.mark.slow
def test_a_large_network_of_zero_weights_is_no_best_reply():
    rng = np.random.default_rng(0)
    inputs = rng.normal(size=(50, 300)) / 17
    labels = np.sin(inputs @ rng.normal(size=300))

    def loss(x, y):
        decay = jnp.exp(x) * ((y[0] ** 2).sum() + (y[1] ** 2).sum())
        return ((jnp.tanh(inputs @ y[0]) @ y[1] - labels) ** 2).mean() + decay

    problem = jb.Problem(jb.Level(lambda x, y: x**2), jb.Level(loss))
    zeros = np.zeros((300, 12)), np.zeros(12)
    found = jb.verify(problem, -7.0, zeros)
    assert not found.success and found.follower_gap > 0.8 * found.follower_value


@pytest.mark.slow
def test_a_descent_that_strays_from_the_leaders_rows_comes_back():
    """Off its row, F falls faster than the first penalty grows."""
    leader = jb.Level(lambda x, y: (y - 1) ** 2 - x[1] ** 2, eq=lambda x, y: x[1] - (y - 1) / 2)
    problem = jb.Problem(leader, jb.Level(lambda x, y: (y - x[0]) ** 2))
    solution = jb.solve(problem, np.array([1.0, 1e-3]), 1.0, engine="descent", starts=1)
    assert solution.success
    close(solution.x, [1, 0], 1e-5)


@pytest.mark.slow
def test_a_large_layer_has_its_derivative_and_lowers_for_cuda_with_data_as_arguments():
    data = np.random.default_rng(0).normal(size=(300, 3000)) / 50
    ridge = jb.Level(lambda x, y, A: ((A @ y - x) ** 2).sum() + y @ y)
    problem = jb.Problem(jb.Level(lambda x, y, A: y.sum() + x @ x), ridge)

    def total(x, A):
        return jb.best_response(problem, x, np.zeros(3000), A).y.sum()

    exact = np.linalg.solve(data @ data.T + np.eye(300), data.sum(axis=1))
    close(jax.grad(total)(np.ones(300), data), exact, 1e-8)
    function = jax.jit(lambda A: jb.solve(problem, np.ones(300), np.zeros(3000), A).x)
    text = jax.export.export(function, platforms=["cuda"])(data).mlir_module()
    assert not re.search("callback|lapack", " ".join(re.findall(r"custom_call @(\w+)", text)))
    assert "tensor<300x3000xf64>" not in " ".join(re.findall(r'dense<"0x\w+"> : (\S+)', text))


@pytest.mark.slow
def test_a_dense_follower_with_only_an_equality_takes_whole_steps():
    model = limits.mixture(150, 0)
    solution = jb.solve(model.problem, model.x0, model.y0)
    assert solution.success and solution.engine == "descent"
    close(solution.y.mean(), 1, 1e-9)
