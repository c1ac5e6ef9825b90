"""`best_of`: the paper's last step, from a sweep's runs to one checked answer."""

import functools
import math
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxbilevel.api.options import PENALTIES, as_options
from jaxbilevel.api.paper import dense_model
from jaxbilevel.api.results import Run, Solution
from jaxbilevel.api.solve import as_solution
from jaxbilevel.api.table import Labels
from jaxbilevel.check import PROOF_GAP
from jaxbilevel.engines.table import usual_starts
from jaxbilevel.model import inputs
from jaxbilevel.model.model import Structure, without_derivatives
from jaxbilevel.model.multipliers import Multipliers
from jaxbilevel.model.params import restored
from jaxbilevel.model.problem import Problem, PyTree, check_problem
from jaxbilevel.model.status import FollowerCheck, Status
from jaxbilevel.pipeline.instance import Found
from jaxbilevel.pipeline.plan import Starts
from jaxbilevel.pipeline.run import run
from jaxbilevel.runtime.arrays import is_float_array
from jaxbilevel.runtime.devices import on_each_device, unsharded
from jaxbilevel.runtime.staging import stage
from jaxbilevel.stationarity.iterate import RunStatus
from jaxbilevel.stationarity.selection import Chosen, choose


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
    check_problem(problem, "The paper's methods")
    try:
        facts, _ = inputs.read(problem, x, y, params, ("runs.x", "runs.y"))
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"These runs seem to be of another problem, or of other params: {error}"
        ) from error
    model = dense_model(facts).frozen()
    structure = model.structure
    _check_constraints(structure, runs.multipliers, shape)

    z = inputs.join(structure, _floats(runs.x), _floats(runs.y), shape)
    z = z.reshape(math.prod(shape), -1)
    w = structure.follower.pack_multipliers(runs.multipliers.follower, shape)
    w = w.reshape(len(z), structure.follower.num_constraints)
    count = min(len(z), usual_starts(structure))
    chosen = on_each_device(functools.partial(choose, count=count), model, z, w)
    (x0, y0), starts = restored(_as_starts(chosen, structure=structure))

    options = as_options(None, None, None, PENALTIES, None, None, None, None, PROOF_GAP)
    options = options._replace(given=frozenset({"starts"}), starts=starts)
    found, plan = run(problem, x0, y0, params, options)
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


def _check_constraints(structure: Structure, given: Multipliers, shape: tuple[int, ...]) -> None:
    for name in ("leader", "follower"):
        for kind in ("ineq", "eq"):
            function = getattr(getattr(structure, name), kind)
            expected = list(function.output.shapes) if function else []
            leaves = jax.tree.leaves(getattr(getattr(given, name), kind))
            found = [np.shape(leaf)[len(shape) :] for leaf in leaves]
            if found != expected:
                raise ValueError(
                    f"These runs are of another problem: their multipliers of the {name}'s {kind} "
                    f"have the shapes {found}, and this problem's {kind} has {expected}. Pass the "
                    "problem and the params that were swept."
                )


@stage()
def _as_starts(chosen: Chosen, structure: Structure) -> tuple[tuple[PyTree, PyTree], Starts]:
    """Return the first choice, which sets the units of the search, and all of them."""
    multipliers: Any = structure.follower.unpack_multipliers(chosen.w)
    unknown: Any = None
    starts = Starts(*structure.unpack(chosen.z), Multipliers(unknown, multipliers, unknown))
    return structure.unpack(chosen.z[0]), starts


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
