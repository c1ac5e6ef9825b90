"""The paths of `best_response` and `verify`: the same steps, at a given x."""

import functools
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxbilevel.check import Report, Verdict, check, status_unless_misread, verdict_on
from jaxbilevel.follower.certificate import Tolerance
from jaxbilevel.follower.selection import follower_solver_for, linear_solver_for
from jaxbilevel.follower.solvers import BestReply, FollowerSolver
from jaxbilevel.follower.starts import random_seed
from jaxbilevel.model.flatten import Facts
from jaxbilevel.model.model import Convexity, Model, without_derivatives
from jaxbilevel.model.status import FollowerCheck, Status
from jaxbilevel.numerics.solvers import Solver
from jaxbilevel.pipeline.plan import or_distrusting
from jaxbilevel.reductions import Epigraph, Folding, Inverse, RunningTotals, reduce
from jaxbilevel.runtime.arrays import concrete, is_traced
from jaxbilevel.runtime.compat import is_transformed
from jaxbilevel.runtime.devices import on_each_device
from jaxbilevel.runtime.monitor import monitoring
from jaxbilevel.runtime.staging import driver, stage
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
    stated: Model  # without its params, which are those of `model`
    model: Model
    z: jax.Array
    seed: jax.Array


def _reduced(facts: Facts, z: jax.Array, key: Any) -> tuple[_Numbers, Inverse, FollowerSolver]:
    stated = facts.model
    chain = Folding(), Epigraph(x=z[: stated.structure.n]), RunningTotals(x_is_fixed=True)
    model = reduce(facts, chain).model
    inverse, seed = (
        Inverse(stated.structure, model.structure),
        random_seed(key, model.structure.n + model.structure.m),
    )
    numbers = _Numbers(replace(stated, params=(), moving=()), model, inverse.start(z), seed)
    return numbers, inverse, follower_solver_for(facts, model, is_transformed())


def _frozen(numbers: _Numbers) -> _Numbers:
    return without_derivatives(numbers._replace(model=numbers.model.with_moving(())))


def respond(facts: Facts, z: jax.Array, key: Any, tolerance: Tolerance) -> Response:
    """Solve the follower at the x of z, from its y, with derivatives if any are being taken."""

    def attempt(facts: Facts) -> tuple[jax.Array, Response]:
        numbers, inverse, solver = _reduced(facts, z, key)
        static: Any = {"moving": numbers.model.moving, "inverse": inverse, "solver": solver}
        static["algebra"] = solver.linear_solver or linear_solver_for(facts, numbers.model, True)

        def solved(numbers: _Numbers, tolerance: Tolerance) -> Response:
            response, active_set = _respond(
                _frozen(numbers), without_derivatives(tolerance), **static
            )
            if not is_traced((numbers.model, numbers.z)):
                return response
            return _differentiated(numbers.model, numbers.z, response, active_set, inverse=inverse)

        response = on_each_device(solved, numbers, tolerance)
        return response.status, response

    with monitoring(None, None):
        return or_distrusting(attempt, facts)


@driver
def _respond(
    numbers: _Numbers,
    tolerance: Tolerance,
    moving: tuple[bool, ...],
    inverse: Inverse,
    solver: FollowerSolver,
    algebra: Solver,
) -> tuple[Response, follower.ReplyActiveSet]:
    stated, model, z, seed = numbers
    reply = solver.solve(model, z, tolerance, seed, np.False_)
    return _examined(
        stated, model.with_moving(moving), z, reply, tolerance, inverse=inverse, algebra=algebra
    )


@stage("testing the derivatives")
def _examined(
    stated: Model,
    model: Model,
    z: jax.Array,
    reply: BestReply,
    tolerance: Tolerance,
    inverse: Inverse,
    algebra: Solver,
) -> tuple[Response, follower.ReplyActiveSet]:
    stated, z = (
        replace(stated, params=model.params),
        jnp.concatenate([z[: model.structure.n], reply.y]),
    )
    active_set, regular = follower.examine_reply(model, z[: model.structure.n], reply, algebra)
    agrees, point = (
        inverse.agrees(stated, model, z, None, tolerance.feasibility) & ~reply.misread,
        inverse.point(z),
    )
    status = status_unless_misread(
        reply.status, agrees, agrees & inverse.presumptions_hold(model, z)
    )
    f = stated.follower(point, ("objective",))[0]
    values = point[stated.structure.n :], inverse.follower_multipliers(reply.w), f
    return Response(values, status, regular), active_set


@stage()
def _differentiated(
    model: Model,
    z: jax.Array,
    response: Response,
    active_set: follower.ReplyActiveSet,
    inverse: Inverse,
) -> Response:
    def implicit_values(inputs: tuple[Model, jax.Array], fixed: Any) -> tuple[jax.Array, ...]:
        active_set, is_solved = fixed
        model, x = only_if(is_solved, inputs)
        y, w = follower.implicit_reply(model, x, active_set)
        z = jnp.concatenate([x, y])
        f = model.follower(model.completed(z), ("objective",))[0]
        return only_if(
            is_solved, (inverse.point(z)[inverse.stated.n :], inverse.follower_multipliers(w), f)
        )

    fixed = active_set, response.status == Status.SOLVED.value
    values = with_derivatives(
        implicit_values, response.values, (model, z[: model.structure.n]), fixed
    )
    return response._replace(values=values)


def verify(
    facts: Facts, z: jax.Array, key: Any, tolerance: Tolerance, accuracy: Tolerance
) -> tuple[Verified, bool]:
    """Check a point, with the follower solved to `accuracy`. Also say if that may be only local."""

    def attempt(facts: Facts) -> tuple[jax.Array, tuple[Verified, bool]]:
        numbers, inverse, solver = _reduced(facts, z, key)
        check = functools.partial(_verify, inverse=inverse, solver=solver)
        verified = on_each_device(
            check, _frozen(numbers), *without_derivatives((tolerance, accuracy))
        )
        is_local = (
            not solver.is_global and numbers.model.structure.convexity < Convexity.WITHIN_BOUNDS
        )
        if is_local and (kind := concrete(verified.verdict.kind)) is not None:
            is_local = bool(kind == FollowerCheck.LOCAL.value)
        return verified.verdict.status, (verified, is_local)

    with monitoring(None, None):
        return or_distrusting(attempt, facts)


@driver
def _verify(
    numbers: _Numbers,
    tolerance: Tolerance,
    accuracy: Tolerance,
    inverse: Inverse,
    solver: FollowerSolver,
) -> Verified:
    stated, model, z, seed = numbers
    z = _completed(model, z) if model.structure.auxiliary else z
    report = check(model, z, None, tolerance, solver, seed, accuracy)
    return _judged(stated, model, z, report, tolerance, inverse=inverse)


_completed = stage()(Model.completed)


@stage()
def _judged(
    stated: Model,
    model: Model,
    z: jax.Array,
    report: Report,
    tolerance: Tolerance,
    inverse: Inverse,
) -> Verified:
    stated, w = replace(stated, params=model.params), inverse.follower_multipliers(report.best_w)
    claim, bound = jnp.int32(Status.SOLVED.value), jnp.full((), -jnp.inf, z.dtype)
    verdict = verdict_on(stated, inverse.point(z), w, claim, report, bound, tolerance)
    agrees = inverse.agrees(stated, model, z, None, tolerance.feasibility)
    verdict = verdict.unless_misread(agrees, agrees & inverse.presumptions_hold(model, z))
    return Verified(verdict, report.gap, report.best_y[: stated.structure.m])
