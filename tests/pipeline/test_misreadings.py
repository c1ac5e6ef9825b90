"""A certificate, a flag or a message says only what is known, even if a rule has slipped."""

import collections
import functools

import jax
import jax.numpy as jnp
import numpy as np
import pandas
import pytest

import jaxbilevel as jb
from jaxbilevel._analysis import primitives
from jaxbilevel._engines.descent import engine as descent
from jaxbilevel._model.model import Convexity
from jaxbilevel._model.reading import read
from tests.models import FIRST, FREE, close

pytestmark = pytest.mark.usefixtures("default_promotion")


def two_wells():
    """The deeper well is at y = 0.01 unless x is large, and the leader would like the other."""
    follower = jb.Level(lambda x, y: 0.3 * y**2.5 + 3 * y**0.5 - x * y, bounds=(0.01, 9))
    return jb.Problem(jb.Level(lambda x, y: x + (y - 2) ** 2, bounds=(2, 5)), follower)


@pytest.mark.slow
def test_a_false_reading_of_convexity_costs_time_and_not_truth(monkeypatch):
    monkeypatch.setattr("jaxbilevel._model.flatten.convexity_of", lambda _: Convexity.ALWAYS)
    problem, grid = two_wells(), np.linspace(0.01, 9, 100_001)
    solution = jb.solve(problem, 3.0, 2.0)
    assert solution.follower_check == jb.FollowerCheck.GLOBAL
    assert solution.follower_value <= problem.follower.objective(solution.x, grid).min() + 1e-6


def misread_exp(monkeypatch, function):
    wrong = primitives.describe("exp")._replace(numpy=lambda _, a: function(a))
    monkeypatch.setitem(primitives.PRIMITIVES, "exp", wrong)


def test_a_false_matrix_gives_no_answer_and_no_proof(monkeypatch):
    misread_exp(monkeypatch, np.expm1)
    leader = jb.Level(lambda x, y: x * jnp.exp(jnp.ones(())) - 2 * y, bounds=(0, 1))
    problem = jb.Problem(leader, jb.Level(lambda x, y: -y, ineq=lambda x, y: y - x))
    solution = jb.solve(problem, 0.0, 0.0, engine="linear")
    assert solution.status == jb.Status.MISREAD and solution.bound == -np.inf


@pytest.mark.slow
def test_a_false_folding_is_caught_and_undone(monkeypatch):
    misread_exp(monkeypatch, lambda a: -np.exp(a))

    def cost(x, y):
        return sum(jnp.exp(jnp.zeros(12))[i] * y[i] for i in range(12))

    problem = jb.Problem(jb.Level(lambda x, y: x), jb.Level(cost, bounds=(0, 1)))
    reply = jb.best_response(problem, 0.0, np.full(12, 0.5))
    assert reply.success
    close(reply.y, 0)


@pytest.mark.slow
def test_a_loop_does_not_swallow_an_unknown_weight():
    def weight(x):
        return jax.lax.while_loop(lambda s: jnp.abs(s - x) > 1e-13, lambda s: (s + x) / 2, 1.0)

    follower = jb.Level(lambda x, y: weight(x) * y**2, bounds=(-1, 2))
    assert not jb.verify(jb.Problem(jb.Level(lambda x, y: y), follower), -1.5, -1.0).success


def test_a_users_rule_on_a_function_of_jax_is_part_of_the_key():
    def slope(factor):
        squash = jax.custom_jvp(jnp.tanh)
        squash.defjvps(lambda tangent, *_: factor * tangent)
        problem = jb.Problem(jb.Level(lambda x, y: x), jb.Level(lambda x, y: squash(y)))
        return jb.residual(problem, 1.0, 0.0, [])[-1]

    close([slope(2.0), slope(3.0)], [2, 3])


def test_a_presumed_sign_is_tested_before_a_proof_rests_on_it():
    leader = jb.Level(lambda x, y, p: p * jnp.abs(x - 1) + y, bounds=(0, 3))
    problem = jb.Problem(leader, jb.Level(lambda x, y, p: y, bounds=(0, 1)))
    solve = jax.jit(lambda p: jb.solve(problem, 0.5, 0.5, p, engine="linear"))
    right, wrong = solve(1.0), solve(-1.0)
    assert right.proved and wrong.status == jb.Status.MISREAD and not wrong.proved


SHIFTED = np.sin(0.7 * np.arange(120)) + np.linspace(0, 1, 120)
BATCHES = {  # the first instance has a zero, a sign or a kink that the others lack
    "sparsity": (
        jb.Level(lambda x, y, p: jnp.mean((y - SHIFTED) ** 2), bounds=(0, 5)),
        jb.Level(lambda x, y, p: jnp.sum((y - p * jnp.pad(y[:-1], (1, 0)) - x * SHIFTED) ** 2)),
        np.zeros(120),
        None,
    ),
    "threshold": (
        jb.Level(lambda x, y, p: (x - 1) ** 2),
        jb.Level(lambda x, y, p: (y - x) ** 2 + jnp.where(y > 2 * p, y, 0.0), bounds=(-5, 5)),
        0.0,
        None,
    ),
    "convexity": (
        jb.Level(lambda x, y, p: (x - 1) ** 2 + y, bounds=(0, 2)),
        jb.Level(lambda x, y, p: (p - 0.5) * y**2 - x * y, bounds=(-1, 1)),
        0.0,
        "linear",
    ),
}


@pytest.mark.parametrize(
    "kind", [pytest.param(k, marks=[pytest.mark.slow] * (k != "convexity")) for k in BATCHES]
)
@pytest.mark.heavy
def test_a_batch_equals_a_loop(kind):
    *levels, y0, engine = BATCHES[kind]
    problem, ps = jb.Problem(*levels), np.r_[0, np.random.default_rng(0).uniform(0.6, 1, 3)]
    batch = jb.solve_batch(problem, 1.0, y0, ps, engine=engine)
    if kind == "convexity":
        assert batch.status[0] == jb.Status.NOT_CONVEX and "not convex" in batch.message
    for i in range(kind == "convexity", len(ps)):
        one = jb.solve(problem, 1.0, y0, ps[i], engine=engine)
        assert one.success and batch.success[i]
        close(np.append(batch.x[i], batch.y[i]), np.append(one.x, one.y), 1e-5)


@pytest.mark.slow
def test_only_a_tested_point_is_called_a_local_optimum():
    def leader(x, y, p):
        return p[0] * (y - 1.5) ** 2 + p[1] * (jnp.floor(y) - y) ** 2 + p[2] * (x[1] ** 2 - 1) ** 2

    problem = jb.Problem(jb.Level(leader), jb.Level(lambda x, y, p: (y - x[0]) ** 2))

    def ending(weights, start):
        found = jb.solve(
            problem, np.array(start), 0.0, np.array(weights), engine="descent", starts=1
        )
        assert found.success and ("is a local optimum" in found.message) == (
            found.termination == jb.Termination.LOCAL_OPTIMUM
        )
        return found.termination

    assert ending([1.0, 0, 1], [0.2, 0.5]) == jb.Termination.LOCAL_OPTIMUM
    assert ending([1.0, 0, 1], [0.2, 0.0]) == jb.Termination.CONVERGED  # to a saddle
    assert ending([0.1, -1, 1], [0.5, 1.0]) == jb.Termination.STALLED  # at a jump


@pytest.mark.slow
def test_a_descent_says_that_its_budget_ended_it(monkeypatch):
    monkeypatch.setattr(descent, "_SETTINGS", descent._Settings(evaluations=(2, 2)))
    solution = jb.solve(FIRST, 1.7, 4, engine="descent")
    assert solution.success and solution.termination == jb.Termination.WORK_LIMIT


def test_every_status_has_its_own_message_and_a_proof_gives_no_false_hope():
    assert len({status.message for status in jb.Status}) == len(jb.Status)
    follower = jb.Level(lambda x, y: y, eq=lambda x, y: 400 - x - y, bounds=(0, 300))
    problem = jb.Problem(jb.Level(lambda x, y: x, bounds=(0, 60)), follower)
    solution = jb.solve(problem, 0.0, 0.0, engine="linear")
    assert solution.proved and solution.status == jb.Status.FOLLOWER_INFEASIBLE
    assert "may still" not in solution.message and "start" not in solution.message


@pytest.mark.slow
def test_verify_counts_a_fraction_and_warns_of_a_local_look():
    whole = jb.Problem(
        jb.Level(lambda x, y: x, integer=True), jb.Level(lambda x, y: y, bounds=(0, 1))
    )
    close(jb.verify(whole, 1.5, 0.0).violation, 0.5)
    wells = jb.Level(lambda x, y: (y[0] ** 2 - 1) ** 2 + y[0] ** 2 * (y[1:] @ y[1:]))
    with pytest.warns(UserWarning, match="only locally"):
        assert jb.verify(jb.Problem(jb.Level(lambda x, y: x), wells), 0.0, np.eye(2600)[0]).success


def test_labels_in_another_order_are_refused_unless_they_are_read_by_label():
    cost = pandas.Series({"coal": 20.0, "gas": 35.0})
    problem = jb.Problem(*[jb.Level(lambda x, y, p: p["cost"] @ p["cap"] * y)] * 2)
    with pytest.raises(ValueError, match="same labels in different orders"):
        jb.residual(problem, 0.0, 0.0, [], {"cost": cost, "cap": cost[::-1]})
    close(jb.residual(problem, 0.0, 0.0, [], {"cost": cost, "cap": cost})[-1], 20**2 + 35**2)
    problem = jb.Problem(*[jb.Level(lambda x, y, p: p["cost"]["gas"] * p["cap"]["gas"] * y)] * 2)
    close(jb.residual(problem, 0.0, 0.0, [], {"cost": cost, "cap": cost[::-1]})[-1], 35**2)


@pytest.mark.parametrize("holder", [dict, collections.OrderedDict], ids=["plain", "opaque"])
@pytest.mark.parametrize(
    "wrapped",
    [functools.partial, lambda f: lambda x, y: jax.vmap(f)(x[None], y[None]), lambda f: f],
)
def test_a_plain_call_reads_again_what_a_function_closes_over(holder, wrapped):
    data = holder(cost=np.array([1.0, 2.0]), scale=1.0, power=1)

    def objective(x, y):
        return data["scale"] * data["cost"].sum() * y ** data["power"]

    problem = jb.Problem(jb.Level(lambda x, y: x), jb.Level(wrapped(objective)))

    def slope():
        return jb.residual(problem, 0.0, 2.0, [])[-1]

    close(slope(), 3)
    data["cost"][0] = 3
    close(slope(), 5)
    data["scale"] = 2.0
    close(slope(), 10)
    data["power"] = 2
    close(slope(), 40)
    assert read(problem, 0.0, 2.0, None)[0].tree is read(problem, 0.0, 2.0, None)[0].tree


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:jaxbilevel is computing in float32")
@pytest.mark.heavy
def test_a_lone_unpolished_lane_gets_help_and_jit_says_that_this_was_due():
    def f(x, y):
        return x**2 @ y - x[0] * y[0] ** 4 - 2 * x[1] * y[1] ** 4

    problem = jb.Problem(
        jb.Level(lambda x, y: x @ x + f(x, y), bounds=(0, None)),
        jb.Level(f, ineq=lambda x, y: jnp.sum((y - 10) ** 2) - 25, maximize=True),
    )
    with jax.enable_x64(False):
        plain = jb.solve(problem, np.zeros(2), np.zeros(2))
        compiled = jax.jit(lambda x: jb.solve(problem, x, np.zeros(2)))(np.zeros(2))
    close(plain.leader_value, -418983.5, 1e-4)
    assert plain.handed_over and "handed over" in plain.message and not plain.handover_due
    assert compiled.handover_due and "by descent" in compiled.message


@pytest.mark.slow
def test_the_report_gives_the_reason_for_its_engine_and_an_ignored_option_a_warning():
    assert "multistart, as the model is small" in repr(jb.solve(FREE, 0.0, 0.0, 1.0))
    with pytest.warns(UserWarning, match="descent engine ignores method and penalties"):
        jax.eval_shape(
            lambda: jb.solve(FIRST, 3, 4, engine="descent", method=jb.GaussNewton(), penalties=[1])
        )


@pytest.mark.parametrize(
    ("cost", "points", "best"),
    [
        (lambda x, y: y - x * y**0.2, [1e-30, 1e-20, 1e-12], 0.2**1.25),
        (lambda x, y: ((y - x) ** 2 + 1e-60) ** 0.2, [1 + 1e-9, 1 + 1e-7], 1.0),
    ],
    ids=["root", "cusp"],
)
def test_a_gradient_without_limit_excuses_no_gap(cost, points, best):
    problem = jb.Problem(jb.Level(lambda x, y: y), jb.Level(cost, bounds=(0, 4)))
    assert not any(jb.verify(problem, 1.0, y).success for y in points)
    assert jb.verify(problem, 1.0, best).success
