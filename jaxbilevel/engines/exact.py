"""What the engines that give a bound share: their options, few choices, and what they hand back."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxbilevel.check import PROOF_GAP
from jaxbilevel.engines.base import Candidate, Engine, Task
from jaxbilevel.model.model import Model, Structure
from jaxbilevel.model.status import Status
from jaxbilevel.numerics import highs
from jaxbilevel.numerics.conflict import conflict
from jaxbilevel.numerics.solvers import generic_probes
from jaxbilevel.runtime import work
from jaxbilevel.runtime.staging import stage
from jaxbilevel.sensitivity.probing import moving_leaves, nudged
from jaxbilevel.stationarity.linear import HostProblem

MOST_CHOICES = 5000  # of an integer leader, that are tried one by one
CONFLICT_SECONDS = 10.0  # after which a set of conflicting constraints is made no smaller
DEFAULT_SECONDS = 30.0  # of work, in a search without a time limit
_PROBE_SIZES = np.array([[0.1], [1], [100]])
_MISMATCH = 0.6  # as a power of eps, beside the size of a function's terms
_AIM = 0.4  # of a proof's gap, since making the point exact can cost some of it
_NUDGE, _NEAR = 1e-3, 0.05  # of params, and the relative move of an answer that has not jumped
QUICK_SECONDS = (
    2.0  # a solve that took less is repeated with nudged params, to test its derivatives
)


@dataclass(frozen=True)
class ExactEngine(Engine[Candidate]):
    """An engine that runs on the host under a clock of its own, until its `gap` has closed."""

    time_limit: float | None = None
    gap: float = PROOF_GAP

    options = frozenset({"gap"})
    on_host, is_local = True, False


def aimed_gap(gap: float) -> float:
    return gap if gap > PROOF_GAP else _AIM * gap


def first_start(task: Task) -> tuple[Any, Any]:
    """Return the starts and their multipliers, of which the host takes the first."""
    return (task.z0, None) if task.given is None else task.given


def nudged_problems(model: Model) -> list[HostProblem]:
    """Return the problem with its params moved a little either way; nothing if it has none."""
    if not moving_leaves(model):
        return []
    return [HostProblem.of(each) for each in _nudged_both_ways(model)]


@stage()
def _nudged_both_ways(model: Model) -> list[Model]:
    return [nudged(model, share) for share in (_NUDGE, -_NUDGE)]


def probes(size: int, dtype: Any) -> np.ndarray:
    """Return the points at which matrices are tested against the functions."""
    return (_PROBE_SIZES * generic_probes(len(_PROBE_SIZES), size, float)).astype(dtype)


def values_at(model: Model, points: Any) -> jax.Array:
    """Return a row of both levels' values for each point (x, y, w)."""

    def evaluate(point: jax.Array) -> jax.Array:
        z, w = jnp.split(point, [model.structure.n + model.structure.m])
        return jnp.concatenate([model.leader(z, w), model.follower(z)])

    return jax.vmap(evaluate)(points)


def is_misread(model: Model, points: Any, values: jax.Array, sizes: jax.Array) -> jax.Array:
    """Say whether the host's `values` at points (x, y, w) are not those of the functions."""
    errors = jnp.abs(values_at(model, points) - values)
    return (
        jnp.isfinite(errors) & (errors > jnp.finfo(errors.dtype).eps ** _MISMATCH * sizes)
    ).any()


def as_candidate(
    model: Model, z: jax.Array, w: jax.Array | None, outcome: Any, misread: jax.Array
) -> Candidate:
    """Return what the host found, with no claim left if it has `misread` the model."""
    status = jnp.where(misread, Status.MISREAD.value, outcome.status)
    return Candidate.at(model, model.projected(z), status, w)._replace(
        termination=outcome.termination,
        bound=jnp.where(misread, -jnp.inf, outcome.bound),
        proves_failure=outcome.proves_failure & ~misread,
        out_of_time=outcome.out_of_time,
        conflict=outcome.conflict,
    )


def has_not_jumped(z: np.ndarray, other: np.ndarray | None, is_integer: np.ndarray) -> bool:
    if other is None:
        return False
    return bool(
        (np.abs(other[: len(z)] - z) <= np.where(is_integer, 0.5, _NEAR * (1 + np.abs(z)))).all()
    )


def choices(
    lower: np.ndarray, upper: np.ndarray, matrix: np.ndarray, limits: np.ndarray
) -> np.ndarray | None:
    """Return as rows the whole x within the bounds with matrix x <= limits; None if too many."""
    lower, upper = np.ceil(lower - 1e-9), np.floor(upper + 1e-9)
    if not np.isfinite([lower, upper]).all() or (upper - lower).max(initial=0) > MOST_CHOICES:
        return None
    least = np.minimum(matrix * lower, matrix * upper)
    room = limits + 1e-9 * (1 + np.abs(limits)) - least.sum(axis=1)
    found, rooms = np.zeros((1, 0)), room[None]
    for j, (low, high) in enumerate(zip(lower, upper, strict=True)):
        if len(found) * (high - low + 1) * (1 + len(limits)) > 1000 * MOST_CHOICES:
            return None
        options = np.arange(low, high + 1)
        rooms = rooms[:, None] - (options[:, None] * matrix[:, j] - least[:, j])
        parents, picks = np.nonzero((rooms >= 0).all(axis=2))
        found, rooms = np.c_[found[parents], options[picks]], rooms[parents, picks]
        if len(found) > MOST_CHOICES:
            return None
    return found


def follower_conflict(
    structure: Structure, matrix: Any, constant: np.ndarray, box: tuple[np.ndarray, np.ndarray]
) -> list[int]:
    """Return a few of the follower's rows, matrix z + constant, that no x and y can meet."""
    is_y, deadline = np.arange(len(box[0])) >= structure.n, work.clock() + CONFLICT_SECONDS
    lower, upper = np.where(is_y, -np.inf, box[0]), np.where(is_y, np.inf, box[1])
    least = np.where(structure.follower.is_inequality, -np.inf, -constant)
    whole = highs.Polyhedron(matrix, least, -constant, lower, upper)
    integer = np.flatnonzero(structure.is_integer)

    def is_infeasible(rows: list[int]) -> bool:
        if not rows or work.clock() > deadline:
            return False
        program = highs.Program(whole.restricted(rows), integer=integer, scaled=bool(len(integer)))
        return program.minimise(np.zeros(len(lower))).ending == highs.Ending.INFEASIBLE

    return conflict(list(range(len(constant))), is_infeasible)
