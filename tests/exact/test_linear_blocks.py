"""The cuts from a follower's blocks, and the bounds over few choices, against enumeration."""

import itertools

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import linprog

import jaxbilevel as jb
from jaxbilevel._exact.linear import relaxation
from jaxbilevel._exact.linear.blocks import BlockCuts
from jaxbilevel._exact.linear.branch import Tree
from jaxbilevel._exact.linear.choices import choices_of
from jaxbilevel._exact.linear.hull import Hull
from jaxbilevel._exact.linear.program import program_of
from jaxbilevel._exact.linear.worst import least_worst_value
from jaxbilevel._exact.matrices import HostProblem, linear_conditions
from tests.models import COUNT, close, flat_facts

pytestmark = pytest.mark.usefixtures("default_promotion")


def as_program(problem, x, y, p):
    model = flat_facts(problem, x, y, p)[0].model
    program, scaling, _ = program_of(
        linear_conditions(model.structure, HostProblem.of(model)), 1e-9
    )
    return program, scaling.objective


def bound_with_cuts(program, unit):
    """Return the bound of a tree that has every block's cuts, and no incumbent to correct it."""
    cuts = BlockCuts(program, relaxation.relaxation_of(program))
    while cuts.waiting and BlockCuts.suit(program):
        cuts.step(size=10.0)
    branched = relaxation.as_integer_program(program) if relaxation.is_exact(program) else program
    tree = Tree(branched, cuts.polyhedron, 1e-7, floor=-1e5)
    tree.grow(10_000, np.inf)
    return unit * tree.bound


ARCS = np.array([(0, 1), (0, 2), (1, 2), (2, 1), (1, 3), (2, 3), (0, 3)])
INCIDENCE = np.eye(4)[:, ARCS[:, 0]] - np.eye(4)[:, ARCS[:, 1]]
ENDS = (0, 3), (0, 2)
SUPPLY = np.array([np.eye(4)[start] - np.eye(4)[end] for start, end in ENDS])


def tolls(most):
    return jb.Problem(
        jb.Level(
            lambda x, y, p: -p["demand"] @ y @ p["tolled"] @ x + (p["wear"] * y).sum(),
            bounds=lambda p: (p["least"], p["most"]),
        ),
        jb.Level(
            lambda x, y, p: (y @ (p["cost"] + p["tolled"] @ x)).sum(),
            eq=lambda x, y, p: y @ INCIDENCE.T - SUPPLY,
            bounds=(0, most),
        ),
    )


def least_over_flows(p, most):
    """Return the optimum over all whole flows of at most one, which may hold a cycle."""
    every = np.array(list(itertools.product((0, 1), repeat=len(ARCS))))
    flows = [every[(every @ INCIDENCE.T == supply).all(axis=1)] for supply in SUPPLY]
    best = np.inf
    for chosen in itertools.product(*flows):
        rises = np.vstack([own - others for own, others in zip(chosen, flows, strict=True)])
        cost = -p["demand"] @ np.array(chosen) @ p["tolled"]
        box = np.c_[p["least"], p["most"]]
        found = linprog(cost, rises @ p["tolled"], -rises @ p["cost"], bounds=box)
        if found.success:
            best = min(best, found.fun + (p["wear"] * chosen).sum())
    return best


@pytest.mark.parametrize("most", [1, None])
def test_tolls_become_an_exact_integer_program(most):
    problem = tolls(most)
    for seed in range(COUNT // 10):
        rng = np.random.default_rng(seed)
        p = {
            "cost": rng.integers(most is None, 6, len(ARCS)) * 1.0,
            "tolled": np.eye(len(ARCS))[:, rng.choice(len(ARCS), 3, replace=False)],
            "demand": rng.integers(1, 4, 2) * 1.0,
            "wear": rng.integers(-1, 3, (2, len(ARCS))) * (seed % 2.0),
            "least": rng.integers(-2 * (most == 1), 2, 3) * 1.0,
            "most": rng.integers(2, 9, 3) * 1.0,
        }
        program, unit = as_program(problem, np.zeros(3), np.zeros((2, len(ARCS))), p)
        assert relaxation.is_exact(program)
        close(bound_with_cuts(program, unit), least_over_flows(p, most), 1e-4)


def test_a_cycle_that_may_cost_nothing_is_not_taken_for_a_path():
    p = {
        "cost": np.array([1.0, 1, 0, 0, 1, 1, 9]),
        "tolled": np.eye(7)[:, :3],
        "demand": np.ones(2),
    }
    p |= {"wear": -np.ones((2, 7)), "least": np.zeros(3), "most": np.ones(3)}
    solution = jb.solve(tolls(None), np.zeros(3), np.zeros((2, 7)), p, engine="linear")
    assert solution.status == jb.Status.LEADER_UNBOUNDED


def scenarios(integer=False):
    """Two blocks of two variables, whose costs and limits x moves. The leader may earn prices."""
    return jb.Problem(
        jb.Level(
            lambda x, y, w, p: p["c"] @ x + (p["h"] * y).sum() + p["e"] @ w.ineq,
            bounds=lambda p: (0, p["most"]),
            reads_multipliers=True,
            integer=integer,
        ),
        jb.Level(
            lambda x, y, p: ((p["d"] + p["D"] @ x) * y).sum(),
            ineq=lambda x, y, p: (p["a"] * y).sum(axis=1) + p["A"] @ x - p["b"],
            bounds=(0, None),
        ),
    )


def draw_scenarios(rng, is_bounded=False):
    def whole(*shape, share=0.7):
        return rng.integers(-3, 4, shape) * 1.0 * (rng.random(shape) < share)

    p = {"c": whole(2), "h": whole(2, 2), "e": whole(2, share=0.3), "d": whole(2, 2)}
    p |= {"D": whole(2, 2, 2, share=0.3) * rng.integers(2), "A": whole(2, 2), "b": whole(2) + 3}
    is_open = (rng.random(2) < 0.2) & (not is_bounded)
    return p | {"a": whole(2, 2) + 1, "most": np.where(is_open, np.inf, 3)}


def faces(p, x_box):
    """Yield the arguments of `linprog` over (x, y, w, lower multipliers), for each closed face."""
    own = np.kron(np.eye(2), np.ones(2)) * p["a"].ravel()
    rows = np.c_[np.r_[p["A"], np.zeros((4, 2))], np.r_[own, -np.eye(4)], np.zeros((6, 6))]
    limits = np.r_[p["b"], np.zeros(4)]
    stationarity = np.c_[p["D"].reshape(4, 2), np.zeros((4, 4)), rows[:, 2:6].T]
    for held in map(np.array, itertools.product([False, True], repeat=6)):
        box = [*x_box, *[(None, None)] * 4, *[(0, None if free else 0) for free in held]]
        equal = np.r_[stationarity, rows[held]], np.r_[-p["d"].ravel(), limits[held]]
        yield rows, limits, *equal, box


def least(p, x_box, sign=1):
    cost = sign * np.r_[p["c"], p["h"].ravel(), p["e"], np.zeros(4)]
    options = {"presolve": False}
    ends = [linprog(cost, *face, options=options) for face in faces(p, x_box)]
    return min(end.fun if end.success else -np.inf if end.status == 3 else np.inf for end in ends)


def test_no_cut_on_a_blocks_share_cuts_off_the_optimum():
    problem = scenarios()
    finite = 0
    for seed in range(COUNT // 10):
        p = draw_scenarios(np.random.default_rng(seed))
        best = least(p, [(0, most) for most in p["most"]])
        bound = bound_with_cuts(*as_program(problem, np.zeros(2), np.zeros((2, 2)), p))
        if np.isfinite(best):
            finite += 1
            close(bound, best, 1e-4)
        assert bound <= best + 1e-4, seed
    assert finite >= COUNT // 50


def test_the_worst_replies_bound_is_the_pessimists_optimum():
    problem = scenarios(integer=True)
    finite = 0
    for seed in range(COUNT // 50):
        p = draw_scenarios(np.random.default_rng(seed), is_bounded=True)
        p["most"] = np.array([2.0, 1])
        worst = [-least(p, np.c_[x, x], -1) for x in itertools.product(range(3), range(2))]
        best = min((value for value in worst if value > -np.inf), default=np.inf)
        program, unit = as_program(problem, np.zeros(2), np.zeros((2, 2)), p)
        close(unit * least_worst_value(program, choices_of(program), np.inf), best)
        finite += np.isfinite(best)
    assert finite


@pytest.mark.slow
def test_a_pessimists_few_prices_are_proved():
    worth = np.array([5.0, 8])
    seller = jb.Level(lambda x, y: x * y.sum(), bounds=(0, 12), integer=True, maximize=True)
    buyers = jb.Level(lambda x, y: (worth - x) @ y, bounds=(0, 1), maximize=True)
    solution = jb.solve(jb.Problem(seller, buyers, pessimistic=True), 1.0, np.zeros(2))
    assert solution.proved
    close([solution.x, solution.leader_value], [4, 8], 1e-5)


def test_few_choices_are_proved_under_an_objective_that_is_curved_among_tied_replies():
    leader = jb.Level(
        lambda x, y, p: p["c"] @ x + p["k"] * y[0] * y[1] + p["h"] @ y, bounds=(0, 1), integer=True
    )
    follower = jb.Level(
        lambda x, y, p: (p["d"] + x) @ y, ineq=lambda x, y, p: y - 1 - x, bounds=(0, None)
    )
    problem = jb.Problem(leader, follower)
    for seed in range(COUNT // 15):
        rng = np.random.default_rng(seed)
        p = {name: rng.integers(-3, 4, 2) * 1.0 for name in "ch"}
        p |= {"d": rng.integers(-1, 1, 2) * 1.0, "k": rng.integers(-3, 4) * 1.0}
        values = [
            p["c"] @ x + p["k"] * y[0] * y[1] + p["h"] @ y
            for x in map(np.array, itertools.product((0, 1), repeat=2))
            for y in (1 + x) * np.array(list(itertools.product((0, 1), repeat=2)))
            if ((p["d"] + x) * y <= np.minimum((p["d"] + x) * (1 + x), 0)).all()
        ]
        solution = jb.solve(problem, np.zeros(2), np.zeros(2), p)
        assert solution.proved
        close(solution.leader_value, min(values), 1e-5)


@pytest.mark.parametrize("integer", [False, True])
@pytest.mark.slow
def test_a_commitment_in_a_matrix_game_is_proved(integer):
    simplex = {"bounds": (0, 1), "maximize": True}
    game = jb.Problem(
        jb.Level(lambda x, y, p: x @ p[0] @ y, eq=lambda x, y, p: x.sum() - 1, **simplex),
        jb.Level(
            lambda x, y, p: x @ p[1] @ y, eq=lambda x, y, p: y.sum() - 1, integer=integer, **simplex
        ),
    )
    for seed in range(COUNT // 50):
        ours, theirs = payoffs = np.random.default_rng(seed).integers(0, 6, (2, 5, 5)) * 1.0
        rows = ((theirs - theirs[:, [j]]).T for j in range(5))
        fits = [
            linprog(-own, row, np.zeros(5), np.ones((1, 5)), [1])
            for own, row in zip(ours.T, rows, strict=True)
        ]
        engine = None if integer else "linear"
        solution = jb.solve(game, np.ones(5) / 5, np.eye(5)[0], payoffs, engine=engine)
        assert solution.proved
        close(solution.leader_value, max(-fit.fun for fit in fits if fit.success), 1e-4)


def test_no_bound_is_weaker_than_intervals(monkeypatch):
    monkeypatch.setattr("jaxbilevel._exact.linear.host._DEFAULT_WORK", 0)
    leader = jb.Level(lambda x, y: jnp.sum(x * y[::-1]), bounds=(-1, 2))
    follower = jb.Level(lambda x, y: jnp.sum((y - x) ** 2), bounds=(0, 1))
    solution = jb.solve(jb.Problem(leader, follower), np.zeros(4), np.zeros(4), engine="linear")
    assert solution.success and -4 <= solution.bound <= -2


def security_game(most, integer):
    """Each of two blocks spreads a weighted unit over three actions."""
    return jb.Problem(
        jb.Level(
            lambda x, y, p: p["c"] @ x + (y * (p["h"] + p["H"] @ x)).sum(),
            ineq=lambda x, y, p: p["g"] @ x - p["budget"],
            bounds=lambda p: (p["least"], p["most"]),
            integer=integer,
        ),
        jb.Level(
            lambda x, y, p: (y * (p["d"] + p["D"] @ x)).sum(),
            eq=lambda x, y, p: (p["a"] * y).sum(axis=1) - p["b"],
            bounds=(0, most),
        ),
    )


def least_over_actions(p, integer):
    vertices = p["b"][:, None] / p["a"]
    constants, slopes = vertices * p["d"], vertices[..., None] * p["D"]
    best = np.inf
    for picked in itertools.product(range(3), repeat=2):
        own = (0, 1), picked
        rows = np.vstack([*(slopes[own][:, None] - slopes), p["g"]])
        sides = np.append(constants - constants[own][:, None], p["budget"])
        cost = p["c"] + vertices[own] @ p["H"][own]
        box = np.c_[p["least"], p["most"]]
        found = linprog(cost, rows, sides, bounds=box, integrality=int(integer))
        if found.success:
            best = min(best, found.fun + vertices[own] @ p["h"][own])
    return best


@pytest.mark.slow
@pytest.mark.parametrize(("most", "integer"), [(None, False), (8, False), (None, True)])
def test_the_hull_of_a_security_game_is_exact(most, integer):
    problem = security_game(most, integer)
    shapes = {"c": 2, "g": 2, "budget": (), "h": (2, 3), "d": (2, 3)}
    shapes |= {"H": (2, 3, 2), "D": (2, 3, 2)}
    for seed in range(COUNT // 10):
        rng = np.random.default_rng(seed)
        p = {name: rng.integers(-3, 4, shape) * 1.0 for name, shape in shapes.items()}
        p |= {"a": rng.integers(1, 4, (2, 3)) * 1.0, "b": rng.integers(1, 4, 2) * 1.0}
        p |= {"least": rng.integers(-2, 2, 2) * 1.0, "most": rng.integers(1, 4, 2) * 1.0}
        expected = least_over_actions(p, integer)
        program, unit = as_program(problem, np.zeros(2), np.zeros((2, 3)), p)
        if hull := Hull.of(program):  # duality alone can make a block's share of F linear
            tree = Tree(hull.program, hull.program.polyhedron, 1e-7)
            tree.grow(10_000, np.inf)
            close(unit * tree.bound, expected, 1e-4)
        assert hull or seed
        solution = jb.solve(problem, np.zeros(2), np.zeros((2, 3)), p, engine="linear")
        assert solution.proved and solution.success == np.isfinite(expected)
        close(jnp.where(solution.success, solution.leader_value, np.inf), expected, 1e-3)
