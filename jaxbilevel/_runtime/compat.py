"""All that leans on JAX's internals, or on its version. Look here first when JAX changes."""

import math
import os
import re
from typing import Any

import jax
from jax.extend.core import get_opaque_trace_state

Tracer = jax.core.Tracer
eval_context = jax.core.eval_context
eval_jaxpr = jax.core.eval_jaxpr

# Primitives that only call a jaxpr, that carry a custom rule, and that change no number.
CALLS = frozenset({"jit", "closed_call", "core_call", "checkpoint", "remat", "remat2"})
CUSTOM_RULES = frozenset({"custom_jvp_call", "custom_vjp_call"})
MARKS = frozenset({"pvary"})
# JAX's own functions with a custom rule, whose bodies the analyses read through.
TRANSPARENT_FUNCTIONS = frozenset({"relu", "relu6", "_logsumexp_impl"})
SOFTMAX = "_softmax"  # the name of another, for which they have a rule

# On a CPU, XLA compiles a loop over small arrays as one kernel, so that many short operations in it
# cost no more than a few long ones.
VECTORISES_WHOLE_LOOPS = jax.__version_info__ >= (0, 11)

_RESULT_OF_LAPACK = re.compile(r' = \(?\w+\[([\d,]+)\].* custom_call_target="lapack_')

with eval_context():
    _EAGER = get_opaque_trace_state()


def is_transformed() -> bool:
    """Say whether any JAX transformation is under way."""
    return get_opaque_trace_state() != _EAGER


def library_function(params: dict[str, Any]) -> str | None:
    """Name the function behind a call or a custom rule, if it is JAX's own."""
    jaxpr = params.get("call_jaxpr") or params["jaxpr"]
    source = getattr(jaxpr, "jaxpr", jaxpr).debug_info.func_src_info or ""
    name, _, path = source.replace("\\", "/").partition(" at ")
    return name if "/jax/_src/" in path else None


def lacks_forward_mode(jaxpr: Any) -> bool:
    """Say whether a jaxpr holds the JVP of a `custom_vjp`, which is refused only when lowered."""
    return re.search(r"\bcustom_lin\b", str(jaxpr)) is not None


def varying_axes(array: jax.Array) -> frozenset[Any]:
    """Return the mesh axes over which an array varies inside `shard_map`."""
    return jax.typeof(array).manual_axis_type.varying


def compiler_options(is_brief: bool, is_tiled: bool) -> dict[str, Any]:
    """Return options that halve a CPU's time to compile many small kernels, which run as fast.

    A loop over tiles `is_tiled`: its arrays are too small to repay a call of a library.
    """
    options: dict[str, Any] = {"xla_backend_optimization_level": 1}
    if jax.__version_info__[:2] == (0, 10):  # later versions have only the new emitters
        options = {"xla_cpu_use_fusion_emitters": False}
    elif is_tiled:
        options |= {"xla_cpu_prefer_vector_width": 512, "xla_cpu_experimental_ynn_fusion_type": ""}
        options["xla_backend_optimization_level"] = 3  # no lower level vectorises a whole loop
    if is_brief:
        options["xla_backend_optimization_level"] = 0
    chosen_by_user = os.environ.get("XLA_FLAGS", "")
    return {name: value for name, value in options.items() if name not in chosen_by_user}


def fuses_across_barriers() -> bool:
    """Say whether a CPU's compiler drops `optimization_barrier` before it forms its kernels."""
    return jax.__version_info__ < (0, 12)


def may_deadlock_side_by_side(executable: Any) -> bool:
    """Say whether copies of a program on every core could wait for each other for ever.

    Before JAX 0.12, LAPACK shares a batch of matrices among XLA's threads, and one waits for all.
    """
    if jax.__version_info__ >= (0, 12):
        return False
    shapes = _RESULT_OF_LAPACK.findall(executable.as_text())
    return any(math.prod(map(int, shape.split(",")[:-2])) > 1 for shape in shapes)
