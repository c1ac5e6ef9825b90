"""What every model supplies."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np


class Verdict(NamedTuple):
    value: float  # the leader's objective, with the user's sign
    violation: float
    follower_gap: float  # (f - φ) / (1 + |φ|)


class Best(NamedTuple):
    value: float  # at a point that the judge accepts
    proved: bool  # no feasible point is better by more than 1e-4, relatively


@dataclass(frozen=True)
class Model:
    problem: Any
    x0: Any
    y0: Any
    judge: Callable[[Any], Verdict]  # of a Solution
    peer: Callable[[float], Best]  # what a practitioner would run, given a time limit in seconds


def outside(values: np.ndarray, lower: Any, upper: Any) -> float:
    return float(np.max(np.maximum(lower - values, values - upper), initial=0.0))


def relative_gap(f: float, phi: float) -> float:
    return float((f - phi) / (1 + abs(phi)))
