"""Several followers, and pessimistic leaders, against enumeration."""

import itertools
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import linprog

import jaxbilevel as jb
from tests.models import COUNT, close

pytestmark = pytest.mark.usefixtures("default_promotion")


def player(i):
    """Its best reply is clip(a + b x + c y_other, 0, 2). Unequal c leave the game no potential."""
    return jb.Level(
        lambda x, y, p: y[i] * (y[i] / 2 - p[i, 0] - p[i, 1] * x - p[i, 2] * y[1 - i]),
        bounds=(0, 2),
    )


GAME = jb.Problem(
    jb.Level(lambda x, y, p: p[2, 0] * x + p[2, 1] * y[0] + p[2, 2] * y[1], bounds=(0, 1)),
    [player(0), player(1)],
)
STABLE = np.array([[0.5, 1, -0.5], [1, -0.5, 0.25], [0.1, -1, 0]])


def best_equilibrium(p):
    """One LP over (x, y) for each way in which the two replies can sit."""
    values, residuals = [], np.array([[-p[0, 1], 1, -p[0, 2]], [-p[1, 1], -p[1, 2], 1]])
    for places in itertools.product((0, None, 2), repeat=2):
        sides = [(i, s) for i, at in enumerate(places) for s in (-1, 1) if at != 1 - s]
        rows, limits = [s * residuals[i] for i, s in sides], [s * p[i, 0] for i, s in sides]
        bounds = [(0, 1), *((0, 2) if at is None else (at, at) for at in places)]
        if (lp := linprog(p[2], rows, limits, bounds=bounds)).success:
            values.append(lp.fun)
    return min(values)


@pytest.mark.parametrize("engine", ["linear", pytest.param("multistart", marks=pytest.mark.slow)])
def test_tiny_games_against_enumeration(engine):
    rng, reached = np.random.default_rng(0), []
    for _ in range(COUNT // 20):
        p = rng.integers(-4, 5, (3, 3)) / 2
        solution, best = jb.solve(GAME, 0.5, [1.0, 1.0], p, engine=engine), best_equilibrium(p)
        x, y = float(solution.x), np.array(solution.y)
        assert solution.success and solution.bound <= best + 1e-6, p
        close(y, np.clip(p[:2, 0] + p[:2, 1] * x + p[:2, 2] * y[::-1], 0, 2), 1e-6)
        reached.append(solution.leader_value <= best + 1e-3)
        assert engine != "linear" or (solution.proved and reached[-1]), p
    assert np.mean(reached) >= 0.8


@pytest.mark.slow
def test_an_equilibrium_its_derivative_and_its_check():
    def equilibrium(x):
        return jnp.stack(jb.best_response(GAME, x, [1.0, 1.0], STABLE).y)

    matrix = np.array([[1, 0.5], [-0.25, 1]])
    y, slope = jax.jvp(equilibrium, (0.5,), (1.0,))
    close(y, np.linalg.solve(matrix, [1, 0.75]))
    close(slope, np.linalg.solve(matrix, [1, -0.5]))
    assert jb.verify(GAME, 0.5, list(y), STABLE).success
    refuted = jb.verify(GAME, 0.5, [y[0], y[1] + 0.2], STABLE)
    assert not refuted.success
    close(refuted.follower_gap, [0.005, 0.02], 1e-6)


@pytest.mark.slow
@pytest.mark.heavy
def test_a_jitted_batch_of_games():
    ps = np.stack([STABLE, STABLE * [[1], [1], [-1]]])
    solutions = jax.jit(lambda ps: jb.solve_batch(GAME, 0.5, [1.0, 1.0], ps))(ps)
    assert solutions.success.all()
    close(solutions.leader_value, [best_equilibrium(p) for p in ps], 1e-6)


CAREFUL = jb.Problem(
    jb.Level(lambda x, y, p: p["c"] @ jnp.append(x, y), bounds=(0, 2), integer=True),
    jb.Level(
        lambda x, y, p: p["d"] @ y,
        ineq=lambda x, y, p: p["a"] @ jnp.append(x, y) - 4,
        bounds=(0, 2),
    ),
    pessimistic=True,
)


@pytest.mark.slow
def test_tiny_pessimistic_models_against_enumeration():
    def worst(x, p):
        rows, limits = [p["a"][1:], p["d"]], [4 - p["a"][0] * x]
        phi = linprog(p["d"], rows[:1], limits, bounds=(0, 2)).fun
        return p["c"][0] * x - linprog(-p["c"][1:], rows, [*limits, phi], bounds=(0, 2)).fun

    rng = np.random.default_rng(0)
    for _ in range(COUNT // 25):
        p = {name: rng.integers(-2, 3, 4) * 1.0 for name in "ca"}
        p["d"] = rng.integers(-1, 1, 3) * 1.0  # so that most followers have a flat set of replies
        solution = jb.solve(CAREFUL, 0.0, np.zeros(3), p)
        assert solution.success and solution.proved, p
        close(solution.leader_value, min(worst(x, p) for x in range(3)), 1e-5)


TOLL = jb.Problem(
    jb.Level(lambda toll, share, p: toll * share, bounds=(0, 9), maximize=True),
    jb.Level(lambda toll, share, p: (toll - p) * share, bounds=(0, 1)),
    pessimistic=True,
)


@pytest.mark.slow
@pytest.mark.heavy
def test_a_pessimist_stays_clear_of_the_tie_in_a_jitted_batch():
    detours = np.array([3.0, 5.0])
    solutions = jax.jit(lambda ps: jb.solve_batch(TOLL, 1.0, 0.5, ps))(detours)
    assert solutions.success.all() and (solutions.termination == jb.Termination.NEAR_INFIMUM).all()
    assert (solutions.x < detours).all() and (solutions.leader_value > 0.999 * detours).all()


def test_a_tie_fails_the_pessimists_check():
    assert jb.verify(TOLL, 2.0, 1.0, 3.0).success and not jb.verify(TOLL, 3.0, 1.0, 3.0).success


def test_the_papers_methods_refuse_a_pessimist():
    with pytest.raises(ValueError, match="Use solve"):
        jb.find_stationary(TOLL, 0.5, 0.5, 3.0)


@pytest.mark.slow
def test_a_sweep_of_a_game_leads_to_its_best_equilibrium():
    starts = np.linspace(0, 1, 4)
    runs = jb.sweep(GAME, starts, [starts, starts], STABLE, history=True)
    assert [np.shape(y) for y in runs.y] == [(5, 4)] * 2 and len(runs.multipliers.follower) == 2
    best = jb.best_of(GAME, runs, STABLE)
    assert best.success
    close(best.leader_value, best_equilibrium(STABLE), 1e-6)
    with pytest.raises(ValueError, match="no result shows"):
        jb.diagnose(GAME, jax.tree.map(lambda a: a[0, 0], runs), STABLE)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:jaxbilevel is computing in float32")
def test_players_in_large_units_do_not_drown_one_in_a_small_unit():
    """At the start the second player's cost changes by 1e-4 for each of the user's units."""
    units = np.array([0.1, 1e4, 1e4])

    def shop(i):
        def cost(x, y, p):
            v = jnp.stack(y) / units
            return v[i] * (p[i] * v[i] / 2 + [-2 - 2 * x, x - 1, 2 * v[0] - 2 * x][i])

        return jb.Level(cost, bounds=(0, 2 * units[i]))

    leader = jb.Level(lambda x, y, p: (y[2] - 2 * y[1]) / 1e4, bounds=(0, 3))
    game = jb.Problem(leader, [shop(i) for i in range(3)])
    with jax.enable_x64(False):
        found = jb.solve_batch(game, 0.0, [0.0] * 3, np.array([[1.0, 1, 3]]))
    assert found.success.all()
    close(np.ravel(found.y) / units, [2, 1, 0], 1e-3)


@pytest.mark.slow
def test_each_instance_of_a_batch_is_scaled_by_its_own_numbers():
    def weighted(i):
        level = player(i)
        return jb.Level(lambda x, y, p: p[i] * level.objective(x, y, STABLE), bounds=level.bounds)

    leader = jb.Level(lambda x, y, p: GAME.leader.objective(x, y, STABLE), bounds=(0, 1))
    weights = np.array([[1e6, 1e-6], [1e-6, 1e6]])
    game = jb.Problem(leader, [weighted(0), weighted(1)])
    solutions = jb.solve_batch(game, 0.5, [1.0, 1.0], weights, engine="linear")
    assert solutions.success.all()
    close(solutions.leader_value, best_equilibrium(STABLE), 1e-6)

    revenue = jb.Level(lambda toll, share, p: p * toll * share, bounds=(0, 9), maximize=True)
    drivers = jb.Level(lambda toll, share, p: (toll - 3) * share, bounds=(0, 1))
    road, volumes = jb.Problem(revenue, drivers, pessimistic=True), np.array([1, 1e5])
    solutions = jb.solve_batch(road, 1.0, 0.5, volumes, engine="linear")
    assert solutions.success.all()
    close(solutions.leader_value / volumes, 3, 1e-3)


@pytest.mark.slow
def test_a_large_penalty_hides_no_tie_from_the_pessimist():
    leader = jb.Level(lambda x, y: x + 1e6 * y[0] + 5 * y[1], bounds=(0, 1))
    problem = jb.Problem(leader, jb.Level(lambda x, y: y[0], bounds=(0, 1)), pessimistic=True)
    assert not jb.verify(problem, 0.0, np.zeros(2)).success
    solution = jb.solve(problem, 0.5, np.zeros(2), engine="linear")
    assert solution.success
    close(solution.leader_value, 5, 1e-4)


@pytest.mark.slow
@pytest.mark.heavy
def test_a_pessimist_is_found_at_the_bottom_of_a_curved_follower():
    leader = jb.Level(lambda x, y: x * y - y + y**2 / 2, bounds=(-1, 1))
    follower = jb.Level(lambda x, y: y**4 / 2 - x * y**2, bounds=(-1, 1))
    solution = jb.solve(jb.Problem(leader, follower, pessimistic=True), 0.3, 0.3)
    assert solution.success and solution.x < 1e-3 and abs(solution.leader_value) < 2e-3


@pytest.mark.slow
def test_a_cautious_subsidy_rules_out_the_bad_equilibrium():
    def firm(i):
        return jb.Level(lambda s, y: (2 * y[1 - i] - 1 + s) * y[i], bounds=(0, 1), maximize=True)

    state = jb.Level(lambda s, y: 2 * sum(y.values()) - s, bounds=(0, 3), maximize=True)
    problem = jb.Problem(state, {0: firm(0), 1: firm(1)}, pessimistic=True)
    solution = jb.solve(problem, 0.5, {0: 0.5, 1: 0.5})
    assert solution.success and 2.99 < solution.leader_value < 3
    both = {0: 1.0, 1: 1.0}
    assert jb.verify(problem, 1.5, both).success and not jb.verify(problem, 0.5, both).success
    with pytest.raises(ValueError, match="needs the global engine"):
        jb.solve(problem, 0.5, both, engine="linear")


@pytest.mark.slow
def test_an_infeasible_pessimist_is_told_the_conflict():
    leader = replace(TOLL.leader, ineq=lambda toll, share, p: {"floor": 20 - toll})
    solution = jb.solve(replace(TOLL, leader=leader), 1.0, 0.5, 3.0, engine="linear")
    assert solution.proved and solution.status == jb.Status.LEADER_INFEASIBLE
    assert solution.conflict.leader.ineq["floor"]


@pytest.mark.slow
def test_a_descent_on_a_game_runs_its_starts_and_has_derivatives():
    def firm(i):
        return jb.Level(lambda x, y, p: (y[i] - x - y[1 - i] / 4) ** 2, bounds=(0, 5))

    leader = jb.Level(lambda x, y, p: (x - p) ** 2 + y[0], ineq=lambda x, y, p: y[1] - 2)
    game = jb.Problem(leader, [firm(0), firm(1)])

    def solve(p):
        solution = jb.solve(game, 0.5, [1.0, 1.0], p, engine="descent", starts=8)
        return solution.y[1], solution

    # Both firms answer 4 x / 3, and x is p - 2 / 3 until y reaches 2.
    for p, y, slope in ((1.0, 4 / 9, 4 / 3), (4.0, 2, 0)):
        gradient, solution = jax.grad(solve, has_aux=True)(p)
        assert solution.differentiable and solution.candidates.status.shape == (8,)
        close([solution.y[1], gradient], [y, slope], 1e-5)
