"""Rewrites of a model into one that the engines take or solve better, and the way back."""

from jaxbilevel._rewrites.base import Reduction, TreeReduction, reduce, restate
from jaxbilevel._rewrites.epigraph import Epigraph
from jaxbilevel._rewrites.folding import Folding
from jaxbilevel._rewrites.inverse import Inverse
from jaxbilevel._rewrites.kkt import KKT, Disjunctions
from jaxbilevel._rewrites.nash import JointFollower
from jaxbilevel._rewrites.offsets import Offsets
from jaxbilevel._rewrites.products import Conjunctions, Products
from jaxbilevel._rewrites.running_totals import RunningTotals
from jaxbilevel._rewrites.variational import NaturalMap

# These leave one leader and one follower.
TO_TWO_PLAYERS: tuple[TreeReduction, ...] = (KKT(), Disjunctions(), JointFollower(), NaturalMap())
SMOOTHING: tuple[Reduction, ...] = (Folding(), Epigraph(), Offsets())
# An engine is chosen after these.
ALL: tuple[Reduction, ...] = (
    Folding(),
    Epigraph(),
    RunningTotals(),
    Conjunctions(),
    Products(),
    Offsets(),
)

__all__ = [
    "ALL",
    "KKT",
    "JointFollower",
    "SMOOTHING",
    "TO_TWO_PLAYERS",
    "Conjunctions",
    "Epigraph",
    "Folding",
    "Inverse",
    "Offsets",
    "Products",
    "Reduction",
    "RunningTotals",
    "TreeReduction",
    "reduce",
    "restate",
]
