"""`solve` and `verify` for a pessimistic leader."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxbilevel.api.options import solver_tolerance
from jaxbilevel.api.restated import Call, Family, kept, own_part, with_own_rows
from jaxbilevel.api.results import Constraints, Solution, Verification
from jaxbilevel.api.table import Labels
from jaxbilevel.check import PROOF_GAP
from jaxbilevel.engines.table import ENGINES
from jaxbilevel.follower.certificate import Tolerance, allowance
from jaxbilevel.model import inputs
from jaxbilevel.model.convexity import has_one_reply
from jaxbilevel.model.flatten import Facts
from jaxbilevel.model.model import Model, without_derivatives
from jaxbilevel.model.multipliers import LevelMultipliers, Multipliers
from jaxbilevel.model.packing import Packing
from jaxbilevel.model.params import as_point, restored
from jaxbilevel.model.problem import Problem, PyTree
from jaxbilevel.model.status import FollowerCheck, Status, Termination
from jaxbilevel.numerics.safe import excess
from jaxbilevel.pipeline import follower
from jaxbilevel.reductions.pessimistic import Copies, Target, targets_of
from jaxbilevel.reductions.restating import (
    ADDED,
    OWN,
    key_of,
    rounded_log2,
    shared_params,
    typical_changes,
    with_own,
)
from jaxbilevel.runtime.arrays import array_module, concrete, in_float64
from jaxbilevel.runtime.staging import stage
from jaxbilevel.sensitivity.implicit import only_if

# In float32 and in float64, beside typical changes: the tilt ε of a search, by how much the worst
# reply may exceed a value, and the accuracy with which the tilted follower is solved for that.
_TILT, _ALLOWED, _ACCURACY = (2.0**-8, 2.0**-16), (1e-2, 2e-4), (1e-6, 1e-12)
_CHECK_TILT, _JUMP_TILT = -3, 2  # as log₂ of their ratio to the search's
_RETRIES = 7, 14  # likewise: for ties that matter far less to F than a penalty beside them
_STRONG_TILT = 0.25  # the ε that looks for such ties
_TIED = 100  # times the accuracy: a gap in f, or a violation, that is none
_FAIR_TILTS = -1, 3  # likewise: a search whose tilt is further from the answer's own is repeated


class _Pessimistic(NamedTuple):
    problem: Problem
    plain: Problem  # the optimistic one
    copies: Copies

    def tilts(self, facts: Facts, z: Any) -> tuple[Any, Any]:
        """Return log₂ ε for each target, and each one's typical change in y."""
        is_y = np.arange(len(z)) >= facts.model.structure.n
        places = np.array([place for place, _ in self.copies.targets])
        changes = typical_changes(facts, z, is_y, of_leader=True)[..., places]
        of_follower = typical_changes(facts, z, is_y, of_leader=False)[..., :1]
        return rounded_log2(_TILT[in_float64()] * of_follower / changes), changes

    @property
    def family(self) -> Family:
        key = Packing.of(self.copies.shapes), self.copies.targets
        return Family(self.problem, key, self.copies.tilted)

    def worst(self, facts: Facts, x: PyTree, y: PyTree, tilts: Any, key: Any) -> tuple[Any, Any]:
        """Return whether the tilted replies were found, and those, with a row for each target."""
        problem, params = self.family.in_params(facts, tilts)
        tilted, start = inputs.read(problem, x, self.copies.spread(y), params)
        accuracy = start.dtype.type(_ACCURACY[in_float64()])
        response = follower.respond(
            tilted, start, key, Tolerance(10 * accuracy, accuracy), None, None
        )
        return response.status == Status.SOLVED.value, response.values[0].reshape(len(tilts), -1)


def _targets(model: Model, x: jax.Array, ys: jax.Array, targets: tuple[Target, ...]) -> jax.Array:
    """Return each target's value at its own row of `ys`."""
    level, w = model.structure.leader, jnp.zeros(0, x.dtype)
    table = jax.vmap(lambda y: model.leader(jnp.append(x, y), w))(ys)[
        :, np.r_[True, ~level.is_bound]
    ]
    places, signs = np.array(targets).T
    return np.r_[1, signs[1:]] * table[np.arange(len(ys)), places]


@stage()
def _compared(
    model: Model, z: jax.Array, replies: list[jax.Array], changes: Any, targets: tuple[Target, ...]
) -> tuple[jax.Array, jax.Array]:
    """Say whether no reply shows that y is not the worst, and whether the second shows a jump.

    The replies are those of growing tilts. The first counts as a best reply, if it is much worse
    for the leader. Any counts if the user's functions show it to tie with y, however little worse.
    """
    x, y = jnp.split(z, [model.structure.n])
    allowed, tied = _ALLOWED[in_float64()], jnp.asarray(_TIED * _ACCURACY[in_float64()], z.dtype)
    F = _targets(model, x, y[None], targets[:1])
    limits = jnp.pad(F, (0, len(targets) - 1))
    excesses = [(_targets(model, x, ys, targets) - limits) / changes for ys in replies[:2]]
    is_worst = (excesses[0] <= allowed).all()

    follower_at = jax.vmap(lambda y: model.follower(jnp.append(x, y)))
    own, sizes = model.follower(z), allowance(model, z, Tolerance(tied, tied))[1]
    least = jnp.fmin(own[0], follower_at(replies[0])[:, 0].min())
    is_inequality = model.structure.follower.is_inequality
    room = excess(own[1:], is_inequality) + tied * sizes.constraint_sizes
    for ys in replies:
        # A curved follower gives way a little to any tilt, which a large penalty would magnify.
        ys = jnp.where(jnp.abs(ys - y) > allowed * (1 + jnp.abs(y)), ys, y)
        table = follower_at(ys)
        is_tied = (table[:, 0] - least <= tied * sizes.size) & (ys != y).any(axis=1)
        is_tied &= (room >= excess(table[:, 1:].T, is_inequality).T).all(axis=1)
        margins = allowed * (jnp.abs(limits) + jnp.minimum(changes, 1)) + tied * changes
        is_worst &= ~(is_tied & (_targets(model, x, ys, targets) - limits > margins)).any()
    return is_worst, (excesses[1] > 11 * allowed).any()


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
    strong = tilts + math.log2(_STRONG_TILT / _TILT[in_float64()])
    tilts = tilts if most is None else array_module((tilts, most)).minimum(tilts, most)
    jump = (tilts if most is None else most) + _JUMP_TILT
    found = [each.worst(facts, x, y, own, key) for own in (tilts + _CHECK_TILT, jump, strong)]
    replies = [ys for _, ys in found]
    is_worst, jumps = _compared(facts.model, z, replies, changes, targets=each.copies.targets)
    return found[0][0] & is_worst, jumps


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

    def search(tilts: Any) -> Solution:
        return _with_first_copy(each.family.solve(call, facts, tilts, x, spread(y), starts=starts))

    tilts = each.tilts(facts, z)[0]
    found = search(tilts)
    can_repeat = not call.is_batch and concrete(found.success) and key_of(tilts)
    if can_repeat:
        own = concrete(each.tilts(facts, inputs.join(facts.model.structure, found.x, found.y))[0])
        if (
            own is not None
            and ((tilts - own < _FAIR_TILTS[0]) | (tilts - own > _FAIR_TILTS[1])).any()
        ):
            tilts, found = own, search(own)
    found = _checked(each, facts, found, tilts, call, check)
    for more in _RETRIES if can_repeat else ():
        if concrete(found.status) == Status.WORSE_REPLY.value:
            again = _checked(each, facts, search(tilts + more), tilts + more, call, check)
            found = again if again.success else found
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
        own, x, y, lanes, tilts = instance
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

    instances = facts.stacked, found.x, found.y, found.candidates, tilts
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
