"""Rewrite a function written entry by entry as a few vector operations.

XLA's compile time grows faster than linearly in the number of scalar operations, and
differentiation multiplies that number. So a jaxpr of scalar arithmetic is replayed on symbols:
linear operations are collected into constant matrices, and nonlinear ones of the same kind and
depth become one vector operation. The result computes the same function, up to rounding.
"""

from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal

# An affine form maps terms to coefficients. A term is an atom's number, _ONE, or a pair of
# frozen forms that stands for their product.
Form = dict[Any, float]
Frozen = tuple[tuple[int, float], ...]
_ONE = -1
_OPERATIONS_PER_LAYER = 12  # what a layer costs to compile, in scalar operations
_LARGEST_ARRAY = 512  # beyond this the function is vectorised already

# No `where`: it may guard a NaN, which a matrix product would spread to other entries.
_NONLINEAR = {
    name: name for name in ("abs", "cos", "exp", "expm1", "log", "log1p", "sin", "sqrt", "tan")
} | {"tanh": "tanh", "max": "maximum", "min": "minimum", "pow": "power", "div": "divide"}


class _Unsupported(Exception):
    pass


class _Atom(NamedTuple):
    depth: int
    operation: str
    exponent: float | None
    operands: tuple[Frozen, ...]


class _Graph:
    """The nonlinear operations met so far. Atoms below `inputs` are the function's inputs."""

    def __init__(self, inputs: int) -> None:
        self.inputs = inputs
        self.numbers: dict[_Atom, int] = {}
        self.depths: dict[int, int] = {}

    def atom(self, operation: str, exponent: float | None, *operands: Frozen) -> int:
        depth = 1 + max(self.depths.get(term, 0) for form in operands for term, _ in form)
        atom = _Atom(depth, operation, exponent, operands)
        number = self.numbers.setdefault(atom, self.inputs + len(self.numbers))
        self.depths[number] = depth
        return number

    def freeze(self, form: Form) -> Frozen:
        """Turn products into atoms, one for each distinct left factor."""
        terms: Form = {}
        partners: dict[Frozen, Form] = defaultdict(dict)
        for term, weight in form.items():
            if isinstance(term, tuple):
                partners[term[0]] = _add(partners[term[0]], dict(term[1]), weight)
            else:
                terms[term] = weight
        for left, right in partners.items():
            terms = _add(terms, {self.atom("multiply", None, left, self.freeze(right)): 1.0})
        return tuple(sorted(terms.items())) or ((_ONE, 0.0),)

    def multiply(self, left: Form, right: Form) -> Form:
        for factor, other in ((left, right), (right, left)):
            if _is_constant(factor):
                return _add({}, other, factor.get(_ONE, 0.0))
        factors, weight = [], 1.0
        for frozen in (self.freeze(left), self.freeze(right)):
            if len(frozen) == 1:  # 3*a*b and 5*a*c then share the factor a
                weight, frozen = weight * frozen[0][1], ((frozen[0][0], 1.0),)
            factors.append(frozen)
        return {tuple(sorted(factors)): weight}

    def apply(self, operation: str, *forms: Form) -> Form:
        if all(map(_is_constant, forms)):
            return {_ONE: float(getattr(np, operation)(*(f.get(_ONE, 0.0) for f in forms)))}
        if operation in ("divide", "power") and _is_constant(forms[1]):
            number = forms[1].get(_ONE, 0.0)
            if operation == "divide":
                return _add({}, forms[0], float(np.divide(1.0, number)))
            if number == 2:
                return self.multiply(forms[0], forms[0])
            return {self.atom(operation, number, self.freeze(forms[0])): 1.0}
        return {self.atom(operation, None, *map(self.freeze, forms)): 1.0}


def _is_constant(form: Form) -> bool:
    return form.keys() <= {_ONE}


def _add(left: Form, right: Form, weight: float = 1.0) -> Form:
    return left | {term: left.get(term, 0.0) + weight * value for term, value in right.items()}


def _each(function: Callable[..., Form], *arrays: Any) -> np.ndarray:
    return np.asarray(np.frompyfunc(function, len(arrays), 1)(*arrays), dtype=object)


def _constant(value: Any) -> np.ndarray:
    if np.size(value) > _LARGEST_ARRAY or np.asarray(value).dtype.kind not in "iuf":
        raise _Unsupported
    return _each(lambda number: {_ONE: float(number)}, np.asarray(value))


def _replay(graph: _Graph, jaxpr: Any, constants: list[Any], arguments: list[Any]) -> list[Any]:
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], constants + arguments, strict=True))

    def read(variable: Any) -> np.ndarray:
        return _constant(variable.val) if isinstance(variable, Literal) else known[variable]

    for equation in jaxpr.eqns:
        operands = [read(variable) for variable in equation.invars]
        for result in equation.outvars:
            if result.aval.size > _LARGEST_ARRAY or result.aval.dtype.kind != "f":
                raise _Unsupported
        if equation.primitive.name == "jit":
            inner = equation.params["jaxpr"]
            results = _replay(graph, inner.jaxpr, [_constant(c) for c in inner.consts], operands)
        elif equation.primitive.name == "unstack":
            results = list(np.moveaxis(operands[0], equation.params["axis"], 0))
        else:
            results = [_operate(graph, equation, operands)]
        for variable, result in zip(equation.outvars, results, strict=True):
            known[variable] = np.asarray(result, dtype=object).reshape(variable.aval.shape)
    return [read(variable) for variable in jaxpr.outvars]


def _operate(graph: _Graph, equation: Any, operands: list[np.ndarray]) -> Any:
    name, params = equation.primitive.name, equation.params
    match name:
        case "add":
            return _each(_add, *operands)
        case "sub":
            return _each(lambda a, b: _add(a, b, -1.0), *operands)
        case "neg":
            return _each(lambda a: _add({}, a, -1.0), *operands)
        case "mul":
            return _each(graph.multiply, *operands)
        case "square" | "integer_pow":
            return _each(lambda a: graph.apply("power", a, {_ONE: params.get("y", 2)}), *operands)
        case "reduce_sum" if operands[0].size and len(params["axes"]) == operands[0].ndim:
            return np.frompyfunc(_add, 2, 1).reduce(operands[0].ravel())
        case "convert_element_type" | "copy" | "squeeze":
            return operands[0]
        case "reshape" if params["dimensions"] is None:
            return operands[0]
        case "slice":
            strides = params["strides"] or [1] * operands[0].ndim
            limits = zip(params["start_indices"], params["limit_indices"], strides, strict=True)
            return operands[0][tuple(slice(*limit) for limit in limits)]
        case "broadcast_in_dim":
            kept = dict(zip(params["broadcast_dimensions"], operands[0].shape, strict=True))
            shape = [kept.get(axis, 1) for axis in range(len(params["shape"]))]
            return np.broadcast_to(operands[0].reshape(shape), params["shape"])
        case "concatenate":
            return np.concatenate(operands, params["dimension"])
        case "stack":
            return np.stack(operands, params["axis"])
    if name not in _NONLINEAR:
        raise _Unsupported
    return _each(lambda *forms: graph.apply(_NONLINEAR[name], *forms), *operands)


class _Affine:
    """Several frozen forms as one matrix over the blocks of atoms that they read."""

    def __init__(self, forms: Sequence[Frozen], blocks: list[list[int]]) -> None:
        terms = {term for form in forms for term, _ in form}
        self.blocks = [i for i, block in enumerate(blocks) if terms.intersection(block)]
        columns = [atom for i in self.blocks for atom in blocks[i]] + [_ONE]
        column_of = {atom: column for column, atom in enumerate(columns)}
        table = np.zeros((len(forms), len(columns)))
        for row, form in enumerate(forms):
            for term, weight in form:
                table[row, column_of[term]] = weight
        if not np.isfinite(table).all():
            raise _Unsupported
        self.matrix, self.offset = table[:, :-1], table[:, -1]

    def __call__(self, values: list[jax.Array]) -> jax.Array:
        dtype = values[0].dtype
        if not self.blocks:
            return jnp.asarray(self.offset, dtype)
        atoms = jnp.concatenate([values[i] for i in self.blocks])
        if not np.array_equal(self.matrix, np.eye(atoms.size)):
            atoms = jnp.asarray(self.matrix, dtype) @ atoms
        return atoms + self.offset.astype(dtype) if self.offset.any() else atoms


def fold(jaxpr: Any, constants: list[Any]) -> Callable[[jax.Array], jax.Array] | None:
    """A vectorised form of `jaxpr`, or None where none is found that is shorter.

    `constants` holds the value of each constant of the jaxpr, or None for one that stays an
    input. The result maps those inputs and then the jaxpr's own, flattened and joined, to its
    flattened outputs.
    """
    try:
        with np.errstate(all="ignore"):
            return _fold(jaxpr, constants)
    except _Unsupported:
        return None


def _fold(jaxpr: Any, constants: list[Any]) -> Callable[[jax.Array], jax.Array] | None:
    symbols, count = [], 0
    variables = [*jaxpr.constvars, *jaxpr.invars]
    for variable, value in zip(variables, constants + [None] * len(jaxpr.invars), strict=True):
        if value is not None:
            symbols.append(_constant(value))
            continue
        if variable.aval.size > _LARGEST_ARRAY or not jnp.issubdtype(
            variable.aval.dtype, np.number
        ):
            raise _Unsupported
        numbers = np.arange(count, count + variable.aval.size).reshape(variable.aval.shape)
        symbols.append(_each(lambda number: {int(number): 1.0}, numbers))
        count += variable.aval.size
    graph = _Graph(count)
    results = _replay(graph, jaxpr, symbols[: len(constants)], symbols[len(constants) :])
    outputs = [graph.freeze(form) for result in results for form in result.ravel()]

    groups: dict[tuple[int, str, float | None], list[_Atom]] = defaultdict(list)
    for atom in sorted(graph.numbers, key=lambda atom: atom.depth):
        groups[atom.depth, atom.operation, atom.exponent].append(atom)
    if len(jaxpr.eqns) <= (_OPERATIONS_PER_LAYER * (1 + len(groups)) if groups else 3):
        return None
    blocks, layers = [list(range(count))], []
    for (_, operation, exponent), atoms in groups.items():
        operands = [_Affine(f, blocks) for f in zip(*(a.operands for a in atoms), strict=True)]
        layers.append((getattr(jnp, operation), exponent, operands))
        blocks.append([graph.numbers[atom] for atom in atoms])
    output = _Affine(outputs, blocks)

    def folded(inputs: jax.Array) -> jax.Array:
        values = [inputs]
        for function, exponent, operands in layers:
            arguments: list[Any] = [operand(values) for operand in operands]
            if exponent is not None:
                arguments.append(int(exponent) if float(exponent).is_integer() else exponent)
            values.append(function(*arguments))
        return output(values)

    return folded
