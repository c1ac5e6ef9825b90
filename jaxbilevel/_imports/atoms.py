"""CVXPY's atoms in JAX, by their classes' names. Each rule takes the atom and its arguments."""

import functools
import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy import special

Rule = Callable[..., jax.Array]


def _rearranged(atom: Any, *arguments: jax.Array) -> jax.Array:
    """Move entries as the atom itself moves their numbers. Zero numbers an entry that it adds."""
    firsts = np.cumsum([1, *(each.size for each in arguments)])
    pairs = zip(firsts, arguments, strict=False)
    numbers = [first + np.arange(each.size).reshape(each.shape) for first, each in pairs]
    places = np.asarray(atom.numeric(numbers)).astype(int)
    return jnp.concatenate([jnp.zeros(1), *map(jnp.ravel, arguments)])[places]


def _plain(function: Callable[..., Any]) -> Rule:
    return lambda _, *arguments: function(*arguments)


def _along_axis(function: Callable[..., Any]) -> Rule:
    return lambda atom, a: function(a, axis=atom.axis)


def _power(atom: Any, a: jax.Array) -> jax.Array:
    p = float(atom.p.value)
    return jnp.sqrt(a) if p == 0.5 else a ** (int(p) if p % 1 == 0 else p)


def _norm(atom: Any, a: jax.Array) -> jax.Array:
    p = float(atom.p)
    if p == 2:
        return jnp.linalg.norm(a, axis=atom.axis)
    return ((jnp.abs(a) if p > 1 else a) ** p).sum(atom.axis) ** (1 / p)


def _huber(atom: Any, a: jax.Array) -> jax.Array:
    return a**2 - jnp.maximum(jnp.abs(a) - float(atom.M.value), 0) ** 2


def _sum_largest(atom: Any, a: jax.Array) -> jax.Array:
    if atom.k % 1 or getattr(atom, "axis", None) is not None:
        raise ValueError("from_cvxpy takes sum_largest only of a whole count, and with no axis.")
    return jnp.sort(a.ravel())[-int(atom.k) :].sum()


def eigenvalues(a: jax.Array) -> jax.Array:
    return jnp.linalg.eigvalsh((a + a.T) / 2)


_REARRANGING = """broadcast_to Concatenate diag_mat diag_vec hermitian_wrap Hstack index nonneg_wrap
nonpos_wrap Promote psd_wrap reshape special_index symmetric_wrap transpose upper_tri Vstack"""
RULES: dict[str, Rule] = {
    **dict.fromkeys(_REARRANGING.split(), _rearranged),
    "AddExpression": lambda _, *parts: functools.reduce(operator.add, parts),
    "NegExpression": _plain(operator.neg),
    "MulExpression": lambda _, a, b: a @ b if a.ndim and b.ndim else a * b,
    "multiply": _plain(operator.mul),
    "DivExpression": _plain(operator.truediv),
    "kron": _plain(jnp.kron),
    "Trace": _plain(jnp.trace),
    "Sum": _along_axis(jnp.sum),
    "cumsum": _along_axis(jnp.cumsum),
    "max": _along_axis(jnp.max),
    "min": _along_axis(jnp.min),
    "log_sum_exp": _along_axis(special.logsumexp),
    "norm1": lambda atom, a: jnp.abs(a).sum(atom.axis),
    "norm_inf": lambda atom, a: jnp.abs(a).max(atom.axis),
    "Pnorm": _norm,
    "PnormApprox": _norm,
    "Power": _power,
    "PowerApprox": _power,
    "abs": _plain(jnp.abs),
    "exp": _plain(jnp.exp),
    "log": _plain(jnp.log),
    "log1p": _plain(jnp.log1p),
    "logistic": _plain(jax.nn.softplus),
    "entr": lambda _, a: -special.xlogy(a, a),
    "rel_entr": lambda _, a, b: special.xlogy(a, a) - special.xlogy(a, b),
    "kl_div": lambda _, a, b: special.xlogy(a, a) - special.xlogy(a, b) - a + b,
    "huber": _huber,
    "HuberAtom": _huber,
    "maximum": lambda _, *parts: functools.reduce(jnp.maximum, parts),
    "minimum": lambda _, *parts: functools.reduce(jnp.minimum, parts),
    "sum_largest": _sum_largest,
    "QuadForm": lambda _, a, matrix: a.ravel() @ matrix @ a.ravel(),
    "quad_over_lin": lambda atom, a, b: (a**2).sum(getattr(atom, "axis", None)) / b,
    "lambda_max": lambda _, a: eigenvalues(a).max(),
    "sigma_max": lambda _, a: jnp.linalg.norm(a, 2),
    "normNuc": lambda _, a: jnp.linalg.norm(a, "nuc"),
    "log_det": lambda _, a: jnp.log(eigenvalues(a)).sum(),
}
