"""The sign of each value's curvature in y, by the rules of disciplined convex programming.

For h = φ(u), h'' = φ''(u) u'² + φ'(u) u''. So signs follow from the ranges of values, which come
from the bounds. The composition rules are those of Grant, Boyd and Ye (2006). Beyond them, a
product of two functions of one affine expression is judged by (uv)'' = u''v + 2u'v' + uv''.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxbilevel.analysis import ranges
from jaxbilevel.analysis.atoms import ATOMS, Atom
from jaxbilevel.analysis.graph import Graph, Node
from jaxbilevel.analysis.primitives import apply, describe, is_on_host
from jaxbilevel.analysis.ranges import ANY, FALLING, RISING, ZERO, Range
from jaxbilevel.runtime.arrays import array_module

_LONGEST_SHIFT = 5  # operations between the maximum and its stop_gradient, as in logsumexp


class Fact(NamedTuple):
    """What is known of one value."""

    value: Range
    bend: Range | None = None  # None: it does not depend on y
    degree: float = 0  # in y: 0, 1 or infinite, or 2 if it holds a spared quadratic
    base: int | None = None  # it is an elementwise function of this affine value,
    slope: Range = ZERO  # with this derivative
    # Never negative where the value's square root, or its logarithm, is known to be convex.
    root: Range | None = None
    log: Range | None = None
    multiple_of: int | None = None  # for y log y: it is c u, or c u + d with c u, d >= 0,
    shifted: bool = False
    log_of: int | None = None  # or a log(such a value) + b

    @property
    def varies(self) -> bool:
        return self.bend is not None


def variable(value: int, bounds: Range) -> Fact:
    return Fact(bounds, ZERO, 1, value, RISING, multiple_of=value)


def bends(graph: Graph, inputs: Sequence[Fact], spare_quadratics: bool = False) -> list[Range]:
    """The range of each output's curvature.

    With `spare_quadratics`, terms of degree two count as flat: the caller tests their Hessian.
    """
    facts = _Rules(graph, spare_quadratics=spare_quadratics).run(inputs)
    return [ranges.filled(_bend(facts[value]), graph.shape(value)) for value in graph.outputs]


def value_ranges(
    graph: Graph, inputs: Sequence[Range], loose: Sequence[Node] = ()
) -> dict[int, Range]:
    """Return every value's range.

    The results of the `loose` nodes may exceed a maximum, or fall short of a minimum.
    """
    names = {node.outputs: node.name for node in loose}
    facts = _Rules(graph, loose=names).run([Fact(value) for value in inputs])
    return {value: fact.value for value, fact in facts.items()}


def is_shift(graph: Graph, node: Node) -> bool:
    """Is it the largest entry that logsumexp and softmax take out, and that changes nothing?"""
    if node.name != "stop_gradient":
        return False
    makers = [node]
    for _ in range(_LONGEST_SHIFT):
        makers = [graph.makers[v] for maker in makers for v in maker.inputs if v in graph.makers]
        if any(maker.name == "reduce_max" for maker in makers):
            return True
    return False


def _bend(fact: Fact) -> Range:
    return ZERO if fact.bend is None else fact.bend


class _Rules(NamedTuple):
    graph: Graph
    spare_quadratics: bool = False
    loose: Mapping[tuple[int, ...], str] = {}

    def run(self, inputs: Sequence[Fact]) -> dict[int, Fact]:
        with np.errstate(all="ignore"):
            return self.graph.interpret_all(inputs, self._rule, lambda a: Fact(ranges.exactly(a)))

    def _rule(self, node: Node, *operands: Fact) -> list[Fact]:
        facts = self._results(node, list(operands))
        if node.outputs in self.loose:
            reach = FALLING if "min" in self.loose[node.outputs] else RISING
            facts = [fact._replace(value=ranges.plus(fact.value, reach)) for fact in facts]
        return [
            variable(value, fact.value) if fact.degree == 1 and fact.base is None else fact
            for value, fact in zip(node.outputs, facts, strict=True)
        ]

    def _results(self, node: Node, operands: list[Fact]) -> list[Fact]:
        varies = any(operand.varies for operand in operands)
        if not varies and all(operand.value.is_exact for operand in operands):
            numbers = [operand.value.low for operand in operands]
            if is_on_host(node) or array_module(numbers) is not np:
                return [Fact(ranges.exactly(result)) for result in apply(node, *numbers)]
            with jax.ensure_compile_time_eval():
                return [Fact(ranges.exactly(result)) for result in node.bind(*numbers)]
        if node.name == "stop_gradient" and not varies:
            return operands
        if is_shift(self.graph, node):
            return [Fact(ANY)]
        results = self._by_rule(node, operands) if self.graph.is_float(node.outputs[0]) else None
        if results is not None:
            return results
        # One object for each result, since a product takes the same object for a square.
        return [Fact(ANY, ANY, math.inf) if varies else Fact(ANY) for _ in node.outputs]

    def _by_rule(self, node: Node, operands: list[Fact]) -> list[Fact] | None:
        match node.name:
            case "add" | "add_any":
                return [_sum(*operands)]
            case "sub":
                return [_sum(operands[0], _scaled(operands[1], ranges.exactly(-1.0)))]
            case "neg":
                return [_scaled(operands[0], ranges.exactly(-1.0))]
            case "mul":
                return [self._product(*operands)]
            case "div":
                return [
                    self._product(operands[0], self._through(Atom("integer_pow", -1), operands[1]))
                ]
            case "xlogy":
                return [self._product(operands[0], self._through(Atom("log"), operands[1]))]
            case "dot_general":
                return [self._dot(node, *operands)]
            case "convert_element_type" if self.graph.is_float(node.inputs[0]):
                return operands
            case "max" | "min" | "logaddexp" | "reduce_max" | "reduce_min":
                return [self._extreme(node, operands)]
            case "pow" if not operands[1].varies:
                return [self._through(Atom("pow", operands[1].value), operands[0])]
            case "pow" if not operands[0].varies:
                exponent = _scaled(operands[1], Atom("log")(operands[0].value).value)
                return [self._through(Atom("exp"), exponent)]
        if describe(node).data:
            return self._rearranged(node, operands)
        if node.name not in ATOMS:
            return None
        return [self._through(Atom(node.name, node.params.get("y")), operands[0])]

    def _usable(self, fact: Fact) -> Fact:
        """For any use but a linear one, since a spared term's bend is not its own."""
        return fact._replace(bend=ANY) if fact.degree == 2 else fact

    def _through(self, atom: Atom, inner: Fact) -> Fact:
        found = atom(inner.value)
        if not inner.varies:
            return Fact(found.value)
        if atom.is_square and inner.degree == 1 and self.spare_quadratics:
            return Fact(found.value, ZERO, 2)
        own = _bend(self._usable(inner))
        bend = ranges.plus(found.bend, ranges.times(found.slope, own))
        if atom.name == "pow":  # where a convex base dips below zero, the domain falls apart
            bend = ranges.where((inner.value.low >= 0) | (own.high <= 0), bend, ANY)
        certificate = {"sqrt": inner.root, "log": inner.log}.get(atom.name)
        if atom.name == "log1p":
            certificate = inner.log
        if certificate is not None:
            bend = ranges.where(certificate.low >= 0, RISING, bend)
        is_convex = own.low >= 0
        root = (is_convex & (inner.value.low >= 0)) | (is_convex & (own.high <= 0))
        log = ranges.where(is_convex, RISING, ANY) if atom.name == "exp" else None
        if atom.name == "abs" and inner.log is not None:  # logsumexp takes |Σ exp|
            log = ranges.where(inner.log.low >= 0, inner.log, ANY)
        return Fact(
            value=found.value,
            bend=bend,
            degree=math.inf,
            base=inner.base,
            slope=ranges.times(found.slope, inner.slope),
            root=ranges.where(root, RISING, ANY) if atom.is_square else None,
            log=log,
            log_of=inner.multiple_of if atom.name == "log" else None,
        )

    def _extreme(self, node: Node, operands: list[Fact]) -> Fact:
        shapes = [self.graph.shape(value) for value in node.inputs]
        sides = zip(*map(ranges.filled, (o.value for o in operands), shapes), strict=True)
        value = Range(*(apply(node, *side)[0] for side in sides))
        if not any(operand.varies for operand in operands):
            return Fact(value)
        bend = ranges.hull(*(_bend(self._usable(operand)) for operand in operands))
        if "axes" in node.params:
            (low, high), axes = ranges.filled(bend, shapes[0]), node.params["axes"]
            bend = Range(low.min(axes, initial=0), high.max(axes, initial=0))
        return Fact(value, ranges.plus(bend, FALLING if "min" in node.name else RISING), math.inf)

    def _product(self, left: Fact, right: Fact) -> Fact:
        for factor, other in ((left, right), (right, left)):
            if not factor.varies:
                return _scaled(other, factor.value)
        value = ranges.times(left.value, right.value)
        if left is right:
            return self._through(Atom("integer_pow", 2), left)
        if left.degree == right.degree == 1 and self.spare_quadratics:
            return Fact(value, ZERO, 2)
        left, right = self._usable(left), self._usable(right)
        bend = ranges.plus(
            ranges.times(_bend(left), right.value), ranges.times(left.value, _bend(right))
        )
        for factor, other in ((left, right), (right, left)):
            if (
                other.log_of is not None
                and factor.multiple_of == other.log_of
                and not factor.shifted
            ):
                entropy = ranges.times(factor.value, ranges.negative(_bend(other)))
                return Fact(value, entropy, math.inf)
        if left.base is None or left.base != right.base:
            return Fact(value, ANY, math.inf)
        slope = ranges.plus(
            ranges.times(left.slope, right.value), ranges.times(left.value, right.slope)
        )
        bend = ranges.plus(bend, ranges.times(left.slope, right.slope))
        return Fact(value, bend, math.inf, left.base, slope)

    def _dot(self, node: Node, left: Fact, right: Fact) -> Fact:
        shapes = [self.graph.shape(value) for value in node.inputs]

        def dot(a: Range, b: Range) -> Range:
            if a is ZERO or b is ZERO:
                return ZERO
            return ranges.dot(node, ranges.filled(a, shapes[0]), ranges.filled(b, shapes[1]))

        if left.varies and right.varies:
            (summed, other_summed), (batch, other_batch) = node.params["dimension_numbers"]
            aligned = (summed, batch) == (other_summed, other_batch)
            if aligned and len(summed) + len(batch) == len(shapes[0]) == len(shapes[1]):
                ones = ranges.exactly(1.0)
                return _mapped(self._product(left, right), lambda part: dot(part, ones))
            if left.degree == right.degree == 1 and self.spare_quadratics:
                return Fact(ANY, ZERO, 2)
            return Fact(ANY, ANY, math.inf)
        if not right.varies:
            return _mapped(left, lambda part: dot(part, right.value))
        return _mapped(right, lambda part: dot(left.value, part))

    def _rearranged(self, node: Node, operands: list[Fact]) -> list[Fact] | None:
        chosen = describe(node).data
        data, places = operands[chosen], range(len(operands))[chosen]
        indices = [operand for place, operand in enumerate(operands) if place not in places]
        if any(index.varies for index in indices):
            return None
        shapes = [self.graph.shape(value) for value in node.inputs[chosen]]

        def image(parts: list[Range]) -> list[Range]:
            if all(part is ZERO for part in parts):
                return [ZERO] * len(node.outputs)
            parts = list(map(ranges.filled, parts, shapes))
            if all(index.value.is_exact for index in indices):
                return ranges.through(node, [operand.value.low for operand in operands], parts)
            ends = [Range(p.low.min(initial=np.inf), p.high.max(initial=-np.inf)) for p in parts]
            fill = node.params.get("fill_value")
            is_filled = fill is not None and not np.isnan(fill)
            whole = ranges.hull(*ends, *[ranges.exactly(fill)] * is_filled)
            return [ranges.times(whole, RISING) if describe(node).sums else whole]

        values, nothing = image([part.value for part in data]), [None] * len(node.outputs)
        if not any(part.varies for part in data):
            return [Fact(value) for value in values]
        roots, logs = (nothing if parts is None else image(parts) for parts in _certificates(data))
        columns = zip(values, image(list(map(_bend, data))), roots, logs, strict=True)
        degree = _degree_of_sum(data)
        return [Fact(value, bend, degree, root=root, log=log) for value, bend, root, log in columns]


def _degree_of_sum(terms: Sequence[Fact]) -> float:
    degrees = [term.degree for term in terms]
    return 2 if 2 in degrees else max(degrees)


def _certificates(terms: Sequence[Fact]) -> list[Any]:
    """Each term's `root` and `log`, or None if one has none. A constant's is its own sign."""
    roots = [term.root if term.varies else term.value for term in terms]
    logs = [term.log if term.varies else term.value for term in terms]
    return [None if any(part is None for part in parts) else parts for parts in (roots, logs)]


def _mapped(fact: Fact, image: Any) -> Fact:
    """Under a linear map that mixes entries."""
    bend, root, log = (part and image(part) for part in (fact.bend, fact.root, fact.log))
    return Fact(image(fact.value), bend, fact.degree, root=root, log=log)


def _scaled(fact: Fact, factor: Range) -> Fact:
    return _mapped(fact, lambda part: ranges.times(part, factor))._replace(
        base=fact.base,
        slope=ranges.times(fact.slope, factor),
        multiple_of=fact.multiple_of,
        shifted=fact.shifted,
        log_of=fact.log_of,
    )


def _sum(*terms: Fact) -> Fact:
    value, varying = ranges.plus(*(t.value for t in terms)), [t for t in terms if t.varies]
    if not varying:
        return Fact(value)
    degree, bases = _degree_of_sum(terms), {term.base for term in varying}
    root, log = (parts and ranges.plus(*parts) for parts in _certificates(terms))
    alone = varying[0] if len(varying) == 1 else Fact(ANY)
    lows = [term.value.low for term in terms]
    is_raised = array_module(lows) is np and all(np.all(low >= 0) for low in lows)
    return Fact(
        value=value,
        bend=ZERO if degree == 1 else ranges.plus(*map(_bend, varying)),
        degree=degree,
        base=bases.pop() if len(bases) == 1 else None,
        slope=ranges.plus(*(term.slope for term in varying)),
        root=root,
        log=log,
        multiple_of=alone.multiple_of if is_raised else None,
        shifted=True,
        log_of=alone.log_of,
    )
