"""`best_response`: the follower's problem at a given x."""

from typing import Any

from jaxbilevel._api import first_order
from jaxbilevel._api.options import as_options, as_smoothing
from jaxbilevel._api.results import Reply
from jaxbilevel._follower.methods import FirstOrder, LocalNewton
from jaxbilevel._model.layout import Layout
from jaxbilevel._model.problem import Problem, PyTree, check_problem
from jaxbilevel._model.reading import read
from jaxbilevel._model.status import Status
from jaxbilevel._pipeline.response import Response, respond
from jaxbilevel._runtime.devices import unsharded
from jaxbilevel._runtime.monitor import monitoring
from jaxbilevel._runtime.staging import stage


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
    minimum. In a plain call, branch and bound then proves or beats the reply of a small follower.
    The leader plays no part, so among tied replies any one may be returned. The answer is
    differentiable with respect to x too. For several followers it is an equilibrium, with one
    price for each constraint that they share.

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
            not zero where y sits at a vertex. It is in the units of f. An integer follower takes
            the derivative of its relaxation.
    """
    barrier = as_smoothing(smoothing)
    check_problem(problem)
    is_one_program = not (problem.is_game or problem.has_three_levels or problem.operator)
    if not is_one_program and (method is not None or barrier is not None):
        raise ValueError(
            "best_response takes no method or smoothing for several followers or an Equilibrium."
        )
    if isinstance(method, FirstOrder):
        if barrier is not None or tol is not None:
            raise ValueError("FirstOrder takes a fixed number of steps, with no smoothing or tol.")
        return first_order.best_response(problem, x, y0, params, method)
    if not isinstance(method, LocalNewton | None):
        raise TypeError(
            f"method must be None, LocalNewton(...) or FirstOrder(...), but is {method!r}."
        )
    return _checked_reply(problem, x, y0, params, key, tol, method, barrier)


@unsharded
def _checked_reply(
    problem: Problem,
    x: PyTree,
    y0: PyTree,
    params: PyTree,
    key: Any,
    tol: float | None,
    method: LocalNewton | None,
    barrier: Any,
) -> Reply:
    with monitoring(None, None):
        reading, z = read(problem, x, y0, params, ("x", "y0"))
        response = respond(reading, z, as_options(key=key, tol=tol), method, barrier)
    return reading.layout.as_given(_as_reply(response, layout=reading.layout))


@stage()
def _as_reply(response: Response, layout: Layout) -> Reply:
    values = response.values
    success = response.status == Status.SOLVED.value
    return Reply(
        y=layout.followers.unpack(values.y),
        value=layout.followers.unpack_values(values.value, is_signed=True),
        multipliers=None if values.w is None else layout.followers.unpack_rows(values.w),
        success=success,
        status=response.status,
        differentiable=success & response.regular,
    )
