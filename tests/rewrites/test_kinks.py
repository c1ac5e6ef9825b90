"""Kinks, inner solvers, and data as it comes."""

import equinox
import jax
import jax.numpy as jnp
import numpy as np
import pandas
import pytest
import scipy.optimize
import scipy.sparse

import jaxbilevel as jb
from tests.models import close

pytestmark = pytest.mark.usefixtures("default_promotion")
INDIFFERENT = jb.Level(lambda *_: 0.0)


@pytest.mark.slow
@pytest.mark.parametrize("engine", ["multistart", "linear"])
def test_a_newsvendor_orders_at_a_kink(engine):
    demand = np.array([20.0, 40, 60, 80, 110])
    problem = jb.Problem(
        jb.Level(lambda w, q: (w - 1) * q, bounds=(0, 10), maximize=True),
        jb.Level(
            lambda w, q: 10 * jnp.minimum(q, demand).mean() - w * q, bounds=(0, None), maximize=True
        ),
    )
    solution = jb.solve(problem, 5.0, 50.0, engine=engine)
    close([solution.x, solution.y, solution.leader_value], [6, 60, 300], 1e-6)
    assert solution.multipliers.follower.ineq is None and solution.candidates.y.ndim == 1


@pytest.mark.slow
@pytest.mark.parametrize(
    "leader, x",
    [
        (lambda x, y: jnp.abs(y - 1).max() + jnp.where(x > 0, x, -x) / 9, 2 / 3),
        (lambda x, y: (jnp.clip(x, 0, 1) - 2) ** 2 + y[0] / 2, 1),
    ],
    ids=["infinity norm", "clip"],
)
def test_the_leaders_optimum_is_on_its_kink(leader, x):
    follower = jb.Level(lambda x, y: ((y - x * np.array([1, 2])) ** 2).sum())
    solution = jb.solve(jb.Problem(jb.Level(leader, bounds=(-1, 3)), follower), 2.0, np.zeros(2))
    assert solution.success and not solution.notes
    close(solution.x, x, 1e-6)


@pytest.mark.slow
def test_soft_thresholding_has_its_derivative_for_a_traced_weight():
    lasso = jb.Level(lambda c, w, weight: ((w - c) ** 2).sum() / 2 + weight * jnp.abs(w).sum())

    @jax.jit
    def reply(c, weight):
        found = jb.best_response(jb.Problem(INDIFFERENT, lasso), c, np.zeros(3), weight)
        return found.y, (found.y, found.differentiable)

    slopes, (w, flag) = jax.jacrev(reply, (0, 1), has_aux=True)(jnp.array([2.0, 0.2, -1]), 0.5)
    close(w, [1.5, 0, -0.5])
    close(np.c_[slopes], [[1, 0, 0, -1], [0, 0, 0, 0], [0, 0, 1, 1]])
    assert flag


@pytest.mark.slow
def test_a_lasso_stays_convex_under_a_weight_that_the_leader_sets():
    target = np.linspace(-1, 1, 150)
    problem = jb.Problem(
        jb.Level(
            lambda x, w: ((w - np.sign(target) * np.maximum(abs(target) - 0.3, 0)) ** 2).sum()
        ),
        jb.Level(lambda x, w: ((w - target) ** 2).sum() / 2 + jnp.exp(x) * jnp.abs(w).sum()),
    )
    solution = jb.solve(problem, -2.0, np.zeros(150))
    assert solution.engine == "descent" and solution.follower_check == jb.FollowerCheck.CERTIFIED
    close(solution.x, np.log(0.3), 1e-6)


def test_a_dense_lasso_is_not_sent_to_be_branched():
    data = np.random.default_rng(0).normal(size=(90, 60))
    problem = jb.Problem(
        jb.Level(lambda x, w: w @ w, bounds=(0, 1)),
        jb.Level(lambda x, w: ((data @ w - 1) ** 2).sum() + x * jnp.abs(w).sum()),
    )
    assert jax.eval_shape(lambda: jb.solve(problem, 0.5, np.zeros(60))).engine == "descent"


@pytest.mark.slow
def test_a_jump_that_is_not_treated_is_reported():
    fee = jb.Level(lambda x, y: (y - x) ** 2 + jnp.where(y > 5, 1.0, 0.0))
    solution = jb.solve(jb.Problem(jb.Level(lambda x, y: (x - 1) ** 2), fee), 0.0, 0.0, starts=2)
    assert "follower objective has a kink or jump, from where" in solution.message


def root(a):
    return jax.lax.while_loop(
        lambda r: abs(r * r - a) > 1e-13 * a, lambda r: (r + a / r) / 2, a + 1
    )


@jax.custom_vjp
def outside_root(a):
    return jax.pure_callback(np.sqrt, jax.typeof(a), a, vmap_method="expand_dims")


outside_root.defvjp(lambda a: (outside_root(a),) * 2, lambda r, slope: (slope / (2 * r),))


@pytest.mark.parametrize("inner", [root, outside_root], ids=["while_loop", "custom_vjp"])
@pytest.mark.slow
def test_an_inner_solver_with_one_mode_gives_both(inner):
    follower = jb.Level(lambda x, y, p: y - 2 * x * inner(p * y), bounds=(1, 50))  # y = p x²

    def reply(p):
        return jb.best_response(jb.Problem(INDIFFERENT, follower), 2.0, 3.0, p).y

    close([jax.jacfwd(reply)(3.0), jax.jacrev(reply)(3.0)], 4, 1e-6)


def slopes(follower, params, y=(0.0, 0.0)):
    return jb.residual(jb.Problem(INDIFFERENT, jb.Level(follower)), 0.0, list(y), [], params)[-2:]


NET = equinox.nn.MLP(1, 2, 3, 1, activation=jnp.tanh, key=jax.random.key(0))
TABLE = pandas.DataFrame({"name": ["a", "b"], "cost": [1.0, 2.0]})
DATA = {
    "list": (lambda x, y, p: (2 * p["c"] * y).sum() / 2, {"c": [1.0, 2.0]}),
    "series": (lambda x, y, p: p @ y, TABLE["cost"]),
    "labels": (lambda x, y, p: p["a"] * y[0] + p.b * y[1], TABLE.set_index("name")["cost"]),
    "table": (lambda x, y, p: p["cost"] @ y, TABLE),
    "sparse": (lambda x, y, p: (p @ y + y @ p.T).sum() / 2, scipy.sparse.diags([1.0, 2.0])),
    "size": (lambda x, y, p: jnp.arange(1, p["n"] + 1) @ y, {"n": 2, "name": "two"}),
    "key": (lambda x, y, p: y[0] + 2 * y[1] + jax.random.normal(p), jax.random.key(0)),
    "module": (lambda x, y, p: (p(x[None]) - NET(jnp.zeros(1)) + np.array([1, 2])) @ y, NET),
}


@pytest.mark.parametrize("kind", DATA)
def test_params_as_they_come(kind):
    close(slopes(*DATA[kind]), [1, 2])


@pytest.mark.slow
def test_a_module_is_a_variable():
    def follower(x, net):
        leaves = jax.tree.leaves(equinox.filter(net, equinox.is_array))
        return sum(((leaf - x) ** 2).sum() for leaf in leaves)

    problem = jb.Problem(jb.Level(lambda x, net: (x - 2) ** 2), jb.Level(follower, bounds=(0, 1)))
    solution = jb.solve(problem, 0.0, NET, starts=2)
    close(solution.y(jnp.ones(1)), 3 * np.tanh(2) + 1)
    assert "solved" in repr(solution) and jb.verify(problem, solution.x, solution.y).success


@pytest.mark.slow
@pytest.mark.heavy
def test_bounds_from_params_and_scipy_an_infinite_limit_and_shared_entries():
    problem = jb.Problem(
        jb.Level(lambda x, y, p: (x - 9) ** 2, bounds=scipy.optimize.Bounds(0, 3)),
        jb.Level(
            lambda x, y, p: ((y - p["rate"] * x) ** 2).sum(),
            ineq=lambda x, y, p: y - p["caps"],
            bounds=lambda p: (None, p["most"]),
        ),
    )
    params = {"rate": 2.0, "caps": np.array([1.0, np.inf]), "most": np.array([4.0, np.inf, 5.0])}
    axes = {"rate": 0, "caps": None, "most": 0}
    solutions = jb.solve_batch(problem, 0.0, np.zeros(2), params, in_axes=axes, starts=2)
    close(solutions.y, [[1, 4], [1, 6], [1, 5]])


def test_two_pairs_of_bounds_are_refused_with_advice_that_works():
    def solve(bounds):
        problem = jb.Problem(jb.Level(lambda x, y: x.sum(), bounds=bounds), INDIFFERENT)
        return jb.residual(problem, np.ones(2), 0.0, np.zeros(4))

    with pytest.raises(ValueError, match="SciPy") as caught:
        solve([(0, 9), (1, 10)])
    advice = str(caught.value).replace(", and for", "\n").split("bounds=")[1:]
    pairs, sides = (solve(eval(each.splitlines()[0].rstrip("."))) for each in advice)
    close(pairs, solve(([0, 1], [9, 10])))
    close(sides, solve(([0, 9], [1, 10])))
