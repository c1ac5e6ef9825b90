"""The sign of each value's curvature in y, by the rules of disciplined convex programming.

For h = φ(u), h'' = φ''(u) u'² + φ'(u) u''. So signs follow from the ranges of values, which come
from the bounds. The composition rules are those of Grant, Boyd and Ye (2006). Beyond them, a
product of two functions of one affine expression is judged by (uv)'' = u''v + 2u'v' + uv''.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxbilevel._analysis import gram, intervals, matrix_norms
from jaxbilevel._analysis.atoms import ATOMS, Atom
from jaxbilevel._analysis.graph import Graph, Node
from jaxbilevel._analysis.intervals import ANY, NONNEGATIVE, NONPOSITIVE, ZERO, Interval
from jaxbilevel._analysis.primitives import apply, data_of, describe, is_on_host
from jaxbilevel._runtime.arrays import array_module
from jaxbilevel._runtime.compat import SOFTMAX

_LONGEST_SHIFT = 5  # operations between the maximum and its stop_gradient, as in logsumexp


class DCPAttributes(NamedTuple):
    """What is known of one value."""

    value: Interval
    curvature: Interval | None = None  # None: it does not depend on y
    degree: float = 0  # in y: 0, 1 or infinite, or 2 if it holds a spared quadratic
    base: int | None = None  # it is an elementwise function of this affine value,
    derivative: Interval = ZERO  # with this derivative
    # Never negative where the value's square root, or its logarithm, is known to be convex.
    root: Interval | None = None
    log: Interval | None = None
    log_concave: Interval | None = None  # likewise, where its logarithm is known to be concave
    is_logistic: bool = False  # of an affine value, so that one minus it is log-concave too
    multiple_of: int | None = None  # for y log y: it is c u, or c u + d with c u, d >= 0,
    shifted: bool = False
    log_of: int | None = None  # or a log(such a value) + b

    @property
    def varies(self) -> bool:
        return self.curvature is not None


def variable(value: int, bounds: Interval) -> DCPAttributes:
    return DCPAttributes(
        value=bounds,
        curvature=ZERO,
        degree=1,
        base=value,
        derivative=NONNEGATIVE,
        multiple_of=value,
    )


def curvatures(
    graph: Graph, inputs: Sequence[DCPAttributes], spare_quadratics: bool = False
) -> list[Interval]:
    """Return the range of each output's curvature.

    With `spare_quadratics`, terms of degree two count as flat: the caller tests their Hessian.
    """
    attributes = _Rules(graph, spare_quadratics=spare_quadratics).run(inputs)
    return [
        intervals.filled(_curvature(attributes[value]), graph.shape(value))
        for value in graph.outputs
    ]


def value_intervals(
    graph: Graph, inputs: Sequence[Interval], loose: Sequence[Node] = ()
) -> dict[int, Interval]:
    """Return every value's range.

    The results of the `loose` nodes may exceed a maximum, or fall short of a minimum.
    """
    names = {node.outputs: node.name for node in loose}
    attributes = _Rules(graph, loose=names).run([DCPAttributes(value) for value in inputs])
    return {value: known.value for value, known in attributes.items()}


def is_shift(graph: Graph, node: Node) -> bool:
    """Say whether it is the largest entry that logsumexp takes out, which changes nothing."""
    if node.name != "stop_gradient":
        return False
    makers = [node]
    for _ in range(_LONGEST_SHIFT):
        makers = [graph.makers[v] for maker in makers for v in maker.inputs if v in graph.makers]
        if any(maker.name == "reduce_max" for maker in makers):
            return True
    return False


def _curvature(known: DCPAttributes) -> Interval:
    return ZERO if known.curvature is None else known.curvature


@dataclass
class _Rules:
    graph: Graph
    spare_quadratics: bool = False
    loose: Mapping[tuple[int, ...], str] = field(default_factory=dict)
    operands: dict[int, DCPAttributes] = field(default_factory=dict)  # of the nodes so far

    def run(self, inputs: Sequence[DCPAttributes]) -> dict[int, DCPAttributes]:
        with np.errstate(all="ignore"):
            return self.graph.interpret_all(
                inputs, self._rule, lambda a: DCPAttributes(intervals.exactly(a))
            )

    def _rule(self, node: Node, *operands: DCPAttributes) -> list[DCPAttributes]:
        self.operands.update(zip(node.inputs, operands, strict=True))
        attributes = self._results(node, list(operands))
        if node.outputs in self.loose:
            reach = NONPOSITIVE if "min" in self.loose[node.outputs] else NONNEGATIVE
            attributes = [
                known._replace(value=intervals.plus(known.value, reach)) for known in attributes
            ]
        return [
            variable(value, known.value) if known.degree == 1 and known.base is None else known
            for value, known in zip(node.outputs, attributes, strict=True)
        ]

    def _results(self, node: Node, operands: list[DCPAttributes]) -> list[DCPAttributes]:
        varies = any(operand.varies for operand in operands)
        if not varies and all(operand.value.is_exact for operand in operands):
            numbers = [operand.value.low for operand in operands]
            if is_on_host(node) or array_module(numbers) is not np:
                return [
                    DCPAttributes(intervals.exactly(result)) for result in apply(node, *numbers)
                ]
            with jax.ensure_compile_time_eval():
                return [DCPAttributes(intervals.exactly(result)) for result in node.bind(*numbers)]
        if node.name == "stop_gradient" and not varies:
            return operands
        if is_shift(self.graph, node):
            return [DCPAttributes(ANY)]
        if (
            node.name == "convert_element_type"
            and not varies
            and self.graph.types[node.inputs[0]][1] == np.bool_
        ):
            return [DCPAttributes(Interval(0.0, 1.0))]
        results = self._by_rule(node, operands) if self.graph.is_float(node.outputs[0]) else None
        if results is not None:
            return results
        # One object for each result, since a product takes the same object for a square.
        return [
            DCPAttributes(ANY, ANY, math.inf) if varies else DCPAttributes(ANY)
            for _ in node.outputs
        ]

    def _by_rule(self, node: Node, operands: list[DCPAttributes]) -> list[DCPAttributes] | None:
        match node.name:
            case "add" | "add_any":
                return [_sum(*operands)]
            case "sub":
                return [_difference(*operands)]
            case "neg":
                return [_scaled(operands[0], intervals.exactly(-1.0))]
            case "mul":
                return [self._product(*operands)]
            case "div":
                return [self._quotient(*operands)]
            case "xlogy":
                return [self._product(operands[0], self._through(Atom("log"), operands[1]))]
            case "dot_general":
                return [self._dot(node, *operands)]
            case "convert_element_type" if self.graph.is_float(node.inputs[0]):
                return operands
            case "max" | "min" | "logaddexp" | "reduce_max" | "reduce_min" | "sum_max" | "sum_min":
                return [self._extreme(node, operands)]
            case matrix_norms.SPECTRAL | matrix_norms.NUCLEAR if operands[0].degree == 1:
                return [DCPAttributes(NONNEGATIVE, NONNEGATIVE, math.inf)]
            case "pow" if not operands[1].varies:
                return [self._through(Atom("pow", operands[1].value), operands[0])]
            case "pow" if not operands[0].varies:
                exponent = _scaled(operands[1], Atom("log")(operands[0].value).value)
                return [self._through(Atom("exp"), exponent)]
        if node.name == SOFTMAX and operands[-1].degree == 1:
            return [DCPAttributes(Interval(0.0, 1.0), ANY, math.inf, log_concave=NONNEGATIVE)]
        if describe(node).data:
            return self._rearranged(node, operands)
        if node.name not in ATOMS:
            return None
        return [self._through(Atom(node.name, node.params.get("y")), operands[0])]

    def _usable(self, known: DCPAttributes) -> DCPAttributes:
        """Return a value for any use but a linear one, where a spared quadratic counts again."""
        return known._replace(curvature=ANY) if known.degree == 2 else known

    def _through(self, atom: Atom, inner: DCPAttributes) -> DCPAttributes:
        found = atom(inner.value)
        if not inner.varies:
            return DCPAttributes(found.value)
        if atom.is_square and inner.degree == 1 and self.spare_quadratics:
            return DCPAttributes(found.value, ZERO, 2)
        own = _curvature(self._usable(inner))
        curvature = intervals.plus(found.curvature, intervals.times(found.derivative, own))
        if atom.name == "pow":  # where a convex base dips below zero, the domain falls apart
            curvature = intervals.where((inner.value.low >= 0) | (own.high <= 0), curvature, ANY)
        certificate = {"sqrt": inner.root, "log": inner.log}.get(atom.name)
        if atom.name == "log1p":
            certificate = inner.log
        if certificate is not None:
            curvature = intervals.where(certificate.low >= 0, NONNEGATIVE, curvature)
        if atom.name == "log" and inner.log_concave is not None:
            curvature = intervals.where(inner.log_concave.low >= 0, NONPOSITIVE, curvature)
        is_convex = own.low >= 0
        log_concave = None
        if atom.name in ("exp", "logistic"):
            log_concave = intervals.where(own.high <= 0, NONNEGATIVE, ANY)
        root = (is_convex & (inner.value.low >= 0)) | (is_convex & (own.high <= 0))
        log = intervals.where(is_convex, NONNEGATIVE, ANY) if atom.name == "exp" else None
        if atom.name == "abs" and inner.log is not None:  # logsumexp takes |Σ exp|
            log = intervals.where(inner.log.low >= 0, inner.log, ANY)
        return DCPAttributes(
            value=found.value,
            curvature=curvature,
            degree=math.inf,
            base=inner.base,
            derivative=intervals.times(found.derivative, inner.derivative),
            root=intervals.where(root, NONNEGATIVE, ANY) if atom.is_square else None,
            log=log,
            log_concave=log_concave,
            is_logistic=atom.name == "logistic" and inner.degree == 1,
            log_of=inner.multiple_of if atom.name == "log" else None,
        )

    def _quotient(self, top: DCPAttributes, bottom: DCPAttributes) -> DCPAttributes:
        found = self._product(top, self._through(Atom("integer_pow", -1), bottom))
        if not bottom.varies:
            return found
        if top.root is not None:  # quadratic over linear, as in Boyd and Vandenberghe, 3.2.6
            is_concave = _curvature(self._usable(bottom)).high <= 0
            holds = (top.root.low >= 0) & is_concave & (bottom.value.low >= 0)
            found = found._replace(curvature=intervals.where(holds, NONNEGATIVE, _curvature(found)))
        above = top.log_concave if top.varies else top.value
        if above is None or bottom.log is None:
            return found
        holds = (above.low >= 0) & (bottom.log.low >= 0)  # as in a softmax
        return found._replace(log_concave=intervals.where(holds, NONNEGATIVE, ANY))

    def _extreme(self, node: Node, operands: list[DCPAttributes]) -> DCPAttributes:
        shapes = [self.graph.shape(value) for value in node.inputs]
        sides = zip(*map(intervals.filled, (o.value for o in operands), shapes), strict=True)
        value = Interval(*(apply(node, *side)[0] for side in sides))
        if not any(operand.varies for operand in operands):
            return DCPAttributes(value)
        curvature = intervals.hull(*(_curvature(self._usable(operand)) for operand in operands))
        if "axes" in node.params:
            low, high = intervals.filled(curvature, shapes[0])
            axes = node.params["axes"]
            curvature = Interval(low.min(axes, initial=0), high.max(axes, initial=0))
        return DCPAttributes(
            value,
            intervals.plus(curvature, NONPOSITIVE if "min" in node.name else NONNEGATIVE),
            math.inf,
        )

    def _product(self, left: DCPAttributes, right: DCPAttributes) -> DCPAttributes:
        for factor, other in ((left, right), (right, left)):
            if not factor.varies:
                return _scaled(other, factor.value)
        value = intervals.times(left.value, right.value)
        if left is right:
            return self._through(Atom("integer_pow", 2), left)
        if left.degree == right.degree == 1 and self.spare_quadratics:
            return DCPAttributes(value, ZERO, 2)
        left = self._usable(left)
        right = self._usable(right)
        curvature = intervals.plus(
            intervals.times(_curvature(left), right.value),
            intervals.times(left.value, _curvature(right)),
        )
        for factor, other in ((left, right), (right, left)):
            if (
                other.log_of is not None
                and factor.multiple_of == other.log_of
                and not factor.shifted
            ):
                entropy = intervals.times(factor.value, intervals.negative(_curvature(other)))
                return DCPAttributes(value, entropy, math.inf)
        if left.base is None or left.base != right.base:
            return DCPAttributes(value, ANY, math.inf)
        derivative = intervals.plus(
            intervals.times(left.derivative, right.value),
            intervals.times(left.value, right.derivative),
        )
        curvature = intervals.plus(curvature, intervals.times(left.derivative, right.derivative))
        return DCPAttributes(value, curvature, math.inf, left.base, derivative)

    def _dot(self, node: Node, left: DCPAttributes, right: DCPAttributes) -> DCPAttributes:
        shapes = [self.graph.shape(value) for value in node.inputs]

        def dot(a: Interval, b: Interval) -> Interval:
            if a is ZERO or b is ZERO:
                return ZERO
            return intervals.dot(
                node, intervals.filled(a, shapes[0]), intervals.filled(b, shapes[1])
            )

        if left.varies and right.varies:
            is_quadratic = left.degree == right.degree == 1 and left is not right
            if is_quadratic and not self.spare_quadratics and (form := self._form(node)):
                return DCPAttributes(form, form, math.inf)
            (summed, other_summed), (batch, other_batch) = node.params["dimension_numbers"]
            aligned = (summed, batch) == (other_summed, other_batch)
            if aligned and len(summed) + len(batch) == len(shapes[0]) == len(shapes[1]):
                ones = intervals.exactly(1.0)
                return _mapped(self._product(left, right), lambda part: dot(part, ones))
            if left.degree == right.degree == 1 and self.spare_quadratics:
                return DCPAttributes(ANY, ZERO, 2)
            return DCPAttributes(ANY, ANY, math.inf)
        if not right.varies:
            return _mapped(left, lambda part: dot(part, right.value))
        return _mapped(right, lambda part: dot(left.value, part))

    def _form(self, node: Node) -> Interval | None:
        known = self.operands
        forms = gram.Forms(
            self.graph,
            range_of=lambda value: None if known[value].varies else known[value].value,
            is_affine=lambda value: known[value].degree == 1,
        )
        return forms.curvature(node)

    def _rearranged(self, node: Node, operands: list[DCPAttributes]) -> list[DCPAttributes] | None:
        chosen = data_of(node)
        data = operands[chosen]
        places = range(len(operands))[chosen]
        indices = [operand for place, operand in enumerate(operands) if place not in places]
        if any(index.varies for index in indices):
            return None
        shapes = [self.graph.shape(value) for value in node.inputs[chosen]]

        def image(parts: list[Interval]) -> list[Interval]:
            if all(part is ZERO for part in parts):
                return [ZERO] * len(node.outputs)
            parts = list(map(intervals.filled, parts, shapes))
            if all(index.value.is_exact for index in indices):
                return intervals.through(node, [operand.value.low for operand in operands], parts)
            ends = [Interval(p.low.min(initial=np.inf), p.high.max(initial=-np.inf)) for p in parts]
            fill = node.params.get("fill_value")
            is_filled = fill is not None and not np.isnan(fill)
            whole = intervals.hull(*ends, *[intervals.exactly(fill)] * is_filled)
            return [intervals.times(whole, NONNEGATIVE) if describe(node).sums else whole]

        values = image([part.value for part in data])
        nothing = [None] * len(node.outputs)
        if not any(part.varies for part in data):
            return [DCPAttributes(value) for value in values]
        roots, logs = (nothing if parts is None else image(parts) for parts in _certificates(data))
        concave = [part.log_concave for part in data if part.log_concave is not None]
        is_moved = len(concave) == len(data) and not describe(node).sums
        curvatures = image(list(map(_curvature, data)))
        degree = _degree_of_sum(data)
        columns = zip(
            values, curvatures, roots, logs, image(concave) if is_moved else nothing, strict=True
        )
        return [
            DCPAttributes(value, curvature, degree, root=root, log=log, log_concave=log_concave)
            for value, curvature, root, log, log_concave in columns
        ]


def _degree_of_sum(terms: Sequence[DCPAttributes]) -> float:
    degrees = [term.degree for term in terms]
    return 2 if 2 in degrees else max(degrees)


def _certificates(terms: Sequence[DCPAttributes]) -> list[Any]:
    """Return each term's `root` and `log`, or None if one has none.

    A constant's is its own sign.
    """
    roots = [term.root if term.varies else term.value for term in terms]
    logs = [term.log if term.varies else term.value for term in terms]
    return [None if any(part is None for part in parts) else parts for parts in (roots, logs)]


def _mapped(known: DCPAttributes, image: Any) -> DCPAttributes:
    """Return the attributes under a linear map that mixes entries."""
    curvature, root, log = (
        part and image(part) for part in (known.curvature, known.root, known.log)
    )
    return DCPAttributes(image(known.value), curvature, known.degree, root=root, log=log)


def _scaled(known: DCPAttributes, factor: Interval) -> DCPAttributes:
    return _mapped(known, lambda part: intervals.times(part, factor))._replace(
        base=known.base,
        derivative=intervals.times(known.derivative, factor),
        multiple_of=known.multiple_of,
        shifted=known.shifted,
        log_of=known.log_of,
    )


def _difference(left: DCPAttributes, right: DCPAttributes) -> DCPAttributes:
    found = _sum(left, _scaled(right, intervals.exactly(-1.0)))
    if left.varies or not right.is_logistic:
        return found
    is_one = (left.value.low == 1) & (left.value.high == 1)
    return found._replace(log_concave=intervals.where(is_one, NONNEGATIVE, ANY))


def _sum(*terms: DCPAttributes) -> DCPAttributes:
    value = intervals.plus(*(t.value for t in terms))
    varying = [t for t in terms if t.varies]
    if not varying:
        return DCPAttributes(value)
    degree = _degree_of_sum(terms)
    bases = {term.base for term in varying}
    root, log = (parts and intervals.plus(*parts) for parts in _certificates(terms))
    alone = varying[0] if len(varying) == 1 else DCPAttributes(ANY)
    lows = [term.value.low for term in terms]
    is_raised = array_module(lows) is np and all(np.all(low >= 0) for low in lows)
    return DCPAttributes(
        value=value,
        curvature=ZERO if degree == 1 else intervals.plus(*map(_curvature, varying)),
        degree=degree,
        base=bases.pop() if len(bases) == 1 else None,
        derivative=intervals.plus(*(term.derivative for term in varying)),
        root=root,
        log=log,
        multiple_of=alone.multiple_of if is_raised else None,
        shifted=True,
        log_of=alone.log_of,
    )
