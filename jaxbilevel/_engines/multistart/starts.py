"""Where a lane's local solves begin: its first, and each next one."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxbilevel._derivatives.regularity import near_zero
from jaxbilevel._engines.base import Task
from jaxbilevel._engines.multistart.effort import SETTINGS
from jaxbilevel._engines.multistart.judging import End, Move
from jaxbilevel._engines.multistart.lanes import (
    Lanes,
    Orders,
    Phase,
    Record,
    Tally,
    shape_of,
)
from jaxbilevel._follower import local_solve
from jaxbilevel._follower.scaling import ScaledProblem
from jaxbilevel._follower.starts import Sampler
from jaxbilevel._numerics.dense import peak
from jaxbilevel._numerics.lanes import joined, once, split_rows
from jaxbilevel._numerics.safe import largest
from jaxbilevel._paper.iterate import iterate
from jaxbilevel._paper.methods import Method
from jaxbilevel._paper.system import starting_vectors
from jaxbilevel._single_level.kkt_reformulation import padded
from jaxbilevel._single_level.linearisation import Shape
from jaxbilevel._single_level.step import Iterate


@dataclass(frozen=True)
class _Drawing:
    """How starts are drawn. No one kind suits all problems, and none of the shares is critical.

    Attributes:
        prepared: The share of the bold starts that begin at the follower's reply.
        sampled: And that go near the best point if it is rough.
        roaming: The share of all starts that ignore the bounds.
        from_rival: The share of first cuts under which refining resumes at the better reply.
        nearest_sample: In lengths from the best point. The furthest is at one.
        onward: Times its distance, how much further a rough point is sent along its ray.
        probe_spacing: Of y's size, the distance of the first probes, which grows as a square.
        first_w: The multipliers at the guess.
        log_spread_of_w: In drawn starts they are a hundredfold either way.
    """

    prepared: float = 0.4
    sampled: float = 0.4
    roaming: float = 0.3
    from_rival: float = 0.4
    nearest_sample: float = 1e-3
    onward: int = 9
    probe_spacing: float = 0.15
    first_w: float = 0.3
    log_spread_of_w: float = 4.6


_DRAWING = _Drawing()


def first_lanes(
    scaled: ScaledProblem,
    task: Task,
    resumed: tuple[Any, jax.Array],
    count: int,
    method: Method | None,
    answers: bool,
) -> Lanes:
    """Return `count` lanes. Those for which the task gives no start draw their own.

    `resumed` says whether the first lane goes on from an earlier search in other units, and how
    far from the guess that ended.
    """
    structure = scaled.model.structure
    scaling = scaled.scaling
    shape = shape_of(structure)
    sampler = Sampler.over(scaled, task.seed)
    numbers = np.arange(count)
    z = jnp.zeros((shape.n + shape.m, count), scaling.origin.dtype)
    w = jnp.zeros((shape.multipliers, count), z.dtype)
    phase: Any = np.full(count, Phase.DRAW.value)
    quota: Any = np.inf

    if task.given is not None:
        z = padded(((task.given.z - scaling.origin) / scaling.variable_scale).T, count, axis=1)
        is_given = (numbers < len(task.given.z)) & task.trusts_given
        phase = jnp.where(is_given, Phase.PREPARE.value, phase)
        quota = jnp.where(task.trusts_given, len(task.given.z) + task.fresh_starts, quota)
    if method is not None:
        if task.given is None:
            z = sampler.draw(numbers, numbers, jnp.zeros(()))
        z, has_moved = _explored(scaled, method, task.penalties, z)
        phase = jnp.where(has_moved, Phase.PREPARE.value, phase)
    resumes = resumed[0] & (numbers == 0)
    z = jnp.where(resumes, (resumed[1] / scaling.variable_scale)[:, None], z)
    phase = jnp.where(resumes, Phase.PREPARE.value, phase)
    first = Iterate.at(shape, joined(sampler.inside(z, True), w), local_solve.STAYING)

    if task.given is not None and task.leader_multipliers is not None and method is None:
        follows = (numbers == 0) & (phase == Phase.PREPARE.value) & ~resumes
        v, u = (
            own * sizes[1:] / scaling.leader[0]
            for own, sizes in zip(
                task.leader_multipliers, (scaling.leader, scaling.follower), strict=True
            )
        )
        assert task.given.w is not None
        w += (task.given.w[0] / scaling.multiplier_scale)[:, None]
        # The multipliers tell the active set, since the constraints have moved with params.
        first = first._replace(
            point=jnp.where(follows, joined(z, w), first.point),
            slacks=jnp.where(follows, near_zero(z.dtype), first.slacks),
            duals=jnp.where(follows, padded(joined(v, u), len(first.duals))[:, None], 0),
        )
        phase = jnp.where(follows, Phase.FOLLOW.value, phase)
    phase = jnp.where(task.is_padding, Phase.DONE.value, phase)
    return Lanes.at(shape, first, phase, quota, answers)


def _explored(
    scaled: ScaledProblem, method: Method, penalties: jax.Array, z: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """Move half of the starts with the paper's method. The others stay, for variety."""
    kept = (z.shape[1] + 1) // 2
    vectors = starting_vectors(scaled.derivatives, z[:, kept:]).T
    ends = iterate(scaled.derivatives, method, vectors, jnp.resize(penalties, (len(vectors),)))
    moved = joined(z[:, :kept], ends.vector[:, : len(z)].T, axis=1)
    has_moved = (largest(moved) < SETTINGS.far) & (np.arange(z.shape[1]) >= kept)
    return jnp.where(has_moved, moved, z), has_moved


def next_solve(
    shape: Shape,
    orders: Orders,
    lanes: Lanes,
    end: End,
    move: Move,
    tally: Tally,
    number: jax.Array,
) -> tuple[Iterate, Tally]:
    """Return the solve that each lane would begin if its last one has ended, and its phase.

    Every lane computes every kind of start, and its `move` picks one: a fresh draw, a sample near a
    rough best point, the end of its last solve, a probe of the candidate, or a point between that
    and its rival.
    """
    n, size = shape.n, shape.n + shape.m
    is_y = shape.entries_of("y")
    sampler = orders.sampler
    noise = once(sampler.noise(3, number + 7 * tally.cuts + 1000))
    is_bold = orders.is_bold(number)
    prepares = is_bold & (noise[0] < _DRAWING.prepared)
    # No refinement converges at a cusp or a fork, so a rough best point is improved by sampling.
    best = Record.of(lanes.best, shape)
    samples = move.restarts & best.is_solved & ~best.is_polished
    samples &= move.is_new | is_bold & (noise[0] > 1 - _DRAWING.sampled)
    drawn = once(_drawn(shape, orders, number, roams=noise[2] < _DRAWING.roaming))
    around = (
        once(_DRAWING.nearest_sample ** noise[1]) * sampler.uniform(number.astype(jnp.int32))[:n]
    )
    # A new rough point may be on a ray, so its furthest variables go on at once.
    x = best.point[:n]
    onward = jnp.where(2 * jnp.abs(x) >= peak(jnp.abs(x)), _DRAWING.onward * x, 0)
    nearby = best.point + padded(jnp.where(move.is_new, onward, around), len(drawn))
    point = jnp.where(move.restarts, jnp.where(samples, nearby, drawn), end.record.point)
    # A large barrier leads to the centre and a small one stays near the start, so draw it too.
    after_reply = jnp.where(is_bold, 0.3 * 1e-6 ** noise[1], SETTINGS.cut_mu)
    move = move._replace(responds=move.responds | samples)
    choices: list[tuple[jax.Array, Phase, Any]] = [
        (move.responds, Phase.RESPOND, local_solve.STAYING),
        (move.restarts & prepares, Phase.PREPARE, local_solve.ROAMING),
        (move.restarts, Phase.REFINE, 0.005 + noise[1] ** 3 / 2),
        (move.refines, Phase.REFINE, after_reply),
        (move.finishes | move.adjusts, Phase.FINISH, SETTINGS.last_mu),
        (move.probes, Phase.PROBE, local_solve.ROAMING),
        (move.cuts, Phase.REFINE, SETTINGS.cut_mu),
        (move.retries, Phase.REFINE, SETTINGS.cut_mu / (5 + tally.cuts) ** 3),
        (end.seen.has_ended, Phase.DONE, 1.0),
    ]
    duals = jnp.where(move.finishes, end.seen.outcome.duals, 0)
    slacks = jnp.where(move.finishes, end.seen.outcome.slacks, 1)

    if shape.counts.cuts:
        candidate = Record.of(lanes.candidate, shape)
        held = candidate.point
        answered = joined(held[:n], lanes.rival)
        probes = once(jnp.where(tally.is_in(Phase.PROBE), tally.probes + end.seen.has_ended, 0))
        # Probes start from the last rival, and then in opposite pairs ever further from y.
        pair = jnp.ceil(probes / 2)
        offset = 2 * sampler.noise(len(held), number + pair + 101) - 1
        offset = (
            (offset + jnp.sign(offset))
            * (4 * pair - 2 * probes - 1)
            * _DRAWING.probe_spacing
            * pair**2
        )
        probe = held + (1 + jnp.abs(held)) * offset
        probe = joined(jnp.clip(probe[:size], sampler.lower, sampler.upper), probe[size:])
        probe = jnp.where(probes > 0, probe, answered)
        # A cut resumes from the refuted point or the reply; if that fails, elsewhere on their line.
        first = (tally.cuts == 0) & (noise[2] >= 1 - _DRAWING.from_rival)
        again = jnp.where(noise[2] < 0.5, 1, 1.4 * noise[1] - 0.7)
        resumed = held + jnp.where(move.retries, again, first) * (answered - held)
        point = jnp.where(move.responds & ~samples & (tally.cuts > 0) & is_y, answered, point)
        point = jnp.where(move.probes, jnp.where(is_y, probe, held), point)
        point = jnp.where(move.cuts | move.retries, resumed, point)
        point = jnp.where(move.adjusts, held, point)
        duals = jnp.where(move.adjusts, candidate.duals, duals)
        slacks = jnp.where(move.adjusts, near_zero(point.dtype), slacks)
        more = move.cuts + SETTINGS.retry_cost * move.retries + move.adjusts
        more += SETTINGS.reply_cost * (move.responds & (tally.cuts > 0))
        tally = tally._replace(probes=probes, cuts=jnp.where(move.restarts, 0, tally.cuts + more))

    replies = move.responds | move.probes | move.restarts & prepares
    z, w = split_rows(point, size)
    moves = is_y[:size] | move.responds
    z = jnp.where(replies & moves, sampler.inside(z, is_y[:size]), z)
    phase, mu = tally.phase, jnp.ones_like(tally.phase)
    for flag, own_phase, own_mu in reversed(choices):
        phase, mu = jnp.where(flag, own_phase.value, phase), jnp.where(flag, own_mu, mu)
    begun = Iterate.at(shape, joined(z, jnp.where(replies, 0, w)), mu)
    phase = jnp.where(tally.is_in(Phase.DONE), Phase.DONE.value, phase)
    return begun._replace(slacks=slacks, duals=duals), tally._replace(phase=phase)


def _drawn(shape: Shape, orders: Orders, number: jax.Array, roams: jax.Array) -> jax.Array:
    """Return a start (x, y, w). The first is the user's guess.

    One that `roams` ignores the bounds, and so can find a corner from outside.
    """
    is_drawn = number > 0
    whole = number.astype(jnp.int32)
    z = orders.sampler.draw(whole, whole, jnp.zeros((), number.dtype))
    radius = jnp.where(whole % 2 == 0, 3, orders.sampler.user_radius / 2)
    z = jnp.where(roams, radius * orders.sampler.uniform(whole), z)
    z = jnp.where(is_drawn, z, orders.sampler.inside(0 * z, True))
    spread = 2 * orders.sampler.noise(shape.multipliers, number + 500) - 1
    return joined(
        *once(
            (
                z,
                _DRAWING.first_w
                * jnp.exp(jnp.where(is_drawn, _DRAWING.log_spread_of_w * spread, 0)),
            )
        )
    )
