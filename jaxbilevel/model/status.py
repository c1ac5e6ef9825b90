"""How a solve can end."""

from enum import IntEnum


class Status(IntEnum):
    """The outcome of `solve` or `best_response`. Results hold it as a traced integer."""

    SOLVED = 0
    LEADER_UNBOUNDED = 1
    LEADER_INFEASIBLE = 2
    FOLLOWER_UNBOUNDED = 3
    STEP_LIMIT = 4
    FOLLOWER_INFEASIBLE = 5
    NON_FINITE = 6

    @property
    def message(self) -> str:
        """The cause and the remedy."""
        return _MESSAGES[self]


class FollowerCheck(IntEnum):
    """How y was shown to be the follower's best reply. Results hold it as a traced integer."""

    NONE = 0  # it was not
    CERTIFIED = 1  # the follower is convex, and its gap was bounded at the point
    SEARCHED = 2  # a wide search found no better reply
    LOCAL = 3  # a local search found none

    @property
    def message(self) -> str:
        return (
            "not passed",
            "certified (convex)",
            "searched: no better reply was found",
            "local search only: the follower is not known to be convex",
        )[self]


_MESSAGES = {
    Status.SOLVED: ("The constraints hold, and y passed the follower check."),
    Status.LEADER_UNBOUNDED: (
        "The leader's objective kept improving as the point ran off towards infinity. "
        "Bound x, or check the objective's sign and `maximize`."
    ),
    Status.LEADER_INFEASIBLE: (
        "The follower's best reply broke a leader constraint at every x that was tried; a feasible "
        "point may still exist. If the follower must obey that constraint, move it to the "
        "follower. Otherwise try more starts."
    ),
    Status.FOLLOWER_UNBOUNDED: (
        "The follower's objective kept improving as y ran off towards infinity. Put bounds on y "
        "on the follower's level, or check the objective's sign and `maximize`."
    ),
    Status.STEP_LIMIT: (
        "The follower's best reply could not be settled. Check that the functions are smooth and "
        "that the follower has a minimum, add bounds, bring its variables to similar scales, use "
        "float64, or loosen tol."
    ),
    Status.FOLLOWER_INFEASIBLE: (
        "No y that meets the follower's constraints was found at any x that was tried; one may "
        "still exist. Check their signs (ineq <= 0) and the bounds, or start from a feasible point."
    ),
    Status.NON_FINITE: (
        "A function gave NaN or infinity at the best point, or wherever it was tried. Check params "
        "and the start, and add bounds that keep the variables inside the functions' domain."
    ),
}
