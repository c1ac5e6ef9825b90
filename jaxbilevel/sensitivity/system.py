"""What holds an answer in place, and the derivatives that follow from it."""

from typing import NamedTuple, Protocol

import jax
import numpy as np
from jax import lax

from jaxbilevel.check import Report
from jaxbilevel.model.model import Model
from jaxbilevel.model.multipliers import FlatMultipliers
from jaxbilevel.runtime.staging import when


class ActiveSet(Protocol):
    """A pytree with all that the derivatives need. It holds no matrix, so a batch can keep many."""

    def solution(self, model: Model) -> tuple[jax.Array, FlatMultipliers]:
        """Return z and the multipliers as functions of the model's numbers."""


class Examined(NamedTuple):
    active_set: ActiveSet
    regular: jax.Array  # the answer is a smooth function of the parameters
    value_regular: jax.Array  # or at least the leader's value is
    is_local_optimum: jax.Array  # by the second-order conditions, if they were tested


class Conditions(Protocol):
    """A pytree with the optimality conditions that an engine's answer meets."""

    @property
    def is_brief(self) -> bool:
        """Say whether `examine` has no loop and no host call, and so can join another stage."""

    def examine(self, model: Model, report: Report) -> Examined:
        """Find the active set, and test whether its derivatives can be trusted."""


class Either(NamedTuple):
    """One of two conditions, or of two active sets, by a flag that is known only at run time."""

    is_first: jax.Array
    first: Conditions | ActiveSet
    second: Conditions | ActiveSet

    @property
    def is_brief(self) -> bool:
        return False

    def examine(self, model: Model, report: Report) -> Examined:
        second = self.second.examine(model, report)  # type: ignore[union-attr]
        first = when(
            self.is_first,
            lambda _: self.first.examine(model, report),  # type: ignore[union-attr]
            second._replace(active_set=None),  # type: ignore[arg-type]
        )
        return first._replace(active_set=Either(self.is_first, first.active_set, second.active_set))

    def solution(self, model: Model) -> tuple[jax.Array, FlatMultipliers]:
        return lax.cond(self.is_first, self.first.solution, self.second.solution, model)  # type: ignore[union-attr]


def of_one_kind(active_sets: list[ActiveSet]) -> list[ActiveSet]:
    """Return active sets that a batch can stack, even if two engines finished its instances."""
    kinds = list({type(each): each for each in active_sets}.values())
    if len(kinds) == 1:
        return active_sets
    first, second = kinds
    return [
        Either(np.True_, own, second) if type(own) is type(first) else Either(np.False_, first, own)  # type: ignore[arg-type]
        for own in active_sets
    ]
