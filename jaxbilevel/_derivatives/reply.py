"""The derivatives of a convex follower's reply, of one through cones, and of an equilibrium.

The reply y, its slacks s = -g and its multipliers w solve

    ∇f + Jᵀw = 0,    s ∘ w = μ e,

where ∘ is the cones' Jordan product (Alizadeh, Haeberly and Overton, 1998). These equations have no
kink and no eigenvector, so the implicit function theorem gives derivatives of any order, at a
cone's tip and at repeated eigenvalues too. In the frame of the reply's own eigenvectors their
Jacobian is the matrix of `_numerics.kkt`, as in each step of the solver.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxbilevel._derivatives.follower import TIE_DAMPING, UNSOLVED, linearised_at
from jaxbilevel._derivatives.implicit import Linear, with_root_jvp
from jaxbilevel._derivatives.probing import drifts, generic, is_smooth
from jaxbilevel._follower import path
from jaxbilevel._follower.certificate import Tolerance
from jaxbilevel._follower.convex import Convex
from jaxbilevel._follower.program import Program, Sizes
from jaxbilevel._follower.solvers import BestReply
from jaxbilevel._model.cones import ConicForm
from jaxbilevel._model.model import Model, Structure
from jaxbilevel._model.status import Status
from jaxbilevel._numerics import kkt
from jaxbilevel._numerics.cones import Product
from jaxbilevel._numerics.safe import finite_or, largest
from jaxbilevel._runtime.control import in_any_instance, mapped_like, when


@dataclass(frozen=True)
class _Settings:
    """The thresholds by which a derivative is judged to be sound.

    Attributes:
        rounding: As a power of eps, what a refined solve leaves beside its right-hand side.
        product_rounding: In multiples of eps, beside the terms of an equation.
        settled: The share of the solution by which the last refinement may change it.
        solves: The first, and two that refine it.
        multiplier_error: Times the tolerance. A multiplier below it may be the error of a zero.
        slack_error: The same for a slack.
        coupled: A Jordan product of marks is either rounding, below this, or of the order of one.
        largest_multiplier: Of a cone, over f's size. More shows that it has no interior.
    """

    rounding: float = 0.7
    product_rounding: int = 4
    settled: float = 0.05
    solves: int = 3
    multiplier_error: int = 100
    slack_error: int = 10
    coupled: float = 0.01
    largest_multiplier: float = 1e3


_SETTINGS = _Settings()


class Test(NamedTuple):
    is_solved: jax.Array
    is_idle: jax.Array  # for each constraint: the solution leaves its multiplier alone


class Equations(NamedTuple):
    """The linearised optimality conditions, with their factors."""

    matrices: kkt.Matrices
    regularisation: jax.Array
    scale: jax.Array
    curvature: jax.Array
    norms: jax.Array  # of each cone's gradients; infinite if it does not read y
    factors: Any = None
    is_tied: Any = False  # they leave a direction free, and the factors are damped

    def factored(self, damping: Any = 0.0) -> "Equations":
        factors = kkt.factor(
            self.matrices, self.regularisation, self.scale, self.curvature, damping
        )
        return self._replace(factors=factors)

    def solve(self, r: jax.Array, t: jax.Array, transposed: bool = False) -> kkt.Refined:
        system = self.matrices, self.factors, self.regularisation
        return kkt.refined(*system, r, t, _SETTINGS.solves, 0.0, transposed)

    def least_solution(self, r: jax.Array, t: jax.Array, transposed: bool) -> Sequence[jax.Array]:
        """Return d and v. Among ties, solve again for what the first solution reaches."""

        def again(_: int, carry: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
            found = self.solve(carry[2], carry[3], transposed)
            return found.d, found.v, r - found.left_r, t - found.left_t

        first = jnp.zeros_like(r), jnp.zeros_like(t), r, t
        return lax.fori_loop(0, jnp.where(self.is_tied, 2, 1), again, first)[:2]

    def prepared(self, structure: Structure, is_solved: jax.Array) -> "Equations":
        """Return them with factors, which are made again with damping if the reply is tied."""
        damping = jnp.finfo(self.scale.dtype).eps ** TIE_DAMPING

        def attempt(carry: tuple[Any, ...]) -> tuple[Any, ...]:
            _, is_tied, count = carry
            equations = self.factored(jnp.where(is_tied, damping, 0))
            is_tied |= ~equations.is_unique(structure) & is_solved
            return equations.factors, is_tied, count + jnp.where(in_any_instance(is_tied), 1, 2)

        blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(self.factored).factors)
        first = *mapped_like((blank, jnp.asarray(False)), self), 0
        factors, is_tied, _ = lax.while_loop(lambda carry: carry[-1] < 2, attempt, first)
        return self._replace(factors=factors, is_tied=is_tied)

    def is_unique(self, structure: Structure) -> jax.Array:
        """Say whether they absorb a generic change of f's gradient."""
        tilt = (generic(self.scale) - 1) * jnp.sqrt(self.scale)
        tilt *= structure.is_original[structure.n :]
        return self.test(tilt, jnp.zeros_like(self.regularisation)).is_solved

    def test(self, r: jax.Array, t: jax.Array, noise: Any = 0) -> Test:
        """Say whether the equations have a solution."""
        found = self.solve(r, t)
        root = jnp.sqrt(self.scale)
        norms = self.norms
        eps = jnp.finfo(r.dtype).eps
        zero = eps**UNSOLVED
        sizes = abs(self.matrices)
        # Each equation is measured by its own terms, so that a large one hides no other's error.
        whole = jnp.maximum(largest(r / root), largest(t / norms))
        rounding = eps**_SETTINGS.rounding * whole
        forces = jnp.abs(r) + sizes.hessian @ jnp.abs(found.d) + sizes.pull(jnp.abs(found.v))
        moves = jnp.abs(t) + sizes.jacobian.jvp(jnp.abs(found.d))
        terms = jnp.append(forces / root, moves / norms)
        errors = jnp.abs(jnp.append(found.left_r / root, found.left_t / norms))
        allowed = jnp.minimum(zero * terms + rounding, zero * whole) + noise
        # An ill-conditioned matrix leaves much rounding, but unlike a singular one lets d settle.
        has_settled = largest(found.last * root) <= _SETTINGS.settled * largest(found.d * root)
        allowed += jnp.where(has_settled, _SETTINGS.product_rounding * eps * terms, 0)
        # Likewise a multiplier that answers a push on its own variables is no other row's rounding.
        push = sizes.jacobian.jvp(jnp.abs(r) / self.scale) / norms
        rounding = jnp.where(push > 0, jnp.minimum(rounding, zero * push), rounding)
        return Test((errors <= allowed).all(), jnp.abs(found.v) * norms <= rounding)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class ActiveSet:
    """All that the derivatives of a reply need.

    Attributes:
        point: y, and the multipliers in the frames.
        offset: What must be added to the slacks to make them exactly complementary to those.
        divisors: For each coordinate of s ∘ w, the factor on its slack, or if that is zero, minus
            the one on its multiplier.
        exact: y and the multipliers without smoothing.
    """

    point: jax.Array
    frames: Any
    offset: jax.Array
    divisors: jax.Array
    shares: jax.Array | None
    equations: Equations
    exact: jax.Array
    smoothing: jax.Array
    form: ConicForm = field(metadata={"static": True})

    def _program(self, model: Model, x: jax.Array) -> Program:
        return Program.of_functions(self.form.model(model), x, self.shares)

    def _moved(self, model: Model, x: jax.Array, shift: Any) -> Sequence[jax.Array]:
        z = self._program(model, x).with_x(self.point[: model.structure.m])
        shift = self.form.shift(model, z, shift + jnp.zeros(self.form.count, x.dtype))
        point = with_root_jvp(_residual, _inverses, self.point, (model, x, shift), self)
        point = point - lax.stop_gradient(point)
        y, w = jnp.split(point, [model.structure.m])
        moved = jnp.append(y, self.form.cones.rotated(self.frames, w, back=True))
        y, w = jnp.split(self.exact + moved, [model.structure.m])
        return y, self._program(model, x).prices(w)

    def reply(self, model: Model, x: jax.Array, shift: Any = 0.0) -> Sequence[jax.Array]:
        """Return y and w as functions of x, the model's numbers and a `shift` of the rows."""
        y, w = self._moved(model, x, shift)
        return y, self.form.stated_multipliers(model, self._program(model, x).with_x(y), w)

    def follow(self, model: Model, x: jax.Array, _: jax.Array) -> Sequence[jax.Array]:
        """Return y, w and f as functions of x and the model's numbers."""
        y, w = self._moved(model, x, 0.0)
        values = self._program(model, x).values(y)
        # The Lagrangian is stationary, so its derivative is f's even if y's is smoothed or unsound.
        is_held = self.form.cones.pooled(jnp.abs(self.exact[len(y) :])) > 0
        held = jnp.where(self.smoothing > 0, lax.stop_gradient(w), w)
        value = values[0] + jnp.where(is_held, held * values[1:], 0).sum()
        z = self._program(model, x).with_x(y)
        return y, self.form.stated_multipliers(model, z, w), value


def _residual(point: jax.Array, inputs: Any, active_set: ActiveSet) -> jax.Array:
    model, x, shift = inputs
    cones = active_set.form.cones
    y, w = jnp.split(point, [model.structure.m])
    w = cones.rotated(active_set.frames, w, back=True)
    stationarity, constraints = active_set._program(model, x).conditions(y, w)
    slack = active_set.offset - constraints - shift
    if cones.is_scalar.all():  # an infinite derivative of a row that is not active must not count
        slack = jnp.where(active_set.divisors > 0, slack, -active_set.divisors)
    products = cones.rotated(active_set.frames, cones.product(slack, w))
    return jnp.append(stationarity, -products / active_set.divisors)


def _inverses(_: Linear, __: jax.Array, ___: Any, active_set: ActiveSet) -> tuple[Linear, Linear]:
    """Return the products with the inverse of the residual's Jacobian, and with its transpose.

    That is the matrix of the equations, but that a row which they drop says only what v is.
    """
    equations = active_set.equations
    size = len(equations.scale)
    is_dropped = active_set.divisors < 0

    def solve(rhs: jax.Array) -> jax.Array:
        p, q = jnp.split(rhs, [size])
        known = jnp.where(is_dropped, q, 0)
        d, v = equations.least_solution(equations.matrices.pull(known) - p, -q, False)
        return jnp.append(d, v + known)

    def solve_transposed(rhs: jax.Array) -> jax.Array:
        p, q = jnp.split(rhs, [size])
        d, v = equations.least_solution(-p, -q, True)
        return jnp.append(d, jnp.where(is_dropped, q - equations.matrices.T.jacobian.jvp(d), v))

    return solve, solve_transposed


def _forces(matrices: kkt.Matrices, sizes: Sizes) -> jax.Array:
    """Return for each row the size of a multiplier that would balance its variables' terms."""
    own = jnp.where(sizes.gradient > 0, sizes.gradient, sizes.scale * sizes.length)
    terms = (own + sizes.pull) * sizes.length**2
    return finite_or(abs(matrices.jacobian).jvp(terms) / sizes.constraints**2, 0)


def _on_face(
    cones: Product, frames: Any, regularisation: jax.Array, is_flat: jax.Array
) -> jax.Array:
    """Hold the coordinates that a zero eigenvalue with no gradient forces to be zero.

    Such a cone has no interior, and y stays on one face of it (Borwein and Wolkowicz, 1981).
    """
    ones = jnp.ones_like(regularisation)
    factors = (
        cones.rotated(frames, each, back=True) for each in (jnp.where(is_flat, ones, 0), ones)
    )
    is_coupled = jnp.abs(cones.rotated(frames, cones.product(*factors))) > _SETTINGS.coupled
    return jnp.where(is_coupled & jnp.isfinite(regularisation), 0, regularisation)


def examine(
    form: ConicForm,
    program: Program,
    y: jax.Array,
    w: jax.Array,
    tolerance: Tolerance,
    smoothing: Any,
    is_solved: jax.Array,
) -> tuple[ActiveSet, jax.Array]:
    """Return the active set of the program's solution, and whether its derivatives are sound.

    They are if the equations can be solved for a generic change of f, so that the reply is unique,
    and for a generic change of x and params, which moves no weakly active constraint. Only the
    first test is compiled where no one reads the flag.
    """
    cones = form.cones
    structure = program.model.structure
    point = program.point(y, w)
    matrices = program.matrices(y, w)
    sizes = program.sizes(point, matrices, tolerance)
    forces = cones.pooled(_forces(matrices, sizes))
    rho = program.compliance(matrices, sizes.scale)

    def all_but_zero(compliance: jax.Array) -> jax.Array:
        slack = tolerance.feasibility * jnp.fmin(sizes.constraints, compliance * forces)
        return jnp.where(smoothing > 0, 0, slack) * cones.identity.astype(y.dtype)

    # A row that all but holds is held, unless closing it would change the gradient: a tiny share
    # under an entropy is far from its bound, as the entropy sees it.
    nearly = all_but_zero(rho)
    norms = jnp.where(rho > 0, jnp.sqrt(rho), jnp.inf)
    rho = jnp.where(rho > 0, rho, 1)
    split = cones.split(-point.constraints - nearly - rho * w, rho * smoothing)
    held = cones.rotated(split.frames, split.outside / rho)
    pressure = jnp.where(cones.is_equality, 1, split.outside_scale / rho)
    room = jnp.where(split.inside_scale > 0, split.inside_scale, 1)
    rotated = program.rotated(matrices, split.frames)
    regularisation = rho * split.ratio
    if form.has_cones:
        slopes = abs(rotated.jacobian).jvp(sizes.length) / sizes.constraints
        is_flat = (regularisation == 0) & (slopes < tolerance.feasibility**0.5)
        regularisation = _on_face(cones, split.frames, regularisation, is_flat)
    equations = Equations(rotated, regularisation, sizes.scale, sizes.curvature, norms)
    # All that follows waits for this: factorisations side by side can deadlock before JAX 0.12.
    equations = equations.prepared(structure, is_solved)
    active_set = ActiveSet(
        point=jnp.append(y, held),
        frames=split.frames,
        offset=split.inside + point.constraints,
        divisors=jnp.where(pressure > 0, pressure, -room),
        shares=program.shares,
        equations=equations,
        exact=jnp.append(y, w),
        smoothing=jnp.asarray(smoothing, y.dtype),
        form=form,
    )

    def conditions(model: Model, x: jax.Array) -> jax.Array:
        stationarity, constraints = program._replace(model=model, x=x).conditions(y, w)
        return jnp.append(
            stationarity, jnp.where(pressure > 0, cones.rotated(split.frames, constraints), 0)
        )

    by_x, by_params = drifts(conditions, program.model, program.x)
    # Nearly dependent constraints have huge multipliers, whose push would hide the shift's error.
    push, shift = jnp.split(by_x + by_params, [len(y)])
    other_shift = (by_x - by_params)[len(y) :]  # so that no chance cancellation fools both tests
    is_held = (equations.regularisation == 0) & jnp.isfinite(norms)
    error = largest(jnp.where(is_held, tolerance.feasibility * sizes.constraints / norms, 0))
    tests = (push, shift, 0 * error), (0 * push, other_shift, error)
    found = jax.vmap(equations.test)(*map(jnp.stack, zip(*tests, strict=True)))
    is_held &= program.is_inequality
    is_weak, may_be_weak = (
        is_held & (pressure <= times * tolerance.feasibility * forces)
        for times in (2, _SETTINGS.multiplier_error)
    )

    def is_unique_without_them(_: jax.Array) -> jax.Array:
        dropped = jnp.where(may_be_weak, jnp.inf, equations.regularisation)
        return equations._replace(regularisation=dropped).factored().is_unique(structure)

    regular = ~equations.is_tied & found.is_solved.all() & (~is_weak | found.is_idle[0]).all()
    if program.is_inequality.any():
        # Only true curvature limits a slack's error. The scale adds a floor, from a guessed length.
        stiffness = sizes.curvature + jnp.finfo(y.dtype).eps * sizes.scale
        doubt = _SETTINGS.slack_error * all_but_zero(program.compliance(matrices, stiffness))
        regular &= ~((pressure == 0) & (split.inside_scale < doubt)).any()
        regular = when(regular & may_be_weak.any(), is_unique_without_them, regular)
    if form.has_cones:
        # Where a slack and its multiplier vanish together, they do so only as a square root.
        margin = pressure / forces + split.inside_scale / sizes.constraints
        is_strict = cones.is_scalar | jnp.isinf(norms) | (margin > tolerance.feasibility**0.5)
        regular &= is_strict.all() | (smoothing > 0)
        # Nearly dependent rows have any multipliers, and the cones' curvature depends on those.
        is_curved = (finite_or(split.ratio, 0) > 0) & ~cones.is_scalar
        moved = equations.solve(0 * y, jnp.where(is_held, generic(w) * sizes.constraints, 0)).d
        is_qualified = largest(moved / sizes.length) <= tolerance.feasibility**-0.5
        regular &= is_qualified | ~is_curved.any()
        regular &= jnp.abs(w) @ sizes.constraints <= _SETTINGS.largest_multiplier * sizes.objective
    return active_set, regular & is_smooth(program.model, program.with_x(y))


def examine_reply(
    solver: Convex,
    model: Model,
    x: jax.Array,
    reply: BestReply,
    tolerance: Tolerance,
    smoothing: jax.Array | None,
) -> tuple[ActiveSet, jax.Array]:
    """Return the active set of the solver's reply at x, and whether its derivatives are sound."""
    y, w, smoothing, is_centred = linearised_at(model, reply._replace(w=reply.detail), smoothing)
    program = solver.program(model, jnp.append(x, y))
    is_solved = reply.status == Status.SOLVED.value
    mu = 0.0 if smoothing is None else smoothing
    active_set, regular = examine(solver.form, program, y, w, tolerance, mu, is_solved)
    active_set = replace(active_set, exact=jnp.append(reply.y, reply.detail))
    return active_set, regular & is_centred & (reply.competitors == 0)


class Followed(NamedTuple):
    active_set: ActiveSet
    status: jax.Array
    regular: jax.Array


@dataclass(frozen=True)
class Replies:
    """Gives the replies of a follower with cones, or of a game, with their derivatives."""

    form: ConicForm

    def at(self, model: Model, z: jax.Array, w: jax.Array, smoothing: jax.Array) -> Followed:
        """Return the reply at the x of z, from its y and the stated multipliers w."""
        structure = self.form.model(model).structure
        w = self.form.cone_multipliers(model, z, w)
        shares = jnp.ones_like(w) if structure.copies else None
        program = Program.at(self.form, model, z, shares=shares)
        tolerance = Tolerance.of_solver()
        # The smoothing of a game would not be a smaller game's, and it is exact without.
        smoothing = smoothing * bool(program.is_inequality.any() and not structure.copies)
        end = path.minimise(program, z[structure.n :], finite_or(w, 0), tolerance, smoothing)
        y, w = end.point.y, end.point.w
        is_solved = end.status == Status.SOLVED.value
        active_set, regular = examine(self.form, program, y, w, tolerance, smoothing, is_solved)
        if not structure.copies:
            return Followed(active_set, end.status, regular)
        # With a constraint in common, the followers have other equilibria nearby.
        is_shared = self.form.stated_multipliers(model, program.with_x(y), w) != 0
        is_shared &= model.structure.reads_a_copy
        status = jnp.where(is_solved, end.status, Status.NO_EQUILIBRIUM.value)
        return Followed(active_set, status, regular & (is_shared.sum() <= 1))
