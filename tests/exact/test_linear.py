"""The linear engine, against enumeration and closed forms."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import linprog

import jaxbilevel as jb
from benchmarks.models import linear
from jaxbilevel._exact.linear.alternate import Alternation
from tests.api.test_solve import FAULTS, HEALTHY, LINEAR
from tests.models import close

pytestmark = pytest.mark.usefixtures("default_promotion")


def tiny(integer):
    """Two variables on each level, in units of their own. y has no upper bound."""

    def cost(x, y, p):
        x, y = x / p["x unit"], y / p["y unit"]
        return p["f unit"] * (y @ p["Q"] @ y / 2 + (p["d"] + p["D"] @ x) @ y)

    def of(matrix, constant):
        return lambda x, y, p: (
            p[matrix] @ jnp.append(x / p["x unit"], y / p["y unit"]) - p[constant]
        )

    return jb.Problem(
        jb.Level(
            of("c", "zero"),
            ineq=of("G", "h"),
            bounds=lambda p: (0, 4 * p["x unit"]),
            integer=integer,
        ),
        jb.Level(cost, ineq=of("A", "b"), bounds=(0, None)),
    )


TINY = {False: tiny(False), True: tiny(True)}


def draw(rng, integer):
    def whole(*shape):
        return rng.integers(-4, 5, shape) * 1.0

    root, units = whole(2, 2) * rng.integers(2), 10.0 ** rng.integers(-3, 4, 3)
    data = {"Q": root @ root.T, "d": whole(2), "D": whole(2, 2) * rng.integers(2), "c": whole(4)}
    data |= {"A": whole(3, 4), "b": whole(3) + 4, "G": whole(1, 4), "h": whole(1) + 5, "zero": 0.0}
    return data | {"x unit": 1.0 if integer else units[0], "y unit": units[1], "f unit": units[2]}


def enumerated(p, integer):
    """One LP over (x, y, w) for each way to close the pairs."""
    rows, limits = np.r_[p["A"], np.c_[np.zeros((2, 2)), -np.eye(2)]], np.r_[p["b"], 0, 0]
    stationarity = np.c_[p["D"], p["Q"], rows[:, 2:].T]
    rows, best = np.pad(np.r_[rows, p["G"]], ((0, 0), (0, 5))), np.inf
    for held in map(np.array, itertools.product([False, True], repeat=5)):
        box = [(0, 4)] * 2 + [(None, None)] * 2 + [(0, None if free else 0) for free in held]
        equal = np.r_[stationarity, rows[:5][held]], np.r_[-p["d"], limits[held]]
        program = rows, np.r_[limits, p["h"]], *equal, box
        kinds = [integer] * 2 + [0] * 7
        found = linprog(np.pad(p["c"], (0, 5)), *program, integrality=kinds)
        if found.status == 0:
            best = min(best, found.fun)
        elif found.status != 2 and linprog(np.zeros(9), *program, integrality=kinds).status == 0:
            return -np.inf
    return best


@pytest.mark.parametrize("integer", [False, True])
@given(seed=st.integers(0, 2**32 - 1))
@pytest.mark.slow
def test_tiny_programs_against_enumeration(integer, seed):
    p = draw(np.random.default_rng(seed), integer)
    best = enumerated(p, integer)
    solution = jb.solve(TINY[integer], np.zeros(2), np.zeros(2), p, engine="linear")
    assert solution.proved and solution.success == np.isfinite(best)
    assert (solution.status == jb.Status.LEADER_UNBOUNDED) == (best == -np.inf)
    if solution.success:
        close([solution.leader_value, solution.bound], best, 1e-4)
        assert not integer or (solution.x == solution.x.round()).all()
    else:
        assert solution.bound == best and "This is proved" in solution.message


@pytest.mark.parametrize("integer", [False, True])
@pytest.mark.slow
@pytest.mark.heavy
def test_flagged_derivatives_match_differences(integer):
    def outputs(p):
        found = jb.solve(TINY[integer], np.zeros(2), np.zeros(2), p, engine="linear")
        return jnp.r_[
            found.x / p["x unit"], found.y / p["y unit"], found.leader_value
        ], found.differentiable

    flagged = 0
    for rng in map(np.random.default_rng, range(14)):
        p = draw(rng, integer)
        p |= {name: p[name] + rng.uniform(0, 0.3, p[name].shape) for name in "dcAbGh"}
        p["Q"] = p["Q"] + np.eye(2)
        way = {k: rng.normal(size=np.shape(v)) * (k in "dbhc") for k, v in p.items()}
        _, slope, flag = jax.jvp(outputs, (p,), (way,), has_aux=True)
        if flag:
            ahead, behind = (outputs({k: p[k] + t * way[k] for k in p})[0] for t in (1e-5, -1e-5))
            close(slope, (ahead - behind) / 2e-5, 1e-4)
            flagged += 1
    assert flagged >= 7


@pytest.mark.parametrize(
    "model, value",
    [
        ((linear.tolls, 3, 4, 3), 6431.5),
        ((linear.tariff, 2), 341.48),
        ((linear.bidding, 2, 3, 1), 6765),
        ((linear.patrol, 8, 3), 3.019),
    ],
    ids=["tolls", "tariff", "bidding", "patrol"],
)
@pytest.mark.slow
def test_real_kinds_are_chosen_solved_and_proved(model, value):
    model = model[0](*model[1:], 0)
    solution = jb.solve(model.problem, model.x0, model.y0)
    assert solution.engine == "linear" and solution.proved and "(proved)" in repr(solution)
    close(model.judge(solution), [value, 0, 0], 1e-6)


@pytest.mark.parametrize("status", FAULTS, ids=lambda status: status.name)
def test_each_failure_has_its_status_and_its_proof(status):
    solution = jb.solve(LINEAR, 1.0, 1.0, HEALTHY | FAULTS[status], engine="linear")
    assert solution.status == status and solution.proved == (status != jb.Status.NON_FINITE)


@pytest.mark.slow
def test_under_jit_vmap_grad_and_in_a_batch():
    from examples.electricity import problem, x0, y0

    def revenue(demand):
        return jb.solve(problem, x0, y0, demand, engine="linear", time_limit=60).leader_value

    demands = np.array([90.0, 95.0])
    close(jax.jit(jax.vmap(jax.value_and_grad(revenue)))(demands), [[4000, 5000], [200, 200]])
    batch = jb.solve_batch(problem, x0, y0, np.append(demands, np.nan), engine="linear")
    assert batch.proved.tolist() == [True, True, False]


def test_a_transformed_call_stays_off_the_host_and_says_so():
    model = linear.tariff(2, 0)
    with pytest.warns(UserWarning, match="engine='linear'"):
        shapes = jax.eval_shape(lambda x0: jb.solve(model.problem, x0, model.y0), model.x0)
    assert shapes.engine == "multistart"


@pytest.mark.slow
def test_a_large_follower_alone_and_a_spent_budget(monkeypatch):
    monkeypatch.setattr("jaxbilevel._exact.linear.host._DEFAULT_WORK", 1e5)
    model = linear.tolls(5, 12, 20, 0)
    solution = jb.solve(model.problem, model.x0, model.y0)
    assert solution.success and solution.termination == jb.Termination.WORK_LIMIT
    assert solution.leader_value < solution.bound < np.inf and not solution.proved
    hurried = jb.solve(model.problem, model.x0, model.y0, time_limit=1e-3)
    assert hurried.out_of_time and "Time ran out" in hurried.message and not hurried.proved
    assert jb.verify(model.problem, solution.x, solution.y).success
    assert not jb.verify(model.problem, solution.x + 5, solution.y).success

    tolls = np.random.default_rng(0).uniform(0, 9, len(model.x0))
    reply = jb.best_response(model.problem, tolls, model.y0)
    slope = jax.grad(lambda x: jb.best_response(model.problem, x, model.y0).value)(tolls)
    close(slope, jax.grad(model.problem.follower.objective)(tolls, reply.y))


def test_an_alternation_that_never_closes_still_gives_a_point(monkeypatch):
    """As with thousands of homes, whose first start uses up both the steps and the effort."""
    monkeypatch.setattr("jaxbilevel._exact.linear.alternate._MOST_STEPS", 1)
    monkeypatch.setattr("jaxbilevel._exact.linear.host._DEFAULT_WORK", 0)
    model = linear.tariff(10, 0)
    solution = jb.solve(model.problem, model.x0, model.y0)
    verdict = model.judge(solution)
    assert solution.success and max(verdict.violation, verdict.follower_gap) <= 1e-6


def test_an_alternation_closes_the_pairs_of_a_variable_between_two_bounds(monkeypatch):
    """Penalties towards both bounds cancel, and every step is then spent on one point."""
    ends, descend = [], Alternation.descend

    def recorded(self, start):
        ends.append(descend(self, start))
        return ends[-1]

    monkeypatch.setattr(Alternation, "descend", recorded)
    problem = jb.Problem(
        jb.Level(lambda x, y: 2 * x**2 - (1 + 2 * y) * x - 4 * y, bounds=(0, 4), integer=True),
        jb.Level(lambda x, y: (y - 1.5 - x) ** 2, bounds=(0, 3)),
    )
    solution = jb.solve(problem, 1.0, 0.0, engine="linear")
    assert solution.proved and (solution.x, solution.y) == pytest.approx((2, 3))
    assert ends and all(end is not None for end in ends)


def test_a_wide_gap_ends_the_search_early_and_proves_nothing():
    model = linear.random_lp(60, 0)
    solution = jb.solve(model.problem, model.x0, model.y0, gap=0.5)
    value, bound = solution.leader_value, solution.bound
    assert solution.success and solution.termination == jb.Termination.FINISHED
    assert 1e-3 < (value - bound) / abs(value) <= 0.5 and not solution.proved
