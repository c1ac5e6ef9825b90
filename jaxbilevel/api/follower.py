"""`best_response`: the follower's problem at a given x."""

import functools
from typing import Any

from jaxbilevel.api import first_order, games, pessimism
from jaxbilevel.api.options import as_smoothing, solver_tolerance
from jaxbilevel.api.results import Reply
from jaxbilevel.api.solve import solve
from jaxbilevel.follower.methods import FirstOrder, LocalNewton
from jaxbilevel.model import inputs
from jaxbilevel.model.model import Structure
from jaxbilevel.model.params import restored
from jaxbilevel.model.problem import Problem, PyTree, check_problem
from jaxbilevel.model.status import Status
from jaxbilevel.pipeline import follower
from jaxbilevel.runtime.devices import unsharded
from jaxbilevel.runtime.staging import stage


def best_response(
    problem: Problem,
    x: PyTree,
    y0: PyTree,
    params: PyTree = None,
    *,
    key: Any = None,
    tol: float | None = None,
    method: LocalNewton | FirstOrder | None = None,
    smoothing: float = 0.0,
) -> Reply:
    """Solve the follower's problem at x, from y0.

    A convex follower takes one solve, which y0 warm-starts. Any other is searched from many more
    starts, but only in a model of up to 2,500 unknowns; in a larger one the reply is a local
    minimum. The leader plays no part, so among tied replies any one may be returned. The answer is
    differentiable with respect to x too. For several followers it is an equilibrium.

    Args:
        problem: The bilevel program.
        x: The leader's variables.
        y0: A guess of y, whose structure the answer keeps.
        params: Data for the last argument of every function.
        key: As in `solve`.
        tol: As in `solve`.
        method: `LocalNewton` solves from y0 alone. `FirstOrder` trains a network.
        smoothing: If positive, y and the multipliers are still exact, but take the derivatives of
            the minimiser of f - smoothing Σ log(-g), over all inequalities and bounds. Those are
            not zero where y sits at a vertex. It is in the units of f.
    """
    barrier = as_smoothing(smoothing)
    check_problem(problem)
    problem = pessimism.optimistic(problem) if problem.pessimistic else problem
    if problem.is_game:
        if method is not None or barrier is not None:
            raise ValueError("best_response takes no method or smoothing for several followers.")
        return games.best_response(
            problem, x, y0, params, functools.partial(solve, key=key, tol=tol)
        )
    if isinstance(method, FirstOrder):
        if barrier is not None or tol is not None:
            raise ValueError("FirstOrder takes a fixed number of steps, with no smoothing or tol.")
        return first_order.best_response(problem, x, y0, params, method)
    if not isinstance(method, LocalNewton | None):
        raise TypeError(
            f"method must be None, LocalNewton(...) or FirstOrder(...), but is {method!r}."
        )
    return _by_newton(problem, x, y0, params, key, solver_tolerance(tol), method, barrier)


@unsharded
def _by_newton(problem: Problem, x: PyTree, y0: PyTree, params: PyTree, *options: Any) -> Reply:
    facts, z = inputs.read(problem, x, y0, params, ("x", "y0"))
    response = follower.respond(facts, z, *options)
    return restored(_as_reply(response, structure=facts.model.structure))


@stage()
def _as_reply(response: follower.Response, structure: Structure) -> Reply:
    (y, w, value), level = response.values, structure.follower
    success = response.status == Status.SOLVED.value
    return Reply(
        y=level.variables.unpack(y),
        value=level.sign * value,
        multipliers=None if structure.integer_y else level.unpack_multipliers(w),
        success=success,
        status=response.status,
        differentiable=success & response.regular,
    )
