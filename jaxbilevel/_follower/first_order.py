"""Train a follower by Optax steps, and differentiate it by truncated conjugate gradients.

All of it works on the user's pytrees and functions as they are, so arrays keep their sharding.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxbilevel._analysis.graph import Graph, Node
from jaxbilevel._follower.methods import FirstOrder
from jaxbilevel._model.problem import PyTree

Objective = Callable[[PyTree], jax.Array]
Product = Callable[[PyTree], PyTree]
_SMALL_RESIDUAL = 30  # times eps and the right-hand side, at which conjugate gradients stop
_MOST_KEPT_STEPS = 4  # that are unrolled with all their activations kept
_LEAST_CURVATURE = 0.9  # times the damping; a minimum has it whole, but for rounding


class Box(NamedTuple):
    """Bounds, shaped like the parameters."""

    lower: PyTree
    upper: PyTree

    def active(self, y: PyTree, gradient: PyTree) -> tuple[PyTree, PyTree]:
        """Mark the entries that the gradient holds at their lower bounds, and at their upper."""
        return (
            jax.tree.map(lambda a, g, end: (a <= end) & (g >= 0), y, gradient, self.lower),
            jax.tree.map(lambda a, g, end: (a >= end) & (g <= 0), y, gradient, self.upper),
        )


def projected(y: PyTree, box: Box | None) -> PyTree:
    return y if box is None else jax.tree.map(jnp.clip, y, *box)


def projected_gradient(y: PyTree, gradient: PyTree, box: Box | None) -> PyTree:
    if box is None:
        return gradient
    return jax.tree.map(
        lambda g, low, up: jnp.where(low | up, 0, g), gradient, *box.active(y, gradient)
    )


def dot(left: PyTree, right: PyTree) -> jax.Array:
    """Return the inner product, in single precision at the least."""
    is_double = any(a.dtype == jnp.float64 for a in jax.tree.leaves(left))
    dtype = jnp.float64 if is_double else jnp.float32
    pairs = zip(jax.tree.leaves(left), jax.tree.leaves(right), strict=True)
    return sum(((a * b).sum(dtype=dtype) for a, b in pairs), jnp.zeros((), dtype))


def is_finite(tree: PyTree) -> jax.Array:
    return jnp.stack(
        [jnp.asarray(True), *(jnp.isfinite(a).all() for a in jax.tree.leaves(tree))]
    ).all()


def _updated(
    optimizer: Any, objective: Objective, y: PyTree, state: PyTree, found: Any
) -> tuple[PyTree, PyTree]:
    import optax

    value, gradient = found
    updates, state = optax.with_extra_args_support(optimizer).update(
        gradient, state, y, value=value, grad=gradient, value_fn=objective
    )
    return optax.apply_updates(y, updates), state


def _has_line_search(optimizer: Any, y: PyTree, state: PyTree, found: Any) -> bool:
    """Say whether the optimiser evaluates the objective for itself."""
    calls = []

    def stand_in(point: PyTree) -> jax.Array:
        calls.append(True)
        return dot(point, point).astype(found[0].dtype)

    jax.eval_shape(lambda: _updated(optimizer, stand_in, y, state, found))
    return bool(calls)


def stepped(
    optimizer: Any, objective: Objective, y: PyTree, state: PyTree, box: Box | None, found: Any
) -> tuple[PyTree, PyTree]:
    """Return y and the optimiser's state after a step from the `found` value and gradient.

    A line search follows the projected path, with the active entries held. Its direction is then
    one of descent, as in the two-metric projection of Bertsekas (1982).
    """
    if box is None or not _has_line_search(optimizer, y, state, found):
        moved, state = _updated(optimizer, objective, y, state, found)
        return projected(moved, box), state
    value, gradient = found
    active = box.active(y, gradient)

    def place(a: jax.Array, at_lower: Any, at_upper: Any, lower: Any, upper: Any) -> jax.Array:
        # Unlike `clip`, this keeps the whole gradient of a free entry that lies on its bound.
        a = jnp.where(at_upper | (a > upper), upper, a)
        return jnp.where(at_lower | (a < lower), lower, a)

    def on_path(point: PyTree) -> PyTree:
        return jax.tree.map(place, point, *active, *box)

    found = value, projected_gradient(y, gradient, box)
    moved, state = _updated(optimizer, lambda point: objective(on_path(point)), y, state, found)
    return on_path(moved), state


class Training(NamedTuple):
    """What the steps change."""

    y: PyTree  # the parameters
    optimizer: PyTree  # its state
    network: PyTree  # the state that is no parameter, such as random streams and batch statistics


# Of the parameters and the network's state: f, and that state after the call.
Stateful = Callable[[PyTree, PyTree], tuple[jax.Array, PyTree]]


def descend(method: FirstOrder, objective: Stateful, start: Training, box: Box | None) -> Training:
    """Return the state after the method's steps, which has derivatives only if it unrolls."""

    def step(now: Training) -> Training:
        (value, network), gradient = jax.value_and_grad(objective, has_aux=True)(now.y, now.network)

        def move() -> tuple[PyTree, PyTree]:
            def value_at(y: PyTree) -> jax.Array:
                return objective(y, now.network)[0]

            return stepped(method.optimizer, value_at, now.y, now.optimizer, box, (value, gradient))

        y, optimizer = _with_level_roots(move) if method.unroll else move()
        return Training(y, optimizer, network)

    if method.unroll:
        return _with_checkpoints(step, start._replace(y=projected(start.y, box)), method.steps)
    start = lax.stop_gradient(start._replace(y=projected(start.y, box)))
    if method.steps == 1:
        return lax.stop_gradient(step(start))
    return lax.fori_loop(0, method.steps, lambda _, now: lax.stop_gradient(step(now)), start)


def _with_level_roots(function: Callable[[], Any]) -> Any:
    """Return the function's result, in which a square root of zero has no derivative.

    Adam and its kin take the root of a mean square, which is zero for a weight that has had no
    gradient. Its infinite slope times that zero would make every derivative NaN.
    """

    def run(jaxpr: Any, *operands: Any) -> list[Any]:
        return Graph.of(jaxpr).interpret(operands, rule)

    def rule(node: Node, *operands: Any) -> list[Any]:
        if node.name == "cond":
            branches = [functools.partial(run, branch) for branch in node.params["branches"]]
            return lax.switch(operands[0], branches, *operands[1:])
        if node.name != "sqrt":
            return node.bind(*operands)
        is_zero = operands[0] == 0
        return [jnp.where(is_zero, 0, jnp.sqrt(jnp.where(is_zero, 1, operands[0])))]

    jaxpr, shapes = jax.make_jaxpr(function, return_shape=True)()
    return jax.tree.unflatten(jax.tree.structure(shapes), run(jaxpr))


def _with_checkpoints(
    step: Callable[[Training], Training], state: Training, count: int
) -> Training:
    """Take so many steps, in runs of √count that reverse mode takes again (Griewank, 1992)."""

    def repeated(function: Callable[[Training], Training], times: int) -> Any:
        forgetful = jax.checkpoint(function, prevent_cse=False)
        return lambda state: lax.scan(lambda now, _: (forgetful(now), None), state, length=times)[0]

    if count <= _MOST_KEPT_STEPS:
        return lax.scan(lambda now, _: (step(now), None), state, length=count)[0]
    runs, rest = divmod(count, math.isqrt(count))
    state = repeated(repeated(step, math.isqrt(count)), runs)(state)
    return repeated(step, rest)(state) if rest else state


@jax.custom_jvp
def _without_derivative(updates: PyTree) -> PyTree:
    return updates


@_without_derivative.defjvp
def _refuse_derivative(*_: Any) -> Any:
    raise ValueError(
        "A derivative was asked for in a hyperparameter of FirstOrder's optimiser, on which its "
        "implicit derivative does not depend. Pass FirstOrder(..., unroll=True) to differentiate "
        "the steps, or apply jax.lax.stop_gradient to the hyperparameter."
    )


def refuse_moving_hyperparameters(optimizer: Any, y: PyTree) -> None:
    """Make it an error to differentiate in anything that the optimiser closes over."""
    y = lax.stop_gradient(y)
    found = dot(y, y), y
    _without_derivative(_updated(optimizer, lambda y: dot(y, y), y, optimizer.init(y), found)[0])


def with_implicit_derivative(
    method: FirstOrder, objective: Objective, y: PyTree, box: Box | None
) -> PyTree:
    """Return y, with the derivatives of a minimiser in all that `objective` and `box` depend on."""
    if box is None:
        return _as_root(method, objective, y)
    active = box.active(y, lax.stop_gradient(jax.grad(objective)(y)))

    def placed(free: PyTree) -> PyTree:
        def place(a: jax.Array, at_lower: Any, at_upper: Any, lower: Any, upper: Any) -> jax.Array:
            return jnp.where(at_lower, lower, jnp.where(at_upper, upper, a))

        return jax.tree.map(place, free, *active, *box)

    return placed(_as_root(method, lambda free: objective(placed(free)), y, active))


def _as_root(method: FirstOrder, objective: Objective, y: PyTree, active: Any = None) -> PyTree:
    def free_part(v: PyTree) -> PyTree:
        if active is None:
            return v
        return jax.tree.map(lambda a, lower, upper: jnp.where(lower | upper, 0, a), v, *active)

    least = _LEAST_CURVATURE * method.damping

    def solve(hessian: Product, rhs: PyTree) -> PyTree:
        def damped(v: PyTree) -> PyTree:
            return jax.tree.map(lambda a, b: a + method.damping * b, hessian(v), v)

        def inverse(product: Product, rhs: PyTree) -> PyTree:
            return conjugate_gradients(product, free_part(rhs), method.linear_steps, least)

        # JAX can transpose the solve only if every leaf depends on the tangent, but x may miss one.
        link = sum((0 * leaf).sum(dtype=jnp.float32) for leaf in jax.tree.leaves(rhs))
        rhs = jax.tree.map(lambda leaf: leaf + jnp.asarray(link, leaf.dtype), rhs)
        return lax.custom_linear_solve(damped, rhs, inverse, symmetric=True)

    return lax.custom_root(jax.grad(objective), y, lambda _, y: y, solve)


def conjugate_gradients(product: Product, rhs: PyTree, most_steps: int, least: float) -> PyTree:
    """Return an approximate solution, as in Newton-CG (Nocedal and Wright, 2006, section 7.1).

    It stops where the curvature is not above `least`; in the first step, at a multiple of `rhs`.
    """

    def plus(a: PyTree, factor: jax.Array, b: PyTree) -> PyTree:
        return jax.tree.map(lambda a, b: a + factor.astype(b.dtype) * b, a, b)

    def step(carry: Any) -> Any:
        solution, residual, direction, norm, steps = carry
        image = product(direction)
        curvature = dot(direction, image)
        floor = least * dot(direction, direction) if least else 0
        is_sound = curvature > floor
        size = jnp.maximum(jnp.abs(curvature), floor)
        first_length = jnp.where(steps > 0, 0, jnp.where(size > 0, norm / size, 1))
        length = jnp.where(is_sound, norm / curvature, first_length)
        residual = plus(residual, -length, image)
        new_norm = jnp.where(is_sound, dot(residual, residual), 0)
        solution = plus(solution, length, direction)
        return solution, residual, plus(residual, new_norm / norm, direction), new_norm, steps + 1

    first = dot(rhs, rhs)
    small = (_SMALL_RESIDUAL * jnp.finfo(first.dtype).eps) ** 2 * first
    start = jax.tree.map(lambda a: 0 * a, rhs), rhs, rhs, first, jnp.int32(0)
    return lax.while_loop(lambda c: (c[3] > small) & (c[4] < most_steps), step, start)[0]
