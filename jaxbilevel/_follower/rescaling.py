"""Repeat a search in longer units for as long as its answer lies far out and keeps improving.

Most problems need one search. A distant optimum is found in the units that suit it, and an answer
that outruns every constraint of the model shows that the objective is unbounded. If that all fails,
one search probes in the units of the distant constraints. Those may be loose bounds, with
tolerances to match, so its answer only says where to search next.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxbilevel._follower.scaling import ScaledArrays, ScaledProblem, has_no_bound
from jaxbilevel._model.model import Model
from jaxbilevel._runtime.control import pick, when
from jaxbilevel._runtime.staging import stage

_MOST_SEARCHES = 6  # and one to probe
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
    doubtful: jax.Array  # a probe is worth sending
    needs_review: jax.Array  # it is not the first, or another may follow


def needs_review(
    scaled: ScaledProblem, z: jax.Array, converged: Any, doubtful: Any, displacement: jax.Array
) -> jax.Array:
    return displacement.any() | scaled.is_far(z, converged) | (doubtful & scaled.remote.any())


class _Schedule(NamedTuple):
    searches: Any
    unfinished: ArrayLike
    is_probe: Any
    resuming: Any  # the next search goes on from the lead
    displacement: Any  # the displacement, in the user's units, that the next search must reach
    remote: Any  # the lead of the probe; zero once it has been used
    horizon: Any  # for each variable, a distance beyond all that the model states
    keeps_last: Any
    unbounded: Any


class _Kept(NamedTuple):
    arrays: ScaledArrays
    attempt: Attempt


class Rescaling(NamedTuple):
    """The searches so far, and where the next one is to start."""

    schedule: _Schedule
    kept: _Kept | None

    @classmethod
    def at(cls, z0: jax.Array) -> "Rescaling":
        zeros = np.zeros(z0.shape, z0.dtype)
        no = np.False_
        return cls(
            _Schedule(
                searches=np.int32(0),
                unfinished=np.True_,
                is_probe=no,
                resuming=no,
                displacement=zeros,
                remote=zeros,
                horizon=zeros,
                keeps_last=no,
                unbounded=no,
            ),
            None,
        )

    @property
    def best(self) -> Any:
        """What the best attempt found."""
        assert self.kept is not None
        return self.kept.attempt.found

    def record(self, arrays: ScaledArrays, attempt: Attempt, first_free: int = 0) -> "Rescaling":
        """Return the state after an attempt. Variables before `first_free` stay where they are."""
        new = _Kept(arrays._replace(model=None), attempt)  # type: ignore[arg-type]
        old = self.kept or new

        def review(_: Rescaling) -> Rescaling:
            before, after = (k._replace(attempt=k.attempt._replace(found=None)) for k in (old, new))
            schedule = _steer(arrays.model, self.schedule, before, after, first_free=first_free)
            return Rescaling(schedule, pick(schedule.keeps_last, new, old))

        # The usual first attempt is the last, and then compiles no more.
        ended = Rescaling(self.schedule._replace(unfinished=np.False_), new)
        return when(attempt.needs_review, review, ended)


@stage()
def _steer(model: Model, schedule: _Schedule, old: _Kept, now: _Kept, first_free: int) -> _Schedule:
    earlier, scaled = (each.arrays._replace(model=model).open() for each in (old, now))
    first = schedule.searches == 0
    scaling = scaled.scaling
    last = old.attempt
    new = now.attempt
    moved = scaling.variable_scale * new.z
    # A runaway may have stopped short of a distant constraint, or right at it.
    needed = jnp.where(new.converged & ~last.converged, 0, last.clear_gain)
    rounding = 30 * jnp.finfo(moved.dtype).eps * jnp.abs(last.value)
    needed = jnp.where(new.converged & last.running_off, -last.clear_gain - rounding, needed)
    better = new.feasible & (~last.feasible | (new.value < last.value - needed))
    kept = first | (better & scaled.is_earned(new.z, earlier.scaling) & ~schedule.is_probe)

    user_unit = jnp.maximum(1, jnp.abs(scaling.origin))
    nearest, farthest = scaling.variable_scale * scaled.remote
    horizon = jnp.maximum(_HORIZON * jnp.maximum(scaling.variable_scale, user_unit), 10 * farthest)
    horizon = jnp.where(first, horizon, schedule.horizon)
    far = scaled.is_far(new.z, new.converged)
    beyond = (jnp.abs(moved) > horizon).any() & ~new.converged
    searches = schedule.searches + ~schedule.is_probe
    exhausted = searches >= _MOST_SEARCHES
    unbounded = kept & new.feasible & far & (exhausted | (beyond & (~first | new.running_off)))
    unbounded &= has_no_bound(moved, *model.box(), user_unit).any()

    follows = jnp.where(schedule.is_probe, new.feasible, kept & far & new.hopeful & ~unbounded)
    remote = jnp.where(first & (np.arange(len(moved)) >= first_free), nearest, schedule.remote)
    probes = ~follows & jnp.where(kept, new.doubtful, last.doubtful) & ~unbounded & remote.any()
    return _Schedule(
        searches=searches,
        unfinished=(follows | probes) & ~exhausted,
        is_probe=probes,
        resuming=~probes,
        displacement=jnp.where(probes, remote, moved),
        remote=jnp.where(probes, 0, remote),
        horizon=horizon,
        keeps_last=kept,
        unbounded=unbounded,
    )
