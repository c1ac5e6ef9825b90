"""A regularised primal-dual interior-point method for many small programs at once.

It is built for degenerate programs. Inequalities are loosened in step with the barrier parameter
μ and the multipliers are regularised, so no interior or constraint qualification is needed. Rows
are measured by their distance from holding, and the objective against its own derivatives, so
neither has a scale that matters. Variables should be of order one.

One flat loop evaluates the derivatives at one place in the compiled code: a rejected trial point
costs an iteration, and needs no line-search loop of its own.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxbilevel.numerics.dense import dot, gram, identity, solve_augmented
from jaxbilevel.numerics.lanes import in_one_kernel, packed_loop
from jaxbilevel.numerics.safe import largest, select

# STALLED: no step, however short, descends, as at a kink. STUCK: no step can be computed or taken.
RUNNING, CONVERGED, STALLED, STUCK, DIVERGED, NOT_FINITE = range(6)

_LOOSENING = 1e-2  # of an ordinary inequality, in units of μ and of distance
_SHORTEST_STEP = 1e-9
_FEWEST_SPARE_STEPS = 16
_REVIEW = 8  # steps between two looks at whether a lane is jammed
_FEWEST_BOUNDS_SPLIT = 24  # below this, treating bound rows apart costs more than it saves


class Program(NamedTuple):
    """Minimise ``values[0]`` subject to ``values[1:]`` being ``<= 0`` or ``== 0``."""

    # Of points and the rows' multipliers: values, their slopes, and the Lagrangian's Hessian.
    expand: Callable[[jax.Array, jax.Array], tuple[jax.Array, jax.Array, jax.Array]]
    is_inequality: Any  # [rows, 1], or [rows, lanes]
    is_bound: np.ndarray  # the row reads one variable
    relaxation: Any = None  # [rows, lanes]: a row may exceed zero by this multiple of μ


class Limits(NamedTuple):
    tol: Any
    max_steps: Any
    radius: float  # a point beyond it has diverged
    patience: Any = None  # steps after which only lanes that beat the best finished one go on
    to_beat: Any = np.inf
    rough_mu: Any = 0.0  # stop, unpolished, once a barrier problem this small is solved
    spare: Any = None  # [lanes]: not worth waiting for, once most others have finished


class Outcome(NamedTuple):
    point: jax.Array
    multipliers: jax.Array
    objective: jax.Array
    infeasibility: jax.Array  # as a distance, less what rounding explains
    steepness: jax.Array  # the size of the objective's derivatives
    status: jax.Array


class _State(NamedTuple):
    iterate: jax.Array  # point, slacks, multipliers
    direction: jax.Array
    norm: jax.Array  # of each row
    length: jax.Array  # of the trial step along the direction
    mu: jax.Array
    unit: jax.Array  # the objective's scale
    damping: jax.Array
    objective: jax.Array
    merit: jax.Array
    residual: jax.Array
    infeasibility: jax.Array
    steepness: jax.Array
    trust: jax.Array
    status: jax.Array
    steps: jax.Array


def minimise(
    program: Program, start: jax.Array, mu: Any, limits: Limits, duals: jax.Array | None = None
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
        steepness=zeros,
        trust=zeros,
        status=jnp.full(lanes, RUNNING, jnp.int32),
        steps=jnp.int32(0),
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
        steepness=state.steepness,
        status=state.status,
    )


def _unfinished(limits: Limits, state: _State, reviewed: Any) -> jax.Array:
    """Is any lane worth waiting for? `reviewed` is the infeasibility at the last review."""
    running = state.status == RUNNING
    if limits.spare is not None:
        straggling = (state.steps >= _FEWEST_SPARE_STEPS) & (4 * running.sum() <= len(running))
        running &= ~(limits.spare & straggling)
    if limits.patience is not None:
        finished = jnp.where(state.status == CONVERGED, state.objective, limits.to_beat)
        promising = state.objective < jnp.minimum(finished.min(), limits.to_beat)
        # A lane that is jammed outside the feasible set would look promising for ever.
        jammed = (state.infeasibility > jnp.maximum(10 * state.mu, limits.tol)) & (
            jnp.abs(state.infeasibility - reviewed) < 0.1 * state.infeasibility
        )
        due = (state.steps % _REVIEW == 0) & (state.steps >= 3 * _REVIEW)
        running &= ((state.steps < limits.patience) | promising) & ~(jammed & due)
    return running.any() & (state.steps < limits.max_steps)


def _step(program: Program, limits: Limits, state: _State) -> _State:
    dtype = state.iterate.dtype
    eps = float(jnp.finfo(dtype).eps)
    inequality = program.is_inequality
    rows = len(inequality)
    size = len(state.iterate) - 2 * rows
    first = state.steps == 0
    relaxation = 0 if program.relaxation is None else program.relaxation

    trial = state.iterate + state.length * state.direction
    point, slack, dual = jnp.split(trial, [size, size + rows])
    values, slopes, hessian = program.expand(point, dual)
    objective, c, gradient, jacobian = values[0], values[1:], slopes[0], slopes[1:]

    norms = largest(slopes, axis=1)
    norm = jnp.maximum(jnp.maximum(norms[1:], jnp.abs(c)), eps**2 + state.mu * relaxation)
    steepness = jnp.maximum(norms[0], largest(hessian, axis=(0, 1)))
    unit = jnp.where(first, steepness, jnp.minimum(state.unit, 100 * steepness))
    unit = jnp.where(unit > eps**2, unit, jnp.where(first, 1, state.unit))
    extent = largest(point)
    steepness, unit, extent, movement = in_one_kernel(
        steepness, unit, extent, jnp.where(first, 1, largest(state.direction[:size]))
    )
    noise = 30 * eps * (1 + extent)

    # Slacks start off the boundary, and never lag behind a row that has moved inside.
    loosening = jnp.where(inequality, _LOOSENING * norm + relaxation, 0)
    loosened = c - state.mu * loosening
    off_boundary = jnp.sqrt(state.mu) * 0.1 * norm + state.mu * loosening
    centre = state.mu * unit / jnp.maximum(dual, eps**2)
    floor = jnp.where(first, jnp.minimum(off_boundary, centre), slack)
    slack = jnp.where(inequality, jnp.maximum(floor, -loosened), 0)
    dual = jnp.where(first & inequality, jnp.maximum(dual, state.mu * unit / slack), dual)
    slack, dual, norm, c, loosening = in_one_kernel(slack, dual, norm, c, loosening)
    missing = jnp.abs(c - state.mu * loosening + slack)
    distance = missing / norm
    # Far from a row its distance stays at one, and only the last norms show any progress.
    log_slacks, residual, in_last_norms = jnp.stack(
        [jnp.where(inequality, jnp.log(slack), 0), distance, missing / state.norm]
    ).sum(axis=1)
    broken = jnp.where(inequality & (c < 0), 0, c) / norm
    primal_error, infeasibility, dual_size, products = largest(
        jnp.stack([distance, broken, dual * norm, slack * dual]), axis=1
    )
    infeasibility, dual_size = infeasibility - noise, dual_size / unit

    lagrangian_size = largest(gradient + dot(jacobian, dual[:, None]))
    finite = jnp.isfinite(objective + steepness + primal_error + lagrangian_size)
    merit = objective - state.mu * state.unit * log_slacks
    descends = merit <= state.merit + 100 * eps * (jnp.abs(state.merit) + state.unit * (1 + extent))
    # Under large multipliers even a small residual is worth removing.
    was_infeasible = state.residual > jnp.maximum(
        0.1 * state.mu / (1 + 0.1 * dual_size), 10 * noise
    )
    accepted = finite & (
        first
        | (descends & (residual <= jnp.maximum(2 * state.residual, 0.5)))
        | (was_infeasible & (residual <= (1 - 0.01 * state.length) * state.residual))
        | ((state.residual > 0.9) & (in_last_norms <= (1 - 0.01 * state.length) * state.residual))
        # Curved or degenerate rows can make every step look bad, so give up refusing.
        | ((residual > 10 * noise) & ((state.length < 0.2) | (movement < 0.01 * primal_error)))
    )

    # The barrier falls once its own problem is nearly solved.
    dual_error = lagrangian_size / unit / (1 + 0.01 * dual_size)
    allowed = jnp.maximum(10 * state.mu, 0.1 * limits.tol + noise)
    stationary = (dual_error <= jnp.maximum(allowed, 10 * limits.tol)) | (
        (movement <= 0.1 * allowed) & (state.trust > allowed)
    )
    centred = (primal_error <= allowed) & (products <= allowed * unit)
    solved = centred & (stationary | (extent > 1e-3 * limits.radius))
    faster = state.mu * jnp.minimum(0.1, jnp.sqrt(state.mu))
    mu = jnp.where(solved, jnp.maximum(faster, eps**1.5), state.mu)

    mu, solved, live, dual_size = in_one_kernel(
        mu, solved, accepted & (state.status == RUNNING), dual_size
    )

    # Newton's equations, with slacks and multipliers eliminated.
    barrier = mu * unit
    loosened = c - mu * loosening
    regularisation = eps**0.5 * norm**2 / (unit * (1 + 0.01 * dual_size))
    stiffness = 1 / (regularisation + jnp.where(inequality, slack / dual, 0))
    target = loosened + jnp.where(inequality, barrier / dual, 0)
    stiffness, target = in_one_kernel(stiffness, target)
    rhs = -gradient - dot(jacobian, (dual + stiffness * target)[:, None])
    matrix = hessian + _weighted_gram(jacobian, stiffness, program.is_bound)
    move, damping = _damped_solve(matrix, rhs, unit, mu / (1 + extent), state.damping, live)
    dual_move = stiffness * (target + dot(jacobian, move[None], axis=1))
    slack_move = jnp.where(inequality, (barrier - slack * dual_move) / dual - slack, 0)

    dual_move, slack_move = in_one_kernel(dual_move, slack_move)
    margin = jnp.clip(mu, eps**0.5, 0.01)
    crowding = largest(jnp.where(inequality, jnp.maximum(-slack_move, 0) / slack, 0)) / (1 - margin)
    # A step that had to be shortened limits the next ones, as a trust region would.
    trust = jnp.where(state.length < 1, 2 * state.length * movement, 5 * state.trust)
    trust = jnp.where(first, jnp.inf, jnp.minimum(trust, limits.radius))
    next_movement = largest(move)
    reach = next_movement / jnp.minimum(1 + 2 * extent, jnp.maximum(trust, primal_error + noise))
    fraction = 1 / jnp.maximum(1, jnp.maximum(crowding, reach))
    root = jnp.minimum(1, 3 * jnp.sqrt(fraction))
    fraction, root, reach, crowding = in_one_kernel(fraction, root, reach, crowding)
    dual_move = jnp.where(inequality, jnp.maximum(dual_move, (margin - 1) * dual), dual_move)
    dual_move *= root
    direction = jnp.concatenate([fraction * move, fraction * slack_move, dual_move])

    # Flat minima converge linearly, so go on for as long as the steps keep shrinking.
    polished = (next_movement <= 0.01 * limits.tol + noise) | (next_movement > 0.9 * movement)
    converged = solved & (
        ((state.mu <= 1e-3 * limits.tol) & polished) | (state.mu <= limits.rough_mu)
    )
    stuck = ~jnp.isfinite(reach + crowding) | (crowding > 1 / _SHORTEST_STEP)
    stuck |= (dual_size > 1e3) & (primal_error > 1e-4) & (crowding > 100) & (state.steps > 6)
    at_cusp = damping >= 1 / eps
    status = jnp.where(at_cusp, STALLED, jnp.where(stuck, STUCK, RUNNING))
    diverged = (extent > limits.radius) | (converged & ~stationary)
    status = jnp.where(diverged, DIVERGED, jnp.where(converged, CONVERGED, status))

    advanced = _State(
        iterate=jnp.concatenate([point, slack, dual]),
        direction=direction,
        norm=norm,
        length=jnp.ones_like(mu),
        mu=mu,
        unit=unit,
        damping=damping,
        objective=objective,
        merit=objective - barrier * log_slacks,
        residual=jnp.where(solved & (program.relaxation is not None), jnp.inf, residual),
        infeasibility=infeasibility,
        steepness=jnp.minimum(steepness, unit),
        trust=trust,
        status=status.astype(jnp.int32),
        steps=state.steps,
    )
    exhausted = state.length * movement < 0.01 * limits.tol
    failure = jnp.where(first, NOT_FINITE, jnp.where(exhausted, STALLED, RUNNING))
    refused = state._replace(
        length=0.3 * state.length,
        status=jnp.where(state.status == RUNNING, failure, state.status).astype(jnp.int32),
    )
    return _State._make([*select(live, advanced[:-1], refused[:-1]), state.steps + 1])


def _weighted_gram(jacobian: jax.Array, weights: jax.Array, is_bound: np.ndarray) -> jax.Array:
    """Jᵀ diag(weights) J, to which bound rows add only a diagonal."""
    weighted = jacobian * weights[:, None]
    if is_bound.sum() < _FEWEST_BOUNDS_SPLIT:
        return gram(weighted, jacobian)
    general, bounds = np.flatnonzero(~is_bound), np.flatnonzero(is_bound)
    diagonal = (weighted[bounds] * jacobian[bounds]).sum(axis=0)
    dense = gram(weighted[general], jacobian[general])
    return dense + jnp.where(identity(len(diagonal)), diagonal[None], 0)


def _damped_solve(
    matrix: jax.Array,
    rhs: jax.Array,
    unit: jax.Array,
    mu: jax.Array,
    previous: jax.Array,
    live: jax.Array,
) -> tuple[jax.Array, jax.Array]:
    """Add to the diagonal until the matrix is positive definite, so that the step descends."""
    eps = float(jnp.finfo(rhs.dtype).eps)
    size = len(rhs)

    def attempt(carry: Any) -> Any:
        _, extra, _ = carry
        damping = (least + extra) * unit
        damped = jnp.where(identity(size), matrix * (1 + 10 * eps) + damping, matrix)
        move, pivots = solve_augmented(jnp.concatenate([damped, rhs[:, None]], axis=1))
        positive = (pivots > 0).all(axis=0)
        again = ~positive & live & (extra < 1 / eps)
        extra = jnp.where(again, jnp.maximum(10 * extra, eps**0.3), extra)
        return jnp.where(positive, move, jnp.nan), extra, again

    # Without the share of μ, the barrier would push a variable that nothing bounds to infinity.
    least = jnp.maximum(mu, eps**0.8)
    start = (jnp.zeros_like(rhs), jnp.where(previous > eps**0.3, previous / 5, 0), live | True)
    move, extra, _ = packed_loop(lambda carry: carry[2].any(), attempt, start)
    return move, extra
