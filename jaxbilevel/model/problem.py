"""The statement of a bilevel program."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from typing import Any

import jax
import numpy as np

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
            it open. A `scipy.optimize.Bounds` will do, or a function of ``params`` that returns
            the pair.
        maximize: Maximise the objective instead of minimising it.
        reads_multipliers: For the leader only. Its functions are then called as
            ``fn(x, y, multipliers)`` or ``fn(x, y, multipliers, params)`` with the follower's
            `LevelMultipliers`.
        integer: Which of this level's variables must be whole numbers, as one bool or as bools
            shaped like them.
    """

    objective: Callable[..., Any]
    _: KW_ONLY
    ineq: Callable[..., PyTree] | None = None
    eq: Callable[..., PyTree] | None = None
    bounds: Any = None
    maximize: bool = False
    reads_multipliers: bool = False
    integer: PyTree = False

    @property
    def has_integers(self) -> bool:
        return any(np.any(leaf) for leaf in jax.tree.leaves(self.integer))


@dataclass(frozen=True, eq=False)
class Problem:
    """A leader who chooses x, knowing that a follower will answer with an optimal y.

    Attributes:
        leader: Its `Level`.
        follower: A `Level`, or a list or a dict of them, who then play a Nash equilibrium. y has an
            entry for each. Every function sees the whole y, and a follower chooses only its own
            entry, to which its bounds refer.
        pessimistic: Among the follower's best replies the worst for the leader counts, and the
            leader's constraints must hold for all of them. By default its favourite counts.
    """

    leader: Level
    follower: Any
    pessimistic: bool = False

    def __post_init__(self) -> None:
        _check_level("leader", self.leader)
        if not isinstance(self.pessimistic, bool | np.bool_):
            raise TypeError(f"pessimistic must be True or False, but is {self.pessimistic!r}.")
        if not self.followers:
            raise ValueError("follower is empty. Give a Level, or a list or dict of them.")
        for name, level in self.followers.items():
            _check_level(name, level)
            if level.reads_multipliers:
                raise ValueError(
                    f"{name} reads_multipliers: only the leader can read the follower's "
                    "multipliers. Set the option on the leader."
                )
            if level.has_integers and self.leader.reads_multipliers:
                raise ValueError(
                    "leader reads_multipliers: a follower with integer variables has no "
                    "multipliers. Relax its integers, or state the price as a variable."
                )

    @property
    def is_game(self) -> bool:
        return isinstance(self.follower, list | tuple | dict)

    @property
    def followers(self) -> dict[str, Level]:
        """Each follower under the name that messages give it."""
        if not self.is_game:
            return {"follower": self.follower}
        pairs = (
            self.follower.items() if isinstance(self.follower, dict) else enumerate(self.follower)
        )
        return {f"follower[{key!r}]": level for key, level in pairs}

    @property
    def levels(self) -> dict[str, Level]:
        """The leader and then each follower, under the names that messages give them."""
        return {"leader": self.leader} | self.followers


@dataclass(frozen=True, eq=False)
class Named:
    """A function from a file, with the names that reports use.

    Attributes:
        names: Those of a constraint's rows, or of the variables of an objective's own level.
    """

    _: KW_ONLY
    names: tuple[str, ...] = ()


def check_problem(problem: Problem, asker: str | None = None) -> None:
    """Refuse what is no `Problem`, and if an `asker` is named, all but one optimistic follower."""
    if not isinstance(problem, Problem):
        raise TypeError(f"problem must be a jaxbilevel.Problem, not {type(problem).__name__}.")
    if asker and (problem.is_game or problem.pessimistic):
        kind = "several followers" if problem.is_game else "a pessimistic problem"
        raise ValueError(f"{asker} cannot take {kind}. Use solve.")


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
    if not (level.bounds is None or callable(level.bounds) or hasattr(level.bounds, "lb")):
        check_pair(name, level.bounds)


def check_pair(name: str, bounds: Any) -> None:
    if isinstance(bounds, tuple | list) and len(bounds) == 2:
        return
    remedy = "Use None for an open side."
    if is_list_of_pairs(bounds):
        remedy = f"These look like SciPy's pair for each variable. Write {respelt(bounds)}."
    raise ValueError(f"{name} bounds must be a pair (lower, upper). {remedy}")


def is_list_of_pairs(bounds: Any) -> bool:
    def is_pair(entry: Any) -> bool:
        is_sequence = isinstance(entry, tuple | list) or np.ndim(entry) == 1
        return is_sequence and len(entry) == 2 and all(e is None or np.isscalar(e) for e in entry)

    is_sequence = isinstance(bounds, tuple | list) or getattr(bounds, "ndim", 0) == 2
    return is_sequence and len(bounds) > 0 and all(map(is_pair, bounds))


def respelt(pairs: Any) -> str:
    """Return SciPy's pairs in our spelling."""
    sides = [
        [None if end is None else float(end) for end in side] for side in zip(*pairs, strict=True)
    ]
    if all(len(set(side)) == 1 for side in sides):
        return f"bounds=({sides[0][0]}, {sides[1][0]})"
    return f"bounds=({sides[0]}, {sides[1]})" if len(pairs) <= 8 else "bounds=tuple(zip(*pairs))"
