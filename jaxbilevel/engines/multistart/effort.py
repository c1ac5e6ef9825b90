"""How hard the search tries, by the model's size. More finds more, and takes longer."""

from typing import NamedTuple

from jaxbilevel.model.model import Convexity, Structure
from jaxbilevel.paper.methods import GaussNewton, Method

MOST_ROUNDS = 10
MOST_CHECKS = 8  # of incumbents that fail, before the search gives up
MOST_LESSONS = 5  # of those, how many may reopen the search with the reply that beat them
_USUAL_METHOD = GaussNewton(max_steps=8)
_MOST_EXPLORED = 48  # unknowns; beyond them the paper's dense system costs more than it gives


class Effort(NamedTuple):
    lanes: int
    patience: int  # rounds without a better point
    agreement: float  # the share of lanes that ends the search after one round
    extra_steps: int  # of a refinement
    even_lanes: int  # every so many lanes relax all products alike
    first_round_is_even: bool  # so that the lanes of a tiny problem can agree at once
    fewest_replies: int  # local solves of the follower in one pass, over all lanes


def effort_for(structure: Structure) -> Effort:
    size = structure.n + structure.m
    with_multipliers = size + structure.follower.num_constraints
    return Effort(
        lanes=32 if with_multipliers <= 80 else 8 if with_multipliers <= 200 else 4,
        # Larger problems hide better solutions in smaller basins; the largest cannot afford them.
        patience=min(4, 1 + size // 5) if size <= 50 else 2 if size <= 150 else 1,
        agreement=0.5 if size < 5 else 0.9,
        extra_steps=min(30, size // 4),
        even_lanes=4 if size <= 50 else 1,
        first_round_is_even=size < 5,
        fewest_replies=min(16, 512 // structure.m + 1),
    )


class Exploration(NamedTuple):
    method: Method | None = None
    waits: bool = False  # for a first round that leaves doubt; only then is it compiled


def usual_exploration(structure: Structure) -> Exploration:
    """Return the default exploration, which waits if a convex follower may make it needless."""
    if structure.unknowns > _MOST_EXPLORED:
        return Exploration()
    return Exploration(_USUAL_METHOD, waits=structure.convexity >= Convexity.WITHIN_BOUNDS)
