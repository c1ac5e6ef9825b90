"""Rewrites of a model into one that the engines take or solve better, and the way back."""

from jaxbilevel.reductions.base import Reduction, TreeReduction, reduce, restate
from jaxbilevel.reductions.epigraph import Epigraph
from jaxbilevel.reductions.folding import Folding
from jaxbilevel.reductions.inverse import Inverse
from jaxbilevel.reductions.kkt import KKT, Disjunctions
from jaxbilevel.reductions.nash import JointFollower
from jaxbilevel.reductions.offsets import Offsets
from jaxbilevel.reductions.products import Products
from jaxbilevel.reductions.running_totals import RunningTotals
from jaxbilevel.reductions.variational import NaturalMap

# These leave one leader and one follower.
TO_TWO_PLAYERS: tuple[TreeReduction, ...] = (KKT(), Disjunctions(), JointFollower(), NaturalMap())
SMOOTHING: tuple[Reduction, ...] = (Folding(), Epigraph(), Offsets())
# An engine is chosen after these.
ALL: tuple[Reduction, ...] = (Folding(), Epigraph(), RunningTotals(), Products(), Offsets())

__all__ = [
    "ALL",
    "KKT",
    "JointFollower",
    "SMOOTHING",
    "TO_TWO_PLAYERS",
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
