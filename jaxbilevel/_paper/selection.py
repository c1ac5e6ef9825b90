"""Choose the few ends of a sweep that are worth refining and checking.

A run's F says little, since a point that is infeasible, or whose y is no reply, can have any F. So
the choice follows the trade-off between F and the error in the follower's optimality conditions:
the k-th of K choices has the lowest F among the share k / K of the runs with the least error, and
is not near an earlier choice. Ranks need no units.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxbilevel._model.model import Model
from jaxbilevel._numerics.lanes import map_in_tiles
from jaxbilevel._numerics.safe import excess, largest
from jaxbilevel._runtime.staging import stage

_NEGLIGIBLE_ERROR = 1e-4  # runs stop at 1e-5, so a smaller error tells nothing about a point
_SAME_POINT = 0.02  # a relative distance within which two ends would refine to one point
_TILE = 4096  # runs that are measured at once, which bounds the memory of the user's functions
_MOST_RANKED = 4096  # errors from which the quantiles are estimated


class Chosen(NamedTuple):
    """Distinct ends along axis 0. If there are too few, the first is repeated."""

    z: jax.Array
    w: jax.Array
    exists: jax.Array  # some run ended at a point where the functions are finite


def _measured(model: Model, z: jax.Array, w: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Return F, and the largest error in the constraints and the follower's KKT conditions."""
    structure = model.structure
    leader = model.leader(z, w)
    follower, pull_back = jax.vjp(model.follower, z)
    gradient = pull_back(jnp.concatenate([jnp.ones(1, w.dtype), w]))[0][structure.n :]
    pairs = jnp.where(structure.follower.is_inequality, jnp.minimum(w, -follower[1:]), follower[1:])
    violations = excess(leader[1:], structure.leader.is_inequality)
    return leader[0], largest(jnp.concatenate([gradient, pairs, violations]))


@stage("choosing runs", loops=True)
def choose(model: Model, z: jax.Array, w: jax.Array, count: int) -> Chosen:
    """Return `count` of the points z, with the follower's multipliers w, which are rows."""
    F, errors = map_in_tiles(lambda end: _measured(model, *end), (z, w), _TILE)
    is_usable = jnp.isfinite(F) & jnp.isfinite(z).all(axis=1) & jnp.isfinite(w).all(axis=1)
    errors = jnp.where(
        is_usable, jnp.clip(errors, _NEGLIGIBLE_ERROR, jnp.finfo(F.dtype).max), jnp.nan
    )
    sample = errors[:: -(-len(errors) // _MOST_RANKED)]
    limits = jnp.nanquantile(sample, jnp.arange(count, dtype=F.dtype) / count, method="lower")
    limits = limits.at[0].set(0)  # the least error of all may be missing from the sample

    def choose_one(is_left: jax.Array, limit: jax.Array) -> tuple[jax.Array, jax.Array]:
        least = jnp.where(is_left, errors, jnp.inf).min()
        is_eligible = is_left & (errors <= jnp.fmax(limit, least))
        best = jnp.where(is_eligible, F, jnp.inf).argmin()
        is_near = (jnp.abs(z - z[best]) <= _SAME_POINT * (1 + jnp.abs(z[best]))).all(axis=1)
        return is_left & ~is_near, jnp.where(is_eligible.any(), best, -1)

    rows = lax.scan(choose_one, is_usable, limits)[1]
    rows = jnp.where(rows < 0, rows[0], rows)
    exists = is_usable.any()
    return Chosen(jnp.where(exists, z[rows], 0), jnp.where(exists, w[rows], 0), exists)
