"""Time limits, Ctrl-C, progress, warm batches and cores."""

import signal
import threading
from concurrent.futures import wait

import jax
import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import jaxbilevel as jb
from benchmarks.models import linear
from jaxbilevel import bolib
from jaxbilevel._engines.multistart import starts
from jaxbilevel._paper import runs
from jaxbilevel._pipeline import batch
from jaxbilevel._runtime import blas, monitor, staging
from tests.models import FIRST, FREE, close


@pytest.mark.slow
@pytest.mark.parametrize("engine", ["multistart", "descent"])
def test_time_runs_out_at_a_checked_point(engine):
    solution = jb.solve(FIRST, 3, 4, engine=engine, time_limit=1e-6)
    assert solution.success and solution.out_of_time and "Time ran out" in repr(solution)
    assert not jb.solve(FIRST, 3, 4, engine=engine, time_limit=1e6).out_of_time
    with pytest.raises(ValueError, match="time_limit cannot be kept under jit"):
        jax.jit(lambda x: jb.solve(FIRST, x, 4, engine=engine, time_limit=1).x)(3.0)


def test_ctrl_c_ends_a_search_that_would_go_on(default_promotion):
    model, before = linear.tariff(50, 0), signal.signal(signal.SIGINT, signal.default_int_handler)
    threading.Timer(2, signal.pthread_kill, (threading.get_ident(), signal.SIGINT)).start()
    with pytest.raises(KeyboardInterrupt):
        jb.solve(model.problem, model.x0, model.y0, time_limit=1e6)
    signal.signal(signal.SIGINT, before)
    assert not wait(list(monitor._jobs), 60).not_done


@pytest.mark.slow
def test_progress_is_shown_only_when_asked_or_watched(monkeypatch, capsys):
    monkeypatch.setattr(monitor, "_SILENT_SECONDS", 0)
    jb.solve(FIRST, 6, 4)
    assert not capsys.readouterr().err
    monkeypatch.setattr(monitor, "_TICK_SECONDS", 0)
    jb.solve(FIRST, 6, 4, progress=True)
    assert "best 5" in capsys.readouterr().err


@pytest.mark.slow
def test_a_plain_call_and_the_same_under_jit_agree():
    plain, compiled = jb.solve(FIRST, 6.0, 4), jax.jit(lambda x: jb.solve(FIRST, x, 4))(6.0)
    close(
        [plain.x, plain.y, plain.follower_check], [compiled.x, compiled.y, compiled.follower_check]
    )


def test_a_convex_follower_is_explored_only_when_asked(monkeypatch):
    def explore(_, method, *__):
        raise RuntimeError(f"explored with {method}")

    monkeypatch.setattr(starts, "_explored", explore)
    close(jb.solve(FIRST, 6, 4).leader_value, 5)
    with pytest.raises(RuntimeError, match="explored with PseudoNewton"):
        jb.solve(FIRST, 6, 4, method=jb.PseudoNewton())


@pytest.mark.slow
def test_a_narrow_basin_is_found_with_any_key(default_promotion):
    example = bolib.get("GumusFloudas2001Ex1")
    for key in range(4):
        solution = jb.solve(example.problem, example.x0, example.y0, key=key)
        assert solution.success
        close(solution.leader_value, example.reference.leader_value, 1e-3)


@pytest.mark.slow
def test_any_number_of_cores_gives_the_same_answers(monkeypatch):
    xs, ys = np.random.default_rng(0).uniform(0, 5, (2, 301))
    found = []
    for cores in (1, 3):
        for module in (staging, runs, batch):
            monkeypatch.setattr(module, "cores", lambda cores=cores: cores)
        swept = jb.sweep(FIRST, xs, ys, method=jb.GaussNewton(max_steps=30))
        found.append((swept.x, swept.steps, jb.solve_batch(FREE, 0.0, 0.0, xs[:7]).x))
    jax.tree.map(np.testing.assert_array_equal, *found)


def test_lapack_gets_its_threads_back():
    def threads():
        return {entry["num_threads"] for entry in threadpool_info() if entry["user_api"] == "blas"}

    with blas.one_blas_thread():
        pass  # it loads SciPy's library
    with threadpool_limits(2, "blas"):
        with blas.one_blas_thread():
            with blas.one_blas_thread():
                pass
            assert 1 in threads()
        assert threads() == {2}

    before, inside, may_leave = threads(), threading.Event(), threading.Event()

    def outlast():
        with blas.one_blas_thread():
            inside.set()
            may_leave.wait()

    with blas.one_blas_thread():
        (other := threading.Thread(target=outlast)).start()
        inside.wait()
    may_leave.set()
    other.join()
    assert threads() == before


@pytest.mark.slow
@pytest.mark.heavy
def test_a_warm_batch_follows_its_starts_and_falls_back():
    problem = jb.Problem(
        jb.Level(lambda x, y, p: (x**2 - 1) ** 2 + p[0] * y, ineq=lambda x, y, p: p[1] - x**3 + x),
        jb.Level(lambda x, y, p: (y - x) ** 2, bounds=(-2, 2)),
    )
    params = np.array([[0.1, -9], [-0.1, -9], [np.nan, -9]])
    cold = jb.solve_batch(problem, 0.0, 0.0, params, starts=8)
    warm = jb.solve_batch(
        problem, 0.0, 0.0, np.array([[-0.1, -9], [0.1, -9], [0.1, 0.9]]), starts=cold
    )
    assert cold.success.tolist() == [True, True, False] and warm.success.all()
    assert np.sign(warm.x).tolist() == [-1, 1, 1] and warm.candidates.x.shape == (3, 1)


@pytest.mark.slow
@pytest.mark.heavy
def test_the_gradient_of_a_batch_keeps_no_matrices(default_promotion):
    problem = jb.Problem(
        jb.Level(lambda x, y, p: (x - 1) ** 2 + y @ y),
        jb.Level(lambda x, y, p: ((y - p * x) ** 2).sum(), bounds=(-5, 5)),
    )
    loss = jax.grad(lambda ps: jb.solve_batch(problem, 0.0, np.zeros(20), ps, starts=2).x.sum())
    assert jax.jit(loss).lower(np.ones(1000)).compile().memory_analysis().temp_size_in_bytes < 5e7
