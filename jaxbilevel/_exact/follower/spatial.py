"""Solve a follower of any kind globally, by spatial branch and bound in SCIP, on the host."""

import functools
import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxbilevel._analysis.expressions import Expression, constant, variable
from jaxbilevel._analysis.symbolic import unsupported_operation
from jaxbilevel._exact import scip
from jaxbilevel._exact.symbolic import programs, samples
from jaxbilevel._exact.symbolic.problem import SymbolicProblem
from jaxbilevel._exact.symbolic.rays import falls_without_end
from jaxbilevel._follower.certificate import Tolerance
from jaxbilevel._follower.solvers import (
    BestReply,
    FollowerSolver,
    HostReply,
    Search,
    reply_from_host,
)
from jaxbilevel._model.coefficients import HostLevel, host_level
from jaxbilevel._model.limits import MAX_UNKNOWNS
from jaxbilevel._model.model import LevelStructure, Model, Structure
from jaxbilevel._model.status import FollowerCheck, Status
from jaxbilevel._numerics.safe import excess, finite_or
from jaxbilevel._runtime.arrays import is_eager
from jaxbilevel._runtime.callbacks import on_host
from jaxbilevel._runtime.dry_run import is_dry_run
from jaxbilevel._runtime.monitor import current_monitor
from jaxbilevel._runtime.staging import stage

FEASIBLE = 1e-11  # a polished point's violation, beside the terms of its constraint
REPLY_SECONDS = 5.0  # of one solve; a reply that is not proved by then counts only as searched
SAMPLES = 256  # of y, at which a proof is tested


@dataclass(frozen=True)
class _Settings:
    """The thresholds of a reply's proof.

    Attributes:
        brief_seconds: Of work in one solve, where the caller has not asked for a proof.
        most_operations: On single numbers. More take Python seconds to restate for SCIP.
        precision: The factor by which curved constraints are met more exactly than SCIP's
            tolerance.
        proved: The relative gap of a proof.
        finest: The gap that is tried first, to tell apart replies that all but tie.
        undercut: SCIP's tolerance can gain it the square root of itself at a cusp. A larger gain is
            a reply that was lost.
        floor_depth: Times the size of f, how far down a solve may go.
        ray_depth: Likewise, below which a ray is sought.
        search_samples: Where SCIP has no bound, and samples must find y.
        polished_samples: The best of those.
        doubled: Shares of y's largest entry, above which others move out with it.
        rounding: The error of f beside its terms.
    """

    brief_seconds: float = 0.5
    most_operations: int = 5000
    precision: int = 100
    proved: float = 1e-5
    finest: float = 1e-8
    undercut: float = 2e-3
    floor_depth: float = 1e4
    ray_depth: float = 1e12
    search_samples: int = 4096
    polished_samples: int = 3
    doubled: tuple[float, float, float] = 0.999, 1e-3, 1e-9
    rounding: float = 10 * math.ulp(1.0)


_SETTINGS = _Settings()


def misfit(*levels: LevelStructure) -> str | None:
    """Return which function of these levels SCIP cannot be given, or None if it can take all."""
    for function in (each for level in levels for each in level.functions if each):
        if name := unsupported_operation(function.expanded, function.variables):
            return (
                f"The global engine cannot state the {function.name}, because of its use of "
                f"{name}. Write that part another way, or use another engine."
            )
    return None


def is_brief_to_state(*levels: LevelStructure) -> bool:
    functions = (each for level in levels for each in level.functions if each)
    return sum(function.operations for function in functions) <= _SETTINGS.most_operations


def rejection(structure: Structure) -> str | None:
    """Return why SCIP cannot be given the model, or None if it can."""
    if reason := misfit(structure.leader, structure.follower):
        return reason
    if structure.unknowns <= MAX_UNKNOWNS:
        return None
    return (
        f"This model is too large for the global engine: it has {structure.unknowns:,} unknowns "
        "(variables, plus leader constraints, plus twice the follower constraints), and the limit "
        f"is {MAX_UNKNOWNS:,}."
    )


class Solved(NamedTuple):
    z: np.ndarray
    status: Status
    bound: float = -np.inf
    is_proved: bool = False
    is_undercut: bool = False  # a point that all but holds is much better


class FollowerProgram:
    """The follower's problem at the x of z."""

    def __init__(
        self, problem: SymbolicProblem, z: np.ndarray, seconds: float = REPLY_SECONDS
    ) -> None:
        self.problem = problem
        self.seconds = seconds
        self.z = z[: problem.size]
        n = problem.structure.n
        at_x = dict(enumerate(map(constant, z[:n])))
        self.f, *self.g = (row.substituted(at_x) for row in (problem.f, *problem.g))
        self.lower, self.upper = (np.r_[z[:n], side[n:]] for side in (problem.lower, problem.upper))
        self.level = problem.structure.follower

    def is_feasible(self, z: np.ndarray, tolerance: float = FEASIBLE) -> bool:
        holds = programs.holds(self.problem.g, self.level.is_inequality, z, tolerance)
        return holds and bool(np.isfinite(self.f.value(z)))

    def polished(self, z: np.ndarray) -> np.ndarray | None:
        """Return the best feasible point among z and a local minimiser near it, if there is one."""
        level = self.level
        is_integer = self.problem.structure.is_integer
        z = np.clip(
            np.where(is_integer, z[: len(self.z)].round(), z[: len(self.z)]), self.lower, self.upper
        )
        box = np.where(is_integer, z, self.lower), np.where(is_integer, z, self.upper)
        ineq = self.g[: level.num_general]
        eq = self.g[level.num_inequalities :]
        ends = programs.polish(self.f, ineq, eq, z, box), programs.project(ineq, eq, z, box)
        feasible = [end for end in ends if self.is_feasible(end)]
        noise = 1e-14 * self.f.size(z)  # the minimiser is the more exact
        return min(
            feasible, key=lambda end: self.f.value(end) - noise * (end is ends[0]), default=None
        )

    def program(self, margin: float = 0.0, spare: int = 0) -> programs.GlobalProgram:
        """Return a program in x, y and so many `spare` variables between -1 and 1."""
        is_integer = self.problem.structure.is_integer & (self.lower < self.upper)
        lower = np.pad(self.lower, (0, spare), constant_values=-1)
        upper = np.pad(self.upper, (0, spare), constant_values=1)
        return programs.GlobalProgram(lower, upper, np.pad(is_integer, (0, spare)), margin)

    def _sampled(self, best: np.ndarray | None, has_bound: bool) -> list[np.ndarray]:
        """Return the samples to polish: one that beats `best`, or with no bound a few good ones."""
        box = tuple(np.clip(side, self.lower, self.upper) for side in self.problem.implied_box)
        count = SAMPLES if has_bound else _SETTINGS.search_samples
        points = samples.draw((box[0], box[1]), self.problem.structure.is_integer, self.z, count)
        costs = samples.table([self.f], points)[:, 0]
        violations = samples.violations(self.g, self.level.is_inequality, points)
        order = samples.ranking(costs, violations)
        if not has_bound:
            return list(points[order[: _SETTINGS.polished_samples]])
        to_beat = np.inf if best is None else self.f.value(best) - _SETTINGS.finest * self.f.scale
        return [points[order[0]]] if violations[order[0]] <= 0 and costs[order[0]] < to_beat else []

    def _best_of(self, best: np.ndarray | None, points: list[np.ndarray]) -> np.ndarray | None:
        ends = [z for z in (best, *map(self.polished, points)) if z is not None]
        return min(ends, key=self.f.value, default=None)

    def _is_unbounded_at(self, z: np.ndarray) -> bool:
        f = self.f
        level = self.level
        if f.value(z) >= -_SETTINGS.ray_depth * (f.scale + abs(f.constant)):
            return False
        rows = self.g[: level.num_general], self.g[level.num_inequalities :]
        is_integer = self.problem.structure.is_integer
        return falls_without_end(f, *rows, z, (self.lower, self.upper), is_integer)

    def _falls_further_out(self, z: np.ndarray, gain: float) -> bool:
        """Say whether f falls by `gain` if the largest entries with no bound ahead are doubled.

        Where f falls for ever but ever more slowly, as -log(y) does, SCIP takes the end of its own
        range of numbers for the optimum, and no sample lies beyond that.
        """
        sizes = np.where(np.isinf(np.where(z > 0, self.upper, self.lower)), np.abs(z), 0)
        points = (np.where(sizes > share * sizes.max(), 2 * z, z) for share in _SETTINGS.doubled)
        ceiling = self.f.value(z) - gain
        return any(self.f.value(point) < ceiling and self.is_feasible(point) for point in points)

    def _search(self, floor: float, margin: float) -> scip.End:
        program = self.program(margin)
        for row, is_inequality in zip(self.g, self.level.is_inequality, strict=True):
            program.require(row, is_inequality, _SETTINGS.precision)
        gaps = (_SETTINGS.proved / 10, _SETTINGS.proved / 10 * self.f.unit)
        finest = _SETTINGS.finest * self.f.scale
        return program.minimise(self.f, (floor, np.inf), gaps, self.seconds, True, finest)

    def solve(self) -> Solved:
        """Return the best reply, which is polished, with a bound on its value."""
        f = self.f
        if not all(np.isfinite(list(row.terms.values())).all() for row in (f, *self.g)):
            return Solved(self.z, Status.NON_FINITE)
        best = self.polished(self.z)
        size = f.scale + abs(f.constant) + (0 if best is None else abs(f.value(best)))
        floor = -_SETTINGS.floor_depth * size
        while True:
            end = self._search(floor, 0.0)
            if not end.is_finished and current_monitor().overtime_left() <= 0:
                return Solved(self.z if best is None else best, Status.STEP_LIMIT)
            points = end.points
            if any(atom.kind in ("floor", "step") for row in (f, *self.g) for atom in row.atoms()):
                points = points + self._search(floor, 10 * scip.FINEST_TOLERANCE).points
            best = self._best_of(best, points)
            best = self._best_of(best, self._sampled(best, end.bound > -np.inf))
            if best is None:
                status = Status.FOLLOWER_INFEASIBLE if end.bound == np.inf else Status.STEP_LIMIT
                return Solved(self.z, status, end.bound)
            value = f.value(best)
            if self._is_unbounded_at(best):
                return Solved(best, Status.FOLLOWER_UNBOUNDED)
            if value > floor / 2 or current_monitor().overtime_left() <= 0:
                break
            floor = _SETTINGS.floor_depth * value
        unit = f.unit + abs(value)
        lowest = min((f.value(point) for point in end.points), default=value)
        if value <= floor / 2 or self._falls_further_out(best, _SETTINGS.proved * unit):
            return Solved(best, Status.STEP_LIMIT)
        is_proved = abs(value - end.bound) <= _SETTINGS.proved * unit
        is_proved &= _SETTINGS.rounding * self.problem.f.size(best) <= _SETTINGS.proved * unit
        return Solved(
            z=best,
            status=Status.SOLVED,
            bound=end.bound,
            is_proved=is_proved,
            is_undercut=value - lowest > _SETTINGS.undercut * unit,
        )

    def interior(self, moving: list[Expression], ceiling: float) -> np.ndarray | None:
        """Return a point with f below `ceiling`, as far inside the `moving` rows as can be."""
        program = self.program(spare=1)
        depth = len(self.z)
        for row, stated, is_inequality in zip(
            self.g, self.problem.g, self.level.is_inequality, strict=True
        ):
            is_moving = row.variables and any(stated is each for each in moving)
            program.require(row - variable(depth) * row.scale if is_moving else row, is_inequality)
        program.require(self.f - ceiling)
        end = program.minimise(variable(depth), (-3, 0), (0.1, 1e-7), self.seconds / 5)
        return end.points[0][:depth] if end.points else None


@dataclass(frozen=True)
class Spatial(FollowerSolver):
    """SCIP on the host, for a follower with any functions that it can state."""

    must_prove: bool = False  # a reply that is only searched is a failure

    is_global = True

    def solve(self, model: Model, z: jax.Array, tolerance: Tolerance, *_: Any) -> BestReply:
        function = functools.partial(_reply, model.structure, self.must_prove)
        reply = reply_from_host(function, model, z, host_level(model, follower=True))
        shape = jax.ShapeDtypeStruct((SAMPLES, len(z)), z.dtype)
        points = on_host(functools.partial(_points, model.structure), shape, z, _box(model))
        return _unless_beaten(model, points, reply, tolerance)


@dataclass(frozen=True)
class SearchAndBranch(Search):
    """A search, whose reply a brief branch and bound then proves or beats, outside compiled code.

    The search is quick and exact, but can miss a narrow or distant minimum. If branch and bound
    does not end, its reply stands as searched.
    """

    def solve(self, model: Model, z: jax.Array, tolerance: Tolerance, *rest: Any) -> BestReply:  # type: ignore[override]
        return self.confirmed(model, z, super().solve(model, z, tolerance, *rest), tolerance)

    def confirmed(
        self, model: Model, z: jax.Array, reply: BestReply, tolerance: Tolerance
    ) -> BestReply:
        is_real = is_eager((model, reply)) and not is_dry_run()
        if not is_real or int(reply.kind) == FollowerCheck.CERTIFIED:
            return reply
        if int(reply.status) not in (Status.SOLVED, Status.STEP_LIMIT, Status.FOLLOWER_INFEASIBLE):
            return reply
        searched = jax.tree.map(np.asarray, reply)
        function = functools.partial(_confirmed, model.structure)
        data = host_level(model, follower=True)
        branched = on_host(function, searched, z, searched, data, tolerance.gap)
        if np.array_equal(branched.y, searched.y, equal_nan=True):
            return branched
        return branched if _is_no_worse(model, z, branched, reply, tolerance) else reply


@stage()
def _is_no_worse(
    model: Model, z: jax.Array, new: BestReply, old: BestReply, tolerance: Tolerance
) -> jax.Array:
    """Compare two replies by the user's own functions, which the host may have misread."""
    structure = model.structure
    points = jnp.stack([z.at[structure.n :].set(reply.y) for reply in (new, old)])
    ours, theirs = jax.vmap(model.follower)(points)
    broken = excess(ours[1:], structure.follower.is_inequality)
    allowed = tolerance.feasibility * (1 + jnp.abs(ours[1:] - theirs[1:]))
    is_better = (ours[0] <= theirs[0]) & ~(broken > allowed).any()
    return is_better | (old.status != Status.SOLVED.value)


def _confirmed(
    structure: Structure, z: np.ndarray, searched: BestReply, data: HostLevel, tol: np.ndarray
) -> BestReply:
    is_solved = searched.status == Status.SOLVED
    z = np.r_[z[: structure.n], searched.y] if is_solved else z
    try:
        problem, start, found = _branched(structure, z, data, _SETTINGS.brief_seconds)
    except ValueError:  # it has too many terms
        return searched
    f = problem.f
    # A gain within SCIP's own gap is no other minimum, and the search could not reproduce it.
    margin = _SETTINGS.proved / 10 * f.unit + max(_SETTINGS.finest, float(tol)) * (
        f.unit + f.size(start)
    )
    if is_solved:
        takes = (
            found.status != Status.FOLLOWER_INFEASIBLE
            and f.value(found.z) < f.value(start) - margin
        )
    else:  # at a cusp too sharp for float32, its reply would pass only by the luck of rounding
        takes = found.is_proved and not found.is_undercut and z.dtype == np.float64
    if takes or found.status == Status.FOLLOWER_UNBOUNDED:
        y, w, status, kind, undercut = _as_reply(problem, found)
        fields: Any = {"y": y, "w": w, "status": status, "kind": kind, "undercut": undercut}
        return searched._replace(**fields | {"competitors": np.zeros_like(searched.competitors)})
    is_proved = is_solved and found.is_proved and searched.kind == FollowerCheck.SEARCHED
    return searched._replace(kind=FollowerCheck.GLOBAL) if is_proved else searched  # type: ignore[arg-type]


def _branched(
    structure: Structure, z: np.ndarray, data: HostLevel, seconds: float
) -> tuple[SymbolicProblem, np.ndarray, Solved]:
    """Return the follower's problem at the x of z, and in its units z and the best reply."""
    current_monitor().renew_overtime()
    z = np.nan_to_num(z.astype(float))
    problem = SymbolicProblem.of(structure, data, z)
    start = problem.units.to_solver(z)
    return problem, start, FollowerProgram(problem, start, seconds).solve()


def _as_reply(problem: SymbolicProblem, found: Solved) -> HostReply:
    kind = FollowerCheck.GLOBAL if found.is_proved else FollowerCheck.SEARCHED
    u = problem.units.to_user(np.r_[found.z, problem.follower_multipliers(found.z)])
    y, w = u[problem.structure.n : problem.size], u[problem.size :]
    return HostReply(y, w, found.status, kind, found.is_undercut)


def _reply(structure: Structure, must_prove: bool, z: np.ndarray, data: HostLevel) -> HostReply:
    problem, _, found = _branched(structure, z, data, REPLY_SECONDS)
    if must_prove and found.status == Status.SOLVED and not found.is_proved:
        found = found._replace(status=Status.STEP_LIMIT)
    return _as_reply(problem, found)


_box = stage()(Model.box)


def _points(structure: Structure, z: np.ndarray, box: tuple[np.ndarray, np.ndarray]) -> np.ndarray:
    points = samples.draw(box, structure.is_integer, z, SAMPLES)
    points[:, : structure.n] = z[: structure.n]
    return points


@stage()
def _unless_beaten(
    model: Model, points: jax.Array, reply: BestReply, tolerance: Tolerance
) -> BestReply:
    """Withdraw a reply, or a claim that there is none, if the user's functions show a better y."""
    n = model.structure.n
    table = jax.vmap(model.follower)(jnp.vstack([points[0].at[n:].set(reply.y), points]))
    value = table[0, 0]
    costs = table[1:, 0]
    is_met = excess(table[1:, 1:].T, model.structure.follower.is_inequality) <= 0
    costs = jnp.where(is_met.all(axis=0) & jnp.isfinite(costs), costs, jnp.inf)
    typical = jnp.nanmedian(jnp.abs(jnp.where(costs < jnp.inf, costs, jnp.nan) - value))
    margin = (_SETTINGS.proved + tolerance.gap) * (jnp.abs(value) + typical)
    # Where f is flat in y, the rounding of x alone decides which y is best.
    pair = jnp.stack([points[0].at[n:].set(reply.y), points[costs.argmin()]])
    nudged = pair.at[:, :n].add(tolerance.gap * (1 + jnp.abs(pair[:, :n])))
    ours, theirs = jax.vmap(lambda z: model.follower(z, ("objective",))[0])(nudged)
    margin += finite_or(jnp.abs(ours - theirs - value + costs.min()), 0)
    is_beaten = (reply.status == Status.SOLVED.value) & (costs.min() < value - margin)
    is_beaten |= (reply.status == Status.FOLLOWER_INFEASIBLE.value) & (costs.min() < jnp.inf)
    return reply._replace(
        y=jnp.where(is_beaten, points[costs.argmin(), n:], reply.y),
        status=jnp.where(is_beaten, Status.STEP_LIMIT.value, reply.status),
        kind=jnp.where(is_beaten, FollowerCheck.NONE.value, reply.kind),
        undercut=reply.undercut | is_beaten,
    )
