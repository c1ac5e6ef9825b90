"""A pessimist's point near an optimist's, over a linear follower.

The optimist's x usually lies where replies or prices tie, and the worst of them is poor. But on the
face of its answer F is continuous. Where every pair has one member positive, the reply and its
prices are unique but for ties that no x resolves (Goldman and Tucker, 1956). So x takes a short
step towards such a point, and one LP over all optimal replies and prices shows what that is worth.
"""

import numpy as np
import scipy.sparse as sp

from jaxbilevel._analysis.operators import picking
from jaxbilevel._exact import highs
from jaxbilevel._exact.highs import Ending
from jaxbilevel._exact.linear.program import LPCC, ZERO, X

_LOSSES = 1, 30, 1000  # times the gap: what each step in turn may cost in F
_SAME_VALUE = 1e-7  # relative: a worst reply within this is no worse


def stepped_back(program: LPCC, best: np.ndarray, gap: float) -> np.ndarray | None:
    """Return the best of a few x near that of `best`, with its worst reply, if any has one."""
    inside = _strictly_complementary(program, best)
    size = abs(program.value(best)) or 1
    loss = max(abs(program.value(inside) - program.value(best)), ZERO * size)
    shares = dict.fromkeys([0, *(min(1, each * gap * size / loss) for each in _LOSSES)])
    found = None
    for share in shares:
        point = best + share * (inside - best)
        worst = _worst_at(program, point)
        if worst is None:
            continue
        is_safe = program.value(worst) <= program.value(point) + _SAME_VALUE * size
        worst = point if is_safe else worst
        found = worst if found is None else min(found, worst, key=program.value)
        if is_safe:
            break
    return found


def _strictly_complementary(program: LPCC, u: np.ndarray) -> np.ndarray:
    """Return a point on a face of u at which as many pairs as possible have a positive member.

    A pair with none is first closed on its primal side, as where two costs tie. If its multiplier
    cannot rise it is closed on the other, as where a limit is only just reached.
    """
    pairs = program.pairs
    on_bound = pairs.slacks(u) <= ZERO
    point = _most_positive(program, u, on_bound)
    return _most_positive(program, point, on_bound & (point[pairs.multiplier] > ZERO))


def _most_positive(program: LPCC, u: np.ndarray, on_bound: np.ndarray) -> np.ndarray:
    """Maximise the sum over the pairs of their open members, each counted up to a small cap."""
    pairs = program.pairs
    count, size = len(on_bound), len(u)
    lower, upper = program.face(on_bound)
    is_fixed = program.is_integer
    lower, upper = np.where(is_fixed, u, lower), np.where(is_fixed, u, upper)
    columns = np.where(on_bound, pairs.multiplier, pairs.column)
    signs = np.where(on_bound, 1, pairs.inward)
    members = sp.hstack([picking(columns, size, signs), -sp.eye_array(count)])
    # With a small cap, no member is left at zero for the sake of another.
    cap = np.full(count, ZERO**0.25)
    face = program.polyhedron.with_free_columns(count)
    face = face._replace(lower=np.r_[lower, 0 * cap], upper=np.r_[upper, cap])
    face = face.with_rows(members, np.where(on_bound, 0, signs * pairs.bound), np.inf)
    found = highs.Program(face, scaled=True).minimise(np.r_[np.zeros(size), -np.ones(count)])
    return found.point[:size] if found.ending == Ending.OPTIMAL else u


def _worst_at(program: LPCC, u: np.ndarray) -> np.ndarray | None:
    """Return the optimal reply and multipliers at the x of u that raise F's tangent most."""
    is_x = program.kind == X
    x = u * is_x
    polyhedron = program.polyhedron.restricted(~program.is_leaders)
    lower, upper = (np.where(is_x, u, side) for side in polyhedron.box)
    gap = ~is_x * (program.gap_cost + program.gap_matrix @ x)
    gap /= np.abs(gap).max() or 1
    optimal = polyhedron._replace(lower=lower, upper=upper).with_rows(gap[None], -np.inf, gap @ u)
    found = highs.Program(optimal, scaled=True).minimise(-program.gradient(u))
    return found.point if found.ending == Ending.OPTIMAL else None
