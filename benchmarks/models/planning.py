"""A robust capacity plan and bids against scenarios, each beside its method written by hand."""

import time

import highspy
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from scipy.optimize import Bounds, LinearConstraint, differential_evolution, milp

import jaxbilevel as jb
from benchmarks.models.grid import SUSCEPTANCE, Grid

_SHORTAGE = 100.0  # the cost of a unit that is not served
_SURGES = 3  # customers whose demand may rise at once
_HIGHEST_BID = 80.0


class Depots:
    """Size depots, let a few customers' demands surge, and then ship."""

    def __init__(self, depots, customers, seed=0):
        rng = np.random.default_rng(seed)
        self.rent = rng.uniform(8, 14, depots)
        self.freight = rng.uniform(2, 30, (depots, customers))
        self.demand = rng.uniform(20, 60, customers)
        self.surge = self.demand * rng.uniform(0.2, 0.6, customers)

    def solve(self):
        def shipping(size, y):
            return (self.freight * y[1]["sent"]).sum() + _SHORTAGE * y[1]["short"].sum()

        def limits(size, y):
            surge, (sent, short) = y[0], y[1].values()
            return [sent.sum(1) - size, self.demand + self.surge * surge - sent.sum(0) - short]

        planner = jb.Level(lambda size, y: self.rent @ size + shipping(size, y), bounds=(0, None))
        nature = jb.Level(
            shipping,
            ineq=lambda size, y: y[0].sum() - _SURGES,
            bounds=(0, 1),
            integer=True,
            maximize=True,
        )
        shipper = jb.Level(shipping, ineq=limits, bounds=(0, None))
        y0 = [0 * self.demand, {"sent": 0 * self.freight, "short": 0 * self.demand}]
        return jb.solve(jb.Problem(planner, jb.Problem(nature, shipper)), 0 * self.rent, y0)

    def by_hand(self):
        """Column-and-constraint generation on HiGHS, with the shipper's dual as the subproblem."""
        depots, customers = self.freight.shape
        each = sp.eye(customers)
        leaving, arriving = sp.kron(sp.eye(depots), [[1] * customers]), sp.hstack([each] * depots)
        cost = np.r_[self.freight.ravel(), np.full(customers, _SHORTAGE)]
        own = sp.vstack([sp.bmat([[leaving, None], [-arriving, -each]]), cost[None]])
        shared = -sp.block_diag([sp.eye(depots + customers, depots), [[1]]])

        def worst(size):
            """Maximise over (surge, rents, prices, the prices of surges)."""
            rows = [
                [None, -leaving.T, arriving.T, None],
                [None, None, -each, each],
                [-_SHORTAGE * each, None, None, each],
                [np.ones((1, customers)), None, None, None],
            ]
            most = np.r_[self.freight.ravel(), np.zeros(2 * customers), _SURGES]
            found = milp(
                np.r_[np.zeros(customers), size, -self.demand, -self.surge],
                constraints=LinearConstraint(sp.bmat(rows), ub=most),
                integrality=np.arange(3 * customers + depots) < customers,
                bounds=Bounds(0, np.r_[[1] * customers, [_SHORTAGE] * (depots + 2 * customers)]),
                options={"mip_rel_gap": 1e-7},
            )
            return found.x[:customers].round(), -found.fun

        size, bound, value, sides = 0 * self.rent, -np.inf, np.inf, []
        while not sides or value - bound > 1e-4 * bound:
            surge, loss = worst(size)
            value = min(value, self.rent @ size + loss)
            sides.append(np.r_[np.zeros(depots), -self.demand - self.surge * surge, 0])
            matrix = sp.hstack(
                [sp.vstack([shared] * len(sides)), sp.block_diag([own] * len(sides))]
            )
            found = milp(
                np.r_[self.rent, 1, np.zeros(len(sides) * len(cost))],
                constraints=LinearConstraint(matrix, ub=np.concatenate(sides)),
            )
            size, bound = found.x[:depots], found.fun
        return value


class Bids:
    """Three of a grid's ten plants bid once, for their mean profit over scenarios of the load.

    With `caution`, the mean of the worst quarter of the scenarios, the CVaR, has that weight.
    """

    def __init__(self, scenarios, seed=0, caution=0.0):
        self.caution = caution
        rng = np.random.default_rng(seed)
        self.grid = grid = Grid(3, 5, seed)
        self.sites = np.eye(grid.buses)[:, rng.integers(grid.buses, size=10)]
        self.cost = np.r_[rng.uniform(10, 25, 3), rng.uniform(15, 65, 7)].round()
        self.capacity = rng.uniform(40, 90, 10).round()
        scales = rng.uniform(0.7, 1.15, (scenarios, 1)) * rng.uniform(0.9, 1.1, (scenarios, 15))
        self.loads = grid.load * scales

    def profit(self, prices, output):
        profits = ((prices @ self.sites - self.cost) * output)[:, :3].sum(1)
        worst = jnp.sort(profits)[: len(profits) // 4].mean() if self.caution else 0
        return (1 - self.caution) * profits.mean() + self.caution * worst

    def solve(self, **options):
        grid, count = self.grid, len(self.loads)

        def physics(bid, y):
            supply = y["output"] @ self.sites.T + y["shed"] - y["flow"] @ grid.incidence.T
            ohm = y["flow"] - SUSCEPTANCE * y["angle"] @ grid.incidence
            return self.loads - supply, ohm, y["angle"][:, 0]

        def offers(bid, y):
            return (y["output"] @ jnp.r_[bid, self.cost[3:]]).sum() + _SHORTAGE * y["shed"].sum()

        limits, most = np.tile(grid.limit, (count, 1)), np.tile(self.capacity, (count, 1))
        lower = {"output": 0, "shed": 0, "flow": -limits, "angle": None}
        upper = {"output": most, "shed": None, "flow": limits, "angle": None}
        bidder = jb.Level(
            lambda bid, y, w: self.profit(w.eq[0], y["output"]),
            bounds=(0, _HIGHEST_BID),
            maximize=True,
            reads_multipliers=True,
        )
        market = jb.Level(offers, eq=physics, bounds=(lower, upper))
        nothing = 0 * self.loads
        y0 = {"output": 0 * most, "shed": nothing, "flow": 0 * limits, "angle": nothing}
        return jb.solve(jb.Problem(bidder, market), self.cost[:3], y0, **options)

    def by_hand(self, seconds):
        """Differential evolution, with all markets in one LP that HiGHS keeps warm."""
        deadline = time.perf_counter() + seconds
        grid, count = self.grid, len(self.loads)
        slopes = -SUSCEPTANCE * grid.incidence.T[:, 1:]
        one = [
            [self.sites, sp.eye(grid.buses), -grid.incidence, None],
            [None, None, sp.eye(grid.lines), slopes],
        ]
        matrix = sp.block_diag([sp.bmat(one)] * count, "csr")
        free = np.full(grid.buses - 1, np.inf)
        lower = np.tile(np.r_[np.zeros(10 + grid.buses), -grid.limit, -free], count)
        upper = np.tile(np.r_[self.capacity, np.inf, free, grid.limit, free], count)
        sides = np.c_[self.loads, np.zeros((count, grid.lines))].ravel()
        highs = highspy.Highs()
        highs.silent()
        highs.addVars(len(lower), lower, upper)
        highs.addRows(
            len(sides), sides, sides, matrix.nnz, matrix.indptr, matrix.indices, matrix.data
        )
        others = np.r_[self.cost[3:], [_SHORTAGE] * grid.buses, 0 * grid.limit, 0 * slopes[0]]
        columns = np.arange(len(lower), dtype=np.int32)

        def loss(bid):
            highs.changeColsCost(len(lower), columns, np.tile(np.r_[bid, others], count))
            highs.run()
            found = highs.getSolution()
            prices = np.reshape(found.row_dual, (count, -1))[:, : grid.buses]
            return -self.profit(prices, np.reshape(found.col_value, (count, -1))[:, :10])

        def is_late(intermediate_result):
            return time.perf_counter() > deadline

        box = [(0, _HIGHEST_BID)] * 3
        return -differential_evolution(loss, box, rng=0, tol=0, polish=False, callback=is_late).fun
