"""`solve`: its answers, statuses and options."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxbilevel as jb
from jaxbilevel import bolib
from tests.models import FIRST, close, counting


def test_the_best_of_several_local_solutions_is_found_and_polished():
    solution = jb.solve(FIRST, 6, 4)
    assert solution.success and solution.status == jb.Status.SOLVED.value
    close(
        [solution.x, solution.y, solution.leader_value, solution.follower_value], [1, 3, 5, 4], 1e-9
    )
    close(solution.multipliers.follower.ineq, [4, 0, 0])
    assert solution.violation < 1e-9 and solution.follower_gap < 1e-9

    lanes = solution.candidates
    assert lanes.x.shape == (32,) and 1 < lanes.agrees.sum() < 32
    close(lanes.leader_value[lanes.agrees], 5, 1e-4)
    assert np.isclose(lanes.leader_value[lanes.success], 9, atol=1e-4).any()
    assert "solved" in repr(solution) and "is proved" in solution.message


def test_the_same_key_gives_the_same_answer_without_tracing_again():
    first = jb.solve(FIRST, 6, 4, key=jax.random.key(1))
    again = jb.solve(FIRST, 6, 4, key=jax.random.key(1))
    with counting("jaxpr_trace") as traces:
        other = jb.solve(FIRST, 0.5, -2.0, key=2)
    assert not traces
    jax.tree.map(np.testing.assert_array_equal, first, again)
    close(other.x, first.x)


@pytest.mark.slow
def test_given_starts_and_warm_starts_stay_in_their_basin():
    local = jb.solve(FIRST, 6, 4, starts=([3.1], [5.0]))
    close([local.x, local.leader_value], [3, 9])
    warm = jb.solve(FIRST, 6, 4, starts=jb.solve(FIRST, 6, 4))
    assert warm.success and warm.candidates.x.shape == (1,)
    close(warm.x, 1)


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    [
        "Mirrlees1999",  # the optimum is where the reply jumps
        "MitsosBarton2006Ex312",  # the reply forks
        "MitsosBarton2006Ex311",  # a narrow basin holds the better reply
        "DempeDutta2012Ex24",  # the follower has no multipliers
        "LuDebSinha2016b",  # a cusp
        "TollSettingP1",  # ties, and equalities written as two inequalities
    ],
)
def test_hard_kinds(name):
    example = bolib.get(name)
    solution = jb.solve(example.problem, example.x0, example.y0)
    assert solution.success
    assert solution.follower_gap <= 1e-5 * (1 + abs(solution.follower_value))
    close(solution.leader_value, example.reference.leader_value, 1e-3)


@pytest.mark.slow
def test_the_followers_maximum_is_not_taken_for_its_minimum():
    problem = jb.Problem(
        jb.Level(lambda x, y: y[0], bounds=(0.75, 3)),
        jb.Level(lambda x, y: (y[0] - x) ** 2 + (y[1] - 1) ** 2, eq=lambda x, y: y @ y - 1),
    )
    solution = jb.solve(problem, 2.0, [-0.8, -0.6])
    assert solution.success
    close([solution.x, *solution.y], [0.75, 0.6, 0.8])


@pytest.mark.slow
def test_a_dense_hessian_does_not_inflate_the_units():
    # The validation optimum is a ridge solution, so the weights that give it are the answer.
    rng = np.random.default_rng(0)
    features, weights = rng.normal(size=(48, 24)) / 7, rng.uniform(0.3, 3, 24)
    best = rng.choice([-1, 1], 24) * rng.uniform(0.5, 1, 24)
    H = features.T @ features
    b = (H + np.diag(weights)) @ best
    problem = jb.Problem(
        jb.Level(lambda x, y: (y - best) @ H @ (y - best), bounds=(1e-3, 10)),
        jb.Level(lambda x, y: y @ H @ y + x @ y**2 - 2 * b @ y),
    )
    close(jb.solve(problem, np.ones(24), np.zeros(24), starts=2).x, weights, 1e-6)


LINEAR = jb.Problem(
    jb.Level(
        lambda x, y, p: p["cost"] * x + y,
        ineq=lambda x, y, p: {"floor": -x, "cap": y - p["cap"]},
    ),
    jb.Level(
        lambda x, y, p: p["slope"] * y, ineq=lambda x, y, p: [p["least"] - y, p["wall"] * y - 3]
    ),
)
HEALTHY = {"cost": 1.0, "cap": 5.0, "slope": -1.0, "least": 0.0, "wall": 1.0}
FAULTS = {
    jb.Status.SOLVED: {},
    jb.Status.FOLLOWER_INFEASIBLE: {"least": 4.0},
    jb.Status.FOLLOWER_UNBOUNDED: {"wall": 0.0},
    jb.Status.LEADER_INFEASIBLE: {"cap": 1.0},
    jb.Status.LEADER_UNBOUNDED: {"cost": -1.0},
    jb.Status.NON_FINITE: {"slope": np.nan},
}


@pytest.mark.parametrize("status", FAULTS, ids=lambda status: status.name)
@pytest.mark.parametrize("engine", [None, "multistart"])
def test_each_failure_has_its_status(status, engine):
    solution = jb.solve(LINEAR, 1.0, 1.0, HEALTHY | FAULTS[status], engine=engine)
    assert jb.Status(int(solution.status)) == status
    assert bool(solution.success) == (status == jb.Status.SOLVED)
    assert solution.proved == (engine is None and status != jb.Status.NON_FINITE)
    assert (status.message in solution.message) == bool(solution.success or not solution.proved)
    assert ("leader ineq['cap']" in solution.message) == (status == jb.Status.LEADER_INFEASIBLE)


@pytest.mark.slow
@pytest.mark.heavy
def test_a_failed_instance_does_not_disturb_its_batch():
    params = {key: jnp.array([(HEALTHY | f)[key] for f in FAULTS.values()]) for key in HEALTHY}
    solutions = jax.vmap(lambda p: jb.solve(LINEAR, 1.0, 1.0, p))(params)
    assert solutions.status.tolist() == list(FAULTS)
    close([solutions.x[0], solutions.y[0]], [0, 3])
    assert "follower unbounded" in repr(solutions)


@pytest.mark.slow
def test_a_price_without_a_cap_is_unbounded_whatever_the_key():
    # The market as a primal-dual pair. At an offer of 20 it just clears, at any price from 50 up.
    costs, capacities = np.array([0.0, 20, 50]), np.array([30.0, 40])

    def duality_gap(x, y):
        sold, price, rents = y
        return costs @ sold - 90 * price + rents @ jnp.append(x, capacities)

    problem = jb.Problem(
        jb.Level(lambda x, y: y[1] * y[0][0], bounds=(0, 80), maximize=True),
        jb.Level(
            duality_gap,
            ineq=lambda x, y: [-y[0], y[0] - jnp.append(x, capacities), y[1] - y[2] - costs, -y[2]],
            eq=lambda x, y: y[0].sum() - 90,
        ),
    )
    for key in range(6):
        solution = jb.solve(problem, 30.0, (np.zeros(3), 0.0, np.zeros(3)), key=key)
        assert solution.status == jb.Status.LEADER_UNBOUNDED


@pytest.mark.slow
def test_a_follower_that_never_attains_its_infimum_is_no_success():
    problem = jb.Problem(
        jb.Level(lambda x, y: x**2), jb.Level(lambda x, y: -jnp.log(y), bounds=(1, None))
    )
    assert jb.solve(problem, 1.0, 2.0).status == jb.Status.FOLLOWER_UNBOUNDED


@pytest.mark.slow
@pytest.mark.heavy
def test_a_descent_finishes_where_the_reply_is_degenerate():
    """After Sinha, Malo and Deb's eighth problem: f has no curvature at the optimum, F = 0."""
    aim = np.array([0.3, -0.7, 1.1, 0.2])

    def f(x, y):
        return ((x - aim - y**3) ** 2).sum()

    problem = jb.Problem(
        jb.Level(lambda x, y: ((x - aim) ** 2).sum() - f(x, y), bounds=(-5, 10)),
        jb.Level(f, bounds=(-5, 10)),
    )
    solution = jb.solve(problem, np.full(4, 3.0), np.ones(4))
    assert solution.success and abs(solution.leader_value) < 1e-4


@pytest.mark.slow
@pytest.mark.heavy
def test_a_point_whose_reply_is_refuted_by_a_hair_still_gives_its_x():
    """After their fifth: near the optimum, F = 0, each pair of wells merges into a flat one."""
    aim = np.array([0.3, -0.7, 1.1, 0.2])

    def f(x, y):
        return ((jnp.abs(x - aim) - y**2) ** 2).sum()

    problem = jb.Problem(
        jb.Level(lambda x, y: ((x - aim) ** 2).sum() - f(x, y), bounds=(-5, 10)),
        jb.Level(f, bounds=(-5, 10)),
    )
    solution = jb.solve(problem, np.full(4, 3.0), np.ones(4))
    assert solution.success and abs(solution.leader_value) < 1e-5
    assert not solution.differentiable
