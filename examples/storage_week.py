"""A battery large enough to move the price plans a week of trades.

The market dispatches its plants by merit order every hour, and the price is the multiplier of that
hour's balance. With 336 trades and 1,680 outputs, `solve` picks the linear engine.
"""

import sys

import jax
import jax.numpy as jnp
import numpy as np

import jaxbilevel as jb

jax.config.update("jax_enable_x64", True)

OFFERS = np.array([8.0, 14, 22, 31, 38, 47, 61, 78, 96, 130])  # per MWh
CAPACITIES = np.array([140.0, 120, 110, 100, 90, 90, 80, 70, 60, 140])  # MW
POWER, ENERGY, EFFICIENCY = 100.0, 400.0, 0.9


def demand_over(hours):
    hour = np.arange(hours)
    daily = np.exp(-(((hour % 24 - 8) / 3) ** 2)) + 1.4 * np.exp(-(((hour % 24 - 19) / 2.5) ** 2))
    weekday = np.where(hour // 24 < 5, 1.0, 0.6)
    return (390 + 290 * weekday * daily + 25 * np.random.default_rng(0).normal(size=hours)).round()


def stored(trade):
    return jnp.cumsum(EFFICIENCY * trade["buy"] - trade["sell"] / EFFICIENCY)


def shortfall(trade, output, demand):
    return demand + trade["buy"] - trade["sell"] - output.sum(axis=1)


problem = jb.Problem(
    leader=jb.Level(
        lambda trade, output, prices, demand: prices.eq @ (trade["sell"] - trade["buy"]),
        ineq=lambda trade, output, prices, demand: [-stored(trade), stored(trade) - ENERGY],
        bounds=(0, POWER),
        maximize=True,
        reads_multipliers=True,
    ),
    follower=jb.Level(
        lambda trade, output, demand: (output @ OFFERS).sum(), eq=shortfall, bounds=(0, CAPACITIES)
    ),
)


def plan(hours=168):
    idle = {"buy": np.zeros(hours), "sell": np.zeros(hours)}
    return jb.solve(problem, idle, np.zeros((hours, len(OFFERS))), demand_over(hours))


def draw(solution, path):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9, 4), layout="constrained")
    above, below = figure.subplots(2, sharex=True)
    demand = demand_over(len(solution.y))
    without = OFFERS[np.searchsorted(np.cumsum(CAPACITIES), demand)]
    above.stairs(without, color="0.7", baseline=None, label="without the battery")
    above.stairs(solution.multipliers.follower.eq, baseline=None, label="with it")
    above.set(
        ylabel="price",
        title=f"Profit {solution.leader_value:,.0f}, of at most {solution.bound:,.0f}",
    )
    above.legend(fontsize="small", ncols=2)
    below.stairs(solution.x["sell"] - solution.x["buy"], fill=True, color="C1")
    below.set(xlabel="hour", ylabel="sold, MW")
    figure.savefig(path, dpi=100)


if __name__ == "__main__":
    solution = plan()
    print(solution)
    draw(solution, sys.argv[1] if sys.argv[1:] else "storage_week.png")
