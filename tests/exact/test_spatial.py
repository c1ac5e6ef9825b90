"""The global engine's points, bounds and proofs against grids and enumeration."""

import itertools
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxbilevel as jb
from jaxbilevel import bolib
from tests.models import COUNT, FREE, close

pytestmark = pytest.mark.usefixtures("default_promotion")


def monomials(x, y):
    return [x, y, x * y, y**2, x**2, y**3, x * y**2, y**4]


def polynomial(coefficients, x, y):
    return sum(coefficients[k] * term for k, term in enumerate(monomials(x, y)))


def curved(integer_x, integer_y):
    return jb.Problem(
        jb.Level(lambda x, y, p: polynomial(p[0], x, y), bounds=(-2, 2), integer=integer_x),
        jb.Level(lambda x, y, p: polynomial(p[1], x, y), bounds=(-2, 2), integer=integer_y),
    )


@pytest.mark.parametrize(
    "integer_x, integer_y",
    [(True, True), *(pytest.param(x, False, marks=pytest.mark.slow) for x in (False, True))],
)
@pytest.mark.heavy
def test_no_bound_cuts_off_a_point_of_the_grid(integer_x, integer_y):
    problem, rng, proved = curved(integer_x, integer_y), np.random.default_rng(0), []
    x, y = np.linspace(-2, 2, 5 if integer_x else 201)[:, None], np.arange(-2.0, 3)
    y = y if integer_y else np.linspace(-2, 2, 20001)
    for _ in range(COUNT // 25):
        p = rng.integers(-3, 4, (2, 8)) * (rng.random((2, 8)) < 0.7) * 1.0
        F, f = (polynomial(own, x, y) for own in p)
        best = F[f <= f.min(axis=1, keepdims=True) + 1e-12].min()
        slack = 1e-6 if integer_y else 2e-2  # the grid's reply is up to half a cell off
        solution = jb.solve(problem, 0.0, 0.0, p, engine="global", time_limit=5)
        assert solution.success and solution.bound <= best + slack, p
        assert solution.follower_value <= polynomial(p[1], float(solution.x), y).min() + 1e-6, p
        assert not solution.proved or solution.leader_value <= best + slack + 1e-4 * abs(best), p
        proved.append(bool(solution.proved))
    assert np.mean(proved) >= 0.7


WELLS = jb.Problem(
    jb.Level(lambda x, y: (x - 1) ** 2 + y, bounds=(-1, 1)),
    jb.Level(lambda x, y: (y**2 - 1) ** 2 + x * y, bounds=(-2, 2)),
)


@pytest.mark.slow
def test_a_hundred_solves_in_one_process():
    """SCIP crashes once its nonlinear solver has run on 64 threads."""
    for x in np.linspace(0.1, 1, 100):
        assert jb.verify(WELLS, x, np.roots([4, 0, -4, x]).real.min(), engine="global").success


def test_verify_proves_a_reply_and_refutes_a_local_one():
    high, _, low = sorted(np.roots([4, 0, -4, 0.5]).real, reverse=True)
    assert jb.verify(WELLS, 0.5, low, engine="global").success
    refuted = jb.verify(WELLS, 0.5, high, engine="global")
    assert not refuted.success
    close(refuted.best_y, low, 1e-5)


@pytest.mark.slow
def test_it_is_differentiated_in_a_jitted_batch():
    def loss(ps):
        solutions = jb.solve_batch(FREE, 0.0, 0.0, ps, engine="global")
        return solutions.x.sum(), solutions

    ps = np.array([0.5, 2.0])
    gradient, solutions = jax.jit(jax.grad(loss, has_aux=True))(ps)
    assert solutions.proved.all() and solutions.differentiable.all()
    close(gradient, -2 * ps / (1 + ps**2) ** 2, 1e-6)


@pytest.mark.parametrize("engine", ["global", "integer"])
def test_bounds_and_costs_that_are_computed_from_params(engine):
    problem = jb.Problem(
        jb.Level(lambda x, y, p: x - jnp.cumprod(p)[1] * y, bounds=(0, 9)),
        jb.Level(lambda x, y, p: -y, ineq=lambda x, y, p: y - x, bounds=lambda p: (0, p.sum())),
    )
    solution = jb.solve(problem, 0.0, 0.0, np.array([2.0, 3.0]), engine=engine)
    assert solution.success
    close([solution.x, solution.leader_value], [5, -25], 1e-6)


@pytest.mark.parametrize(
    "fold",
    [
        lambda y: jnp.prod(y),
        lambda y: jax.lax.cumprod(y, reverse=True) @ jnp.arange(3.0),
        lambda y: jax.lax.cummax(y) @ jnp.array([1.0, -3, 1]) + jnp.where(jnp.all(y > 1.5), 1, 0),
    ],
)
def test_products_and_running_extremes_against_enumeration(fold):
    problem = jb.Problem(
        jb.Level(lambda x, y: x, bounds=(0, 1)),
        jb.Level(lambda x, y: x + fold(y), bounds=(-1, 2), integer=True),
    )
    grid = np.array([*itertools.product(np.arange(-1.0, 3), repeat=3)])
    solution = jb.solve(problem, 0.0, np.zeros(3), engine="global")
    assert solution.proved
    close(solution.follower_value, jax.vmap(fold)(grid).min())


@pytest.mark.slow
def test_the_incumbents_reply_proves_a_max_min_model():
    example = bolib.get("RobustPortfolioP1")
    solution = jb.solve(example.problem, example.x0, example.y0, engine="global")
    assert solution.proved
    close(solution.leader_value, -1.15)


def test_an_operation_that_it_cannot_state_is_named():
    problem = jb.Problem(jb.Level(lambda x, y: jax.lax.digamma(x) + y), WELLS.follower)
    with pytest.raises(ValueError, match="digamma"):
        jb.solve(problem, 1.0, 0.0, engine="global")


# The leader closes two of four roads, each with a capacity, and the follower ships what it can.
CLOSURES = jb.Problem(
    jb.Level(
        lambda shut, flow, p: p["worth"] @ flow,
        ineq=lambda shut, flow, p: shut.sum() - 2,
        bounds=(0, 1),
        integer=True,
    ),
    jb.Level(
        lambda shut, flow, p: p["worth"] @ flow,
        ineq=lambda shut, flow, p: [flow.sum() - 6, flow - p["capacity"] * (1 - shut)],
        bounds=(0, None),
        maximize=True,
    ),
)


def test_an_integer_leader_against_enumeration():
    def shipped(shut, worth, capacity):
        order = np.argsort(-worth)
        totals = np.minimum(np.cumsum((capacity * (1 - np.array(shut)))[order]), 6)
        return worth[order] @ np.diff(totals, prepend=0)

    rng = np.random.default_rng(0)
    for _ in range(COUNT // 25):
        p = {name: rng.integers(1, 6, 4) * 1.0 for name in ("worth", "capacity")}
        choices = [shut for shut in itertools.product((0, 1), repeat=4) if sum(shut) <= 2]
        solution = jb.solve(CLOSURES, np.zeros(4), np.zeros(4), p)
        assert solution.proved and solution.success
        close(solution.leader_value, min(shipped(shut, **p) for shut in choices), 1e-6)


def test_a_conflict_and_a_table_have_the_users_labels():
    problem = jb.Problem(
        jb.Level(
            lambda x, y, p: x.sum() - y,
            ineq=lambda x, y, p: {"floor": p - x.sum(), "idle": y - 50},
            bounds=(0, 1),
        ),
        jb.Level(lambda x, y, p: y, ineq=lambda x, y, p: jnp.sum(x) - y),
    )
    x0 = pd.Series(0.0, ["north", "south"])
    assert "south" in jb.solve(problem, x0, 0.0, 1.0, engine="linear").to_frame().to_string()
    failed = jb.solve(problem, x0, 0.0, 3.0, engine="linear")
    assert failed.proved and not failed.success
    assert failed.conflict.leader.ineq == {"floor": True, "idle": False}
    assert "floor" in failed.message and "idle" not in failed.message


@pytest.mark.slow
def test_a_follower_that_gains_ever_more_slowly_has_no_reply_at_the_end_of_scips_range():
    follower = jb.Level(
        lambda x, y: -jnp.log(y[0]), eq=lambda x, y: y[0] - 3 * y[1] - x, bounds=(1, None)
    )
    problem = jb.Problem(jb.Level(lambda x, y: x**2, bounds=(-1, 1)), follower)
    assert not jb.solve(problem, 1.0, np.array([2.0, 1]), engine="global").success
    capped = jb.Problem(problem.leader, replace(follower, bounds=(1, 1e4)))
    close(jb.solve(capped, 1.0, np.array([2.0, 1]), engine="global").y[0], 1e4)
