"""Imported CVXPY problems against CVXPY's own values and solutions."""

import cvxpy as cp
import jax
import numpy as np
import pytest
import scipy.sparse as sp

import jaxbilevel as jb
from jaxbilevel._imports.atoms import RULES
from tests.models import close

pytestmark = pytest.mark.usefixtures("default_promotion")


def expressions(a, v, M):
    S = M.T @ M + np.eye(3)
    shapes = [
        *(M[1:, ::2], v[[2, 0]], M[np.eye(2, 3) > 0], M.T, cp.reshape(M, (3, 2), order="F")),
        *(cp.vec(M, order="C"), cp.hstack([v, a]), cp.vstack([M, v]), cp.diag(v), cp.diag(S)),
        *(cp.upper_tri(S), cp.concatenate([M, M], axis=1), M + v, a + v, cp.psd_wrap(S)),
    ]
    affine = [-v / a, cp.multiply(v, v), M @ v, sp.eye_array(3) @ v, v @ sp.eye_array(3), a * M]
    affine += [cp.kron(np.ones((1, 2)), M), cp.trace(S), cp.cumsum(M, axis=1)]
    plain = cp.abs, cp.exp, cp.log, cp.log1p, cp.logistic, cp.entr, cp.sqrt, cp.square, cp.inv_pos
    along = cp.sum, cp.max, cp.min, cp.log_sum_exp, cp.norm1, cp.norm_inf
    curved = [cp.power(v, 1.5), cp.rel_entr(v, a), cp.kl_div(v, a), cp.huber(3 * v - 2, 0.5)]
    curved += [cp.maximum(v, a, 0.5), cp.minimum(v, a), cp.pos(v - a), cp.sum_largest(M, 2)]
    curved += [cp.norm(M, 2, axis=1), cp.norm(v, 3), cp.norm(M, "fro"), cp.sum_squares(M)]
    curved += [cp.quad_form(v, np.eye(3) + 1), cp.quad_over_lin(v, a), cp.lambda_max(S)]
    curved += [cp.sigma_max(M), cp.norm(M, "nuc"), cp.log_det(S), cp.pnorm(v, 0.5)]
    reduced = [f(M, axis=0, keepdims=True) for f in along] + [f(M) for f in along]
    return shapes + affine + [f(v) for f in plain] + curved + reduced


def test_every_atom_has_cvxpys_value():
    a, v, M = cp.Parameter(), cp.Variable(3), cp.Variable((2, 3))
    stated = expressions(a, v, M)
    problem = cp.Problem(cp.Maximize(v[0] * a), [each <= 0 for each in stated])
    used = {atom.__name__ for each in stated for atom in each.atoms()}
    assert len(RULES.keys() - used) <= 7  # other wraps, and the twins of other versions
    level = jb.from_cvxpy(problem, x=a, y={"v": v, "M": M})
    rows = jax.jit(level.ineq)
    rng = np.random.default_rng(0)
    for _ in range(3):
        a.value, v.value, M.value = rng.uniform(0.2, 1), rng.random(3), rng.normal(size=(2, 3))
        ours = rows(a.value, {"v": v.value, "M": M.value})
        for place, each in enumerate(stated):
            assert ours[place].shape == each.shape, each
            theirs = np.reshape(each.value, each.shape)
            np.testing.assert_allclose(ours[place], theirs, 1e-9, 1e-12, err_msg=str(each))
    assert level.maximize and level.eq is None


@pytest.mark.slow
def test_a_cone_program_has_cvxpys_answer_and_multipliers():
    price, budget, held = cp.Parameter(3), cp.Parameter(), cp.Variable(3, nonneg=True)
    rows = [cp.sum(held) == budget, cp.SOC(0.7 * budget, held), held[0] <= 0.3]
    problem = cp.Problem(cp.Minimize(price @ held), rows)
    price.value, budget.value = np.array([1.0, 2, 4]), 1.0
    level = jb.from_cvxpy(problem, x=price, y=held, params=budget)
    budget.value = 2.0
    problem.solve(solver=cp.CLARABEL)
    whole = jb.Problem(jb.Level(lambda x, y, p: 0.0), level)
    reply = jb.best_response(whole, price.value, np.zeros(3), 2.0)
    assert reply.success
    close(reply.y, held.value, 1e-5)
    ours = reply.multipliers.eq[0], reply.multipliers.ineq[2]
    close(ours, [rows[0].dual_value, rows[2].dual_value], 1e-4)


def test_attributes_become_bounds_and_a_power_keeps_its_domain():
    toll = cp.Parameter()
    y = [cp.Variable(2, boolean=True), cp.Variable(2, bounds=[-1, np.array([2, 3])]), cp.Variable()]
    cost = toll * cp.sum(y[0]) + cp.sum(y[1]) + cp.power(y[2], 3) + cp.power(y[2], 2)
    level = jb.from_cvxpy(cp.Problem(cp.Minimize(cost)), x=toll, y=y)
    close(np.hstack(level.bounds[0]), [0, 0, -1, -1, -np.inf])
    close(np.hstack(level.bounds[1]), [1, 1, 2, 3, np.inf])
    assert np.hstack(level.integer).tolist() == [True, True, False, False, False]
    assert level.ineq(0.0, [np.zeros(2), np.zeros(2), -2.0]) == {0: 2}


@pytest.mark.parametrize(
    ("row", "named"),
    [
        (lambda y: cp.geo_mean(y) >= 1, "(?i)geo_?mean"),
        (lambda y: cp.ExpCone(y[0], y[1], y[1]), "ExpCone"),
        (lambda y: y <= cp.Variable(name="spare"), "spare is in neither"),
        (lambda y: y <= cp.Parameter(name="cap"), "cap has no value"),
    ],
)
def test_what_cannot_be_translated_is_refused_by_name(row, named):
    y = cp.Variable(2)
    with pytest.raises(ValueError, match=named):
        jb.from_cvxpy(cp.Problem(cp.Minimize(cp.sum(y)), [row(y)]), x=cp.Parameter(), y=y)


def test_a_problem_that_could_be_either_levels_is_refused():
    x, y = cp.Variable(nonneg=True), cp.Variable()
    with pytest.raises(ValueError, match="both x and y"):
        jb.from_cvxpy(cp.Problem(cp.Minimize(x + y)), x=x, y=y)
