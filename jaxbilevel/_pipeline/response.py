"""The path of `best_response`: choose a solver, solve at x, check the reply, and differentiate."""

import functools
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxbilevel._check import (
    status_of_reply,
    status_unless_misread,
)
from jaxbilevel._derivatives import follower as other_reply
from jaxbilevel._derivatives import reply as convex_reply
from jaxbilevel._derivatives.implicit import only_if, with_derivatives
from jaxbilevel._engines.options import Options
from jaxbilevel._follower.certificate import Tolerance
from jaxbilevel._follower.convex import Convex
from jaxbilevel._follower.methods import LocalNewton
from jaxbilevel._follower.selection import linear_solver_for
from jaxbilevel._follower.solvers import BestReply, FollowerSolver
from jaxbilevel._model.model import Model, without_derivatives
from jaxbilevel._model.reading import Reading
from jaxbilevel._model.status import Status
from jaxbilevel._numerics.safe import finite_or
from jaxbilevel._numerics.solvers import Solver
from jaxbilevel._pipeline import levels
from jaxbilevel._pipeline.follower import FollowerProblem
from jaxbilevel._pipeline.run import run
from jaxbilevel._pipeline.schedule import as_stated_if_misread
from jaxbilevel._pipeline.solvers import (
    game_solver_for,
    responder_for,
    warn_if_unsuited,
)
from jaxbilevel._rewrites import TO_TWO_PLAYERS, Inverse
from jaxbilevel._rewrites.base import (
    TreeInverse,
    TreeReduction,
    models_agree,
    presumptions_hold,
    restate,
)
from jaxbilevel._rewrites.fixed_leader import with_fixed_leader
from jaxbilevel._rewrites.relaxation import Relaxation
from jaxbilevel._runtime.arrays import concrete, is_traced
from jaxbilevel._runtime.compat import is_transformed
from jaxbilevel._runtime.devices import on_each_device
from jaxbilevel._runtime.staging import driver, stage

ReplyActiveSet = convex_reply.ActiveSet | other_reply.ReplyActiveSet
_SETTLED = Status.SOLVED.value, Status.NON_FINITE.value  # no search could do better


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


def respond(
    reading: Reading,
    z: jax.Array,
    options: Options,
    method: LocalNewton | None,
    smoothing: jax.Array | None,
) -> Response:
    """Return the reply at the x of z, from its y, with derivatives if any are being taken."""
    below = reading.tree.below.players
    if reading.layout.followers.arrangement or any(player.operator for player in below):
        return _of_several(reading, z, options)
    solve = functools.partial(_of_one, reading, z, options, method)
    if smoothing is None or not Relaxation().applies(reading.tree):
        return solve(smoothing, TO_TWO_PLAYERS)
    return _guided(solve(None, TO_TWO_PLAYERS), solve(smoothing, (Relaxation(),)))


def _guided(exact: Response, relaxed: Response) -> Response:
    """Return a reply in whole numbers with the derivative of its relaxation's."""
    is_solved = exact.status == Status.SOLVED.value
    y = only_if(is_solved, relaxed.values.y)
    y = exact.values.y + finite_or(y - lax.stop_gradient(y), 0)
    is_sound = relaxed.regular & (relaxed.status == Status.SOLVED.value)
    return Response(exact.values._replace(y=y), exact.status, is_sound)


def _of_one(
    reading: Reading,
    z: jax.Array,
    options: Options,
    method: LocalNewton | None,
    smoothing: jax.Array | None,
    chain: Sequence[TreeReduction],
) -> Response:
    def attempt(reading: Reading) -> tuple[jax.Array, Response]:
        facts = restate(reading, chain)
        problem = FollowerProblem.of(facts, z, options.key)
        model = problem.model
        barrier = smoothing if model.structure.follower.num_inequalities else None
        solver = responder_for(
            facts, model, is_transformed(), method, barrier is not None, problem.has_kinks
        )
        warn_if_unsuited(solver, model.structure, problem.has_kinks)
        algebra = solver.linear_solver or linear_solver_for(facts, model, True)
        response = _solved(problem, z, options.tolerance, barrier, solver, algebra)
        return response.status, response

    return as_stated_if_misread(attempt, reading)


def _of_several(reading: Reading, z: jax.Array, options: Options) -> Response:
    """Return an equilibrium, or the lower two of three levels.

    A smooth convex game takes Newton's method. Any other is searched as a bilevel program whose
    leader has nothing to choose, and in a plain call so is one on which Newton's method fails.
    """
    tree = reading.tree
    facts = restate(reading, TO_TWO_PLAYERS)
    has_operator = any(player.operator for player in tree.below.players)
    if not tree.middle and (solver := game_solver_for(facts, has_operator)):
        problem = FollowerProblem.rewritten(facts, (), options.key)
        response = _solved(problem, z, options.tolerance, None, solver, None)
        if (status := concrete(response.status)) is None or status in _SETTLED:
            return response
    x, y = z[: reading.layout.n], z[reading.layout.n :]
    found, _ = run(with_fixed_leader(reading, x), y, options)
    if tree.middle:
        found = levels.unless_unanswered(reading, z, options, found)
    values = found.values
    w = None if values.multipliers is None or tree.middle else values.multipliers.w
    reply = ReplyValues(values.z, w, values.follower_value)
    return Response(reply, found.verdict.status, found.regular)


def _solved(
    problem: FollowerProblem,
    z: jax.Array,
    tolerance: Tolerance,
    smoothing: jax.Array | None,
    solver: FollowerSolver,
    algebra: Solver | None,
) -> Response:
    """Solve at a stated point. The derivatives of any solver but a convex one need `algebra`."""

    def solved(problem: FollowerProblem, z: jax.Array, settings: Any) -> Response:
        model, fixed = problem.model, problem.frozen()
        if problem.weights:
            fixed, _ = fixed.at(without_derivatives(z))
            model = model.with_exponents(fixed.model.params[-1])
        z = problem.reduced(z)
        point, (tolerance, smoothing) = without_derivatives((z, settings))
        static: Any = {"moving": model.moving, "solver": solver, "algebra": algebra}
        response, exact, active_set = _respond(fixed, point, tolerance, smoothing, **static)
        tree = problem.tree if problem.weights else None
        if not is_traced((model, tree, z)):
            return response
        return _differentiated(model, tree, z, response, exact, active_set, inverse=problem.inverse)

    return on_each_device(solved, problem, z, (tolerance, smoothing))


@driver
def _respond(
    problem: FollowerProblem,
    z: jax.Array,
    tolerance: Tolerance,
    smoothing: jax.Array | None,
    moving: tuple[bool, ...],
    solver: FollowerSolver,
    algebra: Solver | None,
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
    algebra: Solver | None,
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
        assert algebra
        active_set, regular = other_reply.examine_reply(model, x, reply, smoothing, algebra)
    regular &= not model.structure.integer_y  # another reply in whole numbers may tie, unseen
    z = jnp.append(model.with_copies(x, reply.y), reply.y)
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
    values = _of_players(values, model, problem.tree, x)
    return Response(values, status, regular), jnp.append(reply.y, reply.w), active_set


@stage(loops=True)
def _differentiated(
    model: Model,
    tree: TreeInverse | None,
    z: jax.Array,
    response: Response,
    exact: jax.Array,
    active_set: ReplyActiveSet,
    inverse: Inverse,
) -> Response:
    size = len(response.values.y)

    def implicit_values(
        inputs: tuple[Model, TreeInverse | None, jax.Array], fixed: Any
    ) -> ReplyValues:
        active_set, exact, is_solved = fixed
        model, tree, x = only_if(is_solved, inputs)
        y, w, f = active_set.follow(model, x, exact)
        y = inverse.variables.back(jnp.append(x, y))[-size:]
        stated_w = None if model.structure.integer_y else inverse.follower_rows.back(w)
        return only_if(is_solved, _of_players(ReplyValues(y, stated_w, f), model, tree, x))

    fixed = active_set, exact, response.status == Status.SOLVED.value
    inputs = model, tree, z[: model.structure.n]
    values = with_derivatives(implicit_values, response.values, inputs, fixed)
    return response._replace(values=values)


def _of_players(
    values: ReplyValues, model: Model, tree: TreeInverse | None, x: jax.Array
) -> ReplyValues:
    """Return a joint follower's reply with each stated follower's multipliers and value."""
    if tree is None or tree.weights is None:
        return values
    assert values.w is not None
    z = jnp.append(model.with_copies(x, values.y), values.y)
    w = tree.follower_multipliers(values.w, model.params)
    return ReplyValues(values.y, w, tree.costs(z, model.params))
