"""What the engines that give a bound share: the way to the host and back."""

import functools
import math
from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from jaxbilevel._check import PROOF_GAP
from jaxbilevel._derivatives.probing import moving_leaves, nudged
from jaxbilevel._engines.base import Candidate, Engine, Given, Proposal, Request, Task
from jaxbilevel._engines.options import Budget
from jaxbilevel._exact.matrices import HostProblem
from jaxbilevel._follower.certificate import Tolerance, changes, neighbours
from jaxbilevel._follower.solvers import FollowerSolver
from jaxbilevel._model.model import Model, Structure
from jaxbilevel._model.multipliers import FlatMultipliers
from jaxbilevel._model.problem import PyTree
from jaxbilevel._model.status import Status, Termination
from jaxbilevel._numerics.safe import finite_or
from jaxbilevel._numerics.solvers import generic_probes
from jaxbilevel._runtime import work
from jaxbilevel._runtime.callbacks import on_host
from jaxbilevel._runtime.monitor import current_monitor
from jaxbilevel._runtime.staging import stage
from jaxbilevel._single_level.kkt_reformulation import split_constraints

DEFAULT_SECONDS = 30.0  # of work, in a search without a time limit
PROBES = 4  # points at which the host's reading of a model is tested
_PROBE_SIZES = np.array([[0.1], [1], [100]])  # of all but the first, for a polynomial model
QUICK_SECONDS = 2.0  # a solve that took less is repeated with nudged params


@dataclass(frozen=True)
class _Settings:
    """The thresholds that the exact engines share.

    Attributes:
        mismatch: As a power of eps, beside a function's terms, by how much the host may misread it.
        aim: The share of a proof's gap that is aimed at, since making the point exact can cost
            some.
        nudge: The relative change of params by which derivatives are tested.
        near: The relative move of an answer that has not jumped then.
        mostly_constant: An F that is so many times its variation needs a finer relative gap.
        finest_gap: The least such gap.
        longer: Times the work so far, that a search with a finer gap may take.
    """

    mismatch: float = 0.6
    aim: float = 0.4
    nudge: float = 1e-3
    near: float = 0.05
    mostly_constant: int = 10
    finest_gap: float = 1e-12
    longer: int = 3


_SETTINGS = _Settings()


class Job(NamedTuple):
    """The numbers of one search, on the host."""

    problem: HostProblem
    start: Given  # one point, with zeros for any multipliers that were not given
    seed: np.ndarray
    tolerance: Tolerance
    nudged: list[HostProblem]  # the problem with its params moved a little either way
    scale: np.ndarray  # F nearest to the origin, and its change over a length at the start
    scenarios: Any = None  # as in `Task`
    to_beat: Any = math.inf  # likewise


class Readings(NamedTuple):
    """What the host takes both levels' values to be, at `PROBES` points (x, y, w)."""

    points: np.ndarray
    values: np.ndarray
    sizes: np.ndarray  # of their terms


class Outcome(NamedTuple):
    """What a search on the host found.

    Attributes:
        point: (x, y, w).
        bound: Below F at every feasible point.
        proves_failure: The model is infeasible or unbounded, as the status says.
        conflict: Marks on a few of both levels' constraints that cannot all be met.
        details: What only this engine knows, in the shapes of its `detail_shapes`.
    """

    point: Any
    status: Any
    termination: Any
    bound: Any
    proves_failure: Any
    conflict: Any
    readings: Readings
    details: Any
    out_of_time: Any = False


@dataclass(frozen=True)
class ExactEngine(Engine[Candidate]):
    """An engine that runs on the host under a clock of its own, until its `gap` has closed.

    It supplies the `search`. This class carries the numbers there and back, and withdraws every
    claim if what the host has read of the model is not what the user's functions give.
    """

    time_limit: float | None = None
    gap: float = PROOF_GAP
    seconds: float = math.inf  # of work, after which the search stops, whatever the time limit
    patience: float = math.inf  # as in `Budget`

    options = frozenset({"gap"})
    on_host = True
    is_local = False
    nudges: ClassVar[bool] = True  # it tests its derivatives by solving with nudged params

    @classmethod
    def checked_by(cls, follower: FollowerSolver, request: Request) -> Self:
        """Return the engine with this solver for the check, and the effort that was asked for."""
        options = request.options
        usual = DEFAULT_SECONDS if options.time_limit is None else math.inf
        seconds, patience = options.budget or Budget(usual)
        return cls(
            follower,
            time_limit=options.time_limit,
            gap=options.gap,
            seconds=seconds,
            patience=patience,
        )

    @abstractmethod
    def search(self, structure: Structure, job: Job) -> Outcome:
        """Search on the host, by NumPy and the solvers alone."""

    @abstractmethod
    def detail_shapes(self, structure: Structure, dtype: np.dtype) -> PyTree:
        """Return the shapes and types of an outcome's details."""

    @classmethod
    @abstractmethod
    def completed(cls, model: Model, candidate: Candidate, outcome: Outcome) -> Candidate:
        """Return the candidate with its multipliers and conditions, from the details."""

    def propose(self, task: Task, state: Candidate) -> tuple[Candidate, Proposal]:
        model = task.model
        nudged = _nudged_both_ways(model) if self.nudges and moving_leaves(model) else []
        job = Job(
            problem=HostProblem.of(model),
            start=task.given or Given(task.z0),
            seed=task.seed,  # type: ignore[arg-type]
            tolerance=task.tolerance,
            nudged=list(map(HostProblem.of, nudged)),
            scale=_scale_of(model, task.z0),  # type: ignore[arg-type]
            scenarios=task.scenarios,
            to_beat=task.z0.dtype.type(math.inf if task.to_beat is None else task.to_beat),
        )
        search = functools.partial(self._on_host, model.structure)
        shapes = self._shapes(model.structure, task.z0.dtype)
        outcome = on_host(search, shapes, job, time_limit=self.time_limit)
        candidate = _as_candidate(model, outcome, engine=type(self))
        if task.to_beat is not None:
            candidate = _unless_no_news(candidate, task.to_beat)
        return candidate, candidate.proposal

    def _on_host(self, structure: Structure, job: Job) -> Outcome:
        monitor = current_monitor()
        monitor.report("reading the model")
        z = np.atleast_2d(job.start.z)[0]
        count = structure.follower.num_constraints
        w = np.zeros(count, z.dtype) if job.start.w is None else job.start.w[0]
        start: Any = np.nan_to_num(z), np.nan_to_num(w)
        outcome = self._beside_constant(structure, job._replace(start=Given(*start)))
        return outcome._replace(out_of_time=outcome.out_of_time or monitor.was_stopped_by_time)

    def _beside_constant(self, structure: Structure, job: Job) -> Outcome:
        """Search, and again with a finer gap if F turns out to be mostly a constant.

        The gap is relative to F, so a fixed cost would otherwise end the search early.
        """
        began = work.clock()
        outcome = self.search(structure, job)
        gap = self.gap
        constant, change = np.asarray(job.scale, float)
        while outcome.status == Status.SOLVED and outcome.termination == Termination.FINISHED:
            size = np.abs(outcome.bound)
            variation = max(abs(outcome.bound - constant) + gap * size, change)
            finer = np.maximum(self.gap * variation / size, _SETTINGS.finest_gap)
            if not _SETTINGS.mostly_constant * finer < gap or current_monitor().seconds_left <= 0:
                break
            gap = float(finer)
            seconds = min(
                self.seconds, max(QUICK_SECONDS, _SETTINGS.longer * (work.clock() - began))
            )
            point = outcome.point.astype(job.start.z.dtype)
            start = Given(point[: len(job.start.z)], point[len(job.start.z) :])
            again = replace(self, gap=gap, seconds=seconds).search(
                structure, job._replace(start=start)
            )
            if again.status != Status.SOLVED:
                break
            outcome = again._replace(bound=max(again.bound, outcome.bound))
        return outcome

    def _shapes(self, structure: Structure, dtype: np.dtype) -> Outcome:
        size = structure.n + structure.m + structure.follower.num_constraints
        rows = structure.leader.num_constraints + structure.follower.num_constraints
        table = shaped(dtype, PROBES, 2 + rows)
        return Outcome(
            point=shaped(dtype, size),
            status=shaped(np.int32),
            termination=shaped(np.int32),
            bound=shaped(dtype),
            proves_failure=shaped(bool),
            conflict=shaped(bool, rows),
            readings=Readings(shaped(dtype, PROBES, size), table, table),
            details=self.detail_shapes(structure, dtype),
            out_of_time=shaped(bool),
        )


def _unless_no_news(candidate: Candidate, to_beat: float) -> Candidate:
    """Withdraw a point that is no better than a known one, which spares its check."""
    is_solved = int(candidate.status) == Status.SOLVED
    if is_solved and np.asarray(candidate.tried.leader_value)[0] < to_beat:
        return candidate
    status: Any = np.int32(Status.UNCHECKED if is_solved else candidate.status)
    return candidate._replace(status=status, conditions=None)


@stage()
def _scale_of(model: Model, z0: jax.Array) -> jax.Array:
    w = jnp.zeros(model.structure.follower.num_constraints, z0.dtype)
    points = jnp.vstack([model.projected(0 * z0), neighbours(model, model.projected(z0))])
    values = jax.vmap(lambda z: model.leader(z, w, ("objective",)))(points)
    return jnp.append(finite_or(values[0], values[1]), changes(values[1:]).sum())


def shaped(dtype: DTypeLike, *shape: int) -> Any:
    return jax.ShapeDtypeStruct(shape, dtype)


@stage()
def _as_candidate(model: Model, outcome: Outcome, engine: type[ExactEngine]) -> Candidate:
    structure = model.structure
    readings = outcome.readings
    errors = jnp.abs(values_at(model, readings.points) - readings.values)
    allowed = jnp.finfo(errors.dtype).eps ** _SETTINGS.mismatch * readings.sizes
    misread = (jnp.isfinite(errors) & (errors > allowed)).any()
    z, w = jnp.split(outcome.point, [structure.n + structure.m])
    w = jnp.where(structure.follower.is_inequality, jnp.maximum(w, 0), w)
    status = jnp.where(misread, Status.MISREAD.value, outcome.status)
    unknown = jnp.zeros(structure.leader.num_constraints, z.dtype)
    candidate = Candidate.at(model, model.projected(z), status, w)._replace(
        multipliers=FlatMultipliers(w, unknown, 0 * w),
        termination=outcome.termination,
        bound=jnp.where(misread, -jnp.inf, outcome.bound),
        proves_failure=outcome.proves_failure & ~misread,
        out_of_time=outcome.out_of_time,
        conflict=outcome.conflict,
    )
    return engine.completed(model, candidate, outcome)


def with_duals(model: Model, candidate: Candidate, duals: jax.Array) -> Candidate:
    """Return the candidate with the multipliers of the KKT reformulation as the leader's."""
    assert candidate.multipliers
    v, u, *_ = split_constraints(model.structure, duals)
    return candidate._replace(multipliers=candidate.multipliers._replace(v=v, u=u))


def read_matrices(
    evaluate: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]], point: np.ndarray
) -> Readings:
    """Return what a polynomial model gives at a point of the working precision, and far from it."""
    far = _PROBE_SIZES * generic_probes(len(_PROBE_SIZES), len(point), float)
    points = np.vstack([point, far]).astype(point.dtype)
    values, sizes = evaluate(points.astype(float))
    # Terms that cancel, as in (x + c) - c, round by more than their sum shows at one point.
    return Readings(points, values, sizes + sizes[-1])


def aimed_gap(gap: float) -> float:
    return gap if gap > PROOF_GAP else _SETTINGS.aim * gap


@stage()
def _nudged_both_ways(model: Model) -> list[Model]:
    return [nudged(model, share) for share in (_SETTINGS.nudge, -_SETTINGS.nudge)]


def values_at(model: Model, points: Any) -> jax.Array:
    """Return a row of both levels' values for each point (x, y, w)."""

    def evaluate(point: jax.Array) -> jax.Array:
        z, w = jnp.split(point, [model.structure.n + model.structure.m])
        return jnp.concatenate([model.leader(z, w), model.follower(z)])

    return jax.vmap(evaluate)(points)


def has_not_jumped(z: np.ndarray, other: np.ndarray | None, is_integer: np.ndarray) -> bool:
    if other is None:
        return False
    return bool(
        (
            np.abs(other[: len(z)] - z)
            <= np.where(is_integer, 0.5, _SETTINGS.near * (1 + np.abs(z)))
        ).all()
    )
