"""Random expressions of three numbers, from operations that the analyses have rules for."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

MATRIX = np.array([[2.0, 0, -1], [0, 1, 0], [0.5, 0, 3]])
MASK, INDEX = np.array([[1, 1, 0], [0, 1, 1], [0, 0, 1]], bool), np.array([2, 0, 0])


def spread(a, axes):
    return lax.broadcast_in_dim(jnp.stack([a, 2 * a[::-1], -a]), (3, 3), axes)


AFFINE = {
    "neg": lambda a: -a,
    "scale": lambda a: a * np.array([0.3, 0, 3]),
    "mixed signs": lambda a: a / np.array([-2, 1, 4]),
    "shift": lambda a: a + np.array([-3, 0.5, 2]),
    "matrix": lambda a: MATRIX @ a,
    "masks": lambda a: jnp.einsum("ij,jk,k->i", MASK, MASK, a),
    "sum": lambda a: jnp.full(3, a.sum()),
    "cumsum": lambda a: lax.cumsum(a, reverse=True),
    "index": lambda a: a[INDEX],
    "roll": lambda a: jnp.roll(a, 1),
    "pad": lambda a: jnp.pad(a[1:], (1, 0), constant_values=2.0),
    "where": lambda a: jnp.where(MASK[0], a, 1.5),
    "fill": lambda a: a.at[INDEX + 1].get(mode="fill", fill_value=-2.0),
    "set": lambda a: a.at[0].set(a[2]),
    "add": lambda a: a.at[INDEX].add(a),
    "subtract": lambda a: jnp.ones(3).at[INDEX].subtract(a),
    "multiply": lambda a: a.at[1].multiply(-2.0),
    "constant apply": lambda a: a * jnp.arange(1.0, 4).at[0].apply(jnp.negative),
    "diagonal": lambda a: jnp.diagonal(jnp.outer(a, MATRIX[0])),
    "transposing broadcast": lambda a: spread(a, (1, 0))[0],
    "convolve": lambda a: jnp.convolve(a, jnp.array([1.0, -2]), "same"),
    "grouped convolution": lambda a: (
        lax.conv_general_dilated(
            jnp.stack([a, -a])[None], MATRIX[:2, None, :2], (2,), [(1, 2)], (2,), (2,), None, 2
        )[0].sum(axis=0)
        * 1.0
        + a
    ),
    "window": lambda a: lax.reduce_window(a, 0.0, lax.add, (2,), (1,), "SAME"),
    "solve": lambda a: jnp.linalg.solve(MATRIX, a),
    "triangular": lambda a: jax.scipy.linalg.solve_triangular(MATRIX, a),
    "cond": lambda a: lax.cond(jnp.sum(MATRIX) > 0, lambda: 2 * a, lambda: -a),
    "scan": lambda a: lax.scan(lambda s, b: (s / 2 + b, s), 1.0, a)[1],
    "empty max": lambda a: a + jnp.max(jnp.zeros(0), initial=1.0),
}
KINKS = {
    "abs": jnp.abs,
    "relu": jax.nn.relu,
    "cap": lambda a: jnp.minimum(a, 1.0),
    "max": lambda a: jnp.full(3, a.max()),
    "chosen": lambda a: jnp.where(a > 0.5, a, 0.5),
}
CURVED = {
    "square": lambda a: a**2,
    "cube": lambda a: a**3,
    "inverse": lambda a: 1 / a,
    "root": jnp.sqrt,
    "half": lambda a: a**0.5,
    "power": lambda a: a**2.5,
    "exp": lambda a: jnp.exp(a / 3),
    "log": jnp.log,
    "log1p": jnp.log1p,
    "tanh": jnp.tanh,
    "sigmoid": jax.nn.sigmoid,
    "softplus": jax.nn.softplus,
    "entropy": lambda a: a * jnp.log(a),
    "logsumexp": lambda a: jnp.full(3, jax.nn.logsumexp(a)),
    "norm": lambda a: jnp.full(3, jnp.linalg.norm(a)),
    "apply": lambda a: a.at[1].apply(jnp.sin),
    "narrow": lambda a: a.astype(jnp.bfloat16).astype(a.dtype),
    "sorted": lambda a: jnp.multiply(*lax.sort((a, -a), num_keys=1)),
}
BINARY = {
    "plus": jnp.add,
    "minus": jnp.subtract,
    "times": jnp.multiply,
    "dot": lambda a, b: jnp.full(3, a @ b),
    "maximum": jnp.maximum,
}


def draw(rng, families, depth=3):
    """Return a function of a list of vectors, and its spelling."""
    if depth == 0:
        leaf = rng.integers(6)
        return (lambda leaves: leaves[leaf % len(leaves)]), f"leaf{leaf}"
    inner, text = draw(rng, families, depth - 1)
    if rng.random() < 0.35:
        name = rng.choice(list(BINARY), p=[0.45, 0.2, 0.15, 0.1, 0.1])
        other, more = draw(rng, families, rng.integers(depth))
        return (
            lambda leaves: BINARY[name](inner(leaves), other(leaves))
        ), f"{name}({text}, {more})"
    family = families[rng.integers(len(families))]
    name = rng.choice(list(family))
    return (lambda leaves: family[name](inner(leaves))), f"{name}({text})"
