"""Keep each lane's cuts: the rival replies that its y must be as good as."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxbilevel.engines.multistart.judge import Ruling
from jaxbilevel.engines.multistart.lanes import Lanes
from jaxbilevel.follower.respond import Replies, are_distinct, pick
from jaxbilevel.model.flat import Form
from jaxbilevel.numerics.safe import largest, select
from jaxbilevel.stationarity.conditions import Cuts, split_rows

BINDING = 1e-6  # a cut's multiplier
_AT_REST = 1e-7  # the movement of a binding cut's reply, below which the lane is done
_SAME_POINT = 1e-6


def cut(
    form: Form, lanes: Lanes, ruling: Ruling, replies: Replies, rivals: Replies
) -> tuple[Cuts, jax.Array]:
    """Let cuts follow their local solutions, the `rivals`, and add the reply that refutes a point.

    Also returns the lanes that should go on from their own point, under those cuts.
    """
    cuts, own = lanes.cuts, lanes.point[form.n : form.n + form.m, None]
    alive = jnp.isfinite(rivals.value) & are_distinct(rivals.y, own)
    followed = Cuts(rivals.y, rivals.w, cuts.enabled & alive)
    binding = cuts.enabled & (split_rows(form, lanes.duals).cuts > BINDING)
    movement = jnp.maximum(largest(followed.y - cuts.y), largest(followed.w - cuts.w))
    unsettled = (binding & (movement > _AT_REST)).any(axis=0) & lanes.claimed

    y, w = pick(replies.y, ruling.best_reply), pick(replies.w, ruling.best_reply)
    known = (followed.enabled & ~are_distinct(followed.y, y[:, None])).any(axis=0)
    newest = Cuts(y[:, None], w[:, None], jnp.ones_like(known)[None])
    pushed = jax.tree.map(
        lambda new, old: jnp.concatenate([new, old[..., :-1, :]], axis=-2), newest, followed
    )
    going_on = first_of_each(lanes.point[: form.n + form.m], ruling.refuted | unsettled)
    return select(ruling.refuted & ~known, pushed, followed), going_on


def first_of_each(points: jax.Array, wanted: jax.Array) -> jax.Array:
    """Of the wanted lanes that are at one point, the first."""
    weights = np.random.default_rng(0).uniform(0.5, 1.5, (len(points), 1)).astype(points.dtype)
    mark = (weights * points).sum(axis=0)
    earlier = np.tri(len(mark), k=-1, dtype=bool)
    return wanted & ~((jnp.abs(mark[:, None] - mark) < _SAME_POINT) & wanted & earlier).any(axis=1)
