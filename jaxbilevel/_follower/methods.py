"""The methods that a caller of `best_response` can name."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxbilevel._model.limits import check_positive
from jaxbilevel._runtime.arrays import is_traced


@dataclass(frozen=True)
class LocalNewton:
    """Newton's method from y0 alone, to the tolerance, with no search for other minima.

    Unless the follower is convex, a success shows only that the reply is a local minimum.

    Attributes:
        max_steps: The most Newton steps.
    """

    max_steps: int = 300

    def __post_init__(self) -> None:
        _check_count("max_steps", self.max_steps, least=1)


@dataclass(frozen=True)
class FirstOrder:
    """A fixed budget of Optax steps from y0, for networks. The reply is approximate.

    Its derivative is -(H + damping I)⁻¹ ∂²f/∂y∂x, with H the Hessian in y, and with the inverse
    applied by a few steps of conjugate gradients (Pedregosa, 2016). With `unroll` it is that of
    the steps themselves.

    Attributes:
        optimizer: Any `optax.GradientTransformation`.
        steps: How many of its steps are taken. After each, y is projected on its bounds.
        linear_steps: The most steps of conjugate gradients. They stop where H is not convex.
        damping: It makes the derivative stabler and smaller where H is nearly singular.
        unroll: Differentiate the steps, also in y0 and in the optimiser's hyperparameters. Reverse
            mode then keeps about 2 √steps copies of y and of the optimiser's state.
    """

    optimizer: Any
    steps: int
    linear_steps: int = 20
    damping: float = 0.0
    unroll: bool = False

    def __post_init__(self) -> None:
        check_optimizer("FirstOrder's optimizer", self.optimizer)
        _check_count("steps", self.steps, least=0)
        _check_count("linear_steps", self.linear_steps, least=1)
        if not isinstance(self.unroll, bool):
            raise TypeError(f"unroll must be True or False, but is {self.unroll!r}.")
        if is_traced(self.damping) or np.ndim(self.damping):
            raise TypeError("damping must be one plain number.")
        if self.damping != 0:
            check_positive("damping", self.damping)
        object.__setattr__(self, "damping", float(self.damping))


def check_optimizer(name: str, optimizer: Any) -> None:
    if not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise TypeError(
            f"{name} must be an Optax optimiser, such as optax.adam(1e-2), but is {optimizer!r}."
        )


def _check_count(name: str, value: Any, least: int) -> None:
    if isinstance(value, bool) or not isinstance(value, int | np.integer):
        raise TypeError(f"{name} must be a plain integer, but is {value!r}.")
    if value < least:
        raise ValueError(f"{name} must be at least {least}, but is {value}.")
