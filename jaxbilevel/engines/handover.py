"""The multistart engine, with the descent engine to finish what it resolves poorly."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxbilevel.engines.answer import (
    Answer,
    DenseConditions,
    EitherConditions,
    NestedConditions,
    Tried,
    verdict_on,
)
from jaxbilevel.engines.descent import engine as descent
from jaxbilevel.engines.multistart import engine as multistart
from jaxbilevel.engines.multistart.effort import Plan
from jaxbilevel.engines.task import Settings, Task
from jaxbilevel.follower.certificate import Tolerance
from jaxbilevel.follower.check import check
from jaxbilevel.follower.reply import Approach, benefits_from_newton
from jaxbilevel.model.flat import FlatProblem
from jaxbilevel.model.status import FollowerCheck, Status
from jaxbilevel.model.structure.convexity import is_convex_at
from jaxbilevel.numerics.safe import select
from jaxbilevel.numerics.staging import is_live, is_plain, stage, when
from jaxbilevel.numerics.watch import current_watch

# A curvature below this share of the largest is one that the multistart engine resolves poorly.
_WEAK_CURVATURE = 0.33  # as a power of eps
_FEWEST_BEYOND_SAMPLING = 3  # entries of x; with fewer, the restarts alone come close enough
_MOST_DESCENTS = 3  # each tends to gain a digit of F
_SAME_VALUE = 1e-6  # relatively


def solve(settings: Settings, task: Task) -> Answer:
    flat, answer = task.flat, _searched(settings, task)
    if is_plain(answer) and is_live():
        answer = _improved_by_descent(settings, task, answer)
    if not isinstance(answer.conditions, DenseConditions):
        return answer
    # Compiled code holds every step that it may need, so there this one is kept for likely cases.
    if benefits_from_newton(flat.form) and (flat.form.is_coupled or is_plain(answer)):
        return _finished_by_descent(task, answer)
    return answer


def _searched(settings: Settings, task: Task) -> Answer:
    return multistart.solve(*task, lanes=settings.starts, exploration=settings.exploration)


def _is_worth_descending(flat: FlatProblem, conditions: Any) -> bool:
    is_large = flat.form.n >= _FEWEST_BEYOND_SAMPLING and not flat.form.follower_is_linear
    is_rough = is_large and isinstance(conditions, DenseConditions) and conditions.is_rough
    return bool(is_rough) and not current_watch().should_stop()


def _improved_by_descent(settings: Settings, task: Task, answer: Answer) -> Answer:
    """Near a degenerate reply the refinement slides onto points that are no replies at all.

    The answer is then only the best one drawn. A descent on x keeps y a reply throughout. If it
    cannot finish either, its x is tried with the best reply, and starts one more search.
    """
    flat, z0, given, knobs, tolerance = task
    knobs = knobs._replace(switches=np.array(Plan(restart=False), np.int32))

    def better(other: Answer) -> Answer:
        takes, merged = _better(flat, answer, other, tolerance)
        return merged._replace(conditions=other.conditions) if takes else answer

    for _ in range(_MOST_DESCENTS):
        if not _is_worth_descending(flat, answer.conditions):
            break
        start = np.asarray(answer.z)[None]
        other = descent.solve(
            flat, z0, start, knobs.shift, tolerance, starts=1, approach=Approach()
        )
        if int(other.status) == Status.LEADER_UNBOUNDED:  # a local reply is no ground for that
            break
        before = answer
        if other.check.refuted:
            mended = _with_best_reply(flat, other)
            found = check(flat, mended.z, mended.w, tolerance, approach=Approach())
            answer = better(mended._replace(check=found))
        if int(other.status) != Status.SOLVED or other.check.failed:
            end = np.asarray(other.z)
            starts = given and (np.broadcast_to(end, given[0].shape), given[1])
            other = _searched(settings, Task(flat, end, starts, knobs, tolerance))
        answer = better(other)
        if answer is before:
            break
    return answer


@stage()
def _with_best_reply(flat: FlatProblem, answer: Answer) -> Answer:
    """No conditions are known to hold there, so it has no derivatives."""
    y, w = answer.check.best_y, answer.check.best_w
    z = flat.as_reported(jnp.concatenate([answer.z[: flat.form.n], y]))
    status = jnp.int32(Status.SOLVED.value)
    values = flat.leader(z, w, ("objective",)), flat.follower(z, ("objective",))
    return answer._replace(
        z=z,
        w=w,
        status=status,
        tried=Tried(z[None], *values, status[None], jnp.ones(1, bool)),
        conditions=NestedConditions(y, is_settled=jnp.asarray(False)),
    )


@stage()
def _better(
    flat: FlatProblem, answer: Answer, other: Answer, tolerance: Tolerance
) -> tuple[jax.Array, Answer]:
    ours, theirs = (
        verdict_on(flat, a.z, a.w, a.status, a.check, a.bound, tolerance) for a in (answer, other)
    )
    gain = ours.leader_value - theirs.leader_value
    takes = (theirs.status == Status.SOLVED.value) & (gain > _SAME_VALUE * abs(ours.leader_value))
    return takes, _taken(takes, answer, other, still_agree=np.False_)


def _finished_by_descent(task: Task, answer: Answer) -> Answer:
    """An ill-conditioned convex follower needs Newton steps that no choice of units affects."""
    flat, approach = task.flat, Approach(searches=False)
    wanted, start = _doubts(flat, answer)

    def descend(_: Any) -> Answer:
        return descent.solve(
            flat, task.z0, start, task.knobs.shift, task.tolerance, starts=2, approach=approach
        )

    if is_plain(answer):
        if not (is_live() and wanted):
            return answer
        other = descend(None)
        takes, merged = _merged(answer, other, np.True_)
        return merged._replace(conditions=(other if takes else answer).conditions)
    blank = jax.tree.map(
        lambda shape: jnp.zeros(shape.shape, shape.dtype), jax.eval_shape(descend, None)
    )
    other = when(wanted, descend, blank)
    takes, merged = _merged(answer, other, wanted)
    return merged._replace(conditions=EitherConditions(takes, answer.conditions, other.conditions))


@stage()
def _doubts(flat: FlatProblem, answer: Answer) -> tuple[jax.Array, jax.Array]:
    """Whether to descend, and from where: the answer, and the user's guess."""
    conditions: DenseConditions = answer.conditions
    n, z, eps = flat.form.n, answer.z, float(jnp.finfo(answer.z.dtype).eps)
    length = conditions.units.length[n:]
    hessian = jax.hessian(lambda y: flat.follower(jnp.concatenate([z[:n], y]), ("objective",))[0])(
        z[n:]
    )
    curvatures = jnp.abs(jnp.linalg.eigvalsh(jnp.nan_to_num(length[:, None] * hessian * length)))
    shares = curvatures / curvatures.max()
    is_weak = ((shares < eps**_WEAK_CURVATURE) & (shares > 10 * eps)).any()
    has_failed = (answer.status != Status.SOLVED.value) & (answer.status != Status.NON_FINITE.value)
    wanted = (has_failed | is_weak) & is_convex_at(flat, z, answer.w)
    return wanted, jnp.stack([z, conditions.units.origin])


@stage()
def _merged(answer: Answer, other: Answer, was_run: Any) -> tuple[jax.Array, Answer]:
    """The descent's end counts if it is certified, and is no worse or else more exact."""
    stands = answer.tried.agrees & (answer.status == Status.SOLVED.value)
    ours = jnp.where(stands, answer.tried.leader_value, jnp.inf).min()
    theirs = jnp.where(other.tried.agrees, other.tried.leader_value, jnp.inf).min()
    # Off the true reply, F can be lower by about the square root of the relative gap.
    f = jnp.abs(other.tried.follower_value[0])
    doubt = jnp.minimum(10 * jnp.sqrt(answer.check.gap / (f + answer.check.gap)), 1e-3) * jnp.abs(
        ours
    )
    is_sound = (other.status == Status.SOLVED.value) & (
        other.check.kind == FollowerCheck.CERTIFIED.value
    )
    takes = was_run & is_sound & ~(theirs > ours + jnp.nan_to_num(doubt))
    takes &= answer.status != Status.LEADER_UNBOUNDED.value
    return takes, _taken(takes, answer, other, ours <= theirs + _SAME_VALUE * jnp.abs(theirs))


def _taken(takes: jax.Array, answer: Answer, other: Answer, still_agree: Any) -> Answer:
    """One of the two, without its conditions. The other's best point stands in the first lane."""
    best = jax.tree.map(lambda column: column[other.tried.agrees.argmax()], other.tried)
    tried = answer.tried._replace(agrees=answer.tried.agrees & still_agree)
    tried = jax.tree.map(lambda column, row: column.at[0].set(row), tried, best)
    bare = other._replace(tried=tried, conditions=None), answer._replace(conditions=None)
    return select(takes, *bare)
