"""A graph as scalar expressions, which is the domain of the global engine."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from jaxbilevel._analysis import operators, piecewise
from jaxbilevel._analysis.curvature import is_shift
from jaxbilevel._analysis.expressions import Atom, Expression, constant, weighted_sum
from jaxbilevel._analysis.graph import Graph, Node
from jaxbilevel._analysis.primitives import Unsupported, apply, describe

_MOST_TERMS = 500_000  # of one operation; Python takes about a second for them
_MOST_EXPONENTIALS = 8  # in a sum that is restated; each may give SCIP a branch to make


def _atom(kind: str) -> Callable[[Expression], Expression]:
    return functools.partial(Atom.of, kind)


_cos, _exp, _floor, _logistic, _sin, _softplus = map(
    _atom, ("cos", "exp", "floor", "logistic", "sin", "softplus")
)


def _is_positive(u: Expression) -> bool:
    return bool(u.terms) and all(
        weight > 0 and all(atom.kind == "exp" for atom in atoms)
        for atoms, weight in u.terms.items()
    )


def _abs(u: Expression) -> Expression:
    return u if _is_positive(u) else Atom.of("abs", u)


def _step(u: Expression) -> Expression:
    if _is_positive(u) or _is_positive(-u):
        return constant(_is_positive(u))
    return Atom.of("step", u)


def _exponents(u: Expression) -> list[Expression]:
    """Return the logarithm of each term of a positive sum of exponentials."""
    return [
        weighted_sum((1, atom.argument) for atom in atoms) + math.log(weight)
        for atoms, weight in u.terms.items()
    ]


def _logaddexp(a: Expression, b: Expression) -> Expression:
    if -math.inf in (a.constant, b.constant):
        return b if a.constant == -math.inf else a
    return a + _softplus(b - a)


def _log(u: Expression) -> Expression:
    """Return the logarithm; that of a short sum of exponentials in a form that cannot overflow."""
    if u.variables and _is_positive(u) and len(u.terms) <= _MOST_EXPONENTIALS:
        return functools.reduce(_logaddexp, _exponents(u))
    return Atom.of("log", u)


def _raised(u: Expression, exponent: float) -> Expression:
    """Return a power; a negative one of a + b exp(v) in a form that cannot overflow."""
    if exponent < 0 and len(u.terms) == 2 and u.constant > 0 and _is_positive(u):
        (growth,) = _exponents(u - u.constant)
        return (_logistic(math.log(u.constant) - growth) * (1 / u.constant)) ** -exponent
    return u**exponent


def _maximum(a: Expression, b: Expression) -> Expression:
    for one, other in ((a, b), (b, a)):
        if math.isinf(one.constant):
            return one if one.constant > 0 else other
    return (a + b + _abs(a - b)) * 0.5


def _minimum(a: Expression, b: Expression) -> Expression:
    return -_maximum(-a, -b)


def _select(flag: Expression, otherwise: Expression, chosen: Expression) -> Expression:
    """Return one of two, of which only the one that is taken has to be defined."""
    if not flag.variables:
        return chosen if flag.constant else otherwise

    def guarded(branch: Expression, taken: Expression) -> Expression:
        def rule(atom: Atom, argument: Expression) -> Expression | None:
            safe = taken * argument + (1 - taken)
            return Atom.of(atom.kind, safe, atom.number) if atom.has_domain else None

        return taken * branch.mapped(rule)

    return guarded(chosen, flag) + guarded(otherwise, 1 - flag)


def _power(base: Expression, exponent: Expression) -> Expression:
    if not exponent.variables:
        return _raised(base, exponent.constant)
    return _exp(exponent * _log(base))


_ENTRYWISE: dict[str, Callable[..., Expression]] = {
    "abs": _abs,
    "and": lambda a, b: a * b,
    "ceil": lambda u: -_floor(-u),
    "clamp": lambda low, u, high: _minimum(_maximum(u, low), high),
    "cos": _cos,
    "cosh": lambda u: (_exp(u) + _exp(-u)) * 0.5,
    "div": lambda a, b: a * _raised(b, -1),
    "eq": lambda a, b: 1 - _step(a - b) - _step(b - a),
    "exp": _exp,
    "exp2": lambda u: _exp(u * math.log(2)),
    "expm1": lambda u: _exp(u) - 1,
    "floor": _floor,
    "ge": lambda a, b: 1 - _step(b - a),
    "gt": lambda a, b: _step(a - b),
    "is_finite": lambda u: constant(1),
    "le": lambda a, b: 1 - _step(a - b),
    "log": _log,
    "log1p": lambda u: _log(u + 1),
    "logaddexp": _logaddexp,
    "logistic": _logistic,
    "lt": lambda a, b: _step(b - a),
    "max": _maximum,
    "min": _minimum,
    "mul": lambda a, b: a * b,
    "ne": lambda a, b: _step(a - b) + _step(b - a),
    "not": lambda a: 1 - a,
    "or": lambda a, b: a + b - a * b,
    "pow": _power,
    "rsqrt": lambda u: u**-0.5,
    "select_n": _select,
    "sign": lambda u: _step(u) - _step(-u),
    "sin": _sin,
    "sinh": lambda u: (_exp(u) - _exp(-u)) * 0.5,
    "sqrt": lambda u: u**0.5,
    "tan": lambda u: _sin(u) * _cos(u) ** -1,
    "tanh": lambda u: _logistic(u * 2) * 2 - 1,
}
# Operations that fold an entrywise one along axes.
_REDUCTIONS = {"reduce_prod": "mul"} | {f"reduce_{n}": n for n in ("and", "max", "min", "or")}
_SCANS = {"cummax": "max", "cummin": "min", "cumprod": "mul"}
_OTHERS = {"convert_element_type", "dot_general", "integer_pow", "neg", "sub", piecewise.NAME}
_OTHERS |= {*_REDUCTIONS, *_SCANS}


def unsupported_operation(graph: Graph, variables: Sequence[int]) -> str | None:
    """Return the name of the first operation on the variables that has no expression, if any."""
    varying = graph.dependents(variables)
    for node in graph.nodes:
        if varying.isdisjoint(node.inputs) or is_shift(graph, node):
            continue
        indices = set(node.inputs).difference(node.inputs[describe(node).data or slice(None)])
        is_move = describe(node).data and varying.isdisjoint(indices)
        has_rule = node.name in _OTHERS or (node.name in _ENTRYWISE and len(node.inputs) <= 3)
        is_whole = graph.types[node.outputs[0]][1].kind in "iu"
        is_truncated = is_whole and (node.name == "div" or graph.is_float(node.inputs[0]))
        if is_truncated:
            return "a conversion to integers"
        if not (is_move or has_rule):
            return (
                node.name.strip("_")
                if not describe(node).data
                else "an index that depends on x or y"
            )
    return None


def expressions(graph: Graph, inputs: Sequence[Any], given: dict[int, Any]) -> list[Expression]:
    """Return the joined outputs. Each input is an array, of numbers or of expressions."""

    def rule(node: Node, *operands: Any) -> Sequence[Any]:
        is_key = any(not isinstance(graph.types[value][1], np.dtype) for value in node.outputs)
        if is_key or given.keys() & node.outputs:
            return [given.get(value) for value in node.outputs]
        if not any(map(_is_symbolic, operands)):
            return apply(node, *operands)
        results = zip(_results(graph, node, operands), node.outputs, strict=True)
        return [_array(entries, graph.shape(value)) for entries, value in results]

    return [entry for output in graph.interpret(inputs, rule) for entry in _entries(output)]


def _is_symbolic(array: Any) -> bool:
    return isinstance(array, np.ndarray) and array.dtype == object


def _array(entries: Sequence[Expression], shape: Sequence[int]) -> np.ndarray:
    return np.fromiter(entries, object, len(entries)).reshape(shape)


def _entries(array: Any) -> list[Expression]:
    return list(np.ravel(array)) if _is_symbolic(array) else list(map(constant, np.ravel(array)))


def _times(matrix: Any, entries: list[Expression]) -> list[Expression]:
    matrix.eliminate_zeros()  # so that an entry that is not read cannot be NaN
    if np.array([len(entry.terms) for entry in entries], int)[matrix.indices].sum() > _MOST_TERMS:
        raise operators.TooDense
    pairs = list(zip(matrix.data.tolist(), (entries[j] for j in matrix.indices), strict=True))
    return [
        weighted_sum(pairs[a:b]) for a, b in zip(matrix.indptr, matrix.indptr[1:], strict=False)
    ]


def _results(graph: Graph, node: Node, operands: Sequence[Any]) -> list[list[Expression]]:
    name = node.name
    shape = graph.shape(node.outputs[0])
    if is_shift(graph, node):
        return [_entries(np.zeros(shape))]
    if name == "convert_element_type":
        entries = _entries(operands[0])
        is_flag = graph.types[node.outputs[0]][1] == np.bool_
        return [[_step(u) + _step(-u) for u in entries] if is_flag else entries]
    known = [None if _is_symbolic(operand) else operand for operand in operands]
    if found := operators.linear_map(graph, node, known, _MOST_TERMS):
        joined = [entry for place in found.places for entry in _entries(operands[place])]
        return [_times(matrix, joined) for matrix in found.matrices]
    if name == "dot_general":
        left, right, summing = operators.factor_pairs(graph, node, _MOST_TERMS)
        a, b = map(_entries, operands)
        return [_times(summing, [a[i] * b[j] for i, j in zip(left, right, strict=True)])]
    if name in _REDUCTIONS:
        axes = node.params["axes"]
        lines = np.moveaxis(operands[0], axes, range(-len(axes), 0)).reshape(math.prod(shape), -1)
        return [[functools.reduce(_ENTRYWISE[_REDUCTIONS[name]], line) for line in lines]]
    if name in _SCANS:
        axis = node.params["axis"]
        fold = np.frompyfunc(_ENTRYWISE[_SCANS[name]], 2, 1)
        turned = (axis,) if node.params["reverse"] else ()
        return [_entries(np.flip(fold.accumulate(np.flip(operands[0], turned), axis), turned))]
    rule = _ENTRYWISE.get(name) or functools.partial(_with_parameter, node)
    columns = (_entries(np.broadcast_to(operand, shape)) for operand in operands)
    return [list(map(rule, *columns))]


def _with_parameter(node: Node, u: Expression) -> Expression:
    if node.name == "integer_pow":
        return _raised(u, node.params["y"])
    if node.name != piecewise.NAME:
        raise Unsupported(node.name)
    joints, (first, *others) = node.params["y"]
    changes = np.diff([c[2] for c in (first, *others)])
    hinges = (_maximum(u - joint, constant(0)) ** 2 for joint in joints)
    return (
        u * u * first[2] + u * first[1] + first[0] + weighted_sum(zip(changes, hinges, strict=True))
    )
