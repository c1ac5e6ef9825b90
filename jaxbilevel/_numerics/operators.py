"""A matrix that is known only by its products, with estimates of the sizes of its entries.

For a vector p of random signs, the mean of (A p)² is the sum of the squares in each row of A. So a
few products take the place of the entries wherever only their size counts.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxbilevel._numerics.safe import finite_or
from jaxbilevel._numerics.solvers import Product, generic_probes

_PROBES = 4
_EQUILIBRATIONS = 3


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Operator:
    """The Jacobian of ``function(data, ·)`` at a point, with the methods that `kkt` needs.

    Attributes:
        power: It stands for this power of each entry's size, and its products are estimates.
    """

    data: Any
    point: jax.Array
    function: Callable[[Any, jax.Array], jax.Array] = field(metadata={"static": True})
    shape: tuple[int, int] = field(metadata={"static": True})
    is_transposed: bool = field(default=False, metadata={"static": True})
    power: int | None = field(default=None, metadata={"static": True})

    @property
    def dtype(self) -> Any:
        return self.point.dtype

    @property
    def T(self) -> "Operator":
        return replace(self, shape=self.shape[::-1], is_transposed=not self.is_transposed)

    def __len__(self) -> int:
        return self.shape[0]

    def __abs__(self) -> "Operator":
        return replace(self, power=1)

    def __pow__(self, power: int) -> "Operator":
        return replace(self, power=power)

    def product(self) -> Product:
        """Return the product as a function, which does not evaluate the point again."""
        if not self.is_transposed:
            return jax.linearize(lambda point: self.function(self.data, point), self.point)[1]
        vjp = jax.vjp(lambda point: self.function(self.data, point), self.point)[1]
        return lambda vector: vjp(vector)[0]

    def __matmul__(self, vector: jax.Array) -> jax.Array:
        if self.power is None:
            return self.product()(vector)
        return (
            self._mean_squares(vector) ** 0.5
            if self.power == 1
            else self._mean_squares(vector**0.5)
        )

    def _mean_squares(self, vector: jax.Array) -> jax.Array:
        probes = generic_probes(_PROBES, len(vector), self.dtype)
        return (jax.vmap(self.product())(probes * vector) ** 2).mean(axis=0)

    def diagonal(self) -> jax.Array:
        """Estimate that of a definite matrix, by Bradley and Murray's (2011) equilibration."""

        def improve(_: int, known: jax.Array) -> jax.Array:
            root = jnp.sqrt(jnp.where(known > 0, known, 1))
            return finite_or(root * jnp.sqrt(self._mean_squares(1 / root)), 0)

        return lax.fori_loop(0, _EQUILIBRATIONS, improve, jnp.zeros_like(self.point))
