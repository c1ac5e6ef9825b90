"""Variational inequalities and fixed points, against enumeration and closed forms."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxbilevel as jb
from tests.models import COUNT, close

pytestmark = [
    pytest.mark.usefixtures("default_promotion"),
    pytest.mark.filterwarnings("ignore:jaxbilevel is computing in float32"),
]
IDLE = jb.Level(lambda *_: 0.0)

AFFINE = jb.Equilibrium(
    lambda q, y, p: p["scale"] * (p["M"] @ (y / p["unit"]) + q) / p["unit"],
    ineq=lambda q, y, p: p["a"] @ (y / p["unit"]) - p["b"],
    bounds=lambda p: (0 * p["unit"], p["most"] * p["unit"]),
)


def draw(rng, decades):
    """Most are monotone. Whole numbers make ties, empty sets and no solution at all common."""
    root, skew = rng.integers(-2, 3, (2, 3, 3)) * 1.0
    M = root.T @ root + skew - skew.T if rng.random() < 0.8 else root
    p = {"M": M, "a": rng.integers(-1, 3, 3) * 1.0, "b": rng.integers(-1, 4) * 1.0}
    units = 10.0 ** rng.integers(-decades, decades + 1, 4)
    p |= {"most": np.where(rng.random(3) < 0.5, np.inf, 2), "unit": units[:3], "scale": units[3]}
    return rng.integers(-4, 4, 3) * 1.0, p


def polyhedron(p):
    rows, limits = np.r_[p["a"][None], -np.eye(3), np.eye(3)], np.r_[p["b"], 0, 0, 0, p["most"]]
    return rows[np.isfinite(limits)], limits[np.isfinite(limits)]


def enumerated(M, q, p):
    """Return a solution for the operator M y + q, or None."""
    rows, limits = polyhedron(p)
    for size in range(4):
        for active in map(list, itertools.combinations(range(len(rows)), size)):
            matrix = np.block([[M, rows[active].T], [rows[active], np.zeros((size, size))]])
            side = np.r_[-q, limits[active]]
            u = np.linalg.lstsq(matrix, side)[0]
            holds = np.allclose(matrix @ u, side) and (rows @ u[:3] <= limits + 1e-9).all()
            if holds and (u[3:] >= -1e-9).all():
                return u[:3]
    return None


@jax.jit
@jax.vmap
def replies_to(q, p):
    def reply(q):
        return jb.best_response(jb.Problem(IDLE, AFFINE), q, jnp.zeros(3), p)

    found, change = jax.jvp(reply, (q,), (jnp.array([1, -0.6, 0.3], q.dtype),))
    return found, change.y


@pytest.mark.parametrize(
    ("x64", "decades"), [(True, 0), (True, 2), pytest.param(False, 0, marks=pytest.mark.slow)]
)
def test_random_variational_inequalities(x64, decades):
    models = [draw(np.random.default_rng(seed), decades) for seed in range(COUNT)]
    qs, ps = jax.tree.map(lambda *leaves: np.stack(leaves), *models)
    with jax.enable_x64(x64):
        replies, changes = jax.device_get(replies_to(qs, ps))
    solved = []
    for i, (q, p) in enumerate(models):
        y = replies.y[i] / p["unit"]
        projection = enumerated(np.eye(3), p["M"] @ y + q - y, p)
        if replies.success[i]:
            close(projection, y, 1e-5 if x64 else 1e-3)
        if replies.status[i] == jb.Status.FOLLOWER_INFEASIBLE:
            assert enumerated(np.eye(3), np.zeros(3), p) is None
        is_monotone = np.linalg.eigvalsh(p["M"] + p["M"].T)[0] > -1e-9
        if is_monotone and enumerated(p["M"], q, p) is not None:
            solved.append(replies.success[i])
        for step in (1e-4, -1e-4) if replies.differentiable[i] and is_monotone else ():
            there, here = (
                enumerated(p["M"], q + h * np.array([1, -0.6, 0.3]), p) for h in (step, 0)
            )
            close((there - here) / step, changes[i] / p["unit"], 1e-4 if x64 else 1e-2)
    assert np.mean(solved) > 0.97 and replies.differentiable.mean() > 0.4


@pytest.mark.slow
def test_a_deep_equilibrium_has_the_gradient_of_its_iteration():
    rng = np.random.default_rng(0)
    weights, inputs = rng.normal(size=(6, 6)) / 5, rng.normal(size=6)
    layer = jb.Problem(IDLE, jb.Equilibrium(lambda x, y, W: y - jnp.tanh(W @ y + x)))

    def implicit(W):
        return jb.best_response(layer, inputs, np.zeros(6), W).y.sum()

    def iterated(W):
        return jax.lax.fori_loop(0, 200, lambda _, y: jnp.tanh(W @ y + inputs), jnp.zeros(6)).sum()

    close(jax.grad(implicit)(weights), jax.grad(iterated)(weights))


def roads(toll, flow, demand):
    """The first road is slowed by the second's traffic more than the second by the first's."""
    return jnp.array([[2.0, 1], [0, 1]]) @ flow + jnp.stack([toll, 3.0])


TOLLS = jb.Problem(
    jb.Level(lambda toll, flow, _: toll * flow[0], bounds=(0, 10), maximize=True),
    jb.Equilibrium(roads, eq=lambda _, flow, demand: demand - flow.sum(), bounds=(0, None)),
)


@pytest.mark.slow
def test_asymmetric_traffic_has_prices_and_a_check():
    reply = jb.best_response(TOLLS, 1.0, np.zeros(2), 4.0)
    close([*reply.y, reply.multipliers.eq], [1, 3, 6])
    assert jb.verify(TOLLS, 1.0, reply.y, 4.0).success
    assert not jb.verify(TOLLS, 1.0, np.array([1.01, 2.99]), 4.0).success


@pytest.mark.slow
@pytest.mark.heavy
def test_a_leader_sets_a_toll_over_it_in_a_batch_with_derivatives():
    solution = jb.solve(TOLLS, 1.0, np.ones(2), 4.0)
    assert solution.success
    close([solution.x, *solution.y], [1.5, 0.75, 3.25])

    def second_road(demands):
        return jb.solve_batch(TOLLS, 1.0, np.ones(2), demands).y[:, 1].sum()

    close(jax.jit(jax.grad(second_road))(np.array([0.5, 4.0])), [0, 1], 1e-5)


@pytest.mark.slow
def test_an_operator_without_a_root_is_no_success():
    for operator in (lambda x, y: y**2 + x, lambda x, y: x + 0 * y, lambda x, y: x * jnp.exp(y)):
        problem = jb.Problem(IDLE, jb.Equilibrium(operator))
        assert not jax.jit(lambda x, p=problem: jb.best_response(p, x, 0.5).success)(1.0)
        assert not jb.verify(problem, 1.0, 0.0).success


def test_what_cannot_be_an_equilibrium_is_refused():
    with pytest.raises(ValueError, match="pessimistic"):
        jb.Problem(IDLE, AFFINE, pessimistic=True)
    with pytest.raises(ValueError, match="operator"):
        jb.best_response(jb.Problem(IDLE, jb.Equilibrium(lambda x, y: y.sum())), 1.0, np.ones(2))
