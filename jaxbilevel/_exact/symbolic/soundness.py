"""Whether SCIP sees all of an expression over a box. Where it does not, its bound proves nothing.

SCIP's tolerances are absolute. It drops a point at which a value is huge, or at which the argument
of a pole is tiny, and it takes a small share of a row's largest coefficient for zero.
"""

import numpy as np

from jaxbilevel._analysis.expressions import Atom, Expression
from jaxbilevel._analysis.ranges import Ranges
from jaxbilevel._exact.scip import WIDEST_ROW

_HUGE = 1e15  # SCIP's "hugeval"
_NEAR_POLE = 1e-7  # SCIP's tolerance
_LOOSE = 1e7  # a bound this far off is a way to write none
# How far an open side is followed. Beyond it, only the samples that test a proof look for a fault.
_REACH = 20.0
_KEEP_INFINITY = "group", "log", "pow"  # unless the power is negative


class Soundness:
    """Tests the rows of a program over one box."""

    def __init__(self, lower: np.ndarray, upper: np.ndarray) -> None:
        centre = np.clip(0, lower, upper)
        lower = np.where(centre - lower < _LOOSE, lower, centre - _REACH)
        upper = np.where(upper - centre < _LOOSE, upper, centre + _REACH)
        self._ranges = Ranges(lower, upper)

    def holds(self, expression: Expression, scale: float, is_inequality: bool) -> bool:
        """Say whether SCIP loses no point by being given the expression over `scale`.

        Where an inequality is huge and positive it fails anyway, so that nothing is lost there.
        """
        terms = [(atoms, weight) for atoms, weight in expression.terms.items() if atoms]
        least = min((abs(weight) for _, weight in terms), default=scale)
        if least * WIDEST_ROW <= max(scale, expression.scale):
            return False
        return all(self._is_seen(atoms, weight / scale, is_inequality) for atoms, weight in terms)

    def _is_seen(self, atoms: tuple[Atom, ...], weight: float, may_rise: bool) -> bool:
        ranges = self._ranges
        if not all(map(self._keeps_poles, atoms)):
            return False
        if any(map(ranges.reaches_pole, atoms)):  # the user's function is not finite there either
            return True
        low, high = ranges.of_term(atoms, weight)
        if may_rise and len(set(atoms)) == 1 and low > -_HUGE:
            return True
        is_moderate = all(ranges.of_atom(atom).size < _HUGE for atom in atoms)
        return is_moderate and max(-low, high) < _HUGE

    def _keeps_poles(self, atom: Atom) -> bool:
        """Say whether the user's function is infinite wherever SCIP avoids a pole in this atom."""
        argument = atom.argument
        if atom.has_pole and 0 < self._ranges.of(argument).least_size < _NEAR_POLE:
            return False
        hides_infinity = atom.kind not in _KEEP_INFINITY or atom.number < 0
        return not (hides_infinity and any(map(self._ranges.reaches_pole, argument.atoms())))
