"""Sums of scalar expressions as a few operations on arrays.

An algebraic model has thousands of terms but few forms, such as `number * y` or `exp(param * x)`.
Terms of one form are evaluated together: their leaves are gathered into arrays, the form is applied
once, and the results are added to their rows. For the form `number * y` that is a sparse matrix.
"""

import functools
import operator
from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxbilevel._model.problem import Named

NUMBER, X, Y, PARAM = LEAVES = "number", "x", "y", "param"
_SAME_NAME = "abs ceil cos cosh exp floor log log10 sin sinh sqrt tan tanh"
_INVERSES = "cos cosh sin sinh tan tanh"
OPERATIONS: dict[str, Callable[..., Any]] = {
    **{name: getattr(jnp, name) for name in _SAME_NAME.split()},
    **{f"a{name}": getattr(jnp, f"arc{name}") for name in _INVERSES.split()},
    "sum": lambda *parts: functools.reduce(operator.add, parts),
    "max": lambda *parts: functools.reduce(jnp.maximum, parts),
    "min": lambda *parts: functools.reduce(jnp.minimum, parts),
    "neg": operator.neg,
    "prod": operator.mul,
    "div": operator.truediv,
    "pow": operator.pow,
    "Expr_if": jnp.where,
    "<": operator.lt,
    "<=": operator.le,
    "==": operator.eq,
}

# One of the `LEAVES`; a constant exponent; or an operation's name and then its operands' forms.
Form = str | float | tuple[Any, ...]


class Term(NamedTuple):
    form: Form
    leaves: tuple[float, ...]  # from left to right: each number, or place in x, y or the params

    @classmethod
    def of(cls, name: str, *operands: "Term") -> "Term":
        leaves = tuple(leaf for each in operands for leaf in each.leaves)
        return cls((name, *(each.form for each in operands)), leaves)


@dataclass(frozen=True, eq=False)
class Sums(Named):
    """A function of (x, y), and of params if it is given any, with a sum of terms in each row.

    Attributes:
        groups: For each form, a table with a line for each term: its row, and then its leaves.
        defaults: The params, in the order in which terms number their entries.
    """

    groups: dict[Form, np.ndarray]
    size: int
    defaults: dict[str, np.ndarray]

    @classmethod
    def of(cls, rows: list[list[Term]], defaults: dict[str, np.ndarray], names: Any = ()) -> "Sums":
        lines = defaultdict(list)
        for row, terms in enumerate(rows):
            for form, leaves in terms:
                lines[form].append((row, *leaves))
        groups = {form: np.array(table, float) for form, table in lines.items()}
        return cls(groups, len(rows), defaults, names=tuple(names))

    def __call__(self, x: Any, y: Any, params: dict[str, Any] | None = None) -> jax.Array:
        sources = {X: x, Y: y, PARAM: self._vector(params or {})}
        total = jnp.zeros(self.size)
        for form, table in self.groups.items():
            values = _evaluated(form, iter(table.T[1:]), sources)
            total = total.at[table[:, 0].astype(int)].add(jnp.asarray(values, total.dtype))
        return total

    def _vector(self, params: dict[str, Any]) -> Any:
        if unknown := sorted(params.keys() - self.defaults.keys()):
            raise ValueError(
                f"params has {unknown[0]!r}, but the model's mutable parameters are "
                f"{list(self.defaults)}."
            )
        parts = [
            jnp.broadcast_to(jnp.asarray(params.get(name, default), float), default.shape).ravel()
            for name, default in self.defaults.items()
        ]
        return jnp.concatenate(parts) if parts else None


def _evaluated(form: Form, columns: Iterator[np.ndarray], sources: dict[str, Any]) -> Any:
    if isinstance(form, tuple):
        name, *operands = form
        return OPERATIONS[name](*(_evaluated(each, columns, sources) for each in operands))
    if not isinstance(form, str):
        return int(form) if form % 1 == 0 else form  # a whole power is a polynomial
    column = next(columns)
    return jnp.asarray(column, float) if form == NUMBER else sources[form][column.astype(int)]
