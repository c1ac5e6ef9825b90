"""What the stages of a search read, and what they hand on to each other."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxbilevel.engines.base import SAME_VALUE
from jaxbilevel.engines.multistart.lanes import Lanes, Rank
from jaxbilevel.follower.audit import onto_bounds
from jaxbilevel.follower.scaling import ScaledProblem
from jaxbilevel.numerics.lanes import Packed
from jaxbilevel.numerics.safe import select


class Settings(NamedTuple):
    """What the stages read at run time."""

    seed: jax.Array
    penalties: jax.Array
    tol: jax.Array
    restarts: jax.Array | np.bool_  # lanes may leave their starts for drawn ones


class SearchState(NamedTuple):
    current: Lanes
    best_per_start: Lanes  # each lane's best point so far
    continuing: jax.Array  # lanes that go on from their own point, under their cuts
    refuted: jax.Array
    answered: jax.Array  # (x, y, w) with the best reply to each lane's x
    refined: jax.Array  # the current points are the ends of a refinement
    multimodal: jax.Array  # the follower has shown more than one local solution
    was_lost: jax.Array  # a round has ended with no point that meets the leader's constraints
    counterexample: jax.Array  # the reply that beat the last incumbent
    leniency: jax.Array  # of ties, as a share of the usual; they must also pass the check
    serial: jax.Array  # makes draws differ
    rounds: jax.Array
    idle_rounds: jax.Array  # since the best record last improved
    leading: Rank
    fallback: Lanes  # one lane: the best point that a failed check has turned up
    certifications: jax.Array

    def incumbent(self) -> Lanes:
        best = self.best_per_start.best()
        return select(self.fallback.rank.beats(best.rank, SAME_VALUE), self.fallback, best)


class Incumbent(NamedTuple):
    """The best point so far, as it would be reported."""

    z: jax.Array
    w: jax.Array


class Round(NamedTuple):
    search: Packed[SearchState]
    incumbent: Incumbent
    unfinished: Any
    explores: Any  # the next round begins with the paper's method, if there is one

    @classmethod
    def of(
        cls, scaled: ScaledProblem, search: SearchState, unfinished: Any, explores: Any = False
    ) -> "Round":
        scaling = scaled.scaling
        z, w = jnp.split(search.incumbent().point[:, 0], [len(scaling.origin)])
        z = scaled.model.projected(scaling.origin + scaling.variable_scale * z)
        incumbent = Incumbent(onto_bounds(scaled.model, z), w * scaling.multiplier_scale)
        return cls(Packed.of(search), incumbent, jnp.asarray(unfinished), jnp.asarray(explores))
