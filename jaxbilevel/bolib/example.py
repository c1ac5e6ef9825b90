"""A test problem with its start and its known values."""

from dataclasses import dataclass

import numpy as np

from jaxbilevel._model.problem import Problem


@dataclass(frozen=True)
class Published:
    """The objective values that BOLIB lists. They are not always optimal, or even feasible."""

    leader_value: float
    follower_value: float | None


@dataclass(frozen=True)
class Reference:
    """The best verified point: feasible to 1e-8, with a follower gap under 1e-6.

    Attributes:
        proved: The global engine proves that no point is better.
    """

    leader_value: float
    x: np.ndarray
    y: np.ndarray
    proved: bool = False


@dataclass(frozen=True)
class Example:
    """A problem of BOLIB.

    Attributes:
        family: "paper", "application", "linear" or "simple".
        published: None where BOLIB lists no value.
        reference: None where the problem, as BOLIB states it, has no optimum.
        remark: Why it has none.
    """

    name: str
    family: str
    problem: Problem
    x0: np.ndarray
    y0: np.ndarray
    published: Published | None
    reference: Reference | None
    remark: str
