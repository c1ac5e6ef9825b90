"""The three methods. Each holds its settings and supplies one step."""

from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxbilevel.model.flatten import check_positive
from jaxbilevel.numerics.dense import diagonal, gram, identity, minimum_norm, solve_positive
from jaxbilevel.stationarity.system import Linearisation


class Step(NamedTuple):
    direction: jax.Array
    # The least share of a column of the Jacobian that is outside the span of those before it,
    # squared: zero when the columns are dependent.
    independence: jax.Array


def _normal_equations(system: Linearisation) -> tuple[jax.Array, jax.Array]:
    """JᵀJ and -JᵀΥ, without multiplying out the diagonal block of J."""
    top, side, corner = system.top, system.side, system.corner
    if side.shape[1] == top.shape[1]:
        dense = system.dense()
        return gram(dense, dense), -(dense * system.residual[:, None]).sum(axis=0)
    above, below = system.residual[: len(top), None], system.residual[len(top) :]
    cross = side * corner[:, None]
    squares = jnp.where(identity(len(corner)), corner[None] ** 2, 0)
    lower = jnp.concatenate(
        [
            jnp.concatenate([gram(side, side), cross.swapaxes(0, 1)], axis=1),
            jnp.concatenate([cross, squares], axis=1),
        ]
    )
    gradient = jnp.concatenate([gram(side, below[:, None])[:, 0], corner * below])
    return gram(top, top) + lower, -gram(top, above)[:, 0] - gradient


def _gauss_newton_step(matrix: jax.Array, rhs: jax.Array) -> Step:
    direction, pivots = solve_positive(matrix, rhs)
    shares = pivots / diagonal(matrix)
    return Step(direction, jnp.where(shares > 0, shares, 0).min(axis=0))


@dataclass(frozen=True)
class Method:
    """Settings that all methods share.

    Attributes:
        smoothing: μ in the Fischer-Burmeister function √(a² + b² + 2μ) - a - b. It smooths the
            Jacobian only; the residual stays exact. Zero gives the unsmoothed method.
        tol: A run has converged when ‖Υ‖ is below it.
        max_steps: The most steps of one run.
        decreasing: Let μ fall from `smoothing` by the paper's rule μₖ₊₁ = μₖ^(k+1), down to 1e-30.
    """

    smoothing: float = 1e-11
    tol: float = 1e-5
    max_steps: int = 1000
    decreasing: bool = False

    monotone: ClassVar[bool] = False  # refuses steps that raise the residual
    needs_full_rank: ClassVar[bool] = False

    def __post_init__(self) -> None:
        check_positive("tol", self.tol)
        check_positive("max_steps", self.max_steps, integer=True)
        if not 0 <= self.smoothing < np.inf:
            raise ValueError(f"smoothing must be zero or positive, but is {self.smoothing!r}.")
        if self.decreasing and not 0 < self.smoothing < 1:
            raise ValueError("smoothing must lie strictly between 0 and 1 to be decreasing.")

    def step(self, system: Linearisation, damping: jax.Array) -> Step:
        raise NotImplementedError


@dataclass(frozen=True)
class GaussNewton(Method):
    """Full steps d = -(JᵀJ)⁻¹ JᵀΥ; a run ends as `SINGULAR` where JᵀJ is.

    Algorithms 1 and 2 of Fliege, Tin and Zemkoho, "Gauss-Newton-type methods for bilevel
    optimization". Settings: `smoothing`, `tol`, `max_steps`, `decreasing` (see `Method`).
    """

    needs_full_rank = True

    def step(self, system: Linearisation, damping: jax.Array) -> Step:
        return _gauss_newton_step(*_normal_equations(system))


@dataclass(frozen=True)
class PseudoNewton(Method):
    """Full steps d = -J⁺Υ, the shortest least-squares step whatever the rank of J.

    Slower than `GaussNewton`, since it takes a singular value decomposition at every step.
    """

    def step(self, system: Linearisation, damping: jax.Array) -> Step:
        independence = _gauss_newton_step(*_normal_equations(system)).independence
        return Step(minimum_norm(system.dense(), -system.residual), independence)


@dataclass(frozen=True)
class LevenbergMarquardt(Method):
    """Damped steps d = -(JᵀJ + δI)⁻¹ JᵀΥ that never raise ‖Υ‖: the paper's fsolve."""

    monotone = True

    def step(self, system: Linearisation, damping: jax.Array) -> Step:
        matrix, rhs = _normal_equations(system)
        rounding = 10 * len(rhs) * jnp.finfo(rhs.dtype).eps
        damped = jnp.where(identity(len(rhs)), matrix * (1 + rounding) + damping, matrix)
        return Step(solve_positive(damped, rhs)[0], _gauss_newton_step(matrix, rhs).independence)


def check_method(method: Method) -> None:
    if not isinstance(method, GaussNewton | PseudoNewton | LevenbergMarquardt):
        raise TypeError(
            "method must be GaussNewton(), PseudoNewton() or LevenbergMarquardt(), with the "
            f"parentheses, but is {method!r}."
        )
