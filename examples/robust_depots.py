"""From pandas tables to a robust plan and a plot: how large should three depots be?

Up to `budget` towns may see their demand surge, and the plan must serve every such case. Each unit
of the budget buys safety at a price, which the plot shows (Bertsimas and Sim, 2004).
"""

import jax
import numpy as np
import pandas as pd

import jaxbilevel as jb

jax.config.update("jax_enable_x64", True)

depots = pd.DataFrame({"rent": [18.0, 25, 20], "most": [400.0, 500, 450]}, ["port", "hill", "vale"])
towns = pd.DataFrame(
    {"demand": [210.0, 270, 220, 150], "surge": [40.0, 90, 30, 60]},
    ["north", "east", "south", "west"],
)
freight = pd.DataFrame(
    [[22.0, 33, 24, 35], [33, 18, 30, 20], [20, 29, 27, 26]], depots.index, towns.index
)
data = {"depots": depots, "towns": towns, "freight": freight.to_numpy()}


def shipping(size, y, p):
    return (p["freight"] * y[1]).sum()


def limits(size, y, p):
    share, sent = y
    wanted = p["towns"]["demand"] + share * p["towns"]["surge"]
    return {"stock": sent.sum(1) - size, "demand": wanted - sent.sum(0)}


planner = jb.Level(
    lambda size, y, p: p["depots"]["rent"] @ size + shipping(size, y, p),
    bounds=(0, depots["most"]),
)
nature = jb.Level(
    shipping, ineq=lambda size, y, p: y[0].sum() - p["budget"], bounds=(0, 1), maximize=True
)
shipper = jb.Level(shipping, ineq=limits, bounds=(0, None))
problem = jb.Problem(planner, jb.Problem(nature, shipper))
x0 = pd.Series(0.0, depots.index)
y0 = [pd.Series(0.0, towns.index), np.zeros(freight.shape)]


def plans(budgets):
    """Return a table with the cost and the depots' sizes at each budget."""
    found = [jb.solve(problem, x0, y0, data | {"budget": float(each)}) for each in budgets]
    table = pd.DataFrame([np.asarray(each.x) for each in found], budgets, depots.index)
    costs = [float(each.leader_value) for each in found]
    return table.assign(cost=costs, proved=[bool(each.proved) for each in found])


if __name__ == "__main__":
    import matplotlib.pyplot as plt

    table = plans([0, 1, 2, 3, 4]).rename_axis("towns that may surge")
    print(table)
    _, (left, right) = plt.subplots(1, 2, figsize=(9, 3.5), layout="constrained")
    table[depots.index].plot.bar(ax=left, stacked=True, rot=0, ylabel="size")
    table["cost"].plot(ax=right, marker="o", ylabel="cost in the worst case")
    plt.show()
