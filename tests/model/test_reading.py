"""The library computes what plain JAX computes, from the current numbers, and compiles once."""

import gc
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxbilevel as jb
from jaxbilevel._model.packing import Packing
from jaxbilevel._model.tracing import trace
from jaxbilevel._runtime import control, staging
from tests.models import close, counting

pytestmark = pytest.mark.usefixtures("default_promotion")
VARIABLES = {"x": Packing.of(np.zeros(3)), "y": Packing.of(np.zeros((2, 3)))}
INDEX, MATRIX = np.array([2, 0, 0, 1]), np.random.default_rng(0).normal(size=(3, 3))


def slope_in_y(problem, params=None):
    return jb.residual(problem, 1.0, 0.0, [], params)[-1]


@given(st.integers(0, 2**32 - 1))
def test_unread_nan_and_infinity_stay_unread(seed):
    rng = np.random.default_rng(seed)
    data, weights = rng.normal(size=12), rng.normal(size=12)
    data[rng.permutation(12)[:4]] = np.nan, np.inf, -np.inf, np.nan
    read = np.flatnonzero(np.isfinite(data))

    def by_entry(x, y):
        scaled = jnp.concatenate([x, y.ravel(), x]) * data
        return jnp.stack(
            [sum(weights[i] * scaled[i] for i in read[k:]) - data[read[k]] for k in (0, 3)]
        )

    traced, captured = trace(by_entry, "rows", VARIABLES, None)
    point = rng.normal(size=9)
    close(traced.evaluate(point, (), captured), by_entry(point[:3], point[3:].reshape(2, 3)), 1e-12)


QUADRATICS = {
    "products": lambda x, y: (y @ MATRIX - 1).sum(axis=0) @ x + (y[0] - x) @ (y[1] / 2),
    "indexing": lambda x, y: (y[:, INDEX] ** 2).sum() + y[1].at[INDEX].add(x[INDEX]) @ x,
    "segments": lambda x, y: jax.ops.segment_sum(y.T[INDEX], INDEX[::-1], 3).ravel() @ y.ravel(),
    "scan": lambda x, y: jax.lax.scan(lambda s, row: (0.5 * s + row, s @ row), x, y)[1].sum(),
    "loop": lambda x, y: jax.lax.fori_loop(0, 3, lambda i, s: s + x[i] * y[1, 2 - i], 2.0),
    "shapes": lambda x, y: jnp.pad(jnp.cumsum(y, 1)[::-1].T, 1)[1:4, 1] @ jnp.tile(x, 2)[1::2],
    "masks": lambda x, y: jnp.where(MATRIX > 0, jnp.outer(x, y[0]), 3).sum() + jnp.diff(y).sum(),
    "einsum": lambda x, y: jnp.einsum("ij,jk,ik->", y, jnp.tril(MATRIX), y.at[0, 1].set(x[2])),
    "random": lambda x, y: jax.random.normal(jax.random.key(0), (3,)) @ (x * y[0]),
}


@pytest.mark.parametrize("name", QUADRATICS)
def test_sparse_coefficients_are_those_of_the_function(name):
    traced, captured = trace(QUADRATICS[name], "objective", VARIABLES, None)
    constant, linear, hessian = traced.coefficients(*traced.host_data((), captured), 9)
    z = np.random.default_rng(1).normal(size=9)
    expected = QUADRATICS[name](jnp.asarray(z[:3]), jnp.asarray(z[3:]).reshape(2, 3))
    close(constant + linear @ z + z @ hessian @ z / 2, expected)


def test_a_new_problem_reads_afresh_and_compiles_nothing():
    data, settings = np.array([1.0, 2.0]), {"fee": 3.0}

    def follower(x, y):
        return (y - data.sum() * settings["fee"]) ** 2 / 2

    def problem():
        return jb.Problem(jb.Level(lambda x, y: (data * x).sum()), jb.Level(follower))

    old = problem()
    close(slope_in_y(old), -9)
    data *= 10
    settings["fee"] = 5.0
    with counting("backend_compile") as compiled:
        new, again = slope_in_y(problem()), jb.residual(old, 1.0, 0.0, [])
    close([new, again[0], again[-1]], [-150, 30, -150])
    assert len(compiled) <= 1  # for indexing a result


def test_a_closed_over_tracer_is_seen_after_a_plain_call_and_does_not_leak():
    class Model:
        def follower(self, x, y):
            return (y - self.slope * x) ** 2

    model = Model()
    problem = jb.Problem(jb.Level(lambda x, y: x), jb.Level(model.follower))

    def reply(slope):
        model.slope = slope
        found = jb.best_response(problem, 3.0, 0.0).y
        model.slope = None
        return found

    close([reply(2.0), jax.grad(reply)(2.0)], [6, 3])
    with counting("jaxpr_to_mlir") as lowered:
        close(jax.grad(reply)(5.0), 3)
    assert not lowered
    with jax.checking_leaks():
        jax.jit(jax.grad(reply)).trace(1.0)


def test_two_custom_rules_of_one_function_share_no_code():
    def problem(slope):
        steep = jax.custom_jvp(lambda y: y)
        steep.defjvp(lambda primals, tangents: (primals[0], slope * tangents[0]))
        return jb.Problem(jb.Level(lambda x, y: x), jb.Level(lambda x, y: steep(y)))

    close([slope_in_y(problem(2.0)), slope_in_y(problem(3.0))], [2, 3])


@pytest.mark.filterwarnings("ignore:jaxbilevel is computing in float32")
def test_a_large_integer_does_not_wrap():
    problem = jb.Problem(jb.Level(lambda x, y, p: x), jb.Level(lambda x, y, p: y * p / 1e9))
    with jax.enable_x64(False):
        close(slope_in_y(problem, 3_000_000_000), 3, 1e-6)
    close(slope_in_y(problem, 10**20), 1e11)


@pytest.mark.slow
def test_compiled_code_is_bounded_and_freed(monkeypatch):
    monkeypatch.setattr(staging, "_MOST_EQUATIONS_KEPT", 600)
    counts = []
    for size in range(1, 16):
        problem = jb.Problem(jb.Level(lambda x, y: x), jb.Level(lambda x, y: y @ y))
        jb.residual(problem, 1.0, np.ones(size), [])
        if size in (7, 15):
            gc.collect()
            counts.append(len(jax.extend.backend.get_backend().live_executables()))
    assert counts[1] <= counts[0] + 1


@pytest.mark.slow
def test_a_first_call_computes_what_jax_does():
    readings = jnp.array([1.0, np.nan, 3.0])

    def target(readings):
        noise = jax.random.uniform(jax.random.key(0), (3,))
        return (jnp.isfinite(readings) * readings).sum() + noise.sum()

    follower = jb.Level(lambda x, y, readings: (y - x * target(readings)) ** 2)
    problem = jb.Problem(jb.Level(lambda x, y, _: x), follower)
    for is_partitionable in (True, False):  # it changes what a key yields
        with jax.threefry_partitionable(is_partitionable):
            close(jb.best_response(problem, 1.0, 0.0, readings).y, target(readings))


def test_a_step_that_no_instance_needs_is_not_run():
    def forever(state):
        return jax.lax.while_loop(lambda a: a >= 0, lambda a: a + 1, 0.0) + state

    run = jax.jit(jax.vmap(jax.vmap(lambda a: control.when(a < 0, forever, a))))
    close(run(np.ones((2, 3))), 1)


def test_the_users_products_are_not_rounded_on_a_gpu():
    problem = jb.Problem(jb.Level(lambda x, y: x), jb.Level(lambda x, y: jnp.exp(MATRIX @ y).sum()))
    function = jax.jit(lambda y: jb.residual(problem, 1.0, y, []))
    text = jax.export.export(function, platforms=["cuda"])(np.ones(3)).mlir_module()
    products = re.findall(r"stablehlo\.dot_general.*", text)
    assert products and all("HIGHEST" in product for product in products)


@pytest.mark.slow
def test_a_function_that_could_hang_is_called_only_within_its_bounds():
    seen = []

    def follower(x, y):
        jax.debug.callback(lambda x, y: seen.append((x, y)), x, y)
        return (y - 2 * x) ** 2

    leader = jb.Level(lambda x, y: x**2 + y, bounds=(1, 5))
    solution = jb.solve(jb.Problem(leader, jb.Level(follower, bounds=(3, 5))), 9.0, -3.0, starts=2)
    jax.effects_barrier()
    close([solution.x, solution.y], [1, 3])
    assert (np.array(seen) >= [1, 3]).all() and (np.array(seen) <= 5).all()
