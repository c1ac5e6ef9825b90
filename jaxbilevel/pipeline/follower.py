"""The paths of `best_response` and `verify`: the same steps, at a given x."""

import functools
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxbilevel.check import Report, Verdict, check, status_unless_misread, verdict_on
from jaxbilevel.follower.algebra import follower_solver_for, linear_solver_for
from jaxbilevel.follower.certificate import Tolerance
from jaxbilevel.follower.reply import BestReply, FollowerSolver
from jaxbilevel.follower.starts import random_shift
from jaxbilevel.model.flat import Convexity, FlatProblem, without_derivatives
from jaxbilevel.model.flatten import Reading
from jaxbilevel.model.status import FollowerCheck, Status
from jaxbilevel.numerics.solvers import Solver
from jaxbilevel.pipeline.plan import or_distrusting
from jaxbilevel.reductions import Epigraph, Folding, Inverse, RunningTotals, reduce
from jaxbilevel.runtime.arrays import concrete, is_traced
from jaxbilevel.runtime.compat import is_transformed
from jaxbilevel.runtime.devices import on_each_device
from jaxbilevel.runtime.staging import driver, stage
from jaxbilevel.runtime.watch import watching
from jaxbilevel.sensitivity import follower
from jaxbilevel.sensitivity.implicit import only_if, with_derivatives


class Response(NamedTuple):
    """A best reply in the stated model's terms."""

    values: tuple[jax.Array, jax.Array, jax.Array]  # y, w and f
    status: jax.Array
    regular: jax.Array


class Verified(NamedTuple):
    verdict: Verdict
    gap: jax.Array
    best_y: jax.Array


class _Numbers(NamedTuple):
    stated: FlatProblem  # without its params, which are those of `flat`
    flat: FlatProblem
    z: jax.Array
    shift: jax.Array


def _reduced(reading: Reading, z: jax.Array, key: Any) -> tuple[_Numbers, Inverse, FollowerSolver]:
    stated = reading.flat
    chain = Folding(), Epigraph(x=z[: stated.form.n]), RunningTotals(x_is_fixed=True)
    flat = reduce(reading, chain).flat
    inverse, shift = Inverse(stated.form, flat.form), random_shift(key, flat.form.n + flat.form.m)
    numbers = _Numbers(replace(stated, params=(), moving=()), flat, inverse.start(z), shift)
    return numbers, inverse, follower_solver_for(reading, flat, is_transformed())


def _frozen(numbers: _Numbers) -> _Numbers:
    return without_derivatives(numbers._replace(flat=numbers.flat.with_moving(())))


def respond(reading: Reading, z: jax.Array, key: Any, tolerance: Tolerance) -> Response:
    """Solve the follower at the x of z, from its y, with derivatives if any are being taken."""

    def attempt(reading: Reading) -> tuple[jax.Array, Response]:
        numbers, inverse, solver = _reduced(reading, z, key)
        static: Any = {"moving": numbers.flat.moving, "inverse": inverse, "solver": solver}
        static["algebra"] = solver.linear_solver or linear_solver_for(reading, numbers.flat, True)

        def solved(numbers: _Numbers, tolerance: Tolerance) -> Response:
            response, active_set = _respond(
                _frozen(numbers), without_derivatives(tolerance), **static
            )
            if not is_traced((numbers.flat, numbers.z)):
                return response
            return _differentiated(numbers.flat, numbers.z, response, active_set, inverse=inverse)

        response = on_each_device(solved, numbers, tolerance)
        return response.status, response

    with watching(None, None):
        return or_distrusting(attempt, reading)


@driver
def _respond(
    numbers: _Numbers,
    tolerance: Tolerance,
    moving: tuple[bool, ...],
    inverse: Inverse,
    solver: FollowerSolver,
    algebra: Solver,
) -> tuple[Response, follower.ReplyActiveSet]:
    stated, flat, z, shift = numbers
    reply = solver.solve(flat, z, tolerance, shift, np.False_)
    return _examined(
        stated, flat.with_moving(moving), z, reply, tolerance, inverse=inverse, algebra=algebra
    )


@stage("testing the derivatives")
def _examined(
    stated: FlatProblem,
    flat: FlatProblem,
    z: jax.Array,
    reply: BestReply,
    tolerance: Tolerance,
    inverse: Inverse,
    algebra: Solver,
) -> tuple[Response, follower.ReplyActiveSet]:
    stated, z = replace(stated, params=flat.params), jnp.concatenate([z[: flat.form.n], reply.y])
    active_set, regular = follower.examine_reply(flat, z[: flat.form.n], reply, algebra)
    agrees, point = (
        inverse.agrees(stated, flat, z, None, tolerance.rows) & ~reply.misread,
        inverse.point(z),
    )
    status = status_unless_misread(
        reply.status, agrees, agrees & inverse.presumptions_hold(flat, z)
    )
    f = stated.follower(point, ("objective",))[0]
    values = point[stated.form.n :], inverse.follower_multipliers(reply.w), f
    return Response(values, status, regular), active_set


@stage()
def _differentiated(
    flat: FlatProblem,
    z: jax.Array,
    response: Response,
    active_set: follower.ReplyActiveSet,
    inverse: Inverse,
) -> Response:
    def implicit_values(inputs: tuple[FlatProblem, jax.Array], fixed: Any) -> tuple[jax.Array, ...]:
        active_set, is_solved = fixed
        flat, x = only_if(is_solved, inputs)
        y, w = follower.follow(flat, x, active_set)
        z = jnp.concatenate([x, y])
        f = flat.follower(flat.tightened(z), ("objective",))[0]
        return only_if(
            is_solved, (inverse.point(z)[inverse.stated.n :], inverse.follower_multipliers(w), f)
        )

    fixed = active_set, response.status == Status.SOLVED.value
    values = with_derivatives(implicit_values, response.values, (flat, z[: flat.form.n]), fixed)
    return response._replace(values=values)


def verify(
    reading: Reading, z: jax.Array, key: Any, tolerance: Tolerance, accuracy: Tolerance
) -> tuple[Verified, bool]:
    """Check a point, with the follower solved to `accuracy`. Also say if that may be only local."""

    def attempt(reading: Reading) -> tuple[jax.Array, tuple[Verified, bool]]:
        numbers, inverse, solver = _reduced(reading, z, key)
        check = functools.partial(_verify, inverse=inverse, solver=solver)
        verified = on_each_device(
            check, _frozen(numbers), *without_derivatives((tolerance, accuracy))
        )
        is_local = not solver.is_global and numbers.flat.form.convexity < Convexity.WITHIN_BOUNDS
        if is_local and (kind := concrete(verified.verdict.kind)) is not None:
            is_local = bool(kind == FollowerCheck.LOCAL.value)
        return verified.verdict.status, (verified, is_local)

    with watching(None, None):
        return or_distrusting(attempt, reading)


@driver
def _verify(
    numbers: _Numbers,
    tolerance: Tolerance,
    accuracy: Tolerance,
    inverse: Inverse,
    solver: FollowerSolver,
) -> Verified:
    stated, flat, z, shift = numbers
    z = _tightened(flat, z) if flat.form.auxiliary else z
    report = check(flat, z, None, tolerance, solver, shift, accuracy)
    return _judged(stated, flat, z, report, tolerance, inverse=inverse)


_tightened = stage()(FlatProblem.tightened)


@stage()
def _judged(
    stated: FlatProblem,
    flat: FlatProblem,
    z: jax.Array,
    report: Report,
    tolerance: Tolerance,
    inverse: Inverse,
) -> Verified:
    stated, w = replace(stated, params=flat.params), inverse.follower_multipliers(report.best_w)
    claim, bound = jnp.int32(Status.SOLVED.value), jnp.full((), -jnp.inf, z.dtype)
    verdict = verdict_on(stated, inverse.point(z), w, claim, report, bound, tolerance)
    agrees = inverse.agrees(stated, flat, z, None, tolerance.rows)
    verdict = verdict.unless_misread(agrees, agrees & inverse.presumptions_hold(flat, z))
    return Verified(verdict, report.gap, report.best_y[: stated.form.m])
