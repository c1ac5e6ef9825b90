"""Hand the model's numbers to the host, and test the matrices that it read from them."""

import functools
from dataclasses import dataclass
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxbilevel import reductions
from jaxbilevel.engines.base import Candidate, Engine, Proposal, Request, Task
from jaxbilevel.engines.linear import fit
from jaxbilevel.engines.linear.host import HostResult, solve_on_host
from jaxbilevel.follower.selection import linear_solver_for
from jaxbilevel.follower.solvers import Newton, Simplex
from jaxbilevel.model.model import Model, Structure
from jaxbilevel.model.multipliers import FlatMultipliers
from jaxbilevel.model.status import Status
from jaxbilevel.numerics.solvers import generic_probes
from jaxbilevel.runtime.callbacks import on_host
from jaxbilevel.runtime.staging import stage
from jaxbilevel.sensitivity.sparse import SparseConditions
from jaxbilevel.stationarity.kkt_reformulation import constraint_counts, split_constraints
from jaxbilevel.stationarity.linear import HostProblem

_PROBE_SIZES = np.array([[0.1], [1], [100]])  # of the points at which the matrices are tested
_MISMATCH = 0.6  # as a power of eps, beside the size of a function's terms


@dataclass(frozen=True)
class Linear(Engine[Candidate]):
    """Alternation in HiGHS and branching in SCIP, for a linear or convex quadratic follower."""

    time_limit: float | None = None

    name, on_host, is_local = "linear", True, False
    rejects = staticmethod(fit.rejection)
    suits = staticmethod(fit.preference)

    @classmethod
    def reductions(cls, structure: Structure) -> tuple[reductions.Reduction, ...]:
        return reductions.ALL

    @classmethod
    def configure(cls, request: Request) -> Self:
        fit.check_size(request.model.structure)
        if request.model.structure.follower_is_linear:
            return cls(Simplex(), time_limit=request.time_limit)
        return cls(
            Newton(linear_solver_for(request.facts, request.model, True)),
            time_limit=request.time_limit,
        )

    def propose(self, task: Task, state: Candidate) -> tuple[Candidate, Proposal]:
        model, structure, dtype = task.model, task.model.structure, task.z0.dtype
        rows, levels = sum(constraint_counts(structure)), (structure.leader, structure.follower)
        size = structure.n + structure.m + structure.follower.num_constraints
        values = (1 + len(_PROBE_SIZES), sum(1 + level.num_constraints for level in levels)), dtype
        types: list[Any] = [((size,), dtype), ((rows,), dtype), ((rows,), bool), ((rows,), bool)]
        types += [types[0]]
        types += [((), kind) for kind in (np.int32, np.int32, dtype, bool, bool)]
        shapes = HostResult(*(jax.ShapeDtypeStruct(*entry) for entry in (*types, values, values)))
        starts = task.z0 if task.given is None else task.given[0]
        arguments = (
            HostProblem.of(model),
            _probes(structure, dtype),
            starts,
            task.seed,
            task.tolerance,
        )
        function = functools.partial(solve_on_host, structure)
        outcome = on_host(function, shapes, *arguments, time_limit=self.time_limit)
        candidate = _as_candidate(model, outcome)
        return candidate, candidate.proposal


def _probes(structure: Structure, dtype: Any) -> np.ndarray:
    size = structure.n + structure.m + structure.follower.num_constraints
    return (_PROBE_SIZES * generic_probes(len(_PROBE_SIZES), size, float)).astype(dtype)


@stage()
def _as_candidate(model: Model, outcome: HostResult) -> Candidate:
    """Return the host's answer, with no claim left if its matrices are not the functions'."""
    structure, dtype = model.structure, outcome.point.dtype

    def evaluate(point: jax.Array) -> jax.Array:
        z, w = jnp.split(point, [structure.n + structure.m])
        return jnp.concatenate([model.leader(z, w), model.follower(z)])

    errors = (
        jax.vmap(evaluate)(jnp.vstack([outcome.point, _probes(structure, dtype)])) - outcome.values
    )
    # Terms that cancel, as in (x + c) - c, round by more than their sum shows at one point.
    sizes = outcome.sizes + outcome.sizes[-1]
    misread = (jnp.abs(errors) > jnp.finfo(dtype).eps ** _MISMATCH * sizes).any()
    status = jnp.where(misread, Status.MISREAD.value, outcome.status)

    z, w = jnp.split(outcome.point, [structure.n + structure.m])
    z, w = model.projected(z), jnp.where(structure.follower.is_inequality, jnp.maximum(w, 0), w)
    return Candidate.at(model, z, status, w)._replace(
        multipliers=FlatMultipliers(w, *split_constraints(structure, outcome.duals)[:2]),
        termination=outcome.termination,
        bound=jnp.where(misread, -jnp.inf, outcome.bound),
        proves_failure=outcome.proves_failure & ~misread,
        out_of_time=outcome.out_of_time,
        conditions=SparseConditions(*outcome[:5]),
    )
