"""Read from a follower's structure the linear algebra, cones and blocks that suit it."""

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

# Measured crossovers, in variables of the largest independent block.
_ALWAYS_DENSE = 80
_LARGEST_DENSE = 3000  # a step then takes seconds
_LARGEST_QUICK = 1500  # beyond it, conjugate gradients beat dense factors under sparse constraints
_DENSE_SHARE = 0.15  # of a block's entries; below it, sparse factors are faster
_MOST_DENSE_ENTRIES = 30_000_000  # over all blocks
_MOST_SPARSE_ENTRIES = 5_000_000
_LONGEST_SPARSE_COLUMN = 2000  # the Hessian takes a product for each entry of its longest column
_LONGEST_SPARSE_ROW = 20  # entries of a constraint that a preconditioner keeps exactly
_WIDEST_BAND = 48  # a wider one is factored faster by a library
_BAND_ASPECT = 4  # times its width: the least length of a band that beats dense factors
_LARGEST_BLOCK = 20  # variables; drawn starts would miss the basins of a larger one
_LARGEST_GAME = 5000  # y and its multipliers; each step factors a dense matrix
MOST_VARIABLES = 1_000_000
LARGEST_SMALL = 100  # variables; beyond them one Newton solve beats a search of a convex model


def conic_solver_for(facts: Facts, model: Model) -> Convex | None:
    """Return the solver for a follower with cones, if it has any, and may be convex and dense."""
    form = conic_form(facts, model)
    if form is None or form.model(model).structure.convexity == Convexity.UNKNOWN:
        return None
    rows = len(form.origins)
    fits = max(model.structure.m, *(cone.size for cone in form.cones.cones)) <= _LARGEST_DENSE
    return Convex(form=form) if fits and model.structure.m * rows <= _MOST_DENSE_ENTRIES else None


def game_rejection(structure: Structure) -> str | None:
    size = structure.m + structure.follower.num_constraints
    if size <= _LARGEST_GAME or not structure.copies:
        return None
    return (
        f"This game is too large: its followers have {size:,} variables and constraints, and the "
        f"limit is {_LARGEST_GAME:,}. Merge followers or periods."
    )


def blockwise_for(model: Model) -> Blockwise | None:
    """Return the search of a large, smooth and nonconvex follower, if its blocks are small."""
    structure = model.structure
    is_due = structure.convexity == Convexity.UNKNOWN and structure.m > LARGEST_SMALL
    if not (is_due and structure.follower.objective.is_smooth) or structure.copies:
        return None
    pattern = follower_pattern(model, with_params=False)
    if pattern is None or np.bincount(pattern.blocks).max() > _LARGEST_BLOCK:
        return None
    return Blockwise(Dense(tuple(pattern.blocks.tolist())))


def layout_for(facts: Facts, model: Model, algebra: Solver) -> Layout:
    """Return how a convex follower's matrices are stored. Where entries won't do, `algebra`."""
    structure = model.structure
    is_dense = algebra == Dense() or structure.m <= LARGEST_SMALL
    is_dense &= structure.m * structure.follower.num_constraints <= _MOST_DENSE_ENTRIES
    return band_of(facts, model) or (None if is_dense else algebra)


def band_of(facts: Facts, model: Model) -> Band | None:
    """Return the order in which a large follower's equations are a narrow band, if there is one."""
    structure = model.structure
    if structure.m <= _ALWAYS_DENSE or structure.auxiliary:
        return None
    return facts.cache.kept((band_of, structure), lambda: _band(model))


def _band(model: Model) -> Band | None:
    pattern = follower_pattern(model, with_params=False)
    if pattern is None:
        return None
    parts = pattern.rows, pattern.left, pattern.right
    if max(np.diff(part.indptr).max(initial=0) for part in parts) > _WIDEST_BAND:
        return None
    hessian = pattern.left.T @ pattern.right
    count = model.structure.follower.num_general
    band = Band(*map(Pattern.of, (hessian + hessian.T, pattern.rows[:count], pattern.rows[count:])))
    return band if band.width <= min(_WIDEST_BAND, model.structure.m / _BAND_ASPECT) else None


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
    if size <= _ALWAYS_DENSE:
        return Dense()
    may_use_host = may_use_host and (size > _LARGEST_DENSE or optional("qdldl") is not None)
    pattern = follower_pattern(model, with_params=True)
    labels = np.zeros(size, int) if pattern is None else pattern.blocks
    counts = np.bincount(labels).astype(float)
    blocks = Dense(tuple(labels.tolist()) if len(counts) > 1 else ())
    fits = counts.max() <= _LARGEST_DENSE and len(counts) * counts.max() ** 2 <= _MOST_DENSE_ENTRIES
    if fits and counts.max() <= _ALWAYS_DENSE:
        return blocks
    if pattern is not None and may_use_host:
        most = min(_MOST_SPARSE_ENTRIES, _DENSE_SHARE * counts @ counts if fits else np.inf)
        widths = np.diff(pattern.left.indptr).astype(float) * np.diff(pattern.right.indptr)
        if widths.max(initial=0) <= most and widths.sum() <= 100 * most:
            hessian = pattern.left.T @ pattern.right
            hessian = (hessian + hessian.T).tocsr()
            is_narrow = np.diff(hessian.indptr).max() <= _LONGEST_SPARSE_COLUMN
            if is_narrow and hessian.nnz + pattern.rows.nnz <= most:
                return Sparse.of(hessian, pattern.rows)
    # Constraints make the equations too ill-conditioned for conjugate gradients to be the first
    # choice.
    if level.num_constraints and fits and counts.max() <= _LARGEST_QUICK:
        return blocks
    if constraints := _constraint_solver(model, may_use_host):
        return ConjugateGradients(constraints=constraints)
    if level.num_constraints and fits:
        return blocks
    if (rows := level.num_constraints - level.is_bound.sum()) > _LARGEST_DENSE:
        raise ValueError(
            f"This model is too large: {counts.max():,.0f} of the follower's variables are densely "
            f"coupled, under {rows:,} rows. What would fit is dense "
            f"blocks of up to {_LARGEST_DENSE:,} variables, a sparse model of up to "
            f"{_MOST_SPARSE_ENTRIES:,} entries, or bounds and at most {_LARGEST_DENSE:,} rows."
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
    if np.bincount(pattern.blocks).max() <= _LONGEST_SPARSE_ROW:
        return Dense(tuple(pattern.blocks.tolist()))
    if may_use_host and np.diff(pattern.rows.indptr).max() <= _LONGEST_SPARSE_ROW:
        return Sparse.of(sp.csr_array((model.structure.m,) * 2), pattern.rows)
    return None
