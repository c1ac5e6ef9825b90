"""What the stages of a search read, and what they hand on to each other."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxbilevel.engines.base import SAME_VALUE
from jaxbilevel.engines.multistart.lanes import Lanes, Standing
from jaxbilevel.follower.units import Terrain
from jaxbilevel.numerics.lanes import Packed
from jaxbilevel.numerics.safe import select


class Knobs(NamedTuple):
    """What the stages read at run time."""

    shift: jax.Array
    penalties: jax.Array
    tol: jax.Array
    restarts: jax.Array  # lanes may leave their starts for drawn ones


class Search(NamedTuple):
    current: Lanes
    records: Lanes  # each lane's best point so far
    held: jax.Array  # lanes that go on from their own point, under their cuts
    refuted: jax.Array
    answered: jax.Array  # (x, y, w) with the best reply to each lane's x
    refined: jax.Array  # the current points are the ends of a refinement
    rugged: jax.Array  # the follower has shown more than one local solution
    was_lost: jax.Array  # a round has ended with no point that meets the leader's rows
    witness: jax.Array  # the reply that beat the last finalist
    leniency: jax.Array  # of ties, as a share of the usual; they must also pass the check
    serial: jax.Array  # makes draws differ
    rounds: jax.Array
    idle_rounds: jax.Array  # since the best record last improved
    leading: Standing
    fallback: Lanes  # one lane: the best point that a failed check has turned up
    certifications: jax.Array

    def finalist(self) -> Lanes:
        best = self.records.best()
        return select(self.fallback.standing.beats(best.standing, SAME_VALUE), self.fallback, best)


class Finalist(NamedTuple):
    """The best point so far, as it would be reported."""

    z: jax.Array
    w: jax.Array


class Round(NamedTuple):
    search: Packed[Search]
    finalist: Finalist
    unfinished: Any
    explores: Any  # the next round begins with the paper's method, if there is one

    @classmethod
    def of(
        cls, terrain: Terrain, search: Search, unfinished: Any, explores: Any = False
    ) -> "Round":
        units = terrain.units
        z, w = jnp.split(search.finalist().point[:, 0], [len(units.origin)])
        finalist = Finalist(
            terrain.flat.as_reported(units.origin + units.length * z), w * units.price
        )
        return cls(Packed.of(search), finalist, jnp.asarray(unfinished), jnp.asarray(explores))
