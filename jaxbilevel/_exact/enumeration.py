"""Try the choices of a leader with a few integers, over a convex follower of any size."""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxbilevel._analysis.primitives import Unsupported
from jaxbilevel._derivatives import follower
from jaxbilevel._derivatives.nested import NestedConditions
from jaxbilevel._engines.base import Candidate, Engine, Proposal, Request, Task
from jaxbilevel._engines.descent.engine import Descent
from jaxbilevel._exact.choices import MOST_BOUNDED_CHOICES, MOST_CHOICES, whole_points
from jaxbilevel._exact.derivatives.symbolic import FixedLeader
from jaxbilevel._exact.follower.spatial import rejection
from jaxbilevel._follower.certificate import Tolerance
from jaxbilevel._follower.selection import linear_solver_for
from jaxbilevel._follower.solvers import BestReply, Newton
from jaxbilevel._model.convexity import known_box
from jaxbilevel._model.model import Convexity, Model
from jaxbilevel._model.multipliers import FlatMultipliers
from jaxbilevel._model.status import FollowerCheck, Status, Termination
from jaxbilevel._numerics.safe import excess, select
from jaxbilevel._numerics.solvers import Solver
from jaxbilevel._runtime.arrays import concrete, working_dtype
from jaxbilevel._runtime.control import loop, show_best
from jaxbilevel._runtime.staging import stage

_LARGEST_BRANCHED = 20  # variables of y; up to there SCIP also finds the best of tied replies
_MOST_DESCENDED = 200  # choices that are all tried, where each takes a descent
_SWAP = 2  # the distance between two choices, if one integer rises by one and another falls
_TIE = 1e-6  # relative


class _Choices(NamedTuple):
    """Along axis 0, the values of the leader's integers. Its rows on x alone are A x <= b."""

    values: np.ndarray
    A: np.ndarray
    b: np.ndarray


class _Progress(NamedTuple):
    number: Any  # of the next choice
    values: Any  # F at each choice: NaN before it is tried, and infinite if it failed
    best: tuple[jax.Array, jax.Array]  # z and w
    is_exact: Any  # every choice had one certified reply
    unfinished: Any


@dataclass(frozen=True)
class Enumeration(Engine[Candidate]):
    """Tries the choices of the leader's integers, nearest to the best one first.

    It lists the whole values that the leader's bounds and affine rows allow. At each it solves the
    follower by Newton's method, or runs a `descent` on the leader's other variables. Where there
    are too many to try, it stops at one that no swap improves. Its bound is its best value, if the
    leader has only integers and every choice has been tried and has one certified reply.
    """

    digest: bytes = b""
    choices: Any = field(default=None, compare=False)
    descent: Descent | None = None

    name = "enumeration"
    options = frozenset({"gap"})
    is_local = False

    @classmethod
    def rejects(cls, request: Request) -> str | None:
        structure = request.model.structure
        if not structure.integer:
            return "The enumeration engine needs a leader with integer variables."
        if structure.convexity < Convexity.POSSIBLE or structure.copies:
            return "The enumeration engine needs one follower, whose problem is convex."
        if choices_of(request.model) is None:
            return (
                f"The enumeration engine takes from 1 to {MOST_BOUNDED_CHOICES:,} choices of the "
                "integers, as far as the leader's bounds and its own linear constraints show."
            )
        return None

    @classmethod
    def suits(cls, request: Request) -> str | None:
        structure = request.model.structure
        is_branched = structure.m <= _LARGEST_BRANCHED and not rejection(structure)
        if is_branched or structure.follower_is_linear or not structure.integer:
            return None
        return "the leader has few choices, and the follower is too large to branch on"

    @classmethod
    def configure(cls, request: Request) -> Self:
        model = request.model
        values = choices_of(model)
        assert values is not None
        choices = _Choices(*(part.astype(working_dtype()) for part in (values, *_own_rows(model))))
        solver = Newton(linear_solver_for(request.facts, model, True))
        is_mixed = len(model.structure.integer) < model.structure.n
        descent = Descent(solver) if is_mixed else None
        digest = b"".join(part.tobytes() for part in choices)
        return cls(solver, digest=digest, choices=choices, descent=descent)

    def propose(self, task: Task, state: Candidate) -> tuple[Candidate, Proposal]:
        model = task.model
        algebra = self.follower.linear_solver
        assert algebra
        count = len(self.choices.values)
        tries_all = count <= (_MOST_DESCENDED if self.descent else MOST_CHOICES)

        def attempt(progress: _Progress) -> _Progress:
            z, box = _start(model, self.choices, progress.number, progress.best[0])
            if self.descent:
                trial = _of_descent(self._descended(task, z, box))
            else:
                reply = self.follower.solve(model, z, task.tolerance, task.seed, np.False_)
                trial = _of_reply(model, z, reply, task.tolerance, algebra=algebra)
            progress = _recorded(self.choices, progress, trial, tries_all=tries_all)
            show_best(lambda: model.structure.leader.sign * np.nanmin(progress.values))
            return progress

        first = _first(model, self.choices, task.z0)
        end = loop(lambda progress: progress.unfinished, attempt, first, stoppable=True)
        last = None
        if self.descent:  # within the stated bounds, so that the rows get their multipliers
            last = self._descended(task, end.best[0], _holding_integers(model, end.best[0]))
        candidate = _concluded(model, end, last, algebra=algebra)
        return candidate, candidate.proposal

    def _descended(self, task: Task, z: jax.Array, box: jax.Array) -> Candidate:
        assert self.descent
        task = task._replace(z0=z, box=box, given=None)
        candidate = self.descent.propose(task, self.descent.init(task))[0].latest
        assert candidate
        return candidate


def choices_of(model: Model) -> np.ndarray | None:
    """Return the values of the leader's integers as rows; None if there are none, or too many."""
    lower, upper = (side[: model.structure.n] for side in known_box(model))
    is_whole = model.structure.is_integer[: len(lower)]
    A, b = _own_rows(model)
    others = _least_terms(A, lower, upper, np)[:, ~is_whole].sum(axis=1)
    binds = np.isfinite(others)
    rows = A[binds][:, is_whole], (b - others)[binds]
    found = whole_points(lower[is_whole], upper[is_whole], *rows, MOST_BOUNDED_CHOICES)
    return found if found is not None and len(found) else None


def _least_terms(A: Any, lower: Any, upper: Any, xp: Any) -> Any:
    """Return the least of each term of A x over a box."""
    return A * xp.where(A > 0, lower, xp.where(A < 0, upper, 0))


def _own_rows(model: Model) -> tuple[np.ndarray, np.ndarray]:
    """Return A and b of the leader's constraints A x <= b that are known now and do not read y."""
    level = model.structure.leader
    n = model.structure.n
    parts = [np.zeros((0, 1 + model.structure.n))]
    params = tuple(map(concrete, model.params))
    blocks = zip(level.functions[1:], model.leader_data.captured[1:], ([1], [1, -1]), strict=True)
    for function, captured, signs in blocks:
        if not function or function.degree > 1 or any(concrete(a) is None for a in captured):
            continue
        if function.reads_params and any(leaf is None for leaf in params):
            continue
        try:
            data = function.host_data(params if function.reads_params else None, captured)
            constant, linear, _ = function.coefficients(*data, function.size)
        except Unsupported:
            continue
        is_own = (np.diff(linear[:, n:].indptr) == 0) & np.isfinite(constant)
        parts += [
            sign * np.c_[linear[is_own][:, :n].toarray(), -constant[is_own]] for sign in signs
        ]
    table = np.vstack(parts)
    return table[:, :-1], table[:, -1]


class _Trial(NamedTuple):
    z: jax.Array
    w: jax.Array
    value: jax.Array  # infinite if the choice has failed
    is_exact: jax.Array  # no other point with this choice is better


@stage()
def _first(model: Model, choices: _Choices, z0: jax.Array) -> _Progress:
    """Begin with the choice that is nearest to the guess."""
    distances = jnp.abs(choices.values - z0[np.array(model.structure.integer)]).sum(axis=1)
    w = jnp.zeros(model.structure.follower.num_constraints, z0.dtype)
    return _Progress(
        number=distances.argmin(),
        values=jnp.full_like(distances, jnp.nan),
        best=(z0, w),
        is_exact=jnp.asarray(True),
        unfinished=jnp.asarray(True),
    )


@stage()
def _holding_integers(model: Model, z: jax.Array) -> jax.Array:
    n = model.structure.n
    return jnp.where(model.structure.is_integer, z, jnp.stack(model.box()))[:, :n]


@stage()
def _start(
    model: Model, choices: _Choices, number: jax.Array, best: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """Return the best point with another choice, and the bounds on x that its rows then imply.

    Those spare a descent the penalty for rows such as toll <= 20 booth.
    """
    values, A, b = choices
    z = best.at[np.array(model.structure.integer)].set(values[number])
    lower, upper = _holding_integers(model, z)
    terms = _least_terms(A, lower, upper, jnp)
    limits = (b[:, None] - terms.sum(axis=1, keepdims=True) + terms) / A
    is_usable = jnp.isfinite(limits) & (lower < upper)
    most = jnp.where(is_usable & (A > 0), limits, jnp.inf).min(axis=0, initial=jnp.inf)
    least = jnp.where(is_usable & (A < 0), limits, -jnp.inf).max(axis=0, initial=-jnp.inf)
    least = jnp.clip(least, lower, upper)
    return z, jnp.stack([least, jnp.clip(most, least, upper)])


@stage("enumerating", loops=True)
def _of_reply(
    model: Model, z: jax.Array, reply: BestReply, tolerance: Tolerance, algebra: Solver
) -> _Trial:
    level = model.structure.leader
    x = z[: model.structure.n]
    z = model.projected(jnp.append(x, reply.y))
    values = model.leader(z, reply.w)
    broken = excess(values[1:], level.is_inequality) > tolerance.feasibility
    is_solved = reply.status == Status.SOLVED.value
    F = jnp.where(is_solved & ~broken.any() & jnp.isfinite(values[0]), values[0], jnp.inf)
    active_set, is_weak, _ = follower.active_set_of(model, x, reply.y, reply.w, algebra)
    is_exact = is_solved & (reply.kind == FollowerCheck.CERTIFIED.value)
    is_exact &= follower.is_unique(model, x, active_set, is_weak) & (
        not model.structure.reads_multipliers
    )
    return _Trial(z, reply.w, F, is_exact)


@stage()
def _of_descent(end: Candidate) -> _Trial:
    assert end.multipliers
    F = jnp.where(end.status == Status.SOLVED.value, end.tried.leader_value[0], jnp.inf)
    F = jnp.where(end.status == Status.LEADER_UNBOUNDED.value, -jnp.inf, F)
    return _Trial(end.z, end.multipliers.w, jnp.where(jnp.isnan(F), jnp.inf, F), jnp.asarray(False))


@stage()
def _recorded(choices: _Choices, progress: _Progress, trial: _Trial, tries_all: bool) -> _Progress:
    """Keep a trial, and choose the untried choice that is nearest to the best."""
    least = jnp.nanmin(progress.values, initial=jnp.inf)
    is_better = ~(trial.value >= least) | jnp.isnan(progress.values).all()
    values = progress.values.at[progress.number].set(trial.value)
    distances = jnp.abs(choices.values - choices.values[jnp.nanargmin(values)]).sum(axis=1)
    distances = jnp.where(jnp.isnan(values), distances, jnp.inf)
    is_due = (distances.min() <= _SWAP) | tries_all | (jnp.nanmin(values) == jnp.inf)
    return _Progress(
        number=distances.argmin(),
        values=values,
        best=select(is_better, (trial.z, trial.w), progress.best),
        is_exact=progress.is_exact & trial.is_exact,
        unfinished=is_due & jnp.isnan(values).any() & (trial.value > -jnp.inf),
    )


@stage()
def _concluded(model: Model, end: _Progress, last: Candidate | None, algebra: Solver) -> Candidate:
    """`last` is the descent from the best point, if the leader has other variables."""
    z, w = end.best
    F, next_best = jnp.sort(jnp.append(end.values, jnp.full(2, jnp.inf)))[:2]
    has_tried_all = ~jnp.isnan(end.values).any()
    is_alone = has_tried_all & (next_best - F > _TIE * jnp.abs(F))
    ending = jnp.where(end.unfinished, Termination.WORK_LIMIT.value, Termination.FINISHED.value)
    ending = ending.astype(jnp.int32)
    if last is not None:
        assert isinstance(last.conditions, NestedConditions)
        conditions = replace(last.conditions, is_settled=last.conditions.is_settled & is_alone)
        return last._replace(termination=ending, conditions=conditions)
    status = jnp.where(jnp.isfinite(F), Status.SOLVED.value, Status.NO_POINT.value)
    is_exact = end.is_exact & has_tried_all & jnp.isfinite(F)
    v = jnp.zeros(model.structure.leader.num_constraints, z.dtype)
    return Candidate.at(model, z, status.astype(jnp.int32), w)._replace(
        multipliers=FlatMultipliers(w, v, 0 * w),
        termination=ending,
        bound=jnp.where(is_exact, F, -jnp.inf),
        conditions=FixedLeader(z, w, is_exact & is_alone, algebra),
    )
