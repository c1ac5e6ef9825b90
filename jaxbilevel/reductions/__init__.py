"""Exact rewrites of a model into one that the engines solve better, and the way back."""

from jaxbilevel.reductions.base import Inverse, Reduction, reduce
from jaxbilevel.reductions.epigraph import Epigraph
from jaxbilevel.reductions.folding import Folding
from jaxbilevel.reductions.products import Products
from jaxbilevel.reductions.running_totals import RunningTotals

SMOOTHING: tuple[Reduction, ...] = (Folding(), Epigraph())
ALL: tuple[Reduction, ...] = (
    *SMOOTHING,
    RunningTotals(),
    Products(),
)  # an engine is chosen after these

__all__ = [
    "ALL",
    "SMOOTHING",
    "Epigraph",
    "Folding",
    "Inverse",
    "Products",
    "Reduction",
    "RunningTotals",
    "reduce",
]
