"""`solve` and `solve_batch`."""

import functools
import os
from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh

from jaxbilevel._api import checkpoint as checkpoints
from jaxbilevel._api import report
from jaxbilevel._api.carry import as_carry
from jaxbilevel._api.options import (
    PENALTIES,
    AnyStarts,
    as_options,
    check_executor,
    check_fresh_starts,
    check_mesh,
    points_of,
)
from jaxbilevel._api.results import Candidates, Constraints, Remark, Solution
from jaxbilevel._api.row_labels import row_labels
from jaxbilevel._api.table import Labels
from jaxbilevel._check import PROOF_GAP
from jaxbilevel._engines.options import Options
from jaxbilevel._model.layout import Layout
from jaxbilevel._model.problem import Problem, PyTree
from jaxbilevel._model.reading import read
from jaxbilevel._model.status import CUT_OFF, OTHER_PRICES, Status
from jaxbilevel._paper.methods import Method
from jaxbilevel._pipeline import study
from jaxbilevel._pipeline.batch import Batch
from jaxbilevel._pipeline.found import ByLevel, Found
from jaxbilevel._pipeline.plan import Plan
from jaxbilevel._pipeline.run import run
from jaxbilevel._runtime.arrays import is_traced
from jaxbilevel._runtime.devices import unsharded
from jaxbilevel._runtime.monitor import Listener, monitoring
from jaxbilevel._runtime.staging import stage


@unsharded
def solve(
    problem: Problem,
    x0: PyTree,
    y0: PyTree,
    params: PyTree = None,
    *,
    starts: AnyStarts = None,
    fresh_starts: int = 0,
    key: Any = None,
    method: Method | None = None,
    penalties: Sequence[float] = PENALTIES,
    tol: float | None = None,
    engine: str | None = None,
    time_limit: float | None = None,
    progress: bool | Listener | None = None,
    gap: float = PROOF_GAP,
) -> Solution:
    """Search for the best point at which y is optimal for the follower, and check it.

    The solution says how the follower was checked, and whether the leader's value is proved to be
    optimal. With no `engine`, `starts` or `method`, a plain call on a small model goes on to prove
    that, if it cheaply can. Under `jit`, `vmap` and `grad` it only searches.

    Args:
        problem: The bilevel program.
        x0: A guess of x, whose structure the answer keeps. It need not be feasible.
        y0: A guess of y, likewise.
        params: Data, such as a pytree of arrays, for the last argument of every function.
        starts: The number of starts that run side by side, drawn around the guess: by default 32,
            or fewer for a large model. More follow until enough agree. Or ``(xs, ys)``, given
            starts stacked along axis 0. Or an earlier `Solution`, to go on from there; an exact
            engine takes it as its first incumbent.
        fresh_starts: So many are drawn beside given starts, to look for a better basin.
        key: A JAX random key or an integer seed for the drawn starts.
        method: One of the paper's, with which half the starts explore first.
        penalties: The values of λ for that exploration. Alone, they ask for 8 Gauss-Newton steps.
        tol: The tolerance on constraints, in the problem's own units: 1e-9, or 1e-6 in float32.
        engine: "multistart", "linear", "descent", "integer", "enumeration" or "global". By
            default the model's structure and size decide, and other engines may take a turn. A
            named one runs alone.
        time_limit: Seconds after which the best checked point is returned. An engine that gives
            a bound goes on until then, unless it has a proof; the others stop when done.
        progress: Show the stage and the best value on stderr. By default, only at a terminal or in
            a notebook. Or a function, which is called with a `Progress` whenever those change.
        gap: The relative gap between value and bound at which the search stops. `proved` needs
            1e-4, whatever this is.

    Example:
        >>> import jaxbilevel as jb
        >>> problem = jb.Problem(
        ...     leader=jb.Level(lambda x, y: x**2 + y**2),
        ...     follower=jb.Level(lambda x, y: (x + y - 1) ** 2),
        ... )
        >>> round(float(jb.solve(problem, 0.0, 0.0).x), 4)
        0.5
    """
    options = as_options(starts, key, method, penalties, tol, engine, time_limit, gap, fresh_starts)
    check_fresh_starts(options)
    with monitoring(None, progress) as monitor:
        reading, z0 = read(problem, x0, y0, params)
        labels = Labels.of(problem, x0, y0, row_labels(problem, reading, x0, y0, params))
        solution = as_solution(*run(reading, z0, options), labels)
        if callable(progress) and solution.leader_gap is None and not is_traced(solution):
            value = float(solution.leader_value) if solution.success else np.nan
            monitor.conclude(value, float(solution.bound))
    return as_carry(_explained(solution, params, options), starts, engine)


@unsharded
def solve_batch(
    problem: Problem,
    x0: PyTree,
    y0: PyTree,
    params: PyTree,
    *,
    starts: AnyStarts = None,
    fresh_starts: int = 0,
    key: Any = None,
    method: Method | None = None,
    penalties: Sequence[float] = PENALTIES,
    tol: float | None = None,
    mesh: Mesh | None = None,
    in_axes: PyTree = 0,
    engine: str | None = None,
    time_limit: float | None = None,
    progress: bool | Listener | None = None,
    gap: float = PROOF_GAP,
    executor: Executor | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
) -> Solution:
    """Run `solve` for every parameter set in `params`, with the other arguments shared.

    Unlike ``jax.vmap(solve)`` it works tile by tile, so memory is bounded and a slow instance
    holds up only its own tile. Each instance takes starts in turn until a few agree, which is less
    thorough than `solve` unless `starts` is a number. A plain call uses every core.

    Args:
        starts: As in `solve`, or an earlier batch of solutions, one for each instance. An instance
            that had failed, or whose warm start fails, gets the full search.
        mesh: Split the instances over its devices instead.
        in_axes: The batch axis of each entry of `params`, or None for one that all instances
            share, as for `jax.vmap`. A plain number is always shared.
        time_limit: For each instance.
        executor: Solve the instances in its workers: processes from loky, say, or a Dask cluster.
            It cannot be used under `jit`, `vmap` or `grad`.
        checkpoint: A file that keeps each instance once it is finished. A later call solves only
            those that it lacks, or whose model, data or options have changed. It too is only for a
            plain call.
    """
    if params is None:
        raise ValueError("solve_batch needs params, with the parameter sets along axis 0.")
    check_mesh(mesh)
    check_executor(executor, mesh)
    others = key, method, penalties, tol, engine, time_limit, gap, fresh_starts
    if isinstance(starts, Solution) and np.ndim(starts.status):
        batch = Batch(mesh, warm=(points_of(starts), starts.success))
        options = as_options(None, *others)._replace(started_by=starts.engine)
    else:
        batch = Batch(mesh, warm=None)
        options = as_options(starts, *others)
    check_fresh_starts(options)
    with monitoring(None, progress):
        whole = study.Study(problem, x0, y0, params, in_axes, options, batch)
        reading, z0 = whole.read()
        labels = Labels.of(problem, x0, y0, row_labels(problem, reading, x0, y0, params))
        shaped = functools.partial(as_solution, labels=labels)
        if checkpoint is not None:
            solution = checkpoints.solve(whole, executor, checkpoint, shaped)
        elif executor is not None:
            solution = shaped(*study.solve(whole, executor, range(whole.count)))
        else:
            solution = shaped(*run(reading, z0, options, batch))
    return as_carry(_explained(solution, params, options), starts, engine)


def empty_starts(
    problem: Problem, x0: PyTree, y0: PyTree, params: PyTree, **options: Any
) -> Solution:
    """Return `starts` for the first step of a loop over `solve_batch`, with its arguments.

    Nothing is solved, so every instance will get the full search. The result has the shapes of a
    warm batch, so one jitted function, or one `lax.scan`, serves the first step and the later ones.
    """
    options.pop("fresh_starts", None)
    cold = jax.eval_shape(lambda: solve_batch(problem, x0, y0, params, **options))
    empty = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), cold)
    return replace(empty, status=jnp.full_like(empty.status, Status.NOT_RUN.value))


def as_solution(found: Found, plan: Plan, labels: Labels) -> Solution:
    """Return what the pipeline found as users see it."""
    solution = replace(
        _shaped(found, layout=plan.layout),
        engine=plan.engine.name,
        engine_reason=Remark(plan.reason),
        helper=Remark(plan.helper),
        remark=Remark(OTHER_PRICES * plan.has_other_prices),
        notes=plan.notes,
        labels=labels,
    )
    return plan.layout.as_given(solution)


def _explained(solution: Solution, params: PyTree, options: Options) -> Solution:
    """Return it with the causes that only the call's own arguments show."""
    if options.time_limit is None:
        solution = replace(solution, clock_note=Remark(CUT_OFF))
    if not is_traced(solution.status) and Status.NON_FINITE.value in np.asarray(solution.status):
        remark = f"{solution.remark} {report.first_nan(params)}".strip()
        solution = replace(solution, remark=Remark(remark))
    return solution


@stage()
def _shaped(found: Found, layout: Layout) -> Solution:
    """Return the result in the user's structures and signs. Leading axes of a batch are kept."""
    values = found.values
    verdict = found.verdict
    tried = found.tried
    leaders = layout.leaders
    success = found.is_solved
    status = jnp.where(tried.agrees, verdict.status[..., None], tried.status)
    bound = found.bound
    if found.leader_gap is None:
        bound = jnp.where(success, jnp.minimum(bound, verdict.leader_value), bound)
        moved = values.leader_value - lax.stop_gradient(values.leader_value)
        bound += jnp.where(success & verdict.proved, moved, 0)  # a proved one moves with F
        bound *= layout.leader.sign
    slacks = jax.tree.map(jnp.negative, values.constraints)
    return Solution(
        *layout.unpack(values.z),
        leader_value=leaders.unpack_values(values.leader_value, is_signed=True),
        follower_value=layout.followers.unpack_values(values.follower_value, is_signed=True),
        violation=verdict.violation,
        follower_gap=layout.followers.unpack_values(found.follower_gap),
        success=success,
        status=verdict.status,
        multipliers=values.multipliers and layout.unpack_multipliers(values.multipliers),
        candidates=Candidates(
            *layout.unpack(tried.z),
            leader_value=leaders.unpack_values(tried.leader_value, is_signed=True),
            follower_value=layout.followers.unpack_values(tried.follower_value, is_signed=True),
            status=status,
            success=status == Status.SOLVED.value,
            agrees=tried.agrees & success[..., None],
        ),
        differentiable=success & found.regular,
        violated_row=verdict.violated_row,
        leader_rows=leaders.constraint_labels(),
        follower_check=verdict.kind,
        bound=bound,
        proved=verdict.proved,
        out_of_time=found.out_of_time,
        termination=found.termination,
        handed_over=found.handed_over,
        handover_due=found.handover_due,
        value_differentiable=success & found.value_regular,
        slacks=_by_level(layout, slacks, np.inf),
        leader_gap=None if found.leader_gap is None else leaders.unpack_values(found.leader_gap),
        conflict=found.conflict and _by_level(layout, found.conflict, False),
    )


def _by_level(layout: Layout, rows: ByLevel, fill: float) -> Constraints:
    return Constraints(
        leader=layout.leaders.unpack_rows(rows.leader, fill),
        follower=layout.followers.unpack_rows(rows.follower, fill),
    )
