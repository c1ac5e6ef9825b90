"""The paper's methods, unadorned: `find_stationary`, `sweep`, and the system that they solve."""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

from jaxbilevel._api.options import PENALTIES, as_penalties, check_mesh
from jaxbilevel._api.results import History, Run
from jaxbilevel._derivatives.least_squares import follow_runs
from jaxbilevel._model.layout import Layout
from jaxbilevel._model.limits import check_positive, too_large_for_dense
from jaxbilevel._model.model import Model, without_derivatives
from jaxbilevel._model.multipliers import FlatMultipliers, Multipliers
from jaxbilevel._model.packing import as_floats
from jaxbilevel._model.players import Ties
from jaxbilevel._model.problem import Problem, PyTree
from jaxbilevel._model.reading import Reading, read, read_points
from jaxbilevel._paper import system
from jaxbilevel._paper.diagnostics import Diagnosis, examine_point
from jaxbilevel._paper.iterate import Ends
from jaxbilevel._paper.methods import GaussNewton, Method, check_method
from jaxbilevel._paper.runs import run_all
from jaxbilevel._pipeline.found import Values
from jaxbilevel._rewrites import TO_TWO_PLAYERS, Folding, reduce
from jaxbilevel._rewrites.base import Restated, TreeInverse, restate
from jaxbilevel._runtime.arrays import array_module
from jaxbilevel._runtime.context import solver_settings
from jaxbilevel._runtime.devices import on_each_device, unsharded
from jaxbilevel._runtime.monitor import Listener, monitoring
from jaxbilevel._runtime.staging import stage


@unsharded
def find_stationary(
    problem: Problem,
    x0: PyTree,
    y0: PyTree,
    params: PyTree = None,
    *,
    penalty: float = 1.0,
    method: Method = GaussNewton(),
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
    reading, z0 = read(problem, x0, y0, params)
    given = None if multipliers is None else _flat_multipliers(reading, multipliers)[None]
    penalty = _as_penalty(penalty)
    return _sweep(reading, z0[None], given, penalty, method, feasible_start, history, None)


@unsharded
def sweep(
    problem: Problem,
    x0s: PyTree,
    y0s: PyTree,
    params: PyTree = None,
    *,
    penalties: Sequence[float] = PENALTIES,
    method: Method = GaussNewton(),
    multipliers: Multipliers | Any = None,
    feasible_start: bool = False,
    history: bool = False,
    mesh: Mesh | None = None,
    progress: bool | Listener | None = None,
) -> Run:
    """Run `find_stationary` for every penalty and every start along axis 0.

    Every field of the result has the leading axes [penalty, start]. The runs are split over the
    cores, or with a `mesh` over its devices. `multipliers` has a set for each start, along axis 0,
    so that one sweep can go on from another. `progress` is as in `solve`.
    """
    check_method(method)
    check_mesh(mesh)
    reading, starts = read_points(problem, x0s, y0s, params, ("x0s", "y0s"))
    penalties = as_penalties(penalties)
    given = None if multipliers is None else _flat_multipliers(reading, multipliers, len(starts))
    with monitoring(None, progress):
        return _sweep(reading, starts, given, penalties, method, feasible_start, history, mesh)


@unsharded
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
    """Return Υ^λ_μ: ∇L^λ, ∇_y ℒ, and the Fischer-Burmeister rows of (u, g), (v, G) and (w, g).

    `multipliers` is a `Multipliers`, or the vector (u, v, w). Within each level the rows are
    ineq, finite lower bounds, finite upper bounds, eq.
    """
    return _residual(
        *_at_point(problem, x, y, multipliers, params),
        _as_penalty(penalty),
        as_floats(smoothing, "smoothing"),
    )


@unsharded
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
    """Return the Jacobian of `residual` with respect to (x, y, u, v, w)."""
    return _jacobian(
        *_at_point(problem, x, y, multipliers, params),
        _as_penalty(penalty),
        as_floats(smoothing, "smoothing"),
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
        raise TypeError("run must be one Run. Pick one from a sweep with runs[penalty, start].")
    check_positive("tol", tol)
    model, vector = _at_point(problem, run.x, run.y, run.multipliers, params)
    with solver_settings():
        return examine_point(model, vector, float(run.penalty), smoothing, tol)


def dense_model(reading: Reading) -> tuple[Model, Restated]:
    """Return the model as the paper's methods take it, and its way back, or say why they cannot."""
    if reading.tree.root.ties is Ties.WORST:
        raise ValueError(
            "The paper's methods cannot take a pessimistic problem: their system holds at an "
            "optimist's solution. Use solve."
        )
    if reading.tree.leaders or reading.tree.middle:
        raise ValueError(
            "The paper's methods cannot take several leaders or three levels: their system is that "
            "of one leader over its followers. Use solve."
        )
    facts = restate(reading, TO_TWO_PLAYERS)
    structure = facts.model.structure
    if structure.integer_y:
        raise ValueError("follower integer: the paper's methods need a continuous follower.")
    if reason := too_large_for_dense(structure, "the paper's methods"):
        raise ValueError(reason)
    if structure.integer:
        raise ValueError("The paper's methods take no integer variables. Use solve.")
    return reduce(facts, [Folding()]).model, facts


def _as_penalty(penalty: Any) -> Any:
    check_positive("penalty", penalty)
    if np.ndim(penalty):
        raise ValueError("penalty must be one number. Use sweep for several.")
    return as_floats(penalty, "penalty")


def _flat_multipliers(reading: Reading, multipliers: Multipliers | Any, *batch: int) -> Any:
    if reading.tree.flat is None:
        raise ValueError(
            "The paper's system of several followers has multipliers that no result shows, so it "
            "cannot be evaluated at given ones. Use sweep, or find_stationary without multipliers."
        )
    structure = reading.tree.flat.structure
    if isinstance(multipliers, Multipliers):
        return structure.pack_multipliers(multipliers, batch)
    vector = as_floats(multipliers, "multipliers")
    size = structure.unknowns - structure.n - structure.m
    if vector.shape != (*batch, size):
        raise ValueError(
            f"multipliers must be (u, v, w) of length {size}{' for each start' * len(batch)}, "
            f"not shape {vector.shape}."
        )
    return vector


def _at_point(
    problem: Problem, x: PyTree, y: PyTree, multipliers: Multipliers | Any, params: PyTree
) -> tuple[Model, Any]:
    reading, z = read(problem, x, y, params, ("x", "y"))
    model, _ = dense_model(reading)
    parts = [z, _flat_multipliers(reading, multipliers)]
    return model, array_module(parts).concatenate(parts)


_residual = stage()(system.residual)
_jacobian = stage()(system.jacobian)


def _sweep(
    reading: Reading,
    starts: Any,
    multipliers: Any,
    penalties: Any,
    method: Method,
    feasible_start: bool,
    history: bool,
    mesh: Mesh | None,
) -> Run:
    """Run every start with every penalty. A scalar penalty gives one run, with no leading axes."""
    model, restated = dense_model(reading)

    def run(model: Model, tree: TreeInverse | None, starts: Any, given: Any, penalties: Any) -> Run:
        starts, given, fixed = without_derivatives((starts, given, penalties))
        ends, path = run_all(
            model.frozen(), starts, given, fixed, method, feasible_start, history, mesh
        )
        return _as_runs(model, tree, ends, path, penalties, layout=reading.layout)

    numbers = model, restated.inverse, restated.point(starts), multipliers, penalties
    return reading.layout.as_given(on_each_device(run, *numbers))


@stage()
def _as_runs(
    model: Model,
    tree: TreeInverse | None,
    ends: Ends,
    path: Ends | None,
    penalties: jax.Array,
    layout: Layout,
) -> Run:
    structure = model.structure
    count = len(ends.status) // penalties.size
    each_penalty = jnp.repeat(penalties, count)
    vectors, F, f, norms, smooth = follow_runs(model, ends, each_penalty)
    z, u, v, w = system.split(structure, vectors, axis=1)
    unread: Any = None
    values = Values(z, FlatMultipliers(w, v, u), F, f, constraints=unread)
    if tree:
        values = jax.vmap(Values.of_players, (0, None, None))(values, tree, model.params)
    history = None
    if path:
        points, us, vs, ws = system.split(structure, path.vector, axis=2)
        flat = FlatMultipliers(ws, vs, us)
        if tree:
            back = functools.partial(tree.multipliers, params=model.params)
            flat = jax.vmap(jax.vmap(back))(flat, points)
            points = tree.places.variables.back(points)
        history = History(
            *layout.unpack(points), path.residual_norm, layout.unpack_multipliers(flat)
        )
    assert values.multipliers
    runs = Run(
        *layout.unpack(values.z),
        multipliers=layout.unpack_multipliers(values.multipliers),
        leader_value=layout.leader.sign * values.leader_value,
        follower_value=layout.followers.unpack_values(values.follower_value, is_signed=True),
        residual_norm=norms,
        steps=ends.steps,
        status=ends.status,
        penalty=each_penalty,
        differentiable=ends.regular & smooth,
        history=history,
    )
    shape = (len(penalties), count) if penalties.ndim else ()
    return jax.tree.map(lambda leaf: leaf.reshape(shape + leaf.shape[1:]), runs)
