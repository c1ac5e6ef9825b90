"""`best_of`: the paper's last step, from a sweep's runs to one checked answer."""

import functools
import math
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxbilevel._api.options import as_options
from jaxbilevel._api.paper import dense_model
from jaxbilevel._api.results import Run, Solution
from jaxbilevel._api.solve import as_solution
from jaxbilevel._api.table import Labels
from jaxbilevel._engines.base import Given
from jaxbilevel._engines.options import Starts
from jaxbilevel._model.layout import Layout, entries
from jaxbilevel._model.model import without_derivatives
from jaxbilevel._model.multipliers import Multipliers
from jaxbilevel._model.problem import Problem, PyTree, check_problem
from jaxbilevel._model.reading import read
from jaxbilevel._model.status import FollowerCheck, Status
from jaxbilevel._paper.iterate import RunStatus
from jaxbilevel._paper.selection import Chosen, choose
from jaxbilevel._pipeline.engines import usual_starts
from jaxbilevel._pipeline.found import Found
from jaxbilevel._pipeline.plan import reduced_starts
from jaxbilevel._pipeline.run import run
from jaxbilevel._rewrites import Inverse
from jaxbilevel._runtime.arrays import is_float_array
from jaxbilevel._runtime.devices import on_each_device, unsharded
from jaxbilevel._runtime.monitor import monitoring
from jaxbilevel._runtime.staging import stage


@unsharded
def best_of(problem: Problem, runs: Run, params: PyTree = None) -> Solution:
    """Return the best checked point to which the runs of a sweep lead.

    A few distinct ends are kept, with a low F and a small error in the follower's optimality
    conditions. Each is refined to a local optimum at which y is the follower's best reply, and the
    best one that passes the check of `solve` is returned, with its derivatives in `params`. The
    call works under `jit`, `vmap` and `grad`.

    Args:
        problem: The problem that was swept.
        runs: The result of `sweep` or `find_stationary`, or any selection from it. A run that did
            not converge counts too, since the paper's system often has no zero.
        params: Those of the sweep.

    Example:
        >>> import numpy as np
        >>> import jaxbilevel as jb
        >>> problem = jb.Problem(
        ...     leader=jb.Level(lambda x, y: x**2 + y**2),
        ...     follower=jb.Level(lambda x, y: (x + y - 1) ** 2),
        ... )
        >>> runs = jb.sweep(problem, np.arange(4.0), np.arange(4.0))
        >>> round(float(jb.best_of(problem, runs).x), 4)
        0.5
    """
    if not isinstance(runs, Run):
        raise TypeError(f"runs must be the result of sweep, but is a {type(runs).__name__}.")
    shape = np.shape(runs.status)
    if not math.prod(shape):
        raise ValueError("runs is empty. best_of needs at least one run.")
    runs = without_derivatives(runs)
    x, y = _one_point((runs.x, runs.y), len(shape))
    check_problem(problem)
    try:
        reading, _ = read(problem, x, y, params, ("runs.x", "runs.y"))
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"These runs seem to be of another problem, or of other params: {error}"
        ) from error
    model, restated = dense_model(reading)
    layout = reading.layout
    _check_constraints(layout, runs.multipliers, shape)

    ys = entries(layout.followers.arrangement, runs.y, "runs.y", len(shape))
    z = layout.pack(list(map(_floats, [runs.x, *ys])), shape).reshape(math.prod(shape), -1)
    w = layout.followers.pack_rows(runs.multipliers.follower, shape).reshape(
        len(z), layout.followers.rows
    )
    ends = reduced_starts(Given(z, w), restated.inverse, None)
    count = min(len(z), usual_starts(model.structure))
    chosen = on_each_device(functools.partial(choose, count=count), model.frozen(), *ends)
    places = restated.inverse.places if restated.inverse else None
    z0, starts = _as_starts(chosen, places=places, layout=layout)

    options = as_options()._replace(given=frozenset({"starts"}), starts=layout.as_given(starts))
    with monitoring(None, None):
        found, plan = run(reading, z0, options)
    found = _unless_all_failed(found, chosen.exists, runs.status)
    plan = replace(plan, reason="it refines a sweep's runs")
    return as_solution(found, plan, Labels.of(problem, x, y))


def _floats(variables: PyTree) -> list[Any]:
    """Return the arrays of x or of y. A module has other leaves too."""
    return list(filter(is_float_array, jax.tree.leaves(variables)))


def _one_point(points: PyTree, axes: int) -> PyTree:
    """Return zeros in the shape of one run's point."""

    def zeros(leaf: Any) -> Any:
        return np.zeros(leaf.shape[axes:], leaf.dtype) if is_float_array(leaf) else leaf

    return jax.tree.map(zeros, points)


def _check_constraints(layout: Layout, given: Multipliers, shape: tuple[int, ...]) -> None:
    each = entries(layout.followers.arrangement, given.follower, "runs")
    of_followers = zip(layout.followers.levels, each, strict=True)
    levels = [("leader", layout.leader, given.leader), *(("follower", *p) for p in of_followers)]
    for name, level, multipliers in levels:
        for kind in ("ineq", "eq"):
            function = getattr(level, kind)
            expected = list(function.output.shapes) if function else []
            leaves = jax.tree.leaves(getattr(multipliers, kind))
            found = [np.shape(leaf)[len(shape) :] for leaf in leaves]
            if found != expected:
                raise ValueError(
                    f"These runs are of another problem: their multipliers of the {name}'s {kind} "
                    f"have the shapes {found}, and this problem's {kind} has {expected}. Pass the "
                    "problem and the params that were swept."
                )


@stage()
def _as_starts(chosen: Chosen, places: Inverse | None, layout: Layout) -> tuple[jax.Array, Starts]:
    """Return the first choice, which sets the units of the search, and all of them."""
    z = places.variables.back(chosen.z) if places else chosen.z
    w = places.follower_rows.back(chosen.w) if places else chosen.w
    unknown: Any = None
    return z[0], Starts(
        *layout.unpack(z), Multipliers(unknown, layout.followers.unpack_rows(w), unknown)
    )


@stage()
def _unless_all_failed(found: Found, has_point: jax.Array, statuses: jax.Array) -> Found:
    """Blame the runs for a failure if none settled, and claim nothing if none left a point."""
    verdict = found.verdict
    has_point &= (statuses != RunStatus.NON_FINITE.value).any()
    has_settled = (statuses <= RunStatus.STALLED.value).any()
    stands = has_point & (has_settled | (verdict.status == Status.SOLVED.value))
    verdict = verdict._replace(
        status=jnp.where(stands, verdict.status, Status.RUNS_FAILED.value),
        kind=jnp.where(stands, verdict.kind, FollowerCheck.NONE.value),
    )
    values = jax.tree.map(
        lambda value: jnp.where(stands, value, jax.lax.stop_gradient(value)), found.values
    )
    return found._replace(values=values, verdict=verdict)
