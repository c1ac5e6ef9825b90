"""Singular sparse systems, on the host."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

_SHIFT = 1e-8  # eigenvalues below it count as zero; entries should be of order one
_REFINEMENTS = 3


def pseudo_inverse(matrix: sp.sparray) -> Callable[[np.ndarray], np.ndarray]:
    """Return the product with a symmetric M's pseudo-inverse, as the real part of (M + iδ)⁻¹."""
    used = np.flatnonzero(abs(matrix).sum(axis=0))
    inner = sp.csc_array(matrix)[used][:, used]
    factors = (
        splu(sp.csc_array(inner + 1j * _SHIFT * sp.eye_array(len(used)))) if len(used) else None
    )

    def solve(rhs: np.ndarray) -> np.ndarray:
        solution = np.zeros(len(rhs))
        for _ in range(_REFINEMENTS if factors else 0):
            solution[used] += factors.solve(rhs[used] - inner @ solution[used] + 0j).real  # type: ignore[union-attr]
        return solution

    return solve


def saddle(hessian: sp.sparray, rows: Any) -> Any:
    return sp.block_array(
        [[hessian, rows.T], [rows, sp.csr_array((rows.shape[0],) * 2)]], format="csr"
    )


def scaled(rows: Any, matrix: sp.sparray, columns: Any) -> Any:
    """Return the matrix with its rows and columns multiplied by those factors."""
    rows, columns = (
        np.broadcast_to(1.0 * f, size)
        for f, size in zip((rows, columns), matrix.shape, strict=True)
    )
    return sp.csr_array(sp.diags_array(rows) @ matrix @ sp.diags_array(columns))


def column_colours(pattern: Any) -> np.ndarray:
    """Colour the columns greedily, so that those which share a row differ."""
    columns = pattern.tocsc()
    colours = np.zeros(pattern.shape[1], int)
    used = [0] * pattern.shape[0]
    starts = columns.indptr.tolist()
    all_rows = columns.indices.tolist()
    for column in range(len(colours)):
        rows = all_rows[starts[column] : starts[column + 1]]
        taken = 0
        for row in rows:
            taken |= used[row]
        free = ~taken & (taken + 1)
        colours[column] = free.bit_length() - 1
        for row in rows:
            used[row] |= free
    return colours
