"""The follower's own problem at a given x, and the check of the lowest players as stated."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp

from jaxbilevel._check import (
    Report,
    Verdict,
    check,
    verdict_on,
)
from jaxbilevel._exact.follower.linear import Simplex
from jaxbilevel._follower.certificate import Tolerance
from jaxbilevel._follower.solvers import FollowerSolver
from jaxbilevel._follower.starts import random_seed
from jaxbilevel._model.cones import conic_form
from jaxbilevel._model.model import Convexity, Model, without_derivatives
from jaxbilevel._model.problem import PyTree
from jaxbilevel._model.reading import Reading
from jaxbilevel._model.status import FollowerCheck, Status
from jaxbilevel._model.traced import Arrays
from jaxbilevel._pipeline.schedule import as_stated_if_misread
from jaxbilevel._pipeline.solvers import (
    follower_solver_for,
    global_solver_for,
    responder_for,
)
from jaxbilevel._rewrites import Epigraph, Folding, Inverse, Offsets, RunningTotals
from jaxbilevel._rewrites.base import (
    FlatWeights,
    Reduction,
    Restated,
    TreeInverse,
    TreeReduction,
    inverse_of,
    models_agree,
    presumptions_hold,
    reduce,
    restate,
)
from jaxbilevel._runtime.arrays import concrete
from jaxbilevel._runtime.compat import is_transformed
from jaxbilevel._runtime.devices import on_each_device
from jaxbilevel._runtime.staging import driver, stage


class Verified(NamedTuple):
    """The check of a point. In a game, values and gaps have a last axis for the followers."""

    verdict: Verdict
    gap: jax.Array
    best_y: jax.Array
    best_w: jax.Array | None  # the followers' multipliers there, if they have any


class UpperCheck(NamedTuple):
    """The check of the players above the lowest.

    Attributes:
        check: Takes the `players`, params, a stated point, the lowest players' check there, the
            tolerance and the keyword `needs_proof`. Returns that check with its own.
        players: Their numbers.
    """

    check: Callable[..., Verified]
    players: PyTree


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class FollowerProblem:
    """A flat model, rewritten for solves of its follower alone.

    Attributes:
        flat: The model before the rewrites, without its params.
        model: The rewritten one.
        tree: None if the user stated the flat model.
        seed: Random bits, for whatever is drawn.
        has_kinks: The rewrites have left some.
    """

    flat: Model
    model: Model
    tree: TreeInverse | None
    seed: jax.Array
    inverse: Inverse = field(metadata={"static": True})
    has_kinks: bool = field(metadata={"static": True})

    @classmethod
    def of(cls, facts: Restated, z: jax.Array | None, key: Any) -> Self:
        """Rewrite it for the x of a stated point z, or for any x if that is None."""
        x = None if z is None else facts.point(z)[: facts.model.structure.n]
        form = conic_form(facts, facts.model)
        # The least of some eigenvalues is a kink that a cone takes as it is.
        takes_all = form and not Epigraph().applies(form.model(facts.model))
        chain = () if takes_all else (Folding(), Epigraph(x=x), RunningTotals(x_is_fixed=True))
        return cls.rewritten(facts, (*chain, Offsets()), key)

    @classmethod
    def rewritten(cls, facts: Restated, chain: Sequence[Reduction], key: Any) -> Self:
        model, notes = reduce(facts, chain)
        return cls(
            flat=replace(facts.model, params=(), moving=()),
            model=model,
            tree=facts.inverse,
            seed=random_seed(key, model.structure.n + model.structure.m),
            inverse=inverse_of(facts, model),
            has_kinks=bool(notes),
        )

    @classmethod
    def for_any_params(
        cls, reading: Reading, facts: Restated, z: jax.Array | None, key: Any
    ) -> Self:
        """Return it frozen, and of its params with only the exponents of any weights, as zeros."""
        problem = cls.of(facts, z, key)
        exponents = facts.with_unit_weights(problem.model).params[len(reading.params) :]
        return replace(problem, model=problem.model.with_params(exponents)).frozen()

    def given(self, params: Arrays) -> Self:
        """Return one that was made `for_any_params` at the user's."""
        return replace(self, model=self.model.with_params((*params, *self.model.params)))

    @property
    def weights(self) -> FlatWeights | None:
        return self.tree.weights if self.tree else None

    def reduced(self, z: jax.Array) -> jax.Array:
        """Return a stated point as one of the rewritten model, with zeros for what that adds."""
        return self.inverse.variables.forth(self.tree.places.variables.forth(z) if self.tree else z)

    def frozen(self) -> Self:
        return without_derivatives(replace(self, model=self.model.with_moving(())))

    def at(self, z: jax.Array) -> tuple[Self, jax.Array]:
        """Return it with the weights that suit a stated point, and that as a complete point."""
        if self.tree is None and self.model.structure.auxiliary is None:
            return self, z
        exponents, z = _placed(self, z)
        if exponents is None:
            return self, z
        return replace(self, model=self.model.with_exponents(exponents)), z


@stage()
def _placed(problem: FollowerProblem, z: jax.Array) -> tuple[jax.Array | None, jax.Array]:
    tree = problem.tree
    model = problem.model
    exponents = None
    if tree:
        z = tree.places.variables.forth(z)
    if tree and tree.weights:
        exponents = tree.weights.exponents(problem.flat.with_params(model.params), z)
        model = model.with_exponents(exponents)
    return exponents, model.completed(problem.inverse.variables.forth(z))


def verify(
    reading: Reading,
    z: jax.Array,
    key: Any,
    tolerance: Tolerance,
    needs_proof: bool,
    chain: Sequence[TreeReduction],
) -> tuple[Verified, bool]:
    """Check a point as an optimist would. Also say whether the check may have been only local."""

    def attempt(reading: Reading) -> tuple[jax.Array, tuple[Verified, bool]]:
        facts = restate(reading, chain)
        problem = FollowerProblem.of(facts, z, key)
        solver = (
            global_solver_for(problem.model, must_prove=True)
            if needs_proof
            else responder_for(
                facts, problem.model, is_transformed(), None, False, problem.has_kinks
            )
        )
        verified = on_each_device(
            functools.partial(_checked, solver=solver),
            problem.frozen(),
            *without_derivatives((z, tolerance)),
        )
        is_convex = problem.model.structure.convexity >= Convexity.WITHIN_BOUNDS
        is_local = not (solver.is_global or is_convex)
        if is_local and (kind := concrete(verified.verdict.kind)) is not None:
            is_local = bool(kind == FollowerCheck.LOCAL.value)
        return verified.verdict.status, (verified, is_local)

    return as_stated_if_misread(attempt, reading)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Lowest:
    """The lowest players as they were stated, who judge the answer to a reduction of their tree.

    Attributes:
        problem: Made `for_any_params`.
    """

    problem: FollowerProblem
    solver: FollowerSolver = field(metadata={"static": True})

    @classmethod
    def of(
        cls, reading: Reading, chain: Sequence[TreeReduction], key: Any, is_on_host: bool = False
    ) -> Self:
        """`chain` makes one follower of them, and one leader of all above.

        If the search `is_on_host`, so is a linear follower's check, which then compiles little.
        """
        facts = restate(reading, chain)
        problem = FollowerProblem.for_any_params(reading, facts, None, key)
        model = problem.model.with_params(facts.model.params)
        if is_on_host and model.structure.follower_is_linear and not model.structure.integer_y:
            return cls(problem, Simplex())
        is_compiled = is_transformed() or bool(reading.stacked)
        return cls(problem, follower_solver_for(facts, model, is_compiled))

    def check(self, params: Arrays, z: jax.Array) -> Verified:
        return _checked(self.problem.given(params), z, Tolerance.of_check(), solver=self.solver)


@driver
def _checked(
    problem: FollowerProblem, z: jax.Array, tolerance: Tolerance, solver: FollowerSolver
) -> Verified:
    """Check a stated point, with the follower solved afresh."""
    problem, z = problem.at(z)
    report = check(problem.model, z, None, tolerance, solver, problem.seed, Tolerance.of_solver())
    return _judged(problem, z, report, tolerance)


@stage()
def _judged(
    problem: FollowerProblem, z: jax.Array, report: Report, tolerance: Tolerance
) -> Verified:
    model = problem.model
    inverse = problem.inverse
    flat = problem.flat.with_params(model.params)
    point = inverse.variables.back(z)
    w = inverse.follower_rows.back(report.best_w)
    claim = jnp.int32(Status.SOLVED.value)
    verdict = verdict_on(flat, point, w, claim, report, tolerance)
    agrees = models_agree(flat, model, inverse, z, None, tolerance.feasibility)
    verdict = verdict.unless_misread(agrees, agrees & presumptions_hold(model, z))
    best_y = report.best_y[: flat.structure.m]
    if problem.tree is None:
        return Verified(verdict, report.gap, best_y, w)
    values = problem.tree.costs(point, model.params)
    least = problem.tree.costs(jnp.append(point[: flat.structure.n], best_y), model.params)
    gaps = jnp.where(jnp.isnan(report.gap), jnp.nan, jnp.maximum(values - least, 0))
    stated_w = problem.tree.follower_multipliers(w, model.params)
    return Verified(verdict._replace(follower_value=values), gaps, best_y, stated_w)
