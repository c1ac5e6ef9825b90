"""The hypotheses of the paper's theorems, tested at one point."""

from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jax.typing import ArrayLike

from jaxbilevel._model.model import Model
from jaxbilevel._paper import system
from jaxbilevel._runtime.staging import stage


@dataclass(frozen=True, repr=False)
class Diagnosis:
    """What holds at the end of a run. J is the smoothed Jacobian ∇Υ^λ_μ.

    Attributes:
        biactive_pairs: The multipliers that vanish together with their constraint.
        follower_licq: The y-gradients of the follower's active rows are independent.
        leader_licq: The gradients of both levels' active rows are independent.
        hessian_eigenvalues: Of ∇²L^λ, ascending.
        penalty_bound: c^μ(λ) = min κτ/(θγ); infinite without follower inequalities, and NaN where
            a ratio is 0/0.
        nonzero_rows: Every variable appears in a Hessian or a constraint's gradient.
        diagonally_dominant: JᵀJ is strictly so.
        rank: Of J, which has `unknowns` columns.
        condition: Of J.
        rate_bound: ‖(JᵀJ)⁻¹‖‖T‖ with T = Σ Υᵢ∇²Υᵢ. Below one, convergence is at least linear.
    """

    penalty: float
    residual_norm: float
    biactive_pairs: tuple[str, ...]
    follower_licq: bool
    leader_licq: bool
    hessian_eigenvalues: np.ndarray
    positive_definite: bool
    penalty_bound: float
    nonzero_rows: bool
    diagonally_dominant: bool
    rank: int
    unknowns: int
    condition: float
    rate_bound: float

    @property
    def strict_complementarity(self) -> bool:
        return not self.biactive_pairs

    @property
    def penalty_condition(self) -> bool:
        """λ < c^μ(λ)."""
        return self.penalty < self.penalty_bound

    def __repr__(self) -> str:
        rows = [
            ("strict complementarity", self.strict_complementarity, "; ".join(self.biactive_pairs)),
            ("follower's rows independent (LLICQ)", self.follower_licq, ""),
            ("all rows independent (ULICQ)", self.leader_licq, ""),
            (
                "∇²L^λ positive definite",
                self.positive_definite,
                f"least eigenvalue {self.hessian_eigenvalues[0]:.3g}",
            ),
            ("λ < c^μ(λ)", self.penalty_condition, f"c^μ(λ) = {self.penalty_bound:.3g}"),
            ("no zero row", self.nonzero_rows, ""),
            ("JᵀJ diagonally dominant", self.diagonally_dominant, ""),
            (
                "J of full column rank",
                self.rank == self.unknowns,
                f"rank {self.rank} of {self.unknowns}, condition {self.condition:.3g}",
            ),
            ("‖(JᵀJ)⁻¹‖‖T‖ < 1", self.rate_bound < 1, f"{self.rate_bound:.3g}"),
        ]
        lines = [
            f"  {name:<37}{'holds' if holds else 'FAILS'}  {note}".rstrip()
            for name, holds, note in rows
        ]
        return "\n".join([f"At λ = {self.penalty:g}, with ‖Υ‖ = {self.residual_norm:.3g}", *lines])


@stage()
def _measure(model: Model, vector: jax.Array, penalty: Any, smoothing: ArrayLike) -> Any:
    z, _, _, w = system.split(model.structure, vector)
    residual = system.residual(model, vector, penalty, 0.0)
    return (
        residual,
        system.jacobian(model, vector, penalty, smoothing),
        jax.hessian(lambda v: residual @ system.residual(model, v, penalty, smoothing))(vector),
        (model.leader(z, w), jax.jacfwd(model.leader)(z, w)),
        (model.follower(z), jax.jacfwd(model.follower)(z)),
    )


def examine_point(
    model: Model, vector: Any, penalty: float, smoothing: float, tol: float
) -> Diagnosis:
    structure = model.structure
    size = model.structure.n + model.structure.m
    residual, J, T, leader, follower = jax.tree.map(
        np.asarray, _measure(model, vector, penalty, smoothing)
    )
    if not (np.isfinite(J).all() and np.isfinite(T).all()):
        raise ValueError(
            "run ended where the derivatives are not finite, so there is nothing to diagnose."
        )
    (G, grad_G), (g, grad_g) = ((values[1:], slopes[1:]) for values, slopes in (leader, follower))
    _, u, v, w = map(np.asarray, system.split(structure, vector))

    biactive = tuple(
        f"{symbol} and {name} {level.constraint_label(int(row))}"
        for symbol, name, level, multiplier, rows in (
            ("u", "follower", structure.follower, u, g),
            ("v", "leader", structure.leader, v, G),
            ("w", "follower", structure.follower, w, g),
        )
        for row in np.flatnonzero(
            level.is_inequality & (np.abs(multiplier) <= tol) & (np.abs(rows) <= tol)
        )
    )
    active_g = grad_g[(np.abs(g) <= tol) | ~structure.follower.is_inequality]
    active_G = grad_G[(np.abs(G) <= tol) | ~structure.leader.is_inequality]
    eigenvalues = np.linalg.eigvalsh(J[:size, :size])
    singular_values = np.linalg.svd(J, compute_uv=False)
    normal = np.abs(J.T @ J)
    pairs = structure.follower.num_inequalities
    with np.errstate(all="ignore"):
        return Diagnosis(
            penalty=penalty,
            residual_norm=float(np.linalg.norm(residual)),
            biactive_pairs=biactive,
            follower_licq=_independent(active_g[:, structure.n :], tol),
            leader_licq=_independent(np.concatenate([active_g, active_G]), tol),
            hessian_eigenvalues=eigenvalues,
            positive_definite=bool(
                eigenvalues[0] > np.finfo(J.dtype).eps ** 0.5 * eigenvalues[-1] > 0
            ),
            penalty_bound=_penalty_bound(u[:pairs], w[:pairs], g[:pairs], smoothing),
            nonzero_rows=bool(
                np.concatenate([J[: size + structure.m, :size], grad_g, grad_G]).any(axis=0).all()
            ),
            diagonally_dominant=bool((2 * np.diag(normal) > normal.sum(axis=1)).all()),
            rank=int(np.linalg.matrix_rank(J)),
            unknowns=structure.unknowns,
            condition=float(singular_values[0] / singular_values[-1]),
            rate_bound=float(np.linalg.norm(T, 2) / singular_values[-1] ** 2),
        )


def _independent(gradients: np.ndarray, tol: float) -> bool:
    return not len(gradients) or bool(np.linalg.matrix_rank(gradients, tol) == len(gradients))


def _penalty_bound(u: np.ndarray, w: np.ndarray, g: np.ndarray, smoothing: float) -> float:
    def one_minus_share(part: np.ndarray, other: np.ndarray) -> np.ndarray:
        """Return 1 - part/√(part² + other² + 2μ), without the cancellation that would swamp μ."""
        rest = other**2 + 2 * smoothing
        radius = np.sqrt(part**2 + rest)
        return np.where(part > 0, rest / (radius + part), radius - part) / radius

    tau = one_minus_share(-g, u)
    gamma = -one_minus_share(u, g)
    theta = one_minus_share(-g, w)
    kappa = -one_minus_share(w, g)
    return float((kappa * tau / (theta * gamma)).min(initial=np.inf))
