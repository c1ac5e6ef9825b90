"""One rule serves every solver: its answer is a root of some function of the parameters.

If R(u, p) = 0 and ∂R/∂u is invertible, then du = -(∂R/∂u)⁻¹ (∂R/∂p) dp, by the implicit function
theorem. So no derivative passes through a solver's iterations (Blondel and others, 2022).
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_derivatives import SymbolicZero

from jaxbilevel._numerics.safe import finite_or
from jaxbilevel._runtime.context import solver_settings

Linear = Callable[[jax.Array], jax.Array]
Potential = Callable[[jax.Array, Any, Any], jax.Array]
# From the Hessian's product, the point, the inputs and what is fixed, the product with its inverse.
Inverse = Callable[[Linear, jax.Array, Any, Any], Linear]
# Likewise, with the product with that inverse's transpose, or None if it is symmetric.
Inverses = Callable[[Linear, jax.Array, Any, Any], tuple[Linear, Linear | None]]


def only_if(ok: jax.Array, tree: Any) -> Any:
    """Return the same values, with zero derivatives unless `ok`.

    It stops NaN in both directions.
    """

    def gate(leaf: Any) -> Any:
        if not jax.dtypes.issubdtype(leaf.dtype, jnp.floating):
            return leaf
        return jnp.where(ok, leaf, lax.stop_gradient(leaf))

    return jax.tree.map(gate, tree)


def _jvp_where_varied(function: Callable[[Any], Any], primals: Any, tangents: Any) -> Any:
    """Return the JVP with no tangent for a constant, since zero times infinity would be NaN."""
    leaves, treedef = jax.tree.flatten(primals)
    varied = {
        place: tangent
        for place, tangent in enumerate(treedef.flatten_up_to(tangents))  # type: ignore[attr-defined]
        if not isinstance(tangent, SymbolicZero) and tangent.dtype != jax.dtypes.float0
    }

    def of_varied(chosen: dict[int, Any]) -> Any:
        return function(
            jax.tree.unflatten(treedef, [chosen.get(i, leaf) for i, leaf in enumerate(leaves)])
        )

    return jax.jvp(of_varied, ({place: leaves[place] for place in varied},), (varied,))[1]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def with_derivatives(
    function: Callable[[Any, Any], Any], values: Any, inputs: Any, fixed: Any
) -> Any:
    """Return `values` with the derivatives of ``function(inputs, fixed)``, run only for those."""
    return values


@solver_settings()
def _with_derivatives_jvp(function: Any, primals: Any, tangents: Any) -> tuple[Any, Any]:
    _, inputs, fixed = primals
    changes = _jvp_where_varied(lambda inputs: function(inputs, fixed), inputs, tangents[1])
    return with_derivatives(function, *primals), changes


with_derivatives.defjvp(_with_derivatives_jvp, symbolic_zeros=True)


def with_implicit_jvp(
    potential: Potential, inverse: Inverse, point: jax.Array, inputs: Any, fixed: Any
) -> jax.Array:
    """Return `point`, with derivatives that keep ``potential(point, inputs, fixed)`` stationary.

    Along directions in which the point is not determined, it stays where it is.
    """
    return with_root_jvp(
        jax.grad(potential), lambda *at: (inverse(*at), None), point, inputs, fixed
    )


def with_root_jvp(
    residual: Potential, inverses: Inverses, point: jax.Array, inputs: Any, fixed: Any
) -> jax.Array:
    """Return `point`, with derivatives that keep ``residual(point, inputs, fixed)`` as it is."""
    return _root(residual, inverses, lax.stop_gradient(point), inputs, lax.stop_gradient(fixed))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _root(
    residual: Potential, inverses: Inverses, point: jax.Array, inputs: Any, fixed: Any
) -> jax.Array:
    return point


@solver_settings()
def _root_jvp(residual: Potential, inverses: Inverses, primals: Any, tangents: Any) -> Any:
    _, inputs, fixed = primals
    point = _root(residual, inverses, *primals)  # so that derivatives of this rule are right
    push = _jvp_where_varied(lambda inputs: residual(point, inputs, fixed), inputs, tangents[1])

    def jacobian_at(point: jax.Array, inputs: Any) -> Linear:
        return lambda v: jax.jvp(lambda p: residual(p, inputs, fixed), (point,), (v,))[1]

    frozen = lax.stop_gradient((point, inputs))
    solve, transposed = inverses(jacobian_at(*frozen), *frozen, fixed)

    def finite(inverse: Linear) -> Callable[[Any, jax.Array], jax.Array]:
        return lambda _, rhs: finite_or(inverse(rhs), 0)

    solvers = finite(solve), finite(transposed or solve)
    return point, lax.custom_linear_solve(
        jacobian_at(point, inputs), -push, *solvers, symmetric=transposed is None
    )


_root.defjvp(_root_jvp, symbolic_zeros=True)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def as_fixed_point(mapping: Potential, point: jax.Array, inputs: Any, fixed: Any) -> jax.Array:
    """Return `point`, with derivatives that keep ``mapping(point, inputs, fixed)`` on it."""
    return point


@solver_settings()
def _fixed_point_jvp(mapping: Potential, primals: Any, tangents: Any) -> Any:
    _, inputs, fixed = primals
    point = as_fixed_point(mapping, *primals)
    push = _jvp_where_varied(lambda inputs: mapping(point, inputs, fixed), inputs, tangents[1])
    slopes = finite_or(jax.jacfwd(mapping)(point, inputs, fixed), 0)
    return point, jnp.linalg.pinv(jnp.eye(len(point), dtype=point.dtype) - slopes) @ push


as_fixed_point.defjvp(_fixed_point_jvp, symbolic_zeros=True)


def pseudo_inverse(product: Linear, point: jax.Array, scale: jax.Array | None = None) -> Linear:
    """Return the pseudo-inverse of a Hessian, scaled by `scale` or else by its diagonal."""
    hessian = finite_or(jax.vmap(product)(jnp.eye(len(point), dtype=point.dtype)), 0)
    eps = float(jnp.finfo(hessian.dtype).eps)
    cutoff = eps**0.6
    if scale is None:
        diagonal = jnp.abs(jnp.diagonal(hessian))
        scale = jnp.where(diagonal > eps**2, lax.rsqrt(diagonal), 0)
        cutoff = eps**0.85
    both = finite_or(scale[:, None] * scale, 0)
    inverse = both * jnp.linalg.pinv(both * hessian, rtol=cutoff, hermitian=True)
    return lambda rhs: inverse @ rhs
