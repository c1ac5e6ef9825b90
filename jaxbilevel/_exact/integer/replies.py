"""The pool of the follower's replies, and its solver for a point that none of them beats."""

from typing import Any

import numpy as np

from jaxbilevel._exact import scip
from jaxbilevel._exact.integer.program import Linking, MixedProgram
from jaxbilevel._numerics.sparse import scaled

TOLERANCE = 1e-6  # of an activity or a value, beyond SCIP's own


class Undecided(Exception):
    """The follower's solver was stopped."""


def follower_model(program: MixedProgram, linking: Linking) -> tuple[Any, list[Any], list[Any]]:
    """Return the follower in SCIP with its columns over z, and those for the linking activities.

    A row on x alone is left out, as the tree has it.
    """
    polyhedron = program.polyhedron([])
    is_y = program.is_y
    lower, upper = (np.where(is_y, side, 0) for side in polyhedron.box)
    own = polyhedron.restricted(np.diff(polyhedron.matrix[:, ~is_y].indptr) == 0)
    own = own._replace(lower=lower, upper=upper)
    follower = scip.Program.over(own, program.structure.is_integer & is_y)
    model = follower.model
    columns = follower.columns
    activities = [model.addVar(lb=0, ub=0) for _ in linking.limits]
    matrix = scaled(1 / linking.units, scip.beside_identity(linking.matrix, 1), 1)
    follower.add_rows(matrix, linking.limits - np.inf, linking.limits / linking.units, activities)
    follower.set_objective(scip.dot(program.follower_cost, columns))
    # These cost more than they save, over thousands of small solves.
    follower.switch_off("Presolve", "Heuristics", "Separating")
    model.setParams({"limits/maxorigsol": 0, "timing/statistictiming": False})
    return model, columns, activities


class Pool:
    """Reply j has the value `values[j]`, and is feasible wherever t <= `limits[j]`."""

    def __init__(self, program: MixedProgram, linking: Linking) -> None:
        self.program = program
        self.linking = linking
        self.cost = program.follower_cost
        self._model, self._columns, self._activities = follower_model(program, linking)
        self.replies: list[np.ndarray] = []  # over z, with zeros for x
        self.limits = np.zeros((0, len(linking.limits)))
        self.values = np.zeros(0)
        self._solved: dict[bytes, bool] = {}

    def solve(self, t: np.ndarray) -> bool:
        """Add the best reply at these activities. Say whether there is one."""
        model = self._model
        key = (t.round(9) + 0.0).tobytes()
        if key not in self._solved:
            model.freeTransform()
            for column, value in zip(self._activities, t.tolist(), strict=True):
                if value > column.getUbOriginal():
                    model.chgVarUb(column, value)
                model.chgVarLb(column, value)
                model.chgVarUb(column, value)
            if not scip.optimise_briefly(model) or model.getStatus() not in (
                "optimal",
                "infeasible",
            ):
                raise Undecided
            self._solved[key] = model.getStatus() == "optimal"
            if self._solved[key]:
                self._add(np.array([model.getVal(column) for column in self._columns]), t)
        return self._solved[key]

    def _add(self, y: np.ndarray, t: np.ndarray) -> None:
        y = np.where(self.program.structure.is_integer, y.round(), y)
        linking = self.linking
        limits = linking.limits - linking.matrix @ y
        # SCIP's tolerance can let y break a row of large whole numbers. Then y is no reply at t.
        limits = np.where(linking.is_exact, limits, np.maximum(limits, t))
        limits = np.where(linking.is_whole, np.floor(limits + linking.tolerances), limits)
        self.replies.append(y)
        self.limits, self.values = (
            np.vstack([self.limits, limits]),
            np.append(self.values, self.cost @ y),
        )

    def better(self, t: np.ndarray, value: float, must_be_best: bool = False) -> int | None:
        """Return a reply that is feasible at t and beats `value`, or None if there is none."""
        for solves in (True,) if must_be_best else (False, True):
            if solves:
                self.solve(t)
            beats = self.values < value - TOLERANCE - 1e-9 * abs(value)
            usable = np.flatnonzero(beats & (t <= self.limits + TOLERANCE / 10).all(axis=1))
            if len(usable):
                return int(usable[self.values[usable].argmin()])
        return None
