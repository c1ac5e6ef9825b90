"""A mixed-integer linear program, as an MPS or LP file states it."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

INFINITE = 1e20  # a limit of this size stands for none, as in HiGHS and CPLEX


class SingleLevel(NamedTuple):
    """The objective cost z + offset, and row_lower <= matrix z <= row_upper."""

    columns: list[str]
    rows: list[str]
    cost: np.ndarray
    offset: float
    maximize: bool
    matrix: sp.sparray
    row_lower: np.ndarray
    row_upper: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    is_integer: np.ndarray

    def negated(self) -> "SingleLevel":
        """Return the same program with the opposite objective, in the opposite sense."""
        return self._replace(cost=0 - self.cost, offset=0 - self.offset, maximize=not self.maximize)


class Builder:
    """Collects a program piece by piece. A piece that makes no sense raises a `ValueError`."""

    def __init__(self) -> None:
        self.columns: dict[str, int] = {}
        self.rows: dict[str, int] = {}
        self.sides: list[tuple[float, float]] = []  # of each row
        self.cost: dict[int, float] = {}
        self.offset = 0.0
        self.maximize = False
        self.lower: dict[int, float] = {}  # only the bounds that the file gives
        self.upper: dict[int, float] = {}
        self.integer: set[int] = set()
        self._entry_rows: list[int] = []
        self._entry_columns: list[int] = []
        self._entry_values: list[float] = []

    def column(self, name: str) -> int:
        """Return the place of a column, which is added if it is new."""
        return self.columns.setdefault(name, len(self.columns))

    def add_row(self, name: str, lower: float, upper: float) -> int:
        """Add a row with these sides, and return its place."""
        if name in self.rows:
            raise ValueError(f"row {name[:40]} is listed twice")
        self.rows[name] = len(self.sides)
        self.sides.append((lower, upper))
        return self.rows[name]

    def add_entry(self, row: int | None, column: int, value: float) -> None:
        """Add to a coefficient of a row, or of the objective if the row is None."""
        if abs(value) >= INFINITE:
            raise ValueError("a coefficient must be finite")
        if row is None:
            self.cost[column] = self.cost.get(column, 0.0) + value
        elif value:
            self._entry_rows.append(row)
            self._entry_columns.append(column)
            self._entry_values.append(value)

    def bound(self, column: int, lower: float | None, upper: float | None) -> None:
        """Set either bound. One that is given again may only be tightened.

        Some readers keep the first of two bounds and some the last, so a looser one is ambiguous.
        """
        for name, side, value, inward in (
            ("lower", self.lower, lower, 1),
            ("upper", self.upper, upper, -1),
        ):
            if value is None:
                continue
            if inward * value >= INFINITE:
                raise ValueError(f"no number meets the {name} bound {value:g}")
            if inward * value < inward * side.get(column, value):
                raise ValueError(
                    f"this {name} bound of {value:g} would undo the earlier one of "
                    f"{side[column]:g}, and readers differ on which holds. Remove one"
                )
            side[column] = value

    def program(self) -> SingleLevel:
        """Return the program. A column with no bounds is nonnegative."""
        size = len(self.columns)
        entries = self._entry_values, (self._entry_rows, self._entry_columns)
        sides = _with_infinities(np.reshape(self.sides, (-1, 2)))
        return SingleLevel(
            columns=list(self.columns),
            rows=list(self.rows),
            cost=_filled(self.cost, size, 0.0),
            offset=self.offset,
            maximize=self.maximize,
            matrix=sp.csr_array(entries, (len(self.rows), size), dtype=float),
            row_lower=sides[:, 0],
            row_upper=sides[:, 1],
            lower=_with_infinities(_filled(self.lower, size, 0.0)),
            upper=_with_infinities(_filled(self.upper, size, np.inf)),
            is_integer=np.isin(np.arange(size), list(self.integer)),
        )


def _filled(given: dict[int, float], size: int, default: float) -> np.ndarray:
    values = np.full(size, default)
    values[list(given)] = list(given.values())
    return values


def _with_infinities(limits: np.ndarray) -> np.ndarray:
    return np.where(np.abs(limits) < INFINITE, limits, np.copysign(np.inf, limits))
