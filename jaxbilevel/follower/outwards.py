"""Repeat a search in longer units for as long as its answer lies far out and keeps improving.

Most problems need one search. A distant optimum is found in the units that suit it, and an answer
that outruns every row of the model shows that the objective is unbounded. If that all fails, one
search scouts in the units of the distant rows. Those may be loose bounds, with tolerances to match,
so its answer only says where to search next.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxbilevel.follower.units import Survey, Terrain
from jaxbilevel.model.flat import FlatProblem
from jaxbilevel.runtime.staging import pick, stage, when

_MOST_SEARCHES = 6  # and one to scout
_HORIZON = 1e6  # lengths


class Attempt(NamedTuple):
    """What one search found."""

    found: Any
    z: jax.Array  # in the search's units; zero for what it holds fixed
    value: jax.Array  # in the user's units
    clear_gain: jax.Array  # by which a later search must beat it
    feasible: jax.Array
    converged: jax.Array
    running_off: jax.Array  # it was feasible, and still improving at the edge of its range
    hopeful: jax.Array  # longer units may help, if it lies far out
    doubtful: jax.Array  # a scout is worth sending
    needs_review: jax.Array  # it is not the first, or another may follow


def needs_review(terrain: Terrain, z: jax.Array, doubtful: jax.Array, lead: jax.Array) -> jax.Array:
    return lead.any() | terrain.is_far(z) | (doubtful & terrain.remote.any())


class _Course(NamedTuple):
    searches: Any
    unfinished: Any
    scouting: Any
    resuming: Any  # the next search goes on from the lead
    lead: Any  # the displacement, in the user's units, that the next search must reach
    remote: Any  # the lead of the scout; zero once it has been used
    horizon: Any  # for each variable, a distance beyond all that the model states
    keeps_last: Any
    unbounded: Any


class _Kept(NamedTuple):
    survey: Survey
    attempt: Attempt


class Rescaling(NamedTuple):
    """The searches so far. While it is unfinished, search again from `course.lead` and `record`."""

    course: _Course
    kept: _Kept | None

    @classmethod
    def at(cls, z0: jax.Array) -> "Rescaling":
        zeros, no = np.zeros(z0.shape, z0.dtype), np.False_
        return cls(_Course(np.int32(0), np.True_, no, no, zeros, zeros, zeros, no, no), None)

    @property
    def best(self) -> Any:
        """What the best attempt found."""
        assert self.kept is not None
        return self.kept.attempt.found

    def record(self, survey: Survey, attempt: Attempt, first_free: int = 0) -> "Rescaling":
        """Return the state after an attempt. Variables before `first_free` stay where they are."""
        new = _Kept(survey._replace(flat=None), attempt)  # type: ignore[arg-type]
        old = self.kept or new

        def review(_: Rescaling) -> Rescaling:
            before, after = (k._replace(attempt=k.attempt._replace(found=None)) for k in (old, new))
            course = _steer(survey.flat, self.course, before, after, first_free=first_free)
            return Rescaling(course, pick(course.keeps_last, new, old))

        # The usual first attempt is the last, and then compiles no more.
        ended = Rescaling(self.course._replace(unfinished=np.False_), new)
        return when(attempt.needs_review, review, ended)


@stage()
def _steer(flat: FlatProblem, course: _Course, old: _Kept, now: _Kept, first_free: int) -> _Course:
    earlier, terrain = (each.survey._replace(flat=flat).open() for each in (old, now))
    first, units, last, new = course.searches == 0, terrain.units, old.attempt, now.attempt
    moved = units.length * new.z
    # A runaway may have stopped short of a distant row, or right at it.
    needed = jnp.where(new.converged & ~last.converged, 0, last.clear_gain)
    needed = jnp.where(new.converged & last.running_off, -last.clear_gain, needed)
    better = new.feasible & (~last.feasible | (new.value < last.value - needed))
    kept = first | (better & terrain.is_earned(new.z, earlier.units) & ~course.scouting)

    user_unit = jnp.maximum(1, jnp.abs(units.origin))
    nearest, farthest = units.length * terrain.remote
    horizon = jnp.maximum(_HORIZON * jnp.maximum(units.length, user_unit), 10 * farthest)
    horizon = jnp.where(first, horizon, course.horizon)
    far = terrain.is_far(new.z)
    beyond = (jnp.abs(moved) > horizon).any() & ~new.converged
    searches = course.searches + ~course.scouting
    exhausted = searches >= _MOST_SEARCHES
    unbounded = kept & new.feasible & far & (exhausted | (beyond & (~first | new.running_off)))

    follows = jnp.where(course.scouting, new.feasible, kept & far & new.hopeful & ~unbounded)
    remote = jnp.where(first & (np.arange(len(moved)) >= first_free), nearest, course.remote)
    scouts = ~follows & jnp.where(kept, new.doubtful, last.doubtful) & ~unbounded & remote.any()
    return _Course(
        searches=searches,
        unfinished=(follows | scouts) & ~exhausted,
        scouting=scouts,
        resuming=~scouts,
        lead=jnp.where(scouts, remote, moved),
        remote=jnp.where(scouts, 0, remote),
        horizon=horizon,
        keeps_last=kept,
        unbounded=unbounded,
    )
