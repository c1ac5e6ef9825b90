"""Search along lines, where the follower reads only a few entries of x.

At a fixed x the follower falls into its independent blocks, such as scenarios, and a warm LP
follows a small move of x by a few pivots in each. So a value of F costs about as much as one pass
over the blocks, far less than a node of a tree. Along a line F is linear between the follower's
breakpoints, and jumps at them. Each line is therefore sampled, more finely around its peaks, and
an LP on the best point's face then moves x exactly onto the breakpoints.
"""

from collections.abc import Iterator

import numpy as np

from jaxbilevel._exact import highs
from jaxbilevel._exact.linear.alternate import Alternation
from jaxbilevel._exact.linear.faces import Faces
from jaxbilevel._exact.linear.program import LPCC, ZERO, X
from jaxbilevel._runtime.monitor import current_monitor

_POINTS = 32  # on a whole line
_PEAKS = 3  # of those, the best that beat their neighbours, and between which the line is refined
_HALVINGS = 3  # of the spacing around each
_WORK_PER_COLUMN = 0.2  # the most for one value; a pivot within a block is far below its usual cost
_DRAWS = 16  # for each variable: the points of which the best is a fresh start
_WIDEST = 8  # times its size, the range of a variable with no bounds
_PENALTIES = 1e3, 1e5  # on the duality gap, beside F; the second if the first leaves it open
_GAIN = 1e-6  # relative


class Lines:
    """Coordinate search in the `linking` entries of x, from the best of some drawn points.

    When it has stalled it starts afresh, and every third time from the best point that is known.
    """

    def __init__(self, linking: np.ndarray, alternation: Alternation, faces: Faces) -> None:
        self.program: LPCC = alternation.program
        self.linking = linking
        self.alternation = alternation
        self.faces = faces
        # Bids that tie with each other can only move together.
        self._moved = [*linking[:, None], *[linking] * (len(linking) > 1)]
        self.stalls = 0
        self._has_started = False
        self.work = 0.0
        self._solver: highs.Program | None = None
        self._point: np.ndarray | None = None
        self._value = np.inf

    def step(self, best: np.ndarray) -> np.ndarray | None:
        """Draw a start, or search along each variable and all at once. Return a feasible point."""
        before = self._value
        if self._point is None:
            self._point = best
            for point in self._drawn(best) if self.stalls % 3 < 2 else [best]:
                self._try(point)
            if self._value < np.inf and not self._has_started:
                self._has_started = True  # the bound has its turn before the first line
                return self._point
        for entries in self._moved:
            self._along(self._point, entries)
        if self._value < np.inf:
            self._keep(self.faces.polish(self._point))
        found = self._point if self._value < np.inf else None
        if not self._value < before - _GAIN * abs(self._value):
            self.stalls += 1
            self._point, self._value = None, np.inf
        return found

    def _along(self, u: np.ndarray, entries: np.ndarray) -> None:
        """Sample a line from a drawn offset, in order, so that each move is short; then refine."""
        low, high = (side[entries] for side in self._range(u))
        first = -((u[entries] - low) / np.maximum(high - low, ZERO)).max()
        last = ((high - u[entries]) / np.maximum(high - low, ZERO)).max()
        spacing = (last - first) / _POINTS

        def value_at(place: float) -> float:
            point = u.copy()
            point[entries] = np.clip(u[entries] + place * (high - low), low, high)
            return self._try(point)

        places = first + spacing * (np.arange(_POINTS) + self.alternation.rng.random())
        values = np.array([value_at(place) for place in places])
        padded = np.pad(values, 1, constant_values=np.inf)
        neighbours = np.stack([padded[:-2], padded[2:]])
        margin = _GAIN * np.abs(np.nan_to_num(values, posinf=0))
        is_peak = (values <= neighbours + margin).all(0) & (values + margin < neighbours).any(0)
        for peak in sorted(np.flatnonzero(is_peak), key=values.__getitem__)[:_PEAKS]:
            value, place = values[peak], places[peak]
            for step in spacing / 2 ** np.arange(1, _HALVINGS + 1):
                sides = ((value_at(each), each) for each in (place - step, place + step))
                value, place = min((value, place), *sides)

    def _try(self, u: np.ndarray) -> float:
        is_late = self._value < np.inf and current_monitor().should_stop()
        return self._keep(None if is_late else self._at(u))

    def _range(self, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        lower, upper = self.program.polyhedron.box
        radius = np.minimum(upper - lower, _WIDEST * (1 + np.abs(u)))
        return np.maximum(lower, u - radius), np.minimum(upper, u + radius)

    def _drawn(self, u: np.ndarray) -> Iterator[np.ndarray]:
        """Yield a Latin hypercube of points around u."""
        rng = self.alternation.rng
        count = _DRAWS * len(self.linking)
        low, high = (side[self.linking] for side in self._range(u))
        cells = rng.permuted(np.tile(np.arange(count), (len(low), 1)), axis=1).T
        for share in (cells + rng.random(cells.shape)) / count:
            point = u.copy()
            point[self.linking] = low + (high - low) * share
            yield point

    def _keep(self, u: np.ndarray | None) -> float:
        value = np.inf if u is None else self.program.value(u)
        if value < self._value:
            self._point, self._value = u, value
        return value

    def _at(self, u: np.ndarray) -> np.ndarray | None:
        """Return the best point with u's linking entries and whole numbers; None if none is found.

        A penalty on a linear follower's duality gap is exact, so that takes one LP.
        """
        program = self.program
        if not program.follower_is_linear:
            return self.faces.polish(self.alternation.with_reply(u))
        self._solver = self._solver or highs.Program(program.polyhedron, scaled=True)
        lower, upper = program.polyhedron.box
        whole = np.clip(u.round(), np.ceil(lower - ZERO), np.floor(upper + ZERO))
        u = np.where(program.is_integer, whole, u)
        is_held = program.is_integer | np.isin(np.arange(len(u)), self.linking)
        self._solver.set_bounds(np.where(is_held, u, lower), np.where(is_held, u, upper))
        gap = (program.kind != X) * (program.gap_cost + program.gap_matrix @ (u * is_held))
        cost = program.gradient(u)
        gap *= (np.abs(cost).max() or 1) / (np.abs(gap).max() or 1)
        for penalty in _PENALTIES:
            before = self._solver.work
            found = self._solver.minimise(cost + penalty * gap)
            self.work += min(self._solver.work - before, _WORK_PER_COLUMN * len(u))
            if found.ending == highs.Ending.INFEASIBLE:
                break
            if (
                found.ending == highs.Ending.OPTIMAL
                and not program.pairs.violated(found.point).any()
            ):
                return found.point
        return None
