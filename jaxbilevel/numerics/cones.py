"""The symmetric cones, with what an interior-point method and a projection need of each.

A vector of a cone has eigenvalues, and lies in the cone if none is negative (Faraut and Korányi,
1994). In the frame of its eigenvectors, projecting it acts on each coordinate alone. In the frame
of Nesterov and Todd (1997), a slack and its multiplier are one vector. So in either frame a cone's
rows are plain linear constraints, each with a regularisation of its own.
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

Matrices = jax.Array | None  # [count, size, size]; None stands for identities


class Spectrum(NamedTuple):
    """An orthogonal frame, with the two eigenvalues that belong to each of its coordinates."""

    frame: Any
    first: jax.Array
    second: jax.Array


class Scaled(NamedTuple):
    """A frame T with T s = `slack` and Tᵀ `w` = w, in which d(slack) = q - regularisation d(w)."""

    frame: Any
    slack: jax.Array
    w: jax.Array
    regularisation: jax.Array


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

    @abstractmethod
    def scaled(self, slack: jax.Array, w: jax.Array) -> Scaled: ...

    def product(self, a: jax.Array, b: jax.Array) -> jax.Array:
        """Return the Jordan product."""
        return a * b

    @abstractmethod
    def quotient(self, a: jax.Array, scaled: jax.Array) -> jax.Array:
        """Return the vector whose product with a `scaled` one is a."""

    @abstractmethod
    def rates(self, scaled: jax.Array, step: jax.Array) -> jax.Array:
        """Return the eigenvalues of a step, relative to a `scaled` vector that takes it."""


@dataclass(frozen=True)
class Nonnegative(Cone):
    @property
    def identity(self) -> np.ndarray:
        return np.ones(1)

    def scaled(self, slack: jax.Array, w: jax.Array) -> Scaled:
        return Scaled(None, slack, w, slack / w)

    def quotient(self, a: jax.Array, scaled: jax.Array) -> jax.Array:
        return a / scaled

    def rates(self, scaled: jax.Array, step: jax.Array) -> jax.Array:
        return step / scaled


@dataclass(frozen=True)
class Zero(Cone):
    """Equalities, whose multipliers are free."""

    @property
    def identity(self) -> np.ndarray:
        return np.zeros(1)

    def spectrum(self, v: jax.Array) -> Spectrum:
        return Spectrum(None, -jnp.ones_like(v), -jnp.ones_like(v))

    def scaled(self, slack: jax.Array, w: jax.Array) -> Scaled:
        return Scaled(None, slack, w, jnp.zeros_like(w))

    def quotient(self, a: jax.Array, scaled: jax.Array) -> jax.Array:
        return jnp.zeros_like(a)

    def rates(self, scaled: jax.Array, step: jax.Array) -> jax.Array:
        return jnp.zeros_like(step)


def _inner(a: jax.Array, b: jax.Array) -> jax.Array:
    return (a * b).sum(axis=-1, keepdims=True)


def _outer(a: jax.Array) -> jax.Array:
    return a[..., :, None] * a[..., None, :]


@dataclass(frozen=True)
class SecondOrder(Cone):
    """The vectors (t, u) with ‖u‖ <= t, whose eigenvalues are t ± ‖u‖."""

    @property
    def identity(self) -> np.ndarray:
        return np.eye(self.size)[0]

    @property
    def rotated_identity(self) -> np.ndarray:
        return (np.arange(self.size) < 2) / np.sqrt(2)

    def _mirrored(self, v: jax.Array) -> jax.Array:
        return v * (2 * self.identity - 1).astype(v.dtype)

    def _root_of_determinant(self, v: jax.Array) -> jax.Array:
        radius = jnp.sqrt(_inner(v[:, 1:], v[:, 1:]))
        return jnp.sqrt((v[:, :1] - radius) * (v[:, :1] + radius))

    def spectrum(self, v: jax.Array) -> Spectrum:
        eye = np.eye(self.size, dtype=v.dtype)
        tail = v * (1 - eye[0])
        square = _inner(tail, tail)
        radius = jnp.where(square > 0, jnp.sqrt(jnp.where(square > 0, square, 1)), 0)
        axis = jnp.where(square > 0, tail / jnp.where(square > 0, radius, 1), eye[1])
        # The other rows of a Householder reflection of that axis span the tangent space.
        normal = axis + jnp.where(axis[:, 1:2] < 0, -1, 1) * eye[1]
        tangents = eye - 2 * _outer(normal) / _inner(normal, normal)[..., None]
        rays = (eye[0] + np.array([[1], [-1]], v.dtype) * axis[:, None]) / 2**0.5
        place = np.arange(self.size)
        return Spectrum(
            frame=jnp.concatenate([rays, tangents[:, 2:]], axis=1),
            first=v[:, :1] + jnp.where(place == 1, -radius, radius),
            second=v[:, :1] + jnp.where(place == 0, radius, -radius),
        )

    def scaled(self, slack: jax.Array, w: jax.Array) -> Scaled:
        """See Vandenberghe (2010), The CVXOPT linear and quadratic cone program solvers, 4.2."""
        of_slack = self._root_of_determinant(slack)
        of_w = self._root_of_determinant(w)
        halfway = self._mirrored(slack / of_slack) + w / of_w
        halfway /= jnp.sqrt(2 + 2 * _inner(slack, w) / (of_slack * of_w))
        shifted = halfway + self.identity.astype(w.dtype)
        mirror = np.diag(2 * self.identity - 1).astype(w.dtype)
        frame = (_outer(shifted) / shifted[:, :1, None] - mirror) * jnp.sqrt(of_w / of_slack)[
            ..., None
        ]
        common = (frame * slack[:, None]).sum(axis=-1)
        return Scaled(frame, common, common, jnp.ones_like(w))

    def product(self, a: jax.Array, b: jax.Array) -> jax.Array:
        return jnp.where(self.identity > 0, _inner(a, b), a[:, :1] * b + b[:, :1] * a)

    def quotient(self, a: jax.Array, scaled: jax.Array) -> jax.Array:
        first = _inner(self._mirrored(scaled), a) / self._root_of_determinant(scaled) ** 2
        return jnp.where(self.identity > 0, first, (a - first * scaled) / scaled[:, :1])

    def rates(self, scaled: jax.Array, step: jax.Array) -> jax.Array:
        root = self._root_of_determinant(scaled)
        unit = scaled / root
        along = _inner(self._mirrored(unit), step)
        across = (step - (along + step[:, :1]) / (unit[:, :1] + 1) * unit)[:, 1:]
        return (along + np.array([-1, 1], step.dtype) * jnp.sqrt(_inner(across, across))) / root


@dataclass(frozen=True)
class Semidefinite(Cone):
    """Symmetric matrices, as their lower triangles with the entries off the diagonal times √2."""

    @property
    def size(self) -> int:
        return self.order * (self.order + 1) // 2

    @property
    def identity(self) -> np.ndarray:
        return np.equal(*np.tril_indices(self.order)) * 1.0

    def _weights(self, dtype: Any) -> np.ndarray:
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

    def _diagonal(self, v: jax.Array) -> jax.Array:
        return v[:, np.flatnonzero(self.identity)]

    def spectrum(self, v: jax.Array) -> Spectrum:
        values, vectors = jnp.linalg.eigh(self._unpacked(v), symmetrize_input=False)
        return Spectrum(self._congruence(vectors), *self._pairs(values))

    def scaled(self, slack: jax.Array, w: jax.Array) -> Scaled:
        root = lax.linalg.cholesky(self._unpacked(slack), symmetrize_input=False)
        squares, vectors = jnp.linalg.eigh(_times(root.mT, _times(self._unpacked(w), root)))
        basis = lax.linalg.triangular_solve(
            root, vectors * squares[:, None] ** 0.25, left_side=True, lower=True, transpose_a=True
        )
        common = self._pairs(jnp.sqrt(squares))[0] * self.identity.astype(w.dtype)
        return Scaled(self._congruence(basis), common, common, jnp.ones_like(w))

    def product(self, a: jax.Array, b: jax.Array) -> jax.Array:
        whole = _times(self._unpacked(a), self._unpacked(b))
        return self.packed(whole + whole.mT) / 2

    def quotient(self, a: jax.Array, scaled: jax.Array) -> jax.Array:
        return 2 * a / jnp.add(*self._pairs(self._diagonal(scaled)))

    def rates(self, scaled: jax.Array, step: jax.Array) -> jax.Array:
        relative = step / jnp.sqrt(jnp.multiply(*self._pairs(self._diagonal(scaled))))
        return jnp.linalg.eigvalsh(self._unpacked(relative), symmetrize_input=False)


def _times(a: jax.Array, b: jax.Array) -> jax.Array:
    """Multiply small matrices, for which a call of a library would cost more than the sums."""
    return (a[..., :, :, None] * b[..., None, :, :]).sum(axis=-2)


class Split(NamedTuple):
    """The complementary pair of a vector v: `inside` - `outside` = v, and both lie in the cones.

    Attributes:
        frames: For each kind of cone, that of v's eigenvectors.
        ratio: For each coordinate of those frames, the share of a change of v that goes to
            `inside`, over the share that goes to `outside`.
        margin: The least size of the coordinate's eigenvalues; at zero the split has a kink.
    """

    inside: jax.Array
    outside: jax.Array
    frames: list[Matrices]
    ratio: jax.Array
    margin: jax.Array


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

    def joined(self, name: str, *vectors: jax.Array) -> jax.Array:
        return _flat(self.each(name, *vectors))

    def _tiled(self, name: str) -> np.ndarray:
        return np.concatenate([np.tile(getattr(cone, name), cone.count) for cone in self.cones])

    @functools.cached_property
    def identity(self) -> np.ndarray:
        return self._tiled("identity")

    @functools.cached_property
    def is_equality(self) -> np.ndarray:
        counts = [cone.count * cone.size for cone in self.cones]
        return np.repeat([isinstance(cone, Zero) for cone in self.cones], counts)

    @functools.cached_property
    def is_scalar(self) -> np.ndarray:
        counts = [cone.count * cone.size for cone in self.cones]
        return np.repeat([cone.size == 1 for cone in self.cones], counts)

    def pooled(self, values: jax.Array, pool: Callable[..., jax.Array] = jnp.max) -> jax.Array:
        """Return for each row the largest, or another `pool`, of the values of its cone."""
        parts = self._parts(values)
        return _flat([jnp.broadcast_to(pool(a, axis=1, keepdims=True), a.shape) for a in parts])

    def rotated(self, frames: list[Matrices], rows: jax.Array, back: bool = False) -> jax.Array:
        """Multiply a vector, or the first rows of a matrix, by the frames or their transposes."""

        def times(frame: Matrices, part: jax.Array) -> jax.Array:
            if frame is None:
                return part
            frame = frame.mT if back else frame
            return (frame * part[:, None]).sum(axis=-1) if part.ndim == 2 else frame @ part

        parts = map(times, frames, self._parts(rows))
        return jnp.concatenate([part.reshape(-1, *rows.shape[1:]) for part in parts])

    def scaled(self, slack: jax.Array, w: jax.Array) -> Scaled:
        frames, *vectors = zip(*self.each("scaled", slack, w), strict=True)
        return Scaled(list(frames), *map(_flat, vectors))

    def split(self, v: jax.Array, smoothing: jax.Array) -> Split:
        """Return Moreau's decomposition of v, or the pair whose product is `smoothing`."""
        frames, *pairs = zip(*self.each("spectrum", v), strict=True)
        eigenvalues = jnp.stack(list(map(_flat, pairs)))
        smoothing = jnp.where(self.is_equality, 0, smoothing)
        root = jnp.where(
            smoothing > 0, jnp.sqrt(eigenvalues**2 + 4 * smoothing), jnp.abs(eigenvalues)
        )
        larger = (root + jnp.abs(eigenvalues)) / 2
        smaller = smoothing / jnp.where(larger > 0, larger, 1)  # the difference would cancel
        positive = jnp.where(eigenvalues > 0, larger, smaller)
        negative = jnp.where(eigenvalues > 0, smaller, larger)
        identity = self._tiled("rotated_identity").astype(v.dtype)
        inside, outside = (
            self.rotated(list(frames), part[0] * identity, back=True)
            for part in (positive, negative)
        )
        ratio = jnp.where(negative.sum(0) > 0, positive.sum(0) / negative.sum(0), jnp.inf)
        margin = jnp.where(self.is_equality, jnp.inf, root.min(axis=0))
        return Split(inside, jnp.where(self.is_equality, -v, outside), list(frames), ratio, margin)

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


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def outside(cones: Product, v: jax.Array, smoothing: jax.Array) -> jax.Array:
    """Return the part of the `split` of v, with a derivative that holds at repeated eigenvalues."""
    return cones.split(v, smoothing).outside


@outside.defjvp
def _outside_jvp(cones: Product, primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
    split = cones.split(*primals)
    change = cones.rotated(split.frames, tangents[0]) / (1 + split.ratio)
    return outside(cones, *primals), -cones.rotated(split.frames, change, back=True)
