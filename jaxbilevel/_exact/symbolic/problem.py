"""Both levels as scalar expressions in u = (x, y, w), with their multipliers at a point."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from jaxbilevel._analysis.expressions import Atom, Expression, constant, variable, weighted_sum
from jaxbilevel._analysis.operators import TooDense
from jaxbilevel._exact.matrices import HostProblem, leader_inputs
from jaxbilevel._exact.symbolic import units
from jaxbilevel._exact.symbolic.units import Units
from jaxbilevel._model.coefficients import HostLevel
from jaxbilevel._model.model import LevelStructure, Structure
from jaxbilevel._single_level.kkt_reformulation import ConstraintBlocks, cut_count

ACTIVE = 1e-8  # a polished constraint that is nearer to zero, beside its terms, is active
_CLEARLY_BETTER = 1.0  # powers of ten, by which other units must narrow the coefficients' spread
Reply = tuple[np.ndarray, np.ndarray]  # y and w


def values(functions: Sequence[Expression], point: np.ndarray) -> np.ndarray:
    known: dict[Atom, float] = {}
    return np.array([function.value(point, known) for function in functions], float)


def sizes(functions: Sequence[Expression], point: np.ndarray) -> np.ndarray:
    """Return the size of each function's terms, with no variable counted as less than one."""
    return np.array([function.scale + function.size(point) for function in functions], float)


def jacobian(functions: Sequence[Expression], point: np.ndarray) -> np.ndarray:
    matrix = np.zeros((len(functions), len(point)))
    known = dict[Atom, float]()
    for row, function in zip(matrix, functions, strict=True):
        for index, derivative in function.gradient.items():
            row[index] = derivative.value(point, known)
    return matrix


def least_multipliers(
    gradient: np.ndarray, normals: np.ndarray, is_active: np.ndarray, needs_sign: np.ndarray
) -> np.ndarray:
    """Return the multipliers of the active `normals` that come nearest to cancelling `gradient`."""
    from scipy.optimize import lsq_linear

    found = np.zeros(len(normals))
    norms = np.abs(normals).max(axis=1, initial=0)
    used = is_active & (norms > 0) & np.isfinite(norms)
    unit = np.abs(gradient).max(initial=0)
    if used.any() and 0 < unit < np.inf:
        least = np.where(needs_sign[used], 0, -np.inf)
        matrix = (normals[used] / norms[used, None]).T
        fit = lsq_linear(matrix, -gradient / unit, (least, np.inf), "bvls", tol=1e-14)
        found[used] = fit.x * unit / norms[used]
    return found


@dataclass(frozen=True, eq=False)
class SymbolicProblem:
    """Each level is its objective, to be minimised, and all its constraints in their order.

    Points are in the solver's `units`. F and G keep the user's values; f and g are the user's over
    `follower_units`.
    """

    structure: Structure
    F: Expression
    G: list[Expression]
    f: Expression
    g: list[Expression]
    lower: np.ndarray  # of x and y
    upper: np.ndarray
    units: Units  # of x, y and w
    follower_units: np.ndarray

    @classmethod
    def of(cls, structure: Structure, data: HostProblem | HostLevel, near: np.ndarray) -> Self:
        """Read the model in units that suit SCIP. `near` is a typical (x, y) of the user's.

        If the `data` are the follower's alone, x is fixed there.
        """
        as_stated = Units(np.zeros(len(near)), np.ones(len(near)))
        problem = cls._in_units(structure, data, as_stated, near)
        box = problem.implied_box
        if np.isnan(box).any():
            return problem
        needed = units.needed(*units.tightened(box, problem.inequalities), structure.is_integer)
        if not needed.equals(as_stated):
            problem = cls._in_units(structure, data, needed, near)
        stretched = units.by_coefficients(needed, problem.functions, structure.is_integer)
        alternatives = [] if stretched.equals(needed) else [stretched]
        for alternative in alternatives + units.alternatives(
            needed, box, structure.is_integer, near
        ):
            other = cls._in_units(structure, data, alternative, near)
            if units.spread(other.functions) < units.spread(problem.functions) - _CLEARLY_BETTER:
                problem = other
        return problem

    @classmethod
    def _in_units(
        cls, structure: Structure, data: HostProblem | HostLevel, of_z: Units, near: np.ndarray
    ) -> Self:
        pairs = enumerate(zip(of_z.origin.tolist(), of_z.length.tolist(), strict=True))
        z = [variable(j) * length + origin for j, (origin, length) in pairs]
        own = data.follower if isinstance(data, HostProblem) else data
        follower, y_box = _level(structure.follower, own, z)
        sizes = np.array([units.of_function(function) for function in follower])
        f, *g = (each * (1 / size) for each, size in zip(follower, sizes.tolist(), strict=True))
        of_w = sizes[0] / sizes[1:]
        u = z + [variable(j) * length for j, length in enumerate(of_w.tolist(), len(z))]
        F, G = constant(0), [constant(0)] * structure.leader.num_constraints
        x_box = near[: structure.n], near[: structure.n]
        if isinstance(data, HostProblem):
            picks = leader_inputs(structure)
            rows = zip(picks.indptr, picks.indptr[1:], strict=False)
            inputs = [weighted_sum((1, u[j]) for j in picks.indices[a:b]) for a, b in rows]
            (F, *G), x_box = _level(structure.leader, data.leader, inputs)
        lower, upper = (of_z.to_solver(np.r_[a, b]) for a, b in zip(x_box, y_box, strict=True))
        of_u = Units(np.r_[of_z.origin, 0 * of_w], np.r_[of_z.length, of_w])
        return cls(structure, F, G, f, g, lower, upper, of_u, sizes)

    @property
    def functions(self) -> list[Expression]:
        return [self.F, *self.G, self.f, *self.g]

    @property
    def inequalities(self) -> list[Expression]:
        """The constraints of both levels as rows that are at most zero; an equality as two."""
        levels = self.structure.leader, self.structure.follower
        pairs = zip(self.G + self.g, np.concatenate([e.is_inequality for e in levels]), strict=True)
        return [row * sign for row, is_so in pairs for sign in ((1,) if is_so else (1, -1))]

    @functools.cached_property
    def implied_box(self) -> tuple[np.ndarray, np.ndarray]:
        """The bounds, with those that are written as constraints of one variable.

        The leader's constraints on y are left out, since the follower ignores them.
        """
        lower = self.lower.copy()
        upper = self.upper.copy()
        structure = self.structure
        leaders = self.G[: structure.leader.num_general]
        own = [row for row in leaders if max(row.variables, default=0) < structure.n]
        for row in (*own, *self.g[: structure.follower.num_general]):
            if row.degree == 1 and len(row.variables) == 1:
                ((index, slope),) = row.linear.items()
                side, tighter = (upper, min) if slope > 0 else (lower, max)
                side[index] = tighter(side[index], -row.constant / slope)
        return lower, upper

    @property
    def size(self) -> int:
        return self.structure.n + self.structure.m

    @property
    def is_finite(self) -> bool:
        return bool(
            np.isfinite(self.coefficients).all() and not np.isnan([self.lower, self.upper]).any()
        )

    @functools.cached_property
    def coefficients(self) -> np.ndarray:
        functions = self.functions
        functions += [atom.argument for function in functions for atom in function.atoms()]
        return np.array([weight for function in functions for weight in function.terms.values()])

    @functools.cached_property
    def continuous_y(self) -> list[int]:
        return [j for j in range(self.structure.n, self.size) if not self.structure.is_integer[j]]

    @functools.cached_property
    def w(self) -> list[Expression]:
        return [variable(self.size + row) for row in range(len(self.g))]

    def stationarity(self, weight: Expression | float = 1.0) -> dict[int, Expression]:
        """Return the gradient of weight f + wᵀg in each continuous entry of y."""
        parts = {j: list[tuple[float, Expression]]() for j in self.continuous_y}
        for factor, function in zip([weight, *self.w], [self.f, *self.g], strict=True):
            for index in parts.keys() & function.gradient.keys():
                parts[index].append((1, function.gradient[index] * factor))
        return {index: weighted_sum(part) for index, part in parts.items()}

    @functools.cached_property
    def kkt(self) -> dict[int, Expression]:
        return self.stationarity()

    def is_active(self, z: np.ndarray, tolerance: float = ACTIVE) -> np.ndarray:
        is_met = values(self.g, z) >= -tolerance * sizes(self.g, z)
        return is_met | ~self.structure.follower.is_inequality

    def follower_multipliers(self, z: np.ndarray, tolerance: float = ACTIVE) -> np.ndarray:
        table = jacobian([self.f, *self.g], z)[:, self.continuous_y]
        needs_sign = self.structure.follower.is_inequality
        return least_multipliers(table[0], table[1:], self.is_active(z, tolerance), needs_sign)

    def at_reply(self, function: Expression, y: np.ndarray) -> Expression:
        return function.substituted(dict(enumerate(map(constant, y), self.structure.n)))

    def local_cut(self, reply: Reply) -> Expression:
        """Return f less the Lagrangian at another reply, which is its value to first order in x."""
        lagrangian = weighted_sum(zip([1, *reply[1]], [self.f, *self.g], strict=True))
        return self.f - self.at_reply(lagrangian, reply[0])

    def leader_multipliers(
        self, u: np.ndarray, ties: list[Reply], eps: float = 0.0
    ) -> tuple[np.ndarray, bool]:
        """Return those of `kkt_reformulation` at u, and whether they make it stationary.

        `ties` are the other replies that are as good as y, and `eps` is the precision of u.
        The multipliers are in the user's units.
        """
        structure = self.structure
        zero = constant(0)
        tolerance = max(ACTIVE, 30 * eps)
        pairs = structure.follower.num_inequalities
        spare = cut_count(structure) - len(ties)
        blocks = ConstraintBlocks(
            leader=self.G,
            follower=self.g,
            signs=[-w for w in self.w[:pairs]],
            complementarity=[zero] * pairs,
            stationarity=[self.kkt.get(j, zero) for j in range(structure.n, self.size)],
            cuts=[*map(self.local_cut, ties), *[zero] * spare],
        )
        rows = [row for block in blocks for row in block]
        ends = np.cumsum(list(map(len, blocks)))
        is_active = values(rows, u) >= -tolerance * sizes(rows, u)
        active = ConstraintBlocks(*np.split(is_active, ends[:-1]))
        biactive = active.follower[:pairs] & active.signs
        is_free = ~np.pad(structure.is_integer, (0, len(self.g)))
        table = jacobian([self.F, *rows], u)[:, is_free]
        for are_signed in (biactive, biactive & False):
            needs_sign = np.zeros(len(rows), bool)
            signed = ConstraintBlocks(*np.split(needs_sign, ends[:-1]))
            signed.leader[:] = structure.leader.is_inequality
            signed.cuts[:] = True
            signed.follower[:pairs] = signed.signs[:] = are_signed
            duals = least_multipliers(table[0], table[1:], is_active, needs_sign)
            left = np.abs(table[0] + duals[duals != 0] @ table[1:][duals != 0])
            if left.max(initial=0) <= tolerance**0.75 * (
                self.F.scale + np.abs(table[0]).max(initial=0)
            ):
                return duals / self._row_units(), True
        return duals / self._row_units(), False

    def _row_units(self) -> np.ndarray:
        """Return the user's value of each row of `kkt_reformulation` that is one here."""
        structure = self.structure
        of_f = self.follower_units[0]
        pairs = structure.follower.num_inequalities
        blocks = ConstraintBlocks(
            leader=np.ones(len(self.G)),
            follower=self.follower_units[1:],
            signs=self.units.length[self.size :][:pairs],
            complementarity=np.ones(pairs),
            stationarity=of_f / self.units.length[structure.n : self.size],
            cuts=np.full(cut_count(structure), of_f),
        )
        return np.concatenate(blocks)


def _level(
    level: LevelStructure, data: HostLevel, inputs: list[Expression]
) -> tuple[list[Expression], tuple[np.ndarray, np.ndarray]]:
    blocks = []
    for function, numbers in zip(level.functions, data.functions, strict=True):
        try:
            blocks.append(function.expressions(numbers[0], numbers[1], inputs) if function else [])
        except TooDense:
            raise ValueError(
                f"The {function and function.name} has too many terms for the global engine. Give "
                "a sum that many terms share a variable of its own, or name another engine."
            ) from None
    (objective,), ineq, eq = blocks
    limits = np.asarray(data.limits, float)
    ends = zip(level.bounded, level.outward.tolist(), limits.tolist(), strict=True)
    bounds = [(inputs[level.offset + j] - limit) * outward for j, outward, limit in ends]
    rows = [constant(-1) if row.constant == -np.inf else row for row in (*ineq, *bounds)]
    return [objective * level.sign, *rows, *eq], level.box(limits)
