"""The paths of `best_response` and `verify`: the same steps, at a given x."""

import functools
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxbilevel.check import Report, Verdict, check, status_unless_misread, verdict_on
from jaxbilevel.follower.certificate import Tolerance
from jaxbilevel.follower.convex import PredictorCorrector
from jaxbilevel.follower.methods import LocalNewton
from jaxbilevel.follower.selection import (
    follower_solver_for,
    global_solver_for,
    linear_solver_for,
    responder_for,
)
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
from jaxbilevel.sensitivity import dense_reply, follower
from jaxbilevel.sensitivity.implicit import only_if, with_derivatives

_ActiveSet = follower.ReplyActiveSet | dense_reply.DenseReplyActiveSet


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


def _reduced(facts: Facts, z: jax.Array, key: Any) -> tuple[_Numbers, Inverse, bool]:
    """Return the numbers, the way back, and whether kinks are left."""
    stated = facts.model
    chain = Folding(), Epigraph(x=z[: stated.structure.n]), RunningTotals(x_is_fixed=True)
    model, notes = reduce(facts, chain)
    inverse = Inverse(stated.structure, model.structure)
    seed = random_seed(key, model.structure.n + model.structure.m)
    numbers = _Numbers(replace(stated, params=(), moving=()), model, inverse.start(z), seed)
    return numbers, inverse, bool(notes)


def _frozen(numbers: _Numbers) -> _Numbers:
    return without_derivatives(numbers._replace(model=numbers.model.with_moving(())))


def respond(
    facts: Facts,
    z: jax.Array,
    key: Any,
    tolerance: Tolerance,
    method: LocalNewton | None,
    smoothing: jax.Array | None,
) -> Response:
    """Solve the follower at the x of z, from its y, with derivatives if any are being taken."""

    def attempt(facts: Facts) -> tuple[jax.Array, Response]:
        numbers, inverse, has_kinks = _reduced(facts, z, key)
        model = numbers.model
        barrier = smoothing if model.structure.follower.num_inequalities else None
        solver = responder_for(
            facts, model, is_transformed(), method, barrier is not None, has_kinks
        )
        static: Any = {"moving": model.moving, "inverse": inverse, "solver": solver}
        static["algebra"] = solver.linear_solver or linear_solver_for(facts, model, True)

        def solved(numbers: _Numbers, settings: tuple[Tolerance, jax.Array | None]) -> Response:
            response, exact, active_set = _respond(
                _frozen(numbers), *without_derivatives(settings), **static
            )
            if not is_traced((numbers.model, numbers.z)):
                return response
            return _differentiated(
                numbers.model, numbers.z, response, exact, active_set, inverse=inverse
            )

        response = on_each_device(solved, numbers, (tolerance, barrier))
        return response.status, response

    with monitoring(None, None):
        return or_distrusting(attempt, facts)


@driver
def _respond(
    numbers: _Numbers,
    tolerance: Tolerance,
    smoothing: jax.Array | None,
    moving: tuple[bool, ...],
    inverse: Inverse,
    solver: FollowerSolver,
    algebra: Solver,
) -> tuple[Response, jax.Array, _ActiveSet]:
    stated, model, z, seed = numbers
    reply = solver.respond(model, z, tolerance, seed, smoothing)
    static: Any = {
        "inverse": inverse,
        "algebra": None if isinstance(solver, PredictorCorrector) else algebra,
    }
    return _examined(stated, model.with_moving(moving), z, reply, tolerance, smoothing, **static)


@stage("testing the derivatives", loops=True)
def _examined(
    stated: Model,
    model: Model,
    z: jax.Array,
    reply: BestReply,
    tolerance: Tolerance,
    smoothing: jax.Array | None,
    inverse: Inverse,
    algebra: Solver | None,
) -> tuple[Response, jax.Array, _ActiveSet]:
    """Return the response, the reduced model's (y, w), and the active set.

    Without an `algebra`, the matrices are dense.
    """
    stated, x = replace(stated, params=model.params), z[: model.structure.n]
    active_set, regular = (
        follower.examine_reply(model, x, reply, smoothing, algebra)
        if algebra
        else dense_reply.examine_reply(model, x, reply, tolerance, smoothing)
    )
    regular &= not model.structure.integer_y  # another reply in whole numbers may tie, unseen
    z = jnp.append(x, reply.y)
    agrees = inverse.agrees(stated, model, z, None, tolerance.feasibility) & ~reply.misread
    status = status_unless_misread(
        reply.status, agrees, agrees & inverse.presumptions_hold(model, z)
    )
    if (
        not (stated.structure.follower.ineq or stated.structure.follower.eq)
        and model.structure.auxiliary
    ):
        # Constraints that a reduction added can always be met.
        status = jnp.where(
            status == Status.FOLLOWER_INFEASIBLE.value, Status.STEP_LIMIT.value, status
        )
    f = stated.follower(inverse.point(z), ("objective",))[0]
    values = inverse.point(z)[stated.structure.n :], inverse.follower_multipliers(reply.w), f
    return Response(values, status, regular), jnp.append(reply.y, reply.w), active_set


@stage(loops=True)
def _differentiated(
    model: Model,
    z: jax.Array,
    response: Response,
    exact: jax.Array,
    active_set: _ActiveSet,
    inverse: Inverse,
) -> Response:
    def implicit_values(inputs: tuple[Model, jax.Array], fixed: Any) -> tuple[jax.Array, ...]:
        active_set, exact, is_solved = fixed
        model, x = only_if(is_solved, inputs)
        point = jnp.concatenate(active_set.reply(model, x))
        point = exact + (point - lax.stop_gradient(point))
        y, w = jnp.split(point, [model.structure.m])
        # The Lagrangian is stationary, so its derivative is f's even if y's is smoothed or unsound.
        f = follower.lagrangian(point, (model, x), exact[len(y) :] != 0)
        y = inverse.point(jnp.append(x, y))[inverse.stated.n :]
        return only_if(is_solved, (y, inverse.follower_multipliers(w), f))

    fixed = active_set, exact, response.status == Status.SOLVED.value
    inputs = model, z[: model.structure.n]
    return response._replace(
        values=with_derivatives(implicit_values, response.values, inputs, fixed)
    )


def verify(
    facts: Facts,
    z: jax.Array,
    key: Any,
    tolerance: Tolerance,
    accuracy: Tolerance,
    needs_proof: bool,
) -> tuple[Verified, bool]:
    """Check a point, with the follower solved to `accuracy`. Also say if that may be only local."""

    def attempt(facts: Facts) -> tuple[jax.Array, tuple[Verified, bool]]:
        numbers, inverse, _ = _reduced(facts, z, key)
        solver = (
            global_solver_for(numbers.model, must_prove=True)
            if needs_proof
            else follower_solver_for(facts, numbers.model, is_transformed())
        )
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
