"""Recognise the spectral and the nuclear norm of a matrix, spelt with its singular values."""

import jax
import jax.numpy as jnp

from jaxbilevel._analysis.graph import Graph, Node

SPECTRAL = "spectral_norm"
NUCLEAR = "nuclear_norm"


def spectral(matrix: jax.Array) -> jax.Array:
    return jnp.linalg.svdvals(matrix)[..., 0]


def nuclear(matrix: jax.Array) -> jax.Array:
    return jnp.linalg.svdvals(matrix).sum(axis=-1)


def recognise(graph: Graph) -> list[Node]:
    """Return the nodes with each such norm as one operation on its matrix."""
    if "svd" not in graph.operations:
        return graph.nodes
    return [_restated(graph, node) or node for node in graph.nodes]


def _restated(graph: Graph, node: Node) -> Node | None:
    source = graph.makers.get(node.inputs[0]) if node.inputs else None
    takes_first = False
    if source and (node.name, source.name) == ("squeeze", "slice"):
        takes_first = source.params["start_indices"] == (0,)
        source = graph.makers.get(source.inputs[0])
    if not source or source.name != "svd" or source.params.get("subset_by_index"):
        return None
    shape = graph.shape(source.outputs[0])
    reduces = node.inputs[0] == source.outputs[0] and node.params.get("axes") == (len(shape) - 1,)
    if reduces and node.name == "reduce_sum":
        return Node(
            name=NUCLEAR, primitive=nuclear, params={}, inputs=source.inputs, outputs=node.outputs
        )
    if (reduces and node.name == "reduce_max") or (takes_first and len(shape) == 1):
        return Node(
            name=SPECTRAL, primitive=spectral, params={}, inputs=source.inputs, outputs=node.outputs
        )
    return None
