"""The statement of a bilevel program."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from typing import Any

PyTree = Any


@dataclass(frozen=True, eq=False)
class Level:
    """One player's objective and constraints.

    Every function is called as ``fn(x, y)``, or ``fn(x, y, params)`` when the solver is given
    ``params``, and must be traceable by JAX.

    Attributes:
        objective: Returns one number.
        ineq: Returns a scalar, an array or a pytree of values that must be ``<= 0``.
        eq: Likewise, values that must be ``== 0``.
        bounds: ``(lower, upper)`` on this level's own variables: x for the leader, y for the
            follower. Each side is a scalar, an array or a pytree; ``None`` or an infinity leaves
            it open.
        maximize: Maximise the objective instead of minimising it.
        reads_multipliers: For the leader only. Its functions are then called as
            ``fn(x, y, multipliers)`` or ``fn(x, y, multipliers, params)`` with the follower's
            `LevelMultipliers`.
    """

    objective: Callable[..., Any]
    _: KW_ONLY
    ineq: Callable[..., PyTree] | None = None
    eq: Callable[..., PyTree] | None = None
    bounds: tuple[PyTree, PyTree] | None = None
    maximize: bool = False
    reads_multipliers: bool = False


@dataclass(frozen=True, eq=False)
class Problem:
    """A leader who chooses x, knowing that a follower will answer with an optimal y.

    Among the follower's equally good replies, the leader's favourite counts.
    """

    leader: Level
    follower: Level

    def __post_init__(self) -> None:
        for name, level in (("leader", self.leader), ("follower", self.follower)):
            _check_level(name, level)
        if self.follower.reads_multipliers:
            raise ValueError(
                "follower reads_multipliers: only the leader can read the follower's "
                "multipliers. Set the option on the leader."
            )


def _check_level(name: str, level: Level) -> None:
    if not isinstance(level, Level):
        raise TypeError(
            f"{name} must be a Level, not {type(level).__name__}. Write {name}=Level(objective)."
        )
    for argument in ("objective", "ineq", "eq"):
        function = getattr(level, argument)
        if not callable(function) and (function is not None or argument == "objective"):
            raise TypeError(
                f"{name} {argument} must be one function of (x, y), not "
                f"{type(function).__name__}. For several constraints, return them together."
            )
    if level.bounds is not None and not (
        isinstance(level.bounds, tuple | list) and len(level.bounds) == 2
    ):
        raise ValueError(f"{name} bounds must be a pair (lower, upper). Use None for an open side.")
