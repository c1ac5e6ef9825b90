"""`best_response` and `verify`: the follower's problem at a given x."""

from typing import Any

from jaxbilevel.api import first_order
from jaxbilevel.api.options import as_smoothing, solver_tolerance, verify_tolerance
from jaxbilevel.api.results import Reply, Verification
from jaxbilevel.follower.methods import FirstOrder, LocalNewton
from jaxbilevel.model import inputs
from jaxbilevel.model.model import Structure
from jaxbilevel.model.params import restored
from jaxbilevel.model.problem import Problem, PyTree
from jaxbilevel.model.status import Status
from jaxbilevel.pipeline import follower
from jaxbilevel.runtime.context import warn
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
    differentiable with respect to x too.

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


@unsharded
def verify(
    problem: Problem,
    x: PyTree,
    y: PyTree,
    params: PyTree = None,
    *,
    key: Any = None,
    tol: float | None = None,
    engine: str | None = None,
) -> Verification:
    """Check a point from anywhere: do the constraints hold, and has the follower a better reply?

    A convex follower's gap is certified. Any other is searched, which can miss a better reply.
    Above 2,500 unknowns that search is only local, and a point that passes it gets a warning.
    `tol` applies to both questions, relative to the functions' sizes at the point: 1e-7, or 1e-5
    in float32. A leader who reads multipliers is given those of the best reply found.

    With ``engine="global"`` the follower is solved by branch and bound, and a point passes only if
    that proves y to be optimal. An integer follower is always solved so.
    """
    if engine not in (None, "global"):
        raise ValueError(f"verify's engine must be None or 'global', but is {engine!r}.")
    facts, z = inputs.read(problem, x, y, params, ("x", "y"))
    verified, is_local = follower.verify(
        facts, z, key, verify_tolerance(tol), solver_tolerance(None), needs_proof=engine is not None
    )
    if is_local:
        warn(
            "verify looks only locally here, since the follower is not known to be convex and is "
            "too large to search. Another basin may hold a better reply."
        )
    return restored(_as_verification(verified, structure=facts.model.structure))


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


@stage()
def _as_verification(verified: follower.Verified, structure: Structure) -> Verification:
    verdict = verified.verdict
    return Verification(
        success=verdict.status == Status.SOLVED.value,
        violation=verdict.violation,
        follower_gap=verified.gap,
        leader_value=structure.leader.sign * verdict.leader_value,
        follower_value=structure.follower.sign * verdict.follower_value,
        best_y=structure.follower.variables.unpack(verified.best_y),
    )
