"""The feasible start that the paper prefers."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxbilevel._model.derivatives import DenseDerivatives
from jaxbilevel._numerics.dense import identity
from jaxbilevel._numerics.lanes import map_in_tiles, tile_width
from jaxbilevel._numerics.safe import excess, largest
from jaxbilevel._single_level.linearisation import Linearisation, Shape
from jaxbilevel._single_level.step import Iterate, Job, Outcome, minimise

_FIRST_MU = 0.1
_MOST_STEPS = 100


def feasible_starts(derivatives: DenseDerivatives, starts: jax.Array) -> jax.Array:
    """Move each infeasible start [runs, n + m] to a near feasible point, if one is found."""
    structure = derivatives.structure
    size = starts.shape[1]
    is_inequality = np.concatenate(
        [structure.leader.is_inequality, structure.follower.is_inequality]
    )
    tol = float(jnp.finfo(starts.dtype).eps ** 0.5)
    shape = Shape.plain(size, is_inequality, np.zeros_like(is_inequality))

    def project(start: jax.Array) -> jax.Array:
        start = start[:, None]
        no_multipliers = jnp.zeros((structure.follower.num_constraints, 1), start.dtype)
        no_objective = jnp.zeros_like(start[:1])

        def expand(z: jax.Array, duals: jax.Array) -> Linearisation:
            v, u = (
                jnp.concatenate([no_objective, part])
                for part in jnp.split(duals, [structure.leader.num_constraints])
            )
            leader = derivatives.leader.expand(derivatives.leader_point(z, no_multipliers), [v])
            follower = derivatives.follower.expand(z, [u])
            distance = ((z - start) ** 2).sum(axis=0, keepdims=True) / 2
            return Linearisation.plain(
                jnp.concatenate([distance, leader.values[1:], follower.values[1:]]),
                jnp.concatenate(
                    [(z - start)[None], leader.jacobian[1:, :size], follower.jacobian[1:]]
                ),
                leader.hessians[0][:size, :size] + follower.hessians[0] + identity(size),
            )

        def report(now: Iterate, _: Linearisation, outcome: Outcome) -> jax.Array:
            return jnp.where(outcome.is_feasible, now.point, start)

        first = Iterate.at(shape, start, _FIRST_MU)
        end = minimise(shape, expand, report, Job(last_mu=tol / 10), first, tol, _MOST_STEPS)
        violation = largest(excess(expand(start, first.duals).rows, is_inequality))
        return jnp.where(violation > 0, end, start)[:, 0]

    return map_in_tiles(project, starts, tile_width(structure.unknowns**2))
