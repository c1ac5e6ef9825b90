"""The hand-overs: one engine finishes what another resolves poorly."""

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxbilevel.check import check, verdict_on
from jaxbilevel.engines import driver
from jaxbilevel.engines.base import SAME_VALUE, Answer, Candidate, Engine, Given, Task, Tried
from jaxbilevel.engines.descent.engine import Descent
from jaxbilevel.engines.exact import DEFAULT_SECONDS
from jaxbilevel.engines.multistart.effort import SETTINGS, usual_lanes
from jaxbilevel.engines.multistart.engine import Multistart
from jaxbilevel.engines.spatial.engine import Global
from jaxbilevel.follower.certificate import Tolerance
from jaxbilevel.follower.convex import has_cones
from jaxbilevel.follower.scaling import has_no_bound
from jaxbilevel.follower.solvers import Newton, Search, benefits_from_newton
from jaxbilevel.model.convexity import is_convex_at
from jaxbilevel.model.model import Model, Scaling
from jaxbilevel.model.status import FollowerCheck, Status
from jaxbilevel.numerics.safe import select
from jaxbilevel.runtime.monitor import NoTimeToCompile, current_monitor
from jaxbilevel.runtime.staging import (
    in_time,
    is_concrete,
    is_eager,
    outside_compiled_code,
    pick,
    stage,
    when,
)
from jaxbilevel.sensitivity.dense import DenseConditions
from jaxbilevel.sensitivity.nested import NestedConditions
from jaxbilevel.sensitivity.system import Either

# A curvature below this share of the largest is one that the multistart engine resolves poorly.
_WEAK_CURVATURE = 0.33  # as a power of eps
_FEWEST_BEYOND_SAMPLING = 3  # entries of x; with fewer, the restarts alone come close enough
# Of the global engine's time, and seconds, before it asks.
_FIRST_SHARE = 0.25
_LEAST_TURN = 2.0
_MOST_DESCENTS = 3  # each tends to gain a digit of F
_HELPERS_SHARE = 0.7  # of the time left, after which the global engine goes on without help


class _HandOver(NamedTuple):
    """When another engine may help the one that was chosen, and how it does."""

    applies: Callable[[Task, Any], bool]
    finish: Callable[[Task, Any, Answer], Answer]


def search(task: Task, engine: Engine[Any]) -> Answer:
    """Run the engine, and then each hand-over that applies to it."""
    answer = driver.search(task, engine=_first_turn(task, engine))
    for hand_over in _HAND_OVERS:
        if hand_over.applies(task, engine):
            answer = hand_over.finish(task, engine, answer)
    return answer


def _search_in_time(task: Task, engine: Engine[Any], share: float = 1.0) -> Answer | None:
    """Return another engine's answer, or None if compiling it outlasts a share of the time left."""
    if not (is_concrete() and is_eager(task)):
        return driver.search(task, engine=engine)
    try:
        with current_monitor().dispensable(share):
            return driver.search(task, engine=engine)
    except NoTimeToCompile:
        current_monitor().should_stop()  # records whether the limit has been reached
        return None


def _value(model: Model, answer: Answer, tolerance: Tolerance) -> jax.Array:
    """Return F if the answer is a success, and else infinity."""
    each = answer.candidate
    verdict = verdict_on(
        model, each.z, _multipliers(each), each.status, answer.report, each.bound, tolerance
    )
    return jnp.where(verdict.status == Status.SOLVED.value, verdict.leader_value, jnp.inf)


@stage()
def _is_better(model: Model, answer: Answer, than: Answer, tolerance: Tolerance) -> jax.Array:
    """Say whether an answer is a success, and has a clearly lower F than another that is one."""
    value = _value(model, answer, tolerance)
    return value + SAME_VALUE * jnp.abs(value) < _value(model, than, tolerance)


def _may_be_rough(task: Task, engine: Engine[Any]) -> bool:
    """Say whether the search can end at a degenerate reply, in more x than restarts would cover."""
    structure = task.model.structure
    may_gain = structure.n >= _FEWEST_BEYOND_SAMPLING and not structure.follower_is_linear
    return isinstance(engine, Multistart) and may_gain and not structure.copies


def _improve_if_rough(task: Task, engine: Multistart, answer: Answer) -> Answer:
    improve = functools.partial(_alternate, task, engine)
    answer, is_due = outside_compiled_code(_dense(answer.candidate).is_rough, improve, answer)
    return answer._replace(handover_due=is_due)


def _may_be_ill_conditioned(task: Task, engine: Engine[Any]) -> bool:
    structure = task.model.structure
    may_gain = benefits_from_newton(structure) or has_cones(engine.follower)
    return isinstance(engine, Multistart) and may_gain and not structure.copies


def _descend_if_in_doubt(task: Task, engine: Engine[Any], answer: Answer) -> Answer:
    """Return the answer, or a descent's if the search of a convex follower has left doubt.

    Compiled code holds every step that it may need, so it has this one only for cones.
    """
    if not isinstance(answer.candidate.conditions, DenseConditions):  # a descent found it
        return answer
    is_wanted, starts = _needs_descent(task.model, answer.candidate)
    is_due = answer.handover_due
    is_conic = has_cones(engine.follower)  # at whose tips no search can end
    is_wanted = np.True_ if is_conic else is_wanted  # type: ignore[assignment]
    helper = Descent(engine.follower if is_conic else Newton(), starts=2)

    def descend(_: Answer | None) -> Answer | None:
        return _search_in_time(task._replace(given=Given(starts)), helper)

    if is_conic:
        other = when(is_wanted, descend, None)
    else:
        other, is_left_out = outside_compiled_code(is_wanted, descend, None)
        is_due = is_due | is_left_out
    if other is not None:
        takes, merged = _more_exact(answer._replace(handover_due=np.False_), other, is_wanted)
        conditions = pick(takes, other.candidate.conditions, answer.candidate.conditions, Either)
        answer = merged._replace(candidate=merged.candidate._replace(conditions=conditions))
    return answer._replace(handover_due=is_due)


def _dense(candidate: Candidate) -> DenseConditions:
    assert isinstance(candidate.conditions, DenseConditions)
    return candidate.conditions


def _multipliers(candidate: Candidate) -> jax.Array:
    assert candidate.multipliers
    return candidate.multipliers.w


def _alternate(task: Task, engine: Multistart, answer: Answer) -> Answer:
    """Alternate descents and local searches from an answer at which no refinement converged.

    Near a degenerate reply the refinement slides onto points that are no replies at all, while a
    descent on x keeps y a reply throughout. If that cannot finish either, its x is tried with the
    best reply, and starts one more search.
    """
    model = task.model
    tolerance = task.tolerance
    scaling = _dense(answer.candidate).scaling

    def better(other: Answer) -> Answer:
        if not _is_better(model, other, answer, tolerance):
            return answer
        has_left, is_runaway = _how_far(model, scaling, other.candidate)
        if has_left and not is_runaway:
            return answer
        if is_runaway:
            status: Any = np.int32(Status.LEADER_UNBOUNDED)
            other = other._replace(candidate=other.candidate._replace(status=status))
        merged = _taken(np.True_, answer, other, np.False_)
        return merged._replace(
            candidate=merged.candidate._replace(conditions=other.candidate.conditions)
        )

    mended = None  # the end of a descent that a wrong reply has misled
    for _ in range(_MOST_DESCENTS):
        conditions = answer.candidate.conditions
        before = answer
        is_rough = isinstance(conditions, DenseConditions) and conditions.is_rough
        if not in_time(is_rough or (mended is not None and conditions is mended.conditions)):
            break
        start = _as_start(answer)
        other = _search_in_time(task._replace(given=start), Descent(Search()))
        # A local reply is no ground for calling the leader unbounded.
        if other is None or int(other.candidate.status) == Status.LEADER_UNBOUNDED:
            break
        if other.report.refuted:
            mended = _with_best_reply(model, other)
            answer = better(Answer(mended, check(model, *mended.proposal[:2], tolerance, Search())))
        if int(other.candidate.status) != Status.SOLVED or other.report.reply_failed:
            end: Any = np.asarray(other.candidate.z)
            ends: Any = task.given and np.broadcast_to(end, task.given.z.shape)
            given = task.given and task.given._replace(z=ends)
            other = _search_in_time(
                task._replace(z0=end, given=given), replace(engine, restarts=False)
            )
        answer = answer if other is None else better(other)
        if answer is before or int(answer.candidate.status) == Status.LEADER_UNBOUNDED:
            break
    return answer


@stage()
def _how_far(model: Model, scaling: Scaling, candidate: Candidate) -> tuple[jax.Array, jax.Array]:
    """Say whether it has left the search's range, and whether it is running away there.

    Tolerances grow with a point, and far out would pass any.
    """
    moved = (candidate.z - scaling.origin) / scaling.variable_scale
    is_far = jnp.abs(moved) > SETTINGS.far
    is_open = has_no_bound(moved, *model.box())
    is_rough = isinstance(candidate.conditions, DenseConditions) and candidate.conditions.is_rough
    return is_far.any(), (is_far & is_open).any() & is_rough


@stage()
def _with_best_reply(model: Model, answer: Answer) -> Candidate:
    """Return a descent's x with the check's best reply, where no derivative can be trusted."""
    candidate, report = answer[:2]
    status = jnp.int32(Status.SOLVED.value)
    point = jnp.concatenate([candidate.z[: model.structure.n], report.best_y])
    w = report.best_w
    z = model.projected(point)
    values = model.leader(z, w, ("objective",)), model.follower(z, ("objective",))
    assert candidate.multipliers and isinstance(candidate.conditions, NestedConditions)
    return candidate._replace(
        z=z,
        multipliers=candidate.multipliers._replace(w=w),
        status=status,
        tried=Tried(z[None], *values, status[None], jnp.ones(1, bool)),
        conditions=replace(candidate.conditions, z=point, w=w, is_settled=jnp.asarray(False)),
    )


def _as_start(answer: Answer) -> Given:
    point: Any = np.asarray(answer.candidate.z)
    return Given(point[None])


@stage()
def _needs_descent(model: Model, candidate: Candidate) -> tuple[jax.Array, jax.Array]:
    """Return whether to descend, and two starts: the answer, and the user's guess.

    A convex follower is in doubt if it failed, is ill-conditioned, or left one unpolished lane.
    """
    z = candidate.z
    w = _multipliers(candidate)
    status = candidate.status
    scaling = _dense(candidate).scaling
    n = model.structure.n
    eps = float(jnp.finfo(z.dtype).eps)
    hessian = jax.hessian(lambda y: model.follower(jnp.concatenate([z[:n], y]), ("objective",))[0])
    scaled = jnp.nan_to_num(
        scaling.variable_scale[n:, None] * hessian(z[n:]) * scaling.variable_scale[n:]
    )
    curvatures = jnp.abs(
        (jnp.linalg.eigvalsh if model.structure.is_coupled else jnp.diagonal)(scaled)
    )
    shares = curvatures / curvatures.max()
    is_weak = ((shares < eps**_WEAK_CURVATURE) & (shares > 10 * eps)).any()
    has_failed = (status != Status.SOLVED.value) & (status != Status.NON_FINITE.value)
    is_lone = _dense(candidate).is_rough & (candidate.tried.agrees.sum() <= 1)
    return (has_failed | is_weak | is_lone) & is_convex_at(model, z, w), jnp.stack(
        [z, scaling.origin]
    )


@stage()
def _more_exact(answer: Answer, other: Answer, was_run: jax.Array) -> tuple[jax.Array, Answer]:
    """Take the descent's end if it is certified, and is no worse or else more exact."""
    searched = answer.candidate
    descended = other.candidate
    gap = answer.report.gap
    stands = searched.tried.agrees & (searched.status == Status.SOLVED.value)
    ours = jnp.where(stands, searched.tried.leader_value, jnp.inf).min()
    theirs = jnp.where(descended.tried.agrees, descended.tried.leader_value, jnp.inf).min()
    # Off the true reply, F can be lower by about the square root of the relative gap.
    f = jnp.abs(descended.tried.follower_value[0])
    doubt = jnp.minimum(10 * jnp.sqrt(gap / (f + gap)), 1e-3) * jnp.abs(ours)
    takes = was_run & (descended.status == Status.SOLVED.value)
    takes &= (other.report.kind == FollowerCheck.CERTIFIED.value) & ~(
        theirs > ours + jnp.nan_to_num(doubt)
    )
    takes &= searched.status != Status.LEADER_UNBOUNDED.value
    return takes, _taken(takes, answer, other, ours <= theirs + SAME_VALUE * jnp.abs(theirs))


@stage()
def _taken(
    takes: jax.Array | np.bool_, answer: Answer, other: Answer, still_agree: jax.Array | np.bool_
) -> Answer:
    """Return one of the two, without conditions. The other's best point takes the first lane."""
    ours = answer.candidate
    theirs = other.candidate
    best = jax.tree.map(lambda column: column[theirs.tried.agrees.argmax()], theirs.tried)
    tried = ours.tried._replace(agrees=ours.tried.agrees & still_agree)
    tried = jax.tree.map(lambda column, row: column.at[0].set(row), tried, best)
    return select(
        jnp.asarray(takes),
        other._replace(
            candidate=theirs._replace(tried=tried, conditions=None), handed_over=np.True_
        ),
        answer._replace(candidate=ours._replace(conditions=None)),
    )


def _can_ask(task: Task, engine: Engine[Any]) -> bool:
    is_continuous = not task.model.structure.is_integer.any()
    return isinstance(engine, Global) and not engine.is_a_turn and is_continuous and is_eager(task)


def _first_turn(task: Task, engine: Engine[Any]) -> Engine[Any]:
    """Return the global engine with a share of its time, if the multistart engine can help it."""
    if not (isinstance(engine, Global) and _can_ask(task, engine)):
        return engine
    seconds = _FIRST_SHARE * (engine.time_limit or DEFAULT_SECONDS)
    return replace(engine, seconds=seconds) if seconds >= _LEAST_TURN else engine


def _ask_multistart(task: Task, engine: Global, answer: Answer) -> Answer:
    """Return the global engine's answer, or if it stalled, its next from a multistart's point."""
    model = task.model
    structure = model.structure

    def go_on(answer: Answer) -> Answer:
        helper = Multistart(Search(), usual_lanes(structure))
        found = _search_in_time(task._replace(given=None), helper, _HELPERS_SHARE) or answer
        takes = _is_better(model, found, answer, task.tolerance)
        current_monitor().renew_overtime()
        again = driver.search(
            task._replace(given=_as_start(found if takes else answer)),
            engine=replace(engine, seconds=engine.seconds * (1 - _FIRST_SHARE)),
        )
        return _with_both_bounds(model, answer, again._replace(handed_over=takes), task.tolerance)

    is_open = _is_open(answer, np.asarray(engine.gap, task.z0.dtype))
    return when(in_time(is_open), go_on, answer)


@stage()
def _is_open(answer: Answer, gap: jax.Array | np.ndarray) -> jax.Array:
    each = answer.candidate
    assert each.resolution is not None
    F = each.tried.leader_value[0]
    is_closed = ~answer.report.failed & (F - each.bound <= gap * jnp.abs(F) + each.resolution)
    is_closed &= each.status == Status.SOLVED.value
    has_ended = each.proves_failure | (each.status == Status.LEADER_UNBOUNDED.value)
    return ~(is_closed | has_ended | (each.status == Status.MISREAD.value))


@stage()
def _with_both_bounds(model: Model, first: Answer, second: Answer, tolerance: Tolerance) -> Answer:
    """Return the better answer with the higher bound, of those that no point belies."""
    best = select(_is_better(model, first, second, tolerance), first, second)
    F = _value(model, best, tolerance)
    bounds = jnp.stack([first.candidate.bound, second.candidate.bound])
    bound = jnp.where(bounds <= F + SAME_VALUE * (1 + jnp.abs(F)), bounds, -jnp.inf).max()
    return best._replace(candidate=best.candidate._replace(bound=bound))


_HAND_OVERS = (
    _HandOver(_may_be_rough, _improve_if_rough),
    _HandOver(_may_be_ill_conditioned, _descend_if_in_doubt),
    _HandOver(_can_ask, _ask_multistart),
)
