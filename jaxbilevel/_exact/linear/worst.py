"""A pessimistic leader's bound over a linear follower, from each of the choices of x.

At any x, the worst reply is no better for the leader than any other best reply. A block's reply,
with its multipliers, often stays optimal at many choices, so one solve bounds F at all of those.
Only the choice with the lowest bound is solved, until that is one which has been.
"""

import numpy as np

from jaxbilevel._exact.highs import Ending
from jaxbilevel._exact.linear.choices import Replies
from jaxbilevel._exact.linear.program import LPCC, SLACK, ZERO, X
from jaxbilevel._numerics.sparse import scaled
from jaxbilevel._runtime.monitor import current_monitor


def least_worst_value(program: LPCC, choices: np.ndarray, most_work: float) -> float:
    """Return a lower bound on the largest F among the best replies, over the choices of x.

    The leader's constraints that read the reply are left out, which only lowers the bound.
    """
    rows = ~program.is_leaders
    program = program._replace(
        polyhedron=program.polyhedron.restricted(rows),
        is_leaders=program.is_leaders[rows],
        is_stationarity=program.is_stationarity[rows],
    )
    is_x = program.kind == X
    replies = Replies(program)
    curvature = program.hessian[is_x][:, is_x]
    own = program.offset + choices @ program.cost[is_x] + (choices @ curvature * choices).sum(1) / 2
    shares = np.full((program.block.max() + 1, len(choices)), -np.inf)
    is_solved = np.zeros(len(choices), bool)
    values = np.full(len(choices), -np.inf)
    while len(choices) and not is_solved[lowest := values.argmin()]:
        if replies.work > most_work or current_monitor().should_stop():
            break
        ending, u = replies.best_at(choices[lowest], sign=-1)
        if ending == Ending.FAILED:
            return -np.inf
        is_solved[lowest] = True
        if ending == Ending.OPTIMAL:
            shares = np.maximum(shares, _shares_of(program, u, choices))
            values = np.where(is_solved, values, own + shares.sum(axis=0))
        values[lowest] = program.value(u) if ending == Ending.OPTIMAL else np.inf
    return values.min(initial=np.inf)


def _shares_of(program: LPCC, u: np.ndarray, choices: np.ndarray) -> np.ndarray:
    """Return [blocks, choices]: what u's reply adds to F where it is still optimal, else -inf."""
    is_x = program.kind == X
    is_slack = program.kind == SLACK
    matrix = program.polyhedron.matrix
    pairs = program.pairs
    blocks = np.arange(program.block.max() + 1)[:, None]
    members = (program.block == blocks) * u
    shares = (members @ program.cost)[:, None] + (members @ program.hessian)[:, is_x] @ choices.T

    # A row that x moves must still hold, and only a slack with no multiplier can make up for it.
    moved = np.flatnonzero(np.diff(matrix[:, is_x].indptr))
    is_free = is_slack.copy()
    is_free[pairs.column[u[pairs.multiplier] > 0]] = False
    of_slacks = scaled(1, matrix[moved], is_free)
    room = np.where(of_slacks.sum(axis=1) > 0, np.inf, 0)
    changes = matrix[moved][:, is_x] @ (choices - u[is_x]).T
    breaks = (changes > (of_slacks @ u)[:, None] + ZERO) | (changes < -room[:, None] - ZERO)
    reads = (program.block == blocks) @ abs(matrix[moved]).T
    return np.where(reads.astype(np.float32) @ breaks.astype(np.float32) > 0, -np.inf, shares)
