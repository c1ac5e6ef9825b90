"""Give a warm solution the form of its start, so that a compiled loop can carry either."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxbilevel._api.results import Candidates, Remark, Solution
from jaxbilevel._model.status import Status
from jaxbilevel._runtime.compat import is_transformed


def as_carry(solution: Solution, start: Any, named_engine: str | None) -> Solution:
    """Return the solution with the pytree structure and the shapes of `start`, if that is one.

    Where compiled code could not use the start's engine, the one that ran is given as its helper.
    """
    if not (isinstance(start, Solution) and is_transformed()):
        return solution
    if np.shape(start.status) != np.shape(solution.status):
        return solution
    if start.engine != solution.engine and named_engine is None:
        solution = replace(
            solution,
            engine=start.engine,
            notes=start.notes,
            engine_reason=Remark("it found the start"),
            helper=Remark(solution.engine),
            handed_over=jnp.ones_like(solution.success),
        )
    if solution.conflict is None:
        solution = replace(solution, conflict=jax.tree.map(jnp.zeros_like, start.conflict))
    count = np.shape(start.candidates.status)[-1]
    return replace(solution, candidates=_resized(solution.candidates, count))


def _resized(candidates: Candidates, count: int) -> Candidates:
    """Return so many: those that agree if there are more, and else the rest as not run."""
    *batch, own = candidates.status.shape
    if own == count:
        return candidates
    order = jnp.argsort(~candidates.agrees, axis=-1)[..., np.minimum(np.arange(count), own - 1)]

    def taken(leaf: Any) -> Any:
        if np.shape(leaf)[: order.ndim] != (*batch, own):  # a module has other leaves too
            return leaf
        places = jnp.expand_dims(order, range(order.ndim, leaf.ndim))
        return jnp.take_along_axis(leaf, places, axis=len(batch))

    found = jax.tree.map(taken, candidates)
    has_run = np.broadcast_to(np.arange(count) < own, order.shape)
    return found._replace(
        status=jnp.where(has_run, found.status, Status.NOT_RUN.value),
        success=found.success & has_run,
        agrees=found.agrees & has_run,
    )
