"""Mehrotra's predictor-corrector method for one dense convex follower, finished on its active set.

See Nocedal and Wright (2006), section 16.6. Each iteration takes one factorisation and two solves,
in one of three phases:

- ACTIVE_SET: Newton's step with the guessed active constraints as equalities, refined once. It is
  tried first on those that are active at the start, which is all that a warm start needs.
- CENTRING: towards the minimiser of f - smoothing Σ log(-g), if that is wanted.
- PATH: towards the reply. Once the gap is small, the constraints whose slack falls faster than
  their multiplier are taken for active (El-Bakry, Tapia and Zhang, 1994).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxbilevel.follower.certificate import Tolerance, has_run_off
from jaxbilevel.follower.dense_program import DenseProgram, Matrices, Point, Sizes
from jaxbilevel.follower.newton import variable_scales
from jaxbilevel.model.status import Status
from jaxbilevel.numerics import kkt
from jaxbilevel.numerics.safe import excess, largest, select

MOST_STEPS = 150
_ACTIVE_SET, _CENTRING, _PATH, _SOLVED, _RAN_OFF = range(5)
_TO_BOUNDARY = 0.99
_MARGIN = 0.3  # lengths, by which a start is moved inside its bounds
# The fall of μ after which the active set is tried.
_FIRST_FINISH = 1e-3
_LATER_FINISH = 0.03
_GUESSES = 3, 8  # steps on guessed active sets in a row: of a quadratic program, and of any other
_CENTRED = 0.25  # as a power of eps: the relative step that ends the centring
_MOST_CENTRING = 40  # steps; a barrier problem on an unbounded set may have no minimum
_REACH = 1e3  # sizes of the start, beyond which the barrier stops pushing, as IPOPT's does
_ARMIJO = 1e-4
_MOST_HALVINGS = 60
# Times eps, after a failed step; and its growth.
_FIRST_DAMPING = 10
_DAMPING_CHANGE = 30


class _Iterate(NamedTuple):
    point: Point
    slack: jax.Array


class _State(NamedTuple):
    now: _Iterate
    on_path: _Iterate  # to which a failed guess returns
    active: jax.Array
    centre: tuple[jax.Array, jax.Array]
    phase: jax.Array
    finish_below: jax.Array  # μ
    guesses: jax.Array
    damping: jax.Array
    steps: jax.Array


class End(NamedTuple):
    point: Point
    status: jax.Array
    centre: tuple[jax.Array, jax.Array]  # y and w of the barrier problem; NaN if not reached


def minimise(
    program: DenseProgram,
    y: jax.Array,
    tolerance: Tolerance,
    smoothing: jax.Array | None,
    most_steps: int = MOST_STEPS,
) -> End:
    """Solve the follower from y."""
    inequality = program.is_inequality
    y = jnp.clip(y, program.lower, program.upper)
    inside = _interior_start(program, y, tolerance)
    now = inside
    active = jnp.asarray(~inequality)
    phase = _CENTRING if smoothing is not None and inequality.any() else _ACTIVE_SET
    if phase == _ACTIVE_SET and inequality.any():
        point = program.point(y, 0 * inside.point.w)
        sizes = program.sizes(point, program.matrices(y, point.w), tolerance)
        now = _Iterate(point, inside.slack)
        active |= point.constraints >= -tolerance.feasibility * sizes.constraints
    state = _State(
        now=now,
        on_path=inside,
        active=active,
        centre=(jnp.nan * y, jnp.nan * inside.slack),
        phase=jnp.int32(phase),
        finish_below=_FIRST_FINISH * _mean_product(program, inside.slack, inside.point.w),
        guesses=jnp.int32(0),
        damping=jnp.zeros((), y.dtype),
        steps=jnp.int32(0),
    )
    state = lax.while_loop(
        lambda state: (state.phase < _SOLVED) & (state.steps < most_steps) & (state.damping < 1e3),
        lambda state: _step(program, tolerance, smoothing, inside, state),
        state,
    )
    point = select(inequality.any() & (state.phase != _SOLVED), state.on_path, state.now).point
    cases = {
        Status.SOLVED: state.phase == _SOLVED,
        Status.FOLLOWER_UNBOUNDED: state.phase == _RAN_OFF,
        Status.NON_FINITE: ~jnp.isfinite(point.objective + point.constraints.sum()),
        Status.FOLLOWER_INFEASIBLE: largest(excess(point.constraints, inequality))
        > tolerance.feasibility * (1 + largest(point.y) + largest(inside.point.constraints)),
    }
    status = jnp.select(list(cases.values()), [s.value for s in cases], Status.STEP_LIMIT.value)
    return End(point, status.astype(jnp.int32), state.centre)


def _interior_start(program: DenseProgram, y: jax.Array, tolerance: Tolerance) -> _Iterate:
    level = program.model.structure.follower
    lower = program.lower
    upper = program.upper
    margin = jnp.minimum(_MARGIN * variable_scales(y), (upper - lower) / 4)
    y = jnp.clip(y, lower + margin, upper - margin)
    point = program.point(y, jnp.zeros(level.num_constraints, y.dtype))
    if not level.num_inequalities:
        return _Iterate(point, 1 + point.w)
    sizes = program.sizes(point, program.matrices(y, point.w), tolerance)
    room = -point.constraints
    slack = jnp.maximum(jnp.abs(room), _MARGIN * sizes.constraints)
    slack = jnp.where(level.is_bound & (room > 0), room, slack)
    slack = jnp.where(level.is_inequality & (slack > 0), slack, 1)
    w = jnp.where(level.is_inequality, (sizes.scale * sizes.length**2).mean() / slack, 0)
    return _Iterate(point._replace(w=w), slack)


def _mean_product(program: DenseProgram, slack: jax.Array, w: jax.Array) -> jax.Array:
    inequality = program.is_inequality
    return jnp.where(inequality, slack * w, 0).sum() / max(1, inequality.sum())


class _Direction(NamedTuple):
    y: jax.Array
    slack: jax.Array
    w: jax.Array
    barrier: jax.Array  # the product of slack and multiplier at which it aims
    gain: jax.Array  # that remains after a whole step, as far as the equations tell


def _direction(
    program: DenseProgram,
    matrices: Matrices,
    sizes: Sizes,
    least: jax.Array,
    reach: jax.Array,
    state: _State,
) -> _Direction:
    point, slack = state.now
    hessian, jacobian = matrices
    is_interior = program.is_inequality & (state.phase != _ACTIVE_SET)
    is_kept = is_interior | state.active
    w = jnp.where(is_kept, point.w, 0)
    constraints = jnp.where(is_kept, point.constraints, 0)
    regularisation = jnp.where(is_interior, slack / w, jnp.where(is_kept, 0, jnp.inf))
    factors = kkt.factor(hessian, jacobian, regularisation, sizes.scale, state.damping)
    residual = point.gradient + jacobian.vjp(w)
    d, dw = factors.solve(residual, constraints)

    ds = jnp.where(is_interior, -slack * (1 + dw / w), 0)
    mu = _mean_product(program, slack, w)
    length = _longest(slack, ds, w, dw, is_interior, 1.0)
    fall = _mean_product(program, slack + length * ds, w + length * dw) / mu
    barrier = jnp.where(state.phase == _ACTIVE_SET, 0, jnp.maximum(fall**3 * mu, least))
    # The second-order term serves a quadratic on its way down; a line search needs descent.
    is_falling = (barrier > least) & (program.constant is not None)
    aim = jnp.where(is_interior, barrier - jnp.where(is_falling, length * ds * dw, 0), 0)

    # The second solve corrects the first, and so also refines it.
    relief = jnp.where(is_interior & (state.phase == _PATH), barrier / reach, 0)
    left = residual + hessian @ d + jacobian.vjp(dw - relief)
    missed = constraints + jacobian.jvp(d) + jnp.where(is_interior, (aim - slack * dw) / w, 0)
    more, more_w = factors.solve(left, jnp.where(is_kept, missed, 0))
    d = d + more
    dw = dw + more_w
    ds = jnp.where(is_interior, (aim - slack * dw) / w - slack, 0)
    is_exact = (state.phase == _ACTIVE_SET) & (program.constant is not None)
    gain = jnp.where(is_exact, jnp.abs(more @ left), jnp.abs(d @ (residual + jacobian.vjp(dw))))
    return _Direction(d, ds, w + dw - point.w, barrier, gain)


def _longest(
    slack: jax.Array, ds: jax.Array, w: jax.Array, dw: jax.Array, among: jax.Array, share: float
) -> jax.Array:
    """Return the step, at most one, that goes this `share` of the way to the boundary."""
    fastest = jnp.where(among, jnp.maximum(-ds / slack, -dw / w), 0).max(initial=0)
    return jnp.where(fastest > share, share / fastest, 1)


def _step(
    program: DenseProgram,
    tolerance: Tolerance,
    smoothing: jax.Array | None,
    start: _Iterate,
    state: _State,
) -> _State:
    point, slack = state.now
    inequality = program.is_inequality
    eps = float(jnp.finfo(slack.dtype).eps)
    is_guess = state.phase == _ACTIVE_SET
    matrices = program.matrices(point.y, point.w)
    sizes = program.sizes(point, matrices, tolerance)
    least = jnp.where(state.phase == _CENTRING, 0 if smoothing is None else smoothing, 0 * eps)
    move = _direction(program, matrices, sizes, least, _REACH * start.slack, state)
    length = _longest(slack, move.slack, point.w, move.w, inequality & ~is_guess, _TO_BOUNDARY)
    if program.constant is None:
        length = _line_search(program, state.now, move, length, sizes)
    target = point.y + length * move.y
    y = jnp.clip(target, program.lower, program.upper)
    y = jnp.where(is_guess & (length == 1), _on_active_bounds(program, state.active, y), y)
    new = _Iterate(program.point(y, point.w + length * move.w), slack + length * move.slack)
    has_moved = (length > 0) & jnp.isfinite(new.point.objective + y.sum() + new.point.w.sum())

    sizes = program.sizes(new.point, matrices, tolerance)
    is_lost = has_moved & has_run_off(
        start.point.y, y, start.point.objective - new.point.objective, sizes.gradient @ sizes.length
    )
    # Damping shortens a step along a flat direction, and with it the gain that the step shows.
    gain = move.gain * (1 + state.damping / (_FIRST_DAMPING * eps))
    is_solved = program.is_optimal(new.point, matrices.jacobian, sizes, tolerance)
    is_solved &= has_moved & (gain <= sizes.allowed_gap) & (state.phase != _CENTRING) & ~is_lost
    damping = jnp.maximum(_FIRST_DAMPING * eps, _DAMPING_CHANGE * state.damping)
    after = state._replace(
        now=select(has_moved, new, state.now),
        phase=jnp.where(is_solved, _SOLVED, jnp.where(is_lost, _RAN_OFF, state.phase)),
        damping=jnp.where(has_moved, state.damping / _DAMPING_CHANGE, damping),
        steps=state.steps + 1,
    )
    if not inequality.any():
        return after

    # Where a guess was wrong, the next drops negative multipliers and adds broken constraints.
    reached = new.point.constraints + matrices.jacobian.jvp(target - y)
    mended = jnp.where(state.active, new.point.w > 0, reached > 0)
    falls_faster = move.slack / slack < move.w / point.w
    mu = _mean_product(program, new.slack, new.point.w)
    on_path = has_moved & ~is_guess
    finishes = on_path & (state.phase == _PATH) & (mu <= state.finish_below) & ~is_solved & ~is_lost
    most = _GUESSES[program.constant is None]
    returns = is_guess & ~is_solved & (~has_moved | is_lost | (state.guesses + 1 >= most))
    returns |= (state.phase == _CENTRING) & (is_lost | (state.steps >= _MOST_CENTRING))
    changes = jnp.where(inequality, jnp.abs(move.slack / slack) + jnp.abs(move.w / point.w), 0)
    is_centred = on_path & (state.phase == _CENTRING) & (changes.max() <= eps**_CENTRED)
    is_centred &= (move.barrier <= least) & (move.gain <= eps**_CENTRED * least + sizes.allowed_gap)
    phase = jnp.where(finishes, _ACTIVE_SET, jnp.where(returns | is_centred, _PATH, after.phase))
    finish_below = jnp.where(finishes, _LATER_FINISH * mu, state.finish_below)
    return after._replace(
        now=select(returns, state.on_path, after.now),
        on_path=select(is_centred | (on_path & (state.phase == _PATH)), new, state.on_path),
        active=jnp.where(is_guess, mended, falls_faster) | ~inequality,
        centre=select(is_centred, (y, new.point.w), state.centre),
        phase=phase,
        finish_below=finish_below,
        guesses=jnp.where(is_guess, state.guesses + 1, 0),
    )


def _on_active_bounds(program: DenseProgram, active: jax.Array, y: jax.Array) -> jax.Array:
    level = program.model.structure.follower
    at_lower, at_upper = level.box(active[level.is_bound].astype(y.dtype))
    return jnp.where(at_lower == 1, program.lower, jnp.where(at_upper == 1, program.upper, y))


def _line_search(
    program: DenseProgram, now: _Iterate, move: _Direction, longest: jax.Array, sizes: Sizes
) -> jax.Array:
    """Halve the step until the barrier function, with a penalty on the constraints, falls."""
    point, slack = now
    penalty = 2 * jnp.abs(now.point.w + move.w)
    is_interior = program.is_inequality & (move.barrier > 0)

    def merit(objective: jax.Array, constraints: jax.Array, length: jax.Array) -> jax.Array:
        moved = slack + length * move.slack
        missing = jnp.where(is_interior, constraints + moved, constraints)
        barrier = jnp.where(is_interior, jnp.log(moved / slack), 0).sum()
        return objective - move.barrier * barrier + penalty @ jnp.abs(missing)

    size = jnp.abs(point.objective) + jnp.abs(point.gradient) @ sizes.length
    rounding = 10 * jnp.finfo(size.dtype).eps * (size + penalty @ sizes.constraints)
    allowed = merit(point.objective, point.constraints, 0 * longest) + rounding + sizes.allowed_gap

    def try_half(carry: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        length = carry[0] / 2
        values = program.values(jnp.clip(point.y + length * move.y, program.lower, program.upper))
        found = merit(values[0], values[1:], length)
        return length, jnp.isfinite(found) & (found <= allowed - _ARMIJO * length * move.gain)

    length, falls = lax.while_loop(
        lambda carry: ~carry[1] & (carry[0] > 2.0**-_MOST_HALVINGS),
        try_half,
        (jnp.where(jnp.isfinite(move.gain), 2 * longest, 0), jnp.asarray(False)),
    )
    return jnp.where(falls, length, 0)
