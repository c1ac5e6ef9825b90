"""Lagrange multipliers, shaped like the constraints that they price."""

from typing import NamedTuple

import jax

from jaxbilevel._model.problem import PyTree


class LevelMultipliers(NamedTuple):
    """Multipliers of one level's constraints.

    Each is the rate at which the level's objective improves (falls when minimising, rises when
    maximising) as its constraint is loosened from ``<= 0`` to ``<= t``, or moved from ``== 0`` to
    ``== t``. So `ineq`, `lower` and `upper` are never negative at a solution.

    Attributes:
        ineq: Shaped like the output of ``ineq``; None without one.
        eq: Shaped like the output of ``eq``; None without one.
        lower: Shaped like the level's variables; zero where there is no lower bound.
        upper: Likewise for the upper bounds.
    """

    ineq: PyTree
    eq: PyTree
    lower: PyTree
    upper: PyTree


class Multipliers(NamedTuple):
    """All multipliers of a bilevel program.

    Attributes:
        leader: The leader's, on its own constraints (the paper's v).
        follower: The follower's (w).
        shared: The leader's, on the follower's constraints (u).
    """

    leader: LevelMultipliers
    follower: LevelMultipliers
    shared: LevelMultipliers


class FlatMultipliers(NamedTuple):
    """The fields of `Multipliers` as vectors, in the order of each level's constraints.

    Where the follower's multipliers were a reduction's variables, v and u are None.
    """

    w: jax.Array
    v: jax.Array
    u: jax.Array
