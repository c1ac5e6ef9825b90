"""`best_response` for several followers, an `Equilibrium`, or the lower two of three levels."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxbilevel.check import status_of_reply
from jaxbilevel.follower import convex, path
from jaxbilevel.follower.certificate import Tolerance
from jaxbilevel.follower.program import Program
from jaxbilevel.follower.selection import game_rejection
from jaxbilevel.model.cones import ConicForm, conic_form
from jaxbilevel.model.model import Convexity, Model, Structure, without_derivatives
from jaxbilevel.model.reading import Reading
from jaxbilevel.model.status import Status
from jaxbilevel.pipeline import levels
from jaxbilevel.pipeline.follower import ReplyValues, Response
from jaxbilevel.pipeline.plan import Options
from jaxbilevel.pipeline.run import run
from jaxbilevel.reductions import TO_TWO_PLAYERS
from jaxbilevel.reductions.base import TreeInverse, restate
from jaxbilevel.reductions.fixed_leader import with_fixed_leader
from jaxbilevel.runtime.arrays import concrete, is_traced
from jaxbilevel.runtime.devices import on_each_device
from jaxbilevel.runtime.staging import stage
from jaxbilevel.sensitivity.implicit import only_if, with_derivatives
from jaxbilevel.sensitivity.reply import ActiveSet, examine

_ALL_SETTLED = Status.SOLVED.value, Status.NON_FINITE.value


class _Inputs(NamedTuple):
    model: Model
    tree: TreeInverse
    x: jax.Array  # with its copies of y


def respond(reading: Reading, z: jax.Array, options: Options) -> Response:
    """Return an equilibrium at the x of z, with derivatives if any are being taken.

    A smooth convex game takes Newton's method. Any other is searched as a bilevel program whose
    leader has nothing to choose, and in a plain call so is one on which Newton's method fails.
    """
    restated = restate(reading, TO_TWO_PLAYERS)
    facts = restated.facts(reading)
    model = facts.model
    form = conic_form(facts, model) or ConicForm.plain(model.structure)
    assert restated.inverse

    def solved(inputs: _Inputs, y: jax.Array, tolerance: Tolerance) -> Response:
        fixed = inputs._replace(model=inputs.model.with_moving(()))
        fixed, y, tolerance = without_derivatives((fixed, y, tolerance))
        response, active_set, exponents = _by_newton(
            fixed, y, tolerance, moving=model.moving, form=form
        )
        if not is_traced(inputs):
            return response
        return _differentiated(inputs, response, active_set, exponents)

    has_operator = any(player.operator for player in reading.tree.below.players)
    if not reading.tree.middle and _suits_newton(form.model(model).structure, has_operator):
        point = restated.point(z)
        inputs = _Inputs(model, restated.inverse, point[: model.structure.n])
        response = on_each_device(solved, inputs, point[model.structure.n :], options.tolerance)
        if (status := concrete(response.status)) is None or status in _ALL_SETTLED:
            return response
    found, _ = run(
        with_fixed_leader(reading, z[: reading.layout.n]), z[reading.layout.n :], options
    )
    if reading.tree.middle:
        found = levels.unless_unanswered(reading, z, options, found)
    values = found.values
    w = None if values.multipliers is None or reading.tree.middle else values.multipliers.w
    reply = ReplyValues(values.z, w, values.follower_value)
    return Response(reply, found.verdict.status, found.regular)


def _suits_newton(structure: Structure, has_operator: bool) -> bool:
    """An operator may have kinks, since nothing is differentiated to get it."""
    functions = structure.follower.functions[has_operator:]
    has_kinks = any(each.has_kinks or each.has_norms for each in functions if each)
    is_curved = structure.convexity >= Convexity.POSSIBLE and not structure.follower_is_linear
    return is_curved and not has_kinks and not game_rejection(structure)


@stage("solving the game", loops=True)
def _by_newton(
    inputs: _Inputs, y: jax.Array, tolerance: Tolerance, moving: tuple[bool, ...], form: ConicForm
) -> tuple[Response, ActiveSet, jax.Array]:
    """Return the response, its active set, and the exponents of the followers' weights."""
    model, tree, x = inputs
    assert tree.weights
    exponents = tree.weights.exponents(model, jnp.append(x, y))
    model = model.with_exponents(exponents).with_moving(moving)
    # Shares that undo the weights give one price to a shared constraint, in the stated units.
    ones = jnp.ones(model.structure.follower.num_constraints, y.dtype)
    shares = tree.weights.in_stated_scale(ones, exponents.min() - exponents)
    shares = jnp.where(model.structure.reads_a_copy, shares, 1)
    z = jnp.append(x, y)
    program = Program.at(form, model, z, shares=shares[np.array(form.origins, int)])
    end = path.minimise(program, y, jnp.zeros(len(form.origins), y.dtype), tolerance)
    y = end.point.y
    is_solved = end.status == Status.SOLVED.value
    is_empty = end.status == Status.FOLLOWER_INFEASIBLE.value
    stands = is_solved | (is_empty & (not model.structure.reads_a_copy.any()))
    end = end._replace(status=jnp.where(stands, end.status, Status.NO_EQUILIBRIUM.value))
    reply = convex.certified(form, program, end)[0]
    z = program.with_x(y)
    status = status_of_reply(model, z, reply.w, reply, tolerance)
    status = jnp.where(reply.misread, Status.MISREAD.value, status)
    status = jnp.where(jnp.isfinite(model.follower(z)).all(), status, Status.NON_FINITE.value)
    active_set, regular = examine(form, program, y, end.point.w, tolerance, 0.0, is_solved)
    values = _stated(_Inputs(model, tree, x), y, reply.w)
    return Response(values, status.astype(jnp.int32), regular), active_set, exponents


def _stated(inputs: _Inputs, y: jax.Array, w: jax.Array) -> ReplyValues:
    model, tree, x = inputs
    z = jnp.append(model.with_copies(x, y), y)
    return ReplyValues(y, tree.follower_multipliers(w, model.params), tree.costs(z, model.params))


@stage()
def _differentiated(
    inputs: _Inputs, response: Response, active_set: ActiveSet, exponents: jax.Array
) -> Response:
    def implicit_values(inputs: _Inputs, fixed: tuple[ActiveSet, jax.Array]) -> ReplyValues:
        active_set, is_solved = fixed
        inputs = only_if(is_solved, inputs)
        return only_if(is_solved, _stated(inputs, *active_set.reply(inputs.model, inputs.x)))

    inputs = inputs._replace(model=inputs.model.with_exponents(exponents))
    fixed = active_set, response.status == Status.SOLVED.value
    values = with_derivatives(implicit_values, response.values, inputs, fixed)
    return response._replace(values=values)
