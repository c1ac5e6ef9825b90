"""Batches, meshes and the code path of a GPU."""

import functools
import re
import socket
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxbilevel as jb
from jaxbilevel._analysis.scalars import straight_line
from jaxbilevel._numerics import cholesky, lanes
from jaxbilevel._runtime.devices import unsharded
from jaxbilevel._runtime.platform import is_cpu
from tests.models import FIRST, FREE, SECOND, THIRD, close, counting, output_of, python

PARAMS = np.linspace(0.1, 2, 7)


@pytest.mark.slow
def test_solve_batch_keeps_order_and_isolates_failures():
    ps = np.append(PARAMS, np.nan)
    solutions = jb.solve_batch(FREE, 0.0, 0.0, ps)
    assert solutions.success.tolist() == [True] * 7 + [False]
    close(solutions.x[:7], 1 / (1 + PARAMS**2))


@pytest.mark.slow
@pytest.mark.heavy
def test_three_devices_share_lanes_that_do_not_divide_evenly():
    process = python("-m", "tests.on_devices", JAX_NUM_CPU_DEVICES="3", JAX_PLATFORMS="cpu")
    assert output_of(process).split()[-2:] == ["1", "3"]


@pytest.mark.slow
@pytest.mark.heavy
def test_two_processes_on_loopback():
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{free.getsockname()[1]}"
    processes = [
        python("-m", "tests.on_devices", address, rank, JAX_PLATFORMS="cpu") for rank in (0, 1)
    ]
    try:
        assert [output_of(process).split()[-2:] for process in processes] == [["2", "2"]] * 2
    finally:
        for process in processes:
            process.kill()


@pytest.mark.parametrize(
    "function",
    [
        lambda p: jb.sweep(FREE, PARAMS, PARAMS, p).x.sum(),
        lambda p: jb.sweep(FREE, PARAMS, PARAMS, p, method=jb.PseudoNewton()).x.sum(),
        lambda p: jb.solve(FREE, 0.0, 0.0, p).x,
    ],
    ids=["sweep", "pseudo-newton", "solve"],
)
def test_values_and_gradients_lower_for_cuda_without_a_host_callback(function):
    exported = jax.export.export(jax.jit(jax.value_and_grad(function)), platforms=["cuda"])(1.0)
    called = re.findall(r"custom_call @(\w+)", exported.mlir_module())
    assert not re.search("callback|lapack", " ".join(called))


@pytest.fixture
def as_on_a_gpu(monkeypatch):
    """Take an accelerator's path, with tiles so narrow that a small test fills several."""
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    monkeypatch.setattr(jax.lax, "platform_dependent", lambda *args, cpu, default: default(*args))
    monkeypatch.setattr(lanes, "_ACCELERATOR_ENTRIES", 2**12)


def on_the_cpu(function):
    with jax.default_device(jax.devices("cpu")[0]):
        return function()


PRICED = jb.Problem(
    jb.Level(lambda x, y, w: (x - 2) ** 2 + w.ineq * y, reads_multipliers=True),
    jb.Level(lambda x, y: (y - 3) ** 2, ineq=lambda x, y: y - x),
)


@pytest.mark.parametrize(
    "problem, method",
    [
        (FIRST, jb.GaussNewton),
        pytest.param(SECOND, jb.PseudoNewton, marks=pytest.mark.slow),
        pytest.param(FIRST, jb.LevenbergMarquardt, marks=pytest.mark.slow),
        pytest.param(PRICED, jb.GaussNewton, marks=pytest.mark.slow),
    ],
)
def test_an_accelerators_sweep_agrees_with_the_cpus(problem, method, as_on_a_gpu):
    xs, *ys = np.random.default_rng(0).uniform(0, 5, (3, 100))
    ys = np.stack(ys, 1) if problem is SECOND else ys[0]
    sweep = functools.partial(jb.sweep, problem, xs, ys, method=method(max_steps=4))
    expected, runs = on_the_cpu(sweep), sweep()
    assert np.isclose(runs.x, expected.x, atol=1e-5).mean() > 0.9  # some systems are singular
    assert (runs.status == expected.status).mean() > 0.98
    assert not np.allclose(runs.x, xs)


@pytest.mark.parametrize("method", [jb.GaussNewton, jb.PseudoNewton, jb.LevenbergMarquardt])
def test_a_small_sweep_calls_no_library_on_an_accelerator(method, as_on_a_gpu):
    sweep = jax.jit(lambda xs: jb.sweep(THIRD, xs, xs, method=method()).x)
    assert "custom_call" not in jax.export.export(sweep, platforms=["cuda"])(PARAMS).mlir_module()


@pytest.mark.slow
def test_an_accelerators_batch_spans_tiles_and_compiles_once(as_on_a_gpu):
    ps = np.linspace(0.1, 2, 21)
    close(jb.solve_batch(FREE, 0.0, 0.0, ps).x, 1 / (1 + ps**2))
    with counting("backend_compile") as compiled:
        assert jb.solve_batch(FREE, 0.0, 0.0, ps[:19]).success.all()
    assert len(compiled) <= 2  # only the padding of params, and the shaping of the result


@pytest.mark.slow
@pytest.mark.heavy
def test_an_accelerators_jitted_batch_spans_tiles_with_its_gradient(as_on_a_gpu, monkeypatch):
    monkeypatch.setattr(lanes, "_ACCELERATOR_ENTRIES", 2**7)
    ps = np.linspace(0.1, 2, 21)
    total = jax.value_and_grad(lambda ps: jb.solve_batch(FREE, 0.0, 0.0, ps, starts=2).x.sum())
    value, gradient = jax.jit(total)(ps)
    close(value, (1 / (1 + ps**2)).sum())
    close(gradient, -2 * ps / (1 + ps**2) ** 2)


def test_a_host_engine_under_jit_asks_for_a_cpu_device():
    line = jb.Problem(
        jb.Level(lambda x, y: -x - y, bounds=(0, 1), integer=True),
        jb.Level(lambda x, y: y, ineq=lambda x, y: x - y),
    )
    solve = jax.jit(lambda x: jb.solve(line, x, 0.0).x)
    absent = mock.patch.object(jax, "local_devices", side_effect=RuntimeError("Unknown backend"))
    with absent, pytest.raises(RuntimeError, match="JAX_PLATFORMS=cuda,cpu"):
        solve(0.0)


def test_the_path_follows_the_device_that_the_work_is_on(as_on_a_gpu):
    cpu = jax.devices("cpu")[0]
    assert not is_cpu() and on_the_cpu(is_cpu)
    assert unsharded(lambda _: is_cpu())(jax.device_put(PARAMS, cpu))
    assert not unsharded(lambda _: is_cpu())(PARAMS)


def test_straight_line_code_computes_the_same_and_leaves_out_zeros(default_promotion):
    mask = np.array([[1.0, 0, 0], [0, 2, 0], [1, 0, 1]])

    def one_lane(z):
        z = jax.lax.fori_loop(0, 2, lambda i, z: z.at[i].add(jnp.sin(z[2])), mask @ z)
        z = jax.lax.cond(z[0] > 0, jnp.cumsum, jax.nn.relu, z)
        return jnp.sort(z) + jnp.pad(z[::-2], (1, 0)) * z.max() + 0 * jnp.log(-(z**2))[0]

    zs = jnp.asarray(np.random.default_rng(0).normal(size=(3, 9)))
    found = jax.jit(straight_line(lanes.over_lanes(one_lane), zs))(zs)
    with mock.patch.object(jnp, "log", jnp.negative):
        close(found, jax.jit(lanes.over_lanes(one_lane))(zs))


@pytest.mark.slow
@pytest.mark.heavy
def test_the_main_jobs_need_no_host_package():
    assert "pip install highspy" in output_of(python("-m", "tests.without_host_packages"))


@pytest.mark.slow
@pytest.mark.heavy
def test_the_gpu_benchmark_runs():
    output = output_of(python("-m", "benchmarks.gpu", "--trial", "layer"))
    assert len(re.findall(r"\| layer \| float.*\| 1 \|", output)) == 2


def test_a_gpu_factors_a_batch_by_its_library_and_not_by_columns(as_on_a_gpu, default_promotion):
    def program():
        return str(jax.make_jaxpr(jax.vmap(lambda a: cholesky.factor(a)))(np.ones((64, 20, 20))))

    assert "while" not in program() and "while" in on_the_cpu(program)
