"""How fast do the paper's three methods converge on a problem, and which λ suits it?

Replace `problem` and `starts` by your own. The error of an iterate is its distance from the end of
its run, in all of z = (x, y, u, v, w).
"""

import jax
import numpy as np

import jaxbilevel as jb

jax.config.update("jax_enable_x64", True)

problem = jb.Problem(
    jb.Level(lambda x, y: (x - 3) ** 2 + (y - 2) ** 2, bounds=(0, 8)),
    jb.Level(
        lambda x, y: (y - 5) ** 2,
        ineq=lambda x, y: [y - 2 * x - 1, x - 2 * y - 2, x + 2 * y - 14],
    ),
)
starts = np.linspace(0, 6, 24), np.linspace(0, 6, 24)
PENALTIES = np.logspace(-2, 2, 9)
METHODS = jb.GaussNewton, jb.PseudoNewton, jb.LevenbergMarquardt


def study(kind):
    """Return the share of the starts that converge at each λ, and the errors of a typical run."""
    method = kind(tol=1e-10, max_steps=60)
    runs = jb.sweep(problem, *starts, penalties=PENALTIES, method=method, history=True)
    converged = np.argwhere(runs.converged)
    run = runs[tuple(converged[np.argsort(runs.steps[runs.converged])[len(converged) // 2]])]
    path = run.history.x, run.history.y, run.history.multipliers
    z = np.column_stack(jax.tree.leaves(path))[: run.steps + 1]
    return runs.converged.mean(axis=1), np.linalg.norm(z[:-1] - z[-1], axis=1)


if __name__ == "__main__":
    import matplotlib.pyplot as plt

    _, (left, right) = plt.subplots(1, 2, figsize=(9, 3.5), layout="constrained")
    for kind in METHODS:
        shares, errors = study(kind)
        left.semilogy(errors, ".-", label=kind.__name__)
        right.semilogx(PENALTIES, shares, ".-")
    left.set(xlabel="step", ylabel="‖z − z*‖")
    right.set(xlabel="λ", ylabel="share of the starts that converge")
    left.legend()
    plt.show()
