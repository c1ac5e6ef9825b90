"""A smoothing Newton method for a convex program, with cones or without, and for a game.

It solves  ∇f + Jᵀw = 0,  g + s = 0,  s ∘ w = μ e,  with the slacks s and the multipliers w in their
cones. The last condition holds by construction: after each step s - ρ w is split again into the one
pair whose product is μ (Chen and Harker, 1993; Kanzow, 1996). So no step has a boundary to stop at,
and at μ = 0 the same step is that of an active-set method. One loop is then the warm start, the
path and the exact finish.

μ follows the squared error of the other two conditions, as in Qi, Sun and Zhou (2000), and a line
search lets the sum of both fall. A start that may be warm begins at μ = 0, and joins the path only
when a step fails. Where the steps stall, it joins the path afresh. The loop ends on a certificate
of `Program`, or else with the step limit.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxbilevel._follower.certificate import Tolerance, has_run_off
from jaxbilevel._follower.newton import variable_scales
from jaxbilevel._follower.program import Point, Program, Sizes
from jaxbilevel._model.status import Status
from jaxbilevel._numerics import kkt
from jaxbilevel._numerics.safe import excess, finite_or, largest, select
from jaxbilevel._runtime.control import in_any_instance, mapped_like

MOST_STEPS = 150
_RUNNING = -1


@dataclass(frozen=True)
class _Settings:
    """The constants of the method. On random programs, a factor of three in any changes little.

    Attributes:
        centring: The μ that suits a point, over its squared error.
        growth: The most by which one step raises μ.
        off_path: A point whose μ is so many times too small joins the path if its step fails.
        finish: The μ, beside f's size, below which the next step aims at the goal.
        memory: What the ceiling on the merit keeps of itself in a step.
        leeway: The most by which that ceiling exceeds the merit.
        armijo: The share of its promised fall that a step must achieve.
        halvings: The most of one step.
        setbacks: Steps off the path that may fail to halve the merit; more show a cycle.
        patience: So many steps that do not halve the merit lead to a restart with no multipliers.
        restart: The μ of a restart, beside f's size for each variable.
        jam: So many halvings show that the constraints may have no solution.
        proximal: The range of the weight, in units of ρ, by which they then give way.
        change: The factor by which that weight, and the damping, rise and fall.
        most_damping: Beside the Hessian's diagonal. A program that needs more is not convex.
        reach: The longest step in a curved program, in lengths.
        overshoot: The most by which a curved gradient's error may exceed the ceiling.
        least_stiffness: Of a variable, beside the mean, so that no ρ is infinite.
        margin: In lengths, by which a start is moved off a pole.
        near_pole: In lengths: a nearer variable moves in its logarithm, which is exact for an
            entropy.
        most_rate: A larger relative step shows that the function is not steep there after all.
        most_worth: Of the errors in the rows, at their prices, over the tolerance on f.
        forcing: The least accuracy of a step that is found by iteration.
        least_feasible: The relative violation up to which a point that runs off counts as feasible.
        rounding: In multiples of eps, the error of a sum beside its terms.
    """

    centring: float = 0.3
    growth: float = 4
    off_path: float = 30
    finish: float = 1e-8
    memory: float = 0.7
    leeway: float = 10
    armijo: float = 1e-3
    halvings: int = 20
    setbacks: int = 2
    patience: int = 20
    restart: float = 0.1
    jam: int = 6
    proximal: tuple[float, float] = 1e-3, 1
    change: float = 30
    most_damping: float = 1e3
    reach: float = 100
    overshoot: float = 1e3
    least_stiffness: float = 1e-4
    margin: float = 0.3
    near_pole: float = 0.01
    most_rate: float = 1e3
    most_worth: float = 100
    forcing: float = 0.1
    least_feasible: float = 0.1
    rounding: float = 10


_SETTINGS = _Settings()


class End(NamedTuple):
    """The last point, with its ∇f + Jᵀw."""

    point: Point
    residual: jax.Array
    sizes: Sizes
    status: jax.Array


class _Iterate(NamedTuple):
    """A point, with the frames in which each row has a `regularisation` of its own: s over w."""

    point: Point
    slack: jax.Array
    frames: Any
    regularisation: jax.Array
    mu: jax.Array

    @property
    def missing(self) -> jax.Array:
        return self.point.constraints + self.slack


class _Memory(NamedTuple):
    """What the earlier steps have shown.

    Attributes:
        ceiling: On the merit, which may rise for a step or two.
        least: The least merit since the path was last joined.
        record: The least merit since the last restart, and `idle` the steps since it last halved.
        gain: What the last step left to gain in f, as far as its equations tell.
        has_joined: The last step did nothing but join the path.
        most_mu: As the start has set it. On an unbounded set, μ and y would drive each other up.
    """

    ceiling: jax.Array
    least: jax.Array
    setbacks: jax.Array
    record: jax.Array
    idle: jax.Array
    damping: jax.Array
    proximal: jax.Array
    gain: jax.Array
    has_joined: jax.Array
    most_mu: jax.Array


class _State(NamedTuple):
    at: _Iterate
    memory: _Memory
    residual: jax.Array
    sizes: Sizes
    steps: jax.Array  # -1 until the start has been split
    status: jax.Array


class _Local(NamedTuple):
    """The program around an iterate, with a norm in which errors have the units of f.

    Attributes:
        stiffness: Of each variable: its curvature, and what its cost amounts to.
        rho: How far each row moves under a unit multiplier; zero if it does not read y.
    """

    at: _Iterate
    matrices: kkt.Matrices
    residual: jax.Array
    sizes: Sizes
    stiffness: jax.Array
    rho: jax.Array

    def violation(self, missing: jax.Array) -> jax.Array:
        return jnp.where(self.rho > 0, missing**2 / self.rho, 0).sum()

    def error(self, residual: jax.Array, missing: jax.Array) -> jax.Array:
        total = (residual**2 / self.stiffness).sum() + self.violation(missing)
        return total / (len(residual) + len(missing))


class _Aim(NamedTuple):
    """What a step is to achieve.

    Attributes:
        mu: After the whole step.
        joining_mu: That at which the point is split again, if no step is taken.
        shift: Taken off the slacks, so that rows which all but hold at the start are held.
    """

    mu: jax.Array
    joining_mu: jax.Array
    shift: jax.Array
    goal: Any
    merit: jax.Array
    ceiling: jax.Array
    is_off_path: jax.Array
    restarts: jax.Array


class _Direction(NamedTuple):
    """Newton's step, and what its regularisation leaves of the two residuals."""

    y: jax.Array
    slack: jax.Array
    w: jax.Array
    left_residual: jax.Array
    left_missing: jax.Array
    slope: jax.Array  # of the Lagrangian with the new multipliers
    gain: jax.Array


def minimise(
    program: Program,
    y: jax.Array,
    w: jax.Array,
    tolerance: Tolerance,
    goal: Any = 0.0,
    most_steps: int = MOST_STEPS,
) -> End:
    """Solve the program from y and the multipliers w, up to the path's point at μ = `goal`."""
    start = program.point(_off_poles(program, program.within_bounds(y)), w)
    zero = jnp.zeros((), y.dtype)
    never, none = zero + jnp.inf, jnp.int32(0)
    slack = jnp.where(program.is_inequality, -start.constraints, 0)
    frames = jax.tree.map(jnp.zeros_like, jax.eval_shape(program.cones.split, w, zero).frames)
    first = _State(
        at=_Iterate(point=start, slack=slack, frames=frames, regularisation=w, mu=zero),
        memory=_Memory(
            ceiling=never,
            least=never,
            setbacks=none,
            record=never,
            idle=none,
            damping=zero,
            proximal=zero,
            gain=never,
            has_joined=jnp.asarray(False),
            most_mu=never,
        ),
        residual=y,
        sizes=Sizes(
            length=y,
            gradient=y,
            pull=y,
            constraints=w,
            curvature=y,
            scale=y,
            unit=zero,
            allowed_gap=zero,
        ),
        steps=jnp.int32(-1),
        status=jnp.int32(_RUNNING),
    )

    def step(state: _State) -> _State:
        local = _linearised(program, state.at, tolerance)
        status = _status(program, start, local, state, tolerance, goal, most_steps)
        state = state._replace(residual=local.residual, sizes=local.sizes, status=status)
        at, memory = _advance(program, local, state, tolerance, goal)
        # The barrier pushes y out along any ray on which f is level, and a restart undoes that.
        is_astray = _is_far(start, at.point) & ~_has_plunged(start, at.point)
        is_astray &= memory.idle >= _SETTINGS.patience
        at, gain = select(is_astray, (first.at, never), (at, memory.gain))
        memory = memory._replace(gain=gain)
        at = select(status == _RUNNING, at, state.at)
        return state._replace(at=at, memory=memory, steps=state.steps + 1)

    end = lax.while_loop(
        lambda state: in_any_instance(state.status == _RUNNING),
        step,
        mapped_like(first, (start, goal)),
    )
    return End(end.at.point, end.residual, end.sizes, end.status)


def _off_poles(program: Program, y: jax.Array) -> jax.Array:
    if program.poles is None:
        return y
    margin = jnp.minimum(_SETTINGS.margin * variable_scales(y), (program.upper - program.lower) / 4)
    is_on_pole = ((y == program.lower) | (y == program.upper)) & (program.distances(y) > 0)
    return jnp.where(is_on_pole, jnp.clip(y, program.lower + margin, program.upper - margin), y)


def _linearised(program: Program, at: _Iterate, tolerance: Tolerance) -> _Local:
    point = at.point
    matrices = program.matrices(point.y, point.w)
    sizes = program.sizes(point, matrices, tolerance)
    own = sizes.curvature + jnp.abs(point.gradient) / sizes.length
    least = _SETTINGS.least_stiffness * sizes.unit / sizes.length**2
    # A variable with almost no cost of its own is held by the multipliers.
    least += jnp.minimum(sizes.pull, sizes.unit / sizes.length) / sizes.length
    stiffness = jnp.where(own > 0, own + least, sizes.scale)
    residual = point.gradient + matrices.pull(point.w)
    return _Local(at, matrices, residual, sizes, stiffness, program.compliance(matrices, stiffness))


def _status(
    program: Program,
    start: Point,
    local: _Local,
    state: _State,
    tolerance: Tolerance,
    goal: Any,
    most_steps: int,
) -> jax.Array:
    at, matrices, residual, sizes, *_ = local
    point = at.point
    eps = float(jnp.finfo(residual.dtype).eps)
    missing = program.cones.rotated(at.frames, at.missing)
    is_solved = (
        (at.mu == goal)
        & program.is_stationary(point, residual, sizes, tolerance)
        & program.is_feasible(point, missing, at.regularisation > 0, sizes, tolerance)
        # Along a flat direction a small residual can still leave much to gain.
        & (state.memory.gain <= sizes.allowed_gap + eps * sizes.unit + eps**0.5 * goal)
    )
    # Far out, an error that is small beside a row's terms can still be worth all of f.
    worth = jnp.abs(point.w @ at.missing) + eps * jnp.abs(point.w) @ sizes.constraints
    is_exact = worth <= _SETTINGS.most_worth * tolerance.feasibility * sizes.objective
    is_solved &= is_exact | ~_is_far(start, point)
    broken = excess(point.constraints, program.is_inequality) * program.cones.is_scalar
    fall = start.objective - point.objective
    runs_off = has_run_off(start.y, point.y, fall, sizes.objective)
    runs_off &= (broken <= _SETTINGS.least_feasible * sizes.constraints).all()
    is_finite = jnp.isfinite(point.objective + missing.sum() + residual.sum())
    is_infeasible = program.is_infeasible(point, matrices, sizes, tolerance)
    is_spent = (state.steps >= most_steps) | (state.memory.damping > _SETTINGS.most_damping)
    if solver := matrices.jacobian.solver:
        is_spent |= jnp.logical_not(solver.goes_on(state.steps))
    status = jnp.where(is_spent | ~is_finite, Status.STEP_LIMIT.value, _RUNNING)
    status = jnp.where(is_infeasible & (state.steps >= 0), Status.FOLLOWER_INFEASIBLE.value, status)
    status = jnp.where(is_solved, Status.SOLVED.value, status)
    # A quadratic that has no minimum falls without limit. Otherwise y is lost on a level ray.
    is_unbounded = (program.constant is None) | _has_plunged(start, point)
    far_off = jnp.where(is_unbounded, Status.FOLLOWER_UNBOUNDED.value, Status.STEP_LIMIT.value)
    status = jnp.where(runs_off, far_off, status)
    status = jnp.where(~is_finite & (state.steps < 0), Status.NON_FINITE.value, status)
    return jnp.where(state.status == _RUNNING, status, state.status).astype(jnp.int32)


def _is_far(start: Point, point: Point) -> jax.Array:
    return largest(point.y) > _SETTINGS.reach * (1 + largest(start.y))


def _has_plunged(start: Point, point: Point) -> jax.Array:
    """Say whether f has fallen by far more than it can near the start."""
    nearby = jnp.abs(start.gradient) @ variable_scales(start.y)
    return start.objective - point.objective > _SETTINGS.reach * nearby


def _advance(
    program: Program, local: _Local, state: _State, tolerance: Tolerance, goal: Any
) -> tuple[_Iterate, _Memory]:
    memory = state.memory
    is_first = state.steps < 0
    aim = _aim(program, local, memory, is_first, tolerance, goal)
    y, w = local.at.point[:2]
    nothing = _Direction(*map(jnp.zeros_like, (y, w, w, y, w, y, aim.merit)))
    is_due = (state.status == _RUNNING) & ~is_first
    move = lax.cond(
        in_any_instance(is_due), lambda: _direction(program, local, aim, memory), lambda: nothing
    )
    is_sound = jnp.isfinite(move.gain + move.w.sum())
    setbacks = jnp.where(2 * aim.merit < memory.least, 0, memory.setbacks + 1)
    cycles = aim.is_off_path & (setbacks > _SETTINGS.setbacks)
    longest = (is_due & is_sound & ~cycles & ~aim.restarts).astype(y.dtype)
    move = select(is_sound, move, nothing)
    if program.constant is None:
        longest *= jnp.minimum(1, _SETTINGS.reach / largest(move.y / local.sizes.length))
    at, length, halvings = _line_search(
        program, local, aim, move, longest, state.status == _RUNNING
    )

    least_damping = _SETTINGS.rounding * jnp.finfo(y.dtype).eps
    change = _SETTINGS.change
    has_failed = ~is_sound | (halvings >= _SETTINGS.halvings)
    damping = jnp.maximum(least_damping, change * memory.damping)
    proximal = jnp.clip(change * memory.proximal, *_SETTINGS.proximal)
    advances = (2 * aim.merit < memory.record) | aim.restarts | is_first
    return at, _Memory(
        ceiling=jnp.where(length > 0, aim.ceiling, jnp.inf),
        least=jnp.where(length > 0, jnp.minimum(memory.least, aim.merit), jnp.inf),
        setbacks=setbacks,
        record=jnp.where(
            aim.restarts | is_first, jnp.inf, jnp.where(advances, aim.merit, memory.record)
        ),
        idle=jnp.where(advances, 0, memory.idle + 1),
        damping=jnp.where(has_failed, damping, memory.damping / change),
        proximal=jnp.where(halvings >= _SETTINGS.jam, proximal, memory.proximal / change**0.5),
        # Damping shortens a step along a flat direction, and with it the gain that the step shows.
        gain=jnp.where(length == 1, move.gain * (1 + memory.damping / least_damping), jnp.inf),
        has_joined=(length == 0) & (at.mu > goal),
        most_mu=jnp.where(is_first, aim.merit + local.sizes.unit + goal, memory.most_mu),
    )


def _aim(
    program: Program,
    local: _Local,
    memory: _Memory,
    is_first: jax.Array,
    tolerance: Tolerance,
    goal: Any,
) -> _Aim:
    at, _, residual, sizes, _, rho = local
    cones = program.cones
    # Before its first split, the start has negative slacks in place of errors.
    broken = jnp.where(is_first & cones.is_scalar, jnp.maximum(-at.slack, 0), 0)
    error = local.error(residual, at.missing + broken)
    merit = error + at.mu - goal
    centred = jnp.maximum(_SETTINGS.centring * error * bool(program.is_inequality.any()), goal)
    restarts = memory.idle >= _SETTINGS.patience
    centred = jnp.minimum(centred, memory.most_mu)
    mu = jnp.minimum(centred, jnp.maximum(_SETTINGS.growth * at.mu, goal))
    is_near = mu - goal <= jnp.maximum(_SETTINGS.finish * sizes.objective / len(residual), goal)

    nearly = jnp.fmin(sizes.constraints, rho * sizes.objective / sizes.constraints)
    shift = jnp.where(is_first & (cones.identity > 0), tolerance.feasibility * nearly, 0)
    # More rows hold at a cold start, such as zero, than a solution has.
    held = (at.slack - rho * at.point.w <= shift) & (rho > 0) & (cones.is_scalar | (shift > 0))
    joining_mu = jnp.where(
        restarts, _SETTINGS.restart * sizes.unit + goal, jnp.maximum(centred, at.mu)
    )
    return _Aim(
        mu=jnp.where(is_near, goal, mu),
        joining_mu=jnp.where(is_first, goal, joining_mu),
        shift=jnp.where(held.sum() <= len(residual), shift, 0),
        goal=goal,
        merit=merit,
        ceiling=jnp.clip(_SETTINGS.memory * memory.ceiling, merit, _SETTINGS.leeway * merit),
        is_off_path=(centred > _SETTINGS.off_path * at.mu) & ~memory.has_joined,
        restarts=restarts,
    )


def _direction(program: Program, local: _Local, aim: _Aim, memory: _Memory) -> _Direction:
    at, matrices, residual, sizes, _, rho = local
    cones = program.cones
    rotated = program.rotated(matrices, at.frames)
    regularisation = at.regularisation + memory.proximal * rho
    factors = kkt.factor(rotated, regularisation, sizes.scale, sizes.curvature, memory.damping)
    kept = jnp.where(at.mu > 0, aim.mu / at.mu, 0)
    target = cones.rotated(at.frames, at.point.constraints + kept * at.slack)
    # A second solve undoes what the factors add for general rows, and saves a step at the end.
    solves = 2 if len(matrices.jacobian.ineq) or matrices.own else 1
    accuracy = jnp.minimum((aim.merit / sizes.unit) ** 0.25, _SETTINGS.forcing)
    found = kkt.refined(rotated, factors, at.regularisation, residual, target, solves, accuracy)
    dw, left = (cones.rotated(at.frames, each, back=True) for each in (found.v, found.left_t))
    ds = -at.missing - matrices.jacobian.jvp(found.d)
    slope = residual + matrices.pull(dw)
    gain = jnp.abs(found.d @ (found.left_r if program.constant else slope))
    gain += jnp.where(at.mu > 0, jnp.abs(ds @ dw), 0)
    if program.model.structure.follower_is_linear and not matrices.own:  # so a vertex is exact
        gain = jnp.where(at.mu > aim.goal, jnp.maximum(gain, sizes.objective), gain)
    return _Direction(
        y=found.d,
        slack=ds,
        w=dw,
        left_residual=found.left_r,
        left_missing=left,
        slope=slope,
        gain=gain,
    )


def _line_search(
    program: Program,
    local: _Local,
    aim: _Aim,
    move: _Direction,
    longest: jax.Array,
    is_running: jax.Array,
) -> tuple[_Iterate, jax.Array, jax.Array]:
    """Return the next iterate, its step's length, and how often that was halved.

    Where no length will do, the last trial has none, and only joins the path.
    """

    def trial(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        _, length, halvings, _ = carry
        new = _moved(program, local, aim, move, length)
        fails = (length > 0) & ~_is_acceptable(program, local, aim, move, length, new)
        gives_up = aim.is_off_path | (halvings >= _SETTINGS.halvings)
        length = jnp.where(fails, jnp.where(gives_up, 0, length / 2), length)
        return new, length, halvings + fails, in_any_instance(fails)

    first = local.at, longest, (0 * longest).astype(jnp.int32), in_any_instance(is_running)
    return lax.while_loop(lambda carry: carry[-1], trial, first)[:-1]


def _moved(
    program: Program, local: _Local, aim: _Aim, move: _Direction, length: jax.Array
) -> _Iterate:
    at, _, _, sizes, _, rho = local
    mu = jnp.where(length == 1, aim.mu, at.mu + length * (aim.mu - at.mu))
    mu = jnp.where(length > 0, mu, aim.joining_mu)
    slack = at.slack + length * move.slack - aim.shift
    if program.poles is not None:
        rate = move.slack / at.slack
        near = _SETTINGS.near_pole * sizes.constraints
        is_steep = program.poles & (rho * at.point.w < at.slack) & (at.slack < near)
        is_steep &= jnp.abs(rate) < _SETTINGS.most_rate
        grown = jnp.minimum(at.slack * jnp.exp(length * rate), jnp.maximum(slack, near))
        slack = jnp.where(is_steep, jnp.maximum(grown, program.poles_gap), slack)
        # At a pole's own curvature, joining the path would give an enormous multiplier.
        joins = program.poles & (length == 0) & (mu > 0)
        rho = jnp.where(joins, jnp.maximum(rho, sizes.constraints**2 / sizes.objective), rho)
    is_split = (rho > 0) & ~aim.restarts
    v = jnp.where(is_split, slack - rho * (at.point.w + length * move.w), -at.point.constraints)
    split = program.cones.split(v, rho * mu)
    rho = jnp.where(rho > 0, rho, 1)
    y = _on_slacks(program, at.point.y + length * move.y, split.inside, sizes.length)
    point = program.point(y, split.outside / rho)
    return _Iterate(point, split.inside, split.frames, rho * split.ratio, mu)


def _on_slacks(program: Program, y: jax.Array, slack: jax.Array, length: jax.Array) -> jax.Array:
    """Return y at its slack's distance from any bound that is near, and so within its bounds."""
    level = program.model.structure.follower
    if not level.is_bound.any():
        return y
    lower, upper = program.stated_bounds()
    below, above = level.box(slack[level.num_general : level.num_inequalities])
    tied = finite_or(jnp.where(y - lower <= upper - y, lower + below, upper - above), y)
    return program.within_bounds(jnp.where(program.distances(y) <= length, tied, y))


def _is_acceptable(
    program: Program, local: _Local, aim: _Aim, move: _Direction, length: jax.Array, new: _Iterate
) -> jax.Array:
    """Say whether the merit falls, but for what the step's own regularisation leaves.

    The gradient of a curved f may well grow on the way down. So there the Lagrangian must fall
    instead, and the merit counts only what the split has done to the multipliers.
    """
    at, matrices, residual, sizes, *_ = local
    old, point = at.point, new.point
    eps = float(jnp.finfo(length.dtype).eps)
    if program.constant is None and matrices.own:
        after = program.conditions(point.y, point.w)[0]
    else:
        after = point.gradient + matrices.pull(point.w)
    after -= length * move.left_residual
    missing = new.missing - length * move.left_missing
    falls = jnp.isfinite(point.objective)
    if program.constant is None and not matrices.own:
        falls &= local.error(after, missing) <= _SETTINGS.overshoot * aim.ceiling + sizes.objective
        moved = point.y - old.y
        rise = point.objective - old.objective + old.w @ (point.constraints - old.constraints)
        allowed = (1 - _SETTINGS.armijo) * jnp.abs(moved @ move.slope)
        allowed += at.mu * len(old.w) + local.violation(at.missing)
        terms = jnp.abs(old.objective) + sizes.objective + sizes.pull @ sizes.length
        falls &= rise - residual @ moved <= allowed + _SETTINGS.rounding * eps * terms
        after = (1 - length) * residual + matrices.pull(point.w - old.w - length * move.w)
    merit = local.error(after, missing) + new.mu - aim.goal
    rounding = (_SETTINGS.rounding * eps) ** 2 * sizes.objective
    return falls & (merit <= aim.ceiling - _SETTINGS.armijo * length * aim.merit + rounding)
