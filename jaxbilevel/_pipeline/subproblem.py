"""One player's own bilevel problem, with the variables of those above or beside it held still.

Solving it shows what that player would gain by moving alone.
"""

import contextlib
from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxbilevel._engines.options import Options
from jaxbilevel._follower.certificate import Tolerance, changes, neighbours
from jaxbilevel._model.model import Model
from jaxbilevel._model.packing import Packing
from jaxbilevel._model.players import Player, blocks_of, walk
from jaxbilevel._model.reading import Reading
from jaxbilevel._model.status import Status
from jaxbilevel._model.traced import Arrays
from jaxbilevel._numerics.dense import take
from jaxbilevel._pipeline import engines
from jaxbilevel._pipeline.found import Found, Values
from jaxbilevel._pipeline.instance import Implicit, search_weighted
from jaxbilevel._pipeline.plan import Inputs, Instance, Plan, make_plan
from jaxbilevel._rewrites import TO_TWO_PLAYERS
from jaxbilevel._rewrites.base import restate
from jaxbilevel._rewrites.fixed_leader import given_blocks, with_root
from jaxbilevel._runtime.arrays import is_eager, working_dtype
from jaxbilevel._runtime.monitor import current_monitor
from jaxbilevel._runtime.staging import stage

# Times the check's tolerance. Two searches are compared, each with an error of its own.
_GAIN_IN_TOLERANCES = 20
_COST_ERROR = 4  # times eps, in the difference of two costs


class Gain(NamedTuple):
    """What a player would gain by moving alone.

    Attributes:
        cost: The player's objective where it stands, to be minimised.
        amount: In the units of that objective. NaN if the search for a better move failed.
        excess: The amount over what is allowed for error, so that up to one it is no gain.
        is_proved: No move is better than the one that was found, by more than a proof's gap.
    """

    cost: jax.Array
    amount: jax.Array
    excess: jax.Array
    is_proved: jax.Array


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Subproblem:
    """A planned problem, to be solved at many stated points z.

    Attributes:
        instance: Of its params it has only any exponents, which are zero.
        chosen: The ranges of z that the player and those below it choose.
        given: Where each other block begins in z, and how its arrays are packed.
    """

    instance: Instance
    plan: Plan = field(metadata={"static": True})
    chosen: tuple[tuple[int, int], ...] = field(metadata={"static": True})
    given: tuple[tuple[int, Packing], ...] = field(metadata={"static": True})

    @classmethod
    def of(
        cls,
        reading: Reading,
        root: Player,
        name: Hashable,
        options: Options,
        is_on_host: bool = False,
    ) -> Self:
        """Plan it for any numbers of the other blocks. `name` is as for `with_root`.

        Compiled code stays in JAX, unless its caller `is_on_host` anyway.
        """
        blocks = blocks_of(walk(reading.tree.root))
        edges = np.cumsum([0, *(block.size for block in blocks)]).tolist()
        firsts = dict(zip(blocks, edges, strict=False))
        chosen = blocks_of(walk(root))
        given = given_blocks(reading.tree, root)
        shapes = [jax.ShapeDtypeStruct(s, working_dtype()) for each in given for s in each.shapes]
        own = with_root(reading, root, name, shapes)
        z0 = np.zeros(sum(block.size for block in chosen), working_dtype())
        plan, instance = _strongest_plan(own, z0, options, is_on_host or is_eager())  # type: ignore[arg-type]
        model = instance.task.model
        return cls(
            instance=instance.with_model(model.with_params(model.params[len(own.params) :])),
            plan=plan,
            chosen=tuple((firsts[block], firsts[block] + block.size) for block in chosen),
            given=tuple((firsts[block], block.packing) for block in given),
        )

    def solve(self, params: Arrays, z: jax.Array) -> Found:
        """Search from the stated point. The answer has only the variables that were chosen."""
        given, z0 = _placed(self, z)
        instance = self.instance.with_model(self._model(params, given))
        moving = instance.task.model.moving
        instance = instance._replace(task=instance.task._replace(z0=z0)).frozen()
        with current_monitor().muted():
            return search_weighted(instance, moving, self.plan)

    def follow(self, params: Arrays, z: jax.Array, found: Found) -> Values:
        """Return the answer at z as a function of params and of the given entries of z."""
        if found.sensitivity is None:
            return found.values
        inputs = Inputs(self._model(params, self._given(z)), self.instance.tree)
        return Implicit(self.plan.inverse)(inputs, found.sensitivity)

    def values(self, params: Arrays, z: jax.Array, w: jax.Array | None) -> jax.Array:
        """Return the player's cost and constraints, given its followers' multipliers w."""
        flat, point, w = self._flat(params, z, w)
        values = flat.leader(point, w)
        assert self.instance.tree
        return take(values, np.r_[0, 1 + self.instance.tree.places.leader_rows.of_stated])

    def gain(
        self, params: Arrays, z: jax.Array, w: jax.Array | None, best: Found, tolerance: Tolerance
    ) -> Gain:
        """Compare the player's cost at z with the `best` that `solve` has found there."""
        flat, point, w = self._flat(params, z, w)
        costs = jax.vmap(lambda z: flat.leader(z, w, ("objective",)))(neighbours(flat, point))
        cost = costs[0, 0]
        precision = jnp.finfo(cost.dtype)
        allowed = _GAIN_IN_TOLERANCES * tolerance.gap * changes(costs).sum()
        allowed += _COST_ERROR * precision.eps * jnp.abs(cost) + precision.tiny
        amount = jnp.maximum(cost - best.values.leader_value, 0)
        is_proved = best.is_solved & best.verdict.proved
        # A search that was cut short can show a gain, but not that there is none.
        is_known = best.is_solved & (is_proved | ~best.out_of_time | (amount > allowed))
        amount = jnp.where(is_known, amount, jnp.nan)
        amount = jnp.where(best.verdict.status == Status.LEADER_UNBOUNDED.value, jnp.inf, amount)
        return Gain(cost, amount, amount / allowed, is_proved)

    def _given(self, z: jax.Array) -> list[jax.Array]:
        return [array for first, packing in self.given for array in packing.unpack(z[first:])]

    def _point(self, z: jax.Array) -> jax.Array:
        assert self.instance.tree
        own = jnp.concatenate([z[first:last] for first, last in self.chosen])
        return self.instance.tree.places.variables.forth(own)

    def _model(self, params: Arrays, given: list[jax.Array]) -> Model:
        model = self.instance.task.model
        return model.with_params((*params, *given, *model.params))

    def _flat(
        self, params: Arrays, z: jax.Array, w: jax.Array | None
    ) -> tuple[Model, jax.Array, jax.Array]:
        assert self.instance.tree
        flat = self.instance.flat.with_params(self._model(params, self._given(z)).params)
        rows = self.instance.tree.places.follower_rows
        w = jnp.zeros(len(rows.origins), z.dtype) if w is None else rows.forth(w)
        return flat, self._point(z), w


@stage()
def _placed(subproblem: Subproblem, z: jax.Array) -> tuple[list[jax.Array], jax.Array]:
    return subproblem._given(z), subproblem.plan.inverse.variables.forth(subproblem._point(z))


def _strongest_plan(
    reading: Reading, z0: jax.Array, options: Options, may_prove: bool
) -> tuple[Plan, Instance]:
    """Return the plan of the named engine, or of one that can prove its answer, or the usual."""
    options = options._replace(starts=None, given=frozenset(), started_by=None, to_beat=None)
    has_integer_reply = bool(restate(reading, TO_TWO_PLAYERS).model.structure.integer_y)
    provers = engines.provers(len(z0), has_integer_reply)
    for name in provers if options.engine is None and may_prove else ():
        with contextlib.suppress(ValueError):
            return make_plan(reading, TO_TWO_PLAYERS, z0, options._replace(engine=name))
    return make_plan(reading, TO_TWO_PLAYERS, z0, options)
