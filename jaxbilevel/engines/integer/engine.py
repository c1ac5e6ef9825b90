"""The integer engine, as the pipeline sees it."""

import math
from dataclasses import dataclass
from typing import Self

import jax.numpy as jnp
import numpy as np

from jaxbilevel import reductions
from jaxbilevel.engines import exact
from jaxbilevel.engines.base import Candidate, Request
from jaxbilevel.engines.integer import host
from jaxbilevel.follower.linear import MixedInteger
from jaxbilevel.model.model import Model, Structure
from jaxbilevel.model.problem import PyTree
from jaxbilevel.sensitivity.exact import ExactConditions
from jaxbilevel.single_level.kkt_reformulation import cut_count


@dataclass(frozen=True)
class Integer(exact.ExactEngine):
    """Branch and cut in SCIP, for a linear model whose follower may have whole numbers."""

    name = "integer"

    @classmethod
    def rejects(cls, request: Request) -> str | None:
        structure = request.model.structure
        if structure.reads_multipliers:
            return "leader reads_multipliers: the integer engine has no multipliers."
        for function in filter(None, structure.leader.functions + structure.follower.functions):
            if function.degree > 1:
                return (
                    f"The integer engine needs a linear model, but the {function.name} is not "
                    "affine in x and y together. The global engine takes such models."
                )
        return None

    @classmethod
    def suits(cls, request: Request) -> str | None:
        return "the follower has integer variables" if request.model.structure.integer_y else None

    @classmethod
    def reductions(cls, structure: Structure) -> tuple[reductions.Reduction, ...]:
        return reductions.ALL

    @classmethod
    def configure(cls, request: Request) -> Self:
        return cls(MixedInteger(), 1, request.time_limit, request.gap)

    def search(self, structure: Structure, job: exact.Job) -> exact.Outcome:
        seconds = exact.DEFAULT_SECONDS if self.time_limit is None else math.inf
        return host.search(structure, self.gap, seconds, job)

    @classmethod
    def detail_shapes(cls, structure: Structure, dtype: np.dtype) -> PyTree:
        """Return that of one flag, which says whether the answer moves little with params."""
        return exact.shaped(bool)

    @classmethod
    def completed(cls, model: Model, candidate: Candidate, outcome: exact.Outcome) -> Candidate:
        structure = model.structure
        z = outcome.point[: structure.n + structure.m]
        ties = jnp.full((cut_count(structure), len(outcome.point) - structure.n), jnp.nan, z.dtype)
        conditions = ExactConditions(z, None, ties, outcome.details)
        return candidate._replace(multipliers=None, conditions=conditions)
