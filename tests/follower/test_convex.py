"""The convex layer against enumeration, its smoothing, and its flags."""

import functools
import itertools
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy.optimize import minimize

import jaxbilevel as jb
from jaxbilevel._model.model import Convexity
from tests.models import COUNT, close, flat_facts

pytestmark = [
    pytest.mark.usefixtures("default_promotion"),
    pytest.mark.filterwarnings("ignore:jaxbilevel is computing in float32"),
]
IDLE = jb.Level(lambda *_: 0.0)

QP = jb.Problem(
    IDLE,
    jb.Level(
        lambda c, y, p: (
            jnp.exp(jnp.log(p["f"])) * (((p["R"] @ (y / p["y"])) ** 2).sum() / 2 + c @ (y / p["y"]))
        ),
        ineq=lambda c, y, p: p["g"] * (p["A"] @ (y / p["y"]) - p["b"]),
        eq=lambda c, y, p: p["e"] @ (y / p["y"]) - p["d"],
        bounds=lambda p: (p["least"] * p["y"], p["most"] * p["y"]),
    ),
)


def draw(rng, decades):
    """Small whole numbers make ties, degenerate vertices, rays and empty sets common."""

    def whole(*shape):
        return rng.integers(-3, 4, shape) * 1.0

    p = {"R": whole(3, 3) * (rng.random((3, 1)) < rng.random() * 1.5), "A": whole(2, 3)}
    p |= {"b": whole(2) + 1, "e": whole(3) * (rng.random() < 0.6), "d": whole()}
    p["d"] *= p["e"].any()
    p["least"] = np.where(rng.random(3) < 0.25, -np.inf, -rng.integers(0, 3, 3))
    p["most"] = np.where(rng.random(3) < 0.5, np.inf, rng.integers(1, 4, 3))
    c, units = whole(3), 10.0 ** rng.integers(-decades, decades + 1, 6)
    return c, p | {"y": units[:3], "g": units[3:5], "f": units[5]}


def enumerated(c, p):
    """Return the least value over the points that meet the optimality conditions, or None."""
    rows, limits = np.r_[p["A"], -np.eye(3), np.eye(3)], np.r_[p["b"], -p["least"], p["most"]]
    rows, limits, H = rows[np.isfinite(limits)], limits[np.isfinite(limits)], p["R"].T @ p["R"]
    for size in range(4):
        for active in map(list, itertools.combinations(range(len(rows)), size)):
            J = np.r_[rows[active], p["e"][None]]
            matrix = np.block([[H, J.T], [J, np.zeros((size + 1,) * 2)]])
            side = np.r_[-c, limits[active], p["d"]]
            u = np.linalg.lstsq(matrix, side)[0]
            holds = np.allclose(matrix @ u, side) and (rows @ u[:3] <= limits + 1e-9).all()
            if holds and (u[3:-1] >= -1e-9).all():
                return u[:3] @ (H @ u[:3] / 2 + c)
    return None


@pytest.mark.parametrize(("x64", "decades"), [(True, 0), (True, 3), (False, 0), (False, 1)])
@pytest.mark.slow
def test_random_programs_in_a_compiled_batch(x64, decades):
    models = [draw(np.random.default_rng(seed), decades) for seed in range(COUNT)]
    best = np.array([enumerated(*model) for model in models], float)
    cs, ps = jax.tree.map(lambda *leaves: np.stack(leaves), *models)
    with jax.enable_x64(x64):
        replies, changes = jax.device_get(_replies(cs, ps, np.ones_like(cs) * [1, -0.6, 0.3]))
    tol = 1e-5 if x64 else 1e-3
    assert not (replies.success & np.isnan(best)).any()
    close((replies.value / ps["f"])[replies.success], best[replies.success], tol)
    assert replies.success[np.isfinite(best)].mean() > (0.99 if x64 else 0.95)

    trusted = replies.differentiable
    assert trusted.mean() > 0.4
    for step in (1e-3, -1e-3):  # y is piecewise linear, and good to about 1e-7
        moved, here = (_replies(cs + h * np.array([1, -0.6, 0.3]), ps, cs)[0].y for h in (step, 0))
        differences = (moved - here) / step
        close((differences / ps["y"])[trusted], (changes / ps["y"])[trusted], 1e-3 if x64 else 3e-2)


@jax.jit
@jax.vmap
def _replies(c, p, direction):
    reply, change = jax.jvp(lambda c: jb.best_response(QP, c, jnp.zeros(3), p), (c,), (direction,))
    return reply, change.y


SIMPLEX = jb.Problem(IDLE, jb.Level(jnp.dot, eq=lambda c, y: y.sum() - 1, bounds=(0, None)))


def test_smoothing_keeps_the_vertex_and_takes_the_barriers_derivative():
    c, kappa = np.array([0.3, 0.1, 0.5]), 0.05

    def layer(c, smoothing):
        return jb.best_response(SIMPLEX, c, np.ones(3), smoothing=smoothing)

    def centre(c):
        shift = minimize(
            lambda s: ((kappa / (c + s)).sum() - 1) ** 2, 0.0, method="Nelder-Mead", tol=1e-14
        ).x
        return kappa / (c + shift)

    weights = centre(c) ** 2 / kappa
    close(layer(c, kappa).y, [0, 1, 0], 1e-12)
    for mode in (jax.jacfwd, jax.jacrev):
        jacobian = mode(lambda c: layer(c, kappa).y)(c)
        close(jacobian, np.outer(weights, weights) / weights.sum() - np.diag(weights), 1e-5)
    close(jax.grad(lambda c: layer(c, kappa).value)(c), [0, 1, 0])
    with pytest.raises(ValueError, match="smoothing"):
        layer(c, -1.0)


def test_a_warm_start_needs_one_step():
    c, one_step = np.array([0.3, 0.1, 0.5]), jb.LocalNewton(max_steps=1)
    assert jb.best_response(SIMPLEX, c, np.array([0.0, 1, 0]), method=one_step).success


def test_an_entropy_and_a_layer_without_host_calls():
    level = jb.Level(
        lambda c, y: c @ y + y @ jnp.log(y), eq=lambda c, y: y.sum() - 1, bounds=(0, None)
    )

    def layer(c):
        return jb.best_response(jb.Problem(IDLE, level), c, np.ones(4)).y

    c = np.array([0.0, 1, 5, 12])
    close(jax.jit(jax.jacrev(layer))(c), jax.jacrev(lambda c: jax.nn.softmax(-c))(c))
    lowered = jax.jit(jax.jacrev(layer)).trace(c).lower(lowering_platforms=("cuda",))
    assert "callback" not in lowered.as_text()


SOFT_LIMIT = jb.Level(
    lambda x, y, p: (y[0] - p * x) ** 2 + 10 * y[1] ** 2,
    ineq=lambda x, y, p: y[0] - 5 - y[1],
    bounds=([-np.inf, 0], None),
)


@pytest.mark.slow
def test_an_idle_slack_does_no_harm_but_a_kink_does():
    problem = jb.Problem(jb.Level(lambda x, y, p: (x - 1) ** 2 + y[0] ** 2 + y[1]), SOFT_LIMIT)
    assert jb.best_response(problem, 1.0, np.zeros(2), 2.0).differentiable
    assert not jb.best_response(problem, 2.5, np.zeros(2), 2.0).differentiable
    assert jb.solve(problem, 0.0, np.zeros(2), 2.0).differentiable


@pytest.mark.slow
@pytest.mark.parametrize("engine", ["multistart", "linear"])
def test_a_value_has_a_derivative_where_the_point_is_not_unique(engine):
    problem = jb.Problem(
        jb.Level(lambda x, y, p: p[0] * y - (p[1] - 1) * x, bounds=(0, 60), maximize=True),
        jb.Level(lambda x, y, p: -y, ineq=lambda x, y, p: y - x, bounds=(0, 20)),
    )
    tilted = jb.solve(problem, 1.0, 1.0, np.array([3.0, 1.0]), engine=engine)
    assert tilted.success and not tilted.value_differentiable  # it depends on which x is taken
    level = jb.Level(lambda x, y, p: p[0] * y, bounds=(0, 60), maximize=True)
    flat = jb.solve(jb.Problem(level, problem.follower), 1.0, 1.0, np.ones(2), engine=engine)
    assert flat.value_differentiable and not flat.differentiable


DATA = np.random.default_rng(0).normal(size=(6, 3))
LABELS = np.array([0, 1, 1, 0, 2, 1])


def huber(r, threshold=0.7, slope=0.7):
    return jnp.where(jnp.abs(r) < threshold, r**2 / 2, slope * (jnp.abs(r) - threshold / 2))


@pytest.mark.parametrize(
    ("loss", "is_convex"),
    [
        (lambda r, k: optax.huber_loss(r, delta=0.5), True),
        (lambda r, k: huber(r), True),
        (lambda r, k: huber(r, slope=0.5), False),
        (lambda r, k: -huber(r), False),
        (lambda r, k: -jnp.log(jax.nn.sigmoid(r)), True),
        (lambda r, k: -jnp.log(1 - jax.nn.sigmoid(r)), True),
        (lambda r, k: -jnp.log(1.1 - jax.nn.sigmoid(r)), False),
        (lambda r, k: -jnp.log(jax.nn.sigmoid(r**2)), False),
        (lambda r, k: optax.softmax_cross_entropy(r, jax.nn.one_hot(k, 3)), True),
        (lambda r, k: -jax.nn.one_hot(k, 3) * jnp.log(jax.nn.softmax(r)), True),
        (lambda r, k: -jnp.log(jax.nn.softmax(r)[:, :2].sum(axis=1)), False),
        (lambda r, k: jnp.exp(jnp.convolve(r[0], DATA[0])), True),
    ],
)
def test_ordinary_losses_are_seen_to_be_convex(loss, is_convex):
    problem = jb.Problem(IDLE, jb.Level(lambda x, w, k: loss(DATA @ w, k).sum()))
    convexity = flat_facts(problem, 0.0, np.zeros((3, 3)), LABELS)[0].model.structure.convexity
    assert convexity == (Convexity.ALWAYS if is_convex else Convexity.UNKNOWN)


@pytest.mark.slow
def test_the_two_norm_shrinks_groups():
    level = jb.Level(
        lambda x, w: ((w - DATA) ** 2).sum() / 2 + jnp.exp(x) * jnp.linalg.norm(w, axis=1).sum()
    )

    def exact(x):
        return DATA * jnp.maximum(0, 1 - jnp.exp(x) / np.linalg.norm(DATA, axis=1, keepdims=True))

    problem = jb.Problem(IDLE, level)
    reply, change = jax.jvp(lambda x: jb.best_response(problem, x, 0 * DATA), (0.2,), (1.0,))
    assert reply.success and reply.differentiable and 0 < (exact(0.2) == 0).mean() < 1
    close([reply.y, change.y], [exact(0.2), jax.jacfwd(exact)(0.2)], 1e-6)


@pytest.mark.slow
def test_the_sign_of_a_weight_is_tested_at_run_time():
    problem = jb.Problem(IDLE, jb.Level(lambda x, y: x * y**2 + 0.1 * y, bounds=(-2, 1)))
    replies = jax.jit(jax.vmap(lambda x: jb.best_response(problem, x, 1.0)))(np.array([1.0, -1.0]))
    close(replies.y, [-0.05, -2])
    local = jb.best_response(problem, -1.0, 0.9, method=jb.LocalNewton())
    assert local.success and local.y in (-2, 1)


@pytest.mark.parametrize(
    ("activation", "advice"), [(jnp.tanh, "LocalNewton"), (jax.nn.relu, "FirstOrder")]
)
def test_a_network_gets_a_warning_that_names_its_method(activation, advice):
    level = jb.Level(lambda x, w: ((activation(DATA @ w[:3]) @ w[3] - 1) ** 2).sum())
    with pytest.raises(UserWarning, match=advice), warnings.catch_warnings(action="error"):
        jb.best_response(jb.Problem(IDLE, level), 0.0, np.ones((4, 30)))


@pytest.mark.slow
@pytest.mark.heavy
def test_a_lasso_of_5000_features_under_jit_and_grad():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(200, 5000))
    t = X[:, :10].sum(axis=1) + rng.normal(size=200)
    level = jb.Level(lambda x, w: ((X @ w - t) ** 2).mean() / 2 + jnp.exp(x) * jnp.abs(w).sum())

    def size(x):
        reply = jb.best_response(jb.Problem(IDLE, level), x, np.zeros(5000))
        return reply.y.sum(), reply

    change, reply = jax.jit(jax.grad(size, has_aux=True))(-1.5)
    support = np.abs(reply.y) > 1e-7
    gram = X[:, support].T @ X[:, support] / 200
    assert reply.success and np.abs(X.T @ (X @ reply.y - t) / 200).max() < np.exp(-1.5) + 1e-7
    close(change, -np.exp(-1.5) * np.linalg.solve(gram, np.sign(reply.y[support])).sum(), 1e-5)


@pytest.mark.slow
def test_a_descent_that_runs_off_returns_a_checked_point():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(120, 40))
    t = X[:, :5] @ [2, -1.5, 1, 1, -0.5] + rng.normal(size=120)
    problem = jb.Problem(
        jb.Level(lambda x, w: ((X[60:] @ w - t[60:]) ** 2).mean()),
        jb.Level(lambda x, w: ((X[:60] @ w - t[:60]) ** 2).mean() / 2 + jnp.exp(x) @ jnp.abs(w)),
    )
    solution = jb.solve(problem, np.full(40, -1.5), np.zeros(40))
    assert solution.success and solution.leader_value < 0.87


@pytest.mark.slow
def test_a_large_follower_is_searched_only_where_its_weight_is_negative():
    X = np.random.default_rng(0).normal(size=(300, 110)) / 10
    problem = jb.Problem(
        IDLE, jb.Level(lambda x, w: jax.nn.softplus(X @ w).mean() + x * (w**2 + w**4).sum())
    )
    with warnings.catch_warnings(action="error"):
        assert jb.best_response(problem, 0.1, np.zeros(110)).success
        assert not jb.best_response(problem, -0.1, np.zeros(110)).success


@pytest.mark.slow
def test_a_search_does_not_take_a_far_point_on_a_ray_for_a_minimum():
    c, p = draw(np.random.default_rng(281), 0)
    assert enumerated(c, p) is None
    assert jb.best_response(QP, c, np.zeros(3), p).status == jb.Status.FOLLOWER_UNBOUNDED


def test_a_flagged_jacobian_is_right_however_nearly_parallel_the_rows():
    follower = jb.Level(lambda x, y, p: y @ y / 2 + y[0], eq=lambda x, y, p: p @ y - x)
    problem = jb.Problem(jb.Level(lambda *_: 0.0), follower)

    def reply(x, planes):
        found = jb.best_response(problem, x, np.zeros(6), planes)
        return found.y, found.differentiable

    normal, turn, point = np.random.default_rng(0).normal(size=(3, 6))
    planes = np.array([[normal, normal + tilt * turn] for tilt in np.geomspace(1e-3, 1e-8, 11)])
    found, flags = jax.jit(jax.vmap(jax.jacfwd(reply, has_aux=True)))(planes @ point, planes)
    assert flags[0]
    for jacobian, expected in zip(found[flags], np.linalg.pinv(planes)[flags], strict=True):
        assert np.abs(jacobian - expected).max() < 1e-2 * np.abs(expected).max()


@pytest.mark.parametrize("blocks", [1, pytest.param(1000, marks=pytest.mark.slow)])
def test_a_tied_reply_stays_put_and_any_other_is_flagged_under_infinite_bounds(blocks):
    follower = jb.Level(
        lambda x, y, p: (p["unit"] ** 0.5 * x * y).sum(),
        eq=lambda x, y, p: y.sum(axis=1) - p["unit"],
        bounds=lambda p: (0, p["most"] * p["unit"]),
    )
    problem = jb.Problem(jb.Level(lambda *_: 0.0), follower)

    @jax.jit
    @functools.partial(jax.grad, argnums=(0, 1), has_aux=True)
    def slopes(x, unit):
        params = {"most": np.inf, "unit": unit}
        reply = jb.best_response(problem, x, np.ones((blocks, 3)), params, method=jb.LocalNewton())
        return reply.y[:, 0].mean(), reply

    (by_x, by_unit), reply = slopes(np.array([1.0, 2, 3]), 1.0)
    assert reply.differentiable
    close([*by_x, by_unit], [0, 0, 0, 1])
    (by_x, by_unit), reply = slopes(np.array([1.0, 1, 3]), 1.0)
    assert reply.success and not reply.differentiable
    close(by_x, 0, 1e-3)
    assert 0 <= by_unit.round(9) <= 1


def test_a_large_push_on_another_variable_does_not_hide_a_kink():
    follower = jb.Level(
        lambda x, y, p: y[0] ** 2 / 2 - x * y[0] + p * y[1],
        eq=lambda x, y, p: y[1] - 1e12 * (x + p),
        bounds=([0, -np.inf], None),
    )
    problem = jb.Problem(jb.Level(lambda *_: 0.0), follower)
    kink, smooth = (jb.best_response(problem, x, np.zeros(2), -x) for x in (0.0, -1.0))
    assert kink.success and not kink.differentiable and smooth.differentiable


def test_a_kink_is_seen_in_a_variable_whose_range_dwarfs_the_others():
    unit = np.array([1, 1000, 0.1, 1000])
    R = np.array([[1, 2, 3, 0], [0, 3, 0, 3]])
    A = np.array([[-2, -2, 0, 3], [2, 2, -2, -2], [0, -1, -2, 0], [0, -1, 0, 1]])
    follower = jb.Level(
        lambda x, y: ((R @ (y / unit)) ** 2).sum() / 2 + jnp.array([-3, 3 * x, 3, 0]) @ (y / unit),
        ineq=lambda x, y: A @ (y / unit) - jnp.array([0, -x, -1, 4]),
        eq=lambda x, y: np.array([-3, -2, 2, 3]) @ (y / unit) - 2,
        bounds=(np.array([-1, 0, -5, 0]) * unit, np.array([5, 1, 2, 1]) * unit),
    )
    problem = jb.Problem(jb.Level(lambda *_: 0.0), follower)
    at_kink, beside = (jb.best_response(problem, x, np.zeros(4)) for x in (0.0, -0.01))
    assert np.allclose(at_kink.y / unit, [0, 0, 1, 0]) and not at_kink.differentiable
    assert beside.differentiable
