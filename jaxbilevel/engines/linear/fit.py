"""Which models the linear engine takes."""

from jaxbilevel.model.flat import Convexity, Form

MOST_UNKNOWNS = 1_000_000  # see docs/engines.md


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


def check_fit(form: Form, asker: str) -> None:
    if reason := misfit(form):
        raise ValueError(f"{asker} needs a model that the linear engine takes, but the {reason}.")
    if form.unknowns > MOST_UNKNOWNS:
        raise ValueError(
            f"This model is too large for the linear engine: it has {form.unknowns:,} unknowns "
            "(variables, plus leader constraints, plus twice the follower constraints), and the "
            f"limit is {MOST_UNKNOWNS:,}. Merge followers or periods, or split the model."
        )
