"""Find a move of the middle one of three players to which the lowest has no reply.

If the middle player raises the lowest one's cost, such a move is its best, as in robust
optimisation. Otherwise it may not make one, and none is looked for.
"""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxbilevel._engines.options import Options
from jaxbilevel._follower.certificate import Tolerance, allowance, constraints_hold, neighbours
from jaxbilevel._model.reading import Reading
from jaxbilevel._numerics.safe import finite_or
from jaxbilevel._pipeline.follower import FollowerProblem
from jaxbilevel._pipeline.found import Found
from jaxbilevel._pipeline.subproblem import Subproblem
from jaxbilevel._rewrites.recourse import elastic, may_lack_recourse
from jaxbilevel._runtime.control import when
from jaxbilevel._runtime.staging import driver, stage

_PARALLEL = 0.5  # as a power of eps: by how much two opposite gradients may differ


class Unanswered(NamedTuple):
    """What the search for such a move found.

    Attributes:
        z: A point (x, u, y) whose u is one, or NaN.
        is_known: The search ended by itself, or was not needed.
        is_proved: If it found none, there is none.
    """

    z: jax.Array
    is_known: jax.Array
    is_proved: jax.Array

    @property
    def exists(self) -> jax.Array:
        return jnp.isfinite(self.z).all()


def subproblem(reading: Reading, options: Options, is_on_host: bool) -> Subproblem | None:
    """Return the middle player's problem in the `elastic` tree; None if every move has a reply."""
    if not may_lack_recourse(reading.tree):
        return None
    tree = reading.cache.kept(elastic, lambda: elastic(reading.tree))
    assert tree.middle
    return Subproblem.of(replace(reading, tree=tree), tree.middle, elastic, options, is_on_host)


@driver
def unanswered(
    problem: Subproblem | None, lowest: FollowerProblem, z: jax.Array, tolerance: Tolerance
) -> Unanswered:
    """Search at the x of a stated point. The `lowest` player has the params."""
    nothing, is_opposed, start = _begun(lowest, z)
    if problem is None:
        return nothing

    def search(_: Unanswered) -> Unanswered:
        return _judged(lowest, z, problem.solve(lowest.model.params, start), tolerance)

    return when(is_opposed, search, nothing)


@stage()
def _begun(lowest: FollowerProblem, z: jax.Array) -> tuple[Unanswered, jax.Array, jax.Array]:
    """Return no move, whether the two players' gradients in y are opposite, and the start."""
    assert lowest.tree
    flat = lowest.flat.with_params(lowest.model.params)
    gradients = jax.vmap(jax.jacrev(lowest.tree.costs), (0, None))(neighbours(flat, z), flat.params)
    gradients = finite_or(gradients[..., flat.structure.n :], 0)
    above, below = jnp.unstack(gradients / jnp.abs(gradients).max((0, 2), keepdims=True), axis=1)
    are_opposite = jnp.abs(above + below) <= jnp.finfo(z.dtype).eps ** _PARALLEL * jnp.abs(below)
    yes = jnp.asarray(True)
    return Unanswered(jnp.nan * z, yes, yes), are_opposite.all(), jnp.append(z, 0)


@stage()
def _judged(
    lowest: FollowerProblem, z: jax.Array, worst: Found, tolerance: Tolerance
) -> Unanswered:
    """Count the move if the least violation that it leaves is more than the check would allow."""
    flat = lowest.flat.with_params(lowest.model.params)
    own = worst.values.z[:-1]
    z = z.at[len(z) - len(own) :].set(own)
    values, allowed = allowance(flat, z, tolerance)
    holds = constraints_hold(flat.structure.follower, values[1:], allowed.violation)
    is_proved = worst.is_solved & worst.verdict.proved
    return Unanswered(
        z=jnp.where(worst.is_solved & ~holds, z, jnp.nan),
        is_known=is_proved | worst.is_solved & ~worst.out_of_time,
        is_proved=is_proved,
    )
