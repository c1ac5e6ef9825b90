"""What is known of a flat model's numbers, in every instance of a call."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from jaxbilevel._analysis.intervals import Interval, exactly
from jaxbilevel._model.cache import Cache
from jaxbilevel._model.model import Model
from jaxbilevel._runtime.arrays import concrete


@dataclass
class Facts:
    """A flat model before any rewrite, and what holds of its params in every instance.

    In a batch, a leaf of `model.params` that differs is only a shape, and `stacked` has its
    numbers.
    """

    model: Model
    cache: Cache = field(default_factory=Cache)
    stacked: tuple[Any, ...] = ()  # for each leaf, its instances along axis 0, or None
    is_trusted: bool = True  # what is inferred of it may be used to rewrite it

    def _columns(self) -> list[np.ndarray | None]:
        """Return each leaf's known numbers, along a leading axis of one or of all instances."""
        pairs = itertools.zip_longest(self.model.params, self.stacked)
        found = [(concrete(leaf if own is None else own), own is None) for leaf, own in pairs]
        return [a[None] if is_shared and a is not None else a for a, is_shared in found]

    def param_intervals(self) -> list[Interval | None]:
        """Return the range of each leaf over the instances, or None where it is not known."""

        def over(column: np.ndarray) -> Interval:
            is_shared = len(column) == 1 or (column == column[0]).all()
            return (
                exactly(column[0])
                if is_shared
                else Interval(np.fmin.reduce(column) * 1.0, np.fmax.reduce(column) * 1.0)
            )

        return [None if column is None else over(column) for column in self._columns()]

    def instances(self, model: Model) -> Iterator[Model]:
        """Yield `model` with the params of each instance, as far as they are known."""
        columns = self._columns()
        for number in range(max((len(c) for c in columns if c is not None), default=1)):
            pairs = zip(model.params, columns, strict=True)
            params = (leaf if c is None else c[number % len(c)] for leaf, c in pairs)
            yield replace(model, params=tuple(params))
