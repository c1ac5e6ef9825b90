"""Hand the model's numbers to the host, and test the matrices that it read from them."""

import functools
from dataclasses import dataclass
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxbilevel import reductions
from jaxbilevel.engines.base import Candidate, Engine, Proposal, Request, Task, Tried
from jaxbilevel.engines.linear import fit
from jaxbilevel.engines.linear.host import Outcome, solve_on_host
from jaxbilevel.follower.algebra import linear_solver_for
from jaxbilevel.follower.reply import Newton, Simplex
from jaxbilevel.model.flat import FlatProblem, Form
from jaxbilevel.model.multipliers import FlatMultipliers
from jaxbilevel.model.status import Status
from jaxbilevel.numerics.solvers import generic_probes
from jaxbilevel.runtime.callbacks import on_host
from jaxbilevel.runtime.staging import stage
from jaxbilevel.sensitivity.sparse import SparseConditions
from jaxbilevel.stationarity.conditions import row_counts, split_rows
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
    def reductions(cls, form: Form) -> tuple[reductions.Reduction, ...]:
        return reductions.ALL

    @classmethod
    def configure(cls, request: Request) -> Self:
        fit.check_size(request.flat.form)
        if request.flat.form.follower_is_linear:
            return cls(Simplex(), time_limit=request.time_limit)
        return cls(
            Newton(linear_solver_for(request.reading, request.flat, True)),
            time_limit=request.time_limit,
        )

    def propose(self, task: Task, state: Candidate) -> tuple[Candidate, Proposal]:
        flat, form, dtype = task.flat, task.flat.form, task.z0.dtype
        rows, size = sum(row_counts(form)), form.n + form.m + form.follower.rows
        values = (1 + len(_PROBE_SIZES), 2 + form.leader.rows + form.follower.rows), dtype
        types = [((size,), dtype), ((rows,), dtype), ((rows,), bool), ((rows,), bool)]
        types += [((), kind) for kind in (bool, np.int32, np.int32, dtype, bool, bool)]
        shapes = Outcome(*(jax.ShapeDtypeStruct(*entry) for entry in (*types, values, values)))
        starts = task.z0 if task.given is None else task.given[0]
        arguments = HostProblem.of(flat), _probes(form, dtype), starts, task.shift, task.tolerance
        function = functools.partial(solve_on_host, form)
        outcome = on_host(function, shapes, *arguments, time_limit=self.time_limit)
        candidate = _as_candidate(flat, outcome)
        return candidate, candidate.proposal


def _probes(form: Form, dtype: Any) -> np.ndarray:
    size = form.n + form.m + form.follower.rows
    return (_PROBE_SIZES * generic_probes(len(_PROBE_SIZES), size, float)).astype(dtype)


@stage()
def _as_candidate(flat: FlatProblem, outcome: Outcome) -> Candidate:
    """Return the host's answer, with no claim left if its matrices are not the functions'."""
    form, dtype = flat.form, outcome.point.dtype

    def evaluate(point: jax.Array) -> jax.Array:
        z, w = jnp.split(point, [form.n + form.m])
        return jnp.concatenate([flat.leader(z, w), flat.follower(z)])

    errors = jax.vmap(evaluate)(jnp.vstack([outcome.point, _probes(form, dtype)])) - outcome.values
    # Terms that cancel, as in (x + c) - c, round by more than their sum shows at one point.
    sizes = outcome.sizes + outcome.sizes[-1]
    misread = (jnp.abs(errors) > jnp.finfo(dtype).eps ** _MISMATCH * sizes).any()
    status = jnp.where(misread, Status.MISREAD.value, outcome.status)

    z, w = jnp.split(outcome.point, [form.n + form.m])
    z, w = flat.as_reported(z), jnp.where(form.follower.is_inequality, jnp.maximum(w, 0), w)
    values = flat.leader(z, w, ("objective",)), flat.follower(z, ("objective",))
    return Candidate(
        z=z,
        multipliers=FlatMultipliers(w, *split_rows(form, outcome.duals)[:2]),
        status=status,
        termination=outcome.termination,
        tried=Tried(z[None], *values, status[None], status[None] == Status.SOLVED.value),
        bound=jnp.where(misread, -jnp.inf, outcome.bound),
        proves_failure=outcome.proves_failure & ~misread,
        out_of_time=outcome.out_of_time,
        conditions=SparseConditions(*outcome[:5]),
    )
