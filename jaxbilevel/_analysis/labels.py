"""Follow the labels of arrays' axes through a graph, wherever that is certain.

An operation that pairs entries by position gives its result the labels that its operands agree on.
One that picks or reorders entries gives none.
"""

from collections.abc import Hashable, Sequence

from jaxbilevel._analysis.graph import Graph, Node

Axes = tuple[Hashable, ...]  # for each axis, what stands for its labels, or None
_CLASH = object()  # operands disagree, so nothing that follows can be labelled either
_ELEMENTWISE = """abs add add_any convert_element_type copy cos div exp expm1 integer_pow log log1p
logistic max min mul neg pow rsqrt select_n sin sqrt square stop_gradient sub tanh"""
_REDUCTIONS = "reduce_max", "reduce_min", "reduce_prod", "reduce_sum"


def output_axes(graph: Graph, inputs: dict[int, Axes]) -> list[Axes]:
    """Return the labels of each output, given those of some inputs."""
    known = dict(inputs)

    def axes_of(value: int) -> Axes:
        return known.get(value, (None,) * len(graph.shape(value)))

    for node in graph.nodes:
        if len(node.outputs) == 1 and any(value in known for value in node.inputs):
            axes = _of_result(graph, node, [axes_of(value) for value in node.inputs])
            known |= {} if axes is None else {node.outputs[0]: axes}
    return [tuple(None if a is _CLASH else a for a in axes_of(value)) for value in graph.outputs]


def _agreed(labels: Sequence[Hashable]) -> Hashable:
    stated = set(labels) - {None}
    return _CLASH if len(stated) > 1 else next(iter(stated), None)


def _without(axes: Axes, places: Sequence[int]) -> Axes:
    return tuple(label for place, label in enumerate(axes) if place not in places)


def _of_result(graph: Graph, node: Node, operands: list[Axes]) -> Axes | None:
    shape = graph.shape(node.outputs[0])
    shapes = [graph.shape(value) for value in node.inputs]
    first = operands[0]
    if node.name in _ELEMENTWISE.split():
        full = [(axes, own) for axes, own in zip(operands, shapes, strict=True) if own]
        return tuple(
            _agreed([axes[k] for axes, own in full if own[k] == size])
            for k, size in enumerate(shape)
        )
    if node.name == "broadcast_in_dim":
        places = zip(node.params["broadcast_dimensions"], first, shapes[0], strict=True)
        kept = {place: label for place, label, size in places if size == shape[place]}
        return tuple(map(kept.get, range(len(shape))))
    if node.name == "transpose":
        return tuple(first[place] for place in node.params["permutation"])
    if node.name in _REDUCTIONS:
        return _without(first, node.params["axes"])
    if node.name == "squeeze":
        return _without(first, node.params["dimensions"])
    if node.name == "dot_general":
        summed, shared = node.params["dimension_numbers"]
        both = [_agreed([first[a], operands[1][b]]) for a, b in zip(*shared, strict=True)]
        left, right = (_without(operands[k], (*summed[k], *shared[k])) for k in (0, 1))
        return (*both, *left, *right)
    return None
