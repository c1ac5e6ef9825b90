import itertools

import jax
import numpy as np
import pytest
from scipy.optimize import minimize

import jaxbilevel as jb
from examples import (
    careful_tolls,
    clean_labels,
    convergence_rates,
    decision_focused,
    electricity,
    grid_defence,
    inverse_game,
    learned_controller,
    line_outages,
    market_demand,
    max_min,
    meta_learning,
    minibatch_cleaning,
    ridge_sensitivity,
    road_design,
    robust_depots,
    several_followers,
    storage_week,
    strategic_generators,
    tolls,
)
from tests.models import close

pytestmark = pytest.mark.usefixtures("default_promotion")


@pytest.mark.slow
def test_tolls():
    solution = jb.solve(tolls.problem, tolls.x0, tolls.y0)
    close([*solution.x, solution.leader_value], [7, 5, 62])


@pytest.mark.slow
def test_electricity_and_its_derivatives():
    def outputs(demand):
        solution = jb.solve(electricity.problem, electricity.x0, electricity.y0, demand)
        values = solution.x, solution.multipliers.follower.eq, solution.leader_value
        return values, (values, solution.differentiable)

    slopes, (values, differentiable) = jax.jacfwd(outputs, has_aux=True)(electricity.params)
    close(values, [20, 200, 4000])
    assert differentiable
    close(slopes, [1, 0, 200], 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("name, total", [("independent", 9), ("competing", 6), ("cartel", 4.5)])
def test_several_followers(name, total):
    solution = jb.solve(several_followers.GAMES[name], 1.0, np.ones(2))
    close([solution.x, solution.y.sum()], [9, total])


@pytest.mark.slow
def test_max_min():
    solution = jb.solve(max_min.problem, max_min.x0, max_min.y0)
    direct = minimize(
        lambda x: 100 * (np.linalg.norm(max_min.SPREAD * x) - max_min.MEAN @ x),
        max_min.x0,
        bounds=[(0, 1)] * 3,
        constraints={"type": "eq", "fun": lambda x: x.sum() - 1},
        tol=1e-14,
    )
    close([*solution.x, solution.leader_value], [*direct.x, -direct.fun / 100], 1e-5)


@pytest.mark.slow
@pytest.mark.heavy
def test_optimism_is_worth_a_unit_of_toll():
    close(careful_tolls.revenues(), [480, 400])


@pytest.mark.slow
def test_the_worst_outage_cuts_off_the_large_plant():
    solution = jb.solve(line_outages.problem, line_outages.x0, line_outages.y0)
    assert solution.proved and np.flatnonzero(solution.x).tolist() == [0, 1]
    close(solution.leader_value, 120)


@pytest.mark.slow
def test_meta_learning_lowers_the_error():
    losses = meta_learning.train(steps=200)
    assert losses[-30:].mean() < 0.75 * losses[:30].mean()


def test_minibatch_cleaning_finds_the_wrong_labels():
    weight, spoilt = minibatch_cleaning.clean(samples=1000, steps=100)
    assert weight[spoilt].mean() < 0.2 < 0.6 < weight[~spoilt].mean()


@pytest.mark.slow
@pytest.mark.heavy
def test_inverse_game():
    close(inverse_game.learn(markets=3, steps=200), inverse_game.TRUE_COST, 0.02)


@pytest.mark.slow
@pytest.mark.heavy
def test_market_sizes_are_learnt_from_outputs(tmp_path):
    true, learnt, losses = market_demand.learn(markets=64)
    assert np.abs(true - learnt).mean() < 0.1 * true.std()
    market_demand.draw(true, learnt, losses, tmp_path / "demand.png")


@pytest.mark.slow
@pytest.mark.heavy
def test_decision_focused():
    close(*decision_focused.train(days=7, steps=200), 0.03)


@pytest.mark.slow
@pytest.mark.heavy
def test_ridge_sensitivity():
    close(*ridge_sensitivity.repair(steps=120), 0.02)


@pytest.mark.slow
def test_storage_for_a_day(tmp_path):
    solution = storage_week.plan(hours=24)
    assert solution.engine == "linear" and solution.proved and solution.leader_value > 1000
    storage_week.draw(solution, tmp_path / "day.png")


@pytest.mark.slow
@pytest.mark.heavy
def test_cleaning_finds_the_wrong_labels(tmp_path):
    solution, spoilt, (before, after) = results = clean_labels.clean(samples=150)
    assert solution.engine == "descent" and solution.follower_check == jb.FollowerCheck.CERTIFIED
    assert solution.x[spoilt].mean() < 0.1 < 0.5 < solution.x[~spoilt].mean() and after > before
    clean_labels.draw(*results, tmp_path / "labels.png")


@pytest.mark.slow
@pytest.mark.heavy
def test_road_design_spends_its_budget(tmp_path):
    town = road_design.Town(3)
    solution, before = town.design()
    assert solution.engine == "descent" and solution.success and solution.leader_value < before
    close(town.lengths @ solution.x, town.budget, 1e-6)
    town.draw(solution, before, tmp_path / "town.png")


@pytest.mark.slow
def test_a_controller_learns_the_experts_weights(tmp_path):
    results = learned_controller.learn()
    close(results[0], learned_controller.TRUE_WEIGHTS, 0.01)
    learned_controller.draw(*results, tmp_path / "paths.png")


@pytest.mark.slow
@pytest.mark.heavy
def test_no_other_pair_of_hardened_lines_does_better():
    solution = jb.solve(grid_defence.problem, grid_defence.x0, grid_defence.y0)
    pairs = np.eye(8)[list(itertools.combinations(range(8), 2))].sum(axis=1)
    losses = [jb.best_response(line_outages.problem, out, line_outages.y0).value for out in pairs]
    assert solution.proved
    close(solution.leader_value, np.where(pairs @ pairs.T == 0, losses, 0).max(axis=1).min(), 1e-6)


@pytest.mark.slow
@pytest.mark.heavy
def test_generators_behind_a_congested_line_bid_above_cost():
    example = strategic_generators
    solution = jb.solve(example.problem, example.x0, example.y0)
    assert solution.success and np.ptp(solution.multipliers.follower.eq["balance"]) > 1
    assert all(solution.x[name] > cost for name, cost in example.COSTS.items())


@pytest.mark.slow
def test_robust_depots_cover_the_largest_surges():
    table = robust_depots.plans([0, 2])
    assert table["proved"].all()
    close(table[robust_depots.depots.index].sum(axis=1), [850, 850 + 90 + 60], 1e-6)
    close(table["cost"][0], 210 * 40 + 270 * 43 + 220 * 42 + 150 * 45, 1e-6)


@pytest.mark.slow
def test_gauss_newton_ends_quadratically():
    shares, errors = convergence_rates.study(jb.GaussNewton)
    assert shares.max() > 0.5 and errors[-1] < 10 * errors[-2] ** 2 < 1
