"""First and second derivatives against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxbilevel as jb
from jaxbilevel._derivatives.regularity import examine
from tests.models import FIRST, FREE, close


def circle(p):
    """The follower projects (x, 1) on a disc of radius p; the leader wants y[1] = 0.4."""
    x = jnp.sqrt((p / 0.4) ** 2 - 1)
    return x, 0.4 * x, 0.0 * p, (p / 0.4 - p) ** 2


KINDS = {
    # The problem, y0, p, and the closed form of (x, y[0], F, f).
    "free follower": (
        FREE,
        0.0,
        0.7,
        lambda p: (1 / (1 + p**2), p / (1 + p**2), p**2 / (1 + p**2), 0 * p),
    ),
    "active curved row": (
        jb.Problem(
            jb.Level(lambda x, y, p: (y[1] - 0.4) ** 2, bounds=(0, 5)),
            jb.Level(
                lambda x, y, p: (y[0] - x) ** 2 + (y[1] - 1) ** 2, ineq=lambda x, y, p: y @ y - p**2
            ),
        ),
        [0.0, 0.0],
        0.8,
        circle,
    ),
    "tied linear follower": (
        jb.Problem(
            jb.Level(lambda x, y, p: x * y[0], bounds=(0, 10), maximize=True),
            jb.Level(
                lambda x, y, p: (1 + x) * y[0] + p**2 * y[1],
                eq=lambda x, y, p: y.sum() - p,
                bounds=(0, None),
            ),
        ),
        [0.0, 0.0],
        2.0,
        lambda p: (p**2 - 1, p, p**3 - p, p**3),
    ),
    "redundant rows": (
        jb.Problem(
            jb.Level(lambda x, y, p: (x - 1) ** 2 + y**2),
            jb.Level(lambda x, y, p: -y, ineq=lambda x, y, p: [y - p * x, 2 * (y - p * x)]),
        ),
        0.0,
        0.7,
        lambda p: (1 / (1 + p**2), p / (1 + p**2), p**2 / (1 + p**2), -p / (1 + p**2)),
    ),
    "held at a jump": (
        jb.Problem(
            jb.Level(lambda x, y, p: (x - 1) ** 2 - 3 * y, bounds=(-2, 2)),
            jb.Level(lambda x, y, p: (y**2 - p**2) ** 2 + (x - p**3) * y),
        ),
        0.0,
        0.8,
        lambda p: (p**3, p, (p**3 - 1) ** 2 - 3 * p, 0 * p),
    ),
}


def with_two_derivatives(function):
    def first(p):
        slope, value = jax.jacrev(lambda p: (function(p),) * 2, has_aux=True)(p)
        return slope, (value, slope)

    return lambda p: jax.jacfwd(first, has_aux=True)(p)


@pytest.mark.parametrize(
    "kind", [pytest.param(k, marks=[pytest.mark.slow] * (k != "free follower")) for k in KINDS]
)
def test_solve(kind):
    problem, y0, p, closed_form = KINDS[kind]

    def outputs(p):
        solution = jb.solve(problem, 1.0, y0, p)
        flag = solution.differentiable.astype(float)
        values = solution.leader_value, solution.follower_value
        return jnp.stack([solution.x, jnp.ravel(solution.y)[0], *values, flag])

    expected = with_two_derivatives(lambda p: jnp.stack([*closed_form(p), 1.0]))(p)
    jax.tree.map(lambda a, b: close(a, b, 1e-6), with_two_derivatives(outputs)(p), expected)


def capped(cap, data):
    """Built around traced values. The follower answers y = min(x, cap)."""
    return jb.Problem(
        jb.Level(lambda x, y: (x - data[0]) ** 2 + (y - data[1]) ** 2),
        jb.Level(lambda x, y: (y - x) ** 2, bounds=(None, cap)),
    )


@pytest.mark.slow
def test_bounds_closures_multipliers_and_starts():
    @jax.jit
    @jax.jacrev
    def slopes(inputs):
        solution = jb.solve(capped(inputs[0], inputs[1:3]), inputs[3], 0.0, starts=4)
        return jnp.stack([solution.x, solution.y, solution.multipliers.follower.upper])

    close(slopes(jnp.array([1.0, 3.0, 2.0, 0.5])), [[0, 1, 0, 0], [1, 0, 0, 0], [-2, 2, 0, 0]])


@pytest.mark.slow
@pytest.mark.heavy
def test_the_flag_falls_at_a_kink_and_a_failed_lane_adds_no_nan():
    problem = jb.Problem(
        jb.Level(lambda x, y, p: (x - jnp.sqrt(p)) ** 2),
        jb.Level(lambda x, y, p: (y - x) ** 2, bounds=(None, 1)),
    )

    def total(ps):
        solutions = jax.vmap(lambda p: jb.solve(problem, 0.0, 0.0, p, starts=4))(ps)
        terms = solutions.y + solutions.leader_value
        return jnp.where(solutions.success, terms, 0).sum(), solutions

    gradient, solutions = jax.grad(total, has_aux=True)(jnp.array([0.25, 4.0, -1.0, 1.0]))
    assert solutions.success.tolist() == [True, True, False, True]
    assert solutions.differentiable.tolist() == [True, True, False, False]
    close(gradient[:3], [1, 0, 0])
    assert np.isfinite(gradient[3])


@pytest.mark.slow
def test_the_flag_falls_at_a_kink_of_a_function():
    # Up to x = 1 the follower is indifferent, so any p > 0 makes the optimum jump.
    problem = jb.Problem(
        jb.Level(lambda x, y, p: -x - y, bounds=(0, 1.5)),
        jb.Level(lambda x, y, p: (jnp.maximum(x - 1, 0) + p) * y, bounds=(-1, 1)),
    )
    solution = jb.solve(problem, 1.0, 1.0, 0.0)
    assert solution.success and not solution.differentiable

    kinked = jb.Problem(
        jb.Level(lambda x, y: (x - 1) ** 2), jb.Level(lambda x, y: (y - jnp.abs(x - 1)) ** 2 + y)
    )
    flags = [bool(jb.best_response(kinked, x, 0.0).differentiable) for x in (1.0, 2.0)]
    assert flags == [False, True]


@pytest.mark.slow
def test_the_flag_falls_where_two_rivals_tie_and_only_one_holds_the_optimum():
    # At p = 0 the replies -1, 0 and 1 tie at x = 1/2, and x(p) = 1/2 + |p| to first order.
    problem = jb.Problem(
        jb.Level(lambda x, y, p: x**2 + y**2, bounds=(-1, 1)),
        jb.Level(lambda x, y, p: x * y**2 - y**4 / 2 + p * y, bounds=(-1, 1)),
    )
    solutions = [jb.solve(problem, 1.0, 1.0, p) for p in (0.0, 1e-3)]
    close([solution.x for solution in solutions], [0.5, 0.501], 1e-5)
    assert [bool(solution.differentiable) for solution in solutions] == [False, True]


@pytest.mark.slow
def test_inside_scan():
    def twice(p):
        return jax.lax.scan(lambda p, _: (jb.solve(FREE, 1.0, 0.0, p).x, None), p, length=2)[0]

    close(jax.grad(twice)(0.7), jax.grad(lambda p: 1 / (1 + (1 + p**2) ** -2))(0.7))


@pytest.mark.slow
def test_a_run_with_a_nonzero_residual_needs_the_full_hessian():
    # Υ = (2(x - 1), 2y, y - p x²) has no zero, and its last row is curved.
    problem = jb.Problem(
        jb.Level(lambda x, y, p: (x - 1) ** 2 + y**2),
        jb.Level(lambda x, y, p: (y - p * x**2) ** 2 / 2),
    )

    def exact(p):
        """With y eliminated, x solves 4(x - 1) + 1.6 p² x³ = 0."""
        x = 1.0
        for _ in range(12):
            x -= (4 * (x - 1) + 1.6 * p**2 * x**3) / (4 + 4.8 * p**2 * x**2)
        return x

    run = jb.find_stationary(problem, 1.0, 0.0, 1.0)
    assert run.residual_norm > 0.5 and run.differentiable
    found = with_two_derivatives(lambda p: jb.find_stationary(problem, 1.0, 0.0, p).x)(1.0)
    close(jax.tree.leaves(found), jax.tree.leaves(with_two_derivatives(exact)(1.0)), 1e-6)
    swept = jax.grad(lambda p: jb.sweep(problem, [1.0, 0.5], [0.0, 1.0], p).x.mean())(1.0)
    close(swept, jax.grad(exact)(1.0), 1e-6)


@pytest.mark.slow
def test_a_kink_behind_multipliers_that_are_not_unique_is_not_flagged(default_promotion):
    """At t = 0 both of the follower's limits bind, and x = min(1 + t, 1)."""
    problem = jb.Problem(
        jb.Level(lambda x, y, t: x**2 / 2 + 2 * x - (3 + t) * y, bounds=(0, 3)),
        jb.Level(lambda x, y, t: 2 * y, ineq=lambda x, y, t: x + 1 - y, bounds=(0, 2)),
    )
    solutions = jb.solve_batch(problem, 0.5, 1.0, np.array([-0.5, 0, 0.5]))
    close(solutions.x, [0.5, 1, 1], 1e-5)
    assert solutions.differentiable[0] and not solutions.differentiable[1]


def test_nor_is_it_by_the_linear_engine(default_promotion):
    """x = 1 + max(0, -t), since the leader can force y up, though it then costs the follower."""
    problem = jb.Problem(
        jb.Level(lambda x, y, t: (t - 1) * x + y + y**2 / 2, bounds=(0, 3)),
        jb.Level(lambda x, y, t: y, ineq=lambda x, y, t: x - 1 - y, bounds=(0, 2)),
    )

    def solved(t):
        found = jb.solve(problem, 0.5, 1.0, t, engine="linear")
        return found.x, found.differentiable

    for t, expected in (-0.5, (1.5, -1, True)), (0.0, (1, 0, False)), (0.5, (1, 0, True)):
        x, slope, is_regular = jax.jvp(solved, (t,), (1.0,), has_aux=True)
        close(x, expected[0], 1e-5)
        assert is_regular == expected[2]
        if is_regular:
            close(slope, expected[1], 1e-5)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:jaxbilevel is computing in float32")
def test_nearly_parallel_constraints_get_more_refinements(default_promotion):
    """Both rows bind, so x = (1 - 200 t, 200 t)."""
    leader = jb.Level(
        lambda x, y, t: y**2 - 2 * x[0] - 2.005 * x[1],
        ineq=lambda x, y, t: [x[0] + x[1] - 1, x[0] + 1.005 * x[1] - 1 - t],
    )
    problem = jb.Problem(leader, jb.Level(lambda x, y, t: y**2))

    def solved(t):
        return jb.solve(problem, np.zeros(2), 0.0, t, engine="multistart").x

    with jax.enable_x64(False):
        close(jax.jit(jax.jacfwd(solved))(0.0025), [-200, 200], 0.5)


@pytest.mark.parametrize("push, is_smooth", [(0.0, True), (1.0, False), (1e-5, False)])
def test_a_push_along_a_flat_edge_bends_the_value(push, is_smooth, default_promotion):
    """F = y at x = 1, where y = max(0, 2 x - 2) has multipliers that are not unique."""
    rows = [[2, -1, 0, 0], [0, -1, 0, 0], [0, 0, -1, 0], [0, 0, 0, -1], [0, 0, -1, -1]]
    values, duals = jnp.array([0, 0, 0, -0.5, -0.5, 0]), jnp.array([0.0, 1, 0, 0, 0])
    expansion = values, jnp.array([[0.0, 1, 0, 0], *rows]), jnp.zeros((4, 4))
    drift = jnp.array([push, 1, 0, 0]), jnp.zeros(5)
    is_inequality, pairs = np.arange(5) < 4, (np.array([0, 1]), np.array([2, 3]))
    found = examine(expansion, duals, is_inequality, False, pairs, np.arange(4) < 2, drift)
    assert found.value_regular == is_smooth


def test_the_norm_of_a_stalled_run_has_its_derivative_in_the_penalty():
    def norm(penalty):
        method = jb.LevenbergMarquardt(tol=1e-12)
        return jb.find_stationary(problem, 2.0, 3.0, penalty=penalty, method=method).residual_norm

    rows = jb.Level(
        FIRST.follower.objective, ineq=lambda x, y: [y - 2 * x - 1, x - 2 * y + 2, x + 2 * y - 14]
    )
    problem = jb.Problem(FIRST.leader, rows)
    expected = (norm(1.0001) - norm(0.9999)) / 2e-4
    assert expected < -0.1
    close(jax.grad(norm)(1.0), expected, 1e-3)


@pytest.mark.parametrize(
    "share",
    [
        lambda p: jax.scipy.special.betainc(p, 1.0, 0.5),
        lambda p: jax.pure_callback(lambda p: 0.5**p, jax.typeof(p), p),
    ],
    ids=["betainc", "callback"],
)
def test_params_need_no_derivative_unless_it_is_asked_for(share):
    problem = jb.Problem(FREE.leader, jb.Level(lambda x, y, p: (y - x * share(p)) ** 2))
    reply = jb.best_response(problem, 1.0, 0.0, 2.0)
    assert reply.success and reply.differentiable
    close(reply.y, 0.25)
    close(jax.grad(lambda x: jb.best_response(problem, x, 0.0, 2.0).y)(1.0), 0.25)
