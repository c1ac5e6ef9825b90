"""Choose an engine, and a way to solve the follower, from the model's structure and size."""

import functools
import warnings
from typing import Any, NamedTuple

from jaxbilevel.engines.linear.fit import check_fit, misfit
from jaxbilevel.follower.algebra import choose_solver
from jaxbilevel.follower.reply import Approach
from jaxbilevel.model.flat import Convexity, FlatProblem, Form
from jaxbilevel.model.flatten import MAX_UNKNOWNS, Reading, check_dense_size
from jaxbilevel.model.lifting import Lifted, lift
from jaxbilevel.model.structure.convexity import is_convex_quadratic_now
from jaxbilevel.model.structure.patterns import follower_pattern
from jaxbilevel.numerics.solvers import Solver

ENGINES = ("multistart", "linear", "descent")

# Beyond these the other engine tends to be the better; see docs/engines.md.
_MOST_UNKNOWNS_BEFORE_LINEAR = 64
_MOST_VARIABLES_BEFORE_DESCENT = 100
_LARGEST_BRANCHED_QUADRATIC = 600  # variables of y
_MOST_BRANCHED_ENTRIES = 2500  # of the follower's Hessian


class Choice(NamedTuple):
    engine: str
    lifted: Lifted
    approach: Approach


def choose(reading: Reading, engine: str | None, has_options: bool, stays_in_jax: bool) -> Choice:
    """`has_options` of the multistart engine. Under a transformation a call `stays_in_jax`, if the
    multistart engine takes the model and no engine is named.
    """
    if engine is not None and engine not in ENGINES:
        raise ValueError(
            f"engine must be None or one of {', '.join(map(repr, ENGINES))}, but is {engine!r}."
        )
    stated, lifted = reading.flat.form, lift(reading)
    form, is_small = lifted.flat.form, stated.unknowns <= MAX_UNKNOWNS
    stays_in_jax &= is_small and engine is None and not form.integer
    if form.integer and engine not in (None, "linear"):
        raise ValueError(
            f"leader integer: only the linear engine takes integer variables, not {engine!r}."
        )
    if form.integer or engine == "linear":
        check_fit(form, "leader integer" if form.integer else "engine='linear'")
        if is_convex_quadratic_now(lifted.flat) is False:
            raise ValueError(
                "The linear engine needs a follower objective that is convex in y, "
                "and with these numbers it is not."
            )
        name = "linear"
    elif engine is None:
        name = "multistart" if has_options and is_small else _best_engine(lifted.flat, is_small)
    else:
        name = engine
    if name == "linear" and stays_in_jax:
        _warn_once(form)
        name = "multistart"

    if name == "multistart":
        check_dense_size(stated, "the multistart engine")
        if form.unknowns > MAX_UNKNOWNS:
            lifted = lift(reading, extra_variables=False)
        return Choice(name, lifted, Approach())
    if name == "linear":
        check_fit(form, "engine='linear'")
        solver = None if form.follower_is_linear else solver_for(reading, lifted.flat, True)
        return Choice(name, lifted, Approach(False, solver))
    may_be_rugged = (
        engine is None
        and form.unknowns <= MAX_UNKNOWNS
        and form.convexity < Convexity.WITHIN_BOUNDS
    )
    return Choice(
        name, lifted, Approach(may_be_rugged, solver_for(reading, lifted.flat, not stays_in_jax))
    )


def _best_engine(flat: FlatProblem, is_small: bool) -> str:
    form = flat.form
    if form.unknowns <= _MOST_UNKNOWNS_BEFORE_LINEAR:
        return "multistart"
    if misfit(form) is None and _suits_branching(flat) and is_convex_quadratic_now(flat):
        return "linear"
    is_curved = form.convexity >= Convexity.POSSIBLE and not form.follower_is_linear
    is_large = form.n + form.m > _MOST_VARIABLES_BEFORE_DESCENT
    return "descent" if not is_small or (is_curved and is_large) else "multistart"


def _suits_branching(flat: FlatProblem) -> bool:
    """The dense Hessian of a regression, for one, makes every LP of the tree slow."""
    form = flat.form
    if form.follower_is_linear:
        return True
    if not form.follower.inequalities or form.m > _LARGEST_BRANCHED_QUADRATIC:
        return False
    if form.n + form.m <= _MOST_VARIABLES_BEFORE_DESCENT:
        return True
    pattern = follower_pattern(flat, with_params=True)
    return pattern is not None and (pattern.left.T @ pattern.right).nnz <= _MOST_BRANCHED_ENTRIES


@functools.lru_cache(16)
def _warn_once(_: Form) -> None:
    warnings.warn(
        "The linear engine would solve this model much better, but it runs on the host, which a "
        "call under jit, vmap, grad or solve_batch does only when asked. Pass engine='linear', or "
        "engine='multistart' to silence this.",
        stacklevel=5,
    )


def solver_for(reading: Reading, flat: FlatProblem, may_use_host: bool) -> Solver:
    """Kept with the problem, unless the zeros in params count."""
    if any(function.reads_params for function in flat.form.follower.functions if function):
        return choose_solver(flat, may_use_host)
    key: Any = "solver", flat.form, may_use_host
    if key not in reading.derived:
        reading.derived[key] = choose_solver(flat, may_use_host)
    return reading.derived[key]


def approach_for(reading: Reading, flat: FlatProblem, stays_in_jax: bool) -> Approach:
    """For the follower alone."""
    form: Form = flat.form
    may_use_host = not (stays_in_jax and reading.flat.form.unknowns <= MAX_UNKNOWNS)
    is_large = form.m > _MOST_VARIABLES_BEFORE_DESCENT
    if form.follower_is_linear and may_use_host and (is_large or form.unknowns > MAX_UNKNOWNS):
        return Approach(False, None)
    is_curved = form.convexity >= Convexity.WITHIN_BOUNDS and not form.follower_is_linear
    if form.unknowns > MAX_UNKNOWNS or (is_curved and is_large):
        return Approach(False, solver_for(reading, flat, may_use_host))
    return Approach()
