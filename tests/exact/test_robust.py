"""Min-max-min models of each kind against enumeration, with moves that have no recourse."""

import itertools

import numpy as np
import pytest
from scipy.linalg import block_diag
from scipy.optimize import Bounds, LinearConstraint, milp

import jaxbilevel as jb
from tests.models import COUNT, close

pytestmark = pytest.mark.usefixtures("default_promotion")

KINDS = "derating", "defence", "integer", "cost"
BINARY = np.array(list(itertools.product((0.0, 1.0), repeat=2)))


def rows(x, u, z, p, kind):
    plain = p["W"] @ z + p["T"] @ x - p["h"]
    if kind == "cost":
        return plain
    if kind == "defence":
        return plain + p["P"] @ ((1 - u * (1 - x)) * z[:2])
    return plain + p["E"] @ u + p["P"] @ (x * u)


def problem(kind):
    def cost(x, y, p):
        return (p["d"] + p["E"] @ y[0] if kind == "cost" else p["d"]) @ y[1]

    is_whole = kind in ("defence", "integer")
    leader = jb.Level(lambda x, y, p: p["c"] @ x + cost(x, y, p), bounds=(0, 1), integer=is_whole)
    middle = jb.Level(
        cost,
        ineq=lambda x, y, p: y[0].sum() - p["budget"],
        bounds=(0, 1),
        integer=is_whole,
        maximize=True,
    )
    lowest = jb.Level(
        cost,
        ineq=lambda x, y, p: rows(x, *y, p, kind),
        bounds=(0, 3),
        integer=np.array([kind == "integer", False, False]),
    )
    return jb.Problem(leader, jb.Problem(middle, lowest))


def least(cost, matrix, limits, lower, upper, integer=False):
    constraints = LinearConstraint(matrix, ub=limits)
    found = milp(cost, constraints=constraints, bounds=Bounds(lower, upper), integrality=integer)
    return found.fun if found.success else np.inf


def affine(function, size):
    constant = function(np.zeros(size))
    return np.column_stack([function(each) - constant for each in np.eye(size)]), -constant


def optimum(p, kind):
    moves = [u for u in BINARY if u.sum() <= p["budget"]]
    if kind in ("defence", "integer"):

        def recourse(x, u):
            matrix, limits = affine(lambda z: rows(x, u, z, p, kind), 3)
            return least(p["d"], matrix, limits, 0, 3, [kind == "integer", 0, 0])

        return min(p["c"] @ x + max(recourse(x, u) for u in moves) for x in BINARY)

    # The worst case is a vertex. Where only costs move, one reply answers all of those.
    moves += [np.array([1, p["budget"] - 1]), np.array([p["budget"] - 1, 1])]
    parts = [affine(lambda v, u=u: rows(v[:2], u, v[2:], p, kind), 5) for u in moves]
    costs = [p["d"] + (p["E"] @ u if kind == "cost" else 0) for u in moves]
    own = [np.vstack([matrix[:, 2:], d]) for (matrix, _), d in zip(parts, costs, strict=True)]
    own = np.vstack(own) if kind == "cost" else block_diag(*own)
    shared = np.vstack([block_diag(matrix[:, :2], -1) for matrix, _ in parts])
    limits = np.concatenate([np.append(limits, 0) for _, limits in parts])
    zeros = np.zeros(own.shape[1])
    box = np.r_[0, 0, -np.inf, zeros], np.r_[1, 1, np.inf, zeros + 3]
    return least(np.r_[p["c"], 1, zeros], np.hstack([shared, own]), limits, *box)


def drawn(rng):
    shapes = {"W": (3, 3), "T": (3, 2), "E": (3, 2), "P": (3, 2), "c": 2, "d": 3}
    p = {name: rng.integers(-3, 4, shape) * 1.0 for name, shape in shapes.items()}
    p["d"][0] = rng.choice([-2.5, 1.5])
    return p | {"h": rng.integers(-2, 4, 3) * 1.0, "budget": rng.choice([1, 1.5, 2])}


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.heavy
def test_tiny_plans_against_enumeration(kind):
    model = problem(kind)
    rng = np.random.default_rng(0)
    outcomes = set()
    for _ in range(COUNT // 18):
        p = drawn(rng)
        plan = jb.solve(model, np.zeros(2), [np.zeros(2), np.zeros(3)], p)
        best = optimum(p, kind)
        assert plan.engine == "linear" and plan.proved and plan.success == (best < np.inf), p
        if plan.success:
            close([plan.leader_value, plan.bound], best, 1e-4)
        outcomes.add(bool(plan.success))
    assert outcomes == {True, False}
