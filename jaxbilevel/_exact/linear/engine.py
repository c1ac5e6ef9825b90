"""The linear engine, as the pipeline sees it."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from jaxbilevel._engines.base import Candidate, Request
from jaxbilevel._exact.derivatives.sparse import SparseConditions
from jaxbilevel._exact.engine import ExactEngine, Job, Outcome, shaped, with_duals
from jaxbilevel._exact.follower.linear import Simplex
from jaxbilevel._exact.linear import fit, host
from jaxbilevel._follower.selection import linear_solver_for
from jaxbilevel._follower.solvers import Newton
from jaxbilevel._model.model import Model, Structure
from jaxbilevel._rewrites import ALL, Reduction
from jaxbilevel._single_level.kkt_reformulation import constraint_counts


@dataclass(frozen=True)
class Linear(ExactEngine):
    """Alternation in HiGHS and branching in SCIP, for a linear or convex quadratic follower.

    The follower's KKT conditions make the model a linear program with complementarity constraints.
    A tree branches on each pair, so that no big M is needed (Bard and Moore, 1990). Strong duality
    makes products such as toll × flow linear (Labbé, Marcotte and Savard, 1998), and gives rows
    that tighten the bound. Points come from a penalty on the duality gap, which is minimised in
    turn over the primal and the dual variables (Kleinert and Schmidt, 2021). `search.PartSearch`
    shares the work among them.
    """

    name = "linear"
    nudges = False
    rejects = staticmethod(fit.rejection)
    suits = staticmethod(fit.preference)

    @classmethod
    def reductions(cls, structure: Structure) -> tuple[Reduction, ...]:
        return ALL

    @classmethod
    def configure(cls, request: Request) -> Self:
        fit.check_size(request.model.structure)
        is_linear = request.model.structure.follower_is_linear
        solver = (
            Simplex()
            if is_linear
            else Newton(linear_solver_for(request.facts, request.model, True))
        )
        return cls.checked_by(solver, request)

    def search(self, structure: Structure, job: Job) -> Outcome:
        return host.search(structure, self.gap, self.seconds, job)

    def detail_shapes(self, structure: Structure, dtype: np.dtype) -> SparseConditions:
        rows = sum(constraint_counts(structure))
        point = shaped(dtype, structure.n + structure.m + structure.follower.num_constraints)
        flags = shaped(bool, rows)
        return SparseConditions(point, shaped(dtype, rows), flags, flags, tie=point)

    @classmethod
    def completed(cls, model: Model, candidate: Candidate, outcome: Outcome) -> Candidate:
        candidate = with_duals(model, candidate, outcome.details.duals)
        return candidate._replace(conditions=outcome.details)


@dataclass(frozen=True)
class WorstReplies(Linear):
    """Bounds a pessimistic leader's value over its few choices, or failing that an optimist's."""

    def search(self, structure: Structure, job: Job) -> Outcome:
        return host.bound_worst(structure, self.seconds, job) or super().search(structure, job)


@dataclass(frozen=True)
class Cautious(Linear):
    """The linear engine for a pessimist who reads multipliers. `caution` has the method."""

    def search(self, structure: Structure, job: Job) -> Outcome:
        return host.search(structure, self.gap, self.seconds, job, is_pessimist=True)
