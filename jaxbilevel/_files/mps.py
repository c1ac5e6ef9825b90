"""Bilevel programs in MPS + AUX files, the format of MibS and BOBILib."""

import os
from dataclasses import dataclass
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp

from jaxbilevel._files import auxiliary, lp_format, lp_tokens, mps_format
from jaxbilevel._files.single_level import SingleLevel
from jaxbilevel._files.text import MOST_BYTES, NOT_UTF_8, UNDECODED, Fault, read_text
from jaxbilevel._model.problem import Level, Named, Problem

_AUX_ENDINGS = ".aux", ".AUX", ".aux.gz", ".txt"


@dataclass(frozen=True, eq=False)
class Affine(Named):
    """The function matrix (x, y) + constant. It traces to a few operations, whatever its size."""

    matrix: sp.sparray  # a SciPy sparse array
    constant: np.ndarray

    def __call__(self, x: jax.Array, y: jax.Array) -> jax.Array:
        entries = self.matrix.tocoo()
        z = jnp.concatenate([x, y])
        terms = entries.data.astype(z.dtype) * z[entries.col]
        return jnp.asarray(self.constant, z.dtype).at[entries.row].add(terms)


@dataclass(frozen=True, eq=False)
class MpsModel:
    """What `read_mps` returns. Each of the problem's functions has its `matrix` and `constant`.

    Attributes:
        problem: The bilevel program, on vectors x and y.
        x0: The point within the bounds that is nearest to zero.
        y0: Likewise.
        x_names: The name of each entry's column.
        y_names: Likewise.
        row_names: The name of each entry of "leader ineq", "leader eq", "follower ineq" and
            "follower eq". A row with two different sides stands twice.
    """

    problem: Problem
    x0: np.ndarray
    y0: np.ndarray
    x_names: tuple[str, ...]
    y_names: tuple[str, ...]
    row_names: dict[str, tuple[str, ...]]


def read_mps(path: str | os.PathLike[str], aux: str | os.PathLike[str] | None = None) -> MpsModel:
    """Read a linear bilevel program from an MPS or LP file, which may be gzipped, and its AUX file.

    By default that is the file beside it that ends in ".aux" or ".txt". A fault in either is a
    `ValueError` that gives the file and the line.
    """
    path = Path(path)
    whole = _read_single_level(path)
    aux = _beside(path) if aux is None else Path(aux)
    known_names = {*whole.columns, *whole.rows}
    lists = auxiliary.parse(read_text(aux, MOST_BYTES // 10), str(aux), known_names)
    if lists.words["IB"]:
        whole = _with_interdiction(whole, lists)
    columns = lists.places("LC", whole.columns, "column")
    rows = lists.places("LR", whole.rows, "row")
    if not columns:
        raise lists.error(lists.words["N"][0].line, "the follower needs at least one column.")
    cost = np.zeros(len(whole.columns))
    cost[columns] = lists.numbers("LO")
    is_y = np.isin(np.arange(len(cost)), columns)
    is_followers = np.isin(np.arange(len(whole.rows)), rows)
    crossed = np.flatnonzero(whole.lower > whole.upper)
    if len(crossed):
        raise ValueError(f"{path}: the bounds of column {whole.columns[crossed[0]]} are crossed.")
    order = np.argsort(is_y, kind="stable")
    followers_part = whole._replace(cost=cost, offset=0.0, maximize=lists.sense < 0)
    leader, x_names = _level(whole, ~is_y, ~is_followers, order)
    follower, y_names = _level(followers_part, is_y, is_followers, order)
    start = np.clip(0.0, whole.lower, whole.upper)
    row_names = {
        f"{name} {block}": getattr(getattr(level, block), "names", ())
        for name, level in (("leader", leader), ("follower", follower))
        for block in ("ineq", "eq")
    }
    return MpsModel(
        problem=Problem(leader, follower),
        x0=start[~is_y],
        y0=start[is_y],
        x_names=x_names,
        y_names=y_names,
        row_names=row_names,
    )


def _read_single_level(path: Path) -> SingleLevel:
    text = read_text(path)
    is_lp = lp_tokens.is_lp(text) or ".lp" in (ending.lower() for ending in path.suffixes[-2:])
    try:
        program = (lp_format if is_lp else mps_format).parse(text)
    except Fault as fault:
        raise ValueError(f"{path}, {fault}") from None
    for name in filter(UNDECODED.search, program.columns + program.rows):
        raise ValueError(f"{path}, in the name {name[:40]!r}: {NOT_UTF_8}")
    return program


def stem_of(path: Path) -> Path:
    """Return the path of an MPS or LP file without its endings."""
    stem = path.with_suffix("") if path.suffix.lower() == ".gz" else path
    return stem.with_suffix("") if stem.suffix.lower() in (".mps", ".lp") else stem


def models_sharing_aux(path: Path) -> list[Path]:
    """Return the other MPS and LP files beside this one whose AUX file has the same name."""
    others = (each for each in path.parent.iterdir() if each.name != path.name)
    return [each for each in others if each != stem_of(each) == stem_of(path) and _aux_of(each)]


def _aux_of(path: Path) -> Path | None:
    places = (Path(f"{stem_of(path)}{ending}") for ending in _AUX_ENDINGS)
    return next(filter(Path.is_file, places), None)


def _beside(path: Path) -> Path:
    if found := _aux_of(path):
        return found
    raise FileNotFoundError(
        f"There is no AUX file {stem_of(path)}.aux beside {path}. Name it with aux= or --aux."
    )


def _level(
    whole: SingleLevel, own_columns: np.ndarray, own_rows: np.ndarray, order: np.ndarray
) -> tuple[Level, tuple[str, ...]]:
    """Return the level with these columns and rows, and its variables' names.

    `order` lists the columns of x, and then those of y.
    """
    least = whole.row_lower
    most = whole.row_upper
    matrix = whole.matrix[:, order]

    def block(rows: np.ndarray, signs: np.ndarray) -> Affine | None:
        if not len(rows):
            return None
        constant = -signs * np.where(signs > 0, most[rows], least[rows])
        signed = sp.csr_array(sp.diags_array(1.0 * signs) @ matrix[rows])
        return Affine(signed, constant, names=tuple(whole.rows[row] for row in rows))

    rows, sides = np.nonzero(
        np.isfinite(np.c_[most, least]) & (own_rows & (least != most))[:, None]
    )
    equal = np.flatnonzero(own_rows & (least == most))
    names = tuple(whole.columns[column] for column in np.flatnonzero(own_columns))
    level = Level(
        Affine(sp.csr_array(whole.cost[None, order]), np.array([whole.offset]), names=names),
        ineq=block(rows, 1 - 2 * sides),
        eq=block(equal, np.ones(len(equal))),
        bounds=(whole.lower[own_columns], whole.upper[own_columns]),
        maximize=whole.maximize,
        integer=whole.is_integer[own_columns],
    )
    return level, names


def _with_interdiction(file: SingleLevel, lists: auxiliary.Auxiliary) -> SingleLevel:
    """Return the whole program of a file that holds only the follower.

    A binary for each column comes first. The rows are the budget, the file's, and y + u x <= u.
    """
    costs = lists.numbers("IC")
    (budget,) = lists.numbers("IB")[:1]
    size = len(file.columns)
    line = lists.words["IB"][0].line
    lists.single("IB")
    if len(costs) != size:
        raise lists.error(
            line, f"there are {len(costs)} values of IC for the MPS file's {size} columns."
        )
    if not np.isfinite(file.upper).all():
        name = file.columns[np.isfinite(file.upper).argmin()]
        raise lists.error(
            line, f"column {name} can be interdicted, so it needs a finite upper bound."
        )
    blocks = [
        [sp.csr_array([costs]), None],
        [None, file.matrix],
        [sp.diags_array(file.upper), sp.eye_array(size)],
    ]
    names = [f"interdict_{name}" for name in file.columns]
    if taken := {*names, "interdiction_budget"} & {*file.columns, *file.rows}:
        raise lists.error(line, f"the name {min(taken)} is needed for the leader, but is taken.")
    return file._replace(
        columns=names + file.columns,
        rows=["interdiction_budget", *file.rows, *names],
        cost=np.r_[np.zeros(size), -file.cost],
        offset=-file.offset,
        matrix=sp.block_array(blocks, format="csr"),
        row_lower=np.r_[-np.inf, file.row_lower, np.full(size, -np.inf)],
        row_upper=np.r_[budget, file.row_upper, file.upper],
        lower=np.r_[np.zeros(size), file.lower],
        upper=np.r_[np.ones(size), file.upper],
        is_integer=np.r_[np.ones(size, bool), file.is_integer],
    )
