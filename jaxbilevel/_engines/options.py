"""The options of a search: the caller's, and those that the pipeline adds for one turn."""

import math
from typing import Any, NamedTuple

import jax

from jaxbilevel._follower.certificate import Tolerance
from jaxbilevel._model.multipliers import Multipliers
from jaxbilevel._model.problem import PyTree
from jaxbilevel._paper.methods import Method


class Starts(NamedTuple):
    """Given points, stacked along axis 0, and perhaps the multipliers there."""

    xs: PyTree
    ys: PyTree
    multipliers: Multipliers | None = None


class Budget(NamedTuple):
    """The work, in seconds, that an exact engine may do while others wait for their turns.

    Attributes:
        seconds: In all.
        patience: Since its gap last narrowed clearly.
    """

    seconds: float
    patience: float = math.inf


class Options(NamedTuple):
    """The options of `solve`, checked. Those that are not described here are its arguments.

    Attributes:
        given: The names of those that the caller gave, and that only some engines read.
        started_by: The engine whose solution is the start.
        named_as: The reason for the `engine`, which a route may name as well as the caller.
        proves: The call is a plain one that leaves the search to the library.
        budget: If the search is only a turn.
        to_beat: In a turn after the first, the F at or above which a point is no news.
    """

    given: frozenset[str]
    starts: int | Starts | None
    key: Any
    method: Method | None
    penalties: jax.Array
    tolerance: Tolerance
    engine: str | None
    time_limit: float | None
    gap: float
    started_by: str | None
    fresh_starts: int = 0
    named_as: str = "it was named"
    proves: bool = False
    budget: Budget | None = None
    to_beat: float | None = None

    @property
    def has_points(self) -> bool:
        return isinstance(self.starts, Starts)

    @property
    def is_named(self) -> bool:
        """The engine was chosen by the caller or a route, and not by the schedule."""
        return self.engine is not None and self.to_beat is None
