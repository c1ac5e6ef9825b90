"""The linear engine on the host: from numbers to a point, its multipliers and a bound."""

from typing import Any, NamedTuple

import numpy as np

from jaxbilevel.engines.linear.faces import Unbounded, feasible_point
from jaxbilevel.engines.linear.program import ZERO, Program, Units, program_of
from jaxbilevel.engines.linear.search import Search
from jaxbilevel.model.flat import Form
from jaxbilevel.model.status import Status
from jaxbilevel.model.structure.polynomial import is_positive_semidefinite
from jaxbilevel.numerics import highs
from jaxbilevel.numerics.watch import current_watch
from jaxbilevel.stationarity.conditions import inequality_rows, row_counts
from jaxbilevel.stationarity.linear import HostProblem, LinearConditions, linear_conditions

# In simplex steps on a small LP, of which a core does some 100,000 in a second.
_DEFAULT_WORK = 3e6
_MOST_PARTS = 32  # independent problems that are searched apart


class Outcome(NamedTuple):
    point: Any  # (x, y, w)
    duals: Any
    held: Any
    needs_sign: Any
    status: Any
    bound: Any
    proves_failure: Any
    out_of_time: Any


def solve_on_host(form: Form, data: HostProblem, z0: np.ndarray, seed: np.ndarray) -> Outcome:
    current_watch().report("reading the model")
    conditions, rows = linear_conditions(form, data), sum(row_counts(form))
    guess = np.pad(np.nan_to_num(z0.astype(float)), (0, form.follower.rows))

    def failure(
        status: Status, point: np.ndarray = guess, bound: float = -np.inf, proved: bool = False
    ) -> Outcome:
        nothing = np.zeros(rows, bool)
        return Outcome(
            point,
            np.zeros(rows),
            nothing,
            nothing,
            status.value,
            bound,
            proved,
            current_watch().ran_out,
        )

    if not conditions.is_finite or np.isnan([conditions.lower, conditions.upper]).any():
        return failure(Status.NON_FINITE)
    if not is_positive_semidefinite(conditions.follower_objective.hessian[form.n :, form.n :]):
        return failure(Status.STEP_LIMIT)
    program, units = program_of(conditions)
    start = np.pad(guess, (0, form.follower.general)) / units.columns
    start = np.clip(start, program.polyhedron.lower, program.polyhedron.upper)
    if status := _plain_fault(program):
        return failure(status, bound=np.inf, proved=True)

    try:
        u, bound = _search(
            program, start, np.random.default_rng(seed), units.objective * form.leader.sign
        )
    except Unbounded:
        return failure(Status.LEADER_UNBOUNDED, proved=True)
    if u is None:
        has_rows = program.is_leaders.any() or form.integer
        status = Status.LEADER_INFEASIBLE if has_rows else Status.STEP_LIMIT
        proved = bool(has_rows) and bound == np.inf
        point = feasible_point(program.polyhedron, ~program.is_leaders)
        point = (point * units.columns)[: len(guess)] if isinstance(point, np.ndarray) else guess
        return failure(status, point, bound * units.objective if has_rows else -np.inf, proved)
    point = (u * units.columns)[: len(guess)]
    point[list(form.integer)] = np.round(point[list(form.integer)]) + 0.0
    duals, held, needs_sign = _multipliers(conditions, program, units, u)
    return Outcome(
        point,
        duals,
        held,
        needs_sign,
        Status.SOLVED.value,
        bound * units.objective,
        False,
        current_watch().ran_out,
    )


def _plain_fault(program: Program) -> Status | None:
    """Rows that cannot hold, whatever the pairs do."""
    polyhedron, followers = program.polyhedron, ~program.is_leaders
    if (polyhedron.lower > polyhedron.upper)[program.block < 0].any():
        return Status.LEADER_INFEASIBLE
    if (polyhedron.lower > polyhedron.upper).any():
        return Status.FOLLOWER_INFEASIBLE
    if feasible_point(polyhedron, followers | True) is not highs.Ending.INFEASIBLE:
        return None
    if feasible_point(polyhedron, followers & ~program.is_stationarity) is highs.Ending.INFEASIBLE:
        return Status.FOLLOWER_INFEASIBLE
    if feasible_point(polyhedron, followers) is highs.Ending.INFEASIBLE:
        return Status.FOLLOWER_UNBOUNDED
    return Status.LEADER_INFEASIBLE


def _search(
    program: Program, start: np.ndarray, rng: np.random.Generator, unit: float
) -> tuple[Any, float]:
    """The best point, or None, and a bound. `unit` turns values into the user's, for showing."""
    labels, watch = program.components(), current_watch()
    parts = [
        np.flatnonzero(labels % _MOST_PARTS == k) for k in range(min(_MOST_PARTS, labels.max() + 1))
    ]
    programs = [program.part(part) for part in parts]
    # The gap that counts is relative to the whole value, so the largest part bears the offset.
    largest = max(range(len(parts)), key=lambda k: len(parts[k]))
    programs[largest] = programs[largest]._replace(offset=program.offset)
    searches = [Search(each, start[part], rng) for each, part in zip(programs, parts, strict=True)]
    unbounded: set[Search] = set()
    while waiting := [s for s in searches if not s.is_closed and s not in unbounded]:
        value = sum(search.value for search in searches)
        bound = sum(search.bound for search in searches)
        watch.report("alternating and branching", best=unit * value, bound=unit * bound)
        if unbounded:  # the others need only be feasible
            waiting = [search for search in waiting if search.best is None]
        if not waiting or any(search.bound == np.inf for search in searches):
            break
        is_spent = (
            watch.time_limit is None and sum(search.work for search in searches) > _DEFAULT_WORK
        )
        untried = [search for search in waiting if not search.work]
        if watch.cancelled.is_set() or (not untried and (is_spent or watch.should_stop())):
            break
        search = min(waiting, key=lambda search: search.work)
        try:
            search.step()
        except Unbounded:
            unbounded.add(search)
    if any(search.bound == np.inf for search in searches):
        return None, np.inf
    bound = sum(min(search.bound, search.value) for search in searches)
    if any(search.best is None and search not in unbounded for search in searches):
        return None, bound
    if unbounded:
        raise Unbounded
    u = start.copy()
    for part, search in zip(parts, searches, strict=True):
        u[part] = search.best
    return u, bound


def _multipliers(
    conditions: LinearConditions, program: Program, units: Units, u: np.ndarray
) -> tuple[Any, ...]:
    """The leader's multipliers on the conditions' rows, which rows hold, and which may come free.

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
    return duals * held, held, needs_sign
