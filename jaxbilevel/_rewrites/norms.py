"""The epigraphs of norms, for `Epigraph`.

A 2-norm becomes t with ‖u‖ <= t, which is a second-order cone. Where no solver will take cones, one
in the objective becomes (‖u‖²/t + t)/2 with t >= 0, which is smooth, and least at ‖u‖.

The spectral norm of M is the largest eigenvalue of [[0, M], [Mᵀ, 0]]. The nuclear norm is the least
(tr V + tr W)/2 for which [[V, M], [Mᵀ, W]] is semidefinite (Fazel, Hindi and Boyd, 2001).
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxbilevel._analysis import kinks, matrix_norms
from jaxbilevel._analysis.graph import Graph, Node
from jaxbilevel._analysis.primitives import describe
from jaxbilevel._model.traced import Arrays
from jaxbilevel._rewrites.substitution import FOLLOWER, Place, Substitution

_LEAST_NORM = 0.9  # as a power of eps: it keeps 0/0 away, and is the most by which a norm is off

Rewritten = tuple[list[Any], list[Any]]  # a node's results, and the new constraints


def as_cone(place: Place, node: Node, graph: Graph) -> Substitution:
    """Return the follower's epigraph of a norm of any kind."""
    shape = graph.shape(node.outputs[0])
    if node.name == matrix_norms.NUCLEAR:
        shapes = tuple((*shape, k * (k + 1) // 2) for k in graph.shape(node.inputs[0])[-2:])
        return Substitution(
            place=place,
            node=node,
            owner=FOLLOWER,
            shapes=shapes,
            block="ineq",
            rule=_nuclear,
            exact=_corners,
        )
    rule = _spectral if node.name == matrix_norms.SPECTRAL else _euclidean
    return Substitution(
        place=place, node=node, owner=FOLLOWER, shapes=(shape,), block="ineq", rule=rule
    )


def _euclidean(node: Node, variables: list[jax.Array], operands: Arrays) -> Rewritten:
    return variables, [jnp.sqrt(operands[0]) - variables[0]]


def _eigenvalues(left: jax.Array, matrix: jax.Array, right: jax.Array) -> jax.Array:
    return jnp.linalg.eigvalsh(jnp.block([[left, matrix], [matrix.mT, right]]))


def _spectral(node: Node, variables: list[jax.Array], operands: Arrays) -> Rewritten:
    (matrix,) = operands
    left, right = (np.zeros((*matrix.shape[:-2], k, k), matrix.dtype) for k in matrix.shape[-2:])
    return variables, [_eigenvalues(left, matrix, right)[..., -1] - variables[0]]  # type: ignore[arg-type]


def _nuclear(node: Node, variables: list[jax.Array], operands: Arrays) -> Rewritten:
    (matrix,) = operands
    corners = []
    total: Any = 0
    for triangle, order in zip(variables, matrix.shape[-2:], strict=True):
        places = np.zeros((order, order), int)
        places[np.tril_indices(order)] = np.arange(triangle.shape[-1])
        corners.append(triangle[..., np.maximum(places, places.T)])
        total += triangle[..., np.diagonal(places)].sum(axis=-1) / 2
    return [total], [-_eigenvalues(corners[0], matrix, corners[1])[..., 0]]


def _corners(node: Node, matrix: jax.Array) -> list[jax.Array]:
    # Singular vectors have no derivative where values repeat, and the traces do not need one.
    left, _, right = jnp.linalg.svd(lax.stop_gradient(matrix), full_matrices=False)
    values = (left * (matrix @ right.mT)).sum(axis=-2, keepdims=True)
    corners = ((side * values) @ side.mT for side in (left, right.mT))
    return [corner[..., *np.tril_indices(corner.shape[-1])] for corner in corners]


def as_perspective(place: Place, kink: kinks.Kink, graph: Graph) -> list[Substitution]:
    """Give u a copy of its own unless it is part of y, since its rounding is divided by t."""

    def is_part_of_y(value: int) -> bool:
        node = graph.makers.get(value)
        return node is None or (
            bool(describe(node).data) and not describe(node).sums and is_part_of_y(node.inputs[0])
        )

    copies = [
        Substitution(
            place=place,
            node=node,
            owner=FOLLOWER,
            shapes=(graph.shape(node.inputs[0]),),
            block="eq",
            rule=_copy,
            exact=_operand,
        )
        for node in kink.squares
        if not is_part_of_y(node.inputs[0])
    ]
    shapes = (graph.shape(kink.node.outputs[0]),)
    return [
        *copies,
        Substitution(
            place=place,
            node=kink.node,
            owner=FOLLOWER,
            shapes=shapes,
            block="bounds",
            rule=_perspective,
        ),
    ]


def _operand(node: Node, *operands: jax.Array) -> list[jax.Array]:
    return [operands[0]]


def _copy(node: Node, variables: list[jax.Array], operands: Arrays) -> Rewritten:
    return node.bind(*variables * len(operands)), [variables[0] - operands[0]]


def _perspective(node: Node, variables: list[jax.Array], operands: Arrays) -> Rewritten:
    t = variables[0] + jnp.finfo(variables[0].dtype).eps ** _LEAST_NORM
    return [(operands[0] / t + t) / 2], []
