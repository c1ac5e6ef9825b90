"""A convex follower with cones: Mehrotra's method along the path, and Newton's to finish.

The slack s = -g and the multiplier w lie in the cones and are complementary exactly if they are the
two parts of Moreau's decomposition of s - ρ w, for any ρ > 0. Newton's method on that equation
takes the place of the active set of `predictor_corrector`. It is tried from the start, and again
whenever the path has come much closer. It is exact at a cone's tip and at repeated eigenvalues.
With smoothing, the same equation gives the point of the path where s ∘ w = μ.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxbilevel.follower.certificate import Tolerance, has_run_off
from jaxbilevel.follower.dense_program import DenseProgram, Matrices, Point, Sizes
from jaxbilevel.follower.newton import variable_scales
from jaxbilevel.follower.solvers import BestReply, FollowerSolver, Search, kind_of
from jaxbilevel.model.cones import ConicForm
from jaxbilevel.model.convexity import is_convex_at
from jaxbilevel.model.model import Convexity, Model
from jaxbilevel.model.status import FollowerCheck, Status
from jaxbilevel.numerics import kkt
from jaxbilevel.numerics.cones import Product, Split
from jaxbilevel.numerics.safe import largest, select
from jaxbilevel.runtime.staging import outside_compiled_code, stage, when


@dataclass(frozen=True)
class _Settings:
    """The constants of the method.

    Attributes:
        path_steps: The most steps along the path, in all.
        newton_steps: The most steps of one try of Newton's method.
        setbacks: How many of them may fail to halve the least error so far.
        fall: Of μ along the path, after which Newton's method is tried again.
        to_boundary: The share of the way to a cone's boundary that a step may go.
        margin: In lengths, by which the start of the path lies inside the cones.
        shortest_step: One along the path that is shorter shows that it is lost.
        halvings: The most of a step that leaves the functions' domain.
    """

    path_steps: int = 60
    newton_steps: int = 10
    setbacks: int = 2
    fall: float = 1e-3
    to_boundary: float = 0.98
    margin: float = 0.3
    shortest_step: float = 1e-5
    halvings: int = 30


_SETTINGS = _Settings()


class Local(NamedTuple):
    """The optimality conditions at a point, in the frame of the decomposition.

    Attributes:
        rho: For each row, the ρ of its cone.
        w: The multipliers of the decomposition, which lie in the cones.
        missing: By how much the constraints miss its slacks, which are complementary to those.
        sizes: With one size for all the rows of a cone.
    """

    matrices: Matrices
    sizes: Sizes
    rho: jax.Array
    split: Split
    w: jax.Array
    missing: jax.Array


class ConicProgram(NamedTuple):
    dense: DenseProgram
    cones: Product
    tolerance: Tolerance
    smoothing: jax.Array

    def sizes(self, point: Point, matrices: Matrices) -> Sizes:
        sizes = self.dense.sizes(point, matrices, self.tolerance)
        own = sizes.constraints + jnp.where(self.cones.is_scalar, 0, jnp.abs(point.constraints))
        return sizes._replace(constraints=self.cones.pooled(own))

    def local(self, point: Point) -> Local:
        matrices = self.dense.matrices(point.y, point.w)
        sizes = self.sizes(point, matrices)
        rho = self.cones.pooled(matrices.jacobian.squared().jvp(1 / sizes.scale), jnp.mean)
        rho = jnp.where(rho > 0, rho, 1)
        split = self.cones.split(-point.constraints - rho * point.w, rho * self.smoothing)
        missing = point.constraints + split.inside
        return Local(matrices, sizes, rho, split, split.outside / rho, missing)

    def rotated(self, jacobian: kkt.Jacobian, frames: Any) -> kkt.Jacobian:
        return replace(jacobian, ineq=self.cones.rotated(frames, jacobian.ineq))

    def is_optimal(self, point: Point, local: Local) -> jax.Array:
        """Say whether the point meets the optimality conditions, to a small backward error."""
        allowed = self.dense.allowed_violation(local.sizes, self.tolerance)
        rounding = jnp.finfo(point.w.dtype).eps * self.cones.pooled(jnp.abs(local.split.inside))
        is_met = (jnp.abs(local.missing) <= allowed + 4 * rounding).all()
        jacobian = local.matrices.jacobian
        return is_met & self.dense.is_stationary(
            point, local.w, jacobian, local.sizes, self.tolerance
        )

    def error(self, point: Point, local: Local) -> jax.Array:
        """Return the size of the residual, in the units of f."""
        residual = point.gradient + local.matrices.jacobian.vjp(local.w)
        return (residual**2 / local.sizes.scale).sum() + (local.missing**2 / local.rho).sum()

    def moved(self, y: jax.Array, w: jax.Array) -> Point:
        return self.dense.point(jnp.clip(y, self.dense.lower, self.dense.upper), w)


class _Newton(NamedTuple):
    point: Point
    local: Local
    least_error: jax.Array
    setbacks: jax.Array
    steps: jax.Array
    is_solved: jax.Array


def _newton_step(program: ConicProgram, state: _Newton) -> _Newton:
    point = state.point
    local = state.local._replace(matrices=program.dense.constant or state.local.matrices)
    cones = program.cones
    frames = local.split.frames
    hessian, stated = local.matrices
    jacobian = program.rotated(stated, frames)
    regularisation = local.rho * local.split.ratio
    factors = kkt.factor(hessian, jacobian, regularisation, local.sizes.scale)
    residual = point.gradient + stated.vjp(local.w)
    found = kkt.refined(
        factors, hessian, regularisation, residual, cones.rotated(frames, local.missing), 2
    )
    new = program.moved(point.y + found.d, local.w + cones.rotated(frames, found.v, back=True))
    after = program.local(new)
    error = program.error(new, after)
    # Along a flat direction a small residual can still leave much to gain.
    gain = jnp.abs(found.d @ found.left_r) if program.dense.constant else error
    is_solved = program.is_optimal(new, after) & (gain <= after.sizes.allowed_gap)
    setbacks = state.setbacks + ~(error <= state.least_error / 4)
    return _Newton(
        point=new,
        local=_without_constants(program, after),
        least_error=jnp.fmin(error, state.least_error),
        setbacks=jnp.where(jnp.isfinite(error), setbacks, _SETTINGS.newton_steps),
        steps=state.steps + 1,
        is_solved=is_solved,
    )


def _without_constants(program: ConicProgram, local: Local) -> Local:
    """Leave out constant matrices, which a loop would copy for each instance of a batch."""
    nothing: Any = None
    return local._replace(matrices=nothing) if program.dense.constant else local


def _finish(program: ConicProgram, point: Point, is_due: jax.Array) -> tuple[Point, jax.Array]:
    """Try Newton's method from a point. Return its end, and whether that is optimal."""
    local = program.local(point)
    none = jnp.int32(0)
    first = _Newton(
        point=point,
        local=_without_constants(program, local),
        least_error=program.error(point, local),
        setbacks=jnp.where(is_due, none, _SETTINGS.newton_steps),
        steps=none,
        is_solved=jnp.asarray(False),
    )

    def goes_on(state: _Newton) -> jax.Array:
        has_steps = (state.setbacks <= _SETTINGS.setbacks) & (state.steps < _SETTINGS.newton_steps)
        return has_steps & ~state.is_solved

    end = lax.while_loop(goes_on, lambda state: _newton_step(program, state), first)
    return end.point._replace(w=end.local.w), end.is_solved


class _Path(NamedTuple):
    point: Point
    slack: jax.Array
    steps: jax.Array
    is_lost: jax.Array

    def mu(self, cones: Product) -> jax.Array:
        return self.slack @ self.point.w / float(cones.identity.sum())


def _path_start(program: ConicProgram, y: jax.Array) -> _Path:
    dense = program.dense
    cones = program.cones
    margin = jnp.minimum(_SETTINGS.margin * variable_scales(y), (dense.upper - dense.lower) / 4)
    y = jnp.clip(y, dense.lower + margin, dense.upper - margin)
    point = dense.point(y, jnp.zeros(len(cones.identity), y.dtype))
    sizes = program.sizes(point, dense.matrices(y, point.w))
    room = jnp.maximum(
        cones.pooled(jnp.abs(point.constraints)), _SETTINGS.margin * sizes.constraints
    )
    is_inside = dense.model.structure.follower.is_bound & (point.constraints < 0)
    room = jnp.where(is_inside, -point.constraints, jnp.where(room > 0, room, 1))
    mu = jnp.maximum((sizes.scale * sizes.length**2).mean(), program.smoothing)
    identity = cones.identity.astype(y.dtype)
    return _Path(
        point._replace(w=mu / room * identity), room * identity, jnp.int32(0), jnp.asarray(False)
    )


def _path_step(program: ConicProgram, start: Point, path: _Path) -> _Path:
    """Take a step of Mehrotra's method, in the scaling of Nesterov and Todd."""
    point = path.point
    cones = program.cones
    hessian, stated = matrices = program.dense.matrices(point.y, point.w)
    sizes = program.sizes(point, matrices)
    scaled = cones.scaled(path.slack, point.w)
    jacobian = program.rotated(stated, scaled.frame)
    factors = kkt.factor(hessian, jacobian, scaled.regularisation, sizes.scale)
    residual = point.gradient + stated.vjp(point.w)
    missing = cones.rotated(scaled.frame, point.constraints + path.slack)

    _, dw = factors.solve(residual, missing - scaled.slack)
    ds = -scaled.slack - scaled.regularisation * dw
    # In this first direction the rates of a slack and its multiplier add up to -1.
    rates = cones.joined("rates", scaled.w, dw)
    length = 1 / jnp.maximum(1, jnp.maximum(-rates, 1 + rates).max())
    mu = path.mu(cones)
    target = jnp.maximum((1 - length) ** 3 * mu, program.smoothing)
    second_order = jnp.where(target > program.smoothing, length, 0) * cones.joined(
        "product", ds, dw
    )
    aim = target * cones.identity.astype(mu.dtype) - second_order
    shift = cones.joined("quotient", aim, scaled.w) - scaled.slack

    found = kkt.refined(factors, hessian, scaled.regularisation, residual, missing + shift, 1)
    ds = shift - scaled.regularisation * found.v
    rates = jax.vmap(lambda at, step: cones.joined("rates", at, step))(
        jnp.stack([scaled.slack, scaled.w]), jnp.stack([ds, found.v])
    )
    length = _SETTINGS.to_boundary / jnp.maximum(_SETTINGS.to_boundary, (-rates).max())
    if program.dense.constant is None:
        length = _within_domain(program, point, found.d, length)
    slack_step = -(point.constraints + path.slack + stated.jvp(found.d))
    slack = jnp.where(cones.is_equality, 0, path.slack + length * slack_step)
    w = point.w + length * cones.rotated(scaled.frame, found.v, back=True)
    new = program.moved(point.y + length * found.d, w)
    has_moved = (length > _SETTINGS.shortest_step) & jnp.isfinite(new.objective + slack @ w)
    runs_off = has_run_off(
        start.y, new.y, start.objective - new.objective, sizes.gradient @ sizes.length
    )
    point, slack = select(has_moved, (new, slack), (point, path.slack))
    return _Path(point, slack, path.steps + 1, ~has_moved | runs_off)


def _within_domain(
    program: ConicProgram, point: Point, step: jax.Array, length: jax.Array
) -> jax.Array:
    """Halve a step until the Lagrangian is finite, and at most twice as curved as its model."""
    weights = jnp.append(1, point.w)
    lagrangian = jax.value_and_grad(lambda y: program.dense.values(y) @ weights)
    (here, slope), (_, bend) = jax.jvp(lagrangian, (point.y,), (step,))
    rounding = jnp.finfo(here.dtype).eps ** 0.75 * (
        jnp.abs(here) + jnp.abs(slope) @ jnp.abs(point.y)
    )

    def is_too_long(length: jax.Array) -> jax.Array:
        allowed = here + length * slope @ step + length**2 * bend @ step + rounding
        holds = program.dense.values(point.y + length * step) @ weights <= allowed
        return ~holds & (length > 2.0**-_SETTINGS.halvings)

    return lax.while_loop(is_too_long, lambda length: length / 2, length)


class _Rounds(NamedTuple):
    path: _Path
    point: Point  # where Newton's method begins, and then where it ended
    is_solved: jax.Array
    unfinished: jax.Array


def minimise(program: ConicProgram, y: jax.Array) -> tuple[Point, jax.Array]:
    """Solve the follower from y. Return the point with the cones' multipliers, and a `Status`."""
    cones = program.cones
    inside = _path_start(program, y)

    def one_round(state: _Rounds) -> _Rounds:
        # Without curvature, Newton's method has nothing to go by until the path has multipliers.
        is_due = (state.path.steps > 0) | (not program.dense.model.structure.follower_is_linear)
        point, is_solved = _finish(program, state.point, is_due)
        goal = jnp.maximum(_SETTINGS.fall * state.path.mu(cones), 2 * program.smoothing)

        def is_open(path: _Path) -> jax.Array:
            return ~(is_solved | path.is_lost) & (path.steps < _SETTINGS.path_steps)

        path = lax.while_loop(
            lambda path: (
                is_open(path) & ((path.mu(cones) > goal) | (path.steps == state.path.steps))
            ),
            lambda path: _path_step(program, inside.point, path),
            state.path,
        )
        return _Rounds(path, select(is_solved, point, path.point), is_solved, is_open(state.path))

    first = _Rounds(
        inside, program.moved(y, 0 * inside.slack), jnp.asarray(False), jnp.asarray(True)
    )
    end = lax.while_loop(lambda state: state.unfinished, one_round, first)
    point = end.point
    sizes = program.sizes(point, program.dense.matrices(point.y, point.w))
    fall = inside.point.objective - point.objective
    violation = largest(point.constraints + end.path.slack)
    scale = 1 + largest(point.y) + largest(inside.point.constraints)
    cases = {
        Status.NON_FINITE: ~jnp.isfinite(point.objective + point.constraints.sum()),
        Status.FOLLOWER_UNBOUNDED: has_run_off(
            inside.point.y, point.y, fall, sizes.gradient @ sizes.length
        ),
        Status.SOLVED: end.is_solved,
        Status.FOLLOWER_INFEASIBLE: violation > program.tolerance.feasibility**0.5 * scale,
    }
    status = jnp.select(list(cases.values()), [s.value for s in cases], Status.STEP_LIMIT.value)
    return point, status.astype(jnp.int32)


def program_at(
    form: ConicForm, model: Model, x: jax.Array, tolerance: Tolerance, smoothing: Any
) -> ConicProgram:
    dense = DenseProgram.at(form.model(model), x)
    return ConicProgram(dense, form.cones, tolerance, jnp.asarray(smoothing, x.dtype))


@dataclass(frozen=True, kw_only=True)
class Conic(FollowerSolver):
    """Its reply's `detail` is the cones' multipliers, and so are those of its `centre`.

    Compiled code holds the search only if convexity depends on the numbers.
    """

    form: ConicForm

    is_global = True

    def solve(
        self, model: Model, z: jax.Array, tolerance: Tolerance, seed: jax.Array, *_: Any
    ) -> BestReply:
        return self.respond(model, z, tolerance, seed, None)

    def respond(
        self,
        model: Model,
        z: jax.Array,
        tolerance: Tolerance,
        seed: jax.Array,
        smoothing: jax.Array | None,
    ) -> BestReply:
        def fall_back(failed: BestReply) -> BestReply:
            found = Search().solve(model, z, tolerance, seed, np.False_)
            return _with_cone_multipliers(model, z, found, failed, form=self.form)

        reply, is_unsettled, is_unfit = _solved(model, z, tolerance, smoothing, form=self.form)
        if self.form.structure.convexity < Convexity.ALWAYS:
            reply = when(is_unfit, fall_back, reply)
        return outside_compiled_code(is_unsettled, fall_back, reply)[0]


@stage("solving the follower", loops=True)
def _solved(
    model: Model, z: jax.Array, tolerance: Tolerance, smoothing: jax.Array | None, form: ConicForm
) -> tuple[BestReply, jax.Array, jax.Array]:
    """Return the reply, whether the method left it unsettled, and whether it is not convex."""
    x, y = jnp.split(model.completed(z), [model.structure.n])
    program = program_at(form, model, x, tolerance, 0)
    centre = None
    if smoothing is None:
        point, status = minimise(program, y)
    else:
        both = jnp.stack([0 * smoothing, smoothing])
        points, statuses = lax.map(lambda mu: minimise(program._replace(smoothing=mu), y), both)
        point, status = jax.tree.map(lambda pair: pair[0], (points, statuses))
        is_centred = statuses[1] == Status.SOLVED.value
        centre = jnp.where(is_centred, points.y[1], jnp.nan), points.w[1]
    is_convex = is_convex_at(program.dense.model, jnp.append(x, point.y), point.w)
    is_claimed = status == Status.SOLVED.value
    status = jnp.where(is_claimed & ~is_convex, Status.STEP_LIMIT.value, status)
    reply = BestReply(
        y=point.y,
        w=form.stated_multipliers(point.w),
        status=status,
        kind=kind_of(status, is_convex, FollowerCheck.NONE),
        gap=jnp.abs(point.w @ point.constraints),
        competitors=jnp.int32(0),
        undercut=jnp.asarray(False),
        needs_newton=jnp.asarray(False),
        misread=is_claimed & is_convex & program.dense.dips(point, point.w, tolerance),
        centre=centre,
        detail=point.w,
    )
    return reply, (status == Status.STEP_LIMIT.value) & is_convex, ~is_convex


@stage()
def _with_cone_multipliers(
    model: Model, z: jax.Array, found: BestReply, failed: BestReply, form: ConicForm
) -> BestReply:
    """Return a reply of the stated problem with each multiplier along its cone's normal."""
    constraints = form.model(model).follower(jnp.append(z[: model.structure.n], found.y))[1:]
    w = found.w[np.array(form.origins)] * form.cones.normals(-constraints)
    return found._replace(detail=w, centre=jax.tree.map(lambda a: jnp.nan * a, failed.centre))
