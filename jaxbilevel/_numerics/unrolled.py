"""The problem of `bordered`, by a Cholesky factorisation that is written out column by column.

Each column is one vectorised kernel with no loop state to copy, and terms that are zero by
structure are left out. It runs about twice as fast as a loop, and takes longer to compile.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxbilevel._numerics.bordered import Bordered, added_damping


def solve_unrolled(system: Bordered, damping: Any = None) -> tuple[jax.Array, jax.Array]:
    """Return what `solve_bordered` does, in straight-line code."""
    A, B, a, S, d, s, pattern = system
    count = len(d)
    size = A.shape[1]
    order = np.argsort(pattern.sum(axis=0), kind="stable")  # sparse columns first, for less fill
    pattern = np.pad(pattern[:, order], ((0, 0), (0, size)), constant_values=True)
    linked = pattern.T @ pattern
    linked[count:] = True
    upper = jnp.concatenate([B[:, order], A, a[:, None]], axis=1)
    upper, lower = lax.optimization_barrier((upper, jnp.concatenate([S, s[:, None]], axis=1)))

    columns: list[jax.Array] = []  # of the factor, below the diagonal; the last row is the constant
    roots = []
    lengths = []
    for k in range(count + size):
        rows = [upper[i, k:] for i in np.flatnonzero(pattern[:, k])]
        if k < count:
            length = d[order[k]] ** 2
            column = jnp.pad(d[order[k]] * lower[order[k]], ((count - k - 1, 0), (0, 0)))
        else:
            length = jnp.zeros_like(a[0])
            column = jnp.zeros_like(upper[0, k + 1 :])
            rows += [lower[i, k - count :] for i in range(count)]
        for row in rows:
            length = length + row[0] ** 2
            column = column + row[0] * row[1:]
        pivot = length + added_damping(length, damping)
        for j in np.flatnonzero(linked[k, :k]):
            row = columns[j][k - j - 1 :]
            pivot = pivot - row[0] ** 2
            column = column - row[0] * row[1:]
            linked[:, k] |= linked[:, j]
        root = jnp.sqrt(pivot)
        # XLA repeats a product in every kernel that reads it, but computes a quotient once.
        columns.append(column / lax.optimization_barrier(jnp.broadcast_to(root, column.shape)))
        roots.append(root)
        lengths.append(length)

    solution: dict[int, jax.Array] = {}
    for k in reversed(range(count + size)):
        terms = (columns[k][i - k - 1] * x for i, x in solution.items() if linked[i, k])
        solution[k] = -sum(terms, columns[k][-1]) / roots[k]
    places = [*range(count, count + size), *np.argsort(order)]
    inverse = 1 / jnp.stack(lengths)
    shares = (root**2 * inverse[k] for k, root in enumerate(roots))
    return jnp.stack([solution[k] for k in places]), functools.reduce(jnp.minimum, shares)
