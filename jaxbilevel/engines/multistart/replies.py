"""Which local solves of the follower a round makes at each lane's x."""

import jax
import jax.numpy as jnp
from jax import lax

from jaxbilevel.engines.multistart.effort import effort_for
from jaxbilevel.engines.multistart.state import Knobs, Search
from jaxbilevel.follower import respond
from jaxbilevel.follower.respond import Replies
from jaxbilevel.follower.starts import Sampler
from jaxbilevel.follower.units import Terrain
from jaxbilevel.numerics.safe import finite_or
from jaxbilevel.runtime.staging import when
from jaxbilevel.stationarity.conditions import cut_count


def one_reply(terrain: Terrain, knobs: Knobs, search: Search, claimed: jax.Array) -> Replies:
    """Of a plainly convex follower, from the lane's own y."""
    oracle, form, point = terrain.oracle, terrain.oracle.form, search.current.point
    x, y, _ = jnp.split(point, [form.n, form.n + form.m])
    count = len(claimed)

    def solved(_: jax.Array) -> jax.Array:
        start = finite_or(y, 0)
        if form.follower.curved_blocks:  # only then can y lie outside its domain
            sampler = Sampler.over(terrain, knobs.shift).after(form.n)
            slots = search.serial * count + jnp.arange(count)
            start = respond.choose_start(oracle, sampler, x, y, start, slots)
        mu = respond.ROAMING if form.follower_is_linear else respond.STAYING
        return respond.descend(oracle, x, start, mu, knobs.tol, loose=False).table()[:, None]

    # A refined point needs no reply, and one that failed needs it only if it might lead.
    F = oracle.leader.values(point[: form.leader_inputs])[0]
    might_lead = ~claimed & ~(jnp.where(claimed, F, jnp.inf).min() <= F)
    table = when(~search.refined | might_lead.any(), solved, respond.no_replies(oracle, 1, count))
    return Replies.of(table, form.m)


def many_replies(terrain: Terrain, knobs: Knobs, search: Search) -> tuple[Replies, Replies]:
    """Passes from the lane's own y, a drawn point, its rivals, the witness and another drawn point.

    A tame follower gets two, and a convex one only the first. Returns all, and the rivals' apart.
    """
    oracle, form, lanes = terrain.oracle, terrain.oracle.form, search.current
    x, y, _ = jnp.split(lanes.point, [form.n, form.n + form.m])
    count, drawn = y.shape[1], jnp.full_like(y, jnp.nan)[:, None]
    given = [y[:, None], drawn]
    if cut_count(form):
        given += [jnp.where(lanes.cuts.enabled, lanes.cuts.y, jnp.nan)]
        given += [jnp.broadcast_to(search.witness[:, None], drawn.shape), drawn]
    copies = -(-effort_for(form).fewest_replies // count)
    starts = jnp.pad(
        jnp.concatenate(given, axis=1),
        ((0, 0), (0, 0), (0, (copies - 1) * count)),
        constant_values=jnp.nan,
    )
    most, width = starts.shape[1:]
    passes = jnp.where(search.rugged, most, jnp.where(terrain.convex, 1, 2))
    xs, centre = jnp.tile(x, (1, copies)), finite_or(jnp.tile(y, (1, copies)), 0)
    sampler = Sampler.over(terrain, knobs.shift).after(form.n)

    def one_pass(number: jax.Array, table: jax.Array) -> jax.Array:
        slots = (search.serial * most + number) * width + jnp.arange(width)
        start = respond.choose_start(oracle, sampler, xs, starts[:, number], centre, slots)
        roams = form.follower_is_linear | ((slots % 3 == 0) & (number > 0))
        mu = jnp.where(roams, respond.ROAMING, respond.STAYING).astype(y.dtype)
        loose, spare = search.rugged & (number == 1), jnp.isnan(starts[0, number])
        found = respond.descend(oracle, xs, start, mu, knobs.tol, loose, spare)
        # Widened rows would show a reply where there is none.
        value = jnp.where(loose & jnp.isinf(table[-3, 0]), jnp.inf, found.value)
        return table.at[:, number].set(found._replace(value=value).table())

    table = lax.fori_loop(0, passes, one_pass, respond.no_replies(oracle, most, width))
    rivals = table[:, 2 : 2 + cut_count(form), :count]
    return Replies.of(table.reshape(len(table), -1, count), form.m), Replies.of(rivals, form.m)
