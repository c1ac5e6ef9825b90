"""Alternate and branch in turns, each from the other's best point, until the effort is spent."""

import contextlib
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from jaxbilevel._exact import highs
from jaxbilevel._exact.linear import relaxation
from jaxbilevel._exact.linear.alternate import Alternation
from jaxbilevel._exact.linear.blocks import BlockCuts
from jaxbilevel._exact.linear.branch import Tree
from jaxbilevel._exact.linear.choices import ChoiceByChoice, Shares, dualised
from jaxbilevel._exact.linear.faces import Faces, Unbounded
from jaxbilevel._exact.linear.hull import Hull
from jaxbilevel._exact.linear.lines import Lines
from jaxbilevel._exact.linear.program import LPCC, ZERO, X, Y
from jaxbilevel._runtime.monitor import current_monitor


@dataclass(frozen=True)
class _Settings:
    """The search's thresholds. Work is counted in simplex steps on a small LP.

    Attributes:
        first_starts: Of the alternation, before any other method.
        patience: Where no tree suits, alternation goes on for so many times the work of its last
            gain.
        least_work: And for so much more.
        alternation_cost: Where a tree suits, that gets so many times the work of alternation.
        most_sampled: Entries of x that the follower reads, up to which it is searched along lines.
        first_stalls: That search goes first, until it has stalled so often.
        exact_share: Times the tree's work, for a method that is sure to end.
        short_enumeration: With less work left it goes first. The trees' roots would take about as
            much.
        largest_branched: In pairs. Beyond it the root alone would take the default effort.
        largest_with_cuts: In columns of an LP for the bound.
        first_tree_work: A program that takes longer is worth the cuts of its blocks.
        most_nodes: Of one turn of a tree that looks for ties, or that has no pairs.
        floor_depth: Times the incumbent's size, so that no bound worth having lies lower.
        same_value: The relative difference in F of two points that tie.
        other_point: And the least relative distance between them.
        tree_error: Of SCIP's bound, beside the terms of F.
        most_small_pairs: Up to these a tree takes moments, and so can also look for ties.
    """

    first_starts: int = 8
    patience: int = 2
    least_work: float = 1e6
    alternation_cost: int = 3
    most_sampled: int = 4
    first_stalls: int = 3
    exact_share: int = 8
    short_enumeration: float = 3e5
    largest_branched: int = 2500
    largest_with_cuts: int = 20_000
    first_tree_work: float = 5e4
    most_nodes: int = 300
    floor_depth: int = 100
    same_value: float = 1e-9
    other_point: float = 1e-5
    tree_error: float = 1e-6
    most_small_pairs: int = 100


_SETTINGS = _Settings()


class PartSearch:
    """Of one program. `step` does a little of whichever method has had less than its share."""

    def __init__(
        self, program: LPCC, start: np.ndarray, rng: np.random.Generator, gap: float, shares: Shares
    ) -> None:
        self.gap = gap  # at which it is closed; a tree goes to half of it
        self.program = program
        self.start = start
        self.rng = rng
        self.alternation = Alternation(program, rng)
        self.faces = Faces(program)
        self.best: np.ndarray | None = None
        self.value = np.inf
        self.bound = -np.inf
        self.improved_at = 0.0
        self._starts = 0
        self._other_work = 0.0
        self._tree: Tree | None = None
        self._polyhedron: highs.Polyhedron | None = None
        self._nodes = 50
        self._unpaired_nodes = 20
        self._is_bounded = False  # the relaxation is known to be
        self._ties: list[np.ndarray] = []
        dual = dualised(program)
        self._hull = None if dual else Hull.of(program)
        # An exact program with no pairs, if there is one.
        self._unpaired = self._hull.program if self._hull else dual
        self._choices = ChoiceByChoice.of(program, dual is not None, shares)
        is_exact = relaxation.is_exact(program)
        self._branched = relaxation.as_integer_program(program) if is_exact else program
        self._cuts: BlockCuts | None = None
        self._unpaired_tree: Tree | None = None
        is_read = np.isin(
            np.arange(len(start)), program.polyhedron.matrix[~program.is_leaders].indices
        )
        linking = np.flatnonzero(is_read & (program.kind == X))
        has_few = 0 < len(linking) <= _SETTINGS.most_sampled and not self._is_small
        self._lines = Lines(linking, self.alternation, self.faces) if has_few else None
        self._sampled_work = 0.0

    @property
    def work(self) -> float:
        methods = self._tree, self._unpaired_tree, self._choices, self._cuts, self._lines
        branching = sum(method.work for method in methods if method)
        return self.alternation.work + self.faces.work + self._other_work + branching

    @property
    def is_closed(self) -> bool:
        if self.bound == np.inf:
            return True
        if self.best is None:
            return False
        # Terms that cancel, as in a square written out, leave a gap that no search can close.
        is_searched = self._tree is not None and self._tree.is_finished
        terms = np.abs(self.program.cost) @ np.abs(self.best) if is_searched else 0
        return (
            self.value - self.bound
            <= self.gap * abs(self.value) + 1e-9 + _SETTINGS.tree_error * terms
        )

    @property
    def _suits_a_tree(self) -> bool:
        count = len(self._branched.pairs.column) + self._branched.is_whole_at_vertices.sum()
        return count <= _SETTINGS.largest_branched

    @property
    def can_branch(self) -> bool:
        return self._suits_a_tree or current_monitor().time_limit is not None

    @property
    def _is_small(self) -> bool:
        return len(self.program.pairs.column) <= _SETTINGS.most_small_pairs

    def step(self) -> None:
        """Do a little of one method: alternation, cuts, a tree, lines in x, or enumeration.

        Each method has a share of the work, and the one that is furthest below it runs next.
        Methods that find points go first, since a tree prunes by them. Work is counted, so the
        order repeats.
        """
        if (self._starts or self._sampled_work) and self._polyhedron is None:
            return self._relax()
        if self._lines and self._lines.stalls < _SETTINGS.first_stalls and not self._choices:
            return self._sample()
        if self._tree and self.value < self._tree.floor / 3:  # it needs a lower floor
            self._drop_tree()
        if self._tree and self._tree.is_finished and self._branched is not self.program:
            self._branched = self.program  # its rows have not stood for the pairs after all
            self._drop_tree()
        if (
            self._starts
            and self._choices
            and self._choices.will_end_within(_SETTINGS.short_enumeration)
        ):
            return self._enumerate()
        tree = self._tree
        alternated = self.alternation.work + self.faces.work
        is_large = len(self.program.pairs.column) > _SETTINGS.largest_branched
        is_sampled = self._lines is not None
        # With integers each step of an alternation is a search of its own, so the others go first.
        has_others = self.program.is_integer.any() and (
            self._is_small or self._choices or self._unpaired
        )
        first_starts = 1 if has_others or is_sampled else _SETTINGS.first_starts
        must_alternate = not self._suits_a_tree
        if self._starts < first_starts or (
            must_alternate
            and alternated < _SETTINGS.patience * self.improved_at + _SETTINGS.least_work
        ):
            return self._alternate()
        shares = {
            self._alternate: alternated * (1 if must_alternate else _SETTINGS.alternation_cost)
        }
        is_easy = not is_large and (tree.work if tree else 0) <= _SETTINGS.first_tree_work
        if self._cuts and self._cuts.waiting and not is_easy:
            shares[self._cut] = self._cuts.work / (1 if must_alternate else _SETTINGS.exact_share)
        elif (self.can_branch or self.best is None) and not (tree and tree.is_finished):
            shares[self._branch] = tree.work if tree else 0
        if is_sampled:
            shares[self._sample] = self._sampled_work
        if self._choices and self._choices.waiting:
            # The trees have had their chance once they have done a fair part of what is left.
            is_nearer = self._choices.will_end_within(_SETTINGS.exact_share * self.work)
            shares[self._enumerate] = 0 if is_nearer else self._choices.work / _SETTINGS.exact_share
        other = self._unpaired_tree
        if self._unpaired and not (other and other.is_finished):
            shares[self._branch_unpaired] = other.work / _SETTINGS.exact_share if other else 0
        return min(shares, key=shares.__getitem__)()

    def _offer(self, u: np.ndarray | None, is_feasible: bool = False) -> bool:
        """Make a point exact, and keep it if it is the best."""
        if u is None:
            return False
        if (
            is_feasible
            and self.program.value(u) >= self._to_beat(1e-7)
            and not self.program.hessian.nnz
        ):
            self._note_tie(u)
            return False
        u = self.faces.polish(u)
        if u is None:
            return False
        self._note_tie(u)
        if self.program.value(u) >= self._to_beat(1e-12):
            return False
        if self.program.value(u) < self._to_beat(1e-4):
            self.improved_at = self.work
        self.value = self.program.value(u)
        self.best = u
        return True

    def _note_tie(self, u: np.ndarray) -> None:
        if self.best is not None and self._ties_with_best(u):
            self._ties = [u, self.best]

    def _ties_with_best(self, u: np.ndarray) -> bool:
        assert self.best is not None
        is_primal = np.isin(self.program.kind, (X, Y))
        size = np.abs(self.program.gradient(u)) @ np.abs(u)
        apart = np.abs(u - self.best) > _SETTINGS.other_point * (1 + np.abs(self.best))
        return (
            abs(self.program.value(u) - self.value) <= _SETTINGS.same_value * size
            and apart[is_primal].any()
        )

    @property
    def tie(self) -> np.ndarray | None:
        """A point with another x or y that was seen to be as good as the best, or else the best."""
        return next(filter(self._ties_with_best, self._ties), self.best)

    def tighten(self) -> None:
        """Bound a convex F by its tangent at the best point, which is exact at a free minimum."""
        if self._polyhedron is not None and self.program.hessian.nnz and self.faces.is_convex:
            self._bound_by_relaxation()

    def look_for_ties(self) -> None:
        """Search a small program for the points as good as the best that lie furthest from it."""
        program = self.program
        if self.best is None or not self._is_small:
            return
        level = self.value + ZERO * (1 + np.abs(program.gradient(self.best)) @ np.abs(self.best))
        probe = np.isin(program.kind, (X, Y)) * self.rng.uniform(0.5, 1.5, len(program.cost))
        with contextlib.suppress(Unbounded):
            for cost in (probe, -probe):
                away = program._replace(
                    cost=cost,
                    offset=-float(cost @ self.best),
                    hessian=sp.csr_array(program.hessian.shape),
                )
                tree = Tree(away, program.polyhedron, self.gap / 2, floor=-_SETTINGS.floor_depth)
                tree.limit(program, level)
                tree.grow(_SETTINGS.most_nodes, -_SETTINGS.other_point)
                for point in tree.points(1):
                    self._offer(point)

    def _to_beat(self, margin: float) -> float:
        return np.inf if self.best is None else self.value - margin * abs(self.value) - 1e-12

    def _alternate(self) -> None:
        known = self.start if self.best is None else self.best
        start = self.alternation.draw(known) if self._starts else known
        if not self._starts and self.start[self.program.pairs.multiplier].any():  # a warm start
            self._offer(self.start)
        self._starts += 1
        self._other_work += 50
        if self._starts == 1 and (self._choices or self._unpaired):
            # A reply is a far cheaper first point.
            self._offer(self.alternation.with_reply(start))
            return
        self._offer(self.alternation.descend(start), is_feasible=True)
        if self.best is None:
            self._offer(self.alternation.unfinished_with_reply())

    def _relax(self) -> None:
        """Find a first bound, from the polyhedron without its pairs."""
        program = self.program
        self._polyhedron = relaxation.relaxation_of(program)
        if BlockCuts.suit(program) and len(program.cost) <= _SETTINGS.largest_with_cuts:
            self._cuts = BlockCuts(program, self._polyhedron)
        self._bound_by_relaxation()

    def _cut(self) -> None:
        """Cut with one more block. After the last, bound and branch afresh."""
        assert self._cuts
        self._cuts.step(0 if self.best is None else abs(self.value))
        while self._cuts.points:
            u = (self.start if self.best is None else self.best).copy()
            np.put(u, *self._cuts.points.pop())
            self._offer(self.alternation.with_reply(u))
        if not self._cuts.waiting:
            self._polyhedron = self._cuts.polyhedron
            self._drop_tree()
            self._bound_by_relaxation()

    def _drop_tree(self) -> None:
        self._other_work += self._tree.work if self._tree else 0
        self._tree = None

    def _bound_by_relaxation(self) -> None:
        assert self._polyhedron is not None
        program = self.program
        polyhedron = self._polyhedron
        if len(program.cost) > _SETTINGS.largest_with_cuts:
            polyhedron = program.polyhedron
        if not self.faces.is_convex:
            is_curved = np.diff(program.hessian.indptr) > 0
            if not np.isfinite(np.c_[program.polyhedron.box][is_curved]).all():
                return
        # A convex objective lies above its tangent.
        at = np.zeros(len(program.cost)) if self.best is None else self.best
        solver = highs.Program(polyhedron, scaled=True)
        gradient = program.gradient(at)
        found = solver.minimise(np.pad(gradient, (0, len(polyhedron.lower) - len(at))))
        self._other_work += solver.work
        self._is_bounded = found.ending == highs.Ending.OPTIMAL
        if self._is_bounded and self.faces.is_convex:
            self._raise_bound(program.value(at) + gradient @ (found.point[: len(at)] - at))

    def _raise_bound(self, bound: float) -> None:
        # A bound above a feasible point shows that rounding has misled the solver.
        if bound <= self.value + 1e-6 * (1 + abs(self.value)):
            self.bound = max(self.bound, bound)

    def _branch(self) -> None:
        assert self._polyhedron is not None
        if self._tree is None:
            self._tree = Tree(
                self._branched, self._polyhedron, self.gap / 2, self._floor(self._is_bounded)
            )
        tree = self._tree
        before = tree.work
        tree.grow(self._nodes, self._to_beat(self.gap / 2))
        self._nodes = int(
            np.clip(self._nodes * 5e4 / max(tree.work - before, 1), 10, 2 * self._nodes)
        )
        for point in tree.points():
            if self.program.value(point) < self._to_beat(1e-9) and self._offer(point):
                self._offer(self.alternation.descend(point), is_feasible=True)
        self._raise_bound(tree.bound)

    def _sample(self) -> None:
        assert self._lines
        before = self.work
        self._offer(
            self._lines.step(self.start if self.best is None else self.best), is_feasible=True
        )
        self._other_work += 50
        self._sampled_work += self.work - before

    def _enumerate(self) -> None:
        assert self._choices
        point = self._choices.next_point()
        if (
            point is not None
            and self.program.value(point) <= self._to_beat(-_SETTINGS.same_value) + 2e-12
        ):
            self._offer(point)
        if not self._choices.waiting:
            self._raise_bound(self._choices.least)

    def _branch_unpaired(self) -> None:
        program = self._unpaired
        assert program
        if self._unpaired_tree is None:
            is_bounded = bool(self._hull) or (self._is_bounded and not program.hessian.nnz)
            floor = self._floor(is_bounded)
            self._unpaired_tree = Tree(program, program.polyhedron, self.gap / 2, floor)
        tree = self._unpaired_tree
        tree.grow(self._unpaired_nodes, self._to_beat(self.gap / 2))
        self._unpaired_nodes = min(2 * self._unpaired_nodes, _SETTINGS.most_nodes)
        for point in tree.points():
            if self._hull:
                self._offer(self._hull.stated(point, self.program))
            else:
                self._offer(self.alternation.with_reply(point))
        self._raise_bound(tree.bound)

    def _floor(self, is_bounded: bool) -> float:
        size = 0 if self.best is None else abs(self.value)
        return -np.inf if is_bounded else -_SETTINGS.floor_depth * (1 + size)
