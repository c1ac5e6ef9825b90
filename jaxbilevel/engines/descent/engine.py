"""Descend from several starts while they are cheap, and check the best end."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxbilevel.engines.answer import Answer, NestedConditions, Tried
from jaxbilevel.engines.descent import steps
from jaxbilevel.engines.descent.reduced import Evaluation
from jaxbilevel.engines.descent.steps import Descent
from jaxbilevel.follower.certificate import Tolerance
from jaxbilevel.follower.check import check
from jaxbilevel.follower.newton import lengths_of
from jaxbilevel.follower.reply import Approach
from jaxbilevel.follower.starts import Sampler
from jaxbilevel.follower.units import reflect
from jaxbilevel.model.flat import FlatProblem, Form
from jaxbilevel.model.status import Status
from jaxbilevel.numerics.safe import excess, finite_or, largest, select
from jaxbilevel.numerics.solvers import Solver
from jaxbilevel.numerics.staging import blank_like, driver, is_live, loop, stage
from jaxbilevel.numerics.watch import current_watch

_EVALUATIONS = (100, 600)  # of one descent, at most: on much data, and on little
_DATA_READ = 1e9  # evaluations times numbers in the model; about half a minute
_SAME_VALUE = 1e-6  # relatively
_AGREEING = 3  # so many first descents that end equally well make more needless
_SPREAD = 3  # lengths around the guess, where there are no bounds to draw from


class _Starts(NamedTuple):
    number: Any
    ends: Any  # each start's (x, y, F, f, status, violation)
    best: Evaluation | None
    unfinished: Any


def default_starts(form: Form) -> int:
    """Many leader variables leave few poor local optima, and a large follower is slow."""
    if form.n == 0 or form.n > 100:
        return 1
    return 16 if form.m <= 100 else 4 if form.m <= 500 else 1


def _most_evaluations(flat: FlatProblem) -> int:
    """The last digits of F take most of the steps, which much data makes dear."""
    if current_watch().time_limit is not None:
        return max(_EVALUATIONS)
    numbers = sum(np.size(leaf) for leaf in jax.tree.leaves(flat))
    return int(np.clip(_DATA_READ / max(1, numbers), *_EVALUATIONS))


@driver
def solve(
    flat: FlatProblem,
    z0: jax.Array,
    given: Any,
    shift: Any,
    tolerance: Tolerance,
    starts: int,
    approach: Approach,
) -> Answer:
    """`given` is None, or the starts along axis 0, from which the descent stays local."""
    watch, solver = current_watch(), approach.solver
    assert solver is not None

    budget = _most_evaluations(flat)

    def one_step(state: Descent, most: int = budget) -> Descent:
        state = _step(flat, tolerance.gap, np.int32(most), state, solver=solver)
        if is_live():
            watch.report(best=flat.form.leader.sign * np.asarray(state.best.values)[0])
        return state

    def descend(state: _Starts) -> _Starts:
        descent = _begin(flat, z0, given, shift, state)
        descent = loop(lambda descent: descent.unfinished, one_step, descent, stoppable=True)
        if watch.ran_out:  # finish the reply at the x that was reached
            descent = loop(lambda descent: descent.unfinished, lambda d: one_step(d, 0), descent)
        return _record(flat, tolerance, state._replace(best=state.best or descent.best), descent)

    ends = np.full((starts, len(z0) + 4), np.nan, z0.dtype)
    state = blank_like(descend, _Starts(np.int32(0), ends, None, np.True_))
    state = loop(lambda state: state.unfinished, descend, state, stoppable=True)
    answer = _conclude(flat, state)
    found = check(flat, answer.z, answer.w, tolerance, approach=approach)
    return answer._replace(check=found)


@stage()
def _begin(flat: FlatProblem, z0: jax.Array, given: Any, shift: Any, state: _Starts) -> Descent:
    if given is not None:
        return steps.begin(flat, given[state.number], first_stage=2)
    n, (lower, upper) = flat.form.n, (side[: flat.form.n] for side in flat.box())
    x0, y0 = jnp.split(z0, [n])
    unit = Sampler(shift[:n], lower, upper, lower, lower).uniform(state.number)
    near = reflect(x0 + _SPREAD * lengths_of(x0) * unit, lower, upper)
    fills_box = (upper - lower <= 100 * lengths_of(x0)) & (state.number % 3 != 0)
    x = jnp.where(fills_box, lower + (upper - lower) * (1 + unit) / 2, near)
    # A high barrier leads every start to the same place, so later ones begin lower.
    z = jnp.concatenate([jnp.where(state.number == 0, x0, x), y0])
    return steps.begin(flat, z, first_stage=state.number % 2)


@stage("descending", loops=True)
def _step(flat: FlatProblem, tol: Any, most: Any, state: Descent, solver: Solver) -> Descent:
    return steps.step(flat, tol, most, solver, state)


def _ranking(ends: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The best start, and those that agree with it."""
    F, _, status, violation = ends[:, -4:].T
    rank = jnp.where(status == Status.LEADER_UNBOUNDED.value, -1, finite_or(status, jnp.inf))
    value = finite_or(
        jnp.where(status == Status.SOLVED.value, F, violation), jnp.finfo(F.dtype).max
    )
    best = jnp.where(rank == rank.min(), value, jnp.inf).argmin()
    return best, (status == Status.SOLVED.value) & (
        F[best] + _SAME_VALUE * (1 + jnp.abs(F[best])) >= F
    )


@stage()
def _record(flat: FlatProblem, tolerance: Tolerance, state: _Starts, descent: Descent) -> _Starts:
    end, level = descent.best, flat.form.leader
    z = flat.as_reported(jnp.concatenate([end.x, end.reply.y]))
    broken = (descent.last_violation > tolerance.rows) & (descent.status == Status.SOLVED.value)
    leader = flat.leader(z, end.reply.w)  # as reported, a kink's own rows hold
    violation = largest(excess(leader[1:], level.is_inequality))
    status = jnp.where(
        broken & (violation > tolerance.rows), Status.LEADER_INFEASIBLE.value, descent.status
    )
    values = leader[:1], flat.follower(z, ("objective",))
    row = jnp.concatenate([z, *values, jnp.stack([status, violation], dtype=z.dtype)])
    ends, number = jnp.asarray(state.ends).at[state.number].set(row), state.number + 1
    best, agrees = _ranking(ends)
    agreed = (agrees.sum() == number) & (number >= _AGREEING)
    unfinished = (number < len(ends)) & ~agreed & (status != Status.LEADER_UNBOUNDED.value)
    return _Starts(number, ends, select(best == state.number, end, state.best), unfinished)


@stage()
def _conclude(flat: FlatProblem, state: _Starts) -> Answer:
    assert state.best is not None
    form, end = flat.form, state.best
    best, agrees = _ranking(state.ends)
    # Starts that were not needed show the guess's end again, as having run out of steps.
    was_run = jnp.arange(len(state.ends)) < state.number
    ends = jnp.where(
        was_run[:, None], state.ends, state.ends[0].at[-2].set(Status.STEP_LIMIT.value)
    )
    z, (F, f, status, _) = ends[:, :-4], ends[:, -4:].T
    level, x, slope = form.leader, end.x, end.gradient
    on_bound = flat.leader(z[best], end.reply.w)[1:][level.is_bound] >= 0
    pressure = jnp.where(on_bound, jnp.maximum(-level.outward * slope[level.bounded], 0), 0)
    own = np.flatnonzero(form.is_own[: form.n])
    apart = largest(((z[:, : form.n] - x) / lengths_of(x))[:, own], axis=1) > 1e-3
    equal = agrees & (F[best] + _SAME_VALUE / 100 * jnp.abs(F[best]) >= F)
    is_inequality = form.follower.is_inequality
    return Answer(
        z=z[best],
        w=jnp.where(is_inequality, jnp.maximum(end.reply.w, 0), end.reply.w),
        v=end.multipliers.at[np.flatnonzero(level.is_bound)].set(pressure),
        u=end.adjoint[1],
        status=status[best].astype(jnp.int32),
        check=None,  # type: ignore[arg-type]
        tried=Tried(z, F, f, status.astype(jnp.int32), agrees),
        bound=jnp.full((), -jnp.inf, z.dtype),
        proves_failure=jnp.asarray(False),
        out_of_time=jnp.asarray(False),
        conditions=NestedConditions(end.reply.y, ~(equal & apart).any()),
    )
