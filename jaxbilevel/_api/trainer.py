"""Bilevel learning on minibatches."""

import functools
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxbilevel._api.first_order import (
    as_data,
    box_of,
    check_level,
    follower_objective,
    follower_variables,
    objective_of,
)
from jaxbilevel._follower import first_order
from jaxbilevel._follower.first_order import Stateful, Training
from jaxbilevel._follower.methods import FirstOrder, check_optimizer
from jaxbilevel._model.networks import Split, as_arrays, as_variables
from jaxbilevel._model.params import check_labels, restored
from jaxbilevel._model.problem import Problem, PyTree, check_problem
from jaxbilevel._model.status import Status
from jaxbilevel._runtime.compat import is_transformed
from jaxbilevel._runtime.context import full_precision


class TrainerState(NamedTuple):
    """All that a `Trainer` keeps. Its leaves are arrays, so any checkpointer can save it.

    The values and the residual are those of the last step's params, at its new y and its old x.

    Attributes:
        leader_variables: x, with any leaves that are not arrays held static. Read `x` instead.
        follower_variables: Likewise y.
        leader_optimizer: The state of the leader's optimiser.
        follower_optimizer: That of the follower's.
        steps: How many were taken.
        leader_value: F, with the user's sign.
        follower_value: f, with the user's sign.
        follower_residual: The 2-norm of f's projected gradient in y, which is zero at a reply.
        status: `Status.APPROXIMATE`, or `NON_FINITE` if the last step met NaN and was undone.
    """

    leader_variables: PyTree
    follower_variables: PyTree
    leader_optimizer: PyTree
    follower_optimizer: PyTree
    steps: jax.Array
    leader_value: jax.Array
    follower_value: jax.Array
    follower_residual: jax.Array
    status: jax.Array

    @property
    def x(self) -> PyTree:
        """The leader's variables, shaped like x0."""
        return restored(self.leader_variables)

    @property
    def y(self) -> PyTree:
        """The follower's, shaped like y0."""
        return restored(self.follower_variables)


@dataclass(frozen=True)
class Trainer:
    """Stochastic steps on both levels, with the follower carried on from step to step.

    Only bounds are kept, by projection. State that is no parameter is never optimised. What a call
    changes in place, as Flax NNX's random streams and batch statistics, is carried on: y's from
    each call of f, and x's from that of F.

    Attributes:
        problem: The bilevel program.
        optimizer: The leader's Optax optimiser, which is given the hypergradient.
        method: The follower's steps for each one of the leader's, and how they are differentiated.
    """

    problem: Problem
    optimizer: Any
    method: FirstOrder

    def __post_init__(self) -> None:
        check_problem(self.problem, "Trainer")
        check_optimizer("Trainer's optimizer", self.optimizer)
        if not isinstance(self.method, FirstOrder):
            raise TypeError(f"Trainer's method must be a FirstOrder, but is {self.method!r}.")
        check_level(self.problem.leader, "leader", "Trainer")
        check_level(self.problem.follower, "follower", "Trainer")

    def init(self, x0: PyTree, y0: PyTree, params: PyTree = None) -> TrainerState:
        """Return the state at x0 and y0, within their bounds.

        `params` is like every later batch.
        """
        check_labels({"x0": x0, "y0": y0}, params, params)
        inputs = as_variables(x0, "x0"), follower_variables(y0), as_data(params)
        return (_init if is_transformed() else _compiled_init)(self, *map(as_arrays, inputs))

    def step(self, state: TrainerState, params: PyTree = None) -> TrainerState:
        """Return the state after the follower's steps and one of the leader's. It is pure."""
        check_labels({}, params, params)
        step = _step if is_transformed() else _compiled_step
        return step(self, state, as_arrays(as_data(params)))


@full_precision()
def _init(trainer: Trainer, x0: PyTree, y0: PyTree, params: PyTree) -> TrainerState:
    leader = trainer.problem.leader
    follower = trainer.problem.follower
    params = restored(params)
    xs = Split.of(restored(x0))
    ys = Split.of(restored(y0))
    box = box_of(follower, "follower", ys, params)
    # A weak type would change in the first step, and so compile a second.
    x, y = jax.tree.map(
        lambda a: a.astype(a.dtype),
        (
            first_order.projected(xs.parameters, box_of(leader, "leader", xs, params)),
            first_order.projected(ys.parameters, box),
        ),
    )
    F = objective_of(leader, "leader", xs.joined(x), ys.joined(y), params)
    f, gradient = jax.value_and_grad(
        lambda y: objective_of(follower, "follower", xs.joined(x), ys.joined(y), params)
    )(y)
    kept = as_arrays(xs.joined(x)), as_arrays(ys.joined(y))
    optimizers = trainer.optimizer.init(x), trainer.method.optimizer.init(y)
    figures = _figures(trainer.problem, F, f, first_order.projected_gradient(y, gradient, box))
    status = jnp.int32(Status.APPROXIMATE.value)
    return TrainerState._make([*kept, *optimizers, jnp.int32(0), *figures, status])


def _figures(problem: Problem, F: jax.Array, f: jax.Array, gradient: PyTree) -> list[jax.Array]:
    residual = jnp.sqrt(first_order.dot(gradient, gradient))
    values = -F if problem.leader.maximize else F, -f if problem.follower.maximize else f
    return [value.astype(residual.dtype) for value in (*values, residual)]


def _value(objective: Stateful, state: PyTree, y: PyTree) -> jax.Array:
    return objective(y, state)[0]


@full_precision()
def _step(trainer: Trainer, state: TrainerState, params: PyTree) -> TrainerState:
    problem = trainer.problem
    method = trainer.method
    params = restored(params)
    xs = Split.of(state.x)
    ys = Split.of(state.y)
    box = box_of(problem.follower, "follower", ys, params)

    start = Training(ys.parameters, state.follower_optimizer, ys.state)

    def f(x: PyTree) -> Stateful:
        return follower_objective(problem.follower, ys, xs.joined(x), params)

    def F(x: PyTree) -> tuple[jax.Array, tuple[Training, PyTree]]:
        """Take the follower's steps at x, which a line search of the leader's does for each try."""
        end = first_order.descend(
            method, f(x if method.unroll else lax.stop_gradient(x)), start, box
        )
        reply = end.y
        if not method.unroll:
            at_end = functools.partial(_value, f(x), end.network)
            reply = first_order.with_implicit_derivative(method, at_end, end.y, box)
        called = xs.joined(x)
        value = objective_of(
            problem.leader, "leader", called, ys.joined(reply, end.network), params
        )
        return value, lax.stop_gradient((end, xs.state_of(called, "x")))

    (leader_value, (end, of_x)), slope = jax.value_and_grad(F, has_aux=True)(xs.parameters)
    y = end.y
    x, of_leader = first_order.stepped(
        trainer.optimizer,
        lambda x: F(x)[0],
        xs.parameters,
        state.leader_optimizer,
        box_of(problem.leader, "leader", xs, params),
        (leader_value, slope),
    )
    value, gradient = jax.value_and_grad(_value, 2)(f(xs.parameters), end.network, y)
    figures = _figures(
        problem, leader_value, value, first_order.projected_gradient(y, gradient, box)
    )
    is_finite = first_order.is_finite((x, figures))
    new = as_arrays(xs.joined(x, of_x)), as_arrays(ys.joined(y, end.network))
    old = state.leader_variables, state.follower_variables
    kept = jax.tree.map(
        lambda a, old: a if a is old else jnp.where(is_finite, a, old),
        (*new, of_leader, end.optimizer),
        (*old, state.leader_optimizer, state.follower_optimizer),
    )
    status = jnp.where(is_finite, Status.APPROXIMATE.value, Status.NON_FINITE.value)
    return TrainerState._make([*kept, state.steps + 1, *figures, status.astype(jnp.int32)])


_compiled_init, _compiled_step = (jax.jit(each, static_argnums=0) for each in (_init, _step))
