"""Run the chosen engine on one instance."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxbilevel.engines.answer import Answer, DenseConditions, EitherConditions
from jaxbilevel.engines.descent import engine as descent
from jaxbilevel.engines.multistart import engine as multistart
from jaxbilevel.engines.multistart.rounds import Knobs
from jaxbilevel.follower.certificate import Tolerance
from jaxbilevel.follower.reply import Approach, benefits_from_newton
from jaxbilevel.model.flat import FlatProblem
from jaxbilevel.model.status import FollowerCheck, Status
from jaxbilevel.model.structure.convexity import is_convex_at
from jaxbilevel.numerics.safe import select
from jaxbilevel.numerics.staging import is_live, is_plain, stage, when
from jaxbilevel.stationarity.methods import Method

# A curvature below this share of the largest is one that the multistart engine resolves poorly.
_WEAK_CURVATURE = 0.33  # as a power of eps


@dataclass(frozen=True)
class Settings:
    """What compiled code depends on."""

    engine: str
    approach: Approach  # of the follower check, whose solver the descent engine shares
    starts: int = 1
    method: Method | None = None
    time_limit: float | None = None  # of the linear engine, which can keep it under `jit` too


class Task(NamedTuple):
    """What it reads at run time."""

    flat: FlatProblem
    z0: Any
    given: Any  # starts and their multipliers along axis 0, or None
    knobs: Knobs
    tolerance: Tolerance


def run_engine(settings: Settings, task: Task) -> Answer:
    flat, z0, given, knobs, tolerance = task
    if settings.engine == "linear":
        from jaxbilevel.engines.linear import engine as linear

        return linear.solve(
            flat, z0, knobs.shift, tolerance, settings.approach, settings.time_limit
        )
    if settings.engine == "descent":
        points = given and given[0]
        return descent.solve(
            flat,
            z0,
            points,
            knobs.shift,
            tolerance,
            starts=settings.starts,
            approach=settings.approach,
        )
    answer = multistart.solve(
        flat, z0, given, knobs, tolerance, lanes=settings.starts, method=settings.method
    )
    # Compiled code holds every step that it may need, so there this one is kept for likely cases.
    if benefits_from_newton(flat.form) and (flat.form.is_coupled or is_plain(answer)):
        return _finished_by_descent(task, answer)
    return answer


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
    ours = jnp.where(answer.tried.agrees, answer.tried.leader_value, jnp.inf).min()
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
    best = jax.tree.map(lambda column: column[other.tried.agrees.argmax()], other.tried)
    tried = answer.tried._replace(
        agrees=answer.tried.agrees & (ours <= theirs + 1e-6 * jnp.abs(theirs))
    )
    tried = jax.tree.map(lambda column, row: column.at[0].set(row), tried, best)
    bare = other._replace(tried=tried, conditions=None), answer._replace(conditions=None)
    return takes, select(takes, *bare)
