"""The three methods. Each holds its settings and supplies one step."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxbilevel._model.limits import check_positive
from jaxbilevel._numerics.bordered import solve_bordered, solve_dense
from jaxbilevel._numerics.unrolled import solve_unrolled
from jaxbilevel._paper.system import LinearisedSystem
from jaxbilevel._runtime.arrays import is_traced

_TALLEST_BORDERED = 20  # dense rows; beyond this, LAPACK on the whole system
_LEAST_INDEPENDENCE = 100  # times eps; a smaller pivot is rounding
# Damping of eps to this power: more hides small singular values, less lets rounding into the step.
_NULL_POWER = 0.55


class Step(NamedTuple):
    direction: jax.Array
    # The least share of a column of the Jacobian that is outside the span of those before it,
    # squared: zero when the columns are dependent.
    independence: jax.Array


LeastSquares = Callable[[LinearisedSystem, jax.Array | None], Step]


def looped_step(system: LinearisedSystem, damping: jax.Array | None) -> Step:
    """Return the least-squares step from loops and libraries, whose code is short at any size."""
    if system.is_bordered and len(system.hessians) <= _TALLEST_BORDERED:
        return _as_step(*solve_bordered(system.bordered(), damping))
    return _as_step(*solve_dense(system.dense(), system.residual(), damping))


def unrolled_step(system: LinearisedSystem, damping: jax.Array | None) -> Step:
    """Return the least-squares step from a factorisation that is written out."""
    return _as_step(*solve_unrolled(system.bordered(), damping))


def _as_step(direction: jax.Array, share: jax.Array) -> Step:
    return Step(direction, jnp.where(share > 0, share, 0))


@dataclass(frozen=True)
class Method:
    """Settings that all methods share.

    Attributes:
        smoothing: μ in the Fischer-Burmeister function √(a² + b² + 2μ) - a - b. It smooths the
            Jacobian only; the residual stays exact. Zero gives the unsmoothed method. It may be
            traced, as under `vmap`, in `sweep` and `find_stationary`.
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
        if is_traced(self.smoothing):
            return
        if not 0 <= self.smoothing < np.inf:
            raise ValueError(f"smoothing must be zero or positive, but is {self.smoothing!r}.")
        if self.decreasing and not 0 < self.smoothing < 1:
            raise ValueError("smoothing must lie strictly between 0 and 1 to be decreasing.")

    def step(self, system: LinearisedSystem, damping: jax.Array, solve: LeastSquares) -> Step:
        raise NotImplementedError


@dataclass(frozen=True)
class GaussNewton(Method):
    """Full steps d = -(JᵀJ)⁻¹ JᵀΥ; a run ends as `SINGULAR` where JᵀJ is.

    Algorithms 1 and 2 of Fliege, Tin and Zemkoho, "Gauss-Newton-type methods for bilevel
    optimization". Settings: `smoothing`, `tol`, `max_steps`, `decreasing` (see `Method`).
    """

    needs_full_rank = True

    def step(self, system: LinearisedSystem, damping: jax.Array, solve: LeastSquares) -> Step:
        return solve(system, None)


@dataclass(frozen=True)
class PseudoNewton(Method):
    """Full steps d = -J⁺Υ, the shortest least-squares step whatever the rank of J.

    Where J has full rank that is the step of `GaussNewton`. Elsewhere it is the limit of damped
    steps (iterated Tikhonov regularisation), so no singular value decomposition is needed.
    """

    def step(self, system: LinearisedSystem, damping: jax.Array, solve: LeastSquares) -> Step:
        full = solve(system, None)
        eps = float(jnp.finfo(damping.dtype).eps)
        has_full_rank = full.independence > _LEAST_INDEPENDENCE * eps

        def shortest() -> jax.Array:
            damping = eps**_NULL_POWER * system.longest_column()

            def improve(_: int, step: jax.Array) -> jax.Array:
                return step + solve(system.after(step), damping).direction

            step = lax.fori_loop(0, 2, improve, jnp.zeros_like(full.direction))
            return jnp.where(has_full_rank, full.direction, step)

        return full._replace(
            direction=lax.cond(has_full_rank.all(), lambda: full.direction, shortest)
        )


@dataclass(frozen=True)
class LevenbergMarquardt(Method):
    """Damped steps d = -(JᵀJ + δI)⁻¹ JᵀΥ that never raise ‖Υ‖: the paper's fsolve.

    δ falls after a step that is accepted, and rises after one that is not (Marquardt, 1963).
    """

    monotone = True

    def step(self, system: LinearisedSystem, damping: jax.Array, solve: LeastSquares) -> Step:
        independence = solve(system, None).independence
        return Step(solve(system, damping).direction, independence)


def check_method(method: Method) -> None:
    if not isinstance(method, GaussNewton | PseudoNewton | LevenbergMarquardt):
        raise TypeError(
            "method must be GaussNewton(), PseudoNewton() or LevenbergMarquardt(), with the "
            f"parentheses, but is {method!r}."
        )
