"""Descend from several starts while they are cheap, and propose the best end."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxbilevel.engines.base import (
    SAME_VALUE,
    Candidate,
    Engine,
    Proposal,
    Request,
    Task,
    Tried,
    rejects_integers,
)
from jaxbilevel.engines.descent import steps
from jaxbilevel.engines.descent.reduced import Evaluation
from jaxbilevel.engines.descent.steps import Progress
from jaxbilevel.follower.algebra import LARGEST_SMALL, linear_solver_for
from jaxbilevel.follower.certificate import Tolerance
from jaxbilevel.follower.newton import lengths_of
from jaxbilevel.follower.reply import Newton, Search, clock_for
from jaxbilevel.follower.starts import Sampler, check_memory
from jaxbilevel.follower.units import DISTINCT, reflect
from jaxbilevel.model.flat import Convexity, FlatProblem, Form
from jaxbilevel.model.flatten import MAX_UNKNOWNS
from jaxbilevel.model.multipliers import FlatMultipliers
from jaxbilevel.model.status import Status
from jaxbilevel.numerics.safe import excess, finite_or, largest, select
from jaxbilevel.numerics.solvers import Solver
from jaxbilevel.runtime.staging import loop, show_best, stage, time_ran_out
from jaxbilevel.sensitivity.nested import NestedConditions

_EVALUATIONS = (100, 600)  # of one descent, at most: on much data, and on little
_DATA_READ = 1e9  # evaluations times numbers in the model; about half a minute
_AGREEING = 3  # so many first descents that end equally well make more needless
_SPREAD = 3  # lengths around the guess, where there are no bounds to draw from
_COPIES = 8  # of each start's point, that a call holds at once


class _Starts(NamedTuple):
    number: Any
    ends: Any  # each start's (x, y, F, f, status, violation)
    best: tuple[Evaluation, jax.Array] | None  # with its `Termination`
    unfinished: Any


@dataclass(frozen=True)
class Descent(Engine[Candidate]):
    """Quasi-Newton steps on x, with y as the follower's reply throughout."""

    is_timed: bool = False  # a time limit takes the place of the default budget

    name, options = "descent", frozenset({"starts"})

    @classmethod
    def rejects(cls, request: Request) -> str | None:
        return rejects_integers(cls.name, request)

    @classmethod
    def suits(cls, request: Request) -> str | None:
        form = request.flat.form
        if form.integer:
            return None
        if request.reading.flat.form.unknowns > MAX_UNKNOWNS:
            return "the model is too large for the multistart engine"
        is_curved = form.convexity >= Convexity.POSSIBLE and not form.follower_is_linear
        is_large = form.n + form.m > LARGEST_SMALL
        return (
            "the model is large, and its follower is curved and convex"
            if is_curved and is_large
            else None
        )

    @classmethod
    def configure(cls, request: Request) -> Self:
        form, starts = request.flat.form, request.starts or _default_starts(request.flat.form)
        check_memory(starts, _COPIES * (form.n + form.m + 4))
        solver = linear_solver_for(request.reading, request.flat, not request.stays_in_jax)
        may_be_rugged = form.unknowns <= MAX_UNKNOWNS and form.convexity < Convexity.WITHIN_BOUNDS
        follower = Search if may_be_rugged and not request.is_named else Newton
        return cls(follower(solver), starts, request.time_limit is not None)

    def propose(self, task: Task, state: Candidate) -> tuple[Candidate, Proposal]:
        flat, solver, clock = task.flat, self.follower.linear_solver, clock_for(task.flat.form)
        assert solver is not None
        # The last digits of F take most of the steps, which much data makes dear.
        numbers = 1 if self.is_timed else sum(np.size(leaf) for leaf in jax.tree.leaves(flat))
        budget = int(np.clip(_DATA_READ / max(1, numbers), *_EVALUATIONS))

        def run(progress: Progress, most: int) -> Progress:
            def step(progress: Progress) -> Progress:
                progress = _step(
                    flat, task.tolerance.gap, np.int32(most), progress, clock, solver=solver
                )
                show_best(lambda: flat.form.leader.sign * np.asarray(progress.best.values)[0])
                return progress

            return loop(lambda progress: progress.unfinished, step, progress, stoppable=most > 0)

        def descend(starts: _Starts) -> _Starts:
            progress = _begin(
                flat, task.z0, task.given and task.given[0], task.shift, starts.number
            )
            progress = run(progress, budget)
            if time_ran_out():  # finish the reply at the x that was reached
                progress = run(progress, 0)
            best = starts.best or (progress.best, np.int32(0))
            return _record(flat, task.tolerance, starts._replace(best=best), progress)

        ends = np.full((self.starts, len(task.z0) + 4), np.nan, task.z0.dtype)
        starts = loop(
            lambda starts: starts.unfinished,
            descend,
            _Starts(np.int32(0), ends, None, np.True_),
            stoppable=True,
        )
        candidate = _conclude(flat, starts, solver=solver)
        return candidate, candidate.proposal


def _default_starts(form: Form) -> int:
    """Many leader variables leave few poor local optima, and a large follower is slow."""
    if form.n == 0 or form.n > 100:
        return 1
    return 16 if form.m <= 100 else 4 if form.m <= 500 else 1


@stage()
def _begin(flat: FlatProblem, z0: jax.Array, given: Any, shift: Any, number: jax.Array) -> Progress:
    if given is not None:
        return steps.begin(flat, given[number], first_stage=2)
    n, (lower, upper) = flat.form.n, (side[: flat.form.n] for side in flat.box())
    x0, y0 = jnp.split(z0, [n])
    unit = Sampler(shift[:n], lower, upper, lower, lower).uniform(number)
    near = reflect(x0 + _SPREAD * lengths_of(x0) * unit, lower, upper)
    fills_box = (upper - lower <= 100 * lengths_of(x0)) & (number % 3 != 0)
    x = jnp.where(fills_box, lower + (upper - lower) * (1 + unit) / 2, near)
    # A high barrier leads every start to the same place, so later ones begin lower.
    z = jnp.concatenate([jnp.where(number == 0, x0, x), y0])
    return steps.begin(flat, z, first_stage=number % 2)


@stage("descending", loops=True)
def _step(
    flat: FlatProblem, tol: Any, most: Any, state: Progress, clock: jax.Array | None, solver: Solver
) -> Progress:
    return steps.step(flat, tol, most, replace(solver, clock=clock), state)


def _ranking(ends: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The best start, and those that agree with it."""
    F, _, status, violation = ends[:, -4:].T
    rank = jnp.where(status == Status.LEADER_UNBOUNDED.value, -1, finite_or(status, jnp.inf))
    value = finite_or(
        jnp.where(status == Status.SOLVED.value, F, violation), jnp.finfo(F.dtype).max
    )
    best = jnp.where(rank == rank.min(), value, jnp.inf).argmin()
    return best, (status == Status.SOLVED.value) & (
        F[best] + SAME_VALUE * (1 + jnp.abs(F[best])) >= F
    )


@stage()
def _record(flat: FlatProblem, tolerance: Tolerance, state: _Starts, descent: Progress) -> _Starts:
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
    kept = select(best == state.number, (end, steps.termination(flat, descent)), state.best)
    return _Starts(number, ends, kept, unfinished)


@stage()
def _conclude(flat: FlatProblem, state: _Starts, solver: Solver) -> Candidate:
    assert state.best is not None
    form, (end, termination) = flat.form, state.best
    best, agrees = _ranking(state.ends)
    # Starts that were not needed show the guess's end again.
    was_run = jnp.arange(len(state.ends)) < state.number
    ends = jnp.where(was_run[:, None], state.ends, state.ends[0].at[-2].set(Status.NOT_RUN.value))
    z, (F, f, status, _) = ends[:, :-4], ends[:, -4:].T
    level, x, slope = form.leader, end.x, end.gradient
    on_bound = flat.leader(z[best], end.reply.w)[1:][level.is_bound] >= 0
    pressure = jnp.where(on_bound, jnp.maximum(-level.outward * slope[level.bounded], 0), 0)
    own = np.flatnonzero(form.is_own[: form.n])
    apart = largest(((z[:, : form.n] - x) / lengths_of(x))[:, own], axis=1) > DISTINCT
    equal = agrees & (F[best] + SAME_VALUE / 100 * jnp.abs(F[best]) >= F)
    w = jnp.where(form.follower.is_inequality, jnp.maximum(end.reply.w, 0), end.reply.w)
    v = end.multipliers.at[np.flatnonzero(level.is_bound)].set(pressure)
    unpolished = jnp.concatenate([z[best, : form.n], end.reply.y])
    return Candidate(
        z=z[best],
        multipliers=FlatMultipliers(w, v, end.adjoint[1]),
        status=status[best].astype(jnp.int32),
        termination=termination,
        tried=Tried(z, F, f, status.astype(jnp.int32), agrees),
        bound=jnp.full((), -jnp.inf, z.dtype),
        proves_failure=jnp.asarray(False),
        out_of_time=jnp.asarray(False),
        conditions=NestedConditions(unpolished, w, v, ~(equal & apart).any(), solver),
    )
