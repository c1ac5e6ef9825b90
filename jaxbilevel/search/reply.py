"""The follower's best reply at one x, with no regard to the leader."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxbilevel.model.flat import FlatProblem, Units
from jaxbilevel.numerics import interior
from jaxbilevel.numerics.safe import finite_or, largest, select
from jaxbilevel.search.judge import DISTINCT
from jaxbilevel.search.respond import WIDE_PASSES, Replies, respond
from jaxbilevel.search.starts import Sampler
from jaxbilevel.search.status import Status
from jaxbilevel.search.units import Terrain, blank_units, survey

_MOST_SEARCHES = 5


class Best(NamedTuple):
    y: jax.Array
    w: jax.Array
    status: jax.Array
    tied_elsewhere: jax.Array


class _State(NamedTuple):
    searches: jax.Array
    unfinished: jax.Array
    scouting: jax.Array
    units: Units
    best: Best
    value: jax.Array  # f there, in the user's units; infinite unless it is solved
    lead: jax.Array  # the displacement, in the user's units, that the next search must reach
    remote: jax.Array  # the lead of the scout; zero once it has been used


def reply_outwards(
    flat: FlatProblem, z0: jax.Array, shift: jax.Array, tol: Any
) -> tuple[Units, Best]:
    """The best reply and its units, which grow as in `outwards` if the reply lies far out."""
    form, zeros, no = flat.form, jnp.zeros_like(z0), jnp.asarray(False)
    is_y = np.arange(len(z0)) >= form.n

    def advance(state: _State) -> _State:
        first = state.searches == 0
        terrain = survey(flat, z0, jnp.abs(state.lead))
        units = terrain.units
        resumes = is_y & ~first & ~state.scouting
        start = jnp.where(resumes, state.lead, z0 - units.origin) / units.length
        best = best_of(respond_widely(terrain, shift, start, tol), tol)

        z = jnp.where(is_y, finite_or(start.at[form.n :].set(best.y), 0), 0)
        moved = units.length * z
        value = flat.follower(jnp.where(is_y, units.origin + moved, z0), ("objective",))[0]
        solved = best.status == Status.SOLVED.value
        value = jnp.where(solved, value, jnp.inf)
        better = value + 10 * tol * state.units.follower[0] < state.value
        kept = first | (better & terrain.is_earned(z, state.units) & ~state.scouting)
        value = jnp.where(kept, value, state.value)

        follows = jnp.where(state.scouting, solved, kept & terrain.is_far(z))
        remote = jnp.where(first & is_y, units.length * terrain.remote[0], state.remote)
        scouts = ~follows & (jnp.isinf(value) | ~terrain.convex) & remote.any()
        units, best = select(kept, (units, best), (state.units, state.best))
        return _State(
            searches=state.searches + 1,
            unfinished=(follows | scouts) & (state.searches + 1 < _MOST_SEARCHES),
            scouting=scouts,
            units=units,
            best=best,
            value=value,
            lead=jnp.where(scouts, remote, moved),
            remote=jnp.where(scouts, 0, remote),
        )

    state = _State(
        searches=jnp.int32(0),
        unfinished=~no,
        scouting=no,
        units=blank_units(form, z0),
        best=Best(zeros[form.n :], jnp.zeros(form.follower.rows, z0.dtype), jnp.int32(0), no),
        value=jnp.full((), jnp.inf, z0.dtype),
        lead=zeros,
        remote=zeros,
    )
    state = lax.while_loop(lambda state: state.unfinished, advance, state)
    return state.units, state.best


def respond_widely(terrain: Terrain, shift: jax.Array, z: jax.Array, tol: Any) -> Replies:
    form = terrain.oracle.form
    most, copies = (1, 8) if form.follower_is_linear else (WIDE_PASSES, min(32, 512 // form.m + 1))
    given = jnp.pad(
        z[form.n :, None, None], ((0, 0), (0, most - 1), (0, 0)), constant_values=jnp.nan
    )
    passes = jnp.where(terrain.convex, 1, most)
    sampler = Sampler.over(terrain, shift)
    return respond(terrain.oracle, sampler, z[: form.n, None], given, passes, False, 0, tol, copies)


def best_of(replies: Replies, tol: Any) -> Best:
    y, w, value, steepness, ending = (field[..., 0] for field in replies)
    lowest = value.argmin()
    eps = jnp.finfo(value.dtype).eps
    ties = value - value[lowest] <= 10 * tol * steepness[lowest] + 30 * eps * jnp.abs(value[lowest])
    # Of tied replies take the first that converged: the user's start, if it is one.
    rank = jnp.where(ending == interior.CONVERGED, 0, jnp.where(ending == interior.STALLED, 1, 2))
    choice = jnp.where(ties, rank, 3).argmin()
    status = jnp.select(
        [
            (ending == interior.NOT_FINITE).all(),
            ~jnp.isfinite(value[lowest]),
            ending[lowest] == interior.DIVERGED,
            rank[choice] == 2,
        ],
        [
            Status.NON_FINITE.value,
            Status.FOLLOWER_INFEASIBLE.value,
            Status.FOLLOWER_UNBOUNDED.value,
            Status.STEP_LIMIT.value,
        ],
        Status.SOLVED.value,
    )
    elsewhere = ties & (largest(y - y[:, choice, None]) > DISTINCT)
    return Best(y[:, choice], w[:, choice], status.astype(jnp.int32), elsewhere.any())
