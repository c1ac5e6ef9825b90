"""What the solvers return. All are pytrees, and gain leading axes under `vmap`."""

import json
import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxbilevel._api import report, table
from jaxbilevel._model.multipliers import LevelMultipliers, Multipliers
from jaxbilevel._model.problem import PyTree
from jaxbilevel._model.status import (
    BETTER_SCALES,
    MORE_TIME,
    NO_EQUILIBRIUM_OF_LEADERS,
    PROVED_MESSAGES,
    FollowerCheck,
    Status,
    Termination,
)
from jaxbilevel._paper.iterate import RunStatus
from jaxbilevel._runtime.arrays import is_traced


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


class Constraints(NamedTuple):
    """A number for each constraint of both levels, shaped as their multipliers are."""

    leader: LevelMultipliers
    follower: LevelMultipliers


@dataclass(frozen=True)
class Remark:
    """Text that `str` gives. All are equal, so that results which differ in it are alike to JAX."""

    text: str = field(default="", compare=False)

    def __str__(self) -> str:
        return self.text


@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False)
class Solution:
    """The answer of `solve`. Without `success`, x and y only show where the search failed.

    Attributes:
        x: The leader's variables, shaped like x0.
        y: The follower's, shaped like y0.
        leader_value: F(x, y), with the user's sign.
        follower_value: f(x, y), with the user's sign.
        violation: The largest violation of a constraint, a bound or integrality.
        follower_gap: By how much the best reply at x beats y, in the units of f.
        success: The point is feasible, and y passed the follower check.
        status: A `Status`, as an integer array.
        multipliers: Of both levels; None if the follower has integer variables.
        candidates: Every lane's outcome.
        differentiable: The derivatives of this answer can be trusted.
        violated_row: The index in `leader_rows` of the leader's most violated row, or -1.
        leader_rows: The names of the leader's rows.
        engine: The name of the engine that ran.
        follower_check: A `FollowerCheck`, as an integer array: how y was shown to be optimal.
        bound: No feasible point has a better leader value; infinite where nothing is known.
        proved: `leader_value` is within 1e-4, relatively, of `bound`. Without `success`, the model
            is proved to be infeasible or unbounded, as `status` says.
        out_of_time: `time_limit` ended the search, or the clock stopped a solver that hung.
        notes: On parts of the model that could not be treated exactly.
        termination: A `Termination`, as an integer array: how the search for x ended.
        engine_reason: Why that engine was chosen.
        handed_over: Another engine took a turn, and found this point.
        handover_due: The descent engine may do better, and this kind of call gave it no turn.
        value_differentiable: The derivative of `leader_value` can be trusted, even if the point is
            not unique.
        slacks: By how much each constraint holds; infinite for an open side.
        conflict: For a model that is proved infeasible, marks on a few constraints that cannot all
            be met. None from an engine that proves nothing.
        labels: Those of the variables and constraints, from any pandas objects, for `to_frame`.
        helper: The name of the engine that found this point in a turn after the first, if one did.
        leader_gap: What each of several leaders would gain by moving alone; None for one leader.
            Their `leader_value` has an entry for each too, `bound` is NaN, and `proved` means that
            each one's best move was proved.
        remark: What only a plain call can add to the message: that the follower's multipliers are
            not unique, or where params hold a NaN.
        clock_note: Why `out_of_time` is set, if that is not the `time_limit`.
    """

    x: PyTree
    y: PyTree
    leader_value: jax.Array
    follower_value: jax.Array
    violation: jax.Array
    follower_gap: jax.Array
    success: jax.Array
    status: jax.Array
    multipliers: Multipliers | None
    candidates: Candidates
    differentiable: jax.Array
    violated_row: jax.Array
    leader_rows: tuple[str, ...] = field(metadata={"static": True})
    # The defaults are what a pickle of format 1 gets.
    engine: str = field(default="multistart", metadata={"static": True})
    follower_check: Any = FollowerCheck.NONE.value
    bound: Any = math.nan
    proved: Any = False
    out_of_time: ArrayLike = False
    notes: tuple[str, ...] = field(default=(), metadata={"static": True})
    # And these, what one of format 2 gets.
    termination: Any = Termination.FINISHED.value
    engine_reason: Remark = field(default=Remark(), metadata={"static": True})
    handed_over: Any = False
    handover_due: Any = False
    value_differentiable: Any = False
    slacks: Constraints | None = None
    conflict: Constraints | None = None
    labels: table.Labels = field(default=table.Labels(), metadata={"static": True})
    # And these, what one of format 3 gets.
    helper: Remark = field(default=Remark(), metadata={"static": True})
    leader_gap: PyTree = None
    # And these, what one of format 4 gets.
    remark: Remark = field(default=Remark(), metadata={"static": True})
    clock_note: Remark = field(default=Remark(), metadata={"static": True})

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Give an old pickle's new fields the shape of its batch. Format 1 kept no sign of F."""
        if "termination" not in state:
            success = np.asarray(state["success"])
            flags = "proved", "out_of_time", "handed_over", "handover_due"
            defaults = {name: np.zeros_like(success) for name in flags} | {
                "follower_check": np.where(success, FollowerCheck.SEARCHED, 0).astype(np.int32),
                "bound": np.full(success.shape, np.nan),
                "termination": np.zeros(success.shape, np.int32),
                "value_differentiable": state["differentiable"],
            }
            state = defaults | state
        self.__dict__.update(state)

    @property
    def message(self) -> str:
        """The cause of the status and its remedy; for a batch, a line for each distinct one."""
        fields = np.broadcast_arrays(*(getattr(self, name) for name in _Case._fields))
        cases = dict.fromkeys(map(_Case, *(np.ravel(field).tolist() for field in fields)))
        lines = list(map(self._sentences, cases))
        if self.conflict is not None:
            for at in np.ndindex(np.shape(self.status)):
                if self.proved[at] and not self.success[at]:
                    lines.append(table.conflict_sentence(self.conflict, at, self.labels))
        return ("\n" if np.ndim(self.status) else " ").join(filter(None, dict.fromkeys(lines)))

    def to_frame(self) -> Any:
        """Return a pandas table of the variables and constraints, with slacks and multipliers.

        Entries have the labels of any pandas objects in x0 and y0, and constraints also those in
        params from which they are plainly computed. A batch also has a column `instance`.
        """
        return table.as_frame(self)

    def summary(self) -> Any:
        """Return a pandas table with a row for each instance: its status, values, bound and gap.

        The gap is relative to the value. If x has at most 50 entries, each gets a column too.
        """
        return table.as_summary(self)

    def to_json(self) -> str:
        """Return it, or a whole batch, as the text that `jaxbilevel solve --json` prints."""
        from jaxbilevel._api import json_form  # which needs this class

        return json.dumps(json_form.as_dict(self), default=str, allow_nan=False)

    @staticmethod
    def from_json(text: str | bytes) -> "Solution":
        """Read what `to_json` or the command line wrote. Its arrays are NumPy's."""
        from jaxbilevel._api import json_form

        return json_form.from_text(text)

    def __len__(self) -> int:
        if not np.ndim(self.status):
            raise TypeError("This is one solution, not a batch, so it has no length or entries.")
        return len(self.status)

    def __bool__(self) -> bool:
        return True

    def __getitem__(self, index: Any) -> "Solution":
        """Return the instances of a batch at a number, a slice, a list or a mask."""
        count = len(self)
        places = index if is_traced(index) else np.arange(count)[index]

        def taken(leaf: Any) -> Any:
            is_batched = isinstance(leaf, jax.Array | np.ndarray) and leaf.shape[:1] == (count,)
            return leaf[places] if is_batched else leaf

        return jax.tree.map(taken, self)

    def _sentences(self, case: "_Case") -> str:
        status = Status(case.status)
        is_solved = case.status == Status.SOLVED
        sentences = [PROVED_MESSAGES.get(status, status.message) if case.proved else status.message]
        if case.violated_row >= 0 and not (case.proved and self.conflict is not None):
            row = self.labels.leader_row(self.leader_rows[case.violated_row])
            sentences.append(f"The most violated row is leader {row}.")
        if case.follower_check == FollowerCheck.LOCAL:
            sentences.append("That check was only a local search.")
        if status == Status.NO_POINT:
            is_spent = case.out_of_time or case.termination == Termination.WORK_LIMIT
            sentences.append(MORE_TIME if is_spent else BETTER_SCALES)
        clock = str(self.clock_note) or "Time ran out"
        if self.leader_gap is not None:
            return " ".join([*_of_several_leaders(case, sentences, clock), *self.notes])
        if case.proved:
            sentences.append(
                "The value is proved to be optimal." if is_solved else "This is proved."
            )
        if is_solved and (not case.proved or case.termination == Termination.NEAR_INFIMUM):
            sentences.append(Termination(case.termination).message)
        if case.out_of_time:
            sentences.append(
                clock + (", so this is the best point until then." if is_solved else ".")
            )
        if case.handed_over:
            helper = str(self.helper) or (
                "descent" if self.engine == "multistart" else "multistart"
            )
            sentences.append(f"The search was handed over to the {helper} engine, which found it.")
        if case.handover_due:
            sentences.append(
                "The follower may be too badly conditioned for this engine. A plain solve with no "
                "engine named would go on by descent, and may do better."
            )
        return " ".join(filter(None, [*sentences, str(self.remark), *self.notes]))

    def __repr__(self) -> str:
        if not _is_concrete(self.status):
            return f"Solution(x={self.x!r}, y={self.y!r}, ...)"
        if np.ndim(self.status):
            return report.batch("Solution", Status, self.status, self.success, self.leader_value)
        agrees = np.asarray(self.candidates.agrees)
        rows = {
            "leader value": self.leader_value,
            "follower value": self.follower_value,
            "x": self.labels.by_name("leader", self.x),
            "y": self.labels.by_name("follower", self.y),
            "violation": f"{float(self.violation):.1e}",
            "follower gap": f"{max(map(float, jax.tree.leaves(self.follower_gap))):.1e}",
            "follower check": FollowerCheck(int(self.follower_check)).message,
            "engine": self.engine + f", as {self.engine_reason}" * bool(str(self.engine_reason)),
        }
        if self.leader_gap is not None:
            rows["leaders' gains"] = self.leader_gap
        elif np.isfinite(self.bound) or self.proved:
            rows["bound"] = f"{float(self.bound):.8g} ({'proved' if self.proved else 'not proved'})"
        if np.isfinite(self.bound) and self.success and not is_traced(self.leader_value):
            rows["gap"] = report.gap(float(self.leader_value), float(self.bound), bool(self.proved))
        if agrees.size > 1:
            rows["lanes agreeing"] = f"{agrees.sum()} of {agrees.size}"
        return report.single(
            f"Solution: {report.name(Status(int(self.status)))}", rows, self.message
        )


class _Case(NamedTuple):
    """The fields of one instance on which its message depends."""

    status: int
    violated_row: int
    follower_check: int
    proved: bool
    termination: int
    out_of_time: bool
    handed_over: bool
    handover_due: bool


def _of_several_leaders(case: _Case, sentences: list[str], clock: str) -> list[str]:
    late = [f"{clock}."] * case.out_of_time
    if case.status == Status.NO_EQUILIBRIUM:
        return [NO_EQUILIBRIUM_OF_LEADERS, *late]
    if case.status != Status.SOLVED:
        return [*sentences, *late]
    how = "That is proved." if case.proved else "That was searched, and is not proved."
    return [*sentences, "No leader gains by moving alone.", how]


class History(NamedTuple):
    """A run's iterates, along an axis of length max_steps + 1 that is NaN after the last."""

    x: PyTree
    y: PyTree
    residual_norm: jax.Array
    multipliers: Multipliers | None = None  # None only in a pickle of format 4 or earlier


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

    def __getitem__(self, index: Any) -> "Run":
        """Return some runs of a sweep, as in ``runs[penalty, start]``."""
        shape = np.shape(self.status)
        if not shape:
            raise TypeError("This is one run, not a sweep, so it has no entries.")
        numbers = np.arange(math.prod(shape)).reshape(shape)
        places = (jnp.asarray(numbers) if is_traced(index) else numbers)[index]

        def taken(leaf: Any) -> Any:
            if np.shape(leaf)[: len(shape)] != shape:  # a module has other leaves too
                return leaf
            return leaf.reshape(numbers.size, *leaf.shape[len(shape) :])[places]

        return jax.tree.map(taken, self)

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
    multipliers: LevelMultipliers | None
    success: jax.Array
    status: jax.Array
    differentiable: jax.Array


class Verification(NamedTuple):
    """The answer of `verify`. It carries no derivatives.

    Attributes:
        success: The constraints hold and no better reply was found. It says nothing of whether
            x is good for the leader.
        violation: The largest violation of a constraint, a bound or integrality.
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
