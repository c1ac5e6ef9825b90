"""Derivatives of a dense convex follower's reply, from one more factorisation."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxbilevel.follower.certificate import Tolerance
from jaxbilevel.follower.dense_program import DenseProgram
from jaxbilevel.follower.solvers import BestReply
from jaxbilevel.model.model import Model, Structure
from jaxbilevel.model.status import Status
from jaxbilevel.numerics import kkt
from jaxbilevel.numerics.safe import largest
from jaxbilevel.runtime.staging import when
from jaxbilevel.sensitivity.follower import (
    TIE_DAMPING,
    UNSOLVED,
    barrier_term,
    followed,
    lagrangian,
    linearised_at,
)
from jaxbilevel.sensitivity.implicit import Linear, with_implicit_jvp
from jaxbilevel.sensitivity.probing import generic, generic_derivative, is_smooth

_ROUNDING = 0.7  # as a power of eps: what a refined solve leaves, beside its right-hand side
_SOLVES = 3  # the first, and two that refine it
_MULTIPLIER_ERROR = 100  # times the tolerance: a multiplier below it may be the error of a zero


class Test(NamedTuple):
    is_solved: jax.Array
    is_idle: jax.Array  # for each constraint: the solution leaves its multiplier alone


class Equations(NamedTuple):
    """The linearised optimality conditions of `numerics.kkt`, with their factors."""

    hessian: Any
    regularisation: jax.Array
    scale: jax.Array
    factors: kkt.Factors
    is_tied: jax.Array  # they leave a direction free, and the factors are damped

    def solve(self, r: jax.Array, t: jax.Array) -> kkt.Refined:
        return kkt.refined(self.factors, self.hessian, self.regularisation, r, t, _SOLVES)

    def least_solution(self, r: jax.Array, t: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Return d and v. Among ties, solve again for what the first solution reaches."""

        def again(_: int, carry: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
            found = self.solve(*carry[2:])
            return found.d, found.v, r - found.left_r, t - found.left_t

        first = jnp.zeros_like(r), jnp.zeros_like(t), r, t
        return lax.fori_loop(0, jnp.where(self.is_tied, 2, 1), again, first)[:2]  # type: ignore[return-value]

    def _factored(self, regularisation: jax.Array, damping: Any = 0.0) -> kkt.Factors:
        return kkt.factor(self.hessian, self.factors.jacobian, regularisation, self.scale, damping)

    def without(self, dropped: jax.Array) -> "Equations":
        regularisation = jnp.where(dropped, jnp.inf, self.regularisation)
        return self._replace(regularisation=regularisation, factors=self._factored(regularisation))

    def damped_if(self, is_tied: jax.Array) -> "Equations":
        damping = jnp.finfo(self.scale.dtype).eps ** TIE_DAMPING

        def damped(_: kkt.Factors) -> kkt.Factors:
            return self._factored(self.regularisation, damping)._replace(jacobian=None)  # type: ignore[arg-type]

        # Without the Jacobian, which a loop would copy for each instance of a batch.
        factors = when(is_tied, damped, self.factors._replace(jacobian=None))  # type: ignore[arg-type]
        return self._replace(
            factors=factors._replace(jacobian=self.factors.jacobian), is_tied=is_tied
        )

    @property
    def norms(self) -> jax.Array:
        """The size of each constraint's gradient; infinite for one that does not read y."""
        norms = jnp.sqrt(self.factors.jacobian.squared().jvp(1 / self.scale))
        return jnp.where(norms > 0, norms, jnp.inf)

    def generic_tilt(self, structure: Structure) -> jax.Array:
        """Return a change of f's gradient, which the equations absorb if the reply is unique."""
        is_original = structure.is_original[structure.n :]
        return (generic(self.scale) - 1) * jnp.sqrt(self.scale) * is_original

    def test(self, r: jax.Array, t: jax.Array, noise: Any = 0) -> Test:
        """Say whether the equations have a solution."""
        found = self.solve(r, t)
        root = jnp.sqrt(self.scale)
        norms = self.norms
        eps = jnp.finfo(r.dtype).eps
        zero = eps**UNSOLVED
        sizes = abs(self.factors.jacobian)
        # Each equation is measured by its own terms, so that a large one hides no other's error.
        whole = jnp.maximum(largest(r / root), largest(t / norms))
        rounding = eps**_ROUNDING * whole
        forces = jnp.abs(r) + abs(self.hessian) @ jnp.abs(found.d) + sizes.vjp(jnp.abs(found.v))
        moves = jnp.abs(t) + sizes.jvp(jnp.abs(found.d))
        terms = jnp.append(forces / root, moves / norms)
        errors = jnp.abs(jnp.append(found.left_r / root, found.left_t / norms))
        allowed = jnp.minimum(zero * terms + rounding, zero * whole) + noise
        return Test((errors <= allowed).all(), jnp.abs(found.v) * norms <= rounding)


class DenseReplyActiveSet(NamedTuple):
    point: jax.Array  # (y, w)
    active: jax.Array
    smoothing: jax.Array | None
    equations: Equations

    def reply(self, model: Model, x: jax.Array) -> Sequence[jax.Array]:
        point = with_implicit_jvp(_potential, _inverse, self.point, (model, x), self)
        return jnp.split(point, [model.structure.m])

    def follow(self, model: Model, x: jax.Array, exact: jax.Array) -> Sequence[jax.Array]:
        return followed(model, x, self.reply(model, x), exact)


def _potential(
    point: jax.Array, inputs: tuple[Model, jax.Array], active_set: DenseReplyActiveSet
) -> jax.Array:
    barrier = barrier_term(inputs[0], point, active_set.smoothing)
    return lagrangian(point, inputs, active_set.active) + barrier


def _inverse(_: Linear, point: jax.Array, __: object, active_set: DenseReplyActiveSet) -> Linear:
    equations = active_set.equations
    size = len(equations.scale)
    return lambda rhs: jnp.concatenate(equations.least_solution(-rhs[:size], -rhs[size:]))


def examine_reply(
    program: DenseProgram, reply: BestReply, tolerance: Tolerance, smoothing: jax.Array | None
) -> tuple[DenseReplyActiveSet, jax.Array]:
    """Return the active set of the program's reply, and whether its derivatives are sound.

    They are if the equations can be solved for a generic change of f, so that the reply is unique,
    and for a generic change of x and params, which moves no weakly active constraint. Only the
    first test is compiled where no one reads the flag.
    """
    model = program.model
    x = program.x
    y, w, smoothing, is_centred = linearised_at(model, reply, smoothing)
    point = program.point(y, w)
    hessian, jacobian = matrices = program.matrices(y, w)
    sizes = program.sizes(point, matrices, tolerance)
    is_met = point.constraints >= -tolerance.feasibility * sizes.constraints
    active = is_met | ~program.is_inequality
    regularisation = jnp.where(active, 0, jnp.inf)
    if smoothing is not None:
        is_smoothed = program.is_inequality & (smoothing > 0)
        active |= is_smoothed
        regularisation = jnp.where(is_smoothed, smoothing / w**2, regularisation)
    factors = kkt.factor(hessian, jacobian, regularisation, sizes.scale)
    equations = Equations(hessian, regularisation, sizes.scale, factors, jnp.asarray(False))
    tilt = equations.generic_tilt(model.structure)
    is_unique = equations.test(tilt, 0 * w).is_solved
    # All that follows waits for this: factorisations side by side can deadlock before JAX 0.12.
    equations = equations.damped_if(~is_unique & (reply.status == Status.SOLVED.value))
    active_set = DenseReplyActiveSet(jnp.append(y, w), active, smoothing, equations)

    def conditions(model: Model, x: jax.Array) -> jax.Array:
        return jax.grad(lagrangian)(active_set.point, (model, x), active)

    by_x = jax.jvp(lambda x: conditions(model, x), (x,), (generic(x) * (1 + jnp.abs(x)),))[1]
    by_params = generic_derivative(lambda model: conditions(model, x), model)
    by_params = jnp.zeros_like(by_x) if by_params is None else by_params
    norms = equations.norms

    # Nearly dependent constraints have huge multipliers, whose push would hide the shift's error.
    push, shift = jnp.split(by_x + by_params, [len(y)])
    other_shift = (by_x - by_params)[len(y) :]  # so that no chance cancellation fools both tests
    error = largest(jnp.where(active, tolerance.feasibility * sizes.constraints / norms, 0))
    tests = (push, shift, 0 * error), (0 * push, other_shift, error)
    found = jax.vmap(equations.test)(*map(jnp.stack, zip(*tests, strict=True)))
    terms = (sizes.gradient + abs(jacobian).vjp(jnp.abs(w))) * sizes.length
    felt = abs(jacobian).jvp(terms * sizes.length) / sizes.constraints
    is_held = program.is_inequality & (regularisation == 0) & jnp.isfinite(norms)
    is_weak, may_be_weak = (
        is_held & (w * sizes.constraints <= times * tolerance.feasibility * felt)
        for times in (1, _MULTIPLIER_ERROR)
    )

    def is_unique_without_them(_: jax.Array) -> jax.Array:
        return equations.without(may_be_weak).test(tilt, 0 * w).is_solved

    regular = is_unique & found.is_solved.all() & (~is_weak | found.is_idle[0]).all() & is_centred
    if program.is_inequality.any():
        regular = when(regular & may_be_weak.any(), is_unique_without_them, regular)
    return active_set, regular & (reply.competitors == 0) & is_smooth(model, jnp.append(x, y))
