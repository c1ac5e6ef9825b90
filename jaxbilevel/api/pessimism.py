"""`solve` and `verify` for a pessimistic leader."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxbilevel.api.options import solver_tolerance
from jaxbilevel.api.restated import Call, kept, own_part, shared_params, with_own, with_own_rows
from jaxbilevel.api.results import Constraints, Solution, Verification
from jaxbilevel.api.table import Labels
from jaxbilevel.check import PROOF_GAP
from jaxbilevel.engines.table import ENGINES
from jaxbilevel.follower.certificate import Tolerance
from jaxbilevel.model import inputs
from jaxbilevel.model.convexity import has_one_reply
from jaxbilevel.model.flatten import Facts
from jaxbilevel.model.model import Model, without_derivatives
from jaxbilevel.model.multipliers import LevelMultipliers, Multipliers
from jaxbilevel.model.packing import Packing
from jaxbilevel.model.params import as_point, restored
from jaxbilevel.model.problem import Problem, PyTree
from jaxbilevel.model.status import FollowerCheck, Status, Termination
from jaxbilevel.pipeline import follower
from jaxbilevel.reductions.pessimistic import Copies, Target, targets_of
from jaxbilevel.reductions.restating import ADDED, OWN, key_of, rounded_log2, typical_changes
from jaxbilevel.runtime.arrays import array_module, concrete, in_float64
from jaxbilevel.runtime.staging import stage
from jaxbilevel.sensitivity.implicit import only_if

# In float32 and in float64, beside typical changes: the tilt ε of a search, by how much the worst
# reply may exceed a value, and the accuracy with which the tilted follower is solved for that.
_TILT, _ALLOWED, _ACCURACY = (2.0**-8, 2.0**-16), (1e-2, 2e-4), (1e-6, 1e-12)
_CHECK_TILT, _JUMP_TILT = -3, 2  # as log₂ of their ratio to the search's
_FAIR_TILTS = -1, 3  # likewise: a search whose tilt is further from the answer's own is repeated


class _Pessimistic(NamedTuple):
    problem: Problem
    plain: Problem  # the optimistic one
    copies: Copies

    def tilts(self, facts: Facts, z: Any) -> tuple[Any, Any]:
        """Return log₂ ε for each target, and each one's typical change in y."""
        is_y = np.arange(len(z)) >= facts.model.structure.n
        places = np.array([place for place, _ in self.copies.targets])
        changes = typical_changes(facts, z, is_y, of_leader=True)[places]
        return rounded_log2(
            _TILT[in_float64()] * typical_changes(facts, z, is_y, False)[0] / changes
        ), changes

    def tilted(self, tilts: Any) -> Problem:
        key = Packing.of(self.copies.shapes), self.copies.targets, key_of(tilts)
        return kept(self.problem, key, lambda: self.copies.tilted(tilts))

    def worst(self, facts: Facts, x: PyTree, y: PyTree, tilts: Any, key: Any) -> tuple[Any, Any]:
        """Return whether the tilted replies were found, and the targets' values there."""
        params = restored(facts.params)
        tilted, start = inputs.read(self.tilted(tilts), x, self.copies.spread(y), params)
        accuracy = start.dtype.type(_ACCURACY[in_float64()])
        response = follower.respond(
            tilted, start, key, Tolerance(10 * accuracy, accuracy), None, None
        )
        replies = response.values[0].reshape(len(tilts), -1)
        values = _targets(
            facts.model, start[: facts.model.structure.n], replies, targets=self.copies.targets
        )
        return response.status == Status.SOLVED.value, values


@stage()
def _targets(model: Model, x: jax.Array, ys: jax.Array, targets: tuple[Target, ...]) -> jax.Array:
    level, w = model.structure.leader, jnp.zeros(0, x.dtype)
    table = jax.vmap(lambda y: model.leader(jnp.append(x, y), w))(ys)[
        :, np.r_[True, ~level.is_bound]
    ]
    places, signs = np.array(targets).T
    return np.r_[1, signs[1:]] * table[np.arange(len(ys)), places]


def _read(
    problem: Problem, x: PyTree, y: PyTree, call: Call
) -> tuple[_Pessimistic | None, Facts, Any]:
    """Return None if no choice among replies can matter to the leader."""
    plain = optimistic(problem)
    facts, z = call.read(plain, x, y)
    targets = targets_of(facts.model.structure)
    is_indifferent = len(targets) == 1 and facts.model.structure.leader.objective.degree_in_y == 0
    if is_indifferent or has_one_reply(facts.model):
        return None, facts, z
    return _Pessimistic(problem, plain, Copies(plain, targets, y)), facts, z


def optimistic(problem: Problem) -> Problem:
    return kept(problem, (optimistic,), lambda: replace(problem, pessimistic=False))


def _is_worst(
    each: _Pessimistic, facts: Facts, x: PyTree, y: PyTree, most: Any, key: Any
) -> tuple[jax.Array, jax.Array]:
    """Say whether no best reply is worse for the leader than y, and whether one soon would be.

    The tilt is at `most` that, if one is given.
    """
    z = inputs.join(facts.model.structure, x, y)
    tilts, changes = each.tilts(facts, z)
    tilts = tilts if most is None else array_module((tilts, most)).minimum(tilts, most)
    n, targets = facts.model.structure.n, each.copies.targets
    F = _targets(facts.model, z[:n], z[None, n:], targets=targets[:1])
    limits = jnp.pad(F, (0, len(targets) - 1)) + _ALLOWED[in_float64()] * changes
    is_found, values = each.worst(facts, x, y, tilts + _CHECK_TILT, key)
    is_worst = is_found & (values <= limits).all()
    if most is None:
        return is_worst, is_worst
    _, values = each.worst(facts, x, y, most + _JUMP_TILT, key)
    return is_worst, (values > limits + 10 * _ALLOWED[in_float64()] * changes).any()


def verify(problem: Problem, x: PyTree, y: PyTree, call: Call) -> Verification:
    x, y = as_point(x, "x"), as_point(y, "y")
    each, facts, _ = _read(problem, x, y, call)
    found: Any = call.solve(optimistic(problem), x, y)
    if each is None:
        return found
    facts, (x, y) = _frozen(facts), without_derivatives((x, y))
    return found._replace(
        success=found.success & _is_worst(each, facts, x, y, None, call.options["key"])[0]
    )


def _frozen(facts: Facts) -> Facts:
    return replace(facts, model=facts.model.frozen(), params=without_derivatives(facts.params))


def solve(
    problem: Problem, x0: PyTree, y0: PyTree, call: Call, check: Callable[..., Verification]
) -> Solution:
    """Solve the tilted problem, and then `check` its answer against the stated one."""
    x, y = as_point(x0, "x0"), as_point(y0, "y0")
    each, facts, z = _read(problem, x, y, call)
    if each is None:
        return call.solve(optimistic(problem), x0, y0)
    starts, spread, limit = call.options["starts"], each.copies.spread, call.options["time_limit"]
    if isinstance(starts, Solution):
        starts = replace(starts, y=spread(starts.y), multipliers=None)
    elif isinstance(starts, tuple | list) and len(starts) == 2:
        starts = starts[0], spread(as_point(starts[1], "starts[1]"))
    call = call._replace(options=call.options | {"time_limit": limit and limit / 2})

    tilts = each.tilts(facts, z)[0]
    found = call.solve(each.tilted(tilts), x, spread(y), starts=starts)
    if not call.is_batch and concrete(found.success) and key_of(tilts):
        own = concrete(
            each.tilts(facts, inputs.join(facts.model.structure, found.x, found.y[0]))[0]
        )
        if (
            own is not None
            and ((tilts - own < _FAIR_TILTS[0]) | (tilts - own > _FAIR_TILTS[1])).any()
        ):
            tilts, found = own, call.solve(each.tilted(own), x, spread(y), starts=starts)
    found = _checked(each, facts, _with_first_copy(found), tilts, call, check)
    return replace(_with_bound(each, facts, found, (x, y), call), labels=Labels.of(problem, x0, y0))


def _with_first_copy(found: Solution) -> Solution:
    def of_follower(rows: LevelMultipliers) -> LevelMultipliers:
        return LevelMultipliers._make(block and block[0] for block in rows)

    def of_leader(rows: LevelMultipliers) -> LevelMultipliers:
        return rows._replace(ineq=own_part(rows.ineq))

    multipliers, slacks = found.multipliers, found.slacks
    return replace(
        with_own_rows(found),
        y=found.y[0],
        multipliers=multipliers
        and Multipliers(of_leader(multipliers[0]), *map(of_follower, multipliers[1:])),
        candidates=found.candidates._replace(y=found.candidates.y[0]),
        slacks=slacks and Constraints(of_leader(slacks.leader), of_follower(slacks.follower)),
        conflict=None,
    )


def _checked(
    each: _Pessimistic,
    facts: Facts,
    found: Solution,
    tilts: Any,
    call: Call,
    check: Callable[..., Verification],
) -> Solution:
    """Return the solution as the stated problem judges it: y is optimal, and none is worse."""
    structure, shared, key = facts.model.structure, shared_params(facts), call.options["key"]
    treedef = jax.tree.structure(facts.params)

    def judge(instance: Any) -> tuple[Any, ...]:
        own, x, y, lanes = instance
        leaves = with_own(shared, own)
        model = replace(facts.model, params=leaves)
        one = _frozen(Facts(model, jax.tree.unflatten(treedef, leaves), facts.cache))
        f = _follower_values(model, inputs.join(structure, x, y)[None])[0]
        of_lanes = _follower_values(
            one.model, inputs.join(structure, lanes.x, lanes.y, lanes.status.shape)
        )
        x, y = without_derivatives((x, y))
        verified = check(each.plain, x, y, restored(one.params), key=key)
        return (
            f,
            of_lanes,
            verified.success,
            verified.follower_gap,
            *_is_worst(each, one, x, y, tilts, key),
        )

    instances = facts.stacked, found.x, found.y, found.candidates
    f, of_lanes, is_reply, gap, is_worst, jumps = (
        lax.map(judge, instances) if call.is_batch else judge(instances)
    )
    success = found.success & is_reply & is_worst
    failure = jnp.where(is_reply, Status.WORSE_REPLY.value, Status.REFUTED.value)
    return replace(
        found,
        follower_value=only_if(success, f),
        follower_gap=gap,
        success=success,
        status=jnp.where(found.success & ~success, failure, found.status).astype(jnp.int32),
        candidates=found.candidates._replace(follower_value=of_lanes),
        differentiable=found.differentiable & success,
        value_differentiable=found.value_differentiable & success,
        follower_check=jnp.where(success, found.follower_check, FollowerCheck.NONE.value),
        termination=jnp.where(success & jumps, Termination.NEAR_INFIMUM.value, found.termination),
    )


@stage()
def _follower_values(model: Model, zs: jax.Array) -> jax.Array:
    return model.structure.follower.sign * jax.vmap(lambda z: model.follower(z, ("objective",))[0])(
        zs
    )


def _with_bound(
    each: _Pessimistic, facts: Facts, found: Solution, start: tuple[PyTree, PyTree], call: Call
) -> Solution:
    """Replace the bound, which holds only for the tilted problem, by that of a relaxation."""
    structure, (x, y) = facts.model.structure, start
    sign = structure.leader.sign
    if ENGINES[found.engine].engine.is_local:
        return replace(found, proved=found.proved & False)
    problem = each.plain
    if structure.follower.objective.degree <= 1 and structure.leader.objective.degree <= 1:
        key = Packing.of(start), each.copies.targets
        problem = kept(each.problem, key, lambda: each.copies.relaxed(jax.eval_shape(lambda: x)))
        x, y = {OWN: x, ADDED: y}, each.copies.spread(y)
    fixed = call._replace(params=without_derivatives(call.params))
    relaxed = without_derivatives(fixed.solve(problem, x, y, starts=None, engine=found.engine))
    F, bound = sign * lax.stop_gradient(found.leader_value), sign * relaxed.bound
    is_closed = F - bound <= PROOF_GAP * jnp.abs(F) + solver_tolerance(None).gap
    is_empty = relaxed.proved & (bound == np.inf) & (relaxed.status == found.status)
    bound = jnp.where(found.success, jnp.minimum(bound, F), bound)
    return replace(found, bound=sign * bound, proved=jnp.where(found.success, is_closed, is_empty))
