"""Multipliers that are not unique."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxbilevel as jb
from tests.models import close

COSTS = np.array([20.0, 40, 50, 60])
# The leader caps the cheapest plant, and would like that cap to be 30.
MARKET = jb.Problem(
    jb.Level(lambda cap, output, demand: (cap - 30) ** 2, bounds=(0, 100)),
    jb.Level(
        lambda cap, output, demand: COSTS @ output,
        ineq=lambda cap, output, demand: output[0] - cap,
        eq=lambda cap, output, demand: demand - output.sum(),
        bounds=(0, 80),
    ),
)


@pytest.mark.parametrize("engine", [None, "linear"])
@pytest.mark.parametrize(
    ("demand", "price", "is_unique"), [(50.0, 40, True), (110.0, 40, False), (270.0, 60, False)]
)
@pytest.mark.slow
def test_a_price_is_the_cost_of_the_last_plant_that_runs(demand, price, is_unique, engine):
    found = jb.solve(MARKET, 40.0, np.zeros(4), demand, engine=engine)
    prices = found.multipliers.follower
    assert found.success
    close([prices.eq, prices.ineq], [price, price - 20], 1e-3)
    close(COSTS - prices.eq + jnp.eye(4)[0] * prices.ineq, prices.lower - prices.upper, 1e-3)
    assert ("not unique" in found.message) != is_unique


def test_so_it_is_in_a_batch_on_the_host():
    found = jb.solve_batch(MARKET, 40.0, np.zeros(4), np.array([50.0, 110, 270]), engine="linear")
    close(found.multipliers.follower.eq, [40, 40, 60], 1e-3)
    assert "not unique" in found.message


@pytest.mark.slow
def test_slacks_and_a_proved_bound_move_with_the_demand():
    leader = jb.Level(lambda cap, output, demand: output[1], bounds=(0, 30))

    def report(demand):
        problem = jb.Problem(leader, MARKET.follower)
        found = jb.solve(problem, 10.0, np.zeros(4), demand, engine="linear")
        return jnp.stack([found.slacks.follower.upper[1], found.bound])

    close(jax.jacrev(report)(50.0), [-1, 1])
