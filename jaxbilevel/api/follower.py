"""`best_response` and `verify`: the follower's problem at a given x."""

import functools
from typing import Any

import jax
import numpy as np

from jaxbilevel.api import inputs
from jaxbilevel.api.choice import approach_for, solver_for
from jaxbilevel.api.results import Reply, Verification
from jaxbilevel.engines.answer import Verdict, verdict_on
from jaxbilevel.follower.certificate import Tolerance
from jaxbilevel.follower.check import Check, compare
from jaxbilevel.follower.reply import Approach, best_reply
from jaxbilevel.follower.starts import random_shift
from jaxbilevel.model.flat import FlatProblem, Form, without_derivatives
from jaxbilevel.model.flatten import Reading
from jaxbilevel.model.lifting import lift, own_rows
from jaxbilevel.model.problem import Problem, PyTree
from jaxbilevel.model.reading import restored
from jaxbilevel.model.status import Status
from jaxbilevel.numerics.dense import take
from jaxbilevel.numerics.devices import on_each_device, unsharded
from jaxbilevel.numerics.solvers import Solver
from jaxbilevel.numerics.staging import driver, is_traced, is_transformed, stage
from jaxbilevel.numerics.watch import watching
from jaxbilevel.sensitivity import follower


@unsharded
def best_response(
    problem: Problem,
    x: PyTree,
    y0: PyTree,
    params: PyTree = None,
    *,
    key: Any = None,
    tol: float | None = None,
) -> Reply:
    """Solve the follower's problem at x, from y0 and, unless it is convex, from many more starts.

    The leader plays no part, so among tied replies any one may be returned. The answer is
    differentiable with respect to x too. `key` and `tol` are as in `solve`.
    """
    reading, z = inputs.read(problem, x, y0, params, ("x", "y0"))
    flat, z, approach = _lifted(reading, z)
    solver = approach.solver or solver_for(reading, flat, may_use_host=True)
    arguments = flat, z, inputs.solver_tolerance(tol), random_shift(key, len(z))

    def reply(flat: FlatProblem, z: Any, *rest: Any) -> Reply:
        point, tolerance, shift = without_derivatives((z, *rest))
        found, support, value, regular = _reply(
            flat.frozen(),
            point,
            tolerance,
            shift,
            moving=flat.moving,
            approach=approach,
            solver=solver,
        )
        values = found.y, found.w, value
        if is_traced((flat, z)):
            values = _attached(flat, z, values, support, found.status, solver=solver)
        return _as_reply(values, found.status, regular, stated=reading.flat.form, lifted=flat.form)

    with watching(None, None):
        return restored(on_each_device(reply, *arguments))


@unsharded
def verify(
    problem: Problem,
    x: PyTree,
    y: PyTree,
    params: PyTree = None,
    *,
    key: Any = None,
    tol: float | None = None,
) -> Verification:
    """Check a point from anywhere: do the constraints hold, and has the follower a better reply?

    A convex follower's gap is certified. Any other is searched, which can miss a better reply.
    `tol` applies to both questions, relative to the functions' sizes at the point: 1e-7, or 1e-5
    in float32. A leader who reads multipliers is given those of the best reply found.
    """
    reading, z = inputs.read(problem, x, y, params, ("x", "y"))
    flat, z, approach = _lifted(reading, z)
    tolerances = inputs.solver_tolerance(None), inputs.verify_tolerance(tol)
    arguments = without_derivatives((flat.frozen(), z, *tolerances, random_shift(key, len(z))))
    check = functools.partial(_verify, approach=approach, stated=reading.flat.form)
    with watching(None, None):
        return restored(on_each_device(check, *arguments))


def _lifted(reading: Reading, z: Any) -> tuple[FlatProblem, Any, Approach]:
    flat = lift(reading, z[: reading.flat.form.n]).flat
    return flat, inputs.lifted_point(flat.form, z), approach_for(reading, flat, is_transformed())


@driver
def _reply(
    flat: FlatProblem,
    z: Any,
    tolerance: Tolerance,
    shift: Any,
    moving: Any,
    approach: Approach,
    solver: Solver,
) -> tuple[Any, ...]:
    found = best_reply(flat, z, tolerance, shift, np.False_, approach=approach)
    return found, *follower.examine_reply(flat.with_moving(moving), z, found, solver=solver)


@stage()
def _attached(
    flat: FlatProblem, z: Any, values: Any, support: Any, status: Any, solver: Solver
) -> Any:
    success = status == Status.SOLVED.value
    return follower.differentiable(flat, z[: flat.form.n], values, support, success, solver)


@stage()
def _as_reply(
    values: Any, status: jax.Array, regular: jax.Array, stated: Form, lifted: Form
) -> Reply:
    (y, w, value), level, success = values, stated.follower, status == Status.SOLVED.value
    return Reply(
        y=level.variables.unpack(y),
        value=level.sign * value,
        multipliers=level.unpack_multipliers(take(w, own_rows(lifted.follower, level))),
        success=success,
        status=status,
        differentiable=success & regular,
    )


@driver
def _verify(
    flat: FlatProblem,
    z: Any,
    own: Tolerance,
    tolerance: Tolerance,
    shift: Any,
    approach: Approach,
    stated: Form,
) -> Verification:
    z = _tightened(flat, z) if flat.form.kinks else z
    reply = best_reply(flat, z, own, shift, np.False_, approach=approach)
    found = compare(flat, z, reply, tolerance)
    claim: Any = np.int32(Status.SOLVED.value)
    verdict = verdict_on(flat, z, reply.w, claim, found, z.dtype.type(-np.inf), tolerance)
    return _as_verification(verdict, found, stated=stated)


_tightened = stage()(FlatProblem.tightened)


@stage()
def _as_verification(verdict: Verdict, found: Check, stated: Form) -> Verification:
    return Verification(
        success=verdict.status == Status.SOLVED.value,
        violation=verdict.violation,
        follower_gap=found.gap,
        leader_value=stated.leader.sign * verdict.leader_value,
        follower_value=stated.follower.sign * verdict.follower_value,
        best_y=stated.follower.variables.unpack(found.best_y),
    )
