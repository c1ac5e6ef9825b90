"""Hand the model's numbers to the host, and test the matrices that it read from them."""

import functools
import math
from dataclasses import dataclass
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxbilevel import reductions
from jaxbilevel.engines import exact
from jaxbilevel.engines.base import Candidate, Proposal, Request, Task
from jaxbilevel.engines.integer.host import HostResult, solve_on_host
from jaxbilevel.follower.linear import MixedInteger
from jaxbilevel.model.model import Model, Structure
from jaxbilevel.runtime.callbacks import on_host
from jaxbilevel.runtime.staging import stage
from jaxbilevel.sensitivity.exact import ExactConditions
from jaxbilevel.stationarity.kkt_reformulation import cut_count
from jaxbilevel.stationarity.linear import HostProblem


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

    def propose(self, task: Task, state: Candidate) -> tuple[Candidate, Proposal]:
        model, structure, dtype = task.model, task.model.structure, task.z0.dtype
        probes = exact.probes(len(task.z0), dtype)
        rows = structure.leader.num_constraints + structure.follower.num_constraints
        types: list[Any] = [(task.z0.shape, dtype), ((rows,), bool)]
        types += [((), kind) for kind in (np.int32, np.int32, dtype, bool, bool, bool)]
        types += [((len(probes), 2 + rows), dtype)] * 2
        shapes = HostResult._make(jax.ShapeDtypeStruct(*entry) for entry in types)
        seconds = exact.DEFAULT_SECONDS if self.time_limit is None else math.inf
        function = functools.partial(solve_on_host, structure, self.gap, seconds)
        arguments = (
            HostProblem.of(model),
            probes,
            exact.first_start(task)[0],
            exact.nudged_problems(model),
        )
        candidate = _as_candidate(
            model, on_host(function, shapes, *arguments, time_limit=self.time_limit)
        )
        return candidate, candidate.proposal


@stage()
def _as_candidate(model: Model, outcome: HostResult) -> Candidate:
    """Return the host's answer, with no claim left if its matrices are not the functions'."""
    structure, z = model.structure, outcome.z
    probes = np.pad(
        exact.probes(len(z), z.dtype), ((0, 0), (0, structure.follower.num_constraints))
    )
    misread = exact.is_misread(model, probes, outcome.values, outcome.sizes + outcome.sizes[-1])
    ties = jnp.full((cut_count(structure), probes.shape[1] - structure.n), jnp.nan, z.dtype)
    candidate = exact.as_candidate(model, z, None, outcome, misread)
    return candidate._replace(conditions=ExactConditions(z, None, ties, outcome.is_settled))
