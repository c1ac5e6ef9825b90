"""Which local solves of the follower a round makes at each lane's x."""

import jax
import jax.numpy as jnp
from jax import lax

from jaxbilevel.engines.multistart.effort import effort_for
from jaxbilevel.engines.multistart.state import SearchState, Settings
from jaxbilevel.follower import local_solve
from jaxbilevel.follower.local_solve import Replies
from jaxbilevel.follower.scaling import ScaledProblem
from jaxbilevel.follower.starts import Sampler
from jaxbilevel.numerics.safe import finite_or
from jaxbilevel.runtime.staging import when
from jaxbilevel.single_level.kkt_reformulation import cut_count


def one_reply(
    scaled: ScaledProblem, settings: Settings, search: SearchState, claimed: jax.Array
) -> Replies:
    """Solve a convex, polyhedral follower from each lane's own y."""
    derivatives = scaled.derivatives
    structure = scaled.derivatives.structure
    point = search.current.point
    x, y, _ = jnp.split(point, [structure.n, structure.n + structure.m])
    count = len(claimed)

    def solved(_: jax.Array) -> jax.Array:
        start = finite_or(y, 0)
        if structure.follower.curved_blocks:  # only then can y lie outside its domain
            sampler = Sampler.over(scaled, settings.seed).after(structure.n)
            slots = search.serial * count + jnp.arange(count)
            start = local_solve.choose_start(derivatives, sampler, x, y, start, slots)
        mu = local_solve.ROAMING if structure.follower_is_linear else local_solve.STAYING
        return local_solve.descend(derivatives, x, start, mu, settings.tol, loose=False).table()[
            :, None
        ]

    # A refined point needs no reply, and one that failed needs it only if it might lead.
    F = derivatives.leader.values(point[: structure.leader_inputs])[0]
    might_lead = ~claimed & ~(jnp.where(claimed, F, jnp.inf).min() <= F)
    table = when(
        ~search.refined | might_lead.any(), solved, local_solve.no_replies(derivatives, 1, count)
    )
    return Replies.of(table, structure.m)


def many_replies(
    scaled: ScaledProblem, settings: Settings, search: SearchState
) -> tuple[Replies, Replies]:
    """Solve the follower from the lane's y, its competitors, the counterexample and drawn points.

    A unimodal follower gets two, and a convex one only the first. Returns all, and the competing
    minimisers' apart.
    """
    derivatives = scaled.derivatives
    structure = scaled.derivatives.structure
    lanes = search.current
    x, y, _ = jnp.split(lanes.point, [structure.n, structure.n + structure.m])
    count = y.shape[1]
    drawn = jnp.full_like(y, jnp.nan)[:, None]
    given = [y[:, None], drawn]
    if cut_count(structure):
        given += [jnp.where(lanes.cuts.enabled, lanes.cuts.y, jnp.nan)]
        given += [jnp.broadcast_to(search.counterexample[:, None], drawn.shape), drawn]
    copies = -(-effort_for(structure).fewest_replies // count)
    starts = jnp.pad(
        jnp.concatenate(given, axis=1),
        ((0, 0), (0, 0), (0, (copies - 1) * count)),
        constant_values=jnp.nan,
    )
    most, width = starts.shape[1:]
    passes = jnp.where(search.multimodal, most, jnp.where(scaled.convex, 1, 2))
    xs = jnp.tile(x, (1, copies))
    centre = finite_or(jnp.tile(y, (1, copies)), 0)
    sampler = Sampler.over(scaled, settings.seed).after(structure.n)

    def one_pass(number: jax.Array, table: jax.Array) -> jax.Array:
        slots = (search.serial * most + number) * width + jnp.arange(width)
        start = local_solve.choose_start(derivatives, sampler, xs, starts[:, number], centre, slots)
        roams = structure.follower_is_linear | ((slots % 3 == 0) & (number > 0))
        mu = jnp.where(roams, local_solve.ROAMING, local_solve.STAYING).astype(y.dtype)
        loose = search.multimodal & (number == 1)
        spare = jnp.isnan(starts[0, number])
        found = local_solve.descend(derivatives, xs, start, mu, settings.tol, loose, spare)
        # Widened constraints would show a reply where there is none.
        value = jnp.where(loose & jnp.isinf(table[-3, 0]), jnp.inf, found.value)
        return table.at[:, number].set(found._replace(value=value).table())

    table = lax.fori_loop(0, passes, one_pass, local_solve.no_replies(derivatives, most, width))
    competitors = table[:, 2 : 2 + cut_count(structure), :count]
    return Replies.of(table.reshape(len(table), -1, count), structure.m), Replies.of(
        competitors, structure.m
    )
