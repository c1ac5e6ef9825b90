"""The flat form that every solver works on: two vector functions of z = (x, y)."""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxbilevel.model.multipliers import LevelMultipliers, Multipliers
from jaxbilevel.model.packing import Packing
from jaxbilevel.model.problem import PyTree
from jaxbilevel.model.tracing import Arrays, Traced
from jaxbilevel.numerics.dense import take

_BLOCKS = ("objective", "ineq", "bounds", "eq")


class LevelData(NamedTuple):
    """The numbers of one level that can change without compiling again."""

    captured: tuple[Arrays, Arrays, Arrays]  # by objective, ineq and eq
    bounds: Any


@dataclass(frozen=True)
class LevelForm:
    """One level without its numbers. Its rows are: ineq, lower bounds, upper bounds, eq."""

    variables: Packing
    offset: int  # where its variables begin in z
    objective: Traced
    ineq: Traced | None
    eq: Traced | None
    lower_index: tuple[int, ...]
    upper_index: tuple[int, ...]
    sign: int  # -1 under maximize
    # For each leaf of the level's data: could the caller be differentiating with respect to it?
    moving: tuple[bool, ...]

    @property
    def general(self) -> int:
        return self.ineq.output.size if self.ineq else 0

    @property
    def inequalities(self) -> int:
        return self.general + len(self.lower_index) + len(self.upper_index)

    @property
    def rows(self) -> int:
        return self.inequalities + (self.eq.output.size if self.eq else 0)

    @property
    def is_inequality(self) -> np.ndarray:
        return np.arange(self.rows) < self.inequalities

    @property
    def is_bound(self) -> np.ndarray:
        return self.is_inequality & (np.arange(self.rows) >= self.general)

    def reads(self, size: int) -> np.ndarray:
        """[rows, size]: which entries of z each row can depend on."""
        reads = np.ones((self.rows, size), bool)
        bounded = self.offset + np.array(self.lower_index + self.upper_index, int)
        reads[self.is_bound] = np.arange(size) == bounded[:, None]
        return reads

    @property
    def curved_blocks(self) -> tuple[str, ...]:
        """The blocks that are neither affine nor a quadratic objective."""
        limits = {"objective": (self.objective, 2), "ineq": (self.ineq, 1), "eq": (self.eq, 1)}
        return tuple(name for name, (f, limit) in limits.items() if f and f.degree > limit)

    @property
    def is_curved(self) -> np.ndarray:
        """For the objective and each row, whether its block is curved."""
        sizes = [1, self.general, self.inequalities - self.general, self.rows - self.inequalities]
        return np.repeat([name in self.curved_blocks for name in _BLOCKS], sizes)

    def evaluate(
        self, point: jax.Array, params: Arrays, data: LevelData, blocks: tuple[str, ...] | None
    ) -> jax.Array:
        """The objective to minimise and then the rows, or only the named blocks of them."""
        blocks, pieces = blocks or _BLOCKS, []
        if "objective" in blocks:
            objective = self.objective.evaluate(point, params, data.captured[0])
            pieces.append(objective if self.sign > 0 else -objective)
        if "ineq" in blocks and self.ineq:
            pieces.append(self.ineq.evaluate(point, params, data.captured[1]))
        if "bounds" in blocks and self.is_bound.any():
            own = point[self.offset : self.offset + self.variables.size]
            sides = [take(own, self.lower_index), take(own, self.upper_index)]
            outward = np.repeat([-1.0, 1.0], [side.size for side in sides]).astype(point.dtype)
            # A traced bound can turn out to be infinite; its row is then a slack constant.
            is_open = outward * data.bounds == jnp.inf
            distance = jnp.concatenate(sides) - jnp.where(is_open, 0, data.bounds)
            pieces.append(jnp.where(is_open, -1, outward * distance))
        if "eq" in blocks and self.eq:
            pieces.append(self.eq.evaluate(point, params, data.captured[2]))
        return jnp.concatenate(pieces)

    def box(self, data: LevelData) -> tuple[jax.Array, jax.Array]:
        """The stated bounds, with infinities for open sides."""
        count, size = len(self.lower_index), self.variables.size
        return (
            _place(data.bounds[:count], self.lower_index, size, -np.inf),
            _place(data.bounds[count:], self.upper_index, size, np.inf),
        )

    def unpack_multipliers(self, values: jax.Array) -> LevelMultipliers:
        edges = [self.general, self.general + len(self.lower_index), self.inequalities]
        ineq, lower, upper, eq = jnp.split(values, edges, axis=-1)
        size = self.variables.size
        return LevelMultipliers(
            ineq=self.ineq.output.unpack(ineq) if self.ineq else None,
            eq=self.eq.output.unpack(eq) if self.eq else None,
            lower=self.variables.unpack(_place(lower, self.lower_index, size, 0.0)),
            upper=self.variables.unpack(_place(upper, self.upper_index, size, 0.0)),
        )

    def pack_multipliers(self, multipliers: LevelMultipliers) -> jax.Array:
        pieces = [
            self.ineq.output.pack(multipliers.ineq) if self.ineq else None,
            take(self.variables.pack(multipliers.lower), self.lower_index),
            take(self.variables.pack(multipliers.upper), self.upper_index),
            self.eq.output.pack(multipliers.eq) if self.eq else None,
        ]
        return jnp.concatenate([piece for piece in pieces if piece is not None])

    def row_label(self, row: int) -> str:
        """A row in the user's terms, such as ``ineq['cap'][2]``."""
        if self.ineq and row < self.general:
            return "ineq" + self.ineq.output.label(row)
        if self.eq and row >= self.inequalities:
            return "eq" + self.eq.output.label(row - self.inequalities)
        row -= self.general
        side = "lower" if row < len(self.lower_index) else "upper"
        return f"bounds {side}" + self.variables.label((self.lower_index + self.upper_index)[row])


def _place(values: jax.Array, index: tuple[int, ...], size: int, fill: float) -> jax.Array:
    if len(index) == size:
        return jnp.asarray(values)
    full = jnp.full((*values.shape[:-1], size), fill, values.dtype)
    return full.at[..., np.array(index)].set(values) if index else full


@dataclass(frozen=True)
class Form:
    """All that compiled code depends on; equal forms share one compilation."""

    leader: LevelForm
    follower: LevelForm
    reads_multipliers: bool

    @property
    def n(self) -> int:
        return self.leader.variables.size

    @property
    def m(self) -> int:
        return self.follower.variables.size

    @property
    def leader_inputs(self) -> int:
        return self.n + self.m + self.reads_multipliers * self.follower.rows

    @property
    def unknowns(self) -> int:
        """The length of the paper's (x, y, u, v, w)."""
        return self.n + self.m + self.leader.rows + 2 * self.follower.rows

    @property
    def follower_is_polyhedral(self) -> bool:
        return all(f.degree_in_y <= 1 for f in (self.follower.ineq, self.follower.eq) if f)

    @property
    def follower_is_linear(self) -> bool:
        return self.follower_is_polyhedral and self.follower.objective.degree_in_y <= 1

    def unpack(self, z: jax.Array) -> tuple[PyTree, PyTree]:
        """x and y in the user's structure, from the last axis of z."""
        x, y = z[..., : self.n], z[..., self.n :]
        return self.leader.variables.unpack(x), self.follower.variables.unpack(y)

    def pack_multipliers(self, multipliers: Multipliers) -> jax.Array:
        """The vector (u, v, w)."""
        return jnp.concatenate(
            [
                self.follower.pack_multipliers(multipliers.shared),
                self.leader.pack_multipliers(multipliers.leader),
                self.follower.pack_multipliers(multipliers.follower),
            ]
        )

    def unpack_multipliers(self, u: jax.Array, v: jax.Array, w: jax.Array) -> Multipliers:
        return Multipliers(
            leader=self.leader.unpack_multipliers(v),
            follower=self.follower.unpack_multipliers(w),
            shared=self.follower.unpack_multipliers(u),
        )


class Units(NamedTuple):
    """A change of units: user's z = origin + length * z, and each value over its own size."""

    origin: jax.Array
    length: jax.Array
    leader: jax.Array  # sizes of the objective and the rows
    follower: jax.Array

    @property
    def price(self) -> jax.Array:
        """The size of the follower's multipliers."""
        return self.follower[0] / self.follower[1:]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class FlatProblem:
    """A form with its numbers. It is a pytree, so it passes through `jit` and `custom_jvp`."""

    form: Form = field(metadata={"static": True})
    params: Arrays
    leader_data: LevelData
    follower_data: LevelData
    units: Units | None = None

    def in_units(self, units: Units) -> Self:
        return replace(self, units=units)

    def box(self) -> tuple[jax.Array, jax.Array]:
        """The stated bounds on z."""
        x_lower, x_upper = self.form.leader.box(self.leader_data)
        y_lower, y_upper = self.form.follower.box(self.follower_data)
        return jnp.concatenate([x_lower, y_lower]), jnp.concatenate([x_upper, y_upper])

    def leader(
        self, z: jax.Array, w: jax.Array, blocks: tuple[str, ...] | None = None
    ) -> jax.Array:
        """F and then the leader's rows, at z = (x, y) and the follower's multipliers w."""
        point = self._in_user_units(z)
        if self.form.reads_multipliers:
            prices = self.form.follower.unpack_multipliers(
                w * self.units.price if self.units else w
            )
            point = jnp.concatenate([point, Packing.of(prices).pack(prices)])
        values = self.form.leader.evaluate(point, self.params, self.leader_data, blocks)
        return values / self.units.leader if self.units else values

    def follower(self, z: jax.Array, blocks: tuple[str, ...] | None = None) -> jax.Array:
        """f and then the follower's rows."""
        point = self._in_user_units(z)
        values = self.form.follower.evaluate(point, self.params, self.follower_data, blocks)
        return values / self.units.follower if self.units else values

    def _in_user_units(self, z: jax.Array) -> jax.Array:
        return self.units.origin + self.units.length * z if self.units else z
