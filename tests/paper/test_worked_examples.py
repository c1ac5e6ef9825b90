"""The paper's three examples, with its two misprints corrected."""

import dataclasses

import jax
import numpy as np
import pytest

import jaxbilevel as jb
from tests.models import FIRST, SECOND, THIRD, close


def first_zero(penalty):
    return np.array([4 * penalty - 2, 0, 0, 0, 0, 4, 0, 0])


def second_zero(penalty):
    return np.array([1, penalty, 0, 0, 0, 1, 0])


@pytest.mark.parametrize("penalty", [0.6, 1.0, 100.0])
def test_first_example_has_its_zero(penalty):
    close(jb.residual(FIRST, 1, 3, first_zero(penalty), penalty=penalty), 0, 1e-12)


def test_first_example_meets_the_hypotheses():
    run = jb.find_stationary(FIRST, 1.1, 2.9, multipliers=first_zero(1.0) + 0.05)
    assert run.converged
    close([run.x, run.y], [1, 3], 1e-5)
    close(run.multipliers.shared.ineq, [2, 0, 0], 1e-5)
    close(run.multipliers.follower.ineq, [4, 0, 0], 1e-5)

    found = jb.diagnose(FIRST, run)
    assert found.strict_complementarity and found.follower_licq and found.leader_licq
    assert found.positive_definite and found.nonzero_rows
    close(found.hessian_eigenvalues, [2, 2])
    assert found.rank == found.unknowns == 10
    assert found.rate_bound < 1e-3


def test_convergence_is_quadratic_at_a_regular_zero():
    method = jb.GaussNewton(smoothing=0, tol=1e-13, max_steps=20)
    run = jb.find_stationary(
        FIRST, 1.3, 2.8, multipliers=first_zero(1.0) + 0.3, method=method, history=True
    )
    assert run.converged
    norms = np.asarray(run.history.residual_norm)
    assert np.isnan(norms[int(run.steps) + 1 :]).all()
    norms = norms[norms > 1e-14]
    assert len(norms) >= 4
    assert (norms[1:] <= 2 * norms[:-1] ** 2).all()


def test_second_example_is_biactive_with_a_singular_hessian():
    point = 0.5, [0, 0.5]
    close(jb.residual(SECOND, *point, second_zero(0.01), penalty=0.01), 0, 1e-12)
    unsmoothed = jb.residual_jacobian(SECOND, *point, second_zero(0.01), penalty=0.01)
    assert np.isfinite(unsmoothed).all()

    run = jb.find_stationary(SECOND, *point, penalty=0.01, multipliers=second_zero(0.01))
    assert run.converged and not run.differentiable
    found = jb.diagnose(SECOND, run, smoothing=2e-2)
    assert found.biactive_pairs == ("v and leader ineq", "w and follower ineq[0]")
    close(found.hessian_eigenvalues, [0, 2, 4])
    assert not found.positive_definite
    assert found.penalty_condition
    # The second row sets the bound: κ/γ there, with (u, w, g) = (λ, 1, 0).
    close(found.penalty_bound, (1 - 1 / np.sqrt(1.04)) / (1 - 0.01 / np.sqrt(0.0401)))
    assert "strict complementarity" in repr(found) and "FAILS  v and leader ineq" in repr(found)


def test_third_example_has_the_stated_residual():
    x, y, u, w, penalty = 0.7, 0.4, 0.3, 1.5, 0.6
    expected = [
        2 * x - 2,
        2 * y + 2 * y * u - 2 * penalty * y * w,
        x**2 + 2 * y * w,
        np.hypot(u, y**2) - u + y**2,
        np.hypot(w, y**2) - w + y**2,
    ]
    close(jb.residual(THIRD, x, y, [u, w], penalty=penalty), expected, 1e-12)


def test_third_example_is_diagonally_dominant_without_a_zero():
    u, w, penalty, smoothing = 0.3, 1.5, 0.6, 1e-2
    J = np.asarray(jb.residual_jacobian(THIRD, 1, 0, [u, w], penalty=penalty, smoothing=smoothing))
    expected = np.diag(
        [8, 4 * w**2 + 4 * (1 + u - penalty * w) ** 2]
        + [(a / np.sqrt(a**2 + 2 * smoothing) - 1) ** 2 for a in (u, w)]
    )
    expected[0, 1] = expected[1, 0] = 4 * w
    close(J.T @ J, expected, 1e-12)

    start = jb.find_stationary(THIRD, 1, 0, penalty=penalty)
    multipliers = start.multipliers._replace(
        shared=start.multipliers.shared._replace(ineq=u),
        follower=start.multipliers.follower._replace(ineq=w),
    )
    at_optimum = dataclasses.replace(start, x=1.0, y=0.0, multipliers=multipliers)
    found = jb.diagnose(THIRD, at_optimum, smoothing=smoothing)
    assert found.diagonally_dominant and found.nonzero_rows and not found.follower_licq
    close(found.residual_norm, 1)


def test_diagnose_wants_one_run():
    runs = jb.sweep(THIRD, [1.0], [1.0])
    with pytest.raises(TypeError, match="one Run"):
        jb.diagnose(THIRD, runs)
    assert jb.diagnose(THIRD, jax.tree.map(lambda a: a[2, 0], runs)).penalty == 1
