"""Compile for an NVIDIA H100 that is not there, and count what the program would launch."""

import re
from collections import Counter
from unittest import mock

import jax
import numpy as np
from jax.experimental import topologies

# The SXM card with 80 GB, in the fields of XLA's GpuDeviceInfoProto.
_DEVICE = {
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
    "clock_rate_ghz": 1.98,
    "core_count": 132,
    "cuda_compute_capability": "{ major: 9 }",
    "device_memory_size": 80 * 10**9,
    "fpus_per_core": 128,
    "l2_cache_size": 50 * 2**20,
    "memory_bandwidth": 3350 * 10**9,
    "registers_per_block_limit": 2**16,
    "registers_per_core_limit": 2**16,
    "shared_memory_per_block": 48 * 2**10,
    "shared_memory_per_block_optin": 227 * 2**10,
    "shared_memory_per_core": 228 * 2**10,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "threads_per_warp": 32,
}
_LAUNCH_NOTHING = {"bitcast", "constant", "get-tuple-element", "opt-barrier", "parameter", "tuple"}
_HEADER = re.compile(r"(ENTRY )?%(\S+) .*\{$")
_OPERATION = re.compile(r" = .*? ([a-z][a-z-]*)\(")


def absent_card():
    """The sharding of an array on the card. It raises if JAX has no CUDA compiler."""
    fields = " ".join(f"{name}: {value}" for name, value in _DEVICE.items())
    config = f'gpu_device_info {{ {fields} }} platform_name: "CUDA" dnn_version_info {{ major: 9 }}'
    topology = topologies.get_topology_desc(platform="cuda", target_config=config, topology="1x1x1")
    return jax.NamedSharding(jax.sharding.Mesh(np.array(topology.devices), "card"), jax.P())


def as_on_a_gpu():
    """A context in which the library writes its code for an accelerator."""
    return mock.patch.object(jax, "default_backend", lambda: "gpu")


def launches(function, inputs, card):
    """Counts for the whole program, with one trip of each loop that waits for the host."""
    with as_on_a_gpu():
        shape = jax.ShapeDtypeStruct(inputs.shape, inputs.dtype, sharding=card)
        compiled = jax.jit(function).lower(shape).compile()
    program = _Program(compiled.as_text())
    counts = program.count(program.entry)
    counts["kernels in the deepest loop"] = max(program.loops, default=(0, 0))[1]
    counts["scratch MB"] = round(compiled.memory_analysis().temp_size_in_bytes / 1e6)
    return counts


class _Program:
    def __init__(self, text):
        self.computations = {}
        self.loops = []  # the depth of each loop that waits, and the kernels of one trip
        lines = []
        for line in text.splitlines():
            if header := _HEADER.match(line):
                lines = self.computations[header[2]] = []
                if header[1]:
                    self.entry = header[2]
            elif _OPERATION.search(line):
                lines.append(line)

    def count(self, name, depth=0):
        return sum((self._instruction(line, depth) for line in self.computations[name]), Counter())

    def _instruction(self, line, depth):
        operation = _OPERATION.search(line)[1]
        called = [name for name in re.findall(r"%([\w.-]+)", line)[1:] if name in self.computations]
        if operation == "while":
            if trips := re.search(r'known_trip_count":\{"n":"(\d+)', line):
                body = self.count(re.search(r"body=%([\w.-]+)", line)[1], depth)
                return Counter({kind: int(trips[1]) * count for kind, count in body.items()})
            trip = sum((self.count(name, depth + 1) for name in called), Counter(waits=1))
            self.loops.append((depth, trip["kernels"]))
            return trip
        if operation in ("call", "conditional"):
            longest = max((self.count(name, depth) for name in called), key=Counter.total)
            return longest + Counter(waits=int(operation == "conditional"))
        if operation in _LAUNCH_NOTHING:
            return Counter()
        return Counter({"kernels": 1, "library calls": int(operation == "custom-call")})
