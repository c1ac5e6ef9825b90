"""Bound the follower's gap at a point, from the user's own functions, in the user's own units.

With multipliers w for which the Lagrangian L is convex, φ(x) >= min L(·, w). So the gap is at most
|wᵀg| plus what L can still fall, which one Newton step tells: the Newton decrement, which no
change of units alters (Boyd and Vandenberghe, 2004, section 9.5).
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxbilevel._follower.differences import gradient
from jaxbilevel._follower.newton import (
    Linearisation,
    Scales,
    least_scale,
    scales_within,
    variable_scales,
)
from jaxbilevel._follower.saddle import escape_saddle
from jaxbilevel._follower.scaling import reflect
from jaxbilevel._model.convexity import is_convex_at
from jaxbilevel._model.limits import check_positive
from jaxbilevel._model.model import Convexity, LevelStructure, Model
from jaxbilevel._numerics.safe import excess, finite_or, largest
from jaxbilevel._numerics.solvers import Solver, generic_probes
from jaxbilevel._runtime.arrays import array_module, is_float_array, working_dtype
from jaxbilevel._runtime.control import when

_SOLVER_TOL = {"float32": 1e-6, "float64": 1e-9}
_CHECK_TOL = {"float32": 1e-5, "float64": 1e-7}  # looser, for points from other solvers
_STRAY = {"float32": 3e-3, "float64": 1e-4}  # lengths: the longest Newton step of a reply
_TANGENT_STEPS = np.outer([1, -1], [0.1, 1, 10]).ravel()  # lengths, at which convexity is probed


@dataclass(frozen=True)
class _Settings:
    """The thresholds of the check. A length is the typical size of a variable.

    Attributes:
        finest_tol: In multiples of eps, the least tolerance that is accepted.
        feasibility_over_gap: The tolerance on constraints, over that on the follower's gap.
        rounding: In multiples of eps, the error of a function's value beside its terms.
        probes: Points at which the functions' sizes are measured.
        nearby: In lengths, how far off those lie.
        typical_reach: In lengths: far enough to leave a flat spot, and near enough to be local.
        gap_in_sizes: Times the tolerance, the gap that is allowed beside the change of f over a
            length.
        in_user_units: Times the tolerance, the most that is allowed in the user's own units.
        share_of_x: What x counts for in a constraint that reads y. The follower may not lean on an
            error in x.
        largest_multiplier: Of the constraints, over f's size. More shows a constraint that barely
            binds y.
        largest_lever: Of x on the constraints' force. More shows a gradient in y that is an error
            in x.
        largest_unsearched_lever: Likewise, where a search can look behind that constraint instead.
        shortest_for_rows: The least length over which a constraint's change is measured.
        largest_nudged: Entries of an array of data, up to which each is moved by its own amount.
        clearly: Times the tolerance, a step or a slack that no error of the point explains.
        uncancelled: Costs that the equalities' multipliers cancel, like a toll on all routes, count
            for so many times what they leave.
        least_counted: But for no less than this share, which is a few roundings in float32.
        pole: Times the gradient at any nearby y. No smooth function falls off so fast.
        unbalanced: A cost of which a larger share is left over is no rounding.
        far: Times the start, the size from which a point may have run off.
        lost: As a power of eps, the share of f's terms below which its fall there is lost.
    """

    finest_tol: float = 1e3
    feasibility_over_gap: int = 10
    rounding: int = 30
    probes: int = 3
    nearby: float = 0.01
    typical_reach: float = 0.1
    gap_in_sizes: int = 10
    in_user_units: int = 100
    share_of_x: float = 1e-3
    largest_multiplier: float = 1e3
    largest_lever: float = 1e5
    largest_unsearched_lever: float = 3e3
    shortest_for_rows: float = 0.3
    largest_nudged: int = 10_000
    clearly: int = 10
    uncancelled: int = 10
    least_counted: float = 0.02
    pole: int = 10
    unbalanced: float = 1e-3
    far: float = 1e3
    lost: float = 0.7


_SETTINGS = _Settings()


class Tolerance(NamedTuple):
    """How exact a reply must be.

    Attributes:
        feasibility: The violation of a constraint, beside its size.
        gap: By how much another reply may be better, beside the size of f.
    """

    feasibility: Any
    gap: Any

    @classmethod
    def for_gap(cls, gap: Any) -> "Tolerance":
        return cls(feasibility=_SETTINGS.feasibility_over_gap * gap, gap=gap)

    @classmethod
    def of_solver(cls, tol: Any = None) -> "Tolerance":
        """Return that of `solve`, whose constraints are checked with the leeway of `verify`."""
        gap = _attainable(tol, _SOLVER_TOL)
        return cls(array_module(gap).maximum(gap, _attainable(None, _CHECK_TOL)), gap)

    @classmethod
    def of_check(cls, tol: Any = None) -> "Tolerance":
        """Return that of `verify`."""
        feasibility = _attainable(tol, _CHECK_TOL)
        return cls(feasibility, feasibility / _SETTINGS.feasibility_over_gap)


def _attainable(tol: Any, defaults: dict[str, float]) -> Any:
    """Return the default of the working precision, or `tol` if that precision can meet it."""
    dtype = working_dtype()
    if tol is None:
        return dtype.type(defaults[dtype.name])
    check_positive("tol", tol)
    finest = min(defaults["float32"] / 2, _SETTINGS.finest_tol * np.finfo(dtype).eps)
    xp = array_module(tol)
    return xp.maximum(xp.asarray(tol, dtype), finest)


class Allowance(NamedTuple):
    """What an error of the tolerance in the point would explain."""

    gap: jax.Array
    violation: jax.Array
    first_order: jax.Array  # for a gradient times a length
    size: jax.Array  # of f
    constraint_sizes: jax.Array
    costs: jax.Array  # the size of each entry of the gradient
    drift: jax.Array  # its error, from that of x
    steps: jax.Array  # of each entry of y
    shares: jax.Array  # what each variable adds to the gap
    worth: jax.Array  # and to the size of f, beside which a gap is small in the user's units too
    magnitude: jax.Array  # of f, which caps that size
    looseness: jax.Array  # that gap, over that size
    rounding: jax.Array  # in a difference of two values of f

    def excuses(self, gap: jax.Array, at_fault: jax.Array) -> jax.Array:
        """Say whether the errors of the variables `at_fault`, and of no others, explain a gap."""
        shares, worth = (jnp.where(at_fault, each, 0).sum() for each in (self.shares, self.worth))
        size = jnp.minimum(worth, self.magnitude)
        return ~at_fault.any() | (gap <= shares + self.looseness * (1 + size))


class Certificate(NamedTuple):
    feasible: jax.Array
    stationary: jax.Array  # the gap is small, if the follower is convex
    convex: jax.Array
    misread: jax.Array  # the rules showed convexity, and the function's values belie it
    gap: jax.Array
    improvable: jax.Array  # the Newton step leads to a clearly better reply
    step: jax.Array  # its size, relative to y
    is_empty: jax.Array  # bounds cross, or a broken constraint does not change with y

    @property
    def holds(self) -> jax.Array:
        return self.feasible & self.stationary & self.convex


def neighbours(model: Model, z: jax.Array) -> jax.Array:
    """Return z, then points a little way off in x, and then as many in y."""
    n = model.structure.n
    lower, upper = model.box()
    parts = (jnp.split(each, [n]) for each in (z, upper - lower))
    length = jnp.concatenate(list(map(scales_within, *parts)))
    is_x = np.arange(len(z)) < n
    probes = generic_probes(_SETTINGS.probes, len(z), z.dtype)
    steps = (
        _SETTINGS.nearby * length * np.concatenate([0 * probes[:1], probes * is_x, probes * ~is_x])
    )
    return jnp.where(steps == 0, z, reflect(z + steps, lower, upper))


def changes(table: jax.Array) -> jax.Array:
    """Return the change of values at the `neighbours` over a length of x, and over one of y.

    Unlike a derivative, this has a size at a flat point, and a finite one at a cusp.
    """
    differences = finite_or(jnp.abs(table[1:] - table[0]), 0)
    return differences.reshape(2, _SETTINGS.probes, table.shape[1]).max(axis=1) / _SETTINGS.nearby


def typical_changes(
    function: Callable[[jax.Array], jax.Array], model: Model, z: jax.Array, held: Any = False
) -> jax.Array:
    """Return by how much each value changes over a length of y, near z; one if it does not.

    The entries of z that are `held` stay where they are.
    """
    is_y = np.arange(len(z)) >= model.structure.n

    def change(step: jax.Array) -> jax.Array:
        points = z + jnp.where(is_y, np.array([[1], [0], [-1]], z.dtype) * step, step)
        ahead, middle, behind = jax.vmap(function)(jnp.clip(points, *model.box()))
        # Both sides count, or the change would cancel at the centre of a square.
        return jnp.abs(ahead - middle) + jnp.abs(behind - middle)

    steps = jnp.where(held, 0, _SETTINGS.typical_reach * model.lengths(z)) * generic_probes(
        _SETTINGS.probes, len(z), z.dtype
    )
    found = finite_or(jax.vmap(change)(steps), 0).max(axis=0) / (2 * _SETTINGS.typical_reach)
    return jnp.where(found > 0, found, 1)


def constraint_changes(model: Model, z: jax.Array, table: jax.Array) -> jax.Array:
    """Return `changes` over a longer length, since a point near zero need not mean small units."""
    lengths = jnp.stack([least_scale(part) for part in jnp.split(z, [model.structure.n])])
    return changes(table) * jnp.maximum(1, _SETTINGS.shortest_for_rows / lengths)[:, None]


def largest_violation(
    model: Model,
    z: jax.Array,
    constraints: Callable[[jax.Array], jax.Array],
    tol: jax.Array,
    share_of_x: float = 1,
) -> jax.Array:
    """Return a cap on the violation of `constraints` that an error in z may be blamed for.

    A constraint's size alone would let a big M excuse anything. But a whole number has no error,
    and an entry near zero cannot be off by much more than itself.
    """
    n = model.structure.n
    loose = _SETTINGS.in_user_units * tol
    lengths = jnp.concatenate([variable_scales(z[:n]), variable_scales(z[n:])])
    shares = np.where(np.arange(len(z)) < n, share_of_x, 1).astype(z.dtype)
    shares[model.structure.is_integer] = 0
    errors = shares * jnp.minimum(2 * jnp.abs(z), loose * lengths)
    errors += (
        _SETTINGS.rounding * jnp.finfo(z.dtype).eps * jnp.abs(z) * (shares > 0).astype(z.dtype)
    )
    probes = np.pad(generic_probes(_SETTINGS.probes, len(z), z.dtype), ((1, 0), (0, 0)))
    table = jax.vmap(constraints)(reflect(z + errors * probes, *model.box()).at[0].set(z))
    return loose + finite_or(jnp.abs(table[1:] - table[0]), 0).max(axis=0)


def allowance(
    model: Model, z: jax.Array, tolerance: Tolerance, w: jax.Array | None = None
) -> tuple[jax.Array, Allowance]:
    """Return the follower's values at z, and how far each may be off, given any multipliers."""
    n = model.structure.n
    eps = float(jnp.finfo(z.dtype).eps)
    points = neighbours(model, z)
    lower, upper = model.box()
    length = scales_within(z[n:], (upper - lower)[n:])
    values = jax.vmap(model.follower)(points)
    gradients = _without_poles(jax.vmap(gradient, (None, 0))(model, points))
    by_x, by_y = changes(values)
    drift, curvature = changes(gradients)
    counted: Any = 1.0
    if model.structure.follower.eq and w is not None:
        counted = _share_uncancelled(model, z, w, gradients[0], drift + curvature)
    if model.structure.follower_is_linear:  # a cost can be the small difference of two data
        by_data = (
            finite_or(jnp.abs(gradient(_nudged(model), z) - gradients[0]), 0) / _SETTINGS.nearby
        )
        drift += _SETTINGS.share_of_x * by_data
    nearby = finite_or(jnp.abs(gradients[1:]), 0).max(axis=0)
    costs = jnp.fmin(jnp.abs(gradients[0]), nearby) + drift
    linear_part = costs @ length
    curve = curvature @ length
    f = jnp.abs(values[0, 0])
    size = linear_part + curve + by_y[0]
    error = jnp.maximum(tolerance.gap, 100 * eps)
    # One large variable can make the size hide all others, so the gap must be small beside f too.
    looseness = jnp.maximum(_SETTINGS.in_user_units * tolerance.gap, 1e3 * eps)
    # An error in a cost counts only for as far as y can go, which far from zero is not a length.
    out_of_reach = jnp.maximum(length - 2 * (upper - lower)[n:], 0)
    shares = jnp.maximum(counted, _SETTINGS.least_counted) * (costs * length - drift * out_of_reach)
    shares = error * (shares + error * curvature * length)
    worth = counted * (costs + curvature) * length
    plainly = looseness * (1 + jnp.minimum(worth.sum(), f))
    first_order = _SETTINGS.gap_in_sizes * error * size
    by_x, by_y = constraint_changes(model, z, values)
    constraints = tolerance.feasibility * (
        by_y + jnp.where(by_y > 0, _SETTINGS.share_of_x, 1) * by_x
    )
    constraints += _SETTINGS.rounding * eps * by_x
    if model.structure.follower.ineq or model.structure.follower.eq:
        constraints = jnp.minimum(
            constraints,
            largest_violation(
                model, z, model.follower, tolerance.feasibility, _SETTINGS.share_of_x
            ),
        )
    return values[0], Allowance(
        gap=jnp.minimum(first_order, plainly + shares.sum()),
        violation=constraints[1:],
        first_order=first_order,
        size=size,
        constraint_sizes=(by_x + by_y)[1:],
        costs=costs,
        drift=error * drift,
        steps=_SETTINGS.clearly * error * length,
        shares=shares,
        worth=worth,
        magnitude=f,
        looseness=looseness,
        rounding=_SETTINGS.rounding * eps * f,
    )


def _share_uncancelled(
    model: Model, z: jax.Array, w: jax.Array, gradient: jax.Array, change: jax.Array
) -> jax.Array:
    """Return the share of f's gradient that counts, which is less if the equalities cancel it."""
    n = model.structure.n
    prices = w[model.structure.follower.num_inequalities :]
    pull = jax.grad(lambda z: prices @ model.follower(z, ("eq",)))(z)[n:]
    left, whole = (
        each @ variable_scales(z[n:])
        for each in (jnp.abs(gradient + pull) + change, jnp.abs(gradient))
    )
    return jnp.fmin(_SETTINGS.uncancelled * left / whole, 1)


def _without_poles(gradients: jax.Array) -> jax.Array:
    """Return the gradients at the `neighbours`, with a nearby y's in place of one at a pole.

    At a cusp, or a root near zero, the gradient has no limit, and so would excuse any gap.
    """
    at_y, off_y = jnp.split(gradients, [1 + _SETTINGS.probes])
    is_pole = jnp.abs(at_y[0]) > _SETTINGS.pole * jnp.abs(off_y).max(axis=0)
    return jnp.concatenate([jnp.where(is_pole, off_y[:1], at_y), off_y])


def _nudged(model: Model) -> Model:
    """Return the model with other numbers nearby. A large array is scaled as a whole."""
    leaves, treedef = jax.tree.flatten(model)
    for place, leaf in enumerate(leaves):
        if is_float_array(leaf):
            shape = leaf.shape if leaf.size <= _SETTINGS.largest_nudged else ()
            noise = generic_probes(1, math.prod(shape), leaf.dtype, place).reshape(shape)
            leaves[place] = leaf * (1 + _SETTINGS.nearby * noise)
    return jax.tree.unflatten(treedef, leaves)


def has_run_off(start: jax.Array, y: jax.Array, fall: jax.Array, size: jax.Array) -> jax.Array:
    """Say whether y ran so far along a ray that the `fall` of f is lost in its terms' `size`.

    Every test of optimality passes there, since rounding hides the data.
    """
    eps = jnp.finfo(y.dtype).eps
    growth = largest(y) / (1 + largest(start))
    return (
        (growth > _SETTINGS.far)
        & (fall > 0)
        & ((eps**_SETTINGS.lost * size > fall) | (growth > eps**-2))
    )


def constraints_hold(
    level: LevelStructure, constraints: jax.Array, allowed: jax.Array
) -> jax.Array:
    return (excess(constraints, level.is_inequality) <= allowed).all()


def certify(
    model: Model,
    z: jax.Array,
    multipliers: jax.Array,
    tolerance: Tolerance,
    solver: Solver | None,
    is_only_check: bool = False,
) -> Certificate:
    """Bound the follower's gap at z, and probe its convexity. A linear one needs no `solver`.

    If this `is_only_check` of a follower that is not convex, a saddle does not count as stationary.
    """
    structure = model.structure
    level = model.structure.follower
    x, y = jnp.split(z, [structure.n])
    values, allowed = allowance(model, z, tolerance, multipliers)
    # Any multipliers give a bound. Noise in those of distant constraints would only spoil it.
    is_distant = values[1:] < -allowed.constraint_sizes
    w = jnp.where(
        level.is_inequality, jnp.where(is_distant, 0, jnp.maximum(multipliers, 0)), multipliers
    )
    w = jnp.where((allowed.size == 0) & (not structure.reads_multipliers), 0, w)
    local = Linearisation.at(model, x, y, w)
    residual = local.gradient + local.vjp(w)
    length = variable_scales(y)
    lacking = jnp.abs(w) @ jnp.abs(local.values)
    convex = is_convex_at(model, z, w)
    lower, upper = (side[structure.n :] for side in model.box())

    misread = jnp.asarray(False)
    if structure.convexity > Convexity.UNKNOWN:
        misread = convex & dips_below_tangent(
            model, z, w, values, residual, allowed.size, allowed.gap + allowed.rounding
        )
    if solver is None or structure.follower_is_linear:
        room = finite_or(jnp.where(residual > 0, y - lower, upper - y), length / tolerance.gap)
        is_unbalanced = _is_unbalanced(local, w, residual, allowed)
        gains = jnp.abs(residual) * jnp.where(is_unbalanced, room, length)
        gap = lacking + gains.sum()
        improvable = jnp.asarray(False)
        step = jnp.zeros_like(lacking)
        stationary = (gap <= allowed.gap) & _hides_nothing(local, w, gains, is_unbalanced, allowed)
    else:
        scales = local.scales(local.curvature(rounds=3))
        regularisation = _regularisation(local, w, allowed)
        gap, stationary, improvable, step = _by_newton(
            model, x, w, local, scales, regularisation, allowed, solver
        )

        def is_minimum(_: jax.Array) -> jax.Array:
            return (
                escape_saddle(model, x, w, local, scales, regularisation, solver).gain
                <= allowed.gap + allowed.rounding
            )

        if is_only_check and structure.convexity < Convexity.WITHIN_BOUNDS:
            stationary = when(stationary & ~convex, is_minimum, stationary)
    if structure.reads_multipliers:
        dropped = jnp.abs(multipliers - w) @ allowed.constraint_sizes
        stationary &= dropped + lacking + jnp.abs(residual) @ length <= allowed.first_order
    if not structure.follower_constraints_are_affine:
        stationary &= (
            jnp.abs(w) @ allowed.constraint_sizes <= _SETTINGS.largest_multiplier * allowed.size
        )
        most = _SETTINGS.largest_lever if is_only_check else _SETTINGS.largest_unsearched_lever
        stationary &= _lever(model, z, w) @ length <= most * allowed.size
    feasible = constraints_hold(level, values[1:], allowed.violation) & jnp.isfinite(values[0])
    is_fixed = local.jvp(generic_probes(1, len(y), y.dtype)[0] * length) == 0
    is_broken = excess(values[1:], level.is_inequality) > allowed.violation
    is_empty = (is_fixed & is_broken).any() | (lower > upper).any()
    convex &= ~misread
    return Certificate(feasible, stationary, convex, misread, gap, improvable, step, is_empty)


def dips_below_tangent(
    model: Model,
    z: jax.Array,
    w: jax.Array,
    values: jax.Array,
    gradient: jax.Array,
    size: jax.Array,
    allowed_gap: jax.Array,
) -> jax.Array:
    """Probe L(y') >= L(y) + ∇L(y)ᵀ(y' - y), which is all that the bound needs of convexity."""
    x, y = jnp.split(z, [model.structure.n])
    weights = jnp.append(1, w)
    steps = np.repeat(_TANGENT_STEPS, 2).astype(z.dtype)
    directions = np.tile(generic_probes(2, len(y), z.dtype, seed=2), (len(_TANGENT_STEPS), 1))
    lower, upper = (side[len(x) :] for side in model.box())
    points = jnp.clip(y + steps[:, None] * directions * variable_scales(y), lower, upper)
    there = jax.vmap(lambda y: model.follower(jnp.concatenate([x, y])))(points)
    dip = (points - y) @ gradient - (there - values) @ weights
    sizes = (jnp.abs(there) + jnp.abs(values)) @ jnp.abs(weights) + size * (1 + steps**2)
    return (dip > allowed_gap + jnp.finfo(z.dtype).eps ** 0.5 * sizes).any()


def _leaves_a_cost(local: Linearisation, residual: jax.Array, allowed: Allowance) -> jax.Array:
    return (jnp.abs(residual) > _SETTINGS.unbalanced * allowed.costs) & (local.gradient != 0)


def _is_unbalanced(
    local: Linearisation, w: jax.Array, residual: jax.Array, allowed: Allowance
) -> jax.Array:
    """Mark the variables that the multipliers leave unbalanced.

    Moving one with no cost lets others move, which do have costs. So its residual counts unless it
    is small beside the multipliers' own terms, or beside the least of those costs.
    """
    has_cost = local.gradient != 0
    terms = jnp.abs(local.vjp(w * generic_probes(1, len(w), w.dtype)[0]))
    least = jnp.where(has_cost, allowed.costs, jnp.inf).min(initial=jnp.inf)
    is_pulled = ~has_cost & (jnp.abs(residual) > _SETTINGS.unbalanced * (terms + least))
    return _leaves_a_cost(local, residual, allowed) | is_pulled


def _hides_nothing(
    local: Linearisation, w: jax.Array, gains: jax.Array, would_move: jax.Array, allowed: Allowance
) -> jax.Array:
    """Test alone the variables that would move, or that lean on a slack constraint."""
    is_slack = local.level.is_inequality & (local.values < -_SETTINGS.clearly * allowed.violation)
    idle = jnp.where(is_slack, w, 0)
    gap = jnp.abs(jnp.where(would_move, gains, 0).sum()) + idle @ jnp.abs(local.values)
    return allowed.excuses(gap, would_move | _leaves_a_cost(local, local.vjp(idle), allowed))


def _lever(model: Model, z: jax.Array, w: jax.Array) -> jax.Array:
    """Return how Jᵀw changes with x. A constraint such as x y <= 0 lets go of y at x = 0."""
    residual = jax.vmap(jax.grad(lambda z: w @ model.follower(z)[1:]))(neighbours(model, z))
    return constraint_changes(model, z, residual[:, model.structure.n :])[0]


def _regularisation(local: Linearisation, w: jax.Array, allowed: Allowance) -> jax.Array:
    """Return s/w, with w at least what the barrier of the allowed gap would give a slack row."""
    level = local.level
    slack = jnp.maximum(-local.values, 0)
    mu = allowed.gap / (10 * max(1, level.num_inequalities))
    return jnp.where(level.is_inequality, jnp.nan_to_num(slack / jnp.maximum(w, mu / slack)), 0)


def _by_newton(
    model: Model,
    x: jax.Array,
    w: jax.Array,
    local: Linearisation,
    scales: Scales,
    regularisation: jax.Array,
    allowed: Allowance,
    solver: Solver,
) -> tuple[jax.Array, ...]:
    level = local.level
    y = local.y
    residual = local.gradient + local.vjp(w)
    solve = local.factor(solver, scales, regularisation)
    d, dw = solve(residual, 0 * w, 1e-4)
    stepped = jnp.where(level.is_inequality, jnp.maximum(w + dw, 0), w + dw)
    bent = local.hessian(d)
    gains = d * bent / 2
    gap = jnp.abs(stepped) @ jnp.abs(local.values) + jnp.abs(gains.sum())

    # Near a kink the Hessian promises a minimum that is not there, so look.
    def lagrangian(y: jax.Array) -> tuple[jax.Array, jax.Array]:
        values = model.follower(jnp.concatenate([x, y]))
        return values[0] + stepped @ values[1:], values[1:]

    end = jnp.clip(y + d, *(side[len(x) :] for side in model.box()))
    (value, constraints), linear_part = jax.value_and_grad(lagrangian, has_aux=True)(end)
    stationary = (2 * gap <= allowed.gap) & (
        jnp.abs(linear_part) @ scales.variable_scale <= allowed.first_order
    )
    # What the step leaves of a cost, as under a multiplier of the wrong sign, can still be gained.
    left = jnp.abs(linear_part)
    is_unbalanced = _is_unbalanced(local, stepped, left, allowed)
    reach = jnp.fmin(scales.variable_scale, left / scales.curvature)
    gains += jnp.where(is_unbalanced, left * reach / 2, 0)
    would_move = (jnp.abs(d) > allowed.steps) | (is_unbalanced & (reach > allowed.steps))
    stationary &= _hides_nothing(local, stepped, gains, would_move, allowed)
    gain = local.objective + stepped @ local.values - value
    improvable = constraints_hold(level, constraints, allowed.violation)
    improvable &= gain > 2 * (allowed.gap + allowed.rounding)

    # Where f is nearly flat, a small gap leaves y far off, and F with it. Solving again for H d
    # drops what the step has along ties, and a gradient that an error in x explains shows nothing.
    curved = solve(-bent, 0 * w, 1e-4)[0]
    is_far = jnp.abs(curved) > jnp.maximum(
        _STRAY[y.dtype.name] * scales.variable_scale, allowed.steps
    )
    strays = jnp.where(is_far, curved * bent - jnp.abs(curved) * allowed.drift, 0).sum() > 0
    stationary &= ~strays
    improvable |= strays
    return gap, stationary, improvable, largest(d / scales.variable_scale)
