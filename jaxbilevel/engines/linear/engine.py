"""Hand the model's numbers to the host, and test the matrices that it read from them."""

import functools
from dataclasses import dataclass
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxbilevel import reductions
from jaxbilevel.engines import exact
from jaxbilevel.engines.base import Candidate, Proposal, Request, Task
from jaxbilevel.engines.linear import fit
from jaxbilevel.engines.linear.host import HostResult, solve_on_host
from jaxbilevel.follower.linear import Simplex
from jaxbilevel.follower.selection import linear_solver_for
from jaxbilevel.follower.solvers import Newton
from jaxbilevel.model.model import Model, Structure
from jaxbilevel.model.multipliers import FlatMultipliers
from jaxbilevel.runtime.callbacks import on_host
from jaxbilevel.runtime.staging import stage
from jaxbilevel.sensitivity.sparse import SparseConditions
from jaxbilevel.stationarity.kkt_reformulation import constraint_counts, split_constraints
from jaxbilevel.stationarity.linear import HostProblem


@dataclass(frozen=True)
class Linear(exact.ExactEngine):
    """Alternation in HiGHS and branching in SCIP, for a linear or convex quadratic follower."""

    name = "linear"
    rejects = staticmethod(fit.rejection)
    suits = staticmethod(fit.preference)

    @classmethod
    def reductions(cls, structure: Structure) -> tuple[reductions.Reduction, ...]:
        return reductions.ALL

    @classmethod
    def configure(cls, request: Request) -> Self:
        fit.check_size(request.model.structure)
        is_linear = request.model.structure.follower_is_linear
        solver = (
            Simplex()
            if is_linear
            else Newton(linear_solver_for(request.facts, request.model, True))
        )
        return cls(solver, 1, request.time_limit, request.gap)

    def propose(self, task: Task, state: Candidate) -> tuple[Candidate, Proposal]:
        model, structure, dtype = task.model, task.model.structure, task.z0.dtype
        rows, levels = sum(constraint_counts(structure)), (structure.leader, structure.follower)
        size = structure.n + structure.m + structure.follower.num_constraints
        probes = exact.probes(size, dtype)
        values = (1 + len(probes), sum(1 + level.num_constraints for level in levels)), dtype
        types: list[Any] = [((size,), dtype), ((rows,), dtype), ((rows,), bool), ((rows,), bool)]
        types += [types[0]]
        types += [((), kind) for kind in (np.int32, np.int32, dtype, bool, bool)]
        types += [((values[0][1] - 2,), bool)]
        shapes = HostResult(*(jax.ShapeDtypeStruct(*entry) for entry in (*types, values, values)))
        arguments = (
            HostProblem.of(model),
            probes,
            exact.first_start(task),
            task.seed,
            task.tolerance,
        )
        function = functools.partial(solve_on_host, structure, self.gap)
        outcome = on_host(function, shapes, *arguments, time_limit=self.time_limit)
        candidate = _as_candidate(model, outcome)
        return candidate, candidate.proposal


@stage()
def _as_candidate(model: Model, outcome: HostResult) -> Candidate:
    """Return the host's answer, with no claim left if its matrices are not the functions'."""
    structure, point = model.structure, outcome.point
    points = jnp.vstack([point, exact.probes(len(point), point.dtype)])
    # Terms that cancel, as in (x + c) - c, round by more than their sum shows at one point.
    misread = exact.is_misread(model, points, outcome.values, outcome.sizes + outcome.sizes[-1])
    z, w = jnp.split(point, [structure.n + structure.m])
    w = jnp.where(structure.follower.is_inequality, jnp.maximum(w, 0), w)
    return exact.as_candidate(model, z, w, outcome, misread)._replace(
        multipliers=FlatMultipliers(w, *split_constraints(structure, outcome.duals)[:2]),
        conditions=SparseConditions(*outcome[:5]),
    )
