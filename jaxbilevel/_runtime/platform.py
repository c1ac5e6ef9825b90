"""Which kind of device the work of a call is on. A CPU and an accelerator want different code."""

import contextlib
from collections.abc import Iterator
from typing import Any

import jax
from jax.sharding import Mesh

from jaxbilevel._runtime.arrays import is_traced


def platform() -> str:
    """Return the platform of `jax.default_device`, if that is set, and else JAX's default."""
    device = jax.default_device.value
    if device is None:
        return jax.default_backend()
    return device if isinstance(device, str) else device.platform


def is_cpu() -> bool:
    """Say whether the work is on a CPU."""
    return platform() == "cpu"


@contextlib.contextmanager
def on_platform_of(arguments: Any) -> Iterator[None]:
    """Make the platform of a mesh or a committed array among the `arguments` the default."""
    devices = (device for leaf in jax.tree.leaves(arguments) for device in _local_devices(leaf))
    device = next(devices, None)
    if device is None or device.platform == platform():
        yield
    else:
        with jax.default_device(device):
            yield


def _local_devices(leaf: Any) -> Any:
    if isinstance(leaf, Mesh):
        return leaf.local_devices
    if isinstance(leaf, jax.Array) and not is_traced(leaf) and leaf.committed:
        return leaf.sharding.addressable_devices
    return ()
