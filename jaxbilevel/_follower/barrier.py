"""A primal-dual Newton method for one large follower, which can start from its last reply.

It follows the barrier's path down to a given μ, and can then finish on the active set, where the
reply is exact. Bounds hold throughout, so a function need only be defined within them.

It is the line-search method of Nocedal and Wright (2006, section 19.4), with a damped Hessian where
that is not positive definite.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxbilevel._follower import saddle
from jaxbilevel._follower.newton import Linearisation, Scales, variable_scales
from jaxbilevel._model.model import Convexity, Model
from jaxbilevel._model.status import Status
from jaxbilevel._numerics.safe import excess, largest, select
from jaxbilevel._numerics.solvers import Solver
from jaxbilevel._runtime.control import when

MOST_STEPS = 300
_RUNNING = -1


@dataclass(frozen=True)
class _Settings:
    """The thresholds of the barrier method.

    Attributes:
        most_exact_steps: On the active set, before the finish is given up.
        exactly_feasible: A violation beside a constraint's size. The check allows no more in
            float32.
        to_boundary: The share of a slack or a multiplier that one step may use up.
        fastest_fall: The least factor on μ in one step. A lower one saves steps, and jams more
            often.
        centred: The relative change of slacks and multipliers in a step that ends a solve.
        loosening: Of a constraint that may have no interior, in units of μ and of its size.
        reach: In sizes of a constraint, the slack beyond which the barrier stops pushing, as
            IPOPT's does.
        armijo: The share of its promised fall that a step must achieve.
        most_halvings: Of one step.
        jammed: A shorter step is jammed.
        most_jammed_steps: So many of those in a row end the solve.
        first_damping: What is added to the Hessian, beside its diagonal, after a poor step.
        damping_change: The factor by which that rises and falls.
        passing_products: With the Hessian, to look for a saddle where the reply is only a trial.
        far: Times the start, the size of y at which f is taken to have no minimum.
    """

    most_exact_steps: int = 12
    exactly_feasible: float = 3e-6
    to_boundary: float = 0.995
    fastest_fall: float = 0.05
    centred: float = 0.05
    loosening: float = 1e-3
    reach: float = 1e3
    armijo: float = 1e-3
    most_halvings: int = 30
    jammed: float = 1e-4
    most_jammed_steps: int = 12
    first_damping: float = 1e-6
    damping_change: int = 10
    passing_products: int = 30
    far: float = 1e13


_SETTINGS = _Settings()


class Iterate(NamedTuple):
    """A point with all that a warm start needs."""

    y: jax.Array
    slack: jax.Array
    w: jax.Array
    curvature: jax.Array
    reach: jax.Array  # of each constraint
    unit: jax.Array  # of f, for each variable
    is_exact: jax.Array  # it lies on the active set, and not on the path


class Goal(NamedTuple):
    mu: Any  # in the units of f, or zero for as small as rounding allows
    accuracy: Any  # the relative size of a Newton step after which no more are needed
    exact: Any = False  # finish on the active set
    relative_mu: Any = 0.0
    most_steps: Any = MOST_STEPS


class _State(NamedTuple):
    iterate: Iterate
    on_path: Iterate  # where the finish began, in case it fails
    mu: jax.Array
    damping: jax.Array
    forcing: jax.Array  # the accuracy that an iterative solver is asked for
    steps: jax.Array
    exact_steps: jax.Array  # -1 while on the path
    jammed_steps: jax.Array
    status: jax.Array


def cold_start(model: Model, x: jax.Array, y: jax.Array) -> Iterate:
    level = model.structure.follower
    lower, upper = (side[len(x) :] for side in model.box())
    y = jnp.clip(y, lower, upper)
    margin = jnp.minimum(0.3 * variable_scales(y), (upper - lower) / 4)
    y = jnp.clip(y, lower + margin, upper - margin)
    local = Linearisation.at(model, x, y, jnp.zeros(level.num_constraints, y.dtype))
    curvature = local.curvature(rounds=5)
    scales = local.scales(curvature)
    size = jnp.where(
        scales.constraint_scale + jnp.abs(local.values) > 0,
        scales.constraint_scale + jnp.abs(local.values),
        1,
    )
    inside = level.is_bound & (local.values < 0)
    slack = jnp.where(inside, -local.values, jnp.maximum(-local.values, 0.1 * size))
    w = jnp.where(level.is_inequality, scales.objective_scale / slack, 0)
    slack = jnp.where(level.is_inequality, slack, 1)
    return Iterate(
        y=y,
        slack=slack,
        w=w,
        curvature=curvature,
        reach=_SETTINGS.reach * size,
        unit=scales.objective_scale,
        is_exact=jnp.asarray(False),
    )


def minimise(
    model: Model, x: jax.Array, start: Iterate, goal: Goal, solver: Solver
) -> tuple[Iterate, Iterate, jax.Array]:
    """Solve the follower. Return the last iterate, the last one on the path, and a `Status`.

    FOLLOWER_INFEASIBLE says only that the steps ended outside the constraints.
    """
    zero = jnp.zeros((), x.dtype)
    level = model.structure.follower
    state = _State(
        iterate=start,
        on_path=start,
        mu=_mean_product(level.is_inequality, start.slack, start.w),
        damping=zero,
        forcing=zero + 0.1,
        steps=jnp.int32(0),
        exact_steps=jnp.int32(-1),
        jammed_steps=jnp.int32(0),
        status=jnp.int32(_RUNNING),
    )
    horizon = _SETTINGS.far * (1 + largest(start.y))
    state = lax.while_loop(
        lambda state: state.status == _RUNNING,
        lambda state: _step(model, x, goal, solver, horizon, state),
        state,
    )
    return state.iterate, state.on_path, state.status


def _mean_product(is_inequality: Any, slack: jax.Array, w: jax.Array) -> jax.Array:
    return jnp.where(is_inequality, slack * w, 0).sum() / max(1, is_inequality.sum())


def active_constraints(local: Linearisation, scales: Scales, w: jax.Array) -> jax.Array:
    """Mark the constraints that a multiplier holds more firmly than their slack frees them."""
    return ~local.level.is_inequality | (w * scales.schur_diagonal + local.values >= 0)


def path_regularisation(local: Linearisation, iterate: Iterate) -> jax.Array:
    return jnp.where(local.level.is_inequality, iterate.slack / iterate.w, 0)


class _Move(NamedTuple):
    y: jax.Array
    slack: jax.Array
    w: jax.Array
    squared_decrement: jax.Array  # the square of the Newton decrement
    loosening: jax.Array


def _step(
    model: Model, x: jax.Array, goal: Goal, solver: Solver, horizon: Any, state: _State
) -> _State:
    """Take one Newton step on the barrier problem, or on the active set.

    The step keeps slacks and multipliers positive, and a line search shortens it until the merit
    falls. Then μ falls, by more after a long step, and the damping follows the step's length. Once
    the target μ is reached, the same step runs on the active set. If that finish fails, the last
    point on the path stands. A nonconvex follower that has come to rest is tested for a saddle.
    """
    now = state.iterate
    exact = state.exact_steps >= 0
    eps = float(jnp.finfo(x.dtype).eps)
    inequality = model.structure.follower.is_inequality
    local = Linearisation.at(model, x, now.y, now.w)
    scales = local.scales(now.curvature)
    target = jnp.maximum(goal.mu, jnp.maximum(goal.relative_mu, eps**0.8) * scales.objective_scale)
    mu = jnp.maximum(state.mu, target)
    move = _newton_move(model, local, scales, solver, state, mu)

    is_finite = jnp.isfinite(move.squared_decrement + largest(move.y) + largest(move.w))
    is_small = move.squared_decrement <= goal.accuracy**2 * (
        scales.hessian_diagonal @ scales.variable_scale**2
    )
    shrinking = jnp.where(
        inequality & ~exact, -jnp.stack([move.slack / now.slack, move.w / now.w]), 0
    )
    fastest = shrinking.max(axis=1, initial=_SETTINGS.to_boundary)
    # A whole step must be exactly one, which a compiled a / a need not be.
    longest, dual_length = jnp.where(
        fastest > _SETTINGS.to_boundary, _SETTINGS.to_boundary / fastest, 1
    )
    length = _line_search(model, x, local, scales, now, move, mu, longest, is_small | exact)
    length = jnp.where(is_finite, length, 0)
    # The multipliers of curved equalities are in the Hessian, and would outrun a short step of y.
    is_free = inequality | model.structure.follower_is_polyhedral
    moved = now._replace(
        y=_within_bounds(model, now.y + length * move.y),
        slack=now.slack + length * move.slack,
        w=now.w + jnp.where(is_free, dual_length, length) * move.w,
        unit=scales.objective_scale,
        is_exact=exact,
    )
    moved = select(length > 0, moved, now)

    # Constraints that do not read y are left to the check.
    missed = excess(local.values - move.loosening, inequality) / scales.constraint_scale
    infeasibility = largest(jnp.where(scales.constraint_scale > 0, missed, 0))
    settled = is_small & (length >= 1) & (infeasibility <= goal.accuracy) & (state.damping < 1)
    on_target = (mu <= jnp.where(goal.mu > 0, 1, 2) * target) & (
        largest(shrinking, axis=(0, 1)) <= _SETTINGS.centred
    )
    on_target |= not inequality.any()
    finishes = settled & on_target & ~exact & goal.exact & bool(inequality.any())
    keeps_sign = (
        ~inequality | (moved.w * scales.schur_diagonal >= -goal.accuracy * scales.constraint_scale)
    ).all()
    fails_finish = exact & ((length < 1) | (state.exact_steps >= _SETTINGS.most_exact_steps))
    holds = keeps_sign & (infeasibility <= _SETTINGS.exactly_feasible)
    # A step that a bound has cut is wrong for the whole block, however small it is in the sum.
    cut = jnp.abs(moved.y - now.y - move.y)
    holds &= (cut <= _SETTINGS.exactly_feasible * scales.variable_scale).all()
    solved = jnp.where(exact, settled & holds & (state.exact_steps > 0), settled & on_target)

    fall = jnp.maximum(_SETTINGS.fastest_fall, (1 - jnp.minimum(length, dual_length)) ** 2)
    # Far from the path, a small μ would jam the next steps against the boundary.
    lowest = jnp.minimum(
        10 * mu, _SETTINGS.fastest_fall * move.squared_decrement / max(1, inequality.sum())
    )
    mu = jnp.maximum(fall * _mean_product(inequality, moved.slack, moved.w), jnp.nan_to_num(lowest))
    is_poor = length < 0.1 * longest
    damping = jnp.where(
        is_poor,
        jnp.maximum(_SETTINGS.first_damping, _SETTINGS.damping_change * state.damping),
        jnp.where(
            state.damping > _SETTINGS.first_damping**2, state.damping / _SETTINGS.damping_change, 0
        ),
    )
    jammed_steps = jnp.where(length < _SETTINGS.jammed, state.jammed_steps + 1, 0)
    gives_up = (jammed_steps > _SETTINGS.most_jammed_steps) | (state.steps >= goal.most_steps)
    status = jnp.select(
        [
            jnp.logical_not(solver.goes_on(state.steps)),
            (solved & ~finishes) | fails_finish,
            ~jnp.isfinite(local.objective + largest(local.gradient) + largest(local.values)),
            largest(moved.y) > horizon,
            gives_up & ~exact & (infeasibility > eps**0.4),
            gives_up & ~exact,
        ],
        [
            Status.STEP_LIMIT.value,
            Status.SOLVED.value,
            Status.NON_FINITE.value,
            Status.FOLLOWER_UNBOUNDED.value,
            Status.FOLLOWER_INFEASIBLE.value,
            Status.STEP_LIMIT.value,
        ],
        _RUNNING,
    )
    relative_move = jnp.sqrt(
        move.squared_decrement / (scales.hessian_diagonal @ scales.variable_scale**2)
    )
    after = _State(
        iterate=select(fails_finish & ~solved, state.on_path, moved),
        on_path=select(exact, state.on_path, moved),
        mu=mu,
        damping=damping,
        forcing=jnp.clip(jnp.nan_to_num(jnp.sqrt(relative_move)), eps**0.4, 0.1),
        steps=state.steps + 1,
        exact_steps=state.exact_steps + (exact | finishes),
        jammed_steps=jammed_steps,
        status=status.astype(jnp.int32),
    )
    if model.structure.convexity > Convexity.UNKNOWN:
        return after
    # Where the matrix needs much damping, a saddle is never found settled.
    is_resting = is_small & (length >= 1) & ~exact & (on_target | (state.damping >= 1)) & ~gives_up
    return when(is_resting, lambda after: _off_saddle(model, x, goal, solver, after), after)


def _off_saddle(model: Model, x: jax.Array, goal: Goal, solver: Solver, state: _State) -> _State:
    """Go on from a point further down, if the one at rest is no minimum."""
    now = state.on_path
    eps = float(jnp.finfo(x.dtype).eps)
    local = Linearisation.at(model, x, now.y, now.w)
    scales = local.scales(now.curvature)
    regularisation = path_regularisation(local, now)
    products = jnp.where(goal.exact, saddle.MOST_PRODUCTS, _SETTINGS.passing_products)
    way = saddle.escape_saddle(model, x, now.w, local, scales, regularisation, solver, products)
    size = scales.hessian_diagonal @ scales.variable_scale**2
    noise = goal.accuracy**2 * size + 100 * eps * (size + jnp.abs(local.objective))
    slack = jnp.where(local.level.is_inequality & ~way.is_active, -way.constraints, now.slack)
    slack = jnp.where(slack > 0, slack, now.slack)
    moved = now._replace(y=way.y, slack=slack, w=now.w * now.slack / slack)
    going_on = state._replace(
        iterate=moved, on_path=moved, exact_steps=jnp.int32(-1), status=jnp.int32(_RUNNING)
    )
    return select(way.gain > noise, going_on, state)


def _within_bounds(model: Model, y: jax.Array) -> jax.Array:
    return jnp.clip(y, *(side[model.structure.n :] for side in model.box()))


def _newton_move(
    model: Model, local: Linearisation, scales: Scales, solver: Solver, state: _State, mu: jax.Array
) -> _Move:
    now = state.iterate
    exact = state.exact_steps >= 0
    level = local.level
    lower, upper = (side[model.structure.n :][level.bounded] for side in model.box())
    may_pinch = jnp.concatenate([jnp.ones(level.num_general, bool), lower >= upper])
    may_pinch = jnp.pad(may_pinch, (0, level.num_constraints - level.num_inequalities)) & ~exact
    loosening = jnp.where(
        may_pinch,
        _SETTINGS.loosening * jnp.minimum(mu / scales.objective_scale, 1) * scales.constraint_scale,
        0,
    )
    constraints = local.values - loosening
    active = active_constraints(local, scales, now.w)
    w = jnp.where(exact & ~active, 0, now.w)
    shifted_w = w - jnp.where(level.is_inequality & ~exact, mu / now.reach, 0)

    regularisation = jnp.where(
        exact, jnp.where(active, 0, jnp.inf), path_regularisation(local, now)
    )
    target = constraints + jnp.where(level.is_inequality & ~exact, mu / now.w, 0)
    # On the active set nothing else holds a reply that is not unique.
    damping = jnp.maximum(state.damping, exact * jnp.finfo(mu.dtype).eps ** 0.6)
    solve = local.factor(solver, scales, regularisation, damping)
    d, dw = solve(local.gradient + local.vjp(shifted_w), target, state.forcing)
    ds = jnp.where(level.is_inequality & ~exact, (mu - now.slack * dw) / now.w - now.slack, 0)
    # Rounding in a bound's multiplier must not part its slack from its variable.
    ds = jnp.where(level.is_bound & ~exact, -constraints - now.slack - local.jvp(d), ds)
    curvature = -d @ (local.gradient + local.vjp(shifted_w + dw))
    squared_decrement = (
        jnp.abs(curvature) + jnp.where(level.is_inequality, ds**2 * now.w / now.slack, 0).sum()
    )
    is_indefinite = curvature < -squared_decrement / 2 - jnp.finfo(
        mu.dtype
    ).eps * scales.objective_scale * len(d)
    return _Move(
        y=d,
        slack=ds,
        w=w - now.w + dw,
        squared_decrement=jnp.where(is_indefinite, jnp.nan, squared_decrement),
        loosening=loosening,
    )


def _line_search(
    model: Model,
    x: jax.Array,
    local: Linearisation,
    scales: Scales,
    now: Iterate,
    move: _Move,
    mu: jax.Array,
    longest: jax.Array,
    lenient: jax.Array,
) -> jax.Array:
    """Halve the step until the barrier function, with a penalty on the constraints, falls."""
    inequality = local.level.is_inequality
    eps = float(jnp.finfo(mu.dtype).eps)
    penalty = jnp.where(scales.constraint_scale > 0, 2 * jnp.abs(now.w + move.w), 0)

    def merit(objective: jax.Array, constraints: jax.Array, slack: jax.Array) -> jax.Array:
        barrier = jnp.where(
            inequality, (slack - now.slack) / now.reach - jnp.log(slack / now.slack), 0
        )
        missing = jnp.abs(constraints - move.loosening + jnp.where(inequality, slack, 0))
        return objective + mu * barrier.sum() + penalty @ missing

    sizes = (
        jnp.abs(local.objective)
        + jnp.abs(local.gradient) @ scales.variable_scale
        + penalty @ scales.constraint_scale
    )
    allowed = merit(local.objective, local.values, now.slack) + 100 * eps * sizes

    def try_half(carry: Any) -> Any:
        length = carry[0] / 2
        y = _within_bounds(model, now.y + length * move.y)
        values = model.follower(jnp.concatenate([x, y]))
        found = merit(values[0], values[1:], now.slack + length * move.slack)
        falls = found <= allowed - _SETTINGS.armijo * length * move.squared_decrement
        return length, jnp.isfinite(found) & (lenient | falls)

    length, found = lax.while_loop(
        lambda carry: ~carry[1] & (carry[0] > 2.0**-_SETTINGS.most_halvings * longest),
        try_half,
        (2 * longest, jnp.asarray(False)),
    )
    return jnp.where(found, length, 0)
