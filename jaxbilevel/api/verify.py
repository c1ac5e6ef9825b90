"""`verify`: check a point from anywhere."""

from typing import Any

from jaxbilevel.api import games, pessimism
from jaxbilevel.api.options import solver_tolerance, verify_tolerance
from jaxbilevel.api.restated import Call
from jaxbilevel.api.results import Verification
from jaxbilevel.model import inputs
from jaxbilevel.model.model import Structure
from jaxbilevel.model.params import restored
from jaxbilevel.model.problem import Problem, PyTree, check_problem
from jaxbilevel.model.status import Status
from jaxbilevel.pipeline import follower
from jaxbilevel.runtime.context import warn
from jaxbilevel.runtime.devices import unsharded
from jaxbilevel.runtime.staging import stage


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

    Each of several followers is checked with the others held still. A pessimistic problem also
    needs that no other best reply is worse for the leader.
    """
    if engine not in (None, "global"):
        raise ValueError(f"verify's engine must be None or 'global', but is {engine!r}.")
    check_problem(problem)
    call = Call(_verify, params, {"key": key, "tol": tol, "engine": engine})
    if problem.pessimistic:
        return pessimism.verify(problem, x, y, call)
    return (
        games.verify(problem, x, y, call)
        if problem.is_game
        else _verify(problem, x, y, params, **call.options)
    )


def _verify(
    problem: Problem,
    x: PyTree,
    y: PyTree,
    params: PyTree,
    key: Any,
    tol: float | None,
    engine: str | None,
) -> Any:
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
