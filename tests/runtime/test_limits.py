"""Limits on time and memory hold, inside native code too."""

import signal
import sys
import threading
from concurrent.futures import Future
from types import SimpleNamespace

import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp

import jaxbilevel as jb
from jaxbilevel._analysis import operators
from jaxbilevel._exact import highs
from jaxbilevel._numerics import solvers
from jaxbilevel._runtime import monitor
from jaxbilevel._runtime.monitor import Monitor, monitoring
from jaxbilevel._runtime.staging import stage
from tests.models import FREE, close, output_of, python

pytestmark = pytest.mark.usefixtures("default_promotion")


def knapsacks():
    weights = np.random.default_rng(0).integers(1, 1000, (150, 1000)) * 1.0
    sides = np.full(150, -np.inf), weights.sum(axis=1) / 2, np.zeros(1000), np.ones(1000)
    return highs.Polyhedron(sp.csr_array(weights), *sides), -weights.mean(axis=0)


def test_highs_stops_when_the_call_is_left_or_overdue(monkeypatch):
    polyhedron, cost = knapsacks()
    with monitoring(None, False) as call:
        program = highs.Program(polyhedron)
        assert program.minimise(cost).ending == highs.Ending.OPTIMAL
        program = highs.Program(polyhedron)
        call.cancelled.set()
        monkeypatch.setattr(
            Monitor, "overtime_left", lambda *_: np.inf
        )  # only the callback is left
        assert program.minimise(cost).ending == highs.Ending.FAILED
    monkeypatch.setattr(Monitor, "overtime_left", lambda *_: 1e-6)
    assert highs.Program(polyhedron).minimise(cost).ending == highs.Ending.FAILED


def test_a_model_that_highs_refuses_is_not_taken_for_solved():
    polyhedron = highs.Polyhedron(sp.csr_array([[1e20]]), *np.array([[0.0], [1], [0], [1]]))
    assert highs.Program(polyhedron, scaled=True).minimise(np.ones(1)).ending == highs.Ending.FAILED


def test_a_zero_pivot_in_an_update_of_sparse_factors_is_seen():
    solver = solvers.Sparse.of(sp.eye_array(2), sp.csr_array((0, 2)))
    close(solver._on_host(np.array([1.0, 2.0]), np.ones(2)), [1, 0.5])
    assert np.isnan(solver._on_host(np.array([1.0, 0.0]), np.ones(2))).all()


@pytest.mark.slow
def test_an_overdue_call_leaves_the_followers_solve(monkeypatch):
    follower = jb.Level(lambda x, y: (jnp.exp(y) - x * y).sum())
    problem = jb.Problem(jb.Level(lambda x, y: (y - 1) @ (y - 1), bounds=(1, 9)), follower)
    assert jb.solve(problem, 2.0, np.zeros(2), engine="descent", time_limit=1e6).success
    monkeypatch.setattr(Monitor, "overtime_left", lambda *_: 0.0)
    left = jb.solve(problem, 2.0, np.zeros(2), engine="descent", time_limit=1e-6)
    assert left.out_of_time and left.status == jb.Status.STEP_LIMIT and np.isnan(left.follower_gap)


@pytest.mark.slow
def test_five_variables_on_which_scip_stood_still():
    T, C = np.array([[2.0, -4, -1], [-3, 4, -3]]), np.array([[1.0, -2], [-3, 0], [1, 3]])
    rows = np.array([[1.0, 1, 1, -3, 3], [-2, -3, -4, 1, 0], [-4, 2, -4, 2, -3]])
    leader = jb.Level(
        lambda x, y: x[1] - 2 * x[0] - 3 * y[1] - y[2] + x @ T @ y,
        ineq=lambda x, y: -3 * x[0] - x[1],
        bounds=(-1, np.array([2, 3])),
        integer=True,
    )
    follower = jb.Level(
        lambda x, y: (np.array([4, 3, -4]) + C @ x) @ y,
        ineq=lambda x, y: rows @ jnp.append(x, y) - np.array([7, 3, 6]),
        bounds=(np.array([0, -np.inf, -1]), None),
    )
    close(jb.solve(jb.Problem(leader, follower), np.zeros(2), np.zeros(3)).leader_value, -220 / 3)


@pytest.mark.slow
@pytest.mark.heavy
def test_a_year_of_running_totals_is_solved():
    price = np.cos(np.arange(8760))
    leader = jb.Level(
        lambda x, y: y.sum() - price @ x, ineq=lambda x, y: jnp.cumsum(x) - 5, bounds=(-1, 1)
    )
    problem = jb.Problem(leader, jb.Level(lambda x, y: y.sum(), ineq=lambda x, y: x - y))
    solution = jb.solve(problem, np.zeros(8760), np.zeros(8760))
    assert solution.proved and solution.multipliers.follower.eq is None
    close(solution.leader_value, (price - 1).sum())


def test_too_much_is_refused_in_the_users_terms(monkeypatch):
    for engine in ("multistart", "descent"):
        with pytest.raises(ValueError, match="starts=.* would need about"):
            jb.solve(FREE, 0.0, 0.0, 1.0, starts=10**12, engine=engine)
    monkeypatch.setattr(operators, "MOST_ENTRIES", 10)
    follower = jb.Level(lambda x, y: y.sum(), ineq=lambda x, y: np.ones((4, 4)) @ y, bounds=(0, 1))
    with pytest.raises(ValueError, match="follower ineq is too dense"):
        jb.solve(jb.Problem(jb.Level(lambda x, y: x), follower), 0.0, np.zeros(4), engine="linear")


@pytest.mark.slow
def test_a_thread_may_outlive_the_main_one_and_keep_its_own_precision():
    script = """
import threading, time, jax, jax.numpy as jnp, numpy as np, jaxbilevel as jb
def work():
    time.sleep(0.5)
    chain = jb.Level(lambda x, y: ((y - 0.1) ** 2).sum() + (jnp.diff(y) ** 2).sum())
    with jax.enable_x64(True):
        reply = jb.best_response(jb.Problem(chain, chain), 1.0, np.zeros(3000))
        print(reply.success, abs(reply.y - 0.1).max() < 1e-12)
threading.Thread(target=work).start()
"""
    assert output_of(python("-c", script)).split() == ["True", "True"]


@pytest.mark.slow
def test_the_process_ends_at_ctrl_c():
    script = """
import signal, threading, time
from jaxbilevel._runtime.monitor import in_background, result_of, monitoring
signal.signal(signal.SIGINT, signal.default_int_handler)
with monitoring(None, False):
    work = in_background(time.sleep, 1e4)
    print(flush=True)
    result_of(work)
"""
    process = python("-c", script)
    process.stdout.readline()
    process.send_signal(signal.SIGINT)
    try:
        assert "KeyboardInterrupt" in process.communicate(timeout=60)[1]
    finally:
        process.kill()


def test_compiling_takes_nothing_from_the_limit(monkeypatch):
    clock = [0.0]

    def double(a):
        clock[0] += 100
        return 2 * a

    monkeypatch.setattr(monitor, "time", SimpleNamespace(monotonic=lambda: clock[0]))
    with monitoring(5, False) as call:
        close(stage()(double)(np.ones(2)), 2)
        assert clock == [100] and call.seconds_left == 5


@pytest.mark.parametrize("waits", [True, False])
def test_a_ctrl_c_that_python_drops_still_ends_the_call(waits):
    class Garbage:
        def __del__(self):
            raise KeyboardInterrupt

    usual, work = sys.unraisablehook, Future()
    with pytest.raises(KeyboardInterrupt), monitoring(None, False):
        Garbage()
        if waits:
            threading.Timer(1, work.set_exception, [TimeoutError()]).start()
            monitor.result_of(work)
    assert sys.unraisablehook is usual and not work.done()
