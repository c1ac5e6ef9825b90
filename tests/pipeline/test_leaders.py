"""Several leaders against enumeration and closed forms."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxbilevel as jb
from tests.models import COUNT, close

pytestmark = pytest.mark.usefixtures("default_promotion")


def loss(i, x, y, p):
    return p["scale"][i] * (x[i] * (p["own"][i] + p["cross"][i] * x[1 - i]) + p["feels"][i] * y)


def player(i):
    return jb.Level(
        lambda x, y, p: loss(i, x, y, p),
        ineq=lambda x, y, p: p["least"][i] - y,
        bounds=(0, 2),
        integer=True,
    )


FINITE = jb.Problem(
    [player(0), player(1)],
    jb.Level(lambda x, y, p: (p["d"] + p["e"][0] * x[0] + p["e"][1] * x[1]) * y, bounds=(0, 1)),
)


def replies(x, p):
    slope = p["d"] + p["e"] @ x
    return [y for y in (0.0, 1.0) if slope * (2 * y - 1) <= 0]


def gains(x, y, p):
    moves = [[np.where(np.arange(2) == i, own, x) for own in range(3)] for i in range(2)]
    options = [
        [
            loss(i, to, reply, p)
            for to in moves[i]
            for reply in replies(to, p)
            if reply >= p["least"][i]
        ]
        for i in range(2)
    ]
    return [(loss(i, x, y, p) - min(options[i], default=np.inf)) / p["scale"][i] for i in range(2)]


@pytest.mark.slow
def test_tiny_games_against_enumeration():
    outcomes = []
    for seed in range(COUNT // 30):
        rng = np.random.default_rng(seed)
        p = {name: rng.integers(-2, 3, 2) * 1.0 for name in ("own", "cross", "feels", "e")}
        p |= {"d": rng.integers(-2, 3) * 1.0, "scale": 10.0 ** rng.integers(-3, 4, 2)}
        p["least"] = 1.0 * (rng.random(2) < 0.15)
        solution = jb.solve(FINITE, [0.0, 0.0], 0.0, p, starts=2)
        x = np.array(solution.x)
        if solution.success:
            assert max(gains(x, float(solution.y), p)) <= 1e-5, seed
            assert min(replies(x, p)) - 1e-7 <= solution.y <= max(replies(x, p)) + 1e-7
            assert (solution.y >= p["least"] - 1e-7).all()
        else:
            assert not solution.proved
        exists = any(
            max(gains(x, y, p)) <= 0 and (y >= p["least"]).all()
            for x in map(np.array, itertools.product(range(3), repeat=2))
            for y in replies(x, p)
        )
        outcomes += [bool(solution.success)] * exists
    assert np.mean(outcomes) >= 0.7


def forward(name):
    def profit(x, y, a):
        return (a - sum(y.values()) - 10) * y[name]

    return jb.Level(profit, bounds=(0, 50), maximize=True)


def spot(name):
    def profit(x, y, a):
        return (a - sum(y.values())) * (y[name] - x[name]) - 10 * y[name]

    return jb.Level(profit, bounds=(0, None), maximize=True)


# Each of two firms sells (a - 10) / 5 forward (Allaz and Vila, 1993).
FORWARD = jb.Problem({name: forward(name) for name in "ba"}, {name: spot(name) for name in "ba"})
ONES = {"a": 1.0, "b": 1.0}


@pytest.mark.slow
def test_an_equilibrium_its_report_and_its_check():
    solution = jb.solve(FORWARD, ONES, ONES, 60.0)
    assert solution.success and solution.proved and list(solution.x) == ["b", "a"]
    close([*solution.x.values(), *solution.leader_value.values()], [10, 10, 200, 200])
    close(list(solution.leader_gap.values()), 0)
    assert "leaders' gains" in repr(solution) and "No leader gains" in solution.message
    assert "leader['a']" in set(solution.to_frame()["level"])
    close(solution.summary()["leader_value.a"], 200)
    assert jb.verify(FORWARD, solution.x, solution.y, 60.0).success
    cournot = dict.fromkeys("ab", 50 / 3)
    assert not jb.verify(FORWARD, dict.fromkeys("ab", 0.0), cournot, 60.0).success


@pytest.mark.slow
@pytest.mark.heavy
def test_the_derivatives_of_a_batch_of_equilibria():
    def profits(intercepts):
        solutions = jb.solve_batch(FORWARD, ONES, ONES, intercepts)
        return solutions.leader_value["a"].sum(), solutions

    slopes, solutions = jax.grad(profits, has_aux=True)(np.array([60.0, 110]))
    assert solutions.differentiable.all() and "solved" in repr(solutions)
    close(slopes, [8, 16], 1e-6)
    close(jb.best_response(FORWARD, solutions[0].x, ONES, 60.0).y["a"], 20)


@pytest.mark.slow
def test_a_chase_has_no_equilibrium_and_is_not_said_to_be_proved():
    leaders = [jb.Level(lambda x, y: y**2, bounds=(0, 1), maximize=bool(i)) for i in range(2)]
    chase = jb.Problem(leaders, jb.Level(lambda x, y: (y - x[0] + x[1]) ** 2))
    solution = jb.solve(chase, [0.5, 0.5], 0.0, starts=1)
    assert solution.status == jb.Status.NO_EQUILIBRIUM and not solution.proved
    assert max(solution.leader_gap) > 0.1 and "may still exist" in solution.message


@pytest.mark.slow
def test_leaders_who_read_prices_bid_above_cost():
    """Each of three bids its intercept. By symmetry, each marks up by half of its output."""

    def generator(i):
        def profit(bids, output, prices):
            return (prices.eq - 10) * output[i] - output[i] ** 2 / 2

        return jb.Level(profit, bounds=(0, 60), maximize=True, reads_multipliers=True)

    operator = jb.Level(
        lambda bids, output: jnp.stack(bids) @ output + output @ output / 2,
        eq=lambda bids, output: 60 - output.sum(),
        bounds=(0, None),
    )
    solution = jb.solve(
        jb.Problem(list(map(generator, range(3))), operator), np.full(3, 10.0), np.zeros(3)
    )
    assert solution.success
    close(solution.x, 20, 1e-6)
    close(solution.multipliers.follower.eq, 40, 1e-6)


@pytest.mark.slow
def test_leaders_at_their_ideal_points_are_proved_though_their_costs_are_zero():
    leaders = [jb.Level(lambda x, y, i=i: (x[i] + 1) ** 2) for i in (0, 1)]
    follower = jb.Level(lambda x, y: y**2 / 2 + (x[0] + x[1]) * y, bounds=(0, None))
    solution = jb.solve(jb.Problem(leaders, follower), [0.0, 0.0], 0.0)
    assert solution.success and solution.proved
    close(solution.x, -1, 1e-6)
