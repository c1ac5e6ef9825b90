"""A solution's variables and constraints under the user's own names, and as a table."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, Self

import jax
import numpy as np

from jaxbilevel._api import report
from jaxbilevel._model.multipliers import LevelMultipliers
from jaxbilevel._model.problem import Named, Problem, PyTree
from jaxbilevel._model.status import Status, Termination
from jaxbilevel._runtime.arrays import is_traced

_BLOCKS = {"ineq": "ineq", "lower": "bounds lower", "upper": "bounds upper", "eq": "eq"}
_MOST_COLUMNS = 50  # entries of x in a summary
_MOST_NAMED = 12  # constraints in a message, or variables in a report


@dataclass(frozen=True)
class Labels:
    """The labels of variables and constraints, from pandas or a file. JAX tells no two apart."""

    axes: dict[str, list[list[Any]]] = field(default_factory=dict, compare=False)
    of_files: frozenset[str] = field(default=frozenset(), compare=False)  # keys of those names

    @classmethod
    def of(cls, problem: Problem, x0: PyTree, y0: PyTree, of_rows: Any = None) -> Self:
        """`of_rows` has the axes of any constraints that have labels, by their keys."""
        functions: dict[str, Any] = {}
        for name, level in problem.levels.items():
            functions |= {name: level.objective, f"{name} ineq": level.ineq, f"{name} eq": level.eq}
        of_files = {
            key: [list(function.names)]
            for key, function in functions.items()
            if isinstance(function, Named) and function.names
        }
        of_tables = {
            level + jax.tree_util.keystr(path): [list(axis) for axis in leaf.axes]
            for level, tree in (("leader", x0), ("follower", y0))
            for path, leaf in jax.tree.leaves_with_path(tree)
            if hasattr(leaf, "to_numpy") and hasattr(leaf, "axes")
        }
        axes = (of_rows or {}) | of_files | of_tables
        return cls(axes, frozenset(of_files.keys() - of_tables.keys()))

    def plain(self) -> list[Any]:
        """Return them for JSON, which is to write as text any label that it cannot hold."""
        return [self.axes, sorted(self.of_files)]

    @classmethod
    def of_plain(cls, plain: list[Any]) -> Self:
        def label(read: Any) -> Any:
            return tuple(read) if isinstance(read, list) else read

        axes = {key: [list(map(label, axis)) for axis in own] for key, own in plain[0].items()}
        return cls(axes, frozenset(plain[1]))

    def by_name(self, level: str, variables: PyTree) -> PyTree:
        """Return a short vector of variables as text with their labels, if they have any."""
        axes = self.axes.get(level, [])
        if len(axes) != 1 or not 0 < len(axes[0]) <= _MOST_NAMED or is_traced(variables):
            return variables
        pairs = zip(axes[0], np.asarray(variables) + 0.0, strict=True)
        return ", ".join(f"{label} = {value:.8g}" for label, value in pairs)

    def leader_row(self, row: str) -> str:
        """Return a row such as ``ineq[2]`` with its label, if it has one, for its index."""
        block, _, index = row.removesuffix("]").rpartition("[")
        axes = self.axes.get(f"leader {block}")
        return f"{block}[{axes[0][int(index)]}]" if axes and len(axes) == 1 else row

    def names(self, level: str, tree: PyTree, stem: str, batch: int = 0) -> list[str]:
        """Return a name for each entry, such as ``x.toll[3]``, or the one that a file gave it."""
        found = []
        for path, entries, _ in self.entries(level, tree, batch):
            if level in self.of_files:
                return list(map(str, entries))
            array = stem + re.sub(r"\['([^']*)'\]", r".\1", path)
            places = (entry if isinstance(entry, tuple) else (entry,) for entry in entries)
            found += [
                array if place == (None,) else f"{array}[{','.join(map(str, place))}]"
                for place in places
            ]
        return found

    def entries(self, level: str, tree: PyTree, batch: int) -> Iterator[tuple[str, list[Any], Any]]:
        """Yield each array's path, its entries' labels, and the array as [*batch, entries].

        `level` is the key of its labels: a level for its variables, or a level and a block.
        """
        for path, leaf in jax.tree.leaves_with_path(tree):
            if isinstance(getattr(leaf, "dtype", None), np.dtype):
                name = jax.tree_util.keystr(path)
                shape = leaf.shape[batch:]
                axes = self.axes.get(f"{level}{name}") or [list(range(n)) for n in shape]
                places = (
                    tuple(a[i] for a, i in zip(axes, at, strict=True)) for at in np.ndindex(shape)
                )
                labels = [place[0] if len(place) == 1 else place or None for place in places]
                yield name, labels, np.reshape(np.asarray(leaf), (*leaf.shape[:batch], len(labels)))


def _by_level(rows: Any) -> dict[str, Any]:
    """Return each player's part of the constraints or multipliers, under the player's name."""
    found: dict[str, Any] = {}
    for role in ("leader", "follower") if rows is not None else ():
        own = getattr(rows, role)
        found |= {role: own} if isinstance(own, LevelMultipliers | None) else _by_player(role, own)
    return found


def _by_player(role: str, parts: Any) -> dict[str, Any]:
    pairs = parts.items() if isinstance(parts, dict) else enumerate(parts)
    return {f"{role}[{key!r}]": part for key, part in pairs}


def conflict_sentence(conflict: Any, instance: tuple[int, ...], labels: Labels) -> str:
    """Return the names of the constraints that are marked in one instance, as a sentence."""
    names = []
    for level, marks in _by_level(conflict).items():
        for block, title in _BLOCKS.items():
            own = level if block in ("lower", "upper") else f"{level} {block}"
            for path, entries, flags in labels.entries(own, getattr(marks, block), len(instance)):
                indices = (str(entries[i]).strip("()") for i in np.flatnonzero(flags[instance]))
                names += [
                    f"{level} {title}{path}" + f"[{i}]" * (entries != [None]) for i in indices
                ]
    more = f", and {len(names) - _MOST_NAMED} more" * (len(names) > _MOST_NAMED)
    if len(names) <= 1:
        return "".join(f"This constraint cannot be met: {name}." for name in names)
    return f"These constraints cannot all be met: {', '.join(names[:_MOST_NAMED])}{more}."


def _pandas() -> Any:
    try:
        import pandas
    except ImportError as error:
        raise ImportError("A solution's table needs pandas: pip install pandas.") from error
    return pandas


def as_summary(solution: Any) -> Any:
    pd = _pandas()
    batch = np.ndim(solution.status)
    count = np.size(solution.status)

    def column(values: Any) -> np.ndarray:
        return np.broadcast_to(values, np.shape(solution.status)).ravel()

    def by_name(name: str, level: str, tree: PyTree) -> dict[str, np.ndarray]:
        arrays = [a.reshape(count, -1) for *_, a in solution.labels.entries(level, tree, batch)]
        names = solution.labels.names(level, tree, name, batch)
        return dict(zip(names, (entry for array in arrays for entry in array.T), strict=True))

    columns = {
        "status": [report.name(Status(each)) for each in column(solution.status)],
        "success": column(solution.success),
        "proved": column(solution.proved),
        **by_name("leader_value", "", solution.leader_value),
        **by_name("follower_value", "", solution.follower_value),
        "bound": column(solution.bound),
        "gap": column(_relative_gap(solution)),
        "violation": column(solution.violation),
        "termination": [report.name(Termination(each)) for each in column(solution.termination)],
    }
    if sum(map(np.size, jax.tree.leaves(solution.x))) <= _MOST_COLUMNS * count:
        of_x = by_name("x", "leader", solution.x)
        columns |= {f"x[{name}]" if name in columns else name: a for name, a in of_x.items()}
    return pd.DataFrame(columns, pd.RangeIndex(count, name="instance"))


def _relative_gap(solution: Any) -> np.ndarray:
    if not hasattr(solution.leader_value, "shape"):  # several leaders have no bound
        return np.array(np.nan)
    value = np.asarray(solution.leader_value)
    apart = np.abs(value - np.asarray(solution.bound))
    with np.errstate(all="ignore"):
        return np.where(solution.success, np.where(apart == 0, 0, apart / np.abs(value)), np.nan)


def as_frame(solution: Any) -> Any:
    pd = _pandas()
    batch = np.shape(solution.status)
    labels = solution.labels
    parts = []

    def add(level: str, kind: str, **trees: PyTree) -> None:
        is_variable = kind in ("variable", "lower", "upper")
        own = level if is_variable else f"{level} {kind}"
        trees = {column: tree for column, tree in trees.items() if tree is not None}
        for found in zip(
            *(labels.entries(own, t, len(batch)) for t in trees.values()), strict=True
        ):
            path, entries, _ = found[0]
            count = int(np.prod(batch))
            table = {
                "instance": np.repeat(np.arange(count), len(entries)),
                "level": level,
                "kind": kind,
                "name": ("yx"[level.startswith("leader")] if is_variable else kind) + path,
                "label": pd.Series(entries * count, dtype=object),
            }
            numbers = {column: a.ravel() for column, (_, _, a) in zip(trees, found, strict=True)}
            parts.append(pd.DataFrame(table | numbers))

    all_slacks = _by_level(solution.slacks)
    all_multipliers = _by_level(solution.multipliers)
    players: dict[str, Any] = {}
    for role, whole in (("leader", solution.x), ("follower", solution.y)):
        if role in all_slacks or not all_slacks:
            players[role] = whole
        else:
            is_stacked = hasattr(whole, "shape")
            players |= _by_player(role, np.moveaxis(whole, len(batch), 0) if is_stacked else whole)
    for level, variables in players.items():
        add(level, "variable", value=variables)
        slacks = all_slacks.get(level)
        multipliers = all_multipliers.get(level)
        for kind in _BLOCKS:
            slack = getattr(slacks, kind, None)
            value = variables if kind in ("lower", "upper") else jax.tree.map(np.negative, slack)
            if slack is not None:
                add(
                    level,
                    kind,
                    value=value,
                    slack=slack,
                    multiplier=getattr(multipliers, kind, None),
                )
    columns = ["instance", "level", "kind", "name", "label", "value", "slack", "multiplier"]
    frame = pd.concat(parts, ignore_index=True).reindex(columns=columns)
    frame = frame[frame["slack"] != np.inf].sort_values(
        "instance", kind="stable", ignore_index=True
    )
    return frame if batch else frame.drop(columns="instance")
