"""The global engine, as the pipeline sees it."""

from dataclasses import dataclass
from typing import Self

import jax.numpy as jnp
import numpy as np

from jaxbilevel._engines.base import Candidate, Proposal, Request, Task, has_jumping_follower
from jaxbilevel._engines.options import Budget
from jaxbilevel._exact.derivatives.symbolic import ExactConditions
from jaxbilevel._exact.engine import ExactEngine, Job, Outcome, shaped, values_at, with_duals
from jaxbilevel._exact.follower.spatial import Spatial, rejection
from jaxbilevel._exact.spatial import host
from jaxbilevel._model.model import Model, Structure
from jaxbilevel._model.status import Status
from jaxbilevel._single_level.kkt_reformulation import (
    constraint_counts,
    cut_count,
)


@dataclass(frozen=True)
class Global(ExactEngine):
    """Spatial branch and bound in SCIP, with cuts from the follower's replies.

    It is the method of Mitsos, Lemonidis and Barton (2008). A `relaxation` that keeps only the
    follower's stationarity gives a lower bound. At its minimiser the follower is solved globally,
    which gives a feasible point and so an upper bound. If that reply beats the relaxation's y, it
    becomes a cut, and the relaxation is solved again. SCIP works to tolerances, so every bound is
    then tested against samples and local searches, and withdrawn if one of them belies it.
    """

    name = "global"

    @classmethod
    def rejects(cls, request: Request) -> str | None:
        return rejection(request.model.structure)

    @classmethod
    def suits(cls, request: Request) -> str | None:
        return "the follower's objective may jump" if has_jumping_follower(request) else None

    @classmethod
    def configure(cls, request: Request) -> Self:
        return cls.checked_by(Spatial(), request)

    def propose(self, task: Task, state: Candidate) -> tuple[Candidate, Proposal]:
        candidate, proposal = super().propose(task, state)
        if task.model.structure.reads_multipliers:
            return candidate, proposal
        # Without multipliers the check solves the follower globally, and compiles less.
        return candidate, proposal._replace(w=None)

    def search(self, structure: Structure, job: Job) -> Outcome:
        return host.search(structure, self.gap, Budget(self.seconds, self.patience), job)

    def detail_shapes(self, structure: Structure, dtype: np.dtype) -> host.Details:
        reply = structure.m + structure.follower.num_constraints
        return host.Details(
            duals=shaped(dtype, sum(constraint_counts(structure))),
            ties=shaped(dtype, cut_count(structure), reply),
            resolution=shaped(dtype),
            is_settled=shaped(bool),
            undefined=shaped(dtype, host.WIDE_PROBES, structure.n + reply),
        )

    @classmethod
    def completed(cls, model: Model, candidate: Candidate, outcome: Outcome) -> Candidate:
        structure = model.structure
        details = outcome.details
        # SCIP never sees a point where the expressions fail, though the user's functions may not.
        table = values_at(model, details.undefined)
        is_lost = (jnp.isfinite(details.undefined).all(1) & jnp.isfinite(table).all(1)).any()
        is_belied = is_lost & candidate.proves_failure
        z, w = jnp.split(outcome.point, [structure.n + structure.m])
        candidate = with_duals(model, candidate, details.duals)
        return candidate._replace(
            multipliers=None if structure.integer_y else candidate.multipliers,
            status=jnp.where(is_belied, Status.NO_POINT.value, candidate.status),
            bound=jnp.where(is_lost, -jnp.inf, candidate.bound),
            proves_failure=candidate.proves_failure & ~is_lost,
            conditions=ExactConditions(z, w, details.ties, details.is_settled),
            resolution=details.resolution,
        )
