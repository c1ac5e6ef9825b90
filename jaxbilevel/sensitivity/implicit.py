"""One rule serves every solver: its answer is a stationary point of some scalar function."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxbilevel.model.packing import is_traced
from jaxbilevel.numerics.context import solver_settings
from jaxbilevel.numerics.safe import finite_or

Potential = Callable[[jax.Array, Any, Any], jax.Array]


def without_derivatives(tree: Any) -> Any:
    """`lax.stop_gradient`, at no cost for the leaves that are not traced."""
    return jax.tree.map(lambda leaf: lax.stop_gradient(leaf) if is_traced(leaf) else leaf, tree)


def only_if(ok: jax.Array, tree: Any) -> Any:
    """The same values, with zero derivatives unless `ok`. It stops NaN in both directions."""

    def gate(leaf: Any) -> Any:
        if not jax.dtypes.issubdtype(leaf.dtype, jnp.floating):
            return leaf
        return jnp.where(ok, leaf, lax.stop_gradient(leaf))

    return jax.tree.map(gate, tree)


def attach(
    potential: Potential,
    point: jax.Array,
    inputs: Any,
    fixed: Any,
    scale: jax.Array | None,
    ok: jax.Array,
) -> jax.Array:
    """`point`, with derivatives that keep ``potential(point, inputs, fixed)`` stationary.

    `scale` gives each entry's natural size; without it the Hessian's diagonal is used. Along
    directions in which the point is not determined, it stays where it is.
    """
    point, fixed, scale = lax.stop_gradient((point, fixed, scale))
    return only_if(ok, _stationary(potential, point, only_if(ok, inputs), fixed, scale))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _stationary(
    potential: Potential, point: jax.Array, inputs: Any, fixed: Any, scale: jax.Array | None
) -> jax.Array:
    return point


@_stationary.defjvp
@solver_settings()
def _stationary_jvp(potential: Potential, primals: Any, tangents: Any) -> tuple[Any, Any]:
    _, inputs, fixed, scale = primals
    point = _stationary(potential, *primals)  # so that derivatives of this rule are right too
    gradient = jax.grad(potential)
    hessian = jax.jacfwd(gradient)(point, inputs, fixed)
    _, push = jax.jvp(lambda inputs: gradient(point, inputs, fixed), (inputs,), (tangents[1],))

    # With P the pseudo-inverse at the answer, P∇ + (I - PH)(point - answer) = 0 is a regular
    # system. Its matrix is the identity here, but has the derivative that higher orders need.
    frozen = lax.stop_gradient(hessian)
    inverse = _pseudo_inverse(finite_or(frozen, 0), scale)
    matrix = jnp.eye(len(point), dtype=point.dtype) + inverse @ (hessian - frozen)
    return point, -jnp.linalg.solve(matrix, inverse @ push)


def _pseudo_inverse(hessian: jax.Array, scale: jax.Array | None) -> jax.Array:
    eps = float(jnp.finfo(hessian.dtype).eps)
    cutoff = eps**0.6
    if scale is None:
        diagonal = jnp.abs(jnp.diagonal(hessian))
        scale, cutoff = jnp.where(diagonal > eps**2, lax.rsqrt(diagonal), 0), eps**0.85
    both = finite_or(scale[:, None] * scale, 0)
    return both * jnp.linalg.pinv(both * hessian, rtol=cutoff, hermitian=True)
