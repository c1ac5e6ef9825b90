"""What the solvers return. All are pytrees, and gain leading axes under `vmap`."""

import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxbilevel.api import report
from jaxbilevel.model.multipliers import LevelMultipliers, Multipliers
from jaxbilevel.model.problem import PyTree
from jaxbilevel.model.status import FollowerCheck, Status
from jaxbilevel.numerics.staging import is_traced
from jaxbilevel.stationarity.iterate import RunStatus


class Candidates(NamedTuple):
    """Each lane's best point, along a lane axis. It carries no derivatives.

    Only the solution passed the follower check; the other lanes passed the engine's own.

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
        follower_gap: By how much the best reply at x beats y, in the units of f.
        success: The point is feasible, and y passed the follower check.
        status: A `Status`, as an integer array.
        multipliers: Of both levels.
        candidates: Every lane's outcome.
        differentiable: The derivatives of this answer can be trusted.
        violated_row: The index in `leader_rows` of the leader's most violated row, or -1.
        leader_rows: The names of the leader's rows.
        engine: The name of the engine that ran.
        follower_check: A `FollowerCheck`, as an integer array: how y was shown to be optimal.
        bound: No feasible point has a better leader value; infinite where nothing is known.
        proved: `leader_value` is within 1e-4, relatively, of `bound`. Without `success`, the model
            is proved to be infeasible or unbounded, as `status` says.
        out_of_time: `time_limit` ended the search.
        notes: On parts of the model that could not be treated exactly.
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
    # The defaults are what a pickle of format 1 gets.
    engine: str = field(default="multistart", metadata={"static": True})
    follower_check: Any = FollowerCheck.NONE.value
    bound: Any = math.nan
    proved: Any = False
    out_of_time: Any = False
    notes: tuple[str, ...] = field(default=(), metadata={"static": True})

    def __setstate__(self, state: dict[str, Any]) -> None:
        """An old pickle's new fields take the shape of its batch. Its sign of F was not kept."""
        if "bound" not in state:
            success = np.asarray(state["success"])
            state = state | {
                "follower_check": np.where(success, FollowerCheck.SEARCHED, 0).astype(np.int32),
                "bound": np.full(success.shape, np.nan),
                "proved": np.zeros_like(success),
                "out_of_time": np.zeros_like(success),
            }
        self.__dict__.update(state)

    @property
    def message(self) -> str:
        """The cause of the status and its remedy; for a batch, a line for each distinct one."""
        fields = self.status, self.violated_row, self.follower_check, self.proved, self.out_of_time
        cases = zip(
            *(np.ravel(field).tolist() for field in np.broadcast_arrays(*fields)), strict=True
        )
        return "\n".join(dict.fromkeys(self._sentences(*case) for case in dict.fromkeys(cases)))

    def _sentences(self, status: int, row: int, check: int, proved: bool, out_of_time: bool) -> str:
        sentences = [Status(status).message]
        if row >= 0:
            sentences.append(f"The most violated row is leader {self.leader_rows[row]}.")
        if check == FollowerCheck.LOCAL:
            sentences.append("That check was only a local search.")
        if proved:
            sentences.append("This is proved." if status else "The value is proved to be optimal.")
        elif status == Status.SOLVED and self.engine == "descent":
            sentences.append("x is a local optimum; global optimality is not proved.")
        elif status == Status.SOLVED:
            sentences.append("Global optimality is not proved.")
        if out_of_time:
            sentences.append("Time ran out, so this is the best point that was found until then.")
        return " ".join([*sentences, *self.notes])

    def __repr__(self) -> str:
        if not _is_concrete(self.status):
            return f"Solution(x={self.x!r}, y={self.y!r}, ...)"
        if np.ndim(self.status):
            return report.batch("Solution", Status, self.status, self.success, self.leader_value)
        agrees = np.asarray(self.candidates.agrees)
        rows = {
            "leader value": self.leader_value,
            "follower value": self.follower_value,
            "x": self.x,
            "y": self.y,
            "violation": f"{float(self.violation):.1e}",
            "follower gap": f"{float(self.follower_gap):.1e}",
            "follower check": FollowerCheck(int(self.follower_check)).message,
            "engine": self.engine,
        }
        if self.engine == "linear":
            rows["bound"] = f"{float(self.bound):.8g} ({'proved' if self.proved else 'not proved'})"
        else:
            rows["lanes agreeing"] = f"{agrees.sum()} of {agrees.size}"
        return report.single(
            f"Solution: {report.name(Status(int(self.status)))}", rows, self.message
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
