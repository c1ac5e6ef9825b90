"""One Newton step in every lane: the only numerical step of the compiled search.

Masks make it each of the methods that a search needs. A lane that *leads* minimises F over the KKT
reformulation, and any other solves the follower's problem at its x.

It is a primal-dual interior-point step (Nocedal and Wright, chapter 19). These programs often have
no interior and no unique multipliers, so inequalities are loosened in step with the barrier μ, the
products -wᵢgᵢ more than the others (Scholtes, 2001), and both the point and the multipliers are
regularised (Friedlander and Orban, 2012). There is no line search and no inner loop: a step that
turns out badly is partly taken back by the next.

In a lane that is *exact* it is the step of an active-set method. Rows that hold are equations, one
of each pair wᵢ, gᵢ among them, and the set changes by the signs of the multipliers (Hintermüller,
Ito and Kunisch, 2002). That finishes a solve to full precision, and follows an answer as its data
change.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import DTypeLike

from jaxbilevel._numerics.dense import dot, every, peak
from jaxbilevel._numerics.elimination import solve_quasidefinite
from jaxbilevel._numerics.lanes import joined, once
from jaxbilevel._numerics.safe import excess
from jaxbilevel._single_level.kkt_reformulation import padded
from jaxbilevel._single_level.linearisation import Linearisation, NewtonSystem, Shape, forces


@dataclass(frozen=True)
class Settings:
    """The step's thresholds, in the problem's own units.

    Attributes:
        least_size: Of a row, so that one whose gradient vanishes still has a scale.
        loosening: Of an inequality, over μ and the size of its gradient.
        relaxation: Of a product or a cut, over μ.
        give: A power of eps: how far a row yields to its multiplier.
        damping: Of the point, over μ. Without it the barrier would push a variable that nothing
            bounds to infinity.
        multiplier_damping: Of w, which need not be unique.
        longest_for_multipliers: A move of w, over its size; for x and y it is one.
        shortest: A step that the boundary cuts to less than this is jammed.
        radius: A power of eps. A leader's point beyond it has run off.
        radius_of_replies: Likewise, and further out, since a reply may follow x.
        last_step: Over the tolerance. A reply whose Newton step is longer has not arrived, however
            small its gradient, as at a flat minimum.
        patience: Steps after which one that turns back is at most half the last, which closes in
            on a kink or a cusp.
        exact_steps: After so many, an exact lane only restores its rows, since at a flat optimum
            Newton's method converges slowly and keeps breaking them.
        backtrack: The share of a bad step that is taken back.
    """

    least_size: float = 0.1
    loosening: float = 3e-3
    relaxation: float = 30
    give: float = 0.575
    damping: float = 10
    multiplier_damping: float = 1e-5
    longest_for_multipliers: float = 10
    shortest: float = 1e-5
    radius: float = -0.45
    radius_of_replies: float = -0.6
    last_step: float = 30
    patience: int = 10
    exact_steps: int = 8
    backtrack: float = 0.7


SETTINGS = Settings()


class Iterate(NamedTuple):
    """Where each lane stands. In an exact lane a slack is zero for an active row, and else one."""

    point: jax.Array
    slacks: jax.Array
    duals: jax.Array
    move: jax.Array  # the last one
    mu: jax.Array
    unit: jax.Array  # of the objective's gradient
    ceiling: jax.Array  # a follower's f above it shows that the last move was too long
    age: jax.Array  # the steps of this solve

    @classmethod
    def at(cls, shape: Shape, point: jax.Array, mu: Any) -> Self:
        """Return the start of a solve."""
        zero = jnp.zeros_like(point[0])
        duals = jnp.zeros((sum(shape.counts), len(zero)), point.dtype)
        return cls(
            point=point,
            slacks=duals + 1,
            duals=duals,
            move=jnp.zeros_like(point),
            mu=zero + mu,
            unit=zero + 1,
            ceiling=zero + jnp.inf,
            age=zero,
        )


class Job(NamedTuple):
    """What each lane solves. A field is an array over the lanes, or one value for all.

    Attributes:
        last_mu: Where the barrier may end. A reply's goes on falling until y has arrived.
        has_cuts: [cuts, lanes].
        unevenness: [rows, lanes]: more room for products, over μ√μ. An even relaxation leads most
            starts to the same active set.
        tilt: [n + m, lanes]: times μ, it is added to the objective's gradient, in its unit.
        price: Likewise for the w of inequalities, and it does not fall with μ.
        widening: Room in the follower's inequalities that does not fall with μ.
    """

    last_mu: Any
    leads: Any = np.False_
    is_exact: Any = np.False_
    has_cuts: Any = None
    unevenness: Any = 0.0
    tilt: Any = None
    price: Any = 0.0
    widening: Any = 0.0


class Outcome(NamedTuple):
    """What a step learned of the point from which it set out."""

    slacks: jax.Array
    duals: jax.Array
    unit: jax.Array
    violation: jax.Array
    unearned: jax.Array  # by which the objective gains from rows that do not quite hold
    accuracy: jax.Array  # which the tolerance and rounding allow there
    is_finite: jax.Array
    is_feasible: jax.Array
    is_centred: jax.Array  # it roughly solves the barrier problem
    is_stationary: jax.Array  # to the tolerance, though further steps may add digits
    has_converged: jax.Array
    is_at_rest: jax.Array  # the barrier has ended and y no longer moves, as at a kink
    is_jammed: jax.Array
    has_run_off: jax.Array

    @classmethod
    def blank(cls, now: Iterate) -> Self:
        zero = jnp.zeros_like(now.mu)
        return cls(now.slacks, now.duals, *[zero] * 4, *[zero > 0] * 8)

    @property
    def has_ended(self) -> jax.Array:
        return self.has_converged | self.is_at_rest | self.is_jammed | self.has_run_off


def last_mu_of_reply(tol: Any, dtype: DTypeLike) -> Any:
    """Return the barrier at which a reply is as exact as the tolerance asks."""
    return jnp.maximum(1e-3 * tol, 0.1 * jnp.finfo(dtype).eps)


def step(
    shape: Shape, at: Linearisation, job: Job, now: Iterate, tol: Any
) -> tuple[Iterate, Outcome]:
    """Return the next iterate, and what is known of the present one."""
    eps = float(jnp.finfo(now.point.dtype).eps)
    leads, is_exact = job.leads, job.is_exact
    is_fresh = now.age == 0
    is_w = shape.entries_of("w")
    is_free = shape.entries_of("y") | leads
    scale = 1 + jnp.abs(now.point)
    extent = once(peak(jnp.where(is_free, scale, 1)))
    accuracy = tol / 10 + 30 * eps * extent
    sizes = SETTINGS.least_size + at.norms
    slope = 1 + peak(jnp.abs(at.gradient))
    unit = once(jnp.where(is_fresh, slope, jnp.minimum(now.unit, 10 * slope)))

    is_on = shape.rows_of("follower") | leads
    if shape.counts.cuts:
        is_on &= ~shape.rows_of("cuts") | padded(job.has_cuts, len(is_on), before=True)
    widened = shape.rows_of("follower") & shape.is_inequality
    rows = at.rows - jnp.where(widened, job.widening, 0)
    violation = once(peak(jnp.where(is_on, excess(rows, shape.is_inequality) / sizes, 0)))
    is_barred = is_on & shape.is_inequality & ~is_exact
    is_idle = is_on & shape.is_inequality & is_exact
    is_settled: Any = True
    if shape.counts.stationarity:
        is_active = once(_active_set(shape, at, now, unit, accuracy))
        is_settled = every(~is_idle | (is_active == (now.slacks == 0))) & ~is_fresh
        is_idle &= ~is_active
        is_on &= ~is_idle

    # Slacks follow their rows while those are inside, so that a feasible point stays feasible.
    is_relaxed = shape.rows_of("complementarity", "cuts")
    loosening = np.where(shape.is_strict, 0, SETTINGS.loosening) * sizes

    def inside(mu: jax.Array) -> jax.Array:
        relaxation = SETTINGS.relaxation + job.unevenness * jnp.sqrt(mu)
        return (
            jnp.where(is_barred, mu * (loosening + jnp.where(is_relaxed, relaxation, 0)), 0) - rows
        )

    room = inside(now.mu)
    least = jnp.where(shape.is_strict & (room > 0), 0, jnp.sqrt(now.mu) * sizes)
    slacks = jnp.where(is_fresh, jnp.maximum(least, room), now.slacks)
    slacks = once(jnp.where(is_barred, jnp.where(room > 0.1 * slacks, room, slacks), 1))
    duals = jnp.where(is_fresh & is_barred, now.mu * unit / slacks, now.duals)
    duals = once(jnp.where(is_on, duals, 0))
    gradient = padded(at.gradient, len(scale)) + forces(shape, at, duals)
    if job.tilt is not None:
        is_sign = is_w & (np.arange(len(is_w)) < len(job.tilt) + shape.counts.signs)[:, None]
        gradient += unit * jnp.where(
            is_sign, job.price, now.mu * padded(job.tilt, len(scale)) / scale
        )
    gradient = once(jnp.where(is_free, gradient, 0))

    misses = jnp.abs(jnp.where(is_barred, slacks, 0) - room) / sizes
    primal = once(peak(jnp.where(is_on, misses, 0)))
    dual_size = once(1 + 0.01 * peak(jnp.abs(duals) * sizes) / unit)
    error = once(peak(jnp.abs(gradient)) / (unit * dual_size))
    last_move = once(peak(jnp.where(is_w, 0, jnp.abs(now.move) / scale)))
    is_late = now.age > SETTINGS.patience
    is_still = ~leads & is_late & (last_move <= 0.01 * now.mu + eps)
    is_centred = ~is_fresh & (primal <= 10 * now.mu + 1e-7 + 100 * eps * extent)
    is_centred = once(is_centred & (is_still | (error <= 1e3 * now.mu + max(1e-4, 3e3 * eps))))
    lower = jnp.maximum(
        now.mu * jnp.minimum(0.1, jnp.sqrt(now.mu)), jnp.where(leads, job.last_mu, eps**2)
    )
    mu = once(jnp.where(is_centred, lower, now.mu))

    # A row that is off has no stiffness, and a variable that is held has all the damping.
    huge = eps**-3.5
    safe = jnp.where(is_barred, duals, 1)
    give = eps**SETTINGS.give * (at.norms + eps**0.35) ** 2 / (unit * dual_size)
    stiffness = once(1 / jnp.where(is_on, give + jnp.where(is_barred, slacks / safe, 0), huge))
    targets = once(jnp.where(is_on, jnp.where(is_barred, mu * unit / safe, 0) - inside(mu), 0))
    is_far = extent > jnp.where(leads, eps**SETTINGS.radius, eps**SETTINGS.radius_of_replies)
    restores = (now.age >= SETTINGS.exact_steps) | is_far
    damping = jnp.where(
        is_exact, jnp.where(restores, 100 * dual_size, eps**0.55), SETTINGS.damping * mu + eps**0.9
    )
    damping += SETTINGS.multiplier_damping * is_w
    damping = once(jnp.where(is_free, damping * unit / scale**2, huge))
    move, dual_move, change = NewtonSystem.of(shape, at, stiffness, damping).solve(
        jnp.where(is_exact & restores, 0, gradient),
        targets,
        lambda matrix, right: solve_quasidefinite(matrix, right, shape.counts.stationarity, unit),
    )
    move = jnp.where(is_free, move, 0)
    dual_move = once(jnp.where(is_on, dual_move, 0))
    slack_move = jnp.where(is_barred, (mu * unit - slacks * dual_move) / safe - slacks, 0)

    # The step keeps within the point's own size, and stops just beyond an idle row that it meets.
    margin = jnp.clip(mu, max(1e-6, 100 * eps), 0.01)
    crowding = -slack_move / (slacks * (1 - margin))
    if shape.counts.stationarity:
        blocks = is_idle & ~shape.rows_of("complementarity")
        crowding = jnp.where(blocks, change / (3 * accuracy * sizes - rows), crowding)
    relative = move / (scale * np.where(is_w, SETTINGS.longest_for_multipliers, 1))
    in_z = jnp.where(is_w, 0, relative)
    turns = dot(in_z, now.move / scale) < 0
    # After a step was taken back, the follower's next ones grow again only by degrees.
    longest = jnp.where(turns, 0.5, jnp.where(leads | (mu < now.mu), jnp.inf, 3)) * last_move
    reach = jnp.where(is_late & ~is_exact, peak(jnp.abs(in_z)) / (longest + eps**2), 0)
    length = once(1 / jnp.maximum(jnp.maximum(1, reach), peak(joined(jnp.abs(relative), crowding))))
    dual_move = jnp.where(is_barred, jnp.maximum(dual_move, (margin - 1) * duals), dual_move)

    value = jnp.where(leads, at.leader_value, at.follower_value)
    is_finite = jnp.isfinite(value + at.follower_value + primal + error)
    is_good = once(is_finite & ~(value > now.ceiling))
    unearned = once(dot(jnp.abs(duals), jnp.where(is_barred, jnp.maximum(rows, 0), jnp.abs(rows))))
    # The barrier, and meeting the rows, cannot raise f by more than this.
    rise = (
        10 * unearned
        + 10 * (1 + shape.counts.follower) * mu * unit
        + 30 * eps * (jnp.abs(value) + unit * extent)
    )
    ceiling = jnp.where(
        ~leads & (primal <= accuracy) & (violation <= accuracy), value + rise, jnp.inf
    )

    def chosen(onward: jax.Array, back: jax.Array) -> jax.Array:
        return jnp.where(is_good, onward, back)

    following = Iterate(
        point=now.point + chosen(length * move, -SETTINGS.backtrack * now.move),
        slacks=chosen(jnp.where(is_exact, is_idle, slacks + length * slack_move), now.slacks),
        duals=chosen(duals + jnp.where(is_exact, length, jnp.sqrt(length)) * dual_move, now.duals),
        move=chosen(length * move, (1 - SETTINGS.backtrack) * now.move),
        mu=chosen(mu, now.mu),
        unit=chosen(unit, now.unit),
        ceiling=chosen(ceiling, now.ceiling),
        age=now.age + 1,
    )
    is_last = is_centred & (now.mu <= job.last_mu) & is_good
    is_precise = is_good & (jnp.maximum(error, jnp.maximum(primal, violation)) <= accuracy)
    # A function that flattens out far away, as a logarithm does, has a small gradient there too.
    is_precise &= jnp.abs(dot(gradient, move)) <= accuracy * unit
    has_run_off = is_good & is_far & ~is_exact
    has_arrived = is_precise & (peak(jnp.abs(in_z)) <= SETTINGS.last_step * tol)
    is_finished = is_precise & is_settled & (peak(jnp.abs(relative)) <= tol / 100 + 10 * eps)
    # Where no multipliers exist, they grow for ever while y creeps towards its limit.
    creeps = is_late & (violation <= accuracy) & (last_move <= SETTINGS.last_step * tol)
    # A reply that only wants to go far, as along a ray, is not jammed.
    is_cut_short = ~(length > SETTINGS.shortest) & (
        leads | (SETTINGS.shortest * peak(crowding) > 1)
    )
    is_stuck = is_cut_short & ~is_late | (dual_size > 300) & (primal > 0.01)
    return following, Outcome(
        slacks=slacks,
        duals=duals,
        unit=unit,
        violation=violation,
        unearned=unearned,
        accuracy=accuracy,
        is_finite=is_finite,
        is_feasible=violation <= jnp.where(has_run_off, eps**0.5 * extent, 10 * accuracy),
        is_centred=is_centred & is_good,
        is_stationary=jnp.where(is_exact, is_precise & is_settled, is_last & (is_precise | creeps)),
        has_converged=jnp.where(is_exact, is_finished, is_last & (leads | has_arrived)),
        is_at_rest=is_last & is_late & ~leads & (last_move <= eps),
        is_jammed=jnp.where(
            is_finite, is_stuck & is_good & ~is_exact | jnp.isnan(length), is_fresh
        ),
        has_run_off=has_run_off,
    )


def _active_set(
    shape: Shape, at: Linearisation, now: Iterate, unit: jax.Array, accuracy: jax.Array
) -> jax.Array:
    """Return the inequalities that an exact lane holds as equations in this step.

    At first those are the rows whose multipliers outweigh their slacks. Later a broken row joins
    them, and one with a negative multiplier leaves, unless its pair would then have no member.
    """
    pairs = shape.counts.signs
    own = shape.counts.follower
    sizes = SETTINGS.least_size + at.norms
    weights = now.duals * sizes / unit
    slacks = now.slacks / sizes
    first = shape.split(weights > slacks)
    is_priced = at.w[:pairs] > shape.split(slacks).follower[:pairs]
    first = first._replace(
        follower=first.follower | padded(is_priced, own), signs=first.signs | ~is_priced
    )

    is_active = now.slacks == 0
    held, weight = shape.split(is_active), shape.split(weights)
    is_biactive = held.follower[:pairs] & held.signs
    is_lower = weight.follower[:pairs] < weight.signs
    may_leave = held._replace(
        follower=padded(is_biactive & is_lower, own), signs=is_biactive & ~is_lower
    )
    leaves = joined(*may_leave) & (weights < -accuracy) & (now.age < SETTINGS.exact_steps)
    later = jnp.where(is_active, ~leaves, at.rows > accuracy * sizes)
    return jnp.where(now.age == 0, joined(*first), later) & ~shape.rows_of("complementarity")


def minimise(
    shape: Shape,
    expand: Callable[[jax.Array, jax.Array], Linearisation],
    report: Callable[[Iterate, Linearisation, Outcome], jax.Array],
    job: Job,
    start: Iterate,
    tol: Any,
    most_steps: int,
) -> jax.Array:
    """Solve a plain program in each lane, and return the table that `report` gives at its end.

    `expand` takes the points and their multipliers.
    """

    def advance(carry: Any) -> Any:
        now, is_running, found = carry
        at = expand(now.point, now.duals)
        following, outcome = step(shape, at, job, now, tol)
        table = report(now, at, outcome)
        found = table if found is None else jnp.where(is_running, table, found)
        return following, is_running & ~outcome.has_ended & (now.age < most_steps), found

    is_running = jnp.ones(len(start.mu), bool)
    table = jax.eval_shape(advance, (start, is_running, None))[2]
    first = start, is_running, jnp.zeros(table.shape, table.dtype)
    return lax.while_loop(lambda carry: carry[1].any(), advance, first)[2]
