"""Replay a JAX function on CasADi symbols, so that the baseline solves the very same problem."""

import operator

import casadi
import jax
import numpy as np
from jax.extend.core import Literal

_ELEMENTWISE = {
    **{name: getattr(operator, name) for name in ("add", "sub", "mul", "neg", "pow")},
    **{name: getattr(operator, name) for name in ("ge", "gt", "le", "lt")},
    **{name: getattr(casadi, name) for name in ("cos", "exp", "log", "sin", "sqrt", "tan")},
    "abs": casadi.fabs,
    "and": casadi.logic_and,
    "div": operator.truediv,
    "max": casadi.fmax,
    "min": casadi.fmin,
    "select_n": lambda which, no, yes: casadi.if_else(which, yes, no),
    "square": lambda a: a * a,
}
# Primitives that only move entries, and how many of their operands hold entries (None: all).
_MOVING = dict.fromkeys(("concatenate", "pad", "stack")) | dict.fromkeys(
    ("broadcast_in_dim", "dynamic_slice", "gather", "reshape", "rev", "slice", "split")
    + ("squeeze", "tile", "transpose", "unstack"),
    1,
)


def replay(function, *symbols):
    """`function` of CasADi vectors; each array that it returns becomes a column."""
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(
        *(np.zeros(symbol.numel()) for symbol in symbols)
    )
    arrays = [np.fromiter((s[i] for i in range(s.numel())), object) for s in symbols]
    columns = [casadi.SX(casadi.vertcat(*np.ravel(out))) for out in _evaluate(closed, arrays)]
    return jax.tree.structure(shapes).unflatten(columns)


def _evaluate(closed, arguments):
    jaxpr = closed.jaxpr
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*closed.consts, *arguments], strict=True))

    def read(variable):
        return np.asarray(variable.val if isinstance(variable, Literal) else known[variable])

    for equation in jaxpr.eqns:
        operands = [read(variable) for variable in equation.invars]
        if equation.primitive.name == "jit":
            results = _evaluate(equation.params["jaxpr"], operands)
        elif all(operand.dtype != object for operand in operands):
            results = _bind(equation, operands)
        elif equation.primitive.name in _MOVING:
            results = _move(equation, operands)
        else:
            results = [_boxed(_compute(equation, [o.astype(object) for o in operands]))]
        known.update(zip(equation.outvars, results, strict=True))
    return [read(variable) for variable in jaxpr.outvars]


def _bind(equation, operands):
    results = equation.primitive.bind(*operands, **equation.params)
    return results if equation.primitive.multiple_results else [results]


def _move(equation, operands):
    """Let JAX move the entries' numbers, and look the entries up."""
    held = operands[: _MOVING[equation.primitive.name]]
    entries = np.concatenate([operand.astype(object).ravel() for operand in held])
    firsts = np.cumsum([0] + [operand.size for operand in held], dtype=float)
    numbers = [np.arange(o.size).reshape(o.shape) + i for o, i in zip(held, firsts, strict=False)]
    moved = _bind(equation, numbers + operands[len(held) :])
    return [_boxed(entries[np.asarray(index, int)]) for index in moved]


def _compute(equation, operands):
    name, params = equation.primitive.name, equation.params
    if name in ("convert_element_type", "copy"):
        return operands[0]
    if name == "reduce_sum":
        return operands[0].sum(axis=params["axes"])
    if name == "reduce_prod":
        return operands[0].prod(axis=params["axes"])
    if name == "dot_general":
        return np.tensordot(*operands, params["dimension_numbers"][0])
    function = (lambda a: a ** params["y"]) if name == "integer_pow" else _ELEMENTWISE[name]
    return np.frompyfunc(function, len(operands), 1)(*operands)


def _boxed(value):
    """NumPy returns a bare symbol where a 0-d array is meant."""
    if isinstance(value, np.ndarray):
        return value
    box = np.empty((), object)
    box[()] = value
    return box
