"""`verify`: check a point from anywhere."""

from typing import Any

from jaxbilevel._api.options import as_options
from jaxbilevel._api.results import Verification
from jaxbilevel._follower.certificate import Tolerance
from jaxbilevel._model.layout import Layout
from jaxbilevel._model.problem import Problem, PyTree
from jaxbilevel._model.reading import read
from jaxbilevel._model.status import Status
from jaxbilevel._pipeline import follower
from jaxbilevel._pipeline.routes import route_for
from jaxbilevel._runtime.context import warn
from jaxbilevel._runtime.devices import unsharded
from jaxbilevel._runtime.monitor import monitoring
from jaxbilevel._runtime.staging import stage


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

    A convex follower's gap is certified. Any other is searched, which can miss a better reply, and
    in a plain call a small one is then solved by branch and bound. Above 2,500 unknowns the search
    is only local, unless the follower falls into small blocks, and a point that passes gets a
    warning.
    `tol` applies to both questions, relative to the functions' sizes at the point: 1e-7, or 1e-5
    in float32. A leader who reads multipliers is given those of the best reply found.

    With ``engine="global"`` the follower is solved by branch and bound, and a point passes only if
    that proves y to be optimal. An integer follower is always solved so.

    Each of several followers is checked with the others held still. A pessimistic problem also
    needs that no other best reply is worse for the leader. The middle one of three levels, and each
    of several leaders, is checked by a bilevel solve of its own.
    """
    if engine not in (None, "global"):
        raise ValueError(f"verify's engine must be None or 'global', but is {engine!r}.")
    tolerance = Tolerance.of_check(tol)
    with monitoring(None, None):
        reading, z = read(problem, x, y, params, ("x", "y"))
        options = as_options(key=key, engine=engine)
        verified, is_local = route_for(reading).verify(reading, z, options, tolerance)
    if is_local:
        warn(
            "verify looks only locally here, since the follower is not known to be convex and is "
            "too large to search. Another basin may hold a better reply."
        )
    return reading.layout.as_given(_as_verification(verified, layout=reading.layout))


@stage()
def _as_verification(verified: follower.Verified, layout: Layout) -> Verification:
    verdict = verified.verdict
    return Verification(
        success=verdict.status == Status.SOLVED.value,
        violation=verdict.violation,
        follower_gap=layout.followers.unpack_values(verified.gap),
        leader_value=layout.leaders.unpack_values(verdict.leader_value, is_signed=True),
        follower_value=layout.followers.unpack_values(verdict.follower_value, is_signed=True),
        best_y=layout.followers.unpack(verified.best_y),
    )
