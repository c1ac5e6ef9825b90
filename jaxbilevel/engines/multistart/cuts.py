"""Keep each lane's cuts: the competing replies that its y must be as good as."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxbilevel.engines.multistart.judge import Selection
from jaxbilevel.engines.multistart.lanes import Lanes
from jaxbilevel.follower.local_solve import Replies, are_distinct, pick
from jaxbilevel.model.model import Structure
from jaxbilevel.numerics.safe import largest, select
from jaxbilevel.single_level.kkt_reformulation import ValueFunctionCuts, split_constraints

BINDING = 1e-6  # a cut's multiplier
_AT_REST = 1e-7  # the movement of a binding cut's reply, below which the lane is done
_SAME_POINT = 1e-6


def cut(
    structure: Structure, lanes: Lanes, selection: Selection, replies: Replies, competitors: Replies
) -> tuple[ValueFunctionCuts, jax.Array]:
    """Let cuts follow their local minimisers, and add the reply that refutes a point.

    Also returns the lanes that should go on from their own point, under those cuts.
    """
    cuts = lanes.cuts
    own = lanes.point[structure.n : structure.n + structure.m, None]
    alive = jnp.isfinite(competitors.value) & are_distinct(competitors.y, own)
    followed = ValueFunctionCuts(competitors.y, competitors.w, cuts.enabled & alive)
    binding = cuts.enabled & (split_constraints(structure, lanes.duals).cuts > BINDING)
    movement = jnp.maximum(largest(followed.y - cuts.y), largest(followed.w - cuts.w))
    unsettled = (binding & (movement > _AT_REST)).any(axis=0) & lanes.claimed

    y = pick(replies.y, selection.best_reply)
    w = pick(replies.w, selection.best_reply)
    known = (followed.enabled & ~are_distinct(followed.y, y[:, None])).any(axis=0)
    newest = ValueFunctionCuts(y[:, None], w[:, None], jnp.ones_like(known)[None])
    pushed = jax.tree.map(
        lambda new, old: jnp.concatenate([new, old[..., :-1, :]], axis=-2), newest, followed
    )
    going_on = first_of_each(
        lanes.point[: structure.n + structure.m], selection.refuted | unsettled
    )
    return select(selection.refuted & ~known, pushed, followed), going_on


def first_of_each(points: jax.Array, wanted: jax.Array) -> jax.Array:
    """Mark the first of the wanted lanes at each point."""
    weights = np.random.default_rng(0).uniform(0.5, 1.5, (len(points), 1)).astype(points.dtype)
    mark = (weights * points).sum(axis=0)
    earlier = np.tri(len(mark), k=-1, dtype=bool)
    return wanted & ~((jnp.abs(mark[:, None] - mark) < _SAME_POINT) & wanted & earlier).any(axis=1)
