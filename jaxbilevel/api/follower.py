"""`best_response` and `verify`: the follower's problem at a given x."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxbilevel.api import inputs
from jaxbilevel.api.results import Reply, Verification
from jaxbilevel.model.flat import FlatProblem
from jaxbilevel.model.oracle import Oracle
from jaxbilevel.model.problem import Problem, PyTree
from jaxbilevel.numerics.context import solver_settings
from jaxbilevel.numerics.safe import excess, largest
from jaxbilevel.search.audit import gains_by_one_variable, passes_audit
from jaxbilevel.search.judge import judge
from jaxbilevel.search.reply import best_of, reply_outwards, respond_widely
from jaxbilevel.search.status import Status
from jaxbilevel.search.units import survey
from jaxbilevel.sensitivity.follower import attach_to_reply
from jaxbilevel.sensitivity.implicit import only_if


def best_response(
    problem: Problem,
    x: PyTree,
    y0: PyTree,
    params: PyTree = None,
    *,
    key: Any = None,
    tol: float | None = None,
) -> Reply:
    """Solve the follower's problem at x, from y0 and from many drawn starts.

    The leader plays no part, so among tied replies any one may be returned. The answer is
    differentiable with respect to x too. `key` and `tol` are as in `solve`.
    """
    flat, z = inputs.flat_start(problem, x, y0, params, ("x", "y0"))
    tol = inputs.as_tolerance(tol)
    return _best_response(flat, z, inputs.random_shift(key, len(z)), tol)


def verify(
    problem: Problem,
    x: PyTree,
    y: PyTree,
    params: PyTree = None,
    *,
    key: Any = None,
    tol: float | None = None,
) -> Verification:
    """Check a point from anywhere: do the constraints hold, and has the follower a better reply?

    A gap that is reported is real. The search can miss one, so success is not a proof. `tol`
    applies to both questions, in the problem's own units: 1e-7, or 1e-5 in float32. A leader who
    reads multipliers is given those of the best reply found.
    """
    flat, z = inputs.flat_start(problem, x, y, params, ("x", "y"))
    tol = inputs.as_tolerance(tol, single=1e-5, double=1e-7)
    own_tol = inputs.as_tolerance(None)
    return _verify(*lax.stop_gradient((flat, z)), inputs.random_shift(key, len(z)), tol, own_tol)


@jax.jit
@solver_settings()
def _best_response(flat: FlatProblem, z: jax.Array, shift: jax.Array, tol: jax.Array) -> Reply:
    form = flat.form
    frozen, start, tol = lax.stop_gradient((flat, z, tol))
    units, best = reply_outwards(frozen, start, shift, tol)
    oracle = Oracle.at(frozen, units.origin).rescaled(units)
    scaled = (z - units.origin) / units.length
    reported = units.origin + units.length * scaled.at[form.n :].set(best.y)
    unsettled = gains_by_one_variable(frozen, units, lax.stop_gradient(reported), tol)
    status = jnp.where(
        unsettled & (best.status == Status.SOLVED.value), Status.STEP_LIMIT.value, best.status
    )
    success = status == Status.SOLVED.value
    y, w, regular = attach_to_reply(
        flat.in_units(units), oracle, scaled[: form.n], best.y, best.w, success
    )
    y = units.origin[form.n :] + units.length[form.n :] * y
    gated, x = only_if(success, (flat, z[: form.n]))
    return Reply(
        y=form.follower.variables.unpack(y),
        value=form.follower.sign * only_if(success, gated.follower(jnp.concatenate([x, y]))[0]),
        multipliers=form.follower.unpack_multipliers(w * units.price),
        success=success,
        status=status,
        differentiable=success & regular & ~best.tied_elsewhere,
    )


@jax.jit
@solver_settings()
def _verify(
    flat: FlatProblem, z: jax.Array, shift: jax.Array, tol: jax.Array, own_tol: jax.Array
) -> Verification:
    form = flat.form
    terrain = survey(flat, z)
    units = terrain.units
    scaled = (z - units.origin) / units.length
    replies = respond_widely(terrain, shift, scaled, own_tol)
    best = best_of(replies, own_tol)
    point = jnp.concatenate([scaled, best.w])[:, None]
    verdict = judge(terrain.oracle, point, jnp.ones(1, bool), replies, False, tol / 10)

    leader, follower = flat.leader(z, best.w * units.price), flat.follower(z)
    violations = jnp.concatenate(
        [
            excess(leader[1:], form.leader.is_inequality),
            excess(follower[1:], form.follower.is_inequality),
        ]
    )
    feasible = largest(violations / jnp.concatenate([units.leader[1:], units.follower[1:]])) <= tol
    optimal = (best.status == Status.SOLVED.value) & ~verdict.refuted[0]
    optimal &= passes_audit(flat, units, z, follower[0] / units.follower[0], tol)
    gap = follower[0] - verdict.best_value[0] * units.follower[0]
    return Verification(
        success=feasible & optimal & jnp.isfinite(leader[0] + follower[0]),
        violation=largest(violations),
        follower_gap=jnp.where(jnp.isfinite(gap), jnp.maximum(gap, 0), jnp.nan),
        leader_value=form.leader.sign * leader[0],
        follower_value=form.follower.sign * follower[0],
        best_y=form.follower.variables.unpack(
            units.origin[form.n :] + units.length[form.n :] * best.y
        ),
    )
