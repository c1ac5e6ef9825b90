"""Layers whose replies and derivatives have closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxbilevel as jb
from tests.models import close

pytestmark = [
    pytest.mark.usefixtures("default_promotion"),
    pytest.mark.filterwarnings("ignore:jaxbilevel is computing in float32"),
]
IDLE = jb.Level(lambda *_: 0.0)
slow = pytest.mark.slow


def distance(x, y):
    return ((y - x) ** 2).sum() / 2


def layer(level, y0):
    return lambda x: jb.best_response(jb.Problem(IDLE, level), x, y0)


def shrunk(sizes, total):
    """Project positive numbers on those with this sum."""
    means = (jnp.cumsum(jnp.sort(sizes)[::-1]) - total) / np.arange(1, len(sizes) + 1)
    return jnp.maximum(sizes - means.max(), 0)


def by_singular_values(change):
    def project(x):
        left, values, right = jnp.linalg.svd(x, full_matrices=False)
        return left * change(values) @ right

    return project


def by_row_norms(change):
    def project(x):
        norms = jnp.linalg.norm(x, axis=1)
        return x * (change(norms) / norms)[:, None]

    return project


BALLS = {
    "hypot": (lambda y: jnp.hypot(y[:, 0], y[:, 1]), by_row_norms(lambda s: jnp.minimum(s, 1))),
    "sum": (lambda y: jnp.linalg.norm(y, axis=1).sum(), by_row_norms(lambda s: shrunk(s, 1))),
    "spectral": (lambda y: jnp.linalg.norm(y, 2), by_singular_values(lambda s: jnp.minimum(s, 1))),
    "nuclear": (lambda y: jnp.linalg.norm(y, "nuc"), by_singular_values(lambda s: shrunk(s, 1))),
}


@slow
@pytest.mark.parametrize("name", BALLS)
def test_a_projection_on_the_ball_of_a_norm(name):
    norm, project = BALLS[name]
    respond = layer(jb.Level(distance, ineq=lambda x, y: norm(y) - 1), np.zeros((3, 2)))
    xs, directions = 2 * np.random.default_rng(0).normal(size=(2, 12, 3, 2))

    def both(x, direction):
        reply, change = jax.jvp(respond, (x,), (direction,))
        return reply.differentiable, (reply.y, change.y), jax.jvp(project, (x,), (direction,))

    flags, found, expected = jax.jit(jax.vmap(both))(xs, directions)
    assert flags.all()
    close(found, expected, 1e-5)


@slow
@pytest.mark.parametrize(
    ("row", "price"),
    [
        (lambda y: y[2] ** 2 - y[0] * y[1], 2),
        (lambda y: y[2] ** 2 / y[0] - y[1], 1),
        (lambda y: jnp.abs(y[2]) - jnp.sqrt(y[0] * y[1]), 4),
    ],
)
def test_a_rotated_cone_has_the_price_of_its_row(row, price):
    level = jb.Level(
        lambda x, y: 4 * y[0] + y[1],
        ineq=lambda x, y: row(y),
        eq=lambda x, y: y[2] - x,
        bounds=([0, 0, -9], None),
    )
    reply, change = jax.jvp(layer(level, np.ones(3)), (1.0,), (1.0,))
    assert reply.success and reply.differentiable
    close([*reply.y, *change.y, reply.multipliers.ineq], [0.5, 2, 1, 0.5, 2, 1, price], 1e-6)


@slow
@pytest.mark.parametrize(
    ("row", "expected"),
    [
        (lambda y: jnp.sqrt((y**1).sum()) - 1, [0.5, 0.5]),
        (lambda y: jnp.sqrt(jnp.outer(y, y).sum()) - 1, [0.5, 0.5]),
    ],
)
def test_what_only_looks_like_a_norm_is_not_read_as_one(row, expected):
    level = jb.Level(distance, ineq=lambda x, y: row(y), bounds=(0, None))
    close(layer(level, np.full(2, 0.1))(np.array([2.0, 2])).y, expected, 1e-6)


@slow
def test_second_derivatives_through_a_cone():
    respond = layer(jb.Level(distance, ineq=lambda x, y: jnp.linalg.norm(y) - 1), np.zeros(2))
    x = np.array([3.0, 4])
    expected = jax.hessian(lambda x: x[0] / jnp.linalg.norm(x))(x)
    close(jax.jacrev(jax.grad(lambda x: respond(x).y[0]))(x), expected)


@slow
@pytest.mark.heavy
def test_a_leader_has_finite_derivatives_at_the_tip_of_a_cone():
    follower = jb.Level(
        lambda x, y, p: distance(jnp.stack([x, 0, -5]), y),
        ineq=lambda x, y, p: jnp.linalg.norm(y[:2]) - y[2],
    )
    problem = jb.Problem(jb.Level(lambda x, y, p: (x - p) ** 2 + y.sum(), bounds=(0, 3)), follower)
    found, change = jax.jvp(lambda p: jb.solve(problem, 2.0, np.ones(3), p), (1.0,), (1.0,))
    assert found.success
    close([found.x, *found.y, change.x, *change.y], [1, 0, 0, 0, 1, 0, 0, 0], 1e-5)


def test_tiny_shares_of_an_entropy_have_their_derivatives():
    level = jb.Level(
        lambda x, y: y @ (jnp.log(y) - x), eq=lambda x, y: y.sum() - 1, bounds=(0, None)
    )
    respond = layer(level, np.full(4, 0.25))
    x = np.array([30.0, 0, -20, 5])
    close(jax.jacfwd(lambda x: jnp.log(respond(x).y))(x), jax.jacfwd(jax.nn.log_softmax)(x), 1e-5)


def test_forward_mode_without_constraints():
    close(jax.jacfwd(lambda x: layer(jb.Level(distance), np.zeros(2))(x).y)(np.ones(2)), np.eye(2))


@slow
def test_unscaled_logistic_regression_in_float32():
    rng = np.random.default_rng(0)
    data = rng.normal(size=(60, 3)) * [1, 30, 1000] * np.sign(rng.normal(size=(60, 1)))

    def slope():
        level = jb.Level(lambda x, w: jax.nn.softplus(-data @ w).mean() + jnp.exp(x) * w @ w)
        reply, change = jax.jvp(layer(level, np.zeros(3)), (-2.0,), (1.0,))
        assert reply.differentiable
        return np.asarray(reply.y, float), np.asarray(change.y, float)

    with jax.enable_x64(False):
        w, found = slope()
    bends = np.asarray(jax.nn.sigmoid(data @ w) * jax.nn.sigmoid(-data @ w)) / 60
    hessian = data.T * bends @ data + 2 * np.exp(-2) * np.eye(3)
    np.testing.assert_allclose(found, -np.linalg.solve(hessian, 2 * np.exp(-2) * w), rtol=0.01)


@slow
def test_a_large_entropic_transport_plan_is_that_of_sinkhorn():
    costs = np.random.default_rng(0).uniform(size=(60, 60))
    level = jb.Level(
        lambda c, plan: (plan * (c + 0.1 * jnp.log(plan))).sum(),
        eq=lambda c, plan: jnp.append(plan.sum(0), plan.sum(1)) - 1,
        bounds=(0, None),
    )

    def sinkhorn(costs):
        def balance(_, plan):
            return (plan / plan.sum(0)).T

        return jax.lax.fori_loop(0, 200, balance, jnp.exp(-costs / 0.1))

    reply, change = jax.jvp(layer(level, np.ones((60, 60))), (costs,), (costs**2,))
    assert reply.differentiable
    close((reply.y, change.y), jax.jvp(sinkhorn, (costs,), (costs**2,)), 1e-6)


@slow
def test_many_blocks_with_rows_and_one_bound_compile_in_a_gradient():
    mixing = np.linalg.qr(np.random.default_rng(0).normal(size=(60, 60)))[0]
    level = jb.Level(
        lambda x, y: distance(x @ mixing, y @ mixing),
        ineq=lambda x, y: y.sum(1) - 1,
        bounds=(0, None),
    )
    xs = np.random.default_rng(1).uniform(size=(30, 60))
    respond = layer(level, np.zeros_like(xs))
    found = jax.jit(jax.grad(lambda xs: (respond(xs).y ** 2).sum()))(xs)
    close(found, jax.grad(lambda xs: (jax.vmap(shrunk, (0, None))(xs, 1) ** 2).sum())(xs))


@slow
@pytest.mark.heavy
def test_a_pendulum_is_steered_from_every_start():
    def motion(start, y):
        angle, speed = jnp.concatenate([start[None], y["state"][:-1]]).T
        speed += 0.05 * (15 * jnp.sin(angle) + 3 * y["torque"])
        return y["state"] - jnp.stack([angle + 0.05 * speed, speed], 1)

    def cost(start, y):
        angle, speed = y["state"].T
        return (2 - 2 * jnp.cos(angle) + 0.1 * speed**2 + 0.01 * y["torque"] ** 2).sum()

    limits = {"state": None, "torque": -2}, {"state": None, "torque": 2}
    problem = jb.Problem(IDLE, jb.Level(cost, eq=motion, bounds=limits))

    def steered(start):
        guess = {"state": jnp.tile(start, (25, 1)), "torque": jnp.zeros(25)}
        return jb.best_response(problem, start, guess, method=jb.LocalNewton()).success

    assert jax.jit(jax.vmap(steered))(
        np.random.default_rng(1).uniform(-1, 1, (32, 2)) * [3, 1]
    ).all()


@slow
def test_a_nonconvex_follower_is_infeasible_only_after_a_search_for_feasibility():
    level = jb.Level(
        lambda x, y: jnp.cos(3 * y).sum(),
        eq=lambda x, y: jnp.stack([y @ y - 1, y[0] ** 3 - x]),
    )

    def status(x, steps):
        problem = jb.Problem(IDLE, level)
        return jb.best_response(problem, x, np.full(3, 2.0), method=jb.LocalNewton(steps)).status

    assert status(0.5, 300) == jb.Status.SOLVED
    assert status(8.0, 300) == jb.Status.FOLLOWER_INFEASIBLE
    assert status(0.5, 1) == jb.Status.STEP_LIMIT


@slow
def test_a_point_far_out_on_a_level_ray_is_not_taken_for_the_reply():
    rows = np.array([[-3.0, 3, 0, 1], [0, 2, 3, -3], [-1, -2, 1, 0], [-2, -1, 0, 3]])
    level = jb.Level(
        lambda x, y: x * y[2],
        ineq=lambda x, y: rows @ y - np.array([2.0, 1, 3, 2]),
        eq=lambda x, y: np.array([-1.0, -2, 2, -3]) @ y - 3,
        bounds=([-1, -np.inf, -np.inf, 0], [np.inf, 1, 2, 2]),
    )
    reply = jax.jit(layer(level, np.zeros(4)))(1.0)
    assert reply.success
    close(reply.value, 0)


@slow
def test_a_semidefinite_cone_with_constant_entries():
    def least_eigenvalue(y):
        return jnp.linalg.eigvalsh(jnp.array([[3, 0, 0], [0, 4, -1], [0, -1, y[0]]]))[0]

    level = jb.Level(lambda x, y: x @ y, ineq=lambda x, y: -least_eigenvalue(y), bounds=(0, 5))
    reply = jax.jit(layer(level, np.zeros(2)))(np.ones(2))
    assert reply.success and reply.differentiable
    close(reply.y, [0.25, 0])


@slow
def test_the_derivative_on_a_cone_with_no_interior():
    def row(x, y):
        return -jnp.linalg.eigvalsh(jnp.array([[0, y[0] - x], [y[0] - x, 1 + y[1]]]))[0]

    level = jb.Level(lambda x, y: y[1], ineq=row, bounds=([-5, 0], 5))
    reply, change = jax.jvp(layer(level, np.zeros(2)), (1.0,), (1.0,))
    assert reply.success
    close([*reply.y, *change.y], [1, 0, 1, 0], 1e-3)
