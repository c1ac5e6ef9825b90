"""The linear engine's bounds and proofs against enumeration, on models with rays."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import linprog

import jaxbilevel as jb
from tests.models import COUNT, close

pytestmark = pytest.mark.usefixtures("default_promotion")


@pytest.fixture(autouse=True)
def small_budget(monkeypatch):
    monkeypatch.setattr("jaxbilevel._exact.linear.host._DEFAULT_WORK", 3e5)


def tiny(integer):
    """Any variable may be free, and the leader may earn multipliers that have no limit."""

    def plain(x, y, p):
        return jnp.append(x, y) / p["units"]

    def earnings(x, y, w, p):
        z = plain(x, y, p)
        return p["c"] @ z + z[:2] @ p["T"] @ z[2:] + p["e"] @ (w.ineq * p["row units"])

    def cost(x, y, p):
        z = plain(x, y, p)
        return z[2:] @ (p["Q"] @ z[2:] / 2 + p["d"] + p["D"] @ z[:2])

    return jb.Problem(
        jb.Level(
            earnings,
            ineq=lambda x, y, w, p: p["G"] @ plain(x, y, p) - p["h"],
            bounds=lambda p: tuple(p["x box"] * p["units"][:2]),
            reads_multipliers=True,
            integer=integer,
        ),
        jb.Level(
            cost,
            ineq=lambda x, y, p: (p["A"] @ plain(x, y, p) - p["b"]) * p["row units"],
            bounds=lambda p: (p["least"] * p["units"][2:], None),
        ),
    )


TINY = {False: tiny(False), True: tiny(True)}


def draw(rng, kind):
    def whole(*shape, share=0.75):
        return rng.integers(-4, 5, shape) * 1.0 * (rng.random(shape) < share)

    root, box = whole(3, 1) * (rng.random() < 0.3), np.array([[-2.0, 0], [3, 4]])
    p = {"Q": root @ root.T, "d": whole(3) + 1, "D": whole(3, 2) * rng.integers(2), "c": whole(5)}
    p |= {"A": whole(3, 5), "b": whole(3) + 2, "G": whole(1, 5), "h": whole(1) + 3}
    p |= {"e": whole(3, share=0.15), "T": whole(2, 3) * (kind == "bilinear")}
    p["x box"] = np.where(
        rng.random((2, 2)) < 0.4 * (kind != "integer"), [[-np.inf], [np.inf]], box
    )
    p["least"] = np.where(rng.random(3) < 0.25, -np.inf, -rng.integers(0, 3, 3))
    units = 10.0 ** (rng.integers(-4, 5, 8) * (kind == "scaled"))
    return p | {"units": units[:5], "row units": units[5:]}


def faces(p):
    """Yield the arguments of `linprog` over (x, y, w), for each way to close the pairs."""
    has_bound = np.isfinite(p["least"])
    rows = np.r_[p["A"], -np.eye(3, 5, 2)[has_bound]]
    limits, count = np.r_[p["b"], -p["least"][has_bound]], len(rows)
    stationarity = np.c_[p["D"], p["Q"], rows[:, 2:].T]
    rows = np.pad(np.r_[rows, p["G"]], ((0, 0), (0, count)))
    for held in map(np.array, itertools.product([False, True], repeat=count)):
        box = [*p["x box"].T, *[(None, None)] * 3, *[(0, None if free else 0) for free in held]]
        equal = np.r_[stationarity, rows[:count][held]], np.r_[-p["d"], limits[held]]
        yield rows, np.r_[limits, p["h"]], *equal, box


def lowest(p, kind, rng):
    """Return the optimum, or for a bilinear F the best of many feasible points, near and far."""
    best, options = np.inf, {"options": {"presolve": False}}
    for *rows, box in faces(p):
        cost = np.r_[p["c"], p["e"], np.zeros(len(box) - 8)]
        options["integrality"] = np.arange(len(box)) < 2 * (kind == "integer")
        if linprog(0 * cost, *rows, box, **options).status:
            continue
        if kind != "bilinear":
            found = linprog(cost, *rows, box, **options)
            best = min(best, -np.inf if found.status else found.fun)
            continue
        near = np.clip(
            np.nan_to_num(np.array(box, float), nan=0)
            + np.isnan(np.array(box, float)) * [-1e4, 1e4],
            -1e4,
            1e4,
        )
        for _ in range(6):
            if (u := linprog(rng.normal(size=len(box)), *rows, near).x) is not None:
                best = min(best, cost @ u + u[:2] @ p["T"] @ u[2:5])
    return best


def judged(seed, kind):
    """Assert that no claim is false, and return whether the model was settled."""
    rng = np.random.default_rng(seed)
    p = draw(rng, kind)
    best, tol = lowest(p, kind, rng), 1e-3 if kind == "float32" else 1e-5
    with jax.enable_x64(kind != "float32"):
        found = jb.solve(TINY[kind == "integer"], np.zeros(2), np.zeros(3), p, engine="linear")
        found, note = jax.device_get(found), (seed, best, str(found))
    assert found.bound <= best + tol * (1 + abs(np.nan_to_num(best, neginf=0))), note
    if kind != "bilinear":
        assert not found.success or found.leader_value >= best - tol * (1 + abs(best)), note
        assert (
            not (found.proved and found.status == jb.Status.LEADER_UNBOUNDED) or best == -np.inf
        ), note
    return bool(found.proved)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:jaxbilevel is computing in float32")
@pytest.mark.parametrize("kind", ["plain", "scaled", "integer", "bilinear", "float32"])
def test_no_bound_cuts_off_a_feasible_point(kind, capfd):
    settled = [judged(seed, kind) for seed in range(COUNT // 10)]
    assert np.mean(settled) >= (0.6 if kind == "bilinear" else 0.9)
    assert capfd.readouterr() == ("", "")


DETOUR = np.array([3.5, 5.5, 8.5])
ROAD = jb.Problem(
    jb.Level(
        lambda x, y, p: x * y.sum(), ineq=lambda x, y, p: x - p, bounds=(0, None), maximize=True
    ),
    jb.Level(lambda x, y, p: (x - DETOUR) @ y, ineq=lambda x, y, p: y.sum() - p, bounds=(0, 1)),
)
FAR = jb.Problem(
    jb.Level(lambda x, y, p: x + y, bounds=(0, 1), maximize=True),
    jb.Level(lambda x, y, p: 0 * y, bounds=lambda p: (0, p)),
)
MARGIN, FEE = np.array([3.0, 2, 1]), np.array([5.0, 7, 1])
SITES = {
    level: jb.Problem(
        jb.Level(
            lambda x, y, p: MARGIN @ y - FEE @ x,
            ineq=(lambda x, y, p: y - p * x) if level == "leader" else None,
            bounds=(0, 1),
            integer=True,
            maximize=True,
        ),
        jb.Level(
            lambda x, y, p: -y.sum(),
            ineq=(lambda x, y, p: y - p * x) if level == "follower" else None,
            bounds=(0, np.array([4.0, 3, 5])),
        ),
    )
    for level in ("leader", "follower")
}


@pytest.mark.slow
@pytest.mark.parametrize("size", [1e6, 1e9, 1e15, 1e20, 1e30])
def test_far_limits_and_big_ms_give_no_false_answer(size):
    slack = jb.solve(ROAD, 1.0, np.zeros(3), size, engine="linear")
    assert slack.proved
    close(slack.leader_value, 11)
    reached = jb.solve(FAR, 0.0, 0.0, size, engine="linear")
    assert reached.bound >= size and (reached.success or not reached.proved)
    for level, best in (("follower", 11), ("leader", 10)):
        found = jb.solve(SITES[level], np.zeros(3), np.zeros(3), size)
        assert found.success and found.bound >= best - 1e-6
        assert abs(found.leader_value - best) < 1e-6
        is_served = found.x if level == "follower" else 1
        close(found.y, is_served * np.array([4.0, 3, 5]))
        assert (found.y <= size * found.x + 1e-9).all()
        assert not jb.verify(SITES[level], np.zeros(3), np.array([4.0, 3, 5]), size).success


@pytest.mark.filterwarnings("ignore:jaxbilevel is computing in float32")
def test_float32_data_balance_and_are_semidefinite_to_their_own_precision():
    with jax.enable_x64(False):
        supply, demand = jnp.array([0.1, 0.9]), jnp.array([0.7, 0.3])
        transport = jb.Level(
            lambda x, y: (jnp.array([[1.0, 2], [2, 1]]) * y).sum() + x * y[0, 0],
            eq=lambda x, y: (y.sum(1) - supply, y.sum(0) - demand),
            bounds=(0, None),
        )
        toll = jb.Level(lambda x, y: x * y[0, 0], bounds=(0, 5), maximize=True)
        tolled = jb.solve(jb.Problem(toll, transport), 1.0, np.zeros((2, 2)), engine="linear")
        a = jnp.array([0.1, 0.7, 0.3])
        matrix = jnp.outer(a, a)
        flat = jb.Level(lambda x, y: y @ matrix @ y - x * a @ y, bounds=(0, 5))
        leader = jb.Level(lambda x, y: -a @ y, bounds=(0, 2))
        curved = jb.solve(jb.Problem(leader, flat), 1.0, np.zeros(3), engine="linear")
    assert tolled.proved and curved.success
    close([tolled.leader_value, curved.leader_value], [0.2, -1], 1e-4)


def test_a_tie_has_no_derivative():
    road = jb.Problem(
        jb.Level(lambda toll, share, worth: toll * share.sum(), bounds=(0, 10), maximize=True),
        jb.Level(lambda toll, share, worth: (toll - worth) @ share, bounds=(0, 1)),
    )
    worths = np.array([[1.999, 4], [2, 4], [2.001, 4]])
    found = jb.solve_batch(road, 1.0, np.zeros(2), worths, engine="linear")
    assert found.differentiable.tolist() == [True, False, True]


def test_a_tie_along_an_edge_of_a_curved_objective_has_no_derivative():
    # At a cost of zero every x[1] in [0, 1] is optimal, and either end wins on its side.
    leader = jb.Level(
        lambda x, y, cost: y @ y + cost * (x[1] - x[0]),
        bounds=(0, 3),
        integer=np.array([True, False]),
    )
    follower = jb.Level(
        lambda x, y, cost: y @ y / 2 + x[1] * y[0] + (1 - 2 * x[0]) * y[1],
        ineq=lambda x, y, cost: 2 * x.sum() - y[0] - 2,
        bounds=(0, 2),
    )
    costs = np.array([0.0, 0.1])
    found = jb.solve_batch(jb.Problem(leader, follower), np.ones(2), np.ones(2), costs)
    assert found.success.all()
    assert found.value_differentiable.tolist() == [False, True]
