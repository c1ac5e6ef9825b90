"""Three levels against enumeration."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import linprog

import jaxbilevel as jb
from tests.models import COUNT, FREE, close

pytestmark = pytest.mark.usefixtures("default_promotion")

CHOICES = np.array(list(itertools.product((0, 1), repeat=2)))
ZEROS = np.zeros(2)


def cost(own, x, y):
    return own[:2] @ x + own[2:4] @ y[0] + own[4:] @ y[1]


LINEAR = jb.Problem(
    jb.Level(lambda x, y, p: cost(p["top"], x, y), bounds=(0, 1), integer=True),
    jb.Problem(
        jb.Level(
            lambda x, y, p: cost(p["middle"], x, y),
            ineq=lambda x, y, p: [p["guard"] * x + y[0] - 1, y[0].sum() - p["budget"]],
            bounds=(0, 1),
            integer=True,
        ),
        jb.Level(
            lambda x, y, p: p["lowest"] @ y[1],
            ineq=lambda x, y, p: cost(p["rows"].T[:, 0], x, y) - p["limit"],
            bounds=(0, 2),
        ),
    ),
)


def draw(rng, is_opposed):
    def whole(*shape):
        return rng.integers(-3, 4, shape) * 1.0

    top = np.r_[whole(4), rng.choice([-2.0, -1, 1, 2], 2)]
    p = {"top": top, "middle": whole(6), "lowest": whole(2), "rows": whole(1, 6)}
    p |= {"guard": rng.integers(0, 2, 2) * 1.0, "budget": 1.0 + rng.integers(2)}
    p["limit"] = float(rng.integers(-4, 4))
    if is_opposed:
        scale = 10.0 ** rng.integers(-3, 4)
        p |= {"top": scale * top, "middle": np.r_[whole(2), -top[2:]], "lowest": top[4:] / scale}
    return p


def replies(p, x):
    """Yield the middle player's and the leader's cost for each u that counts."""
    middle, lowest = p["middle"][4:], p["lowest"]
    is_opposed = middle @ lowest < -0.999999 * np.linalg.norm(middle) * np.linalg.norm(lowest)
    for u in CHOICES[(p["guard"] * x + CHOICES <= 1).all(1) & (CHOICES.sum(1) <= p["budget"])]:
        rows = [p["rows"][0, 4:]]
        limits = [p["limit"] - p["rows"][0, :4] @ np.r_[x, u]]
        for own in (p["lowest"], p["middle"][4:], p["top"][4:]):  # the order of favour
            unit = np.abs(own).max() or 1
            found = linprog(own / unit, rows, limits, bounds=(0, 2))
            if not found.success:
                yield from [[-np.inf, np.inf]] * bool(is_opposed)
                break
            rows.append(own / unit)
            limits.append(found.fun + 1e-10)
        else:
            yield [round(cost(p[name], x, (u, found.x)), 7) for name in ("middle", "top")]


def judged(p):
    """Assert that no claim is false, and return whether the optimum was proved."""
    outcomes = {tuple(x): min(replies(p, x), default=(np.inf, np.inf)) for x in CHOICES}
    best = min(value for _, value in outcomes.values())
    solution = jb.solve(LINEAR, ZEROS, [ZEROS, ZEROS], p)
    tol = 2e-4 * np.abs(p["top"]).max()
    assert solution.bound <= best + tol
    if not solution.success:
        assert not solution.proved or best == np.inf
        return bool(solution.proved)
    middle, value = outcomes[tuple(np.asarray(solution.x))]
    assert solution.follower_value[0] <= middle + 1e-5 and solution.leader_value >= value - tol
    assert not solution.proved or solution.leader_value <= best + tol + 1e-4 * abs(best)
    return bool(solution.proved)


@pytest.mark.slow
@pytest.mark.parametrize("is_opposed", [True, False])
@pytest.mark.heavy
def test_tiny_linear_models_against_enumeration(is_opposed):
    proved = [judged(draw(np.random.default_rng(seed), is_opposed)) for seed in range(COUNT // 15)]
    assert np.mean(proved) >= 0.8


@pytest.mark.slow
@pytest.mark.heavy
def test_robust_sizes_are_proved_in_a_batch_and_reported():
    def shipping(x, y, surge):
        return y[1] @ np.array([1.0, 3, 10])

    def limits(x, y, surge):
        return [y[1][:2] - x, 5 + surge @ y[0] - y[1].sum()]

    nature = jb.Level(shipping, ineq=lambda x, y, _: y[0].sum() - 1, bounds=(0, 1), maximize=True)
    problem = jb.Problem(
        jb.Level(lambda x, y, p: x @ np.array([4.0, 1]) + shipping(x, y, p), bounds=(0, 7)),
        jb.Problem(nature, jb.Level(shipping, ineq=limits, bounds=(0, None))),
    )
    surges = np.array([[1.0, 2], [4, 3]])
    solutions = jb.solve_batch(problem, ZEROS, [ZEROS, np.zeros(3)], surges, time_limit=60)
    assert solutions.engine == "linear" and solutions.proved.all()
    close(solutions.leader_value, [28, 38])
    first = solutions[0]
    assert "proved by branch and bound" in repr(first)
    close(first.slacks.follower[0].ineq, 0)
    assert set(first.to_frame()["level"]) == {"leader", "follower[0]", "follower[1]"}
    assert jb.verify(problem, first.x, first.y, surges[0]).success
    calm = jb.verify(problem, first.x, [ZEROS, np.array([0.0, 5, 0])], surges[0])
    assert not calm.success
    close(calm.follower_gap, [6, 0])
    close(jb.best_response(problem, first.x, first.y, surges[0], key=0).y[0], [0, 1], 1e-6)


def robust():
    """Two depots, and customers of whom two may surge. No demand may go unserved."""

    def shipping(x, y, p):
        return (p["distance"] * y[1]).sum()

    def limits(x, y, p):
        return [y[1].sum(1) - x, p["demand"] + p["surge"] * y[0] - y[1].sum(0)]

    nature = jb.Level(
        shipping,
        ineq=lambda x, y, p: y[0].sum() - p["budget"],
        bounds=(0, 1),
        maximize=True,
    )
    planner = jb.Level(
        lambda x, y, p: p["rent"] @ x + shipping(x, y, p), bounds=lambda p: (0, p["most"])
    )
    problem = jb.Problem(
        planner, jb.Problem(nature, jb.Level(shipping, ineq=limits, bounds=(0, None)))
    )
    return problem, ZEROS, [np.zeros(3), np.zeros((2, 3))]


def depots(rng):
    p = {"distance": rng.uniform(1, 9, (2, 3)), "rent": rng.uniform(1, 3, 2), "budget": 1.5}
    return p | {
        "demand": rng.uniform(1, 3, 3),
        "surge": rng.uniform(1, 3, 3),
        "most": np.full(2, 9.0),
    }


@pytest.mark.slow
def test_a_robust_plan_serves_every_surge_and_has_derivatives():
    model = robust()
    rng = np.random.default_rng(0)

    def outcome(p):
        solution = jb.solve(*model, p)
        return jnp.append(solution.x, solution.leader_value), solution

    for _ in range(max(2, COUNT // 75)):
        p = depots(rng)
        change = jax.tree.map(lambda a: rng.normal(size=np.shape(a)), p)
        _, slopes, solution = jax.jvp(outcome, (p,), (change,), has_aux=True)
        assert solution.proved
        assert solution.x.sum() > p["demand"].sum() + np.sort(p["surge"]) @ [0, 0.5, 1] - 1e-7
        ahead = outcome(jax.tree.map(lambda a, b: a + 1e-5 * b, p, change))[0]
        close(slopes, (ahead - jnp.append(solution.x, solution.leader_value)) / 1e-5, 1e-3)


@pytest.mark.slow
def test_a_plan_that_cannot_serve_fails_the_check():
    problem, x0, y0 = robust()
    p = depots(np.random.default_rng(0)) | {"demand": np.ones(3), "most": np.full(2, 1.6)}
    reply = jb.best_response(problem, x0 + 1.5, y0, p)
    assert reply.status == jb.Status.FOLLOWER_INFEASIBLE
    calm = jb.verify(problem, x0 + 1.5, reply.y, p)
    assert not calm.success and calm.follower_gap[0] == np.inf
    solution = jb.solve(problem, x0, y0, p)
    assert solution.proved and solution.status == jb.Status.FOLLOWER_INFEASIBLE


def firm(own, most=20):
    def profit(x, y, a):
        return (a - x - y[0] - y[1]) * own(x, y)

    return jb.Level(profit, bounds=(0, most), maximize=True)


def in_turn(most):
    lower = jb.Problem(firm(lambda x, y: y[0]), firm(lambda x, y: y[1], most))
    return jb.Problem(firm(lambda x, y: x), lower)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("most", "outputs", "slope"), [(20, [8, 4, 2], 2), (1, [7.5, 3.75, 1], 3.75)]
)
@pytest.mark.heavy
def test_three_firms_in_turn_and_the_derivative(most, outputs, slope):
    def profit(a):
        solution = jb.solve(in_turn(most), 1.0, [1.0, 1.0], a)
        return solution.leader_value, solution

    found, solution = jax.grad(profit, has_aux=True)(16.0)
    assert solution.success and solution.differentiable
    close([solution.x, *solution.y, found], [*outputs, slope], 1e-5)


@pytest.mark.slow
def test_the_later_twos_nash_equilibrium_is_no_answer():
    verified = jb.verify(in_turn(20), 8.0, [8 / 3, 8 / 3], 16.0)
    assert not verified.success
    close([*verified.best_y, *verified.follower_gap], [4, 2, 8 / 9, 0], 1e-6)


def test_what_three_levels_cannot_hold_is_refused():
    level = FREE.leader
    three = jb.Problem(level, FREE)
    for arguments, message in [
        ((level, three), "at most three"),
        ((level, jb.Problem(level, [level])), "one Level"),
        ((level, FREE, True), "pessimistic"),
    ]:
        with pytest.raises(ValueError, match=message):
            jb.Problem(*arguments)
    whole = jb.Level(lambda x, y, a: y[1], bounds=(0, 1), integer=True)
    lower = jb.Problem(firm(lambda x, y: y[0]), whole)
    with pytest.raises(ValueError, match="integers only in a linear min-max-min"):
        jb.solve(jb.Problem(firm(lambda x, y: x), lower), 1.0, [1.0, 1.0], 16.0)
    with pytest.raises(ValueError, match="three levels"):
        jb.find_stationary(in_turn(20), 1.0, [1.0, 1.0], 16.0)


@pytest.mark.slow
def test_a_best_response_may_stand_inside_a_level():
    leader = jb.Level(lambda x, y: (jb.best_response(FREE, x, 0.0, 2.0).y - y) ** 2)
    verified = jb.verify(jb.Problem(leader, jb.Level(lambda x, y: (y - x) ** 2)), 3.0, 3.0)
    assert verified.success
    close(verified.leader_value, 9)
