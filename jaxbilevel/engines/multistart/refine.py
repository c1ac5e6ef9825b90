"""Move to a local bilevel optimum, with the follower replaced by its optimality conditions.

First -wᵢgᵢ ≤ t, with t falling along with the barrier (Scholtes's relaxation, 2001). That finds out
which of wᵢ and gᵢ is zero; a second solve then fixes it at zero, which is exact and converges fast
even at a corner.
"""

from typing import Any

import jax
import jax.numpy as jnp

from jaxbilevel.engines.multistart.effort import Effort
from jaxbilevel.model.oracle import Oracle
from jaxbilevel.numerics import interior
from jaxbilevel.numerics.lanes import packed_loop
from jaxbilevel.stationarity.conditions import (
    Cuts,
    by_block,
    cut_count,
    expand_conditions,
    inequality_rows,
    padded,
    row_counts,
    split_rows,
)

_RELAXATION = 10  # t / μ
_MAX_STEPS = 70
_PATIENCE = (25, 10)  # steps of the relaxed and of the exact solve, for a lane that trails
_ROUGH_MU = 3e-7  # where the relaxed solve hands over
_RESCUE_MU = 1e-4  # where the exact solve starts if the relaxed one did not finish


def refine(
    oracle: Oracle,
    start: jax.Array,
    cuts: Cuts,
    mu: jax.Array,
    leeway: jax.Array,
    tol: Any,
    to_beat: jax.Array,
    effort: Effort,
    first_stage: Any = 0,
) -> interior.Outcome:
    """Refine each lane's (x, y, w), with each product's t times its `leeway`.

    A `first_stage` of 1 keeps the active set of the start, and one of 2 does nothing.
    """
    form, pairs = oracle.form, oracle.form.follower.inequalities
    eps = float(jnp.finfo(start.dtype).eps)
    is_bound = by_block(
        form, form.leader.is_bound, form.follower.is_bound, True, False, False, False
    )
    blocks = split_rows(form, jnp.zeros((sum(row_counts(form)), len(mu)), mu.dtype))
    relaxation = _RELAXATION * jnp.concatenate(
        blocks._replace(complementarity=leeway, cuts=blocks.cuts + 1)
    )
    is_inequality = inequality_rows(form)[:, None]
    rough_mu = max(_ROUGH_MU, 100 * eps)

    def stage(carry: tuple[jax.Array, interior.Outcome]) -> tuple[jax.Array, interior.Outcome]:
        number, last = carry
        relaxed = number == 0
        z, w = jnp.split(last.point, [form.n + form.m])
        slack, w = -oracle.follower.values(z)[1 : 1 + pairs], w[:pairs]
        holds = slack < w
        dual = split_rows(form, last.multipliers)
        none = split_rows(form, jnp.zeros(last.multipliers.shape, bool))
        fixed = none._replace(follower=padded(holds, form.follower.rows), signs=~holds)
        # The product's multiplier passes to the factor that is fixed.
        handed_over = dual._replace(
            follower=dual.follower
            - padded(jnp.where(holds, dual.complementarity * w, 0), form.follower.rows),
            signs=dual.signs - jnp.where(holds, 0, dual.complementarity * slack),
            complementarity=jnp.zeros_like(w),
        )
        program = interior.Program(
            lambda point, duals: expand_conditions(oracle, cuts, relaxed, point, duals),
            is_inequality & (relaxed | ~jnp.concatenate(fixed)),
            is_bound,
            relaxation if pairs or cut_count(form) else None,
        )
        limits = interior.Limits(
            tol=tol,
            max_steps=_MAX_STEPS + 2 * effort.extra_steps,
            radius=eps**-0.45,
            patience=jnp.where(relaxed, *_PATIENCE) + effort.extra_steps,
            to_beat=to_beat,
            rough_mu=jnp.where(relaxed, rough_mu, 0),
        )
        known = jnp.where(last.status == interior.CONVERGED, jnp.concatenate(handed_over), 0)
        first_mu = jnp.where(
            relaxed, mu, jnp.where(last.status == interior.CONVERGED, rough_mu, _RESCUE_MU)
        )
        return number + 1, interior.minimise(program, last.point, first_mu, limits, known)

    blank = jnp.zeros_like(mu)
    duals = jnp.zeros((len(relaxation), len(mu)), mu.dtype)
    ending = jnp.full(
        len(mu), jnp.where(first_stage == 1, interior.CONVERGED, interior.RUNNING), jnp.int32
    )
    outcome = interior.Outcome(start, duals, blank, blank, blank, ending)
    return packed_loop(lambda carry: carry[0] < 2, stage, (jnp.int32(first_stage), outcome))[1]
