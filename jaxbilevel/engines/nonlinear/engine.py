"""Hand the model's numbers to the host, and test the expressions that it read from them."""

import functools
import math
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxbilevel.engines import exact
from jaxbilevel.engines.base import Candidate, Engine, Proposal, Request, Task
from jaxbilevel.engines.nonlinear.enumeration import Enumeration
from jaxbilevel.engines.nonlinear.host import PROBE_SIZES, WIDE_PROBES, HostResult, solve_on_host
from jaxbilevel.follower.spatial import Spatial, rejection
from jaxbilevel.model.model import Model
from jaxbilevel.model.multipliers import FlatMultipliers
from jaxbilevel.model.status import Status
from jaxbilevel.runtime.callbacks import on_host
from jaxbilevel.runtime.staging import stage
from jaxbilevel.sensitivity.exact import ExactConditions
from jaxbilevel.stationarity.kkt_reformulation import (
    constraint_counts,
    cut_count,
    split_constraints,
)
from jaxbilevel.stationarity.linear import HostProblem


@dataclass(frozen=True)
class Global(exact.ExactEngine):
    """Spatial branch and bound in SCIP, with cuts from the follower's replies."""

    seconds: float = math.inf  # after which the search stops, whatever the time limit

    name = "global"

    @classmethod
    def rejects(cls, request: Request) -> str | None:
        return None if Enumeration.of(request) else rejection(request.model.structure)

    @classmethod
    def configure(cls, request: Request) -> Engine[Any]:
        seconds = exact.DEFAULT_SECONDS if request.time_limit is None else math.inf
        return Enumeration.of(request) or cls(
            Spatial(), 1, request.time_limit, request.gap, seconds
        )

    def propose(self, task: Task, state: Candidate) -> tuple[Candidate, Proposal]:
        model, structure, dtype = task.model, task.model.structure, task.z0.dtype
        counts, probes = constraint_counts(structure), len(PROBE_SIZES)
        size, rows = structure.m + counts.follower, counts.leader + counts.follower

        def shaped(*shape: int, dtype: Any = dtype) -> jax.ShapeDtypeStruct:
            return jax.ShapeDtypeStruct(shape, dtype)

        flag, code, table = shaped(dtype=bool), shaped(dtype=np.int32), shaped(probes, 2 + rows)
        shapes = HostResult(
            point=shaped(structure.n + size),
            duals=shaped(sum(counts)),
            ties=shaped(cut_count(structure), size),
            conflict=shaped(rows, dtype=bool),
            status=code,
            termination=code,
            bound=shaped(),
            resolution=shaped(),
            proves_failure=flag,
            out_of_time=flag,
            is_settled=flag,
            probes=shaped(probes, structure.n + size),
            values=table,
            sizes=table,
            undefined=shaped(WIDE_PROBES, structure.n + size),
        )
        function = functools.partial(solve_on_host, structure, self.gap, self.seconds)
        arguments = HostProblem.of(model), exact.first_start(task)[0], exact.nudged_problems(model)
        candidate = _as_candidate(
            model, on_host(function, shapes, *arguments, time_limit=self.time_limit)
        )
        # Without multipliers the check solves the follower globally, and compiles less.
        w = candidate.proposal.w if structure.reads_multipliers else None
        return candidate, candidate.proposal._replace(w=w)


@stage()
def _as_candidate(model: Model, outcome: HostResult) -> Candidate:
    """Return the host's answer, with no claim left if its expressions are not the functions."""
    structure = model.structure
    misread = exact.is_misread(model, outcome.probes, outcome.values, outcome.sizes)
    # SCIP never sees a point where the expressions fail, though the user's functions may not.
    table = exact.values_at(model, outcome.undefined)
    is_lost = jnp.isfinite(outcome.undefined).all(axis=1) & jnp.isfinite(table).all(axis=1)
    outcome = outcome._replace(
        status=jnp.where(
            is_lost.any() & outcome.proves_failure, Status.NO_POINT.value, outcome.status
        ),
        bound=jnp.where(is_lost.any(), -jnp.inf, outcome.bound),
        proves_failure=outcome.proves_failure & ~is_lost.any(),
    )
    z, w = jnp.split(outcome.point, [structure.n + structure.m])
    multipliers = FlatMultipliers(w, *split_constraints(structure, outcome.duals)[:2])
    return exact.as_candidate(model, z, w, outcome, misread)._replace(
        multipliers=None if structure.integer_y else multipliers,
        conditions=ExactConditions(z, w, outcome.ties, outcome.is_settled),
        resolution=outcome.resolution,
    )
