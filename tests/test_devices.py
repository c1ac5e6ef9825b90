"""Batches, meshes and the code path of a GPU."""

import re
import socket

import jax
import numpy as np
import pytest

import jaxbilevel as jb
from tests.models import FIRST, FREE, close, output_of, python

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
    assert called and not re.search("callback|lapack", " ".join(called))


@pytest.fixture
def as_on_a_gpu(monkeypatch):
    jax.clear_caches()
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    monkeypatch.setattr(jax.lax, "platform_dependent", lambda *args, cpu, default: default(*args))
    yield
    jax.clear_caches()


@pytest.mark.slow
def test_the_gpu_path_gives_the_same_answers(request):
    xs, ys = np.random.default_rng(0).uniform(0, 5, (2, 200))
    method = jb.GaussNewton(max_steps=3)
    expected = jb.sweep(FIRST, xs, ys, method=method)
    request.getfixturevalue("as_on_a_gpu")
    runs = jb.sweep(FIRST, xs, ys, method=method)
    assert np.isclose(runs.x, expected.x, atol=1e-5).mean() > 0.98  # a few lanes are chaotic
    close(jb.solve_batch(FREE, 0.0, 0.0, PARAMS).x, 1 / (1 + PARAMS**2))
