"""The polyhedron of a program, with rows that say what its pairs imply.

Each block's duality gap is zero. A product with x in that gap becomes a column between McCormick's
planes, which hold it exactly if one factor is binary and the other bounded.
"""

from typing import Any

import numpy as np
import scipy.sparse as sp

from jaxbilevel._analysis.operators import from_entries
from jaxbilevel._exact.highs import Polyhedron
from jaxbilevel._exact.linear.program import LPCC, X

LARGEST_COEFFICIENT = 1e6  # of a row that is made from bounds, which a loose one would ruin


def products_of(program: LPCC) -> sp.coo_array:
    """Return the gap's coefficients of products, with a row for a follower's column."""
    products = (program.gap_matrix * (program.kind == X)).tocoo()
    products.eliminate_zeros()
    return products


def _box(program: LPCC) -> tuple[np.ndarray, np.ndarray]:
    lower, upper = program.polyhedron.box
    return lower, np.where(program.is_whole_at_vertices, np.minimum(upper, lower + 1), upper)


def is_exact(program: LPCC) -> bool:
    """Say whether its rows can stand for the pairs, once the columns that may be whole are."""
    products = products_of(program)
    own, x = products.coords
    lower, upper = _box(program)
    is_binary = (program.is_integer | program.is_whole_at_vertices) & (upper - lower <= 1)
    is_bounded = np.maximum(np.abs(lower), np.abs(upper)) < LARGEST_COEFFICIENT
    is_held = (is_binary[own] | is_binary[x]) & is_bounded[own] & is_bounded[x]
    return bool(program.follower_is_linear and products.nnz and is_held.all())


def as_integer_program(program: LPCC) -> LPCC:
    """Return the program that is left to branch on, if the relaxation `is_exact`."""
    is_integer = program.is_integer | program.is_whole_at_vertices
    return program.without_pairs()._replace(is_integer=is_integer)


def relaxation_of(program: LPCC) -> Polyhedron:
    """Return the polyhedron with a column for each of the `products_of`, and the rows on them."""
    products = products_of(program)
    own, x = products.coords
    size = len(program.cost)
    lower, upper = _box(program)
    has_both_sides = is_exact(program)
    relaxation = program.polyhedron._replace(upper=upper).with_free_columns(products.nnz)
    each = np.arange(products.nnz)
    has_plane = np.zeros(products.nnz, bool)
    # The planes on the other side cost more than they gain, unless they make the gap an equation.
    for side in [np.sign(products.data)] + [-np.sign(products.data)] * has_both_sides:
        for near, far in ((lower, upper), (upper, lower)):
            a = near[own]
            b = np.where(side > 0, near[x], far[x])
            usable = np.maximum(np.abs(a), np.abs(b)) < LARGEST_COEFFICIENT
            a = np.where(usable, a, 0)
            b = np.where(usable, b, 0)
            has_plane |= usable
            entries = np.r_[side * b, side * a, -side]
            places = np.tile(each, 3), np.r_[own, x, size + each]
            planes = from_entries(entries, *places, (products.nnz, size + products.nnz))
            relaxation = relaxation.with_rows(planes[usable], -np.inf, (side * a * b)[usable])
    gaps = _gaps(program, products, program.block[own[~has_plane]])
    return relaxation.with_rows(gaps, 0 if has_both_sides else -np.inf, 0)


def _gaps(program: LPCC, products: sp.coo_array, left_out: np.ndarray) -> Any:
    """Return a scaled row for each block, which is its gap without any convex terms."""
    size = len(program.cost)
    own = np.flatnonzero(program.block >= 0)
    gaps = from_entries(
        np.r_[program.gap_cost[own], products.data],
        program.block[np.r_[own, products.row]],
        np.r_[own, size + np.arange(products.nnz)],
        (program.block.max() + 1, size + products.nnz),
    )
    gaps.eliminate_zeros()
    gaps = gaps[(np.diff(gaps.indptr) > 0) & ~np.isin(np.arange(gaps.shape[0]), left_out)]
    if not gaps.shape[0]:
        return gaps
    typical = np.array([np.median(np.abs(row)) for row in np.split(gaps.data, gaps.indptr[1:-1])])
    gaps = sp.csr_array(sp.diags_array(1 / typical) @ gaps)
    return gaps[abs(gaps).max(axis=1).toarray() < LARGEST_COEFFICIENT]
