"""Which models the linear engine takes."""

from jaxbilevel.engines.base import Request
from jaxbilevel.follower.algebra import LARGEST_SMALL
from jaxbilevel.model.convexity import is_convex_quadratic_now
from jaxbilevel.model.flat import Convexity, FlatProblem, Form
from jaxbilevel.model.patterns import follower_pattern

MOST_UNKNOWNS = 1_000_000  # see docs/engines.md
# Beyond these the descent engine tends to be the better.
_LARGEST_BRANCHED_QUADRATIC = 600  # variables of y
_MOST_BRANCHED_ENTRIES = 2500  # of the follower's Hessian


def rejection(request: Request) -> str | None:
    form = request.flat.form
    if reason := misfit(form):
        asker = "leader integer" if form.integer else "engine='linear'"
        return f"{asker} needs a model that the linear engine takes, but the {reason}."
    if is_convex_quadratic_now(request.flat) is False:
        return (
            "The linear engine needs a follower objective that is convex in y, "
            "and with these numbers it is not."
        )
    return None


def preference(request: Request) -> str | None:
    flat = request.flat
    if flat.form.integer:
        return "the leader has integer variables"
    if misfit(flat.form) or not _suits_branching(flat):
        return None
    is_convex = flat.form.convexity >= Convexity.WITHIN_BOUNDS or all(
        map(is_convex_quadratic_now, request.reading.instances(flat))
    )
    return "the follower is a linear or convex quadratic program" if is_convex else None


def _suits_branching(flat: FlatProblem) -> bool:
    """The dense Hessian of a regression, for one, makes every LP of the tree slow."""
    form = flat.form
    if form.follower_is_linear:
        return True
    if not form.follower.inequalities or form.m > _LARGEST_BRANCHED_QUADRATIC:
        return False
    if form.n + form.m <= LARGEST_SMALL:
        return True
    pattern = follower_pattern(flat, with_params=True)
    return pattern is not None and (pattern.left.T @ pattern.right).nnz <= _MOST_BRANCHED_ENTRIES


def misfit(form: Form) -> str | None:
    """Which function breaks which condition, if any does."""
    follower, leader = form.follower, form.leader
    for name, function in (("ineq", follower.ineq), ("eq", follower.eq)):
        if function and function.degree > 1:
            how = (
                "multiplies y by x"
                if function.degree_in_y == 1 and function.degree == 2
                else "is not"
            )
            return (
                f"follower {name} must be affine in x and y together, and {how}. Only its "
                "right-hand side may depend on x"
            )
    if follower.objective.degree > 2:
        part = "y" if follower.objective.degree_in_y > 2 else "x"
        return (
            "follower objective must be linear or quadratic in y, with costs that are affine in "
            f"x, and it is of a higher degree, or no polynomial, in {part}"
        )
    if form.convexity == Convexity.UNKNOWN:
        return "follower objective must be convex in y (concave under maximize), and is not"
    for name, function in (("ineq", leader.ineq), ("eq", leader.eq)):
        if function and function.degree > 1:
            return f"leader {name} must be affine, and is not"
    if leader.objective.degree > 2:
        return "leader objective must be linear or quadratic, and is neither"
    return None


def check_size(form: Form) -> None:
    if form.unknowns > MOST_UNKNOWNS:
        raise ValueError(
            f"This model is too large for the linear engine: it has {form.unknowns:,} unknowns "
            "(variables, plus leader constraints, plus twice the follower constraints), and the "
            f"limit is {MOST_UNKNOWNS:,}. Merge followers or periods, or split the model."
        )
