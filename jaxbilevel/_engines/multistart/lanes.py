"""What a lane of the search holds. Lanes are the last axis, and all numbers are floats."""

import functools
from enum import IntEnum
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxbilevel._engines.multistart.effort import SETTINGS
from jaxbilevel._follower import local_solve
from jaxbilevel._follower.starts import Sampler
from jaxbilevel._model.model import Convexity, Structure
from jaxbilevel._model.status import Status
from jaxbilevel._numerics.dense import peak
from jaxbilevel._numerics.lanes import joined, split_rows
from jaxbilevel._numerics.safe import finite_or
from jaxbilevel._single_level.kkt_reformulation import ValueFunctionCuts
from jaxbilevel._single_level.linearisation import Shape
from jaxbilevel._single_level.step import Iterate

RUNAWAY = -1  # a feasible point that was still improving; it outranks every solved one
NOTHING = Status.NON_FINITE.value + 1  # below every status that a lane can have


class Phase(IntEnum):
    """The local solve that a lane is in. The first three move x, and the first two are exact."""

    FOLLOW = 0  # an earlier answer, on its active set
    FINISH = 1  # a refined point, on its active set
    REFINE = 2  # a start, on the relaxed conditions
    PREPARE = 3  # a start, by a rough reply
    RESPOND = 4  # to an x at which refining failed
    PROBE = 5  # for a better reply than a point's own
    ANSWER = 6  # one start of the final check
    DRAW = 7  # none: the next start is due
    DONE = 8


def shape_of(structure: Structure) -> Shape:
    """Return the search's program, which has a cut if the follower may have several minima."""
    return Shape.of(structure, cuts=int(structure.convexity < Convexity.WITHIN_BOUNDS))


class Record(NamedTuple):
    """A point at which a local solve ended. A loop carries it as one table.

    Attributes:
        status: A `Status`, or `RUNAWAY` or `NOTHING`. Lower is better.
        value: F less its value at the guess, or for a failure its violation.
        is_polished: It solves the optimality conditions of both levels on an active set.
        rival: The y and w of the reply whose cut binds, if one does.
    """

    status: jax.Array
    value: jax.Array
    follower_value: jax.Array
    is_polished: jax.Array
    point: jax.Array  # (x, y, w)
    duals: jax.Array
    rival: jax.Array

    def table(self) -> jax.Array:
        dtype = self.point.dtype
        return joined(*(jnp.asarray(entry, dtype)[None] for entry in self[:4]), *self[4:])

    @classmethod
    def of(cls, table: jax.Array, shape: Shape) -> Self:
        size = shape.n + shape.m + shape.multipliers
        head, point, duals, rival = split_rows(table, 4, size, sum(shape.counts))
        return cls(
            status=head[0],
            value=head[1],
            follower_value=head[2],
            is_polished=head[3] > 0,
            point=point,
            duals=duals,
            rival=rival,
        )

    @property
    def is_solved(self) -> jax.Array:
        return self.status <= Status.SOLVED.value

    @property
    def cost(self) -> jax.Array:
        """The value of a solved point, and else infinity."""
        return jnp.where(self.is_solved, self.value, jnp.inf)

    def best_lane(self) -> jax.Array:
        """Return the lane with the best status, and then the best value."""
        value = self.value + jnp.where(self.is_polished, 0, handicap(self.value))
        value = finite_or(value, jnp.finfo(value.dtype).max)
        return jnp.where(self.status == self.status.min(), value, jnp.inf).argmin()


def handicap(value: jax.Array) -> jax.Array:
    """Return by how much a rough point must beat a polished one, as it may live off its errors."""
    return jnp.finfo(value.dtype).eps ** 0.42 * (1 + jnp.abs(value))


def as_cuts(shape: Shape, rival: jax.Array, enabled: jax.Array) -> ValueFunctionCuts:
    """Return the search's one cut, or none, from a rival's y and w."""
    count = shape.counts.cuts
    rival = rival.reshape(shape.m + shape.multipliers, count, len(enabled))
    return ValueFunctionCuts(rival[: shape.m], rival[shape.m :], enabled[None][:count])


class Tally(NamedTuple):
    """The counts by which a lane decides what to do next.

    Attributes:
        phase: A `Phase`.
        turn: How many starts the lane has finished.
        quota: After so many starts of the instance the lane stops; infinite for the usual rule.
        steps: Over all its starts.
        lead: Of the starts that reached its best value over those that missed it.
        hits: Those that reached it.
        since: The turn that found that value.
        probes: Of the candidate.
        cuts: Of this start.
    """

    phase: jax.Array
    turn: jax.Array
    quota: jax.Array
    steps: jax.Array
    lead: jax.Array
    hits: jax.Array
    since: jax.Array
    probes: jax.Array
    cuts: jax.Array

    def is_in(self, *phases: Phase) -> jax.Array:
        return functools.reduce(jnp.logical_or, [self.phase == phase.value for phase in phases])


class Orders(NamedTuple):
    """The numbers of one instance that steer its lanes.

    Attributes:
        offset: F at the guess. Values are kept without it, so that a constant changes no decision.
        given: So many of the first starts are the user's, and are refined as they are.
        barred: The range of values at which rough points have failed the final check, and then
            that of polished ones.
    """

    sampler: Sampler
    tol: ArrayLike
    is_convex: Any
    offset: Any
    given: Any
    barred: Any

    def is_bold(self, number: jax.Array) -> jax.Array:
        """Say whether the start with this number is meant to stray from the central path."""
        return number >= jnp.maximum(SETTINGS.mild_starts, self.given)

    def margin(self, value: jax.Array) -> jax.Array:
        """Return the difference within which two values of F count as one."""
        eps = float(jnp.finfo(value.dtype).eps)
        F = jnp.abs(value + self.offset)
        return max(SETTINGS.same, 1e3 * eps) * (1 + jnp.minimum(jnp.abs(value), F)) + 30 * eps * F


class Lanes(NamedTuple):
    """The state of the loop. A table that the model does not need has no rows.

    Attributes:
        best: The lane's best `Record`.
        tie: One that is as good, at another point.
        candidate: One that is being probed.
        rival: The last reply that refuted a point, with its multipliers.
        reply: The `Replies` of the phase `ANSWER`.
    """

    iterate: Iterate
    tally: Tally
    best: jax.Array
    tie: jax.Array
    candidate: jax.Array
    rival: jax.Array
    reply: jax.Array

    @classmethod
    def at(cls, shape: Shape, iterate: Iterate, phase: Any, quota: Any, answers: bool) -> Self:
        """Return lanes that know nothing yet. They keep replies only if there will be `answers`."""
        zero = jnp.zeros_like(iterate.mu)
        rival = iterate.point[shape.n :][: shape.counts.cuts * (shape.m + shape.multipliers)]
        blank = Record(
            status=zero + NOTHING,
            value=zero,
            follower_value=zero + jnp.nan,
            is_polished=zero,
            point=iterate.point,
            duals=0 * iterate.duals,
            rival=rival,
        )
        tally = Tally(*[zero] * len(Tally._fields))._replace(
            phase=zero + phase, turn=zero - (phase == Phase.DRAW.value), quota=zero + quota
        )
        replies = local_solve.no_replies(shape.m, shape.multipliers, len(zero), zero.dtype)
        table = blank.table()
        return cls(
            iterate=iterate,
            tally=tally,
            best=table,
            tie=table,
            candidate=table if shape.counts.cuts else table[:0],
            rival=rival,
            reply=replies if answers else replies[:0],
        )

    @property
    def are_done(self) -> jax.Array:
        return (self.tally.phase == Phase.DONE.value).all()

    def begun(self, shape: Shape, which: Any, phase: Any, point: jax.Array, mu: ArrayLike) -> Self:
        """Return them with a new local solve in those `which` says."""
        new = Iterate.at(shape, point, mu)
        return self._replace(
            iterate=jax.tree.map(lambda a, b: jnp.where(which, a, b), new, self.iterate),
            tally=self.tally._replace(phase=jnp.where(which, phase, self.tally.phase)),
        )


def distance(first: jax.Array, second: jax.Array) -> jax.Array:
    return peak(jnp.abs(first - second))


def lane(table: jax.Array, index: jax.Array) -> jax.Array:
    """Return one lane of a table, keeping the axis."""
    is_chosen = np.arange(table.shape[-1]) == index
    return jnp.where(is_chosen, table, 0).sum(axis=-1, keepdims=True)
