"""The sparse coefficients of a function of degree two at most, read off its operations.

Each value is a sparse matrix with a row for each entry. Its columns stand for the number one, for
the variables, and for the products of two affine forms that have been met so far.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from jaxbilevel._analysis import intervals, operators
from jaxbilevel._analysis.graph import Graph, Node
from jaxbilevel._analysis.primitives import Unsupported, apply, is_on_host
from jaxbilevel._runtime.packages import required


class Polynomial(NamedTuple):
    """constant + linear z + ½ zᵀ hessian z.

    With several entries, the Hessians are a dict by entry.
    """

    constant: np.ndarray
    linear: sp.sparray
    hessian: sp.sparray

    def least_over(self, lower: np.ndarray, upper: np.ndarray) -> float:
        """Return a lower bound on one entry over a box, by interval arithmetic."""
        box = intervals.Interval(lower, upper)
        linear = intervals.times(intervals.exactly(self.linear.toarray()[0]), box)
        terms = sp.coo_array(self.hessian)
        first, second = (intervals.Interval(lower[at], upper[at]) for at in terms.coords)
        low, high = intervals.times(first, second)
        low = np.where(terms.row == terms.col, np.maximum(low, 0), low)
        curved = intervals.times(intervals.exactly(terms.data / 2), intervals.Interval(low, high))
        return float(self.constant[0] + np.sum(linear.low) + np.sum(curved.low))


# Of a matrix's rows, and of its entries: up to the first, or above the second, dense factors do.
_ALWAYS_DENSE = 1000
_DENSE_SHARE = 0.1


class Unknown(NamedTuple):
    """An input that is the variables from `first` on."""

    first: int


def beyond_host(graph: Graph, variables: Sequence[int]) -> list[int]:
    """Return the constants that NumPy cannot compute, and so must be given to `coefficients`."""
    varying = graph.dependents(variables)
    nodes = [node for node in graph.nodes if not varying.intersection(node.inputs)]
    in_jax = {value for node in nodes if not is_on_host(node) for value in node.outputs}
    in_jax |= {v for node in nodes for v in node.outputs if _is_key(graph, v)}
    return [value for value in sorted(in_jax) if not _is_key(graph, value)]


def _is_key(graph: Graph, value: int) -> bool:
    return not isinstance(graph.types[value][1], np.dtype)


def coefficients(
    graph: Graph, inputs: Sequence[Any], given: dict[int, Any], size: int
) -> Polynomial:
    """Return the joined outputs over `size` variables. Each input is an array or an `Unknown`."""
    algebra = _Algebra(graph, size)
    arguments = [
        operators.picking(operators.numbered(graph.shape(value), 1 + content.first), 1 + size)
        if isinstance(content, Unknown)
        else content
        for value, content in zip(graph.inputs, inputs, strict=True)
    ]

    def rule(node: Node, *operands: Any) -> Sequence[Any]:
        if given.keys() & node.outputs or any(_is_key(graph, value) for value in node.outputs):
            return [given.get(value) for value in node.outputs]
        return algebra.apply(node, list(operands))

    return algebra.collect(graph.interpret(arguments, rule))


class _Algebra:
    def __init__(self, graph: Graph, size: int) -> None:
        self.graph = graph
        self.affine_width = 1 + size
        self.width = 1 + size
        self.factors: list[tuple[Any, Any]] = []

    def joined(self, parts: Sequence[Any]) -> Any:
        matrices = []
        for part in parts:
            if not sp.issparse(part):
                part = sp.csr_array(np.asarray(part, float).reshape(-1, 1))
            shape = part.shape[0], self.width
            matrices.append(sp.csr_array((part.data, part.indices, part.indptr), shape))
        if len(matrices) == 1:
            return matrices[0]
        return sp.vstack(matrices, "csr") if matrices else sp.csr_array((0, self.width))

    def apply(self, node: Node, operands: list[Any]) -> Sequence[Any]:
        if not any(map(sp.issparse, operands)):
            return apply(node, *operands)
        if node.name == "integer_pow" and node.params["y"] == 1:
            return operands
        known = [None if sp.issparse(operand) else operand for operand in operands]
        found = operators.linear_map(self.graph, node, known, operators.MOST_ENTRIES)
        if found is not None:
            joined = self.joined([operands[place] for place in found.places])
            for matrix in found.matrices:
                matrix.eliminate_zeros()  # so that an entry that is not read cannot be NaN
            return [operators.checked_product(matrix, joined) for matrix in found.matrices]
        if node.name not in ("mul", "dot_general") and node.params.get("y") != 2:
            raise Unsupported(node.name)
        left, right, summing = operators.factor_pairs(self.graph, node, operators.MOST_ENTRIES)
        affine = (operand[:, : self.affine_width] for operand in (operands[0], operands[-1]))
        self.factors.append((next(affine)[left], next(affine)[right]))
        columns = operators.numbered(left.shape, self.width)
        self.width += len(left)
        return [summing @ operators.picking(columns, self.width)]

    def collect(self, outputs: Sequence[Any]) -> Polynomial:
        table = self.joined(outputs)
        size = self.affine_width - 1
        constant = table[:, [0]].toarray()[:, 0]
        linear = table[:, 1 : 1 + size]
        weights = table[:, 1 + size :]
        if not weights.nnz:
            return Polynomial(constant, linear, sp.csr_array((size, size)))
        factors = [sp.vstack(side, "csr") for side in zip(*self.factors, strict=True)]
        if len(constant) == 1:
            form = _quadratic_form(factors, weights, size)
            return Polynomial(constant + form[0, 0] / 2, linear + form[[0], 1:], form[1:, 1:])
        rows = np.flatnonzero(np.diff(weights.indptr))
        if len(rows) * size > operators.MOST_ENTRIES:
            raise operators.TooDense
        forms = {int(row): _quadratic_form(factors, weights[[row]], size) for row in rows}
        firsts = operators.picking(rows, len(constant)).T @ sp.vstack(
            [f[[0]] for f in forms.values()]
        )
        constant = constant + firsts[:, [0]].toarray()[:, 0] / 2
        linear = linear + firsts[:, 1:]
        return Polynomial(
            constant, sp.csr_array(linear), {row: f[1:, 1:] for row, f in forms.items()}
        )


def _quadratic_form(factors: list[Any], weights: Any, size: int) -> Any:
    """Return the Hessian over (1, z) of a row's weighted products of the `factors`."""
    left, right = (side[weights.indices] for side in factors)
    work = np.diff(left.indptr).astype(float) @ np.diff(right.indptr)
    if min(work, float(size) ** 2) > operators.MOST_ENTRIES:
        raise operators.TooDense
    form = (left.T @ sp.diags_array(weights.data) @ right).tocsr()
    return form + form.T


def is_positive_semidefinite(matrix: sp.sparray, precision: Any = float) -> bool:
    """Test a sparse symmetric matrix, up to the rounding of data of that `precision`."""
    diagonal = matrix.diagonal()
    curved = diagonal > 0
    if not np.isfinite(matrix.data).all() or abs(matrix[~curved]).sum() > 0:
        return False
    if matrix.count_nonzero() == curved.sum():
        return True
    scale = sp.diags_array(diagonal[curved] ** -0.5)
    widest = np.diff(sp.csr_array(matrix).indptr).max()
    rounding = max(1e3 * np.finfo(float).eps, 10 * widest**0.5 * float(np.finfo(precision).eps))
    shift = rounding * sp.eye_array(curved.sum())
    scaled = scale @ matrix[curved][:, curved] @ scale + shift
    try:
        if curved.sum() <= _ALWAYS_DENSE or scaled.nnz >= _DENSE_SHARE * curved.sum() ** 2:
            return bool(np.isfinite(np.linalg.cholesky(scaled.toarray())).all())
        factors = required("qdldl").Solver(sp.csc_matrix(scaled))
    except (RuntimeError, ValueError):  # a pivot that is not positive
        return False
    return bool((factors.factors()[1] > 0).all())
