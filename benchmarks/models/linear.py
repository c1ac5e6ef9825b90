"""Models whose follower is a linear program. The peers branch on its KKT conditions."""

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from scipy.optimize import Bounds, LinearConstraint, linprog, milp

import jaxbilevel as jb
from benchmarks.models.model import Best, Model, Verdict, outside, relative_gap


@dataclass
class Matrices:
    """Follower: min (d + Dx)ᵀy with Ax + By <= b, Ex + Cy = e and 0 <= y <= upper.

    Leader: lower_x <= x <= upper_x and Gx <= g. Wherever the follower's KKT conditions hold, its
    objective equals cost @ (x, y, w, v, s), with the multipliers w of the inequalities, v of the
    equalities and s of the upper bounds.
    """

    d: np.ndarray
    upper: np.ndarray
    lower_x: np.ndarray
    upper_x: np.ndarray
    sign: int = 1  # -1 where the user maximises
    D: Any = None
    A: Any = None
    B: Any = None
    b: Any = None
    E: Any = None
    C: Any = None
    e: Any = None
    G: Any = None
    g: Any = None
    cost: Any = None

    def __post_init__(self) -> None:
        n, m = len(self.lower_x), len(self.d)
        self.b, self.e, self.g = (np.zeros(0) if v is None else v for v in (self.b, self.e, self.g))
        p, q = len(self.b), len(self.e)
        shapes = dict(D=(m, n), A=(p, n), B=(p, m), E=(q, n), C=(q, m), G=(len(self.g), n))
        for name, shape in shapes.items():
            given = getattr(self, name)
            setattr(self, name, sp.csr_array(shape if given is None else given))

    def kkt(self) -> tuple[Any, Any, Any, Bounds]:
        """Primal and dual feasibility over (x, y, w, v, s, r), with reduced costs r."""
        m, p, q = len(self.d), len(self.b), len(self.e)
        one = sp.eye_array(m)
        rows = sp.block_array(
            [
                [self.G, None, None, None, None, None],
                [self.A, self.B, None, None, None, None],
                [self.E, self.C, None, None, None, None],
                [self.D, None, self.B.T, self.C.T, one, -one],
            ],
            format="csr",
        )
        top = np.r_[self.g, self.b, self.e, -self.d]
        bottom = np.r_[np.full(len(self.g) + p, -np.inf), self.e, -self.d]
        box = Bounds(
            np.r_[self.lower_x, np.zeros(m + p), np.full(q, -np.inf), np.zeros(2 * m)],
            np.r_[self.upper_x, self.upper, np.full(p + q + 2 * m, np.inf)],
        )
        return rows, bottom, top, box

    def phi(self, x: np.ndarray) -> float:
        found = linprog(
            self.d + self.D @ x,
            self.B,
            self.b - self.A @ x,
            self.C,
            self.e - self.E @ x,
            np.c_[0 * self.upper, self.upper],
        )
        return found.fun if found.success else np.nan

    def optimistic_value(self, x: np.ndarray) -> float:
        """The leader's value at x, over all of the follower's optimal replies and multipliers."""
        rows, bottom, top, box = self.kkt()
        box.lb[: len(x)] = box.ub[: len(x)] = x
        gap = np.r_[
            0 * x, self.d + self.D @ x, self.b - self.A @ x, self.e - self.E @ x, self.upper
        ]
        limits = [
            LinearConstraint(rows[len(self.g) :], bottom[len(self.g) :], top[len(self.g) :]),
            LinearConstraint(np.r_[gap, 0 * self.d], ub=1e-8 * (1 + abs(self.phi(x)))),
        ]
        found = milp(np.r_[self.cost, 0 * self.d], constraints=limits, bounds=box)
        return self.sign * found.fun if found.success else np.nan

    def judge(self, solution: Any, flatten: Any = np.ravel) -> Verdict:
        x, y = np.ravel(solution.x), flatten(solution.y)
        violation = max(
            outside(x, self.lower_x, self.upper_x),
            outside(y, 0, self.upper),
            outside(self.G @ x, -np.inf, self.g),
            outside(self.A @ x + self.B @ y, -np.inf, self.b),
            outside(self.E @ x + self.C @ y, self.e, self.e),
        )
        # A value may be worse than the best at x, but not better.
        best, told = self.optimistic_value(x), float(solution.leader_value)
        value = self.sign * np.fmax(self.sign * best, self.sign * told)
        return Verdict(value, violation, relative_gap((self.d + self.D @ x) @ y, self.phi(x)))

    def peer(self, seconds: float) -> Best:
        """Each complementary pair as an SOS1 set in SCIP, so that no big M is needed."""
        import pyscipopt

        n, m, p, q = len(self.lower_x), len(self.d), len(self.b), len(self.e)
        rows, bottom, top, box = self.kkt()
        scip = pyscipopt.Model()
        scip.hideOutput()
        scip.setParams({"limits/time": seconds, "limits/gap": 1e-4})
        costs = np.r_[self.cost, 0 * self.d]
        z = np.array(
            [
                scip.addVar(lb=max(a, -1e20), ub=min(b, 1e20), obj=c)
                for a, b, c in zip(box.lb, box.ub, costs, strict=False)
            ]
        )
        x, y, w, _, s, r = np.split(z, np.cumsum([n, m, p, q, m]))
        for i, (start, stop) in enumerate(zip(rows.indptr, rows.indptr[1:], strict=False)):
            row = pyscipopt.quicksum(rows.data[start:stop] * z[rows.indices[start:stop]])
            if 0 <= i - len(self.g) < p:
                slack = scip.addVar()
                scip.addCons(row + slack == top[i])
                scip.addConsSOS1([slack, w[i - len(self.g)]])
            else:
                scip.addCons(row == top[i] if bottom[i] == top[i] else row <= top[i])
        for j in range(m):
            room = scip.addVar()
            scip.addCons(y[j] + room == self.upper[j])
            scip.addConsSOS1([room, s[j]])
            scip.addConsSOS1([y[j], r[j]])
        scip.optimize()
        if not scip.getNSols():
            return Best(np.nan, False)
        value = self.optimistic_value(np.array([scip.getVal(entry) for entry in x]))
        return Best(value, scip.getStatus() in ("optimal", "gaplimit"))


def random_lp(size: int, seed: int) -> Model:
    """Both levels linear, with `size` variables each and as many sparse rows."""
    rng = np.random.default_rng([size, seed])
    A, B = rng.integers(-15, 46, (2, size, size)) * (
        rng.random((2, size, size)) < min(0.5, 8 / size)
    )
    b = (A + B).sum(axis=1).clip(0) * 2.0 + rng.integers(10, 60, size)
    cx, cy, d = rng.integers(-20, 21, (3, size)) * 1.0
    ten, zeros = np.full(size, 10.0), np.zeros(size)
    matrices = Matrices(d, ten, zeros, ten, A=A * 1.0, B=B * 1.0, b=b)
    matrices.cost = np.r_[cx, cy, zeros, zeros]
    problem = jb.Problem(
        jb.Level(lambda x, y: cx @ x + cy @ y, bounds=(0, 10)),
        jb.Level(lambda x, y: d @ y, ineq=lambda x, y: A @ x + B @ y - b, bounds=(0, 10)),
    )
    return Model(problem, zeros, zeros, matrices.judge, matrices.peer)


def grid_arcs(height: int, width: int) -> tuple[np.ndarray, np.ndarray]:
    node = np.arange(height * width).reshape(height, width)
    a = np.r_[node[:, :-1].ravel(), node[:-1].ravel()]
    b = np.r_[node[:, 1:].ravel(), node[1:].ravel()]
    return np.r_[a, b], np.r_[b, a]


def tolls(height: int, width: int, groups: int, seed: int) -> Model:
    """Tolls on a fifth of a grid's roads; each group of drivers takes its cheapest route."""
    rng = np.random.default_rng([height, width, groups, seed])
    tail, head = grid_arcs(height, width)
    nodes, arcs, cap = height * width, len(tail), 60.0
    tolled = np.sort(rng.choice(arcs, arcs // 5, replace=False))
    cost = rng.integers(5, 36, arcs) * 1.0
    cost[tolled] /= 2
    demand = rng.integers(1, 101, groups) * 1.0
    incidence = (np.arange(nodes)[:, None] == tail) * 1.0 - (np.arange(nodes)[:, None] == head)
    supply = np.zeros((groups, nodes))
    for k in range(groups):
        rows, columns = rng.integers(0, height, 2), rng.integers(0, width // 2, 2)
        ends = rows * width + [columns[0], width - 1 - columns[1]]
        supply[k, ends[:: rng.choice([-1, 1])]] = 1, -1
    problem = jb.Problem(
        jb.Level(
            lambda toll, flow: demand @ flow[:, tolled] @ toll, bounds=(0, cap), maximize=True
        ),
        jb.Level(
            lambda toll, flow: (flow @ cost + flow[:, tolled] @ toll).sum(),
            eq=lambda toll, flow: flow @ incidence.T - supply,
            bounds=(0, None),
        ),
    )
    count, pick = len(tolled), sp.eye_array(arcs, format="csc")[:, tolled]
    balance = sp.kron(sp.eye_array(groups), incidence, format="csr")
    matrices = Matrices(
        np.tile(cost, groups),
        np.full(groups * arcs, 2.0),
        np.zeros(count),
        np.full(count, cap),
        sign=-1,
        D=sp.vstack([pick] * groups),
        C=balance,
        e=supply.ravel(),
    )
    weight = np.repeat(demand, arcs)
    by_duality = np.r_[(demand[:, None] * supply).ravel(), 2 * weight]
    matrices.cost = np.r_[np.zeros(count), weight * matrices.d, by_duality]

    def peer(seconds: float) -> Best:
        """The field's own MILP: binary use of tolled roads, and strong duality for each group."""
        paid, per_group = groups * count, sp.eye_array(groups)
        one, spread = sp.eye_array(paid), sp.vstack([sp.eye_array(count)] * groups)
        used = sp.kron(per_group, pick.T)
        rows = sp.block_array(
            [  # over (toll, flow, potential, toll paid)
                [None, balance, None, None],
                [-matrices.D, None, balance.T, None],
                [
                    None,
                    sp.kron(per_group, cost[None]),
                    -sp.block_diag(supply[:, None]),
                    sp.kron(per_group, np.ones((1, count))),
                ],
                [None, -cap * used, None, one],
                [-spread, None, None, one],
                [spread, cap * used, None, -one],
            ]
        )
        top = np.r_[matrices.e, matrices.d, np.zeros(groups + 2 * paid), np.full(paid, cap)]
        bottom = np.r_[matrices.e, np.full(len(top) - len(matrices.e), -np.inf)]
        sizes = [count, groups * arcs, groups * nodes, paid]
        binary = np.tile(np.isin(np.arange(arcs), tolled), groups)
        found = milp(
            np.r_[np.zeros(sum(sizes[:3])), -np.repeat(demand, count)],
            constraints=LinearConstraint(rows, bottom, top),
            bounds=Bounds(
                np.repeat([0, 0, -np.inf, 0], sizes), np.repeat([cap, 1, np.inf, cap], sizes)
            ),
            integrality=np.r_[np.zeros(count), binary, np.zeros(sum(sizes[2:]))],
            options={"time_limit": seconds},
        )
        if found.x is None:
            return Best(np.nan, False)
        return Best(matrices.optimistic_value(found.x[:count]), found.status == 0)

    return Model(problem, np.zeros(count), np.zeros((groups, arcs)), matrices.judge, peer)


def daily_shape(hours: int, rng: np.random.Generator) -> np.ndarray:
    hour = np.arange(hours) % 24
    peaks = np.exp(-((hour - 9) ** 2) / 10) * 0.7 + np.exp(-((hour - 19) ** 2) / 8)
    return 0.5 + 0.5 * peaks + 0.04 * rng.normal(size=hours)


def tariff(homes: int, seed: int) -> Model:
    """A retailer sets 24 hourly prices under a cap on their mean; homes shift their load."""
    rng = np.random.default_rng([homes, seed])
    wholesale = (18 * daily_shape(24, rng)).round(1)
    liked = rng.integers(6, 23, (homes, 1))
    discomfort = (np.abs(np.arange(24) - liked) * rng.uniform(0.3, 1.5, (homes, 1))).round(2)
    limit = np.repeat(rng.integers(2, 6, (homes, 1)), 24, axis=1) * 1.0
    energy = (limit[:, 0] * rng.uniform(3, 8, homes)).round(1)
    problem = jb.Problem(
        jb.Level(
            lambda price, load: (price - wholesale) @ load.sum(axis=0),
            ineq=lambda price, load: price.mean() - 20,
            bounds=(5, 40),
            maximize=True,
        ),
        jb.Level(
            lambda price, load: ((price + discomfort) * load).sum(),
            eq=lambda price, load: load.sum(axis=1) - energy,
            bounds=(0, limit),
        ),
    )
    matrices = Matrices(
        discomfort.ravel(),
        limit.ravel(),
        np.full(24, 5.0),
        np.full(24, 40.0),
        sign=-1,
        D=sp.vstack([sp.eye_array(24)] * homes),
        C=sp.kron(sp.eye_array(homes), np.ones((1, 24))),
        e=energy,
        G=np.ones((1, 24)) / 24,
        g=np.array([20.0]),
    )
    matrices.cost = np.r_[np.zeros(24), (discomfort + wholesale).ravel(), energy, limit.ravel()]
    return Model(problem, np.full(24, 20.0), np.zeros((homes, 24)), matrices.judge, matrices.peer)


def storage(hours: int, plants: int, seed: int) -> Model:
    """A battery that moves the price schedules its trades; the market dispatches by merit order."""
    rng = np.random.default_rng([hours, plants, seed])
    offer = np.sort(rng.uniform(10, 120, plants)).round(1)
    capacity = rng.integers(50, 150, plants) * 1.0
    demand = (0.8 * capacity.sum() * daily_shape(hours, rng).clip(0.3, 1.05)).round()
    power = round(0.12 * capacity.sum())

    def level(trade: Any) -> Any:
        return jnp.cumsum(0.9 * trade[0] - trade[1] / 0.9)

    problem = jb.Problem(
        jb.Level(
            lambda trade, output, prices: prices.eq @ (trade[1] - trade[0]),
            ineq=lambda trade, output, prices: [-level(trade), level(trade) - 4 * power],
            bounds=(0, power),
            maximize=True,
            reads_multipliers=True,
        ),
        jb.Level(
            lambda trade, output: (output @ offer).sum(),
            eq=lambda trade, output: demand + trade[0] - trade[1] - output.sum(axis=1),
            bounds=(0, np.tile(capacity, (hours, 1))),
        ),
    )
    one, running = sp.eye_array(hours), np.tri(hours)
    stored = np.c_[0.9 * running, -running / 0.9]
    matrices = Matrices(
        np.tile(offer, hours),
        np.tile(capacity, hours),
        np.zeros(2 * hours),
        np.full(2 * hours, 1.0 * power),
        sign=-1,
        E=sp.hstack([one, -one]),
        C=-sp.kron(one, np.ones((1, plants))),
        e=-demand,
        G=np.r_[-stored, stored],
        g=np.repeat([0.0, 4.0 * power], hours),
    )
    matrices.cost = np.r_[np.zeros(2 * hours), matrices.d, -demand, matrices.upper]
    return Model(
        problem, np.zeros((2, hours)), np.zeros((hours, plants)), matrices.judge, matrices.peer
    )


def bidding(height: int, width: int, hours: int, seed: int) -> Model:
    """A firm prices its plants' offers; a congested grid is dispatched at nodal prices."""
    rng = np.random.default_rng([height, width, hours, seed])
    tail, head = (ends[: len(ends) // 2] for ends in grid_arcs(height, width))
    buses, lines = height * width, len(tail)
    plants = max(4, 2 * buses // 3)
    at = np.eye(buses)[:, rng.choice(buses, plants, replace=False)]
    cost, capacity = rng.integers(10, 60, plants) * 1.0, rng.integers(60, 200, plants) * 1.0
    ours = np.arange(max(2, plants // 4))
    share = rng.uniform(0.3, 1, buses)
    load = (
        0.75
        * capacity.sum()
        * np.outer(daily_shape(24, rng)[19 - np.arange(hours)], share / share.sum())
    ).round()
    incidence = np.eye(buses)[tail] - np.eye(buses)[head]
    weighted = incidence * rng.uniform(5, 15, (lines, 1))
    shift = np.c_[
        np.zeros(lines), weighted[:, 1:] @ np.linalg.inv((incidence.T @ weighted)[1:, 1:])
    ]
    rating = rng.integers(40, 110, lines) * 1.0
    # Each bus can also shed its load, at 150.
    at, cost = np.c_[at, np.eye(buses)], np.r_[cost, np.full(buses, 150.0)]
    upper = np.c_[np.tile(capacity, (hours, 1)), load]

    def flows(output: Any) -> Any:
        return (output @ at.T - load) @ shift.T

    def profit(offer: Any, output: Any, prices: Any) -> Any:
        nodal = prices.eq[:, None] - (prices.ineq[0] - prices.ineq[1]) @ shift
        return (((nodal @ at - cost) * output)[:, ours]).sum()

    problem = jb.Problem(
        jb.Level(profit, bounds=(0, 100), maximize=True, reads_multipliers=True),
        jb.Level(
            lambda offer, output: (
                jnp.tile(cost, (hours, 1)).at[:, ours].set(offer) * output
            ).sum(),
            ineq=lambda offer, output: [flows(output) - rating, -flows(output) - rating],
            eq=lambda offer, output: load.sum(axis=1) - output.sum(axis=1),
            bounds=(0, upper),
        ),
    )
    one, own = sp.eye_array(hours), np.tile(np.isin(np.arange(len(cost)), ours), hours)
    forward, base = sp.kron(one, shift @ at), (load @ shift.T).ravel()
    n = hours * len(ours)
    matrices = Matrices(
        np.where(own, 0, np.tile(cost, hours)),
        upper.ravel(),
        np.zeros(n),
        np.full(n, 100.0),
        sign=-1,
        D=sp.eye_array(len(own), format="csc")[:, own],
        B=sp.vstack([forward, -forward]),
        b=np.r_[np.tile(rating, hours) + base, np.tile(rating, hours) - base],
        C=-sp.kron(one, np.ones((1, len(cost)))),
        e=-load.sum(axis=1),
    )
    matrices.cost = np.r_[
        np.zeros(n), np.tile(cost, hours), matrices.b, matrices.e, ~own * matrices.upper
    ]
    return Model(problem, np.tile(cost[ours], (hours, 1)), 0 * upper, matrices.judge, matrices.peer)


def patrol(targets: int, kinds: int, seed: int) -> Model:
    """A defender spreads patrols over targets; each kind of intruder picks its best target."""
    rng = np.random.default_rng([targets, kinds, seed])
    gain, loss, prize, fine = rng.integers(1, 21, (4, kinds, targets)) * 1.0
    odds, patrols = rng.dirichlet(np.full(kinds, 5.0)), targets / 4
    problem = jb.Problem(
        jb.Level(
            lambda cover, pick: odds @ (pick * (cover * gain - (1 - cover) * loss)).sum(axis=1),
            ineq=lambda cover, pick: cover.sum() - patrols,
            bounds=(0, 1),
            maximize=True,
        ),
        jb.Level(
            lambda cover, pick: (pick * ((1 - cover) * prize - cover * fine)).sum(),
            eq=lambda cover, pick: pick.sum(axis=1) - 1,
            bounds=(0, None),
            maximize=True,
        ),
    )

    def payoffs(cover: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return cover * gain - (1 - cover) * loss, (1 - cover) * prize - cover * fine

    def judge(solution: Any) -> Verdict:
        cover, pick = np.asarray(solution.x), np.asarray(solution.y)
        ours, theirs = payoffs(cover)
        violation = max(
            outside(cover, 0, 1),
            cover.sum() - patrols,
            -pick.min(),
            outside(pick.sum(axis=1), 1, 1),
        )
        gap = relative_gap(-(pick * theirs).sum(), -theirs.max(axis=1).sum())
        return Verdict(odds @ (pick * ours).sum(axis=1), violation, gap)

    def peer(seconds: float) -> Best:
        size, big = kinds * targets, 40.0
        each = sp.kron(sp.eye_array(kinds), np.ones((targets, 1)))
        theirs, ours = (
            sp.vstack([sp.diags_array(row) for row in slope])
            for slope in (prize + fine, gain + loss)
        )
        rows = sp.block_array(
            [  # over (cover, pick, their value, our value)
                [np.ones((1, targets)), None, None, None],
                [None, each.T, None, None],
                [-theirs, None, -each, None],
                [theirs, big * sp.eye_array(size), each, None],
                [-ours, big * sp.eye_array(size), None, each],
            ]
        )
        top = np.r_[
            patrols, np.ones(kinds), -prize.ravel(), big + prize.ravel(), big - loss.ravel()
        ]
        bottom = np.r_[0, np.ones(kinds), np.full(3 * size, -np.inf)]
        sizes = [targets, size, 2 * kinds]
        found = milp(
            np.r_[np.zeros(targets + size + kinds), -odds],
            constraints=LinearConstraint(rows, bottom, top),
            bounds=Bounds(np.repeat([0, 0, -20], sizes), np.repeat([1, 1, 20], sizes)),
            integrality=np.repeat([0, 1, 0], sizes),
            options={"time_limit": seconds},
        )
        ours, theirs = payoffs(found.x[:targets])
        tied = theirs >= theirs.max(axis=1, keepdims=True) - 1e-6
        return Best(odds @ np.where(tied, ours, -np.inf).max(axis=1), found.status == 0)

    return Model(problem, np.zeros(targets), np.zeros((kinds, targets)), judge, peer)
