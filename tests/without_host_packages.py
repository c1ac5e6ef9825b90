"""Run the main jobs as on an image for GPUs, which has only jax, numpy, scipy and optax."""

import sys

sys.modules.update(dict.fromkeys(["highspy", "pyscipopt", "qdldl", "threadpoolctl", "tqdm"]))

import jax  # noqa: E402
import numpy as np  # noqa: E402

import jaxbilevel as jb  # noqa: E402

jax.config.update("jax_enable_x64", True)

hessian = np.array([[2.0, 1.0], [1.0, 2.0]])
follower = jb.Level(lambda x, y, p: y @ hessian @ y / 2 - p * x * y.sum(), bounds=(0, 5))
problem = jb.Problem(jb.Level(lambda x, y, p: (x - 1) ** 2 + y[0], bounds=(0, 2)), follower)
assert jb.sweep(problem, np.ones(3), np.ones((3, 2)), 1.0, progress=True).steps.all()
assert jb.solve_batch(problem, 1.0, np.ones(2), np.ones(3), progress=True).success.all()

simplex = jb.Level(lambda x, y: y @ y / 2 - x @ y, eq=lambda x, y: y.sum() - 1, bounds=(0, None))
layer = jb.Problem(jb.Level(lambda x, y: 0.0), simplex)
assert jb.best_response(layer, np.linspace(0, 1, 120), np.ones(120)).success

try:
    jb.solve(problem, 1.0, np.ones(2), 1.0, engine="linear")
except ModuleNotFoundError as error:
    print(error)
