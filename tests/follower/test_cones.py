"""Followers with cones or a band, as layers: against Clarabel, closed forms and differences."""

import functools

import clarabel
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp

import jaxbilevel as jb
from tests.models import COUNT, close

pytestmark = pytest.mark.usefixtures("default_promotion")
IDLE = jb.Level(lambda *_: 0.0)
UPPER = np.triu_indices(3)


def symmetric(entries):
    half = jnp.zeros((3, 3)).at[UPPER].set(entries)
    return half + jnp.triu(half, 1).T


CONES = {
    "second order": lambda v: jnp.linalg.norm(v.reshape(2, 3)[:, 1:], axis=1) - v[::3],
    "semidefinite": lambda v: -jnp.linalg.eigvalsh(symmetric(v)).min(),
}


@functools.cache
def layer(kind):
    follower = jb.Level(
        lambda x, y, p: p["curvature"] * y @ y / 2 - x @ y,
        ineq=lambda x, y, p: CONES[kind](p["A"] @ y + p["b"]),
        bounds=(-3, 3),
    )
    problem = jb.Problem(IDLE, follower)

    def reply(x, direction, p):
        def moved(t):
            found = jb.best_response(problem, x + t * direction, jnp.zeros(4), p)
            return found.y, found

        return jax.jacfwd(moved, has_aux=True)(0.0)

    return jax.jit(jax.vmap(reply))


def draw(rng):
    """Whole numbers put many replies at a tip or a repeated eigenvalue, and many sets are empty."""
    is_whole = rng.random() < 0.5

    def numbers(*shape):
        return rng.integers(-2, 3, shape) * 1.0 if is_whole else rng.normal(size=shape)

    A = numbers(6, 4) * (rng.random((6, 4)) < 0.7)
    b = -A @ numbers(4) / 2 + np.eye(6)[[0, 3, 5]].sum(0) * rng.choice([-4.0, 0, 1, 1])
    return numbers(4), rng.normal(size=4), {"A": A, "b": b, "curvature": 1.0 * (rng.random() < 0.7)}


def by_clarabel(kind, x, p):
    """Return its status and its value."""
    rows = np.c_[p["A"], p["b"]]
    cones = [clarabel.SecondOrderConeT(3)] * 2
    if kind == "semidefinite":
        rows = (rows * np.where(np.equal(*UPPER), 1, 2**0.5)[:, None])[[0, 1, 3, 2, 4, 5]]
        cones = [clarabel.PSDTriangleConeT(3)]
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    found = clarabel.DefaultSolver(
        sp.csc_matrix(p["curvature"] * np.eye(4)),
        -x,
        sp.csc_matrix(np.r_[np.eye(4), -np.eye(4), -rows[:, :4]]),
        np.r_[np.full(8, 3.0), rows[:, 4]],
        [clarabel.NonnegativeConeT(8), *cones],
        settings,
    ).solve()
    return str(found.status), found.obj_val


def compared(kind, seeds, tol, step=1e-5):
    """Assert that no claim is false. Return how many have a reply, got one, and were flagged."""
    drawn = [draw(np.random.default_rng(seed)) for seed in seeds]
    xs, directions, ps = jax.tree.map(lambda *own: np.stack(own), *drawn)
    slopes, replies = jax.device_get(layer(kind)(xs, directions, ps))
    with jax.enable_x64(True):
        ends = [layer(kind)(xs + h * directions, directions, ps)[1].y for h in (step, 0, -step)]
    differences = -np.diff(np.array(ends), axis=0) / step
    assert np.isfinite(slopes).all() and not slopes[~replies.success].any()
    solvable = 0
    for i, (x, _, p) in enumerate(drawn):
        status, value = by_clarabel(kind, x, p)
        solvable += status == "Solved"
        if replies.success[i]:
            assert np.max(CONES[kind](p["A"] @ replies.y[i] + p["b"])) <= tol, seeds[i]
            assert status != "Solved" or replies.value[i] <= value + tol * (1 + abs(value)), seeds[
                i
            ]
        if replies.differentiable[i]:
            error = np.abs(differences[:, i] - slopes[i]).max()
            assert error <= 0.03 * (1 + np.abs(slopes[i]).max()), seeds[i]
    return solvable, replies.success.sum(), replies.differentiable.sum()


@pytest.mark.slow
@pytest.mark.parametrize("kind", CONES)
@pytest.mark.heavy
def test_random_cone_programs(kind):
    solvable, solved, flagged = compared(kind, range(COUNT), tol=1e-6)
    assert solved >= 0.97 * solvable and flagged >= 0.6 * solved


@pytest.mark.slow
@pytest.mark.heavy
def test_random_cone_programs_in_float32():
    with jax.enable_x64(False):
        solvable, solved, _ = compared("second order", range(COUNT), tol=3e-3)
    assert solved >= 0.9 * solvable


BALL = jb.Level(lambda x, y: ((y - x) ** 2).sum(), ineq=lambda x, y: jnp.linalg.norm(y) - 1)


def test_a_cone_has_its_multiplier():
    reply = jb.best_response(jb.Problem(IDLE, BALL), np.array([3.0, 4]), np.zeros(2))
    close([*reply.y, reply.multipliers.ineq], [0.6, 0.8, 8])


@pytest.mark.slow
@pytest.mark.heavy
def test_solve_takes_a_follower_with_a_cone():
    leader = jb.Level(lambda x, y: ((x - np.array([3.0, 0])) ** 2).sum() - 6 * y[0])
    solution = jb.solve(jb.Problem(leader, BALL), np.ones(2), np.zeros(2))
    assert solution.success
    close([*solution.x, *solution.y], [3, 0, 1, 0], 1e-5)


@pytest.mark.slow
@pytest.mark.heavy
def test_solve_takes_a_semidefinite_follower():
    follower = jb.Level(
        lambda x, y: ((y - x * np.array([1.0, 2, 0, 1, 0, 1])) ** 2).sum(),
        ineq=lambda x, y: CONES["semidefinite"](y),
    )
    leader = jb.Level(lambda x, y: (y[5] - 2) ** 2, bounds=(0, 5))
    solution = jb.solve(jb.Problem(leader, follower), 1.0, np.eye(3)[UPPER])
    assert solution.success
    close([solution.x, solution.y[1]], [2, 8 / 3], 1e-4)


@pytest.mark.slow
def test_a_long_horizon_is_solved_with_no_host_call():
    def motion(x, y):
        return y["state"] - 0.9 * jnp.append(0, y["state"][:-1]) - y["input"]

    follower = jb.Level(
        lambda x, y: ((y["state"] - x) ** 2).sum(),
        eq=motion,
        bounds=({"state": None, "input": -1}, {"state": None, "input": 1}),
    )
    y0 = {"state": np.zeros(200), "input": np.zeros(200)}

    def last(x):
        reply = jb.best_response(jb.Problem(IDLE, follower), x, y0)
        return reply.y["state"][-1], reply

    step = jax.jit(jax.grad(last, has_aux=True)).lower(2.0)
    slope, reply = step.compile()(2.0)
    assert "callback" not in step.as_text() and reply.success
    close([slope, *reply.y["state"][:3]], [1, 1, 1.9, 2], 1e-6)


@pytest.mark.slow
def test_a_shared_limit_has_one_price():
    def firm(i):
        return jb.Level(lambda x, y: (i + 1) * (y[i] - 3) ** 2, ineq=lambda x, y: y[0] + y[1] - x)

    def outputs(x):
        reply = jb.best_response(jb.Problem(IDLE, [firm(0), firm(1)]), x, np.zeros(2))
        return reply.y, reply

    slopes, reply = jax.jacfwd(outputs, has_aux=True)(3.0)
    assert reply.success and reply.differentiable
    close([*reply.y, *(own.ineq for own in reply.multipliers), *slopes], [1, 2, 4, 4, 2 / 3, 1 / 3])


@pytest.mark.slow
def test_whole_replies_take_the_derivative_of_the_smoothed_relaxation():
    def packer(integer):
        level = jb.Level(
            lambda x, y: -x @ y, ineq=lambda x, y: y.sum() - 1.5, bounds=(0, 1), integer=integer
        )

        def reply(x):
            y = jb.best_response(jb.Problem(IDLE, level), x, np.zeros(3), smoothing=0.3).y
            return y, y

        return jax.jacrev(reply, has_aux=True)(np.array([1.0, 3, 2]))

    (slopes, y), (relaxed, _) = packer(True), packer(False)
    close(y, [0, 1, 0])
    close(slopes, relaxed)
    assert (np.diag(slopes) > 0.01).all()
