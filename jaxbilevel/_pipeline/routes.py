"""The ways from a tree of players to a plan, and to the check of a point."""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax

from jaxbilevel._engines.options import Options
from jaxbilevel._follower.certificate import Tolerance
from jaxbilevel._model.model import without_derivatives
from jaxbilevel._model.reading import Reading
from jaxbilevel._pipeline import follower, leaders, levels, plan, priced_ties, ties
from jaxbilevel._pipeline.follower import UpperCheck, Verified
from jaxbilevel._pipeline.plan import Instance, Plan
from jaxbilevel._rewrites import TO_TWO_PLAYERS
from jaxbilevel._rewrites.base import TreeReduction
from jaxbilevel._runtime.devices import on_each_device


class Route(NamedTuple):
    """How one kind of tree is solved and checked.

    Attributes:
        applies: Says whether the tree is of that kind.
        make_plan: From a stated guess.
        upper_check: Plans, for a stated point, what is checked once the lowest players have been.
        over_lowest: Makes one follower of the lowest players, and one leader of all above.
    """

    applies: Callable[[Reading], bool]
    make_plan: Callable[[Reading, jax.Array, Options], tuple[Plan, Instance]]
    upper_check: Callable[[Reading, jax.Array, Options], UpperCheck] | None = None
    over_lowest: Sequence[TreeReduction] = TO_TWO_PLAYERS

    def verify(
        self, reading: Reading, z: jax.Array, options: Options, tolerance: Tolerance
    ) -> tuple[Verified, bool]:
        """Check a stated point, by branch and bound if an engine is named.

        Also says whether the check may have been only local.
        """
        needs_proof = options.engine is not None
        verified, is_local = follower.verify(
            reading, z, options.key, tolerance, needs_proof, self.over_lowest
        )
        if self.upper_check is None:
            return verified, is_local
        check, players = self.upper_check(reading, z, options)
        numbers = without_derivatives((players, reading.params, z, verified, tolerance))
        return on_each_device(functools.partial(check, needs_proof=needs_proof), *numbers), is_local


def _plan_directly(reading: Reading, z0: jax.Array, options: Options) -> tuple[Plan, Instance]:
    return plan.make_plan(reading, TO_TWO_PLAYERS, z0, options)


_ROUTES = (
    Route(leaders.applies, leaders.make_plan, leaders.upper_check),
    Route(levels.applies, levels.make_plan, levels.upper_check, levels.OVER_THE_LOWEST),
    Route(priced_ties.applies, priced_ties.make_plan, ties.upper_check),
    Route(ties.applies, ties.make_plan, ties.upper_check),
    Route(lambda _: True, _plan_directly),
)


def route_for(reading: Reading) -> Route:
    return next(route for route in _ROUTES if route.applies(reading))
