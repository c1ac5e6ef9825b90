"""Sioux Falls, after Suwansirikul, Friesz and Tobin (1987), from files in a folder that you name.

`SiouxFalls_CNDP_net.txt` and `SiouxFalls_CNDP_demand.txt` are in github.com/davidrey123/CNDP.
"""

import time
from pathlib import Path

import casadi
import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import dijkstra

import jaxbilevel as jb
from benchmarks.models.model import Best, Model, Verdict, outside, relative_gap

_WIDENED = [15, 16, 18, 19, 24, 25, 28, 38, 47, 73]
_PRICES = 0.001 * np.array([26, 40, 26, 40, 25, 25, 48, 34, 48, 34])
_MOST_ADDED = 25


def sioux_falls(folder, seed):
    links = np.loadtxt(Path(folder, "SiouxFalls_CNDP_net.txt"), skiprows=1, usecols=(1, 2, 3, 5))
    trips = np.loadtxt(Path(folder, "SiouxFalls_CNDP_demand.txt"))
    (tail, head), (free, capacity) = links[:, :2].T.astype(int) - 1, links[:, 2:].T
    incidence = np.eye(len(trips))[tail] - np.eye(len(trips))[head]  # [links, nodes]
    supply, widened = np.diag(trips.sum(axis=1)) - trips, np.eye(len(links))[_WIDENED]

    def times(added, load, share=1.0):
        return free * (1 + 0.15 * share * (load / (capacity + widened.T @ added)) ** 4)

    def total(added, flows):
        return flows.sum(axis=0) @ times(added, flows.sum(axis=0)) + _PRICES @ added**2

    def potential(added, flows):
        return flows.sum(axis=0) @ times(added, flows.sum(axis=0), share=0.2)

    problem = jb.Problem(
        jb.Level(total, bounds=(0, _MOST_ADDED)),
        jb.Level(potential, eq=lambda x, flows: flows @ incidence - supply, bounds=(0, None)),
    )

    def judged(added, flows):
        cost = times(added, flows.sum(axis=0))
        shortest = dijkstra(sp.csr_array((cost, (tail, head)), trips.shape))
        detours, f = flows.sum(axis=0) @ cost - (trips * shortest).sum(), potential(added, flows)
        violation = max(-flows.min(), outside(flows @ incidence, supply, supply))
        return Verdict(total(added, flows), violation, relative_gap(f, f - detours))

    def peer(seconds):
        """IPOPT on the sparse KKT form with Scholtes's relaxation, warm-started, from one start."""
        shapes = (len(_WIDENED), 1), (len(links), len(trips)), trips.shape, (len(links), 1), (1, 1)
        added, flows, levels, load, t = (casadi.SX.sym("v", *shape) for shape in shapes)
        cost = times(added, load)
        detour = casadi.repmat(cost, 1, len(trips)) - casadi.sparsify(casadi.DM(incidence)) @ levels
        balance = (casadi.sparsify(casadi.DM(incidence.T)) @ flows - supply.T)[1:, :]
        equal = casadi.veccat(balance, casadi.sum2(flows) - load, levels[0, :])
        below = casadi.veccat(-detour, flows * detour - t)
        variables = casadi.veccat(added, flows, load, levels)
        objective = casadi.dot(load, cost) + casadi.dot(_PRICES, added**2)
        program = {"x": variables, "p": t, "f": objective, "g": casadi.veccat(equal, below)}
        sizes = [added.numel(), flows.numel() + load.numel(), levels.numel()]
        limits = {
            "lbx": np.repeat([0, 0, -np.inf], sizes),
            "ubx": np.repeat([_MOST_ADDED, np.inf, np.inf], sizes),
            "lbg": np.repeat([0, -np.inf], [equal.numel(), below.numel()]),
            "ubg": 0,
        }
        start, warm, began = {"x0": np.repeat([0, 0.5, 0], sizes)}, {}, time.perf_counter()
        for relaxation in (1e-2, 1e-4, 1e-6, 1e-8):
            left = max(1.0, seconds - (time.perf_counter() - began))
            options = {"print_level": 0, "sb": "yes", "max_wall_time": left} | warm
            solver = casadi.nlpsol("kkt", "ipopt", program, {"print_time": False, "ipopt": options})
            end = solver(p=relaxation, **start, **limits)
            start = {"x0": end["x"], "lam_x0": end["lam_x"], "lam_g0": end["lam_g"]}
            warm = {"warm_start_init_point": "yes", "mu_init": relaxation / 100}
            warm |= {f"warm_start_{k}_push": relaxation / 100 for k in ("bound", "mult_bound")}
            point = end["x"].full().ravel()
            found = judged(
                point[: sizes[0]], point[sizes[0] :][: flows.numel()].reshape(-1, len(links))
            )
            if max(found.violation, found.follower_gap) <= 1e-5:
                return Best(found.value, False)
        return Best(np.nan, False)

    def judge(solution):
        return judged(np.asarray(solution.x), np.asarray(solution.y))

    return Model(problem, np.zeros(len(_WIDENED)), np.zeros((len(trips), len(links))), judge, peer)
