"""Derivatives of an answer, by the kind of conditions that hold it in place."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxbilevel.engines.answer import Answer, DenseConditions, EitherConditions, NestedConditions
from jaxbilevel.model.flat import FlatProblem
from jaxbilevel.numerics.solvers import Solver
from jaxbilevel.numerics.staging import when
from jaxbilevel.sensitivity import dense, nested
from jaxbilevel.sensitivity.implicit import only_if, with_derivatives


class Values(NamedTuple):
    """All of an answer that has a derivative. Both objectives are to be minimised."""

    z: jax.Array
    w: jax.Array
    v: jax.Array
    u: jax.Array
    leader_value: jax.Array
    follower_value: jax.Array


class _EitherSupport(NamedTuple):
    is_nested: Any
    dense: dense.Support
    nested: nested.Support


def support_of(flat: FlatProblem, answer: Answer, solver: Solver | None) -> tuple[Any, jax.Array]:
    """What the derivatives need, and whether they can be trusted."""
    conditions = answer.conditions
    if isinstance(conditions, DenseConditions):
        return dense.support_of(flat, conditions)
    if isinstance(conditions, NestedConditions):
        assert solver is not None
        return nested.support_of(flat, answer, solver=solver)
    if isinstance(conditions, EitherConditions):
        support, regular = dense.support_of(flat, conditions.dense)

        def by_nesting(_: Any) -> Any:
            assert solver is not None
            return nested.support_of(
                flat, answer._replace(conditions=conditions.nested), solver=solver
            )

        blank = jax.tree.map(
            lambda a: jnp.zeros(a.shape, a.dtype), jax.eval_shape(by_nesting, None)[0]
        )
        other, regular = when(conditions.is_nested, by_nesting, (blank, regular))
        return _EitherSupport(conditions.is_nested, support, other), regular
    from jaxbilevel.sensitivity import sparse

    return sparse.support_of(flat, conditions)


def of_one_kind(supports: list[Any]) -> list[Any]:
    """So that a batch can stack them, even if another engine finished some of its instances."""
    kinds = {type(support): support for support in supports}
    if len(kinds) == 1:
        return supports
    some_dense, some_nested = kinds[dense.Support], kinds[nested.Support]
    return [
        _EitherSupport(np.True_, some_dense, own)
        if isinstance(own, nested.Support)
        else _EitherSupport(np.False_, own, some_nested)
        for own in supports
    ]


def _follow(flat: FlatProblem, support: Any, solver: Any) -> tuple[jax.Array, ...]:
    if isinstance(support, dense.Support):
        return dense.follow(flat, support)
    if isinstance(support, nested.Support):
        return nested.follow(flat, support, solver)
    if isinstance(support, _EitherSupport):
        by_nesting = functools.partial(nested.follow, support=support.nested, solver=solver)
        return lax.cond(
            support.is_nested, by_nesting, lambda f: dense.follow(f, support.dense), flat
        )
    from jaxbilevel.sensitivity import sparse

    return sparse.follow(flat, support)


@functools.lru_cache(64)
def _values_by(solver: Solver | None) -> Any:
    def values(flat: FlatProblem, fixed: Any) -> Values:
        support, ok, reported = fixed
        flat = only_if(ok, flat)
        z, w, v, u = _follow(flat, support, solver)
        z = flat.tightened(reported + (z - lax.stop_gradient(z)))
        F, f = flat.leader(z, w, ("objective",))[0], flat.follower(z, ("objective",))[0]
        return only_if(ok, Values(z, w, v, u, F, f))

    return values


def differentiable(
    flat: FlatProblem, values: Values, support: Any, ok: jax.Array, solver: Solver | None
) -> Values:
    """The same values as functions of the parameters; constant unless `ok`."""
    return with_derivatives(_values_by(solver), values, flat, (support, ok, values.z))
