"""Derivatives of the reply of a follower with cones.

The reply and its multipliers are a stationary point of the augmented Lagrangian

    f + (‖Π(ρ w + g)‖² - ‖ρ w‖²) / 2ρ,

where Π projects on the cones. It is twice differentiable wherever no eigenvalue of ρ w + g is zero,
and so at a cone's tip and at repeated eigenvalues too.
"""

import functools
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import jax
import jax.numpy as jnp

from jaxbilevel.follower import conic
from jaxbilevel.follower.certificate import Tolerance
from jaxbilevel.follower.solvers import BestReply
from jaxbilevel.model.cones import ConicForm
from jaxbilevel.model.model import Model
from jaxbilevel.model.status import Status
from jaxbilevel.numerics import kkt
from jaxbilevel.numerics.cones import Product, outside
from jaxbilevel.sensitivity.dense_reply import Equations
from jaxbilevel.sensitivity.follower import linearised_at
from jaxbilevel.sensitivity.implicit import Linear, with_implicit_jvp
from jaxbilevel.sensitivity.probing import generic, generic_derivative, is_smooth

_CLEARLY = 10  # times the tolerance: an eigenvalue that is larger is no error of a zero


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class ConicActiveSet:
    """The linearised optimality conditions, with the cones' rows in the frames of eigenvectors."""

    point: jax.Array  # y and the cones' multipliers
    exact: jax.Array  # the same without smoothing
    rho: jax.Array
    smoothing: jax.Array
    frames: Any
    equations: Equations
    form: ConicForm = field(metadata={"static": True})

    def _moved(self, model: Model, x: jax.Array, shift: Any) -> jax.Array:
        inputs = (
            self.form.model(model),
            x,
            self.form.shift(shift + jnp.zeros(self.form.count, x.dtype)),
        )
        return with_implicit_jvp(_potential, _inverse, self.point, inputs, self)

    def reply(self, model: Model, x: jax.Array, shift: Any = 0.0) -> Sequence[jax.Array]:
        y, w = jnp.split(self._moved(model, x, shift), [model.structure.m])
        return y, self.form.stated_multipliers(w)

    def follow(self, model: Model, x: jax.Array, _: jax.Array) -> Sequence[jax.Array]:
        """Return the exact y, w and f as functions of x and the model's numbers."""
        moved = self._moved(model, x, 0.0)
        y, w = jnp.split(self.exact + (moved - jax.lax.stop_gradient(moved)), [model.structure.m])
        values = self.form.model(model).follower(jnp.append(x, y))
        # Rows with multipliers of zero, in the frames, would move them with smoothing.
        is_held = self.form.cones.pooled(jnp.abs(self.exact[len(y) :])) > 0
        held = jnp.where(self.smoothing > 0, jax.lax.stop_gradient(w), jnp.where(is_held, w, 0))
        return y, self.form.stated_multipliers(w), values[0] + held @ values[1:]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _envelope(cones: Product, v: jax.Array, rho: jax.Array, smoothing: jax.Array) -> jax.Array:
    """Return Σ ‖Π(-v)‖² / 2ρ. With smoothing, only its derivatives in v are right."""
    return (outside(cones, v, rho * smoothing) ** 2 / rho).sum() / 2


@_envelope.defjvp
def _envelope_jvp(cones: Product, primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
    v, rho, smoothing = primals
    return _envelope(cones, *primals), -(outside(cones, v, rho * smoothing) / rho) @ tangents[0]


def _potential(point: jax.Array, inputs: Any, active_set: ConicActiveSet) -> jax.Array:
    model, x, shift = inputs
    rho = active_set.rho
    y, w = jnp.split(point, [model.structure.m])
    values = model.follower(jnp.append(x, y))
    v = -(values[1:] + shift) - rho * w
    return (
        values[0] + _envelope(active_set.form.cones, v, rho, active_set.smoothing) - rho @ w**2 / 2
    )


def _inverse(_: Linear, point: jax.Array, inputs: Any, active_set: ConicActiveSet) -> Linear:
    cones = active_set.form.cones

    def solve(rhs: jax.Array) -> jax.Array:
        r, t = jnp.split(-rhs, [inputs[0].structure.m])
        d, v = active_set.equations.least_solution(r, cones.rotated(active_set.frames, t))
        return jnp.append(d, cones.rotated(active_set.frames, v, back=True) + t / active_set.rho)

    return solve


def examine_reply(
    form: ConicForm,
    model: Model,
    x: jax.Array,
    reply: BestReply,
    tolerance: Tolerance,
    smoothing: jax.Array | None,
) -> tuple[ConicActiveSet, jax.Array]:
    """Return the active set of the reply at x, and whether its derivatives are sound."""
    y, w, smoothing, is_centred = linearised_at(model, reply._replace(w=reply.detail), smoothing)
    program = conic.program_at(form, model, x, tolerance, 0 if smoothing is None else smoothing)
    active_set, regular = examine_point(form, program, y, w, reply.status)
    active_set = replace(active_set, exact=jnp.append(reply.y, reply.detail))
    return active_set, regular & is_centred & (reply.competitors == 0)


def examine_point(
    form: ConicForm, program: conic.ConicProgram, y: jax.Array, w: jax.Array, status: jax.Array
) -> tuple[ConicActiveSet, jax.Array]:
    """Return the active set of the program's solution, and whether its derivatives are sound.

    They are if it is unique and strictly complementary, and its equations can be solved for a
    generic change of x and params.
    """
    model = program.dense.model
    x = program.dense.x
    tolerance = program.tolerance
    local = program.local(program.dense.point(y, w))
    frames = local.split.frames
    hessian = local.matrices.hessian
    jacobian = program.rotated(local.matrices.jacobian, frames)
    regularisation = local.rho * local.split.ratio
    scale = local.sizes.scale
    factors = kkt.factor(hessian, jacobian, regularisation, scale)
    equations = Equations(hessian, regularisation, scale, factors, jnp.asarray(False))
    tilt = equations.generic_tilt(model.structure)
    is_unique = equations.test(tilt, 0 * w).is_solved

    def conditions(model: Model, x: jax.Array) -> tuple[jax.Array, jax.Array]:
        values, vjp = jax.vjp(lambda y: model.follower(jnp.append(x, y)), y)
        return vjp(jnp.append(1, w))[0], form.cones.rotated(frames, values[1:])

    drift = jax.jvp(lambda x: conditions(model, x), (x,), (generic(x) * (1 + jnp.abs(x)),))[1]
    if (more := generic_derivative(lambda model: conditions(model, x), model)) is not None:
        drift = jax.tree.map(jnp.add, drift, more)
    is_strict = (
        local.split.margin > _CLEARLY * tolerance.feasibility * local.sizes.constraints
    ).all()
    regular = is_unique & equations.test(*drift).is_solved & (is_strict | (program.smoothing > 0))
    regular &= is_smooth(model, jnp.append(x, y))
    equations = equations.damped_if(~is_unique & (status == Status.SOLVED.value))
    point = jnp.append(y, w)
    return ConicActiveSet(
        point, point, local.rho, program.smoothing, frames, equations, form
    ), regular
