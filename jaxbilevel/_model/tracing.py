"""Trace one of the user's functions, and explain what is wrong with it."""

import inspect
import textwrap
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxbilevel._analysis.expansion import structural_numbers
from jaxbilevel._analysis.graph import digest, with_numbers_apart
from jaxbilevel._analysis.indices import check_indices
from jaxbilevel._model.packing import Packing
from jaxbilevel._model.params import restored
from jaxbilevel._model.traced import Arrays, Traced
from jaxbilevel._runtime.arrays import working_dtype
from jaxbilevel._runtime.compat import is_transformed


@dataclass
class Memory:
    """What each function gave when it was last traced, under its name and its `digest`."""

    traces: dict[str, tuple[int, tuple[Traced, Arrays]]] = field(default_factory=dict)
    has_changed: bool = False


def trace(
    function: Callable[..., Any],
    name: str,
    variables: dict[str, Packing],
    params: Any,
    memory: Memory | None = None,
) -> tuple[Traced, Arrays]:
    """Trace `function` on `variables` and on `params`, a pytree of shapes or None.

    Also returns the numbers that it closes over, as they are now.
    """
    shapes = {key: packing.abstract() for key, packing in variables.items()}
    shapes |= {} if params is None else {"params": params}
    _check_signature(function, name, list(shapes))

    def checked(*arguments: Any) -> Any:
        given = dict(zip(shapes, arguments, strict=True))
        return _checked_output(_call(function, name, given), name)

    # A jaxpr fixes the precision of its products, which a GPU would otherwise round.
    with jax.default_matmul_precision("highest"):
        jaxpr, output = jax.make_jaxpr(checked, return_shape=True)(*shapes.values())
    mark = 0 if memory is None or is_transformed() else digest(jaxpr)
    if memory and name in memory.traces and memory.traces[name][0] == mark:
        return memory.traces[name][1]
    graph, captured = with_numbers_apart(jaxpr, working_dtype(), structural_numbers)
    counts = tuple(len(packing.shapes) for packing in variables.values())
    traced = Traced(
        name=name,
        graph=graph,
        output=Packing.of(output),
        variable_leaves=counts,
        param_leaves=len(jax.tree.leaves(params)),
    )
    check_indices(traced.expanded, traced.known_inputs(captured), name)
    traced.check_derivatives()
    if memory:
        memory.traces[name] = mark, (traced, captured)
        memory.has_changed = True
    return traced, captured


def objective_value(
    function: Callable[..., Any], name: str, arguments: dict[str, Any]
) -> jax.Array:
    """Call an objective on arguments as they are, with the checks and explanations of `trace`."""
    _check_signature(function, name, list(arguments))
    value = _call(function, name, arguments)
    _checked_output(value, name)
    return jnp.reshape(jax.tree.leaves(value)[0], ()) * 1.0


def _check_signature(function: Callable[..., Any], name: str, arguments: list[str]) -> None:
    try:
        signature = inspect.signature(function)
    except (TypeError, ValueError):
        return
    try:
        signature.bind(*arguments)
    except TypeError:
        remedy = (
            "When params is given, every function takes it as its last argument."
            if "params" in arguments
            else "No params was given: pass params to the solver if the function needs it."
        )
        raise TypeError(
            f"{name} is called with ({', '.join(arguments)}) but takes {signature}. {remedy}"
        ) from None


def _call(function: Callable[..., Any], name: str, arguments: dict[str, Any]) -> Any:
    try:
        return function(*map(restored, arguments.values()))
    except jax.errors.TracerBoolConversionError as error:
        raise TypeError(
            f"{name} applies a Python `if`, `and`, `min` or `max` to a traced value. "
            "Use jax.numpy.where, jax.numpy.minimum or jax.numpy.maximum instead."
        ) from error
    except (
        jax.errors.ConcretizationTypeError,
        jax.errors.NonConcreteBooleanIndexError,
        jax.errors.TracerArrayConversionError,
        jax.errors.TracerIntegerConversionError,
    ) as error:
        raise TypeError(
            f"{name} needs the concrete value of a traced array, as NumPy, `math`, float() and "
            "boolean masks do. Use jax.numpy instead, and pass SciPy's sparse matrices in params."
        ) from error
    except (TypeError, ValueError, LookupError, AttributeError) as error:
        raise (TypeError if isinstance(error, TypeError | AttributeError) else ValueError)(
            f"{name} failed with {type(error).__name__}: {error}\n{_received(arguments, error)}"
        ) from error


def _received(arguments: dict[str, Any], error: Exception) -> str:
    """Return what the function was given, as the place to look."""

    def outline(tree: Any) -> str:
        text = str(
            jax.tree.map(lambda leaf: f"array{list(getattr(leaf, 'shape', ()))}", tree)
        ).replace("'", "")
        return textwrap.shorten(text, 200)

    variables = [
        f"{name} = {outline(tree)}" for name, tree in arguments.items() if name != "params"
    ]
    about_points = f"{' and '.join(variables)}, in the shapes of x0 and y0"
    if "params" not in arguments:
        return f"It receives {about_points}; check that they match."
    about_params = f"It receives params = {outline(arguments['params'])}"
    # Arrays have no keys or fields, so such a fault cannot lie in the points.
    points_are_arrays = all(hasattr(arguments.get(name), "shape") for name in ("x", "y"))
    if not variables or (points_are_arrays and isinstance(error, KeyError)):
        return f"{about_params}; check that params holds what the function reads."
    return f"{about_params}, and {about_points}; check that they match."


def _checked_output(output: Any, name: str) -> Any:
    if output is None:
        raise TypeError(f"{name} returned None. Add the missing `return`.")
    for leaf in jax.tree.leaves(output):
        if not isinstance(leaf, jax.Array | np.ndarray | np.generic | int | float):
            raise TypeError(f"{name} must return real numbers, not {type(leaf).__name__}.")
        if jnp.issubdtype(jnp.result_type(leaf), np.bool_):
            raise TypeError(
                f"{name} returned booleans. Return a difference, not a comparison: "
                "y - x for y <= x in ineq, and for y == x in eq."
            )
        if jnp.iscomplexobj(leaf):
            raise TypeError(f"{name} returned complex numbers. Return real ones.")
    output = jax.tree.map(lambda leaf: jnp.asarray(leaf, working_dtype()), output)
    if name.endswith("objective") and Packing.of(output).size != 1:
        raise ValueError(
            f"{name} must return a scalar, but returned shape "
            f"{jax.tree.map(jnp.shape, output)}. Sum or otherwise reduce it to one number."
        )
    return output
