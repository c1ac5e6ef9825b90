"""Derivatives of a dense convex follower's reply, from one more factorisation."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxbilevel.follower.certificate import Tolerance
from jaxbilevel.follower.dense_program import DenseProgram
from jaxbilevel.follower.solvers import BestReply
from jaxbilevel.model.model import Model
from jaxbilevel.model.status import Status
from jaxbilevel.numerics import kkt
from jaxbilevel.numerics.safe import largest
from jaxbilevel.runtime.staging import when
from jaxbilevel.sensitivity.follower import (
    TIE_DAMPING,
    UNSOLVED,
    barrier_term,
    lagrangian,
    linearised_at,
)
from jaxbilevel.sensitivity.implicit import Linear, with_implicit_jvp
from jaxbilevel.sensitivity.probing import generic, generic_derivative, is_smooth

_ROUNDING = 0.7  # as a power of eps: what a refined solve leaves, beside its right-hand side
_SOLVES = 3  # the first, and two that refine it
_MULTIPLIER_ERROR = 100  # times the tolerance: a multiplier below it may be the error of a zero


class DenseReplyActiveSet(NamedTuple):
    point: jax.Array  # (y, w)
    active: jax.Array
    smoothing: jax.Array | None
    hessian: jax.Array
    regularisation: jax.Array
    factors: kkt.Factors
    is_tied: jax.Array  # the equations leave a direction free, and the factors are damped

    def reply(self, model: Model, x: jax.Array) -> Sequence[jax.Array]:
        point = with_implicit_jvp(_potential, _inverse, self.point, (model, x), self)
        return jnp.split(point, [model.structure.m])

    def solve(self, r: jax.Array, t: jax.Array) -> tuple[jax.Array, ...]:
        """Return d and v of `numerics.kkt`, and what is left of r and t."""
        jacobian = self.factors.jacobian
        regularisation = self.regularisation
        t, regularisation = (jnp.where(self.active, part, 0) for part in (t, regularisation))

        def refine(_: int, carry: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
            d, v = map(jnp.add, carry, self.factors.solve(*carry[2:]))
            missed = jnp.where(self.active, t + jacobian.jvp(d) - regularisation * v, 0)
            return d, v, r + self.hessian @ d + jacobian.vjp(v), missed

        return lax.fori_loop(0, _SOLVES, refine, (jnp.zeros_like(r), jnp.zeros_like(t), r, t))


def _potential(
    point: jax.Array, inputs: tuple[Model, jax.Array], active_set: DenseReplyActiveSet
) -> jax.Array:
    barrier = barrier_term(inputs[0], point, active_set.smoothing)
    return lagrangian(point, inputs, active_set.active) + barrier


def _inverse(_: Linear, point: jax.Array, __: object, active_set: DenseReplyActiveSet) -> Linear:
    def solve(rhs: jax.Array) -> jax.Array:
        r, t = jnp.split(-rhs, [len(active_set.hessian)])
        d, v, left_r, left_t = active_set.solve(r, t)

        def without_free_directions(_: jax.Array) -> jax.Array:
            return jnp.concatenate(active_set.solve(r - left_r, t - left_t)[:2])

        return when(active_set.is_tied, without_free_directions, jnp.concatenate([d, v]))

    return solve


def examine_reply(
    model: Model, x: jax.Array, reply: BestReply, tolerance: Tolerance, smoothing: jax.Array | None
) -> tuple[DenseReplyActiveSet, jax.Array]:
    """Return the active set of the reply at x, and whether its derivatives are sound.

    They are if the equations can be solved for a generic change of f, so that the reply is unique,
    and for a generic change of x and params, which moves no weakly active constraint.
    """
    structure = model.structure
    program = DenseProgram.at(model, x)
    y, w, smoothing, is_centred = linearised_at(model, reply, smoothing)
    point = program.point(y, w)
    matrices = program.matrices(y, w)
    sizes = program.sizes(point, matrices, tolerance)
    jacobian = matrices.jacobian
    is_met = point.constraints >= -tolerance.feasibility * sizes.constraints
    active = is_met | ~program.is_inequality
    regularisation = jnp.where(active, 0, jnp.inf)
    if smoothing is not None:
        is_smoothed = program.is_inequality & (smoothing > 0)
        active |= is_smoothed
        regularisation = jnp.where(is_smoothed, smoothing / w**2, regularisation)
    factors = kkt.factor(matrices.hessian, jacobian, regularisation, sizes.scale)
    active_set = DenseReplyActiveSet(
        jnp.append(y, w),
        active,
        smoothing,
        matrices.hessian,
        regularisation,
        factors,
        jnp.asarray(False),
    )

    def conditions(model: Model, x: jax.Array) -> jax.Array:
        return jax.grad(lagrangian)(active_set.point, (model, x), active)

    by_x = jax.jvp(lambda x: conditions(model, x), (x,), (generic(x) * (1 + jnp.abs(x)),))[1]
    by_params = generic_derivative(lambda model: conditions(model, x), model)
    by_params = jnp.zeros_like(by_x) if by_params is None else by_params
    root = jnp.sqrt(sizes.scale)
    norms = jnp.sqrt(jacobian.squared().jvp(1 / sizes.scale))
    norms, zero = jnp.where(norms > 0, norms, jnp.inf), jnp.finfo(y.dtype).eps ** UNSOLVED
    tilt = (generic(y) - 1) * root * structure.is_original[structure.n :], 0 * w

    def size(r: jax.Array, t: jax.Array) -> jax.Array:
        return jnp.maximum(largest(r / root), largest(t / norms))

    def solved(
        active_set: DenseReplyActiveSet, r: jax.Array, t: jax.Array, noise: Any = 0
    ) -> list[jax.Array]:
        """Return whether the equations have a solution, and which multipliers it leaves alone."""
        d, v, left_r, left_t = active_set.solve(r, t)
        # Each equation is measured by its own terms, so that a large one hides no other's error.
        whole = size(r, t)
        rounding = jnp.finfo(y.dtype).eps ** _ROUNDING * whole
        forces = jnp.abs(r) + jnp.abs(matrices.hessian) @ jnp.abs(d) + abs(jacobian).vjp(jnp.abs(v))
        moves = jnp.abs(t) + abs(jacobian).jvp(jnp.abs(d))
        terms = jnp.append(forces / root, moves / norms)
        errors = jnp.abs(jnp.append(left_r / root, left_t / norms))
        allowed = jnp.minimum(zero * terms + rounding, zero * whole) + noise
        return [(errors <= allowed).all(), jnp.abs(v) * norms <= rounding]

    # Nearly dependent constraints have huge multipliers, whose push would hide the shift's error.
    push, shift = jnp.split(by_x + by_params, [len(y)])
    other_shift = (by_x - by_params)[len(y) :]  # so that no chance cancellation fools both tests
    error = largest(jnp.where(active, tolerance.feasibility * sizes.constraints / norms, 0))
    tests = (*tilt, 0 * error), (push, shift, 0 * error), (0 * push, other_shift, error)
    sides = map(jnp.stack, zip(*tests, strict=True))
    is_solved, is_idle = jax.vmap(solved, (None, 0, 0, 0))(active_set, *sides)
    terms = (sizes.gradient + abs(jacobian).vjp(jnp.abs(w))) * sizes.length
    felt = abs(jacobian).jvp(terms * sizes.length) / sizes.constraints
    is_held = program.is_inequality & (regularisation == 0) & jnp.isfinite(norms)
    is_weak, may_be_weak = (
        is_held & (w * sizes.constraints <= times * tolerance.feasibility * felt)
        for times in (1, _MULTIPLIER_ERROR)
    )

    def is_unique_without_them(_: jax.Array) -> jax.Array:
        fewer = jnp.where(may_be_weak, jnp.inf, regularisation)
        factors = kkt.factor(matrices.hessian, jacobian, fewer, sizes.scale)
        return solved(active_set._replace(active=active & ~may_be_weak, factors=factors), *tilt)[0]

    regular = is_solved.all() & (~is_weak | is_idle[1]).all() & is_centred
    if program.is_inequality.any():
        regular = when(regular & may_be_weak.any(), is_unique_without_them, regular)

    def damped(_: kkt.Factors) -> kkt.Factors:
        damping = jnp.finfo(y.dtype).eps ** TIE_DAMPING
        return kkt.factor(matrices.hessian, jacobian, regularisation, sizes.scale, damping)

    # After `regular`, since two factorisations side by side can deadlock before JAX 0.12.
    is_tied = ~regular & ~is_solved[0] & (reply.status == Status.SOLVED.value)
    active_set = active_set._replace(factors=when(is_tied, damped, factors), is_tied=is_tied)
    return active_set, regular & (reply.competitors == 0) & is_smooth(model, jnp.append(x, y))
