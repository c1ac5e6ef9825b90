"""The lanes' first points: the user's, drawn ones, and where the paper's method takes some."""

import jax
import jax.numpy as jnp

from jaxbilevel.model.oracle import Oracle
from jaxbilevel.numerics.safe import largest
from jaxbilevel.search.starts import Sampler
from jaxbilevel.stationarity.iterate import iterate
from jaxbilevel.stationarity.methods import Method
from jaxbilevel.stationarity.system import starting_vectors

_TOO_FAR = 1e3


def drawn_starts(sampler: Sampler, lanes: int) -> jax.Array:
    """[n + m, lanes]; the first lane has the user's start, which is the origin."""
    numbers = jnp.arange(lanes)
    return jnp.where(numbers > 0, sampler.draw(numbers, numbers, jnp.zeros(())), 0)


def explore(oracle: Oracle, starts: jax.Array, method: Method, penalties: jax.Array) -> jax.Array:
    """Run `method` from the later half of the starts; the rest stay as they are, for variety."""
    kept = (starts.shape[1] + 1) // 2
    chosen = starts[:, kept:]
    if not chosen.size:
        return starts
    vectors = starting_vectors(oracle, chosen).T
    ends = iterate(oracle, method, vectors, jnp.resize(penalties, (len(vectors),)))
    moved = ends.vector[:, : len(starts)].T
    return jnp.concatenate(
        [starts[:, :kept], jnp.where(largest(moved) < _TOO_FAR, moved, chosen)], axis=1
    )
