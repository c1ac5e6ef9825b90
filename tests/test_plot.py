import numpy as np
import pytest
from matplotlib.figure import Figure

import jaxbilevel as jb
from jaxbilevel import plot
from tests.models import FIRST, close


def line(ax, label):
    return next(line for line in ax.lines if line.get_label() == label).get_xydata()


@pytest.mark.slow
@pytest.mark.heavy
def test_landscape_draws_a_jump_as_a_jump():
    # The follower buys while the price is at most p.
    problem = jb.Problem(
        jb.Level(lambda x, y, p: x * y, bounds=(0, 3), maximize=True),
        jb.Level(lambda x, y, p: (x - p) * y, bounds=(0, 1)),
    )
    axes = Figure().subplots(1, 2)
    assert plot.landscape(problem, jb.solve(problem, 0, 0, 2.0), 2.0, points=31, axes=axes) is axes
    x, y = line(axes[0], "reply").T
    assert np.isnan(x).sum() == 1
    close(y[x < 2.05], 1)  # the tie at x = 2 goes the leader's way
    close(y[x > 2.05], 0)
    close(line(axes[1], "solution"), [[2, 2]])
    assert axes[0].collections  # the feasible region


def test_convergence_and_outcomes():
    runs = jb.sweep(FIRST, [1, 4, 6], [1, 2, 4], method=jb.GaussNewton(max_steps=30), history=True)
    ax = plot.convergence(runs, ax=Figure().subplots())
    assert len(ax.lines) == 15
    close(line(ax, "λ = 100")[0, 1], runs.history.residual_norm[0, 0, 0])
    close(plot.outcomes(runs).images[0].get_array(), runs.status)


def test_convergence_asks_for_a_history():
    with pytest.raises(ValueError, match="history=True"):
        plot.convergence(jb.find_stationary(FIRST, 1, 1))
