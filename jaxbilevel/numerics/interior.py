"""A regularised primal-dual interior-point method for many small programs at once.

It is built for degenerate programs. Inequalities are loosened in step with the barrier parameter μ
and the multipliers are regularised, so no interior or constraint qualification is needed.
Constraints are measured by their distance from holding, and the objective against its own
derivatives, so neither has a scale that matters. Variables should be of order one.

One flat loop evaluates the derivatives at one place in the compiled code: a rejected trial point
costs an iteration, and needs no line-search loop of its own.

The barrier's schedule, the fraction to the boundary and the damping of an indefinite matrix follow
Wächter and Biegler's IPOPT (2006); the regularised multipliers, Friedlander and Orban (2012).
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxbilevel.numerics.dense import dot
from jaxbilevel.numerics.lanes import in_one_kernel, packed_loop
from jaxbilevel.numerics.newton import damped_solve, weighted_gram
from jaxbilevel.numerics.safe import largest, select

# STALLED: no step, however short, descends, as at a kink. STUCK: no step can be computed or taken.
RUNNING, CONVERGED, STALLED, STUCK, DIVERGED, NOT_FINITE = range(6)

# Which lanes a tile waits for. Waiting longer finds a little more, at the cost of all lanes.
_FEWEST_SPARE_STEPS = 16
_STRAGGLERS = 0.25  # the share of lanes still running at which spare ones are left behind
# Steps between looks at whether a lane is jammed.
_REVIEW = 8
_FIRST_REVIEW = 24
_LEAST_PROGRESS = 0.1  # in infeasibility, between two looks

# Measuring a trial.
_ROUNDING = 30  # times eps: the error of one evaluation
_LOOSENING = 1e-2  # of an ordinary inequality, in units of μ and of distance
_FIRST_SLACK = 0.1  # times √μ: further from the boundary is safer, and forgets the start
_UNIT_LAG = 100  # the objective's unit follows its derivative scale down, this far behind

# Accepting it. The rules are lenient: on degenerate constraints a strict one refuses every step.
_NEARLY_FEASIBLE = 0.1  # times μ
_TOLERATED_RESIDUAL = 0.5  # up to which a step may trade feasibility for descent
_FAR_RESIDUAL = 0.9  # distances saturate at one
_LEAST_DECREASE = 0.01  # of the residual, over a full step
_SHORTEST_REFUSED = 0.2  # a step this short is taken if it is finite
_BACKTRACK = 0.3

# Lowering the barrier. Faster takes fewer steps, and jams more often.
_CENTRED = 10  # times μ: the error at which a barrier problem counts as solved
_SLOWEST_FALL = 0.1
_DUAL_WEIGHT = 0.01  # large multipliers excuse a proportionate error
_NEAR_EDGE = 1e-3  # of the radius: beyond it the point is running off, and μ need not wait

# The direction.
_WIDEST_MARGIN = 0.01  # that a step leaves to the boundary
_TRUST_AFTER_REFUSAL = 2
_TRUST_GROWTH = 5
_DUAL_LEAD = 3  # multipliers move further than a blocked point, so that it can come free

# Stopping.
_FINAL_MU = 1e-3  # times tol
_NEGLIGIBLE_MOVE = 0.01  # times tol
_SHRINKING = 0.9  # flat minima converge linearly, so go on while steps shrink this fast
_SHORTEST_STEP = 1e-9
# A lane with all of these is pressing against constraints that cannot be met.
_PRESSING_DUALS = 1e3
_PRESSING_ERROR = 1e-4
_PRESSING_CROWDING = 100
_PRESSING_STEPS = 6


class NonlinearProgram(NamedTuple):
    """Minimise ``values[0]`` subject to ``values[1:]`` being ``<= 0`` or ``== 0``."""

    # Of points and the constraints' multipliers: values, their gradients, and the Lagrangian's
    # Hessian.
    expand: Callable[[jax.Array, jax.Array], tuple[jax.Array, jax.Array, jax.Array]]
    is_inequality: Any  # [constraints, 1], or [constraints, lanes]
    is_bound: np.ndarray  # the constraint reads one variable
    # [constraints, lanes]: a constraint may exceed zero by this multiple of μ.
    relaxation: Any = None


class Limits(NamedTuple):
    tol: Any
    max_steps: Any
    radius: float  # a point beyond it has diverged
    patience: Any = None  # steps after which only lanes that beat the best finished one go on
    to_beat: Any = np.inf
    drops_jammed: Any = True  # with `patience`: nor wait for lanes that are stuck outside
    rough_mu: Any = 0.0  # stop, unpolished, once a barrier problem this small is solved
    spare: Any = None  # [lanes]: not worth waiting for, once most others have finished


class Outcome(NamedTuple):
    point: jax.Array
    multipliers: jax.Array
    objective: jax.Array
    infeasibility: jax.Array  # as a distance, less what rounding explains
    derivative_scale: jax.Array  # the size of the objective's derivatives
    status: jax.Array
    unearned: jax.Array  # what the objective gains from constraints that do not quite hold


class _State(NamedTuple):
    """All have lanes, even `steps` and `tol`: each use of a scalar would be a kernel to compile."""

    iterate: jax.Array  # point, slacks, multipliers
    direction: jax.Array
    norm: jax.Array  # of each constraint
    length: jax.Array  # of the trial step along the direction
    mu: jax.Array
    unit: jax.Array  # the objective's scale
    damping: jax.Array
    objective: jax.Array
    merit: jax.Array
    residual: jax.Array
    infeasibility: jax.Array
    derivative_scale: jax.Array
    trust: jax.Array
    unearned: jax.Array
    status: jax.Array
    steps: jax.Array
    tol: jax.Array


def minimise(
    program: NonlinearProgram,
    start: jax.Array,
    mu: Any,
    limits: Limits,
    duals: jax.Array | None = None,
) -> Outcome:
    """Descend from each lane's `start` [variables, lanes] with a first barrier parameter `mu`.

    `duals` are multipliers to start from, where some are known.
    """
    size, lanes = start.shape
    rows = len(program.is_inequality)
    zeros = jnp.zeros(lanes, start.dtype)
    blank = jnp.zeros((rows, lanes), start.dtype)
    iterate = jnp.concatenate([start, blank, blank if duals is None else duals])
    state = _State(
        iterate=iterate,
        direction=jnp.zeros_like(iterate),
        norm=blank + 1,
        length=zeros,
        mu=mu + zeros,
        unit=zeros + jnp.inf,
        damping=zeros,
        objective=zeros + jnp.nan,
        merit=zeros,
        residual=zeros,
        infeasibility=zeros + jnp.inf,
        derivative_scale=zeros,
        trust=zeros,
        unearned=zeros,
        status=jnp.full(lanes, RUNNING, jnp.int32),
        steps=jnp.zeros(lanes, jnp.int32),
        tol=limits.tol + zeros,
    )

    def advance(carry: tuple[_State, Any]) -> tuple[_State, Any]:
        state, reviewed = carry
        if reviewed is not None:
            reviewed = jnp.where(state.steps % _REVIEW == 0, state.infeasibility, reviewed)
        return _step(program, limits, state), reviewed

    reviewed = None if limits.patience is None else state.infeasibility
    state, _ = packed_loop(lambda carry: _unfinished(limits, *carry), advance, (state, reviewed))
    return Outcome(
        point=state.iterate[:size],
        multipliers=state.iterate[size + rows :],
        objective=state.objective,
        infeasibility=state.infeasibility,
        derivative_scale=state.derivative_scale,
        status=state.status,
        unearned=state.unearned,
    )


def _unfinished(limits: Limits, state: _State, reviewed: Any) -> jax.Array:
    """Say whether a lane is worth waiting for. `reviewed` is the last review's infeasibility."""
    running = state.status == RUNNING
    if limits.spare is not None:
        straggling = (state.steps >= _FEWEST_SPARE_STEPS) & (running.mean() <= _STRAGGLERS)
        running &= ~(limits.spare & straggling)
    if limits.patience is not None:
        finished = jnp.where(state.status == CONVERGED, state.objective, limits.to_beat)
        promising = state.objective < jnp.minimum(finished.min(), limits.to_beat)
        # A lane that is jammed outside the feasible set would look promising for ever.
        jammed = (state.infeasibility > jnp.maximum(_CENTRED * state.mu, state.tol)) & (
            jnp.abs(state.infeasibility - reviewed) < _LEAST_PROGRESS * state.infeasibility
        )
        due = (state.steps % _REVIEW == 0) & (state.steps >= _FIRST_REVIEW)
        dropped = jammed & due & limits.drops_jammed
        running &= ((state.steps < limits.patience) | promising) & ~dropped
    return (running & (state.steps < limits.max_steps)).any()


class _Trial(NamedTuple):
    """A trial point with all that is measured there."""

    point: jax.Array
    slack: jax.Array
    dual: jax.Array
    objective: jax.Array
    rows: jax.Array
    gradient: jax.Array
    jacobian: jax.Array
    hessian: jax.Array
    norm: jax.Array  # of each constraint
    loosening: jax.Array  # of each constraint, over μ
    derivative_scale: jax.Array
    unit: jax.Array
    extent: jax.Array  # of the point
    movement: jax.Array  # of the full step that led here
    noise: jax.Array  # the distance that rounding explains
    root_mu: jax.Array
    log_slacks: jax.Array
    residual: jax.Array  # the sum of the constraints' distances from their slacks
    residual_in_last_norms: jax.Array
    primal_error: jax.Array  # the largest such distance
    infeasibility: jax.Array
    dual_size: jax.Array
    largest_product: jax.Array  # of a slack and its multiplier
    lagrangian_gradient: jax.Array
    unearned: jax.Array


class _Barrier(NamedTuple):
    mu: jax.Array
    solved: jax.Array  # the problem of the last μ
    stationary: jax.Array


class _Direction(NamedTuple):
    vector: jax.Array
    damping: jax.Array
    trust: jax.Array
    movement: jax.Array  # of the point, before it is cut short
    crowding: jax.Array  # by how many times the boundary cuts it short
    is_finite: jax.Array


def _step(program: NonlinearProgram, limits: Limits, state: _State) -> _State:
    trial = _measure(program, state)
    live = _is_acceptable(state, trial) & (state.status == RUNNING)
    live, *fields = in_one_kernel(live, *_lower_barrier(limits, state, trial))
    barrier = _Barrier(*fields)
    direction = _find_direction(program, limits, state, trial, barrier.mu, live)
    # Under a relaxation a lower μ moves the constraints, so the next residual compares with
    # nothing.
    rows_moved = barrier.solved & (program.relaxation is not None)
    advanced = _State(
        iterate=jnp.concatenate([trial.point, trial.slack, trial.dual]),
        direction=direction.vector,
        norm=trial.norm,
        length=jnp.ones_like(barrier.mu),
        mu=barrier.mu,
        unit=trial.unit,
        damping=direction.damping,
        objective=trial.objective,
        merit=trial.objective - barrier.mu * trial.unit * trial.log_slacks,
        residual=jnp.where(rows_moved, jnp.inf, trial.residual),
        infeasibility=trial.infeasibility,
        derivative_scale=jnp.minimum(trial.derivative_scale, trial.unit),
        trust=direction.trust,
        unearned=trial.unearned,
        status=_status(limits, state, trial, barrier, direction),
        steps=state.steps,
        tol=state.tol,
    )
    return select(live, advanced, _shortened(state, trial))._replace(steps=state.steps + 1)


def _measure(program: NonlinearProgram, state: _State) -> _Trial:
    eps = float(jnp.finfo(state.mu.dtype).eps)
    inequality = program.is_inequality
    size = len(state.iterate) - 2 * len(inequality)
    first = state.steps == 0
    relaxation = 0 if program.relaxation is None else program.relaxation

    trial = state.iterate + state.length * state.direction
    point, slack, dual = jnp.split(trial, [size, size + len(inequality)])
    values, derivatives, hessian = program.expand(point, dual)
    rows = values[1:]
    norms = largest(derivatives, axis=1)
    norm = jnp.maximum(jnp.maximum(norms[1:], jnp.abs(rows)), eps**2 + state.mu * relaxation)
    derivative_scale = jnp.maximum(norms[0], largest(hessian, axis=(0, 1)))
    unit = jnp.where(first, derivative_scale, jnp.minimum(state.unit, _UNIT_LAG * derivative_scale))
    unit = jnp.where(unit > eps**2, unit, jnp.where(first, 1, state.unit))
    movement = jnp.where(first, 1, largest(state.direction[:size]))
    derivative_scale, unit, extent, movement, root_mu = in_one_kernel(
        derivative_scale, unit, largest(point), movement, jnp.sqrt(state.mu)
    )
    noise = _ROUNDING * eps * (1 + extent)

    # Slacks start off the boundary, and never lag behind a constraint that has moved inside.
    loosening = jnp.where(inequality, _LOOSENING * norm + relaxation, 0)
    off_boundary = root_mu * _FIRST_SLACK * norm + state.mu * loosening
    centre = state.mu * unit / jnp.maximum(dual, eps**2)
    floor = jnp.where(first, jnp.minimum(off_boundary, centre), slack)
    slack = jnp.where(inequality, jnp.maximum(floor, state.mu * loosening - rows), 0)
    dual = jnp.where(first & inequality, jnp.maximum(dual, state.mu * unit / slack), dual)
    slack, dual, norm, rows, loosening = in_one_kernel(slack, dual, norm, rows, loosening)

    missing = jnp.abs(rows - state.mu * loosening + slack)
    broken = jnp.where(inequality & (rows < 0), 0, rows)
    logs = jnp.where(inequality, jnp.log(slack), 0)
    log_slacks, residual, residual_in_last_norms, unearned = jnp.stack(
        [logs, missing / norm, missing / state.norm, jnp.abs(dual * broken)]
    ).sum(axis=1)
    primal_error, infeasibility, dual_size, largest_product = largest(
        jnp.stack([missing / norm, broken / norm, dual * norm / unit, slack * dual]), axis=1
    )
    return _Trial(
        point=point,
        slack=slack,
        dual=dual,
        objective=values[0],
        rows=rows,
        gradient=derivatives[0],
        jacobian=derivatives[1:],
        hessian=hessian,
        norm=norm,
        loosening=loosening,
        derivative_scale=derivative_scale,
        unit=unit,
        extent=extent,
        movement=movement,
        noise=noise,
        root_mu=root_mu,
        log_slacks=log_slacks,
        residual=residual,
        residual_in_last_norms=residual_in_last_norms,
        primal_error=primal_error,
        infeasibility=infeasibility - noise,
        dual_size=dual_size,
        largest_product=largest_product,
        unearned=unearned,
        lagrangian_gradient=largest(derivatives[0] + dot(derivatives[1:], dual[:, None])),
    )


def _is_acceptable(state: _State, trial: _Trial) -> jax.Array:
    """Say whether a trial descends or nears the constraints, or refusing has stopped helping."""
    eps = float(jnp.finfo(state.mu.dtype).eps)
    merit = trial.objective - state.mu * state.unit * trial.log_slacks
    rounding = 100 * eps * (jnp.abs(state.merit) + state.unit * (1 + trial.extent))
    tolerated = jnp.maximum(2 * state.residual, _TOLERATED_RESIDUAL)
    descends = (merit <= state.merit + rounding) & (trial.residual <= tolerated)

    # Under large multipliers even a small residual is worth removing.
    negligible = _NEARLY_FEASIBLE * state.mu / (1 + _NEARLY_FEASIBLE * trial.dual_size)
    was_infeasible = state.residual > jnp.maximum(negligible, 10 * trial.noise)
    wanted = (1 - _LEAST_DECREASE * state.length) * state.residual
    # Far from a constraint its distance stays at one, and only the last norms show any progress.
    nearer = (was_infeasible & (trial.residual <= wanted)) | (
        (state.residual > _FAR_RESIDUAL) & (trial.residual_in_last_norms <= wanted)
    )
    futile = (trial.residual > 10 * trial.noise) & (
        (state.length < _SHORTEST_REFUSED) | (trial.movement < _LEAST_DECREASE * trial.primal_error)
    )
    total = (
        trial.objective + trial.derivative_scale + trial.primal_error + trial.lagrangian_gradient
    )
    return jnp.isfinite(total) & ((state.steps == 0) | descends | nearer | futile)


def _lower_barrier(limits: Limits, state: _State, trial: _Trial) -> _Barrier:
    """Lower μ, superlinearly, once its own problem is nearly solved."""
    eps = float(jnp.finfo(state.mu.dtype).eps)
    dual_error = trial.lagrangian_gradient / trial.unit / (1 + _DUAL_WEIGHT * trial.dual_size)
    allowed = jnp.maximum(_CENTRED * state.mu, state.tol / _CENTRED + trial.noise)
    at_rest = (trial.movement <= allowed / _CENTRED) & (state.trust > allowed)
    stationary = (dual_error <= jnp.maximum(allowed, _CENTRED * state.tol)) | at_rest
    centred = (trial.primal_error <= allowed) & (trial.largest_product <= allowed * trial.unit)
    solved = centred & (stationary | (trial.extent > _NEAR_EDGE * limits.radius))
    lower = jnp.maximum(state.mu * jnp.minimum(_SLOWEST_FALL, trial.root_mu), eps**1.5)
    return _Barrier(jnp.where(solved, lower, state.mu), solved, stationary)


def _find_direction(
    program: NonlinearProgram,
    limits: Limits,
    state: _State,
    trial: _Trial,
    mu: jax.Array,
    live: jax.Array,
) -> _Direction:
    """Return Newton's direction, cut short by the boundary and by the trust region."""
    eps = float(jnp.finfo(mu.dtype).eps)
    inequality = program.is_inequality
    slack = trial.slack
    dual = trial.dual
    jacobian = trial.jacobian
    barrier = mu * trial.unit
    regularisation = eps**0.5 * trial.norm**2 / (trial.unit * (1 + _DUAL_WEIGHT * trial.dual_size))
    constraint_weight, target = in_one_kernel(
        1 / (regularisation + jnp.where(inequality, slack / dual, 0)),
        trial.rows - mu * trial.loosening + jnp.where(inequality, barrier / dual, 0),
    )
    rhs = -trial.gradient - dot(jacobian, (dual + constraint_weight * target)[:, None])
    matrix = trial.hessian + weighted_gram(jacobian, constraint_weight, program.is_bound)
    least_damping = mu / (1 + trial.extent)
    move, damping = damped_solve(matrix, rhs, trial.unit, least_damping, state.damping, live)
    dual_move = constraint_weight * (target + dot(jacobian, move[None], axis=1))
    slack_move = jnp.where(inequality, (barrier - slack * dual_move) / dual - slack, 0)
    dual_move, slack_move = in_one_kernel(dual_move, slack_move)

    margin = jnp.clip(mu, eps**0.5, _WIDEST_MARGIN)
    crowding = largest(jnp.where(inequality, jnp.maximum(-slack_move, 0) / slack, 0)) / (1 - margin)
    # A step that had to be shortened limits the next ones, as a trust region would.
    after_refusal = _TRUST_AFTER_REFUSAL * state.length * trial.movement
    trust = jnp.where(state.length < 1, after_refusal, _TRUST_GROWTH * state.trust)
    trust = jnp.where(state.steps == 0, jnp.inf, jnp.minimum(trust, limits.radius))
    room = jnp.minimum(1 + 2 * trial.extent, jnp.maximum(trust, trial.primal_error + trial.noise))
    movement = largest(move)
    fraction = 1 / jnp.maximum(1, jnp.maximum(crowding, movement / room))
    fraction, dual_fraction, is_finite, crowding = in_one_kernel(
        fraction,
        jnp.minimum(1, _DUAL_LEAD * jnp.sqrt(fraction)),
        jnp.isfinite(movement / room + crowding),
        crowding,
    )
    dual_move = jnp.where(inequality, jnp.maximum(dual_move, (margin - 1) * dual), dual_move)
    vector = jnp.concatenate([fraction * move, fraction * slack_move, dual_fraction * dual_move])
    return _Direction(vector, damping, trust, movement, crowding, is_finite)


def _status(
    limits: Limits, state: _State, trial: _Trial, barrier: _Barrier, direction: _Direction
) -> jax.Array:
    """Return the status of a lane whose trial was accepted."""
    polished = (direction.movement <= _NEGLIGIBLE_MOVE * state.tol + trial.noise) | (
        direction.movement > _SHRINKING * trial.movement
    )
    converged = barrier.solved & (
        ((state.mu <= _FINAL_MU * state.tol) & polished) | (state.mu <= limits.rough_mu)
    )
    pressing = (
        (trial.dual_size > _PRESSING_DUALS)
        & (trial.primal_error > _PRESSING_ERROR)
        & (direction.crowding > _PRESSING_CROWDING)
        & (state.steps > _PRESSING_STEPS)
    )
    stuck = ~direction.is_finite | (direction.crowding > 1 / _SHORTEST_STEP) | pressing
    at_cusp = direction.damping >= 1 / jnp.finfo(state.mu.dtype).eps
    diverged = (trial.extent > limits.radius) | (converged & ~barrier.stationary)
    status = jnp.where(at_cusp, STALLED, jnp.where(stuck, STUCK, RUNNING))
    return jnp.where(diverged, DIVERGED, jnp.where(converged, CONVERGED, status)).astype(jnp.int32)


def _shortened(state: _State, trial: _Trial) -> _State:
    """Return the state of a lane whose trial was refused, or that had finished before."""
    exhausted = state.length * trial.movement < _NEGLIGIBLE_MOVE * state.tol
    failure = jnp.where(state.steps == 0, NOT_FINITE, jnp.where(exhausted, STALLED, RUNNING))
    status = jnp.where(state.status == RUNNING, failure, state.status).astype(jnp.int32)
    return state._replace(length=_BACKTRACK * state.length, status=status)
