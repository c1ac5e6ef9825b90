"""Choose the least of a follower's multipliers, where they are not unique.

They are not where its active constraints have dependent gradients, which is common at a leader's
optimum. An interior-point method then ends in the middle of their set, however large that is. With
A those gradients in y and w₀ its answer, the set is {w : Aᵀw = Aᵀw₀, w ≥ 0 for inequalities}. One
LP finds the w in it whose entries for `ineq` and `eq` have the least sum of magnitudes.
"""

import itertools
from dataclasses import replace

import jax
import numpy as np
import scipy.sparse as sp

from jaxbilevel.model.coefficients import follower_rows
from jaxbilevel.model.model import Model
from jaxbilevel.model.traced import Arrays
from jaxbilevel.numerics import highs
from jaxbilevel.pipeline.found import Found
from jaxbilevel.pipeline.plan import Instance, Plan
from jaxbilevel.runtime.arrays import is_traced

_OTHER_PRICE = 1e-4  # beside the largest multiplier; less may be rounding in the data
_MOST_DENSE = 10_000  # entries; up to these a rank is quicker than an LP


def with_least_prices(
    found: Found, plan: Plan, instance: Instance, stacked: Arrays = ()
) -> tuple[Found, Plan]:
    """Choose them in a plain call, for one follower whose constraints are affine in y.

    `stacked` are the params of a batch. That is left alone unless its engine runs on the host,
    since these LPs take much longer than a compiled search.
    """
    structure = instance.flat.structure
    multipliers = found.values.multipliers
    is_plain = not (plan.strategy or instance.tree or is_traced((found.values, instance)))
    if not (is_plain and multipliers) or (stacked and not plan.engine.on_host):
        return found, plan
    if structure.reads_multipliers or structure.follower.is_bound.all():
        return found, plan
    z, w, rows = map(np.array, (found.values.z, multipliers.w, found.values.constraints.follower))
    tol = float(instance.task.tolerance.feasibility)
    for at in map(tuple, np.argwhere(found.is_solved)):
        pairs = itertools.zip_longest(instance.task.model.params, stacked)
        params = tuple(shared if own is None else own[at] for shared, own in pairs)
        least = _least(instance.flat.with_params(params), z[at], w[at], -rows[at], tol)
        if least is not None:
            w[at] = least
            plan = replace(plan, has_other_prices=True)
    multipliers = multipliers._replace(w=jax.device_put(w))
    return found._replace(values=found.values._replace(multipliers=multipliers)), plan


def _least(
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
