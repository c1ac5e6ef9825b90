"""Search a large nonconvex follower that falls into small independent blocks.

Each round solves all blocks at once from drawn starts, and each block keeps the best reply that it
has met. A search of the whole would need every block to be lucky in the same round.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxbilevel._follower.certificate import Tolerance, allowance
from jaxbilevel._follower.differences import rises
from jaxbilevel._follower.newton import Linearisation, variable_scales
from jaxbilevel._follower.scaling import reflect
from jaxbilevel._follower.solvers import BestReply, FollowerSolver, Newton, concluded
from jaxbilevel._model.model import Model
from jaxbilevel._model.status import FollowerCheck, Status
from jaxbilevel._numerics.safe import select
from jaxbilevel._numerics.solvers import Dense, generic_probes
from jaxbilevel._runtime.control import loop
from jaxbilevel._runtime.staging import stage

_IDLE_ROUNDS = 12  # in a row, in which no block gains
_MOST_ROUNDS = 200
_RADII = np.array([2, 5, 1, 20])  # lengths around the best reply, where there is no box to fill
_WIDEST_BOX = 100  # lengths
_PANELS = 4  # of the integral of the gradient; twice as many tell its error


class _Search(NamedTuple):
    best: BestReply
    rounds: Any
    idle_rounds: Any
    unfinished: Any


@dataclass(frozen=True)
class Blockwise(FollowerSolver):
    """Its `linear_solver` has the blocks. If the rounds run out first, the reply is only local."""

    linear_solver: Dense = Dense()

    is_global = True

    def solve(
        self, model: Model, z: jax.Array, tolerance: Tolerance, seed: jax.Array, *_: Any
    ) -> BestReply:
        local = Newton(self.linear_solver)

        def one_round(state: _Search) -> _Search:
            found = local.solve(model, _drawn(model, z, state, seed), tolerance)
            return _merged(model, z, state, found, tolerance, blocks=self.linear_solver)

        first = _Search(local.solve(model, z, tolerance), np.int32(0), np.int32(0), np.True_)
        end = loop(lambda state: state.unfinished, one_round, first, stoppable=True)
        return _concluded(model, z, end, tolerance, solver=local)


@stage()
def _drawn(model: Model, z: jax.Array, state: _Search, seed: jax.Array) -> jax.Array:
    x, y = jnp.split(z, [model.structure.n])
    y = jnp.where(state.best.status == Status.SOLVED.value, state.best.y, y)
    lower, upper = (side[len(x) :] for side in model.box())
    # Among thousands of variables, a Kronecker sequence would barely move some.
    key = jax.random.fold_in(jax.random.key(seed[0].astype(jnp.uint32)), state.rounds)
    unit = jax.random.uniform(key, y.shape, y.dtype, -1, 1)
    radius = jnp.asarray(_RADII, y.dtype)[state.rounds % len(_RADII)]
    near = reflect(y + radius * variable_scales(y) * unit, lower, upper)
    fills_box = upper - lower <= _WIDEST_BOX * variable_scales(y)
    return jnp.append(x, jnp.where(fills_box, lower + (upper - lower) * (1 + unit) / 2, near))


@stage("searching the follower", loops=True)
def _merged(
    model: Model,
    z: jax.Array,
    state: _Search,
    found: BestReply,
    tolerance: Tolerance,
    blocks: Dense,
) -> _Search:
    """Return the state after a round, with each block's better reply."""
    best = state.best
    x = z[: model.structure.n]
    here = jnp.append(x, best.y)
    labels = np.array(blocks.labels)

    def of_block(parts: jax.Array) -> jax.Array:
        return jax.ops.segment_sum(parts, labels, labels.max() + 1)[labels]

    coarse, fine = (of_block(rises(model, here, found.y - best.y, k * _PANELS)) for k in (1, 2))
    allowed = of_block(allowance(model, here, tolerance)[1].shares)
    error = 2 * jnp.abs(fine - coarse)
    is_usable = found.status == Status.SOLVED.value
    gains = is_usable & (fine + error < -allowed)
    probe = gains * generic_probes(1, len(gains), z.dtype)[0]
    is_of_theirs = Linearisation.at(model, x, found.y, found.w).jvp(probe) != 0
    merged = best._replace(
        y=jnp.where(gains, found.y, best.y), w=jnp.where(is_of_theirs, found.w, best.w)
    )
    has_reply = best.status == Status.SOLVED.value
    is_idle = is_usable & has_reply & (fine - error >= -allowed).all()
    idle_rounds = jnp.where(gains.any(), 0, state.idle_rounds + is_idle)
    rounds = state.rounds + 1
    is_hopeless = ~has_reply & (rounds >= _IDLE_ROUNDS)
    return _Search(
        best=select(is_usable & ~has_reply, found, merged),
        rounds=rounds,
        idle_rounds=idle_rounds,
        unfinished=(idle_rounds < _IDLE_ROUNDS) & (rounds < _MOST_ROUNDS) & ~is_hopeless,
    )


@stage()
def _concluded(
    model: Model, z: jax.Array, end: _Search, tolerance: Tolerance, solver: Newton
) -> BestReply:
    reply = concluded(model, z, end.best.y, end.best.w, end.best.status, tolerance, solver=solver)
    is_searched = (reply.kind == FollowerCheck.LOCAL.value) & (end.idle_rounds >= _IDLE_ROUNDS)
    return reply._replace(kind=jnp.where(is_searched, FollowerCheck.SEARCHED.value, reply.kind))
