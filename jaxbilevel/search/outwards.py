"""Repeat the search in longer units for as long as its answer lies far out and keeps improving.

Most problems need one search. A distant optimum is found in the units that suit it, and an answer
that outruns every row of the model shows that the leader is unbounded. If that all fails, one
search scouts in the units of the distant rows. Those may be loose bounds, with tolerances to match,
so its answer only says where to search next.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxbilevel.model.flat import FlatProblem, Units
from jaxbilevel.numerics import interior
from jaxbilevel.numerics.lanes import packed_loop
from jaxbilevel.numerics.safe import select
from jaxbilevel.search.judge import RUNAWAY_SCORE, status_of
from jaxbilevel.search.rounds import Lanes, blank_lanes
from jaxbilevel.search.status import Status
from jaxbilevel.search.units import Terrain, blank_units, survey

_MOST_SEARCHES = 6  # and one to scout
_HORIZON = 1e6  # lengths
_CLEAR_GAIN = 1e-4  # of the leader's first unit

# From a terrain and starts to resume (NaN for the other lanes), an answer and each lane's record.
Attempt = Callable[[Terrain, jax.Array], tuple[Lanes, Lanes]]


class Found(NamedTuple):
    units: Units
    convex: jax.Array
    answer: Lanes
    records: Lanes


class _State(NamedTuple):
    searches: jax.Array
    unfinished: jax.Array
    scouting: jax.Array
    found: Found
    value: jax.Array  # F at its answer, in the user's units
    lead: jax.Array  # the displacement, in the user's units, that the next search must reach
    remote: jax.Array  # the lead of the scout; zero once it has been used
    clear_gain: jax.Array
    horizon: jax.Array  # for each variable, a distance beyond all that the model states


def search_outwards(flat: FlatProblem, z0: jax.Array, lanes: int, attempt: Attempt) -> Found:
    form, zero, zeros = flat.form, jnp.zeros((), z0.dtype), jnp.zeros_like(z0)
    answer, records = (blank_lanes(form, jnp.zeros((len(z0), k), z0.dtype)) for k in (1, lanes))
    state = _State(
        searches=jnp.int32(0),
        unfinished=jnp.asarray(True),
        scouting=jnp.asarray(False),
        found=Found(blank_units(form, z0), jnp.asarray(False), answer, records),
        value=zero,
        lead=zeros,
        remote=zeros,
        clear_gain=zero,
        horizon=zeros,
    )
    return packed_loop(
        lambda state: state.unfinished, lambda state: _advance(flat, z0, attempt, state), state
    ).found


def _advance(flat: FlatProblem, z0: jax.Array, attempt: Attempt, state: _State) -> _State:
    last, first = state.found, state.searches == 0
    terrain = survey(flat, z0, jnp.abs(state.lead))
    units = terrain.units
    resumes = jnp.arange(len(last.records.score)) == last.records.score.argmin()
    resumes &= ~first & ~state.scouting
    answer, records = attempt(
        terrain, jnp.where(resumes, (state.lead / units.length)[:, None], jnp.nan)
    )

    z, w = jnp.split(answer.point[:, 0], [len(z0)])
    moved = units.length * z
    value = flat.leader(units.origin + moved, w * units.price, ("objective",))[0]
    status, last_status = status_of(answer.score[0]), status_of(last.answer.score[0])
    feasible = status <= Status.SOLVED.value
    settled = (status == Status.SOLVED.value) & (answer.ending[0] == interior.CONVERGED)
    # A runaway may have stopped short of a distant row, or right at it.
    needed = jnp.where(settled & (last_status < 0), -state.clear_gain, state.clear_gain)
    better = feasible & ((last_status > Status.SOLVED.value) | (value < state.value - needed))
    kept = first | (better & terrain.is_earned(z, last.units) & ~state.scouting)

    user_unit = jnp.maximum(1, jnp.abs(units.origin))
    nearest, farthest = units.length * terrain.remote
    horizon = jnp.maximum(_HORIZON * jnp.maximum(units.length, user_unit), 10 * farthest)
    horizon = jnp.where(first, horizon, state.horizon)
    far = terrain.is_far(z)
    beyond = (jnp.abs(moved) > horizon).any() & ~settled
    searches = state.searches + ~state.scouting
    exhausted = searches >= _MOST_SEARCHES
    unbounded = kept & feasible & far & (exhausted | (beyond & (~first | (status < 0))))
    answer = answer._replace(score=jnp.where(unbounded, RUNAWAY_SCORE, answer.score))
    found = select(kept, Found(units, terrain.convex, answer, records), last)

    hopeful = feasible | (status == Status.FOLLOWER_UNBOUNDED.value)
    follows = jnp.where(state.scouting, feasible, kept & far & hopeful & ~unbounded)
    remote = jnp.where(first, nearest, state.remote)
    failed = status_of(found.answer.score[0]) != Status.SOLVED.value
    scouts = ~follows & failed & ~unbounded & remote.any()
    return _State(
        searches=searches,
        unfinished=(follows | scouts) & ~exhausted,
        scouting=scouts,
        found=found,
        value=jnp.where(kept, value, state.value),
        lead=jnp.where(scouts, remote, moved),
        remote=jnp.where(scouts, 0, remote),
        clear_gain=jnp.where(first, _CLEAR_GAIN * units.leader[0], state.clear_gain),
        horizon=horizon,
    )
