"""How hard the search tries, by the model's size, and its thresholds."""

from dataclasses import dataclass
from typing import NamedTuple

from jaxbilevel._engines.base import fitting_lanes
from jaxbilevel._model.model import Structure

_WIDEST_TILE = 40  # a wider one is no faster, and makes more lanes wait for the slowest


@dataclass(frozen=True)
class Settings:
    """The search's thresholds, in the problem's own units.

    Attributes:
        mild_starts: The first so many keep to the central path. Later ones are bold: they tilt F,
            loosen g, and may begin at the follower's reply.
        last_mu: Of a refinement.
        telling_mu: From here on, a solve's value shows where it will end.
        blur: Over μ: by how much that value may yet change.
        rough_mu: Of a reply that only prepares a start.
        cut_mu: Where a refinement resumes under a cut, or from a given start.
        give: In bold starts, the room in g and the price of w, which keep multipliers finite.
        same: Relative values of F that differ by less count as one.
        far_behind: A refinement whose F is this much above the best is dropped.
        near: A refinement that comes this close to the best point will end there.
        probes: Drawn replies that a point must survive, besides the last rival.
        cuts: For one start. It may take as many again in replies to refuted points.
        retry_cost: In cuts, of refining again under one that failed.
        reply_cost: And of such a reply.
        slow_hit: What a start counts for if it reached the best value slowly.
        rough_hit: Or if that value is not polished.
        rough_patience: The factor on a single solve's patience with such a value.
        far: Lengths, and units of F: a point that has gone and gained more is running away.
        steps_per_start: On average, before a lane's budget is spent.
        exact_steps: The most in one solve on an active set.
        rough_steps: Likewise, in a rough reply.
        probe_steps: And in a probe.
        waiting: The share of a tile's lanes that may wait for their next solves.
    """

    mild_starts: int = 4
    last_mu: float = 1e-10
    telling_mu: float = 1e-3
    blur: float = 50
    rough_mu: float = 1e-4
    cut_mu: float = 1e-3
    give: float = 1e-8
    same: float = 2e-5
    far_behind: float = 0.01
    near: float = 0.03
    probes: int = 8
    cuts: int = 24
    retry_cost: int = 6
    reply_cost: int = 8
    slow_hit: float = 0.7
    rough_hit: float = 0.4
    rough_patience: int = 3
    far: float = 1e3
    steps_per_start: int = 50
    exact_steps: int = 12
    rough_steps: int = 15
    probe_steps: int = 40
    waiting: float = 0.3


SETTINGS = Settings()


class Effort(NamedTuple):
    """Starts are counted over all the lanes of one instance.

    Attributes:
        agreement: The search ends once so many more starts have reached its best value than have
            missed it.
        patience: Or once so many in a row have brought nothing new.
        most_starts: Or after so many.
        most_steps: Of one refinement.
    """

    agreement: int
    patience: int
    most_starts: int
    most_steps: int


def usual_lanes(structure: Structure) -> int:
    """Return how many starts of a single solve run side by side."""
    size = structure.n + structure.m + structure.follower.num_constraints
    return 32 if size <= 80 else 8 if size <= 200 else 4


def tile_of(structure: Structure) -> int:
    """Return how many lanes of a batch step at once on a CPU."""
    return min(_WIDEST_TILE, fitting_lanes(structure))


def effort_for(structure: Structure, lanes: int) -> Effort:
    size = structure.n + structure.m
    usual = usual_lanes(structure)
    # Larger problems hide better solutions in smaller basins; the largest cannot afford them.
    turns = 2 if size < 5 else 4 if size <= 50 else 2 if size <= 150 else 1
    patience = turns * max(lanes, usual // 2)
    return Effort(
        agreement=max(min(usual, 5 if size < 5 else 8), int((0.5 if size < 5 else 0.9) * lanes)),
        patience=patience,
        most_starts=max(2 * patience, 8 * lanes if size < 5 else 0),
        most_steps=40 + min(60, size),
    )
