"""Recognise Huber's function and its kin, however they are spelt.

Each is built from kinks that cancel. So entrywise operations with scalar constants are followed as
piecewise quadratics of one value, and a result with a continuous derivative becomes one operation.
"""

import functools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxbilevel._analysis.graph import Graph, Node

NAME = "piecewise_quadratic"
# With two, as in a squared hinge, the other rules will do.
_FEWEST_PIECES = 3
_MOST_PIECES = 8
_JOINT_ERROR = 1e-6  # of constants in float32, at a joint
_TESTS = {"gt": np.greater, "ge": np.greater_equal, "lt": np.less, "le": np.less_equal}


class Pieces(NamedTuple):
    """A function of one number: between neighbouring `joints`, c₀ + c₁ u + c₂ u²."""

    joints: tuple[float, ...]
    coefficients: tuple[tuple[float, ...], ...]

    def __call__(self, u: Any, order: int = 0) -> Any:
        """Return the value at u, or its derivative of that `order`."""
        xp = np if isinstance(u, np.ndarray | np.generic | float) else jnp
        parts = [
            (
                c0 + u * (c1 + c2 * u) if c2 else c0 + u * c1 if c1 else c0,
                c1 + 2 * c2 * u if c2 else c1,
            )[order]
            for c0, c1, c2 in self.coefficients
        ]
        result = parts[0]
        for joint, part in zip(self.joints, parts[1:], strict=True):
            result = xp.where(u > joint, part, result)
        return result

    @property
    def is_smooth(self) -> bool:
        """Its value and its derivative are continuous."""
        for u, left, right in zip(
            self.joints, self.coefficients, self.coefficients[1:], strict=False
        ):
            terms = np.array([[1, u, u * u], [0, 1, 2 * u]])
            jumps = np.abs(terms @ np.subtract(left, right))
            if (jumps > _JOINT_ERROR * np.abs(terms) @ (np.abs(left) + np.abs(right))).any():
                return False
        return True


class _Known(NamedTuple):
    base: int | None  # the value of which it is a function; None for a constant
    pieces: Pieces
    constants: frozenset[int]  # the values whose numbers were read


def _inside(joints: list[float]) -> np.ndarray:
    """Return a point within each piece."""
    if not joints:
        return np.zeros(1)
    ends = np.r_[joints[0] - 2 - abs(joints[0]), joints, joints[-1] + 2 + abs(joints[-1])]
    return (ends[1:] + ends[:-1]) / 2


def _combined(rule: Callable[..., Any], parts: list[Pieces], compares: bool) -> Pieces | None:
    """Apply ``rule(u, *coefficients)`` piece by piece.

    If it `compares` two, split where they cross.
    """

    def at(u: float) -> list[np.ndarray]:
        return [np.array(p.coefficients[np.searchsorted(p.joints, u)]) for p in parts]

    joints = sorted({joint for part in parts for joint in part.joints})
    if compares:
        differences = [np.subtract(*at(u)) for u in _inside(joints)]
        if any(c2 for _, _, c2 in differences):
            return None
        joints = sorted({*joints, *(float(-c0 / c1) for c0, c1, _ in differences if c1)})
    found = [np.pad(rule(u, *at(u)), (0, 2)) for u in _inside(joints)]
    if len(found) > 2 * _MOST_PIECES or any(c[3:].any() or not np.isfinite(c).all() for c in found):
        return None
    rows = [tuple(c[:3].tolist()) for c in found]
    kept = [i for i in range(len(joints)) if rows[i] != rows[i + 1]]
    return Pieces(tuple(joints[i] for i in kept), (rows[0], *(rows[i + 1] for i in kept)))


def _follow(node: Node, parts: list[Pieces]) -> Pieces | None:
    def value(u: float, c: np.ndarray) -> float:
        return float(c @ [1, u, u * u])

    name = node.name
    if name == "abs":
        negated = Pieces(parts[0].joints, tuple(tuple(-np.array(c)) for c in parts[0].coefficients))
        name = "max"
        parts = [parts[0], negated]
    if name in ("max", "min"):
        pick = max if name == "max" else min
        return _combined(lambda u, *c: pick(c, key=functools.partial(value, u)), parts, True)
    if name in _TESTS:
        test = _TESTS[name]
        return _combined(lambda u, a, b: [1.0 * test(value(u, a), value(u, b))], parts, True)
    rules: dict[str, Callable[..., Any]] = {
        "add": lambda _, a, b: a + b,
        "sub": lambda _, a, b: a - b,
        "neg": lambda _, a: -a,
        "mul": lambda _, a, b: np.convolve(a, b),
        "div": lambda _, a, b: a / (np.nan if b[1:].any() else b[0]),
        "integer_pow": lambda _, a: np.convolve(a, a) if node.params["y"] == 2 else [np.nan],
        "select_n": lambda _, flag, *cases: cases[int(flag[0])],
    }
    return _combined(rules[name], parts, False) if name in rules else None


def _evaluate(u: Any, y: Pieces) -> Any:
    return y(u)


def recognise(graph: Graph, numbers: Mapping[int, Any]) -> tuple[list[Node], set[int]]:
    """Return the nodes with each such function as one, and the `numbers` on which that rests."""
    if graph.operations.isdisjoint({"abs", "max", "min", "select_n"}):
        return graph.nodes, set()
    known = {
        value: _Known(None, Pieces((), ((float(number), 0.0, 0.0),)), frozenset([value]))
        for value, number in numbers.items()
        if isinstance(number, np.ndarray) and not number.ndim and number.dtype.kind in "fiu"
    }
    identity = Pieces((), ((0.0, 1.0, 0.0),))
    nodes = []
    used = set[int]()
    for node in graph.nodes:
        parts = [known.get(v) or _Known(v, identity, frozenset()) for v in node.inputs]
        bases = {part.base for part in parts} - {None}
        pieces = None
        if not node.outputs or len(bases) > 1 or not parts:
            nodes.append(node)
            continue
        result = node.outputs[0]
        base = next(iter(bases), None)
        is_float = graph.is_float(result)
        if base is None and is_float and node.name in ("broadcast_in_dim", "convert_element_type"):
            pieces = parts[0].pieces
        elif (is_float or node.name in _TESTS) and (
            base is None or graph.types[base][0] == graph.shape(result) and graph.is_float(base)
        ):
            with np.errstate(all="ignore"):
                pieces = _follow(node, [part.pieces for part in parts])
        constants = frozenset[int]().union(*(part.constants for part in parts))
        if (
            pieces
            and base is not None
            and len(pieces.coefficients) >= _FEWEST_PIECES
            and is_float
            and pieces.is_smooth
        ):
            node = Node(
                name=NAME,
                primitive=_evaluate,
                params={"y": pieces},
                inputs=(base,),
                outputs=node.outputs,
            )
            used |= constants
        elif pieces:
            known[result] = _Known(base, pieces, constants)
        nodes.append(node)
    return nodes, used
