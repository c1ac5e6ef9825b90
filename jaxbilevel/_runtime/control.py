"""A driver's loops and branches: Python's in an eager call, and JAX's under a transformation."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike

from jaxbilevel._runtime.arrays import is_eager
from jaxbilevel._runtime.dry_run import is_dry_run
from jaxbilevel._runtime.monitor import current_monitor

State = TypeVar("State")


def loop(
    unfinished: Callable[[State], Any],
    step: Callable[[State], State],
    state: State,
    stoppable: bool = False,
) -> State:
    """Repeat `step` while `unfinished`, which may only pick a flag out of the state.

    Parts of the state may be None until the first step. A `stoppable` loop also ends, after at
    least one step, when the call's time is up.
    """
    if not is_eager(state):
        return lax.while_loop(unfinished, step, _without_blanks(step, state))
    if is_dry_run():
        return step(state)
    steps = 0
    while unfinished(state) and not (stoppable and steps and current_monitor().should_stop()):
        state = step(state)
        steps = steps + 1
    return state


def _without_blanks(step: Callable[[State], State], state: State) -> State:
    """Return `state` with zeros for the parts that are None until `step` has run."""

    def is_blank(part: Any) -> bool:
        return part is None

    def filled(part: Any, shapes: Any) -> Any:
        return jax.tree.map(lambda s: jnp.zeros(s.shape, s.dtype), shapes) if part is None else part

    if not any(map(is_blank, jax.tree.leaves(state, is_blank))):
        return state
    traced, shapes = jax.make_jaxpr(step, return_shape=True)(state)
    return mapped_like(jax.tree.map(filled, state, shapes, is_leaf=is_blank), traced.consts)


@jax.custom_batching.custom_vmap
def mapped_like(state: State, others: Any) -> State:
    """Return `state`, which under `vmap` has an axis throughout if any of the `others` has.

    JAX would otherwise trace a loop again for each round in which the axis spreads through it.
    """
    return state


@mapped_like.def_vmap
def _all_mapped(count: int, are_mapped: Any, state: State, others: Any) -> tuple[State, Any]:
    def widened(leaf: Any, is_mapped: bool) -> jax.Array:
        return leaf if is_mapped else jnp.broadcast_to(leaf, (count, *jnp.shape(leaf)))

    return jax.tree.map(widened, state, are_mapped[0]), jax.tree.map(lambda _: True, state)


def when(flag: ArrayLike, step: Callable[[State], State], state: State) -> State:
    """Take `step` if `flag` is set. An eager call compiles it only then."""
    if isinstance(flag, bool) or is_eager((flag, state)):
        return step(state) if flag else state
    state = _without_blanks(step, state)

    def taken() -> State:
        return jax.tree.map(functools.partial(jnp.where, flag), step(state), state)

    # A loop of at most one trip would not do: XLA moves work that it does not vary out of it.
    return lax.cond(in_any_instance(flag), taken, lambda: state)


@jax.custom_batching.custom_vmap
def in_any_instance(flag: jax.Array) -> jax.Array:
    """Return the flag, or under `vmap` whether any is set, so that a branch on it stays one."""
    return flag


@in_any_instance.def_vmap
def _in_any_of_a_batch(_: int, __: Any, flags: jax.Array) -> tuple[jax.Array, bool]:
    return in_any_instance(flags.any()), False


def outside_compiled_code(
    flag: ArrayLike, step: Callable[[State], State], state: State
) -> tuple[State, Any]:
    """Take `step` if `flag` is set, unless that would compile it into a larger program.

    Also returns whether the step was due and left out. The step itself sees concrete numbers.
    """
    return (when(flag, step, state), np.False_) if is_eager((flag, state)) else (state, flag)


def pick(flag: ArrayLike, chosen: Any, other: Any, join: Callable[..., Any] | None = None) -> Any:
    """Return `chosen` if `flag` is set and else `other`; if the flag is traced, their `join`."""
    if not is_eager(flag):
        where = functools.partial(jnp.where, flag)
        return join(flag, chosen, other) if join else jax.tree.map(where, chosen, other)
    return chosen if flag else other


def in_time(flag: ArrayLike) -> Any:
    """Return `flag`, but False once the call's time is up."""
    return np.False_ if is_eager() and flag and current_monitor().should_stop() else flag


def until_next_look(trips: int) -> np.int32:
    """Return the trips of a loop before the clock is read again, which compiled code never does."""
    return np.int32(trips if is_eager() else np.iinfo(np.int32).max)


def time_ran_out() -> bool:
    """Say whether a loop of this call has stopped for lack of time."""
    return current_monitor().was_stopped_by_time and is_eager()


def show_best(value: Callable[[], Any]) -> None:
    """Put `value()` on the progress line, if there is one."""
    if current_monitor().shown and is_eager() and not is_dry_run():
        current_monitor().report(best=float(value()))
