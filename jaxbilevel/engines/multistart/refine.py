"""Move to a local bilevel optimum, with the follower replaced by its optimality conditions.

First -wᵢgᵢ ≤ t, with t falling along with the barrier (Scholtes's relaxation, 2001). That finds out
which of wᵢ and gᵢ is zero; a second solve then fixes it at zero, which is exact and converges fast
even at a corner.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxbilevel.engines.multistart.effort import Effort
from jaxbilevel.follower.units import Terrain
from jaxbilevel.numerics import interior
from jaxbilevel.numerics.lanes import packed_loop, tile_by_tile
from jaxbilevel.numerics.safe import finite_or
from jaxbilevel.stationarity.conditions import (
    Cuts,
    by_block,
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
_PINNED = 1e-3  # lengths: so near to its bound, a jammed variable is held there
_RESCUE_MU = 1e-4  # where the exact solve starts if the relaxed one did not finish


class _Tile(NamedTuple):
    start: jax.Array
    cuts: Cuts
    mu: jax.Array
    leeway: jax.Array


def refine(
    terrain: Terrain,
    start: jax.Array,
    cuts: Cuts,
    mu: jax.Array,
    leeway: jax.Array,
    tol: Any,
    to_beat: jax.Array,
    effort: Effort,
) -> interior.Outcome:
    """Refine each lane's (x, y, w), with each product's t times its `leeway`."""

    def one_tile(to_beat: jax.Array, tile: _Tile) -> tuple[jax.Array, interior.Outcome]:
        end = _refine_tile(terrain, tile, tol, to_beat, effort, len(tile.mu) < len(mu))
        reached = jnp.where(end.status == interior.CONVERGED, end.objective, jnp.inf)
        return jnp.minimum(to_beat, reached.min()), end

    entries = len(start) * sum(row_counts(terrain.oracle.form))
    return tile_by_tile(one_tile, to_beat, _Tile(start, cuts, mu, leeway), entries)


def _refine_tile(
    terrain: Terrain,
    tile: _Tile,
    tol: Any,
    to_beat: jax.Array,
    effort: Effort,
    is_split: bool,
) -> interior.Outcome:
    (start, cuts, mu, leeway), oracle = tile, terrain.oracle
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
    max_steps = _MAX_STEPS + 2 * effort.extra_steps
    patience = [steps + effort.extra_steps for steps in _PATIENCE]
    if is_split:  # a slow lane has few others, or none, whose steps it could share
        patience[0] = max_steps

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
        pins = _pins(terrain, last, ~relaxed)
        program = interior.Program(
            _pinned(lambda *point: expand_conditions(oracle, cuts, relaxed, *point), pins),
            is_inequality & (relaxed | ~jnp.concatenate(fixed)),
            is_bound,
            relaxation,
        )
        limits = interior.Limits(
            tol=tol,
            max_steps=max_steps,
            radius=eps**-0.45,
            patience=jnp.where(relaxed, *patience),
            to_beat=to_beat,
            drops_jammed=~relaxed if is_split else True,
            rough_mu=jnp.where(relaxed, rough_mu, 0),
        )
        known = jnp.where(last.status == interior.CONVERGED, jnp.concatenate(handed_over), 0)
        first_mu = jnp.where(
            relaxed, mu, jnp.where(last.status == interior.CONVERGED, rough_mu, _RESCUE_MU)
        )
        first = last.point if pins is None else finite_or(pins, last.point)
        return number + 1, interior.minimise(program, first, first_mu, limits, known)

    blank = jnp.zeros_like(mu)
    duals = jnp.zeros((len(relaxation), len(mu)), mu.dtype)
    ending = jnp.full(len(mu), interior.RUNNING, jnp.int32)
    outcome = interior.Outcome(start, duals, blank, blank, blank, ending, blank)
    return packed_loop(lambda carry: carry[0] < 2, stage, (jnp.int32(0), outcome))[1]


def _pins(terrain: Terrain, last: interior.Outcome, wanted: jax.Array) -> jax.Array | None:
    """Where to hold each entry of x that jammed a solve against its bound; NaN for the others.

    A root has an infinite slope at zero, and no value beyond, so Newton's steps cannot end there.
    """
    form, oracle, units = terrain.oracle.form, terrain.oracle.leader, terrain.units
    level = form.leader
    if not (level.is_bound.any() and (level.may_have_kinks or form.follower.may_have_kinks)):
        return None
    rows = np.flatnonzero(level.is_bound)
    slope = oracle.slope[1 + rows, level.bounded][:, None]
    bound = -oracle.constant[1 + rows, None] / slope
    slack = jnp.abs(last.point[level.bounded] - bound)
    pressed = slack < jnp.minimum(last.multipliers[rows] * jnp.abs(slope), _PINNED)
    rounding = jnp.abs(bound) + jnp.abs(units.origin / units.length)[level.bounded, None]
    inside = bound - jnp.sign(slope) * (2 * jnp.finfo(slope.dtype).eps * (rounding + _PINNED))
    chosen = jnp.where(pressed & wanted & (last.status != interior.CONVERGED), inside, jnp.inf)
    return finite_or(jnp.full_like(last.point, jnp.inf).at[level.bounded].min(chosen), jnp.nan)


def _pinned(expand: Any, pins: jax.Array | None) -> Any:
    def without_pinned(point: jax.Array, duals: jax.Array) -> tuple[jax.Array, ...]:
        values, slopes, hessian = expand(point, duals)
        assert pins is not None
        free = jnp.isnan(pins)
        slopes = jnp.where(free, slopes, 0)
        # A row that only pinned variables meet, such as their bound, has nothing more to ask.
        is_idle = (np.arange(len(values)) > 0)[:, None] & (slopes == 0).all(axis=1) & (values < 0)
        return (
            jnp.where(is_idle & ~free.all(axis=0), -1, values),
            slopes,
            jnp.where(free & free[:, None], hessian, 0),
        )

    return expand if pins is None else without_pinned
