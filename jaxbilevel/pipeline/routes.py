"""The ways from a tree of players to a plan, and to the check of a point."""

from collections.abc import Callable
from typing import NamedTuple

import jax

from jaxbilevel.follower.certificate import Tolerance
from jaxbilevel.model.reading import Reading
from jaxbilevel.pipeline import follower, leaders, levels, plan, ties
from jaxbilevel.pipeline.follower import Verified
from jaxbilevel.pipeline.plan import Instance, Options, Plan
from jaxbilevel.reductions import TO_TWO_PLAYERS


class Route(NamedTuple):
    """How one kind of tree is solved and checked.

    Attributes:
        applies: Says whether the tree is of that kind.
        make_plan: From a stated guess.
        verify: Checks a stated point, by branch and bound if an engine is named. Also says whether
            the check may have been only local.
    """

    applies: Callable[[Reading], bool]
    make_plan: Callable[[Reading, jax.Array, Options], tuple[Plan, Instance]]
    verify: Callable[[Reading, jax.Array, Options, Tolerance], tuple[Verified, bool]]


def _plan_directly(reading: Reading, z0: jax.Array, options: Options) -> tuple[Plan, Instance]:
    return plan.make_plan(reading, TO_TWO_PLAYERS, z0, options)


def _verify_directly(
    reading: Reading, z: jax.Array, options: Options, tolerance: Tolerance
) -> tuple[Verified, bool]:
    return follower.verify(reading, z, options.key, tolerance, options.engine is not None)


_ROUTES = (
    Route(leaders.applies, leaders.make_plan, leaders.verify),
    Route(levels.applies, levels.make_plan, levels.verify),
    Route(ties.applies, ties.make_plan, ties.verify),
    Route(lambda _: True, _plan_directly, _verify_directly),
)


def route_for(reading: Reading) -> Route:
    return next(route for route in _ROUTES if route.applies(reading))
