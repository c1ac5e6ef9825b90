"""The leader's multipliers at the linear engine's answer, which its derivatives need."""

from typing import Any

import numpy as np

from jaxbilevel.engines.linear.program import ZERO, Program, Units
from jaxbilevel.numerics import highs
from jaxbilevel.runtime.watch import current_watch
from jaxbilevel.stationarity.conditions import inequality_rows
from jaxbilevel.stationarity.linear import LinearConditions


def leader_multipliers(
    conditions: LinearConditions, program: Program, units: Units, u: np.ndarray
) -> tuple[Any, ...]:
    """Return the multipliers on the conditions' rows, which rows hold, and which may come free.

    They are the prices of the LP in F's slope. It lets both members of a pair move off zero where
    that gains nothing, since multipliers of that LP show the answer to be stable.
    """
    form, blocks, pairs, size = (
        conditions.form,
        conditions.blocks,
        program.pairs,
        conditions.matrix.shape[1],
    )
    point = (u * units.columns)[:size]
    slope = np.pad(conditions.slope(point), (0, len(u) - size)) * units.columns
    on_bound = pairs.slacks(u) <= u[pairs.multiplier]
    biactive = np.maximum(pairs.slacks(u), u[pairs.multiplier]) <= ZERO
    current_watch().renew_overtime()
    for fixed in (~biactive, True):
        lower, upper = program.face(on_bound, fixed)
        lower[program.is_integer] = upper[program.is_integer] = u[program.is_integer]
        found = highs.Program(
            program.polyhedron._replace(lower=lower, upper=upper), scaled=True
        ).minimise(slope)
        gain = slope @ (u - found.point)
        if found.ending == highs.Ending.OPTIMAL and gain <= 1e-7 * (
            np.abs(slope) @ (1 + np.abs(u))
        ):
            break

    values = units.rows * (conditions.matrix @ point + conditions.constant)
    is_inequality = inequality_rows(form)
    held = ~is_inequality | (values >= -ZERO * (1 + np.abs(units.rows * conditions.constant)))
    held[np.r_[blocks.complementarity, blocks.cuts]] = False
    duals, prices = np.zeros(len(values)), found.column_prices / units.columns
    duals[units.row_index] = found.row_prices * units.rows[units.row_index]
    for level, index in ((form.leader, blocks.leader), (form.follower, blocks.follower)):
        rows = index[level.is_bound]
        sharers = np.bincount(level.bounded, held[rows], level.variables.size)[level.bounded]
        force = level.outward * prices[level.offset + level.bounded]
        duals[rows] = np.where(sharers > 1, np.maximum(force, 0), force)
    duals[blocks.signs] = -prices[form.n + form.m :][: len(blocks.signs)]

    primal = blocks.follower[: len(blocks.signs)]
    needs_sign = is_inequality.copy()
    needs_sign[primal] = needs_sign[blocks.signs] = held[primal] & held[blocks.signs]
    needs_sign[blocks.leader[form.leader.is_bound]] &= ~program.is_integer[form.leader.bounded]
    if found.ending != highs.Ending.OPTIMAL:
        duals[:] = np.nan
    return np.where(held, duals, 0), held, needs_sign
