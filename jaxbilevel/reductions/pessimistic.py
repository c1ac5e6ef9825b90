"""A pessimistic problem as optimistic ones.

`tilted` lets the follower minimise f - ε F. Its reply y' has f(y') - ε F(y') <= φ - ε F(y) for
each best reply y, so F(y') >= F(y): the leader's value is never understated. For a small ε, y' is a
best reply of a linear follower, or within O(ε) of one, and x keeps clear of a tie by O(ε). Each
constraint of the leader's that reads y gets a copy of y that is tilted against it.

`relaxed` is Zeng's (2020) exact reformulation, which is linear if the model is, and gives a bound.
"""

import math
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxbilevel.analysis.polynomial import Unknown
from jaxbilevel.analysis.primitives import Unsupported
from jaxbilevel.analysis.sparsity import pattern_of
from jaxbilevel.model.model import Structure
from jaxbilevel.model.packing import joined
from jaxbilevel.model.problem import Level, Problem, PyTree
from jaxbilevel.model.traced import Traced
from jaxbilevel.reductions.restating import ADDED, OWN, joint_bounds

# A value of the leader's that a reply can worsen: its place among F, ineq and eq, and its sign.
Target = tuple[int, int]
_MOST_TARGETS = 100  # each takes a copy of the follower


def targets_of(structure: Structure) -> tuple[Target, ...]:
    """Return F, and then each of the leader's constraints that reads y; an equality twice."""
    found, first = [(0, structure.leader.sign)], 1
    for function, signs in ((structure.leader.ineq, (1,)), (structure.leader.eq, (1, -1))):
        if function:
            found += [
                (first + int(row), sign)
                for row in _rows_with_y(function, structure.m)
                for sign in signs
            ]
            first += function.output.size
    if len(found) > _MOST_TARGETS:
        raise ValueError(
            f"pessimistic=True takes up to {_MOST_TARGETS} leader constraints that read y, "
            f"but there are {len(found) - 1}. Move those that the follower obeys to the follower."
        )
    return tuple(found)


def _rows_with_y(function: Traced, size: int) -> np.ndarray:
    inputs, first = list[Any]([None] * len(function.graph.inputs)), 0
    for place, value in enumerate(function.y, function.variable_leaves[0]):
        inputs[place] = Unknown(first)
        first += math.prod(function.graph.shape(value))
    try:
        return np.flatnonzero(np.diff(pattern_of(function.expanded, inputs, size).reads.indptr))
    except Unsupported:
        return np.arange(function.output.size)


class Copies:
    """The functions of a problem with a copy of y for each target, numbered from zero."""

    def __init__(self, problem: Problem, targets: tuple[Target, ...], y: PyTree) -> None:
        self.leader, self.follower, self.targets = problem.leader, problem.follower, targets
        self.shapes = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype), y)

    def spread(self, y: Any) -> dict[int, Any]:
        return dict.fromkeys(range(len(self.targets)), y)

    def _target(self, number: int, x: Any, ys: Any, *params: Any) -> jax.Array:
        (place, sign), leader = self.targets[number], self.leader
        functions = [leader.objective] if place == 0 else [f for f in (leader.ineq, leader.eq) if f]
        values = [
            jnp.asarray(leaf, float)
            for f in functions
            for leaf in jax.tree.leaves(f(x, ys[number], *params))
        ]
        return sign * joined(values)[max(place - 1, 0)]

    def _f(self, x: Any, y: Any, *params: Any) -> jax.Array:
        return (-1 if self.follower.maximize else 1) * jnp.sum(
            self.follower.objective(x, y, *params)
        )

    def _each(self, function: Any) -> Any:
        return function and (
            lambda x, ys, *params: {k: function(x, y, *params) for k, y in ys.items()}
        )

    def _leader(self) -> Level:
        leader, others = self.leader, range(1, len(self.targets))

        def first(function: Any) -> Any:
            return function and (lambda x, ys, *params: function(x, ys[0], *params))

        def ineq(x: Any, ys: Any, *params: Any) -> Any:
            own = leader.ineq(x, ys[0], *params) if leader.ineq else ()
            return {OWN: own, ADDED: tuple(self._target(k, x, ys, *params) for k in others)}

        return replace(
            leader,
            objective=first(leader.objective),
            ineq=ineq if leader.ineq or others else None,
            eq=first(leader.eq),
        )

    def _follower(self, objective: Any, ineq: Any) -> Level:
        level = self.follower
        bounds = joint_bounds(self.spread((level, self.shapes)), dict)
        return Level(
            objective,
            ineq=ineq,
            eq=self._each(level.eq),
            bounds=bounds,
            integer=self.spread(level.integer),
        )

    def tilted(self, tilts: Any) -> Problem:
        """Return the problem whose follower breaks ties against the leader. `tilts` are log₂ ε."""

        def objective(x: Any, ys: Any, *params: Any) -> Any:
            return sum(
                self._f(x, y, *params) - jnp.exp2(tilts[k]) * self._target(k, x, ys, *params)
                for k, y in ys.items()
            )

        return Problem(self._leader(), self._follower(objective, self._each(self.follower.ineq)))

    def relaxed(self, x0: PyTree) -> Problem:
        """Return the problem in which the leader also picks a feasible y.

        The follower then does its worst among the replies that are at least as good as that one.
        """
        leader, follower = self._leader(), self.follower

        def of_leader(own: Any, added: Any = None) -> Any:
            def function(x: Any, ys: Any, *params: Any) -> Any:
                rows = own(x[OWN], ys, *params) if own else ()
                return (rows, added(x[OWN], x[ADDED], *params)) if added else rows

            return function if own or added else None

        def objective(x: Any, ys: Any, *params: Any) -> Any:
            return -sum(self._target(k, x[OWN], ys, *params) for k in ys)

        def as_good(x: Any, ys: Any, *params: Any) -> Any:
            return tuple(
                self._f(x[OWN], y, *params) - self._f(x[OWN], x[ADDED], *params)
                for y in ys.values()
            )

        def ineq(x: Any, ys: Any, *params: Any) -> Any:
            own = self._each(follower.ineq)(x[OWN], ys, *params) if follower.ineq else ()
            return own, as_good(x, ys, *params)

        inner = self._follower(objective, ineq)
        return Problem(
            Level(
                of_leader(leader.objective),
                ineq=of_leader(leader.ineq, follower.ineq),
                eq=of_leader(leader.eq, follower.eq),
                bounds=joint_bounds({OWN: (leader, x0), ADDED: (follower, self.shapes)}, dict),
                maximize=leader.maximize,
                integer={OWN: leader.integer, ADDED: follower.integer},
            ),
            replace(inner, eq=of_leader(inner.eq)),
        )
