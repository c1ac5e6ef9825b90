"""Hand the model's numbers to the host, and check the point that comes back."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxbilevel.engines.answer import Answer, SparseConditions, Tried
from jaxbilevel.engines.linear.host import Outcome, solve_on_host
from jaxbilevel.follower.certificate import Tolerance
from jaxbilevel.follower.check import check
from jaxbilevel.follower.reply import Approach
from jaxbilevel.model.flat import FlatProblem, Form
from jaxbilevel.model.status import Status
from jaxbilevel.numerics.callbacks import on_host
from jaxbilevel.numerics.staging import is_plain, stage
from jaxbilevel.numerics.watch import watching
from jaxbilevel.stationarity.conditions import row_counts, split_rows
from jaxbilevel.stationarity.linear import HostProblem


def solve(
    flat: FlatProblem,
    z0: Any,
    shift: Any,
    tolerance: Tolerance,
    approach: Approach,
    time_limit: float | None,
) -> Answer:
    form, dtype, rows = flat.form, z0.dtype, sum(row_counts(flat.form))
    types = [
        (form.n + form.m + form.follower.rows, dtype),
        (rows, dtype),
        (rows, bool),
        (rows, bool),
    ]
    shapes = [jax.ShapeDtypeStruct((size,), kind) for size, kind in types]
    shapes += [jax.ShapeDtypeStruct((), kind) for kind in (np.int32, dtype, bool, bool)]
    arguments = HostProblem.of(flat), z0, shift[:2]
    function = functools.partial(solve_on_host, form)
    if not is_plain(arguments):  # each call of the compiled code has its own clock
        function = _with_own_clock(form, time_limit)
    answer = _as_answer(flat, on_host(function, Outcome(*shapes), *arguments))
    found = check(flat, answer.z, answer.w, tolerance, approach=approach)
    return answer._replace(check=found)


@functools.lru_cache(32)
def _with_own_clock(form: Form, time_limit: float | None) -> Any:
    def function(*arguments: Any) -> Outcome:
        with watching(time_limit, progress=False):
            return solve_on_host(form, *arguments)

    return function


@stage()
def _as_answer(flat: FlatProblem, outcome: Outcome) -> Answer:
    form, status = flat.form, outcome.status
    z, w = jnp.split(outcome.point, [form.n + form.m])
    z, w = flat.as_reported(z), jnp.where(form.follower.is_inequality, jnp.maximum(w, 0), w)
    v, u = split_rows(form, outcome.duals)[:2]
    values = flat.leader(z, w, ("objective",)), flat.follower(z, ("objective",))
    return Answer(
        z=z,
        w=w,
        v=v,
        u=u,
        status=status,
        check=None,  # type: ignore[arg-type]
        tried=Tried(z[None], *values, status[None], status[None] == Status.SOLVED.value),
        bound=outcome.bound,
        proves_failure=outcome.proves_failure,
        out_of_time=outcome.out_of_time,
        conditions=SparseConditions(*outcome[:4]),
    )
