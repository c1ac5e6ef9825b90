"""Label constraints by the pandas objects from which they are computed."""

from collections.abc import Iterator
from typing import Any

import jax

from jaxbilevel._analysis.labels import Axes, output_axes
from jaxbilevel._model.params import has_labels, is_number_list
from jaxbilevel._model.problem import Problem, PyTree
from jaxbilevel._model.reading import Reading


def row_labels(
    problem: Problem, reading: Reading, x0: PyTree, y0: PyTree, params: PyTree
) -> dict[str, list[list[Any]]]:
    """Return the axes of each array of constraints that has labels, under its level and path."""
    if not any(map(has_labels, jax.tree.leaves((x0, y0, params)))):
        return {}
    layout = reading.layout
    of_params = list(_of_params(params, reading.shaped_params))
    variables = [] if any(layout.arrangements) else jax.tree.leaves((x0, y0), is_number_list)
    found = {}
    levels = layout.leaders.levels + layout.followers.levels
    for name, level in zip(problem.levels, levels, strict=True):
        for kind, function in (("ineq", level.ineq), ("eq", level.eq)):
            if function is None:
                continue
            graph = function.expanded
            inputs = dict(zip(function.params, of_params, strict=True))
            if len(variables) == sum(function.variable_leaves[:2]):
                inputs |= dict(zip(function.variables, map(_axes, variables), strict=False))
            outputs = output_axes(graph, {value: axes for value, axes in inputs.items() if axes})
            arrays = jax.tree.leaves_with_path(function.output.abstract())
            for (path, array), axes in zip(arrays, outputs, strict=True):
                if any(axes) and len(axes) == array.ndim:
                    pairs: Any = zip(axes, array.shape, strict=True)
                    key = f"{name} {kind}{jax.tree_util.keystr(path)}"
                    found[key] = [list(labels or range(size)) for labels, size in pairs]
    return found


def _axes(leaf: Any) -> Axes:
    """Return the labels of each axis. Those that only count from zero are none."""
    axes = (tuple(axis) for axis in leaf.axes) if has_labels(leaf) else ()
    return tuple(None if axis == tuple(range(len(axis))) else axis for axis in axes)


def _of_params(params: PyTree, as_read: PyTree) -> Iterator[Axes]:
    """Yield the labels of each array that the functions get."""
    given, structure = jax.tree.flatten(params, is_number_list)
    for leaf, read in zip(given, structure.flatten_up_to(as_read), strict=True):  # type: ignore[attr-defined]
        axes, lengths = _axes(leaf), getattr(leaf, "shape", ())
        if isinstance(read, dict):  # a table by its columns, or a series by its entries
            axes, lengths = axes[:-1], lengths[:-1]
        for array in (each for each in jax.tree.leaves(read) if hasattr(each, "shape")):
            if len(axes) == len(array.shape) or not axes:
                yield axes
                continue
            # It has lost the axis of a batch, which only the shapes can show.
            lost = [k for k in range(len(axes)) if lengths[:k] + lengths[k + 1 :] == array.shape]
            yield axes[: lost[0]] + axes[lost[0] + 1 :] if len(lost) == 1 else ()
