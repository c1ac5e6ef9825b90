"""Quadratic forms that are convex by the way they are written, whatever their matrices hold.

A form uᵀ M u is convex if M is a sum of products A D Aᵀ with weights that are not negative, where A
is any product of matrices, and D is absent or known to be positive semidefinite. So is
``y @ (Q @ Q.T + 0.1 * eye) @ y`` for every Q.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from jaxbilevel._analysis import intervals
from jaxbilevel._analysis.graph import Graph, Node
from jaxbilevel._analysis.intervals import Interval
from jaxbilevel._analysis.polynomial import is_positive_semidefinite

_MOST_TERMS = 16  # a product of sums has the product of their counts
_ONE = intervals.exactly(1.0)


class _Factor(NamedTuple):
    matrix: int
    is_transposed: bool


class _Term(NamedTuple):
    """A weight times a product of matrices."""

    weight: Interval
    factors: tuple[_Factor, ...] = ()

    def transposed(self) -> "_Term":
        flipped = (_Factor(each.matrix, not each.is_transposed) for each in self.factors[::-1])
        return _Term(self.weight, tuple(flipped))


def _product(left: list[_Term], right: list[_Term]) -> list[_Term]:
    return [
        _Term(intervals.times(a.weight, b.weight), a.factors + b.factors)
        for a in left
        for b in right
    ]


def _transposed(terms: list[_Term]) -> list[_Term]:
    return [term.transposed() for term in terms]


class Forms(NamedTuple):
    """Reads the products of a graph.

    Attributes:
        range_of: Gives the range of a value, or None if that depends on the variables.
        is_affine: Says whether a value is affine in them.
    """

    graph: Graph
    range_of: Callable[[int], Interval | None]
    is_affine: Callable[[int], bool]

    def curvature(self, node: Node) -> Interval | None:
        """Return the range of the curvature of a product of two vectors, if its form shows it."""
        if any(len(self.graph.shape(value)) != 1 for value in node.inputs):
            return None
        base, left = self._row(node.inputs[0])
        other, right = self._row(node.inputs[1])
        terms = _product(left, _transposed(right))
        is_form = base == other and self.is_affine(base) and not self.graph.shape(node.outputs[0])
        if not (is_form and all(self._is_gram(term.factors) for term in terms)):
            return None
        return intervals.plus(*(intervals.times(t.weight, intervals.NONNEGATIVE) for t in terms))

    def _is_gram(self, factors: tuple[_Factor, ...]) -> bool:
        half = len(factors) // 2
        if factors[:half] != _Term(_ONE, factors).transposed().factors[:half]:
            return False
        if len(factors) == 2 * half:
            return True
        middle = self.range_of(factors[half].matrix)
        if middle is None or not (middle.is_exact and isinstance(middle.low, np.ndarray)):
            return False
        matrix = np.broadcast_to(middle.low, self.graph.shape(factors[half].matrix))
        return is_positive_semidefinite(sp.csr_array(matrix + matrix.T), matrix.dtype)

    def _scaling(self, node: Node | None) -> tuple[int, list[_Term]] | None:
        """Return the operand that a node multiplies by one number, and that number as a term."""
        if node is None or node.name not in ("mul", "div"):
            return None
        for place in (1, 0) if node.name == "mul" else (1,):
            weight = self.range_of(node.inputs[place])
            operand = node.inputs[1 - place]
            if weight is not None and not self.graph.shape(node.inputs[place]):
                return operand, [
                    _Term(weight if node.name == "mul" else intervals.reciprocal(weight))
                ]
        return None

    def _row(self, value: int) -> tuple[int, list[_Term]]:
        """Return u and M, where a vector that depends on the variables is uᵀ M."""
        node = self.graph.makers.get(value)
        if scaling := self._scaling(node):
            base, terms = self._row(scaling[0])
            return base, _product(terms, scaling[1])
        if node and node.name == "dot_general" and not node.params["dimension_numbers"][1][0]:
            for place in (0, 1):
                vector = node.inputs[place]
                matrix = node.inputs[1 - place]
                ranks = len(self.graph.shape(vector)), len(self.graph.shape(matrix))
                summed = node.params["dimension_numbers"][0][1 - place]
                if ranks == (1, 2) and self.range_of(matrix) is not None:
                    base, terms = self._row(vector)
                    more = _transposed(self._matrix(matrix)) if summed[0] else self._matrix(matrix)
                    if len(terms) * len(more) <= _MOST_TERMS:
                        return base, _product(terms, more)
        return value, [_Term(_ONE)]

    def _matrix(self, value: int) -> list[_Term]:
        node = self.graph.makers.get(value)
        itself = [_Term(_ONE, (_Factor(value, False),))]
        if scaling := self._scaling(node):
            return _product(self._matrix(scaling[0]), scaling[1])
        if node is None or any(len(self.graph.shape(each)) != 2 for each in node.inputs):
            return itself
        if node.name == "transpose" and tuple(node.params["permutation"]) == (1, 0):
            return _transposed(self._matrix(node.inputs[0]))
        if node.name == "add" and len(set(map(self.graph.shape, node.inputs))) == 1:
            terms = self._matrix(node.inputs[0]) + self._matrix(node.inputs[1])
        elif node.name == "dot_general" and not node.params["dimension_numbers"][1][0]:
            left, right = map(self._matrix, node.inputs)
            (of_left,), (of_right,) = node.params["dimension_numbers"][0]
            left = left if of_left else _transposed(left)
            terms = _product(left, _transposed(right) if of_right else right)
        else:
            return itself
        return terms if len(terms) <= _MOST_TERMS else itself
