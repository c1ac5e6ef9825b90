"""What an engine is, what it is given, and what it returns."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Generic, NamedTuple, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxbilevel._check import Report
from jaxbilevel._derivatives.system import Conditions
from jaxbilevel._engines.options import Options
from jaxbilevel._follower.certificate import Tolerance
from jaxbilevel._follower.solvers import BestReply, FollowerSolver, Search
from jaxbilevel._model.facts import Facts
from jaxbilevel._model.model import Convexity, Model, Structure
from jaxbilevel._model.multipliers import FlatMultipliers
from jaxbilevel._model.status import Status, Termination
from jaxbilevel._numerics.lanes import tile_width
from jaxbilevel._rewrites import SMOOTHING, Offsets, Reduction
from jaxbilevel._runtime.platform import is_cpu

State = TypeVar("State")
LARGEST_BRANCHED = 32  # variables; on more, the global engine seldom gains within seconds
MOST_PREFERRED = 64  # unknowns; beyond them another engine than multistart tends to be the better
_MATRICES_PER_LANE = 4  # of a step's size, that a search holds at once
SAME_VALUE = 1e-6  # relatively: two points whose values of F differ by less are equally good


class Request(NamedTuple):
    """The model and the caller's options, from which an engine is chosen and set up.

    Attributes:
        facts: The stated model, and the facts about its params.
        model: The reduced model.
        starts: How many were asked for, or given.
        stays_in_jax: No host callback may be made.
        search: For the check of a small follower that may have several minima.
    """

    facts: Facts
    model: Model
    options: Options
    starts: int | None
    stays_in_jax: bool
    search: Search = Search()


class Given(NamedTuple):
    """Starts, and perhaps the follower's multipliers there, along axis 0."""

    z: jax.Array
    w: jax.Array | None = None


class Task(NamedTuple):
    """The numbers of one instance, in the reduced model's terms."""

    model: Model
    z0: jax.Array
    given: Given | None
    seed: jax.Array  # random bits, for whatever is drawn
    penalties: jax.Array
    tolerance: Tolerance
    leader_multipliers: tuple[jax.Array, jax.Array] | None = None  # v and u, at a lone start
    fresh_starts: Any = np.int32(0)  # to be drawn beside the given ones
    trusts_given: Any = np.True_  # they are not what a failed search left
    is_padding: Any = np.False_  # it only fills a tile, and need not be searched
    scenarios: Any = None  # of three levels: points whose moves need a reply, or rows of NaN
    box: Any = None  # [2, n]: narrower bounds on x than the model's, for a descent
    to_beat: float | None = None  # in a turn after the first: a point with no lower F is no news


class Proposal(NamedTuple):
    """A point for the check. Without multipliers w, the check solves the follower itself."""

    z: jax.Array
    w: jax.Array | None
    status: jax.Array | np.int32  # SOLVED, unless the engine knows better
    reply: BestReply | None = None  # of the check's search at that x, if the engine's lanes ran it


class Tried(NamedTuple):
    """The best point of each start, along axis 0."""

    z: jax.Array
    leader_value: jax.Array  # both to be minimised
    follower_value: jax.Array
    status: jax.Array
    agrees: jax.Array  # it reached the candidate's value


class Candidate(NamedTuple):
    """An engine's best point. A `status` of SOLVED is only its claim."""

    z: jax.Array
    multipliers: FlatMultipliers | None
    status: jax.Array
    termination: jax.Array
    tried: Tried
    bound: jax.Array  # below F at every feasible point
    proves_failure: jax.Array  # the model is infeasible or unbounded, as the status says
    out_of_time: jax.Array  # by a clock of the engine's own
    conditions: Conditions | None  # what holds it in place; without them it has no derivatives
    resolution: jax.Array | None = None  # the least gap in F that the bound can show
    conflict: jax.Array | None = None  # marks on both levels' constraints that cannot hold
    is_rough: Any = np.False_  # it may have resolved a convex follower worse than a descent would

    @classmethod
    def at(cls, model: Model, z: jax.Array, status: jax.Array, w: jax.Array | None = None) -> Self:
        """Return a lone point with no bound and no derivatives.

        Only F may need the multipliers w.
        """
        w = jnp.zeros(model.structure.follower.num_constraints, z.dtype) if w is None else w
        values = model.leader(z, w, ("objective",)), model.follower(z, ("objective",))
        tried = Tried(z[None], *values, status[None], status[None] == Status.SOLVED.value)
        ending = jnp.int32(Termination.FINISHED.value)
        no = jnp.asarray(False)
        return cls(
            z=z,
            multipliers=None,
            status=status,
            termination=ending,
            tried=tried,
            bound=jnp.full((), -jnp.inf, z.dtype),
            proves_failure=no,
            out_of_time=no,
            conditions=None,
        )

    @property
    def proposal(self) -> Proposal:
        return Proposal(self.z, self.multipliers and self.multipliers.w, self.status)


class Answer(NamedTuple):
    candidate: Candidate
    report: Report  # of the check of this very point


@dataclass(frozen=True)
class Engine(ABC, Generic[State]):
    """A search, with the options on which its compiled code depends.

    The class methods say which models it takes and set it up. `_engines.driver.search` then calls
    `propose`, checks the point, and calls `learn`, until that is done. Those methods may only
    call stages, so that they run alike from Python and inside one compiled program.
    """

    follower: FollowerSolver  # for the check
    starts: int = 1

    name: ClassVar[str]
    options: ClassVar[frozenset[str]] = frozenset()  # those of `Options.given` that it reads
    on_host: ClassVar[bool] = False  # compiled code reaches it by a callback, with its own clock
    is_local: ClassVar[bool] = True  # from given starts it stays near them, and so can fail
    runs_side_by_side: ClassVar[bool] = False  # a batch gains from a copy on each core

    @classmethod
    def rejects(cls, request: Request) -> str | None:
        """Return why it cannot take the model, as an error message, or None if it can."""
        return None

    @classmethod
    def suits(cls, request: Request) -> str | None:
        """Return why it is the best choice for the model, or None if it is not."""
        return None

    @classmethod
    def reductions(cls, structure: Structure) -> tuple[Reduction, ...]:
        """Return the rewrites that it wants, given the structure of the fully reduced model."""
        return (*SMOOTHING, Offsets("leader")) if cls.is_local else SMOOTHING

    @classmethod
    @abstractmethod
    def configure(cls, request: Request) -> "Engine[Any]":
        """Return the engine for this request, or another form of it that suits the model better."""

    @property
    def allows_dry_run(self) -> bool:
        """Whether its search and its check can run on the zeros of a dry run."""
        return False

    def for_one_start(self) -> "Engine[Any]":
        """Return the engine for a warm start from one point."""
        return replace(self, starts=1)

    def for_tiles(self) -> "Engine[Any] | None":
        """Return the engine for a tile of a batch under `vmap`, or None if it gains nothing there.

        That engine must itself search in full where a warm start fails.
        """
        return None

    def init(self, task: Task) -> State | None:
        return None

    @abstractmethod
    def propose(self, task: Task, state: State) -> tuple[State, Proposal]:
        """Search until there is a point to check."""

    def learn(self, task: Task, state: State, report: Report) -> tuple[State, jax.Array | np.bool_]:
        """Return the state after the check, and whether to propose again."""
        return state, np.False_

    def answer(self, state: State, report: Report) -> Answer:
        """Return the best point with its report. By default the state is the last `Candidate`."""
        assert isinstance(state, Candidate)
        return Answer(state, report)


def rejects_integers(name: str, request: Request) -> str | None:
    structure = request.model.structure
    if not structure.is_integer.any():
        return None
    return (
        f"{'leader' if structure.integer else 'follower'} integer: only the linear engine, the "
        f"integer one, the enumeration and the global one take integer variables, not {name!r}."
    )


def has_jumping_follower(request: Request) -> bool:
    """Say whether f may jump in y, so that no local search can see what lies beyond."""
    structure = request.model.structure
    is_small = structure.n + structure.m <= LARGEST_BRANCHED
    return (
        is_small
        and structure.convexity == Convexity.UNKNOWN
        and structure.follower.objective.has_jumps
    )


def fitting_lanes(structure: Structure) -> int:
    """Return how many lanes fit in a CPU's cache, or in an accelerator's memory."""
    size = structure.n + 2 * structure.m if is_cpu() else structure.unknowns
    return tile_width(_MATRICES_PER_LANE * size**2)
