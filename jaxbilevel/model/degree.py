"""An upper bound on a traced function's polynomial degree, read off its jaxpr."""

import math
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jax.extend.core import Literal

_LINEAR = frozenset(
    {"add", "add_any", "broadcast_in_dim", "concatenate", "copy", "cumsum", "neg", "pad"}
    | {"reduce_sum", "reshape", "rev", "slice", "split", "squeeze", "stack", "sub", "tile"}
    | {"transpose", "unstack"}
    # Their integer operands can only vary through a primitive of infinite degree.
    | {"dynamic_slice", "dynamic_update_slice", "gather", "scatter", "scatter-add", "select_n"}
)


def degree(jaxpr: Any, input_degrees: Sequence[float]) -> float:
    """The highest degree of any output; infinite unless it is plainly a polynomial."""
    return max(_output_degrees(jaxpr, input_degrees), default=0)


def _output_degrees(jaxpr: Any, input_degrees: Sequence[float]) -> list[float]:
    known = dict(zip(jaxpr.invars, input_degrees, strict=True))

    def read(variable: Any) -> float:
        return 0 if isinstance(variable, Literal) else known.get(variable, 0)

    for equation in jaxpr.eqns:
        operands = [read(variable) for variable in equation.invars]
        if equation.primitive.name == "jit":
            results = _output_degrees(equation.params["jaxpr"].jaxpr, operands)
        else:
            results = [_result_degree(equation, operands)] * len(equation.outvars)
        known.update(zip(equation.outvars, results, strict=True))
    return [read(variable) for variable in jaxpr.outvars]


def _result_degree(equation: Any, operands: list[float]) -> float:
    name, highest = equation.primitive.name, max(operands, default=0)
    if highest == 0 or name in _LINEAR:
        return highest
    if name in ("mul", "dot_general"):
        return sum(operands)
    if name == "square":
        return 2 * highest
    if name == "integer_pow" and equation.params["y"] > 0:
        return equation.params["y"] * highest
    if name == "div" and operands[1] == 0:
        return highest
    if name == "convert_element_type" and jnp.issubdtype(
        equation.params["new_dtype"], jnp.floating
    ):
        return highest
    return math.inf
