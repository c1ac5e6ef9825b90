"""`write_mps`: a linear model as files for MibS, or for a colleague."""

import os
from pathlib import Path

import jax
import numpy as np
import scipy.sparse as sp

from jaxbilevel._analysis.polynomial import Polynomial
from jaxbilevel._api.table import Labels
from jaxbilevel._files import writing
from jaxbilevel._files.mps import models_sharing_aux, stem_of
from jaxbilevel._files.single_level import INFINITE, SingleLevel
from jaxbilevel._model.coefficients import host_level, level_polynomials
from jaxbilevel._model.model import LevelStructure, Model
from jaxbilevel._model.problem import Problem, PyTree, check_problem
from jaxbilevel._model.reading import read
from jaxbilevel._runtime.arrays import in_float64
from jaxbilevel._runtime.compat import is_transformed


def write_mps(
    path: str | os.PathLike[str], problem: Problem, x0: PyTree, y0: PyTree, params: PyTree = None
) -> None:
    """Save a linear model as an MPS file, and beside it an AUX file that ends in ".aux".

    `read_mps` gives the same model back, on flat vectors. What the format cannot hold is a
    `ValueError` that names the function at fault, and then no file is written or changed. Nor is
    one if the AUX file may be another model's, which is a `FileExistsError`.

    Args:
        path: Of the MPS file. It is gzipped if this ends in ".gz".
        problem: One leader over one follower, with functions that are affine in x and y together.
        x0: Gives the shape of x. The keys of a dict and the labels of pandas objects become names.
        y0: Likewise.
        params: The data, which is written into the coefficients.
    """
    path = Path(path)
    check_problem(problem, "write_mps", "Its files hold one optimistic leader and one follower.")
    if ".lp" in (ending.lower() for ending in path.suffixes[-2:]):
        raise ValueError(f"write_mps writes no LP format, so {path.name} should end in .mps.")
    if is_transformed():
        raise ValueError("write_mps needs plain numbers. Call it outside jit, vmap and grad.")
    model = _flat(problem, x0, y0, params)
    # A key yields other numbers in float64. Any other model keeps all its data's digits there.
    with jax.enable_x64(in_float64() or not _draws_numbers(model)):
        model = _flat(problem, x0, y0, params)
        program, follower = _as_matrices(model, Labels.of(problem, x0, y0))
    aux = Path(f"{stem_of(path)}.aux")
    lines = {path: writing.mps_lines(program), aux: writing.aux_lines(follower)}
    files = {place: writing.as_bytes(place, own) for place, own in lines.items()}
    if not (aux.exists() and aux.read_bytes() == files[aux]):
        _check_aux_is_free(path, aux)
    writing.write_together(files)


def _flat(problem: Problem, x0: PyTree, y0: PyTree, params: PyTree) -> Model:
    reading, _ = read(problem, x0, y0, params)
    assert reading.tree.flat
    return reading.tree.flat.with_params(reading.params)


def _draws_numbers(model: Model) -> bool:
    levels = model.structure.leader, model.structure.follower
    functions = (each for level in levels for each in (*level.functions, level.bounds) if each)
    return any("random_bits" in each.graph.operations for each in functions)


def _check_aux_is_free(path: Path, aux: Path) -> None:
    if others := models_sharing_aux(path):
        raise FileExistsError(
            f"{others[0].name} would then be read with the new {aux.name}, which is for another "
            f"model. Give {path.name} another name, or another folder."
        )
    if aux.exists() and not path.exists():
        raise FileExistsError(
            f"{aux} exists without {path.name}, and so may belong to another model. Remove it, or "
            f"give {path.name} another name."
        )


def _as_matrices(model: Model, labels: Labels) -> tuple[SingleLevel, writing.FollowerPart]:
    structure = model.structure
    if structure.reads_multipliers:
        raise ValueError("leader reads_multipliers: an MPS file has no multipliers.")
    F, G, *x_box = _read_level(model, "leader")
    f, g, *y_box = _read_level(model, "follower")
    follower_cost = f.linear.toarray()[0]
    if f.constant[0] or follower_cost[: structure.n].any():
        raise ValueError(
            "The follower objective has a constant or a term in x alone, which an AUX file cannot "
            "hold. Leave those out: they change no reply."
        )
    levels = {"leader": structure.leader, "follower": structure.follower}
    is_equality = np.concatenate([~each.is_inequality[~each.is_bound] for each in levels.values()])
    columns = [name for pair in levels.items() for name in _column_names(*pair, labels)]
    rows = [name for pair in levels.items() for name in _row_names(*pair, labels)]
    sides = -np.r_[G.constant, g.constant]
    program = SingleLevel(
        columns=writing.readable_names(columns),
        rows=writing.readable_names(rows, [writing.OBJECTIVE]),
        cost=F.linear.toarray()[0],
        offset=F.constant[0],
        maximize=structure.leader.sign < 0,
        matrix=sp.vstack([G.linear, g.linear]),
        row_lower=np.where(is_equality, sides, -np.inf),
        row_upper=sides,
        lower=np.r_[x_box[0], y_box[0]],
        upper=np.r_[x_box[1], y_box[1]],
        is_integer=structure.is_integer,
    )
    return program, writing.FollowerPart(
        columns=structure.n + np.arange(structure.m),
        rows=np.arange(len(G.constant), len(sides)),
        cost=follower_cost[structure.n :],
        maximize=structure.follower.sign < 0,
    )


def _read_level(model: Model, name: str) -> tuple[Polynomial, Polynomial, np.ndarray, np.ndarray]:
    """Return the objective with the user's sign, the rows that are no bounds, and the bounds."""
    structure = model.structure
    level = getattr(structure, name)
    for function in filter(None, level.functions):
        if function.degree > 1:
            raise ValueError(
                f"The {function.name} is not affine in x and y together, so an MPS file cannot "
                "hold it."
            )
    data = jax.tree.map(np.asarray, host_level(model, follower=name == "follower"))
    objective, rows, lower, upper = level_polynomials(level, data, structure.n + structure.m)
    is_ineq = level.is_inequality & ~level.is_bound
    numbers = {
        "objective": [objective.constant, objective.linear.data],
        "ineq": [rows.constant[is_ineq], rows.linear[is_ineq].data],
        "eq": [rows.constant[~level.is_inequality], rows.linear[~level.is_inequality].data],
        "bounds": [lower[lower != -np.inf], upper[upper != np.inf]],
    }
    for part, arrays in numbers.items():
        if not (np.abs(np.concatenate(arrays)) < INFINITE).all():
            raise ValueError(
                f"A number in the {name} {part} is NaN or at least {INFINITE:g}, which an MPS "
                "file cannot hold."
            )
    if (lower > upper).any():
        raise ValueError(f"The {name} bounds are crossed, which an MPS file cannot hold.")
    return (
        Polynomial(*(level.sign * part for part in objective)),
        Polynomial(rows.constant[~level.is_bound], rows.linear[~level.is_bound], {}),
        lower,
        upper,
    )


def _column_names(name: str, level: LevelStructure, labels: Labels) -> list[str]:
    variables = level.variables.unpack(np.zeros(level.variables.size))
    return labels.names(name, variables, stem="x" if name == "leader" else "y")


def _row_names(name: str, level: LevelStructure, labels: Labels) -> list[str]:
    return [
        row
        for block, function in (("ineq", level.ineq), ("eq", level.eq))
        if function
        for row in labels.names(
            f"{name} {block}",
            function.output.unpack(np.zeros(function.output.size)),
            stem=f"{name}_{block}",
        )
    ]
