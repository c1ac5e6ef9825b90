"""The symmetric cones, and the split of a vector into a slack and its multiplier.

A vector of a cone has eigenvalues, and lies in the cone if none is negative (Faraut and Korányi,
1994). In the frame of its eigenvectors, splitting it acts on each coordinate alone. So in that
frame a cone's rows are plain linear constraints, each with a regularisation of its own.
"""

import functools
import itertools
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import DTypeLike

_LONGEST_WRITTEN_OUT = 8  # terms of a product; a library is faster for more


class Spectrum(NamedTuple):
    """An orthogonal frame, with the two eigenvalues that belong to each of its coordinates."""

    frame: Any
    first: jax.Array
    second: jax.Array


@dataclass(frozen=True)
class Cone(ABC):
    """So many cones of one kind and order. Their methods take arrays of shape [count, size]."""

    count: int
    order: int = 1

    @property
    def size(self) -> int:
        return self.order

    @property
    @abstractmethod
    def identity(self) -> np.ndarray:
        """The vector whose eigenvalues are all one."""

    @property
    def rotated_identity(self) -> np.ndarray:
        """The identity in the frame of any vector's eigenvectors."""
        return self.identity

    def spectrum(self, v: jax.Array) -> Spectrum:
        return Spectrum(None, v, v)

    def rotated(self, frame: Any, rows: jax.Array, back: bool) -> jax.Array:
        """Return [count, size, columns] in the coordinates of a frame, or `back` from them."""
        return rows

    def product(self, a: jax.Array, b: jax.Array) -> jax.Array:
        return a * b


@dataclass(frozen=True)
class Nonnegative(Cone):
    @property
    def identity(self) -> np.ndarray:
        return np.ones(1)


@dataclass(frozen=True)
class Zero(Cone):
    """Equalities, whose multipliers are free."""

    @property
    def identity(self) -> np.ndarray:
        return np.zeros(1)

    def spectrum(self, v: jax.Array) -> Spectrum:
        return Spectrum(None, -jnp.ones_like(v), -jnp.ones_like(v))

    def product(self, a: jax.Array, b: jax.Array) -> jax.Array:
        return a


def _inner(a: jax.Array, b: jax.Array) -> jax.Array:
    return (a * b).sum(axis=-1, keepdims=True)


@dataclass(frozen=True)
class SecondOrder(Cone):
    """The vectors (t, u) with ‖u‖ <= t, whose eigenvalues are t ± ‖u‖."""

    @property
    def identity(self) -> np.ndarray:
        return np.eye(self.size)[0]

    @property
    def rotated_identity(self) -> np.ndarray:
        return (np.arange(self.size) < 2) / np.sqrt(2)

    def spectrum(self, v: jax.Array) -> Spectrum:
        """Its frame is the normal of a reflection that turns u onto an axis, and a sign."""
        head, axis = np.eye(2, self.size, dtype=v.dtype)
        tail = v * (1 - head)
        radius = jnp.sqrt(_inner(tail, tail))
        sign = jnp.where(v[:, 1:2] < 0, -1, 1).astype(v.dtype)
        normal = tail + sign * radius * axis
        square = radius * (radius + jnp.abs(v[:, 1:2]))
        normal *= jnp.where(square > 0, lax.rsqrt(square), 0)
        return Spectrum(
            frame=(normal, -sign),
            first=v[:, :1] + radius * (1 - 2 * axis),
            second=v[:, :1] - radius * (1 - 2 * head),
        )

    def rotated(self, frame: Any, rows: jax.Array, back: bool) -> jax.Array:
        normal, sign = (part[..., None] for part in frame)
        place = np.arange(self.size)[:, None]

        def reflected(rows: jax.Array) -> jax.Array:
            is_wide = rows.shape[-1] > 1 and self.size > _LONGEST_WRITTEN_OUT
            along = normal.mT @ rows if is_wide else (normal * rows).sum(axis=1, keepdims=True)
            return rows - normal * along

        def mixed(rows: jax.Array, before: Any, after: Any) -> jax.Array:
            head, along = rows[:, :1], before * rows[:, 1:2]
            rays = jnp.where(place == 0, head + along, after * (head - along)) / 2**0.5
            return jnp.where(place < 2, rays, rows)

        return reflected(mixed(rows, 1, sign)) if back else mixed(reflected(rows), sign, 1)

    def product(self, a: jax.Array, b: jax.Array) -> jax.Array:
        return jnp.where(self.identity > 0, _inner(a, b), a[:, :1] * b + b[:, :1] * a)


@dataclass(frozen=True)
class Semidefinite(Cone):
    """Symmetric matrices, as their lower triangles with the entries off the diagonal times √2."""

    @property
    def size(self) -> int:
        return self.order * (self.order + 1) // 2

    @property
    def identity(self) -> np.ndarray:
        return np.equal(*np.tril_indices(self.order)) * 1.0

    def _weights(self, dtype: DTypeLike) -> np.ndarray:
        return np.where(self.identity > 0, 1, np.sqrt(2)).astype(dtype)

    def packed(self, matrices: jax.Array) -> jax.Array:
        rows, columns = np.tril_indices(self.order)
        return matrices[:, rows, columns] * self._weights(matrices.dtype)

    def _unpacked(self, v: jax.Array) -> jax.Array:
        places = np.zeros((self.order, self.order), int)
        places[np.tril_indices(self.order)] = np.arange(self.size)
        return (v / self._weights(v.dtype))[:, np.maximum(places, places.T)]

    def _congruence(self, basis: jax.Array) -> jax.Array:
        """Return the matrix of X ↦ Pᵀ X P, for the `basis` P."""
        i, j = np.tril_indices(self.order)
        left = basis.mT[:, i]
        right = basis.mT[:, j]
        weights = self._weights(basis.dtype)
        entries = left[..., i] * right[..., j] + left[..., j] * right[..., i]
        return entries * (np.outer(weights, weights) / 2)

    def _pairs(self, values: jax.Array) -> tuple[jax.Array, jax.Array]:
        rows, columns = np.tril_indices(self.order)
        return values[:, rows], values[:, columns]

    def spectrum(self, v: jax.Array) -> Spectrum:
        values, vectors = jnp.linalg.eigh(self._unpacked(v), symmetrize_input=False)
        return Spectrum(self._congruence(vectors), *self._pairs(values))

    def rotated(self, frame: Any, rows: jax.Array, back: bool) -> jax.Array:
        return (frame.mT if back else frame) @ rows

    def product(self, a: jax.Array, b: jax.Array) -> jax.Array:
        whole = self._unpacked(a) @ self._unpacked(b)
        return self.packed(whole + whole.mT) / 2


class Split(NamedTuple):
    """The complementary pair of a vector v: `inside` - `outside` = v, and both lie in the cones.

    Attributes:
        frames: For each kind of cone, that of v's eigenvectors.
        inside_scale: For each coordinate of those frames, the factor by which the Jordan product
            with `inside` multiplies it.
        outside_scale: Likewise for `outside`.
    """

    inside: jax.Array
    outside: jax.Array
    frames: list[Any]
    inside_scale: jax.Array
    outside_scale: jax.Array

    @property
    def ratio(self) -> jax.Array:
        """The share of a change of v that goes to `inside`, over that which goes to `outside`."""
        is_pressed = self.outside_scale > 0
        return jnp.where(is_pressed, self.inside_scale / self.outside_scale, jnp.inf)


@dataclass(frozen=True)
class Product:
    """The cones of a program's constraints, one after another."""

    cones: tuple[Cone, ...]

    def _parts(self, array: Any) -> list[Any]:
        """Return the rows of each kind of cone, with the shape [count, size, ...]."""
        edges = itertools.accumulate((cone.count * cone.size for cone in self.cones), initial=0)
        return [
            array[start:stop].reshape(cone.count, cone.size, *array.shape[1:])
            for cone, (start, stop) in zip(self.cones, itertools.pairwise(edges), strict=False)
            if start < len(array)
        ]

    def each(self, name: str, *vectors: jax.Array) -> list[Any]:
        """Return the results of a method of each kind of cone."""
        parts = zip(self.cones, *map(self._parts, vectors), strict=True)
        return [getattr(cone, name)(*own) for cone, *own in parts]

    def product(self, a: jax.Array, b: jax.Array) -> jax.Array:
        """Return the Jordan product of slacks and multipliers; for an equality, the slack."""
        if self.is_scalar.all():
            return a * jnp.where(self.is_equality, 1, b)
        return _flat(self.each("product", a, b))

    def _tiled(self, name: str) -> np.ndarray:
        parts = (np.tile(getattr(cone, name), cone.count) for cone in self.cones)
        return np.concatenate([np.zeros(0), *parts])

    @functools.cached_property
    def identity(self) -> np.ndarray:
        return self._tiled("identity")

    @functools.cached_property
    def is_equality(self) -> np.ndarray:
        counts = [cone.count * cone.size for cone in self.cones]
        return np.repeat([isinstance(cone, Zero) for cone in self.cones], counts).astype(bool)

    @functools.cached_property
    def is_scalar(self) -> np.ndarray:
        counts = [cone.count * cone.size for cone in self.cones]
        return np.repeat([cone.size == 1 for cone in self.cones], counts).astype(bool)

    def pooled(self, values: jax.Array, pool: Callable[..., jax.Array] = jnp.max) -> jax.Array:
        """Return for each row the largest, or another `pool`, of the values of its cone."""
        if self.is_scalar.all():
            return values
        parts = self._parts(values)
        return _flat([jnp.broadcast_to(pool(a, axis=1, keepdims=True), a.shape) for a in parts])

    def rotated(self, frames: list[Any], rows: jax.Array, back: bool = False) -> jax.Array:
        """Multiply a vector, or the first rows of a matrix, by the frames or their transposes."""
        if self.is_scalar.all():
            return rows
        parts = zip(self.cones, frames, self._parts(rows.reshape(len(rows), -1)), strict=False)
        turned = (cone.rotated(frame, part, back) for cone, frame, part in parts)
        return jnp.concatenate([part.reshape(-1, *rows.shape[1:]) for part in turned])

    def split(self, v: jax.Array, smoothing: jax.Array) -> Split:
        """Return the pair whose product is `smoothing`. At zero it is Moreau's decomposition."""
        smoothing = jnp.where(self.is_equality, 0, smoothing)
        if self.is_scalar.all():
            inside, outside = _pair(jnp.where(self.is_equality, -1, v), smoothing)
            frames: Any = [None] * len(self.cones)
            return Split(
                inside=inside,
                outside=jnp.where(self.is_equality, -v, outside),
                frames=frames,
                inside_scale=inside,
                outside_scale=outside,
            )
        frames, *pairs = zip(*self.each("spectrum", v), strict=True)
        positive, negative = _pair(jnp.stack(list(map(_flat, pairs))), smoothing)
        identity = self._tiled("rotated_identity").astype(v.dtype)
        inside, outside = (
            self.rotated(list(frames), part[0] * identity, back=True)
            for part in (positive, negative)
        )
        outside = jnp.where(self.is_equality, -v, outside)
        means = ((part[0] + part[1]) / 2 for part in (positive, negative))
        return Split(inside, outside, list(frames), *means)

    def normals(self, slack: jax.Array) -> jax.Array:
        """Return each cone's multiplier of trace one that presses on its least eigenvalue."""
        frames, eigenvalues, _ = zip(*self.each("spectrum", slack), strict=True)
        identity = self._tiled("rotated_identity").astype(slack.dtype)
        values = jnp.where(identity > 0, _flat(eigenvalues), jnp.inf)
        is_least = values == self.pooled(values, jnp.min)
        normals = self.rotated(list(frames), jnp.where(is_least, identity, 0), back=True)
        traces = self.pooled(normals * self.identity.astype(slack.dtype), jnp.sum)
        return jnp.where(self.is_scalar, 1, normals / traces)


def _flat(parts: Any) -> jax.Array:
    return jnp.concatenate([part.ravel() for part in parts])


def _pair(difference: jax.Array, product: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Return the two numbers that are not negative and have this difference and this product."""
    size = jnp.abs(difference)
    larger = jnp.where(product > 0, (jnp.sqrt(difference**2 + 4 * product) + size) / 2, size)
    smaller = product / jnp.where(larger > 0, larger, 1)  # a subtraction would cancel
    return jnp.where(difference > 0, larger, smaller), jnp.where(difference > 0, smaller, larger)
