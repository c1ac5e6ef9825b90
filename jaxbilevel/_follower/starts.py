"""Space-filling starts at many distances, in the problem's own units."""

import functools
import os
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from jaxbilevel._follower.scaling import ScaledProblem, reflect

# Zero stands for the user's own units, in case the problem's were misjudged.
_RADII = np.array([1, 3, 1, 10, 0.3, 3, 0, 100, 1, 30, 3])
_WIDE = 30  # from this radius on, a draw also reaches distant constraints and fills any box
_OFF_BOUND = 1e-6
_USUAL_MEMORY = 2**35  # bytes


@functools.cache
def _strides(count: int) -> np.ndarray:
    """Return square roots of primes as fractions of 2³²: multiples of them fill a cube evenly."""
    sieve = np.ones(int(2 * count * np.log(count + 2)) + 12, bool)  # beyond the last prime needed
    sieve[:2] = False
    for number in range(2, int(len(sieve) ** 0.5) + 1):
        sieve[2 * number :: number] = False
    return (np.sqrt(np.flatnonzero(sieve)[:count]) % 1 * 2**32).astype(np.uint32)


def _widest(dtype: DTypeLike) -> float:
    """Return the largest distance at which a start keeps enough digits."""
    return float(jnp.finfo(dtype).eps ** -0.45)


class Sampler(NamedTuple):
    """Numbered points of a shifted Kronecker sequence. Unlike a generator, it compiles at once."""

    seed: jax.Array  # random bits, one word for each variable
    lower: jax.Array
    upper: jax.Array
    user_radius: jax.Array
    remote_radius: jax.Array
    least: jax.Array  # the stated bounds; `lower` and `upper` also guess from other constraints
    most: jax.Array

    @classmethod
    def over(cls, scaled: ScaledProblem, seed: jax.Array) -> "Sampler":
        origin = scaled.scaling.origin
        length = scaled.scaling.variable_scale
        remote = jnp.where(scaled.remote[0] < _widest(length.dtype), 2 * scaled.remote[0], 0)
        box = ((side - origin) / length for side in scaled.model.box())
        return cls(
            seed, scaled.lower, scaled.upper, 3 * (1 + jnp.abs(origin)) / length, remote, *box
        )

    def after(self, count: int) -> "Sampler":
        """Return the sampler of all but the first `count` variables."""
        return Sampler(*(field[count:] for field in self))

    def _along(self, numbers: Any) -> "Sampler":
        """Return it with an axis for each of those of `numbers`, if its fields have no lanes."""
        rank = 1 + np.ndim(numbers)
        return Sampler(*(a.reshape(*a.shape, *[1] * (rank - a.ndim)) for a in self))

    def uniform(self, numbers: Any) -> jax.Array:
        """Return points [variables, *numbers.shape] between -1 and 1."""
        seed = self._along(numbers).seed
        return 2 * _fractions(seed, _strides(len(seed)), numbers, self.lower.dtype) - 1

    def noise(self, count: int, numbers: jax.Array) -> jax.Array:
        """Return `count` further coordinates of those points, between 0 and 1."""
        strides = _strides(len(self.seed) + count)[len(self.seed) :]
        seed = self._along(numbers).seed[:1] * strides[:, None]
        return _fractions(seed, strides, numbers.astype(jnp.int32), self.lower.dtype)

    def inside(self, points: jax.Array, moves: Any) -> jax.Array:
        """Return points [variables, lanes] within the stated bounds, and off all bounds.

        A bound is often the edge of a domain, where derivatives are infinite. A variable that no
        longer `moves` is left only a rounding error away.
        """
        own = self._along(points[0])
        rounding = 4 * jnp.finfo(points.dtype).eps * (jnp.abs(points) + own.user_radius)
        hair = jnp.minimum(rounding + _OFF_BOUND * moves, (own.most - own.least) / 2)
        points = jnp.clip(points, own.least + hair, own.most - hair)
        points = jnp.where(jnp.abs(points - own.lower) < hair, own.lower + hair, points)
        return jnp.where(jnp.abs(points - own.upper) < hair, own.upper - hair, points)

    def draw(self, numbers: Any, kinds: Any, centre: jax.Array) -> jax.Array:
        """Return points [variables, *numbers.shape] around `centre`, at distances of `kinds`."""
        lower, upper, user_radius, remote_radius = self._along(numbers)[1:5]
        unit = self.uniform(numbers)
        radius = jnp.asarray(_RADII, lower.dtype)[kinds % len(_RADII)]
        radius = jnp.where(radius >= _WIDE, jnp.maximum(radius, remote_radius), radius)
        radius = jnp.where(radius > 0, radius, user_radius)

        point = reflect(centre + radius * unit, lower, upper)
        # A share of the points lies at the ends of a box, where narrow basins often are.
        width = upper - lower
        in_box = lower + width * jnp.clip(0.5 + 0.6 * unit, 1e-3, 1 - 1e-3)
        fills_box = (width >= 0) & (width < _widest(width.dtype))
        fills_box &= (2.5 * radius >= width) | (radius >= _WIDE)
        return jnp.where(fills_box, in_box, point)


def _fractions(seed: jax.Array, strides: np.ndarray, numbers: Any, dtype: DTypeLike) -> jax.Array:
    """Return the fractional part of seed + strides × numbers, all as fractions of 2³²."""
    words = seed + strides.reshape(-1, *[1] * np.ndim(numbers)) * numbers.astype(jnp.uint32)
    return words.astype(dtype) * 2.0**-32


def check_memory(starts: int, numbers_each: float) -> None:
    """Refuse so many starts that their numbers could not fit in this machine's memory."""
    needed = 8.0 * starts * numbers_each
    if needed > _memory():
        raise ValueError(
            f"starts={starts:,} would need about {needed / 2**30:,.0f} GB, and this machine has "
            f"{_memory() / 2**30:,.0f}. Use fewer, and call solve again with another key for more."
        )


@functools.cache
def _memory() -> float:
    try:
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError, OSError):  # as on Windows
        return _USUAL_MEMORY


def random_seed(key: Any, size: int) -> Any:
    """Return the random bits that place the drawn starts."""
    if key is None or isinstance(key, int | np.integer):
        return _bits_of(abs(int(key or 0)), size)
    try:
        return jax.random.bits(key, (size,), jnp.uint32)
    except (TypeError, ValueError) as error:
        raise TypeError(
            f"key must be one JAX random key or an integer seed, not {key!r}."
        ) from error


def next_key(key: Any) -> Any:
    """Return a key that places other starts than this one."""
    if key is None or isinstance(key, int | np.integer):
        return abs(int(key or 0)) + 1
    return jax.random.fold_in(key, 1)


@functools.lru_cache(64)
def _bits_of(number: int, size: int) -> np.ndarray:
    return np.random.default_rng(number).integers(0, 2**32, size, np.uint32)
