"""A pessimist who reads the multipliers of a linear follower that is too large to branch on.

The linear engine solves the optimist's model, which gives the bound, and steps back from that
answer's ties. The point is then tested for a worse reply, as any pessimist's is.
"""

from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp

from jaxbilevel._engines.base import LARGEST_BRANCHED
from jaxbilevel._engines.options import Options
from jaxbilevel._follower.solvers import FollowerSolver
from jaxbilevel._model.reading import Reading
from jaxbilevel._model.status import Status
from jaxbilevel._pipeline import engines, ties
from jaxbilevel._pipeline import plan as planning
from jaxbilevel._pipeline.found import Found
from jaxbilevel._pipeline.instance import search_once
from jaxbilevel._pipeline.plan import Instance, Plan
from jaxbilevel._rewrites import TO_TWO_PLAYERS, restate
from jaxbilevel._runtime.staging import stage


def applies(reading: Reading) -> bool:
    if reading.layout.followers.arrangement or not ties.applies(reading):
        return False
    structure = restate(reading, TO_TWO_PLAYERS).model.structure
    return engines.can_step_back(structure) and not ties.limits_replies(reading)


def make_plan(reading: Reading, z0: jax.Array, options: Options) -> tuple[Plan, Instance]:
    """Return the plan of the linear engine; for a small model by default that of the global one."""
    kind = engines.FOR_PRICED_TIES
    is_small = len(z0) <= LARGEST_BRANCHED
    if options.engine != kind.name and (options.engine or is_small):
        return ties.make_plan(reading, z0, options)
    plan, instance = planning.make_plan(reading, TO_TWO_PLAYERS, z0, options, kind)
    adversary, followers, solver = ties.adversary_of(reading, None, options.key)
    reason = options.named_as if options.engine else "the follower is too large to branch on"
    plan = replace(plan, strategy=SteppingBack(adversary, solver), reason=reason)
    return plan, instance._replace(extra=followers)


@dataclass(frozen=True)
class SteppingBack:
    adversary: ties.Adversary
    solver: FollowerSolver  # of the worst reply

    def find(self, instance: Instance, moving: tuple[bool, ...], plan: Plan) -> Found:
        found = search_once(instance, moving, plan)
        followers = instance.extra.given(instance.task.model.params)
        return _judged(found, self.adversary.compare(followers, found.values.z, None, self.solver))


@stage()
def _judged(found: Found, worst: ties.Worst) -> Found:
    """Withdraw a point if another reply, or other multipliers, are worse for the leader."""
    F = found.verdict.leader_value
    margin = ties.TieTolerance.of_precision().margins(F, jnp.ones_like(F))
    is_worse = found.is_solved & ~(worst.is_worst & (worst.leader_value <= F + margin))
    found = found.with_status(jnp.where(is_worse, Status.WORSE_REPLY.value, found.verdict.status))
    no = jnp.asarray(False)  # the derivatives are those of the optimist's answer
    return found._replace(regular=no, value_regular=no)
