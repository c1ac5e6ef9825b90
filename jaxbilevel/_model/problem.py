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
class Equilibrium:
    """A follower that is a variational inequality, and minimises nothing.

    Its reply y is feasible, and has ``operator(x, y) · (z - y) >= 0`` for every feasible z. Without
    constraints y is a root of the operator, so a fixed point of g has the operator y - g(x, y).

    Attributes:
        operator: Returns arrays shaped like y. It is called as the functions of a `Level` are.
        ineq: As for a `Level`. The feasible set must be convex.
        eq: As for a `Level`.
        bounds: As for a `Level`.

    Example:
        >>> import jax.numpy as jnp
        >>> import jaxbilevel as jb
        >>> cosine = jb.Equilibrium(lambda x, y: y - jnp.cos(x * y))
        >>> problem = jb.Problem(jb.Level(lambda x, y: 0.0), cosine)
        >>> round(float(jb.best_response(problem, 1.0, 0.0).y), 4)
        0.7391
    """

    operator: Callable[..., PyTree]
    _: KW_ONLY
    ineq: Callable[..., PyTree] | None = None
    eq: Callable[..., PyTree] | None = None
    bounds: Any = None


def _no_objective(*_: Any) -> float:
    return 0.0


@dataclass(frozen=True, eq=False)
class Problem:
    """A leader who chooses x, knowing that a follower will answer with an optimal y.

    Attributes:
        leader: A `Level`, or a list or a dict of them, who then seek an equilibrium among
            themselves. x has an entry for each.
        follower: A `Level`, or a list or a dict of them, who then play a Nash equilibrium. y has an
            entry for each. Or a `Problem` of two `Level`s, which makes three levels, and y a list
            of two. Or an `Equilibrium`. Every function sees the whole x and y, and a player
            chooses only its own entry, to which its bounds refer.
        pessimistic: Among the follower's best replies the worst for the leader counts, and the
            leader's constraints must hold for all of them. By default its favourite counts.
    """

    leader: Any
    follower: Any
    pessimistic: bool = False

    def __post_init__(self) -> None:
        if not isinstance(self.pessimistic, bool | np.bool_):
            raise TypeError(f"pessimistic must be True or False, but is {self.pessimistic!r}.")
        for name, players in (("leader", self.leaders), ("follower", self.followers)):
            if not players:
                raise ValueError(f"{name} is empty. Give a Level, or a list or dict of them.")
        if self.has_three_levels:
            _check_three_levels(self)
        if isinstance(self.follower, Equilibrium):
            _check_equilibrium(self)
        for name, level in self.levels.items():
            _check_level(name, level)
        if self.has_several_leaders and self.pessimistic:
            raise ValueError(
                "pessimistic=True needs one leader: each of several would fear another reply, so "
                "there would be no one y to return."
            )
        for name, level in self.followers.items():
            if level.reads_multipliers:
                raise ValueError(
                    f"{name} reads_multipliers: only the leader can read the follower's "
                    "multipliers. Set the option on the leader."
                )
            if level.has_integers and self.reads_multipliers:
                raise ValueError(
                    "leader reads_multipliers: a follower with integer variables has no "
                    "multipliers. Relax its integers, or state the price as a variable."
                )

    @property
    def is_game(self) -> bool:
        return _is_group(self.follower)

    @property
    def operator(self) -> Callable[..., PyTree] | None:
        """That of a follower that is an `Equilibrium`."""
        return self.follower.operator if isinstance(self.follower, Equilibrium) else None

    @property
    def has_several_leaders(self) -> bool:
        return _is_group(self.leader)

    @property
    def has_three_levels(self) -> bool:
        return isinstance(self.follower, Problem)

    @property
    def reads_multipliers(self) -> bool:
        return any(level.reads_multipliers for level in self.leaders.values())

    @property
    def leaders(self) -> dict[str, Level]:
        """Each leader under the name that messages give it."""
        return _by_name("leader", self.leader)

    @property
    def followers(self) -> dict[str, Level]:
        """Each player below the leaders under the name that messages give it."""
        below = self.follower
        if isinstance(below, Equilibrium):
            below = Level(_no_objective, ineq=below.ineq, eq=below.eq, bounds=below.bounds)
        return _by_name(
            "follower", [below.leader, below.follower] if self.has_three_levels else below
        )

    @property
    def levels(self) -> dict[str, Level]:
        """Each leader and then each follower, under the names that messages give them."""
        return self.leaders | self.followers


def _is_group(players: Any) -> bool:
    return isinstance(players, list | tuple | dict)


def _by_name(role: str, players: Any) -> dict[str, Level]:
    if not _is_group(players):
        return {role: players}
    pairs = players.items() if isinstance(players, dict) else enumerate(players)
    return {f"{role}[{key!r}]": level for key, level in pairs}


def _check_equilibrium(problem: Problem) -> None:
    if not callable(problem.operator):
        kind = type(problem.operator).__name__
        raise TypeError(f"follower operator must be a function of (x, y), not {kind}.")
    if problem.pessimistic:
        raise ValueError("pessimistic=True cannot be set over an Equilibrium.")


def _check_three_levels(problem: Problem) -> None:
    below = problem.follower
    if below.has_three_levels:
        raise ValueError(
            "A Problem has at most three levels: no optimality conditions can stand for the lower "
            "three of four."
        )
    if problem.has_several_leaders or below.has_several_leaders or below.is_game:
        raise ValueError("Each of three levels must be one Level, and not a list or dict of them.")
    if problem.pessimistic or below.pessimistic:
        raise ValueError("pessimistic=True cannot be set in a Problem of three levels.")
    if problem.reads_multipliers or below.reads_multipliers:
        raise ValueError(
            "reads_multipliers cannot be set in a Problem of three levels, whose middle player "
            "has none. State the lowest level's prices as its variables."
        )


@dataclass(frozen=True, eq=False)
class Named:
    """A function from a file, with the names that reports use.

    Attributes:
        names: Those of a constraint's rows, or of the variables of an objective's own level.
    """

    _: KW_ONLY
    names: tuple[str, ...] = ()


def check_problem(problem: Problem, asker: str | None = None, remedy: str = "Use solve.") -> None:
    """Refuse what is no `Problem`, and if an `asker` is named, all but one optimistic follower."""
    if not isinstance(problem, Problem):
        raise TypeError(f"problem must be a jaxbilevel.Problem, not {type(problem).__name__}.")
    kinds = {
        "several followers": problem.is_game,
        "several leaders": problem.has_several_leaders,
        "three levels": problem.has_three_levels,
        "an Equilibrium": problem.operator is not None,
        "a pessimistic problem": problem.pessimistic,
    }
    for kind, is_so in kinds.items():
        if asker and is_so:
            raise ValueError(f"{asker} cannot take {kind}. {remedy}")


def _check_level(name: str, level: Level) -> None:
    if isinstance(level, Equilibrium):
        raise TypeError(
            f"{name} is an Equilibrium, which can only be the one follower of two levels."
        )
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
