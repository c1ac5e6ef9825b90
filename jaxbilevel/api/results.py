"""What the solvers return. All are pytrees, and gain leading axes under `vmap`."""

from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import numpy as np

from jaxbilevel.api import report
from jaxbilevel.model.multipliers import LevelMultipliers, Multipliers
from jaxbilevel.model.packing import is_traced
from jaxbilevel.model.problem import PyTree
from jaxbilevel.search.status import Status
from jaxbilevel.stationarity.iterate import RunStatus


class Candidates(NamedTuple):
    """Each lane's best point, along a lane axis. It carries no derivatives.

    Only the solution passed the wide follower search; the other lanes passed a narrow one.

    Attributes:
        agrees: The lane reached the solution's leader value.
    """

    x: PyTree
    y: PyTree
    leader_value: jax.Array
    follower_value: jax.Array
    status: jax.Array
    success: jax.Array
    agrees: jax.Array


@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False)
class Solution:
    """The answer of `solve`. Without `success`, x and y only show where the search failed.

    Attributes:
        x: The leader's variables, shaped like x0.
        y: The follower's, shaped like y0.
        leader_value: F(x, y), with the user's sign.
        follower_value: f(x, y), with the user's sign.
        violation: The largest violation of a constraint or bound of either level.
        follower_gap: By how much the best reply found at x beats y, in the units of f.
        success: The point is feasible, and a wide search found no better reply.
        status: A `Status`, as an integer array.
        multipliers: Of both levels.
        candidates: Every lane's outcome.
        differentiable: The derivatives of this answer can be trusted.
        violated_row: The index in `leader_rows` of the leader's most violated row, or -1.
        leader_rows: The names of the leader's rows.
    """

    x: PyTree
    y: PyTree
    leader_value: jax.Array
    follower_value: jax.Array
    violation: jax.Array
    follower_gap: jax.Array
    success: jax.Array
    status: jax.Array
    multipliers: Multipliers
    candidates: Candidates
    differentiable: jax.Array
    violated_row: jax.Array
    leader_rows: tuple[str, ...] = field(metadata={"static": True})

    @property
    def message(self) -> str:
        """The cause of the status and its remedy; for a batch, a line for each distinct one."""
        pairs = zip(
            np.ravel(self.status).tolist(), np.ravel(self.violated_row).tolist(), strict=True
        )
        return "\n".join(
            Status(status).message
            + (f" The most violated row is leader {self.leader_rows[row]}." if row >= 0 else "")
            for status, row in dict.fromkeys(pairs)
        )

    def __repr__(self) -> str:
        if not _is_concrete(self.status):
            return f"Solution(x={self.x!r}, y={self.y!r}, ...)"
        if np.ndim(self.status):
            return report.batch("Solution", Status, self.status, self.success, self.leader_value)
        agrees = np.asarray(self.candidates.agrees)
        return report.single(
            f"Solution: {report.name(Status(int(self.status)))}",
            {
                "leader value": self.leader_value,
                "follower value": self.follower_value,
                "x": self.x,
                "y": self.y,
                "violation": f"{float(self.violation):.1e}",
                "follower gap": f"{float(self.follower_gap):.1e}",
                "lanes agreeing": f"{agrees.sum()} of {agrees.size}",
            },
            self.message,
        )


class History(NamedTuple):
    """A run's iterates, along an axis of length max_steps + 1 that is NaN after the last."""

    x: PyTree
    y: PyTree
    residual_norm: jax.Array


@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False)
class Run:
    """The end of a run of one of the paper's methods. It need not be a bilevel solution.

    Attributes:
        residual_norm: ‖Υ^λ‖ at the point.
        steps: How many were taken.
        status: A `RunStatus`, as an integer array.
        penalty: The run's λ.
        differentiable: The derivatives of this point can be trusted.
        history: Every iterate, if it was asked for.
    """

    x: PyTree
    y: PyTree
    multipliers: Multipliers
    leader_value: jax.Array
    follower_value: jax.Array
    residual_norm: jax.Array
    steps: jax.Array
    status: jax.Array
    penalty: jax.Array
    differentiable: jax.Array
    history: History | None

    @property
    def converged(self) -> jax.Array:
        """The residual is below the method's tol."""
        return self.status == RunStatus.CONVERGED.value

    def __repr__(self) -> str:
        if not _is_concrete(self.status):
            return f"Run(x={self.x!r}, y={self.y!r}, ...)"
        if np.ndim(self.status):
            return report.batch("Run", RunStatus, self.status, self.converged, self.leader_value)
        status = RunStatus(int(self.status))
        names = ("leader_value", "follower_value", "x", "y", "residual_norm", "steps", "penalty")
        rows = {name.replace("_", " "): getattr(self, name) for name in names}
        return report.single(f"Run: {report.name(status)}", rows, status.message)


class Reply(NamedTuple):
    """The answer of `best_response`.

    Attributes:
        value: φ(x), the follower's optimal value, with the user's sign.
        status: A `Status`, as an integer array.
        differentiable: The derivatives of this answer can be trusted.
    """

    y: PyTree
    value: jax.Array
    multipliers: LevelMultipliers
    success: jax.Array
    status: jax.Array
    differentiable: jax.Array


class Verification(NamedTuple):
    """The answer of `verify`. It carries no derivatives.

    Attributes:
        success: The constraints hold and no better reply was found. It says nothing of whether
            x is good for the leader.
        violation: The largest violation of a constraint or bound of either level.
        follower_gap: By how much `best_y` beats y, in the units of f; NaN if no reply was found.
        best_y: The best reply that was found.
    """

    success: jax.Array
    violation: jax.Array
    follower_gap: jax.Array
    leader_value: jax.Array
    follower_value: jax.Array
    best_y: PyTree


def _is_concrete(status: object) -> bool:
    return isinstance(status, jax.Array | np.ndarray | np.integer) and not is_traced(status)
