"""The integer engine, as the pipeline sees it."""

from dataclasses import dataclass
from typing import Self

import jax.numpy as jnp
import numpy as np

from jaxbilevel._engines.base import Candidate, Request
from jaxbilevel._exact.derivatives.symbolic import ExactConditions
from jaxbilevel._exact.engine import ExactEngine, Job, Outcome, shaped
from jaxbilevel._exact.follower.linear import MixedInteger
from jaxbilevel._exact.integer import host
from jaxbilevel._exact.integer.program import MixedProgram
from jaxbilevel._exact.matrices import HostProblem
from jaxbilevel._model.model import Model, Structure
from jaxbilevel._model.problem import PyTree
from jaxbilevel._rewrites import ALL, Reduction
from jaxbilevel._single_level.kkt_reformulation import cut_count


@dataclass(frozen=True)
class Integer(ExactEngine):
    """Branch and cut in SCIP, for a linear model whose follower may have whole numbers.

    An integer follower has no optimality conditions, so the tree begins without them, on the
    constraints of both levels (Moore and Bard, 1990). Each of its points is tested by solving the
    follower. One with a better reply is cut off, or its node is split on whether x leaves that
    reply feasible. The cuts are those of Fischetti, Ljubić, Monaci and Sinnl (2017 and 2019).
    `tree` has the details.
    """

    name = "integer"

    @classmethod
    def rejects(cls, request: Request) -> str | None:
        structure = request.model.structure
        if structure.reads_multipliers:
            return "leader reads_multipliers: the integer engine has no multipliers."
        for function in filter(None, structure.leader.functions + structure.follower.functions):
            is_objective = function in (structure.leader.objective, structure.follower.objective)
            if function.degree > 1 + is_objective or (
                function.degree > 1 and not _is_interdiction(request)
            ):
                return (
                    f"The integer engine needs a linear model, but the {function.name} is not "
                    "affine in x and y together. The global engine takes such models."
                )
        return None

    @classmethod
    def suits(cls, request: Request) -> str | None:
        return "the follower has integer variables" if request.model.structure.integer_y else None

    @classmethod
    def reductions(cls, structure: Structure) -> tuple[Reduction, ...]:
        return ALL

    @classmethod
    def configure(cls, request: Request) -> Self:
        return cls.checked_by(MixedInteger(), request)

    def search(self, structure: Structure, job: Job) -> Outcome:
        return host.search(structure, self.gap, self.seconds, job)

    def detail_shapes(self, structure: Structure, dtype: np.dtype) -> PyTree:
        """Return that of one flag, which says whether the answer moves little with params."""
        return shaped(bool)

    @classmethod
    def completed(cls, model: Model, candidate: Candidate, outcome: Outcome) -> Candidate:
        structure = model.structure
        z = outcome.point[: structure.n + structure.m]
        ties = jnp.full((cut_count(structure), len(outcome.point) - structure.n), jnp.nan, z.dtype)
        conditions = ExactConditions(z, None, ties, outcome.details)
        return candidate._replace(multipliers=None, conditions=conditions)


def _is_interdiction(request: Request) -> bool:
    """Say whether the objectives' products only forbid entries of y, in every instance."""
    structure = request.model.structure
    functions = structure.leader.functions + structure.follower.functions
    if not structure.integer or any(function.degree > 2 for function in functions if function):
        return False
    problems = map(HostProblem.if_known, request.facts.instances(request.model))
    # Numbers that are traced are tested on the host instead.
    return all(
        MixedProgram.of(structure, problem).forbidding if problem else request.options.is_named
        for problem in problems
    )
