"""`best_response` by `FirstOrder`, and what it shares with `Trainer`."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxbilevel._analysis.graph import digest
from jaxbilevel._api.results import Reply
from jaxbilevel._derivatives.implicit import only_if
from jaxbilevel._follower import first_order
from jaxbilevel._follower.first_order import Box, Stateful, Training
from jaxbilevel._follower.methods import FirstOrder
from jaxbilevel._model.bounds import bounds_at, bounds_of_leaves, is_function_of_params
from jaxbilevel._model.multipliers import LevelMultipliers
from jaxbilevel._model.networks import Split, as_arrays, as_variables
from jaxbilevel._model.params import check_labels, restored
from jaxbilevel._model.problem import Level, Problem, PyTree
from jaxbilevel._model.status import Status
from jaxbilevel._model.tracing import objective_value
from jaxbilevel._runtime.arrays import is_float_array, is_traced
from jaxbilevel._runtime.compat import eval_jaxpr, is_transformed
from jaxbilevel._runtime.context import full_precision


def check_level(level: Level, name: str, asker: str) -> None:
    """Refuse what a projected gradient step cannot keep."""
    refused = {
        "ineq": level.ineq,
        "eq": level.eq,
        "integer": level.has_integers,
        "reads_multipliers": level.reads_multipliers,
    }
    for argument, is_given in refused.items():
        if is_given:
            raise ValueError(
                f"{name} {argument}: {asker} keeps only bounds, by projection. State it as bounds "
                "or as a penalty in the objective, or use solve or best_response's default method."
            )


def objective_of(level: Level, name: str, x: PyTree, y: PyTree, params: PyTree) -> jax.Array:
    """Return the level's objective, to be minimised."""
    arguments = {"x": x, "y": y} | ({} if params is None else {"params": params})
    value = objective_value(level.objective, f"{name} objective", arguments)
    return -value if level.maximize else value


def box_of(level: Level, name: str, own: Split, params: PyTree) -> Box | None:
    if level.bounds is None:
        return None
    if params is None and is_function_of_params(level.bounds):
        raise TypeError(f"{name} bounds are a function of params, but no params was given.")
    pairs = zip(jax.tree.leaves(own.whole), own.marks, strict=True)
    marks = [mark for leaf, mark in pairs if is_float_array(leaf)]
    leaves, treedef = jax.tree.flatten(own.parameters)

    def shaped(side: list[Any]) -> PyTree:
        ends = (end for end, mark in zip(side, marks, strict=True) if mark)
        return jax.tree.unflatten(
            treedef, [jnp.asarray(e, a.dtype) for e, a in zip(ends, leaves, strict=True)]
        )

    return Box(*map(shaped, bounds_of_leaves(bounds_at(level.bounds, params), own.whole, name)))


def follower_variables(y0: PyTree) -> PyTree:
    y0 = as_variables(y0, "y0")
    if not any(Split.of(y0).marks):
        raise ValueError("y0 has no parameters. The follower needs at least one float array.")
    return y0


def best_response(
    problem: Problem, x: PyTree, y0: PyTree, params: PyTree, method: FirstOrder
) -> Reply:
    check_level(problem.follower, "follower", "FirstOrder")
    check_labels({"x": x, "y0": y0}, params, params)
    inputs = tuple(map(as_arrays, (as_variables(x, "x"), follower_variables(y0), as_data(params))))
    # Under a transformation the functions may close over traced values, which no cache may keep.
    if not is_transformed():
        mark = digest(jax.make_jaxpr(functools.partial(_at_start, problem.follower))(*inputs))
        return restored(_compiled_respond(mark, problem.follower, method, *inputs))
    respond = functools.partial(_respond, problem.follower, method)
    return restored(_unrolled(respond, inputs) if method.unroll else respond(*inputs))


def _at_start(level: Level, x: PyTree, y0: PyTree, params: PyTree) -> tuple[jax.Array, Box | None]:
    """Return f and the bounds, whose trace shows whether what they close over has changed."""
    own = Split.of(restored(y0))
    value, _ = follower_objective(level, own, x, params)(own.parameters, own.state)
    return value, box_of(level, "follower", own, restored(params))


def _unrolled(respond: Callable[..., Reply], inputs: tuple[PyTree, ...]) -> Reply:
    """Return the reply, with derivatives of zero, and not of NaN, if its steps diverge."""
    jaxpr, shapes = jax.make_jaxpr(respond, return_shape=True)(*inputs)

    def replayed(numbers: list[Any]) -> Reply:
        count = len(jaxpr.consts)
        results = eval_jaxpr(jaxpr.jaxpr, numbers[:count], *numbers[count:])
        return jax.tree.unflatten(jax.tree.structure(shapes), results)

    # Among its constants are the hyperparameters, and all else that is closed over.
    numbers = [*jaxpr.consts, *jax.tree.leaves(inputs)]
    is_finite = replayed(lax.stop_gradient(numbers)).status == Status.APPROXIMATE.value
    return replayed([only_if(is_finite, a) if is_traced(a) else a for a in numbers])


def as_data(params: PyTree) -> PyTree:
    """Make arrays of plain floats and of tables, so that new values compile nothing."""

    def converted(node: Any) -> Any:
        return jnp.asarray(node) if isinstance(node, float) or hasattr(node, "to_numpy") else node

    return jax.tree.map(converted, params, is_leaf=lambda n: not isinstance(n, dict | list | tuple))


def follower_objective(level: Level, own: Split, x: PyTree, params: PyTree) -> Stateful:
    """Return f at x as a function of y's parameters and state, which also gives the next state."""

    def objective(parameters: PyTree, state: PyTree) -> tuple[jax.Array, PyTree]:
        y = own.joined(parameters, state)
        # Copies, since a call may change a network in place.
        value = objective_of(level, "follower", _copy(x), y, _copy(params))
        return value, lax.stop_gradient(own.state_of(y, "y"))

    return objective


def _copy(tree: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf: leaf, tree)


@full_precision()
def _respond(level: Level, method: FirstOrder, x: PyTree, y0: PyTree, params: PyTree) -> Reply:
    own = Split.of(restored(y0))
    inputs = x, params
    fixed = lax.stop_gradient(inputs)

    def f(inputs: tuple[PyTree, PyTree], y: PyTree) -> jax.Array:
        return follower_objective(level, own, *inputs)(y, end.network)[0]

    followed = inputs if method.unroll else fixed
    box = box_of(level, "follower", own, restored(followed[1]))
    start = Training(own.parameters, method.optimizer.init(own.parameters), own.state)
    objective = follower_objective(level, own, *followed)
    end = first_order.descend(
        method, objective, start, box if method.unroll else lax.stop_gradient(box)
    )
    y = end.y
    at_rest = lax.stop_gradient(y)
    value, gradient = lax.stop_gradient(jax.value_and_grad(f, 1)(fixed, at_rest))
    is_finite = jnp.isfinite(value) & first_order.is_finite(y)
    if method.unroll:
        y, value = only_if(is_finite, (y, f(inputs, y)))
    elif is_transformed():
        first_order.refuse_moving_hyperparameters(method.optimizer, y)
        inputs = jax.tree.map(lambda a: only_if(is_finite, a) if is_traced(a) else a, inputs)
        box = box_of(level, "follower", own, restored(inputs[1]))
        moving = functools.partial(f, inputs)
        y = first_order.with_implicit_derivative(method, moving, y, box)
        # By Danskin's theorem, the change of a free y adds nothing to the value's.
        moved = jax.tree.map(jnp.subtract, y, at_rest)
        slope = first_order.projected_gradient(at_rest, gradient, lax.stop_gradient(box))
        value = moving(y) - first_order.dot(slope, moved).astype(value.dtype)
        y, value = only_if(is_finite, (y, value))

    lower = upper = jax.tree.map(jnp.zeros_like, gradient)
    if box is not None:
        lower, upper = (
            jax.tree.map(lambda g, is_active: jnp.where(is_active, jnp.abs(g), 0), gradient, side)
            for side in box.active(at_rest, gradient)
        )
    status = jnp.where(is_finite, Status.APPROXIMATE.value, Status.NON_FINITE.value)
    return Reply(
        y=as_arrays(own.joined(y, end.network)),
        value=-value if level.maximize else value,
        multipliers=LevelMultipliers(None, None, lower, upper),
        success=jnp.asarray(False),
        status=status.astype(jnp.int32),
        differentiable=jnp.asarray(False),
    )


_compiled_respond = jax.jit(lambda _, *arguments: _respond(*arguments), static_argnums=(0, 1, 2))
