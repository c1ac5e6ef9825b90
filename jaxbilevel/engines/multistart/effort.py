"""How hard the search tries, by the model's size. More finds more, and takes longer."""

from typing import NamedTuple

from jaxbilevel.model.flat import Form


class Effort(NamedTuple):
    lanes: int
    explores: bool  # beyond some size the paper's dense system costs more than it gives
    patience: int  # rounds without a better point
    agreement: float  # the share of lanes that ends the search after one round
    extra_steps: int  # of a refinement
    even_lanes: int  # every so many lanes relax all products alike
    first_round_is_even: bool  # so that the lanes of a tiny problem can agree at once
    fewest_replies: int  # local solves of the follower in one pass, over all lanes


def effort_for(form: Form) -> Effort:
    size = form.n + form.m
    with_multipliers = size + form.follower.rows
    return Effort(
        lanes=32 if with_multipliers <= 80 else 8 if with_multipliers <= 200 else 4,
        explores=form.unknowns <= 48,
        # Larger problems hide better solutions in smaller basins; the largest cannot afford them.
        patience=min(4, 1 + size // 5) if size <= 50 else 2 if size <= 150 else 1,
        agreement=0.5 if size < 5 else 0.9,
        extra_steps=min(30, size // 4),
        even_lanes=4 if size <= 50 else 1,
        first_round_is_even=size < 5,
        fewest_replies=1 if form.follower_is_plainly_convex else min(16, 512 // form.m + 1),
    )


class Plan(NamedTuple):
    """What the search does. The switches let a benchmark show what each stage adds."""

    rounds: int = 10
    explore: bool = True
    restart: bool = True
    refine: bool = True
    cut: bool = True
    certifications: int = 6
