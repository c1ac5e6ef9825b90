"""The paper's methods, unadorned: `find_stationary`, `sweep`, and the system that they solve."""

import functools
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh

from jaxbilevel.api import inputs
from jaxbilevel.api.results import History, Run
from jaxbilevel.model.flat import FlatProblem, Form
from jaxbilevel.model.flatten import check_positive
from jaxbilevel.model.multipliers import Multipliers
from jaxbilevel.model.oracle import Oracle
from jaxbilevel.model.packing import array_module, as_floats
from jaxbilevel.model.problem import Problem, PyTree
from jaxbilevel.numerics.context import solver_settings
from jaxbilevel.numerics.lanes import over_devices
from jaxbilevel.sensitivity.implicit import only_if
from jaxbilevel.sensitivity.least_squares import attach_to_run
from jaxbilevel.sensitivity.regularity import is_smooth
from jaxbilevel.stationarity import system
from jaxbilevel.stationarity.diagnostics import Diagnosis, examine_point
from jaxbilevel.stationarity.feasible import feasible_starts
from jaxbilevel.stationarity.iterate import RunStatus, iterate, iterate_with_history
from jaxbilevel.stationarity.methods import GaussNewton, Method, check_method

_DEFAULT_METHOD = GaussNewton()


def find_stationary(
    problem: Problem,
    x0: PyTree,
    y0: PyTree,
    params: PyTree = None,
    *,
    penalty: float = 1.0,
    method: Method = _DEFAULT_METHOD,
    multipliers: Multipliers | Any = None,
    feasible_start: bool = False,
    history: bool = False,
) -> Run:
    """Run one of the paper's methods on the system Υ^λ = 0 from one start.

    A small residual is all that this promises; y need not be optimal for the follower.

    Args:
        penalty: λ, the weight of the follower's optimality.
        method: `GaussNewton`, `PseudoNewton` or `LevenbergMarquardt`.
        multipliers: Those to start from, as in `residual`; by default the paper's.
        feasible_start: First move an infeasible start to a near feasible point, if one is found.
        history: Keep every iterate.
    """
    check_method(method)
    flat, z0 = inputs.flat_start(problem, x0, y0, params)
    given = None if multipliers is None else _flat_multipliers(flat.form, multipliers)[None]
    settings = _apart(method), feasible_start, history, None
    return _sweep(flat, z0[None], given, _as_penalty(penalty), float(method.tol), *settings)


def sweep(
    problem: Problem,
    x0s: PyTree,
    y0s: PyTree,
    params: PyTree = None,
    *,
    penalties: Sequence[float] = inputs.PENALTIES,
    method: Method = _DEFAULT_METHOD,
    feasible_start: bool = False,
    history: bool = False,
    mesh: Mesh | None = None,
) -> Run:
    """`find_stationary` for every penalty and every start along axis 0, in one compiled call.

    Every field of the result has the leading axes [penalty, start]. With a `mesh`, the runs are
    split over its devices.
    """
    check_method(method)
    inputs.check_mesh(mesh)
    flat, starts = inputs.flat_starts(problem, x0s, y0s, params, ("x0s", "y0s"))
    settings = _apart(method), feasible_start, history, mesh
    return _sweep(flat, starts, None, inputs.as_penalties(penalties), float(method.tol), *settings)


def residual(
    problem: Problem,
    x: PyTree,
    y: PyTree,
    multipliers: Multipliers | Any,
    params: PyTree = None,
    *,
    penalty: float = 1.0,
    smoothing: float = 0.0,
) -> jax.Array:
    """Υ^λ_μ: ∇L^λ, ∇_y ℒ, and the Fischer-Burmeister rows of (u, g), (v, G) and (w, g).

    `multipliers` is a `Multipliers`, or the vector (u, v, w). Within each level the rows are
    ineq, finite lower bounds, finite upper bounds, eq.
    """
    return _residual(
        *_at_point(problem, x, y, multipliers, params), _as_penalty(penalty), smoothing
    )


def residual_jacobian(
    problem: Problem,
    x: PyTree,
    y: PyTree,
    multipliers: Multipliers | Any,
    params: PyTree = None,
    *,
    penalty: float = 1.0,
    smoothing: float = 0.0,
) -> jax.Array:
    """The Jacobian of `residual` with respect to (x, y, u, v, w)."""
    return _jacobian(
        *_at_point(problem, x, y, multipliers, params), _as_penalty(penalty), smoothing
    )


def diagnose(
    problem: Problem,
    run: Run,
    params: PyTree = None,
    *,
    smoothing: float = 1e-11,
    tol: float = 1e-5,
) -> Diagnosis:
    """Test the hypotheses of the paper's theorems at the end of one run. Print it for a table.

    Constraints and multipliers within `tol` of zero count as zero. It cannot be jitted.
    """
    if not isinstance(run, Run) or np.ndim(run.status):
        raise TypeError(
            "run must be one Run. Pick one from a sweep with "
            "jax.tree.map(lambda a: a[penalty, start], runs)."
        )
    check_positive("tol", tol)
    flat, vector = _at_point(problem, run.x, run.y, run.multipliers, params)
    with solver_settings():
        return examine_point(flat, vector, float(run.penalty), smoothing, tol)


def _apart(method: Method) -> Method:
    """The method without its tol, which is traced, so that a new one compiles nothing."""
    return replace(method, tol=1.0)


def _as_penalty(penalty: Any) -> Any:
    check_positive("penalty", penalty)
    if np.ndim(penalty):
        raise ValueError("penalty must be one number. Use sweep for several.")
    return as_floats(penalty, "penalty")


def _flat_multipliers(form: Form, multipliers: Multipliers | Any) -> Any:
    if isinstance(multipliers, Multipliers):
        return form.pack_multipliers(multipliers)
    vector, size = as_floats(multipliers, "multipliers"), form.unknowns - form.n - form.m
    if vector.shape != (size,):
        raise ValueError(
            f"multipliers must be (u, v, w) of length {size}, not shape {vector.shape}."
        )
    return vector


def _at_point(
    problem: Problem, x: PyTree, y: PyTree, multipliers: Multipliers | Any, params: PyTree
) -> tuple[FlatProblem, Any]:
    flat, z = inputs.flat_start(problem, x, y, params, ("x", "y"))
    parts = [z, _flat_multipliers(flat.form, multipliers)]
    return flat, array_module(parts).concatenate(parts)


_residual = jax.jit(solver_settings()(system.residual))
_jacobian = jax.jit(solver_settings()(system.jacobian))


@functools.partial(jax.jit, static_argnums=(5, 6, 7, 8))
@solver_settings()
def _sweep(
    flat: FlatProblem,
    starts: jax.Array,
    multipliers: jax.Array | None,
    penalties: jax.Array,
    tol: Any,
    method: Method,
    feasible_start: bool,
    history: bool,
    mesh: Mesh | None,
) -> Run:
    """Every start with every penalty; a scalar penalty stands for one run with no leading axes."""
    starts, multipliers = lax.stop_gradient((starts, multipliers))
    oracle = Oracle.at(lax.stop_gradient(flat), jnp.zeros_like(starts[0]))
    if feasible_start:
        starts = feasible_starts(oracle, starts)
    if multipliers is None:
        vectors = system.starting_vectors(oracle, starts.T).T
    else:
        vectors = jnp.concatenate([starts, multipliers], axis=1)
    lanes = (jnp.tile(vectors, (penalties.size, 1)), jnp.repeat(penalties, len(starts)))
    runs = over_devices(functools.partial(_run_lanes, method, history), (flat, tol), lanes, mesh)
    shape = (len(penalties), len(starts)) if penalties.ndim else ()
    return jax.tree.map(lambda leaf: leaf.reshape(shape + leaf.shape[1:]), runs)


def _run_lanes(method: Method, history: bool, shared: Any, lanes: Any) -> Run:
    (flat, tol), (vectors, penalties) = shared, lanes
    form = flat.form
    oracle = Oracle.at(lax.stop_gradient(flat), jnp.zeros(form.n + form.m, vectors.dtype))
    arguments = (oracle, replace(method, tol=tol), vectors, lax.stop_gradient(penalties))
    if history:
        ends, path = iterate_with_history(*arguments)
        xs, ys = form.unpack(path.vector[..., : form.n + form.m])
        iterates = History(xs, ys, path.residual_norm)
    else:
        ends, iterates = iterate(*arguments), None

    def finish(vector: jax.Array, penalty: jax.Array, ok: jax.Array) -> Any:
        vector = attach_to_run(flat, vector, penalty, ok)
        z, _, _, w = system.split(form, vector)
        gated = only_if(ok, flat)
        values = only_if(ok, (gated.leader(z, w)[0], gated.follower(z)[0]))
        return vector, values, is_smooth(flat, z, w)

    vectors, (F, f), smooth = jax.vmap(finish)(
        ends.vector, penalties, ends.status <= RunStatus.STALLED.value
    )
    z, u, v, w = system.split(form, vectors, axis=1)
    x, y = form.unpack(z)
    return Run(
        x=x,
        y=y,
        multipliers=form.unpack_multipliers(u, v, w),
        leader_value=form.leader.sign * F,
        follower_value=form.follower.sign * f,
        residual_norm=ends.residual_norm,
        steps=ends.steps,
        status=ends.status,
        penalty=penalties,
        differentiable=ends.regular & smooth,
        history=iterates,
    )
