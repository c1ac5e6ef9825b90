"""What the pipeline finds for one instance, and the way back to the stated players."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxbilevel._check import PROOF_GAP, Verdict
from jaxbilevel._derivatives.system import ActiveSet
from jaxbilevel._engines.base import Tried
from jaxbilevel._model.model import Model
from jaxbilevel._model.multipliers import FlatMultipliers
from jaxbilevel._model.status import Status
from jaxbilevel._model.traced import Arrays
from jaxbilevel._numerics.safe import concatenated
from jaxbilevel._rewrites.base import TreeInverse
from jaxbilevel._rewrites.inverse import Inverse
from jaxbilevel._runtime.arrays import array_module
from jaxbilevel._runtime.staging import stage


class ByLevel(NamedTuple):
    """A number for each of the leader's constraints, and for each of the followers'."""

    leader: jax.Array
    follower: jax.Array

    @classmethod
    def of(cls, rows: jax.Array, places: Inverse) -> "ByLevel":
        """Split a number for each stated constraint."""
        return cls(*jnp.split(rows, [len(places.leader_rows.of_stated)]))

    def back(self, places: Inverse) -> "ByLevel":
        """Return the numbers of a reduced model's constraints as those of the stated ones."""
        return self.of(places.rows.back(concatenated(self)), places)


class Values(NamedTuple):
    """All of an answer that has a derivative. The objectives are to be minimised."""

    z: jax.Array
    multipliers: FlatMultipliers | None
    leader_value: jax.Array  # with several leaders, each one's along a last axis
    follower_value: jax.Array  # in a game, each follower's along a last axis
    constraints: ByLevel

    def of_players(self, tree: TreeInverse, params: Arrays) -> "Values":
        """Return a flat model's values as those of the stated players."""
        return Values(
            z=tree.places.variables.back(self.z),
            multipliers=tree.multipliers(self.multipliers, self.z, params),
            leader_value=self.leader_value,
            follower_value=tree.costs(self.z, params),
            constraints=self.constraints and self.constraints.back(tree.places),
        )


class Sensitivity(NamedTuple):
    """What the derivatives need, in the reduced model's terms."""

    z: jax.Array
    active_set: ActiveSet
    is_solved: jax.Array
    exponents: jax.Array | None = None  # of the model's weights


class Found(NamedTuple):
    """All about one instance, in the stated model's terms."""

    values: Values
    verdict: Verdict
    follower_gap: jax.Array
    tried: Tried
    bound: jax.Array
    resolution: jax.Array  # the least gap in F that the bound can show
    offset: jax.Array  # the constant in F, if the engine did without it
    termination: jax.Array
    regular: jax.Array
    value_regular: jax.Array
    out_of_time: jax.Array
    handed_over: jax.Array
    handover_due: jax.Array
    conflict: ByLevel | None
    sensitivity: Sensitivity | None
    leader_gap: jax.Array | None = None  # what each of several leaders would gain by moving alone

    @property
    def is_solved(self) -> jax.Array:
        return self.verdict.status == Status.SOLVED.value

    def with_bound(self, bound: jax.Array, resolution: jax.Array) -> "Found":
        """Return it with the better of two bounds, unless its own value belies the new one."""
        xp = array_module((self, bound))
        verdict = jax.tree.map(xp.asarray, self.verdict)
        bound, resolution, own = map(xp.asarray, (bound, resolution, self.bound))
        value = verdict.leader_value
        takes = (own < bound) & (bound <= value + PROOF_GAP * abs(value) + resolution)
        bound = xp.where(takes, bound, own)
        resolution = xp.where(takes, resolution, self.resolution)
        verdict = verdict.with_bound(bound, resolution)
        return self._replace(verdict=verdict, bound=bound, resolution=resolution)

    def with_status(self, status: jax.Array) -> "Found":
        """Return it with another status. A success that is withdrawn loses all that rests on it."""
        sensitivity = self.sensitivity and self.sensitivity._replace(
            is_solved=status == Status.SOLVED.value
        )
        return self._replace(verdict=self.verdict.with_status(status), sensitivity=sensitivity)


@stage()
def of_players(found: Found, tree: TreeInverse, flat: Model) -> Found:
    """Return what was found in a flat model in the terms of the players whom the user stated."""
    places = tree.places
    verdict = found.verdict
    tried = found.tried
    origins = np.append(places.leader_rows.origins, -1).astype(np.int32)
    row = jnp.asarray(origins)[verdict.violated_row]
    verdict = verdict._replace(
        status=_stated_status(verdict.status, tree, flat, (row >= 0) | verdict.proved),
        violated_row=row,
    )
    conflict = None
    if found.conflict is not None:
        conflict = ByLevel.of(places.conflict(concatenated(found.conflict)), places)
    exponents = flat.params[-1] if tree.weights else None
    values = found.values.of_players(tree, flat.params)
    # The flat follower's gap is in the units of each follower's weight.
    gaps = jnp.broadcast_to(found.follower_gap, values.follower_value.shape)
    if exponents is not None and exponents.shape == gaps.shape:
        gaps *= jnp.exp2(exponents.astype(gaps.dtype))
    return found._replace(
        values=values,
        verdict=verdict,
        follower_gap=gaps,
        tried=tried._replace(
            z=places.variables.back(tried.z),
            follower_value=jax.vmap(tree.costs, (0, None))(tried.z, flat.params),
            status=_stated_status(tried.status, tree, flat, jnp.asarray(True)),
        ),
        conflict=conflict,
        sensitivity=found.sensitivity and found.sensitivity._replace(exponents=exponents),
    )


def _stated_status(
    status: jax.Array, tree: TreeInverse, flat: Model, may_be_stated: jax.Array
) -> jax.Array:
    """Blame a broken constraint on the game, unless it `may_be_stated` by the leader."""
    if not flat.structure.copies:
        return status
    is_stated = (tree.places.leader_rows.origins >= 0) & ~flat.structure.leader.is_bound
    is_apart = (status == Status.LEADER_INFEASIBLE.value) & ~(may_be_stated & is_stated.any())
    return jnp.where(is_apart, Status.NO_EQUILIBRIUM.value, status)
