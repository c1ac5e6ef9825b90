"""The leader's multipliers at the linear engine's answer, which its derivatives need."""

from typing import Any

import numpy as np

from jaxbilevel._exact import highs
from jaxbilevel._exact.linear.program import LPCC, ZERO, Equilibration
from jaxbilevel._exact.matrices import LinearConditions
from jaxbilevel._runtime.monitor import current_monitor
from jaxbilevel._single_level.kkt_reformulation import inequality_mask


def leader_multipliers(
    conditions: LinearConditions, program: LPCC, scaling: Equilibration, u: np.ndarray
) -> tuple[Any, ...]:
    """Return the multipliers on the conditions' rows, which rows hold, and which may come free.

    They are the multipliers of the LP in F's gradient. It lets both members of a pair move off zero
    where that gains nothing, since multipliers of that LP show the answer to be stable.
    """
    structure = conditions.structure
    blocks = conditions.blocks
    pairs = program.pairs
    size = conditions.matrix.shape[1]
    point = (u * scaling.columns)[:size]
    gradient = np.pad(conditions.gradient(point), (0, len(u) - size)) * scaling.columns
    on_bound = pairs.slacks(u) <= u[pairs.multiplier]
    biactive = np.maximum(pairs.slacks(u), u[pairs.multiplier]) <= ZERO
    current_monitor().renew_overtime()
    for fixed in (~biactive, True):
        lower, upper = program.face(on_bound, fixed)
        lower[program.is_integer] = upper[program.is_integer] = u[program.is_integer]
        found = highs.Program(
            program.polyhedron._replace(lower=lower, upper=upper), scaled=True
        ).minimise(gradient)
        gain = gradient @ (u - found.point)
        if found.ending == highs.Ending.OPTIMAL and gain <= 1e-7 * (
            np.abs(gradient) @ (1 + np.abs(u))
        ):
            break

    values = scaling.rows * (conditions.matrix @ point + conditions.constant)
    is_inequality = inequality_mask(structure)
    active = ~is_inequality | (values >= -ZERO * (1 + np.abs(scaling.rows * conditions.constant)))
    active[np.r_[blocks.complementarity, blocks.cuts]] = False
    duals = np.zeros(len(values))
    bound_multipliers = found.column_multipliers / scaling.columns
    duals[scaling.row_index] = found.row_multipliers * scaling.rows[scaling.row_index]
    for level, index in ((structure.leader, blocks.leader), (structure.follower, blocks.follower)):
        rows = index[level.is_bound]
        sharers = np.bincount(level.bounded, active[rows], level.variables.size)[level.bounded]
        multipliers = level.outward * bound_multipliers[level.offset + level.bounded]
        duals[rows] = np.where(sharers > 1, np.maximum(multipliers, 0), multipliers)
    duals[blocks.signs] = -bound_multipliers[structure.n + structure.m :][: len(blocks.signs)]

    primal = blocks.follower[: len(blocks.signs)]
    needs_sign = is_inequality.copy()
    needs_sign[primal] = needs_sign[blocks.signs] = active[primal] & active[blocks.signs]
    needs_sign[blocks.leader[structure.leader.is_bound]] &= ~program.is_integer[
        structure.leader.bounded
    ]
    if found.ending != highs.Ending.OPTIMAL:
        duals[:] = np.nan
    return np.where(active, duals, 0), active, needs_sign
