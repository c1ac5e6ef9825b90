"""Batches on several cores and in executors, and their results."""

import itertools
import multiprocessing
import os
import sys
import threading
import time
from concurrent.futures import Future, ProcessPoolExecutor, ThreadPoolExecutor

import distributed
import jax
import loky
import numpy as np
import pandas as pd
import pytest

import jaxbilevel as jb
from jaxbilevel._runtime import executors, monitor
from tests.models import FREE, close

pytestmark = pytest.mark.usefixtures("default_promotion")

PROFIT, WEIGHT, PRICE = np.random.default_rng(0).integers(5, 40, (3, 6)) * 1.0
BUDGETS = np.linspace(10, 90, 5).round()
SETS = np.array(list(itertools.product((0, 1), repeat=6)))
PACKS = SETS[SETS @ WEIGHT <= 60]
LEFT = np.where(SETS @ PACKS.T == 0, PACKS @ PROFIT, 0).max(axis=1)
BEST = [LEFT[budget >= SETS @ PRICE].min() for budget in BUDGETS]


def study(x0=None, **options):
    profit, weight, price = PROFIT, WEIGHT, PRICE  # so that they travel in the closures
    binary = {"bounds": (0, 1), "integer": True}
    problem = jb.Problem(
        jb.Level(lambda x, y, _: profit @ y, ineq=lambda x, y, most: price @ x - most, **binary),
        jb.Level(
            lambda x, y, _: profit @ y,
            ineq=lambda x, y, _: [weight @ y - 60, x + y - 1],
            maximize=True,
            **binary,
        ),
    )
    return jb.solve_batch(
        problem, np.zeros(6) if x0 is None else x0, np.zeros(6), BUDGETS, **options
    )


def assert_proved(solutions):
    assert solutions.proved.all() and solutions.x.dtype == np.float64
    close(solutions.leader_value, BEST)


@pytest.mark.slow
def test_the_answers_do_not_depend_on_the_number_of_workers(monkeypatch):
    found = []
    for cores in (1, 3):
        monkeypatch.setattr(monitor, "cores", lambda cores=cores: cores)
        found.append(study(time_limit=60))
        assert_proved(found[-1])
    np.testing.assert_array_equal(found[0].x, found[1].x)


def test_a_batch_is_indexed_and_summed_up():
    solutions = study(pd.Series(0.0, ["001", "NA", "c", "d", "e", "f"]))
    assert len(solutions) == 5 and [bool(each.proved) for each in solutions] == [True] * 5
    close(solutions[-1].leader_value, BEST[-1])
    close(solutions[1::2].leader_value, BEST[1::2])
    assert "Solution: solved" in repr(solutions[0]) and len(solutions[solutions.success]) == 5
    with pytest.raises(IndexError):
        solutions[5]
    with pytest.raises(TypeError, match="not a batch"):
        solutions[0][0]
    table = solutions.summary()
    assert list(table["status"]) == ["solved"] * 5 and {"x[001]", "x[NA]"} <= set(table)
    close(table[["leader_value", "bound", "gap"]], np.c_[BEST, BEST, np.zeros(5)])


@pytest.mark.slow
def test_processes_get_the_callers_precision():
    with loky.ProcessPoolExecutor(2) as pool:
        assert_proved(study(executor=pool))


@pytest.mark.slow
@pytest.mark.heavy
def test_a_cluster_survives_the_restart_of_a_worker():
    settings = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with (
        distributed.LocalCluster(n_workers=2, **settings) as cluster,
        cluster.get_client() as client,
    ):
        restart = threading.Timer(2, client.restart_workers, [list(client.nthreads())[:1]])
        restart.start()
        assert_proved(study(executor=client.get_executor()))
        restart.join()
        with pytest.raises(TypeError, match="get_executor"):
            study(executor=client)


@pytest.mark.slow
@pytest.mark.heavy
def test_the_multistart_engine_runs_in_an_executor_from_warm_starts():
    slopes = np.linspace(0, 2, 5)
    with ThreadPoolExecutor(2) as pool:
        cold = jb.solve_batch(FREE, 0.0, 0.0, slopes, executor=pool)
        warm = jb.solve_batch(FREE, 0.0, 0.0, slopes + 0.1, starts=cold, executor=pool)
    close([cold.x, warm.x], [1 / (1 + slopes**2), 1 / (1 + (slopes + 0.1) ** 2)])


@pytest.mark.slow
@pytest.mark.heavy
def test_a_task_that_kills_its_process_loses_no_other():
    def square(numbers):
        if 3 in numbers:
            os._exit(1)
        return numbers[0] ** 2

    with loky.ProcessPoolExecutor(2) as pool:
        found = {numbers[0]: result for numbers, result in executors.results_from(pool, square, 5)}
    assert isinstance(found.pop(3), Exception)
    assert found == {0: 0, 1: 1, 2: 4, 4: 16}


@pytest.mark.slow
def test_workers_and_their_stand_ins_are_set_up_as_the_caller_asked():
    def setup(numbers):
        if 0 in numbers:
            os._exit(1)
        names = "SITE", "STARTED", "XLA_PYTHON_CLIENT_PREALLOCATE"
        leak = sys.modules["loky.process_executor"]._MAX_MEMORY_LEAK_SIZE
        return *map(os.environ.get, names), leak, jax.threefry_partitionable.value

    assert loky.process_executor._MAX_MEMORY_LEAK_SIZE < 1e9
    options = {"env": {"SITE": "north"}, "initializer": lambda: os.environ.update(STARTED="yes")}
    with loky.ProcessPoolExecutor(1, **options) as pool, jax.threefry_partitionable(False):
        found = {numbers[0]: result for numbers, result in executors.results_from(pool, setup, 2)}
    assert found[1] == ("north", "yes", "false", 4e9, False)


def test_a_pool_that_forks_is_refused_by_name():
    pool = ProcessPoolExecutor(1, multiprocessing.get_context("fork"))
    with pool, pytest.raises(ValueError, match="ProcessPoolExecutor .* fork"):
        study(executor=pool)


def test_few_threads_ever_run_a_host_solver():
    def thread(_):
        return monitor.on_host_thread(lambda: time.sleep(0.05) or threading.get_ident()).result()

    with ThreadPoolExecutor(100) as pool:
        assert 1 < len(set(pool.map(thread, range(100)))) <= monitor.MOST_HOST_WORKERS


class Watched(ThreadPoolExecutor):
    """Counts the models that are sent, and loses the tasks that hold a `doomed` instance."""

    sent = 0
    doomed = None
    calls = frozenset()

    def submit(self, function, parcel, numbers):
        call = parcel.serial, parcel.token, parcel.pickled, numbers
        assert call not in self.calls, "Dask would not run it again"
        self.calls |= {call}
        self.sent += parcel.pickled is not None
        if self.doomed not in numbers:
            return super().submit(function, parcel, numbers)
        future = Future()
        future.set_exception(OSError("the worker died"))
        return future


def test_a_function_travels_once_for_each_worker():
    with Watched(2) as pool:
        found = list(executors.results_from(pool, lambda numbers: threading.Event().wait(0.01), 50))
    assert len(found) == 50 and pool.sent <= 4


def test_an_instance_that_cannot_be_had_gets_a_status():
    with Watched(2) as pool, pytest.warns(UserWarning, match="1 of 5 .* LOST"):
        pool.doomed = 2
        solutions = study(executor=pool)
    assert solutions.status[2] == jb.Status.LOST and np.isnan(solutions.leader_value[2])
    assert list(solutions.proved) == [True, True, False, True, True]


def test_ctrl_c_cancels_what_is_waiting(monkeypatch):
    def interrupt(_):
        raise KeyboardInterrupt

    released = threading.Event()
    monkeypatch.setattr(monitor.Monitor, "draw", interrupt)
    with Watched(1) as pool:
        blocked = ThreadPoolExecutor.submit(pool, released.wait)
        futures = []
        monkeypatch.setattr(pool, "submit", lambda *_: futures.append(Future()) or futures[-1])
        with pytest.raises(KeyboardInterrupt):
            list(executors.results_from(pool, len, 50))
        released.set()
    assert blocked.result() and futures and all(future.cancelled() for future in futures)


def test_a_gradient_is_refused_before_any_work():
    with Watched(1) as pool, pytest.raises(ValueError, match="starts"):
        jax.grad(lambda p: jb.solve_batch(FREE, 0.0, 0.0, p, executor=pool).x.sum())(np.ones(2))
    assert pool.sent == 0
