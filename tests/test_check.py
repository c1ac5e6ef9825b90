"""The follower check: what it certifies, what it searches, and what it lets no leader gain."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxbilevel as jb
from jaxbilevel._check import check
from jaxbilevel._follower.audit import gains_by_one_variable, onto_bounds, status_within_bounds
from jaxbilevel._follower.certificate import Tolerance, certify
from jaxbilevel._follower.differences import status_beyond
from jaxbilevel._follower.scaling import estimate_scaling
from jaxbilevel._follower.solvers import Search
from jaxbilevel._model.convexity import is_convex_at
from jaxbilevel._model.model import Convexity
from jaxbilevel._numerics.solvers import Dense
from tests.models import close, flat_facts

pytestmark = pytest.mark.usefixtures("default_promotion")
A = np.random.default_rng(0).normal(size=(5, 3))

CONVEX = {
    "softplus": lambda x, y: jax.nn.softplus(A @ y).mean() + jnp.exp(x) * (y @ y),
    "logsumexp": lambda x, y: jax.nn.logsumexp(A @ y) - y[0],
    "log softmax": lambda x, y: -jax.nn.log_softmax(A @ y)[1],
    "norm": lambda x, y: jnp.linalg.norm(A @ y - x) + jnp.abs(y).max(),
    "entropy": lambda x, y: y @ jnp.log(y) + (y * jnp.log(y + 1e-9)).sum(),
    "delay": lambda x, y: y.sum() * (1 + (y.sum() / (1 + x**2)) ** 4),
    "cross terms": lambda x, y: y @ (A.T @ A) @ y - x * y[0] * 3,
    "powers": lambda x, y: (y**1.5 - jnp.sqrt(y) + 1 / (1 + y) - jnp.log1p(y)).sum(),
}
NOT_CONVEX = {
    "saddle": lambda x, y: y[0] * y[1],
    "wells": lambda x, y: ((y**2 - 1) ** 2).sum(),
    "root": lambda x, y: jnp.sqrt(y + 1).sum(),
    "log of squares": lambda x, y: jnp.log(1 + y @ y),
    "weight": lambda x, y: (x - 2) * (y**2).sum(),
    "minimum": lambda x, y: jnp.minimum(y**2, 1).sum(),
    "where": lambda x, y: jnp.where(y > 1, 0, y**2).sum(),
    "mixed": lambda x, y: jnp.exp(y).sum() - 9 * y[0] * y[1],
    "gaussian": lambda x, y: -jnp.exp(-(y @ y)),
    "cube": lambda x, y: ((y - 1) ** 3).sum(),
    "sigmoid": lambda x, y: jax.nn.sigmoid(A @ y).sum(),
    "pole": lambda x, y: (1 / (y - 0.3) ** 2).sum(),
}


@pytest.mark.parametrize("name", CONVEX | NOT_CONVEX)
def test_convexity_is_read_off_the_operations(name):
    follower = jb.Level((CONVEX | NOT_CONVEX)[name], bounds=(0, None))
    facts, z = flat_facts(jb.Problem(jb.Level(lambda x, y: x), follower), 1.0, np.ones(3), None)
    assert (facts.model.structure.convexity == Convexity.ALWAYS) == (name in CONVEX)
    assert bool(is_convex_at(facts.model, jnp.asarray(z), jnp.zeros(3))) == (name in CONVEX)


def training(x, w, data):
    return ((data["X"] @ w - data["t"]) ** 2).sum() + jnp.exp(x) * data["scale"] @ w**2


RIDGE = jb.Problem(
    jb.Level(lambda x, w, data: ((data["Xv"] @ w - data["tv"]) ** 2).mean(), bounds=(-5, 5)),
    jb.Level(training),
)


@pytest.mark.slow
@settings(max_examples=12)
@given(st.integers(0, 2**32 - 1))
@pytest.mark.heavy
def test_least_squares_in_raw_units_from_a_start_of_zero(seed):
    rng = np.random.default_rng(seed)
    units, offsets = 10 ** rng.uniform(-4, 5, 4), 10 ** rng.uniform(0, 3, 4)
    plain = np.c_[np.ones(50), rng.normal(size=(50, 3)) + offsets[1:]]
    t = 10 ** rng.uniform(-3, 6) * (plain @ rng.normal(size=4) + 2 * rng.normal(size=50))
    X, scale = plain * units, np.r_[0, units[1:] ** 2]
    data = {"X": X[:12], "t": t[:12], "Xv": X[12:], "tv": t[12:], "scale": scale}

    def fit(x):
        rows = np.r_[plain[:12], np.exp(x / 2) * np.eye(4)[1:]]
        return np.linalg.lstsq(rows, np.r_[t[:12], 0, 0, 0], rcond=1e-18)[0] / units

    solution = jb.solve(RIDGE, 0.0, np.zeros(4), data)
    x, best = float(solution.x), training(solution.x, fit(solution.x), data)
    assert solution.success and solution.follower_check == jb.FollowerCheck.CERTIFIED
    assert solution.follower_value <= best * (1 + 1e-7) and "certified" in repr(solution)
    nearby = [np.mean((X[12:] @ fit(np.clip(x + d, -5, 5)) - t[12:]) ** 2) for d in (-0.1, 0.1)]
    assert solution.leader_value <= min(nearby) * (1 + 1e-5)
    assert jb.verify(RIDGE, x, solution.y, data).success

    wrong = fit(x + 1)
    check = jb.verify(RIDGE, x, wrong, data)
    assert abs(check.follower_gap - (training(x, wrong, data) - best)) <= 1e-6 * best
    assert not check.success or check.follower_gap <= 2e-6 * (best + 1)


SHIFT = np.array([0.7, -1.3, 0.4, 1.9, -0.6])


def wells(x, y):
    return jnp.sum(1 + (y - SHIFT) ** 2 - jnp.cos(2 * np.pi * (y - SHIFT)))


@pytest.mark.slow
@pytest.mark.heavy
def test_rows_of_wells_are_searched_to_the_deepest():
    leader = jb.Level(lambda x, y: x**2 - jnp.sum((y - SHIFT) ** 2), bounds=(-5, 10))
    problem = jb.Problem(leader, jb.Level(wells, bounds=(-5, 10)))
    solution = jb.solve(problem, 3.0, np.full(5, 4.0))
    assert solution.follower_check == jb.FollowerCheck.GLOBAL and "branch" in repr(solution)
    close(solution.y, SHIFT, 1e-6)
    assert jb.verify(problem, solution.x, solution.y).success
    assert not jb.verify(problem, 0.0, SHIFT + [0, 0.95, 0, 0, 0]).success


@pytest.mark.slow
def test_a_search_that_does_not_settle_gives_up():
    waves = 40 * np.random.default_rng(0).normal(size=(30, 8))
    follower = jb.Level(lambda x, y: jnp.cos(waves @ y + waves[:, 0]).sum(), bounds=(-1, 1))
    reply = jb.best_response(jb.Problem(jb.Level(lambda x, y: x), follower), 0.0, np.zeros(8))
    assert reply.status == jb.Status.STEP_LIMIT


@pytest.mark.slow
def test_wages_at_the_infinite_slope_of_a_root():
    output, idle, shift = np.array([[0.0, 100, 400], [0.6, 0.3, 0.1], [-0.5, 0, 0.5]])

    def odds(effort):
        return idle + shift * effort / (1 + effort)

    problem = jb.Problem(
        jb.Level(lambda w, a: odds(a) @ (output - w), bounds=(0, None), maximize=True),
        jb.Level(lambda w, a: odds(a) @ jnp.sqrt(w) - a, bounds=(0, None), maximize=True),
    )
    solution = jb.solve(problem, np.full(3, 50.0), 1.0)
    close(
        [solution.y, solution.leader_value],
        [(shift @ solution.x**0.5) ** 0.5 - 1, 147.6277974],
        1e-6,
    )


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:jaxbilevel is computing in float32")
def test_a_price_in_float32_is_not_bent_the_leaders_way():
    leader = jb.Level(
        lambda x, y, m: 40000 * x + 8760 * (10 - m.eq) * y[0],
        bounds=(0, 250),
        reads_multipliers=True,
    )
    market = jb.Level(
        lambda x, y: jnp.array([10.0, 12, 15]) @ y,
        eq=lambda x, y: 200 - y.sum(),
        ineq=lambda x, y: y[0] - x,
        bounds=(0, [None, 150, 100]),
    )
    problem = jb.Problem(leader, market)
    with jax.enable_x64(False):
        values = [jb.solve(problem, 0.0, np.zeros(3), key=key).leader_value for key in range(10)]
    close(values, -190_000, 1e-3)


@pytest.mark.parametrize(
    "follower",
    [
        lambda x, y, p: (y - p) ** 2 + 9 * jnp.maximum(y, 0) ** 2,
        lambda x, y, p: (y - jnp.maximum(p, 0) * x) ** 2,
        lambda x, y, p: (y - jnp.sign(p)) ** 2,
    ],
    ids=["squared hinge", "kink in params", "jump in params"],
)
def test_the_flag_falls_at_a_hidden_kink(follower):
    problem = jb.Problem(jb.Level(lambda x, y, p: x), jb.Level(follower))
    flags = [bool(jb.best_response(problem, 1.0, 0.0, p).differentiable) for p in (0.0, 0.1)]
    assert flags == [False, True]


@pytest.mark.slow
def test_a_tiny_share_leaves_the_jacobian_whole():
    entropy = jb.Level(
        lambda x, y: y @ jnp.log(y) - x @ y, eq=lambda x, y: y.sum() - 1, bounds=(0, None)
    )
    problem, x = jb.Problem(jb.Level(lambda x, y: 0.0), entropy), jnp.array([0.5, 0.0, -25.0])
    found = jax.jacfwd(lambda x: jb.best_response(problem, x, np.full(3, 1 / 3)).y)(x)
    close(found, jax.jacfwd(jax.nn.softmax)(x), 1e-6)


@pytest.mark.slow
def test_a_constant_with_an_infinite_slope_spoils_no_mode():
    variances = np.array([4.0, 0.0])
    problem = jb.Problem(
        jb.Level(lambda x, y, p: (x - 1) ** 2 + y @ y),
        jb.Level(lambda x, y, p: ((y - p * x) ** 2).sum() + jnp.sqrt(variances) @ y),
    )
    slope = jax.jacfwd(lambda p: jb.solve(problem, 0.0, [0.0, 0.0], p, starts=2).x)(0.7)
    close(slope, jax.grad(lambda p: (1 + p) / (1 + 2 * p**2))(0.7), 1e-6)


@pytest.mark.slow
def test_a_reply_may_not_lean_on_a_row_that_vanishes():
    # x y = 0 holds y at zero, but not at x = 0, to which the leader is drawn.
    follower = jb.Level(lambda x, y: -y, ineq=lambda x, y: [x * y, -x * y], bounds=(0, 1))
    problem = jb.Problem(jb.Level(lambda x, y: x + y, bounds=(0, 1)), follower)
    solution = jb.solve(problem, 1.0, 1.0)
    # The infimum is not attained, so a search may end on the jump, where it must say so.
    is_true_reply = solution.x > 1e-6 or solution.y > 0.99
    on_the_jump = jb.Status.STEP_LIMIT, jb.Status.REFUTED
    assert is_true_reply if solution.success else int(solution.status) in on_the_jump
    assert jb.verify(problem, 0.0, 1.0).success and jb.verify(problem, 0.5, 0.0).success
    assert not jb.verify(problem, 0.0, 0.0).success


BESIDE_A_LARGE_ONE = {  # the best reply is y = x, where f is small
    "curved": jb.Level(lambda x, y: ((y - x) ** 2).sum()),
    "on a row": jb.Level(lambda x, y: (y[0] - x[0]) ** 2 - y[1], ineq=lambda x, y: y[1] - x[1]),
    "linear": jb.Level(
        lambda x, y: y[0] - x[0] - y[1], ineq=lambda x, y: np.array([1.0, -1.0]) * (x - y)
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize(
    "kind, large, w", [("curved", 1e6, []), ("on a row", 1e6, [1.0]), ("linear", 1e10, [1.0, 1.0])]
)
def test_a_large_variables_error_is_no_excuse_for_a_small_one(kind, large, w):
    problem = jb.Problem(jb.Level(lambda x, y: y[1]), BESIDE_A_LARGE_ONE[kind])
    x = np.array([large, 1.7])
    for y, is_reply in ((x, True), (x - [0, 0.5], False)):
        facts, z = flat_facts(problem, x, y, None)
        found = check(facts.model, z, np.array(w), Tolerance.of_solver(), Search())
        assert found.failed != is_reply
        assert jb.verify(problem, x, y).success == is_reply


@pytest.mark.slow
def test_a_dear_variable_excuses_no_other_variables_cost(default_promotion):
    """The square leaves f linear in value, but sends it to the certificate of a curved follower."""
    costs = np.array([1e12, -2.0])
    follower = jb.Level(lambda x, y, p: costs @ y + p * y @ y, bounds=(0, 2))
    facts, _ = flat_facts(jb.Problem(jb.Level(lambda *_: 0.0), follower), 0.0, np.zeros(2), 0.0)
    tolerance = Tolerance.of_solver()

    def is_stationary(y, w):
        z = jnp.append(0.0, jnp.array(y))
        return certify(facts.model, z, jnp.array(w), tolerance, Dense()).stationary

    assert is_stationary([0.0, 2], [1e12, 0, 0, 2])
    assert not is_stationary([0.0, 0], [1e12, 0, 0, 0])


@pytest.mark.slow
def test_a_reply_under_a_root_lies_on_its_bound():
    follower = jb.Level(lambda x, y: y**0.25 + (y - x) ** 2, bounds=(0, 2))
    solution = jb.solve(jb.Problem(jb.Level(lambda x, y: x, bounds=(0.1, 1)), follower), 0.5, 1.0)
    assert solution.success and solution.y == 0


@pytest.mark.slow
def test_no_reply_passes_beside_a_better_one_beyond_a_jump():
    def cost(x, y):
        return (y - 0.5) ** 2 - 3 * (jnp.abs(y - 1.7) < 0.01).astype(float)

    problem = jb.Problem(jb.Level(lambda x, y: x), jb.Level(cost, bounds=(0, 2)))
    assert not jb.verify(problem, 0.0, 0.5).success


def two_wells(x, y):
    return ((y**2 - 1) ** 2 + x * y).sum()


FOLLOWERS = {
    "curved": lambda x, y: ((y - x) ** 2).sum(),
    "linear": lambda x, y: ((x - 0.3) * y).sum(),
    "wells": two_wells,
}


@pytest.mark.filterwarnings("ignore:jaxbilevel is computing in float32")
@pytest.mark.parametrize("in_float64", [pytest.param(True, marks=pytest.mark.slow), False])
@pytest.mark.parametrize(
    "kind", ["curved", *(pytest.param(k, marks=pytest.mark.slow) for k in ("linear", "wells"))]
)
def test_a_constant_or_an_unrelated_block_changes_no_answer_and_no_verdict(kind, in_float64):
    def cost(x, y, p):
        return FOLLOWERS[kind](x, y[0]) + p["f"] + p["dear"] * (y[1] ** 2 / 2 - y[1]) + y[1] ** 2

    problem = jb.Problem(
        jb.Level(lambda x, y, p: (x - p["aim"]) ** 2 + y[0] / 4 + p["F"], bounds=(0.1, 1)),
        jb.Level(cost, bounds=(-2, 2)),
    )
    rng = np.random.default_rng(0)
    with jax.enable_x64(in_float64):
        for _ in range(2):
            plain = {"aim": rng.uniform(0.5, 0.9), "F": 0.0, "f": 0.0, "dear": 0.0}
            first = jb.solve(problem, 0.5, np.ones(2), plain)
            assert first.success
            for name, size in {"F": 1e7, "f": 1e6, "dear": 1e3}.items():
                changed = plain | {name: size * rng.uniform(1, 2) * (1e3 if in_float64 else 1)}
                other = jb.solve(problem, 0.5, np.ones(2), changed)
                assert other.success, name
                close([other.x, other.y[0]], [first.x, first.y[0]], 1e-6 if in_float64 else 2e-3)
                off = np.asarray(other.y) + [0.2, 0]
                assert not jb.verify(problem, other.x, off, changed).success, name


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:jaxbilevel is computing in float32")
def test_each_of_many_scenarios_is_solved_and_checked_in_float32():
    worth = np.random.default_rng(0).uniform(0, 9, (3000, 2)).astype("f")
    problem = jb.Problem(
        jb.Level(lambda x, y, v: x * y.mean(), bounds=(0, 9), maximize=True),
        jb.Level(lambda x, y, v: ((x - v + y / 2) * y).sum(), bounds=(0, 4)),
    )
    with jax.enable_x64(False):
        solution = jb.solve(problem, 5.0, 0 * worth, worth)
        exact = np.clip(worth - float(solution.x), 0, 4)
        assert solution.success and np.abs(solution.y - exact).max() < 1e-3
        assert jb.verify(problem, solution.x, exact, worth).success
        exact[tuple(np.argwhere((exact > 1) & (exact < 3))[0])] += 0.2
        assert not jb.verify(problem, solution.x, exact, worth).success


@pytest.mark.filterwarnings("ignore:jaxbilevel is computing in float32")
def test_a_cost_on_every_route_hides_no_toll_in_float32():
    routes = jb.Level(
        lambda toll, y, cost: (cost + toll) * y[0] + (cost + 3) * y[1],
        eq=lambda toll, y, cost: y.sum() - 1,
        bounds=(0, None),
    )
    problem = jb.Problem(jb.Level(lambda toll, y, cost: toll * y[0]), routes)
    with jax.enable_x64(False):
        assert not jb.verify(problem, 4.5, np.array([0.75, 0.25]), 1e5).success
        assert jb.verify(problem, 3.0, np.array([0.75, 0.25]), 1e5).success


@pytest.mark.parametrize("tail", [lambda y: jax.nn.softplus(-y), lambda y: 1 / (1 + y**2)])
@pytest.mark.slow
def test_a_follower_that_only_flattens_out_has_no_reply(tail):
    follower = jb.Level(lambda x, y: tail(y[0]) + x * y[0] ** 2 + (y[1] - 1) ** 2)
    problem = jb.Problem(jb.Level(lambda x, y: x), follower)
    assert not jb.best_response(problem, 0.0, np.ones(2)).success
    assert jb.best_response(problem, 1e-3, np.ones(2)).success


@pytest.mark.parametrize(
    "limit, status",
    [
        ({"bounds": (0, None)}, jb.Status.FOLLOWER_UNBOUNDED),
        ({"bounds": lambda p: (0, p)}, jb.Status.STEP_LIMIT),
        ({"ineq": lambda x, y, p: y - p}, jb.Status.STEP_LIMIT),
    ],
)
def test_a_distant_constraint_bounds_a_follower_that_flattens_out(limit, status):
    follower = jb.Level(lambda x, y, p: jnp.exp(-y), **limit)
    problem = jb.Problem(jb.Level(lambda x, y, p: x), follower)
    model = flat_facts(problem, 0.0, 1.0, 1e4)[0].model
    w = jnp.zeros(model.structure.follower.num_constraints)
    assert status_beyond(model, jnp.array([0.0, 30.0]), w) == status


def test_only_a_follower_with_an_open_side_can_run_off():
    follower = jb.Level(lambda x, y, p: -y.sum(), bounds=lambda p: (0, p))
    problem = jb.Problem(jb.Level(lambda x, y, p: x), follower)
    for upper, status in (1e12, jb.Status.STEP_LIMIT), (np.inf, jb.Status.FOLLOWER_UNBOUNDED):
        model = flat_facts(problem, 0.0, np.ones(2), np.array([1, upper]))[0].model
        assert status_within_bounds(model, jnp.int32(jb.Status.FOLLOWER_UNBOUNDED)) == status


def test_a_dear_variable_a_hair_from_its_bound_is_put_on_it():
    follower = jb.Level(lambda x, y: 1e9 * y[0] - x * y[1], bounds=(0, 2))
    model = flat_facts(jb.Problem(jb.Level(lambda x, y: x), follower), 0.0, np.ones(2))[0].model
    assert onto_bounds(model, jnp.array([0.0, 1e-10, 1.0])).tolist() == [0, 0, 1]


@pytest.mark.slow
@pytest.mark.heavy
def test_each_block_of_a_large_nonconvex_follower_finds_its_deeper_well():
    leader = jb.Level(lambda x, y: (x - 0.3) ** 2 - y.mean(), bounds=(0.2, 0.5))
    problem = jb.Problem(leader, jb.Level(two_wells))
    solution = jb.solve(problem, 0.3, np.ones(3000))
    assert solution.follower_check == jb.FollowerCheck.SEARCHED and (solution.y < 0).all()
    assert not jb.verify(problem, solution.x, solution.y.at[7].set(0.96)).success


def is_certified_in_float32(follower, y, w):
    problem = jb.Problem(jb.Level(lambda x, y: x), follower)
    with jax.enable_x64(False), warnings.catch_warnings(action="ignore"):
        model = flat_facts(problem, 0.0, np.array(y))[0].model
        z, w = jnp.array([0.0, *y]), jnp.array(w, float)
        return certify(model, z, w, Tolerance.of_solver(), Dense()).holds


@pytest.mark.slow
def test_a_dear_unused_option_hides_no_variable_without_a_cost():
    follower = jb.Level(
        lambda x, y: 1e6 * y[0] + y[1],
        ineq=lambda x, y: [3 * y[2] - 2, 3 * y[2] - 3 * y[1] - 1],
        bounds=(0, None),
    )
    assert not is_certified_in_float32(follower, [0, 1 / 3, 2 / 3], [0, 1 / 3, 1e6, 0, 0])
    assert is_certified_in_float32(follower, [0, 0, 1 / 3], [0, 0, 1e6, 1, 0])


@pytest.mark.slow
def test_a_variable_with_a_narrow_range_is_judged_in_its_own_unit():
    follower = jb.Level(
        lambda x, y: 0.025 * (100 * y[1] - 1) ** 2 - 4 * y[0], bounds=(0, np.array([2e4, 0.02]))
    )
    assert not is_certified_in_float32(follower, [2e4, 0.02], [0, 0, 4, 0])
    assert is_certified_in_float32(follower, [2e4, 0.01], [0, 0, 4, 0])


@pytest.mark.slow
def test_a_cusp_on_a_bound_is_not_overlooked_in_float32():
    """f is 0 at the cusp and 0.43 at its other minimum, but rises by 0.2 within y's error."""
    follower = jb.Level(lambda x, y: 3 * y**0.25 + 2.5 * y * (y - 2), bounds=(0, 2))
    problem = jb.Problem(jb.Level(lambda x, y: x), follower)
    with jax.enable_x64(False), warnings.catch_warnings(action="ignore"):
        model, z = flat_facts(problem, 0.0, 1.0)[0].model, jnp.array([0, 0.8275])
        scaling = estimate_scaling(model, z, 0 * z).scaling
        assert gains_by_one_variable(model, scaling, z, 1e-6)
        assert not gains_by_one_variable(model, scaling, 0 * z, 1e-6)


@pytest.mark.slow
def test_a_range_far_from_zero_excuses_no_worse_well_in_float32():
    """The two wells are at the ends of the range, where f is 0 and -1."""

    def cost(x, y):
        u, v = x - 1e4, y - 1e4
        return 2 * u * v * (2 - v) + (v - 1) ** 4 - 1 - v / 2

    problem = jb.Problem(*(jb.Level(f, bounds=(1e4, 1e4 + 2)) for f in (lambda x, y: x, cost)))
    with jax.enable_x64(False), warnings.catch_warnings(action="ignore"):
        passes = jax.jit(lambda y: jb.verify(problem, 1e4 + 2, y).success)
        assert passes(1e4 + 2) and not passes(1e4)


@pytest.mark.slow
def test_a_minimum_where_two_jumps_meet_is_not_overlooked():
    follower = jb.Level(lambda x, y: y + 4 * (y > 1) - 1.5 * jnp.floor(y), bounds=(0, 2))
    problem = jb.Problem(jb.Level(lambda x, y: x), follower)
    assert not jax.jit(lambda y: jb.verify(problem, 0.0, y).success)(0.0)
    assert jb.verify(problem, 0.0, 1.0).success
