"""`solve` and `solve_batch`."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh

from jaxbilevel.api import inputs
from jaxbilevel.api.results import Candidates, Solution
from jaxbilevel.model.flat import FlatProblem, Form, Units
from jaxbilevel.model.flatten import as_parameter, check_positive
from jaxbilevel.model.oracle import Oracle
from jaxbilevel.model.packing import batch_length, first_of_batch
from jaxbilevel.model.problem import Problem, PyTree
from jaxbilevel.numerics.context import solver_settings
from jaxbilevel.numerics.lanes import is_cpu, over_devices, tile_width
from jaxbilevel.numerics.safe import excess, finite_or, largest
from jaxbilevel.search.audit import passes_audit
from jaxbilevel.search.explore import drawn_starts, explore
from jaxbilevel.search.judge import DISTINCT, status_of
from jaxbilevel.search.outwards import Found, search_outwards
from jaxbilevel.search.refine import split_rows
from jaxbilevel.search.rounds import SAME_SCORE, Lanes, Plan, search
from jaxbilevel.search.starts import Sampler
from jaxbilevel.search.status import Status
from jaxbilevel.search.units import Terrain
from jaxbilevel.sensitivity.bilevel import attach_to_solution
from jaxbilevel.sensitivity.implicit import only_if, without_derivatives
from jaxbilevel.stationarity.methods import GaussNewton, Method, check_method

_LARGEST_EXPLORED = 48  # unknowns; beyond this the paper's dense system costs more than it gives

Starts = int | tuple[PyTree, PyTree] | Solution | None


@dataclass(frozen=True)
class Settings:
    """What the compiled search depends on."""

    lanes: int
    method: Method | None


class Task(NamedTuple):
    """What it reads at run time."""

    flat: FlatProblem
    z0: Any
    points: Any  # the given starts [lanes, n + m], or None
    shift: Any
    penalties: Any
    tol: Any
    plan: Plan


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
) -> Solution:
    """Search for the best point at which y is optimal for the follower, and check it.

    The check is a search too, so neither it nor global optimality is a proof. The call is
    compiled once for each problem and set of shapes. It works under `jit`, `vmap` and `grad`.

    Args:
        problem: The bilevel program.
        x0: A guess of x, whose structure the answer keeps. It need not be feasible.
        y0: A guess of y, likewise.
        params: A pytree of arrays, passed as the last argument to every function.
        starts: The number of lanes (32, or fewer for a large model), which draw their own starts
            around the guess. Or ``(xs, ys)``, given starts stacked along axis 0. Or an earlier
            `Solution`, to run one lane from there.
        key: A JAX random key or an integer seed for the drawn starts.
        method: The paper's method with which half the lanes explore first. By default small
            models with drawn starts take 8 Gauss-Newton steps.
        penalties: The values of λ for that exploration.
        tol: The tolerance on constraints, in the problem's own units: 1e-9, or 1e-6 in float32.

    Example:
        >>> import jaxbilevel as jb
        >>> problem = jb.Problem(
        ...     leader=jb.Level(lambda x, y: x**2 + y**2),
        ...     follower=jb.Level(lambda x, y: (x + y - 1) ** 2),
        ... )
        >>> round(float(jb.solve(problem, 0.0, 0.0).x), 4)
        0.5
    """
    return run(*prepare(problem, x0, y0, params, starts, key, method, penalties, tol))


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
) -> Solution:
    """`solve` for every parameter set along axis 0 of `params`, with the other arguments shared.

    Unlike ``jax.vmap(solve)`` it works tile by tile, so memory is bounded and a slow instance
    holds up only its own tile. With a `mesh`, the instances are split over its devices.
    """
    if params is None:
        raise ValueError("solve_batch needs params, with the parameter sets along axis 0.")
    inputs.check_mesh(mesh)
    params = jax.tree.map(as_parameter, params)
    batch_length({"params": params})
    settings, task = prepare(
        problem, x0, y0, first_of_batch(params), starts, key, method, penalties, tol
    )
    return _run_batch(settings, mesh, task, tuple(jax.tree.leaves(params)))


def prepare(
    problem: Problem,
    x0: PyTree,
    y0: PyTree,
    params: PyTree = None,
    starts: Starts = None,
    key: Any = None,
    method: Method | None = None,
    penalties: Sequence[float] = inputs.PENALTIES,
    tol: float | None = None,
) -> tuple[Settings, Task]:
    flat, z0 = inputs.flat_start(problem, x0, y0, params)
    form, points = flat.form, _given_starts(problem, flat.form, starts, params)
    if points is not None:
        lanes = len(points)
    elif starts is None:
        lanes = _default_lanes(form)
    else:
        check_positive("starts", starts, integer=True)
        lanes = int(starts)  # type: ignore[arg-type]
    if method is not None:
        check_method(method)
    elif points is None and form.unknowns <= _LARGEST_EXPLORED:
        method = GaussNewton(max_steps=8)
    return Settings(lanes, method), Task(
        flat=flat,
        z0=z0,
        points=points,
        shift=inputs.random_shift(key, len(z0)),
        penalties=inputs.as_penalties(penalties),
        tol=inputs.as_tolerance(tol),
        plan=Plan(restart=points is None),
    )


def _default_lanes(form: Form) -> int:
    size = form.n + form.m + form.follower.rows
    return 32 if size <= 80 else 8 if size <= 200 else 4


def _given_starts(problem: Problem, form: Form, starts: Starts, params: PyTree) -> Any:
    if isinstance(starts, Solution):
        if np.ndim(starts.status):
            raise ValueError("starts is a batch of solutions. Pass one, or use jax.vmap.")
        starts = jax.tree.map(lambda leaf: leaf[None], (starts.x, starts.y))
    if not isinstance(starts, tuple | list):
        return None
    if len(starts) != 2:
        raise ValueError(
            "starts must be a count, a pair (xs, ys) of stacked points, or a Solution."
        )
    flat, points = inputs.flat_starts(problem, *starts, params, ("starts[0]", "starts[1]"))
    if (flat.form.leader.variables, flat.form.follower.variables) != (
        form.leader.variables,
        form.follower.variables,
    ):
        raise ValueError("starts must hold points shaped like x0 and y0, stacked along axis 0.")
    return points


@functools.partial(jax.jit, static_argnums=(0, 1))
def _run_batch(settings: Settings, mesh: Mesh | None, task: Task, params: Any) -> Solution:
    def solve_all(task: Task, params: Any) -> Solution:
        def solve_one(params: Any) -> Solution:
            return run(settings, task._replace(flat=replace(task.flat, params=params)))

        # One instance's lanes already fill a CPU's vector units.
        width = None if is_cpu() else tile_width(4 * settings.lanes * task.flat.form.unknowns**2)
        return lax.map(solve_one, params, batch_size=width)

    return over_devices(solve_all, task, params, mesh)


def run(settings: Settings, task: Task) -> Solution:
    # Two compiled parts, so that a derivative of `solve` reuses the compiled search.
    frozen = without_derivatives(task)
    return _solution(task.flat, frozen.tol, _search(settings, frozen))


@functools.partial(jax.jit, static_argnums=0)
@solver_settings()
def _search(settings: Settings, task: Task) -> Found:
    def attempt(terrain: Terrain, resumed: jax.Array) -> tuple[Lanes, Lanes]:
        sampler = Sampler.over(terrain, task.shift)
        if task.points is None:
            starts = drawn_starts(sampler, settings.lanes)
        else:
            starts = ((task.points - terrain.units.origin) / terrain.units.length).T
        if settings.method is not None:
            explored = explore(terrain.oracle, starts, settings.method, task.penalties)
            starts = jnp.where(task.plan.explore, explored, starts)
        starts = finite_or(resumed, starts)
        return search(terrain.oracle, sampler, terrain.convex, starts, task.tol, task.plan)

    return search_outwards(task.flat, task.z0, settings.lanes, attempt)


@jax.jit
@solver_settings()
def _solution(flat: FlatProblem, tol: jax.Array, found: Found) -> Solution:
    units, convex, answer, records = found
    form, size = flat.form, flat.form.n + flat.form.m
    frozen = lax.stop_gradient(flat)
    oracle = Oracle.at(frozen, units.origin).rescaled(units)
    reported = jnp.clip(units.origin + units.length * answer.point[:size, 0], *frozen.box())
    status = _final_status(frozen, units, answer, reported, tol)
    success = status == Status.SOLVED.value
    point, duals, regular = attach_to_solution(
        flat.in_units(units), oracle, convex, answer, success
    )
    # Another lane's equally good point could win after the slightest change.
    equal = jnp.abs(records.score - answer.score) <= SAME_SCORE / 100
    unique = ~(equal & (largest((records.point - answer.point)[:size]) > DISTINCT)).any()

    z = reported + units.length * (point - lax.stop_gradient(point))[:size]
    w, dual = point[size:] * units.price, split_rows(form, duals)
    gated = only_if(success, flat)
    leader, follower = only_if(success, (gated.leader(z, w), gated.follower(z)))
    leader_excess = excess(lax.stop_gradient(leader[1:]), form.leader.is_inequality)
    follower_excess = excess(lax.stop_gradient(follower[1:]), form.follower.is_inequality)
    worst_row = jnp.append(leader_excess / units.leader[1:], 0).argmax().astype(jnp.int32)
    gap = lax.stop_gradient(follower[0]) - answer.best_value[0] * units.follower[0]
    x, y = form.unpack(z)
    return Solution(
        x=x,
        y=y,
        leader_value=form.leader.sign * leader[0],
        follower_value=form.follower.sign * follower[0],
        violation=largest(jnp.concatenate([leader_excess, follower_excess])),
        follower_gap=jnp.where(jnp.isfinite(gap), jnp.maximum(gap, 0), jnp.nan),
        success=success,
        status=status,
        multipliers=form.unpack_multipliers(
            u=dual.follower * units.leader[0] / units.follower[1:],
            v=dual.leader * units.leader[0] / units.leader[1:],
            w=w,
        ),
        candidates=_candidates(oracle, units, answer, records, status),
        differentiable=success & regular & unique,
        violated_row=jnp.where(status == Status.LEADER_INFEASIBLE.value, worst_row, -1),
        leader_rows=tuple(map(form.leader.row_label, range(form.leader.rows))),
    )


def _final_status(
    flat: FlatProblem, units: Units, answer: Lanes, z: jax.Array, tol: jax.Array
) -> jax.Array:
    """The search judged a point in its own units. The user gets z, rounded and within bounds."""
    w = answer.point[len(z) :, 0] * units.price
    finite = jnp.isfinite(flat.leader(z, w)).all() & jnp.isfinite(flat.follower(z)).all()
    settled = passes_audit(flat, units, z, answer.best_value[0], tol)
    status = jnp.abs(status_of(answer.score[0]))
    return jnp.select(
        [status != Status.SOLVED.value, ~finite, ~settled],
        [status, Status.NON_FINITE.value, Status.STEP_LIMIT.value],
        status,
    )


def _candidates(
    oracle: Oracle, units: Units, answer: Lanes, records: Lanes, final: jax.Array
) -> Candidates:
    form = oracle.form
    # A lane that looks better than the answer was never certified.
    unproved = records.score < answer.score - SAME_SCORE
    status = jnp.where(unproved, Status.STEP_LIMIT.value, jnp.abs(status_of(records.score)))
    agrees = (status == Status.SOLVED.value) & (records.score <= answer.score + SAME_SCORE)
    status = jnp.where(agrees, final, status)
    success = status == Status.SOLVED.value
    x, y = form.unpack(units.origin + units.length * records.point[: form.n + form.m].T)
    F = oracle.leader.values(records.point[: form.leader_inputs])[0]
    return Candidates(
        x=x,
        y=y,
        leader_value=form.leader.sign * units.leader[0] * F,
        follower_value=form.follower.sign * units.follower[0] * records.best_value,
        status=status,
        success=success,
        agrees=success & agrees,
    )
