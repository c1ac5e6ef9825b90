"""What an engine is given."""

from dataclasses import dataclass
from typing import Any, NamedTuple

from jaxbilevel.engines.multistart.effort import Exploration
from jaxbilevel.engines.multistart.state import Knobs
from jaxbilevel.follower.certificate import Tolerance
from jaxbilevel.follower.reply import Approach
from jaxbilevel.model.flat import FlatProblem


@dataclass(frozen=True)
class Settings:
    """What compiled code depends on."""

    engine: str
    approach: Approach  # of the follower check, whose solver the descent engine shares
    starts: int = 1
    exploration: Exploration = Exploration()
    time_limit: float | None = None  # of the linear engine, which can keep it under `jit` too


class Task(NamedTuple):
    """What it reads at run time."""

    flat: FlatProblem
    z0: Any
    given: Any  # starts and their multipliers along axis 0, or None
    knobs: Knobs
    tolerance: Tolerance
