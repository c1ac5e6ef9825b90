"""The search for a feasible y, after the barrier method has lost its path.

Levenberg-Marquardt steps lower the squared violation of the constraints within the bounds (Nocedal
and Wright, 2006, sections 10.3 and 15.4). A positive minimum proves that convex constraints have no
solution. Of others it shows that there is none nearby.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxbilevel._follower.newton import Linearisation, Scales
from jaxbilevel._model.model import Model
from jaxbilevel._model.status import Status
from jaxbilevel._numerics.safe import largest
from jaxbilevel._numerics.solvers import Solver

_RUNNING = -1
_MOST_STEPS = 200
_DAMPING_CHANGE = 10
# Powers of eps.
_LEAST_FALL = 0.5  # of the violation in a step, and the least damping
_FEASIBLE = 0.4  # beside a constraint's size


class _State(NamedTuple):
    y: jax.Array
    damping: jax.Array
    steps: jax.Array
    status: jax.Array


def restore(
    model: Model, x: jax.Array, y: jax.Array, solver: Solver, is_due: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """Return the y of least violation, and SOLVED, FOLLOWER_INFEASIBLE or STEP_LIMIT."""
    level = model.structure.follower
    lower, upper = (side[len(x) :] for side in model.box())
    eps = float(jnp.finfo(y.dtype).eps)
    small = eps**_LEAST_FALL
    first, scales = _constraints_at(model, x, y)
    size = jnp.where(scales.constraint_scale > 0, scales.constraint_scale, jnp.abs(first.values))
    size = jnp.where(jnp.isfinite(size) & (size > 0), size, 1)

    def violation(values: jax.Array) -> jax.Array:
        return jnp.where(level.is_inequality, jnp.maximum(values, 0), values) / size

    def step(state: _State) -> _State:
        local, scales = _constraints_at(model, x, state.y)
        missed = violation(local.values)
        is_pressed = level.is_bound & (local.values >= 0)
        is_pressed &= local.jvp(local.vjp(missed / size)) < 0
        regularisation = jnp.where((missed != 0) | ~level.is_inequality, size**2, jnp.inf)
        solve = local.factor(
            solver, scales, jnp.where(is_pressed, 0, regularisation), state.damping
        )
        trial = jnp.clip(state.y + solve(0 * y, missed * size, small)[0], lower, upper)
        left = violation(model.follower(jnp.append(x, trial))[1:])
        falls = left @ left < (1 - small) * (missed @ missed)
        status = jnp.select(
            [
                largest(missed) <= eps**_FEASIBLE,
                (state.steps >= _MOST_STEPS) | jnp.logical_not(solver.goes_on(state.steps)),
                ~jnp.isfinite(missed.sum() + scales.constraint_scale.sum()),
                state.damping > 1 / small,
            ],
            [Status.SOLVED.value, *[Status.STEP_LIMIT.value] * 2, Status.FOLLOWER_INFEASIBLE.value],
            _RUNNING,
        )
        # After a step the damping starts low again, since one that is too high shows no fall.
        lowered = jnp.clip(state.damping / _DAMPING_CHANGE, small, 1)
        damping = jnp.where(falls, lowered, _DAMPING_CHANGE * state.damping)
        y_next = jnp.where(falls, trial, state.y)
        return _State(y_next, damping, state.steps + 1, status.astype(jnp.int32))

    status = jnp.where(is_due, _RUNNING, Status.STEP_LIMIT.value).astype(jnp.int32)
    start = _State(y, jnp.asarray(small, y.dtype), jnp.int32(0), status)
    end = lax.while_loop(lambda state: state.status == _RUNNING, step, start)
    return end.y, end.status


def _constraints_at(model: Model, x: jax.Array, y: jax.Array) -> tuple[Linearisation, Scales]:
    """Linearise the follower as if it had no objective."""
    w = jnp.zeros(model.structure.follower.num_constraints, y.dtype)
    zero = jnp.zeros_like(y)
    local = Linearisation.at(model, x, y, w)._replace(gradient=zero, hessian=jnp.zeros_like)
    return local, local.scales(zero)
