"""One descent: quasi-Newton steps on x, in stages with an ever lower barrier in the follower.

The barrier smooths the kinks of the reply, and picks one reply where there are many. Each step
evaluates one trial, so that the follower's solver stands once in the compiled code.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike

from jaxbilevel._derivatives.reply import Replies
from jaxbilevel._engines.descent.reduced import Evaluation, Penalty, evaluate
from jaxbilevel._follower import barrier
from jaxbilevel._follower.certificate import changes, neighbours
from jaxbilevel._follower.newton import Linearisation, variable_scales
from jaxbilevel._model.model import Model
from jaxbilevel._model.status import Status, Termination
from jaxbilevel._numerics import quasi_newton
from jaxbilevel._numerics.safe import excess, finite_or, largest, select
from jaxbilevel._numerics.solvers import Solver

# For each stage: μ over the follower's unit, and the gain of a step, as a share of the stage's
# whole gain or of F, below which it ends. The last is solved on the active set.
BARRIERS = np.array([1e-2, 1e-4, 1e-6, 1e-9, 0])
_STALLED = np.array([1e-5, 1e-6, 1e-7, 1e-9, 1e-13])
_LAST = len(BARRIERS) - 1


@dataclass(frozen=True)
class _Settings:
    """A descent's thresholds. A length is the typical size of a variable.

    Attributes:
        window: The weight of the latest step in the recent gain.
        first_step: In lengths.
        longest_step: Likewise.
        armijo: The share of its promised fall that a step must achieve.
        wolfe: Where rounding hides that fall, the share of the slope that may be left instead.
        most_refusals: So many refused steps in a row end a stage.
        warm_steps: Of the follower's solver. A trial that needs more is too far.
        first_weight: Of the augmented Lagrangian's penalty, beside F's size.
        weight_growth: The factor on the weight of a constraint that is met too slowly.
        least_progress: That is one which keeps a larger share of its violation.
        most_updates: Of the multipliers.
        small_gradient: As a power of eps, beside F. Rounding in F hides the square root of eps.
        far: In lengths, the distance at which the leader is called unbounded.
    """

    window: float = 0.7
    first_step: float = 0.1
    longest_step: int = 3
    armijo: float = 1e-4
    wolfe: float = 0.9
    most_refusals: int = 8
    warm_steps: int = 80
    first_weight: int = 10
    weight_growth: int = 10
    least_progress: float = 0.25
    most_updates: int = 30
    small_gradient: float = 0.25
    far: float = 1e12


_SETTINGS = _Settings()


class Progress(NamedTuple):
    best: Evaluation
    trial: jax.Array
    direction: jax.Array
    share: jax.Array  # of the direction, in the trial
    memory: quasi_newton.Memory
    penalty: Penalty
    box: jax.Array  # [2, n]: the bounds on x
    length: jax.Array  # of each entry of x
    needs_weights: jax.Array  # for the leader's constraints, which are set at the first reply
    unit: jax.Array  # of f, for the barrier
    first_merit: jax.Array
    recent_gain: jax.Array
    last_violation: jax.Array
    constraint_sizes: jax.Array  # the change of each of the leader's constraints over a length
    least_broken: jax.Array  # and the least by which it has failed within this stage
    stage: jax.Array
    is_fresh: jax.Array  # the merit has changed, so the next trial is `best` again
    evaluations: jax.Array
    refusals: jax.Array
    updates: jax.Array
    status: jax.Array
    is_spent: jax.Array  # its budget ended it
    unfinished: jax.Array


def begin(model: Model, z: jax.Array, box: jax.Array, first_stage: Any) -> Progress:
    structure = model.structure
    zero = jnp.zeros((), z.dtype)
    x, y = jnp.split(model.projected(z), [structure.n])
    lower, upper = box
    x = jnp.clip(x, lower, upper)
    start = barrier.cold_start(model, x, y)
    is_smoothed = structure.follower.num_inequalities and not structure.copies
    width = upper - lower
    constraints = jnp.zeros(structure.leader.num_constraints, z.dtype)
    length = jnp.where(width > 0, jnp.minimum(width, 10 * variable_scales(x)), 1)
    best = Evaluation(
        x=x,
        reply=start,
        on_path=start,
        status=jnp.int32(Status.STEP_LIMIT.value),
        values=jnp.zeros(1 + structure.leader.num_constraints, z.dtype),
        merit=zero,
        gradient=0 * x,
        multipliers=constraints,
        adjoint=(0 * y, 0 * start.w),
    )
    return Progress(
        best=best,
        trial=x,
        direction=0 * x,
        share=zero + 1,
        memory=quasi_newton.Memory.empty(x),
        penalty=Penalty(constraints, constraints + 1),
        box=box,
        length=jnp.where(jnp.isfinite(width), length, variable_scales(x)),
        needs_weights=jnp.asarray((~structure.leader.is_bound & ~structure.ties_a_copy).any()),
        unit=zero,
        first_merit=zero,
        recent_gain=zero + jnp.inf,
        last_violation=zero + jnp.inf,
        constraint_sizes=constraints + jnp.inf,
        least_broken=constraints + jnp.inf,
        stage=jnp.int32(first_stage if is_smoothed else _LAST - 1),
        is_fresh=jnp.asarray(True),
        evaluations=jnp.int32(0),
        refusals=jnp.int32(0),
        updates=jnp.int32(0),
        status=jnp.int32(Status.SOLVED.value),
        is_spent=jnp.asarray(False),
        unfinished=jnp.asarray(True),
    )


def step(
    model: Model, tol: ArrayLike, most: Any, solver: Solver | Replies, state: Progress
) -> Progress:
    """Take one step of the descent. After `most` evaluations it only finishes."""
    best = state.best
    found = evaluate(
        model, state.trial, best.on_path, best.adjoint, _goal(state), state.penalty, solver
    )
    accepted = state.is_fresh | _is_acceptable(state, found)
    state = select(accepted, _accept(model, state, found), _refuse(state, found))
    state = state._replace(evaluations=state.evaluations + 1)
    state = _aim(state, accepted)
    return lax.cond(
        _ends_stage(model, state, most),
        lambda: _next_stage(model, tol, most, state),
        lambda: state,
    )


def point_of(model: Model, at: Evaluation) -> jax.Array:
    return jnp.concatenate([model.with_copies(at.x, at.reply.y), at.reply.y])


def termination(state: Progress) -> jax.Array:
    """Return the `Termination` of a finished descent, by its projected gradient."""
    best = state.best
    lower, upper = state.box
    free = quasi_newton.free_entries(best.x, best.gradient, lower, upper)
    gain = largest(jnp.where(free, best.gradient, 0) * jnp.maximum(state.length, jnp.abs(best.x)))
    scale = jnp.abs(best.merit) + jnp.abs(state.first_merit - best.merit)
    cases = [state.is_spent, gain > jnp.finfo(gain.dtype).eps ** _SETTINGS.small_gradient * scale]
    ends = [Termination.WORK_LIMIT.value, Termination.STALLED.value]
    return jnp.select(cases, ends, Termination.CONVERGED.value).astype(jnp.int32)


def _goal(state: Progress) -> barrier.Goal:
    """Return the accuracy of the next reply, which is higher as the steps on x get smaller."""
    eps = float(jnp.finfo(state.unit.dtype).eps)
    mu = jnp.asarray(BARRIERS, state.unit.dtype)[state.stage]
    scale = jnp.abs(state.best.merit) + jnp.abs(state.first_merit - state.best.merit)
    accuracy = jnp.clip(
        jnp.nan_to_num(
            0.1 * jnp.sqrt(jnp.minimum(state.recent_gain, _promised(state)) / scale), nan=1
        ),
        eps**0.45,
        1e-3,
    )
    return barrier.Goal(
        mu=mu * state.unit,
        accuracy=jnp.where(state.stage == _LAST, eps**0.45, accuracy),
        exact=state.stage == _LAST,
        relative_mu=jnp.where(state.evaluations == 0, mu, 0),
        most_steps=jnp.where(state.is_fresh, barrier.MOST_STEPS, _SETTINGS.warm_steps),
    )


def _promised(state: Progress) -> jax.Array:
    """Return the gain of the next trial, to first order."""
    return -state.best.gradient @ (state.share * state.direction)


def _is_acceptable(state: Progress, found: Evaluation) -> jax.Array:
    best = state.best
    moved = found.x - state.best.x
    slope = best.gradient @ moved
    rise = found.merit - best.merit
    # Where rounding hides the gain, the gradient still shows it (Hager and Zhang, 2005).
    noise = jnp.finfo(rise.dtype).eps ** 0.75 * (jnp.abs(best.merit) + jnp.abs(state.first_merit))
    flattens = (rise <= noise) & (jnp.abs(found.gradient @ moved) <= -_SETTINGS.wolfe * slope)
    falls = (slope < 0) & ((rise <= _SETTINGS.armijo * slope) | flattens)
    usable = (found.status == Status.SOLVED.value) | (
        found.status == Status.FOLLOWER_INFEASIBLE.value
    )
    return usable & ((found.status < best.status) | ((found.status == best.status) & falls))


def _accept(model: Model, state: Progress, found: Evaluation) -> Progress:
    best = state.best
    first = state.evaluations == 0
    is_new = state.is_fresh | (found.status != best.status)
    moved = found.x - best.x
    memory = select(is_new, state.memory, state.memory.added(moved, found.gradient - best.gradient))
    memory = select(found.status != best.status, quasi_newton.Memory.empty(moved), memory)
    gain = -(found.gradient + best.gradient) @ moved / 2
    gain = jnp.maximum(gain, best.merit - found.merit)
    recent = jnp.where(
        jnp.isinf(state.recent_gain),
        gain,
        (1 - _SETTINGS.window) * state.recent_gain + _SETTINGS.window * gain,
    )
    reply = found.on_path
    reply = reply._replace(
        curvature=Linearisation.at(model, found.x, reply.y, reply.w).curvature(reply.curvature)
    )
    # A follower that failed leaves nothing to start from.
    reply = select(found.status == Status.SOLVED.value, reply, best.on_path)
    return state._replace(
        best=found._replace(on_path=reply),
        memory=memory,
        least_broken=jnp.fmin(state.least_broken, _broken(model, found)),
        unit=jnp.where(first | (found.status != best.status), found.reply.unit, state.unit),
        first_merit=jnp.where(found.status != best.status, found.merit, state.first_merit),
        recent_gain=jnp.where(is_new, jnp.inf, recent),
        is_fresh=jnp.asarray(False),
        refusals=jnp.int32(0),
    )


def _refuse(state: Progress, found: Evaluation) -> Progress:
    """Go back to the minimum of a parabola through the trial."""
    slope = state.best.gradient @ (found.x - state.best.x)
    vertex = -slope / (2 * (found.merit - state.best.merit - slope))
    vertex = jnp.where(found.status == state.best.status, finite_or(vertex, 0), 0.25)
    return state._replace(
        share=state.share * jnp.clip(vertex, 0.1, 0.5), refusals=state.refusals + 1
    )


def _aim(state: Progress, anew: jax.Array) -> Progress:
    best = state.best
    lower, upper = state.box
    free = quasi_newton.free_entries(best.x, best.gradient, lower, upper)
    length = jnp.maximum(state.length, jnp.where(jnp.isinf(upper - lower), jnp.abs(best.x), 0))
    # Where the merit does not bend, only ever longer steps get anywhere.
    last_step = largest(state.memory.steps[-1] / state.length)
    first_step = jnp.maximum(_SETTINGS.first_step, 3 * last_step)
    direction = quasi_newton.direction(state.memory, best.gradient, free, state.length, first_step)
    direction = jnp.where(anew, direction, state.direction)
    longest = _SETTINGS.longest_step / jnp.maximum(
        _SETTINGS.longest_step, largest(direction / length)
    )
    share = jnp.where(anew, longest, state.share)
    trial = jnp.clip(best.x + share * direction, lower, upper)
    return state._replace(direction=direction, share=share, trial=trial)


def _ends_stage(model: Model, state: Progress, most: Any) -> jax.Array:
    best = state.best
    eps = jnp.finfo(state.unit.dtype).eps
    stalled = jnp.maximum(jnp.asarray(_STALLED, state.unit.dtype)[state.stage], eps**1.3)
    scale = jnp.minimum(jnp.abs(best.merit), jnp.abs(state.first_merit - best.merit))
    scale = jnp.where(state.stage == _LAST, scale, jnp.maximum(scale, jnp.abs(best.merit) / 100))
    moves = largest((state.trial - best.x) / state.length) > 10 * eps
    has_reply = (best.status == Status.SOLVED.value) | (
        best.status == Status.FOLLOWER_INFEASIBLE.value
    )
    return (
        (
            jnp.maximum(
                jnp.where(jnp.isinf(state.recent_gain), 0, state.recent_gain / 10), _promised(state)
            )
            <= stalled * scale
        )
        | (state.refusals >= _SETTINGS.most_refusals)
        | _has_strayed(model, state)
        | ~(moves & has_reply)
        | (state.evaluations >= most)
        | (largest(best.x / state.length) > _SETTINGS.far)
        | (state.needs_weights & (best.status == Status.SOLVED.value))
    )


def _has_strayed(model: Model, state: Progress) -> jax.Array:
    """Say whether the merit falls away from the leader's constraints, under too weak a penalty."""
    is_far = _broken(model, state.best) > state.least_broken + state.constraint_sizes
    return is_far.any() & (state.best.status == Status.SOLVED.value)


def _broken(model: Model, at: Evaluation) -> jax.Array:
    return excess(at.values[1:], model.structure.leader.is_inequality)


def _next_stage(model: Model, tol: ArrayLike, most: Any, state: Progress) -> Progress:
    """Lower the barrier, and update the multipliers of the leader's constraints."""
    level = model.structure.leader
    best = state.best
    penalty = state.penalty
    sizes = state.constraint_sizes
    violation = jnp.zeros_like(best.merit)
    if level.ineq or level.eq:
        points = neighbours(model, point_of(model, best))
        measured = changes(jax.vmap(model.leader, (0, None))(points, best.reply.w)).sum(axis=0)
        measured = jnp.where(
            measured > 0, measured, jnp.where(best.values == 0, 1, jnp.abs(best.values))
        )
        sizes = measured[1:]
        change = jnp.abs(best.multipliers - penalty.multipliers) / penalty.weights
        violation = largest(jnp.maximum(change, _broken(model, best)) / sizes)
        is_slow = (violation > _SETTINGS.least_progress * state.last_violation) & (violation > tol)
        updated = Penalty(
            best.multipliers, penalty.weights * jnp.where(is_slow, _SETTINGS.weight_growth, 1)
        )
        stiffer = Penalty(penalty.multipliers, _SETTINGS.weight_growth * penalty.weights)
        updated = select(_has_strayed(model, state), stiffer, updated)
        initial = Penalty(0 * sizes, _SETTINGS.first_weight * measured[0] / sizes**2)
        penalty = select(state.needs_weights, initial, updated)
    runs_off = largest(best.x / state.length) > _SETTINGS.far
    is_spent = (state.evaluations >= most) | runs_off | (best.status != Status.SOLVED.value)
    rows_settled = (violation <= 10 * tol) | (state.updates >= _SETTINGS.most_updates)
    done = (state.stage == _LAST) & (rows_settled | is_spent) & ~state.needs_weights
    # The barrier waits for the constraints, since both converge faster while it smooths.
    waits = state.needs_weights | (
        ~rows_settled & (violation > jnp.asarray(BARRIERS, violation.dtype)[state.stage] ** 0.5)
    )
    stage = jnp.where(is_spent, _LAST, jnp.minimum(state.stage + ~waits, _LAST))
    status = jnp.where(runs_off, Status.LEADER_UNBOUNDED.value, best.status)
    return state._replace(
        trial=best.x,
        penalty=penalty,
        constraint_sizes=sizes,
        least_broken=_broken(model, best),
        needs_weights=jnp.asarray(False),
        last_violation=jnp.where(state.needs_weights, jnp.inf, violation),
        stage=stage.astype(jnp.int32),
        is_fresh=jnp.asarray(True),
        updates=state.updates + 1,
        status=status.astype(jnp.int32),
        is_spent=state.is_spent | (state.evaluations >= most),
        unfinished=~done & (best.status == Status.SOLVED.value),
    )
