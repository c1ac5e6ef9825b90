"""The global engine's claims on steep and saturating functions, in wide, shifted and tiny boxes."""

import time

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import special

import jaxbilevel as jb
from jaxbilevel import bolib
from jaxbilevel._analysis.ranges import Ranges
from jaxbilevel._exact.engine import DEFAULT_SECONDS
from jaxbilevel._exact.matrices import HostProblem
from jaxbilevel._exact.spatial.points import Polisher
from jaxbilevel._exact.spatial.search import CuttingSearch
from jaxbilevel._exact.symbolic import samples
from jaxbilevel._exact.symbolic.problem import SymbolicProblem, values
from tests.models import COUNT, FREE, close, flat_facts

pytestmark = pytest.mark.usefixtures("default_promotion")


def smooth(u, k):
    """Functions of u in [0, 1], which are steep or flat if k is large."""
    return [
        u,
        jnp.cos(7 * u),
        jnp.tanh(k * u),
        1 / (1 + jnp.exp(k * (u - 0.3))),
        jax.nn.softplus(k * (u - 0.6)) / k,
        jax.nn.logsumexp(k * jnp.stack([u, 1 - u]), axis=0) / k,
        jnp.exp(k / 10 * (u - 1)),
        (k * u / 50) ** 16 / (1 + (k / 50) ** 16),
    ]


def capped(u, k):
    """Functions that are finite where a part of them is not."""
    return [u, jnp.cos(7 * u), jnp.tanh(1 / (k * u)), jnp.exp(jnp.log(u) / k), jnp.exp(-1 / u)]


def mixture(terms, weights, u, k):
    return sum(weight * term for weight, term in zip(weights, terms(u, k), strict=False))


def in_unit_box(z, p, level):
    return (z - p["origin"][level]) / p["width"][level]


def steep_problem(terms, integer):
    def leader(x, y, p):
        u, v = in_unit_box(x, p, 0), in_unit_box(y, p, 1)
        return p["factor"] * (mixture(terms, p["F"], u, p["k"]) + v)

    def follower(x, y, p):
        u, v = in_unit_box(x, p, 0), in_unit_box(y, p, 1)
        return mixture(terms, p["f"], v, p["k"]) + (v - u) ** 2

    def level(objective, own):
        def bounds(p):
            return p["origin"][own], p["origin"][own] + p["width"][own]

        return jb.Level(objective, bounds=bounds, integer=integer)

    return jb.Problem(level(leader, 0), level(follower, 1))


def draw(rng, integer):
    p = {name: rng.integers(-3, 4, 8) * (rng.random(8) < 0.3) * 1.0 for name in "Ff"}
    p["f"] *= rng.random() < 0.6
    p["width"] = rng.choice([3.0, 40, 400] if integer else [3e-3, 1, 400, 1e5], 2)
    p["origin"] = rng.choice([0, 0, 1e6], 2) * (p["width"] >= 1)
    return p | {"k": rng.choice([3.0, 40, 400]), "factor": rng.choice([1e-6, 1, 1, 1e9])}


def is_proved_rightly(problem, terms, p, integer):
    """Assert that every claim holds on a grid, and say whether there was a proof."""
    us, vs = (np.linspace(0, 1, int(w) + 1 if integer else 4001) for w in p["width"])
    us = us if integer else us[::20]
    with np.errstate(divide="ignore"):
        own, of_leader = (
            np.asarray(mixture(terms, p[n], g, p["k"])) for n, g in (("f", vs), ("F", us))
        )
    best = (of_leader + vs[(own + (vs - us[:, None]) ** 2).argmin(axis=1)]).min()
    slack = 1e-3 * (1 + abs(best)) if integer else 2e-2  # the grid's reply is up to a cell off
    solution = jb.solve(problem, *p["origin"], p, engine="global", time_limit=2)
    assert solution.bound / p["factor"] <= best + slack, p
    assert solution.success or not solution.proved, p
    assert solution.status not in (jb.Status.LEADER_UNBOUNDED, jb.Status.FOLLOWER_UNBOUNDED), p
    if solution.success:
        least = (own + (vs - in_unit_box(float(solution.x), p, 0)) ** 2).min()
        assert solution.follower_value <= least + 1e-4, p
        assert not solution.proved or solution.leader_value / p["factor"] <= best + slack, p
    return bool(solution.proved)


@pytest.mark.parametrize(
    "terms, integer",
    [
        (smooth, False),
        *(pytest.param(each, True, marks=pytest.mark.slow) for each in (smooth, capped)),
    ],
)
@pytest.mark.slow
def test_no_claim_is_beaten_on_a_grid(terms, integer):
    problem, rng = steep_problem(terms, integer), np.random.default_rng(0)
    drawn = [draw(rng, integer) for _ in range(COUNT // 25)]
    proofs = [is_proved_rightly(problem, terms, p, integer) for p in drawn]
    assert np.mean(proofs) >= 0.15


def copying(objective, bounds, **leader):
    follower = jb.Level(lambda x, y: (y - x) ** 2, bounds=bounds)
    return jb.Problem(jb.Level(objective, bounds=bounds, **leader), follower)


@pytest.mark.slow
@pytest.mark.parametrize(
    "objective, bounds, best",
    [
        (lambda x, y: jnp.tanh(y) - x / 100, (0, 400), -3),
        (lambda x, y: -(x - 1e-3) * (y - 1e-3), (0, 3e-3), -4e-6),
        (lambda x, y: (x - 1e8 - 3) ** 2 + (y - 1e8 - 3) ** 2 + 1, (1e8, 1e8 + 9), 1),
        (lambda x, y: x * (y - 1e5), (0, 1e5), -2.5e9),
    ],
    ids=["saturated", "tiny", "shifted", "large"],
)
def test_any_units_give_the_right_proof(objective, bounds, best):
    start = 1.0 * bounds[0]
    solution = jb.solve(copying(objective, bounds), start, start, engine="global")
    assert solution.success and solution.proved
    close(solution.leader_value / best, 1, 1e-4)


@pytest.mark.slow
def test_unbounded_needs_a_ray():
    problem = jb.Problem(
        jb.Level(lambda x, y, most: -x * y, ineq=lambda x, y, most: x + y - most, bounds=(0, None)),
        jb.Level(lambda x, y, most: (y - x) ** 2),
    )
    far, endless = (jb.solve(problem, 1.0, 1.0, most, engine="global") for most in (2e5, np.inf))
    assert far.success and endless.status == jb.Status.LEADER_UNBOUNDED
    close(far.leader_value, -1e10, 1e-4)


def test_a_search_without_a_time_limit_ignores_the_clock(monkeypatch):
    clock, calls = time.monotonic, iter(range(10**9))
    monkeypatch.setattr(time, "monotonic", lambda: clock() + DEFAULT_SECONDS * next(calls))
    solution = jb.solve(FREE, 0.0, 0.0, 2.0, engine="global", progress=False)
    assert solution.proved and solution.differentiable and not solution.out_of_time


FUNCTIONS = {
    **{
        name: getattr(jnp, name)
        for name in ("abs", "ceil", "cos", "cosh", "exp", "exp2", "expm1", "floor", "log", "log10")
        + ("log1p", "log2", "reciprocal", "sign", "sin", "sinh", "sqrt", "square", "tan", "tanh")
    },
    **{
        name: getattr(jax.nn, name)
        for name in ("celu", "elu", "gelu", "hard_sigmoid", "hard_tanh", "leaky_relu", "mish")
        + ("log_sigmoid", "relu", "relu6", "sigmoid", "silu", "softplus")
    },
    "expit": special.expit,
    "logaddexp": lambda u: jnp.logaddexp(u, -2 * u),
    "logsumexp": lambda u: special.logsumexp(jnp.stack([u, 1 - u, u / 2]), b=np.arange(1.0, 4)),
    "polyval": lambda u: jnp.polyval(np.array([0.5, -2, 1]), u),
    "a logistic by hand": lambda u: 2 / (3 + jnp.exp(-u)),
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_an_expression_is_jaxs_function_at_extreme_arguments_and_within_its_range(name):
    function = FUNCTIONS[name]
    problem = jb.Problem(jb.Level(lambda x, y: function(x)), jb.Level(lambda x, y: y**2))
    facts, z = flat_facts(problem, 1.0, 0.0, None)
    F = SymbolicProblem.of(facts.model.structure, HostProblem.of(facts.model), z).F
    points = np.array([-600, -30, -1, -1e-9, 0, 1e-9, 0.5, 1, 30, 600.0])[:, None]
    expected = np.asarray(jax.vmap(function)(points[:, 0]))
    is_finite = np.isfinite(expected)
    close(samples.table([F], points)[is_finite, 0], expected[is_finite], 1e-9)
    close([values([F], point)[0] for point in points[is_finite]], expected[is_finite], 1e-9)
    for first in range(len(points) - 2):
        low, high = Ranges(points[first], points[first + 2]).of(F)
        inside = expected[first : first + 3][is_finite[first : first + 3]]
        rounding = 1e-9 * (1 + np.abs(inside))
        assert (low <= inside + rounding).all() and (inside - rounding <= high).all()


@pytest.mark.slow
def test_a_tiny_variable_in_a_wide_box_gets_a_unit_of_its_own():
    """The pump and pipe of Floudas, Gumus and Ierapetritou (2001), whose index is 0.407."""
    usual = np.array([800, 10, 0.5, 9.101e-6, 1000])
    below = np.array([500, 5, 0.05, 4.5505e-7, 50])
    above = np.array([200, 2, 0.05, 4.5505e-7, 50])

    def violations(x, y):
        pressure, flow, efficiency, pipe, density = x[:5]
        head = 100 + 1.3 * density - pipe * flow**1.84 / 0.0762**5.16 - pressure
        opening = density * y[0] ** 2
        rows = [(head - 20) * opening - flow**2, flow**2 - (head + 20) * opening]
        rows += [1.3 * flow - 31.2 * efficiency, y[0] - 0.039673, 0.00198365 - y[0]]
        return jnp.array(rows) - y[1]

    box = np.array([[0, 2, 0.42, 0, 920, 0], [1120, 13.2, 0.58, 1, 1080, 1.6]])
    leader = jb.Level(
        lambda x, y: x[5],
        ineq=lambda x, y: [usual - x[5] * below - x[:5], x[:5] - usual - x[5] * above],
        eq=lambda x, y: y[1],
        bounds=tuple(box),
    )
    valve = jb.Level(lambda x, y: y[1], ineq=violations, bounds=([0.00198365, -10], [0.039673, 99]))
    solution = jb.solve(jb.Problem(leader, valve), box.mean(axis=0), [0.02, 45], engine="global")
    assert solution.proved
    close(solution.leader_value, 0.40765, 1e-4)


def test_a_local_search_refutes_a_bound_that_no_sample_does(monkeypatch):
    def false_bound(search, box):
        return 1e-4

    monkeypatch.setattr(CuttingSearch, "close", false_bound)
    monkeypatch.setattr(CuttingSearch, "_promising_samples", lambda *_: [])
    monkeypatch.setattr(Polisher, "near", lambda *_: [])
    problem = jb.Problem(
        jb.Level(lambda x, y: (x - 0.3) ** 2 + (y - 0.3) ** 2, bounds=(0, 9)),
        jb.Level(lambda x, y: (y - x) ** 2, bounds=(0, 1)),
    )
    solution = jb.solve(problem, 5.0, 1.0, engine="global")
    assert solution.bound <= solution.leader_value < 1e-6 and not solution.handed_over


def test_a_fixed_cost_does_not_end_the_search_early():
    problem = jb.Problem(
        jb.Level(lambda x, y: jnp.cos(7 * x) + y / 10 + 1e6, bounds=(0, 3)),
        jb.Level(lambda x, y: (y - x) ** 2),
    )
    solution = jb.solve(problem, 2.9, 2.9, engine="global")
    assert solution.proved and solution.leader_value - solution.bound < 1e-2
    close(solution.x, (np.pi - np.arcsin(1 / 70)) / 7, 1e-3)


@pytest.mark.slow
def test_a_false_bound_of_scips_falls_to_exact_replies_down_the_gradient():
    """The follower can only stand at the ellipse's centre, so its area can grow for ever."""
    example = bolib.get("DesignCentringP2")
    solution = jb.solve(example.problem, example.x0, example.y0, engine="global", time_limit=10)
    assert solution.leader_value < -1e3 and solution.bound == -np.inf
    assert not (solution.success and solution.proved)
