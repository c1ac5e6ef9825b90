"""General least-squares solvers on the paper's residual."""

import jax
import lineax
import numpy as np
import optimistix
from scipy.optimize import least_squares

import jaxbilevel as jb
from benchmarks.statement import levels

SMOOTHING = jb.GaussNewton().smoothing


def residual_of(example):
    """(vector, penalty, smoothing) -> Υ, with the vector (x, y, u, v, w)."""
    edges = np.cumsum([len(example.x0), len(example.y0)])

    def residual(vector, penalty, smoothing=SMOOTHING):
        parts = jax.numpy.split(vector, edges)
        return jb.residual(example.problem, *parts, penalty=penalty, smoothing=smoothing)

    return residual


def starting_vectors(example, xs, ys):
    """The points with the paper's first multipliers."""
    (_, G, H), (_, g, h) = jax.device_get(jax.jit(jax.vmap(levels(example.problem)))(xs, ys))
    w = [np.maximum(0.01, -g), np.zeros_like(h)]
    return np.hstack([xs, ys, *w, np.maximum(0.01, -G), np.zeros_like(H), *w])


def optimistix_sweep(example, max_steps):
    """(vectors, penalties) -> ‖Υ‖ at the end of each lane."""
    residual, tol = residual_of(example), jb.GaussNewton().tol
    solver = optimistix.GaussNewton(tol, tol, linear_solver=lineax.Normal(lineax.Cholesky()))

    def lane(vector, penalty):
        end = optimistix.least_squares(
            lambda v, p: residual(v, p), solver, vector, penalty, max_steps=max_steps, throw=False
        )
        return jax.numpy.linalg.norm(residual(end.value, penalty, 0.0))

    return jax.jit(jax.vmap(lane))


def minpack(example):
    """(vector, penalty, max_steps, tol) -> SciPy's Levenberg-Marquardt result."""
    residual = residual_of(example)
    value, jacobian = jax.jit(residual), jax.jit(jax.jacfwd(residual))

    def run(vector, penalty, max_steps, tol=1e-8):
        # MINPACK refuses a start that is not finite; a large residual lets it stop by itself.
        return least_squares(
            lambda v: np.nan_to_num(np.asarray(value(v, penalty)), nan=1e10, posinf=1e10),
            vector,
            lambda v: np.nan_to_num(np.asarray(jacobian(v, penalty))),
            method="lm",
            max_nfev=max_steps,
            ftol=tol,
            xtol=tol,
        )

    return run
