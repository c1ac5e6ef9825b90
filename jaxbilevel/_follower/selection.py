"""Read from a follower's structure the linear algebra, cones and blocks that suit it."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from jaxbilevel._follower.blocks import Blockwise
from jaxbilevel._follower.convex import Convex
from jaxbilevel._model.cones import conic_form
from jaxbilevel._model.facts import Facts
from jaxbilevel._model.model import Convexity, Model, Structure
from jaxbilevel._model.patterns import follower_pattern
from jaxbilevel._numerics.banded import Band, Pattern
from jaxbilevel._numerics.kkt import Layout
from jaxbilevel._numerics.solvers import ConjugateGradients, Dense, Solver, Sparse
from jaxbilevel._runtime.packages import optional

MOST_VARIABLES = 1_000_000
LARGEST_SMALL = 100  # variables; beyond them one Newton solve beats a search of a convex model


@dataclass(frozen=True)
class _Settings:
    """Measured crossovers. Sizes are variables of the largest independent block.

    Attributes:
        always_dense: Up to this size nothing beats dense factors.
        largest_dense: A step then takes seconds.
        largest_quick: Beyond it, conjugate gradients beat dense factors under sparse constraints.
        dense_share: Of a block's entries. Below it, sparse factors are faster.
        most_dense_entries: Over all blocks.
        most_sparse_entries: Of the Hessian and the constraints.
        longest_sparse_column: The Hessian takes a product for each entry of its longest column.
        longest_sparse_row: Entries of a constraint that a preconditioner keeps exactly.
        widest_band: A wider one is factored faster by a library.
        band_aspect: Times its width, the least length of a band that beats dense factors.
        largest_block: That is searched by itself. Drawn starts would miss the basins of a larger
            one.
        largest_game: In y and its multipliers. Each step factors a dense matrix.
    """

    always_dense: int = 80
    largest_dense: int = 3000
    largest_quick: int = 1500
    dense_share: float = 0.15
    most_dense_entries: int = 30_000_000
    most_sparse_entries: int = 5_000_000
    longest_sparse_column: int = 2000
    longest_sparse_row: int = 20
    widest_band: int = 48
    band_aspect: int = 4
    largest_block: int = 20
    largest_game: int = 5000


_SETTINGS = _Settings()


def conic_solver_for(facts: Facts, model: Model) -> Convex | None:
    """Return the solver for a follower with cones, if it has any, and may be convex and dense."""
    form = conic_form(facts, model)
    if form is None or form.model(model).structure.convexity == Convexity.UNKNOWN:
        return None
    rows = len(form.origins)
    fits = (
        max(model.structure.m, *(cone.size for cone in form.cones.cones)) <= _SETTINGS.largest_dense
    )
    return (
        Convex(form=form)
        if fits and model.structure.m * rows <= _SETTINGS.most_dense_entries
        else None
    )


def game_rejection(structure: Structure) -> str | None:
    size = structure.m + structure.follower.num_constraints
    if size <= _SETTINGS.largest_game or not structure.copies:
        return None
    return (
        f"This game is too large: its followers have {size:,} variables and constraints, and the "
        f"limit is {_SETTINGS.largest_game:,}. Merge followers or periods."
    )


def blockwise_for(model: Model) -> Blockwise | None:
    """Return the search of a large, smooth and nonconvex follower, if its blocks are small."""
    structure = model.structure
    is_due = structure.convexity == Convexity.UNKNOWN and structure.m > LARGEST_SMALL
    if not (is_due and structure.follower.objective.is_smooth) or structure.copies:
        return None
    pattern = follower_pattern(model, with_params=False)
    if pattern is None or np.bincount(pattern.blocks).max() > _SETTINGS.largest_block:
        return None
    return Blockwise(Dense(tuple(pattern.blocks.tolist())))


def layout_for(facts: Facts, model: Model, algebra: Solver) -> Layout:
    """Return how a convex follower's matrices are stored. Where entries won't do, `algebra`."""
    structure = model.structure
    is_dense = algebra == Dense() or structure.m <= LARGEST_SMALL
    is_dense &= structure.m * structure.follower.num_constraints <= _SETTINGS.most_dense_entries
    return band_of(facts, model) or (None if is_dense else algebra)


def band_of(facts: Facts, model: Model) -> Band | None:
    """Return the order in which a large follower's equations are a narrow band, if there is one."""
    structure = model.structure
    if structure.m <= _SETTINGS.always_dense or structure.auxiliary:
        return None
    return facts.cache.kept((band_of, structure), lambda: _band(model))


def _band(model: Model) -> Band | None:
    pattern = follower_pattern(model, with_params=False)
    if pattern is None:
        return None
    parts = pattern.rows, pattern.left, pattern.right
    if max(np.diff(part.indptr).max(initial=0) for part in parts) > _SETTINGS.widest_band:
        return None
    hessian = pattern.left.T @ pattern.right
    count = model.structure.follower.num_general
    band = Band(*map(Pattern.of, (hessian + hessian.T, pattern.rows[:count], pattern.rows[count:])))
    return (
        band
        if band.width <= min(_SETTINGS.widest_band, model.structure.m / _SETTINGS.band_aspect)
        else None
    )


def linear_solver_for(facts: Facts, model: Model, may_use_host: bool) -> Solver:
    """Return `choose_solver`'s choice, which is kept unless the zeros in params count."""
    if any(function.reads_params for function in model.structure.follower.functions if function):
        return choose_solver(model, may_use_host)
    key = choose_solver, model.structure, may_use_host
    return facts.cache.kept(key, lambda: choose_solver(model, may_use_host))


def choose_solver(model: Model, may_use_host: bool = True) -> Solver:
    level = model.structure.follower
    size = model.structure.m
    if size > MOST_VARIABLES:
        raise ValueError(
            f"This model is too large: the follower has {size:,} variables, and the limit is "
            f"{MOST_VARIABLES:,}. Split it, or aggregate its data."
        )
    if size <= _SETTINGS.always_dense:
        return Dense()
    may_use_host = may_use_host and (
        size > _SETTINGS.largest_dense or optional("qdldl") is not None
    )
    pattern = follower_pattern(model, with_params=True)
    labels = np.zeros(size, int) if pattern is None else pattern.blocks
    counts = np.bincount(labels).astype(float)
    blocks = Dense(tuple(labels.tolist()) if len(counts) > 1 else ())
    fits = (
        counts.max() <= _SETTINGS.largest_dense
        and len(counts) * counts.max() ** 2 <= _SETTINGS.most_dense_entries
    )
    if fits and counts.max() <= _SETTINGS.always_dense:
        return blocks
    if pattern is not None and may_use_host:
        most = min(
            _SETTINGS.most_sparse_entries,
            _SETTINGS.dense_share * counts @ counts if fits else np.inf,
        )
        widths = np.diff(pattern.left.indptr).astype(float) * np.diff(pattern.right.indptr)
        if widths.max(initial=0) <= most and widths.sum() <= 100 * most:
            hessian = pattern.left.T @ pattern.right
            hessian = (hessian + hessian.T).tocsr()
            is_narrow = np.diff(hessian.indptr).max() <= _SETTINGS.longest_sparse_column
            if is_narrow and hessian.nnz + pattern.rows.nnz <= most:
                return Sparse.of(hessian, pattern.rows)
    # Constraints make the equations too ill-conditioned for conjugate gradients to be the first
    # choice.
    if level.num_constraints and fits and counts.max() <= _SETTINGS.largest_quick:
        return blocks
    if constraints := _constraint_solver(model, may_use_host):
        return ConjugateGradients(constraints=constraints)
    if level.num_constraints and fits:
        return blocks
    if (rows := level.num_constraints - level.is_bound.sum()) > _SETTINGS.largest_dense:
        raise ValueError(
            f"This model is too large: {counts.max():,.0f} of the follower's variables are densely "
            f"coupled, under {rows:,} rows. What would fit is dense "
            f"blocks of up to {_SETTINGS.largest_dense:,} variables, a sparse model of up to "
            f"{_SETTINGS.most_sparse_entries:,} entries, or bounds and at most "
            f"{_SETTINGS.largest_dense:,} rows."
        )
    return ConjugateGradients()


def _constraint_solver(model: Model, may_use_host: bool) -> Solver | None:
    """Return a solver for sparse constraints beside a diagonal Hessian, as in a large lasso."""
    level = model.structure.follower
    pattern = (
        follower_pattern(model, True, with_objective=False) if level.ineq or level.eq else None
    )
    if pattern is None:
        return None
    if np.bincount(pattern.blocks).max() <= _SETTINGS.longest_sparse_row:
        return Dense(tuple(pattern.blocks.tolist()))
    if may_use_host and np.diff(pattern.rows.indptr).max() <= _SETTINGS.longest_sparse_row:
        return Sparse.of(sp.csr_array((model.structure.m,) * 2), pattern.rows)
    return None
