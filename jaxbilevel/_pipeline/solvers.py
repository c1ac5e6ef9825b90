"""Choose the solver of the follower alone, in JAX or on the host."""

from jaxbilevel._exact.follower import spatial
from jaxbilevel._exact.follower.linear import MixedInteger, Simplex
from jaxbilevel._follower.convex import Convex, Game
from jaxbilevel._follower.methods import LocalNewton
from jaxbilevel._follower.path import MOST_STEPS
from jaxbilevel._follower.selection import (
    LARGEST_SMALL,
    blockwise_for,
    conic_solver_for,
    game_rejection,
    layout_for,
    linear_solver_for,
)
from jaxbilevel._follower.solvers import FollowerSolver, Newton, Search
from jaxbilevel._model.cones import ConicForm, conic_form
from jaxbilevel._model.facts import Facts
from jaxbilevel._model.limits import MAX_UNKNOWNS
from jaxbilevel._model.model import Convexity, Model, Structure
from jaxbilevel._rewrites.base import Restated
from jaxbilevel._runtime.context import warn
from jaxbilevel._runtime.packages import optional

_LARGEST_KINKED = 12  # variables of a nonconvex follower; beyond, its minimum tends to be a kink
_LARGEST_CONFIRMED = 12  # variables; on more, branch and bound seldom ends within a second


def follower_solver_for(facts: Facts, model: Model, stays_in_jax: bool) -> FollowerSolver:
    """Return the solver for the follower alone. One that `stays_in_jax` does so if it is small."""
    structure = model.structure
    if structure.integer_y:
        return global_solver_for(model, must_prove=True)
    if conic := conic_solver_for(facts, model):
        return conic
    may_use_host = not (stays_in_jax and structure.unknowns <= MAX_UNKNOWNS)
    is_large = structure.m > LARGEST_SMALL
    fits_search = structure.unknowns <= MAX_UNKNOWNS
    gains_from_simplex = may_use_host and is_large and structure.follower_is_linear
    if (structure.follower_is_linear and not fits_search) or (
        gains_from_simplex and optional("highspy")
    ):
        return Simplex()
    if blockwise := blockwise_for(model):
        return blockwise
    is_curved = structure.convexity >= Convexity.WITHIN_BOUNDS and not structure.follower_is_linear
    if not fits_search or (is_curved and is_large):
        return Newton(linear_solver_for(facts, model, may_use_host))
    return search_for(structure, may_branch=not stays_in_jax)


def responder_for(
    facts: Facts,
    model: Model,
    stays_in_jax: bool,
    method: LocalNewton | None,
    is_smoothed: bool,
    has_kinks: bool,
) -> FollowerSolver:
    """Return the solver of `best_response` and `verify`.

    It `has_kinks` if the reductions have left any.
    """
    structure = model.structure
    if structure.integer_y:
        if method:
            raise ValueError("follower integer: it is solved by branch and bound, with no method.")
        return global_solver_for(model, must_prove=True)
    if conic := conic_solver_for(facts, model):
        return conic
    may_use_host = not (stays_in_jax and structure.unknowns <= MAX_UNKNOWNS)
    algebra = linear_solver_for(facts, model, may_use_host)
    solver = (
        Newton(algebra, method.max_steps)
        if method
        else follower_solver_for(facts, model, stays_in_jax)
    )
    if isinstance(solver, Simplex) and is_smoothed:
        solver = Newton(algebra)
    if structure.convexity >= Convexity.POSSIBLE and not has_kinks:
        most_steps = method.max_steps if method else MOST_STEPS
        if not isinstance(solver, Simplex):
            form, layout = ConicForm.plain(structure), layout_for(facts, model, algebra)
            return Convex(algebra, form=form, layout=layout, fallback=solver, most_steps=most_steps)
    return solver


def game_solver_for(facts: Restated, has_operator: bool) -> Game | None:
    """Return Newton's method for several followers, if they are smooth and may be convex.

    An operator may have kinks, since nothing is differentiated to get it.
    """
    model = facts.model
    form = conic_form(facts, model) or ConicForm.plain(model.structure)
    structure = form.model(model).structure
    functions = structure.follower.functions[has_operator:]
    has_kinks = any(each.has_kinks or each.has_norms for each in functions if each)
    is_curved = structure.convexity >= Convexity.POSSIBLE and not structure.follower_is_linear
    if has_kinks or not is_curved or game_rejection(structure):
        return None
    assert facts.inverse and facts.inverse.weights
    return Game(form=form, weight_of_rows=facts.inverse.weights.of_rows)


def global_solver_for(model: Model, must_prove: bool = False) -> FollowerSolver:
    """Return the solver that branches. If it `must_prove` its reply, it fails where it cannot."""
    if model.structure.follower_is_linear and not model.structure.reads_multipliers:
        return MixedInteger()
    if reason := spatial.rejection(model.structure):
        raise ValueError(reason)
    return spatial.Spatial(must_prove=must_prove)


def search_for(structure: Structure, may_branch: bool) -> Search:
    """Return the search of a small follower, with branch and bound after it if that is cheap."""
    is_small = structure.m <= _LARGEST_CONFIRMED and spatial.is_brief_to_state(structure.follower)
    is_due = may_branch and is_small and structure.convexity < Convexity.WITHIN_BOUNDS
    is_stated = is_due and optional("pyscipopt") and not spatial.misfit(structure.follower)
    return spatial.SearchAndBranch() if is_stated else Search()


def warn_if_unsuited(solver: FollowerSolver, structure: Structure, has_kinks: bool) -> None:
    """Name the method of `best_response` that would suit a large nonconvex follower."""
    if has_kinks and structure.convexity == Convexity.UNKNOWN and structure.m > _LARGEST_KINKED:
        warn(
            f"The follower has {structure.m:,} variables, and kinks that make it nonconvex, as a "
            "ReLU network has. Newton's method then tends to fail, which gives a zero gradient. "
            "Pass method=jaxbilevel.FirstOrder(optimizer, steps) to best_response."
        )
    elif (
        isinstance(solver, Search)
        and structure.m > LARGEST_SMALL
        and not structure.follower_is_linear
    ):
        warn(
            f"The follower has {structure.m:,} variables and is not known to be convex, so it is "
            "searched from many starts, which is slow. To solve it from y0 alone, pass "
            "method=jaxbilevel.LocalNewton(), or for a network jaxbilevel.FirstOrder."
        )
