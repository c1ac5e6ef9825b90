"""Find a small set of constraints that cannot hold together, by QuickXplain (Junker, 2004)."""

from collections.abc import Callable


def conflict(members: list[int], is_infeasible: Callable[[list[int]], bool]) -> list[int]:
    """Return a subset of infeasible `members` that is too, but not without any one of its own.

    Where `is_infeasible` cannot tell and says no, the subset is larger than it need be.
    """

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
