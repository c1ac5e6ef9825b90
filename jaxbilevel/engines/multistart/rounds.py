"""The first five stages: rounds of explore, respond, refine, cut and restart."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxbilevel.engines.base import SAME_VALUE
from jaxbilevel.engines.multistart import cuts, mpcc
from jaxbilevel.engines.multistart.effort import MOST_ROUNDS, Effort, Exploration, effort_for
from jaxbilevel.engines.multistart.judge import Selection, judge, meets_conditions
from jaxbilevel.engines.multistart.lanes import (
    NOTHING,
    RUNAWAY,
    Lanes,
    Rank,
    blank_lanes,
    lane,
)
from jaxbilevel.engines.multistart.replies import many_replies, one_reply
from jaxbilevel.engines.multistart.state import Round, SearchState, Settings
from jaxbilevel.follower.scaling import ScaledArrays, ScaledProblem
from jaxbilevel.follower.starts import Sampler
from jaxbilevel.model.model import Structure
from jaxbilevel.model.status import Status
from jaxbilevel.numerics import interior
from jaxbilevel.numerics.lanes import Packed
from jaxbilevel.numerics.safe import finite_or, largest, select
from jaxbilevel.paper.iterate import iterate
from jaxbilevel.paper.methods import Method
from jaxbilevel.paper.system import starting_vectors
from jaxbilevel.runtime.staging import around, stage, when
from jaxbilevel.single_level.kkt_reformulation import cut_count

_FIRST_BARRIERS = np.array([1e-3, 1e-1, 1e-2, 1e-4, 1e-2])  # lanes differ, to end up differently
# A factor on the barriers, and more patience.
_WHEN_LOST = 1e-5
_ROUNDS_IF_LOST = 5
_UNEVENNESS = 2.5  # decades by which the relaxations of two products may differ from the mean
_TIGHTENING = 0.1
_ROUNDS_FOR_CUTS = 2  # idle ones beyond the usual, since every restart can bring new cuts
_FEW = 0.125  # of the lanes: a best value that is so rare may well hide a better one
_FAR = 1e3  # lengths, and units of F


@stage()
def first_starts(
    arrays: ScaledArrays,
    settings: Settings,
    given: Any,
    displacement: Any,
    resuming: Any,
    lanes: int,
    waits: bool,
) -> tuple[Round, Settings]:
    """Return the user's guess and drawn points, or the `given` starts and multipliers along axis 0.

    A search that is `resuming` has its first lane start at the `displacement`. The first round
    explores, unless that `waits`. The settings come back on the device, which spares each stage a
    transfer.
    """
    scaled = arrays.open()
    structure = scaled.derivatives.structure
    scaling = scaled.scaling
    numbers = jnp.arange(lanes)
    w = jnp.zeros((structure.follower.num_constraints, lanes), displacement.dtype)
    if given is None:  # the user's guess is the origin
        drawn = Sampler.over(scaled, settings.seed).draw(numbers, numbers, jnp.zeros(()))
        z = jnp.where(numbers > 0, drawn, 0)
    else:
        z = ((given[0] - scaling.origin) / scaling.variable_scale).T
        w = (given[1] / scaling.multiplier_scale).T
    z = jnp.where(resuming & (numbers == 0), (displacement / scaling.variable_scale)[:, None], z)

    blank = blank_lanes(structure, jnp.concatenate([z, w]))
    nobody = numbers < 0
    zero = jnp.int32(0)
    search = SearchState(
        current=blank,
        best_per_start=blank,
        continuing=nobody,
        refuted=nobody,
        answered=blank.point,
        refined=jnp.asarray(False),
        multimodal=jnp.asarray(False),
        was_lost=jnp.asarray(False),
        counterexample=jnp.full((structure.m, 1), jnp.nan, z.dtype),
        leniency=jnp.full((), _TIGHTENING, z.dtype),
        serial=zero,
        rounds=zero,
        idle_rounds=zero,
        leading=lane(blank.rank, 0),
        fallback=lane(blank, 0),
        certifications=zero,
    )
    return Round.of(scaled, search, True, explores=not waits), settings


def one_round(
    arrays: ScaledArrays, settings: Settings, state: Round, exploration: Exploration, lanes: int
) -> Round:
    """Explore if that is due, respond, refine, respond again to cut, and restart."""
    search = state.search
    method, waits = exploration
    structure = arrays.model.structure
    pairs = structure.follower.num_inequalities
    leeways = _leeways(effort_for(structure), pairs, lanes, arrays.lower.dtype)
    if method is not None:
        explored = functools.partial(explore, arrays, settings, method=method)
        search = when(state.explores, explored, search, likely=not waits)
    search = around(
        lambda search: respond_and_cut(arrays, settings, search),
        lambda search: solve_mpccs(arrays, settings, search, leeways),
        search,
    )
    return restart(arrays, settings, search, waits=waits)


@stage("exploring", loops=True)
def explore(
    arrays: ScaledArrays, settings: Settings, packed: Packed[SearchState], method: Method
) -> Packed[SearchState]:
    """Move half of the starts with the paper's method. The others stay, for variety."""
    search = packed.open()
    derivatives = arrays.open().derivatives
    size = derivatives.structure.n + derivatives.structure.m
    kept = (len(search.continuing) + 1) // 2
    z = search.current.point[:size, kept:]
    penalties = jnp.resize(settings.penalties, z.shape[1:])
    moved = (
        iterate(derivatives, method, starting_vectors(derivatives, z).T, penalties)
        .vector[:, :size]
        .T
    )
    z = jnp.where(~search.continuing[kept:] & (largest(moved) < _FAR), moved, z)
    lanes = search.current._replace(point=search.current.point.at[:size, kept:].set(z))
    return Packed.of(search._replace(current=lanes))


@stage("responding", loops=True)
def respond_and_cut(
    arrays: ScaledArrays, settings: Settings, packed: Packed[SearchState]
) -> Packed[SearchState]:
    """Solve the follower at each lane's x, record the lane's best point, and update its cuts."""
    search = packed.open()
    scaled = arrays.open()
    derivatives = scaled.derivatives
    structure = scaled.derivatives.structure
    lanes = search.current
    claimed = lanes.claimed & meets_conditions(derivatives, lanes.point, settings.tol)
    if structure.follower_kkt_is_exact:
        replies = one_reply(scaled, settings, search, claimed)
        competitors = None
    else:
        replies, competitors = many_replies(scaled, settings, search)
    selection = judge(
        derivatives, lanes._replace(claimed=claimed), replies, settings.tol, search.leniency
    )
    continuing = search.continuing & ~search.refined
    if competitors is not None and cut_count(structure):
        new_cuts, going_on = cuts.cut(structure, lanes, selection, replies, competitors)
        lanes = lanes._replace(cuts=select(lanes.claimed, new_cuts, lanes.cuts))
        continuing |= going_on

    own_cuts = select(selection.refuted, search.current.cuts, lanes.cuts)
    found = _as_selected(scaled, lanes._replace(cuts=own_cuts), selection)
    search = search._replace(
        current=lanes,
        best_per_start=select(
            found.rank.beats(search.best_per_start.rank), found, search.best_per_start
        ),
        continuing=continuing,
        refuted=selection.refuted,
        answered=selection.point,
        serial=search.serial + 1,
    )
    if not structure.follower_kkt_is_exact:
        search = _if_alarmed(structure, search, found, claimed)
    return Packed.of(search)


def _if_alarmed(
    structure: Structure, search: SearchState, found: Lanes, claimed: jax.Array
) -> SearchState:
    """Reopen the search at the first sign of a multimodal follower, which earlier checks missed."""
    size = structure.n + structure.m
    refuted = search.refuted
    alarmed = ~search.multimodal & refuted.any()
    status = jnp.where(refuted, found.rank.status, NOTHING)
    doubted = found._replace(rank=found.rank._replace(status=status))
    return search._replace(
        best_per_start=select(alarmed, doubted, search.best_per_start),
        continuing=search.continuing
        | (alarmed & cuts.first_of_each(search.current.point[:size], claimed)),
        multimodal=search.multimodal | alarmed,
        counterexample=jnp.where(
            alarmed, lane(found.point, refuted.argmax())[structure.n : size], search.counterexample
        ),
    )


def _as_selected(scaled: ScaledProblem, lanes: Lanes, selection: Selection) -> Lanes:
    derivatives = scaled.derivatives
    status, value = selection.rank
    is_far = largest(selection.point[: derivatives.structure.leader_inputs]) > _FAR
    has_gained = finite_or(derivatives.leader.constant[0], 0) - value > _FAR
    runaway = selection.rank.is_solved & (lanes.ending == interior.DIVERGED) & is_far & has_gained
    return lanes._replace(
        point=selection.point,
        claimed=status <= Status.LEADER_INFEASIBLE.value,
        ending=jnp.where(selection.is_own | runaway, lanes.ending, interior.RUNNING),
        best_value=selection.best_value,
        rank=Rank(jnp.where(runaway, RUNAWAY, status), jnp.where(runaway, 0, value)),
    )


@stage("refining", loops=True)
def solve_mpccs(
    arrays: ScaledArrays, settings: Settings, packed: Packed[SearchState], leeways: Any
) -> Packed[SearchState]:
    search = packed.open()
    scaled = arrays.open()
    structure = arrays.model.structure
    lanes = search.current
    continuing = search.continuing
    effort = effort_for(structure)
    barriers = jnp.asarray(_FIRST_BARRIERS, lanes.point.dtype)
    mu = barriers[(jnp.arange(len(continuing)) + search.rounds) % len(barriers)]
    leeway = jnp.where(settings.restarts & ~continuing, leeways[search.rounds % MOST_ROUNDS], 1)
    leading = search.best_per_start.best().rank
    # A relaxation can be wider than the leader's feasible set, and then leads all lanes past it.
    mu *= jnp.where(search.was_lost & (jnp.arange(len(continuing)) % 4 > 0), _WHEN_LOST, 1)
    to_beat = leading.value - SAME_VALUE * (1 + jnp.abs(leading.value))
    end = mpcc.solve_mpcc(
        scaled,
        jnp.where(continuing, lanes.point, search.answered),
        lanes.cuts,
        jnp.where(continuing, barriers.min(), mu),
        leeway,
        settings.tol,
        jnp.where(leading.is_solved, to_beat, jnp.inf)[0],
        effort,
    )
    claimed = end.infeasibility <= settings.tol
    lanes = lanes._replace(
        point=end.point,
        duals=end.multipliers,
        claimed=claimed,
        ending=end.status,
        unearned=end.unearned,
    )
    return Packed.of(search._replace(current=lanes, refined=jnp.asarray(True)))


@functools.lru_cache(16)
def _leeways(effort: Effort, pairs: int, lanes: int, dtype: Any) -> np.ndarray:
    """Return uneven relaxations [rounds, pairs, lanes].

    An even one leads most starts to the same active set.
    """
    shape = MOST_ROUNDS, pairs, lanes
    exponents = np.random.default_rng(0).uniform(-_UNEVENNESS, _UNEVENNESS, shape)
    exponents[..., :: effort.even_lanes] = 0
    exponents[0] *= not effort.first_round_is_even
    return (10**exponents).astype(dtype)


@stage()
def restart(
    arrays: ScaledArrays, settings: Settings, packed: Packed[SearchState], waits: bool
) -> Round:
    """Return new starts for the lanes that are not held, and whether they are worth another round.

    An exploration that `waits` is due if few lanes, or none, have reached the first round's best.
    """
    search = packed.open()
    scaled = arrays.open()
    structure = arrays.model.structure
    best = search.best_per_start.best()
    effort = effort_for(structure)
    idle_rounds = jnp.where(
        best.rank.beats(search.leading, SAME_VALUE)[0], 0, search.idle_rounds + 1
    )
    agreeing = (~best.rank.beats(search.best_per_start.rank, SAME_VALUE)).mean()
    agreed = (search.rounds == 0) & (agreeing >= effort.agreement) & best.rank.is_solved[0]
    is_unsure = (search.rounds == 0) & ((agreeing < _FEW) | ~best.rank.is_solved[0])
    was_lost = search.was_lost | (best.rank.status[0] == Status.LEADER_INFEASIBLE.value)
    patience = effort.patience + _ROUNDS_IF_LOST * was_lost
    undecided = (idle_rounds < patience) & ~agreed & settings.restarts
    is_cutting = search.continuing.any() & (idle_rounds < effort.patience + _ROUNDS_FOR_CUTS)
    unfinished = (search.rounds + 1 < MOST_ROUNDS) & (is_cutting | undecided)

    current = search.current._replace(claimed=jnp.zeros_like(search.continuing))
    search = search._replace(
        current=select(
            search.continuing, current, _new_starts(scaled, settings, search, best, current)
        ),
        refined=jnp.asarray(False),
        rounds=search.rounds + 1,
        idle_rounds=idle_rounds,
        leading=best.rank,
        was_lost=was_lost,
    )
    unfinished &= best.rank.status[0] != RUNAWAY
    return Round.of(scaled, search, unfinished, explores=is_unsure & waits)


def _new_starts(
    scaled: ScaledProblem, settings: Settings, search: SearchState, best: Lanes, lanes: Lanes
) -> Lanes:
    """Return afresh, around the best point, or between it and a refuted point.

    The last kind closes in on a jump or fork of the follower's reply, and needs no multipliers.
    """
    structure = scaled.derivatives.structure
    has_best = best.rank.is_solved
    size = structure.n + structure.m
    count = len(search.continuing)
    numbers = search.serial * count + jnp.arange(count)
    centre = jnp.where((numbers % 2 == 0) & has_best, best.point[:size], 0)
    drawn = Sampler.over(scaled, settings.seed).draw(numbers, numbers, centre)
    z = jnp.where(settings.restarts, drawn, search.answered[:size])
    w = search.answered[size:]
    if not cut_count(structure):
        return lanes._replace(point=jnp.concatenate([z, w]))

    distance = jnp.where(search.refuted, largest((lanes.point - best.point)[:size]), jnp.inf)
    refuted = lane(lanes, distance.argmin())
    between = (numbers % 3 == 0) & has_best & search.refuted.any() & settings.restarts
    share = (numbers * (3 - 5**0.5) / 2 % 1).astype(z.dtype) ** 2
    z = jnp.where(between, best.point[:size] + share * (refuted.point - best.point)[:size], z)
    uncut = lanes.cuts._replace(enabled=jnp.zeros_like(lanes.cuts.enabled))
    new_cuts = jax.tree.map(lambda a, b: jnp.where(between, a, b), refuted.cuts, uncut)
    return lanes._replace(point=jnp.concatenate([z, w]), cuts=new_cuts)


def reopened(search: SearchState, counterexample: jax.Array, was_close: jax.Array) -> SearchState:
    """Judge every start's best point again, with the reply that beat the incumbent."""
    best_per_start = search.best_per_start
    forgotten = best_per_start.rank._replace(
        status=jnp.full_like(best_per_start.rank.status, NOTHING)
    )
    return search._replace(
        current=best_per_start,
        best_per_start=best_per_start._replace(rank=forgotten),
        continuing=jnp.zeros_like(search.continuing),
        multimodal=jnp.asarray(True),
        counterexample=counterexample,
        leniency=jnp.where(was_close, _TIGHTENING, 1) * search.leniency,
        rounds=jnp.minimum(search.rounds, MOST_ROUNDS // 2),
        leading=lane(forgotten, 0),
    )
