"""The NumPy interpreter against XLA, the choice between the two, and the persistent cache."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.scipy.linalg import solve_triangular
from jaxbilevel.runtime.interpreter import OverBudget, Routine, Unsupported

import jaxbilevel as jb
from jaxbilevel.runtime import staging
from tests.expressions import AFFINE
from tests.models import close, counting

pytestmark = pytest.mark.usefixtures("default_promotion")


def halvings(a):
    return lax.while_loop(lambda c: c[0] > 0.1, lambda c: (c[0] / 2, c[1] + 1), (a, 0))


# Functions of a matrix, which may hold NaN, infinities and ties.
ANY_NUMBERS = {
    "entrywise": lambda a: [
        jnp.exp(a),
        a**3,
        a ** a[0],
        lax.rsqrt(a),
        a % 0.3,
        jnp.sign(a),
        a.round(),
    ],
    "broadcasts": lambda a: [a[:, :1] * a[0], jnp.broadcast_to(a[0, 0], (2, 3)).reshape(6) + 1],
    "reductions": lambda a: [a.max(0), a.min(), a.sum(1), a.prod(0), (a > 0).any(0), (a > 0).all()],
    "positions": lambda a: [a.argmin(0), a.argmax(1), jnp.argsort(a), jnp.sort(a, 0)],
    "totals": lambda a: [a.cumsum(1), lax.cummax(a, 0, reverse=True)],
    "integers": lambda a: [
        (9 * a).astype(jnp.int32) // 2,
        lax.div(a.argmax() - 7, 2),
        a.astype(bool),
    ],
    "choices": lambda a: [jnp.clip(a, -1, a[0]), lax.select_n(a.argmax(0), *a), a[a.argmin(0)]],
    "updates": lambda a: [a.at[a.argmin(0)].add(1), a.at[5].set(0), a.at[0].max(0.5)],
    "windows": lambda a: lax.dynamic_slice(
        lax.pad(a, 7.0, [(1, 2, 1), (0, -1, 0)]), (a.argmax(), 0), (2, 2)
    ),
    "branches": lambda a: lax.switch(a.argmax(), [jnp.sin, jnp.negative], a),
    "scans": lambda a: lax.scan(lambda c, row: (c + row, c * row), a[0], a, reverse=True),
}
FINITE = {
    "products": lambda a: [a @ a.T, jnp.einsum("ij,ik->ikj", a, a), jnp.einsum("ij,ji", a, a)],
    "factors": lambda a: [
        jnp.linalg.cholesky(jnp.stack([a @ a.T, -a @ a.T])),
        jnp.linalg.eigvalsh(a),
    ],
    "solves": lambda a: [jnp.linalg.solve(a, a.T), solve_triangular(a, a[0], trans=1, lower=True)],
    "loops": lambda a: jax.vmap(halvings)(jnp.abs(a[0])),
    "derivatives": jax.hessian(lambda a: jax.nn.softplus(a @ a).sum()),
} | {name: lambda a, f=f: f(a[0]) for name, f in AFFINE.items()}


@pytest.mark.parametrize("name", ANY_NUMBERS | FINITE)
def test_numpy_gives_what_xla_gives(name):
    function = (ANY_NUMBERS | FINITE)[name]
    matrix = np.random.default_rng(0).normal(size=(3, 3))
    extreme = np.array([[np.nan, 1, np.inf], [-np.inf, 1, 0], [2, -1e30, 0]])
    routine = Routine.of(jax.make_jaxpr(function)(matrix))
    compiled = jax.jit(function)
    for a in (matrix, extreme) if name in ANY_NUMBERS else (matrix,):
        results, _ = routine.run([a], np.inf)
        for ours, theirs in zip(results, jax.tree.leaves(compiled(a)), strict=True):
            np.testing.assert_allclose(ours, theirs, 1e-10, 1e-12, strict=True)


def test_a_long_loop_gives_up_and_a_callback_is_left_to_xla():
    routine = pickle.loads(pickle.dumps(Routine.of(jax.make_jaxpr(halvings)(1.0))))
    assert routine.run([np.array(1.0)], 0.01)[0][1] == 4
    with pytest.raises(OverBudget):
        routine.run([np.array(np.inf)], 0.01)
    with pytest.raises(Unsupported):
        Routine.of(jax.make_jaxpr(lambda a: jax.pure_callback(np.sin, a, a))(np.ones(2)))


def stiff_road(power):
    leader = jb.Level(lambda x, y, p: (x - p) ** 2 + y**power)
    return jb.Problem(leader, jb.Level(lambda x, y, p: (y - x) ** 2, bounds=(0, 5)))


def test_a_first_call_compiles_nothing_and_a_repeated_one_agrees():
    problem = stiff_road(4)
    with counting("backend_compile") as compiled:
        first = jb.solve(problem, 0.0, 0.0, 3.0)
        again = jb.solve(problem, 0.0, 0.0, 3.0)
    assert not compiled and first.success
    jax.tree.map(np.testing.assert_array_equal, first, again)
    with counting("jaxpr_to_mlir") as lowered:
        third = jb.solve(problem, 0.0, 0.0, 3.0)
    assert lowered and third.differentiable == first.differentiable
    close([first.x, third.x], 1, 1e-9)


def test_a_later_process_traces_no_solver_and_ignores_a_damaged_entry(tmp_path, monkeypatch):
    def traces():
        monkeypatch.setattr(staging, "_programs", {})
        close(jb.best_response(stiff_road(6), 2.0, 0.0, 3.0).y, 2)
        return sum(program.traced is not None for program in staging._programs.values())

    folder = jax.config.values["jax_compilation_cache_dir"]
    jax.config.update("jax_compilation_cache_dir", str(tmp_path))
    try:
        count = traces()
        assert count > 1 and traces() == 1  # only the shaping of the result
        first, *others = (tmp_path / "jaxbilevel").iterdir()
        for other in others:
            other.write_bytes(first.read_bytes())
        first.write_bytes(first.read_bytes()[:-9])
        assert traces() == count and traces() == 1
    finally:
        jax.config.update("jax_compilation_cache_dir", folder)


def test_a_step_that_no_instance_needs_is_not_run():
    def forever(state):
        return jax.lax.while_loop(lambda a: a >= 0, lambda a: a + 1, 0.0) + state

    run = jax.jit(jax.vmap(jax.vmap(lambda a: staging.when(a < 0, forever, a))))
    close(run(np.ones((2, 3))), 1)
