"""Trace one of the user's functions, once, and explain what is wrong with it."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxbilevel.model.degree import degree
from jaxbilevel.model.folding import fold
from jaxbilevel.model.packing import Packing, is_traced, working_dtype

Arrays = tuple[Any, ...]


@dataclass(frozen=True, eq=False)
class Traced:
    """A function of (point, params, captured) that returns one vector.

    The point is x, y and perhaps the multipliers, flattened and joined. `captured` are the arrays
    that the user's function closes over: as arguments they can be differentiated.
    """

    evaluate: Callable[[jax.Array, Arrays, Arrays], jax.Array]
    output: Packing
    degree_in_y: float
    degree: float


def trace(
    function: Callable[..., Any], name: str, variables: dict[str, Packing], params: Any
) -> tuple[Traced, Arrays]:
    """Trace `function` on `variables` and on `params`, a pytree of shapes or None."""
    names = [*variables, *([] if params is None else ["params"])]
    _check_signature(function, name, names)
    dtype = working_dtype()
    shapes = [
        packing.treedef.unflatten([jax.ShapeDtypeStruct(shape, dtype) for shape in packing.shapes])
        for packing in variables.values()
    ]

    def checked(*arguments: Any) -> Any:
        return _checked_output(_call(function, name, arguments), name)

    closed, output = jax.make_jaxpr(checked, return_shape=True)(
        *shapes, *([] if params is None else [params])
    )
    jaxpr, packing = closed.jaxpr, Packing.of(output)
    folded = fold(jaxpr, [None if is_traced(value) else value for value in closed.consts])
    captured = tuple(value for value in closed.consts if folded is None or is_traced(value))
    point_packing = Packing.of(shapes)

    def evaluate(point: jax.Array, params: Arrays, captured: Arrays) -> jax.Array:
        point = point[: point_packing.size]
        if folded is not None:
            pieces = [jnp.ravel(a).astype(dtype) for a in (*captured, point, *params)]
            return folded(jnp.concatenate(pieces))
        leaves = jax.tree.leaves(point_packing.unpack(point))
        return jnp.asarray(packing.pack(jax.core.eval_jaxpr(jaxpr, captured, *leaves, *params)))

    def degree_in(*chosen: str) -> float:
        flags = [key in chosen for key, part in variables.items() for _ in part.shapes]
        return degree(jaxpr, flags + [0] * (len(jaxpr.invars) - len(flags)))

    return Traced(evaluate, packing, degree_in("y"), degree_in(*variables)), captured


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


def _call(function: Callable[..., Any], name: str, arguments: Arrays) -> Any:
    try:
        return function(*arguments)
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
            "boolean masks do. Use jax.numpy instead, and keep sizes out of params."
        ) from error
    except (TypeError, ValueError, LookupError, AttributeError) as error:
        raise (TypeError if isinstance(error, TypeError | AttributeError) else ValueError)(
            f"{name} failed with {type(error).__name__}: {error}\n"
            "It receives x and y in the shapes of x0 and y0; check that they match."
        ) from error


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
