"""Widen the roads of a generated town, within a budget, knowing that drivers pick their own routes.

Drivers settle where no one gains by changing route, which minimises Beckmann's potential. There is
a flow for each origin and road, so `solve` picks the descent engine with sparse factors.
"""

import sys

import jax
import numpy as np

import jaxbilevel as jb

jax.config.update("jax_enable_x64", True)


class Town:
    """A grid of two-way roads, with trips between its corners and its centre."""

    def __init__(self, side):
        rng, node = np.random.default_rng(0), np.arange(side**2).reshape(side, side)
        one = np.r_[node[:, :-1].ravel(), node[:-1].ravel()]
        other = np.r_[node[:, 1:].ravel(), node[1:].ravel()]
        self.ends = np.c_[np.r_[one, other], np.r_[other, one]]
        self.places = np.argwhere(node >= 0) + rng.uniform(-0.2, 0.2, (side**2, 2))
        self.lengths = np.linalg.norm(np.subtract(*self.places[self.ends.T]), axis=1)
        self.capacities = np.tile(rng.uniform(2, 5, len(one)), 2)
        self.incidence = np.subtract(*np.eye(side**2)[self.ends.T])  # [roads, nodes]
        zones = [node[0, 0], node[0, -1], node[-1, 0], node[-1, -1], node[side // 2, side // 2]]
        trips = rng.uniform(1, 4, (5, 5)) * (1 - np.eye(5))
        self.supply = (np.diag(trips.sum(axis=1)) - trips) @ np.eye(side**2)[zones]
        self.budget = 3.0 * side

    def time_spent(self, added, flows, share=1.0):
        """A share of a fifth gives the potential."""
        load = flows.sum(axis=0)
        return load @ (self.lengths * (1 + 0.15 * share * (load / (self.capacities + added)) ** 4))

    def design(self):
        problem = jb.Problem(
            leader=jb.Level(
                self.time_spent,
                ineq=lambda added, flows: self.lengths @ added - self.budget,
                bounds=(0, 5),
            ),
            follower=jb.Level(
                lambda added, flows: self.time_spent(added, flows, share=0.2),
                eq=lambda added, flows: flows @ self.incidence - self.supply,
                bounds=(0, None),
            ),
        )
        nothing, empty = np.zeros(len(self.ends)), np.zeros((5, len(self.ends)))
        before = self.time_spent(nothing, jb.best_response(problem, nothing, empty).y)
        return jb.solve(problem, nothing, empty), before

    def draw(self, solution, before, path):
        from matplotlib.collections import LineCollection
        from matplotlib.figure import Figure

        figure = Figure(figsize=(5.5, 4.5), layout="constrained")
        ax, roads = figure.subplots(), self.places[self.ends]
        right = (roads[:, 1] - roads[:, 0])[:, None, ::-1] * [0.05, -0.05]
        widths = 0.3 + 0.6 * np.asarray(solution.y).sum(axis=0)
        lines = LineCollection(roads + right, linewidths=widths, array=solution.x, cmap="copper")
        figure.colorbar(ax.add_collection(lines), label="capacity added")
        ax.set(title=f"Time spent falls from {before:.0f} to {solution.leader_value:.0f}", aspect=1)
        ax.autoscale()
        ax.axis("off")
        figure.savefig(path, dpi=100)


if __name__ == "__main__":
    town = Town(6)
    results = town.design()
    print(results[0])
    town.draw(*results, sys.argv[1] if sys.argv[1:] else "road_design.png")
