"""`solve` and `solve_batch`."""

from collections.abc import Sequence
from typing import Any

from jax.sharding import Mesh

from jaxbilevel.api import batches, inputs
from jaxbilevel.api.finding import frozen, solution_of
from jaxbilevel.api.preparing import Options, Prepared, Starts, prepare
from jaxbilevel.api.results import Solution
from jaxbilevel.engines.dispatch import Task
from jaxbilevel.model.problem import Problem, PyTree
from jaxbilevel.model.reading import restored
from jaxbilevel.numerics.devices import on_each_device, unsharded
from jaxbilevel.numerics.staging import is_transformed
from jaxbilevel.numerics.watch import watching
from jaxbilevel.stationarity.methods import Method


@unsharded
def solve(
    problem: Problem,
    x0: PyTree,
    y0: PyTree,
    params: PyTree = None,
    *,
    starts: Starts = None,
    key: Any = None,
    method: Method | None = None,
    penalties: Sequence[float] = inputs.PENALTIES,
    tol: float | None = None,
    engine: str | None = None,
    time_limit: float | None = None,
    progress: bool | None = None,
) -> Solution:
    """Search for the best point at which y is optimal for the follower, and check it.

    The solution says how the follower was checked, and whether the leader's value is proved to be
    optimal. The call works under `jit`, `vmap` and `grad`.

    Args:
        problem: The bilevel program.
        x0: A guess of x, whose structure the answer keeps. It need not be feasible.
        y0: A guess of y, likewise.
        params: Data, such as a pytree of arrays, for the last argument of every function.
        starts: The number of starts, which are drawn around the guess: by default 32, or fewer for
            a large model. Or ``(xs, ys)``, given starts stacked along axis 0. Or an earlier
            `Solution`, to run one lane from there.
        key: A JAX random key or an integer seed for the drawn starts.
        method: The paper's method with which half the lanes explore first. By default small
            models with drawn starts take 8 Gauss-Newton steps; if the follower is convex, only
            after a first round in which few lanes agree.
        penalties: The values of λ for that exploration.
        tol: The tolerance on constraints, in the problem's own units: 1e-9, or 1e-6 in float32.
        engine: "multistart", "linear" or "descent". By default the model's structure and size
            decide.
        time_limit: Seconds after which the best checked point is returned. The linear engine goes
            on until then, unless it has a proof; the others stop sooner if they are done.
        progress: Show the stage and the best value on stderr. By default, only at a terminal or in
            a notebook.

    Example:
        >>> import jaxbilevel as jb
        >>> problem = jb.Problem(
        ...     leader=jb.Level(lambda x, y: x**2 + y**2),
        ...     follower=jb.Level(lambda x, y: (x + y - 1) ** 2),
        ... )
        >>> round(float(jb.solve(problem, 0.0, 0.0).x), 4)
        0.5
    """
    options = Options(starts, key, method, penalties, tol, engine, time_limit)
    with watching(None, progress) as watch:
        prepared = prepare(*inputs.read(problem, x0, y0, params), options, is_transformed())
        watch.time_limit = time_limit
        return restored(run(prepared))


def run(prepared: Prepared) -> Solution:
    settings, task, layout = prepared

    def solution(task: Task) -> Solution:
        batches.check_time_limit(settings, frozen(task))
        return solution_of(task, settings, layout)

    return on_each_device(solution, task)


@unsharded
def solve_batch(
    problem: Problem,
    x0: PyTree,
    y0: PyTree,
    params: PyTree,
    *,
    starts: Starts = None,
    key: Any = None,
    method: Method | None = None,
    penalties: Sequence[float] = inputs.PENALTIES,
    tol: float | None = None,
    mesh: Mesh | None = None,
    in_axes: PyTree = 0,
    engine: str | None = None,
    time_limit: float | None = None,
    progress: bool | None = None,
) -> Solution:
    """`solve` for every parameter set in `params`, with the other arguments shared.

    Unlike ``jax.vmap(solve)`` it works tile by tile, so memory is bounded and a slow instance
    holds up only its own tile. The instances are split over the cores.

    Args:
        starts: As in `solve`, or an earlier batch of solutions, one for each instance. An instance
            whose warm start fails gets the full search.
        mesh: Split the instances over its devices instead.
        in_axes: The batch axis of each entry of `params`, or None for one that all instances
            share, as for `jax.vmap`. A plain number is always shared.
        time_limit: For each instance.
    """
    if params is None:
        raise ValueError("solve_batch needs params, with the parameter sets along axis 0.")
    inputs.check_mesh(mesh)
    options = Options(starts, key, method, penalties, tol, engine, time_limit)
    with watching(None, progress) as watch:
        batch = batches.prepare_batch(problem, x0, y0, params, in_axes, options)
        watch.time_limit = time_limit
        return restored(batches.run(batch, mesh))
