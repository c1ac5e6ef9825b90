"""Bids into a merit order: against many scenarios, and when ties go against the bidder."""

import itertools

import jax.numpy as jnp
import numpy as np
import pytest

import jaxbilevel as jb
from tests.models import COUNT, close

pytestmark = pytest.mark.usefixtures("default_promotion")


def profits(bid, offer, p, tolerance=1e-9):
    """Return the least and the most that the first plant can earn in a market."""
    costs, caps = np.r_[bid, p["costs"]], np.r_[offer, p["caps"]]

    def supply(price, side):
        return caps[costs < price + side * tolerance].sum()

    prices = [
        c for c in costs if supply(c, -1) - tolerance <= p["load"] <= supply(c, 1) + tolerance
    ]
    earned = []
    for price in prices:
        if abs(bid - price) > tolerance:
            sold = [offer * (bid < price)]
        else:
            left = p["load"] - supply(price, -1), p["load"] - supply(price, 1) + offer
            sold = np.clip(left, 0, offer)
        earned += [(price - p["own"]) * each for each in sold]
    return min(earned), max(earned)


@pytest.mark.slow
def test_a_pessimist_steps_back_from_ties_of_bids_and_of_capacities():
    bidder = jb.Level(
        lambda x, y, w, p: (w.eq - p["own"]) * y[0],
        bounds=(0, [9, 4]),
        maximize=True,
        reads_multipliers=True,
    )
    market = jb.Level(
        lambda x, y, p: jnp.r_[x[0], p["costs"]] @ y,
        ineq=lambda x, y, p: y - jnp.r_[x[1], p["caps"]],
        eq=lambda x, y, p: p["load"] - y.sum(),
        bounds=(0, None),
    )
    problem = jb.Problem(bidder, market, pessimistic=True)
    rng = np.random.default_rng(0)
    grid = list(itertools.product(np.arange(0, 9, 0.5), np.arange(0, 4.1, 0.5) - 1e-5))[1:]
    for _ in range(COUNT // 25):
        p = {"costs": np.r_[rng.integers(1, 8, 2), 8.0], "caps": np.r_[rng.integers(1, 4, 2), 20.0]}
        p |= {"load": 1.0 * rng.integers(1, 8), "own": 1.0 * rng.integers(0, 3)}
        solution = jb.solve(problem, np.ones(2), np.zeros(4), p, engine="linear")
        best = max(profits(bid, max(offer, 0), p)[0] for bid, offer in grid)
        assert solution.success and best <= solution.bound + 1e-6, p
        close(solution.leader_value, profits(*np.asarray(solution.x), p)[0], 1e-6)
        assert solution.leader_value >= best - 1e-3 * (1 + abs(best)), p


def test_a_bid_against_many_scenarios_is_found_along_its_line_at_once(monkeypatch):
    monkeypatch.setattr("jaxbilevel._exact.linear.host._DEFAULT_WORK", 1)
    rng = np.random.default_rng(1)
    p = {"costs": np.array([2.0, 3.5, 5, 7, 8]), "caps": np.array([2.0, 1, 2, 1, 20]), "own": 1.5}
    loads = rng.uniform(1, 9, 30)
    bidder = jb.Level(
        lambda x, y, w: ((w.eq - p["own"]) * y[:, 0]).mean(),
        bounds=(0, 9),
        maximize=True,
        reads_multipliers=True,
    )
    market = jb.Level(
        lambda x, y: (y @ jnp.r_[x, p["costs"]]).sum(),
        eq=lambda x, y: loads - y.sum(1),
        bounds=(0, np.tile(np.r_[3, p["caps"]], (30, 1))),
    )
    solution = jb.solve(jb.Problem(bidder, market), 0.0, np.zeros((30, 6)))
    means = [np.mean([profits(c, 3, p | {"load": d})[1] for d in loads]) for c in p["costs"]]
    close(solution.leader_value, max(means), 1e-6)
    assert solution.success and max(means) > 1.05 * means[0]
