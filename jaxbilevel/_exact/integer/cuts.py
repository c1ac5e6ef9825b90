"""Cuts for two kinds of follower, each behind a test of the structure that makes it valid."""

from typing import Any, Self

import numpy as np

from jaxbilevel._exact import scip
from jaxbilevel._exact.integer.program import Linking, MixedProgram
from jaxbilevel._exact.integer.replies import TOLERANCE, Undecided, follower_model

_MOST_DIRECTED = 400  # columns; an intersection cut takes a dense solve
_MOST_PAIRED = 30  # variables of y, up to which directions may change two at once
_LEAST_ROOM = 0.1  # of a point within a set, below which its cut is too weak
# Coefficient and ratio, beyond which a cut is unsafe.
_LARGEST_CUT = 1e4
_WIDEST_CUT = 1e6


class Interdiction:
    """Less of y is always feasible, and each linking row is tightened by one binary.

    Then a reply stays one after dropping what x forbids, which bounds the follower's value linearly
    in x (Fischetti, Ljubić, Monaci and Sinnl, 2019).
    """

    def __init__(self, program: MixedProgram, linking: Linking) -> None:
        self.program = program
        self.linking = linking
        self.cost = program.follower_cost
        self.switches = linking.by_x.indices
        items = linking.matrix.indices
        # Each binary forbids one item of its own outright.
        self.is_itemwise = (
            len(items) == len(set(items)) == len(set(self.switches)) == len(linking.limits)
        )
        self.is_itemwise &= bool((linking.limits <= linking.by_x.data + linking.tolerances).all())
        self._model: Any = None

    @classmethod
    def of(cls, program: MixedProgram, linking: Linking) -> Self | None:
        rows = program.follower_rows()[0]
        *_, lower, upper, _ = program.polyhedron([])
        is_y = program.is_y
        switches = linking.by_x.indices
        is_monotone = (rows[:, is_y].data >= 0).all() and not lower[is_y].any()
        is_switched = len(switches) == len(linking.limits) > 0 and (linking.by_x.data > 0).all()
        is_binary = (
            linking.is_whole.all() and not lower[switches].any() and (upper[switches] <= 1).all()
        )
        return cls(program, linking) if is_monotone and is_switched and is_binary else None

    def losses(self, y: np.ndarray) -> np.ndarray:
        """Return w such that the follower's value is at most that of the reply y, plus w z."""
        linking = self.linking
        w = np.zeros(len(y))
        loss = np.maximum(-self.cost * y, 0)
        excess = linking.by_x.data + linking.matrix @ y - linking.limits
        for row in np.flatnonzero(excess > linking.tolerances):
            entries = slice(*linking.matrix.indptr[row : row + 2])
            items = linking.matrix.indices[entries]
            order = np.argsort(loss[items])
            freed = np.cumsum((linking.matrix.data[entries] * y[items])[order])
            count = np.searchsorted(freed, excess[row] - linking.tolerances[row]) + 1
            w[self.switches[row]] += loss[items[order[:count]]].sum()
        return w

    def deepest_reply(self, z: np.ndarray) -> np.ndarray:
        """Return the reply whose cut is the deepest at a fractional x, if it `is_itemwise`."""
        if self._model is None:
            self._model, self._columns, _ = follower_model(self.program, self.linking)
        cost = self.cost.copy()
        cost[self.linking.matrix.indices] *= (
            1.0001 - z[self.switches]
        )  # so that the reply is maximal
        self._model.freeTransform()
        self._model.setObjective(scip.dot(cost, self._columns))
        if not scip.optimise_briefly(self._model) or self._model.getStatus() != "optimal":
            raise Undecided
        y = np.array([self._model.getVal(column) for column in self._columns])
        return np.where(self.program.structure.is_integer, y.round(), y)


class Directions:
    """Steps that improve any y, for a follower with whole data and only whole numbers.

    Where y plus such a step is feasible, y is no reply. In whole numbers that holds strictly inside
    a polyhedron, which gives an intersection cut (Fischetti, Ljubić, Monaci and Sinnl, 2017).
    """

    def __init__(self, program: MixedProgram, rows: np.ndarray, limits: np.ndarray) -> None:
        *_, lower, upper, _ = program.polyhedron([])
        unit = np.eye(len(program.is_y))[program.is_y]
        limits = np.r_[limits, upper[program.is_y], -lower[program.is_y]]
        self.rows = np.r_[rows, unit, -unit][np.isfinite(limits)]
        self.limits = np.floor(limits[np.isfinite(limits)] + TOLERANCE)
        steps = np.r_[unit, -unit]
        if len(unit) <= _MOST_PAIRED:
            first, second = np.triu_indices(len(steps))
            steps = np.r_[steps, steps[first] + steps[second]]
        improves = (steps @ program.follower_cost < -TOLERANCE) & (
            np.abs(steps) <= upper - lower
        ).all(axis=1)
        self.uses = steps[improves] @ self.rows.T  # what each step takes from each row

    @classmethod
    def of(cls, program: MixedProgram) -> Self | None:
        rows, limits = program.follower_rows()
        is_read = np.isin(np.arange(rows.shape[1]), rows.indices) | program.is_y
        is_pure = program.structure.is_integer[is_read].all() and not (rows.data % 1).any()
        is_small = max(rows.shape) <= _MOST_DIRECTED
        return cls(program, rows.toarray(), limits) if is_pure and is_small else None

    def add(self, step: np.ndarray) -> None:
        self.uses = np.vstack([self.uses, self.rows @ step])

    def surrounding(self, z: np.ndarray, box: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
        """Return the facets of the set that holds z most deeply, and z's distance from each.

        Only facets that a point of the `box` can cross count, so with none the box has no reply.
        """
        room = self.limits + 1 - self.rows @ z - self.uses
        inside = np.flatnonzero(((room > _LEAST_ROOM) | (self.uses <= 0)).all(axis=1))
        if not len(inside):
            return None
        uses = self.uses[inside]
        room = room[inside]
        highest = np.maximum(self.rows * box[0], self.rows * box[1]).sum(axis=1)
        counts = (uses > 0) & (highest > self.limits - uses)
        nearness = counts * np.linalg.norm(self.rows, axis=1) / np.maximum(room, _LEAST_ROOM)
        best = nearness.max(axis=1).argmin()
        return self.rows[counts[best]], room[best, counts[best]]


def intersection_cut(
    model: Any, variables: list[Any], facets: np.ndarray, room: np.ndarray
) -> tuple[list[Any], np.ndarray, float] | None:
    """Return Balas's cut at the LP's vertex as (variables, a, b), for a v >= b. None if unsafe.

    The set where `facets` (v - vertex) < `room` holds no feasible point. Each edge of the LP's cone
    at its vertex leaves that set somewhere, and the plane through those points is the cut (Balas,
    1971).
    """
    columns = model.getLPColsData()
    signs = {"lower": 1.0, "upper": -1.0}
    states = [column.getBasisStatus() for column in columns]
    size = len(columns)
    places = np.array([variable.getCol().getLPPos() for variable in variables])
    if "zero" in states or (places < 0).any():
        return None
    # The LP's cone at its vertex v is normals (u - v) >= 0.
    normals = np.zeros((size, size))
    can_move = []
    tight = [
        (c, [place], 1.0, c.getLb() < c.getUb())
        for place, c in enumerate(columns)
        if states[place] != "basic"
    ]
    for row in model.getLPRowsData():
        if row.getBasisStatus() != "basic":
            tight.append(
                (
                    row,
                    [c.getLPPos() for c in row.getCols()],
                    row.getVals(),
                    row.getLhs() < row.getRhs(),
                )
            )
    if len(tight) != size:
        return None
    for normal, (owner, entries, values, moves) in zip(normals, tight, strict=True):
        normal[entries] = signs[owner.getBasisStatus()] * np.asarray(values)
        can_move.append(moves)
    sides = np.zeros((size, len(facets)))
    sides[places] = facets.T
    try:
        weights = ((np.linalg.solve(normals.T, sides) / room).max(axis=1) * can_move) @ normals
    except np.linalg.LinAlgError:
        return None
    largest = np.abs(weights).max()
    weights[np.abs(weights) < 1e-11 * largest] = 0
    used = np.flatnonzero(weights)
    if not 1e-9 < largest < _LARGEST_CUT or largest > _WIDEST_CUT * np.abs(weights[used]).min():
        return None
    vertex = np.array([columns[place].getPrimsol() for place in used])
    side = (1 + weights[used] @ vertex) / largest - scip.FINEST_TOLERANCE
    return [columns[place].getVar() for place in used], weights[used] / largest, side
