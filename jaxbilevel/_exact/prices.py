"""Choose the least of a follower's multipliers, where they are not unique.

They are not where its active constraints have dependent gradients, which is common at a leader's
optimum. An interior-point method then ends in the middle of their set, however large that is. With
A those gradients in y and w₀ its answer, the set is {w : Aᵀw = Aᵀw₀, w ≥ 0 for inequalities}. One
LP finds the w in it whose entries for `ineq` and `eq` have the least sum of magnitudes.
"""

import numpy as np
import scipy.sparse as sp

from jaxbilevel._exact import highs
from jaxbilevel._model.coefficients import follower_rows
from jaxbilevel._model.model import Model

_OTHER_PRICE = 1e-4  # beside the largest multiplier; less may be rounding in the data
_MOST_DENSE = 10_000  # entries; up to these a rank is quicker than an LP


def least_multipliers(
    model: Model, z: np.ndarray, w: np.ndarray, slack: np.ndarray, tol: float
) -> np.ndarray | None:
    """Return the least multipliers; None if they are unique, or that cannot be told."""
    level = model.structure.follower
    rows = follower_rows(model, z)
    if rows is None:
        return None
    gradients, lower, upper = rows
    y = np.abs(z[model.structure.n :])
    lengths = y + np.minimum(upper - lower, min(1, y.max()) or 1)
    is_active = ~level.is_inequality | (slack <= tol * (abs(gradients) @ lengths))
    active = np.flatnonzero(is_active & (abs(gradients).sum(axis=1) > 0))
    normals = gradients[active]
    if level.is_bound[active].all() or _are_independent(normals):
        return None

    # An equality's multiplier is the difference of two that are not negative.
    equalities = np.flatnonzero(~level.is_inequality[active])
    identity = sp.eye_array(len(active), format="csc")
    signed = sp.hstack([identity, -identity[:, equalities]], "csr")
    force = normals.T @ np.where(level.is_inequality, np.maximum(w, 0), w)[active]
    zeros = np.zeros(signed.shape[1])
    valid = highs.Program(highs.Polyhedron(normals.T @ signed, force, force, zeros, zeros + np.inf))
    is_price = ~level.is_bound[active]
    least = valid.minimise(abs(signed).T @ is_price.astype(float))
    if least.ending != highs.Ending.OPTIMAL:
        return None
    chosen = signed @ least.point
    probe = signed.T @ (is_price * np.random.default_rng(0).uniform(0.5, 1.5, len(active)))
    for cost in (probe, -probe):
        other = valid.minimise(cost)
        apart = np.abs(signed @ other.point - chosen)[is_price].max()
        is_apart = apart > _OTHER_PRICE * np.abs(chosen).max()
        if other.ending == highs.Ending.UNBOUNDED or (
            other.ending == highs.Ending.OPTIMAL and is_apart
        ):
            w = w.astype(float)
            w[active] = chosen
            return w
    return None


def _are_independent(rows: sp.csr_array) -> bool:
    """Say whether a small matrix has full row rank."""
    height, width = rows.shape
    return height * width <= _MOST_DENSE and np.linalg.matrix_rank(rows.toarray()) == height
