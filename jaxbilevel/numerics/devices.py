"""Meshes: split a batch over one, and work under the user's own."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.sharding import Mesh, PartitionSpec


def over_devices(
    function: Callable[[Any, Any], Any], shared: Any, batch: Any, mesh: Mesh | None
) -> Any:
    """``function(shared, batch)``, with axis 0 of `batch` and of the result split over `mesh`."""
    if mesh is None:
        return function(shared, batch)
    mesh = Mesh(mesh.devices, mesh.axis_names)  # automatic axes, so that any length can be cut
    total = len(jax.tree.leaves(batch)[0])
    padded = jnp.minimum(jnp.arange(total + -total % mesh.size), total - 1)
    split = PartitionSpec(mesh.axis_names)
    sharded = jax.shard_map(
        function, mesh=mesh, in_specs=(PartitionSpec(), split), out_specs=split, check_vma=False
    )
    results = sharded(shared, jax.tree.map(lambda leaf: leaf[padded], batch))
    return jax.tree.map(lambda leaf: leaf[:total], results)


def with_automatic_axes(function: Callable[..., Any], *arguments: Any) -> Any:
    return function(*arguments)
