"""The flat form that every solver works on: two vector functions of z = (x, y)."""

import functools
from dataclasses import dataclass, field, fields, replace
from enum import IntEnum
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxbilevel._model.multipliers import LevelMultipliers, Multipliers
from jaxbilevel._model.packing import Packing
from jaxbilevel._model.problem import PyTree
from jaxbilevel._model.traced import Arrays, Traced
from jaxbilevel._numerics.dense import take
from jaxbilevel._runtime.arrays import array_module, is_float_array, is_traced

_BLOCKS = ("objective", "ineq", "bounds", "eq")


class LevelData(NamedTuple):
    """The numbers of one level that can change without compiling again."""

    captured: tuple[Arrays, Arrays, Arrays]  # by objective, ineq and eq
    bounds: Any  # their values, or what their function of params closes over


@dataclass(frozen=True)
class LevelStructure:
    """One level without its numbers. Its constraints are: ineq, lower bounds, upper bounds, eq."""

    variables: Packing
    offset: int  # where its variables begin in z
    objective: Traced
    ineq: Traced | None
    eq: Traced | None
    lower_index: tuple[int, ...]
    upper_index: tuple[int, ...]
    sign: int  # -1 under maximize
    bounds: Traced | None = None  # where they are a function of params

    @property
    def functions(self) -> tuple[Traced | None, ...]:
        return self.objective, self.ineq, self.eq

    @property
    def bounded(self) -> np.ndarray:
        """The variable of each bound constraint."""
        return np.array(self.lower_index + self.upper_index, int)

    @property
    def outward(self) -> np.ndarray:
        """The gradient of each bound constraint."""
        return np.repeat([-1, 1], [len(self.lower_index), len(self.upper_index)])

    @property
    def may_have_kinks(self) -> bool:
        return any(function.may_have_kinks for function in self.functions if function)

    @property
    def num_general(self) -> int:
        return self.ineq.output.size if self.ineq else 0

    @property
    def num_inequalities(self) -> int:
        return self.num_general + len(self.lower_index) + len(self.upper_index)

    @property
    def num_constraints(self) -> int:
        return self.num_inequalities + (self.eq.output.size if self.eq else 0)

    @property
    def is_inequality(self) -> np.ndarray:
        return np.arange(self.num_constraints) < self.num_inequalities

    @property
    def is_bound(self) -> np.ndarray:
        return self.is_inequality & (np.arange(self.num_constraints) >= self.num_general)

    def reads(self, size: int) -> np.ndarray:
        """Return [constraints, size]: which entries of z each constraint can depend on."""
        reads = np.ones((self.num_constraints, size), bool)
        reads[self.is_bound] = np.arange(size) == self.offset + self.bounded[:, None]
        if self.ineq:
            reads[: self.num_general] = self.ineq.reads[:, :size]
        if self.eq:
            reads[self.num_inequalities :] = self.eq.reads[:, :size]
        return reads

    @property
    def curved_blocks(self) -> tuple[str, ...]:
        """The blocks that are neither affine nor a quadratic objective."""
        limits = {"objective": (self.objective, 2), "ineq": (self.ineq, 1), "eq": (self.eq, 1)}
        return tuple(name for name, (f, limit) in limits.items() if f and f.degree > limit)

    @property
    def is_curved(self) -> np.ndarray:
        """For the objective and each constraint, whether its block is curved."""
        sizes = [
            1,
            self.num_general,
            self.num_inequalities - self.num_general,
            self.num_constraints - self.num_inequalities,
        ]
        return np.repeat([name in self.curved_blocks for name in _BLOCKS], sizes)

    def evaluate(
        self, point: jax.Array, params: Arrays, data: LevelData, blocks: Any, box: Any
    ) -> jax.Array:
        """Return the objective to minimise and the constraints, or only the named blocks."""
        blocks = blocks or _BLOCKS
        pieces = []
        if "objective" in blocks:
            objective = self.objective.evaluate(point, params, data.captured[0], box)
            pieces.append(objective if self.sign > 0 else -objective)
        # A constraint whose limit is infinite is a slack constant.
        if "ineq" in blocks and self.ineq:
            constraints = self.ineq.evaluate(point, params, data.captured[1], box)
            pieces.append(jnp.where(constraints == -jnp.inf, -1, constraints))
        if "bounds" in blocks and self.is_bound.any():
            own = point[self.offset : self.offset + self.variables.size]
            sides = jnp.concatenate([take(own, self.lower_index), take(own, self.upper_index)])
            outward = self.outward.astype(point.dtype)
            limits = self.limits(params, data)
            is_open = outward * limits == jnp.inf
            pieces.append(jnp.where(is_open, -1, outward * (sides - jnp.where(is_open, 0, limits))))
        if "eq" in blocks and self.eq:
            pieces.append(self.eq.evaluate(point, params, data.captured[2], box))
        return jnp.concatenate(pieces)

    def limits(self, params: Arrays, data: LevelData) -> Any:
        """Return the value of each bound."""
        if self.bounds is None:
            return data.bounds
        limits = self.bounds.evaluate(np.zeros(0), params, data.bounds)
        if not is_traced((params, data.bounds)):
            return limits
        # In reverse mode, an infinite bound times a factor would give that factor a NaN.
        capped = self.bounds.evaluate(np.zeros(0), *jax.tree.map(_capped, (params, data.bounds)))
        limits = lax.stop_gradient(limits)
        return jnp.where(capped == limits, capped, limits)

    def box(self, limits: Any) -> tuple[Any, Any]:
        """Return the bounds of each variable, with infinities for open sides."""
        count = len(self.lower_index)
        size = self.variables.size
        return (
            _place(limits[:count], self.lower_index, size, -np.inf),
            _place(limits[count:], self.upper_index, size, np.inf),
        )

    def unpack_multipliers(self, values: jax.Array, fill: Any = 0.0) -> LevelMultipliers:
        """Return a number for each constraint in the user's shapes; `fill` for an open side."""
        edges = [self.num_general, self.num_general + len(self.lower_index), self.num_inequalities]
        ineq, lower, upper, eq = jnp.split(values, edges, axis=-1)
        size = self.variables.size
        return LevelMultipliers(
            ineq=self.ineq.output.unpack(ineq) if self.ineq else None,
            eq=self.eq.output.unpack(eq) if self.eq else None,
            lower=self.variables.unpack(_place(lower, self.lower_index, size, fill)),
            upper=self.variables.unpack(_place(upper, self.upper_index, size, fill)),
        )

    def pack_multipliers(self, multipliers: LevelMultipliers, batch: tuple[int, ...] = ()) -> Any:
        def floats(tree: PyTree) -> list[Any]:  # a module has other leaves too
            return [leaf for leaf in jax.tree.leaves(tree) if is_float_array(leaf)] or tree

        pieces = [
            self.ineq.output.pack(multipliers.ineq, batch) if self.ineq else None,
            self.variables.pack(floats(multipliers.lower), batch)[
                ..., np.array(self.lower_index, int)
            ],
            self.variables.pack(floats(multipliers.upper), batch)[
                ..., np.array(self.upper_index, int)
            ],
            self.eq.output.pack(multipliers.eq, batch) if self.eq else None,
        ]
        present = [piece for piece in pieces if piece is not None]
        return array_module(present).concatenate(present, axis=-1)

    def constraint_label(self, row: int) -> str:
        """Return a constraint in the user's terms, such as ``ineq['cap'][2]``."""
        if self.ineq and row < self.num_general:
            return "ineq" + self.ineq.output.label(row)
        if self.eq and row >= self.num_inequalities:
            return "eq" + self.eq.output.label(row - self.num_inequalities)
        row -= self.num_general
        if row < len(self.lower_index):
            return "bounds lower" + self.variables.label(self.lower_index[row])
        return "bounds upper" + self.variables.label(self.upper_index[row - len(self.lower_index)])


def _place(values: Any, index: tuple[int, ...], size: int, fill: float) -> Any:
    if len(index) == size:
        return values
    full = np.full((*values.shape[:-1], size), fill, values.dtype)
    if index and array_module(values) is jnp:
        return jnp.asarray(full).at[..., np.array(index)].set(values)
    if index:
        full[..., np.array(index)] = values
    return full


class Convexity(IntEnum):
    """What the follower's operations show, before x and params are known."""

    UNKNOWN = 0
    POSSIBLE = 1  # it depends on their numbers, and is tested at the answer
    WITHIN_BOUNDS = 2  # of x
    ALWAYS = 3


class Auxiliary(NamedTuple):
    """Variables that are functions of the others. They follow the original ones in x and in y."""

    values: Traced  # of z and perhaps the multipliers, the values that they stand for
    presumptions: Traced  # of z, values that were presumed not to be positive
    original_x: int
    original_y: int
    reads_multipliers: tuple[int, ...] = ()  # those entries of x whose values do


@dataclass(frozen=True)
class Structure:
    """All that compiled code depends on; equal structures share one compilation."""

    leader: LevelStructure
    follower: LevelStructure
    reads_multipliers: bool
    integer: tuple[int, ...] = ()  # entries of x
    convexity: Convexity = Convexity.UNKNOWN
    blocks: tuple[int, ...] = ()  # for each y, a label that it shares with those that it affects
    is_coupled: bool = True  # the follower's Hessian may be more than a diagonal
    auxiliary: Auxiliary | None = None
    integer_y: tuple[int, ...] = ()
    copies: tuple[tuple[int, int], ...] = ()  # of a game: entries of x that must equal entries of y
    # The last leaf of params holds the exponents of weights on which convexity does not depend.
    has_neutral_weights: bool = False

    @functools.cached_property
    def _hash(self) -> int:
        return hash(tuple(getattr(self, entry.name) for entry in fields(self)))

    def __hash__(self) -> int:
        return self._hash

    @property
    def original_sizes(self) -> tuple[int, int]:
        """The lengths of x and of y without their auxiliary variables."""
        if self.auxiliary is None:
            return self.n, self.m
        return self.auxiliary.original_x, self.auxiliary.original_y

    @property
    def is_original(self) -> np.ndarray:
        """Which entries of z the user stated."""
        x, y = self.original_sizes
        return np.concatenate([np.arange(self.n) < x, np.arange(self.m) < y])

    @property
    def is_copy(self) -> np.ndarray:
        """Which entries of x are copies of a follower's."""
        return np.isin(np.arange(self.n), [place for place, _ in self.copies])

    @property
    def reads_a_copy(self) -> np.ndarray:
        """Which of the followers' constraints read another follower's entry."""
        return self.follower.reads(self.n + self.m)[:, : self.n] @ self.is_copy

    @property
    def ties_a_copy(self) -> np.ndarray:
        """Which of the leader's constraints hold by themselves once the copies equal y."""
        level = self.leader
        ties = np.arange(level.num_constraints) >= level.num_constraints - len(self.copies)
        ties[level.is_bound] = self.is_copy[level.bounded]
        return ties

    @property
    def is_integer(self) -> np.ndarray:
        """Which entries of z are whole numbers."""
        entries = [*self.integer, *(self.n + entry for entry in self.integer_y)]
        return np.isin(np.arange(self.n + self.m), entries)

    @property
    def n(self) -> int:
        return self.leader.variables.size

    @property
    def m(self) -> int:
        return self.follower.variables.size

    @property
    def leader_inputs(self) -> int:
        return self.n + self.m + self.reads_multipliers * self.follower.num_constraints

    @property
    def unknowns(self) -> int:
        """The length of the paper's (x, y, u, v, w)."""
        return self.n + self.m + self.leader.num_constraints + 2 * self.follower.num_constraints

    @property
    def follower_is_polyhedral(self) -> bool:
        return all(f.degree_in_y <= 1 for f in (self.follower.ineq, self.follower.eq) if f)

    @property
    def follower_constraints_are_affine(self) -> bool:
        """In x and y together. Multipliers then exist, and the feasible set moves smoothly."""
        return all(f.degree <= 1 for f in (self.follower.ineq, self.follower.eq) if f)

    @property
    def follower_kkt_is_exact(self) -> bool:
        """So that its optimality conditions are both necessary and sufficient."""
        is_convex = self.convexity >= Convexity.WITHIN_BOUNDS
        return (
            is_convex and self.follower_constraints_are_affine and self.follower.objective.is_smooth
        )

    @property
    def follower_is_linear(self) -> bool:
        return self.follower_is_polyhedral and self.follower.objective.degree_in_y <= 1

    def unpack(self, z: jax.Array) -> tuple[PyTree, PyTree]:
        """Return x and y in the user's structure, from the last axis of z."""
        x = z[..., : self.n]
        y = z[..., self.n :]
        return self.leader.variables.unpack(x), self.follower.variables.unpack(y)

    def pack_multipliers(self, multipliers: Multipliers, batch: tuple[int, ...] = ()) -> jax.Array:
        """Return the vector (u, v, w), after the `batch` axes."""
        parts = [
            self.follower.pack_multipliers(multipliers.shared, batch),
            self.leader.pack_multipliers(multipliers.leader, batch),
            self.follower.pack_multipliers(multipliers.follower, batch),
        ]
        return jnp.concatenate(parts, axis=-1)


class Scaling(NamedTuple):
    """A change of units: user's z = origin + length * z, and each value over its own size."""

    origin: jax.Array
    variable_scale: jax.Array
    leader: jax.Array  # sizes of the objective and the constraints
    follower: jax.Array

    @property
    def multiplier_scale(self) -> jax.Array:
        """The size of the follower's multipliers."""
        return self.follower[0] / self.follower[1:]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Model:
    """A form with its numbers. It is a pytree, so it passes through `jit` and `custom_jvp`."""

    structure: Structure = field(metadata={"static": True})
    params: Arrays
    leader_data: LevelData
    follower_data: LevelData
    auxiliary_data: tuple[Arrays, Arrays] = ((), ())
    # For each leaf of the levels' data: could the caller be differentiating with respect to it?
    moving: tuple[bool, ...] = field(default=(), metadata={"static": True})
    scaling: Scaling | None = None

    def with_scaling(self, scaling: Scaling) -> Self:
        return replace(self, scaling=scaling)

    def with_params(self, params: Arrays) -> Self:
        return replace(self, params=params)

    def with_exponents(self, exponents: jax.Array | np.ndarray) -> Self:
        """Return it with these exponents for its weights, which are the last leaf of params."""
        return self.with_params((*self.params[:-1], exponents))

    def frozen(self) -> Self:
        """Return it without derivatives, and so the same whatever is differentiated."""
        return without_derivatives(self.with_moving(()))

    def with_moving(self, moving: tuple[bool, ...]) -> Self:
        return self if moving == self.moving else replace(self, moving=moving)

    def box(self) -> tuple[jax.Array, jax.Array]:
        """Return the stated bounds on z."""
        structure = self.structure
        x_lower, x_upper = structure.leader.box(
            structure.leader.limits(self.params, self.leader_data)
        )
        y_lower, y_upper = structure.follower.box(
            structure.follower.limits(self.params, self.follower_data)
        )
        return jnp.concatenate([x_lower, y_lower]), jnp.concatenate([x_upper, y_upper])

    def lengths(self, z: jax.Array) -> jax.Array:
        """Return 1 + |z|, or an entry's range if that is less, as under a small unit."""
        lower, upper = self.box()
        return jnp.minimum(1 + jnp.abs(z), upper - lower)

    def completed(self, z: jax.Array, w: jax.Array | None = None) -> jax.Array:
        """Return z with each auxiliary variable at the value that it stands for.

        Without the multipliers w, a variable that depends on them stays as it is.
        """
        structure = self.structure
        auxiliary = self.structure.auxiliary
        if auxiliary is None:
            return z
        point = z
        box = self.box
        places = np.flatnonzero(~structure.is_original)
        if auxiliary.reads_multipliers:
            known = jnp.zeros(structure.follower.num_constraints, z.dtype) if w is None else w
            point = self._with_multipliers(z, known)
            box = self._leader_box
        values = auxiliary.values.evaluate(point, self.params, self.auxiliary_data[0], box)
        kept = np.flatnonzero(~np.isin(places, auxiliary.reads_multipliers if w is None else ()))
        return jnp.asarray(z).at[places[kept]].set(take(values, kept))

    def with_copies(self, x: jax.Array, y: jax.Array) -> jax.Array:
        """Return x with any entries that are copies taken from y."""
        if not self.structure.copies:
            return x
        places, entries = np.array(self.structure.copies).T
        return jnp.asarray(x).at[places].set(take(y, entries))

    def _with_multipliers(self, z: jax.Array, w: jax.Array) -> jax.Array:
        multipliers = self.structure.follower.unpack_multipliers(w)
        return jnp.concatenate([z, Packing.of(multipliers).pack(multipliers)])

    def projected(self, z: jax.Array) -> jax.Array:
        """Return z exactly within its bounds, and with exact auxiliary variables."""
        return self.completed(jnp.clip(z, *self.box()))

    def leader(
        self, z: jax.Array, w: jax.Array, blocks: tuple[str, ...] | None = None
    ) -> jax.Array:
        """Return F and the leader's constraints, at z = (x, y) and the follower's multipliers."""
        point = self._in_user_units(z)
        if self.structure.reads_multipliers:
            point = self._with_multipliers(
                point, w * self.scaling.multiplier_scale if self.scaling else w
            )
        values = self.structure.leader.evaluate(
            point, self.params, self.leader_data, blocks, self._leader_box
        )
        return values / self.scaling.leader if self.scaling else values

    def follower(self, z: jax.Array, blocks: tuple[str, ...] | None = None) -> jax.Array:
        """Return f and then the follower's constraints."""
        point = self._in_user_units(z)
        if self.structure.integer_y:  # whole numbers have no derivatives
            is_whole = self.structure.is_integer & (np.arange(len(z)) >= self.structure.n)
            point = jnp.where(is_whole, lax.stop_gradient(point), point)
        values = self.structure.follower.evaluate(
            point, self.params, self.follower_data, blocks, self.box
        )
        return values / self.scaling.follower if self.scaling else values

    def _leader_box(self) -> tuple[jax.Array, jax.Array]:
        lower, upper = self.box()
        if not self.structure.reads_multipliers:
            return lower, upper
        level = self.structure.follower
        least = level.unpack_multipliers(jnp.where(level.is_inequality, 0, -jnp.inf))
        floor = Packing.of(least).pack(least)
        return jnp.concatenate([lower, floor]), jnp.append(upper, jnp.full_like(floor, jnp.inf))

    def _in_user_units(self, z: jax.Array) -> jax.Array:
        return self.scaling.origin + self.scaling.variable_scale * z if self.scaling else z


def _capped(array: Any) -> Any:
    """Return an array with large numbers for its infinities, whose products are finite still."""
    if not is_float_array(array):
        return array
    return jnp.where(jnp.isinf(array), jnp.sign(array) * jnp.finfo(array.dtype).max ** 0.5, array)


def without_derivatives(tree: Any) -> Any:
    """Apply `lax.stop_gradient`, at no cost for the leaves that are not traced."""
    if not is_traced(tree):
        return tree

    def stopped(leaf: Any) -> Any:
        value = lax.stop_gradient(leaf) if is_traced(leaf) else leaf
        return (
            value
            if hasattr(value, "shape") or not is_traced(leaf)
            else np.asarray(value, leaf.dtype)
        )

    return jax.tree.map(stopped, tree)
