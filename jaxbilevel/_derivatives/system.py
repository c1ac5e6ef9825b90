"""What holds an answer in place, and the derivatives that follow from it."""

from typing import NamedTuple, Protocol

import jax

from jaxbilevel._check import Report
from jaxbilevel._model.model import Model
from jaxbilevel._model.multipliers import FlatMultipliers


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
