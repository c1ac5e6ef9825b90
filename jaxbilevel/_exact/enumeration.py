"""Try each of an integer leader's few choices, by one solve of a convex follower of any size."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxbilevel._analysis.primitives import Unsupported
from jaxbilevel._derivatives import follower
from jaxbilevel._engines.base import Candidate, Engine, Proposal, Request, Task
from jaxbilevel._exact.choices import MOST_CHOICES, whole_points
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
_TIE = 1e-6  # relative


class _Progress(NamedTuple):
    number: Any
    best: tuple[jax.Array, jax.Array] | None  # z and w
    values: Any  # the least F so far, and the next
    is_exact: Any  # every choice had one certified reply
    unfinished: Any


@dataclass(frozen=True)
class Enumeration(Engine[Candidate]):
    """Tries every choice of an integer leader.

    It lists the whole x within the leader's bounds and affine rows, and solves the follower at each
    by Newton's method. Its bound is its best value, if every choice has one certified reply.
    """

    digest: bytes = b""
    choices: Any = field(default=None, compare=False)

    name = "enumeration"
    options = frozenset({"gap"})
    is_local = False

    @classmethod
    def rejects(cls, request: Request) -> str | None:
        structure = request.model.structure
        if not 0 < len(structure.integer) == structure.n:
            return "The enumeration engine needs a leader whose variables are all integers."
        if structure.convexity < Convexity.POSSIBLE or structure.copies:
            return "The enumeration engine needs one follower, whose problem is convex."
        if choices_of(request.model) is None:
            return (
                f"The enumeration engine takes from 1 to {MOST_CHOICES:,} choices of x, as "
                "far as its bounds and its own linear constraints show."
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
        choices = choices_of(request.model)
        assert choices is not None
        solver = Newton(linear_solver_for(request.facts, request.model, True))
        return cls(solver, 1, choices.tobytes(), choices.astype(working_dtype()))

    def propose(self, task: Task, state: Candidate) -> tuple[Candidate, Proposal]:
        model = task.model
        algebra = self.follower.linear_solver
        assert algebra

        def attempt(progress: _Progress) -> _Progress:
            z = _choice(self.choices, progress.number, task.z0)
            reply = self.follower.solve(model, z, task.tolerance, task.seed, np.False_)
            progress = _recorded(
                model, z, reply, task.tolerance, progress, count=len(self.choices), algebra=algebra
            )
            show_best(lambda: model.structure.leader.sign * np.asarray(progress.values)[0])
            return progress

        first = _Progress(
            number=np.int32(0),
            best=None,
            values=np.full(2, np.inf, task.z0.dtype),
            is_exact=np.True_,
            unfinished=np.True_,
        )
        end = loop(lambda progress: progress.unfinished, attempt, first, stoppable=True)
        candidate = _concluded(model, end, algebra=algebra)
        return candidate, candidate.proposal


def choices_of(model: Model, most: int = MOST_CHOICES) -> np.ndarray | None:
    """Return the choices of x as rows; None if there are none, or too many."""
    lower, upper = (side[: model.structure.n] for side in known_box(model))
    found = whole_points(lower, upper, *_own_rows(model), most)
    return found if found is not None and len(found) else None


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


@stage()
def _choice(choices: jax.Array, number: jax.Array, z0: jax.Array) -> jax.Array:
    return jnp.concatenate([jnp.asarray(choices)[number], z0[choices.shape[1] :]])


@stage("enumerating", loops=True)
def _recorded(
    model: Model,
    z: jax.Array,
    reply: BestReply,
    tolerance: Tolerance,
    progress: _Progress,
    count: int,
    algebra: Solver,
) -> _Progress:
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
    best = select(progress.values[0] > F, (z, reply.w), progress.best or (z, reply.w))
    best = select(progress.number == 0, (z, reply.w), best)
    two_least = jnp.sort(jnp.append(progress.values, F))[:2]
    number = progress.number + 1
    return _Progress(
        number=number,
        best=best,
        values=two_least,
        is_exact=progress.is_exact & is_exact,
        unfinished=number < count,
    )


@stage()
def _concluded(model: Model, end: _Progress, algebra: Solver) -> Candidate:
    assert end.best is not None
    z, w = end.best
    F, next_best = end.values
    status = jnp.where(jnp.isfinite(F), Status.SOLVED.value, Status.NO_POINT.value).astype(
        jnp.int32
    )
    is_exact = end.is_exact & ~end.unfinished & jnp.isfinite(F)
    ending = jnp.where(end.unfinished, Termination.WORK_LIMIT.value, Termination.FINISHED.value)
    v = jnp.zeros(model.structure.leader.num_constraints, z.dtype)
    return Candidate.at(model, z, status, w)._replace(
        multipliers=FlatMultipliers(w, v, 0 * w),
        termination=ending.astype(jnp.int32),
        bound=jnp.where(is_exact, F, -jnp.inf),
        conditions=FixedLeader(z, w, is_exact & (next_best - F > _TIE * jnp.abs(F)), algebra),
    )
