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
    REFUTED = 7
    NOT_CONVEX = 8
    NO_POINT = 9
    MISREAD = 10
    NOT_RUN = 11  # these two are only for candidates
    UNCHECKED = 12
    APPROXIMATE = 13
    NO_EQUILIBRIUM = 14
    WORSE_REPLY = 15
    RUNS_FAILED = 16
    LOST = 17

    @property
    def message(self) -> str:
        """The cause and the remedy."""
        return _MESSAGES[self]


class Termination(IntEnum):
    """How the search for x ended. Results hold it as a traced integer."""

    FINISHED = 0  # by the engine's own rule, which shows nothing about x
    CONVERGED = 1  # the gradient is small
    LOCAL_OPTIMUM = 2  # x passed a test of the second-order conditions
    STALLED = 3  # no step gained, though the gradient was not small
    WORK_LIMIT = 4
    RAN_OFF = 5  # x was pulled back from where its reply could not be checked
    NEAR_INFIMUM = 6  # the best value is approached at a jump of the reply

    @property
    def message(self) -> str:
        return (
            "Global optimality is not proved.",
            "The descent converged, but x was not shown to be a local optimum. Global optimality "
            "is not proved.",
            "x is a local optimum; global optimality is not proved.",
            "The descent stalled where its gradient is not small, as at a kink or a jump, so x "
            "need not be even a local optimum.",
            "The search spent its budget, so x need not be even a local optimum. A longer "
            "time_limit may find a better one. Global optimality is not proved.",
            "The descent ran so far that the follower's reply failed its check, so x was pulled "
            "back towards the start, and is no optimum. Bound x.",
            "The optimum may not be attained: the follower's reply jumps, and x was kept just on "
            "the better side of the jump.",
        )[self]


class FollowerCheck(IntEnum):
    """How y was shown to be the follower's best reply. Results hold it as a traced integer."""

    NONE = 0  # it was not
    CERTIFIED = 1  # the follower is convex, and its gap was bounded at the point
    SEARCHED = 2  # a wide search found no better reply
    LOCAL = 3  # a local search found none
    GLOBAL = 4  # branch and bound proved that there is none

    @property
    def message(self) -> str:
        return (
            "not passed",
            "certified (convex)",
            "searched: no better reply was found",
            "local search only: the follower is not known to be convex",
            "proved by branch and bound",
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
    Status.REFUTED: (
        "At the best x, the check found a better reply than the engine's y. The follower has "
        "several local minima: try more starts, or the multistart engine."
    ),
    Status.NOT_CONVEX: (
        "With these params the follower's objective is not convex in y, as the linear engine "
        "needs. Check its sign and `maximize`, or use the multistart engine."
    ),
    Status.NO_POINT: (
        "The search ended before it found a point at which y is optimal; one may still exist."
    ),
    Status.MISREAD: (
        "What was read or presumed of the model's structure does not hold for its functions with "
        "these numbers, as when a traced weight on a kink is negative. Solve it outside jit and "
        "vmap, or with the multistart engine."
    ),
    Status.APPROXIMATE: (
        "FirstOrder took its steps. The reply was not checked, and it and its derivative are only "
        "approximate."
    ),
    Status.NO_EQUILIBRIUM: (
        "No point was found at which each follower's entry is a best reply to the others'. A game "
        "whose followers are not convex may have none."
    ),
    Status.WORSE_REPLY: (
        "At the best x, another best reply is worse for the leader than y, or breaks one of its "
        "constraints. Start nearer to the answer, or use float64."
    ),
    Status.RUNS_FAILED: (
        "Every run of the sweep failed, and none led to a checked point. See runs.status. Check "
        "params and the starts, or try PseudoNewton or more steps."
    ),
    Status.LOST: (
        "No worker of the executor finished this instance: each one that took it died or raised an "
        "error. Solve it alone to see why, or give the workers more memory."
    ),
    Status.NOT_RUN: "This start was not needed, or time ran out before it.",
    Status.UNCHECKED: "This start ended with no point, or with one that never passed the check.",
}
# What may help where there is no point, by whether the search had spent its budget.
MORE_TIME = "Give it a longer time_limit, or start from a feasible point."
BETTER_SCALES = (
    "More time would not help: the solvers' tolerances could not settle it. Bound the variables, "
    "and bring the model's largest and smallest numbers nearer to each other."
)
CUT_OFF = "A solve in HiGHS or SCIP did not end, and was stopped"
OTHER_PRICES = "The follower's multipliers are not unique, and these are the least."
NO_EQUILIBRIUM_OF_LEADERS = (
    "No point was found at which no leader gains by moving alone. This is the nearest, and "
    "leader_gap has the gains there. An equilibrium may still exist: try other or more starts."
)
# For a failure that is proved, which no other start or option can change.
PROVED_MESSAGES = {
    Status.NO_EQUILIBRIUM: "At no x have the followers an equilibrium.",
    Status.LEADER_UNBOUNDED: (
        "The leader's objective improves without end. Bound x, cap any price that it earns, or "
        "check the objective's sign and `maximize`."
    ),
    Status.LEADER_INFEASIBLE: (
        "At no x does a best reply of the follower meet the leader's constraints. If the follower "
        "must obey one of them, move it to the follower."
    ),
    Status.FOLLOWER_UNBOUNDED: (
        "At no x has the follower a best reply: its objective improves without end. Put bounds on "
        "y on the follower's level, or check the objective's sign and `maximize`."
    ),
    Status.FOLLOWER_INFEASIBLE: (
        "At no x within its bounds can the follower's constraints be met. Check their signs "
        "(ineq <= 0), the bounds and the data."
    ),
}
