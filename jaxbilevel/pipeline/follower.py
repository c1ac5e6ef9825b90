"""The paths of `best_response` and `verify`: the same steps, at a given x."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import lax

from jaxbilevel import reductions
from jaxbilevel.check import (
    Report,
    Verdict,
    check,
    status_of_reply,
    status_unless_misread,
    verdict_on,
)
from jaxbilevel.follower.certificate import Tolerance
from jaxbilevel.follower.convex import Convex
from jaxbilevel.follower.methods import LocalNewton
from jaxbilevel.follower.selection import (
    global_solver_for,
    linear_solver_for,
    responder_for,
    warn_if_unsuited,
)
from jaxbilevel.follower.solvers import BestReply, FollowerSolver
from jaxbilevel.follower.starts import random_seed
from jaxbilevel.model.cones import conic_form
from jaxbilevel.model.facts import Facts
from jaxbilevel.model.model import Convexity, Model, without_derivatives
from jaxbilevel.model.reading import Reading
from jaxbilevel.model.status import FollowerCheck, Status
from jaxbilevel.model.traced import Arrays
from jaxbilevel.numerics.safe import finite_or
from jaxbilevel.numerics.solvers import Solver
from jaxbilevel.pipeline.schedule import as_stated_if_misread
from jaxbilevel.reductions import Epigraph, Folding, Inverse, Offsets, RunningTotals
from jaxbilevel.reductions.base import (
    Restated,
    TreeInverse,
    TreeReduction,
    inverse_of,
    models_agree,
    presumptions_hold,
    reduce,
    restate,
)
from jaxbilevel.reductions.relaxation import Relaxation
from jaxbilevel.runtime.arrays import concrete, is_traced
from jaxbilevel.runtime.compat import is_transformed
from jaxbilevel.runtime.devices import on_each_device
from jaxbilevel.runtime.staging import driver, stage
from jaxbilevel.sensitivity import follower as other_reply
from jaxbilevel.sensitivity import reply as convex_reply
from jaxbilevel.sensitivity.implicit import only_if, with_derivatives

ReplyActiveSet = convex_reply.ActiveSet | other_reply.ReplyActiveSet


class ReplyValues(NamedTuple):
    """All of a best reply that has a derivative."""

    y: jax.Array
    w: jax.Array | None  # an integer follower has no multipliers
    value: jax.Array  # to be minimised


class Response(NamedTuple):
    """A best reply in the stated model's terms."""

    values: ReplyValues
    status: jax.Array
    regular: jax.Array


class Verified(NamedTuple):
    """The check of a point. In a game, values and gaps have a last axis for the followers."""

    verdict: Verdict
    gap: jax.Array
    best_y: jax.Array
    best_w: jax.Array | None  # the followers' multipliers there, if they have any


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class FollowerProblem:
    """A flat model, rewritten for solves of its follower alone.

    Attributes:
        flat: The model before the rewrites, without its params.
        model: The rewritten one.
        tree: None if the user stated the flat model.
        seed: Random bits, for whatever is drawn.
        has_kinks: The rewrites have left some.
    """

    flat: Model
    model: Model
    tree: TreeInverse | None
    seed: jax.Array
    inverse: Inverse = field(metadata={"static": True})
    has_kinks: bool = field(metadata={"static": True})

    @classmethod
    def of(cls, restated: Restated, facts: Facts, z: jax.Array | None, key: Any) -> Self:
        """Rewrite it for the x of a stated point z, or for any x if that is None."""
        x = None if z is None else restated.point(z)[: facts.model.structure.n]
        form = conic_form(facts, facts.model)
        # The least of some eigenvalues is a kink that a cone takes as it is.
        takes_all = form and not Epigraph().applies(form.model(facts.model))
        chain = () if takes_all else (Folding(), Epigraph(x=x), RunningTotals(x_is_fixed=True))
        model, notes = reduce(facts, (*chain, Offsets()))
        return cls(
            flat=replace(facts.model, params=(), moving=()),
            model=model,
            tree=restated.inverse,
            seed=random_seed(key, model.structure.n + model.structure.m),
            inverse=inverse_of(facts, model),
            has_kinks=bool(notes),
        )

    def with_params(self, params: Arrays) -> Self:
        return replace(self, model=self.model.with_params(params))

    def frozen(self) -> Self:
        return without_derivatives(replace(self, model=self.model.with_moving(())))

    def at(self, z: jax.Array) -> tuple[Self, jax.Array]:
        """Return it with the weights that suit a stated point, and that as a complete point."""
        if self.tree is None and self.model.structure.auxiliary is None:
            return self, z
        exponents, z = _placed(self, z)
        if exponents is None:
            return self, z
        return replace(self, model=self.model.with_exponents(exponents)), z


@stage()
def _placed(problem: FollowerProblem, z: jax.Array) -> tuple[jax.Array | None, jax.Array]:
    tree = problem.tree
    model = problem.model
    exponents = None
    if tree:
        z = tree.places.variables.forth(z)
    if tree and tree.weights:
        exponents = tree.weights.exponents(problem.flat.with_params(model.params), z)
        model = model.with_exponents(exponents)
    return exponents, model.completed(problem.inverse.variables.forth(z))


def respond(
    reading: Reading,
    z: jax.Array,
    key: Any,
    tolerance: Tolerance,
    method: LocalNewton | None,
    smoothing: jax.Array | None,
) -> Response:
    """Solve a lone follower at the x of z, from its y, with derivatives if any are being taken."""
    solve = functools.partial(_respond_to, reading, z, key, tolerance, method)
    if smoothing is None or not Relaxation().applies(reading.tree):
        return solve(smoothing, reductions.TO_TWO_PLAYERS)
    exact = solve(None, reductions.TO_TWO_PLAYERS)
    return _guided(exact, solve(smoothing, (Relaxation(),)))


def _guided(exact: Response, relaxed: Response) -> Response:
    """Return a reply in whole numbers with the derivative of its relaxation's."""
    is_solved = exact.status == Status.SOLVED.value
    y = only_if(is_solved, relaxed.values.y)
    y = exact.values.y + finite_or(y - lax.stop_gradient(y), 0)
    is_sound = relaxed.regular & (relaxed.status == Status.SOLVED.value)
    return Response(exact.values._replace(y=y), exact.status, is_sound)


def _respond_to(
    reading: Reading,
    z: jax.Array,
    key: Any,
    tolerance: Tolerance,
    method: LocalNewton | None,
    smoothing: jax.Array | None,
    chain: Sequence[TreeReduction],
) -> Response:
    def attempt(reading: Reading) -> tuple[jax.Array, Response]:
        restated = restate(reading, chain)
        facts = restated.facts(reading)
        problem = FollowerProblem.of(restated, facts, z, key)
        model = problem.model
        barrier = smoothing if model.structure.follower.num_inequalities else None
        solver = responder_for(
            facts, model, is_transformed(), method, barrier is not None, problem.has_kinks
        )
        warn_if_unsuited(solver, model.structure, problem.has_kinks)
        algebra = solver.linear_solver or linear_solver_for(facts, model, True)

        def solved(problem: FollowerProblem, z: jax.Array, settings: Any) -> Response:
            point, (tolerance, barrier) = without_derivatives((z, settings))
            static: Any = {"moving": model.moving, "solver": solver, "algebra": algebra}
            response, exact, active_set = _respond(
                problem.frozen(), point, tolerance, barrier, **static
            )
            if not is_traced((problem.model, z)):
                return response
            return _differentiated(
                problem.model, z, response, exact, active_set, inverse=problem.inverse
            )

        start = problem.inverse.variables.forth(z)
        response = on_each_device(solved, problem, start, (tolerance, barrier))
        return response.status, response

    return as_stated_if_misread(attempt, reading)


@driver
def _respond(
    problem: FollowerProblem,
    z: jax.Array,
    tolerance: Tolerance,
    smoothing: jax.Array | None,
    moving: tuple[bool, ...],
    solver: FollowerSolver,
    algebra: Solver,
) -> tuple[Response, jax.Array, ReplyActiveSet]:
    reply = solver.respond(problem.model, z, tolerance, problem.seed, smoothing)
    problem = replace(problem, model=problem.model.with_moving(moving))
    return _examined(problem, z, reply, tolerance, smoothing, solver=solver, algebra=algebra)


@stage("testing the derivatives", loops=True)
def _examined(
    problem: FollowerProblem,
    z: jax.Array,
    reply: BestReply,
    tolerance: Tolerance,
    smoothing: jax.Array | None,
    solver: FollowerSolver,
    algebra: Solver,
) -> tuple[Response, jax.Array, ReplyActiveSet]:
    """Return the response, the reduced model's (y, w), and the active set."""
    model = problem.model
    inverse = problem.inverse
    flat = problem.flat.with_params(model.params)
    x = z[: model.structure.n]
    active_set: ReplyActiveSet
    if isinstance(solver, Convex):
        examined = convex_reply.examine_reply(solver, model, x, reply, tolerance, smoothing)
        active_set, regular = examined
    else:
        active_set, regular = other_reply.examine_reply(model, x, reply, smoothing, algebra)
    regular &= not model.structure.integer_y  # another reply in whole numbers may tie, unseen
    z = jnp.append(x, reply.y)
    stated = inverse.variables.back(z)
    agrees = models_agree(flat, model, inverse, z, None, tolerance.feasibility) & ~reply.misread
    status = status_of_reply(flat, stated, inverse.follower_rows.back(reply.w), reply, tolerance)
    status = status_unless_misread(status, agrees, agrees & presumptions_hold(model, z))
    level = flat.structure.follower
    if model.structure.auxiliary and not (level.ineq or level.eq):
        # Constraints that a reduction added can always be met.
        is_empty = status == Status.FOLLOWER_INFEASIBLE.value
        status = jnp.where(is_empty, Status.STEP_LIMIT.value, status)
    values = ReplyValues(
        y=stated[flat.structure.n :],
        w=None if flat.structure.integer_y else inverse.follower_rows.back(reply.w),
        value=flat.follower(stated, ("objective",))[0],
    )
    return Response(values, status, regular), jnp.append(reply.y, reply.w), active_set


@stage(loops=True)
def _differentiated(
    model: Model,
    z: jax.Array,
    response: Response,
    exact: jax.Array,
    active_set: ReplyActiveSet,
    inverse: Inverse,
) -> Response:
    size = len(response.values.y)

    def implicit_values(inputs: tuple[Model, jax.Array], fixed: Any) -> ReplyValues:
        active_set, exact, is_solved = fixed
        model, x = only_if(is_solved, inputs)
        y, w, f = active_set.follow(model, x, exact)
        y = inverse.variables.back(jnp.append(x, y))[-size:]
        stated_w = None if model.structure.integer_y else inverse.follower_rows.back(w)
        return only_if(is_solved, ReplyValues(y, stated_w, f))

    fixed = active_set, exact, response.status == Status.SOLVED.value
    inputs = model, z[: model.structure.n]
    values = with_derivatives(implicit_values, response.values, inputs, fixed)
    return response._replace(values=values)


def verify(
    reading: Reading,
    z: jax.Array,
    key: Any,
    tolerance: Tolerance,
    needs_proof: bool,
    chain: Sequence[TreeReduction] = reductions.TO_TWO_PLAYERS,
) -> tuple[Verified, bool]:
    """Check a point as an optimist would. Also say whether the check may have been only local."""

    def attempt(reading: Reading) -> tuple[jax.Array, tuple[Verified, bool]]:
        restated = restate(reading, chain)
        facts = restated.facts(reading)
        problem = FollowerProblem.of(restated, facts, z, key)
        solver = (
            global_solver_for(problem.model, must_prove=True)
            if needs_proof
            else responder_for(
                facts, problem.model, is_transformed(), None, False, problem.has_kinks
            )
        )
        verified = on_each_device(
            functools.partial(check_point, solver=solver),
            problem.frozen(),
            *without_derivatives((z, tolerance)),
        )
        is_convex = problem.model.structure.convexity >= Convexity.WITHIN_BOUNDS
        is_local = not (solver.is_global or is_convex)
        if is_local and (kind := concrete(verified.verdict.kind)) is not None:
            is_local = bool(kind == FollowerCheck.LOCAL.value)
        return verified.verdict.status, (verified, is_local)

    return as_stated_if_misread(attempt, reading)


@driver
def check_point(
    problem: FollowerProblem, z: jax.Array, tolerance: Tolerance, solver: FollowerSolver
) -> Verified:
    """Check a stated point, with the follower solved afresh."""
    problem, z = problem.at(z)
    report = check(problem.model, z, None, tolerance, solver, problem.seed, Tolerance.of_solver())
    return _judged(problem, z, report, tolerance)


@stage()
def _judged(
    problem: FollowerProblem, z: jax.Array, report: Report, tolerance: Tolerance
) -> Verified:
    model = problem.model
    inverse = problem.inverse
    flat = problem.flat.with_params(model.params)
    point = inverse.variables.back(z)
    w = inverse.follower_rows.back(report.best_w)
    claim = jnp.int32(Status.SOLVED.value)
    verdict = verdict_on(flat, point, w, claim, report, tolerance)
    agrees = models_agree(flat, model, inverse, z, None, tolerance.feasibility)
    verdict = verdict.unless_misread(agrees, agrees & presumptions_hold(model, z))
    best_y = report.best_y[: flat.structure.m]
    if problem.tree is None:
        return Verified(verdict, report.gap, best_y, w)
    values = problem.tree.costs(point, model.params)
    least = problem.tree.costs(jnp.append(point[: flat.structure.n], best_y), model.params)
    gaps = jnp.where(jnp.isnan(report.gap), jnp.nan, jnp.maximum(values - least, 0))
    stated_w = problem.tree.follower_multipliers(w, model.params)
    return Verified(verdict._replace(follower_value=values), gaps, best_y, stated_w)
