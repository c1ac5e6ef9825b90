"""From what the user states to the flat form, with every check that needs no compiling."""

import functools
import warnings
from collections import OrderedDict
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxbilevel.model.bounds import flatten_bounds
from jaxbilevel.model.flat import FlatProblem, Form, LevelData, LevelForm
from jaxbilevel.model.packing import Packing, is_traced, working_dtype
from jaxbilevel.model.problem import Level, Problem, PyTree
from jaxbilevel.model.tracing import Arrays, Traced, trace

MAX_UNKNOWNS = 2500
_TRACES_KEPT = 256
_traces: OrderedDict[Any, tuple[Callable[..., Any], Traced, Arrays]] = OrderedDict()


def flatten(problem: Problem, x: PyTree, y: PyTree, params: PyTree) -> FlatProblem:
    """Flatten `problem` for points shaped like x and y, which `as_point` has checked."""
    if not isinstance(problem, Problem):
        raise TypeError(f"problem must be a jaxbilevel.Problem, not {type(problem).__name__}.")
    variables = {"x": Packing.of(x), "y": Packing.of(y)}
    if variables["y"].size == 0:
        raise ValueError("y0 is empty. The follower needs at least one variable.")
    _check_size(variables["x"].size + variables["y"].size)
    if working_dtype() == np.float32:
        _warn_of_float32()
    params = jax.tree.map(as_parameter, params)

    follower, follower_data = _flatten_level(problem.follower, "follower", y, variables, params)
    if problem.leader.reads_multipliers:
        w = jax.ShapeDtypeStruct((follower.rows,), working_dtype())
        variables["multipliers"] = Packing.of(jax.eval_shape(follower.unpack_multipliers, w))
    leader, leader_data = _flatten_level(problem.leader, "leader", x, variables, params)
    form = Form(leader, follower, problem.leader.reads_multipliers)
    _check_size(form.unknowns)
    return FlatProblem(form, tuple(jax.tree.leaves(params)), leader_data, follower_data)


def as_parameter(leaf: Any) -> Any:
    array = leaf if isinstance(leaf, jax.Array) else np.asarray(leaf)
    if jax.dtypes.issubdtype(array.dtype, np.floating):
        return array.astype(working_dtype())
    if not isinstance(array, jax.Array) and array.dtype.kind not in "biu":
        raise TypeError(
            f"params must be a pytree of real numbers and arrays, but holds {leaf!r}. "
            "Let the functions close over anything else."
        )
    return array


def _flatten_level(
    level: Level, name: str, own: PyTree, variables: dict[str, Packing], params: PyTree
) -> tuple[LevelForm, LevelData]:
    objective, in_objective = _trace_once(level.objective, f"{name} objective", variables, params)
    (ineq, in_ineq), (eq, in_eq) = (
        (None, ()) if function is None else _trace_once(function, label, variables, params)
        for function, label in ((level.ineq, f"{name} ineq"), (level.eq, f"{name} eq"))
    )
    captured = (in_objective, in_ineq, in_eq)
    bounds = flatten_bounds(level.bounds, own, name)
    form = LevelForm(
        variables=Packing.of(own),
        offset=0 if name == "leader" else variables["x"].size,
        objective=objective,
        ineq=ineq,
        eq=eq,
        lower_index=bounds.lower_index,
        upper_index=bounds.upper_index,
        sign=-1 if level.maximize else 1,
        moving=(*map(is_traced, jax.tree.leaves(captured)), bounds.traced),
    )
    return form, LevelData(captured, bounds.values)


def _trace_once(
    function: Callable[..., Any], name: str, variables: dict[str, Packing], params: PyTree
) -> tuple[Traced, Arrays]:
    """Like `jax.jit`, remember a function by its identity and its arguments' shapes."""
    shapes = jax.tree.map(
        lambda a: jax.ShapeDtypeStruct(
            a.shape, jax.dtypes.canonicalize_dtype(a.dtype, allow_extended_dtype=True)
        ),
        params,
    )
    leaves, structure = jax.tree.flatten(shapes)
    # A bound method is a new object at every access. The entry keeps these ids from being reused.
    identity = id(getattr(function, "__func__", function)), id(getattr(function, "__self__", None))
    key = (identity, name, tuple(variables.items()), tuple(leaves), structure, working_dtype())
    if key in _traces:
        _traces.move_to_end(key)
        return _traces[key][1:]
    traced, captured = trace(function, name, variables, shapes)
    if not is_traced(captured):
        _traces[key] = (function, traced, captured)
        if len(_traces) > _TRACES_KEPT:
            _traces.popitem(last=False)
    return traced, captured


def _check_size(unknowns: int) -> None:
    if unknowns > MAX_UNKNOWNS:
        raise ValueError(
            f"This model is too large for dense algebra: it has {unknowns} unknowns or more "
            "(variables, plus leader constraints, plus twice the follower constraints), and the "
            f"limit is {MAX_UNKNOWNS}. Reduce it, or use a sparse or first-order solver."
        )


@functools.cache
def _warn_of_float32() -> None:
    warnings.warn(
        "jaxbilevel is computing in float32, JAX's default, with tolerances to match. float64 is "
        "the accurate choice: call jax.config.update('jax_enable_x64', True) at start-up.",
        stacklevel=5,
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
