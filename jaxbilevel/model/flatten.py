"""From what the user states to the flat form, with every check that needs no compiling.

A `Problem` is read once for each set of shapes: all its functions together, with the numbers that
they close over at that moment. Under a transformation those may be traced, so it is read afresh.
"""

import functools
import itertools
import weakref
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import jax
import numpy as np

from jaxbilevel.analysis.intervals import Interval, exactly
from jaxbilevel.model.bounds import (
    Bounds,
    bounds_at,
    fingerprint,
    flatten_bounds,
    flatten_mask,
    is_function_of_params,
)
from jaxbilevel.model.convexity import convexity_of
from jaxbilevel.model.model import Convexity, LevelData, LevelStructure, Model, Structure
from jaxbilevel.model.packing import Packing
from jaxbilevel.model.patterns import follower_pattern
from jaxbilevel.model.problem import Coupled, Level, Problem, PyTree, check_problem
from jaxbilevel.model.tracing import trace
from jaxbilevel.runtime.arrays import concrete, is_traced, working_dtype
from jaxbilevel.runtime.compat import is_transformed
from jaxbilevel.runtime.context import warn

MAX_UNKNOWNS = 2500  # of the dense methods, whose time grows with the cube
_SHAPES_KEPT = 8  # for each problem
_MOST_SEARCHED_BLOCKWISE = 200  # variables of y


@dataclass
class Facts:
    """The model as stated, and what holds of its params in every instance of the call.

    In a batch, a leaf of `model.params` that differs is only a shape, and `stacked` has its
    numbers.
    """

    model: Model
    params: PyTree = None  # as the functions take it
    cache: dict[Any, Any] = field(default_factory=dict)  # kept from call to call
    stacked: tuple[Any, ...] = ()  # for each leaf, its instances along axis 0, or None
    is_trusted: bool = True  # what is inferred of it may be used to rewrite it

    def _columns(self) -> list[np.ndarray | None]:
        """Return each leaf's known numbers, along a leading axis of one or of all instances."""
        pairs = itertools.zip_longest(self.model.params, self.stacked)
        found = [(concrete(leaf if own is None else own), own is None) for leaf, own in pairs]
        return [a[None] if is_shared and a is not None else a for a, is_shared in found]

    def param_intervals(self) -> list[Interval | None]:
        """Return the range of each leaf over the instances, or None where it is not known."""

        def over(column: np.ndarray) -> Interval:
            is_shared = len(column) == 1 or (column == column[0]).all()
            return (
                exactly(column[0])
                if is_shared
                else Interval(np.fmin.reduce(column) * 1.0, np.fmax.reduce(column) * 1.0)
            )

        return [None if column is None else over(column) for column in self._columns()]

    def instances(self, model: Model) -> Iterator[Model]:
        """Yield `model` with the params of each instance, as far as they are known."""
        columns = self._columns()
        for number in range(max((len(c) for c in columns if c is not None), default=1)):
            pairs = zip(model.params, columns, strict=True)
            params = (leaf if c is None else c[number % len(c)] for leaf, c in pairs)
            yield replace(model, params=tuple(params))


_read: weakref.WeakKeyDictionary[Problem, dict[Any, Facts | Exception]]
_read = weakref.WeakKeyDictionary()


def flatten(problem: Problem, x: PyTree, y: PyTree, choices: Iterable[PyTree]) -> Facts:
    """Trace the problem for points like x and y, and the first of the `choices` that fits."""
    check_problem(problem, "The paper's methods and the plots")
    if Packing.of(y).size == 0:
        raise ValueError("y0 is empty. The follower needs at least one variable.")
    if working_dtype() == np.float32:
        _warn_of_float32()
    # A change of the bounds, in place, makes all of the problem new.
    known = {} if is_transformed() else _read.setdefault(problem, {})
    limits = fingerprint((problem.leader.bounds, problem.follower.bounds))
    failures = []
    for params in choices:
        leaves, treedef = jax.tree.flatten(params)
        types = tuple((leaf.shape, leaf.dtype) for leaf in leaves)
        key = Packing.of(x), Packing.of(y), treedef, types, limits, working_dtype()
        if key not in known:
            bounds = _fixed_bounds(problem, x, y)
            try:
                shapes = jax.tree.unflatten(
                    treedef, [jax.ShapeDtypeStruct(*entry) for entry in types]
                )
                known[key] = Facts(_flatten(problem, x, y, shapes, bounds))
            except (TypeError, ValueError) as error:
                known[key] = error
        found = known[key]
        if isinstance(found, Facts):
            for stale in list(known)[:-_SHAPES_KEPT]:
                del known[stale]
            return Facts(replace(found.model, params=tuple(leaves)), params, found.cache)
        failures.append(found)
    known.clear()
    # A complaint about a list, which a later reading got past, would mislead.
    raise next((error for error in failures if "list" not in str(error)), failures[-1])


def _fixed_bounds(problem: Problem, x: PyTree, y: PyTree) -> dict[str, Bounds]:
    levels = {"leader": (problem.leader, x), "follower": (problem.follower, y)}
    return {
        name: flatten_bounds(level.bounds, own, name)
        for name, (level, own) in levels.items()
        if level.bounds is not None and not is_function_of_params(level.bounds)
    }


def _flatten(
    problem: Problem, x: PyTree, y: PyTree, params: PyTree, bounds: dict[str, Bounds]
) -> Model:
    variables = {"x": Packing.of(x), "y": Packing.of(y)}
    follower = _flatten_level(problem.follower, "follower", y, variables, params, bounds)
    if problem.leader.reads_multipliers:
        variables["multipliers"] = multiplier_packing(follower[0])
    leader = _flatten_level(problem.leader, "leader", x, variables, params, bounds)
    integer = flatten_mask(problem.leader.integer, x, "leader integer")
    structure = Structure(leader[0], follower[0], problem.leader.reads_multipliers, integer)
    structure = replace(
        structure, integer_y=flatten_mask(problem.follower.integer, y, "follower integer")
    )
    structure = replace(structure, copies=problem.copies if isinstance(problem, Coupled) else ())
    return analysed(Model(structure, (), leader[1], follower[1]))


def multiplier_packing(follower: LevelStructure) -> Packing:
    w = jax.ShapeDtypeStruct((follower.num_constraints,), working_dtype())
    return Packing.of(jax.eval_shape(follower.unpack_multipliers, w))


def analysed(model: Model) -> Model:
    """Return the model with its convexity and sparsity, and with its numbers on the device."""
    structure = replace(model.structure, convexity=convexity_of(model))
    is_analysed = 1 < structure.m <= _MOST_SEARCHED_BLOCKWISE and not structure.follower_is_linear
    if is_analysed and (pattern := follower_pattern(model, with_params=False)):
        blocks = tuple(pattern.blocks.tolist()) if structure.convexity < Convexity.ALWAYS else ()
        structure = replace(structure, blocks=blocks, is_coupled=pattern.is_coupled)
    moving = tuple(map(is_traced, jax.tree.leaves((model.leader_data, model.follower_data))))
    model = replace(model, structure=structure, moving=moving if any(moving) else ())
    return model if is_transformed() else jax.device_put(model)


def _flatten_level(
    level: Level,
    name: str,
    own: PyTree,
    variables: dict[str, Packing],
    params: PyTree,
    known_bounds: dict[str, Bounds],
) -> tuple[LevelStructure, LevelData]:
    objective, in_objective = trace(level.objective, f"{name} objective", variables, params)
    (ineq, in_ineq), (eq, in_eq) = (
        (None, ()) if function is None else trace(function, label, variables, params)
        for function, label in ((level.ineq, f"{name} ineq"), (level.eq, f"{name} eq"))
    )
    if name in known_bounds or level.bounds is None:
        function, bounds = None, known_bounds.get(name) or flatten_bounds(None, own, name)
    else:
        function, bounds = _trace_bounds(level.bounds, name, own, params)
    structure = LevelStructure(
        variables=Packing.of(own),
        offset=0 if name == "leader" else variables["x"].size,
        objective=objective,
        ineq=ineq,
        eq=eq,
        lower_index=bounds.lower_index,
        upper_index=bounds.upper_index,
        sign=-1 if level.maximize else 1,
        bounds=function,
    )
    return structure, LevelData((in_objective, in_ineq, in_eq), bounds.values)


def _trace_bounds(stated: Any, name: str, own: PyTree, params: PyTree) -> tuple[Any, Bounds]:
    """Trace bounds that are a function of params. Their `values` are what that closes over."""
    if params is None:
        raise TypeError(f"{name} bounds are a function of params, but no params was given.")
    found = []

    def values(params: PyTree) -> Any:
        found.append(flatten_bounds(bounds_at(stated, params), own, name))
        return found[-1].values

    function, captured = trace(values, f"{name} bounds", {}, params)
    return function, found[-1]._replace(values=captured)


def too_large_for_dense(structure: Structure, what: str) -> str | None:
    """Return why a dense method cannot take the model, or None if it can."""
    if structure.unknowns <= MAX_UNKNOWNS:
        return None
    return (
        f"This model is too large for {what}: it has {structure.unknowns} unknowns (variables, "
        "plus leader constraints, plus twice the follower constraints), and the limit is "
        f"{MAX_UNKNOWNS}. Call solve without engine, method, penalties and starts, and it "
        "picks an engine for large models."
    )


@functools.cache
def _warn_of_float32() -> None:
    warn(
        "jaxbilevel is computing in float32, JAX's default, with tolerances to match. float64 is "
        "the accurate choice: call jax.config.update('jax_enable_x64', True) at start-up."
    )


def check_positive(name: str, value: Any, *, integer: bool = False) -> None:
    """Refuse a concrete setting that is not positive; traced ones end in a status."""
    if is_traced(value):
        return
    array = np.asarray(value)
    if array.dtype.kind not in ("iu" if integer else "iuf") or (integer and array.ndim):
        kind = "integer" if integer else "number"
        raise TypeError(f"{name} must be a positive {kind}, but is {value!r}.")
    if array.size == 0 or not (np.isfinite(array) & (array > 0)).all():
        raise ValueError(f"{name} must be positive and finite, but is {value!r}.")
