"""Which models the linear engine takes."""

from jaxbilevel._engines.base import Request
from jaxbilevel._exact.linear.program import with_linear_rows
from jaxbilevel._exact.matrices import HostProblem, linear_conditions
from jaxbilevel._follower.selection import LARGEST_SMALL
from jaxbilevel._model.convexity import is_convex_quadratic_now
from jaxbilevel._model.model import Convexity, Model, Structure
from jaxbilevel._model.patterns import follower_pattern

MOST_UNKNOWNS = 1_000_000  # see docs/engines.md
# Beyond these the descent engine tends to be the better.
_LARGEST_BRANCHED_QUADRATIC = 600  # variables of y
_MOST_BRANCHED_ENTRIES = 2500  # of the follower's Hessian


def rejection(request: Request) -> str | None:
    structure = request.model.structure
    if reason := misfit(structure) or _curved_rows(request):
        return f"engine='linear' needs a model that the linear engine takes, but the {reason}."
    if is_convex_quadratic_now(request.model) is False:
        return (
            "The linear engine needs a follower objective that is convex in y, "
            "and with these numbers it is not."
        )
    return None


def preference(request: Request) -> str | None:
    model = request.model
    if misfit(model.structure):
        return None
    if model.structure.integer:
        return "the leader has integer variables"
    if not _suits_branching(model):
        return None
    is_convex = model.structure.convexity >= Convexity.WITHIN_BOUNDS or all(
        map(is_convex_quadratic_now, request.facts.instances(model))
    )
    return "the follower is a linear or convex quadratic program" if is_convex else None


def _suits_branching(model: Model) -> bool:
    """Say whether the tree's LPs stay quick, which the dense Hessian of a regression prevents."""
    structure = model.structure
    if structure.follower_is_linear:
        return True
    if not structure.follower.num_inequalities or structure.m > _LARGEST_BRANCHED_QUADRATIC:
        return False
    if structure.n + structure.m <= LARGEST_SMALL:
        return True
    pattern = follower_pattern(model, with_params=True)
    return pattern is not None and (pattern.left.T @ pattern.right).nnz <= _MOST_BRANCHED_ENTRIES


def misfit(structure: Structure) -> str | None:
    """Return which function breaks which condition, if any does."""
    follower = structure.follower
    leader = structure.leader
    if structure.integer_y:
        return "follower has integer variables, which engine='integer' takes"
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
    if structure.convexity == Convexity.UNKNOWN:
        return "follower objective must be convex in y (concave under maximize), and is not"
    for name, function in (("ineq", leader.ineq), ("eq", leader.eq)):
        if function and function.degree > 2:
            return f"leader {name} must be affine, and is not"
    if leader.objective.degree > 2:
        return "leader objective must be linear or quadratic, and is neither"
    return None


def _curved_rows(request: Request) -> str | None:
    """Return which of the leader's quadratic constraints duality cannot make linear, if any."""
    model = request.model
    leader = request.model.structure.leader
    names = [name for name in leader.curved_blocks if name != "objective"]
    if not names:
        return None
    reason = f"leader {names[0]} must be affine, but for products such as price times quantity"
    try:
        if (data := HostProblem.if_known(model)) is None:  # the host tests it instead
            return None if request.options.is_named else reason
        conditions = linear_conditions(model.structure, data)
    except ValueError:
        return reason
    return None if conditions.is_finite and with_linear_rows(conditions) else reason


def check_size(structure: Structure) -> None:
    if structure.unknowns > MOST_UNKNOWNS:
        raise ValueError(
            f"This model is too large for the linear engine: it has {structure.unknowns:,} "
            "unknowns (variables, plus leader constraints, plus twice the follower constraints), "
            f"and the limit is {MOST_UNKNOWNS:,}. Merge followers or periods, or split the model."
        )
