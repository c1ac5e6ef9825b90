"""A wide search for a small follower's best reply at one x.

It runs chains of rounds, in each of which every lane makes a local solve. Some lanes start afresh,
some hop from the chain's best reply, and some cross it with other replies, variable by variable and
block by block, which solves a separable follower. A chain ends when it has stopped improving, and
the search when several chains, each from nothing, have ended equally low. Otherwise it gives up.

Hopping is that of Wales and Doye (1997), and crossing is the uniform crossover of genetic
algorithms.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxbilevel._follower import local_solve
from jaxbilevel._follower.local_solve import CONVERGED, DIVERGED, NOT_FINITE, Replies
from jaxbilevel._follower.scaling import ScaledProblem, reflect
from jaxbilevel._follower.starts import Sampler
from jaxbilevel._model.model import Structure
from jaxbilevel._model.status import Status
from jaxbilevel._numerics.lanes import packed_loop
from jaxbilevel._numerics.safe import finite_or, select


@dataclass(frozen=True)
class _Settings:
    """The search's thresholds, in the problem's own units.

    Attributes:
        most_rounds: Of a whole search.
        rounds_per_variable: A small follower gets no more than so many.
        agreeing_chains: That end the search, on a unimodal follower and on a multimodal one.
        multimodal_share: Of a round's lanes. So many different local minima make a follower
            multimodal.
        few_minima: So many alone do not, for one variable; one fewer for each further one.
        clear_gain: A relative fall of f that improves a chain.
        same_depth: Chains whose values differ relatively by less have ended equally low.
        scanned: Values of single variables that a round tries, over all variables.
        widening: Of the constraints in some lanes, to find a reply that they only just shut out.
        at_rest: A reply that has not settled stands if this share of the lanes ends beside it.
        competitors: Tied replies that are kept.
        shortest_hop: From the chain's best reply, in lengths.
        longest_hop: Likewise.
    """

    most_rounds: int = 200
    rounds_per_variable: int = 15
    agreeing_chains: tuple[int, int] = (2, 4)
    multimodal_share: float = 0.25
    few_minima: int = 3
    clear_gain: float = 1e-7
    same_depth: float = 1e-5
    scanned: int = 1024
    widening: float = 1e-6
    at_rest: float = 0.25
    competitors: int = 3
    shortest_hop: float = 0.01
    longest_hop: int = 3


_SETTINGS = _Settings()


class Searched(NamedTuple):
    y: jax.Array
    w: jax.Array
    status: jax.Array
    competitors: (
        jax.Array
    )  # how many other replies are as good, counted up to `_SETTINGS.competitors`
    undercut: jax.Array  # a constraint that is all but met hides a better reply


class Starts(NamedTuple):
    """Of one round, with lanes last."""

    y: jax.Array
    mu: jax.Array
    widening: jax.Array  # of the inequalities, in a lane that looks for an undercut


class Progress(NamedTuple):
    rounds: jax.Array
    leaders: jax.Array  # a table of the best distinct replies, the best first
    last: jax.Array  # a table of the last round's replies
    chain: jax.Array  # the y of the running chain
    chain_value: jax.Array
    chain_rounds: jax.Array
    idle_rounds: jax.Array
    lowest_end: jax.Array  # the best y at which a chain has ended, and then its value
    agreeing: jax.Array  # chains that ended there
    multimodal: jax.Array
    loose_value: jax.Array
    any_finite: jax.Array


def round_size(structure: Structure, lanes: int | None = None) -> int:
    """Return the local solves of a round, for which there may be only so many `lanes`.

    Samples resolve the basins of one or two variables, which then need few solves.
    """
    usual = 8 if structure.follower_kkt_is_exact else min(32, 512 // structure.m + 4)
    return min(usual, max(lanes or usual, 4 * structure.m**2))


def search(
    scaled: ScaledProblem, z: jax.Array, seed: jax.Array, tol: ArrayLike, strict: ArrayLike
) -> Searched:
    """Search for the best reply from z, in scaled units. `strict` also looks for an undercut."""
    structure = scaled.derivatives.structure
    lanes = round_size(structure)
    xs = jnp.tile(z[: structure.n, None], (1, lanes))

    def one_round(state: Progress) -> Progress:
        starts = next_starts(scaled, seed, z, state, strict)
        replies = local_solve.descend(scaled.derivatives, xs, *starts, tol)
        return record(scaled, state, starts, replies, tol)

    first = begin(scaled, z, lanes)
    end = packed_loop(lambda state: is_unfinished(scaled, state, strict), one_round, first)
    return conclude(scaled, z, end, tol, strict)


def begin(scaled: ScaledProblem, z: jax.Array, lanes: int) -> Progress:
    """Return the state before the first round."""
    structure = scaled.derivatives.structure
    sizes = structure.m, structure.follower.num_constraints
    infinity = jnp.full((), jnp.inf, z.dtype)
    return Progress(
        rounds=jnp.int32(0),
        leaders=local_solve.no_replies(*sizes, 1 + _SETTINGS.competitors, z.dtype),
        last=local_solve.no_replies(*sizes, lanes, z.dtype),
        chain=z[structure.n :, None],
        chain_value=infinity,
        chain_rounds=jnp.int32(0),
        idle_rounds=jnp.int32(0),
        lowest_end=jnp.full((structure.m + 1, 1), jnp.inf, z.dtype),
        agreeing=jnp.int32(-1),  # the chain from the given y is no independent counterexample
        multimodal=jnp.asarray(False),
        loose_value=infinity,
        any_finite=jnp.asarray(False),
    )


def _has_settled(scaled: ScaledProblem, state: Progress, strict: ArrayLike) -> jax.Array:
    agreed = state.agreeing >= jnp.where(state.multimodal, *_SETTINGS.agreeing_chains[::-1])
    diverged = Replies.of(state.leaders, scaled.derivatives.structure.m).ending[0] == DIVERGED
    return jnp.where(scaled.convex, state.rounds > strict, agreed | diverged)


def is_unfinished(scaled: ScaledProblem, state: Progress, strict: ArrayLike) -> jax.Array:
    most = min(
        _SETTINGS.most_rounds, _SETTINGS.rounds_per_variable * (1 + scaled.derivatives.structure.m)
    )
    return ~_has_settled(scaled, state, strict) & (state.rounds < most)


def _has_chains(structure: Structure) -> bool:
    """Say whether hops can help. A round's samples cover a single variable by themselves."""
    return structure.m > 1 and not structure.follower_kkt_is_exact


def next_starts(
    scaled: ScaledProblem, seed: jax.Array, z: jax.Array, state: Progress, strict: ArrayLike
) -> Starts:
    """Return those of the next round.

    A widened solve is never a reply. Its value, plus a charge, refutes points that are optimal only
    thanks to a constraint that is all but met by a far better y.
    """
    structure = scaled.derivatives.structure
    x, y = jnp.split(z[:, None], [structure.n])
    sampler = Sampler.over(scaled, seed).after(structure.n)
    lanes = state.last.shape[1]
    lane = jnp.arange(lanes)
    slots = state.rounds * lanes + lane
    given = jnp.where((state.rounds == 0) & (lane == 0), y, jnp.nan)
    if _has_chains(structure):
        hops = _hops(scaled, sampler, x, state, slots)
        # A unimodal follower is better served by fresh starts, which can find a narrow basin.
        hopping = (state.chain_rounds > 0) & (
            lane < jnp.where(state.multimodal, 0.75, 0.25) * lanes
        )
        given = jnp.where(hopping & ~scaled.convex, hops, given)
    start = local_solve.choose_starts(scaled.derivatives, sampler, x, given, y, slots[0])
    roams = structure.follower_is_linear | ((lane % 4 == 0) & jnp.isnan(given[0]))
    mu = jnp.where(roams, local_solve.ROAMING, local_solve.STAYING).astype(y.dtype)
    is_loose = strict & (state.rounds == 1) & (lane % 2 == 0)
    widening = max(_SETTINGS.widening, 100 * jnp.finfo(y.dtype).eps) * (
        structure.follower.num_inequalities > 0
    )
    return Starts(start, mu, jnp.where(is_loose, widening, 0).astype(y.dtype))


def record(
    scaled: ScaledProblem, state: Progress, starts: Starts, replies: jax.Array, tol: ArrayLike
) -> Progress:
    """Return the state after a round, from the table of its replies."""
    structure = scaled.derivatives.structure
    found = Replies.of(replies, structure.m)
    is_loose = starts.widening > 0
    # Without multipliers, widening by δ can gain √δ honestly.
    charged = found.value + 3 * jnp.sqrt(starts.widening) * found.derivative_scale
    found = found._replace(value=jnp.where(is_loose, jnp.inf, found.value))
    return _follow_chain(structure, state, found)._replace(
        rounds=state.rounds + 1,
        leaders=_leaders(structure, jnp.concatenate([state.leaders, found.table()], axis=1), tol),
        last=found.table(),
        loose_value=jnp.minimum(state.loose_value, jnp.where(is_loose, charged, jnp.inf).min()),
        any_finite=state.any_finite | (found.ending != NOT_FINITE).any(),
    )


def _hops(
    scaled: ScaledProblem, sampler: Sampler, x: Any, state: Progress, slots: jax.Array
) -> jax.Array:
    """Return starts near the chain's reply: crossings first, and then moves of a few variables."""
    m = scaled.derivatives.structure.m
    here = state.chain
    others = Replies.of(state.last, m).y
    step, chance, spread = (sampler.uniform(prime * slots) for prime in (7919, 104729, 1299709))
    radius = _SETTINGS.shortest_hop * (_SETTINGS.longest_hop / _SETTINGS.shortest_hop) ** (
        (1 + spread[0]) / 2
    )
    # The way from one local minimum to another is a good guess at the way to a third.
    moves = jnp.where(slots % 2 == 0, radius * step, (others - here) * jnp.abs(step[0]))
    chosen = (chance <= chance.min(axis=0)) | (chance < jnp.where(slots % 8 < 2, 1, 3 / m - 1))
    hops = reflect(
        here + jnp.where(chosen, moves, 0), sampler.lower[:, None], sampler.upper[:, None]
    )

    labels = np.array(scaled.derivatives.structure.blocks, int)
    groups = [np.eye(m, dtype=bool)]
    if 1 < len(set(labels)) < m:
        groups.append(labels[:, None] == np.unique(labels))
    count = int(np.clip(_SETTINGS.scanned // m, 8, 256))
    numbers = (state.rounds + _SETTINGS.most_rounds) * _SETTINGS.scanned + jnp.arange(count)
    donors = jnp.concatenate([here, others, sampler.draw(numbers, numbers, here)], axis=1)
    crossings = []
    for masks in groups:  # [variables, groups]
        points = jnp.where(masks[:, None], donors[..., None], here[..., None])
        score = finite_or(local_solve.scores(scaled.derivatives, x, points), jnp.inf)
        best = donors[:, score.argmin(axis=0)]
        crossings.append(jnp.where(masks, best, 0).sum(axis=1))
        # Where variables interact, the best single exchange may be all that helps.
        group = score.min(axis=0).argmin()
        crossings.append(jnp.where(jnp.asarray(masks)[:, group], best[:, group], here[:, 0]))
    return jnp.concatenate([jnp.stack(crossings, axis=1), hops[:, len(crossings) :]], axis=1)


def _follow_chain(structure: Structure, state: Progress, found: Replies) -> Progress:
    best = found.y[:, found.value.argmin(), None]
    value = found.value.min()
    improves = value < state.chain_value - _SETTINGS.clear_gain * (1 + jnp.abs(value))
    chain, value = select(improves, (best, value), (state.chain, state.chain_value))
    idle_rounds = jnp.where(improves, 0, state.idle_rounds + 1)

    # Replies are in one local minimum if they are as deep, as in a flat valley, or as near, as at a
    # cusp.
    depth = _SETTINGS.same_depth * (1 + jnp.abs(value))
    same = jnp.abs(found.value[:, None] - found.value) <= depth
    same |= ~local_solve.are_distinct(found.y[..., None], found.y[:, None])
    is_new = found.has_settled & ~(same & np.tri(len(same), k=-1, dtype=bool)).any(axis=1)
    many = max(_SETTINGS.multimodal_share * len(same), _SETTINGS.few_minima + 1 - structure.m)
    multimodal = state.multimodal | (is_new.sum() > many)

    ends = idle_rounds >= jnp.where(multimodal, 2 + min(structure.m, 16) // 2, 1)
    ends |= not _has_chains(structure)
    end = jnp.append(chain, value[None, None], axis=0)
    lowest = state.lowest_end[-1, 0]
    agrees = (value == lowest) | (jnp.abs(value - lowest) <= depth)
    agrees |= ~local_solve.are_distinct(chain, state.lowest_end[:-1])[0]
    counts = ends & (state.agreeing >= 0)
    agreeing = jnp.where(
        agrees | ~counts, state.agreeing + 1, jnp.where(value < lowest, 1, state.agreeing)
    )
    return state._replace(
        chain=chain,
        chain_value=jnp.where(ends, jnp.inf, value),
        chain_rounds=jnp.where(ends, 0, state.chain_rounds + 1),
        idle_rounds=jnp.where(ends, 0, idle_rounds),
        lowest_end=jnp.where(counts & (value < lowest), end, state.lowest_end),
        agreeing=jnp.where(ends, agreeing, state.agreeing),
        multimodal=multimodal,
    )


def _leaders(structure: Structure, table: jax.Array, tol: ArrayLike) -> jax.Array:
    """Pick among replies that tie: one that converged comes first, and then the earliest."""
    replies = Replies.of(table, structure.m)
    unconverged = jnp.where(replies.ending == CONVERGED, 0, 2 - replies.has_settled)
    handicap = unconverged / 2 + np.linspace(0, 0.4, table.shape[1], dtype=table.dtype)
    lowest = replies.value.argmin()
    leeway = 10 * tol * replies.derivative_scale[lowest]
    leeway += 30 * jnp.finfo(table.dtype).eps * finite_or(jnp.abs(replies.value[lowest]), 0)
    rank = jnp.maximum(replies.value - replies.value[lowest], leeway / 2) + leeway * handicap / 2
    rank = jnp.where(replies.ending == NOT_FINITE, jnp.inf, finite_or(rank, 1e30))

    def next_best(rank: jax.Array, _: None) -> tuple[jax.Array, jax.Array]:
        chosen = table[:, rank.argmin()]
        chosen = chosen.at[-3].set(jnp.where(jnp.isfinite(rank.min()), chosen[-3], jnp.inf))
        return jnp.where(
            local_solve.are_distinct(replies.y, chosen[: structure.m, None]), rank, jnp.inf
        ), chosen

    return jax.lax.scan(next_best, rank, length=1 + _SETTINGS.competitors)[1].T


def conclude(
    scaled: ScaledProblem, z: jax.Array, state: Progress, tol: ArrayLike, strict: ArrayLike
) -> Searched:
    """Return the best reply, and whether the search has shown it to be the best."""
    x = z[: scaled.derivatives.structure.n, None]
    found = Replies.of(state.leaders, scaled.derivatives.structure.m)
    _, drift = local_solve.drift_of(
        scaled.derivatives, jnp.concatenate([jnp.tile(x, 1 + _SETTINGS.competitors), found.y])
    )
    phi = found.value[0]
    leeway = local_solve.tie_leeway(
        x, found.y, phi, found.derivative_scale[0], drift - drift[0], tol
    )
    # Where no multipliers exist no solve converges, but they all come to rest at one point.
    last = Replies.of(state.last, scaled.derivatives.structure.m)
    beside = ~local_solve.are_distinct(last.y, found.y[:, :1]) & (
        jnp.abs(last.value - phi) <= leeway[0]
    )
    at_rest = found.has_settled[0] | (beside.mean() >= _SETTINGS.at_rest)
    status = jnp.select(
        [
            ~state.any_finite,
            ~jnp.isfinite(phi),
            found.ending[0] == DIVERGED,
            ~at_rest | ~_has_settled(scaled, state, strict),
        ],
        [
            Status.NON_FINITE.value,
            Status.FOLLOWER_INFEASIBLE.value,
            Status.FOLLOWER_UNBOUNDED.value,
            Status.STEP_LIMIT.value,
        ],
        Status.SOLVED.value,
    )
    return Searched(
        y=found.y[:, 0],
        w=found.w[:, 0],
        status=status.astype(jnp.int32),
        competitors=(found.value - phi <= leeway)[1:].sum(dtype=jnp.int32),
        undercut=state.loose_value < phi - leeway[0],
    )
