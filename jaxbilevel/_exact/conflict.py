"""Find a few constraints that cannot hold together, once a model is proved infeasible."""

from collections.abc import Callable
from typing import Any

import numpy as np

from jaxbilevel._exact import highs
from jaxbilevel._model.model import Structure
from jaxbilevel._model.status import Status
from jaxbilevel._runtime import work
from jaxbilevel._runtime.monitor import current_monitor

TEST_SECONDS = 1.0  # of one test of feasibility
_CONFLICT_SECONDS = 10.0  # after which a set is made no smaller

# Says whether the model is infeasible with only these of a level's rows; False if it cannot tell.
Test = Callable[[list[int]], bool]


def no_conflict(structure: Structure) -> np.ndarray:
    return np.zeros(structure.leader.num_constraints + structure.follower.num_constraints, bool)


def conflict(
    structure: Structure, status: Status, follower_fails: Test, leader_fails: Test
) -> np.ndarray:
    """Return marks among both levels' constraints, in the level that the `status` blames.

    The marked ones are infeasible, but not without any one of them: an irreducible infeasible
    subsystem. Where a test cannot tell, or time runs out, the set is larger than it need be. The
    leader's bounds always hold, and are never marked.
    """
    deadline = work.clock() + _CONFLICT_SECONDS

    def fewest(rows: np.ndarray, fails: Test) -> np.ndarray:
        with current_monitor().muted():
            kept = _quick_xplain(
                rows.tolist(), lambda kept: work.clock() < deadline and fails(kept)
            )
        return np.array(kept, int)

    marks = no_conflict(structure)
    if status == Status.FOLLOWER_INFEASIBLE:
        rows = np.arange(structure.follower.num_constraints)
        marks[structure.leader.num_constraints + fewest(rows, follower_fails)] = True
    elif status == Status.LEADER_INFEASIBLE:
        marks[fewest(np.flatnonzero(~structure.leader.is_bound), leader_fails)] = True
    return marks


def _quick_xplain(members: list[int], is_infeasible: Test) -> list[int]:
    """Return a minimal infeasible subset, by halving (Junker, "QuickXplain", 2004)."""

    def search(kept: list[int], has_grown: bool, others: list[int]) -> list[int]:
        if has_grown and is_infeasible(kept):
            return []
        if len(others) <= 1:
            return others
        first = others[: len(others) // 2]
        second = others[len(others) // 2 :]
        of_second = search(kept + first, True, second)
        return search(kept + of_second, bool(of_second), first) + of_second

    return search([], True, members)


def linear_follower_test(
    structure: Structure, matrix: Any, constant: np.ndarray, box: tuple[np.ndarray, np.ndarray]
) -> Test:
    """Return the test of a follower whose rows are matrix z + constant, for any x in its box."""
    is_y = np.arange(len(box[0])) >= structure.n
    lower = np.where(is_y, -np.inf, box[0])
    upper = np.where(is_y, np.inf, box[1])
    least = np.where(structure.follower.is_inequality, -np.inf, -constant)
    whole = highs.Polyhedron(matrix, least, -constant, lower, upper)
    integer = np.flatnonzero(structure.is_integer)

    def fails(rows: list[int]) -> bool:
        if not rows:
            return False
        program = highs.Program(whole.restricted(rows), integer=integer, scaled=bool(len(integer)))
        return program.minimise(np.zeros(len(lower))).ending == highs.Ending.INFEASIBLE

    return fails
