"""Derivatives of every order and mode, for functions that JAX can differentiate in only one.

A `while_loop` has no reverse mode, and a `custom_vjp`, as in ODE solvers, no forward mode. Either
gives a Jacobian, and a product with a Jacobian has both.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero

from jaxbilevel._analysis.graph import Graph, Node
from jaxbilevel._runtime.arrays import is_float_array
from jaxbilevel._runtime.compat import lacks_forward_mode

_FORWARD_ONLY = "while"
_REVERSE_ONLY = "custom_vjp_call"
_NEITHER = frozenset({"pure_callback", "io_callback", "ffi_call"})
# Each nested reverse pass doubles the code of an inner solver. Orders beyond this only steer
# Newton's steps or enter a derivative of the answer, and come from differences of exact ones.
_MOST_REVERSE_PASSES = 1


def is_restricted(graph: Graph) -> bool:
    return not graph.operations.isdisjoint({_FORWARD_ONLY, _REVERSE_ONLY, *_NEITHER})


def is_mixed(graph: Graph) -> bool:
    return {_FORWARD_ONLY, _REVERSE_ONLY} <= {node.name for node in graph.nodes}


def mixed_bind(node: Node, *operands: Any) -> list[Any]:
    """Apply a node, with a reverse mode for a loop, so that the whole function has one."""
    if node.name != _FORWARD_ONLY:
        return node.bind(*operands)
    return in_any_mode(node.bind, "a while_loop")(*operands)


def in_any_mode(function: Callable[..., Any], name: str, order: int = 0) -> Callable[..., Any]:
    """Return `function` of arrays, differentiated only with respect to those that a call varies."""
    # A solver is traced in dozens of places, and each would trace it and its Jacobians again.
    function = jax.jit(function)
    jacobians = {}
    wrapped = jax.custom_jvp(lambda *arguments: function(*arguments))

    def rule(primals: Any, tangents: Any) -> tuple[Any, Any]:
        varied = [
            place
            for place, tangent in enumerate(tangents)
            if tangent is not None
            and not isinstance(tangent, SymbolicZero)
            and is_float_array(tangent)
        ]

        def floats(*arguments: Any) -> list[jax.Array]:
            return list(filter(is_float_array, jax.tree.leaves(function(*arguments))))

        if tuple(varied) not in jacobians:
            jacobian = _working_jacobian(floats, varied, primals, name, order)
            jacobians[tuple(varied)] = in_any_mode(jacobian, name, order + 1)
        blocks = iter(jacobians[tuple(varied)](*primals))

        def change(result: jax.Array) -> Any:
            if not is_float_array(result):
                return jnp.zeros(result.shape, jax.dtypes.float0)
            pairs = zip(next(blocks), (tangents[place] for place in varied), strict=True)
            terms = (jnp.tensordot(block, t, t.ndim, precision="highest") for block, t in pairs)
            return sum(terms, jnp.zeros_like(result))

        results = wrapped(*primals)
        return results, jax.tree.map(change, results)

    wrapped.defjvp(rule, symbolic_zeros=True)
    return wrapped


def _working_jacobian(
    function: Callable[..., Any], varied: list[int], primals: Any, name: str, order: int
) -> Callable[..., Any]:
    failure: Exception = TypeError("a custom_vjp stands inside a loop that has no reverse mode.")
    for mode in (jax.jacfwd, jax.jacrev)[: 1 + (order < _MOST_REVERSE_PASSES)]:
        jacobian = mode(function, tuple(varied))
        try:
            # Some refusals come only when the code is lowered.
            shapes = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype), primals)
            jaxpr = jax.make_jaxpr(jacobian)(*shapes)
            if not lacks_forward_mode(jaxpr):
                return jacobian
        except Exception as error:  # each library has its own way to refuse a mode
            failure = error
    if order == 0:
        raise TypeError(
            f"{name} can be differentiated in neither forward nor reverse mode: {failure}\n"
            "Give the part that JAX cannot follow a rule with jax.custom_jvp, or write it with "
            "jax.numpy and lax.scan."
        ) from failure
    return _by_differences(function, varied)


def _by_differences(function: Callable[..., Any], varied: list[int]) -> Callable[..., Any]:
    def block(arguments: Any, place: int) -> list[jax.Array]:
        here = arguments[place]
        steps = jnp.finfo(here.dtype).eps ** 0.3 * (1 + jnp.abs(here.ravel()))
        moves = jnp.concatenate([jnp.diag(steps), -jnp.diag(steps)]).reshape(-1, *here.shape)
        ends = jax.vmap(
            lambda move: function(*arguments[:place], here + move, *arguments[place + 1 :]),
            out_axes=-1,
        )(moves)
        slopes = [jnp.subtract(*jnp.split(end, 2, axis=-1)) / (2 * steps) for end in ends]
        return [slope.reshape(slope.shape[:-1] + here.shape) for slope in slopes]

    return lambda *arguments: list(zip(*(block(arguments, p) for p in varied), strict=True))
