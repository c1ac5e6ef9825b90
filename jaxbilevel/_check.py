"""Judge a point. Every success rests on this file, and on no engine's word.

`check` asks whether y is the follower's best reply at x, and the leader's constraints hold. A
convex follower's gap is bounded at the point itself, and any other follower is solved afresh.
`verdict_on` has the last word, from the functions as the user stated them.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxbilevel._follower.certificate import (
    Tolerance,
    allowance,
    certify,
    changes,
    constraint_changes,
    constraints_hold,
    largest_violation,
    neighbours,
)
from jaxbilevel._follower.differences import rises, status_beyond
from jaxbilevel._follower.newton import variable_scales
from jaxbilevel._follower.solvers import BestReply, FollowerSolver, kind_of
from jaxbilevel._follower.starts import random_seed
from jaxbilevel._model.model import Convexity, Model
from jaxbilevel._model.status import FollowerCheck, Status
from jaxbilevel._numerics.safe import excess, finite_or, largest
from jaxbilevel._numerics.solvers import Solver, generic_probes
from jaxbilevel._runtime.control import when
from jaxbilevel._runtime.staging import stage

PROOF_GAP = 1e-4  # relative, between the value and the bound
_LAST_DIGITS = 8  # times eps: what scaling y and scaling it back may lose
# An error in x makes two local minima drift apart. It may explain so many times its first-order
# effect, but never more than so many tolerances of f.
_DRIFT_MARGIN = 10
_LARGEST_DRIFT = 100
_FEW = 4  # errors of the tolerance, and directions in which they are tried


class Report(NamedTuple):
    """What the check found."""

    status: jax.Array
    kind: jax.Array  # a `FollowerCheck`
    gap: jax.Array  # in the units of f; NaN if no reply was found
    best_y: jax.Array
    best_w: jax.Array
    refuted: jax.Array  # best_y is a reply, and y is not
    competitors: jax.Array  # how many other replies tie
    undercut: jax.Array  # a constraint that is all but met hides a better reply
    misread: jax.Array  # the follower was taken for convex, and is not
    improvable: jax.Array  # Newton's step leads to a clearly better reply
    reply_failed: jax.Array  # y was not shown to be optimal
    failed: jax.Array  # that, or a constraint of the leader's is broken


class Verdict(NamedTuple):
    status: jax.Array
    kind: jax.Array
    leader_value: jax.Array  # both to be minimised
    follower_value: jax.Array
    violation: jax.Array
    violated_row: jax.Array
    proved: jax.Array  # the point is optimal
    blur: jax.Array  # by how much F changes within the point's own error

    def with_bound(self, bound: Any, resolution: Any) -> "Verdict":
        """Return the verdict, with a proof if it is a success and the bound is near enough.

        `resolution` is the least gap that the bound can show. Every proof of a value is made here.
        """
        F = self.leader_value
        is_closed = F - bound <= PROOF_GAP * abs(F) + self.blur + resolution
        return self._replace(proved=self.proved | (self.status == Status.SOLVED.value) & is_closed)

    def unless_misread(self, agrees: jax.Array, is_exact: jax.Array) -> "Verdict":
        """Return the verdict on a point that was found in a reduced model."""
        return self.with_status(status_unless_misread(self.status, agrees, is_exact))

    def with_status(self, status: jax.Array) -> "Verdict":
        """Return the verdict with another status, and then without its check and its proof."""
        stands = status == self.status
        kind = jnp.where(stands, self.kind, FollowerCheck.NONE.value)
        return self._replace(
            status=status.astype(jnp.int32), kind=kind, proved=self.proved & stands
        )


def status_unless_misread(status: jax.Array, agrees: jax.Array, is_exact: jax.Array) -> jax.Array:
    """Let a success stand if the reduced model `agrees` there, and a failure if it `is_exact`."""
    stands = jnp.where(status == Status.SOLVED.value, agrees, is_exact)
    return jnp.where(stands, status, Status.MISREAD.value)


def status_of_reply(
    model: Model, z: jax.Array, w: jax.Array, reply: BestReply, tolerance: Tolerance
) -> jax.Array:
    """Grant a solver's claim only if its own test and the stated functions bear it out."""
    level = model.structure.follower
    values = model.follower(z)
    holds = reply.kind != FollowerCheck.NONE.value
    if level.ineq or level.eq:
        allowed = largest_violation(model, z, model.follower, tolerance.feasibility)
        holds &= constraints_hold(level, values[1:], allowed[1:])
    status = status_beyond(model, z, w)
    status = jnp.where((status == Status.SOLVED.value) & ~holds, Status.STEP_LIMIT.value, status)
    status = jnp.where(jnp.isfinite(values).all(), status, Status.NON_FINITE.value)
    return jnp.where(reply.status == Status.SOLVED.value, status, reply.status)


def check(
    model: Model,
    z: jax.Array,
    w: jax.Array | None,
    tolerance: Tolerance,
    solver: FollowerSolver,
    seed: jax.Array | None = None,
    accuracy: Tolerance | None = None,
    searched: BestReply | None = None,
) -> Report:
    """Test that y is optimal at x: by the multipliers w if they will do, and else by `solver`.

    `seed` seeds the solver, and `accuracy` is what it is asked for, if not the `tolerance`.
    `searched` is the solver's reply, if the caller has had that found already. Its status is
    NOT_RUN if the certificate alone is to decide.
    """
    structure = model.structure
    seed = random_seed(None, structure.n + structure.m) if seed is None else seed

    def by_solving(_: Report | None) -> Report:
        # An optimiser's own point is drawn to where a constraint all but hides a better reply.
        strict = np.bool_(w is not None)
        if searched:
            reply = solver.confirmed(model, z, searched, tolerance)
        else:
            reply = solver.solve(model, z, accuracy or tolerance, seed, strict)
        return _by_comparison(model, z, reply.w if w is None else w, reply, tolerance)

    if w is None or (solver.is_global and structure.convexity == Convexity.UNKNOWN):
        return by_solving(None)
    report = _by_certificate(
        model, z, w, tolerance, solver=solver.linear_solver, local=not solver.is_global
    )
    if not solver.is_global or structure.follower_kkt_is_exact:
        return report
    return when(_is_open(report, searched) if searched else report.reply_failed, by_solving, report)


@stage()
def _is_open(certified: Report, searched: BestReply) -> jax.Array:
    """Say whether a search may pass a point that its certificate has neither passed nor belied."""
    is_belied = certified.misread | certified.improvable
    return certified.reply_failed & ~is_belied & (searched.status != Status.NOT_RUN.value)


def unchecked(model: Model, z: jax.Array) -> Report:
    """Return the report on a point that failed, and whose check is not wanted."""
    y = np.asarray(z)[model.structure.n :]
    no = np.False_
    codes = np.int32(Status.STEP_LIMIT), np.int32(FollowerCheck.NONE)
    w = np.zeros(model.structure.follower.num_constraints, y.dtype)
    fields: Any = *codes, y.dtype.type(np.nan), y, w, no, np.int32(0), no, no, no
    return Report._make([*fields, np.True_, np.True_])


@stage("checking the follower")
def _by_certificate(
    model: Model,
    z: jax.Array,
    w: jax.Array,
    tolerance: Tolerance,
    solver: Solver | None,
    local: bool,
) -> Report:
    found = certify(model, z, w, tolerance, solver, is_only_check=local)
    passes = found.feasible & found.stationary & (found.convex | local) & ~found.misread
    status = jnp.where(passes, Status.SOLVED.value, Status.STEP_LIMIT.value).astype(jnp.int32)
    report = Report(
        status=status,
        kind=kind_of(status, found.convex, FollowerCheck.LOCAL),
        gap=found.gap,
        best_y=z[model.structure.n :],
        best_w=w,
        refuted=jnp.asarray(False),
        competitors=jnp.int32(0),
        undercut=jnp.asarray(False),
        misread=found.misread,
        improvable=found.improvable & found.convex,
        reply_failed=~passes,
        failed=~passes,
    )
    return _with_leader_constraints(model, z, w, report, tolerance)


@stage()
def _by_comparison(
    model: Model, z: jax.Array, w: jax.Array, reply: BestReply, tolerance: Tolerance
) -> Report:
    """Judge the y of z against the best reply at its x."""
    values, allowed = allowance(model, z, tolerance, reply.w)
    x, y = jnp.split(z, [model.structure.n])
    differs = jnp.abs(y - reply.y) > allowed.steps
    last_digits = _LAST_DIGITS * jnp.finfo(z.dtype).eps * y
    # Near a smooth minimum, a gap of the tolerance allows an error of its root.
    is_far = differs & (jnp.abs(y - reply.y) > tolerance.gap**0.5 * variable_scales(y))
    mixed = (jnp.where(each, y, reply.y) for each in (differs, is_far))
    replies = jnp.stack([reply.y, *mixed, y + last_digits, y - last_digits])
    phi, f_without_errors, f_of_far, ahead, behind = jax.vmap(
        lambda y: model.follower(jnp.append(x, y), ("objective",))[0]
    )(replies)
    # At a cusp, rounding y changes f by far more than rounding f does.
    noise = finite_or(jnp.abs(ahead + behind - 2 * values[0]), 0) / 2
    noise *= not model.structure.follower.objective.has_jumps  # a jump there is no rounding
    # Replies in different local minima drift apart as x moves, so an error in x explains a gap too.
    # The reply pays for what it gains by breaking a constraint. Where there are no multipliers, as
    # under y² <= 0, that is twice its first-order price.
    rows = model.follower(jnp.append(x, reply.y))[1:]
    price = 2 * finite_or(
        jnp.abs(reply.w) @ excess(rows, model.structure.follower.is_inequality), 0
    )
    gap = values[0] - phi - price
    drift = _drift_apart(model, z, reply.y, tolerance)
    is_good = constraints_hold(model.structure.follower, values[1:], allowed.violation) & (
        gap <= allowed.gap + allowed.rounding + drift + noise
    )
    # The entries that differ must explain their own gap, however large the rest of f is.
    own_gap = jnp.fmin(values[0], f_without_errors) - phi - allowed.rounding
    if model.structure.follower.objective.is_smooth and not model.structure.integer_y:
        moves = jnp.stack([jnp.where(differs, y - reply.y, 0), y - reply.y])
        integral = jax.vmap(rises, (None, None, 0))(model, jnp.append(x, reply.y), moves)
        own_gap = jnp.fmax(
            own_gap, jnp.minimum(integral.sum(axis=1).min(), own_gap + 2 * allowed.rounding)
        )
    is_good &= allowed.excuses(own_gap - price - drift, differs)
    # So must those that are far off, or a large entry that is a little off would hide them.
    is_good &= allowed.excuses(
        jnp.fmin(own_gap, f_of_far - phi - allowed.rounding) - price - drift, is_far
    )
    found = reply.status == Status.SOLVED.value
    passes = is_good & ~reply.undercut & ~reply.misread
    status = jnp.where(found & ~passes, Status.STEP_LIMIT.value, reply.status).astype(jnp.int32)
    has_value = (reply.status != Status.FOLLOWER_INFEASIBLE.value) & jnp.isfinite(gap)
    report = Report(
        status=status,
        kind=jnp.where(found & passes, reply.kind, FollowerCheck.NONE.value).astype(jnp.int32),
        gap=jnp.where(has_value, jnp.maximum(gap + reply.gap, 0), jnp.nan),
        best_y=reply.y,
        best_w=reply.w,
        refuted=found & ~is_good,
        competitors=reply.competitors,
        undercut=reply.undercut,
        misread=reply.misread,
        improvable=jnp.asarray(False),
        reply_failed=~(found & passes),
        failed=~(found & passes),
    )
    return _with_leader_constraints(model, z, w, report, tolerance)


def _with_leader_constraints(
    model: Model, z: jax.Array, w: jax.Array, report: Report, tolerance: Tolerance
) -> Report:
    """Add the leader's constraints to a report, so that an engine learns of a broken one."""
    if not (model.structure.leader.ineq or model.structure.leader.eq):
        return report
    is_broken = (
        _leader_table(model, z, w, tolerance)[1].max() > tolerance.feasibility
    ) & ~report.failed
    status = jnp.where(is_broken, Status.LEADER_INFEASIBLE.value, report.status)
    return report._replace(status=status, failed=report.failed | is_broken)


def _leader_table(
    model: Model, z: jax.Array, w: jax.Array, tolerance: Tolerance
) -> tuple[jax.Array, jax.Array]:
    """Return the leader's values at the `neighbours`, and each relative violation."""
    structure = model.structure
    table = jax.vmap(model.leader, (0, None))(neighbours(model, z), w)
    sizes = constraint_changes(model, z, table).sum(axis=0)
    if structure.leader.ineq or structure.leader.eq:
        cap = largest_violation(model, z, lambda z: model.leader(z, w), tolerance.feasibility)
        sizes = jnp.minimum(sizes, cap / tolerance.feasibility)
    if structure.reads_multipliers:
        sizes += jnp.abs(model.leader(z, 2 * w) - table[0])
    broken = excess(table[0, 1:], structure.leader.is_inequality)
    return table, jnp.append(jnp.where(broken > 0, broken / sizes[1:], 0), 0)


def _drift_apart(model: Model, z: jax.Array, other: jax.Array, tolerance: Tolerance) -> jax.Array:
    x, y = jnp.split(z, [model.structure.n])

    def f(x: jax.Array, y: jax.Array) -> jax.Array:
        return model.follower(jnp.concatenate([x, y]), ("objective",))[0]

    jacobian = jax.grad(lambda x: f(x, y) - f(x, other))(x)
    apart = tolerance.gap * jnp.nan_to_num(jnp.abs(jacobian), posinf=0) @ (1 + jnp.abs(x))
    return jnp.minimum(
        _DRIFT_MARGIN * apart, _LARGEST_DRIFT * tolerance.gap * (1 + jnp.abs(f(x, y)))
    )


def _blur(model: Model, z: jax.Array, w: jax.Array, tolerance: Tolerance) -> jax.Array:
    """Return by how much F changes over a few times the error that z may have.

    Far from the origin, a length that is relative to z says nothing of a narrow box or a curved F.
    """
    errors = tolerance.gap * model.lengths(z)
    errors = _FEW * errors + _LAST_DIGITS * jnp.finfo(z.dtype).eps * jnp.abs(z)
    steps = errors * np.pad(generic_probes(_FEW, len(z), z.dtype), ((1, 0), (0, 0)))
    values = jax.vmap(lambda step: model.leader(z + step, w, ("objective",))[0])(steps)
    return finite_or(jnp.abs(values - values[0]), 0).max()


def verdict_on(
    model: Model,
    z: jax.Array,
    w: jax.Array,
    claim: jax.Array,
    report: Report,
    tolerance: Tolerance,
) -> Verdict:
    """Grant a `claim` of success only if the report and the leader's constraints bear it out."""
    structure = model.structure
    table, worst = _leader_table(model, z, w, tolerance)
    leader = table[0]
    follower = model.follower(z)
    broken = excess(leader[1:], structure.leader.is_inequality)
    x = z[np.flatnonzero(structure.is_integer)]
    fractions = jnp.abs(x - jnp.round(x))
    feasible = (worst.max() <= tolerance.feasibility) & (fractions <= tolerance.feasibility).all()
    is_claimed = claim == Status.SOLVED.value
    beyond = jnp.where(is_claimed, status_beyond(model, z, w), Status.SOLVED.value)
    cases = {
        Status.MISREAD: report.misread,
        Status.REFUTED: report.refuted & (is_claimed | (claim == Status.STEP_LIMIT.value)),
        Status.NON_FINITE: is_claimed
        & ~(jnp.isfinite(leader).all() & jnp.isfinite(follower).all()),
        Status.FOLLOWER_UNBOUNDED: beyond == Status.FOLLOWER_UNBOUNDED.value,
        Status.STEP_LIMIT: beyond == Status.STEP_LIMIT.value,
        Status.LEADER_INFEASIBLE: is_claimed & ~report.failed & ~feasible,
    }
    otherwise = jnp.where(is_claimed, report.status, claim)
    status = jnp.select(list(cases.values()), [s.value for s in cases], otherwise).astype(jnp.int32)
    success = status == Status.SOLVED.value
    F = leader[0]
    blur = jnp.minimum(tolerance.gap * changes(table[:, :1]).sum(), _blur(model, z, w, tolerance))
    is_infeasible = (status == Status.LEADER_INFEASIBLE.value) & (worst.max() > 0)
    violations = [broken, fractions, excess(follower[1:], structure.follower.is_inequality)]
    return Verdict(
        status=status,
        kind=jnp.where(success, report.kind, FollowerCheck.NONE.value),
        leader_value=F,
        follower_value=follower[0],
        violation=largest(jnp.concatenate(violations)),
        violated_row=jnp.where(is_infeasible, worst.argmax(), -1).astype(jnp.int32),
        proved=jnp.asarray(False),
        blur=blur,
    )
