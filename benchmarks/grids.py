"""Planning studies: outages on every core and in executors, defence, robust plans and bids."""

import argparse
import contextlib
import os
from functools import partial

import numpy as np
import scipy.sparse as sp
from scipy.optimize import Bounds, LinearConstraint, milp

import jaxbilevel as jb
from benchmarks import harness
from benchmarks.models.grid import SUSCEPTANCE, Grid
from benchmarks.models.planning import Bids, Depots
from benchmarks.scale import peak_gigabytes

BINARY = {"bounds": (0, 1), "integer": True}


def outages(grid, count=40, **options):
    operator = grid.operator(lambda x, y: (x, y))
    attacker = jb.Level(
        operator.objective, ineq=lambda x, y, _: x.sum() - 2, maximize=True, **BINARY
    )
    loads = grid.load * np.random.default_rng(1).uniform(0.7, 1.2, (count, grid.buses))
    problem = jb.Problem(attacker, operator)
    return partial(jb.solve_batch, problem, np.zeros(grid.lines), grid.y0, loads, **options)


@contextlib.contextmanager
def executor_of(kind):
    import distributed
    import loky

    settings = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    if kind == "loky":
        with loky.ProcessPoolExecutor(os.cpu_count()) as pool:
            yield pool
    elif kind == "Dask":
        with (
            distributed.LocalCluster(n_workers=os.cpu_count(), **settings) as cluster,
            cluster.get_client() as client,
        ):
            yield client.get_executor()
    else:
        yield None


def spread(kind, size):
    """Return the seconds of the first call, and of a second one."""
    grid = Grid(*size)
    with executor_of(kind) as executor:
        study = outages(grid, executor=executor)
        study = harness.on_one_core(study) if kind == "one core" else study
        (first, found), (second, _) = harness.timed(study), harness.timed(study)
    return [grid.lines, kind, first, second, int(found.proved.sum())]


def overhead(kind, count):
    """Return the ms for each instance of a trivial model in a later call, and the caller's peak."""
    leader = jb.Level(lambda x, y, p: (x - 1) ** 2 + y**2)
    problem = jb.Problem(leader, jb.Level(lambda x, y, p: (y - p * x) ** 2))
    with executor_of(kind) as executor:
        study = partial(jb.solve_batch, problem, 0.0, 0.0, executor=executor)
        study(np.linspace(0, 1, count))
        seconds, found = harness.timed(partial(study, np.linspace(0, 1, count)))
    assert found.success.all()
    return [kind, count, 1e3 * seconds / count, peak_gigabytes()]


def defence(grid, budget):
    operator = grid.operator(lambda x, y: y)
    shed = operator.objective
    defender = jb.Level(shed, ineq=lambda x, y, _: x.sum() - budget, **BINARY)
    attacker = jb.Level(
        shed, ineq=lambda x, y, _: [y[0].sum() - budget, x + y[0] - 1], maximize=True, **BINARY
    )
    x0 = np.zeros(grid.lines)
    return jb.solve(
        jb.Problem(defender, jb.Problem(attacker, operator)), x0, [x0, grid.y0], grid.load
    )


def defence_by_hand(grid, budget, largest_multiplier=2.0):
    """Column-and-constraint generation on HiGHS. The multipliers' big M is a guess, as is usual."""
    lines = sp.eye(grid.lines)
    buses = sp.eye(grid.buses)
    slope = SUSCEPTANCE * grid.incidence.T
    reach = 2 * SUSCEPTANCE
    # The operator's rows over (flow, angle, output, shed) are rows z <= sides + by_outage out.
    ohm = sp.hstack([lines, -slope, sp.csr_array((grid.lines, 2 * grid.buses))])
    flows = sp.eye(grid.lines, ohm.shape[1])
    balance = sp.hstack([-grid.incidence, 0 * buses, buses, buses])
    box = sp.eye(ohm.shape[1], format="csr")[grid.lines :]
    rows = sp.vstack([ohm, -ohm, flows, -flows, balance, -balance, box, -box], "csr")
    ones, zeros = np.ones(grid.buses), np.zeros(grid.buses)
    sides = np.r_[np.zeros(2 * grid.lines), grid.limit, grid.limit, grid.load, -grid.load]
    sides = np.r_[sides, ones, grid.capacity, grid.load, ones, zeros, zeros]
    moved = 4 * grid.lines
    slopes = np.r_[np.full(2 * grid.lines, reach), -grid.limit, -grid.limit]
    line_of = sp.vstack([lines] * 4)
    by_outage = sp.vstack(
        [sp.diags(slopes) @ line_of, sp.csr_array((len(sides) - moved, grid.lines))]
    )
    cost = np.r_[np.zeros(grid.lines + 2 * grid.buses), ones]
    exact = {"options": {"mip_rel_gap": 1e-6}}

    def worst_attack(hardened):
        """Maximise the dual over (out, multipliers, their products with out)."""
        first = sp.eye(moved, len(sides))
        each = sp.eye(moved)
        big = largest_multiplier * line_of
        matrix = sp.bmat(
            [
                [None, rows.T, None],
                [-big, None, each],
                [None, -first, each],
                [big, first, -each],
                [np.ones((1, grid.lines)), None, None],
            ]
        )
        most = np.r_[-cost, np.zeros(2 * moved), np.full(moved, largest_multiplier), budget]
        least = np.r_[-cost, np.full(3 * moved + 1, -np.inf)]
        found = milp(
            np.r_[np.zeros(grid.lines), sides, slopes],
            constraints=LinearConstraint(matrix, least, most),
            integrality=np.arange(matrix.shape[1]) < grid.lines,
            bounds=Bounds(0, np.r_[1 - hardened, np.full(len(sides) + moved, np.inf)]),
            **exact,
        )
        return found.x[: grid.lines].round(), -found.fun

    def best_defence(attacks):
        """Minimise over (hardened, the worst loss, a dispatch for each attack)."""
        shared = [
            sp.bmat([[by_outage @ sp.diags(a), None], [None, -np.ones((1, 1))]]) for a in attacks
        ]
        own = sp.block_diag([sp.vstack([rows, cost[None]])] * len(attacks))
        matrix = sp.bmat([[sp.vstack(shared), own], [np.r_[np.ones(grid.lines), 0][None], None]])
        most = np.r_[*(np.r_[sides + by_outage @ a, 0] for a in attacks), budget]
        is_binary = np.arange(matrix.shape[1]) < grid.lines
        found = milp(
            1.0 * (np.arange(matrix.shape[1]) == grid.lines),
            constraints=LinearConstraint(matrix, ub=most),
            integrality=is_binary,
            bounds=Bounds(np.where(is_binary, 0, -np.inf), np.where(is_binary, 1, np.inf)),
            **exact,
        )
        return found.x[: grid.lines].round(), found.fun

    hardened, bound, value, attacks = np.zeros(grid.lines), -np.inf, np.inf, []
    while value - bound > 1e-4 * abs(bound) or not attacks:
        attack, loss = worst_attack(hardened)
        value = min(value, loss)
        attacks.append(attack)
        hardened, bound = best_defence(attacks)
    return value


def defended(height, width):
    grid = Grid(height, width)
    seconds, solution = harness.timed(partial(defence, grid, 3))
    peer_seconds, value = harness.timed(partial(defence_by_hand, grid, 3))
    ours = f"{solution.leader_value:.6g}" + " (proved)" * bool(solution.proved)
    return [grid.lines, ours, seconds, f"{value:.6g}", peer_seconds]


def planned(*size):
    depots = Depots(*size)
    seconds, solution = harness.timed(depots.solve)
    peer_seconds, value = harness.timed(depots.by_hand)
    ours = f"{solution.leader_value:.6g}" + " (proved)" * bool(solution.proved)
    return [depots.freight.size, ours, seconds, f"{value:.6g}", peer_seconds]


def bid(scenarios):
    """The peer gets as long as our whole first call has taken."""
    bids = Bids(scenarios)
    seconds, solution = harness.timed(partial(bids.solve, time_limit=scenarios / 12))
    return [scenarios, seconds, f"{solution.leader_value:.6g}", f"{bids.by_hand(seconds):.6g}"]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--only",
        choices=("outages", "overhead", "defence", "robust", "bids"),
        help="only this table",
    )
    only = parser.parse_args().only
    fresh = harness.in_fresh_process
    print(harness.machine())
    if only in (None, "outages"):
        kinds = "one core", "threads", "loky", "Dask"
        rows = [fresh(spread, kind, (4, 4)) for kind in kinds]
        rows += [fresh(spread, kind, (5, 6)) for kind in kinds[:2]]
        harness.print_table(["Lines", "Workers", "First call, s", "Second, s", "Proved"], rows)
    if only in (None, "overhead"):
        kinds = "threads", "loky", "Dask"
        rows = [fresh(overhead, kind, count) for kind in kinds for count in (100, 10_000)]
        harness.print_table(["Workers", "Instances", "ms for each", "The caller's peak, GB"], rows)
    if only in (None, "defence"):
        rows = [fresh(defended, *size) for size in ((4, 5), (5, 6))]
        harness.print_table(["Lines", "Load shed", "s", "By hand", "Its s"], rows)
    if only in (None, "robust"):
        rows = [fresh(planned, *size) for size in ((5, 10), (16, 32))]
        harness.print_table(["Routes", "Cost", "s", "By hand", "Its s"], rows)
    if only in (None, "bids"):
        rows = [fresh(bid, scenarios) for scenarios in (24, 240)]
        harness.print_table(["Scenarios", "s", "Profit", "By differential evolution"], rows)


if __name__ == "__main__":
    main()
