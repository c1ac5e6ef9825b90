"""The linear engine for three levels, as the pipeline sees it."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import scipy.sparse as sp

from jaxbilevel._analysis.polynomial import Polynomial
from jaxbilevel._derivatives.scenarios import (
    MOST_UNKNOWNS,
    SLACK,
    ScenarioConditions,
)
from jaxbilevel._engines.base import Candidate, Request
from jaxbilevel._exact.conflict import no_conflict
from jaxbilevel._exact.engine import Job, Outcome, aimed_gap, read_matrices, shaped
from jaxbilevel._exact.follower.linear import MixedInteger, Simplex
from jaxbilevel._exact.linear import fit
from jaxbilevel._exact.linear.engine import Linear
from jaxbilevel._exact.matrices import HostProblem, LinearConditions, linear_conditions
from jaxbilevel._exact.robust.generation import End, generate
from jaxbilevel._exact.robust.scenarios import Scenarios
from jaxbilevel._model.coefficients import objective_polynomial
from jaxbilevel._model.model import Model, Structure
from jaxbilevel._model.status import Status, Termination
from jaxbilevel._rewrites import Conjunctions, Folding, Products, Reduction
from jaxbilevel._runtime.arrays import working_dtype

_RATIO_ERROR = 16  # times eps, in the ratio of two objectives' coefficients


@dataclass(frozen=True)
class Generation(Linear):
    """The linear engine, for a leader whose `first` variables are chosen before its others.

    Those others are the middle player's. `generation` has the method.
    """

    first: int = 0

    @classmethod
    def reductions(cls, structure: Structure) -> tuple[Reduction, ...]:
        return Folding(), Conjunctions(), Products()

    @classmethod
    def configure(cls, request: Request) -> Self:
        structure = request.model.structure
        fit.check_size(structure)
        return cls.checked_by(MixedInteger() if structure.integer_y else Simplex(), request)

    def takes(self, model: Model) -> bool:
        """Say whether the reduced model is affine at a known u, and x at most forbids entries."""
        functions = model.structure.leader.functions + model.structure.follower.functions
        if any(f.degree > 2 for f in functions if f) or not (
            problem := HostProblem.if_known(model)
        ):
            return False
        return Scenarios.of(linear_conditions(model.structure, problem), self.first) is not None

    def search(self, structure: Structure, job: Job) -> Outcome:
        stated = linear_conditions(structure, job.problem)
        scenarios = Scenarios.of(stated, self.first) if stated.is_finite else None
        start = np.r_[job.start.z, job.start.w]
        end = End(Status.MISREAD if stated.is_finite else Status.NON_FINITE, start)
        if scenarios:
            end = generate(scenarios, aimed_gap(self.gap), self.seconds, job)
        point = np.asarray(end.point, start.dtype)
        return Outcome(
            point=point,
            status=end.status,
            termination=Termination.WORK_LIMIT if end.is_spent else Termination.FINISHED,
            bound=end.bound,
            proves_failure=end.bound == np.inf,
            conflict=no_conflict(structure),
            readings=read_matrices(stated.values_at, point),
            details=self._conditions(stated, scenarios, end),
        )

    def detail_shapes(self, structure: Structure, dtype: np.dtype) -> Any:
        size = structure.n + structure.m
        rows = 1 + structure.leader.num_constraints + structure.follower.num_constraints
        # A vertex takes a scenario for each free entry of x, and one for F.
        count = 2 + int((~structure.is_integer[: self.first]).sum())
        count = min(count if count > 2 else 1, MOST_UNKNOWNS // max(1, size - self.first) + 1)
        shapes = shaped(dtype, count, size), shaped(np.int8, count, rows)
        return ScenarioConditions(*shapes, first=self.first)

    def _conditions(
        self, stated: LinearConditions, scenarios: Scenarios | None, end: End
    ) -> ScenarioConditions:
        shapes = self.detail_shapes(stated.structure, end.point.dtype)
        points = np.broadcast_to(end.point[: shapes.points.shape[1]], shapes.points.shape).copy()
        rows = np.full(shapes.rows.shape, SLACK)
        if scenarios and end.status == Status.SOLVED:
            found = scenarios.binding(end.point, end.known, len(points) > 1)
            for place, pair in zip(range(len(points)), found, strict=False):
                points[place], rows[place] = pair
        return ScenarioConditions(points, rows, self.first)

    @classmethod
    def completed(cls, model: Model, candidate: Candidate, outcome: Outcome) -> Candidate:
        multipliers = None if model.structure.integer_y else candidate.multipliers
        return candidate._replace(conditions=outcome.details, multipliers=multipliers)

    @staticmethod
    def are_opposed(model: Model, of_middle: Model, first: int) -> bool:
        """Say whether the middle player raises what the leader and the lowest player both lower.

        The two models differ only in whose objective their joint leader has.
        """
        structure = model.structure
        objectives = (
            objective_polynomial(model, follower=False),
            objective_polynomial(of_middle, follower=False),
            objective_polynomial(model, follower=True),
        )
        top, middle, lowest = objectives
        if top is None or middle is None or lowest is None:
            return False
        is_opposed = _are_parallel(_terms(top, first), -_terms(middle, first))
        return is_opposed and _are_parallel(_terms(top, structure.n), _terms(lowest, structure.n))


def _terms(objective: Polynomial, first: int) -> sp.sparray:
    """Return the coefficients of the terms that read a variable from the `first` on."""
    return sp.vstack([objective.linear, objective.hessian], "csc")[:, first:]


def _are_parallel(one: sp.sparray, other: sp.sparray) -> bool:
    if not (one.count_nonzero() and other.count_nonzero()):
        return False
    one = one / abs(one).max()
    other = other / abs(other).max()
    allowed = _RATIO_ERROR * float(np.finfo(working_dtype()).eps) * abs(one)
    return bool((abs(one - other) - allowed).max() <= 0)
