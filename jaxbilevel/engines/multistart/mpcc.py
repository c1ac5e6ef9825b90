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
from jaxbilevel.follower.scaling import ScaledProblem
from jaxbilevel.numerics import interior
from jaxbilevel.numerics.lanes import packed_loop, tile_by_tile
from jaxbilevel.numerics.safe import finite_or
from jaxbilevel.single_level.kkt_reformulation import (
    ValueFunctionCuts,
    by_block,
    constraint_counts,
    expand_conditions,
    inequality_mask,
    padded,
    split_constraints,
)

_RELAXATION = 10  # t / μ
_MAX_STEPS = 70
_PATIENCE = (25, 10)  # steps of the relaxed and of the exact solve, for a lane that trails
_ROUGH_MU = 3e-7  # where the relaxed solve hands over
_PINNED = 1e-3  # lengths: so near to its bound, a jammed variable is held there
_RESCUE_MU = 1e-4  # where the exact solve starts if the relaxed one did not finish


class _Tile(NamedTuple):
    start: jax.Array
    cuts: ValueFunctionCuts
    mu: jax.Array
    leeway: jax.Array


def solve_mpcc(
    scaled: ScaledProblem,
    start: jax.Array,
    cuts: ValueFunctionCuts,
    mu: jax.Array,
    leeway: jax.Array,
    tol: Any,
    to_beat: jax.Array,
    effort: Effort,
) -> interior.Outcome:
    """Refine each lane's (x, y, w), with each product's t times its `leeway`."""

    def one_tile(to_beat: jax.Array, tile: _Tile) -> tuple[jax.Array, interior.Outcome]:
        end = _solve_tile(scaled, tile, tol, to_beat, effort, len(tile.mu) < len(mu))
        reached = jnp.where(end.status == interior.CONVERGED, end.objective, jnp.inf)
        return jnp.minimum(to_beat, reached.min()), end

    entries = len(start) * sum(constraint_counts(scaled.derivatives.structure))
    return tile_by_tile(one_tile, to_beat, _Tile(start, cuts, mu, leeway), entries)


def _solve_tile(
    scaled: ScaledProblem,
    tile: _Tile,
    tol: Any,
    to_beat: jax.Array,
    effort: Effort,
    is_split: bool,
) -> interior.Outcome:
    start, cuts, mu, leeway = tile
    derivatives = scaled.derivatives
    structure = derivatives.structure
    pairs = derivatives.structure.follower.num_inequalities
    eps = float(jnp.finfo(start.dtype).eps)
    is_bound = by_block(
        structure, structure.leader.is_bound, structure.follower.is_bound, True, False, False, False
    )
    blocks = split_constraints(
        structure, jnp.zeros((sum(constraint_counts(structure)), len(mu)), mu.dtype)
    )
    relaxation = _RELAXATION * jnp.concatenate(
        blocks._replace(complementarity=leeway, cuts=blocks.cuts + 1)
    )
    is_inequality = inequality_mask(structure)[:, None]
    rough_mu = max(_ROUGH_MU, 100 * eps)
    max_steps = _MAX_STEPS + 2 * effort.extra_steps
    patience = [steps + effort.extra_steps for steps in _PATIENCE]
    if is_split:  # a slow lane has few others, or none, whose steps it could share
        patience[0] = max_steps

    def stage(carry: tuple[jax.Array, interior.Outcome]) -> tuple[jax.Array, interior.Outcome]:
        number, last = carry
        relaxed = number == 0
        z, w = jnp.split(last.point, [structure.n + structure.m])
        slack = -derivatives.follower.values(z)[1 : 1 + pairs]
        w = w[:pairs]
        holds = slack < w
        dual = split_constraints(structure, last.multipliers)
        none = split_constraints(structure, jnp.zeros(last.multipliers.shape, bool))
        fixed = none._replace(
            follower=padded(holds, structure.follower.num_constraints), signs=~holds
        )
        # The product's multiplier passes to the factor that is fixed.
        handed_over = dual._replace(
            follower=dual.follower
            - padded(
                jnp.where(holds, dual.complementarity * w, 0), structure.follower.num_constraints
            ),
            signs=dual.signs - jnp.where(holds, 0, dual.complementarity * slack),
            complementarity=jnp.zeros_like(w),
        )
        pins = _pins(scaled, last, ~relaxed)
        program = interior.NonlinearProgram(
            _pinned(lambda *point: expand_conditions(derivatives, cuts, relaxed, *point), pins),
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


def _pins(scaled: ScaledProblem, last: interior.Outcome, wanted: jax.Array) -> jax.Array | None:
    """Return where to hold each entry of x that jammed against its bound; NaN for the others.

    A root has an infinite gradient at zero, and no value beyond, so Newton's steps cannot end
    there.
    """
    structure = scaled.derivatives.structure
    derivatives = scaled.derivatives.leader
    scaling = scaled.scaling
    level = structure.leader
    if not (level.is_bound.any() and (level.may_have_kinks or structure.follower.may_have_kinks)):
        return None
    rows = np.flatnonzero(level.is_bound)
    gradient = derivatives.linear[1 + rows, level.bounded][:, None]
    bound = -derivatives.constant[1 + rows, None] / gradient
    slack = jnp.abs(last.point[level.bounded] - bound)
    pressed = slack < jnp.minimum(last.multipliers[rows] * jnp.abs(gradient), _PINNED)
    rounding = (
        jnp.abs(bound) + jnp.abs(scaling.origin / scaling.variable_scale)[level.bounded, None]
    )
    inside = bound - jnp.sign(gradient) * (2 * jnp.finfo(gradient.dtype).eps * (rounding + _PINNED))
    chosen = jnp.where(pressed & wanted & (last.status != interior.CONVERGED), inside, jnp.inf)
    return finite_or(jnp.full_like(last.point, jnp.inf).at[level.bounded].min(chosen), jnp.nan)


def _pinned(expand: Any, pins: jax.Array | None) -> Any:
    def without_pinned(point: jax.Array, duals: jax.Array) -> tuple[jax.Array, ...]:
        values, jacobian, hessian = expand(point, duals)
        assert pins is not None
        free = jnp.isnan(pins)
        jacobian = jnp.where(free, jacobian, 0)
        # A constraint that only pinned variables meet, such as their bound, has nothing more to
        # ask.
        is_idle = (np.arange(len(values)) > 0)[:, None] & (jacobian == 0).all(axis=1) & (values < 0)
        return (
            jnp.where(is_idle & ~free.all(axis=0), -1, values),
            jacobian,
            jnp.where(free & free[:, None], hessian, 0),
        )

    return expand if pins is None else without_pinned
