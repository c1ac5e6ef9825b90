"""The follower's best reply at one x, with no regard to the leader."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxbilevel.numerics import interior
from jaxbilevel.numerics.safe import largest
from jaxbilevel.search.judge import DISTINCT
from jaxbilevel.search.respond import WIDE_PASSES, Replies, respond
from jaxbilevel.search.starts import Sampler
from jaxbilevel.search.status import Status
from jaxbilevel.search.units import Terrain


class Best(NamedTuple):
    y: jax.Array
    w: jax.Array
    status: jax.Array
    tied_elsewhere: jax.Array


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
